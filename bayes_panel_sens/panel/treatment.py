"""A table's treatment, however it was given, as adoption periods and doses.

Also the cells that ``anticipation``, ``carryover`` and ``window`` leave out around treatment.
"""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from ..notes import Code, Exclusion, Note, Reason, excluded
from .cohorts import Coding, CohortReader, in_common_terms
from .columns import as_list
from .grid import Grid, GridT
from .labels import as_word, category_labels, first_few, locate
from .numbers import MISSING, check_readable
from .periods import Timeline
from .table import Table

_WORDS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y", "treated", "treatment", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["0", "false", "f", "no", "n", "untreated", "control", "falsch", "faux"], 0.0),
    **dict.fromkeys(MISSING, np.nan),
}
ARMS_HINT = (
    "If its values are arms, make one 0/1 treatment for them all, and a covariate with each "
    "unit's arm in all its rows; by= (--by) then gives each arm's effect."
)
_COHORT_HINT = "If it holds first treated periods, pass it as cohort= (--cohort)."
#: More values than this are not taken for the codes of arms.
_MOST_ARMS = 9


def _from_words(column: pd.Series) -> np.ndarray | None:
    """A treatment in words as 0, 1 and NaN; None if it has any other value."""
    codes, uniques = pd.factorize(column)
    check_readable(uniques.tolist(), column.name)
    meanings = [_WORDS.get(as_word(value)) for value in uniques]
    return None if None in meanings else np.array([*meanings, np.nan])[codes]


def _labels_override_codes(codes: Mapping[Hashable, float], name: Hashable) -> bool:
    """Whether a treatment's value labels say yes and no, for codes such as 1 and 2 that do not."""
    meanings = {code: _WORDS.get(as_word(label)) for label, code in codes.items()}
    if set(meanings.values()) != {0.0, 1.0}:
        return False
    if meanings == {0: 1.0, 1: 0.0}:
        raise PanelError(
            f"In treatment {name!r}, the labels {listing(map(repr, codes))} are those of the codes "
            "0 and 1, and say the opposite. Recode it so that 1 is treated."
        )
    return not set(meanings) <= {0, 1}


def _from_indicator(
    table: Table, name: str, indicator: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, list[Note]]:
    """Adoption positions from a units x periods treatment that is NaN where unknown."""
    off = indicator == 0
    on = ~off & ~np.isnan(indicator)
    unknown = observed & ~on & ~off
    if unknown.any():
        raise PanelError(
            f"Treatment {name!r} is empty in {table.name_cells(unknown)}. Where that means "
            "untreated, fill in 0. Where it is unknown, empty the outcome too."
        )
    first_on = on.argmax(axis=1)
    adoption = np.where(on[np.arange(len(on)), first_on], first_on, table.shape[1])
    inside = np.flatnonzero((adoption > 0) & (adoption < table.shape[1]))
    after_gap = inside[~off[inside, adoption[inside] - 1]]
    unsure = table.units[after_gap[off[after_gap].any(axis=1)]]
    if not len(unsure):
        return adoption, []
    text = (
        f"No row shows the period just before treatment for {counted(len(unsure), 'unit')} "
        f"({listing(unsure)}); the first treated row is taken as the adoption. Use cohort= if it "
        "came earlier."
    )
    note = Note(Code.TREATMENT_TIMING, text, count=len(unsure), after_gap=first_few(unsure))
    return adoption, [note]


def _from_cohorts(
    table: Table, codes: np.ndarray, cohorts: list[object]
) -> tuple[np.ndarray, list[Note]]:
    coding, name, n_periods = table.cohort_coding, table.cohort_name, table.shape[1]
    cohorts, timeline, notes = in_common_terms(cohorts, coding, table.timeline, table.time_coding)
    reader = CohortReader(timeline, coding, table.layout.never, name)
    at = reader.positions(cohorts, has_empty=codes.min() < 0)
    notes += reader.notes
    by_row = np.append(at, n_periods).astype(np.int32)[codes]
    fix = "Give every row of a unit its first treated period, or use treatment=."
    try:
        return table.per_unit(by_row, name, fix).astype(int), notes
    except PanelError:  # a unit's rows may say 'never' until it adopts
        by_row = table.for_rows(by_row)
        earliest = np.full(table.shape[0], n_periods, dtype=np.int32)
        np.minimum.at(earliest, table.unit_of_row, by_row)
        adoption = earliest[table.unit_of_row]
        waiting = (by_row == n_periods) & (table.flat % n_periods < adoption)
        filled = table.per_unit(np.where(waiting, adoption, by_row), name, fix)
    n_units = len(np.unique(table.unit_of_row[waiting & (adoption < n_periods)]))
    text = (
        f"Column {name!r} says 'never' until adoption for {counted(n_units, 'unit')}; their "
        "later rows give the cohort."
    )
    notes.append(Note(Code.TREATMENT_TIMING, text, column=str(name), count=n_units))
    return filled.astype(int), notes


