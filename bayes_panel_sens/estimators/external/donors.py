"""A fit from donor and time weights that were computed elsewhere."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ...errors import PanelError, listing
from ...inference.estimands import Estimand
from ...panel.comparisons import without_always_treated
from ...panel.core import Panel, locate
from ...panel.numbers import to_numbers
from ...panel.sample import check_panel
from ..custom import Design, Weighted, with_users_se
from ..fit import Fit


def from_donor_weights(
    panel: Panel,
    units: Mapping[Any, float] | pd.Series | pd.DataFrame,
    periods: Mapping[Any, float] | pd.Series | pd.DataFrame | None = None,
    *,
    se: float | None = None,
    name: str = "Your donor weights",
) -> Fit:
    """A fit from weights that R's synthdid or Synth, or Stata's sdid or synth, gave you.

    The effect is the treated units' mean gap to the weighted donors after adoption, less the
    time-weighted gap before it. The weights are held fixed, so nothing can be refitted.

    Parameters
    ----------
    units : mapping, Series or DataFrame
        Each donor's weight, by label. A table has labels and then weights. Others get zero.
    periods : mapping, Series or DataFrame, optional
        The same for the periods before adoption. Without them nothing is taken off, as in the
        original synthetic control.
    se : float, optional
        Your standard error.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> panel = bps.datasets.california()
    >>> ours = bps.sdid(panel)
    >>> round(bps.from_donor_weights(panel, ours.unit_weights, ours.time_weights).effect, 2)
    -15.61
    """
    fit = donor_fit(panel, units, periods, name)
    for what, given in (("unit", units), ("period", periods)):
        if given is not None and abs((total := fit.options[f"{what}s"].sum()) - 1) > 0.02:
            raise PanelError(
                f"The {what} weights sum to {total:.3g}, not 1. Give every one of them."
            )
    return with_users_se(fit, se)


def donor_fit(panel: Panel, units: object, periods: object, name: str) -> Fit:
    """The fit, with no standard error and no check that the weights sum to one."""
    check_panel(panel)
    panel, dropped = without_always_treated(panel)
    if len(panel.cohort_starts) > 1 or panel.design.keys() - {"clusters"} or panel.window:
        raise PanelError(
            "Donor weights describe one adoption date, in a panel with a binary treatment and no "
            "weights, window or further fixed effects. Use sdid, or from_weights."
        )
    before = np.arange(panel.shape[1]) < panel.adoption.min()
    units = _by_label(units, panel.units, ~panel.ever_treated, "unit")
    periods = _by_label({} if periods is None else periods, panel.periods, before, "period")
    return DonorWeighted.fit(name, panel.with_notes(*dropped), units=units, periods=periods)


class DonorWeighted(Weighted):
    """Fixed cell weights that come from weights on donors and on periods."""

    label = "fixed-weight"
    traits: ClassVar[dict[str, Any]] = {"learns_weights": True}

    def __init__(
        self, panel: Panel, *, units: np.ndarray, periods: np.ndarray, design: Design
    ) -> None:
        self._units, self._periods = units, periods
        # The weights fit the design's adoption dates. The base class refuses a panel with others.
        adoption = np.array(design[2])
        after, treated = np.arange(len(periods)) >= adoption.min(), adoption < len(periods)
        self._contrast = treated / treated.sum() - units
        weights = np.outer(self._contrast, after / after.sum() - periods)
        super().__init__(panel, weights=weights, design=design)

    def gaps(self) -> np.ndarray:
        used = self._contrast != 0
        gap = self._contrast[used] @ self.panel.outcome[used]
        level = np.nanmean(gap[: self.panel.adoption.min()]) if self._periods.any() else 0.0
        return (gap - level)[None]

    def side_weights(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        return self._units, self._periods


def _by_label(given: object, labels: pd.Index, allowed: np.ndarray, what: str) -> np.ndarray:
    """Weights for all of these labels, zero where none is given."""
    if isinstance(given, pd.DataFrame) and given.shape[1] in (1, 2):
        values = to_numbers(given.iloc[:, -1], given.attrs.get("decimal"))
        given = pd.Series(values, given.index if given.shape[1] == 1 else given.iloc[:, 0])
    if not isinstance(given, Mapping | pd.Series):
        raise PanelError(
            f"The {what} weights need labels, since they are never matched by position. Give a "
            "mapping, a Series, or a table of two columns: labels, then weights."
        )
    series = pd.Series(given)
    at = locate(labels, series.index, what)
    values = to_numbers(series.rename(f"{what} weights"), None)
    if series.index.has_duplicates or not np.isfinite(values).all():
        raise PanelError(f"Give each {what} one weight, and none that is missing.")
    if (strays := at[~allowed[at] & (values != 0)]).size:
        raise PanelError(
            f"The {what} {listing(labels[strays])} is treated, so it can have no weight."
        )
    return np.bincount(at, values, len(labels))
