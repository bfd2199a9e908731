"""A unit that is dropped, or has no untreated cell, gets its true reason."""

import numpy as np
import pytest
from helpers import COLUMNS, fit, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, Exclusion, Reason, exclusions, with_code

FRAME = random_frame(starts=[1, 4, 4, 4]).assign(yearly=lambda f: f.w + f.time % 2)
FIRST, SECOND, CONTROL = (FRAME.unit == name for name in ("u000", "u001", "u009"))
PAST = SECOND & (FRAME.d == 0)


def built(frame, **layout):
    timing = {} if "cohort" in layout else {"treatment": "d"}
    return bps.Panel.from_frame(frame, **COLUMNS, covariates="x", **timing, **layout)


def emptied(column, rows):
    return FRAME.assign(**{column: FRAME[column].mask(rows)})


def dropped(result, what="units"):
    return [each for each in exclusions([*result.panel.notes, *result.notes]) if each.what == what]


WITHOUT_UNTREATED = {
    "empty outcomes": (emptied("y", PAST), {}, "u001", Reason.NO_PAST),
    "absent rows and a cohort": (FRAME[~PAST], {"cohort": "g"}, "u001", Reason.NO_PAST),
    "absent rows": (FRAME[~PAST], {}, "u001", Reason.NO_PAST),
    "an empty first period": (emptied("y", FRAME.time == 2000), {}, "u000", Reason.NO_PAST),
    "covariate": (emptied("x", PAST), {}, "u001", Reason.NO_COVARIATE),
    "lagged covariate": (emptied("x", FRAME.time == 2000), {}, "u000", Reason.NO_COVARIATE),
    "weight": (emptied("yearly", PAST), {"weights": "yearly"}, "u001", Reason.NO_WEIGHT),
    "anticipation": (FRAME, {"anticipation": 1}, "u000", Reason.ANTICIPATION),
    "window": (
        emptied("y", SECOND & (FRAME.time == 2003)),
        {"window": (-1, 2)},
        "u001",
        Reason.WINDOW,
    ),
    "balance": (
        emptied("y", CONTROL & (FRAME.time == 2000)),
        {"balance": "periods"},
        "u000",
        Reason.BALANCE,
    ),
    "carryover": (
        FRAME.assign(d=FRAME.d.mask(FIRST, 1 * (FRAME.time < 2007))),
        {"carryover": 1},
        "u000",
        Reason.CARRYOVER,
    ),
}


@pytest.mark.parametrize("case", WITHOUT_UNTREATED)
def test_a_unit_that_only_lacks_untreated_cells_is_not_always_treated(case):
    frame, layout, unit, reason = WITHOUT_UNTREATED[case]
    panel = built(frame, **layout)
    assert dropped(fit("imputation", panel, adjust="x")) == [Exclusion("units", 1, reason, (unit,))]
    kept = fit("twfe", panel, adjust="x").panel
    facts = note_with(kept.notes, Code.NO_PAST).values
    assert (facts["count"], facts["units"], facts["reason"]) == (1, (unit,), reason)
    assert not with_code(kept.notes, Code.ALWAYS_TREATED)
    assert list(kept.without_untreated) == [reason]
    assert "throughout" not in kept.describe()


def test_the_two_kinds_are_counted_apart():
    panel = built(emptied("y", PAST).assign(d=FRAME.d.mask(FIRST, 1)))
    assert note_with(panel.notes, Code.ALWAYS_TREATED).values["units"] == ("u000",)
    assert dropped(fit("group_time", panel)) == [
        Exclusion("units", 1, Reason.ALWAYS_TREATED, ("u000",)),
        Exclusion("units", 1, Reason.NO_PAST, ("u001",)),
    ]


@pytest.mark.parametrize(
    ("frame", "layout", "reason"),
    [
        (emptied("y", SECOND), {}, Reason.NO_OUTCOME),
        (emptied("x", SECOND), {}, Reason.NO_COVARIATE),
        (emptied("w", SECOND), {"weights": "w", "collapse": "mean"}, Reason.NO_WEIGHT),
        (FRAME[~SECOND | (FRAME.time > 2005)], {"end": 2005}, Reason.REQUESTED),
        (FRAME[~SECOND | (FRAME.time > 2005)], {"cohort": "g", "window": (0, 1)}, Reason.WINDOW),
    ],
)
def test_a_unit_that_loses_every_cell(frame, layout, reason):
    result = fit("twfe", built(frame, **layout), adjust="x")
    assert dropped(result) == [Exclusion("units", 1, reason, ("u001",))]
    assert bool(with_code(result.panel.notes, Code.OUTCOME_MISSING)) == (
        reason not in (Reason.NO_COVARIATE, Reason.NO_WEIGHT)
    )


def test_a_period_that_lacks_a_covariate_has_outcomes():
    result = fit("twfe", built(emptied("x", FRAME.time == 2000)), adjust="x")
    assert dropped(result, "periods") == [Exclusion("periods", 1, Reason.NO_COVARIATE, (2000,))]


def test_the_refusal_does_not_blame_the_treatment_column():
    with pytest.raises(bps.PanelError, match="4 units with no outcome before treatment"):
        built(emptied("y", np.isfinite(FRAME.g) & (FRAME.d == 0)))
