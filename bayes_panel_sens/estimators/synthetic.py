"""Synthetic difference-in-differences, and synthetic control as its variant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..errors import PanelError, check_choice, check_count
from ..panel import limits
from ..panel.core import Panel
from . import simplex
from .donor_placebos import every_donor
from .fit import Fit, estimate
from .inference import Request
from .prepare import (
    Adjustment,
    covariate_names,
    refuse_design_options,
    split_treated,
    with_comparison,
)
from .solution import CellSolution, Target

#: A ridge, in units of the noise level, that only picks one among equally good weights.
_TIE_BREAK = 1e-6


def sdid(
    panel: Panel,
    *,
    adjust: Sequence[str] | None = None,
    se: str = "auto",
    replications: int = 200,
    seed: int | None = 0,
    solver: str = "fast",
    folds: int | None = None,
    n_jobs: int | None = None,
) -> Fit:
    """Synthetic difference-in-differences, with exact weights.

    With staggered adoption each cohort is fitted against the never-treated units, and cohorts
    are weighted by their treated cells.

    Parameters
    ----------
    panel : Panel
        A balanced panel without population weights or clusters.
    adjust : list of str, optional
        Covariates to take out of the outcome first, with slopes from the untreated cells.
    se : {"auto", "placebo", "jackknife", "bootstrap", "none"}
        How to get the standard error; ``"auto"`` chooses by design.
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
    request = Request.checked(se, replications, seed, n_jobs)
    options = _options(panel, adjust, solver, folds, request.seed)
    return estimate("sdid", partial(Synthetic, **options), panel, request)


def synthetic_control(
    panel: Panel,
    *,
    intercept: bool = True,
    adjust: Sequence[str] | None = None,
    se: str = "auto",
    replications: int = 200,
    seed: int | None = 0,
    solver: str = "fast",
    folds: int | None = None,
    n_jobs: int | None = None,
) -> Fit:
    """Synthetic control on the pre-treatment outcomes, with no time weights and no ridge.

    With ``intercept`` the donors match the treated path up to a constant; without it they must
    match its level too. Among equally good weights the most even are taken. The other
    arguments are those of ``sdid``.

    References
    ----------
    Abadie, Diamond and Hainmueller (2010), Journal of the American Statistical Association
    105(490); Doudchenko and Imbens (2016), NBER Working Paper 22791.
    """
    request = Request.checked(se, replications, seed, n_jobs)
    options = _options(panel, adjust, solver, folds, request.seed)
    method = partial(Synthetic, plain=True, intercept=bool(intercept), **options)
    return estimate("synthetic_control", method, panel, request)


def _options(
    panel: Panel, adjust: Sequence[str] | None, solver: str, folds: int | None, seed: int
) -> dict:
    check_choice("solver", solver, ("fast", "cvxpy"))
    options: dict = {"adjust": covariate_names(panel, adjust), "solver": solver}
    if folds is not None:
        check_count("folds", folds, 2)
        options.update(folds=int(folds), seed=seed)
    return options


@dataclass(frozen=True)
class _Problem:
    """One solved simplex problem. Its ridge is ``factor`` times the noise variance."""

    weights: np.ndarray
    matrix: np.ndarray | None = None
    ridge: float = 0.0
    factor: float = 0.0

    def face(self) -> simplex.Face | None:
        return None if self.matrix is None else simplex.Face(self.matrix, self.ridge, self.weights)


@dataclass(frozen=True)
class _Block:
    """Treated units of one cohort, against the donors."""

    cohort: int
    rows: np.ndarray
    trained_on: np.ndarray
    share: float
    units: _Problem
    times: _Problem


