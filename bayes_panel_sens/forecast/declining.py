"""The panels that cannot support a posterior, each with its reason."""

from __future__ import annotations

import numpy as np

from ..errors import PanelError
from .targets import Targets

NO_PAST = (
    "There is no past to learn from: that takes two periods before a treated unit's first "
    "treatment, with other untreated units beside it. Add earlier periods."
)
_NO_VARIATION = (
    "Before adoption every unit follows the same path exactly, so the past shows nothing of how "
    "the treated units may differ. Add periods in which the outcome varies."
)
NO_NOISE = (
    "The untreated paths are too few or too alike to show how much the outcome varies after "
    "adoption. Add units that stay untreated, and whose outcome varies."
)


def check_past(targets: Targets) -> None:
    panel, rows = targets.panel, targets.rows
    if targets.past[rows].sum(axis=1).max() < 2:
        raise PanelError(NO_PAST)
    end = targets.ends[rows].max()
    steps = np.diff(np.where(targets.past[:, :end], panel.outcome[:, :end], np.nan))
    spans = np.fmax.reduce(steps, axis=0) - np.fmin.reduce(steps, axis=0)
    compared = np.count_nonzero(~np.isnan(steps), axis=0) > 1
    if compared.any() and not panel.without_dust(spans[compared]).any():
        raise PanelError(_NO_VARIATION)


def varying_controls(targets: Targets, values: np.ndarray) -> float:
    """How many of the units that are seen untreated after the first adoption ever leave their
    common path, as few do if events are rare. Infinite if all do, or if there is no telling.
    """
    panel, untreated = targets.panel, targets.panel.untreated
    rows = np.flatnonzero(untreated[:, panel.adoption[targets.rows].min() :].any(axis=1))
    steps = np.diff(np.where(untreated[rows], values[rows], np.nan))
    # If most units share a step, it is the median of the first hundred too.
    first = np.ma.masked_invalid(steps[:100])
    compared = first.count(axis=0) > 1
    if not compared.any():
        return np.inf
    apart = steps[:, compared] - np.ma.median(first[:, compared], axis=0).filled()
    count = np.count_nonzero((np.abs(panel.without_dust(apart)) > 0).any(axis=1))
    if not count:
        raise PanelError(NO_NOISE)
    return float(count) if count < len(rows) else np.inf
