"""The two-way fixed-effects regression, and its event study with leads and lags.

By the Frisch-Waugh-Lovell theorem, the treatment's coefficient is ``sum(w D Y) / sum(w D^2)``,
where ``D`` is the treatment less its fit on the fixed effects and covariates, and ``w`` are the
population weights. So the cell weights are ``w D / sum(w D^2)``.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import linalg, sparse

from .._numerics.checks import Seed
from .._numerics.downdates import without_each_unit
from .._numerics.fixed_effects import REDUNDANT, FixedEffects, Regression, is_nested, with_periods
from ..errors import PanelError, counted, listing
from ..inference.estimands import Estimand
from ..inference.solution import Estimates, Solution, clustered, cohort_means
from ..inference.solver import Estimator
from ..notes import Code, Note
from ..options import EstimatorOptions, SeMethod
from ..panel.core import Panel
from ..panel.grid import check_size
from ..panel.sample import (
    complete_covariates,
    event_time_note,
    interaction_note,
    redundancy_note,
    shows_interactions,
    with_covariates_known,
)
from .fit import Fit, estimate

#: The largest event study, in values of its normal equations.
_MOST_VALUES = 300_000_000
#: A dummy is redundant when what is left of its sum of squares is below this share of it.
_REDUNDANT_DUMMY = 1e-10


def twfe(
    panel: Panel,
    *,
    adjust: str | Iterable[str] | None = None,
    se: SeMethod = "auto",
    replications: int = 200,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> Fit:
    """Least squares of the outcome on treatment, covariates, and unit and period effects.

    It takes every design that a panel can hold. With a dose, the effect is that of one unit of it.
    ``se="analytic"`` is the clustered (CRV1) formula and ``se="iid"`` the classical one. The other
    arguments are those of ``sdid``.

    Under staggered adoption, treated cells can get negative weight, and a warning gives their
    number and sum. Without doses, ``imputation`` with the same ``adjust=`` then gives the average
    effect under the same specification.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> fit = bps.twfe(bps.datasets.california(), se="iid")
    >>> round(fit.effect, 2), round(fit.se, 2)
    (-27.35, 4.41)
    """
    return estimate(ESTIMATOR, panel, EstimatorOptions.of(locals()))


class TwoWayRegression(Solution):
    """One coefficient for all treated cells.

    ``residual_ratio`` changes nothing here. It is kept among a fit's options for the Riesz scale,
    when a peer's regression has these cell weights and that multiple of this residual variance.
    """

    formulas = ("analytic", "iid")

    def __init__(
        self, panel: Panel, *, adjust: Sequence[str] = (), residual_ratio: float = 1.0
    ) -> None:
        panel, notes = with_covariates_known(panel, adjust)
        super().__init__(panel)
        effects = panel.fixed_effects(panel.observed)
        controls = Regression(effects, complete_covariates(panel, adjust))
        self.notes = notes + redundancy_note(panel, controls.redundant)
        self.adjusted = tuple(controls.names)
        if self.adjusted and shows_interactions(panel.treatment[panel.observed]):
            untreated = panel.untreated
            names = [name for name in self.adjusted if not panel.covariates[name][untreated].any()]
            self.details = {"interactions": names} if names else {}
            self.notes += interaction_note(panel, names)

        treatment = controls.residual(panel.treatment)
        weighted = treatment * effects.weights
        self._treatment_squares = float(np.vdot(weighted, treatment))
        if self._treatment_squares <= REDUNDANT**2 * np.vdot(effects.weights, panel.treatment**2):
            raise PanelError(
                "Treatment is collinear with the fixed effects and adjusted covariates, so its "
                "effect is not identified. Either the panel is disconnected (no control is "
                "observed both before and after adoption) or a covariate copies the treatment."
            )
        weighted /= self._treatment_squares
        self._weights, self._residual = weighted, controls.residual(panel.filled_outcome)
        self._effect = float(np.vdot(weighted, self._residual))
        self._residual -= self._effect * treatment
        self._effects, self._df = effects, controls.df - 1
        self.notes += _negative_weights_note(panel, weighted, bool(self.adjusted))

    def effect(self, estimand: Estimand) -> float:
        return self._effect

    def weights(self, estimand: Estimand) -> np.ndarray:
        return self._weights

    def gaps(self) -> np.ndarray:
        return cohort_means(self.panel, self._residual + self._effect * self.panel.treatment)[0]

    def without_each(
        self, estimand: Estimand, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        variables = [*complete_covariates(self.panel, self.adjusted).values(), self.panel.treatment]
        regressors = [self._effects.residual(each) for each in variables]
        contrast = np.append(np.zeros(self.panel.shape[1] + len(self.adjusted) - 1), 1.0)
        weights = self._effects.weights
        changes = without_each_unit(weights, regressors, self._residual, rows, contrast)
        return changes.moves, changes.variances

    def variance(self, estimand: Estimand, method: str, weights: np.ndarray) -> float:
        panel, residual = self.panel, self._residual
        if self._df < 1:
            raise PanelError("the regression has no residual degrees of freedom")
        if method == "iid":
            squares = np.vdot(self._effects.weights * residual, residual)
            return float(squares / self._df / self._treatment_squares)
        scores = np.einsum("it,it->i", weights, residual)
        return self._small_sample_factor(1 + len(self.adjusted)) * clustered(panel, scores)

    def _small_sample_factor(self, slopes: int) -> float:
        """The clustered variance's small-sample factor, as fixest and reghdfe count parameters.

        Fixed effects that are nested in the clusters cost nothing. Unit trends do.
        """
        panel, cells = self.panel, self.panel.observed
        n = panel.n_observed if panel.row_counts is None else panel.row_counts[cells].sum()
        levels = [panel.shape[1]]
        if panel.absorbed:
            clusters = np.broadcast_to(panel.cluster_codes[:, None], panel.shape)[cells]
            factors = [each[cells] for each in with_periods([*panel.absorbed.values()], cells)]
            levels = [len(np.unique(each)) for each in factors if not is_nested(each, clusters)]
        trends = max(self._effects.unit_parameters - panel.shape[0] - 1, 0)
        parameters = slopes + trends + 1 + sum(levels) - len(levels)
        groups = int(panel.cluster_codes.max()) + 1
        return groups / max(groups - 1, 1) * (n - 1) / max(n - parameters, 1)

    def leads_and_lags(self, detailed: bool) -> Estimates:
        panel = self.panel
        times, codes, values = _event_time_dummies(panel)
        dummies = WithDummies(panel.fixed_effects(panel.followed), codes, values)
        regression = DummyRegression(dummies, complete_covariates(panel, self.adjusted))
        lost, times = np.delete(times, dummies.kept), times[dummies.kept]
        effects = regression.coefficients(panel.filled_outcome)
        if not detailed:
            return Estimates(times, effects)

        notes = event_time_note(self.panel, regression.controls.redundant)
        if len(lost):
            text = (
                f"The fixed effects absorb event time {listing(lost)}. The other effects may be "
                "measured from there too, and not from the reference alone."
            )
            notes.append(Note(Code.EVENT_TIME_REFERENCE, text, event_times=tuple(lost.tolist())))
        residual = regression.controls.residual(panel.filled_outcome)
        shares, scores, variance_parts = np.zeros((3, len(times), panel.shape[0]))
        for at, code in enumerate(dummies.kept):
            weights = regression.cell_weights(at)
            shares[at] = np.sum(panel.weight_by_cell, axis=1, where=codes == code)
            scores[at] = np.einsum("it,it->i", weights, residual)
            variance_parts[at] = np.einsum("it,it->i", weights, panel.per_weight(weights))
        shares /= shares.sum(axis=1, keepdims=True)
        scores *= self._small_sample_factor(len(times) + len(regression.controls.names)) ** 0.5
        return Estimates(times, effects, shares, scores, variance_parts, tuple(notes))


def _negative_weights_note(panel: Panel, weights: np.ndarray, is_adjusted: bool) -> list[Note]:
    """The coefficient weights each treated cell's effect by its cell weight times its treatment.

    These sum to one, but some can be negative (de Chaisemartin and D'Haultfoeuille 2020).
    """
    on_treated = (weights * panel.treatment)[panel.treated]
    negative = on_treated[on_treated < -1e-9 * on_treated.max()]
    if not len(negative):
        return []
    count, total, cells = len(negative), negative.sum(), len(on_treated)
    # Imputation has the same model of untreated outcomes. group_time does not take out changes in
    # covariates, and refuses trends.
    instead = ": prefer imputation" + (", with the same adjust=" if is_adjusted else "")
    instead = "" if "doses" in panel.design else instead
    text = (
        f"twfe gives negative weight to {count:,} of {counted(cells, 'treated cell')} (in total "
        f"{total:.3g}). If effects differ, it is no average of them{instead}."
    )
    return [Note(Code.NEGATIVE_WEIGHTS, text, count=count, total=total, treated_cells=cells)]


def _event_time_dummies(panel: Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The event times that get a coefficient, and the ``codes`` and ``values`` of their dummies."""
    elapsed = np.arange(panel.shape[1]) - panel.adoption[:, None]
    # Cells in which treatment has switched off are neither effects nor references.
    cells = panel.followed & panel.studied[:, None]
    times = np.unique(elapsed[cells])
    size = len(times) * (len(times) + sum(panel.shape))
    check_size("An event-study regression", size, _MOST_VALUES, "values")
    # The last period before adoption is the reference. Unit trends need more than one, and
    # take the earlier half of the leads too.
    leads = np.flatnonzero(times < 0)
    references = leads[-1:] if panel.trend is None else [*leads[: (len(leads) + 1) // 2], leads[-1]]
    times = np.delete(times, references)
    codes = np.where(cells & np.isin(elapsed, times), np.searchsorted(times, elapsed), -1)
    # A lead holds the unit's mean dose to come, so that leads and lags are both per unit of dose.
    treatment = panel.treatment
    mean_doses = treatment.sum(axis=1) / np.maximum(panel.treated.sum(axis=1), 1)
    coming = 1.0 if panel.doses is None else mean_doses[:, None]
    return times, codes, np.where(elapsed >= 0, treatment, coming)


# Least squares on leads and lags


class WithDummies:
    """The ``Projection`` on fixed effects and dummies, of which each cell has at most one.

    The normal equations come from sums over cells, so no dummy needs a units x periods array.
    ``codes`` number each cell's dummy from zero, and are negative where it has none. ``values``
    are what that dummy holds there. ``kept`` lists the dummies that the effects and the dummies
    before them do not explain.
    """

    def __init__(self, effects: FixedEffects, codes: np.ndarray, values: np.ndarray) -> None:
        self._effects, self.mask, self.weights = effects, effects.mask, effects.weights
        cells = np.flatnonzero((codes >= 0) & effects.mask)
        columns, values = codes.flat[cells], values.flat[cells]
        weighted, shape = self.weights.flat[cells] * values, (codes.size, codes.max() + 1)
        squares = np.bincount(columns, weighted * values, shape[1])
        gram = np.diag(squares)
        gram -= effects.explained(sparse.coo_array((weighted, (cells, columns)), shape))
        self.kept, self._factor = _independent(gram, _REDUNDANT_DUMMY * squares)
        self._design = sparse.csc_array((values, (cells, columns)), shape)[:, self.kept]
        self.rank = effects.rank + len(self.kept)

    def _solved(self, sums: np.ndarray) -> np.ndarray:
        return linalg.cho_solve((self._factor, False), sums, check_finite=False)

    def _spread(self, coefficients: np.ndarray) -> np.ndarray:
        """The dummies times these, less the fixed effects."""
        return self._effects.residual((self._design @ coefficients).reshape(self.mask.shape))

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of the kept dummies."""
        weighted = self._effects.residual(values) * self.weights
        return self._solved(self._design.T @ weighted.ravel())

    def residual(self, values: np.ndarray) -> np.ndarray:
        left = self._effects.residual(values)
        for _ in range(2):  # the second pass removes what rounding left of the first
            left -= self._spread(self.coefficients(left))
        return left

    def cell_weights(self, at: int) -> np.ndarray:
        """The ``c`` with ``sum(c * Y) == coefficients(Y)[at]`` for every ``Y``."""
        picked = np.zeros(len(self.kept))
        picked[at] = 1
        return self._spread(self._solved(picked)) * self.weights


class DummyRegression:
    """The dummies' coefficients, given covariates too. A covariate that they explain is dropped."""

    def __init__(self, dummies: WithDummies, covariates: dict[str, np.ndarray]) -> None:
        self._dummies = dummies
        self.controls = Regression(dummies, covariates)
        #: Covariates x dummies, from the regression of each covariate on the dummies.
        self._covariate_coefficients = np.reshape(
            [dummies.coefficients(covariates[name]) for name in self.controls.names],
            (len(self.controls.names), len(dummies.kept)),
        )

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        plain = self._dummies.coefficients(values)
        if not self.controls.names:
            return plain
        return plain - self.controls.coefficients(values) @ self._covariate_coefficients

    def cell_weights(self, at: int) -> np.ndarray:
        plain = self._dummies.cell_weights(at)
        if not self.controls.names:
            return plain
        return plain - self.controls.cell_weights(self._covariate_coefficients[:, at])


def _independent(gram: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that earlier ones do not explain, and their upper Cholesky factor.

    A column is explained if what is left of its sum of squares is no more than its floor.
    """
    kept = np.flatnonzero(gram.diagonal() > floors)
    while len(kept):
        square = gram if len(kept) == len(gram) else gram[np.ix_(kept, kept)]
        factor, failed = linalg.lapack.dpotrf(square)
        is_lost = factor.diagonal() ** 2 <= floors[kept]
        if failed:
            is_lost[failed - 1] = True
        if not is_lost.any():
            return kept, factor
        # The factor is unreliable after the first lost column, so only that one is dropped.
        kept = np.delete(kept, is_lost.argmax())
    return kept, np.empty((0, 0))


ESTIMATOR = Estimator(
    name="twfe",
    title="Two-way fixed effects",
    solver=TwoWayRegression,
    function=twfe,
    has_downdates=True,
    designs=None,
    residual="regression",
)
