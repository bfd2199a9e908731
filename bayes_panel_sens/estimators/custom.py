"""The user's own estimator, from its cell weights or from any function of a panel."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._numerics.checks import Seed
from .._numerics.fixed_effects import FixedEffects
from .._utils.parallel import run_tasks
from ..errors import PanelError, is_between, listing, warn
from ..inference.estimands import Estimand
from ..inference.solution import Solution
from ..inference.solver import Estimator, Solver
from ..inference.standard_errors import Inference, Request
from ..notes import Code, Note
from ..options import ESTIMATORS, SeMethod
from ..panel.comparisons import without_always_treated
from ..panel.core import Panel, locate
from ..panel.grid import MAX_FUNCTION_CELLS, check_size
from ..panel.sample import check_panel
from .fit import Fit, solve

#: The function is taken to have a kink if its second differences exceed this share of its first.
_MOST_BEND = 0.01

#: The units, periods and adoption for which fixed weights were given, as lists that can be saved.
Design = list[list[str] | list[int]]


def from_weights(
    panel: Panel,
    weights: pd.DataFrame | ArrayLike,
    *,
    se: float | None = None,
    name: str = "Your cell weights",
) -> Fit:
    """A fit whose effect is ``sum(weights * outcome)``.

    Parameters
    ----------
    weights : DataFrame or array
        Units x periods: the weights ``c``, not ``n * c``. A data frame is matched by its
        labels; an array must follow ``panel.units`` and ``panel.periods``.
    se : float, optional
        Your standard error. Fixed weights cannot be refitted, so none can be computed.
    name : str
        What reports call the estimator.
    """
    check_panel(panel)
    dropped: list[Note] = []
    # Weights from an estimator that drops always-treated units have no rows for them.
    if np.shape(weights)[:1] != panel.shape[:1]:
        panel, dropped = without_always_treated(panel)
    fit = Weighted.fit(name, panel.with_notes(*dropped), weights=_aligned(panel, weights))
    return with_users_se(fit, se)


def from_function(
    panel: Panel,
    function: Callable[[Panel], float],
    *,
    se: SeMethod | float = "auto",
    step: float = 1e-4,
    name: str | None = None,
    replications: int = 200,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> Fit:
    """A fit from any function of a panel; its representer comes by central differences.

    That takes two calls for each observed cell. The function can be refitted, so it gets placebos
    like any estimator. Arguments not listed are those of ``sdid``. For a fit from another package,
    use ``from_result``.

    Parameters
    ----------
    function : callable
        Takes a ``Panel`` and returns the effect. It must be deterministic, and solve any inner
        problem to far below ``step``.
    se : str or float
        A resampling method, or your own standard error.
    step : float
        The change to each cell, in standard deviations of the untreated residuals.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> def last_change(panel):
    ...     change = panel.outcome[:, -1] - panel.outcome[:, panel.adoption.min() - 1]
    ...     return change[panel.ever_treated].mean() - change[~panel.ever_treated].mean()
    >>> round(bps.from_function(bps.datasets.california(), last_change).effect, 1)
    -26.8
    """
    check_panel(panel)
    if not callable(function):
        raise TypeError(f"function must be callable, not {type(function).__name__}.")
    if not is_between(step, 0):
        raise ValueError(f"step={step!r} must be a positive number.")
    check_size("from_function", panel.n_observed, MAX_FUNCTION_CELLS)
    request = Request.checked(se if isinstance(se, str) else "none", replications, seed, n_jobs)
    first, second = (_call(function, without_always_treated(panel)[0]) for _ in range(2))
    if abs(first - second) > 1e-12 * abs(first):
        raise PanelError(
            f"The function gave {first!r} and then {second!r} on the same panel, so it cannot "
            "be differentiated. Fix its random seed."
        )
    options = {"function": function, "step": float(step), "n_jobs": n_jobs}
    name = name or getattr(function, "__name__", "<lambda>").replace("<lambda>", "Your function")
    fit = solve(Solver(users_estimator(name, _Differenced), options, panel), request)
    return fit if isinstance(se, str) else with_users_se(fit, se)


def users_estimator(name: str, solver: Callable[..., Solution]) -> Estimator:
    """The record of a user's estimator, under a name that no built-in one has."""
    name = f"{name} (yours)" if name in ESTIMATORS else str(name)
    traits = getattr(solver, "traits", {"learns_weights": True})
    return Estimator(name, name, solver, designs=None, **traits)


def with_users_se(fit: Fit, se: float | None) -> Fit:
    if se is None:
        note = Note(Code.NO_SE, "No standard error: give yours as se=.")
        return fit.with_inference(Inference("none", notes=(note,)))
    if not is_between(se, 0):
        raise ValueError(f"se={se!r} must be a positive number.")
    return fit.with_inference(Inference("given", float(se)))


def _design_of(panel: Panel) -> Design:
    return [[*map(str, panel.units)], [*map(str, panel.periods)], panel.adoption.tolist()]


