"""Any estimator's effects by event time, before adoption too."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import PanelError
from ..panel.core import Panel
from .fit import Fit
from .past import Past
from .prepare import with_comparison
from .solution import CellSolution, Estimates


def by_event_time(fit: Fit, panel: Panel, scored: bool = False) -> tuple[Estimates, Estimates]:
    """The fit's estimator on this panel: its effects, and the same measured from a reference.

    The reference is each cohort's last period before adoption.
    """
    panel = with_comparison(panel)[0]
    solution = fit.solution if panel is fit.panel else fit.solver.method(panel)
    if not isinstance(solution, CellSolution):
        estimates = solution.leads_and_lags(scored)
        if estimates is None:
            raise PanelError(
                f"{fit.estimator} gives one number, with no effects by event time inside it. Use "
                "a built-in estimator."
            )
        return estimates, estimates
    sums, rebased = _Sums(panel, scored), _Sums(panel, scored)
    sums.add(solution, solution.starts)
    if fit.kind.pseudo_effects:
        estimates = sums.means()
        return estimates, estimates
    if solution.gaps_are_contrasts:
        rebased.add(solution, solution.starts, bases=references(panel, solution.starts))
    for start in solution.starts.tolist():
        past, starts = Past(panel, start), np.array([start])
        if not solution.gaps_are_contrasts and (anchored := _anchored(fit, past)) is not None:
            rebased.add(anchored, starts, bases=np.array([past.reference]))
        if (held_out := _held_out(fit, past)) is not None:
            sums.add(held_out, starts)
            rebased.add(held_out, starts, bases=np.array([held_out.panel.shape[1] - 1]))
    return sums.means(), rebased.means()


def references(panel: Panel, starts: np.ndarray) -> np.ndarray:
    return np.array([Past(panel, start).reference for start in starts.tolist()])


def _solved(fit: Fit, panel: Panel) -> CellSolution | None:
    """None if the estimator cannot be fitted there, or only without some of its periods."""
    try:
        solution = fit.solver.method(panel.usable())
    except PanelError:
        return None
    assert isinstance(solution, CellSolution)
    return solution if solution.panel.shape[1] == panel.shape[1] else None


def _held_out(fit: Fit, past: Past) -> CellSolution | None:
    """The estimator with a cohort's later periods before adoption treated, so out of sample.

    It keeps half of the past if it learns weights or trends there, and else a single period.
    """
    needs_history = fit.kind.learns_weights or past.source.trend is not None
    length = past.reference + 1 - past.first
    treated = length // 2 if needs_history else length - 1
    return _solved(fit, past.panel(length, treated)) if treated > 0 else None


def _anchored(fit: Fit, past: Past) -> CellSolution | None:
    """The estimator with the cohort treated from its reference period on.

    An imputed gap is too small in a period that the model was fitted on. Only a unit's one
    untreated period needs no holding out, since its gap is zero by construction.
    """
    if past.reference < 0:
        return None
    part, start = past.part, max(past.reference, past.first + 1)
    doses = part.doses
    if doses is not None:
        early = (np.arange(part.shape[1]) >= start) & ~part.since_adoption
        doses = np.where(early & part.ever_treated[:, None], 1.0, doses)
    adoption = np.where(part.ever_treated, start, part.adoption)
    return _solved(fit, replace(part, adoption=adoption, doses=doses))


class _Sums:
    """Cohort and period effects, gathered by event time and weighted by their units."""

    def __init__(self, panel: Panel, scored: bool) -> None:
        self._panel, self._offset = panel, panel.shape[1]
        self._mass, self._effects = np.zeros((2, 2 * panel.shape[1]))
        self._scored = scored
        self._scores: dict[int, np.ndarray] = {}

    def add(
        self, solution: CellSolution, starts: np.ndarray, bases: np.ndarray | None = None
    ) -> None:
        """A solution on the panel or a part of it, whose cohorts really adopt at ``starts``.

        With ``bases``, each cohort's gap in that column of the solution is taken off.
        """
        part, cohorts, mass = solution.panel, np.arange(len(starts)), solution.mass.copy()
        if bases is not None:
            mass[bases < 0] = 0.0
            mass[cohorts, bases] = 0.0
            mass[np.isnan(solution.table[cohorts, bases])] = 0.0
        elapsed = self._panel.columns_of(part) - starts[:, None]
        rows = self._panel.rows_of(part) if self._scored else None
        for time in np.unique(elapsed[mass > 0]).tolist():
            shares = mass * (elapsed == time)
            total = shares.sum()
            shares /= total
            if bases is not None:
                shares[cohorts, bases] -= shares.sum(axis=1)
            self._mass[self._offset + time] += total
            self._effects[self._offset + time] += total * solution.combined(shares)
            if self._scored:
                scores = self._scores.setdefault(time, np.zeros(self._panel.shape[0]))
                scores[rows] += total * solution.scores(shares)

    def means(self) -> Estimates:
        seen = np.flatnonzero(self._mass)
        times, mass = seen - self._offset, self._mass[seen]
        scores = None
        if self._scored:
            scores = np.array([self._scores[time] for time in times.tolist()]) / mass[:, None]
        return Estimates(times, self._effects[seen] / mass, scores)
