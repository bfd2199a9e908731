"""Audits of the representers: how concentrated they are, and whether refits bear them out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np
import pandas as pd

from .._numerics.checks import Seed, checked_array, checked_seed
from .._numerics.fixed_effects import is_rounding
from .._utils.parallel import run_tasks
from ..errors import PanelError, check_count, is_between
from ..estimators.fit import Fit, check_fit, regression_on
from ..options import Population, Representer, Residual
from ..panel.columns import as_list
from ..panel.core import Panel
from ..sensitivity import formulas
from ..sensitivity.scale import Robustness, robustness

#: The default strengths of planted confounders, as shares of the robustness value.
_RV_SHARES = (0.1, 0.25, 0.5, 0.75, 1.0)


def concentration(fit: Fit) -> pd.DataFrame:
    """How few cells carry each representer.

    ``inflation`` is its second moment over that of even weights on the estimand's treated cells
    alone, and ``support_share`` the inverse. ``half_mass_share`` is the share of all cells
    that holds half of its absolute mass.
    """
    check_fit(fit)
    panel, cells = fit.panel, int(fit.target.cells(fit.panel).sum())
    rows = []
    for representer in get_args(Representer):
        size = np.sort(np.abs(fit.cell_weights(representer)[panel.observed]))[::-1]
        inflation = cells * float(size @ size)
        half = np.searchsorted(np.cumsum(size), size.sum() / 2 * (1 - 1e-12)) + 1
        second_moment = inflation * len(size) / cells
        rows.append([representer, second_moment, inflation, 1 / inflation, half / len(size)])
    columns = ["representer", "second_moment", "inflation", "support_share", "half_mass_share"]
    return pd.DataFrame(rows, columns=columns)


def _direction(panel: Panel, seed: int, draw: int) -> np.ndarray:
    """Noise whose variance is inverse to each cell's weight."""
    noise = np.random.default_rng([seed, draw]).standard_normal(panel.shape)
    return noise * np.sqrt(panel.per_weight(np.ones(panel.shape)))


def _slopes(
    fit: Fit, population: Panel, steps: Sequence[float], seed: int, draw: int
) -> list[float]:
    """The refitted effect's central difference along one random direction, for each step."""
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
    residual: Residual | None = None,
    population: Population | None = None,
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
    population_panel = fit.panel.in_population(rv.population or "weighted")
    task = partial(_slopes, fit, population_panel, sizes, seed)
    draws = range(max(counts))
    refitted = np.array(run_tasks(task, draws, label="directions", n_jobs=n_jobs))
    both = np.array([fit.cell_weights(kind).ravel() for kind in get_args(Representer)])
    predicted = np.array([both @ _direction(population_panel, seed, at).ravel() for at in draws])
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


class _Directions:
    """Three orthonormal directions in the population: alpha's, the residual's, and a random one."""

    def __init__(self, fit: Fit, rv: Robustness) -> None:
        panel = fit.panel.in_population(rv.population or "weighted")
        alpha = panel.per_weight(fit.cell_weights(rv.representer or "fitted"))
        regression = self._regression = regression_on(panel, panel.observed, fit, alpha)
        self._weights = regression.effects.weights
        residual = regression.residual(panel.filled_outcome)
        if regression.df < 2 or is_rounding(float(np.linalg.norm(residual)), panel.filled_outcome):
            raise PanelError("The outcome leaves no room for a confounder. Add units or periods.")
        self.alpha = self._normalised(regression.effects.residual(alpha))
        self.residual = self._normalised(residual)

    def _normalised(self, values: np.ndarray) -> np.ndarray:
        return values / np.sqrt(np.vdot(self._weights * values, values))

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """A new direction, orthogonal to the other two."""
        noise = self._regression.residual(rng.standard_normal(self.alpha.shape))
        noise -= np.vdot(self._weights * noise, self.residual) * self.residual
        return self._normalised(noise)


def _refits(
    fit: Fit, rv: Robustness, directions: _Directions, strengths: list[float], seed: int, draw: int
) -> list[float]:
    """The estimate without one random confounder of each strength."""
    panel, effects = fit.panel, []
    # The last entry keeps the stream apart from default_rng(seed), which may have made the data.
    random = directions.random(np.random.default_rng([seed, draw, 1]))
    residual_norm = np.sqrt(panel.n_observed * (rv.sigma2 or 0.0))
    for r2 in strengths:
        # The confounder has a squared correlation of r2 with alpha, and given alpha the same with
        # the outcome's residual. Its sign is that which biases the estimate away from the null.
        beside_alpha = np.sqrt(r2) * directions.residual + np.sqrt(1 - r2) * random
        confounder = np.copysign(np.sqrt(r2), rv.excess) * directions.alpha
        confounder += np.sqrt(1 - r2) * beside_alpha
        slope = residual_norm * np.sqrt(r2 / (1 - r2))
        without = panel.with_outcome(panel.outcome - slope * confounder)
        effects.append(fit.quiet_refit(without).effect)
    return effects


def planted(
    fit: Fit,
    strengths: float | Sequence[float] | None = None,
    *,
    draws: int = 20,
    representer: Representer = "fitted",
    residual: Residual | None = None,
    population: Population | None = None,
    null: float = 0.0,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Take confounders of known strength out of the outcome, and refit: does the bound hold?

    Each has the same partial R², ``strength``, on both sides, and pushes the estimate towards
    ``null``. ``predicted`` is the estimate that the bound leaves. The rest of the confounder is
    drawn at random: ``refitted`` is the median estimate over the draws, and ``low`` and ``high``
    are the extremes. For TWFE they equal ``predicted``. They differ from it where the estimator
    learns its weights, and a confounder chosen to mislead that learning can do far more than these
    random ones.

    Parameters
    ----------
    strengths : list of float, optional
        Default: from a tenth of the robustness value up to it.
    draws : int
        Random confounders of each strength.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> table = bps.audits.planted(bps.twfe(bps.datasets.california()), 0.1)
    >>> table[["predicted", "refitted"]].round(2).to_numpy().tolist()
    [[-11.66, -11.66]]
    """
    rv = robustness(
        fit, representer=representer, residual=residual, population=population, null=null
    )
    if fit.kind.learns_weights and not fit.solution.portable:
        raise PanelError(
            "These weights were learned elsewhere, so a refit cannot learn them again."
        )
    check_count("draws", draws, 1)
    shares = as_list(strengths) or [each * rv.nullification for each in _RV_SHARES]
    if not all(is_between(each, 0, 1, closed=True) for each in shares):
        raise ValueError(f"strengths={strengths!r} must be partial R², from 0 to below 1.")
    task = partial(_refits, fit, rv, _Directions(fit, rv), shares, checked_seed(seed))
    effects = np.array(run_tasks(task, range(draws), label="planted", n_jobs=n_jobs))
    columns = {
        "predicted": rv.effect - np.copysign(rv.bound(shares), rv.excess),
        "refitted": np.median(effects, axis=0),
        "low": effects.min(axis=0),
        "high": effects.max(axis=0),
    }
    columns = {name: fit.panel.without_rounding(values) for name, values in columns.items()}
    return pd.DataFrame({"strength": shares, **columns})
