import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import COLUMNS, ROOT, assert_same_panel, codes, random_frame, random_panel
from scipy import stats

import bayes_panel_sens as bps
from bayes_panel_sens._bayes import compat
from bayes_panel_sens.io import files
from bayes_panel_sens.io.saved import VERSION
from bayes_panel_sens.notes import Code, Exclusion, Reason, exclusions

pytestmark = pytest.mark.stack

QUICK = {"engine": "direct", "draws": 200}
#: The median and the interval in the saves of format 6.
SAVED = {"pymc5": [18.111381, 7.072648, 29.369145], "pymc6": [18.111319, 7.073366, 29.367623]}
both_stacks = pytest.mark.parametrize(
    "stack", ["pymc5", pytest.param("pymc6", marks=pytest.mark.slow)]
)


def assert_same(loaded, original):
    assert loaded.to_dict() == original.to_dict()
    assert repr(loaded) == repr(original)
    assert list(map(vars, loaded.notes)) == list(map(vars, original.notes))
    assert_same_panel(loaded.fit.panel, original.fit.panel)
    assert loaded.tables.keys() == original.tables.keys()
    for name, table in original.tables.items():
        assert loaded.tables[name].to_csv() == table.to_csv()
    np.testing.assert_array_equal(loaded.fit.refit_riesz, original.fit.refit_riesz)
    for name in ("effect_posterior", "full_posterior"):
        if getattr(original, name) is not None:
            both = [getattr(each, name).idata for each in (loaded, original)]
            xr.testing.assert_identical(*map(compat.tree, both))
    if original.route_b is not None:
        for link in ("predictive", "max"):
            both = [each.route_b.with_link(link, 2).idata for each in (loaded, original)]
            xr.testing.assert_identical(*map(compat.tree, both))


def test_round_trip(analysis, tmp_path):
    loaded = bps.load(analysis.save(tmp_path / "new" / "folder"))
    assert_same(loaded, analysis)
    assert sorted(each.suffix for each in (tmp_path / "new" / "folder").iterdir()) == [
        ".json",
        ".nc",
    ]
    assert loaded.fit.refit(loaded.fit.panel.drop_units("Nevada")).effect == pytest.approx(
        -17.06, abs=0.01
    )
    assert_same(bps.load(loaded.save(tmp_path / "again") / "analysis.json"), analysis)


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2010Q1", periods=8, freq="Q"),
        pd.date_range("2020-03-01", periods=8, freq="MS", tz="Europe/Paris"),
        pd.Index(pd.date_range("2020-03-01", periods=8).date),
        pd.Index([f"2020m{month}" for month in range(1, 9)]),
    ],
    ids=["periods", "zoned", "dates", "text"],
)
@pytest.mark.slow
def test_labels_survive(labels, tmp_path):
    frame = random_frame(missing=0.05)
    frame = frame.assign(time=labels[frame.time - 2000])
    panel = bps.Panel.from_frame(frame, **COLUMNS, treatment="d", weights="w", cluster="state")
    original = bps.analyze(panel, "group_time", **QUICK)
    loaded = bps.load(original.save(tmp_path))
    assert_same(loaded, original)
    assert list(bps.aggregate(loaded.fit, "cohort")) == list(labels[[4, 6]])


@pytest.mark.slow
def test_own_code_is_not_saved_but_its_results_are(tmp_path):
    family = bps.Family(
        "mine",
        {"log_a": "normal(0, 1)", "log_b": "normal(3, 1)"},
        lambda log_a, log_b: stats.beta(np.exp(log_a), np.exp(log_b)),
    )
    fit = bps.from_function(random_panel(), lambda p: bps.twfe(p, se="none").effect, se=0.5)
    original = bps.analyze(fit, family=family, prior=stats.triang(0.1, 0, 0.4), **QUICK)
    loaded = bps.load(original.save(tmp_path))
    assert_same(loaded, original)
    assert "mine family" in loaded.to_html()
    with pytest.raises(bps.PanelError, match="code is never saved"):
        loaded.fit.refit(fit.panel)


@pytest.mark.slow
def test_own_weights_and_aggregates_round_trip(tobacco, tmp_path):
    own = bps.from_weights(tobacco.panel, tobacco.riesz / 1209)
    for fit in (own, bps.aggregate(tobacco, "period")[1995]):
        original = bps.analyze(fit, audits=False, **QUICK)
        loaded = bps.load(original.save(tmp_path))
        assert_same(loaded, original)
        assert loaded.fit.refit(fit.panel).effect == pytest.approx(fit.effect)


