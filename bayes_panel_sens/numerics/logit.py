"""Weighted logistic regression."""

from __future__ import annotations

import numpy as np
from scipy.special import expit


def logit(design: np.ndarray, is_treated: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Maximum likelihood by damped Newton steps; None if the groups are separable."""

    def loss(slopes: np.ndarray) -> float:
        index = design @ slopes
        return float(weights @ (np.logaddexp(0, index) - is_treated * index))

    slopes = np.zeros(design.shape[1])
    for _ in range(60):
        fitted = expit(design @ slopes)
        curvature = design.T @ ((weights * fitted * (1 - fitted))[:, None] * design)
        step = np.linalg.lstsq(curvature, (weights * (is_treated - fitted)) @ design)[0]
        if np.abs(step).max() < 1e-9:
            return slopes + step
        ceiling = loss(slopes) * (1 + 1e-12)
        while loss(slopes + step) > ceiling:
            step /= 2
        slopes = slopes + step
        if loss(slopes) < 1e-8:
            break
    return None
