"""Priors that are built from other distributions."""

import numpy as np
import pytest
from helpers import random_panel
from scipy import stats

import bayes_panel_sens as bps

RV = bps.Robustness(3.0, 25.0, 0.6)


def test_a_point_mass_is_refused_where_it_would_be_lost():
    with pytest.raises(ValueError, match="prior randint.* point mass"):
        bps.effect_posterior(bps.twfe(random_panel()), priors={"effect": stats.randint(0, 4)})


@pytest.mark.slow
@pytest.mark.stack
def test_preliz_mixtures_are_used_and_saved(tmp_path):
    import preliz as pz  # it compiles each kind of distribution, and uniform ones quickly

    shares = pz.Mixture([pz.Uniform(0, 0.2), pz.Uniform(0, 1)], [0.7, 0.3])
    kappa = pz.Mixture([pz.Uniform(0, 1), pz.Uniform(0, 4)], [0.7, 0.3])
    exact = [RV.nullification / 0.2, RV.nullification]
    assert bps.route_a(RV, shares).prob_robust == pytest.approx(np.dot(exact, [0.7, 0.3]), abs=1e-4)

    options = {"engine": "direct", "draws": 200, "audits": False}
    analysis = bps.analyze(
        random_panel(), prior=shares, effect_posterior={"kappa": kappa}, **options
    )
    loaded = bps.load(analysis.save(tmp_path))
    assert loaded.to_dict() == analysis.to_dict()
    assert loaded.effect_posterior.kappa.label == "Mixture(0.7 Uniform(0, 1) + 0.3 Uniform(0, 4))"

    truncated = bps.route_a(RV, pz.Truncated(pz.Uniform(0, 2), 0, 0.5))
    assert truncated.label == "Truncated(Uniform(0, 2), 0, 0.5)"
    censored = bps.route_a(RV, pz.Censored(pz.Uniform(0, 1), 0, 0.9))
    assert censored.prob_robust == pytest.approx(RV.nullification, abs=1e-3)


@pytest.mark.slow
@pytest.mark.stack
def test_a_preliz_mixture_of_betas_stays_within_its_support():
    import preliz as pz

    shapes, weights = [(0.5, 20), (2, 0.5)], [0.9, 0.1]
    mixture = pz.Mixture([pz.Beta(*each) for each in shapes], weights)
    exact = np.dot([stats.beta(*each).cdf(RV.nullification) for each in shapes], weights)
    assert bps.route_a(RV, mixture).prob_robust == pytest.approx(exact, abs=1e-4)
    counts = pz.Mixture([pz.Poisson(1), pz.Poisson(4)], [0.5, 0.5])
    with pytest.raises(ValueError, match="continuous"):
        bps.effect_posterior(bps.twfe(random_panel()), kappa=counts)
