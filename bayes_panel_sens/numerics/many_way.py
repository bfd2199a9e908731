"""Unit effects and trends beside any further effects, by sparse elimination."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from ..errors import PanelError

#: The most levels that may be linked to each other through units: they are solved as one matrix.
MOST_LINKED_LEVELS = 8_000
_TOLERANCE = 1e-10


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

    def connected(self) -> np.ndarray:
        """A surface of random effects comes back where the cells settle it, and only there."""
        rng, shape = np.random.default_rng(0), self._weights.shape
        surface = (self._levels @ rng.normal(size=self._levels.shape[1])).reshape(shape)
        surface += rng.normal(size=(shape[0], self._basis.shape[1])) @ self._basis.T
        self.subtract(surface, self._weights, surface)
        return np.abs(surface) < 1e-6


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
