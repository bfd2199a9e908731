"""What an estimator computes on one panel, and the averages that can be asked of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import PanelError
from ..panel.core import Panel


@dataclass(frozen=True)
class Target:
    """The treated cells that an effect averages over; all of them by default."""

    cohort: Any = None
    period: Any = None
    event_time: int | None = None

    def __str__(self) -> str:
        if self.cohort is not None and self.period is not None:
            return f"ATT({self.cohort}, {self.period})"
        parts = {"cohort": self.cohort, "period": self.period, "event time": self.event_time}
        return ", ".join(f"{k} {v}" for k, v in parts.items() if v is not None) or "overall"

    def is_pseudo(self, panel: Panel) -> bool:
        """Whether it lies before adoption, where there is no effect to explain away."""
        starts = panel._starts()
        return bool(
            (self.selects(panel, starts) & (np.arange(panel.shape[1]) < starts[:, None])).any()
        )

    def selects(self, panel: Panel, starts: np.ndarray) -> np.ndarray:
        """Cohorts x periods, true where the target looks."""
        elapsed = np.arange(panel.shape[1]) - starts[:, None]
        if self.event_time is not None:
            return elapsed == self.event_time
        one_cell = self.cohort is not None and self.period is not None
        chosen = (elapsed >= 0) | one_cell
        if self.cohort is not None:
            chosen &= np.asarray(panel.periods[starts] == self.cohort)[:, None]
        if self.period is not None:
            chosen &= np.asarray(panel.periods == self.period)
        return chosen


OVERALL = Target()


class Solution:
    """An estimator, solved. ``panel`` is the part of the data that it used."""

    #: What the fitted representer holds fixed.
    label = "linear"
    #: The ``se=`` methods for which ``variance`` has a formula.
    formulas: tuple[str, ...] = ()
    #: Whether that formula centres each cohort on itself, and so needs large cohorts.
    centres_cohorts = False
    #: Whether units that adopt later serve as comparisons too.
    compares_not_yet = True
    #: Whether the estimator can run on other units, as placebos and bootstraps need.
    portable = True
    #: Whether one unit more or less moves the weights only a little, as a jackknife assumes.
    smooth = True

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.notes: list[str] = []
        self.adjusted: tuple[str, ...] = ()
        self.details: dict[str, Any] = {}
        #: Options that this solution chose and that refits keep, such as a tuned penalty.
        self.chosen: dict[str, Any] = {}

    def effect(self, target: Target) -> float:
        raise NotImplementedError

    def weights(self, target: Target) -> np.ndarray:
        """The fitted cell weights ``c``, zero in missing cells."""
        raise NotImplementedError

    def gradient(self, target: Target) -> tuple[np.ndarray, bool] | None:
        """The effect's gradient in the outcome and whether it has a kink; None if it is ``c``."""
        return None

    def variance(self, target: Target, method: str, weights: np.ndarray) -> float:
        """The variance by one of ``formulas``; ``weights`` are the target's cell weights."""
        raise NotImplementedError

    def placebo_effects(self, targets: Sequence[Target]) -> np.ndarray | None:
        """Placebos x targets, if the estimator has a quicker way to them than refitting."""
        return None

    def gaps(self) -> np.ndarray | None:
        """Cohorts x periods: the mean outcome less its counterfactual."""
        return None

    def side_weights(self, target: Target) -> tuple[np.ndarray, np.ndarray] | None:
        """Weights of units and of periods, for estimators that have them."""
        return None


class CellSolution(Solution):
    """A solution made of one effect for each cohort and period.

    ``table`` holds the effects and ``mass`` the weight of the units behind each.
    """

    table: np.ndarray
    mass: np.ndarray

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.starts = panel._starts()

    def shares(self, target: Target) -> np.ndarray:
        """Each cohort and period's share of the target."""
        mass = self.mass * target.selects(self.panel, self.starts)
        if not mass.any():
            raise PanelError(f"No treated cell with a comparison is left for the {target} effect.")
        return mass / mass.sum()

    def effect(self, target: Target) -> float:
        shares = self.shares(target)
        return float(shares[shares > 0] @ self.table[shares > 0])

    def gaps(self) -> np.ndarray:
        return self.table

    def spread(self, shares: np.ndarray) -> np.ndarray:
        """Cohort and period shares, divided among the treated cells behind them."""
        panel = self.panel
        by_adoption = np.zeros((len(self.starts) + 1, panel.shape[1]))
        np.divide(shares, self.mass, out=by_adoption[:-1], where=shares > 0)
        cells = by_adoption[np.searchsorted(self.starts, panel.adoption)]
        cells *= panel.treated
        return cells if panel.weights is None else cells * panel.weights[:, None]


def cohort_means(
    panel: Panel, values: np.ndarray, unit_weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Cohorts x periods: weighted means over observed cells (NaN if none), and total weights."""
    weights = panel._unit_weights() if unit_weights is None else unit_weights
    members = (panel._starts()[:, None] == panel.adoption) * weights
    if panel.is_balanced:
        totals = np.repeat(members.sum(axis=1)[:, None], panel.shape[1], axis=1)
    else:
        totals, values = members @ panel.observed, np.where(panel.observed, values, 0.0)
    means = np.divide(members @ values, totals, out=np.full(totals.shape, np.nan), where=totals > 0)
    return means, totals


def clustered(panel: Panel, scores: np.ndarray) -> float:
    """The variance of a sum of unit scores that are independent across clusters."""
    if panel.clusters is not None:
        scores = np.bincount(panel.clusters, scores)
    return float(scores @ scores)
