"""Route A: the probability under the user's prior, or under one that only illustrates."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._utils.display import percent
from ...checks import studies
from ...sensitivity.robustness import room, survival
from .. import plots
from ..html import Section
from ..telling import LastAside, Telling


class Told(Telling):
    order, section_order, topic = 70, 58, "routes"

    def tables(self) -> dict[str, pd.DataFrame]:
        benchmarks, route_b = self.analysis.benchmarks, self.analysis.route_b
        if route_b is None or not benchmarks.strongest()[1] > 0:
            return {"priors": studies.route_a(self.rv)}
        return {"priors": studies.route_a(self.rv, benchmarks=benchmarks, kappas=[route_b.kappa])}

    def _sentence(self, start: str) -> str:
        if (route := self.analysis.route_a).illustrative:
            return ""
        return (
            f"{start} {route.label} prior, the bias bound stays below "
            f"{room(self.rv)} with probability {percent(route.prob_robust)}."
        )

    def headline(self) -> list[str]:
        return [LastAside(self._sentence("Route A: under your"))]

    def paragraph(self) -> str:
        return self._sentence("Under our")

    def latex_rows(self) -> dict[str, str]:
        if (route := self.analysis.route_a).illustrative:
            return {}
        return {
            f"Pr({survival(self.rv).removeprefix('the ')}), from the prior": percent(
                route.prob_robust
            )
        }

    def summary_rows(self) -> dict[str, str]:
        route = self.analysis.route_a
        text = f"{survival(self.rv)} with probability {percent(route.prob_robust)}"
        if route.illustrative:
            return {"Route A": f"illustrative only: under the default {route.label} prior, {text}"}
        return {"Route A": f"under your {route.label} prior, {text}"}

    def json(self) -> dict[str, Any]:
        return {"route_a": self.analysis.route_a.to_frame().to_dict("records")[0]}

    def sections(self) -> list[Section]:
        route = self.analysis.route_a
        title = "Route A (illustrative)" if route.illustrative else "Route A"
        section = Section(title, [route.describe()])
        caption = "Rows with a kappa are calibrated from the strongest benchmark."
        section.table(self.analysis.tables["priors"], "Other priors", caption)
        if self.analysis.route_b is None:
            section.figure("The prior against the robustness value.", plots.prior_posterior, route)
        return [section]
