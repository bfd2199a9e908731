"""Priors for Route A, from a mean, from benchmarks, or from a statement of belief."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import is_between
from ..numerics.checks import checked_array
from ..sensitivity import formulas
from ..sensitivity.benchmarks import Benchmarks
from .distributions import Prior, named
from .entropy import most_spread_beta
from .links import CAP, CLIP, check_kappa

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
