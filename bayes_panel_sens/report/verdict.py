"""An analysis in sentences."""

from __future__ import annotations

import numpy as np

from ..analysis import Analysis
from ..display import label_text, level_text, number, percent
from ..errors import counted, listing
from ..fitting.fit import Fit
from ..fitting.solution import OVERALL
from ..panel.core import Panel
from ..sensitivity.robustness import about_weights
from . import yardsticks

NOT_COVERED = (
    "Spillovers from treated to control units.",
    "Anticipation, or treatment that starts at another time than the data say.",
    "Latent factors, except so far as two partial R² can summarise what they leave behind.",
)
NO_ROUTE_B = "no covariate is available to count as a benchmark"


def who_and_when(panel: Panel) -> str:
    """Such as ``California was treated from 1989``. Many units are counted, not named."""
    always = int(panel.always_treated.sum())
    adopting = panel.ever_treated & ~panel.always_treated
    manner = ""
    if panel.doses is not None:
        manner = ", in varying doses" if "doses" in panel.design else ", not always to the end"
    if not adopting.any():
        return f"{always:,} of {panel.shape[0]:,} units were treated throughout{manner}"
    treated, starts = panel.units[adopting], panel.adoption_starts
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
    text = f"{who} {'was' if len(names) == 1 else 'were'} treated {when}{manner}"
    if always:
        text += f"; {always:,} more {'was' if always == 1 else 'were'} treated throughout"
    return text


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
        f" ({fit.inference.words} standard error {number(fit.se)}; {level_text(level)} interval "
        f"{number(interval[0])} to {number(interval[1])}"
    )
    if fit.inference.df is not None:
        text += f", {fit.inference.quantile_words}"
    if fit.inference.p_absolute is not None:
        text += f"; placebo rank p = {number(fit.inference.p_absolute, 2)}"
    return f"{text})."


def _strength(analysis: Analysis) -> str:
    sentences = list(analysis.robustness.sentences())
    if analysis.fit.panel.row_counts is not None:
        sentences.append("These are confounders of whole cells, not of the rows within them.")
    return " ".join([*sentences, *_planted(analysis)])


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


def why_no_backtest(analysis: Analysis) -> str:
    reason = analysis.skipped.get("backtest", "")
    if "backtest_errors" in analysis.tables:
        return reason
    return f"There are no backtests. {reason}".strip()


def _past(analysis: Analysis) -> str:
    if analysis.backtest is None:
        return why_no_backtest(analysis)
    return " ".join([*analysis.backtest.sentences(), "The robustness value speaks to that one."])


def _what_to_report(analysis: Analysis) -> str:
    items = ["the estimate", "the robustness value"]
    if len(yardsticks.refits_to_quote(analysis)):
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
        f"covariates, with {route_b.kappa:g} times their odds, then with "
        f"{about_weights(route_b.robustness)} the sign survives with probability "
        f"{route_b.share_text(route_b.prob_robust)}."
    )


def headline(analysis: Analysis) -> list[str]:
    """What comes first everywhere, in words that need no manual."""
    lines = [_estimate(analysis), _strength(analysis)]
    if yardstick := yardsticks.sentences(analysis):
        lines.append(" ".join(yardstick))
    lines += [_past(analysis), _what_to_report(analysis)]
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
