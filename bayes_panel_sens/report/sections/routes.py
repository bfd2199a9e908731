"""Routes A and B. The verdict has their probabilities only with a user's prior or passed gates."""

from ..._utils.display import first_words, level_text, number, percent, span_text
from ...errors import listing
from ...sensitivity.route_b import RouteB
from ...sensitivity.scale import room, survival
from .. import plots
from ..answer import Answer
from ..html import Section
from . import Aside, Need, Reporter

_WHY_NONE = "no covariate is available to count as a benchmark"
_AS_WORST_CASE = {"adjusted_estimate": "worst_case_estimate"}


class RouteAReporter(Reporter):
    topic = "routes"

    def _sentence(self, start: str) -> str:
        if (route := self.results.route_a).illustrative:
            return ""
        return (
            f"{start} {route.label} prior, the bias bound stays below "
            f"{room(self.rv)} with probability {percent(route.prob_robust)}."
        )

    def headline(self) -> list[str | Aside]:
        return [Aside(self._sentence("Route A: under your"), Need.CONTEXT)]

    def paragraph(self) -> str:
        return self._sentence("Under our")

    def latex_rows(self) -> dict[str, str]:
        if (route := self.results.route_a).illustrative:
            return {}
        return {
            f"Pr({survival(self.rv).removeprefix('the ')}), from the prior": percent(
                route.prob_robust
            )
        }

    def summary_rows(self) -> dict[str, str]:
        route = self.results.route_a
        text = f"{survival(self.rv)} with probability {percent(route.prob_robust)}"
        if route.illustrative:
            return {"Route A": f"illustrative only: under the default {route.label} prior, {text}"}
        return {"Route A": f"under your {route.label} prior, {text}"}

    def json(self) -> dict[str, object]:
        return {"route_a": self.results.route_a.to_frame().to_dict("records")[0]}

    def sections(self) -> list[Section]:
        route = self.results.route_a
        title = "Route A (illustrative)" if route.illustrative else "Route A"
        section = Section(title, [route.describe()])
        caption = (
            "Rows with an odds multiplier, kappa, take the benchmarks' largest value on each side, "
            "which may come from two of them."
        )
        section.table(self.results.tables["priors"], "Other priors", caption)
        if self.results.route_b is None:
            section.figure("The prior against the robustness value.", plots.prior_posterior, route)
        return [section]


def _caption(route: RouteB) -> str:
    holds = survival(route.robustness)
    return f"Where a curve meets the dashed line is the probability that {holds}."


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


class RouteBReporter(Reporter):
    topic = "routes"

    def __init__(self, answer: Answer) -> None:
        super().__init__(answer)
        self.route = self.results.route_b
        self.calibrated = self.route if self.results.route == "B" else None

    def _left_in(self) -> str:
        """Observed confounding that the fit leaves, and that Route B does not cover."""
        unused, changing = self.found.unadjusted
        label = self.brief_names.column
        left = [listing(map(label, unused))] if unused else []
        left += [f"changes over time in {listing(map(label, changing))}"] if changing else []
        if not left:
            return ""
        return f"The fit does not adjust for {' or for '.join(left)}, whose bias comes on top."

    def headline(self) -> list[str | Aside]:
        if (route := self.calibrated) is None:
            return []
        text = (
            "Route B is calibrated: if one hidden confounder is like the covariates, at "
            f"{route.kappa:g} times their odds, {survival(self.rv)} with probability "
            f"{route.share_text(route.prob_robust)}."
        )
        waiver = f"Its model check is waived: {route.m1_waiver}" if route.m1_waiver else ""
        return [Aside(" ".join(filter(None, [text, self._left_in()])), Need.CONTEXT), Aside(waiver)]

    def paragraph(self) -> str:
        if (route := self.calibrated) is None:
            return ""
        on_top = "; bias from observed covariates comes on top" if self._left_in() else ""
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
        results, route, chosen = self.results, self.route, str(self.results.route)
        count = f"{len(results.benchmarks.pairs)} counted"
        if route is not None:
            spectral = number(results.benchmarks.p_eff_spectral, 3)
            count += f", effective {number(route.p_eff, 3)} (spectral {spectral})"
        if chosen == "A" and results.route_a.illustrative:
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

    def json(self) -> dict[str, object]:
        route = self.route
        values = route and {
            **route.to_frame().to_dict("records")[0],
            "calibrated": route.calibrated,
            "engine": route.engine,
            "dominance": route.dominance,
            "m1_waiver": route.m1_waiver,
            "gates": route.gates.to_dict("records"),
        }
        return {"route": self.results.route, "route_b": values}

    def sections(self) -> list[Section]:
        if (route := self.route) is None:
            return [Section("Route B", [f"Not fitted: {_WHY_NONE}."])]
        section = Section(f"Route B ({route.status})", route.describe().splitlines())
        section.table(route.gates, "Gates")
        summary = route.summary().drop(columns="note").rename(index=_AS_WORST_CASE)
        section.table(summary, "The hidden confounder and what it does")
        section.table(
            self.results.tables["tipping_kappa"],
            "The odds multiplier, kappa, at which each rule fails",
        )
        if not route.calibrated:
            section.figure(_caption(route), plots.prior_posterior, route, self.results.route_a)
        section.figure("How the answer depends on the odds multiplier.", plots.kappa_profile, route)
        if "usable pairs" not in route.failed:
            caption = "The M1 check: benchmarks against replicates from the fitted family."
            section.figure(caption, plots.m1, route, panels=2)
            caption = "How far scaling the prior or the likelihood moves the posterior."
            section.figure(caption, plots.power_scaling, route)
        return [_in_brief(route), section] if route.calibrated else [section]

    def settings(self) -> dict[str, object]:
        if (route := self.route) is None:
            return {}
        priors = {**route.family.priors, "atanh_correlation": [route.family.correlation]}
        return {"engine": route.engine, "draws": len(route.draws)} | {
            f"prior on {name}": ", ".join(dict.fromkeys(map(str, pair)))
            for name, pair in priors.items()
            if pair[0] is not None
        }
