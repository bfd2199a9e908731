"""The estimate, its standard error, and the fit behind them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import battery
from ...display import label_text, level_text, number, span_text
from ...errors import counted
from ...fitting.fit import Fit
from ...options import PLACEBOS
from ...panel.core import Panel
from .. import plots
from ..html import Section
from ..telling import Telling


def who_and_when(panel: Panel) -> str:
    """Such as ``California was treated from 1989``. Many units are counted, not named."""
    always = int(panel.always_treated.sum())
    adopting = panel.ever_treated & ~panel.always_treated
    manner = ""
    if panel.doses is not None:
        manner = ", in varying doses" if "doses" in panel.design else ", not always to the end"
    if not adopting.any():
        return f"{always:,} of {panel.shape[0]:,} units were treated throughout{manner}"
    treated, starts = panel.units[adopting], panel.adoption_starts
    names = [label_text(each) for each in treated]
    if len(names) > 4 or sum(map(len, names)) > 90:
        who = f"{len(names):,} of {panel.shape[0]:,} units"
    else:
        who = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
        if treated.dtype.kind in "iuf":
            who = f"Unit {who}" if len(names) == 1 else f"Units {who}"
    first, last = (label_text(each) for each in panel.periods[starts[[0, -1]]])
    when = (
        f"from {first}" if len(starts) == 1 else f"in {len(starts)} cohorts, from {first} to {last}"
    )
    if len(starts) == 1 and first.isdigit() and len(first) < 4:
        when = f"from period {first}"
    text = f"{who} {'was' if len(names) == 1 else 'were'} treated {when}{manner}"
    if always:
        text += f"; {always:,} more {'was' if always == 1 else 'were'} treated throughout"
    return text


def effect_words(fit: Fit) -> str:
    """Such as ``the effect on cigsale``."""
    of = " of one unit of dose" if "doses" in fit.panel.design else ""
    scope = fit.scope
    if fit.panel.window and not scope:
        units, periods = np.nonzero(fit.panel.treated)
        times = periods - fit.panel.adoption[units]
        scope = f" over event times {times.min()} to {times.max()}"
    if trimmed := fit.details.get("trimmed"):
        scope += f", with {counted(len(trimmed), 'unit')} trimmed,"
    return f"the {fit.target.noun}{of} on {fit.panel.outcome_name}{scope}"


class Told(Telling):
    order, section_order = 10, 75

    @property
    def _quantity(self) -> str:
        return "Difference" if self.fit.target.between else "Effect"

    def headline(self) -> list[str]:
        fit, level = self.fit, self.rv.level
        text = (
            f"{who_and_when(fit.panel)}. {fit.kind.title} puts {effect_words(fit)} at "
            f"{number(fit.effect)}"
        )
        if (interval := fit.interval(level)) is None:
            return [f"{text}, with no standard error."]
        text += (
            f" ({fit.inference.words} standard error {number(fit.se)}; {level_text(level)} "
            f"interval {span_text(interval)}"
        )
        if fit.inference.df is not None:
            text += f", {fit.inference.quantile_words}"
        if fit.inference.p_absolute is not None:
            text += f"; placebo rank p = {number(fit.inference.p_absolute, 2)}"
        return [f"{text})."]

    def to_report(self) -> list[str]:
        return ["the estimate"]

    def notes(self) -> tuple[str, ...]:
        return (*self.fit.panel.notes, *self.fit.notes)

    def paragraph(self) -> str:
        fit, kind, level = self.fit, self.fit.kind, self.rv.level
        title = kind.title[0].lower() + kind.title[1:] if kind.is_built_in else "our estimator"
        text = (
            f"{who_and_when(fit.panel)}. By {title}, {effect_words(fit)} is {number(fit.effect, 3)}"
        )
        if (interval := fit.interval(level)) is None:
            return f"{text}."
        return f"{text} ({level_text(level)} interval {span_text(interval, 3)})."

    def latex_rows(self) -> dict[str, str]:
        rows = {self._quantity: number(self.fit.effect)}
        if (interval := self.fit.interval(self.rv.level)) is not None:
            rows[f"Standard error ({self.fit.inference.words})"] = number(self.fit.se)
            rows[f"{level_text(self.rv.level)} interval"] = span_text(interval, 3)
        return rows

    def summary_rows(self) -> dict[str, str]:
        fit = self.fit
        se = "none" if fit.se is None else f"{number(fit.se)} ({fit.inference.words})"
        return {self._quantity: number(fit.effect), "Standard error": se}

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
            who = "The largest cohort" if len(self.fit.panel.adoption_starts) > 1 else "The treated"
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
