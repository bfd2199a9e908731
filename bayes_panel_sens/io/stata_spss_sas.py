"""Stata, SPSS and SAS files, which store labels, missing values and dates as numbers.

R does the same, so its reader shares the conversions.
"""

import io
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from ..notes import Code, Note
from ..panel.dates import EPOCHS
from ..panel.labels import tidy
from ..panel.provenance import Provenance
from .encodings import decode_as, guess_encoding
from .limits import check_growth
from .request import Request, Table

_MILLISECONDS = {"day": 86_400_000, "second": 1000, "millisecond": 1}
_NOT_A_TIME = np.iinfo(np.int64).min
#: Beyond this many milliseconds from 1970, a moment does not fit in microseconds.
_FURTHEST = 9e15

_STATA_DATE_FORMAT = re.compile(r"%-?(?:t([cCdwmqhy])|d)")
#: A format names its unit by the initial, but "c" is for the clock.
_STATA_UNITS = {unit[0]: unit for unit in ("day", "week", "month", "quarter", "half", "year")}
_STATA_UNITS["c"] = "millisecond"

#: pyreadstat's function for each format.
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


# Labels, missing values and dates


def labelled(
    column: pd.Series, labels: Mapping[float, str], source: Provenance
) -> pd.Series | pd.Categorical:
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
    column: pd.Series, ranges: Iterable[tuple[object, object]], source: Provenance
) -> pd.Series:
    """The column without the values that its file declares missing. A range includes its ends."""
    declared = np.zeros(len(column), dtype=bool)
    for low, high in ranges:
        inside = column == low if low == high else column.between(low, high)
        declared |= inside.to_numpy(dtype=bool, na_value=False)
    if not declared.any():
        return column
    name, count = column.name, int(declared.sum())
    codes = tuple(map(tidy, sorted(column[declared].unique().tolist())))
    text = (
        f"Read {counted(count, 'cell')} of {name!r} as missing, as the file declares: "
        f"{listing(map(repr, codes))}."
    )
    source.notes.append(Note(Code.READ_AS_MISSING, text, column=name, count=count, codes=codes[:6]))
    return column.mask(declared)


def _as_ordinals(counts: np.ndarray, furthest: float) -> np.ndarray:
    """Counts as integers, with NaT's value for missing. Those that would overflow are clipped."""
    known = ~np.isnan(counts)
    whole = np.full(len(counts), _NOT_A_TIME)
    whole[known] = np.clip(counts[known], -furthest, furthest)
    return whole


def as_moments(counts: np.ndarray, unit: str, program: str) -> np.ndarray:
    """Timestamps from a program's counts of days, seconds or milliseconds."""
    origin = np.datetime64(date(*EPOCHS[program]), "ms").astype(np.int64)
    milliseconds = np.round(counts * _MILLISECONDS[unit]) + origin
    return _as_ordinals(milliseconds, _FURTHEST).view("datetime64[ms]")


def calendar_periods(counts: np.ndarray, frequency: str) -> pd.arrays.PeriodArray:
    """pandas Periods from counts of months, quarters or years since the start of 1970."""
    ordinals = _as_ordinals(np.floor(counts), furthest=200_000)
    return pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(frequency))


def month_starts(counts: np.ndarray) -> np.ndarray:
    """Timestamps from counts of months since the start of 1970."""
    return _as_ordinals(counts, furthest=2_000_000).view("datetime64[M]").astype("datetime64[ms]")


# Stata. pandas reads the cells faster than pyreadstat, which gives their formats and labels.


def _stata_dates(counts: np.ndarray, unit: str) -> np.ndarray | pd.arrays.PeriodArray:
    """Stata stores a year as itself, and counts every other unit from its epoch."""
    epoch_gap = 1970 - EPOCHS["Stata"][0]  # in years, from Stata's epoch to pandas'
    if unit == "year":
        return calendar_periods(counts - 1970, "Y")
    if unit == "quarter":
        return calendar_periods(counts - 4 * epoch_gap, "Q")
    if unit == "month":
        return calendar_periods(counts - 12 * epoch_gap, "M")
    if unit == "half":
        return month_starts(6 * np.floor(counts) - 12 * epoch_gap)
    if unit == "week":
        years, weeks = np.divmod(np.floor(counts), 52)
        days = (7 * np.nan_to_num(weeks)).astype("timedelta64[D]")
        return month_starts(12 * (years - epoch_gap)) + days
    return as_moments(np.floor(counts) if unit == "day" else counts, unit, "Stata")


