"""The treated units' own noise before adoption: is it like the donors', and how to rescale them.

Noise is the variance of a path's steps about their mean. A level or a steady trend adds nothing to
it, so a pre-trend cannot hide by making its unit look noisy.

The rescaling follows Ferman and Pinto (2019), Review of Economics and Statistics 101(3).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import special

from .._numerics.fixed_effects import Regression
from .._utils.display import number
from .._utils.parallel import run_tasks
from ..errors import PanelError
from ..panel.core import Panel
from ..panel.sample import PreTreatment, complete_covariates
from .estimands import Estimand
from .resampling import Placebos
from .solution import CellSolution
from .solver import Solver, once

#: Treated units count as noisier if chance would make them look so this seldom.
_CHANCE = 0.05
#: So few steps say little of the noise, and rescaling by them widens an interval several times
#: over, so it takes more evidence.
_FEW_STEPS, _CHANCE_IF_FEW = 3.5, 0.005
#: Or if a variance inverse to the weights would be this many times the donors'.
_BY_WEIGHT = 1.25
#: Learned weights are refitted without half of a past of this length or more.
_HELD_OUT_FROM = 12


def known_steps(paths: np.ndarray) -> np.ndarray:
    """From the second period on, each known value less its row's last known one; otherwise NaN."""
    known = ~np.isnan(paths)
    if known.all():
        return np.diff(paths)
    latest = np.maximum.accumulate(np.where(known, np.arange(paths.shape[1]), 0), axis=1)
    return paths[:, 1:] - np.take_along_axis(paths, latest, axis=1)[:, :-1]


