"""What the steps of an analysis cost, and which of them it can afford.

Costs are judged from the panel's design and never from a clock, so that runs repeat exactly. Their
unit is one cell of one refit of a linear estimator: 15 to 30 nanoseconds. A ``Budget`` converts
them to refits of the analysis's own fit.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import PanelError
from ..estimators.fit import Fit
from ..inference.own_noise import OwnNoise
from ..inference.resampling import SCHEMES, Scheme
from ..inference.standard_errors import Inference
from ..notes import Code, Note
from ..options import PLACEBOS
from ..pretrends.backtest_errors import MOST_LAGS
from ..pretrends.event_errors import default_scheme

#: A step is quick if it costs no more than this.
QUICK = 50_000_000
#: The cost of a robustness value, as a share of a refit's.
RV_COST = 0.7
#: What one propensity score and outcome regression cost, however few the units.
_DOUBLY_ROBUST_CELL = 10_000
#: An audit that costs no more than this share of a quick step runs in any case.
_NEGLIGIBLE = 0.2
#: Past the first cost, in quick steps, an event study takes fewer draws; past the second, none.
_ALL_DRAWS, _ANY_DRAWS = 2, 4
#: The number of random draws where the fit's own would be slow, or it has none.
_FEW_DRAWS = 50
HOW_TO_ASK = "Ask for it with audits=True (--audits all)."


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
    if is_learned_with_placebos and OwnNoise(fit.solver).why_unlike(fit.target)[1]:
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


def event_time_rvs_cost(fit: Fit) -> float:
    """A robustness value for the effect at each event time from adoption on."""
    panel = fit.panel
    times = panel.shape[1] - panel.cohort_starts[0] if fit.kind.splits else 0
    return times * RV_COST * _solve_cost(fit, *panel.shape)


def with_few_draws(fit: Fit) -> Fit:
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
        fit, shortened = self._fit, with_few_draws(self._fit)
        whole, fewer = self._event_refits(fit), self._event_refits(shortened)
        if fewer > _ANY_DRAWS * self._quick:
            text = f"A standard error for each effect is slow at this size. {HOW_TO_ASK}"
            return replace(fit, inference=Inference("none")), 0, Note(Code.AUDIT_SHORTENED, text)
        if whole <= _ALL_DRAWS * self._quick or fewer == whole:
            return fit, whole, None
        asked = fit.request.replications
        text = (
            f"To save time, the event study's standard errors come from {_FEW_DRAWS} of the "
            f"{asked} draws. Its intervals may be a little narrow, and its pre-trend test seldom "
            "rejects. For all draws, use audits=True (--audits all)."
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
