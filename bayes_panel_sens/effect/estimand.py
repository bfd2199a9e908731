"""Equation (1) of docs/method.md: what the posterior is for, and whether the panel supports it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from .._numerics.groups import rows_by_group
from .._utils.display import label_text
from ..errors import PanelError, listing
from ..estimators.fit import Fit
from ..notes import Code, Note
from ..panel.core import Panel

#: A sum under this share of its scale counts as zero. Weights that come from a solver or from
#: finite differences are no more exact than that.
RELATIVE_TOLERANCE = 1e-6
#: One cell's weight is rounding error under this share of the largest.
_ZERO_WEIGHT = 1e-9
#: Negative weights on treated cells matter from this total on. Many staggered regressions have
#: smaller ones, and keep their own estimand.
_MUCH_NEGATIVE_WEIGHT = 0.05
#: Weights on treated cells make an average if their sum is this near to one.
_NEARLY_ONE = 0.01
#: Event times differ in composition if one has under this share of another's units. A few missing
#: cells should not raise the note.
_SAME_UNITS = 0.8
#: Event times are left out if their loadings would take more values than this, which is 800 MB.
_MOST_VALUES = 100_000_000
#: The paths' covariance costs the cube of the periods, so a longer panel is cut to this length.
_MOST_PERIODS = 1_000
#: The cut keeps at least so many periods before the first adoption, to learn from.
_LEAST_LOOK_BACK = 250
#: It keeps all periods from then on, so their limit holds the panel to 1,500 periods in all.
_MOST_LATER_PERIODS = 1_250
#: So many controls give each period's median change. If most units share it, most of these do.
_UNITS_FOR_MEDIAN = 100

NO_PRE_PERIODS = (
    "There are too few pre-treatment periods to learn from: that takes two before a treated unit's "
    "first treatment, with other untreated units beside it. Add earlier periods."
)
NO_NOISE = (
    "The untreated paths are too few or too alike to show how much the outcome varies after "
    "adoption. Add units that stay untreated, and whose outcome varies."
)
_NO_VARIATION = (
    "Before adoption every unit follows the same path exactly, so those periods show nothing of "
    "how the treated units may differ. Add periods in which the outcome varies."
)

#: Units that adopt together and whose pre-treatment periods end together: their rows, that end, the
#: numbers of the event times' estimands that they enter, and the period in which they enter each.
_Block = tuple[np.ndarray, int, np.ndarray, np.ndarray]


def negative_weight(fit: Fit) -> tuple[int, float] | None:
    """The number of treated cells with negative weight, and their total, if it is large."""
    if fit.target.between or fit.target.is_pseudo(fit.panel):
        return None
    weights = (fit.cell_weights() * fit.panel.treatment)[fit.panel.treated]
    negative = weights[weights < -_ZERO_WEIGHT * weights.max()]
    total = float(negative.sum())
    return (len(negative), total) if -total >= _MUCH_NEGATIVE_WEIGHT else None


def is_binary_regression(fit: Fit) -> bool:
    """Whether the fit is one coefficient on a binary treatment, and so meant as an average."""
    is_one_coefficient = fit.details.keys().isdisjoint({"lags", "interactions"})
    is_regression = fit.kind.residual == "regression" and is_one_coefficient
    return is_regression and "doses" not in fit.panel.design


def weights_since_adoption(fit: Fit) -> np.ndarray:
    """``c`` in (1)."""
    weights = fit.cell_weights("fitted")
    are_weights = np.abs(weights) > _ZERO_WEIGHT * np.abs(weights).max()
    return weights * (fit.panel.since_adoption & are_weights)


@dataclass(frozen=True, eq=False)
class Estimands:
    """Sums of cell weights times ``Y - Y(0)``: a fit's effect, and the mean at each event time.

    In every result the effect comes first.
    """

    #: The fit's, less some periods if it is very long.
    panel: Panel
    #: The effect's cell weights, ``c`` in (1).
    weights: np.ndarray
    #: Those of all the event ``times`` in one grid, since a cell belongs to one of them only.
    event_weights: np.ndarray
    times: np.ndarray
    #: Marks the pre-treatment cells: those observed before a unit's first treatment.
    pre: np.ndarray
    #: For each unit, the period after the last of those: ``T_i``.
    pre_ends: np.ndarray
    #: Whether the ``times`` count from the panel's first period, and not from each adoption.
    is_by_period: bool = False

    @classmethod
    def of(cls, fit: Fit) -> Self:
        panel, after = fit.panel, fit.panel.since_adoption
        if not (weights := weights_since_adoption(fit)).any():
            raise PanelError(
                "This estimate gives no weight to any cell from adoption on, so it measures no "
                "effect. Use a fit of the periods after adoption."
            )
        if panel.shape[1] > _MOST_PERIODS:
            kept = _periods_to_keep(weights, _ends(panel.observed & ~after))
            panel, weights, after = panel.take_periods(kept), weights[:, kept], after[:, kept]
        pre = panel.observed & ~after
        pre_ends = _ends(pre)
        # A unit that is treated from its first period has an unknown level, which must cancel.
        without_pre = np.flatnonzero(pre_ends == 0)
        net_weights = np.abs(weights[without_pre].sum(axis=1))
        if (unknown := without_pre[net_weights > RELATIVE_TOLERANCE * np.abs(weights).sum()]).size:
            raise PanelError(
                "The estimate rests on the level of units that have no period before their first "
                f"treatment ({listing(panel.units[unknown])}), and nothing shows what that "
                "level would have been. Leave them out, or fit unit effects."
            )
        event_weights, times = _by_event_time(panel, (weights != 0) & (pre_ends > 0)[:, None])
        if fit.target.between:  # of a difference, an event time would average the two sides
            times = times[:0]
        return cls(panel, weights, event_weights, times, pre, pre_ends)

    def by_period(self) -> Self | None:
        """The effect, and its mean in each period.

        None if the panel is too large for those, or if the effect also weights cells in which
        treatment has switched off again, which belong to no period's mean.
        """
        totals = self.weights.sum(axis=0)
        times = np.flatnonzero(totals)
        if _is_too_large(self.panel, times) or self.weights[~self.panel.treated].any():
            return None
        shares = self.weights / np.where(totals == 0, 1, totals)
        return replace(self, event_weights=shares, times=times, is_by_period=True)

    def fitted_sizes(self, residuals: np.ndarray) -> np.ndarray:
        """For a logged outcome: each treated cell's fitted share of them all, in levels."""
        used = self.panel.treated & (self.weights != 0)
        sizes = used * np.exp(np.where(used, self.panel.outcome - residuals, 0.0))
        return sizes / sizes.sum()

    def size_contrast(self, sizes: np.ndarray) -> Self:
        """What weighting each period's cells by those ``sizes`` adds to counting them alike."""
        used = sizes > 0
        alike = used * sizes.sum(axis=0) / np.maximum(used.sum(axis=0), 1)
        return replace(self, weights=sizes - alike, times=self.times[:0])

    @property
    def count(self) -> int:
        return 1 + len(self.times)

    @cached_property
    def rows(self) -> np.ndarray:
        """The units that have weight in the effect."""
        return np.flatnonzero(self.weights.any(axis=1))

    @cached_property
    def unit_weights(self) -> np.ndarray:
        """The sum of each unit's absolute weights, with the sign of its net weight.

        A unit that serves as a comparison, as one with a low dose does, has a negative one.
        """
        totals = np.abs(self.weights).sum(axis=1)
        return np.where(self.weights.sum(axis=1) < -RELATIVE_TOLERANCE * totals, -totals, totals)

    @cached_property
    def composition(self) -> tuple[np.ndarray, np.ndarray]:
        """For each event time: the number of treated units behind it, and which cohorts."""
        rows, periods = np.nonzero(self.event_weights)
        panel, elapsed = self.panel, periods - self.panel.adoption[rows]
        cohorts = np.zeros((panel.shape[1], len(panel.cohort_starts)), dtype=bool)
        cohorts[elapsed, panel.cohort_of_unit[rows]] = True
        return np.bincount(elapsed, minlength=panel.shape[1])[self.times], cohorts[self.times]

    def share_with_controls(self, controls: int) -> float:
        """The share of the effect's weight in periods with so many units not yet treated."""
        totals = np.abs(self.weights).sum(axis=0)
        return float(totals @ (self.pre.sum(axis=0) >= controls) / totals.sum())

    def _blocks(self, rows: np.ndarray) -> Iterator[_Block]:
        adoption, periods = self.panel.adoption, self.panel.shape[1]
        for members in rows_by_group(adoption[rows] * (periods + 1) + self.pre_ends[rows]):
            first = rows[members[0]]
            entered_in = self.times + (0 if self.is_by_period else adoption[first])
            inside = np.flatnonzero((adoption[first] <= entered_in) & (entered_in < periods))
            yield rows[members], self.pre_ends[first], 1 + inside, entered_in[inside]

    @cached_property
    def _all_blocks(self) -> list[_Block]:
        return list(self._blocks(self.rows))

    def weighted_sums(self, values: np.ndarray) -> np.ndarray:
        """Each estimand's weighted sum of a units x periods grid."""
        result = np.zeros(self.count)
        result[0] = np.vdot(self.weights, values)
        for rows, _, estimands, periods in self._all_blocks:
            result[estimands] += np.sum(self.event_weights[rows] * values[rows], axis=0)[periods]
        return result

    def loadings(
        self, cholesky: np.ndarray, sums: np.ndarray | sparse.csc_array, by_horizon: bool = False
    ) -> np.ndarray:
        """Estimands x sums x periods: how far a later innovation of one moves each estimand.

        These are the ``C`` of (7), added over units: each row of ``sums`` has a factor for each
        unit. With ``by_horizon``, periods count from the end of each unit's pre-treatment ones.
        """
        length = len(cholesky) - by_horizon * self.pre_ends[self.rows].min()
        result = np.zeros((self.count, sums.shape[0], length))
        for rows, end, estimands, periods in self._all_blocks:
            later, factors = cholesky[:, end:], sums[:, rows]
            used = np.flatnonzero(abs(factors).sum(axis=1))
            place = slice(0, later.shape[1]) if by_horizon else slice(end, None)
            factors = factors[used]
            result[0, used, place] += factors @ self.weights[rows] @ later
            by_time = (factors @ self.event_weights[rows])[:, periods].T
            result[estimands[:, None], used, place] += by_time[..., None] * later[periods, None]
        return result

    def covariance(self, rows: np.ndarray, of_path: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Of the estimands, from independent rows whose covariance is ``of_path`` x scale²."""
        result = np.zeros((self.count, self.count))
        for members, _, estimands, periods in self._blocks(rows):
            weights = self.weights[members] * scales[members, None]
            by_time = self.event_weights[members][:, periods] * scales[members, None]
            crossed = weights @ of_path
            result[0, 0] += np.vdot(crossed, weights)
            result[0, estimands] += np.sum(crossed[:, periods] * by_time, axis=0)
            result[np.ix_(estimands, estimands)] += (
                by_time.T @ by_time * of_path[np.ix_(periods, periods)]
            )
        result[:, 0] = result[0]
        return result


def _ends(cells: np.ndarray) -> np.ndarray:
    """For each row, the period after its last marked cell; zero if it has none."""
    return (cells.shape[1] - cells[:, ::-1].argmax(axis=1)) * cells.any(axis=1)


def _periods_to_keep(weights: np.ndarray, pre_ends: np.ndarray) -> np.ndarray:
    first = pre_ends[weights.any(axis=1)].min()
    later = np.flatnonzero(weights.any(axis=0))[-1] + 1 - first
    if later > _MOST_LATER_PERIODS:
        raise PanelError(
            f"The effect spans {later:,} periods from the first adoption on, and the posterior "
            f"takes {_MOST_LATER_PERIODS:,} at most. Average the outcome over longer periods, such "
            "as weeks, that do not straddle an adoption. Or take the effect in fewer periods, with "
            "the panel's end=."
        )
    since = np.arange(weights.shape[1]) - first
    return (since >= -max(_MOST_PERIODS - later, _LEAST_LOOK_BACK)) & (since < later)


def _by_event_time(panel: Panel, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's weight in its event time's mean, and those times. Doses and exits have none."""
    shares = np.zeros(panel.shape)
    if panel.doses is not None:
        return shares, np.empty(0, dtype=int)
    # A regression also weights periods in which every unit is treated, and none can be compared.
    rows, periods = np.nonzero(cells & panel.untreated.any(axis=0))
    elapsed, weights = periods - panel.adoption[rows], panel.weight_by_cell[rows, periods]
    totals = np.bincount(elapsed, weights)
    shares[rows, periods] = weights / totals[elapsed]
    times = np.flatnonzero(totals)
    return shares, times[:0] if _is_too_large(panel, times) else times


def _is_too_large(panel: Panel, times: np.ndarray) -> bool:
    groups = len(panel.cohort_starts)
    if panel.clusters is not None:
        groups = max(groups, panel.cluster_codes.max() + 1)
    return len(times) * panel.shape[1] * groups > _MOST_VALUES


def check_pre_periods(estimands: Estimands) -> None:
    """Refuses a panel whose pre-treatment periods are too few, or the same for every unit."""
    panel, rows = estimands.panel, estimands.rows
    if estimands.pre[rows].sum(axis=1).max() < 2:
        raise PanelError(NO_PRE_PERIODS)
    end = estimands.pre_ends[rows].max()
    changes = np.diff(np.where(estimands.pre[:, :end], panel.outcome[:, :end], np.nan))
    ranges = np.fmax.reduce(changes, axis=0) - np.fmin.reduce(changes, axis=0)
    compared = np.count_nonzero(~np.isnan(changes), axis=0) > 1
    if compared.any() and not panel.without_rounding(ranges[compared]).any():
        raise PanelError(_NO_VARIATION)


def varying_controls(estimands: Estimands, residuals: np.ndarray) -> float:
    """How many controls ever leave their common path, which few do if the outcome is a rare event.

    Controls are the units seen untreated after the first adoption. The count limits the noise's
    degrees of freedom, so it is infinite if all of them vary, or if there is no telling.
    """
    panel, untreated = estimands.panel, estimands.panel.untreated
    rows = np.flatnonzero(untreated[:, panel.adoption[estimands.rows].min() :].any(axis=1))
    changes = np.diff(np.where(untreated[rows], residuals[rows], np.nan))
    first = np.ma.masked_invalid(changes[:_UNITS_FOR_MEDIAN])
    compared = first.count(axis=0) > 1
    if not compared.any():
        return np.inf
    deviations = changes[:, compared] - np.ma.median(first[:, compared], axis=0).filled()
    count = np.count_nonzero((np.abs(panel.without_rounding(deviations)) > 0).any(axis=1))
    if not count:
        raise PanelError(NO_NOISE)
    return float(count) if count < len(rows) else np.inf


def estimand_notes(fit: Fit, estimands: Estimands) -> Iterator[Note]:
    """Where the estimands are not what a reader would take them for."""
    panel = estimands.panel
    if not fit.target.between:  # a difference is no average, and has no event times
        if abs((total := np.vdot(estimands.weights, panel.treatment)) - 1) > _NEARLY_ONE:
            yield Note(
                Code.NOT_AN_AVERAGE,
                f"The fit's weights on treated cells sum to {total:.3g}, so the posterior is for "
                "that weighted sum of their effects, and not for an average.",
                total=total,
            )
        if panel.doses is None and not len(estimands.times):
            yield Note(
                Code.EVENT_TIMES_OMITTED,
                "The panel is too large for a posterior by event time. Take that of a single "
                "effect from aggregate(fit, 'event_time').",
            )
    yield from _composition_notes(fit, estimands)
    if (used := panel.shape[1]) < (periods := fit.panel.shape[1]):
        first = label_text(panel.periods[0])
        text = (
            f"The panel is long, so the posterior uses {used:,} of its {periods:,} periods, from "
            f"{first} on."
        )
        yield Note(Code.PERIODS_LIMITED, text, used=used, periods=periods, first=first)


def _composition_notes(fit: Fit, estimands: Estimands) -> Iterator[Note]:
    if len(estimands.times) < 2:
        return
    units, cohorts = estimands.composition
    differs = (cohorts != cohorts[0]).any(axis=1)
    differs |= np.minimum(units, units[0]) < _SAME_UNITS * np.maximum(units, units[0])
    if differs.any():
        event_time, remedy = estimands.times[differs][0], ""
        if fit.kind.is_built_in and not fit.panel.balanced_window:
            remedy = (
                " For the same units throughout, give the panel window= and balanced_window=True."
            )
        yield Note(
            Code.COMPOSITION_CHANGES,
            f"The treated units behind the posterior's effects change at event time {event_time}, "
            f"and number {units.min():,} to {units.max():,}. A rise or fall over event time may "
            f"only show which units remain.{remedy}",
            event_time=event_time,
            fewest_units=units.min(),
            most_units=units.max(),
        )
