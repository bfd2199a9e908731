"""The bound and its robustness values, on plain numbers or arrays.

``scale`` is the Riesz scale M, in the outcome's units. Where ``r2_alpha`` is left out, the
confounder is equally strong on both sides. For a published regression, M is the classical
standard error times the square root of the residual degrees of freedom. With ``df``, a
confidence interval takes that t quantile in place of the normal one. Equation numbers are those
of docs/method.md, where a P marks Nakakita and Hoshino's.

>>> round(nullification(effect=-15.6, scale=282), 3)
0.054
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.checks import checked_array
from .._numerics.quantiles import critical
from ..errors import check_level

__all__ = [
    "adjusted_estimate",
    "bound",
    "equal_strength",
    "identified_set",
    "nullification",
    "odds_multiplier",
    "scaled_critical",
    "scaled_effect",
    "significance",
]

#: A float from plain numbers, and an array from arrays.
Numbers = Any


def _plain(array: np.ndarray) -> Numbers:
    return float(array) if np.ndim(array) == 0 else array


def bound(scale: ArrayLike, r2_outcome: ArrayLike, r2_alpha: ArrayLike | None = None) -> Numbers:
    """The largest bias from a confounder with these partial R².

    Equation (P3), the bias bound: ``M sqrt(r2_outcome r2_alpha / (1 - r2_alpha))``.
    """
    outcome = alpha = checked_array("r2_outcome", r2_outcome, "a share from 0 to 1")
    if r2_alpha is not None:
        alpha = checked_array("r2_alpha", r2_alpha, "a share from 0 to 1")
    with np.errstate(divide="ignore", invalid="ignore"):
        squared = np.where(outcome > 0, outcome * alpha / (1 - alpha), 0.0)
    return _plain(checked_array("scale", scale, "positive") * np.sqrt(squared))


def scaled_effect(effect: ArrayLike, scale: ArrayLike) -> Numbers:
    """Equation (P4), the scaled effect K: the absolute effect in units of the scale."""
    size = np.abs(checked_array("effect", effect, "a finite number"))
    return _plain(size / checked_array("scale", scale, "positive"))


def scaled_critical(
    se: ArrayLike, scale: ArrayLike, level: float = 0.95, *, df: float | None = None
) -> Numbers:
    """Equation (P5), the scaled critical value c: the interval's half-width over the scale."""
    check_level(level)
    if df is not None:
        checked_array("df", df, "positive")
    margin = critical(level, df) * checked_array("se", se, "zero or more")
    return _plain(margin / checked_array("scale", scale, "positive"))


def _robustness_value(k: ArrayLike) -> Numbers:
    """Equation (P6), the robustness value: the ``r`` with ``r^2 / (1 - r) = k^2``.

    It is rearranged, because the paper's difference of two terms loses its digits for a large k.
    """
    with np.errstate(divide="ignore", over="ignore"):
        return _plain(2 / (1 + np.hypot(1, np.divide(2, k))))


def nullification(effect: ArrayLike, scale: ArrayLike) -> Numbers:
    """The smallest equal strength that can move the estimate to zero.

    Equation (P6), the robustness value, for the estimate itself (the paper's q = 0).
    """
    return _robustness_value(scaled_effect(effect, scale))


def significance(
    effect: ArrayLike,
    se: ArrayLike,
    scale: ArrayLike,
    level: float = 0.95,
    *,
    df: float | None = None,
) -> Numbers:
    """The smallest equal strength that can put zero in the ``level`` confidence interval.

    Equation (P6), the robustness value, for the interval's nearer end (the paper's q = 1).
    """
    margin = scaled_effect(effect, scale) - scaled_critical(se, scale, level, df=df)
    return _robustness_value(np.maximum(margin, 0.0))


def equal_strength(r2_outcome: ArrayLike, r2_alpha: ArrayLike) -> Numbers:
    """RV_U: the one partial R² on both sides that gives the same bound as this pair.

    Equation (P6), the robustness value, with the pair's bound in place of the effect.
    """
    return _robustness_value(bound(1.0, r2_outcome, r2_alpha))


def identified_set(
    effect: ArrayLike,
    scale: ArrayLike,
    r2_outcome: ArrayLike,
    r2_alpha: ArrayLike | None = None,
    *,
    se: ArrayLike = 0.0,
    level: float = 0.95,
    df: float | None = None,
) -> tuple[Numbers, Numbers]:
    """The lowest and highest effect under such a confounder; with ``se``, sampling error too.

    This is the partial-identification set of section 2.2.
    """
    value = checked_array("effect", effect, "a finite number")
    margin = bound(scale, r2_outcome, r2_alpha) + scaled_critical(se, 1.0, level, df=df)
    return _plain(value - margin), _plain(value + margin)


def odds_multiplier(r2: ArrayLike, kappa: ArrayLike) -> Numbers:
    """Equation (P8), the odds multiplier: the partial R² with ``kappa`` times ``r2``'s odds."""
    share = checked_array("r2", r2, "a share from 0 to 1")
    times = checked_array("kappa", kappa, "positive")
    return _plain(times * share / (1 - share + times * share))


def adjusted_estimate(
    effect: ArrayLike, scale: ArrayLike, r2_outcome: ArrayLike, r2_alpha: ArrayLike | None = None
) -> Numbers:
    """The worst case: the estimate moved towards zero by the bound, and stopped there.

    Equation (P13), the worst-direction adjusted estimate.
    """
    value = checked_array("effect", effect, "a finite number")
    left = np.maximum(np.abs(value) - bound(scale, r2_outcome, r2_alpha), 0.0)
    return _plain(np.sign(value) * left + 0.0)
