"""How a result is told. Each module of ``results/`` holds one ``Telling``, and renderers loop."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import pandas as pd

from ..results import Results
from .answer import Answer
from .html import Section

_RESULTS = [
    "audits",
    "backtest",
    "benchmarks",
    "effect_posterior",
    "estimate",
    "event_study",
    "parts",
    "robustness",
    "route_a",
    "route_b",
]
#: The verdict's paragraphs.
TOPICS = ("effect", "tests", "confounding", "routes")


class Aside(str):
    """A sentence of the verdict that becomes a note if the verdict would be too long."""


class LastAside(Aside):
    """One that does so only after all the others have."""


class Telling:
    """One result of an analysis, in every form. Override the parts in which it appears."""

    #: Its place among the results, lowest first.
    order: float
    #: The places of its figures and of its sections in the report, if those are others.
    figure_order: float | None = None
    section_order: float | None = None
    #: The paragraph of the verdict that its ``headline`` joins.
    topic = "confounding"

    def __init__(self, analysis: Results) -> None:
        self.analysis, self.fit, self.rv = analysis, analysis.fit, analysis.robustness
        self.answer = Answer(analysis)

    def tables(self) -> dict[str, pd.DataFrame]:
        """What ``analyze`` should compute for it, once. These are saved, in ``Analysis.tables``."""
        return {}

    def opening(self) -> str:
        """What stands above the verdict's table."""
        return ""

    def headline(self) -> list[str]:
        """Its sentences in the verdict, where words are scarce. Mark any ``Aside``."""
        return []

    def notes(self) -> tuple[str, ...]:
        return ()

    def paragraph(self) -> str:
        """Its sentences in the paragraph for a paper."""
        return ""

    def latex_rows(self) -> dict[str, str]:
        return {}

    def summary_rows(self) -> dict[str, str]:
        """Its rows of ``Analysis.to_frame``."""
        return {}

    def json(self) -> dict[str, Any]:
        """Its keys of ``Analysis.to_dict``."""
        return {}

    def figures(self, evidence: Section) -> None:
        """Add its figures to the report's first page."""

    def sections(self) -> list[Section]:
        return []

    def not_covered(self) -> list[str]:
        return []

    def settings(self) -> dict[str, Any]:
        """Its rows of the report's last table."""
        return {}


def tellings(analysis: Results) -> list[Telling]:
    """Every result's telling of this analysis, in order."""
    package = f"{__package__}.results"
    found = [import_module(f"{package}.{name}").Told(analysis) for name in _RESULTS]
    return sorted(found, key=lambda each: each.order)
