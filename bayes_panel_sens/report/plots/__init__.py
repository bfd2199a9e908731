"""Plots. Each takes matplotlib axes as ``ax``, or makes its own, and returns them."""

from .estimate import (
    concentration,
    counterfactual,
    influence,
    placebos,
    representer,
    time_weights,
    trajectories,
    unit_weights,
)
from .over_time import backtest, cells, event_study, placebo_paths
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
    "backtest",
    "benchmark_support",
    "cells",
    "concentration",
    "contour",
    "counterfactual",
    "event_study",
    "influence",
    "kappa_profile",
    "m1",
    "placebo_paths",
    "placebos",
    "power_scaling",
    "prior_posterior",
    "representer",
    "time_weights",
    "trajectories",
    "unit_weights",
]
