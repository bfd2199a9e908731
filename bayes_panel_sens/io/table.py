"""``read_table``: files as people save and download them, read without guessing."""

import io
import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import get_args

import pandas as pd

from ..errors import PanelError, check_choice, warn
from ..options import DecimalMark
from ..panel.numbers import as_words
from ..panel.provenance import remember
from . import archives, workbook
from .cells import without_missing
from .delimited import read_text
from .limits import MAX_NESTING, Allowance, TooLargeError
from .parquet import read_parquet, read_parquet_folder
from .r_data import read_r
from .request import Request, Table, by_name, choose
from .stata_spss_sas import read_spss_or_sas, read_stata

#: The formats that each option applies to.
_APPLIES = {
    "sheet": {"Excel", "old Excel", "R", "R workspace"},
    "delimiter": {"text"},
    "header": {"text", "Excel", "old Excel"},
    "encoding": {"text", "Stata", "SPSS", "SAS", "SAS transport", "R", "R workspace"},
}
#: The suffixes of files that can hold several tables.
_HAS_PARTS = (".xlsx", ".xlsm", ".xls", ".ods", ".rda", ".rdata", ".zip")


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    header: int | None = None,
    missing: Sequence[str] | str | None = None,
    needs: Sequence[Hashable] | str = (),
) -> pd.DataFrame:
    """Read a text, spreadsheet, Stata, SPSS, SAS, R or Parquet file, packed or not.

    A column becomes numeric only when that loses nothing. Ids with leading zeros stay text,
    ``NA`` is missing only among numbers, and a column such as ``1.234`` whose decimal mark
    nothing in the file settles stays text until ``decimal`` is given.

    Parameters
    ----------
    path : path
        The file, or a folder of Parquet files. The format is read from the content.
    sheet : str or int, optional
        The worksheet, archive member or R data frame: its name, or its position from 0.
    delimiter, decimal, encoding : str, optional
        For text, where detection is not enough.
    header : int, optional
        The row that holds the column names, counted from 1.
    missing : list of str, optional
        Further words or codes that mean a missing value, in any column.
    needs : list of str, optional
        Columns that the table must have. They choose among several sheets, members or data
        frames, and among code pages. All columns are read.

    Returns
    -------
    pandas.DataFrame
        ``attrs["notes"]`` lists whatever was skipped. ``Panel.from_frame`` carries the notes on
        unless you have edited the table.
    """
    if decimal is not None:
        check_choice("decimal", decimal, get_args(DecimalMark))
    needs = (needs,) if isinstance(needs, str) else tuple(needs)
    request = Request(sheet, delimiter, decimal, encoding, header, as_words(missing), needs)
    try:
        frame, source = _read_path(Path(path).expanduser(), request)
    except MemoryError:
        raise PanelError(
            f"{str(path)!r} does not fit in memory. Keep only the rows and columns that you need."
        ) from None
    source.decimal = decimal or source.decimal
    remember(frame, source)
    warn(source.notes)
    return frame


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into a ``PanelError``."""
    try:
        yield
    except (PanelError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust library is no Exception
        raise PanelError(
            f"{name} cannot be read as {kind} ({error}). Save it again, or as CSV."
        ) from None


def _check_options(request: Request, name: str, kind: str) -> None:
    for option, kinds in _APPLIES.items():
        if getattr(request, option) is not None and kind not in kinds:
            raise PanelError(f"{option}= does not apply to {name}, a {kind} file.")


def _without_missing_words(table: Table, request: Request) -> Table:
    return Table(without_missing(table.frame, request.missing, table.source.notes), table.source)


def _read_path(file: Path, request: Request) -> Table:
    if file.is_dir():
        _check_options(request, file.name, "Parquet")
        with _reading(file.name, "Parquet"):
            return _without_missing_words(read_parquet_folder(file), request)
    try:
        data = file.read_bytes()
    except FileNotFoundError:
        raise PanelError(f"There is no file {str(file)!r}. Check the path.") from None
    except OSError as error:
        raise PanelError(f"{str(file)!r} cannot be read: {error}") from None
    return _Unpacker().read(data, file.name, request, depth=0)


def _read_plain(data: bytes, name: str, kind: str, request: Request) -> Table:
    """A file that is not packed."""
    _check_options(request, name, kind)
    if kind == "text":
        return read_text(data, request)
    with _reading(name, kind):
        if kind == "old Excel":
            table = workbook.read_old_workbook(data, request)
        elif kind == "Parquet":
            table = read_parquet(data)
        elif kind == "Stata":
            table = read_stata(data, request)
        elif kind in ("R", "R workspace"):
            table = read_r(data, request)
        else:
            table = read_spss_or_sas(data, kind, request)
        return _without_missing_words(table, request)


class _Unpacker:
    """Takes off one layer of packing after another, all within one allowance."""

    def __init__(self) -> None:
        self.allowance = Allowance()

    def read(self, data: bytes, name: str, request: Request, depth: int) -> Table:
        if depth > MAX_NESTING:
            raise TooLargeError(f"{name} is packed over {MAX_NESTING} times, the limit. Unpack it.")
        kind = archives.format_of(data, name)
        if kind == "unsupported archive":
            raise PanelError(f"{name} is a 7z, RAR or Zstandard archive. Unpack it first.")
        if kind == "zip":
            return self._read_zip(data, name, request, depth)
        if kind != "tar" and kind not in archives.COMPRESSIONS:
            return _read_plain(data, name, kind, request)
        with _reading(name, kind):
            stream: io.BufferedIOBase = io.BytesIO(data)
            if kind != "tar":
                stream = archives.COMPRESSIONS[kind](stream)
            if archives.peek(stream, name) == "tar":
                members = archives.tar_members(stream, self.allowance)
                return self._read_member(members, request, depth)
            data = archives.unpack(stream, name, self.allowance)
        return self.read(data, name, request, depth + 1)

    def _read_zip(self, data: bytes, name: str, request: Request, depth: int) -> Table:
        with _reading(name, "Excel or zip"):
            archive = archives.open_zip(data, self.allowance)
            if not workbook.is_workbook(archive):
                members = archives.zip_members(archive, self.allowance)
                return self._read_member(members, request, depth)
            _check_options(request, name, "Excel")
            archives.check_parts(archive, self.allowance)
            return _without_missing_words(workbook.read_workbook(data, archive, request), request)

    def _read_member(self, members: archives.Members, request: Request, depth: int) -> Table:
        def read(name: str, request: Request) -> Table:
            return self.read(members[name](), name, request, depth + 1)

        wanted = request.sheet
        named = [name for name in members if wanted in (name, PurePosixPath(name).name)]
        if len(named) == 1:
            return read(named[0], replace(request, sheet=None))
        # If a member can hold several tables, sheet= is passed on to choose among those.
        if wanted is not None and not any(name.lower().endswith(_HAS_PARTS) for name in members):
            name = by_name(list(members), wanted, "archive", "file")
            return read(name, replace(request, sheet=None))
        readers = {name: partial(read, name, request) for name in members}
        return choose(readers, request, "archive", "file")
