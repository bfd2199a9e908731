"""The items that a paper should report, as a table and for the terminal."""

from __future__ import annotations

import textwrap

import pandas as pd

from ..analysis import Analysis
from ..bayes.route_b import RouteB
from ..display import level_text, number, printable
from ..errors import counted
from ..sensitivity.backtesting import rms_of


def _both_representers(analysis: Analysis, name: str, digits: int) -> str:
    fitted = number(getattr(analysis.fitted, name), digits)
    refit = number(getattr(analysis.refit, name), digits)
    return fitted if fitted == refit else f"{fitted} fitted, {refit} refit"


def _gate(route_b: RouteB | None, name: str, labels: tuple[str, str]) -> str:
    if route_b is None:
        return "not checked"
    checks = [check for check in route_b.checks if check.gate == name]
    if name in route_b.failed:
        state = "fails"
    elif any(check.advice for check in checks):
        state = "waived"
    else:
        state = "passes"
    values = [number(check.value, 3) for check in checks if not isinstance(check.value, str)]
    return f"{state} ({labels[0]} {values[0]}, {labels[1]} {values[1]})"


def _count(analysis: Analysis) -> str:
    text = f"{len(analysis.benchmarks.pairs)} counted"
    if analysis.route_b is None:
        return text
    spectral = number(analysis.benchmarks.p_eff_spectral, 3)
    return f"{text}, effective {number(analysis.route_b.p_eff, 3)} (spectral {spectral})"


def _backtests(analysis: Analysis) -> str:
    test = analysis.backtest
    if (errors := analysis.tables.get("backtest_errors")) is not None:
        rms = number(rms_of(errors), 2)
        return f"no interval; {counted(len(errors), 'lag')}, with errors {rms} times the noise"
    if test is None:
        return "none"
    low, high = test.interval
    return (
        f"interval {number(low)} to {number(high)}, Pr(|error| < |effect|) "
        f"{number(test.prob_robust, 3)}; {len(test.table)} lags, effective {number(test.p_eff, 3)}"
    )


def _route(analysis: Analysis) -> str:
    route = analysis.route
    if route == "A" and analysis.route_a.illustrative:
        route = "A, with an illustrative prior"
    status = "not fitted" if analysis.route_b is None else analysis.route_b.status
    return f"{route} (Route B is {status})"


def reporting_set(analysis: Analysis) -> pd.DataFrame:
    fit, route_b = analysis.fit, analysis.route_b
    size = level_text(1 - analysis.robustness.level)
    se = "none" if fit.se is None else f"{number(fit.se)} ({fit.inference.words})"
    rows = {
        "Effect": number(fit.effect),
        "Standard error": se,
        "Riesz scale M": _both_representers(analysis, "scale", 5),
        "Nullification RV": _both_representers(analysis, "nullification", 3),
        f"{size} significance RV": _both_representers(analysis, "significance", 3),
        "Backtests": _backtests(analysis),
        "Benchmarks": _count(analysis),
        "Alpha support": _gate(route_b, "alpha support", ("largest", "median ratio")),
        "Model check M1": _gate(route_b, "M1", ("outcome p", "alpha p")),
        "Dominance rationale": route_b.dominance if route_b and route_b.dominance else "none",
        "Route": _route(analysis),
    }
    return pd.DataFrame({"item": list(rows), "value": list(rows.values())})


def for_terminal(analysis: Analysis) -> str:
    table = [
        textwrap.fill(f"{item:<22}{value}", 100, subsequent_indent=" " * 22)
        for item, value in analysis.to_frame().to_numpy()
    ]
    paragraphs = [textwrap.fill(line, 100) for line in analysis.describe().splitlines()]
    return printable("\n\n".join([*paragraphs, "\n".join(table)]))
