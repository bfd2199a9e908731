"""Each unit's own noise: measured on its changes before treatment, and shrunk towards a line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..fitting.own_noise import known_steps
from ..sensitivity.noise import spread_by_weight, treated_excess
from .pool import Pool
from .residuals import Residuals
from .targets import Targets

#: Noise goes with the level if the line's slope is this many times its standard error.
_CLEAR_SLOPE = 3.0
#: The line needs so many units, and a unit's own noise counts from so many changes on.
LEAST_UNITS, _LEAST_CHANGES = 5, 4
#: A quiet past does not promise a quiet future, so each variance gains this share of the median.
_FLOOR = 0.5
#: Neighbouring changes are correlated, so each is worth this many degrees of freedom.
_FREEDOM_OF_A_CHANGE = 2 / 3
_MOST_LEVERAGE = 0.5
#: So large a share of units may have a level of zero, as a market does that has not yet opened.
_MOST_DORMANT = 0.05
_ROUNDS = 4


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


def scales_of(targets: Targets, residuals: Residuals, levels: np.ndarray | None) -> Scales:
    panel, shapes = targets.panel, residuals.shapes(targets.past)
    by_weight = spread_by_weight(panel, slice(None), residuals.shapes(panel.untreated)) ** 2
    start, later = by_weight.mean(axis=1), np.ones(panel.shape[0])
    if by_weight.shape[1] > 1:
        rows, parts = targets.rows, targets.weights[targets.rows] ** 2
        later[rows] = np.sqrt(np.average(by_weight[rows], axis=1, weights=parts) / start[rows])
    outcome = np.where(targets.past, panel.outcome, np.nan)
    moves = np.fmax.reduce(outcome, axis=1) > np.fmin.reduce(outcome, axis=1)
    changes = Changes(shapes, targets.first_adoption)
    variance, by_level = changes.variances(start, residuals.design, levels, moves)
    # Shrinking hides a few noisy units among many like ones, and a short past hides any. That
    # matters most if they are the treated, so those are also tested together.
    excess = treated_excess(panel, shapes / np.sqrt(variance)[:, None])
    variance = variance * np.where(panel.ever_treated, excess, 1.0)
    return Scales(variance, by_level, later)


def levels_of(targets: Targets) -> np.ndarray | None:
    """Each unit's mean outcome before the first adoption; None unless those can be sizes.

    A unit that is not seen then gives its own pre-treatment periods, or failing those all of its
    periods. Gaps are filled in proportion to the other units.
    """
    panel, first = targets.panel, targets.first_adoption
    cells = targets.past & (np.arange(panel.shape[1]) < first)
    for later in (targets.past, panel.observed):
        unseen = ~cells.any(axis=1)
        cells[unseen] = later[unseen]
    width = np.flatnonzero(cells.any(axis=0))[-1] + 1
    cells = cells[:, :width].astype(float)
    values = panel.filled_outcome[:, :width] * cells
    totals = values.sum(axis=1)
    dormant = np.count_nonzero((totals == 0) & cells.any(axis=1))
    if totals.min() < 0 or dormant > np.ceil(_MOST_DORMANT * len(totals)):
        return None
    profile, by_period = np.ones(width), values.sum(axis=0)
    for _ in range(1 if cells.all() else 2 * _ROUNDS):  # a level times a profile over periods
        levels = _ratio(totals, cells @ profile)
        profile = _ratio(by_period, levels @ cells)
    return levels


def _ratio(totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.divide(totals, sizes, out=np.zeros(len(totals)), where=sizes > 0)


class Changes:
    """The steps of paths that are NaN from treatment on, and the noise that they show.

    Treated and untreated units are measured on the same periods, those before ``first_adoption``.
    A unit with too few changes there gives all that it has.
    """

    def __init__(self, paths: np.ndarray, first_adoption: int) -> None:
        early = np.count_nonzero(~np.isnan(paths[:, :first_adoption]), axis=1)
        is_short = early <= _LEAST_CHANGES
        steps = known_steps(paths if is_short.any() else paths[:, :first_adoption])
        self._known = ~np.isnan(steps)
        self._steps = np.where(self._known, steps, 0.0)
        is_early = np.arange(1, steps.shape[1] + 1) < first_adoption
        self._counted = (self._known & (is_early | is_short[:, None])).astype(float)
        self._count = self._counted.sum(axis=1)

    def _mean_squares(self, variance: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Of each unit's changes about each period's regression, allowing for its pull on that."""
        left = self._steps - Pool(self._known, 1 / variance, design).fitted(self._steps)
        squares = np.einsum("it,it,it->i", left, left, self._counted) / np.maximum(self._count, 1)
        weighted = design / np.sqrt(variance)[:, None]
        inverse = np.linalg.pinv(weighted.T @ weighted, hermitian=True)
        leverage = np.einsum("iq,iq->i", weighted @ inverse, weighted)
        return squares / (1 - np.minimum(leverage, _MOST_LEVERAGE))

    def variances(
        self,
        start: np.ndarray,
        design: np.ndarray,
        levels: np.ndarray | None = None,
        moves: np.ndarray | bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's variance, and the line's part in it. The changes correct those in ``start``.

        ``moves`` marks the units whose outcome changes at all. Only they set the floor, which
        would otherwise be zero where events are rare.
        """
        measured = self._count > 0
        variance, line = start, np.zeros(len(start))
        for _ in range(_ROUNDS if (measured & moves).any() else 0):
            own, expected = self._mean_squares(variance, design) / start, np.exp(line)
            typical = np.median((own / expected)[measured & moves])
            if not typical > 1e-12 * np.mean(own / expected):
                break
            own = np.log(own + _FLOOR * typical * expected)
            line = _line(own, levels, measured)
            apart = own - line
            log_variance = line + _shrunk(apart - apart[measured].mean(), self._count)
            variance = start * np.exp(log_variance - log_variance.mean())
        return variance, np.exp(line)


def _line(log_variance: np.ndarray, levels: np.ndarray | None, measured: np.ndarray) -> np.ndarray:
    """The log variance that each level implies, less that of a typical level.

    A unit whose level is zero takes the typical one.
    """
    flat = np.zeros(len(log_variance))
    if levels is None or np.count_nonzero(used := measured & (levels > 0)) < LEAST_UNITS:
        return flat
    logs = np.log(levels, out=np.zeros(len(levels)), where=levels > 0)
    logs = (logs - logs[used].mean()) * (levels > 0)
    x, y = logs[used], log_variance[used] - log_variance[used].mean()
    if np.ptp(x) < 1e-9:
        return flat
    slope = x @ y / (x @ x)
    error = np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x))
    if slope <= _CLEAR_SLOPE * error:
        return flat
    return (1 - (error / slope) ** 2) * slope * logs


def _shrunk(apart: np.ndarray, count: np.ndarray) -> np.ndarray:
    """By empirical Bayes, the logarithm of each unit's expected variance over the line's.

    ``apart`` is what its ``count`` changes show of that.
    """
    if not (counts := count >= _LEAST_CHANGES).any():
        return np.zeros(len(count))
    distinct, places = np.unique(np.maximum(count, 1), return_inverse=True)
    error = special.polygamma(1, _FREEDOM_OF_A_CHANGE * distinct / 2)[places]
    between = max(apart[counts].var() - error[counts].mean(), 0.0)
    gain = counts * between / (between + error)
    return gain * apart + (1 - gain) * between / 2
