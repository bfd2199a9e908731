"""The ``Solver``: an estimator with its options on one panel."""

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

# The ``Estimator`` record: all that the rest of the package knows of an estimator.


def _no_function(*_: object, **__: object) -> NoReturn:
    raise TypeError("Only a built-in estimator has a public function.")


@dataclass(frozen=True)
class Estimator:
    """An estimator's name, solver and capabilities. Code asks these, and never the name.

    Attributes
    ----------
    solver : callable
        Takes a panel and the fit's options, and returns a ``Solution``.
    function : callable
        The public function, which only built-in estimators have.
    designs : frozenset
        Which of ``Panel.design`` it can honour; None for any.
    splits : bool
        Whether it has an effect for each cohort and period.
    pseudo_effects : bool
        Whether it has those before adoption too, measured from a base period.
    learns_weights : bool
        Whether its cell weights depend on the outcome.
    removes_covariates : bool
        Whether ``adjust`` takes a covariate out of every period, and not just a base period.
    linear_representer : str
        The representer whose cell weights return the effect, or come nearest to it.
    cross_fits, weighs_periods : bool
        Whether ``folds`` holds treated units out of its learning; whether it learns time weights.
    ranks_by_rmspe : bool
        Whether its readers expect Abadie's test, on the ratio of gaps after and before adoption.
    has_downdates : bool
        Whether its solution has ``without_each``, a closed form for leaving a donor out.
    refit_cost, refit_overhead : int
        The cost of a refit for each cell, and whatever the size, in the units of ``costs``.
    fits_each_cohort : bool
        Whether it pays both for each cohort.
    residual : str
        The default residual of its Riesz scale.
    """

    name: str
    title: str
    solver: Callable[..., Solution]
    function: Callable[..., Any] = _no_function
    designs: frozenset[str] | None = frozenset()
    splits: bool = False
    pseudo_effects: bool = False
    learns_weights: bool = False
    removes_covariates: bool = True
    linear_representer: Representer = "fitted"
    cross_fits: bool = False
    weighs_periods: bool = False
    ranks_by_rmspe: bool = False
    has_downdates: bool = False
    refit_cost: int = 1
    refit_overhead: int = 15_000
    fits_each_cohort: bool = False
    residual: Residual = "untreated"

    @property
    def is_built_in(self) -> bool:
        return self.function is not _no_function

    def cannot_take(self, panel: Panel) -> list[str]:
        """The parts of this panel's design that it cannot honour, in words."""
        if self.designs is None:
            return []
        return [words for part, words in panel.design.items() if part not in self.designs]


# Refits that several steps of one analysis need are made once.
#
# They are kept only inside ``sharing()``, since each is as large as the panel.


T = TypeVar("T")

_KEPT: ContextVar[WeakKeyDictionary[Any, dict[Hashable, Any]] | None]
_KEPT = ContextVar("kept", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    token = _KEPT.set(WeakKeyDictionary())
    try:
        yield
    finally:
        _KEPT.reset(token)


def once(owner: Any, key: Hashable, compute: Callable[[], T]) -> T:
    """What ``compute`` returns, kept under this key while its owner lives and sharing lasts."""
    if (kept := _KEPT.get()) is None:
        return compute()
    known = kept.setdefault(owner, {})
    if key not in known:
        known[key] = compute()
    return known[key]


# The ``Solver``: an estimator with its options on one panel.


#: An effect's gradient in the outcome and whether it has a kink; None if it is the cell weights.
Gradient = tuple[np.ndarray, bool] | None

#: Refits are shared up to this many cells in all, each counted once for every cohort and five
#: times more. That is at most about 400 MB.
_MOST_SHARED = 60_000_000


class Solver:
    """Solved on first use. A fit's aggregates share it."""

    def __init__(self, kind: Estimator, options: Mapping[str, Any], panel: Panel) -> None:
        self.kind, self.options, self.panel = kind, dict(options), panel
        self._latest: tuple[Estimand, Gradient] | None = None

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

    def gradient(self, target: Estimand) -> Gradient:
        if target == OVERALL:
            return self._overall_gradient
        latest = self._latest
        if latest is None or latest[0] is not target:
            latest = self._latest = target, self.solution.gradient(target)
        return latest[1]
