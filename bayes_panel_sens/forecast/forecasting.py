"""The forecast of the treated units' untreated outcomes, and each source of its error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..fitting.fit import Fit
from ..fitting.sizes import are_sizes, levels_of
from ..numerics.groups import adding_by
from ..numerics.path_covariance import MOST_STEPS
from .declining import varying_controls
from .pool import Pool
from .residuals import Residuals, Specification
from .scales import scales_of, with_noisier_treated
from .surprises import Surprises
from .targets import DUST, Targets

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

    def __init__(self, fit: Fit, targets: Targets) -> None:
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
        self.model = Surprises(targets, self.residuals, scales)
        #: The degrees of freedom behind the noise.
        self.steps = min(self.model.steps, MOST_STEPS * varying)
        # Never by a unit's own noise: that would choose the comparison by its outcomes.
        self._pool_weights = weights / scales.by_level
        self.pool = Pool(self.model.usable, self._pool_weights, self.residuals.design)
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

    def _pool_for(self, parts: np.ndarray, start: int) -> Pool:
        """The pool that a cohort's past is compared with.

        The cohort is in it. That only shrinks their gap, unless the pool weights the cohort's units
        by size and the effect does not. Then they keep a trace of weight, for want of other units.
        """
        if not self.grows_with_level:
            return self.pool
        trace = DUST * self._pool_weights.min() * np.abs(parts) / np.abs(parts).max()
        weights = np.where(parts == 0, self._pool_weights, trace)
        return Pool(self.model.usable[:, :start], weights, self.pool.design)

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
