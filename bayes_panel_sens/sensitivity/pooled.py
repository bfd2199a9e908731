"""Route B's Beta family and power posterior, under a prior learned from published studies.

This goes beyond the paper. Across studies, both partial R² of a real covariate are about
proportional to ``s / M``, the estimate's noise over its Riesz scale. So one prior can serve panels
of every size. On each side, by (27a) of docs/method.md and with ``omega`` of (P11):

    logit_mean ~ Normal(log(s / M) + offset, spread)
    log_shape  ~ Normal(log(shape), shape_spread)
    a benchmark's partial R² ~ Beta(a, b)^omega,  a = exp(log_shape),  b = a exp(-logit_mean)

A hidden confounder is a new draw from that Beta. Arrays have the two sides in their last axis.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._bayes.chains import SIDES
from .._bayes.distributions import Prior, named
from .._utils.display import p_text
from ..estimators.fit import Fit
from ..notes import Code, Note
from ..options import Thresholds
from . import formulas, gates
from .benchmarks import Benchmarks


class SidePrior(NamedTuple):
    offset: float
    spread: float
    shape: float
    shape_spread: float


#: For the outcome side and the alpha side. ``benchmarks/pooled_prior.py`` fits them.
PUBLISHED = (SidePrior(-1.25, 0.89, 0.36, 0.2), SidePrior(-1.39, 1.35, 0.36, 0.26))
PARAMETERS = ("logit_mean", "log_shape")

#: Benchmarks are kept within these. Shapes are well under one, so values far below Route B's
#: ``CLIP`` are common, and clipping there would raise the mean.
_LEAST, _MOST = 1e-9, 1 - 1e-6
#: The first grid reaches this many prior standard deviations. A second covers its likely cells:
#: those whose log density is within the next number of the largest.
_REACH, _NEGLIGIBLE = 12.0, 14.0
_CELLS = (41, 17)
#: The predictive distribution is tabulated at these log odds.
_LOG_ODDS = np.linspace(-36, 12, 241)
#: Draws for M1, whose p-value then has an error of about 0.01.
_M1_DRAWS = 300
#: The benchmarks conflict with the prior at this z, which is a two-sided 1% test.
_CONFLICT = 2.58


def beta_shapes(logit_mean: np.ndarray, log_shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.exp(log_shape), np.exp(log_shape - logit_mean)


def log_likelihood(
    shares: np.ndarray, omega: float, logit_mean: np.ndarray, log_shape: np.ndarray
) -> np.ndarray:
    """Equation (P11) for one side's benchmarks, at each pair of parameters."""
    a, b = beta_shapes(logit_mean, log_shape)
    kernel = (a - 1) * np.log(shares).sum() + (b - 1) * np.log1p(-shares).sum()
    return omega * (kernel - len(shares) * special.betaln(a, b))


class _Grid(NamedTuple):
    """One side's posterior. ``points`` is parameters x cells, and ``widths`` are a cell's."""

    points: np.ndarray
    weights: np.ndarray
    widths: np.ndarray


def _grid(priors: list[Prior], shares: np.ndarray, omega: float) -> _Grid:
    centres, sds = np.transpose([each.parameters for each in priors])
    low, high = centres - _REACH * sds, centres + _REACH * sds
    for _ in range(2):
        points = np.reshape(np.meshgrid(*map(np.linspace, low, high, _CELLS)), (2, -1))
        widths = (high - low) / (np.array(_CELLS) - 1)
        density = log_likelihood(shares, omega, *points)
        density += priors[0].logpdf(points[0]) + priors[1].logpdf(points[1])
        likely = density > density.max() - _NEGLIGIBLE
        low, high = points[:, likely].min(axis=1) - widths, points[:, likely].max(axis=1) + widths
    return _Grid(points[:, likely], special.softmax(density[likely]), widths)


def _predictive_cdf(grid: _Grid) -> np.ndarray:
    """Of a new benchmark, at ``_LOG_ODDS``.

    Between its ends it sums the density, which is fifty times as fast as ``betainc``.
    """
    a, b = beta_shapes(*grid.points)
    first, last = (
        grid.weights @ special.betainc(a, b, x) for x in special.expit(_LOG_ODDS[[0, -1]])
    )
    middles = (_LOG_ODDS[1:] + _LOG_ODDS[:-1])[:, None] / 2
    logs = special.log_expit(middles * [1, -1]) @ np.array([a, b]) - special.betaln(a, b)
    inside = np.append(0.0, np.cumsum(np.exp(logs) @ grid.weights))
    return first + (last - first) * inside / inside[-1]


