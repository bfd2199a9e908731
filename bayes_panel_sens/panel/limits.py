"""Sizes past which work is refused, before anything large is allocated."""

from __future__ import annotations

from ..errors import PanelError

MAX_CELLS = 100_000_000
MAX_SYNTHETIC_CELLS = 20_000_000
MAX_SYNTHETIC_PERIODS = 2_000
MAX_COMPLETION_CELLS = 2_000_000
MAX_FUNCTION_CELLS = 20_000
#: For the backtests, and an analysis's event study. Each needs a periods x periods covariance.
MAX_COVARIANCE_PERIODS = 1_500

#: A grid above this size must be at least ``MIN_FILL`` full, with two rows in a typical period.
SPARSE_CELLS = 5_000_000
MIN_FILL = 0.05


def check_grid(n_units: int, n_periods: int, n_rows: int, unit: object, time: object) -> None:
    """Refuse a units x periods grid that is too large, or large and nearly empty."""
    cells = n_units * n_periods
    sparse = cells > SPARSE_CELLS and n_rows < MIN_FILL * cells
    unshared = n_periods > 10_000 and n_rows < 2 * n_periods
    if not (cells > MAX_CELLS or sparse or unshared):
        return
    why = f"the limit is {MAX_CELLS:,}" if cells > MAX_CELLS else "too few of them hold data"
    raise PanelError(
        f"{n_units:,} units ({unit!r}) x {n_periods:,} periods ({time!r}) make {cells:,} cells "
        f"for {n_rows:,} rows; {why}. If {time!r} is a raw timestamp, round it to the period "
        "that you analyse (a day, a month, a year) and keep one row per unit and period. "
        "Otherwise aggregate or sample the units."
    )


def check_size(estimator: str, size: int, limit: int, of: str = "cells") -> None:
    if size > limit:
        raise PanelError(
            f"{estimator} takes at most {limit:,} {of} and this panel has {size:,}. Aggregate "
            "or sample the panel, or use imputation or group_time."
        )
