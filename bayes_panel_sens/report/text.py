"""An analysis in words and as plain values."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..display import level_text, number, percent, printable
from ..errors import listing
from ..estimators.fit import KINK, TITLES
from ..estimators.solution import OVERALL
from ..sensitivity.robustness import Robustness

if TYPE_CHECKING:
    from ..analysis import Analysis

NOT_COVERED = (
    "Spillovers from treated to control units.",
    "Anticipation, or treatment that starts at another time than the data say.",
    "Latent factors, except so far as two partial R² can summarise what they leave behind.",
)
NO_ROUTE_B = "no covariate is available to count as a benchmark"


def notes(analysis: Analysis) -> tuple[str, ...]:
    fit = analysis.fit
    return (*fit.panel.notes, *fit.notes, *[KINK] * fit.on_kink)


def _estimate(analysis: Analysis) -> str:
    fit, level = analysis.fit, analysis.robustness.level
    scope = "" if fit.target == OVERALL else f" ({fit.target})"
    text = (
        f"{TITLES.get(fit.estimator, fit.estimator)} puts the effect on "
        f"{fit.panel.outcome_name}{scope} at {number(fit.effect)}"
    )
    if (interval := fit.interval(level)) is None:
        return f"{text}, with no standard error."
    text += (
        f" ({fit.inference.method} standard error {number(fit.se)}; {level_text(level)} interval "
        f"{number(interval[0])} to {number(interval[1])}"
    )
    if fit.inference.p_absolute is not None:
        text += f"; placebo rank p = {number(fit.inference.p_absolute, 2)}"
    return f"{text})."


def _strength(analysis: Analysis) -> str:
    rv, fitted, refit = analysis.robustness, analysis.fitted, analysis.refit
    first, second = rv._sentences()
    if percent(fitted.nullification) != percent(refit.nullification):
        first += (
            f" That is the smaller of two values: {percent(fitted.nullification)} from the "
            f"{fitted.label} representer, and {percent(refit.nullification)} when the whole "
            "estimator is refitted."
        )
    return f"{first} {second}"


def _yardstick(analysis: Analysis) -> list[str]:
    pairs, rv = analysis.benchmarks.pairs, analysis.robustness
    if pairs.empty or analysis.benchmarks.level != "cell":
        return []
    bounds = pd.Series(rv.bound(pairs["r2_outcome"], pairs["r2_alpha"]), pairs.index)
    enough = "enough" if bounds.max() >= abs(rv.effect) else "not enough"
    return [
        f"A hidden confounder as strong as the most threatening benchmark, {bounds.idxmax()}, "
        f"could move the estimate by {number(bounds.max(), 3)}: {enough} to reach zero."
    ]


def _left_in(analysis: Analysis) -> list[str]:
    """Observed confounding that the fit leaves, and that a calibrated Route B does not cover."""
    fit, found = analysis.fit, []
    if fit.estimator not in TITLES:
        return []
    covariates, adjusted = fit.panel.covariates, fit.options["adjust"] or ()
    if unused := [name for name in covariates if name not in adjusted]:
        found.append(f"The fit does not adjust for {listing(unused)}.")
    if fit.estimator == "group_time" and (
        moving := [name for name in adjusted if _varies(covariates[name])]
    ):
        found.append(f"Group-time ATTs do not adjust for changes over time in {listing(moving)}.")
    warning = "Route B allows for one hidden confounder, so any bias from these comes on top."
    return [" ".join([*found, warning])] if found else []


def _varies(values: np.ndarray) -> bool:
    return bool((np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)).any())


def verdict(analysis: Analysis) -> list[str]:
    """The conclusion, one paragraph for each step."""
    second = analysis.route_b
    lines = [_estimate(analysis), _strength(analysis), *_yardstick(analysis)]
    if second is None:
        lines += [f"Report Route A. Route B cannot be fitted: {NO_ROUTE_B}."]
    elif second.calibrated:
        lines += [f"Report Route B beside Route A. {' '.join(second.describe().splitlines())}"]
        lines += _left_in(analysis)
    else:
        lines += [f"Report Route A. {second.describe().splitlines()[0]}"]
        lines += [f"M1 waiver: {second.m1_waiver}"] * bool(second.m1_waiver)
    return [*lines, analysis.route_a.describe()]


def reporting_set(analysis: Analysis) -> pd.DataFrame:
    fit, marks, second = analysis.fit, analysis.benchmarks, analysis.route_b
    size = level_text(1 - analysis.robustness.level)

    def both(name: str, digits: int) -> str:
        fitted, refit = (
            number(getattr(rv, name), digits) for rv in (analysis.fitted, analysis.refit)
        )
        return fitted if fitted == refit else f"{fitted} fitted, {refit} refit"

    def gate(name: str) -> str:
        if second is None:
            return "not checked"
        rows = [check for check in second._checks if check.gate == name]
        values = [number(row.value, 3) for row in rows if not isinstance(row.value, str)]
        state = (
            "fails"
            if name in second.failed
            else "waived"
            if any(r.advice for r in rows)
            else "passes"
        )
        labels = (
            ("largest", "median ratio") if name == "alpha support" else ("outcome p", "alpha p")
        )
        return f"{state} ({', '.join(map(' '.join, zip(labels, values, strict=True)))})"

    count = f"{len(marks.pairs)} counted"
    if second is not None:
        count += (
            f", effective {number(second.p_eff, 3)} (spectral {number(marks.p_eff_spectral, 3)})"
        )
    status = "not fitted" if second is None else second.status
    rows = {
        "Effect": number(fit.effect),
        "Standard error": "none"
        if fit.se is None
        else f"{number(fit.se)} ({fit.inference.method})",
        "Riesz scale M": both("scale", 5),
        "Nullification RV": both("nullification", 3),
        f"{size} significance RV": both("significance", 3),
        "Benchmarks": count,
        "Alpha support": gate("alpha support"),
        "Model check M1": gate("M1"),
        "Dominance rationale": (second and second.dominance) or "none",
        "Route": f"{analysis.route} (Route B is {status})",
    }
    return pd.DataFrame({"item": list(rows), "value": list(rows.values())})


def for_terminal(analysis: Analysis) -> str:
    table = [
        textwrap.fill(f"{item:<22}{value}", 100, subsequent_indent=" " * 22)
        for item, value in analysis.to_frame().to_numpy()
    ]
    paragraphs = [textwrap.fill(line, 100) for line in analysis.describe().splitlines()]
    return printable("\n\n".join([*paragraphs, "\n".join(table)]))


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _values(rv: Robustness) -> dict[str, Any]:
    return {
        "scale": rv.scale,
        "rv_nullification": rv.nullification,
        "rv_significance": rv.significance,
    }


def as_dict(analysis: Analysis) -> dict[str, Any]:
    fit, rv, second = analysis.fit, analysis.robustness, analysis.route_b
    inference = fit.inference
    values = {
        "estimator": fit.estimator,
        "target": str(fit.target),
        "effect": fit.effect,
        "se": fit.se,
        "se_method": inference.method,
        "level": rv.level,
        "interval": fit.interval(rv.level),
        "placebo_p": None
        if inference.p_left is None
        else {
            "left": inference.p_left,
            "right": inference.p_right,
            "absolute": inference.p_absolute,
        },
        **_values(analysis.fitted),
        "refit": _values(analysis.refit),
        "conclusion": {"representer": rv.representer, **_values(rv)},
        "route": analysis.route,
        "route_a": analysis.route_a.to_frame().to_dict("records")[0],
        "route_b": second
        and second.to_frame().to_dict("records")[0]
        | {"calibrated": second.calibrated, "engine": second.engine}
        | {"dominance": second.dominance, "m1_waiver": second.m1_waiver}
        | {"gates": second.gates.to_dict("records")},
        "benchmarks": analysis.benchmarks.to_frame().to_dict("records"),
        "units": fit.panel.shape[0],
        "periods": fit.panel.shape[1],
        "cells": fit.panel.n_observed,
        "verdict": verdict(analysis),
        "notes": analysis.notes,
        "seed": analysis.seed,
        "versions": dict(analysis.versions),
    }
    return _strict(values)