class Synthetic(CellSolution):
    """SDID, or with ``plain`` synthetic control."""

    label = "fixed-weight"
    compares_not_yet = False

    def __init__(
        self,
        panel: Panel,
        *,
        adjust: Sequence[str] = (),
        solver: str = "fast",
        plain: bool = False,
        intercept: bool = True,
        folds: int | None = None,
        seed: int = 0,
    ) -> None:
        panel, notes = with_comparison(panel)
        _check(panel, "synthetic_control" if plain else "sdid")
        super().__init__(panel)
        self._solver, self._plain, self._intercept = solver, plain, intercept
        self.smooth = not plain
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
        if self.starts[0] == 1 and intercept:
            self.notes.append(
                f"The {panel.periods[1]} cohort has one period before treatment, which cannot "
                "tell donors apart: they get equal weights, as in difference-in-differences."
            )

    def _add_cohort(self, cohort: int, start: int, folds: int | None, seed: int) -> None:
        panel, before = self.panel, self._controls[:, :start]
        members = np.flatnonzero(panel.adoption == start)
        noise = _noise_variance(before)
        times = self._time_weights(start, noise)
        parts = [(members, members)]
        if folds is not None:
            held_out = split_treated(members, folds, seed, f"the {panel.periods[start]} cohort")
            parts = [(rows, np.setdiff1d(members, rows)) for rows in held_out]
        for rows, trained_on in parts:
            units = self._unit_weights(start, trained_on, noise)
            block = _Block(cohort, rows, trained_on, len(rows) / len(members), units, times)
            gap = self._gap(block)
            self._blocks.append(block)
            self.table[cohort] += block.share * (gap - times.weights @ gap[:start])
            self._gaps[cohort] += block.share * (gap - self._intercept * gap[:start].mean())
        self.mass[cohort, start:] = len(members)

    def _solved(self, matrix: np.ndarray, factor: float, noise: float) -> _Problem:
        if self._intercept:
            matrix -= matrix.sum(axis=0) / len(matrix)
        elif noise == 0 and matrix.any():
            ridge = factor * float(np.mean(matrix**2))
            return _Problem(simplex.solve(matrix, ridge, self._solver), matrix, ridge)
        if noise == 0:
            return _Problem(np.full(matrix.shape[1], 1 / matrix.shape[1]))
        ridge = factor * noise
        return _Problem(simplex.solve(matrix, ridge, self._solver), matrix, ridge, factor)

    def _unit_weights(self, start: int, treated: np.ndarray, noise: float) -> _Problem:
        path = self._outcome[treated, :start].sum(axis=0) / len(treated)
        factor = self._unit_factor(len(treated), start)
        return self._solved((self._controls[:, :start] - path).T, factor, noise)

    def _unit_factor(self, treated: int, start: int) -> float:
        cells = treated * (self.panel.shape[1] - start)
        return start * (_TIE_BREAK**2 if self._plain else cells**0.5)

    def _time_weights(self, start: int, noise: float) -> _Problem:
        if self._plain:
            return _Problem(np.full(start, self._intercept / start))
        after = self._controls[:, start:].mean(axis=1, keepdims=True)
        factor = _TIE_BREAK**2 * len(self._donors)
        return self._solved(self._controls[:, :start] - after, factor, noise)

    def placebo_effects(self, targets: Sequence[Target]) -> np.ndarray | None:
        donors, start = len(self._donors), int(self.starts[0])
        single = self.panel.shape[0] == donors + 1
        if not single or self._plain or self.adjusted or self._solver != "fast":
            return None
        factors = self._unit_factor(1, start), _TIE_BREAK**2 * (donors - 1)
        table = every_donor(self._controls, start, *factors)
        return None if table is None else table @ np.vstack([self.shares(t) for t in targets]).T

    def _gap(self, block: _Block) -> np.ndarray:
        treated = self._outcome[block.rows].sum(axis=0) / len(block.rows)
        return treated - block.units.weights @ self._controls

    def _contrast(self, block: _Block, shares: np.ndarray) -> np.ndarray:
        """The block's weights on periods: the target's after adoption, less the time weights."""
        contrast = block.share * shares[block.cohort]
        contrast[: self.starts[block.cohort]] = -contrast.sum() * block.times.weights
        return contrast

    def _fixed(self, shares: np.ndarray) -> np.ndarray:
        units = np.zeros((self.panel.shape[0], len(self._blocks)))
        for at, block in enumerate(self._blocks):
            units[block.rows, at] = 1 / len(block.rows)
            units[self._donors, at] = -block.units.weights
        return units @ np.array([self._contrast(block, shares) for block in self._blocks])

    def weights(self, target: Target) -> np.ndarray:
        return self._adjustment.pull_back(self._fixed(self.shares(target)))

    def gradient(self, target: Target) -> tuple[np.ndarray, bool]:
        shares = self.shares(target)
        total, kink = self._fixed(shares), False
        controls = np.zeros(self._controls.shape)
        for block in self._blocks:
            start, share = self.starts[block.cohort], block.share * shares[block.cohort].sum()
            if share == 0:
                continue
            by_noise = 0.0
            if face := block.units.face():
                slope = -self._controls @ self._contrast(block, shares)
                by_matrix, by_ridge = face.pull_back(slope)
                controls[:, :start] += by_matrix.T
                total[block.trained_on, :start] -= by_matrix.sum(axis=1) / len(block.trained_on)
                by_noise += by_ridge * block.units.factor
                kink |= face.on_kink()
            if face := block.times.face():
                by_matrix, by_ridge = face.pull_back(-share * self._gap(block)[:start])
                controls[:, :start] += by_matrix
                controls[:, start:] -= by_matrix.sum(axis=1)[:, None] / (total.shape[1] - start)
                by_noise += by_ridge * block.times.factor
                kink |= face.on_kink()
            if by_noise:
                steps = np.diff(self._controls[:, :start])
                steps -= steps.mean()
                steps *= 2 * by_noise / (steps.size - 1)
                controls[:, 1:start] += steps
                controls[:, : start - 1] -= steps
        total[self._donors] += controls
        return self._adjustment.pull_back(total), kink

    def gaps(self) -> np.ndarray:
        return self._gaps

    def side_weights(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        shares = self.shares(target).sum(axis=1)
        units, times = np.zeros(self.panel.shape[0]), np.zeros(self.panel.shape[1])
        for block in self._blocks:
            share = block.share * shares[block.cohort]
            units[self._donors] += share * block.units.weights
            times[: self.starts[block.cohort]] += share * block.times.weights
        return units, times


def _noise_variance(before: np.ndarray) -> float:
    """The variance of the donors' one-period changes; zero if there is none beyond rounding."""
    steps = (before[:, 1:] - before[:, :-1]).ravel()
    if steps.size < 2:
        return 0.0
    steps -= steps.sum() / steps.size
    variance = float(steps @ steps) / (steps.size - 1)
    return variance if variance**0.5 > 1e-14 * np.abs(before[:, 0]).max() else 0.0


def _check(panel: Panel, name: str) -> None:
    refuse_design_options(panel, name)
    limits.check_size(name, panel.outcome.size, limits.MAX_SYNTHETIC_CELLS)
    limits.check_size(name, panel.shape[1], limits.MAX_SYNTHETIC_PERIODS, "periods")
    if not panel.is_balanced:
        raise PanelError(
            f"{name} needs a balanced panel, and the outcome is missing in "
            f"{panel._cells(~panel.observed)}. Drop those units or periods: build the panel with "
            'balance="units" or "periods" (--balance), or call panel.balanced(). Or use '
            "imputation, matrix_completion or group_time."
        )
