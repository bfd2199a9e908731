"""The package's error and warning, and helpers that keep their messages specific."""

import difflib
import math
import numbers
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any


class PanelError(ValueError):
    """The data cannot support what was asked. The message names the cause and the fix."""


class PanelWarning(UserWarning):
    """Something was left out or assumed. The same text is kept in the result's ``notes``."""


class UnknownKeyword(TypeError, ValueError):
    """A ``TypeError`` as in Python, and the ``ValueError`` that callers of ``analyze`` catch."""


_HELD_BACK: ContextVar[list[str] | None] = ContextVar("held back", default=None)


@contextmanager
def silenced() -> Iterator[list[str]]:
    """Hold back ``warn`` where the notes are shown in another way. Safe among threads.

    It gives the list in which those notes gather.
    """
    notes: list[str] = []
    token = _HELD_BACK.set(notes)
    try:
        yield notes
    finally:
        _HELD_BACK.reset(token)


def reason(error: PanelError | MemoryError) -> str:
    """Why a step that an analysis can do without has no result."""
    if isinstance(error, MemoryError):
        return "It ran out of memory. Use fewer or longer periods, or fewer cohorts."
    return str(error)


def warn(notes: Iterable[str]) -> None:
    """Issue each note as a warning that points at the caller's own line."""
    if (held_back := _HELD_BACK.get()) is not None:
        held_back.extend(notes)
        return
    home = os.path.dirname(__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(home):
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(note, PanelWarning, stacklevel=level)


def listing(items: Iterable[Any], total: int | None = None, most: int = 6) -> str:
    """Join the first few items for a message, and count the rest."""
    if total is None:
        items = list(items)
        total = len(items)
    shown = [str(item)[:80] for item in islice(items, most)]
    rest = total - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest > 0 else "")


def counted(count: int, noun: str) -> str:
    """``counted(2, "unit")`` is ``"2 units"``."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def name_key(name: object) -> str:
    """A name without what does not matter in it: case, spaces, dots and underscores."""
    return re.sub(r"[\s._\-\ufeff]+", "", unicodedata.normalize("NFC", str(name))).casefold()


def _is_close(typed: str, known: str, similarity: float) -> bool:
    """A slip of the hand, or one name at the start of the other."""
    shorter, longer = sorted((typed, known), key=len)
    begins = longer.startswith(shorter) and (len(shorter) >= 3 or set(longer) == set(shorter))
    return similarity >= 0.75 or begins or sorted(typed) == sorted(known)


def did_you_mean(name: object, names: Iterable[Any]) -> str:
    """A sentence with the names closest to a mistyped one, or nothing if none is close."""
    known, typed = {name_key(each): each for each in names}, name_key(name)
    close = [
        key
        for key in difflib.get_close_matches(typed, known, n=10, cutoff=0.5)
        if _is_close(typed, key, difflib.SequenceMatcher(None, key, typed).ratio())
    ]
    quoted = [repr(str(known[key])) for key in close[:3]]
    return f"Did you mean {' or '.join(quoted)}?" if quoted else ""


def nearest(name: object, names: Collection[Any]) -> str:
    """The names closest to a mistyped one, or else the first of them all."""
    choices = f"Choose from: {listing(names, most=12)}." if len(names) else "There are none."
    return did_you_mean(name, names) or choices


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        hint = f"{did_you_mean(value, choices)} Choose from: {', '.join(choices)}."
        raise ValueError(f"{name}={value!r} is not known. {hint.strip()}")


def check_type(value: Any, *kinds: type) -> None:
    """Refuse another type, and name the part of it that would do, such as an analysis's fit."""
    if isinstance(value, kinds):
        return
    names = [
        "robustness",
        "route_b",
        "fit",
        "benchmarks",
        "route_a",
        "backtest",
        "effect_posterior",
        "panel",
    ]
    parts = [name for name in names if isinstance(getattr(value, name, None), kinds)]
    wanted = " or ".join(kind.__name__ for kind in kinds)
    raise TypeError(
        f"Expected {'an' if wanted[0] in 'AEIOU' else 'a'} {wanted}, not {type(value).__name__}."
        + (f" Pass its .{parts[0]}." if parts else "")
    )


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} must be a whole number, at least {least}.")


def is_between(value: Any, low: float, high: float = math.inf, closed: bool = False) -> bool:
    """Whether it is a number below ``high`` and above ``low``, or with ``closed`` equal to it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return low < float(value) < high or (closed and value == low)


def check_number(name: str, value: Any) -> None:
    if not is_between(value, -math.inf):
        raise ValueError(f"{name}={value!r} must be one finite number, in the outcome's units.")


def check_level(level: float) -> None:
    if not is_between(level, 0, 1):
        raise ValueError(f"level={level!r} must lie between 0 and 1, such as 0.95.")