@dataclass(frozen=True, eq=False)
class Pooled:
    """The population of a study's covariates, and so the partial R² of one more like them.

    Attributes
    ----------
    pairs : DataFrame
        The benchmarks' ``r2_outcome`` and ``r2_alpha``. It may have no rows.
    p_eff : float
    ratio : float
        ``s / M``.
    prior : pair of SidePrior
    """

    pairs: pd.DataFrame
    p_eff: float
    ratio: float
    prior: tuple[SidePrior, ...] = PUBLISHED

    @cached_property
    def observed(self) -> np.ndarray:
        return np.clip(self.pairs.to_numpy(float), _LEAST, _MOST)

    @property
    def omega(self) -> float:
        return self.p_eff / max(len(self.pairs), 1)

    @cached_property
    def priors(self) -> dict[str, list[Prior]]:
        """Each parameter's prior on each side."""
        centre = np.log(self.ratio)
        return {
            "logit_mean": [named("normal", centre + p.offset, p.spread) for p in self.prior],
            "log_shape": [named("normal", np.log(p.shape), p.shape_spread) for p in self.prior],
        }

    @cached_property
    def _grids(self) -> list[_Grid]:
        return [
            _grid([self.priors[name][side] for name in PARAMETERS], shares, self.omega)
            for side, shares in enumerate(self.observed.T)
        ]

    @cached_property
    def _cdfs(self) -> list[np.ndarray]:
        return [_predictive_cdf(grid) for grid in self._grids]

    def quantiles(self, side: int, levels: np.ndarray) -> np.ndarray:
        """Of one side's partial R² for a new covariate."""
        return special.expit(np.interp(levels, self._cdfs[side], _LOG_ODDS))

    def without_benchmarks(self) -> Pooled:
        return replace(self, pairs=self.pairs.iloc[:0], p_eff=0.0)

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        """The posterior's parameters, and a ``new_pair`` from the population that each gives."""
        sides = []
        for grid in self._grids:
            cells = rng.choice(len(grid.weights), count, p=grid.weights)
            offsets = (rng.random((2, count)) - 0.5) * grid.widths[:, None]
            sides.append(grid.points[:, cells] + offsets)
        logit_mean, log_shape = np.stack(sides, axis=-1)
        new_pair = np.clip(rng.beta(*beta_shapes(logit_mean, log_shape)), 1e-300, 1 - 1e-16)
        return {"logit_mean": logit_mean, "log_shape": log_shape, "new_pair": new_pair}

    def pointwise_log_likelihood(self, logit_mean: np.ndarray, log_shape: np.ndarray) -> np.ndarray:
        """Tempered, and shaped (..., benchmarks, sides)."""
        a, b = beta_shapes(logit_mean[..., None, :], log_shape[..., None, :])
        kernel = (a - 1) * np.log(self.observed) + (b - 1) * np.log1p(-self.observed)
        return self.omega * (kernel - special.betaln(a, b))

    def replicates(
        self, logit_mean: np.ndarray, log_shape: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """New benchmarks in that shape, from the population itself and so not tempered."""
        shapes = beta_shapes(logit_mean[..., None, :], log_shape[..., None, :])
        return rng.beta(*shapes, (*logit_mean.shape[:-1], *self.observed.shape))

    @cached_property
    def m1(self) -> np.ndarray:
        """The paper's posterior-predictive p-value on each side. Its draws never change."""
        rng = np.random.default_rng(0)
        draws = self.draw(rng, _M1_DRAWS)
        shapes = beta_shapes(*(draws[name][:, None] for name in PARAMETERS))
        levels = special.betainc(*shapes, self.observed)
        return gates.m1_p_values(levels, rng.random(levels.shape), self.omega)

    def conflict(self, side: int) -> float:
        """How far the benchmarks move ``logit_mean``, over how far the prior expects them to.

        If the prior is right, the posterior's mean varies by the variance that the data remove.
        """
        grid, (centre, sd) = self._grids[side], self.priors["logit_mean"][side].parameters
        mean = grid.weights @ grid.points[0]
        removed = sd**2 - grid.weights @ (grid.points[0] - mean) ** 2
        return float((mean - centre) / np.sqrt(max(removed, 0.1 * sd**2)))

    def notes(self) -> Iterator[Note]:
        """Where the benchmarks do not fit the family, or the prior."""
        if len(self.pairs) >= 3 and (p := self.m1.min()) < Thresholds.m1:
            side = SIDES[self.m1.argmin()]
            yield Note(
                Code.BENCHMARKS_MISFIT,
                f"The model for hidden confounders fits this study's covariates badly (check M1, "
                f"{side} side, {p_text(p)}). Compare it with confounders.like for the strongest.",
                side=side,
                p=p,
            )
        for at, side in enumerate(SIDES):
            if abs(z := self.conflict(at)) > _CONFLICT:
                way, size = ("strongly", "small") if z > 0 else ("weakly", "large")
                what = "the estimator's weights" if at else "the outcome"
                yield Note(
                    Code.PRIOR_CONFLICT,
                    f"This study's covariates go far more {way} with {what} than those of the "
                    "published studies behind the prior. The allowance for hidden confounders lies "
                    f"between the two, and is {size} beside what the covariates alone would give.",
                    side=side,
                    z=z,
                )


def pairs_to_pool(fit: Fit, benchmarks: Benchmarks, scale: float) -> pd.DataFrame:
    """The counted pairs. One whose refit exceeds its bound is raised until the two are equal.

    The bound holds the estimator's weights fixed, and those that are learned from the outcome or
    the covariates move in a refit. Both odds are raised by one factor.
    """
    pairs = benchmarks.pairs.astype(float)
    if fit.kind.removes_covariates and not fit.kind.learns_weights:
        return pairs
    moved = benchmarks.table.loc[pairs.index, "moved"].abs().fillna(0.0).to_numpy(float) / scale
    shares = np.clip(pairs.to_numpy(), _LEAST, _MOST)
    outcome, alpha = (shares / (1 - shares)).T
    # With odds k y and k a, the squared bound over M is k^2 y a / (1 + k y). Solve that for k.
    half = moved**2 / (2 * alpha)
    factor = half + np.sqrt(half**2 + moved**2 / (outcome * alpha))
    raised = formulas.odds_multiplier(shares, np.maximum(factor, 1.0)[:, None])
    return pairs.mask(np.column_stack([factor > 1] * 2), raised)
