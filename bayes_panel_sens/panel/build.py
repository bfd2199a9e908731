"""From a long table to a panel: read each field, then leave out what the user asked to."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import get_args
from unicodedata import normalize

import numpy as np
import pandas as pd

from .._numerics.fixed_effects import is_nested
from ..errors import PanelError, check_choice, counted, listing, warn
from ..notes import Code, Exclusion, Note, Reason, as_note, excluded
from ..options import Balance, Layout
from .absent import ABSENT_HINT, FilledTable
from .columns import as_list, as_pandas, has_names
from .grid import Grid, GridT, first_cells, irregular_treatment
from .labels import as_word, category_labels, distinct, first_few, sort_labels
from .logs import check_logs, log_outcome, notes_on_name
from .naming import read_labels
from .numbers import as_words, is_missing_word
from .reasons import emptied_note, exclusion_of
from .table import Table
from .treatment import (
    ARMS_HINT,
    checked_window,
    leave_out,
    may_be_arms,
    periods_until_end,
    read_treatment,
)
from .window import balance_window

#: A categorical covariate may have this many labels.
_MOST_LEVELS = 200


def build(kind: type[GridT], frame: object, layout: Layout, was_wide: bool = False) -> GridT:
    """The table as a ``kind``. That is ``Panel``, which imports this module and passes itself."""
    frame = as_pandas(frame)
    table = Table(frame, layout) if layout.absent is None else FilledTable(frame, layout, was_wide)
    whole, unweighted = _read(kind, table)
    whole = with_plain_treatment(whole)
    panel = with_plain_treatment(_until_end(whole, table))
    if unweighted is None:
        panel = panel.usable()
    else:
        at = np.ix_(whole.rows_of(panel), whole.columns_of(panel))
        panel = panel.usable({Reason.NO_WEIGHT: unweighted[at]})
    if layout.balance is not None:
        panel = balance_by(panel, layout.balance)
    if layout.anticipation or layout.carryover or whole.window:
        panel = with_plain_treatment(leave_out(panel, whole, table))
    if panel.balanced_window:
        panel = with_plain_treatment(balance_window(panel, whole))
    if panel.doses is not None:
        panel = panel.with_notes(_treatment_note(panel))
    if panel.logged:
        check_logs(panel, column := table.by_row(layout.outcome, "outcome")[0])
        panel = panel.with_notes(*notes_on_name(column, layout))
    warn(panel.notes[len(table.source.notes) :])  # reading the file has warned of its own notes
    return panel


def _read(kind: type[GridT], table: Table) -> tuple[GridT, np.ndarray | None]:
    """Every unit and period of the table, and the cells that have an outcome but no weight.

    The readers add their notes to ``table.notes``.
    """
    name, outcome = _outcome(table)
    observed = ~np.isnan(outcome)
    adoption, notes, doses = read_treatment(table, observed)
    covariates, categories, first_labels = _covariates(table)
    weights, unweighted = _weights(table, observed)
    absorbed, strata = _absorbed(table, observed)
    has_outcome = observed if unweighted is None else observed | unweighted
    panel = kind(
        outcome=outcome if unweighted is None else np.where(unweighted, np.nan, outcome),
        adoption=adoption,
        units=table.units,
        periods=table.periods,
        covariates=covariates,
        categories=categories,
        first_labels=first_labels,
        weights=weights,
        clusters=_clusters(table),
        outcome_name=f"log({name})" if table.layout.log else name,
        given_by=_given_by(table),
        logged=True if table.layout.log else table.layout.logged,
        labels=_labels(table, name, [*categories, *covariates], absorbed),
        doses=doses,
        absorbed=absorbed,
        strata=strata,
        trend=_trend(table),
        row_counts=_row_counts(table),
        anticipation=table.layout.anticipation,
        window=checked_window(table.layout.window),
        balanced_window=bool(table.layout.balanced_window),
        notes=(*table.notes, *notes, *_missing_notes(table, has_outcome)),
    )
    return panel, unweighted


def _given_by(table: Table) -> dict[str, str]:
    layout = table.layout
    treatment = layout.cohort if layout.treatment is None else layout.treatment
    given = {"treatment": treatment, "weights": layout.weights}
    return {role: str(table.column(k, role).name) for role, k in given.items() if k is not None}


def _labels(
    table: Table, outcome: str, covariates: list[str], absorbed: Iterable[str]
) -> dict[str, str]:
    layout, frame = table.layout, table.frame
    if layout.labels is None:
        return {}
    roles = {"outcome": outcome, "unit": str(table.units.name), "period": str(table.periods.name)}
    treatment = layout.cohort if layout.treatment is None else layout.treatment
    for role, given in (("treatment", treatment), ("cluster", layout.cluster)):
        if given is not None:
            roles[role] = str(table.column(given, role).name)
    if roles.get("treatment") in covariates:  # a cohort column, which is then a thing of its own
        del roles["treatment"]
    parts = [part.strip() for term in absorbed for part in term.split("^")]
    used = [*covariates, *absorbed, *parts, *map(str, as_list(layout.weights))]
    columns = [*frame.columns, *filter(None, frame.index.names), *roles.values(), *covariates]
    columns = [*dict.fromkeys(map(str, columns))]
    columns += [term for term in map(str, as_list(layout.absorb)) if not has_names(columns, [term])]
    return read_labels(layout.labels, columns, roles, used)


# The outcome


def _outcome(table: Table) -> tuple[str, np.ndarray]:
    name, outcome = table.numbers(table.layout.outcome, "outcome")
    low, high = np.fmin.reduce(outcome, axis=None), np.fmax.reduce(outcome, axis=None)
    if np.isnan(low):
        raise PanelError(f"Outcome {name!r} is empty in every row.")
    if low == high:
        raise PanelError(f"Outcome {name!r} is constant, so there is nothing to explain.")
    return name, log_outcome(table, outcome) if table.layout.log else outcome


def _counts_without_zeros(table: Table) -> bool:
    """Whether the outcome is always positive and comes near zero, as if zeros were left out."""
    values = table.by_row(table.layout.outcome, "outcome")[1]
    values = values[~np.isnan(values)]
    # Fractions up to 100 are likely to be shares or percentages, whose zeros are rarely omitted.
    near = 0.1 * values.mean() if values.max() > 100 else 0.0
    return bool(0 < values.min() <= (near if (values % 1).any() else max(near, 1.0)))


def _missing_notes(table: Table, observed: np.ndarray) -> list[Note]:
    if observed.all():
        return []
    present = len(table.flat) if table.row_weights is None else len(np.unique(table.flat))
    empty, absent = present - int(observed.sum()), observed.size - present
    may_be_zeros = absent > 0 and _counts_without_zeros(table)
    hint = f" {ABSENT_HINT}" if may_be_zeros else ""
    text = (
        f"The outcome is missing in {table.name_cells(~observed)} ({counted(empty, 'row')} with an "
        f"empty outcome, {absent:,} absent).{hint} panel.missing lists any that remain."
    )
    cells = first_cells(table.units, table.periods, ~observed)
    facts = {"count": empty + absent, "cells": cells, "empty": empty, "absent": absent}
    return [Note(Code.OUTCOME_MISSING, text, None, **facts, may_be_zeros=may_be_zeros)]


# Covariates


def _codes_that_numbers_merge(
    table: Table, column: pd.Series, values: np.ndarray
) -> list[str] | None:
    """A column's labels if some are one number, as 1.1 and 1.10 or 01 and 1 are; else None.

    It stays numbers if it has too many labels for a category, or if they differ as 1 and 1.0 do.
    """
    is_huge = column.dtype.kind in "iu" and (np.abs(values) >= 2**53).any()
    if column.dtype.kind != "O" and not is_huge:
        return None
    pairs = pd.DataFrame({"label": column.to_numpy(object), "value": values}).dropna()
    pairs = pairs.drop_duplicates("label")
    pairs["label"] = [str(each).strip() for each in pairs["label"]]
    pairs = pairs.drop_duplicates("label").sort_values(["value", "label"])
    twins = pairs[pairs.duplicated("value", keep=False)]
    if twins.empty:
        return None
    differ = twins["label"].map(as_word).nunique() > twins["value"].nunique()
    are_codes = differ and len(pairs) <= _MOST_LEVELS
    first, second = twins["label"].iloc[:2]
    text = f"In {column.name!r}, {first!r} and {second!r} " + (
        "are kept apart, so it is read as a category. If it holds numbers, spell them alike."
        if are_codes
        else "are read as one number. If they are different labels, put a letter before each."
    )
    table.note(Code.READ_AS, text, column=str(column.name), alike=(first, second))
    return pairs["label"].tolist() if are_codes else None


def _covariate(table: Table, given: Hashable) -> tuple[str, dict[str, np.ndarray], str | None]:
    """A covariate's name, its columns by row, and its first label if it is a category.

    A category has an indicator column for each label but the first.
    """
    column = table.column(given, "covariates")
    labels = category_labels(column, table.source)
    if labels is None:
        name, values = table.by_row(given, "covariates")
        if (labels := _codes_that_numbers_merge(table, column, values)) is None:
            return name, {name: values}, None
    if words := as_words(table.layout.missing):
        column = column.mask(is_missing_word(column, words))
    text = column.astype("string").str.strip().str.normalize("NFC")  # an accent has two spellings
    used = set(text.dropna().unique())
    labels = [each for each in dict.fromkeys(normalize("NFC", k) for k in labels) if each in used]
    if column.name == table.units.name or not 2 <= len(labels) <= _MOST_LEVELS:
        are_many = len(labels) > _MOST_LEVELS and column.name != table.units.name
        fix = "Use absorb= (--absorb) for many groups." if are_many else "Leave it out."
        raise PanelError(
            f"Covariate {column.name!r} must hold numbers, or be a category with 2 to "
            f"{_MOST_LEVELS} labels other than the unit's own; it has {len(labels):,}. {fix}"
        )
    codes = pd.Index(labels).get_indexer(text)
    indicators = {
        f"{column.name}={label}": np.where(codes < 0, np.nan, codes == at)
        for at, label in enumerate(labels[1:], start=1)
    }
    return str(column.name), indicators, labels[0]


def _covariates(table: Table) -> tuple[dict, dict, dict]:
    """The panel's ``covariates``, ``categories`` and ``first_labels``."""
    layout, covariates, categories, first_labels, averaged = table.layout, {}, {}, {}, []
    taken = {
        str(table.column(given, role).name): role
        for role, given in (("outcome", layout.outcome), ("treatment", layout.treatment))
        if given is not None
    }
    for given in as_list(layout.covariates):
        name, columns, first = _covariate(table, given)
        if name in taken:
            raise PanelError(f"{name!r} is the {taken[name]}, so it cannot be a covariate too.")
        if first is not None:
            categories[name], first_labels[name] = tuple(columns), first
        if any(table.varies_in_cells(values).any() for values in columns.values()):
            averaged.append(name)
        for column, values in columns.items():
            covariates[column] = table.means(values)
            covariates[column].flags.writeable = False
    if averaged:
        text = (
            f"{listing(averaged)} differs between the rows of a cell, and is averaged. Adjusting "
            "for those means is not the regression on the rows."
        )
        table.note(Code.ROWS_AVERAGED, text, covariates=first_few(averaged))
    return covariates, categories, first_labels


