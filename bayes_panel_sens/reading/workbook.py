"""Workbooks (.xlsx, .xls and .ods): a sheet's cells as they look on the screen."""

from __future__ import annotations

import datetime as dt
import io
import zipfile
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from .cells import find_header, trimmed
from .limits import check_sheet
from .provenance import Provenance
from .request import Request, Table, by_name, choose, several
from .sheet_survey import Cell, Survey, survey_excel, survey_open_document
from .workbook_parts import in_usual_places

Merges = list[tuple[Cell, Cell]]
_VERY_HIDDEN = 2  # in xlrd


def _grid(rows: list[list[Any]], survey: Survey) -> np.ndarray:
    """The cells from A1 on, None where empty, with the text of those that cannot be read."""
    width = max(map(len, rows), default=0)
    grid = np.full((max(len(rows), survey.height), max(width, survey.width)), None, dtype=object)
    for at, row in enumerate(rows):
        grid[at, : len(row)] = [
            dt.datetime.combine(cell, dt.time()) if type(cell) is dt.date else cell for cell in row
        ]
    grid[grid == ""] = None
    for cell, text in survey.unreadable.items():
        grid[cell] = text
    return grid


def _sheet_table(grid: np.ndarray, merges: Merges, header: int | None) -> Table:
    """The table on a sheet. A merged cell's value holds for every cell that it covers."""
    source = Provenance(program="Excel")
    height, width = grid.shape
    merges = [each for each in merges if each[0][0] < height and each[0][1] < width]
    merges = [each for each in merges if grid[each[0]] is not None]
    for (top, left), (bottom, _) in merges:
        grid[top : bottom + 1, left] = grid[top, left]
    at = find_header(grid[:200].tolist(), header, source.notes)
    n_filled = pd.notna(grid).sum(axis=1)
    # A merged cell that is alone in its row is a title or a footnote.
    inside = [each for each in merges if each[0][0] > at and n_filled[each[0][0]] > 1]
    for (top, left), (bottom, right) in inside:
        grid[top : bottom + 1, left : right + 1] = grid[top, left]
    if inside:
        count = counted(len(inside), "merged cell")
        source.notes.append(f"Repeated the value of {count} in the cells covered.")
    cells = pd.DataFrame(grid[at + 1 :], dtype=object)
    return Table(trimmed(grid[at].tolist(), cells, source.notes).infer_objects(), source)


def _chosen_sheet(
    hidden: Mapping[str, bool],
    has_cells: Callable[[str], bool],
    read: Callable[[str], Table],
    request: Request,
) -> Table:
    """``hidden`` says of each sheet whether it is very hidden: only a macro can show it."""
    if request.sheet is not None:
        return read(by_name(list(hidden), request.sheet, "workbook", "sheet"))
    readers = {name: partial(read, name) for name in hidden if not hidden[name] and has_cells(name)}
    if not readers:
        raise PanelError("The workbook is empty, but for any sheets that only macros can show.")
    if len(readers) > 1 and not request.needs:
        raise several(readers, "workbook", "sheet")
    table = choose(readers, request, "workbook", "sheet")
    if skipped := [repr(name) for name in hidden if hidden[name]]:
        count = counted(len(skipped), "very hidden sheet")
        table.source.notes.append(f"Skipped {count}: {listing(skipped)}.")
    return table


def is_workbook(archive: zipfile.ZipFile) -> bool:
    parts = {name.lower().replace("\\", "/") for name in archive.namelist()}
    return "[content_types].xml" in parts or {"mimetype", "content.xml"} <= parts


def read_workbook(data: bytes, archive: zipfile.ZipFile, request: Request) -> Table:
    """An .xlsx or .ods workbook, given as its bytes and as the archive that they are."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    survey_of: Callable[[str], Survey]
    if "content.xml" in archive.namelist():  # calamine reads all of its sheets on opening it
        survey_of = survey_open_document(archive).__getitem__
    else:
        data = in_usual_places(data, archive)
        survey_of = cache(partial(survey_excel, zipfile.ZipFile(io.BytesIO(data))))
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    hidden = {
        each.name: each.visible == SheetVisibleEnum.VeryHidden
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet
    }

    def read(name: str) -> Table:
        survey = survey_of(name)
        check_sheet(name, survey.height, survey.width, survey.n_filled)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return _sheet_table(_grid(rows, survey), survey.merges, request.header)

    return _chosen_sheet(hidden, lambda name: survey_of(name).height > 0, read, request)


def read_old_workbook(data: bytes, request: Request) -> Table:
    """An .xls workbook. xlrd reads it, since calamine would show its errors as empty cells."""
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in data:
        raise PanelError("The workbook is encrypted. Save it without a password.")
    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    hidden = {each.name: each.visibility == _VERY_HIDDEN for each in book.sheets()}

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_DATE and 1 <= cell.value < 2_958_466:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    @cache
    def rows_of(name: str) -> list[list[Any]]:
        rows = [[value_of(cell) for cell in row] for row in book.sheet_by_name(name).get_rows()]
        for row in rows:
            while row and row[-1] == "":
                row.pop()
        while rows and not rows[-1]:
            rows.pop()
        return rows

    def read(name: str) -> Table:
        merges = [
            ((top, left), (below - 1, beyond - 1))
            for top, below, left, beyond in book.sheet_by_name(name).merged_cells
        ]
        return _sheet_table(_grid(rows_of(name), Survey()), merges, request.header)

    return _chosen_sheet(hidden, lambda name: bool(rows_of(name)), read, request)
