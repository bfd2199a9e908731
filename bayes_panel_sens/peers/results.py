"""``from_result``: a fit that another package made, checked against the user's panel."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .. import catalogue
from ..errors import PanelError, silenced, warn
from ..fitting.custom import Weighted, design_of, users_estimator
from ..fitting.fit import Fit, Solver, solve
from ..fitting.inference import Inference, Request
from ..fitting.prepare import check_panel
from ..panel.core import Panel
from . import regressions
from .donors import donor_fit
from .translating import Translation

_REGRESSIONS = {
    "pyfixest": regressions.from_pyfixest,
    "statsmodels": regressions.from_statsmodels,
    "linearmodels": regressions.from_linearmodels,
}
#: diff-diff's results, and our estimator that gives the same number.
_MATCHING = {
    "CallawaySantAnnaResults": "group_time",
    "ImputationDiDResults": "imputation",
    "TwoStageDiDResults": "imputation",
    "DiDResults": "twfe",
}


@dataclass(frozen=True)
class _Match:
    """A peer's numbers, and our fit that should be the same; None if there is none."""

    effect: float
    se: float
    fit: Fit | None
    remark: str = ""

    @property
    def agrees(self) -> bool:
        if self.fit is None:
            return False
        rounding = 1e-9 * float(np.nanstd(self.fit.panel.outcome))
        return (
            abs(self.fit.effect - self.effect)
            <= 1e-6 * (abs(self.effect) + np.nan_to_num(self.se)) + rounding
        )


class OtherRegression(Weighted):
    """Fixed cell weights of a regression that is not two-way, with that regression's residual."""

    traits: ClassVar[dict[str, Any]] = {"residual": "regression"}

    def __init__(self, panel: Panel, *, residual_variance: float, **options: Any) -> None:
        super().__init__(panel, **options)
        self.notes = [
            "This regression lacks unit or period effects, or is otherwise not one that can be "
            "refitted here. Its robustness values are shares of its own residual variance, and it "
            "has no covariate benchmarks."
        ]


def _regression(panel: Panel, rows: Translation) -> _Match:
    peer = rows.peer
    if not rows.matched.any():
        ours = catalogue.find("twfe").function(panel, se="none")
        return _Match(peer.slopes.iloc[0], np.nan, ours, rows.unmatched_note())
    term = rows.treatment_term()
    match = _Match(peer.slopes[term], peer.errors[term], None, rows.unmatched_note())
    with suppress(PanelError):
        specified, adjust = rows.specification(term)
        if not rows.has_two_way_effects(term):
            specified = specified.with_notes(
                "The regression lacks unit or period effects, yet has the estimate of the one with "
                "them. Robustness values and benchmarks are that one's, net of both."
            )
        ours = catalogue.find("twfe").function(specified, adjust=adjust, se="none")
        match = replace(match, fit=ours)
    if not np.allclose(rows.design[term], panel.treatment[rows.units, rows.periods]):
        remark = f" Its nearest regressor, {term!r}, is not the panel's treatment."
        return replace(match, remark=match.remark + remark)
    if match.agrees:
        return match
    used, weights, variance = rows.by_own_design(term)
    used = replace(used, covariates={}, categories={})
    options = {"weights": weights, "design": design_of(used), "residual_variance": variance}
    kind = users_estimator("Your regression", OtherRegression)
    return replace(match, fit=solve(Solver(kind, options, used), Request("none")))


