"""Our fit for diff-diff's regressions of two groups, before and after.

One class of result serves its pooled regression and those with fixed effects, and on a balanced
panel they all have one estimate. It does not record which it was, so its residuals must tell.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...errors import PanelError
from ...notes import Code, Note
from ...panel.core import Panel
from ...panel.sample import covariate_names
from ..twfe import twfe
from .diff_diff_design import REBUILD, Locate, is_weighted
from .matching import (
    OTHER_DATA,
    Match,
    Rows,
    adjustments,
    effect_choices,
    nearest_fit,
    with_own_residual,
)
from .regression_fits import SAME_VARIANCE, match_regression
from .regressions import PeerRegression
from .spans import Span

#: A constant, the treated group, the periods after adoption, and their product.
_POOLED_TERMS = 4
_BOTH = ("unit", "time")


@dataclass(frozen=True, eq=False)
class _Candidate:
    """The regression on the treated group, the periods after adoption and their product.

    It also has the panel's further effects, and the ``effects`` of units or periods.
    """

    panel: Panel
    effects: tuple[str, ...]
    covariates: tuple[str, ...]

    @cached_property
    def _cells(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(self.panel.observed)

    @property
    def _design(self) -> pd.DataFrame:
        panel, (units, periods) = self.panel, self._cells
        columns = {
            "treatment": panel.treatment[units, periods],
            "constant": np.ones(len(units)),
            "treated group": panel.ever_treated[units].astype(float),
            "after adoption": (periods >= panel.adoption.min()).astype(float),
        }
        for name in self.covariates:
            columns[name] = np.nan_to_num(panel.covariates[name][units, periods])
        return pd.DataFrame(columns)

    @property
    def _factors(self) -> dict[str, np.ndarray]:
        factors = {k: v for k, v in zip(_BOTH, self._cells, strict=True) if k in self.effects}
        return factors | {name: each[self._cells] for name, each in self.panel.absorbed.items()}

    def solve(self) -> tuple[float, np.ndarray]:
        """Its estimate, and its residual in each observed cell."""
        design, outcome = self._design.to_numpy(), self.panel.outcome[self._cells]
        span = Span(design[:, 1:], self._factors.values(), self.panel.weight_by_cell[self._cells])
        weights, residuals = span.regress(outcome, design[:, 0])
        return float(weights @ outcome), residuals

    def match(self, result: Any, residuals: np.ndarray) -> Match:
        panel = self.panel
        if self.effects == _BOTH:
            return Match(result.att, result.se, twfe(panel, adjust=self.covariates, se="none"))
        peer = PeerRegression(
            data=pd.DataFrame(),
            outcome=panel.outcome[self._cells],
            design=self._design,
            slopes=pd.Series({"treatment": result.att}),
            covariance=np.array([[result.se**2]]),
            residuals=residuals,
            factors=self._factors,
        )
        return match_regression(peer, Rows.of_cells(panel, panel.weight_by_cell))


def match_two_by_two(
    panel: Panel, result: Any, adjust: list[str] | None, data: pd.DataFrame | None, locate: Locate
) -> Match:
    listed = [name for name in result.coefficients if name in panel.covariates]
    choices = [listed] if listed and adjust is None else adjustments(panel, adjust)
    panels = effect_choices(replace(panel, trend=None))
    attempts = (partial(twfe, p, adjust=c, se="none") for p in panels for c in choices)
    nearest = Match(result.att, result.se, nearest_fit(result.att, attempts))

    variance = _its_variance(panel, result, data, locate)
    has_its_rows = len(result.residuals) == panel.n_observed
    agreeing = []
    columns = [covariate_names(panel, each) for each in choices]
    columns.sort(key=lambda each: each != nearest.fit.adjusted)  # the likeliest first
    for candidate in _candidates(panels, result, columns):
        estimate, residuals = candidate.solve()
        if not nearest.is_near(estimate):
            continue
        ours = float(np.average(residuals**2, weights=panel.weight_by_cell[panel.observed]))
        # Without their order, its residuals still have a plain mean square.
        pair = (
            (np.mean(residuals**2), np.mean(result.residuals**2))
            if has_its_rows
            else (ours, variance)
        )
        if pair[1] is not None and np.isclose(pair[0], pair[1], rtol=SAME_VARIANCE, atol=0):
            return candidate.match(result, residuals)
        agreeing.append((ours, candidate, residuals))

    if not agreeing:
        return replace(nearest, cause=_why_different(result))
    if variance is None and not has_its_rows:
        return _unsettled(result, agreeing)
    if _is_pooled(result) or not nearest.agrees:
        _, candidate, residuals = agreeing[0]
        doubt = f"Its residuals differ. {_why_different(result)}"
        return replace(candidate.match(result, residuals), doubt=doubt)
    if variance is None:
        doubt = (
            "Its residuals show other effects or weights than the panel's. Give those to the "
            "panel, or give its table as data=, with the rows in the same order."
        )
        return replace(nearest, doubt=doubt)
    return replace(nearest, fit=with_own_residual(nearest.fit, variance))


def _is_pooled(result: Any) -> bool:
    """Whether it has no fixed effects. Absorbing any leaves a constant that is only rounding."""
    slopes = result.coefficients
    has_constant = abs(slopes.get("const", 0.0)) > 1e-7 * np.std(result.residuals)
    return bool(len(slopes) == _POOLED_TERMS and has_constant)


def _candidates(
    panels: list[Panel], result: Any, choices: list[tuple[str, ...]]
) -> Iterator[_Candidate]:
    """The regressions that its coefficients allow."""
    effects = [_BOTH, (), ("unit",), ("time",)]
    if (
        "ATT" in result.coefficients
    ):  # its two-way class, whose periods may be just before and after
        panels, effects = panels[:1], [_BOTH, ("unit",)]
    elif _is_pooled(result):
        panels, effects, choices = panels[:1], [()], [()]
    for panel, covariates, each in product(panels, choices, effects):
        yield _Candidate(panel, each, covariates)


def _its_variance(
    panel: Panel, result: Any, data: pd.DataFrame | None, locate: Locate
) -> float | None:
    """The weighted mean square of its residuals by cell; None if their rows are not known."""
    residuals = result.residuals
    if panel.weights is None and len(residuals) == panel.n_observed:
        return float(np.mean(residuals**2))
    if data is None or len(data) != len(residuals):
        return None
    with suppress(PanelError):
        rows = locate(panel, data)
        cells = rows.means(residuals[rows.matched])[panel.observed]
        weights = panel.weight_by_cell[panel.observed]
        # In the right order, and with the right weights, they are orthogonal to the treatment.
        terms = weights * cells * panel.treatment[panel.observed]
        if rows.matched.all() and abs(terms.sum()) <= 1e-7 * np.abs(terms).sum():
            return float(np.average(cells**2, weights=weights))
    return None


def _unsettled(result: Any, agreeing: list[tuple[float, _Candidate, np.ndarray]]) -> Match:
    """Of the regressions with its estimate, the one with the smallest robustness values."""
    largest, candidate, residuals = max(agreeing, key=lambda each: each[0])
    match = candidate.match(result, residuals)
    if largest <= (1 + SAME_VARIANCE) * min(each[0] for each in agreeing):
        return match
    text = (
        "Regressions with different fixed effects give its estimate, and it does not record which "
        "it was. The one with the largest residual variance is taken, so robustness values may be "
        "too small. Unless weights differ within a cell, its table as data= settles this."
    )
    notes = (*match.fit.notes, Note(Code.PEER_FIT, text, candidates=len(agreeing)))
    return replace(match, fit=replace(match.fit, notes=notes))


def _why_different(result: Any) -> str:
    if _is_pooled(result):
        cause = f"It is the plain pooled regression, so {OTHER_DATA}. {REBUILD}"
    else:
        cause = (
            "Neither the pooled regression gives it, nor one with unit or period effects. If it "
            "had covariates or further effects, give them to the panel. Covariates that differ "
            "between the rows of a cell cannot be taken over. Otherwise the data differ."
        )
    return cause + " Its survey weights must be the panel's weights= too." * is_weighted(result)
