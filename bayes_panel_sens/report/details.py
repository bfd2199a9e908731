"""The report's closed sections: everything behind its first page."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ..analysis import Analysis
from ..bayes.backtest import BLIND_SPOT
from ..display import level_text
from ..options import PLACEBOS
from ..sensitivity.event_study import EventStudy
from ..sensitivity.robustness import about_weights
from . import paper, plots, verdict, yardsticks
from .html import Section

PAPER = (
    'Nakakita and Hoshino, "Bayesian Robustness Values for Modern Causal Panel Estimators via '
    'Riesz Representations"'
)
SURVIVAL = "Where a curve meets the dashed line is the probability that the sign survives."
_ON_A_SCALE = ("scale", "rv_nullification", "rv_significance")
_WORST_CASE = {"adjusted_estimate": "worst_case_estimate"}
_AUDITS = {
    "estimators": (
        "Other estimators",
        "With default options, on the cells and covariates of this fit.",
    ),
    "event_study": ("By time since adoption", "Each effect has its own robustness value."),
    "rmspe_ratios": (
        "Abadie's ratios",
        "The root mean square gap after adoption over that before. The real assignment is first.",
    ),
    "cells": ("By cohort and period", ""),
    "leave_cohort_out": ("Without each cohort", ""),
    "exclude_donors": ("Without blocks of donors", ""),
    "leave_one_out": ("Without each donor", ""),
    "placebos": ("Placebo assignments", "Robustness values where there is no effect."),
    "planted": (
        "Planted confounders",
        "The estimate that the bound predicts without each, and the median and range of refits.",
    ),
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
    rv = analysis.robustness
    section = Section(
        "Robustness values",
        [
            f"The fitted representer is {analysis.fitted.label}. The refit one differentiates the "
            f"whole estimator. What is not labelled otherwise uses the {rv.representer} one, whose "
            f"robustness value is no larger. Residual variance: {rv.residual}. Population: "
            f"{rv.population}."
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
    section.figure("The effects that each equal strength allows.", plots.adjusted_interval, rv)
    return section


def _benchmarks(analysis: Analysis) -> Section:
    benchmarks, route_b = analysis.benchmarks, analysis.route_b
    section = Section("Benchmarks", [benchmarks.describe()])
    if len(benchmarks.table):
        table = benchmarks.table.assign(bound=yardsticks.bounds(analysis))
        first = ["r2_outcome", "r2_alpha", "bound", "moved", "moved_bound"]
        section.table(
            table[[*first, *table.columns.drop(first)]],
            caption=f"The bound is given the other benchmarks, with "
            f"{about_weights(analysis.robustness)}. Moved is the estimate with a covariate "
            "adjusted for, less that without. Its own bound is given the fit's covariates alone.",
        )
        section.table(
            analysis.tables["multipliers"].rename(columns=_WORST_CASE),
            "Multiples of the strongest",
            "A confounder with kappa times the odds of the largest value on each side.",
        )
        section.figure(
            "The benchmarks against the alpha-support gate.",
            plots.benchmark_support,
            benchmarks,
            route_b and route_b.thresholds,
        )
    return section


def _route_a(analysis: Analysis) -> Section:
    section = Section(
        "Route A (illustrative)" if analysis.route_a.illustrative else "Route A",
        [analysis.route_a.describe()],
    )
    section.table(
        analysis.tables["priors"],
        "Other priors",
        "Rows with a kappa are calibrated from the strongest benchmark.",
    )
    if analysis.route_b is None:
        caption = "The prior against the robustness value."
        section.figure(caption, plots.prior_posterior, analysis.route_a)
    return section


def _route_b(analysis: Analysis) -> Section:
    result = analysis.route_b
    if result is None:
        return Section("Route B", [f"Not fitted: {verdict.NO_ROUTE_B}."])
    section = Section(f"Route B ({result.status})", result.describe().splitlines())
    section.table(result.gates, "Gates")
    summary = result.summary().drop(columns="note").rename(index=_WORST_CASE)
    section.table(summary, "The hidden confounder and what it does")
    section.table(analysis.tables["tipping_kappa"], "The kappa at which each rule fails")
    if not result.calibrated:
        section.figure(SURVIVAL, plots.prior_posterior, result, analysis.route_a)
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
    if "cells" in tables:
        caption = "Each cohort and period; open markers are before adoption."
        section.figure(caption, plots.cells, fit, tables["cells"], level=level)
    if fit.inference.method in PLACEBOS:
        section.figure("The estimate among its placebos.", plots.placebos, fit)
    if fit.unit_weights is not None:
        section.figure("Donor weights.", plots.unit_weights, fit)
    if fit.kind.weighs_periods:
        section.figure("Time weights.", plots.time_weights, fit)
    if "leave_one_out" in tables:
        section.figure("The most influential donors.", plots.influence, tables["leave_one_out"])
    kind = analysis.robustness.representer
    section.figure("The weight of each cell in the estimate.", plots.representer, fit, kind)
    section.figure("How few cells carry the estimate.", plots.concentration, fit)
    return section


def _title(audit: str) -> str:
    if audit in _AUDITS:
        return _AUDITS[audit][0]
    return "any audit" if audit == "all" else audit.replace("_", " ")


def _audits(analysis: Analysis) -> Section:
    skipped = [
        f"Not run: {_title(name).lower()}. {why}"
        for name, why in analysis.skipped.items()
        if name != "backtest"
    ]
    section = Section("Audits", points=skipped)
    for name, (title, caption) in _AUDITS.items():
        if name in analysis.tables and (name != "event_study" or analysis.fit.kind.splits):
            table = analysis.tables[name]
            kind = "fitted" if "refit_scale" in table else analysis.robustness.representer
            if "refit_scale" in table or analysis.fitted.scale != analysis.refit.scale:
                table = table.rename(columns={each: f"{kind}_{each}" for each in _ON_A_SCALE})
            if name == "leave_one_out":
                table = table.sort_values("change", key=abs, ascending=False)
            if len(table) == 1 and name == "finite_differences":
                table = table.melt(var_name="quantity")
            section.table(table, title, caption)
    return section


def _provenance(analysis: Analysis) -> Section:
    fit, route_b = analysis.fit, analysis.route_b
    simple = {k: v for k, v in fit.options.items() if isinstance(v, str | int | float)}
    settings = {"estimator": fit.estimator, **simple, "standard error": fit.inference.method}
    if len(fit.inference.draws):
        settings["refits"] = len(fit.inference.draws)
    settings |= {"seed": analysis.seed, "seed of the fit": fit.request.seed}
    if route_b is not None:
        priors = {**route_b.family.priors, "atanh_correlation": [route_b.family.correlation]}
        settings |= {"engine": route_b.engine, "draws": len(route_b.draws)}
        settings |= {
            f"prior on {name}": ", ".join(dict.fromkeys(map(str, pair)))
            for name, pair in priors.items()
            if pair[0] is not None
        }
    section = Section("Settings and versions", [f"Method: {PAPER}."])
    rows = {**settings, **analysis.versions}
    section.table(pd.DataFrame({"setting": list(rows), "value": list(rows.values())}), fold=99)
    return section


def _backtests(analysis: Analysis) -> Section:
    test, caption = analysis.backtest, "Each row treats the periods from first to last."
    if test is None:
        section = Section("Backtests", [verdict.why_no_backtest(analysis)])
        if "backtest_errors" in analysis.tables:
            section.table(analysis.tables["backtest_errors"], caption=caption)
        return section
    section = Section("Backtests", test.describe().splitlines())
    section.table(test.table, caption=caption)
    section.table(analysis.tables["backtest_priors"], "Other priors, kappas and effective counts")
    return section


def _event_study(study: EventStudy) -> Section:
    section = Section("Event study", study.describe().splitlines())
    table = study.table.drop(columns="df") if study.table["df"].isna().all() else study.table
    section.table(table, caption=f"Standard errors: {study.method.replace('_', ' ')}.")
    return section


def details(analysis: Analysis) -> list[Section]:
    summary = Section("What to report", ["A LaTeX table of the headline figures follows."])
    summary.table(analysis.to_frame())
    summary.code = paper.latex_table(analysis)
    sections = [summary, _robustness(analysis), _benchmarks(analysis), _backtests(analysis)]
    if analysis.event_study is not None:
        sections.append(_event_study(analysis.event_study))
    sections += [step(analysis) for step in (_route_a, _route_b, _fit, _audits)]
    if analysis.notes:
        sections.append(Section("All notes", points=analysis.notes))
    covered = (
        "It bounds the bias from omitted variables that two partial R² summarise. It leaves out:"
    )
    sections.append(
        Section("What this does not cover", [covered], [*verdict.NOT_COVERED, BLIND_SPOT])
    )
    return [replace(section, closed=True) for section in (*sections, _provenance(analysis))]
