"""Mean changes between two periods, for many groups and periods at once."""

from __future__ import annotations

import numpy as np
from scipy import sparse

#: With so many groups and units, a product with few rates is quicker as a sparse one.
_MANY_GROUPS, _MANY_UNITS = 10, 1_000


def _used_periods(steps: np.ndarray) -> np.ndarray | slice:
    """The columns that are not all zero, where picking them saves work: with many groups, and few
    columns of a long panel, as for one event time.
    """
    used = np.flatnonzero(steps.any(axis=0))
    return used if len(steps) >= _MANY_GROUPS and 4 * len(used) < steps.shape[1] else slice(None)


class Side:
    """The treated or the comparison side of every cell at once.

    Unit ``i`` enters cell ``(g, t)`` with weight ``member[g, i] * usable[i, t]``, so sums over
    units are matrix products. ``usable`` is None if every member is usable in every period, which
    spares several passes over the panel. ``member`` may then be one row, which all groups share.
    """

    def __init__(
        self, member: np.ndarray, usable: np.ndarray | None, outcome: np.ndarray, bases: np.ndarray
    ) -> None:
        self._rows, self.bases = member, bases
        self.member = np.broadcast_to(member, (len(bases), member.shape[1]))
        self._groups = np.arange(len(bases))
        self._by_period: dict[int, np.ndarray] = {}
        if usable is None:
            self.usable, self.outcome = None, outcome
            sums = np.broadcast_to(member @ outcome, (len(bases), outcome.shape[1]))
            self.totals = np.broadcast_to(member.sum(axis=1)[:, None], sums.shape)
            at_base = sums[self._groups, bases][:, None]
        else:
            self.usable = usable.astype(float)
            self.outcome = outcome * self.usable
            sums, self.totals = member @ self.outcome, member @ self.usable
            self._at_bases = self.outcome.T[bases]
            at_base = (member * self._at_bases) @ self.usable
        self._divisors = np.where(self.totals > 0, self.totals, np.inf)
        self.means = self._per_weight(sums - at_base)

    def _per_weight(self, values: np.ndarray) -> np.ndarray:
        return values / self._divisors

    def _over_usable(self, rates: np.ndarray) -> np.ndarray:
        """Groups x units, or one column for all: each group's rates, summed where a unit enters."""
        if self.usable is None:
            return rates.sum(axis=1, keepdims=True)
        return self._summed(rates, self.usable)

    def _summed(self, rates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``rates @ values.T``. One event time has a single rate for each group, or none."""
        is_large = len(rates) >= _MANY_GROUPS and len(values) >= _MANY_UNITS
        if not is_large or np.count_nonzero(rates) > 2 * len(rates):
            return rates @ values.T
        if id(values) not in self._by_period:
            self._by_period[id(values)] = values.T.copy()
        return sparse.csr_array(rates) @ self._by_period[id(values)]

    def _steps(self, rates: np.ndarray) -> np.ndarray:
        """Each group's rates with their sum taken off its base period."""
        steps = rates.copy()
        steps[self._groups, self.bases] -= rates.sum(axis=1)
        return steps

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """Values by group, added up if the groups share one row of members."""
        return values if len(values) == len(self._rows) else values.sum(axis=0, keepdims=True)

    def units_in(self, group: int, period: int) -> np.ndarray:
        usable = 1.0 if self.usable is None else self.usable[:, period]
        return np.flatnonzero(self.member[group] * usable)

    def weights(self, shares: np.ndarray) -> np.ndarray:
        """The cell weights of ``sum(shares * means)``."""
        rates = self._per_weight(shares)
        if self.usable is None:
            return self._rows.T @ self._by_row(self._steps(rates))
        cells = self.member.T @ rates
        cells *= self.usable
        for base, column in zip(self.bases, self.member * self._over_usable(rates), strict=True):
            cells[:, base] -= column
        return cells

    def weights_against(self, other: Side, shares: np.ndarray) -> np.ndarray:
        """This side's weights less the other's, in one product where both are complete."""
        if self.usable is not None or other.usable is not None:
            return self.weights(shares) - other.weights(shares)
        own, others = (
            side._by_row(side._steps(side._per_weight(shares))) for side in (self, other)
        )
        rows, steps = np.concatenate([self._rows, other._rows]), np.concatenate([own, -others])
        if isinstance(used := _used_periods(steps), slice):
            return rows.T @ steps
        cells = np.zeros(self.outcome.shape)
        cells[:, used] = rows.T @ steps[:, used]
        return cells

    def scores(self, shares: np.ndarray, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        """For each unit: its weight in each cell, times its deviation plus the cell's offset."""
        rates = self._per_weight(shares)
        if self.usable is None:
            steps = self._by_row(self._steps(rates))
            used = _used_periods(steps)
            changes = steps[:, used] @ self.outcome[:, used].T
        else:
            changes = self._summed(rates, self.outcome)
            changes -= self._at_bases * self._over_usable(rates)
        changes += self._by_row(self._over_usable(rates * (offsets - self.means)))
        return np.einsum("gi,gi->i", self._rows, changes)

    def without_each(
        self, shares: np.ndarray, rows: np.ndarray, weights: np.ndarray, other_side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Without each of these units, the changes in ``sum(shares * means)`` and in the squares.

        The squares are ``sum((other_side - self.weights(shares))^2 / weights)``. Both are NaN for
        a unit that is alone in a cell.
        """
        groups, periods = np.nonzero(shares)
        shares, totals, means = (
            each[groups, periods] for each in (shares, self.totals, self.means)
        )
        identity = np.eye(self.outcome.shape[1])
        steps = identity[periods] - identity[self.bases[groups]]
        inside = self.member[groups].T  # units x cells
        if self.usable is not None:
            inside = inside * self.usable[:, periods]
        per_weight = inside / weights[:, None]
        curvature = (inside.T @ per_weight) * (steps @ steps.T)
        slope = np.einsum("ik,ik->k", per_weight, other_side @ steps.T)

        def squares(rates: np.ndarray) -> np.ndarray:
            return np.einsum("...k,...k->...", rates, rates @ curvature - 2 * slope)

        left = totals - inside[rows]
        rates = shares / np.where(left > 1e-9 * totals, left, np.nan)
        leaving = rates * inside[rows]
        moves = -np.einsum("jk,jk->j", leaving, self.outcome[rows] @ steps.T - means)
        lost = np.sum((leaving @ steps) ** 2, axis=1) / weights[rows]
        return moves, squares(rates) - lost - squares(shares / totals)
