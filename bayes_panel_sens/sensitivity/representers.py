"""Audits of the representers themselves: how concentrated they are, and whether they are right."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..errors import check_count
from ..fitting.fit import Fit, check_fit
from ..fitting.inference import checked_seed
from ..numerics.checks import checked_array
from ..options import Seed
from ..panel.columns import as_list
from ..panel.core import Panel
from ..parallel import run_tasks
from . import formulas
from .robustness import robustness


def concentration(fit: Fit) -> pd.DataFrame:
    """How few cells carry each representer.

    ``inflation`` is its second moment over that of even weights on the target's treated cells
    alone, and ``support_share`` the inverse. ``half_mass_share`` is the share of all cells
    that holds half of its absolute mass.
    """
    check_fit(fit)
    panel, cells = fit.panel, int(fit.target.cells(fit.panel).sum())
    rows = []
    for representer in ("fitted", "refit"):
        size = np.sort(np.abs(fit.cell_weights(representer)[panel.observed]))[::-1]
        inflation = cells * float(size @ size)
        half = np.searchsorted(np.cumsum(size), size.sum() / 2 * (1 - 1e-12)) + 1
        rows.append(
            [representer, inflation * len(size) / cells, inflation, 1 / inflation, half / len(size)]
        )
    columns = ["representer", "second_moment", "inflation", "support_share", "half_mass_share"]
    return pd.DataFrame(rows, columns=columns)


def _direction(panel: Panel, seed: int, draw: int) -> np.ndarray:
    """Noise whose variance is inverse to each cell's weight."""
    noise = np.random.default_rng([seed, draw]).standard_normal(panel.shape)
    return noise * np.sqrt(panel.per_weight(np.ones(panel.shape)))


def _slopes(
    fit: Fit, population: Panel, steps: Sequence[float], seed: int, draw: int
) -> list[float]:
    panel, direction = fit.panel, _direction(population, seed, draw)

    def effect(step: float) -> float:
        moved = replace(panel, outcome=panel.outcome + step * direction)
        return fit.solver.method(moved).effect(fit.target)

    return [(effect(step) - effect(-step)) / (2 * step) for step in steps]


def finite_differences(
    fit: Fit,
    *,
    directions: int | Sequence[int] = 80,
    steps: float | Sequence[float] | None = None,
    residual: str | None = None,
    population: str | None = None,
    null: float = 0.0,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Move the outcome in random directions, refit, and compare with both representers.

    There is one row for each step and number of directions. Steps are in the outcome's units;
    the default is 1e-4 residual standard deviations. ``correlation`` and the differences
    compare refitted slopes with the fitted representer's. ``fitted_scale`` and ``refit_scale``
    are estimated from the same directions, so they are noisy. ``exact_error`` checks
    ``refit_riesz``: its largest error over the typical slope.
    """
    check_fit(fit)
    rv = robustness(fit, residual=residual, population=population, null=null)
    seed, counts = checked_seed(seed), as_list(directions)
    sigma = (rv.sigma2 or 1.0) ** 0.5
    for count in counts:
        check_count("directions", count, 3)
    sizes = checked_array("steps", as_list(steps) or [1e-4 * sigma], "positive").tolist()
    population_panel = fit.panel.in_population(str(rv.population))
    task = partial(_slopes, fit, population_panel, sizes, seed)
    refitted = np.array(run_tasks(task, range(max(counts)), label="directions", n_jobs=n_jobs))
    both = np.array([fit.cell_weights(kind).ravel() for kind in ("fitted", "refit")])
    predicted = np.array(
        [both @ _direction(population_panel, seed, at).ravel() for at in range(max(counts))]
    )
    rows = []
    for at, step in enumerate(sizes):
        for count in counts:
            refit, (fitted, exact) = refitted[:count, at], predicted[:count].T
            gap = np.abs(refit - fitted)
            relative = 2 * gap / (np.abs(refit) + np.abs(fitted))
            row = {
                "step": step,
                "directions": count,
                "correlation": np.corrcoef(refit, fitted)[0, 1],
                "median_difference": np.median(gap),
                "p90_difference": np.quantile(gap, 0.9),
                "median_relative_difference": np.median(relative),
                "p90_relative_difference": np.quantile(relative, 0.9),
            }
            for name, slopes in (("fitted", fitted), ("refit", refit)):
                row[f"{name}_scale"] = sigma * np.sqrt(fit.panel.n_observed * np.mean(slopes**2))
                row[f"{name}_rv"] = formulas.nullification(rv.excess, row[f"{name}_scale"])
            row["exact_error"] = np.abs(refit - exact).max() / np.sqrt(np.mean(refit**2))
            rows.append(row)
    return pd.DataFrame(rows)
