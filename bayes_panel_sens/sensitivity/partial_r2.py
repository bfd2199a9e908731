"""Partial R² and effective counts from one matrix of inner products."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

#: A column is collinear with others when less than this share of its variance is left.
_COLLINEAR = 1e-10


class Gram:
    """Correlations among columns that are already net of the fixed effects."""

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        self._columns = np.stack([column.ravel() for column in columns])
        norms = np.linalg.norm(self._columns, axis=1, keepdims=True)
        self._columns /= np.where(norms > 0, norms, 1.0)
        self._norms = norms[:, 0]
        self._matrix = self._columns @ self._columns.T

    def correlations(self, values: np.ndarray) -> np.ndarray:
        return self._columns @ values.ravel() / (np.linalg.norm(values) or 1.0)

    def _explained(self, correlations: np.ndarray, given: list[int]) -> float:
        inner = correlations[given]
        return float(inner @ np.linalg.solve(self._matrix[np.ix_(given, given)], inner))

    def independent(self, candidates: Iterable[int], given: list[int]) -> list[int]:
        """The candidates that add something to the given columns and to each other."""
        found: list[int] = []
        for at in candidates:
            left = self._matrix[at, at] - self._explained(self._matrix[at], given + found)
            if left > _COLLINEAR:
                found.append(at)
        return found

    def partial_r2(self, correlations: np.ndarray, block: list[int], given: list[int]) -> float:
        before = self._explained(correlations, given)
        block = self.independent(block, given)
        if not block or 1 - before <= _COLLINEAR:
            return 0.0
        gain = self._explained(correlations, given + block) - before
        return float(min(gain / (1 - before), 1.0)) if gain > 1e-15 else 0.0

    def _slopes(self, block: list[int], given: list[int]) -> np.ndarray:
        return np.linalg.solve(self._matrix[np.ix_(given, given)], self._matrix[given][:, block])

    def imbalance(self, correlations: np.ndarray, block: list[int], given: list[int]) -> np.ndarray:
        """The block's inner products with a variable, net of the given columns and normalised."""
        left = 1 - self._explained(correlations, given)
        if left <= _COLLINEAR:
            return np.zeros(len(block))
        inner = correlations[block] - correlations[given] @ self._slopes(block, given)
        return inner * self._norms[block] / np.sqrt(left)

    def least_square(self, inner: np.ndarray, block: list[int], given: list[int]) -> float:
        """The squared length of the shortest vector that has these inner products with the block,
        and none with the given columns.
        """
        left = self._matrix[np.ix_(block, block)]
        left = left - self._matrix[block][:, given] @ self._slopes(block, given)
        inner = inner / self._norms[block]
        return float(inner @ np.linalg.solve(left, inner))

    def overlap(self, blocks: Sequence[list[int]]) -> np.ndarray:
        """Squared correlations; between groups, the like sum of squared canonical ones."""
        used = [at for block in blocks for at in block]
        owner = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        inner = self._matrix[np.ix_(used, used)]
        whiten = np.linalg.inv(np.linalg.cholesky(inner * (owner[:, None] == owner)))
        member = np.arange(len(blocks))[:, None] == owner
        member = member / np.sqrt(member.sum(axis=1, keepdims=True))
        return member @ (whiten @ inner @ whiten.T) ** 2 @ member.T


def effective_counts(dependence: np.ndarray) -> tuple[float, float]:
    """The mean-score and the spectral count of benchmarks whose scores correlate like this."""
    count = len(dependence)
    if not count:
        return 0.0, 0.0
    mean_score, spectral = count**2 / dependence.sum(), count**2 / np.sum(dependence**2)
    # Rounded, so that fifteen uncorrelated benchmarks count as fifteen and not a hair less.
    return round(float(min(mean_score, count)), 10), round(float(min(spectral, count)), 10)
