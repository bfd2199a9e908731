"""What the untreated units have in common in each period."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._numerics.fixed_effects import FixedEffects, Regression, is_nested
from .._numerics.groups import adding_by
from ..errors import PanelError
from ..estimators.fit import Fit
from ..inference.noise import Paths
from ..panel.core import Panel
from ..panel.sample import complete_covariates
from .estimand import DUST, Estimands

_MOST_ROUNDS = 200
#: A fit is done when a further step would explain less than this share of the squares.
_CONVERGED = 1e-17
#: A direction of the design with less than this share of the largest variance is redundant.
_REDUNDANT = 1e-10


class ComparisonGroup:
    """A weighted regression in each period, on the cells of ``mask``.

    ``design`` is units x columns: a constant or strata, and perhaps traits of the units.
    """

    def __init__(self, mask: np.ndarray, weights: np.ndarray, design: np.ndarray) -> None:
        self.design, self.weights = design, mask * (weights / weights.mean())[:, None]
        gram = self.gram = self.products(self.weights)
        diagonal = np.einsum("tqq->tq", gram)
        #: Periods x columns, true where the pool has nobody to tell a column's coefficient.
        self.empty = diagonal == 0
        # Scaled first, so that a stratum of little weight is not taken for a redundant one.
        norms = np.sqrt(np.where(self.empty, np.inf, diagonal))
        norms = norms[:, None] * norms[..., None]
        values, vectors = np.linalg.eigh(gram / norms)
        scaled = vectors / np.where(values > _REDUNDANT * values[:, -1:], values, np.inf)[:, None]
        self._inverse = scaled @ vectors.mT / norms

    def _crossed(self) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """For each column, the rows where it is not zero, and the design times it there."""
        for column in self.design.T:
            rows = slice(None) if column.all() else np.flatnonzero(column)  # a stratum has few
            yield rows, self.design[rows] * column[rows, None]

    def products(self, weights: np.ndarray) -> np.ndarray:
        """Periods x columns x columns: the design's cross-products under these cell weights."""
        return np.stack([(each.T @ weights[rows]).T for rows, each in self._crossed()], axis=1)

    def solved(self, totals: np.ndarray) -> np.ndarray:
        """Totals, shaped (..., columns, periods), over each period's cross-products."""
        return np.einsum("tqr,...rt->...qt", self._inverse[: totals.shape[-1]], totals)

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """The regression's value in every cell."""
        return self.design @ self.solved(self.design.T @ (self.weights * values))

    def leverage(self, periods: np.ndarray | slice = slice(None)) -> np.ndarray:
        """In these periods, the share of each cell's own value in its fitted one."""
        design, inverses = self.design, self._inverse[periods]
        forms = np.zeros((len(design), len(inverses)))
        for at, (rows, crossed) in enumerate(self._crossed()):
            forms[rows] += crossed @ inverses[:, at].T
        return self.weights[:, periods] * forms

    def contrast(self, weights: np.ndarray) -> np.ndarray:
        """The cell weights on any values that equal these on the values less their fit.

        They may stop before the last period.
        """
        fitted = self.design @ self.solved(self.design.T @ weights)
        fitted *= self.weights[:, : weights.shape[1]]
        return weights - fitted


class WithPeriodSlopes:
    """The projection on fixed effects, and on a slope in each period for each of ``traits``.

    ``weights`` has one for each unit, and ``traits`` is units x columns, perhaps none.
    """

    def __init__(
        self, mask: np.ndarray, weights: np.ndarray, absorbed: list[np.ndarray], traits: np.ndarray
    ) -> None:
        relative = (weights / weights.mean())[:, None] if np.ptp(weights) else None
        self.fixed = FixedEffects(mask, relative, absorbed)
        self.mask, self.weights = mask, self.fixed.weights
        self.rank = self.fixed.rank + traits.shape[1] * (mask.shape[1] - 1)
        self._pool = None
        if traits.size:
            self._pool = ComparisonGroup(
                mask, weights, np.column_stack([np.ones(len(mask)), traits])
            )

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Every cell's distance from the surface that is fitted on the mask.

        The slopes are found by conjugate gradients, which take one step if the mask is full.
        """
        left = self.fixed.deviations(values)
        if self._pool is None:
            return left
        pool, weighted = self._pool, self.weights * left
        squares, totals = np.vdot(weighted, left), pool.design.T @ weighted
        (slopes, direction), last_gain = np.zeros((2, *totals.shape)), np.inf
        for _ in range(_MOST_ROUNDS):
            step = pool.solved(totals)
            if (gain := np.vdot(step, totals)) <= _CONVERGED * squares:
                break
            direction = step + gain / last_gain * direction
            explained = self._totals_of(direction, pool)
            # If the fixed effects explain a direction, it came from rounding error.
            if (curvature := np.vdot(direction, explained)) <= _REDUNDANT * gain:
                break
            length = gain / curvature
            slopes += length * direction
            totals -= length * explained
            last_gain = gain
        left -= pool.design @ slopes
        return self.fixed.deviations(left)

    def _totals_of(self, slopes: np.ndarray, pool: ComparisonGroup) -> np.ndarray:
        """The design's weighted totals of the surface of these slopes, net of fixed effects."""
        design = pool.design
        if not self.fixed.is_two_way:
            return design.T @ (self.weights * self.fixed.deviations(design @ slopes))
        # The design holds the period effects, and the units' means need no grid.
        sizes = self.weights @ np.ones(slopes.shape[1])
        means = np.einsum("iq,iq->i", design, self.weights @ slopes.T) / np.where(sizes, sizes, 1)
        return np.einsum("tqr,rt->qt", pool.gram, slopes) - (design.T * means) @ self.weights

    def residual(self, values: np.ndarray) -> np.ndarray:
        return self.deviations(values) * self.mask


