"""Plots of effects and errors over time: event studies, placebo paths and backtests."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from ..._numerics.quantiles import critical
from ..._utils.display import level_text, number, percent
from ...checks import audits
from ...errors import check_level, check_type, silenced
from ...estimators.aggregates import aggregate
from ...estimators.fit import Fit, check_fit
from ...inference.estimands import OVERALL
from ...panel.core import locate
from ...panel.naming import Names
from ...pretrends import event_study as events
from ...pretrends.backtest import Backtest
from . import style
from .style import BLUE, GREY, ORANGE, PALE, SKY, ink, paper

_RVS = ["rv_nullification", "refit_rv_nullification"]


def _too_few(names: Names) -> str:
    return f"Too few {style.plain(names.noun('unit', 2))} to trust"


def _margins(table: pd.DataFrame, level: float) -> np.ndarray:
    check_level(level)
    df = table["df"].to_numpy(float) if "df" in table else None
    return critical(level, df) * table["se"].to_numpy()


def _since_adoption(ax: Axes, label: str, names: Names) -> None:
    ax.axhline(0, color=ink(), lw=0.7)
    ax.axvline(-0.5, color=GREY, ls=":")
    ax.set(xlabel=style.since_adoption(names), ylabel=label)
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))


def _limit_to_informative(
    ax: Axes, table: pd.DataFrame, margin: np.ndarray, in_sample: pd.Series | None
) -> None:
    """Intervals from two or three clusters would flatten the rest, so they may leave the frame."""
    vast = table["df"].to_numpy(float) < 4 if "df" in table else np.zeros(len(table), dtype=bool)
    if vast.any() and not vast.all():
        effect, margin = table["effect"].to_numpy(), np.nan_to_num(margin) * ~vast
        shown = np.r_[0, effect - margin, effect + margin, [] if in_sample is None else in_sample]
        room = 0.08 * np.ptp(shown) or 1.0
        ax.set_ylim(shown.min() - room, shown.max() + room)


def _with_robustness_values(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    if not fit.kind.splits or fit.target != OVERALL:
        return table
    with silenced():
        values = audits.compare(aggregate(fit, "event_time", se="none"))
    return table.merge(values[["event_time", *_RVS]], how="left")


def event_study(
    source: Fit | events.EventStudy | pd.DataFrame,
    *,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Effects before and after adoption, with pointwise intervals.

    For a fit, or ``audits.compare`` of its aggregates by event time, each effect stands under the
    smaller of its two robustness values. Where the effects before adoption come from refits, they
    have another colour, and a line gives the fit's own gaps. Event times with few treated units are
    grey. An interval with under four degrees of freedom may leave the frame.
    """
    check_type(source, Fit, events.EventStudy, pd.DataFrame)
    level = getattr(source, "level", 0.95) if level is None else level
    study = events.event_study(source, level=level) if isinstance(source, Fit) else source
    if isinstance(study, events.EventStudy):
        table, thin_times, in_sample = study.table, study.thin_times, study.in_sample
        names = Names(study.labels)
    else:
        table, thin_times, in_sample, names = study, [], None, Names()
    if isinstance(source, Fit):
        table = _with_robustness_values(source, table)
    margin, ax = _margins(table, level), style.axes(ax)
    time, effect = table["event_time"].to_numpy(), table["effect"].to_numpy()
    after = f"Effect, {level_text(level)} interval" if np.isfinite(margin).any() else "Effect"
    before = ("o", BLUE, paper(), "Before adoption")
    if in_sample is not None:
        periods = style.plain(names.noun("period", 2))
        before = ("s", ORANGE, paper(), f"Refit, these {periods} held out")
        if len(in_sample):
            path = pd.concat([in_sample, pd.Series(effect, time)[time >= 0]])
            ax.plot(path.index, path, color=BLUE, lw=1.3, label="The fit's own gaps", zorder=3)
    thin = np.isin(time, thin_times)
    for rows, marker, colour, fill, label in (
        (thin, "o", PALE, PALE, _too_few(names)),
        ((time < 0) & ~thin, *before),
        ((time >= 0) & ~thin, "o", BLUE, BLUE, after),
    ):
        if rows.any():
            look: dict[str, Any] = {"fmt": marker, "color": colour, "mfc": fill, "label": label}
            ax.errorbar(time[rows], effect[rows], margin[rows], **look)
    _limit_to_informative(ax, table, margin, in_sample)
    _since_adoption(ax, style.effect_text(names), names)
    if not set(_RVS) <= set(table):
        return style.with_legend(ax)
    values = table[_RVS].min(axis=1).to_numpy()
    shown = np.flatnonzero(np.isfinite(values))
    shown = shown[:: -(-len(shown) // 30) or 1]
    upper = ax.secondary_xaxis("top")
    labels = [percent(each) for each in values[shown]]
    upper.set_xticks(time[shown], labels, fontsize=8, rotation=90 if np.ptp(time) > 12 else 0)
    upper.set_xlabel("Robustness value of each effect", fontsize=9)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False, fontsize=9)
    return ax


def _how_it_averages(fit: Fit) -> str:
    """How the estimate differs from the plain mean of the gaps by event time."""
    if fit.target != OVERALL:
        return f"is for {style.plain(fit.target.named(fit.panel.names), 60)}"
    if "doses" in fit.panel.design:
        return "is for one unit of the dose"
    if fit.kind.weighs_periods:
        return "starts from the time-weighted gap before adoption, and these paths from their mean"
    return f"weights each {style.plain(fit.panel.period_noun())} by its treated cells"


def gaps_among_placebos(table: pd.DataFrame, names: Names, *, ax: Axes | None = None) -> Axes:
    """``placebo_paths`` for the report, which has the audit's table and the reader's words."""
    starts = np.flatnonzero(np.diff(table["assignment"])) + 1
    real, *others = np.split(table[["event_time", "gap"]].to_numpy(), starts)
    ax = style.axes(ax)
    ax.add_collection(LineCollection(others, colors=PALE, lw=0.7, label=f"{len(others)} placebos"))
    ax.plot(*real.T, color=BLUE, lw=2.2, label="Treated")
    _since_adoption(ax, "Gap to the counterfactual", names)
    return style.with_legend(ax)


def placebo_paths(source: Fit | pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The gap to the counterfactual among its placebos, from a fit or ``audits.placebo_paths``."""
    check_type(source, Fit, pd.DataFrame)
    if not isinstance(source, Fit):
        return gaps_among_placebos(source, Names(), ax=ax)
    table = audits.placebo_paths(source)
    ax = gaps_among_placebos(table, source.panel.names, ax=ax)
    is_real = table["assignment"] == table["assignment"].iloc[0]
    gap = table["gap"][is_real & (table["event_time"] >= 0)].to_numpy().mean()
    if number(gap) == number(source.effect):
        return ax
    remark = (
        f"The mean gap after adoption here is {number(gap)}. The estimate, "
        f"{number(source.effect)}, {_how_it_averages(source)}."
    )
    return style.with_legend(ax, remark=remark)


def backtest(result: Backtest, *, ax: Axes | None = None) -> Axes:
    """Each backtest's error against what noise explains, and the real estimate's intervals."""
    check_type(result, Backtest)
    table, ax, names = result.table.iloc[::-1], style.axes(ax), Names(result.labels)
    at, quantile = np.arange(len(table)), critical(result.level)
    noise, level = quantile * table["sd"].to_numpy(), level_text(result.level)
    ax.bar(at, 2 * noise, 1.0, -noise, color=PALE, alpha=0.6, label=f"Noise alone, {level}")
    errors = table["error"].to_numpy()
    thin = table["thin"].to_numpy(bool) if "thin" in table else np.zeros(len(table), dtype=bool)
    ax.plot(at[~thin], errors[~thin], "o", color=ink(), ms=5, label="Backtest error")
    if thin.any():
        look: dict[str, Any] = {"color": GREY, "mfc": PALE, "mew": 0.6, "ms": 5}
        ax.plot(at[thin], errors[thin], "o", label=_too_few(names), **look)
    real = len(table) + max(0.5, len(table) / 8)
    ax.vlines(real, *result.interval, color=SKY, lw=5, label=f"{level} with backtests")
    label = f"Estimate, usual {level}"
    margin = critical(result.level, result.df) * result.se
    ax.errorbar(real, result.effect, margin, fmt="s", color=BLUE, capsize=4, label=label)
    ax.axhline(0, color=ink(), lw=0.7)
    style.label_ticks(ax, table["last"].tolist(), most=5)
    labels = [each.get_text() for each in ax.get_xticklabels()]
    ax.set_xticks([*ax.get_xticks(), real], [*labels, "Real"])
    ax.set_xlabel(style.axis_text(f"Last {names.noun('period')} of each backtest", "x"))
    ax.set_ylabel(style.effect_text(names, "estimated effect"))
    return style.with_legend(ax)


def cells(
    fit: Fit, table: pd.DataFrame | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each ATT(g, t), open before adoption, and the overall effect.

    ``table`` is ``audits.compare`` of the fit's cells, if you already have it.
    """
    check_fit(fit)
    if table is None:
        with silenced():
            parts = aggregate(fit, "cell", pre=fit.kind.pseudo_effects)
        table = audits.compare(parts, level=level)
    margin, ax = _margins(table, level), style.axes(ax)
    periods, effects = fit.panel.periods, table["effect"]
    starts, times = (locate(periods, table[name], "period") for name in ("cohort", "period"))
    cohorts = np.unique(starts)
    for at, start in enumerate(cohorts):
        offset, colour = 0.5 * ((at + 0.5) / len(cohorts) - 0.5), style.colour(at)
        look: dict = {"color": colour, "fmt": style.MARKERS[at % 10], "ms": 5, "elinewidth": 0.9}
        for after, fill in ((False, paper()), (True, colour)):
            rows = (starts == start) & ((times >= start) == after)
            label = f"Cohort {style.plain(periods[start])}" if after and len(cohorts) <= 10 else ""
            ax.errorbar(
                times[rows] + offset, effects[rows], margin[rows], mfc=fill, label=label, **look
            )
    ax.axhline(0, color=ink(), lw=0.7)
    target = style.plain(fit.target.named(fit.panel.names), 48)
    name = "Overall" if fit.target == OVERALL else f"For {target}:"
    ax.axhline(fit.effect, color=GREY, ls="--", label=f"{name} {number(fit.effect, 3)}")
    style.over_periods(ax, periods, f"ATT(g, t), {level_text(level)} interval", fit.panel.names)
    return style.with_legend(ax, 3)
