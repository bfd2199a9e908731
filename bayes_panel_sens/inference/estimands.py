"""Estimands: which treated cells an effect averages over, by time or by subgroup."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._utils.display import label_text
from ..errors import PanelError, listing
from ..panel.core import Panel
from ..panel.labels import tidy
from ..panel.naming import Names

#: A covariate with more values than this, not all whole, is taken for a measurement.
_MOST_FRACTIONS = 10


@dataclass(frozen=True)
class Estimand:
    """The treated cells that an effect averages over; all of them by default.

    ``units`` are the labels of a subgroup's treated units: those whose ``column`` has this
    ``value``, or with no column a single one. A difference has ``between`` and nothing else.
    """

    cohort: Hashable = None
    period: Hashable = None
    event_time: int | None = None
    units: tuple[Hashable, ...] | None = None
    column: str | None = None
    value: Hashable = None
    between: tuple[Estimand, Estimand] | None = None

    def __str__(self) -> str:
        return self.named(Names())

    def named(self, names: Names) -> str:
        """In the reader's words."""
        if self.between:
            sides = [
                f"({each.named(names)})" if each.between else each.named(names)
                for each in self.between
            ]
            return (", less " if names.prose else " less ").join(sides)
        if self.column is not None:
            column = names.column(self.column)
            if names.prose:
                value = "missing" if self.value is None else self.value
                return f"{names.noun('unit', 2)} whose {column} is {value}"
            return f"{column} {'missing' if self.value is None else f'= {self.value}'}"
        if self.units is not None:
            return f"{names.noun('unit')} {label_text(self.units[0])}"
        if self.cohort is not None and self.period is not None and not names.prose:
            return f"ATT({label_text(self.cohort)}, {label_text(self.period)})"
        nouns = "cohort", names.noun("period"), "event time"
        parts = zip(nouns, (self.cohort, self.period, self.event_time), strict=True)
        named = [f"{noun} {label_text(at)}" for noun, at in parts if at is not None]
        return ", ".join(named) or "overall"

    @property
    def noun(self) -> str:
        return "difference in the effect" if self.between else "effect"

    @property
    def is_plain(self) -> bool:
        """Whether it is an average of whole cohorts' effects."""
        return self.units is None and self.between is None

    def terms(self) -> Iterator[tuple[int, Estimand]]:
        """The averages that make it up, each with its sign."""
        if self.between is None:
            yield 1, self
            return
        for side, part in zip((1, -1), self.between, strict=True):
            yield from ((side * sign, term) for sign, term in part.terms())

    def is_pseudo(self, panel: Panel) -> bool:
        """Whether it lies before adoption, where there is no effect to explain away."""
        before = np.arange(panel.shape[1]) < panel.cohort_starts[:, None]
        return bool((self.selects(panel, panel.cohort_starts) & before).any())

    def members(self, panel: Panel) -> np.ndarray:
        """For each unit, whether it is in the subgroup. A placebo counts as the unit it plays."""
        if self.units is None:
            return np.ones(panel.shape[0], dtype=bool)
        return panel.roles.isin(self.units)

    def selects(self, panel: Panel, starts: np.ndarray) -> np.ndarray:
        """Cohorts x periods, true in the cells that it averages."""
        if self.between:
            return self.between[0].selects(panel, starts) | self.between[1].selects(panel, starts)
        elapsed = np.arange(panel.shape[1]) - starts[:, None]
        if self.event_time is not None:
            chosen = elapsed == self.event_time
        else:
            chosen = (elapsed >= 0) | (self.cohort is not None and self.period is not None)
        if self.cohort is not None:
            chosen &= np.asarray(panel.periods[starts] == self.cohort)[:, None]
        if self.period is not None:
            chosen &= np.asarray(panel.periods == self.period)
        if panel.balanced_window:
            chosen &= np.isin(starts, panel.studied_starts)[:, None]
        if self.units is not None:
            chosen &= np.isin(starts, panel.adoption[self.members(panel)])[:, None]
        return chosen

    def cells(self, panel: Panel) -> np.ndarray:
        """Units x periods, true in the observed cells that it averages."""
        if self.between:
            return self.between[0].cells(panel) | self.between[1].cells(panel)
        nowhere = np.zeros(panel.shape[1], dtype=bool)
        chosen = np.vstack([self.selects(panel, panel.cohort_starts), nowhere])
        return chosen[panel.cohort_of_unit] & panel.observed & self.members(panel)[:, None]


