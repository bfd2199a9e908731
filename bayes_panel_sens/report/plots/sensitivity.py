"""Plots of robustness values, benchmarks and the two routes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..._bayes import compat
from ..._utils.display import level_text, number, number_in, percent
from ...checks import studies
from ...effect.result import EffectPosterior
from ...effect.sampling import BENCHMARKS
from ...errors import PanelError, check_type, counted, listing
from ...estimators.fit import Fit
from ...options import Thresholds
from ...panel.naming import Names
from ...pretrends.backtest import Backtest
from ...sensitivity import formulas, links
from ...sensitivity.benchmarks import Benchmarks
from ...sensitivity.gates import as_thresholds
from ...sensitivity.route_a import RouteA, probability_below
from ...sensitivity.route_b import RouteB
from ...sensitivity.scale import Robustness, against, as_robustness, null_text, survival
from . import style
from .style import BLUE, GREEN, GREY, ORANGE, PALE, SKY, ink, paper

_ALPHA_SIDE = "Partial R² with the estimator's weights"
_NAMED = (("o", BLUE), ("s", GREEN), ("P", SKY))
_OUTCOME_SIDE = "Partial R² with the outcome"


def _worst(rv: Robustness, r2_outcome: ArrayLike, r2_alpha: ArrayLike | None = None) -> np.ndarray:
    """The estimate moved towards the null and, unlike ``adjusted_estimate``, on through it."""
    return rv.effect - np.copysign(rv.bound(r2_outcome, r2_alpha), rv.excess)


def _survival(rv: Robustness) -> str:
    return survival(rv).removeprefix("the ").removeprefix("estimate ").capitalize()


def _show_benchmarks(
    ax: Axes, rv: Robustness, benchmarks: Benchmarks, multiples: Sequence[float]
) -> np.ndarray:
    """Draw the benchmarks and the worst one's multiples. Returns their extent.

    The curves leave no room for names, so the few that matter most stand in the legend.
    """
    rows = benchmarks.table[benchmarks.table["counted"] | benchmarks.pairs.empty]
    rows = rows.iloc[np.argsort(-rv.bound(rows["r2_outcome"], rows["r2_alpha"]), kind="stable")]
    names = [style.plain(Names(benchmarks.labels).column(each), 40) for each in rows.index]
    x, y, moves = (rows[name].to_numpy() for name in ("r2_alpha", "r2_outcome", "moved"))
    largest = [] if np.isnan(moves).all() else [int(np.nanargmax(np.abs(moves)))]
    named = list(dict.fromkeys([0, *largest, *range(len(rows))]))[: len(_NAMED)]
    look: dict[str, Any] = {"ms": 6, "clip_on": False}
    for at, (marker, colour) in zip(named, _NAMED, strict=False):
        label = names[at]
        if abs(moves[at]) > 1e-9 * abs(rv.effect):
            label += f" (refit {'+' if moves[at] > 0 else ''}{number(moves[at], 3)})"
        ax.plot(x[at], y[at], marker, color=colour, label=label, zorder=4.5, **look)
    if len(rest := np.delete(np.arange(len(rows)), named)):
        label = counted(len(rest), "other benchmark")
        ax.plot(x[rest], y[rest], ".", color=GREY, label=label, zorder=4, **look)
    if times := [each for each in multiples if each != 1]:
        more = formulas.odds_multiplier([[x[0]], [y[0]]], times)
        label = f"{listing(f'{each:g}x' for each in times)} {names[0]}"
        ax.plot(*more, "o", color=BLUE, mfc="none", label=label, zorder=4, **look)
        x, y = np.append(x, more[0]), np.append(y, more[1])
    return np.array([x.max(), y.max()])


def _show_levels(ax: Axes, rv: Robustness, x: np.ndarray, top: float) -> None:
    """Curves of equal worst-case estimate, each labelled in the margin where it ends."""
    furthest, last = float(_worst(rv, top, x[-1])), -1.0
    levels = MaxNLocator(7).tick_values(*sorted([rv.effect, furthest]))
    for level in sorted(levels, key=lambda each: abs(each - rv.effect)):
        bias = (rv.effect - level) * np.copysign(1, rv.excess)
        curve = (bias / rv.scale) ** 2 * (1 - x) / x
        if bias <= 0 or curve[-1] > top or abs(level - rv.null) < 1e-9 * np.ptp(levels):
            continue
        ax.plot(x, curve, color=GREY, lw=0.6)
        if curve[-1] / top - last > 0.06:
            last = curve[-1] / top
            text = number_in(level, (levels[0], levels[1]), 3)
            ax.text(1.01, last, text, transform=ax.transAxes, fontsize=8, color=GREY, va="center")


def contour(
    fit: Fit | Robustness,
    benchmarks: Benchmarks | None = None,
    route_b: RouteB | None = None,
    *,
    multiples: Sequence[float] = (2, 3),
    ax: Axes | None = None,
) -> Axes:
    """The worst-case estimate for each confounder strength, with the robustness value.

    Each grey curve joins the confounders that leave the same worst-case estimate, which is written
    in the margin. The legend names up to three benchmarks, with the move that a refit with each
    gives. Open circles mark multiples of the first one's odds. A fit is put on the scale of
    ``route_b``, or else of the benchmarks' representer.
    """
    if route_b is not None and isinstance(fit, Fit):
        fit = route_b.robustness
    rv, ax = benchmarks.scale_of(fit) if benchmarks else as_robustness(fit), style.axes(ax)
    limits = np.full(2, max(2 * rv.nullification, 0.01))
    if route_b is not None:
        draws = route_b.draws[["r2_alpha", "r2_outcome"]].to_numpy()
        shown = draws[:: max(1, len(draws) // 500)].T
        label = f"Route B draws ({route_b.status})"
        ax.plot(*shown, ".", color=SKY, ms=3, alpha=0.7, label=label, zorder=1)
        limits = np.maximum(limits, np.quantile(draws, 0.9, axis=0))
    if benchmarks is not None and len(benchmarks.table):
        limits = np.maximum(limits, _show_benchmarks(ax, rv, benchmarks, multiples))
    limits = np.minimum(1.15 * limits, 0.999)
    x = limits[0] * np.linspace(0, 1, 200) ** 2
    _show_levels(ax, rv, x[1:], limits[1])
    for strength, line, label in (
        (rv.nullification, "-", f"Estimate reaches {null_text(rv)}"),
        (rv.significance, "--", f"Significance at {level_text(1 - rv.level)}{against(rv)} ends"),
    ):
        if strength:
            curve = strength**2 / (1 - strength) * (1 - x[1:]) / x[1:]
            ax.plot(x[1:], curve, line, color=ORANGE, lw=2, label=label)
    point, label = rv.nullification, f"Robustness value {percent(rv.nullification)}"
    ax.plot(point, point, "^", color=ink(), ms=8, zorder=5, label=label)
    ax.set(xlim=(0, limits[0]), ylim=(0, limits[1]), xlabel=_ALPHA_SIDE, ylabel=_OUTCOME_SIDE)
    style.as_percent(ax.xaxis, ax.yaxis)
    return style.with_legend(ax)


def adjusted_interval(fit: Fit | Robustness, *, ax: Axes | None = None) -> Axes:
    """The effects that a confounder of each equal strength allows, with sampling error."""
    rv, ax = as_robustness(fit), style.axes(ax)
    strength = np.linspace(0, min(max(1.6 * rv.nullification, 0.01), 0.999), 200)
    if rv.se is not None:
        label = f"With the {level_text(rv.level)} interval"
        ends = rv.identified_set(strength, sampling=True)
        ax.fill_between(strength, *ends, color=PALE, label=label)
    ax.fill_between(strength, *rv.identified_set(strength), color=SKY, label="Bias alone")
    ax.plot(strength, _worst(rv, strength), color=ink(), label="Worst-case estimate")
    ax.axhline(rv.null, color=ink(), lw=0.7)
    label = f"{null_text(rv).capitalize()} at {percent(rv.nullification)}"
    ax.plot(rv.nullification, rv.null, "^", color=ink(), ms=8, label=label)
    if rv.significance:
        label = f"Not significant{against(rv)} at {percent(rv.significance)}"
        ax.plot(rv.significance, rv.null, "s", color=ORANGE, ms=6, label=label)
    ax.set(xlim=(0, strength[-1]), xlabel="Confounder's partial R² on both sides", ylabel="Effect")
    style.as_percent(ax.xaxis)
    return style.with_legend(ax)


def benchmark_support(
    benchmarks: Benchmarks,
    thresholds: Thresholds | Mapping[str, float] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The pairs on log scales against the alpha-support gate. Zeros are drawn at 1e-6."""
    check_type(benchmarks, Benchmarks)
    limits, ax, table = as_thresholds(thresholds), style.axes(ax), benchmarks.table
    x, y = np.maximum(table[["r2_alpha", "r2_outcome"]].to_numpy(float), links.CLIP).T
    for rows, fill, label in (
        (table["counted"], BLUE, "Counted"),
        (~table["counted"], paper(), "Not counted"),
    ):
        if rows.any():
            ax.plot(x[rows], y[rows], "o", color=BLUE, mfc=fill, ms=5, label=label)
    ax.axvline(limits.alpha_max, color=ORANGE, ls="--", label="The largest must reach this")
    span = np.array([y.min(initial=0.01) / 2, 1.0])
    label = "The medians must lie to the right"
    ax.plot(limits.alpha_ratio * span, span, ":", color=ink(), label=label)
    ax.set(xscale="log", yscale="log", xlabel=_ALPHA_SIDE, ylabel=_OUTCOME_SIDE)
    ax.minorticks_off()
    ax.set(xlim=(x.min(initial=1e-3) / 3, min(1.0, 5 * x.max(initial=0.01))), ylim=span)
    strongest_first = np.argsort(-x * y)
    names = [style.plain(each, 30) for each in table.index.map(Names(benchmarks.labels).column)]
    style.name_points(ax, [(x[k], y[k], names[k]) for k in strongest_first])
    return style.with_legend(ax)


