import json
import runpy
import subprocess
import sys

import pandas as pd
import pytest
from helpers import ROOT, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.cli import main
from bayes_panel_sens.options import NOT_ASKED
from bayes_panel_sens.report.text import latex_table

COLUMNS = ["--unit", "unit", "--time", "time", "--outcome", "y"]
QUICK = ["--engine", "direct", "--audits", "none"]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random_frame().to_csv("panel.csv", index=False)
    return "panel.csv"


def as_json(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


@pytest.mark.stack
@pytest.mark.slow
def test_california_as_a_process(tmp_path):
    command = [
        sys.executable,
        "-m",
        "bayes_panel_sens",
        "analyze",
        bps.datasets.path("california"),
        "--unit",
        "state",
        "--time",
        "year",
        "--outcome",
        "cigsale",
        "--treatment",
        "treated",
        "--covariates",
        "retprice,lnincome,age15to24",
        "--json",
        "--out",
        tmp_path,
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout, parse_constant=pytest.fail)
    found = [
        result[key] for key in ("effect", "se", "scale", "rv_nullification", "rv_significance")
    ]
    assert found == pytest.approx([-15.6054, 9.494, 281.98, 0.0538, 0], rel=1e-3)
    assert (result["route"], result["route_b"]["engine"]) == ("A", "direct")
    assert "Warning" not in done.stderr
    saved = bps.load(tmp_path)
    assert saved.to_dict() == result
    assert (tmp_path / "report.html").read_text().startswith(saved.to_html())
    assert (tmp_path / "paragraph.txt").read_text() == f"{saved.paragraph()}\n"
    assert (tmp_path / "table.tex").read_text() == latex_table(saved)


def test_the_command_prints_what_python_prints(file, capsys):
    command = ["analyze", file, *COLUMNS, "--cohort", "g", "--estimator", "imputation", *QUICK]
    panel = bps.Panel.from_frame(
        bps.read_table(file), unit="unit", time="time", outcome="y", cohort="g"
    )
    analysis = bps.analyze(panel, "imputation", engine="direct", audits=False)
    assert main(command) == 0
    assert capsys.readouterr().out == f"{analysis}\n"
    assert as_json(capsys, *command) == analysis.to_dict()


@pytest.mark.parametrize(
    ("name", "flags", "options"),
    [
        ("sdid", ["--adjust", "x"], {"adjust": ["x"]}),
        ("synthetic_control", ["--no-intercept"], {"intercept": False}),
        ("matrix_completion", ["--penalty", "3"], {"penalty": 3}),
        ("imputation", ["--se", "bootstrap", "--seed", "4"], {"se": "bootstrap", "seed": 4}),
        ("group_time", ["--control", "not_yet"], {"control": "not_yet"}),
        ("twfe", ["--se", "none"], {"se": "none"}),
    ],
)
def test_flags_reach_the_estimator(file, capsys, name, flags, options):
    result = as_json(
        capsys, "analyze", file, *COLUMNS, "--cohort", "g", "--estimator", name, *flags, *QUICK
    )
    panel = bps.Panel.from_frame(
        random_frame(), unit="unit", time="time", outcome="y", cohort="g", covariates="x"
    )
    fit = getattr(bps, name)(panel, **options)
    assert (result["effect"], result["se"]) == pytest.approx((fit.effect, fit.se))


def test_wide_table_own_function_and_own_weights(file, capsys, tmp_path):
    frame = random_frame(starts=[4, 4])
    frame.pivot(index="unit", columns="time", values="y").to_csv("wide.csv", sep=";", decimal=",")
    fit = bps.twfe(bps.Panel.from_frame(frame, unit="unit", time="time", outcome="y", cohort="g"))
    (fit.riesz / 88).to_csv("weights.csv")
    (tmp_path / "mine.py").write_text(
        "import bayes_panel_sens as bps\nprint('noise')\n"
        "def did(panel):\n    return bps.twfe(panel, se='none').effect\n"
    )
    start = [
        "analyze",
        "wide.csv",
        "--wide",
        "--unit",
        "unit",
        "--treated-units",
        "u000,u001",
        "--start",
        "2004",
        *QUICK,
    ]
    for flags in (
        ["--estimator", "imputation"],
        ["--estimator", "mine.py:did"],
        ["--cell-weights", "weights.csv", "--se", "2"],
    ):
        result = as_json(capsys, *start, *flags)
        assert result["effect"] == pytest.approx(fit.effect)
        assert result["scale"] == pytest.approx(bps.robustness(fit, residual="untreated").scale)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "exactly one of"),
        (["--treatment", "dd"], "Did you mean 'd'"),
        (["--treatment", "g"], "--cohort"),
        (["--cohort", "g", "--estimator", "sdd"], "Choose from"),
        (["--cohort", "g", "--estimator", "none.py:f"], "cannot be run"),
        (["--cohort", "g", "--penalty", "3"], "belongs to matrix_completion"),
        (["--cohort", "g", "--weights", "w"], "cannot honour"),
        (["--cohort", "g", "--kappa", "0.5"], "at least 1"),
        (["--cohort", "g", "--kappa", "nan"], "at least 1"),
        (["--cohort", "g", "--level", "95"], "between 0 and 1"),
        (["--cohort", "g", "--prior", "normal(0, 1)"], "outside [0, 1]"),
        (["--cohort", "g", "--seed", "-1"], "whole number"),
        (["--cohort", "g", "--jobs", "0"], "workers"),
        (["--cohort", "g", "--encoding", "klingon"], "--encoding"),
        (["--cohort", "g", "--sheet", "A"], "does not apply"),
        (["--cohort", "g", "--header", "900"], "must be a row"),
        (["--cohort", "g", "--time-format", "%Q"], "not known"),
        (["--cohort", "g", "--adjust", "all"], "no covariates"),
        (["--cohort", "g", "--covariates", "unit"], "must hold numbers"),
        (["--cohort", "g", "--out", "panel.csv/below"], "is a file"),
        (["--cohort", "g", "--cell-weights", "panel.csv"], "shape"),
    ],
)
def test_bad_input_exits_2_with_the_cause(file, capsys, flags, message):
    assert main(["analyze", file, *COLUMNS, *QUICK, *flags]) == 2
    captured = capsys.readouterr()
    assert (captured.out, message in captured.err) == ("", True), captured.err


