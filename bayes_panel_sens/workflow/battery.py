"""The audits that a report carries, chosen by the panel's size so that runs repeat exactly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import catalogue
from ..errors import PanelError
from ..fitting.aggregates import aggregate
from ..fitting.fit import Fit
from ..fitting.resampling import Placebos
from ..fitting.solution import OVERALL
from ..options import PLACEBOS, Auditing
from ..sensitivity import audits
from ..sensitivity.event_study import EventStudy, event_study
from ..sensitivity.leaving_out import has_closed_form
from ..sensitivity.robustness import Robustness

#: An audit is quick if it costs at most this many cells of a linear refit: about two seconds.
_QUICK_CELLS = 50_000_000
#: Those that referees ask for first may cost several times as much.
_FIRST_ASKED, _THEIR_ALLOWANCE = ("event_study", "leave_one_out", "placebos"), 5
#: A refit counts as at least this many cells.
_LEAST_CELLS = 30_000
#: Placebos that no standard error rests on.
_FEW_PLACEBOS = 50


class Audit(NamedTuple):
    name: str
    refits: float
    run: Callable[[], pd.DataFrame]


class Battery:
    """The audits of one fit, on one scale."""

    def __init__(self, fit: Fit, rv: Robustness, seed: int, n_jobs: int | None) -> None:
        self.fit, self.rv, self.level, self.seed = fit, rv, rv.level, seed
        self.scale: dict[str, Any] = {"residual": rv.residual, "population": rv.population}
        self.event_study: EventStudy | None = None
        self.refitting = {**self.scale, "representer": rv.representer, "n_jobs": n_jobs}

    def run(self, options: Auditing) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
        """The audits' tables, and the reason for each that applies and did not run."""
        tables, skipped = {}, {}
        if options.exclude:
            excluded = audits.exclude_donors(self.fit, options.exclude, **self.refitting)
            tables["exclude_donors"] = excluded
        if options.run is False:
            return tables, {"all": "Not asked for."}
        for audit in self._applicable():
            if options.run == "auto" and self._is_slow(audit):
                skipped[audit.name] = (
                    "Slow at this size. Ask for it with audits=True (--audits all)."
                )
                continue
            try:
                tables[audit.name] = audit.run()
            except PanelError as error:
                skipped[audit.name] = str(error)
        if "placebo_paths" in tables:
            tables["rmspe_ratios"] = audits.rmspe_ratios(tables["placebo_paths"])
        return tables, skipped

    def _is_slow(self, audit: Audit) -> bool:
        fit = self.fit
        cells = fit.panel.outcome.size * fit.kind.refit_cost * (1 + len(fit.adjusted) / 2)
        if fit.kind.learns_weights:
            cells *= len(fit.panel.cohort_starts) ** 0.5
        if fit.panel.further_effects or (fit.adjusted and not fit.kind.removes_covariates):
            cells *= 10
        cells = max(cells, _LEAST_CELLS)
        if not fit.kind.is_built_in:  # each refit needs a new representer, at two calls for a cell
            cells *= 2 * fit.panel.n_observed
        allowance = _THEIR_ALLOWANCE if audit.name in _FIRST_ASKED else 1
        return audit.refits * cells > allowance * _QUICK_CELLS and fit.solution.portable

    def _applicable(self) -> Iterator[Audit]:
        fit, kind, panel = self.fit, self.fit.kind, self.fit.panel
        starts, is_overall = panel.cohort_starts, fit.target == OVERALL
        yield Audit("concentration", 0, lambda: audits.concentration(fit))
        if kind.is_built_in and is_overall:
            refits = panel.shape[1] + 2 * len(fit.inference.draws)
            yield Audit("event_study", refits, self._event_study)
        if kind.pseudo_effects and is_overall:
            yield Audit("cells", len(starts) * panel.shape[1], lambda: self._effects_by("cell"))
        donors = np.flatnonzero(panel.adoption == panel.adoption.max())
        if len(donors) > 1:
            refits = 10 if has_closed_form(fit, self.rv, donors) else len(donors)
            yield Audit(
                "leave_one_out", refits, lambda: audits.leave_one_out(fit, **self.refitting)
            )
        if len(starts) > 1:
            yield Audit("leave_cohort_out", len(starts), self._without_each_cohort)
        yield from self._placebo_audits()
        if kind.learns_weights and kind.is_built_in:
            yield Audit("finite_differences", 40, self._finite_differences)
        if kind.learns_weights:
            yield Audit("planted", 100 if kind.is_built_in else 1, self._planted)
        if kind.is_built_in and is_overall:
            yield Audit("estimators", 400 / kind.refit_cost, self._other_estimators)

    def _placebo_audits(self) -> Iterator[Audit]:
        fit = self.fit
        if fit.inference.method not in PLACEBOS:
            replications = min(fit.request.replications, _FEW_PLACEBOS)
            fit = replace(fit, request=replace(fit.request, replications=replications))
        try:
            count = Placebos(fit.panel, fit.request.replications, self.seed).size
        except PanelError:
            return
        if fit.solution.portable:
            yield Audit("placebos", count, lambda: audits.placebos(fit, **self.refitting))
        if fit.kind.is_built_in and fit.target == OVERALL:
            n_jobs = self.refitting["n_jobs"]
            yield Audit(
                "placebo_paths", count / 2, lambda: audits.placebo_paths(fit, n_jobs=n_jobs)
            )

    def _event_study(self) -> pd.DataFrame:
        """Each horizon's robustness value where there is one. The study itself is kept too."""
        self.event_study = event_study(self.fit, level=self.level)
        return self._effects_by("event_time") if self.fit.kind.splits else self.event_study.table

    def _effects_by(self, by: str) -> pd.DataFrame:
        parts = aggregate(self.fit, by, pre=self.fit.kind.pseudo_effects)
        return audits.compare(parts, level=self.level, **self.scale)

    def _without_each_cohort(self) -> pd.DataFrame:
        se = "auto" if self.fit.inference.method == "analytic" else "none"
        return audits.leave_cohort_out(self.fit, se=se, level=self.level, **self.refitting)

    def _finite_differences(self) -> pd.DataFrame:
        running = {"seed": self.seed, "n_jobs": self.refitting["n_jobs"]}
        return audits.finite_differences(self.fit, directions=40, **running, **self.scale)

    def _planted(self) -> pd.DataFrame:
        return audits.planted(self.fit, seed=self.seed, **self.refitting)

    def _other_estimators(self) -> pd.DataFrame:
        fit = self.fit
        this = audits.compare([fit], **self.scale).rename(columns={"fit": "estimator"})
        others = audits.estimators(
            fit.panel,
            [each.name for each in catalogue.every() if each is not fit.kind],
            population=self.scale["population"],
            se="none",
            adjust=fit.options["adjust"],
            seed=self.seed,
        )
        table = pd.concat([this.assign(note="this fit"), others], ignore_index=True)
        return table.drop(columns=["se", "rv_significance", "df"], errors="ignore")
