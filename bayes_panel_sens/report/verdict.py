"""An analysis in sentences."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..display import label_text, level_text, number, percent
from ..errors import counted, listing
from ..fitting.fit import Fit
from ..fitting.solution import OVERALL
from ..panel.core import Panel

NOT_COVERED = (
    "Spillovers from treated to control units.",
    "Anticipation, or treatment that starts at another time than the data say.",
    "Latent factors, except so far as two partial R² can summarise what they leave behind.",
)
NO_ROUTE_B = "no covariate is available to count as a benchmark"


def who_and_when(panel: Panel) -> str:
    """Such as ``California was treated from 1989``. Many units are counted, not named."""
    treated, starts = panel.units[panel.ever_treated], panel.cohort_starts
    names = [label_text(each) for each in treated]
    if len(names) > 4 or sum(map(len, names)) > 90:
        who = f"{len(names):,} of {panel.shape[0]:,} units"
    else:
        who = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
        if treated.dtype.kind in "iuf":
            who = f"Unit {who}" if len(names) == 1 else f"Units {who}"
    first, last = (label_text(each) for each in panel.periods[starts[[0, -1]]])
    when = (
        f"from {first}" if len(starts) == 1 else f"in {len(starts)} cohorts, from {first} to {last}"
    )
    if len(starts) == 1 and first.isdigit() and len(first) < 4:
        when = f"from period {first}"
    manner = ""
    if panel.doses is not None:
        manner = ", in varying doses" if "doses" in panel.design else ", not always to the end"
    return f"{who} {'was' if len(names) == 1 else 'were'} treated {when}{manner}"


def effect_words(fit: Fit) -> str:
    """Such as ``the effect on cigsale``."""
    of = " of one unit of dose" if "doses" in fit.panel.design else ""
    scope = "" if fit.target == OVERALL else f" ({fit.target})"
    if fit.panel.window and not scope:
        units, periods = np.nonzero(fit.panel.treated)
        times = periods - fit.panel.adoption[units]
        scope = f" over event times {times.min()} to {times.max()}"
    if trimmed := fit.details.get("trimmed"):
        scope += f", with {counted(len(trimmed), 'unit')} trimmed,"
    return f"the effect{of} on {fit.panel.outcome_name}{scope}"


def _estimate(analysis: Analysis) -> str:
    fit, level = analysis.fit, analysis.robustness.level
    text = (
        f"{who_and_when(fit.panel)}. {fit.kind.title} puts {effect_words(fit)} at "
        f"{number(fit.effect)}"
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
    sentences = list(analysis.robustness.sentences())
    if analysis.fit.panel.row_counts is not None:
        sentences.append("These are confounders of whole cells, not of the rows within them.")
    return " ".join([*sentences, *_planted(analysis)])


def refits_beyond_bounds(analysis: Analysis) -> tuple[pd.Series, pd.Series]:
    """Each benchmark's bound, and the moves that exceed theirs."""
    table, rv = analysis.benchmarks.table, analysis.robustness
    bounds = pd.Series(rv.bound(table["r2_outcome"], table["r2_alpha"]), table.index, dtype=float)
    return bounds, table["moved"][
        table["moved"].abs() > bounds * (1 + 1e-9) + 1e-9 * abs(rv.effect)
    ]


def _yardstick(analysis: Analysis) -> list[str]:
    """The most threatening benchmark's bound, and every refit that goes beyond a bound."""
    table, (bounds, moves) = analysis.benchmarks.table, refits_beyond_bounds(analysis)
    sentences, quoted = [], []
    if table["counted"].any() and analysis.benchmarks.level == "cell":
        name = bounds[table["counted"]].idxmax()
        sentences.append(
            "With the estimator's weights held fixed, a confounder as strong as the most "
            f"threatening covariate, {name}, has a bias bound of {number(bounds[name], 3)}."
        )
        if name in moves:
            quoted.append(name)
    if len(moves):
        quoted.append(moves.abs().idxmax())
    for name in dict.fromkeys(quoted):
        rows = ", on the rows that have it," if table.at[name, "observed"] < 1 else ""
        sentences.append(
            f"In a refit, adjusting for {name}{rows} moves the estimate by "
            f"{number(moves[name], 3)}, more than its bound of {number(bounds[name], 3)}."
        )
    if len(others := moves.drop(quoted)):
        largest = others.abs().sort_values(ascending=False).index
        each = (f"{name} ({number(others[name], 3)})" for name in largest)
        sentences.append(f"Refits exceed the bound for {listing(each, len(others), most=3)} too.")
    if quoted:
        sentences.append("So the bound is no limit on what adjustment can do here.")
    return [" ".join(sentences)] if sentences else []