def prior_posterior(
    result: RouteB | RouteA, route_a: RouteA | None = None, *, ax: Axes | None = None
) -> Axes:
    """The probability that RV_U is below each strength. At the threshold it is ``prob_robust``."""
    check_type(result, RouteB, RouteA)
    rv, ax = result.robustness, style.axes(ax)
    end = 3 * rv.nullification
    if isinstance(result, RouteB):
        end = max(end, float(np.quantile(result.draws["rv_u"], 0.9)))
    else:
        route_a = result
    strength = np.union1d(np.linspace(0, min(end, 1.0), 200), rv.nullification)
    if route_a is not None:
        curve = [probability_below(route_a.priors, each) for each in strength]
        name = "Route A, illustrative" if route_a.illustrative else "Route A,"
        ax.plot(
            strength, curve, "-.", color=ink(), label=f"{name} {style.plain(route_a.label, 40)}"
        )
    if isinstance(result, RouteB):
        for group, line, label in (
            ("prior", ":", "Route B prior"),
            ("posterior", "-", f"Route B posterior ({result.status})"),
        ):
            draws = result.derived(result.sample.value(result.link, group))["rv_u"]
            below = np.searchsorted(np.sort(draws, axis=None), strength) / draws.size
            ax.plot(strength, below, line, color=BLUE, lw=2, label=label)
    label = f"Robustness value {percent(rv.nullification)}"
    ax.axvline(rv.nullification, color=ORANGE, ls="--", label=label)
    label = f"{_survival(rv)}: {percent(result.prob_robust)}"
    ax.plot(rv.nullification, result.prob_robust, "o", color=ink(), clip_on=False, label=label)
    ax.set(xlim=(0, strength[-1]), xlabel="Equal strength of the hidden confounder, RV_U")
    ax.set(ylim=(0, 1.02), ylabel="Probability of a weaker one")
    style.as_percent(ax.xaxis, ax.yaxis)
    return style.with_legend(ax)