@both_stacks
def test_format_1_as_each_stack_wrote_it(stack, tmp_path):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_1_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    assert (loaded.fit.effect, loaded.refit.scale) == pytest.approx((-15.6054, 325.2748), abs=1e-4)
    assert (loaded.route, loaded.route_b.engine, len(loaded.route_b.draws)) == ("A", "pymc", 100)
    assert loaded.route_b.idata["sample_stats"]["diverging"].shape == (4, 25)
    assert "Route B (exploratory)" in loaded.to_html()
    assert loaded.backtest is loaded.event_study is None
    assert loaded.benchmarks.table.moved.isna().all()
    assert loaded.route_b.with_link("max").gates.value.tolist().count("not computed") == 3
    assert bps.backtest(loaded.fit, engine="direct").p_eff == pytest.approx(1.8382, abs=1e-4)
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


@both_stacks
def test_format_2_as_each_stack_wrote_it(stack, tmp_path):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_2_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    assert set(loaded.fit.panel.design) == {"weights", "strata", "trends"}
    again = bps.analyze(loaded.fit.refit(loaded.fit.panel), audits=False, **QUICK)
    for each in (loaded, again):
        numbers = each.fit.effect, each.robustness.nullification
        assert numbers == pytest.approx((0.037473, 0.049224), abs=1e-6)
        assert each.benchmarks.table.moved["l_income"] == pytest.approx(0.002743, abs=1e-6)
    assert loaded.backtest.p_eff == pytest.approx(4.610151, abs=1e-6)
    assert loaded.backtest.interval == pytest.approx((-0.5246, 0.5996), abs=1e-4)
    assert loaded.fit.interval() == pytest.approx((-0.04163, 0.1166), abs=1e-4)
    assert list(loaded.benchmarks.table.adjusted) == list(again.benchmarks.table.adjusted)
    assert loaded.event_study.pretrend_p == pytest.approx(0.754617, abs=1e-6)
    assert loaded.backtest.idata["sample_stats"]["diverging"].shape == (4, 25)
    assert "Backtests cannot see" in loaded.to_html()
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


def test_an_earlier_alpha_side_is_named():
    loaded = bps.load(ROOT / "tests" / "saved" / "format_1_pymc5")
    assert loaded.benchmarks.alpha_side == "paper"
    assert "the paper's alpha side, which can understate" in loaded.describe()


@both_stacks
def test_format_3_as_each_stack_wrote_it(stack, tmp_path):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_3_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    assert loaded.fit.inference.method == loaded.event_study.method == "scaled_placebo"
    assert loaded.fit.inference.df == loaded.robustness.df == loaded.backtest.df == 10
    assert loaded.fit.effect == pytest.approx(-15.6054, abs=1e-4)
    assert loaded.benchmarks.alpha_side == "riesz"
    assert 0 < loaded.benchmarks.table.moved_bound["retprice"] < 13
    assert (loaded.event_study.tested, len(loaded.event_study.in_sample)) == ((*range(-9, 0),), 19)
    assert "scaled placebo standard error" in loaded.to_html()
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


@both_stacks
def test_format_4_as_each_stack_wrote_it(stack, tmp_path):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_4_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    post = loaded.effect_posterior
    assert (post.engine, post.priors["persistence"].label) == ("pymc", "Beta(2, 2)")
    assert post.idata["sample_stats"]["diverging"].shape == (4, 25)
    # These follow from the saved evidence, so the model's code must keep giving them.
    assert post.interval == pytest.approx((-34.86603, 5.70704), abs=1e-4)
    assert post.with_model().interval == pytest.approx((-35.06839, 6.11285), abs=1e-4)
    assert post.with_model().by_event_time["low"][11] == pytest.approx(-55.61792, abs=1e-4)
    assert "the posterior median is" in loaded.to_html()
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


@both_stacks
def test_format_5_as_each_stack_wrote_it(stack, tmp_path):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_5_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    assert str(loaded.fit.target) == "income = poor less income = rich"
    assert (loaded.robustness.null, loaded.effect_posterior.is_difference) == (0.05, True)
    again = loaded.fit.refit(loaded.fit.panel)
    assert again.effect == pytest.approx(loaded.fit.effect) == pytest.approx(-0.1406, abs=1e-4)
    assert "The parts of the effect" in loaded.to_html()
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


@both_stacks
def test_format_6_as_each_stack_wrote_it(stack, tmp_path):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_6_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    post = loaded.effect_posterior
    assert (post.target, post.by_event_time["units"].tolist()) == ("average", [16] * 4 + [8] * 4)
    assert [post.median, *post.interval] == pytest.approx(SAVED[stack], abs=1e-6)
    assert "Average, allowing for selection" in loaded.to_html()
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


@both_stacks
def test_format_7_as_each_stack_wrote_it(stack, tmp_path):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_7_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    assert loaded.effect_posterior.interval == pytest.approx((0.340763, 2.401701), abs=1e-6)
    assert exclusions(loaded.notes) == [
        Exclusion("units", 1, Reason.REQUESTED, ("u012",)),
        Exclusion("units", 2, Reason.ALWAYS_TREATED, ("u000", "u001")),
    ]
    assert codes(loaded.fit.inference.notes) == [Code.SE_UNDERSTATED]
    assert [note.values["effective_clusters"] for note in loaded.part_notes] == [4, 3]
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


