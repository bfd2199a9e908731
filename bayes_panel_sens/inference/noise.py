"""The noise of a unit's path over time, and the variance that it gives any cell weights.

``Paths`` holds the untreated residual paths, and ``Noise`` estimates their covariance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.fixed_effects import FixedEffects, ManyWay, Regression
from .._numerics.groups import adding_by, rows_by_group
from .._numerics.path_covariance import PathCovariance, path_covariance
from ..errors import PanelError
from ..panel.core import Panel
from ..panel.sample import complete_covariates
from .own_noise import excess_noise, step_noise

#: With fewer degrees of freedom within cohorts than this, the gaps between cohorts are used too.
_LEAST_DF = 4
#: A smaller share of a variance is rounding error.
_ROUNDING = 1e-8
#: The sample covariance needs so many never-treated clusters in every period, net of what absorbed
#: effects use up. If periods are weighted to fit their paths, it needs so many for each period too.
_LEAST_SAMPLE, _LEAST_PER_PERIOD = 20, 2
#: The treated get a noise level of their own if their variance is this many times that of the
#: never-treated units, and there are at least so many of those.
_NOISIER, _LEAST_TO_COMPARE = 1.5, 5
#: A donor gets a noise level of its own only from so many degrees of freedom.
_LEAST_OWN_DF = 10
_TOO_FEW = "There are too few untreated units to measure how their paths vary."

#: Standardised paths about their mean path, and the degrees of freedom that each keeps.
_Centred = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Paths:
    """Units' paths over time, in the form from which their covariance is estimated.

    ``residuals`` are residuals from the fixed effects, NaN where unknown, and ``levels`` the unit
    effects. ``relative_sd`` are the cells' relative standard deviations.
    """

    residuals: np.ndarray
    levels: np.ndarray
    relative_sd: np.ndarray

    @classmethod
    def untreated(
        cls, panel: Panel, covariates: Sequence[str] = (), variances: np.ndarray | None = None
    ) -> Paths:
        """The untreated cells, net of covariates and absorbed effects. Unit trends stay in.

        If those cells leave no residual, as where every dose is positive, all cells are used, net
        of the dose. With the units' ``variances``, the effects are weighted by their inverse.
        """
        cells, relative_sd = panel.untreated, np.ones(panel.shape)
        if variances is None:
            panel = panel.in_population("cells")
        else:
            panel = replace(panel, weights=1 / variances)
            relative_sd *= np.sqrt(variances)[:, None]
        outcome, variables = panel.filled_outcome, complete_covariates(panel, covariates)
        if not cells.any() or cells.sum() <= FixedEffects(cells).rank:
            cells, variables["\0treatment"] = panel.observed, panel.treatment
        slopes = 0
        if variables:
            regression = Regression(panel.fixed_effects(cells), variables)
            for name, slope in zip(regression.names, regression.coefficients(outcome), strict=True):
                outcome, slopes = outcome - slope * variables[name], slopes + 1
        kept = _left_by_absorbed(panel, cells)
        if not (cells := kept > 0).any():
            raise PanelError(_TOO_FEW)
        two_way = effects = FixedEffects(cells, panel.relative_weights)
        if panel.absorbed:
            effects = FixedEffects(cells, panel.relative_weights, list(panel.absorbed.values()))
        df = cells.sum() - effects.rank - slopes
        if df < 1:
            raise PanelError(_TOO_FEW)
        residuals = two_way.deviations(outcome)
        levels = outcome.mean(axis=1) - residuals.mean(axis=1)
        if panel.absorbed:
            relative = np.where(cells, kept / kept[cells].mean(), 1.0)
            residuals = effects.deviations(outcome) / np.sqrt(relative)
        residuals *= np.sqrt((cells.sum() - two_way.rank) / df)
        residuals = np.where(cells, panel.without_rounding(residuals), np.nan)
        return cls(residuals, levels, relative_sd)

    def take(self, rows: np.ndarray) -> Paths:
        return Paths(self.residuals[rows], self.levels[rows], self.relative_sd[rows])

    def means(self, groups: Sequence[np.ndarray], weights: np.ndarray | None = None) -> Paths:
        """The mean path of each set of rows, with the spread of a mean of independent ones."""
        residuals, relative_sd = np.ones((2, len(groups), self.residuals.shape[1]))
        for at, rows in enumerate(groups):
            row_weights = 1.0 if weights is None else weights[rows, None]
            parts = ~np.isnan(self.residuals[rows]) * row_weights
            totals = np.where(parts.any(axis=0), parts.sum(axis=0), np.nan)
            residuals[at] = np.nansum(parts * self.residuals[rows], axis=0) / totals
            relative_sd[at] = np.linalg.norm(parts * self.relative_sd[rows], axis=0) / totals
        levels = np.array([self.levels[rows].mean() for rows in groups])
        return Paths(residuals, levels, np.nan_to_num(relative_sd, nan=1.0))

    def centred(self) -> _Centred:
        known = ~np.isnan(self.residuals)
        known &= known.sum(axis=0) > 1
        rows = known.any(axis=1)
        if not rows.any():
            return np.empty((0, known.shape[1])), np.empty(0)
        if (known == known[0]).all() and (self.relative_sd == self.relative_sd[:, :1]).all():
            # All rows have the same periods and one spread each, so a weighted mean centres them.
            relative_sd = self.relative_sd[:, :1]
            shares = relative_sd[:, 0] ** -2 / np.sum(relative_sd**-2)
            paths, kept = self.residuals - shares @ self.residuals, np.maximum(1 - shares, 1e-12)
            paths += (self.levels - shares @ self.levels)[:, None]
            return paths / (relative_sd * np.sqrt(kept)[:, None]), kept
        known, relative_sd = known[rows], self.relative_sd[rows]
        effects = FixedEffects(known, relative_sd**-2)
        values = np.where(known, self.residuals[rows], 0.0)
        deviations = effects.deviations(values)
        levels = self.levels[rows] + (values - deviations).mean(axis=1)
        levels -= np.average(levels, weights=effects.weights.sum(axis=1))
        # A cell pulls the mean towards itself, and keeps only this share of its variance.
        kept = 1 - effects.weights / np.maximum(effects.weights.sum(axis=0), 1e-300)
        factors = np.where(known, 1 / (relative_sd * np.sqrt(np.maximum(kept, 1e-12))), np.nan)
        paths = deviations * factors + (levels * np.nanmean(factors, axis=1))[:, None]
        return paths, np.mean(kept, axis=1, where=known)

    def within(self, groups: np.ndarray) -> list[_Centred]:
        """``centred`` for each group of two or more."""
        return [self.take(rows).centred() for rows in rows_by_group(groups) if len(rows) > 1]

    def covariance(
        self, adoption: np.ndarray, free_levels: bool = False, df_share: float = 1.0
    ) -> PathCovariance:
        """How paths vary about their cohort's, so that cohorts' differences are not noise.

        Each path counts as ``df_share`` of an independent one.
        """
        parts = [(paths, df_share * counts) for paths, counts in self.within(adoption)]
        if is_few := _df_of_paths(parts) < _LEAST_DF:
            for start in np.unique(adoption)[:-1]:
                sides = np.flatnonzero(adoption == start), np.flatnonzero(adoption > start)
                parts.append(self.means(sides).centred())
        # With free levels the covariance is used to forecast. One that had learned the gaps between
        # cohorts would forecast those very gaps, so it is kept near the smooth prior.
        return _covariance_of(parts, free_levels, smooth_only=free_levels and is_few)


def _left_by_absorbed(panel: Panel, cells: np.ndarray) -> np.ndarray:
    """The share of each cell's two-way residual variance that the absorbed effects leave."""
    if not panel.absorbed:
        return cells.astype(float)
    weights = cells * (1.0 if panel.relative_weights is None else panel.relative_weights)
    two_way, full = (
        1 - ManyWay(weights, absorbed, None).leverage()
        for absorbed in ([], list(panel.absorbed.values()))
    )
    full[full < _ROUNDING] = 0.0
    return cells * np.divide(full, two_way, out=np.ones(cells.shape), where=two_way > _ROUNDING)


