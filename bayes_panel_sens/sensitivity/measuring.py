"""From benchmark variables to their pairs of partial R²."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..fitting.fit import Fit
from ..fitting.prepare import complete_covariates
from ..numerics.fixed_effects import FixedEffects, is_rounding
from ..options import Benchmarking
from ..panel.core import Panel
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


class Pairs:
    """Both partial R² of variables on the cells of ``panel``, the fit's own in some population."""

    def __init__(
        self,
        fit: Fit,
        panel: Panel,
        effects: FixedEffects,
        variables: list[Variable],
        options: Benchmarking,
    ) -> None:
        self._panel, self._effects, self._options = panel, effects, options
        self._has_one_effect = fit.kind.residual == "regression"
        benchmarked = {name for each in variables for name in each.members}
        others = complete_covariates(panel, [x for x in fit.adjusted if x not in benchmarked])
        self.columns = columns = Columns(
            variables,
            effects.whitened(panel.treatment),
            [net_of(effects, each) for each in others.values()],
        )
        self._all_cells = OutcomeSide(columns, effects.whitened(panel.filled_outcome))
        #: The cells on which the outcome side is measured, and that side.
        self.outcome_effects, self.side = effects, self._all_cells
        if options.outcome_cells == "untreated":
            self.outcome_effects = untreated = panel.fixed_effects(panel.untreated)
            restated = [net_of(untreated, unwhitened(effects, each)) for each in columns.all]
            self.side = OutcomeSide(columns, untreated.whitened(panel.filled_outcome), restated)
            for at, place in enumerate(columns.places):
                if not place.note and self._side_for(place) is not self.side:
                    note = "varies in treated cells only, so measured on all cells"
                    columns.places[at] = replace(place, note=note)

    def _side_for(self, place: Place) -> OutcomeSide:
        return self.side if self.side.gram.independent(place.block, []) else self._all_cells

    def r2_outcome(self, place: Place) -> float:
        return self._side_for(place).r2(place)

    def r2_alpha(self, place: Place, fit: Fit) -> float:
        """The odds are the least squared change that makes this fit's representer orthogonal to
        the benchmark and leaves it returning the effect, over its own square.
        """
        if not place.block:
            return 0.0
        weights = fit.cell_weights(self._options.representer)
        gram = self.columns.gram
        alpha = gram.correlations(self._effects.whitened(self._panel.per_weight(weights)))
        if self._options.alpha_side == "paper":
            return gram.partial_r2(alpha, place.block, place.given)
        # Where effects may differ between treated cells, only the untreated ones' weights can move.
        side = self._all_cells if self._has_one_effect else self._side_for(place)
        given = side.given(place)
        block = side.gram.independent(place.block, given)
        odds = side.gram.least_square(gram.imbalance(alpha, block, place.given), block, given)
        return odds / (1 + odds) if odds > 1e-15 else 0.0
