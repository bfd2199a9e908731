"""Our fit for each of diff-diff's results.

A result does not record all that made it. We take what it does record, fit each specification that
it may then have had, and keep the one that gives its estimate. If none does, the ``Match`` names
the likeliest cause.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import PanelError, counted, listing
from ...inference.estimands import OVERALL, Estimand
from ...inference.solution import CellSolution
from ...inference.solver import Solver
from ...inference.standard_errors import Request
from ...notes import Code, Note
from ...panel.columns import has_names
from ...panel.core import Panel
from ...panel.sample import covariate_names
from .. import group_time
from ..custom import from_weights
from ..fit import Fit, solve
from ..imputation import Imputation, imputation
from .diff_diff_design import (
    REBUILD,
    SURVEY,
    Locate,
    is_weighted,
    recorded_input,
    weights_doubt,
    with_its_clusters,
    with_its_interval,
    with_its_weights,
)
from .diff_diff_regression import match_two_by_two
from .donors import donor_fit
from .matching import OTHER_DATA, Match, adjustments, nearest_fit

_SYNTHETIC = ("SyntheticDiDResults", "SyntheticControlResults")
_STAGGERED = ("CallawaySantAnnaResults", "ImputationDiDResults", "TwoStageDiDResults")


def match_diff_diff(
    panel: Panel, result: Any, adjust: list[str] | None, data: pd.DataFrame | None, locate: Locate
) -> Match:
    kind = type(result).__name__
    if kind not in (*_SYNTHETIC, *_STAGGERED, "DiDResults"):
        raise PanelError(f"No estimator here matches diff-diff's {kind}. Use from_function.")
    if kind != "DiDResults":  # the others take no further effects
        panel = panel.without_further_effects()
    panel = with_its_clusters(with_its_weights(panel, result, locate), result, data, locate)
    if kind in _SYNTHETIC:
        return with_its_interval(_synthetic(panel, result), result)
    if kind in _STAGGERED:
        match = _staggered(panel, result, adjust, locate)
    else:
        match = match_two_by_two(panel, result, adjust, data, locate)
    if doubt := weights_doubt(panel, result):
        match = replace(match, cause=doubt, doubt=doubt)
    return with_its_interval(match, result)


def _timings(panel: Panel, result: Any) -> Iterator[Panel]:
    """Under anticipation, earlier adoption first. But the user may have moved adoption already."""
    if (periods := getattr(result, "anticipation", 0)) and not panel.anticipation:
        with suppress(PanelError):
            yield _anticipated(panel, periods)
    yield panel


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


def _synthetic(panel: Panel, result: Any) -> Match:
    if hasattr(result, "time_weights"):
        weights, name = (result.unit_weights, result.time_weights), "diff-diff's synthetic DiD"
    else:
        weights, name = (result.donor_weights, None), "diff-diff's synthetic control"
    cause = (
        "Either the data differ, or it adjusted for covariates, which its weights do not carry. "
        f"{REBUILD}"
    )
    if is_weighted(result):
        cause = (
            "It weights the treated units by the survey, which donor weights do not carry. Fit it "
            f"without survey weights. If those units weigh the same: {cause}"
        )
    is_resampled = getattr(result, "variance_method", "placebo") != "placebo"
    fit = donor_fit(replace(panel, weights=None), *weights, name)
    return Match(result.att, result.se, fit, cause=cause, needs_clusters=is_resampled)


# Staggered adoption


def _staggered(panel: Panel, result: Any, adjust: list[str] | None, locate: Locate) -> Match:
    recorded = recorded_input(result)
    listed = list(recorded["covariates"] or ()) if "covariates" in recorded else None
    lacking = [name for name in listed or () if not has_names(panel.covariates, [name])]
    if adjust is None and not lacking:  # otherwise the panel may have them under other names
        adjust = listed
    choices = adjustments(panel, adjust)
    if listed is not None:  # fewer may give the same estimate, but not the same residuals
        enough = [each for each in choices if len(covariate_names(panel, each)) >= len(listed)]
        choices = enough or choices

    def attempts(choices: list[Any]) -> Iterator[Callable[[], Fit]]:
        for each in _timings(panel, result):
            for covariates in choices:
                if not hasattr(result, "control_group"):
                    yield partial(imputation, each, adjust=covariates, se="none")
                    continue
                yield partial(_group_time, result, each, covariates, clipped=True)
                yield partial(_group_time, result, each, covariates, clipped=False)
                if _has_varying_base(result):
                    yield partial(_from_varying_base, result, each, covariates)

    effect, se = result.overall_att, result.overall_se
    is_same = partial(_has_its_cell_effects, result)
    match = Match(effect, se, nearest_fit(effect, attempts(choices), is_same))
    is_short = listed is not None and not enough
    cause = ""
    if listed is not None and not lacking and _differ(panel, adjust, listed):
        cause = f"It adjusts for {listing(listed) or 'nothing'}. Leave adjust= out."
    if match.agrees and is_same(match.fit) and not is_short and not cause:
        return match
    if lacking:
        cause = f"It adjusts for {listing(lacking)}, which the panel lacks. Add it to covariates=."
    cause = cause or _why_different(panel, result, listed, locate)
    return replace(match, cause=cause, doubt=cause)


def _differ(panel: Panel, *choices: list[str] | None) -> bool:
    return len({frozenset(covariate_names(panel, each)) for each in choices}) > 1


def _has_its_cell_effects(result: Any, fit: Fit) -> bool:
    """Whether an imputation has the effects that it records for its treated rows, in any order."""
    if not isinstance(fit.solution, Imputation):
        return True
    rows = result.treatment_effects.dropna(subset="tau_hat").query("weight > 0")
    sums = rows.assign(total=rows.tau_hat * rows.weight).groupby(
        list(rows.columns[:2]), observed=True
    )
    theirs = np.sort(sums["total"].sum() / sums["weight"].sum())
    ours = np.sort(fit.solution.cell_effects[fit.panel.treated])
    slack = 1e-4 * ours.std() + 1e-7 * np.nanstd(fit.panel.outcome)
    return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=0, atol=slack)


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


def _why_different(panel: Panel, result: Any, covariates: list[str] | None, locate: Locate) -> str:
    """Why no fit of ours has its estimate. ``covariates`` are None if it does not list them."""
    if panel.anticipation or panel.window:
        return (
            "It counts every period from its anticipation on in the effect. Build the panel "
            "without anticipation= and window=, which drop cells."
        )
    recorded = recorded_input(result)
    if (table := recorded.get("df")) is not None:
        with suppress(PanelError):
            rows, outcome = locate(panel, table), table[recorded["outcome"]].to_numpy(float)
            if cause := rows.other_outcome(outcome):
                return cause
    if is_weighted(result) and panel.weights is None:
        return SURVEY
    if hasattr(result, "control_group"):
        if not getattr(result, "panel", True) or not panel.is_balanced:
            return (
                "With repeated cross-sections or gaps, it weights units and cohorts otherwise than "
                "group_time does. Fit both on a balanced panel, or use group_time."
            )
        if late := [each for each in result.groups if each > max(result.time_periods)]:
            return (
                f"Its units that adopt after the last period ({listing(late)}) are not never "
                "treated, as they are in the panel. Give them first_treat 0, or leave them out."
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
        return f"If it had covariates, name them in adjust=. If not, the data differ. {REBUILD}"
    rebuild = REBUILD.replace("outcome", "outcome, covariates") if covariates else REBUILD
    return f"Its options are all reproduced, so {OTHER_DATA}. {rebuild}"
