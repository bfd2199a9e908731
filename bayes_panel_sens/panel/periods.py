"""Putting periods in time order, and placing adoption dates among them.

Text is never sorted alphabetically. Each label is read as a number or as a span of calendar
time, or the user states the order. A period may also be spread over several columns.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import PanelError, listing, name_key
from . import dates
from .columns import get_column, has_names
from .dates import DAY, EPOCHS, STATE_ORDER, Clock, Span, as_number, months, point, read_span
from .labels import distinct, is_total, tidy

#: No time zone is further from UTC than this, in seconds.
_WIDEST_OFFSET = 14 * 3600.0
_STATA_EPOCH = Clock("Stata", "day", EPOCHS["Stata"]).span(0).first

#: How the names of columns, and the letter before or after a value, tell what they count.
_NAMES = {
    "day of year": r"doy|yday|dayofyear",
    "quarter": r".*(quart|qtr|trim).*|q",
    "month": r".*(month|monat|mois|maand).*|m|mm|mo|mon|mth|mes|mês|mese|月",
    "half": r".*(half|semest).*|h",
    "week": r".*(week|woche|semaine|semana).*|w|wk|kw",
    "day": r".*day.*|d|dd|tag|jour|dia|día|日",
    "hour": r".*hour.*|hr|hh",
}
_LETTERS = {"q": "quarter", "m": "month", "h": "half", "s": "half", "w": "week"}
_PART = re.compile(r"(?:(?P<before>[qmhsw])[a-z]*\s*)?(?P<number>[0-9]{1,4})(?:\.0+)?(?P<after>q?)")


@dataclass(frozen=True)
class Timeline:
    """Period labels in time order, with what is needed to place another date among them."""

    labels: pd.Index
    spans: list[Span] | None  # None when only the order of the labels is known
    time_format: str | None = None
    day_first: bool | None = None
    is_packed: bool = False  # the spans are ranks of codes such as 20191

    @property
    def dated(self) -> bool:
        return self.spans is not None and self.spans[0].dated

    @property
    def starts(self) -> np.ndarray:
        """Each period's first moment; none if only their order is known."""
        return np.array([span.first for span in self.spans or ()])

    @property
    def is_monthly_or_longer(self) -> bool:
        return self.dated and bool((np.diff(self.starts) >= 28 * DAY).all())

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {str(label): at for at, label in enumerate(self.labels)}

    def has_label(self, value: object) -> bool:
        return str(tidy(value)) in self._positions

    def could_be_zero(self) -> bool:
        """Whether 0 could be a period, and so need not mean 'never treated'."""
        if self.spans is None:
            return self.has_label(0)
        return not self.dated and self.spans[0].first <= 0 <= self.spans[-1].last

    def widened(self, clock: Clock) -> Timeline:
        """With each period as a whole unit of the clock, if each is the start of one."""
        codes = [clock.exact_code(span.first) for span in self.spans or ()]
        spans = [clock.span(code) for code in codes if code is not None]
        return replace(self, spans=spans) if self.dated and len(spans) == len(codes) else self

    def in_codes(self, clock: Clock) -> Timeline:
        """The same periods, among which the clock's numbers can be placed."""
        spans = [span.in_utc() for span in self.spans or ()]
        coded = [Span(clock.code(span.first), clock.code(span.last), False) for span in spans]
        return Timeline(self.labels, coded)

    def read(self, value: object) -> Span | None:
        """A value's span, if it is spelled like the periods or in any known way."""
        span = read_span(value, self.time_format, self.day_first)
        span = span or read_span(value, None, self.day_first)
        if span is None and (number := as_number(value)) is not None:
            return point(number)
        return span

    def place(self, value: object, what: str, *, local_time: bool = False) -> tuple[int, bool]:
        """The position of the first period treated from ``value``, and whether it is that one.

        With ``local_time``, a time without a zone is in the zone of the periods.
        """
        value, labels = tidy(value), self.labels.tolist()
        # Before the look-up, since it refuses a number such as 2019.1 that could mean two labels.
        rank = dates.rank_of(value, labels) if self.is_packed else None
        if self.has_label(value):
            return self._positions[str(value)], True
        span = self.read(value) if rank is None else point(rank)
        if self.is_packed and rank is None and span and span.first >= 1000:
            span = None
        pair = None if span is None or self.spans is None else _comparable(span, self.spans)
        if pair is None:
            raise self._unplaced(value, what)
        span, spans = pair
        one_has_zone = (span.offset is None) != (spans[0].offset is None)
        if not all(each.first % DAY == 0 for each in (span, *spans)):  # days need no zone
            if not one_has_zone:
                span, spans = span.in_utc(), [each.in_utc() for each in spans]
            elif not (local_time and span.offset is None) and _zone_matters(span, spans):
                raise PanelError(
                    f"Of the {what} {value} and the periods ({self.labels[0]}), only one has a "
                    "time zone, and the first treated period depends on it. Give both a zone, "
                    "or neither."
                )
        same = _same_but_for_precision(span, spans)
        if same is not None:
            return same, True
        if not self.dated and not self.is_packed and dates.written_otherwise(value, labels):
            raise self._unplaced(value, what)
        at = _first_reached(span.first, spans)
        return at, at < len(spans) and span.first <= spans[at].first <= span.last

    def _unplaced(self, value: object, what: str) -> PanelError:
        return PanelError(
            f"The {what} {value!r} cannot be placed among the periods "
            f"({listing(self.labels, most=3)}). Write it the way the periods are written."
        )


