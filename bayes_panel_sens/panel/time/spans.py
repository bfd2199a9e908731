"""Reading one period label as a number or as a span of calendar time."""

from __future__ import annotations

import datetime as dt
import numbers
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import PanelError
from ...reading.cells import tidy

DAY = 86_400.0
#: A span ends this many seconds before the next one starts.
TICK = 1e-3

MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_YEAR = r"(?P<year>\d{4})"
_GAP = r"[\s\-/._:,]*"
_ZONE = r"(?:z|utc|[+-]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:[\st]+(?P<clock>\d{{1,2}}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:am|pm|{_ZONE})?))?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}{_GAP}(?P<unit>[qhsmw])(?P<part>\d{{1,2}})",
        rf"(?P<unit>[qhs])(?P<part>\d){_GAP}{_YEAR}",
        rf"(?P<part>\d)(?P<unit>q){_GAP}{_YEAR}",
        rf"{_YEAR}[-/](?P<month>\d{{1,2}})",
        rf"(?P<month>\d{{1,2}})[-/]{_YEAR}",
        rf"{_NAME}{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}",
        rf"{_YEAR}[-/.](?P<month>\d{{1,2}})[-/.]{_DAY}{_CLOCK}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}{_CLOCK}",
        rf"{_NAME}{_GAP}{_DAY}[\s,\-/]+{_YEAR}{_CLOCK}",
    )
]
_SWAPPABLE = re.compile(rf"(?P<a>\d{{1,2}})[-/.](?P<b>\d{{1,2}})[-/.]{_YEAR}{_CLOCK}")
# Longer digit strings with a leading zero are packed dates (012020), not counts.
_NUMBER = re.compile(r"(?!0\d{4})[+-]?\d+(?:[.,]0+)?")
_FRACTION = re.compile(r"[+-]?\d+[.,]\d+")
_MONTHS_IN = {"M": 1, "Q-DEC": 3, "Y-DEC": 12}


class Span(NamedTuple):
    """A period's first and last moment: plain numbers, or seconds from 1970 if ``dated``.

    The seconds are those of the clock on the wall, which is ``offset`` ahead of UTC.
    """

    first: float
    last: float
    dated: bool
    offset: float | None = None

    def in_utc(self) -> Span:
        offset = self.offset or 0.0
        return Span(self.first - offset, self.last - offset, self.dated)


def point(number: float) -> Span:
    return Span(float(number), float(number), False)


def months(year: int, month: int, count: int) -> Span:
    """``count`` months from this one. Any year will do, also those that a code stands for."""
    start = (year - 1970) * 12 + month - 1
    edges = np.array([start, start + count]).astype("datetime64[M]").astype("datetime64[s]")
    first, after = edges.astype(np.int64).tolist()
    return Span(float(first), after - TICK, True)


def instant(moment: Any) -> Span:
    stamp = pd.Timestamp(moment)
    if stamp is pd.NaT:
        raise ValueError("not a date")
    offset = stamp.utcoffset()
    wall = stamp.tz_localize(None).to_datetime64().astype("datetime64[us]")
    seconds = int(wall.astype(np.int64)) / 1e6
    return Span(seconds, seconds, True, None if offset is None else offset.total_seconds())


def _of_period(period: pd.Period) -> Span:
    if length := _MONTHS_IN.get(period.freqstr):
        return months(1970, period.ordinal * length + 1, length)
    return Span(
        instant(period.start_time).first, instant((period + 1).start_time).first - TICK, True
    )


def _calendar(parts: dict[str, Any]) -> Span:
    """The span of a matched spelling; ``ValueError`` if there is no such date."""
    year = int(parts["year"])
    if parts.get("unit") == "w":
        monday = instant(dt.date.fromisocalendar(year, int(parts["part"]), 1)).first
        return Span(monday, monday + 7 * DAY - TICK, True)
    length = 1
    if parts.get("unit"):
        length = {"m": 1, "q": 3, "h": 6, "s": 6}[parts["unit"]]
        month = (int(parts["part"]) - 1) * length + 1
    elif parts.get("name"):
        (month,) = (at + 1 for at, name in enumerate(MONTHS) if name.startswith(parts["name"]))
    else:
        month = int(parts["month"])
    day = dt.date(year, month, int(parts.get("day") or 1))
    if not parts.get("day"):
        return months(year, month, length)
    return instant(f"{day} {parts['clock'].upper()}" if parts.get("clock") else day)


def _formatted(text: str, time_format: str) -> Span:
    try:
        moment = pd.to_datetime(text, format=time_format)
    except re.error as error:
        raise PanelError(f"time_format={time_format!r} is not a format ({error.msg}).") from None
    if moment is pd.NaT:
        raise ValueError("not a date")
    if "%y" in time_format and moment.year > dt.date.today().year + 10:
        raise PanelError(f"The century of period {text!r} is unclear. Write four digits.")
    fields = set(re.findall("%(.)", time_format))
    if fields and fields <= set("YymbB"):  # no day, so it is the whole month or year
        return months(moment.year, moment.month, 1 if fields & set("mbB") else 12)
    return instant(moment)


def _spelled(label: str, day_first: bool | None) -> Span | None:
    text = label.lower()
    if _NUMBER.fullmatch(text):
        return point(float(text.replace(",", ".")))
    if match := _SWAPPABLE.fullmatch(text):
        day, month = match.group("a", "b") if day_first else match.group("b", "a")
        if day_first is None and int(day) != int(month):
            raise PanelError(
                f"In {label!r} the day and the month could be swapped. State which is first: "
                'time_format="%d/%m/%Y" or "%m/%d/%Y" (--time-format), with your separator.'
            )
        return _calendar({**match.groupdict(), "day": day, "month": month})
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            return _calendar(match.groupdict())
    return None


def read_span(
    value: Any, time_format: str | None = None, day_first: bool | None = None
) -> Span | None:
    """Read one label; None if it is in no known spelling."""
    try:
        if isinstance(value, pd.Period):
            return _of_period(value)
        if isinstance(value, dt.date | np.datetime64):
            return instant(value)
        if isinstance(value, dt.timedelta):
            return point(value.total_seconds())
        if time_format:
            return _formatted(str(tidy(value)), time_format)
        if isinstance(value, numbers.Real | np.bool_):
            return point(float(value))
        return _spelled(str(tidy(value)), day_first)
    except PanelError:
        raise
    except (ValueError, OverflowError):
        return None


def as_number(value: Any) -> float | None:
    """The plain number that a value is or spells, if any."""
    if isinstance(value, numbers.Real):
        return float(value)
    text = str(value).strip()
    if _NUMBER.fullmatch(text) or _FRACTION.fullmatch(text):
        return float(text.replace(",", "."))
    return None


def day_comes_first(values: Sequence[Any]) -> bool | None:
    """Whether dates such as 13/01/2020 put the day first; None if no value shows it."""
    texts = (value.lower() for value in values if isinstance(value, str))
    dates = [match for text in texts if (match := _SWAPPABLE.fullmatch(text))]
    day_leads = any(int(match["a"]) > 12 for match in dates)
    month_leads = any(int(match["b"]) > 12 for match in dates)
    if day_leads and month_leads:
        raise PanelError("Some dates put the day first and others the month. Use one spelling.")
    return day_leads if day_leads or month_leads else None
