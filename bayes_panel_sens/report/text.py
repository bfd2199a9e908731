"""An analysis as text, tables and JSON: each gathers the results' parts, in their order."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import pandas as pd

from ..analysis import Analysis
from ..display import printable
from ..sensitivity.robustness import about_weights
from .tables import to_latex
from .telling import tellings


def headline(analysis: Analysis) -> list[str]:
    """What comes first everywhere, in words that need no manual."""
    told = tellings(analysis)
    *items, last = [item for each in told for item in each.to_report()]
    advice, *caveats = [text for each in told for text in each.advice()]
    findings = [text for each in told for text in each.headline()]
    return [*findings, f"Report {', '.join(items)} and {last}. {advice}", *caveats]


def verdict(analysis: Analysis) -> list[str]:
    return headline(analysis) + [text for each in tellings(analysis) for text in each.closing()]


def paragraph(analysis: Analysis) -> str:
    level = "" if analysis.fit.panel.row_counts is None else " of whole cells"
    assumptions = (
        f"The bound, with {about_weights(analysis.robustness)}, assumes additive confounding"
        f"{level}, no spillovers and correctly timed treatment."
    )
    findings = [each.paragraph() for each in tellings(analysis)]
    return " ".join(" ".join([*findings, assumptions]).split())


def latex_table(analysis: Analysis) -> str:
    """The paragraph's numbers as a ``tabular`` for booktabs."""
    rows = [row for each in tellings(analysis) for row in each.latex_rows().items()]
    units, periods = analysis.fit.panel.shape
    rows.append(("Units, periods", f"{units:,}, {periods:,}"))
    return to_latex(pd.DataFrame(rows, columns=["Quantity", "Value"]))


def reporting_set(analysis: Analysis) -> pd.DataFrame:
    rows = [row for each in tellings(analysis) for row in each.summary_rows().items()]
    return pd.DataFrame(rows, columns=["item", "value"])


def for_terminal(analysis: Analysis) -> str:
    table = [
        textwrap.fill(f"{item:<21} {value}", 100, subsequent_indent=" " * 22)
        for item, value in analysis.to_frame().to_numpy()
    ]
    paragraphs = [textwrap.fill(line, 100) for line in analysis.describe().splitlines()]
    return printable("\n\n".join([*paragraphs, "\n".join(table)]))


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_dict(analysis: Analysis) -> dict[str, Any]:
    """Plain values that strict JSON can hold."""
    values = {key: value for each in tellings(analysis) for key, value in each.json().items()}
    values |= {
        "skipped": dict(analysis.skipped),
        "paragraph": paragraph(analysis),
        "verdict": verdict(analysis),
        "notes": analysis.notes,
        "seed": analysis.seed,
        "versions": dict(analysis.versions),
    }
    return _strict(values)
