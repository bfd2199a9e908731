"""``read_table``: files as people save them, read without guessing."""

from __future__ import annotations

import gzip
import io
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError, check_choice, counted, listing, warn
from . import numbers
from .columns import nearest
from .delimited import decode, find_header, read_delimited
from .periods import tidy


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet file, gzipped or not.

    A column becomes numeric only when that loses nothing. Ids with leading zeros stay text,
    ``NA`` is missing only among numbers, and a column such as ``1.234`` whose decimal mark
    nothing in the file settles stays text until ``decimal`` is given.

    Parameters
    ----------
    path : path
        The file. Its format is read from its content.
    sheet : str or int, optional
        The worksheet's name, or its position from 0. Needed if several hold data.
    delimiter, decimal, encoding : str, optional
        For text files, where detection is not enough.
    header : int, optional
        The row that holds the column names, counted from 1.

    Returns
    -------
    pandas.DataFrame
        ``attrs["notes"]`` lists whatever was skipped; ``Panel.from_frame`` carries it on.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    file = Path(path).expanduser()
    try:
        data = file.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except FileNotFoundError:
        raise PanelError(f"There is no file {str(file)!r}. Check the path.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise PanelError(f"{str(file)!r} cannot be read: {error}") from None

    kind = _kind(data, file)
    given = {"sheet": sheet, "delimiter": delimiter, "encoding": encoding, "header": header}
    usable = {"text": ("delimiter", "encoding", "header"), "Excel": ("sheet", "header")}
    for name, value in given.items():
        if value is not None and name not in usable.get(kind, ()):
            raise PanelError(f"{name}= does not apply to {file.name}, a {kind} file.")
    notes: list[str] = []
    if kind == "text":
        text = decode(data, encoding, notes)
        del data
        names, cells, delimiter = read_delimited(text, delimiter, header, notes)
        frame = _typed(_trimmed(names, cells, notes), decimal, delimiter)
    else:
        try:
            if kind == "Excel":
                frame = _excel(data, sheet, header, notes)
            else:
                frame = _stata(data) if kind == "Stata" else pd.read_parquet(io.BytesIO(data))
        except (PanelError, MemoryError):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise PanelError(
                f"{file.name} cannot be read as {kind} ({error}). Save it again, or as CSV."
            ) from None
        if decimal is not None:
            frame.attrs["decimal"] = decimal
    if notes:
        frame.attrs["notes"] = notes
    warn(notes)
    return frame


def _kind(data: bytes, file: Path) -> str:
    suffixes = [suffix.lower() for suffix in file.suffixes]
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise PanelError(f"{file.name} is an old or encrypted workbook. Save it as plain .xlsx.")
    if data.startswith(b"PK\x03\x04"):
        return "Excel"
    if data.startswith(b"PAR1"):
        return "Parquet"
    return "Stata" if data.startswith(b"<stata_dta>") or ".dta" in suffixes else "text"


def _trimmed(names: list[Any], cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Name the columns, trim the text, and drop what holds no data."""
    columns = []
    for _, column in cells.items():
        column = column.map(tidy) if column.dtype == object else column.str.strip()
        columns.append(column.mask(column == ""))
    frame = pd.concat(columns, axis=1)
    names = [tidy(name) if name is not None else "" for name in names]
    filled = frame.notna().to_numpy()
    counts = filled.sum(axis=1)
    if not (counts > 1).any():
        raise PanelError("The table has a header and no rows.")
    keep = counts > 0
    if (counts[: np.flatnonzero(keep)[-1]] == 0).any():
        notes.append(f"Skipped {counted(int((~keep).sum()), 'empty row')}.")
    last = np.flatnonzero(counts > 1)[-1]
    if footer := [
        repr(frame.iloc[at].dropna().iloc[0]) for at in np.flatnonzero(keep[last + 1 :]) + last + 1
    ]:
        notes.append(f"Skipped {counted(len(footer), 'line')} below the table: {listing(footer)}.")
        keep[last + 1 :] = False
    repeats = np.ones(len(frame), dtype=bool)
    for name, column in zip(names, columns, strict=True):
        if name != "" and repeats.any():
            repeats &= (column == name).to_numpy(dtype=bool, na_value=False)
    if repeats.any():
        notes.append(f"Skipped {counted(int(repeats.sum()), 'repeat')} of the header.")
        keep &= ~repeats
    used = filled[keep].any(axis=0) | np.array([name != "" for name in names])
    frame.columns = pd.Index(
        [name if name != "" else f"column {at + 1}" for at, name in enumerate(names)]
    )
    return frame.loc[keep, used].reset_index(drop=True)


def _typed(frame: pd.DataFrame, decimal: str | None, delimiter: str) -> pd.DataFrame:
    """Turn the columns of text that are surely numbers into numbers."""
    parsed = []
    for _, column in frame.items():
        codes, uniques = pd.factorize(column)
        text = numbers.present(pd.Series(uniques))
        parsed.append((codes, len(uniques), text, numbers.fitting_marks(text)))
    shown = {next(iter(marks)) for *_, marks in parsed if len(marks) == 1}
    mark = decimal or (shown.pop() if len(shown) == 1 else None)

    result = frame.copy(deep=False)
    for at, (codes, size, text, marks) in enumerate(parsed):
        if decimal is not None:
            marks = marks & {decimal}
        elif len(marks) == 2 and numbers.depends_on_mark(text):
            points = delimiter == "," and not text.str.contains(",", regex=False).any()
            marks = {mark} if mark else {"."} if points else set()
        if not marks or text.str.fullmatch(r"[+-]?0\d+|\d{16,}|\d+[eE]\d+").any():
            continue
        converted = numbers.convert(text, max(marks))
        # 2020.1 and 2020.10 are one number, and may be two months or two ids.
        if converted.nunique() < len(text) and (converted[converted.duplicated()] % 1).any():
            continue
        values = np.full(size + 1, np.nan)
        values[text.index] = converted
        values = values[codes]
        whole = np.isfinite(values).all() and not text.str.contains(f"[{max(marks)}eE]").any()
        result.isetitem(at, values.astype(np.int64) if whole else values)
    if mark and (decimal or mark == "," or delimiter == ","):
        result.attrs["decimal"] = mark
    return result


def _excel(
    data: bytes, sheet: str | int | None, header: int | None, notes: list[str]
) -> pd.DataFrame:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = {each.title: each for each in book.worksheets}
    for each in sheets.values():
        each.reset_dimensions()  # some writers record a wrong size, which would cut rows off
    if sheet is None:
        full = [
            name for name, each in sheets.items()
            if any(cell is not None for row in each.values for cell in row)
        ]  # fmt: skip
        if len(full) > 1:
            raise PanelError(
                f"The workbook has several sheets ({listing(map(repr, full))}). Choose one with "
                "sheet= (--sheet)."
            )
        sheet = full[0] if full else 0
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if str(sheet) not in sheets:
        raise PanelError(f"The workbook has no sheet {sheet!r}. {nearest(sheet, sheets)}")
    rows = list(sheets[str(sheet)].values)
    width = max(map(len, rows), default=0)
    rows = [(*row, *[None] * (width - len(row))) for row in rows]
    at = find_header(rows[:200], header, notes)
    cells = pd.DataFrame(rows[at + 1 :], columns=range(width), dtype=object)
    return _trimmed(list(rows[at]), cells, notes).infer_objects()


def _stata(data: bytes) -> pd.DataFrame:
    """Labelled columns become ordered categoricals; their codes are kept in ``attrs``."""
    frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        if not reader.value_labels():
            return frame
    codes = {}
    for name in frame.columns:
        try:
            labelled = pd.read_stata(io.BytesIO(data), columns=[name])[name]
        except ValueError:  # two codes share a label, so only the codes tell them apart
            continue
        if isinstance(labelled.dtype, pd.CategoricalDtype):
            first = labelled.dropna().drop_duplicates()
            codes[name] = dict(zip(first.tolist(), frame[name][first.index].tolist(), strict=True))
            frame[name] = labelled
    frame.attrs["value_labels"] = codes
    return frame
