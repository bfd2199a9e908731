"""Our fit for a peer's regression: two-way, with leads and lags, two-stage, or any other."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from ..estimators.imputation import Imputation, imputation
from ..estimators.twfe import twfe
from ..fitting.custom import Weighted, design_of, users_estimator
from ..fitting.fit import Fit, solve
from ..fitting.inference import Request
from ..fitting.prepare import interaction_note
from ..fitting.solver import Solver
from ..numerics.many_way import is_nested
from ..panel.core import Panel
from .matching import Match, adjustments, nearest_fit, with_own_residual
from .regressions import PeerRegression
from .rows import Rows
from .terms import Effect, find_effect
from .translating import Translation

#: did2s recovers its fixed effects by an iteration that stops early.
_TWO_STAGE_TOLERANCE = 1e-3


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


class MeanOfLags(Weighted):
    """Fixed cell weights of the mean of an event study's coefficients from adoption on."""

    def __init__(self, panel: Panel, *, lags: int, adjusted: Sequence[str], **options: Any) -> None:
        options.pop("residual_variance", None)
        super().__init__(panel, **options)
        self.adjusted, self.details = tuple(adjusted), {"lags": lags}
        self.notes.append(
            f"The effect is the plain mean of the {counted(lags, 'coefficient')} from adoption on. "
            "Its cell weights are held fixed, so it has no backtests, and no audits that refit."
        )


class MeanOfRegressionLags(MeanOfLags):
    traits: ClassVar[dict[str, Any]] = {"residual": "regression"}


def _fixed(
    name: str, kind: type[Weighted], whole: Panel, panel: Panel, weights: np.ndarray, **options: Any
) -> Fit:
    """A fit on ``panel``, from weights on the grid of the ``whole`` that it is a part of."""
    weights = weights[np.ix_(whole.rows_of(panel), whole.columns_of(panel))]
    options |= {"weights": weights, "design": design_of(panel)}
    return solve(Solver(users_estimator(name, kind), options, panel), Request("none"))


def _on_own_design(translation: Translation) -> Fit:
    (weights, variance), lags = translation.by_own_design(), len(translation.effect.names)
    make = partial(
        _fixed, whole=translation.rows.source, weights=weights, residual_variance=variance
    )
    if lags > 1 and translation.has_two_way_effects():
        panel, adjusted = translation.specification()
        fit = make(
            "Your event study", MeanOfRegressionLags, panel=panel, lags=lags, adjusted=adjusted
        )
        if panel.doses is None and len(panel.adoption_starts) > 1:
            note = (
                "Under staggered adoption, a lead or lag mixes in the effects at other event times "
                "if cohorts' effects differ: compare imputation or group_time."
            )
            fit = replace(fit, notes=(*fit.notes, note))
    else:
        panel = replace(translation.sample().usable(), covariates={}, categories={})
        fit = make("Your regression", OtherRegression, panel=panel)
        fit = replace(fit, details={"lags": lags} if lags > 1 else {})
    return fit


def _with_interactions(fit: Fit, names: list[str]) -> Fit:
    if not names or "interactions" in fit.details:
        return fit
    details = {**fit.details, "interactions": names}
    return replace(fit, details=details, notes=(*fit.notes, *interaction_note(names)))


def _one_stage(peer: PeerRegression, rows: Rows, effect: Effect) -> Match:
    translation = Translation(peer, rows, effect)

    def matched(fit: Fit) -> Match:
        fit = _with_interactions(fit, translation.interactions)
        return Match(effect.value, effect.se, fit, peer.df)

    if len(effect.names) == 1:
        with suppress(PanelError):
            panel, adjust = translation.specification()
            if (match := matched(twfe(panel, adjust=adjust, se="none"))).agrees:
                if translation.has_two_way_effects():
                    return match
                return matched(with_own_residual(match.fit, translation.by_own_design()[1]))
    match = matched(_on_own_design(translation))
    if match.agrees:
        return match
    if personal := translation.personal():
        cause = (
            f"It adjusts for {listing(personal)}, which differs between the rows of a cell, as a "
            "person's traits do. Then its estimate is no weighted sum of the cells' means. Fit it "
            "without that, or on a table of cell means."
        )
    else:
        cause = rows.other_outcome(peer.outcome) or (
            "Its outcome and treatment are the panel's, yet least squares on its own columns gives "
            "another number. Tighten its tolerance, or drop nearly collinear columns."
        )
    return replace(match, cause=cause)