@both_stacks
def test_format_8_as_each_stack_wrote_it(stack, tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_panel_sens.sensitivity.pooled._LOG_ODDS", np.linspace(-3, 3, 9))
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_8_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    full = loaded.full_posterior
    assert list(full.budget.index[2:]) == [
        "pooled x 2.5",
        "like x x 0.5",
        "prior",
        "shock",
        "Route B",
    ]
    assert (full.null, full.priors["effect"].label) == (0.5, "Normal(0, 5)")
    assert full.interval == pytest.approx((-2.018488, 4.582547), abs=1e-5)
    assert len(full.predicted_path()) == 9
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


@both_stacks
def test_format_9_as_each_stack_wrote_it(stack, tmp_path):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_9_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    assert loaded.fit.inference.own_interval == (0.95, -0.25, 3.5)
    assert (loaded.fit.interval(), loaded.robustness.significance) == ((-0.25, 3.5), 0)
    assert "not based on the standard error" in loaded.paragraph()
    assert "1 unit with no outcome before treatment" in loaded.paragraph()
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


@both_stacks
def test_format_10_as_each_stack_wrote_it(stack, tmp_path):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_10_{stack}")
    assert loaded.versions["pymc"].startswith(stack[-1])
    assert (loaded.fit.panel.logged, loaded.fit.panel.balanced_window) == (True, True)
    assert "the campaign raised sales by 23.2%, or 632 in all" in loaded.paragraph()
    assert "as strong as price" in loaded.paragraph()
    assert loaded.lift["limit"].unique().tolist() == [5, 100]
    totals = loaded.full_posterior.cumulative["median"]
    assert totals.tolist() == pytest.approx([63.887, 307.542, 450.904, 632.450], abs=1e-2)
    drawn = loaded.full_posterior.lift_draws["cumulative"]
    assert drawn["period"].to_numpy().tolist() == [2004, 2005, 2006, 2007]
    assert_same(bps.load(loaded.save(tmp_path)), loaded)


def test_an_earlier_save_keeps_its_percent_and_total():
    post = bps.load(ROOT / "tests" / "saved" / "format_4_pymc5").effect_posterior
    total, percent = post.summary()["median"][["total", "percent"]]
    assert (total, percent) == pytest.approx((12 * post.median, 100 / (60.35 / post.median - 1)))
    with pytest.raises(bps.PanelError, match="fit the posterior again"):
        bps.plots.cumulative(post)


def test_an_earlier_save_prints_two_rows():
    loaded = bps.load(ROOT / "tests" / "saved" / "format_7_pymc5")
    assert loaded.full_posterior is loaded.to_dict()["full_posterior"] is None
    assert len(loaded.to_dict()["verdict"][1].splitlines()) == 3
    assert list(loaded.effect_posterior.budget.index) == ["estimate", "selection"]
    with pytest.raises(bps.PanelError, match="fit the posterior again"):
        bps.plots.predicted_path(loaded.effect_posterior)


def test_a_fit_with_no_past_round_trips(tmp_path):
    original = bps.analyze(random_panel(starts=[1] * 5, periods=2), "twfe", **QUICK)
    assert original.effect_posterior is None
    loaded = bps.load(original.save(tmp_path))
    assert_same(loaded, original)
    assert "Allowing for hidden confounders" in loaded.to_html()


def test_a_change_to_the_model_moves_no_saved_number(analysis, tmp_path, monkeypatch):
    def numbers(post):
        return (
            post.describe(),
            post.to_frame().to_csv(),
            post.summary().to_csv(),
            post.by_event_time.to_csv(),
            post.prob_between(-20, -10),
            post.with_model().interval,
            post.with_model(kappa=post.breakdown).interval,
            float(post.idata["posterior"]["effect"].mean()),
            bps.plots.effect_posterior(post).lines[0].get_ydata().tolist(),
        )

    saved, before = analysis.save(tmp_path), numbers(analysis.effect_posterior)
    monkeypatch.setattr("bayes_panel_sens.effect.model._BASIS_PERSISTENCE", 0.1)
    monkeypatch.setattr("bayes_panel_sens.effect.model._SIZES", 9)
    assert bps.effect_posterior(analysis.fit).interval != analysis.effect_posterior.interval
    assert numbers(bps.load(saved).effect_posterior) == before


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_save_says_how_to_get_its_posterior(version):
    loaded = bps.load(ROOT / "tests" / "saved" / f"format_{version}_pymc5")
    assert loaded.effect_posterior is loaded.to_dict()["effect_posterior"] is None
    assert "Run effect_posterior(analysis.fit)" in loaded.describe()
    again = loaded.fit.refit(loaded.fit.panel)
    both = [bps.effect_posterior(each).interval for each in (loaded.fit, again)]
    assert both[0] == pytest.approx(both[1])


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.slow
def test_interrupted_save_leaves_the_earlier_one(analysis, tmp_path, monkeypatch, step):
    analysis.save(tmp_path)
    other, calls, rename = bps.analyze(random_panel(), audits=False, **QUICK), [], os.replace

    def interrupted(*paths):
        calls.append(paths)
        if len(calls) == step:
            raise KeyboardInterrupt
        rename(*paths)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        other.save(tmp_path)
    assert bps.load(tmp_path).to_dict() == analysis.to_dict()
    assert len(list(tmp_path.iterdir())) == 2
    assert bps.load(other.save(tmp_path)).to_dict() == other.to_dict()
    assert len(list(tmp_path.iterdir())) == 2


def test_foreign_files_are_left_alone(analysis, tmp_path):
    (tmp_path / "analysis.json").write_text('{"mine": 1}')
    for path, message in ((tmp_path, "not overwritten"), (tmp_path / "analysis.json", "is a file")):
        with pytest.raises(bps.PanelError, match=message):
            analysis.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ['{"mine": 1}']
    with pytest.raises(bps.PanelError, match="not a saved analysis"):
        bps.load(tmp_path)


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        ("json", lambda data: data[:500], "damaged"),
        ("json", lambda data: data.replace(b"-15.6", b"-25.6"), "content has changed"),
        (
            "json",
            lambda data: json.dumps(json.loads(data) | {"format_version": 99}).encode(),
            "newer",
        ),
        ("nc", lambda data: data[:-9], r"\.nc has changed"),
        ("nc", None, "is missing"),
        ("json", None, "no saved analysis"),
    ],
)
def test_damage_is_named(tmp_path, suffix, damage, message):
    folder = shutil.copytree(ROOT / "tests" / "saved" / "format_1_pymc5", tmp_path / "copy")
    (file,) = folder.glob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes())) if damage else file.unlink()
    with pytest.raises(bps.PanelError, match=message):
        bps.load(folder)


