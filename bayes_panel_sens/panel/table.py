"""Laying a long table out on the units x periods grid."""

from collections.abc import Hashable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from ..notes import Code, Exclusion, Note, Reason, excluded
from ..options import Layout
from . import labels
from .cohorts import Coding, check_precision
from .columns import get_column
from .grid import check_grid, name_cells
from .labels import distinct, distinct_ids, is_total, without_values
from .numbers import as_words, is_missing_word, missing_note, to_numbers
from .periods import Timeline, joined_period, order_periods, period_columns
from .provenance import recall

_IF_INFINITE = {
    "outcome": (
        "If that is a log of zero, analyse the outcome without the log, or add up units with the "
        "same treatment until no zero is left. Emptying those cells biases the effect, and "
        "log(1 + y) gives no percentage change. Otherwise correct them."
    ),
    "covariates": "If that is a log of zero, use it without the log. Otherwise correct them.",
}


def _renumbered(codes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """``positions[codes]``, without the copy if the codes are in order already."""
    return codes if (positions == np.arange(len(positions))).all() else positions[codes]


def _names_a_total(label: object) -> bool:
    """``Total``, or ``Ohio Total`` as a spreadsheet's subtotals are called."""
    return isinstance(label, str) and any(map(is_total, label.split()))


class Table:
    """A long table whose rows have been placed on the grid."""

    def __init__(self, frame: pd.DataFrame, layout: Layout) -> None:
        self.frame, self.layout = frame, layout
        self.source = recall(frame)
        self.notes = list(self.source.notes)
        self._read: dict[tuple[Hashable, str], tuple[str, np.ndarray]] = {}
        self.rows: np.ndarray | slice = slice(None)
        unit, time = self._keys()
        # If each unit has a block of rows with the same periods, only each block's first unit id
        # and the first block's periods are read. Their codes then broadcast to the grid.
        self._width = labels.block_width(unit, time)
        unit_codes, unit_values, time_codes, time_values = self._coded(unit, time)
        if not len(unit_values) or not time_values:
            raise PanelError("The table has no rows.")
        check_grid(len(unit_values), len(time_values), len(frame), unit.name, time.name)

        self.units, unit_at, notes = labels.sort_labels(unit_values, unit.name)
        self.notes += notes
        #: The cohort column's codes and distinct values.
        self.cohorts: tuple[np.ndarray, list[object]] | None = None
        if layout.cohort is not None:
            column = self.column(layout.cohort, "cohort")
            self.cohort_name = column.name
            self.cohort_coding = Coding.of(column, self.source)
            self.cohorts = self._cohort_codes(column)
        self.time_coding = Coding.of(time, self.source)
        self.timeline, time_at = self._timeline(time, time_values)
        self.periods = self.timeline.labels
        if layout.cohort is not None:
            check_precision(self.column(layout.cohort, "cohort"), self.periods)
        self.shape = (len(self.units), len(self.periods))
        self._places = _renumbered(unit_codes, unit_at), _renumbered(time_codes, time_at)
        parts = [self.flat] if self._width is None else [each.ravel() for each in self._places]
        ascending = all((part[1:] > part[:-1]).all() for part in parts)
        #: Whether the rows are the cells of the grid, in its order.
        self.is_grid = ascending and np.broadcast(*self._places).size == np.prod(self.shape)
        #: Each row's weight in its cell's mean, if there may be several rows in a cell.
        self.row_weights: np.ndarray | None = None
        if layout.collapse is not None:
            self.row_weights = self._row_weights()
        elif not ascending:
            self._check_duplicates()

    @cached_property
    def unit_of_row(self) -> np.ndarray:
        return self.for_rows(self._places[0])

    @cached_property
    def flat(self) -> np.ndarray:
        """Each row's cell, counted along the grid's rows."""
        return (self._places[0] * self.shape[1] + self._places[1]).ravel()

    def for_rows(self, codes: np.ndarray) -> np.ndarray:
        """A code for each row. Codes of shape (blocks, 1) are repeated for each block's rows."""
        return codes if codes.ndim == 1 else np.repeat(codes, self._width or 1)

    def note(self, code: Code, text: str, **values: object) -> None:
        self.notes.append(Note(code, text, None, **values))

    def name_cells(self, mask: np.ndarray) -> str:
        return name_cells(self.units, self.periods, mask)

    def _coded(
        self, unit: pd.Series, time: pd.Series
    ) -> tuple[np.ndarray, np.ndarray | list[object], np.ndarray, list[object]]:
        """Codes and values of units and of periods, without the rows that lack one."""
        if self._width is not None:
            unit_codes, ids = distinct_ids(unit.iloc[:: self._width])
            time_codes, time_values = distinct(time.iloc[: self._width])
            if min(unit_codes.min(), time_codes.min()) >= 0 and not any(map(is_total, time_values)):
                return unit_codes[:, None], ids, time_codes, time_values
            self._width = None
        unit_codes, unit_values = distinct(unit)
        time_codes, time_values = distinct(time)
        totals = [at for at, value in enumerate(time_values) if is_total(value)]
        is_subtotal = np.isin(time_codes, totals) if totals else np.False_
        time_codes, time_values = without_values(time_codes, time_values, totals)
        if len(unit) and min(unit_codes.min(), time_codes.min()) < 0:
            named_total = np.array([*map(_names_a_total, unit_values), False])
            is_subtotal = is_subtotal | (named_total[unit_codes] & (time_codes < 0))
            self._skip_rows((unit_codes < 0) | (time_codes < 0), is_subtotal, unit.name, time.name)
            unit_codes, time_codes = unit_codes[self.rows], time_codes[self.rows]
            total_units = np.flatnonzero(named_total)
            unused = total_units[~np.isin(total_units, unit_codes)]
            unit_codes, unit_values = without_values(unit_codes, unit_values, unused.tolist())
        return unit_codes, unit_values, time_codes, time_values

    def _cohort_codes(self, column: pd.Series) -> tuple[np.ndarray, list[object]]:
        if self._width is None or not labels.is_constant_in_blocks(column, self._width):
            return distinct(column)
        codes, values = distinct(column.iloc[:: self._width])
        return codes[:, None], values

    def _keys(self) -> tuple[pd.Series, pd.Series]:
        frame, layout = self.frame, self.layout
        if layout.unit is not None and layout.time is not None:
            unit, names = get_column(frame, layout.unit, "unit"), period_columns(frame, layout.time)
            if len(names) == 1:
                return unit, get_column(frame, names[0], "time")
            return unit, joined_period(frame, names)
        if layout.unit is None and layout.time is None and frame.index.nlevels == 2:
            unit, time = (
                pd.Series(frame.index.get_level_values(at), name=frame.index.names[at] or name)
                for at, name in enumerate(("unit", "period"))
            )
            return unit, time
        raise PanelError("Name both unit= and time=, or index the frame by unit and time.")

    def _skip_rows(
        self, keyless: np.ndarray, is_subtotal: np.ndarray, unit: Hashable, time: Hashable
    ) -> None:
        """Leave out the rows with no unit or period, if they are totals or hold no outcome."""
        at = np.flatnonzero(keyless & ~is_subtotal)
        outcome = get_column(self.frame, self.layout.outcome, "outcome").iloc[at]
        holding = at[distinct(outcome)[0] >= 0]
        if len(holding):
            raise PanelError(
                f"{unit!r} or {time!r} is empty in data row {listing(holding + 1, len(holding))}. "
                "Fill those rows in or drop them. If 'NA' is a real id, read the file with "
                "read_table, which keeps it."
            )
        self.rows = np.flatnonzero(~keyless)
        if n_totals := int(is_subtotal.sum()):
            text = f"Skipped {counted(n_totals, 'row')} of totals."
            self.note(Code.SKIPPED, text, what="totals", count=n_totals)
        if len(at):
            text = f"Dropped {counted(len(at), 'row')} with no outcome and no unit or period."
            self.notes.append(excluded(text, Exclusion("rows", len(at), Reason.NO_OUTCOME)))

    def _timeline(self, time: pd.Series, values: list[object]) -> tuple[Timeline, np.ndarray]:
        layout, coding = self.layout, self.time_coding
        others = self.cohorts[1] if self.cohorts else [layout.start]
        order = partial(order_periods, values, time.name, layout.time_format, others)
        if layout.period_order is None and coding.codes:
            # Labels that read as dates come before their codes, which may be alphabetical.
            try:
                return order()
            except PanelError:
                if layout.time_format is not None:
                    raise
            timeline, at = order_periods([coding.codes[value] for value in values], time.name)
            return Timeline(pd.Index([values[i] for i in np.argsort(at)], name=time.name), None), at
        if layout.period_order is None and getattr(time.dtype, "ordered", False):
            return order(stated=list(time.cat.categories), check_stated=True)
        timeline, at = order(stated=layout.period_order)
        if coding.unit in ("week", "half"):  # pandas has no Periods for these
            timeline = timeline.widened(coding.clocks()[0])
        return timeline, at

    def _check_duplicates(self) -> None:
        seen = np.zeros(self.shape[0] * self.shape[1], dtype=bool)
        seen[self.flat] = True
        if np.count_nonzero(seen) < len(self.flat):
            repeated = np.bincount(self.flat, minlength=seen.size).reshape(self.shape) > 1
            hint = "If the period is in two columns, name both: --time year,month."
            if self.periods.dtype.kind == "f":
                hint = "As a number, month 2019.10 is 2019.1, out of order: write it 2019-10."
            raise PanelError(
                f"Duplicate rows for the same {self.units.name!r} and {self.periods.name!r} in "
                f"{self.name_cells(repeated)}. If they are copies, keep one. If they are parts of "
                "a total, such as sales, add them up. If they are persons, average them with "
                f'collapse="mean" (--collapse mean). {hint}'
            )

    def _row_weights(self) -> np.ndarray:
        """Zero for a row with no outcome or no weight, which a regression would leave out."""
        weights = np.ones(len(self.flat))
        if self.layout.weights is not None:
            name, weights = self.by_row(self.layout.weights, "weights")
            if (weights < 0).any():
                raise PanelError(f"Weight {name!r} is negative in some rows. Correct them.")
        outcome = self.by_row(self.layout.outcome, "outcome")[1]
        return np.where(np.isnan(outcome + weights), 0.0, weights)

    def column(self, name: Hashable, role: str) -> pd.Series:
        column = get_column(self.frame, name, role)
        return column if isinstance(self.rows, slice) else column.iloc[self.rows]

    def _measured(self, name: Hashable, role: str) -> pd.Series:
        """A column that should hold numbers, with no value labels or words for missing."""
        column = self.column(name, role)
        words = as_words(self.layout.missing)
        values = self.source.decoded(column)
        if not words:
            return values
        listed = is_missing_word(column, words) | is_missing_word(values, words)
        if listed.any():
            count, place = int(listed.sum()), f"of {column.name!r}"
            self.notes.append(missing_note(count, words, place, column=str(column.name)))
        return values.mask(listed)

    def check_treatment(self, name: str, values: np.ndarray) -> None:
        """A hook for ``FilledTable``, whose added rows have no treatment of their own."""

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A new units x periods array from one value per row, NaN where there is no row."""
        if self.is_grid:
            return values.astype(float).reshape(self.shape)
        grid = np.full(self.shape[0] * self.shape[1], np.nan)
        grid[self.flat] = values
        return grid.reshape(self.shape)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Units x periods: the sum of each cell's rows."""
        return np.bincount(self.flat, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Units x periods: each cell's row, or the weighted mean of its rows that have a value."""
        if self.row_weights is None:
            return self.spread(values)
        weights = self.row_weights * ~np.isnan(values)
        sums = self.totals(weights * np.where(weights > 0, values, 0.0))
        totals = self.totals(weights)
        return np.divide(sums, totals, out=np.full(self.shape, np.nan), where=totals > 0)

    def varies_in_cells(self, values: np.ndarray) -> np.ndarray:
        """Units x periods, true where a cell's rows differ."""
        if self.row_weights is None:
            return np.zeros(self.shape, dtype=bool)
        kept = self.spread(values).ravel()[self.flat]
        return self.totals((kept != values) & ~(np.isnan(kept) & np.isnan(values))) > 0

    def by_row(self, name: Hashable, role: str) -> tuple[str, np.ndarray]:
        """A column's name and its numbers."""
        if (name, role) not in self._read:  # reading it twice would note its signs twice
            column = self._measured(name, role)
            decimal = self.layout.decimal or self.source.decimal_of(column.name)
            values = to_numbers(column, decimal, self.notes)
            if np.isinf(values).any():
                cells = self.name_cells(self.totals(np.isinf(values)) > 0)
                fix = _IF_INFINITE.get(role, "Correct those cells.")
                raise PanelError(f"Column {column.name!r} is infinite in {cells}. {fix}")
            self._read[name, role] = str(column.name), values
        return self._read[name, role]

    def numbers(self, name: Hashable, role: str) -> tuple[str, np.ndarray]:
        """A column's name, and its numbers on the grid."""
        name, values = self.by_row(name, role)
        grid = self.means(values)
        grid.flags.writeable = False
        return name, grid

    def per_unit(self, values: np.ndarray, name: Hashable, fix: str) -> np.ndarray:
        """One integer per unit from one per row, or per block."""
        if self.is_grid and values.ndim == 2:
            return values[:, 0]
        values = self.for_rows(values)
        if self.is_grid:
            by_unit = values.reshape(self.shape)
            result, varies = by_unit[:, 0].copy(), (by_unit != by_unit[:, :1]).ravel()
        else:
            result = np.zeros(self.shape[0], dtype=values.dtype)
            result[self.unit_of_row] = values
            varies = result[self.unit_of_row] != values
        if varies.any():
            units = self.units[np.unique(self.unit_of_row[varies])]
            raise PanelError(f"Column {name!r} changes within unit {listing(units)}. {fix}")
        return result
