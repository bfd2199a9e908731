"""Turning the columns of a text file that are surely numbers into numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import numbers


@dataclass(frozen=True)
class _Candidate:
    """A column's distinct entries, and the decimal marks under which they are numbers."""

    codes: np.ndarray
    n_distinct: int
    text: pd.Series
    sign: str | None
    decimals: set[str]

    @classmethod
    def of(cls, column: pd.Series) -> _Candidate:
        codes, uniques = pd.factorize(column)
        text, sign = numbers.without_sign(numbers.present(pd.Series(uniques)))
        return cls(codes, len(uniques), text, sign, numbers.fitting_decimals(text))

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
    frame: pd.DataFrame, decimal: str | None, delimiter: str, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """The table with its numbers converted, and the decimal mark of any that are still text."""
    candidates = [_Candidate.of(column) for _, column in frame.items()]
    shown = {mark for each in candidates if len(each.decimals) == 1 for mark in each.decimals}
    mark = decimal or (shown.pop() if len(shown) == 1 else None)

    columns = []
    for (name, column), candidate in zip(frame.items(), candidates, strict=True):
        decimals = candidate.decimals & set(decimal or ".,")
        if len(decimals) == 2 and numbers.depends_on_mark(candidate.text):
            if mark:
                decimals = {mark}
            elif delimiter == "," and not candidate.text.str.contains(",", regex=False).any():
                decimals = {"."}
            else:
                decimals = set()
        values = candidate.values(max(decimals)) if decimals else None
        columns.append(column if values is None else values)
        if values is not None and candidate.sign:
            notes.append(numbers.sign_note(name, candidate.sign))
    result = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(frame.columns, axis=1)
    return result, mark if decimal or "," in (mark, delimiter) else None
