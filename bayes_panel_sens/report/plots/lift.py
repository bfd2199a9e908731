"""The cumulative effect."""

import numpy as np
from matplotlib.axes import Axes

from ..._utils.display import given_number, level_text
from ...effect.baseline import withheld
from ...effect.result import EffectPosterior
from ...errors import PanelError, check_number, check_type
from . import style
from .style import BLUE, ORANGE, SKY, ink

_MOST_MARKERS = 40


def cumulative(
    result: EffectPosterior, *, cost: float | None = None, ax: Axes | None = None
) -> Axes:
    """The total effect up to each period, with its pointwise band, and a line at any ``cost``."""
    check_type(result, EffectPosterior)
    if cost is not None:
        check_number("cost", cost)
    if cause := result.baseline.no_total:
        raise PanelError(withheld(cause, "total"))
    if (table := result.cumulative) is None:
        why = withheld("no periods", "cumulative effect")
        raise PanelError(f"{why} For a save from before release 0.11, fit the posterior again.")
    ax, at = style.axes(ax), np.arange(len(table))
    label = f"{level_text(result.level)} interval, pointwise"
    if len(table) > 1:
        ax.fill_between(at, table["low"], table["high"], color=SKY, alpha=0.6, lw=0, label=label)
    else:
        ax.vlines(at, table["low"], table["high"], color=SKY, lw=6, label=label)
    marker = "o" if len(table) <= _MOST_MARKERS else ""
    ax.plot(at, table["median"], marker=marker, ms=4, color=BLUE, label="Posterior median")
    ax.axhline(0, color=ink(), lw=0.7)
    if cost is not None:
        ax.axhline(cost, color=ORANGE, ls="--", label=f"Cost, {given_number(cost)}")
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}".replace("-", "\N{MINUS SIGN}"))
    assert result.evidence.by_period is not None
    outcome = style.axis_text(f"Cumulative effect on {result.baseline.name}")
    style.over_periods(ax, result.evidence.by_period.periods, outcome, result.names)
    return style.with_legend(ax, 3)
