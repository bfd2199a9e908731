"""Notes of formats 1 to 6 were only text. Each keeps its words and gets its code."""

import json

import pytest
from helpers import ROOT, codes

import bayes_panel_sens as bps
from bayes_panel_sens.io.migrations import _coded
from bayes_panel_sens.notes import Code, Exclusion, Reason

EARLIER = sorted(ROOT.glob("tests/saved/format_[1-6]_pymc5"))


@pytest.mark.parametrize("folder", EARLIER, ids=lambda folder: folder.name)
def test_saved_notes_keep_their_words_and_are_all_placed(folder):
    saved = json.loads((folder / "analysis.json").read_text())["content"]["fit"]
    loaded = bps.load(folder)
    assert list(loaded.fit.notes) == saved["notes"]["values"]
    assert loaded.fit.inference.note == saved["inference"]["note"]
    assert Code.LEGACY not in codes(loaded.notes)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (
            "pysyncon's standard error is the spread of the gaps after adoption. It leaves out the "
            "error in the weights and serial correlation, so it is usually far too small.",
            Code.SE_UNDERSTATED,
        ),
        (
            "The fit's clusters split units, so its standard error ignores some of a unit's "
            "correlation over time. The standard errors computed here keep units whole.",
            Code.SE_UNDERSTATED,
        ),
        (
            "3 of 200 bootstrap refits failed and are left out. The effective number of clusters "
            "on one side of the comparison is only 4, so the bootstrap interval may be far too "
            "narrow.",
            Code.SE_UNDERSTATED,
        ),
        (
            "Without a ridge, leaving out one donor can reshuffle the weights, so the jackknife "
            "standard error tends to be too large.",
            Code.SE_OVERSTATED,
        ),
        (
            "A standard error for each effect is slow at this size. Ask for it with audits=True "
            "(--audits all).",
            Code.AUDIT_SHORTENED,
        ),
        ("Checked against the archive.", Code.LEGACY),
    ],
)
def test_an_earlier_note_gets_its_code(text, code):
    note = _coded(text)
    assert (note, note.code, note.exclusion) == (text, code, None)


@pytest.mark.parametrize(
    ("text", "exclusion"),
    [
        ("Dropped 1 unit: Nevada.", ("units", 1, Reason.REQUESTED)),
        (
            "Dropped 1,200 units that are always treated (9,600 observed rows): a and 1,199 more.",
            ("units", 1200, Reason.ALWAYS_TREATED),
        ),
        ("Dropped 2 periods with no outcome at all: 1, 2.", ("periods", 2, Reason.NO_OUTCOME)),
        (
            "To balance the panel, dropped 4 units with 28 observed rows: a, b, c, d.",
            ("units", 4, Reason.BALANCE),
        ),
        (
            "No unit is never treated, so 2 periods without a comparison (7, 8; 20 rows) are left "
            "out. The 7 cohort serves as never treated.",
            ("periods", 2, Reason.NO_COMPARISON),
        ),
    ],
)
def test_an_earlier_note_on_what_was_dropped_gets_its_record(text, exclusion):
    assert _coded(text).exclusion == Exclusion(*exclusion)
