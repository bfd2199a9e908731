"""From a column of first treated periods to positions, and which value means 'never'."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import PanelError, listing
from ...reading.cells import as_word, tidy
from ...reading.numbers import MISSING
from .clocks import OTHER_ZEROS
from .coding import Coding
from .periods import Timeline
from .spans import DAY, Span, as_number, months

_NEVER = MISSING | {"inf", "+inf", "infinity", "never", "never treated", "never-treated"}
#: Zero as spreadsheets and databases print it in a date format; no calendar has these days.
_ZERO_DATE = re.compile(r"(0000-00-00|1900-01-00|0?[01][/.]0?0[/.]1900|0?0[/.]0?1[/.]1900)[ 0:]*")
_USUAL_CODES = {0, -1, -9, -99, -999, -9999, 9999, 99999}
#: A zero date at least this long before the panel is not taken for an adoption.
_LONG_BEFORE = 10 * 365 * DAY


@dataclass(frozen=True)
class _Cohort:
    """A value that is not plainly 'never', and where it falls if it is a period."""

    value: Any
    at: int
    exact: bool
    span: Span | None
    behind: set[float]  # what may have been stored, before a label or a date format was applied


def _numbers_behind(value: Any, span: Span | None, coding: Coding) -> set[float]:
    if span is None or not span.dated:
        return {each for each in (as_number(value), coding.codes.get(value)) if each is not None}
    clocks = [*coding.clocks(), *OTHER_ZEROS]
    moments = {span.first, span.in_utc().first}
    codes = {clock.exact_code(moment) for clock in clocks for moment in moments}
    return {code for code in codes if code is not None}


class _Cohorts:
    """The distinct values of a cohort column, sorted into 'never' and periods."""

    def __init__(self, timeline: Timeline, coding: Coding, never: Any, name: Any) -> None:
        self.timeline, self.coding, self.never, self.name = timeline, coding, never, name
        self.n_periods = len(timeline.labels)
        self.all_real = never is not None and as_word(never) in _NEVER
        self.never_seen = False
        self.notes: list[str] = []

    def is_given_never(self, value: Any) -> bool:
        if self.never is None or self.all_real:
            return False
        if as_word(self.never) in (as_word(value), as_word(self.coding.codes.get(value))):
            return True
        if self.timeline.has_label(value):
            return False
        given, span = self.timeline.read(self.never), self.timeline.read(value)
        return bool(given and span and (given.first, given.dated) == (span.first, span.dated))

    def is_plainly_never(self, value: Any) -> bool:
        word = as_word(value)
        if self.is_given_never(value):
            self.never_seen = True
            return True
        if word == "#n/a":
            self.notes.append(f"The error #N/A in column {self.name!r} counts as never treated.")
        if word in _NEVER or _ZERO_DATE.fullmatch(word):
            return True
        if self.timeline.has_label(value) and word != "0":
            return False
        if value == dt.time(0):  # a spreadsheet's 0 or negative number in a date format
            self.never_seen = self.never_seen or as_word(self.never).startswith(("0", "-"))
            return True
        if self.never is not None or "0" not in (word, as_word(self.coding.codes.get(value))):
            return False
        if self.timeline.could_be_zero():
            raise self.in_doubt(0, 0, "period 0")
        return True

    def placed(self, value: Any) -> _Cohort:
        is_label = isinstance(value, str) and self.timeline.has_label(value)
        span = None if is_label else self.timeline.read(value)
        behind = _numbers_behind(value, span, self.coding)
        if not self.timeline.has_label(value) and span and not span.dated:
            nines = span.first in (9999, 99999, 999999, 99999999)
            if nines and (self.timeline.dated or self._below(span.first)):
                return _Cohort(value, self.n_periods, False, span, behind)
            if self.timeline.dated and span.first <= 0:
                return _Cohort(value, 0, False, span, behind)
        at, exact = self.timeline.place(value, f"cohort (column {self.name!r})")
        return _Cohort(value, at, exact, span, behind)

    def _below(self, number: float) -> bool:
        """Whether a number is so far below the periods that it cannot be written as they are."""
        spans = self.timeline.spans
        return spans is not None and number < spans[0].first / 1.5

    def in_doubt(self, value: Any, code: float, otherwise: str) -> PanelError:
        code = tidy(code)
        shown = value if as_number(value) is not None else f"{value} ({code} in a date format)"
        return PanelError(
            f"Cohort {shown} in column {self.name!r} could mean 'never treated' or {otherwise}. "
            f"Say which: never={code} (--never={code}) if it means never, never=float('inf') "
            "(--never inf) if it is a real period."
        )

    def suspect_code(self, cohort: _Cohort, has_never: bool) -> float | None:
        """The code for 'never' that a cohort may be, rather than a period."""
        span, spans = cohort.span, self.timeline.spans
        if span is None or spans is None or cohort.at == self.n_periods:
            return None
        before = cohort.at == 0 and not cohort.exact
        if not span.dated:
            no_year = span.first < 1000 and (self.timeline.dated or spans[0].first >= 1800)
            below_zero = span.first < 0 and not self.timeline.could_be_zero()
            unmet = span.first <= 0 and self.never is not None and not self.never_seen
            return span.first if before and (no_year or below_zero or unmet) else None
        codes = cohort.behind & _USUAL_CODES
        if codes and (before or (self.coding.unit is not None and not has_never)):
            return min(codes, key=abs)
        return None

    def disguised(self, cohorts: list[_Cohort], has_never: bool) -> list[_Cohort]:
        """The dates that are surely the code for 'never' in a date format."""
        dates = [each for each in cohorts if each.span and each.span.dated]
        if self.never is not None:
            matches = [each for each in dates if as_number(self.never) in each.behind]
            outside = [each for each in matches if each.at in (0, self.n_periods)]
            trusted = self.coding.unit is not None or not has_never
            return outside or (matches if trusted else [])
        early = [each for each in dates if each.at == 0 and not each.exact]
        start = self._start()
        zeros = []
        for cohort in early:
            if cohort.span is None or 0 not in cohort.behind:
                continue
            ancient = cohort.span.first < months(1900, 1, 1).first
            stored_zero = self.coding.unit is not None and not has_never
            alone = len(early) == 1 and not has_never and start - cohort.span.first > _LONG_BEFORE
            if ancient or stored_zero or alone:
                zeros.append(cohort)
        return zeros

    def _start(self) -> float:
        """The panel's first moment. Dates are only ever placed among dates and years."""
        first = self.timeline.spans[0].first if self.timeline.spans else 0.0
        return first if self.timeline.dated else months(int(np.clip(first, 0, 3000)), 1, 1).first

    def check(self, cohorts: list[_Cohort], has_never: bool, has_empty: bool) -> None:
        """Refuse a value that may be a code for 'never', unless another is known to be."""
        if self.all_real or self.never_seen:
            return
        has_any = has_never or has_empty
        for cohort in cohorts:
            code = self.suspect_code(cohort, has_any)
            if self.never is not None and (code is not None or (cohort.at == 0 and not has_any)):
                raise PanelError(
                    f"never={self.never} is not a value of column {self.name!r}, whose "
                    f"{cohort.value} would count as a first treated period. Give the code that "
                    "the column uses (--never), or never=float('inf') if all are real periods."
                )
            if code is not None and not has_never:
                raise self.in_doubt(cohort.value, code, "a real adoption")
        if self.never is not None:
            self.notes.append(f"never={self.never} is not a value of column {self.name!r}.")


