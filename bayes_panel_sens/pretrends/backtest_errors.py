"""In-time placebos: the estimator's errors before adoption, where the true effect is zero.

Each lag cuts the panel that many periods before adoption, and treats the last periods that remain.
The steps are in docs/method.md.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from .._utils.display import label_text, number
from .._utils.parallel import run_tasks
from ..errors import PanelError, counted, silenced
from ..estimators.fit import Fit, check_fit, noise_of
from ..inference.estimands import Estimand
from ..inference.noise import Noise
from ..notes import Code, Note
from ..panel.comparisons import with_comparison
from ..panel.core import Panel
from ..panel.grid import MAX_COVARIANCE_PERIODS
from ..panel.sample import PreTreatment
from .event_effects import are_thin, default_method

#: With more possible lags than this, evenly spaced ones are taken.
MOST_LAGS = 20
#: If the cohorts that can be backtested carry less of the estimate, they say little about it.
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
    span: tuple[Hashable, Hashable]
    noise: float
    horizon: float
    real_horizon: float
    share: float
    notes: tuple[Note, ...]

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
        """The backtests' typical ``sd``: the square root of the harmonic mean of their variances.

        It is the ``b`` for which a common bias ``d`` adds ``(d / b)²`` to the mean of ``z²``. The
        largest lags, which one small cohort may reach alone, would dominate an arithmetic mean.
        """
        return float(np.mean(self.table["sd"] ** -2) ** -0.5)

    @property
    def stretch(self) -> float:
        """How far the backtests must be extrapolated. It depends on the design, not on the errors.

        If their error beyond noise is one standard deviation of their noise, the real estimate's is
        this many of its own.
        """
        return self.real_horizon / self.horizon * (self.past_noise / self.noise) ** 0.5

    def sentences(self, periods: str = "periods") -> str:
        """What the backtests show."""
        first, last = (label_text(each) for each in self.span)
        text = (
            f"In {counted(len(self.table), 'backtest')} with adoption moved into the pre-treatment "
            f"{periods} ({first} to {last}), where the true effect is zero, the estimator erred "
            f"by {number(self.rms, 2)} times what noise alone explains."
        )
        if self.share < 0.995:
            text += (
                f" They speak for {self.share:.0%} of the estimate; the rest has too few "
                f"pre-treatment {periods} to test."
            )
        return text


def _horizon_of(mean_distance: float) -> float:
    """The horizon of treated cells at this mean distance from their last untreated period.

    ``h`` periods in a row have a mean distance of ``(h + 1) / 2``, so for them it is ``h``. It is
    longer for a window that starts late. See docs/method.md.
    """
    return 2 * mean_distance - 1


def _spells(panel: Panel, members: np.ndarray, start: int, cells: np.ndarray) -> np.ndarray:
    """Two rows by event time: the weight of a cohort's ``cells``, and their mean distance from
    their last untreated period. The rows are empty if no treatment ever stops.
    """
    if panel.doses is None or (panel.followed == panel.observed).all():
        return np.empty((2, 0))
    periods = np.arange(panel.shape[1])
    is_off = panel.untreated[members] | (periods < start)
    distances = periods - np.maximum.accumulate(np.where(is_off, periods, -1), axis=1)
    totals = cells.sum(axis=0)
    means = np.sum(cells * distances, axis=0) / np.where(totals > 0, totals, 1.0)
    return np.array([totals[start:], means[start:]])


def _horizon_of_spells(spells: np.ndarray) -> float | None:
    weights, distances = spells
    return _horizon_of(float(np.average(distances, weights=weights))) if weights.any() else None


class _Cohort:
    """How one cohort is backtested. ``cells`` has the weights of its members in the estimand."""

    def __init__(self, fit: Fit, pre: PreTreatment, members: np.ndarray, cells: np.ndarray) -> None:
        by_period = cells.sum(axis=0)
        self.pre, self.mass = pre, by_period.sum()
        first_time, last_time = (np.flatnonzero(by_period)[[0, -1]] - pre.start).tolist()
        #: How many periods each backtest treats.
        self.treated_periods = treated = min(last_time + 1, pre.length // 2)
        #: The last lag that leaves two untreated periods; zero if none does.
        self.largest_lag = max(pre.length - treated - 2, 0)

        # The backtests' estimand is the counterpart of the real one: a single time, or a mean.
        spells = _spells(fit.panel, members, pre.start, cells)
        if fit.target.event_time is not None or fit.target.period is not None:
            self.estimand = Estimand(event_time=treated - 1, units=fit.target.units)
            self.horizon = _horizon_of(treated)
        else:
            self.estimand = Estimand(units=fit.target.units)
            self.horizon = _horizon_of_spells(spells[:, :treated]) or treated
        horizon = _horizon_of_spells(spells) or _horizon_of((first_time + last_time) / 2 + 1)
        # Each period of anticipation moves the last untreated period one further away.
        self.real_horizon = horizon + 2 * pre.source.anticipation


def _cohorts(fit: Fit, panel: Panel) -> list[_Cohort]:
    """The estimand's cohorts that have two pre-treatment periods in this part of the panel."""
    whole, cohorts = fit.panel, []
    chosen = fit.target.selects(whole, whole.cohort_starts)
    for start, periods in zip(whole.cohort_starts.tolist(), chosen, strict=True):
        members = (whole.adoption == start) & fit.target.members(whole)
        cells = (whole.treated[members] & periods) * whole.weight_by_cell[members]
        pre = PreTreatment(panel, start, fit.solution.compares_not_yet)
        if cells.any() and pre.length >= 2 and start in panel.cohort_starts:
            cohorts.append(_Cohort(fit, pre, members, cells))
    return cohorts


