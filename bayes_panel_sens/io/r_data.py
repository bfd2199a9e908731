"""The data frames in R's .rds and .rda files, with each column read as its classes say.

``r_parser`` reads the objects from the bytes. No R code is run.
"""

import calendar
import datetime as dt
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import TypeAlias
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from ..notes import Code, Note
from ..panel.labels import first_few
from ..panel.provenance import Provenance
from .r_parser import NA_INTEGER, RObject, as_floats, as_strings, parse
from .request import Request, Table, by_name, choose, skipped_note
from .stata_spss_sas import as_moments, calendar_periods, labelled, month_starts, without_declared

# R's classes
_FACTORS = {"factor", "ordered"}
#: Those that can declare missing values.
_DECLARING = {"haven_labelled_spss", "labelled_spss"}
_LABELLED = {"haven_labelled", "labelled", *_DECLARING}
_DURATIONS = {"hms", "ITime", "Duration"}
#: tsibble's three classes count the days to a period's start, as ``Date`` does.
_DATES = {"Date", "yearmonth", "yearquarter", "yearweek", "yearmon", "yearqtr"}
#: Classes that leave the meaning of the stored values as it is.
_NEUTRAL = {
    *("logical", "integer", "double", "numeric", "complex", "character", "matrix", "array"),
    *("AsIs", "avector", "glue", "noquote", "pseries", "table", "ts", "vctrs_vctr"),
}
_KNOWN = {*_FACTORS, *_LABELLED, *_DURATIONS, *_NEUTRAL, "integer64", "difftime", "units"}
_VECTORS = {"logical", "integer", "double", "complex", "character"}
#: The bits of any whole number from 1 to 10^18, read as a double, are smaller than this.
_TINY = 1e-200

# Time zones
#: Time zones work from about the year 100 to the year 9900; R also has infinite times.
_ZONED_SECONDS = (-5.9e10, 2.5e11)
_DAY = 86_400
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
#: The years 1901 to 2037. Further out, a date mostly codes 'never', so it cannot show a zone.
_PLAUSIBLE_SECONDS = (-(2**31), 2**31)
#: No zone has had midnight at more times of the day in UTC.
_MOST_OFFSETS = 12
#: Midnight in this zone is noon in UTC. Nobody lives there, so such times are taken as noons.
_NOON_ZONE = "Etc/GMT+12"
#: Of the zones that fit, the first of these is taken.
_COMMON_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Athens",
    "Europe/Moscow",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "America/Sao_Paulo",
    "Asia/Kolkata",
    "Asia/Shanghai",
    "Asia/Tokyo",
    "Australia/Sydney",
    "Pacific/Auckland",
    "Pacific/Honolulu",
)
_ZONE_ADVICE = 'If that is wrong, name the zone in R: attr(x, "tzone") <- "Europe/Berlin".'

#: For each zone in which some moments are midnights, their days from 1970.
_Readings = dict[str, tuple[int, ...]]
_Values: TypeAlias = np.ndarray | pd.Series | pd.api.extensions.ExtensionArray
#: A column of moments: its name, its time zone if it has one, and its seconds from 1970.
_Posixct = tuple[str, str | None, np.ndarray]


# Finding the time zone of moments that were saved without one.
#
# R stores a date that is a POSIXct as the moment of its midnight, and shows it in the zone of
# whichever machine reads it. In UTC, a midnight east of Greenwich falls on the day before.


def _day_begun(moment: int, zone: ZoneInfo) -> int | None:
    """The day that starts at this moment. Where clocks change at midnight, either time counts."""
    for nearby in (0, -7200, 7200):
        offset = (_EPOCH + dt.timedelta(seconds=moment + nearby)).astimezone(zone).utcoffset()
        day, rest = divmod(moment + int((offset or dt.timedelta()).total_seconds()), _DAY)
        if not rest:
            return day
    return None


def _days(moments: list[int], zone: ZoneInfo) -> tuple[int, ...]:
    """The days that the moments start, or none unless each starts a day of its own."""
    days: list[int] = []
    for moment in moments:
        day = _day_begun(moment, zone)
        if day is None or day in days[-1:]:
            return ()
        days.append(day)
    return tuple(days)


def _readings(seconds: np.ndarray) -> _Readings:
    earliest, latest = _PLAUSIBLE_SECONDS
    moments = np.unique(seconds[(seconds != 0) & (seconds > earliest) & (seconds < latest)])
    times = np.unique(moments % _DAY)
    if not times.any() or (times % 1).any() or len(times) > _MOST_OFFSETS:
        return {}
    whole = moments.astype(int).tolist()
    # Names without a slash are aliases, or "localtime", which would depend on this machine.
    names = sorted(name for name in available_timezones() if "/" in name)
    return {name: days for name in names if (days := _days(whole, ZoneInfo(name)))}


