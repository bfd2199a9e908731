"""From a long table to a ``Panel``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from .._numerics.fixed_effects import is_nested
from ..errors import PanelError, counted, listing, warn
from ..options import Layout
from .absent import Completed
from .columns import as_list, as_pandas, has_names
from .core import ABSENT_HINT, MISSING_LISTED, Panel
from .dates import DAY
from .grid import name_cells
from .labels import category_labels, distinct, sort_labels
from .numbers import as_words, is_missing_word
from .table import Table
from .treatment import cells_left_out, checked_window, periods_until_end, read_treatment, without

# The further fixed effects that a user asks for: absorbed groups and unit trends.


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
    for cells, fault in (
        (observed & (table.totals(codes < 0) > 0), "is empty in"),
        (table.varies_in_cells(codes.astype(float)), "differs between the rows of"),
    ):
        if cells.any():
            raise PanelError(
                f"Column {column.name!r} {fault} {name_cells(table.units, table.periods, cells)}, "
                "so it cannot be absorbed. Give each cell one value, or drop those rows."
            )
    return np.maximum(codes, 0)


def read_absorbed(
    table: Table, observed: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Each absorbed effect's levels on the grid, and units' strata if those describe them all."""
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
            table.notes.append(f"The unit and period effects already hold absorb={term!r}.")
            continue
        grid = np.zeros(table.shape, dtype=np.int64)
        grid[units, periods] = levels
        absorbed[term] = grid
        of_units = [part for part in parts if is_nested(units, part)]
        if (
            of_units
            and (_combined([*of_units, periods]).max() == levels.max())
            and is_nested(levels, periods)
        ):
            group = np.zeros(table.shape[0], dtype=np.int64)
            group[units] = _combined(of_units)
            groups.append(group)
    is_stratified = absorbed and len(groups) == len(absorbed)
    return absorbed, _combined(groups) if is_stratified else None


def read_trend(table: Table) -> np.ndarray | None:
    """Each period's time: its number, its month or its moment, or else its position."""
    timeline = table.timeline
    if not table.layout.unit_trends:
        return None
    if timeline.spans is not None and not timeline.is_packed:
        times = np.array([span.first for span in timeline.spans])
        if timeline.dated and np.diff(times).min(initial=np.inf) >= 28 * DAY:
            months = times.astype("datetime64[s]").astype("datetime64[M]").astype(float)
            return months if np.diff(months).all() else times
        if timeline.dated or np.abs(times).max() < 10_000:  # larger ones are codes, like 201901
            return times
    table.notes.append("Unit trends count the periods, and take them as evenly spaced.")
    return np.arange(table.shape[1], dtype=float)


# From a long table to a ``Panel``.


MOST_LEVELS = 200


def _outcome(table: Table) -> tuple[str, np.ndarray]:
    name, outcome = table.numbers(table.layout.outcome, "outcome")
    low, high = np.fmin.reduce(outcome, axis=None), np.fmax.reduce(outcome, axis=None)
    if np.isnan(low):
        raise PanelError(f"Outcome {name!r} is empty in every row.")
    if low == high:
        raise PanelError(f"Outcome {name!r} is constant, so there is nothing to explain.")
    return name, outcome


def _counts_without_zeros(table: Table) -> bool:
    """Whether the outcome is always positive and comes near zero, as sales or events do."""
    values = table.by_row(table.layout.outcome, "outcome")[1]
    values = values[~np.isnan(values)]
    near = 0.1 * values.mean() if values.max() > 100 else 0.0  # so not for shares and percents
    return bool(0 < values.min() <= (near if (values % 1).any() else max(near, 1.0)))


def _missing_note(table: Table, observed: np.ndarray) -> list[str]:
    if observed.all():
        return []
    present = len(table.flat) if table.row_weights is None else len(np.unique(table.flat))
    empty = counted(present - int(observed.sum()), "row")
    hint = f" {ABSENT_HINT}" if present < observed.size and _counts_without_zeros(table) else ""
    return [
        f"The outcome is missing in {name_cells(table.units, table.periods, ~observed)} ({empty} "
        f"with an empty outcome, {observed.size - present:,} absent).{hint}{MISSING_LISTED}"
    ]


def _covariate(table: Table, given: Any) -> tuple[str, dict[str, np.ndarray], str | None]:
    """A covariate's name and columns by row: itself, or an indicator for each label but the first,
    which comes last.
    """
    column = table.column(given, "covariates")
    labels = category_labels(column, table.source)
    if labels is None:
        name, values = table.by_row(given, "covariates")
        return name, {name: values}, None
    if words := as_words(table.layout.missing):
        column = column.mask(is_missing_word(column, words))
    text = column.astype("string").str.strip().str.normalize("NFC")  # an accent has two spellings
    used = set(text.dropna().unique())
    labels = [each for each in dict.fromkeys(normalize("NFC", k) for k in labels) if each in used]
    if column.name == table.units.name or not 2 <= len(labels) <= MOST_LEVELS:
        raise PanelError(
            f"Covariate {column.name!r} must hold numbers, or be a category with 2 to "
            f"{MOST_LEVELS} labels other than the unit's own; it has {len(labels):,}. Use absorb= "
            "(--absorb) for many groups."
        )
    codes = text.map({label: at for at, label in enumerate(labels)}).to_numpy(
        float, na_value=np.nan
    )
    indicators = {
        f"{column.name}={label}": np.where(np.isnan(codes), np.nan, codes == at)
        for at, label in enumerate(labels[1:], start=1)
    }
    return str(column.name), indicators, labels[0]


