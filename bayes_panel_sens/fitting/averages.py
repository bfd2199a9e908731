"""The effects of many targets on one refit after another, with each target's cells found once."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from ..errors import PanelError
from .solution import CellSolution, Solution
from .targets import Target


class Averages:
    def __init__(self, targets: Sequence[Target]) -> None:
        self.targets = targets
        self._at_once = len(targets) > 1 and all(each.is_plain for each in targets)
        times = [each.event_time for each in targets]
        are_times = None not in times and list(targets) == [Target(event_time=e) for e in times]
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
