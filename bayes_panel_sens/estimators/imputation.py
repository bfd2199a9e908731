"""Fixed-effect imputation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..panel.core import Panel
from .fit import Fit, estimate
from .inference import Request
from .prepare import Adjustment, covariate_names, imputable
from .solution import CellSolution, Target, clustered, cohort_means


def imputation(
    panel: Panel,
    *,
    adjust: Sequence[str] | None = None,
    se: str = "auto",
    replications: int = 200,
    seed: int | None = 0,
    n_jobs: int | None = None,
) -> Fit:
    """Fit unit and period effects on untreated cells, and impute the treated ones.

    The panel may be staggered, unbalanced, weighted and clustered. ``se="analytic"`` is the
    authors' conservative clustered formula, with effects centred by cohort and period. The
    other arguments are those of ``sdid``.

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
    request = Request.checked(se, replications, seed, n_jobs)
    method = partial(Imputation, adjust=covariate_names(panel, adjust))
    return estimate("imputation", method, panel, request)


class Imputation(CellSolution):
    label = "first-stage-conditional"
    formulas = ("analytic",)
    centres_cohorts = True

    def __init__(self, panel: Panel, *, adjust: Sequence[str] = ()) -> None:
        panel, self._effects, notes = imputable(panel)
        super().__init__(panel)
        self._adjustment = Adjustment(panel, adjust, self._effects)
        self.notes, self.adjusted = notes + self._adjustment.notes, tuple(self._adjustment.slopes)
        self.details = {"slopes": self._adjustment.slopes} if self.adjusted else {}
        self._deviations = self._effects.deviations(self._adjustment.outcome)
        self.table, totals = cohort_means(panel, self._deviations)
        self.mass = totals * (np.arange(panel.shape[1]) >= self.starts[:, None])

    def weights(self, target: Target) -> np.ndarray:
        cells = self.spread(self.shares(target))
        imputed = self._effects.solve(np.einsum("it->i", cells), np.einsum("it->t", cells))
        imputed *= self._effects.weights
        cells -= imputed
        return self._adjustment.pull_back(cells)

    def variance(self, target: Target, method: str, weights: np.ndarray) -> float:
        panel = self.panel
        centres = self.table
        if panel.weights is not None:
            centres = cohort_means(panel, self._deviations, panel.weights**2)[0]
        rows = np.flatnonzero(panel.ever_treated)
        centred = weights @ np.where(self.mass > 0, centres, 0.0).T
        scores = np.einsum("it,it->i", weights, self._deviations)
        scores[rows] -= centred[rows, np.searchsorted(self.starts, panel.adoption[rows])]
        return clustered(panel, scores)
