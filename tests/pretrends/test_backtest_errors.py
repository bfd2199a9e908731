"""The serial scale, and the errors of backtests."""

import numpy as np
import pytest
from helpers import ESTIMATORS, build, digits, fit, note_with, random_frame, random_panel

import bayes_panel_sens as bps
from bayes_panel_sens.inference.noise import Noise
from bayes_panel_sens.notes import Code

REFERENCE = """
california sdid 9.1808 319.22 0.0477 9 1.8382 0.8895 -2.93176 3.1722
california imputation 17.2808 600.87 0.0445 9 1.5837 1.0059 -11.5085 3.6677
california group_time 9.42825 327.83 0.0534 9 1.9383 0.6805 -4.22924 2.6467
minimum_wage group_time 0.0167036 0.83518 0.0467 2 1.9962 0.9143 -0.0203435 3.1275
castle group_time 0.0466515 1.0941 0.0959 6 5.8237 1.8364 0.0163183 4.2396
"""


def direct(result, **options):
    return bps.backtest(result, engine="direct", **options)


@pytest.mark.parametrize("row", REFERENCE.strip().splitlines())
def test_reference_values(row):
    data, name, *expected, half_width = row.split()
    result = getattr(bps, name)(getattr(bps.datasets, data)())
    rv = bps.robustness(result, residual="serial")
    test = direct(result, prior="normal(0, 1.25)", extrapolate=False)
    found = [test.errors.noise, rv.scale, rv.nullification, len(test.table), test.p_eff]
    assert [*found, test.errors.rms, test.table.error[0]] == [digits(each) for each in expected]
    assert test.half_width / result.se == pytest.approx(float(half_width), rel=1e-3)


@pytest.mark.parametrize(
    ("data", "expected"),
    [("minimum_wage", "0.0175208 0.87604 0.0530 2"), ("castle", "0.0492083 1.154 0.0668 6")],
)
def test_reference_noise_of_staggered_imputation(data, expected):
    result = bps.imputation(getattr(bps.datasets, data)())
    rv, test = bps.robustness(result, residual="serial"), direct(result)
    found = [test.errors.noise, rv.scale, rv.nullification, len(test.table)]
    assert found == [digits(each) for each in expected.split()]


