"""Matrix completion with a nuclear-norm penalty."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..errors import check_count, is_between
from ..panel import limits
from ..panel.core import Panel
from . import low_rank
from .fit import Fit, estimate
from .fixed_effects import TwoWay
from .inference import Request
from .prepare import Adjustment, covariate_names, imputable, refuse_design_options, split_treated
from .solution import CellSolution, Target, cohort_means

_CV_FOLDS = 5
#: Candidate penalties, as shares of the smallest one that leaves only the fixed effects.
_CV_GRID = 1.01 * 0.6 ** np.arange(15)


def matrix_completion(
    panel: Panel,
    *,
    penalty: float | None = None,
    adjust: Sequence[str] | None = None,
    se: str = "auto",
    replications: int = 200,
    seed: int | None = 0,
    folds: int | None = None,
    n_jobs: int | None = None,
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
    if penalty is not None and not is_between(penalty, 0):
        raise ValueError(f"penalty={penalty!r} must be a positive number, or None to tune it.")
    request = Request.checked(se, replications, seed, n_jobs)
    options: dict = {"adjust": covariate_names(panel, adjust), "seed": request.seed}
    options["penalty"] = None if penalty is None else float(penalty)
    if folds is not None:
        check_count("folds", folds, 2)
        options["folds"] = int(folds)
    return estimate("matrix_completion", partial(Completion, **options), panel, request)


def cross_validate(outcome: np.ndarray, known: np.ndarray, seed: int) -> float:
    """The penalty that best predicts held-out cells, down a grid with warm starts."""
    largest = float(np.linalg.norm(outcome * known, 2))
    if largest == 0:
        return 1.0
    rng = np.random.default_rng(seed)
    fold = np.where(known, rng.integers(_CV_FOLDS, size=known.shape), -1)
    held_out, fills = [], []
    for at in range(_CV_FOLDS):
        held = fold == at
        while True:  # give back the cells that the rest could not predict at any penalty
            effects = TwoWay(known & ~held)
            stranded = held & ~effects.connected()
            if not stranded.any():
                break
            held &= ~stranded
        held_out.append(held)
        fills.append(outcome - effects.deviations(outcome) * ~effects.mask)
    errors: list[float] = []
    for penalty in largest * _CV_GRID:
        errors.append(0.0)
        for at, held in enumerate(held_out):
            # The squared error is a sum, so the penalty scales with the number of cells in it.
            scaled = penalty * (1 - held.sum() / known.sum())
            fills[at] = low_rank.complete(fills[at], ~known | held, scaled, 1e-3).filled
            errors[-1] += float(np.sum((fills[at] - outcome)[held] ** 2))
        if len(errors) - np.argmin(errors) > 2 and errors[-1] > min(errors) * (1 + 1e-3):
            break
    # Errors this close are equal within the solver's tolerance; the larger penalty wins.
    return largest * float(_CV_GRID[np.argmax(np.array(errors) <= min(errors) * (1 + 1e-3))])


class Completion(CellSolution):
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
        refuse_design_options(panel, name)
        limits.check_size(name, panel.outcome.size, limits.MAX_COMPLETION_CELLS)
        limits.check_size(name, panel.shape[1], limits.MAX_SYNTHETIC_PERIODS, "periods")
        panel, effects, notes = imputable(panel)
        super().__init__(panel)
        self._adjustment = Adjustment(panel, adjust, effects)
        self.notes, self.adjusted = notes + self._adjustment.notes, tuple(self._adjustment.slopes)
        # The effects are free, so taking a fitted set of them out first changes nothing.
        self._outcome = effects.deviations(self._adjustment.outcome) * panel.observed
        self._unknown = ~panel.untreated
        if penalty is None:
            penalty = cross_validate(self._outcome, panel.untreated, seed)
            self.chosen = {"penalty": penalty}
        self._penalty = penalty

        everyone = np.arange(panel.shape[0])
        self._folds = []
        if folds is not None:
            self._folds = split_treated(everyone[panel.ever_treated], folds, seed, "the panel")
        self._trained_on = [np.setdiff1d(everyone, rows) for rows in self._folds] or [everyone]
        start = self._outcome * panel.untreated
        self._surfaces = [
            low_rank.descend(start[rows], self._unknown[rows], penalty) for rows in self._trained_on
        ]
        self.table, totals = cohort_means(panel, self._deviations())
        self.mass = totals * (np.arange(panel.shape[1]) >= self.starts[:, None])
        self.details = {"rank": max(surface.rank for surface in self._surfaces)}
        if self.adjusted:
            self.details["slopes"] = self._adjustment.slopes

    def _held_out(self, fold: int) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each held-out unit: its row, its path less the period effects, and two matrices.

        The first fits the unit's own effect and loadings to its untreated cells; the second
        turns its path into deviations from that fit.
        """
        surface = self._surfaces[fold]
        kernel, level = surface.kernel(), surface.filled.mean(axis=0)
        for row in self._folds[fold]:
            known = np.flatnonzero(~self._unknown[row])
            system = np.ones((len(known) + 1, len(known) + 1))
            system[:-1, :-1] = kernel[np.ix_(known, known)] + self._penalty * np.eye(len(known))
            system[-1, -1] = 0.0
            fitting = np.linalg.inv(system)[:, :-1] @ np.eye(len(level))[known]
            predicting = np.column_stack([kernel[:, known], np.ones(len(level))]) @ fitting
            dual = np.eye(len(level))[:, known] @ fitting[:-1]
            yield row, self._outcome[row] - level, dual, np.eye(len(level)) - predicting

    def _deviations(self) -> np.ndarray:
        if not self._folds:
            return self._outcome - self._surfaces[0].filled + self._surfaces[0].residual
        deviations = np.zeros(self.panel.shape)
        for fold in range(len(self._folds)):
            for row, path, _, deviate in self._held_out(fold):
                deviations[row] = deviate @ path
        return deviations

    def weights(self, target: Target) -> np.ndarray:
        return self.spread(self.shares(target))

    def gradient(self, target: Target) -> tuple[np.ndarray, bool]:
        cells = self.weights(target)
        if self._folds:
            total = np.zeros(cells.shape)
            for fold, (rows, surface) in enumerate(
                zip(self._trained_on, self._surfaces, strict=True)
            ):
                by_level, by_kernel = np.zeros(cells.shape[1]), np.zeros((cells.shape[1],) * 2)
                for row, path, dual, deviate in self._held_out(fold):
                    contrast = cells[row] @ deviate
                    total[row] += contrast
                    by_level -= contrast
                    by_kernel -= np.outer(contrast, dual @ path)
                by_filled = surface.kernel_gradient(by_kernel) + by_level / len(rows)
                total[rows] += surface.pull_back(self._unknown[rows], by_filled)
        else:
            total = cells + self._surfaces[0].pull_back(self._unknown, -cells)
        return self._adjustment.pull_back(total), any(each.on_kink() for each in self._surfaces)
