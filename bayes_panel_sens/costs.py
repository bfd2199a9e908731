"""What the steps of an analysis cost, judged by the panel's design so that runs repeat exactly.

The unit is one cell of one refit of a linear estimator: 15 to 30 nanoseconds.
"""

from __future__ import annotations

from .fitting.fit import Fit
from .fitting.own_noise import OwnNoise
from .options import PLACEBOS
from .sensitivity.backtesting import MOST_LAGS

#: A step is quick if it costs no more than this.
QUICK = 50_000_000
#: What one propensity score and outcome regression cost, however few the units.
_DOUBLY_ROBUST_CELL = 10_000


def refit(fit: Fit, one_cohort: bool = False) -> float:
    """Fitting the estimator again, to the whole panel or to one cohort and its comparisons."""
    panel, kind = fit.panel, fit.kind
    cohorts = 1 if one_cohort else len(panel.cohort_starts)
    cells = panel.outcome.size
    is_doubly_robust = fit.adjusted and not kind.removes_covariates
    regressions = cells * (1 + len(fit.adjusted) / 2)
    if panel.further_effects or is_doubly_robust:
        regressions *= 10
    if is_doubly_robust:
        regressions += _DOUBLY_ROBUST_CELL * cohorts * panel.shape[1]
    solving = kind.refit_overhead + (kind.refit_cost - 1) * cells
    cost = regressions + solving * (cohorts if kind.fits_each_cohort else 1)
    # A user's function needs a new representer, at two calls for a cell.
    return cost if kind.is_built_in else 4 * cost * panel.n_observed


def _by_cohort(fit: Fit) -> float:
    return len(fit.panel.cohort_starts) * refit(fit, one_cohort=True)


def before_audits(fit: Fit) -> float:
    """The fit's standard error, and its backtests, which refit about half of each cohort's past."""
    draws = len(fit.inference.draws)
    cost = draws * refit(fit) + min(MOST_LAGS, fit.panel.shape[1] / 2) * _by_cohort(fit) / 2
    is_learned_with_placebos = fit.kind.learns_weights and fit.inference.method in PLACEBOS
    if is_learned_with_placebos and OwnNoise(fit.solver).why_unlike(fit.target)[1]:
        cost += draws * _by_cohort(fit)  # each placebo's own noise, out of sample
    return cost


def event_study(fit: Fit) -> float:
    """The effects before and after adoption on one panel, beyond the fit to that panel."""
    panel, kind = fit.panel, fit.kind
    if kind.pseudo_effects:
        return kind.refit_overhead
    if not kind.splits:  # a regression with normal equations for each event time
        times = panel.shape[1] + panel.cohort_starts[-1] - panel.cohort_starts[0]
        return refit(fit) + times**2 * (times + sum(panel.shape)) / 1000
    return _by_cohort(fit) * (1 if fit.solution.gaps_are_contrasts else 2)