OVERALL = Estimand()


def subgroups(panel: Panel, name: str) -> dict[Hashable, Estimand]:
    """An estimand for each value that treated units have, and under None for those without."""
    codes, labels = _coded(panel, name)
    members = {label: codes == at for at, label in enumerate(labels)} | {None: np.isnan(codes)}
    treated = panel.units[panel.ever_treated]
    return {
        label: Estimand(units=tuple(treated[rows].tolist()), column=name, value=label)
        for label, rows in members.items()
        if rows.any()
    }


def regrouped(estimand: Estimand, panel: Panel) -> Estimand:
    """The same estimand on another panel, whose own column says who is in a subgroup."""
    if estimand.between:
        first, second = (regrouped(each, panel) for each in estimand.between)
        return replace(estimand, between=(first, second))
    if estimand.column is None:
        return estimand
    if estimand.column not in panel.variables:
        raise PanelError(f"The effect is that for {estimand}. Give the panel that covariate.")
    if estimand.value not in (groups := subgroups(panel, estimand.column)):
        raise PanelError(f"No treated unit of this panel has {estimand}.")
    return groups[estimand.value]


def _per_unit(panel: Panel, values: np.ndarray, name: str) -> np.ndarray:
    """Each treated unit's one value; NaN if it has none."""
    rows = panel.ever_treated
    low, high = np.fmin.reduce(values[rows], axis=1), np.fmax.reduce(values[rows], axis=1)
    # The means that collapse= takes leave rounding error in a constant.
    if (changes := high - low > 1e-12 * np.abs(high)).any():
        raise PanelError(
            f"{name!r} changes within unit {listing(panel.units[rows][changes])}, so it does not "
            "sort units into subgroups. Give the panel a column with one value for each unit, "
            "such as its arm, or its value before treatment."
        )
    if panel.row_counts is None:
        return high
    return np.array([float(f"{v:.12g}" if abs(v) < 1e12 else f"{v:.0f}") for v in high])


def _label(value: float) -> Hashable:
    """A whole number as such, and one that was stored in single precision as it was written."""
    is_single = not value.is_integer() and float(np.float32(value)) == value
    return float(str(np.float32(value))) if is_single else tidy(value)


def _coded(panel: Panel, name: str) -> tuple[np.ndarray, list[Hashable]]:
    """Each treated unit's place among the labels, or NaN; and those labels."""
    if name in panel.categories:
        columns = panel.categories[name]
        codes = sum(at * panel.covariates[each] for at, each in enumerate(columns, start=1))
        labels = [each.removeprefix(f"{name}=") for each in columns]
        first = panel.first_labels.get(name, "the first label")
        return _per_unit(panel, np.asarray(codes), name), [first, *labels]
    values = _per_unit(panel, panel.covariates[name], name)
    known = np.unique(values[~np.isnan(values)])
    if len(known) > _MOST_FRACTIONS and (known % 1).any():
        raise PanelError(
            f"{name!r} has {len(known):,} values among the treated units, so it is a measurement "
            "and names no subgroups. Cut it into a few first, as pd.qcut does."
        )
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(known, values))
    short = [_label(each) for each in known.tolist()]
    # A column can hold 1.1 in both precisions, and two subgroups must not share a label.
    return codes, short if len(set(short)) == len(short) else [*map(tidy, known.tolist())]
