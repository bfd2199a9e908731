"""Every unit's untreated path, made ready to show how paths vary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import PanelError
from ..fitting.prepare import complete_covariates
from ..numerics.fixed_effects import FixedEffects, Regression
from ..numerics.groups import rows_by_group
from ..numerics.many_way import ManyWay
from ..numerics.path_covariance import PathCovariance, path_covariance
from ..panel.core import Panel

#: With fewer degrees of freedom within groups than this, the gaps between groups join in.
_LEAST_FREEDOM = 4
#: A smaller share of a variance is rounding error.
_NOTHING = 1e-8
_TOO_FEW = "There are too few untreated units to measure how their paths vary."
NO_NOISE = "The untreated units' paths have no noise to measure."


@dataclass(frozen=True, eq=False)
class Paths:
    """``shapes`` are residuals from the fixed effects, NaN where unknown, and ``levels`` the unit
    effects. ``spreads`` are the cells' relative standard deviations.
    """

    shapes: np.ndarray
    levels: np.ndarray
    spreads: np.ndarray

    @classmethod
    def untreated(
        cls, panel: Panel, covariates: Sequence[str] = (), variances: np.ndarray | None = None
    ) -> Paths:
        """The untreated cells, net of covariates and absorbed effects. Unit trends stay in.

        If those cells leave no residual, as where every dose is positive, all cells are used, net
        of the dose. With the units' ``variances``, the noisy ones have less say in the effects.
        """
        cells, spreads = panel.untreated, np.ones(panel.shape)
        if variances is None:
            panel = panel.in_population("cells")
        else:
            panel = replace(panel, weights=1 / variances)
            spreads *= np.sqrt(variances)[:, None]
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
        freedom = cells.sum() - effects.rank - slopes
        if freedom < 1:
            raise PanelError(_TOO_FEW)
        shapes = two_way.deviations(outcome)
        levels = outcome.mean(axis=1) - shapes.mean(axis=1)
        if panel.absorbed:
            relative = np.where(cells, kept / kept[cells].mean(), 1.0)
            shapes = effects.deviations(outcome) / np.sqrt(relative)
        shapes *= np.sqrt((cells.sum() - two_way.rank) / freedom)
        shapes = np.where(cells, panel.without_dust(shapes), np.nan)
        return cls(shapes, levels, spreads)

    def take(self, rows: np.ndarray) -> Paths:
        return Paths(self.shapes[rows], self.levels[rows], self.spreads[rows])

    def means(self, groups: Sequence[np.ndarray], weights: np.ndarray | None = None) -> Paths:
        """The mean path of each set of rows, with the spread of a mean of independent ones."""
        shapes, spreads = np.ones((2, len(groups), self.shapes.shape[1]))
        for at, rows in enumerate(groups):
            parts = ~np.isnan(self.shapes[rows]) * (1.0 if weights is None else weights[rows, None])
            totals = np.where(parts.any(axis=0), parts.sum(axis=0), np.nan)
            shapes[at] = np.nansum(parts * self.shapes[rows], axis=0) / totals
            spreads[at] = np.linalg.norm(parts * self.spreads[rows], axis=0) / totals
        levels = np.array([self.levels[rows].mean() for rows in groups])
        return Paths(shapes, levels, np.nan_to_num(spreads, nan=1.0))

    def centred(self) -> tuple[np.ndarray, np.ndarray]:
        """Standardised paths about their mean path, and the degrees of freedom that each keeps."""
        known = ~np.isnan(self.shapes)
        known &= known.sum(axis=0) > 1
        rows = known.any(axis=1)
        if not rows.any():
            return np.empty((0, known.shape[1])), np.empty(0)
        if (known == known[0]).all() and (self.spreads == self.spreads[:, :1]).all():
            spreads = self.spreads[:, :1]  # each row has one, so a weighted mean will do
            shares = spreads[:, 0] ** -2 / np.sum(spreads**-2)
            paths, kept = self.shapes - shares @ self.shapes, np.maximum(1 - shares, 1e-12)
            paths += (self.levels - shares @ self.levels)[:, None]
            return paths / (spreads * np.sqrt(kept)[:, None]), kept
        known, spreads = known[rows], self.spreads[rows]
        effects = FixedEffects(known, spreads**-2)
        values = np.where(known, self.shapes[rows], 0.0)
        deviations = effects.deviations(values)
        levels = self.levels[rows] + (values - deviations).mean(axis=1)
        levels -= np.average(levels, weights=effects.weights.sum(axis=1))
        # A cell pulls the mean towards itself, and keeps only this share of its variance.
        kept = 1 - effects.weights / np.maximum(effects.weights.sum(axis=0), 1e-300)
        factors = np.where(known, 1 / (spreads * np.sqrt(np.maximum(kept, 1e-12))), np.nan)
        paths = deviations * factors + (levels * np.nanmean(factors, axis=1))[:, None]
        return paths, np.mean(kept, axis=1, where=known)

    def within(self, groups: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """``centred`` for each group of two or more."""
        return [self.take(rows).centred() for rows in rows_by_group(groups) if len(rows) > 1]

    def covariance(
        self, adoption: np.ndarray, free_levels: bool = False, worth: float = 1.0
    ) -> PathCovariance:
        """How paths vary about their cohort's, so that cohorts' differences are not noise.

        Each path is ``worth`` so many independent ones.
        """
        parts = [(paths, worth * counts) for paths, counts in self.within(adoption)]
        if is_few := freedom_of(parts) < _LEAST_FREEDOM:
            for start in np.unique(adoption)[:-1]:
                sides = np.flatnonzero(adoption == start), np.flatnonzero(adoption > start)
                parts.append(self.means(sides).centred())
        # Free levels are for predicting, and a covariance that learned a gap would predict it.
        return covariance_of(parts, free_levels, smooth_only=free_levels and is_few)


def _left_by_absorbed(panel: Panel, cells: np.ndarray) -> np.ndarray:
    """The share of each cell's two-way residual variance that the absorbed effects leave."""
    if not panel.absorbed:
        return cells.astype(float)
    weights = cells * (1.0 if panel.relative_weights is None else panel.relative_weights)
    two_way, full = (
        1 - ManyWay(weights, absorbed, None).leverage()
        for absorbed in ([], list(panel.absorbed.values()))
    )
    full[full < _NOTHING] = 0.0
    return cells * np.divide(full, two_way, out=np.ones(cells.shape), where=two_way > _NOTHING)


def freedom_of(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
    """The degrees of freedom in centred paths of two periods or more."""
    return round(sum(counts @ (np.isfinite(paths).sum(axis=1) > 1) for paths, counts in parts), 9)


def covariance_of(
    parts: Sequence[tuple[np.ndarray, np.ndarray]],
    free_levels: bool = False,
    smooth_only: bool = False,
) -> PathCovariance:
    if not freedom_of(parts):
        raise PanelError(_TOO_FEW)
    paths, counts = (np.concatenate(each) for each in zip(*parts, strict=True))
    ranges = np.nanmax(paths, axis=1) - np.nanmin(paths, axis=1)
    if ranges.max() <= 1e-12 * np.nanmax(np.abs(paths)):
        raise PanelError(NO_NOISE)
    return path_covariance(paths, counts, free_levels, smooth_only)