def _on_timeline(table: Table, period: object) -> tuple[object, Timeline]:
    """A period that the user wrote, and the timeline on which it can be placed."""
    if not table.time_coding.codes:
        return period, table.timeline
    periods, timeline, _ = in_common_terms([period], Coding({}), table.timeline, table.time_coding)
    return periods[0], timeline


def _from_start(table: Table, group: np.ndarray) -> tuple[np.ndarray, list[Note]]:
    """Adoption positions when one group of units shares a start."""
    start, timeline = _on_timeline(table, table.layout.start)
    labels = timeline.labels
    at, exact = timeline.place(start, "start", local_time=True)
    if not 0 < at < len(labels):
        raise PanelError(
            f"start={start!r} leaves no period {'before' if at == 0 else 'under'} treatment: "
            f"the panel runs from {labels[0]} to {labels[-1]}."
        )
    adoption = np.where(group, at, len(labels))
    if exact:
        return adoption, []
    text = f"Treatment from {start} counts from period {labels[at]}."
    return adoption, [Note(Code.TREATMENT_TIMING, text, start=str(start), period=str(labels[at]))]


def periods_until_end(table: Table) -> int:
    """How many periods begin by ``end``."""
    end, timeline = _on_timeline(table, table.layout.end)
    at, exact = timeline.place(end, "end", local_time=True)
    span = timeline.read(end)
    if timeline.has_label(end) or timeline.is_packed or span is None or timeline.spans is None:
        return at + exact
    if span.dated != timeline.dated:  # a date in a year, or a year among annual dates
        return min(at + 1, len(timeline.labels))
    return max(sum(each.first <= span.last for each in timeline.spans), at + exact)


def _treatment_by_row(table: Table) -> tuple[str, np.ndarray]:
    column = table.column(table.layout.treatment, "treatment")
    if not _labels_override_codes(table.source.value_labels.get(column.name, {}), column.name):
        column = table.source.decoded(column)
    if column.dtype.kind not in "biuf" and (values := _from_words(column)) is not None:
        return str(column.name), values
    try:
        return table.by_row(table.layout.treatment, "treatment")
    except PanelError as error:
        labels = category_labels(column, table.source)
        fault = f"It has {listing(map(repr, labels))}. {ARMS_HINT}" if labels else error
        raise PanelError(
            f"Treatment {column.name!r} must be binary (0/1, true/false or yes/no) or a dose. "
            f"{fault} {_COHORT_HINT}"
        ) from None


def may_be_arms(doses: np.ndarray) -> bool:
    """Whether the doses are a few whole numbers, of which no unit takes more than one."""
    on = np.nan_to_num(doses) != 0
    values, given = np.unique(doses[on]), np.where(on, doses, np.nan)
    changes = np.fmax.reduce(given, axis=1) > np.fmin.reduce(given, axis=1)
    return 1 < len(values) <= _MOST_ARMS and not (values % 1).any() and not changes.any()


def _check_doses(table: Table, name: str, grid: np.ndarray) -> None:
    """Refuse doses that never change within a unit, or that are plainly periods."""
    values = np.unique(grid[(grid != 0) & ~np.isnan(grid)])
    if np.isin(values, 1).all():
        return
    is_fixed = not (np.fmax.reduce(grid, axis=1) > np.fmin.reduce(grid, axis=1)).any()
    are_years = values.min() > 1000 and all(map(table.timeline.has_label, values.tolist()))
    if is_fixed or are_years:
        fix = "" if are_years else " If it is each unit's dose, set it to 0 before treatment."
        if not are_years and may_be_arms(grid):
            fix += f" {ARMS_HINT}"
        raise PanelError(
            f"Treatment {name!r} must be binary (0/1, true/false or yes/no) or a dose that changes "
            f"over time, but is {values[-1]:g} in {table.name_cells(grid == values[-1])}. "
            f"{_COHORT_HINT}{fix}"
        )


