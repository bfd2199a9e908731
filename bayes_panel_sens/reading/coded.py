"""Columns that statistics programs store as numbers: labels, missing values and dates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from ..errors import counted, listing
from .cells import tidy
from .epochs import EPOCHS
from .provenance import Provenance

_MILLISECONDS = {"day": 86_400_000, "second": 1000, "millisecond": 1}
_NOT_A_TIME = np.iinfo(np.int64).min
#: Beyond this many milliseconds from 1970, a moment does not fit in microseconds.
_FURTHEST = 9e15


def labelled(column: pd.Series, labels: Mapping[Any, str], source: Provenance) -> Any:
    """An ordered categorical of the labels, whose codes go to ``source``. Other codes stay numbers.

    If two codes share a label, only the codes tell them apart, and the column stays as it is.
    """
    positions, codes = pd.factorize(column, sort=True)
    by_label = {labels.get(code, tidy(code)): tidy(code) for code in codes.tolist()}
    if len(by_label) < len(codes) or not any(code in labels for code in codes.tolist()):
        return column
    source.value_labels[column.name] = by_label
    return pd.Categorical.from_codes(positions, list(by_label), ordered=True)


def without_declared(
    column: pd.Series, ranges: Iterable[tuple[Any, Any]], source: Provenance
) -> pd.Series:
    """The column without the values that its file declares missing. A range includes its ends."""
    declared = np.zeros(len(column), dtype=bool)
    for low, high in ranges:
        inside = column == low if low == high else column.between(low, high)
        declared |= inside.to_numpy(dtype=bool, na_value=False)
    if not declared.any():
        return column
    codes = [repr(tidy(code)) for code in sorted(column[declared].unique().tolist())]
    source.notes.append(
        f"Read {counted(int(declared.sum()), 'cell')} of {column.name!r} as missing, as the file "
        f"declares: {listing(codes)}."
    )
    return column.mask(declared)


def _whole(counts: np.ndarray, furthest: float) -> np.ndarray:
    """Counts as integers, with pandas' mark for missing. Absurd ones are clipped."""
    known = ~np.isnan(counts)
    whole = np.full(len(counts), _NOT_A_TIME)
    whole[known] = np.clip(counts[known], -furthest, furthest)
    return whole


def moments(counts: np.ndarray, unit: str, program: str) -> np.ndarray:
    """Timestamps from a program's counts of days, seconds or milliseconds."""
    origin = np.datetime64(date(*EPOCHS[program]), "ms").astype(np.int64)
    milliseconds = np.round(counts * _MILLISECONDS[unit]) + origin
    return _whole(milliseconds, _FURTHEST).view("datetime64[ms]")


def calendar_periods(counts: np.ndarray, frequency: str) -> Any:
    """pandas Periods from counts of months, quarters or years since the start of 1970."""
    ordinals = _whole(np.floor(counts), furthest=200_000)
    return pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(frequency))


def month_starts(counts: np.ndarray) -> np.ndarray:
    """Timestamps from counts of months since the start of 1970."""
    return _whole(counts, furthest=2_000_000).view("datetime64[M]").astype("datetime64[ms]")
