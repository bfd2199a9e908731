"""Route B and its gates. Its probability is reported only where it is calibrated."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._utils.display import first_words, level_text, number, span_text
from ...checks import studies
from ...errors import listing
from ...estimators.fit import Fit
from ...results import Results
from ...sensitivity.robustness import survival
from ...sensitivity.route_b import RouteB
from .. import plots
from ..html import Section
from ..telling import Aside, LastAside, Telling
from .benchmarks import AS_WORST_CASE

_WHY_NONE = "no covariate is available to count as a benchmark"


def _caption(route: RouteB) -> str:
    holds = survival(route.robustness)
    return f"Where a curve meets the dashed line is the probability that {holds}."


def _left_in(fit: Fit) -> list[str]:
    """Observed confounding that the fit leaves, and that a calibrated Route B does not cover."""
    sentences = []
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


def _in_brief(route: RouteB) -> Section:
    pairs = len(route.benchmarks.pairs)
    text = f"Every check that could be computed passes, with {pairs} covariates."
    if interval := route.interval:
        text += (
            f" With the hidden confounder's bias, the {level_text(route.robustness.level)} "
            f"interval is {span_text(interval)}."
        )
    argument = first_words(route.dominance or "", 40)
    lines = [text, f"It rests on this argument, which no data can test: {argument}"]
    section = Section("Route B: a probability from the covariates", lines, closed=False)
    section.figure(_caption(route), plots.prior_posterior, route)
    return section


class Told(Telling):
    order, topic = 60, "routes"

    def __init__(self, analysis: Results) -> None:
        super().__init__(analysis)
        self.route = analysis.route_b
        self.calibrated = self.route if analysis.route == "B" else None

    def tables(self) -> dict[str, pd.DataFrame]:
        if self.route is None:
            return {}
        return {
            "kappa_profile": studies.kappa_profile(self.route),
            "tipping_kappa": studies.tipping_kappa(self.route),
        }

    def headline(self) -> list[str]:
        if (route := self.calibrated) is None:
            return []
        text = (
            "Route B is calibrated: if one hidden confounder is like the covariates, at "
            f"{route.kappa:g} times their odds, {survival(self.rv)} with probability "
            f"{route.share_text(route.prob_robust)}."
        )
        waiver = f"Its model check is waived: {route.m1_waiver}" if route.m1_waiver else ""
        return [LastAside(text), *map(Aside, [*_left_in(self.fit), waiver])]

    def paragraph(self) -> str:
        if (route := self.calibrated) is None:
            return ""
        on_top = "; bias from observed covariates comes on top" if _left_in(self.fit) else ""
        return (
            f"For one hidden confounder like the {len(route.benchmarks.pairs)} covariates, at "
            f"{route.kappa:g} times their odds, {survival(self.rv)} with probability "
            f"{route.share_text(route.prob_robust)}{on_top}."
        )

    def latex_rows(self) -> dict[str, str]:
        if (route := self.calibrated) is None:
            return {}
        holds = survival(self.rv).removeprefix("the ")
        return {f"Pr({holds}), from covariates": route.share_text(route.prob_robust)}

    def summary_rows(self) -> dict[str, str]:
        analysis, route, chosen = self.analysis, self.route, self.analysis.route
        count = f"{len(analysis.benchmarks.pairs)} counted"
        if route is not None:
            spectral = number(analysis.benchmarks.p_eff_spectral, 3)
            count += f", effective {number(route.p_eff, 3)} (spectral {spectral})"
        if chosen == "A" and analysis.route_a.illustrative:
            chosen = "A, with an illustrative prior"
        return {
            "Benchmarks": count,
            "Alpha support": _gate(route, "alpha support", ("largest", "median ratio")),
            "Model check M1": _gate(route, "M1", ("outcome p", "alpha p")),
            "Dominance rationale": route.dominance if route and route.dominance else "none",
            "Route": f"{chosen} (Route B is {route.status if route else 'not fitted'})",
            "Route B": self._status(),
        }

    def _status(self) -> str:
        if (route := self.route) is None:
            return f"not fitted: {_WHY_NONE}"
        waiver = f". M1 waiver: {route.m1_waiver}" if route.m1_waiver else ""
        if not route.calibrated:
            return (
                f"exploratory, so no probability to report. What fails: {route.reasons()}{waiver}"
            )
        chance = route.share_text(route.prob_robust)
        return f"calibrated: {survival(self.rv)} with probability {chance}{waiver}"

    def json(self) -> dict[str, Any]:
        route = self.route
        values = route and {
            **route.to_frame().to_dict("records")[0],
            "calibrated": route.calibrated,
            "engine": route.engine,
            "dominance": route.dominance,
            "m1_waiver": route.m1_waiver,
            "gates": route.gates.to_dict("records"),
        }
        return {"route": self.analysis.route, "route_b": values}

    def sections(self) -> list[Section]:
        if (route := self.route) is None:
            return [Section("Route B", [f"Not fitted: {_WHY_NONE}."])]
        section = Section(f"Route B ({route.status})", route.describe().splitlines())
        section.table(route.gates, "Gates")
        summary = route.summary().drop(columns="note").rename(index=AS_WORST_CASE)
        section.table(summary, "The hidden confounder and what it does")
        section.table(self.analysis.tables["tipping_kappa"], "The kappa at which each rule fails")
        if not route.calibrated:
            section.figure(_caption(route), plots.prior_posterior, route, self.analysis.route_a)
        section.figure("How the answer depends on kappa.", plots.kappa_profile, route)
        if "usable pairs" not in route.failed:
            caption = "The M1 check: benchmarks against replicates from the fitted family."
            section.figure(caption, plots.m1, route, panels=2)
            caption = "How far scaling the prior or the likelihood moves the posterior."
            section.figure(caption, plots.power_scaling, route)
        return [_in_brief(route), section] if route.calibrated else [section]

    def settings(self) -> dict[str, Any]:
        if (route := self.route) is None:
            return {}
        priors = {**route.family.priors, "atanh_correlation": [route.family.correlation]}
        return {"engine": route.engine, "draws": len(route.draws)} | {
            f"prior on {name}": ", ".join(dict.fromkeys(map(str, pair)))
            for name, pair in priors.items()
            if pair[0] is not None
        }
