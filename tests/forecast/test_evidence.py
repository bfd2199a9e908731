"""From a fit to the evidence on its effect, against dense calculations."""

import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import ESTIMATORS, build, digits, fit, random_frame, random_panel
from scipy import linalg, optimize, stats

import bayes_panel_sens as bps
from bayes_panel_sens.forecast.evidence import evidence_of
from bayes_panel_sens.forecast.residuals import Residuals
from bayes_panel_sens.forecast.surprises import Surprises
from bayes_panel_sens.forecast.targets import Targets
from bayes_panel_sens.sensitivity.paths import Paths


def by_hand(fitted, free_levels):
    """For a balanced panel: the forecast's error, its two variances, and each cohort's parts."""
    panel = fitted.panel
    covariance = Paths.untreated(panel).covariance(panel.adoption, free_levels)
    after, outcome = panel.since_adoption, panel.outcome - panel.outcome.mean(axis=0)
    if free_levels:
        outcome = outcome - outcome.mean(axis=1, where=~after, keepdims=True)
    surprises = np.linalg.solve(covariance.root, outcome.T).T
    surprises -= surprises.mean(axis=0, where=~after)
    if free_levels:
        surprises[:, 0] = 0
    exposures = (fitted.cell_weights() * after) @ covariance.root * after
    pool = (~after).sum(axis=0)
    noise = np.sum(exposures**2) + np.sum(exposures.sum(axis=0) ** 2 / pool)
    slopes = np.sum((exposures.T @ (surprises * ~after)) ** 2 / covariance.freedom[:, None])
    cohorts = []
    for start in panel.cohort_starts:
        own, past = panel.adoption == start, slice(1, start)
        others = (~after[~own])[:, past]
        gap = surprises[own, past].mean(axis=0) - surprises[~own, past].mean(axis=0, where=others)
        sd = np.sqrt(1 / own.sum() + 1 / others.sum(axis=0))
        cohorts.append((gap, sd, exposures[own, start:].sum(axis=0)))
    return np.vdot(exposures, surprises), noise, slopes, cohorts


def conditioned(gap, sd, shift, persistence, ahead):
    """An AR(1) seen through noise: the log-likelihood, and the mean and covariance to come."""
    seen = len(gap)
    prior = shift**2 * linalg.toeplitz(persistence ** np.arange(seen + ahead))
    covariance = prior[:seen, :seen] + np.diag(sd**2)
    gain = np.linalg.solve(covariance, prior[:seen, seen:]).T
    log_p = -(np.linalg.slogdet(covariance)[1] + gap @ np.linalg.solve(covariance, gap)) / 2
    return log_p, gain @ gap, prior[seen:, seen:] - gain @ prior[:seen, seen:]


def summary(rows, variance, nodes=7):
    """Median, interval and Pr(below 0), from rows of log-density, mean and unseen spread."""
    log_p, means, spreads = np.array(rows).T
    scores, masses = np.polynomial.hermite_e.hermegauss(nodes)
    weights = np.outer(masses, np.exp(log_p - log_p.max()))
    sds = np.sqrt(variance + np.outer(np.exp(scores / 2), spreads) ** 2)

    def below(value):
        return np.average(stats.norm.cdf(value, means, sds), weights=weights)

    ends = [optimize.brentq(lambda x, q=q: below(x) - q, -1e3, 1e3) for q in (0.5, 0.025, 0.975)]
    return [*ends, below(0)]