# The outcome less what the fit's specification explains, as the untreated cells estimate it.


#: More strata than this are taken out as any other absorbed effect is.
_MOST_STRATA = 100


class Specification:
    """What the fit holds fixed.

    ``sloped`` are the covariates with one slope, and ``traits`` (units x columns) have a slope in
    each period. ``strata`` are the indicators of groups of units that have period effects of their
    own. They are None if the absorbed effects are none, or not all of that kind. ``clusters``
    number the units that share shocks which those effects leave.
    """

    def __init__(self, fit: Fit, targets: Estimands) -> None:
        panel = self.panel = targets.panel
        self.sloped = fit.adjusted if fit.kind.removes_covariates else ()
        self.traits = _traits(panel, () if self.sloped else fit.adjusted)
        groupings = _groupings(panel)
        self.strata = _indicators(groupings) if len(groupings) == len(panel.absorbed) else None
        #: What each period's regression takes beyond a constant.
        self.further_columns = self.traits.shape[1]
        if self.strata is not None:
            self.further_columns += int(np.linalg.matrix_rank(self.strata)) - 1
        self.clusters = _unabsorbed_clusters(panel, groupings)


class Residuals:
    """``values`` are net of fixed effects and adjusted covariates, in treated cells too.

    Those are fitted with a weight for each unit. Given ``levels``, each period has a slope in them.
    ``design`` is what the pool of each period should hold fixed. Unit trends stay in, since the
    past predicts them.
    """

    def __init__(
        self, held: Specification, weights: np.ndarray, levels: np.ndarray | None = None
    ) -> None:
        panel = self._panel = held.panel
        self._held, self._traits, self.clusters = held, held.traits, held.clusters
        if levels is not None:
            levels = levels - np.average(levels, weights=weights)
            self._traits = np.column_stack([held.traits, levels / levels.std()])
        groups = np.ones((panel.shape[0], 1)) if held.strata is None else held.strata
        self.design = np.hstack([groups, self._traits])
        self._effects = self._projection(weights)

        outcome, covariates = panel.filled_outcome, complete_covariates(panel, held.sloped)
        self._regression = Regression(self._effects, covariates)
        self._kept = [covariates[name] for name in self._regression.names]
        if self._kept:
            outcome = outcome - np.tensordot(self._regression.coefficients(outcome), self._kept, 1)
        self.values = self._effects.deviations(outcome)
        self._absorbs_more = bool(panel.absorbed) and held.strata is None
        #: Whether anything was fitted that ``design`` does not hold.
        self.has_further_terms = self._absorbs_more or bool(self._kept)

    def _projection(self, weights: np.ndarray) -> WithPeriodSlopes:
        panel = self._panel
        return WithPeriodSlopes(panel.untreated, weights, [*panel.absorbed.values()], self._traits)

    def paths(self, variances: np.ndarray) -> Paths:
        """The untreated paths, ready to show how paths vary. Their effects are fitted again, with
        each unit weighted by its precision, so that no noisy unit shows in a quiet one's path.
        """
        panel = self._panel
        if self._traits.size:
            panel = panel.with_outcome(self._projection(1 / variances).deviations(self.values))
        return Paths.untreated(panel, self._held.sloped, variances)

    @property
    def path_worth(self) -> float:
        """The share of the paths' degrees of freedom that absorbed effects leave. Two units with
        effects of their own have residuals that mirror each other, and are worth one path.
        """
        if not self._panel.absorbed:
            return 1.0
        cells = self._panel.untreated
        two_way = cells.sum() - FixedEffects(cells).rank
        return float(max(cells.sum() - self._effects.fixed.rank, 1) / max(two_way, 1))

    def kept_by_means(self, parts: np.ndarray, variances: np.ndarray) -> np.ndarray | float:
        """Parts x periods: the share of the variance of their mean ``paths`` that strata leave.

        A part that fills half of its stratum loses half, though each of its units loses little.
        """
        if self._held.strata is None:
            return 1.0
        cells, adding = self._panel.untreated, adding_by(parts)
        constant = np.ones((len(parts), 1))
        full, plain = (
            adding @ ComparisonGroup(cells, 1 / variances, design).leverage()
            for design in (self._held.strata, constant)
        )
        counts = np.maximum(adding @ cells, 1)
        with np.errstate(all="ignore"):
            kept = (1 - full) / (1 - plain) / ((counts - full) / (counts - plain))
        return np.where(1 - full > DUST, kept, np.nan)

    def shapes(self, cells: np.ndarray) -> np.ndarray:
        """The values in these cells. NaN elsewhere, and where a cell has an effect to itself."""
        untreated = self._panel.untreated
        for levels in self._panel.absorbed.values():
            cells = cells & (np.bincount(levels.ravel(), untreated.ravel())[levels] > 1)
        return np.where(cells, self._panel.without_dust(self.values), np.nan)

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
        if not self._absorbs_more:
            return []
        full = self._effects.fixed
        both = full, FixedEffects(full.mask, full.weights)
        return [weights - each.weights * each.surface(weights) for each in both]

    def check_settled(self, weights: np.ndarray) -> None:
        """Fixed effects that no untreated cell settles must cancel in the target."""
        panel, effects = self._panel, self._effects.fixed
        if effects.connected()[weights != 0].all():
            return
        rng = np.random.default_rng(0)
        surface = rng.normal(size=panel.shape[1]) + rng.normal(size=(panel.shape[0], 1))
        for levels in panel.absorbed.values():
            surface += rng.normal(size=levels.max() + 1)[levels]
        if abs(np.vdot(weights, effects.deviations(surface))) > DUST * np.abs(weights).sum():
            raise PanelError(
                "The estimate gives weight to treated cells that no untreated cell can be compared "
                f"with, among {panel.name_cells((weights != 0) & ~effects.connected())}. Leave "
                "those out, or add controls for them."
            )


