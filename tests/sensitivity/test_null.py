"""Robustness against a value other than zero."""

import numpy as np
import pandas as pd
import pytest
from helpers import random_panel
from scipy import stats

import bayes_panel_sens as bps

QUICK = {"engine": "direct", "draws": 200, "prior": "beta(1, 8)", "replications": 20}


@pytest.mark.parametrize("q", [0.25, 0.5, 1.0, 1.5, -0.5])
def test_against_the_formula_of_cinelli_and_hazlett(q):
    panel = random_panel(controls=12)
    fit = bps.twfe(panel, se="iid")
    df = panel.n_observed - sum(panel.shape)
    rv = bps.robustness(fit, null=(1 - q) * fit.effect)
    f = abs(q * fit.effect / fit.se) / df**0.5
    left = max(f - stats.norm.ppf(0.975) / df**0.5, 0)
    for ours, size in ((rv.nullification, f), (rv.significance, left)):
        assert ours == pytest.approx((np.sqrt(size**4 + 4 * size**2) - size**2) / 2)
    assert rv.adjusted_estimate(rv.nullification) == pytest.approx(rv.null)
    assert rv.adjusted_estimate(0.99) == rv.null


@pytest.mark.parametrize("null", [1.0, 6.0])
def test_it_is_the_analysis_of_an_effect_that_is_so_much_smaller(null, tmp_path, snapshot):
    panel = random_panel(controls=12)
    ours = bps.analyze(panel, "imputation", null=null, **QUICK)
    shifted = panel.with_outcome(panel.outcome - null * panel.treatment)
    fit = bps.imputation(shifted, replications=20)
    theirs = bps.analyze(
        fit, benchmarks=ours.benchmarks, engine="direct", draws=200, prior="beta(1, 8)"
    )
    for route in ("route_a", "route_b"):
        a, b = getattr(ours, route), getattr(theirs, route)
        assert (a.prob_robust, a.prob_significant) == pytest.approx(
            (b.prob_robust, b.prob_significant)
        )
    assert ours.route_b.endpoint == pytest.approx(theirs.route_b.endpoint + null)
    moved = theirs.route_b.draws.assign(adjusted_estimate=lambda f: f.adjusted_estimate + null)
    pd.testing.assert_frame_equal(ours.route_b.draws, moved)
    for name in ("event_study", "leave_one_out", "leave_cohort_out", "placebos"):
        np.testing.assert_allclose(
            ours.tables[name].rv_nullification, theirs.tables[name].rv_nullification
        )
    snapshot(f"against_{null:g}", f"{ours.describe()}\n\n{ours.paragraph()}")
    assert bps.load(ours.save(tmp_path)).describe() == ours.describe()


def test_the_contour_and_planted_confounders_reach_it():
    fit = bps.twfe(random_panel(controls=12))
    rv = bps.robustness(fit, null=5)
    ax = bps.plots.contour(rv)
    (line,) = [each for each in ax.lines if each.get_label() == "Estimate reaches 5"]
    alpha, outcome = line.get_data()
    inside = outcome < 1
    np.testing.assert_allclose(fit.effect + rv.bound(outcome[inside], alpha[inside]), 5)
    assert bps.audits.planted(fit, null=5, draws=2).refitted.iloc[-1] == pytest.approx(5)


@pytest.mark.parametrize("null", [np.nan, np.inf, "1", None, [1, 2]])
def test_it_must_be_a_number(null):
    with pytest.raises(ValueError, match="null=.*finite number"):
        bps.robustness(bps.twfe(random_panel()), null=null)
