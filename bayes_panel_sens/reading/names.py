"""Matching the name that the user typed to those in a file."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

from ..errors import PanelError, listing


def name_key(name: object) -> str:
    """A name without what does not matter in it: case, spaces, dots and underscores."""
    return re.sub(r"[\s._\-\ufeff]+", "", unicodedata.normalize("NFC", str(name))).casefold()


def _is_close(typed: str, known: str, similarity: float) -> bool:
    """A slip of the hand, or one name at the start of the other."""
    shorter, longer = sorted((typed, known), key=len)
    begins = longer.startswith(shorter) and (len(shorter) >= 3 or set(longer) == set(shorter))
    return similarity >= 0.75 or begins or sorted(typed) == sorted(known)


def nearest(name: object, names: Iterable[Any]) -> str:
    """A sentence with the names closest to a mistyped one."""
    known, typed = {name_key(each): each for each in names}, name_key(name)
    close = [
        key
        for key in difflib.get_close_matches(typed, known, n=10, cutoff=0.5)
        if _is_close(typed, key, difflib.SequenceMatcher(None, key, typed).ratio())
    ]
    if close:
        return f"Did you mean {' or '.join(repr(str(known[key])) for key in close[:3])}?"
    return f"Choose from: {listing(known.values(), most=12)}." if known else "There are none."


def has_names(names: Iterable[Any], wanted: Iterable[Hashable]) -> bool:
    """Whether each wanted name is there. ``"year,month"`` is there if both of its parts are."""
    keys = {name_key(name) for name in names if name is not None}
    return all(
        name_key(name) in keys or all(name_key(part) in keys for part in str(name).split(","))
        for name in wanted
    )


def match_name(name: Hashable, names: Iterable[Any], role: str) -> Any:
    """The one of ``names`` that is ``name``, exactly or but for case, spaces and dots."""
    names = list(names)
    matches = [each for each in names if each == name] or [
        each for each in names if name_key(each) == name_key(name)
    ]
    if not matches:
        raise PanelError(f"There is no column {name!r} for {role}. {nearest(name, names)}")
    if len(matches) > 1:
        raise PanelError(
            f"{name!r} ({role}) matches {len(matches)} columns: {listing(map(repr, matches))}. "
            "Rename all but one."
        )
    return matches[0]