@pytest.mark.parametrize(
    ("data", "estimator", "expected"),
    [
        ("california", "sdid", "-15.39 -35.88 5.814 0.931"),
        ("minimum_wage", "group_time", "-0.04198 -0.09102 0.01036 0.958"),
        ("castle", "group_time", "0.1108 -0.005345 0.2272 0.029"),
        ("castle", "twfe", "0.1094 -0.001269 0.2203 0.026"),
    ],
)
def test_the_dense_calculation_gives_the_first_models_reference_values(data, estimator, expected):
    """That model predicted from levels too, and its unseen shift neither grew nor turned."""
    centre, noise, slopes, cohorts = by_hand(fit(estimator, getattr(bps.datasets, data)()), False)
    shares = np.array([np.linalg.norm(total) for *_, total in cohorts])
    powers = shares / np.linalg.norm(shares[[len(gap) > 0 for gap, *_ in cohorts]])
    rows = []
    for log_size in np.linspace(-5, 7, 49):
        shift = np.exp(log_size) * noise**0.5 / shares.sum()
        for persistence in 0.95 * (np.arange(7) + 0.5) / 7:
            row = np.array([stats.norm.logpdf(log_size, -0.5, 1.5), centre, 0.0])
            for power, (gap, sd, total) in zip(powers, cohorts, strict=True):
                log_p, mean, left = conditioned(gap, sd, shift, persistence, len(total))
                row += power * log_p, -total @ mean, np.sqrt(total @ left @ total)
            rows.append(row)
    assert summary(rows, noise + slopes) == [digits(each) for each in expected.split()]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_evidence_is_the_dense_calculations(estimator):
    fitted = fit(estimator, random_panel(1, controls=14))  # whose treated are no noisier
    centre, noise, slopes, cohorts = by_hand(fitted, True)
    evidence, steps = evidence_of(fitted), 4 * 13 + 3 * 2 + 4 * 1
    doubt = (stats.t.ppf(0.975, steps) / stats.norm.ppf(0.975)) ** 2
    # Levels have 100 times the spread of the rest, so how a path is centred shows at 1e-4.
    assert evidence.centre[0] == pytest.approx(centre, rel=1e-4)
    assert evidence.noise**2 == pytest.approx(noise, rel=1e-4)
    assert evidence.covariance[0, 0] == pytest.approx(doubt * (noise + slopes), rel=1e-4)
    for number, (gap, sd, total) in enumerate(cohorts):
        past = evidence.past[evidence.past.number == number]
        np.testing.assert_allclose([past.z, past.sd], [gap / sd, sd], atol=1e-4)
        np.testing.assert_allclose(evidence.ahead[0, number, : len(total)], total, atol=1e-4)


def test_the_first_model_moved_with_unit_constants(california):
    """That is why levels are free."""
    constants = 1000 * np.random.default_rng(0).normal(size=(39, 1))
    fits = [
        fit("twfe", each)
        for each in (california, california.with_outcome(california.outcome + constants))
    ]
    with_levels, free = ([by_hand(each, is_free)[0] for each in fits] for is_free in (False, True))
    assert np.ptp(with_levels) > 0.5
    assert np.ptp(free) < 1e-6


@pytest.mark.parametrize("slope", [0, 0.5])
def test_contrasts_lose_little_against_the_exact_likelihood(slope):
    panel = random_panel(1, controls=30, starts=[9] * 8, periods=14)
    trend = slope * np.outer(panel.ever_treated, np.arange(14))
    post = bps.effect_posterior(fit("imputation", panel.with_outcome(panel.outcome + trend)))
    evidence, step = post.evidence, np.arange(1, 6)
    total, (z, sd) = evidence.ahead[0, 0], evidence.past[["z", "sd"]].to_numpy().T
    growing = total * (1 + np.minimum(2 * step / (step + 9), 1))
    rows = []
    for log_size in np.linspace(-7, 7, 57):
        shift = np.exp(log_size) * evidence.noise / np.abs(growing).sum()
        for persistence in 0.95 * (np.arange(20) + 0.5) / 20:
            log_p, mean, left = conditioned(z * sd, sd, shift, persistence, 5)
            spread = np.sqrt(growing @ left @ growing + (total @ mean) ** 2)
            log_p += stats.norm.logpdf(log_size, -0.5, 1.25)
            rows.append([log_p, evidence.centre[0] - total @ mean, spread])
    exact = summary(rows, evidence.covariance[0, 0], 21)[:3]
    assert [post.median, *post.interval] == pytest.approx(exact, abs=0.015 * np.ptp(exact))


