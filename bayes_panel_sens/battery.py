"""The audits that an analysis carries, chosen by the panel's size so that runs repeat exactly.

Each is declared once, under the name of its table, and in the order of the report.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from . import catalogue, costs
from .bayes import studies
from .bayes.route_b import RouteB
from .errors import PanelError
from .fitting.aggregates import aggregate
from .fitting.fit import Fit
from .fitting.inference import Inference
from .fitting.resampling import SCHEMES, Placebos, Scheme
from .fitting.targets import OVERALL
from .options import PLACEBOS, Auditing
from .sensitivity import audits
from .sensitivity import event_study as events
from .sensitivity.event_errors import default_scheme
from .sensitivity.leaving_out import has_closed_form
from .sensitivity.robustness import Robustness

#: What an audit may cost, and what the analysis may then have cost in all, in quick steps.
Allowance = tuple[float, float]
_ORDINARY, _FIRST_ASKED, _ESSENTIAL = (1, 4.5), (5, 6), (10, np.inf)
#: An audit that costs this share of a quick step runs in any case.
_TRIFLING = 0.1
#: Past the first cost, in quick steps, an event study takes fewer draws; past the second, none.
_ALL_DRAWS, _ANY_DRAWS = 2.5, 4
#: A refit with its robustness value, in refits.
_WITH_SCALE = 1.7
#: The number of random draws where the fit's own would be slow, or it has none.
_FEW_DRAWS = 50
_ASK = "Ask for it with audits=True (--audits all)."
_TOO_SLOW = f"Slow at this size. {_ASK}"

#: An audit's cost in refits, and the function that makes its table. None if it does not apply.
Plan = tuple[float, Callable[[], pd.DataFrame]] | None


@dataclass(frozen=True)
class Audit:
    name: str
    title: str
    caption: str
    plan: Callable[[Battery], Plan]
    allowance: Allowance


AUDITS: dict[str, Audit] = {}


def audit(title: str, caption: str = "", allowance: Allowance = _ORDINARY) -> Callable[..., Audit]:
    """Declare the audit that a function plans. The function's name is that of its table."""

    def declare(plan: Callable[[Battery], Plan]) -> Audit:
        name = plan.__name__
        AUDITS[name] = Audit(name, title, caption, plan, allowance)
        return AUDITS[name]

    return declare


class Battery:
    """The audits of one fit, on one scale: their ``tables``, and why any were ``skipped``."""

    def __init__(
        self, fit: Fit, rv: Robustness, options: Auditing, seed: int, n_jobs: int | None
    ) -> None:
        self.fit, self.rv, self.options, self.seed, self.n_jobs = fit, rv, options, seed, n_jobs
        self.scale: dict = {"residual": rv.residual, "population": rv.population, "null": rv.null}
        self.refitting = {**self.scale, "representer": rv.representer, "n_jobs": n_jobs}
        self.is_whole_built_in = fit.kind.is_built_in and fit.target == OVERALL
        self.route_b: RouteB | None = None
        self.event_study: events.EventStudy | None = None
        self.tables: dict[str, pd.DataFrame] = {}
        self.skipped: dict[str, str] = {}
        self.refit_cost = costs.refit(fit)
        #: The cost so far, in refits.
        self._spent = costs.before_audits(fit) / self.refit_cost

    def insist(self, audit: Audit) -> None:
        """Run an audit that the user asked for: whatever it costs, and its errors are raised."""
        if plan := audit.plan(self):
            self.tables[audit.name] = plan[1]()

    def run(self, route_b: RouteB | None) -> None:
        """Run the other audits that apply."""
        self.route_b = route_b
        if self.options.run is False:
            self.skipped["all"] = "Not asked for."
            return
        for name, audit in AUDITS.items():
            if name in self.tables or (plan := audit.plan(self)) is None:
                continue
            refits, make_table = plan
            if self._is_slow(refits, audit.allowance):
                self.skipped[name] = _TOO_SLOW
                continue
            self._spent += refits
            try:
                self.tables[name] = make_table()
            except PanelError as error:
                self.skipped[name] = str(error)

    @property
    def quick_refits(self) -> float:
        """How many refits are quick. Where all audits are asked for, any number is."""
        is_limited = self.options.run == "auto" and self.fit.solution.portable
        return costs.QUICK / self.refit_cost if is_limited else np.inf

    def _is_slow(self, refits: float, allowance: Allowance) -> bool:
        own, in_all = (each * self.quick_refits for each in allowance)
        return refits > max(min(own, in_all - self._spent), _TRIFLING * self.quick_refits)

    @property
    def thrifty(self) -> Fit:
        """The fit, for steps that choose their own standard errors: they pass over slow ones."""
        made = len(self.fit.inference.draws)
        most = max(self.quick_refits, made if self.fit.solver.shares(made) else 0)
        return replace(self.fit, request=replace(self.fit.request, most_refits=most))

    def new_refits(self, scheme: Scheme) -> int:
        """How many of these refits have not been made already."""
        is_same = SCHEMES.get(self.fit.inference.method) is type(scheme)
        return 0 if is_same and self.fit.solver.shares(scheme.size) else scheme.size

    def effects_by(self, by: str) -> pd.DataFrame:
        parts = aggregate(self.thrifty, by, pre=self.fit.kind.pseudo_effects)
        return audits.compare(parts, level=self.rv.level, **self.scale)

    @cached_property
    def for_placebos(self) -> tuple[Fit, Placebos | None]:
        """The fit to run placebos of, and those placebos if the design has any."""
        fit = self.fit if self.fit.inference.method in PLACEBOS else _with_few_draws(self.fit)
        try:
            return fit, Placebos(fit.panel, fit.request.replications, self.seed)
        except PanelError:
            return fit, None


