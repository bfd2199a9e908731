"""Fixed effects on any set of cells, and least squares on top of them.

``FixedEffects`` projects on the effects, by one of the two solvers at the end of this file.
``Regression`` adds named variables.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from ..errors import PanelError
from .groups import adding_by

#: A variable is redundant when what is left of it is below this share of its own spread.
REDUNDANT = 1e-7
#: A pivot or an eigenvalue below this share of its scale counts as zero.
_TOLERANCE = 1e-10
#: The most levels that may be linked to each other through units: they are solved as one matrix.
_MOST_LINKED_LEVELS = 8_000
#: Large arrays are worked on in pieces that stay in the cache: so many cells, or pairs of cells.
_CELLS_AT_ONCE, _PAIRS_AT_ONCE = 15_000, 50_000


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of ``inner`` lies within one level of ``outer``."""
    holder = np.zeros(inner.max() + 1, dtype=outer.dtype)
    holder[inner] = outer
    return bool((holder[inner] == outer).all())


def with_periods(absorbed: Sequence[np.ndarray], cells: np.ndarray) -> list[np.ndarray]:
    """These effects, and the periods' unless one of them already holds those."""
    periods = np.broadcast_to(np.arange(cells.shape[1]), cells.shape)
    if any(is_nested(each[cells], periods[cells]) for each in absorbed):
        return list(absorbed)
    return [*absorbed, periods]


def is_rounding(norm: float, raw: np.ndarray) -> bool:
    """Whether a residual of this norm is all that rounding leaves of the values ``raw``."""
    return norm <= (REDUNDANT * raw.std() + 1e-14 * np.abs(raw).max()) * raw.size**0.5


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
        self._solver: _TwoWay | ManyWay
        if self.is_two_way:
            self._solver = _TwoWay(self.weights)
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
        """The residual times ``sqrt(weights)``, so that plain inner products are weighted."""
        result = self.residual(values)
        return result * np.sqrt(self.weights) if self.is_weighted else result

    def explained(self, weighted: sparse.coo_array) -> np.ndarray:
        """The weighted inner products of the surfaces that are fitted to some variables.

        ``weighted`` is a sparse COO array of cells x variables, times the cells' weights. A solver
        gives the surfaces' ``coordinates`` in an orthonormal basis.
        """
        coordinates = self._solver.coordinates(weighted)
        return coordinates.T @ coordinates

    def connected(self) -> np.ndarray:
        """True in the cells whose fitted value the mask's cells identify."""
        return self._solver.connected()


