"""All that the effect's posterior needs of a fit, in a few small arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._numerics.quantiles import critical
from .._utils.display import label_text, number
from ..errors import PanelError, counted, listing
from ..estimators.fit import Fit
from ..inference.sizes import LEAST_UNITS, are_sizes, log_advice, moved_by_size, noise_grows
from .estimand import (
    DUST,
    NO_NOISE,
    NO_PAST,
    Estimands,
    average_of,
    check_past,
    needs_average,
    negative_weight,
)
from .innovations import Forecast

#: With fewer steps behind the paths' covariance, simulations cover less than 90%.
_FEW_STEPS = 8
#: They cannot show that the noise is below this share of what independent cells would have.
_LEAST_NOISE = 0.05
#: Regression to the mean gets a note from this many of its standard errors on, if the treated
#: units' level is this many standard deviations from where random assignment would put it.
_CLEAR, _UNUSUAL = 2.0, 2.3
#: Too few units to fit a line count as unlike in size from this ratio of their levels on.
_UNLIKE_SIZES = 1.5
#: Shocks in proportion to size must be measurable for this share of the effect, or a note warns.
_NEARLY_ALL = 0.9
#: Event times differ in composition if one has under this share of another's units.
_SAME_UNITS = 0.8
#: A surprise of this many standard deviations says that the noise was rounding error.
_ONLY_ROUNDING = 1e9


@dataclass(frozen=True, eq=False)
class SufficientStatistics:
    """The first target is the effect, and the others are the event ``times``.

    Attributes
    ----------
    centre : ndarray
        Each target's outcome less what the units' own pasts and the untreated units predict.
    covariance : ndarray
        Of the noise in that.
    noise : float
        The effect's standard deviation from surprises alone. A shift's size is measured by it.
    ahead : ndarray
        Targets x cohorts x steps: how much a cohort's shift, so many periods after its past, moves
        each target.
    past : DataFrame
        For each cohort, by its ``number``, and each period before it adopts: its mean surprise
        against the other untreated units', over its noise ``sd``, as ``z``.
    treated_mean, cells : float or None
        The treated outcome that the effect is a part of, and the number of cells if it is their
        plain mean. None where they mean nothing.
    units : ndarray or None
        The number of treated units behind each event time. Saves before format 6 lack it.
    averaged : int
        If the effect is a mean of treated cells in place of a regression's weighted sum, the number
        of those cells; otherwise zero.
    negative_weight : float
        The effect's total negative weight on treated cells, if that is large; otherwise zero.
    """

    centre: np.ndarray
    covariance: np.ndarray
    noise: float
    ahead: np.ndarray
    past: pd.DataFrame
    times: np.ndarray
    treated_mean: float | None
    cells: int | None
    notes: tuple[str, ...]
    units: np.ndarray | None = None
    averaged: int = 0
    negative_weight: float = 0.0

    @property
    def is_average(self) -> bool:
        return self.averaged > 0


def averaged_cells(count: int, fit: Fit) -> str:
    """Such as ``the 300 of 720 treated cells that have a comparison``."""
    if count == (every := int(fit.panel.treated.sum())):
        return f"all {every:,} treated cells"
    return f"the {count:,} of {every:,} treated cells that have a comparison"


def _scope(targets: Estimands) -> tuple[float | None, int | None]:
    """``treated_mean`` and ``cells``."""
    panel, used = targets.panel, targets.weights != 0
    weights = targets.weights[used]
    if (panel.treatment[used] != 1).any() or weights.min() < 0 or abs(weights.sum() - 1) > DUST:
        return None, None
    is_plain = np.ptp(weights) < DUST * weights.max() and panel.row_counts is None
    mean = float(weights @ panel.outcome[used]) if np.nanmin(panel.outcome) >= 0 else None
    return mean, len(weights) if is_plain else None


def _notes_on_average(targets: Estimands) -> list[str]:
    notes, panel = [], targets.panel
    if abs((total := np.vdot(targets.weights, panel.treatment)) - 1) > 0.01:
        notes.append(
            f"The fit's weights on treated cells sum to {total:.3g}, so the posterior is for that "
            "weighted sum of their effects, and not for an average."
        )
    if panel.doses is None and not len(targets.times):
        notes.append(
            "The panel is too large for a posterior by event time. Take that of a single effect "
            "from aggregate(fit, 'event_time')."
        )
    return notes + _note_on_composition(targets)


def _note_on_composition(targets: Estimands) -> list[str]:
    if len(targets.times) < 2:
        return []
    units, cohorts = targets.composition
    changes = (cohorts != cohorts[0]).any(axis=1)
    changes |= np.minimum(units, units[0]) < _SAME_UNITS * np.maximum(units, units[0])
    if not changes.any():
        return []
    return [
        f"The treated units behind the posterior's effects change at event time "
        f"{targets.times[changes][0]}, and number {units.min():,} to {units.max():,}. A rise or "
        "fall over event time may only show which units remain."
    ]


def _notes_on_size(fit: Fit, forecast: Forecast, noise: float) -> list[str]:
    targets, levels = forecast.targets, forecast.levels
    if levels is None:
        return []
    unallowed = (
        "too few controls to tell a shock in proportion to size, such as a holiday, from an "
        "effect, so the posterior's interval may be too narrow."
    )
    if forecast.has_proportional_shocks:
        text = (
            "Noise grows with the outcome's level, so the posterior lets each period's shock be in "
            "proportion to a unit's level. Adding a constant to a unit would change it."
        )
        if forecast.share_with_slope < _NEARLY_ALL:
            text += f" In some periods there are {unallowed}"
    elif forecast.grows_with_level:
        text = (
            "Noise grows with the outcome's level, so adding a constant to a unit would change "
            f"the posterior. There are {unallowed}"
        )
    elif len(levels) < LEAST_UNITS and _are_unlike(targets, levels):
        text = f"The treated and the untreated units differ in size. There are {unallowed}"
    elif not are_sizes(levels) and _misses_proportional_shocks(fit, forecast, levels, noise):
        return [
            "Noise and shocks grow with the outcome's level. The posterior cannot allow for that, "
            f"as the level is zero or less in {counted(int(np.sum(levels <= 0)), 'unit')} "
            f"({listing(targets.panel.units[levels <= 0])}), so its interval may be too narrow. "
            "Compare it with the posterior without those units."
        ]
    else:
        return []
    return [f"{text} {log_advice(targets.panel)}".strip()]


def _misses_proportional_shocks(
    fit: Fit, forecast: Forecast, levels: np.ndarray, noise: float
) -> bool:
    moved = moved_by_size(fit.panel, levels, fit.cell_weights(), noise)
    return bool(moved) and noise_grows(fit.panel, forecast.sloped, levels)


def _are_unlike(targets: Estimands, levels: np.ndarray) -> bool:
    treated = targets.parts > 0
    if treated.all() or not treated.any():
        return False
    smaller, larger = sorted([levels[treated].mean(), levels[~treated].mean()])
    return bool(larger > _UNLIKE_SIZES * smaller)


def _notes(fit: Fit, forecast: Forecast, past: pd.DataFrame, noise: float) -> list[str]:
    notes, targets, panel = [], forecast.targets, forecast.panel
    if forecast.steps < _FEW_STEPS:
        notes.append(
            "The posterior measures the noise on very few untreated paths. If it is persistent, or "
            "the past is short, the interval may be too narrow."
        )
    notes += _notes_on_size(fit, forecast, noise)
    moved, error, by_chance = forecast.from_levels()
    if abs(moved) > max(_CLEAR * error, _UNUSUAL * by_chance, noise):
        notes.append(
            "The treated units' level was unusual, and among untreated units the level predicts "
            "later changes. The posterior ignores levels. If units were chosen "
            f"for their outcomes, the effect is about {number(abs(moved), 2)} "
            f"{'higher' if moved > 0 else 'lower'}: adjust for those outcomes with group_time."
        )
    parts = np.abs(targets.parts)
    unseen = ~np.isin(panel.adoption, forecast.starts[past["number"]]) | (targets.ends < 2)
    if (share := parts @ unseen / parts.sum()) >= 1 / 3:
        notes.append(
            f"Units with {share:.0%} of the effect's weight have under two periods before their "
            "first treatment. The posterior takes their selection to be as strong as the others'."
        )
    return notes


def sufficient_statistics(fit: Fit, target: str = "auto") -> SufficientStatistics:
    """Raises ``PanelError`` with the reason if the fit's past gives none."""
    found = negative_weight(fit)
    if found is None:
        return _evidence(fit)
    weights = f"The fit gives negative weight to treated cells ({number(found[1], 2)} in all)"
    why_not = ""
    if target == "auto" and needs_average(fit):
        try:
            average = average_of(fit)
            evidence = _evidence(average)
        except PanelError as error:
            why_not = f" The average effect cannot be had instead. {error}"
        else:
            count = int(average.panel.treated.sum())
            note = (
                f"{weights}, so the posterior is for the average effect over "
                f"{averaged_cells(count, fit)}. With target='fit' it keeps the fit's weights."
            )
            return replace(evidence, notes=(note, *evidence.notes), averaged=count)
    evidence = _evidence(fit)
    note = (
        f"{weights}, and the posterior keeps those weights. If effects vary, it is no average of "
        f"them, and can have another sign than all of them.{why_not}"
    )
    return replace(evidence, notes=(note, *evidence.notes), negative_weight=found[1])


