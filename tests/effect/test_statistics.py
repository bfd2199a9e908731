"""From a fit to its sufficient statistics and posterior, against dense calculations."""

from dataclasses import replace

import naive_posterior as naive
import numpy as np
import pytest
from helpers import (
    ESTIMATORS,
    adopting,
    autoregressive,
    build,
    codes,
    fit,
    note_with,
    random_frame,
    random_panel,
    warns,
)
from scipy import linalg, stats

import bayes_panel_sens as bps
from bayes_panel_sens.effect.comparison import Specification
from bayes_panel_sens.effect.estimand import Estimands
from bayes_panel_sens.effect.forecast import Forecast
from bayes_panel_sens.effect.statistics import sufficient_statistics
from bayes_panel_sens.notes import Code


def posterior(name, panel, **options):
    return bps.effect_posterior(fit(name, panel, **options))


def drawn(seed, sizes, gaps, weighted):
    """Three cohorts with a faint trend. Units are alike, unequally noisy, or sell goods."""
    rng, treatment = np.random.default_rng(seed), adopting(32, 14, [6] * 5 + [8] * 4 + [11] * 3)
    noise = autoregressive(rng, treatment.shape) + 0.15 * treatment[:, -1:] * np.arange(14)
    size = np.exp(rng.normal(size=(32, 1)))
    outcome = {
        "alike": noise,
        "noisy": size * noise,
        "sales": size * (20 + 6 * (np.arange(14) >= 11)) * np.exp(0.05 * noise),
    }[sizes]
    outcome[rng.random(outcome.shape) < gaps] = np.nan
    weights = rng.uniform(0.3, 4, 32) if weighted else None
    return bps.Panel.from_arrays(outcome + treatment, treatment, weights=weights)


@pytest.mark.parametrize("sizes", ["alike", "noisy", "sales"])
@pytest.mark.parametrize(("gaps", "weighted"), [(0, False), (0.12, False), (0.12, True)])
def test_the_whole_model_is_the_naive_one(sizes, gaps, weighted, monkeypatch):
    # The naive model lacks the joint test of the treated units' noise, which has its own test.
    monkeypatch.setattr("bayes_panel_sens.effect.innovations.treated_excess", lambda *_: 1.0)
    panel = drawn(3, sizes, gaps, weighted)
    post = posterior("imputation", panel)
    weights = panel.treated * panel.weight_by_cell
    weights = weights / weights.sum()
    found = naive.forecast(panel.outcome, panel.adoption, panel.weight_by_unit, weights)
    statistics = post.evidence
    assert (Code.PROPORTIONAL_SHOCKS in codes(post.notes)) == (sizes == "sales")
    assert [statistics.centre[0], statistics.noise, statistics.covariance[0, 0]] == pytest.approx(
        [found["centre"], found["noise"], found["variance"]], rel=1e-4
    )
    for number, (_, gap, sd, loadings) in enumerate(found["cohorts"]):
        table = statistics.innovations[statistics.innovations.number == number]
        np.testing.assert_allclose(table.z, gap / sd, atol=1e-4)
        # The noise of an innovation and its loadings have one arbitrary factor between them.
        both = np.outer(table.sd, statistics.loadings[0, number]), np.outer(sd, loadings)
        np.testing.assert_allclose(*both, atol=1e-4 * statistics.noise)
    expected = naive.posterior(found)
    assert [post.median, *post.interval] == pytest.approx(expected, abs=1e-3 * np.ptp(expected))


def conditioned(gap, sd, tau, persistence, horizons):
    """An AR(1) seen through noise: the log-likelihood, and the mean and covariance to come."""
    seen = len(gap)
    prior = tau**2 * linalg.toeplitz(persistence ** np.arange(seen + horizons))
    covariance = prior[:seen, :seen] + np.diag(sd**2)
    gain = np.linalg.solve(covariance, prior[:seen, seen:]).T
    log_p = -(np.linalg.slogdet(covariance)[1] + gap @ np.linalg.solve(covariance, gap)) / 2
    return log_p, gain @ gap, prior[seen:, seen:] - gain @ prior[:seen, seen:]


