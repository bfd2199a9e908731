"""Equations (2) and (6) of docs/method.md: what untreated units share, and what is left."""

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
from .estimand import RELATIVE_TOLERANCE, Estimands

#: A guard on the steps of conjugate gradients. A panel without gaps or adoptions needs one.
_MOST_STEPS = 200
#: They stop when a further step would explain less than this share of the sum of squares, which is
#: below what double precision can show.
_CONVERGED = 1e-17
#: A direction of the design with under this share of the largest variance is collinear: well above
#: the rounding error of an eigenvalue, and well below what real columns give.
_COLLINEAR = 1e-10
#: Each period's regression stores and inverts a matrix of strata x strata. More strata than this
#: are taken out as any other absorbed effect is.
_MOST_STRATA = 100


class ComparisonGroup:
    """Equation (6): a weighted regression in each period, on the cells of ``mask``.

    ``design`` is units x columns, with the rows ``x_i``. ``weights`` has one for each unit.
    """

    def __init__(self, mask: np.ndarray, weights: np.ndarray, design: np.ndarray) -> None:
        self.design, self.weights = design, mask * (weights / weights.mean())[:, None]
        gram = self.gram = self.cross_products(self.weights)
        diagonal = np.einsum("tqq->tq", gram)
        #: Periods x columns, true where no unit of the group informs a column's coefficient.
        self.empty = diagonal == 0
        # A pseudo-inverse. Columns are scaled first, so that a stratum of little weight is not
        # taken for a collinear one.
        norms = np.sqrt(np.where(self.empty, np.inf, diagonal))
        norms = norms[:, None] * norms[..., None]
        values, vectors = np.linalg.eigh(gram / norms)
        scaled = vectors / np.where(values > _COLLINEAR * values[:, -1:], values, np.inf)[:, None]
        self._inverse = scaled @ vectors.mT / norms

    def _column_products(self) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """For each column, the rows where it is not zero, and the design times it there."""
        for column in self.design.T:
            rows = slice(None) if column.all() else np.flatnonzero(column)  # a stratum has few
            yield rows, self.design[rows] * column[rows, None]

    def cross_products(self, weights: np.ndarray) -> np.ndarray:
        """Periods x columns x columns: the design's weighted cross-products."""
        products = [(each.T @ weights[rows]).T for rows, each in self._column_products()]
        return np.stack(products, axis=1)

    def solve(self, totals: np.ndarray) -> np.ndarray:
        """Each period's ``(X' W X)⁻¹`` times ``totals``, shaped (..., columns, periods)."""
        return np.einsum("tqr,...rt->...qt", self._inverse[: totals.shape[-1]], totals)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Columns x periods: ``gamma`` in (6)."""
        return self.solve(self.design.T @ (self.weights * values))

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """The regression's value in every cell, inside the group or not."""
        return self.design @ self.coefficients(values)

    def leverage(self, periods: np.ndarray | slice = slice(None)) -> np.ndarray:
        """In these periods, the weight of each cell's own value in its fitted one."""
        design, inverses = self.design, self._inverse[periods]
        forms = np.zeros((len(design), len(inverses)))
        for at, (rows, products) in enumerate(self._column_products()):
            forms[rows] += products @ inverses[:, at].T
        return self.weights[:, periods] * forms

    def contrast(self, weights: np.ndarray) -> np.ndarray:
        """The cell weights whose sum over ``y`` is ``sum(weights * (y - fitted(y)))``.

        ``weights`` may stop before the last period.
        """
        on_group = self.design @ self.solve(self.design.T @ weights)
        on_group *= self.weights[:, : weights.shape[1]]
        return weights - on_group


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
        self._by_period = None
        if traits.size:
            design = np.column_stack([np.ones(len(mask)), traits])
            self._by_period = ComparisonGroup(mask, weights, design)

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Every cell's distance from the surface that is fitted on the mask.

        The slopes are found by conjugate gradients. Each period's own regression is the
        preconditioner, so they take one step if the mask is full.
        """
        left = self.fixed.deviations(values)
        if self._by_period is None:
            return left
        by_period, weighted = self._by_period, self.weights * left
        squares, totals = np.vdot(weighted, left), by_period.design.T @ weighted
        (slopes, direction), last_gain = np.zeros((2, *totals.shape)), np.inf
        for _ in range(_MOST_STEPS):
            step = by_period.solve(totals)
            if (gain := np.vdot(step, totals)) <= _CONVERGED * squares:
                break
            direction = step + gain / last_gain * direction
            explained = self._normal_matrix_times(direction, by_period)
            # A direction that the fixed effects explain can only come from rounding error.
            if (curvature := np.vdot(direction, explained)) <= _COLLINEAR * gain:
                break
            length = gain / curvature
            slopes += length * direction
            totals -= length * explained
            last_gain = gain
        left -= by_period.design @ slopes
        return self.fixed.deviations(left)

    def _normal_matrix_times(self, slopes: np.ndarray, by_period: ComparisonGroup) -> np.ndarray:
        """The normal equations' matrix, net of the fixed effects, times the slopes."""
        design = by_period.design
        if not self.fixed.is_two_way:
            return design.T @ (self.weights * self.fixed.deviations(design @ slopes))
        # The design's constant holds the period effects, so only the units' means must go, and
        # those can be had without forming a units x periods grid.
        sums = self.weights @ np.ones(slopes.shape[1])
        means = np.einsum("iq,iq->i", design, self.weights @ slopes.T) / np.where(sums, sums, 1)
        return np.einsum("tqr,rt->qt", by_period.gram, slopes) - (design.T * means) @ self.weights

    def residual(self, values: np.ndarray) -> np.ndarray:
        return self.deviations(values) * self.mask


