"""The HTML report: what is open when a referee first sees it."""

from __future__ import annotations

import numpy as np

from ..analysis import Analysis
from ..bayes.route_b import RouteB
from ..display import level_text, number
from ..garbage import rare_collections
from ..sensitivity.event_study import pretrend_sentence
from ..sensitivity.robustness import about_weights
from . import plots, verdict
from .details import SURVIVAL, details
from .html import Section, page


def _route_b_in_brief(route_b: RouteB) -> Section:
    lines = [
        f"Every check that could be computed passes, with {len(route_b.benchmarks.pairs)} "
        "covariates."
    ]
    if interval := route_b.interval:
        lines[0] += (
            f" With the hidden confounder's bias, the {level_text(route_b.robustness.level)} "
            f"interval is {number(interval[0])} to {number(interval[1])}."
        )
    lines.append(
        f"It rests on this argument, which no data can test: {_brief(route_b.dominance or '', 40)}"
    )
    section = Section("Route B: a probability from the covariates", lines)
    section.figure(SURVIVAL, plots.prior_posterior, route_b)
    return section


def _brief(text: str, most: int) -> str:
    words = text.split()
    return text if len(words) <= most else f"{' '.join(words[:most])} ... (in full below)"


def _evidence(analysis: Analysis) -> Section:
    """The figures that a referee asks for."""
    fit, study, section = analysis.fit, analysis.event_study, Section("The evidence")
    if fit.path is not None:
        who = "The largest cohort" if len(fit.panel.adoption_starts) > 1 else "The treated"
        section.figure(f"{who} against the counterfactual.", plots.counterfactual, fit)
    else:
        section.figure("The treated against the rest.", plots.trajectories, fit)
    if study is not None:
        caption = f"Effects by time since adoption. {pretrend_sentence(study)}"
        if study.in_sample is not None:
            caption += " The refit has a baseline of its own: compare its points with zero."
        section.figure(caption, plots.event_study, study)
    section.figure(
        "Grey curves give the worst-case estimate for a confounder of each strength, with "
        f"{about_weights(analysis.robustness)}. Brackets give the estimate with a covariate "
        "adjusted for, less that without.",
        plots.contour,
        analysis.robustness,
        analysis.benchmarks,
    )
    if analysis.backtest is not None:
        caption = "The estimator in the past, where the true effect is zero, and the real estimate."
        section.figure(caption, plots.backtest, analysis.backtest)
    if "placebo_paths" in analysis.tables:
        caption, p = (
            "The same fit, with untreated units in the place of the treated.",
            analysis.tables["rmspe_ratios"]["p"].iloc[0],
        )
        if np.isfinite(p):
            caption += (
                f" Ranking gaps after adoption against those before gives p = {number(p, 2)}."
            )
        section.figure(caption, plots.placebo_paths, analysis.tables["placebo_paths"])
    return section


def _open_notes(notes: tuple[str, ...]) -> list[Section]:
    """The first notes, so that nothing dropped is out of sight."""
    points = [_brief(note, 25) for note in notes[:3]]
    if len(notes) > 3:
        points.append(f"{len(notes) - 3} more below.")
    return [Section("Notes", points=points)] if notes else []


def render(analysis: Analysis) -> str:
    with rare_collections():
        return _render(analysis)


def _render(analysis: Analysis) -> str:
    sections = [_evidence(analysis)]
    if analysis.route_b is not None and analysis.route_b.calibrated:
        sections.append(_route_b_in_brief(analysis.route_b))
    sections.append(Section("For the paper", [analysis.paragraph()]))
    sections += [*_open_notes(analysis.notes), *details(analysis)]
    return page(analysis.title, verdict.headline(analysis), sections)