def _diff_diff(panel: Panel, result: Any, adjust: Any) -> _Match:
    kind = type(result).__name__
    if kind == "SyntheticDiDResults":
        fit = donor_fit(
            panel, result.unit_weights, result.time_weights, "diff-diff's synthetic DiD"
        )
        return _Match(result.att, result.se, fit)
    if kind == "SyntheticControlResults":
        fit = donor_fit(panel, result.donor_weights, None, "diff-diff's synthetic control")
        return _Match(result.att, result.se, fit)
    if kind not in _MATCHING:
        raise PanelError(f"No estimator here matches diff-diff's {kind}. Use from_function.")
    effect, se = (
        (result.att, result.se) if kind == "DiDResults" else (result.overall_att, result.overall_se)
    )
    options: dict[str, Any] = {"se": "none"}
    if getattr(result, "control_group", None) == "not_yet_treated":
        options["control"] = "not_yet"
    remark = (
        " If it had covariates, name them in adjust=; give the panel any weights or anticipation."
    )
    estimator = catalogue.find(_MATCHING[kind]).function
    match = _Match(effect, se, estimator(panel, adjust=adjust, **options), remark)
    if not match.agrees and adjust is None and panel.covariates:  # the result does not list them
        with suppress(PanelError):
            adjusted = replace(
                match, fit=estimator(panel, adjust=list(panel.covariates), **options)
            )
            match = adjusted if adjusted.agrees else match
    return match if not match.agrees else replace(match, remark="")


def _pysyncon(panel: Panel, result: Any) -> _Match:
    if getattr(result, "W", None) is None or getattr(result, "dataprep", None) is None:
        raise PanelError("Fit the pysyncon model with a Dataprep, or use from_donor_weights.")
    prepared = result.dataprep
    weights = pd.Series(result.W, list(prepared.controls_identifier))
    fit = donor_fit(panel, weights, None, "pysyncon's synthetic control")
    after = {str(label) for label in fit.panel.periods[fit.panel.adoption.min() :]}
    periods = [
        each
        for each in prepared.foo[prepared.time_variable].unique()
        if {str(each), str(each).removesuffix(".0")} & after
    ]
    theirs = result.att(time_period=sorted(periods))
    note = (
        "pysyncon's standard error is the spread of the gaps after adoption. It leaves out the "
        "error in the weights and serial correlation, so it is usually far too small."
    )
    return _Match(theirs["att"], theirs["se"], replace(fit, notes=(*fit.notes, note)))


def from_result(
    panel: Panel,
    result: Any,
    *,
    adjust: Any = None,
    unit: str | None = None,
    time: str | None = None,
    data: pd.DataFrame | None = None,
) -> Fit:
    """The fit that you have from pyfixest, statsmodels, linearmodels, diff-diff or pysyncon.

    Its estimate must come out again from the panel's outcome, or it is refused. It keeps its
    standard error. A regression's coefficient is that of the panel's treatment. It also keeps
    its rows, weights, clusters, covariates and fixed
    effects, and with unit and period effects it can be refitted for audits and backtests. Donor
    weights cannot.

    Parameters
    ----------
    adjust : list of str, optional
        The covariates of a diff-diff fit, which does not record them.
    unit, time : str, optional
        Those columns of the regression's data, if the panel calls them something else.
    data : DataFrame, optional
        The data of a statsmodels fit without a formula, with the same index.
    """
    check_panel(panel)
    package = type(result).__module__.partition(".")[0]
    with silenced():
        if package in _REGRESSIONS:
            peer = _REGRESSIONS[package](result, data)
            match = _regression(panel, Translation(panel, peer, unit, time))
        elif package == "diff_diff":
            match = _diff_diff(panel, result, adjust)
        elif package == "pysyncon":
            match = _pysyncon(panel, result)
        else:
            raise TypeError(
                f"Expected a result of {', '.join(_REGRESSIONS)}, diff-diff or pysyncon, not "
                f"{type(result).__name__}. For others, use from_donor_weights or from_function."
            )
    if match.fit is None or match.remark or not match.agrees:
        ours = "none" if match.fit is None else f"{match.fit.effect:.6g}"
        raise PanelError(
            f"The {package} estimate is {match.effect:.6g}, and the same fit on this panel gives "
            f"{ours}, so it was made on other data or in another way.{match.remark} Build the "
            "panel from the table, outcome and treatment that it used."
        )
    inference = Inference("given", float(match.se))
    if not match.se > 0:
        inference = Inference("none", note=f"No standard error: the {package} fit has none.")
    fit = replace(match.fit, request=replace(match.fit.request, se="auto")).with_inference(
        inference
    )
    warn([*fit.panel.notes[len(panel.notes) :], *fit.notes])
    return fit
