"""What an estimate lacks of its data: dropped units, periods and rows, and missing cells."""

from __future__ import annotations

from collections import Counter
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from .estimators.fit import Fit
from .inference.estimands import OVERALL
from .notes import Code, Reason, as_note, exclusions, with_code
from .panel.treatment import outside_window

#: A loss is worth telling from the first share on, and large from the second.
SOME_LOST, MANY_LOST = 0.05, 0.2
#: A weight under this share of the largest is zero.
_ROUNDING = 1e-10


class Dropped(NamedTuple):
    """The units, periods or rows that left the sample for one reason."""

    what: str
    reason: Reason
    number: int
    #: How many of the units were treated, or how many treated cells the periods held.
    treated: int


class Missing(NamedTuple):
    """The share of the panel's cells that the estimate lacks, and of those from adoption on."""

    share: float
    after_adoption: float
    reasons: tuple[Reason, ...]


class Losses:
    def __init__(self, fit: Fit) -> None:
        self._fit, self._panel = fit, fit.panel
        self.notes = list(dict.fromkeys(map(as_note, [*fit.panel.notes, *fit.notes])))

    @cached_property
    def in_estimate(self) -> np.ndarray:
        """Units x periods, true in the treated cells that the estimate gives weight."""
        sizes = np.abs(self._fit.cell_weights())
        return self._panel.treated & (sizes > _ROUNDING * sizes.max())

    @cached_property
    def every_drop(self) -> list[Dropped]:
        numbers: Counter[tuple[str, Reason]] = Counter()
        treated: Counter[tuple[str, Reason]] = Counter()
        for note in self.notes:
            # A trimmed unit may still count in other cells, and is named with the estimand.
            if (gone := note.exclusion) and gone.reason is not Reason.NO_OVERLAP:
                known = gone.count if gone.reason is Reason.ALWAYS_TREATED else 0  # in any save
                count = note.values.get("treated_units" if gone.what == "units" else "treated_lost")
                numbers[gone.what, gone.reason] += gone.count
                treated[gone.what, gone.reason] += cast(int, count or known)
        return [Dropped(*key, number, treated[key]) for key, number in numbers.items()]

    def kept(self, what: str) -> tuple[int, int]:
        """What the panel still has, as in a ``Dropped``: its number, and the treated part."""
        panel = self._panel
        if what == "units":
            return panel.shape[0], int(panel.ever_treated.sum())
        if what == "periods":
            return panel.shape[1], int(panel.treated.sum())
        assert panel.row_counts is not None
        return int(panel.row_counts[panel.observed].sum()), 1

    def dropped(self, least: float = SOME_LOST) -> list[Dropped]:
        """Those of each kind that together are this share of all, or of the treated."""
        told = []
        for what in ("units", "periods", *["rows"] * (self._panel.row_counts is not None)):
            these = [each for each in self.every_drop if each.what == what]
            lost = np.sum([(0, 0), *((each.number, each.treated) for each in these)], axis=0)
            if (lost >= least * (lost + self.kept(what))).any():
                told += these
        return told

    def _left_out_on_purpose(self) -> np.ndarray:
        """The cells of anticipation, and those outside the window. They define the estimand."""
        panel = self._panel
        is_near = np.arange(panel.shape[1]) >= panel.adoption[:, None] - panel.anticipation
        cells = is_near & ~panel.since_adoption & panel.ever_treated[:, None]
        if not panel.window:
            return cells
        return cells | np.where(panel.studied[:, None], outside_window(panel), panel.since_adoption)

    def missing(self, least: float = SOME_LOST) -> Missing | None:
        """What the estimate lacks, if it is this share of all cells or of those after adoption."""
        fit, panel = self._fit, self._panel
        counts = Counter[Reason]()
        for gone in exclusions(self.notes):
            if gone.what == "cells" and gone.reason is not Reason.NO_OVERLAP:
                counts[gone.reason] += gone.count
        meant, lacking = ~self._left_out_on_purpose(), ~panel.observed
        # In a plain, balanced panel, a regression's weight can only be zero by coincidence.
        may_lack_comparisons = not panel.is_balanced or bool(panel.further_effects)
        if may_lack_comparisons and fit.kind.is_built_in and fit.target == OVERALL:
            unused = panel.treated & ~self.in_estimate
            counts[Reason.NO_COMPARISON] += int(unused.sum())
            lacking |= unused
        # Around spells of treatment, only the notes know how many cells were left out on purpose.
        ended = counts.pop(Reason.CARRYOVER, 0)
        defining = Reason.ANTICIPATION, Reason.WINDOW, Reason.BALANCED_WINDOW
        early = sum(counts.pop(reason, 0) for reason in defining) - (~meant).sum()

        def share(cells: np.ndarray, on_purpose: int) -> float:
            return max(cells.sum() - on_purpose, 0) / max(cells.size - on_purpose, 1)

        of_all = share(lacking[meant], ended + max(early, 0))
        after = share(lacking[meant & panel.since_adoption], ended)
        reasons = tuple(+counts)
        if with_code(self.notes, Code.OUTCOME_MISSING) or not reasons:
            reasons = (Reason.NO_OUTCOME, *reasons)
        return Missing(of_all, after, reasons) if max(of_all, after) >= least else None