@pytest.mark.parametrize("slope", [0, 0.5])
def test_contrasts_lose_little_against_the_exact_likelihood(slope):
    panel = random_panel(1, controls=30, starts=[9] * 8, periods=14)
    trend = slope * np.outer(panel.ever_treated, np.arange(14))
    post = posterior("imputation", panel.with_outcome(panel.outcome + trend))
    statistics, step = post.evidence, np.arange(1, 6)
    total, (z, sd) = statistics.loadings[0, 0], statistics.innovations[["z", "sd"]].to_numpy().T
    inflated = total * (1 + np.minimum(2 * step / (step + 9), 1))
    rows = []
    for log_size in np.linspace(-7, 7, 57):
        tau = np.exp(log_size) * statistics.noise / np.abs(inflated).sum()
        for persistence in 0.95 * (np.arange(20) + 0.5) / 20:
            log_p, mean, left = conditioned(z * sd, sd, tau, persistence, 5)
            spread = np.sqrt(inflated @ left @ inflated + (total @ mean) ** 2)
            log_p += stats.norm.logpdf(log_size, -0.5, 1.25)
            rows.append([log_p, statistics.centre[0] - total @ mean, spread])
    exact = naive.quantiles(rows, statistics.covariance[0, 0])
    assert [post.median, *post.interval] == pytest.approx(exact, abs=0.015 * np.ptp(exact))


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "state"}])
def test_each_event_time_has_the_statistics_of_its_own_aggregate(options, monkeypatch):
    # All event times take this factor from the whole effect, so that their draws average to its.
    monkeypatch.setattr(Forecast, "_later_noise_ratio", lambda _: 1.0)
    whole = fit("imputation", random_panel(4, controls=20, **options), adjust="x")
    joint = sufficient_statistics(whole)
    for at, part in enumerate(bps.aggregate(whole, "event_time").values(), 1):
        own = sufficient_statistics(part)
        assert joint.centre[at] == pytest.approx(own.centre[0])
        assert joint.covariance[at, at] == pytest.approx(own.covariance[0, 0], rel=1e-6)


def regional(seed, **options):
    frame = random_frame(seed, controls=25, starts=(4,) * 4 + (6,) * 4, missing=0.05)
    return build(frame.assign(region=frame.unit.str[1:].astype(int) % 3), **options)


def with_doses(pattern):
    panel = random_panel(5, controls=20)
    return bps.Panel.from_arrays(panel.outcome, pattern(panel.treatment, np.arange(25)[:, None]))


