"""The ``Solver``: an estimator with its options on one panel."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..panel.core import Panel
from .estimator import Estimator
from .resampling import Scheme
from .sharing import once
from .solution import Solution
from .targets import OVERALL, Target

#: An effect's gradient in the outcome and whether it has a kink; None if it is the cell weights.
Gradient = tuple[np.ndarray, bool] | None

#: Refits are shared up to this many cells in all, each counted once for every cohort and five
#: times more. That is at most about 400 MB.
_MOST_SHARED = 60_000_000


class Solver:
    """Solved on first use. A fit's aggregates share it."""

    def __init__(self, kind: Estimator, options: Mapping[str, Any], panel: Panel) -> None:
        self.kind, self.options, self.panel = kind, dict(options), panel
        self._latest: tuple[Target, Gradient] | None = None

    def __reduce__(self) -> tuple[Any, ...]:  # workers solve again, and are sent no results
        return Solver, (self.kind, self.options, self.panel)

    @property
    def method(self) -> partial[Solution]:
        """From any panel to its solution."""
        return partial(self.kind.solver, **self.options)

    @cached_property
    def solution(self) -> Solution:
        return self.method(self.panel)

    def shares(self, draws: int) -> bool:
        """Whether so many refits are small enough to keep."""
        cells = self.panel.outcome.size * (len(self.panel.cohort_starts) + 5)
        return self.kind.is_built_in and draws * cells <= _MOST_SHARED

    def on_draw(self, scheme: Scheme, draw: int) -> Solver:
        """The same estimator on one placebo, jackknife or bootstrap panel of its solution's."""

        def make() -> Solver:
            return Solver(self.kind, self.options, scheme.panel(draw))

        if not self.shares(scheme.size):
            return make()
        return once(self, (type(scheme).__name__, scheme.seed, draw), make)

    # Only the overall effect's weights are kept, and one more: there may be thousands of targets.

    @cached_property
    def overall_weights(self) -> np.ndarray:
        return self.solution.weights(OVERALL)

    @cached_property
    def _overall_gradient(self) -> Gradient:
        return self.solution.gradient(OVERALL)

    def gradient(self, target: Target) -> Gradient:
        if target == OVERALL:
            return self._overall_gradient
        latest = self._latest
        if latest is None or latest[0] is not target:
            latest = self._latest = target, self.solution.gradient(target)
        return latest[1]