def _first_reached(moment: float, spans: list[Span]) -> int:
    """The position of the first period that has not ended before this moment."""
    return int(np.searchsorted([each.last for each in spans], moment))


def _zone_matters(span: Span, spans: list[Span]) -> bool:
    earliest, latest = span.first - _WIDEST_OFFSET, span.first + _WIDEST_OFFSET
    return _first_reached(earliest, spans) != _first_reached(latest, spans)


def _same_but_for_precision(span: Span, spans: list[Span]) -> int | None:
    """The period that differs from a moment only in how one of the two was rounded."""
    starts = np.array([each.first for each in spans], dtype=float)
    if span.first != span.last or len(starts) < 2 or abs(span.first) > 1e30:
        return None
    at = int(np.abs(starts - span.first).argmin())
    start, moment = float(starts[at]), span.first
    if start == moment:
        return at
    if span.dated:  # Stata's clock times, which are often stored in single precision
        start, moment = (round(1e3 * (each - _STATA_EPOCH)) for each in (start, moment))
    if float(np.float32(start)) == moment or float(np.float32(moment)) == start:
        return at
    if span.dated:
        return None
    slack = 0.0051 if (starts % 1).any() else 1e-9 * abs(start)  # 2015.42 for 2015.41667
    return at if abs(start - moment) <= min(slack, np.diff(starts).min() / 10) else None


def _as_year(span: Span) -> Span | None:
    whole = span.first % 1 == 0 and 1000 <= span.first <= 99_999
    return months(int(span.first), 1, 12) if whole else None


def _comparable(span: Span, spans: list[Span]) -> tuple[Span, list[Span]] | None:
    """Turn years into dates, to compare them with dates, where that leaves no doubt."""
    if span.dated == spans[0].dated:
        return span, spans
    if span.dated:
        years = [year for each in spans if each.first < 3000 and (year := _as_year(each))]
        return (span, years) if len(years) == len(spans) else None
    annual = bool((np.diff([each.first for each in spans]) > 360 * DAY).all())
    year = _as_year(span)
    return (year, spans) if year and annual and span.first < 10_000 else None


# Ordering the periods


