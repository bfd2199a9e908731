"""Equations (7) to (12) of docs/method.md: the untreated outcomes' forecast, and its errors."""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from .._numerics.groups import adding_by
from .._numerics.path_covariance import MOST_STEPS
from ..estimators.fit import Fit
from .comparison import ComparisonGroup
from .estimand import RELATIVE_TOLERANCE, Estimands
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

    def of_other(self, estimands: Estimands) -> Self:
        """The same fitted model, for other sums of the effect's cells. ``F`` and ``J`` stay."""
        other = copy(self)
        other.estimands, other._noise_factor = estimands, self._noise_factor
        other._on_gamma = estimands.loadings(self._model.cholesky, self._group.design.T)
        other.centre = other._innovations_and_centre(self.residuals.values)[1]
        return other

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
        result = model.own_covariance(self.estimands) + np.tensordot(
            weighted, solved, ((1, 2), (1, 2))
        )
        # A coefficient that no comparison unit informs is as uncertain as one unit's innovation.
        result += model.variance.mean() * _gram(self._on_gamma * group.empty.T)
        if model.shared_sd is not None:
            # A cluster's shock cancels as far as it is in both the treated and their comparisons.
            on_shocks = model.on_cluster_shocks
            loadings = self.estimands.loadings(model.cholesky, on_shocks)
            for column, each in zip(group.design.T, solved.transpose(1, 0, 2), strict=True):
                loadings -= on_shocks @ (group.weights * column[:, None]) * each[:, None]
            result += _gram(loadings)
        return result * self._noise_factor

    @cached_property
    def _noise_factor(self) -> float:
        return self._absorbed_effects_ratio() * self._later_noise_ratio()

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
        return imbalance.T @ self._of_slopes @ imbalance

    @cached_property
    def _of_slopes(self) -> np.ndarray:
        slopes = [self._model.standard_loadings(each) for each in self.residuals.slope_weights()]
        return _gram(np.array(slopes))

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

    def spread_of_units(self, sizes: np.ndarray) -> tuple[float, float]:
        """The variance of the treated units' mean effects, net of each period's, and noise's part.

        Cells count by their ``sizes``. It is no part of the posterior, and only serves a note.
        """
        model, rows = self._model, np.flatnonzero(sizes.any(axis=1))
        later = np.arange(len(model.cholesky)) >= self.estimands.pre_ends[rows, None]
        common = (self._group.fitted(self._innovations)[rows] * later) @ model.cholesky.T
        effects, sizes = model.decompose(self.residuals.values)[1][rows] - common, sizes[rows]
        of_periods, of_units = sizes.sum(axis=0), sizes.sum(axis=1)
        effects -= (effects * sizes).sum(axis=0) / np.where(of_periods > 0, of_periods, 1)
        shares = sizes / of_units[:, None]
        loadings = shares @ model.cholesky * later
        variances = model.variance[rows] * np.sum(loadings**2, axis=1) * self._noise_factor
        return float(of_units @ np.sum(shares * effects, axis=1) ** 2), float(of_units @ variances)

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
