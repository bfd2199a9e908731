"""Paths as surprises: what each period adds to what a unit's earlier ones predict."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from .._numerics.groups import adding_by, rows_by_group, rows_by_pattern
from .._numerics.path_covariance import MOST_STEPS
from ..estimators.fit import Fit
from ..inference.noise import Paths, spread_by_weight, treated_excess, variance_line
from ..inference.own_noise import known_steps
from ..inference.sizes import (
    FLOOR,
    LEAST_CHANGES,
    are_sizes,
    first_adoption,
    level_line,
    levels_of,
    shrunk,
)
from .comparison import ComparisonGroup, Residuals, Specification
from .estimand import DUST, Estimands, varying_controls

# Each unit's own noise: measured on its changes before treatment, and shrunk towards a line.


_MOST_LEVERAGE = 0.5
#: The noisiest units rule the first period means, and each round undoes only so much of that.
#: So rounds go on until no log variance moves by more than the second number.
_MOST_ROUNDS, _SETTLED = 30, 0.05


@dataclass(frozen=True, eq=False)
class Scales:
    """``variance`` is each unit's, up to a common factor. ``by_level`` is the part of it that the
    line gives, and is one throughout if the line is flat. ``later`` is each unit's noise in the
    target's cells over that in its past, which differ if its weight changes.
    """

    variance: np.ndarray
    by_level: np.ndarray
    later: np.ndarray

    @property
    def grow_with_level(self) -> bool:
        return bool(np.ptp(self.by_level))


def scales_of(
    targets: Estimands,
    residuals: Residuals,
    levels: np.ndarray | None,
    guess: np.ndarray | float = 1,
) -> Scales:
    """``guess`` is an earlier ``by_level``, from which the search starts."""
    panel, shapes = targets.panel, residuals.shapes(targets.past)
    by_weight = spread_by_weight(panel, slice(None), shapes) ** 2
    start, later = by_weight.mean(axis=1), np.ones(panel.shape[0])
    if by_weight.shape[1] > 1:
        rows, parts = targets.rows, targets.weights[targets.rows] ** 2
        later[rows] = np.sqrt(np.average(by_weight[rows], axis=1, weights=parts) / start[rows])
    firsts = np.take_along_axis(panel.outcome, targets.past.argmax(axis=1)[:, None], axis=1)
    moves = (targets.past & (panel.outcome != firsts)).any(axis=1)
    changes = Changes(shapes, first_adoption(panel))
    variance, by_level = changes.variances(start, residuals.design, levels, moves, guess)
    return Scales(variance, by_level, later)


def with_noisier_treated(scales: Scales, targets: Estimands, residuals: Residuals) -> Scales:
    """Shrinking hides a few noisy units among many like ones, and a short past hides any. That
    matters most if they are the treated, so those are also tested together.
    """
    panel, paths = targets.panel, residuals.shapes(targets.past)
    excess = treated_excess(panel, paths / np.sqrt(scales.variance)[:, None])
    return replace(scales, variance=scales.variance * np.where(panel.ever_treated, excess, 1.0))


class Changes:
    """The steps of paths that are NaN from treatment on, and the noise that they show.

    Treated and untreated units are measured on the same periods, those before ``first``.
    A unit with too few changes there gives all that it has.
    """

    def __init__(self, paths: np.ndarray, first: int) -> None:
        early = np.count_nonzero(~np.isnan(paths[:, :first]), axis=1)
        is_short = early <= LEAST_CHANGES
        steps = known_steps(paths if is_short.any() else paths[:, :first])
        # The first period has no change. It takes every unit, and so gives their leverages.
        steps = np.column_stack([np.zeros(len(steps)), steps])
        self._known = ~np.isnan(steps)
        self._steps = np.where(self._known, steps, 0.0)
        periods = np.arange(steps.shape[1])
        self._counted = 1.0 * (
            self._known & (periods > 0) & ((periods < first) | is_short[:, None])
        )
        self._count = self._counted.sum(axis=1)

    def _mean_squares(self, variance: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Of each unit's changes about each period's regression, allowing for its pull on that."""
        pool = ComparisonGroup(self._known, 1 / variance, design)
        left = self._steps - pool.fitted(self._steps)
        squares = np.einsum("it,it,it->i", left, left, self._counted) / np.maximum(self._count, 1)
        return squares / (1 - np.minimum(pool.leverage(slice(1))[:, 0], _MOST_LEVERAGE))

    def variances(
        self,
        start: np.ndarray,
        design: np.ndarray,
        levels: np.ndarray | None = None,
        moves: np.ndarray | bool = True,
        guess: np.ndarray | float = 1,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's variance, and the line's part in it. The changes correct those in ``start``.

        ``moves`` marks the units whose outcome changes at all. Only they set the floor, which
        would otherwise be zero where events are rare.
        """
        measured = self._count > 0
        variance, line = start * guess, np.log(np.ones(len(start)) * guess)
        for _ in range(_MOST_ROUNDS if (measured & moves).any() else 0):
            own, expected = self._mean_squares(variance, design) / start, np.exp(line)
            typical = np.median((own / expected)[measured & moves])
            if not typical > 1e-12 * np.mean(own / expected):
                break
            own = np.log(own + FLOOR * typical * expected)
            line = level_line(own, levels, measured)
            apart = own - line
            log_variance = line + shrunk(apart - apart[measured].mean(), self._count)
            last, variance = variance, start * np.exp(log_variance - log_variance.mean())
            if np.abs(np.log(variance / last)).max() < _SETTLED:
                break
        return variance, np.exp(line)


# Paths as surprises: what each period adds to what a unit's earlier ones predict.


class Innovations:
    """A model of the untreated paths, in which a unit's surprises are independent over time.

    Each has a part of the unit's own, with the standard deviation ``scales``. With clusters it has
    another, which is ``shared`` times a shock that is common to its cluster. ``usable`` marks the
    cells of the past that have a surprise: a unit's first only sets its level.
    """

    def __init__(self, targets: Estimands, residuals: Residuals, scales: Scales) -> None:
        panel, self._targets, self._clusters = targets.panel, targets, residuals.clusters
        self._later = scales.later
        self.scales, self._by_level = np.sqrt(scales.variance), np.sqrt(scales.by_level)
        self.shared: np.ndarray | None = None
        self.usable = targets.past.copy()
        self.usable[np.arange(panel.shape[0]), targets.past.argmax(axis=1)] = False
        self._patterns = rows_by_pattern(targets.past)

        # A part is a cluster's units of one cohort. If there are any, their mean paths matter.
        adoption, paths = panel.adoption, residuals.paths(scales.variance)
        self.parts = pd.factorize(self._clusters * (panel.shape[1] + 1) + adoption)[0]
        self._has_parts = self.parts.max() + 1 < panel.shape[0]
        worth = residuals.path_worth
        if self._has_parts:
            groups = rows_by_group(self.parts)
            adoption = adoption[[rows[0] for rows in groups]]
            means = paths.means(groups, panel.weight_by_unit)
            kept = residuals.kept_by_means(self.parts, scales.variance)
            paths = self._with_own_noise(replace(means, shapes=means.shapes / kept**0.5), adoption)
            worth *= float(np.nanmean(np.minimum(np.append(kept, 1.0), 1.0)))
        covariance = paths.covariance(adoption, free_levels=True, worth=worth)
        self.root, self.freedom, self.steps = covariance.root, covariance.freedom, covariance.steps
        self._covariance = self.root @ self.root.T

    def _with_own_noise(self, means: Paths, adoption: np.ndarray) -> Paths:
        """The parts' mean paths, each with a noise of its own, as a unit has."""
        weights, known = self._targets.panel.weight_by_unit, ~np.isnan(means.shapes)
        size = np.bincount(self.parts, weights * self._by_level) / np.bincount(self.parts, weights)
        self._loadings = self._by_level / size[self.parts]
        #: What the variance of each mean would be if its units were independent.
        self._if_independent = np.mean(means.spreads**2, 1, where=known | ~known.any(1)[:, None])
        start = size**2
        if np.nansum(means.shapes**2):
            inverse = np.broadcast_to((self._if_independent / start)[:, None], known.shape)
            constant, slope = variance_line(inverse, means.shapes / size[:, None])
            start = constant * start + slope * self._if_independent
        before = np.where(np.arange(known.shape[1]) < adoption[:, None], means.shapes, np.nan)
        changes = Changes(before, first_adoption(self._targets.panel))
        self._of_means = changes.variances(start, np.ones((len(start), 1)))[0]
        spreads = np.broadcast_to(np.sqrt(self._of_means)[:, None], known.shape)
        return replace(means, spreads=spreads)

    def split_by_cluster(self, surprises: np.ndarray) -> None:
        """What a part's own units do not explain of the variance of its mean, they share."""
        if not self._has_parts:
            return
        adding, loadings = adding_by(self.parts), self._loadings[:, None]
        precisions = self.usable / self.scales[:, None] ** 2
        totals = adding @ (precisions * loadings**2)
        if freedom := self.usable.sum() - np.count_nonzero(totals):
            shocks = adding @ (precisions * loadings * surprises) / np.maximum(totals, 1e-300)
            within = np.sum(precisions * (surprises - loadings * shocks[self.parts]) ** 2) / freedom
        else:  # no two units of a part are seen together
            within = np.mean(self._of_means / self._if_independent)
        self.scales = self.scales * np.sqrt(within)
        left = np.maximum(self._of_means - within * self._if_independent, 0.0)
        self.shared = self._loadings * np.sqrt(left)[self.parts]

    @property
    def cell_variance(self) -> np.ndarray:
        """For each unit, that of one surprise."""
        return self.scales**2 if self.shared is None else self.scales**2 + self.shared**2

    @property
    def adding_shared(self) -> Any:
        """The sparse matrix that turns the units' weights into those on their clusters' shocks."""
        return adding_by(self._clusters, self.shared)

    def _roots(self) -> Iterator[tuple[np.ndarray, np.ndarray, int, np.ndarray]]:
        """Units that know the same periods, those periods, their end, and the covariance's root
        over them and all later periods.
        """
        targets = self._targets
        for rows in self._patterns:
            known, end = np.flatnonzero(targets.past[rows[0]]), targets.ends[rows[0]]
            root = self.root
            if len(known) < end:
                kept = np.r_[known, end : len(root)]
                root = np.linalg.cholesky(self._covariance[kept][:, kept])
            yield rows, known, end, root

    def of(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The surprises in the past of a grid, and its later cells less what that past predicts."""
        surprises, unexplained = np.zeros((2, *values.shape))
        for rows, known, end, root in self._roots():
            paths, count = values[rows], len(known)
            if count:
                paths -= paths[:, known].mean(axis=1, keepdims=True)
                found = linalg.solve_triangular(
                    root[:count, :count], paths[:, known].T, lower=True, check_finite=False
                ).T
                surprises[rows[:, None], known] = found
                paths[:, end:] -= found @ root[count:, :count].T
            unexplained[rows, end:] = paths[:, end:]
        return surprises * self.usable, unexplained

    def own_covariance(self) -> np.ndarray:
        """Of the targets, from the later surprises that their units do not share."""
        targets, periods = self._targets, len(self.root)
        result, scales = np.zeros((targets.count, targets.count)), self.scales * self._later
        for rows, known, end, root in self._roots():
            if (rows := rows[targets.parts[rows] != 0]).size:
                later, unknown = root[len(known) :, len(known) :], np.zeros((periods, periods))
                unknown[end:, end:] = later @ later.T
                result += targets.covariance(rows, unknown, scales)
        return result

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """For each period, the variance of a weighted sum of its surprises."""
        result = self.scales**2 @ weights**2
        if self.shared is not None:
            result += np.sum((self.adding_shared @ weights) ** 2, axis=0)
        return result

    def loadings(self, weights: np.ndarray) -> np.ndarray:
        """A vector whose inner products are the covariances of weighted sums of whole paths."""
        exposures = weights @ self.root
        separate = (exposures * self.scales[:, None]).ravel()
        if self.shared is None:
            return separate
        return np.append(separate, self.adding_shared @ exposures)


# The forecast of the treated units' untreated outcomes, and each source of its error.


#: A period's slope in the level needs so many controls, which leave it one degree of freedom.
_LEAST_CONTROLS = 3
#: Across gaps, large units' noise leaks into small ones' changes and flattens the first line. The
#: effects are fitted again while a new line changes some pair's relative weight tenfold.
_MOST_REFITS, _SAME_LINE = 5, np.log(10)
#: The later periods count as noisier or calmer if chance would make them look so this seldom.
#: Controls that stand still prove little, so the variance falls to the second number at most.
_CHANCE, _CALMEST = 0.05, 0.25
_LEAST_SHOWN = 0.1


class LevelMatch(NamedTuple):
    """How far the effect would move if the pool were matched on its earlier outcomes.

    ``error`` is the standard error of that, and ``by_chance`` its standard deviation if the treated
    units had been drawn at random.
    """

    moved: float
    error: float
    by_chance: float


class Forecast:
    """Each target's untreated value, from its units' own pasts and each period's pool."""

    def __init__(self, fit: Fit, targets: Estimands) -> None:
        self.panel, self.targets = targets.panel, targets
        held, weights = Specification(fit, targets), self.panel.weight_by_unit
        self.residuals, self.sloped = Residuals(held, weights), held.sloped
        self.residuals.check_settled(targets.weights)
        varying = varying_controls(targets, self.residuals.values)
        self.levels = levels_of(self.panel)
        levels = self.levels if self.levels is not None and are_sizes(self.levels) else None
        scales = scales_of(targets, self.residuals, levels)
        self.grows_with_level = scales.grow_with_level
        #: The share of the effect in periods whose controls can show a shock in proportion to size.
        self.share_with_slope = targets.share_compared(_LEAST_CONTROLS + held.further_columns)
        self.has_proportional_shocks = self.grows_with_level and self.share_with_slope >= 0.5
        if self.grows_with_level:
            sizes = levels if self.has_proportional_shocks else None
            for _ in range(_MOST_REFITS):
                line = scales.by_level
                self.residuals = Residuals(held, weights / line, sizes)
                scales = scales_of(targets, self.residuals, levels, guess=line)
                if np.ptp(np.log(scales.by_level / line)) < _SAME_LINE:
                    break
        scales = with_noisier_treated(scales, targets, self.residuals)
        self.model = Innovations(targets, self.residuals, scales)
        #: The degrees of freedom behind the noise.
        self.steps = min(self.model.steps, MOST_STEPS * varying)
        # Never by a unit's own noise: that would choose the comparison by its outcomes.
        self._pool_weights = weights / scales.by_level
        self.pool = ComparisonGroup(self.model.usable, self._pool_weights, self.residuals.design)
        self._on_pool = targets.exposures(self.model.root, self.pool.design.T)
        self.surprises, self.centre = self._unexplained(self.residuals.values)
        self.model.split_by_cluster(self.surprises)
        self._about_pool = self.model.usable * (self.surprises - self.pool.fitted(self.surprises))

        self.starts = np.unique(self.panel.adoption[targets.rows])
        cohorts = np.searchsorted(self.starts[:-1], self.panel.adoption)  # others have no part
        self._signed = adding_by(cohorts, np.sign(targets.parts))
        self._weighted = adding_by(cohorts, targets.parts)

    def _unexplained(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A grid's surprises, and each target's part of it that nothing predicts."""
        surprises, later = self.model.of(values)
        common = self.pool.solved(self.pool.design.T @ (self.pool.weights * surprises))
        return surprises, self.targets.applied(later) - np.tensordot(self._on_pool, common)

    def from_surprises(self) -> np.ndarray:
        """The targets' covariance from their units' later surprises, and from the pool's."""
        model, pool, totals = self.model, self.pool, self._on_pool
        solved = pool.solved(totals)
        products = pool.products((pool.weights * model.scales[:, None]) ** 2)
        result = model.own_covariance()
        result += np.tensordot(
            np.einsum("kqt,tqr->krt", solved, products), solved, ((1, 2), (1, 2))
        )
        # Where the pool is empty, what its units would have in common counts as one unit's noise.
        result += model.cell_variance.mean() * _gram(totals * pool.empty.T)
        if model.shared is not None:
            adding = model.adding_shared
            loadings = self.targets.exposures(model.root, adding)
            for column, each in zip(pool.design.T, solved.transpose(1, 0, 2), strict=True):
                loadings -= adding @ (pool.weights * column[:, None]) * each[:, None]
            result += _gram(loadings)
        if both := self.residuals.imputation_weights(self.targets.weights):
            full, plain = (np.sum(model.loadings(each) ** 2) for each in both)
            result *= max(full / plain, 1.0)
        return result * self._later_noise()

    def _later_noise(self) -> float:
        """The pool's squared surprises in the effect over the model's, if they clearly differ.

        The covariance is nearly the same in every period, so it misses a holiday's greater noise,
        and a calmer spell. The latter does not count if the pool is weighted by size, since small
        units say little of a mean that large ones rule; nor if other fitted terms hide its noise.
        """
        model, pool, variances = self.model, self.pool, self.model.cell_variance[:, None]
        later = slice(self._on_pool[0].any(axis=0).argmax(), None)
        weights = pool.weights[:, later] * (pool.design @ pool.solved(self._on_pool[0])[:, later])
        importance, squares = weights**2, self._about_pool**2
        periods = np.arange(squares.shape[1])
        # A unit helped to fit its period's mean and the covariance, and so hides some noise.
        earlier = squares @ (periods[:, None] < periods[later]) / variances
        in_covariance = earlier / model.freedom[later] / np.bincount(model.parts)[model.parts, None]
        shown = (1 - pool.leverage(later)) * np.maximum(1 - in_covariance, _LEAST_SHOWN)
        expected = adding_by(model.parts) @ (importance * shown * variances)
        if not expected.sum() > DUST * np.sum(variances.T @ importance):
            return 1.0
        ratio = float(np.vdot(importance, squares[:, later]) / expected.sum())
        freedom = expected.sum() ** 2 / np.sum(expected**2)  # Satterthwaite's count
        chance = special.chdtrc(freedom, freedom * ratio)
        may_fall = not (self.grows_with_level or self.residuals.has_further_terms)
        is_calmer = may_fall and chance > 1 - _CHANCE
        return max(ratio, _CALMEST) if chance < _CHANCE or is_calmer else 1.0

    def from_slopes(self) -> np.ndarray | float:
        """What the error in the covariates' slopes adds."""
        if not (covariates := self.residuals.covariates):
            return 0.0
        imbalance = np.array([self._unexplained(each)[1] for each in covariates])
        loadings = np.array([self.model.loadings(each) for each in self.residuals.slope_weights()])
        return imbalance.T @ _gram(loadings) @ imbalance

    def from_predicting(self) -> np.ndarray:
        """What the error in the paths' covariance adds: more, the stranger a cohort's past."""
        means = self._weighted @ self._about_pool / abs(self._weighted).sum(axis=1)[:, None]
        totals = self.targets.exposures(self.model.root, self._signed)
        totals /= np.sqrt(self.model.freedom)
        return _gram(np.linalg.qr(means.T, mode="r") @ totals)

    def from_levels(self) -> LevelMatch:
        if self.has_proportional_shocks:  # the pool is matched on them already
            return LevelMatch(0.0, 0.0, 0.0)
        targets, pool = self.targets, self.pool
        start = self.starts[self.starts > 1][0]
        early = targets.past[:, :start]
        outcome = self.panel.filled_outcome[:, :start] * early
        outcome -= early * outcome.sum(axis=0) / np.maximum(early.sum(axis=0), 1)
        levels = (outcome.sum(axis=1) / np.maximum(early.sum(axis=1), 1))[:, None]
        apart = levels - pool.fitted(levels)
        later = np.arange(len(self.model.root)) >= targets.ends[targets.rows, None]
        exposures = targets.weights[targets.rows] @ self.model.root * later
        imbalance = np.einsum("it,it->t", exposures, apart[targets.rows])
        weights = pool.weights * apart
        squares = np.einsum("it,it->t", weights, apart)
        # Where the design already holds the levels, only rounding error is left of them.
        weights /= np.where(squares > DUST * np.sum(levels**2), squares, np.inf)
        slopes = np.einsum("it,it->t", weights, self.surprises)

        # The move is a weighted sum of the units' levels, which random assignment would shuffle.
        pulls = np.zeros(self.panel.shape)
        pulls[targets.rows] = exposures * slopes
        parts, counts = self.model.parts, np.bincount(self.model.parts)
        totals = np.bincount(parts, pool.contrast(pulls).sum(axis=1))
        spread = np.std(np.bincount(parts, apart[:, start - 1]) / counts, ddof=1)
        return LevelMatch(
            moved=float(-imbalance @ slopes),
            error=float(np.sqrt(self.model.variances(weights * imbalance).sum())),
            by_chance=float(spread * np.linalg.norm(totals)),
        )

    def ahead(self) -> np.ndarray:
        return self.targets.exposures(self.model.root, self._signed, from_end=True)

    def _pool_for(self, parts: np.ndarray, start: int) -> ComparisonGroup:
        """The pool that a cohort's past is compared with.

        The cohort is in it. That only shrinks their gap, unless the pool weights the cohort's units
        by size and the effect does not. Then they keep a trace of weight, for want of other units.
        """
        if not self.grows_with_level:
            return self.pool
        trace = DUST * self._pool_weights.min() * np.abs(parts) / np.abs(parts).max()
        weights = np.where(parts == 0, self._pool_weights, trace)
        return ComparisonGroup(self.model.usable[:, :start], weights, self.pool.design)

    def past(self) -> pd.DataFrame:
        """Each cohort's surprises against the pool's, with its units weighted as in the effect."""
        tables, usable = [], self.model.usable
        for cohort, start in enumerate(self.starts):
            parts = self.targets.parts * (self.panel.adoption == start)
            weights = self._pool_for(parts, start).contrast(usable[:, :start] * parts[:, None])
            # The cohort is in the pool too, so only this much of a shift shows.
            shown = np.sign(parts) @ weights
            at = np.flatnonzero(shown > DUST * np.abs(parts).sum())
            sd = np.sqrt(self.model.variances(weights)[at])
            z = np.einsum("it,it->t", weights, self.surprises[:, :start])[at] / sd
            labels = {"cohort": self.panel.periods[[start] * len(at)], "event_time": at - start}
            values = {"number": cohort, "z": z, "sd": sd / shown[at]}
            tables.append(pd.DataFrame({**labels, "period": self.panel.periods[at], **values}))
        return pd.concat(tables, ignore_index=True)


def _gram(loadings: np.ndarray) -> np.ndarray:
    flat = loadings.reshape(len(loadings), -1)
    return flat @ flat.T
