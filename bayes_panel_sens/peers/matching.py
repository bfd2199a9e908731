"""A peer's numbers beside our fit, and that fit with the peer's standard error."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from ..display import number
from ..errors import PanelError
from ..fitting.defaults import Support
from ..fitting.fit import Fit
from ..fitting.inference import Inference
from ..fitting.targets import OVERALL
from ..panel.core import Panel
from ..sensitivity.scale import on_panel, population_of

#: For a fit that does not list its covariates, every choice among so many is tried.
_MOST_GUESSED = 4


@dataclass(frozen=True)
class Match:
    """A peer's numbers, and our fit that should be the same.

    ``cause`` says why they differ, if they do. ``needs_clusters`` is whether the peer's standard
    error relies on many clusters, as formulas and bootstraps do and placebos do not.
    """

    effect: float
    se: float
    fit: Fit
    df: float | None = None
    cause: str = ""
    tolerance: float = 1e-6
    needs_clusters: bool = True

    @property
    def agrees(self) -> bool:
        rounding = 1e-9 * float(np.nanstd(self.fit.panel.outcome))
        allowed = self.tolerance * (abs(self.effect) + np.nan_to_num(self.se)) + rounding
        return bool(abs(self.fit.effect - self.effect) <= allowed)

    def refusal(self, package: str) -> PanelError:
        return PanelError(
            f"The {package} estimate is {self.effect:.6g}, and the same fit on this panel gives "
            f"{self.fit.effect:.6g}. {self.cause}"
        )

    def accepted(self, package: str) -> Fit:
        """Our fit, with the peer's standard error and quantile."""
        inference = Inference("none", note=f"No standard error: the {package} fit has none.")
        if self.se > 0:
            note = _caution(self.fit) if self.needs_clusters else ""
            df = None if self.df is None else float(self.df)
            inference = Inference("given", float(self.se), note=note, df=df)
        fit = replace(self.fit, request=replace(self.fit.request, se="auto"))
        return fit.with_inference(inference)


def _caution(fit: Fit) -> str:
    support = Support.of(fit.solution, OVERALL)
    kind = "unit" if fit.panel.clusters is None else "cluster"
    if not (caution := support.caution("given", fit.solution)):
        return ""
    fix = "Compare the effect's posterior."
    if fit.solution.portable:
        fix = "Compare fit.refit(fit.panel, se='auto')."
    if support.treated.count == 1:
        caution = (
            f"Only one {kind} is treated. A clustered or robust standard error cannot measure its "
            "noise, so the given interval may be far too narrow."
        )
    return f"{caution} {fix}"


def nearest_fit(effect: float, attempts: Iterable[Callable[[], Fit]]) -> Fit:
    """The fit that comes nearest to a peer's estimate. If none can be made, the first error."""
    fits, errors = [], []
    for attempt in attempts:
        try:
            fits.append(attempt())
        except PanelError as error:
            errors.append(error)
        if fits and abs(fits[-1].effect - effect) <= 1e-9 * abs(effect):
            break
    if not fits:
        raise errors[0]
    return min(fits, key=lambda fit: abs(fit.effect - effect))


def adjustments(panel: Panel, adjust: Any) -> list[Any]:
    """The covariates that a fit may have had: those named, or else choices of the panel's."""
    if adjust is not None:
        return [adjust]
    names = list(panel.variables)
    sizes = range(len(names) + 1) if len(names) <= _MOST_GUESSED else (0, len(names))
    return [list(each) for size in sizes for each in combinations(names, size)]


def with_own_residual(fit: Fit, variance: float) -> Fit:
    """A two-way fit, on the scale of a regression that has its weights and another residual."""
    ratio = variance / on_panel(fit, "fitted", "regression", population_of(fit, None))[1]
    if abs(ratio - 1) < 1e-6:
        return fit
    note = (
        "The regression lacks unit or period effects, yet has the estimate of the one with them. "
        f"Robustness values are shares of its own residual variance, {number(ratio, 3)} times that "
        "one's. Audits keep this ratio, and benchmarks are net of both effects, so their bounds "
        "are too large. twfe(panel) gives the values net of both."
    )
    fit = fit.quiet_refit(fit.panel, residual_ratio=ratio)
    return replace(fit, notes=(*fit.notes, note))
