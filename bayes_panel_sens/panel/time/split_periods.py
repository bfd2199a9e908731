"""A period that is spread over several columns, such as a year and a month."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import PanelError, listing, name_key
from ...reading.cells import is_total, tidy
from ...reading.names import has_names
from ..columns import get_column
from ..labels import distinct
from .spans import MONTHS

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


def period_columns(frame: pd.DataFrame, time: Any) -> list[Hashable]:
    """The columns that ``time`` names. ``"year,month"`` is two, unless one has that name."""
    names = [*frame.columns, *frame.index.names]
    if isinstance(time, str):
        whole = "," not in time or name_key(time) in map(name_key, names)
        return [time] if whole else [part.strip() for part in time.split(",")]
    if isinstance(time, tuple) and time in names:
        return [time]
    several = isinstance(time, Sequence | pd.Index) and not has_names(names, [str(time)])
    return list(time) if several else [time]


def _read_part(value: Any, name: Any) -> tuple[int, str | None]:
    """A part's number, and what it counts if its spelling shows that."""
    text = str(tidy(value)).lower().rstrip(".")
    months = [at for at, month in enumerate(MONTHS, start=1) if month.startswith(text)]
    if len(text) >= 3 and months:
        return months[0], "month"
    if match := _PART.fullmatch(text):
        return int(match["number"]), _LETTERS.get(match["before"] or match["after"])
    raise PanelError(
        f"{value!r} in column {name!r} is not a year or a part of one. Write it as a number, or "
        "join the columns into one and give its order with period_order=[...] (--period-order)."
    )


def _meaning(name: Any, parts: list[tuple[int, str | None]]) -> str | None:
    if all(number >= 1000 for number, _ in parts):
        return "year"
    if len(spelled := {kind for _, kind in parts}) == 1 and None not in spelled:
        return spelled.pop()
    return next((kind for kind, form in _NAMES.items() if re.fullmatch(form, name_key(name))), None)


def _period(parts: dict[str | None, int]) -> Any:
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
        meanings.append(_meaning(column.name, list(parts.values())))
        numbers.append({value: number for value, (number, _) in parts.items()})
    if "year" not in meanings or len(set(meanings)) < len(meanings):
        raise PanelError(
            f"The columns {listing(names)} do not make a period. One must hold four-digit years, "
            "and the others be named for what they count: month, quarter, half, week or day."
        )

    periods: list[Any] = []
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
