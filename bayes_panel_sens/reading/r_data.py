"""R's .rds and .rda files, through rdata. No R code is run."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from . import coded
from .provenance import Provenance
from .request import Request, Table, by_name, choose


@dataclass(frozen=True)
class _Classed:
    """An R object as it is stored, with the class that says what it means."""

    kind: str
    values: Any
    attributes: Mapping[str, Any]


_CLASSES = (
    "data.frame",
    "Date",
    "POSIXct",
    "yearmon",
    "yearqtr",
    "integer64",
    "haven_labelled",
    "labelled",
)


#: Time zones work from about the year 100 to the year 9900; R also has infinite times.
_ZONED_SECONDS = (-5.9e10, 2.5e11)


def _floats(values: Any) -> np.ndarray:
    """With a quiet NaN for R's NA, which is a signalling one."""
    values = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(values), np.nan, values)


def _plain(values: Any) -> Any:
    if isinstance(values, pd.Categorical):
        return values.rename_categories([str(each) for each in values.categories])
    values = np.ma.asarray(values)
    if values.dtype.kind in "UO":
        return np.array(values.tolist(), dtype=object)
    return _floats(values) if values.dtype.kind == "f" or np.ma.is_masked(values) else values.data


def _timestamps(column: _Classed) -> pd.DatetimeIndex:
    seconds = np.clip(_floats(column.values), *_ZONED_SECONDS)
    stamps = pd.DatetimeIndex(coded.moments(seconds, "second", "R"))
    zone = next(iter(column.attributes.get("tzone", ())), "") or "UTC"
    return stamps.tz_localize("UTC").tz_convert(str(zone))


def _converted(name: str, column: Any, source: Provenance) -> Any:
    if not isinstance(column, _Classed):
        return _plain(column)
    if column.kind == "Date":
        source.date_units[name] = "day"
        return coded.moments(_floats(column.values), "day", "R")
    if column.kind == "POSIXct":
        source.date_units[name] = "second"
        return _timestamps(column)
    if column.kind in ("yearmon", "yearqtr"):
        per_year, frequency = (12, "M") if column.kind == "yearmon" else (4, "Q")
        counts = np.round((_floats(column.values) - 1970) * per_year)
        return coded.calendar_periods(counts, frequency)
    if column.kind == "integer64":  # whole numbers in the bits of doubles
        whole = np.ma.getdata(column.values).astype("=f8").view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    values, labels = _plain(column.values), column.attributes.get("labels", ())
    if not hasattr(labels, "coords") or values.dtype.kind not in "if":
        return values
    words = labels.coords[labels.dims[0]].values.tolist()
    by_code = dict(zip(labels.values.tolist(), words, strict=True))
    return coded.labelled(pd.Series(values, name=name), by_code, source)


def _is_flat(column: Any) -> bool:
    values = column.values if isinstance(column, _Classed) else column
    shape = getattr(values, "shape", ())
    return len(shape) == 1 or shape[1:] == (1,)


def _flattened(column: Any) -> Any:
    """A vector from the one-column matrix that ``scale()`` returns."""
    return np.ma.asarray(column).ravel() if getattr(column, "ndim", 1) == 2 else column


def _table(stored: _Classed) -> Table:
    source = Provenance(program="R")
    columns = {str(name): column for name, column in stored.values.items()}
    if nested := [name for name, column in columns.items() if not _is_flat(column)]:
        count = counted(len(nested), "column")
        source.notes.append(f"Skipped {count} of lists or matrices: {listing(nested)}.")
    flat = {name: _flattened(column) for name, column in columns.items() if name not in nested}
    frame = pd.DataFrame({name: _converted(name, column, source) for name, column in flat.items()})
    row_names = np.asarray(stored.attributes.get("row.names", ()))
    if row_names.dtype.kind == "U" and len(row_names) == len(frame):
        frame.index = pd.Index(row_names.tolist(), name="row names")
    return Table(frame, source)


def _is_frame(stored: Any) -> bool:
    return isinstance(stored, _Classed) and stored.kind == "data.frame"


def read_r(data: bytes, kind: str, request: Request) -> Table:
    """A data frame, or the one that is wanted among those of a workspace or a named list."""
    import rdata

    classes: dict[Any, Callable[..., Any]] = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes.update({name: partial(_Classed, name) for name in _CLASSES})
    with warnings.catch_warnings():  # on each class that adds nothing here, such as a tibble's
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(data, extension=".rds" if kind == "R" else ".rda")
        content = rdata.conversion.convert(
            parsed, classes, default_encoding=request.encoding or parsed.extra.encoding or "utf-8"
        )
    objects = content if isinstance(content, dict) else {"data": content}
    readers = {
        str(name): partial(_table, stored) for name, stored in objects.items() if _is_frame(stored)
    }
    if not readers:
        raise PanelError("The R file holds no data frame. Save as.data.frame() of your table.")
    if request.sheet is not None:
        return readers[by_name(list(readers), request.sheet, "R file", "data frame")]()
    return choose(readers, request, "R file", "data frame")
