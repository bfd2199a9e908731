"""Our fit for each of diff-diff's results.

A result does not record all that made it. So we fit each specification that it may have had, and
keep the one that gives its estimate. If none does, the ``Match`` names the likeliest cause.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..._numerics.quantiles import df_of_interval
from ..._utils.display import level_text, span_text
from ...errors import PanelError, counted, listing
from ...inference.estimands import OVERALL, Estimand
from ...inference.solution import CellSolution
from ...inference.solver import Solver
from ...inference.standard_errors import Request
from ...notes import Code, Note
from ...panel.columns import get_column, has_names
from ...panel.core import Panel
from ...panel.sample import covariate_names
from .. import group_time
from ..custom import from_weights
from ..fit import Fit, solve
from ..imputation import imputation
from ..twfe import twfe
from .donors import donor_fit
from .matching import OTHER_DATA, Match, Rows, adjustments, nearest_fit, with_own_residual
from .regression_fits import match_regression
from .regressions import PeerRegression

_REBUILD = "Build the panel from the table, outcome and treatment that it used."
_SURVEY = "It has survey weights. Give the same ones to the panel, as weights=."
#: A constant, the treated group, the periods after adoption, and their product.
_POOLED_TERMS = 4

#: Finds the rows of a table on a panel's grid.
_Locate = Callable[[Panel, pd.DataFrame], Rows]


def match_diff_diff(
    panel: Panel, result: Any, adjust: list[str] | None, data: pd.DataFrame | None, locate: _Locate
) -> Match:
    kind = type(result).__name__
    if kind in ("SyntheticDiDResults", "SyntheticControlResults"):
        match = _synthetic(panel, result)
    elif kind == "DiDResults":
        match = _two_by_two(_with_clusters(panel, result, data, locate), result, adjust)
    elif kind in ("CallawaySantAnnaResults", "ImputationDiDResults", "TwoStageDiDResults"):
        match = _staggered(_with_clusters(panel, result, data, locate), result, adjust, locate)
    else:
        raise PanelError(f"No estimator here matches diff-diff's {kind}. Use from_function.")
    return _with_its_interval(match, result)


def _with_its_interval(match: Match, result: Any) -> Match:
    """Read the degrees of freedom off its interval, since its results name them in several ways."""
    ends = getattr(result, "overall_conf_int", None) or getattr(result, "conf_int", None)
    if ends is None or not match.se > 0 or not np.isfinite(ends).all():
        return match
    level = 1 - result.alpha
    below, above = match.effect - ends[0], ends[1] - match.effect
    if np.isclose(below, above, rtol=1e-8, atol=0):
        return replace(match, df=df_of_interval(above / match.se, level))
    text = (
        f"Its own {level_text(level)} interval, {span_text(ends)}, is not symmetric. "
        "The intervals and the significance value here come from its standard error."
    )
    note = Note(Code.SE_METHOD, text, level=level, low=ends[0], high=ends[1])
    return replace(match, fit=replace(match.fit, notes=(*match.fit.notes, note)))


def _with_clusters(panel: Panel, result: Any, data: pd.DataFrame | None, locate: _Locate) -> Panel:
    """The panel with the fit's clusters, from the first table that has their column."""
    if (name := getattr(result, "cluster_name", None)) is None:
        return panel
    count = getattr(result, "n_clusters", None)
    if has_names([panel.units.name], [name]) or count == panel.shape[0]:
        return replace(panel, clusters=None)
    for table in (data, _recorded_input(result).get("df"), panel.to_frame()):
        if table is not None and has_names(table.columns, [name]):
            with suppress(PanelError):
                clusters = get_column(table, name, "cluster").to_numpy()
                if (rows := locate(panel, table)).matched.any():
                    return rows.clustered(panel, clusters[:, None])
    if panel.clusters is not None and count in (None, panel.cluster_codes.max() + 1):
        return panel
    text = (
        f"The fit is clustered by {name}, which the panel lacks, so the standard errors computed "
        f"here, such as the event study's, are not. Give its table as data=, or the panel "
        f"cluster={name!r}."
    )
    return panel.with_notes(Note(Code.PEER_FIT, text, cluster=str(name)))


def _candidate_panels(panel: Panel, result: Any) -> Iterator[Panel]:
    """The panel as diff-diff may have seen it: with or without further effects and weights.

    Under anticipation each comes with earlier adoption first, and then as it is, because the
    user may have moved adoption already.
    """
    panels = [panel]
    if panel.further_effects or panel.weights is not None:
        weights = panel.weights if getattr(result, "survey_metadata", None) else None
        panels.append(replace(panel.without_further_effects(), weights=weights))
    if (periods := getattr(result, "anticipation", 0)) and not panel.anticipation:
        for each in panels:
            with suppress(PanelError):
                yield _anticipated(each, periods)
    yield from panels


