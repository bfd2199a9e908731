"""The ``Fit``: an effect with its Riesz representer, whichever estimator made it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from ..display import Result, number
from ..errors import check_choice, check_level, check_type, listing, warn
from ..panel.core import Panel
from .inference import Estimation, Inference, Request
from .prepare import check_panel
from .solution import OVERALL, Solution, Target, cohort_means

TITLES = {
    "sdid": "Synthetic difference-in-differences",
    "synthetic_control": "Synthetic control",
    "matrix_completion": "Matrix completion",
    "imputation": "Fixed-effect imputation",
    "group_time": "Group-time ATT",
    "twfe": "Two-way fixed effects",
}
KINK = (
    "The fit sits on a kink: a weight or a singular value is about to switch on or off. The "
    "refit representer is the derivative on one side of it."
)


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
        The standard error's ``method``, its ``draws``, and for placebos ``p_left``,
        ``p_right`` and ``p_absolute``.
    target
        Which treated cells the effect averages: ``str(fit.target)``.
    riesz_label : str
        What ``riesz`` holds fixed.
    adjusted : tuple of str
        The covariates that the fit adjusted for.
    details : mapping
        Covariate slopes, the rank of a completed matrix, or the largest propensity score.
    notes : tuple of str
        What the estimator left out or warns of.
    """

    estimator: str
    panel: Panel
    effect: float
    inference: Inference
    target: Target
    riesz_label: str
    adjusted: tuple[str, ...]
    details: Mapping[str, Any]
    notes: tuple[str, ...]
    _method: partial[Any]
    _request: Request
    #: Shared with the fit's aggregates: the solution, and what depends on the panel alone.
    _shared: dict[str, Any] = field(default_factory=dict)
    _memo: dict[str, Any] = field(default_factory=dict)

    @property
    def se(self) -> float | None:
        """The standard error. If None, ``notes`` says why."""
        return self.inference.se

    @property
    def options(self) -> dict[str, Any]:
        """The estimator's options, which refits keep."""
        return {key: value for key, value in self._method.keywords.items() if key != "plain"}

    @property
    def riesz(self) -> pd.DataFrame:
        """The fitted representer, units x periods: ``n`` times each cell's weight."""
        return self.panel._labelled(self.panel.n_observed * self._weights("fitted"))

    @property
    def refit_riesz(self) -> pd.DataFrame:
        """``n`` times the exact gradient of the whole estimator in the outcome."""
        if self.on_kink:
            warn([KINK])
        return self.panel._labelled(self.panel.n_observed * self._weights("refit"))

    @property
    def on_kink(self) -> bool:
        """Whether the estimator has no single derivative here."""
        if "kink" not in self._memo:
            self._weights("refit")
        return self._memo["kink"]

    @property
    def path(self) -> pd.DataFrame | None:
        """For each cohort and period: the mean outcome, its counterfactual and their gap.

        SDID's counterfactual is level with the treated on average before adoption. Its effect
        is the mean gap after adoption less the time-weighted gap before.
        """
        gaps = self._remembered("gaps", lambda: self._solution().gaps())
        if gaps is None:
            return None
        panel, starts = self.panel, self.panel._starts()
        observed = cohort_means(panel, panel.outcome)[0]
        cohort, period = np.indices(gaps.shape).reshape(2, -1)
        return pd.DataFrame(
            {
                "cohort": panel.periods[starts[cohort]],
                "period": panel.periods[period],
                "event_time": period - starts[cohort],
                "observed": observed.ravel(),
                "counterfactual": (observed - gaps).ravel(),
                "gap": gaps.ravel(),
            }
        )

    @property
    def pre_rmse(self) -> float | None:
        """The root mean square of the gaps before adoption, without ``group_time``'s base."""
        if (path := self.path) is None:
            return None
        gaps = path.gap[
            (path.event_time < 0) & ((path.gap != 0) | (self.estimator != "group_time"))
        ]
        return float((gaps**2).mean() ** 0.5) if gaps.notna().any() else None

    @property
    def unit_weights(self) -> pd.Series | None:
        """Donor weights of SDID and synthetic control; with several cohorts, their average."""
        return self._side(0, self.panel.units, ~self.panel.ever_treated)

    @property
    def time_weights(self) -> pd.Series | None:
        """Weights of the periods before adoption; with several cohorts, their average."""
        before = np.arange(self.panel.shape[1]) < self.panel._starts()[-1]
        return self._side(1, self.panel.periods, before)

    def interval(self, level: float = 0.95) -> tuple[float, float] | None:
        """The normal confidence interval, or None without a standard error."""
        check_level(level)
        if self.se is None:
            return None
        margin = NormalDist().inv_cdf((1 + level) / 2) * self.se
        return self.effect - margin, self.effect + margin

    def refit(self, panel: Panel, *, se: str = "none") -> Fit:
        """The same estimator, options and target on another panel."""
        request = self._request
        request = Request.checked(se, request.replications, request.seed, request.n_jobs)
        return estimate(self.estimator, self._method, panel, request, self.target)

    def describe(self) -> str:
        """The fit in plain sentences."""
        scope = "" if self.target == OVERALL else f" ({self.target})"
        text = (
            f"{TITLES.get(self.estimator, self.estimator)}{scope}: the effect on "
            f"{self.panel.outcome_name} is {number(self.effect)}"
        )
        if interval := self.interval():
            text += (
                f", with {self.inference.method} standard error {number(self.se)} and 95% "
                f"interval {number(interval[0])} to {number(interval[1])}"
            )
        text += "."
        if self.inference.p_absolute is not None:
            text += (
                f" Among {len(self.inference.draws)} placebos its two-sided rank gives "
                f"p = {number(self.inference.p_absolute, 2)}."
            )
        if self.adjusted:
            text += f" Adjusted for {listing(self.adjusted)}."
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

    def _solution(self) -> Solution:
        if "solution" not in self._shared:  # a loaded fit solves again only when it must
            self._shared["solution"] = self._method(self.panel)
        return self._shared["solution"]

    def _remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def _weights(self, representer: str) -> np.ndarray:
        """The cell weights ``c``. Aggregates do not keep theirs: there may be thousands."""
        check_choice("representer", representer, ("fitted", "refit"))
        if representer in self._memo:
            return self._memo[representer]
        if representer == "fitted":
            weights = self._solution().weights(self.target)
        else:
            gradient = self._solution().gradient(self.target)
            weights, self._memo["kink"] = gradient or (self._weights("fitted"), False)
        if self.target == OVERALL:
            self._memo[representer] = weights
        return weights

    def _side(self, side: int, labels: pd.Index, shown: np.ndarray) -> pd.Series | None:
        both = self._remembered("sides", lambda: self._solution().side_weights(self.target))
        return None if both is None else pd.Series(both[side], labels, name="weight")[shown]

    def _quiet_refit(self, panel: Panel, se: str = "none") -> Fit:
        """``refit`` for audits: no warnings, and an infeasible standard error is left out."""
        request = replace(self._request, se=se, n_jobs=1)
        return _fit(self.estimator, self._method, panel, request, self.target, strict=False)

    def _light(self) -> Fit:
        """The fit without what it has cached, to send to workers."""
        return replace(self, _shared={}, _memo={})

    def _with(self, inference: Inference) -> Fit:
        notes = (*self.notes, inference.note) if inference.note else self.notes
        return replace(self, inference=inference, notes=notes)


def _fit(
    name: str,
    method: partial[Any],
    panel: Panel,
    request: Request,
    target: Target,
    strict: bool,
) -> Fit:
    check_panel(panel)
    solution = method(panel)
    method = partial(method, **solution.chosen)
    fit = Fit(
        name, solution.panel, solution.effect(target), Inference("none"), target, solution.label,
        solution.adjusted, solution.details, tuple(solution.notes), method, request,
        {"solution": solution},
    )  # fmt: skip
    estimation = Estimation(solution, method, [target], request)
    return fit._with(estimation.infer(0, partial(fit._weights, "fitted"), strict))


def estimate(
    name: str, method: partial[Any], panel: Panel, request: Request, target: Target = OVERALL
) -> Fit:
    """Solve, add the standard error, and warn of what the notes say."""
    fit = _fit(name, method, panel, request, target, strict=True)
    warn(fit.notes)
    return fit


def check_fit(fit: Any, *alternatives: type) -> None:
    if isinstance(fit, Panel):
        raise TypeError("Expected a Fit, such as sdid(panel) returns, not Panel.")
    check_type(fit, Fit, *alternatives)
