"""Matrix completion with a nuclear-norm penalty."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .. import stubs
from ..declaring import takes
from ..fitting.estimator import Estimator
from ..fitting.fit import Fit, estimate
from ..fitting.prepare import Adjustment, imputable, split_treated
from ..fitting.resampling import Placebos
from ..fitting.solution import CellSolution, cohort_means
from ..fitting.targets import Target
from ..numerics import low_rank
from ..numerics.penalty import cross_validate
from ..numerics.shrinkage import Spectrum, polished
from ..options import COMMON, Fitting
from ..panel import limits
from ..panel.core import Panel

#: Placebos are solved together in stacks of about so many values, which stay in the cache.
_STACK = 45_000
#: Beyond this many values in all stacks, they are plain refits, which workers can share.
_MOST_STACKED = 20_000_000


@takes(Fitting, *COMMON, "penalty", "folds", stub=stubs.matrix_completion)
def matrix_completion(panel: Panel, *, options: Fitting) -> Fit:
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
    penalty = None if options.penalty is None else float(options.penalty)
    return estimate(ESTIMATOR, panel, options, penalty=penalty, seed=options.seed)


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
        limits.check_size(name, panel.outcome.size, limits.MAX_COMPLETION_CELLS)
        limits.check_size(name, panel.shape[1], limits.MAX_SYNTHETIC_PERIODS, "periods")
        panel, effects, notes = imputable(panel, adjust)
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
            low_rank.complete(start[rows], self._unknown[rows], penalty)
            for rows in self._trained_on
        ]
        self.table, self.totals = cohort_means(panel, self._deviations())
        self.mass = self.totals * (np.arange(panel.shape[1]) >= self.starts[:, None])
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

    def placebo_effects(self, scheme: Placebos, targets: Sequence[Target]) -> np.ndarray | None:
        """Every placebo hides a few cells of one matrix, whose own values are a close start."""
        panel, periods = self.panel, self.panel.shape[1]
        is_plain = panel.is_balanced and not self.adjusted and not self._folds
        size = periods * max(periods, len(scheme.treated))
        is_small = size * scheme.size <= _MOST_STACKED and periods <= len(scheme.controls)
        if not is_plain or not is_small:
            return None
        unknown = self._unknown[scheme.treated]
        weights = np.array([self.weights(target)[scheme.treated] for target in targets])
        if weights[:, ~unknown].any():  # an effect before adoption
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

    def weights(self, target: Target) -> np.ndarray:
        return self.cell_shares(target)

    @cached_property
    def cell_effects(self) -> np.ndarray:
        return self._deviations()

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


ESTIMATOR = Estimator(
    name="matrix_completion",
    title="Matrix completion",
    solver=Completion,
    function=matrix_completion,
    order=3,
    splits=True,
    learns_weights=True,
    linear_representer="refit",
    cross_fits=True,
    refit_cost=14,
    refit_overhead=80_000,
)
