"""Workbooks (.xlsx, .xls and .ods): a sheet's cells as they look on the screen.

calamine reads the values of .xlsx and .ods files, after two steps that it needs:

- It looks for a workbook's parts under Excel's names, so it would miss styles kept elsewhere, and
  read dates as numbers. Such parts are first moved to the usual places.
- It reads errors and unsaved formulas as empty cells, and allocates the whole rectangle around the
  values. So the XML is first scanned for those cells, for merged cells and for the sheet's extent.
"""

import datetime as dt
import io
import posixpath
import shutil
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from itertools import product
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import pandas as pd

from ..errors import PanelError, counted
from ..notes import Code, Note
from ..panel.numbers import UNSAVED_FORMULA
from ..panel.provenance import Provenance
from .cells import SAMPLE_ROWS, find_header, trimmed
from .limits import check_sheet
from .request import Request, Table, by_name, choose, several_error, skipped_note

_BOOK, _BOOK_LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_PACKAGE_LINKS = "_rels/.rels"
_SHARED = {"sharedStrings": "xl/sharedStrings.xml", "styles": "xl/styles.xml"}
_SHEETS = ("worksheet", "chartsheet", "dialogsheet", "xlMacrosheet", "xlIntlMacrosheet")
_LINKS = "http://schemas.openxmlformats.org/package/2006/relationships"
_MAIN = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument"
#: xlrd's code for a sheet that only a macro can show.
_VERY_HIDDEN = 2
#: Excel's number for the first day of the year 10000, which no ``datetime`` can hold.
_YEAR_10000 = 2_958_466

#: A row and a column, counted from 0.
_Cell = tuple[int, int]


# Moving the parts of an .xlsx workbook to the usual places


class _Link(NamedTuple):
    """A relationship, by which one part of a workbook names another."""

    id: str
    type: str
    target: str
    #: The member of the archive that it leads to.
    part: str | None

    @property
    def kind(self) -> str:
        return self.type.rpartition("/")[2]


def _key(name: str) -> str:
    return posixpath.normpath(unquote(name).replace("\\", "/")).lstrip("/").lower()


class _Package:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.parts = {_key(name): name for name in archive.namelist()}

    def find(self, *paths: str) -> str | None:
        return next((self.parts[key] for key in map(_key, paths) if key in self.parts), None)

    def links(self, owner: str) -> list[_Link]:
        """The relationships of a part, or for ``""`` those of the package."""
        folder, name = posixpath.split(owner.replace("\\", "/"))
        listed = self.find(f"{folder}/_rels/{name}.rels")
        links = []
        for each in ElementTree.fromstring(self.archive.read(listed)) if listed else ():
            target = each.get("Target", "")
            # Some programs leave out the slash of a path from the root.
            part = self.find(posixpath.join("/", folder, target.replace("\\", "/")), target)
            links.append(_Link(each.get("Id", ""), each.get("Type", ""), target, part))
        return links


def _lacking(what: str) -> PanelError:
    return PanelError(f"The workbook lacks {what}. Save it again as .xlsx, or as CSV.")


def _main_part(package: _Package) -> str:
    named = [link for link in package.links("") if link.kind == "officeDocument"]
    book = (named[0].part if named else None) or package.find(_BOOK, "xl/workbook.bin")
    if book is None:
        raise _lacking("its list of sheets")
    if book.lower().endswith(".bin"):
        raise PanelError("A binary workbook (.xlsb) cannot be read. Save it as .xlsx.")
    if not ElementTree.fromstring(package.archive.read(book)).tag.endswith("workbook"):
        raise PanelError("The file is a document, not a workbook. Save its table as .xlsx or CSV.")
    return book


def _links_xml(links: list[_Link]) -> bytes:
    root = ElementTree.Element("Relationships", xmlns=_LINKS)
    for link in links:
        ElementTree.SubElement(root, "Relationship", Id=link.id, Type=link.type, Target=link.target)
    return ElementTree.tostring(root)


