"""Backtests with few controls, none never treated, unequal noise, long panels and exits."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, adopting, autoregressive, build, fit, random_frame, rates

import bayes_panel_sens as bps
from bayes_panel_sens.inference.noise import Noise
from bayes_panel_sens.pretrends.backtest_errors import backtest_errors


def direct(result, **options):
    return bps.backtest(result, engine="direct", draws=400, **options)


def errors_of(name, outcome, treatment):
    return backtest_errors(fit(name, bps.Panel.from_arrays(outcome, treatment)))


@pytest.mark.parametrize(
    "kind", ["few controls", "gaps", "exits", "sizes", "clusters", "absorbed", "noisy treated"]
)
@pytest.mark.slow
def test_the_shrunk_noise_gives_the_estimates_true_spread(kind):
    rng, shape = np.random.default_rng(0), (72, 12)
    treatment = adopting(*shape, [7] * 32 + [9] * (32 if kind != "absorbed" else 16))
    if kind == "exits":
        treatment[::2, 10:] = 0
    gaps = (rng.random(shape) < 0.2) & (kind == "gaps")
    sizes, groups = np.exp(rng.normal(size=72)), np.arange(72) // 4
    options = {"sizes": {"weights": "size"}, "clusters": {"cluster": "group"}}.get(kind, {})
    if kind == "absorbed":  # each region has one never-treated unit, whose path it uses up
        options, groups = {"absorb": "group^time"}, np.arange(72) % 24

    def noise():
        paths = autoregressive(rng, shape, 0.7)
        if kind in ("clusters", "absorbed"):
            paths += rng.normal(size=shape).cumsum(axis=1)[groups] / 2
        if kind == "noisy treated":
            paths[:64] *= 2
        return paths / np.sqrt(sizes[:, None]) if kind == "sizes" else paths

    def panel():
        unit, time = np.indices(shape)
        columns = {"unit": unit, "time": time, "d": treatment, "size": sizes[unit]}
        columns |= {"group": groups[unit], "y": np.where(gaps, np.nan, noise() + 5 * np.sin(unit))}
        frame = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
        return bps.Panel.from_frame(frame, **COLUMNS, treatment="d", **options)

    cells = fit("twfe", panel()).cell_weights()
    true = np.std([np.vdot(cells, noise()) for _ in range(2000)])
    estimates = [Noise(panel()) for _ in range(30)]
    assert all(each.is_shrunk for each in estimates)
    # Few units show the late periods, and a mixture of kernels can only add drift there.
    assert 0.95 < np.mean([each.deviation(cells) for each in estimates]) / true < 1.2


def test_an_effect_does_not_leak_into_the_noise():
    treatment = adopting(30, 14, np.repeat([6, 8, 10], 10))
    outcome = autoregressive(np.random.default_rng(0), treatment.shape)
    none = errors_of("twfe", outcome, treatment)
    growing = errors_of("twfe", outcome + 5 * treatment.cumsum(axis=1), treatment)
    assert growing.noise == pytest.approx(none.noise)
    np.testing.assert_allclose(growing.table.z, none.table.z)


def test_a_cohorts_trend_is_not_noise():
    treatment = adopting(14, 12, [8] * 10)
    outcome = autoregressive(np.random.default_rng(0), treatment.shape)
    flat = errors_of("twfe", outcome, treatment)
    steep = errors_of("twfe", outcome + np.outer(treatment[:, -1], np.arange(12)), treatment)
    np.testing.assert_allclose(steep.table.sd, flat.table.sd)
    assert steep.rms > 5


def test_comparisons_are_the_fits_own():
    treatment = adopting(62, 14, [8] * 30 + [12] * 30)
    panel = bps.Panel.from_arrays(np.random.default_rng(0).normal(size=(62, 14)), treatment)
    never, not_yet = (
        backtest_errors(bps.aggregate(fit("group_time", panel, control=each), "cohort")[8])
        for each in ("never", "not_yet")
    )
    np.testing.assert_allclose(
        never.table.sd / not_yet.table.sd, np.sqrt((1 / 30 + 1 / 2) / (1 / 30 + 1 / 32))
    )


def test_the_horizon_starts_again_after_an_exit():
    treatment = adopting(30, 30, [10] * 5) * (np.arange(30) % 5 < 2)
    outcome = np.random.default_rng(0).normal(size=treatment.shape)
    errors = errors_of("twfe", outcome, treatment)
    assert errors.horizon == errors.real_horizon == 2


@pytest.mark.stack
@pytest.mark.slow
def test_few_pre_periods_give_the_errors_and_no_interval(tmp_path):
    rng = np.random.default_rng(0)
    covariates = {name: rng.normal(size=(40, 44)) for name in "abc"}
    panel = bps.Panel.from_arrays(
        rng.normal(size=(40, 44)), adopting(40, 44, [6] * 10), covariates=covariates
    )
    result = bps.twfe(panel, replications=20)
    with pytest.raises(bps.PanelError, match="too short to carry that") as declined:
        direct(result)
    errors = declined.value.errors
    assert direct(result, extrapolate=False).table.equals(errors.table)

    found = bps.analyze(result, engine="direct", draws=200, audits=False)
    for each in (found, bps.load(found.save(tmp_path))):
        assert each.backtest is None
        assert list(each.tables["backtest_errors"].z) == list(errors.table.z)
        assert each.route_b.backtest_rms == errors.rms
        assert len(each.to_dict()["backtest_errors"]) == len(errors.table)
        row = each.to_frame().set_index("item").value["Backtests"]
        assert row.startswith("no interval")
        assert errors.sentences() in row
    assert f" {errors.rms:.2g} " in errors.sentences()
    assert "Each row treats the periods" in found.to_html()


def test_a_switchback_gets_no_interval():
    rng = np.random.default_rng(1)
    treatment = rng.integers(2, size=(40, 14)).repeat(3, axis=1)
    with pytest.raises(bps.PanelError, match="too short"):
        direct(bps.twfe(bps.Panel.from_arrays(rng.normal(size=treatment.shape), treatment)))


@pytest.mark.parametrize(
    ("name", "shape", "starts", "sd"),
    [
        ("twfe", (2, 50), [38], 1),
        ("imputation", (26, 14), np.repeat([7, 9, 11], 8), 1),
        pytest.param("sdid", (14, 90), [76], 1, marks=pytest.mark.slow),
        pytest.param("group_time", (30, 26), [20], 4, marks=pytest.mark.slow),
    ],
    ids=["one control", "two never treated", "long panel", "noisy unit"],
)
def test_errors_of_pure_noise_are_the_size_of_noise(name, shape, starts, sd):
    def trial(rng):
        outcome = autoregressive(rng, shape)
        outcome[0] *= sd
        test = direct(fit(name, bps.Panel.from_arrays(outcome, adopting(*shape, starts))))
        return test.errors.rms, test.interval[0] <= 0 <= test.interval[1]

    rms, coverage = rates(40, trial)
    assert 0.6 < rms < 1.3
    assert coverage >= 0.9


def test_a_cohorts_pre_periods_start_where_it_enters():
    outcome, treatment = np.random.default_rng(0).normal(size=(30, 24)), adopting(30, 24, [18] * 8)
    outcome[:8, :10] = np.nan
    late, cut = (errors_of("imputation", outcome[:, at:], treatment[:, at:]) for at in (0, 10))
    np.testing.assert_allclose(late.table.error, cut.table.error)


def test_noise_does_not_depend_on_how_absorbed_effects_are_written():
    frame = random_frame(controls=12, starts=[4] * 6 + [6] * 6, missing=0.05)
    number = frame.unit.str[1:].astype(int)
    frame = frame.assign(area=number % 6, region=number % 2)
    plain, redundant = (
        backtest_errors(fit("twfe", build(frame, absorb=absorb))).table.sd
        for absorb in (["area^time"], ["area^time", "region^time"])
    )
    np.testing.assert_allclose(plain, redundant)
