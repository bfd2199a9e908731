"""The further fixed effects that a user asks for: absorbed groups and unit trends."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import PanelError
from ..numerics.many_way import is_nested
from ..reading.names import has_names
from .columns import as_list
from .grid import name_cells
from .labels import distinct
from .table import Table
from .time.spans import DAY


def _combined(parts: list[np.ndarray]) -> np.ndarray:
    """One number for each combination of levels."""
    levels = np.zeros(len(parts[0]), dtype=np.int64)
    for part in parts:
        levels = pd.factorize(levels * (part.max() + 1) + part, sort=True)[0]
    return levels


def _levels(table: Table, name: str, observed: np.ndarray) -> np.ndarray:
    """A column's level in each row."""
    if has_names([table.periods.name], [name]):
        return table.flat % table.shape[1]
    column = table.column(name, "absorb")
    codes = distinct(column)[0]
    for cells, fault in (
        (observed & (table.totals(codes < 0) > 0), "is empty in"),
        (table.varies_in_cells(codes.astype(float)), "differs between the rows of"),
    ):
        if cells.any():
            raise PanelError(
                f"Column {column.name!r} {fault} {name_cells(table.units, table.periods, cells)}, "
                "so it cannot be absorbed. Give each cell one value, or drop those rows."
            )
    return np.maximum(codes, 0)


def read_absorbed(
    table: Table, observed: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Each absorbed effect's levels on the grid, and units' strata if those describe them all."""
    absorbed, groups = {}, []
    if not as_list(table.layout.absorb):
        return {}, None
    used = observed.ravel()[table.flat]
    units, periods = table.unit_of_row[used], table.flat[used] % table.shape[1]
    for term in map(str, as_list(table.layout.absorb)):
        names = [term] if term in table.frame.columns else term.split("^")
        parts = [_levels(table, name.strip(), observed)[used] for name in names]
        levels = _combined(parts)
        if is_nested(units, levels) or is_nested(periods, levels):
            table.notes.append(f"The unit and period effects already hold absorb={term!r}.")
            continue
        grid = np.zeros(table.shape, dtype=np.int64)
        grid[units, periods] = levels
        absorbed[term] = grid
        of_units = [part for part in parts if is_nested(units, part)]
        if (
            of_units
            and (_combined([*of_units, periods]).max() == levels.max())
            and is_nested(levels, periods)
        ):
            group = np.zeros(table.shape[0], dtype=np.int64)
            group[units] = _combined(of_units)
            groups.append(group)
    is_stratified = absorbed and len(groups) == len(absorbed)
    return absorbed, _combined(groups) if is_stratified else None


def read_trend(table: Table) -> np.ndarray | None:
    """Each period's time: its number, its month or its moment, or else its position."""
    timeline = table.timeline
    if not table.layout.unit_trends:
        return None
    if timeline.spans is not None and not timeline.is_packed:
        times = np.array([span.first for span in timeline.spans])
        if timeline.dated and np.diff(times).min(initial=np.inf) >= 28 * DAY:
            months = times.astype("datetime64[s]").astype("datetime64[M]").astype(float)
            return months if np.diff(months).all() else times
        if timeline.dated or np.abs(times).max() < 10_000:  # larger ones are codes, like 201901
            return times
    table.notes.append("Unit trends count the periods, and take them as evenly spaced.")
    return np.arange(table.shape[1], dtype=float)
