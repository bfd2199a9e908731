"""The HTML report: the results' figures and sections, between the verdict and the settings."""

from __future__ import annotations

import pandas as pd

from ..analysis import Analysis
from ..display import PAPER, first_words
from ..garbage import rare_collections
from . import text
from .html import Section, page
from .telling import tellings

_COVERED = "It bounds the bias from omitted variables that two partial R² summarise. It leaves out:"


def _notes(notes: tuple[str, ...]) -> list[Section]:
    """The first notes are open, so that nothing dropped is out of sight."""
    points = [first_words(note, 25) for note in notes[:3]]
    if len(notes) > 3:
        points.append(f"{len(notes) - 3} more below.")
    return [Section("Notes", points=points, closed=False), Section("All notes", points=notes)]


@rare_collections()
def render(analysis: Analysis) -> str:
    """The template puts the open sections first, and keeps the order otherwise."""
    told, evidence = tellings(analysis), Section("The evidence", closed=False)
    for each in told:
        each.figures(evidence)
    summary = Section("What to report", ["A LaTeX table of the headline figures follows."])
    summary.table(analysis.to_frame())
    summary.code = text.latex_table(analysis)

    sections = [evidence, summary]
    for each in sorted(told, key=lambda each: each.section_order or each.order):
        sections += each.sections()
    sections.append(Section("For the paper", [analysis.paragraph()], closed=False))
    if analysis.notes:
        sections += _notes(analysis.notes)

    gaps = [point for each in told for point in each.not_covered()]
    rows = [*(row for each in told for row in each.settings().items()), *analysis.versions.items()]
    settings = Section("Settings and versions", [f"Method: {PAPER}."])
    settings.table(pd.DataFrame(rows, columns=["setting", "value"]), fold=99)
    sections += [Section("What this does not cover", [_COVERED], gaps), settings]
    return page(analysis.title, text.headline(analysis), sections)
