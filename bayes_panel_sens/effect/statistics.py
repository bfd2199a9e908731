"""A fit's sufficient statistics: the ``Forecast``'s, with the allowances of (13) in docs/method.md.

They are all that the selection model needs, and all that a save holds of the panel's part in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._numerics.quantiles import critical
from .._utils.display import given_number, number
from ..errors import PanelError, silenced
from ..estimators.fit import Fit
from ..estimators.imputation import imputation
from ..notes import Code, Note
from ..options import PosteriorTarget
from .baseline import Baseline
from .estimand import (
    NO_NOISE,
    NO_PRE_PERIODS,
    Estimands,
    check_pre_periods,
    estimand_notes,
    is_binary_regression,
    negative_weight,
    weights_since_adoption,
)
from .forecast import Forecast

#: With fewer degrees of freedom behind the paths' covariance, simulations cover less than 90%.
_FEW_DF = 8
#: So few values can lie on a smooth curve by chance. They cannot show that ``s`` is under this
#: share of what independent cells would give it.
_LEAST_NOISE = 0.05
#: A ``z`` this large says that the noise it was divided by is rounding error.
_LARGEST_Z = 1e9
#: Regression to the mean gets a note from this many of its standard errors on: about a 5% test.
_CLEAR_MOVE = 2.0
#: The treated units' level must also be this many standard deviations from where random assignment
#: would put it, so that about 2% of experiments at most get the note.
_UNUSUAL_LEVEL = 2.3
#: A note tells of units with no ``z`` of their own once they hold this much of the effect.
_MUCH_OF_EFFECT = 1 / 3
#: A logged outcome's effect differs between units if weighting by size moves it by so many standard
#: errors of that move, or if their effects vary so many times as much as noise would make them.
_CLEAR_BY_SIZE, _CLEAR_SPREAD = 2.5, 4.0


@dataclass(frozen=True, eq=False)
class ByPeriod:
    """For the cumulative effect. The estimands are the effect, and its mean in each period.

    ``cells`` counts each period's treated cells, and ``sums`` adds up their outcomes in the
    original units. The rest are as in ``SufficientStatistics``.
    """

    periods: pd.Index
    cells: np.ndarray
    sums: np.ndarray
    centre: np.ndarray
    covariance: np.ndarray
    loadings: np.ndarray

    def shifts(self) -> np.ndarray:
        """For a logged outcome, ``h`` of (30a) for the periods up to each."""
        effects, covariance = self.centre[1:], self.covariance[1:, 1:]
        untreated = self.sums * np.exp(-effects)
        totals = untreated.cumsum()
        # The errors about their weighted mean raise the expected untreated sum, as in a lognormal.
        pairs = (np.outer(untreated, untreated) * covariance).cumsum(0).cumsum(1).diagonal()
        spread = (untreated * covariance.diagonal()).cumsum() / totals - pairs / totals**2
        mean_effects = (self.cells * effects).cumsum() / self.cells.cumsum()
        return np.log(self.sums.cumsum() / totals) - spread / 2 - mean_effects


@dataclass(frozen=True, eq=False)
class SufficientStatistics:
    """The first estimand is the effect, and the others are the event ``times``.

    Attributes
    ----------
    centre : ndarray
        Equation (7): each estimand's outcome, less its forecast from the units' own pre-treatment
        periods and from the comparison group.
    covariance : ndarray
        Equation (13), of the noise in that.
    noise : float
        ``s`` in (8), the effect's standard deviation from later innovations alone.
    loadings : ndarray
        Estimands x cohorts x horizons, ``A`` in (10): how far each estimand moves if a cohort's
        innovations move by one, so many periods after its pre-treatment ones.
    innovations : DataFrame
        ``z`` and ``sd`` of (9), for each cohort, by its ``number``, and each pre-treatment period.
    baseline : Baseline
        What turns the effect into a percent and a total.
    units : ndarray or None
        The number of treated units behind each event time. Saves before format 6 lack it.
    averaged : int
        If the effect is a mean of treated cells in place of a regression's weighted sum, the number
        of those cells; otherwise zero.
    negative_weight : float
        The effect's total negative weight on treated cells, if that is large; otherwise zero.
    path : DataFrame or None
        For the predictive plot: see ``Forecast.treated_path``. Saves before format 8 lack it.
    by_period : ByPeriod or None
        None if the effect has no total. Saves before format 10 lack it.
    """

    centre: np.ndarray
    covariance: np.ndarray
    noise: float
    loadings: np.ndarray
    innovations: pd.DataFrame
    times: np.ndarray
    baseline: Baseline
    notes: tuple[Note, ...]
    units: np.ndarray | None = None
    averaged: int = 0
    negative_weight: float = 0.0
    path: pd.DataFrame | None = None
    by_period: ByPeriod | None = None

    @property
    def allows_for_selection(self) -> bool:
        """False for those of ``statistics_from_estimate``."""
        return not self.innovations.empty

    def without_event_times(self) -> "SufficientStatistics":
        return replace(
            self,
            centre=self.centre[:1],
            loadings=self.loadings[:1],
            times=self.times[:0],
            covariance=self.covariance[:1, :1],
            units=None,
            path=None,
        )

    @property
    def is_average(self) -> bool:
        return self.averaged > 0


def t_inflation(df: float) -> float:
    """The factor in (13), which widens a normal 95% interval to that of a t distribution."""
    return (critical(0.95, max(df, 1.0)) / critical(0.95)) ** 2


def sufficient_statistics(fit: Fit, target: PosteriorTarget = "auto") -> SufficientStatistics:
    """Of the fit's own estimand, or of the average effect if a regression's weights are negative.

    Raises ``PanelError`` with the reason if the panel cannot support a posterior.
    """
    if (negative := negative_weight(fit)) is None:
        return _statistics_of(fit)
    total, why_not = negative[1], ""
    opening = f"The fit gives negative weight to treated cells ({number(total, 2)} in all)"
    if target == "auto" and is_binary_regression(fit):
        try:
            average = average_fit(fit)
            statistics = _statistics_of(average)
        except PanelError as error:
            why_not = f" The average effect cannot be had instead. {error}"
        else:
            count = int(average.panel.treated.sum())
            note = Note(
                Code.AVERAGE_EFFECT,
                f"{opening}, so the posterior is for the average effect over "
                f"{averaged_cells(count, fit)}. With target='fit' it keeps the fit's weights.",
                negative_weight=total,
                cells=count,
                treated_cells=fit.panel.treated.sum(),
            )
            return replace(statistics, notes=(note, *statistics.notes), averaged=count)
    statistics = _statistics_of(fit)
    note = Note(
        Code.NEGATIVE_WEIGHTS,
        f"{opening}, and the posterior keeps those weights. If effects vary, it is no average of "
        f"them, and can have another sign than all of them.{why_not}",
        negative_weight=total,
    )
    return replace(statistics, notes=(note, *statistics.notes), negative_weight=total)


def average_fit(fit: Fit) -> Fit:
    """The fit whose estimand is the mean of the treated cells that have a comparison."""
    with silenced():
        return imputation(fit.panel, adjust=fit.adjusted, se="none")


def baseline_of(fit: Fit) -> Baseline:
    """That of the fit's own estimate."""
    return Baseline.of(fit, fit.panel, weights_since_adoption(fit))


