"""The units x periods grid: a panel's arrays, their parts, and the limits on their size."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._numerics.fixed_effects import FixedEffects
from ..errors import PanelError, counted, listing
from ..notes import Code, Note, Reason, as_note, with_code
from ..options import Population
from .labels import first_few
from .naming import Names, outcome_label, unlogged_label
from .reasons import emptied_note, name_without_untreated

# Sizes past which work is refused, before anything large is allocated.
_MAX_CELLS = 100_000_000
MAX_SYNTHETIC_CELLS = 20_000_000
MAX_SYNTHETIC_PERIODS = 2_000
MAX_COMPLETION_CELLS = 2_000_000
MAX_FUNCTION_CELLS = 20_000
#: For the backtests, and an analysis's event study. Each needs a periods x periods covariance.
MAX_COVARIANCE_PERIODS = 1_500

#: A grid above this size must be at least ``_MIN_FILL`` full, with two rows in a typical period.
_SPARSE_CELLS = 5_000_000
_MIN_FILL = 0.05
#: A value below this share of the outcome's range is taken for rounding error.
_ROUNDING_ERROR = 1e-11

_WHO_KEEPS = "A regression (twfe) keeps such units, and the other estimators drop them."

_Selection = np.ndarray | tuple[slice, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The base of ``Panel``: what estimators and the readers of tables need of a panel.

    ``Panel`` explains the fields that users see.
    """

    outcome: np.ndarray
    adoption: np.ndarray
    units: pd.Index
    periods: pd.Index
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    outcome_name: str = "outcome"
    notes: tuple[Note, ...] = ()
    doses: np.ndarray | None = None
    absorbed: Mapping[str, np.ndarray] = field(default_factory=dict)
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    #: Each unit's group, if every absorbed effect is a group of units by period.
    strata: np.ndarray | None = None
    #: Each period's time, if units have trends.
    trend: np.ndarray | None = None
    #: The number of rows behind each cell, if they were collapsed.
    row_counts: np.ndarray | None = None
    #: What was left out of the treated units' paths on purpose. Those cells are missing.
    anticipation: int = 0
    window: tuple[int, int] | None = None
    balanced_window: bool = False
    #: Each category's first label, which has no indicator.
    first_labels: Mapping[str, str] = field(default_factory=dict)
    #: In a placebo panel, ``units`` with each placebo unit's label replaced by that of the treated
    #: unit whose treatment it was given.
    stands_for: pd.Index | None = None
    #: Whether the outcome is a natural logarithm; None if the user has not said.
    logged: bool | None = None
    #: The reader's words, by column or by role.
    labels: Mapping[str, str] = field(default_factory=dict)
    #: The columns that gave the ``"treatment"`` and the ``"weights"``, where they are known.
    given_by: Mapping[str, str] = field(default_factory=dict)

    # Cells

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of units and of periods."""
        return self.outcome.shape[0], self.outcome.shape[1]

    @cached_property
    def observed(self) -> np.ndarray:
        """Units x periods, true where the outcome is known."""
        return ~np.isnan(self.outcome)

    @cached_property
    def n_observed(self) -> int:
        """The number of observed cells: the ``n`` of ``alpha = n * c``."""
        return int(np.count_nonzero(self.observed))

    @property
    def is_balanced(self) -> bool:
        """Whether every cell is observed."""
        return self.n_observed == self.outcome.size

    @property
    def filled_outcome(self) -> np.ndarray:
        """The outcome with zeros in missing cells."""
        return self.outcome if self.is_balanced else np.where(self.observed, self.outcome, 0.0)

    @cached_property
    def _outcome_range(self) -> float:
        return np.fmax.reduce(self.outcome, axis=None) - np.fmin.reduce(self.outcome, axis=None)

    def without_rounding(self, values: ArrayLike) -> np.ndarray:
        """Numbers in the outcome's units, with zero for rounding error. A scalar stays a scalar."""
        return np.where(np.abs(values) < _ROUNDING_ERROR * self._outcome_range, 0.0, values)[()]

    without_dust = without_rounding  # the name that released programs may call

    # Treatment

    @property
    def since_adoption(self) -> np.ndarray:
        """Units x periods, true from each unit's adoption on."""
        if self.shape[0] <= self.shape[1]:
            return np.arange(self.shape[1]) >= self.adoption[:, None]
        starts = np.arange(self.shape[1] + 1)[:, None]  # with many units, a look-up is quicker
        return (np.arange(self.shape[1]) >= starts).take(self.adoption, axis=0)

    @cached_property
    def treated(self) -> np.ndarray:
        """Units x periods, true in the observed cells that are treated."""
        on = self.since_adoption if self.doses is None else self.doses != 0
        return on if self.is_balanced else on & self.observed

    @property
    def untreated(self) -> np.ndarray:
        """Units x periods, true in the observed cells that are not treated."""
        return self.observed & ~self.treated

    @property
    def treatment(self) -> np.ndarray:
        """Units x periods: the treatment as numbers, and zero in missing cells."""
        return self.treated.astype(float) if self.doses is None else self.doses * self.observed

    @property
    def followed(self) -> np.ndarray:
        """The observed cells, less those in which treatment has switched off again."""
        if self.doses is None:
            return self.observed
        return self.treated | (self.observed & ~self.since_adoption)

    @cached_property
    def ever_treated(self) -> np.ndarray:
        """For each unit, whether it is treated within the panel."""
        return self.adoption < self.shape[1]

    @property
    def always_treated(self) -> np.ndarray:
        """For each unit, whether it has no untreated cell. ``without_untreated`` says why."""
        if self.is_balanced and self.doses is None:
            return self.adoption == 0
        return ~np.asarray(self.untreated.any(axis=1))

    @property
    def without_untreated(self) -> dict[Reason, np.ndarray]:
        """The units of ``always_treated``, as a mask for each reason that occurs.

        Only ``ALWAYS_TREATED`` says that they were treated throughout. Notes hold the reasons that
        the arrays no longer show.
        """
        left = self.always_treated
        found: dict[Reason, np.ndarray] = {}
        for note in with_code(self.notes, Code.NO_PAST):
            named, reason = np.zeros_like(left), Reason(str(note.values["reason"]))
            named[left] = self.units[left].map(str).isin(note.values["units"])
            found[reason] = found.get(reason, False) | named
            left = left & ~named
        found[Reason.NO_PAST] = found.get(Reason.NO_PAST, False) | (left & (self.adoption > 0))
        found = {Reason.ALWAYS_TREATED: left & (self.adoption == 0), **found}
        return {reason: units for reason, units in found.items() if units.any()}

    @cached_property
    def only_compared(self) -> np.ndarray:
        """For each unit, whether a balanced window left it only its cells before adoption."""
        if not self.balanced_window:
            return np.zeros(self.shape[0], dtype=bool)
        return self.ever_treated & ~np.isin(self.adoption, self.adoption[self.treated.any(axis=1)])

    @property
    def studied(self) -> np.ndarray:
        """For each unit, whether it is treated within the panel, and not ``only_compared``."""
        return self.ever_treated & ~self.only_compared

    @property
    def adopters(self) -> np.ndarray:
        """For each unit, whether it is seen treated, and not at one level from start to end."""
        constant = self.always_treated
        if self.doses is not None:
            doses = np.where(self.observed, self.doses, np.nan)
            constant &= np.fmax.reduce(doses, axis=1) == np.fmin.reduce(doses, axis=1)
        return self.studied & ~constant

    @cached_property
    def cohort_starts(self) -> np.ndarray:
        """The positions at which a cohort adopts, in order."""
        return np.flatnonzero(np.bincount(self.adoption)[: self.shape[1]])

    @property
    def studied_starts(self) -> np.ndarray:
        """``cohort_starts``, not counting the units that are ``only_compared``."""
        return (
            np.unique(self.adoption[self.studied]) if self.balanced_window else self.cohort_starts
        )

    @property
    def adoption_starts(self) -> np.ndarray:
        """``cohort_starts``, not counting the units that are always treated."""
        return np.unique(self.adoption[self.ever_treated & ~self.always_treated])

    @cached_property
    def cohort_of_unit(self) -> np.ndarray:
        """Each unit's place in ``cohort_starts``; one past the last if it is never treated."""
        return np.searchsorted(self.cohort_starts, np.arange(self.shape[1] + 1))[self.adoption]

    @property
    def design(self) -> dict[str, str]:
        """What the panel has that not every estimator can honour, with each part in words."""
        parts = {}
        if self.weights is not None:
            part = "weights" if self.weights.ndim == 1 else "changing weights"
            words = "weights=" if self.weights.ndim == 1 else "weights that change over time"
            parts[part] = words if self.row_counts is None else "the weights that collapse= gives"
        if self.clusters is not None:
            parts["clusters"] = "cluster="
        if self.doses is not None:
            kind, cells = irregular_treatment(self)
            if cells.any():
                words = "is a dose, not binary," if kind == "doses" else "reverses, off"
                parts[kind] = f"a treatment that {words} in {self.name_cells(cells)}"
        if self.absorbed and self.strata is not None:
            parts["strata"] = "absorb="
        elif self.absorbed:
            parts["absorbed"] = "absorb= other than groups of units by period"
        if self.trend is not None:
            parts["trends"] = "unit_trends="
        return parts

    # Weights, clusters and fixed effects

    @property
    def weight_by_unit(self) -> np.ndarray:
        """Each unit's weight, or its mean if that changes; ones if there are none."""
        if self.weights is None:
            return np.ones(self.shape[0])
        return self.weights if self.weights.ndim == 1 else self.weights.mean(axis=1)

    @property
    def weight_by_cell(self) -> np.ndarray:
        """Each cell's weight, as a view."""
        weights = np.ones(1) if self.weights is None else self.weights
        return np.broadcast_to(weights.reshape(len(weights), -1), self.shape)

    @cached_property
    def relative_weights(self) -> np.ndarray | None:
        """Weights that broadcast to the cells and average one where observed; None if equal."""
        if self.weights is None:
            return None
        mean = np.mean(self.weight_by_cell, where=self.observed)
        return self.weights.reshape(self.shape[0], -1) / mean

    def per_weight(self, values: np.ndarray) -> np.ndarray:
        """Cell weights ``c`` as the representer of the weighted population, ``c / w``."""
        return values if self.relative_weights is None else values / self.relative_weights

    def in_population(self, population: Population) -> Self:
        """The panel as a partial R² sees it: with its weights, or with equal ``"cells"``."""
        return self._equal_cells if population == "cells" and self.weights is not None else self

    @cached_property
    def _equal_cells(self) -> Self:
        return replace(self, weights=None)

    @property
    def cluster_codes(self) -> np.ndarray:
        """Clusters numbered from zero without gaps; each unit is its own by default."""
        if self.clusters is None:
            return np.arange(self.shape[0])
        return np.unique(self.clusters, return_inverse=True)[1]

    def fixed_effects(self, cells: np.ndarray) -> FixedEffects:
        """The weighted projection on all of this panel's fixed effects, fitted on these cells."""
        return FixedEffects(cells, self.relative_weights, list(self.absorbed.values()), self.trend)

    # Names

    @property
    def names(self) -> Names:
        """The reader's words for everything. Its labels are those that results keep."""
        return Names({**self.labels, "outcome": self.outcome_label})

    def label(self, name: object) -> str:
        """The reader's words for a column, or else its name."""
        return self.names.column(name)

    @property
    def weighting(self) -> str:
        """Such as ``weighted by population``; nothing if no weights were given."""
        if "weights" in self.given_by and self.weights is not None:
            return f"weighted by {self.label(self.given_by['weights'])}"
        return "" if self.weights is None else "weighted"

    def unit_noun(self, count: int = 1) -> str:
        """The word for so many units, such as ``counties``."""
        return self.names.noun("unit", count)

    def period_noun(self, count: int = 1) -> str:
        """The word for so many periods, such as ``years``."""
        return self.names.noun("period", count)

    @property
    def treatment_label(self) -> str:
        """What the effect is of, such as ``Proposition 99``."""
        return self.labels.get("treatment", "the treatment")

    @property
    def outcome_label(self) -> str:
        """What the effect is on, such as ``log sales``."""
        return outcome_label(self.outcome_name, self.labels.get("outcome"), self.logged)

    @property
    def unlogged_label(self) -> str:
        """What a percent or a total is of, such as ``sales``."""
        return unlogged_label(self.outcome_name, self.labels.get("outcome"), self.logged)

    @property
    def further_effects(self) -> list[str]:
        """The fixed effects beyond those of units and periods."""
        return list(self.absorbed) if self.trend is None else [*self.absorbed, "unit trends"]

    @property
    def roles(self) -> pd.Index:
        """Each unit's label, or for a placebo unit that of the treated unit that it replaces."""
        return self.units if self.stands_for is None else self.stands_for

    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The covariates as the user named them, each with its columns: a category has several."""
        homes = {column: name for name, columns in self.categories.items() for column in columns}
        names = dict.fromkeys(homes.get(column, column) for column in self.covariates)
        return {name: self.categories.get(name, (name,)) for name in names}

    def labelled(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(np.where(self.observed, values, np.nan), self.units, self.periods)

    def name_cells(self, mask: np.ndarray) -> str:
        return name_cells(self.units, self.periods, mask)

    def name_without_untreated(self, units: np.ndarray, reason: Reason) -> str:
        return name_without_untreated(self.units[units], int(self.observed[units].sum()), reason)

    # Parts

    def with_notes(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *map(as_note, notes)))

    def without_cells(self, cells: np.ndarray) -> Self:
        """The panel with these cells missing. Nothing is checked."""
        return replace(self, outcome=np.where(cells, np.nan, self.outcome))

    def with_unnamed_weights(self) -> Self:
        """For weights that are no longer those of the column that the user gave."""
        return replace(self, given_by={k: v for k, v in self.given_by.items() if k != "weights"})

    def without_further_effects(self) -> Self:
        return replace(self, absorbed={}, strata=None, trend=None)

    def _grids_at(self, index: _Selection) -> dict[str, Any]:
        """Every field that is units x periods, indexed."""
        return {
            "outcome": self.outcome[index],
            "covariates": {name: values[index] for name, values in self.covariates.items()},
            "absorbed": {name: levels[index] for name, levels in self.absorbed.items()},
            "doses": _at(self.doses, index),
            "row_counts": _at(self.row_counts, index),
        }

    def take_units(self, rows: np.ndarray) -> Self:
        """These rows. Nothing is checked."""
        return replace(
            self,
            adoption=self.adoption[rows],
            units=self.units[rows],
            stands_for=_at(self.stands_for, rows),
            weights=_at(self.weights, rows),
            clusters=_at(self.clusters, rows),
            strata=_at(self.strata, rows),
            **self._grids_at(rows),
        )

    def take_periods(self, keep: np.ndarray) -> Self:
        """The periods in which ``keep`` is true. Nothing is checked."""
        changing = self.weights is not None and self.weights.ndim == 2
        return replace(
            self,
            adoption=np.concatenate([[0], np.cumsum(keep)])[self.adoption],
            periods=self.periods[keep],
            weights=_at(self.weights, np.s_[:, keep]) if changing else self.weights,
            trend=_at(self.trend, keep),
            **self._grids_at(np.s_[:, keep]),
        )

    def rows_of(self, part: "Grid") -> np.ndarray:
        """Where the units of a part of this panel lie in it."""
        if part.units is self.units:
            return np.arange(self.shape[0])
        return self.units.get_indexer(part.units)

    def columns_of(self, part: "Grid") -> np.ndarray:
        """Where the periods of a part of this panel lie in it."""
        count = part.shape[1]
        if part.periods[-1] == self.periods[count - 1]:
            return np.arange(count)
        return self.periods.get_indexer(part.periods)

    def noting_no_past(self, reason: Reason, units: np.ndarray) -> Self:
        """With a note on those of these units that have no untreated cell, and no note on it."""
        units = units & self.always_treated & self.observed.any(axis=1)
        for note in with_code(self.notes, Code.NO_PAST):
            units[units] = ~self.units[units].map(str).isin(note.values["units"])
        if not units.any() or "doses" in self.design:  # doses need no untreated cell
            return self
        text = f"The panel has {self.name_without_untreated(units, reason)}. {_WHO_KEEPS}"
        names, rows = tuple(map(str, self.units[units])), self.observed[units].sum()
        facts = {"count": len(names), "rows": rows, "units": names, "reason": reason.value}
        return self.with_notes(Note(Code.NO_PAST, text, None, **facts))

    def usable(self, left_out: Mapping[Reason, np.ndarray] | None = None) -> Self:
        """The checked panel without the units and periods that have no cell, with notes.

        ``left_out`` has the cells that had an outcome until just now, under the reason.
        """
        panel = self if self.is_balanced else self._without_empty(left_out or {})
        if panel.doses is None and (lacking := panel.without_untreated):
            throughout = lacking.get(Reason.ALWAYS_TREATED)
            if not (panel.ever_treated & ~panel.always_treated).any():
                raise panel._no_before(lacking)
            if throughout is not None and not with_code(panel.notes, Code.ALWAYS_TREATED):
                named = panel.name_without_untreated(throughout, Reason.ALWAYS_TREATED)
                rows, units = panel.observed[throughout].sum(), first_few(panel.units[throughout])
                facts = {"count": throughout.sum(), "rows": rows, "units": units}
                text = f"The panel has {named}. {_WHO_KEEPS}"
                panel = panel.with_notes(Note(Code.ALWAYS_TREATED, text, None, **facts))
        try:
            return panel.checked()
        except PanelError as error:
            raise PanelError(" ".join([*panel.notes[len(self.notes) :], str(error)])) from None

    def _without_empty(self, left_out: Mapping[Reason, np.ndarray]) -> Self:
        # The notes come first: without its first periods, a unit would look treated throughout.
        panel = self
        if self.always_treated.any():
            off = ~self.since_adoption if self.doses is None else self.doses == 0
            for reason, cells in left_out.items():
                panel = panel.noting_no_past(reason, np.asarray((cells & off).any(axis=1)))
            panel = panel.noting_no_past(Reason.NO_PAST, self.adoption > 0)
        periods, units = (np.asarray(self.observed.any(axis=axis)) for axis in (0, 1))
        for axis, labels, empty in ((0, self.periods, ~periods), (1, self.units, ~units)):
            touched = {reason: cells.any(axis=axis) for reason, cells in left_out.items()}
            for reason, among in {**touched, Reason.NO_OUTCOME: empty}.items():
                if (gone := empty & among).any():
                    treated = self.since_adoption
                    if self.window and not axis:  # cells outside the window were gone already
                        treated = treated & left_out.get(reason, True)
                    treated = treated.compress(gone, axis=1 - axis)
                    note = emptied_note(
                        "units" if axis else "periods", labels[gone], reason, treated
                    )
                    panel, empty = panel.with_notes(note), empty & ~gone
        panel = panel if periods.all() else panel.take_periods(periods)
        return panel if units.all() else panel.take_units(np.flatnonzero(units))

    def _no_before(self, lacking: Mapping[Reason, np.ndarray]) -> PanelError:
        if set(lacking) != {Reason.ALWAYS_TREATED}:
            named = [self.name_without_untreated(units, why) for why, units in lacking.items()]
            return PanelError(f"No treated unit has a 'before': the panel has {'; '.join(named)}.")
        return PanelError(
            f"Every treated unit ({listing(self.units[self.always_treated])}) is treated in all of "
            "its periods, so there is no 'before'. If the column marks the treated group rather "
            "than treated cells, keep it as treatment= and give the first treated period too: "
            "start=PERIOD (--start PERIOD). If units start at different times, use cohort=."
        )

    def checked(self) -> Self:
        """This panel, if it has a treated cell and a control."""
        if not self.treated.any():
            raise PanelError(
                "No treated cell has an outcome, so there is no effect to estimate. Check the "
                "treatment or cohort column, and any units or periods that were dropped."
            )
        all_at_once = self.ever_treated.all() and np.count_nonzero(self.cohort_starts) == 1
        if all_at_once and self.doses is None:
            raise PanelError(
                f"There are no controls: every unit ({listing(self.units)}) is treated by "
                f"{self.periods[self.adoption.max()]}. Add units that are treated later or never."
            )
        return self


#: For a function that returns the class that it is given, which is ``Panel`` in practice.
GridT = TypeVar("GridT", bound=Grid)


def _at(values: np.ndarray | pd.Index | None, index: _Selection) -> np.ndarray | pd.Index | None:
    return None if values is None else values[index]


def irregular_treatment(panel: Grid) -> tuple[Literal["doses", "reversals"], np.ndarray]:
    """The cells with a dose other than 1, or if there are none, those where treatment has ended."""
    if panel.doses is not None and (dosed := panel.treated & (panel.doses != 1)).any():
        return "doses", dosed
    return "reversals", panel.observed & ~panel.followed


def first_cells(units: pd.Index, periods: pd.Index, mask: np.ndarray) -> tuple[str, ...]:
    """``("(Ohio, 1990)", "(Utah, 1991)")``: the first few cells of a units x periods mask."""
    cells = (divmod(at, len(periods)) for at in np.flatnonzero(mask))
    return first_few(f"({units[row]}, {periods[column]})" for row, column in cells)


def name_cells(units: pd.Index, periods: pd.Index, mask: np.ndarray) -> str:
    """``"2 cells: (Ohio, 1990), (Utah, 1991)"`` for a units x periods mask."""
    count = int(np.count_nonzero(mask))
    return f"{counted(count, 'cell')}: {listing(first_cells(units, periods, mask), count)}"


def check_grid(n_units: int, n_periods: int, n_rows: int, unit: object, time: object) -> None:
    """Refuse a units x periods grid that is too large, or large and nearly empty."""
    cells = n_units * n_periods
    sparse = cells > _SPARSE_CELLS and n_rows < _MIN_FILL * cells
    unshared = n_periods > 10_000 and n_rows < 2 * n_periods
    if not (cells > _MAX_CELLS or sparse or unshared):
        return
    why = f"the limit is {_MAX_CELLS:,}" if cells > _MAX_CELLS else "too few of them hold data"
    raise PanelError(
        f"{n_units:,} units ({unit!r}) x {n_periods:,} periods ({time!r}) make {cells:,} cells "
        f"for {n_rows:,} rows; {why}. If {time!r} is a raw timestamp, round it to the period "
        "that you analyse (a day, a month, a year) and add up or average each unit's rows in it. "
        "Otherwise add up units with the same treatment, or sample the units at random."
    )


def check_size(estimator: str, size: int, limit: int, of: str = "cells") -> None:
    if size > limit:
        raise PanelError(
            f"{estimator} takes at most {limit:,} {of} and this panel has {size:,}. Keep less of "
            "it, or average over longer periods that do not straddle an adoption. Or use "
            "imputation, which assumes parallel trends and takes no doses."
        )
