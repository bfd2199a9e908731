"""Fixed-effect imputation (Borusyak, Jaravel and Spiess 2024).

Fixed effects and covariate slopes are fitted on the untreated cells. A treated cell's effect is
its outcome less their prediction, and an estimand is a weighted mean of such effects.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from .._numerics.checks import Seed
from .._numerics.downdates import without_each_unit
from ..inference.estimands import OVERALL, Estimand
from ..inference.solution import CellSolution, clustered, cohort_means
from ..inference.solver import Estimator
from ..options import EstimatorOptions, SeMethod
from ..panel.core import Panel
from ..panel.sample import Adjustment, complete_covariates, imputable
from .fit import Fit, estimate


def imputation(
    panel: Panel,
    *,
    adjust: str | Iterable[str] | None = None,
    se: SeMethod = "auto",
    replications: int = 200,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> Fit:
    """Fit unit and period effects on untreated cells, and impute the treated ones.

    The panel may be staggered, unbalanced, weighted and clustered, and have further fixed effects
    and a treatment that switches off. ``se="analytic"`` is the authors' conservative clustered
    formula, with effects centred by cohort and period. The other arguments are those of ``sdid``.

    References
    ----------
    Borusyak, Jaravel and Spiess (2024), Review of Economic Studies 91(6).

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> fit = bps.imputation(bps.datasets.minimum_wage())
    >>> round(fit.effect, 4), round(fit.se, 4)
    (-0.0477, 0.0132)
    """
    return estimate(ESTIMATOR, panel, EstimatorOptions.of(locals()))


class Imputation(CellSolution):
    """Each cell's deviation from the fit on untreated cells: an effect, or else a residual.

    ``residual_ratio`` only passes through to the Riesz scale, as in ``twfe``.
    """

    label = "first-stage-conditional"
    formulas = ("analytic",)
    centres_cohorts = True

    def __init__(
        self, panel: Panel, *, adjust: Sequence[str] = (), residual_ratio: float = 1.0
    ) -> None:
        panel, self._effects, notes = imputable(panel, adjust)
        super().__init__(panel)
        self._adjustment = Adjustment(panel, adjust, self._effects)
        self.notes = notes + self._adjustment.notes
        self.adjusted = tuple(self._adjustment.slopes)
        self.details = {"slopes": self._adjustment.slopes} if self.adjusted else {}
        self._deviations = self.cell_effects = self._effects.deviations(self._adjustment.outcome)
        self.table, self.totals = cohort_means(panel, self._deviations)
        self.mass = self.totals * (np.arange(panel.shape[1]) >= self.starts[:, None])

    def weights(self, estimand: Estimand) -> np.ndarray:
        """Equation (P17), Nakakita and Hoshino's, over n."""
        return self.weights_of(self.cell_shares(estimand))

    def weights_of(self, cells: np.ndarray) -> np.ndarray:
        """The cell weights of any sum of treated cells' effects. ``cells`` is overwritten."""
        imputed = self._effects.surface(cells)
        imputed *= self._effects.weights
        cells -= imputed
        return self._adjustment.pull_back(cells)

    def untreated_squares(self) -> tuple[np.ndarray, int]:
        squares = np.einsum("it,it->i", self._effects.weights * self._deviations, self._deviations)
        cells = int(np.count_nonzero(self._effects.mask))
        return squares, cells - self._effects.rank - len(self.adjusted)

    def without_each(
        self, estimand: Estimand, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        panel, weights = self.panel, self._effects.weights
        covariates = complete_covariates(panel, self.adjusted).values()
        regressors = [self._effects.deviations(each) for each in covariates]
        # The contrast is the imputed mean's derivative in the period effects and the slopes. Unit
        # effects move with those, so each unit's share is taken off its own untreated cells.
        cells = self.cell_shares(estimand)
        cells -= weights * (cells.sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
        contrast = np.append(cells.sum(axis=0)[1:], [np.vdot(cells, each) for each in regressors])
        changes = without_each_unit(weights, regressors, self._deviations, rows, -contrast)
        return changes.moves, changes.variances

    def variance(self, estimand: Estimand, method: str, weights: np.ndarray) -> float:
        if not estimand.between:
            return clustered(self.panel, self._scores(weights, estimand))
        parts = [sign * self._scores(self.weights(term), term) for sign, term in estimand.terms()]
        return clustered(self.panel, np.sum(parts, axis=0))

    def scores(self, shares: np.ndarray) -> np.ndarray:
        return self._scores(self.weights_of(self.spread(shares)))

    def raw_scores(self, shares: np.ndarray) -> np.ndarray:
        return np.einsum("it,it->i", self.weights_of(self.spread(shares)), self._deviations)

    def _scores(self, weights: np.ndarray, term: Estimand = OVERALL) -> np.ndarray:
        """Each unit's sum of weight times residual, from which the clustered variance is made.

        A treated cell's residual is its effect less that of its cohort and period, in ``term``'s
        own subgroup if it has one.
        """
        panel = self.panel
        rows = np.flatnonzero(panel.ever_treated & term.members(panel))
        cohorts = panel.cohort_of_unit[rows]
        scores = np.einsum("it,it->i", weights, self._deviations)
        if panel.doses is not None:
            # A unit whose treatment has stopped is not centred on its cohort's effect.
            weights = weights * panel.treated
        scores[rows] -= (weights @ self._centres(rows, cohorts).T)[rows, cohorts]
        return scores

    def _centres(self, rows: np.ndarray, cohorts: np.ndarray) -> np.ndarray:
        """Each cohort and period's effect, as the authors' equation 8 averages it for the variance.

        A cell counts by its own weight times that of its cluster in the same cohort and period.
        """
        panel = self.panel
        is_plain = panel.weights is None and panel.clusters is None
        if is_plain and len(rows) == panel.ever_treated.sum():
            return np.where(self.mass > 0, self.table, 0.0)
        weights = panel.treated[rows] * panel.weight_by_cell[rows]
        pairs = panel.cluster_codes[rows] * len(self.starts) + cohorts
        groups = np.unique(pairs, return_inverse=True)[1]
        by_group = np.zeros((groups.max() + 1, panel.shape[1]))
        np.add.at(by_group, groups, weights)
        weights *= by_group[groups]
        members = np.arange(len(self.starts))[:, None] == cohorts
        sums, totals = members @ (weights * self._deviations[rows]), members @ weights
        return np.divide(sums, totals, out=np.zeros(sums.shape), where=totals > 0)


ESTIMATOR = Estimator(
    name="imputation",
    title="Fixed-effect imputation",
    solver=Imputation,
    function=imputation,
    has_downdates=True,
    designs=frozenset(
        {"weights", "changing weights", "clusters", "reversals", "strata", "absorbed", "trends"}
    ),
    splits=True,
)
