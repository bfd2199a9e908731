"""The two-way fixed-effects regression."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..errors import PanelError, counted
from ..panel.core import Panel
from .fit import Fit, estimate
from .fixed_effects import REDUNDANT, Regression, TwoWay
from .inference import Request
from .prepare import complete_covariates, covariate_names, redundancy_note
from .solution import Solution, Target, clustered, cohort_means


def twfe(
    panel: Panel,
    *,
    adjust: Sequence[str] | None = None,
    se: str = "auto",
    replications: int = 200,
    seed: int | None = 0,
    n_jobs: int | None = None,
) -> Fit:
    """Least squares of the outcome on treatment, covariates, and unit and period effects.

    Warns when treated cells get negative weight, as they can under staggered adoption.
    ``se="analytic"`` is the clustered (CRV1) formula and ``se="iid"`` the classical one. The
    other arguments are those of ``sdid``.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> fit = bps.twfe(bps.datasets.california(), se="iid")
    >>> round(fit.effect, 2), round(fit.se, 2)
    (-27.35, 4.41)
    """
    request = Request.checked(se, replications, seed, n_jobs)
    method = partial(TwoWayRegression, adjust=covariate_names(panel, adjust))
    return estimate("twfe", method, panel, request)


class TwoWayRegression(Solution):
    formulas = ("analytic", "iid")

    def __init__(self, panel: Panel, *, adjust: Sequence[str] = ()) -> None:
        super().__init__(panel)
        effects = TwoWay(panel.observed, panel.weights)
        controls = Regression(effects, complete_covariates(panel, adjust))
        self.notes, self.adjusted = redundancy_note(controls.redundant), tuple(controls.names)
        treatment = controls.residual(panel.treated.astype(float))
        weighted = treatment * effects.weights
        self._information = float(np.vdot(weighted, treatment))
        if self._information <= REDUNDANT**2 * np.vdot(effects.weights, panel.treated):
            raise PanelError(
                "Treatment is collinear with the fixed effects and adjusted covariates, so its "
                "effect is not identified. Either the panel is disconnected (no control is "
                "observed both before and after adoption) or a covariate copies the treatment."
            )
        weighted /= self._information
        self._weights, self._residual = weighted, controls.residual(panel._filled())
        self._effect = float(np.vdot(weighted, self._residual))
        self._residual -= self._effect * treatment
        self._df = controls.df - 1
        on_treated = weighted[panel.treated]
        negative = on_treated[on_treated < -1e-9 * on_treated.max()]
        if len(negative):
            self.notes.append(
                f"twfe gives negative weight to {len(negative):,} of "
                f"{counted(len(on_treated), 'treated cell')} (in total {negative.sum():.3g}). If "
                "effects differ, it is no average of them: prefer imputation or group_time."
            )

    def effect(self, target: Target) -> float:
        return self._effect

    def weights(self, target: Target) -> np.ndarray:
        return self._weights

    def gaps(self) -> np.ndarray:
        return cohort_means(self.panel, self._residual + self._effect * self.panel.treated)[0]

    def variance(self, target: Target, method: str, weights: np.ndarray) -> float:
        panel, residual = self.panel, self._residual
        if self._df < 1:
            raise PanelError("the regression has no residual degrees of freedom")
        if method == "iid":
            relative = panel._unit_weights() / panel._unit_weights().mean()
            squares = np.einsum("i,it,it->", relative, residual, residual)
            return float(squares / self._df / self._information)
        # Unit effects are nested in the clusters, so they cost no degrees of freedom.
        n, groups = panel.n_observed, int(panel._cluster_codes().max()) + 1
        counted_parameters = 1 + len(self.adjusted) + panel.shape[1]
        correction = groups / (groups - 1) * (n - 1) / (n - counted_parameters)
        return correction * clustered(panel, np.einsum("it,it->i", weights, residual))
