"""A regression with unit and period effects, without each of many units in turn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: To bound the memory, so many entries of the units' normal matrices are held at a time.
_PIECE = 1_000_000


class Downdates(NamedTuple):
    """For each unit left out: the sum of squares, and the changes in a contrast of the slopes and
    in its variance factor. All are NaN where the rest would no longer identify the regression.
    """

    squares: np.ndarray
    moves: np.ndarray
    variances: np.ndarray


def _normal_matrices(weights: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Each unit's normal equations net of its own effect: periods but the first, then the rest."""
    periods = weights.shape[1] - 1
    weighted = weights[..., None] * variables
    sums = np.hstack([weights[:, 1:], weighted.sum(axis=1)])
    totals = np.maximum(weights.sum(axis=1), 1e-300)
    normal = -sums[:, :, None] * (sums / totals[:, None])[:, None]
    normal[:, range(periods), range(periods)] += weights[:, 1:]
    normal[:, :periods, periods:] += weighted[:, 1:]
    normal[:, periods:, :periods] += weighted[:, 1:].mT
    normal[:, periods:, periods:] += weighted.mT @ variables
    return normal


def without_each_unit(
    weights: np.ndarray,
    regressors: Sequence[np.ndarray],
    residual: np.ndarray,
    rows: np.ndarray,
    contrast: np.ndarray | None = None,
) -> Downdates:
    """The regression without each of ``rows``, by subtracting that unit's normal equations.

    ``weights`` are zero outside the regression's cells, and ``residual`` is that of all units.
    ``contrast`` has an entry for each period but the first, and then for each regressor.
    """
    variables = np.stack([*regressors, residual], axis=-1)
    size = weights.shape[1] + len(regressors)
    step = max(1, _PIECE // size**2)
    whole = np.zeros((size, size))
    for at in range(0, len(weights), step):
        whole += _normal_matrices(weights[at : at + step], variables[at : at + step]).sum(axis=0)
    results = np.full((3, len(rows)), np.nan)
    scale = np.sqrt(np.abs(whole.diagonal()[:-1])) + 1e-300
    if np.linalg.eigvalsh(whole[:-1, :-1] / scale / scale[:, None])[0] < 1e-9:
        return Downdates(*results)

    contrast = np.zeros(size - 1) if contrast is None else contrast
    inverse = np.linalg.inv(whole[:-1, :-1])
    for at in range(0, len(rows), step):
        part = rows[at : at + step]
        left_out = _normal_matrices(weights[part], variables[part])
        rest = whole - left_out
        # The rest is singular only if one of the unit's leverages is one. They sum to this trace,
        # so a trace below one rules that out.
        safe = np.flatnonzero(np.einsum("jk,ijk->i", inverse, left_out[:, :-1, :-1]) < 0.999)
        rest = rest[safe]
        sides = np.stack([rest[:, :-1, -1], np.broadcast_to(contrast, (len(safe), size - 1))], -1)
        slopes, spreads = np.moveaxis(np.linalg.solve(rest[:, :-1, :-1], sides), -1, 0)
        results[:, at + safe] = (
            rest[:, -1, -1] - np.einsum("ij,ij->i", slopes, rest[:, :-1, -1]),
            slopes @ contrast,
            spreads @ contrast - contrast @ inverse @ contrast,
        )
    return Downdates(*results)
