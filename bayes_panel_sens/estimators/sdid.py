"""Synthetic difference-in-differences: Algorithm 1 of Arkhangelsky et al. (2021).

Each cohort is compared with the never-treated units, its donors:

1. The noise variance, ``sigma^2``, is that of the donors' one-period changes before adoption.
2. Time weights make each donor's pre-treatment periods match its mean after adoption.
3. Unit weights make the donors' pre-treatment path match the cohort's.
4. The effect is the gap to the weighted donors after adoption, less the time-weighted gap before.

Steps 2 and 3 are least squares on the simplex, with an intercept and a ridge that is a multiple
of ``sigma^2``. They are solved exactly, so the effect has an exact gradient in the outcome.
"""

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
from ..notes import Code, Note
from ..options import EstimatorOptions, SeMethod, SimplexSolver
from ..panel.absent import ABSENT_HINT
from ..panel.comparisons import with_comparison
from ..panel.core import Panel
from ..panel.grid import MAX_SYNTHETIC_CELLS, MAX_SYNTHETIC_PERIODS, check_size
from ..panel.sample import Adjustment, split_treated
from .fit import Fit, estimate

#: A ``zeta / sigma`` so small that its ridge only picks one among equally good weights.
TIE_BREAK = 1e-6
#: Placebos are solved together in stacks of about so many cells, which stay in the cache.
_STACK = 60_000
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
        Covariates to take out of the outcome first, with slopes from the untreated cells. See
        ``bayes_panel_sens.estimators`` for collinear and missing ones.
    se : {"auto", "placebo", "scaled_placebo", "jackknife", "bootstrap", "none"}
        How to get the standard error. ``"auto"`` chooses by design, by the rules in
        ``bayes_panel_sens.inference.standard_errors``. ``"scaled_placebo"`` rescales each placebo
        from its own noise before adoption to that of the treated units.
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
    return estimate(ESTIMATOR, panel, EstimatorOptions.of(locals()), solver=solver)


@dataclass(frozen=True)
class SimplexWeights:
    """Unit or time weights, with the problem that they solve; no ``matrix`` if they are fixed.

    ``factor`` is the ridge's derivative in the noise variance.
    """

    weights: np.ndarray
    matrix: np.ndarray | None = None
    ridge: float = 0.0
    factor: float = 0.0

    @cached_property
    def face(self) -> simplex.Face | None:
        """The problem on the positive weights alone, where it has a derivative."""
        return None if self.matrix is None else simplex.Face(self.matrix, self.ridge, self.weights)


@dataclass(frozen=True)
class _Block:
    """The ``rows`` of one cohort, or of one fold of it, with their weights.

    ``before`` and ``after`` are the cohort's observed periods. The unit weights were fitted to
    the rows ``trained_on``, which differ from ``rows`` only in cross-fitting.
    """

    before: np.ndarray
    after: np.ndarray
    rows: np.ndarray
    trained_on: np.ndarray
    units: SimplexWeights
    times: SimplexWeights


