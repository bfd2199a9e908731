"""From a column of first treated periods to positions, and which value means 'never'."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import PanelError, listing
from ..notes import Code, Note
from .dates import DAY, OTHER_CLOCKS, Clock, Span, as_number, clocks_of, months, point
from .labels import as_word, first_few, tidy
from .numbers import MISSING
from .periods import Timeline
from .provenance import Provenance

_UNITS = {"M": "month", "Q-DEC": "quarter", "Y-DEC": "year"}
_NEVER = MISSING | {"inf", "+inf", "infinity", "never", "never treated", "never-treated"}
#: Zero as spreadsheets and databases print it in a date format; no calendar has these days.
_ZERO_DATE = re.compile(r"(0000-00-00|1900-01-00|0?[01][/.]0?0[/.]1900|0?0[/.]0?1[/.]1900)[ 0:]*")
#: Numbers that data sets often use for 'never treated'.
_USUAL_CODES = {0, -1, -9, -99, -999, -9999, 9999, 99999}
#: A zero date at least this long before the panel is not taken for an adoption.
_LONG_BEFORE = 10 * 365 * DAY


@dataclass(frozen=True)
class Coding:
    """How a column's values were stored: the code of each label, or the clock of its dates."""

    codes: Mapping[Hashable, float]
    program: str | None = None
    unit: str | None = None

    @classmethod
    def of(cls, column: pd.Series, source: Provenance) -> Coding:
        unit = source.date_units.get(column.name)
        if unit is None and isinstance(column.dtype, pd.PeriodDtype):
            unit = _UNITS.get(column.array.freqstr)
        return cls(source.value_labels.get(column.name, {}), source.program, unit)

    def clocks(self) -> list[Clock]:
        """The clocks that may have made the column's dates."""
        return clocks_of(self.program, self.unit) or clocks_of(None, self.unit)


# Writing cohorts and periods the same way, where only one of them is a date or has labels


def _inside(values: Sequence[object], timeline: Timeline) -> list[int]:
    """The positions of those values that fall after the first period and within the panel."""
    positions = []
    for value in values:
        try:
            at, _ = timeline.place(value, "cohort")
        except PanelError:
            continue
        if 0 < at < len(timeline.labels):
            positions.append(at)
    return positions


def _by_label_codes(
    values: list[object], timeline: Timeline, codes: Mapping[Hashable, float]
) -> tuple[list[object], Timeline]:
    """Cohorts that are the codes behind labelled periods."""
    by_text = {str(label).strip(): code for label, code in codes.items()}
    ordered = [by_text.get(str(label), np.nan) for label in timeline.labels]
    if (np.diff(ordered) > 0).all():
        return values, Timeline(timeline.labels, [point(code) for code in ordered])
    labels: dict[object, object] = {code: label for label, code in codes.items()}
    return [labels.get(value, value) for value in values], timeline


def _by_clock(
    values: list[object], timeline: Timeline, clocks: list[Clock]
) -> dict[Clock, tuple[list[object], Timeline]]:
    """One of cohorts and periods is plain numbers, and the other dates. Try each clock on the
    numbers, and keep the readings under which some cohort falls inside the panel.
    """
    readings = {}
    spans = [timeline.read(value) for value in values]
    numbers = [number for value in values if (number := as_number(value)) is not None]
    for clock in clocks:
        if not timeline.dated:
            coded = [
                clock.code(span.first) if span and span.dated else value
                for value, span in zip(values, spans, strict=True)
            ]
            reading = coded, timeline
        elif any(1800 <= number <= 2100 for number in numbers) and clock.unit != "week":
            continue  # these are years
        else:
            reading = values, timeline.in_codes(clock)
        if _inside(*reading):
            readings[clock] = reading
    return readings


def _spelled_out(value: object, timeline: Timeline) -> object:
    """20190615 as a day, and 201906 or 20192 as the month or quarter that the periods are."""
    match = re.fullmatch(r"((?:19|20)\d\d)(\d\d?)(\d\d)?", str(tidy(value)))
    if match is None or timeline.spans is None:
        return value
    if match[3]:
        return "-".join(match.groups()) if len(match[0]) == 8 else value
    n_months = round((timeline.spans[0].last - timeline.spans[0].first) / (30.4 * DAY))
    letter = {1: "m", 3: "q"}.get(n_months)
    return f"{match[1]}{letter}{match[2]}" if letter else value


