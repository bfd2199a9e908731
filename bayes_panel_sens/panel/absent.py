"""``absent=``: a table with a row for every cell, where the export left some out."""

import datetime as dt
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._utils.display import label_text
from ..errors import PanelError, counted, listing
from ..notes import Code
from ..options import Layout
from .dates import DAY
from .labels import distinct, first_few
from .periods import Timeline
from .table import Table

ABSENT_HINT = (
    "If no row means that the outcome was zero, build the panel with absent=0 (--absent 0)."
)
#: A calendar with more holes than this, such as weekends, may be meant that way.
_MOST_SKIPPED = 0.1
#: Larger numbers are codes such as 201912, which are not evenly spaced.
_LARGEST_COUNT = 10_000
#: In place of a row's position, where there is no such row.
_UNKNOWN = -1


# The periods that a regular calendar has and a table lacks


def _holes(counts: np.ndarray) -> list[int]:
    """The numbers that evenly spaced ones skip; none if they are not, or if they skip many."""
    steps = np.diff(counts)
    if not len(steps) or (counts % 1).any() or (steps % steps.min()).any():
        return []
    if 1 - len(counts) / (steps.sum() / steps.min() + 1) > _MOST_SKIPPED:
        return []
    return np.setdiff1d(np.arange(counts[0], counts[-1], steps.min()), counts).astype(int).tolist()


def _measures_time(timeline: Timeline) -> bool:
    """Whether the difference of two periods is the time between them."""
    if timeline.spans is None or timeline.is_packed:
        return False
    return timeline.dated or abs(timeline.spans[-1].first) < _LARGEST_COUNT


def _skipped_periods(timeline: Timeline) -> Sequence[object]:
    """The whole numbers, days or pandas Periods that a timeline skips, in its labels' type."""
    labels = timeline.labels
    if isinstance(labels, pd.PeriodIndex):
        return [pd.Period(ordinal=each, freq=labels.freq) for each in _holes(labels.asi8)]
    if not _measures_time(timeline):
        return []
    if not timeline.dated:
        return _holes(timeline.starts)
    if timeline.is_monthly_or_longer:  # months are not evenly spaced in days
        return []
    days = [dt.date(1970, 1, 1) + dt.timedelta(each) for each in _holes(timeline.starts / DAY)]
    if isinstance(labels, pd.DatetimeIndex):
        return [pd.Timestamp(each).tz_localize(labels.tz) for each in days]
    if isinstance(labels[0], str):
        return [each.strftime(timeline.time_format or "%Y-%m-%d") for each in days]
    return days


def _before_gaps(timeline: Timeline) -> Sequence[object]:
    """The periods after which the next comes unusually late."""
    if not _measures_time(timeline) or len(timeline.labels) < 3:
        return []
    steps = np.diff(timeline.starts)
    return timeline.labels[:-1][steps > 1.5 * np.median(steps)].tolist()


# The rows that are added


