"""From benchmark variables to their pairs of partial R², and what refits make of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import PanelError
from ..fitting.fit import Fit
from ..numerics.fixed_effects import FixedEffects, is_rounding
from .partial_r2 import Gram
from .variables import Variable

_TREATMENT = 0  # its column's position


def net_of(effects: FixedEffects, values: np.ndarray) -> np.ndarray:
    """The whitened residual, or exact zeros where the fixed effects leave only rounding."""
    residual = effects.whitened(values)
    if is_rounding(float(np.linalg.norm(residual)), values[effects.mask]):
        return np.zeros(residual.shape)
    return residual


def unwhitened(effects: FixedEffects, column: np.ndarray) -> np.ndarray:
    """A whitened column in its own units again."""
    if not effects.is_weighted:
        return column
    return np.divide(
        column, np.sqrt(effects.weights), out=np.zeros(column.shape), where=effects.mask
    )


def without_and_moved(fit: Fit, members: Sequence[str]) -> tuple[Fit, float]:
    """The fit without these covariates, and how far adjusting for them moves it (NaN: no refit)."""
    if not members or "adjust" not in fit.options:
        return fit, np.nan
    asked = fit.options["adjust"]
    shorter, longer = fit, fit
    if any(name in asked for name in members):
        rest = tuple(name for name in asked if name not in members)
        shorter = fit.quiet_refit(fit.panel, adjust=rest)
    if any(name not in asked for name in members):
        try:
            longer = fit.quiet_refit(fit.panel, adjust=tuple(dict.fromkeys([*asked, *members])))
        except PanelError:
            return shorter, np.nan
    without = shorter
    if longer.panel.n_observed != shorter.panel.n_observed:  # gaps: compare on the same rows
        without = shorter.quiet_refit(longer.panel)
    return shorter, float(fit.panel.without_dust(longer.effect - without.effect))


@dataclass(frozen=True)
class Place:
    """A benchmark's columns among all, those that it is measured net of, and why it is left out."""

    block: list[int]
    given: list[int]
    note: str


class Columns:
    """The treatment, the adjusted covariates and every benchmark's columns, side by side."""

    def __init__(
        self, variables: list[Variable], treatment: np.ndarray, adjusted: Sequence[np.ndarray] = ()
    ) -> None:
        self.all = [treatment, *adjusted, *(part for each in variables for part in each.columns)]
        self.gram = gram = Gram(self.all)
        at = 1 + len(adjusted)
        always = gram.independent(range(1, at), [])
        self.kept = list(always)
        # Columns that rebuild the treatment would leave no representer for the others to explain.
        treated = gram.independent([_TREATMENT], always)
        blocks, notes = [], []
        for each in variables:
            candidates = range(at, at + len(each.columns))
            block, note = gram.independent(candidates, treated + self.kept), each.note
            if not block and not note:
                adds_to_others = gram.independent(candidates, self.kept)
                cause = "treatment" if adds_to_others else "the benchmarks before it"
                note = f"collinear with {cause}"
            blocks.append(block)
            notes.append(note)
            self.kept += block
            at = candidates.stop

        self.places = []
        for each, block, note in zip(variables, blocks, notes, strict=True):
            # Factors are built from the outcome, so covariates are not measured net of them.
            others = [
                column
                for other, columns in zip(variables, blocks, strict=True)
                if other is not each and (each.is_factor or not other.is_factor)
                for column in columns
            ]
            self.places.append(Place(block, always + others, note))

    def overlap(self) -> np.ndarray:
        """The squared correlations of the counted benchmarks."""
        return self.gram.overlap([place.block for place in self.places if not place.note])

    def r2_alpha(self, place: Place, alpha: np.ndarray) -> float:
        return self.gram.partial_r2(self.gram.correlations(alpha), place.block, place.given)


class OutcomeSide:
    """Partial R² with the outcome. ``restated`` holds the columns again, on other cells."""

    def __init__(
        self, columns: Columns, outcome: np.ndarray, restated: list[np.ndarray] | None = None
    ) -> None:
        self.columns = restated or columns.all
        self.gram = columns.gram if restated is None else Gram(restated)
        self.outcome = outcome
        self._kept = self.gram.independent(columns.kept, [])
        self._correlations = self.gram.correlations(outcome)

    def given(self, place: Place) -> list[int]:
        usable = [column for column in place.given if column in self._kept]
        return usable + self.gram.independent([_TREATMENT], usable)

    def r2(self, place: Place) -> float:
        return self.gram.partial_r2(self._correlations, place.block, self.given(place))