def in_common_terms(
    values: list[object], cohort: Coding, timeline: Timeline, time: Coding
) -> tuple[list[object], Timeline, list[Note]]:
    """The cohorts and periods, in the first form under which some cohort falls inside the panel.

    There is a note if numbers had to be read as dates.
    """
    if _inside(values, timeline):
        return values, timeline, []
    values = [cohort.codes.get(value, value) for value in values]
    if cohort.codes and _inside(values, timeline):
        return values, timeline, []
    if time.codes:
        return *_by_label_codes(values, timeline, time.codes), []
    spelled = [_spelled_out(value, timeline) for value in values]
    may_be_days = time.unit == "day" and all(len(str(tidy(each))) <= 5 for each in values)
    if timeline.dated and not may_be_days and _inside(spelled, timeline):
        return spelled, timeline, []
    dated = time if timeline.dated else cohort
    if timeline.spans is None or (not timeline.dated and dated.unit is None):
        return values, timeline, []
    periods = _unpacked(timeline)
    clocks = dated.clocks()
    if dated.program is None and dated.unit is None:  # a small number fits too many calendars
        clocks = [clock for clock in clocks if clock.unit in ("day", "second", "millisecond")]
    readings = _by_clock(values, periods, clocks)
    if len({tuple(_inside(*reading)) for reading in readings.values()}) > 1:
        counts = listing(f"{clock.program}'s {clock.unit}s" for clock in readings)
        raise PanelError(
            f"The cohorts ({listing(values, most=3)}) are numbers and the periods are dates. They "
            f"could be {counts}. Write them the way the periods are written."
        )
    for clock, reading in readings.items():
        text = (
            "Only one of the adoption and the periods has a date format; the numbers of the other "
            f"were read as {clock.program}'s count of {clock.unit}s."
        )
        return *reading, [Note(Code.READ_AS, text, program=clock.program, unit=clock.unit)]
    return values, timeline, []


def _unpacked(timeline: Timeline) -> Timeline:
    """The periods as plain numbers: day counts such as 20191 only look like packed codes."""
    numbers = [as_number(label) or 0.0 for label in timeline.labels]
    if not timeline.is_packed or numbers != sorted(numbers):
        return timeline
    return Timeline(timeline.labels, [point(number) for number in numbers])


# Telling 'never treated' from a period


@dataclass(frozen=True)
class _Cohort:
    """A value that is not plainly 'never', and where it falls if it is a period."""

    value: object
    at: int
    exact: bool
    span: Span | None
    stored: set[float]  # the numbers that it may have been, before a label or a date format


def _stored_numbers(value: object, span: Span | None, coding: Coding) -> set[float]:
    if span is None or not span.dated:
        return {each for each in (as_number(value), coding.codes.get(value)) if each is not None}
    clocks = [*coding.clocks(), *OTHER_CLOCKS]
    moments = {span.first, span.in_utc().first}
    codes = {clock.exact_code(moment) for clock in clocks for moment in moments}
    return {code for code in codes if code is not None}


