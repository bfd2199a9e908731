"""From rows of cells to a table: its header, the rows that hold no data, and its numbers."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..errors import PanelError
from ..notes import Note
from ..panel import numbers
from ..panel.labels import is_total, tidy
from .request import skipped_note

#: The layout of a table is judged from so many of its first rows.
SAMPLE_ROWS = 200


def count_filled(row: Sequence[object]) -> int:
    return sum(bool(str(cell).strip()) for cell in row if cell is not None)


def _is_numeral(cell: object) -> bool:
    return bool(re.fullmatch(r"[\d\s.,+-]*\d", str(cell).strip()))


def find_header(rows: Sequence[Sequence[object]], header: int | None, notes: list[Note]) -> int:
    """The position of the header among the first rows; titles above it are noted."""
    counts = [count_filled(row) for row in rows]
    if not any(counts):
        raise PanelError("The table is empty.")
    if header is not None:
        if not 1 <= header <= len(rows):
            raise PanelError(f"header={header} must be a row from 1 to {len(rows)}.")
        at = header - 1
    else:
        # A header is as full as a typical row, but for one unnamed index column.
        body = sorted(count for count in counts if count > 1) or [1]
        typical = body[len(body) // 2]
        at = next(i for i, n in enumerate(counts) if n >= max(min(2, typical), typical - 1))
        # A title can fill as many cells, so prefer a fuller or longer row of words just below.
        for later in range(at + 1, min(at + 4, len(rows))):
            wordy = not any(map(_is_numeral, rows[later]))
            short = len(rows[at]) < len(rows[later])
            if wordy and (counts[later] > counts[at] or (short and counts[later] == counts[at])):
                at = later
    above = [" ".join(str(c) for c in row if c not in (None, "")) for row in rows[:at]]
    if titles := [line.strip() for line in above if line.strip()]:
        notes.append(skipped_note("titles", len(titles), "line", "above the header", titles))
    return at


def _is_word(cell: object) -> bool:
    """Text that is neither a number, with or without a sign, nor a spelling of 'missing'."""
    if not isinstance(cell, str) or cell.lower() in numbers.MISSING:
        return False
    if re.fullmatch(r"[(\[](1?[',. ]?0[0',. ]*|0[/-]1)[)\]]", cell):  # (1000), ['000], (0-1)
        return True
    return not re.fullmatch(r"[^\w]*\d[\d\s.,'eE+-]*[^\w]*|-?inf", cell, re.IGNORECASE)


def _is_units_row(row: np.ndarray, below: np.ndarray) -> bool:
    """Whether a row gives units of measurement: words over numbers, and no id or period."""
    filled = np.flatnonzero(pd.notna(row))
    if not all(_is_word(row[at]) for at in filled):
        return False
    over_numbers = False
    for at in filled:
        others = [cell for cell in below[:, at] if pd.notna(cell)]
        if row[at] in others or row[at] == numbers.UNSAVED_FORMULA:
            return False
        if sum(map(_is_word, others)) < len(others) / 2:
            over_numbers = True
        elif len(set(others)) == len(others) and not row[at].startswith(("(", "[")):
            return False  # the column's words are all distinct, so this one is an id too
    return over_numbers


def _is_total_row(frame: pd.DataFrame, at: int) -> bool:
    """Whether a row begins with a word for a total. One that recurs is taken for a unit's id."""
    row = frame.iloc[at].dropna()
    label, position = row.iloc[0], row.index[0]
    return is_total(label) and int((frame[position] == label).sum()) == 1


def _row_text(frame: pd.DataFrame, at: int) -> str:
    return " ".join(map(str, frame.iloc[at].dropna().iloc[:6]))


def _skip_margins(frame: pd.DataFrame, keep: np.ndarray, notes: list[Note]) -> None:
    """Take units of measurement under the header, and a total at either end, out of ``keep``."""
    rows = np.flatnonzero(keep)
    if len(rows) < 4:
        return
    sample = frame.iloc[rows[:SAMPLE_ROWS]].to_numpy(dtype=object)
    n_unit_rows = 0
    while n_unit_rows < 2 and _is_units_row(sample[n_unit_rows], sample[n_unit_rows + 1 :]):
        line, detail = _row_text(frame, rows[n_unit_rows]), "of units under the header"
        notes.append(skipped_note("measurement units", 1, "row", detail, [line]))
        keep[rows[n_unit_rows]] = False
        n_unit_rows += 1
    for at in (rows[n_unit_rows], rows[-1]):
        if _is_total_row(frame, at):
            notes.append(skipped_note("totals", 1, "row", "of totals", [_row_text(frame, at)]))
            keep[at] = False


