"""What read_table knew about a table applies only while it is true."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, assert_same_panel, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code

FRAME = random_frame()[["unit", "time", "y", "d"]]
WAVES = dict(zip(range(2000, 2008), "hgfedcba", strict=True))


def panel_of(frame):
    return bps.Panel.from_frame(frame, **COLUMNS, treatment="d")


@pytest.fixture
def labelled(tmp_path):
    labels = {"time": WAVES, "d": {0: "Comparison", 1: "Programme"}}
    FRAME.to_stata(tmp_path / "panel.dta", write_index=False, value_labels=labels)
    return bps.read_table(tmp_path / "panel.dta")


def test_labels_hold_for_columns_that_are_as_read(labelled):
    assert_same_panel(panel_of(labelled), panel_of(FRAME), labels=False)
    keep = FRAME.time > 2000
    assert_same_panel(panel_of(labelled[keep]), panel_of(FRAME[keep]), labels=False)


def test_labels_lapse_with_a_recoding(labelled):
    assert_same_panel(panel_of(labelled.assign(time=FRAME.time)), panel_of(FRAME))
    renamed = labelled.assign(
        time=labelled.time.cat.rename_categories(list(WAVES)),
        d=labelled.d.cat.rename_categories(["no", "yes"]),
    )
    assert_same_panel(panel_of(renamed), panel_of(FRAME))
    swapped = labelled.assign(d=labelled.d.cat.rename_categories(["Programme", "Comparison"]))
    with pytest.raises(bps.PanelError, match="must be binary"):
        panel_of(swapped)


def test_a_new_order_of_labels_is_followed(labelled):
    order = list("ghfedcba")
    reordered = labelled.assign(time=labelled.time.cat.reorder_categories(order))
    assert list(panel_of(reordered).periods) == order


def test_notes_lapse_with_an_edit(tmp_path):
    (tmp_path / "panel.csv").write_text("Sales\n" + FRAME.to_csv(index=False))
    frame = bps.read_table(tmp_path / "panel.csv")
    for same in (frame, frame.assign(z=1), frame.sort_values("y")):
        assert note_with(panel_of(same).notes, Code.SKIPPED).values["what"] == "titles"
    for edited in (frame[frame.time > 2000], frame.assign(y=2 * frame.y)):
        assert panel_of(edited).notes == ()


def test_the_decimal_mark_lapses_with_an_edit(tmp_path):
    values = 1 + np.arange(len(FRAME)) / 1000
    text = FRAME.assign(y=[f"{each:.3f}".replace(".", ",") for each in values])
    text.to_parquet(tmp_path / "panel.parquet")
    frame = bps.read_table(tmp_path / "panel.parquet", decimal=",")
    assert_same_panel(panel_of(frame), panel_of(FRAME.assign(y=values)))
    with pytest.raises(bps.PanelError, match="could have a decimal mark"):
        panel_of(frame.assign(y=frame.y.str.replace(",", ".")))


def test_a_frame_with_its_attrs_can_be_saved_and_joined(labelled, tmp_path):
    labelled.to_parquet(tmp_path / "again.parquet")
    assert len(bps.read_table(tmp_path / "again.parquet")) == len(FRAME)
    joined = pd.concat([labelled[:40], labelled[40:]])
    assert_same_panel(panel_of(joined), panel_of(FRAME), labels=False)
