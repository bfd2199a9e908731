"""A result, an audit or a result's options are declared in one place, and appear everywhere."""

import json
from dataclasses import dataclass

import pandas as pd
import pytest
from helpers import random_panel

import bayes_panel_sens as bps
from bayes_panel_sens import options
from bayes_panel_sens.checks import battery
from bayes_panel_sens.cli import commands, main, parse, study
from bayes_panel_sens.options import Options, option
from bayes_panel_sens.report import text
from bayes_panel_sens.report.html import Section
from bayes_panel_sens.report.sections import Reporter


def reporters(analysis):
    return text.Report(analysis).reporters


class DoubledReporter(Reporter):
    @property
    def _twice(self):
        return 2 * self.fit.effect

    def headline(self):
        return [f"Twice the effect is {self._twice:.1f}."]

    def paragraph(self):
        return f"Doubled, it is {self._twice:.1f}."

    def latex_rows(self):
        return {"Doubled": f"{self._twice:.1f}"}

    def summary_rows(self):
        return self.latex_rows()

    def json(self):
        return {"doubled": self._twice}

    def sections(self):
        return [Section("Doubling")]


@pytest.mark.slow
def test_one_reporter_adds_a_result_to_every_form(tobacco, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(text, "SECTIONS", (*text.SECTIONS, DoubledReporter))
    flags = "--unit state --time year --outcome cigsale --treatment treated --audits none --json"
    file, folder = str(bps.datasets.path("california")), tmp_path / "out"
    assert main(["analyze", file, *flags.split(), "--out", str(folder)]) == 0

    printed = json.loads(capsys.readouterr().out)
    assert printed["doubled"] == pytest.approx(2 * tobacco.effect)
    assert printed["verdict"][-1].endswith("Twice the effect is -31.2.")
    page = (folder / "report.html").read_text()
    assert "Twice the effect is -31.2." in page
    assert "<summary>Doubling</summary>" in page
    assert "Doubled, it is -31.2." in (folder / "paragraph.txt").read_text()
    assert "Doubled & $-$31.2" in (folder / "table.tex").read_text()
    loaded = bps.load(folder)
    assert loaded.to_dict() == printed
    assert loaded.to_frame().set_index("item").value["Doubled"] == "-31.2"


def test_no_part_is_misspelt_and_no_key_stands_twice(analysis):
    found = reporters(analysis)
    own = {name for each in found for name in vars(type(each)) if not name.startswith("_")}
    assert own <= set(vars(Reporter))
    keys = [key for each in found for key in each.json()]
    assert len(keys) == len(set(keys))


def test_one_function_adds_an_audit(monkeypatch):
    monkeypatch.setattr(battery, "AUDITS", {})

    @battery.audit("Counted cells", "Every one of them.")
    def counted(on):
        return 0, lambda: pd.DataFrame({"cells": [on.fit.panel.n_observed]})

    @battery.audit("Endless refits")
    def endless(on):
        return 1e9, pytest.fail

    found = bps.analyze(random_panel(), "twfe", benchmarks={"covariates": [], "factors": 0})
    assert found.tables["counted"].cells[0] == 14 * 8
    assert "Slow" in found.to_dict()["skipped"]["endless"]
    sections = {
        each.title: each for reporter in reporters(found)[-1:] for each in reporter.sections()
    }
    (table,) = sections["Audits"].tables
    assert (table["title"], table["caption"]) == ("Counted cells", "Every one of them.")
    assert sections["Audits"].points[0].startswith("Not run: endless refits. Slow")


def test_the_report_hides_no_table(analysis, monkeypatch):
    monkeypatch.setattr(Section, "figure", lambda *args, **options: None)
    sections = [section for each in reporters(analysis) for section in each.sections()]
    shown = {tuple(table["body"][0]) for section in sections for table in section.tables}
    audits = {table["title"] for table in sections[-1].tables}
    for name, table in analysis.tables.items():
        if name in battery.AUDITS and name != "placebo_paths":  # which is a figure
            assert battery.AUDITS[name].title in audits
        elif name == "multipliers":  # whose worst case it does not stop at zero
            assert ("1", "0.09129", "0.00898", "9.356", "-6.25") in shown
        elif name not in ("placebo_paths", "kappa_profile"):
            alone = Section(name)
            alone.table(table)
            assert tuple(alone.tables[0]["body"][0]) in shown, name


@dataclass(frozen=True)
class Doubling(Options):
    times: float = option(2.0, float, help="the multiple")
    engine: str = option("direct", str, help="how to multiply")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], {"times": 3}),
        (["--my-toy-times", "4", "--my-toy-engine", "pymc"], {"times": 4, "engine": "pymc"}),
        (["--no-my-toy"], False),
    ],
)
def test_a_results_options_pass_through_the_file_and_the_flags(
    flags, expected, tmp_path, monkeypatch, california
):
    monkeypatch.setitem(options.OPTIONAL, "my_toy", Doubling)
    monkeypatch.setitem(options.SECTIONS, "my_toy", (Doubling, options.Switch))
    monkeypatch.setitem(study.KEYS, "my_toy", {"times": (float,)})
    monkeypatch.setattr(study, "analyze", lambda *args, **keywords: keywords)
    (tmp_path / "study.toml").write_text("[my_toy]\ntimes = 3\n")
    read = study.read_study(tmp_path / "study.toml")
    both = commands._with_flags(read, parse(["analyze", "table.csv", *flags]))
    assert study.run_study(both, california)["my_toy"] == expected