def _covariates(table: Table) -> dict[str, Any]:
    """The panel's fields that hold them."""
    layout, covariates, categories, first_labels, personal = table.layout, {}, {}, {}, []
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
            personal.append(name)
        for column, values in columns.items():
            covariates[column] = table.means(values)
            covariates[column].flags.writeable = False
    if personal:
        table.notes.append(
            f"{listing(personal)} differs between the rows of a cell, and is averaged. Adjusting "
            "for those means is not the regression on the rows."
        )
    return {"covariates": covariates, "categories": categories, "first_labels": first_labels}


def _simplest(weights: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """One weight for each unit, if that says it all. Other gaps get the unit's largest."""
    known = np.where(observed & (weights > 0), weights, np.nan)
    low, high = np.fmin.reduce(known, axis=1), np.fmax.reduce(known, axis=1)
    high = np.nan_to_num(high, nan=1.0)
    return np.where(np.isnan(known), high[:, None], known) if (low < high).any() else high


def _weights(table: Table, observed: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The weights, and the observed cells that have none."""
    if table.row_weights is not None:
        weights = _simplest(table.totals(table.row_weights), observed)
        return (weights if np.ptp(weights) else None), None
    if table.layout.weights is None:
        return None, None
    name, grid = table.numbers(table.layout.weights, "weights")
    unusable = (grid < 0).any(axis=1) | ~(grid > 0).any(axis=1)
    if unusable.any():
        raise PanelError(
            f"Weight {name!r} is missing, zero or negative for unit "
            f"{listing(table.units[unusable])}. Give them a weight, or drop them."
        )
    weights = _simplest(grid, observed)
    # A unit's one weight need not be repeated in every row.
    unweighted = observed & (grid == 0 if weights.ndim == 1 else ~(grid > 0))
    if not unweighted.any():
        return weights, None
    cells = name_cells(table.units, table.periods, unweighted)
    table.notes.append(f"Weight {name!r} is missing or zero in {cells}. They are left out.")
    return weights, unweighted


def _row_counts(table: Table) -> np.ndarray | None:
    if table.row_weights is None:
        return None
    counts = table.totals(table.row_weights > 0)
    used, unused = int(counts.sum()), int((table.row_weights == 0).sum())
    note = f"Averaged {counted(used, 'row')} in {counted(int((counts > 0).sum()), 'cell')}"
    note += ", each weighted by its rows. Robustness values are about confounders of whole cells."
    if unused:
        note += f" Left out {counted(unused, 'row')} with no outcome or no weight."
    table.notes.append(note)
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


def _until_end(panel: Panel, table: Table) -> Panel:
    if table.layout.end is None:
        return panel
    keep = np.arange(panel.shape[1]) < periods_until_end(table)
    if not panel.treated[:, keep].any():
        raise PanelError(f"end={table.layout.end!r} leaves no treated period. Give a later one.")
    if keep.all():
        return panel
    return panel.take_periods(keep).with_notes(
        f"Left out {counted(int((~keep).sum()), 'period')} after the end "
        f"({counted(int(panel.observed[:, ~keep].sum()), 'row')}): {listing(panel.periods[~keep])}."
    )


def _with_plain_treatment(panel: Panel) -> Panel:
    """Without its doses, if they only say that units are treated from adoption on."""
    if panel.doses is None or ((panel.doses != panel.since_adoption) & panel.observed).any():
        return panel
    return replace(panel, doses=None)


def build(frame: Any, layout: Layout, was_wide: bool = False) -> Panel:
    frame = as_pandas(frame)
    table = Table(frame, layout) if layout.absent is None else Completed(frame, layout, was_wide)
    name, outcome = _outcome(table)
    observed = ~np.isnan(outcome)
    adoption, doses, notes = read_treatment(table, observed)
    covariates = _covariates(table)
    weights, unweighted = _weights(table, observed)
    absorbed, strata = read_absorbed(table, observed)
    whole = Panel(
        outcome=outcome if unweighted is None else np.where(unweighted, np.nan, outcome),
        adoption=adoption,
        units=table.units,
        periods=table.periods,
        weights=weights,
        clusters=_clusters(table),
        outcome_name=name,
        doses=doses,
        absorbed=absorbed,
        strata=strata,
        trend=read_trend(table),
        row_counts=_row_counts(table),
        anticipation=layout.anticipation,
        window=checked_window(layout.window),
        notes=(*table.notes, *notes, *_missing_note(table, observed)),
        **covariates,
    )
    whole = _with_plain_treatment(whole)
    panel = _with_plain_treatment(_until_end(whole, table)).usable()
    if layout.balance is not None:
        panel = panel.balanced(layout.balance)
    if reasons := cells_left_out(whole, table):
        panel = _with_plain_treatment(without(panel, whole, reasons))
    if panel.doses is not None:
        design = panel.design.get("doses") or panel.design["reversals"]
        panel = panel.with_notes(f"The panel has {design}.")
    warn(panel.notes[len(table.source.notes) :])
    return panel
