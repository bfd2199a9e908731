"""An analysis as HTML: the report, and the short form that a notebook shows."""

from __future__ import annotations

import pandas as pd

from .._utils.display import PAPER, first_words
from .._utils.garbage import rare_collections
from ..results import Results
from . import plots, text
from .html import Section, filled, page
from .telling import tellings
from .text import Verdict

_COVERED = "It bounds the bias from omitted variables that two partial R² summarise. It leaves out:"


def _notes(notes: tuple[str, ...]) -> list[Section]:
    """The first notes are open, so that nothing dropped is out of sight."""
    points = [first_words(note, 25) for note in notes[:3]]
    if len(notes) > 3:
        points.append(f"{len(notes) - 3} more below.")
    return [Section("Notes", points=points, closed=False), Section("All notes", points=notes)]


def _reporting_set(analysis: Results) -> Section:
    section = Section(text.REPORTING_SET)
    section.table(text.reporting_set(analysis), fold=99)
    return section


@rare_collections()
def render(analysis: Results) -> str:
    """The template puts the open sections first, and keeps the order otherwise."""
    told, evidence = tellings(analysis), Section("The evidence", closed=False)
    for each in sorted(told, key=lambda each: each.figure_order or each.order):
        each.figures(evidence)
    latex = Section("The paragraph's numbers, in LaTeX", code=text.latex_table(analysis))

    sections = [evidence, _reporting_set(analysis), latex]
    for each in sorted(told, key=lambda each: each.section_order or each.order):
        sections += each.sections()
    sections.append(Section("For the paper", [text.paragraph(analysis)], closed=False))
    if notes := text.notes(analysis):
        sections += _notes(notes)

    gaps = [point for each in told for point in each.not_covered()]
    rows = [*(row for each in told for row in each.settings().items()), *analysis.versions.items()]
    settings = Section("Settings and versions", [f"Method: {PAPER}."])
    settings.table(pd.DataFrame(rows, columns=["setting", "value"]), fold=99)
    sections += [Section("What this does not cover", [_COVERED], gaps), settings]
    return page(analysis.title, [], sections, Verdict.of(analysis))


def for_notebook(analysis: Results) -> str:
    """The verdict, the posterior's plot, the notes and the reporting set."""
    plot = Section("")
    if post := analysis.effect_posterior:
        plot.figure("The effect's posterior.", plots.effect_posterior, post)
    return filled(
        "notebook.html",
        verdict=Verdict.of(analysis),
        figures=plot.figures,
        notes=text.notes(analysis),
        reporting=_reporting_set(analysis),
    )
