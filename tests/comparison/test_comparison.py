"""A comparison's columns are the single analyses, under names of their own, in every form."""

import io
import json
import re
import shutil
import subprocess
import warnings
from html import unescape
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, digits, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.cli import main
from bayes_panel_sens.io import saved, saved_comparison
from bayes_panel_sens.notes import Code
from bayes_panel_sens.options import Layout, declared

KEYS = {"unit": "unit", "time": "time", "cohort": "g"}
QUICK = {"engine": "direct", "audits": False, "backtest": False, "draws": 200}
BARE = {**QUICK, "effect_posterior": False}
NASTY = "R&D_%$#{}~^\\ <b>|"


def wide_frame(seed=0, **design):
    frame = random_frame(seed, **design)
    return frame.assign(sales=np.exp(frame.z / 4 + frame.d), flat=1.0)


def panel_of(outcome="y", frame=None, **options):
    frame = wide_frame() if frame is None else frame
    return bps.Panel.from_frame(frame, **KEYS, outcome=outcome, **options)


@pytest.fixture(scope="module")
def table():
    return bps.analyze_each(
        wide_frame(),
        ["y", "flat", "sales"],
        "twfe",
        **KEYS,
        covariates=["x"],
        log=["sales"],
        labels={"y": NASTY, "sales": "takings", "x": "price"},
        event_study=True,
        **QUICK,
    )


def footnotes(table):
    return table.to_frame().loc["Footnotes"]


# The columns


def test_a_column_is_the_single_analysis(table):
    assert list(table.columns) == [NASTY, "flat", "log takings"]
    panel = panel_of("sales", covariates=["x"], log=True, labels={"sales": "takings", "x": "price"})
    alone = bps.analyze(panel, "twfe", event_study=True, **QUICK)
    assert table["log takings"].to_dict() == alone.to_dict()
    assert table[NASTY].fit.panel.logged is None

    row = table.to_frame(rounded=False).loc["log takings"]
    assert (row.effect, row.se) == (alone.fit.effect, alone.fit.se)
    assert (row.selection_low, row.selection_high) == alone.effect_posterior.interval
    assert (row.full_median, row.full_high) == (
        alone.full_posterior.median,
        alone.full_posterior.interval[1],
    )
    assert row.full_prob_above == pytest.approx(alone.full_posterior.prob_positive)
    assert row.rv_significance == alone.robustness.significance
    assert row.pretrend_p == alone.event_study.pretrend_p
    assert (row.strongest_covariate, row.fixed_effects) == ("price", "unit, time")
    assert (row.clusters, row.units, row.treated_units, row.cells) == ("14", 14, 5, 112)


@pytest.mark.parametrize("seed", range(3))
def test_printed_numbers_round_the_full_ones_at_any_scale(seed):
    frame = wide_frame(seed, missing=0.05)
    frame["y"] *= 10.0 ** np.random.default_rng(seed).integers(-9, 9)
    table = bps.analyze_each(frame, ["y", "z"], ["twfe", "imputation"], **KEYS, **BARE)
    full = pd.read_csv(io.StringIO(table.to_csv()), index_col=0)
    for name, text in table.to_frame().items():
        fit = table[name].fit
        assert [full.effect[name], full.se[name]] == pytest.approx([fit.effect, fit.se], 1e-14, 0)
        assert fit.effect == digits(text["Estimate"].replace(",", ""))
        assert fit.se == digits(text["Standard error"].strip("()").replace(",", ""))
    assert max(map(len, repr(table).splitlines())) <= 100


def test_a_failure_keeps_its_column_and_is_told_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = wide_frame().drop(index=1)
        table = bps.analyze_each(frame, ["y", "z"], ["twfe", "sdid"], **KEYS, **BARE)
    notes = [each.message.args[0] for each in caught]
    assert [note.code for note in notes].count(Code.OUTCOME_MISSING) == 1
    assert [note.code for note in notes].count(Code.COLUMN_FAILED) == 2
    with pytest.raises(bps.PanelError) as alone:
        bps.sdid(panel_of(frame=frame))
    name = "y: Synthetic difference-in-differences"
    assert table.failures[name] == str(alone.value)
    assert (len(table), len(table.columns), name in table) == (2, 4, False)
    assert str(alone.value) in footnotes(table)[name]
    with pytest.raises(KeyError, match="failed"):
        table[name]


