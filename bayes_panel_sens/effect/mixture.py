"""Distributions of an effect or a bias, with probabilities and quantiles that need no draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .._bayes.distributions import Prior

#: ``merged`` joins components whose standard deviations are this close on the log scale, and whose
#: means differ by under the second number of standard deviations, or by under the third as a share
#: of their distance from the centre. Quantiles move by about 0.1% of the interval at most.
_LOG_SD_STEP, _MEAN_STEP, _RELATIVE_STEP = 0.15, 0.5, 0.05
#: Probabilities at which a histogram has edges, dense towards both ends.
_EDGE_LEVELS = special.ndtr(np.linspace(-6, 6, 401))


class Mixture(NamedTuple):
    """A mixture of normals, with exact probabilities and quantiles.

    The three arrays broadcast against each other, and the weights sum to one.
    """

    means: np.ndarray
    sds: np.ndarray
    weights: np.ndarray

    @property
    def mean(self) -> float:
        return float(np.sum(self.weights * self.means))

    def below(self, value: float) -> float:
        return min(float(np.sum(self.weights * special.ndtr((value - self.means) / self.sds))), 1.0)

    def above(self, value: float) -> float:
        """Not one less ``below``, which would round a small probability to zero."""
        return Mixture(-self.means, self.sds, self.weights).below(-value)

    def quantile(self, probability: float) -> float:
        from scipy.optimize import brentq

        goal = special.ndtri(probability)
        own = self.means + goal * self.sds  # it lies among the components' own quantiles
        least = float(np.min(self.sds))

        def excess(value: float) -> float:  # on the probit scale, where it is nearly a line
            return float(special.ndtri(np.clip(self.below(value), 1e-300, 1 - 1e-16)) - goal)

        ends = own.min() - least, own.max() + least
        return float(brentq(excess, *ends, xtol=1e-10 * least, maxiter=500))

    def interval(self, level: float) -> tuple[float, float]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def density(self, values: np.ndarray) -> np.ndarray:
        # By hand: importing scipy.stats would add 0.4 seconds to every report.
        heights = self.weights / (self.sds * np.sqrt(2 * np.pi))
        scores = ((value - self.means) / self.sds for value in values)
        return np.array([np.sum(heights * np.exp(-(each**2) / 2)) for each in scores])

    def merged(self, blur: float = 0.0) -> Mixture:
        """Nearly the same mixture in few components: like ones become one with their moments.

        ``blur`` is the standard deviation of a noise that will be added, and hide finer detail.
        """
        means, sds, weights = (each.ravel() for each in np.broadcast_arrays(*self))
        kept = weights > 0
        means, sds, weights = means[kept], sds[kept], weights[kept]
        widths, centre = np.sqrt(sds**2 + blur**2), weights @ means
        row = np.rint(np.log(widths / widths.min()) / _LOG_SD_STEP)
        reach = widths.min() * np.exp(_LOG_SD_STEP * row) * _MEAN_STEP / _RELATIVE_STEP
        column = np.rint(np.arcsinh((means - centre) / reach) / _RELATIVE_STEP)
        cell = (row * (np.ptp(column) + 1) + column - column.min()).astype(int)
        cell = np.cumsum(np.bincount(cell) > 0)[cell] - 1  # without the empty cells

        totals = np.bincount(cell, weights)
        centres = np.bincount(cell, weights * means) / totals
        variances = np.bincount(cell, weights * (sds**2 + (means - centres[cell]) ** 2)) / totals
        return Mixture(centres, np.sqrt(variances), totals)

    def less(self, bias: Mixture) -> Mixture:
        """The distribution of this less an independent ``bias``. Both must be ``merged``."""
        means, sds, weights = (each[:, None] for each in bias)
        sds = np.sqrt(self.sds**2 + sds**2)
        return Mixture(self.means - means, sds, self.weights * weights).merged()

    def times_prior(self, prior: Prior) -> Histogram:
        """The posterior that takes this for its likelihood: equation (28).

        The first edges cover the prior, the likelihood and what lies between them. Each later
        round adds edges at the posterior's own quantiles.
        """
        means, sds, weights = self.merged()
        quantiles = prior.ppf(_EDGE_LEVELS)
        around = self.quantile(0.5) + sds.min() * np.sinh(np.linspace(-10, 10, 401))
        between = np.linspace(prior.ppf(0.5), around[200], 101)
        edges = np.unique(np.concatenate([quantiles, around, between]))
        for _ in range(3):
            middles = (edges[1:] + edges[:-1]) / 2
            squares = ((middles[:, None] - means) / sds) ** 2
            log_masses = special.logsumexp(-squares / 2, b=weights / sds, axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):  # outside the prior's support
                log_masses += prior.logpdf(middles) + np.log(np.diff(edges))
            masses = special.softmax(np.where(np.isnan(log_masses), -np.inf, log_masses))
            result = Histogram(edges, masses)
            edges = np.union1d(edges, result.quantiles(_EDGE_LEVELS))
        return result


class Histogram(NamedTuple):
    """A distribution that is uniform between its ``edges``, with the methods of a ``Mixture``."""

    edges: np.ndarray
    masses: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.masses @ (self.edges[1:] + self.edges[:-1]) / 2)

    @property
    def _cumulative(self) -> np.ndarray:
        return np.minimum(np.append(0.0, np.cumsum(self.masses)), 1.0)

    def below(self, value: float) -> float:
        return float(np.interp(value, self.edges, self._cumulative))

    def above(self, value: float) -> float:
        return Histogram(-self.edges[::-1], self.masses[::-1]).below(-value)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        return np.interp(probabilities, self._cumulative, self.edges)

    def quantile(self, probability: float) -> float:
        return float(self.quantiles(np.array(probability)))

    def interval(self, level: float) -> tuple[float, float]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def density(self, values: np.ndarray) -> np.ndarray:
        heights = np.pad(self.masses / np.diff(self.edges), 1)
        return heights[np.searchsorted(self.edges, values)]
