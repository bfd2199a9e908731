"""The estimate and its standard error, and the effects that ``by=`` asked for."""

import numpy as np

from ..._utils.display import level_text, number, number_in, p_value, span_text
from ...checks import battery
from ...errors import counted
from ...estimators.fit import Fit
from ...notes import Note
from ...options import PLACEBOS
from .. import plots
from ..answer import Answer
from ..html import Section
from . import Aside, Need, Reporter, covariates_text, short, warning

#: More effects than this are left to the report and the JSON.
_MOST_ROWS = 12


def _effect_words(fit: Fit, outcome: str) -> str:
    """Such as ``the effect on cigsale``."""
    of = " of one unit of dose" if "doses" in fit.panel.design else ""
    scope = fit.scope
    if fit.panel.window and not scope:
        units, periods = np.nonzero(fit.panel.treated)
        times = periods - fit.panel.adoption[units]
        scope = f" over event times {times.min()} to {times.max()}"
    if trimmed := fit.details.get("trimmed"):
        scope += f", with {counted(len(trimmed), 'unit')} trimmed,"
    noun = "pseudo-effect before adoption" if fit.target.is_pseudo(fit.panel) else fit.target.noun
    return f"the {noun}{of} on {outcome}{scope}"


def _adjusted_for(fit: Fit) -> str:
    """The fit's covariates as the user named them, or their number."""
    variables = fit.panel.variables.items()
    names = [name for name, columns in variables if set(columns) & set(fit.adjusted)]
    return (
        " and ".join(map(str, names))
        if 0 < len(names) < 3
        else counted(len(names) or len(fit.adjusted), "covariate")
    )


def _standard_error(fit: Fit, value: str) -> str:
    """Such as ``placebo standard error of 9.5 from 38 assignments``."""
    inference, panel = fit.inference, fit.panel
    noun = "unit" if panel.clusters is None else "cluster"
    groups, draws = counted(int(panel.cluster_codes.max()) + 1, noun), len(inference.draws)
    if inference.method == "given":
        return f"standard error of {value}, given by the original fit"
    detail = {
        "analytic": ", clustered by unit" if panel.clusters is None else f" with {groups}",
        "iid": ", for independent errors",
        "jackknife": f" over {groups}",
        "bootstrap": f" from {draws:,} draws of whole {noun}s",
    }.get(inference.method, f" from {draws:,} assignments")
    return f"{inference.words} standard error of {value}{detail}"


