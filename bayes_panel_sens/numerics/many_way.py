"""Unit effects and trends beside any further effects, by sparse elimination."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy import linalg

from ..errors import PanelError

#: The most levels that may be linked to each other through units: they are solved as one matrix.
MOST_LINKED_LEVELS = 8_000
_TOLERANCE = 1e-10
#: Pairs of cells are worked on in pieces of this size, which stay in the cache.
_CHUNK = 50_000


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


class ManyWay:
    """Each unit's own parameters are eliminated first. What is left of the other levels falls into
    blocks, such as one for each state under state x year effects, and each is solved directly.
    """

    def __init__(
        self, weights: np.ndarray, absorbed: Sequence[np.ndarray], trend: np.ndarray | None
    ) -> None:
        from scipy import sparse

        self._weights = weights
        self._basis = np.ones((weights.shape[1], 1))
        if trend is not None:
            self._basis = np.column_stack([self._basis, (trend - trend.mean()) / trend.std()])
        values, vectors = np.linalg.eigh(np.einsum("it,tj,tk->ijk", weights, *[self._basis] * 2))
        kept = values > _TOLERANCE * values[:, -1:]
        #: For each unit, a root of the inverse of its own normal equations.
        self._roots = (
            vectors
            * np.divide(1, np.sqrt(np.abs(values)), where=kept, out=np.zeros(values.shape))[:, None]
        )
        self.unit_parameters = int(kept.sum())

        factors = with_periods(absorbed, weights > 0)
        offsets = np.cumsum([0, *(each.max() + 1 for each in factors)])
        columns = np.stack(factors, axis=-1) + offsets[:-1]
        starts = np.arange(0, columns.size + 1, len(factors))
        self._levels = sparse.csr_array(
            (np.ones(columns.size), columns.ravel(), starts), shape=(weights.size, offsets[-1])
        )
        by_unit = weights[..., None] * (self._basis @ self._roots)
        own = sparse.bsr_array((by_unit, np.arange(len(weights)), np.arange(len(weights) + 1)))
        self._crossed = self._levels.T.tocsr() @ own.tocsr()
        normal = self._levels.T @ sparse.diags_array(weights.ravel()) @ self._levels
        self._blocks = _factorised(
            (normal - self._crossed @ self._crossed.T).tocsr(), normal.diagonal()
        )
        self.rank = self.unit_parameters + sum(len(levels) for levels, _ in self._blocks)

    def _of_units(self, coordinates: np.ndarray) -> np.ndarray:
        return np.einsum("ijk,ik->ij", self._roots, coordinates) @ self._basis.T

    def subtract(self, target: np.ndarray, weights: np.ndarray | None, values: np.ndarray) -> None:
        """Take from ``target`` the surface whose weighted sums are those of weights x values."""
        weighted = values if weights is None else weights * values
        by_unit = np.einsum("ijk,ij->ik", self._roots, weighted @ self._basis)
        reduced = weighted.ravel() @ self._levels - self._crossed @ by_unit.ravel()
        effects = np.zeros(len(reduced))
        for levels, factor in self._blocks:
            effects[levels] = linalg.lapack.dpotrs(factor, reduced[levels])[0]
        by_unit -= (effects @ self._crossed).reshape(by_unit.shape)
        target -= self._of_units(by_unit)
        target -= (self._levels @ effects).reshape(target.shape)

    def coordinates(self, weighted: Any) -> np.ndarray:
        from scipy import sparse

        count = len(self._weights)
        own = sparse.bsr_array((self._basis @ self._roots, np.arange(count), np.arange(count + 1)))
        by_unit = (own.tocsr().T @ weighted).toarray()
        reduced = (self._levels.T @ weighted).toarray() - self._crossed @ by_unit
        by_block = [
            linalg.lapack.dtrtrs(factor, reduced[levels], trans=1)[0]
            for levels, factor in self._blocks
        ]
        return np.vstack([by_unit, *by_block])

    def connected(self) -> np.ndarray:
        """A surface of random effects comes back where the cells settle it, and only there."""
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
        result, step = np.empty((count, periods)), max(1, _CHUNK // periods**2)
        for at in range(0, count, step):
            rows = slice(at, at + step)
            root = np.sqrt(self._weights[rows])[:, :, None]
            own = root * (self._basis @ self._roots[rows])
            # Between each unit's own cells: the levels' part, before its own is taken out.
            pairs = product(levels[:, rows], repeat=2)
            part = sum(inverse.at(one[:, :, None], other[:, None]) for one, other in pairs)
            part = root * part * root.transpose(0, 2, 1)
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


def _factorised(system: Any, sizes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each block of a semi-definite system: its independent levels, and their factor."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(system, directed=False)[1]
    used = np.flatnonzero(system.diagonal() > _TOLERANCE * sizes)
    used = used[np.argsort(labels[used], kind="stable")]
    ordered, blocks, start = system[used][:, used], [], 0
    for count in np.unique(labels[used], return_counts=True)[1].tolist():
        if count > MOST_LINKED_LEVELS:
            raise PanelError(
                f"The absorbed effects have {count:,} levels that are linked through units, and "
                f"the limit is {MOST_LINKED_LEVELS:,}. Absorb coarser groups, or fewer of them."
            )
        span = slice(start, start + count)
        levels, scale = used[span], np.sqrt(sizes[used[span]])
        block = ordered[span, span].toarray() / scale / scale[:, None]
        factor, pivots, rank, _ = linalg.lapack.dpstrf(block, tol=_TOLERANCE)
        independent = pivots[:rank] - 1
        blocks.append(
            (levels[independent], np.asfortranarray(factor[:rank, :rank] * scale[independent]))
        )
        start += count
    return blocks