def _rewritten(archive: zipfile.ZipFile, sources: dict[str, str], sheets: list[_Link]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        new.writestr(_PACKAGE_LINKS, _links_xml([_Link("book", _MAIN, _BOOK, None)]))
        new.writestr(_BOOK_LINKS, _links_xml(sheets))
        for name, source in sources.items():
            with archive.open(source) as old, new.open(name, "w") as copy:
                shutil.copyfileobj(old, copy)
    return packed.getvalue()


def _in_usual_places(data: bytes, archive: zipfile.ZipFile) -> bytes:
    """The workbook itself if its parts have Excel's names, or else a copy in which they do."""
    package = _Package(archive)
    book = _main_part(package)
    links = package.links(book)
    sources = {_BOOK: book}
    for kind, usual in _SHARED.items():
        linked = next((link.part for link in links if link.kind == kind), None)
        if part := linked or package.find(usual):
            sources[usual] = part
    sheets = [link for link in links if link.kind in _SHEETS]
    if not sheets:
        raise _lacking("the links to its sheets")
    is_usual = _BOOK_LINKS in archive.namelist() and all(a == b for a, b in sources.items())
    if is_usual and all(
        link.part == f"xl/{link.kind}s/{posixpath.basename(link.target)}"
        and link.target in (f"/{link.part}", str(link.part).removeprefix("xl/"))
        for link in sheets
    ):
        return data
    # A part is copied once however many links lead to it, so the copy stays within the limits.
    targets: dict[str | None, str] = {}
    for at, link in enumerate(sheets):
        folder = "macrosheets" if link.kind.startswith("xl") else f"{link.kind}s"
        target = targets.setdefault(link.part, f"{folder}/sheet{at + 1}.xml")
        sheets[at] = link._replace(target=target)
    sources.update({f"xl/{target}": part for part, target in targets.items() if part})
    return _rewritten(archive, sources, sheets)


# Scanning a sheet's XML


@dataclass
class _Scan:
    """What a sheet's XML shows and its values do not."""

    height: int = 0
    width: int = 0
    n_filled: int = 0
    #: The text that stands for each error or unsaved formula.
    unreadable: dict[_Cell, str] = field(default_factory=dict)
    #: The top left and bottom right corners of each merged cell.
    merges: list[tuple[_Cell, _Cell]] = field(default_factory=list)


@lru_cache(maxsize=20_000)
def _local_name(name: str) -> str:
    return name.rpartition(":")[2].rpartition("}")[2]


@lru_cache(maxsize=20_000)
def _column_number(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _position(reference: str) -> _Cell:
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]) - 1, _column_number(letters)


class _ExcelSheet:
    def __init__(self) -> None:
        self.scan = _Scan()
        self.row = self.column = -1
        self.kind = self.value = ""
        self.has_formula = self.has_value = self.in_value = False
        self.zero_formulas: list[_Cell] = []
        self.any_computed = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = _local_name(name)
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
            self.scan.merges.append((_position(corners[0]), _position(corners[-1])))

    def text(self, content: str) -> None:
        if self.in_value:
            self.value = content

    def end(self, name: str) -> None:
        name = _local_name(name)
        if name in ("v", "is"):
            self.in_value = False
        elif name == "c" and (self.has_value or self.has_formula):
            self._close_cell()

    def _close_cell(self) -> None:
        scan, cell = self.scan, (self.row, self.column)
        scan.n_filled += 1
        if self.row >= scan.height:
            scan.height = self.row + 1
        if self.column >= scan.width:
            scan.width = self.column + 1
        if self.kind == "e":
            scan.unreadable[cell] = self.value or "#VALUE!"
        elif not self.has_formula:
            return
        elif not self.value and not (self.has_value and self.kind == "str"):
            scan.unreadable[cell] = UNSAVED_FORMULA
        elif self.value == "0":
            self.zero_formulas.append(cell)
        else:
            self.any_computed = True


