"""Plots of the effect's posterior."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..._bayes.distributions import Prior
from ..._utils.display import given_number, level_text, number, span_text
from ...effect.confounders import checked_times
from ...effect.result import EffectPosterior
from ...errors import PanelError, check_type
from ...estimators.fit import Fit
from ...inference.solution import mean_by_event_time
from . import style
from .style import BLUE, GREY, ORANGE, PALE, SKY, ink

#: More cohorts or periods than this are drawn without telling them apart.
_MOST_COHORTS, _MOST_MARKERS = 5, 40
#: The number of treated units is written at so many event times at most.
_MOST_COUNTS = 6


def _axis_label(result: EffectPosterior, side: str = "y", more: str = "") -> str:
    noun = "Difference in the effect" if result.is_difference else "Effect"
    return style.axis_text(result.names.effect(noun) + more, side)


def _null_label(result: EffectPosterior) -> str:
    """A line that is not at zero must say so."""
    return f"Null, {given_number(result.null)}" if result.null else ""


def _zero_and_null(ax: Axes, result: EffectPosterior) -> None:
    ax.axhline(0, color=ink(), lw=0.7)
    if result.null:
        ax.axhline(result.null, color=ink(), lw=0.7, ls="-.", label=_null_label(result))


def effect_posterior(result: EffectPosterior, *, ax: Axes | None = None) -> Axes:
    """The effect's density, above the fit's usual interval and those of the posterior."""
    check_type(result, EffectPosterior)
    ax, level, (low, high) = style.axes(ax), level_text(result.level), result.interval
    usual = result.usual_interval or (result.estimate, result.estimate)
    # A confounder's tails are too long to show.
    tails = result.mixture.interval(max(0.97 if result.biases else 0.99, result.level))
    ends = np.array([*tails, *result.budget[["low", "high"]].stack().dropna(), *usual, result.null])
    room = 0.05 * np.ptp(ends)
    values = np.union1d(
        np.linspace(ends.min() - room, ends.max() + room, 150), np.linspace(low, high, 100)
    )
    density = result.mixture.density(values)
    inside, top = (low <= values) & (values <= high), density.max()
    ax.plot(values, density, color=BLUE)
    ax.fill_between(values[inside], density[inside], color=SKY, alpha=0.6, lw=0)
    median = "Average effect's median" if result.evidence.is_average else "Posterior median"
    bars: list[tuple] = [(result.median, result.interval, "o", BLUE, f"{median}, {level} interval")]
    if result.biases and result.evidence.allows_for_selection:
        centre, *span = result.budget.iloc[1][["median", "low", "high"]]
        bars.append((centre, tuple(span), "D", GREY, "Without hidden confounders"))
    bars.append((result.estimate, usual, "s", ink(), f"Estimate, usual {level}"))
    for at, (centre, span, marker, colour, label) in enumerate(bars):
        height = -0.08 - 0.09 * at
        ax.hlines(height * top, *span, color=colour, lw=2)
        ax.plot(
            centre, height * top, marker, color=colour, label=label if np.ptp(span) else "Estimate"
        )
    ax.axvline(result.null, color=GREY, ls=":", label=_null_label(result))
    ax.spines["left"].set_visible(False)
    ax.set(yticks=[], ylim=((height - 0.07) * top, 1.05 * top))
    ax.set_xlabel(_axis_label(result, "x"))
    return style.with_legend(ax)


def budget(result: EffectPosterior, *, ax: Axes | None = None) -> Axes:
    """The estimate's interval, and the posterior's as each allowance is added."""
    check_type(result, EffectPosterior)
    table, ax = result.budget, style.axes(ax)
    titles: dict[object, str] = {each.label: each.title for each in result.biases}
    for at, (name, row) in enumerate(table.iterrows()):
        colour = ink() if at == 0 else BLUE if at == len(table) - 1 else GREY
        ax.hlines(at, row["low"], row["high"], color=colour, lw=2.5)
        ax.plot(row["median"], at, "o" if at else "s", color=colour)
        kind = "confounder, " if at >= len(table) - len(result.biases) else ""
        label = f"+ {kind}{style.plain(titles.get(name, name), 40)}" if at else "Estimate"
        if np.isfinite(row["low"]):
            label += f": {span_text((row['low'], row['high']), 3)}"
        box = {"facecolor": style.paper(), "edgecolor": "none", "pad": 1}
        ax.text(0.01, at - 0.2, label, transform=ax.get_yaxis_transform(), fontsize=9, bbox=box)
    ax.axvline(result.null, color=GREY, ls=":", label=_null_label(result))
    ax.spines["left"].set_visible(False)
    ax.set(yticks=[], ylim=(len(table) - 0.5, -0.6))
    ax.set_xlabel(_axis_label(result, "x", f", with {level_text(result.level)} intervals"))
    return style.with_legend(ax) if result.null else ax


def effect_by_strength(
    result: EffectPosterior, times: Sequence[float] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The interval at each ``times``, the multiple of the hidden confounder's strength.

    With several confounders, each one's own multiple is multiplied again.
    """
    check_type(result, EffectPosterior)
    biases, ax = result.confounding(), style.axes(ax)
    own = biases[0].confounder.times if len(biases) == 1 else 1.0
    grid = np.linspace(0, max(2 * own, 3.0), 21) if times is None else [*map(checked_times, times)]
    multiples = np.union1d(grid, own)
    results = [
        result.with_biases(
            bias.changed(times=bias.confounder.times * max(each / own, 1e-12)) for bias in biases
        )
        for each in multiples
    ]
    low, high = np.array([each.interval for each in results]).T
    label = f"{level_text(result.level)} interval"
    ax.fill_between(multiples, low, high, color=SKY, alpha=0.6, lw=0, label=label)
    ax.plot(multiples, [each.median for each in results], color=BLUE, label="Posterior median")
    ax.axvline(own, color=GREY, ls=":", label=f"Reported, at {own:g}")
    ax.axhline(result.null, color=ink(), lw=0.7, label=_null_label(result))
    of = {"pooled": "a typical covariate", "like": biases[0].yardstick}
    name = of.get(biases[0].confounder.kind) if len(biases) == 1 else None
    label = style.axis_text(f"Confounder's strength, times {name or 'that stated'}", "x")
    ax.set(xlim=multiples[[0, -1]], xlabel=label)
    ax.set_ylabel(_axis_label(result))
    return style.with_legend(ax, 3)


