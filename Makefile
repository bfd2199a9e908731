PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test slow stack types lint docs examples notebooks bench

demo: $(VENV)/.core
	$(BIN)/bayes-panel-sens run models/california.toml --out out/california

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4

slow: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

stack: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m stack

types: $(VENV)/.dev
	$(BIN)/mypy

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

examples: $(VENV)/.dev
	BAYES_PANEL_SENS_QUIET=1 $(BIN)/python -W ignore tools/examples.py docs/*.md

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" BAYES_PANEL_SENS_QUIET=1 jupyter execute --inplace notebooks/*.ipynb

bench: $(VENV)/.benchmarks
	$(BIN)/pip install -q --no-deps causaltensor
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/effect_speed.py
	$(BIN)/python benchmarks/real_sizes.py
	$(BIN)/python benchmarks/analyses.py
	$(BIN)/python benchmarks/comparison.py
	$(BIN)/python benchmarks/waiting.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	@echo "Installing into $(VENV). This takes a minute or two."
	$(BIN)/pip install -q --disable-pip-version-check -e .
	@touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e '.[$*]'
	@touch $@ $(VENV)/.core
