"""A cohort's past as a panel of its own, in which adoption comes earlier than it did."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import PanelError
from ..panel.core import Panel


@dataclass(frozen=True, eq=False)
class Past:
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
