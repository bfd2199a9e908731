"""Steps that estimators share before they start: comparisons, covariates and folds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.fixed_effects import FixedEffects, Regression
from ..errors import PanelError, counted, listing
from .columns import as_list, match_name
from .core import Panel


def check_panel(panel: Any) -> None:
    if not isinstance(panel, Panel):
        raise PanelError(
            f"Expected a Panel, not {type(panel).__name__}. Build one with Panel.from_frame."
        )


def covariate_names(panel: Panel, names: Any, role: str = "adjust=") -> tuple[str, ...]:
    """The panel's own spelling of these covariates, each once. A category gives its indicators."""
    check_panel(panel)
    if as_list(names) and not panel.covariates:
        raise PanelError(
            f"{role} names {listing(as_list(names))}, but the panel has no covariates. Pass them "
            "as covariates= when you build it."
        )
    try:
        known = {**{name: (name,) for name in panel.covariates}, **panel.categories}
        columns = [known[match_name(name, known, role)] for name in as_list(names)]
    except PanelError as error:
        raise PanelError(f"{error} The panel keeps only the columns in its covariates=.") from None
    return tuple(dict.fromkeys(column for each in columns for column in each))


def complete_covariates(panel: Panel, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The named covariates, zero where the outcome is missing and required elsewhere."""
    result = {}
    for name in covariate_names(panel, names):
        values = panel.covariates[name]
        if (gaps := np.isnan(values) & panel.observed).any():
            raise PanelError(
                f"Cannot adjust for {name!r}: it is missing in {panel.name_cells(gaps)}. Fill it "
                "in, use it as a benchmark only, or use imputation, which leaves such rows out."
            )
        result[name] = values if panel.is_balanced else np.where(panel.observed, values, 0.0)
    return result


def with_covariates_known(panel: Panel, names: Sequence[str]) -> tuple[Panel, list[str]]:
    """The panel without the cells in which one of these covariates is missing."""
    gaps = {
        name: np.isnan(panel.covariates[name]) & panel.observed
        for name in covariate_names(panel, names)
    }
    gaps = {name: cells for name, cells in gaps.items() if cells.any()}
    if not gaps:
        return panel, []
    cells = np.logical_or.reduce(list(gaps.values()))
    incomplete = [name for name, columns in panel.variables.items() if gaps.keys() & set(columns)]
    note = (
        f"Left out {counted(int(cells.sum()), 'row')} in which {listing(incomplete)} is missing "
        f"({int((cells & panel.treated).sum()):,} treated), in {panel.name_cells(cells)}."
    )
    if not (panel.treated & ~cells).any():
        raise PanelError(f"{note} No treated cell is left. Fill it in, or do not adjust for it.")
    return panel.without_cells(cells).usable(), [note]


def with_a_before(panel: Panel) -> tuple[Panel, list[str]]:
    """The panel without its always-treated units."""
    always = panel.always_treated
    if not always.any():
        return panel, []
    if always.all():
        raise PanelError("Every unit is treated in every period, so none has an untreated past.")
    note = f"Dropped {panel.name_always_treated()}."
    try:
        return panel.take_units(np.flatnonzero(~always)).usable(), [note]
    except PanelError as error:
        raise PanelError(f"{note} {error}") from None


def with_comparison(panel: Panel) -> tuple[Panel, list[str]]:
    """The part of a panel in which every treated unit has a before and a comparison.

    Without never-treated units, it stops before the last cohort adopts. Doses that reach nine
    in ten units at once are compared with each other.
    """
    panel, notes = with_a_before(panel)
    last = int(panel.adoption.max())
    if last == panel.shape[1]:
        return panel, notes
    if last == 0:
        raise PanelError(
            "Every unit is treated in the first period, so none has an untreated past."
        )
    first = int(panel.adoption.min())
    is_at_once = not (panel.observed & ~panel.since_adoption)[:, first:].any()
    if "doses" in panel.design and (is_at_once or np.mean(panel.adoption == first) >= 0.9):
        return panel, notes
    if panel.doses is not None and is_at_once:
        raise PanelError(
            f"Every unit adopts in {panel.periods[first]}, at one dose, so none can show what "
            "would have happened at adoption. Add units that are treated later or never."
        )
    keep = np.arange(panel.shape[1]) < last - panel.anticipation
    note = (
        f"No unit is never treated. Left out {counted(int((~keep).sum()), 'period')} without a "
        f"comparison ({listing(panel.periods[~keep])}; {int(panel.observed[:, ~keep].sum()):,} "
        f"rows). The {panel.periods[last]} cohort serves as never treated."
    )
    return panel.checked().take_periods(keep).checked(), [*notes, note]


def imputable(panel: Panel, adjust: Sequence[str]) -> tuple[Panel, FixedEffects, list[str]]:
    """The panel without treated cells that untreated cells say nothing about, and its effects."""
    panel, notes = with_covariates_known(panel, adjust)
    # Where treatment switches off, units that were treated become comparisons again.
    panel, dropped = with_comparison(panel) if panel.doses is None else with_a_before(panel)
    notes += dropped
    effects = panel.fixed_effects(panel.untreated)
    cut_off = panel.treated & ~effects.connected()
    if cut_off.any():
        cells = panel.name_cells(cut_off)
        why = f"No chain of untreated cells links the unit to the period in {cells}"
        if panel.further_effects:
            why = f"The untreated cells do not settle {listing(panel.further_effects)} in {cells}"
        if not (panel.treated & ~cut_off).any():
            raise PanelError(
                f"The panel is disconnected. {why}, so no treated cell has a counterfactual. Add "
                "controls that are observed both before and after treatment."
            )
        notes.append(f"{why}. These treated cells have no counterfactual and are left out.")
        panel = panel.without_cells(cut_off)
    return panel, effects, notes


def redundancy_note(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [
        f"Not adjusted for {listing(names)}: collinear with the fixed effects or the other "
        "covariates. A covariate that is constant within units matters only through an "
        "interaction with time."
    ]


def event_time_note(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [
        f"Effects before adoption, their test and the breakdown come without adjusting for "
        f"{listing(names)}, which the event times explain in full."
    ]


def shows_interactions(treatment: np.ndarray) -> bool:
    """Whether a regressor that is zero wherever this treatment is can be taken to vary the effect.

    Among doses, a few cells without any show nothing.
    """
    untreated = treatment == 0
    return bool(untreated.any() and (np.isin(treatment, (0, 1)).all() or untreated.mean() >= 0.1))


def interaction_note(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [
        f"The regression lets the effect vary with {listing(names)}, so the treatment's "
        "coefficient is the effect where that is 0, and no average. For an average, leave it out, "
        "or use imputation and aggregate."
    ]


class Adjustment:
    """The outcome less its covariates, with slopes from the untreated cells."""

    def __init__(
        self, panel: Panel, names: Sequence[str], effects: FixedEffects | None = None
    ) -> None:
        self.outcome = panel.filled_outcome
        self.slopes: dict[str, float] = {}
        self.notes: list[str] = []
        if not names:
            return
        self._covariates = complete_covariates(panel, names)
        self._fit = Regression(effects or panel.fixed_effects(panel.untreated), self._covariates)
        if self._fit.redundant:
            everywhere = Regression(panel.fixed_effects(panel.observed), self._covariates).redundant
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


# A cohort's past as a panel of its own, in which adoption comes earlier than it did.


@dataclass(frozen=True, eq=False)
class PreTreatment:
    """One cohort of a panel and its comparison units, before the cohort adopted.

    Those are the never-treated units, and ``with_later`` the ones that adopt after it.
    """

    source: Panel
    start: int
    with_later: bool = False

    @cached_property
    def _seen(self) -> np.ndarray:
        members = self.source.adoption == self.start
        return np.flatnonzero(self.source.observed[members, : self.start].any(axis=0))

    @property
    def first(self) -> int:
        """The position of the cohort's first observed period, which need not be the panel's."""
        return int(self._seen.min(initial=self.start))

    @property
    def reference(self) -> int:
        """The position of its last observed period before adoption; -1 if it has none."""
        return int(self._seen.max(initial=-1))

    @property
    def length(self) -> int:
        """The number of periods in which nothing has happened yet."""
        return self.start - self.source.anticipation - self.first

    def _part(self, whole: Panel) -> Panel:
        """Its units' rows of a panel with the source's units. Only the cohort is ever treated."""
        adoption = self.source.adoption
        members = adoption == self.start
        others = adoption > self.start if self.with_later else ~self.source.ever_treated
        part = replace(whole, adoption=np.where(members, whole.adoption, whole.shape[1]))
        kept = members | others
        return part if kept.all() else part.take_units(np.flatnonzero(kept))

    def panel(self, periods: int, treated: int) -> Panel:
        """The first ``periods``, with the cohort treated in the last ``treated`` of them."""
        source = self.source
        positions = np.arange(source.shape[1]) - self.first
        early = source.take_periods((positions >= 0) & (positions < periods))
        doses = None
        if source.doses is not None:  # its first real doses, as far as it has any
            since = np.minimum(self.start + np.arange(treated), source.shape[1] - 1)
            members = source.adoption == self.start
            doses = np.zeros(early.shape)
            doses[members, periods - treated :] = source.doses[np.ix_(members, since)]
        adoption = np.full(source.shape[0], periods - treated)
        return self._part(replace(early, adoption=adoption, doses=doses, anticipation=0, notes=()))

    def held_out(self, half: bool) -> Panel:
        """Its past, with each unit of the cohort treated after its own first period, or half."""
        length = self.reference + 1 - self.first
        if length < 2:
            raise PanelError("the cohort has no period to hold out")
        early = self.panel(length, 1)
        seen_for = length - early.observed.argmax(axis=1)
        treated = (seen_for // 2 if half else seen_for - 1) * early.ever_treated
        kept = np.flatnonzero((treated > 0) | ~early.ever_treated)
        return replace(early, adoption=length - treated, doses=None).take_units(kept).usable()

    def anchored(self) -> Panel:
        """All periods, with the cohort treated from its reference period on.

        A unit that enters in that period keeps it, since it needs an untreated one.
        """
        if self.reference < 0:
            raise PanelError("the cohort has no period before adoption")
        source, members = self.source, self.source.adoption == self.start
        if self.with_later:
            source = source.without_cells(source.since_adoption & ~members[:, None])
        adoption = np.maximum(self.reference, source.observed.argmax(axis=1) + 1)
        doses = source.doses
        if doses is not None:
            early = (np.arange(source.shape[1]) >= adoption[:, None]) & ~source.since_adoption
            doses = np.where(early, 1.0, doses) * members[:, None]
        return self._part(replace(source, adoption=adoption, doses=doses)).usable()
