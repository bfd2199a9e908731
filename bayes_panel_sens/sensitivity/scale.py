"""The Riesz scale M of equation (4), and its two factors under each convention for sigma."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from .._numerics.fixed_effects import squares_before
from ..errors import PanelError
from ..estimators.fit import (
    Fit,
    checked_variance,
    no_degrees_of_freedom,
    noise_of,
    regression_on,
    regression_variance,
    squares_by_unit,
)
from ..inference.estimands import OVERALL
from ..options import Population, Representer, Residual
from ..panel.core import Panel

#: Past this ``dilution``, benchmarks on all cells understate a bound by a tenth or more.
MOST_DILUTION = 1.2
#: Kept while a panel lives, because every aggregate of a fit needs the same ones.
_UNTREATED_SQUARES: WeakKeyDictionary[Panel, dict[tuple[str, ...], tuple[np.ndarray, int]]]
_UNTREATED_SQUARES = WeakKeyDictionary()


def riesz_scale(second_moment: float, sigma2: float) -> float:
    """Equation (4), the Riesz scale: ``M = sqrt(mean(alpha^2) * sigma^2)``."""
    return (second_moment * sigma2) ** 0.5


def population_of(fit: Fit, population: Population | None) -> Population:
    """Whose variance a partial R² is a share of. Without weights, both are equal cells."""
    return "cells" if fit.panel.weights is None else population or "weighted"


def _untreated_squares(fit: Fit, population: Population) -> tuple[np.ndarray, int]:
    """Each unit's squared residuals on untreated cells, and the total degrees of freedom."""
    panel = fit.panel.in_population(population)
    if (  # the estimator may have run this very regression
        panel is fit.panel
        and not fit.stored
        and fit.target == OVERALL
        and (known := fit.solution.untreated_squares())
    ):
        return known
    by_covariates = _UNTREATED_SQUARES.setdefault(panel, {})
    if fit.adjusted not in by_covariates:
        is_plain = panel.is_balanced and panel.doses is None and set(panel.design) <= {"clusters"}
        if is_plain and panel.adoption.all() and not fit.adjusted:
            by_covariates[()] = squares_before(panel.outcome, panel.adoption)
        else:
            regression = regression_on(panel, panel.untreated, fit)
            by_covariates[fit.adjusted] = squares_by_unit(regression, panel), regression.df
    return by_covariates[fit.adjusted]


def _variance_by_unit(fit: Fit, mass: np.ndarray, squares: np.ndarray, df: int) -> float:
    """Unit variances, averaged with each unit's share of the squared representer."""
    unit_df = np.count_nonzero(fit.panel.untreated, axis=1) - 1
    if (thin := (unit_df < 1) & (mass > 0)).any():
        raise PanelError(
            f'residual="unit" needs two untreated cells in every unit that has weight, and '
            f'{int(thin.sum())} have one, such as {fit.panel.units[thin][0]}. Use "untreated".'
        )
    unit_df = np.maximum(unit_df, 0)
    # Period effects and slopes use up degrees of freedom too, which the units share in proportion.
    own_df = unit_df * df / unit_df.sum()
    return float(mass[unit_df > 0] @ (squares[unit_df > 0] / own_df[unit_df > 0]) / mass.sum())


def on_panel(
    fit: Fit, representer: Representer, residual: Residual, population: Population
) -> tuple[float, float]:
    """The two factors of M squared: the population's means of ``alpha^2`` and of squared residuals.

    For the imputation estimator the first is equation (18), its Riesz second moment.
    """
    panel, weights = fit.panel.in_population(population), fit.cell_weights(representer)
    alpha = panel.per_weight(weights)
    mass = np.einsum("it,it->i", weights, alpha)
    if residual == "serial":  # the variance that makes M the estimate's noise times sqrt(n)
        variance = noise_of(fit, fit.panel).deviation(weights) ** 2 / float(mass.sum())
    elif residual == "regression":
        variance = regression_variance(fit, panel, alpha)
    else:
        if not panel.untreated.any():
            raise PanelError(
                f'No cell is untreated, as residual="{residual}" needs. Use "regression".'
            )
        squares, df = _untreated_squares(fit, population)
        if df < 1:
            raise no_degrees_of_freedom("the fixed effects and covariates on untreated cells")
        variance = float(squares.sum()) / df
        if residual == "unit":
            variance = _variance_by_unit(fit, mass, squares, df)
    return panel.n_observed * float(mass.sum()), checked_variance(fit, variance)


def on_differences(fit: Fit, population: Population) -> tuple[float, float]:
    """Both factors for one ATT(g, t) on its two-period sample, with one row for each unit."""
    one_cell = fit.target.cohort is not None and fit.target.period is not None
    sample = fit.solution.differenced(fit.target) if one_cell else None
    if sample is None:
        raise ValueError(
            'sample="differenced" is for one cell of a group_time fit: '
            'aggregate(fit, "cell")[cohort, period].'
        )
    treated, others, base, period = sample
    panel, squares, df = fit.panel, 0.0, 0
    weights = panel.in_population(population).weight_by_unit
    weights = weights / weights[np.concatenate([treated, others])].mean()
    for rows in (treated, others):
        columns = [panel.covariates[name][rows, min(base, period)] for name in fit.adjusted]
        standard = [(each - each.mean()) / each.std() for each in columns if np.ptp(each) > 0]
        sqrt_weights = np.sqrt(weights[rows])
        design = np.column_stack([np.ones(len(rows)), *standard]) * sqrt_weights[:, None]
        change = (panel.outcome[rows, period] - panel.outcome[rows, base]) * sqrt_weights
        slopes, _, rank, _ = np.linalg.lstsq(design, change, rcond=1e-9)
        squares += float(np.sum((change - design @ slopes) ** 2))
        df += len(rows) - int(rank)
    if df < 1:
        raise no_degrees_of_freedom("this cell's units")
    contrast, size = fit.cell_weights("fitted")[:, period], len(treated) + len(others)
    # DoubleML's variance is the plain mean of squared residuals.
    return size * float(contrast @ (contrast / weights)), checked_variance(fit, squares / size)


def dilution(fit: Fit, population: Population) -> float:
    """The residual variance of all cells, given one treatment dummy, over the untreated one."""
    panel = fit.panel.in_population(population)
    if not panel.untreated.any():
        return 1.0
    squares, df = _untreated_squares(fit, population)
    regression = regression_on(panel, panel.observed, fit, panel.treatment)
    if min(df, regression.df) < 1 or not squares.any():
        return 1.0
    return float(squares_by_unit(regression, panel).sum() / regression.df / (squares.sum() / df))
