"""The Riesz scale ``M = sqrt(mean(alpha^2) * sigma^2)``, under each convention for sigma."""

from __future__ import annotations

import numpy as np

from ..errors import PanelError
from ..estimators.fit import Fit
from ..estimators.fixed_effects import Regression, TwoWay
from ..estimators.group_time import GroupTime
from ..estimators.prepare import complete_covariates

RESIDUALS = ("untreated", "regression", "unit")
#: Past this ``dilution``, benchmarks on all cells understate a bound by a tenth or more.
MOST_DILUTION = 1.2


def untreated_regression(fit: Fit) -> Regression:
    """Fixed effects and the adjusted covariates on untreated cells, without weights."""
    panel = fit.panel
    return Regression(TwoWay(panel.untreated), complete_covariates(panel, fit.adjusted))


def _untreated_squares(fit: Fit) -> tuple[np.ndarray, int]:
    """Each unit's sum of squared untreated residuals, and the total degrees of freedom."""
    if "squares" not in fit._shared:
        regression = untreated_regression(fit)
        residual = regression.residual(fit.panel._filled())
        fit._shared["squares"] = np.einsum("it,it->i", residual, residual), regression.df
    return fit._shared["squares"]


def dilution(fit: Fit) -> float:
    """The residual variance of all cells, given one treatment dummy, over the untreated one."""
    panel, (squares, df) = fit.panel, _untreated_squares(fit)
    variables = {**complete_covariates(panel, fit.adjusted), "\0": panel.treated.astype(float)}
    regression = Regression(TwoWay(panel.observed), variables)
    if min(df, regression.df) < 1 or not squares.any():
        return 1.0
    left = regression.residual(panel._filled())
    return float(np.vdot(left, left) / regression.df / (squares.sum() / df))


def _no_freedom(where: str) -> PanelError:
    return PanelError(
        f"The Riesz scale needs a residual variance, but {where} leave no degrees of freedom. "
        "Add units or periods, or adjust for fewer covariates."
    )


def _by_unit(fit: Fit, weights: np.ndarray) -> float:
    """Unit variances, averaged with each unit's share of the squared representer."""
    squares, df = _untreated_squares(fit)
    spare = np.count_nonzero(fit.panel.untreated, axis=1) - 1
    mass = np.einsum("it,it->i", weights, weights)
    if (thin := (spare < 1) & (mass > 0)).any():
        raise PanelError(
            f'residual="unit" needs two untreated cells in every unit that has weight, and '
            f'{int(thin.sum())} have one, such as {fit.panel.units[thin][0]}. Use "untreated".'
        )
    spare = np.maximum(spare, 0)
    own_df = spare * df / spare.sum()  # period effects and slopes cost each unit its share
    return float(mass[spare > 0] @ (squares[spare > 0] / own_df[spare > 0]) / mass.sum())


def _variance(fit: Fit, weights: np.ndarray, residual: str) -> float:
    panel = fit.panel
    if residual == "regression":
        variables = complete_covariates(panel, fit.adjusted)
        regression = Regression(TwoWay(panel.observed), {**variables, "\0alpha": weights})
        if regression.df < 1:
            raise _no_freedom("the fixed effects, covariates and representer")
        left = regression.residual(panel._filled())
        return float(np.vdot(left, left)) / panel.n_observed
    squares, df = _untreated_squares(fit)
    if df < 1:
        raise _no_freedom("the fixed effects and covariates on untreated cells")
    return float(squares.sum()) / df if residual == "untreated" else _by_unit(fit, weights)


def _checked(fit: Fit, moment: float, variance: float) -> tuple[float, float]:
    outcome = fit.panel.outcome
    size = max(np.fmax.reduce(outcome, axis=None), -np.fmin.reduce(outcome, axis=None))
    if variance**0.5 <= 1e-14 * size:
        raise PanelError(
            "The fixed effects and covariates explain the outcome exactly. With no residual "
            "variance, a confounder's share of it is undefined, and so are robustness values. "
            "Check that the outcome is the right column."
        )
    return moment, variance


def on_panel(fit: Fit, representer: str, residual: str) -> tuple[float, float]:
    """``mean(alpha^2)`` and ``sigma^2`` over the panel's observed cells."""
    weights = fit._weights(representer)
    moment = fit.panel.n_observed * float(np.vdot(weights, weights))
    return _checked(fit, moment, _variance(fit, weights, residual))


def on_differences(fit: Fit) -> tuple[float, float]:
    """The same for one ATT(g, t) on its two-period sample, with one row for each unit."""
    one_cell = fit.target.cohort is not None and fit.target.period is not None
    if not one_cell or not isinstance(solution := fit._solution(), GroupTime):
        raise ValueError(
            'sample="differenced" is for one cell of a group_time fit: '
            'aggregate(fit, "cell")[cohort, period].'
        )
    treated, others, base, period = solution.differenced(fit.target)
    panel, squares, df = fit.panel, 0.0, 0
    for rows in (treated, others):
        change = panel.outcome[rows, period] - panel.outcome[rows, base]
        change, rank = change - change.mean(), 0
        if fit.adjusted:
            design = np.column_stack([panel.covariates[name][rows, base] for name in fit.adjusted])
            design = design[:, np.ptp(design, axis=0) > 0]
            design = (design - design.mean(axis=0)) / design.std(axis=0)
            slopes, _, found, _ = np.linalg.lstsq(design, change, rcond=1e-9)
            change, rank = change - design @ slopes, int(found)
        squares, df = squares + float(change @ change), df + len(rows) - 1 - rank
    if df < 1:
        raise _no_freedom("this cell's units")
    contrast, size = fit._weights("fitted")[:, period], len(treated) + len(others)
    # DoubleML's variance is the plain mean of squared residuals.
    return _checked(fit, size * float(contrast @ contrast), squares / size)
