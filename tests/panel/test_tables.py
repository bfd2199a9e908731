"""Tables in memory: each form gives the clean table's panel, or a refusal that names the cause."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import COLUMNS, assert_same_panel, codes, note_with, random_frame, warns

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, Exclusion, Reason

FRAME = random_frame(starts=[4, 4])
CLEAN = bps.Panel.from_frame(FRAME, **COLUMNS, treatment="d")
MONTHS = pd.period_range("2019-09", periods=8, freq="M")
QUARTERS = pd.period_range("2010Q3", periods=8, freq="Q")
DAYS = pd.date_range("2019-11-17", periods=8, freq="11D")
SPELLINGS = {
    "floats": [1989.0 + at for at in range(8)],
    "floats as text": [f"{1989 + at}.0" for at in range(8)],
    "numbers as text": ["7", "8", "9", "10", "11", "12", "100", "101"],
    "gaps": [1990, 1992, 1993, 1997, 2000, 2001, 2008, 2020],
    "negative": list(range(-9, -1)),
    "timestamps": list(DAYS),
    "zoned": list(DAYS.tz_localize("Europe/Paris")),
    "dates": list(DAYS.date),
    "periods": list(QUARTERS),
    **{form: list(QUARTERS.strftime(form)) for form in ("%YQ%q", "Q%q%Y", "Q%q %Y", "%Y-q%q")},
    **{form: list(MONTHS.strftime(form)) for form in ("%b %Y", "%B %Y", "%Y-%m", "%m/%Y")},
    "stata months": [f"{each.year}m{each.month}" for each in MONTHS],
    **{
        form: list(DAYS.strftime(form))
        for form in (
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d%b%Y",
            "%b %d, %Y",
            "%Y%m%d",
        )
    },
}


def respelled(labels):
    frame = FRAME.sample(frac=1, random_state=0)
    at = (frame.time - 2000).tolist()
    cohorts = [labels[4] if g < np.inf else None for g in frame.g]
    return frame.assign(time=[labels[k] for k in at], g=cohorts)


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("how", [{"treatment": "d"}, {"cohort": "g"}], ids=str)
def test_period_spellings(name, how):
    panel = bps.Panel.from_frame(respelled(SPELLINGS[name]), **COLUMNS, **how)
    assert_same_panel(panel, CLEAN, labels=False)


def test_cohort_in_another_spelling_than_the_periods():
    frame = respelled(SPELLINGS["%b %Y"])
    for cohort in ("2020m1", "2020-01-01", dt.date(2020, 1, 1), "2020Q1"):
        changed = frame.assign(g=[cohort if pd.notna(g) else None for g in frame.g])
        assert_same_panel(bps.Panel.from_frame(changed, **COLUMNS, cohort="g"), CLEAN, labels=False)


def test_unknown_order_is_refused_until_stated():
    words = ["one", "two", "three", "four", "five", "six", "seven", "eight"]
    frame = respelled(words)
    with pytest.raises(bps.PanelError, match="period_order"):
        bps.Panel.from_frame(frame, **COLUMNS, cohort="g")
    stated = bps.Panel.from_frame(frame, **COLUMNS, cohort="g", period_order=words)
    ordered = frame.assign(time=pd.Categorical(frame.time, words, ordered=True))
    assert_same_panel(stated, CLEAN, labels=False)
    assert_same_panel(bps.Panel.from_frame(ordered, **COLUMNS, cohort="g"), stated)


def test_alphabetical_categories_are_not_trusted():
    frame = respelled(SPELLINGS["%b %Y"])
    frame["time"] = pd.Categorical(frame.time, ordered=True)
    with pytest.raises(bps.PanelError, match="not in time order"):
        bps.Panel.from_frame(frame, **COLUMNS, treatment="d")


def test_day_and_month_that_could_be_swapped():
    frame = respelled(list(MONTHS.to_timestamp().strftime("%d/%m/%Y")))
    with pytest.raises(bps.PanelError, match="swapped.*time_format"):
        bps.Panel.from_frame(frame, **COLUMNS, cohort="g")
    panel = bps.Panel.from_frame(frame, **COLUMNS, cohort="g", time_format="%d/%m/%Y")
    assert_same_panel(panel, CLEAN, labels=False)
    packed = respelled([int(each) for each in MONTHS.strftime("%m%Y")])
    with pytest.raises(bps.PanelError, match="end in the year"):
        bps.Panel.from_frame(packed, **COLUMNS, treatment="d")


@pytest.mark.parametrize(
    "values", [(False, True), ("no", "Yes"), ("FALSE", "TRUE"), ("0.0", "1.0")]
)
def test_treatment_spellings(values):
    frame = FRAME.assign(d=[values[each] for each in FRAME.d])
    assert_same_panel(bps.Panel.from_frame(frame, **COLUMNS, treatment="d"), CLEAN)


@pytest.mark.parametrize("never", [np.nan, 0, np.inf, "", "Inf", None])
def test_never_treated_spellings(never):
    frame = FRAME.assign(g=[2004 if g < np.inf else never for g in FRAME.g])
    assert_same_panel(bps.Panel.from_frame(frame, **COLUMNS, cohort="g"), CLEAN)


def test_zero_is_refused_when_it_is_a_period():
    frame = FRAME.assign(time=FRAME.time - 2000, g=np.where(FRAME.g < np.inf, 4, 0))
    with pytest.raises(bps.PanelError, match="never=0"):
        bps.Panel.from_frame(frame, **COLUMNS, cohort="g")
    assert_same_panel(bps.Panel.from_frame(frame, **COLUMNS, cohort="g", never=0), CLEAN, False)


def test_group_column_and_treated_units():
    frame = FRAME.assign(d=FRAME.g < np.inf)
    with pytest.raises(bps.PanelError, match="marks the treated group.*start="):
        bps.Panel.from_frame(frame, **COLUMNS, treatment="d")
    for how in ({"treatment": "d"}, {"treated_units": ["u000", "u001"]}):
        assert_same_panel(bps.Panel.from_frame(frame, **COLUMNS, start=2004, **how), CLEAN)


def test_other_containers():
    wide = FRAME.pivot(index="unit", columns="time", values="y")
    forms = [
        bps.Panel.from_frame(pl.from_pandas(FRAME), **COLUMNS, treatment="d"),
        bps.Panel.from_frame(FRAME.set_index(["unit", "time"]), outcome="y", treatment="d"),
        bps.Panel.from_frame(FRAME.convert_dtypes(), **COLUMNS, cohort="g"),
        bps.Panel.from_wide(wide.iloc[:, ::-1], treated_units=["u000", "u001"], start=2004),
        bps.Panel.from_wide(wide.assign(g=FRAME.groupby("unit").g.first()), cohort="g"),
        bps.Panel.from_arrays(
            wide.to_numpy(), CLEAN.treated, units=wide.index, periods=wide.columns
        ),
        bps.Panel.from_frame(CLEAN.to_frame(), **COLUMNS, treatment="treated"),
    ]
    for panel in forms:
        assert_same_panel(panel, CLEAN)


def test_column_names():
    frame = FRAME.rename(columns={"unit": "Unit ID", "time": "the.Time", "y": " Y", "d": "D"})
    names = {"unit": "unit_id", "time": "The Time", "outcome": "y"}
    assert_same_panel(bps.Panel.from_frame(frame, **names, treatment="d"), CLEAN)
    with pytest.raises(bps.PanelError, match="Did you mean 'state'"):
        bps.Panel.from_frame(frame, **names, treatment="d", cluster="stat")


def test_look_alike_ids_are_pointed_out():
    frame = FRAME.replace({"unit": {"u005": "01", "u006": "1", "u007": "U008", "u009": "Total"}})
    with warns(Code.UNIT_LABELS):
        panel = bps.Panel.from_frame(frame, **COLUMNS, treatment="d")
    assert panel.notes[0].values["alike"] == ("01", "1", "U008", "u008")
    assert panel.notes[1].values["totals"] == ("Total",)
    assert panel.shape == CLEAN.shape


def changed(row, **values):
    frame = FRAME.astype(dict.fromkeys(values, object))
    frame.loc[row, list(values)] = list(values.values())
    return frame


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (pd.concat([FRAME, FRAME[10:11]]), {}, r"Duplicate.*\(u001, 2002\)"),
        (FRAME.drop(columns="y"), {}, "no column 'y'"),
        (changed(7, d=None), {}, r"empty in 1 cell: \(u000, 2007\)"),
        (FRAME[FRAME.g < np.inf], {}, "no controls.*u000, u001"),
        (FRAME.assign(d=0), {}, "No treated cell"),
        (changed(3, y="n.d."), {}, "'n.d.', first in data row 4"),
        (changed(3, y=np.inf), {}, r"infinite.*\(u000, 2003\)"),
        (changed(3, unit=None), {}, "empty in data row 4"),
        (changed(3, w=-9.0), {"weights": "w"}, "negative for unit u000"),
        (changed(3, state=9), {"cluster": "state"}, "whole units"),
        (FRAME, {"cohort": "g"}, "exactly one way"),
        (FRAME[:0], {}, "no rows"),
        ("panel.csv", {}, "read_table"),
    ],
)
def test_bad_tables(frame, options, message):
    with pytest.raises(bps.PanelError, match=message):
        bps.Panel.from_frame(frame, **COLUMNS, treatment="d", **options)


def test_missing_cells_are_listed_and_the_frame_is_untouched():
    frame = changed(20, y=None).drop(index=30)
    before = frame.copy(deep=True)
    with warns(Code.OUTCOME_MISSING) as found:
        panel = bps.Panel.from_frame(frame, **COLUMNS, treatment="d", covariates="x")
    assert (found[0].values["empty"], found[0].values["absent"]) == (1, 1)
    assert panel.missing.to_numpy().tolist() == [["u002", 2004], ["u003", 2006]]
    assert list(panel.balanced("periods").periods) == [2000, 2001, 2002, 2003, 2005, 2007]
    analysis = bps.analyze(panel.balanced(), engine="direct", audits=False, draws=200)
    dropped = note_with(analysis.fit.panel.notes, Code.EXCLUDED)
    assert dropped.exclusion == Exclusion("units", 2, Reason.BALANCE, ("u002", "u003"))
    assert dropped.values["rows"] == 14
    assert dropped in " ".join(analysis.describe().split())
    pd.testing.assert_frame_equal(frame, before)
    assert frame.attrs == {}


def test_the_treatment_is_no_covariate():
    with pytest.raises(bps.PanelError, match="'d' is the treatment"):
        bps.Panel.from_frame(FRAME, **COLUMNS, treatment="d", covariates=["x", "D"])


def test_a_negative_cohort_must_be_explained():
    frame = FRAME.replace({"g": {np.inf: -1}})
    with pytest.raises(bps.PanelError, match="never=-1"):
        bps.Panel.from_frame(frame, **COLUMNS, cohort="g")
    assert_same_panel(bps.Panel.from_frame(frame, **COLUMNS, cohort="g", never=-1), CLEAN)
    with pytest.raises(bps.PanelError, match="9 units that are always treated.*no controls"):
        bps.Panel.from_frame(frame, **COLUMNS, cohort="g", never=np.inf)


def test_balancing_says_what_it_takes_from_the_treated():
    notes = bps.Panel.from_frame(FRAME[1:], **COLUMNS, cohort="g", balance="units").notes
    dropped = note_with(notes, Code.EXCLUDED).values
    assert (dropped["treated_lost"], dropped["treated_cells"]) == (4, 8)


def test_a_balanced_panel_keeps_the_note_on_the_cells_that_were_missing():
    panel = bps.Panel.from_frame(FRAME[1:], **COLUMNS, cohort="g")
    before, after = (note_with(p.notes, Code.OUTCOME_MISSING) for p in (panel, panel.balanced()))
    assert after.values == before.values
    assert before == after


def test_options_of_the_panel_are_sent_there():
    with pytest.raises(ValueError, match="Give it to Panel.from_frame"):
        bps.analyze(CLEAN, balance="units")
    with pytest.raises(bps.PanelError, match="only the columns in its covariates="):
        bps.twfe(bps.Panel.from_frame(FRAME, **COLUMNS, cohort="g", covariates="x"), adjust="z")


@pytest.mark.parametrize(
    ("frame", "design", "cell", "message"),
    [
        (changed(30, d=2), "doses", "(u003, 2006)", r"not binary.*\(u003, 2006\)"),
        (changed(7, d=0), "reversals", "(u000, 2007)", r"reverses.*\(u000, 2007\)"),
    ],
)
def test_a_stray_treatment_value_is_named(frame, design, cell, message):
    with warns(Code.TREATMENT_TIMING) as found:
        panel = bps.Panel.from_frame(frame, **COLUMNS, treatment="d")
    assert found[0].values == {"design": design, "count": 1, "cells": (cell,)}
    with pytest.raises(bps.PanelError, match=message):
        bps.sdid(panel)


def by_treatment(frame, **layout):
    return bps.Panel.from_frame(frame, **COLUMNS, treatment="d", **layout)


@pytest.mark.parametrize("stray", [0, 2], ids=["reversal", "dose"])
@pytest.mark.parametrize(
    "drop",
    [
        lambda frame: by_treatment(frame, balance="units"),
        lambda frame: by_treatment(frame).balanced(),
        lambda frame: by_treatment(frame).drop_units("u000"),
    ],
    ids=["balance", "balanced", "drop_units"],
)
def test_dropping_the_only_irregular_unit_leaves_a_plain_treatment(drop, stray):
    frame = changed(7, d=stray).drop(index=1)
    assert by_treatment(frame).doses is not None
    panel = drop(frame)
    assert_same_panel(panel, CLEAN.drop_units("u000"))
    assert panel.doses is None
    assert Code.TREATMENT_TIMING not in codes(panel.notes)
    with pytest.raises(bps.PanelError, match="no controls"):
        drop(frame[frame.g < np.inf])


def test_dropping_another_unit_keeps_the_reversal():
    panel = by_treatment(changed(7, d=0).drop(index=30))
    for part in (panel.balanced(), panel.drop_units("u003")):
        assert "reversals" in part.design
        assert note_with(part.notes, Code.TREATMENT_TIMING).values["design"] == "reversals"
