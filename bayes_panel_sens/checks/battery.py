"""The audits that an analysis carries, what each costs, and which of them it can afford.

Each is declared once, at the end, under the name of its table and in the order of the report.

Costs are judged from the panel's design and never from a clock, so that runs repeat exactly. Their
unit is one cell of one refit of a linear estimator: 15 to 30 nanoseconds. A ``Budget`` converts
them to refits of the analysis's own fit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import PanelError, reason, silenced
from ..estimators import find_estimator
from ..estimators.aggregates import aggregate
from ..estimators.fit import Fit
from ..inference.estimands import OVERALL
from ..inference.own_noise import OwnNoise
from ..inference.resampling import SCHEMES, Placebos, Scheme
from ..inference.standard_errors import Inference
from ..notes import Code, Note
from ..options import ESTIMATORS, NOT_ASKED, PLACEBOS, AuditOptions
from ..panel.grid import MAX_COVARIANCE_PERIODS
from ..pretrends import event_study as events
from ..pretrends.backtest_errors import MOST_LAGS
from ..pretrends.event_effects import default_scheme
from ..sensitivity.route_b import RouteB
from ..sensitivity.scale import Robustness
from . import audits, studies

#: A step is quick if it costs no more than this.
QUICK = 50_000_000
#: The cost of a robustness value, as a share of a refit's.
_RV_COST = 0.7
#: A refit with its robustness value, in refits.
_REFIT_WITH_RV = 1 + _RV_COST
#: What the other estimators cost for each cell. Most of it is matrix completion's tuning.
_OTHER_ESTIMATORS = 400
#: What one propensity score and outcome regression cost, however few the units.
_DOUBLY_ROBUST_CELL = 10_000
#: An audit that costs no more than this share of a quick step runs in any case.
_NEGLIGIBLE = 0.2
#: Past the first cost, in quick steps, an event study takes fewer draws; past the second, none.
_ALL_DRAWS, _ANY_DRAWS = 2, 4
#: The number of random draws where the fit's own would be slow, or it has none.
_FEW_DRAWS = 50
HOW_TO_ASK = "Ask for it with audits=True (--audits all)."
_IN_FULL = "Ask for it in full with event_study=True (--event-study)."


# Costs


class Allowance(NamedTuple):
    """What an audit may cost, and what the whole analysis may have cost with it, in quick steps."""

    own: float
    total: float


ORDINARY, PRIORITY, ESSENTIAL = Allowance(1, 4.5), Allowance(5, 6), Allowance(10, np.inf)


def _solve_cost(fit: Fit, units: int, periods: int, cohorts: int = 1) -> float:
    """The fit's estimator on a panel of this size."""
    kind, cells = fit.kind, units * periods
    is_doubly_robust = fit.adjusted and not kind.removes_covariates
    regressions = cells * (1 + len(fit.adjusted) / 2)
    if fit.panel.further_effects or is_doubly_robust:
        regressions *= 10
    if is_doubly_robust:
        regressions += _DOUBLY_ROBUST_CELL * cohorts * periods
    rest = kind.refit_overhead + (kind.refit_cost - 1) * cells
    cost = regressions + rest * (cohorts if kind.fits_each_cohort else 1)
    # A user's function is differentiated numerically, which takes two calls for each cell.
    return cost if kind.is_built_in else 4 * cost * cells


def refit_cost(fit: Fit) -> float:
    return _solve_cost(fit, *fit.panel.shape, len(fit.panel.cohort_starts))


def _by_cohort_cost(fit: Fit, pre_only: bool = True) -> float:
    """A fit of each cohort alone against its comparison group, before adoption or throughout."""
    panel, cost = fit.panel, 0.0
    for start in panel.cohort_starts.tolist():
        others = panel.adoption > start if fit.solution.compares_not_yet else ~panel.ever_treated
        units = int(np.count_nonzero(others | (panel.adoption == start)))
        cost += _solve_cost(fit, units, start if pre_only else panel.shape[1])
    return cost


def _cost_before_audits(fit: Fit) -> float:
    """The fit's standard error and its backtests. Each refits about half of the earlier periods."""
    draws, pre_treatment = len(fit.inference.draws), _by_cohort_cost(fit)
    cost = draws * refit_cost(fit) + min(MOST_LAGS, fit.panel.shape[1] / 2) * pre_treatment / 2
    is_learned_with_placebos = fit.kind.learns_weights and fit.inference.method in PLACEBOS
    if is_learned_with_placebos and OwnNoise(fit.solver).why_unlike(fit.target).is_clear:
        cost += draws * pre_treatment  # each placebo's own noise, out of sample
    return cost


def _event_study_cost(fit: Fit) -> float:
    """The effects before and after adoption on one panel, beyond the fit to that panel."""
    panel, kind = fit.panel, fit.kind
    if kind.pseudo_effects:
        return kind.refit_overhead
    if not kind.splits:  # a regression with a normal equation for each event time
        times = panel.shape[1] + panel.cohort_starts[-1] - panel.cohort_starts[0]
        return refit_cost(fit) + times**2 * (times + sum(panel.shape)) / 1000
    anchored = 0.0 if fit.solution.gaps_are_contrasts else _by_cohort_cost(fit, pre_only=False)
    return _by_cohort_cost(fit) + anchored


