"""Equations (7) to (13) of ``__init__``: a fit's sufficient statistics, with their allowances.

They are all that the selection model needs, and all that a save holds of the panel's part in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from .._numerics.groups import adding_by
from .._numerics.path_covariance import MOST_STEPS
from .._numerics.quantiles import critical
from .._utils.display import number
from ..errors import PanelError, silenced
from ..estimators.fit import Fit
from ..estimators.imputation import imputation
from ..notes import Code, Note
from ..options import PosteriorTarget
from .comparison import ComparisonGroup
from .estimand import (
    NO_NOISE,
    NO_PRE_PERIODS,
    RELATIVE_TOLERANCE,
    Estimands,
    check_pre_periods,
    estimand_notes,
    is_binary_regression,
    mean_and_cells,
    negative_weight,
)
from .innovations import Innovations, ScaledResiduals

#: The conventional size, on each side, of the chi-squared test in (11).
_TEST_SIZE = 0.05
#: Controls that stand still prove little of the treated, so (11) at most halves ``s``.
_LEAST_NOISE_RATIO = 0.25
#: A floor on the share of a unit's variance that fitting ``L`` leaves in its innovation. That share
#: is a first-order approximation, which can fall below zero for a unit with large innovations.
_LEAST_VARIANCE_LEFT = 0.1
#: A cohort's relative weight in its own comparison group, where it should have none. It matters
#: only in periods that have no other unit.
_TRACE_WEIGHT = 1e-6
#: With fewer degrees of freedom behind the paths' covariance, simulations cover less than 90%.
_FEW_DF = 8
#: So few values can lie on a smooth curve by chance. They cannot show that ``s`` is under this
#: share of what independent cells would give it.
_LEAST_NOISE = 0.05
#: A ``z`` this large says that the noise it was divided by is rounding error.
_LARGEST_Z = 1e9
#: Regression to the mean gets a note from this many of its standard errors on: about a 5% test.
_CLEAR_MOVE = 2.0
#: The treated units' level must also be this many standard deviations from where random assignment
#: would put it, so that about 2% of experiments at most get the note.
_UNUSUAL_LEVEL = 2.3
#: A note tells of units with no ``z`` of their own once they hold this much of the effect.
_MUCH_OF_EFFECT = 1 / 3


@dataclass(frozen=True, eq=False)
class SufficientStatistics:
    """The first estimand is the effect, and the others are the event ``times``.

    Attributes
    ----------
    centre : ndarray
        Equation (7): each estimand's outcome, less its forecast from the units' own pre-treatment
        periods and from the comparison group.
    covariance : ndarray
        Equation (13), of the noise in that.
    noise : float
        ``s`` in (8), the effect's standard deviation from later innovations alone.
    loadings : ndarray
        Estimands x cohorts x horizons, ``A`` in (10): how far each estimand moves if a cohort's
        innovations move by one, so many periods after its pre-treatment ones.
    innovations : DataFrame
        ``z`` and ``sd`` of (9), for each cohort, by its ``number``, and each pre-treatment period.
    treated_mean, cells : float or None
        The treated outcome that the effect is a part of, and the number of cells if it is their
        plain mean. None where they mean nothing.
    units : ndarray or None
        The number of treated units behind each event time. Saves before format 6 lack it.
    averaged : int
        If the effect is a mean of treated cells in place of a regression's weighted sum, the number
        of those cells; otherwise zero.
    negative_weight : float
        The effect's total negative weight on treated cells, if that is large; otherwise zero.
    path : DataFrame or None
        For the predictive plot: see ``Forecast.treated_path``. Saves before format 8 lack it.
    """

    centre: np.ndarray
    covariance: np.ndarray
    noise: float
    loadings: np.ndarray
    innovations: pd.DataFrame
    times: np.ndarray
    treated_mean: float | None
    cells: int | None
    notes: tuple[Note, ...]
    units: np.ndarray | None = None
    averaged: int = 0
    negative_weight: float = 0.0
    path: pd.DataFrame | None = None

    @property
    def allows_for_selection(self) -> bool:
        """False for those of ``statistics_from_estimate``."""
        return not self.innovations.empty

    def without_event_times(self) -> "SufficientStatistics":
        return replace(
            self,
            centre=self.centre[:1],
            loadings=self.loadings[:1],
            times=self.times[:0],
            covariance=self.covariance[:1, :1],
            units=None,
            path=None,
        )

    @property
    def is_average(self) -> bool:
        return self.averaged > 0


class Forecast:
    """The forecast of each estimand's untreated outcome, and each source of its error.

    It comes from the units' own pre-treatment periods, and from each period's comparison group.
    """

    def __init__(self, fit: Fit, estimands: Estimands) -> None:
        self.panel, self.estimands = estimands.panel, estimands
        self.scaled = ScaledResiduals(fit, estimands)
        self.residuals, scales = self.scaled.residuals, self.scaled.scales
        model = self._model = Innovations(estimands, self.residuals, scales)
        #: ``df`` in (13).
        self.df = min(model.df, MOST_STEPS * self.scaled.varying_controls)

        # Weighting by a unit's own variance would choose the comparison group by its outcomes.
        self._group_weights = self.panel.weight_by_unit / scales.line
        self._group = ComparisonGroup(model.usable, self._group_weights, self.residuals.design)
        #: Estimands x columns x periods: the loadings on ``gamma``, which are ``sum_i C_it x_i``.
        self._on_gamma = estimands.loadings(model.cholesky, self._group.design.T)
        self._innovations, self.centre = self._innovations_and_centre(self.residuals.values)
        model.split_by_cluster(self._innovations)
        #: ``e*`` in (6).
        self._deviations = self._innovations - self._group.fitted(self._innovations)
        self._deviations *= model.usable

        #: The period in which each cohort adopts.
        self.starts = np.unique(self.panel.adoption[estimands.rows])
        # Units outside the effect land in some cohort too, with a factor of zero.
        cohorts = np.searchsorted(self.starts[:-1], self.panel.adoption)
        self._signed_sums = adding_by(cohorts, np.sign(estimands.unit_weights))
        self._weighted_sums = adding_by(cohorts, estimands.unit_weights)

    def _innovations_and_centre(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Equations (5) and (7), for any grid in the place of ``r``."""
        innovations, forecast_errors = self._model.decompose(values)
        common = np.tensordot(self._on_gamma, self._group.coefficients(innovations))
        return innovations, self.estimands.weighted_sums(forecast_errors) - common

    def noise_covariance(self) -> np.ndarray:
        """Equation (8): from the treated units' later innovations, and the comparison group's."""
        model, group = self._model, self._group
        solved = group.solve(self._on_gamma)
        products = group.cross_products((group.weights * model.own_sd[:, None]) ** 2)
        weighted = np.einsum("kqt,tqr->krt", solved, products)
        result = model.own_covariance() + np.tensordot(weighted, solved, ((1, 2), (1, 2)))
        # A coefficient that no comparison unit informs is as uncertain as one unit's innovation.
        result += model.variance.mean() * _gram(self._on_gamma * group.empty.T)
        if model.shared_sd is not None:
            # A cluster's shock cancels as far as it is in both the treated and their comparisons.
            on_shocks = model.on_cluster_shocks
            loadings = self.estimands.loadings(model.cholesky, on_shocks)
            for column, each in zip(group.design.T, solved.transpose(1, 0, 2), strict=True):
                loadings -= on_shocks @ (group.weights * column[:, None]) * each[:, None]
            result += _gram(loadings)
        return result * self._absorbed_effects_ratio() * self._later_noise_ratio()

    def _absorbed_effects_ratio(self) -> float:
        """``J`` in (8): imputation's variance with the absorbed effects, over that without."""
        if not (both := self.residuals.imputation_weights(self.estimands.weights)):
            return 1.0
        with_them, without = (np.sum(self._model.standard_loadings(each) ** 2) for each in both)
        return max(with_them / without, 1.0)

    def _later_noise_ratio(self) -> float:
        """``F`` in (11): how much noisier the effect's periods are than the model expects.

        The covariance is nearly the same in every period, so it misses a holiday's greater noise,
        and a calmer spell. A calmer one does not count if k > 0: small units then have most of the
        comparison group's weight, and say little of a mean that large ones dominate. Nor does it if
        other fitted terms may have absorbed the noise.
        """
        model, group, variances = self._model, self._group, self._model.variance[:, None]
        later = slice(self._on_gamma[0].any(axis=0).argmax(), None)
        solved = group.solve(self._on_gamma[0])[:, later]
        squared_weights = (group.weights[:, later] * (group.design @ solved)) ** 2  # W²
        squares = self._deviations**2

        # A unit helped to fit gamma and L, so its e* is smaller than a new unit's would be. Its
        # leverage on row t of L is about its earlier squared innovations over the number of paths.
        periods = np.arange(squares.shape[1])
        earlier = squares @ (periods[:, None] < periods[later]) / variances
        units_in_path = np.bincount(model.subclusters)[model.subclusters, None]
        on_cholesky = earlier / model.path_counts[later] / units_in_path
        left = (1 - group.leverage(later)) * np.maximum(1 - on_cholesky, _LEAST_VARIANCE_LEFT)
        expected = adding_by(model.subclusters) @ (squared_weights * left * variances)
        if not expected.sum() > RELATIVE_TOLERANCE * np.sum(variances.T @ squared_weights):
            return 1.0  # the regressions fit exactly, and show no noise

        ratio = float(np.vdot(squared_weights, squares[:, later]) / expected.sum())
        df = satterthwaite_df(expected)
        p_noisier = special.chdtrc(df, df * ratio)
        may_fall = not (self.scaled.grows_with_level or self.residuals.has_other_terms)
        is_calmer = may_fall and p_noisier > 1 - _TEST_SIZE
        return max(ratio, _LEAST_NOISE_RATIO) if p_noisier < _TEST_SIZE or is_calmer else 1.0

    def slope_covariance(self) -> np.ndarray | float:
        """``V_beta`` in (13): the slopes' covariance, carried into the centre.

        An error of one in a slope moves the centre by (7) of that covariate.
        """
        if not (covariates := self.residuals.covariates):
            return 0.0
        imbalance = np.array([self._innovations_and_centre(each)[1] for each in covariates])
        slopes = [self._model.standard_loadings(each) for each in self.residuals.slope_weights()]
        return imbalance.T @ _gram(np.array(slopes)) @ imbalance

    def cholesky_covariance(self) -> np.ndarray:
        """``V_L`` in (12), which is larger the more unusual a cohort's earlier innovations are.

        Row t of ``L`` is a regression on earlier innovations, whose slopes have the variance
        ``1 / n_t``.
        """
        sums = self._weighted_sums
        means = sums @ self._deviations / abs(sums).sum(axis=1)[:, None]
        loadings = self.estimands.loadings(self._model.cholesky, self._signed_sums)
        loadings /= np.sqrt(self._model.path_counts)
        # The triangular factor has the means' cross-products in one row a cohort, not one a period.
        return _gram(np.linalg.qr(means.T, mode="r") @ loadings)

    def cohort_loadings(self) -> np.ndarray:
        """``A`` in (10), for each estimand."""
        return self.estimands.loadings(self._model.cholesky, self._signed_sums, by_horizon=True)

    def cohort_innovations(self) -> pd.DataFrame:
        """Equation (9), with a cohort's units weighted as they are in the effect."""
        tables, usable, periods = [], self._model.usable, self.panel.periods
        for cohort, start in enumerate(self.starts):
            members = self.estimands.unit_weights * (self.panel.adoption == start)
            weights = self._group_for(members, start).contrast(usable[:, :start] * members[:, None])
            # How far a selection bias of one moves the contrast. Dividing by it undoes the
            # shrinkage that comes from the cohort's being in its own comparison group.
            response = np.sign(members) @ weights
            at = np.flatnonzero(response > RELATIVE_TOLERANCE * np.abs(members).sum())
            sd = np.sqrt(self._model.variance_of_sums(weights)[at])
            z = np.einsum("it,it->t", weights, self._innovations[:, :start])[at] / sd
            labels = {"cohort": periods[[start] * len(at)], "event_time": at - start}
            values = {"number": cohort, "z": z, "sd": sd / response[at]}
            tables.append(pd.DataFrame({**labels, "period": periods[at], **values}))
        return pd.concat(tables, ignore_index=True)

    def treated_path(self, innovations: pd.DataFrame) -> pd.DataFrame | None:
        """The treated units' mean outcome at each event time; None if there are no event times.

        Before adoption it has the error of its forecast from one period earlier, which is the
        cohorts' ``z`` of (9) in the outcome's units. Noise gives that error the standard deviation
        ``noise``, and selection adds ``tau`` times ``on_bias``.
        """
        panel, estimands = self.panel, self.estimands
        if not len(estimands.times):
            return None
        cohort = innovations["number"].to_numpy()
        period = self.starts[cohort] + innovations["event_time"].to_numpy()
        members, weights = abs(self._signed_sums), panel.weight_by_cell * self._model.usable
        totals = (members @ weights)[cohort, period]
        step = totals * self._model.cholesky.diagonal()[period]
        columns = {
            "weight": totals,
            "observed": (members @ (weights * panel.filled_outcome))[cohort, period],
            "error": step * innovations["sd"] * innovations["z"],
            "noise": (step * innovations["sd"]) ** 2,
            "on_bias": step**2,
        }
        sums = pd.DataFrame(columns).groupby(innovations["event_time"]).sum()
        sums[["noise", "on_bias"]] **= 0.5
        before = sums.drop(columns="weight").div(sums["weight"], axis=0).reset_index()
        observed = estimands.weighted_sums(panel.filled_outcome)[1:]
        after = pd.DataFrame({"event_time": estimands.times, "observed": observed})
        return pd.concat([before, after], ignore_index=True)

    def _group_for(self, members: np.ndarray, start: int) -> ComparisonGroup:
        """The comparison group for a cohort's pre-treatment periods.

        The cohort is not yet treated then, and so is in the group, which only shrinks their gap.
        But if k > 0 the group gives its large units less weight, and the effect does not. That
        would distort the gap, so they are all but left out.
        """
        if not self.scaled.grows_with_level:
            return self._group
        trace = _TRACE_WEIGHT * self._group_weights.min() * np.abs(members) / np.abs(members).max()
        weights = np.where(members == 0, self._group_weights, trace)
        return ComparisonGroup(self._model.usable[:, :start], weights, self._group.design)

    def regression_to_mean(self) -> tuple[float, float, float]:
        """How far the centre would move if ``x_i`` in (6) held each unit's earlier mean outcome.

        With it come its standard error, and its standard deviation if treatment had been assigned
        at random. They are no part of the posterior, and only serve a note.
        """
        if self.scaled.has_proportional_shocks:  # x_i holds the level already
            return 0.0, 0.0, 0.0
        estimands, rows = self.estimands, self.estimands.rows
        model, group = self._model, self._group
        start = self.starts[self.starts > 1][0]
        early = estimands.pre[:, :start]
        outcome = self.panel.filled_outcome[:, :start] * early
        outcome -= early * outcome.sum(axis=0) / np.maximum(early.sum(axis=0), 1)
        levels = (outcome.sum(axis=1) / np.maximum(early.sum(axis=1), 1))[:, None]
        net_levels = levels - group.fitted(levels)

        # The move is each period's slope of innovations in the level, times the treated units'
        # imbalance in it (Frisch-Waugh-Lovell).
        later = np.arange(len(model.cholesky)) >= estimands.pre_ends[rows, None]
        loadings = estimands.weights[rows] @ model.cholesky * later
        imbalance = np.einsum("it,it->t", loadings, net_levels[rows])
        weights = group.weights * net_levels
        squares = np.einsum("it,it->t", weights, net_levels)
        # Where the design already holds the levels, only rounding error is left of them.
        weights /= np.where(squares > RELATIVE_TOLERANCE * np.sum(levels**2), squares, np.inf)
        slopes = np.einsum("it,it->t", weights, self._innovations)

        # It is also a weighted sum of the units' levels, which random assignment would shuffle.
        on_levels = np.zeros(self.panel.shape)
        on_levels[rows] = loadings * slopes
        codes = model.subclusters
        totals = np.bincount(codes, group.contrast(on_levels).sum(axis=1))
        mean_levels = np.bincount(codes, net_levels[:, start - 1]) / np.bincount(codes)
        sd_at_random = np.std(mean_levels, ddof=1) * np.linalg.norm(totals)
        se = np.sqrt(model.variance_of_sums(weights * imbalance).sum())
        return float(-imbalance @ slopes), float(se), float(sd_at_random)


