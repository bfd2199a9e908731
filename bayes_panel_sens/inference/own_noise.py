"""The treated units' own noise before adoption: is it like the donors', and how to rescale them.

Noise is the variance of a path's steps (its first differences) about their mean. A level or a
steady trend adds nothing to it, so a pre-trend cannot hide by making its unit look noisy.

The rescaling follows Ferman and Pinto (2019), Review of Economics and Statistics 101(3).
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from .._numerics.fixed_effects import Regression
from .._utils.display import number
from .._utils.parallel import run_tasks
from ..errors import PanelError
from ..notes import Code, Note
from ..panel.core import Panel
from ..panel.sample import PreTreatment, complete_covariates
from .estimands import Estimand
from .resampling import Placebos
from .solution import CellSolution
from .solver import Solver, once

#: The level of the F test that the treated units are noisier than the donors.
_TEST_LEVEL = 0.05
#: Up to so many degrees of freedom say little of the noise, and rescaling by them widens an
#: interval several times over. The test then needs the stricter level.
_FEW_DF, _STRICT_TEST_LEVEL = 3.5, 0.005
#: The treated also count as noisier if variances inverse to the weights would make theirs this
#: many times the donors'.
_RATIO_BY_WEIGHT = 1.25
#: Learned weights fit the noise that they are learned on. With so many pre-treatment periods, it is
#: measured on their later half, after a refit on the earlier.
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
        df = np.full(len(paths), steps.shape[1] - 1)
        return np.einsum("it,it->i", steps, steps) / df, df
    counts = np.count_nonzero(~np.isnan(steps), axis=1)
    steps -= (np.nansum(steps, axis=1) / np.maximum(counts, 1))[:, None]
    df = np.maximum(counts - 1, 0)
    return np.nansum(steps**2, axis=1) / np.maximum(df, 1), df


def residuals_before(panel: Panel, adjusted: Sequence[str]) -> np.ndarray:
    """The outcome net of fixed effects and covariates before adoption, and NaN elsewhere."""
    cells = panel.observed & ~panel.since_adoption
    regression = Regression(panel.fixed_effects(cells), complete_covariates(panel, adjusted))
    return np.where(cells, regression.residual(panel.filled_outcome), np.nan)


def excess_noise(panel: Panel, paths: np.ndarray, importance: np.ndarray) -> tuple[float, bool]:
    """The treated units' variance over the never-treated units', or one if chance explains it;
    and whether the evidence is enough to act on.

    ``paths`` are residuals, and ``importance`` is each treated unit's part in a variance.
    """
    own, others, df, donor_df = np.zeros((4, panel.shape[0]))
    never = paths[~panel.ever_treated]
    for start in np.unique(panel.adoption[importance > 0]).tolist():
        if start < 3:
            continue
        variances, donors = step_noise(never[:, :start])
        if donors.any():
            members = panel.adoption == start
            own[members], df[members] = step_noise(paths[members, :start])
            others[members] = np.average(variances, weights=donors)
            donor_df[members] = donors.sum()
    importance = importance * (df > 0)
    if not importance @ others > 0:
        return 1.0, False
    ratio = float(importance @ own / (importance @ others))
    treated_df = _satterthwaite_df(importance, df, panel.cluster_codes)
    p_value = special.fdtrc(treated_df, np.average(donor_df, weights=importance), ratio)
    if p_value >= _TEST_LEVEL:
        return 1.0, False
    return ratio, bool(treated_df > _FEW_DF or p_value < _STRICT_TEST_LEVEL)


def _satterthwaite_df(weights: np.ndarray, df: np.ndarray, clusters: np.ndarray) -> float:
    """Satterthwaite's (1946) degrees of freedom for a weighted mean of the units' variances.

    The units of a cluster are taken to be perfectly correlated.
    """
    parts = weights / weights.sum() / np.sqrt(np.maximum(df, 1))
    return 1 / np.sum(np.bincount(clusters, parts) ** 2)


class Mismatch(NamedTuple):
    """Why the donors may not stand in for the treated as they are. ``cause`` is None if they may.

    ``is_clear`` says that the evidence is enough to rescale the placebos. ``noise_ratio`` is the
    treated units' standard deviation over the donors', or one if chance explains it.
    """

    cause: Literal["noisier_treated", "smaller_weights"] | None
    is_clear: bool
    noise_ratio: float

    def note(self, code: Code, consequence: str, **values: object) -> Note:
        """A note that gives the cause, and then what follows from it."""
        if self.cause == "smaller_weights":
            text = "The treated have smaller weights than the donors, and may be noisier"
        else:
            times = number(self.noise_ratio, 2)
            text = f"Before adoption the treated are {times} times as noisy as the donors"
            values["noise_ratio"] = self.noise_ratio
        return Note(code, f"{text}, so {consequence}", None, cause=self.cause, **values)


class OwnNoise:
    """The noise of one solution's treated units, and of the placebos that stand in for them."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._solution = solver, solver.solution
        self._panel, self._adjusted = self._solution.panel, self._solution.adjusted
        starts = self._panel.studied_starts.tolist()
        is_long = all(PreTreatment(self._panel, at).length >= _HELD_OUT_FROM for at in starts)
        has_cells = isinstance(self._solution, CellSolution)
        self._holds_out = solver.kind.learns_weights and has_cells and is_long

    @cached_property
    def _paths(self) -> np.ndarray:
        return residuals_before(self._panel, self._adjusted)

    def _importance(self, estimand: Estimand) -> np.ndarray:
        """Each treated unit's squared share of an estimand."""
        if not estimand.is_plain:
            assert isinstance(self._solution, CellSolution)
            return np.abs(self._solution.cell_shares(estimand)).sum(axis=1) ** 2
        panel, weights = self._panel, self._panel.weight_by_unit
        sizes = np.bincount(panel.cohort_of_unit, weights)[panel.cohort_of_unit]
        shares = np.append(_cohort_shares(panel, estimand), 0.0)[panel.cohort_of_unit]
        return (shares * weights / sizes * panel.adopters) ** 2

    def is_measurable(self, estimand: Estimand) -> bool:
        """Whether the units with most of the weight have enough periods to show their noise."""
        importance = self._importance(estimand)
        rows = importance > 0
        _, df = step_noise(self._paths[rows])
        measured = importance[rows] @ (df > 0)
        return df.sum() > _FEW_DF and measured >= importance.sum() / 2

    def why_unlike(self, estimand: Estimand) -> Mismatch:
        panel, weights = self._panel, self._panel.weight_by_unit
        importance = self._importance(estimand)
        ratio, is_clear = excess_noise(panel, self._paths, importance)
        if not is_clear and panel.weights is not None and importance.any():
            own = np.average(1 / weights, weights=importance)
            if own > _RATIO_BY_WEIGHT * np.mean(1 / weights[~panel.ever_treated]):
                return Mismatch("smaller_weights", True, ratio**0.5)
        if ratio == 1:
            return Mismatch(None, False, 1.0)
        return Mismatch("noisier_treated", is_clear, ratio**0.5)

    def factors(
        self, scheme: Placebos, estimands: Sequence[Estimand], n_jobs: int | None
    ) -> np.ndarray:
        """Placebos x estimands: the treated units' noise over each placebo's; NaN if unknown."""
        if all(each.is_plain for each in estimands):
            measure = self._by_cohort
            squares = np.array([_cohort_shares(self._panel, each) for each in estimands]).T ** 2
        else:  # a subgroup's noise need not be that of its cohorts
            measure, rows = self._by_unit, self._panel.ever_treated
            squares = np.array([self._importance(each)[rows] for each in estimands]).T
        real = measure(self._panel)
        if not (real > 0).any():
            raise PanelError(
                "measuring the treated units' noise needs four periods before adoption, in which "
                "the outcome varies"
            )
        task = partial(self._of_placebo, measure, len(real), scheme)
        drawn = np.array(run_tasks(task, range(scheme.size), label="placebo noise", n_jobs=n_jobs))
        squares[np.isnan(real)] = 0.0
        # An estimand whose cohorts have too few pre-treatment periods takes the others' noise.
        squares[np.ix_(~np.isnan(real), ~squares.any(axis=0))] = 1.0
        ours, theirs = np.nan_to_num(real) @ squares, np.nan_to_num(drawn) @ squares
        return np.sqrt(ours / np.where(theirs > 1e-20 * ours, theirs, np.nan))

    def _of_placebo(
        self, measure: Callable[[Panel], np.ndarray], count: int, scheme: Placebos, draw: int
    ) -> np.ndarray:
        """``measure`` of one placebo's panel, or ``count`` NaNs if that cannot be made."""
        solver, key = self._solver, (measure.__name__, scheme.seed, draw)
        try:
            return once(solver, key, lambda: measure(solver.on_draw(scheme, draw).panel))
        except PanelError:
            return np.full(count, np.nan)

    def _by_unit(self, panel: Panel) -> np.ndarray:
        """The variance of the steps of each real treated unit, or of its stand-in."""
        rows = panel.ever_treated
        noise, df = step_noise(residuals_before(panel, self._adjusted)[rows])
        variances = np.full(self._panel.shape[0], np.nan)
        known = np.where(df > 0, panel.without_rounding(noise**0.5) ** 2, np.nan)
        variances[self._panel.units.get_indexer(panel.roles[rows])] = known
        return variances[self._panel.ever_treated]

    def _by_cohort(self, panel: Panel) -> np.ndarray:
        """The variance of the mean step of each of the real cohorts; NaN if it is unknown."""
        starts = self._panel.cohort_starts
        columns = self._panel.columns_of(panel)
        residuals = None if self._holds_out else residuals_before(panel, self._adjusted)
        variances = np.full(len(starts), np.nan)
        for start in panel.studied_starts.tolist():
            if residuals is None:
                paths, weights = self._held_out_gaps(panel, start), np.ones(1)
            else:
                paths, weights = _cluster_means(panel, residuals, panel.adoption == start)
            noise, df = step_noise(paths)
            if df.sum() >= 2:
                squares = (weights / weights.sum()) ** 2
                mean = np.average(noise, weights=squares * (df > 0))
                at = np.searchsorted(starts, columns[start], side="right") - 1
                variances[at] = panel.without_rounding(mean**0.5) ** 2 * squares.sum()
        return variances

    def _held_out_gaps(self, panel: Panel, start: int) -> np.ndarray:
        """One row: a cohort's gaps in its pre-treatment periods, with the later half held out."""
        solution = self._solver.method(PreTreatment(panel, start).held_out(half=True))
        assert isinstance(solution, CellSolution)
        totals = solution.mass.sum(axis=0)
        sums = np.nansum(solution.mass * solution.table, axis=0)
        return (sums / np.where(totals > 0, totals, np.nan))[None]


def _cohort_shares(panel: Panel, estimand: Estimand) -> np.ndarray:
    """Each cohort's part in an estimand."""
    starts = panel.cohort_starts
    sizes = np.bincount(panel.adoption, panel.weight_by_unit * panel.adopters)[starts]
    shares = sizes * estimand.selects(panel, starts).sum(axis=1)
    return shares / (shares.sum() or 1.0)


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
