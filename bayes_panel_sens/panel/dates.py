"""Reading a period's label as a number or as a span of calendar time.

A label may be spelled out (``2019Q3``), be a program's count from its epoch (Stata's month 716),
or pack a year and a part of it into one number (``20191``).
"""

import datetime as dt
import math
import numbers
import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import PanelError, listing
from .labels import tidy

#: The day from which each program counts its dates, as a year, a month and a day.
EPOCHS = {
    "Stata": (1960, 1, 1),
    "SAS": (1960, 1, 1),
    "SPSS": (1582, 10, 14),
    "R": (1970, 1, 1),
    "Excel": (1899, 12, 30),
}
#: Other epochs: those of Excel's other date systems, of databases and of .NET.
_OTHER_EPOCHS = ((1899, 12, 31), (1900, 1, 1), (1904, 1, 1), (1, 1, 1))

DAY = 86_400.0
#: A span ends this many seconds before the next one starts.
_TICK = 1e-3

_MONTHS = "january february march april may june july august september october november december"
_YEAR = r"(?P<year>\d{4})"
_GAP = r"[\s\-/._:,]*"
_ZONE = r"(?:z|utc|[+-]\d\d(?::?\d\d)?)"
_TIME_OF_DAY = rf"(?:[\st]+(?P<clock>\d{{1,2}}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:am|pm|{_ZONE})?))?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})"
_SPELLINGS = (
    rf"{_YEAR}{_GAP}(?P<unit>[qhsmw])(?P<part>\d{{1,2}})",
    rf"(?P<unit>[qhs])(?P<part>\d){_GAP}{_YEAR}",
    rf"(?P<part>\d)(?P<unit>q){_GAP}{_YEAR}",
    rf"{_YEAR}[-/](?P<month>\d{{1,2}})",
    rf"(?P<month>\d{{1,2}})[-/]{_YEAR}",
    rf"{_NAME}{_GAP}{_YEAR}",
    rf"{_YEAR}{_GAP}{_NAME}",
    rf"{_YEAR}[-/.](?P<month>\d{{1,2}})[-/.]{_DAY}{_TIME_OF_DAY}",
    rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}{_TIME_OF_DAY}",
    rf"{_NAME}{_GAP}{_DAY}[\s,\-/]+{_YEAR}{_TIME_OF_DAY}",
)
_SWAPPABLE = re.compile(rf"(?P<a>\d{{1,2}})[-/.](?P<b>\d{{1,2}})[-/.]{_YEAR}{_TIME_OF_DAY}")
# Longer digit strings with a leading zero are packed dates (012020), not counts.
_NUMBER = re.compile(r"(?!0\d{4})[+-]?\d+(?:[.,]0+)?")
_FRACTION = re.compile(r"[+-]?\d+[.,]\d+")
_MONTHS_IN_FREQUENCY = {"M": 1, "Q-DEC": 3, "Y-DEC": 12}

_SECONDS_IN_UNIT = {"day": DAY, "second": 1.0, "millisecond": 1e-3}
_MONTHS_IN_UNIT = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_WEEKS = 52  # Stata's weeks start on 1 January, and the last one takes the days left over
_UNITS = {
    "Stata": ("millisecond", "day", "week", "month", "quarter", "half", "year"),
    "SAS": ("day", "second"),
    "SPSS": ("second",),
    "R": ("day", "second"),
    "Excel": ("day",),
}
_YEAR_ZERO = (0, 1, 1)  # a year is stored as itself

STATE_ORDER = (
    'Give the format, such as time_format="%d/%m/%Y" (--time-format), or list the periods '
    "earliest first with period_order=[...] (--period-order)."
)
_JOINED = re.compile(r"((?:1[89]|20)\d\d)(\d{1,4})")
_DOTTED = re.compile(r"((?:1[89]|20)\d\d)[.,](\d\d?)")
_MOST_WEEKS = 53

_YearAndPart = tuple[int, int]


# Labels that are spelled out


class Span(NamedTuple):
    """A period's first and last moment: plain numbers, or seconds from 1970 if ``dated``.

    The seconds are in local time, which is ``offset`` seconds ahead of UTC.
    """

    first: float
    last: float
    dated: bool
    offset: float | None = None

    def in_utc(self) -> "Span":
        offset = self.offset or 0.0
        return Span(self.first - offset, self.last - offset, self.dated)


def point(number: float) -> Span:
    return Span(float(number), float(number), False)