def step_noise(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's variance of steps between its known values, and the degrees of freedom."""
    steps = known_steps(paths)
    if paths.shape[1] > 2 and not np.isnan(steps).any():
        steps -= (paths[:, -1:] - paths[:, :1]) / steps.shape[1]
        freedom = np.full(len(paths), steps.shape[1] - 1)
        return np.einsum("it,it->i", steps, steps) / freedom, freedom
    counts = np.count_nonzero(~np.isnan(steps), axis=1)
    steps -= (np.nansum(steps, axis=1) / np.maximum(counts, 1))[:, None]
    freedom = np.maximum(counts - 1, 0)
    return np.nansum(steps**2, axis=1) / np.maximum(freedom, 1), freedom


def residuals_before(panel: Panel, adjusted: Sequence[str]) -> np.ndarray:
    """The outcome net of fixed effects and covariates before adoption, and NaN elsewhere."""
    cells = panel.observed & ~panel.since_adoption
    regression = Regression(panel.fixed_effects(cells), complete_covariates(panel, adjusted))
    return np.where(cells, regression.residual(panel.filled_outcome), np.nan)


def _cohort_shares(panel: Panel, target: Estimand) -> np.ndarray:
    """Each cohort's part in a target."""
    starts = panel.cohort_starts
    sizes = np.bincount(panel.adoption, panel.weight_by_unit * panel.adopters)[starts]
    shares = sizes * target.selects(panel, starts).sum(axis=1)
    return shares / (shares.sum() or 1.0)


def excess_noise(panel: Panel, paths: np.ndarray, importance: np.ndarray) -> tuple[float, bool]:
    """The treated units' variance over the never-treated units', or one if chance explains it;
    and whether the evidence is enough to act on.

    ``paths`` are residuals, and ``importance`` is each treated unit's part in a variance.
    """
    own, others, freedom, of_others = np.zeros((4, panel.shape[0]))
    never = paths[~panel.ever_treated]
    for start in np.unique(panel.adoption[importance > 0]).tolist():
        if start < 3:
            continue
        variances, donors = step_noise(never[:, :start])
        if donors.any():
            members = panel.adoption == start
            own[members], freedom[members] = step_noise(paths[members, :start])
            others[members] = np.average(variances, weights=donors)
            of_others[members] = donors.sum()
    importance = importance * (freedom > 0)
    if not importance @ others > 0:
        return 1.0, False
    ratio = float(importance @ own / (importance @ others))
    # Satterthwaite's count, with the units of a cluster moving as one.
    parts = importance / importance.sum() / np.sqrt(np.maximum(freedom, 1))
    count = 1 / np.sum(np.bincount(panel.cluster_codes, parts) ** 2)
    chance = special.fdtrc(count, np.average(of_others, weights=importance), ratio)
    if chance >= _CHANCE:
        return 1.0, False
    return ratio, bool(count > _FEW_STEPS or chance < _CHANCE_IF_FEW)


class OwnNoise:
    """The noise of one solution's treated units, and of the placebos that stand in for them."""

    def __init__(self, solver: Solver) -> None:
        self._solver, solution = solver, solver.solution
        self._solution, self._panel, self._adjusted = solution, solution.panel, solution.adjusted
        pasts = [
            PreTreatment(self._panel, start).length for start in self._panel.cohort_starts.tolist()
        ]
        can_hold_out = isinstance(solution, CellSolution) and min(pasts) >= _HELD_OUT_FROM
        self._method = solver.method if solver.kind.learns_weights and can_hold_out else None

    @cached_property
    def _paths(self) -> np.ndarray:
        return residuals_before(self._panel, self._adjusted)

    def _importance(self, target: Estimand) -> np.ndarray:
        """Each treated unit's squared share of a target."""
        if not target.is_plain:
            assert isinstance(self._solution, CellSolution)
            return np.abs(self._solution.cell_shares(target)).sum(axis=1) ** 2
        panel, weights = self._panel, self._panel.weight_by_unit
        sizes = np.bincount(panel.cohort_of_unit, weights)[panel.cohort_of_unit]
        shares = np.append(_cohort_shares(panel, target), 0.0)[panel.cohort_of_unit]
        return (shares * weights / sizes * panel.adopters) ** 2

    def is_measurable(self, target: Estimand) -> bool:
        """Whether the units that carry most of a target have the past to show their noise."""
        importance = self._importance(target)
        rows = importance > 0
        _, freedom = step_noise(self._paths[rows])
        measured = importance[rows] @ (freedom > 0)
        return freedom.sum() > _FEW_STEPS and measured >= importance.sum() / 2

    def why_unlike(self, target: Estimand) -> tuple[str, bool]:
        """Why the donors may not stand in for this target's units as they are, if there is a
        reason; and whether it is enough to act on.
        """
        panel, weights = self._panel, self._panel.weight_by_unit
        importance = self._importance(target)
        ratio, is_clear = excess_noise(panel, self._paths, importance)
        if not is_clear and panel.weights is not None and importance.any():
            own = np.average(1 / weights, weights=importance)
            if own > _BY_WEIGHT * np.mean(1 / weights[~panel.ever_treated]):
                return "The treated have smaller weights than the donors, and may be noisier", True
        if ratio == 1:
            return "", False
        times = number(ratio**0.5, 2)
        return f"Before adoption the treated are {times} times as noisy as the donors", is_clear

    def factors(
        self, scheme: Placebos, targets: Sequence[Estimand], n_jobs: int | None
    ) -> np.ndarray:
        """Placebos x targets: the treated units' noise over each placebo's. NaN if it has none."""
        if all(each.is_plain for each in targets):
            measure = self._by_cohort
            squares = np.array([_cohort_shares(self._panel, each) for each in targets]).T ** 2
        else:  # a subgroup's noise need not be that of its cohorts
            measure, rows = self._by_unit, self._panel.ever_treated
            squares = np.array([self._importance(each)[rows] for each in targets]).T
        real = measure(self._panel)
        if not (real > 0).any():
            raise PanelError(
                "measuring the treated units' noise needs four periods before adoption, in which "
                "the outcome varies"
            )
        task = partial(_of_placebo, self._solver, measure, len(real), scheme)
        drawn = np.array(run_tasks(task, range(scheme.size), label="placebo noise", n_jobs=n_jobs))
        squares[np.isnan(real)] = 0.0
        # A target whose own cohorts have too short a past takes the other cohorts' noise.
        squares[np.ix_(~np.isnan(real), ~squares.any(axis=0))] = 1.0
        ours, theirs = np.nan_to_num(real) @ squares, np.nan_to_num(drawn) @ squares
        return np.sqrt(ours / np.where(theirs > 1e-20 * ours, theirs, np.nan))

    def _by_unit(self, panel: Panel) -> np.ndarray:
        """The variance of the steps of each real treated unit, or of its stand-in."""
        rows = panel.ever_treated
        noise, freedom = step_noise(residuals_before(panel, self._adjusted)[rows])
        variances = np.full(self._panel.shape[0], np.nan)
        known = np.where(freedom > 0, panel.without_dust(noise**0.5) ** 2, np.nan)
        variances[self._panel.units.get_indexer(panel.roles[rows])] = known
        return variances[self._panel.ever_treated]

    def _by_cohort(self, panel: Panel) -> np.ndarray:
        """The variance of the mean step of each of the real cohorts; NaN if it is unknown."""
        starts = self._panel.cohort_starts
        columns = self._panel.columns_of(panel)
        residuals = residuals_before(panel, self._adjusted) if self._method is None else None
        variances = np.full(len(starts), np.nan)
        for start in panel.cohort_starts.tolist():
            if residuals is None:
                paths, weights = self._held_out_gaps(panel, start), np.ones(1)
            else:
                paths, weights = _cluster_means(panel, residuals, panel.adoption == start)
            noise, freedom = step_noise(paths)
            if freedom.sum() >= 2:
                squares = (weights / weights.sum()) ** 2
                mean = np.average(noise, weights=squares * (freedom > 0))
                at = np.searchsorted(starts, columns[start], side="right") - 1
                variances[at] = panel.without_dust(mean**0.5) ** 2 * squares.sum()
        return variances

    def _held_out_gaps(self, panel: Panel, start: int) -> np.ndarray:
        assert self._method is not None
        solution = self._method(PreTreatment(panel, start).held_out(half=True))
        assert isinstance(solution, CellSolution)
        totals = solution.mass.sum(axis=0)
        sums = np.nansum(solution.mass * solution.table, axis=0)
        return (sums / np.where(totals > 0, totals, np.nan))[None]


def _of_placebo(
    solver: Solver, measure: Callable[[Panel], np.ndarray], count: int, scheme: Placebos, draw: int
) -> np.ndarray:
    key = measure.__name__, scheme.seed, draw
    try:
        return once(solver, key, lambda: measure(solver.on_draw(scheme, draw).panel))
    except PanelError:
        return np.full(count, np.nan)


def _cluster_means(
    panel: Panel, paths: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean path of each cluster's members, and their weight."""
    paths, weights = paths[members], panel.weight_by_unit[members]
    if panel.clusters is None:
        return paths, weights
    inside = (np.unique(panel.clusters[members])[:, None] == panel.clusters[members]) * weights
    totals = inside @ ~np.isnan(paths)
    return inside @ np.nan_to_num(paths) / np.where(totals > 0, totals, np.nan), inside.sum(axis=1)
