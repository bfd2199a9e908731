"""Matrix completion's penalty, by cross-validation."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .fixed_effects import FixedEffects
from .low_rank import as_tall, improved
from .shrinkage import Spectrum

_FOLDS = 5
#: Candidate penalties, as shares of the smallest one that leaves only the fixed effects.
_GRID = 1.01 * 0.6 ** np.arange(15)
#: The solver's tolerance. Errors this close are equal, and the larger penalty wins.
_TOLERANCE = 1e-3
#: A first pass has this tolerance. Two errors may each be off by as much, so it settles the
#: choice only if one penalty wins by twice that.
_ROUGH = 1e-2
#: Up to this many cells, folds are solved together and roughly first. Beyond, neither gains.
_SMALL = 50_000


def _held_out(known: np.ndarray, seed: int) -> Iterator[tuple[np.ndarray, FixedEffects]]:
    """Each fold's cells, and the fixed effects of the other known cells."""
    fold = np.where(known, np.random.default_rng(seed).integers(_FOLDS, size=known.shape), -1)
    for at in range(_FOLDS):
        held = fold == at
        while True:  # give back the cells that the rest could not predict at any penalty
            effects = FixedEffects(known & ~held)
            stranded = held & ~effects.connected()
            if not stranded.any():
                break
            held &= ~stranded
        yield held, effects


class _Folds:
    """Each fold's held-out cells and a first filling, as a stack of tall matrices."""

    def __init__(self, outcome: np.ndarray, known: np.ndarray, seed: int) -> None:
        held_out, fills = [], []
        for held, effects in _held_out(known, seed):
            held_out.append(as_tall(held))
            fills.append(as_tall(outcome - effects.deviations(outcome) * ~effects.mask))
        self._outcome, self._held_out = as_tall(outcome), np.array(held_out)
        self._unknown, self._fills = self._held_out | as_tall(~known), np.array(fills)
        # The squared error is a sum, so the penalty scales with the number of cells in it.
        self._shares = 1 - self._held_out.sum(axis=(1, 2), keepdims=True) / known.sum()

    def _path(self, folds: slice, penalties: np.ndarray, tolerance: float) -> Iterator[float]:
        """Some folds' squared error at each penalty, starting from the last one's solution."""
        spectrum = Spectrum.of_whole(self._fills[folds])
        for penalty in penalties:
            scaled = penalty * self._shares[folds]
            spectrum = improved(spectrum, self._unknown[folds], scaled, tolerance)
            yield float(np.square((spectrum.rows - self._outcome)[self._held_out[folds]]).sum())

    def errors(self, penalties: np.ndarray, tolerance: float) -> np.ndarray:
        """Squared errors in held-out cells, down the penalties until they have plainly risen."""
        step = _FOLDS if self._outcome.size <= _SMALL else 1
        stacks = [slice(at, at + step) for at in range(0, _FOLDS, step)]
        errors = []
        for parts in zip(*(self._path(each, penalties, tolerance) for each in stacks), strict=True):
            errors.append(sum(parts))
            if len(errors) - np.argmin(errors) > 2 and errors[-1] > min(errors) * (1 + _TOLERANCE):
                break
        return np.array(errors)


def cross_validate(outcome: np.ndarray, known: np.ndarray, seed: int) -> float:
    """The penalty that best predicts held-out cells, down a grid with warm starts."""
    largest = float(np.linalg.norm(outcome * known, 2))
    if largest == 0:
        return 1.0
    folds, penalties = _Folds(outcome, known, seed), largest * _GRID
    if outcome.size <= _SMALL:
        errors = folds.errors(penalties, _ROUGH)
        if np.count_nonzero(errors <= errors.min() * (1 + 2 * _ROUGH)) == 1:
            return float(penalties[errors.argmin()])
    errors = folds.errors(penalties, _TOLERANCE)
    return float(penalties[np.argmax(errors <= errors.min() * (1 + _TOLERANCE))])
