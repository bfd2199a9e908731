"""Synthetic control: SDID without its time weights and its ridge."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._numerics.checks import Seed
from ..inference.estimands import Estimand
from ..inference.resampling import Placebos
from ..inference.solver import Estimator
from ..options import EstimatorOptions, SeMethod, SimplexSolver
from ..panel.core import Panel
from .fit import Fit, estimate
from .sdid import TIE_BREAK, SimplexWeights, SyntheticDiD


def synthetic_control(
    panel: Panel,
    *,
    adjust: str | Iterable[str] | None = None,
    se: SeMethod = "auto",
    replications: int = 200,
    seed: Seed = 0,
    n_jobs: int | None = None,
    intercept: bool = True,
    solver: SimplexSolver = "fast",
    folds: int | None = None,
) -> Fit:
    """Synthetic control on the pre-treatment outcomes, with no time weights and no ridge.

    With ``intercept`` the donors match the treated path up to a constant; without it they must
    match its level too. Among equally good weights the most even are taken. The other
    arguments are those of ``sdid``.

    References
    ----------
    Abadie, Diamond and Hainmueller (2010), Journal of the American Statistical Association
    105(490); Doudchenko and Imbens (2016), NBER Working Paper 22791.
    """
    options = EstimatorOptions.of(locals())
    return estimate(ESTIMATOR, panel, options, intercept=bool(intercept), solver=solver)


class SyntheticControl(SyntheticDiD):
    """Each cohort against the donors, with weights on units alone."""

    name = "synthetic_control"
    smooth = False

    def _unit_ridge_factor(self, treated_cells: int, periods_before: int) -> float:
        """Just enough of a ridge to pick the most even among equally good weights."""
        return periods_before * TIE_BREAK**2

    def _time_weights(self, before: np.ndarray, after: np.ndarray, noise: float) -> SimplexWeights:
        """Equal weights take off the mean pre-treatment gap, which is the intercept; or zeros."""
        return SimplexWeights(np.full(len(before), self._intercept / len(before)))

    def placebo_effects(self, scheme: Placebos, estimands: Sequence[Estimand]) -> None:
        """SDID's stacked placebos fit time weights, so here each placebo is a refit."""
        return None


ESTIMATOR = Estimator(
    name="synthetic_control",
    title="Synthetic control",
    solver=SyntheticControl,
    function=synthetic_control,
    designs=frozenset({"clusters"}),
    splits=True,
    learns_weights=True,
    cross_fits=True,
    ranks_by_rmspe=True,
    refit_cost=3,
    fits_each_cohort=True,
)
