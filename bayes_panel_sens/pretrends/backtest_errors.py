"""Backtest errors: the estimator run in the past, where the true effect is zero."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.display import label_text, number
from .._utils.parallel import run_tasks
from ..errors import PanelError, counted, silenced
from ..estimators.fit import Fit, check_fit, noise_of
from ..inference.estimands import Estimand
from ..inference.noise import Noise
from ..panel.core import Panel
from ..panel.grid import MAX_COVARIANCE_PERIODS
from ..panel.sample import PreTreatment, with_comparison
from .event_errors import are_thin, default_method

MOST_LAGS = 20
#: Backtests of less of the estimate than this would say little about it.
_LEAST_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class BacktestErrors:
    """The backtests of one fit.

    ``span`` is the earliest and the latest period that one treats. ``noise`` is the standard
    deviation that noise alone gives the real estimate, ``horizon`` the mean number of periods that
    a backtest treats, and ``real_horizon`` that of the real fit. ``share`` is the part of the
    estimate that comes from the backtested cohorts.
    """

    table: pd.DataFrame
    correlations: np.ndarray
    span: tuple[Any, Any]
    noise: float
    horizon: float
    real_horizon: float
    share: float
    notes: tuple[str, ...]

    @property
    def p_eff(self) -> float:
        """The number of independent backtests that these overlapping ones amount to."""
        return len(self.table) ** 2 / float(np.sum(self.correlations**2))

    @property
    def rms(self) -> float:
        """The root mean square of the errors, each over its standard deviation."""
        return float(np.sqrt(np.mean(self.table["z"] ** 2)))

    @property
    def past_noise(self) -> float:
        """The ``b`` for which a common bias ``d`` adds ``(d / b)²`` to the mean of ``z²``.

        A plain mean would be ruled by the deepest lags, which one small cohort may reach alone.
        """
        return float(np.mean(self.table["sd"] ** -2) ** -0.5)

    @property
    def stretch(self) -> float:
        """How far these errors must be carried: the real estimate's error beyond noise, in units
        of its own noise, for each such unit in the backtests. The errors do not enter it.
        """
        return self.real_horizon / self.horizon * (self.past_noise / self.noise) ** 0.5

    def sentences(self) -> str:
        """What the past shows."""
        first, last = (label_text(each) for each in self.span)
        text = (
            f"In {counted(len(self.table), 'backtest')} with adoption moved into the past ({first} "
            f"to {last}), where the true effect is zero, the estimator erred by "
            f"{number(self.rms, 2)} times what noise alone explains."
        )
        if self.share < 0.995:
            text += (
                f" They speak for {self.share:.0%} of the estimate; the rest has no past to test."
            )
        return text


@dataclass(frozen=True, eq=False)
class _Cohort:
    """How one cohort is backtested. ``times`` are the first and last event time of its target."""

    past: PreTreatment
    times: tuple[int, int]
    mass: float
    is_one_time: bool
    #: The subgroup's units, if the target is one.
    units: tuple[Any, ...] | None
    #: If treatment can stop: for each event time, the weight of the target's cells, and their mean
    #: number of periods since the last untreated one.
    spells: tuple[np.ndarray, np.ndarray] | None

    @property
    def horizon(self) -> int:
        return min(self.times[1] + 1, self.past.length // 2)

    @property
    def deepest(self) -> int:
        before = self.past.length - self.horizon
        return before - min(2, before)

    @property
    def target(self) -> Estimand:
        return Estimand(event_time=self.horizon - 1 if self.is_one_time else None, units=self.units)

    # A horizon counts as twice its mean distance from the last untreated period, less one. That is
    # its length, unless it starts late.

    @property
    def counted_horizon(self) -> float:
        if self.is_one_time:
            return 2 * self.horizon - 1
        return self._by_spells(self.horizon) or self.horizon

    @property
    def real_horizon(self) -> float:
        counted = self._by_spells(None) or sum(self.times) + 1
        return counted + 2 * self.past.source.anticipation

    def _by_spells(self, periods: int | None) -> float | None:
        if self.spells is None or not self.spells[0][:periods].any():
            return None
        weights, distances = (each[:periods] for each in self.spells)
        return 2 * float(np.average(distances, weights=weights)) - 1


def _spells(
    panel: Panel, members: np.ndarray, start: int, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """A cohort's ``spells``, from the weights of its units' cells in the target."""
    if panel.doses is None or (panel.followed == panel.observed).all():
        return None
    periods = np.arange(panel.shape[1])
    is_off = panel.untreated[members] | (periods < start)
    distances = periods - np.maximum.accumulate(np.where(is_off, periods, -1), axis=1)
    totals = weights.sum(axis=0)
    means = np.sum(weights * distances, axis=0) / np.where(totals > 0, totals, 1.0)
    return totals[start:], means[start:]


def _cohorts(fit: Fit, panel: Panel) -> list[_Cohort]:
    """Those of the fit's target that have a past in this part of its panel."""
    whole, cohorts = fit.panel, []
    is_one_time = fit.target.event_time is not None or fit.target.period is not None
    chosen = fit.target.selects(whole, whole.cohort_starts)
    for start, periods in zip(whole.cohort_starts.tolist(), chosen, strict=True):
        members = (whole.adoption == start) & fit.target.members(whole)
        cells = (whole.treated[members] & periods) * whole.weight_by_cell[members]
        weights, past = cells.sum(axis=0), PreTreatment(panel, start, fit.solution.compares_not_yet)
        if weights.any() and past.length >= 2 and start in panel.cohort_starts:
            first, last = (np.flatnonzero(weights)[[0, -1]] - start).tolist()
            spells = _spells(whole, members, start, cells)
            scope = is_one_time, fit.target.units
            cohorts.append(_Cohort(past, (first, last), weights.sum(), *scope, spells))
    return cohorts