# Weights and clusters


def _compact_weights(weights: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """One weight for each unit, or units x periods if some unit's weight changes.

    A cell that has no weight gets its unit's largest.
    """
    known = np.where(observed & (weights > 0), weights, np.nan)
    low, high = np.fmin.reduce(known, axis=1), np.fmax.reduce(known, axis=1)
    high = np.nan_to_num(high, nan=1.0)
    return np.where(np.isnan(known), high[:, None], known) if (low < high).any() else high


def _weights(table: Table, observed: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The weights, and the cells that have an outcome but no weight."""
    if table.row_weights is not None:
        weights = _compact_weights(table.totals(table.row_weights), observed)
        outcome = table.by_row(table.layout.outcome, "outcome")[1]
        unweighted = (table.totals(~np.isnan(outcome)) > 0) & ~observed
        return (weights if np.ptp(weights) else None), (unweighted if unweighted.any() else None)
    if table.layout.weights is None:
        return None, None
    name, grid = table.numbers(table.layout.weights, "weights")
    unusable = (grid < 0).any(axis=1) | ~(grid > 0).any(axis=1)
    if unusable.any():
        raise PanelError(
            f"Weight {name!r} is missing, zero or negative for unit "
            f"{listing(table.units[unusable])}. Give them a weight, or drop them."
        )
    weights = _compact_weights(grid, observed)
    # A unit's one weight need not be repeated in every row.
    unweighted = observed & (grid == 0 if weights.ndim == 1 else ~(grid > 0))
    if not unweighted.any():
        return weights, None
    cells = table.name_cells(unweighted)
    text = f"Weight {name!r} is missing or zero in {cells}. They are left out."
    exclusion = Exclusion("cells", int(unweighted.sum()), Reason.NO_WEIGHT)
    table.notes.append(excluded(text, exclusion, column=name))
    return weights, unweighted


def _row_counts(table: Table) -> np.ndarray | None:
    if table.row_weights is None:
        return None
    counts = table.totals(table.row_weights > 0)
    rows, cells = int(counts.sum()), int((counts > 0).sum())
    text = (
        f"Averaged {counted(rows, 'row')} in {counted(cells, 'cell')}, each weighted by its rows. "
        "Robustness values are about confounders of whole cells."
    )
    table.note(Code.ROWS_AVERAGED, text, rows=rows, cells=cells)
    no_outcome = np.isnan(table.by_row(table.layout.outcome, "outcome")[1])
    for unused, lacking, reason in (
        (no_outcome, "outcome", Reason.NO_OUTCOME),
        (~no_outcome & (table.row_weights == 0), "weight", Reason.NO_WEIGHT),
    ):
        if count := int(unused.sum()):
            text = f"Left out {counted(count, 'row')} with no {lacking}."
            table.notes.append(excluded(text, Exclusion("rows", count, reason)))
    return counts


def _clusters(table: Table) -> np.ndarray | None:
    if table.layout.cluster is None:
        return None
    column = table.column(table.layout.cluster, "cluster")
    codes, values = distinct(column)
    if (codes < 0).any():
        units = table.units[np.unique(table.unit_of_row[codes < 0])]
        raise PanelError(f"Cluster {column.name!r} is empty for {listing(units)}. Fill it in.")
    _, at, notes = sort_labels(values, column.name)
    table.notes += notes
    return table.per_unit(at[codes], column.name, "A cluster must hold whole units.")


# Further fixed effects


def _combined(parts: list[np.ndarray]) -> np.ndarray:
    """One number for each combination of levels."""
    levels = np.zeros(len(parts[0]), dtype=np.int64)
    for part in parts:
        levels = pd.factorize(levels * (part.max() + 1) + part, sort=True)[0]
    return levels


def _levels(table: Table, name: str, observed: np.ndarray) -> np.ndarray:
    """A column's level in each row."""
    if has_names([table.periods.name], [name]):
        return table.flat % table.shape[1]
    column = table.column(name, "absorb")
    codes = distinct(column)[0]
    # With absent=, a row that was dropped would come back with that outcome.
    remove = "drop those rows" if table.layout.absent is None else "empty its outcome"
    for cells, fault in (
        (observed & (table.totals(codes < 0) > 0), "is empty in"),
        (table.varies_in_cells(codes.astype(float)), "differs between the rows of"),
    ):
        if cells.any():
            raise PanelError(
                f"Column {column.name!r} {fault} {table.name_cells(cells)}, so it cannot be "
                f"absorbed. Give each cell one value, or {remove}."
            )
    return np.maximum(codes, 0)


def _absorbed(
    table: Table, observed: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Each absorbed effect's levels on the grid, and each unit's stratum.

    There are strata only if every effect is a group of units by period, such as region^year.
    """
    absorbed, groups = {}, []
    if not as_list(table.layout.absorb):
        return {}, None
    used = observed.ravel()[table.flat]
    units, periods = table.unit_of_row[used], table.flat[used] % table.shape[1]
    for term in map(str, as_list(table.layout.absorb)):
        names = [term] if term in table.frame.columns else term.split("^")
        parts = [_levels(table, name.strip(), observed)[used] for name in names]
        levels = _combined(parts)
        if is_nested(units, levels) or is_nested(periods, levels):
            text = f"The unit and period effects already hold absorb={term!r}."
            table.note(Code.FIXED_EFFECTS, text, redundant=term)
            continue
        grid = np.zeros(table.shape, dtype=np.int64)
        grid[units, periods] = levels
        absorbed[term] = grid
        of_units = [part for part in parts if is_nested(units, part)]
        is_group_by_period = of_units and _combined([*of_units, periods]).max() == levels.max()
        if is_group_by_period and is_nested(levels, periods):
            group = np.zeros(table.shape[0], dtype=np.int64)
            group[units] = _combined(of_units)
            groups.append(group)
    is_stratified = absorbed and len(groups) == len(absorbed)
    return absorbed, _combined(groups) if is_stratified else None


def _trend(table: Table) -> np.ndarray | None:
    """Each period's time: its number, its month or its moment, or else its position."""
    timeline = table.timeline
    if not table.layout.unit_trends:
        return None
    if timeline.spans is not None and not timeline.is_packed:
        times = timeline.starts
        if timeline.is_monthly_or_longer:
            months = times.astype("datetime64[s]").astype("datetime64[M]").astype(float)
            return months if np.diff(months).all() else times
        if timeline.dated or np.abs(times).max() < 10_000:  # larger ones are codes, like 201901
            return times
    text = "Unit trends count the periods, and take them as evenly spaced."
    table.note(Code.FIXED_EFFECTS, text)
    return np.arange(table.shape[1], dtype=float)


# Treatment, and the parts that the user leaves out


def with_plain_treatment(panel: GridT) -> GridT:
    """Without its doses, if they only say that units are treated from adoption on."""
    if panel.doses is None or ((panel.doses != panel.since_adoption) & panel.observed).any():
        return panel
    # The note on doses or reversals, from ``_treatment_note``, no longer holds.
    notes = tuple(note for note in panel.notes if "design" not in as_note(note).values)
    return replace(panel, doses=None, notes=notes)


def _treatment_note(panel: Grid) -> Note:
    """Names the cells with doses or reversals, since a stray value may be a mistake."""
    kind, cells = irregular_treatment(panel)
    text = f"The panel has {panel.design[kind]}."
    if may_be_arms(panel.treatment):
        text += f" The effect is taken to be in proportion to the dose. {ARMS_HINT}"
    named = first_cells(panel.units, panel.periods, cells)
    return Note(Code.TREATMENT_TIMING, text, design=kind, count=cells.sum(), cells=named)


def _until_end(panel: GridT, table: Table) -> GridT:
    if table.layout.end is None:
        return panel
    keep = np.arange(panel.shape[1]) < periods_until_end(table)
    if not panel.treated[:, keep].any():
        raise PanelError(f"end={table.layout.end!r} leaves no treated period. Give a later one.")
    if keep.all():
        return panel
    gone, rows = panel.periods[~keep], int(panel.observed[:, ~keep].sum())
    text = (
        f"Left out {counted(len(gone), 'period')} after the end ({counted(rows, 'row')}): "
        f"{listing(gone)}."
    )
    note = excluded(text, exclusion_of("periods", gone, Reason.REQUESTED), rows=rows)
    part = panel.take_periods(keep).with_notes(note)
    late = panel.observed.any(axis=1) & ~part.observed.any(axis=1)
    if not late.any():
        return part
    note = emptied_note("units", panel.units[late], Reason.REQUESTED, part.since_adoption[late])
    return part.take_units(np.flatnonzero(~late)).with_notes(note)


def balance_by(panel: GridT, drop: Balance) -> GridT:
    """The panel without the units, or the periods, that have a missing cell."""
    check_choice("balance", drop, get_args(Balance))
    if panel.is_balanced:
        return panel
    keep = np.asarray(panel.observed.all(axis=1 if drop == "units" else 0))
    if not keep.any():
        raise PanelError(
            f"All {drop} have a missing outcome, so dropping them leaves none. {ABSENT_HINT} "
            "Otherwise leave the panel unbalanced, and use imputation or matrix_completion."
        )
    if drop == "units":
        part, gone = panel.take_units(np.flatnonzero(keep)), panel.units[~keep]
    else:
        part = panel.without_cells(np.broadcast_to(~keep, panel.shape))
        part = part.noting_no_past(Reason.BALANCE, ~panel.always_treated)
        part, gone = part.take_periods(keep), panel.periods[~keep]
    rows, treated = panel.n_observed - part.n_observed, int(panel.treated.sum())
    text = (
        f"To balance the panel, dropped {counted(len(gone), drop[:-1])} with "
        f"{counted(rows, 'observed row')}: {listing(gone)}."
    )
    if lost := treated - int(part.treated.sum()):
        text += f" That takes {lost:,} of the {treated:,} treated cells."
    exclusion = exclusion_of(drop, gone, Reason.BALANCE)
    facts = {"rows": rows, "treated_lost": lost, "treated_cells": treated}
    treated_units = panel.ever_treated[~keep].sum() if drop == "units" else 0
    note = excluded(text, exclusion, **facts, treated_units=treated_units)
    return with_plain_treatment(part.with_notes(note)).usable()
