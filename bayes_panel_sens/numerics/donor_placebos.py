"""SDID's placebos for one cohort, with the problems of many draws built and checked at once.

A refit spends much of its time outside the solver. This gives the same numbers as refitting,
and the tests hold it to that.
"""

from __future__ import annotations

import numpy as np

from . import simplex

#: Draws are solved together in stacks of about so many cells, which stay in the cache.
_STACK = 60_000


def _noise_variances(before: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each draw, the variance of its donors' one-period changes."""
    steps = np.diff(before)
    means = steps.mean(axis=1)
    within = np.square(steps - means[:, None]).sum(axis=1)[others].sum(axis=1)
    size = others.shape[1] * steps.shape[1]
    return (within + size * means[others].var(axis=1)) / (size - 1)


def with_stand_ins(
    controls: np.ndarray, stand_ins: np.ndarray, start: int, factors: tuple[float, float]
) -> np.ndarray | None:
    """Draws x periods: the effects when each row of ``stand_ins`` adopts. None if refits must tell.

    The factors turn the noise variance into the ridges of the units and of the periods.
    """
    is_donor = np.ones((len(stand_ins), len(controls)), dtype=bool)
    np.put_along_axis(is_donor, stand_ins, False, axis=1)
    others = np.nonzero(is_donor)[1].reshape(len(stand_ins), -1)
    if start < 2 or others.shape[1] < 2:
        return None
    before = controls[:, :start]
    noise = _noise_variances(before, others)
    if noise.min() ** 0.5 <= 1e-12 * np.abs(controls[:, 0]).max():
        return None
    paths = before - before.mean(axis=1, keepdims=True)
    changes = before - controls[:, start:].mean(axis=1, keepdims=True)
    mean = np.full((1, others.shape[1]), 1 / others.shape[1])
    units, times = np.zeros(is_donor.shape), np.zeros((len(others), start))
    step = max(1, _STACK // before.size)
    for at in range(0, len(others), step):
        draws = slice(at, at + step)
        of_units, of_times = paths.take(others[draws], axis=0), changes.take(others[draws], axis=0)
        of_units -= paths[stand_ins[draws]].mean(axis=1, keepdims=True)
        of_times -= mean @ of_times
        solved = simplex.solve_many(of_units.mT, factors[0] * noise[draws])
        np.put_along_axis(units[draws], others[draws], solved, axis=1)
        times[draws] = simplex.solve_many(of_times, factors[1] * noise[draws])
    gaps = controls[stand_ins].mean(axis=1) - units @ controls
    return gaps - np.einsum("kt,kt->k", times, gaps[:, :start])[:, None]