def read_treatment(
    table: Table, observed: np.ndarray
) -> tuple[np.ndarray, list[Note], np.ndarray | None]:
    """Each unit's adoption, notes on it, and each cell's treatment if a column gave it."""
    layout = table.layout
    if table.cohorts is not None:
        return *_from_cohorts(table, *table.cohorts), None
    if layout.treatment is None:
        group = np.zeros(table.shape[0], dtype=bool)
        group[locate(table.units, layout.treated_units, "unit")] = True
        return *_from_start(table, group), None

    name, values = _treatment_by_row(table)
    if (mixed := table.varies_in_cells(values)).any():
        raise PanelError(
            f"Treatment {name!r} differs between the rows of {table.name_cells(mixed)}. Choose "
            "units and periods within which it is the same."
        )
    table.check_treatment(name, values)
    grid = table.spread(values)
    _check_doses(table, name, grid)
    adoption, notes = _from_indicator(table, name, grid, observed)
    if layout.start is None:
        return adoption, notes, np.nan_to_num(grid)
    fix = "With start=, it must mark the treated group in every period. Leave start= out."
    table.per_unit(np.nan_to_num(values, nan=-1), name, fix)
    return *_from_start(table, adoption < table.shape[1]), None


# Treated units' cells that are left out on purpose


def checked_window(window: object) -> tuple[int, int] | None:
    if window is None:
        return None
    try:
        first, last = (int(str(each)) for each in as_list(window))
    except ValueError:
        first, last = 0, -1
    if last < max(first, 0):
        raise PanelError(
            f"window={window!r} must be two whole event times, the first and the last, such as "
            "(0, 2) (--window 0,2). Adoption is 0, and the last cannot be before it."
        )
    return first, last


def _within(on: np.ndarray, periods: int) -> np.ndarray:
    """True in the untreated cells that come at most this many periods after a treated one."""
    near = np.zeros(on.shape, dtype=bool)
    for step in range(1, min(periods + 1, on.shape[1])):
        near[:, step:] |= on[:, :-step]
    return near & ~on


def _adoptions_after_end(table: Table) -> np.ndarray:
    """The position at which each unit would adopt, if the periods went on at their usual spacing.

    It is infinite unless the unit's cohort comes after the last period.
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
        # A tenth of a step is allowed for months and years of unequal length.
        steps = np.ceil((span.first - firsts[-1]) / step - 0.1) if span and is_later else np.inf
        positions.append(len(firsts) - 1 + max(steps, 1))
    np.minimum.at(coming, table.unit_of_row, np.array([*positions, np.inf])[table.for_rows(codes)])
    return coming


def outside_window(panel: Grid) -> np.ndarray:
    """The treated units' cells that the panel's window leaves out."""
    assert panel.window is not None
    first, last = panel.window
    elapsed = np.arange(panel.shape[1]) - panel.adoption[:, None]
    outside = (elapsed > last) | ((elapsed < first) & ((elapsed >= 0) | (first < 0)))
    return outside & panel.ever_treated[:, None]


def _cells_left_out(panel: Grid, table: Table) -> Iterator[tuple[Reason, str, np.ndarray]]:
    """For each option that is set: its reason, that reason in words, and a mask of its cells."""
    layout = table.layout
    on = panel.since_adoption if panel.doses is None else panel.doses != 0
    if layout.anticipation:
        words = f"in the {counted(layout.anticipation, 'period')} before treatment (anticipation)"
        cells = _within(on[:, ::-1], layout.anticipation)[:, ::-1]
        # A unit that adopts just after the last period anticipates it within the panel.
        later = np.where(panel.ever_treated, np.inf, _adoptions_after_end(table))
        cells |= np.arange(panel.shape[1]) >= later[:, None] - layout.anticipation
        yield Reason.ANTICIPATION, words, cells
    if layout.carryover:
        words = f"in the {counted(layout.carryover, 'period')} after treatment ends (carryover)"
        yield Reason.CARRYOVER, words, _within(on, layout.carryover)
    if panel.window and not panel.balanced_window:  # which cuts only the cohorts that it keeps
        first, last = panel.window
        yield Reason.WINDOW, f"outside event times {first} to {last}", outside_window(panel)


def leave_out(panel: GridT, whole: Grid, table: Table) -> GridT:
    """The panel without those cells. They are found in ``whole``, from which it was cut."""
    at = np.ix_(whole.rows_of(panel), whole.columns_of(panel))
    left_out = {}
    for reason, words, mask in _cells_left_out(whole, table):
        cells = left_out[reason] = mask[at] & panel.observed
        count = int(cells.sum())
        text = f"Left out {counted(count, 'cell')} {words}."
        note = excluded(text, Exclusion("cells", count, reason))
        panel = panel.without_cells(cells).with_notes(note)
    return panel.usable(left_out)
