"""Cells that look empty and are not, and parts in unusual places."""

import datetime as dt
import io
import posixpath
import re
import zipfile
from urllib.parse import quote

import openpyxl
import pytest
from helpers import COLUMNS, assert_same_panel, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code

FRAME = random_frame()[["unit", "time", "y", "g", "x"]].replace({"g": {float("inf"): 0}})
CLEAN = bps.Panel.from_frame(FRAME, **COLUMNS, cohort="g")
BOOK, SHEET = "xl/workbook.xml", "xl/worksheets/sheet1.xml"
STYLES, STRINGS = "xl/styles.xml", "xl/sharedStrings.xml"
TYPES = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
DAY = dt.datetime(2010, 6, 1)


def book_of(frame=FRAME):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.itertuples(index=False)]:
        book.active.append(row)
    return book


def saved(book, tmp_path, pattern=None, replacement=None):
    """The workbook's file, with a change to the XML that openpyxl cannot make."""
    path, written = tmp_path / "panel.xlsx", io.BytesIO()
    book.save(written)
    with zipfile.ZipFile(written) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            part = old.read(name).decode()
            new.writestr(name, re.sub(pattern, replacement, part) if pattern else part)
    return path


def panel_of(path, **options):
    return bps.Panel.from_frame(bps.read_table(path), **COLUMNS, cohort="g", **options)


def test_merged_cells_in_a_long_sheet(tmp_path):
    book = book_of()
    sheet = book.active
    sheet.insert_rows(1)
    sheet["A1"], sheet["A120"] = "Sales by region", "Source: our survey"
    for cells in ("A1:E1", "A120:E120", "D3:D26", *(f"A{at}:A{at + 7}" for at in range(3, 115, 8))):
        sheet.merge_cells(cells)
    panel = panel_of(saved(book, tmp_path))
    assert_same_panel(panel, CLEAN)
    assert note_with(panel.notes, Code.READ_AS).values == {"n_merged": 15}


def test_merged_cells_in_a_wide_sheet(tmp_path):
    wide = FRAME.pivot(index=["unit", "g"], columns="time", values="y").reset_index()
    book = book_of(wide)
    book.active.merge_cells("B2:B4")
    frame = bps.read_table(saved(book, tmp_path))
    assert_same_panel(bps.Panel.from_wide(frame, unit="unit", cohort="g"), CLEAN)


@pytest.mark.parametrize("column", "ABCDE")
@pytest.mark.parametrize(("cell", "cause"), [("=1+1", "formula"), ("#REF!", "error #REF!")])
def test_errors_and_unsaved_formulas_in_a_used_column(tmp_path, column, cell, cause):
    book = book_of()
    for row in range(2, 10):
        book.active[f"{column}{row}"] = cell
    with pytest.raises(bps.PanelError, match=cause):
        panel_of(saved(book, tmp_path), covariates="x")
    if column == "E":
        assert_same_panel(panel_of(saved(book, tmp_path)), CLEAN)


def test_saved_values_of_formulas(tmp_path):
    book = book_of()
    for row in range(2, 10):
        book.active[f"D{row}"] = "=2000+4"
    empty = r"<v ?/>|<v></v>"
    assert_same_panel(panel_of(saved(book, tmp_path, empty, "<v>2004</v>")), CLEAN)
    with pytest.raises(bps.PanelError, match="formula"):  # the placeholder of some libraries
        panel_of(saved(book, tmp_path, empty, "<v>0</v>"))


def test_a_formula_that_gives_empty_text_is_empty(tmp_path):
    book = book_of(FRAME.astype({"g": object}).replace({"g": {0: '=""'}}))
    assert_same_panel(panel_of(saved(book, tmp_path, "><f>", ' t="str"><f>')), CLEAN)


def moved(tmp_path, places, style="relative", extra=()):
    """A workbook with dates, text and an error, whose parts are moved to these places."""
    book, written = openpyxl.Workbook(), io.BytesIO()
    for row in (["id", "day", "y"], ["a", DAY, 1.5], ["b", DAY, "#REF!"]):
        book.active.append(row)
    book.save(written)
    with zipfile.ZipFile(written) as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    # openpyxl may write its text inline, so the header's last cell is made a shared string.
    if STRINGS not in parts:
        parts[STRINGS] = "<sst><si><t>y</t></si></sst>"
        parts[SHEET] = re.sub('<c r="C1".*?</c>', '<c r="C1" t="s"><v>0</v></c>', parts[SHEET])
    del parts["xl/_rels/workbook.xml.rels"]
    folder, name = posixpath.split(places.get(BOOK, BOOK))

    def links(start, **kinds):
        lines = []
        for at, (kind, part) in enumerate(kinds.items()):
            place = places.get(part, part)
            target = f"/{place}" if style == "absolute" else posixpath.relpath(place, start or ".")
            lines.append(
                f'<Relationship Id="rId{at + 1}" Type="{TYPES}/{kind}" Target="{quote(target)}"/>'
            )
        return f"<Relationships>{''.join(lines)}</Relationships>"

    parts["_rels/.rels"] = links("", officeDocument=BOOK)
    parts[posixpath.join(folder, "_rels", f"{name}.rels")] = links(
        folder, worksheet=SHEET, styles=STYLES, sharedStrings=STRINGS
    )
    with zipfile.ZipFile(tmp_path / "moved.xlsx", "w") as new:
        for name, part in parts.items():
            if places.get(name) != "absent":
                new.writestr(places.get(name, name), part)
        for name in extra:
            new.writestr(name, "<workbook/>")
    return tmp_path / "moved.xlsx"


@pytest.mark.parametrize("style", ["relative", "absolute"])
@pytest.mark.parametrize(
    "places",
    [
        {},
        {BOOK: "xl/workbook2.xml"},
        {BOOK: "book.xml"},
        {STYLES: "xl/styles2.xml"},
        {STRINGS: "text/strings.xml"},
        {SHEET: "xl/Sheet 1.xml"},
        {BOOK: "a/b/main.xml", SHEET: "cells.xml", STYLES: "a/s.xml", STRINGS: "a/b/c/t.xml"},
    ],
    ids=lambda places: " ".join(places.values()),
)
def test_parts_are_found_by_their_relationships(tmp_path, places, style):
    frame = bps.read_table(moved(tmp_path, places, style, extra=places))
    assert frame.to_dict("list") == {"id": ["a", "b"], "day": [DAY, DAY], "y": [1.5, "#REF!"]}


@pytest.mark.parametrize(
    ("places", "cause"),
    [
        ({BOOK: "absent"}, "lacks its list of sheets"),
        ({SHEET: "absent"}, "lacks the cells of sheet 'Sheet'"),
        ({STRINGS: "absent"}, "Save it again"),
        ({BOOK: "book.bin"}, "binary workbook"),
    ],
)
def test_a_part_that_cannot_be_read(tmp_path, places, cause):
    with pytest.raises(bps.PanelError, match=cause):
        bps.read_table(moved(tmp_path, places))
