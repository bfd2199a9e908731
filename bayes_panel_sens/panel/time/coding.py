"""Writing cohorts and periods the same way, where only one of them is a date or has labels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import PanelError, listing
from ...reading.cells import tidy
from ...reading.provenance import Provenance
from .clocks import Clock, clocks_of
from .periods import Timeline
from .spans import DAY, as_number, point

_UNITS = {"M": "month", "Q-DEC": "quarter", "Y-DEC": "year"}


@dataclass(frozen=True)
class Coding:
    """How a column's values were stored: the code of each label, or the clock of its dates."""

    codes: Mapping[Any, float]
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


def _inside(values: Sequence[Any], timeline: Timeline) -> list[int]:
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
    values: list[Any], timeline: Timeline, codes: Mapping[Any, float]
) -> tuple[list[Any], Timeline]:
    """Cohorts that are the codes behind labelled periods."""
    by_text = {str(label).strip(): code for label, code in codes.items()}
    ordered = [by_text.get(str(label), np.nan) for label in timeline.labels]
    if (np.diff(ordered) > 0).all():
        return values, Timeline(timeline.labels, [point(code) for code in ordered])
    labels = {code: label for label, code in codes.items()}
    return [labels.get(value, value) for value in values], timeline


def _by_clock(
    values: list[Any], timeline: Timeline, clocks: list[Clock]
) -> dict[Clock, tuple[list[Any], Timeline]]:
    """The readings under which a date's lost format brings some cohort inside the panel."""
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


def _spelled_out(value: Any, timeline: Timeline) -> Any:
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
    values: list[Any], cohort: Coding, timeline: Timeline, time: Coding
) -> tuple[list[Any], Timeline, list[str]]:
    """The cohorts and periods in the first form under which they meet, and a note if it is news."""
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
        note = (
            "Only one of the adoption and the periods has a date format; the numbers of the other "
            f"were read as {clock.program}'s count of {clock.unit}s."
        )
        return *reading, [note]
    return values, timeline, []


def _unpacked(timeline: Timeline) -> Timeline:
    """The periods as plain numbers: day counts such as 20191 only look like packed codes."""
    numbers = [as_number(label) or 0.0 for label in timeline.labels]
    if not timeline.is_packed or numbers != sorted(numbers):
        return timeline
    return Timeline(timeline.labels, [point(number) for number in numbers])
