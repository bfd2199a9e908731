"""Equations (3) to (5) of docs/method.md: each unit's scale of noise, and its innovations.

An innovation is what a period adds to the forecast from a unit's earlier periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from .._numerics.groups import adding_by, rows_by_group, rows_by_pattern
from ..errors import counted, listing
from ..estimators.fit import Fit
from ..inference.noise import Paths, spread_by_weight, treated_excess, variance_line
from ..inference.own_noise import known_steps
from ..inference.sizes import (
    FLOOR,
    LEAST_CHANGES,
    LEAST_UNITS,
    are_sizes,
    first_adoption,
    level_line,
    levels_of,
    log_advice,
    noise_grows,
    proportional_shock_bias,
    shrunk,
)
from ..notes import Code, Note
from .comparison import ComparisonGroup, Residuals, Specification
from .estimand import Estimands, varying_controls

#: A unit's mean square is divided by one less its leverage. This cap at most doubles it, where a
#: unit that nearly makes up its stratum would be divided by nearly zero.
_MOST_LEVERAGE = 0.5
#: The noisiest units dominate the first period means, and each round of reweighting undoes only
#: part of that. Rounds stop at this number, or when no log variance moves by over ``_SETTLED``,
#: which is 2.5% of a standard deviation.
_MOST_ROUNDS, _SETTLED = 30, 0.05
#: If the median variance is under this share of the mean, it is rounding error and sets no scale.
_NO_VARIANCE = 1e-12
#: Across gaps, large units' noise leaks into small ones' changes and flattens the first line (3).
#: So (2) is fitted again, up to so many times, while a new line changes some pair of units'
#: relative weight tenfold.
_MOST_REFITS, _SAME_LINE = 5, np.log(10)
#: A period's constant and slope in the level need so many controls to leave a degree of freedom.
_LEAST_CONTROLS = 3
#: Shocks may be in proportion to size if periods with that many hold this share of the effect.
_MOST_OF_EFFECT = 0.5
#: Under this share, the other periods hold enough of the effect to mislead, and a note warns.
_NEARLY_ALL_OF_EFFECT = 0.9
#: With too few units to fit a line, a note warns from this ratio of treated and untreated levels
#: on. A shock of 30% then reads as an effect of 10% or more.
_UNLIKE_SIZES = 1.5

_TOO_FEW_CONTROLS = (
    "too few controls to tell a shock in proportion to size, such as a holiday, from an effect, so "
    "the posterior's interval may be too narrow."
)


@dataclass(frozen=True, eq=False)
class Scales:
    """Each has one value for each unit, up to a common factor."""

    #: ``v`` in (4).
    variance: np.ndarray
    #: ``l`` in (3), the part of it that goes with the level. All ones if the line is flat.
    line: np.ndarray
    #: The standard deviation in the effect's cells over the unit's usual one. It differs from one
    #: only if the panel's weights change over time.
    later_ratio: np.ndarray


class _Changes:
    """The changes between the observed periods of paths that are NaN from treatment on.

    Treated and untreated units are measured on the same periods, those before ``first``. A unit
    with too few changes there gives all that it has.
    """

    def __init__(self, paths: np.ndarray, first: int) -> None:
        early = np.count_nonzero(~np.isnan(paths[:, :first]), axis=1)
        is_short = early <= LEAST_CHANGES
        changes = known_steps(paths if is_short.any() else paths[:, :first])
        # A first column of zeros is known for every unit, so its regression gives all leverages.
        changes = np.column_stack([np.zeros(len(changes)), changes])
        self._known = ~np.isnan(changes)
        self._changes = np.where(self._known, changes, 0.0)
        periods = np.arange(changes.shape[1])
        is_measured = (periods > 0) & ((periods < first) | is_short[:, None])
        self._counted = 1.0 * (self._known & is_measured)
        self._count = self._counted.sum(axis=1)

    def _mean_squares(self, variance: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Of each unit's changes about each period's regression, corrected for its leverage."""
        by_period = ComparisonGroup(self._known, 1 / variance, design)
        left = self._changes - by_period.fitted(self._changes)
        squares = np.einsum("it,it,it->i", left, left, self._counted) / np.maximum(self._count, 1)
        return squares / (1 - np.minimum(by_period.leverage(slice(1))[:, 0], _MOST_LEVERAGE))

    def variances(
        self,
        by_weight: np.ndarray,
        design: np.ndarray,
        levels: np.ndarray | None = None,
        varies: np.ndarray | bool = True,
        first_line: np.ndarray | float = 1,
    ) -> tuple[np.ndarray, np.ndarray]:
        """``v`` of (4) and ``l`` of (3), from ``by_weight``, which is ``o``.

        ``varies`` marks the units whose outcome changes at all. Only they set the floor, which
        would otherwise be zero where events are rare.
        """
        measured = self._count > 0
        variance, log_line = by_weight * first_line, np.log(np.ones(len(by_weight)) * first_line)
        for _ in range(_MOST_ROUNDS if (measured & varies).any() else 0):
            squares, line = self._mean_squares(variance, design) / by_weight, np.exp(log_line)
            typical = np.median((squares / line)[measured & varies])
            if not typical > _NO_VARIANCE * np.mean(squares / line):
                break
            log_squares = np.log(squares + FLOOR * typical * line)  # log q
            log_line = level_line(log_squares, levels, measured)
            about_line = log_squares - log_line
            log_factor = log_line + shrunk(about_line - about_line[measured].mean(), self._count)
            last, variance = variance, by_weight * np.exp(log_factor - log_factor.mean())
            if np.abs(np.log(variance / last)).max() < _SETTLED:
                break
        return variance, np.exp(log_line)