def _anticipated(panel: Panel, periods: int) -> Panel:
    """diff-diff counts anticipation in the effect, as if adoption came that much earlier."""
    adoption = np.maximum(panel.adoption - periods, 0)
    if panel.periods.dtype.kind in "iuf":  # it counts anticipation in labels, not in positions
        labels = panel.periods.to_numpy()
        adoption = np.searchsorted(labels, np.append(labels, np.inf)[panel.adoption] - periods)
    adoption = np.where(panel.ever_treated, adoption, panel.shape[1])
    text = (
        f"diff-diff counts {counted(periods, 'period')} of anticipation in the effect, so here "
        "treatment starts that much earlier."
    )
    note = Note(Code.TREATMENT_TIMING, text, anticipation=periods)
    return replace(panel, adoption=adoption).with_notes(note).usable()


def _recorded_input(result: Any) -> dict[str, Any]:
    """What newer versions keep of a fit's input, for aggregating later."""
    return getattr(getattr(result, "_aggregation_kit", None), "bookkeeping", {})


def _synthetic(panel: Panel, result: Any) -> Match:
    if hasattr(result, "time_weights"):
        weights, name = (result.unit_weights, result.time_weights), "diff-diff's synthetic DiD"
    else:
        weights, name = (result.donor_weights, None), "diff-diff's synthetic control"
    cause = (
        "Either the data differ, or it adjusted for covariates, which its weights do not carry. "
        f"{_REBUILD}"
    )
    is_resampled = getattr(result, "variance_method", "placebo") != "placebo"
    fit = donor_fit(panel, *weights, name)
    return Match(result.att, result.se, fit, cause=cause, needs_clusters=is_resampled)


# Two groups, before and after


def _two_by_two(panel: Panel, result: Any, adjust: list[str] | None) -> Match:
    """One class of result serves its pooled regression and its two-way one."""
    listed = [name for name in result.coefficients or () if name in panel.covariates]
    panels = list(_candidate_panels(panel, result))
    choices = [listed] if listed and adjust is None else adjustments(panel, adjust)
    attempts = (partial(twfe, p, adjust=c, se="none") for p in panels for c in choices)
    match = Match(result.att, result.se, nearest_fit(result.att, attempts))
    has_its_rows = len(result.residuals) == match.fit.panel.n_observed
    if match.agrees and has_its_rows and match.fit.panel.weights is None:
        return replace(match, fit=with_own_residual(match.fit, np.mean(result.residuals**2)))
    is_pooled = len(result.coefficients) == _POOLED_TERMS and "const" in result.coefficients
    if match.agrees and not is_pooled:
        return match
    rows = panels[-1] if panel.row_counts is None else panels[0]
    for absorbed, covariates in product((None, "unit", "time"), choices):
        if (other := _pooled(rows, result, covariates, absorbed)).agrees:
            return other
    cause = (
        "Neither the pooled regression gives it, nor one with unit or period effects. If it had "
        "covariates, weights or further effects, give them to the panel. Covariates that differ "
        "between the rows of a cell cannot be taken over. Otherwise the data differ."
    )
    if is_pooled:
        cause = f"It is the plain pooled regression, so {OTHER_DATA}. {_REBUILD}"
    return replace(match, cause=_SURVEY if result.survey_metadata else cause)


def _pooled(panel: Panel, result: Any, covariates: Iterable[str], absorbed: str | None) -> Match:
    """The regression on the treated group, the periods after adoption and their product.

    It may have ``absorbed`` the effects of the units or of the periods.
    """
    units, periods = np.nonzero(panel.observed)
    columns = {
        "treatment": panel.treatment[units, periods],
        "constant": np.ones(len(units)),
        "treated group": panel.ever_treated[units].astype(float),
        "after adoption": (periods >= panel.adoption.min()).astype(float),
    }
    for name in covariate_names(panel, covariates):
        columns[name] = np.nan_to_num(panel.covariates[name][units, periods])
    keys = pd.DataFrame({"unit": panel.units[units], "time": panel.periods[periods]})
    peer = PeerRegression(
        data=keys,
        outcome=panel.outcome[units, periods],
        design=pd.DataFrame(columns),
        slopes=pd.Series({"treatment": result.att}),
        covariance=np.array([[result.se**2]]),
        factors={absorbed: {"unit": units, "time": periods}[absorbed]} if absorbed else {},
    )
    rows = Rows(panel, keys, "unit", "time", panel.weight_by_cell[units, periods])
    return match_regression(peer, rows, None)


# Staggered adoption


