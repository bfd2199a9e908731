"""The sample that an estimator uses: its units, periods and cells, and its covariates.

A function that leaves something out returns the smaller panel, with a note of each exclusion.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._numerics.fixed_effects import FixedEffects, Regression
from ..errors import PanelError, counted, listing
from ..notes import Code, Exclusion, Note, Reason, excluded
from .columns import as_list, match_name
from .comparisons import with_comparison, without_always_treated
from .core import Panel
from .grid import first_cells
from .window import rebalance_window

#: With doses, a smaller share of untreated cells is too few to recognise an interaction by.
_LEAST_UNTREATED = 0.1
_IF_CONFOUNDER = "If it is a confounder, guessing them or not adjusting for it biases the effect."


def check_panel(panel: object) -> None:
    if not isinstance(panel, Panel):
        raise PanelError(
            f"Expected a Panel, not {type(panel).__name__}. Build one with Panel.from_frame."
        )


# Units, periods and cells


def with_covariates_known(panel: Panel, names: Sequence[str]) -> tuple[Panel, list[Note]]:
    """The panel without the cells in which one of these covariates is missing."""
    names = covariate_names(panel, names)
    gaps = {name: np.isnan(panel.covariates[name]) & panel.observed for name in names}
    gaps = {name: cells for name, cells in gaps.items() if cells.any()}
    if not gaps:
        return panel, []
    cells = np.logical_or.reduce(list(gaps.values()))
    incomplete = [name for name, columns in panel.variables.items() if gaps.keys() & set(columns)]
    count, treated = int(cells.sum()), int((cells & panel.treated).sum())
    which = "one of " * (len(incomplete) > 1) + listing(map(panel.label, incomplete))
    note = excluded(
        f"Left out {counted(count, 'row')} in which {which} is missing "
        f"({treated:,} treated), in {panel.name_cells(cells)}.",
        Exclusion("cells", count, Reason.NO_COVARIATE),
        covariates=tuple(incomplete),
        treated=treated,
    )
    if not (panel.treated & ~cells).any():
        raise PanelError(f"{note} No treated cell is left. Add its true values. {_IF_CONFOUNDER}")
    if panel.balanced_window:
        part = rebalance_window(panel, cells, Reason.NO_COVARIATE)
        return replace(part, notes=panel.notes), [note, *part.notes[len(panel.notes) :]]
    return panel.without_cells(cells).usable({Reason.NO_COVARIATE: cells}), [note]


def imputable(panel: Panel, adjust: Sequence[str]) -> tuple[Panel, FixedEffects, list[Note]]:
    """The panel without treated cells that cannot be imputed, and its untreated cells' effects."""
    panel, notes = with_covariates_known(panel, adjust)
    # Where treatment switches off, units that were treated become comparisons again.
    restrict = with_comparison if panel.doses is None else without_always_treated
    panel, dropped = restrict(panel)
    notes += dropped
    effects = panel.fixed_effects(panel.untreated)
    cut_off = panel.treated & ~effects.connected()
    if cut_off.any():
        cells = panel.name_cells(cut_off)
        why = f"No chain of untreated cells links the unit to the period in {cells}"
        if panel.further_effects:
            further = listing(map(panel.label, panel.further_effects))
            why = f"The untreated cells do not settle {further} in {cells}"
        if not (panel.treated & ~cut_off).any():
            raise PanelError(
                f"The panel is disconnected. {why}, so no treated cell has a counterfactual. Add "
                "controls that are observed both before and after treatment."
            )
        text = f"{why}. These treated cells have no counterfactual and are left out."
        notes.append(no_comparison_note(text, panel, cut_off))
        panel = panel.without_cells(cut_off)
    return panel, effects, notes


def no_comparison_note(text: str, panel: Panel, cells: np.ndarray) -> Note:
    """The exclusion of these treated cells. Its values name the first few, as the text does."""
    exclusion = Exclusion("cells", int(cells.sum()), Reason.NO_COMPARISON)
    return excluded(text, exclusion, cells=first_cells(panel.units, panel.periods, cells))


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


