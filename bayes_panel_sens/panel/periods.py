"""Putting periods in time order, and placing adoption dates among them.

Text is never sorted alphabetically. Each label is read as a number or as a span of calendar
time, or the user states the order.
"""

from __future__ import annotations

import datetime as dt
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import PanelError, listing

_STATE_ORDER = (
    'Give the format, such as time_format="%d/%m/%Y" (--time-format), or list the periods '
    "earliest first with period_order=[...] (--period-order)."
)
_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_YEAR = r"(?P<year>\d{4})"
_GAP = r"[\s\-/._:,]*"
_CLOCK = r"(?:[\st]+(?P<clock>\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:am|pm|z|[+-]\d\d:?\d\d)?))?"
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
_DAY_SECONDS = 86_400.0


class Span(NamedTuple):
    """A period's first and last moment: plain numbers, or seconds if ``dated``."""

    first: float
    last: float
    dated: bool


def _seconds(moment: Any) -> float:
    stamp = pd.Timestamp(moment).tz_localize(None)
    return (stamp.to_pydatetime(warn=False) - dt.datetime(1970, 1, 1)).total_seconds()


def _months(year: int, month: int, count: int) -> Span:
    after = month - 1 + count
    end = dt.datetime(year + after // 12, after % 12 + 1, 1)
    return Span(_seconds(dt.datetime(year, month, 1)), _seconds(end) - 1e-3, True)


def _instant(moment: Any) -> Span:
    return Span(_seconds(moment), _seconds(moment), True)


def _calendar(parts: dict[str, Any]) -> Span:
    """The span of a matched spelling; ``ValueError`` if there is no such date."""
    year = int(parts["year"])
    if parts.get("unit") == "w":
        monday = _seconds(dt.date.fromisocalendar(year, int(parts["part"]), 1))
        return Span(monday, monday + 7 * _DAY_SECONDS - 1e-3, True)
    if parts.get("unit"):
        length = {"m": 1, "q": 3, "h": 6, "s": 6}[parts["unit"]]
        return _months(year, (int(parts["part"]) - 1) * length + 1, length)
    if parts.get("name"):
        (month,) = (at + 1 for at, name in enumerate(_MONTHS) if name.startswith(parts["name"]))
    else:
        month = int(parts["month"])
    if not parts.get("day"):
        return _months(year, month, 1)
    day = dt.date(year, month, int(parts["day"]))
    return _instant(f"{day} {parts['clock'].upper()}" if parts.get("clock") else day)


def _span(value: Any, time_format: str | None, day_first: bool | None) -> Span | None:
    """Read one label; None if it is in no known spelling."""
    if isinstance(value, pd.Period):
        return Span(_seconds(value.start_time), _seconds(value.end_time), True)
    if isinstance(value, dt.date | np.datetime64):
        return _instant(value)
    if isinstance(value, dt.timedelta):
        return Span(value.total_seconds(), value.total_seconds(), False)
    if isinstance(value, numbers.Real | np.bool_) and not time_format:
        return Span(float(value), float(value), False)
    text = str(tidy(value)).strip()
    try:
        if time_format:
            moment = pd.to_datetime(text, format=time_format)
            if "%y" in time_format and moment.year > dt.date.today().year + 10:
                raise PanelError(f"The century of period {text!r} is unclear. Write four digits.")
            return _instant(moment)
        text = text.lower()
        if _NUMBER.fullmatch(text):
            return Span(float(text.replace(",", ".")), float(text.replace(",", ".")), False)
        if match := _SWAPPABLE.fullmatch(text):
            day, month = match.group("a", "b") if day_first else match.group("b", "a")
            if day_first is None and int(day) != int(month):
                raise PanelError(
                    f"In {value!r} the day and the month could be swapped. State which is first: "
                    'time_format="%d/%m/%Y" or "%m/%d/%Y" (--time-format), with your separator.'
                )
            return _calendar({**match.groupdict(), "day": day, "month": month})
        for spelling in _SPELLINGS:
            if match := spelling.fullmatch(text):
                return _calendar(match.groupdict())
    except PanelError:
        raise
    except (ValueError, OverflowError):
        return None
    return None


def day_comes_first(values: Sequence[Any]) -> bool | None:
    """Whether dates such as 13/01/2020 put the day first; None if no value shows it."""
    found = [m for v in values if isinstance(v, str) and (m := _SWAPPABLE.fullmatch(v.lower()))]
    first = any(int(match["a"]) > 12 for match in found)
    second = any(int(match["b"]) > 12 for match in found)
    if first and second:
        raise PanelError("Some dates put the day first and others the month. Use one spelling.")
    return first if first or second else None


def tidy(value: Any) -> Any:
    """``1989.0`` as ``1989`` and text without padding; anything else as it is."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value.strip() if isinstance(value, str) else value


@dataclass(frozen=True)
class Timeline:
    """Period labels in time order, with what is needed to place another date among them."""

    labels: pd.Index
    spans: list[Span] | None  # None when only the order of the labels is known
    time_format: str | None = None
    day_first: bool | None = None

    def could_be_zero(self) -> bool:
        if self.spans is None:
            return any(str(label) == "0" for label in self.labels)
        return not self.spans[0].dated and self.spans[0].first <= 0 <= self.spans[-1].last

    def place(self, value: Any, what: str) -> tuple[int, bool]:
        """The position of the first period treated from ``value``, and whether it is that one."""
        value = tidy(value)
        for at, label in enumerate(self.labels):
            if str(label) == str(value):
                return at, True
        span = _span(value, self.time_format, self.day_first) or _span(value, None, self.day_first)
        if span is None and isinstance(value, str) and _FRACTION.fullmatch(value):
            span = _span(float(value.replace(",", ".")), None, None)
        pair = None if span is None or self.spans is None else _comparable(span, self.spans)
        if pair is None:
            raise PanelError(
                f"The {what} {value!r} cannot be placed among the periods "
                f"({listing(self.labels, most=3)}). Write it the way the periods are written."
            )
        span, spans = pair
        at = int(np.searchsorted([each.last for each in spans], span.first))
        return at, at < len(spans) and span.first <= spans[at].first <= span.last


def _as_year(span: Span) -> Span | None:
    whole = span.first.is_integer() and 1000 <= span.first <= 9998
    return _months(int(span.first), 1, 12) if whole else None


def _comparable(span: Span, spans: list[Span]) -> tuple[Span, list[Span]] | None:
    """Bring years and dates to one scale, where that leaves no doubt."""
    if span.dated == spans[0].dated:
        return span, spans
    if span.dated:
        years = [year for each in spans if (year := _as_year(each))]
        return (span, years) if len(years) == len(spans) else None
    annual = bool((np.diff([each.first for each in spans]) > 360 * _DAY_SECONDS).all())
    year = _as_year(span)
    return (year, spans) if year and annual else None


def _read_all(
    labels: list[Any], name: Any, time_format: str | None, day_first: bool | None
) -> list[Span]:
    spans = [_span(label, time_format, day_first) for label in labels]
    unread = [label for label, span in zip(labels, spans, strict=True) if span is None]
    known = [span for span in spans if span is not None]
    if unread:
        raise PanelError(
            f"The time order of {listing(map(repr, unread))} in column {name!r} is not known"
            f"{f' under {time_format!r}' if time_format else ''}. {_STATE_ORDER}"
        )
    if len({span.dated for span in known}) > 1:
        raise PanelError(f"Column {name!r} mixes dates and plain numbers. Use one spelling.")
    if not np.isfinite([span.first for span in known]).all():
        raise PanelError(f"Column {name!r} has an infinite period. Correct or drop those rows.")
    _check_packed(known, name)
    return known


def _check_packed(spans: list[Span], name: Any) -> None:
    """Refuse numbers that look like month-then-year (12020, 1.2020): size is not their order."""
    if spans[0].dated:
        return
    digits = [
        f"{span.first:.0f}" if span.first.is_integer() else f"{span.first:.4f}" for span in spans
    ]
    packed = [re.fullmatch(r"\d{1,4}\.?((?:19|20)\d\d)", each) for each in digits]
    year_first = all(re.fullmatch(r"(19|20)\d{3,6}", each) for each in digits)
    if all(packed) and not year_first and len({match[1] for match in packed if match}) > 1:
        raise PanelError(
            f"Periods such as {listing(digits, most=3)} in column {name!r} seem to end in the "
            f"year, so their size is not their order. {_STATE_ORDER}"
        )


def order_periods(
    values: list[Any],
    name: Any,
    *,
    stated: Sequence[Any] | None = None,
    check_stated: bool = False,
    time_format: str | None = None,
    others: Sequence[Any] = (),
) -> tuple[Timeline, np.ndarray]:
    """Order distinct period labels. Returns the timeline and each value's position on it.

    ``stated`` is an order given by the user; with ``check_stated`` (an ordered categorical,
    which may be alphabetical by accident) it must agree with the dates. ``others`` are
    cohort dates, which may show whether the day comes first.
    """
    labels = [tidy(value) for value in values]
    day_first = None if time_format else day_comes_first([*labels, *map(tidy, others)])
    spans: list[Span] | None
    try:
        spans = _read_all(labels, name, time_format, day_first)
    except PanelError:
        if stated is None:
            raise
        spans = None

    if stated is None:
        assert spans is not None
        keys = np.array([span.first for span in spans])
    else:
        rank = {str(tidy(label)): at for at, label in enumerate(stated)}
        if len(rank) < len(stated):
            raise PanelError("period_order lists a period twice. List each once, earliest first.")
        if absent := [label for label in labels if str(label) not in rank]:
            raise PanelError(f"period_order lacks {listing(map(repr, absent))}. List every period.")
        keys = np.array([rank[str(label)] for label in labels])
    _, first, positions = np.unique(keys, return_index=True, return_inverse=True)
    ordered = None if spans is None else [spans[at] for at in first]
    if ordered is not None and (np.diff([span.first for span in ordered]) <= 0).any():
        if check_stated:
            raise PanelError(
                f"The categories of {name!r} are not in time order "
                f"({listing(labels[at] for at in first)}). Reorder them, make the column plain "
                "text, or insist on an order with period_order=[...]."
            )
        ordered = None
    kept = [labels[at] for at in first]
    if ordered and not ordered[0].dated and all(isinstance(label, str) for label in kept):
        plain = [tidy(span.first) for span in ordered]
        kept = kept if any(label.startswith("0") and label != "0" for label in kept) else plain
    return Timeline(pd.Index(kept, name=name), ordered, time_format, day_first), positions
