"""Our fit for a peer's regression.

A two-way regression becomes ``twfe`` and a two-stage one ``imputation``, so both can be refitted.
Leads and lags, and any other regression, become fixed cell weights.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..._numerics.fixed_effects import is_nested, is_rounding
from ..._numerics.groups import adding_by
from ...errors import PanelError, counted, listing
from ...notes import Code, Note
from ...panel.core import Panel
from ...panel.sample import interaction_note
from ..custom import Weighted
from ..fit import Fit
from ..imputation import Imputation, imputation
from ..twfe import twfe
from .matching import Match, Rows, adjustments, nearest_fit, with_own_residual
from .regressions import Effect, PeerRegression, as_factor, families, find_effect, interactions

#: did2s recovers its fixed effects by an iteration that stops early.
_TWO_STAGE_TOLERANCE = 1e-3


def match_regression(peer: PeerRegression, rows: Rows, adjust: list[str] | None) -> Match:
    """Raises if the regression has rows that the panel lacks, or another treatment."""
    effect, cause = Effect.of(peer, [peer.slopes.index[0]]), ""
    if rows.matched.any():
        effect, cause = find_effect(peer, rows)
    if cause := rows.why_unmatched() or cause:
        ours = twfe(rows.source, se="none").effect
        raise PanelError(
            f"This fit's estimate is {effect.value:.6g}, and twfe on the panel gives {ours:.6g}. "
            f"{cause}"
        )
    if peer.is_two_stage:
        return _two_stage(peer, rows, effect, adjust)
    return _one_stage(peer, rows, effect)


def _one_stage(peer: PeerRegression, rows: Rows, effect: Effect) -> Match:
    """``twfe`` if that gives the estimate, and otherwise the regression's own cell weights."""
    translation = _Translation(peer, rows, effect)

    def matched(fit: Fit) -> Match:
        names = translation.interactions
        if names and "interactions" not in fit.details:
            details = {**fit.details, "interactions": names}
            fit = replace(fit, details=details, notes=(*fit.notes, *interaction_note(names)))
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
    if within_cells := translation.within_cells():
        cause = (
            f"It adjusts for {listing(within_cells)}, which differs between the rows of a cell, "
            "as a person's traits do. Then its estimate is no weighted sum of the cells' means. "
            "Fit it without that, or on a table of cell means."
        )
    else:
        cause = rows.other_outcome(peer.outcome) or (
            "Its outcome and treatment are the panel's, yet least squares on its own columns gives "
            "another number. Tighten its tolerance, or drop nearly collinear columns."
        )
    return replace(match, cause=cause)


def _on_own_design(translation: _Translation) -> Fit:
    """Fixed cell weights, from least squares on the regression's own columns."""
    weights, variance = translation.by_own_design()
    whole, lags = translation.rows.source, len(translation.effect.names)
    if lags == 1 or not translation.has_two_way_effects():
        panel = replace(translation.sample().usable(), covariates={}, categories={})
        options = {"residual_variance": variance, "weights": _on_part(weights, whole, panel)}
        fit = OtherRegression.fit("Your regression", panel, **options)
        return replace(fit, details={"lags": lags} if lags > 1 else {})
    panel, adjusted = translation.specification()
    options = {"lags": lags, "adjusted": adjusted, "weights": _on_part(weights, whole, panel)}
    fit = MeanOfRegressionLags.fit("Your event study", panel, residual_variance=variance, **options)
    cohorts = len(panel.adoption_starts)
    if panel.doses is not None or cohorts < 2:
        return fit
    text = (
        "Under staggered adoption, a lead or lag mixes in the effects at other event times if "
        "cohorts' effects differ: compare imputation or group_time."
    )
    return replace(fit, notes=(*fit.notes, Note(Code.NOT_AN_AVERAGE, text, cohorts=cohorts)))


def _two_stage(peer: PeerRegression, rows: Rows, effect: Effect, adjust: list[str] | None) -> Match:
    """Gardner's estimator is imputation. The result does not keep its first stage."""
    design, panel = peer.design[rows.matched], _guessed_clusters(peer, rows, rows.sample()).usable()

    def attempt(panel: Panel, covariates: Iterable[str]) -> Fit:
        fit = imputation(panel, adjust=covariates, se="none")
        if len(effect.names) == 1:
            return fit
        return _mean_of_imputed_lags(fit, rows, design[effect.names].to_numpy(float))

    panels = [panel, panel.without_further_effects()] if panel.further_effects else [panel]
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


