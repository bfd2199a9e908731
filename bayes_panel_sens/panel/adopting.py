"""A table's treatment, however it was given, as adoption periods and doses."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import PanelError, counted
from . import treatment
from .core import locate
from .grid import name_cells
from .table import Table
from .time.coding import Coding, in_common_terms
from .time.cohorts import from_cohorts


def _from_cohorts(
    table: Table, codes: np.ndarray, cohorts: list[Any]
) -> tuple[np.ndarray, list[str]]:
    coding, name, n_periods = table.cohort_coding, table.cohort_name, table.shape[1]
    cohorts, timeline, notes = in_common_terms(cohorts, coding, table.timeline, table.time_coding)
    at, placing_notes = from_cohorts(
        cohorts, timeline, coding, never=table.layout.never, name=name, has_empty=codes.min() < 0
    )
    notes += placing_notes
    by_row = np.append(at, n_periods).astype(np.int32)[codes]
    fix = "Give every row of a unit its first treated period, or use treatment=."
    try:
        return table.per_unit(by_row, name, fix).astype(int), notes
    except PanelError:  # it may be 'never' until the unit adopts
        by_row = table.for_rows(by_row)
        earliest = np.full(table.shape[0], n_periods, dtype=np.int32)
        np.minimum.at(earliest, table.unit_of_row, by_row)
        adoption = earliest[table.unit_of_row]
        waiting = (by_row == n_periods) & (table.flat % n_periods < adoption)
        filled = table.per_unit(np.where(waiting, adoption, by_row), name, fix)
    n_units = len(np.unique(table.unit_of_row[waiting & (adoption < n_periods)]))
    notes.append(
        f"Column {name!r} says 'never' until adoption for {counted(n_units, 'unit')}; their "
        "later rows give the cohort."
    )
    return filled.astype(int), notes


def coming_adoptions(table: Table) -> np.ndarray:
    """For a unit that adopts after the last period, where that would be if periods went on alike.

    It is infinite for every other unit.
    """
    coming, spans = np.full(table.shape[0], np.inf), table.timeline.spans
    if table.cohorts is None or spans is None or len(spans) < 2:
        return coming
    codes, values = table.cohorts
    values, timeline, _ = in_common_terms(
        values, table.cohort_coding, table.timeline, table.time_coding
    )
    firsts = [span.first for span in timeline.spans or spans]
    step, positions = np.median(np.diff(firsts)), []
    for span in map(timeline.read, values):
        is_later = span is not None and span.dated == timeline.dated and span.first > firsts[-1]
        steps = np.ceil((span.first - firsts[-1]) / step - 0.1) if span and is_later else np.inf
        positions.append(len(firsts) - 1 + max(steps, 1))
    np.minimum.at(coming, table.unit_of_row, np.array([*positions, np.inf])[table.for_rows(codes)])
    return coming


def _on_timeline(table: Table, period: Any) -> tuple[Any, Any]:
    """A period that the user wrote, and the timeline on which it can be placed."""
    if not table.time_coding.codes:
        return period, table.timeline
    (period,), timeline, _ = in_common_terms(
        [period], Coding({}), table.timeline, table.time_coding
    )
    return period, timeline


def _from_start(table: Table, group: np.ndarray) -> tuple[np.ndarray, list[str]]:
    return treatment.from_start(group, *_on_timeline(table, table.layout.start))


def periods_until_end(table: Table) -> int:
    """How many periods begin by ``end``."""
    end, timeline = _on_timeline(table, table.layout.end)
    at, exact = timeline.place(end, "end", wall_time=True)
    span = timeline.read(end)
    if timeline.has_label(end) or timeline.is_packed or span is None or timeline.spans is None:
        return at + exact
    if span.dated != timeline.dated:  # a date in a year, or a year among annual dates
        return min(at + 1, len(timeline.labels))
    return max(sum(each.first <= span.last for each in timeline.spans), at + exact)


def _treatment_by_row(table: Table) -> tuple[str, np.ndarray]:
    column = table.column(table.layout.treatment, "treatment")
    if not treatment.labels_decide(table.source.value_labels.get(column.name, {}), column.name):
        column = table.source.decoded(column)
    if column.dtype.kind not in "biuf" and (values := treatment.from_words(column)) is not None:
        return str(column.name), values
    try:
        return table.by_row(table.layout.treatment, "treatment")
    except PanelError as error:
        raise PanelError(
            f"Treatment {column.name!r} must be binary (0/1, true/false or yes/no) or a dose. "
            f"{error} If it holds first treated periods, pass it as cohort= (--cohort)."
        ) from None


def _check_doses(table: Table, name: str, grid: np.ndarray) -> None:
    """Refuse doses that never change within a unit, or that are plainly periods."""
    values = np.unique(grid[(grid != 0) & ~np.isnan(grid)])
    if np.isin(values, 1).all():
        return
    is_fixed = not (np.fmax.reduce(grid, axis=1) > np.fmin.reduce(grid, axis=1)).any()
    are_years = values.min() > 1000 and all(map(table.timeline.has_label, values.tolist()))
    if is_fixed or are_years:
        raise PanelError(
            f"Treatment {name!r} must be binary (0/1, true/false or yes/no) or a dose that changes "
            f"over time, but is {values[-1]:g} in "
            f"{name_cells(table.units, table.periods, grid == values[-1])}. Recode it; if it holds "
            "first treated periods, pass it as cohort= (--cohort)."
        )


def read_treatment(
    table: Table, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """Each unit's adoption, each cell's treatment if a column gave it, and notes."""
    layout = table.layout
    if table.cohorts is not None:
        adoption, notes = _from_cohorts(table, *table.cohorts)
        return adoption, None, notes
    if layout.treatment is None:
        group = np.zeros(table.shape[0], dtype=bool)
        group[locate(table.units, layout.treated_units, "unit")] = True
        adoption, notes = _from_start(table, group)
        return adoption, None, notes

    name, values = _treatment_by_row(table)
    if (mixed := table.varies_in_cells(values)).any():
        raise PanelError(
            f"Treatment {name!r} differs between the rows of "
            f"{name_cells(table.units, table.periods, mixed)}. Choose units and periods within "
            "which it is the same."
        )
    table.check_treatment(name, values)
    grid = table.spread(values)
    _check_doses(table, name, grid)
    adoption, notes = treatment.from_indicator(grid, observed, table.units, table.periods, name)
    if layout.start is None:
        return adoption, np.nan_to_num(grid), notes
    fix = "With start=, it must mark the treated group in every period. Leave start= out."
    table.per_unit(np.nan_to_num(values, nan=-1), name, fix)
    adoption, notes = _from_start(table, adoption < table.shape[1])
    return adoption, None, notes
