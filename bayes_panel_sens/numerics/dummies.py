"""Least squares on many regressors of which at most one is not zero in any cell.

Leads and lags are such. Their normal equations come from sums over cells, so no units x periods
array is built for each.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from .fixed_effects import FixedEffects, Regression

#: A dummy is redundant when what is left of its sum of squares is below this share of it.
_REDUNDANT = 1e-10


class WithDummies:
    """The ``Projection`` on fixed effects and dummies.

    ``codes`` number each cell's dummy from zero, and are negative where it has none. ``values``
    are what that dummy holds there. ``kept`` lists the dummies that the effects and the dummies
    before them do not explain.
    """

    def __init__(self, effects: FixedEffects, codes: np.ndarray, values: np.ndarray) -> None:
        self._effects, self.mask, self.weights = effects, effects.mask, effects.weights
        cells = np.flatnonzero((codes >= 0) & effects.mask)
        columns, values = codes.flat[cells], values.flat[cells]
        weighted, shape = self.weights.flat[cells] * values, (codes.size, codes.max() + 1)
        squares = np.bincount(columns, weighted * values, shape[1])
        gram = np.diag(squares)
        gram -= effects.explained(sparse.coo_array((weighted, (cells, columns)), shape))
        self.kept, self._factor = _independent(gram, _REDUNDANT * squares)
        self._design = sparse.csc_array((values, (cells, columns)), shape)[:, self.kept]
        self.rank = effects.rank + len(self.kept)

    def _solved(self, sums: np.ndarray) -> np.ndarray:
        return linalg.cho_solve((self._factor, False), sums, check_finite=False)

    def _spread(self, coefficients: np.ndarray) -> np.ndarray:
        """The dummies times these, less the fixed effects."""
        return self._effects.residual((self._design @ coefficients).reshape(self.mask.shape))

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Those of the kept dummies."""
        weighted = self._effects.residual(values) * self.weights
        return self._solved(self._design.T @ weighted.ravel())

    def residual(self, values: np.ndarray) -> np.ndarray:
        left = self._effects.residual(values)
        for _ in range(2):  # the second pass removes what rounding left of the first
            left -= self._spread(self.coefficients(left))
        return left

    def cell_weights(self, at: int) -> np.ndarray:
        """The ``c`` with ``sum(c * Y) == coefficients(Y)[at]`` for every ``Y``."""
        picked = np.zeros(len(self.kept))
        picked[at] = 1
        return self._spread(self._solved(picked)) * self.weights


class DummyRegression:
    """The dummies' coefficients, given covariates too. A covariate that repeats them gives way."""

    def __init__(self, dummies: WithDummies, covariates: dict[str, np.ndarray]) -> None:
        self._dummies = dummies
        self.controls = Regression(dummies, covariates)
        #: Covariates x dummies: what each dummy's coefficient would take of each covariate.
        self._taken = np.reshape(
            [dummies.coefficients(covariates[name]) for name in self.controls.names],
            (len(self.controls.names), len(dummies.kept)),
        )

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        plain = self._dummies.coefficients(values)
        if not self.controls.names:
            return plain
        return plain - self.controls.coefficients(values) @ self._taken

    def cell_weights(self, at: int) -> np.ndarray:
        plain = self._dummies.cell_weights(at)
        if not self.controls.names:
            return plain
        return plain - self.controls.cell_weights(self._taken[:, at])


def _independent(gram: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that add more than their floor to those before them, and their upper factor."""
    kept = np.flatnonzero(gram.diagonal() > floors)
    while len(kept):
        square = gram if len(kept) == len(gram) else gram[np.ix_(kept, kept)]
        factor, failed = linalg.lapack.dpotrf(square)
        is_lost = factor.diagonal() ** 2 <= floors[kept]
        if failed:
            is_lost[failed - 1] = True
        if not is_lost.any():
            return kept, factor
        kept = np.delete(kept, is_lost.argmax())  # what follows the first is rounding error
    return kept, np.empty((0, 0))
