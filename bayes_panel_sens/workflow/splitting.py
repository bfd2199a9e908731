"""``analyze``'s ``by`` and ``difference``: a fit's parts as a table, and two of them compared."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..display import label_text
from ..errors import PanelError, nearest
from ..fitting.aggregates import Aggregates, difference
from ..fitting.fit import Fit
from ..options import Scale
from ..sensitivity import audits

_FIRST = ["effect", "se", "low", "high"]


def _part(parts: Aggregates, label: Any) -> Fit:
    """A flag gives its labels as text."""
    by_text = {label_text(each): fit for each, fit in parts.items()}
    if label in parts:
        return parts[label]
    if label_text(label) in by_text:
        return by_text[label_text(label)]
    with suppress(TypeError, ValueError, KeyError):
        return parts[float(label)]
    raise PanelError(f"There is no {parts.by} {label!r} to compare. {nearest(label, by_text)}")


def compared(parts: Aggregates, labels: Sequence[Any]) -> Fit:
    return difference(*(_part(parts, each) for each in labels))


def table_of(parts: Aggregates, scale: Scale) -> pd.DataFrame:
    """Each part with its interval and robustness values."""
    fits = list(parts.values())
    options: dict[str, Any] = {"residual": scale.residual, "population": scale.population}
    table = audits.compare(fits, level=scale.level, null=scale.null, **options).drop(columns="fit")
    table[["low", "high"]] = [fit.interval(scale.level) or (np.nan, np.nan) for fit in fits]
    # The whole fit's notes are told once, with the estimate.
    own = [" ".join(fit.notes[len(fit.solution.notes) :]) for fit in fits]
    table["note"] = table["note"].where(table["scale"].isna(), own)
    table = table[[*_FIRST, *table.columns.drop(_FIRST)]]
    table.insert(0, "target", [str(fit.target) for fit in fits])
    return table
