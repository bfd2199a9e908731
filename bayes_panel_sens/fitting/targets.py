"""Which treated cells an effect averages over."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..display import label_text
from ..panel.core import Panel


@dataclass(frozen=True)
class Target:
    """The treated cells that an effect averages over; all of them by default.

    ``units`` are the labels of a subgroup's treated units: those whose ``column`` has this
    ``value``, or with no column a single one. A difference has ``between`` and nothing else.
    """

    cohort: Any = None
    period: Any = None
    event_time: int | None = None
    units: tuple[Any, ...] | None = None
    column: str | None = None
    value: Any = None
    between: tuple[Target, Target] | None = None

    def __str__(self) -> str:
        if self.between:
            return " less ".join(
                f"({each})" if each.between else str(each) for each in self.between
            )
        if self.column is not None:
            return f"{self.column} {'missing' if self.value is None else f'= {self.value}'}"
        if self.units is not None:
            return f"unit {label_text(self.units[0])}"
        if self.cohort is not None and self.period is not None:
            return f"ATT({label_text(self.cohort)}, {label_text(self.period)})"
        parts = {"cohort": self.cohort, "period": self.period, "event time": self.event_time}
        named = [f"{name} {label_text(at)}" for name, at in parts.items() if at is not None]
        return ", ".join(named) or "overall"

    @property
    def noun(self) -> str:
        return "difference in the effect" if self.between else "effect"

    @property
    def is_plain(self) -> bool:
        """Whether it is an average of whole cohorts' effects."""
        return self.units is None and self.between is None

    def terms(self) -> Iterator[tuple[int, Target]]:
        """The averages that make it up, each with its sign."""
        if self.between is None:
            yield 1, self
            return
        for side, part in zip((1, -1), self.between, strict=True):
            yield from ((side * sign, term) for sign, term in part.terms())

    def is_pseudo(self, panel: Panel) -> bool:
        """Whether it lies before adoption, where there is no effect to explain away."""
        starts = panel.cohort_starts
        return bool(
            (self.selects(panel, starts) & (np.arange(panel.shape[1]) < starts[:, None])).any()
        )

    def members(self, panel: Panel) -> np.ndarray:
        """For each unit, false if a subgroup leaves it out. Stand-ins count as whom they play."""
        if self.units is None:
            return np.ones(panel.shape[0], dtype=bool)
        return panel.roles.isin(self.units)

    def selects(self, panel: Panel, starts: np.ndarray) -> np.ndarray:
        """Cohorts x periods, true where the target looks."""
        if self.between:
            return self.between[0].selects(panel, starts) | self.between[1].selects(panel, starts)
        elapsed = np.arange(panel.shape[1]) - starts[:, None]
        if self.event_time is not None:
            chosen = elapsed == self.event_time
        else:
            chosen = (elapsed >= 0) | (self.cohort is not None and self.period is not None)
        if self.cohort is not None:
            chosen &= np.asarray(panel.periods[starts] == self.cohort)[:, None]
        if self.period is not None:
            chosen &= np.asarray(panel.periods == self.period)
        if self.units is not None:
            chosen &= np.isin(starts, panel.adoption[self.members(panel)])[:, None]
        return chosen

    def cells(self, panel: Panel) -> np.ndarray:
        """Units x periods, true in the observed cells where it looks."""
        if self.between:
            return self.between[0].cells(panel) | self.between[1].cells(panel)
        nowhere = np.zeros(panel.shape[1], dtype=bool)
        chosen = np.vstack([self.selects(panel, panel.cohort_starts), nowhere])
        return chosen[panel.cohort_of_unit] & panel.observed & self.members(panel)[:, None]


OVERALL = Target()