def predicted_path(result: EffectPosterior, *, ax: Axes | None = None) -> Axes:
    """The treated units' mean outcome, against the band that is predicted for them if untreated.

    Before adoption each period is predicted from the earlier ones, so the outcome should mostly
    stay in the band. From adoption on the band is the counterfactual, and the gap is the effect.
    In a staggered design, the units differ between event times.
    """
    check_type(result, EffectPosterior)
    table, ax, level = result.predicted_path(), style.axes(ax), level_text(result.level)
    ahead = f"One {style.plain(result.names.noun('period'))} ahead"
    for is_later, part in table.groupby(table["event_time"] >= 0):
        colour, label = (SKY, "Counterfactual") if is_later else (PALE, ahead)
        band = part["event_time"], part["low"], part["high"]
        if len(part) > 1:
            ax.fill_between(*band, color=colour, alpha=0.8, lw=0, label=f"{label}, {level}")
        else:
            ax.vlines(*band, color=colour, lw=8, label=f"{label}, {level}")
        ax.plot(part["event_time"], part["predicted"], color=BLUE if is_later else GREY, lw=1)
    marker = "o" if len(table) <= _MOST_MARKERS else ""
    look: dict = {"marker": marker, "ms": 3, "color": ink(), "lw": 1.2}
    ax.plot(table["event_time"], table["observed"], label="Observed", **look)
    ax.axvline(-0.5, color=GREY, ls=":")
    ax.set(xlabel=style.since_adoption(result.names), ylabel=style.axis_text(result.outcome_name))
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    return style.with_legend(ax, 3)


def _check_selection(result: EffectPosterior) -> None:
    check_type(result, EffectPosterior)
    if not result.evidence.allows_for_selection:
        raise PanelError("This posterior allows for no selection. Use plots.effect_by_strength.")