def _event_time_rvs_cost(fit: Fit) -> float:
    """A robustness value for the effect at each event time from adoption on."""
    panel = fit.panel
    times = panel.shape[1] - panel.cohort_starts[0] if fit.kind.splits else 0
    return times * _RV_COST * _solve_cost(fit, *panel.shape)


def _with_few_draws(fit: Fit) -> Fit:
    """The same fit, whose later steps take ``_FEW_DRAWS`` random draws at most."""
    replications = min(fit.request.replications, _FEW_DRAWS)
    return replace(fit, request=replace(fit.request, replications=replications))


class Budget:
    """The refits that one analysis has made and may still make."""

    def __init__(self, fit: Fit, is_limited: bool) -> None:
        self._fit, self._refit, self._spent = fit, refit_cost(fit), 0.0
        #: How many refits make a quick step.
        self._quick = QUICK / self._refit if is_limited else np.inf

    def in_refits(self, cost: float) -> float:
        return cost / self._refit

    @cached_property
    def _before_audits(self) -> float:
        return self.in_refits(_cost_before_audits(self._fit))

    def spend(self, refits: float, allowance: Allowance) -> bool:
        """Count these refits as made, unless they are too many."""
        own = allowance.own * self._quick
        left = allowance.total * self._quick - self._before_audits - self._spent
        if refits > max(min(own, left), _NEGLIGIBLE * self._quick):
            return False
        self._spent += refits
        return True

    def new_refits(self, scheme: Scheme) -> int:
        """How many of these refits the fit's standard error has not made already."""
        is_same = SCHEMES.get(self._fit.inference.method) is type(scheme)
        return 0 if is_same and self._fit.solver.shares(scheme.size) else scheme.size

    @property
    def capped_fit(self) -> Fit:
        """The fit with a cap on refits, so that a step's standard errors pass over slow methods."""
        fit, made = self._fit, len(self._fit.inference.draws)
        most = max(self._quick, made if fit.solver.shares(made) else 0)
        return replace(fit, request=replace(fit.request, most_refits=most))

    def event_study_plan(self) -> tuple[Fit, float, Note | None]:
        """The fit that an event study can afford, its cost in refits, and a note if it is cut."""
        fit, shortened = self._fit, _with_few_draws(self._fit)
        whole, fewer = self._event_refits(fit), self._event_refits(shortened)
        if fewer > _ANY_DRAWS * self._quick:
            text = f"A standard error for each effect is slow at this size. {_IN_FULL}"
            return replace(fit, inference=Inference("none")), 0, Note(Code.AUDIT_SHORTENED, text)
        if whole <= _ALL_DRAWS * self._quick or fewer == whole:
            return fit, whole, None
        asked = fit.request.replications
        text = (
            f"To save time, the event study's standard errors come from {_FEW_DRAWS} of the "
            f"{asked} draws. Its intervals may be a little narrow, and its pre-trend test seldom "
            f"rejects. {_IN_FULL}"
        )
        note = Note(Code.AUDIT_SHORTENED, text, draws=_FEW_DRAWS, replications=asked)
        return shortened, fewer, note

    def _event_refits(self, fit: Fit) -> float:
        try:
            scheme = default_scheme(fit)
        except PanelError:  # which the event study will raise in its turn
            return 0
        if scheme is None:
            return 0
        return scheme.size * self.in_refits(_event_study_cost(fit)) + self.new_refits(scheme)


# Audits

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
        self._limited, self._unlimited = Budget(fit, fit.solution.portable), Budget(fit, False)
        #: That of the audit in hand.
        self.budget = self._unlimited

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
        elif self.options.event_study is False:
            self.skipped[event_study.name] = NOT_ASKED
        for name, audit in AUDITS.items():
            choice = self.options.event_study if audit is event_study else self.options.run
            self.budget = self._limited if choice == "auto" else self._unlimited
            if choice is False or name in self.tables or (plan := audit.plan(self)) is None:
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
        with silenced():  # a covariate that is called ``by`` is no concern of an audit
            parts = aggregate(self.budget.capped_fit, by, pre=self.fit.kind.pseudo_effects)
        return audits.compare(parts, level=self.rv.level, **self.scale)

    @cached_property
    def for_placebos(self) -> tuple[Fit, Placebos | None]:
        """The fit to run placebos of, and those placebos if the design has any."""
        fit = self.fit if self.fit.inference.method in PLACEBOS else _with_few_draws(self.fit)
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
        if on.options.event_study is True and on.options.run is not True:
            on.skipped["event_study"] = "It needs the overall effect of a built-in estimator."
        return None
    periods = on.fit.panel.shape[1]
    if on.options.event_study == "auto" and periods > MAX_COVARIANCE_PERIODS:
        on.skipped["event_study"] = (
            f"By default it takes {MAX_COVARIANCE_PERIODS:,} periods at most, and this panel has "
            f"{periods:,}. {_IN_FULL}"
        )
        return None
    fit, refits, note = on.budget.event_study_plan()

    def by_event_time() -> pd.DataFrame:
        study = events.event_study(fit, level=on.rv.level)
        on.event_study = replace(study, notes=(*study.notes, note)) if note else study
        return on.effects_by("event_time") if fit.kind.splits else study.table

    return refits + on.budget.in_refits(_event_time_rvs_cost(fit)), by_event_time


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
    if (cohorts := len(on.fit.panel.studied_starts)) < 2:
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
        refits = on.budget.new_refits(scheme) + _RV_COST * scheme.size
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