def check_precision(column: pd.Series, periods: pd.Index) -> None:
    """Refuse cohorts in single precision where it cannot tell 20190615 from 20190616."""
    if column.dtype != np.float32 or periods.dtype.kind not in "iuf":
        return
    if periods.astype(np.float32).has_duplicates:
        raise PanelError(
            f"Column {column.name!r} is stored in single precision, which cannot tell periods such "
            f"as {listing(periods, most=3)} apart. Make it again as a long or a double."
        )


def from_cohorts(
    values: list[Any], timeline: Timeline, coding: Coding, *, never: Any, name: Any, has_empty: bool
) -> tuple[np.ndarray, list[str]]:
    """The adoption position of each distinct cohort value. ``has_empty``: some cell is empty."""
    reader = _Cohorts(timeline, coding, never, name)
    cohorts = {
        at: reader.placed(tidy(value))
        for at, value in enumerate(values)
        if not reader.is_plainly_never(tidy(value))
    }
    has_never = len(cohorts) < len(values)
    if disguised := reader.disguised(list(cohorts.values()), has_never or has_empty):
        cohorts = {at: each for at, each in cohorts.items() if each not in disguised}
        reader.never_seen = True
        reader.notes.append(
            f"Cohort {listing(each.value for each in disguised)} in column {name!r} is "
            f"{0 if never is None else never} in a date format, and counts as never treated."
        )
    reader.check(list(cohorts.values()), has_never, has_empty)

    n_periods = len(timeline.labels)
    positions = np.full(len(values), n_periods)
    positions[list(cohorts)] = [each.at for each in cohorts.values()]
    between = [
        f"{each.value} from {timeline.labels[each.at]}"
        for each in cohorts.values()
        if not each.exact and 0 < each.at < n_periods
    ]
    if between:
        reader.notes.append(
            "Adoption does not fall on the start of an observed period, so these cohorts count "
            f"as treated from the period shown: {listing(between)}."
        )
    if late := [each.value for each in cohorts.values() if each.at == n_periods]:
        reader.notes.append(
            f"Units that adopt after the last period ({listing(late)}) count as never treated."
        )
    return positions, reader.notes
