"""Stress tests of Route B, and placebo laws for the backtests.

>>> table = run(dominance_failure(), replications=200)
>>> bool(table.coverage[0] < 0.9 < table.promotion[0])
True
"""

from .designs import (
    Design,
    autoregressive,
    blocks,
    clean,
    coarse_alpha,
    dominance_failure,
    equicorrelated,
    measurement_error,
    population,
    selected_mixture,
    seven_coarse,
)
from .laws import placebo_laws
from .panels import whole_panels
from .runner import gate_ablation, run, smallest_kappa
from .weights import weight_concentration

__all__ = [
    "Design",
    "autoregressive",
    "blocks",
    "clean",
    "coarse_alpha",
    "dominance_failure",
    "equicorrelated",
    "gate_ablation",
    "measurement_error",
    "placebo_laws",
    "population",
    "run",
    "selected_mixture",
    "seven_coarse",
    "smallest_kappa",
    "weight_concentration",
    "whole_panels",
]