def _gram(loadings: np.ndarray) -> np.ndarray:
    """The covariance of sums that have these loadings on independent shocks of variance one."""
    flat = loadings.reshape(len(loadings), -1)
    return flat @ flat.T


def satterthwaite_df(expected: np.ndarray) -> float:
    """For the test in (11): of a sum of independent squared normals with these expectations."""
    return expected.sum() ** 2 / np.sum(expected**2)


def t_inflation(df: float) -> float:
    """The factor in (13), which widens a normal 95% interval to that of a t distribution."""
    return (critical(0.95, max(df, 1.0)) / critical(0.95)) ** 2


def sufficient_statistics(fit: Fit, target: PosteriorTarget = "auto") -> SufficientStatistics:
    """Of the fit's own estimand, or of the average effect if a regression's weights are negative.

    Raises ``PanelError`` with the reason if the panel cannot support a posterior.
    """
    if (negative := negative_weight(fit)) is None:
        return _statistics_of(fit)
    total, why_not = negative[1], ""
    opening = f"The fit gives negative weight to treated cells ({number(total, 2)} in all)"
    if target == "auto" and is_binary_regression(fit):
        try:
            average = average_fit(fit)
            statistics = _statistics_of(average)
        except PanelError as error:
            why_not = f" The average effect cannot be had instead. {error}"
        else:
            count = int(average.panel.treated.sum())
            note = Note(
                Code.AVERAGE_EFFECT,
                f"{opening}, so the posterior is for the average effect over "
                f"{averaged_cells(count, fit)}. With target='fit' it keeps the fit's weights.",
                negative_weight=total,
                cells=count,
                treated_cells=fit.panel.treated.sum(),
            )
            return replace(statistics, notes=(note, *statistics.notes), averaged=count)
    statistics = _statistics_of(fit)
    note = Note(
        Code.NEGATIVE_WEIGHTS,
        f"{opening}, and the posterior keeps those weights. If effects vary, it is no average of "
        f"them, and can have another sign than all of them.{why_not}",
        negative_weight=total,
    )
    return replace(statistics, notes=(note, *statistics.notes), negative_weight=total)


