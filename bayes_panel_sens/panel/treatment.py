"""From a treatment indicator or a start date to each unit's adoption."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from ..reading.cells import as_word
from ..reading.numbers import MISSING, check_readable
from .grid import name_cells
from .time.periods import Timeline

_WORDS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y", "treated", "treatment", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["0", "false", "f", "no", "n", "untreated", "control", "falsch", "faux"], 0.0),
    **dict.fromkeys(MISSING, np.nan),
}


def from_words(column: pd.Series) -> np.ndarray | None:
    """A treatment in words as 0, 1 and NaN; None if it has any other value."""
    codes, uniques = pd.factorize(column)
    check_readable(uniques.tolist(), column.name)
    meanings = [_WORDS.get(as_word(value)) for value in uniques]
    return None if None in meanings else np.array([*meanings, np.nan])[codes]


def labels_decide(codes: Mapping[Any, float], name: Any) -> bool:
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


def from_indicator(
    indicator: np.ndarray, observed: np.ndarray, units: pd.Index, periods: pd.Index, name: Any
) -> tuple[np.ndarray, list[str]]:
    """Adoption positions from a units x periods treatment that is NaN where unknown."""
    off = indicator == 0
    on = ~off & ~np.isnan(indicator)
    unknown = observed & ~on & ~off
    if unknown.any():
        raise PanelError(
            f"Treatment {name!r} is empty in {name_cells(units, periods, unknown)}. Fill in 0 "
            "or 1, or drop those rows."
        )
    first_on = on.argmax(axis=1)
    adoption = np.where(on[np.arange(len(on)), first_on], first_on, len(periods))
    inside = np.flatnonzero((adoption > 0) & (adoption < len(periods)))
    after_gap = inside[~off[inside, adoption[inside] - 1]]
    unsure = after_gap[off[after_gap].any(axis=1)]
    if not len(unsure):
        return adoption, []
    return adoption, [
        f"No row shows the period just before treatment for {counted(len(unsure), 'unit')} "
        f"({listing(units[unsure])}); the first treated row is taken as the adoption. Use "
        "cohort= if it came earlier."
    ]


def from_start(group: np.ndarray, start: Any, timeline: Timeline) -> tuple[np.ndarray, list[str]]:
    """Adoption positions when one group of units shares a start."""
    labels = timeline.labels
    at, exact = timeline.place(start, "start", wall_time=True)
    if not 0 < at < len(labels):
        raise PanelError(
            f"start={start!r} leaves no period {'before' if at == 0 else 'under'} treatment: "
            f"the panel runs from {labels[0]} to {labels[-1]}."
        )
    notes = [] if exact else [f"Treatment from {start} counts from period {labels[at]}."]
    return np.where(group, at, len(labels)), notes