def _guessed_clusters(peer: PeerRegression, rows: Rows, panel: Panel) -> Panel:
    """did2s keeps only the number of clusters, which is enough if one grouping has so many."""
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
    text = (
        f"The fit has {count} clusters, and does not say which. The standard errors computed here "
        "do not use them: give the panel that column as cluster=."
    )
    return panel.with_notes(Note(Code.PEER_FIT, text, clusters=count))


def _mean_of_imputed_lags(fit: Fit, rows: Rows, lags: np.ndarray) -> Fit:
    """Each coefficient of a second stage is the mean of its rows' imputed effects."""
    assert isinstance(fit.solution, Imputation)
    shares = lags * rows.weights[:, None]
    cells = rows.sums((shares / shares.sum(axis=0)).mean(axis=1))
    weights = fit.solution.weights_of(_on_part(cells, rows.source, fit.panel))
    options = {"lags": lags.shape[1], "adjusted": fit.adjusted, "weights": weights}
    return MeanOfLags.fit("Your two-stage event study", fit.panel, **options)


def _on_part(values: np.ndarray, whole: Panel, part: Panel) -> np.ndarray:
    """Values on the whole panel's grid, cut to the units and periods of a part of it."""
    return values[np.ix_(whole.rows_of(part), whole.columns_of(part))]


class OtherRegression(Weighted):
    """Fixed cell weights of a regression that is not two-way, with that regression's residual."""

    traits: ClassVar[dict[str, Any]] = {"residual": "regression"}

    def __init__(self, panel: Panel, *, residual_variance: float, **options: Any) -> None:
        super().__init__(panel, **options)
        text = (
            "This regression lacks unit or period effects, or is otherwise not one that can be "
            "refitted here. Its robustness values are shares of its own residual variance, and it "
            "has no covariate benchmarks."
        )
        # This replaces the note on weights that are not centred: it gives the cause of that.
        self.notes = [Note(Code.PEER_FIT, text)]


class MeanOfLags(Weighted):
    """Fixed cell weights of the mean of an event study's coefficients from adoption on."""

    def __init__(self, panel: Panel, *, lags: int, adjusted: Sequence[str], **options: Any) -> None:
        options.pop("residual_variance", None)  # only the Riesz scale reads it, from the fit
        super().__init__(panel, **options)
        self.adjusted, self.details = tuple(adjusted), {"lags": lags}
        text = (
            f"The effect is the plain mean of the {counted(lags, 'coefficient')} from adoption on. "
            "Its cell weights are held fixed, so it has no backtests, and no audits that refit."
        )
        self.notes.append(Note(Code.PEER_FIT, text, lags=lags))


class MeanOfRegressionLags(MeanOfLags):
    """The same from a one-stage regression, whose own residual gives the Riesz scale."""

    traits: ClassVar[dict[str, Any]] = {"residual": "regression"}


