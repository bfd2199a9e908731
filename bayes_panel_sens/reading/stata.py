"""Stata files. pandas reads the cells, fastest; pyreadstat shows their formats and labels."""

from __future__ import annotations

import io
import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from . import coded
from .encodings import decode_as, guess_encoding
from .epochs import EPOCHS
from .provenance import Provenance
from .request import Request, Table

_DATE_FORMAT = re.compile(r"%-?(?:t([cCdwmqhy])|d)")
_UNITS = {
    "c": "millisecond",
    "d": "day",
    "w": "week",
    "m": "month",
    "q": "quarter",
    "h": "half",
    "y": "year",
}


def _dates(counts: np.ndarray, unit: str) -> Any:
    """Stata stores a year as itself, and counts every other unit from its epoch."""
    early = 1970 - EPOCHS["Stata"][0]  # years from that epoch to pandas'
    if unit == "year":
        return coded.calendar_periods(counts - 1970, "Y")
    if unit == "quarter":
        return coded.calendar_periods(counts - 4 * early, "Q")
    if unit == "month":
        return coded.calendar_periods(counts - 12 * early, "M")
    if unit == "half":
        return coded.month_starts(6 * np.floor(counts) - 12 * early)
    if unit == "week":
        years, weeks = np.divmod(np.floor(counts), 52)
        days = (7 * np.nan_to_num(weeks)).astype("timedelta64[D]")
        return coded.month_starts(12 * (years - early)) + days
    return coded.moments(np.floor(counts) if unit == "day" else counts, unit, "Stata")


def _respelled(texts: set[str], request: Request, notes: list[str]) -> dict[str, str]:
    """The right spelling of text that was read as Latin-1. Before Stata 14, no file says which."""
    stored = {text: text.encode("latin-1") for text in sorted(texts) if not text.isascii()}
    encoding = request.encoding or guess_encoding(b"\n".join(stored.values()), request.needs, notes)
    return {text: decode_as(each, encoding) for text, each in stored.items()}


def _formats_and_labels(data: bytes, is_unicode: bool) -> list[tuple[str, dict[Any, str]]]:
    import pyreadstat

    read = partial(pyreadstat.read_dta, metadataonly=True)
    try:
        _, about = read(io.BytesIO(data), encoding=None if is_unicode else "latin1")
    except (pyreadstat.ReadstatError, UnicodeDecodeError):  # an old file, saved again as it was
        _, about = read(io.BytesIO(data), encoding="latin1")
    return [
        (about.original_variable_types.get(name) or "", about.variable_value_labels.get(name, {}))
        for name in about.column_names
    ]


def read_stata(data: bytes, request: Request) -> Table:
    """Labelled columns become ordered categoricals; months, quarters and years become Periods."""
    frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False, convert_dates=False)
    is_unicode = data.startswith(b"<stata_dta>") and b"<release>117<" not in data[:50]
    described = _formats_and_labels(data, is_unicode)
    source = Provenance(program="Stata")
    spelling: dict[str, str] = {}
    if not is_unicode:
        texts = {*frame.columns, *(word for _, labels in described for word in labels.values())}
        for _, column in frame.items():
            if column.dtype.kind == "O":
                texts.update(column.dropna().unique())
        spelling = _respelled(texts, request, source.notes)

    columns = {}
    for (stored, column), (display, labels) in zip(frame.items(), described, strict=True):
        name = spelling.get(stored, stored)
        columns[name] = column
        if column.dtype.kind not in "iuf":
            if spelling:
                columns[name] = column.map(lambda text: spelling.get(text, text))
        elif date := _DATE_FORMAT.match(display):
            source.date_units[name] = unit = _UNITS[(date[1] or "d").lower()]
            columns[name] = _dates(column.to_numpy(dtype=float), unit)
        elif labels:
            words = {code: spelling.get(word, word) for code, word in labels.items()}
            columns[name] = coded.labelled(column.rename(name), words, source)
    return Table(pd.DataFrame(columns), source)
