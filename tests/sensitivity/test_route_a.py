import numpy as np
import pytest
from scipy import stats

import bayes_panel_sens as bps

pytestmark = pytest.mark.stack

RV = bps.Robustness(effect=-2.0, scale=20.0, se=0.5)


@pytest.mark.parametrize(
    "pair",
    [
        (stats.beta(2, 10), stats.beta(0.3, 9)),
        (stats.uniform(0.2, 0.001), stats.triang(0.2, 0, 0.1)),
        (stats.beta(0.5, 0.5), stats.beta(0.002, 19.998)),
    ],
)
def test_quadrature_agrees_with_sampling(pair):
    rng = np.random.default_rng(0)
    bounds = RV.bound(*(side.rvs(400_000, random_state=rng) for side in pair))
    result = bps.route_a(RV, pair)
    assert result.prob_robust == pytest.approx(np.mean(bounds < 2), abs=0.003)
    assert result.prob_significant == pytest.approx(np.mean(bounds < 2 - 1.96 * 0.5), abs=0.003)


def test_two_uniforms_in_closed_form():
    result = bps.route_a(RV, ("uniform(0, 1)", stats.Uniform(a=0, b=1)))
    assert result.prob_robust == pytest.approx(0.01 * np.log(1 + 1 / 0.01), rel=1e-4)


@pytest.mark.parametrize(
    "prior", [stats.beta(1, 20), (stats.triang(0.2, 0, 0.3), "truncated_normal(0.05, 0.05, 0, 1)")]
)
def test_model_draws_agree_with_the_exact_probability(prior):
    result = bps.route_a(RV, prior)
    draws = result.draws
    assert np.mean(draws.bound < 2) == pytest.approx(result.prob_robust, abs=0.03)
    np.testing.assert_allclose(draws.adjusted_estimate, np.minimum(draws.bound - 2, 0))
    np.testing.assert_allclose(RV.bound(draws.remaining_rv), -draws.adjusted_estimate)
    np.testing.assert_allclose(RV.bound(draws.rv_u), draws.bound)
    assert result.summary().loc["bound", "median"] == draws.bound.median()


def test_preliz_and_elicitation():
    import preliz

    expected = stats.beta(1, 20).cdf(RV.nullification)
    for prior in (preliz.Beta(1, 20), preliz.Kumaraswamy(1, 20)):  # the same distribution
        assert bps.route_a(RV, prior).prob_robust == pytest.approx(expected)
    elicited = bps.priors.elicit(below=0.1, probability=0.9)
    assert stats.beta(*elicited.parameters).cdf(0.1) == pytest.approx(0.9, abs=0.005)


def test_priors_from_benchmarks():
    marks = bps.Benchmarks.from_pairs([0.2, 0.05], [0.01, 0.1])
    outcome, alpha = bps.priors.from_benchmarks(marks, kappa=4)
    assert outcome.parameters == pytest.approx((10, 10))
    assert alpha.parameters == pytest.approx((20 * 4 / 13, 20 * 9 / 13))
    table = bps.studies.route_a(RV, [], benchmarks=marks, kappas=[1, 4], concentrations=[10, 50])
    assert list(table.concentration) == [10, 50, 10, 50]
    assert table.prob_robust[0] > table.prob_robust[2]
    with pytest.raises(ValueError, match="at least 1"):
        bps.priors.from_benchmarks(marks, kappa=0.5)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.norm(0.03, 0.02), r"0.067 of its mass outside \[0, 1\]"),
        (stats.uniform(0, 2), "outside"),
        (stats.beta, "parameters set"),
        (stats.bernoulli(0.1), "continuous"),
        (0.05, "continuous"),
        ("beta(1)", "needs 2 numbers"),
        ("beta(-1, 2)", "not a distribution"),
        ("gamma(1, 2)", "outside"),
        ("weibull(1, 2)", "cannot be read"),
        (["beta(1, 2)"] * 3, "a pair"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises(ValueError, match=message):
        bps.route_a(RV, prior)