class _OpenDocument:
    """Rows and cells say how often they repeat, so a small file can describe a vast sheet."""

    def __init__(self) -> None:
        self.scans: dict[str, _Scan] = {}
        self.name, self.scan = "", _Scan()
        self.row = self.column = 0
        self.n_rows = 1
        self.last_merge: dict[int, int] = {}  # for each column, a position among the merges
        self.cell: dict[str, str] = {}
        self.shown, self.has_paragraph = "", False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = _local_name(name)
        if name in ("table-cell", "covered-table-cell"):
            self.cell, self.shown, self.has_paragraph = attributes, "", False
        elif name == "p":
            self.has_paragraph = True
        elif name == "table-row":
            self.column, self.n_rows = 0, int(attributes.get("table:number-rows-repeated", 1))
        elif name == "table":
            self.name, self.row = attributes.get("table:name", ""), 0
            self.scan = self.scans[self.name] = _Scan()
            self.last_merge = {}

    def text(self, content: str) -> None:
        self.shown = content.strip() or self.shown

    def end(self, name: str) -> None:
        name = _local_name(name)
        if name in ("table-cell", "covered-table-cell"):
            n_columns = int(self.cell.get("table:number-columns-repeated", 1))
            if "table:formula" in self.cell or "office:value-type" in self.cell or self.shown:
                self._close_cell(n_columns)
            if name == "table-cell":
                self._record_merge()
            self.column += n_columns
        elif name == "table-row":
            self.row += self.n_rows

    def _record_merge(self) -> None:
        """pandas writes spans that are too long, so a cell of its own ends the merge above it."""
        merges = self.scan.merges
        down = max(int(self.cell.get("table:number-rows-spanned", 1)), 1)
        across = max(int(self.cell.get("table:number-columns-spanned", 1)), 1)
        if self.column in self.last_merge and (down > 1 or "office:value-type" in self.cell):
            at = self.last_merge.pop(self.column)
            corner, (bottom, right) = merges[at]
            merges[at] = corner, (min(bottom, self.row - 1), right)
        if down * across > 1:
            self.last_merge[self.column] = len(merges)
            bottom_right = self.row + down - 1, self.column + across - 1
            merges.append(((self.row, self.column), bottom_right))

    def _close_cell(self, n_columns: int) -> None:
        scan, cell = self.scan, self.cell
        scan.height = max(scan.height, self.row + self.n_rows)
        scan.width = max(scan.width, self.column + n_columns)
        scan.n_filled += 1
        if "table:formula" not in cell and cell.get("calcext:value-type") != "error":
            return
        if self.shown.startswith(("#", "Err:")):
            text = self.shown
        elif "office:value-type" not in cell and not self.has_paragraph:
            text = UNSAVED_FORMULA
        else:
            return
        check_sheet(self.name, scan.height, scan.width, scan.n_filled)
        rows = range(self.row, self.row + self.n_rows)
        covered = product(rows, range(self.column, self.column + n_columns))
        scan.unreadable.update(dict.fromkeys(covered, text))


