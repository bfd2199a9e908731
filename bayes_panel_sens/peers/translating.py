"""A peer's regression as a specification of our own, on the user's panel."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..numerics.fixed_effects import is_rounding
from ..numerics.groups import adding_by
from ..numerics.many_way import is_nested
from ..panel.core import Panel
from .regressions import PeerRegression
from .rows import Rows
from .terms import Effect, as_factor, families, interactions


class Translation:
    """The regressors beside the effect, as fixed effects, trends and covariates."""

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
        """Each period's time, if these regressors give all but ``spare`` units a slope in it."""
        units, periods = self.rows.units, self.rows.periods
        block = self.design[names].to_numpy()
        rows, columns = np.nonzero(block)
        if len(names) < max(len(np.unique(units)) - spare, 3) or not len(rows):
            return None
        if not is_nested(columns, units[rows]) or not is_nested(
            periods[rows], block[rows, columns]
        ):
            return None
        times = np.zeros(self.rows.source.shape[1])
        times[periods[rows]] = block[rows, columns]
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

    def personal(self) -> list[str]:
        """The regressors and effects that differ between the rows of a cell."""
        cells = self.rows.cells
        columns = {name: column.to_numpy(float) for name, column in self._others.items()}
        columns |= {name: self._factors[name] for name in self.peer.factors}
        return [str(name) for name, values in columns.items() if not is_nested(cells, values)]

    def has_two_way_effects(self) -> bool:
        """Whether its columns span them, however they were spelled out."""
        rng = np.random.default_rng(0)
        for index in (self.rows.units, self.rows.periods):
            if any(is_nested(levels, index) for levels in self._factors.values()):
                continue
            surface = rng.normal(size=index.max() + 1)[index]
            if np.linalg.norm(self._residual(surface)) > 1e-6 * np.linalg.norm(surface):
                return False
        return True

    @cached_property
    def _controls(self) -> Any:
        """All columns but the effect's, weighted and of unit length."""
        from scipy import sparse

        # Beside the lags' sum and their differences, the sum's coefficient is their mean.
        lags = self.design[self.effect.names].to_numpy(float)
        columns = np.hstack([self._others.to_numpy(float), lags[:, 1:] - lags[:, :1]])
        blocks = [sparse.csr_array(columns)]
        blocks += [adding_by(self._factors[name]).T for name in self.peer.factors]
        controls = sparse.diags_array(np.sqrt(self.rows.weights)) @ sparse.hstack(blocks)
        lengths = np.sqrt(controls.multiply(controls).sum(axis=0))
        return controls @ sparse.diags_array(1 / np.maximum(lengths, 1e-300))

    def _residual(self, values: np.ndarray) -> np.ndarray:
        """Times the root of each row's weight."""
        from scipy.sparse.linalg import lsmr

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
