"""The audits that an analysis carries, chosen by the panel's size so that runs repeat exactly.

Each is declared once, under the name of its table, and in the order of the report.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import PanelError, reason
from ..estimators import find_estimator
from ..estimators.aggregates import aggregate
from ..estimators.fit import Fit
from ..inference.estimands import OVERALL
from ..inference.resampling import Placebos
from ..options import ESTIMATORS, NOT_ASKED, PLACEBOS, AuditOptions
from ..panel.grid import MAX_COVARIANCE_PERIODS
from ..pretrends import event_study as events
from ..sensitivity.robustness import Robustness
from ..sensitivity.route_b import RouteB
from . import audits, studies
from .budget import (
    ESSENTIAL,
    HOW_TO_ASK,
    ORDINARY,
    PRIORITY,
    RV_COST,
    Allowance,
    Budget,
    event_time_rvs_cost,
    with_few_draws,
)

#: A refit with its robustness value, in refits.
_REFIT_WITH_RV = 1 + RV_COST
#: What the other estimators cost for each cell. Most of it is matrix completion's tuning.
_OTHER_ESTIMATORS = 400

#: An audit's cost in refits, and the function that makes its table. None if it does not apply.
Plan = tuple[float, Callable[[], pd.DataFrame]] | None


@dataclass(frozen=True)
class Audit:
    """One audit: its table's name, title and caption, how to plan it, and what it may cost."""

    name: str
    title: str
    caption: str
    plan: Callable[[Battery], Plan]
    allowance: Allowance


AUDITS: dict[str, Audit] = {}


def audit(
    title: str, caption: str = "", allowance: Allowance = ORDINARY
) -> Callable[[Callable[[Battery], Plan]], Audit]:
    """Declare the audit that a function plans. The function's name is that of its table."""

    def declare(plan: Callable[[Battery], Plan]) -> Audit:
        name = plan.__name__
        AUDITS[name] = Audit(name, title, caption, plan, allowance)
        return AUDITS[name]

    return declare


class Battery:
    """The audits of one fit, on one scale: their ``tables``, and why any were ``skipped``."""

    def __init__(
        self, fit: Fit, rv: Robustness, options: AuditOptions, seed: int, n_jobs: int | None
    ) -> None:
        self.fit, self.rv, self.options, self.seed, self.n_jobs = fit, rv, options, seed, n_jobs
        #: The keywords that put an audit on the analysis's scale, and those of one that refits.
        self.scale: dict[str, Any] = {
            "residual": rv.residual,
            "population": rv.population,
            "null": rv.null,
        }
        self.refitting = {**self.scale, "representer": rv.representer, "n_jobs": n_jobs}
        self.is_whole_built_in = fit.kind.is_built_in and fit.target == OVERALL
        self.route_b: RouteB | None = None
        self.event_study: events.EventStudy | None = None
        self.tables: dict[str, pd.DataFrame] = {}
        self.skipped: dict[str, str] = {}
        self.budget = Budget(fit, is_limited=options.run == "auto" and fit.solution.portable)

    def run_requested(self, audit: Audit) -> None:
        """Run an audit that the user asked for: whatever it costs, and its errors are raised."""
        if plan := audit.plan(self):
            _, make_table = plan
            self.tables[audit.name] = make_table()

    def run(self, route_b: RouteB | None) -> None:
        """Run the other audits that apply."""
        self.route_b = route_b
        if self.options.run is False:
            self.skipped["all"] = NOT_ASKED
            return
        for name, audit in AUDITS.items():
            if name in self.tables or (plan := audit.plan(self)) is None:
                continue
            refits, make_table = plan
            if not self.budget.spend(refits, audit.allowance):
                self.skipped[name] = f"Slow at this size. {HOW_TO_ASK}"
                continue
            try:
                self.tables[name] = make_table()
            except (PanelError, MemoryError) as error:
                self.skipped[name] = reason(error)

    def effects_by(self, by: str) -> pd.DataFrame:
        """The effect's parts, as ``aggregate`` splits it, with their robustness values."""
        parts = aggregate(self.budget.capped_fit, by, pre=self.fit.kind.pseudo_effects)
        return audits.compare(parts, level=self.rv.level, **self.scale)

    @cached_property
    def for_placebos(self) -> tuple[Fit, Placebos | None]:
        """The fit to run placebos of, and those placebos if the design has any."""
        fit = self.fit if self.fit.inference.method in PLACEBOS else with_few_draws(self.fit)
        try:
            return fit, Placebos(fit.panel, fit.request.replications, self.seed)
        except PanelError:
            return fit, None


@audit("Other estimators", "With default options, on the cells and covariates of this fit.")
def estimators(on: Battery) -> Plan:
    def compared() -> pd.DataFrame:
        this = audits.compare([on.fit], **on.scale).rename(columns={"fit": "estimator"})
        others = audits.estimators(
            on.fit.panel,
            [name for name in ESTIMATORS if find_estimator(name) is not on.fit.kind],
            population=on.rv.population,
            null=on.rv.null,
            se="none",
            adjust=on.fit.options["adjust"],
            seed=on.seed,
        )
        table = pd.concat([this.assign(note="this fit"), others], ignore_index=True)
        return table.drop(columns=["se", "rv_significance", "df"], errors="ignore")

    refits = on.budget.in_refits(_OTHER_ESTIMATORS * on.fit.panel.outcome.size)
    return (refits, compared) if on.is_whole_built_in else None


