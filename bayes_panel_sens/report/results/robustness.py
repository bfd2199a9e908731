"""The robustness values, from both representers."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._utils.display import PAPER, level_text, number, percent
from ...checks import battery
from ...sensitivity.robustness import Robustness, about_weights, against, null_text
from .. import plots
from ..html import Section
from ..telling import Aside, Telling


def _values(rv: Robustness) -> dict[str, Any]:
    return {
        "scale": rv.scale,
        "rv_nullification": rv.nullification,
        "rv_significance": rv.significance,
    }


class Told(Telling):
    order = 30

    @property
    def _strength(self) -> str:
        return f"{percent(self.rv.nullification)} of the residual variance of both the outcome and"

    @property
    def _reach(self) -> str:
        if self.rv.null:
            return f"move the estimate to {number(self.rv.null)}"
        return "account for the whole estimate"

    def headline(self) -> list[str]:
        if not self.answer.has_a_finding:
            return []
        whole = " of the cell means" if self.fit.panel.row_counts is not None else ""
        weaker = "A weaker one might too, since it may change the weights."
        return [
            f"With {about_weights(self.rv)}, a hidden confounder{whole} that explains "
            f"{self._strength} those weights could {self._reach}: that is its robustness value.",
            weaker if self.rv.learned else "",
            *map(Aside, self._planted()),
        ]

    def _planted(self) -> list[str]:
        """Planted confounders, weaker than the robustness value, that crossed the null."""
        if (table := self.analysis.tables.get(battery.planted.name)) is None:
            return []
        null = self.rv.null
        nearest = table["low"] - null if self.rv.excess > 0 else null - table["high"]
        strengths = table["strength"][nearest <= 0]
        if not (weakest := strengths.min()) < 0.99 * self.rv.nullification:
            return []
        did = f"took the estimate past {number(null)}" if null else "changed the sign"
        return [f"In refits, a planted confounder of {percent(weakest)} {did}."]

    def paragraph(self) -> str:
        if not self.answer.has_a_finding:
            text = f"The robustness value ({PAPER}) is {percent(self.rv.nullification)}"
            if self.rv.se is None:
                return f"{text}."
            already = f"not significant{against(self.rv)} even without confounding"
            return f"{text}, but the estimate is {already}."
        caveat = "; as it may alter the weights, a weaker one might too" if self.rv.learned else ""
        return (
            f"An omitted variable explaining {self._strength} the estimator's weights could "
            f"{self._reach} ({PAPER}){caveat}."
        )

    def latex_rows(self) -> dict[str, str]:
        rows = {f"Robustness value, to {null_text(self.rv)}": percent(self.rv.nullification)}
        if self.rv.significance:
            size = level_text(1 - self.rv.level) + against(self.rv)
            rows[f"Robustness value, to insignificance at {size}"] = percent(self.rv.significance)
        return rows

    def _both(self, name: str, digits: int) -> str:
        fitted = number(getattr(self.analysis.fitted, name), digits)
        refit = number(getattr(self.analysis.refit, name), digits)
        return fitted if fitted == refit else f"{fitted} fitted, {refit} refit"

    def summary_rows(self) -> dict[str, str]:
        return {
            "Riesz scale M": self._both("scale", 5),
            **({"RVs are against": number(self.rv.null)} if self.rv.null else {}),
            "Nullification RV": self._both("nullification", 3),
            f"{level_text(1 - self.rv.level)} significance RV": self._both("significance", 3),
        }

    def json(self) -> dict[str, Any]:
        return {
            **_values(self.analysis.fitted),
            "refit": _values(self.analysis.refit),
            "conclusion": {"representer": self.rv.representer, **_values(self.rv)},
            "population": self.rv.population,
            "null": self.rv.null,
        }

    def figures(self, evidence: Section) -> None:
        caption = (
            "Grey curves give the worst-case estimate for a confounder of each strength, with "
            f"{about_weights(self.rv)}. A refit's figure is the estimate with that covariate "
            "adjusted for, less the estimate without it. Open circles multiply a benchmark's odds."
        )
        evidence.figure(caption, plots.contour, self.rv, self.analysis.benchmarks)

    def sections(self) -> list[Section]:
        analysis, rv = self.analysis, self.rv
        text = (
            f"The fitted representer is {analysis.fitted.label}. The refit one differentiates the "
            f"whole estimator. What is not labelled otherwise uses the {rv.representer} one, whose "
            f"robustness value is no larger. Residual variance: {rv.residual}. Population: "
            f"{rv.population}."
        )
        if rv.null:
            text += (
                f" Robustness values are against {number(rv.null)}, in the audits too, except "
                "those of placebos, whose effect is zero."
            )
        section = Section(
            "Robustness values", [" ".join([*rv.sentences(), *self._planted()]), text]
        )
        rows = {
            "Mean squared representer": "second_moment",
            "Residual variance": "sigma2",
            "Riesz scale M": "scale",
            f"K = |effect{' - null' if rv.null else ''}| / M": "k",
            "Nullification RV": "nullification",
            f"{level_text(1 - rv.level)} significance RV": "significance",
        }
        sides = {
            kind: [getattr(getattr(analysis, kind), name) for name in rows.values()]
            for kind in ("fitted", "refit")
        }
        section.table(pd.DataFrame({"quantity": list(rows), **sides}))
        section.figure("The effects that each equal strength allows.", plots.adjusted_interval, rv)
        return [section]

    def not_covered(self) -> list[str]:
        return [
            "Spillovers from treated to control units.",
            "Anticipation, or treatment that starts at another time than the data say.",
            "Latent factors, except so far as two partial R² can summarise what they leave behind.",
        ]
