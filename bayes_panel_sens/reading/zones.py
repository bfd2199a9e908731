"""The time zone of moments that were saved without one.

R stores a date that is a POSIXct as the moment of its midnight, and shows it in the zone of
whichever machine reads it. In UTC, a midnight east of Greenwich falls on the day before.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

_DAY = 86_400
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
#: The years 1901 to 2037. Further out, a date is mostly a code for 'never', and no evidence.
_EVIDENT = (-(2**31), 2**31)
#: No zone has had midnight at more times of the day in UTC.
_MOST_OFFSETS = 12
#: Nobody lives in this zone, whose midnight is noon in UTC.
_NOON = "Etc/GMT+12"
#: Of the zones that fit, the first of these is taken.
_COMMON = (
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

#: For each zone in which some moments are midnights, their days from 1970.
_Readings = dict[str, tuple[int, ...]]


def is_zone(name: str) -> bool:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return False
    return True


def _day_begun(moment: int, zone: ZoneInfo) -> int | None:
    """The day that starts at this moment. Where clocks change at midnight, either time counts."""
    for nearby in (0, -7200, 7200):
        offset = (_EPOCH + dt.timedelta(seconds=moment + nearby)).astimezone(zone).utcoffset()
        day, rest = divmod(moment + int((offset or dt.timedelta()).total_seconds()), _DAY)
        if not rest:
            return day
    return None


def _days(moments: list[int], zone: ZoneInfo) -> tuple[int, ...]:
    """Empty unless each moment starts a day of its own."""
    days: list[int] = []
    for moment in moments:
        day = _day_begun(moment, zone)
        if day is None or day in days[-1:]:
            return ()
        days.append(day)
    return tuple(days)


def _readings(seconds: np.ndarray) -> _Readings:
    evident = (seconds != 0) & (seconds > _EVIDENT[0]) & (seconds < _EVIDENT[1])
    moments = np.unique(seconds[evident])
    times = np.unique(moments % _DAY)
    if not times.any() or (times % 1).any() or len(times) > _MOST_OFFSETS:
        return {}
    whole = moments.astype(int).tolist()
    # The rest are aliases, and "localtime" would depend on this machine.
    names = sorted(name for name in available_timezones() if "/" in name)
    return {name: days for name in names if (days := _days(whole, ZoneInfo(name)))}


def _edges(days: np.ndarray) -> tuple[bool, bool]:
    """Whether all days are the first of a month, and whether all are the last."""

    def all_first(days: np.ndarray) -> bool:
        dates = days.astype(np.int64).astype("datetime64[D]")
        return bool((dates.astype("datetime64[M]") == dates).all())

    return all_first(days), all_first(days + 1)


def _likeliest(readings: _Readings) -> str:
    """Around the date line, the same moments are midnights of two different days."""

    def merit(zone: str) -> tuple[bool, int, bool, int, bool]:
        days = readings[zone]
        firsts, lasts = _edges(np.array(days))
        rank = _COMMON.index(zone) if zone in _COMMON else len(_COMMON)
        return firsts or lasts, -rank, firsts, -sum(days), zone.startswith("Etc/")

    return max(readings, key=merit)


def _is_time_of_day(seconds: np.ndarray, days: tuple[int, ...]) -> bool:
    """Whether the firsts of months in UTC would become seconds: 16:00 is midnight in Shanghai."""
    known = seconds[np.isfinite(seconds) & (seconds != 0)]
    return len(days) > 1 and _edges(known // _DAY)[0] and not _edges(np.array(days))[0]


def midnight_zones(columns: Mapping[int, np.ndarray]) -> dict[int, tuple[str, bool]]:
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
        if zone != _NOON and not _is_time_of_day(columns[at], readings[zone]):
            found[at] = zone, len(set((joint or readings).values())) > 1
    return found