def _unit_scales(
    estimands: Estimands,
    residuals: Residuals,
    levels: np.ndarray | None,
    first_line: np.ndarray | float = 1,
) -> Scales:
    """Equations (3) and (4) for given residuals. The search starts from ``first_line``."""
    panel, paths = estimands.panel, residuals.masked(estimands.pre)
    by_cell = spread_by_weight(panel, slice(None), paths) ** 2
    by_weight, later_ratio = by_cell.mean(axis=1), np.ones(panel.shape[0])
    if by_cell.shape[1] > 1:
        rows = estimands.rows
        in_effect = np.average(by_cell[rows], axis=1, weights=estimands.weights[rows] ** 2)
        later_ratio[rows] = np.sqrt(in_effect / by_weight[rows])
    firsts = np.take_along_axis(panel.outcome, estimands.pre.argmax(axis=1)[:, None], axis=1)
    varies = (estimands.pre & (panel.outcome != firsts)).any(axis=1)
    changes = _Changes(paths, first_adoption(panel))
    variance, line = changes.variances(by_weight, residuals.design, levels, varies, first_line)
    return Scales(variance, line, later_ratio)


def _with_noisier_treated(scales: Scales, estimands: Estimands, residuals: Residuals) -> Scales:
    """The scales, with those of the treated units raised if they are jointly and clearly noisier.

    Shrinkage hides a few noisy units among many like ones, and hides any if the pre-treatment
    periods are few. That matters most if they are the treated ones.
    """
    panel, paths = estimands.panel, residuals.masked(estimands.pre)
    excess = treated_excess(panel, paths / np.sqrt(scales.variance)[:, None])
    return replace(scales, variance=scales.variance * np.where(panel.ever_treated, excess, 1.0))


