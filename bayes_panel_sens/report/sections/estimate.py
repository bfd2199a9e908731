"""The estimate and its standard error, and the effects that ``by=`` asked for."""

import re

import numpy as np

from ..._utils.display import capitalised, level_text, number, number_in, p_value, span_text
from ...checks import battery
from ...errors import counted
from ...estimators.fit import Fit
from ...notes import Code, Note, with_code
from ...options import PLACEBOS
from ...panel.naming import Names
from .. import plots
from ..answer import Answer
from ..html import Section
from . import Aside, Need, Reporter, covariates_text, joined_by_and, warning

#: More effects than this are left to the report and the JSON.
_MOST_ROWS = 12
#: What the title of another package's fit says of its method.
_METHOD = re.compile("(regression|event study|synthetic (control|DiD))$")


def _effect_words(fit: Fit, names: Names) -> str:
    """Such as ``the effect of Proposition 99 on packs per head``."""
    scope = fit.scope_in(names)
    if fit.panel.window and not scope:
        units, periods = np.nonzero(fit.panel.treated)
        times = periods - fit.panel.adoption[units]
        scope = f" over event times {times.min()} to {times.max()}"
    if trimmed := fit.details.get("trimmed"):
        scope += f", with {names.counted(len(trimmed), 'unit')} trimmed,"
    noun = "pseudo-effect before adoption" if fit.target.is_pseudo(fit.panel) else fit.target.noun
    return f"the {names.effect(noun, per_dose='doses' in fit.panel.design)}{scope}"


def _adjusted_for(fit: Fit, names: Names) -> str:
    """The fit's covariates as the user named them, or their number."""
    variables = fit.panel.variables.items()
    used = [name for name, columns in variables if set(columns) & set(fit.adjusted)]
    return covariates_text(used, names) if used else counted(len(fit.adjusted), "covariate")


def _estimator(fit: Fit) -> str:
    """To follow "by"."""
    if fit.kind.is_built_in:
        return fit.kind.title[0].lower() + fit.kind.title[1:]
    method = _METHOD.search(fit.kind.title)
    return f"our {method[0] if method else 'estimator'}"


def _standard_error(fit: Fit, value: str, names: Names) -> str:
    """Such as ``placebo standard error of 9.5 from 38 assignments``."""
    inference, panel = fit.inference, fit.panel
    role = "unit" if panel.clusters is None else "cluster"
    count, draws = int(panel.cluster_codes.max()) + 1, len(inference.draws)
    groups, clustered = names.counted(count, role), f", clustered by {names.noun(role)}"
    if role == "cluster":
        clustered = f"{clustered}, with {count:,} clusters" if role in names.labels else ""
    detail = {
        "analytic": clustered or f" with {groups}",
        "iid": ", for independent errors",
        "jackknife": f" over {groups}",
        "bootstrap": f" from {draws:,} draws of whole {names.noun(role, 2)}",
    }
    if inference.method != "given":
        how = detail.get(inference.method, f" from {draws:,} assignments")
        return f"{inference.words} standard error of {value}{how}"
    if (kind := inference.given_as) in ("analytic", "iid"):
        return f"standard error of {value}{detail[kind]}"
    return f"{kind} standard error of {value}".lstrip()


