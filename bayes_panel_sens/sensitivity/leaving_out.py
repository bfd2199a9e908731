"""The effect and its scale without each donor, in closed form for the linear estimators."""

from __future__ import annotations

import numpy as np

from ..fitting.fit import Fit
from ..fitting.prepare import complete_covariates
from ..numerics.downdates import without_each_unit
from .robustness import Robustness
from .scale import regression_on

#: With fewer donors, plain refits are quick, and say exactly what each one runs into.
_LEAST_DONORS = 30
#: It solves a system of periods x periods for each donor. A refit is quicker than that once the
#: squared periods are so many times the units.
_TOO_LONG = 1_000


def has_closed_form(fit: Fit, rv: Robustness, donors: np.ndarray) -> bool:
    panel, kind = fit.panel, fit.kind
    is_usual_scale = (
        rv.residual == kind.residual and panel.in_population(str(rv.population)) is panel
    )
    are_many = len(donors) >= _LEAST_DONORS and not panel.ever_treated[donors].any()
    is_plain = not panel.further_effects and (kind.removes_covariates or not fit.adjusted)
    is_short = panel.shape[1] ** 2 <= _TOO_LONG * panel.shape[0]
    return kind.has_downdates and is_usual_scale and are_many and is_plain and is_short


def without_each_donor(
    fit: Fit, rv: Robustness, donors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Effects and scales; NaN wherever a plain refit has to give them."""
    panel = fit.panel
    changes = (
        fit.solution.without_each(fit.target, donors) if has_closed_form(fit, rv, donors) else None
    )
    if changes is None:
        return np.full(len(donors), np.nan), np.full(len(donors), np.nan)

    cell_weights = fit.cell_weights()
    alpha = panel.per_weight(cell_weights)
    further = [panel.treatment] if rv.residual == "regression" else []
    cells = panel.observed if further else panel.untreated
    regression = regression_on(panel, cells, fit, *further)
    variables = [*complete_covariates(panel, fit.adjusted).values(), *further]
    regressors = [regression.effects.residual(each) for each in variables]
    residual = regression.residual(panel.filled_outcome)
    squares = without_each_unit(regression.effects.weights, regressors, residual, donors).squares
    if not further:
        lost = np.count_nonzero(panel.observed[donors], axis=1)
        squares = squares * (panel.n_observed - lost) / (regression.df - lost + 1)
    else:
        squares = squares * fit.options.get("residual_ratio", 1.0)
    moments = np.vdot(cell_weights, alpha) + changes[1]
    return fit.effect + changes[0], np.sqrt(moments * np.where(squares > 0, squares, np.nan))