def _read_all(
    labels: Sequence[object], name: Hashable, time_format: str | None, day_first: bool | None
) -> tuple[list[Span], bool]:
    """Each label's span, and whether the labels are packed codes."""
    pairs = None if time_format else dates.year_and_part(labels, name)
    if pairs is not None:
        return [point(dates.packed_rank(*pair)) for pair in pairs], True
    spans = [read_span(label, time_format, day_first) for label in labels]
    if not time_format and all(re.fullmatch(r"\d{4}([.,]\d+)?", str(each)) for each in labels):
        spans = [point(float(str(label).replace(",", "."))) for label in labels]
    unread = [label for label, span in zip(labels, spans, strict=True) if span is None]
    known = [span for span in spans if span is not None]
    if unread:
        raise PanelError(
            f"The time order of {listing(map(repr, unread))} in column {name!r} is not known"
            f"{f' under {time_format!r}' if time_format else ''}. {STATE_ORDER}"
        )
    if len({span.dated for span in known}) > 1:
        raise PanelError(f"Column {name!r} mixes dates and plain numbers. Use one spelling.")
    if len({span.offset is None for span in known}) > 1:
        raise PanelError(f"Only some periods in {name!r} have a time zone. Give all one, or none.")
    if not np.isfinite([span.first for span in known]).all():
        raise PanelError(f"Column {name!r} has an infinite period. Correct or drop those rows.")
    if not known[0].dated:
        dates.check_year_first([span.first for span in known], name)
    return known, False


def _stated_ranks(labels: Sequence[object], stated: Sequence[object]) -> np.ndarray:
    rank = {str(tidy(label)): at for at, label in enumerate(stated)}
    if len(rank) < len(stated):
        raise PanelError("period_order lists a period twice. List each once, earliest first.")
    if absent := [label for label in labels if str(label) not in rank]:
        raise PanelError(f"period_order lacks {listing(map(repr, absent))}. List every period.")
    return np.array([rank[str(label)] for label in labels])


def _as_integers(labels: list[object]) -> list[object]:
    """Whole numbers written as text, as numbers; but leading zeros stay."""
    if not all(isinstance(label, str) for label in labels):
        return labels
    if any(str(label).startswith("0") and label != "0" for label in labels):
        return labels
    values = [tidy(as_number(label)) for label in labels]
    return values if all(isinstance(value, int) for value in values) else labels


def order_periods(
    values: Sequence[object],
    name: Hashable,
    time_format: str | None = None,
    others: Sequence[object] = (),
    stated: Sequence[object] | None = None,
    check_stated: bool = False,
) -> tuple[Timeline, np.ndarray]:
    """Order distinct period labels. Returns the timeline and each value's position on it.

    ``stated`` is an order given by the user; with ``check_stated`` (an ordered categorical,
    which may be alphabetical by accident) it must agree with the dates. ``others`` are
    cohort dates, which may show whether the day comes first.
    """
    labels = [tidy(value) for value in values]
    day_first = None if time_format else dates.day_comes_first([*labels, *map(tidy, others)])
    try:
        spans, is_packed = _read_all(labels, name, time_format, day_first)
    except PanelError:
        if stated is None:
            raise
        spans, is_packed = [], False

    moments = np.array([span.in_utc().first for span in spans])
    keys = moments if stated is None else _stated_ranks(labels, stated)
    _, first, positions = np.unique(keys, return_index=True, return_inverse=True)
    kept = [labels[at] for at in first]
    if spans and (np.diff(moments[first]) <= 0).any():
        if check_stated:
            raise PanelError(
                f"The categories of {name!r} are not in time order ({listing(kept)}). Reorder "
                "them, make the column plain text, or insist on an order with period_order=[...]."
            )
        spans = []
    if not spans:
        return Timeline(pd.Index(kept, name=name), None, time_format, day_first), positions
    index = pd.Index(kept if spans[0].dated else _as_integers(kept), name=name)
    ordered = [spans[at] for at in first]
    return Timeline(index, ordered, time_format, day_first, is_packed), positions


# A period that is spread over several columns, such as a year and a month


def period_columns(frame: pd.DataFrame, time: object) -> list[Hashable]:
    """The columns that ``time`` names. ``"year,month"`` is two, unless one has that name."""
    names = [*frame.columns, *frame.index.names]
    if isinstance(time, str):
        whole = "," not in time or name_key(time) in map(name_key, names)
        return [time] if whole else [part.strip() for part in time.split(",")]
    if isinstance(time, tuple) and time in names:
        return [time]
    if isinstance(time, Sequence | pd.Index) and not has_names(names, [str(time)]):
        return list(time)
    return [time]


