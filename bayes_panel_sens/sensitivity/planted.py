"""Confounders built to meet the bound, taken out of the outcome, and refitted."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from ..errors import PanelError, check_count, is_between
from ..fitting.fit import Fit
from ..fitting.inference import checked_seed
from ..numerics.fixed_effects import is_rounding
from ..options import Seed
from ..panel.columns import as_list
from ..parallel import run_tasks
from .robustness import Robustness, robustness
from .scale import regression_on

#: The default strengths, as shares of the robustness value.
_SHARES = (0.1, 0.25, 0.5, 0.75, 1.0)


class _Directions:
    """Three orthonormal directions in the population: alpha's, the residual's, and a free one."""

    def __init__(self, fit: Fit, rv: Robustness) -> None:
        panel = fit.panel.in_population(str(rv.population))
        alpha = panel.per_weight(fit.cell_weights(str(rv.representer)))
        regression = regression_on(panel, panel.observed, fit, alpha)
        self._weights = regression.effects.weights
        residual = regression.residual(panel.filled_outcome)
        if regression.df < 2 or is_rounding(float(np.linalg.norm(residual)), panel.filled_outcome):
            raise PanelError("The outcome leaves no room for a confounder. Add units or periods.")
        self.alpha = self._normalised(regression.effects.residual(alpha))
        self.residual = self._normalised(residual)
        self._regression = regression

    def _normalised(self, values: np.ndarray) -> np.ndarray:
        return values / np.sqrt(np.vdot(self._weights * values, values))

    def free(self, rng: np.random.Generator) -> np.ndarray:
        noise = self._regression.residual(rng.standard_normal(self.alpha.shape))
        noise -= np.vdot(self._weights * noise, self.residual) * self.residual
        return self._normalised(noise)


def _refits(
    fit: Fit, rv: Robustness, directions: _Directions, strengths: list[float], seed: int, draw: int
) -> list[float]:
    """The estimate without one random confounder of each strength."""
    panel, effects = fit.panel, []
    # The last entry keeps the stream apart from default_rng(seed), which may have made the data.
    free = directions.free(np.random.default_rng([seed, draw, 1]))
    size = np.sqrt(panel.n_observed * (rv.sigma2 or 0.0))
    for share in strengths:
        beside_alpha = np.sqrt(share) * directions.residual + np.sqrt(1 - share) * free
        confounder = np.copysign(np.sqrt(share), rv.excess) * directions.alpha
        confounder += np.sqrt(1 - share) * beside_alpha
        slope = size * np.sqrt(share / (1 - share))
        without = panel.with_outcome(panel.outcome - slope * confounder)
        effects.append(fit.quiet_refit(without).effect)
    return effects


def planted(
    fit: Fit,
    strengths: float | Sequence[float] | None = None,
    *,
    draws: int = 20,
    representer: str = "fitted",
    residual: str | None = None,
    population: str | None = None,
    null: float = 0.0,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Take confounders of known strength out of the outcome, and refit: does the bound hold?

    Each has the same partial R², ``strength``, on both sides, and pushes the estimate towards
    ``null``. ``predicted`` is the estimate that the bound leaves. The rest of the confounder is
    drawn at random: ``refitted`` is the median estimate over the draws, and ``low`` and ``high``
    are the extremes. They differ from ``predicted`` where the estimator learns its weights. A
    confounder chosen to mislead that learning can do more than any of these.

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
    shares = as_list(strengths) or [each * rv.nullification for each in _SHARES]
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
    columns = {name: fit.panel.without_dust(values) for name, values in columns.items()}
    return pd.DataFrame({"strength": shares, **columns})
