"""Dates packed into numbers, such as 20191 or 2019.11, whose size need not be their order."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

from ...errors import PanelError, listing
from ...reading.cells import tidy

STATE_ORDER = (
    'Give the format, such as time_format="%d/%m/%Y" (--time-format), or list the periods '
    "earliest first with period_order=[...] (--period-order)."
)
_JOINED = re.compile(r"((?:1[89]|20)\d\d)(\d{1,4})")
_DOTTED = re.compile(r"((?:1[89]|20)\d\d)[.,](\d\d?)")
_MOST_WEEKS = 53

Pair = tuple[int, int]


def rank(year: int, part: int) -> float:
    """A number that orders the parts of years."""
    return year * 1000.0 + part


def digits_of(label: Any) -> str:
    """A label as text, without the ``.0`` of a whole number or the noise of single precision."""
    if type(label) is int:
        return str(label)
    if isinstance(label, float) and abs(label - round(label, 2)) < 1e-4:
        label = round(label, 2)
    return re.sub(r"[.,]0+$", "", str(tidy(label)))


def _unclear(labels: Sequence[Any], name: Any, why: str) -> PanelError:
    return PanelError(
        f"Periods such as {listing(labels, most=3)} in column {name!r} {why}, so their size is "
        f"not their order. Write them like 2019-03. {STATE_ORDER}"
    )


def _by_year(pairs: Sequence[Pair]) -> dict[int, list[int]]:
    parts = defaultdict(list)
    for year, part in sorted(pairs):
        parts[year].append(part)
    return parts


def _steps(parts: Sequence[int]) -> set[int]:
    return {later - earlier for earlier, later in pairwise(sorted(parts))}


def _evenly_spaced(pairs: Sequence[Pair]) -> bool:
    return len({step for parts in _by_year(pairs).values() for step in _steps(parts)}) <= 1


def _joined(matches: list[re.Match[str]], name: Any) -> list[Pair] | None:
    """Years with a month, week or day of the year written straight after them."""
    pairs = [(int(match[1]), int(match[2])) for match in matches]
    widths = {len(match[2]) for match in matches}
    if widths <= {1, 2}:
        return pairs
    parts = [part for _, part in pairs]
    may_be_unpadded = widths == {3} and min(parts) < 130 and max(parts) > 366  # 101: 1 October?
    if len(widths) == 1 and (_evenly_spaced(pairs) or not may_be_unpadded):
        return None
    if max(parts) <= 366 and _evenly_spaced(pairs):
        return pairs
    raise _unclear([match[0] for match in matches], name, "seem to be dates without leading zeros")


def _consecutive_reading(hundredths: list[int], from_one: bool) -> dict[int, int] | None:
    """The parts that a year's fractions stand for, where .1 may be 1 or 10; None if in doubt."""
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


def _dotted(labels: Sequence[Any], matches: list[re.Match[str]], name: Any) -> list[Pair] | None:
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


def year_and_part(labels: Sequence[Any], name: Any) -> list[Pair] | None:
    """The year and the part of it that each label packs, or None if they are no such codes."""
    texts = [digits_of(label) for label in labels]
    joined = [match for text in texts if (match := _JOINED.fullmatch(text))]
    if len(joined) == len(labels):
        return _joined(joined, name)
    dotted = [match for text in texts if (match := _DOTTED.fullmatch(text))]
    return _dotted(labels, dotted, name) if len(dotted) == len(labels) else None


def rank_of(value: Any, labels: Sequence[Any]) -> float | None:
    """The ``rank`` of a cohort among packed labels; None if it is not written as they are."""
    text = digits_of(value)
    texts = [digits_of(label).replace(",", ".") for label in labels]
    if "." not in texts[0]:
        longest = max(6, *map(len, texts))
        fits = text.isdecimal() and 5 <= len(text) <= longest
        return rank(int(text[:4]), int(text[4:])) if fits else None
    match = _DOTTED.fullmatch(text)
    if match is None:
        return None
    if not isinstance(value, str) and f"{text}0" in texts:
        if text in texts:
            raise PanelError(
                f"The number {text} could be period {text} or {text}0. Store it as text, or "
                "write the periods like 2019-10."
            )
        return rank(int(match[1]), 10 * int(match[2]))
    return rank(int(match[1]), int(match[2]))


def _kind_of_code(text: str) -> str | None:
    if re.fullmatch(r"(19|20)\d\d[.,](0[1-9]|1[0-2]?)", text):
        return "year.month"
    if re.fullmatch(r"(19|20)\d\d([.,]\d+)?", text):
        return "year"
    if re.fullmatch(r"(19|20)\d{3,5}", text):
        return "year and part"
    return "day" if re.fullmatch(r"(19|20)\d{6}", text) else None


def written_otherwise(value: Any, labels: Sequence[Any]) -> bool:
    """Whether a cohort is another kind of code than the periods: 20190615 against 201906."""
    kind = _kind_of_code(digits_of(value))
    kinds = {_kind_of_code(digits_of(label)) for label in labels}
    if kind is None or None in kinds:
        return False
    if kind == "year.month" and kinds == {"year"}:
        return any(float(str(label).replace(",", ".")) % 1 for label in labels)
    return kind not in kinds


def check_year_first(numbers: Sequence[float], name: Any) -> None:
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
