"""Plain arrays as a long table, so that one set of checks serves all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError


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
    if weights is not None:
        columns["weights"] = cells("weights", weights, shape[:1], shape)
    if cluster is not None:
        columns["cluster"] = cells("cluster", cluster, shape[:1])
    options: dict[str, Any] = {name: name for name in columns if name != "period"}
    for name, values in covariates.items():
        if name in columns:
            raise PanelError(f"A covariate cannot be called {name!r} here. Rename it.")
        columns[name] = cells(f"Covariate {name!r}", values, shape, shape[:1])
    options.update(time="period", period_order=list(labels), covariates=list(covariates))
    return pd.DataFrame(columns), options
