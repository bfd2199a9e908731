"""Any estimator's point estimates by event time, before adoption too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import PanelError, counted
from ..estimators.fit import Fit
from ..inference.resampling import Scheme
from ..inference.solution import CellSolution, Estimates, Solution
from ..inference.solver import Solver
from ..inference.support import MANY
from ..notes import Code, Note
from ..panel.core import Panel
from ..panel.sample import PreTreatment, event_time_note, with_comparison


class EventTimes:
    """How one fit is split by event time, on its own panel or on a resampled one."""

    def __init__(self, fit: Fit) -> None:
        self._fit, panel = fit, with_comparison(fit.panel)[0]
        is_refitted = fit.kind.splits and not fit.kind.pseudo_effects
        never = len(np.unique(panel.cluster_codes[~panel.ever_treated]))
        #: Whether later cohorts are comparisons. Refits need them only if few are never treated.
        self.with_later = fit.solution.compares_not_yet and (never < MANY or not is_refitted)
        names = fit.adjusted if is_refitted else ()
        self._dummies = [name for name in names if _marks_leads(panel, name)]

    def on_draw(self, scheme: Scheme, draw: int) -> tuple[Estimates, Estimates]:
        return self.on(self._fit.solver.on_draw(scheme, draw))

    def on(
        self, solver: Solver, detailed: bool = False, scored: bool = False
    ) -> tuple[Estimates, Estimates]:
        """The effects, and the same measured from each cohort's last period before adoption.

        ``detailed`` adds the treated units' shares of each effect, and ``scored`` their scores.
        """
        fit = self._fit
        given = fit.panel if solver is fit.solver else solver.panel
        panel = with_comparison(given)[0]
        solution = solver.solution if panel is given else solver.method(panel)
        if not isinstance(solution, CellSolution):
            estimates = solution.leads_and_lags(detailed)
            if estimates is None:
                raise PanelError(
                    f"{fit.estimator} gives one number, with no effects by event time inside it. "
                    "Use a built-in estimator."
                )
            return estimates, estimates
        sums, rebased = _Sums(panel, detailed, scored), _Sums(panel, detailed, scored)
        sums.add(solution)
        if fit.kind.pseudo_effects:
            estimates = sums.means()
            return estimates, estimates

        method = fit.solver.method
        if self._dummies:
            method = partial(method, adjust=[x for x in fit.adjusted if x not in self._dummies])
            solution = method(panel)
            assert isinstance(solution, CellSolution)
        if solution.gaps_are_contrasts:
            rebased.add(solution, bases=reference_periods(panel, solution.starts))
        # All pre-treatment periods but the first are held out, or only their later half if the
        # estimator needs the rest to learn weights or trends from.
        half = fit.kind.learns_weights or panel.trend is not None
        failures: list[str] = []
        has_late_entry = False
        for start in solution.starts.tolist():
            pre = PreTreatment(panel, start, self.with_later)
            # An imputed gap is too small in a period that the model was fitted on, so a refit
            # holds out the reference period before effects are measured from it.
            if not solution.gaps_are_contrasts and (anchored := _solved(method, pre.anchored, [])):
                rebased.add(anchored, start, pre.reference)
            if pre.reference <= pre.first:  # there is no period to hold out
                continue
            if held_out := _solved(method, partial(pre.held_out, half), failures):
                sums.add(held_out, start)
                rebased.add(held_out, start, pre.reference)
                has_late_entry |= len(held_out.starts) > 1
        notes = (*event_time_note(self._dummies), *_refit_notes(failures, has_late_entry))
        return replace(sums.means(), notes=notes), rebased.means()


def reference_periods(panel: Panel, starts: np.ndarray) -> np.ndarray:
    """The position of each of these cohorts' last observed period before adoption."""
    return np.array([PreTreatment(panel, start).reference for start in starts.tolist()])


def _refit_notes(failures: list[str], has_late_entry: bool) -> list[Note]:
    notes = []
    if failures:
        text = (
            f"There are no effects before adoption for {counted(len(failures), 'cohort')}: the "
            f"refit without those periods failed. The first failure: {failures[0]}"
        )
        notes.append(
            Note(Code.EVENT_TIMES_OMITTED, text, cohorts=len(failures), reason=failures[0])
        )
    if has_late_entry:
        text = (
            "Units that enter late have a later baseline, so a steady trend can show a break "
            "before adoption. study.rebased measures all units from the last period before it."
        )
        notes.append(Note(Code.EVENT_TIME_REFERENCE, text))
    return notes


