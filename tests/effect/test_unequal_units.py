"""Units of unequal size and noise: the posterior's scales, and the other results' warnings."""

import numpy as np
import pytest
from helpers import adopting, autoregressive, codes, fit, note_with, rates, warns

import bayes_panel_sens as bps
from bayes_panel_sens.effect.comparison import WithPeriodSlopes
from bayes_panel_sens.findings import Findings
from bayes_panel_sens.inference.sizes import levels_of, log_advice
from bayes_panel_sens.notes import Code, with_code

HALF = adopting(40, 24, [18] * 20)


def sales(rng, units=40, lift=0.3, ranked=0):
    """Noise of 5%, and a holiday in the last six periods. ``ranked`` puts the largest first."""
    size = np.exp(rng.normal(7, 0.8, units))
    size = size[np.argsort(-ranked * size, kind="stable"), None]
    holiday = 1 + lift * (np.arange(24) >= 18)
    return size * holiday * np.exp(0.05 * autoregressive(rng, (units, 24)))


def posterior(outcome, treatment=HALF):
    panel = bps.Panel.from_arrays(outcome, treatment)
    return bps.effect_posterior(fit("imputation", panel))


def covers(post, value=0.0):
    return post.interval[0] <= value <= post.interval[1]


def too_narrow(post, name):
    """This value, from each note that has it and says that the interval may be too narrow."""
    notes = with_code(post.notes, Code.POSTERIOR_TOO_NARROW)
    return [note.values[name] for note in notes if name in note.values]


@pytest.mark.parametrize("ranked", [0, 1, -1])
@pytest.mark.slow
def test_a_holiday_is_not_an_effect(ranked):
    assert rates(60, lambda rng: covers(posterior(sales(rng, ranked=ranked)))) >= 0.9


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.slow
def test_noise_is_measured_rightly_where_sizes_span_five_powers_of_ten(missing):
    treatment, size = adopting(20, 24, [18] * 6), np.geomspace(1e5, 1, 20)[:, None]

    def trial(rng):
        sizes = rng.permutation(size)
        outcome = sizes * (40 + rng.normal(0, 2, 24) + rng.normal(size=(20, 24)))
        outcome[:, :18][rng.random((20, 18)) < missing] = np.nan
        # Each treated unit's mean of six later cells less that of 18 earlier ones.
        true = np.linalg.norm(sizes[:6]) / 6 * np.sqrt(1 / 6 + 1 / 18)
        return 0.7 < posterior(outcome, treatment).evidence.covariance[0, 0] ** 0.5 / true < 2

    assert rates(40, trial) >= 0.85


def test_one_dormant_market_does_not_hide_the_sizes():
    def trial(rng):
        outcome = sales(rng)
        outcome[rng.integers(40)] = 0
        post = posterior(outcome)
        note = note_with(post.notes, Code.PROPORTIONAL_SHOCKS)
        return covers(post), note.values["nonpositive_cells"] == 24

    covered, noted = rates(40, trial)
    assert (covered >= 0.9, noted) == (True, 1)


def test_a_logarithm_is_advised_only_where_it_can_be_taken():
    outcome = sales(np.random.default_rng(0))
    dormant = outcome * (np.arange(40) > 0)[:, None]
    for values, words in ((outcome, "try a logged outcome"), (dormant, "no remedy, with 24 cells")):
        advice = log_advice(bps.Panel.from_arrays(values, HALF))
        assert words in advice
        assert note_with(posterior(values).notes, Code.PROPORTIONAL_SHOCKS).endswith(advice)


def test_a_lift_in_two_small_markets_is_seen():
    treatment = adopting(40, 24, [18] * 2)

    def trial(rng):
        outcome = sales(rng, lift=0, ranked=-1)
        post = posterior(outcome * (1 + 0.15 * treatment), treatment)
        return post.interval[0] > 0, covers(post, 0.15 * outcome[:2, 18:].mean())

    assert rates(40, trial).min() >= 0.85


def test_the_noise_of_unequal_units_is_near_their_true_noise():
    def trial(rng):
        scales = np.exp(rng.normal(0, 1.5, (40, 1)))
        true = np.linalg.norm(scales) / 20 * np.sqrt(1 / 6 + 1 / 18)
        return np.log(posterior(scales * rng.normal(size=(40, 24))).evidence.noise / true)

    # The floor overstates quiet units, which lowers the common covariance, and so the noisy ones.
    assert -0.25 < rates(40, trial) < 0.05


