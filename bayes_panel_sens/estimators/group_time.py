"""Group-time average treatment effects."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..errors import PanelError, check_choice, check_count, counted, listing
from ..panel.core import Panel
from .doubly_robust import DoublyRobust
from .fit import Fit, estimate
from .inference import Request
from .prepare import complete_covariates, covariate_names, with_comparison
from .solution import CellSolution, Target, clustered


def group_time(
    panel: Panel,
    *,
    control: str = "never",
    adjust: Sequence[str] | None = None,
    se: str = "auto",
    replications: int = 200,
    seed: int | None = 0,
    folds: int | None = None,
    n_jobs: int | None = None,
) -> Fit:
    """ATT(g, t) for each cohort and period, averaged with weights by cohort size.

    Each cell compares changes from the cohort's last observed period before adoption, among
    the units observed in both periods. Earlier periods give pseudo-effects, in ``fit.path``
    and ``aggregate(fit, by, pre=True)``. Arguments not listed are those of ``sdid``.

    Parameters
    ----------
    control : {"never", "not_yet"}
        Compare with never-treated units, or with those not yet treated too.
    adjust : list of str, optional
        Make each cell doubly robust in these covariates, taken in the base period: a logistic
        propensity score, checked for overlap, and a linear outcome regression.
    folds : int, optional
        Cross-fit the propensity score.

    References
    ----------
    Callaway and Sant'Anna (2021), Journal of Econometrics 225(2); Sant'Anna and Zhao (2020),
    Journal of Econometrics 219(1).

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> fit = bps.group_time(bps.datasets.minimum_wage())
    >>> round(fit.effect, 4), round(fit.se, 4)
    (-0.04, 0.012)
    """
    check_choice("control", control, ("never", "not_yet"))
    request = Request.checked(se, replications, seed, n_jobs)
    options: dict = {"control": control, "adjust": covariate_names(panel, adjust)}
    if folds is not None:
        check_count("folds", folds, 2)
        if not options["adjust"]:
            raise ValueError("folds= cross-fits the propensity score, so it needs adjust=.")
        options.update(folds=int(folds), seed=request.seed)
    return estimate("group_time", partial(GroupTime, **options), panel, request)


class _Side:
    """The treated or the comparison side of every cell at once.

    Unit ``i`` enters cell ``(g, t)`` with weight ``member[g, i] * usable[i, t]``, so sums over
    units are matrix products.
    """

    def __init__(
        self, member: np.ndarray, usable: np.ndarray, outcome: np.ndarray, bases: np.ndarray
    ) -> None:
        self.rows = np.flatnonzero(member.any(axis=0))
        self.member, self.bases = member[:, self.rows], bases
        self.usable, self.outcome = usable[self.rows].astype(float), outcome[self.rows]
        self.outcome *= self.usable
        self.at_base = self.outcome[:, bases].T
        self.totals = self.member @ self.usable
        self.means = self._per_weight(
            self.member @ self.outcome - (self.member * self.at_base) @ self.usable
        )

    def _per_weight(self, values: np.ndarray) -> np.ndarray:
        return np.divide(values, self.totals, out=np.zeros(values.shape), where=self.totals > 0)

    def weights(self, shares: np.ndarray) -> np.ndarray:
        rates = self._per_weight(shares)
        cells = self.member.T @ rates
        cells *= self.usable
        for base, column in zip(self.bases, self.member * (rates @ self.usable.T), strict=True):
            cells[:, base] -= column
        return cells

    def totalled(self, shares: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each unit, its weight in each cell times that cell's value, summed over cells."""
        rates = self._per_weight(shares * values)
        return np.einsum("gi,gi->i", self.member, rates @ self.usable.T)

    def scores(self, shares: np.ndarray) -> np.ndarray:
        rates = self._per_weight(shares)
        changes = rates @ self.outcome.T - self.at_base * (rates @ self.usable.T)
        return np.einsum("gi,gi->i", self.member, changes) - self.totalled(shares, self.means)