def _marks_leads(panel: Panel, name: str) -> bool:
    """Whether a covariate is a dummy for some event times before adoption."""
    leads = np.maximum(panel.adoption[:, None] - np.arange(panel.shape[1]), 0)
    leads = (leads * panel.ever_treated[:, None])[panel.observed]
    values, by_lead = panel.covariates[name][panel.observed], np.zeros(panel.shape[1])
    by_lead[leads] = values
    return np.array_equal(by_lead[leads], values) and len(np.unique(values)) == 2


def _solved(
    method: Callable[[Panel], Solution], make: Callable[[], Panel], failures: list[str]
) -> CellSolution | None:
    """None if there is no such panel or it cannot be fitted, with the reason in ``failures``."""
    try:
        solution = method(make())
    except PanelError as error:
        failures.append(str(error))
        return None
    assert isinstance(solution, CellSolution)
    return solution


class _Sums:
    """Cohort and period effects, gathered by event time and weighted by their units."""

    def __init__(self, panel: Panel, detailed: bool, scored: bool) -> None:
        # Event times can be negative, so the arrays hold event time t at position t + offset.
        self._panel, self._offset = panel, panel.shape[1]
        self._mass, self._effects = np.zeros((2, 2 * panel.shape[1]))
        shape = 2 * panel.shape[1], panel.shape[0]
        self._unit_weights = np.zeros(shape) if detailed else None
        self._scores = np.zeros(shape) if scored else None
        #: The times whose scores are not centred yet, which ``means`` does across cohorts.
        self._is_raw = np.zeros(len(self._mass), dtype=bool)

    def add(
        self,
        solution: CellSolution,
        start: int | None = None,
        bases: np.ndarray | int | None = None,
    ) -> None:
        """A solution on the panel, or a refit for the one cohort that really adopts at ``start``.

        With ``bases``, each cohort's gap in that period of the panel is taken off.
        """
        part, mass = solution.panel, solution.mass.copy()
        cohorts, columns = np.arange(len(mass)), self._panel.columns_of(part)
        starts = columns[solution.starts] if start is None else np.full(len(mass), start)
        if bases is not None:
            places = np.minimum(np.searchsorted(columns, bases), len(columns) - 1)
            # A cohort with no gap in its base period drops out, and so does that period itself.
            mass[(columns[places] != bases) | np.isnan(solution.table[cohorts, places])] = 0.0
            mass[cohorts, places] = 0.0
        at = columns - starts[:, None] + self._offset
        rows = np.arange(0) if self._unit_weights is None else self._panel.rows_of(part)
        if self._unit_weights is not None:
            units, periods = np.nonzero(solution.cells_used())
            cells = part.cohort_of_unit[units], periods
            weights = part.weight_by_cell[units, periods] * (mass[cells] > 0)
            self._unit_weights[at[cells], rows[units]] += weights
        used, size = mass > 0, len(self._mass)
        effects = solution.table
        if bases is not None:
            effects = effects - effects[cohorts, places][:, None]
        self._mass += np.bincount(at[used], mass[used], size)
        self._effects += np.bincount(at[used], mass[used] * effects[used], size)
        if self._scores is None:
            return
        # A cohort of a few units, centred on itself, would lose much of its variance.
        is_raw = start is not None and solution.centres_cohorts
        scores = solution.raw_scores if is_raw else solution.scores
        for time in np.unique(at[used]).tolist():
            shares = mass * (at == time)
            total = shares.sum()
            shares /= total
            if bases is not None:
                shares[cohorts, places] -= shares.sum(axis=1)
            self._scores[time, rows] += total * scores(shares)
            self._is_raw[time] = is_raw

    def means(self) -> Estimates:
        """The mean effect at each event time that has any."""
        seen = np.flatnonzero(self._mass)
        mass, shares, scores = self._mass[seen], None, None
        effects = self._effects[seen] / mass
        if self._unit_weights is not None:
            shares = self._unit_weights[seen] / self._unit_weights[seen].sum(axis=1, keepdims=True)
            if self._scores is not None:
                scores = self._scores[seen] / mass[:, None]
                scores -= shares * (effects * self._is_raw[seen])[:, None]
        return Estimates(seen - self._offset, effects, shares, scores)
