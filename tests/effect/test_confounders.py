"""Hidden confounders in the effect's posterior, and a prior on the effect, by the direct engine."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ESTIMATORS,
    adopting,
    autoregressive,
    codes,
    fit,
    note_with,
    random_panel,
    rates,
)
from scipy import stats

import bayes_panel_sens as bps
from bayes_panel_sens import confounders as c
from bayes_panel_sens.notes import Code

QUICK = {"engine": "direct", "draws": 100, "audits": False, "backtest": False}


@pytest.fixture(scope="module")
def plain(tobacco):
    return bps.effect_posterior(tobacco)


@pytest.fixture(scope="module")
def effect(plain):
    """Many draws of the posterior without a confounder."""
    rng = np.random.default_rng(5)
    means, sds, weights = (each.ravel() for each in np.broadcast_arrays(*plain.mixture))
    chosen = rng.choice(len(weights), 400_000, p=weights)
    return rng.normal(means[chosen], sds[chosen])


@pytest.fixture(scope="module")
def scale(tobacco):
    return bps.robustness(tobacco, representer="refit").scale


def numbers(post):
    return np.array([post.median, *post.interval])


def quantiles(draws, **options):
    return np.quantile(draws, [0.5, 0.025, 0.975], **options)


def two_periods(seed=0):
    rng = np.random.default_rng(seed)
    treatment = adopting(20, 2, [1] * 8)
    return bps.Panel.from_arrays(50 + rng.normal(size=(20, 2)) + 2 * treatment, treatment)


@pytest.mark.parametrize(
    ("direction", "null", "sign"), [("against", 0, -1), ("against", -40, 1), (1, 0, 1), (-1, 0, -1)]
)
def test_a_fixed_confounder_moves_everything_by_the_bound(
    tobacco, plain, scale, direction, null, sign
):
    post = bps.effect_posterior(
        tobacco, confounder=c.prior(0.1, 0.04, direction=direction), null=null
    )
    bias = sign * scale * np.sqrt(0.1 * 0.04 / 0.96)  # past the null of zero
    np.testing.assert_allclose(numbers(post), numbers(plain) - bias, atol=0.01)
    columns = ["median", "low", "high"]
    by_time = plain.by_event_time[columns] - bias
    np.testing.assert_allclose(post.by_event_time[columns], by_time, atol=0.02)
    summary = post.summary()[columns].astype(float)
    np.testing.assert_allclose(summary.loc["total"], 12 * numbers(post))
    treated = tobacco.panel.outcome[tobacco.panel.treated].mean()
    np.testing.assert_allclose(
        summary.loc["percent"], 100 * numbers(post) / (treated - numbers(post))
    )
    assert ("prob_above_null" in post.budget) == bool(null)


def test_like_multiplies_the_odds_of_the_analysis_benchmark(analysis):
    post = bps.effect_posterior(analysis.fit, confounder=c.like("retprice", times=2))
    bound = analysis.benchmarks.multipliers(analysis.robustness, [2], "retprice").bound[0]
    assert post.median == pytest.approx(analysis.effect_posterior.median + bound, abs=0.01)
    assert any(note.values.get("moved", 0) > 13 for note in post.notes)


def test_a_list_adds_independent_biases(tobacco, effect, scale):
    stated = [
        c.prior("beta(1, 50)", "beta(1, 20)"),
        c.shock("normal(-3, 2)"),
        c.prior("beta(1, 30)"),
    ]
    post, rng = bps.effect_posterior(tobacco, confounder=stated), np.random.default_rng(0)
    outcome, alpha, both = rng.beta(1, [[50], [20], [30]], (3, len(effect)))
    signs = rng.choice([-1, 1], (2, len(effect)))
    biases = [
        signs[0] * scale * np.sqrt(outcome * alpha / (1 - alpha)),
        rng.normal(-3, 2, len(effect)),
        signs[1] * scale * both / np.sqrt(1 - both),
    ]
    expected = quantiles(effect - np.cumsum([0 * effect, *biases], axis=0), axis=1).T
    assert list(post.budget.index) == ["estimate", "selection", "prior", "shock", "prior"]
    np.testing.assert_allclose(post.budget.iloc[1:, :3], expected, atol=0.4)
    assert post.budget.iloc[0, :3].tolist() == [tobacco.effect, *tobacco.interval()]


@pytest.mark.parametrize(
    "confounder",
    [c.pooled(), c.pooled(10, direction="against"), c.shock(stats.uniform(-900, 2000))],
    ids=repr,
)
def test_quadrature_agrees_with_the_draws(tobacco, confounder):
    post = bps.effect_posterior(tobacco, confounder=confounder, draws=12_000)
    draws = np.concatenate(post.draw_arrays["effects"])
    last = post.by_event_time.iloc[-1][["median", "low", "high"]].to_numpy()
    for values, exact in ((draws[:, 0], numbers(post)), (draws[:, -1], last)):
        np.testing.assert_allclose(
            (values[:, None] < exact).mean(axis=0), [0.5, 0.025, 0.975], atol=0.01
        )
    assert bps.effect_posterior(tobacco, confounder=confounder, seed=1).interval == post.interval


def test_the_pooled_bound_is_scaled_by_the_posteriors_own_noise(tobacco):
    post = bps.effect_posterior(tobacco, confounder=c.pooled())
    noise = bps.robustness(tobacco, residual="serial").scale / np.sqrt(tobacco.panel.n_observed)
    factor, draws = np.sqrt(post.evidence.covariance[0, 0]) / noise, post.idata["posterior"]
    assert factor < 1
    np.testing.assert_allclose(abs(draws["confounder_bias"]), factor * draws["bound"])
    bound = bps.robustness(tobacco).bound(draws["r2_outcome"], draws["r2_alpha"])
    np.testing.assert_allclose(draws["bound"], bound)
    assert "percent" in post.summary().index


def test_routes_bring_their_own_confounder(tobacco, effect, calibrated):
    route_a, rng = bps.route_a(tobacco, "beta(1, 30)"), np.random.default_rng(0)
    share = rng.beta(1, 30, len(effect))
    bounds = route_a.robustness.bound(share), rng.choice(calibrated.draws.bound, len(effect))
    for route, bound in zip((route_a, calibrated), bounds, strict=True):
        post = bps.effect_posterior(tobacco, confounder=route)
        expected = quantiles(effect - rng.choice([-1, 1], len(effect)) * bound)
        np.testing.assert_allclose(numbers(post), expected, atol=0.4)
        assert Code.CONFOUNDER_CAVEAT not in codes(post.notes)
    doubtful = bps.route_a(tobacco), bps.route_b(tobacco, bps.benchmark(tobacco), engine="direct")
    assert (
        codes(bps.effect_posterior(tobacco, confounder=doubtful).notes).count(
            Code.CONFOUNDER_CAVEAT
        )
        == 2
    )
    with pytest.raises(ValueError, match="Make the route from this fit"):
        bps.effect_posterior(bps.twfe(tobacco.panel), confounder=route_a)


@pytest.mark.parametrize("starts", [[10] * 20, [9] * 10 + [11] * 10], ids=["block", "staggered"])
def test_a_planted_confounder_is_taken_out(starts):
    def trial(rng):
        treatment = adopting(60, 16, starts)
        hidden = rng.normal(size=treatment.shape) * (np.arange(16) >= 9) + 2 * treatment
        outcome = 0.5 * treatment + hidden + 0.5 * rng.normal(size=hidden.shape)
        result = bps.twfe(bps.Panel.from_arrays(outcome, treatment, covariates={"u": hidden}))
        pair = bps.benchmark(result).pairs.loc["u"]
        stated = c.like("u"), c.prior(*pair, direction=1)
        return [result.effect, *(bps.effect_posterior(result, confounder=x).median for x in stated)]

    bias, *errors = rates(6, trial) - 0.5
    assert bias > 1.8
    assert np.abs(errors).max() < 0.1 * bias


def test_a_shock_counts_by_the_weights_on_treated_cells(tobacco, plain):
    total = bps.from_weights(tobacco.panel, 12 * tobacco.riesz / 1209)
    before, after = (bps.effect_posterior(total, confounder=each) for each in (None, c.shock(-3)))
    assert after.median - before.median == pytest.approx(36, abs=0.1)
    np.testing.assert_allclose(
        after.by_event_time["median"] - before.by_event_time["median"], 3, atol=0.02
    )
    cohorts = bps.aggregate(bps.imputation(random_panel()), "cohort")
    post = bps.effect_posterior(bps.difference(*cohorts.values()), confounder=c.shock(5))
    assert post.budget["median"].iloc[1] == pytest.approx(post.median, abs=0.01)
    assert Code.CONFOUNDER_CAVEAT in codes(post.notes)


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_a_fit_with_no_past_starts_from_its_own_interval(level):
    result = bps.twfe(two_periods())
    post = bps.effect_posterior(result, confounder=c.shock(1), level=level)
    assert post.interval == pytest.approx(np.subtract(result.interval(level), 1))
    assert codes(post.notes) == [Code.NO_SELECTION]
    assert list(post.budget.index) == ["estimate", "shock"]
    assert list(post.summary().index) == ["effect", "total", "percent"]
    assert (post.by_event_time, np.isnan(post.breakdown)) == (None, True)


def test_with_no_past_and_no_standard_error_the_noise_stands_in():
    result = bps.twfe(two_periods(), se="none")
    post = bps.effect_posterior(result, confounder=c.pooled())
    noise = bps.robustness(result, residual="serial").scale / np.sqrt(40)
    assert note_with(post.notes, Code.NO_SELECTION).values["sd"] == pytest.approx(noise)
    draws = post.idata["posterior"]
    np.testing.assert_allclose(abs(draws["confounder_bias"]), draws["bound"])


def test_the_average_effect_takes_imputations_scale():
    panel = random_panel(controls=1, starts=[2] * 6 + [6] * 6)
    for confounder in (c.pooled(), c.prior(0.1, 0.1), c.like("x", direction=1)):
        ours, theirs = (
            bps.effect_posterior(fit(name, panel), confounder=confounder)
            for name in ("twfe", "imputation")
        )
        assert ours.target == "average"
        assert ours.interval == pytest.approx(theirs.interval)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_gets_a_wider_third_row_in_its_own_units(name):
    panel = random_panel(1)
    analysis = bps.analyze(fit(name, panel), **QUICK)
    post, full = analysis.effect_posterior, analysis.full_posterior
    assert post.interval == bps.effect_posterior(analysis.fit).interval
    assert full.interval[0] < post.interval[0] < post.interval[1] < full.interval[1]
    assert full.budget.loc["selection"].tolist() == [*numbers(post), post.prob_positive]
    options = {"penalty": 2000.0} if name == "matrix_completion" else {}
    mirrored = fit(name, panel.with_outcome(-1000 * panel.outcome), **options)
    other = bps.effect_posterior(mirrored, confounder=c.pooled())
    assert other.interval[::-1] == pytest.approx(-1000 * np.array(full.interval), rel=0.002)


def test_analyze_leaves_it_out_on_request():
    result = bps.imputation(random_panel())
    for off in ({"confounder": False}, {"confounder": np.False_}, {"effect_posterior": False}):
        analysis = bps.analyze(result, **QUICK, **off)
        assert (analysis.full_posterior, "full_posterior" in analysis.skipped) == (None, True)
    with pytest.raises(ValueError, match="Remove one of the two"):
        bps.analyze(result, confounder=c.pooled(), effect_posterior=False)
    with pytest.raises(bps.PanelError, match="no covariate 'xx'.*Did you mean 'x'"):
        bps.analyze(result, confounder=c.like("xx"), **QUICK)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *(
            (lambda x=x: c.pooled(x), "positive, finite")
            for x in (0, -1, np.inf, np.nan, "2", True)
        ),
        (lambda: c.like("x", times=0), "positive, finite"),
        (lambda: c.like(["x", "z"]), "one covariate's name"),
        (lambda: c.prior(5, 0.1), "r2_outcome=5 .* Write 5% as 0.05"),
        (lambda: c.prior(0.1, np.nan), "r2_alpha=nan"),
        (lambda: c.prior("normal(0.1, 0.1)"), r"outside \[0, 1\].*Truncate"),
        (lambda: c.pooled(direction="up"), "Choose from: either, against"),
        (lambda: c.pooled(direction=2), "too high"),
        (lambda: c.shock(np.inf), "finite"),
        (
            lambda: bps.effect_posterior(bps.twfe(two_periods()), confounder=c.like("x")),
            "no covariates",
        ),
        (lambda: bps.effect_posterior(bps.twfe(two_periods()), confounder=c.pooled), "not called"),
        (
            lambda: bps.studies.confounder(bps.effect_posterior(bps.twfe(random_panel()))),
            "full_posterior",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_the_cap_gets_a_note(tobacco, scale):
    for confounder in (c.like("retprice", times=1e9), c.prior(1, 1, direction="against")):
        post = bps.effect_posterior(tobacco, confounder=confounder)
        assert note_with(post.notes, Code.CONFOUNDER_CAPPED).values["probability"] == 1
        assert post.median == pytest.approx(-17.1 + scale * 0.99 / 0.1, abs=0.1)
    assert Code.CONFOUNDER_CAPPED not in codes(
        bps.effect_posterior(tobacco, confounder=c.pooled()).notes
    )


def test_the_prior_study_matches_separate_fits(analysis):
    table = analysis.tables["confounder_priors"].set_index("change")
    for change, other in (
        ("times 5", c.pooled(5)),
        ("direction against", c.pooled(direction="against")),
    ):
        post = bps.effect_posterior(analysis.fit, confounder=other)
        assert table.loc[change, ["low", "high"]].tolist() == pytest.approx(post.interval)
    widths = table.high - table.low
    assert widths["times 1"] < widths["none"] < widths[["prior mean x 3", "whole bound"]].min()


# A prior on the effect


def test_a_normal_prior_with_no_past_is_conjugate():
    result = bps.from_weights(two_periods(), bps.twfe(two_periods()).riesz / 40, se=0.5)
    post = bps.effect_posterior(
        result, confounder=c.shock("normal(0, 1)"), priors={"effect": "normal(1, 2)"}
    )
    precision = 1 / 1.25 + 1 / 4
    exact = stats.norm((result.effect / 1.25 + 1 / 4) / precision, precision**-0.5)
    np.testing.assert_allclose(numbers(post), exact.ppf([0.5, 0.025, 0.975]), atol=1e-3)
    assert post.prob_between(0, 1) == pytest.approx(exact.cdf(1) - exact.cdf(0), abs=1e-4)


@pytest.mark.parametrize("prior", [stats.uniform(-14, 20), stats.halfcauchy(-20, 5)])
@pytest.mark.slow
def test_a_prior_on_the_effect_reweights_the_flat_posterior(tobacco, prior):
    flat = bps.effect_posterior(tobacco, confounder=c.pooled(), draws=20_000)
    post = bps.effect_posterior(tobacco, confounder=c.pooled(), priors={"effect": prior})
    before, after = (each.draw_arrays for each in (flat, post))
    weights = prior.pdf(before["effects"][..., 0])
    weighted = {"weights": weights, "method": "inverted_cdf"}
    shares = [np.average(before["effects"][..., 0] < x, weights=weights) for x in numbers(post)]
    np.testing.assert_allclose(shares, [0.5, 0.025, 0.975], atol=0.015)
    for name, at in (("effects", 1), ("effects", -1), ("new_pair", 1)):
        cuts = np.quantile(before[name][..., at], [0.2, 0.5, 0.8], **weighted)
        shares = (after[name][..., [at]] < cuts).mean(axis=(0, 1))
        np.testing.assert_allclose(shares, [0.2, 0.5, 0.8], atol=0.03)
    assert Code.PRIOR_CONFLICT not in codes(post.notes)


def test_only_a_stated_prior_puts_the_effect_in_the_prior_group(tobacco):
    post = bps.effect_posterior(tobacco)
    assert {"effect", "bias", "effect_by_time"}.isdisjoint(post.idata["prior"].data_vars)
    sceptical = post.with_model({"effect": "normal(100, 5)"})
    assert float(sceptical.idata["prior"]["effect"].mean()) == pytest.approx(100, abs=0.5)
    assert Code.PRIOR_CONFLICT in codes(sceptical.notes)
    assert sceptical.with_model({"effect": None}).interval == post.interval


# The predicted path


@pytest.mark.slow
def test_the_path_is_the_treated_mean_and_its_band_covers_before_adoption():
    def trial(rng):
        treatment = adopting(40, 14, [8] * 4 + [11] * 4)
        outcome = 30 * autoregressive(rng, treatment.shape, 0.8) + 500 * treatment
        post = bps.effect_posterior(
            bps.imputation(bps.Panel.from_arrays(outcome, treatment), se="none")
        )
        path = post.predicted_path().set_index("event_time")
        by_time = pd.Series(outcome[:8].ravel()).groupby(
            (np.arange(14) - np.repeat([[8], [11]], 4, 0)).ravel()
        )
        np.testing.assert_allclose(path.observed[-7:], by_time.mean()[path.index][-7:])
        gaps, before = path.observed - path.predicted, path[path.index < 0]
        np.testing.assert_allclose(gaps[path.index >= 0], post.by_event_time["median"])
        # One period ahead, an AR(0.8) errs by 0.6 of its sd, here in a mean of 8 against 32 others.
        error = gaps[-1] / (30 * 0.6 * np.sqrt(1 / 8 + 1 / 32))
        return [before.observed.between(before.low, before.high).mean(), error**2]

    covered, variance = rates(40, trial)
    assert 0.93 < covered < 0.995
    assert 0.6 < variance < 1.5