def test_an_option_goes_to_the_estimators_that_have_it():
    table = bps.analyze_each(panel_of(), None, ["twfe", "group_time"], control="not_yet", **BARE)
    expected = bps.group_time(panel_of(), control="not_yet").effect
    assert table["Group-time ATT"].fit.effect == expected != bps.group_time(panel_of()).effect


def test_an_outcome_is_no_covariate_of_its_own():
    covariates = {"covariates": ["x", "z"], "adjust": ["x", "z"]}
    table = bps.analyze_each(wide_frame(), ["y", "x"], "twfe", **KEYS, **covariates, **BARE)
    assert [each.fit.adjusted for each in table.values()] == [("x", "z"), ("z",)]


@pytest.mark.parametrize(
    ("given", "answer"),
    [
        ({"engin": "direct"}, "Did you mean 'engine'"),
        ({"outcome": "y"}, "Did you mean 'outcomes'"),
        ({"estimators": ["twfe", "sdidd"]}, "Did you mean 'sdid'"),
        ({"control": "not_yet"}, "belongs to group_time"),
        ({"level": 95}, "level=95"),
        ({"unit": "unti"}, "no column 'unti'"),
        ({"treatment": "d"}, "exactly one way"),
        ({"log": ["sale"]}, "not an outcome"),
        ({"log": True, "logged": ["y"]}, "one of the two"),
        ({"labels": {"outcome": "sales"}}, "name each by its column"),
        ({"outcomes": ["y", "y"]}, "twice"),
        ({"outcomes": []}, "at least one"),
        ({"outcomes": ["flat", "none"]}, "Every column failed"),
        ({"n_jobs": 0}, "number of workers"),
    ],
)
def test_a_mistake_in_the_call_is_raised(given, answer):
    call = {"outcomes": ["y", "z"], "estimators": "twfe", **KEYS, **BARE, **given}
    with pytest.raises(ValueError, match=answer):
        bps.analyze_each(wide_frame(), **call)


def test_what_does_not_fit_is_sent_to_the_right_function(table):
    with pytest.raises(bps.PanelError, match="analyze_each"):
        panel_of(["y", "z"])
    with pytest.raises(TypeError, match="analyze_each"):
        bps.compare([panel_of()])
    with pytest.raises(ValueError, match="analyses already.*level"):
        bps.compare([table[NASTY]], level=0.9)
    with pytest.raises(ValueError, match="their panels already.*unit"):
        bps.compare([table[NASTY].fit], unit="unit")
    with pytest.raises(ValueError, match="already laid out.*weights"):
        bps.analyze_each(panel_of(), weights="w")


def test_analyze_each_takes_the_keywords_of_the_panel_and_of_analyze():
    ours = signature(bps.analyze_each).parameters
    theirs = {**signature(bps.Panel.from_frame).parameters, **signature(bps.analyze).parameters}
    assert theirs.keys() - ours.keys() == {"outcome", "panel", "estimator"}
    assert declared(Layout).keys().isdisjoint(signature(bps.analyze).parameters)
    for parameters in (ours, signature(bps.compare).parameters):
        for name in (parameters.keys() & theirs.keys()) - {"panel"}:
            assert parameters[name].default == theirs[name].default, name


def test_names_say_what_differs():
    panel = panel_of(covariates=["x"])
    plain = bps.twfe(panel)
    cohorts = bps.aggregate(bps.imputation(panel), "cohort")
    fits = [plain, bps.twfe(panel, adjust="x"), cohorts, *[bps.twfe(panel_of("z"))] * 2]
    assert list(bps.compare(fits, **BARE)) == [
        "y: Two-way fixed effects, no covariates",
        "y: Two-way fixed effects, with x",
        "y: Fixed-effect imputation, cohort 2004",
        "y: Fixed-effect imputation, cohort 2006",
        "z (5)",
        "z (6)",
    ]


def test_names_tell_treatments_weights_and_anticipation_apart():
    frame = random_frame().eval("late = d * (time > 2004)").eval("v = w + 1")

    def names(*layouts):
        base = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "d"}
        panels = [bps.Panel.from_frame(frame, **base | each) for each in layouts]
        return bps.compare([bps.twfe(each) for each in panels], **QUICK)

    assert list(names({"labels": {"d": "passage"}}, {"treatment": "late"})) == ["passage", "late"]
    assert list(names({"weights": "w"}, {"weights": "v"})) == ["weighted by w", "weighted by v"]
    table = names({"anticipation": 1}, {"anticipation": 2})
    assert list(table) == ["anticipation of 1", "anticipation of 2"]
    assert "2 periods of anticipation" in table.describe()


