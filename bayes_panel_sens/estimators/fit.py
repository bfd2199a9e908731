"""The ``Fit``: an effect with its Riesz representer, whichever estimator made it.

The functions below it make a fit, and measure the noise that it leaves.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._numerics.fixed_effects import Regression
from .._utils.display import Result, number, number_in, span_text
from ..errors import PanelError, check_choice, check_level, check_type, listing, warn
from ..inference.estimands import OVERALL, Estimand, regrouped
from ..inference.noise import Noise, Paths, stationary_deviation
from ..inference.resampling import Scheme
from ..inference.sizes import size_caution
from ..inference.solution import Solution, cohort_means
from ..inference.solver import Estimator, Gradient, Solver, once
from ..inference.standard_errors import Estimation, Inference, Request
from ..notes import Code, Note
from ..options import EstimatorOptions, Representer, SeMethod
from ..panel.core import Panel
from ..panel.grid import MAX_COVARIANCE_PERIODS
from ..panel.naming import Names
from ..panel.sample import check_panel, complete_covariates, covariate_names
from . import every_estimator

KINK = Note(
    Code.KINK,
    "The fit sits on a kink: a weight or a singular value is about to switch on or off. The "
    "refit representer is the derivative on one side of it.",
)


@dataclass(frozen=True, eq=False)
class Stored:
    """What a saved fit had computed, so that showing it needs no solver."""

    weights: np.ndarray
    gradient: tuple[np.ndarray, bool]
    gaps: np.ndarray | None
    side_weights: tuple[np.ndarray, np.ndarray] | None


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """An estimated effect. Estimators make these; every later step takes one.

    Attributes
    ----------
    estimator : str
    panel : Panel
        The data that the estimator used.
    effect : float
    inference : Inference
        The standard error's ``method``, its ``draws``, the interval's ``df``, and for placebos
        ``p_left``, ``p_right`` and ``p_absolute``.
    target
        Which treated cells the effect averages: ``str(fit.target)``.
    riesz_label : str
        The paper's name for the fitted representer, which says what ``riesz`` holds fixed:
        ``"fixed-weight"`` for SDID and synthetic control, ``"target-level"`` for matrix completion,
        and ``"first-stage-conditional"`` for imputation and group-time. For TWFE it is
        ``"linear"``.
    adjusted : tuple of str
        The covariates that the fit adjusted for.
    details : mapping
        Covariate slopes, the rank of a completed matrix, or the largest propensity score.
    notes : tuple of Note
        What the estimator left out or warns of.
    """

    estimator: str
    panel: Panel
    effect: float
    inference: Inference
    target: Estimand
    riesz_label: str
    adjusted: tuple[str, ...]
    details: Mapping[str, Any]
    notes: tuple[Note, ...]
    solver: Solver
    request: Request
    stored: Stored | None = None

    @property
    def se(self) -> float | None:
        """The standard error. If None, ``notes`` says why."""
        return self.inference.se

    @property
    def options(self) -> dict[str, Any]:
        """The estimator's options, which refits keep."""
        return dict(self.solver.options)

    @property
    def riesz(self) -> pd.DataFrame:
        """The fitted representer, units x periods: ``n`` times each cell's weight."""
        return self.panel.labelled(self.panel.n_observed * self.cell_weights("fitted"))

    @property
    def refit_riesz(self) -> pd.DataFrame:
        """``n`` times the exact gradient of the whole estimator in the outcome."""
        if self.on_kink:
            warn([KINK])
        return self.panel.labelled(self.panel.n_observed * self.cell_weights("refit"))

    @cached_property
    def on_kink(self) -> bool:
        """Whether the estimator has no single derivative here."""
        gradient = self._gradient()
        return gradient is not None and gradient[1]

    @property
    def path(self) -> pd.DataFrame | None:
        """For each cohort and period: the mean outcome, its counterfactual and their gap.

        The gaps from adoption on, each weighted by its treated cells, average to the effect. So
        SDID's counterfactual is level with the treated in the time-weighted periods before. A
        subgroup's path is that of its own units, and a difference's that of whole cohorts.
        """
        gaps = self.gaps
        if gaps is None:
            return None
        panel, starts = self.panel, self.panel.cohort_starts
        observed = cohort_means(panel, panel.outcome)[0]
        if self.target.units is not None:
            observed, gaps = self.solution.subgroup_path(self.target)
        elif self.side_weights is not None:
            gaps = gaps - self.solution.time_weighted_gaps()[:, None]
        cohort, period = np.indices(gaps.shape).reshape(2, -1)
        columns = {
            "cohort": panel.periods[starts[cohort]],
            "period": panel.periods[period],
            "event_time": period - starts[cohort],
            "observed": observed.ravel(),
            "counterfactual": (observed - gaps).ravel(),
            "gap": gaps.ravel(),
        }
        return pd.DataFrame(columns)

    @property
    def pre_rmse(self) -> float | None:
        """The root mean square of whole cohorts' gaps before adoption.

        It leaves out ``group_time``'s base. SDID's gaps are taken around their plain mean, as its
        donor weights were fitted.
        """
        if (gaps := self.gaps) is None:
            return None
        starts = self.panel.cohort_starts[:, None]
        gaps = gaps[
            (np.arange(gaps.shape[1]) < starts) & np.isin(starts, self.panel.studied_starts)
        ]
        gaps = gaps[~np.isnan(gaps)]
        if self.kind.pseudo_effects:
            gaps = gaps[gaps != 0]
        return float(np.mean(gaps**2) ** 0.5) if len(gaps) else None

    @property
    def unit_weights(self) -> pd.Series | None:
        """Donor weights of SDID and synthetic control; with several cohorts, their average."""
        return self._side(0, self.panel.units, ~self.panel.ever_treated)

    @property
    def time_weights(self) -> pd.Series | None:
        """Weights of the periods before adoption; with several cohorts, their average."""
        before = np.arange(self.panel.shape[1]) < self.panel.cohort_starts[-1]
        return self._side(1, self.panel.periods, before)

    def interval(self, level: float = 0.95) -> tuple[float, float] | None:
        """The confidence interval, normal or with ``inference.df``; None if there is no ``se``.

        Another package's bootstrap interval is returned as it is, at its own level. At others it
        is approximate: its margins are scaled by the ratio of normal or of t quantiles, whichever
        leaves it wider.
        """
        check_level(level)
        return self.inference.interval(self.effect, level)

    def refit(self, panel: Panel, *, se: SeMethod = "none") -> Fit:
        """The same estimator, options and estimand on another panel."""
        request = self.request
        request = Request.checked(se, request.replications, request.seed, request.n_jobs)
        check_panel(panel)
        return solve(Solver(self.kind, self.options, panel), request, regrouped(self.target, panel))

    def describe(self) -> str:
        """The fit in plain sentences."""
        text = (
            f"{self.kind.title}{self.scope}: the {self.panel.names.effect(self.target.noun)} is "
            f"{number_in(self.effect, self.interval())}"
        )
        if interval := self.interval():
            text += (
                f", with {self.inference.words} standard error {number(self.se)} and 95% "
                f"interval {span_text(interval)}"
            )
            if own := self.inference.own_interval:
                scaled = f"scaled from {self.inference.quantile_words}"
                text += f" ({'as the original fit gave it' if own[0] == 0.95 else scaled})"
            elif self.inference.df is not None:
                text += f" ({self.inference.quantile_words})"
        text += "."
        if (rank := self.inference.rank) is not None:
            text += f" Among {len(self.inference.draws)} placebos its two-sided rank gives {rank}."
        if self.adjusted:
            text += f" Adjusted for {listing(map(self.panel.label, self.adjusted))}."
        return "\n".join([text, *self.notes])

    def to_frame(self) -> pd.DataFrame:
        """One row: the effect, its standard error and its 95% interval."""
        low, high = self.interval() or (np.nan, np.nan)
        row = {
            "estimator": self.estimator,
            "target": str(self.target),
            "effect": self.effect,
            "se": np.nan if self.se is None else self.se,
            "se_method": self.inference.method,
            "low": low,
            "high": high,
        }
        return pd.DataFrame([row])

    def for_readers(self) -> pd.DataFrame:
        return self.to_frame().assign(target=self.target.named(self.panel.names))

    # The contract with the rest of the package: see docs/architecture.md.

    @property
    def kind(self) -> Estimator:
        """The estimator's record."""
        return self.solver.kind

    @property
    def scope(self) -> str:
        """Such as `` (cohort 2004)``, if the effect is not the mean of all treated cells."""
        return self.scope_in(self.panel.names)

    def scope_in(self, names: Names) -> str:
        parts = [] if self.target == OVERALL else [self.target.named(names)]
        if lags := self.details.get("lags"):
            parts.append(f"the mean of {lags} coefficients from adoption on")
        if terms := [names.column(each) for each in self.details.get("interactions", ())]:
            parts.append(f"only where {listing(terms, most=3)} {'are' if terms[1:] else 'is'} 0")
        return f" ({', '.join(parts)})" if parts else ""

    @property
    def solution(self) -> Solution:
        """The solved estimator. A loaded fit solves again when this is first asked for."""
        return self.solver.solution

    @property
    def gaps(self) -> np.ndarray | None:
        """Cohorts x periods: the mean outcome less its counterfactual."""
        return self.stored.gaps if self.stored else self.solution.gaps()

    @property
    def side_weights(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The weights of all units and of all periods, for estimators that have them."""
        return self.stored.side_weights if self.stored else self.solution.side_weights(self.target)

    def cell_weights(self, representer: Representer = "fitted") -> np.ndarray:
        """The ``c`` of ``effect = sum(c * Y)``: ``"fitted"``, or the ``"refit"`` gradient."""
        check_choice("representer", representer, ("fitted", "refit"))
        if representer == "refit" and (gradient := self._gradient()):
            return gradient[0]
        if self.stored:
            return self.stored.weights
        if self.target == OVERALL:
            return self.solver.overall_weights
        return self.solution.weights(self.target)

    def quiet_refit(self, panel: Panel, se: str = "none", **options: object) -> Fit:
        """``refit`` with some options changed, no warnings, and no error for an infeasible se."""
        return self._quietly(Solver(self.kind, self.options | options, panel), se)

    def on_draw(self, scheme: Scheme, draw: int) -> Fit:
        """``quiet_refit`` on one resampled panel, which an analysis solves once for all steps."""
        return self._quietly(self.solver.on_draw(scheme, draw), "none")

    def with_inference(self, inference: Inference) -> Fit:
        """This fit with a standard error, and what to know about it."""
        fit = replace(self, inference=inference)
        notes, caution = (*self.notes, *inference.notes), fit.size_caution
        return replace(fit, notes=(*notes, caution) if caution else notes)

    @property
    def size_caution(self) -> Note | Literal[""]:
        """Why units of unequal size undermine the overall effect's interval, if they do."""
        if self.target != OVERALL:
            return ""
        covariates = _removed_covariates(self)
        return size_caution(self.panel, covariates, self.cell_weights, self.inference)

    def _quietly(self, solver: Solver, se: str) -> Fit:
        return _solved(solver, replace(self.request, se=se, n_jobs=1), self.target, strict=False)

    def _gradient(self) -> Gradient:
        return self.stored.gradient if self.stored else self.solver.gradient(self.target)

    def _side(self, side: int, labels: pd.Index, shown: np.ndarray) -> pd.Series | None:
        both = self.side_weights
        return None if both is None else pd.Series(both[side], labels, name="weight")[shown]


# Making a fit


def estimate(kind: Estimator, panel: Panel, options: EstimatorOptions, **particular: object) -> Fit:
    """An estimator's public function. Its solver gets ``adjust`` and the ``particular`` options."""
    request = Request.checked(options.se, options.replications, options.seed, options.n_jobs)
    particular["adjust"] = covariate_names(panel, options.adjust)
    if options.folds is not None:
        particular["folds"] = int(options.folds)
    if options.folds is not None or "seed" in particular:
        particular["seed"] = request.seed
    return solve(Solver(kind, particular, panel), request)


def solve(solver: Solver, request: Request, estimand: Estimand = OVERALL) -> Fit:
    """Solve, add the standard error, and warn of what the notes say."""
    fit = _solved(solver, request, estimand, strict=True)
    warn(fit.notes)
    return fit


def _solved(solver: Solver, request: Request, estimand: Estimand, strict: bool) -> Fit:
    check_panel(solver.panel)
    _check_design(solver.kind, solver.panel)
    solution = solver.solution
    solver.options |= solution.chosen
    fit = Fit(
        estimator=solver.kind.name,
        panel=solution.panel,
        effect=solution.effect(estimand),
        inference=Inference("none"),
        target=estimand,
        riesz_label=solution.label,
        adjusted=solution.adjusted,
        details=solution.details,
        notes=tuple(solution.notes),
        solver=solver,
        request=request,
    )
    estimation = Estimation(solver, [estimand], request)
    return fit.with_inference(estimation.infer(0, fit.cell_weights, strict))


def _check_design(kind: Estimator, panel: Panel) -> None:
    if refused := kind.cannot_take(panel):
        able = [each.name for each in every_estimator() if not each.cannot_take(panel)]
        instead = "Building the panel without that changes the specification, and can add bias"
        if "reversals" in panel.design:
            instead = "Or stop the panel before treatment does, with end= (--end)"
        raise PanelError(
            f"{kind.name} cannot honour {' or '.join(refused)}. Use {' or '.join(able)}. {instead}."
        )


def check_fit(fit: object, *alternatives: type) -> None:
    if isinstance(fit, Panel):
        raise TypeError("Expected a Fit, such as sdid(panel) returns, not Panel.")
    check_type(fit, Fit, *alternatives)


# The noise that a fit leaves


def _removed_covariates(fit: Fit) -> tuple[str, ...]:
    """The covariates that the fit takes out of every period."""
    return fit.adjusted if fit.kind.removes_covariates else ()


def noise_of(fit: Fit, panel: Panel) -> Noise:
    """The noise of the fit's panel, or of a part of it, net of what the fit takes out."""
    # An estimator that learns only unit weights, as synthetic control does, fits no periods.
    fits_periods = fit.kind.weighs_periods or (fit.kind.learns_weights and not fit.side_weights)
    make = partial(Noise, panel, _removed_covariates(fit), fits_periods)
    return once(fit.solver, "noise", make) if panel is fit.panel else make()


def estimate_noise(fit: Fit) -> float:
    """``s``: the estimate's standard deviation from noise like that of the untreated paths."""
    weights = fit.cell_weights(fit.kind.linear_representer)
    if fit.panel.shape[1] > MAX_COVARIANCE_PERIODS:
        return stationary_deviation(Paths.untreated(fit.panel, _removed_covariates(fit)), weights)
    return noise_of(fit, fit.panel).deviation(weights)


def regression_on(panel: Panel, cells: np.ndarray, fit: Fit, *further: np.ndarray) -> Regression:
    """Fixed effects, the fit's covariates and any further variables, on these cells."""
    variables = complete_covariates(panel, fit.adjusted)
    # The null character keeps these names apart from any covariate's.
    variables |= {f"\0{at}": values for at, values in enumerate(further)}
    return Regression(panel.fixed_effects(cells), variables)


def squares_by_unit(regression: Regression, panel: Panel) -> np.ndarray:
    """Each unit's weighted sum of the outcome's squared residuals."""
    residual = regression.residual(panel.filled_outcome)
    weighted = residual if panel.weights is None else regression.effects.weights * residual
    return np.einsum("it,it->i", weighted, residual)


def regression_variance(fit: Fit, panel: Panel, alpha: np.ndarray) -> float:
    """The mean squared residual on the fixed effects, covariates and the representer ``alpha``.

    ``panel`` is the fit's, with or without its weights. Another package's regression may have other
    fixed effects than the panel. The fit's options then hold that regression's variance, or its
    ratio to this one.
    """
    if "residual_variance" in fit.options and panel is fit.panel:
        return fit.options["residual_variance"]
    regression = regression_on(panel, panel.observed, fit, alpha)
    if regression.df < 1:
        raise no_degrees_of_freedom("the fixed effects, covariates and representer")
    variance = float(squares_by_unit(regression, panel).sum()) / panel.n_observed
    return variance * fit.options.get("residual_ratio", 1.0)


def no_degrees_of_freedom(regressors: str) -> PanelError:
    return PanelError(
        f"The Riesz scale needs a residual variance, but {regressors} leave no degrees of freedom. "
        "Add units or periods, or leave out covariates that you know are no confounders."
    )


def checked_variance(fit: Fit, variance: float) -> float:
    """A residual variance, refused if it is only the outcome's rounding error."""
    outcome = fit.panel.outcome
    size = max(np.fmax.reduce(outcome, axis=None), -np.fmin.reduce(outcome, axis=None))
    if variance**0.5 <= 1e-14 * size:
        raise PanelError(
            "The fixed effects and covariates explain the outcome exactly. With no residual "
            "variance, a confounder's share of it is undefined, and so are robustness values. "
            "Check that the outcome is the right column."
        )
    return variance
