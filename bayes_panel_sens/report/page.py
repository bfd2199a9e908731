"""What the HTML report of an analysis says, section by section."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from ..display import level_text
from . import plots, text
from .html import Section, page

if TYPE_CHECKING:
    from ..analysis import Analysis

PAPER = (
    'Nakakita and Hoshino, "Bayesian Robustness Values for Modern Causal Panel Estimators via '
    'Riesz Representations"'
)
_ON_A_SCALE = ("scale", "rv_nullification", "rv_significance")
_AUDITS = {
    "estimators": (
        "Other estimators",
        "With default options, on the cells and covariates of this fit.",
    ),
    "event_study": ("By time since adoption", "Each effect has its own robustness value."),
    "cells": ("By cohort and period", ""),
    "leave_cohort_out": ("Without each cohort", ""),
    "exclude_donors": ("Without blocks of donors", ""),
    "leave_one_out": ("Without each donor", ""),
    "placebos": ("Placebo assignments", "Robustness values where there is no effect."),
    "concentration": (
        "Concentration of the representer",
        "Inflation compares its second moment with even weights on the treated cells alone.",
    ),
    "finite_differences": (
        "Random finite differences",
        "Refitted slopes against the fitted representer's; exact error checks the refit one. The "
        "scales and RVs here are rough estimates from a few directions: report the exact ones.",
    ),
    "route_stability": ("Route stability", "Thresholds varied, and each benchmark dropped."),
}


def _robustness(analysis: Analysis) -> Section:
    rv, second = analysis.robustness, analysis.route_b
    section = Section(
        "Robustness values",
        [
            f"The fitted representer is {analysis.fitted.label}. The refit one differentiates the "
            f"whole estimator. What is not labelled otherwise uses the {rv.representer} one, whose "
            f"robustness value is no larger. Residual variance: {rv.residual}."
        ],
    )
    rows = {
        "Mean squared representer": "second_moment",
        "Residual variance": "sigma2",
        "Riesz scale M": "scale",
        "K = |effect| / M": "k",
        "Nullification RV": "nullification",
        f"{level_text(1 - rv.level)} significance RV": "significance",
    }
    sides = {
        kind: [getattr(getattr(analysis, kind), name) for name in rows.values()]
        for kind in ("fitted", "refit")
    }
    section.table(pd.DataFrame({"quantity": list(rows), **sides}))
    section.figure(
        "Grey curves give the worst-case estimate for a confounder of each strength.",
        plots.contour, rv, analysis.benchmarks, second if analysis.route == "B" else None,
    )  # fmt: skip
    section.figure("The effects that each equal strength allows.", plots.adjusted_interval, rv)
    return section


def _benchmarks(analysis: Analysis) -> Section:
    marks, second = analysis.benchmarks, analysis.route_b
    section = Section("Benchmarks", [marks.describe()])
    if len(marks.table):
        section.table(marks.table)
        section.table(
            analysis.tables["multipliers"], "Multiples of the strongest",
            "A confounder with kappa times the odds of the largest value on each side.",
        )  # fmt: skip
        section.figure(
            "The benchmarks against the alpha-support gate.",
            plots.benchmark_support, marks, second and second.thresholds,
        )  # fmt: skip
    return section


def _route_a(analysis: Analysis) -> Section:
    section = Section("Route A", [analysis.route_a.describe()])
    section.table(
        analysis.tables["priors"], "Other priors",
        "Rows with a kappa are calibrated from the strongest benchmark.",
    )  # fmt: skip
    if analysis.route_b is None:
        caption = "The prior against the robustness value."
        section.figure(caption, plots.prior_posterior, analysis.route_a)
    return section


def _route_b(analysis: Analysis) -> Section:
    result = analysis.route_b
    if result is None:
        return Section("Route B", [f"Not fitted: {text.NO_ROUTE_B}."])
    section = Section(f"Route B ({result.status})", result.describe().splitlines())
    section.table(result.gates, "Gates")
    section.table(result.summary(), "The hidden confounder and what it does")
    section.table(analysis.tables["tipping_kappa"], "The kappa at which each rule fails")
    section.figure(
        "Where a curve meets the dashed line is the probability that the sign survives.",
        plots.prior_posterior, result, analysis.route_a,
    )  # fmt: skip
    section.figure("How the answer depends on kappa.", plots.kappa_profile, result)
    if "usable pairs" not in result.failed:
        caption = "The M1 check: benchmarks against replicates from the fitted family."
        section.figure(caption, plots.m1, result, panels=2)
        caption = "How far scaling the prior or the likelihood moves the posterior."
        section.figure(caption, plots.power_scaling, result)
    return section


def _fit(analysis: Analysis) -> Section:
    fit, tables, level = analysis.fit, analysis.tables, analysis.robustness.level
    lines = [fit.panel.describe().splitlines()[0]]
    if fit.adjusted:
        lines.append(f"Adjusted for {', '.join(fit.adjusted)}.")
    section = Section("The fit", lines)
    section.figure("Outcomes over time.", plots.trajectories, fit)
    if fit.path is not None:
        cohort = "the largest cohort" if len(fit.panel._starts()) > 1 else "the treated"
        section.figure(f"The counterfactual of {cohort}.", plots.counterfactual, fit)
    if "event_study" in tables:
        caption = "Effects by time since adoption."
        section.figure(caption, plots.event_study, tables["event_study"], level=level)
    if "cells" in tables:
        caption = "Each cohort and period; open markers are before adoption."
        section.figure(caption, plots.cells, fit, tables["cells"], level=level)
    if fit.inference.method == "placebo":
        section.figure("The estimate among its placebos.", plots.placebos, fit)
    if fit.unit_weights is not None:
        section.figure("Donor weights.", plots.unit_weights, fit)
    if fit.estimator == "sdid":
        section.figure("Time weights.", plots.time_weights, fit)
    if "leave_one_out" in tables:
        section.figure("The most influential donors.", plots.influence, tables["leave_one_out"])
    kind = analysis.robustness.representer
    section.figure("The weight of each cell in the estimate.", plots.representer, fit, kind)
    section.figure("How few cells carry the estimate.", plots.concentration, fit)
    return section


def _audits(analysis: Analysis) -> Section:
    skipped = [
        f"Not run: {_AUDITS.get(name, ('any audit',))[0].lower()}. {why}"
        for name, why in analysis.skipped.items()
    ]
    section = Section("Audits", points=skipped)
    for name, (title, caption) in _AUDITS.items():
        if name in analysis.tables:
            table = analysis.tables[name]
            kind = "fitted" if "refit_scale" in table else analysis.robustness.representer
            if "refit_scale" in table or analysis.fitted.scale != analysis.refit.scale:
                table = table.rename(columns={each: f"{kind}_{each}" for each in _ON_A_SCALE})
            if len(table) == 1 and name == "finite_differences":
                table = table.melt(var_name="quantity")
            section.table(table, title, caption)
    return section


def _provenance(analysis: Analysis) -> Section:
    fit, second = analysis.fit, analysis.route_b
    simple = {k: v for k, v in fit.options.items() if isinstance(v, str | int | float)}
    settings = {"estimator": fit.estimator, **simple, "standard error": fit.inference.method}
    if len(fit.inference.draws):
        settings["refits"] = len(fit.inference.draws)
    settings |= {"seed": analysis.seed, "seed of the fit": fit._request.seed}
    if second is not None:
        priors = {**second.family.priors, "atanh_correlation": [second.family.correlation]}
        settings |= {"engine": second.engine, "draws": len(second.draws)}
        settings |= {
            f"prior on {name}": ", ".join(dict.fromkeys(map(str, pair)))
            for name, pair in priors.items()
            if pair[0] is not None
        }
    section = Section("Settings and versions", [f"Method: {PAPER}."])
    rows = {**settings, **analysis.versions}
    section.table(pd.DataFrame({"setting": list(rows), "value": list(rows.values())}), fold=99)
    return section


def render(analysis: Analysis) -> str:
    summary = Section("What to report")
    summary.table(analysis.to_frame())
    notes = [Section("Notes on the data and the fit", points=analysis.notes)] * bool(analysis.notes)
    limits = Section(
        "What this analysis does not cover",
        ["It bounds the bias from omitted variables that two partial R² summarise. It leaves out:"],
        text.NOT_COVERED,
    )
    steps = (_robustness, _benchmarks, _route_a, _route_b, _fit, _audits)
    sections = [summary, *notes, *(step(analysis) for step in steps), limits, _provenance(analysis)]
    return page(analysis.title, text.verdict(analysis), sections)
