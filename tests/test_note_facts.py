"""A note is a plain string to older programs, and keeps its facts wherever it goes."""

import copy
import json
import pickle

import numpy as np
import pytest

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, Exclusion, Reason, excluded, exclusions, with_code

LEFT_OUT = Exclusion("units", 2, Reason.BALANCE, ("a", "b"))
NOTE = excluded("Two are gone.", LEFT_OUT, rows=np.int64(16))


def test_a_note_is_its_text():
    assert (NOTE,) == ("Two are gone.",)
    assert (
        json.dumps([NOTE, NOTE.code, NOTE.values]) == '["Two are gone.", "excluded", {"rows": 16}]'
    )


@pytest.mark.parametrize("carry", [copy.deepcopy, lambda note: pickle.loads(pickle.dumps(note))])
def test_its_facts_survive_a_copy(carry):
    assert (carry(NOTE), vars(carry(NOTE))) == (NOTE, vars(NOTE))


def test_a_users_own_text_is_a_note_of_no_known_kind():
    notes = ["Mine.", NOTE]
    assert (with_code(notes, Code.LEGACY), exclusions(notes)) == (["Mine."], [LEFT_OUT])


def test_a_warning_carries_the_note(california):
    with pytest.warns(bps.PanelWarning) as caught:
        fit = bps.twfe(california, se="analytic")
    assert [each.message.args[0].code for each in caught] == [note.code for note in fit.notes]
    assert Code.SE_UNDERSTATED in [note.code for note in fit.notes]
