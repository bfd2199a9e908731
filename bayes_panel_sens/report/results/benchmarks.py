"""What the observed covariates can do to the estimate, and what refits with them did."""

from __future__ import annotations

import textwrap
from functools import cached_property
from typing import Any

import pandas as pd

from ...display import label_text, number
from ...errors import listing
from ...sensitivity.robustness import about_weights
from .. import plots
from ..html import Section
from ..telling import Telling

#: A refit is quoted if it moves the estimate by this many standard errors or more.
_MATTERS = 0.25
#: And if it is this many times its bound, since the choice of residual leaves a little slack.
_SLACK = 1.05
AS_WORST_CASE = {"adjusted_estimate": "worst_case_estimate"}


def refit_words(name: str, row: pd.Series, estimate: str) -> str:
    """Such as ``adjusting for price moves the estimate by 13.3``."""
    if row["adjusted"] == 1:
        step, move = f"leaving out {name}, which the fit adjusts for,", -row["moved"]
    elif row["adjusted"] > 0:
        step, move = f"adjusting for all of {name} in place of none", row["moved"]
    else:
        rows = ", on the rows that have it," if row["observed"] < 1 else ""
        step, move = f"adjusting for {name}{rows}", row["moved"]
    return f"{step} moves {estimate} by {number(move, 3)}"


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
        beyond = (size > _SLACK * limit) & (size >= _MATTERS * se)
        return table[beyond].sort_values("moved", key=abs, ascending=False)

    def tables(self) -> dict[str, pd.DataFrame]:
        benchmarks = self.analysis.benchmarks
        return {"multipliers": benchmarks.multipliers(self.rv)} if len(benchmarks.table) else {}

    def headline(self) -> list[str]:
        sentences = [*self._worst_bound(), *self._refits()]
        return [" ".join(sentences)] if sentences else []

    def _worst_bound(self) -> list[str]:
        benchmarks = self.analysis.benchmarks
        counted = self._bounds[benchmarks.table["counted"]]
        if counted.empty or benchmarks.level != "cell":
            return []
        found = [
            f"With {about_weights(self.rv)}, a confounder as strong as the most threatening "
            f"covariate, {counted.idxmax()}, has a bias bound of {number(counted.max(), 3)}."
        ]
        if benchmarks.alpha_side == "paper":
            found.append("That takes the paper's alpha side, which can understate it.")
        return found

    def _refits(self) -> list[str]:
        if (refits := self._quoted).empty:
            return []
        refit = f"In a refit, {refit_words(refits.index[0], refits.iloc[0], 'the estimate')}"
        if pd.isna(bound := refits["moved_bound"].iloc[0]):
            return [f"{refit}."]
        found = [f"{refit}, more than its bound of {number(bound, 3)} for that step alone."]
        if len(others := refits["moved_bound"].dropna().index[1:]):
            found.append(f"Refits exceed the bound for {listing(others, most=3)} too.")
        return [*found, "So the bound is no limit on what adjustment can do here."]

    def to_report(self) -> list[str]:
        return [] if self._quoted.empty else ["the refits"]

    def paragraph(self) -> str:
        if (refits := self._quoted).empty:
            return ""
        name = textwrap.shorten(label_text(refits.index[0]), 40, placeholder="...")
        words = refit_words(name, refits.iloc[0], "it")
        beyond = "" if pd.isna(refits["moved_bound"].iloc[0]) else ", beyond that covariate's bound"
        return f"{words[0].upper()}{words[1:]}{beyond}."

    def json(self) -> dict[str, Any]:
        return {"benchmarks": self.analysis.benchmarks.to_frame().to_dict("records")}

    def sections(self) -> list[Section]:
        benchmarks, route_b = self.analysis.benchmarks, self.analysis.route_b
        section = Section("Benchmarks", [benchmarks.describe()])
        if benchmarks.table.empty:
            return [section]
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
