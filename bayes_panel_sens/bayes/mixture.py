"""A mixture of normals, with exact probabilities and quantiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special


class Mixture(NamedTuple):
    """The three arrays broadcast against each other, and the weights sum to one."""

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

        def excess(value: float) -> float:  # on this scale the function is nearly straight
            return float(special.ndtri(np.clip(self.below(value), 1e-300, 1 - 1e-16)) - goal)

        return float(brentq(excess, own.min() - least, own.max() + least, xtol=1e-10 * least))

    def interval(self, level: float) -> tuple[float, float]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def density(self, values: np.ndarray) -> np.ndarray:
        heights = self.weights / (self.sds * np.sqrt(2 * np.pi))
        scores = ((value - self.means) / self.sds for value in values)
        return np.array([np.sum(heights * np.exp(-(each**2) / 2)) for each in scores])