def _with_few_draws(fit: Fit) -> Fit:
    replications = min(fit.request.replications, _FEW_DRAWS)
    return replace(fit, request=replace(fit.request, replications=replications))


@audit("Other estimators", "With default options, on the cells and covariates of this fit.")
def estimators(on: Battery) -> Plan:
    def compared() -> pd.DataFrame:
        this = audits.compare([on.fit], **on.scale).rename(columns={"fit": "estimator"})
        others = audits.estimators(
            on.fit.panel,
            [each.name for each in catalogue.every() if each is not on.fit.kind],
            population=on.rv.population,
            null=on.rv.null,
            se="none",
            adjust=on.fit.options["adjust"],
            seed=on.seed,
        )
        table = pd.concat([this.assign(note="this fit"), others], ignore_index=True)
        return table.drop(columns=["se", "rv_significance", "df"], errors="ignore")

    return (
        (400 * on.fit.panel.outcome.size / on.refit_cost, compared)
        if on.is_whole_built_in
        else None
    )


def _event_errors(on: Battery) -> tuple[Fit, float, str]:
    """The fit to take an event study's standard errors from, their cost, and what was spared."""
    each = costs.event_study(on.fit) / on.refit_cost

    def refits(fit: Fit) -> float:
        try:
            scheme = default_scheme(fit)
        except PanelError:  # which the event study will raise in its turn
            return 0
        return 0 if scheme is None else scheme.size * each + on.new_refits(scheme)

    whole, fewer = refits(on.fit), refits(thinned := _with_few_draws(on.fit))
    if whole <= _ALL_DRAWS * on.quick_refits:
        return on.fit, whole, ""
    if fewer > _ANY_DRAWS * on.quick_refits:
        bare = replace(on.fit, inference=Inference("none"))
        return bare, 0, f"A standard error for each effect is slow at this size. {_ASK}"
    if fewer == whole:  # the draws are not random
        return on.fit, whole, ""
    note = (
        f"To save time, these standard errors come from {_FEW_DRAWS} of the "
        f"{on.fit.request.replications} draws. For all, use audits=True (--audits all)."
    )
    return thinned, fewer, note


@audit("By time since adoption", "Each effect has its own robustness value.", _ESSENTIAL)
def event_study(on: Battery) -> Plan:
    if not on.is_whole_built_in:
        return None
    fit, refits, note = _event_errors(on)

    def by_event_time() -> pd.DataFrame:
        study = events.event_study(fit, level=on.rv.level)
        on.event_study = replace(study, notes=(*study.notes, note)) if note else study
        return on.effects_by("event_time") if fit.kind.splits else study.table

    # The weights of each later period's effect cost about as much as one cohort's robustness value.
    later = fit.panel.shape[1] - fit.panel.cohort_starts[0]
    weights = later * (_WITH_SCALE - 1) * costs.refit(fit, one_cohort=True) / on.refit_cost
    return refits + weights, by_event_time


@audit("Placebo paths", "The same fit, with untreated units in the place of the treated.")
def placebo_paths(on: Battery) -> Plan:
    fit, scheme = on.for_placebos
    if scheme and on.is_whole_built_in:
        return on.new_refits(scheme), partial(audits.placebo_paths, fit, n_jobs=on.n_jobs)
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
    options = {"se": se, "level": on.rv.level, **on.refitting}
    return _WITH_SCALE * cohorts, partial(audits.leave_cohort_out, on.thrifty, **options)


@audit("Without blocks of donors")
def exclude_donors(on: Battery) -> Plan:
    if blocks := on.options.exclude:
        return len(blocks), partial(audits.exclude_donors, on.fit, blocks, **on.refitting)
    return None


@audit("Without each donor", allowance=_FIRST_ASKED)
def leave_one_out(on: Battery) -> Plan:
    adoption = on.fit.panel.adoption
    if len(donors := np.flatnonzero(adoption == adoption.max())) < 2:
        return None
    refits = 10 if has_closed_form(on.fit, on.rv, donors) else _WITH_SCALE * len(donors)
    return refits, partial(audits.leave_one_out, on.fit, **on.refitting)


@audit("Placebo assignments", "Robustness values where there is no effect.", _FIRST_ASKED)
def placebos(on: Battery) -> Plan:
    fit, scheme = on.for_placebos
    if scheme and fit.solution.portable:
        options = {name: value for name, value in on.refitting.items() if name != "null"}
        refits = on.new_refits(scheme) + (_WITH_SCALE - 1) * scheme.size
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
