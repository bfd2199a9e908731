"""The Riesz scale of a fit, and the robustness values of a fit or of a published estimate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._numerics.fixed_effects import squares_before
from .._numerics.quantiles import critical
from .._utils.display import Result, given_number, level_text, number, number_in, percent
from ..errors import PanelError, check_number, warn
from ..estimators.fit import (
    KINK,
    Fit,
    check_fit,
    checked_variance,
    no_degrees_of_freedom,
    noise_of,
    regression_on,
    regression_variance,
    squares_by_unit,
)
from ..inference.estimands import OVERALL
from ..options import Population, Representer, Residual, ScaleOptions, ScaleSample
from ..panel.core import Panel
from . import formulas

#: Past this ``dilution``, benchmarks on all cells understate a bound by a tenth or more.
MOST_DILUTION = 1.2
#: Kept while a panel lives, because every aggregate of a fit needs the same ones.
_UNTREATED_SQUARES: WeakKeyDictionary[Panel, dict[tuple[str, ...], tuple[np.ndarray, int]]]
_UNTREATED_SQUARES = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(Result):
    """An effect on its Riesz scale. ``Robustness(effect, scale, se)`` takes published numbers.

    Attributes
    ----------
    effect, se : float
        The estimate; ``se`` may be None. If the fit has another package's bootstrap interval,
        ``se`` is the one that gives that interval's margin on the side of ``null``.
    scale : float
        M, which turns a confounder's partial R² into units of the outcome.
    level : float
        The confidence level of ``significance``.
    representer, label, residual : str or None
        Which representer gave the scale, what it holds fixed, and how sigma was estimated.
    second_moment, sigma2 : float or None
        The two factors of M squared.
    population : {"weighted", "cells"} or None
        Whose variance a partial R² is a share of.
    learned : bool
        Whether the estimator learns its weights from the outcome, so that a confounder can move
        it by more than the bound.
    df : float or None
        The degrees of freedom of the interval's t quantile; None for the normal one.
    null : float
        The value that a confounder must bring the effect to.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> round(bps.Robustness(effect=-27.35, scale=148.8, se=4.41).significance, 3)
    0.118
    """

    effect: float
    scale: float
    se: float | None = None
    level: float = 0.95
    representer: Representer | None = None
    label: str | None = None
    residual: Residual | Literal["differenced"] | None = None
    second_moment: float | None = None
    sigma2: float | None = None
    population: Population | None = None
    learned: bool = False
    df: float | None = None
    null: float = 0.0

    def __post_init__(self) -> None:
        check_number("null", self.null)
        se = 0.0 if self.se is None else self.se
        # Called only for its checks of the other numbers.
        formulas.significance(self.effect, se, self.scale, self.level, df=self.df)

    @property
    def excess(self) -> float:
        """The effect less ``null``."""
        return self.effect - self.null

    def bound(self, r2_outcome: ArrayLike, r2_alpha: ArrayLike | None = None) -> formulas.Numbers:
        """The largest bias from such a confounder, with the representer fixed: equation (P3)."""
        return formulas.bound(self.scale, r2_outcome, r2_alpha)

    @property
    def k(self) -> float:
        """The effect's distance from ``null``, over the scale: K of equation (P4)."""
        return formulas.scaled_effect(self.excess, self.scale)

    @property
    def c(self) -> float | None:
        """The confidence interval's half-width over the scale: equation (P5)."""
        if self.se is None:
            return None
        return formulas.scaled_critical(self.se, self.scale, self.level, df=self.df)

    @property
    def nullification(self) -> float:
        """The partial R², equal on both sides, that can move the estimate to ``null``.

        Equation (P6), the robustness value, with q = 0.
        """
        return formulas.nullification(self.excess, self.scale)

    @property
    def significance(self) -> float | None:
        """The partial R² that can put ``null`` in the interval; None without a standard error.

        Equation (P6), the robustness value, with q = 1.
        """
        if self.se is None:
            return None
        return formulas.significance(self.excess, self.se, self.scale, self.level, df=self.df)

    def identified_set(
        self, r2_outcome: ArrayLike, r2_alpha: ArrayLike | None = None, *, sampling: bool = False
    ) -> tuple[formulas.Numbers, formulas.Numbers]:
        """The effects that such a confounder allows; with ``sampling``, widened by the interval."""
        if sampling and self.se is None:
            raise ValueError("sampling=True needs a standard error, and this estimate has none.")
        se = self.se if sampling and self.se else 0.0
        return formulas.identified_set(
            self.effect, self.scale, r2_outcome, r2_alpha, se=se, level=self.level, df=self.df
        )

    def adjusted_estimate(
        self, r2_outcome: ArrayLike, r2_alpha: ArrayLike | None = None
    ) -> formulas.Numbers:
        """The worst case: the estimate moved towards ``null`` by the bound, and no further.

        Equation (P13), the worst-direction adjusted estimate.
        """
        return self.null + formulas.adjusted_estimate(self.excess, self.scale, r2_outcome, r2_alpha)

    def sentences(self) -> tuple[str, str]:
        """What each of the two values means."""
        effect = number_in(self.effect, (0.0, abs(self.excess)))
        first = (
            f"A hidden confounder that explains {percent(self.nullification)} of the residual "
            "variance of both the outcome and the estimator's weights could move the estimate "
            f"of {effect} to {null_text(self)}: that is its robustness value. "
        )
        if self.learned:
            first += (
                "A weaker one might too, because this estimator's weights can depend on the "
                "outcome."
            )
        else:
            first += (
                "With the weights held fixed, and its slope taken from a regression on all cells, "
                "a weaker one could not."
            )
        size = level_text(1 - self.level) + against(self)
        if self.significance is None:
            second = "With no standard error, there is no robustness value for significance."
        elif self.significance == 0:
            second = f"The estimate is not significant at {size} even without confounding."
        else:
            share = percent(self.significance)
            second = f"One that explains {share} could end significance at {size}."
        return first, second

    def describe(self) -> str:
        """The robustness values in plain sentences."""
        source = f", from the {self.label} representer" if self.label else ""
        return f"{' '.join(self.sentences())}\nThe Riesz scale is {number(self.scale, 5)}{source}."

    def to_frame(self) -> pd.DataFrame:
        """One row with the scale and both values."""
        row = {
            "representer": self.label,
            "effect": self.effect,
            "se": self.se,
            "scale": self.scale,
            "k": self.k,
            "rv_nullification": self.nullification,
            "rv_significance": self.significance,
            "level": self.level,
        }
        if self.null:
            row["null"] = self.null
        return pd.DataFrame([row]).astype({"se": float, "rv_significance": float})


