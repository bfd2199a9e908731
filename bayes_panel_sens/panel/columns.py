"""Finding the column that the user means."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from ..errors import PanelError
from ..reading.names import match_name


def as_list(names: Any) -> list[Any]:
    """None, one name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _converted(frame: Any) -> Any:
    import narwhals

    table = narwhals.from_native(frame, pass_through=True, allow_series=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    return table.to_pandas() if hasattr(table, "to_pandas") else table


def as_pandas(frame: Any) -> pd.DataFrame:
    """A pandas view of any data frame that narwhals knows: Polars, Arrow, DuckDB and others."""
    if not isinstance(frame, pd.DataFrame | pd.Series):
        frame = _converted(frame)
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
