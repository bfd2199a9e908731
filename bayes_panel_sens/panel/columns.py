"""Finding the column that the user means."""

from __future__ import annotations

import difflib
import re
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from ..errors import PanelError, listing


def _key(name: object) -> str:
    return re.sub(r"[\s._\-\ufeff]+", "", str(name)).casefold()


def nearest(name: object, names: Iterable[Any]) -> str:
    """A sentence with the names closest to a mistyped one."""
    known = {_key(each): each for each in names}
    close = difflib.get_close_matches(_key(name), known, n=3, cutoff=0.6)
    if close:
        return f"Did you mean {' or '.join(repr(str(known[key])) for key in close)}?"
    return f"Choose from: {listing(known.values(), most=12)}." if known else "There are none."


def match_name(name: Hashable, names: Iterable[Any], role: str) -> Any:
    """The one of ``names`` that is ``name``, exactly or but for case, spaces and dots."""
    names = list(names)
    found = [each for each in names if each == name] or [
        each for each in names if _key(each) == _key(name)
    ]
    if not found:
        raise PanelError(f"There is no column {name!r} for {role}. {nearest(name, names)}")
    if len(found) > 1:
        raise PanelError(
            f"{name!r} ({role}) matches {len(found)} columns: {listing(map(repr, found))}. "
            "Rename all but one."
        )
    return found[0]


def as_list(names: Any) -> list[Any]:
    """None, one name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def as_pandas(frame: Any) -> pd.DataFrame:
    """A pandas view of a pandas or Polars table."""
    if not isinstance(frame, pd.DataFrame | pd.Series) and hasattr(frame, "collect"):
        frame = frame.collect()
    if not isinstance(frame, pd.DataFrame) and hasattr(frame, "to_pandas"):
        frame = frame.to_pandas()
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise PanelError(
            f"Expected a pandas or Polars data frame, not {type(frame).__name__}. Use "
            "read_table for a file and Panel.from_arrays for arrays."
        )
    return frame


def get_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """A column, or a named level of the index."""
    levels = [each for each in frame.index.names if each is not None and each not in frame.columns]
    found = match_name(name, [*frame.columns, *levels], role)
    if found in levels:
        return pd.Series(frame.index.get_level_values(found), name=found)
    return frame[found]