def average_fit(fit: Fit) -> Fit:
    """The fit whose estimand is the mean of the treated cells that have a comparison."""
    with silenced():
        return imputation(fit.panel, adjust=fit.adjusted, se="none")


def statistics_from_estimate(fit: Fit, sd: float, note: Note) -> SufficientStatistics:
    """For a fit that the selection model cannot take: its estimate, with normal noise."""
    treated_mean, cells = mean_and_cells(fit.panel, fit.cell_weights() * fit.panel.treated)
    negative = negative_weight(fit)
    columns = dict.fromkeys(["cohort", "event_time", "period", "number", "z", "sd"], int)
    return SufficientStatistics(
        centre=np.array([fit.effect]),
        covariance=np.array([[sd**2]]),
        noise=sd,
        loadings=np.zeros((1, 1, 1)),
        innovations=pd.DataFrame(columns=list(columns)).astype(columns),
        times=np.empty(0, dtype=int),
        treated_mean=treated_mean,
        cells=cells,
        notes=(note,),
        negative_weight=negative[1] if negative else 0.0,
    )


def averaged_cells(count: int, fit: Fit) -> str:
    """Such as ``the 300 of 720 treated cells that have a comparison``."""
    if count == (every := int(fit.panel.treated.sum())):
        return f"all {every:,} treated cells"
    return f"the {count:,} of {every:,} treated cells that have a comparison"