def test_outcomes_may_come_with_their_labels_and_forms_take_a_path(tmp_path):
    keys = {"unit": "unit", "time": "time", "cohort": "g", "estimators": "twfe", **QUICK}
    table = bps.analyze_each(random_frame(), {"y": "Sales", "z": "Rain"}, **keys)
    assert list(table) == ["Sales", "Rain"]
    for form in (table.to_csv, table.to_latex, table.to_markdown):
        assert form(tmp_path / "out") == (tmp_path / "out").read_text(encoding="utf-8")
    with pytest.raises(bps.PanelError, match="must map columns"):
        bps.analyze_each(random_frame(), ["y", "z"], labels=["Sales", "Rain"], **keys)


def test_no_name_is_lost_or_repeated(table):
    one = table[NASTY]
    found = bps.compare({1: one, "1": one, "1 (2)": one, "all": table})
    assert len(found.columns) == 6
    assert found.failures == {"all: flat": table.failures["flat"]}


def test_there_is_one_progress_bar(monkeypatch):
    import tqdm

    from bayes_panel_sens._utils import parallel

    shown, real = [], tqdm.tqdm

    def recording(**options):
        shown.append((options["desc"], not options["disable"]))
        return real(**options | {"disable": True})

    monkeypatch.delenv("BAYES_PANEL_SENS_QUIET")
    monkeypatch.setattr(tqdm, "tqdm", recording)
    monkeypatch.setattr(parallel, "_PROBE_SECONDS", 0)
    options = {"se": "bootstrap", "replications": 20, **KEYS, **BARE}
    bps.analyze_each(wide_frame(), ["y", "z"], "twfe", **options)
    assert len(shown) > 1
    assert [label for label, is_shown in shown if is_shown] == ["columns"]


@pytest.mark.slow
def test_workers_change_no_number():
    def run(n_jobs):
        options = {**KEYS, "covariates": ["x"], "engine": "direct", "seed": 3, "n_jobs": n_jobs}
        return bps.analyze_each(wide_frame(), ["y", "flat", "z"], ["sdid", "twfe"], **options)

    serial, spread = run(1), run(2)
    assert repr(spread) == repr(serial)
    pd.testing.assert_frame_equal(*(k.to_frame(rounded=False) for k in (serial, spread)), rtol=1e-9)


# Footnotes


def test_another_level_or_null_gets_a_footnote(table):
    usual = table[NASTY]
    other = bps.analyze(usual.fit, level=0.9, null=1, **BARE)
    found = bps.compare({"a": usual, "b": usual, "c": other})
    assert "95% interval" in found.to_frame().index
    assert re.search("90% level.*against 1, not 0", footnotes(found)["c"])
    assert "level" not in footnotes(found)["a"]


def test_what_undermines_a_column_reaches_every_form():
    late = wide_frame(controls=1, starts=(2,) * 6 + (6,) * 6)
    no_past = wide_frame(starts=(1,) * 5, periods=2)
    fits = {
        "late": bps.twfe(panel_of(frame=late)),
        "no past": bps.twfe(panel_of(frame=no_past)),
        "alone": bps.twfe(panel_of(frame=wide_frame(starts=(4,))), se="analytic"),
    }
    table = bps.compare(fits, **QUICK)
    expected = {
        "late": ["get negative weight", "is for the average effect", "not the average"],
        "no past": ["allows for no selection"],
        "alone": ["usual interval may be too narrow"],
    }
    forms = [repr(table), table.to_markdown(), table.to_latex(), table.to_csv()]
    for name, phrases in expected.items():
        for phrase in phrases:
            assert phrase in footnotes(table)[name]
            assert all(phrase in " ".join(form.split()) for form in [*forms, table._repr_html_()])
    assert "negative" not in footnotes(table)["alone"]
    assert re.search(r"average effect over (all|the) \d+ ", footnotes(table)["late"])


@pytest.mark.slow
def test_a_doubt_gets_a_footnote(california):
    analysis = bps.analyze(california, "twfe", engine="direct")
    doubts = analysis.to_frame().set_index("item").value["Undermined by"]
    assert doubts in footnotes(bps.compare([analysis])).iloc[0]


