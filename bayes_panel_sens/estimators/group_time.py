"""Group-time average treatment effects (Callaway and Sant'Anna 2021).

``ATT(g, t)`` is cohort ``g``'s mean change from its base period to period ``t``, less that of its
comparison group. An estimand averages these by cohort size. With covariates, each ``ATT(g, t)``
comes from ``doubly_robust.py`` instead.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._numerics.checks import Seed
from ..errors import PanelError, counted, listing
from ..inference.estimands import Estimand
from ..inference.solution import CellSolution, clustered
from ..inference.solver import Estimator
from ..notes import Code, Exclusion, Note, Reason, excluded
from ..options import Control, EstimatorOptions, SeMethod
from ..panel.columns import as_list
from ..panel.comparisons import with_comparison
from ..panel.core import Panel
from ..panel.sample import complete_covariates, no_comparison_note, with_covariates_known
from .doubly_robust import Cell, DoublyRobust
from .fit import Fit, estimate

#: Leaving out a donor has a closed form that pairs every ``ATT(g, t)`` with every other. Refits
#: are quicker beyond so many effects times units, or so many pairs for each cell of the panel.
_MOST_VALUES, _PAIRS_PER_CELL = 50_000_000, 100
#: From so many groups and units on, a product with a mostly zero matrix is quicker as a sparse one.
_MANY_GROUPS, _MANY_UNITS = 10, 1_000


def group_time(
    panel: Panel,
    *,
    adjust: str | Iterable[str] | None = None,
    se: SeMethod = "auto",
    replications: int = 200,
    seed: Seed = 0,
    n_jobs: int | None = None,
    control: Control = "never",
    folds: int | None = None,
    trim: float | None = None,
) -> Fit:
    """ATT(g, t) for each cohort and period, averaged with weights by cohort size.

    Each cell compares changes from the cohort's last observed period before adoption, among
    the units observed in both periods. Earlier periods give pseudo-effects, in ``fit.path``
    and ``aggregate(fit, by, pre=True)``. With ``absorb="region^year"``, units are compared within
    their region. Arguments not listed are those of ``sdid``.

    Parameters
    ----------
    control : {"never", "not_yet"}
        Compare with never-treated units, or with those not yet treated too.
    adjust : list of str, optional
        Make each cell doubly robust in these covariates, taken in the earlier of its two
        periods: a logistic propensity score and a linear outcome regression. It does not adjust for
        later changes in them. Scores above 0.999 are refused, and scores above 0.95 get a warning.
    folds : int, optional
        Cross-fit the propensity score.
    trim : float, optional
        Leave out of each cell the units, treated or not, whose propensity score exceeds this, and
        count them. The effect is then that on the treated units that remain.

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
    options = EstimatorOptions.of(locals())
    if folds is not None and not as_list(adjust):
        raise ValueError("folds= cross-fits the propensity score, so it needs adjust=.")
    if trim is not None and not as_list(adjust):
        raise ValueError("trim= acts on the propensity score, so it needs adjust=.")
    trimming = {} if trim is None else {"trim": float(trim)}
    return estimate(ESTIMATOR, panel, options, control=control, **trimming)


