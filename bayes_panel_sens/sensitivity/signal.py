"""Whether a benchmark explains more of the outcome than a covariate would by chance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..numerics.fixed_effects import FixedEffects
from ..panel.core import Panel
from .measuring import OutcomeSide, Place, unwhitened
from .variables import Variable

_SHUFFLES = 199
#: Larger work is done on a sample of the units. A chance R² is inverse to their number.
_MOST_VALUES, _LEAST_UNITS = 300_000, 300


def chance_levels(
    panel: Panel, effects: FixedEffects, side: OutcomeSide, places: Sequence[Place]
) -> np.ndarray:
    """For each place, the 95th percentile of ``r2_outcome`` when its paths go to other units.

    Whole paths are shuffled, so a covariate keeps its serial correlation. The shuffles are the
    same in every run, because they define the level.
    """
    if not places:
        return np.empty(0)
    rng = np.random.default_rng(0)
    raw = np.stack([unwhitened(effects, each) for each in (*side.columns, side.outcome)])
    units = panel.shape[0]
    sampled = min(units, max(_LEAST_UNITS, units * _MOST_VALUES // raw.size))
    if sampled < units:
        rows = np.sort(rng.choice(units, sampled, replace=False))
        raw, effects = raw[:, rows], panel.take_units(rows).fixed_effects(effects.mask[rows])
    basis = _flat([effects.whitened(each) for each in raw])
    basis /= np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)

    moving = [column for place in places for column in place.block]
    paths = raw[moving] / np.maximum(np.abs(raw[moving]).max(axis=(1, 2), keepdims=True), 1e-300)
    with_basis = np.empty((_SHUFFLES, len(moving), len(basis)))
    with_each_other = np.empty((_SHUFFLES, len(moving), len(moving)))
    stays_residual = (
        effects.mask.all() and effects.is_two_way and not effects.is_weighted and sampled == units
    )
    for draw in range(_SHUFFLES):
        shuffled = paths[:, rng.permutation(sampled)]
        if not stays_residual:
            shuffled = [effects.whitened(each) for each in shuffled]
        columns = _flat(shuffled)
        with_basis[draw], with_each_other[draw] = columns @ basis.T, columns @ columns.T

    gram, levels, at = basis @ basis.T, [], 0
    for place in places:
        block = slice(at, at + len(place.block))
        shares = _partial_r2(
            gram, side.given(place), with_basis[:, block], with_each_other[:, block, block]
        )
        levels.append(np.quantile(shares, 0.95, method="weibull") * sampled / units)
        at = block.stop
    return np.array(levels)


def _flat(grids: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    return np.reshape(grids, (len(grids), -1))


def _partial_r2(
    gram: np.ndarray, given: list[int], with_basis: np.ndarray, with_itself: np.ndarray
) -> np.ndarray:
    """Each shuffle's partial R² with the basis's last column, from inner products alone."""
    inverse = np.linalg.pinv(gram[np.ix_(given, given)], rcond=1e-10, hermitian=True)
    slopes = inverse @ gram[given, -1]
    unexplained = max(gram[-1, -1] - gram[-1, given] @ slopes, 1e-300)
    with_given = with_basis[..., given]
    with_outcome = (with_basis[..., -1] - with_given @ slopes)[..., None]
    spread = with_itself - with_given @ inverse @ with_given.mT
    gain = with_outcome.mT @ np.linalg.pinv(spread, rcond=1e-10, hermitian=True) @ with_outcome
    return np.clip(gain[:, 0, 0] / unexplained, 0.0, 1.0)


def exclusive_indicators(
    panel: Panel, variables: Sequence[Variable]
) -> tuple[tuple[str, ...], ...]:
    """Sets of two-valued benchmarks that are never on together: the levels of one category."""
    sets: list[tuple[list[str], np.ndarray]] = []
    for each in variables:
        if len(each.members) != 1:
            continue
        values = panel.covariates[each.members[0]]
        on = panel.observed & (values == np.fmax.reduce(values, axis=None))
        off = values == np.fmin.reduce(values, axis=None)
        if not (on | off | np.isnan(values) | ~panel.observed).all():
            continue
        for names, taken in sets:
            if not (taken & on).any():
                names.append(each.name)
                taken |= on
                break
        else:
            sets.append(([each.name], on))
    return tuple(tuple(names) for names, _ in sets if len(names) > 1)
