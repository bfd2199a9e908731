"""A paragraph and a table to paste into a paper."""

from __future__ import annotations

import textwrap

import pandas as pd

from ..analysis import Analysis
from ..display import label_text, level_text, number, percent
from ..sensitivity.backtesting import rms_of
from ..sensitivity.robustness import about_weights
from .tables import to_latex
from .verdict import effect_words, who_and_when
from .yardsticks import refit_words, refits_to_quote


def _range(interval: tuple[float, float]) -> str:
    return f"{number(interval[0], 3)} to {number(interval[1], 3)}"


def _short(name: object) -> str:
    return textwrap.shorten(label_text(name), 40, placeholder="...")


def _estimate(analysis: Analysis) -> str:
    fit, level = analysis.fit, analysis.robustness.level
    title = (
        fit.kind.title[0].lower() + fit.kind.title[1:] if fit.kind.is_built_in else "our estimator"
    )
    text = f"{who_and_when(fit.panel)}. By {title}, {effect_words(fit)} is {number(fit.effect, 3)}"
    if (interval := fit.interval(level)) is None:
        return f"{text}."
    return f"{text} ({level_text(level)} interval {_range(interval)})."


def _strength(analysis: Analysis) -> str:
    rv = analysis.robustness
    text = (
        f"An omitted variable explaining {percent(rv.nullification)} of the residual variance of "
        "both the outcome and the estimator's weights could reduce it to zero (Nakakita and "
        'Hoshino, "Bayesian Robustness Values for Modern Causal Panel Estimators via Riesz '
        'Representations")'
    )
    return (
        f"{text}; as it may alter the weights, a weaker one might too."
        if rv.learned
        else f"{text}."
    )


def _refit(analysis: Analysis) -> str:
    refits = refits_to_quote(analysis)
    if refits.empty:
        return ""
    words = refit_words(_short(refits.index[0]), refits.iloc[0], "it")
    beyond = "" if pd.isna(refits["moved_bound"].iloc[0]) else ", beyond that covariate's bound"
    return f"{words[0].upper()}{words[1:]}{beyond}."


def _backtests(analysis: Analysis) -> str:
    test = analysis.backtest
    if (errors := analysis.tables.get("backtest_errors")) is not None:
        return (
            f"In backtests before adoption the estimator erred by {number(rms_of(errors), 2)} "
            "times what noise explains; that past is too short to give an interval."
        )
    if test is None:
        return ""
    worse = "are like those of" if test.kappa == 1 else f"are {test.kappa:g} times those of"
    part = f" (on {test.errors.share:.0%} of the estimate)" if test.errors.share < 0.995 else ""
    return (
        f"If errors after adoption {worse} backtests before it{part}, the {level_text(test.level)} "
        f"interval is {_range(test.interval)}, and the error is smaller than the estimate with "
        f"probability {percent(min(test.prob_robust, 1 - 1e-9))}; backtests cannot detect "
        "confounding that starts with treatment."
    )


def _route_b(analysis: Analysis) -> str:
    route_b = analysis.route_b
    if route_b is None or not route_b.calibrated:
        return ""
    return (
        f"For one hidden confounder like the {len(route_b.benchmarks.pairs)} covariates, at "
        f"{route_b.kappa:g} times their odds, the sign survives with probability "
        f"{route_b.share_text(route_b.prob_robust)}."
    )


def _route_a(analysis: Analysis) -> str:
    route_a = analysis.route_a
    if route_a.illustrative:
        return ""
    return (
        f"Under our {route_a.label} prior, the bound stays below the estimate with probability "
        f"{percent(route_a.prob_robust)}."
    )


def paragraph(analysis: Analysis) -> str:
    level = "" if analysis.fit.panel.row_counts is None else " of whole cells"
    assumptions = (
        f"The bound, with {about_weights(analysis.robustness)}, assumes additive confounding"
        f"{level}, no spillovers and correctly timed treatment."
    )
    parts = (_estimate, _strength, _refit, _backtests, _route_b, _route_a)
    return " ".join(" ".join([*(part(analysis) for part in parts), assumptions]).split())


def latex_table(analysis: Analysis) -> str:
    """The paragraph's numbers as a ``tabular`` for booktabs."""
    fit, rv, test = analysis.fit, analysis.robustness, analysis.backtest
    level = level_text(rv.level)
    rows = {"Effect": number(fit.effect)}
    if (interval := fit.interval(rv.level)) is not None:
        rows[f"Standard error ({fit.inference.words})"] = number(fit.se)
        rows[f"{level} interval"] = _range(interval)
    rows["Robustness value, to zero"] = percent(rv.nullification)
    if rv.significance is not None:
        rows[f"Robustness value, to insignificance at {level_text(1 - rv.level)}"] = percent(
            rv.significance
        )
    if test is not None:
        rows[f"{level_text(test.level)} interval from backtests"] = _range(test.interval)
        rows["Pr(error smaller than the estimate)"] = percent(min(test.prob_robust, 1 - 1e-9))
    if analysis.route_b is not None and analysis.route_b.calibrated:
        route_b = analysis.route_b
        rows["Pr(sign survives), from covariates"] = route_b.share_text(route_b.prob_robust)
    rows["Units, periods"] = f"{fit.panel.shape[0]:,}, {fit.panel.shape[1]:,}"
    return to_latex(pd.DataFrame({"Quantity": list(rows), "Value": list(rows.values())}))