@dataclass(frozen=True, eq=False)
class PreTreatment:
    """One cohort and its comparison group, as panels in which adoption comes earlier than it did.

    Backtests and event studies refit on these. The cohort adopts at position ``start``. Its
    comparison group is the never-treated units, and ``with_later`` those not yet treated too.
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
        """The number of its pre-treatment periods, without those of anticipation."""
        return self.start - self.source.anticipation - self.first

    def _part(self, whole: Panel) -> Panel:
        """The cohort's and its comparison group's rows, with only the cohort ever treated."""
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
        if source.doses is not None:
            # The cohort gets its first real doses, and the last one again if they run out.
            since = np.minimum(self.start + np.arange(treated), source.shape[1] - 1)
            members = source.adoption == self.start
            doses = np.zeros(early.shape)
            doses[members, periods - treated :] = source.doses[np.ix_(members, since)]
        adoption = np.full(source.shape[0], periods - treated)
        return self._part(replace(early, adoption=adoption, doses=doses, anticipation=0, notes=()))

    def held_out(self, half: bool) -> Panel:
        """The pre-treatment periods, with the later ones treated so that a refit must predict them.

        Each unit of the cohort keeps its first period untreated, or with ``half`` its first half.
        """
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

        A unit that is first observed in that period is treated from the next one on, because it
        needs an untreated period.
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


# Covariates


def covariate_names(
    panel: Panel, names: Hashable | Iterable[Hashable], role: str = "adjust="
) -> tuple[str, ...]:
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
                f"Cannot adjust for {name!r}: it is missing in {panel.name_cells(gaps)}. Use "
                "imputation or matrix_completion, which leave such rows out, or add its true "
                f"values. {_IF_CONFOUNDER}"
            )
        result[name] = values if panel.is_balanced else np.where(panel.observed, values, 0.0)
    return result


class Adjustment:
    """The outcome less its covariates, with slopes from the untreated cells."""

    def __init__(
        self, panel: Panel, names: Sequence[str], effects: FixedEffects | None = None
    ) -> None:
        self.outcome = panel.filled_outcome
        self.slopes: dict[str, float] = {}
        self.notes: list[Note] = []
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
                    "in treated cells it is not. If it is a cause of its own, such as a second "
                    "policy, adjust for it with twfe, which assumes that the treatment's effect "
                    "does not vary with it. Left out of adjust=, its effect counts as the "
                    "treatment's: right only for an interaction with treatment, or a result of it."
                )
            self.notes = redundancy_note(panel, self._fit.redundant)
        if self._fit.names:
            slopes = self._fit.coefficients(self.outcome).tolist()
            self.slopes = dict(zip(self._fit.names, slopes, strict=True))
        for name, slope in self.slopes.items():
            self.outcome = self.outcome - slope * self._covariates[name]

    def pull_back(self, weights: np.ndarray) -> np.ndarray:
        """Cell weights that give on the raw outcome what these give on the adjusted one."""
        if not self.slopes:
            return weights
        imbalance = np.array([np.vdot(weights, self._covariates[name]) for name in self.slopes])
        return weights - self._fit.cell_weights(imbalance)


def shows_interactions(treatment: np.ndarray) -> bool:
    """Whether a regressor that is zero in every untreated cell is an interaction with treatment.

    Where nearly every cell has a dose, it may be zero in the few others by chance.
    """
    untreated = treatment == 0
    return bool(
        untreated.any()
        and (np.isin(treatment, (0, 1)).all() or untreated.mean() >= _LEAST_UNTREATED)
    )


def interaction_note(panel: Panel, names: Sequence[str]) -> list[Note]:
    if not names:
        return []
    text = (
        f"The regression lets the effect vary with {listing(map(panel.label, names))}, so the "
        "treatment's coefficient is the effect where that is 0, and no average. If it is an "
        "interaction with treatment, use imputation without it for an average. If it is a cause of "
        "its own, such as a second policy, keep it."
    )
    return [Note(Code.NOT_AN_AVERAGE, text, interactions=tuple(names))]


def redundancy_note(panel: Panel, names: Sequence[str]) -> list[Note]:
    if not names:
        return []
    text = (
        f"Not adjusted for {listing(map(panel.label, names))}: collinear with the fixed effects or "
        "the other covariates. A covariate that is constant within units matters only through an "
        "interaction with time."
    )
    return [Note(Code.COVARIATE_UNUSED, text, covariates=tuple(names))]


def event_time_note(panel: Panel, names: Sequence[str]) -> list[Note]:
    if not names:
        return []
    text = (
        "Effects before adoption, their test and the relative-magnitudes breakdown come without "
        f"adjusting for {listing(map(panel.label, names))}, which the event times explain in full."
    )
    return [Note(Code.COVARIATE_UNUSED, text, covariates=tuple(names))]