def _all_begin_months(days: np.ndarray) -> bool:
    dates = days.astype(np.int64).astype("datetime64[D]")
    return bool((dates.astype("datetime64[M]") == dates).all())


def _likeliest(readings: _Readings) -> str:
    """The best zone. Around the date line, the same moments are midnights of different days.

    Days that all begin or all end a month are preferred, and then the more common zones.
    """

    def merit(zone: str) -> tuple[bool, int, bool, int, bool]:
        days = np.array(readings[zone])
        firsts, lasts = _all_begin_months(days), _all_begin_months(days + 1)
        rank = _COMMON_ZONES.index(zone) if zone in _COMMON_ZONES else len(_COMMON_ZONES)
        return firsts or lasts, -rank, firsts, -days.sum(), zone.startswith("Etc/")

    return max(readings, key=merit)


def _is_time_of_day(seconds: np.ndarray, days: tuple[int, ...]) -> bool:
    """Whether days that are firsts of months in UTC would not be so in the zone.

    Then they are a time of day: 16:00 on the 1st in UTC is also midnight on the 2nd in Shanghai.
    """
    in_utc = seconds[np.isfinite(seconds) & (seconds != 0)] // _DAY
    return len(days) > 1 and _all_begin_months(in_utc) and not _all_begin_months(np.array(days))


def _midnight_zones(columns: Mapping[int, np.ndarray]) -> dict[int, tuple[str, bool]]:
    """For those columns of seconds from 1970 that are midnights outside UTC, a zone that fits.

    With it comes whether another zone fits too, and gives other days. The columns share a zone
    if they can, so that a few dates of adoption are read as the many periods are.
    """
    fitting = {at: readings for at, each in columns.items() if (readings := _readings(each))}
    shared = sorted(set.intersection(*map(set, fitting.values()))) if fitting else []
    found = {}
    for at, readings in fitting.items():
        joint = {zone: sum((each[zone] for each in fitting.values()), ()) for zone in shared}
        zone = _likeliest(joint or readings)
        if zone != _NOON_ZONE and not _is_time_of_day(columns[at], readings[zone]):
            found[at] = zone, len(set((joint or readings).values())) > 1
    return found


# Dates and times


def _dates(name: str, column: RObject, counts: np.ndarray, source: Provenance) -> _Values:
    """Periods for the months and quarters of the calendar, and otherwise days."""
    classes = column.classes
    if "yearmon" in classes or "yearqtr" in classes:
        per_year, frequency = (12, "M") if "yearmon" in classes else (4, "Q")
        return calendar_periods(np.round((counts - 1970) * per_year), frequency)
    source.date_units[name] = "day"
    days = as_moments(counts, "day", "R")
    months = np.where(np.isnat(days), np.nan, days.astype("datetime64[M]").astype(np.int64))
    if "yearmonth" in classes:
        return calendar_periods(months, "M")
    if "yearquarter" in classes:
        first = int(next(iter(column.words("fiscal_start")), None) or 1)
        if first == 1:
            return calendar_periods(months / 3, "Q")
        text = (
            f"The quarters of {name!r} belong to years that start in {calendar.month_name[first]}, "
            "so each was read as its first day. Name them by date: 2011Q1 means January to March."
        )
        source.notes.append(Note(Code.READ_AS, text, column=name, first_month=first))
    return days


def _zone_of(column: RObject) -> str | None:
    """The column's time zone, if it names one that is known."""
    zone = next(iter(column.words("tzone")), None)
    try:
        return ZoneInfo(zone).key if zone else None
    except (KeyError, ValueError, OSError):
        return None


def _in_utc(seconds: np.ndarray) -> pd.DatetimeIndex:
    moments = as_moments(np.clip(seconds, *_ZONED_SECONDS), "second", "R")
    return pd.DatetimeIndex(moments).tz_localize("UTC")


