"""SPSS and SAS files, through pyreadstat."""

from __future__ import annotations

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError
from . import coded
from .limits import check_growth
from .provenance import Provenance
from .request import Request, Table

_READERS = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_TRANSPORT_RECORD = 80
#: What pyreadstat sets aside for each column of a file that does not count its rows.
_RESERVED_BYTES = 8 * 100_000
_COLUMNS_AT_ONCE = 500
#: A format's name, what its numbers count, and the calendar period that it shows.
_DATE_FORMATS = {
    "SPSS": (
        ("MOYR", "second", "M"),
        ("QYR", "second", "Q"),
        ("[AEJS]?DATE|DATETIME|YMDHMS|WKYR", "second", None),
    ),
    "SAS": (
        ("DATETIME|DATEAMPM|[BE]8601D[TNZ]|IS8601DT|NLDATM|DTDATE|MDYAMPM", "second", None),
        ("MONYY|YYMON|(YYMM|MMYY)[CDNPS]?", "day", "M"),
        ("YYQR?[CDNPS]?", "day", "Q"),
        ("YEAR", "day", "Y"),
        ("(YYMMDD|MMDDYY|DDMMYY)[BCDNPS]?|(WEEK|WORD)DAT[EX]|(NL)?DATE", "day", None),
        ("[BE]8601DA|IS8601DA|JULIAN", "day", None),
    ),
}


def _date_format(program: str, stored: str) -> tuple[str, str | None] | None:
    for pattern, unit, frequency in _DATE_FORMATS[program]:
        if re.fullmatch(rf"({pattern})[\d.]*", stored.upper()):
            return unit, frequency
    return None


def _as_periods(moments: np.ndarray, frequency: str) -> Any:
    """Periods, if each moment is the start of one, so that nothing is lost."""
    months = moments.astype("datetime64[M]")
    counts = np.where(np.isnat(months), np.nan, months.astype(np.int64))
    counts /= {"M": 1, "Q": 3, "Y": 12}[frequency]
    at_starts = np.isnat(moments) | ((months == moments) & (counts % 1 == 0))
    return coded.calendar_periods(counts, frequency) if at_starts.all() else moments


def _read_uncounted(read: Callable[..., Any], names: list[str], n_bytes: int) -> pd.DataFrame:
    """Some columns at a time, so that a short, wide file does not reserve gigabytes."""
    n_repeated = sum("_duplicated" in name for name in names)  # these come with their namesake
    check_growth(_RESERVED_BYTES * n_repeated, n_bytes)
    step = max(_COLUMNS_AT_ONCE, n_bytes // _RESERVED_BYTES)
    parts = [read(usecols=names[at : at + step])[0] for at in range(0, len(names), step)]
    return pd.concat(parts, axis=1)[names]


def read_spss_or_sas(data: bytes, kind: str, request: Request) -> Table:
    import pyreadstat

    if kind == "SAS transport" and len(data) % _TRANSPORT_RECORD:  # it has no count of its rows
        raise PanelError("The SAS transport file is cut short. Download or export it again.")

    def read(**options: Any) -> Any:
        reader = getattr(pyreadstat, _READERS[kind])
        if request.encoding:
            options["encoding"] = request.encoding
        if kind == "SPSS":  # or declared missing values are emptied without a count
            options["user_missing"] = True
        return reader(io.BytesIO(data), disable_datetime_conversion=True, **options)

    _, about = read(metadataonly=True)
    check_growth(8 * (about.number_rows or 0) * about.number_columns, len(data))
    if about.number_rows is None and about.number_columns > _COLUMNS_AT_ONCE:
        frame = _read_uncounted(read, about.column_names, len(data))
    else:
        frame, about = read()
    program = kind.split()[0]
    source = Provenance(program=program)
    columns = {}
    for name, stored in frame.items():
        ranges = [(each["lo"], each["hi"]) for each in about.missing_ranges.get(name, ())]
        columns[name] = column = coded.without_declared(stored, ranges, source)
        if column.dtype.kind not in "iuf":
            continue
        if date := _date_format(program, about.original_variable_types.get(name) or ""):
            source.date_units[name], frequency = date
            moments = coded.moments(column.to_numpy(dtype=float), date[0], program)
            columns[name] = _as_periods(moments, frequency) if frequency else moments
        elif labels := about.variable_value_labels.get(name):
            columns[name] = coded.labelled(column, labels, source)
    return Table(pd.DataFrame(columns), source)
