"""Plots. Each takes matplotlib axes as ``ax``, or makes its own, and returns them."""

from .estimate import (
    cells,
    concentration,
    counterfactual,
    event_study,
    influence,
    placebos,
    representer,
    time_weights,
    trajectories,
    unit_weights,
)
from .sensitivity import (
    adjusted_interval,
    benchmark_support,
    contour,
    kappa_profile,
    m1,
    power_scaling,
    prior_posterior,
)

__all__ = [
    "adjusted_interval",
    "benchmark_support",
    "cells",
    "concentration",
    "contour",
    "counterfactual",
    "event_study",
    "influence",
    "kappa_profile",
    "m1",
    "placebos",
    "power_scaling",
    "prior_posterior",
    "representer",
    "time_weights",
    "trajectories",
    "unit_weights",
]