def _parse(archive: zipfile.ZipFile, part: str, handler: _ExcelSheet | _OpenDocument) -> None:
    """Stream a part's XML through a handler's ``start``, ``text`` and ``end``."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = handler.start
    parser.CharacterDataHandler = handler.text
    parser.EndElementHandler = handler.end
    with archive.open(part) as stream:
        while piece := stream.read(1 << 20):
            parser.Parse(piece)
    parser.Parse(b"", True)


def _attributes(archive: zipfile.ZipFile, part: str, tag: str) -> list[dict[str, str]]:
    return [
        {_local_name(key): value for key, value in element.attrib.items()}
        for element in ElementTree.fromstring(archive.read(part)).iter()
        if _local_name(element.tag) == tag
    ]


def _scan_excel(archive: zipfile.ZipFile, sheet: str) -> _Scan:
    """The scan of one sheet of an .xlsx workbook whose parts are in the usual places."""
    ids = {each["name"]: each["id"] for each in _attributes(archive, _BOOK, "sheet")}
    links = _attributes(archive, _BOOK_LINKS, "Relationship")
    targets = {link["Id"]: link["Target"] for link in links}
    path = posixpath.join("/xl", targets[ids[sheet]]).lstrip("/")
    if path not in archive.namelist():
        raise _lacking(f"the cells of sheet {sheet!r}")
    handler = _ExcelSheet()
    _parse(archive, path, handler)
    # Libraries that cannot calculate save 0 for every formula, and ask Excel to do it on opening.
    asks = [each.get("fullCalcOnLoad") for each in _attributes(archive, _BOOK, "calcPr")]
    if not handler.any_computed and {"1", "true"} & set(asks):
        handler.scan.unreadable.update(dict.fromkeys(handler.zero_formulas, UNSAVED_FORMULA))
    return handler.scan


def _scan_open_document(archive: zipfile.ZipFile) -> dict[str, _Scan]:
    """The scan of each sheet of an .ods workbook, all within the limits."""
    handler = _OpenDocument()
    _parse(archive, "content.xml", handler)
    for name, scan in handler.scans.items():
        check_sheet(name, scan.height, scan.width, scan.n_filled)
    return handler.scans


# From sheets to tables


def _grid(rows: Sequence[Sequence[object]], scan: _Scan) -> np.ndarray:
    """The cells from A1 on, None where empty, with the text of those that cannot be read."""
    width = max(map(len, rows), default=0)
    grid = np.full((max(len(rows), scan.height), max(width, scan.width)), None, dtype=object)
    for at, row in enumerate(rows):
        grid[at, : len(row)] = [
            dt.datetime.combine(cell, dt.time()) if type(cell) is dt.date else cell for cell in row
        ]
    grid[grid == ""] = None
    for cell, text in scan.unreadable.items():
        grid[cell] = text
    return grid


def _sheet_table(rows: Sequence[Sequence[object]], scan: _Scan, header: int | None) -> Table:
    """The table on a sheet. A merged cell's value holds for every cell that it covers."""
    grid, source = _grid(rows, scan), Provenance(program="Excel")
    height, width = grid.shape
    merges = [each for each in scan.merges if each[0][0] < height and each[0][1] < width]
    merges = [each for each in merges if grid[each[0]] is not None]
    for (top, left), (bottom, _) in merges:
        grid[top : bottom + 1, left] = grid[top, left]
    at = find_header(grid[:SAMPLE_ROWS].tolist(), header, source.notes)
    n_filled = pd.notna(grid).sum(axis=1)
    # A merged cell that is alone in its row is a title or a footnote.
    inside = [each for each in merges if each[0][0] > at and n_filled[each[0][0]] > 1]
    for (top, left), (bottom, right) in inside:
        grid[top : bottom + 1, left : right + 1] = grid[top, left]
    if inside:
        text = f"Repeated the value of {counted(len(inside), 'merged cell')} in the cells covered."
        source.notes.append(Note(Code.READ_AS, text, n_merged=len(inside)))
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
        raise several_error(readers, "workbook", "sheet")
    table = choose(readers, request, "workbook", "sheet")
    if names := [name for name in hidden if hidden[name]]:
        note = skipped_note("hidden sheets", len(names), "very hidden sheet", items=names)
        table.source.notes.append(note)
    return table


def is_workbook(archive: zipfile.ZipFile) -> bool:
    parts = {name.lower().replace("\\", "/") for name in archive.namelist()}
    return "[content_types].xml" in parts or {"mimetype", "content.xml"} <= parts


def read_workbook(data: bytes, archive: zipfile.ZipFile, request: Request) -> Table:
    """An .xlsx or .ods workbook, given as its bytes and as the archive that they are."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    scan_of: Callable[[str], _Scan]
    if "content.xml" in archive.namelist():  # calamine reads all of its sheets on opening it
        scan_of = _scan_open_document(archive).__getitem__
    else:
        data = _in_usual_places(data, archive)
        scan_of = cache(partial(_scan_excel, zipfile.ZipFile(io.BytesIO(data))))
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    hidden = {
        each.name: each.visible == SheetVisibleEnum.VeryHidden
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet
    }

    def read(name: str) -> Table:
        scan = scan_of(name)
        check_sheet(name, scan.height, scan.width, scan.n_filled)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return _sheet_table(rows, scan, request.header)

    return _chosen_sheet(hidden, lambda name: scan_of(name).height > 0, read, request)


def read_old_workbook(data: bytes, request: Request) -> Table:
    """An .xls workbook. xlrd reads it, since calamine would show its errors as empty cells."""
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in data:
        raise PanelError("The workbook is encrypted. Save it without a password.")
    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    hidden = {each.name: each.visibility == _VERY_HIDDEN for each in book.sheets()}

    def value_of(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_DATE and 1 <= cell.value < _YEAR_10000:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    @cache
    def rows_of(name: str) -> list[list[object]]:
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
        return _sheet_table(rows_of(name), _Scan(merges=merges), request.header)

    return _chosen_sheet(hidden, lambda name: bool(rows_of(name)), read, request)
