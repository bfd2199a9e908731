"""A fit whose interval is another package's bootstrap's."""

from dataclasses import replace

import pytest
from scipy import stats

import bayes_panel_sens as bps
from bayes_panel_sens.estimators.external.matching import Match
from bayes_panel_sens.notes import Code, with_code


@pytest.fixture(scope="module")
def fit():
    return bps.twfe(bps.datasets.minimum_wage(), se="none")


def with_interval(fit, below, above, level=0.95):
    """Margins are in units of the effect's size, of which the standard error is 0.4."""
    size = abs(fit.effect)
    ends = fit.effect - below * size, fit.effect + above * size
    return Match(fit.effect, 0.4 * size, fit, own_interval=(level, *ends)).accepted("peer"), ends


@pytest.mark.parametrize(("below", "above"), [(0.5, 1.0001), (1.5, 0.9), (0.9, 0.3)])
def test_significance_goes_by_the_end_that_faces_the_null(fit, below, above):
    fit, ends = with_interval(fit, below, above)
    assert fit.interval() == ends
    for null, end in [(0.0, ends[1]), (2 * fit.effect, ends[0])]:
        rv = bps.robustness(fit, null=null)
        if ends[0] <= null <= ends[1]:
            assert rv.significance == 0
        else:
            assert rv.bound(rv.significance) == pytest.approx(abs(end - null))


def test_other_levels_are_scaled_and_say_so(fit):
    fit, (low, high) = with_interval(fit, 0.5, 1.2, level=0.9)
    assert fit.interval(0.9) == (low, high)
    t = stats.t(fit.inference.df)
    assert fit.effect + t.ppf(0.95) * fit.se == pytest.approx(high, abs=1e-3 * fit.se)
    for level, law in [(0.95, t), (0.8, stats.norm)]:
        ratio = law.ppf((1 + level) / 2) / law.ppf(0.95)
        assert fit.interval(level)[1] == pytest.approx(fit.effect + ratio * (high - fit.effect))
    first = fit.describe().splitlines()[0]
    assert "scaled from" in first
    assert "degrees of freedom" not in first


@pytest.mark.parametrize("above", [float("inf"), float("nan")])
def test_no_interval_is_made_where_the_peer_has_none(fit, above):
    fit, _ = with_interval(replace(fit, notes=()), 0.5, above)
    assert (fit.interval(), bps.robustness(fit).significance) == (None, None)
    assert with_code(fit.notes, Code.NO_SE)