class Specification:
    """The terms of (2) that the fit asks for."""

    def __init__(self, fit: Fit, estimands: Estimands) -> None:
        panel = self.panel = estimands.panel
        #: The names of those with one slope: ``X_it``.
        self.covariates = fit.adjusted if fit.kind.removes_covariates else ()
        #: Units x columns: the covariates with a slope in each period, as ``group_time`` has them.
        self.traits = _traits(panel, () if self.covariates else fit.adjusted)
        groupings = _groupings(panel)
        #: Indicators of groups of units that have period effects of their own. None if the absorbed
        #: effects are none, or not all of that kind.
        self.strata = _indicators(groupings) if len(groupings) == len(panel.absorbed) else None
        #: What strata and traits add to the rank of each period's regression.
        self.extra_columns = self.traits.shape[1]
        if self.strata is not None:
            self.extra_columns += int(np.linalg.matrix_rank(self.strata)) - 1
        #: Codes of the units that share shocks, once the absorbed effects are out.
        self.clusters = _unabsorbed_clusters(panel, groupings)


class Residuals:
    """Equation (2), fitted on the untreated cells with one of ``weights`` for each unit.

    Given ``levels``, each period has a slope in them, so that its shock may be in proportion to
    size. Unit trends stay in the residuals, since the pre-treatment periods predict them.
    """

    def __init__(
        self, specification: Specification, weights: np.ndarray, levels: np.ndarray | None = None
    ) -> None:
        panel = self._panel = specification.panel
        self._specification, self.clusters = specification, specification.clusters
        self._traits, strata = specification.traits, specification.strata
        if levels is not None:
            levels = levels - np.average(levels, weights=weights)
            self._traits = np.column_stack([self._traits, levels / levels.std()])
        groups = np.ones((panel.shape[0], 1)) if strata is None else strata
        #: Units x columns, with the rows ``x_i``.
        self.design = np.hstack([groups, self._traits])
        self._effects = self._projection(weights)

        outcome = panel.filled_outcome
        covariates = complete_covariates(panel, specification.covariates)
        self._regression = Regression(self._effects, covariates)
        self._covariates = [covariates[name] for name in self._regression.names]
        if self._covariates:
            slopes = self._regression.coefficients(outcome)
            outcome = outcome - np.tensordot(slopes, self._covariates, 1)
        #: ``r``, in treated cells too.
        self.values = self._effects.deviations(outcome)
        self._has_other_effects = bool(panel.absorbed) and strata is None
        #: Whether anything was fitted beyond unit effects and ``design``.
        self.has_other_terms = self._has_other_effects or bool(self._covariates)

    def _projection(self, weights: np.ndarray) -> WithPeriodSlopes:
        panel = self._panel
        return WithPeriodSlopes(panel.untreated, weights, [*panel.absorbed.values()], self._traits)

    def masked(self, cells: np.ndarray) -> np.ndarray:
        """The values in these cells, and NaN elsewhere.

        A cell with an absorbed effect to itself is fitted exactly, shows no noise, and is NaN too.
        """
        untreated = self._panel.untreated
        for levels in self._panel.absorbed.values():
            cells = cells & (np.bincount(levels.ravel(), untreated.ravel())[levels] > 1)
        return np.where(cells, self._panel.without_rounding(self.values), np.nan)

    def paths(self, variances: np.ndarray) -> Paths:
        """The untreated paths from which the covariance behind (5) is estimated.

        Their effects are fitted again with weights ``1 / variances``. Otherwise a noisy unit would
        move the period effects, and so show in a quiet unit's path.
        """
        panel = self._panel
        if self._traits.size:
            panel = panel.with_outcome(self._projection(1 / variances).deviations(self.values))
        return Paths.untreated(panel, self._specification.covariates, variances)

    @property
    def df_share(self) -> float:
        """The share of the paths' degrees of freedom that absorbed effects leave.

        Two units alone in a stratum have residuals that mirror each other, and count as one path.
        """
        if not self._panel.absorbed:
            return 1.0
        cells = self._panel.untreated
        two_way = cells.sum() - FixedEffects(cells).rank
        return float(max(cells.sum() - self._effects.fixed.rank, 1) / max(two_way, 1))

    def variance_left_in_means(
        self, groups: np.ndarray, variances: np.ndarray
    ) -> np.ndarray | float:
        """Groups x periods: the share of the variance of their mean ``paths`` that strata leave.

        A group that fills half of its stratum loses half, though each of its units loses little.
        ``paths`` has made up for the units' loss already, so that is divided out.
        """
        if (strata := self._specification.strata) is None:
            return 1.0
        cells, adding = self._panel.untreated, adding_by(groups)
        leverage, without_strata = (
            adding @ ComparisonGroup(cells, 1 / variances, design).leverage()
            for design in (strata, np.ones((len(groups), 1)))
        )
        counts = np.maximum(adding @ cells, 1)
        with np.errstate(all="ignore"):
            in_mean = (1 - leverage) / (1 - without_strata)
            in_units = (counts - leverage) / (counts - without_strata)
            return np.where(1 - leverage > RELATIVE_TOLERANCE, in_mean / in_units, np.nan)

    @property
    def covariates(self) -> list[np.ndarray]:
        """Those with one slope, each net of the fixed effects."""
        return [self._effects.deviations(each) for each in self._covariates]

    def slope_weights(self) -> list[np.ndarray]:
        """The cell weights behind each of their slopes."""
        return [self._regression.cell_weights(each) for each in np.eye(len(self._covariates))]

    def imputation_weights(self, weights: np.ndarray) -> list[np.ndarray]:
        """The cell weights that impute this estimand with the absorbed effects, and without them.

        There are none if ``design`` holds those effects already.
        """
        if not self._has_other_effects:
            return []
        full = self._effects.fixed
        both = full, FixedEffects(full.mask, full.weights)
        return [weights - each.weights * each.surface(weights) for each in both]

    def check_identified(self, weights: np.ndarray) -> None:
        """Fixed effects that the untreated cells do not identify must cancel in the estimand."""
        panel, effects = self._panel, self._effects.fixed
        if effects.connected()[weights != 0].all():
            return
        # An outcome made of random fixed effects has no treatment effect, and must show none.
        rng = np.random.default_rng(0)
        surface = rng.normal(size=panel.shape[1]) + rng.normal(size=(panel.shape[0], 1))
        for levels in panel.absorbed.values():
            surface += rng.normal(size=levels.max() + 1)[levels]
        false_effect = np.vdot(weights, effects.deviations(surface))
        if abs(false_effect) > RELATIVE_TOLERANCE * np.abs(weights).sum():
            raise PanelError(
                "The estimate gives weight to treated cells that no untreated cell can be compared "
                f"with, among {panel.name_cells((weights != 0) & ~effects.connected())}. Leave "
                "those out, or add controls for them."
            )


