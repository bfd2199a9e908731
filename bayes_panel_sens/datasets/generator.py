"""Whole panels with a known effect and a hidden confounder like the observed covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._numerics.checks import Seed
from ..errors import check_count
from ..panel.core import Panel


@dataclass(frozen=True, eq=False)
class SimulatedPanel:
    """A simulated ``panel``, its true ``effect``, and the ``hidden`` covariate left out of it."""

    panel: Panel
    effect: float
    hidden: np.ndarray


def _partial_f2(r2: np.ndarray) -> np.ndarray:
    """Cohen's f² of a partial R²: the variance that a term explains, over the variance left."""
    return r2 / (1 - r2)


def simulate_panel(
    *,
    seed: Seed = 0,
    units: int = 200,
    treated: int = 80,
    periods: int = 10,
    start: int = 6,
    covariates: int = 25,
    effect: float = 1.0,
) -> SimulatedPanel:
    """Draw a block design in which every covariate confounds, and hide the last covariate.

    Each covariate is unit-variance noise plus a shift in the treated cells, and enters the
    outcome linearly beside unit effects, period effects and unit-variance noise. Its partial
    R² is drawn from Beta(2, 48) with the outcome and from Beta(2, 98) with treatment, and each
    of its two signs is a coin toss. ``start`` is the position of the first treated period.
    """
    for name, value in (("treated", treated), ("start", start)):
        check_count(name, value, 1)
    check_count("covariates", covariates, 2)
    check_count("units", units, treated + 1)
    check_count("periods", periods, start + 1)
    rng = np.random.default_rng(seed)
    group, after = np.arange(units) < treated, np.arange(periods) >= start
    treatment = np.outer(group, after)
    r2_outcome, r2_treatment = rng.beta(2, 48, covariates), rng.beta(2, 98, covariates)
    signs = rng.choice([-1.0, 1.0], (2, covariates))
    slopes = signs[0] * np.sqrt(_partial_f2(r2_outcome))
    # The variance of a block treatment, net of unit and period effects, is this product.
    shifts = signs[1] * np.sqrt(_partial_f2(r2_treatment) / (group.var() * after.var()))
    values = rng.normal(size=(covariates, units, periods)) + shifts[:, None, None] * treatment
    outcome = (
        rng.normal(size=(units, 1))
        + rng.normal(size=periods)
        + effect * treatment
        + np.tensordot(slopes, values, 1)
        + rng.normal(size=(units, periods))
    )
    shown = {f"x{at + 1:02d}": each for at, each in enumerate(values[:-1])}
    panel = Panel.from_arrays(outcome, treatment, covariates=shown)
    return SimulatedPanel(panel, effect, values[-1])