def _aligned(panel: Panel, weights: pd.DataFrame | ArrayLike) -> np.ndarray:
    try:
        values = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        raise PanelError("The cell weights must all be numbers.") from None
    if values.shape != panel.shape:
        raise PanelError(
            f"The weights have shape {values.shape}; the panel is {panel.shape} (units x "
            "periods). Give every cell a weight, zero if it is not used."
        )
    if isinstance(weights, pd.DataFrame):
        rows = locate(panel.units, weights.index, "unit")
        columns = locate(panel.periods, weights.columns, "period")
        for labels in (weights.index, weights.columns):
            if labels.has_duplicates:
                raise PanelError(f"The weights repeat {listing(labels[labels.duplicated()])}.")
        values = values[np.ix_(np.argsort(rows), np.argsort(columns))]
    values[~panel.observed & np.isnan(values)] = 0.0
    if not np.isfinite(values).all():
        raise PanelError(f"The weights are not finite in {panel.name_cells(~np.isfinite(values))}.")
    if not values.any():
        raise PanelError("Every weight is zero.")
    return values


class Weighted(Solution):
    """Fixed cell weights, which hold for one ``design`` and any outcome."""

    portable = False
    #: What its ``Estimator`` record should say.
    traits: ClassVar[dict[str, Any]] = {}

    def __init__(self, panel: Panel, *, weights: np.ndarray, design: Design) -> None:
        super().__init__(panel)
        if _design_of(panel) != design:
            raise PanelError(
                "Fixed cell weights cannot be refitted on other units, periods or treatments. "
                "Use from_function for that."
            )
        if (stray := (weights != 0) & ~panel.observed).any():
            raise PanelError(f"The outcome is missing in weighted {panel.name_cells(stray)}.")
        self._weights = weights
        drift = max(np.abs(weights.sum(axis=side)).max() for side in (0, 1))
        if drift > 1e-6 * np.abs(weights).sum():
            text = (
                "The weights do not sum to zero within every unit and period, so unit or period "
                "effects move this estimate. Robustness values do not cover that."
            )
            self.notes.append(Note(Code.WEIGHTS_NOT_CENTRED, text))

    @classmethod
    def fit(cls, name: str, panel: Panel, **options: object) -> Fit:
        """A fit of this class for the panel's design, with no standard error."""
        options["design"] = _design_of(panel)
        return solve(Solver(users_estimator(name, cls), options, panel), Request("none"))

    def effect(self, estimand: Estimand) -> float:
        return float(np.vdot(self._weights, self.panel.filled_outcome))

    def weights(self, estimand: Estimand) -> np.ndarray:
        return self._weights


class _Differenced(Solution):
    """A function of the panel, whose cell weights are its central differences."""

    label = "finite-difference"

    def __init__(
        self, panel: Panel, *, function: Callable[[Panel], float], step: float, n_jobs: int | None
    ) -> None:
        panel, notes = without_always_treated(panel)
        super().__init__(panel)
        self.notes = notes
        self._function, self._step, self._n_jobs = function, step, n_jobs
        self._effect = _call(function, panel)

    @cached_property
    def _derivative(self) -> tuple[np.ndarray, bool]:
        panel, cells = self.panel, np.flatnonzero(self.panel.observed)
        noise = FixedEffects(panel.untreated).residual(panel.filled_outcome)[panel.untreated].std()
        step = self._step * max(noise, 1e-3 * np.nanstd(panel.outcome))
        task = partial(_both_sides, self._function, panel, step)
        effects = run_tasks(task, cells.tolist(), label="differences", n_jobs=self._n_jobs)
        up, down = np.array(effects).T
        if not (up - down).any():
            raise PanelError(
                "The function does not respond to changes in panel.outcome. Compute the effect "
                "from the panel that it is given."
            )
        gradient = np.zeros(panel.shape)
        gradient.flat[cells] = (up - down) / (2 * step)
        bend = np.linalg.norm(up + down - 2 * self._effect) / np.linalg.norm(up - down)
        if on_kink := bool(bend > _MOST_BEND):
            warn([Note(Code.KINK, "Forward and backward differences disagree. Try another step=.")])
        return gradient, on_kink

    def effect(self, estimand: Estimand) -> float:
        return self._effect

    def weights(self, estimand: Estimand) -> np.ndarray:
        return self._derivative[0]

    def gradient(self, estimand: Estimand) -> tuple[np.ndarray, bool]:
        return self._derivative


def _call(function: Callable[[Panel], float], panel: Panel) -> float:
    """The function's effect. It gets a copy of the outcome, in case it writes to it."""
    result = function(replace(panel, outcome=panel.outcome.copy()))
    value = getattr(result, "effect", result)
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise PanelError(f"The function must return one finite number, not {value!r:.80}.")
    return float(value)


def _both_sides(
    function: Callable[[Panel], float], panel: Panel, step: float, cell: int
) -> list[float]:
    """The effect with one cell moved up by ``step``, and with it moved down."""
    moved, effects = panel.outcome.copy(), []
    for sign in (1, -1):
        moved.flat[cell] = panel.outcome.flat[cell] + sign * step
        effects.append(_call(function, replace(panel, outcome=moved)))
    return effects