@audit("By time since adoption", "Each effect has its own robustness value.", ESSENTIAL)
def event_study(on: Battery) -> Plan:
    if not on.is_whole_built_in:
        return None
    if on.options.run == "auto" and (periods := on.fit.panel.shape[1]) > MAX_COVARIANCE_PERIODS:
        on.skipped["event_study"] = (
            f"By default it takes {MAX_COVARIANCE_PERIODS:,} periods at most, and this panel has "
            f"{periods:,}. {HOW_TO_ASK}"
        )
        return None
    fit, refits, note = on.budget.event_study_plan()

    def by_event_time() -> pd.DataFrame:
        study = events.event_study(fit, level=on.rv.level)
        on.event_study = replace(study, notes=(*study.notes, note)) if note else study
        return on.effects_by("event_time") if fit.kind.splits else study.table

    return refits + on.budget.in_refits(event_time_rvs_cost(fit)), by_event_time


@audit("Placebo paths", "The same fit, with untreated units in the place of the treated.", PRIORITY)
def placebo_paths(on: Battery) -> Plan:
    fit, scheme = on.for_placebos
    if scheme and on.is_whole_built_in:
        return on.budget.new_refits(scheme), partial(audits.placebo_paths, fit, n_jobs=on.n_jobs)
    return None


@audit(
    "Abadie's ratios",
    "The root mean square gap after adoption over that before. The real assignment is first.",
)
def rmspe_ratios(on: Battery) -> Plan:
    paths = on.tables.get(placebo_paths.name)
    return None if paths is None else (0, partial(audits.rmspe_ratios, paths))


@audit("By cohort and period")
def cells(on: Battery) -> Plan:
    if on.fit.kind.pseudo_effects and on.fit.target == OVERALL:
        panel = on.fit.panel
        return 1.5 * len(panel.cohort_starts) * panel.shape[1], partial(on.effects_by, "cell")
    return None


@audit("Without each cohort")
def leave_cohort_out(on: Battery) -> Plan:
    if (cohorts := len(on.fit.panel.cohort_starts)) < 2:
        return None
    se = "auto" if on.fit.inference.method == "analytic" else "none"
    fit, options = on.budget.capped_fit, {"se": se, "level": on.rv.level, **on.refitting}
    return _REFIT_WITH_RV * cohorts, partial(audits.leave_cohort_out, fit, **options)


@audit("Without blocks of donors")
def exclude_donors(on: Battery) -> Plan:
    if blocks := on.options.exclude:
        return len(blocks), partial(audits.exclude_donors, on.fit, blocks, **on.refitting)
    return None


@audit("Without each donor", allowance=PRIORITY)
def leave_one_out(on: Battery) -> Plan:
    adoption = on.fit.panel.adoption
    if len(donors := np.flatnonzero(adoption == adoption.max())) < 2:
        return None
    refits = 10 if audits.has_closed_form(on.fit, on.rv, donors) else _REFIT_WITH_RV * len(donors)
    return refits, partial(audits.leave_one_out, on.fit, **on.refitting)


@audit("Placebo assignments", "Robustness values where there is no effect.", PRIORITY)
def placebos(on: Battery) -> Plan:
    fit, scheme = on.for_placebos
    if scheme and fit.solution.portable:
        options = {name: value for name, value in on.refitting.items() if name != "null"}
        refits = on.budget.new_refits(scheme) + RV_COST * scheme.size
        return refits, partial(audits.placebos, fit, **options)
    return None


@audit(
    "Planted confounders",
    "The estimate that the bound predicts without each, and the median and range of refits.",
)
def planted(on: Battery) -> Plan:
    if not on.fit.kind.learns_weights:
        return None
    refits = 100 if on.fit.kind.is_built_in else 1
    return refits, partial(audits.planted, on.fit, seed=on.seed, **on.refitting)


@audit(
    "Concentration of the representer",
    "Inflation compares its second moment with even weights on the treated cells alone.",
)
def concentration(on: Battery) -> Plan:
    return 0, partial(audits.concentration, on.fit)


@audit(
    "Random finite differences",
    "Refitted slopes against the fitted representer's; exact error checks the refit one. The "
    "scales and RVs here are rough estimates from a few directions: report the exact ones.",
)
def finite_differences(on: Battery) -> Plan:
    if on.fit.kind.learns_weights and on.fit.kind.is_built_in:
        options = {"directions": 40, "seed": on.seed, "n_jobs": on.n_jobs, **on.scale}
        return 2 * options["directions"], partial(audits.finite_differences, on.fit, **options)
    return None


@audit("Route stability", "Thresholds varied, and each benchmark dropped.")
def route_stability(on: Battery) -> Plan:
    if on.route_b is not None and on.options.run is True:
        return 0, partial(studies.route_stability, on.route_b, n_jobs=on.n_jobs)
    return None