def months(year: int, month: int, count: int) -> Span:
    """``count`` months from this one. Unlike ``datetime``, it takes years outside 1 to 9999."""
    start = (year - 1970) * 12 + month - 1
    edges = np.array([start, start + count]).astype("datetime64[M]").astype("datetime64[s]")
    first, after = edges.astype(np.int64).tolist()
    return Span(float(first), after - _TICK, True)


def month_named(text: str) -> int:
    """The month whose name starts with these three or more letters; 0 if there is none."""
    found = [at for at, name in enumerate(_MONTHS.split(), start=1) if name.startswith(text)]
    return found[0] if found and len(text) >= 3 else 0


def _instant(moment: object) -> Span:
    stamp = pd.Timestamp(moment)
    if stamp is pd.NaT:
        raise ValueError("not a date")
    offset = stamp.utcoffset()
    wall = stamp.tz_localize(None).to_datetime64().astype("datetime64[us]")
    seconds = int(wall.astype(np.int64)) / 1e6
    return Span(seconds, seconds, True, None if offset is None else offset.total_seconds())


def _of_period(period: pd.Period) -> Span:
    if length := _MONTHS_IN_FREQUENCY.get(period.freqstr):
        return months(1970, period.ordinal * length + 1, length)
    first, after = _instant(period.start_time).first, _instant((period + 1).start_time).first
    return Span(first, after - _TICK, True)


def _calendar(parts: Mapping[str, str]) -> Span:
    """The span of a matched spelling; ``ValueError`` if there is no such date."""
    year = int(parts["year"])
    if parts.get("unit") == "w":
        monday = _instant(dt.date.fromisocalendar(year, int(parts["part"]), 1)).first
        return Span(monday, monday + 7 * DAY - _TICK, True)
    length = 1
    if parts.get("unit"):
        length = {"m": 1, "q": 3, "h": 6, "s": 6}[parts["unit"]]
        month = (int(parts["part"]) - 1) * length + 1
    elif parts.get("name"):
        month = month_named(parts["name"])
    else:
        month = int(parts["month"])
    day = dt.date(year, month, int(parts.get("day") or 1))
    if not parts.get("day"):
        return months(year, month, length)
    return _instant(f"{day} {parts['clock'].upper()}" if parts.get("clock") else day)


def _formatted(text: str, time_format: str) -> Span:
    """The span of a label in the user's ``strptime`` format."""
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
    return _instant(moment)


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
        if match := re.fullmatch(spelling, text):
            return _calendar(match.groupdict())
    return None


def read_span(
    value: object, time_format: str | None = None, day_first: bool | None = None
) -> Span | None:
    """Read one label; None if it is in no known spelling."""
    try:
        if isinstance(value, pd.Period):
            return _of_period(value)
        if isinstance(value, dt.date | np.datetime64):
            return _instant(value)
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


def as_number(value: object) -> float | None:
    """The plain number that a value is or spells, if any."""
    if isinstance(value, numbers.Real):
        return float(value)
    text = str(value).strip()
    if _NUMBER.fullmatch(text) or _FRACTION.fullmatch(text):
        return float(text.replace(",", "."))
    return None


def day_comes_first(values: Sequence[object]) -> bool | None:
    """Whether dates such as 13/01/2020 put the day first; None if no value shows it."""
    texts = (value.lower() for value in values if isinstance(value, str))
    dates = [match for text in texts if (match := _SWAPPABLE.fullmatch(text))]
    day_leads = any(int(match["a"]) > 12 for match in dates)
    month_leads = any(int(match["b"]) > 12 for match in dates)
    if day_leads and month_leads:
        raise PanelError("Some dates put the day first and others the month. Use one spelling.")
    return day_leads if day_leads or month_leads else None


# Dates as programs store them: a count of some unit from an epoch