def _read_part(value: object, name: Hashable) -> tuple[int, str | None]:
    """A part's number, and what it counts if its spelling shows that."""
    text = str(tidy(value)).lower().rstrip(".")
    if month := dates.month_named(text):
        return month, "month"
    if match := _PART.fullmatch(text):
        return int(match["number"]), _LETTERS.get(match["before"] or match["after"])
    raise PanelError(
        f"{value!r} in column {name!r} is not a year or a part of one. Write it as a number, or "
        "join the columns into one and give its order with period_order=[...] (--period-order)."
    )


def _counted_unit(name: Hashable, parts: list[tuple[int, str | None]]) -> str | None:
    """What a column counts, such as months, as far as its values or its name show."""
    if all(number >= 1000 for number, _ in parts):
        return "year"
    if len(spelled := {kind for _, kind in parts}) == 1 and None not in spelled:
        return spelled.pop()
    return next((kind for kind, form in _NAMES.items() if re.fullmatch(form, name_key(name))), None)


def _period(parts: dict[str | None, int]) -> pd.Timestamp | pd.Period | str | int:
    """The label of a period from its parts; ``ValueError`` if there is no such period."""
    year, kinds = parts["year"], set(parts) - {"year"}
    if {"month", "day"} <= kinds <= {"quarter", "month", "day", "hour"}:
        return pd.Timestamp(dt.datetime(year, parts["month"], parts["day"], parts.get("hour", 0)))
    if kinds in ({"month"}, {"quarter", "month"}):
        return pd.Period(dt.date(year, parts["month"], 1), "M")
    if kinds == {"quarter"}:
        return pd.Period(dt.date(year, 3 * parts["quarter"], 1), "Q")
    if kinds == {"half"} and parts["half"] in (1, 2):
        return f"{year}H{parts['half']}"
    if kinds in ({"day of year"}, {"day"}):
        (day,) = (parts[kind] for kind in kinds)
        return pd.Timestamp(dt.datetime.strptime(f"{year} {day}", "%Y %j"))
    if kinds in ({"week"}, {None}):  # weeks are counted in several ways, so they get no dates
        (part,) = (parts[kind] for kind in kinds)
        if part < 100:
            return 100 * year + part
    raise ValueError


def joined_period(frame: pd.DataFrame, names: list[Hashable]) -> pd.Series:
    """One column of periods, empty where a part is. Subtotals keep their word for a total."""
    columns = [get_column(frame, name, "time") for name in names]
    title = ",".join(str(column.name) for column in columns)
    factors = [distinct(column) for column in columns]
    combination = np.zeros(len(frame), dtype=np.int64)
    meanings, numbers = [], []
    for column, (codes, values) in zip(columns, factors, strict=True):
        combination, _ = pd.factorize(combination * (len(values) + 1) + codes + 1)
        parts = {each: _read_part(each, column.name) for each in values if not is_total(each)}
        meanings.append(_counted_unit(column.name, list(parts.values())))
        numbers.append({value: number for value, (number, _) in parts.items()})
    if "year" not in meanings or len(set(meanings)) < len(meanings):
        raise PanelError(
            f"The columns {listing(names)} do not make a period. One must hold four-digit years, "
            "and the others be named for what they count: month, quarter, half, week or day."
        )

    periods: list[object] = []
    for row in np.unique(combination, return_index=True)[1]:
        cells = [values[codes[row]] if codes[row] >= 0 else None for codes, values in factors]
        if None in cells or any(map(is_total, cells)):
            periods.append(next(filter(is_total, cells), None))
            continue
        counts = [by_value[cell] for by_value, cell in zip(numbers, cells, strict=True)]
        try:
            periods.append(_period(dict(zip(meanings, counts, strict=True))))
        except ValueError:
            raise PanelError(
                f"{listing(cells)} in the columns {listing(names)} (data row {row + 1}) is no "
                "period. Correct it, or name the columns for what they count."
            ) from None
    return pd.Series(periods).take(combination).reset_index(drop=True).rename(title)