def _statistics_of(fit: Fit) -> SufficientStatistics:
    estimands = Estimands.of(fit)
    check_pre_periods(estimands)
    forecast = Forecast(fit, estimands)
    if (innovations := forecast.cohort_innovations()).empty:
        raise PanelError(NO_PRE_PERIODS)
    if not innovations["z"].abs().max() < _LARGEST_Z:
        raise PanelError(NO_NOISE)
    covariance = forecast.noise_covariance()
    noise = float(np.sqrt(covariance[0, 0]))
    if forecast.df < _FEW_DF:
        cell_sd = np.nanstd(forecast.residuals.masked(estimands.panel.untreated))
        if_independent = cell_sd * np.linalg.norm(estimands.weights)
        if noise < _LEAST_NOISE * if_independent:
            raise PanelError(NO_NOISE)
    covariance = covariance + forecast.slope_covariance() + forecast.cholesky_covariance()
    treated_mean, cells = mean_and_cells(estimands.panel, estimands.weights)
    return SufficientStatistics(
        centre=forecast.centre,
        covariance=t_inflation(forecast.df) * covariance,
        noise=noise,
        loadings=forecast.cohort_loadings(),
        innovations=innovations,
        times=estimands.times,
        treated_mean=treated_mean,
        cells=cells,
        notes=(*estimand_notes(fit, estimands), *_forecast_notes(forecast, innovations, noise)),
        units=estimands.composition[0],
        path=forecast.treated_path(innovations),
    )


