"""Each unit's own noise: measured on its changes before treatment, and shrunk towards a line."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fitting.own_noise import known_steps
from ..fitting.sizes import first_adoption
from ..numerics.unequal_noise import FLOOR, LEAST_CHANGES, level_line, shrunk
from ..sensitivity.noise import spread_by_weight, treated_excess
from .pool import Pool
from .residuals import Residuals
from .targets import Targets

_MOST_LEVERAGE = 0.5
#: The noisiest units rule the first period means, and each round undoes only so much of that.
#: So rounds go on until no log variance moves by more than the second number.
_MOST_ROUNDS, _SETTLED = 30, 0.05


@dataclass(frozen=True, eq=False)
class Scales:
    """``variance`` is each unit's, up to a common factor. ``by_level`` is the part of it that the
    line gives, and is one throughout if the line is flat. ``later`` is each unit's noise in the
    target's cells over that in its past, which differ if its weight changes.
    """

    variance: np.ndarray
    by_level: np.ndarray
    later: np.ndarray

    @property
    def grow_with_level(self) -> bool:
        return bool(np.ptp(self.by_level))


def scales_of(
    targets: Targets, residuals: Residuals, levels: np.ndarray | None, guess: np.ndarray | float = 1
) -> Scales:
    """``guess`` is an earlier ``by_level``, from which the search starts."""
    panel, shapes = targets.panel, residuals.shapes(targets.past)
    by_weight = spread_by_weight(panel, slice(None), shapes) ** 2
    start, later = by_weight.mean(axis=1), np.ones(panel.shape[0])
    if by_weight.shape[1] > 1:
        rows, parts = targets.rows, targets.weights[targets.rows] ** 2
        later[rows] = np.sqrt(np.average(by_weight[rows], axis=1, weights=parts) / start[rows])
    firsts = np.take_along_axis(panel.outcome, targets.past.argmax(axis=1)[:, None], axis=1)
    moves = (targets.past & (panel.outcome != firsts)).any(axis=1)
    changes = Changes(shapes, first_adoption(panel))
    variance, by_level = changes.variances(start, residuals.design, levels, moves, guess)
    return Scales(variance, by_level, later)


def with_noisier_treated(scales: Scales, targets: Targets, residuals: Residuals) -> Scales:
    """Shrinking hides a few noisy units among many like ones, and a short past hides any. That
    matters most if they are the treated, so those are also tested together.
    """
    panel, paths = targets.panel, residuals.shapes(targets.past)
    excess = treated_excess(panel, paths / np.sqrt(scales.variance)[:, None])
    return replace(scales, variance=scales.variance * np.where(panel.ever_treated, excess, 1.0))


class Changes:
    """The steps of paths that are NaN from treatment on, and the noise that they show.

    Treated and untreated units are measured on the same periods, those before ``first``.
    A unit with too few changes there gives all that it has.
    """

    def __init__(self, paths: np.ndarray, first: int) -> None:
        early = np.count_nonzero(~np.isnan(paths[:, :first]), axis=1)
        is_short = early <= LEAST_CHANGES
        steps = known_steps(paths if is_short.any() else paths[:, :first])
        # The first period has no change. It takes every unit, and so gives their leverages.
        steps = np.column_stack([np.zeros(len(steps)), steps])
        self._known = ~np.isnan(steps)
        self._steps = np.where(self._known, steps, 0.0)
        periods = np.arange(steps.shape[1])
        self._counted = 1.0 * (
            self._known & (periods > 0) & ((periods < first) | is_short[:, None])
        )
        self._count = self._counted.sum(axis=1)

    def _mean_squares(self, variance: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Of each unit's changes about each period's regression, allowing for its pull on that."""
        pool = Pool(self._known, 1 / variance, design)
        left = self._steps - pool.fitted(self._steps)
        squares = np.einsum("it,it,it->i", left, left, self._counted) / np.maximum(self._count, 1)
        return squares / (1 - np.minimum(pool.leverage(slice(1))[:, 0], _MOST_LEVERAGE))

    def variances(
        self,
        start: np.ndarray,
        design: np.ndarray,
        levels: np.ndarray | None = None,
        moves: np.ndarray | bool = True,
        guess: np.ndarray | float = 1,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's variance, and the line's part in it. The changes correct those in ``start``.

        ``moves`` marks the units whose outcome changes at all. Only they set the floor, which
        would otherwise be zero where events are rare.
        """
        measured = self._count > 0
        variance, line = start * guess, np.log(np.ones(len(start)) * guess)
        for _ in range(_MOST_ROUNDS if (measured & moves).any() else 0):
            own, expected = self._mean_squares(variance, design) / start, np.exp(line)
            typical = np.median((own / expected)[measured & moves])
            if not typical > 1e-12 * np.mean(own / expected):
                break
            own = np.log(own + FLOOR * typical * expected)
            line = level_line(own, levels, measured)
            apart = own - line
            log_variance = line + shrunk(apart - apart[measured].mean(), self._count)
            last, variance = variance, start * np.exp(log_variance - log_variance.mean())
            if np.abs(np.log(variance / last)).max() < _SETTLED:
                break
        return variance, np.exp(line)
