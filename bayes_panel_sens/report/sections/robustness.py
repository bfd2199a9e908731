"""The robustness values, and the observed covariates as yardsticks for them."""

from collections.abc import Hashable

import pandas as pd

from ..._utils.display import PAPER, given_number, level_text, number, percent
from ...doubts import Check
from ...errors import listing
from ...panel.naming import Names
from ...sensitivity.benchmarks import multiples_of_strongest
from ...sensitivity.scale import Robustness, against, null_text, weights_text
from .. import plots
from ..answer import Answer
from ..html import Section
from . import Aside, Need, Reporter

_NO_YARDSTICK = "Robustness values depend on the panel's size, and no covariate offers a yardstick."
_PAPERS_SIDE = "Covariates are measured by the paper's alpha side, which can understate them."
_PLAIN_SIDE = "A covariate's strength is its plain partial R², which can understate it."


def _values(rv: Robustness) -> dict[str, object]:
    return {
        "scale": rv.scale,
        "rv_nullification": rv.nullification,
        "rv_significance": rv.significance,
    }


class RobustnessReporter(Reporter):
    @property
    def _strength(self) -> str:
        return f"{percent(self.rv.nullification)} of the residual variance of both the outcome and"

    @property
    def _reach(self) -> str:
        if self.rv.null:
            return f"move the estimate to {given_number(self.rv.null)}"
        return "account for the whole estimate"

    @property
    def _second_value(self) -> str:
        if (share := self.rv.significance) is None:
            return ": that is its robustness value"
        if share == 0:
            return ": that is its robustness value (zero for significance)"
        return f", and {percent(share)} could end its significance: those are its robustness values"

    @property
    def _about(self) -> str:
        """What the robustness values do not protect."""
        values = "These values are" if self.rv.significance else "That value is"
        if self.found.is_average:
            return f"{values} about the regression's estimate, not the average."
        if not self.found.selection_explains:
            return ""
        return f"{values} about the estimate, most of which selection already explains."

    def headline(self) -> list[str | Aside]:
        if not self.found.has_a_finding:
            return []
        whole = " of the cell means" if self.fit.panel.row_counts is not None else ""
        text = (
            f"With {weights_text(self.rv)}, a hidden confounder{whole} that explains "
            f"{self._strength} those weights could {self._reach}{self._second_value}."
        )
        brief = f"The robustness value is {percent(self.rv.nullification)}"
        if self.rv.significance:
            brief += f", and a second, for significance, is {percent(self.rv.significance)}"
        elif self.rv.significance == 0:
            brief += " (zero for significance)"
        if self.rv.learned:
            text += " A weaker one might too, since it may change the weights."
            brief += "; a weaker confounder might suffice"
        return [
            Aside(text, Need.FIGURE, leaves=f"{brief}."),
            Aside(self._about, Need.ASSUMPTION),
            *map(Aside, self._planted()),
        ]

    def _planted(self) -> list[str]:
        """Planted confounders, weaker than the robustness value, that crossed the null."""
        if (weakest := self.found.weakest_planted) is None:
            return []
        null = self.rv.null
        did = f"took the estimate past {given_number(null)}" if null else "changed the sign"
        return [f"In refits, a planted confounder of {percent(weakest)} {did}."]

    def paragraph(self) -> str:
        if not self.found.has_a_finding:
            text = f"The robustness value ({PAPER}) is {percent(self.rv.nullification)}"
            if self.rv.se is None:
                return f"{text}."
            already = f"not significant{against(self.rv)} even without confounding"
            return f"{text}, but the estimate is {already}."
        second = ""
        if (share := self.rv.significance) is not None:
            second = f", and {percent(share)} could end its significance"
            second = second if share else ", which is already insignificant"
        caveat = "; by altering the weights, a weaker one might too" if self.rv.learned else ""
        if (weakest := self.found.weakest_planted) is not None:
            caveat = f"; in refits, a planted one of {percent(weakest)} did"
        return (
            f"An omitted variable explaining {self._strength} the estimator's weights could "
            f"{self._reach}{second} ({PAPER}){caveat}. {self._about}"
        )

    def latex_rows(self) -> dict[str, str]:
        rows = {f"Robustness value, to {null_text(self.rv)}": percent(self.rv.nullification)}
        if self.rv.significance is not None:
            size = level_text(1 - self.rv.level) + against(self.rv)
            rows[f"Robustness value, to insignificance at {size}"] = percent(self.rv.significance)
        return rows

    def _both(self, name: str, digits: int) -> str:
        fitted = number(getattr(self.results.fitted, name), digits)
        refit = number(getattr(self.results.refit, name), digits)
        return fitted if fitted == refit else f"{fitted} fitted, {refit} refit"

    def summary_rows(self) -> dict[str, str]:
        return {
            "Riesz scale M": self._both("scale", 5),
            **({"RVs are against": given_number(self.rv.null)} if self.rv.null else {}),
            "Nullification RV": self._both("nullification", 3),
            f"{level_text(1 - self.rv.level)} significance RV": self._both("significance", 3),
        }

    def json(self) -> dict[str, object]:
        return {
            **_values(self.results.fitted),
            "refit": _values(self.results.refit),
            "conclusion": {"representer": self.rv.representer, **_values(self.rv)},
            "population": self.rv.population,
            "null": self.rv.null,
        }

    def footnotes(self) -> list[str]:
        found = self.found
        about = ""
        if found.is_average:
            about = "the regression's estimate, not the average"
        elif found.has_a_finding and found.selection_explains:
            about = "the estimate, most of which selection already explains"
        weaker = "A confounder below the robustness values might suffice, by changing the weights."
        is_of_cells = self.fit.panel.row_counts is not None
        return [
            about and f"The robustness values are about {about}.",
            weaker if self.rv.learned else "",
            "The robustness values are about confounders of whole cells." if is_of_cells else "",
            *self._planted(),
        ]

    def figures(self, evidence: Section) -> None:
        caption = (
            "Grey curves give the worst-case estimate for a confounder of each strength, with "
            f"{weights_text(self.rv)}. A refit's figure is the estimate with that covariate "
            "adjusted for, less the estimate without it. Open circles multiply a benchmark's odds."
        )
        benchmarks = self.results.benchmarks
        has_covariates = (benchmarks.table["kind"] != "latent factor").any()
        evidence.figure(caption, plots.contour, self.rv, benchmarks if has_covariates else None)

    def sections(self) -> list[Section]:
        results, rv = self.results, self.rv
        text = (
            f"The fitted representer is {results.fitted.label}. The refit one differentiates the "
            f"whole estimator. What is not labelled otherwise uses the {rv.representer} one, whose "
            f"robustness value is no larger. Residual variance: {rv.residual}. Population: "
            f"{rv.population}."
        )
        if rv.null:
            text += (
                f" Robustness values are against {given_number(rv.null)}, in the audits too, "
                "except those of placebos, whose effect is zero."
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
            kind: [getattr(getattr(results, kind), name) for name in rows.values()]
            for kind in ("fitted", "refit")
        }
        section.table(pd.DataFrame({"quantity": list(rows), **sides}))
        section.figure("The effects that each equal strength allows.", plots.adjusted_interval, rv)
        return [section]

    def not_covered(self) -> list[str]:
        return [
            f"Spillovers from treated to control {self.fit.panel.unit_noun(2)}.",
            "Anticipation, or treatment that starts at another time than the data say.",
            "Latent factors, except so far as two partial R² can summarise what they leave behind.",
        ]


