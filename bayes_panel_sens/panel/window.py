"""Balanced windows: an effect that has the same treated units at every event time.

A cohort that is not seen throughout the window keeps its adoption and its cells before it, so it
is a comparison while not yet treated, and never a "never treated" one. A unit with a gap, in a
cohort that stays, leaves the panel. So each cohort is wholly in the effect, or wholly out of it.
"""

from dataclasses import replace

import numpy as np

from ..errors import PanelError, counted, listing
from ..notes import Code, Exclusion, Note, Reason, excluded, with_code
from .comparisons import with_comparison
from .grid import Grid, GridT
from .reasons import exclusion_of
from .treatment import outside_window


def balance_window(panel: GridT, whole: Grid) -> GridT:
    """The panel cut to its window. Event times are those of ``whole``, from which it was cut."""
    assert panel.window is not None
    first, last = panel.window
    if -panel.anticipation <= first < 0:
        raise PanelError(
            f"window=({first}, {last}) leaves no period before the {panel.anticipation} of "
            f"anticipation=. Start it at {-panel.anticipation - 1} or earlier, or at 0."
        )
    panel, notes = _compared_part(panel, whole)
    at = np.ix_(whole.rows_of(panel), whole.columns_of(panel))
    elapsed = (np.arange(whole.shape[1]) - whole.adoption[:, None])[at]
    seen = _seen(panel)
    # No cohort is seen in the periods of anticipation, so those event times are not asked for.
    exempt = panel.anticipation if first < 0 else 0
    inside = (elapsed >= first) & (elapsed <= last)
    complete = np.count_nonzero(seen & inside, axis=1) == last - first + 1 - exempt
    if not complete.any():
        raise _no_cohort(panel, seen & inside, elapsed, notes)
    outside = outside_window(whole)[at] & complete[:, None] & panel.observed
    count = int(outside.sum())
    text = f"Left out {counted(count, 'cell')} outside event times {first} to {last}."
    notes.append(excluded(text, Exclusion("cells", count, Reason.WINDOW)))
    panel = panel.without_cells(outside).with_notes(*notes)
    return _with_effect_of(panel, complete, panel.ever_treated, {Reason.WINDOW: outside})


def rebalance_window(panel: GridT, cells: np.ndarray, reason: Reason) -> GridT:
    """A panel with a balanced window, without these cells and the units that then have a gap."""
    assert panel.window is not None
    first, last = panel.window
    gaps = cells if first < 0 else cells & panel.since_adoption
    complete = panel.studied & ~gaps.any(axis=1)
    if not complete.any():
        raise PanelError(
            f"Without {panel.name_cells(cells)}, no treated unit is seen at every event time from "
            f"{first} to {last}. Add the missing values, or leave balanced_window= out."
        )
    return _with_effect_of(panel.without_cells(cells), complete, panel.studied, {reason: cells})


def _compared_part(panel: GridT, whole: Grid) -> tuple[GridT, list[Note]]:
    """``with_comparison``, with notes that hold for a panel whose window is still to be cut."""
    part, notes = with_comparison(panel)
    in_window = ~outside_window(whole)[np.ix_(whole.rows_of(panel), whole.columns_of(panel))]
    treated = (panel.treated & in_window)[panel.rows_of(part)]
    for note in notes:
        if "treated_lost" in note.values:
            note.values["treated_lost"] = int(np.delete(treated, panel.columns_of(part), 1).sum())
    # Units without an untreated cell are gone, and so are the notes that the panel has some.
    stale = with_code(part.notes, Code.ALWAYS_TREATED, Code.NO_PAST)
    return replace(part, notes=tuple(note for note in part.notes if note not in stale)), notes


def _seen(panel: Grid) -> np.ndarray:
    """The treated units' cells that can stand behind an event time's effect."""
    waiting = panel.observed & ~panel.since_adoption
    seen = panel.followed & (panel.ever_treated & waiting.any(axis=1))[:, None]
    if "doses" in panel.design:  # units with different doses are compared with each other
        return seen
    in_all = waiting.sum(axis=0)
    for start in panel.cohort_starts:
        members = panel.adoption == start
        seen[members] &= in_all > waiting[members].sum(axis=0)
    return seen


def _with_effect_of(
    panel: GridT, complete: np.ndarray, among: np.ndarray, left_out: dict[Reason, np.ndarray]
) -> GridT:
    """With treated cells for the ``complete`` units only, and notes on the rest ``among`` these."""
    assert panel.window is not None
    first, last = panel.window
    kept = np.unique(panel.adoption[complete])
    has_past = (panel.observed & ~panel.since_adoption).any(axis=1)
    compared = among & has_past & ~np.isin(panel.adoption, kept)
    dropped = among & ~complete & ~compared
    cells = panel.observed & panel.since_adoption & compared[:, None]
    seen = "seen" if panel.doses is None else "seen (and treated, from adoption on)"
    why = f"not {seen} with a comparison at every event time from {first} to {last}"
    if compared.any():
        cohorts, count = panel.periods[np.unique(panel.adoption[compared])], int(cells.sum())
        text = (
            f"To balance the window, the effect leaves out {counted(len(cohorts), 'cohort')} "
            f"({listing(cohorts)}; {counted(int(compared.sum()), 'unit')}), {why}. It keeps "
            f"{counted(len(kept), 'cohort')} ({listing(panel.periods[kept])}; "
            f"{counted(int(complete.sum()), 'unit')}). The others lose {counted(count, 'cell')} "
            "from adoption on, and stay until then for estimators that compare with units not yet "
            "treated."
        )
        facts = {"cohorts": tuple(map(str, cohorts)), "units": compared.sum()}
        exclusion = Exclusion("cells", count, Reason.BALANCED_WINDOW)
        panel = panel.with_notes(excluded(text, exclusion, **facts))
    if dropped.any():
        units = panel.units[dropped]
        text = (
            f"To balance the window, dropped {counted(len(units), 'treated unit')} {why}: "
            f"{listing(units)}."
        )
        exclusion = exclusion_of("units", units, Reason.BALANCED_WINDOW)
        panel = panel.with_notes(excluded(text, exclusion, treated_units=len(units)))
    rows = np.flatnonzero(~dropped)
    left_out = {Reason.BALANCED_WINDOW: cells, **left_out}
    part = panel.without_cells(cells).take_units(rows)
    return part.usable({reason: mask[rows] for reason, mask in left_out.items()})


def _no_cohort(panel: Grid, seen: np.ndarray, elapsed: np.ndarray, notes: list[Note]) -> PanelError:
    """Names the widest part of the window that some unit is ``seen`` throughout."""
    assert panel.window is not None
    first, last = panel.window
    start, spans = max(first, 0), []
    for row in np.flatnonzero((seen & (elapsed == start)).any(axis=1)):
        times = set(elapsed[row, seen[row]].tolist())
        low, high = -panel.anticipation, start
        while low - 1 in times:
            low -= 1
        while high + 1 in times:
            high += 1
        spans.append((low if low < -panel.anticipation else start, high))
    fix = f"None is seen so at event time {start}: move the window"
    if spans:
        low, high = max(spans, key=lambda span: (span[1] - span[0], span[1]))
        fix = (
            f"The widest part of it that holds event time {start} and works is window=({low}, "
            f"{high}) (--window={low},{high}). Give that"
        )
    text = (
        f"No treated unit is seen with a comparison at every event time from {first} to {last}. "
        f"{fix}, or leave balanced_window= out."
    )
    return PanelError(" ".join([*notes, text]))