def _undeclared(baseline: Baseline) -> list[Note]:
    """The one cause of a withheld percent that the user must settle, and so always hears of."""
    return baseline.notes() if baseline.no_total == "undeclared" else []


def statistics_from_estimate(fit: Fit, sd: float, note: Note) -> SufficientStatistics:
    """For a fit that the selection model cannot take: its estimate, with normal noise."""
    baseline = baseline_of(fit)
    negative = negative_weight(fit)
    columns = dict.fromkeys(["cohort", "event_time", "period", "number", "z", "sd"], int)
    return SufficientStatistics(
        centre=np.array([fit.effect]),
        covariance=np.array([[sd**2]]),
        noise=sd,
        loadings=np.zeros((1, 1, 1)),
        innovations=pd.DataFrame(columns=list(columns)).astype(columns),
        times=np.empty(0, dtype=int),
        baseline=baseline,
        notes=(note, *_undeclared(baseline)),
        negative_weight=negative[1] if negative else 0.0,
    )


def averaged_cells(count: int, fit: Fit) -> str:
    """Such as ``the 300 of 720 treated cells that have a comparison``."""
    if count == (every := int(fit.panel.treated.sum())):
        return f"all {every:,} treated cells"
    return f"the {count:,} of {every:,} treated cells that have a comparison"


def _statistics_of(fit: Fit) -> SufficientStatistics:
    estimands = Estimands.of(fit)
    check_pre_periods(estimands)
    forecast = Forecast(fit, estimands)
    if (innovations := forecast.cohort_innovations()).empty:
        raise PanelError(NO_PRE_PERIODS)
    if not innovations["z"].abs().max() < _LARGEST_Z:
        raise PanelError(NO_NOISE)
    covariance = forecast.noise_covariance()
    noise = float(np.sqrt(covariance[0, 0]))
    if forecast.df < _FEW_DF:
        cell_sd = np.nanstd(forecast.residuals.masked(estimands.panel.untreated))
        if_independent = cell_sd * np.linalg.norm(estimands.weights)
        if noise < _LEAST_NOISE * if_independent:
            raise PanelError(NO_NOISE)
    baseline = Baseline.of(fit, estimands.panel, estimands.weights)
    notes = *estimand_notes(fit, estimands), *_forecast_notes(forecast, innovations, noise)
    statistics = SufficientStatistics(
        centre=forecast.centre,
        covariance=_with_allowances(forecast, covariance),
        noise=noise,
        loadings=forecast.cohort_loadings(),
        innovations=innovations,
        times=estimands.times,
        baseline=baseline,
        notes=(*notes, *_undeclared(baseline)),
        units=estimands.composition[0],
        path=forecast.treated_path(innovations),
    )
    if baseline.no_total:
        return statistics
    statistics = replace(statistics, by_period=_by_period(forecast, statistics))
    if not baseline.logged:
        return statistics
    if statistics.by_period is not None:
        baseline = replace(baseline, shift=float(statistics.by_period.shifts()[-1]))
    notes = *statistics.notes, *_unlike_units_notes(forecast, baseline, noise)
    return replace(statistics, baseline=baseline, notes=notes)