class CohortReader:
    """Sorts the distinct values of a cohort column into 'never' and periods."""

    def __init__(self, timeline: Timeline, coding: Coding, never: Hashable, name: Hashable) -> None:
        self.timeline, self.coding, self.never, self.name = timeline, coding, never, name
        self.n_periods = len(timeline.labels)
        #: With never=inf or the like, the user says that no number is a code for 'never'.
        self.all_real = never is not None and as_word(never) in _NEVER
        self.never_seen = False
        self.notes: list[Note] = []

    def positions(self, values: list[object], has_empty: bool) -> np.ndarray:
        """The adoption position of each value. ``has_empty``: some cell is empty."""
        timeline, n_periods = self.timeline, self.n_periods
        cohorts = {
            at: self.placed(tidy(value))
            for at, value in enumerate(values)
            if not self.is_plainly_never(tidy(value))
        }
        has_never = len(cohorts) < len(values)
        if nevers := self.formatted_nevers(list(cohorts.values()), has_never or has_empty):
            cohorts = {at: each for at, each in cohorts.items() if each not in nevers}
            self.never_seen = True
            dates, code = [each.value for each in nevers], 0 if self.never is None else self.never
            self.note(
                f"Cohort {listing(dates)} in column {self.name!r} is {code} in a date format, and "
                "counts as never treated.",
                as_never=first_few(dates),
            )
        self.check(list(cohorts.values()), has_never, has_empty)

        positions = np.full(len(values), n_periods)
        positions[list(cohorts)] = [each.at for each in cohorts.values()]
        inside = [each for each in cohorts.values() if 0 < each.at < n_periods]
        if between := [each for each in inside if not each.exact]:
            moves = listing(f"{each.value} from {timeline.labels[each.at]}" for each in between)
            self.note(
                "Adoption does not fall on the start of an observed period, so these cohorts "
                f"count as treated from the period shown: {moves}.",
                cohorts=first_few(each.value for each in between),
                periods=first_few(timeline.labels[each.at] for each in between),
            )
        if late := [each.value for each in cohorts.values() if each.at == n_periods]:
            self.note(
                f"Units that adopt after the last period ({listing(late)}) count as never treated.",
                as_never=first_few(late),
            )
        return positions

    def note(self, text: str, **values: object) -> None:
        self.notes.append(Note(Code.TREATMENT_TIMING, text, None, column=str(self.name), **values))

    def is_given_never(self, value: object) -> bool:
        if self.never is None or self.all_real:
            return False
        if as_word(self.never) in (as_word(value), as_word(self.coding.codes.get(value))):
            return True
        if self.timeline.has_label(value):
            return False
        given, span = self.timeline.read(self.never), self.timeline.read(value)
        return bool(given and span and (given.first, given.dated) == (span.first, span.dated))

    def is_plainly_never(self, value: object) -> bool:
        word = as_word(value)
        if self.is_given_never(value):
            self.never_seen = True
            return True
        if word == "#n/a":
            text = f"The error #N/A in column {self.name!r} counts as never treated."
            self.note(text, as_never=("#N/A",))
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
            raise self.ambiguity(0, 0, "period 0")
        return True

    def placed(self, value: object) -> _Cohort:
        is_label = isinstance(value, str) and self.timeline.has_label(value)
        span = None if is_label else self.timeline.read(value)
        stored, spans = _stored_numbers(value, span, self.coding), self.timeline.spans
        if not self.timeline.has_label(value) and span and not span.dated:
            nines = span.first in (9999, 99999, 999999, 99999999)
            # Beside periods such as 201901, the code 9999 is no early date.
            far_below = spans is not None and span.first < spans[0].first / 1.5
            if nines and (self.timeline.dated or far_below):
                return _Cohort(value, self.n_periods, False, span, stored)
            if self.timeline.dated and span.first <= 0:
                return _Cohort(value, 0, False, span, stored)
        at, exact = self.timeline.place(value, f"cohort (column {self.name!r})")
        return _Cohort(value, at, exact, span, stored)

    def ambiguity(self, value: object, code: float, otherwise: str) -> PanelError:
        never = tidy(code)
        shown = value if as_number(value) is not None else f"{value} ({never} in a date format)"
        return PanelError(
            f"Cohort {shown} in column {self.name!r} could mean 'never treated' or {otherwise}. "
            f"Say which: never={never} (--never={never}) if it means never, never=float('inf') "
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
        codes = cohort.stored & _USUAL_CODES
        if codes and (before or (self.coding.unit is not None and not has_never)):
            return min(codes, key=abs)
        return None

    def formatted_nevers(self, cohorts: list[_Cohort], has_never: bool) -> list[_Cohort]:
        """The dates that are surely the code for 'never' in a date format."""
        dates = [each for each in cohorts if each.span and each.span.dated]
        if self.never is not None:
            matches = [each for each in dates if as_number(self.never) in each.stored]
            outside = [each for each in matches if each.at in (0, self.n_periods)]
            trusted = self.coding.unit is not None or not has_never
            return outside or (matches if trusted else [])
        early = [each for each in dates if each.at == 0 and not each.exact]
        start = self._start()
        zeros = []
        for cohort in early:
            if cohort.span is None or 0 not in cohort.stored:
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
                raise self.ambiguity(cohort.value, code, "a real adoption")
        if self.never is not None:
            text = f"never={self.never} is not a value of column {self.name!r}."
            self.note(text, unused_never=str(self.never))


def check_precision(column: pd.Series, periods: pd.Index) -> None:
    """Refuse cohorts in single precision where it cannot tell 20190615 from 20190616."""
    if column.dtype != np.float32 or periods.dtype.kind not in "iuf":
        return
    if periods.astype(np.float32).has_duplicates:
        raise PanelError(
            f"Column {column.name!r} is stored in single precision, which cannot tell periods such "
            f"as {listing(periods, most=3)} apart. Make it again as a long or a double."
        )
