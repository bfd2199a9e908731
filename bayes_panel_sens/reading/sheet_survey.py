"""What a sheet's XML shows and its values do not: errors, unsaved formulas, merges and extent.

calamine reads the first two as empty cells, and allocates the whole rectangle around the values.
"""

from __future__ import annotations

import posixpath
import zipfile
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import IO, Any
from xml.etree import ElementTree
from xml.parsers import expat

from .limits import check_sheet
from .numbers import UNSAVED_FORMULA
from .workbook_parts import BOOK, BOOK_LINKS, lacking

Cell = tuple[int, int]


@dataclass
class Survey:
    """Positions are rows and columns from 0."""

    height: int = 0
    width: int = 0
    n_filled: int = 0
    unreadable: dict[Cell, str] = field(default_factory=dict)
    merges: list[tuple[Cell, Cell]] = field(default_factory=list)


@lru_cache(maxsize=20_000)
def _local(name: str) -> str:
    return name.rpartition(":")[2].rpartition("}")[2]


@lru_cache(maxsize=20_000)
def _column_number(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _position(reference: str) -> Cell:
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]) - 1, _column_number(letters)


def _parse(stream: IO[bytes], handler: Any) -> None:
    """Stream XML through a handler's ``start``, ``text`` and ``end``."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = handler.start
    parser.CharacterDataHandler = handler.text
    parser.EndElementHandler = handler.end
    while piece := stream.read(1 << 20):
        parser.Parse(piece)
    parser.Parse(b"", True)


class _ExcelSheet:
    def __init__(self) -> None:
        self.survey = Survey()
        self.row = self.column = -1
        self.kind = self.value = ""
        self.has_formula = self.has_value = self.in_value = False
        self.zero_formulas: list[Cell] = []
        self.any_computed = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = _local(name)
        if name == "c":
            self.column += 1
            if "r" in attributes:
                self.row, self.column = _position(attributes["r"])
            self.kind, self.value = attributes.get("t", "n"), ""
            self.has_formula = self.has_value = False
        elif name in ("v", "is"):
            self.has_value = self.in_value = True
        elif name == "f":
            self.has_formula = True
        elif name == "row":
            self.row, self.column = int(attributes.get("r", self.row + 2)) - 1, -1
        elif name == "mergeCell":
            corners = attributes["ref"].split(":")
            self.survey.merges.append((_position(corners[0]), _position(corners[-1])))

    def text(self, content: str) -> None:
        if self.in_value:
            self.value = content

    def end(self, name: str) -> None:
        name = _local(name)
        if name in ("v", "is"):
            self.in_value = False
        elif name == "c" and (self.has_value or self.has_formula):
            self._close_cell()

    def _close_cell(self) -> None:
        survey, cell = self.survey, (self.row, self.column)
        survey.n_filled += 1
        if self.row >= survey.height:
            survey.height = self.row + 1
        if self.column >= survey.width:
            survey.width = self.column + 1
        if self.kind == "e":
            survey.unreadable[cell] = self.value or "#VALUE!"
        elif not self.has_formula:
            return
        elif not self.value and not (self.has_value and self.kind == "str"):
            survey.unreadable[cell] = UNSAVED_FORMULA
        elif self.value == "0":
            self.zero_formulas.append(cell)
        else:
            self.any_computed = True


def _attributes(archive: zipfile.ZipFile, part: str, tag: str) -> list[dict[str, str]]:
    return [
        {_local(key): value for key, value in element.attrib.items()}
        for element in ElementTree.fromstring(archive.read(part)).iter()
        if _local(element.tag) == tag
    ]


def survey_excel(archive: zipfile.ZipFile, sheet: str) -> Survey:
    """The survey of one sheet of an .xlsx workbook whose parts are in the usual places."""
    ids = {each["name"]: each["id"] for each in _attributes(archive, BOOK, "sheet")}
    targets = {
        each["Id"]: each["Target"] for each in _attributes(archive, BOOK_LINKS, "Relationship")
    }
    path = posixpath.join("/xl", targets[ids[sheet]]).lstrip("/")
    if path not in archive.namelist():
        raise lacking(f"the cells of sheet {sheet!r}")
    handler = _ExcelSheet()
    with archive.open(path) as stream:
        _parse(stream, handler)
    # Libraries that cannot calculate save 0 for every formula, and ask Excel to do it on opening.
    asks = [each.get("fullCalcOnLoad") for each in _attributes(archive, BOOK, "calcPr")]
    if not handler.any_computed and {"1", "true"} & set(asks):
        handler.survey.unreadable.update(dict.fromkeys(handler.zero_formulas, UNSAVED_FORMULA))
    return handler.survey


class _OpenDocument:
    """Rows and cells say how often they repeat, so a small file can describe a vast sheet."""

    def __init__(self) -> None:
        self.surveys: dict[str, Survey] = {}
        self.name, self.survey = "", Survey()
        self.row = self.column = 0
        self.n_rows = 1
        self.last_merge: dict[int, int] = {}  # for each column, a position among the merges
        self.cell: dict[str, str] = {}
        self.shown, self.has_paragraph = "", False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = _local(name)
        if name in ("table-cell", "covered-table-cell"):
            self.cell, self.shown, self.has_paragraph = attributes, "", False
        elif name == "p":
            self.has_paragraph = True
        elif name == "table-row":
            self.column, self.n_rows = 0, int(attributes.get("table:number-rows-repeated", 1))
        elif name == "table":
            self.name, self.row = attributes.get("table:name", ""), 0
            self.survey = self.surveys[self.name] = Survey()
            self.last_merge = {}

    def text(self, content: str) -> None:
        self.shown = content.strip() or self.shown

    def end(self, name: str) -> None:
        name = _local(name)
        if name in ("table-cell", "covered-table-cell"):
            n_columns = int(self.cell.get("table:number-columns-repeated", 1))
            if "table:formula" in self.cell or "office:value-type" in self.cell or self.shown:
                self._close_cell(n_columns)
            if name == "table-cell":
                self._note_merge()
            self.column += n_columns
        elif name == "table-row":
            self.row += self.n_rows

    def _note_merge(self) -> None:
        """pandas writes spans that are too long, so a cell of its own ends the merge above it."""
        merges = self.survey.merges
        down = max(int(self.cell.get("table:number-rows-spanned", 1)), 1)
        across = max(int(self.cell.get("table:number-columns-spanned", 1)), 1)
        if self.column in self.last_merge and (down > 1 or "office:value-type" in self.cell):
            at = self.last_merge.pop(self.column)
            corner, (bottom, right) = merges[at]
            merges[at] = corner, (min(bottom, self.row - 1), right)
        if down * across > 1:
            self.last_merge[self.column] = len(merges)
            merges.append(
                ((self.row, self.column), (self.row + down - 1, self.column + across - 1))
            )

    def _close_cell(self, n_columns: int) -> None:
        survey, cell = self.survey, self.cell
        survey.height = max(survey.height, self.row + self.n_rows)
        survey.width = max(survey.width, self.column + n_columns)
        survey.n_filled += 1
        if "table:formula" not in cell and cell.get("calcext:value-type") != "error":
            return
        if self.shown.startswith(("#", "Err:")):
            text = self.shown
        elif "office:value-type" not in cell and not self.has_paragraph:
            text = UNSAVED_FORMULA
        else:
            return
        check_sheet(self.name, survey.height, survey.width, survey.n_filled)
        rows = range(self.row, self.row + self.n_rows)
        covered = product(rows, range(self.column, self.column + n_columns))
        survey.unreadable.update(dict.fromkeys(covered, text))


def survey_open_document(archive: zipfile.ZipFile) -> dict[str, Survey]:
    """The survey of each sheet of an .ods workbook, all within the limits."""
    handler = _OpenDocument()
    with archive.open("content.xml") as stream:
        _parse(stream, handler)
    for name, survey in handler.surveys.items():
        check_sheet(name, survey.height, survey.width, survey.n_filled)
    return handler.surveys