def trimmed(names: Sequence[Hashable], cells: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    """Name the columns, trim the text, and drop what holds no data."""
    columns = []
    for _, column in cells.items():
        if column.dtype == object:
            column = pd.Series([tidy(cell) for cell in column.tolist()], dtype=object)
        else:
            column = column.str.strip()
        columns.append(column.mask(column == ""))
    frame = pd.concat(columns, axis=1, ignore_index=True)
    names = [tidy(name) if name is not None else "" for name in names]
    filled = frame.notna().to_numpy()
    counts = filled.sum(axis=1)
    if not (counts > 1).any():
        raise PanelError("The table has a header and no rows.")
    keep = counts > 0
    if (counts[: np.flatnonzero(keep)[-1]] == 0).any():
        notes.append(skipped_note("empty rows", int((~keep).sum()), "empty row"))
    last = np.flatnonzero(counts > 1)[-1]
    if len(footer := np.flatnonzero(keep[last + 1 :]) + last + 1):
        lines = (_row_text(frame, at) for at in footer)
        notes.append(skipped_note("footer", len(footer), "line", "below the table", lines))
        keep[last + 1 :] = False
    repeats = np.ones(len(frame), dtype=bool)
    for name, column in zip(names, columns, strict=True):
        if name != "" and repeats.any():
            repeats &= (column == name).to_numpy(dtype=bool, na_value=False)
    if repeats.any():
        notes.append(skipped_note("headers", int(repeats.sum()), "repeat", "of the header"))
        keep &= ~repeats
    _skip_margins(frame, keep, notes)
    used = filled[keep].any(axis=0) | np.array([name != "" for name in names])
    names = [name if name != "" else f"column {at + 1}" for at, name in enumerate(names)]
    frame.columns = pd.Index(names)
    return frame.loc[keep, used].reset_index(drop=True)


def without_missing(frame: pd.DataFrame, words: Sequence[str], notes: list[Note]) -> pd.DataFrame:
    """The table with the user's words for a missing value emptied."""
    if not words:
        return frame
    columns, count = [], 0
    for _, column in frame.items():
        listed = numbers.is_missing_word(column, words)
        columns.append(column.mask(listed).infer_objects() if listed.any() else column)
        count += int(listed.sum())
    if count:
        notes.append(numbers.missing_note(count, words, "of the table"))
    return pd.concat(columns, axis=1)


class _TextColumn:
    """A column's distinct entries, and the decimal marks under which they are numbers."""

    def __init__(self, column: pd.Series) -> None:
        #: For each row, its entry's position among the distinct ones, or -1 if it is empty.
        self.codes, uniques = pd.factorize(column)
        self.n_distinct = len(uniques)
        self.text, self.sign = numbers.without_sign(numbers.present(pd.Series(uniques)))
        self.decimals = numbers.fitting_decimals(self.text)

    def loses_digits(self) -> bool:
        """Whether these are codes that a number would change: 007, 1e5, or the month 2019.10."""
        if self.sign:
            return False
        year = r"(?:19|20)\d\d[.,]"
        months = numbers.all_match(self.text, rf"{year}(?:[1-9]|[1-4]\d|5[0-3])|-?\d+")
        if months and self.text.str.fullmatch(rf"{year}[1-5]0").any():
            return True
        return bool(self.text.str.fullmatch(r"[+-]?0\d+|\d{16,}|\d+[eE]\d+").any())

    def values(self, decimal: str) -> np.ndarray | None:
        """The column as numbers, or None if that would lose anything."""
        if self.loses_digits():
            return None
        converted = numbers.convert(self.text, decimal)
        # 1.1 and 1.10 are one number, and may be two ids.
        if not self.sign and (converted[converted.duplicated()] % 1).any():
            return None
        values = np.full(self.n_distinct + 1, np.nan)
        values[self.text.index] = converted
        values = values[self.codes]
        fits = (np.abs(values) < 2.0**63).all()
        whole = fits and not self.text.str.contains(f"[{decimal}eE]").any()
        return values.astype(np.int64) if whole else values


def typed(
    frame: pd.DataFrame, decimal: str | None, delimiter: str, notes: list[Note]
) -> tuple[pd.DataFrame, str | None]:
    """The table with its numbers converted, and the decimal mark of any that are still text."""
    texts = [_TextColumn(column) for _, column in frame.items()]
    # A column that fits one decimal mark alone settles it for those that fit both.
    shown = {mark for each in texts if len(each.decimals) == 1 for mark in each.decimals}
    mark = decimal or (shown.pop() if len(shown) == 1 else None)

    columns = []
    for (name, column), distinct in zip(frame.items(), texts, strict=True):
        decimals = distinct.decimals & set(decimal or ".,")
        if len(decimals) == 2 and numbers.depends_on_mark(distinct.text):
            if mark:
                decimals = {mark}
            elif delimiter == "," and not distinct.text.str.contains(",", regex=False).any():
                decimals = {"."}
            else:
                decimals = set()
        values = distinct.values(max(decimals)) if decimals else None
        columns.append(column if values is None else values)
        if values is not None and distinct.sign:
            notes.append(numbers.sign_note(name, distinct.sign))
    result = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(frame.columns, axis=1)
    return result, mark if decimal or "," in (mark, delimiter) else None