def squares_before(values: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, int]:
    """Each row's sum of squared two-way residuals before ``ends``, and the degrees of freedom.

    Rows with the same end form a full block, so only the blocks' means need a projection.
    """
    counts = np.bincount(ends)
    lengths = np.flatnonzero(counts)
    blocks = np.cumsum(counts > 0)[ends] - 1
    mask, counts = np.arange(values.shape[1]) < lengths[:, None], counts[lengths, None]
    means = adding_by(blocks) @ values / counts * mask
    surfaces = means - FixedEffects(mask, counts).residual(means)
    squares, step = np.empty(len(values)), max(1, _CELLS_AT_ONCE // values.shape[1])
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


# The solvers behind ``FixedEffects``


class _TwoWay:
    """Unit and period effects alone, by the smaller side's normal equations.

    Eliminating the larger side leaves a graph Laplacian. Fixing one effect in each connected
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

    def subtract(self, out: np.ndarray, weights: np.ndarray | None, values: np.ndarray) -> None:
        """Take from ``out`` the surface whose weighted sums are those of weights x values."""
        if weights is None:
            by_unit, by_period = values @ np.ones(out.shape[1]), np.ones(len(out)) @ values
        else:
            by_unit = np.einsum("it,it->i", weights, values)
            by_period = np.einsum("it,it->t", weights, values)
        long, short = (by_period, by_unit) if self._flipped else (by_unit, by_period)
        small = np.zeros(len(short))
        if self._factor is not None:
            reduced = (short - (long * self._inverse) @ self._tall)[self._free]
            small[self._free] = linalg.cho_solve(self._factor, reduced, check_finite=False)
        large = (long - self._tall @ small) * self._inverse
        of_units, of_periods = (small, large) if self._flipped else (large, small)
        # As a product of rank two, in place, this is four times as quick as broadcasting twice.
        left = np.column_stack([of_periods, np.ones(len(of_periods))])
        right = np.stack([np.ones(len(of_units)), of_units])
        result = linalg.blas.dgemm(-1.0, left, right, 1.0, out.T, overwrite_c=True)
        if not np.shares_memory(result, out):
            out[...] = result.T

    def coordinates(self, weighted: sparse.coo_array) -> np.ndarray:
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


class ManyWay:
    """Unit effects and trends beside any further effects, by sparse elimination.

    Each unit's own parameters are eliminated first. What is left of the other levels falls into
    blocks, such as one for each state under state x year effects, and each is solved directly.
    """

    def __init__(
        self, weights: np.ndarray, absorbed: Sequence[np.ndarray], trend: np.ndarray | None
    ) -> None:
        self._weights = weights
        self._basis = np.ones((weights.shape[1], 1))
        if trend is not None:
            self._basis = np.column_stack([self._basis, (trend - trend.mean()) / trend.std()])
        values, vectors = np.linalg.eigh(np.einsum("it,tj,tk->ijk", weights, *[self._basis] * 2))
        kept = values > _TOLERANCE * values[:, -1:]
        scales = np.divide(1, np.sqrt(np.abs(values)), where=kept, out=np.zeros(values.shape))
        #: For each unit, a square root of the inverse of its own normal equations.
        self._inverse_sqrts = vectors * scales[:, None]
        self.unit_parameters = int(kept.sum())

        factors = with_periods(absorbed, weights > 0)
        offsets = np.cumsum([0, *(each.max() + 1 for each in factors)])
        columns = np.stack(factors, axis=-1) + offsets[:-1]
        starts = np.arange(0, columns.size + 1, len(factors))
        self._levels = sparse.csr_array(
            (np.ones(columns.size), columns.ravel(), starts), shape=(weights.size, offsets[-1])
        )
        by_unit = weights[..., None] * (self._basis @ self._inverse_sqrts)
        own = sparse.bsr_array((by_unit, np.arange(len(weights)), np.arange(len(weights) + 1)))
        self._crossed = self._levels.T.tocsr() @ own.tocsr()
        normal = self._levels.T @ sparse.diags_array(weights.ravel()) @ self._levels
        reduced = normal - self._crossed @ self._crossed.T
        self._blocks = _factorised(reduced.tocsr(), normal.diagonal())
        self.rank = self.unit_parameters + sum(len(levels) for levels, _ in self._blocks)

    def subtract(self, out: np.ndarray, weights: np.ndarray | None, values: np.ndarray) -> None:
        """Take from ``out`` the surface whose weighted sums are those of weights x values."""
        weighted = values if weights is None else weights * values
        by_unit = np.einsum("ijk,ij->ik", self._inverse_sqrts, weighted @ self._basis)
        reduced = weighted.ravel() @ self._levels - self._crossed @ by_unit.ravel()
        effects = np.zeros(len(reduced))
        for levels, factor in self._blocks:
            effects[levels] = linalg.lapack.dpotrs(factor, reduced[levels])[0]
        by_unit -= (effects @ self._crossed).reshape(by_unit.shape)
        out -= np.einsum("ijk,ik->ij", self._inverse_sqrts, by_unit) @ self._basis.T
        out -= (self._levels @ effects).reshape(out.shape)

    def coordinates(self, weighted: sparse.coo_array) -> np.ndarray:
        blocks = self._basis @ self._inverse_sqrts
        own = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
        by_unit = (own.tocsr().T @ weighted).toarray()
        reduced = (self._levels.T @ weighted).toarray() - self._crossed @ by_unit
        by_block = [
            linalg.lapack.dtrtrs(factor, reduced[levels], trans=1)[0]
            for levels, factor in self._blocks
        ]
        return np.vstack([by_unit, *by_block])

    def connected(self) -> np.ndarray:
        """Fits a surface of random effects, which is recovered only where it is identified."""
        rng, shape = np.random.default_rng(0), self._weights.shape
        surface = (self._levels @ rng.normal(size=self._levels.shape[1])).reshape(shape)
        surface += rng.normal(size=(shape[0], self._basis.shape[1])) @ self._basis.T
        self.subtract(surface, self._weights, surface)
        return np.abs(surface) < 1e-6

    def leverage(self) -> np.ndarray:
        """The hat matrix's diagonal: the share of each cell's variance that the effects take."""
        count, periods = self._weights.shape
        levels = self._levels.indices.reshape(count, periods, -1).transpose(2, 0, 1)
        inverse = _Inverse(self._blocks, self._levels.shape[1])
        result, step = np.empty((count, periods)), max(1, _PAIRS_AT_ONCE // periods**2)
        for at in range(0, count, step):
            rows = slice(at, at + step)
            sqrt_weights = np.sqrt(self._weights[rows])[:, :, None]
            own = sqrt_weights * (self._basis @ self._inverse_sqrts[rows])
            # The further effects' hat matrix among a unit's cells, then net of its own parameters.
            pairs = product(levels[:, rows], repeat=2)
            part = sum(inverse.at(one[:, :, None], other[:, None]) for one, other in pairs)
            part = sqrt_weights * part * sqrt_weights.transpose(0, 2, 1)
            part -= part @ own @ own.transpose(0, 2, 1)
            part -= own @ (own.transpose(0, 2, 1) @ part)
            result[rows] = np.sum(own**2, axis=2) + np.einsum("itt->it", part)
        return result


class _Inverse:
    """The inverse of a factorised block system, with zeros for its redundant levels."""

    def __init__(self, blocks: Sequence[tuple[np.ndarray, np.ndarray]], size: int) -> None:
        self._block, self._row, self._column = np.zeros((3, size), dtype=np.intp)
        values, start = [np.zeros(1)], 1
        for number, (levels, factor) in enumerate(blocks, 1):
            places = np.arange(len(levels))
            self._block[levels], self._column[levels] = number, places
            self._row[levels] = start + places * len(levels)
            values.append(linalg.cho_solve((factor, False), np.eye(len(levels))).ravel())
            start += len(levels) ** 2
        self._values = np.concatenate(values)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        is_linked = self._block[rows] == self._block[columns]
        return self._values[(self._row[rows] + self._column[columns]) * is_linked]


def _factorised(system: sparse.csr_array, sizes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each block of a semi-definite system: its independent levels, and their factor."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(system, directed=False)[1]
    used = np.flatnonzero(system.diagonal() > _TOLERANCE * sizes)
    used = used[np.argsort(labels[used], kind="stable")]
    ordered, blocks, start = system[used][:, used], [], 0
    for count in np.unique(labels[used], return_counts=True)[1].tolist():
        if count > _MOST_LINKED_LEVELS:
            raise PanelError(
                f"The absorbed effects have {count:,} levels that are linked through units, and "
                f"the limit is {_MOST_LINKED_LEVELS:,}. Absorb coarser groups, or fewer of them."
            )
        span = slice(start, start + count)
        levels, scale = used[span], np.sqrt(sizes[used[span]])
        block = ordered[span, span].toarray() / scale / scale[:, None]
        factor, pivots, rank, _ = linalg.lapack.dpstrf(block, tol=_TOLERANCE)
        kept = pivots[:rank] - 1
        blocks.append((levels[kept], np.asfortranarray(factor[:rank, :rank] * scale[kept])))
        start += count
    return blocks
