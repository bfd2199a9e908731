"""Scaled placebos, and t quantiles for few clusters."""

import numpy as np
import pytest
from helpers import (
    ESTIMATORS,
    REGRESSIONS,
    adopting,
    autoregressive,
    fit,
    random_panel,
    rates,
    warns,
)
from scipy import stats

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code


def unlike(rng, sd, start=10, periods=14, **options):
    """The first unit is treated, to no effect."""
    outcome = autoregressive(rng, (len(sd), periods)) * np.array(sd)[:, None]
    return bps.Panel.from_arrays(outcome, adopting(len(sd), periods, [start]), **options)


def understated(notes):
    """The values of each note that the standard error may be too small, by its cause."""
    return {note.values["cause"]: note.values for note in with_code(notes, Code.SE_UNDERSTATED)}


def covers(result):
    low, high = result.interval()
    return low <= 0 <= high


@pytest.mark.parametrize("name", REGRESSIONS)
def test_against_rescaling_by_hand(name):
    panel = unlike(np.random.default_rng(0), np.geomspace(4, 1, 16))
    plain, scaled = (fit(name, panel, se=se) for se in ("placebo", "scaled_placebo"))

    def noise(outcome, unit):
        return np.diff(outcome[unit, :10] - outcome[:, :10].mean(axis=0)).std()

    theirs = np.array([noise(panel.outcome[1:], unit) for unit in range(15)])
    draws = plain.inference.draws / theirs * noise(panel.outcome, 0)
    np.testing.assert_allclose(scaled.inference.draws, draws)
    assert scaled.inference.p_absolute == (1 + np.sum(np.abs(draws) >= abs(scaled.effect))) / 16
    margin = stats.t.ppf(0.975, 10) * draws.std(ddof=1)
    assert scaled.interval() == pytest.approx((scaled.effect - margin, scaled.effect + margin))


def test_learned_weights_are_measured_out_of_sample():
    panel = unlike(np.random.default_rng(1), [3] + [1] * 8, start=16, periods=18)
    plain, scaled = (fit("sdid", panel, se=se) for se in ("placebo", "scaled_placebo"))

    def noise(outcome, unit):
        treatment = np.outer(np.arange(len(outcome)) == unit, np.arange(16) >= 8)
        earlier = fit("sdid", bps.Panel.from_arrays(outcome[:, :16], treatment))
        return np.diff(earlier.path.gap[8:]).std()

    theirs = np.array([noise(panel.outcome[1:], unit) for unit in range(8)])
    expected = plain.inference.draws / theirs * noise(panel.outcome, 0)
    np.testing.assert_allclose(scaled.inference.draws, expected, rtol=1e-6)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_default_rescales_a_noisy_unit_and_says_why(name):
    panel = unlike(np.random.default_rng(2), [5] + [1] * 20)
    with warns(Code.SE_METHOD) as notes:
        result = fit(name, panel, se="auto")
    assert notes[0].values["cause"] == "noisier_treated"
    assert notes[0].values["noise_ratio"] == pytest.approx(5, rel=0.5)
    assert result.inference.method == bps.event_study(result).method == "scaled_placebo"
    with warns(Code.SE_UNDERSTATED) as notes:
        plain = fit(name, panel, se="placebo")
    assert not understated(notes)["noisier_treated"]["rescaling_failed"]
    assert result.se > 2 * plain.se
    assert plain.inference.df is None


@pytest.mark.parametrize("name", ESTIMATORS)
def test_california_keeps_the_papers_placebos(california, name):
    inference = fit(name, california, se="auto").inference
    assert (inference.method, inference.df, inference.notes) == ("placebo", None, ())
    assert inference.note == ""


def test_a_much_smaller_standard_error_is_warned_of(california):
    with warns(Code.SE_UNDERSTATED) as notes:
        bps.sdid(california, se="scaled_placebo")
    assert "rescaling" in understated(notes)


def test_small_weights_are_a_reason():
    panel = unlike(np.random.default_rng(3), [0.5] + [1] * 19, weights=[1] + [10] * 19)
    assert "smaller_weights" in understated(bps.twfe(panel, se="placebo").inference.notes)