def _traits(panel: Panel, names: tuple[str, ...]) -> np.ndarray:
    """Units x covariates, standardised.

    Each is the unit's last value before the first adoption, or failing that its first one after.
    """
    distance = np.arange(panel.shape[1]) - (panel.adoption.min() - 1)
    distance = np.where(distance > 0, distance + panel.shape[1], -distance)
    columns = []
    for values in (panel.covariates[name] for name in names):
        nearest = np.where(np.isnan(values), np.inf, distance).argmin(axis=1)
        trait = values[np.arange(len(values)), nearest]
        columns.append(np.nan_to_num(trait - np.nanmean(trait)) / (np.nanstd(trait) or 1.0))
    return np.reshape(columns, (len(names), panel.shape[0])).T


def _groupings(panel: Panel) -> list[np.ndarray]:
    """Each unit's group, for each absorbed effect of the form group x period."""
    if panel.strata is not None and len(panel.absorbed) == 1:
        return [panel.strata]
    found = (_recovered_strata(panel, levels) for levels in panel.absorbed.values())
    return [each for each in found if each is not None]


def _recovered_strata(panel: Panel, levels: np.ndarray) -> np.ndarray | None:
    """Each unit's group, if these levels of an absorbed effect are those of group x period."""
    from scipy.sparse.csgraph import connected_components

    seen, (units, periods) = panel.observed, panel.shape
    # Units that share a level in some period are in one group. Periods with fewer levels are
    # skipped: a peer may have dropped their dummies, which would put every unit in one group.
    counts = np.array([len(np.unique(levels[seen[:, at], at])) for at in range(periods)])
    rows, columns = np.nonzero(seen & (counts == counts.max()))
    nodes = units + np.unique(levels[rows, columns] * periods + columns, return_inverse=True)[1]
    links = sparse.coo_array((np.ones(len(rows)), (rows, nodes)), shape=(nodes.max() + 1,) * 2)
    strata = connected_components(links, directed=False)[1][:units]
    strata = np.unique(strata, return_inverse=True)[1]
    # The two sets of effects span the same space if each alone has the rank of both together.
    by_period = strata[:, None] * periods + np.arange(periods)
    choices = [levels], [by_period], [levels, by_period]
    return strata if len({FixedEffects(seen, None, each).rank for each in choices}) == 1 else None


def _indicators(groupings: list[np.ndarray]) -> np.ndarray | None:
    """Units x groups. Effects add up, as in triple differences, so groupings are not crossed."""
    groups = [np.unique(each) for each in groupings]
    if not 0 < sum(map(len, groups)) <= _MOST_STRATA:
        return None
    columns = [each[:, None] == own for each, own in zip(groupings, groups, strict=True)]
    return np.hstack(columns).astype(float)


def _unabsorbed_clusters(panel: Panel, groupings: list[np.ndarray]) -> np.ndarray:
    """The clusters, unless effects absorb their mean paths, as state x year effects do a state's.

    Units can then share shocks only within a cluster's strata. If the effects absorb those too,
    each unit is its own cluster.
    """
    clusters = panel.cluster_codes
    if panel.clusters is None or not groupings:
        return clusters
    finer = np.unique([clusters, *groupings], axis=1, return_inverse=True)[1]
    for codes in (clusters, finer):
        if not any(is_nested(each, codes) for each in groupings):
            return codes
    return np.arange(panel.shape[0])
