"""From a treatment indicator, a cohort column or a start date to each unit's adoption."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from .core import name_cells
from .numbers import MISSING
from .periods import Timeline, tidy

_WORDS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y", "treated", "treatment", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["0", "false", "f", "no", "n", "untreated", "control", "falsch", "faux"], 0.0),
    **dict.fromkeys(MISSING, np.nan),
}
_NEVER = MISSING | {"inf", "+inf", "infinity", "never", "never treated", "never-treated"}


def _word(value: Any) -> str:
    """A value as lower-case text, with ``1.0`` and ``1,00`` as ``1``."""
    text = str(tidy(value)).lower()
    whole, _, rest = text.replace(",", ".").partition(".")
    return whole if whole.isdigit() and not rest.strip("0") else text


def to_indicator(column: pd.Series) -> np.ndarray:
    """A treatment column as floats: 0, 1, NaN where missing, anything else where invalid."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, uniques = pd.factorize(column)
    return np.array([*(_WORDS.get(_word(value), -1.0) for value in uniques), np.nan])[codes]


def from_indicator(
    indicator: np.ndarray, observed: np.ndarray, units: pd.Index, periods: pd.Index, name: Any
) -> tuple[np.ndarray, list[str]]:
    """Adoption positions from a units x periods indicator that is NaN where unknown."""
    on, off = indicator == 1, indicator == 0
    unknown = observed & ~on & ~off
    if unknown.any():
        raise PanelError(
            f"Treatment {name!r} is empty in {name_cells(units, periods, unknown)}. Fill in 0 "
            "or 1, or drop those rows."
        )
    adoption = np.where(on.any(axis=1), on.argmax(axis=1), len(periods))
    reversed_ = off & (np.arange(len(periods)) > adoption[:, None])
    if reversed_.any():
        raise PanelError(
            f"Treatment {name!r} reverses: it switches off again in "
            f"{name_cells(units, periods, reversed_)}. These estimators need units to stay "
            "treated. Drop those units or rows, or code treatment as 'has been treated'."
        )
    inside = np.flatnonzero((adoption > 0) & (adoption < len(periods)))
    unsure = inside[~off[inside, adoption[inside] - 1] & off[inside].any(axis=1)]
    if not len(unsure):
        return adoption, []
    return adoption, [
        f"No row shows the period just before treatment for {counted(len(unsure), 'unit')} "
        f"({listing(units[unsure])}); the first treated row is taken as the adoption. Use "
        "cohort= if it came earlier."
    ]


def from_cohorts(
    values: list[Any], timeline: Timeline, never: Any, name: Any
) -> tuple[np.ndarray, list[str]]:
    """The adoption position of each distinct cohort value."""
    n_periods = len(timeline.labels)
    positions, between, late, codes = [], [], [], []
    for value in values:
        word = _word(value)
        if word == "0" and never is None and timeline.could_be_zero():
            raise PanelError(
                f"Cohort 0 in column {name!r} could mean 'never treated' or period 0. Say which: "
                "never=0 (--never 0) if it means never, never=float('inf') (--never inf) if it "
                "is a real period."
            )
        if word in _NEVER or word == ("0" if never is None else _word(never)):
            positions.append(n_periods)
            continue
        at, exact = timeline.place(value, f"cohort (column {name!r})")
        positions.append(at)
        if at == 0 and word.startswith("-") and not timeline.could_be_zero():
            codes.append(tidy(value))
        if at == n_periods:
            late.append(tidy(value))
        elif not exact and at > 0:
            between.append(f"{tidy(value)} from {timeline.labels[at]}")
    if codes and never is None and n_periods not in positions:
        raise PanelError(
            f"Cohort {codes[0]} in column {name!r} could mean 'never treated' or treated before "
            f"the panel starts. Say which: never={codes[0]} (--never={codes[0]}) if it means "
            "never, never=float('inf') (--never inf) if it is a real period."
        )
    notes = []
    if between:
        notes.append(
            "Adoption does not fall on the start of an observed period, so these cohorts count "
            f"as treated from the period shown: {listing(between)}."
        )
    if late:
        notes.append(
            f"Units that adopt after the last period ({listing(late)}) count as never treated."
        )
    return np.array(positions, dtype=int), notes


def from_start(group: np.ndarray, start: Any, timeline: Timeline) -> tuple[np.ndarray, list[str]]:
    """Adoption positions when one group of units shares a start."""
    labels = timeline.labels
    at, exact = timeline.place(start, "start")
    if not 0 < at < len(labels):
        raise PanelError(
            f"start={start!r} leaves no period {'before' if at == 0 else 'under'} treatment: "
            f"the panel runs from {labels[0]} to {labels[-1]}."
        )
    notes = [] if exact else [f"Treatment from {start} counts from period {labels[at]}."]
    return np.where(group, at, len(labels)), notes