def _groupings(panel: Panel) -> list[np.ndarray]:
    """Each unit's group, for each absorbed effect that is one of groups of units by period."""
    if panel.strata is not None and len(panel.absorbed) == 1:
        return [panel.strata]
    found = (_recovered_strata(panel, levels) for levels in panel.absorbed.values())
    return [each for each in found if each is not None]


def _indicators(groupings: list[np.ndarray]) -> np.ndarray | None:
    """Units x groups. Effects add up, as in triple differences, so groupings are not crossed."""
    groups = [np.unique(each) for each in groupings]
    if not 0 < sum(map(len, groups)) <= _MOST_STRATA:
        return None
    columns = [each[:, None] == own for each, own in zip(groupings, groups, strict=True)]
    return np.hstack(columns).astype(float)


def _unabsorbed_clusters(panel: Panel, groupings: list[np.ndarray]) -> np.ndarray:
    """The clusters, unless effects absorb their mean paths, as state x year effects do a state's.

    What units can still share is then within a cluster's strata, or else nothing.
    """
    clusters = panel.cluster_codes
    if panel.clusters is None or not groupings:
        return clusters
    finer = np.unique([clusters, *groupings], axis=1, return_inverse=True)[1]
    for codes in (clusters, finer):
        if not any(is_nested(each, codes) for each in groupings):
            return codes
    return np.arange(panel.shape[0])


def _recovered_strata(panel: Panel, levels: np.ndarray) -> np.ndarray | None:
    """Each unit's group, if these levels of the cells are those of groups of units by period."""
    from scipy.sparse.csgraph import connected_components

    seen, (units, periods) = panel.observed, panel.shape
    # Units that share a level are linked. Periods whose dummies were dropped have fewer levels.
    counts = np.array([len(np.unique(levels[seen[:, at], at])) for at in range(periods)])
    rows, columns = np.nonzero(seen & (counts == counts.max()))
    nodes = units + np.unique(levels[rows, columns] * periods + columns, return_inverse=True)[1]
    links = sparse.coo_array((np.ones(len(rows)), (rows, nodes)), shape=(nodes.max() + 1,) * 2)
    strata = connected_components(links, directed=False)[1][:units]
    strata = np.unique(strata, return_inverse=True)[1]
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
    return np.reshape(columns, (len(names), panel.shape[0])).T