def assert_other_versions_are_refused(folder):
    index = folder / "analysis.json"
    saved = json.loads(index.read_text())
    for version in {*range(-1, VERSION + 2), 7.5, "8", None} - {saved["format_version"]}:
        index.write_text(json.dumps(saved | {"format_version": version}))
        with pytest.raises(bps.PanelError, match=r"damaged|newer"):
            bps.load(folder)


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, 11))
def test_an_edited_format_version_is_refused(version, tmp_path):
    saved = ROOT / "tests" / "saved" / f"format_{version}_pymc5"
    assert_other_versions_are_refused(shutil.copytree(saved, tmp_path / "copy"))


@pytest.mark.slow
def test_writes_without_room_raise_and_leave_the_earlier_files(analysis, tmp_path):
    pytest.importorskip("resource")
    analysis.save(tmp_path)
    before = {each.name: each.read_bytes() for each in tmp_path.iterdir()}
    program = """
import resource, pytest, bayes_panel_sens as bps
analysis = bps.load(".")
for size in (100_000, 20_000, 0):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    pytest.raises(OSError, analysis.save, ".")
"""
    done = subprocess.run([sys.executable, "-B", "-c", program], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-1500:]
    assert {each.name: each.read_bytes() for each in tmp_path.iterdir()} == before


def test_a_page_that_cannot_be_written_leaves_its_companions(tmp_path, monkeypatch):
    page, paragraph = tmp_path / "report.html", tmp_path / "paragraph.txt"
    files.write_with_page(page, "old", {paragraph: "old"})

    def full(descriptor):
        if os.fstat(descriptor).st_size > 100_000:
            raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        files.write_with_page(page, "new" * 100_000, {paragraph: "new"})
    assert (paragraph.read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)
    files.write_with_page(page, "new", {paragraph: "new"})
    assert paragraph.read_text() == "new"


def test_a_report_is_not_a_damaged_save(tmp_path):
    (tmp_path / "report.html").write_text("<html>")
    with pytest.raises(bps.PanelError, match="not a saved analysis"):
        bps.load(tmp_path / "report.html")


def test_saving_again_keeps_permissions_and_syncs_the_folder(analysis, tmp_path, monkeypatch):
    for file in analysis.save(tmp_path).iterdir():
        file.chmod(0o600)
    synced, sync = [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda each: synced.append(os.fstat(each).st_ino) or sync(each)
    )
    bps.analyze(random_panel(), audits=False, **QUICK).save(tmp_path)
    assert [file.stat().st_mode & 0o777 for file in tmp_path.iterdir()] == [0o600] * 2
    assert synced[-1] == tmp_path.stat().st_ino
