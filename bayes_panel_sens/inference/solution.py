"""What an estimator computes on one panel, and the averages that can be asked of it."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError
from ..notes import Note
from ..panel.core import Panel
from .estimands import OVERALL, Estimand
from .resampling import Placebos


@dataclass(frozen=True, eq=False)
class Estimates:
    """Effects by event time. The other arrays are times x units, and there only if asked for.

    ``shares`` are those of the treated units behind each effect, and ``scores`` each unit's part
    in its error. ``variance_parts`` are each unit's part in the variance under independent noise,
    for estimators whose shares do not determine it.
    """

    times: np.ndarray
    effects: np.ndarray
    shares: np.ndarray | None = None
    scores: np.ndarray | None = None
    variance_parts: np.ndarray | None = None
    notes: tuple[Note, ...] = ()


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
        self.notes: list[Note] = []
        self.adjusted: tuple[str, ...] = ()
        self.details: dict[str, Any] = {}
        #: Options that this solution chose and that refits keep, such as a tuned penalty.
        self.chosen: dict[str, Any] = {}

    def effect(self, estimand: Estimand) -> float:
        raise NotImplementedError

    def weights(self, estimand: Estimand) -> np.ndarray:
        """The fitted cell weights ``c``, zero in missing cells."""
        raise NotImplementedError

    def gradient(self, estimand: Estimand) -> tuple[np.ndarray, bool] | None:
        """The effect's gradient in the outcome and whether it has a kink; None if it is ``c``."""
        return None

    def variance(self, estimand: Estimand, method: str, weights: np.ndarray) -> float:
        """The variance by one of ``formulas``; ``weights`` are the estimand's cell weights."""
        raise NotImplementedError

    def placebo_effects(self, scheme: Placebos, estimands: Sequence[Estimand]) -> np.ndarray | None:
        """Placebos x estimands, if the estimator has a quicker way to them than refitting."""
        return None

    def clusters_behind(self, estimand: Estimand) -> np.ndarray:
        """The numbers of the clusters whose removal can change the estimand's effect."""
        return np.unique(self.panel.cluster_codes)

    def untreated_squares(self) -> tuple[np.ndarray, int] | None:
        """If it has them already: each unit's weighted squares of the residuals from fixed effects
        and covariates on untreated cells, and their degrees of freedom.
        """
        return None

    def without_each(
        self, estimand: Estimand, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Without each of these never-treated units, in closed form if there is one: the changes in
        the effect and in ``sum(c^2 / w)``, for relative weights. NaN where a refit must tell.
        """
        return None

    def differenced(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray, int, int] | None:
        """Treated rows, comparison rows, base and period, if one cell is a two-period contrast."""
        return None

    def leads_and_lags(self, detailed: bool) -> Estimates | None:
        """Its own event-study regression, if it has no effects by cohort to average."""
        return None

    def gaps(self) -> np.ndarray | None:
        """Cohorts x periods: the mean outcome less its counterfactual.

        Under time weights they are level on their plain mean before adoption, as the measures of
        fit need. Less ``time_weighted_gaps`` they are effects.
        """
        return None

    def time_weighted_gaps(self) -> np.ndarray:
        """If it has ``side_weights``: what the effect takes off each cohort's ``gaps``.

        This is for a single cohort, whose periods from adoption on count equally.
        """
        gaps = self.gaps()
        assert gaps is not None
        return gaps[:, self.panel.cohort_starts[0] :].mean(axis=1) - self.effect(OVERALL)

    def subgroup_path(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        """Cohorts x periods: a subgroup's mean outcome and mean effect; NaN where it has none."""
        raise NotImplementedError

    def side_weights(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray] | None:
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

    def shares(self, estimand: Estimand) -> np.ndarray:
        """Each cohort and period's share of the estimand.

        Its effect, weights and variance ask for these in turn, so the latest are kept, read-only.
        """
        if (latest := self._latest) is None or latest[0] is not estimand:
            shares = _as_shares(self.mass * estimand.selects(self.panel, self.starts), estimand)
            shares.flags.writeable = False
            latest = self._latest = estimand, shares
        return latest[1]

    def effect(self, estimand: Estimand) -> float:
        if estimand.is_plain:
            return self.combined(self.shares(estimand))
        parts = [(sign, *self._behind(term)) for sign, term in estimand.terms()]
        effects = self.cell_effects
        return float(sum(sign * np.vdot(shares, effects[rows]) for sign, rows, shares in parts))

    @cached_property
    def cell_effects(self) -> np.ndarray:
        """Units x periods: the effects that ``table`` averages. Other cells are ignored."""
        raise PanelError("This estimator has no effects of single units to average or compare.")

    def check_split(self) -> Note | None:
        """What to know if a subgroup holds only a part of a cohort. Raises if none may."""
        return None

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

    def cell_shares(self, estimand: Estimand) -> np.ndarray:
        """Each treated cell's share of the estimand. Those of a difference sum to zero."""
        if estimand.is_plain and self.totals is not None:
            return self.spread(self.shares(estimand))
        cells = np.zeros(self.panel.shape)
        for sign, term in estimand.terms():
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
        """``scores`` before cohorts are centred, for estimators whose formula centres them."""
        raise NotImplementedError

    def cells_used(self) -> np.ndarray:
        """Units x periods, true where a cohort's unit stands behind the table."""
        return self.panel.followed & self.panel.ever_treated[:, None]

    def gaps(self) -> np.ndarray:
        return self.table

    def subgroup_path(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        panel = self.panel
        members = (self.starts[:, None] == panel.adoption) & estimand.members(panel)
        # A base period has no mass, since its effect is zero by construction.
        is_base = members.T @ (self.table == 0) & panel.followed
        weights = np.where(is_base, panel.weight_by_cell, self.cell_mass)
        totals = members @ weights
        totals[(totals == 0) | np.isnan(self.table)] = np.nan
        outcome, effects = (
            members @ (weights * np.where(weights > 0, values, 0.0)) / totals
            for values in (panel.outcome, self.cell_effects)
        )
        return outcome, effects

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


class Averages:
    """The effects of many estimands on one refit after another, with their cells found once."""

    def __init__(self, estimands: Sequence[Estimand]) -> None:
        self.estimands = estimands
        self._at_once = len(estimands) > 1 and all(each.is_plain for each in estimands)
        times = [each.event_time for each in estimands]
        are_times = None not in times and list(estimands) == [Estimand(event_time=e) for e in times]
        self._event_times = np.array(times) if are_times else None
        self._places: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}

    def of(self, solution: Solution) -> np.ndarray:
        """Each estimand's effect; NaN where the solution has none."""
        effects = np.full(len(self.estimands), np.nan)
        if self._at_once and isinstance(solution, CellSolution):
            owners, cells = self._cells(solution)
            mass = solution.mass.flat[cells]
            parts = mass * np.where(mass > 0, solution.table.flat[cells], 0.0)
            totals, sums = (np.bincount(owners, each, len(effects)) for each in (mass, parts))
            return np.divide(sums, totals, out=effects, where=totals > 0)
        for at, estimand in enumerate(self.estimands):
            with suppress(PanelError):
                effects[at] = solution.effect(estimand)
        return effects

    def _cells(self, solution: CellSolution) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of an estimand's number and a place in the table, kept for each table layout."""
        panel, starts = solution.panel, solution.starts
        if self._event_times is not None:  # an event time is at most one period of a cohort
            periods = self._event_times[:, None] + starts
            owners, cohorts = np.nonzero((periods >= 0) & (periods < panel.shape[1]))
            return owners, cohorts * panel.shape[1] + periods[owners, cohorts]
        layout = tuple(panel.periods.tolist()), starts.tobytes()
        if layout not in self._places:
            cells = [np.flatnonzero(each.selects(panel, starts)) for each in self.estimands]
            owners = np.repeat(np.arange(len(cells)), [len(each) for each in cells])
            self._places[layout] = owners, np.concatenate(cells)
        return self._places[layout]


def _as_shares(mass: np.ndarray, estimand: Estimand) -> np.ndarray:
    if not mass.any():
        raise PanelError(f"No treated cell with a comparison is left for the {estimand} effect.")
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
    weights[panel.cohort_of_unit[panel.only_compared]] = 0.0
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
