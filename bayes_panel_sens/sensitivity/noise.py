"""The noise of a unit's path over time, and the variance that it gives any cell weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..fitting.own_noise import excess_noise, step_noise
from ..fitting.prepare import complete_covariates
from ..numerics.fixed_effects import Regression
from ..numerics.groups import adding_by, rows_by_group
from ..numerics.path_covariance import PathCovariance
from ..panel.core import Panel
from .paths import Paths, covariance_of, freedom_of

#: The sample covariance needs so many never-treated clusters in every period, net of what absorbed
#: effects use up. If periods are weighted to fit their paths, it needs so many a period too.
_LEAST_SAMPLE, _FOR_EACH_PERIOD = 20, 2
#: The treated get a noise level of their own if their variance is this many times the others'.
_NOISIER, _LEAST_TO_COMPARE = 1.5, 5
#: A unit's own noise level needs so many steps.
_LEAST_STEPS = 10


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
        self._shared: np.ndarray | None = None
        paths = Paths.untreated(panel, covariates)
        by_weight = spread_by_weight(panel, slice(None), paths.shapes)
        excess = treated_excess(panel, paths.shapes / by_weight)
        least = max(_LEAST_SAMPLE, fits_periods * _FOR_EACH_PERIOD * panel.cohort_starts[-1])
        self.is_shrunk = (fits_periods and excess > 1) or not self._from_sample(covariates, least)
        if self.is_shrunk:
            self._spread = by_weight * (_donors_spread(panel, paths) if fits_periods else 1.0)
        self._spread = self._spread * np.where(panel.ever_treated, excess**0.5, 1.0)[:, None]
        if self.is_shrunk:
            spreads = np.broadcast_to(self._spread, panel.shape)
            self._from_every_cell(replace(paths, spreads=spreads))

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
            self._shared = _root(between * len(sums) / (len(sums) - 1))
            total -= self._shared @ self._shared.T
        self._separate = _root(total)
        return True

    def _from_every_cell(self, paths: Paths) -> None:
        panel = self._panel
        parts = panel.cluster_codes * (panel.shape[1] + 1) + panel.adoption
        within = [] if panel.clusters is None else paths.within(parts)
        if not freedom_of(within):
            self._separate = _without_level(paths.covariance(panel.adoption))
            return
        # The mean path of a cluster has what its units share, and some of the rest.
        self._separate = _without_level(covariance_of(within))
        groups = rows_by_group(parts)
        means, adoption = paths.means(groups), panel.adoption[[rows[0] for rows in groups]]
        typical = np.array([np.sqrt(np.mean(paths.spreads[rows] ** 2)) for rows in groups])
        equal = replace(means, spreads=np.broadcast_to(typical[:, None], means.shapes.shape))
        between = _without_level(equal.covariance(adoption))
        rest = np.mean([1 / len(rows) for rows in groups]) * self._separate @ self._separate.T
        self._shared = _root(between @ between.T - rest)

    def loadings(self, weights: np.ndarray) -> np.ndarray:
        """A vector whose inner products are the covariances of ``sum(weights * noise)``."""
        weights = weights * self._spread
        separate = (weights @ self._separate).ravel()
        if self._shared is None:
            return separate
        return np.append(separate, adding_by(self._panel.cluster_codes) @ weights @ self._shared)

    def deviation(self, weights: np.ndarray) -> float:
        """``s``, the standard deviation of ``sum(weights * noise)``."""
        return float(np.linalg.norm(self.loadings(weights)))


def _root(covariance: np.ndarray) -> np.ndarray:
    """A square root of the nearest positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _without_level(covariance: PathCovariance) -> np.ndarray:
    """A root of the covariance of a path less its mean, which the unit's effect takes."""
    return covariance.root - covariance.root.mean(axis=0)


def treated_excess(panel: Panel, paths: np.ndarray) -> float:
    """The treated units' variance over the others' if it is clearly larger, and else one.

    What a cohort of several clusters shares is no noise, since backtests are to find just that.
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
    variances, freedom = step_noise(paths.shapes[rows])
    if rows.any() and freedom.min() >= _LEAST_STEPS and variances.any():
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
    from scipy.optimize import nnls

    seen = ~np.isnan(paths)
    design = np.column_stack([np.ones(int(seen.sum())), inverse[seen]])
    squares = paths[seen] ** 2 / np.mean(paths[seen] ** 2)
    variance = np.ones(len(squares))
    for _ in range(3):  # a square's error grows with its mean, so the fit is reweighted
        slopes = nnls(design / variance[:, None], squares / variance)[0]
        variance = design @ slopes
    return slopes
