"""What the observed covariates can do to the estimate, and what refits with them did."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from ..._utils.display import number, percent
from ...errors import listing
from ...sensitivity import formulas
from ...sensitivity.robustness import about_weights
from .. import plots
from ..html import Section
from ..sample import short
from ..telling import Aside, Telling

#: A refit is quoted if it moves the estimate by this many standard errors, and this share of it.
_MATTERS, _SHARE = 0.25, 0.1
#: And if it is this many times its bound, since the choice of residual leaves a little slack.
_SLACK = 1.05
_NO_YARDSTICK = (
    "That value depends on the panel's size, and no covariate offers a yardstick for it."
)
_PAPERS_SIDE = "Covariates are measured by the paper's alpha side, which can understate them."
AS_WORST_CASE = {"adjusted_estimate": "worst_case_estimate"}


def refit_words(name: str, row: pd.Series) -> str:
    """Such as ``adjusting for price moves the estimate by 13.3``."""
    if row["adjusted"] == 1:
        step, move = f"leaving out {name}, which the fit adjusts for,", -row["moved"]
    elif row["adjusted"] > 0:
        step, move = f"adjusting for all of {name} in place of none", row["moved"]
    else:
        rows = ", on the rows that have it," if row["observed"] < 1 else ""
        step, move = f"adjusting for {name}{rows}", row["moved"]
    return f"{step} moves the estimate by {number(move, 3)}"


class Told(Telling):
    order = 40

    @cached_property
    def _bounds(self) -> pd.Series:
        table = self.analysis.benchmarks.table
        values = self.rv.bound(table["r2_outcome"], table["r2_alpha"])
        return pd.Series(values, table.index, dtype=float)

    @cached_property
    def _quoted(self) -> pd.DataFrame:
        """The benchmarks whose refit exceeds its own bound and matters, the largest move first.

        Where that bound is unknown, the benchmark's stands in, and no sentence compares the two.
        """
        table, rv = self.analysis.benchmarks.table, self.rv
        se = rv.se or rv.scale / self.fit.panel.n_observed**0.5  # else that of independent noise
        size, limit = table["moved"].abs(), table["moved_bound"].fillna(self._bounds)
        beyond = (size > _SLACK * limit) & (size >= max(_MATTERS * se, _SHARE * abs(rv.excess)))
        return table[beyond].sort_values("moved", key=abs, ascending=False)

    def tables(self) -> dict[str, pd.DataFrame]:
        benchmarks = self.analysis.benchmarks
        return {"multipliers": benchmarks.multipliers(self.rv)} if len(benchmarks.table) else {}

    @cached_property
    def _strongest(self) -> tuple[str, float] | None:
        """The name and the bias bound of the counted benchmark whose bound is largest."""
        benchmarks = self.analysis.benchmarks
        counted = self._bounds[benchmarks.table["counted"]]
        if counted.empty or benchmarks.level != "cell":
            return None
        return short(counted.idxmax()), float(counted.max())

    def _equal_strength(self, bound: float) -> str:
        return percent(formulas.nullification(bound, self.rv.scale))

    def _yardstick(self) -> str:
        """What a robustness value is to be compared with; or else what could widen the limits."""
        if self._strongest is None:
            return _NO_YARDSTICK
        name, bound = self._strongest
        benchmarks = self.analysis.benchmarks
        which = "the strongest benchmark"
        if benchmarks.alpha_side is not None:  # not pairs that the user gave
            rows = benchmarks.table[benchmarks.table["kind"] != "latent factor"]
            usable = "" if rows["counted"].all() else " usable"
            which = f"the {'strongest' if len(benchmarks.pairs) > 1 else 'only'}{usable} covariate"
        which = f"{name}, {which}"
        if not self.answer.has_a_finding:
            return (
                f"A hidden confounder like {which}, could shift the estimate by {number(bound, 3)}."
            )
        return (
            f"For comparison, {which}, is as damaging as a confounder that explains "
            f"{self._equal_strength(bound)}."
        )

    @property
    def _refitted(self) -> str:
        """The estimate of the largest quoted refit, if that is one step from this fit."""
        row = self._quoted.iloc[0]
        if row["adjusted"] == 1:
            return self.answer.text(self.fit.effect - row["moved"])
        is_one_step = row["adjusted"] == 0 and row["observed"] == 1
        return self.answer.text(self.fit.effect + row["moved"]) if is_one_step else ""

    def _refit(self) -> str:
        name, row = short(self._quoted.index[0]), self._quoted.iloc[0]
        text = refit_words(name, row)
        if pd.notna(row["moved_bound"]):
            text += f", more than its bound of {number(row['moved_bound'], 3)}"
        return f"{text}, and gives {self._refitted}" if self._refitted else text

    @property
    def _caveat(self) -> str:
        is_papers = self._strongest and self.analysis.benchmarks.alpha_side == "paper"
        return _PAPERS_SIDE if is_papers else ""

    def headline(self) -> list[str]:
        is_needed = self.answer.has_a_finding or self._strongest
        refit = "" if self._quoted.empty else f"In a refit, {self._refit()}."
        return [self._yardstick() if is_needed else "", Aside(self._caveat), Aside(refit)]

    def paragraph(self) -> str:
        text = f"{self._yardstick()} {self._caveat}"
        if self._quoted.empty:
            return text
        refit = self._refit()
        return f"{text} {refit[0].upper()}{refit[1:]}."

    def latex_rows(self) -> dict[str, str]:
        rows = {}
        if self._strongest and self.answer.has_a_finding:
            name, bound = self._strongest
            rows[f"Strength of {name} on that scale"] = self._equal_strength(bound)
        elif self._strongest:
            name, bound = self._strongest
            rows[f"Bias bound of a confounder like {name}"] = number(bound, 3)
        if not self._quoted.empty and self._refitted:
            step = "without" if self._quoted["adjusted"].iloc[0] else "adjusted for"
            rows[f"Estimate {step} {short(self._quoted.index[0])}"] = self._refitted
        return rows

    def json(self) -> dict[str, Any]:
        return {"benchmarks": self.analysis.benchmarks.to_frame().to_dict("records")}

    def sections(self) -> list[Section]:
        benchmarks, route_b = self.analysis.benchmarks, self.analysis.route_b
        section = Section("Benchmarks", [benchmarks.describe()])
        if benchmarks.table.empty:
            return [section]
        if len(beyond := self._quoted["moved_bound"].dropna().index):
            warning = (
                f"Refits exceed the bound for {listing(beyond)}, so the bound is no limit on what "
                "adjustment can do here."
            )
            section.text = [*section.text, warning]
        table = benchmarks.table.assign(bound=self._bounds)
        first = ["r2_outcome", "r2_alpha", "bound", "moved", "moved_bound"]
        section.table(
            table[[*first, *table.columns.drop(first)]],
            caption=f"The bound is given the other benchmarks, with {about_weights(self.rv)}. "
            "Moved is the estimate with a covariate adjusted for, less that without. Its own bound "
            "is given the fit's covariates alone.",
        )
        section.table(
            self.analysis.tables["multipliers"].rename(columns=AS_WORST_CASE),
            "Multiples of the strongest",
            "A confounder with kappa times the odds of the largest value on each side.",
        )
        caption = "The benchmarks against the alpha-support gate."
        section.figure(caption, plots.benchmark_support, benchmarks, route_b and route_b.thresholds)
        return [section]