def test_out_overwrites_only_its_own_report(file, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(bps.Analysis, "to_html", lambda self: f"<p>{self.seed}</p>")
    command = ["analyze", file, *COLUMNS, "--cohort", "g", *QUICK, "--out", "."]
    assert (main(command), main([*command, "--seed", "1"])) == (0, 0)
    report = tmp_path / "report.html"
    edited = report.read_text().replace("<p>1", "<p>My note")
    report.write_text(edited)
    assert main(command) == 2
    assert "not overwritten" in capsys.readouterr().err
    assert (report.read_text(), bps.load(".").seed) == (edited, 1)


@pytest.mark.parametrize("study", sorted(ROOT.glob("models/*.toml")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_bundled_studies(study, capsys):
    result = as_json(capsys, "run", study, "--engine", "direct")
    assert result["route"] == ("B" if study.stem == "calibrated" else "A")


@pytest.mark.stack
@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("models/custom_*.py")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_model_scripts(script, capsys):
    names = runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    if result := names.get("result"):
        assert result.calibrated
        assert printed.endswith(f"{result}\n")
    else:
        survives = (names["bounds"] < abs(names["rv"].effect)).mean()
        assert printed.split()[-1] == f"{survives:.2f}"


STUDY = '[data]\nfile = "../panel.csv"\nunit = "unit"\ntime = "time"\noutcome = "y"\ncohort = "g"\n'


def test_study_file_paths_start_from_the_file(file, capsys, tmp_path):
    (tmp_path / "below").mkdir()
    (tmp_path / "below" / "s.toml").write_text(f'{STUDY}covariates = ["x"]\n[gates]\ncount = 1\n')
    gates = as_json(capsys, "run", "below/s.toml", *QUICK)["route_b"]["gates"]
    assert (gates[0]["threshold"], gates[0]["passed"]) == ("at least 1", True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[route_b]\nkapa = 2", "Did you mean 'kappa'"),
        ("[rout_b]\nkappa = 2", "Did you mean 'route_b'"),
        ("kappa = 2", "belongs in [route_b]"),
        ('[route_b]\nkappa = "2"', "must be a number"),
        ("[route_b]\ndominance = true", "text in quotes"),
        ("data = 3", "must be a section"),
        ("[data", "not valid TOML"),
        ("", "[data] needs file"),
        ('[data]\ndataset = "castle"\nunit = "state"', "already laid out"),
        ('[data]\ndataset = "castle"\n[benchmarks]\ngroups = {a = 1}', "no column 1"),
        ('[data]\ndataset = "castle"\n[benchmarks]\nprofiles = {poverty = {a = 1}}', "profile"),
        ('[data]\ndataset = "castle"\n[audits]\nexclude = {a = [[1]]}', "no unit"),
        ('[data]\ndataset = "castle"\n[route_b.priors]\nlogit_mean = 3', "distribution"),
    ],
)
def test_bad_study_files(tmp_path, capsys, text, message):
    (tmp_path / "study.toml").write_text(text)
    assert main(["run", str(tmp_path / "study.toml"), *QUICK]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_replicate(tmp_path, capsys):
    assert main(["replicate", "--out", str(tmp_path), "--replications", "20"]) == 0
    table = pd.read_csv(tmp_path / "replication.csv").set_index(["table", "quantity"]).sort_index()
    assert table.index.get_level_values("table").nunique() == 22
    wrong = table.loc["Table 8: minimum wages"].loc["Nullification RV"]
    assert (wrong.paper, round(wrong.ours, 3), wrong.agrees) == ("0.993", 0.049, False)
    assert table.loc["Table B.12: without western donors"].agrees.all()
    assert table.note[~table.agrees].notna().all()
    assert "taken as M gives 0.993" in (tmp_path / "replication.html").read_text()


def test_the_posterior_has_flags_and_a_section(file, capsys, tmp_path):
    flags = ["analyze", file, *COLUMNS, "--treatment", "d", *QUICK]
    found = as_json(capsys, *flags, "--effect-posterior-kappa", "2")["effect_posterior"]
    panel = bps.Panel.from_frame(random_frame(), unit="unit", time="time", outcome="y", cohort="g")
    expected = bps.effect_posterior(bps.sdid(panel), kappa=2)
    assert (found["kappa"], found["interval"]) == (2, pytest.approx(expected.interval))
    without = as_json(capsys, *flags, "--no-effect-posterior")
    assert without["effect_posterior"] is None
    assert without["skipped"]["effect_posterior"] == NOT_ASKED

    (tmp_path / "study.toml").write_text(
        '[data]\ndataset = "california"\n'
        '[effect_posterior]\nkappa = "half_normal(1)"\npriors = { size = "gamma(2, 1)" }\n'
    )
    found = as_json(capsys, "run", "study.toml", *QUICK)["effect_posterior"]
    assert (found["kappa"], found["size_prior"]) == ("HalfNormal(1)", "Gamma(2, 1)")


@pytest.mark.slow
def test_subgroups_leave_the_overall_analysis_as_it_is(file, capsys):
    frame = pd.read_csv(file).assign(kind=lambda f: (f.state % 2).map({0: "even", 1: "odd"}))
    frame.to_csv(file, index=False)
    command = ["analyze", file, *COLUMNS, "--cohort", "g", "--estimator", "imputation", *QUICK]
    command += ["--covariates", "x", "--adjust", "all", "--replications", 20]
    whole, split = as_json(capsys, *command), as_json(capsys, *command, "--by", "kind")
    assert (split["paragraph"], split["benchmarks"]) == (whole["paragraph"], whole["benchmarks"])
    even, odd = (row["effect"] for row in split["effects_by"])
    gap = as_json(capsys, *command, "--by", "kind", "--difference", "odd,even", "--null", -1)
    assert (gap["effect"], gap["null"]) == (pytest.approx(odd - even), -1)


def test_a_study_file_with_absent_rows_and_a_difference(file, capsys, tmp_path):
    frame = pd.read_csv(file).assign(y=lambda f: f.y.clip(lower=0))
    frame[(frame.y > 0) | (frame.time == 2000)].to_csv(file, index=False)
    (tmp_path / "study.toml").write_text(
        '[data]\nfile = "panel.csv"\nunit = "unit"\ntime = "time"\noutcome = "y"\ncohort = "g"\n'
        'absent = 0\n[estimator]\nname = "group_time"\n[scale]\nnull = 1\n'
        '[effects]\nby = "cohort"\ndifference = [2004, 2006]\n'
    )
    panel = bps.Panel.from_frame(frame, unit="unit", time="time", outcome="y", cohort="g")
    cohorts = bps.aggregate(bps.group_time(panel), "cohort")
    rv = bps.robustness(bps.difference(cohorts[2004], cohorts[2006]), null=1)
    found = as_json(capsys, "run", "study.toml", *QUICK)
    assert found["rv_nullification"] == pytest.approx(rv.nullification)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--confounder-times 4", "pooled(times=4, direction='either')"),
        (
            "--confounder-like retprice --confounder-direction -1",
            "like('retprice', times=1, direction=-1)",
        ),
        (
            "--confounder-r2-outcome beta(1,50) --confounder-r2-alpha 0.01",
            "prior(Beta(1, 50), 0.01, direction='either')",
        ),
        ("--confounder-shock -3", "shock(-3)"),
        ("--no-confounder", None),
    ],
)
def test_flags_state_a_confounder(flags, expected, capsys):
    table = "--unit state --time year --outcome cigsale --treatment treated --covariates retprice"
    quick = "--estimator imputation --audits none --no-backtest"
    words = f"{table} {quick} {flags}".split()
    full = as_json(capsys, "analyze", bps.datasets.path("california"), *words)["full_posterior"]
    assert (full and full["confounder"]) == expected


def test_the_event_study_has_a_key_and_a_flag(tmp_path, capsys):
    study = tmp_path / "study.toml"
    start = '[data]\ndataset = "castle"\n[estimator]\nname = "twfe"\n[backtest]\nrun = false\n'
    off = "[effect_posterior]\nrun = false\n[benchmarks]\ncovariates = []\n"
    study.write_text(f"{start}{off}[audits]\nrun = false\nevent_study = true\n")
    assert as_json(capsys, "run", study)["event_study"]["pretrend_p"] > 0
    assert as_json(capsys, "run", study, "--no-event-study")["event_study"] is None


def test_a_study_file_states_several_confounders(tmp_path, capsys):
    study = tmp_path / "study.toml"
    start = '[data]\ndataset = "california"\n[audits]\nrun = false\n[backtest]\nrun = false\n'
    study.write_text(f'{start}[[confounder]]\n[[confounder]]\nlike = "retprice"\ntimes = 2\n')
    budget = as_json(capsys, "run", study)["full_posterior"]["budget"]
    assert [row["allowance"] for row in budget[2:]] == ["pooled x 2.5", "like retprice x 2"]
    for flags in ([], ["--full"]):
        assert main(["run", str(study), *flags]) == 0
        assert ("Riesz scale M" in capsys.readouterr().out) == bool(flags)
    study.write_text(f'{start}[confounder]\nlike = "retprice"\nshock = 1\n')
    assert main(["run", str(study)]) == 2
    assert "cannot take shock" in capsys.readouterr().err