def _staggered(panel: Panel, result: Any, adjust: list[str] | None, locate: _Locate) -> Match:
    recorded = _recorded_input(result)
    listed = list(recorded["covariates"] or ()) if "covariates" in recorded else None
    lacking = [name for name in listed or () if not has_names(panel.covariates, [name])]
    if adjust is None and not lacking:  # otherwise the panel may have them under other names
        adjust = listed

    def attempts() -> Iterator[Callable[[], Fit]]:
        for each in _candidate_panels(panel, result):
            for covariates in adjustments(each, adjust):
                if not hasattr(result, "control_group"):
                    yield partial(imputation, each, adjust=covariates, se="none")
                    continue
                yield partial(_group_time, result, each, covariates, clipped=True)
                yield partial(_group_time, result, each, covariates, clipped=False)
                if _has_varying_base(result):
                    yield partial(_from_varying_base, result, each, covariates)

    effect, se = result.overall_att, result.overall_se
    match = Match(effect, se, nearest_fit(effect, attempts()))
    if match.agrees:
        return match
    cause = _why_different(panel, result, listed, locate)
    if lacking:
        cause = f"It adjusts for {listing(lacking)}, which the panel lacks. Add it to covariates=."
    elif listed is not None and set(covariate_names(panel, adjust)) != set(listed):
        cause = f"It adjusts for {listing(listed) or 'nothing'}. Leave adjust= out."
    return replace(match, cause=cause)


def _group_time(result: Any, panel: Panel, adjust: Iterable[str], clipped: bool) -> Fit:
    """With ``clipped``, the propensity scores are clipped and weighted in diff-diff's way."""
    control = "not_yet" if result.control_group == "not_yet_treated" else "never"
    options: dict[str, object] = {"control": control, "adjust": covariate_names(panel, adjust)}
    if clipped and options["adjust"]:
        options["clip"] = float(getattr(result, "pscore_trim", 0.01))
    return solve(Solver(group_time.ESTIMATOR, options, panel), Request("none"))


def _has_varying_base(result: Any) -> bool:
    return getattr(result, "base_period", None) == "varying" and result.anticipation > 1


def _from_varying_base(result: Any, panel: Panel, adjust: Iterable[str]) -> Fit:
    """By default it measures each period of anticipation from the one before it."""
    fit = _group_time(result, panel, adjust, clipped=True)
    solution, labels = fit.solution, fit.panel.periods
    assert isinstance(solution, CellSolution)
    weights, shares = fit.cell_weights().copy(), solution.shares(OVERALL)
    for cohort, start in enumerate(solution.starts):
        for period in range(start + 1, min(start + result.anticipation, len(labels))):
            earlier = Estimand(labels[start], labels[period - 1])
            weights -= shares[cohort, period] * solution.weights(earlier)
    note = Note(
        Code.NOT_AN_AVERAGE,
        "With base_period='varying' it measures each period of anticipation from the one before, "
        "so its estimate mixes effects with changes in them, and cannot be refitted here. Prefer "
        "base_period='universal'.",
    )
    fixed = from_weights(fit.panel, weights, name="diff-diff's group-time ATT")
    return replace(fixed, notes=(*fit.notes, note))


def _why_different(panel: Panel, result: Any, covariates: list[str] | None, locate: _Locate) -> str:
    """Why no fit of ours has its estimate. ``covariates`` are None if it does not list them."""
    if panel.anticipation or panel.window:
        return (
            "It counts every period from its anticipation on in the effect. Build the panel "
            "without anticipation= and window=, which drop cells."
        )
    recorded = _recorded_input(result)
    if (table := recorded.get("df")) is not None:
        with suppress(PanelError):
            rows, outcome = locate(panel, table), table[recorded["outcome"]].to_numpy(float)
            if cause := rows.other_outcome(outcome):
                return cause
    if getattr(result, "survey_metadata", None) and panel.weights is None:
        return _SURVEY
    if hasattr(result, "control_group"):
        if not getattr(result, "panel", True) or not panel.is_balanced:
            return (
                "With repeated cross-sections or gaps, it weights units and cohorts otherwise than "
                "group_time does. Fit both on a balanced panel, or use group_time."
            )
        if _has_varying_base(result):
            return (
                "It measures each period of anticipation from the one before, which is reproduced "
                "only with fixed covariates and controls. Fit it with base_period='universal'."
            )
        if covariates:
            return (
                "With covariates, only its estimation_method='dr' is reproduced here. If it used "
                "that, check that the panel has the same outcome and covariates."
            )
    if covariates is None:
        return f"If it had covariates, name them in adjust=. If not, the data differ. {_REBUILD}"
    return f"Its options are all reproduced, so {OTHER_DATA}. {_REBUILD}"
