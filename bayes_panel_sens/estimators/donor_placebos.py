"""SDID's placebos for one treated unit, with every donor's problems built and checked at once.

On a panel of California's size a refit spends most of its time outside the solver. This gives
the same numbers as refitting, and the tests hold it to that.
"""

from __future__ import annotations

import numpy as np

from . import simplex

MOST_DONORS, MOST_PERIODS = 80, 100


def every_donor(
    controls: np.ndarray, start: int, unit_factor: float, time_factor: float
) -> np.ndarray | None:
    """Donors x periods: each donor's effects as the treated unit. None if refits should do it.

    The factors turn the noise variance into each problem's ridge.
    """
    count, periods = controls.shape
    if not (3 <= count <= MOST_DONORS and start > 1 and periods <= MOST_PERIODS):
        return None
    others = controls[np.nonzero(~np.eye(count, dtype=bool))[1].reshape(count, -1)]
    before = others[..., :start]
    noise = np.diff(before).var(axis=(1, 2), ddof=1)
    if noise.min() ** 0.5 <= 1e-12 * np.abs(controls[:, 0]).max():
        return None
    problems = (
        ((before - controls[:, None, :start]).mT, unit_factor),
        (before - others[..., start:].mean(axis=2, keepdims=True), time_factor),
    )
    units, times = (
        simplex.solve_many(matrices - matrices.mean(axis=1, keepdims=True), factor * noise)
        for matrices, factor in problems
    )
    gaps = controls - np.einsum("kj,kjt->kt", units, others)
    return gaps - np.einsum("kt,kt->k", times, gaps[:, :start])[:, None]