def refit_text(answer: Answer, benchmark: Hashable, names: Names) -> str:
    """Such as ``adjusting for price moves the estimate by 13.3, and gives -2.3``."""
    found, name = answer.found, names.column(benchmark)
    row = found.results.benchmarks.table.loc[benchmark]
    if row["adjusted"] == 1:
        step, move = f"leaving out {name}, which the fit adjusts for,", -row["moved"]
    elif row["adjusted"] > 0:
        step, move = f"adjusting for all of {name} in place of none", row["moved"]
    else:
        rows = ", on the rows that have it," if row["observed"] < 1 else ""
        step, move = f"adjusting for {name}{rows}", row["moved"]
    text = f"{step} moves the estimate by {number(move, 3)}"
    if benchmark in found.large_refits.index and pd.notna(row["moved_bound"]):
        text += f", more than its bound of {number(row['moved_bound'], 3)}"
    refitted = found.refitted_estimate(benchmark)
    return text if refitted is None else f"{text}, and gives {answer.text(refitted)}"


class BenchmarksReporter(Reporter):
    def _yardstick(self, names: Names) -> str:
        """What a robustness value is to be compared with; or else what could widen the limits."""
        if (yardstick := self.found.yardstick) is None:
            return _NO_YARDSTICK
        benchmarks = self.results.benchmarks
        which = "the strongest benchmark"
        if benchmarks.alpha_side is not None:  # not pairs that the user gave
            rows = benchmarks.table[benchmarks.table["kind"] != "latent factor"]
            usable = "" if rows["counted"].all() else " usable"
            which = f"the {'strongest' if len(benchmarks.pairs) > 1 else 'only'}{usable} covariate"
        name = names.column(yardstick.name)
        if names.prose and self.found.has_a_finding:
            strength = yardstick.equal_strength
            return (
                f"{which.capitalize()}, {name}, is equivalent to {percent(strength)}, "
                f"{self._reached(strength)[1]}."
            )
        which = f"{name}, {which}"
        if not self.found.has_a_finding:
            bound = number(yardstick.bound, 3)
            reaches = yardstick.equal_strength >= self.rv.nullification
            enough = f"{'enough' if reaches else 'not enough'} to reach {null_text(self.rv)}"
            return (
                f"A hidden confounder like {which}, could shift the estimate by {bound}, {enough}."
            )
        return (
            f"For comparison, {which}, is as damaging as a confounder that explains "
            f"{percent(yardstick.equal_strength)}, {self._reached(yardstick.equal_strength)[0]}."
        )

    def _reached(self, strength: float) -> tuple[str, str]:
        """Which robustness values this strength reaches, for the verdict and for a paper."""
        reaches_first = strength >= self.rv.nullification
        if not self.rv.significance:
            if reaches_first:
                return "which exceeds the robustness value", "above that threshold"
            return "which is not enough", "below that threshold"
        if reaches_first:
            return "which exceeds both", "above both thresholds"
        if strength >= self.rv.significance:
            return "which exceeds the second", "between the two thresholds"
        return "which reaches neither", "below both thresholds"

    def _refit(self, names: Names) -> str:
        """The largest that exceeds its bound, unless it is told with the conclusion."""
        told = [each.names[0] for each in self.answer.doubts if each.check is Check.COVARIATE]
        large = self.found.large_refits.index
        return "" if large.empty or large[0] in told else refit_text(self.answer, large[0], names)

    @property
    def _beyond(self) -> str:
        if not self.found.yardstick_overturns:
            return ""
        return "One like the strongest covariate could overturn the posterior's finding."

    @property
    def _caveat(self) -> str:
        is_papers = self.found.yardstick and self.results.benchmarks.alpha_side == "paper"
        return _PAPERS_SIDE if is_papers else ""

    def headline(self) -> list[str | Aside]:
        is_needed = self.found.has_a_finding or self.found.yardstick
        refit = self._refit(self.brief_names)
        # A covariate that is strong enough to matter is a caution, and any other a comparison.
        yardstick, least = self.found.yardstick, self.rv.significance or self.rv.nullification
        matters = self.found.has_a_finding and yardstick and yardstick.equal_strength >= least
        return [
            Aside(
                self._yardstick(self.brief_names) if is_needed else "",
                Need.CAUTION if matters else Need.ASSUMPTION,
            ),
            Aside(self._beyond, Need.CAUTION),
            Aside(self._caveat),
            Aside(refit and f"In a refit, {refit}."),
        ]

    def paragraph(self) -> str:
        text = f"{self._yardstick(self.names)} {self._beyond} {self._caveat and _PLAIN_SIDE}"
        if not (refit := self._refit(self.names)):
            return text
        return f"{text} {refit[0].upper()}{refit[1:]}."

    def latex_rows(self) -> dict[str, str]:
        rows, found = {}, self.found
        if yardstick := found.yardstick:
            name = self.names.column(yardstick.name)
            if found.has_a_finding:
                rows[f"Strength of {name} on that scale"] = percent(yardstick.equal_strength)
            else:
                rows[f"Bias bound of a confounder like {name}"] = number(yardstick.bound, 3)
        for largest, row in found.large_refits.head(1).iterrows():
            if (refitted := found.refitted_estimate(largest)) is not None:
                step = "without" if row["adjusted"] else "adjusted for"
                rows[f"Estimate {step} {self.names.column(largest)}"] = self.answer.text(refitted)
        return rows

    def json(self) -> dict[str, object]:
        return {"benchmarks": self.results.benchmarks.to_frame().to_dict("records")}

    def footnotes(self) -> list[str]:
        refit = self._refit(self.brief_names)
        beyond = self._beyond.replace("One like", "A confounder like")
        return [beyond, self._caveat, refit and f"In a refit, {refit}."]

    def sections(self) -> list[Section]:
        benchmarks, route_b = self.results.benchmarks, self.results.route_b
        section = Section("Benchmarks", [benchmarks.describe()])
        if benchmarks.table.empty:
            return [section]
        label = self.fit.panel.label
        if len(beyond := self.found.large_refits["moved_bound"].dropna().index):
            warning = (
                f"Refits exceed the bound for {listing(map(label, beyond))}, so the bound is no "
                "limit on what adjustment can do here."
            )
            section.text = [*section.text, warning]
        table = benchmarks.table.assign(bound=self.found.bounds).rename(index=label)
        first = ["r2_outcome", "r2_alpha", "bound", "moved", "moved_bound"]
        section.table(
            table[[*first, *table.columns.drop(first)]],
            caption=f"The bound is given the other benchmarks, with {weights_text(self.rv)}. "
            "Moved is the estimate with a covariate adjusted for, less that without. Its own bound "
            "is given the fit's covariates alone.",
        )
        multiples = multiples_of_strongest(benchmarks, self.rv)  # as older saves mix two benchmarks
        worst = multiples["low" if self.rv.excess > 0 else "high"]
        section.table(
            multiples.loc[:, :"bound"].assign(worst_case_estimate=worst),
            f"Multiples of {label(multiples.at[0, 'benchmark'])}",
            "A confounder with kappa times that benchmark's odds, on both sides. The worst case is "
            f"the estimate moved by the whole bound towards {null_text(self.rv)}, or past it.",
        )
        caption = "The benchmarks against the alpha-support gate."
        section.figure(caption, plots.benchmark_support, benchmarks, route_b and route_b.thresholds)
        return [section]
