"""Plots of a fit: its paths, weights, representer, placebos."""

from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import SymLogNorm
from matplotlib.ticker import MaxNLocator

from ..._utils.display import capitalised, number
from ...checks import audits
from ...errors import PanelError, check_type
from ...estimators.fit import Fit, check_fit
from ...inference.solution import cohort_means
from ...options import Representer
from ...panel.core import Panel, locate
from . import style
from .style import BLUE, GREY, ORANGE, PALE, SKY, ink, paper

T = TypeVar("T")


def _needed(value: T | None, fit: Fit, what: str) -> T:
    if value is None:
        raise PanelError(f"A {fit.estimator} fit has no {what} to plot.")
    return value


def _outcome_over_periods(ax: Axes, panel: Panel) -> None:
    label = capitalised(panel.outcome_label) if "outcome" in panel.labels else panel.outcome_label
    style.over_periods(ax, panel.periods, style.axis_text(label), panel.names)


def trajectories(source: Fit | Panel, *, ax: Axes | None = None) -> Axes:
    """Mean outcomes of each cohort and of the controls, over up to 60 single controls."""
    check_type(source, Fit, Panel)
    panel, ax = source.panel if isinstance(source, Fit) else source, style.axes(ax)
    controls, starts = panel.outcome[~panel.ever_treated], panel.cohort_starts
    adoptions = panel.adoption_starts
    if len(controls):
        shown = controls[:: -(-len(controls) // 60)]
        paths = [np.column_stack([np.arange(len(row)), row]) for row in shown]
        ax.add_collection(LineCollection(paths, colors=PALE, lw=0.5))
        weights = panel.weight_by_cell[~panel.ever_treated]
        mean = np.ma.average(np.ma.masked_invalid(controls), axis=0, weights=weights)
        ax.plot(mean, "--", color=ink(), label="Never treated")
    means = cohort_means(panel, panel.outcome)[0]
    for at, (start, path) in enumerate(zip(starts, means, strict=True)):
        label, adopts = f"Treated from {style.plain(panel.periods[start])}", start in adoptions
        if len(starts) > 8:
            label = "Cohorts, marked at adoption" if at == len(starts) - 1 else ""
        if not adopts and (start == 0 or label):
            label = "Treated throughout" if start == 0 else "Seen only while treated"
        marker, marked = style.MARKERS[at % 10], [start] if adopts else []
        ax.plot(path, color=style.colour(at), lw=1.8, marker=marker, markevery=marked, label=label)
    _outcome_over_periods(ax, panel)
    return style.with_legend(ax, 3)


def _why_not_the_estimate(fit: Fit, cohorts: int) -> str:
    """How the estimate differs from the drawn cohort's plain mean gap after adoption.

    ``cohorts`` counts those behind the estimate, and is zero if the drawn one is not among them.
    """
    target = fit.target
    if target.between:
        return "is a difference of two effects"
    if "doses" in fit.panel.design:
        return "is for one unit of the dose"
    if target.period is not None or target.event_time is not None or not cohorts:
        return f"is for {style.plain(target.named(fit.panel.names), 60)}"
    if cohorts > 1:
        return "pools this cohort with others"
    return f"weights the {style.plain(fit.panel.period_noun(2))} unequally"


def counterfactual(fit: Fit, cohort: Hashable | None = None, *, ax: Axes | None = None) -> Axes:
    """A cohort's mean outcome and its counterfactual; by default the estimate's largest cohort.

    The mean gap from adoption on is the estimate. Where it is not, as with several cohorts or a
    dose, a remark gives both and says why. A subgroup is drawn with its own units. ``fit.path`` has
    the numbers.
    """
    check_fit(fit)
    panel, starts, target = fit.panel, fit.panel.cohort_starts, fit.target
    path = _needed(fit.path, fit, "counterfactual")
    is_behind = target.cells(panel).any(axis=1)
    has_pre_periods = ~panel.always_treated & (panel.adoption > 0)
    sizes = np.bincount(panel.adoption, is_behind * np.where(has_pre_periods, 1, 1e-9))[starts]
    at = int(
        sizes.argmax() if cohort is None else locate(panel.periods[starts], cohort, "cohort")[0]
    )
    rows = path.iloc[at * panel.shape[1] : (at + 1) * panel.shape[1]]
    label = f"Treated from {style.plain(panel.periods[starts[at]])}"
    if target.units is not None:
        if not sizes[at]:
            raise PanelError(f"Cohort {cohort} has none of the units behind {target}.")
        label += f", {style.plain(target.named(panel.names), 48)}"
    ax = style.axes(ax)
    ax.plot(rows["observed"].to_numpy(), color=BLUE, lw=2, label=label)
    ax.plot(rows["counterfactual"].to_numpy(), "--", color=ink(), label="Counterfactual")
    ax.axvline(starts[at] - 0.5, color=GREY, ls=":", label="Adoption")
    _outcome_over_periods(ax, panel)
    gap, remark = rows["gap"].iloc[starts[at] :].mean(), ""
    if np.isfinite(gap) and number(gap) != number(fit.effect):
        why = _why_not_the_estimate(fit, int(np.count_nonzero(sizes)) if sizes[at] else 0)
        remark = (
            f"The mean gap after adoption here is {number(gap)}. The estimate, "
            f"{number(fit.effect)}, {why}."
        )
    return style.with_legend(ax, 3, remark)


def _bars(ax: Axes, values: pd.Series, most: int, label: str) -> Axes:
    shown = values.iloc[np.argsort(-values.abs().to_numpy(), kind="stable")[:most]][::-1]
    ax.barh(np.arange(len(shown)), shown.to_numpy(), color=BLUE)
    names = [style.plain(name, 24) for name in shown.index]
    ax.set_yticks(np.arange(len(shown)), names, fontsize=9)
    if len(values) > most:
        label += f" (largest {most} of {len(values):,})"
    ax.set_xlabel(label)
    return ax


def unit_weights(fit: Fit, *, most: int = 15, ax: Axes | None = None) -> Axes:
    """The largest donor weights."""
    check_fit(fit)
    weights = _needed(fit.unit_weights, fit, "donor weights")
    return _bars(style.axes(ax), weights, most, "Donor weight")


def time_weights(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The weights of the periods before adoption."""
    check_fit(fit)
    weights, ax = _needed(fit.time_weights, fit, "time weights"), style.axes(ax)
    ax.bar(np.arange(len(weights)), weights.to_numpy(), color=BLUE)
    style.over_periods(ax, weights.index, "Time weight", fit.panel.names)
    return ax


def influence(source: Fit | pd.DataFrame, *, most: int = 15, ax: Axes | None = None) -> Axes:
    """The change in the effect without each donor, from a fit or ``audits.leave_one_out``."""
    check_type(source, Fit, pd.DataFrame)
    table = audits.leave_one_out(source) if isinstance(source, Fit) else source
    changes = table.set_index("donor")["change"].dropna()
    ax = _bars(style.axes(ax), changes, most, "Change in the effect without this donor")
    ax.axvline(0, color=ink(), lw=0.7)
    return ax


def placebos(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The placebo effects beside the estimate."""
    check_fit(fit)
    inference = fit.inference
    p = _needed(inference.p_absolute, fit, 'placebos (fit it with se="placebo")')
    ax = style.axes(ax)
    label = f"{len(inference.draws)} {inference.words}s"
    ax.hist(inference.draws, bins=20, color=SKY, edgecolor=paper(), label=label)
    label = f"Estimate {number(fit.effect)}, two-sided p = {number(p, 2)}"
    ax.axvline(fit.effect, color=ORANGE, lw=2, ls="--", label=label)
    ax.set(xlabel=style.effect_text(fit.panel.names, fit.target.noun, "x"), ylabel="Placebos")
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return style.with_legend(ax)


def representer(fit: Fit, representer: Representer = "fitted", *, ax: Axes | None = None) -> Axes:
    """The representer as a heat map, with treated units on top and the heaviest controls next."""
    check_fit(fit)
    panel = fit.panel
    alpha = np.where(panel.observed, panel.n_observed * fit.cell_weights(representer), np.nan)
    order = np.lexsort([-np.nansum(np.abs(alpha), axis=1), panel.adoption])
    order = order[:: -(-len(order) // 1000)]
    top, ax = float(np.nanmax(np.abs(alpha))), style.axes(ax)
    norm = SymLogNorm(top / 30, vmin=-top, vmax=top)
    image = ax.imshow(
        alpha[order], aspect="auto", cmap="cividis", interpolation="nearest", norm=norm
    )
    name = fit.riesz_label if representer == "fitted" else "refit"
    ticks = [-top, -top / 10, 0, top / 10, top]
    bar = ax.figure.colorbar(image, ax=ax, label=f"Representer ({name})", ticks=ticks)
    bar.set_ticklabels([number(each, 3) for each in ticks])
    bar.minorticks_off()
    style.label_ticks(ax, panel.units[order], "y", 12)
    ax.tick_params(axis="y", labelsize=8)
    style.over_periods(ax, panel.periods, "", panel.names)
    return ax


def concentration(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The share of each representer's absolute mass that its heaviest cells hold."""
    check_fit(fit)
    ax, n = style.axes(ax), fit.panel.n_observed
    ranks = np.unique(np.geomspace(1, n, 400).round().astype(int))
    for weights, label, line, colour in (
        (fit.cell_weights("fitted"), fit.riesz_label, "-", BLUE),
        (fit.cell_weights("refit"), "refit", "--", ORANGE),
    ):
        held = np.cumsum(np.sort(np.abs(weights[fit.panel.observed]))[::-1])
        shares = held[ranks - 1] / held[-1]
        ax.plot(ranks, shares, line, color=colour, lw=2, label=label.capitalize())
    ax.plot(ranks, ranks / n, ":", color=GREY, label="Even over all cells")
    ax.set(xscale="log", xlabel="Number of heaviest cells", ylabel="Share of absolute mass")
    ax.minorticks_off()
    style.as_percent(ax.yaxis)
    return style.with_legend(ax, 3)
