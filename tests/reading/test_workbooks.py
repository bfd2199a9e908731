"""Cells that look empty and are not."""

import io
import re
import zipfile

import openpyxl
import pytest
from helpers import COLUMNS, assert_same_panel, random_frame

import bayes_panel_sens as bps

FRAME = random_frame()[["unit", "time", "y", "g", "x"]].replace({"g": {float("inf"): 0}})
CLEAN = bps.Panel.from_frame(FRAME, **COLUMNS, cohort="g")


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
    assert "15 merged cells" in " ".join(panel.notes)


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