def effect_by_time(result: EffectPosterior, *, ax: Axes | None = None) -> Axes:
    """The posterior median at each event time, with its pointwise band."""
    check_type(result, EffectPosterior)
    if (table := result.by_event_time) is None:
        raise PanelError(
            "Effects by event time need pre-treatment periods to learn from, a treatment that is "
            "binary and stays on, a panel that is not too large, and a fit that is no difference. "
            "Use plots.effect_posterior."
        )
    ax, time = style.axes(ax), table["event_time"].to_numpy()
    label = f"{level_text(result.level)} interval, pointwise"
    if len(table) > 1:
        ax.fill_between(time, table["low"], table["high"], color=SKY, alpha=0.6, lw=0, label=label)
    else:
        ax.vlines(time, table["low"], table["high"], color=SKY, lw=6, label=label)
        ax.set_xlim(time[0] - 1, time[0] + 1)
    marker = "o" if len(table) <= _MOST_MARKERS else ""
    ax.plot(time, table["median"], marker=marker, ms=4, color=BLUE, label="Posterior median")
    _zero_and_null(ax, result)
    ax.set(xlabel=style.since_adoption(result.names), ylabel=_axis_label(result))
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    if "units" in table and table["units"].nunique() > 1:  # so that a change of units shows
        shown = table.iloc[:: -(-len(table) // _MOST_COUNTS)]
        labels = [f"{row.event_time} ({row.units:,})" for row in shown.itertuples()]
        ax.set_xticks(shown["event_time"], labels)
        units = style.plain(result.names.noun("unit", 2))
        ax.set_xlabel(f"{style.since_adoption(result.names)} (treated {units})")
    return style.with_legend(ax)


def effect_by_kappa(result: EffectPosterior, *, ax: Axes | None = None) -> Axes:
    """The interval at each fixed selection multiplier, kappa, and where it reaches zero."""
    _check_selection(result)
    kappa, breakdown, ax = result.kappa, result.breakdown, style.axes(ax)
    likely = kappa.ppf(np.array([0.05, 0.95])) if isinstance(kappa, Prior) else np.full(2, kappa)
    reach = max(3.0, 1.1 * likely[1], 1.3 * breakdown if np.isfinite(breakdown) else 0.0)
    # The band is exact where a line crosses it, and has points near zero however far it reaches.
    marked = [each for each in (breakdown, *likely) if np.isfinite(each)]
    kappas = np.union1d(reach * np.linspace(0, 1, 22) ** 1.5, marked)
    fixed = [result.with_model(kappa=each) for each in kappas]
    low, high = np.array([each.interval for each in fixed]).T
    label = f"{level_text(result.level)} interval"
    ax.fill_between(kappas, low, high, color=SKY, alpha=0.6, lw=0, label=label)
    ax.plot(kappas, [each.median for each in fixed], color=BLUE, label="Posterior median")
    if isinstance(kappa, Prior):
        ax.axvspan(*likely, color=PALE, alpha=0.5, lw=0, zorder=0, label="Multiplier's prior, 90%")
    else:
        ax.axvline(kappa, color=GREY, ls=":", label="Your multiplier")
    if 0 < breakdown < np.inf:
        ax.axvline(
            breakdown, color=ORANGE, ls="--", label=f"Reaches zero at {number(breakdown, 2)}"
        )
    _zero_and_null(ax, result)
    ax.set(xlim=(0, reach), xlabel="Selection multiplier, kappa")
    ax.set_ylabel(_axis_label(result))
    return style.with_legend(ax)


def gaps_before_adoption(fit: Fit, result: EffectPosterior, *, ax: Axes | None = None) -> Axes:
    """For the report: the fit's gaps before adoption, and the bias that the posterior expects."""
    path, ax = fit.path, style.axes(ax)
    assert path is not None
    gaps = mean_by_event_time(fit.panel, path["gap"].to_numpy().reshape(-1, fit.panel.shape[1]))
    gaps = gaps[gaps.index < 0]
    marker = "o" if len(gaps) <= _MOST_MARKERS else ""
    ax.plot(gaps.index, gaps, marker=marker, ms=3, color=ink(), label="Gap before adoption")
    place, (low, high) = max(1.0, len(gaps) / 10), result.interval
    margins = [[high - result.median], [result.median - low]]
    label = f"Expected bias, {level_text(result.level)} interval"
    ax.errorbar(place, result.estimate - result.median, margins, fmt="o", color=BLUE, label=label)
    ax.axhline(0, color=ink(), lw=0.7)
    ax.axvline(0, color=GREY, ls=":")
    first = gaps.index[0]
    ticks = [at for at in MaxNLocator(5, integer=True).tick_values(first, 0) if first <= at < 0]
    ax.set_xticks([*ticks, place], [*map(number, ticks), "After"])
    ax.set_xlabel(style.since_adoption(fit.panel.names))
    ax.set_ylabel("The treated less their counterfactual")
    return style.with_legend(ax)


def surprises(result: EffectPosterior, *, ax: Axes | None = None) -> Axes:
    """Each cohort's mean innovation before adoption, against what noise explains."""
    _check_selection(result)
    table, ax = result.surprises, style.axes(ax)
    ax.axhspan(-1.96, 1.96, color=PALE, alpha=0.6, lw=0, label="Noise alone, 95%")
    cohorts = table.groupby("cohort", sort=False)
    if len(cohorts) > _MOST_COHORTS:
        label = f"Each of {len(cohorts)} cohorts"
        ax.plot(table["event_time"], table["z"], ".", color=GREY, ms=3, label=label)
        means = table.groupby("event_time")["z"].mean()
        ax.plot(means.index, means, color=BLUE, lw=2, label="Their mean")
    for at, (cohort, part) in enumerate(cohorts if len(cohorts) <= _MOST_COHORTS else ()):
        marker = style.MARKERS[at] if len(part) <= _MOST_MARKERS else ""
        look: dict = {"marker": marker, "color": style.colour(at), "ms": 4, "lw": 0.9}
        ax.plot(part["event_time"], part["z"], label=f"Cohort {style.plain(cohort)}", **look)
    ax.axhline(0, color=ink(), lw=0.7)
    ax.set(xlabel=style.since_adoption(result.names), ylabel="Innovation, in standard deviations")
    ax.set_xlim(right=0)
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    return style.with_legend(ax, 3)
