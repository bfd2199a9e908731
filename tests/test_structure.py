"""The properties of the layout that import-linter cannot see."""

import ast
import re
import tomllib
from inspect import signature

import pytest
from helpers import ROOT

import bayes_panel_sens as bps
from bayes_panel_sens import estimators
from bayes_panel_sens.cli import flags as cli_flags
from bayes_panel_sens.cli import main
from bayes_panel_sens.options import ESTIMATORS, Source, declared

PACKAGE = ROOT / "bayes_panel_sens"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}

TOY = """
    import numpy as np

    from ..inference.solution import Solution
    from ..inference.solver import Estimator
    from ..options import EstimatorOptions
    from .fit import estimate


    def ends(panel, *, adjust=None, se="auto", replications=200, seed=0, n_jobs=None):
        return estimate(ESTIMATOR, panel, EstimatorOptions.of(locals()))


    class FirstToLast(Solution):
        def __init__(self, panel, *, adjust=()):
            super().__init__(panel)

        def weights(self, target):
            treated, periods = self.panel.ever_treated, np.zeros(self.panel.shape[1])
            periods[[0, -1]] = -1, 1
            return np.outer(treated / treated.sum() - ~treated / (~treated).sum(), periods)

        def effect(self, target):
            return float(np.vdot(self.weights(target), self.panel.outcome))


    ESTIMATOR = Estimator("ends", "First against last period", FirstToLast, ends)
"""


@pytest.mark.slow
def test_a_module_and_its_name_add_an_estimator(
    add_module, california, tmp_path, capsys, monkeypatch
):
    add_module(estimators, "ends", TOY)
    for module in (estimators, cli_flags):
        monkeypatch.setattr(module, "ESTIMATORS", (*ESTIMATORS, "ends"))
    with pytest.raises(SystemExit):
        main(["analyze", "--help"])
    assert "ends (default" in capsys.readouterr().out

    change = california.outcome[:, -1] - california.outcome[:, 0]
    expected = change[california.ever_treated].mean() - change[~california.ever_treated].mean()
    table = bps.audits.estimators(california, se="none").set_index("estimator")
    assert table.effect["ends"] == pytest.approx(expected)

    flags = "--unit state --time year --outcome cigsale --treatment treated --estimator ends"
    file, folder = str(bps.datasets.path("california")), tmp_path / "out"
    assert main(["analyze", file, *flags.split(), "--engine", "direct", "--out", str(folder)]) == 0
    assert "First against last period" in (folder / "report.html").read_text()
    loaded = bps.load(folder)
    assert len(loaded.tables["leave_one_out"]) == len(loaded.tables["placebos"]) == 38
    assert loaded.fit.refit(california).effect == pytest.approx(expected)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_in(package):
    names = set()
    for path, tree in TREES.items():
        if path.parts[0] == package:
            for node in ast.walk(tree):
                if isinstance(node, ast.FunctionDef | ast.ClassDef):
                    names.add(node.name)
                elif isinstance(getattr(node, "ctx", None), ast.Store):
                    names.add(getattr(node, "attr", None) or getattr(node, "id", None))
    return names


def test_no_package_reads_anothers_private_names():
    python = {"_replace", "_asdict", "_getframe"}
    known = {package: defined_in(package) | python for package in {p.parts[0] for p in TREES}}
    strays = []
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr not in known[path.parts[0]]:
                strays += [(str(path), node.attr)] if is_private(node.attr) else []
            elif isinstance(node, ast.ImportFrom):
                strays += [(str(path), each.name) for each in node.names if is_private(each.name)]
    assert strays == []


def test_nothing_branches_on_an_estimators_name():
    names = set(ESTIMATORS)
    branches = [
        (str(path), node.lineno)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare | ast.MatchValue)
        and any(isinstance(each, ast.Constant) and each.value in names for each in ast.walk(node))
    ]
    assert branches == []


def test_no_module_would_overwrite_a_public_function():
    modules = {path.parts[0].removesuffix(".py") for path in TREES}
    assert [name for name in modules & set(bps.__all__) if callable(getattr(bps, name))] == []


def test_the_study_files_reading_options_are_read_tables():
    assert set(declared(Source)) - {"dataset", "file", "wide"} <= set(
        signature(bps.read_table).parameters
    )


def test_every_dependency_is_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {re.match(r"[\w-]+", each)[0].replace("-", "_") for each in project["dependencies"]}
    nodes = [node for tree in TREES.values() for node in ast.walk(tree)]
    imported = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    loaded_by_name = {"h5py"}
    assert needed - {name.partition(".")[0] for name in imported} == loaded_by_name
