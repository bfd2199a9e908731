"""The part of a panel in which treated units have a past, and others to be compared with."""

import numpy as np

from ..errors import PanelError, counted, listing
from ..notes import Note, Reason, excluded
from .grid import GridT
from .reasons import exclusion_of

#: When this share of the units takes doses from one period on, the doses are the comparison.
_NEARLY_ALL = 0.9


def without_always_treated(panel: GridT) -> tuple[GridT, list[Note]]:
    """The panel without the units that have no untreated cell, and a note for each reason."""
    always = panel.always_treated
    if not always.any():
        return panel, []
    if always.all():
        raise PanelError("No unit has an untreated period with an outcome.")
    notes = [
        excluded(
            f"Dropped {panel.name_without_untreated(units, reason)}.",
            exclusion_of("units", panel.units[units], reason),
            rows=panel.observed[units].sum(),
            treated_units=units.sum(),
        )
        for reason, units in panel.without_untreated.items()
    ]
    try:
        return panel.take_units(np.flatnonzero(~always)).usable(), notes
    except PanelError as error:
        raise PanelError(" ".join([*notes, str(error)])) from None


def with_comparison(panel: GridT) -> tuple[GridT, list[Note]]:
    """The part of a panel in which treated units have pre-treatment periods and a comparison.

    Without never-treated units it stops before the last cohort adopts, so that cohort is the
    comparison group. If nearly all units start their doses at once, no period is left out:
    units with different doses are compared with each other.
    """
    panel, notes = without_always_treated(panel)
    last = int(panel.adoption.max())
    if last == panel.shape[1]:
        return panel, notes
    if last == 0:
        raise PanelError(
            "Every unit is treated in the first period, so none has a pre-treatment period."
        )
    first = int(panel.adoption.min())
    is_at_once = not (panel.observed & ~panel.since_adoption)[:, first:].any()
    if "doses" in panel.design and (is_at_once or np.mean(panel.adoption == first) >= _NEARLY_ALL):
        return panel, notes
    if panel.doses is not None and is_at_once:
        raise PanelError(
            f"Every unit adopts in {panel.periods[first]}, at one dose, so none can show what "
            "would have happened at adoption. Add units that are treated later or never."
        )
    keep = np.arange(panel.shape[1]) < last - panel.anticipation
    periods, rows = panel.periods[~keep], int(panel.observed[:, ~keep].sum())
    note = excluded(
        f"No unit is never treated. Left out {counted(len(periods), 'period')} without a "
        f"comparison ({listing(periods)}; {rows:,} rows). The {panel.periods[last]} cohort "
        "serves as never treated.",
        exclusion_of("periods", periods, Reason.NO_COMPARISON),
        rows=rows,
        treated_lost=panel.treated[:, ~keep].sum(),
        cohort=str(panel.periods[last]),
    )
    return panel.checked().take_periods(keep).checked(), [*notes, note]
