"""Fixed effects on any set of cells, and least squares on top of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import linalg

from .groups import adding_by
from .many_way import ManyWay
from .two_way import TwoWay

#: A variable is redundant when what is left of it is below this share of its own spread.
REDUNDANT = 1e-7


def is_rounding(norm: float, raw: np.ndarray) -> bool:
    """Whether a residual of this norm is all that rounding leaves of the values ``raw``."""
    return norm <= (REDUNDANT * raw.std() + 1e-14 * np.abs(raw).max()) * raw.size**0.5


#: Rows are worked on in pieces of so many cells, which stay in the cache.
_CHUNK = 15_000


class FixedEffects:
    """The weighted projection on unit and period effects, fitted on the cells of ``mask``.

    ``weights`` broadcast to the cells, and should average about one. ``absorbed`` holds further
    effects, each a grid of level numbers, and ``trend`` a time for each period, in which every
    unit gets a slope.
    """

    def __init__(
        self,
        mask: np.ndarray,
        weights: np.ndarray | None = None,
        absorbed: Sequence[np.ndarray] = (),
        trend: np.ndarray | None = None,
    ) -> None:
        self.mask, self.is_weighted = mask, weights is not None
        self.weights = mask.astype(float) if weights is None else mask * weights
        self.is_two_way = not absorbed and trend is None
        self._solver: TwoWay | ManyWay
        if self.is_two_way:
            self._solver = TwoWay(self.weights)
        else:
            self._solver = ManyWay(self.weights, absorbed, trend)
        #: The number of effects that can be told apart, and of those that belong to one unit.
        self.rank, self.unit_parameters = self._solver.rank, self._solver.unit_parameters

    def surface(self, weighted: np.ndarray) -> np.ndarray:
        """The surface whose weighted sum over each effect's cells is that of these plain values."""
        result = np.zeros(self.mask.shape)
        self._solver.subtract(result, None, weighted)
        return np.negative(result, out=result)

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Every cell's distance from the surface fitted on the mask. ``values`` must be finite."""
        centred = values - values.flat[self.mask.argmax()]
        self._solver.subtract(centred, self.weights, centred)
        return centred

    def residual(self, values: np.ndarray) -> np.ndarray:
        """The deviations on the mask, and zero elsewhere."""
        result = self.deviations(values)
        result *= self.mask
        return result

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """The residual times the root of its weight, so that plain inner products are weighted."""
        result = self.residual(values)
        return result * np.sqrt(self.weights) if self.is_weighted else result

    def explained(self, weighted: Any) -> np.ndarray:
        """The weighted inner products of the surfaces that are fitted to some variables.

        ``weighted`` is a sparse COO array of cells x variables, times the cells' weights. A solver
        gives the surfaces' ``coordinates`` in an orthonormal basis.
        """
        coordinates = self._solver.coordinates(weighted)
        return coordinates.T @ coordinates

    def connected(self) -> np.ndarray:
        """True in the cells where the mask's cells settle the surface."""
        return self._solver.connected()


def squares_before(values: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, int]:
    """Each row's squared two-way residuals on its cells before ``ends``, and their freedom.

    Rows with the same end form a full block, so only the blocks' means need a projection.
    """
    counts = np.bincount(ends)
    lengths = np.flatnonzero(counts)
    blocks = np.cumsum(counts > 0)[ends] - 1
    mask, counts = np.arange(values.shape[1]) < lengths[:, None], counts[lengths, None]
    means = adding_by(blocks) @ values / counts * mask
    surfaces = means - FixedEffects(mask, counts).residual(means)
    squares, step = np.empty(len(values)), max(1, _CHUNK // values.shape[1])
    for at in range(0, len(values), step):
        rows = slice(at, at + step)
        inside = mask.take(blocks[rows], axis=0).astype(float)
        left = values[rows] - surfaces.take(blocks[rows], axis=0)
        left -= (np.einsum("it,it->i", left, inside) / ends[rows])[:, None]
        left *= inside
        squares[rows] = np.einsum("it,it->i", left, left)
    return squares, int(ends.sum() - len(ends) - lengths[-1] + 1)


class Projection(Protocol):
    """What a ``Regression`` needs of its fixed effects."""

    mask: np.ndarray
    weights: np.ndarray
    rank: int

    def residual(self, values: np.ndarray) -> np.ndarray: ...


class Regression:
    """Weighted least squares on fixed effects and named units x periods variables.

    A variable that the fixed effects and the variables before it explain is left out, and
    listed in ``redundant``.
    """

    def __init__(self, effects: Projection, variables: Mapping[str, np.ndarray]) -> None:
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
