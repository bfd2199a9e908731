"""Unit and period effects alone, by the smaller side's normal equations."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg


class TwoWay:
    """Eliminating the larger side leaves a graph Laplacian. Fixing one effect in each connected
    part of that graph makes it positive definite. ``weights`` are zero in cells that are left out.
    """

    def __init__(self, weights: np.ndarray) -> None:
        self._flipped = weights.shape[1] > weights.shape[0]
        tall = self._tall = weights.T if self._flipped else weights
        totals = tall @ np.ones(tall.shape[1])
        self._inverse = np.divide(1.0, totals, out=np.zeros_like(totals), where=totals > 0)
        links = np.zeros((tall.shape[1], tall.shape[1]))
        step = max(256, 50_000 // tall.shape[1])  # pieces that stay in the cache
        for at in range(0, len(tall), step):
            piece = tall[at : at + step]
            links += piece.T @ (piece * self._inverse[at : at + step, None])
        self._part = _components(links)
        # Fixing the effect of a node of little weight would leave the rest ill-determined.
        order = np.argsort(-links.diagonal(), kind="stable")
        self._free = np.ones(len(links), dtype=bool)
        self._free[order[np.unique(self._part[order], return_index=True)[1]]] = False
        laplacian = np.diag(links.sum(axis=1)) - links
        reduced = laplacian[np.ix_(self._free, self._free)]
        self._factor = linalg.cho_factor(reduced, check_finite=False) if reduced.size else None
        self.rank = int(np.count_nonzero(totals) + self._free.sum())
        self.unit_parameters = int(np.count_nonzero(links.diagonal() if self._flipped else totals))

    def subtract(self, target: np.ndarray, weights: np.ndarray | None, values: np.ndarray) -> None:
        """Take from ``target`` the surface whose weighted sums are those of weights x values."""
        if weights is None:
            by_unit, by_period = values @ np.ones(target.shape[1]), np.ones(len(target)) @ values
        else:
            by_unit = np.einsum("it,it->i", weights, values)
            by_period = np.einsum("it,it->t", weights, values)
        long, short = (by_period, by_unit) if self._flipped else (by_unit, by_period)
        small = np.zeros(len(short))
        if self._factor is not None:
            reduced = short - (long * self._inverse) @ self._tall
            small[self._free] = linalg.cho_solve(
                self._factor, reduced[self._free], check_finite=False
            )
        large = (long - self._tall @ small) * self._inverse
        of_units, of_periods = (small, large) if self._flipped else (large, small)
        # As a product of rank two, in place, this is four times as quick as broadcasting twice.
        left = np.column_stack([of_periods, np.ones(len(of_periods))])
        right = np.stack([np.ones(len(of_units)), of_units])
        result = linalg.blas.dgemm(-1.0, left, right, 1.0, target.T, overwrite_c=True)
        if not np.shares_memory(result, target):
            target[...] = result.T

    def coordinates(self, weighted: Any) -> np.ndarray:
        count = weighted.shape[1]

        def sums(places: np.ndarray, size: int) -> np.ndarray:
            totals = np.bincount(places * count + weighted.col, weighted.data, size * count)
            return totals.reshape(size, count)

        shape = self._tall.T.shape if self._flipped else self._tall.shape
        by_unit, by_period = map(sums, np.unravel_index(weighted.row, shape), shape)
        long, short = (by_period, by_unit) if self._flipped else (by_unit, by_period)
        parts = [long * np.sqrt(self._inverse)[:, None]]
        if self._factor is not None:
            reduced = short - (self._tall.T * self._inverse) @ long
            parts.append(linalg.solve_triangular(self._factor[0], reduced[self._free], trans="T"))
        return np.vstack(parts)

    def connected(self) -> np.ndarray:
        if self._free.sum() == len(self._free) - 1 and self._inverse.all():
            same = np.ones(self._tall.shape, dtype=bool)
        else:
            part = np.where(self._inverse > 0, self._part[self._tall.argmax(axis=1)], -1)
            same = part[:, None] == self._part
        return same.T if self._flipped else same


def _components(links: np.ndarray) -> np.ndarray:
    """For each node, the number of its connected part."""
    if links[0].all():
        return np.zeros(len(links), dtype=int)
    from scipy.sparse.csgraph import connected_components

    return connected_components(links > 0, directed=False)[1]