@pytest.mark.parametrize(("count", "start"), [(1, 12), (10, 4)])
def test_a_few_noisy_treated_units_are_not_shrunk_to_the_others(count, start):
    treatment = adopting(40, start + 4, [start] * count)
    true = np.sqrt((9 / count + 1 / (40 - count)) * (1 / 4 + 1 / start))

    def trial(rng):
        outcome = rng.normal(size=treatment.shape) * (1 + 2 * treatment[:, -1:])
        return np.log(posterior(outcome, treatment).evidence.noise / true)

    assert abs(rates(40, trial)) < 0.2


@pytest.mark.parametrize("factor", [0.6, 2.0])
def test_the_controls_show_how_noisy_the_later_periods_are(factor):
    true = np.sqrt(2 / 20 * (factor**2 / 6 + 1 / 18))

    def trial(rng):
        outcome = rng.normal(size=(40, 24)) * np.where(np.arange(24) >= 18, factor, 1)
        return np.log(posterior(outcome).evidence.noise / true)

    assert abs(rates(30, trial)) < 0.15


def test_only_a_rising_line_lets_constants_matter_and_a_note_says_so():
    rng = np.random.default_rng(0)
    outcome, constants = sales(rng), rng.uniform(1, 2, (40, 1))
    for values, added, grows in ((outcome, 300, True), (np.log(outcome), 1, False)):
        plain, moved = posterior(values), posterior(values + added * constants)
        assert codes(plain.notes) == [Code.PROPORTIONAL_SHOCKS] * grows
        assert (plain.interval == pytest.approx(moved.interval, rel=1e-5)) != grows
    numbers = posterior(outcome).interval
    assert posterior(1e6 * (outcome + 9 * HALF)).interval == pytest.approx(1e6 * np.add(numbers, 9))


@pytest.mark.parametrize(("units", "treated"), [(12, 10), (3, 1)])
def test_too_few_controls_for_proportional_shocks_get_a_warning(units, treated):
    outcome = sales(np.random.default_rng(1), units) * np.geomspace(50, 1, units)[:, None]
    post = posterior(outcome, adopting(units, 24, [18] * treated))
    assert too_narrow(post, "share_with_controls") == [0]


@pytest.mark.parametrize(("starts", "share"), [([18] * 38, 0), ([18] * 36 + [22] * 2, 144 / 220)])
def test_proportional_shocks_and_too_few_controls_for_them_are_two_notes(starts, share):
    post = posterior(sales(np.random.default_rng(0)), adopting(40, 24, starts))
    assert note_with(post.notes, Code.PROPORTIONAL_SHOCKS).values["allowed_for"] == (share > 0)
    assert too_narrow(post, "share_with_controls") == [pytest.approx(share)]


@pytest.mark.parametrize("starts", [[18] * 36, [*range(5, 24)] * 2])
@pytest.mark.slow
def test_few_controls_in_the_last_periods_still_show_a_holiday(starts):
    assert rates(30, lambda rng: covers(posterior(sales(rng), adopting(40, 24, starts)))) >= 0.9


@pytest.mark.parametrize(("count", "level"), [(4, 0.0), (1, -1.0)])
def test_levels_that_cannot_be_sizes_get_a_warning_of_the_holiday(count, level):
    outcome = sales(np.random.default_rng(0), ranked=1)
    outcome[-count:] = level
    assert too_narrow(posterior(outcome), "nonpositive_units") == [count]


def test_levels_fill_gaps_in_proportion():
    size, growth = np.arange(1.0, 41), np.geomspace(1, 5, 24)
    outcome = np.outer(size, growth)
    outcome[::3, :9] = np.nan
    for first in (18, 6):  # at 6, some units are not seen before the first adoption
        panel = bps.Panel.from_arrays(outcome, adopting(40, 24, [18, first] + [18] * 9))
        np.testing.assert_allclose(levels_of(panel) / size, levels_of(panel)[1] / 2, rtol=1e-4)


def least_squares_residuals(values, columns, sqrt_weights):
    weighted = columns * sqrt_weights[:, None]
    slopes = np.linalg.lstsq(weighted, values.ravel() * sqrt_weights, rcond=1e-10)[0]
    return values - (columns @ slopes).reshape(values.shape)