class ScaledResiduals:
    """The ``residuals`` of (2) and the ``scales`` of (3) and (4), each fitted given the other."""

    def __init__(self, fit: Fit, estimands: Estimands) -> None:
        self._fit, self._estimands = fit, estimands
        specification, weights = Specification(fit, estimands), estimands.panel.weight_by_unit
        self._covariates = specification.covariates
        self.residuals = Residuals(specification, weights)
        self.residuals.check_identified(estimands.weights)
        self.varying_controls = varying_controls(estimands, self.residuals.values)

        levels = self._levels = levels_of(estimands.panel)
        sizes = levels if levels is not None and are_sizes(levels) else None
        scales = _unit_scales(estimands, self.residuals, sizes)
        #: Whether the line (3) rises.
        self.grows_with_level = bool(np.ptp(scales.line))
        self._share = estimands.share_with_controls(_LEAST_CONTROLS + specification.extra_columns)
        #: Whether ``x_i`` holds the level, which takes a rising line and enough controls.
        self.has_proportional_shocks = self.grows_with_level and self._share >= _MOST_OF_EFFECT
        if self.grows_with_level:
            in_design = sizes if self.has_proportional_shocks else None
            for _ in range(_MOST_REFITS):
                line = scales.line
                self.residuals = Residuals(specification, weights / line, in_design)
                scales = _unit_scales(estimands, self.residuals, sizes, first_line=line)
                if np.ptp(np.log(scales.line / line)) < _SAME_LINE:
                    break
        self.scales = _with_noisier_treated(scales, estimands, self.residuals)

    def notes(self, noise: float) -> Iterator[Note]:
        """What the units' sizes do to the posterior. ``noise`` is ``s`` in (8)."""
        panel, levels = self._estimands.panel, self._levels
        if levels is None:
            return
        if self.has_proportional_shocks:
            yield self._with_log_advice(
                Code.PROPORTIONAL_SHOCKS,
                "Noise grows with the outcome's level, so the posterior lets each period's shock "
                "be in proportion to a unit's level. Adding a constant to a unit would change it.",
                allowed_for=True,
            )
            if self._share < _NEARLY_ALL_OF_EFFECT:
                text = f"In some periods there are {_TOO_FEW_CONTROLS}"
                yield Note(Code.POSTERIOR_TOO_NARROW, text, share_with_controls=self._share)
        elif self.grows_with_level:
            yield self._with_log_advice(
                Code.PROPORTIONAL_SHOCKS,
                "Noise grows with the outcome's level, so adding a constant to a unit would change "
                "the posterior.",
                allowed_for=False,
            )
            text = f"There are {_TOO_FEW_CONTROLS}"
            yield Note(Code.POSTERIOR_TOO_NARROW, text, share_with_controls=self._share)
        elif len(levels) < LEAST_UNITS and self._treated_differ_in_size(levels):
            yield self._with_log_advice(
                Code.POSTERIOR_TOO_NARROW,
                "The treated and the untreated units differ in size. There are "
                f"{_TOO_FEW_CONTROLS}",
                share_with_controls=self._share,
            )
        elif not are_sizes(levels) and self._misses_proportional_shocks(levels, noise):
            units = panel.units[levels <= 0]
            yield Note(
                Code.POSTERIOR_TOO_NARROW,
                "Noise and shocks grow with the outcome's level. The posterior cannot allow for "
                f"that, as the level is zero or less in {counted(len(units), 'unit')} "
                f"({listing(units)}), so its interval may be too narrow. Compare it with the "
                "posterior without those units.",
                nonpositive_units=len(units),
            )

    def _with_log_advice(self, code: Code, text: str, **values: object) -> Note:
        panel = self._estimands.panel
        values["nonpositive_cells"] = np.sum(panel.outcome <= 0)
        return Note(code, f"{text} {log_advice(panel)}".strip(), None, **values)

    def _treated_differ_in_size(self, levels: np.ndarray) -> bool:
        treated = self._estimands.unit_weights > 0
        if treated.all() or not treated.any():
            return False
        smaller, larger = sorted([levels[treated].mean(), levels[~treated].mean()])
        return bool(larger > _UNLIKE_SIZES * smaller)

    def _misses_proportional_shocks(self, levels: np.ndarray, noise: float) -> bool:
        fit = self._fit
        moved = proportional_shock_bias(fit.panel, levels, fit.cell_weights(), noise)
        return bool(moved) and noise_grows(fit.panel, self._covariates, levels)


