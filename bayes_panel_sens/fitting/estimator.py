"""The ``Estimator`` record: all that the rest of the package knows of an estimator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .. import catalogue
from ..errors import PanelError
from ..panel.core import Panel
from .solution import Solution


@dataclass(frozen=True)
class Estimator:
    """An estimator's name, solver and capabilities. Code asks these, and never the name.

    Attributes
    ----------
    solver : callable
        Takes a panel and the fit's options, and returns a ``Solution``.
    function : callable or None
        The public function. Users' own estimators have none.
    order : int
        Its place in tables.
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
    function: Callable[..., Any] | None = None
    order: int = 100
    designs: frozenset[str] | None = frozenset()
    splits: bool = False
    pseudo_effects: bool = False
    learns_weights: bool = False
    removes_covariates: bool = True
    linear_representer: str = "fitted"
    cross_fits: bool = False
    weighs_periods: bool = False
    ranks_by_rmspe: bool = False
    has_downdates: bool = False
    refit_cost: int = 1
    refit_overhead: int = 15_000
    fits_each_cohort: bool = False
    residual: str = "untreated"

    @property
    def is_built_in(self) -> bool:
        return self.function is not None

    def cannot_take(self, panel: Panel) -> list[str]:
        """The parts of this panel's design that it cannot honour, in words."""
        if self.designs is None:
            return []
        return [words for part, words in panel.design.items() if part not in self.designs]

    def check_design(self, panel: Panel) -> None:
        if refused := self.cannot_take(panel):
            able = [each.name for each in catalogue.every() if not each.cannot_take(panel)]
            instead = "build the panel without that"
            if "reversals" in panel.design:
                instead = "stop the panel before treatment does, with end= (--end)"
            raise PanelError(
                f"{self.name} cannot honour {' or '.join(refused)}. Use {' or '.join(able)}, or "
                f"{instead}."
            )
