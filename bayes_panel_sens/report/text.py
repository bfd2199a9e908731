"""An analysis as text, tables and JSON. Each form gathers its parts from the ``SECTIONS``."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from .._utils.display import printable
from ..estimators.fit import KINK
from ..findings import Findings
from ..notes import Code, Note
from ..panel.naming import without_underscores
from ..results import Results
from ..sensitivity.scale import weights_text
from .answer import Answer
from .sections import TOPICS, Aside, Reporter
from .sections.audits import AuditsReporter
from .sections.doubts import DoubtsReporter
from .sections.estimate import EstimateReporter, PartsReporter
from .sections.lift import LiftReporter
from .sections.posterior import ConfounderReporter, PosteriorReporter
from .sections.pretrends import BacktestReporter, EventStudyReporter
from .sections.robustness import BenchmarksReporter, RobustnessReporter
from .sections.routes import RouteAReporter, RouteBReporter
from .sections.sample import SampleReporter, sample_rows
from .tables import to_latex

#: Every result, in the order of the paragraph, the notes, the tables and the JSON.
SECTIONS: tuple[type[Reporter], ...] = (
    SampleReporter,
    EstimateReporter,
    EventStudyReporter,
    PosteriorReporter,
    ConfounderReporter,
    LiftReporter,
    DoubtsReporter,
    RobustnessReporter,
    BenchmarksReporter,
    BacktestReporter,
    RouteBReporter,
    RouteAReporter,
    PartsReporter,
    AuditsReporter,
)
REPORTING_SET = "The full reporting set"
MOST_WORDS = 220
_WIDTH = 100


def _to_move(asides: dict[int, Aside], excess: int) -> list[int]:
    """The places of the least needed asides that save so many words."""
    savings = {at: len(each.text.split()) - len(each.leaves.split()) for at, each in asides.items()}
    moved = []
    for at in sorted(asides, key=lambda at: asides[at].need):
        if excess > 0 and savings[at] > 0:
            moved.append(at)
            excess -= savings[at]
    for at in moved[::-1]:  # a long one may have made room for shorter ones again
        if excess + savings[at] <= 0:
            moved.remove(at)
            excess += savings[at]
    return sorted(moved)


def _in_columns(table: list[list[str]]) -> str:
    """With the first to the left and the others to the right."""
    first, *others = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = [
        "   ".join([label.ljust(first), *map(str.rjust, cells, others)]).rstrip()
        for label, *cells in table
    ]
    return "\n".join(lines)


@dataclass(frozen=True)
class Verdict:
    """Who was treated, the answer's tables, and a few sentences on what they mean."""

    opening: str
    tables: list[list[list[str]]]
    paragraphs: list[str]
    #: The asides for which there was no room. They lead the notes.
    overflow: list[Note]

    @classmethod
    def of(cls, answer: Answer, reporters: list[Reporter]) -> Verdict:
        tables = [answer.table(), *filter(None, (each.verdict_table() for each in reporters))]
        opening = " ".join(filter(None, (each.opening() for each in reporters)))
        in_order = sorted(reporters, key=lambda each: TOPICS.index(each.topic))
        parts = [(each.topic, part) for each in in_order for part in each.headline()]
        texts = [part.text if isinstance(part, Aside) else part for _, part in parts]
        cells = [cell for table in tables for row in table for cell in row]
        excess = len(" ".join([opening, *cells, *texts]).split()) - MOST_WORDS

        asides = {at: part for at, (_, part) in enumerate(parts) if isinstance(part, Aside)}
        moved = _to_move(asides, excess)
        overflow = [Note(Code.VERDICT_ASIDE, asides[at].text) for at in moved]
        texts = [asides[at].leaves if at in moved else text for at, text in enumerate(texts)]

        by_topic: dict[str, list[str]] = {}
        for (topic, _), text in zip(parts, texts, strict=True):
            if text:
                by_topic.setdefault(topic, []).append(text)
        return cls(opening, tables, [" ".join(each) for each in by_topic.values()], overflow)

    def texts(self) -> list[str]:
        return [self.opening, "\n\n".join(map(_in_columns, self.tables)), *self.paragraphs]


def _strict(value: Any) -> Any:
    """As JSON's own types, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    if isinstance(value, Note):
        return str(value)
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Report:
    """The words for one analysis. It only reads the results, and words the verdict once."""

    def __init__(self, results: Results) -> None:
        self.results, self._answer = results, Answer(Findings(results))
        self.reporters = [reporter(self._answer) for reporter in SECTIONS]

    @cached_property
    def verdict(self) -> Verdict:
        return Verdict.of(self._answer, self.reporters)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """Each once, though several results may carry it."""
        own = [note for each in self.reporters for note in each.notes()]
        kink = [KINK] if self.results.fit.on_kink else []
        return tuple(dict.fromkeys([*self.verdict.overflow, *own, *kink]))

    def describe(self) -> str:
        return "\n".join([*self.verdict.texts(), *(f"Note: {each}" for each in self.notes)])

    def paragraph(self) -> str:
        level = "" if self.results.fit.panel.row_counts is None else " of whole cells"
        assumptions = (
            f"The bound, with {weights_text(self.results.robustness)}, assumes additive "
            f"confounding{level}, no spillovers and correctly timed treatment."
        )
        sentences = [each.lead() for each in self.reporters]
        sentences += [each.paragraph() for each in self.reporters]
        text = without_underscores(
            " ".join([*sentences, assumptions]), self.results.fit.panel.labels
        )
        return " ".join(text.split())

    def latex_table(self) -> str:
        """The paragraph's numbers as a ``tabular`` for booktabs."""
        rows = [row for each in self.reporters for row in each.latex_rows().items()]
        rows += sample_rows(self._answer.found).items()
        return to_latex(pd.DataFrame(rows, columns=["Quantity", "Value"]))

    def reporting_set(self) -> pd.DataFrame:
        rows = [row for each in self.reporters for row in each.summary_rows().items()]
        return pd.DataFrame(rows, columns=["item", "value"])

    def for_terminal(self, full: bool = False) -> str:
        """The verdict and the notes; with ``full``, the reporting set too."""
        opening, table, *paragraphs = self.verdict.texts()
        blocks = [textwrap.fill(opening, _WIDTH), table]
        blocks += [textwrap.fill(each, _WIDTH) for each in paragraphs]
        notes = [
            textwrap.fill(f"Note: {each}", _WIDTH, subsequent_indent="  ") for each in self.notes
        ]
        blocks.append("\n".join(notes))
        if full:
            rows = [
                textwrap.fill(f"{item:<21} {value}", _WIDTH, subsequent_indent=" " * 22)
                for item, value in self.reporting_set().to_numpy()
            ]
            blocks.append("\n".join([f"{REPORTING_SET}:", *rows]))
        return printable("\n\n".join(filter(None, blocks)))

    def as_dict(self) -> dict[str, Any]:
        """Plain values that strict JSON can hold."""
        values = {key: value for each in self.reporters for key, value in each.json().items()}
        values |= {
            "skipped": dict(self.results.skipped),
            "paragraph": self.paragraph(),
            "verdict": self.verdict.texts(),
            "notes": self.notes,
            "seed": self.results.seed,
            "versions": dict(self.results.versions),
        }
        return _strict(values)


def latex_table(results: Results) -> str:
    return Report(results).latex_table()
