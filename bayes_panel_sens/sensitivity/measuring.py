"""From benchmark variables to their pairs of partial R²."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..estimators.fit import Fit
from ..estimators.fixed_effects import TwoWay, is_rounding
from .partial_r2 import Gram
from .variables import Variable


def net_of(effects: TwoWay, values: np.ndarray) -> np.ndarray:
    """The residual, or exact zeros where the fixed effects leave only rounding."""
    residual = effects.residual(values)
    return residual * (not is_rounding(float(np.linalg.norm(residual)), values[effects.mask]))


class Representers:
    """The fit's representer net of fixed effects, refitted without a benchmark that it used."""

    def __init__(self, fit: Fit, effects: TwoWay, kind: str) -> None:
        self._fit, self._effects, self._kind = fit, effects, kind
        self._own = effects.residual(fit._weights(kind))

    def without(self, members: Sequence[str]) -> np.ndarray:
        fit = self._fit
        rest = tuple(name for name in fit.adjusted if name not in members)
        if rest == fit.adjusted:
            return self._own
        shorter = replace(fit, _method=partial(fit._method, adjust=rest))._quiet_refit(fit.panel)
        return self._effects.residual(shorter._weights(self._kind))


def measure(
    variables: list[Variable],
    outcome: np.ndarray,
    treatment: np.ndarray,
    adjusted: Sequence[np.ndarray] = (),
    representers: Representers | None = None,
    untreated: TwoWay | None = None,
) -> tuple[list[list[Any]], np.ndarray]:
    """The table's rows, and the squared correlations of the counted ones."""
    every = [treatment, *adjusted, *(column for each in variables for column in each.columns)]
    gram = Gram(every)
    always = list(range(1, 1 + len(adjusted)))
    blocks: list[list[int]] = []
    kept, at = gram.independent(always, []), 1 + len(adjusted)
    always = list(kept)
    # Columns that rebuild the treatment would leave no representer for the others to explain.
    treated, notes = gram.independent([0], kept), []
    for each in variables:
        own = range(at, at + len(each.columns))
        block, note = gram.independent(own, treated + kept), each.note
        if not block and not note:
            cause = "treatment" if gram.independent(own, kept) else "the benchmarks before it"
            note = f"collinear with {cause}"
        blocks.append(block)
        notes.append(note)
        kept, at = kept + block, own.stop

    rows, counted_blocks = [], []
    outcome_gram = gram
    if untreated is not None:
        outcome_gram = Gram([net_of(untreated, column) for column in every])
        outcome, kept = untreated.residual(outcome), outcome_gram.independent(kept, [])
    with_outcome = outcome_gram.correlations(outcome)
    for each, block, note in zip(variables, blocks, notes, strict=True):
        # Factors are built from the outcome, so covariates are not measured net of them.
        given = always + [
            column
            for other, columns in zip(variables, blocks, strict=True)
            if other is not each and (each.is_factor or not other.is_factor)
            for column in columns
        ]
        usable = [column for column in given if column in kept]
        usable += outcome_gram.independent([0], usable)
        r2_outcome = outcome_gram.partial_r2(with_outcome, block, usable)
        r2_alpha = 0.0
        if representers is not None and block:
            alpha = gram.correlations(representers.without(each.members))
            r2_alpha = gram.partial_r2(alpha, block, given)
        rows.append([each.name, r2_outcome, r2_alpha, each.observed, not note, each.kind, note])
        if not note:
            counted_blocks.append(block)
    return rows, gram.overlap(counted_blocks)