def _one_lag(
    fit: Fit, cohorts: list[_Cohort], noise: Noise, lag: int
) -> tuple[dict | None, np.ndarray, list[str]]:
    """A row of the table (None if no cohort can be fitted), its loadings, and the failures."""
    panel = cohorts[0].past.source
    weights, error, mass, units = np.zeros(panel.shape), 0.0, 0.0, 0
    treated, failures = [], []
    for cohort in cohorts:
        if lag > cohort.deepest:
            continue
        end = cohort.past.length - lag
        try:
            with silenced():
                earlier = cohort.past.panel(end, cohort.horizon)
                if not (earlier.treated.any(axis=1) & ~earlier.always_treated).any():
                    raise PanelError(
                        f"No unit of the {panel.periods[cohort.past.start]} cohort is observed "
                        "both in a backtest's periods and before them."
                    )
                placebo = replace(fit, target=cohort.target).quiet_refit(earlier.usable())
                cells = placebo.cell_weights(fit.kind.linear_representer)
        except Exception as failure:
            # A user's function may fail in any way on a panel that it was not written for.
            if fit.kind.is_built_in and not isinstance(failure, PanelError):
                raise
            failures.append(str(failure))
            continue
        place = np.ix_(panel.rows_of(placebo.panel), panel.columns_of(placebo.panel))
        weights[place] += cohort.mass * cells
        error += cohort.mass * placebo.effect
        mass += cohort.mass
        units += int((cohort.target.members(placebo.panel) & placebo.panel.ever_treated).sum())
        treated += [cohort.past.first + end - cohort.horizon, cohort.past.first + end - 1]
    if not mass:
        return None, np.empty(0), failures
    loadings = noise.loadings(weights / mass)
    row = {
        "lag": lag,
        "first": min(treated),
        "last": max(treated),
        "cohorts": len(treated) // 2,
        "error": error / mass,
        "sd": float(np.linalg.norm(loadings)),
        "units": units,
    }
    return row, loadings, failures


