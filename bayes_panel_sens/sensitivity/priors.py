"""Priors for Route A, from a mean, from benchmarks, or from a statement of belief."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from .._bayes.distributions import Prior, named
from .._numerics.checks import checked_array
from ..errors import is_between
from . import formulas
from .benchmarks import Benchmarks
from .links import CAP, CLIP, check_kappa

# The Beta distribution of largest entropy with a given mass in an interval.
#
# Two shapes less one condition leave a curve. It is traced over the whole range of concentrations
# before anything is refined, because a local optimiser stops wherever it first meets the condition.


_LOG_CONCENTRATIONS = (-8.0, 30.0)
_POINTS, _ZOOMS = 121, 6


def _shapes(logit_mean: np.ndarray, log_concentration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    concentration = np.exp(log_concentration)
    return concentration * special.expit(logit_mean), concentration * special.expit(-logit_mean)


def _entropy(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    total = special.psi(a + b)
    return (
        special.betaln(a, b)
        + (a - 1) * (total - special.psi(a))
        + (b - 1) * (total - special.psi(b))
    )


def most_spread_beta(low: float, high: float, mass: float) -> tuple[float, float] | None:
    """The two shapes; None if no concentration in range can meet the condition."""

    def excess(logit_mean: np.ndarray, log_concentration: np.ndarray) -> np.ndarray:
        a, b = _shapes(logit_mean, log_concentration)
        return special.betainc(a, b, high) - special.betainc(a, b, low) - mass

    inside = special.logit(np.linspace(low, high, 13)[1:-1])
    means = np.union1d(np.linspace(-25, 25, 101), inside)
    concentrations = np.linspace(*_LOG_CONCENTRATIONS, _POINTS)
    best, best_entropy = None, -np.inf
    for _ in range(_ZOOMS):
        grid = np.stack(np.meshgrid(means, concentrations))
        enough = excess(*grid) > 0
        across, down = enough[:, 1:] != enough[:, :-1], enough[1:] != enough[:-1]
        first = np.hstack([grid[:, :, :-1][:, across], grid[:, :-1][:, down]])
        last = np.hstack([grid[:, :, 1:][:, across], grid[:, 1:][:, down]])
        if not first.size:
            break
        side = excess(*first) > 0
        for _ in range(40):  # bisect every edge of the grid that the curve crosses
            middle = (first + last) / 2
            same = (excess(*middle) > 0) == side
            first, last = np.where(same, middle, first), np.where(same, last, middle)
        entropies = _entropy(*_shapes(*first))
        if entropies.max() > best_entropy:
            best, best_entropy = first[:, entropies.argmax()], entropies.max()
        assert best is not None
        means, concentrations = _around(means, best[0]), _around(concentrations, best[1])
    if best is None:
        return None
    a, b = _shapes(*best)
    return float(a), float(b)


def _around(line: np.ndarray, point: float) -> np.ndarray:
    """A finer line that covers a few steps on each side of a point."""
    at = int(np.searchsorted(line, point))
    return np.union1d(
        np.linspace(line[max(at - 3, 0)], line[min(at + 2, len(line) - 1)], 41), point
    )


# Priors for Route A, from a mean, from benchmarks, or from a statement of belief.


__all__ = ["beta", "elicit", "from_benchmarks"]


def _check_share(name: str, value: Any) -> None:
    if not is_between(value, 0, 1):
        raise ValueError(f"{name}={value!r} must lie strictly between 0 and 1.")


def beta(mean: float, concentration: float = 20.0) -> Prior:
    """The Beta distribution with this mean, whose two shapes sum to ``concentration``."""
    _check_share("mean", mean)
    checked_array("concentration", concentration, "positive")
    return named("beta", mean * concentration, (1 - mean) * concentration)


def from_benchmarks(
    benchmarks: Benchmarks, kappa: float = 2.5, concentration: float = 20.0
) -> tuple[Prior, Prior]:
    """A pair of Beta priors whose means have ``kappa`` times the strongest benchmark's odds.

    Weak benchmarks give a prior that calls almost any estimate robust. Unit-level ones always
    do, because their alpha side is zero.
    """
    check_kappa(kappa)
    means = formulas.odds_multiplier(np.clip(benchmarks.strongest(), CLIP, 1 - CLIP), kappa)
    outcome, alpha = (beta(float(min(mean, CAP)), concentration) for mean in means)
    return outcome, alpha


def elicit(below: float, probability: float = 0.9, *, above: float = 0.0) -> Prior:
    """The most spread-out Beta with ``probability`` between ``above`` and ``below``.

    That is the one of largest entropy among all that agree with the statement.

    Examples
    --------
    "I am 90% sure that it is below 0.1":

    >>> round(float(elicit(0.1, 0.9).cdf(0.1)), 2)
    0.9
    """
    _check_share("below", below)
    _check_share("probability", probability)
    if not 0 <= above < below:
        raise ValueError(f"above={above!r} must be at least 0 and less than below={below!r}.")
    shapes = most_spread_beta(above, below, probability)
    if shapes is None:
        raise ValueError(
            f"No Beta was found with {probability:g} between {above:g} and {below:g}. Give "
            "a mean and a concentration to priors.beta instead."
        )
    return named("beta", *shapes)
