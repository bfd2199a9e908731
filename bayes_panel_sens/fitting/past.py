"""A cohort's past as a panel of its own, in which adoption comes earlier than it did."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..panel.core import Panel


@dataclass(frozen=True, eq=False)
class Past:
    """One cohort of a panel, with the never-treated units, before the cohort adopted."""

    source: Panel
    start: int

    @property
    def first(self) -> int:
        """The position of its first period, which a window may put later than the panel's."""
        window = self.source.window
        return max(self.start + window[0], 0) if window and window[0] < 0 else 0

    @property
    def reference(self) -> int:
        """The position of the cohort's last observed period before adoption; -1 if it has none."""
        seen = self.source.observed[self.source.adoption == self.start, : self.start].any(axis=0)
        return int(np.flatnonzero(seen).max(initial=-1))

    @property
    def length(self) -> int:
        """The number of periods in which nothing has happened yet."""
        return self.start - self.source.anticipation - self.first

    @property
    def part(self) -> Panel:
        """Its units, in all of the source's periods."""
        kept = (self.source.adoption == self.start) | ~self.source.ever_treated
        return self.source if kept.all() else self.source.take_units(np.flatnonzero(kept))

    def panel(self, periods: int, treated: int) -> Panel:
        """The first ``periods``, with the cohort treated in the last ``treated`` of them."""
        part = self.part
        adoption = np.where(part.ever_treated, periods - treated, periods)
        positions = np.arange(part.shape[1]) - self.first
        early = part.take_periods((positions >= 0) & (positions < periods))
        doses = None
        if part.doses is not None:  # its first real doses, as far as it has any
            since = np.minimum(self.start + np.arange(treated), part.shape[1] - 1)
            doses = np.zeros(early.shape)
            doses[:, periods - treated :] = part.doses[:, since]
        return replace(early, adoption=adoption, doses=doses, anticipation=0, notes=())

    def placed(self, part: Panel, values: np.ndarray) -> np.ndarray:
        """Values on the cells of such a panel, or of a part of one, as a grid like the source's."""
        rows, columns = self.source.rows_of(part), self.source.columns_of(part)
        grid = np.zeros(self.source.shape)
        grid[np.ix_(rows, columns)] = values
        return grid
