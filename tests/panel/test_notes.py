"""Whatever leaves a panel is recorded, and notes keep their facts on the way."""

import copy
import pickle

import pandas as pd
import pytest
from helpers import COLUMNS, codes, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, Exclusion, Note, Reason, exclusions
from bayes_panel_sens.panel.provenance import Provenance, remember

FRAME = random_frame(starts=[4, 4])
CONTROLS = tuple(f"u{at:03d}" for at in range(3, 11))


def built(frame=FRAME, **layout):
    return bps.Panel.from_frame(frame, **COLUMNS, treatment="d", **layout)


def without_outcome(rows):
    return FRAME.assign(y=FRAME.y.mask(rows))


@pytest.mark.parametrize(
    ("frame", "layout", "expected"),
    [
        (FRAME, {"end": 2005}, Exclusion("periods", 2, Reason.REQUESTED, (2006, 2007))),
        (FRAME, {"anticipation": 2}, Exclusion("cells", 4, Reason.ANTICIPATION)),
        (FRAME, {"window": (0, 2)}, Exclusion("cells", 2, Reason.WINDOW)),
        (
            FRAME.assign(d=FRAME.d * (FRAME.time < 2006)),
            {"carryover": 1},
            Exclusion("cells", 2, Reason.CARRYOVER),
        ),
        (FRAME[1:], {"balance": "units"}, Exclusion("units", 1, Reason.BALANCE, ("u000",))),
        (FRAME[1:], {"balance": "periods"}, Exclusion("periods", 1, Reason.BALANCE, (2000,))),
        (
            without_outcome(FRAME.unit.isin(CONTROLS)),
            {},
            Exclusion("units", 8, Reason.NO_OUTCOME, CONTROLS),
        ),
        (
            without_outcome(FRAME.time == 2001),
            {},
            Exclusion("periods", 1, Reason.NO_OUTCOME, (2001,)),
        ),
        (
            FRAME.assign(w=FRAME.w.mask(FRAME.index == 20, 0)),
            {"weights": "w"},
            Exclusion("cells", 1, Reason.NO_WEIGHT),
        ),
        (
            pd.concat([FRAME, pd.DataFrame({"x": [1.0]})]),
            {},
            Exclusion("rows", 1, Reason.NO_OUTCOME),
        ),
    ],
)
def test_each_exclusion_is_recorded(frame, layout, expected):
    assert exclusions(built(frame, **layout).notes) == [expected]


def test_dropped_units_are_all_named():
    dropped = exclusions(built().drop_units(CONTROLS).notes)
    assert dropped == [Exclusion("units", 8, Reason.REQUESTED, CONTROLS)]


def test_collapsing_counts_unused_rows_by_reason():
    unused = [FRAME[:3].assign(y=None, w=0.0), FRAME[3:5].assign(w=0.0)]
    panel = built(pd.concat([FRAME, FRAME, *unused]), weights="w", collapse="mean")
    averaged = note_with(panel.notes, Code.ROWS_AVERAGED)
    assert averaged.values == {"rows": 2 * len(FRAME), "cells": len(FRAME)}
    assert exclusions(panel.notes) == [
        Exclusion("rows", 3, Reason.NO_OUTCOME),
        Exclusion("rows", 2, Reason.NO_WEIGHT),
    ]


def test_always_treated_units_are_noted_once():
    panel = built(random_frame(starts=[0, 4])[:-1], balance="units")
    kept = note_with(panel.notes, Code.ALWAYS_TREATED)
    assert kept.values == {"count": 1, "rows": 8, "units": ("u000",)}


def test_plain_text_becomes_a_note():
    panel = built().with_notes("From the 2020 release.")
    assert panel.notes == ("From the 2020 release.",)
    assert codes(panel.notes) == [Code.LEGACY]


def test_a_tables_notes_survive_copies_and_files(tmp_path):
    frame, note = FRAME.copy(), Note(Code.SKIPPED, "Skipped a title.", count=1)
    remember(frame, Provenance(notes=[note]))
    for same in (frame.copy(), copy.deepcopy(frame), pickle.loads(pickle.dumps(frame))):
        (kept,) = built(same).notes
        assert (kept, kept.code, kept.values) == (note, Code.SKIPPED, {"count": 1})
    frame.to_parquet(tmp_path / "panel.parquet")
    (kept,) = built(pd.read_parquet(tmp_path / "panel.parquet")).notes
    assert (kept, kept.code) == (note, Code.LEGACY)