def kappa_profile(
    result: RouteB, kappas: Sequence[float] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The probabilities that sign and significance survive, against the odds multiplier."""
    check_type(result, RouteB)
    ax = style.axes(ax)
    grid = np.geomspace(1, max(10, 2 * result.kappa), 40) if kappas is None else kappas
    x = np.union1d(grid, result.kappa).astype(float)
    results = [result.with_link(kappa=each) for each in x.tolist()]
    for rule in links.RULES:
        ax.axhline(rule, color=PALE, lw=0.8, label="70%, 80%, 90% rules" if rule == 0.7 else "")
    sign = [each.prob_robust for each in results]
    ax.plot(x, sign, color=BLUE, lw=2, label=f"{_survival(result.robustness)} ({result.status})")
    if result.robustness.significance:
        significance = np.array([each.prob_significant for each in results])
        label = f"Significance{against(result.robustness)} survives"
        ax.plot(x, significance, "--", color=ORANGE, label=label)
    label = f"Reported, at {result.kappa:g}"
    ax.plot(result.kappa, result.prob_robust, "o", color=ink(), label=label)
    ax.set(
        xscale="log",
        ylim=(0, 1.02),
        xlabel="Route B's odds multiplier, kappa",
        ylabel="Probability",
    )
    ticks = [k for k in (1, 2, 3, 5, 10, 20, 50, 100, 1000) if k <= x.max()]
    ax.set_xticks(ticks, [*map(str, ticks)])
    ax.minorticks_off()
    style.as_percent(ax.yaxis)
    return style.with_legend(ax)


def m1(result: RouteB | EffectPosterior, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """ArviZ's posterior-predictive check of the benchmarks, on two axes: one for each side.

    It takes Route B, or a posterior with the pooled confounder.
    """
    check_type(result, RouteB, EffectPosterior)
    status = result.status if isinstance(result, RouteB) else "pooled"
    if isinstance(result, RouteB):
        idata, names = result.own_idata, ["r2_outcome", "r2_alpha"]
        pairs, p_values = result.sample.problem.pairs, result.sample.m1
    else:
        pooled = next((each.pooled for each in result.confounding() if each.pooled), None)
        if pooled is None or pooled.pairs.empty:
            raise PanelError("M1 needs the pooled confounder, and a panel with covariates.")
        idata, pairs, p_values = result.idata, pooled.observed, tuple(pooled.m1)
        observed = map(str, compat.datasets(idata)["observed_data"])
        names = [name for name in observed if name.endswith(BENCHMARKS)][:2]
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=style.SIZE, layout="constrained")[1]
    both = np.array([style.axes(each) for each in np.ravel(np.asarray(ax, dtype=object))])
    if len(both) != 2:
        raise ValueError("The M1 plot needs two axes, as plt.subplots(1, 2) gives.")
    compat.plot_predictive(idata, names, both, 40)
    for each, label, p, end in zip(
        both, ("Outcome side", "Alpha side"), p_values, pairs.max(axis=0), strict=True
    ):
        each.set(xlim=(0, min(1.0, 1.6 * end)), ylim=(0, 1.02), xlabel=label, yticks=[0, 0.5, 1])
        each.set_title(f"p = {number(p, 2)} ({status})", fontsize=10)
        each.xaxis.set_major_locator(MaxNLocator(4))
        style.as_percent(each.xaxis)
    both[0].set_ylabel("Cumulative share of benchmarks")
    handles = both[1].plot([], color=ink(), lw=2) + both[1].plot([], color=SKY, lw=1)
    both[1].legend(handles, ["Observed", "Replicated"], loc="lower right", fontsize=9)
    return both


def power_scaling(result: RouteB | Backtest | EffectPosterior, *, ax: Axes | None = None) -> Axes:
    """ArviZ's power-scaling sensitivities. A prior beyond the line moves the answer."""
    table, ax = studies.power_scaling(result), style.axes(ax)
    at = np.arange(len(table))[::-1]
    ax.plot(table["prior"], at, "o", color=BLUE, label="To the prior")
    ax.plot(table["likelihood"], at, "s", color=ink(), mfc=paper(), label="To the likelihood")
    ax.axvline(0.05, color=ORANGE, ls="--", label="ArviZ's threshold")
    ax.set_yticks(at, [style.plain(name) for name in table["quantity"]])
    status = f" ({result.status})" if isinstance(result, RouteB) else ""
    ax.set(xlim=(0, None), xlabel=f"Sensitivity of the posterior{status}")
    return style.with_legend(ax)
