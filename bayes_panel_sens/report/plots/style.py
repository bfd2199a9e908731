"""What the plots share. Series differ in line or marker as well as in colour."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

from ...display import label_text, printable

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, SKY, GREEN = "#0072B2", "#D55E00", "#7FB8DD", "#009E73"
GREY, PALE = "#6E6E6E", "#D0D0D0"
MARKERS = "osD^vP<X>*"
_CORNERS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
SIZE = (6.4, 4.0)
_LEGEND_SIZE = 9
_MOST_NAMES = 8


def ink() -> Any:
    """The colour of text, which shows on the background of the user's style."""
    return rcParams["text.color"]


def paper() -> Any:
    return rcParams["axes.facecolor"]


def colour(at: int) -> Any:
    """That of one among several series."""
    return (BLUE, ORANGE, GREEN, ink(), GREY)[at % 5]


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones, without the upper and right frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: Any, most: int = 32) -> str:
    """A user's label, shortened, with nothing that matplotlib would read as mathematics."""
    text = printable(" ".join(label_text(label).split()))
    return (text if len(text) <= most else text[: most - 3] + "...").replace("$", r"\$")


def label_ticks(ax: Axes, labels: Sequence[Any], side: str = "x", most: int = 8) -> None:
    """Label a few of the positions 0, 1, 2, ... Periods need not be numbers or evenly spaced."""
    if side == "x":
        most = min(most, max(2, 42 // max(len(plain(label)) + 1 for label in labels)))
    step = next(s for s in (1, 2, 5, 10, -(-len(labels) // most)) if len(labels) / s <= most)
    at = range(0, len(labels), step)
    (ax.set_xticks if side == "x" else ax.set_yticks)(at, [plain(labels[k]) for k in at])


def over_periods(ax: Axes, periods: Any, label: str) -> None:
    label_ticks(ax, periods)
    ax.set(xlabel=plain(periods.name or "period"), ylabel=label)


def _legend_width(labels: Sequence[str], columns: int) -> float:
    """In points. Matplotlib fills one column after another."""
    font = FontProperties(size=_LEGEND_SIZE)
    widths = [
        text_to_path.get_text_width_height_descent(label, font, ismath=False)[0] for label in labels
    ]
    parts = np.array_split(widths, min(columns, len(widths)))
    return sum(part.max() + 4.2 * _LEGEND_SIZE for part in parts) - 1.4 * _LEGEND_SIZE


def with_legend(ax: Axes, columns: int = 2) -> Axes:
    """The axes with a legend above them, where it covers nothing, in as many columns as fit."""
    labels = ax.get_legend_handles_labels()[1]
    room = 1.08 * 72 * ax.bbox.width / ax.figure.dpi  # a layout widens the axes
    while labels and columns > 1 and _legend_width(labels, columns) > room:
        columns -= 1
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        frameon=False,
        fontsize=_LEGEND_SIZE,
        borderaxespad=0,
        borderpad=0,
        columnspacing=1.4,
    )
    return ax


def as_percent(*axis: Any) -> None:
    for each in axis:
        each.set_major_formatter(lambda value, _: f"{100 * value:.3g}%" if value else "0")


def name_points(ax: Axes, points: Sequence[tuple[float, float, str]]) -> None:
    """Label points in order of priority, each in a corner where it meets no label and no point.

    A label with no such corner is left out. Sizes are in shares of the axes, and allow for the
    layout shrinking those by a fifth.
    """
    width, height = 0.8 * 72 * np.array(ax.bbox.size) / ax.figure.dpi
    spots = (ax.transScale + ax.transLimits).transform(
        [point[:2] for point in points] or np.empty((0, 2))
    )
    taken = [
        Bbox.from_bounds(x - 2 / width, y - 2 / height, 4 / width, 4 / height) for x, y in spots
    ]
    labels: list[Bbox] = []
    for (x, y, text), spot in zip(points, spots, strict=True):
        size = np.array([(5.0 * len(text) + 2) / width, 11 / height])
        corners = [(side, spot + side * np.array([5 / width, 4 / height])) for side in _CORNERS]
        boxes = [
            (side, Bbox(np.sort([near, near + side * size], axis=0))) for side, near in corners
        ]
        free = [
            (side, box)
            for side, box in boxes
            if 0 <= min(box.min) <= max(box.max) <= 1 and not box.count_overlaps(labels)
        ]
        clear = [(side, box) for side, box in free if not box.count_overlaps(taken)]
        choices = clear or (free if not labels else [])  # the first label matters most
        if text and choices and len(labels) < _MOST_NAMES:
            (right, up), box = choices[0]
            ax.annotate(
                text,
                (x, y),
                xytext=(5 * right, 4 * up),
                textcoords="offset points",
                fontsize=8.5,
                ha="left" if right > 0 else "right",
                va="bottom" if up > 0 else "top",
                bbox={"facecolor": paper(), "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
            )
            labels.append(box)
