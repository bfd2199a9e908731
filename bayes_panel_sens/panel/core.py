"""The ``Panel``: outcomes on a units x periods grid, with each unit's adoption period."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..display import Result
from ..errors import PanelError, check_choice, counted, listing

MISSING_LISTED = " panel.missing lists them."


@dataclass(frozen=True, eq=False, repr=False)
class Panel(Result):
    """A validated panel. Build one with ``from_frame``, ``from_wide`` or ``from_arrays``.

    Attributes
    ----------
    outcome : ndarray
        Units x periods; NaN where a cell is missing.
    adoption : ndarray
        For each unit, the position of its first treated period, or the number of periods if
        it is never treated.
    units, periods : pandas.Index
        Your own labels. Units are sorted and periods are in time order.
    covariates : mapping
        Name to units x periods array.
    weights, clusters : ndarray or None
        Each unit's population weight, and the number of its cluster.
    notes : tuple of str
        Everything that was dropped or assumed on the way in, with counts.
    """

    outcome: np.ndarray
    adoption: np.ndarray
    units: pd.Index
    periods: pd.Index
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    outcome_name: str = "outcome"
    notes: tuple[str, ...] = ()

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        outcome: Hashable,
        treatment: Hashable | None = None,
        cohort: Hashable | None = None,
        treated_units: Any = None,
        start: Any = None,
        covariates: Sequence[Hashable] | str | None = None,
        weights: Hashable | None = None,
        cluster: Hashable | None = None,
        never: Any = None,
        time_format: str | None = None,
        period_order: Sequence[Any] | None = None,
        decimal: str | None = None,
        balance: str | None = None,
    ) -> Panel:
        """Build a panel from a long table with one row per unit and period.

        Give the treatment in one way: ``treatment``, ``cohort``, or ``treated_units`` with
        ``start``. The table is never modified.

        Parameters
        ----------
        frame : pandas or Polars DataFrame
            The table.
        unit, time, outcome : str
            Columns or index levels. Case, spaces and dots in names do not matter. A frame
            indexed by unit and time needs neither ``unit`` nor ``time``.
        treatment : str, optional
            Column that is 1, true or yes in treated cells. With ``start``, it may mark the
            treated group in every period instead.
        cohort : str, optional
            Column with each unit's first treated period: empty, 0 or infinity for never.
        treated_units : list, optional
            The units that are treated from ``start`` on.
        start : period, optional
            Their first treated period.
        covariates : list of str, optional
            Columns to keep for benchmarks and for ``adjust=``.
        weights, cluster : str, optional
            Columns, constant within a unit, with its population weight and its cluster.
        never : optional
            The cohort value that means never treated. Needed when 0 could be a period.
        time_format : str, optional
            A ``strptime`` format for periods written as text, such as ``"%d/%m/%Y"``.
        period_order : list, optional
            Every period, earliest first, when the order cannot be read from the labels.
        decimal : {".", ","}, optional
            The decimal mark of numbers held as text.
        balance : {"units", "periods"}, optional
            Drop the units, or the periods, that have a missing outcome.

        Raises
        ------
        PanelError
            If the table is not a usable panel; the message names the units and periods.

        Examples
        --------
        >>> import bayes_panel_sens as bps
        >>> frame = bps.read_table(bps.datasets.path("california"))
        >>> bps.Panel.from_frame(frame, unit="state", time="year", outcome="cigsale",
        ...                      treatment="treated").shape
        (39, 31)
        """
        from .build import Layout, build

        layout = Layout(
            unit, time, outcome, treatment, cohort, treated_units, start, covariates, weights,
            cluster, never, time_format, period_order, decimal, balance,
        )  # fmt: skip
        return build(frame, layout)

    @classmethod
    def from_wide(
        cls, frame: Any, *, unit: Hashable | None = None, outcome: str = "outcome", **options: Any
    ) -> Panel:
        """Build a panel from a table with one row per unit and one column per period.

        ``unit`` is the column of unit labels (default: the index) and ``outcome`` names the
        values. ``options`` are those of ``from_frame``. Columns named there (``cohort``,
        ``covariates`` and so on) describe the unit; every other column must be a period.
        """
        from .reshape import wide_to_long

        long, unit, time = wide_to_long(frame, unit, outcome, options)
        return cls.from_frame(long, unit=unit, time=time, outcome=outcome, **options)

    @classmethod
    def from_arrays(
        cls,
        outcome: Any,
        treatment: Any,
        *,
        units: Sequence[Any] | None = None,
        periods: Sequence[Any] | None = None,
        covariates: Mapping[str, Any] | None = None,
        weights: Any = None,
        cluster: Any = None,
    ) -> Panel:
        """Build a panel from units x periods arrays whose columns are in time order.

        ``treatment`` is 0/1 with the shape of ``outcome``. A covariate has that shape too, or
        one value per unit, as ``weights`` and ``cluster`` do.
        """
        from .reshape import arrays_to_long

        long, options = arrays_to_long(
            outcome, treatment, units, periods, covariates or {}, weights, cluster
        )
        return cls.from_frame(long, **options)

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

    @cached_property
    def treated(self) -> np.ndarray:
        """Units x periods, true in the observed cells that are treated."""
        return (np.arange(self.shape[1]) >= self.adoption[:, None]) & self.observed

    @property
    def untreated(self) -> np.ndarray:
        """Units x periods, true in the observed cells that are not treated."""
        return self.observed & ~self.treated

    @cached_property
    def ever_treated(self) -> np.ndarray:
        """For each unit, whether it is treated within the panel."""
        return self.adoption < self.shape[1]

    @property
    def is_balanced(self) -> bool:
        """Whether every cell is observed."""
        return self.n_observed == self.outcome.size

    @property
    def missing(self) -> pd.DataFrame:
        """The unit and period of every cell without an outcome."""
        rows, columns = np.nonzero(~self.observed)
        return pd.DataFrame({"unit": self.units[rows], "period": self.periods[columns]})

    def with_outcome(self, outcome: Any) -> Panel:
        """The same panel with another units x periods outcome. Missing cells stay missing."""
        values = np.asarray(outcome, dtype=float)
        if values.shape != self.shape:
            raise PanelError(f"The outcome has shape {values.shape}; the panel is {self.shape}.")
        bad = self.observed & ~np.isfinite(values)
        if bad.any():
            raise PanelError(f"The new outcome is not finite in {self._cells(bad)}.")
        return replace(self, outcome=np.where(self.observed, values, np.nan))

    def drop_units(self, units: Any) -> Panel:
        """The panel without these units."""
        keep = np.ones(self.shape[0], dtype=bool)
        keep[locate(self.units, units, "unit")] = False
        note = f"Dropped {counted(int((~keep).sum()), 'unit')}: {listing(self.units[~keep])}."
        return self._take(np.flatnonzero(keep))._noted(note)._checked()

    def balanced(self, drop: str = "units") -> Panel:
        """The panel without the ``"units"``, or the ``"periods"``, that have a missing cell."""
        check_choice("balance", drop, ("units", "periods"))
        if self.is_balanced:
            return self
        keep = np.asarray(self.observed.all(axis=1 if drop == "units" else 0))
        if not keep.any():
            raise PanelError(f"All {drop} have a missing outcome, so dropping them leaves none.")
        labels = self.units if drop == "units" else self.periods
        panel = self._take(np.flatnonzero(keep)) if drop == "units" else self._take_periods(keep)
        note = (
            f"To balance the panel, dropped {counted(int((~keep).sum()), drop[:-1])} with "
            f"{counted(self.n_observed - panel.n_observed, 'observed row')}: "
            f"{listing(labels[~keep])}."
        )
        if lost := int(self.treated.sum() - panel.treated.sum()):
            note += f" That takes {lost:,} of the {int(self.treated.sum()):,} treated cells."
        earlier = (each.removesuffix(MISSING_LISTED) for each in self.notes)
        return replace(panel, notes=(*earlier, note))._usable()

    def to_frame(self) -> pd.DataFrame:
        """The long table, one row per observed cell."""
        rows, columns = np.nonzero(self.observed)
        parts: list[tuple[Hashable, Any]] = [
            (self.units.name or "unit", self.units[rows]),
            (self.periods.name or "period", self.periods[columns]),
            (self.outcome_name, self.outcome[rows, columns]),
            ("treated", self.treated[rows, columns].astype(int)),
            *((name, values[rows, columns]) for name, values in self.covariates.items()),
        ]
        for name, values in (("weight", self.weights), ("cluster", self.clusters)):
            if values is not None:
                parts.append((name, values[rows]))
        return pd.concat([pd.Series(values, name=name) for name, values in parts], axis=1)

    def describe(self) -> str:
        """The panel in plain sentences."""
        starts = self._starts()
        cohorts = f" in {len(starts)} cohorts" if len(starts) > 1 else ""
        text = (
            f"Panel of {self.outcome_name}: {self.shape[0]:,} units x {self.shape[1]:,} periods "
            f"({self.periods[0]} to {self.periods[-1]}), {self.n_observed:,} observed cells. "
            f"{counted(int(self.ever_treated.sum()), 'treated unit')}{cohorts}, from "
            f"{listing(self.periods[starts])}."
        )
        if self.covariates:
            text += f" Covariates: {listing(self.covariates)}."
        return "\n".join([text, *self.notes])

    # What follows serves the estimators and is not public.

    def _starts(self) -> np.ndarray:
        """The positions at which a cohort adopts, in order."""
        return np.flatnonzero(np.bincount(self.adoption)[: self.shape[1]])

    def _filled(self) -> np.ndarray:
        """The outcome with zeros in missing cells."""
        return self.outcome if self.is_balanced else np.where(self.observed, self.outcome, 0.0)

    def _unit_weights(self) -> np.ndarray:
        return np.ones(self.shape[0]) if self.weights is None else self.weights

    def _cluster_codes(self) -> np.ndarray:
        """Clusters numbered from zero without gaps; each unit is its own by default."""
        if self.clusters is None:
            return np.arange(self.shape[0])
        return np.unique(self.clusters, return_inverse=True)[1]

    def _labelled(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(np.where(self.observed, values, np.nan), self.units, self.periods)

    def _cells(self, mask: np.ndarray) -> str:
        return name_cells(self.units, self.periods, mask)

    def _noted(self, *notes: str) -> Panel:
        return replace(self, notes=self.notes + notes)

    def _take(self, rows: np.ndarray) -> Panel:
        """These rows. Nothing is checked."""
        return Panel(
            self.outcome[rows],
            self.adoption[rows],
            self.units[rows],
            self.periods,
            {name: values[rows] for name, values in self.covariates.items()},
            None if self.weights is None else self.weights[rows],
            None if self.clusters is None else self.clusters[rows],
            self.outcome_name,
            self.notes,
        )

    def _take_periods(self, keep: np.ndarray) -> Panel:
        return replace(
            self,
            outcome=self.outcome[:, keep],
            adoption=np.concatenate([[0], np.cumsum(keep)])[self.adoption],
            periods=self.periods[keep],
            covariates={name: values[:, keep] for name, values in self.covariates.items()},
        )

    def _usable(self) -> Panel:
        """Drop, and count, the units and periods that no estimator can use."""
        panel = self
        seen = np.asarray(panel.observed.any(axis=0))
        if not seen.all():
            panel = panel._take_periods(seen)._noted(
                f"Dropped {counted(int((~seen).sum()), 'period')} with no outcome at all: "
                f"{listing(self.periods[~seen])}."
            )
        empty = ~panel.observed.any(axis=1)
        always = ~empty & (panel.observed.argmax(axis=1) >= panel.adoption)
        if always.any() and not (panel.ever_treated & ~always & ~empty).any():
            raise PanelError(
                f"Every treated unit ({listing(panel.units[always])}) is treated in all of its "
                "periods, so there is no 'before'. If the column marks the treated group "
                "rather than treated cells, keep it as treatment= and give the first treated "
                "period too: start=PERIOD (--start PERIOD)."
            )
        for drop, why in ((empty, "with no outcome at all"), (always, "that is always treated")):
            if drop.any():
                count, rows = int(drop.sum()), int(panel.observed[drop].sum())
                panel = panel._noted(
                    f"Dropped {counted(count, 'unit')} "
                    f"{why if count == 1 else why.replace(' is ', ' are ')} "
                    f"({counted(rows, 'observed row')}): {listing(panel.units[drop])}."
                )
        if empty.any() or always.any():
            try:
                return panel._take(np.flatnonzero(~(empty | always)))._usable()
            except PanelError as error:
                raise PanelError(" ".join([*panel.notes[len(self.notes) :], str(error)])) from None
        return panel._checked()

    def _checked(self) -> Panel:
        if not self.treated.any():
            raise PanelError(
                "No treated cell has an outcome, so there is no effect to estimate. Check the "
                "treatment or cohort column, and any units or periods that were dropped."
            )
        if self.ever_treated.all() and len(self._starts()) == 1:
            raise PanelError(
                f"There are no controls: every unit ({listing(self.units)}) is treated from "
                f"{self.periods[self.adoption[0]]}. Add units that are treated later or never."
            )
        return self


def name_cells(units: pd.Index, periods: pd.Index, mask: np.ndarray) -> str:
    """``"2 cells: (Ohio, 1990), (Utah, 1991)"`` for a units x periods mask."""
    flat = np.flatnonzero(mask)
    names = (f"({units[at // len(periods)]}, {periods[at % len(periods)]})" for at in flat)
    return f"{counted(len(flat), 'cell')}: {listing(names, len(flat))}"


def locate(labels: pd.Index, wanted: Any, what: str) -> np.ndarray:
    """The positions of one label or several. A label's text form is accepted too."""
    from .columns import nearest

    many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    positions: dict[Any, int] = {str(label): at for at, label in enumerate(labels)}
    positions.update((label, at) for at, label in enumerate(labels))
    found = []
    for label in wanted if many else [wanted]:
        at = positions.get(label) if isinstance(label, Hashable) else None
        at = positions.get(str(label).strip()) if at is None else at
        if at is None:
            raise PanelError(f"There is no {what} {label!r}. {nearest(label, labels)}")
        found.append(at)
    return np.array(found, dtype=int)
