"""Route A: the probability under the user's prior, or under one that only illustrates."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ...bayes import studies
from ...display import percent
from ...sensitivity.robustness import room
from .. import plots
from ..html import Section
from ..telling import Telling


class Told(Telling):
    order, section_order = 70, 58

    def tables(self) -> dict[str, pd.DataFrame]:
        benchmarks, route_b = self.analysis.benchmarks, self.analysis.route_b
        if route_b is None or not benchmarks.strongest()[1] > 0:
            return {"priors": studies.route_a(self.rv)}
        return {"priors": studies.route_a(self.rv, benchmarks=benchmarks, kappas=[route_b.kappa])}

    def to_report(self) -> list[str]:
        if (route := self.analysis.route_a).illustrative:
            return []
        return [f"the probability under your prior (Route A: {percent(route.prob_robust)})"]

    def closing(self) -> list[str]:
        return [self.analysis.route_a.describe()]

    def paragraph(self) -> str:
        if (route := self.analysis.route_a).illustrative:
            return ""
        return (
            f"Under our {route.label} prior, the bound stays below {room(self.rv)} with "
            f"probability {percent(route.prob_robust)}."
        )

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