def _df_of_paths(parts: Sequence[_Centred]) -> float:
    """The degrees of freedom in centred paths of two periods or more."""
    total = sum(counts @ (np.isfinite(paths).sum(axis=1) > 1) for paths, counts in parts)
    return float(np.round(total, 9))


def _covariance_of(
    parts: Sequence[_Centred], free_levels: bool = False, smooth_only: bool = False
) -> PathCovariance:
    if not _df_of_paths(parts):
        raise PanelError(_TOO_FEW)
    paths, counts = (np.concatenate(each) for each in zip(*parts, strict=True))
    ranges = np.nanmax(paths, axis=1) - np.nanmin(paths, axis=1)
    if ranges.max() <= 1e-12 * np.nanmax(np.abs(paths)):
        raise PanelError("The untreated units' paths have no noise to measure.")
    return path_covariance(paths, counts, free_levels, smooth_only)


class Noise:
    """``S``, the periods x periods covariance of a unit's residual path.

    It is the never-treated units' sample covariance where that is sound. Otherwise it comes from
    every untreated cell, shrunk towards a smooth one, and ``is_shrunk`` is true.

    - Weights: a cell's variance is ``a + b / weight``, with both fitted, so that they may be
      population sizes or sample sizes.
    - Treated units that are clearly noisier than the rest are scaled up to their own noise.
    - Clusters: ``S`` is split into a part that units of one cluster share, and the rest.
    - ``fits_periods`` says that the estimator weights periods to fit the never-treated paths, which
      hides their noise. The noisiest hide most, so in the shrunk estimate all count alike.
    """

    def __init__(
        self, panel: Panel, covariates: Sequence[str] = (), fits_periods: bool = False
    ) -> None:
        self._panel = panel
        # ``_separate`` and ``_shared`` are square roots of the two parts of ``S``.
        self._shared: np.ndarray | None = None
        paths = Paths.untreated(panel, covariates)
        by_weight = spread_by_weight(panel, slice(None), paths.residuals)
        excess = treated_excess(panel, paths.residuals / by_weight)
        least = max(_LEAST_SAMPLE, fits_periods * _LEAST_PER_PERIOD * panel.cohort_starts[-1])
        self.is_shrunk = (fits_periods and excess > 1) or not self._from_sample(covariates, least)
        if self.is_shrunk:
            self._spread = by_weight * (_donors_spread(panel, paths) if fits_periods else 1.0)
        self._spread = self._spread * np.where(panel.ever_treated, excess**0.5, 1.0)[:, None]
        if self.is_shrunk:
            relative_sd = np.broadcast_to(self._spread, panel.shape)
            self._from_every_cell(replace(paths, relative_sd=relative_sd))

    def _from_sample(self, covariates: Sequence[str], least: int) -> bool:
        """Take the sample covariance, if it is sound. Each entry uses the units seen in both."""
        panel = self._panel
        rows = np.flatnonzero(~panel.ever_treated)
        if len(rows) < least:
            return False
        source = panel.take_units(rows).in_population("cells")
        seen = source.observed.astype(float)
        sizes = seen if source.clusters is None else adding_by(source.cluster_codes) @ seen
        effects = source.fixed_effects(source.observed)
        regression = Regression(effects, complete_covariates(source, covariates))
        kept = regression.df / max(source.n_observed - effects.unit_parameters, 1)
        if np.count_nonzero(sizes, axis=0).min() * kept < least - 1 - 1e-9:
            return False

        paths = regression.residual(source.filled_outcome)
        self._spread = spread_by_weight(panel, rows, np.where(source.observed, paths, np.nan))
        paths /= self._spread[rows]
        products, pairs = paths.T @ paths, seen.T @ seen
        total = products / np.maximum(pairs, 1) / kept
        if source.clusters is not None:
            sums = adding_by(source.cluster_codes) @ paths
            between = (sums.T @ sums - products) / np.maximum(sizes.T @ sizes - pairs, 1)
            self._shared = matrix_sqrt(between * len(sums) / (len(sums) - 1))
            total -= self._shared @ self._shared.T
        self._separate = matrix_sqrt(total)
        return True

    def _from_every_cell(self, paths: Paths) -> None:
        """Take the covariance of all untreated cells, shrunk towards a smooth one."""
        panel = self._panel
        parts = panel.cluster_codes * (panel.shape[1] + 1) + panel.adoption
        within = [] if panel.clusters is None else paths.within(parts)
        if not _df_of_paths(within):
            self._separate = _without_level(paths.covariance(panel.adoption))
            return
        # A cluster's mean path varies by the shared part, plus the separate part over its size.
        self._separate = _without_level(_covariance_of(within))
        groups = rows_by_group(parts)
        means, adoption = paths.means(groups), panel.adoption[[rows[0] for rows in groups]]
        typical = np.array([np.sqrt(np.mean(paths.relative_sd[rows] ** 2)) for rows in groups])
        equal = replace(means, relative_sd=np.broadcast_to(typical[:, None], means.residuals.shape))
        between = _without_level(equal.covariance(adoption))
        rest = np.mean([1 / len(rows) for rows in groups]) * self._separate @ self._separate.T
        self._shared = matrix_sqrt(between @ between.T - rest)

    def loadings(self, weights: np.ndarray) -> np.ndarray:
        """A vector whose inner products are the covariances of ``sum(weights * noise)``."""
        weights = weights * self._spread
        separate = (weights @ self._separate).ravel()
        if self._shared is None:
            return separate
        return np.append(separate, adding_by(self._panel.cluster_codes) @ weights @ self._shared)

    def deviation(self, weights: np.ndarray) -> float:
        """``s`` in (27b), the standard deviation of ``sum(weights * noise)``."""
        return float(np.linalg.norm(self.loadings(weights)))