@dataclass(frozen=True)
class Clock:
    """How a program stores dates: as a count of ``unit`` since ``epoch`` (year, month, day)."""

    program: str
    unit: str
    epoch: tuple[int, int, int]

    def _origin(self) -> float:
        year, month, day = self.epoch
        return months(year, month, 1).first + (day - 1) * DAY

    def span(self, code: int) -> Span:
        """The time that a code stands for."""
        if self.unit in _MONTHS_IN_UNIT:
            length = _MONTHS_IN_UNIT[self.unit]
            return months(self.epoch[0], code * length + 1, length)
        if self.unit == "week":
            years, week = divmod(code, _WEEKS)
            year = months(self.epoch[0] + years, 1, 12)
            first = year.first + 7 * DAY * week
            return Span(first, year.last if week == _WEEKS - 1 else first + 7 * DAY - _TICK, True)
        first = self._origin() + code * _SECONDS_IN_UNIT[self.unit]
        return Span(first, first, True)

    def code(self, seconds: float) -> int:
        """The code of the unit that holds a moment."""
        if self.unit in _SECONDS_IN_UNIT:
            return math.floor((seconds - self._origin() + _TICK / 4) / _SECONDS_IN_UNIT[self.unit])
        month = int(np.datetime64(math.floor(seconds), "s").astype("datetime64[M]").astype(int))
        month += (1970 - self.epoch[0]) * 12
        if self.unit in _MONTHS_IN_UNIT:
            return month // _MONTHS_IN_UNIT[self.unit]
        new_year = months(self.epoch[0] + month // 12, 1, 12).first
        return month // 12 * _WEEKS + min(int((seconds - new_year) // (7 * DAY)), _WEEKS - 1)

    def exact_code(self, seconds: float) -> int | None:
        """The code of the unit that starts at this moment, if one does."""
        code = self.code(seconds)
        return code if abs(self.span(code).first - seconds) < _TICK / 4 else None


_CLOCKS = [
    Clock(program, unit, _YEAR_ZERO if unit == "year" else EPOCHS[program])
    for program, units in _UNITS.items()
    for unit in units
]
#: Clocks that no reader reports, but whose epoch may be a 0 that means 'never treated'.
OTHER_CLOCKS = [
    *(Clock("other", "day", day) for day in _OTHER_EPOCHS),
    Clock("other", "year", _YEAR_ZERO),
]


def clocks_of(program: str | None, unit: str | None) -> list[Clock]:
    """The clocks of a program and unit. None stands for any."""
    return [
        each for each in _CLOCKS if program in (None, each.program) and unit in (None, each.unit)
    ]


# Dates packed into numbers, such as 20191 or 2019.11, whose size need not be their order


def packed_rank(year: int, part: int) -> float:
    """A number that orders the parts of years."""
    return year * 1000.0 + part


def _digits_of(label: object) -> str:
    """A label as text, without the ``.0`` of a whole number or the noise of single precision."""
    if type(label) is int:
        return str(label)
    if isinstance(label, float) and abs(label - round(label, 2)) < 1e-4:
        label = round(label, 2)
    return re.sub(r"[.,]0+$", "", str(tidy(label)))


def _unclear(labels: Sequence[object], name: Hashable, why: str) -> PanelError:
    return PanelError(
        f"Periods such as {listing(labels, most=3)} in column {name!r} {why}, so their size is "
        f"not their order. Write them like 2019-03. {STATE_ORDER}"
    )


def _by_year(pairs: Sequence[_YearAndPart]) -> dict[int, list[int]]:
    parts = defaultdict(list)
    for year, part in sorted(pairs):
        parts[year].append(part)
    return parts


def _steps(parts: Sequence[int]) -> set[int]:
    return {later - earlier for earlier, later in pairwise(sorted(parts))}


def _evenly_spaced(pairs: Sequence[_YearAndPart]) -> bool:
    return len({step for parts in _by_year(pairs).values() for step in _steps(parts)}) <= 1


def _joined(matches: list[re.Match[str]], name: Hashable) -> list[_YearAndPart] | None:
    """Years with a month, week or day of the year written straight after them."""
    pairs = [(int(match[1]), int(match[2])) for match in matches]
    widths = {len(match[2]) for match in matches}
    if widths <= {1, 2}:
        return pairs
    parts = [part for _, part in pairs]
    may_be_unpadded = widths == {3} and min(parts) < 130 and max(parts) > 366  # 101 may be 10-1
    if len(widths) == 1 and (_evenly_spaced(pairs) or not may_be_unpadded):
        return None
    if max(parts) <= 366 and _evenly_spaced(pairs):
        return pairs
    raise _unclear([match[0] for match in matches], name, "seem to be dates without leading zeros")


def _consecutive_reading(hundredths: list[int], from_one: bool) -> dict[int, int] | None:
    """The parts that a year's fractions stand for, where .1 may be 1 or 10; None if ambiguous."""
    choices = []
    for each in hundredths:
        possible = [each] if each % 10 else [each // 10, each]
        choices.append([part for part in possible if part <= _MOST_WEEKS])
    readings = [
        parts
        for parts in product(*choices)
        if _steps(parts) <= {1} and (min(parts) == 1 or not from_one)
    ]
    return dict(zip(hundredths, readings[0], strict=True)) if len(readings) == 1 else None


def _dotted(
    labels: Sequence[object], matches: list[re.Match[str]], name: Hashable
) -> list[_YearAndPart] | None:
    """Years with a month or week after a point; None for padded ones and fractions of a year."""
    written = [(int(match[1]), int(match[2])) for match in matches]
    if any(match[2].startswith("0") or int(match[2]) > _MOST_WEEKS for match in matches):
        return None
    if all(isinstance(label, str) for label in labels):
        return written
    padded = [(int(match[1]), int(match[2].ljust(2, "0"))) for match in matches]
    if _evenly_spaced(padded) and len({len(match[2]) for match in matches}) == 1:
        return None
    years = _by_year(padded)
    readings = {
        year: _consecutive_reading(hundredths, from_one=year > min(years))
        for year, hundredths in years.items()
    }
    pairs = [(year, parts[each]) for year, each in padded if (parts := readings[year])]
    two_digits = any(len(match[2]) == 2 for match in matches)
    if two_digits and len(pairs) == len(padded):
        return pairs
    if two_digits or any(parts and parts.get(10) == 10 for parts in readings.values()):
        raise _unclear(labels, name, "seem to be months or weeks, of which .1 may be 1 or 10")
    return None


def year_and_part(labels: Sequence[object], name: Hashable) -> list[_YearAndPart] | None:
    """The year and the part of it that each label packs, or None if they are no such codes."""
    texts = [_digits_of(label) for label in labels]
    joined = [match for text in texts if (match := _JOINED.fullmatch(text))]
    if len(joined) == len(labels):
        return _joined(joined, name)
    dotted = [match for text in texts if (match := _DOTTED.fullmatch(text))]
    return _dotted(labels, dotted, name) if len(dotted) == len(labels) else None


def rank_of(value: object, labels: Sequence[object]) -> float | None:
    """A cohort's ``packed_rank``; None if it is not written as the packed labels are."""
    text = _digits_of(value)
    texts = [_digits_of(label).replace(",", ".") for label in labels]
    if "." not in texts[0]:
        longest = max(6, *map(len, texts))
        fits = text.isdecimal() and 5 <= len(text) <= longest
        return packed_rank(int(text[:4]), int(text[4:])) if fits else None
    match = _DOTTED.fullmatch(text)
    if match is None:
        return None
    if not isinstance(value, str) and f"{text}0" in texts:
        if text in texts:
            raise PanelError(
                f"The number {text} could be period {text} or {text}0. Store it as text, or "
                "write the periods like 2019-10."
            )
        return packed_rank(int(match[1]), 10 * int(match[2]))
    return packed_rank(int(match[1]), int(match[2]))


def _kind_of_code(text: str) -> str | None:
    if re.fullmatch(r"(19|20)\d\d[.,](0[1-9]|1[0-2]?)", text):
        return "year.month"
    if re.fullmatch(r"(19|20)\d\d([.,]\d+)?", text):
        return "year"
    if re.fullmatch(r"(19|20)\d{3,5}", text):
        return "year and part"
    return "day" if re.fullmatch(r"(19|20)\d{6}", text) else None


def written_otherwise(value: object, labels: Sequence[object]) -> bool:
    """Whether a cohort is another kind of code than the periods: 20190615 against 201906."""
    kind = _kind_of_code(_digits_of(value))
    kinds = {_kind_of_code(_digits_of(label)) for label in labels}
    if kind is None or None in kinds:
        return False
    if kind == "year.month" and kinds == {"year"}:
        return any(float(str(label).replace(",", ".")) % 1 for label in labels)
    return kind not in kinds


def check_year_first(numbers: Sequence[float], name: Hashable) -> None:
    """Refuse numbers that end in the year (12020, 1.2020), or run on from year 99 to year 00."""
    texts = [f"{each:.0f}" if each.is_integer() else f"{each:.4f}" for each in numbers]
    matches = [m for text in texts if (m := re.fullmatch(r"(\d{1,4})\.?((?:19|20)\d\d)", text))]
    year_first = all(re.fullmatch(r"(19|20)\d{3,6}", text) for text in texts)
    if len(matches) == len(texts) and not year_first:
        several_years = len({match[2] for match in matches}) > 1
        day_first = any(int(match[1]) > 1300 for match in matches)
        if several_years or (day_first and len({match[1][-2:] for match in matches}) > 1):
            raise _unclear(texts, name, "seem to end in the year")
    for scale in (1, 10, 100):  # the year alone, with a quarter, with a month or week
        years = sorted({int(each // scale) for each in numbers})
        wraps = years[0] in (0, 1, 2) and years[-1] in (98, 99) and max(_steps(years)) > 30
        if wraps and len(numbers) > 3 and all(each.is_integer() for each in numbers):
            raise _unclear(texts, name, "seem to have two-digit years on both sides of 2000")
