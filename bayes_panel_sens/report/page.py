"""An analysis as HTML: the report, and the short form that a notebook shows."""

from collections.abc import Sequence

import pandas as pd

from .._utils.display import PAPER, first_words
from .._utils.garbage import rare_collections
from . import plots
from .html import Section, filled, page
from .sections import Reporter, estimate, posterior, pretrends, robustness, routes
from .text import REPORTING_SET, Report

#: The results whose figures lead the first page, and whose sections lead the details. The rest
#: follow in their usual order.
_FIRST_FIGURES = (posterior.PosteriorReporter,)
_FIRST_SECTIONS = (
    posterior.PosteriorReporter,
    posterior.ConfounderReporter,
    robustness.RobustnessReporter,
    robustness.BenchmarksReporter,
    pretrends.BacktestReporter,
    estimate.PartsReporter,
    pretrends.EventStudyReporter,
    routes.RouteAReporter,
    routes.RouteBReporter,
)
_COVERED = "It bounds the bias from omitted variables that two partial R² summarise. It leaves out:"


def _led_by(first: Sequence[type[Reporter]], report: Report) -> list[Reporter]:
    places = {kind: at for at, kind in enumerate(first)}
    return sorted(report.reporters, key=lambda each: places.get(type(each), len(first)))


def _notes(notes: Sequence[str]) -> list[Section]:
    """The first notes are open, so that nothing dropped is out of sight."""
    points = [first_words(note, 25) for note in notes[:3]]
    if len(notes) > 3:
        points.append(f"{len(notes) - 3} more below.")
    return [Section("Notes", points=points, closed=False), Section("All notes", points=notes)]


def _reporting_set(report: Report) -> Section:
    section = Section(REPORTING_SET)
    section.table(report.reporting_set(), fold=99)
    return section


@rare_collections()
def render(report: Report) -> str:
    """The template puts the open sections first, and keeps the order otherwise."""
    evidence = Section("The evidence", closed=False)
    for each in _led_by(_FIRST_FIGURES, report):
        each.figures(evidence)
    latex = Section("The paragraph's numbers, in LaTeX", code=report.latex_table())

    sections = [evidence, _reporting_set(report), latex]
    for each in _led_by(_FIRST_SECTIONS, report):
        sections += each.sections()
    sections.append(Section("For the paper", [report.paragraph()], closed=False))
    if report.notes:
        sections += _notes(report.notes)

    gaps = [point for each in report.reporters for point in each.not_covered()]
    rows = [row for each in report.reporters for row in each.settings().items()]
    rows += report.results.versions.items()
    settings = Section("Settings and versions", [f"Method: {PAPER}."])
    settings.table(pd.DataFrame(rows, columns=["setting", "value"]), fold=99)
    sections += [Section("What this does not cover", [_COVERED], gaps), settings]
    return page(report.results.title, [], sections, report.verdict)


def for_notebook(report: Report) -> str:
    """The verdict, the posterior's plot and the notes."""
    plot = Section("")
    if post := report.results.full_posterior or report.results.effect_posterior:
        plot.figure("The effect's posterior.", plots.effect_posterior, post)
    return filled(
        "notebook.html",
        verdict=report.verdict,
        figures=plot.figures,
        notes=report.notes,
    )
