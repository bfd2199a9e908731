"""An analysis as text, tables and JSON: each gathers the results' parts, in their order."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import pandas as pd

from ..analysis import Analysis
from ..display import printable
from ..sensitivity.robustness import about_weights
from .sample import dropped
from .tables import to_latex
from .telling import tellings
from .verdict import Verdict

REPORTING_SET = "The full reporting set"
_WIDTH = 100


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
    rows += [
        (f"Units dropped, {why}", f"{count:,}") for why, count in dropped(analysis.fit).items()
    ]
    return to_latex(pd.DataFrame(rows, columns=["Quantity", "Value"]))


def reporting_set(analysis: Analysis) -> pd.DataFrame:
    rows = [row for each in tellings(analysis) for row in each.summary_rows().items()]
    return pd.DataFrame(rows, columns=["item", "value"])


def notes(analysis: Analysis) -> list[str]:
    """Each once, though several results may carry it."""
    told = (note for each in tellings(analysis) for note in each.notes())
    return list(dict.fromkeys([*Verdict.of(analysis).overflow, *told]))


def describe(analysis: Analysis) -> str:
    return "\n".join([*Verdict.of(analysis).texts(), *(f"Note: {each}" for each in analysis.notes)])


def for_terminal(analysis: Analysis) -> str:
    opening, table, *paragraphs = Verdict.of(analysis).texts()
    blocks = [textwrap.fill(opening, _WIDTH), table]
    blocks += [textwrap.fill(each, _WIDTH) for each in paragraphs]
    notes = [
        textwrap.fill(f"Note: {each}", _WIDTH, subsequent_indent="  ") for each in analysis.notes
    ]
    rows = [
        textwrap.fill(f"{item:<21} {value}", _WIDTH, subsequent_indent=" " * 22)
        for item, value in analysis.to_frame().to_numpy()
    ]
    blocks += ["\n".join(notes), "\n".join([f"{REPORTING_SET}:", *rows])]
    return printable("\n\n".join(filter(None, blocks)))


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
        "verdict": Verdict.of(analysis).texts(),
        "notes": analysis.notes,
        "seed": analysis.seed,
        "versions": dict(analysis.versions),
    }
    return _strict(values)
