"""Finding the column that the user means, in any kind of data frame."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import pandas as pd

from ..errors import PanelError, listing, name_key, nearest

_Name = TypeVar("_Name")


def has_names(names: Iterable[object], wanted: Iterable[Hashable]) -> bool:
    """Whether each wanted name is there. ``"year,month"`` is there if both of its parts are."""
    keys = {name_key(name) for name in names if name is not None}
    return all(
        name_key(name) in keys or all(name_key(part) in keys for part in str(name).split(","))
        for name in wanted
    )


def match_name(name: Hashable, names: Iterable[_Name], role: str) -> _Name:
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


def as_list(names: object) -> list[Any]:
    """None, one name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def as_pandas(frame: object) -> pd.DataFrame:
    """A pandas view of any data frame that narwhals knows: Polars, Arrow, DuckDB and others."""
    if not isinstance(frame, pd.DataFrame | pd.Series):
        import narwhals  # on use, since a pandas frame does not need it

        table = narwhals.from_native(frame, pass_through=True, allow_series=True)
        if isinstance(table, narwhals.LazyFrame):
            table = table.collect()
        frame = table.to_pandas() if hasattr(table, "to_pandas") else table
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise PanelError(
            f"Expected a data frame (pandas, Polars, Arrow), not {type(frame).__name__}. Use "
            "read_table for a file and Panel.from_arrays for arrays."
        )
    return frame


def get_column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """A column, or a named level of the index."""
    levels = [each for each in frame.index.names if each is not None and each not in frame.columns]
    matched = match_name(name, [*frame.columns, *levels], role)
    if matched in levels:
        return pd.Series(frame.index.get_level_values(matched), name=matched)
    return frame[matched]
