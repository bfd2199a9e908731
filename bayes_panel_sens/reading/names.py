"""Matching the name that the user typed to those in a file."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

from ..errors import PanelError, listing, name_key, nearest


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
