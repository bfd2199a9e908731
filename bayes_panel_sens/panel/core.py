"""The ``Panel``: outcomes on a units x periods grid, with each unit's adoption period."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._utils.display import Result
from ..errors import PanelError, listing
from ..notes import Reason, excluded
from ..options import Balance, Collapse, DecimalMark, Layout
from .build import balance_by, build, with_plain_treatment
from .grid import Grid
from .labels import locate
from .reasons import exclusion_of
from .wide import wide_to_long


@dataclass(frozen=True, eq=False, repr=False)
class Panel(Grid, Result):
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
        Each unit's population weight, and the number of its cluster. Weights that change over
        time are units x periods.
    doses : ndarray or None
        The treatment of each cell, unless it is binary and stays on. ``treatment`` always has it.
    absorbed : mapping
        Each further fixed effect's name, and the number of each cell's level.
    categories : mapping
        Each categorical covariate's name, and those of its indicators in ``covariates``.
    notes : tuple of str
        Everything that was dropped or assumed on the way in, with counts. Each has a ``code``.
    """

    @classmethod
    def from_frame(
        cls,
        frame: object,
        *,
        unit: Hashable | None = None,
        time: Hashable | Sequence[Hashable] | None = None,
        outcome: Hashable = None,
        treatment: Hashable | None = None,
        cohort: Hashable | None = None,
        treated_units: Iterable[Hashable] | Hashable | None = None,
        start: Hashable | None = None,
        covariates: Iterable[Hashable] | None = None,
        weights: Hashable | None = None,
        cluster: Hashable | None = None,
        end: Hashable | None = None,
        anticipation: int = 0,
        window: Sequence[int] | None = None,
        balanced_window: bool = False,
        carryover: int = 0,
        absorb: str | Iterable[str] | None = None,
        unit_trends: bool = False,
        collapse: Collapse | None = None,
        never: Hashable | None = None,
        time_format: str | None = None,
        period_order: Sequence[Hashable] | None = None,
        decimal: DecimalMark | None = None,
        missing: Sequence[str] | str | None = None,
        balance: Balance | None = None,
        absent: float | None = None,
        log: bool = False,
        logged: bool | None = None,
        labels: Mapping[Hashable, str] | None = None,
    ) -> Panel:
        """Build a panel from a long table with one row per unit and period.

        Give the treatment in one way: ``treatment``, ``cohort``, or ``treated_units`` with
        ``start``. The table is never modified. The design belongs to the panel, so it applies to
        the estimate and to every later step. Design options can be combined. Each is also a key of
        a study file's ``[data]``, and a flag with dashes.

        Parameters
        ----------
        frame : pandas or Polars DataFrame
            The table.
        unit, time, outcome : str
            Columns or index levels. Case, spaces and dots in names do not matter. A frame
            indexed by unit and time needs neither ``unit`` nor ``time``. A period in several
            columns is a list, such as ``["year", "month"]``.
        treatment : str, optional
            Column that is 1, true or yes in treated cells, or holds a dose. With ``start``, it
            may mark the treated group in every period instead.
        cohort : str, optional
            Column with each unit's first treated period: empty, 0 or infinity for never.
        treated_units : list, optional
            The units that are treated from ``start`` on.
        start : period, optional
            Their first treated period.
        covariates : list of str, optional
            Columns to keep for benchmarks and for ``adjust=``. A column of words, a pandas
            categorical, or a Stata variable whose values all have labels is a category: a set of
            indicators to adjust for, and one benchmark.
        weights, cluster : str, optional
            Columns with population weights, and with each unit's cluster, which must not change.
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
        missing : list of str, optional
            Further words that mean a missing number, such as ``"Suppressed"``.
        end : period, optional
            The last period to analyse, such as that of a campaign.
        anticipation : int
            Periods before adoption that are neither controls nor part of the effect.
        window : pair of int, optional
            The first and last event time of the effect, such as ``(0, 2)``. A negative first one
            also leaves out the treated units' periods before it.
        balanced_window : bool
            Keep in the effect only the treated units that are seen at every event time of
            ``window``, so that effects by event time do not mix dynamics with composition.
        carryover : int
            Periods after each end of treatment that are neither controls nor part of the effect.
        absorb : str or list of str, optional
            Further fixed effects, such as ``"region^year"``. Beyond unit effects and unit trends,
            up to 8,000 levels may be linked to each other. Region-by-year effects link only within
            a region.
        unit_trends : bool
            Give each unit a linear trend.
        collapse : {"mean"}, optional
            For several rows in a cell, such as persons: take their mean, and weight the cell by
            their count. The estimate is then that of the regression on the rows. Covariates are
            averaged too, so you adjust for their cell means. The robustness value is about
            confounders of cells, not of persons.
        absent : float, optional
            The outcome of a cell that has no row, such as 0 in an export of sales. A row with an
            empty outcome stays missing. In a wide table, it is the value of an empty cell.
        log : bool
            Analyse the outcome's natural logarithm. Zeros and negative values are refused, with
            their count: analyse such an outcome in levels. With ``collapse``, each row is logged
            before the mean is taken.
        logged : bool, optional
            Whether the outcome is a natural logarithm already. A logged outcome gets its effect in
            percent, and as a total in the original units. If you do not say, and the name looks
            like a logarithm's, as ``lncigsale`` does, both are withheld. False says that it is in
            levels, whatever its name. An undeclared logarithm under a name such as ``y`` is taken
            for levels, and its percent would be wrong.
        labels : mapping, optional
            Your words for the sentences, typeset tables, report and plots, such as
            ``{"cigsale": "packs per head", "unit": "state"}``. Write each as it stands inside a
            sentence. The keys are under Notes.

        Raises
        ------
        PanelError
            If the table is not a usable panel; the message names the units and periods.

        Notes
        -----
        **Which estimators take which design.** An estimator refuses a design that it cannot take,
        and names those that can.

        - ``anticipation``, ``window``, ``balanced_window`` and ``end``: all.
        - ``cluster``: all but ``matrix_completion``.
        - ``weights`` and ``collapse``: ``twfe`` and ``imputation``, and ``group_time`` if the
          weights are constant within units.
        - ``absorb`` and ``unit_trends``: ``twfe`` and ``imputation``. ``group_time`` takes
          group-by-period effects such as ``"region^year"``, and compares units within each group.
        - A treatment that switches off: ``twfe`` and ``imputation``.
        - A dose: ``twfe``.
        - Several treatment arms: all but ``twfe``, and ``synthetic_control`` only with an
          intercept. Give one 0/1 ``treatment``, and each unit's arm as a covariate in all of its
          rows. Then ``by=`` gives each arm's effect. Codes 0, 1 and 2 in ``treatment`` would be
          read as doses.

        **Balanced windows.** A treated unit stays in the effect if it is observed at every event
        time of the window, each time alongside an untreated unit of another cohort. The effect, the
        event study and the posterior are then about those units alone. Notes name the cohorts that
        stay and go. If none stays, the error names the widest window that works.

        - Any other cohort loses its cells from adoption on, and has no effects before adoption
          either. Its earlier cells stay as comparisons for ``twfe``, ``imputation``,
          ``matrix_completion`` and ``group_time(control="not_yet")``. It is neither a never-treated
          control nor a donor.
        - In a cohort that stays, a unit with a gap inside the window is dropped and counted, even
          if the gap is only in a covariate of ``adjust=``.
        - Always-treated units are dropped, for ``twfe`` too, since their event times are unknown.
        - Without never-treated units, the last cohort serves as never treated, and the periods from
          its adoption on are left out, for ``twfe`` too.
        - The event times of ``anticipation`` are not required, nor are those before the window.
        - ``end``, ``balance`` and ``carryover`` apply first, and what they leave out counts as not
          observed.
        - With doses or a treatment that switches off, event time counts from the first treatment. A
          unit must stay treated from then to the window's end, so the effect is for such units.
        - An estimator may still lack a comparison for some cells, as within an absorbed group. The
          event study and the posterior then note that their units change.

        With ``window=(0, e)`` and no gaps, ``group_time`` gives the effects at event times 0 to
        ``e`` of diff-diff's ``balance_e=e``, with either ``control``.

        **Labels** take these keys, and refuse any other:

        - A column of the table. Its label also applies within names such as ``region^year`` and
          ``party=left``. The column need not be in the panel, so one mapping serves several
          outcomes.
        - ``"outcome"`` and ``"treatment"``: what the effect is on, and what it is of.
        - ``"unit"``, ``"period"`` (or ``"time"``) and ``"cluster"``: the word for one of them.
        - ``"units"``, ``"periods"`` and ``"clusters"``: an irregular plural. "Counties", "DMAs" and
          "people" need none.

        A role without a label takes that of its column. If the panel uses a column with a role's
        name, such as a covariate called ``treatment``, the key means that column, so label the role
        through its own column. ``"time"`` and the plurals give way to any column of the table.

        Data frames, CSV, JSON, errors and notes on reading the table keep the columns' names, and
        ``adjust=`` and ``confounders.like`` take those. The verdict cuts a label after eight words.
        Each format escapes labels, except the paragraph, which is plain text. The flag is
        ``--label "cigsale=packs per head"``, once for each label.

        Examples
        --------
        >>> import bayes_panel_sens as bps
        >>> frame = bps.read_table(bps.datasets.path("california"))
        >>> bps.Panel.from_frame(frame, unit="state", time="year", outcome="cigsale",
        ...                      treatment="treated").shape
        (39, 31)
        """
        options = Layout.of(locals())
        return build(Panel, frame, options)

    @classmethod
    def from_wide(
        cls,
        frame: object,
        *,
        unit: Hashable | None = None,
        outcome: str = "outcome",
        time: Hashable | Sequence[Hashable] | None = None,
        treatment: Hashable | None = None,
        cohort: Hashable | None = None,
        treated_units: Iterable[Hashable] | Hashable | None = None,
        start: Hashable | None = None,
        covariates: Iterable[Hashable] | None = None,
        weights: Hashable | None = None,
        cluster: Hashable | None = None,
        end: Hashable | None = None,
        anticipation: int = 0,
        window: Sequence[int] | None = None,
        balanced_window: bool = False,
        carryover: int = 0,
        absorb: str | Iterable[str] | None = None,
        unit_trends: bool = False,
        collapse: Collapse | None = None,
        never: Hashable | None = None,
        time_format: str | None = None,
        period_order: Sequence[Hashable] | None = None,
        decimal: DecimalMark | None = None,
        missing: Sequence[str] | str | None = None,
        balance: Balance | None = None,
        absent: float | None = None,
        log: bool = False,
        logged: bool | None = None,
        labels: Mapping[Hashable, str] | None = None,
    ) -> Panel:
        """Build a panel from a table with one row per unit and one column per period.

        ``unit`` is the column of unit labels (default: the index) and ``outcome`` names the
        values. The other keywords are ``from_frame``'s. Columns named there (``cohort``,
        ``covariates`` and so on) describe the unit; every other column must be a period.
        With ``time`` in place of ``unit``, each row is a period and each other column a unit.
        """
        options = Layout.of(locals())
        return build(Panel, *wide_to_long(frame, options), was_wide=True)

    @classmethod
    def from_arrays(
        cls,
        outcome: ArrayLike,
        treatment: ArrayLike,
        *,
        units: Sequence[Hashable] | None = None,
        periods: Sequence[Hashable] | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> Panel:
        """Build a panel from units x periods arrays whose columns are in time order.

        ``treatment`` is 0/1, or a dose, with the shape of ``outcome``. A covariate and ``weights``
        have that shape too, or one value per unit, as ``cluster`` does.
        """
        shape = np.shape(outcome)
        if len(shape) != 2:
            raise PanelError(f"The outcome must be a units x periods array; its shape is {shape}.")

        def cells(name: str, values: object, *allowed: tuple[int, ...]) -> np.ndarray:
            if isinstance(values, np.ma.MaskedArray):
                values = np.ma.filled(values.astype(float), np.nan)
            array = np.asarray(values)
            if array.shape not in allowed:
                expected = " or ".join(map(str, allowed))
                raise PanelError(f"{name} has shape {array.shape}; it must be {expected}.")
            return np.broadcast_to(array if array.ndim == 2 else array[:, None], shape).ravel()

        labels = pd.Index(range(shape[1]) if periods is None else periods)
        if len(labels) != shape[1]:
            raise PanelError(f"periods has {len(labels)} labels for {shape[1]} columns.")
        columns = {
            "unit": cells("units", np.arange(shape[0]) if units is None else units, shape[:1]),
            "period": labels[np.tile(np.arange(shape[1]), shape[0])],
            "outcome": cells("outcome", outcome, shape),
            "treatment": cells("treatment", treatment, shape),
        }
        if weights is not None:
            columns["weights"] = cells("weights", weights, shape[:1], shape)
        if cluster is not None:
            columns["cluster"] = cells("cluster", cluster, shape[:1])
        roles = {name: name for name in columns if name != "period"}
        for name, values in (covariates or {}).items():
            if name in columns:
                raise PanelError(f"A covariate cannot be called {name!r} here. Rename it.")
            columns[name] = cells(f"Covariate {name!r}", values, shape, shape[:1])
        order, names = list(labels), list(covariates or ())
        layout = Layout.of({**roles, "time": "period", "period_order": order, "covariates": names})
        return build(Panel, pd.DataFrame(columns), layout)

    @property
    def missing(self) -> pd.DataFrame:
        """The unit and period of every cell without an outcome."""
        rows, columns = np.nonzero(~self.observed)
        return pd.DataFrame({"unit": self.units[rows], "period": self.periods[columns]})

    def with_outcome(self, outcome: ArrayLike) -> Panel:
        """The same panel with another units x periods outcome. Missing cells stay missing."""
        values = np.asarray(outcome, dtype=float)
        if values.shape != self.shape:
            raise PanelError(f"The outcome has shape {values.shape}; the panel is {self.shape}.")
        bad = self.observed & ~np.isfinite(values)
        if bad.any():
            raise PanelError(f"The new outcome is not finite in {self.name_cells(bad)}.")
        return replace(self, outcome=np.where(self.observed, values, np.nan))

    def drop_units(self, units: Iterable[Hashable] | Hashable) -> Panel:
        """The panel without these units."""
        keep = np.ones(self.shape[0], dtype=bool)
        keep[locate(self.units, units, "unit")] = False
        gone = self.units[~keep]
        text = f"Dropped {self.names.counted(len(gone), 'unit')}: {listing(gone)}."
        exclusion = exclusion_of("units", gone, Reason.REQUESTED)
        note = excluded(text, exclusion, treated_units=self.ever_treated[~keep].sum())
        return (
            with_plain_treatment(self.take_units(np.flatnonzero(keep))).with_notes(note).checked()
        )

    def balanced(self, drop: Balance = "units") -> Panel:
        """The panel without the ``"units"``, or the ``"periods"``, that have a missing cell."""
        return balance_by(self, drop)

    def to_frame(self) -> pd.DataFrame:
        """The long table, one row per observed cell."""
        rows, columns = np.nonzero(self.observed)
        treatment = self.treated.astype(int) if self.doses is None else self.doses
        parts: list[tuple[Hashable, ArrayLike]] = [
            (self.units.name or "unit", self.units[rows]),
            (self.periods.name or "period", self.periods[columns]),
            (self.outcome_name, self.outcome[rows, columns]),
            ("treated", treatment[rows, columns]),
            *((name, values[rows, columns]) for name, values in self.covariates.items()),
        ]
        if self.weights is not None:
            parts.append(("weight", self.weight_by_cell[rows, columns]))
        if self.clusters is not None:
            parts.append(("cluster", self.clusters[rows]))
        return pd.concat([pd.Series(values, name=name) for name, values in parts], axis=1)

    def describe(self) -> str:
        """The panel in plain sentences."""
        names = self.names
        text = (
            f"Panel of {self.outcome_label}: {names.counted(self.shape[0], 'unit')} x "
            f"{names.counted(self.shape[1], 'period')} ({self.periods[0]} to {self.periods[-1]}), "
            f"{self.n_observed:,} observed cells."
        )
        starts, always = self.adoption_starts, int(self.always_treated.sum())
        if len(starts):
            cohorts = f" in {len(starts)} cohorts" if len(starts) > 1 else ""
            adopting = names.counted(int(self.ever_treated.sum()) - always, "unit", "treated")
            text += f" {adopting}{cohorts}, from {listing(self.periods[starts])}."
        throughout = int(np.sum(self.without_untreated.get(Reason.ALWAYS_TREATED, 0)))
        if throughout:
            text += f" {names.counted(throughout, 'unit')} treated throughout."
        if always > throughout:
            rest = names.counted(always - throughout, "unit", "treated")
            text += f" {rest} with no untreated cell."
        if "treatment" in self.labels:
            text += f" Treatment: {self.treatment_label}."
        if self.covariates:
            text += f" Covariates: {listing(map(self.label, self.variables))}."
        if self.further_effects:
            text += f" Further fixed effects: {listing(map(self.label, self.further_effects))}."
        return "\n".join([text, *self.notes])
