"""What the untreated units have in common in each period."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..numerics.fixed_effects import FixedEffects

_MOST_ROUNDS = 200
#: A fit is done when a further step would explain less than this share of the squares.
_CONVERGED = 1e-17
#: A direction of the design with less than this share of the largest variance is redundant.
_REDUNDANT = 1e-10


class Pool:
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
            self._pool = Pool(mask, weights, np.column_stack([np.ones(len(mask)), traits]))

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

    def _totals_of(self, slopes: np.ndarray, pool: Pool) -> np.ndarray:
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