class _Translation:
    """A peer's regressors, other than the effect, as our fixed effects, trends and covariates."""

    def __init__(self, peer: PeerRegression, rows: Rows, effect: Effect) -> None:
        self.peer, self.rows, self.effect = peer, rows, effect
        self.design = peer.design[rows.matched]
        self._others = self.design.drop(columns=effect.names)
        estimated = self._others.filter(peer.slopes.index)
        self.interactions = interactions(estimated, rows, effect.names[0])
        self._families = families(self._others.drop(columns=self.interactions))

    @cached_property
    def _factors(self) -> dict[str, np.ndarray]:
        """Each row's level of each effect, whether absorbed or spelled out as dummies."""
        matched = self.rows.matched
        factors = {name: pd.factorize(each[matched])[0] for name, each in self.peer.factors.items()}
        for family, names in self._families.items():
            if not self._are_leads(names) and (levels := as_factor(self.design[names])) is not None:
                factors[family] = levels
        return factors

    def _are_leads(self, names: list[str]) -> bool:
        """Whether the effect is a mean of lags, and these are dummies for earlier event times."""
        if len(self.effect.names) == 1:
            return False
        block, rows = self.design[names].to_numpy(float), self.rows
        never = ~rows.source.ever_treated[rows.units]
        return not block[never].any() and all(map(rows.follows_event_time, block.T))

    def _trend(self, names: list[str], spare: int) -> np.ndarray | None:
        """Each period's value of time, if these regressors are unit trends; otherwise None.

        Up to ``spare`` units may lack a trend, since so many are redundant.
        """
        units, periods = self.rows.units, self.rows.periods
        block = self.design[names].to_numpy()
        rows, columns = np.nonzero(block)
        if len(names) < max(len(np.unique(units)) - spare, 3) or not len(rows):
            return None
        values = block[rows, columns]
        # Each regressor must belong to one unit, and its value depend on the period alone.
        if not is_nested(columns, units[rows]) or not is_nested(periods[rows], values):
            return None
        times = np.zeros(self.rows.source.shape[1])
        times[periods[rows]] = values
        return times

    def sample(self) -> Panel:
        """The panel on the regression's rows, with its weights and clusters."""
        panel = self.rows.sample().without_further_effects()
        return self.rows.clustered(panel, self.peer.clusters)

    def specification(self) -> tuple[Panel, list[str]]:
        """The panel with the regression's fixed effects and regressors, and those to adjust for."""
        panel, regressors = self.sample(), list(self.interactions)
        units, periods = self.rows.units, self.rows.periods
        absorbed, spare = {}, 1
        for name, levels in self._factors.items():
            if not is_nested(units, levels) and not is_nested(periods, levels):
                absorbed[name] = np.zeros(panel.shape, dtype=int)
                absorbed[name][units, periods] = levels
                # Under region x period effects, one trend in each region is redundant.
                spare = max(spare, *(len(np.unique(each)) for each in absorbed[name].T))
        panel = replace(panel, absorbed=absorbed)
        for family, names in self._families.items():
            if family in self._factors or self._are_leads(names):
                continue
            if (times := self._trend(names, spare)) is not None:
                panel = replace(panel, trend=times)
            else:
                regressors += names

        effects = panel.fixed_effects(panel.observed)
        covariates, adjust = dict(panel.covariates), []
        for name in regressors:
            values = self.rows.means(self.design[name].to_numpy(float))
            left = effects.whitened(np.nan_to_num(values))
            if is_rounding(float(np.linalg.norm(left)), values[panel.observed]):
                continue
            known = covariates.get(name)
            if known is not None and not np.allclose(known[panel.observed], values[panel.observed]):
                name, known = f"{name} (in the fit)", None
            covariates[name] = values if known is None else known
            adjust.append(name)
        return replace(panel, covariates=covariates).usable(), adjust

    def within_cells(self) -> list[str]:
        """The regressors and effects that differ between the rows of a cell."""
        cells = self.rows.cells
        columns = {name: column.to_numpy(float) for name, column in self._others.items()}
        columns |= {name: self._factors[name] for name in self.peer.factors}
        return [str(name) for name, values in columns.items() if not is_nested(cells, values)]

    def has_two_way_effects(self) -> bool:
        """Whether its columns span the unit and period effects, however they were spelled out.

        They span a set of effects if they fit random values of those effects exactly.
        """
        rng = np.random.default_rng(0)
        for index in (self.rows.units, self.rows.periods):
            if any(is_nested(levels, index) for levels in self._factors.values()):
                continue
            effects = rng.normal(size=index.max() + 1)[index]
            if np.linalg.norm(self._residual(effects)) > 1e-6 * np.linalg.norm(effects):
                return False
        return True

    @cached_property
    def _controls(self) -> sparse.sparray:
        """All columns but the effect's, weighted and of unit length."""
        # With each lag's difference from the first as a control, the coefficient of the lags' sum,
        # which is the treatment, is the mean of their coefficients.
        lags = self.design[self.effect.names].to_numpy(float)
        columns = np.hstack([self._others.to_numpy(float), lags[:, 1:] - lags[:, :1]])
        blocks = [sparse.csr_array(columns)]
        blocks += [adding_by(self._factors[name]).T for name in self.peer.factors]
        controls = sparse.diags_array(np.sqrt(self.rows.weights)) @ sparse.hstack(blocks)
        lengths = np.sqrt(controls.multiply(controls).sum(axis=0))
        return controls @ sparse.diags_array(1 / np.maximum(lengths, 1e-300))

    def _residual(self, values: np.ndarray) -> np.ndarray:
        """The residual from the controls, times the square root of each row's weight."""
        from scipy.sparse.linalg import lsmr  # few fits need it, and every save loads this module

        controls, weighted = self._controls, np.sqrt(self.rows.weights) * values
        if not controls.shape[1]:
            return weighted
        slopes = lsmr(controls, weighted, atol=1e-14, btol=1e-14, maxiter=10_000)[0]
        return weighted - controls @ slopes

    def by_own_design(self) -> tuple[np.ndarray, float]:
        """The effect's cell weights on the whole panel's grid, and the residual variance."""
        rows = self.rows
        left = self._residual(rows.treatment)
        errors = self._residual(rows.source.outcome[rows.units, rows.periods])
        errors -= left * (left @ errors) / (left @ left)
        weights = rows.sums(np.sqrt(rows.weights) * left / (left @ left))
        return weights, float(errors @ errors / rows.weights.sum())
