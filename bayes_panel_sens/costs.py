"""What the steps of an analysis cost, judged by the panel's design so that runs repeat exactly.

The unit is one cell of one refit of a linear estimator: 15 to 30 nanoseconds.
"""

from __future__ import annotations

import numpy as np

from .fitting.fit import Fit
from .fitting.own_noise import OwnNoise
from .options import PLACEBOS
from .sensitivity.backtesting import MOST_LAGS

#: A step is quick if it costs no more than this.
QUICK = 50_000_000
#: The cost of a robustness value, as a share of a refit's.
SCALING = 0.7
#: What one propensity score and outcome regression cost, however few the units.
_DOUBLY_ROBUST_CELL = 10_000


def _solving(fit: Fit, units: int, periods: int, cohorts: int = 1) -> float:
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
    # A user's function needs a new representer, at two calls for a cell.
    return cost if kind.is_built_in else 4 * cost * cells


def refit(fit: Fit) -> float:
    return _solving(fit, *fit.panel.shape, len(fit.panel.cohort_starts))


def _each_cohort(fit: Fit, past_only: bool = True) -> float:
    """A fit of each cohort alone against its comparisons, on its past or on all periods."""
    panel, cost = fit.panel, 0.0
    for start in panel.cohort_starts.tolist():
        others = panel.adoption > start if fit.solution.compares_not_yet else ~panel.ever_treated
        units = int(np.count_nonzero(others | (panel.adoption == start)))
        cost += _solving(fit, units, start if past_only else panel.shape[1])
    return cost


def before_audits(fit: Fit) -> float:
    """The fit's standard error, and its backtests, which refit about half of each cohort's past."""
    draws, pasts = len(fit.inference.draws), _each_cohort(fit)
    cost = draws * refit(fit) + min(MOST_LAGS, fit.panel.shape[1] / 2) * pasts / 2
    is_learned_with_placebos = fit.kind.learns_weights and fit.inference.method in PLACEBOS
    if is_learned_with_placebos and OwnNoise(fit.solver).why_unlike(fit.target)[1]:
        cost += draws * pasts  # each placebo's own noise, out of sample
    return cost


def event_study(fit: Fit) -> float:
    """The effects before and after adoption on one panel, beyond the fit to that panel."""
    panel, kind = fit.panel, fit.kind
    if kind.pseudo_effects:
        return kind.refit_overhead
    if not kind.splits:  # a regression with a normal equation for each event time
        times = panel.shape[1] + panel.cohort_starts[-1] - panel.cohort_starts[0]
        return refit(fit) + times**2 * (times + sum(panel.shape)) / 1000
    anchored = 0.0 if fit.solution.gaps_are_contrasts else _each_cohort(fit, past_only=False)
    return _each_cohort(fit) + anchored


def event_times(fit: Fit) -> float:
    """A robustness value for the effect at each event time from adoption on."""
    panel = fit.panel
    times = panel.shape[1] - panel.cohort_starts[0] if fit.kind.splits else 0
    return times * SCALING * _solving(fit, *panel.shape)
