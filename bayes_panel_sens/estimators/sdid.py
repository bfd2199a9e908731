"""Synthetic difference-in-differences."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics import simplex
from .._numerics.checks import Seed
from ..errors import PanelError
from ..inference.estimands import Estimand
from ..inference.resampling import Placebos
from ..inference.solution import CellSolution
from ..inference.solver import Estimator
from ..options import EstimatorOptions, SeMethod, SimplexSolver
from ..panel.core import ABSENT_HINT, Panel
from ..panel.grid import MAX_SYNTHETIC_CELLS, MAX_SYNTHETIC_PERIODS, check_size
from ..panel.sample import Adjustment, split_treated, with_comparison
from .fit import Fit, estimate

# SDID's placebos for one cohort, with the problems of many draws built and checked at once.
#
# A refit spends much of its time outside the solver. This gives the same numbers as refitting,
# and the tests hold it to that.


#: Draws are solved together in stacks of about so many cells, which stay in the cache.
_STACK = 60_000


def _noise_variances(before: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each draw, the variance of its donors' one-period changes."""
    steps = np.diff(before)
    means = steps.mean(axis=1)
    within = np.square(steps - means[:, None]).sum(axis=1)[others].sum(axis=1)
    size = others.shape[1] * steps.shape[1]
    return (within + size * means[others].var(axis=1)) / (size - 1)