class EstimateReporter(Reporter):
    topic = "tests"

    def _inference(self, names: Names) -> str:
        fit = self.fit
        assert fit.se is not None
        text = _standard_error(fit, self.answer.text(fit.se), names)
        if own := fit.inference.own_interval:
            if own[0] == self.rv.level:
                return f"not based on the {text}"
            return f"scaled approximately from one at {level_text(own[0])}, not from the {text}"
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
        name = self.brief_names.cut(self.fit.panel.outcome_label)
        what = _effect_words(self.fit, self.brief_names)
        if what == f"the effect on {name}":
            return f"Outcome: {name}."
        return f"The table gives {what.removesuffix(',')}."

    def _base_period_only(self) -> str:
        if not (changing := self.found.unadjusted[1]):
            return ""
        names = covariates_text(changing, self.brief_names)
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
        method = f"The usual interval {verb}{self._inference(self.brief_names)}"
        if not caution:
            return Aside(f"{method}.")
        return Aside(f"{method}; it {caution}", leaves=f"The usual interval {caution}")

    def notes(self) -> tuple[Note, ...]:
        return self.fit.notes

    def paragraph(self) -> str:
        fit, answer, title = self.fit, self.answer, _estimator(self.fit)
        if fit.adjusted:
            title += f", adjusted for {_adjusted_for(fit, self.names)}"
            title += " in the base period only" if self.found.unadjusted[1] else ""
        if fit.kind.is_built_in:
            title = ", ".join(filter(None, [title, fit.panel.weighting, self._further_effects()]))
        text = f"By {title}, {_effect_words(fit, self.names)} is {answer.text(fit.effect)}"
        if (usual := self.found.usual) is None:
            text += ", with no standard error."
        else:
            caution = warning(self.found.caution, ", which {}")
            interval = f"{level_text(self.rv.level)} interval {answer.span(usual)}{caution}"
            text += f" ({interval}; {self._inference(self.names)})."
        return f"{text} {self._tests()} {self._negative_weights()}"

    def _further_effects(self) -> str:
        panel = self.fit.panel
        absorbed = joined_by_and([self.names.column(each) for each in panel.absorbed])
        trends = "" if panel.trend is None else f"a trend for each {self.names.noun('unit')}"
        parts = joined_by_and([*filter(None, [absorbed and f"{absorbed} effects", trends])])
        return parts and f"with {parts}"

    def _negative_weights(self) -> str:
        if self.found.negative_weight is None:
            return ""
        count, total = self.found.negative_weight
        return (
            f"Of the {int(self.fit.panel.treated.sum()):,} treated {self.names.cells}, {count:,} "
            f"get{'s' * (count == 1)} negative weight ({number(total, 2)} in all), so if effects "
            "vary, the estimate is not their average."
        )

    def latex_rows(self) -> dict[str, str]:
        fit, answer = self.fit, self.answer
        what = answer.noun
        if fit.panel.labels:
            what = _effect_words(fit, self.names).removeprefix("the ").removesuffix(",")
        rows = {capitalised(what): answer.text(fit.effect)}
        if fit.se is not None and (usual := self.found.usual):
            how = "" if fit.inference.method == "given" else f" ({fit.inference.words})"
            rows[f"Standard error{how}"] = answer.text(fit.se)
            caution = warning(self.found.caution, " ({})")
            rows[f"{level_text(self.rv.level)} interval{caution}"] = answer.span(usual)
        for name, rank in self.found.ranks.items():
            rows[f"{name} p-value{' (smallest possible)' * rank.is_least}"] = p_value(rank.p)
        if negative := self.found.negative_weight:
            rows[f"Negative weight on treated {self.names.cells}"] = number(negative[1], 2)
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

    def footnotes(self) -> list[str]:
        # Columns of different outcomes share the footnote, so it names none.
        unnamed = Names({**self.names.labels, "outcome": "", "treatment": ""})
        fit, what = self.fit, _effect_words(self.fit, unnamed).removesuffix(",")
        # Of a peer's leads and lags, the words for the effect say enough.
        as_taken = [
            each for each in with_code(fit.notes, Code.PEER_FIT) if "lags" not in each.values
        ]
        return [
            "" if what == "the effect" else f"The column gives {what}.",
            "The estimate has no standard error." if fit.se is None else "",
            warning(self.found.caution, "The usual interval {}."),
            self._tests() if self.found.ranks_disagree else "",
            self._negative_weights(),
            self._base_period_only(),
            *as_taken,
        ]

    def figures(self, evidence: Section) -> None:
        if self.fit.path is None:
            evidence.figure("The treated against the rest.", plots.trajectories, self.fit)
        else:
            is_staggered = len(self.fit.panel.adoption_starts) > 1
            who = "The largest cohort observed before adoption" if is_staggered else "The treated"
            whole = ", as a whole," if self.fit.target.between else ""
            whole = (
                f", for {self.fit.target.named(self.names)}," if self.fit.target.units else whole
            )
            caption = f"{who}{whole} against the counterfactual."
            evidence.figure(caption, plots.counterfactual, self.fit)

    def sections(self) -> list[Section]:
        fit, tables = self.fit, self.results.tables
        lines = [fit.panel.describe().splitlines()[0]]
        if fit.adjusted:
            lines.append(f"Adjusted for {', '.join(map(fit.panel.label, fit.adjusted))}.")
        section = Section("The fit", lines)
        section.figure("Outcomes over time.", plots.trajectories, fit)
        if (cells := tables.get(battery.cells.name)) is not None:
            caption = (
                f"Each cohort and {fit.panel.period_noun()}; open markers are before adoption."
            )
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

    def _named(self, target: str) -> str:
        """A row's estimand, which the table has only as text, in the reader's words."""
        panel = self.fit.panel
        for column in panel.variables:
            if target.startswith(f"{column} = ") or target == f"{column} missing":
                return panel.label(column) + target.removeprefix(column)
        role, _, which = target.partition(" ")
        return f"{self.names.noun(role)} {which}" if role in ("unit", "period") else target

    def notes(self) -> tuple[Note, ...]:
        return self.results.part_notes

    def footnotes(self) -> list[str]:
        if self.table is None or self.fit.target.between:
            return []
        return ["The effects by subgroup are in this column's own analysis, and not in the table."]

    def summary_rows(self) -> dict[str, str]:
        if self.table is None:
            return {}
        rows = {}
        for row in self.table.head(_MOST_ROWS).to_dict("records"):
            ends = (row["low"], row["high"]) if row["se"] > 0 else None
            interval = f"interval {span_text(ends)}" if ends else "no standard error"
            rv = number(min(row["rv_nullification"], row["refit_rv_nullification"]), 3)
            rows[f"Effect, {self._named(row['target'])}"] = (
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
        table = self.table.assign(target=self.table["target"].map(self._named)).drop(columns="note")
        subgroups = table.columns.intersection(list(self.fit.panel.variables))
        section.table(table.rename(columns={name: self.names.column(name) for name in subgroups}))
        return [section]