def _share_tested(fit: Fit, cohorts: list[_Cohort]) -> float:
    """How much of the estimate comes from the cohorts that have a past."""
    panel = fit.panel
    parts = np.abs(np.einsum("it,it->i", fit.cell_weights(), panel.treatment))
    tested = np.isin(panel.adoption, [each.past.start for each in cohorts])
    share = float(parts[tested].sum() / (parts.sum() or 1.0))
    if not cohorts or share < _LEAST_SHARE:
        raise PanelError(
            "A backtest needs two or more untreated periods before adoption, and comparison units. "
            f"The past is too short for that in the units that carry {1 - share:.0%} of the "
            "estimate. Add earlier periods."
        )
    return share


def _is_still(panel: Panel, periods: int) -> bool:
    """Whether the fixed effects explain the untreated outcome exactly in these first periods."""
    cells = panel.untreated & (np.arange(panel.shape[1]) < periods)
    return not panel.without_dust(panel.fixed_effects(cells).residual(panel.filled_outcome)).any()


def backtest_errors(fit: Fit, n_jobs: int | None = None) -> BacktestErrors:
    check_fit(fit)
    if fit.target.is_pseudo(fit.panel):
        raise PanelError(f"{fit.target} lies before adoption, so it is a backtest itself.")
    if fit.target.between:
        raise PanelError(
            "A difference has no one horizon to test. Backtest each of its effects; its posterior "
            "learns from the past of both."
        )
    if not fit.solution.portable:
        raise PanelError(
            "Fixed cell weights cannot be refitted on earlier periods, so they have no backtests. "
            "Use a built-in estimator, or from_function."
        )
    if (periods := fit.panel.shape[1]) > MAX_COVARIANCE_PERIODS:
        raise PanelError(
            f"Backtests take {MAX_COVARIANCE_PERIODS:,} periods at most, and this panel has "
            f"{periods:,}. Average the outcome over longer periods, such as weeks, or leave out "
            "the earliest."
        )
    panel = with_comparison(fit.panel)[0]
    cohorts, notes = _cohorts(fit, panel), []
    share = _share_tested(fit, cohorts)
    deepest = max(each.deepest for each in cohorts)
    lags = np.unique(np.linspace(0, deepest, min(deepest + 1, MOST_LAGS)).round().astype(int))
    noise = noise_of(fit, panel)
    task = partial(_one_lag, fit, cohorts, noise)
    results = run_tasks(task, lags.tolist(), label="backtests", n_jobs=n_jobs)

    failures = [failure for *_, each in results for failure in each]
    fitted = [(row, loadings) for row, loadings, _ in results if row is not None]
    if not fitted:
        raise PanelError(f"No backtest could be fitted. The first failure: {failures[0]}")
    if failures:
        notes.append(f"{counted(len(failures), 'backtest refit')} failed. The first: {failures[0]}")
    columns = {name: np.array([row[name] for row, _ in fitted]) for name in fitted[0][0]}
    has_noise = columns["sd"] > 1e-13 * np.nanmax(np.abs(panel.outcome))
    if not has_noise.all() or _is_still(panel, columns["last"].max() + 1):
        raise PanelError(
            "The outcome has no noise before adoption, so backtests there would show nothing."
        )
    columns["z"], columns["units"] = columns["error"] / columns["sd"], columns.pop("units")
    columns["thin"] = are_thin(columns["units"], default_method(fit))
    span = tuple(panel.periods[[columns["first"].min(), columns["last"].max()]])
    for end in ("first", "last"):
        columns[end] = panel.periods[columns[end]]
    standard = np.array([loadings / row["sd"] for row, loadings in fitted])
    whole = noise if panel is fit.panel else noise_of(fit, fit.panel)
    masses = [each.mass for each in cohorts]
    return BacktestErrors(
        table=pd.DataFrame(columns),
        correlations=standard @ standard.T,
        span=span,
        noise=whole.deviation(fit.cell_weights(fit.kind.linear_representer)),
        horizon=float(np.average([each.counted_horizon for each in cohorts], weights=masses)),
        real_horizon=float(np.average([each.real_horizon for each in cohorts], weights=masses)),
        share=share,
        notes=tuple(notes),
    )
