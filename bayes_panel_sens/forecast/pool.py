"""What the untreated units have in common in each period."""

from __future__ import annotations

import numpy as np


class Pool:
    """A weighted regression in each period, on the cells of ``mask``.

    ``design`` is units x columns: a constant or strata, and perhaps traits of the units.
    """

    def __init__(self, mask: np.ndarray, weights: np.ndarray, design: np.ndarray) -> None:
        self.design, self.weights = design, mask * (weights / weights.mean())[:, None]
        gram = self.products(self.weights)
        #: Periods x columns, true where the pool has nobody to tell a column's coefficient.
        self.empty = np.einsum("tqq->tq", gram) == 0
        self._inverse = np.linalg.pinv(gram, rcond=1e-10, hermitian=True)

    def products(self, weights: np.ndarray) -> np.ndarray:
        """Periods x columns x columns: the design's cross-products under these cell weights."""
        design = self.design
        return np.stack([weights.T @ (design * each[:, None]) for each in design.T], axis=1)

    def solved(self, totals: np.ndarray) -> np.ndarray:
        """Totals, shaped (..., columns, periods), over each period's cross-products."""
        return np.einsum("tqr,...rt->...qt", self._inverse[: totals.shape[-1]], totals)

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """The regression's value in every cell."""
        return self.design @ self.solved(self.design.T @ (self.weights * values))

    def contrast(self, weights: np.ndarray) -> np.ndarray:
        """The cell weights on any values that equal these on the values less their fit.

        They may stop before the last period.
        """
        fitted = self.design @ self.solved(self.design.T @ weights)
        return weights - self.weights[:, : weights.shape[1]] * fitted
