"""Numbers written as text: decimal marks, thousands separators and missing values."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import PanelError, listing

MISSING = frozenset(
    ["", ".", "..", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat", "n.a.", "-", ":"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]  # Stata's extended missing values
)
_SPACES = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str) -> str:
    mark, group = ("\\.", ",") if decimal == "." else (",", "\\.")
    whole = (
        rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+"
        rf"|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"  # Indian grouping, 12,34,567
    )
    return rf"[+-]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity))"


def present(text: pd.Series) -> pd.Series:
    """The entries that are not a spelling of 'missing', trimmed, with a plain minus sign."""
    text = text.dropna().astype("string").str.strip()
    return text[~text.str.lower().isin(MISSING)].str.replace("\u2212", "-", regex=False)


def fitting_marks(text: pd.Series) -> set[str]:
    """The decimal marks under which every entry is a number."""
    return {
        mark
        for mark in ".,"
        if all(part.str.fullmatch(_pattern(mark)).all() for part in (text[:50], text))
    }


def depends_on_mark(text: pd.Series) -> bool:
    return bool(text.str.contains("[.,]").any())


def convert(text: pd.Series, decimal: str) -> pd.Series:
    """Entries that fit ``decimal``, as floats."""
    plain = text.str.replace(f"[{',' if decimal == '.' else '.'}{_SPACES}]", "", regex=True)
    return plain.str.replace(",", ".", regex=False).astype("float64")


def to_numbers(column: pd.Series, decimal: str | None) -> np.ndarray:
    """A column as floats, NaN where missing. Text is parsed, or refused with the reason."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)

    codes, uniques = pd.factorize(column)
    values = np.full(len(uniques) + 1, np.nan)
    words = {}
    for at, value in enumerate(uniques.tolist()):
        try:
            if isinstance(value, str):
                raise TypeError
            values[at] = float(value)
        except (TypeError, ValueError):
            words[at] = str(value)
    text = present(pd.Series(words, dtype=object))
    marks = fitting_marks(text) & set(decimal or ".,")
    if not marks:
        mark = decimal or max(".,", key=lambda each: text.str.fullmatch(_pattern(each)).sum())
        bad = text[~text.str.fullmatch(_pattern(mark))]
        raise PanelError(
            f"Column {column.name!r} must hold numbers (decimal mark {mark!r}), but has "
            f"{listing(map(repr, bad), len(bad))}, first in data row "
            f"{int(np.argmax(codes == bad.index[0])) + 1}. Correct those cells or empty them; "
            "code a category as 0/1 columns."
        )
    if len(marks) == 2 and depends_on_mark(text):
        example = text[text.str.contains("[.,]")].iloc[0]
        raise PanelError(
            f"In column {column.name!r}, {example!r} could have a decimal mark or a thousands "
            'separator. State the decimal mark: decimal="." or decimal="," (--decimal).'
        )
    values[text.index.to_numpy(dtype=int)] = convert(text, max(marks)).to_numpy()
    return values[codes]