def _midnights(seconds: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Where the clocks skip a midnight, R may have stored the hour before the day starts."""
    stamps = _in_utc(seconds).tz_convert(zone)
    is_early = (stamps.hour == 23) & (seconds != 0)
    return _in_utc(seconds + 3600 * is_early).tz_convert(zone)


def _timestamps(columns: Mapping[int, _Posixct], source: Provenance) -> dict[int, pd.DatetimeIndex]:
    """All POSIXct columns of a table, by their positions."""
    found = _midnight_zones({at: seconds for at, (_, zone, seconds) in columns.items() if not zone})
    stamps, in_utc = {}, []
    for at, (name, stored_zone, seconds) in columns.items():
        source.date_units[name] = "second"
        if at in found:
            zone, is_ambiguous = found[at]
            stamps[at] = _midnights(seconds, zone)
            first = str(stamps[at][seconds != 0].min().date())
            other = " A zone across the date line fits too, a day apart." if is_ambiguous else ""
            text = (
                f"The times in {name!r} have no known zone. They are midnights in {zone}, and "
                f"were read as those days, from {first}.{other} {_ZONE_ADVICE}"
            )
            source.notes.append(
                Note(
                    Code.READ_AS, text, column=name, zone=zone, first=first, ambiguous=is_ambiguous
                )
            )
        else:
            stamps[at] = _in_utc(seconds).tz_convert(stored_zone or "UTC")
            if not stored_zone:
                in_utc.append(name)
    if in_utc:
        names = listing(map(repr, in_utc))
        text = f"The times in {names} have no known zone, and were read as UTC. {_ZONE_ADVICE}"
        source.notes.append(Note(Code.READ_AS, text, columns=first_few(in_utc), zone="UTC"))
    return stamps


def _clock_times(name: str, column: RObject, length: int, source: Provenance) -> pd.DatetimeIndex:
    """A POSIXlt, which is a list of the fields of the local time.

    As in R, a short field is recycled, and one out of range carries over: hour 24 is the next day.
    """
    fields = dict(column.items())
    second, minute, hour, day, month, year, summer = (
        np.resize(as_floats(fields[key]), length)
        for key in ("sec", "min", "hour", "mday", "mon", "year", "isdst")
    )
    months = month_starts(12 * (year - 70) + month)
    seconds = np.where(np.isnat(months), np.nan, months.astype(np.int64) / 1000)
    seconds += _DAY * (day - 1) + 3600 * hour + 60 * minute + second
    source.date_units[name] = "second"
    zone, is_summer = _zone_of(column), summer > 0
    if not zone and np.isin(seconds[is_summer], seconds[summer == 0]).any():
        seconds -= 3600 * is_summer
        text = (
            f"The times in {name!r} have no known zone, and repeat an hour when summer time ends. "
            "To keep those apart, all were read in standard time."
        )
        source.notes.append(Note(Code.READ_AS, text, column=name, standard_time=True))
    wall = _in_utc(seconds).tz_localize(None)
    return wall.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward")


# Columns. Each of a column's classes counts, in whatever order.


def _is_readable(column: RObject, n_rows: int) -> bool:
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


def _stored(vector: RObject) -> _Values:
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
    return without_declared(values, ranges, source)


def _factor(codes: pd.Series, column: RObject, source: Provenance) -> pd.Categorical:
    """A level that is NA is missing, and a repeated level is one level."""
    positions, levels = pd.factorize(np.array(column.words("levels"), dtype=object))
    positions = np.append(-1, positions)[codes.fillna(0).to_numpy(dtype=int)]
    if n_emptied := int((codes.notna() & (positions < 0)).sum()):
        text = f"Read {counted(n_emptied, 'cell')} of {codes.name!r} as missing: their level is NA."
        source.notes.append(Note(Code.READ_AS_MISSING, text, column=codes.name, count=n_emptied))
    return pd.Categorical.from_codes(positions, levels.tolist(), "ordered" in column.classes)


def _labelled(values: pd.Series, column: RObject, source: Provenance) -> _Values:
    """As in SPSS files, labels replace numbers, and never text."""
    labels = column.attribute("labels")
    if values.dtype.kind not in "if" or not (words := labels.words("names")):
        return values
    codes = _stored(labels).tolist()
    by_code = {code: word for code, word in zip(codes, words, strict=True) if word}
    return labelled(values, by_code, source)


def _unit_of(column: RObject) -> str:
    """The column's unit of measurement, if it has one."""
    if not _DURATIONS.isdisjoint(column.classes):
        return "secs"
    if {"difftime", "units"}.isdisjoint(column.classes):
        return ""
    unit = column.attribute("units")
    if unit.kind != "list":
        return " ".join(filter(None, as_strings(unit)))
    above, below = (
        [f"{word}" if power == 1 else f"{word}^{power}" for word, power in Counter(words).items()]
        for words in map(as_strings, unit.values[:2])
    )
    return "/".join([" ".join(above) or "1", *below])


def _converted(values: pd.Series, column: RObject, source: Provenance) -> _Values:
    name, classes = str(values.name), set(column.classes)
    if classes & _FACTORS:
        return _factor(values, column, source)
    if classes & _DATES:
        return _dates(name, column, values.to_numpy(float, na_value=np.nan), source)
    if unknown := [each for each in column.classes if each not in _KNOWN]:
        text = (
            f"Column {name!r} has the unknown R class {listing(map(repr, unknown))}, and was read "
            "as it is stored. If R shows other values, convert it to numbers, text or dates there."
        )
        source.notes.append(Note(Code.READ_AS, text, column=name, classes=tuple(unknown)))
    if unit := _unit_of(column):
        text = f"Column {name!r} was read as plain numbers, whose unit is {unit}."
        source.notes.append(Note(Code.READ_AS, text, column=name, unit=unit))
    return _labelled(values, column, source) if classes & _LABELLED else values


def _as_frame(columns: list[tuple[str, RObject]], n_rows: int, source: Provenance) -> pd.DataFrame:
    """These readable columns, whose names may repeat."""
    converted, timed = {}, {}
    for at, (name, column) in enumerate(columns):
        if "POSIXlt" in column.classes:
            converted[at] = _clock_times(name, column, n_rows, source)
            continue
        values = _without_declared(name, column, source)
        if "POSIXct" in column.classes:
            timed[at] = name, _zone_of(column), values.to_numpy(float, na_value=np.nan)
        else:
            converted[at] = _converted(values, column, source)
    converted.update(_timestamps(timed, source))
    frame = pd.DataFrame(dict(sorted(converted.items())))
    return frame.set_axis([name for name, _ in columns], axis=1)


# Data frames


def _is_frame(stored: RObject) -> bool:
    return stored.kind == "list" and "data.frame" in stored.classes


def _count_rows(stored: RObject) -> int:
    """Rows that are only numbered are stored as NA and their count, of either sign."""
    rows = stored.attribute("row.names")
    if rows.kind == "integer" and len(rows.values) == 2 and rows.values[0] == NA_INTEGER:
        return abs(int(rows.values[1]))
    # A list that was only given the class has no row names.
    return len(rows.values) or max((len(column.values) for column in stored.values), default=0)


def _columns(stored: RObject) -> list[tuple[str, RObject]]:
    columns = [(name or f"column {at + 1}", each) for at, (name, each) in enumerate(stored.items())]
    if "pdata.frame" not in stored.classes:
        return columns
    # With drop.index = TRUE, plm keeps the unit and the period in an attribute alone.
    names = {name for name, _ in columns}
    index = stored.attribute("index").items()
    return [(name, each) for name, each in index if name and name not in names] + columns


def _table(stored: RObject, notes: list[Note]) -> Table:
    source = Provenance(notes=list(notes), program="R")
    n_rows, columns = _count_rows(stored), _columns(stored)
    if nested := [name for name, column in columns if not _is_readable(column, n_rows)]:
        detail = "of lists, matrices or other objects"
        source.notes.append(skipped_note("nested columns", len(nested), "column", detail, nested))
    frame = _as_frame([each for each in columns if _is_readable(each[1], n_rows)], n_rows, source)
    row_names = stored.attribute("row.names")
    if row_names.kind == "character" and len(row_names.values) == len(frame):
        frame.index = pd.Index(row_names.values, name="row names")
    return Table(frame, source)


def _objects(content: RObject) -> dict[str, RObject]:
    """What a file holds, by name. A missing or repeated name gets its position, as ``[[2]]``."""
    if _is_frame(content):
        return {"data": content}
    items = content.items()
    counts = Counter(name for name, _ in items)
    return {
        name if name and counts[name] == 1 else f"{name or ''}[[{at + 1}]]": stored
        for at, (name, stored) in enumerate(items)
    }


def read_r(data: bytes, request: Request) -> Table:
    """A data frame, or the one that is wanted among those of a workspace or a list."""
    notes: list[Note] = []
    objects = _objects(parse(data, request, notes))
    readers = {
        name: partial(_table, each, notes) for name, each in objects.items() if _is_frame(each)
    }
    if not readers:
        raise PanelError("The R file holds no data frame. Save as.data.frame() of your table.")
    if request.sheet is not None:
        return readers[by_name(list(readers), request.sheet, "R file", "data frame")]()
    if others := [name for name in objects if name not in readers]:
        detail = "other than data frames"
        notes.append(skipped_note("R objects", len(others), "R object", detail, others))
    return choose(readers, request, "R file", "data frame")
