"""Paths as surprises: what each period adds to what a unit's earlier ones predict."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from ..numerics.groups import adding_by, rows_by_group, rows_by_pattern
from ..sensitivity.noise import unequal_noise
from ..sensitivity.paths import Paths
from .targets import Targets


class Surprises:
    """A model of the untreated paths, in which a unit's surprises are independent over time.

    Each has the variance ``scales²`` of its unit, plus ``shared``, which is common to a cluster.
    ``usable`` marks the cells of the past that have a surprise: a unit's first only sets its level.
    """

    def __init__(self, targets: Targets, paths: Paths) -> None:
        panel, self._targets = targets.panel, targets
        by_weight, excess = unequal_noise(panel, paths)
        squares, self._later = np.mean(by_weight**2, axis=1), np.ones(panel.shape[0])
        if by_weight.shape[1] > 1:  # weights change, so the target's cells have their own noise
            parts = targets.weights[targets.rows] ** 2
            own = np.average(by_weight[targets.rows] ** 2, axis=1, weights=parts)
            self._later[targets.rows] = np.sqrt(own / squares[targets.rows])
        self.scales = np.sqrt(squares * np.where(panel.ever_treated, excess, 1.0))
        self.shared = 0.0
        self.usable = targets.past.copy()
        self.usable[np.arange(panel.shape[0]), targets.past.argmax(axis=1)] = False
        self._patterns = rows_by_pattern(targets.past)

        paths = replace(paths, spreads=np.broadcast_to(self.scales[:, None], panel.shape))
        # A part is a cluster's units of one cohort. If there are any, their mean paths matter.
        adoption = panel.adoption
        self._parts = pd.factorize(panel.cluster_codes * (panel.shape[1] + 1) + adoption)[0]
        self._has_parts = self._parts.max() + 1 < panel.shape[0]
        if self._has_parts:
            groups = rows_by_group(self._parts)
            means = paths.means(groups, panel.weight_by_unit)
            self._of_means = np.mean(means.spreads**2, where=~np.isnan(means.shapes))
            paths = replace(means, spreads=np.ones(means.shapes.shape))
            adoption = adoption[[rows[0] for rows in groups]]
        covariance = paths.covariance(adoption, free_levels=True)
        self.root, self.freedom, self.steps = covariance.root, covariance.freedom, covariance.steps
        self._covariance = self.root @ self.root.T

    def split_by_cluster(self, surprises: np.ndarray) -> None:
        """A cluster's mean surprise has variance one. What its units do not explain, they share."""
        if not self._has_parts:
            return
        adding, precisions = adding_by(self._parts), self.usable / self.scales[:, None] ** 2
        totals = adding @ precisions
        if not (freedom := self.usable.sum() - np.count_nonzero(totals)):
            return
        means = adding @ (precisions * surprises) / np.maximum(totals, 1e-300)
        within = np.sum(precisions * (surprises - means[self._parts]) ** 2) / freedom
        self.scales = self.scales * np.sqrt(within)
        self.shared = max(1 - within * self._of_means, 0.0)

    def _roots(self) -> Iterator[tuple[np.ndarray, np.ndarray, int, np.ndarray]]:
        """Units that know the same periods, those periods, their end, and the covariance's root
        over them and all later periods.
        """
        targets = self._targets
        for rows in self._patterns:
            known, end = np.flatnonzero(targets.past[rows[0]]), targets.ends[rows[0]]
            root = self.root
            if len(known) < end:
                kept = np.r_[known, end : len(root)]
                root = np.linalg.cholesky(self._covariance[kept][:, kept])
            yield rows, known, end, root

    def of(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The surprises in the past of a grid, and its later cells less what that past predicts."""
        surprises, unexplained = np.zeros((2, *values.shape))
        for rows, known, end, root in self._roots():
            paths, count = values[rows], len(known)
            if count:
                paths -= paths[:, known].mean(axis=1, keepdims=True)
                found = linalg.solve_triangular(
                    root[:count, :count], paths[:, known].T, lower=True, check_finite=False
                ).T
                surprises[rows[:, None], known] = found
                paths[:, end:] -= found @ root[count:, :count].T
            unexplained[rows, end:] = paths[:, end:]
        return surprises * self.usable, unexplained

    def own_covariance(self) -> np.ndarray:
        """Of the targets, from the later surprises that their units do not share."""
        targets, periods = self._targets, len(self.root)
        result, scales = np.zeros((targets.count, targets.count)), self.scales * self._later
        for rows, known, end, root in self._roots():
            if (rows := rows[targets.parts[rows] != 0]).size:
                later, unknown = root[len(known) :, len(known) :], np.zeros((periods, periods))
                unknown[end:, end:] = later @ later.T
                result += targets.covariance(rows, unknown, scales)
        return result

    def variances(self, weights: np.ndarray) -> np.ndarray:
        """For each period, the variance of a weighted sum of its surprises."""
        result = self.scales**2 @ weights**2
        if self.shared:
            sums = adding_by(self._targets.panel.cluster_codes) @ weights
            result += self.shared * np.sum(sums**2, axis=0)
        return result

    def loadings(self, weights: np.ndarray) -> np.ndarray:
        """A vector whose inner products are the covariances of weighted sums of whole paths."""
        exposures = weights @ self.root
        separate = (exposures * self.scales[:, None]).ravel()
        if not self.shared:
            return separate
        sums = adding_by(self._targets.panel.cluster_codes) @ exposures
        return np.append(separate, np.sqrt(self.shared) * sums)