def _guessed_clusters(peer: PeerRegression, rows: Rows, panel: Panel) -> Panel:
    """did2s keeps only their number, which is enough if one grouping of the units has it."""
    units, count = rows.units, peer.cluster_count
    if count == len(np.unique(units)):
        return replace(panel, clusters=None)
    if count == len(np.unique(panel.cluster_codes[units])):
        return panel
    found = []
    for _, column in peer.data.items():
        with suppress(TypeError):  # cells that hold lists
            codes = pd.factorize(column, use_na_sentinel=False)[0]
            if codes.max() + 1 == count and is_nested(units, codes[rows.matched]):
                found.append(codes)
    if found and all(np.array_equal(each, found[0]) for each in found):
        return rows.clustered(panel, found[0][:, None])
    return panel.with_notes(
        f"The fit has {count} clusters, and does not say which. The standard errors computed here "
        "do not use them: give the panel that column as cluster=."
    )


def _mean_of_imputed_lags(fit: Fit, rows: Rows, lags: np.ndarray) -> Fit:
    """Each coefficient of a second stage is the mean of its rows' imputed effects."""
    whole, panel, solution = rows.source, fit.panel, fit.solution
    assert isinstance(solution, Imputation)
    shares = lags * rows.weights[:, None]
    cells = rows.sums((shares / shares.sum(axis=0)).mean(axis=1))
    weights = solution.weights_of(cells[np.ix_(whole.rows_of(panel), whole.columns_of(panel))])
    options = {"lags": lags.shape[1], "adjusted": fit.adjusted}
    return _fixed("Your two-stage event study", MeanOfLags, panel, panel, weights, **options)


def _two_stage(peer: PeerRegression, rows: Rows, effect: Effect, adjust: Any) -> Match:
    """Gardner's estimator is imputation. The result does not keep its first stage."""
    design, panel = peer.design[rows.matched], _guessed_clusters(peer, rows, rows.sample()).usable()

    def attempt(panel: Panel, covariates: Any) -> Fit:
        fit = imputation(panel, adjust=covariates, se="none")
        if len(effect.names) == 1:
            return fit
        return _mean_of_imputed_lags(fit, rows, design[effect.names].to_numpy(float))

    panels = [panel]
    if panel.further_effects:
        panels.append(panel.without_further_effects())
    choices = adjustments(panel, adjust)
    fit = nearest_fit(effect.value, (partial(attempt, p, c) for p in panels for c in choices))
    match = Match(effect.value, effect.se, fit, peer.df, tolerance=_TWO_STAGE_TOLERANCE)
    if match.agrees:
        return match
    others = design.filter(peer.slopes.index).drop(columns=effect.names)[rows.treatment != 0]
    cause = rows.other_outcome(peer.outcome) or (
        "It does not keep its first stage. Give the panel that stage's covariates, name them in "
        "adjust=, and give any further fixed effects as absorb=."
    )
    if len(np.unique(rows.cells)) < len(rows.cells):
        cause += (
            " A covariate that differs between the rows of a cell, as a person's traits do, cannot "
            "be taken over: fit it without that, or on a table of cell means."
        )
    if len(covariates := others.columns[others.any()]):
        cause = f"Its second stage has {listing(covariates)} too. Keep covariates to the first."
    return replace(match, cause=cause)


def match_regression(peer: PeerRegression, rows: Rows, adjust: Any) -> Match:
    effect, cause = Effect.of(peer, [peer.slopes.index[0]]), ""
    if rows.matched.any():
        effect, cause = find_effect(peer, rows)
    if cause := rows.strays() or cause:
        ours = twfe(rows.source, se="none").effect
        raise PanelError(
            f"This fit's estimate is {effect.value:.6g}, and twfe on the panel gives {ours:.6g}. "
            f"{cause}"
        )
    if peer.is_two_stage:
        return _two_stage(peer, rows, effect, adjust)
    return _one_stage(peer, rows, effect)
