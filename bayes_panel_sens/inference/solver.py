"""How the package runs an estimator: its ``Estimator`` record, and a ``Solver`` for one panel.

Inside ``sharing()``, a refit that several steps of an analysis need is made once.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NoReturn, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ..options import Representer, Residual
from ..panel.core import Panel
from .estimands import OVERALL, Estimand
from .resampling import Scheme
from .solution import Solution

T = TypeVar("T")
#: An effect's gradient in the outcome and whether it has a kink; None if it is the cell weights.
Gradient = tuple[np.ndarray, bool] | None

#: Refits are shared up to this many cells in all, at most about 400 MB. A refit's cell counts once
#: for each cohort's arrays, and five times for those of the panel and the solution.
_MOST_SHARED = 60_000_000
#: What ``once`` has computed for each solver; None outside ``sharing()``.
_KEPT: ContextVar[WeakKeyDictionary[Solver, dict[Hashable, Any]] | None]
_KEPT = ContextVar("kept", default=None)


def _no_function(*_: object, **__: object) -> NoReturn:
    raise TypeError("Only a built-in estimator has a public function.")


@dataclass(frozen=True)
class Estimator:
    """An estimator's name, solver and capabilities. Code asks these, and never the name."""

    name: str
    title: str
    #: Takes a panel and the fit's options.
    solver: Callable[..., Solution]
    #: The public function, which only built-in estimators have.
    function: Callable[..., Any] = _no_function
    #: Which of ``Panel.design`` it can honour; None for any.
    designs: frozenset[str] | None = frozenset()
    #: Whether it has an effect for each cohort and period.
    splits: bool = False
    #: Whether it has those before adoption too, measured from a base period.
    pseudo_effects: bool = False
    #: Whether its cell weights depend on the outcome.
    learns_weights: bool = False
    #: Whether ``adjust`` takes a covariate out of every period, and not just a base period.
    removes_covariates: bool = True
    #: The representer whose cell weights return the effect, or come nearest to it.
    linear_representer: Representer = "fitted"
    #: Whether ``folds`` holds treated units out of its learning.
    cross_fits: bool = False
    #: Whether it learns time weights.
    weighs_periods: bool = False
    #: Whether its readers expect Abadie's test, on the ratio of gaps after and before adoption.
    ranks_by_rmspe: bool = False
    #: Whether its solution has ``without_each``, a closed form for leaving a donor out.
    has_downdates: bool = False
    #: A refit's cost for each cell, and its fixed cost, in the audit budget's units.
    refit_cost: int = 1
    refit_overhead: int = 15_000
    #: Whether it pays both for each cohort.
    fits_each_cohort: bool = False
    #: The default residual of its Riesz scale.
    residual: Residual = "untreated"

    @property
    def is_built_in(self) -> bool:
        return self.function is not _no_function

    def cannot_take(self, panel: Panel) -> list[str]:
        """The parts of this panel's design that it cannot honour, in words."""
        if self.designs is None:
            return []
        return [words for part, words in panel.design.items() if part not in self.designs]


class Solver:
    """An estimator with its options on one panel, solved on first use. Aggregates share it."""

    def __init__(self, kind: Estimator, options: Mapping[str, Any], panel: Panel) -> None:
        self.kind, self.options, self.panel = kind, dict(options), panel
        self._latest: tuple[Estimand, Gradient] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        # Worker processes solve again, so the solution is not pickled.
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

    # There may be thousands of estimands, so arrays are kept only for the overall and the latest.

    @cached_property
    def overall_weights(self) -> np.ndarray:
        return self.solution.weights(OVERALL)

    @cached_property
    def _overall_gradient(self) -> Gradient:
        return self.solution.gradient(OVERALL)

    def gradient(self, estimand: Estimand) -> Gradient:
        if estimand == OVERALL:
            return self._overall_gradient
        latest = self._latest
        if latest is None or latest[0] is not estimand:
            latest = self._latest = estimand, self.solution.gradient(estimand)
        return latest[1]


@contextmanager
def sharing() -> Iterator[None]:
    """Keep what ``once`` computes until the block ends. Each refit is as large as the panel."""
    token = _KEPT.set(WeakKeyDictionary())
    try:
        yield
    finally:
        _KEPT.reset(token)


def once(owner: Solver, key: Hashable, compute: Callable[[], T]) -> T:
    """What ``compute`` returns, kept under this key while its owner lives and sharing lasts."""
    if (kept := _KEPT.get()) is None:
        return compute()
    known = kept.setdefault(owner, {})
    if key not in known:
        known[key] = compute()
    return known[key]