def test_period_slopes_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    values, traits = rng.normal(size=(25, 7)), rng.normal(size=(25, 2))
    weights = rng.lognormal(0, 2, 25)
    mask, levels = rng.random((25, 7)) < 0.8, rng.integers(3, size=(25, 7))
    by_period = np.kron(np.column_stack([np.ones(25), traits]), np.eye(7))
    columns = np.hstack([np.repeat(np.eye(25), 7, 0), np.eye(3)[levels.ravel()], by_period])
    expected = least_squares_residuals(values, columns, np.sqrt(mask * weights[:, None]).ravel())
    found = WithPeriodSlopes(mask, weights, [levels], traits).deviations(values)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_period_slopes_bear_units_whose_sizes_span_six_powers_of_ten(seed):
    rng = np.random.default_rng(seed)
    size = np.geomspace(1e6, 1, 12)[:, None]
    values = size * (40 + rng.normal(0, 5, 30) + rng.normal(size=(12, 30)))
    mask = np.arange(30) < rng.permutation([10, 15, 20, 25] + [30] * 8)[:, None]
    by_period = np.kron(np.column_stack([np.ones(12), size]), np.eye(30))
    sqrt_weights = (mask / size).ravel()
    columns = np.hstack([np.repeat(np.eye(12), 30, 0), by_period])
    columns /= np.linalg.norm(columns * sqrt_weights[:, None], axis=0)
    expected = least_squares_residuals(values, columns, sqrt_weights)
    found = WithPeriodSlopes(mask, size[:, 0] ** -2, [], size / size.std()).deviations(values)
    np.testing.assert_allclose(found / size, expected / size, atol=1e-5)


@pytest.mark.slow
def test_the_note_on_levels_spares_random_assignment_but_not_a_choice_by_level():
    treatment = adopting(80, 8, [2] * 24)

    def noted(rng, by_level):
        outcome = autoregressive(rng, (80, 8))
        order = np.argsort(-by_level * outcome[:, :2].mean(axis=1), kind="stable")
        return Code.REGRESSION_TO_MEAN in codes(posterior(outcome[order], treatment).notes)

    assert rates(100, lambda rng: noted(rng, 0)) <= 0.05
    assert rates(20, lambda rng: noted(rng, 1)) >= 0.9


def test_every_result_that_a_holiday_misleads_says_so():
    outcome = sales(np.random.default_rng(0), ranked=1)
    analysis = bps.analyze(bps.Panel.from_arrays(outcome, HALF), "imputation", engine="direct")
    note = analysis.fit.size_caution
    assert note.code is Code.SE_UNDERSTATED
    assert analysis.notes.count(note) == 1
    for result in (analysis.fit, analysis.event_study, analysis.backtest):
        assert note in result.notes
    gap = outcome[:20, :18].mean() - outcome[20:, :18].mean()
    assert note.values["bias"] == pytest.approx(0.3 * gap, rel=0.3)
    assert Findings(analysis).caution.too_narrow
    assert covers(analysis.effect_posterior)


@pytest.mark.parametrize("change", [np.log, lambda outcome: outcome / (1 + 0.3 * HALF[:1])])
def test_without_proportional_shocks_the_fit_gives_no_such_warning(change):
    def is_warned(rng):
        panel = bps.Panel.from_arrays(change(sales(rng, ranked=1)), HALF)
        return bool(bps.imputation(panel, se="analytic").size_caution)

    assert rates(40, is_warned) <= 0.05


def test_placebos_for_small_markets_are_called_wide():
    outcome = sales(np.random.default_rng(0), lift=0, ranked=-1)
    panel = bps.Panel.from_arrays(outcome, adopting(40, 24, [18] * 2))
    with warns(Code.SE_OVERSTATED) as notes:
        fitted = bps.imputation(panel)
    assert fitted.size_caution in notes
    assert np.ptp(fitted.interval()) > 2 * np.ptp(bps.effect_posterior(fitted).interval)


@pytest.mark.slow
def test_a_few_noisy_units_do_not_make_the_pretrend_test_reject():
    def rejects(rng):
        panel = bps.Panel.from_arrays(sales(rng, ranked=1), HALF)
        return bps.event_study(bps.imputation(panel, se="analytic")).pretrend_p < 0.05

    assert rates(150, rejects) <= 0.1


def test_levels_of_an_outcome_with_both_signs_are_plain_means():
    outcome = np.add.outer(np.arange(40.0), np.arange(24.0) - 12)
    outcome[::3, :4] = np.nan
    levels = levels_of(bps.Panel.from_arrays(outcome, HALF))
    np.testing.assert_allclose(levels, np.nanmean(outcome[:, :18], axis=1))