class Innovations:
    """Equation (5): a model of the untreated paths, whose innovations are independent over time.

    A unit with gaps takes the Cholesky factor of the covariance over its observed periods and all
    later ones. With clusters, the covariance is that of the subclusters' mean paths, and an
    innovation is the unit's own part plus a multiple of a shock that its cluster shares.
    """

    def __init__(self, estimands: Estimands, residuals: Residuals, scales: Scales) -> None:
        panel, self._estimands, self._clusters = estimands.panel, estimands, residuals.clusters
        self._later_ratio = scales.later_ratio
        #: For each unit, the standard deviations of those two parts. Without clusters the first is
        #: ``sqrt(v)`` and the second None.
        self.own_sd = np.sqrt(scales.variance)
        self.shared_sd: np.ndarray | None = None
        #: The pre-treatment cells that have an innovation. A unit's first only sets its level.
        self.usable = estimands.pre.copy()
        self.usable[np.arange(panel.shape[0]), estimands.pre.argmax(axis=1)] = False
        self._patterns = rows_by_pattern(estimands.pre)

        adoption, paths = panel.adoption, residuals.paths(scales.variance)
        #: Codes for the units of one cluster and one cohort. Without clusters, each unit is one.
        self.subclusters = pd.factorize(self._clusters * (panel.shape[1] + 1) + adoption)[0]
        self._is_clustered = self.subclusters.max() + 1 < panel.shape[0]
        df_share = residuals.df_share
        if self._is_clustered:
            members = rows_by_group(self.subclusters)
            adoption = adoption[[rows[0] for rows in members]]
            means = paths.means(members, panel.weight_by_unit)
            left = residuals.variance_left_in_means(self.subclusters, scales.variance)
            means = replace(means, residuals=means.residuals / left**0.5)
            paths = self._scale_means(means, adoption, np.sqrt(scales.line))
            # The appended one keeps the mean defined if every share is NaN.
            df_share *= float(np.nanmean(np.minimum(np.append(left, 1.0), 1.0)))
        fitted = paths.covariance(adoption, free_levels=True, df_share=df_share)
        #: ``L``, and ``n_t``: the paths behind each of its rows, with those its prior is worth.
        self.cholesky, self.path_counts = fitted.cholesky, fitted.path_counts
        #: The degrees of freedom behind the covariance as a whole.
        self.df = fitted.steps
        self._covariance = self.cholesky @ self.cholesky.T

    def _scale_means(self, means: Paths, adoption: np.ndarray, line_sd: np.ndarray) -> Paths:
        """The subclusters' mean paths, each with a scale of its own by (4), as a unit has.

        In place of ``o``, a mean's variance starts from a shared shock that goes with the line,
        plus a multiple of what independent units would give it.
        """
        panel, codes, known = self._estimands.panel, self.subclusters, ~np.isnan(means.residuals)
        weights = panel.weight_by_unit
        size = np.bincount(codes, weights * line_sd) / np.bincount(codes, weights)
        #: How far a shock of one to its subcluster's mean moves each unit.
        self._exposure = line_sd / size[codes]
        counted_cells = known | ~known.any(axis=1)[:, None]
        #: What the variance of each mean would be if its units were independent.
        self._if_independent = np.mean(means.relative_sd**2, axis=1, where=counted_cells)
        start = size**2
        if np.nansum(means.residuals**2):
            inverse = np.broadcast_to((self._if_independent / start)[:, None], known.shape)
            constant, slope = variance_line(inverse, means.residuals / size[:, None])
            start = constant * start + slope * self._if_independent
        pre = np.where(np.arange(known.shape[1]) < adoption[:, None], means.residuals, np.nan)
        changes = _Changes(pre, first_adoption(panel))
        self._variance_of_means = changes.variances(start, np.ones((len(start), 1)))[0]
        relative_sd = np.broadcast_to(np.sqrt(self._variance_of_means)[:, None], known.shape)
        return replace(means, relative_sd=relative_sd)

    def split_by_cluster(self, innovations: np.ndarray) -> None:
        """Sets ``own_sd`` from how innovations vary within subclusters, and ``shared_sd`` from
        what that leaves of the variance of each subcluster's mean.
        """
        if not self._is_clustered:
            return
        adding, exposure = adding_by(self.subclusters), self._exposure[:, None]
        precisions = self.usable / self.own_sd[:, None] ** 2
        totals = adding @ (precisions * exposure**2)
        if df := self.usable.sum() - np.count_nonzero(totals):
            shocks = adding @ (precisions * exposure * innovations) / np.maximum(totals, 1e-300)
            squares = precisions * (innovations - exposure * shocks[self.subclusters]) ** 2
            within = np.sum(squares) / df
        else:  # no two units of a subcluster are seen together
            within = np.mean(self._variance_of_means / self._if_independent)
        self.own_sd = self.own_sd * np.sqrt(within)
        shared = np.maximum(self._variance_of_means - within * self._if_independent, 0.0)
        self.shared_sd = self._exposure * np.sqrt(shared)[self.subclusters]

    @property
    def variance(self) -> np.ndarray:
        """For each unit, that of one innovation."""
        return self.own_sd**2 if self.shared_sd is None else self.own_sd**2 + self.shared_sd**2

    @property
    def on_cluster_shocks(self) -> sparse.csc_array:
        """Clusters x units: turns weights on units into those on standard cluster shocks."""
        return adding_by(self._clusters, self.shared_sd)

    def _factors(self) -> Iterator[tuple[np.ndarray, np.ndarray, int, np.ndarray]]:
        """For units with the same pre-treatment cells: their rows, those periods, the end of those,
        and the Cholesky factor over them and all later periods.
        """
        estimands = self._estimands
        for rows in self._patterns:
            known, end = np.flatnonzero(estimands.pre[rows[0]]), estimands.pre_ends[rows[0]]
            cholesky = self.cholesky
            if len(known) < end:
                kept = np.r_[known, end : len(cholesky)]
                cholesky = np.linalg.cholesky(self._covariance[kept][:, kept])
            yield rows, known, end, cholesky

    def decompose(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A grid's pre-treatment innovations, and its later cells less their forecast."""
        innovations, forecast_errors = np.zeros((2, *values.shape))
        for rows, known, end, cholesky in self._factors():
            paths, count = values[rows], len(known)
            if count:
                paths -= paths[:, known].mean(axis=1, keepdims=True)
                found = linalg.solve_triangular(
                    cholesky[:count, :count], paths[:, known].T, lower=True, check_finite=False
                ).T
                innovations[rows[:, None], known] = found
                paths[:, end:] -= found @ cholesky[count:, :count].T
            forecast_errors[rows, end:] = paths[:, end:]
        return innovations * self.usable, forecast_errors

    def own_covariance(self, estimands: Estimands) -> np.ndarray:
        """The first sum of (8): the estimands' covariance from their units' own later noise."""
        periods = len(self.cholesky)
        result = np.zeros((estimands.count, estimands.count))
        scales = self.own_sd * self._later_ratio
        for rows, known, end, cholesky in self._factors():
            if (rows := rows[estimands.unit_weights[rows] != 0]).size:
                later, given_pre = cholesky[len(known) :, len(known) :], np.zeros((periods,) * 2)
                given_pre[end:, end:] = later @ later.T
                result += estimands.covariance(rows, given_pre, scales)
        return result

    def variance_of_sums(self, weights: np.ndarray) -> np.ndarray:
        """For each period, the variance of this weighted sum of its innovations."""
        result = self.own_sd**2 @ weights**2
        if self.shared_sd is not None:
            result += np.sum((self.on_cluster_shocks @ weights) ** 2, axis=0)
        return result

    def standard_loadings(self, weights: np.ndarray) -> np.ndarray:
        """The loadings of a weighted sum of whole paths on independent shocks of variance one.

        The inner product of two such vectors is the covariance of their sums.
        """
        loadings = weights @ self.cholesky
        own = (loadings * self.own_sd[:, None]).ravel()
        if self.shared_sd is None:
            return own
        return np.append(own, self.on_cluster_shocks @ loadings)
