"""What an estimator computes on one panel, and the averages that can be asked of it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError
from ..panel.core import Panel
from .estimands import Estimand
from .resampling import Placebos


@dataclass(frozen=True, eq=False)
class Estimates:
    """Effects by event time. The other arrays are times x units, and there only if asked for.

    ``shares`` are those of the treated units behind each effect, and ``scores`` each unit's part
    in its error. ``loads`` are its part in the variance of independent noise, where the shares
    would not tell.
    """

    times: np.ndarray
    effects: np.ndarray
    shares: np.ndarray | None = None
    scores: np.ndarray | None = None
    loads: np.ndarray | None = None
    notes: tuple[str, ...] = ()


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
    #: Whether its gaps before adoption are the same contrast of units as those after it.
    gaps_are_contrasts = False

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.notes: list[str] = []
        self.adjusted: tuple[str, ...] = ()
        self.details: dict[str, Any] = {}
        #: Options that this solution chose and that refits keep, such as a tuned penalty.
        self.chosen: dict[str, Any] = {}

    def effect(self, target: Estimand) -> float:
        raise NotImplementedError

    def weights(self, target: Estimand) -> np.ndarray:
        """The fitted cell weights ``c``, zero in missing cells."""
        raise NotImplementedError

    def gradient(self, target: Estimand) -> tuple[np.ndarray, bool] | None:
        """The effect's gradient in the outcome and whether it has a kink; None if it is ``c``."""
        return None

    def variance(self, target: Estimand, method: str, weights: np.ndarray) -> float:
        """The variance by one of ``formulas``; ``weights`` are the target's cell weights."""
        raise NotImplementedError

    def placebo_effects(self, scheme: Placebos, targets: Sequence[Estimand]) -> np.ndarray | None:
        """Placebos x targets, if the estimator has a quicker way to them than refitting."""
        return None

    def clusters_behind(self, target: Estimand) -> np.ndarray:
        """The numbers of the clusters without which the target's effect may be another."""
        return np.unique(self.panel.cluster_codes)

    def untreated_squares(self) -> tuple[np.ndarray, int] | None:
        """If it has them already: each unit's weighted squares of the residuals from fixed effects
        and covariates on untreated cells, and their degrees of freedom.
        """
        return None

    def without_each(
        self, target: Estimand, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Without each of these never-treated units, in closed form if there is one: the changes in
        the effect and in ``sum(c^2 / w)``, for relative weights. NaN where a refit must tell.
        """
        return None

    def differenced(self, target: Estimand) -> tuple[np.ndarray, np.ndarray, int, int] | None:
        """Treated rows, comparison rows, base and period, if one cell is a two-period contrast."""
        return None

    def leads_and_lags(self, detailed: bool) -> Estimates | None:
        """Its own event-study regression, if it has no effects by cohort to average."""
        return None

    def gaps(self) -> np.ndarray | None:
        """Cohorts x periods: the mean outcome less its counterfactual."""
        return None

    def side_weights(self, target: Estimand) -> tuple[np.ndarray, np.ndarray] | None:
        """Weights of units and of periods, for estimators that have them."""
        return None


class CellSolution(Solution):
    """A solution made of one effect for each cohort and period.

    ``table`` holds the effects and ``mass`` the weight of the units behind each.
    """

    table: np.ndarray
    mass: np.ndarray
    #: As ``mass``, with the periods before adoption too. Only ``spread`` needs it.
    totals: np.ndarray | None = None

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.starts = panel.cohort_starts
        self._latest: tuple[Estimand, np.ndarray] | None = None

    def shares(self, target: Estimand) -> np.ndarray:
        """Each cohort and period's share of the target. Its effect, weights and variance ask for
        these in turn, so the latest are kept, and cannot be written to.
        """
        if (latest := self._latest) is None or latest[0] is not target:
            shares = _as_shares(self.mass * target.selects(self.panel, self.starts), target)
            shares.flags.writeable = False
            latest = self._latest = target, shares
        return latest[1]

    def effect(self, target: Estimand) -> float:
        if target.is_plain:
            return self.combined(self.shares(target))
        parts = [(sign, *self._behind(term)) for sign, term in target.terms()]
        effects = self.cell_effects
        return float(sum(sign * np.vdot(shares, effects[rows]) for sign, rows, shares in parts))

    @cached_property
    def cell_effects(self) -> np.ndarray:
        """Units x periods: the effects that ``table`` averages. Any number will do elsewhere."""
        raise PanelError("This estimator has no effects of single units to average or compare.")

    def check_split(self) -> str:
        """What to know if a subgroup holds only a part of a cohort. Raises if that cannot be."""
        return ""

    @cached_property
    def cell_mass(self) -> np.ndarray:
        """Units x periods: each cell's part in ``mass``."""
        return self.cells_used() * self.panel.weight_by_cell

    def _behind(self, term: Estimand) -> tuple[np.ndarray, np.ndarray]:
        """The treated rows of one average, and their cells' shares of it."""
        panel = self.panel
        rows = np.flatnonzero(term.members(panel) & panel.ever_treated)
        chosen = replace(term, units=None).selects(panel, self.starts) & (self.mass > 0)
        return rows, _as_shares(self.cell_mass[rows] * chosen[panel.cohort_of_unit[rows]], term)

    def cell_shares(self, target: Estimand) -> np.ndarray:
        """Each treated cell's share of the target. Those of a difference sum to zero."""
        if target.is_plain and self.totals is not None:
            return self.spread(self.shares(target))
        cells = np.zeros(self.panel.shape)
        for sign, term in target.terms():
            rows, shares = self._behind(term)
            cells[rows] += sign * shares
        return cells

    def combined(self, shares: np.ndarray) -> float:
        """Any combination of the table's cells."""
        used = shares != 0
        return float(shares[used] @ self.table[used])

    def scores(self, shares: np.ndarray) -> np.ndarray:
        """Each unit's part in that combination's error, for estimators with a formula."""
        raise NotImplementedError

    def raw_scores(self, shares: np.ndarray) -> np.ndarray:
        """The same with the effects left in, for estimators whose formula centres cohorts."""
        raise NotImplementedError

    def cells_used(self) -> np.ndarray:
        """Units x periods, true where a cohort's unit stands behind the table."""
        return self.panel.followed & self.panel.ever_treated[:, None]

    def gaps(self) -> np.ndarray:
        return self.table

    def spread(self, shares: np.ndarray) -> np.ndarray:
        """Cohort and period shares, divided among the observed cells behind them."""
        assert self.totals is not None
        panel = self.panel
        by_adoption = np.zeros((len(self.starts) + 1, panel.shape[1]))
        np.divide(shares, self.totals, out=by_adoption[:-1], where=shares != 0)
        cells = by_adoption.take(panel.cohort_of_unit, axis=0)
        if not panel.is_balanced or panel.doses is not None:
            cells *= panel.followed
        return cells if panel.weights is None else cells * panel.weight_by_cell


def _as_shares(mass: np.ndarray, target: Estimand) -> np.ndarray:
    if not mass.any():
        raise PanelError(f"No treated cell with a comparison is left for the {target} effect.")
    return mass / mass.sum()


def cohort_means(panel: Panel, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cohorts x periods: weighted means over followed cells (NaN if none), and total weights."""
    members = (panel.cohort_starts[:, None] == panel.adoption).astype(float)
    if panel.is_balanced and panel.doses is None and panel.weights is None:
        totals = np.repeat(members.sum(axis=1)[:, None], panel.shape[1], axis=1)
    else:
        weights = panel.followed * panel.weight_by_cell
        totals, values = members @ weights, weights * np.where(panel.followed, values, 0.0)
    means = np.divide(members @ values, totals, out=np.full(totals.shape, np.nan), where=totals > 0)
    return means, totals


def mean_by_event_time(panel: Panel, gaps: np.ndarray) -> pd.Series:
    """Gaps by cohort and period, averaged over cohorts by their weight."""
    weights = cohort_means(panel, panel.outcome)[1] * np.isfinite(gaps)
    shifted = (np.arange(panel.shape[1]) - panel.cohort_starts[:, None] + panel.shape[1]).ravel()
    sums = np.bincount(shifted, (weights * np.nan_to_num(gaps)).ravel())
    totals = np.bincount(shifted, weights.ravel())
    seen = np.flatnonzero(totals)
    return pd.Series(sums[seen] / totals[seen], seen - panel.shape[1])


def clustered(panel: Panel, scores: np.ndarray) -> float:
    """The variance of a sum of unit scores that are independent across clusters."""
    if panel.clusters is not None:
        scores = np.bincount(panel.clusters, scores)
    return float(scores @ scores)


# The effects of many targets on one refit after another, with each target's cells found once.


class Averages:
    def __init__(self, targets: Sequence[Estimand]) -> None:
        self.targets = targets
        self._at_once = len(targets) > 1 and all(each.is_plain for each in targets)
        times = [each.event_time for each in targets]
        are_times = None not in times and list(targets) == [Estimand(event_time=e) for e in times]
        self._event_times = np.array(times) if are_times else None
        self._places: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}

    def of(self, solution: Solution) -> np.ndarray:
        """Each target's effect; NaN where the solution has none."""
        effects = np.full(len(self.targets), np.nan)
        if self._at_once and isinstance(solution, CellSolution):
            owners, cells = self._cells(solution)
            mass = solution.mass.flat[cells]
            parts = mass * np.where(mass > 0, solution.table.flat[cells], 0.0)
            totals, sums = (np.bincount(owners, each, len(effects)) for each in (mass, parts))
            return np.divide(sums, totals, out=effects, where=totals > 0)
        for at, target in enumerate(self.targets):
            with suppress(PanelError):
                effects[at] = solution.effect(target)
        return effects

    def _cells(self, solution: CellSolution) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a target's number and a place in the table. Most refits have one layout."""
        panel, starts = solution.panel, solution.starts
        if self._event_times is not None:  # each has one period in a cohort, or none
            periods = self._event_times[:, None] + starts
            owners, cohorts = np.nonzero((periods >= 0) & (periods < panel.shape[1]))
            return owners, cohorts * panel.shape[1] + periods[owners, cohorts]
        layout = tuple(panel.periods.tolist()), starts.tobytes()
        if layout not in self._places:
            cells = [np.flatnonzero(each.selects(panel, starts)) for each in self.targets]
            owners = np.repeat(np.arange(len(cells)), [len(each) for each in cells])
            self._places[layout] = owners, np.concatenate(cells)
        return self._places[layout]
