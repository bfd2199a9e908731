"""Closed forms against the plain refits that they stand for."""

import numpy as np
import pytest
from helpers import REGRESSIONS, fit, random_panel

import bayes_panel_sens as bps
from bayes_panel_sens.checks.audits import without_each_donor

CASES = [
    *((name, {}, {}) for name in REGRESSIONS),
    *((name, {"weights": "w", "missing": 0.1}, {}) for name in REGRESSIONS),
    ("twfe", {"weights": "w", "missing": 0.1}, {"adjust": ["x", "z"]}),
    ("imputation", {"weights": "w", "missing": 0.1}, {"adjust": ["x", "z"]}),
    ("group_time", {"weights": "w", "missing": 0.1}, {"control": "not_yet"}),
]


@pytest.mark.parametrize(("name", "design", "options"), CASES, ids=str)
def test_leave_one_out(name, design, options):
    whole = fit(name, random_panel(controls=32, **design), **options)
    for result in [whole] if name == "twfe" else [whole, bps.aggregate(whole, "event_time")[1]]:
        donors = np.flatnonzero(~result.panel.ever_treated)
        assert np.isfinite(without_each_donor(result, bps.robustness(result), donors)).all()
        table = bps.audits.leave_one_out(result)
        refits = [
            bps.robustness(result.refit(result.panel.drop_units(each))) for each in table.donor
        ]
        expected = [[rv.effect, rv.scale, rv.nullification] for rv in refits]
        np.testing.assert_allclose(table[["effect", "scale", "rv_nullification"]], expected)


@pytest.mark.parametrize("name", ["imputation", "group_time"])
def test_a_donor_that_is_alone_in_a_period_is_refitted(name):
    panel = random_panel(controls=32)
    gaps = np.outer(np.arange(37) > 5, np.arange(8) == 7)
    result = fit(name, panel.without_cells(gaps))
    table = bps.audits.leave_one_out(result)
    assert table.effect[0] == pytest.approx(result.refit(result.panel.drop_units("u005")).effect)
    assert "left out" in table.note[0]
    assert list(table.donor) == list(panel.units[5:])


def test_abadies_ratio_by_hand(california):
    def ratio(panel):
        path = fit("synthetic_control", panel).path
        squares = (path.gap**2).groupby(path.event_time >= 0).mean()
        return np.sqrt(squares[True] / squares[False])

    donors = california.outcome[~california.ever_treated]
    ratios = [ratio(california)] + [
        ratio(bps.Panel.from_arrays(donors, np.outer(np.arange(38) == at, np.arange(31) >= 19)))
        for at in range(38)
    ]
    table = bps.audits.rmspe_ratios(fit("synthetic_control", california))
    np.testing.assert_allclose(table.ratio, ratios, rtol=1e-6)
    assert table.p[0] == np.mean(np.array(ratios) >= ratios[0])