def stationary_deviation(paths: Paths, weights: np.ndarray) -> float:
    """``s`` for a panel with too many periods for their covariance.

    It takes the units to share one stationary noise, whose spectrum is their mean periodogram.
    """
    seen, length = ~np.isnan(paths.residuals), 2 * weights.shape[1]
    power = np.sum(np.abs(np.fft.fft(np.nan_to_num(paths.residuals), length)) ** 2, axis=0)
    # The period effects take one unit's worth of each period's variance.
    spectrum = power / np.maximum(seen.sum(axis=0) - 1, 0).sum()
    return float(np.sqrt(np.sum(np.abs(np.fft.fft(weights, length)) ** 2 @ spectrum) / length))


def matrix_sqrt(covariance: np.ndarray) -> np.ndarray:
    """A square root of the nearest positive semi-definite matrix, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _without_level(covariance: PathCovariance) -> np.ndarray:
    """A square root of the covariance of a path less its mean, which the unit's effect takes."""
    return covariance.cholesky - covariance.cholesky.mean(axis=0)


def treated_excess(panel: Panel, paths: np.ndarray) -> float:
    """The treated units' variance over the others' if it is clearly larger, and else one.

    A cohort of several clusters is first centred on its mean path, in place. What its units share
    may be bias, which backtests are meant to find, so it must not count as noise.
    """
    if np.count_nonzero(~panel.ever_treated) < _LEAST_TO_COMPARE:
        return 1.0
    codes = panel.cluster_codes
    for rows in rows_by_group(panel.adoption)[:-1]:
        if (count := np.count_nonzero(np.bincount(codes[rows]))) > 1:
            members = paths[rows]
            seen = ~np.isnan(members)
            known = seen.sum(axis=0)
            members -= members.sum(axis=0, where=seen) / np.where(known > 1, known, np.nan)
            paths[rows] = members * np.sqrt(count / (count - 1))
    ratio, is_clear = excess_noise(panel, paths, (panel.weight_by_unit * panel.adopters) ** 2)
    return ratio if is_clear and ratio > _NOISIER else 1.0