def _respelled(texts: set[str], request: Request, notes: list[Note]) -> dict[str, str]:
    """The right spelling of text that was read as Latin-1. Before Stata 14, no file says which."""
    stored = {text: text.encode("latin-1") for text in sorted(texts) if not text.isascii()}
    encoding = request.encoding or guess_encoding(b"\n".join(stored.values()), request.needs, notes)
    return {text: decode_as(each, encoding) for text, each in stored.items()}


def _formats_and_labels(data: bytes, is_unicode: bool) -> list[tuple[str, dict[float, str]]]:
    import pyreadstat

    read = partial(pyreadstat.read_dta, metadataonly=True)
    try:
        _, metadata = read(io.BytesIO(data), encoding=None if is_unicode else "latin1")
    except (pyreadstat.ReadstatError, UnicodeDecodeError):  # old text, saved again unconverted
        _, metadata = read(io.BytesIO(data), encoding="latin1")
    formats, labels = metadata.original_variable_types, metadata.variable_value_labels
    return [(formats.get(name) or "", labels.get(name, {})) for name in metadata.column_names]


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
        elif date := _STATA_DATE_FORMAT.match(display):
            source.date_units[name] = unit = _STATA_UNITS[(date[1] or "d").lower()]
            columns[name] = _stata_dates(column.to_numpy(dtype=float), unit)
        elif labels:
            words = {code: spelling.get(word, word) for code, word in labels.items()}
            columns[name] = labelled(column.rename(name), words, source)
    return Table(pd.DataFrame(columns), source)


# SPSS and SAS, through pyreadstat


def _date_format(program: str, stored: str) -> tuple[str, str | None] | None:
    for pattern, unit, frequency in _DATE_FORMATS[program]:
        if re.fullmatch(rf"({pattern})[\d.]*", stored.upper()):
            return unit, frequency
    return None


def _as_periods(moments: np.ndarray, frequency: str) -> np.ndarray | pd.arrays.PeriodArray:
    """Periods, if each moment is the start of one, so that nothing is lost."""
    months = moments.astype("datetime64[M]")
    counts = np.where(np.isnat(months), np.nan, months.astype(np.int64))
    counts /= {"M": 1, "Q": 3, "Y": 12}[frequency]
    at_starts = np.isnat(moments) | ((months == moments) & (counts % 1 == 0))
    return calendar_periods(counts, frequency) if at_starts.all() else moments


def _read_uncounted(read: Callable[..., Any], names: list[str], n_bytes: int) -> pd.DataFrame:
    """A file with no count of its rows, some columns at a time so as not to reserve gigabytes."""
    # pyreadstat reads all columns of one name together, so repeats cannot be split into batches.
    n_repeated = sum("_duplicated" in name for name in names)
    check_growth(_RESERVED_BYTES * n_repeated, n_bytes)
    step = max(_COLUMNS_AT_ONCE, n_bytes // _RESERVED_BYTES)
    parts = [read(usecols=names[at : at + step])[0] for at in range(0, len(names), step)]
    return pd.concat(parts, axis=1)[names]


def read_spss_or_sas(data: bytes, kind: str, request: Request) -> Table:
    import pyreadstat

    if kind == "SAS transport" and len(data) % _TRANSPORT_RECORD:  # it has no count of its rows
        raise PanelError("The SAS transport file is cut short. Download or export it again.")

    def read(**options: object) -> tuple[pd.DataFrame, pyreadstat.metadata_container]:
        reader = getattr(pyreadstat, _READERS[kind])
        if request.encoding:
            options["encoding"] = request.encoding
        if kind == "SPSS":  # or declared missing values are emptied without a count
            options["user_missing"] = True
        return reader(io.BytesIO(data), disable_datetime_conversion=True, **options)

    _, metadata = read(metadataonly=True)
    n_rows, n_columns = metadata.number_rows, metadata.number_columns or 0
    check_growth(8 * (n_rows or 0) * n_columns, len(data))
    if n_rows is None and n_columns > _COLUMNS_AT_ONCE:
        frame = _read_uncounted(read, metadata.column_names, len(data))
    else:
        frame, metadata = read()
    program = kind.split()[0]
    source = Provenance(program=program)
    columns = {}
    for name, stored in frame.items():
        declared = metadata.missing_ranges.get(name, ())
        ranges = [(each["lo"], each["hi"]) for each in declared if isinstance(each, dict)]
        columns[name] = column = without_declared(stored, ranges, source)
        if column.dtype.kind not in "iuf":
            continue
        if date := _date_format(program, metadata.original_variable_types.get(name) or ""):
            source.date_units[name], frequency = date
            moments = as_moments(column.to_numpy(dtype=float), date[0], program)
            columns[name] = _as_periods(moments, frequency) if frequency else moments
        elif labels := metadata.variable_value_labels.get(name):
            columns[name] = labelled(column, labels, source)
    return Table(pd.DataFrame(columns), source)
