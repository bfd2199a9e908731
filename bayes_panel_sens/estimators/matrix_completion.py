"""Matrix completion with a nuclear-norm penalty (Athey et al. 2021).

The untreated outcome is modelled as unit effects, period effects and a low-rank matrix ``L``.
They minimise ``|Y - effects - L|^2 / 2 + penalty * |L|_*`` over the untreated cells, and a treated
cell's effect is its outcome less their prediction. ``_numerics/low_rank.py`` does the minimising.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from .._numerics import low_rank
from .._numerics.checks import Seed
from .._numerics.fixed_effects import FixedEffects
from .._numerics.low_rank import Spectrum, as_tall, improved, polished
from ..inference.estimands import Estimand
from ..inference.resampling import Placebos
from ..inference.solution import CellSolution, cohort_means
from ..inference.solver import Estimator
from ..options import EstimatorOptions, SeMethod
from ..panel.core import Panel
from ..panel.grid import MAX_COMPLETION_CELLS, MAX_SYNTHETIC_PERIODS, check_size
from ..panel.sample import Adjustment, imputable, split_treated
from .fit import Fit, estimate

#: Placebos are solved together in stacks of about so many values, which stay in the cache.
_STACK = 45_000
#: Beyond this many values in all stacks, placebos are plain refits, which workers can share.
_MOST_STACKED = 20_000_000

_VALIDATION_FOLDS = 5
#: Candidate penalties, as shares of the smallest one that leaves only the fixed effects.
_GRID = 1.01 * 0.6 ** np.arange(15)
#: The solver's tolerance in cross-validation. Errors this close tie, and the larger penalty wins.
_TOLERANCE = 1e-3
#: A first pass has this tolerance. Two errors may each be off by as much, so it settles the
#: choice only if one penalty wins by twice that.
_FIRST_PASS_TOLERANCE = 1e-2
#: Up to this many cells, the folds are solved together and get that first pass. In a larger
#: panel neither saves time.
_SMALL = 50_000


def matrix_completion(
    panel: Panel,
    *,
    adjust: str | Iterable[str] | None = None,
    se: SeMethod = "auto",
    replications: int = 200,
    seed: Seed = 0,
    n_jobs: int | None = None,
    penalty: float | None = None,
    folds: int | None = None,
) -> Fit:
    """Impute treated cells from unit effects, period effects and a low-rank matrix.

    Minimises half the squared error on untreated cells plus ``penalty`` times the matrix's
    nuclear norm; the effects are not penalised. The panel may be staggered and unbalanced.
    Arguments not listed are those of ``sdid``.

    Parameters
    ----------
    penalty : float, optional
        The amount by which singular values shrink, in the outcome's units. By default it is
        chosen by five-fold cross-validation over untreated cells. Refits keep the chosen value,
        which is ``fit.options["penalty"]``.
    folds : int, optional
        Cross-fit: the factors for a fold of treated units are trained without them.

    References
    ----------
    Athey, Bayati, Doudchenko, Imbens and Khosravi (2021), Journal of the American Statistical
    Association 116(536).

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> round(bps.matrix_completion(bps.datasets.california(), penalty=30, se="none").effect, 2)
    -20.02
    """
    options = EstimatorOptions.of(locals())
    penalty = None if penalty is None else float(penalty)
    return estimate(ESTIMATOR, panel, options, penalty=penalty, seed=seed)


class Completion(CellSolution):
    """One completed matrix, or with ``folds`` one for each fold of held-out treated units."""

    label = "target-level"

    def __init__(
        self,
        panel: Panel,
        *,
        penalty: float | None = None,
        adjust: Sequence[str] = (),
        folds: int | None = None,
        seed: int = 0,
    ) -> None:
        name = "matrix_completion"
        check_size(name, panel.outcome.size, MAX_COMPLETION_CELLS)
        check_size(name, panel.shape[1], MAX_SYNTHETIC_PERIODS, "periods")
        panel, effects, notes = imputable(panel, adjust)
        super().__init__(panel)
        self._adjustment = Adjustment(panel, adjust, effects)
        self.notes = notes + self._adjustment.notes
        self.adjusted = tuple(self._adjustment.slopes)
        # The fixed effects are not penalised, so taking fitted ones out first changes nothing.
        self._outcome = effects.deviations(self._adjustment.outcome) * panel.observed
        self._unknown = ~panel.untreated
        if penalty is None:
            penalty = _cross_validate(self._outcome, panel.untreated, seed)
            self.chosen = {"penalty": penalty}
        self._penalty = penalty

        everyone = np.arange(panel.shape[0])
        treated = everyone[panel.studied]
        self._folds = [] if folds is None else split_treated(treated, folds, seed, "the panel")
        self._trained_on = [np.setdiff1d(everyone, rows) for rows in self._folds] or [everyone]
        start = self._outcome * panel.untreated
        self._completions = [
            low_rank.complete(start[rows], self._unknown[rows], penalty)
            for rows in self._trained_on
        ]
        self.table, self.totals = cohort_means(panel, self._deviations())
        self.mass = self.totals * (np.arange(panel.shape[1]) >= self.starts[:, None])
        self.details = {"rank": max(completion.rank for completion in self._completions)}
        if self.adjusted:
            self.details["slopes"] = self._adjustment.slopes

    def _deviations(self) -> np.ndarray:
        """Each cell's outcome less its prediction."""
        if not self._folds:
            return self._outcome - self._completions[0].filled + self._completions[0].residual
        deviations = np.zeros(self.panel.shape)
        for fold in range(len(self._folds)):
            for row, path, _, to_deviations in self._held_out_units(fold):
                deviations[row] = to_deviations @ path
        return deviations

    def _held_out_units(
        self, fold: int
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each held-out unit: its row, its path less the period effects, and two matrices.

        Fitting the unit's own effect and loadings to its untreated cells is a kernel ridge
        regression with an intercept. The first matrix takes the path to that regression's dual
        coefficients, and the second to its deviations from the fit.
        """
        completion = self._completions[fold]
        kernel, level = completion.kernel(), completion.filled.mean(axis=0)
        for row in self._folds[fold]:
            known = np.flatnonzero(~self._unknown[row])
            system = np.ones((len(known) + 1, len(known) + 1))
            system[:-1, :-1] = kernel[np.ix_(known, known)] + self._penalty * np.eye(len(known))
            system[-1, -1] = 0.0
            fitting = np.linalg.inv(system)[:, :-1] @ np.eye(len(level))[known]
            predicting = np.column_stack([kernel[:, known], np.ones(len(level))]) @ fitting
            to_dual = np.eye(len(level))[:, known] @ fitting[:-1]
            yield row, self._outcome[row] - level, to_dual, np.eye(len(level)) - predicting

    def weights(self, estimand: Estimand) -> np.ndarray:
        """Equation (P15), Nakakita and Hoshino's, over n: the treated cells' shares alone."""
        return self.cell_shares(estimand)

    @cached_property
    def cell_effects(self) -> np.ndarray:
        return self._deviations()

    def gradient(self, estimand: Estimand) -> tuple[np.ndarray, bool]:
        cells = self.weights(estimand)
        if self._folds:
            total = self._cross_fitted_gradient(cells)
        else:
            total = cells + self._completions[0].pull_back(self._unknown, -cells)
        return self._adjustment.pull_back(total), any(each.on_kink() for each in self._completions)

    def _cross_fitted_gradient(self, cells: np.ndarray) -> np.ndarray:
        """The training units act on a held-out unit through the period effects and the kernel.

        A name that starts with ``by_`` is the effect's derivative in that quantity.
        """
        total, periods = np.zeros(cells.shape), cells.shape[1]
        for fold, completion in enumerate(self._completions):
            by_level, by_kernel = np.zeros(periods), np.zeros((periods, periods))
            for row, path, to_dual, to_deviations in self._held_out_units(fold):
                contrast = cells[row] @ to_deviations
                total[row] += contrast
                by_level -= contrast
                by_kernel -= np.outer(contrast, to_dual @ path)
            rows = self._trained_on[fold]
            by_filled = completion.kernel_gradient(by_kernel) + by_level / len(rows)
            total[rows] += completion.pull_back(self._unknown[rows], by_filled)
        return total

    def placebo_effects(self, scheme: Placebos, estimands: Sequence[Estimand]) -> np.ndarray | None:
        """Each placebo hides a few cells of the donors' matrix, so all start from its spectrum."""
        panel, periods = self.panel, self.panel.shape[1]
        is_plain = panel.is_balanced and not self.adjusted and not self._folds
        size = periods * max(periods, len(scheme.treated))
        is_small = size * scheme.size <= _MOST_STACKED and periods <= len(scheme.controls)
        if not is_plain or not is_small:
            return None
        unknown = self._unknown[scheme.treated]
        weights = np.array([self.weights(estimand)[scheme.treated] for estimand in estimands])
        if weights[:, ~unknown].any():  # an estimand before adoption needs the refits
            return None
        controls = self._outcome[scheme.controls]
        controls -= controls.mean(axis=0)
        whole, gaps = Spectrum.of_whole(controls[None]), []
        n_stacks = min(scheme.size, 1 + size * scheme.size // _STACK)
        for stand_ins in np.array_split(scheme.places(), n_stacks):
            filled = polished(whole.carrying(stand_ins), unknown, self._penalty)
            if filled is None:
                return None
            gaps.append(controls[stand_ins] - filled)
        return np.einsum("dit,kit->dk", np.concatenate(gaps), weights)


# The penalty, by cross-validation


def _cross_validate(outcome: np.ndarray, known: np.ndarray, seed: int) -> float:
    """The penalty that best predicts held-out cells, down a grid with warm starts."""
    largest = float(np.linalg.norm(outcome * known, 2))
    if largest == 0:
        return 1.0
    folds, penalties = _Validation(outcome, known, seed), largest * _GRID
    if outcome.size <= _SMALL:
        errors = folds.errors(penalties, _FIRST_PASS_TOLERANCE)
        if np.count_nonzero(errors <= errors.min() * (1 + 2 * _FIRST_PASS_TOLERANCE)) == 1:
            return float(penalties[errors.argmin()])
    errors = folds.errors(penalties, _TOLERANCE)
    return float(penalties[np.argmax(errors <= errors.min() * (1 + _TOLERANCE))])


class _Validation:
    """Each fold's held-out cells, first filled from fixed effects, as a stack of tall matrices."""

    def __init__(self, outcome: np.ndarray, known: np.ndarray, seed: int) -> None:
        fold = np.random.default_rng(seed).integers(_VALIDATION_FOLDS, size=known.shape)
        held_out, fills = [], []
        for at in range(_VALIDATION_FOLDS):
            held = known & (fold == at)
            effects = FixedEffects(known & ~held)
            # Hold out only cells whose unit and period the rest still link, as prediction needs.
            while (stranded := held & ~effects.connected()).any():
                held &= ~stranded
                effects = FixedEffects(known & ~held)
            held_out.append(as_tall(held))
            fills.append(as_tall(outcome - effects.deviations(outcome) * ~effects.mask))
        self._outcome, self._held_out = as_tall(outcome), np.array(held_out)
        self._unknown, self._fills = self._held_out | as_tall(~known), np.array(fills)
        # The squared error is a sum, so the penalty scales with the number of cells in it.
        self._shares = 1 - self._held_out.sum(axis=(1, 2), keepdims=True) / known.sum()

    def _path(self, folds: slice, penalties: np.ndarray, tolerance: float) -> Iterator[float]:
        """Some folds' squared error at each penalty, starting from the last one's solution."""
        spectrum = Spectrum.of_whole(self._fills[folds])
        for penalty in penalties:
            scaled = penalty * self._shares[folds]
            spectrum = improved(spectrum, self._unknown[folds], scaled, tolerance)
            yield float(np.square((spectrum.rows - self._outcome)[self._held_out[folds]]).sum())

    def errors(self, penalties: np.ndarray, tolerance: float) -> np.ndarray:
        """Squared errors in held-out cells, from the largest penalty down.

        It stops once the error is above its minimum, two or more penalties after it.
        """
        step = _VALIDATION_FOLDS if self._outcome.size <= _SMALL else 1
        stacks = [slice(at, at + step) for at in range(0, _VALIDATION_FOLDS, step)]
        errors = []
        for parts in zip(*(self._path(each, penalties, tolerance) for each in stacks), strict=True):
            errors.append(sum(parts))
            if len(errors) - np.argmin(errors) > 2 and errors[-1] > min(errors) * (1 + _TOLERANCE):
                break
        return np.array(errors)


ESTIMATOR = Estimator(
    name="matrix_completion",
    title="Matrix completion",
    solver=Completion,
    function=matrix_completion,
    splits=True,
    learns_weights=True,
    linear_representer="refit",
    cross_fits=True,
    refit_cost=14,
    refit_overhead=80_000,
)