def robustness(
    fit: Fit,
    *,
    representer: Representer = "fitted",
    residual: Residual | None = None,
    level: float = 0.95,
    sample: ScaleSample = "panel",
    population: Population | None = None,
    null: float = 0.0,
) -> Robustness:
    """How strong a hidden confounder must be to overturn a fit.

    Parameters
    ----------
    representer : {"fitted", "refit"}
        Hold the first stage fixed, or differentiate the whole estimator.
    residual : {"untreated", "regression", "unit", "serial"}, optional
        Where the residual variance comes from: fixed effects on untreated cells (the default),
        a regression on all cells that includes the representer (the default for ``twfe``),
        each unit's own untreated cells, or the untreated units' whole paths, which allows
        for serial correlation.
    level : float
        The confidence level for the significance value.
    sample : {"panel", "differenced"}
        For one ATT(g, t), ``"differenced"`` takes partial R² over that cell's units and their
        two-period changes, as DoubleML does.
    population : {"weighted", "cells"}, optional
        With population weights, partial R² are shares of the weighted variance, as in a weighted
        regression. ``"cells"`` counts every cell equally instead.
    null : float
        The value to which the confounder must bring the effect, or which it must put in the
        confidence interval, in the outcome's units. sensemakr's ``q`` is
        ``null=(1 - q) * fit.effect``. To run a route against this value, pass it the result in
        place of the fit.

    References
    ----------
    Nakakita and Hoshino, "Bayesian Robustness Values for Modern Causal Panel Estimators via
    Riesz Representations".

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> rv = bps.robustness(bps.sdid(bps.datasets.california()))
    >>> round(rv.scale, 2), round(rv.nullification, 4)
    (281.98, 0.0538)
    """
    return on_scale(fit, ScaleOptions.of(locals()))


