"""The joint test of effects before adoption, and the degrees of freedom of an event study."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..fitting.solution import Estimates
from ..panel.core import Panel


@dataclass(frozen=True, eq=False)
class Carriers:
    """How the clusters share each effect's variance, if noise is independent.

    ``parts`` is effects x clusters, raised for what centring each side takes from its freedom.
    ``lost`` is the share of each variance that this centring takes from a clustered formula.
    """

    parts: np.ndarray
    lost: np.ndarray

    @classmethod
    def of(cls, panel: Panel, estimates: Estimates, with_later: bool) -> Carriers:
        shares, loads = estimates.shares, estimates.loads
        assert shares is not None
        if loads is None:
            others = _comparison_shares(panel, estimates.times, shares, with_later)
            sides = np.array([shares, others]) ** 2 / panel.weight_by_unit
        else:
            sides = np.array([loads * (shares > 0), loads * (shares == 0)])
        if panel.clusters is not None:
            codes = panel.cluster_codes
            sides = np.array([[np.bincount(codes, row) for row in side] for side in sides])
        sides /= sides.sum(axis=(0, 2), keepdims=True)
        leverage = sides / np.maximum(sides.sum(axis=2, keepdims=True), 1e-300)
        leverage = np.minimum(leverage, 0.99)
        parts = np.sum(sides / np.sqrt(1 - leverage), axis=0)
        return cls(parts, np.sum(sides * leverage, axis=(0, 2)))

    @property
    def freedom(self) -> np.ndarray:
        """Satterthwaite's degrees of freedom of each effect. For two plain groups, Welch's."""
        return 1 / np.sum(self.parts**2, axis=1)

    def joint_freedom(self, rows: np.ndarray) -> np.ndarray:
        """That of the covariance of the first one, two and more of these effects.

        It is the Wishart count with the same total variance (Pustejovsky and Tipton, 2018).
        """
        parts, count = self.parts[rows], np.arange(1, len(rows) + 1)
        variance = np.cumsum(parts, axis=0) ** 2 + np.cumsum(parts**2, axis=0)
        return count * (count + 1) / variance.sum(axis=1)


def _comparison_shares(
    panel: Panel, times: np.ndarray, shares: np.ndarray, with_later: bool
) -> np.ndarray:
    """Times x units: each cohort's share, spread over the units that it is compared with."""
    others, untreated = np.zeros(shares.shape), panel.observed & ~panel.since_adoption
    weights = (untreated * panel.weight_by_cell).T
    for start in panel.cohort_starts.tolist():
        of_cohort = shares[:, panel.adoption == start].sum(axis=1)
        rows = np.flatnonzero(of_cohort)
        eligible = panel.adoption > start if with_later else ~panel.ever_treated
        pool = weights[start + times[rows]] * eligible
        others[rows] += pool * (of_cohort[rows] / np.maximum(pool.sum(axis=1), 1e-300))[:, None]
    return others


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