def errors_by_hand(frame, name, design, options):
    """Each lag's error, from earlier panels that are built from the table."""
    with_later = name in ("twfe", "imputation", "matrix_completion") or "control" in options
    periods, cohorts = sorted(frame.time.unique()), sorted(set(frame.g) - {np.inf})
    errors = []
    for lag in range(len(periods)):
        effects, masses = [], []
        for cohort in cohorts:
            g = periods.index(cohort)
            h = min(len(periods) - g, g // 2)
            if g - lag - h >= min(2, g - h):
                units = frame.g >= cohort if with_later else frame.g.isin([cohort, np.inf])
                part = frame[units & (frame.time < cohort - lag)]
                part = part.assign(g=np.where(part.g == cohort, cohort - lag - h, np.inf))
                effects.append(fit(name, build(part, **design), **options).effect)
                treated = frame[(frame.g == cohort) & (frame.time >= cohort)]
                masses.append(treated.w.sum() if "weights" in design else len(treated))
        if effects:
            errors.append(np.average(effects, weights=masses))
    return errors


@pytest.mark.parametrize(
    ("name", "missing", "design", "options"),
    [
        *((name, 0, {}, {}) for name in ESTIMATORS),
        ("sdid", 0, {"cluster": "state"}, {"adjust": ["x"]}),
        ("imputation", 0.05, {"weights": "w", "cluster": "state"}, {"adjust": ["x"]}),
        ("twfe", 0.05, {"weights": "w", "unit_trends": True}, {}),
        ("group_time", 0, {"weights": "w"}, {"control": "not_yet", "adjust": ["x"]}),
    ],
)
def test_errors_against_panels_built_by_hand(name, missing, design, options):
    frame = random_frame(controls=25, starts=[7] * 4 + [10] * 4, periods=13, missing=missing)
    test = direct(fit(name, build(frame, **design), **options))
    np.testing.assert_allclose(test.table.error, errors_by_hand(frame, name, design, options))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_scale_and_sign_do_not_matter(name):
    frame = random_frame(controls=14)

    def summary(factor):
        options = {"penalty": 2 * abs(factor)} if name == "matrix_completion" else {}
        test = direct(fit(name, build(frame.assign(y=factor * frame.y + 7)), **options))
        return [test.prob_robust, test.p_eff, test.breakdown, *test.table.z.abs()]

    for factor in (-1, 1e-5, 1e6):
        assert summary(factor) == pytest.approx(summary(1), rel=1e-5)


def test_a_long_panel_takes_twenty_lags():
    table = direct(fit("twfe", random_panel(starts=[60], periods=64))).table
    assert (len(table), table.lag.iloc[0], table.lag.iloc[-1]) == (20, 0, 54)
    assert (table["first"][0], table["last"][0]) == (2056, 2059)


def test_aggregates_are_backtested_at_their_own_horizon():
    frame = random_frame(controls=25, starts=[6, 6, 8], periods=11)
    result = fit("imputation", build(frame))
    cohort = direct(bps.aggregate(result, "cohort")[2006]).table
    frame = frame.assign(g=frame.g.replace(2008, np.inf))  # a comparison, until 2006
    alone = direct(fit("imputation", build(frame))).table
    np.testing.assert_allclose(cohort.error, alone.error)
    np.testing.assert_allclose(cohort.z, alone.z, rtol=0.05)
    first = direct(bps.aggregate(result, "cell")[2006, 2006]).table
    cut = direct(fit("imputation", build(frame[frame.time <= 2006]))).table
    np.testing.assert_allclose(first.error, cut.error)


def test_what_cannot_be_backtested_gets_a_reason(tobacco):
    short = fit("imputation", random_panel(starts=[1, 1]))
    with pytest.raises(bps.PanelError, match="too short") as refusal:
        direct(short)
    analysis = bps.analyze(short, engine="direct", draws=100)
    assert analysis.backtest is analysis.to_dict()["backtest"] is None
    assert analysis.skipped["backtest"] == str(refusal.value)
    assert str(refusal.value) in analysis.to_frame().set_index("item").value["Backtests"]
    with pytest.raises(bps.PanelError, match="cannot be refitted"):
        direct(bps.from_weights(tobacco.panel, tobacco.riesz / 1209))
    partly = direct(fit("imputation", random_panel(starts=[1, 5])))
    assert partly.errors.share == pytest.approx(0.3)
    assert "30%" in partly.describe()


def test_failed_refits_are_counted():
    def estimate(panel):
        if panel.shape[1] < 5:
            raise RuntimeError("too few periods")
        return bps.twfe(panel, se="none").effect

    test = direct(bps.from_function(random_panel(starts=[6, 6], controls=6), estimate, se=1.0))
    assert list(test.table.lag) == [0, 1]
    note = note_with(test.notes, Code.REFITS_FAILED)
    assert note.values["failed"] == 1
    assert "too few periods" in note.values["reason"]


def test_a_users_function_is_backtested():
    panel = random_panel(starts=[5, 5], controls=6)
    own = bps.from_function(panel, lambda p: bps.twfe(p, se="none").effect, se=1.0)
    np.testing.assert_allclose(direct(own).table.z, direct(fit("twfe", panel)).table.z, rtol=1e-5)


@pytest.mark.parametrize("kind", ["gaps", "sizes", "populations", "clusters", "all treated"])
def test_noise_gives_the_estimates_true_spread(kind):
    rng, units, periods = np.random.default_rng(0), 400, 8
    adoption = np.where(np.arange(units) < 100, 5, 7 if kind == "all treated" else periods)
    weights = np.exp(rng.normal(size=units)) if kind in ("sizes", "populations") else None
    cluster = np.arange(units) // 5 if kind == "clusters" else None
    gaps = (rng.random((units, periods)) < 0.15) & (kind == "gaps") & (np.arange(periods) > 0)

    def noise():
        steps = rng.normal(size=(units, periods))
        if cluster is not None:
            steps += rng.normal(size=(units, periods))[cluster]
        paths = steps.cumsum(axis=1)
        return paths / np.sqrt(weights[:, None]) if kind == "sizes" else paths

    treatment = np.arange(periods) >= adoption[:, None]
    panels = [
        bps.Panel.from_arrays(
            np.where(gaps, np.nan, noise()), treatment, weights=weights, cluster=cluster
        )
        for _ in range(40)
    ]
    cells = fit("twfe", panels[0]).cell_weights()
    true = np.std([np.vdot(cells, noise()) for _ in range(3000)])
    found = np.mean([Noise(each).deviation(cells) for each in panels])
    assert found == pytest.approx(true, rel=0.08)


def test_the_real_horizon_counts_what_a_backtest_cannot_imitate():
    def horizons(name, frame, **design):
        errors = direct(fit(name, build(frame, **design))).errors
        return errors.horizon, errors.real_horizon

    frame = random_frame(starts=[12, 12], periods=16)
    assert horizons("imputation", frame) == (4, 4)
    assert horizons("imputation", frame, anticipation=2) == (4, 8)
    assert horizons("imputation", frame, window=(-5, 3)) == (2, 4)
    all_adopt = random_frame(controls=0, starts=[8] * 5 + [9] * 5, periods=30)
    assert horizons("twfe", all_adopt) == (4, 22)


def test_doses_with_few_pre_periods_are_refused():
    frame = random_frame(controls=3, starts=[4, *[0] * 30]).assign(d=lambda f: f.d * (3 + f.z))
    panel = bps.Panel.from_frame(frame, unit="unit", time="time", outcome="y", treatment="d")
    with pytest.raises(bps.PanelError, match="too short"):
        direct(fit("twfe", panel))
