"""The README, the manual and the notebooks run as written."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest
from helpers import PAGES, ROOT, blocks

import bayes_panel_sens as bps
from bayes_panel_sens.cli import main
from bayes_panel_sens.cli.study import KEYS
from bayes_panel_sens.io import saved


def with_examples(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.stack
@pytest.mark.slow
@with_examples("python")
def test_python_examples(page, tmp_path):
    """They run, and print what the page shows."""
    command = [sys.executable, ROOT / "tools" / "examples.py", "--check", page]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
def test_command_examples(tmp_path, monkeypatch):
    for folder in ("models", "bayes_panel_sens/datasets"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    commands = [
        shlex.split(each.replace("\\\n", "")) for page in PAGES for each in blocks(page, "sh")
    ]
    assert {main(words[1:]) for words in commands if words[0] == "bayes-panel-sens"} == {0}


@pytest.mark.stack
@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    printed = [each.get("text", "") for cell in notebook.cells for each in cell.get("outputs", [])]
    assert "PanelWarning" not in "".join(printed)


def test_the_readme_shows_the_guides_answer():
    (rows,) = blocks(ROOT / "README.md", "text")
    assert rows in blocks(ROOT / "docs" / "index.md", "text")[0]


def test_the_code_and_the_methods_note_have_the_same_equations():
    number = r"[PB]?[1-9]\d?[a-d]?"
    note = (ROOT / "docs" / "method.md").read_text()
    stated = set(re.findall(rf"\\tag\{{({number})\}}", note))
    stated |= set(re.findall(r"\((P1[4-8])\)", note))  # the representers, which a table gives
    source = "".join(path.read_text() for path in ROOT.glob("bayes_panel_sens/**/*.py"))
    assert set(re.findall(rf"\s\(({number})\)", source)) == stated


def test_each_written_table_names_its_script():
    pages = "".join(page.read_text() for page in PAGES)
    tables = re.findall(r"<!-- table: (\S+) -->\n(.*?)<!-- end -->", pages, re.DOTALL)
    assert len(dict(tables)) == len(tables) > 0
    for name, table in tables:
        (script,) = re.findall(r"Written by `python (\S+)`", table)
        assert "publish(" in (ROOT / script).read_text(), name


def test_a_benchmark_replaces_its_own_table_after_a_full_run(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import appendix

    old = "<!-- table: a -->\nold\n<!-- end -->\ntext\n<!-- table: b -->\nother\n<!-- end -->\n"
    page, rows = tmp_path / "page.md", [{"Design": "one", "Covers": appendix.percent(0.5, True)}]
    page.write_text(old)
    monkeypatch.setattr(appendix, "DOCS", tmp_path)
    monkeypatch.setattr(sys, "argv", ["script.py", "10"])
    appendix.publish("a", rows)
    assert page.read_text() == old

    monkeypatch.setattr(sys, "argv", ["script.py"])
    appendix.publish("a", rows)
    table = "| Design | Covers |\n| --- | --: |\n| one | **50.0%** |"
    new = f"\n{table}\n\nWritten by `python benchmarks/script.py`.\n"
    assert page.read_text() == old.replace("old", new)


@pytest.mark.slow
def test_the_site_renders_its_equations_without_the_network(tmp_path):
    from playwright.sync_api import sync_playwright

    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    requests = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "method.html").as_uri())
        shown, text = page.locator(".equation math:visible").count(), page.inner_text(".document")
    assert shown == len(blocks(ROOT / "docs" / "method.md", "math"))
    assert not set("$\\") & set(text)
    assert [url for url in requests if not url.startswith("file:")] == []


def test_the_manual_names_everything():
    api, flags = ((ROOT / "docs" / name).read_text() for name in ("api.md", "command-line.md"))
    assert [name for name in bps.__all__ if f".{name}\n" not in api] == []
    sections = set(KEYS) - {"data", "gates"}
    assert [key for name in sections for key in KEYS[name] if f"`{key}`" not in flags] == []


def test_the_release_has_one_number():
    citation, upgrading = (
        (ROOT / name).read_text() for name in ("CITATION.cff", "docs/upgrading.md")
    )
    assert f"\nversion: {bps.__version__}\n" in citation
    releases = re.findall(r"^\| (\d+\.\d+) \| (\d+) \|", upgrading, re.MULTILINE)
    assert releases[0] == (bps.__version__.rpartition(".")[0], str(saved.VERSION))
    assert {int(saves) for _, saves in releases} == set(range(1, saved.VERSION + 1))
    assert len(dict(releases)) == len(releases)
