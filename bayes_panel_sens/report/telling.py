"""How a result is told. Each module of ``results/`` holds one ``Telling``, and renderers loop."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import pandas as pd

from .. import catalogue
from ..analysis import Analysis
from .html import Section


class Telling:
    """One result of an analysis, in every form. Override the parts in which it appears."""

    #: Its place among the results, lowest first.
    order: float
    #: The place of its sections of the report, if that is another.
    section_order: float | None = None

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.fit, self.rv = analysis, analysis.fit, analysis.robustness

    def tables(self) -> dict[str, pd.DataFrame]:
        """What ``analyze`` should compute for it, once. These are saved, in ``Analysis.tables``."""
        return {}

    def headline(self) -> list[str]:
        """Its paragraphs at the top of the verdict and of the report."""
        return []

    def to_report(self) -> list[str]:
        """Its items in the headline's sentence on what to report."""
        return []

    def advice(self) -> list[str]:
        """What follows that sentence. The first such text continues its paragraph."""
        return []

    def closing(self) -> list[str]:
        """Its paragraphs of the verdict after the headline."""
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


def tellings(analysis: Analysis) -> list[Telling]:
    """Every result's telling of this analysis, in order."""
    package = f"{__package__}.results"
    found = [import_module(f"{package}.{name}").Told(analysis) for name in catalogue.names(package)]
    return sorted(found, key=lambda each: each.order)