def _forecast_notes(forecast: Forecast, innovations: pd.DataFrame, noise: float) -> Iterator[Note]:
    if forecast.df < _FEW_DF:
        yield Note(
            Code.POSTERIOR_TOO_NARROW,
            "The posterior measures the noise on very few untreated paths. If it is persistent, or "
            "the pre-treatment periods are few, the interval may be too narrow.",
            df=forecast.df,
        )
    yield from forecast.scaled.notes(noise)
    moved, se, sd_at_random = forecast.regression_to_mean()
    if abs(moved) > max(_CLEAR_MOVE * se, _UNUSUAL_LEVEL * sd_at_random, noise):
        yield Note(
            Code.REGRESSION_TO_MEAN,
            "The treated units' level was unusual, and among untreated units the level predicts "
            "later changes. The posterior ignores levels. If units were chosen "
            f"for their outcomes, the effect is about {number(abs(moved), 2)} "
            f"{'higher' if moved > 0 else 'lower'}: make each unit's mean of those outcomes a "
            "covariate, and adjust for it with group_time.",
            moved=moved,
        )
    estimands = forecast.estimands
    in_table = np.isin(forecast.panel.adoption, forecast.starts[innovations["number"]])
    weights, has_no_z = np.abs(estimands.unit_weights), ~in_table | (estimands.pre_ends < 2)
    if (share := weights @ has_no_z / weights.sum()) >= _MUCH_OF_EFFECT:
        yield Note(
            Code.FEW_PRE_PERIODS,
            f"Units with {share:.0%} of the effect's weight have under two periods before their "
            "first treatment. The posterior takes their selection to be as strong as the others'.",
            share=share,
        )
