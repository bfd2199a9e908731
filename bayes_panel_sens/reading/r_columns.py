"""The columns of an R data frame. Each of a column's classes counts, in whatever order."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ..errors import counted, listing
from . import coded, r_times
from .provenance import Provenance
from .r_objects import RObject, as_floats, as_strings
from .r_stream import NA_INTEGER

_FACTORS = {"factor", "ordered"}
_DECLARING = {"haven_labelled_spss", "labelled_spss"}
_LABELLED = {"haven_labelled", "labelled", *_DECLARING}
_SECONDS = {"hms", "ITime", "Duration"}
#: Classes that leave the meaning of the stored values as it is.
_NEUTRAL = {
    *("logical", "integer", "double", "numeric", "complex", "character", "matrix", "array"),
    *("AsIs", "avector", "glue", "noquote", "pseries", "table", "ts", "vctrs_vctr"),
}
_KNOWN = {*_FACTORS, *_LABELLED, *_SECONDS, *_NEUTRAL, "integer64", "difftime", "units"}
_VECTORS = {"logical", "integer", "double", "complex", "character"}
#: The bits of any whole number from 1 to 10^18, read as a double, are smaller than this.
_TINY = 1e-200


def is_readable(column: RObject, n_rows: int) -> bool:
    """Whether there is one value for each row, as in the one-column matrix from ``scale()``."""
    if "POSIXlt" in column.classes:
        return column.kind == "list"
    if "Period" in column.classes:  # lubridate's: the values are only its seconds
        return False
    return column.kind in _VECTORS and len(column.values) == n_rows


def _is_integer64(vector: RObject) -> bool:
    """Whole numbers in the bits of doubles. haven keeps the bits, and drops the class."""
    if vector.kind != "double" or "integer64" in vector.classes:
        return vector.kind == "double"
    if _LABELLED.isdisjoint(vector.classes):
        return False
    return bool(0 < np.fmax.reduce(np.abs(as_floats(vector)), initial=0) < _TINY)


def _stored(vector: RObject) -> Any:
    """The values as they are stored, with NA as pandas knows it."""
    if _is_integer64(vector):
        whole = vector.values.astype(float).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    if vector.kind in ("logical", "integer") and not (vector.values == NA_INTEGER).any():
        return vector.values.astype(bool if vector.kind == "logical" else np.int32)
    if vector.kind in ("logical", "integer", "double"):
        return as_floats(vector)
    if vector.kind == "complex":
        return np.where(np.isnan(vector.values), np.nan, vector.values)
    return np.array(vector.values, dtype=object)


def _without_declared(name: str, column: RObject, source: Provenance) -> pd.Series:
    values = pd.Series(_stored(column), name=name)
    if _DECLARING.isdisjoint(column.classes):
        return values
    ranges = [(code, code) for code in _stored(column.attribute("na_values")) if pd.notna(code)]
    if ends := _stored(column.attribute("na_range")).tolist():
        ranges.append((min(ends), max(ends)))
    return coded.without_declared(values, ranges, source)


def _factor(codes: pd.Series, column: RObject, source: Provenance) -> pd.Categorical:
    """A level that is NA is missing, and a repeated level is one level."""
    positions, levels = pd.factorize(np.array(column.words("levels"), dtype=object))
    positions = np.append(-1, positions)[codes.fillna(0).to_numpy(dtype=int)]
    if n_emptied := int((codes.notna() & (positions < 0)).sum()):
        count = counted(n_emptied, "cell")
        source.notes.append(f"Read {count} of {codes.name!r} as missing: their level is NA.")
    return pd.Categorical.from_codes(positions, levels.tolist(), "ordered" in column.classes)


def _labelled(values: pd.Series, column: RObject, source: Provenance) -> Any:
    """As in SPSS files, only numbers give way to their labels."""
    labels = column.attribute("labels")
    if values.dtype.kind not in "if" or not (words := labels.words("names")):
        return values
    codes = _stored(labels).tolist()
    by_code = {code: word for code, word in zip(codes, words, strict=True) if word}
    return coded.labelled(values, by_code, source)


def _unit_of(column: RObject) -> str:
    if not _SECONDS.isdisjoint(column.classes):
        return "secs"
    if {"difftime", "units"}.isdisjoint(column.classes):
        return ""
    unit = column.attribute("units")
    if unit.kind != "list":
        return " ".join(as_strings(unit))
    above, below = (
        [word if power == 1 else f"{word}^{power}" for word, power in Counter(words).items()]
        for words in map(as_strings, unit.values[:2])
    )
    return "/".join([" ".join(above) or "1", *below])


def _converted(values: pd.Series, column: RObject, source: Provenance) -> Any:
    name, classes = str(values.name), set(column.classes)
    if classes & _FACTORS:
        return _factor(values, column, source)
    if classes & r_times.DATE_CLASSES:
        return r_times.dates(name, column, values.to_numpy(float, na_value=np.nan), source)
    if unknown := [each for each in column.classes if each not in _KNOWN]:
        source.notes.append(
            f"Column {name!r} has the unknown R class {listing(map(repr, unknown))}, and was read "
            "as it is stored. If R shows other values, convert it to numbers, text or dates there."
        )
    if unit := _unit_of(column):
        source.notes.append(f"Column {name!r} was read as plain numbers, whose unit is {unit}.")
    return _labelled(values, column, source) if classes & _LABELLED else values


def as_frame(columns: list[tuple[str, RObject]], n_rows: int, source: Provenance) -> pd.DataFrame:
    """These readable columns, whose names may repeat."""
    converted, timed = {}, {}
    for at, (name, column) in enumerate(columns):
        if "POSIXlt" in column.classes:
            converted[at] = r_times.clock_times(name, column, n_rows, source)
            continue
        values = _without_declared(name, column, source)
        if "POSIXct" in column.classes:
            timed[at] = name, column, values.to_numpy(float, na_value=np.nan)
        else:
            converted[at] = _converted(values, column, source)
    converted.update(r_times.timestamps(timed, source))
    frame = pd.DataFrame(dict(sorted(converted.items())))
    return frame.set_axis([name for name, _ in columns], axis=1)
