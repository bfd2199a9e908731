"""The joint test of effects before adoption, and the degrees of freedom of an event study."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..fitting.solution import Estimates
from ..panel.core import Panel

_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Carriers:
    """How the clusters share each effect's variance, under a few models of the noise.

    Both arrays are models x effects x clusters. ``raised`` allows for the freedom that centring
    takes from each side of the comparison. Counts are those of the least favourable model.
    """

    parts: np.ndarray
    raised: np.ndarray

    @classmethod
    def of(
        cls, panel: Panel, estimates: Estimates, with_later: bool, noise: np.ndarray | None = None
    ) -> Carriers:
        """A unit's variance is inverse to its weight. Given ``noise``, it may be that instead."""
        shares, loads = estimates.shares, estimates.loads
        assert shares is not None
        if loads is None:
            others = _comparison_squares(panel, estimates.times, shares, with_later)
            sides = np.array([[shares**2, each] for each in others]) / panel.weight_by_unit
        else:
            sides = np.array([[loads * (shares > 0), loads * (shares == 0)]])
        if noise is not None:
            sides = np.concatenate([sides, sides * noise * panel.weight_by_unit])
        if panel.clusters is not None:
            sides = np.apply_along_axis(partial(np.bincount, panel.cluster_codes), -1, sides)
        sides /= sides.sum(axis=(1, 3), keepdims=True)
        leverage = sides / np.maximum(sides.sum(axis=3, keepdims=True), 1e-300)
        return cls(sides.sum(axis=1), np.sum(sides / np.maximum(1 - leverage, 0.01), axis=1))

    @property
    def freedom(self) -> np.ndarray:
        """Satterthwaite's degrees of freedom of each effect. For two plain groups, Welch's."""
        return 1 / np.sum(self.parts * self.raised, axis=2).max(axis=0)

    @property
    def kept(self) -> np.ndarray:
        """The share of each variance that a clustered formula keeps after centring."""
        return np.sum(self.parts**2 / np.maximum(self.raised, 1e-300), axis=2).min(axis=0)

    def joint_freedom(self, rows: np.ndarray) -> float:
        """That of the Wishart matrix whose inverse has the mean of these effects' covariance's.

        The mean solves a fixed point from random-matrix theory, which is exact for a Wishart.
        """
        parts, raised = self.parts[:, rows], self.raised[:, rows]
        inverse = np.ones((*parts.shape[:2], 1))
        for _ in range(_MOST_ROUNDS):
            own, before = raised * inverse, inverse
            leverage = own + own.sum(axis=1, keepdims=True)
            inverse = 1 / np.sum(parts / (1 + leverage), axis=2, keepdims=True)
            if np.allclose(inverse, before, rtol=1e-10, atol=0):
                break
        mean = float(inverse.mean(axis=1).max())
        return (len(rows) + 1) * mean / (mean - 1)


def _comparison_squares(
    panel: Panel, times: np.ndarray, shares: np.ndarray, with_later: bool
) -> list[np.ndarray]:
    """Times x units: the squared shares of the comparison units.

    A unit serves several cohorts, each in another period. The first array takes its noise in those
    as one, and the second as independent.
    """
    sums, squares = np.zeros((2, *shares.shape))
    weights = (panel.observed & ~panel.since_adoption).T * panel.weight_by_cell.T
    for start in panel.cohort_starts.tolist():
        of_cohort = shares[:, panel.adoption == start].sum(axis=1)
        rows = np.flatnonzero(of_cohort)
        eligible = panel.adoption > start if with_later else ~panel.ever_treated
        pool = weights[start + times[rows]] * eligible
        pool *= (of_cohort[rows] / np.maximum(pool.sum(axis=1), 1e-300))[:, None]
        sums[rows] += pool
        squares[rows] += pool**2
    return [sums**2, squares]


def hotelling(effects: np.ndarray, covariance: np.ndarray, freedom: float) -> float | None:
    """The p-value that all effects are zero; None if they have no variance."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    rank = int(kept.sum())
    if not rank:
        return None
    wald = float(np.sum((effects @ vectors[:, kept]) ** 2 / values[kept]))
    spare = freedom - rank + 1
    return float(special.fdtrc(rank, spare, wald * spare / (rank * freedom)))