def test_a_path_with_gaps_is_predicted_by_its_conditional_mean():
    fitted = fit("imputation", random_panel(2, controls=20, missing=0.25))
    targets = Targets.of(fitted)
    residuals = Residuals(fitted, targets)
    model = Surprises(targets, residuals.paths)
    covariance, variance = model.root @ model.root.T, 0.0
    surprises, unexplained = model.of(residuals.values)
    assert (targets.past.sum(axis=1) < targets.ends)[targets.rows].any()
    for row in targets.rows:
        known, later = targets.past[row], slice(targets.ends[row], None)
        path = residuals.values[row] - residuals.values[row, known].mean()
        inverse = np.linalg.inv(covariance[known][:, known])
        gain = covariance[:, known] @ inverse
        np.testing.assert_allclose(
            unexplained[row, later], (path - gain @ path[known])[later], 1e-6
        )
        assert surprises[row] @ surprises[row] == pytest.approx(
            path[known] @ inverse @ path[known], abs=1e-3
        )
        weights = targets.weights[row] * model.scales[row]
        variance += weights @ (covariance - gain @ covariance[known]) @ weights
    assert model.own_covariance()[0, 0] == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "state"}])
def test_each_event_time_has_the_evidence_of_its_own_aggregate(options):
    whole = fit("imputation", random_panel(4, controls=20, **options), adjust="x")
    joint = evidence_of(whole)
    for at, part in enumerate(bps.aggregate(whole, "event_time").values(), 1):
        own = evidence_of(part)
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

    def numbers(outcome, **more):
        post = bps.effect_posterior(fit(name, panel.with_outcome(outcome), **options, **more))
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
        both = [
            bps.effect_posterior(fit(estimator, each, **options))
            for each in (panel, panel.with_outcome(panel.outcome + added))
        ]
        return np.abs(np.subtract(*(each.interval for each in both))).max() / np.ptp(
            both[0].interval
        )

    panel = regional(0, absorb="region^time")
    shocks = 50 * np.random.default_rng(0).normal(size=30)[panel.absorbed["region^time"]]
    assert change(panel, shocks) < 1e-6
    assert change(panel, 50 * np.nan_to_num(panel.covariates["x"]), adjust="x") < 1e-6
    panel = random_panel(1, controls=40)
    trait = np.repeat(panel.covariates["x"][:, :1], 8, axis=1)
    panel = replace(panel, covariates={"x": trait})
    assert change(panel, 5 * trait * np.arange(8) ** 2, "group_time", adjust="x") < 1e-4


def test_estimators_with_one_target_have_one_posterior(tobacco, california):
    donors = bps.from_donor_weights(california, tobacco.unit_weights, tobacco.time_weights)
    own = bps.from_weights(california, tobacco.cell_weights())
    intervals = [
        bps.effect_posterior(each).interval
        for each in (donors, own, *(fit(name, california) for name in ESTIMATORS))
    ]
    np.testing.assert_allclose(intervals, [intervals[0]] * 8)


def test_no_number_without_a_past_or_variation_in_it(wages):
    rng, treatment = np.random.default_rng(0), np.zeros((12, 8))
    treatment[:4, 5:] = 1
    late = rng.normal(size=(12, 8)) * (np.arange(8) >= 5) + rng.normal(size=(12, 1))
    dosed = bps.Panel.from_arrays(rng.normal(size=(12, 8)), rng.uniform(1, 2, (12, 8)))
    always = random_panel(starts=(0, 4, 4))
    for fitted, reason in (
        (fit("twfe", random_panel(starts=(1, 1, 1))), "no past"),
        (fit("twfe", dosed), "no past"),
        (bps.aggregate(bps.group_time(wages), "cohort")[2004], "no past"),
        (fit("twfe", bps.Panel.from_arrays(late, treatment)), "same path exactly"),
        (fit("twfe", bps.Panel.from_arrays(3 * treatment, treatment)), "same path exactly"),
        (bps.aggregate(bps.group_time(wages), "event_time", pre=True)[-2], "measures no effect"),
        (bps.from_weights(always, always.treatment / 16), "level of units"),
    ):
        with pytest.raises(bps.PanelError, match=reason):
            bps.effect_posterior(fitted)