def _donors_spread(panel: Panel, paths: Paths) -> np.ndarray:
    """A column: each never-treated unit's noise over their mean, if their paths can tell it."""
    spread, rows = np.ones((panel.shape[0], 1)), ~panel.ever_treated
    variances, df = step_noise(paths.residuals[rows])
    if rows.any() and df.min() >= _LEAST_OWN_DF and variances.any():
        spread[rows, 0] = np.sqrt(np.maximum(variances / variances.mean(), 1e-3))
    return spread


def spread_by_weight(panel: Panel, rows: np.ndarray | slice, paths: np.ndarray) -> np.ndarray:
    """Each cell's relative standard deviation, from how the paths' squares go with 1 / weight."""
    if panel.relative_weights is None or not np.nansum(paths**2):
        return np.ones((panel.shape[0], 1))
    inverse = np.broadcast_to(1 / panel.relative_weights, panel.shape)
    constant, slope = variance_line(inverse[rows], paths)
    return np.sqrt(constant + slope * inverse)


def variance_line(inverse: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """The non-negative ``a`` and ``b`` of the cells' relative variance ``a + b * inverse``."""
    from scipy.optimize import nnls  # slow to import, and only some panels need it

    seen = ~np.isnan(paths)
    design = np.column_stack([np.ones(int(seen.sum())), inverse[seen]])
    squares = paths[seen] ** 2 / np.mean(paths[seen] ** 2)
    variance = np.ones(len(squares))
    for _ in range(3):  # a square's error grows with its mean, so the fit is reweighted
        slopes = nnls(design / variance[:, None], squares / variance)[0]
        variance = design @ slopes
    return slopes