class EstimateReporter(Reporter):
    topic = "tests"

    def _inference(self) -> str:
        fit = self.fit
        assert fit.se is not None
        if own := fit.inference.own_interval:
            source = "the original fit's own"
            if own[0] != self.rv.level:
                source = f"scaled approximately from {source} at {level_text(own[0])}"
            return f"{source}, beside a standard error of {self.answer.text(fit.se)}"
        text = _standard_error(fit, self.answer.text(fit.se))
        return text if fit.inference.df is None else f"{text}, and {fit.inference.quantile_words}"

    def _tests(self) -> str:
        if not (ranks := self.found.ranks.items()):
            return ""
        text = ", and ".join(f"{name} gives {rank}" for name, rank in ranks)
        least = min(rank.least for _, rank in ranks)
        if least > 1 - self.rv.level and not any(rank.is_least for _, rank in ranks):
            text += f"; the smallest possible is {p_value(least)}"
        text = ("against zero, " if self.rv.null else "") + text.replace("Placebo", "the placebo")
        return f"{text[0].upper()}{text[1:]}."

    def opening(self) -> str:
        fit, panel = self.fit, self.fit.panel
        name = short(panel.outcome_name)
        what = _effect_words(fit, name)
        if what == f"the effect on {name}":
            return f"Outcome: {name}."
        return f"The table gives {what.removesuffix(',')}."

    def _base_period_only(self) -> str:
        if not (changing := self.found.unadjusted[1]):
            return ""
        names = covariates_text(changing)
        return f"The fit adjusts for {names} in the base period only, not for later changes."

    def headline(self) -> list[str | Aside]:
        tests = Aside(self._tests(), Need.CAUTION if self.found.ranks_disagree else Need.DETAIL)
        return [self._method(), tests, Aside(self._base_period_only(), Need.CONTEXT)]

    def _method(self) -> str | Aside:
        if self.fit.se is None:
            return "The estimate has no standard error."
        caution = warning(self.found.caution, "{} (see the notes).")
        article = "an " if self.fit.inference.method in ("analytic", "iid") else "a "
        verb = "is " if self.fit.inference.own_interval else f"takes {article}"
        method = f"The usual interval {verb}{self._inference()}"
        if not caution:
            return Aside(f"{method}.")
        return Aside(f"{method}; it {caution}", leaves=f"The usual interval {caution}")

    def notes(self) -> tuple[Note, ...]:
        return self.fit.notes

    def paragraph(self) -> str:
        fit, kind, answer = self.fit, self.fit.kind, self.answer
        title = kind.title[0].lower() + kind.title[1:] if kind.is_built_in else "our estimator"
        if fit.adjusted:
            title += f", adjusted for {_adjusted_for(fit)}"
            title += " in the base period only" if self.found.unadjusted[1] else ""
        text = (
            f"By {title}, {_effect_words(fit, fit.panel.outcome_name)} is {answer.text(fit.effect)}"
        )
        if (usual := self.found.usual) is None:
            text += ", with no standard error."
        else:
            caution = warning(self.found.caution, ", which {}")
            interval = f"{level_text(self.rv.level)} interval {answer.span(usual)}{caution}"
            text += f" ({interval}; {self._inference()})."
        return f"{text} {self._tests()} {self._negative_weights()}"

    def _negative_weights(self) -> str:
        if self.found.negative_weight is None:
            return ""
        count, total = self.found.negative_weight
        return (
            f"Of the {int(self.fit.panel.treated.sum()):,} treated cells, {count:,} get negative "
            f"weight ({number(total, 2)} in all), so if effects vary, the estimate is not their "
            "average."
        )

    def latex_rows(self) -> dict[str, str]:
        fit, answer = self.fit, self.answer
        rows = {answer.noun.capitalize(): answer.text(fit.effect)}
        if fit.se is not None and (usual := self.found.usual):
            rows[f"Standard error ({fit.inference.words})"] = answer.text(fit.se)
            caution = warning(self.found.caution, " ({})")
            rows[f"{level_text(self.rv.level)} interval{caution}"] = answer.span(usual)
        for name, rank in self.found.ranks.items():
            rows[f"{name} p-value{' (smallest possible)' * rank.is_least}"] = p_value(rank.p)
        if negative := self.found.negative_weight:
            rows["Negative weight on treated cells"] = number(negative[1], 2)
        return rows

    def summary_rows(self) -> dict[str, str]:
        fit = self.fit
        caution = warning(self.found.caution, "; its interval {}")
        se = "none" if fit.se is None else f"{number(fit.se)} ({fit.inference.words}){caution}"
        return {
            self.answer.noun.capitalize(): number_in(fit.effect, self.found.usual),
            "Standard error": se,
        }

    def json(self) -> dict[str, object]:
        fit, inference = self.fit, self.fit.inference
        p = {"left": inference.p_left, "right": inference.p_right, "absolute": inference.p_absolute}
        return {
            "estimator": fit.estimator,
            "target": str(fit.target),
            "effect": fit.effect,
            "se": fit.se,
            "se_method": inference.method,
            "df": None if inference.own_interval else inference.df,
            "level": self.rv.level,
            "interval": fit.interval(self.rv.level),
            "placebo_p": None if inference.p_left is None else p,
            "units": fit.panel.shape[0],
            "periods": fit.panel.shape[1],
            "cells": fit.panel.n_observed,
        }

    def figures(self, evidence: Section) -> None:
        if self.fit.path is None:
            evidence.figure("The treated against the rest.", plots.trajectories, self.fit)
        else:
            is_staggered = len(self.fit.panel.adoption_starts) > 1
            who = "The largest cohort observed before adoption" if is_staggered else "The treated"
            whole = ", as a whole," if self.fit.target.between else ""
            whole = f", for {self.fit.target}," if self.fit.target.units else whole
            caption = f"{who}{whole} against the counterfactual."
            evidence.figure(caption, plots.counterfactual, self.fit)

    def sections(self) -> list[Section]:
        fit, tables = self.fit, self.results.tables
        lines = [fit.panel.describe().splitlines()[0]]
        if fit.adjusted:
            lines.append(f"Adjusted for {', '.join(fit.adjusted)}.")
        section = Section("The fit", lines)
        section.figure("Outcomes over time.", plots.trajectories, fit)
        if (cells := tables.get(battery.cells.name)) is not None:
            caption = "Each cohort and period; open markers are before adoption."
            section.figure(caption, plots.cells, fit, cells, level=self.rv.level)
        if fit.inference.method in PLACEBOS:
            section.figure("The estimate among its placebos.", plots.placebos, fit)
        if fit.unit_weights is not None:
            section.figure("Donor weights.", plots.unit_weights, fit)
        if fit.kind.weighs_periods:
            section.figure("Time weights.", plots.time_weights, fit)
        if (donors := tables.get(battery.leave_one_out.name)) is not None:
            section.figure("The most influential donors.", plots.influence, donors)
        caption = "The weight of each cell in the estimate."
        section.figure(caption, plots.representer, fit, self.rv.representer)
        section.figure("How few cells carry the estimate.", plots.concentration, fit)
        return [section]

    def settings(self) -> dict[str, object]:
        fit = self.fit
        simple = {k: v for k, v in fit.options.items() if isinstance(v, str | int | float)}
        settings = {"estimator": fit.estimator, **simple, "standard error": fit.inference.method}
        if len(fit.inference.draws):
            settings["refits"] = len(fit.inference.draws)
        return settings | {"seed": self.results.seed, "seed of the fit": fit.request.seed}


class PartsReporter(Reporter):
    def __init__(self, answer: Answer) -> None:
        super().__init__(answer)
        self.table = self.results.tables.get("effects_by")

    def notes(self) -> tuple[Note, ...]:
        return self.results.part_notes

    def summary_rows(self) -> dict[str, str]:
        if self.table is None:
            return {}
        rows = {}
        for row in self.table.head(_MOST_ROWS).to_dict("records"):
            ends = (row["low"], row["high"]) if row["se"] > 0 else None
            interval = f"interval {span_text(ends)}" if ends else "no standard error"
            rv = number(min(row["rv_nullification"], row["refit_rv_nullification"]), 3)
            rows[f"Effect, {row['target']}"] = (
                f"{number_in(row['effect'], ends)}, {interval}, RV {rv}"
            )
        if (rest := len(self.table) - _MOST_ROWS) > 0:
            rows["..."] = f"{counted(rest, 'more effect')} in the report and the JSON"
        return rows

    def json(self) -> dict[str, object]:
        return {"effects_by": None if self.table is None else self.table.to_dict("records")}

    def sections(self) -> list[Section]:
        if self.table is None:
            return []
        text = (
            f"Each effect has its own {level_text(self.rv.level)} interval and robustness value. "
            "Whether two of them differ is a question for their difference, which has its own."
        )
        section = Section("The parts of the effect", [text, *self.notes()], closed=False)
        section.table(self.table.drop(columns="note"))
        return [section]
