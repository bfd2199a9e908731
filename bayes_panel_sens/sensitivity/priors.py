"""Priors for Route A, from a mean, from benchmarks, or from a statement of belief."""

import numpy as np
from scipy.special import betaln, logit, psi

from .._bayes.distributions import Prior, named
from .._numerics.checks import checked_array
from ..errors import is_between
from . import formulas
from .benchmarks import Benchmarks
from .families import BetaMargin
from .links import CAP, CLIP, check_kappa

__all__ = ["beta", "elicit", "from_benchmarks"]


def _check_share(name: str, value: object) -> None:
    if not is_between(value, 0, 1):
        raise ValueError(f"{name}={value!r} must lie strictly between 0 and 1.")


def beta(mean: float, concentration: float = 20.0) -> Prior:
    """The Beta distribution with this mean, whose two shapes sum to ``concentration``.

    It is one side of equation (P7), Route A's Beta priors.
    """
    _check_share("mean", mean)
    checked_array("concentration", concentration, "positive")
    return named("beta", mean * concentration, (1 - mean) * concentration)


def from_benchmarks(
    benchmarks: Benchmarks, kappa: float = 2.5, concentration: float = 20.0
) -> tuple[Prior, Prior]:
    """A pair of Beta priors whose means have ``kappa`` times the strongest benchmark's odds.

    This is equation (P9), Route A's calibration. Weak benchmarks give a prior that calls almost
    any estimate robust. Unit-level ones always do, because their alpha side is zero.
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
    shapes = _max_entropy_beta(above, below, probability)
    if shapes is None:
        raise ValueError(
            f"No Beta was found with {probability:g} between {above:g} and {below:g}. Give "
            "a mean and a concentration to priors.beta instead."
        )
    return named("beta", *shapes)


def _max_entropy_beta(low: float, high: float, mass: float) -> tuple[float, float] | None:
    """The shapes of the Beta of largest entropy with this mass in the interval; None if none has.

    The Betas with that mass form a curve in the plane of logit mean and log concentration. The
    whole curve is traced on a grid, which then zooms in on its best point. A local optimiser, such
    as PreliZ's ``maxent``, can stop far short: for 90% below 0.01 it gives Beta(2.7, 480), where
    Beta(1.7, 338) has more entropy.
    """

    def has_more(points: np.ndarray) -> np.ndarray:
        candidates = BetaMargin(*points)
        return candidates.cdf(high) - candidates.cdf(low) > mass

    inside = logit(np.linspace(low, high, 13)[1:-1])
    means = np.union1d(np.linspace(-25, 25, 101), inside)
    log_concentrations = np.linspace(-8, 30, 121)
    best, best_entropy = None, -np.inf
    for _ in range(6):  # each grid zooms in on the best point so far
        grid = np.stack(np.meshgrid(means, log_concentrations))
        enough = has_more(grid)
        across, down = enough[:, 1:] != enough[:, :-1], enough[1:] != enough[:-1]
        first = np.hstack([grid[:, :, :-1][:, across], grid[:, :-1][:, down]])
        last = np.hstack([grid[:, :, 1:][:, across], grid[:, 1:][:, down]])
        if not first.size:
            break
        side = has_more(first)
        for _ in range(40):  # bisect every edge of the grid that the curve crosses
            middle = (first + last) / 2
            same = has_more(middle) == side
            first, last = np.where(same, middle, first), np.where(same, last, middle)
        entropies = _entropy(BetaMargin(*first))
        if entropies.max() > best_entropy:
            best, best_entropy = first[:, entropies.argmax()], entropies.max()
        assert best is not None
        means, log_concentrations = _around(means, best[0]), _around(log_concentrations, best[1])
    if best is None:
        return None
    found = BetaMargin(*best)
    return float(found.a), float(found.b)


def _entropy(betas: BetaMargin) -> np.ndarray:
    """Written out, because SciPy's is 0 for some large shapes, such as Beta(2, 1e7)."""
    a, b = betas.a, betas.b
    total = psi(a + b)
    return betaln(a, b) + (a - 1) * (total - psi(a)) + (b - 1) * (total - psi(b))


def _around(line: np.ndarray, point: float) -> np.ndarray:
    """A finer line that covers a few steps on each side of a point."""
    at = int(np.searchsorted(line, point))
    first, last = line[max(at - 3, 0)], line[min(at + 2, len(line) - 1)]
    return np.union1d(np.linspace(first, last, 41), point)
