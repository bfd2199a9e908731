"""R's classes of dates and times."""

from __future__ import annotations

import calendar
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import listing
from . import coded
from .provenance import Provenance
from .r_objects import RObject, as_floats
from .zones import is_zone, midnight_zones

#: tsibble's three classes count the days to a period's start, as ``Date`` does.
DATE_CLASSES = frozenset({"Date", "yearmonth", "yearquarter", "yearweek", "yearmon", "yearqtr"})
#: Time zones work from about the year 100 to the year 9900; R also has infinite times.
_ZONED_SECONDS = (-5.9e10, 2.5e11)


def dates(name: str, column: RObject, counts: np.ndarray, source: Provenance) -> Any:
    """Periods for the months and quarters of the calendar, and otherwise days."""
    classes = column.classes
    if "yearmon" in classes or "yearqtr" in classes:
        per_year, frequency = (12, "M") if "yearmon" in classes else (4, "Q")
        return coded.calendar_periods(np.round((counts - 1970) * per_year), frequency)
    source.date_units[name] = "day"
    days = coded.moments(counts, "day", "R")
    months = np.where(np.isnat(days), np.nan, days.astype("datetime64[M]").astype(np.int64))
    if "yearmonth" in classes:
        return coded.calendar_periods(months, "M")
    if "yearquarter" in classes:
        first = int(next(iter(column.words("fiscal_start")), 1))
        if first == 1:
            return coded.calendar_periods(months / 3, "Q")
        source.notes.append(
            f"The quarters of {name!r} belong to years that start in {calendar.month_name[first]}, "
            "so each was read as its first day. Name them by date: 2011Q1 means January to March."
        )
    return days


def _zone_of(column: RObject) -> str | None:
    zone = next(iter(column.words("tzone")), None)
    return zone if zone and is_zone(zone) else None


def _in_utc(seconds: np.ndarray) -> pd.DatetimeIndex:
    moments = coded.moments(np.clip(seconds, *_ZONED_SECONDS), "second", "R")
    return pd.DatetimeIndex(moments).tz_localize("UTC")


def _midnights(seconds: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Where the clocks skip a midnight, R may have stored the hour before the day starts."""
    stamps = _in_utc(seconds).tz_convert(zone)
    is_early = (stamps.hour == 23) & (seconds != 0)
    return _in_utc(seconds + 3600 * is_early).tz_convert(zone)


def timestamps(
    columns: Mapping[int, tuple[str, RObject, np.ndarray]], source: Provenance
) -> dict[int, pd.DatetimeIndex]:
    """All POSIXct columns of a table, each given as its name, itself and its seconds."""
    zoneless = {at: seconds for at, (_, each, seconds) in columns.items() if not _zone_of(each)}
    found = midnight_zones(zoneless)
    stamps, in_utc = {}, []
    fix = 'If that is wrong, name the zone in R: attr(x, "tzone") <- "Europe/Berlin".'
    for at, (name, column, seconds) in columns.items():
        source.date_units[name] = "second"
        if at in found:
            zone, is_unsure = found[at]
            stamps[at] = _midnights(seconds, zone)
            first = stamps[at][seconds != 0].min().date()
            doubt = " A zone across the date line fits too, a day apart." if is_unsure else ""
            source.notes.append(
                f"The times in {name!r} have no known zone. They are midnights in {zone}, and "
                f"were read as those days, from {first}.{doubt} {fix}"
            )
        else:
            stamps[at] = _in_utc(seconds).tz_convert(_zone_of(column) or "UTC")
            if at in zoneless:
                in_utc.append(repr(name))
    if in_utc:
        source.notes.append(
            f"The times in {listing(in_utc)} have no known zone, and were read as UTC. {fix}"
        )
    return stamps


def clock_times(name: str, column: RObject, length: int, source: Provenance) -> pd.DatetimeIndex:
    """A POSIXlt: a list of the fields of the clock on the wall, which R recycles and carries."""
    fields = dict(column.items())
    second, minute, hour, day, month, year, summer = (
        np.resize(as_floats(fields[key]), length)
        for key in ("sec", "min", "hour", "mday", "mon", "year", "isdst")
    )
    months = coded.month_starts(12 * (year - 70) + month)
    seconds = np.where(np.isnat(months), np.nan, months.astype(np.int64) / 1000)
    seconds += 86_400 * (day - 1) + 3600 * hour + 60 * minute + second
    source.date_units[name] = "second"
    zone, is_summer = _zone_of(column), summer > 0
    if not zone and np.isin(seconds[is_summer], seconds[summer == 0]).any():
        seconds -= 3600 * is_summer
        source.notes.append(
            f"The times in {name!r} have no known zone, and repeat an hour when summer time ends. "
            "To keep those apart, all were read in standard time."
        )
    wall = _in_utc(seconds).tz_localize(None)
    return wall.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward")