class GroupTime(CellSolution):
    label = "first-stage-conditional"
    formulas = ("analytic",)

    def __init__(
        self,
        panel: Panel,
        *,
        control: str = "never",
        adjust: Sequence[str] = (),
        folds: int | None = None,
        seed: int = 0,
    ) -> None:
        panel, notes = with_comparison(panel)
        super().__init__(panel)
        self.notes, self.compares_not_yet = notes, control == "not_yet"
        observed, periods = panel.observed, np.arange(panel.shape[1])
        own = self.starts[:, None] == panel.adoption
        self.bases = self.starts - 1
        if not panel.is_balanced:
            seen = (own @ observed) & (periods < self.starts[:, None])
            self.bases = np.where(seen, periods, 0).max(axis=1)
        present = observed[:, self.bases].T * panel._unit_weights()
        eligible = ~panel.ever_treated
        if control == "not_yet":
            eligible = ~own & (panel.adoption > self.bases[:, None])
        outcome = panel._filled()
        outcome = outcome - outcome.flat[observed.argmax()]
        self._treated = _Side(present * own, observed, outcome, self.bases)
        self._others = _Side(present * eligible, panel.untreated, outcome, self.bases)
        self.mass = self._treated.totals * (self._others.totals > 0)
        self.mass[np.arange(len(self.bases)), self.bases] = 0.0
        self.table = np.where(self.mass > 0, self._treated.means - self._others.means, np.nan)
        if not panel.is_balanced:
            self._note_unused(present * own > 0)

        self._robust = None
        if adjust:
            covariates = complete_covariates(panel, adjust)
            self._robust = DoublyRobust(panel, covariates, outcome, folds, seed)
            self._adjust_cells(self._robust)
        self.table[np.arange(len(self.bases)), self.bases] = 0.0

    def _note_unused(self, entering: np.ndarray) -> None:
        panel = self.panel
        unused = panel.treated & ~(entering.T @ (self.mass > 0))
        if not unused.any():
            return
        why = (
            f"In {panel._cells(unused)}, the unit lacks its cohort's base period or no comparison "
            "unit is observed in both periods."
        )
        if not (panel.treated & ~unused).any():
            raise PanelError(f"The panel is disconnected. {why} No treated cell is left.")
        self.notes.append(f"{why} These treated cells are left out.")

    def _cell(self, cohort: int, period: int) -> tuple[np.ndarray, np.ndarray, int, int]:
        """A cell's treated rows, comparison rows, base period and period."""
        treated, others = (
            side.rows[side.member[cohort] * side.usable[:, period] > 0]
            for side in (self._treated, self._others)
        )
        return treated, others, int(self.bases[cohort]), period

    def _adjust_cells(self, robust: DoublyRobust) -> None:
        skipped = []
        for cohort, period in np.argwhere(self.mass > 0):
            name = str(Target(*self.panel.periods[[self.starts[cohort], period]]))
            try:
                self.table[cohort, period] = robust.effect(*self._cell(cohort, period))
            except PanelError as error:
                if period >= self.starts[cohort]:
                    raise PanelError(f"{name}: {error}") from None
                self.table[cohort, period], self.mass[cohort, period] = np.nan, 0.0
                skipped.append(name)
        self.adjusted = tuple(robust.names)
        self.details = {"largest_propensity": robust.largest_propensity}
        self.notes += robust.notes()
        if skipped:
            self.notes.append(
                f"No overlap for {counted(len(skipped), 'pseudo-effect')}: {listing(skipped)}."
            )

    def weights(self, target: Target) -> np.ndarray:
        shares, cells = self.shares(target), np.zeros(self.panel.shape)
        if self._robust is None:
            cells[self._others.rows] = self._others.weights(-shares)
            cells[self._treated.rows] += self._treated.weights(shares)
            return cells
        for cohort, period in np.argwhere(shares > 0):
            rows, contrast = self._robust.contrast(*self._cell(cohort, period)[:3])
            cells[rows, period] += shares[cohort, period] * contrast
            cells[rows, self.bases[cohort]] -= shares[cohort, period] * contrast
        return cells

    def variance(self, target: Target, method: str, weights: np.ndarray) -> float:
        shares, scores = self.shares(target), np.zeros(self.panel.shape[0])
        # Cohort sizes are estimates too: a unit pulls the average towards its own cohort's cells.
        spread = np.nan_to_num(self.table) - self.effect(target)
        scores[self._treated.rows] = self._treated.totalled(shares, spread)
        if self._robust is None:
            scores[self._treated.rows] += self._treated.scores(shares)
            scores[self._others.rows] -= self._others.scores(shares)
        else:
            for cohort, period in np.argwhere(shares > 0):
                rows, influence = self._robust.influence(*self._cell(cohort, period))
                scores[rows] += shares[cohort, period] * influence
        return clustered(self.panel, scores)

    def differenced(self, target: Target) -> tuple[np.ndarray, np.ndarray, int, int]:
        """The sample of a target that is one cell."""
        return self._cell(*np.argwhere(self.shares(target) > 0)[0])
