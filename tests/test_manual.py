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
    command = [sys.executable, "-c", "\n".join(blocks(page, "python"))]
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