def on_scale(fit: Fit, options: ScaleOptions) -> Robustness:
    """``robustness``, for options that are already a record."""
    check_fit(fit)
    population = population_of(fit, options.population)
    residual: Residual | Literal["differenced"]
    if options.sample == "differenced":
        if options.residual is not None:
            raise ValueError("The differenced sample has its own residual. Leave residual= out.")
        residual, label = "differenced", "differenced-sample"
        moment, variance = _factors_on_differences(fit, population)
    else:
        residual = options.residual or fit.kind.residual
        label = fit.riesz_label if options.representer == "fitted" else "refit"
        moment, variance = _factors_on_panel(fit, options.representer, residual, population)
        if options.representer == "refit" and fit.on_kink:
            warn([KINK])
    return Robustness(
        effect=fit.effect,
        scale=riesz_scale(moment, variance),
        se=_se_towards(fit, options.null, options.level),
        level=options.level,
        representer=options.representer,
        label=label,
        residual=residual,
        second_moment=moment,
        sigma2=variance,
        population=population,
        learned=fit.kind.learns_weights,
        df=fit.inference.df,
        null=float(options.null),
    )


def _se_towards(fit: Fit, null: float, level: float) -> float | None:
    """The standard error whose margin is that of the fit's interval, on the side of ``null``."""
    if fit.inference.own_interval is None or (ends := fit.interval(level)) is None:
        return fit.se
    margin = fit.effect - ends[0] if fit.effect >= null else ends[1] - fit.effect
    return margin / critical(level, fit.inference.df)


def as_robustness(source: Fit | Robustness, representer: Representer | None = None) -> Robustness:
    """Later steps take a fit, or a ``Robustness`` with the user's own conventions."""
    if isinstance(source, Robustness):
        if representer not in (None, source.representer):
            raise ValueError("A Robustness has its scale already. Give representer= to robustness.")
        return source
    check_fit(source, Robustness)
    return robustness(source, representer=representer or "fitted")


# The Riesz scale M, and its two factors under each convention for sigma.


def riesz_scale(second_moment: float, sigma2: float) -> float:
    """Equation (P4), the Riesz scale: ``M = sqrt(mean(alpha^2) * sigma^2)``."""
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


def _factors_on_panel(
    fit: Fit, representer: Representer, residual: Residual, population: Population
) -> tuple[float, float]:
    """The two factors of M squared: the population's means of ``alpha^2`` and of squared residuals.

    For the imputation estimator the first is equation (P18), its Riesz second moment.
    """
    panel, weights = fit.panel.in_population(population), fit.cell_weights(representer)
    alpha = panel.per_weight(weights)
    mass = np.einsum("it,it->i", weights, alpha)  # each unit's part of the second moment, over n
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
        if fit.kind.residual == "untreated":
            variance *= fit.options.get("residual_ratio", 1.0)
    return panel.n_observed * float(mass.sum()), checked_variance(fit, variance)


def _factors_on_differences(fit: Fit, population: Population) -> tuple[float, float]:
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


# Phrases that the results' descriptions and the report share.


def null_text(rv: Robustness) -> str:
    return given_number(rv.null) if rv.null else "zero"


def against(rv: Robustness) -> str:
    """Words to follow a significance or a robustness value that is not measured from zero."""
    return f" against {given_number(rv.null)}" if rv.null else ""


def room(rv: Robustness) -> str:
    """What the bias bound must stay below."""
    return f"the estimate's distance from {given_number(rv.null)}" if rv.null else "the estimate"


def survival(rv: Robustness) -> str:
    """What holds if the bias bound is too small to reach the null."""
    if not rv.null:
        return "the sign survives"
    return f"the estimate stays {'above' if rv.excess > 0 else 'below'} {given_number(rv.null)}"


def weights_text(rv: Robustness) -> str:
    """What bounds on this scale do with the estimator's weights, to follow the word "with"."""
    if rv.representer == "refit" and rv.learned:
        return "the estimator's weights refitted to first order"
    return "the estimator's weights held fixed"
