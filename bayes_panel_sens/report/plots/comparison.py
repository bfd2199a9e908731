"""The forest plot of a comparison."""

import io
import textwrap
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib import style as mpl_style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._utils.display import given_number, level_text
from ...findings import Findings
from ...panel.core import Panel
from ...results import Compared, Results
from . import style
from .style import BLUE, GREY, ink

#: In inches: the height of a column's intervals, of an axis with its label, and of the legend.
_ROW, _AXIS, _LEGEND = 0.5, 0.65, 0.5

#: Columns that share an axis, by name.
_Group = dict[str, Findings]


def _has_same_units(a: Panel, b: Panel) -> bool:
    """Whether effects on the two can share an axis. A name alone does not show that."""
    doses = ["doses" in each.design for each in (a, b)]
    if a.outcome_name != b.outcome_name or doses[0] != doses[1]:
        return False
    rows, columns = b.units.get_indexer(a.units), b.periods.get_indexer(a.periods)
    here = np.ix_(rows >= 0, columns >= 0)
    there = np.ix_(rows[rows >= 0], columns[columns >= 0])
    both = a.observed[here] & b.observed[there]
    pairs = [(a.outcome, b.outcome), *[(a.treatment, b.treatment)] * doses[0]]
    agree = all(np.allclose(x[here][both], y[there][both], atol=0) for x, y in pairs)
    # With no cell in common, they may be one table split by units or by periods.
    return agree and (both.any() or a.periods.equals(b.periods) or a.units.equals(b.units))


def _groups(table: Compared) -> list[_Group]:
    groups: list[_Group] = []
    for name, results in table.columns.items():
        if isinstance(results, Results):
            for group in groups:
                if all(_has_same_units(results.fit.panel, k.fit.panel) for k in group.values()):
                    break
            else:
                groups.append(group := {})
            group[name] = Findings(results)
    return groups


def _size(groups: Sequence[_Group]) -> tuple[float, float]:
    return style.SIZE[0] + 0.6, _LEGEND + sum(_AXIS + _ROW * len(each) for each in groups)


def _tick(name: str, found: Findings) -> str:
    text = textwrap.fill(style.plain(name, 64), 28)
    return f"{text}\n(posterior of the average)" if found.is_average else text


def _draw(ax: Axes, group: _Group) -> None:
    levels = set()
    for at, found in enumerate(group.values()):
        bars: list[tuple] = [(-0.24, found.fit.effect, found.usual, "s", ink())]
        levels.add(found.rv.level)
        for offset, post, marker, colour in (
            (0, found.post, "D", GREY),
            (0.24, found.full, "o", BLUE),
        ):
            if post is not None:
                bars.append((offset, post.median, post.interval, marker, colour))
                levels.add(post.level)
        for offset, centre, span, marker, colour in bars:
            if span is not None:
                ax.hlines(at + offset, *span, color=colour, lw=1.8)
            ax.plot(centre, at + offset, marker, color=colour, ms=4.5)
        if found.rv.null:
            ax.vlines(found.rv.null, at - 0.5, at + 0.5, color=GREY, ls="-.", lw=1)
    ax.axvline(0, color=GREY, ls=":")
    ax.set_yticks(range(len(group)), list(map(_tick, group, group.values())), fontsize=9)
    ax.set_ylim(len(group) - 0.5, -0.5)
    panel = next(iter(group.values())).fit.panel
    of = " of one unit of dose" if "doses" in panel.design else ""
    intervals = f"{' or '.join(map(level_text, sorted(levels)))} intervals"
    label = f"Effect{of} on {panel.outcome_label}, with {intervals}"
    ax.set_xlabel(style.axis_text(label, "x"), fontsize=9)


def _legend(ax: Axes, table: Compared, every: Sequence[Findings]) -> None:
    ax.plot([], [], "s-", color=ink(), label="Estimate")
    if any(each.post for each in every):
        ax.plot([], [], "D-", color=GREY, label="Allowing for selection")
    if any(each.full for each in every):
        ax.plot([], [], "o-", color=BLUE, label="Adding hidden confounders")
    if nulls := sorted({each.rv.null for each in every} - {0}):
        label = f"Null, {' or '.join(map(given_number, nulls))}"
        ax.plot([], [], "-.", color=GREY, label=label)
    failed = [
        style.plain(name, 90) for name, each in table.columns.items() if isinstance(each, str)
    ]
    style.with_legend(ax, 2, remark=f"Failed, and not drawn: {'; '.join(failed)}" if failed else "")


def forest(table: Compared, *, ax: Axes | None = None) -> Axes:
    """Each column of a comparison: its estimate and its two posteriors, with their intervals.

    Only columns of the same outcome share an axis. With several outcomes, the place of ``ax`` is
    divided among them, and the uppermost axes are returned.
    """
    if not isinstance(table, Compared):
        raise TypeError(f"Expected a Comparison, as compare returns, not {type(table).__name__}.")
    groups, is_new = _groups(table), ax is None
    ax = style.axes(ax)
    every = [ax]
    if is_new and isinstance(ax.figure, Figure):
        ax.figure.set_size_inches(_size(groups))
    if len(groups) > 1:
        if (place := ax.get_subplotspec()) is None:
            raise ValueError("Each outcome needs its own axis, so ax must come from subplots.")
        grid = place.subgridspec(len(groups), 1, height_ratios=[len(each) for each in groups])
        ax.set_subplotspec(grid[0])
        every += [style.axes(ax.figure.add_subplot(grid[at])) for at in range(1, len(groups))]
    for axes, group in zip(every, groups, strict=True):
        _draw(axes, group)
    _legend(ax, table, [found for each in groups for found in each.values()])
    return ax


def forest_png(table: Compared) -> bytes:
    """For a page, at a height that suits the number of columns."""
    image = io.BytesIO()
    with mpl_style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table shows such labels
        figure = Figure(_size(_groups(table)), layout="constrained")
        forest(table, ax=figure.subplots())
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return image.getvalue()