def test_a_pretrend_is_not_taken_for_noise():
    panel = unlike(np.random.default_rng(4), [3] + [1] * 30)
    trending = panel.with_outcome(panel.outcome + 9 * np.outer(panel.ever_treated, np.arange(14)))
    flat, steep = (bps.group_time(each, se="scaled_placebo") for each in (panel, trending))
    assert steep.se == pytest.approx(flat.se)
    assert bps.event_study(steep).pretrend_p < 0.001


def test_too_few_pre_treatment_periods_are_refused_or_warned_of():
    panel = unlike(np.random.default_rng(5), [30] + [1] * 20, start=3, periods=5)
    with pytest.raises(bps.PanelError, match="four periods before adoption"):
        bps.twfe(panel, se="scaled_placebo")
    with warns(Code.SE_UNDERSTATED) as notes:
        assert bps.twfe(panel).inference.method == "placebo"
    assert understated(notes)["noisier_treated"]["rescaling_failed"]


@pytest.mark.parametrize("start", [3, 4, 5, 6])
def test_few_pre_treatment_periods_cannot_check_the_placebos(start):
    quiet = unlike(np.random.default_rng(5), [0.1] + [1] * 20, start=start, periods=8)
    is_warned = "few_pre_periods" in understated(bps.twfe(quiet).inference.notes)
    assert is_warned == (start < 6)


def test_few_placebos_get_a_t_quantile_by_default_only():
    panel = unlike(np.random.default_rng(6), [0.5] + [1] * 6)
    assert bps.sdid(panel).inference.df == 5
    with warns(Code.SE_UNDERSTATED) as notes:
        assert bps.sdid(panel, se="placebo").inference.df is None
    assert understated(notes)["few_donors"]["donors"] == 6


def test_each_caution_is_a_note_of_its_own():
    result = bps.twfe(unlike(np.random.default_rng(2), [5] + [1] * 6), se="placebo")
    first, second = result.inference.notes
    assert result.notes == (first, second)
    assert list(understated(result.notes)) == ["noisier_treated", "few_donors"]
    assert result.inference.note == f"{first} {second}"


def test_the_t_quantile_is_welchs_and_reaches_every_interval():
    panel = random_panel(controls=8, starts=[4] * 4, effect=20)
    found = bps.analyze(panel, "group_time", se="analytic", engine="direct", draws=400)
    result, rv = found.fit, found.robustness
    df = result.inference.df
    assert df == pytest.approx((1 / 4 + 1 / 8) ** 2 / (1 / 48 + 1 / 448))
    margin = stats.t.ppf(0.975, df) * result.se
    assert result.interval()[1] == pytest.approx(result.effect + margin)
    assert rv.bound(rv.significance) == pytest.approx(result.effect - margin)
    assert rv.identified_set(0, sampling=True) == pytest.approx(result.interval())
    assert found.backtest.half_width >= margin
    assert found.route_b.interval[1] >= result.effect + margin
    np.testing.assert_allclose(found.event_study.table.df, df)
    assert result.inference.quantile_words in found.describe()
    assert f" {df:.1f} " in result.inference.quantile_words


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_formula_covers_with_few_clusters(name):
    def trial(rng):
        panel = bps.Panel.from_arrays(autoregressive(rng, (24, 8)), adopting(24, 8, [4] * 4))
        return covers(fit(name, panel, se="analytic"))

    assert 0.9 <= rates(300, trial) <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sd", "options"),
    [
        ("sdid", 1 / np.arange(1, 31), {"start": 20, "periods": 26}),
        ("imputation", np.geomspace(1, 0.15, 25), {"weights": np.geomspace(1, 44, 25)}),
    ],
    ids=["largest market", "smallest state"],
)
def test_the_default_covers_a_unit_unlike_its_donors(name, sd, options):
    assert rates(200, lambda rng: covers(fit(name, unlike(rng, sd, **options), se="auto"))) >= 0.89


@pytest.mark.slow
def test_both_tests_keep_their_size_for_a_noisy_unit():
    def trial(rng):
        result = bps.group_time(unlike(rng, [2] + [1] * 24))
        pretrend = bps.event_study(result).pretrend_p
        return covers(result), result.inference.p_absolute <= 0.05, pretrend < 0.05

    coverage, rank, pretrend = rates(200, trial)
    assert coverage >= 0.9
    assert max(rank, pretrend) <= 0.1
