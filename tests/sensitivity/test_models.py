"""What all of our PyMC models share: priors from PyMC, generators as seeds, derived variables."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from scipy import special, stats

import bayes_panel_sens as bps
from bayes_panel_sens._bayes import compat
from bayes_panel_sens._bayes.distributions import convert

pytestmark = pytest.mark.stack

pm, pt = compat.import_pymc()
RV = bps.Robustness(effect=-15.6, scale=282.0, se=9.5)
OWN = bps.Family(
    "mine",
    {"log_a": "normal(0, 1)", "log_b": "normal(3, 1)"},
    lambda log_a, log_b: stats.beta(np.exp(log_a), np.exp(log_b)),
    lambda log_a, log_b: pm.Beta.dist(pt.exp(log_a), pt.exp(log_b)),
)


@pytest.mark.parametrize(
    ("given", "label", "twin"),
    [
        (pm.Beta.dist(mu=0.1, sigma=0.05), "Beta(3.5, 31.5)", stats.beta(3.5, 31.5)),
        (pm.Normal.dist(1, tau=4), "Normal(1, 0.5)", stats.norm(1, 0.5)),
        (pm.StudentT.dist(3, mu=1, sigma=2), "StudentT(3, 1, 2)", stats.t(3, 1, 2)),
        (pm.LogNormal.dist(0, 2), "LogNormal(0, 2)", stats.lognorm(2)),
        (pm.HalfNormal.dist(2), "HalfNormal(2)", stats.halfnorm(scale=2)),
        (pm.Gamma.dist(2, 4), "Gamma(2, 4)", stats.gamma(2, scale=0.25)),
        (pm.Exponential.dist(4), "Exponential(4)", stats.expon(scale=0.25)),
        (pm.Weibull.dist(2, 3), "Weibull(2, 3)", stats.weibull_min(2, scale=3)),
        (pm.HalfStudentT.dist(1, sigma=2), "HalfStudentT(1, 2)", stats.halfcauchy(scale=2)),
        (
            pm.Truncated.dist(pm.Exponential.dist(4), upper=1),
            "TruncatedExponential(4, -inf, 1)",
            stats.truncexpon(4, scale=0.25),
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_priors_from_pymc_are_their_scipy_twins(given, label, twin):
    levels = np.array([0.01, 0.3, 0.8, 0.99])
    assert convert(given).label == label
    for prior in (convert(given), convert(twin)):
        np.testing.assert_allclose(prior.ppf(levels), twin.ppf(levels), rtol=1e-3)
        np.testing.assert_allclose(prior.cdf(twin.ppf(levels)), levels, rtol=1e-3)
        np.testing.assert_allclose(
            prior.logpdf(twin.ppf(levels)), twin.logpdf(twin.ppf(levels)), atol=0.05
        )


def test_every_model_takes_them(tobacco, clean_pairs):
    assert bps.route_a(RV, pm.Beta.dist(1, 20)).prob_robust == bps.route_a(RV).prob_robust
    quick = {"engine": "direct", "draws": 100}
    test = bps.backtest(tobacco, prior=pm.Normal.dist(0.5, 2), **quick)
    route = bps.route_b(RV, clean_pairs, priors={"logit_mean": pm.Normal.dist(-2, 1)}, **quick)
    post = bps.effect_posterior(tobacco, kappa=pm.HalfNormal.dist(2))
    for result, printed in (
        (test, "Normal(0.5, 2)"),
        (route, "Normal(-2, 1)"),
        (post, "HalfNormal(0, 2)"),
    ):
        assert printed in result.model.str_repr()
        assert "<constant>" not in result.model.str_repr()


def test_what_is_no_prior_is_refused():
    with pm.Model():
        named = pm.Beta("mine", 1, 20)
    for given, message in (
        (named, r"with \.dist\(\)"),
        (pm.Beta.dist(1, 20, shape=2), "without a name or a shape"),
        (pm.Poisson.dist(2), "continuous"),
        (pm.Beta.dist(1, pm.HalfNormal.dist()), "must be numbers"),
        (pm.HalfFlat.dist(), "not a proper"),
    ):
        with pytest.raises(ValueError, match=message):
            bps.route_a(RV, given)


def test_a_generator_is_a_seed(tobacco, clean_pairs):
    for run in (
        lambda seed: bps.effect_posterior(tobacco, seed=seed),
        lambda seed: bps.backtest(tobacco, engine="direct", seed=seed),
        lambda seed: bps.route_a(RV, seed=seed),
        lambda seed: bps.route_b(RV, clean_pairs, engine="direct", draws=100, seed=seed),
    ):
        rng = np.random.default_rng(1)
        first, second = run(rng).seed, run(rng).seed
        assert run(np.random.default_rng(1)).seed == first != second


def assert_model_has_the_draws(result):
    model, posterior = result.model, compat.datasets(result.idata)["posterior"]
    assert set(posterior) == {each.name for each in (*model.free_RVs, *model.deterministics)}
    function = import_module("pytensor").function(
        model.free_RVs, model.deterministics, mode="FAST_COMPILE"
    )
    for draw in range(3):
        at = posterior.isel(chain=0, draw=draw)
        found = function(*(at[each.name].to_numpy() for each in model.free_RVs))
        expected = [at[each.name] for each in model.deterministics]
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-6)


@pytest.mark.parametrize("family", ["beta", "logit_normal", "gaussian_copula", OWN])
def test_route_bs_model_has_its_derived_variables(clean_pairs, family):
    result = bps.route_b(RV, clean_pairs, family=family, engine="direct", draws=2000)
    for link in ("predictive", "mean", "quantile", "max"):
        if (family, link) != (OWN, "mean"):  # SciPy's exact mean, where the model integrates
            assert_model_has_the_draws(result.with_link(link, 3))
    scores = result.idata["posterior"]["new_scores"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(np.cov(scores.T), np.eye(2), atol=0.1)


@pytest.mark.parametrize("extrapolate", [True, False])
def test_the_backtests_model_has_its_derived_variables(tobacco, extrapolate):
    options = {"engine": "direct", "prior": "normal(2, 0.1)", "extrapolate": extrapolate}
    assert_model_has_the_draws(bps.backtest(tobacco, **options))


def test_the_backtests_pit_values_are_independent_and_uniform(tobacco):
    """On the model's own replicates. With joint replicates, a test at 5% rejects a third."""
    inflation = bps.backtest(tobacco, engine="direct").inflation
    rng, p_values, pits = np.random.default_rng(0), [], []
    for z in inflation.replicates(rng.normal(size=200), rng):
        own = replace(inflation, z=z)
        pits.append(np.mean(own.one_step_ahead(own.by_quadrature(400)) < z, axis=(0, 1)))
        p_values.append(stats.kstest(pits[-1], "uniform").pvalue)
    assert np.mean(np.less(p_values, 0.05)) < 0.08
    scores = special.ndtri(np.clip(pits, 0.001, 0.999))
    assert np.abs(np.corrcoef(scores.T) - np.eye(9)).max() < 0.25