def test_notes_name_what_weakens_it(california):
    doubled = bps.from_weights(california, 2 * fit("twfe", california).cell_weights())
    for fitted, note in (
        (doubled, "sum to 2"),
        (fit(*DESIGNS["one control"]()[:2]), "very few untreated paths"),
        (fit("imputation", random_panel(starts=(1, 1, 1, 5))), "under two periods"),
    ):
        with pytest.warns(bps.PanelWarning, match=note):
            bps.effect_posterior(fitted)


def test_regression_to_the_mean_is_named_with_its_size_and_remedy():
    rng = np.random.default_rng(0)
    outcome = rng.normal(size=(2000, 6))
    past = outcome[:, :4].mean(axis=1)
    treatment = np.outer(past + 0.4 * rng.normal(size=2000) > 0.4, np.arange(6) >= 4)
    panel = bps.Panel.from_arrays(outcome, treatment, covariates={"past": past})
    plain, adjusted = (
        bps.effect_posterior(fit("group_time", panel, adjust=each)) for each in (None, "past")
    )
    moved = re.search(r"about ([\d.]+) higher", plain.notes[0])[1]
    assert plain.median + float(moved) == pytest.approx(0, abs=0.15)
    assert plain.interval[1] < adjusted.interval[0] < 0 < adjusted.interval[1]
    assert adjusted.notes == ()


def test_a_panel_too_large_for_event_times_keeps_its_effect(tobacco, monkeypatch):
    whole = bps.effect_posterior(tobacco)
    monkeypatch.setattr("bayes_panel_sens.forecast.targets._MOST_VALUES", 100)
    with pytest.warns(bps.PanelWarning, match="too large"):
        alone = bps.effect_posterior(tobacco)
    assert (alone.by_event_time, alone.interval) == (None, pytest.approx(whole.interval))


@pytest.mark.parametrize(("periods", "start", "count"), [(3, 2, 5), (12, 8, 1), (12, 8, 3)])
def test_controls_that_never_vary_give_no_number(periods, start, count):
    outcome, treatment = np.zeros((2, 10, periods))
    outcome[:count] = np.random.default_rng(0).poisson(2, (count, periods))
    treatment[:count, start:] = 1
    panel = bps.Panel.from_arrays(outcome + np.arange(periods), treatment)
    with pytest.raises(bps.PanelError, match="too few or too alike"):
        bps.effect_posterior(fit("imputation", panel))
    outcome[-1, -1] = 1
    with pytest.warns(bps.PanelWarning, match="very few untreated paths"):
        bps.effect_posterior(fit("imputation", panel.with_outcome(outcome)))


def test_treated_cells_of_less_weight_are_noisier():
    rng, treatment = np.random.default_rng(0), np.outer(np.arange(200) < 8, np.arange(12) >= 8)
    counts = np.where(treatment, 2, rng.integers(10, 100, (200, 1)))
    outcome = rng.normal(size=counts.shape) / np.sqrt(counts)
    evidence = evidence_of(
        fit("imputation", bps.Panel.from_arrays(outcome, treatment, weights=counts))
    )
    assert evidence.noise == pytest.approx(np.sqrt(1 / 2 / 32), rel=0.3)


def test_a_few_values_on_a_line_are_not_taken_for_certainty():
    outcome = np.array([[0, 1, 2, 9], [0, 0, 0, 0.0]])
    panel = bps.Panel.from_arrays(outcome, [[0, 0, 0, 1], [0, 0, 0, 0]])
    with pytest.raises(bps.PanelError, match="too few or too alike"):
        bps.effect_posterior(fit("twfe", panel))


def test_strata_are_found_where_a_peers_fit_does_not_name_them():
    panel = regional(0, absorb="region^time")
    levels = panel.absorbed["region^time"].copy()
    levels[:, 0] = 0  # as when those dummies were dropped
    unnamed = replace(panel, absorbed={"cell": levels}, strata=None)
    both = [bps.effect_posterior(fit("twfe", each)).interval for each in (panel, unnamed)]
    assert both[0] == pytest.approx(both[1])
    levels[-1, 5:] = levels[-2, 5:]  # one unit moves
    moved = fit("twfe", replace(unnamed, absorbed={"cell": levels}))
    assert Residuals(moved, Targets.of(moved)).design.shape[1] == 1