def _row_of_group(groups: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray | None:
    """A row that has each group's value; None unless the value is constant within groups."""
    known, rows = np.flatnonzero(codes >= 0), np.full(count, _UNKNOWN)
    rows[groups[known]] = known
    return rows if (codes[rows[groups[known]]] == codes[known]).all() else None


class FilledTable(Table):
    """An added row has the outcome ``absent``, and takes its other values from its unit or period.

    With ``blanks``, as in a wide table, rows with an empty outcome get that value too.
    """

    def __init__(self, frame: pd.DataFrame, layout: Layout, blanks: bool) -> None:
        self._added, self._blanks = np.empty(0, dtype=int), blanks
        self._noted_covariates: set[Hashable] = set()
        super().__init__(frame, layout)
        self._cells = self.flat
        #: Units x periods: each cell's row in the table as it was given.
        self._row_of = np.full(self.shape, _UNKNOWN)
        self._row_of.flat[self._cells] = np.arange(len(self._cells))
        self._added = np.flatnonzero(self._row_of == _UNKNOWN)
        if not len(self._added):
            return
        if self.cohorts is not None:
            # Take the cohort from a unit's last row: earlier ones may say 'never' until adoption.
            codes = self.for_rows(self.cohorts[0])
            latest = self._neighbours()[0][:, -1][self._added // self.shape[1]]
            self.cohorts = np.append(codes, codes[latest]), self.cohorts[1]
        self.flat = np.append(self._cells, self._added)
        self.unit_of_row, self.is_grid = self.flat // self.shape[1], False

    def _timeline(self, time: pd.Series, values: list[object]) -> tuple[Timeline, np.ndarray]:
        """With the periods in which no unit has a row."""
        timeline, at = super()._timeline(time, values)
        if self._blanks:  # a wide table states its periods
            return timeline, at
        is_stated = self.layout.period_order is not None or time.dtype == "category"
        if not is_stated and (skipped := _skipped_periods(timeline)):
            timeline, at = super()._timeline(time, [*values, *skipped])
            names = [label_text(each) for each in skipped]
            text = (
                f"No unit has a row in {listing(names)}, which absent= fills too. If that has no "
                "data, give it a row for each unit, with an empty outcome."
            )
            self.note(Code.OUTCOME_FILLED, text, added_periods=first_few(names))
        if gaps := [label_text(each) for each in _before_gaps(timeline)]:
            text = (
                f"The periods jump after {listing(gaps)}, and absent= adds none there. If those "
                "skipped had that outcome in every unit, give each one row."
            )
            self.note(Code.OUTCOME_FILLED, text, gaps_after=first_few(gaps))
        return timeline, at[: len(values)]

    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, its unit's last given row at or before it, and first at or after it."""

        def carried(rows: np.ndarray) -> np.ndarray:
            seen = np.where(rows == _UNKNOWN, 0, np.arange(rows.shape[1]))
            return np.take_along_axis(rows, np.maximum.accumulate(seen, axis=1), axis=1)

        return carried(self._row_of), carried(self._row_of[:, ::-1])[:, ::-1]

    def column(self, name: Hashable, role: str) -> pd.Series:
        column = super().column(name, role)
        if not len(self._added):
            return column
        rows, codes = np.full(len(self._added), _UNKNOWN), distinct(column)[0]
        if role == "treatment" and self.layout.start is None:
            before, after = (each.flat[self._added] for each in self._neighbours())
            rows = np.where(before == _UNKNOWN, after, before)
        elif role != "outcome":
            given, added = (np.divmod(each, self.shape[1]) for each in (self._cells, self._added))
            for groups, wanted, count in zip(given, added, self.shape, strict=True):
                if (found := _row_of_group(groups, codes, count)) is not None:
                    rows = found[wanted]
                    break
            else:
                self._check_varying(column.name, role)
        return column.reset_index(drop=True).reindex(np.append(np.arange(len(column)), rows))

    def _check_varying(self, name: Hashable, role: str) -> None:
        why = (
            f"{name!r} varies within units and within periods, so it is unknown in the "
            f"{counted(len(self._added), 'cell')} that absent= adds"
        )
        if role in ("weights", "absorb"):
            raise PanelError(f"{why}. Add those rows to the table with their {name!r}.")
        if role == "covariates" and name not in self._noted_covariates:
            self._noted_covariates.add(name)
            text = f"{why}. Adjusting for it would leave them out again, and bias the estimate."
            self.note(Code.OUTCOME_FILLED, text, covariate=str(name), count=len(self._added))

    def check_treatment(self, name: str, values: np.ndarray) -> None:
        """Refuse a treatment that the given rows do not settle in the added cells."""
        if not len(self._added) or self.layout.start is not None:
            return
        before, after = (each.flat[self._added] for each in self._neighbours())
        earlier = np.where(before == _UNKNOWN, 0.0, values[before])
        open_ended = after == _UNKNOWN
        unsure = ~open_ended & (earlier != values[after])
        # A unit whose rows stop while it is untreated may have adopted when another did.
        on = np.nan_to_num(self.spread(values)) != 0
        stops_early = self._cells[before] % self.shape[1] < on.argmax(axis=1).max()
        unsure |= open_ended & (earlier == 0) & stops_early
        if unsure.any():
            cells = np.zeros(self.shape, dtype=bool)
            cells.flat[self._added[unsure]] = True
            raise PanelError(
                f"With absent=, treatment {name!r} is unknown in {self.name_cells(cells)}: the "
                "unit's rows do not show when it changes, or whether. Say when treatment starts "
                "with cohort=, or with treated_units= and start=."
            )
        if open_ended.any():
            units = self.units[np.unique(self._added[open_ended] // self.shape[1])]
            text = (
                f"Treatment {name!r} is taken to stay as it is after the last row of "
                f"{counted(len(units), 'unit')} ({listing(units)}). Use cohort= if it changed."
            )
            count, named = len(units), first_few(units)
            self.note(Code.TREATMENT_TIMING, text, column=name, count=count, carried_forward=named)

    def numbers(self, name: Hashable, role: str) -> tuple[str, np.ndarray]:
        name, grid = super().numbers(name, role)
        if role != "outcome":
            return name, grid
        filled = np.isnan(grid) if self._blanks else self._row_of == _UNKNOWN
        if filled.any():
            self._note_filled(filled)
        grid = np.where(filled, self.layout.absent or 0.0, grid)
        grid.flags.writeable = False
        return name, grid

    def _note_filled(self, filled: np.ndarray) -> None:
        count, value = int(filled.sum()), self.layout.absent
        lacking = "value" if self._blanks else "row"
        text = f"Set the outcome to {value:g} in {counted(count, 'cell')} with no {lacking}"
        before_first = np.logical_and.accumulate(filled, axis=1)
        after_last = np.logical_and.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
        if outside := int((before_first | after_last).sum()):
            text += f", {outside:,} of them before a unit's first one or after its last"
        text += "." if self._blanks else ". A unit with no row at all is not in the panel."
        self.note(Code.OUTCOME_FILLED, text, value=value, count=count, outside=outside)