DESIGNS = {
    **{name: lambda name=name: (name, random_panel(1, controls=14), {}) for name in ESTIMATORS},
    "gaps": lambda: ("imputation", regional(0), {}),
    "weights": lambda: ("twfe", regional(1, weights="w"), {}),
    "clusters": lambda: ("imputation", regional(2, cluster="state"), {}),
    "covariates": lambda: ("imputation", regional(3), {"adjust": ["x", "z"]}),
    "traits": lambda: ("group_time", random_panel(1, controls=40), {"adjust": "x"}),
    "absorbed": lambda: ("twfe", regional(4, absorb="region^time"), {}),
    "anticipation": lambda: ("imputation", regional(5, anticipation=1), {}),
    "window": lambda: ("imputation", regional(6, window=(1, 2)), {}),
    "doses": lambda: ("twfe", with_doses(lambda d, unit: d * (1 + unit)), {}),
    "exits": lambda: ("imputation", with_doses(lambda d, _: d * (np.arange(8) != 6)), {}),
    "always treated": lambda: ("twfe", random_panel(7, starts=(0, 0, 4, 4, 6)), {}),
    "none never": lambda: ("twfe", random_panel(8, controls=0, starts=(3, 5, 7) * 4), {}),
    "one control": lambda: ("twfe", random_panel(9, controls=1, starts=[12], periods=16), {}),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_planted_effect_and_changes_of_units_move_it_exactly(design):
    name, panel, options = DESIGNS[design]()
    rng = np.random.default_rng(0)

    def numbers(outcome):
        post = posterior(name, panel.with_outcome(outcome), **options)
        return np.array([post.interval[0], post.median, post.interval[1]])

    plain = numbers(panel.outcome)
    close = {"abs": 1e-5 * np.ptp(plain)}
    assert numbers(panel.outcome + 7 * panel.treatment) == pytest.approx(plain + 7, **close)
    constants = 1e3 * rng.normal(size=(panel.shape[0], 1)) + 1e3 * rng.normal(size=panel.shape[1])
    assert numbers(panel.outcome + constants) == pytest.approx(plain, **close)
    assert -numbers(-panel.outcome)[::-1] == pytest.approx(plain, **close)
    for scale in (1e-9, 1e9):
        assert numbers(scale * panel.outcome) / scale == pytest.approx(plain, **close)


def test_what_the_fit_adjusts_for_or_leaves_out_changes_nothing():
    def change(panel, added, estimator="imputation", **options):
        moved = panel.with_outcome(panel.outcome + added)
        before, after = (posterior(estimator, each, **options).interval for each in (panel, moved))
        return np.abs(np.subtract(before, after)).max() / np.ptp(before)

    panel = regional(0, absorb="region^time")
    shocks = 50 * np.random.default_rng(0).normal(size=30)[panel.absorbed["region^time"]]
    assert change(panel, shocks) < 1e-6
    assert change(panel, 50 * np.nan_to_num(panel.covariates["x"]), adjust="x") < 1e-6
    panel = random_panel(1, controls=40)
    trait = np.repeat(panel.covariates["x"][:, :1], 8, axis=1)
    panel = replace(panel, covariates={"x": trait})
    assert change(panel, 5 * trait * np.arange(8) ** 2, "group_time", adjust="x") < 1e-4


def test_estimators_with_one_estimand_have_one_posterior(tobacco, california):
    donors = bps.from_donor_weights(california, tobacco.unit_weights, tobacco.time_weights)
    own = bps.from_weights(california, tobacco.cell_weights())
    fits = [donors, own, *(fit(name, california) for name in ESTIMATORS)]
    intervals = [bps.effect_posterior(each).interval for each in fits]
    np.testing.assert_allclose(intervals, [intervals[0]] * 8)


def test_no_number_without_pre_treatment_periods_that_vary(wages):
    rng, treatment = np.random.default_rng(0), np.zeros((12, 8))
    treatment[:4, 5:] = 1
    late = rng.normal(size=(12, 8)) * (np.arange(8) >= 5) + rng.normal(size=(12, 1))
    dosed = bps.Panel.from_arrays(rng.normal(size=(12, 8)), rng.uniform(1, 2, (12, 8)))
    always = random_panel(starts=(0, 4, 4))
    for fitted, reason in (
        (fit("twfe", random_panel(starts=(1, 1, 1))), "too few pre-treatment periods"),
        (fit("twfe", dosed), "too few pre-treatment periods"),
        (bps.aggregate(bps.group_time(wages), "cohort")[2004], "too few pre-treatment periods"),
        (fit("twfe", bps.Panel.from_arrays(late, treatment)), "same path exactly"),
        (fit("twfe", bps.Panel.from_arrays(3 * treatment, treatment)), "same path exactly"),
        (bps.aggregate(bps.group_time(wages), "event_time", pre=True)[-2], "measures no effect"),
        (bps.from_weights(always, always.treatment / 16), "level of units"),
    ):
        with pytest.raises(bps.PanelError, match=reason):
            bps.effect_posterior(fitted)


def test_notes_name_what_weakens_it(california):
    doubled = bps.from_weights(california, 2 * fit("twfe", california).cell_weights())
    one_control = fit(*DESIGNS["one control"]()[:2])
    early = fit("imputation", random_panel(starts=(1, 1, 1, 5)))
    for fitted, code, values in (
        (doubled, Code.NOT_AN_AVERAGE, {"total": 2}),
        (one_control, Code.POSTERIOR_TOO_NARROW, {"df": 4}),
        (early, Code.FEW_PRE_PERIODS, {"share": 21 / 24}),
    ):
        with warns(code) as notes:
            bps.effect_posterior(fitted)
        assert pytest.approx(values) in [note.values for note in notes]


def test_regression_to_the_mean_is_named_with_its_size_and_remedy():
    rng = np.random.default_rng(0)
    outcome = rng.normal(size=(2000, 6))
    earlier = outcome[:, :4].mean(axis=1)
    treatment = np.outer(earlier + 0.4 * rng.normal(size=2000) > 0.4, np.arange(6) >= 4)
    panel = bps.Panel.from_arrays(outcome, treatment, covariates={"earlier": earlier})
    plain, adjusted = (posterior("group_time", panel, adjust=each) for each in (None, "earlier"))
    moved = note_with(plain.notes, Code.REGRESSION_TO_MEAN).values["moved"]
    assert moved > 0
    assert plain.median + moved == pytest.approx(0, abs=0.15)
    assert plain.interval[1] < adjusted.interval[0] < 0 < adjusted.interval[1]
    assert adjusted.notes == ()


def test_a_panel_too_large_for_event_times_keeps_its_effect(tobacco, monkeypatch):
    whole = bps.effect_posterior(tobacco)
    monkeypatch.setattr("bayes_panel_sens.effect.estimand._MOST_VALUES", 100)
    with warns(Code.EVENT_TIMES_OMITTED):
        alone = bps.effect_posterior(tobacco)
    assert (alone.by_event_time, alone.interval) == (None, pytest.approx(whole.interval))


@pytest.mark.parametrize(("periods", "start", "count"), [(3, 2, 5), (12, 8, 1), (12, 8, 3)])
def test_controls_that_never_vary_give_no_number(periods, start, count):
    outcome, treatment = np.zeros((2, 10, periods))
    outcome[:count] = np.random.default_rng(0).poisson(2, (count, periods))
    treatment[:count, start:] = 1
    panel = bps.Panel.from_arrays(outcome + np.arange(periods), treatment)
    with pytest.raises(bps.PanelError, match="too few or too alike"):
        posterior("imputation", panel)
    outcome[-1, -1] = 1
    with warns(Code.POSTERIOR_TOO_NARROW) as notes:
        posterior("imputation", panel.with_outcome(outcome))
    assert notes[0].values["df"] <= 4  # one control varies


def test_treated_cells_of_less_weight_are_noisier():
    rng, treatment = np.random.default_rng(0), np.outer(np.arange(200) < 8, np.arange(12) >= 8)
    counts = np.where(treatment, 2, rng.integers(10, 100, (200, 1)))
    outcome = rng.normal(size=counts.shape) / np.sqrt(counts)
    panel = bps.Panel.from_arrays(outcome, treatment, weights=counts)
    statistics = sufficient_statistics(fit("imputation", panel))
    assert statistics.noise == pytest.approx(np.sqrt(1 / 2 / 32), rel=0.3)


def test_a_few_values_on_a_line_are_not_taken_for_certainty():
    outcome = np.array([[0, 1, 2, 9], [0, 0, 0, 0.0]])
    panel = bps.Panel.from_arrays(outcome, [[0, 0, 0, 1], [0, 0, 0, 0]])
    with pytest.raises(bps.PanelError, match="too few or too alike"):
        posterior("twfe", panel)


def test_strata_are_found_where_a_peers_fit_does_not_name_them():
    panel = regional(0, absorb="region^time")
    levels = panel.absorbed["region^time"].copy()
    levels[:, 0] = 0  # as when those dummies were dropped
    unnamed = replace(panel, absorbed={"cell": levels}, strata=None)
    both = [posterior("twfe", each).interval for each in (panel, unnamed)]
    assert both[0] == pytest.approx(both[1])
    levels[-1, 5:] = levels[-2, 5:]  # one unit moves
    moved = fit("twfe", replace(unnamed, absorbed={"cell": levels}))
    assert Specification(moved, Estimands.of(moved)).strata is None
