"""The outcome less what the fit's specification explains, as the untreated cells estimate it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..errors import PanelError
from ..fitting.fit import Fit
from ..fitting.prepare import complete_covariates
from ..numerics.fixed_effects import FixedEffects, Regression
from ..panel.core import Panel
from ..sensitivity.paths import Paths
from .pool import Pool
from .targets import DUST, Targets

#: More strata than this are taken out as any other absorbed effect is.
_MOST_STRATA = 100
_ROUNDS = 20


class Residuals:
    """``values`` are net of fixed effects and adjusted covariates, in treated cells too.

    ``paths`` are the untreated ones among them, ready to show how paths vary. ``design`` is what
    the pool of each period should hold fixed. Unit trends stay in, since the past predicts them.
    """

    def __init__(self, fit: Fit, targets: Targets) -> None:
        panel = self._panel = fit.panel
        cells, outcome = panel.untreated, panel.filled_outcome
        sloped = fit.adjusted if fit.kind.removes_covariates else ()
        self._effects = FixedEffects(cells, None, list(panel.absorbed.values()))
        _check_settled(panel, self._effects, targets.weights)

        covariates = complete_covariates(panel, sloped)
        self._regression = Regression(self._effects, covariates)
        self._kept = [covariates[name] for name in self._regression.names]
        if self._kept:
            outcome = outcome - np.tensordot(self._regression.coefficients(outcome), self._kept, 1)
        self.values = self._effects.deviations(outcome)

        self._strata = _strata(panel)
        self.design = np.ones((panel.shape[0], 1)) if self._strata is None else self._strata
        if fit.adjusted and not sloped:
            self.design = np.hstack([self.design, _traits(panel, fit.adjusted)])
            self._take_out_traits()
            panel = panel.with_outcome(self.values)
        self.paths = Paths.untreated(panel, sloped)

    def _take_out_traits(self) -> None:
        """Each trait has a slope in every period. Those and the fixed effects take turns."""
        pool = Pool(self._panel.untreated, np.ones(len(self.design)), self.design)
        for _ in range(_ROUNDS):
            self.values = self._effects.deviations(self.values - pool.fitted(self.values))

    @property
    def covariates(self) -> list[np.ndarray]:
        """Those with a slope, each net of the fixed effects."""
        return [self._effects.deviations(each) for each in self._kept]

    def slope_weights(self) -> list[np.ndarray]:
        """The cell weights behind each of their slopes."""
        return [self._regression.cell_weights(each) for each in np.eye(len(self._kept))]

    def imputation_weights(self, weights: np.ndarray) -> list[np.ndarray]:
        """Cell weights that impute this target with the absorbed effects, and without them.

        There are none if the pool's design already holds those effects.
        """
        panel = self._panel
        if not panel.absorbed or self._strata is not None:
            return []
        both = self._effects, FixedEffects(panel.untreated)
        return [weights - each.mask * each.surface(weights) for each in both]


def _strata(panel: Panel) -> np.ndarray | None:
    """Units x groups, if the absorbed effects are those of a few groups of units by period."""
    strata = _recovered_strata(panel) if panel.strata is None else panel.strata
    if strata is None or len(groups := np.unique(strata)) > _MOST_STRATA:
        return None
    return (strata[:, None] == groups).astype(float)


def _recovered_strata(panel: Panel) -> np.ndarray | None:
    """A peer's fit gives each cell's level, and does not say that the levels are such groups."""
    if len(panel.absorbed) != 1:
        return None
    from scipy.sparse.csgraph import connected_components

    (levels,), seen, (units, periods) = panel.absorbed.values(), panel.observed, panel.shape
    # Units that share a level are linked. Periods whose dummies were dropped have fewer levels.
    counts = np.array([len(np.unique(levels[seen[:, at], at])) for at in range(periods)])
    rows, columns = np.nonzero(seen & (counts == counts.max()))
    nodes = units + np.unique(levels[rows, columns] * periods + columns, return_inverse=True)[1]
    links = sparse.coo_array((np.ones(len(rows)), (rows, nodes)), shape=(nodes.max() + 1,) * 2)
    strata = connected_components(links, directed=False)[1][:units]
    if strata.max() >= _MOST_STRATA:
        return None
    by_period = strata[:, None] * periods + np.arange(periods)
    choices = [levels], [by_period], [levels, by_period]
    return strata if len({FixedEffects(seen, None, each).rank for each in choices}) == 1 else None


def _traits(panel: Panel, names: tuple[str, ...]) -> np.ndarray:
    """Units x covariates, standardised: each value nearest the period before the first adoption."""
    distance = np.arange(panel.shape[1]) - (panel.adoption.min() - 1)
    distance = np.where(distance > 0, distance + panel.shape[1], -distance)
    columns = []
    for values in (panel.covariates[name] for name in names):
        nearest = np.where(np.isnan(values), np.inf, distance).argmin(axis=1)
        trait = values[np.arange(len(values)), nearest]
        columns.append(np.nan_to_num(trait - np.nanmean(trait)) / (np.nanstd(trait) or 1.0))
    return np.column_stack(columns)


def _check_settled(panel: Panel, effects: FixedEffects, weights: np.ndarray) -> None:
    """Fixed effects that no untreated cell settles must cancel in the target."""
    if effects.connected()[weights != 0].all():
        return
    rng = np.random.default_rng(0)
    surface = rng.normal(size=panel.shape[1]) + rng.normal(size=(panel.shape[0], 1))
    for levels in panel.absorbed.values():
        surface += rng.normal(size=levels.max() + 1)[levels]
    if abs(np.vdot(weights, effects.deviations(surface))) > DUST * np.abs(weights).sum():
        raise PanelError(
            "The estimate gives weight to treated cells that no untreated cell can be compared "
            f"with, among {panel.name_cells((weights != 0) & ~effects.connected())}. Leave those "
            "out, or add controls for them."
        )
