"""Our fit for a peer's regression.

A two-way regression becomes ``twfe``, so it can be refitted. Leads and lags, and any other
regression, become fixed cell weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._numerics.fixed_effects import is_nested, is_rounding
from ...errors import PanelError, counted, listing
from ...notes import Code, Note
from ...panel.core import Panel
from ...panel.sample import interaction_note
from ..custom import Weighted
from ..fit import Fit
from ..twfe import twfe
from .matching import Match, Rows, two_way_variance, with_own_residual
from .regressions import Effect, PeerRegression, as_factor, families, find_effect, interactions
from .spans import Span

#: Residual variances that differ by less than this share are the same.
SAME_VARIANCE = 1e-5


def effect_of(peer: PeerRegression, rows: Rows) -> Effect:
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
    return effect


def match_regression(peer: PeerRegression, rows: Rows) -> Match:
    """``twfe`` if that is the same fit, and otherwise the regression's own cell weights."""
    effect = effect_of(peer, rows)
    translation = _Translation(peer, rows, effect)

    def has_its_residuals(variance: float) -> bool:
        theirs = rows.mean_square(peer.residuals)
        rounding = 1e-12 * np.nanvar(rows.source.outcome)
        return bool(np.isclose(variance, theirs, rtol=SAME_VARIANCE, atol=rounding))

    def matched(fit: Fit) -> Match:
        names = translation.interactions
        if names and "interactions" not in fit.details:
            details = {**fit.details, "interactions": names}
            notes = (*fit.notes, *interaction_note(fit.panel, names))
            fit = replace(fit, details=details, notes=notes)
        return Match(effect.value, effect.se, fit, peer.df)

    if len(effect.names) == 1:
        with suppress(PanelError):
            panel, adjust = translation.specification()
            if (match := matched(twfe(panel, adjust=adjust, se="none"))).agrees:
                if has_its_residuals(two_way_variance(match.fit)):
                    return match
                if not translation.has_two_way_effects() and has_its_residuals(
                    variance := translation.own_design[1]
                ):
                    return matched(with_own_residual(match.fit, variance))
    match = matched(_on_own_design(translation))
    if match.agrees:
        if has_its_residuals(translation.own_design[1]):
            return match
        return replace(match, doubt=rows.other_outcome(peer.outcome))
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
    weights, variance = translation.own_design
    whole, lags = translation.rows.source, len(translation.effect.names)
    if lags == 1 or not translation.has_two_way_effects():
        panel = replace(translation.rows.usable(translation.sample()), covariates={}, categories={})
        options = {"residual_variance": variance, "weights": on_part(weights, whole, panel)}
        fit = OtherRegression.fit("Your regression", panel, **options)
        return replace(fit, details={"lags": lags} if lags > 1 else {})
    panel, adjusted = translation.specification()
    options = {"lags": lags, "adjusted": adjusted, "weights": on_part(weights, whole, panel)}
    fit = MeanOfRegressionLags.fit("Your event study", panel, residual_variance=variance, **options)
    cohorts = len(panel.adoption_starts)
    if panel.doses is not None or cohorts < 2:
        return fit
    text = (
        "Under staggered adoption, a lead or lag mixes in the effects at other event times if "
        "cohorts' effects differ: compare imputation or group_time."
    )
    return replace(fit, notes=(*fit.notes, Note(Code.NOT_AN_AVERAGE, text, cohorts=cohorts)))


def on_part(values: np.ndarray, whole: Panel, part: Panel) -> np.ndarray:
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
        # An interaction that the peer left out as collinear may be so with the treatment itself.
        idle = [name for name in peer.left_out if not self.design[name][rows.treatment == 0].any()]
        self._others = self.design.drop(columns=[*effect.names, *idle])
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
        return self.rows.usable(replace(panel, covariates=covariates)), adjust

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
            if not self._controls.holds(effects, 1e-6 * float(np.linalg.norm(effects))):
                return False
        return True

    @cached_property
    def _controls(self) -> Span:
        """All columns but the effect's."""
        # With each lag's difference from the first as a control, the coefficient of the lags' sum,
        # which is the treatment, is the mean of their coefficients.
        lags = self.design[self.effect.names].to_numpy(float)
        columns = np.hstack([self._others.to_numpy(float), lags[:, 1:] - lags[:, :1]])
        factors = [self._factors[name] for name in self.peer.factors]
        return Span(columns, factors, self.rows.weights)

    @cached_property
    def own_design(self) -> tuple[np.ndarray, float]:
        """The effect's cell weights on the whole panel's grid, and the residual variance."""
        rows = self.rows
        outcome = rows.source.outcome[rows.units, rows.periods]
        weights, errors = self._controls.regress(outcome, rows.treatment)
        return rows.sums(weights), float(np.average(errors**2, weights=rows.weights))
