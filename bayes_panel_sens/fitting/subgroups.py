"""The treated units of a panel, grouped by a covariate that is constant within them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import PanelError, listing
from ..panel.core import Panel
from ..reading.cells import tidy
from .targets import Target

#: A covariate with more values than this, not all whole, is taken for a measurement.
_MOST_FRACTIONS = 10


def _per_unit(panel: Panel, values: np.ndarray, name: str) -> np.ndarray:
    """Each treated unit's one value; NaN if it has none."""
    rows = panel.ever_treated
    low, high = np.fmin.reduce(values[rows], axis=1), np.fmax.reduce(values[rows], axis=1)
    # The means that collapse= takes leave rounding error in a constant.
    if (changes := high - low > 1e-12 * np.abs(high)).any():
        raise PanelError(
            f"{name!r} changes within unit {listing(panel.units[rows][changes])}, so it does not "
            "sort units into subgroups. Give the panel a column with one value for each unit, "
            "such as its value before treatment."
        )
    return high if panel.row_counts is None else np.array([float(f"{v:.12g}") for v in high])


def _label(value: float) -> Any:
    """A whole number as such, and one that was stored in single precision as it was written."""
    is_single = not value.is_integer() and float(np.float32(value)) == value
    return float(str(np.float32(value))) if is_single else tidy(value)


def _coded(panel: Panel, name: str) -> tuple[np.ndarray, list[Any]]:
    """Each treated unit's place among the labels, or NaN; and those labels."""
    if name in panel.categories:
        columns = panel.categories[name]
        codes = sum(at * panel.covariates[each] for at, each in enumerate(columns, start=1))
        labels = [each.removeprefix(f"{name}=") for each in columns]
        first = panel.first_labels.get(name, "the first label")
        return _per_unit(panel, np.asarray(codes), name), [first, *labels]
    values = _per_unit(panel, panel.covariates[name], name)
    known = np.unique(values[~np.isnan(values)])
    if len(known) > _MOST_FRACTIONS and (known % 1).any():
        raise PanelError(
            f"{name!r} has {len(known):,} values among the treated units, so it is a measurement "
            "and names no subgroups. Cut it into a few first, as pd.qcut does."
        )
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(known, values))
    return codes, [_label(each) for each in known.tolist()]


def subgroups(panel: Panel, name: str) -> dict[Any, Target]:
    """A target for each value that treated units have, and under None for those that have none."""
    codes, labels = _coded(panel, name)
    members = {label: codes == at for at, label in enumerate(labels)} | {None: np.isnan(codes)}
    treated = panel.units[panel.ever_treated]
    return {
        label: Target(units=tuple(treated[rows].tolist()), column=name, value=label)
        for label, rows in members.items()
        if rows.any()
    }


def regrouped(target: Target, panel: Panel) -> Target:
    """The same target on another panel, whose own column says who is in a subgroup."""
    if target.between:
        first, second = (regrouped(each, panel) for each in target.between)
        return replace(target, between=(first, second))
    if target.column is None:
        return target
    if target.column not in panel.variables:
        raise PanelError(f"The effect is that for {target}. Give the panel that covariate.")
    if target.value not in (groups := subgroups(panel, target.column)):
        raise PanelError(f"No treated unit of this panel has {target}.")
    return groups[target.value]
