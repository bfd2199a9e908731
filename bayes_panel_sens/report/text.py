"""An analysis as text, tables and JSON: each gathers the results' parts, in their order."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._utils.display import printable
from ..estimators.fit import KINK
from ..results import Results
from ..sensitivity.robustness import about_weights
from .answer import Answer
from .sample import dropped
from .tables import to_latex
from .telling import TOPICS, Aside, LastAside, tellings

# The verdict: who was treated, the answer's table, and a few sentences on what it means.


MOST_WORDS = 220


@dataclass(frozen=True)
class Verdict:
    opening: str
    table: list[list[str]]
    paragraphs: list[str]
    #: The asides for which there was no room. They lead the notes.
    overflow: list[str]

    @classmethod
    def of(cls, analysis: Results) -> Verdict:
        told, table = tellings(analysis), Answer(analysis).table()
        opening = " ".join(filter(None, (each.opening() for each in told)))
        sentences = [
            (each.topic, sentence)
            for each in sorted(told, key=lambda each: TOPICS.index(each.topic))
            for sentence in each.headline()
            if sentence
        ]
        texts = [opening, *(cell for row in table for cell in row), *(s for _, s in sentences)]
        excess = sum(len(text.split()) for text in texts) - MOST_WORDS
        overflow: list[str] = []
        asides = [each for each in sentences if isinstance(each[1], Aside)]
        for aside in sorted(asides, key=lambda each: isinstance(each[1], LastAside)):
            if excess > 0:
                sentences.remove(aside)
                overflow.append(str(aside[1]))
                excess -= len(aside[1].split())
        paragraphs = [" ".join(text for of, text in sentences if of == topic) for topic in TOPICS]
        return cls(opening, table, list(filter(None, paragraphs)), overflow)

    def table_text(self) -> str:
        """In columns, with the first to the left and the others to the right."""
        first, *others = (max(map(len, column)) for column in zip(*self.table, strict=True))
        lines = [
            "   ".join([label.ljust(first), *map(str.rjust, cells, others)]).rstrip()
            for label, *cells in self.table
        ]
        return "\n".join(lines)

    def texts(self) -> list[str]:
        return [self.opening, self.table_text(), *self.paragraphs]


# An analysis as text, tables and JSON: each gathers the results' parts, in their order.


REPORTING_SET = "The full reporting set"
_WIDTH = 100


def paragraph(analysis: Results) -> str:
    level = "" if analysis.fit.panel.row_counts is None else " of whole cells"
    assumptions = (
        f"The bound, with {about_weights(analysis.robustness)}, assumes additive confounding"
        f"{level}, no spillovers and correctly timed treatment."
    )
    findings = [each.paragraph() for each in tellings(analysis)]
    return " ".join(" ".join([*findings, assumptions]).split())


def latex_table(analysis: Results) -> str:
    """The paragraph's numbers as a ``tabular`` for booktabs."""
    rows = [row for each in tellings(analysis) for row in each.latex_rows().items()]
    units, periods = analysis.fit.panel.shape
    rows.append(("Units, periods", f"{units:,}, {periods:,}"))
    rows += [
        (f"Units dropped, {why}", f"{count:,}") for why, count in dropped(analysis.fit).items()
    ]
    return to_latex(pd.DataFrame(rows, columns=["Quantity", "Value"]))


def reporting_set(analysis: Results) -> pd.DataFrame:
    rows = [row for each in tellings(analysis) for row in each.summary_rows().items()]
    return pd.DataFrame(rows, columns=["item", "value"])


def notes(analysis: Results) -> tuple[str, ...]:
    """Each once, though several results may carry it."""
    told = (note for each in tellings(analysis) for note in each.notes())
    kink = [KINK] if analysis.fit.on_kink else []
    return (*dict.fromkeys([*Verdict.of(analysis).overflow, *told]), *kink)


def describe(analysis: Results) -> str:
    return "\n".join(
        [*Verdict.of(analysis).texts(), *(f"Note: {each}" for each in notes(analysis))]
    )


def for_terminal(analysis: Results) -> str:
    opening, table, *paragraphs = Verdict.of(analysis).texts()
    blocks = [textwrap.fill(opening, _WIDTH), table]
    blocks += [textwrap.fill(each, _WIDTH) for each in paragraphs]
    listed = [
        textwrap.fill(f"Note: {each}", _WIDTH, subsequent_indent="  ") for each in notes(analysis)
    ]
    rows = [
        textwrap.fill(f"{item:<21} {value}", _WIDTH, subsequent_indent=" " * 22)
        for item, value in reporting_set(analysis).to_numpy()
    ]
    blocks += ["\n".join(listed), "\n".join([f"{REPORTING_SET}:", *rows])]
    return printable("\n\n".join(filter(None, blocks)))


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_dict(analysis: Results) -> dict[str, Any]:
    """Plain values that strict JSON can hold."""
    values = {key: value for each in tellings(analysis) for key, value in each.json().items()}
    values |= {
        "skipped": dict(analysis.skipped),
        "paragraph": paragraph(analysis),
        "verdict": Verdict.of(analysis).texts(),
        "notes": notes(analysis),
        "seed": analysis.seed,
        "versions": dict(analysis.versions),
    }
    return _strict(values)
