"""The noise of a unit's path over time, and the variance that it gives any cell weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import PanelError
from ..fitting.prepare import complete_covariates
from ..numerics.fixed_effects import Regression
from ..panel.core import Panel


class Noise:
    """``S``, the periods x periods covariance of the never-treated units' residual paths.

    With fewer than two never-treated clusters, every unit's path is used, net of treatment.

    - Gaps: each entry of ``S`` uses the units seen in both periods.
    - Weights: a cell's variance is ``a + b / weight``, with both fitted, so that they may be
      population sizes or sample sizes.
    - Clusters: ``S`` is split into a part that units of one cluster share, and the rest.
    """

    def __init__(self, panel: Panel, covariates: Sequence[str] = ()) -> None:
        self._clusters = panel.clusters
        never = np.flatnonzero(~panel.ever_treated)
        use_all = len(np.unique(panel.cluster_codes[never])) < 2
        rows = np.arange(panel.shape[0]) if use_all else never
        source = panel.take_units(rows).in_population("cells")
        variables = complete_covariates(source, covariates)
        if use_all:
            variables["\0treatment"] = source.treatment
        effects = source.fixed_effects(source.observed)
        regression = Regression(effects, variables)
        if regression.df < 1:
            raise PanelError("There are too few untreated units to measure how their paths vary.")
        paths = regression.residual(source.filled_outcome)
        self._spread = _spread_by_weight(panel, rows, paths)
        if self._spread is not None:
            paths /= self._spread[rows]

        seen = source.observed.astype(float)
        correction = (source.n_observed - effects.unit_parameters) / regression.df
        products, pairs = paths.T @ paths, seen.T @ seen
        total = correction * products / np.maximum(pairs, 1)
        self._shared = None
        if source.clusters is not None:
            sums, sizes = (_by_cluster(source.cluster_codes, each) for each in (paths, seen))
            between = (sums.T @ sums - products) / np.maximum(sizes.T @ sizes - pairs, 1)
            self._shared = _root(between * len(sums) / max(len(sums) - 1, 1))
            total -= self._shared @ self._shared.T
        self._separate = _root(total)

    def loadings(self, weights: np.ndarray) -> np.ndarray:
        """A vector whose inner products are the covariances of ``sum(weights * noise)``."""
        if self._spread is not None:
            weights = weights * self._spread
        separate = (weights @ self._separate).ravel()
        if self._shared is None or self._clusters is None:
            return separate
        return np.append(separate, _by_cluster(self._clusters, weights) @ self._shared)

    def deviation(self, weights: np.ndarray) -> float:
        """``s``, the standard deviation of ``sum(weights * noise)``."""
        return float(np.linalg.norm(self.loadings(weights)))


def _by_cluster(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(codes, column) for column in values.T])


def _root(covariance: np.ndarray) -> np.ndarray:
    """A square root of the nearest positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _spread_by_weight(panel: Panel, rows: np.ndarray, paths: np.ndarray) -> np.ndarray | None:
    """Each cell's relative standard deviation, from how the paths' squares go with 1 / weight."""
    if panel.relative_weights is None or not paths.any():
        return None
    from scipy.optimize import nnls

    inverse = np.broadcast_to(1 / panel.relative_weights, panel.shape)
    seen = panel.observed[rows]
    design = np.column_stack([np.ones(int(seen.sum())), inverse[rows][seen]])
    squares = paths[seen] ** 2 / np.mean(paths[seen] ** 2)
    variance = np.ones(len(squares))
    for _ in range(3):  # a square's error grows with its mean, so the fit is reweighted
        slopes = nnls(design / variance[:, None], squares / variance)[0]
        variance = design @ slopes
    return np.sqrt(slopes[0] + slopes[1] * inverse)