def _planted(analysis: Analysis) -> list[str]:
    """Planted confounders, weaker than the robustness value, that changed the sign on a refit."""
    table, rv = analysis.tables.get("planted"), analysis.robustness
    if table is None:
        return []
    nearest = table["low"] if rv.effect > 0 else -table["high"]
    strengths = table["strength"][(nearest <= 0) & (table["strength"] < 0.99 * rv.nullification)]
    if strengths.empty:
        return []
    return [f"In refits, a planted confounder of {percent(strengths.min())} changed the sign."]


def _left_in(analysis: Analysis) -> list[str]:
    """Observed confounding that the fit leaves, and that a calibrated Route B does not cover."""
    fit, sentences = analysis.fit, []
    if not fit.kind.is_built_in:
        return []
    covariates, adjusted = fit.panel.covariates, fit.options["adjust"] or ()
    if unused := [name for name in covariates if name not in adjusted]:
        sentences.append(f"The fit does not adjust for {listing(unused)}.")
    if not fit.kind.removes_covariates and (
        moving := [name for name in adjusted if _varies(covariates[name])]
    ):
        sentences.append(
            f"Group-time ATTs do not adjust for changes over time in {listing(moving)}."
        )
    warning = "Route B allows for one hidden confounder, so any bias from these comes on top."
    return [" ".join([*sentences, warning])] if sentences else []


def _varies(values: np.ndarray) -> bool:
    return bool((np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)).any())


def _past(analysis: Analysis) -> str:
    if analysis.backtest is None:
        return f"There are no backtests. {analysis.skipped.get('backtest', '')}".strip()
    return " ".join([*analysis.backtest.sentences(), "The robustness value speaks to that one."])


def _what_to_report(analysis: Analysis) -> str:
    items = ["the estimate", "the robustness value"]
    if len(refits_beyond_bounds(analysis)[1]):
        items.append("the refits")
    if analysis.backtest is not None:
        items.append("the backtests' interval")
    if not analysis.route_a.illustrative:
        items.append(
            f"the probability under your prior (Route A: {percent(analysis.route_a.prob_robust)})"
        )
    text = f"Report {', '.join(items[:-1])} and {items[-1]}."
    route_b = analysis.route_b
    if route_b is None or not route_b.calibrated:
        return f"{text} The covariates give no probability to publish (Route B)."
    return (
        f"{text} Report Route B too, which is calibrated: if a hidden confounder is like the "
        f"covariates, with {route_b.kappa:g} times their odds, and the weights are held fixed, the "
        f"sign survives with probability {route_b.share_text(route_b.prob_robust)}."
    )


def headline(analysis: Analysis) -> list[str]:
    """What comes first everywhere, in words that need no manual."""
    lines = [_estimate(analysis), _strength(analysis), *_yardstick(analysis), _past(analysis)]
    lines.append(_what_to_report(analysis))
    return [*lines, *_left_in(analysis)] if analysis.route == "B" else lines


def _route_b(analysis: Analysis) -> str:
    route_b = analysis.route_b
    if route_b is None:
        return f"Route B cannot be fitted: {NO_ROUTE_B}."
    lines = route_b.describe().splitlines()
    if route_b.calibrated:
        return " ".join(lines)
    return f"{lines[0]} M1 waiver: {route_b.m1_waiver}" if route_b.m1_waiver else lines[0]


def verdict(analysis: Analysis) -> list[str]:
    """The headline, and then the two routes in their own terms."""
    return [*headline(analysis), _route_b(analysis), analysis.route_a.describe()]