def with_stand_ins(
    controls: np.ndarray, stand_ins: np.ndarray, start: int, factors: tuple[float, float]
) -> np.ndarray | None:
    """Draws x periods: the effects when each row of ``stand_ins`` adopts. None if refits must tell.

    The factors turn the noise variance into the ridges of the units and of the periods.
    """
    is_donor = np.ones((len(stand_ins), len(controls)), dtype=bool)
    np.put_along_axis(is_donor, stand_ins, False, axis=1)
    others = np.nonzero(is_donor)[1].reshape(len(stand_ins), -1)
    if start < 2 or others.shape[1] < 2:
        return None
    before = controls[:, :start]
    noise = _noise_variances(before, others)
    if noise.min() ** 0.5 <= 1e-12 * np.abs(controls[:, 0]).max():
        return None
    paths = before - before.mean(axis=1, keepdims=True)
    changes = before - controls[:, start:].mean(axis=1, keepdims=True)
    mean = np.full((1, others.shape[1]), 1 / others.shape[1])
    units, times = np.zeros(is_donor.shape), np.zeros((len(others), start))
    step = max(1, _STACK // before.size)
    for at in range(0, len(others), step):
        draws = slice(at, at + step)
        of_units, of_times = paths.take(others[draws], axis=0), changes.take(others[draws], axis=0)
        of_units -= paths[stand_ins[draws]].mean(axis=1, keepdims=True)
        of_times -= mean @ of_times
        solved = simplex.solve_many(of_units.mT, factors[0] * noise[draws])
        np.put_along_axis(units[draws], others[draws], solved, axis=1)
        times[draws] = simplex.solve_many(of_times, factors[1] * noise[draws])
    gaps = controls[stand_ins].mean(axis=1) - units @ controls
    return gaps - np.einsum("kt,kt->k", times, gaps[:, :start])[:, None]


# Synthetic difference-in-differences.


#: A ridge, in units of the noise level, that only picks one among equally good weights.
TIE_BREAK = 1e-6
#: Beyond so many cells in all, or periods, placebos are plain refits, which workers can share.
_MOST_STACKED, _MOST_PERIODS = 50_000_000, 100


def sdid(
    panel: Panel,
    *,
    adjust: str | Iterable[str] | None = None,
    se: SeMethod = "auto",
    replications: int = 200,
    seed: Seed = 0,
    n_jobs: int | None = None,
    solver: SimplexSolver = "fast",
    folds: int | None = None,
) -> Fit:
    """Synthetic difference-in-differences, with exact weights.

    With staggered adoption each cohort is fitted against the never-treated units, and cohorts
    are weighted by their treated cells.

    Parameters
    ----------
    panel : Panel
        A balanced panel without population weights. Resampling takes whole clusters.
    adjust : list of str, optional
        Covariates to take out of the outcome first, with slopes from the untreated cells.
    se : {"auto", "placebo", "scaled_placebo", "jackknife", "bootstrap", "none"}
        How to get the standard error; ``"auto"`` chooses by design. ``"scaled_placebo"`` rescales
        each placebo from its own noise before adoption to that of the treated units.
    replications : int
        Random placebo assignments or bootstrap draws. With one treated unit, every donor is
        the placebo once instead.
    seed : int
        For those draws and for the folds.
    solver : {"fast", "cvxpy"}
        CVXPY is the slow reference, and the fallback if the fast answer fails its KKT check.
    folds : int, optional
        Cross-fit: unit weights for a fold of treated units are trained on the others.
    n_jobs : int, optional
        Workers for refits that take more than a few seconds.

    References
    ----------
    Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021), American Economic Review 111(12).

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> fit = bps.sdid(bps.datasets.california())
    >>> round(fit.effect, 2), round(fit.se, 2)
    (-15.61, 9.49)
    """
    options = EstimatorOptions.of(locals())
    return estimate(ESTIMATOR, panel, options, solver=options.solver)


@dataclass(frozen=True)
class Problem:
    """One solved simplex problem. Its ridge is ``factor`` times the noise variance."""

    weights: np.ndarray
    matrix: np.ndarray | None = None
    ridge: float = 0.0
    factor: float = 0.0

    @cached_property
    def face(self) -> simplex.Face | None:
        return None if self.matrix is None else simplex.Face(self.matrix, self.ridge, self.weights)


@dataclass(frozen=True)
class _Block:
    """Treated units of one cohort, against the donors, in the periods that it was seen in."""

    before: np.ndarray
    after: np.ndarray
    rows: np.ndarray
    trained_on: np.ndarray
    units: Problem
    times: Problem


class Synthetic(CellSolution):
    """Each cohort against the donors, with weights on units and on periods."""

    label = "fixed-weight"
    compares_not_yet = False
    gaps_are_contrasts = True
    name = "sdid"

    def __init__(
        self,
        panel: Panel,
        *,
        adjust: Sequence[str] = (),
        solver: str = "fast",
        intercept: bool = True,
        folds: int | None = None,
        seed: int = 0,
    ) -> None:
        panel, notes = with_comparison(panel)
        _check(panel, self.name)
        super().__init__(panel)
        self._solver, self._intercept = solver, intercept
        self._adjustment = Adjustment(panel, adjust)
        self.notes, self.adjusted = notes + self._adjustment.notes, tuple(self._adjustment.slopes)
        self.details = {"slopes": self._adjustment.slopes} if self.adjusted else {}
        self._outcome = self._adjustment.outcome
        self._donors = np.flatnonzero(~panel.ever_treated)
        self._controls = self._outcome[self._donors]
        self._blocks: list[_Block] = []
        shape = (len(self.starts), panel.shape[1])
        self.table, self.mass, self._gaps = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        for cohort, start in enumerate(self.starts):
            self._add_cohort(cohort, int(start), folds, seed)
        if len(self._blocks[0].before) == 1 and intercept:
            self.notes.append(
                f"The {panel.periods[self.starts[0]]} cohort has one period before treatment, "
                "which cannot tell donors apart: they get equal weights, as in "
                "difference-in-differences."
            )

    def _add_cohort(self, cohort: int, start: int, folds: int | None, seed: int) -> None:
        panel = self.panel
        members = np.flatnonzero(panel.adoption == start)
        seen = np.flatnonzero(panel.observed[members[0]])
        before, after = seen[seen < start], seen[seen >= start]
        if not len(after):  # the window lies beyond this cohort's last period
            self.table[cohort] = self._gaps[cohort] = np.nan
            return
        noise = _noise_variance(_columns(self._controls, before))
        times = self._time_weights(before, after, noise)
        parts = [(members, members)]
        if folds is not None:
            held_out = split_treated(members, folds, seed, f"the {panel.periods[start]} cohort")
            parts = [(rows, np.setdiff1d(members, rows)) for rows in held_out]
        for rows, trained_on in parts:
            path = self._outcome[trained_on].sum(axis=0)[before] / len(trained_on)
            factor = self._unit_factor(len(trained_on) * len(after), len(before))
            units = self._solved((_columns(self._controls, before) - path).T, factor, noise)
            share = len(rows) / len(members)
            block = _Block(before, after, rows, trained_on, units, times)
            gap = self._gap(block)
            self._blocks.append(block)
            self.table[cohort] += share * (gap - times.weights @ gap[before])
            self._gaps[cohort] += share * (gap - self._intercept * gap[before].mean())
        self.mass[cohort, after] = len(members)
        unseen = ~panel.observed[members[0]]
        self.table[cohort, unseen] = self._gaps[cohort, unseen] = np.nan

    def _solved(self, matrix: np.ndarray, factor: float, noise: float) -> Problem:
        if self._intercept:
            matrix -= np.full(len(matrix), 1 / len(matrix)) @ matrix
        elif noise == 0 and matrix.any():
            ridge = factor * float(np.mean(matrix**2))
            return Problem(simplex.solve(matrix, ridge, self._solver), matrix, ridge)
        if noise == 0:
            return Problem(np.full(matrix.shape[1], 1 / matrix.shape[1]))
        ridge = factor * noise
        return Problem(simplex.solve(matrix, ridge, self._solver), matrix, ridge, factor)

    def _unit_factor(self, treated_cells: int, periods_before: int) -> float:
        return periods_before * treated_cells**0.5

    def _time_weights(self, before: np.ndarray, after: np.ndarray, noise: float) -> Problem:
        later = _columns(self._controls, after) @ np.full((len(after), 1), 1 / len(after))
        factor = TIE_BREAK**2 * len(self._donors)
        return self._solved(_columns(self._controls, before) - later, factor, noise)

    def placebo_effects(self, scheme: Placebos, targets: Sequence[Estimand]) -> np.ndarray | None:
        panel, start = self.panel, int(self.starts[0])
        is_plain = panel.is_balanced and panel.clusters is None and len(self._blocks) == 1
        is_small = panel.outcome.size * scheme.size <= _MOST_STACKED and start <= _MOST_PERIODS
        if not is_plain or not is_small or self.adjusted or self._solver != "fast":
            return None
        if not all(target.is_plain for target in targets):
            return None
        n_treated = len(scheme.treated)
        factors = (
            self._unit_factor(n_treated * (panel.shape[1] - start), start),
            TIE_BREAK**2 * (len(self._donors) - n_treated),
        )
        table = with_stand_ins(self._controls, scheme.places(), start, factors)
        return None if table is None else table @ np.vstack([self.shares(t) for t in targets]).T

    def _gap(self, block: _Block) -> np.ndarray:
        treated = self._outcome[block.rows].sum(axis=0) / len(block.rows)
        return treated - block.units.weights @ self._controls

    def _unit_gaps(self, block: _Block) -> np.ndarray:
        return self._outcome[block.rows] - block.units.weights @ self._controls

    @cached_property
    def cell_effects(self) -> np.ndarray:
        effects = np.zeros(self.panel.shape)
        for block in self._blocks:
            gaps = self._unit_gaps(block)
            effects[block.rows] = gaps - (gaps[:, block.before] @ block.times.weights)[:, None]
        return effects

    def check_split(self) -> str:
        if not self._intercept:
            raise PanelError(
                "Without an intercept the donors match the level of a whole cohort, so a part of "
                "it would have its own level counted as an effect. Use intercept=True, or fit "
                "each part on a panel without the other treated units."
            )
        return (
            "The donor weights are those of each whole cohort, and may match this part of it less "
            "well. To match it alone, fit a panel without the other treated units."
        )

    def _fixed(self, cells: np.ndarray) -> np.ndarray:
        """The treated cells' shares, less the time weights and the donors' weights."""
        total, contrasts = cells.copy(), []
        for block in self._blocks:
            shares = cells[block.rows].sum(axis=1)
            total[np.ix_(block.rows, block.before)] = -np.outer(shares, block.times.weights)
            contrasts.append(total[block.rows].sum(axis=0))
        donors = np.column_stack([block.units.weights for block in self._blocks])
        total[self._donors] = -donors @ np.array(contrasts)
        return total

    def weights(self, target: Estimand) -> np.ndarray:
        return self._adjustment.pull_back(self._fixed(self.cell_shares(target)))

    def gradient(self, target: Estimand) -> tuple[np.ndarray, bool]:
        cells, kink = self.cell_shares(target), False
        fixed = self._fixed(cells)
        total, controls = fixed.copy(), np.zeros(self._controls.shape)
        for block in self._blocks:
            before, shares = block.before, cells[block.rows]
            if not shares.any():
                continue
            by_noise = 0.0
            if face := block.units.face:
                slope = -self._controls @ fixed[block.rows].sum(axis=0)
                by_matrix, by_ridge = face.pull_back(slope)
                controls[:, before] += by_matrix.T
                total[np.ix_(block.trained_on, before)] -= by_matrix.sum(axis=1) / len(
                    block.trained_on
                )
                by_noise += by_ridge * block.units.factor
                kink |= face.on_kink
            if face := block.times.face:
                slope = -shares.sum(axis=1) @ self._unit_gaps(block)[:, before]
                by_matrix, by_ridge = face.pull_back(slope)
                controls[:, before] += by_matrix
                controls[:, block.after] -= by_matrix.sum(axis=1)[:, None] / len(block.after)
                by_noise += by_ridge * block.times.factor
                kink |= face.on_kink
            if by_noise:
                steps = np.diff(_columns(self._controls, before))
                steps -= steps.mean()
                steps *= 2 * by_noise / (steps.size - 1)
                controls[:, before[1:]] += steps
                controls[:, before[:-1]] -= steps
        total[self._donors] += controls
        return self._adjustment.pull_back(total), kink

    def gaps(self) -> np.ndarray:
        return self._gaps

    def side_weights(self, target: Estimand) -> tuple[np.ndarray, np.ndarray]:
        shares = np.sum([self.cell_shares(term).sum(axis=1) for _, term in target.terms()], axis=0)
        units, times = np.zeros(self.panel.shape[0]), np.zeros(self.panel.shape[1])
        for block in self._blocks:
            share = shares[block.rows].sum() / shares.sum()
            units[self._donors] += share * block.units.weights
            times[block.before] += share * block.times.weights
        return units, times


def _columns(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """A view where the periods have no gap."""
    first, last = periods[[0, -1]]
    return values[:, first : last + 1] if last - first < len(periods) else values[:, periods]


def _noise_variance(before: np.ndarray) -> float:
    """The variance of the donors' one-period changes; zero if there is none beyond rounding."""
    steps = (before[:, 1:] - before[:, :-1]).ravel()
    if steps.size < 2:
        return 0.0
    steps -= steps.sum() / steps.size
    variance = float(steps @ steps) / (steps.size - 1)
    return variance if variance**0.5 > 1e-14 * np.abs(before[:, 0]).max() else 0.0


def _check(panel: Panel, name: str) -> None:
    check_size(name, panel.outcome.size, MAX_SYNTHETIC_CELLS)
    check_size(name, panel.shape[1], MAX_SYNTHETIC_PERIODS, "periods")
    if panel.is_balanced:
        return
    missing = ~panel.observed
    if panel.anticipation or panel.window:  # those leave out whole periods of a cohort
        for start in panel.cohort_starts:
            members = panel.adoption == start
            missing[members] &= ~missing[members].all(axis=0)
    if missing.any():
        raise PanelError(
            f"{name} needs a balanced panel, and the outcome is missing in "
            f"{panel.name_cells(missing)}. {ABSENT_HINT} Or drop those units or periods "
            'with balance="units" or "periods" (--balance), or call panel.balanced(). Or use '
            "imputation, matrix_completion or group_time."
        )


ESTIMATOR = Estimator(
    name="sdid",
    title="Synthetic difference-in-differences",
    solver=Synthetic,
    function=sdid,
    designs=frozenset({"clusters"}),
    splits=True,
    learns_weights=True,
    cross_fits=True,
    refit_cost=5,
    refit_overhead=20_000,
    fits_each_cohort=True,
    weighs_periods=True,
)
