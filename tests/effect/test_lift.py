"""Percent, total and cumulative effect: against the cells' own arithmetic, and shorter panels."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, adopting, autoregressive, codes, fit, note_with, verdict, warns

import bayes_panel_sens as bps
from bayes_panel_sens.cli import main
from bayes_panel_sens.effect.forecast import Forecast
from bayes_panel_sens.notes import Code
from bayes_panel_sens.panel.logs import looks_logged

QUICK = {"audits": False, "backtest": False, "engine": "direct"}
COLUMNS = {"unit": "market", "time": "week", "outcome": "sales", "treatment": "on"}
ENDS = ["median", "low", "high"]
STAGGERED = [8] * 3 + [10] * 3


def markets(seed=0, starts=(10,) * 6, lift=0.1, noise=0.03):
    """Sales of 24 unequal markets in 14 weeks, with what they would have been."""
    rng = np.random.default_rng(seed)
    size, on = np.exp(rng.normal(7, 0.8, (24, 1))), adopting(24, 14, starts)
    untreated = size * np.exp(rng.normal(0, 0.1, 14) + noise * autoregressive(rng, on.shape))
    lift = lift(size) if callable(lift) else lift
    market, week = np.indices(on.shape)
    grids = {"market": market, "week": week + 1, "on": on, "untreated": untreated}
    grids |= {"sales": untreated * (1 + lift * on), "x": rng.normal(size=on.shape), "size": size}
    return pd.DataFrame({k: np.broadcast_to(v, on.shape).ravel() for k, v in grids.items()})


def panel(frame, **options):
    return bps.Panel.from_frame(frame, **COLUMNS | options)


def posterior(frame, estimator="imputation", **options):
    return bps.effect_posterior(fit(estimator, panel(frame, **options)))


@pytest.fixture(scope="module")
def geo():
    lift = {"threshold": 8, "cost": 2000}
    return bps.analyze(panel(markets(), log=True), "imputation", lift=lift, **QUICK)


# The panel


def test_log_is_the_logged_column():
    frame = markets()
    taken = panel(frame, log=True)
    given = panel(frame.assign(sales=np.log(frame.sales)), logged=True)
    np.testing.assert_array_equal(taken.outcome, given.outcome)
    assert (taken.logged, taken.outcome_name, taken.unlogged_label) == (True, "log(sales)", "sales")
    assert panel(frame).logged is None


def test_log_refuses_zeros_with_their_count_unless_they_are_left_out():
    frame = markets()
    frame.loc[(frame.week == 14) & (frame.market < 3), "sales"] = [0, 0, -5]
    with pytest.raises(bps.PanelError, match="zero or negative in 3 cells.*in levels.*lift=True"):
        panel(frame, log=True)
    assert np.isfinite(panel(frame, log=True, end=13).outcome).all()
    with pytest.raises(bps.PanelError, match="in 1 cell"):
        panel(markets().drop(index=5), log=True, absent=0)


def test_collapsed_rows_are_logged_one_by_one():
    frame = pd.concat([markets(0), markets(1)])
    expected = np.log(frame.sales).groupby([frame.market, frame.week]).mean().unstack()
    np.testing.assert_allclose(panel(frame, log=True, collapse="mean").outcome, expected)
    zero = frame.head(1).assign(sales=0.0)
    with pytest.raises(bps.PanelError, match="zero or negative in 1 cell"):
        panel(pd.concat([frame, zero]), log=True, collapse="mean")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": True, "logged": True}, "one of the two"),
        ({"logged": True}, "too large for a natural logarithm.*log=True"),
        ({"log": "sales"}, "True or False"),
    ],
)
def test_impossible_declarations_are_refused(options, message):
    with pytest.raises(bps.PanelError, match=message):
        panel(markets(), **options)


def test_another_base_has_no_lift_and_a_second_logarithm_a_note():
    frame = markets().assign(log10_sales=lambda each: np.log10(each.sales))
    assert posterior(frame, outcome="log10_sales", logged=True).baseline.no_percent == "other base"
    with warns(Code.READ_AS):
        panel(frame, outcome="log10_sales", log=True)


def test_names_that_suggest_a_logarithm():
    logs = (
        "lncigsale lnY logsales logincome LogGDP salesLog sales_ln log(y) l_homicide lemp log1p_y"
    )
    others = "cigsale logins login_count logistics logo logged-in catalog LNG kiln length loans"
    assert [name for name in logs.split() if not looks_logged(name)] == []
    assert [name for name in others.split() if looks_logged(name)] == []


# Numbers


def test_california_in_logs_falls_by_a_quarter():
    frame = pd.read_csv(bps.datasets.path("california"))
    frame["lncigsale"] = np.log(frame.cigsale)
    columns = {"unit": "state", "time": "year", "outcome": "lncigsale", "treatment": "treated"}

    def post(**declared):
        return bps.effect_posterior(fit("sdid", bps.Panel.from_frame(frame, **columns, **declared)))

    assert round(post(logged=True).summary().at["percent", "median"]) == -24
    with warns(Code.LIFT_WITHHELD) as notes:
        undeclared = post()
    assert "logged=" in notes[0]
    assert list(undeclared.summary().index) == ["effect"]
    assert undeclared.cumulative is None
    assert list(post(logged=False).summary().index) == ["effect", "total", "percent"]


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_each_row_is_the_arithmetic_of_its_counterfactual(log, seed):
    frame = markets(seed, STAGGERED)
    analysis = bps.analyze(panel(frame, log=log), "imputation", lift=True, **QUICK)
    sales, shift = frame.sales[frame.on == 1].to_numpy(), analysis.full_posterior.baseline.shift
    assert abs(shift) < 0.005  # the effect is the same in every period
    budget = analysis.full_posterior.budget[ENDS].to_numpy()
    for allowance, effects in zip(["estimate", "selection", "confounders"], budget, strict=True):
        without = sales[:, None] / np.exp(effects) if log else sales[:, None] - effects
        rows = analysis.lift.xs(allowance, level="allowance")[ENDS]
        np.testing.assert_allclose(rows.loc["total"], sales.sum() - without.sum(0) / np.exp(shift))
        np.testing.assert_allclose(rows.loc["percent"], 100 * (sales.sum() / without.sum(0) - 1))


@pytest.mark.parametrize("log", [False, True])
def test_with_little_noise_the_truth_comes_back(log):
    frame = markets(starts=STAGGERED, noise=1e-4)
    post = posterior(frame, log=log)
    gain = (frame.sales - frame.untreated).groupby(frame.week).sum().cumsum()[8:]
    assert post.summary().at["percent", "median"] == pytest.approx(10, abs=0.1)
    assert post.cumulative["period"].tolist() == gain.index.tolist()
    np.testing.assert_allclose(post.cumulative["median"], gain, rtol=0.02)


@pytest.mark.parametrize("path", [(1, 0, 0, 0), (0.6, 0.6, -0.3, -0.5)], ids=["launch", "borrowed"])
def test_a_total_from_logarithms_follows_an_effect_that_changes(path):
    frame = markets(lift=np.r_[np.zeros(10), path], noise=1e-3)
    analysis = bps.analyze(panel(frame, log=True), "imputation", **QUICK)
    gain = (frame.sales - frame.untreated).groupby(frame.week).sum().cumsum()[10:]
    np.testing.assert_allclose(analysis.full_posterior.cumulative["median"], gain, rtol=0.02)
    np.testing.assert_allclose(analysis.lift.loc["total", "median"], gain[14], rtol=0.02)
    assert "in the typical unit-period. The change comes to +" in analysis.paragraph()


def test_each_period_has_the_statistics_of_a_fit_of_that_period(monkeypatch):
    # F is the effect's, and a fit of one period would have its own.
    monkeypatch.setattr(Forecast, "_later_noise_ratio", lambda self: 1.0)
    data = panel(markets(starts=STAGGERED), covariates=["x"])
    whole = bps.effect_posterior(fit("imputation", data, adjust="x")).evidence.by_period
    by_period = bps.aggregate(fit("imputation", data, adjust="x"), "period")
    for at, period in enumerate(whole.periods, start=1):
        own = bps.effect_posterior(by_period[period]).evidence
        assert whole.centre[at] == pytest.approx(own.centre[0])
        assert whole.covariance[at, at] == pytest.approx(own.covariance[0, 0])
    shares = whole.cells / whole.cells.sum()
    assert shares @ whole.centre[1:] == pytest.approx(whole.centre[0])
    assert shares @ whole.covariance[1:, 1:] @ shares == pytest.approx(whole.covariance[0, 0])
    np.testing.assert_allclose(np.tensordot(shares, whole.loadings[1:], 1), whole.loadings[0])


@pytest.mark.stack
@pytest.mark.parametrize("prior", [None, {"effect": "normal(0.05, 0.03)"}])
def test_the_draws_agree_with_the_tables(prior):
    data = panel(markets(starts=STAGGERED), log=True)
    shock = bps.confounders.shock("normal(0.01, 0.01)")
    post = bps.effect_posterior(fit("imputation", data), priors=prior, confounder=shock)
    draws, table, effect = post.lift_draws, post.cumulative, post.idata["posterior"]["effect"]
    np.testing.assert_allclose(draws["percent"], 100 * (np.exp(effect) - 1))
    np.testing.assert_allclose(draws["cumulative"].sel(period=14), draws["total"], atol=0.01)
    found = draws["cumulative"].quantile([0.5, 0.025, 0.975], dim=("chain", "draw")).to_numpy().T
    widths = (table["high"] - table["low"]).to_numpy()[:, None]
    assert (np.abs(found - table[ENDS].to_numpy()) < 0.05 * widths).all()
    assert table[ENDS].iloc[-1].tolist() == pytest.approx(
        post.summary().loc["total", ENDS].tolist()
    )
    for chance, share in (
        (post.prob_exceeds(threshold=9), (draws["percent"] > 9).mean()),
        (post.prob_exceeds(cost=3000), (draws["total"] > 3000).mean()),
    ):
        assert chance == pytest.approx(float(share), abs=0.025)


@pytest.mark.parametrize("log", [False, True])
def test_the_chance_at_an_end_of_the_interval(log):
    post = posterior(markets(), log=log)
    table = post.summary()
    assert post.prob_exceeds(threshold=table.at["percent", "low"]) == pytest.approx(0.975)
    assert post.prob_exceeds(cost=table.at["total", "high"]) == pytest.approx(0.025)
    assert post.prob_exceeds(threshold=-100) == pytest.approx(1)
    assert post.prob_exceeds(cost=1e12) == 0
    for wrong in ({}, {"threshold": 1, "cost": 1}, {"cost": "a lot"}, {"threshold": "5%"}):
        with pytest.raises(ValueError, match=r"cost|5 for 5%"):
            post.prob_exceeds(**wrong)


# What is withheld


def pulsed(frame):
    return frame.assign(on=frame.on * (frame.week < 13))


WITHHELD = {
    "weights": (lambda: posterior(markets(), weights="size"), ["total"]),
    "uneven": (lambda: posterior(markets(starts=STAGGERED), "twfe"), ["total"]),
    "collapsed": (lambda: posterior(pd.concat([markets()] * 2), collapse="mean"), ["total"]),
    "negative": (lambda: posterior(markets().eval("sales = sales - 500")), ["percent"]),
    "counterfactual": (lambda: posterior(markets().eval("sales = on * 5 + x * x")), ["percent"]),
    "doses": (lambda: posterior(markets().eval("on = on * size"), "twfe"), ["percent", "total"]),
}


@pytest.mark.parametrize("cause", WITHHELD)
def test_whatever_is_withheld_has_its_reason(cause):
    make, quantities = WITHHELD[cause]
    post = make()
    (note,) = post.baseline.notes()
    assert (note.values["cause"], list(note.values["quantities"])) == (cause, quantities)
    assert post.summary().at["effect", "note"] == note
    assert set(post.summary().index).isdisjoint(quantities)
    with pytest.raises(bps.PanelError, match=f"There is no {quantities[0]}"):
        post.prob_exceeds(**{{"percent": "threshold", "total": "cost"}[quantities[0]]: 1})
    if "total" in quantities:
        with pytest.raises(bps.PanelError, match="There is no total"):
            bps.plots.cumulative(post)


def test_a_difference_has_neither():
    options = {"by": "cohort", "difference": [9, 11], "lift": True}
    analysis = bps.analyze(panel(markets(starts=STAGGERED)), "imputation", **options, **QUICK)
    assert analysis.lift["median"].isna().all()
    assert note_with(analysis.notes, Code.LIFT_WITHHELD).values["cause"] == "difference"
    assert "Percent" not in verdict(analysis)


def test_a_campaign_that_ends_has_a_total_over_its_own_weeks():
    frame = pulsed(markets(noise=1e-4))
    frame["sales"] = frame.untreated * (1 + 0.1 * frame.on)
    post = posterior(frame, log=True)
    truth = (frame.sales - frame.untreated).sum()
    assert post.summary().at["total", "median"] == pytest.approx(truth, rel=0.01)
    with pytest.raises(bps.PanelError, match="stays on"):
        bps.plots.cumulative(post)
    assert posterior(frame, log=True, end=12).cumulative["period"].tolist() == [11, 12]
    text = bps.analyze(panel(frame, log=True, carryover=1), "imputation", **QUICK).paragraph()
    assert "assumes the same percent in all of them. The total leaves out any carryover" in text


@pytest.mark.parametrize(
    "lift",
    [lambda size: 150 / size, lambda size: 2.0 * (np.arange(24) == 0)[:, None]],
    ids=["by size", "in one market"],
)
def test_a_percent_that_differs_takes_the_total_out_of_the_paragraph(geo, lift):
    frame = markets(2, lift=lift)  # whose treated differ thirtyfold
    analysis = bps.analyze(panel(frame, log=True), "imputation", lift={"cost": 77}, **QUICK)
    total = analysis.effect_posterior.summary().at["total", "median"]
    corrected = total + note_with(analysis.notes, Code.LIFT_VARIES).values["moved"]
    truth = (frame.sales - frame.untreated).sum()
    assert abs(corrected - truth) < abs(total - truth) / 2
    assert "mislead" in verdict(analysis)
    assert "in all" not in analysis.paragraph()
    assert "cost of 77" not in analysis.paragraph() + verdict(analysis)
    assert Code.LIFT_VARIES not in codes(geo.notes)


# The analysis


def test_it_is_automatic_for_logs_alone():
    options = {"estimator": "imputation", "effect_posterior": False, **QUICK}
    levels, logs = panel(markets()), panel(markets(), log=True)
    assert bps.analyze(levels, **options).lift is None
    assert bps.analyze(logs, lift=False, **options).lift is None
    assert len(bps.analyze(logs, **options).lift) == 2
    without = bps.analyze(levels, lift={"cost": 5}, **options)
    assert Code.OPTION_UNUSED in codes(without.notes)
    with pytest.raises(ValueError, match="threshold"):
        bps.analyze(levels, lift={"treshold": 5})


def test_the_words(geo, snapshot):
    texts = [verdict(geo), geo.paragraph()]
    for lift, options in (
        (0.012, {}),
        (-0.02, {}),
        (0.1, {"se": "none", "effect_posterior": False}),
    ):
        data = panel(markets(lift=lift))
        analysis = bps.analyze(data, "imputation", lift=True, **options, **QUICK)
        texts.append(analysis.paragraph().partition(" By ")[0])
    snapshot("lift", "\n\n".join(texts))
    assert len(verdict(geo).split()) <= 220


def test_every_form_has_the_same_numbers(geo):
    post, rows = geo.full_posterior, geo.lift.xs("confounders", level="allowance")
    assert rows["prob_exceeds"].tolist() == [
        post.prob_exceeds(threshold=8),
        post.prob_exceeds(cost=2000),
    ]
    as_json = json.loads(json.dumps(geo.to_dict(), allow_nan=False))
    assert [row["median"] for row in as_json["lift"]] == geo.lift["median"].tolist()
    assert as_json["cumulative"][-1]["median"] == pytest.approx(rows.at["total", "median"])
    percent = f"{rows.at['percent', 'median']:+.1f}%"
    assert percent in verdict(geo)
    assert percent in geo.to_frame().set_index("item").at["Percent", "value"]
    line = bps.plots.cumulative(post, cost=2000).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), post.cumulative["median"])


@pytest.mark.stack
def test_it_survives_a_save(geo, tmp_path):
    loaded = bps.load(geo.save(tmp_path))
    pd.testing.assert_frame_equal(loaded.lift, geo.lift)
    pd.testing.assert_frame_equal(loaded.full_posterior.cumulative, geo.full_posterior.cumulative)
    assert (loaded.describe(), loaded.paragraph()) == (geo.describe(), geo.paragraph())
    before, after = (each.full_posterior.lift_draws for each in (geo, loaded))
    np.testing.assert_allclose(after["cumulative"], before["cumulative"])


def test_the_command_and_a_study_file(geo, tmp_path, capsys):
    markets().to_csv(file := tmp_path / "sales.csv", index=False)
    flags = [word for key, name in COLUMNS.items() for word in (f"--{key}", name)]
    flags += ["--log", "--estimator", "imputation", "--lift-threshold", "8", "--lift-cost", "2000"]
    quick = ["--json", "--audits", "none"]
    assert main(["analyze", str(file), *flags, "--no-backtest", *quick]) == 0
    rows = json.loads(capsys.readouterr().out)["lift"]
    assert rows[-1]["prob_exceeds"] == pytest.approx(geo.lift["prob_exceeds"].iloc[-1])

    keys = "\n".join(f'{key} = "{name}"' for key, name in COLUMNS.items())
    text = f'[data]\nfile = "sales.csv"\n{keys}\n[estimator]\nname = "imputation"\n[lift]\n'
    (tmp_path / "study.toml").write_text(text + "[backtest]\nrun = false\n")
    assert main(["run", str(tmp_path / "study.toml"), *quick]) == 0
    assert len(json.loads(capsys.readouterr().out)["lift"]) == 6


@pytest.mark.stack
@pytest.mark.slow
def test_a_sampler_gives_the_same_cumulative_effect():
    fitted = fit("imputation", panel(markets(starts=STAGGERED), log=True))
    direct, sampled = (bps.effect_posterior(fitted, engine=each) for each in ("direct", "pymc"))
    width = (direct.cumulative["high"] - direct.cumulative["low"]).to_numpy()[:, None]
    assert (abs(sampled.cumulative[ENDS] - direct.cumulative[ENDS]) < 0.05 * width).all(axis=None)
    draws = sampled.lift_draws
    np.testing.assert_allclose(draws["cumulative"].sel(period=14), draws["total"], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("logs", [False, True])
@pytest.mark.parametrize("design", ["8 of 40 markets", "3 cohorts, gaps and exits"])
def test_coverage(design, logs, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from lift_coverage import trial

    rows = pd.DataFrame([trial(design, logs, at) for at in range(100)])
    assert rows[["percent selection", "total selection", "halfway"]].mean().min() >= 0.93
