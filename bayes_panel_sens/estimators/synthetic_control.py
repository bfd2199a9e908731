"""Synthetic control: SDID without its time weights and its ridge."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import stubs
from ..declaring import takes
from ..fitting.estimator import Estimator
from ..fitting.fit import Fit, estimate
from ..fitting.resampling import Placebos
from ..fitting.targets import Target
from ..options import COMMON, Fitting
from ..panel.core import Panel
from .sdid import TIE_BREAK, Problem, Synthetic


@takes(Fitting, *COMMON, "intercept", "solver", "folds", stub=stubs.synthetic_control)
def synthetic_control(panel: Panel, *, options: Fitting) -> Fit:
    """Synthetic control on the pre-treatment outcomes, with no time weights and no ridge.

    With ``intercept`` the donors match the treated path up to a constant; without it they must
    match its level too. Among equally good weights the most even are taken. The other
    arguments are those of ``sdid``.

    References
    ----------
    Abadie, Diamond and Hainmueller (2010), Journal of the American Statistical Association
    105(490); Doudchenko and Imbens (2016), NBER Working Paper 22791.
    """
    intercept = bool(options.intercept)
    return estimate(ESTIMATOR, panel, options, intercept=intercept, solver=options.solver)


class SyntheticControl(Synthetic):
    name = "synthetic_control"
    smooth = False

    def _unit_factor(self, treated_cells: int, periods_before: int) -> float:
        return periods_before * TIE_BREAK**2

    def _time_weights(self, before: np.ndarray, after: np.ndarray, noise: float) -> Problem:
        return Problem(np.full(len(before), self._intercept / len(before)))

    def placebo_effects(self, scheme: Placebos, targets: Sequence[Target]) -> None:
        return None


ESTIMATOR = Estimator(
    name="synthetic_control",
    title="Synthetic control",
    solver=SyntheticControl,
    function=synthetic_control,
    order=2,
    designs=frozenset({"clusters"}),
    splits=True,
    learns_weights=True,
    cross_fits=True,
    ranks_by_rmspe=True,
    refit_cost=3,
    fits_each_cohort=True,
)
