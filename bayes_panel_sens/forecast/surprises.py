"""Paths as surprises: what each period adds to what a unit's earlier ones predict."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..fitting.sizes import first_adoption
from ..numerics.groups import adding_by, rows_by_group, rows_by_pattern
from ..sensitivity.noise import variance_line
from ..sensitivity.paths import Paths
from .residuals import Residuals
from .scales import Changes, Scales
from .targets import Targets


class Surprises:
    """A model of the untreated paths, in which a unit's surprises are independent over time.

    Each has a part of the unit's own, with the standard deviation ``scales``. With clusters it has
    another, which is ``shared`` times a shock that is common to its cluster. ``usable`` marks the
    cells of the past that have a surprise: a unit's first only sets its level.
    """

    def __init__(self, targets: Targets, residuals: Residuals, scales: Scales) -> None:
        panel, self._targets, self._clusters = targets.panel, targets, residuals.clusters
        self._later = scales.later
        self.scales, self._by_level = np.sqrt(scales.variance), np.sqrt(scales.by_level)
        self.shared: np.ndarray | None = None
        self.usable = targets.past.copy()
        self.usable[np.arange(panel.shape[0]), targets.past.argmax(axis=1)] = False
        self._patterns = rows_by_pattern(targets.past)

        # A part is a cluster's units of one cohort. If there are any, their mean paths matter.
        adoption, paths = panel.adoption, residuals.paths(scales.variance)
        self.parts = pd.factorize(self._clusters * (panel.shape[1] + 1) + adoption)[0]
        self._has_parts = self.parts.max() + 1 < panel.shape[0]
        worth = residuals.path_worth
        if self._has_parts:
            groups = rows_by_group(self.parts)
            adoption = adoption[[rows[0] for rows in groups]]
            means = paths.means(groups, panel.weight_by_unit)
            kept = residuals.kept_by_means(self.parts, scales.variance)
            paths = self._with_own_noise(replace(means, shapes=means.shapes / kept**0.5), adoption)
            worth *= float(np.nanmean(np.minimum(np.append(kept, 1.0), 1.0)))
        covariance = paths.covariance(adoption, free_levels=True, worth=worth)
        self.root, self.freedom, self.steps = covariance.root, covariance.freedom, covariance.steps
        self._covariance = self.root @ self.root.T

    def _with_own_noise(self, means: Paths, adoption: np.ndarray) -> Paths:
        """The parts' mean paths, each with a noise of its own, as a unit has."""
        weights, known = self._targets.panel.weight_by_unit, ~np.isnan(means.shapes)
        size = np.bincount(self.parts, weights * self._by_level) / np.bincount(self.parts, weights)
        self._loadings = self._by_level / size[self.parts]
        #: What the variance of each mean would be if its units were independent.
        self._if_independent = np.mean(means.spreads**2, 1, where=known | ~known.any(1)[:, None])
        start = size**2
        if np.nansum(means.shapes**2):
            inverse = np.broadcast_to((self._if_independent / start)[:, None], known.shape)
            constant, slope = variance_line(inverse, means.shapes / size[:, None])
            start = constant * start + slope * self._if_independent
        before = np.where(np.arange(known.shape[1]) < adoption[:, None], means.shapes, np.nan)
        changes = Changes(before, first_adoption(self._targets.panel))
        self._of_means = changes.variances(start, np.ones((len(start), 1)))[0]
        spreads = np.broadcast_to(np.sqrt(self._of_means)[:, None], known.shape)
        return replace(means, spreads=spreads)

    def split_by_cluster(self, surprises: np.ndarray) -> None:
        """What a part's own units do not explain of the variance of its mean, they share."""
        if not self._has_parts:
            return
        adding, loadings = adding_by(self.parts), self._loadings[:, None]
        precisions = self.usable / self.scales[:, None] ** 2
        totals = adding @ (precisions * loadings**2)
        if freedom := self.usable.sum() - np.count_nonzero(totals):
            shocks = adding @ (precisions * loadings * surprises) / np.maximum(totals, 1e-300)
            within = np.sum(precisions * (surprises - loadings * shocks[self.parts]) ** 2) / freedom
        else:  # no two units of a part are seen together
            within = np.mean(self._of_means / self._if_independent)
        self.scales = self.scales * np.sqrt(within)
        left = np.maximum(self._of_means - within * self._if_independent, 0.0)
        self.shared = self._loadings * np.sqrt(left)[self.parts]

    @property
    def cell_variance(self) -> np.ndarray:
        """For each unit, that of one surprise."""
        return self.scales**2 if self.shared is None else self.scales**2 + self.shared**2

    @property
    def adding_shared(self) -> Any:
        """The sparse matrix that turns the units' weights into those on their clusters' shocks."""
        return adding_by(self._clusters, self.shared)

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
        if self.shared is not None:
            result += np.sum((self.adding_shared @ weights) ** 2, axis=0)
        return result

    def loadings(self, weights: np.ndarray) -> np.ndarray:
        """A vector whose inner products are the covariances of weighted sums of whole paths."""
        exposures = weights @ self.root
        separate = (exposures * self.scales[:, None]).ravel()
        if self.shared is None:
            return separate
        return np.append(separate, self.adding_shared @ exposures)
