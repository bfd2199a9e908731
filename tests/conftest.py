import os
import sys
import textwrap
from pathlib import Path

os.environ["BAYES_PANEL_SENS_QUIET"] = "1"
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # test workers already fill the cores

import numpy as np
import pytest

import bayes_panel_sens as bps
from bayes_panel_sens._bayes import compat


def pytest_addoption(parser):
    parser.addoption("--rewrite-snapshots", action="store_true", help="then review their diff")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ 0 renames a file at its first import of the day, which fails in two workers at once."""
    compat.import_pymc()


@pytest.fixture
def snapshot(request):
    """Compares a text with the reviewed one of that name, in ``tests/snapshots``."""

    def compare(name, text):
        file = Path(__file__).with_name("snapshots") / f"{name}.txt"
        lines = [textwrap.fill(line, 100) if len(line) > 100 else line for line in text.split("\n")]
        text = "\n".join(lines).rstrip() + "\n"
        if request.config.getoption("--rewrite-snapshots"):
            file.write_text(text, encoding="utf-8")
        assert text == file.read_text(encoding="utf-8")

    return compare


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def add_module(tmp_path, monkeypatch):
    """Puts a module of this source into one of our packages, for one test."""
    added = []

    def add(package, name, source):
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])
        added.append(f"{package.__name__}.{name}")

    yield add
    for name in added:
        del sys.modules[name]


@pytest.fixture(scope="session")
def california():
    return bps.datasets.california()


@pytest.fixture(scope="session")
def tobacco(california):
    return bps.sdid(california)


@pytest.fixture(scope="session")
def wages():
    return bps.datasets.minimum_wage()


@pytest.fixture(scope="session")
def clean_pairs():
    rng = np.random.default_rng(1)
    return bps.Benchmarks.from_pairs(rng.beta(2, 48, 40), rng.beta(2, 98, 40))


@pytest.fixture(scope="session")
def calibrated(tobacco, clean_pairs):
    return bps.route_b(tobacco, clean_pairs, engine="direct", dominance="By construction.")


@pytest.fixture(scope="session")
def analysis(california):
    return bps.analyze(california, engine="direct", draws=1000)
