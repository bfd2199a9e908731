"""The numbers behind dates: each program counts some unit from a zero of its own."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...reading.epochs import EPOCHS, OTHER_EPOCHS
from .spans import DAY, TICK, Span, months

_SECONDS = {"day": DAY, "second": 1.0, "millisecond": 1e-3}
_MONTHS = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_WEEKS = 52  # Stata's weeks start on 1 January, and the last one takes the days left over


@dataclass(frozen=True)
class Clock:
    """A count of ``unit`` that is 0 on ``zero``, a year, a month and a day."""

    program: str
    unit: str
    zero: tuple[int, int, int]

    def _origin(self) -> float:
        year, month, day = self.zero
        return months(year, month, 1).first + (day - 1) * DAY

    def span(self, code: int) -> Span:
        """The time that a code stands for."""
        if self.unit in _MONTHS:
            length = _MONTHS[self.unit]
            return months(self.zero[0], code * length + 1, length)
        if self.unit == "week":
            years, week = divmod(code, _WEEKS)
            year = months(self.zero[0] + years, 1, 12)
            first = year.first + 7 * DAY * week
            return Span(first, year.last if week == _WEEKS - 1 else first + 7 * DAY - TICK, True)
        first = self._origin() + code * _SECONDS[self.unit]
        return Span(first, first, True)

    def code(self, seconds: float) -> int:
        """The code of the unit that holds a moment."""
        if self.unit in _SECONDS:
            return math.floor((seconds - self._origin() + TICK / 4) / _SECONDS[self.unit])
        month = int(np.datetime64(math.floor(seconds), "s").astype("datetime64[M]").astype(int))
        month += (1970 - self.zero[0]) * 12
        if self.unit in _MONTHS:
            return month // _MONTHS[self.unit]
        new_year = months(self.zero[0] + month // 12, 1, 12).first
        return month // 12 * _WEEKS + min(int((seconds - new_year) // (7 * DAY)), _WEEKS - 1)

    def exact_code(self, seconds: float) -> int | None:
        """The code of the unit that starts at this moment, if one does."""
        code = self.code(seconds)
        return code if abs(self.span(code).first - seconds) < TICK / 4 else None


_UNITS = {
    "Stata": ("millisecond", "day", "week", "month", "quarter", "half", "year"),
    "SAS": ("day", "second"),
    "SPSS": ("second",),
    "R": ("day", "second"),
    "Excel": ("day",),
}
_YEAR_ZERO = (0, 1, 1)  # a year is stored as itself
CLOCKS = [
    Clock(program, unit, _YEAR_ZERO if unit == "year" else EPOCHS[program])
    for program, units in _UNITS.items()
    for unit in units
]
#: Clocks that no reader reports, but whose zero may still be a code for 'never'.
OTHER_ZEROS = [
    *(Clock("other", "day", day) for day in OTHER_EPOCHS),
    Clock("other", "year", _YEAR_ZERO),
]


def clocks_of(program: str | None, unit: str | None) -> list[Clock]:
    """The clocks of a program and unit. None stands for any."""
    return [
        each for each in CLOCKS if program in (None, each.program) and unit in (None, each.unit)
    ]
