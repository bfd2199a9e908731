"""The verdict and the paragraph count what the estimate rests on, and print numbers as they are."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, adopting, autoregressive, random_frame, verdict

import bayes_panel_sens as bps
from bayes_panel_sens.findings import Findings
from bayes_panel_sens.notes import Reason
from bayes_panel_sens.report.text import latex_table

QUICK = {"engine": "direct", "draws": 100, "audits": False, "backtest": False}
FRAME = random_frame(controls=90, starts=[4] * 10)
FIRST_HALF = FRAME.unit < "u005"


def analysed(frame, estimator="imputation", adjust=None, **design):
    panel = bps.Panel.from_frame(frame, **COLUMNS, treatment="d", covariates=["x"], **design)
    return bps.analyze(panel, estimator, adjust=adjust, effect_posterior=False, **QUICK)


def emptied(column, rows):
    return FRAME.assign(**{column: FRAME[column].mask(rows)})


def both(analysis):
    return verdict(analysis), analysis.paragraph()


@pytest.mark.parametrize(
    ("estimator", "rows"),
    [("group_time", FRAME.time == 2003), ("twfe", FRAME.d == 1)],
    ids=["no base period", "no treated outcome"],
)
def test_treated_units_without_weight_are_not_counted_in(estimator, rows):
    analysis = analysed(emptied("y", FIRST_HALF & rows), estimator)
    for text in both(analysis):
        assert "Of 100 units, 10 were treated from 2004; the estimate rests on 5 of the 10" in text
        assert "(50% for treated units after adoption)" in text


@pytest.mark.parametrize(
    ("column", "rows", "options", "words"),
    [
        ("y", FRAME.d == 0, {}, "5 units with no outcome before treatment"),
        ("x", True, {"adjust": "x"}, "5 units (5 treated) with missing covariates"),
        ("y", True, {}, "5 units (5 treated) with no usable rows"),
        ("y", FRAME.time == 2001, {"balance": "units"}, "5 units (5 treated) to balance the panel"),
    ],
)
def test_dropped_treated_units_are_told_with_their_reason(column, rows, options, words):
    for text in both(analysed(emptied(column, FIRST_HALF & rows), **options)):
        assert words in text
        assert "throughout" not in text


def test_a_regression_does_not_call_units_without_a_past_treated_throughout():
    for text in both(analysed(emptied("y", FIRST_HALF & (FRAME.d == 0)), "twfe")):
        assert "5 more are seen only while treated; the estimate rests on 5 of the 10" in text


def test_periods_without_a_comparison_are_told():
    for text in both(analysed(random_frame(controls=0, starts=[2] * 9 + [5] * 9))):
        assert "3 periods (67% of the treated cells) with no comparison" in text
        assert "9 more, treated later, are controls" in text


def test_a_dropped_period_is_weighed_against_the_treated_cells():
    frame = random_frame(controls=20, starts=[27] * 5, periods=30)
    frame = frame[(frame.unit != "u020") | (frame.time != 2027)]
    for text in both(analysed(frame, balance="periods")):
        assert "were seen treated from 2028" in text
        assert "1 period (33% of the treated cells) to balance the panel" in text


def test_rows_without_an_outcome_are_told_when_cells_average_them():
    persons = pd.concat([FRAME, FRAME.assign(y=FRAME.y + 1), FRAME.assign(y=np.nan)])
    for text in both(analysed(persons, collapse="mean")):
        assert "800 rows (33%) with no outcome" in text


def test_a_regressions_treated_cells_without_controls_are_unused():
    analysis = analysed(emptied("y", (FRAME.unit >= "u010") & (FRAME.time > 2004)), "twfe")
    assert Findings(analysis).losses.missing().after_adoption == 0.75


@pytest.mark.parametrize("share", [0.02, 0.1, 0.4])
def test_missing_outcomes_are_told_by_their_share(share):
    gone = (np.random.default_rng(0).random(len(FRAME)) < share) & FRAME.time.between(2001, 2006)
    gone &= FRAME.unit >= "u010"
    analysis = analysed(emptied("y", gone), "twfe")
    words = f"{gone.mean():.0%} have no outcome (0% for treated units after adoption)"
    assert [words in text for text in both(analysis)] == [share == 0.4, share > 0.02]
    assert ("missing or unused" in latex_table(analysis)) == (share > 0.02)


def test_a_missing_covariate_is_no_missing_outcome_and_a_window_is_not_missing():
    gone = (FRAME.unit >= "u050") & (FRAME.time < 2004)
    design = {"window": (0, 1), "anticipation": 1}
    missing = Findings(analysed(emptied("x", gone), adjust="x", **design)).losses.missing()
    assert missing == (pytest.approx(200 / 770), 0, (Reason.NO_COVARIATE,))
    outside = emptied("y", (FRAME.d == 1) & (FRAME.time > 2005))
    assert Findings(analysed(outside, **design)).losses.missing() is None


def one_treated(effect, donors=8):
    treatment = adopting(donors + 1, 24, [18])
    outcome = autoregressive(np.random.default_rng(0), treatment.shape) + effect * treatment
    return bps.Panel.from_arrays(outcome, treatment)


def test_a_rank_that_cannot_be_smaller_says_so():
    large, none = (bps.analyze(one_treated(effect), **QUICK) for effect in (10, 0))
    for text in (*both(large), large.fit.describe()):
        assert "p = 0.11, the smallest possible" in text
    assert "(smallest possible) & 0.11" in latex_table(large)
    assert "the smallest possible is 0.11" in none.paragraph()


@pytest.mark.parametrize(("null", "shown"), [(1234.55, "1,234.55"), (-0.1234567, "-0.1234567")])
def test_the_null_is_printed_as_it_was_given(null, shown):
    treatment = adopting(30, 14, [9] * 12)
    outcome = 0.01 * autoregressive(np.random.default_rng(0), treatment.shape)
    panel = bps.Panel.from_arrays(outcome + (null + 0.02) * treatment, treatment)
    analysis = bps.analyze(panel, "imputation", null=null, **QUICK)
    results = [analysis.robustness, analysis.route_a, analysis.full_posterior]
    for text in (*both(analysis), latex_table(analysis), *(each.describe() for each in results)):
        assert shown.lstrip("-") in text
    low, high = analysis.fit.describe().split("interval ")[1].rstrip(".").split(" to ")
    ends = [float(each.replace(",", "")) for each in (low, high)]
    assert ends == pytest.approx(analysis.fit.interval(), abs=analysis.fit.se / 10)


def test_the_table_of_multiples_is_one_covariates_and_can_pass_the_null(analysis):
    table, yardstick = analysis.tables["multipliers"], Findings(analysis).yardstick
    pair = analysis.benchmarks.table.loc[yardstick.name, ["r2_outcome", "r2_alpha"]]
    assert set(table.benchmark) == {yardstick.name}
    assert list(table.loc[0, pair.index]) == pytest.approx(list(pair))
    assert list(table.high) == pytest.approx(list(analysis.fit.effect + table.bound))
    assert table.high.iloc[-1] > 0
