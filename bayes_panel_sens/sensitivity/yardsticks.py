"""The scales and benchmarks of one fit, by the conventions that an analysis follows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from ..estimators.fit import Fit, estimate_noise
from ..options import BenchmarkOptions, OutcomeCells, Residual, ScaleOptions
from .benchmarks import Benchmarks, benchmark, measure
from .pooled import Pooled, pairs_to_pool
from .scale import Robustness, on_scale, population_of

#: The arguments of ``benchmark`` that say what the benchmarks are, and not how they are measured.
_SELECTION = ("covariates", "groups", "profiles")


@dataclass(frozen=True, eq=False)
class Yardsticks:
    """Each is computed when it is first asked for. ``given`` is ``analyze``'s ``benchmarks=``."""

    fit: Fit
    options: ScaleOptions = field(default_factory=ScaleOptions)
    given: Benchmarks | Mapping[str, Any] | None = None

    @cached_property
    def fitted(self) -> Robustness:
        return on_scale(self.fit, self.options)

    @cached_property
    def refit(self) -> Robustness:
        return on_scale(self.fit, replace(self.options, representer="refit"))

    @property
    def cautious(self) -> Robustness:
        """The one with the larger scale. If they are equal, the one that the benchmarks use."""
        if self.refit.scale != self.fitted.scale:
            return max(self.fitted, self.refit, key=lambda each: each.scale)
        given = vars(self.given) if isinstance(self.given, Benchmarks) else self.given or {}
        return self.refit if given.get("representer") == "refit" else self.fitted

    def _outcome_cells(self, residual: Residual | str | None) -> OutcomeCells:
        # Leads and lags take varying effects out of the residual, and one treatment dummy does not.
        return "all" if residual == "regression" and "lags" not in self.fit.details else "auto"

    @cached_property
    def benchmarks(self) -> Benchmarks:
        """The user's own, or new ones on the cautious scale."""
        if isinstance(self.given, Benchmarks):
            return self.given
        rv = self.cautious
        defaults = {
            "representer": rv.representer,
            "outcome_cells": self._outcome_cells(rv.residual),
            "population": rv.population,
        }
        return benchmark(self.fit, **{**defaults, **(self.given or {})})

    @property
    def _selection(self) -> dict[str, Any]:
        """Which covariates the user chose as benchmarks, if that is known."""
        if not isinstance(self.given, Benchmarks):
            return {key: value for key, value in (self.given or {}).items() if key in _SELECTION}
        table = self.given.table
        names = list(table.index[table["kind"] != "latent factor"])
        return {"covariates": names} if set(names) <= set(self.fit.panel.variables) else {}

    def of(self, other: Fit) -> "Yardsticks":
        """The same conventions and covariates for another fit of this panel."""
        is_measured = isinstance(self.given, Benchmarks) and self.given.overlap is not None
        return Yardsticks(other, self.options, self._selection if is_measured else self.given)

    # The pooled prior was learned under fixed conventions, which the user's do not change.

    @cached_property
    def pooled_scale(self) -> float:
        """M with the estimator's default residual, and the representer that returns the effect."""
        options = ScaleOptions(representer=self.fit.kind.linear_representer)
        return on_scale(self.fit, options).scale

    @cached_property
    def noise(self) -> float:
        return estimate_noise(self.fit)

    def _pooled_benchmarks(self) -> Benchmarks:
        kind, known = self.fit.kind, vars(self).get("benchmarks")
        if (
            known is not None
            and not isinstance(self.given, Benchmarks)
            and set(self.given or ()) <= set(_SELECTION)
            and known.representer == kind.linear_representer
            and known.population == population_of(self.fit, None)
            and self.cautious.residual == kind.residual
        ):
            return known
        options = BenchmarkOptions(
            factors=0,
            representer=kind.linear_representer,
            outcome_cells=self._outcome_cells(kind.residual),
            **self._selection,
        )
        return measure(self.fit, options, checked=False)

    @cached_property
    def pooled(self) -> Pooled:
        ratio = self.noise / self.pooled_scale
        if not self.fit.panel.covariates:
            return Pooled(pd.DataFrame({"r2_outcome": [], "r2_alpha": []}), 0.0, ratio)
        benchmarks = self._pooled_benchmarks()
        pairs = pairs_to_pool(self.fit, benchmarks, self.pooled_scale)
        return Pooled(pairs, benchmarks.p_eff, ratio)
