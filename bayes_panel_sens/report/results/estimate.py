"""The estimate, its standard error, and the fit behind them."""

from __future__ import annotations

from typing import Any

from ..._utils.display import level_text, number, p_text, p_value
from ...checks import battery
from ...effect.estimand import negative_weight
from ...errors import counted
from ...estimators.fit import Fit
from ...options import PLACEBOS
from .. import plots
from ..answer import may_be_narrow
from ..html import Section
from ..sample import (
    adjusted_for,
    dropped_units,
    effect_words,
    negative_weights,
    short,
    who_and_when,
)
from ..telling import Aside, Telling
from .audits import rmspe_p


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


class Told(Telling):
    order, section_order, topic = 10, 75, "tests"

    @property
    def _p_values(self) -> dict[str, float]:
        """The tests of no effect that rank the estimate among placebos, by name."""
        values = {"Placebo rank": self.fit.inference.p_absolute}
        if self.fit.kind.ranks_by_rmspe:
            values["Abadie's RMSPE ratio"] = rmspe_p(self.analysis)
        return {name: p for name, p in values.items() if p is not None}

    def _inference(self) -> str:
        fit = self.fit
        assert fit.se is not None
        text = _standard_error(fit, self.answer.text(fit.se))
        return text if fit.inference.df is None else f"{text}, and {fit.inference.quantile_words}"

    def _tests(self) -> str:
        if not (tests := self._p_values):
            return ""
        text = ", and ".join(f"{name} gives {p_text(p)}" for name, p in tests.items())
        text = ("against zero, " if self.rv.null else "") + text.replace("Placebo", "the placebo")
        return f"{text[0].upper()}{text[1:]}."

    def opening(self) -> str:
        fit, panel = self.fit, self.fit.panel
        name = short(panel.outcome_name)
        what = effect_words(fit, name)
        if what == f"the effect on {name}":
            return f"{who_and_when(panel, others=True)}. Outcome: {name}."
        return f"{who_and_when(panel, others=True)}. The table gives {what.removesuffix(',')}."

    def headline(self) -> list[str]:
        if self.fit.se is None:
            return ["The estimate has no standard error."]
        caution = "; it may be too narrow (see the notes)" if may_be_narrow(self.fit.notes) else ""
        article = "an " if self.fit.inference.method in ("analytic", "iid") else "a "
        method = f"The usual interval takes {article}{self._inference()}{caution}."
        return [Aside(method), Aside(self._tests())]

    def notes(self) -> tuple[str, ...]:
        return (*self.fit.panel.notes, *self.fit.notes)

    def paragraph(self) -> str:
        fit, kind, answer = self.fit, self.fit.kind, self.answer
        title = kind.title[0].lower() + kind.title[1:] if kind.is_built_in else "our estimator"
        if fit.adjusted:
            title += f", adjusted for {adjusted_for(fit)}"
        text = (
            f"By {title}, {effect_words(fit, fit.panel.outcome_name)} is {answer.text(fit.effect)}"
        )
        if answer.usual is None:
            text += ", with no standard error."
        else:
            caution = ", which may be too narrow" if may_be_narrow(fit.notes) else ""
            interval = f"{level_text(self.rv.level)} interval {answer.span(answer.usual)}{caution}"
            text += f" ({interval}; {self._inference()})."
        sample = f"{who_and_when(fit.panel)}. {dropped_units(fit)}"
        return f"{sample} {text} {self._tests()} {negative_weights(fit)}"

    def latex_rows(self) -> dict[str, str]:
        fit, answer = self.fit, self.answer
        rows = {answer.noun.capitalize(): answer.text(fit.effect)}
        if fit.se is not None and answer.usual:
            rows[f"Standard error ({fit.inference.words})"] = answer.text(fit.se)
            rows[f"{level_text(self.rv.level)} interval"] = answer.span(answer.usual)
        rows |= {f"{name} p-value": p_value(p) for name, p in self._p_values.items()}
        if found := negative_weight(fit):
            rows["Negative weight on treated cells"] = number(found[1], 2)
        return rows

    def summary_rows(self) -> dict[str, str]:
        fit = self.fit
        se = "none" if fit.se is None else f"{number(fit.se)} ({fit.inference.words})"
        return {self.answer.noun.capitalize(): number(fit.effect), "Standard error": se}

    def json(self) -> dict[str, Any]:
        fit, inference = self.fit, self.fit.inference
        p = {"left": inference.p_left, "right": inference.p_right, "absolute": inference.p_absolute}
        return {
            "estimator": fit.estimator,
            "target": str(fit.target),
            "effect": fit.effect,
            "se": fit.se,
            "se_method": inference.method,
            "df": inference.df,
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
            who = "The largest cohort with a past" if is_staggered else "The treated"
            whole = "" if self.fit.target.is_plain else ", as a whole,"
            caption = f"{who}{whole} against the counterfactual."
            evidence.figure(caption, plots.counterfactual, self.fit)

    def sections(self) -> list[Section]:
        fit, tables = self.fit, self.analysis.tables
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

    def settings(self) -> dict[str, Any]:
        fit = self.fit
        simple = {k: v for k, v in fit.options.items() if isinstance(v, str | int | float)}
        settings = {"estimator": fit.estimator, **simple, "standard error": fit.inference.method}
        if len(fit.inference.draws):
            settings["refits"] = len(fit.inference.draws)
        return settings | {"seed": self.analysis.seed, "seed of the fit": fit.request.seed}
