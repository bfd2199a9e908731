"""Wide tables and plain arrays as long tables, so that one set of checks serves all."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError
from .columns import as_list, as_pandas, get_column, match_name


def wide_to_long(
    frame: Any, unit: Hashable | None, outcome: str, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, Hashable, str]:
    """The long table, and the names of its unit and time columns."""
    frame = as_pandas(frame)
    if unit is None:
        ids = pd.Series(frame.index, name=frame.index.name or "unit")
    else:
        ids = get_column(frame, unit, "unit")
    fixed = [
        match_name(name, frame.columns, role)
        for role in ("treatment", "cohort", "weights", "cluster", "covariates")
        for name in as_list(options.get(role))
    ]
    is_period = [name != ids.name and name not in fixed for name in frame.columns]
    values = frame.loc[:, is_period]
    rows = np.repeat(np.arange(len(frame)), values.shape[1])
    time = "period" if "period" not in (ids.name, outcome, *fixed) else "time period"
    long = frame[list(dict.fromkeys(fixed))].iloc[rows].reset_index(drop=True)
    long[ids.name] = ids.iloc[rows].reset_index(drop=True)
    long[time] = values.columns[np.tile(np.arange(values.shape[1]), len(frame))]
    long[outcome] = values.to_numpy().ravel()
    long.attrs = dict(frame.attrs)
    return long, ids.name, time


def arrays_to_long(
    outcome: Any,
    treatment: Any,
    units: Sequence[Any] | None,
    periods: Sequence[Any] | None,
    covariates: Mapping[str, Any],
    weights: Any,
    cluster: Any,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The long table, and the arguments of ``Panel.from_frame`` that read it."""
    shape = np.shape(outcome)
    if len(shape) != 2:
        raise PanelError(f"The outcome must be a units x periods array; its shape is {shape}.")

    def cells(name: str, values: Any, *allowed: tuple[int, ...]) -> np.ndarray:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.shape not in allowed:
            expected = " or ".join(map(str, allowed))
            raise PanelError(f"{name} has shape {array.shape}; it must be {expected}.")
        return np.broadcast_to(array if array.ndim == 2 else array[:, None], shape).ravel()

    labels = pd.Index(range(shape[1]) if periods is None else periods)
    if len(labels) != shape[1]:
        raise PanelError(f"periods has {len(labels)} labels for {shape[1]} columns.")
    columns = {
        "unit": cells("units", np.arange(shape[0]) if units is None else units, shape[:1]),
        "period": labels[np.tile(np.arange(shape[1]), shape[0])],
        "outcome": cells("outcome", outcome, shape),
        "treatment": cells("treatment", treatment, shape),
    }
    options: dict[str, Any] = {name: name for name in ("unit", "outcome", "treatment")}
    for name, values in (("weights", weights), ("cluster", cluster)):
        if values is not None:
            columns[name], options[name] = cells(name, values, shape[:1]), name
    for name, values in covariates.items():
        if name in columns:
            raise PanelError(f"A covariate cannot be called {name!r} here. Rename it.")
        columns[name] = cells(f"Covariate {name!r}", values, shape, shape[:1])
    options.update(time="period", period_order=list(labels), covariates=list(covariates))
    return pd.DataFrame(columns), options
