"""Two-way fixed effects on any set of cells, and least squares on top of them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import linalg

#: A variable is redundant when what is left of it is below this share of its own spread.
REDUNDANT = 1e-7


def is_rounding(norm: float, raw: np.ndarray) -> bool:
    """Whether a residual of this norm is all that rounding leaves of the values ``raw``."""
    return norm <= (REDUNDANT * raw.std() + 1e-14 * np.abs(raw).max()) * raw.size**0.5


class TwoWay:
    """Unit and period effects on the cells of ``mask``, by the smaller side's normal equations.

    Eliminating the larger side leaves a graph Laplacian. Fixing one effect in each connected
    part of that graph makes it positive definite.
    """

    def __init__(self, mask: np.ndarray, unit_weights: np.ndarray | None = None) -> None:
        self.mask = mask
        self.weights = mask.astype(float)
        if unit_weights is not None:
            self.weights *= (unit_weights / unit_weights.mean())[:, None]
        self._flipped = mask.shape[1] > mask.shape[0]
        tall = self._tall = self.weights.T if self._flipped else self.weights
        totals = tall @ np.ones(tall.shape[1])
        self._inverse = np.divide(1.0, totals, out=np.zeros_like(totals), where=totals > 0)
        links = np.zeros((tall.shape[1], tall.shape[1]))
        step = max(256, 50_000 // tall.shape[1])  # pieces that stay in the cache
        for at in range(0, len(tall), step):
            piece = tall[at : at + step]
            links += piece.T @ (piece * self._inverse[at : at + step, None])
        self._part = _components(links)
        self._free = self._part != np.arange(len(links))
        laplacian = np.diag(links.sum(axis=1)) - links
        reduced = laplacian[np.ix_(self._free, self._free)]
        self._factor = linalg.cho_factor(reduced, check_finite=False) if reduced.size else None
        self.rank = int(np.count_nonzero(totals) + self._free.sum())

    def _effects(self, by_unit: np.ndarray, by_period: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        long, short = (by_period, by_unit) if self._flipped else (by_unit, by_period)
        small = np.zeros(len(short))
        if self._factor is not None:
            reduced = short - (long * self._inverse) @ self._tall
            small[self._free] = linalg.cho_solve(
                self._factor, reduced[self._free], check_finite=False
            )
        large = (long - self._tall @ small) * self._inverse
        return (small[:, None], large) if self._flipped else (large[:, None], small)

    def solve(self, by_unit: np.ndarray, by_period: np.ndarray) -> np.ndarray:
        """The additive surface whose weighted sums by unit and by period are the given ones."""
        return np.add(*self._effects(by_unit, by_period))

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Every cell's distance from the surface fitted on the mask. ``values`` must be finite."""
        centred = values - values.flat[self.mask.argmax()]
        sums = (np.einsum(f"it,it->{side}", self.weights, centred) for side in "it")
        for effect in self._effects(*sums):
            centred -= effect
        return centred

    def residual(self, values: np.ndarray) -> np.ndarray:
        """The deviations on the mask, and zero elsewhere."""
        result = self.deviations(values)
        result *= self.mask
        return result

    def connected(self) -> np.ndarray:
        """True in the cells whose unit and period are linked through cells of the mask."""
        if self._free.sum() == len(self._free) - 1 and self._inverse.all():
            return np.ones(self.mask.shape, dtype=bool)
        part = np.where(self._inverse > 0, self._part[self._tall.argmax(axis=1)], -1)
        same = part[:, None] == self._part
        return same.T if self._flipped else same


def _components(links: np.ndarray) -> np.ndarray:
    """For each node, the first node of its connected part."""
    if links[0].all():
        return np.zeros(len(links), dtype=int)
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(links > 0, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


class Regression:
    """Weighted least squares on fixed effects and named units x periods variables.

    A variable that the fixed effects and the variables before it explain is left out, and
    listed in ``redundant``.
    """

    def __init__(self, effects: TwoWay, variables: Mapping[str, np.ndarray]) -> None:
        self.effects = effects
        self.names: list[str] = []
        self.redundant: list[str] = []
        self._store = np.zeros((len(variables), effects.mask.size))
        self._factor = np.zeros((len(variables), len(variables)))
        for name, values in variables.items():
            self._add(name, values)

    @property
    def _basis(self) -> np.ndarray:
        """The kept variables as rows: orthonormal, and orthogonal to the fixed effects."""
        return self._store[: len(self.names)]

    @property
    def _triangle(self) -> np.ndarray:
        return self._factor[: len(self.names), : len(self.names)]

    def _take_out(self, left: np.ndarray) -> np.ndarray:
        """Subtract the basis's share in place, and return its coordinates."""
        coordinates = self._basis @ (left * self.effects.weights).ravel()
        left -= (coordinates @ self._basis).reshape(left.shape)
        return coordinates

    def _add(self, name: str, values: np.ndarray) -> None:
        left, at = self.effects.residual(values), len(self.names)
        # The second pass removes what rounding left of the first.
        column = self._take_out(left) + self._take_out(left)
        norm = float(np.vdot(left * self.effects.weights, left)) ** 0.5
        if is_rounding(norm, values[self.effects.mask]):
            self.redundant.append(name)
            return
        self._factor[: at + 1, at] = np.append(column, norm)
        self._store[at] = left.ravel() / norm
        self.names.append(name)

    @property
    def df(self) -> int:
        """Residual degrees of freedom."""
        return int(np.count_nonzero(self.effects.mask)) - self.effects.rank - len(self.names)

    def residual(self, values: np.ndarray) -> np.ndarray:
        left = self.effects.residual(values)
        if self.names:
            self._take_out(left)
        return left

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        coordinates = self._take_out(self.effects.residual(values))
        return linalg.solve_triangular(self._triangle, coordinates)

    def cell_weights(self, combination: np.ndarray) -> np.ndarray:
        """The ``c`` with ``sum(c * Y) == combination @ coefficients(Y)`` for every ``Y``."""
        mix = linalg.solve_triangular(self._triangle, combination, trans="T")
        return (mix @ self._basis).reshape(self.effects.mask.shape) * self.effects.weights
