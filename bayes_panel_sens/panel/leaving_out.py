"""Treated units' cells that are left out on purpose: anticipation, a window and carryover."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import PanelError, counted
from .adopting import coming_adoptions
from .columns import as_list
from .core import Panel
from .table import Table


def checked_window(window: Any) -> tuple[int, int] | None:
    if window is None:
        return None
    try:
        first, last = (int(str(each)) for each in as_list(window))
    except ValueError:
        first, last = 0, -1
    if last < max(first, 0):
        raise PanelError(
            f"window={window!r} must be two whole event times, the first and the last, such as "
            "(0, 2) (--window 0,2). Adoption is 0, and the last cannot be before it."
        )
    return first, last


def _within(on: np.ndarray, periods: int) -> np.ndarray:
    """True in the untreated cells that come at most this many periods after a treated one."""
    near = np.zeros(on.shape, dtype=bool)
    for step in range(1, min(periods + 1, on.shape[1])):
        near[:, step:] |= on[:, :-step]
    return near & ~on


def cells_left_out(panel: Panel, table: Table) -> dict[str, np.ndarray]:
    """Each reason in words, and its cells."""
    layout = table.layout
    window, reasons = checked_window(layout.window), {}
    if not (layout.anticipation or layout.carryover or window):
        return {}
    on = panel.since_adoption if panel.doses is None else panel.doses != 0
    if layout.anticipation:
        words = f"in the {counted(layout.anticipation, 'period')} before treatment (anticipation)"
        reasons[words] = _within(on[:, ::-1], layout.anticipation)[:, ::-1]
        waiting = np.where(panel.ever_treated, np.inf, coming_adoptions(table))
        reasons[words] |= np.arange(panel.shape[1]) >= waiting[:, None] - layout.anticipation
    if layout.carryover:
        words = f"in the {counted(layout.carryover, 'period')} after treatment ends (carryover)"
        reasons[words] = _within(on, layout.carryover)
    if window:
        first, last = window
        elapsed = np.arange(panel.shape[1]) - panel.adoption[:, None]
        outside = (elapsed > last) | ((elapsed < first) & ((elapsed >= 0) | (first < 0)))
        reasons[f"outside event times {first} to {last}"] = outside & panel.ever_treated[:, None]
    return reasons


def without(panel: Panel, whole: Panel, reasons: dict[str, np.ndarray]) -> Panel:
    """A part of the ``whole`` panel without those of its cells, which are counted."""
    at = np.ix_(whole.rows_of(panel), whole.columns_of(panel))
    for words, cells in reasons.items():
        cells = cells[at] & panel.observed
        panel = panel.without_cells(cells)
        panel = panel.with_notes(f"Left out {counted(int(cells.sum()), 'cell')} {words}.")
    return panel.usable()