def _one_lag(
    fit: Fit, cohorts: list[_Cohort], noise: Noise, lag: int
) -> tuple[dict[str, float] | None, np.ndarray, list[str]]:
    """A row of the table, its error's loadings on the noise, and why any cohort's refit failed.

    The row is None if no cohort can be fitted.
    """
    panel = cohorts[0].pre.source
    weights, error, mass, units = np.zeros(panel.shape), 0.0, 0.0, 0
    firsts, lasts, failures = [], [], []
    for cohort in cohorts:
        if lag > cohort.largest_lag:
            continue
        end = cohort.pre.length - lag
        try:
            with silenced():
                earlier = cohort.pre.panel(end, cohort.treated_periods)
                if not (earlier.treated.any(axis=1) & ~earlier.always_treated).any():
                    raise PanelError(
                        f"No unit of the {panel.periods[cohort.pre.start]} cohort is observed "
                        "both in a backtest's periods and before them."
                    )
                placebo = replace(fit, target=cohort.estimand).quiet_refit(earlier.usable())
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
        units += int((cohort.estimand.members(placebo.panel) & placebo.panel.ever_treated).sum())
        firsts.append(cohort.pre.first + end - cohort.treated_periods)
        lasts.append(cohort.pre.first + end - 1)
    if not mass:
        return None, np.empty(0), failures
    loadings = noise.loadings(weights / mass)
    row = {
        "lag": lag,
        "first": min(firsts),
        "last": max(lasts),
        "cohorts": len(firsts),
        "error": error / mass,
        "sd": float(np.linalg.norm(loadings)),
        "units": units,
    }
    return row, loadings, failures


def _share_tested(fit: Fit, cohorts: list[_Cohort]) -> float:
    """How much of the estimate comes from these cohorts. Too small a share is refused."""
    panel = fit.panel
    parts = np.abs(np.einsum("it,it->i", fit.cell_weights(), panel.treatment))
    tested = np.isin(panel.adoption, [each.pre.start for each in cohorts])
    share = float(parts[tested].sum() / (parts.sum() or 1.0))
    if not cohorts or share < _LEAST_SHARE:
        raise PanelError(
            "A backtest needs two or more untreated periods before adoption, and comparison units. "
            "The pre-treatment period is too short for that in the units that carry "
            f"{1 - share:.0%} of the estimate. Add earlier periods."
        )
    return share