class SyntheticDiD(CellSolution):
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
        solver: SimplexSolver = "fast",
        intercept: bool = True,
        folds: int | None = None,
        seed: int = 0,
    ) -> None:
        panel, notes = with_comparison(panel)
        _check_size_and_balance(panel, self.name)
        super().__init__(panel)
        self._solver, self._intercept = solver, intercept
        self._adjustment = Adjustment(panel, adjust)
        self.notes = notes + self._adjustment.notes
        self.adjusted = tuple(self._adjustment.slopes)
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
            first = str(panel.periods[panel.adoption[self._blocks[0].rows[0]]])
            text = (
                f"The {first} cohort has one period before treatment, which cannot tell donors "
                "apart: they get equal weights, as in difference-in-differences."
            )
            self.notes.append(Note(Code.EQUAL_DONOR_WEIGHTS, text, cohort=first))

    def _add_cohort(self, cohort: int, start: int, folds: int | None, seed: int) -> None:
        """Steps 1 to 4 for one cohort. With ``folds``, steps 3 and 4 are taken for each fold."""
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
            units = self._unit_weights(trained_on, before, after, noise)
            share = len(rows) / len(members)
            self._blocks.append(_Block(before, after, rows, trained_on, units, times))
            gap = self._outcome[rows].sum(axis=0) / len(rows) - units.weights @ self._controls
            self.table[cohort] += share * (gap - times.weights @ gap[before])
            self._gaps[cohort] += share * (gap - self._intercept * gap[before].mean())
        self.mass[cohort, after] = len(members)
        unobserved = ~panel.observed[members[0]]
        self.table[cohort, unobserved] = self._gaps[cohort, unobserved] = np.nan

    def _time_weights(self, before: np.ndarray, after: np.ndarray, noise: float) -> SimplexWeights:
        """The paper's ``lambda``."""
        later = _columns(self._controls, after) @ np.full((len(after), 1), 1 / len(after))
        factor = _time_ridge_factor(len(self._donors))
        return self._simplex_weights(_columns(self._controls, before) - later, factor, noise)

    def _unit_weights(
        self, treated: np.ndarray, before: np.ndarray, after: np.ndarray, noise: float
    ) -> SimplexWeights:
        """The paper's ``omega``, for the mean path of these treated rows."""
        path = self._outcome[treated].sum(axis=0)[before] / len(treated)
        factor = self._unit_ridge_factor(len(treated) * len(after), len(before))
        return self._simplex_weights((_columns(self._controls, before) - path).T, factor, noise)

    def _unit_ridge_factor(self, treated_cells: int, periods_before: int) -> float:
        """The ridge ``zeta^2 T_pre`` over ``sigma^2``, for ``zeta = (N_tr T_post)^(1/4) sigma``."""
        return periods_before * treated_cells**0.5

    def _simplex_weights(self, matrix: np.ndarray, factor: float, noise: float) -> SimplexWeights:
        """The ``w`` on the simplex that minimises ``|matrix @ w|^2 + factor * noise * |w|^2``."""
        if self._intercept:  # fitting an intercept is the same as centring each column
            matrix -= np.full(len(matrix), 1 / len(matrix)) @ matrix
        elif noise == 0 and matrix.any():
            # Donors without noise still differ in level, so the levels set the ridge's scale.
            ridge = factor * float(np.mean(matrix**2))
            return SimplexWeights(simplex.solve(matrix, ridge, self._solver), matrix, ridge)
        if noise == 0:  # the donors are parallel, so all weights fit equally well
            return SimplexWeights(np.full(matrix.shape[1], 1 / matrix.shape[1]))
        ridge = factor * noise
        return SimplexWeights(simplex.solve(matrix, ridge, self._solver), matrix, ridge, factor)

    def _unit_gaps(self, block: _Block) -> np.ndarray:
        return self._outcome[block.rows] - block.units.weights @ self._controls

    @cached_property
    def cell_effects(self) -> np.ndarray:
        effects = np.zeros(self.panel.shape)
        for block in self._blocks:
            gaps = self._unit_gaps(block)
            effects[block.rows] = gaps - (gaps[:, block.before] @ block.times.weights)[:, None]
        return effects

    def check_split(self) -> Note:
        if not self._intercept:
            raise PanelError(
                "Without an intercept the donors match the level of a whole cohort, so a part of "
                "it would have its own level counted as an effect. Use intercept=True, or fit "
                "each part on a panel without the other treated units."
            )
        return Note(
            Code.SUBGROUPS,
            "The donor weights are those of each whole cohort, and may match this part of it less "
            "well. To match it alone, fit a panel without the other treated units.",
        )

    def _cell_weights(self, cells: np.ndarray) -> np.ndarray:
        """Every cell's weight, from treated cells' shares and the fitted unit and time weights."""
        total, contrasts = cells.copy(), []
        for block in self._blocks:
            shares = cells[block.rows].sum(axis=1)
            total[np.ix_(block.rows, block.before)] = -np.outer(shares, block.times.weights)
            contrasts.append(total[block.rows].sum(axis=0))
        donors = np.column_stack([block.units.weights for block in self._blocks])
        total[self._donors] = -donors @ np.array(contrasts)
        return total

    def weights(self, estimand: Estimand) -> np.ndarray:
        """Equation (P14), Nakakita and Hoshino's, over n, with the learned weights held fixed."""
        return self._adjustment.pull_back(self._cell_weights(self.cell_shares(estimand)))

    def gradient(self, estimand: Estimand) -> tuple[np.ndarray, bool]:
        """The cell weights, plus the outcome's influence through the unit and time weights.

        A name that starts with ``by_`` is the effect's derivative in that quantity.
        """
        cells, kink = self.cell_shares(estimand), False
        fixed = self._cell_weights(cells)
        total, by_controls = fixed.copy(), np.zeros(self._controls.shape)
        for block in self._blocks:
            before, shares = block.before, cells[block.rows]
            if not shares.any():
                continue
            by_noise = 0.0
            if face := block.units.face:
                slope = -self._controls @ fixed[block.rows].sum(axis=0)
                by_matrix, by_ridge = face.pull_back(slope)
                by_controls[:, before] += by_matrix.T
                by_path = -by_matrix.sum(axis=1)
                total[np.ix_(block.trained_on, before)] += by_path / len(block.trained_on)
                by_noise += by_ridge * block.units.factor
                kink |= face.on_kink
            if face := block.times.face:
                slope = -shares.sum(axis=1) @ self._unit_gaps(block)[:, before]
                by_matrix, by_ridge = face.pull_back(slope)
                by_controls[:, before] += by_matrix
                by_controls[:, block.after] -= by_matrix.sum(axis=1)[:, None] / len(block.after)
                by_noise += by_ridge * block.times.factor
                kink |= face.on_kink
            if by_noise:  # both ridges grow with the variance of the donors' changes
                steps = np.diff(_columns(self._controls, before))
                steps -= steps.mean()
                steps *= 2 * by_noise / (steps.size - 1)
                by_controls[:, before[1:]] += steps
                by_controls[:, before[:-1]] -= steps
        total[self._donors] += by_controls
        return self._adjustment.pull_back(total), kink

    def gaps(self) -> np.ndarray:
        return self._gaps

    def time_weighted_gaps(self) -> np.ndarray:
        levels = np.zeros(len(self.starts))
        for block in self._blocks:  # the folds of a cohort share their time weights
            cohort = self.panel.cohort_of_unit[block.rows[0]]
            levels[cohort] = block.times.weights @ self._gaps[cohort, block.before]
        return levels

    def side_weights(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        by_term = [self.cell_shares(term).sum(axis=1) for _, term in estimand.terms()]
        shares = np.sum(by_term, axis=0)
        units, times = np.zeros(self.panel.shape[0]), np.zeros(self.panel.shape[1])
        for block in self._blocks:
            share = shares[block.rows].sum() / shares.sum()
            units[self._donors] += share * block.units.weights
            times[block.before] += share * block.times.weights
        return units, times

    def placebo_effects(self, scheme: Placebos, estimands: Sequence[Estimand]) -> np.ndarray | None:
        panel, start = self.panel, int(self.starts[0])
        is_plain = panel.is_balanced and panel.clusters is None and len(self._blocks) == 1
        is_small = panel.outcome.size * scheme.size <= _MOST_STACKED and start <= _MOST_PERIODS
        if not is_plain or not is_small or self.adjusted or self._solver != "fast":
            return None
        if not all(estimand.is_plain for estimand in estimands):
            return None
        n_treated = len(scheme.treated)
        unit_factor = self._unit_ridge_factor(n_treated * (panel.shape[1] - start), start)
        table = _stacked_placebos(self._controls, scheme.places(), start, unit_factor)
        if table is None:
            return None
        return table @ np.vstack([self.shares(each) for each in estimands]).T


def _noise_variance(before: np.ndarray) -> float:
    """``sigma^2``: the variance of the donors' one-period changes; zero if it is only rounding."""
    steps = (before[:, 1:] - before[:, :-1]).ravel()
    if steps.size < 2:
        return 0.0
    steps -= steps.sum() / steps.size  # by hand: np.var takes twice as long, in every refit
    variance = float(steps @ steps) / (steps.size - 1)
    return variance if variance**0.5 > 1e-14 * np.abs(before[:, 0]).max() else 0.0


def _time_ridge_factor(n_donors: int) -> float:
    """The time weights' ridge over ``sigma^2``. The paper has one only to make them unique."""
    return TIE_BREAK**2 * n_donors


def _columns(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """These periods' columns, without a copy if they are consecutive."""
    first, last = periods[[0, -1]]
    return values[:, first : last + 1] if last - first < len(periods) else values[:, periods]


def _check_size_and_balance(panel: Panel, name: str) -> None:
    check_size(name, panel.outcome.size, MAX_SYNTHETIC_CELLS)
    check_size(name, panel.shape[1], MAX_SYNTHETIC_PERIODS, "periods")
    if panel.is_balanced:
        return
    missing = ~panel.observed & ~panel.only_compared[:, None]
    if panel.anticipation or panel.window:  # these leave out whole periods, which does no harm
        for start in panel.cohort_starts:
            members = panel.adoption == start
            missing[members] &= ~missing[members].all(axis=0)
    if missing.any():
        raise PanelError(
            f"{name} needs a balanced panel, and the outcome is missing in "
            f"{panel.name_cells(missing)}. {ABSENT_HINT} Otherwise use imputation or "
            'matrix_completion, which take gaps. Or drop units or periods, with balance="units" or '
            '"periods" (--balance) or panel.balanced(): the effect is then on those that remain.'
        )


def _stacked_placebos(
    controls: np.ndarray, stand_ins: np.ndarray, start: int, unit_factor: float
) -> np.ndarray | None:
    """Draws x periods: the effects when each row of ``stand_ins`` adopts at ``start``.

    These are the paper's placebos (Algorithm 4). A refit spends much of its time outside the
    solver, so many draws' problems are built at once, with the same numbers as refits give.
    ``unit_factor`` turns the noise variance into the unit weights' ridge. Returns None where too
    few periods or donors, or no noise, need the special cases of a refit.
    """
    is_donor = np.ones((len(stand_ins), len(controls)), dtype=bool)
    np.put_along_axis(is_donor, stand_ins, False, axis=1)
    others = np.nonzero(is_donor)[1].reshape(len(stand_ins), -1)
    if start < 2 or others.shape[1] < 2:
        return None
    before = controls[:, :start]
    noise = _placebo_noise_variances(before, others)
    if noise.min() ** 0.5 <= 1e-12 * np.abs(controls[:, 0]).max():
        return None
    paths = before - before.mean(axis=1, keepdims=True)
    changes = before - controls[:, start:].mean(axis=1, keepdims=True)
    mean = np.full((1, others.shape[1]), 1 / others.shape[1])
    units, times = np.zeros(is_donor.shape), np.zeros((len(others), start))
    time_factor, step = _time_ridge_factor(others.shape[1]), max(1, _STACK // before.size)
    for at in range(0, len(others), step):
        draws = slice(at, at + step)
        of_units, of_times = paths.take(others[draws], axis=0), changes.take(others[draws], axis=0)
        of_units -= paths[stand_ins[draws]].mean(axis=1, keepdims=True)
        of_times -= mean @ of_times
        solved = simplex.solve_many(of_units.mT, unit_factor * noise[draws])
        np.put_along_axis(units[draws], others[draws], solved, axis=1)
        times[draws] = simplex.solve_many(of_times, time_factor * noise[draws])
    gaps = controls[stand_ins].mean(axis=1) - units @ controls
    return gaps - np.einsum("kt,kt->k", times, gaps[:, :start])[:, None]


def _placebo_noise_variances(before: np.ndarray, others: np.ndarray) -> np.ndarray:
    """``_noise_variance`` for each draw's donors, as the variance within plus between units."""
    steps = np.diff(before)
    means = steps.mean(axis=1)
    within = np.square(steps - means[:, None]).sum(axis=1)[others].sum(axis=1)
    size = others.shape[1] * steps.shape[1]
    return (within + size * means[others].var(axis=1)) / (size - 1)


ESTIMATOR = Estimator(
    name="sdid",
    title="Synthetic difference-in-differences",
    solver=SyntheticDiD,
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
