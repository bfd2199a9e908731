"""Steps that estimators share before they start: comparisons, covariates and folds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import PanelError, counted, listing
from ..panel.columns import as_list, match_name
from ..panel.core import Panel
from .fixed_effects import Regression, TwoWay


def check_panel(panel: Any) -> None:
    if not isinstance(panel, Panel):
        raise PanelError(
            f"Expected a Panel, not {type(panel).__name__}. Build one with Panel.from_frame."
        )


def covariate_names(panel: Panel, names: Any, role: str = "adjust=") -> tuple[str, ...]:
    """The panel's own spelling of these covariates, each once."""
    check_panel(panel)
    if as_list(names) and not panel.covariates:
        raise PanelError(
            f"{role} names {listing(as_list(names))}, but the panel has no covariates. Pass them "
            "as covariates= when you build it."
        )
    try:
        found = [match_name(name, panel.covariates, role) for name in as_list(names)]
    except PanelError as error:
        raise PanelError(f"{error} The panel keeps only the columns in its covariates=.") from None
    return tuple(dict.fromkeys(found))


def complete_covariates(panel: Panel, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The named covariates, zero where the outcome is missing and required elsewhere."""
    result = {}
    for name in covariate_names(panel, names):
        values = panel.covariates[name]
        if (gaps := np.isnan(values) & panel.observed).any():
            raise PanelError(
                f"Cannot adjust for {name!r}: it is missing in {panel._cells(gaps)}. Fill it in, "
                "drop those rows, or use it as a benchmark only."
            )
        result[name] = values if panel.is_balanced else np.where(panel.observed, values, 0.0)
    return result


def refuse_design_options(panel: Panel, estimator: str) -> None:
    for option, value in (("weights", panel.weights), ("cluster", panel.clusters)):
        if value is not None:
            raise PanelError(
                f"{estimator} cannot honour {option}=. Build the panel without it, or use twfe, "
                "imputation or group_time."
            )


def with_comparison(panel: Panel) -> tuple[Panel, list[str]]:
    """Without never-treated units, stop before the last cohort adopts, and compare with it."""
    last = int(panel.adoption.max())
    if last == panel.shape[1]:
        return panel, []
    keep = np.arange(panel.shape[1]) < last
    note = (
        f"No unit is never treated, so {counted(int((~keep).sum()), 'period')} without a "
        f"comparison ({listing(panel.periods[~keep])}; {int(panel.observed[:, ~keep].sum()):,} "
        f"rows) are left out. The {panel.periods[last]} cohort serves as never treated."
    )
    return panel._checked()._take_periods(keep)._checked(), [note]


def imputable(panel: Panel) -> tuple[Panel, TwoWay, list[str]]:
    """The panel without treated cells that untreated cells say nothing about, and its effects."""
    panel, notes = with_comparison(panel)
    effects = TwoWay(panel.untreated, panel.weights)
    cut_off = panel.treated & ~effects.connected()
    if cut_off.any():
        why = f"No chain of untreated cells links the unit to the period in {panel._cells(cut_off)}"
        if not (panel.treated & ~cut_off).any():
            raise PanelError(
                f"The panel is disconnected. {why}, so no treated cell has a counterfactual. Add "
                "controls that are observed both before and after treatment."
            )
        notes.append(f"{why}. These treated cells have no counterfactual and are left out.")
        panel = replace(panel, outcome=np.where(cut_off, np.nan, panel.outcome))
    return panel, effects, notes


def redundancy_note(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [
        f"Not adjusted for {listing(names)}: collinear with the fixed effects or the other "
        "covariates. A covariate that is constant within units matters only through an "
        "interaction with time."
    ]


class Adjustment:
    """The outcome less its covariates, with slopes from the untreated cells."""

    def __init__(self, panel: Panel, names: Sequence[str], effects: TwoWay | None = None) -> None:
        self.outcome = panel._filled()
        self.slopes: dict[str, float] = {}
        self.notes: list[str] = []
        if not names:
            return
        self._covariates = complete_covariates(panel, names)
        self._fit = Regression(effects or TwoWay(panel.untreated, panel.weights), self._covariates)
        if self._fit.redundant:
            everywhere = Regression(TwoWay(panel.observed), self._covariates).redundant
            if only_untreated := [name for name in self._fit.redundant if name not in everywhere]:
                raise PanelError(
                    f"The slope of {listing(only_untreated)} cannot be estimated: in untreated "
                    "cells it is collinear with the fixed effects or the other covariates, yet "
                    "in treated cells it is not. Leave it out of adjust=."
                )
            self.notes = redundancy_note(self._fit.redundant)
        if self._fit.names:
            slopes = self._fit.coefficients(self.outcome).tolist()
            self.slopes = dict(zip(self._fit.names, slopes, strict=True))
        for name, slope in self.slopes.items():
            self.outcome = self.outcome - slope * self._covariates[name]

    def pull_back(self, weights: np.ndarray) -> np.ndarray:
        """Cell weights on the raw outcome that equal these on the adjusted one."""
        if not self.slopes:
            return weights
        imbalance = np.array([np.vdot(weights, self._covariates[name]) for name in self.slopes])
        return weights - self._fit.cell_weights(imbalance)


def split_treated(rows: np.ndarray, folds: int, seed: int, who: str) -> list[np.ndarray]:
    """Treated units in random folds of near-equal size."""
    if len(rows) < 2:
        raise PanelError(
            f"Cross-fitting needs two or more treated units, and {who} has one: with that unit "
            "held out, none is left to train on. Leave folds= out; refit_riesz shows what the "
            "first stage adds."
        )
    shuffled = np.random.default_rng(seed).permutation(rows)
    return np.array_split(shuffled, min(folds, len(rows)))
