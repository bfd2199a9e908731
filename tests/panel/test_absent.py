"""Exports that have no row where the outcome was zero."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code
from bayes_panel_sens.panel.absent import ABSENT_HINT


def sales(seed=0):
    frame = random_frame(seed, controls=15, starts=[7] * 10, periods=14)
    counts = np.random.default_rng(seed).poisson(0.8 + 0.5 * frame.d)
    return frame.assign(
        y=counts.astype(float),
        group=(frame.g < np.inf).astype(int),
        kind=np.where(frame.state % 2, "large", "small"),
        holiday=frame.time % 3,
        year=2000 + frame.time % 100 // 4,
        quarter=frame.time % 4 + 1,
    )


def built(frame, **layout):
    return bps.Panel.from_frame(frame, **{**COLUMNS, **layout})


def filling(panel):
    """The values of each note on what absent= did."""
    return [note.values for note in with_code(panel.notes, Code.OUTCOME_FILLED)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "layout",
    [
        {"cohort": "g"},
        {"treatment": "group", "start": 2007},
        {"treated_units": ["u000", "u001"], "start": 2007, "end": 2011},
        {"cohort": "g", "weights": "w", "cluster": "state", "absorb": "kind^time"},
        {"cohort": "g", "covariates": ["kind", "holiday", "w"], "anticipation": 1},
        {
            "treatment": "group",
            "start": "2002Q1",
            "time": ["year", "quarter"],
            "absorb": "unit^quarter",
        },
    ],
)
def test_the_panel_is_that_of_the_whole_table(seed, layout):
    frame = sales(seed)
    sold = frame[frame.y > 0].sample(frac=1, random_state=seed)
    ours, whole = built(sold, absent=0, **layout), built(frame, **layout)
    pd.testing.assert_frame_equal(ours.to_frame(), whole.to_frame())
    assert bps.imputation(ours, se="none").effect == pytest.approx(
        bps.imputation(whole, se="none").effect
    )
    filled = note_with(ours.notes, Code.OUTCOME_FILLED)
    assert (filled.values["value"], filled.values["count"]) == (0, len(frame) - len(sold))
    assert filled in ours.describe()


def test_an_empty_outcome_stays_missing():
    frame = sales()
    sold = frame[frame.y > 0]
    panel = built(sold.assign(y=sold.y.mask(sold.index == sold.index[3])), cohort="g", absent=0)
    assert len(panel.missing) == 1


def test_a_treatment_column_must_show_when_it_changes():
    frame = sales()
    with pytest.raises(bps.PanelError, match="treatment 'd' is unknown in .*cohort="):
        built(frame[frame.y > 0], treatment="d", absent=0)
    shown = frame[(frame.y > 0) | frame.time.isin([2006, 2007])]
    panel = built(shown, treatment="d", absent=0)
    pd.testing.assert_frame_equal(panel.to_frame(), built(frame, treatment="d").to_frame())
    ending_early = (shown.groupby("unit").time.max() < 2013).sum()
    assert note_with(panel.notes, Code.TREATMENT_TIMING).values["count"] == ending_early > 0


def test_a_unit_whose_rows_stop_may_have_adopted():
    frame = sales()
    with pytest.raises(bps.PanelError, match="treatment 'd' is unknown in 7 cells"):
        built(frame[(frame.unit != "u000") | (frame.d == 0)], treatment="d", absent=0)


@pytest.mark.parametrize(
    "labels",
    [
        range(14),
        pd.period_range("2020-01", periods=14, freq="M"),
        pd.date_range("2020-03-22", periods=14, tz="Europe/Berlin"),
        pd.date_range("2020-03-22", periods=14, freq="W").strftime("%Y-%m-%d"),
        pd.date_range("2020-03-22", periods=14).date,
    ],
)
def test_a_period_in_which_nobody_sold(labels):
    frame = sales().assign(y=lambda f: f.y * (f.time != 2009))
    frame["time"] = frame.time.map(dict(zip(range(2000, 2014), labels, strict=True)))
    layout = {"treatment": "group", "start": labels[7]}
    panel, whole = built(frame[frame.y > 0], absent=0, **layout), built(frame, **layout)
    np.testing.assert_array_equal(panel.outcome, whole.outcome)
    assert panel.periods.tolist() == whole.periods.tolist()
    assert filling(panel)[0] == {"added_periods": (str(labels[9]),)}


def test_many_skipped_periods_are_named_and_not_filled():
    frame = sales()
    panel = built(frame[~frame.time.isin([2002, 2003, 2010])], cohort="g", absent=0)
    assert panel.shape[1] == 11
    assert filling(panel)[0] == {"gaps_after": ("2001", "2009")}


def test_columns_that_cannot_be_filled():
    frame = sales()
    sold = frame[frame.y > 0]
    _, unknown = filling(built(sold, cohort="g", covariates=["x"], absent=0))
    assert unknown == {"covariate": "x", "count": len(frame) - len(sold)}
    with pytest.raises(bps.PanelError, match="Add those rows to the table with their 'y'"):
        built(sold.assign(n=sold.y), outcome="n", cohort="g", weights="y", absent=0)
    with pytest.raises(bps.PanelError, match="Add up each cell's rows"):
        built(sold, cohort="g", collapse="mean", absent=0)
    with pytest.raises(ValueError, match="finite number"):
        built(sold, cohort="g", absent="zero")


def test_the_blanks_of_a_wide_table():
    frame = sales()
    wide = frame[frame.y > 0].pivot(index="unit", columns="time", values="y")
    panel = bps.Panel.from_wide(wide, treated_units=["u000"], start=2007, absent=0)
    np.testing.assert_array_equal(panel.outcome, built(frame, cohort="g").outcome)
    skipping = bps.Panel.from_wide(
        wide.drop(columns=2003), treated_units=["u000"], start=2007, absent=0
    )
    assert skipping.shape == (25, 13)


def test_notes_and_refusals_name_it():
    frame = sales()
    panel = built(frame[frame.y > 0], cohort="g")
    missing = note_with(panel.notes, Code.OUTCOME_MISSING)
    assert missing.values["may_be_zeros"]
    assert ABSENT_HINT in missing
    for call in (bps.sdid, bps.Panel.balanced):
        with pytest.raises(bps.PanelError, match="absent=0"):
            call(panel)
    missing = note_with(built(random_frame(missing=0.1), cohort="g").notes, Code.OUTCOME_MISSING)
    assert not missing.values["may_be_zeros"]
    assert ABSENT_HINT not in missing
