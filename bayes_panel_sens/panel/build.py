"""Laying a long table out on the units x periods grid."""

from __future__ import annotations

import numbers
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError, check_choice, counted, listing, warn
from . import treatment
from .columns import as_list, as_pandas, get_column
from .core import MISSING_LISTED, Panel, locate, name_cells
from .limits import check_grid
from .numbers import to_numbers
from .periods import Timeline, order_periods, tidy

#: Rows handled at a time where whole columns of temporaries would leave the cache.
_PIECE = 1 << 16
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "insgesamt")


@dataclass(frozen=True)
class Layout:
    """The arguments of ``Panel.from_frame``."""

    unit: Hashable | None
    time: Hashable | None
    outcome: Hashable
    treatment: Hashable | None
    cohort: Hashable | None
    treated_units: Any
    start: Any
    covariates: Sequence[Hashable] | str | None
    weights: Hashable | None
    cluster: Hashable | None
    never: Any
    time_format: str | None
    period_order: Sequence[Any] | None
    decimal: str | None
    balance: str | None

    def __post_init__(self) -> None:
        ways = [self.treatment, self.cohort, self.treated_units]
        if sum(way is not None for way in ways) != 1:
            raise PanelError(
                "Give the treatment in exactly one way: treatment= (a 0/1 column), cohort= (a "
                "column of first treated periods), or treated_units= with start=."
            )
        if self.treated_units is not None and self.start is None:
            raise PanelError("treated_units= needs start= (--start), the first treated period.")
        if self.cohort is not None and self.start is not None:
            raise PanelError("cohort= already gives each unit's start. Leave start= out.")
        if self.cohort is None and self.never is not None:
            raise PanelError("never= describes a cohort column. Use it with cohort=.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes and distinct values of a column, with -1 for empty cells."""
    codes, uniques = pd.factorize(column)
    values = uniques.tolist()
    if column.dtype.kind not in "biufM":
        blank = [at for at, value in enumerate(values) if tidy(value) == ""]
        if blank:
            kept = np.delete(np.arange(len(values)), blank)
            renumber = np.full(len(values) + 1, -1)
            renumber[kept] = np.arange(len(kept))
            return renumber[codes], [values[at] for at in kept]
    return codes, values


def _renumbered(codes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """``positions[codes]``, in place."""
    for at in range(0, len(codes), _PIECE):
        codes[at : at + _PIECE] = positions[codes[at : at + _PIECE]]
    return codes


def _sort_labels(values: list[Any], name: Any) -> tuple[pd.Index, np.ndarray, list[str]]:
    """Sorted labels, each value's position among them, and notes on look-alike labels."""
    if all(issubclass(kind, numbers.Real) for kind in set(map(type, values))):
        array = np.array(values)
        if array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and not (array % 1).any():
            array = array.astype(int)
        labels, positions = np.unique(array, return_inverse=True)
        return pd.Index(labels, name=name), positions, []

    if all(isinstance(value, str) for value in values):
        tidied = [value.strip() for value in values]
    else:
        tidied = [tidy(value) for value in values]
    ordered = sorted(set(tidied), key=lambda label: (str(label), type(label).__name__))
    notes = []
    if len(ordered) < len(values):
        padded = [repr(a) for a, b in zip(values, tidied, strict=True) if a != b]
        notes.append(f"Ids in {name!r} that differ only in spaces were joined: {listing(padded)}.")
    alike = defaultdict(list)
    for label in ordered:
        key = "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
        alike[key.lstrip("0")].append(repr(label))
    if twins := [" and ".join(group) for group in alike.values() if len(group) > 1]:
        notes.append(
            f"Ids in {name!r} that differ only in case or padding are kept apart: "
            f"{listing(twins)}. If they are the same, spell them alike."
        )
    if totals := [label for key in _TOTALS for label in alike.get(key, ())]:
        notes.append(
            f"{listing(totals)} in {name!r} is kept as a unit. If it sums others, drop it."
        )
    rank = {label: at for at, label in enumerate(ordered)}
    index = pd.Index(ordered, name=name, tupleize_cols=False)
    return index, np.array([rank[label] for label in tidied]), notes


class _Table:
    """A long table whose rows have been placed on the grid."""

    def __init__(self, frame: pd.DataFrame, layout: Layout) -> None:
        self.frame, self.layout = frame, layout
        self.notes: list[str] = list(frame.attrs.get("notes", ()))
        self.codes: dict[Any, dict[Any, float]] = frame.attrs.get("value_labels", {})
        self.rows: np.ndarray | slice = slice(None)
        unit, time = self._keys()
        unit_codes, unit_values = _distinct(unit)
        time_codes, time_values = _distinct(time)
        self._skip_empty_rows((unit_codes < 0) | (time_codes < 0), unit.name, time.name)
        if not unit_values or not time_values:
            raise PanelError("The table has no rows.")
        check_grid(len(unit_values), len(time_values), len(frame), unit.name, time.name)

        self.units, unit_at, notes = _sort_labels(unit_values, unit.name)
        self.notes += notes
        self.cohorts: tuple[np.ndarray, list[Any]] | None = None
        if layout.cohort is not None:
            column = self.column(layout.cohort, "cohort")
            self.cohort_name = column.name
            self.cohorts = _distinct(self.decoded(column) if time.name in self.codes else column)
        self.timeline, time_at = self._timeline(time, time_values)
        self.periods = self.timeline.labels
        self.shape = (len(self.units), len(self.periods))
        self.unit_of_row = _renumbered(unit_codes[self.rows], unit_at)
        self.flat = _renumbered(time_codes[self.rows], time_at)
        for at in range(0, len(self.flat), _PIECE):
            self.flat[at : at + _PIECE] += self.unit_of_row[at : at + _PIECE] * self.shape[1]
        self._check_duplicates()

    def _keys(self) -> tuple[pd.Series, pd.Series]:
        frame, layout = self.frame, self.layout
        if layout.unit is not None and layout.time is not None:
            return get_column(frame, layout.unit, "unit"), get_column(frame, layout.time, "time")
        if layout.unit is None and layout.time is None and frame.index.nlevels == 2:
            unit, time = (
                pd.Series(frame.index.get_level_values(at), name=frame.index.names[at] or name)
                for at, name in enumerate(("unit", "period"))
            )
            return unit, time
        raise PanelError("Name both unit= and time=, or index the frame by unit and time.")

    def _skip_empty_rows(self, keyless: np.ndarray, unit: Any, time: Any) -> None:
        if not keyless.any():
            return
        at = np.flatnonzero(keyless)
        outcome = get_column(self.frame, self.layout.outcome, "outcome").iloc[at]
        holding = at[_distinct(outcome)[0] >= 0]
        if len(holding):
            raise PanelError(
                f"{unit!r} or {time!r} is empty in data row {listing(holding + 1, len(holding))}. "
                "Fill those rows in or drop them. If 'NA' is a real id, read the file with "
                "read_table, which keeps it."
            )
        self.rows = np.flatnonzero(~keyless)
        self.notes.append(
            f"Dropped {counted(len(at), 'row')} with no outcome and no unit or period."
        )

    def _timeline(self, time: pd.Series, values: list[Any]) -> tuple[Timeline, np.ndarray]:
        layout, stated = self.layout, self.layout.period_order
        if stated is None and time.name in self.codes:
            codes = [self.codes[time.name][value] for value in values]
            timeline, at = order_periods(codes, time.name)
            labels = pd.Index([values[i] for i in np.argsort(at)], name=time.name)
            if layout.time_format is None:
                return replace(timeline, labels=labels), at
        categorical = stated is None and getattr(time.dtype, "ordered", False)
        return order_periods(
            values,
            time.name,
            stated=list(time.cat.categories) if categorical else stated,
            check_stated=categorical,
            time_format=layout.time_format,
            others=self.cohorts[1] if self.cohorts else [layout.start],
        )

    def _check_duplicates(self) -> None:
        seen = np.zeros(self.shape[0] * self.shape[1], dtype=bool)
        seen[self.flat] = True
        if np.count_nonzero(seen) < len(self.flat):
            repeated = np.bincount(self.flat, minlength=seen.size).reshape(self.shape) > 1
            raise PanelError(
                f"Duplicate rows for the same {self.units.name!r} and {self.periods.name!r} in "
                f"{name_cells(self.units, self.periods, repeated)}. Keep one row for each, or "
                "aggregate them first."
            )

    def column(self, name: Hashable, role: str) -> pd.Series:
        column = get_column(self.frame, name, role)
        return column if isinstance(self.rows, slice) else column.iloc[self.rows]

    def decoded(self, column: pd.Series) -> pd.Series:
        """The numbers behind Stata's value labels; any other column as it is."""
        if column.name in self.codes and isinstance(column.dtype, pd.CategoricalDtype):
            return column.astype(object).map(self.codes[column.name]).astype(float)
        return column

    def spread(self, values: np.ndarray) -> np.ndarray:
        grid = np.full(self.shape[0] * self.shape[1], np.nan)
        grid[self.flat] = values
        return grid.reshape(self.shape)

    def numbers(self, name: Hashable, role: str) -> tuple[str, np.ndarray]:
        column = self.decoded(self.column(name, role))
        decimal = self.layout.decimal or self.frame.attrs.get("decimal")
        grid = self.spread(to_numbers(column, decimal))
        if np.isinf(grid).any():
            raise PanelError(
                f"Column {column.name!r} is infinite in "
                f"{name_cells(self.units, self.periods, np.isinf(grid))}. Correct those cells "
                "(a log of zero?) or empty them."
            )
        grid.flags.writeable = False
        return str(column.name), grid

    def per_unit(self, values: np.ndarray, name: Any, fix: str) -> np.ndarray:
        """One integer per unit from one per row."""
        result = np.zeros(self.shape[0], dtype=values.dtype)
        result[self.unit_of_row] = values
        varies = result[self.unit_of_row] != values
        if varies.any():
            units = self.units[np.unique(self.unit_of_row[varies])]
            raise PanelError(f"Column {name!r} changes within unit {listing(units)}. {fix}")
        return result

    def adoption(self, observed: np.ndarray) -> tuple[np.ndarray, list[str]]:
        layout = self.layout
        if self.cohorts is not None:
            codes, cohorts = self.cohorts
            if self.cohort_name in self.codes and self.periods.name not in self.codes:
                cohorts = [self.codes[self.cohort_name][value] for value in cohorts]
            at, notes = treatment.from_cohorts(
                cohorts, self.timeline, layout.never, self.cohort_name
            )
            fix = "Give every row of a unit its first treated period, or use treatment=."
            by_row = np.append(at, self.shape[1]).astype(np.int32)[codes]
            return self.per_unit(by_row, self.cohort_name, fix).astype(int), notes
        if layout.treatment is None:
            group = np.zeros(self.shape[0], dtype=bool)
            group[locate(self.units, layout.treated_units, "unit")] = True
            return treatment.from_start(group, layout.start, self.timeline)

        column = self.decoded(self.column(layout.treatment, "treatment"))
        values = treatment.to_indicator(column)
        invalid = (values != 0) & (values != 1) & ~np.isnan(values)
        if invalid.any():
            raise PanelError(
                f"Treatment {column.name!r} must be binary (0/1, true/false or yes/no), but is "
                f"{listing(map(repr, column[invalid].unique().tolist()))} in "
                f"{name_cells(self.units, self.periods, self.spread(invalid) == 1)}. Recode it; "
                "if it holds first treated periods, pass it as cohort= (--cohort)."
            )
        grid = self.spread(values)
        adoption, notes = treatment.from_indicator(
            grid, observed, self.units, self.periods, column.name
        )
        if layout.start is None:
            return adoption, notes
        fix = "With start=, it must mark the treated group in every period. Leave start= out."
        self.per_unit(np.nan_to_num(values, nan=-1).astype(int), column.name, fix)
        return treatment.from_start(adoption < self.shape[1], layout.start, self.timeline)

    def weights(self) -> np.ndarray | None:
        if self.layout.weights is None:
            return None
        name, grid = self.numbers(self.layout.weights, "weights")
        low, high = np.fmin.reduce(grid, axis=1), np.fmax.reduce(grid, axis=1)
        if not (low > 0).all():
            raise PanelError(
                f"Weight {name!r} is missing, zero or negative for unit "
                f"{listing(self.units[~(low > 0)])}. Give them a weight, or drop them."
            )
        if (low != high).any():
            raise PanelError(
                f"Weight {name!r} changes within unit {listing(self.units[low != high])}. Use one "
                "weight per unit, such as its population before treatment."
            )
        return low

    def clusters(self) -> np.ndarray | None:
        if self.layout.cluster is None:
            return None
        column = self.column(self.layout.cluster, "cluster")
        codes, values = _distinct(column)
        if (codes < 0).any():
            units = self.units[np.unique(self.unit_of_row[codes < 0])]
            raise PanelError(f"Cluster {column.name!r} is empty for {listing(units)}. Fill it in.")
        _, at, notes = _sort_labels(values, column.name)
        self.notes += notes
        return self.per_unit(at[codes], column.name, "A cluster must hold whole units.")


def build(frame: Any, layout: Layout) -> Panel:
    frame = as_pandas(frame)
    table = _Table(frame, layout)
    name, outcome = table.numbers(layout.outcome, "outcome")
    observed = ~np.isnan(outcome)
    if not observed.any():
        raise PanelError(f"Outcome {name!r} is empty in every row.")
    if np.fmin.reduce(outcome, axis=None) == np.fmax.reduce(outcome, axis=None):
        raise PanelError(f"Outcome {name!r} is constant, so there is nothing to explain.")
    adoption, notes = table.adoption(observed)
    covariates = dict(table.numbers(each, "covariates") for each in as_list(layout.covariates))
    for role, given in (("outcome", layout.outcome), ("treatment", layout.treatment)):
        if given is not None and (used := str(get_column(frame, given, role).name)) in covariates:
            raise PanelError(f"{used!r} is the {role}, so it cannot be a covariate too.")
    weights, clusters = table.weights(), table.clusters()
    if not observed.all():
        empty = len(table.flat) - int(observed.sum())
        notes.append(
            f"The outcome is missing in {name_cells(table.units, table.periods, ~observed)} "
            f"({counted(empty, 'row')} with an empty outcome, {outcome.size - len(table.flat):,} "
            f"absent).{MISSING_LISTED}"
        )
    panel = Panel(
        outcome, adoption, table.units, table.periods, covariates, weights, clusters, name,
        (*table.notes, *notes),
    )._usable()  # fmt: skip
    if layout.balance is not None:
        panel = panel.balanced(layout.balance)
    warn(panel.notes[len(frame.attrs.get("notes", ())) :])
    return panel