def _is_noiseless(panel: Panel, periods: int) -> bool:
    """Whether the fixed effects explain the untreated outcome exactly in these first periods."""
    cells = panel.untreated & (np.arange(panel.shape[1]) < periods)
    residuals = panel.fixed_effects(cells).residual(panel.filled_outcome)
    return not panel.without_rounding(residuals).any()


def _check_testable(fit: Fit) -> None:
    check_fit(fit)
    if fit.target.is_pseudo(fit.panel):
        raise PanelError(f"{fit.target} lies before adoption, so it is a backtest itself.")
    if fit.target.between:
        raise PanelError(
            "A difference has no one horizon to test. Backtest each of its effects; its posterior "
            "learns from the pre-treatment periods of both."
        )
    if not fit.solution.portable:
        raise PanelError(
            "Fixed cell weights cannot be refitted on earlier periods, so they have no backtests. "
            "Use a built-in estimator, or from_function."
        )
    if (periods := fit.panel.shape[1]) > MAX_COVARIANCE_PERIODS:
        raise PanelError(
            f"Backtests take {MAX_COVARIANCE_PERIODS:,} periods at most, and this panel has "
            f"{periods:,}. Average the outcome over longer periods, such as weeks, that do not "
            "straddle an adoption, or leave out the earliest."
        )


def backtest_errors(fit: Fit, n_jobs: int | None = None) -> BacktestErrors:
    """Refit the estimator at each lag, and measure each error against its own noise."""
    _check_testable(fit)
    panel = with_comparison(fit.panel)[0]
    cohorts, notes = _cohorts(fit, panel), []
    share = _share_tested(fit, cohorts)
    largest = max(each.largest_lag for each in cohorts)
    lags = np.unique(np.linspace(0, largest, min(largest + 1, MOST_LAGS)).round().astype(int))
    noise = noise_of(fit, panel)
    task = partial(_one_lag, fit, cohorts, noise)
    results = run_tasks(task, lags.tolist(), label="backtests", n_jobs=n_jobs)

    failures = [failure for *_, each in results for failure in each]
    fitted = [(row, loadings) for row, loadings, _ in results if row is not None]
    if not fitted:
        raise PanelError(f"No backtest could be fitted. The first failure: {failures[0]}")
    if failures:
        text = f"{counted(len(failures), 'backtest refit')} failed. The first: {failures[0]}"
        notes.append(Note(Code.REFITS_FAILED, text, failed=len(failures), reason=failures[0]))
    columns = {name: np.array([row[name] for row, _ in fitted]) for name in fitted[0][0]}
    has_noise = columns["sd"] > 1e-13 * np.nanmax(np.abs(panel.outcome))
    if not has_noise.all() or _is_noiseless(panel, columns["last"].max() + 1):
        raise PanelError(
            "The outcome has no noise before adoption, so backtests there would show nothing."
        )
    columns["z"] = columns["error"] / columns["sd"]
    columns["units"] = columns.pop("units")  # moved, to stand beside "thin"
    columns["thin"] = are_thin(columns["units"], default_method(fit))
    span = tuple(panel.periods[[columns["first"].min(), columns["last"].max()]])
    for end in ("first", "last"):
        columns[end] = panel.periods[columns[end]]
    standardised = np.array([loadings / row["sd"] for row, loadings in fitted])
    real_noise = noise if panel is fit.panel else noise_of(fit, fit.panel)
    masses = [each.mass for each in cohorts]
    return BacktestErrors(
        table=pd.DataFrame(columns),
        correlations=standardised @ standardised.T,
        span=span,
        noise=real_noise.deviation(fit.cell_weights(fit.kind.linear_representer)),
        horizon=float(np.average([each.horizon for each in cohorts], weights=masses)),
        real_horizon=float(np.average([each.real_horizon for each in cohorts], weights=masses)),
        share=share,
        notes=tuple(notes),
    )