def _with_allowances(forecast: Forecast, of_noise: np.ndarray) -> np.ndarray:
    """Equation (13), from the covariance of (8)."""
    covariance = of_noise + forecast.slope_covariance() + forecast.cholesky_covariance()
    return t_inflation(forecast.df) * covariance


def _by_period(forecast: Forecast, by_event_time: SufficientStatistics) -> ByPeriod | None:
    if (estimands := forecast.estimands.by_period()) is None:
        return None
    panel, times, starts = estimands.panel, estimands.times, forecast.starts
    used, outcome = estimands.weights[:, times] != 0, panel.outcome[:, times]
    sums = np.sum(np.exp(outcome) if panel.logged else outcome, axis=0, where=used)
    facts = panel.periods[times], used.sum(axis=0), sums
    if len(starts) == 1 and np.array_equal(times, starts + by_event_time.times):
        same = by_event_time
        return ByPeriod(*facts, same.centre, same.covariance, same.loadings)
    forecast = forecast.of_other(estimands)
    covariance = _with_allowances(forecast, forecast.noise_covariance())
    return ByPeriod(*facts, forecast.centre, covariance, forecast.cohort_loadings())


def _unlike_units_notes(forecast: Forecast, baseline: Baseline, noise: float) -> Iterator[Note]:
    """Whether a period's treated units had unlike percents, which (30) takes to be the same.

    To second order, the total's effect then moves by their covariance with size, and by half of
    their variance. A note needs a move that is over ``noise``, which is ``s`` in (8).
    """
    estimands, inflation = forecast.estimands, t_inflation(forecast.df)
    if len(estimands.rows) < 2:
        return
    moved, is_clear, sizes = 0.0, False, estimands.fitted_sizes(forecast.residuals.values)
    if (contrast := estimands.size_contrast(sizes)).weights.any():
        by_size = forecast.of_other(contrast)
        moved = float(by_size.centre[0])
        is_clear = moved**2 > _CLEAR_BY_SIZE**2 * inflation * by_size.noise_covariance()[0, 0]
    spread, from_noise = forecast.spread_of_units(sizes)
    if spread > _CLEAR_SPREAD * inflation * from_noise:
        moved, is_clear = moved + (spread - from_noise) / 2, True
    if is_clear and abs(moved) > noise:
        plain, better = baseline.as_quantity("total", forecast.centre[0] + np.array([0, moved]))
        gap = given_number(float(f"{abs(better - plain):.2g}"))
        yield Note(
            Code.LIFT_VARIES,
            "A total from logarithms takes the percent to be the same in all treated units. Here "
            f"it differs, which would make the total roughly {gap} "
            f"{'higher' if moved > 0 else 'lower'}. For a total, analyse the outcome in levels.",
            moved=better - plain,
        )


def _forecast_notes(forecast: Forecast, innovations: pd.DataFrame, noise: float) -> Iterator[Note]:
    if forecast.df < _FEW_DF:
        yield Note(
            Code.POSTERIOR_TOO_NARROW,
            "The posterior measures the noise on very few untreated paths. If it is persistent, or "
            "the pre-treatment periods are few, the interval may be too narrow.",
            df=forecast.df,
        )
    yield from forecast.scaled.notes(noise)
    moved, se, sd_at_random = forecast.regression_to_mean()
    if abs(moved) > max(_CLEAR_MOVE * se, _UNUSUAL_LEVEL * sd_at_random, noise):
        yield Note(
            Code.REGRESSION_TO_MEAN,
            "The treated units' level was unusual, and among untreated units the level predicts "
            "later changes. The posterior ignores levels. If units were chosen "
            f"for their outcomes, the effect is about {number(abs(moved), 2)} "
            f"{'higher' if moved > 0 else 'lower'}: make each unit's mean of those outcomes a "
            "covariate, and adjust for it with group_time.",
            moved=moved,
        )
    estimands = forecast.estimands
    in_table = np.isin(forecast.panel.adoption, forecast.starts[innovations["number"]])
    weights, has_no_z = np.abs(estimands.unit_weights), ~in_table | (estimands.pre_ends < 2)
    if (share := weights @ has_no_z / weights.sum()) >= _MUCH_OF_EFFECT:
        yield Note(
            Code.FEW_PRE_PERIODS,
            f"Units with {share:.0%} of the effect's weight have under two periods before their "
            "first treatment. The posterior takes their selection to be as strong as the others'.",
            share=share,
        )