def _evidence(fit: Fit) -> SufficientStatistics:
    targets = Estimands.of(fit)
    check_past(targets)
    forecast = Forecast(fit, targets)
    if (past := forecast.past()).empty:
        raise PanelError(NO_PAST)
    if not past["z"].abs().max() < _ONLY_ROUNDING:
        raise PanelError(NO_NOISE)
    # Noise that was measured on few values is raised as a t quantile would raise it.
    doubt = (critical(0.95, max(forecast.steps, 1.0)) / critical(0.95)) ** 2
    covariance = forecast.from_surprises()
    noise = float(np.sqrt(covariance[0, 0]))
    if forecast.steps < _FEW_STEPS:  # so few values can lie on a smooth curve by chance
        plain = np.nanstd(forecast.residuals.shapes(targets.panel.untreated))
        plain *= np.linalg.norm(targets.weights)
        if noise < _LEAST_NOISE * plain:
            raise PanelError(NO_NOISE)
    treated_mean, cells = _scope(targets)
    notes = [] if fit.target.between else _notes_on_average(targets)
    if (periods := targets.panel.periods).size < fit.panel.shape[1]:
        notes.append(
            f"The panel is long, so the posterior uses {len(periods):,} of its "
            f"{fit.panel.shape[1]:,} periods, from {label_text(periods[0])} on."
        )
    return SufficientStatistics(
        centre=forecast.centre,
        covariance=doubt * (covariance + forecast.from_slopes() + forecast.from_predicting()),
        noise=noise,
        ahead=forecast.ahead(),
        past=past,
        times=targets.times,
        treated_mean=treated_mean,
        cells=cells,
        notes=(*notes, *_notes(fit, forecast, past, noise)),
        units=targets.composition[0],
    )