class GroupTime(CellSolution):
    """One two-period comparison, a ``Cell``, for each group and period.

    A *group* is a cohort, or with strata a cohort within one stratum. ``_effects`` and ``_mass``
    are groups x periods, and ``table`` and ``mass`` combine them by cohort.
    """

    label = "first-stage-conditional"
    formulas = ("analytic",)

    def __init__(
        self,
        panel: Panel,
        *,
        control: Control = "never",
        adjust: Sequence[str] = (),
        folds: int | None = None,
        seed: int = 0,
        trim: float | None = None,
        clip: float | None = None,
    ) -> None:
        panel, incomplete = with_covariates_known(panel, adjust)
        panel, notes = with_comparison(panel)
        super().__init__(panel)
        self.notes = incomplete + notes
        self.compares_not_yet = control == "not_yet"
        members = self.starts[:, None] == panel.adoption
        cohort_bases = _base_periods(panel, members)
        #: Each group's cohort.
        self._cohorts, members, eligible = self._groups(members, cohort_bases)
        self._bases = cohort_bases[self._cohorts]
        self._outcome = _without_large_level(panel)
        self._treated, self._others = self._sides(members, eligible)
        self._effects = self._treated.means - self._others.means
        self._mass = self._treated.totals * (self._others.totals > 0)
        self._mass[np.arange(len(self._bases)), self._bases] = 0.0
        self._mass[members[:, panel.only_compared].any(axis=1)] = 0.0
        if not panel.is_balanced or panel.strata is not None:
            self._note_unused_cells()

        self._robust = None
        if adjust:
            covariates = complete_covariates(panel, adjust)
            self.adjusted = tuple(covariates)
            self._robust = DoublyRobust(panel, covariates, self._outcome, folds, seed, trim, clip)
            self._adjust_cells(self._robust)
        in_cohort = np.arange(len(self.starts))[:, None] == self._cohorts
        self.mass = in_cohort @ self._mass
        sums = in_cohort @ (self._within_cohort * self._effects)
        self.table = np.where(self.mass > 0, sums, np.nan)
        self.table[np.arange(len(self.starts)), cohort_bases] = 0.0

    def _groups(self, members: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each group's cohort and, as groups x units, its members and its comparison group."""
        panel = self.panel
        eligible = np.broadcast_to(~panel.ever_treated, members.shape)
        if self.compares_not_yet:
            eligible = ~members & (panel.adoption > bases[:, None])
        if panel.strata is None:
            return np.arange(len(self.starts)), members, eligible
        strata = np.unique(panel.strata)[:, None] == panel.strata
        cohorts, stratum = np.nonzero(members @ strata.T)
        return cohorts, members[cohorts] & strata[stratum], eligible[cohorts] & strata[stratum]

    def _sides(self, members: np.ndarray, eligible: np.ndarray) -> tuple[_Side, _Side]:
        """Units count where they are observed in both periods, and comparisons while untreated."""
        panel = self.panel
        weights, observed, untreated = panel.weight_by_unit, None, None
        if not panel.is_balanced:
            weights, observed = panel.observed[:, self._bases].T * weights, panel.observed
        if not panel.is_balanced or self.compares_not_yet:
            untreated = panel.untreated
        elif panel.strata is None:
            eligible = eligible[:1]  # all groups have the same comparison group
        treated = _Side(weights * members, observed, self._outcome, self._bases)
        return treated, _Side(weights * eligible, untreated, self._outcome, self._bases)

    @cached_property
    def _within_cohort(self) -> np.ndarray:
        """Each group's share of its cohort, in each period."""
        whole = self.mass[self._cohorts]
        return np.divide(self._mass, whole, out=np.zeros(whole.shape), where=whole > 0)

    def _by_group(self, shares: np.ndarray) -> np.ndarray:
        """Cohorts' shares, divided among their groups."""
        if self.panel.strata is None:  # each cohort is one group
            return shares
        return shares[self._cohorts] * self._within_cohort

    def _note_unused_cells(self) -> None:
        panel, entering = self.panel, self._treated.member > 0
        unused = panel.treated & ~(entering.T @ (self._mass > 0))
        if not unused.any():
            return
        where = "" if panel.strata is None else " of its absorbed group"
        why = (
            f"In {panel.name_cells(unused)}, the unit lacks its cohort's base period or no "
            f"comparison unit{where} is observed in both periods."
        )
        if not (panel.treated & ~unused).any():
            raise PanelError(f"The panel is disconnected. {why} No treated cell is left.")
        text = f"{why} These treated cells are left out."
        self.notes.append(no_comparison_note(text, panel, unused))

    def _cell(self, group: int, period: int) -> Cell:
        treated, others = (side.units_in(group, period) for side in (self._treated, self._others))
        return Cell(treated, others, int(self._bases[group]), int(period))

    def _adjust_cells(self, robust: DoublyRobust) -> None:
        """Make each effect doubly robust. A pseudo-effect without overlap is left out."""
        skipped, cells_skipped = [], 0
        for group, period in np.argwhere(self._mass > 0):
            start, cell = self.starts[self._cohorts[group]], self._cell(group, period)
            try:
                self._effects[group, period] = robust.effect(cell)
                kept = robust.kept(cell)
                if len(kept.treated) < len(cell.treated):
                    self._mass[group, period] = self.panel.weight_by_unit[kept.treated].sum()
            except PanelError as error:
                name = str(Estimand(*self.panel.periods[[start, period]]))
                if period >= start:
                    raise PanelError(f"{name}: {error}") from None
                self._mass[group, period] = 0.0
                skipped.append(name)
                cells_skipped += len(cell.treated)
        self.details = robust.details()
        self.notes += robust.notes()
        if skipped:
            text = f"No overlap for {counted(len(skipped), 'pseudo-effect')}: {listing(skipped)}."
            exclusion = Exclusion("cells", cells_skipped, Reason.NO_OVERLAP)
            self.notes.append(excluded(text, exclusion, pseudo_effects=len(skipped)))

    def cells_used(self) -> np.ndarray:
        used = self.panel.observed & (self._treated.member.T @ self._mass > 0)
        if self._robust is not None and self.details.get("trimmed"):
            for group, period in np.argwhere(self._mass > 0):
                cell = self._cell(group, period)
                used[np.setdiff1d(cell.treated, self._robust.kept(cell).treated), period] = False
        return used

    @cached_property
    def cell_effects(self) -> np.ndarray:
        effects, outcome = np.zeros(self.panel.shape), self._outcome
        if self._robust is None:
            for group, members in enumerate(self._treated.member > 0):
                changes = outcome[members] - outcome[members, self._bases[group], None]
                effects[members] = changes - self._others.means[group]
            return effects
        for group, period in np.argwhere(self._mass > 0):
            rows, own = self._robust.unit_effects(self._cell(group, period))
            effects[rows, period] = own
        return effects

    def check_split(self) -> Note | None:
        if self._robust is None:
            return None
        return Note(
            Code.SUBGROUPS,
            "The propensity score is that of each whole cohort, so for this part of it the "
            "adjustment rests on the outcome regression.",
        )

    def _parts(self, term: Estimand) -> tuple[np.ndarray, np.ndarray | None]:
        """One average's shares as groups x periods, and for a subgroup as units x periods too."""
        if term.is_plain:
            return self._by_group(self.shares(term)), None
        cells = self.cell_shares(term)
        return (self._treated.member > 0) @ cells, cells

    def _from_bases(self, cells: np.ndarray) -> np.ndarray:
        """The treated units' cell weights: their shares, with the sum taken off the base period."""
        groups, rows = np.nonzero(self._treated.member)
        weights = cells.copy()
        weights[rows, self._bases[groups]] -= cells[rows].sum(axis=1)
        return weights

    def weights(self, estimand: Estimand) -> np.ndarray:
        """Equation (P16), Nakakita and Hoshino's, over n, as docs/method.md corrects it."""
        if estimand.between:
            return self.weights(estimand.between[0]) - self.weights(estimand.between[1])
        shares, cells = self._parts(estimand)
        if self._robust is None:
            if cells is None:
                return self._treated.weights_against(self._others, shares)
            return self._from_bases(cells) - self._others.weights(shares)
        weights = np.zeros(self.panel.shape)
        for group, period in np.argwhere(shares > 0):
            among = None if cells is None else cells[:, period]
            rows, contrast = self._robust.contrast(self._cell(group, period), among)
            weights[rows, period] += shares[group, period] * contrast
            weights[rows, self._bases[group]] -= shares[group, period] * contrast
        return weights

    def clusters_behind(self, estimand: Estimand) -> np.ndarray:
        if self._robust is not None or not estimand.is_plain or not self.panel.is_balanced:
            return super().clusters_behind(estimand)
        # In a balanced panel each cell is a difference of plain means, from a fixed base period.
        return np.unique(self.panel.cluster_codes[self.weights(estimand).any(axis=1)])

    def variance(self, estimand: Estimand, method: str, weights: np.ndarray) -> float:
        terms = estimand.terms()
        parts = [sign * self._scores(*self._parts(term), self.effect(term)) for sign, term in terms]
        return clustered(self.panel, np.sum(parts, axis=0))

    def scores(self, shares: np.ndarray) -> np.ndarray:
        return self._scores(self._by_group(shares), None, self.combined(shares))

    def _scores(self, shares: np.ndarray, cells: np.ndarray | None, average: float) -> np.ndarray:
        """Each unit's influence on an ``average`` of the effects.

        Group sizes are estimates too: a unit pulls the average towards its own group's effects.
        """
        if self._robust is None:
            if cells is None:
                own = self._treated.scores(shares, self._effects - average)
            else:
                own = np.einsum("it,it->i", cells, self.cell_effects - average)
            return own - self._others.scores(shares)
        scores = np.zeros(self.panel.shape[0])
        for group, period in np.argwhere(shares > 0):
            among = None if cells is None else cells[:, period]
            rows, influence = self._robust.influence(self._cell(group, period), average, among)
            scores[rows] += shares[group, period] * influence
        return scores

    def without_each(
        self, estimand: Estimand, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        panel = self.panel
        shares = np.sum([sign * self._parts(term)[0] for sign, term in estimand.terms()], axis=0)
        count = np.count_nonzero(shares)
        if count * panel.shape[0] > _MOST_VALUES or count**2 > _PAIRS_PER_CELL * panel.outcome.size:
            return None
        of_treated = self._from_bases(self.cell_shares(estimand))
        relative = panel.relative_weights
        weights = np.ones(panel.shape[0]) if relative is None else relative[:, 0]
        moves, squares = self._others.without_each(shares, rows, weights, of_treated)
        return -moves, squares

    def differenced(self, estimand: Estimand) -> Cell | None:
        (group, period), *more = np.argwhere(self._by_group(self.shares(estimand)) > 0)
        if more:
            return None
        cell = self._cell(group, period)
        return cell if self._robust is None else self._robust.kept(cell)


def _base_periods(panel: Panel, members: np.ndarray) -> np.ndarray:
    """Each cohort's last observed period before adoption. ``members`` are cohorts x units."""
    starts, periods = panel.cohort_starts, np.arange(panel.shape[1])
    if panel.is_balanced:
        return starts - 1
    before = (members @ panel.observed) & (periods < starts[:, None])
    return np.where(before, periods, 0).max(axis=1)


def _without_large_level(panel: Panel) -> np.ndarray:
    """The outcome, less a constant if its level would cost digits in differences of sums."""
    outcome, observed = panel.filled_outcome, panel.observed
    row = observed.argmax() // panel.shape[1]
    first = outcome[row, observed[row]]
    return outcome - first[0] if abs(first[0]) > 100 * np.ptp(first) else outcome


class _Side:
    """The treated or the comparison side's mean change, for every group and period at once.

    Unit ``i`` enters cell ``(g, t)`` with weight ``member[g, i] * usable[i, t]``, so sums over
    units are matrix products. ``usable`` is None if every member is usable in every period, which
    spares several passes over the panel. ``member`` may then be one row, which all groups share.

    In the methods, ``shares`` weight the mean changes, and ``rates`` are shares over the total
    weight of the units behind each mean. Both are groups x periods.
    """

    def __init__(
        self, member: np.ndarray, usable: np.ndarray | None, outcome: np.ndarray, bases: np.ndarray
    ) -> None:
        self._rows, self.bases = member, bases
        self.member = np.broadcast_to(member, (len(bases), member.shape[1]))
        self._groups = np.arange(len(bases))
        #: Contiguous transposes for the sparse products, by the ``id`` of the original.
        self._transposed: dict[int, np.ndarray] = {}
        if usable is None:
            self.usable, self.outcome = None, outcome
            sums = np.broadcast_to(member @ outcome, (len(bases), outcome.shape[1]))
            self.totals = np.broadcast_to(member.sum(axis=1)[:, None], sums.shape)
            at_base = sums[self._groups, bases][:, None]
        else:
            self.usable = usable.astype(float)
            self.outcome = outcome * self.usable
            sums, self.totals = member @ self.outcome, member @ self.usable
            self._at_bases = self.outcome.T[bases]
            at_base = (member * self._at_bases) @ self.usable
        self._divisors = np.where(self.totals > 0, self.totals, np.inf)
        self.means = (sums - at_base) / self._divisors

    def _over_usable(self, rates: np.ndarray) -> np.ndarray:
        """Groups x units, or one column for all: each group's rates, summed where a unit enters."""
        if self.usable is None:
            return rates.sum(axis=1, keepdims=True)
        return self._summed(rates, self.usable)

    def _summed(self, rates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``rates @ values.T``. One event time's rates are sparse: at most one for each group."""
        is_large = len(rates) >= _MANY_GROUPS and len(values) >= _MANY_UNITS
        if not is_large or np.count_nonzero(rates) > 2 * len(rates):
            return rates @ values.T
        if id(values) not in self._transposed:
            self._transposed[id(values)] = values.T.copy()
        return sparse.csr_array(rates) @ self._transposed[id(values)]

    def _steps(self, rates: np.ndarray) -> np.ndarray:
        """Each group's rates with their sum taken off its base period, by row of members."""
        steps = rates.copy()
        steps[self._groups, self.bases] -= rates.sum(axis=1)
        return self._by_row(steps)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """Values by group, added up if the groups share one row of members."""
        return values if len(values) == len(self._rows) else values.sum(axis=0, keepdims=True)

    def units_in(self, group: int, period: int) -> np.ndarray:
        usable = 1.0 if self.usable is None else self.usable[:, period]
        return np.flatnonzero(self.member[group] * usable)

    def weights(self, shares: np.ndarray) -> np.ndarray:
        """The cell weights of ``sum(shares * means)``."""
        rates = shares / self._divisors
        if self.usable is None:
            return self._rows.T @ self._steps(rates)
        cells = self.member.T @ rates
        cells *= self.usable
        for base, column in zip(self.bases, self.member * self._over_usable(rates), strict=True):
            cells[:, base] -= column
        return cells

    def weights_against(self, other: _Side, shares: np.ndarray) -> np.ndarray:
        """This side's weights less the other's, in one product where both are complete."""
        if self.usable is not None or other.usable is not None:
            return self.weights(shares) - other.weights(shares)
        own, others = self._steps(shares / self._divisors), other._steps(shares / other._divisors)
        rows, steps = np.concatenate([self._rows, other._rows]), np.concatenate([own, -others])
        if isinstance(used := _used_periods(steps), slice):
            return rows.T @ steps
        cells = np.zeros(self.outcome.shape)
        cells[:, used] = rows.T @ steps[:, used]
        return cells

    def scores(self, shares: np.ndarray, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        """For each unit: its weight in each cell, times its deviation plus the cell's offset."""
        rates = shares / self._divisors
        if self.usable is None:
            steps = self._steps(rates)
            used = _used_periods(steps)
            changes = steps[:, used] @ self.outcome[:, used].T
        else:
            changes = self._summed(rates, self.outcome)
            changes -= self._at_bases * self._over_usable(rates)
        changes += self._by_row(self._over_usable(rates * (offsets - self.means)))
        return np.einsum("gi,gi->i", self._rows, changes)

    def without_each(
        self, shares: np.ndarray, rows: np.ndarray, weights: np.ndarray, other_side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Without each of these units, the changes in ``sum(shares * means)`` and in the squares.

        The squares are ``sum((other_side - self.weights(shares))^2 / weights)``. Both are NaN for
        a unit that is alone in a cell.
        """
        groups, periods = np.nonzero(shares)
        shares = shares[groups, periods]
        totals, means = self.totals[groups, periods], self.means[groups, periods]
        identity = np.eye(self.outcome.shape[1])
        steps = identity[periods] - identity[self.bases[groups]]
        inside = self.member[groups].T  # units x cells
        if self.usable is not None:
            inside = inside * self.usable[:, periods]
        per_weight = inside / weights[:, None]
        curvature = (inside.T @ per_weight) * (steps @ steps.T)
        slope = np.einsum("ik,ik->k", per_weight, other_side @ steps.T)

        def squares(rates: np.ndarray) -> np.ndarray:
            return np.einsum("...k,...k->...", rates, rates @ curvature - 2 * slope)

        left = totals - inside[rows]
        rates = shares / np.where(left > 1e-9 * totals, left, np.nan)
        leaving = rates * inside[rows]
        moves = -np.einsum("jk,jk->j", leaving, self.outcome[rows] @ steps.T - means)
        lost = np.sum((leaving @ steps) ** 2, axis=1) / weights[rows]
        return moves, squares(rates) - lost - squares(shares / totals)


def _used_periods(steps: np.ndarray) -> np.ndarray | slice:
    """The columns that are not all zero, or a slice of all if picking them would save no work.

    It saves work with many groups and few columns of a long panel, as for one event time.
    """
    used = np.flatnonzero(steps.any(axis=0))
    return used if len(steps) >= _MANY_GROUPS and 4 * len(used) < steps.shape[1] else slice(None)


ESTIMATOR = Estimator(
    name="group_time",
    title="Group-time ATT",
    solver=GroupTime,
    function=group_time,
    has_downdates=True,
    designs=frozenset({"weights", "clusters", "strata"}),
    splits=True,
    pseudo_effects=True,
    removes_covariates=False,
)
