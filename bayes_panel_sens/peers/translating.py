"""A peer's regression as a specification of our own, on the user's panel."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from ..numerics.fixed_effects import is_rounding
from ..numerics.many_way import is_nested
from ..panel.columns import get_column
from ..panel.core import Panel
from .regressions import PeerRegression


def _positions(data: pd.DataFrame, labels: pd.Index, level: int, name: str | None) -> np.ndarray:
    """Each row's position among the panel's units or periods; -1 if it is not there."""
    role = ("unit", "time")[level]
    try:
        column = get_column(data, name or labels.name or role, role)
    except PanelError as error:
        if name is not None or data.index.nlevels != 2:
            raise PanelError(f"{error} Name that column of the fit's data with {role}=.") from None
        column = pd.Series(data.index.get_level_values(level))
    known = {str(label): at for at, label in enumerate(labels)}
    known.update((label, at) for at, label in enumerate(labels))
    codes, values = pd.factorize(column)
    return np.array([*(known.get(each, known.get(str(each).strip(), -1)) for each in values), -1])[
        codes
    ]


class Translation:
    """The regression's rows on the panel's grid, matched by unit and period."""

    def __init__(
        self, panel: Panel, peer: PeerRegression, unit: str | None, time: str | None
    ) -> None:
        self.source, self.peer = panel, peer
        units = _positions(peer.data, panel.units, 0, unit)
        periods = _positions(peer.data, panel.periods, 1, time)
        self.matched = (units >= 0) & (periods >= 0) & panel.observed[units, periods]
        self.units, self.periods = units[self.matched], periods[self.matched]
        self.design = peer.design[self.matched]
        self.weights = (
            np.ones(len(self.units)) if peer.weights is None else peer.weights[self.matched]
        )
        self._totals = self._sums(self.weights)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        shape = self.source.shape
        return np.bincount(
            self.units * shape[1] + self.periods, values, shape[0] * shape[1]
        ).reshape(shape)

    def _means(self, values: np.ndarray) -> np.ndarray:
        empty = np.full(self._totals.shape, np.nan)
        return np.divide(
            self._sums(self.weights * values), self._totals, out=empty, where=self._totals > 0
        )

    def treatment_term(self) -> str:
        """The regressor that is nearest to the panel's treatment."""
        treatment = self.source.treatment[self.units, self.periods]
        distances = (
            self.design.filter(list(self.peer.slopes.index)).sub(treatment, axis=0).abs().sum()
        )
        return str(distances.idxmin())

    def _families(self, term: str) -> dict[str, list[str]]:
        """The other regressors, with those that one formula term spelled out kept together."""
        families: dict[str, list[str]] = {}
        for name in self.design.columns.drop(term):
            families.setdefault(re.sub(r"\[.*?\]|::[^:]*", "", name), []).append(name)
        return families

    def _as_factor(self, names: list[str]) -> np.ndarray | None:
        """Level numbers, if these regressors are the dummies of one factor."""
        block = self.design[names].to_numpy()
        if len(names) < 3 or not np.isin(block, (0, 1)).all() or block.sum(axis=1).max() > 1:
            return None
        return (block @ np.arange(1, len(names) + 1)).astype(int)

    def _factors(self, term: str) -> dict[str, np.ndarray]:
        """Each row's level of each effect, whether absorbed or spelled out as dummies."""
        factors = {
            name: pd.factorize(each[self.matched])[0] for name, each in self.peer.factors.items()
        }
        for family, names in self._families(term).items():
            if (levels := self._as_factor(names)) is not None:
                factors[family] = levels
        return factors

    def _trend(self, names: list[str], spare: int) -> np.ndarray | None:
        """Each period's time, if these regressors give all but ``spare`` units a slope in it."""
        block = self.design[names].to_numpy()
        rows, columns = np.nonzero(block)
        if len(names) < max(len(np.unique(self.units)) - spare, 3) or not is_nested(
            columns, self.units[rows]
        ):
            return None
        if not is_nested(self.periods[rows], block[rows, columns]):
            return None
        times = np.zeros(self.source.shape[1])
        times[self.periods[rows]] = block[rows, columns]
        return times

    def _sample(self) -> Panel:
        """The panel on the regression's rows, with its weights and clusters."""
        source, used = self.source, self._totals > 0
        panel = replace(
            source.without_cells(~used), weights=None, absorbed={}, strata=None, trend=None
        )
        if unused := int((source.observed & ~used).sum()):
            panel = panel.with_notes(f"The fit did not use {counted(unused, 'cell')} of the panel.")
        if np.ptp(self._totals[used]):
            largest = np.maximum(self._totals.max(axis=1), self._totals[used].min())
            weights = np.where(used, self._totals, largest[:, None])
            panel = replace(panel, weights=weights if np.ptp(weights, axis=1).any() else largest)
        if self.peer.clusters is not None:
            codes = pd.factorize(self.peer.clusters[self.matched])[0]
            if is_nested(self.units, codes):
                clusters = np.zeros(source.shape[0], dtype=int)
                clusters[self.units] = codes
                panel = replace(panel, clusters=None if is_nested(codes, self.units) else clusters)
        return panel

    def specification(self, term: str) -> tuple[Panel, list[str]]:
        """The panel with the regression's fixed effects and regressors, and those to adjust for."""
        panel, regressors = self._sample(), []
        factors = self._factors(term)
        absorbed, spare = {}, 1
        for name, levels in factors.items():
            if not is_nested(self.units, levels) and not is_nested(self.periods, levels):
                absorbed[name] = np.zeros(panel.shape, dtype=int)
                absorbed[name][self.units, self.periods] = levels
                # Under region x period effects, one trend in each region is redundant.
                spare = max(spare, *(len(np.unique(each)) for each in absorbed[name].T))
        panel = replace(panel, absorbed=absorbed)
        for family, names in self._families(term).items():
            if family in factors:
                continue
            if (times := self._trend(names, spare)) is not None:
                panel = replace(panel, trend=times)
            else:
                regressors += names

        effects = panel.fixed_effects(panel.observed)
        covariates, adjust = dict(panel.covariates), []
        for name in regressors:
            values = self._means(self.design[name].to_numpy(float))
            left = effects.whitened(np.nan_to_num(values))
            if is_rounding(float(np.linalg.norm(left)), values[panel.observed]):
                continue
            known = covariates.get(name)
            if known is not None and not np.allclose(known[panel.observed], values[panel.observed]):
                name, known = f"{name} (in the fit)", None
            covariates[name] = values if known is None else known
            adjust.append(name)
        return replace(panel, covariates=covariates).usable(), adjust

    def has_two_way_effects(self, term: str) -> bool:
        factors = self._factors(term).values()
        return all(
            any(is_nested(levels, index) for levels in factors)
            for index in (self.units, self.periods)
        )

    def by_own_design(self, term: str) -> tuple[Panel, np.ndarray, float]:
        """The panel on its rows, the term's cell weights, and the residual variance."""
        from scipy import sparse
        from scipy.sparse.linalg import lsmr

        blocks = [sparse.csr_array(self.design.drop(columns=term).to_numpy(float))]
        for levels in self.peer.factors.values():
            codes = pd.factorize(levels[self.matched])[0]
            blocks.append(sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes))))
        root = np.sqrt(self.weights)
        others = sparse.diags_array(root) @ sparse.hstack(blocks)
        others = others @ sparse.diags_array(
            1 / np.maximum(sparse.linalg.norm(others, axis=0), 1e-300)
        )

        def residual(values: np.ndarray) -> np.ndarray:
            if not others.shape[1]:
                return root * values
            slopes = lsmr(others, root * values, atol=1e-14, btol=1e-14, maxiter=10_000)[0]
            return root * values - others @ slopes

        left = residual(self.design[term].to_numpy(float))
        errors = residual(self.source.outcome[self.units, self.periods])
        errors -= left * (left @ errors) / (left @ left)
        whole = self._sample()
        panel, weights = whole.usable(), self._sums(root * left / (left @ left))
        weights = weights[np.ix_(whole.rows_of(panel), whole.columns_of(panel))]
        return panel, weights, float(errors @ errors / self.weights.sum())

    def unmatched_note(self) -> str:
        if self.matched.all():
            return ""
        rows = listing(np.flatnonzero(~self.matched) + 1)
        return (
            f" {counted(int((~self.matched).sum()), 'row')} of the fit ({rows}) is not in the "
            "panel."
        )