def test_probabilities_in_a_row_are_for_one_side(table):
    panel = table[NASTY].fit.panel
    mirrored = bps.analyze(panel.with_outcome(-panel.outcome), "twfe", **QUICK)
    up = table["log takings"]
    both = bps.compare({"up": up, "down": mirrored}).to_frame()
    chances = both.loc["Allowing for selection: Pr(above 0)"]
    assert chances["up"] == "over 99%"
    assert int(re.search(r"\d+", chances["down"])[0]) < 50
    assert "Allowing for selection: Pr(below 0)" in bps.compare([mirrored]).to_frame().index


# Forms


def test_labels_stay_text(table):
    assert r"R\&D\_%\$\#{}\~\^\\ \<b\>\|" in table.to_markdown()
    rows = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {5}
    for html in (table._repr_html_(), table.to_html()):
        assert "<b>" not in html
        assert NASTY in unescape(html)
    assert "\n'=1+1," in bps.compare({"=1+1": table[NASTY]}).to_csv()
    assert "\x1b" not in repr(bps.compare({"\x1b[2J": table[NASTY]}))
    assert bps.tables.to_latex(table) == table.to_latex()
    assert json.loads(json.dumps(table.to_dict(), allow_nan=False))["columns"][1]["failure"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("size", ["10pt", "11pt", "12pt"])
@pytest.mark.parametrize("count", [1, 5, 12])
def test_latex_fits_the_page(table, tmp_path, count, size):
    panel = table[NASTY].fit.panel
    large = bps.analyze(panel.with_outcome(1e8 * panel.outcome), "twfe", **QUICK)
    columns = {
        NASTY * 3: table[NASTY],
        "Employment among teenagers in manufacturing counties, per head " * 3: table[NASTY],
        "failing": "It failed. " * 200 + "no_spaces/" * 40,
        "W" * 90: table["log takings"],
        "[Größe] *": table["log takings"],
        **{f"internationalisation {at}": large if at % 2 else table[NASTY] for at in range(7)},
    }
    found = bps.Comparison(dict(list(columns.items())[:count]), "")
    packages = found.to_latex().splitlines()[0].removeprefix("% Needs ")
    start = rf"\documentclass[{size}]{{article}}{packages}\begin{{document}}"
    for text in (f"{start}\n{found.to_latex()}\\end{{document}}", found.to_latex(standalone=True)):
        (tmp_path / "table.tex").write_text(text, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "table.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
        assert done.returncode == 0, done.stdout[-2000:]
        assert "Overfull" not in (tmp_path / "table.log").read_text(errors="replace")


def test_the_forest_shares_an_axis_only_within_an_outcome(table):
    one, panel = table[NASTY], table[NASTY].fit.panel
    in_thousands = bps.twfe(panel.with_outcome(panel.outcome / 1000))
    found = bps.compare([one, table["log takings"], bps.imputation(panel), in_thousands], **BARE)
    axes = bps.plots.forest(found).figure.axes
    assert [len(ax.get_yticks()) for ax in axes] == [2, 1, 1]
    drawn = [tuple(each.get_segments()[0][:, 0]) for each in axes[0].collections]
    assert drawn[:3] == [
        one.fit.interval(),
        one.effect_posterior.interval,
        one.full_posterior.interval,
    ]
    assert "flat" in bps.plots.forest(table).get_legend().get_title().get_text()


# Saving


def files(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())


@pytest.mark.stack
def test_a_save_opens_whole_and_replaces_the_earlier_one(table, tmp_path):
    loaded = bps.load(table.save(tmp_path))
    assert (repr(loaded), loaded.failures) == (repr(table), table.failures)
    assert loaded.to_dict() == table.to_dict()

    (mine := next(tmp_path.glob("columns-*")) / "1" / "mine.txt").write_text("keep")
    bps.compare({"../up": table[NASTY]}).save(tmp_path)
    assert list(bps.load(tmp_path / "comparison.json")) == ["../up"]
    assert (len(files(tmp_path)), mine.read_text()) == (4, "keep")


@pytest.mark.slow
def test_an_interrupted_save_leaves_the_earlier_one(table, tmp_path, monkeypatch):
    before = files(bps.compare({"old": table[NASTY]}).save(tmp_path))

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(saved_comparison, "write_whole", full_disk)
    with pytest.raises(OSError, match="No space"):
        table.save(tmp_path)
    assert files(tmp_path) == before
    assert list(bps.load(tmp_path)) == ["old"]


@pytest.mark.slow
def test_a_folder_takes_one_kind_of_save(table, tmp_path):
    one = bps.compare([table[NASTY]])
    with pytest.raises(bps.PanelError, match="holds a saved comparison"):
        table[NASTY].save(one.save(tmp_path / "a"))
    with pytest.raises(bps.PanelError, match="holds a saved analysis"):
        one.save(table[NASTY].save(tmp_path / "b"))
    (tmp_path / "comparison.json").write_text("{}")
    with pytest.raises(bps.PanelError, match="not overwritten"):
        one.save(tmp_path)


def test_damage_and_newer_versions_are_refused(table, tmp_path):
    index = table.save(tmp_path) / "comparison.json"
    text = index.read_text()
    for changed, answer in [
        (text.replace('"format_version": 1', '"format_version": 2'), "newer release"),
        (text.replace('"format_version": 1', '"format_version": 0'), "damaged"),
        (text.replace("takings", "losses"), "damaged"),
        (text[:200], "damaged"),
        ("[]", "not a saved comparison"),
    ]:
        index.write_text(changed)
        with pytest.raises(bps.PanelError, match=answer):
            bps.load(tmp_path)
    index.write_text(text)
    first, last = sorted(tmp_path.glob(f"*/*/{saved.INDEX}"))
    shutil.copytree(last.parent, first.parent, dirs_exist_ok=True)
    with pytest.raises(bps.PanelError, match="damaged.*has changed"):
        bps.load(tmp_path)
    first.unlink()
    with pytest.raises(bps.PanelError, match="damaged.*is missing"):
        bps.load(tmp_path)


@pytest.mark.stack
@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_comparison_format_1_opens(stack):
    loaded = bps.load(ROOT / "tests" / "saved" / f"comparison_1_{stack}")
    assert list(loaded.columns) == ["R&D / sales", "flat", "z"]
    assert "is constant" in loaded.failures["flat"]
    assert loaded["z"].fit.effect == pytest.approx(bps.twfe(panel_of("z")).effect)
    assert loaded["R&D / sales"].full_posterior is not None
    assert r"R\&D" in loaded.to_latex()


# The command


FLAGS = "--unit unit --time time --cohort g --audits none --no-effect-posterior --no-backtest"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    wide_frame().assign(**{"x, net": lambda frame: frame.x}).to_csv("panel.csv", index=False)

    def as_json(*words):
        start = [] if words[0] == "run" else ["analyze", "panel.csv", *FLAGS.split()]
        assert main([*start, *words, "--engine", "direct", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return as_json


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        (["--outcome", "y,z"], ["y", "z"]),
        (["--outcome", "y", "--outcome", "x, net"], ["y", "x, net"]),
        (["--outcome", 'y,"x, net"'], ["y", "x, net"]),
        (
            ["--outcome", "y", "--estimator", "imputation"],
            ["Fixed-effect imputation", "Two-way fixed effects"],
        ),
    ],
)
def test_the_command_takes_several(run, flags, names):
    columns = run(*flags, "--estimator", "twfe")["columns"]
    assert [each["name"] for each in columns] == names
    assert bps.twfe(panel_of()).effect in [pytest.approx(k["analysis"]["effect"]) for k in columns]


def test_a_name_with_a_comma_is_still_one_outcome(run):
    found = run("--outcome", "x, net", "--estimator", "twfe")
    assert found["effect"] == pytest.approx(bps.twfe(panel_of("x")).effect)


@pytest.mark.slow
def test_a_study_file_reads_its_table_once_and_writes_a_comparison(run, tmp_path, monkeypatch):
    from bayes_panel_sens.cli import study

    reads = []
    monkeypatch.setattr(
        study, "read_table", lambda *a, **k: reads.append(a) or bps.read_table(*a, **k)
    )
    (tmp_path / "study.toml").write_text(
        'title = "Mine"\n[data]\nfile = "panel.csv"\nunit = "unit"\ntime = "time"\ncohort = "g"\n'
        'outcome = ["sales", "flat", "x"]\nlog = ["sales"]\n'
        '[estimator]\nname = ["twfe"]\nadjust = ["x"]\n[effect_posterior]\nrun = false'
    )
    found = run("run", "study.toml", "--audits", "none", "--out", "out")
    assert [bool(each["failure"]) for each in found["columns"]] == [False, True, False]
    loaded, expected = bps.load("out"), panel_of("sales", log=True, covariates=["x"])
    assert loaded["log(sales)"].fit.effect == pytest.approx(bps.twfe(expected, adjust="x").effect)
    assert (len(reads), loaded.title) == (1, "Mine")
    assert (tmp_path / "out" / "table.tex").read_text() == loaded.to_latex()
