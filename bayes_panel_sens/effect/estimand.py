"""What the posterior is about: a fit's effect, and the mean effect at each event time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.groups import rows_by_group
from ..errors import PanelError, listing, silenced
from ..estimators.fit import Fit
from ..estimators.imputation import imputation
from ..panel.core import Panel

#: A smaller share of the weights is the error of a solver or of finite differences.
DUST = 1e-6
#: Event times are left out if following them all would take more values than this.
_MOST_VALUES = 100_000_000
#: Negative weights on treated cells matter from this total on.
_MUCH_NEGATIVE_WEIGHT = 0.05
#: The paths' covariance costs the cube of the periods. A longer panel than the first number is cut
#: to that length, but keeps the second number of periods before adoption, and all later ones.
_MOST_PERIODS, _LEAST_LOOK_BACK, _MOST_LATER_PERIODS = 1_000, 250, 1_250


def negative_weight(fit: Fit) -> tuple[int, float] | None:
    """The number of treated cells with negative weight, and their total, if it is large."""
    if fit.target.between or fit.target.is_pseudo(fit.panel):
        return None
    weights = (fit.cell_weights() * fit.panel.treatment)[fit.panel.treated]
    negative = weights[weights < -1e-9 * weights.max()]
    total = float(negative.sum())
    return (len(negative), total) if -total >= _MUCH_NEGATIVE_WEIGHT else None


def needs_average(fit: Fit) -> bool:
    """Whether this is a regression on one binary treatment whose weights make it no average."""
    is_one_coefficient = fit.details.keys().isdisjoint({"lags", "interactions"})
    is_regression = fit.kind.residual == "regression" and is_one_coefficient
    return is_regression and "doses" not in fit.panel.design and negative_weight(fit) is not None


def average_of(fit: Fit) -> Fit:
    """The fit whose target is the mean over the treated cells that have a comparison."""
    with silenced():
        return imputation(fit.panel, adjust=fit.adjusted, se="none")


@dataclass(frozen=True, eq=False)
class Estimands:
    """Sums of cell weights times ``Y - Y(0)``. In every result the fit's own comes first.

    ``panel`` is the fit's, less some periods if it is very long. ``weights`` are the fit's, from
    each unit's first treatment on. ``shares`` holds the weights of all event times in one grid,
    since a cell belongs to one of them only. ``past`` marks the observed cells before a unit's
    first treatment, and ``ends`` is one after the last of those.
    """

    panel: Panel
    weights: np.ndarray
    shares: np.ndarray
    times: np.ndarray
    past: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> Estimands:
        panel, after = fit.panel, fit.panel.since_adoption
        weights = fit.cell_weights("fitted")
        weights = weights * (after & (np.abs(weights) > 1e-3 * DUST * np.abs(weights).max()))
        if not weights.any():
            raise PanelError(
                "This estimate gives no weight to any cell from adoption on, so it measures no "
                "effect. Use a fit of the periods after adoption."
            )
        if panel.shape[1] > _MOST_PERIODS:
            kept = _periods_to_keep(weights, _ends(panel.observed & ~after))
            panel, weights, after = panel.take_periods(kept), weights[:, kept], after[:, kept]
        past = panel.observed & ~after
        ends = _ends(past)
        new = np.flatnonzero(ends == 0)
        if (adrift := np.abs(weights[new].sum(axis=1)) > DUST * np.abs(weights).sum()).any():
            raise PanelError(
                "The estimate rests on the level of units that have no period before their first "
                f"treatment ({listing(panel.units[new[adrift]])}), and nothing shows what that "
                "level would have been. Leave them out, or fit unit effects."
            )
        shares, times = _by_event_time(panel, (weights != 0) & (ends > 0)[:, None])
        if fit.target.between:  # the mean effect of both sides together would be beside the point
            times = times[:0]
        return cls(panel, weights, shares, times, past, ends)

    @property
    def count(self) -> int:
        return 1 + len(self.times)

    def share_compared(self, controls: int) -> float:
        """The share of the effect that lies in periods with so many units not yet treated."""
        sizes = np.abs(self.weights).sum(axis=0)
        return float(sizes @ (self.past.sum(axis=0) >= controls) / sizes.sum())

    @cached_property
    def rows(self) -> np.ndarray:
        """The units that have a part in the targets."""
        return np.flatnonzero(self.weights.any(axis=1))

    @cached_property
    def parts(self) -> np.ndarray:
        """Each unit's part in the effect; negative if it is a comparison, as a low dose is."""
        sizes = np.abs(self.weights).sum(axis=1)
        return np.where(self.weights.sum(axis=1) < -DUST * sizes, -sizes, sizes)

    @cached_property
    def composition(self) -> tuple[np.ndarray, np.ndarray]:
        """For each event time: the number of treated units behind it, and which cohorts."""
        rows, periods = np.nonzero(self.shares)
        panel, elapsed = self.panel, periods - self.panel.adoption[rows]
        cohorts = np.zeros((panel.shape[1], len(panel.cohort_starts)), dtype=bool)
        cohorts[elapsed, panel.cohort_of_unit[rows]] = True
        return np.bincount(elapsed, minlength=panel.shape[1])[self.times], cohorts[self.times]

    def blocks(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, int, np.ndarray, np.ndarray]]:
        """Sets of these rows with one adoption and one end: the rows, that end, the targets by
        event time that they enter, and the period in which they enter each.
        """
        adoption, periods = self.panel.adoption, self.panel.shape[1]
        for members in rows_by_group(adoption[rows] * (periods + 1) + self.ends[rows]):
            first = rows[members[0]]
            inside = np.flatnonzero(adoption[first] + self.times < periods)
            yield rows[members], self.ends[first], 1 + inside, adoption[first] + self.times[inside]

    @cached_property
    def _own_blocks(self) -> list[tuple[np.ndarray, int, np.ndarray, np.ndarray]]:
        return list(self.blocks(self.rows))

    def applied(self, values: np.ndarray) -> np.ndarray:
        """Each target's weighted sum of a grid."""
        result = np.zeros(self.count)
        result[0] = np.vdot(self.weights, values)
        for rows, _, entered, periods in self._own_blocks:
            result[entered] += np.sum(self.shares[rows] * values[rows], axis=0)[periods]
        return result

    def exposures(self, root: np.ndarray, sums: Any, from_end: bool = False) -> np.ndarray:
        """Targets x sums x periods: how much a later surprise moves each target.

        ``root`` turns surprises into a path. Each row of ``sums`` is a way to add units up. With
        ``from_end``, periods are counted from the end of each unit's past.
        """
        length = len(root) - from_end * self.ends[self.rows].min()
        result = np.zeros((self.count, sums.shape[0], length))
        for rows, end, entered, periods in self._own_blocks:
            later, adding = root[:, end:], sums[:, rows]
            used = np.flatnonzero(abs(adding).sum(axis=1))
            place = slice(0, later.shape[1]) if from_end else slice(end, None)
            adding = adding[used]
            result[0, used, place] += adding @ self.weights[rows] @ later
            shares = (adding @ self.shares[rows])[:, periods].T
            result[entered[:, None], used, place] += shares[..., None] * later[periods, None]
        return result

    def covariance(self, rows: np.ndarray, unknown: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Of the targets, if these rows are independent with covariance ``unknown`` x scale²."""
        result = np.zeros((self.count, self.count))
        for members, _, entered, periods in self.blocks(rows):
            weights = self.weights[members] * scales[members, None]
            shares = self.shares[members][:, periods] * scales[members, None]
            spread = weights @ unknown
            result[0, 0] += np.vdot(spread, weights)
            result[0, entered] += np.sum(spread[:, periods] * shares, axis=0)
            result[np.ix_(entered, entered)] += (
                shares.T @ shares * unknown[np.ix_(periods, periods)]
            )
        result[:, 0] = result[0]
        return result


def _ends(past: np.ndarray) -> np.ndarray:
    return (past.shape[1] - past[:, ::-1].argmax(axis=1)) * past.any(axis=1)


def _periods_to_keep(weights: np.ndarray, ends: np.ndarray) -> np.ndarray:
    first = ends[weights.any(axis=1)].min()
    later = np.flatnonzero(weights.any(axis=0))[-1] + 1 - first
    if later > _MOST_LATER_PERIODS:
        raise PanelError(
            f"The effect spans {later:,} periods from the first adoption on, and the posterior "
            f"takes {_MOST_LATER_PERIODS:,} at most. Average the outcome over longer periods, such "
            "as weeks, or keep fewer treated ones with the panel's end=."
        )
    since = np.arange(weights.shape[1]) - first
    return (since >= -max(_MOST_PERIODS - later, _LEAST_LOOK_BACK)) & (since < later)


def _by_event_time(panel: Panel, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's share of its event time, and those times. Doses and exits have none."""
    shares = np.zeros(panel.shape)
    if panel.doses is not None:
        return shares, np.empty(0, dtype=int)
    # A regression also weights periods in which every unit is treated, and none can be compared.
    rows, periods = np.nonzero(cells & panel.untreated.any(axis=0))
    elapsed, weights = periods - panel.adoption[rows], panel.weight_by_cell[rows, periods]
    totals = np.bincount(elapsed, weights)
    shares[rows, periods] = weights / totals[elapsed]
    times = np.flatnonzero(totals)
    groups = len(panel.cohort_starts)
    if panel.clusters is not None:
        groups = max(groups, panel.cluster_codes.max() + 1)
    return shares, times[:0] if len(times) * panel.shape[1] * groups > _MOST_VALUES else times


# The panels that cannot support a posterior, each with its reason.


NO_PAST = (
    "There is no past to learn from: that takes two periods before a treated unit's first "
    "treatment, with other untreated units beside it. Add earlier periods."
)
_NO_VARIATION = (
    "Before adoption every unit follows the same path exactly, so the past shows nothing of how "
    "the treated units may differ. Add periods in which the outcome varies."
)
NO_NOISE = (
    "The untreated paths are too few or too alike to show how much the outcome varies after "
    "adoption. Add units that stay untreated, and whose outcome varies."
)


def check_past(targets: Estimands) -> None:
    panel, rows = targets.panel, targets.rows
    if targets.past[rows].sum(axis=1).max() < 2:
        raise PanelError(NO_PAST)
    end = targets.ends[rows].max()
    steps = np.diff(np.where(targets.past[:, :end], panel.outcome[:, :end], np.nan))
    spans = np.fmax.reduce(steps, axis=0) - np.fmin.reduce(steps, axis=0)
    compared = np.count_nonzero(~np.isnan(steps), axis=0) > 1
    if compared.any() and not panel.without_dust(spans[compared]).any():
        raise PanelError(_NO_VARIATION)


def varying_controls(targets: Estimands, values: np.ndarray) -> float:
    """How many of the units that are seen untreated after the first adoption ever leave their
    common path, as few do if events are rare. Infinite if all do, or if there is no telling.
    """
    panel, untreated = targets.panel, targets.panel.untreated
    rows = np.flatnonzero(untreated[:, panel.adoption[targets.rows].min() :].any(axis=1))
    steps = np.diff(np.where(untreated[rows], values[rows], np.nan))
    # If most units share a step, it is the median of the first hundred too.
    first = np.ma.masked_invalid(steps[:100])
    compared = first.count(axis=0) > 1
    if not compared.any():
        return np.inf
    apart = steps[:, compared] - np.ma.median(first[:, compared], axis=0).filled()
    count = np.count_nonzero((np.abs(panel.without_dust(apart)) > 0).any(axis=1))
    if not count:
        raise PanelError(NO_NOISE)
    return float(count) if count < len(rows) else np.inf
