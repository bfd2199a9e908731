"""What the plots share. Series differ in line or marker as well as in colour."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...display import printable

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, SKY, GREEN = "#0072B2", "#D55E00", "#7FB8DD", "#009E73"
INK, GREY, PALE = "#1A1A1A", "#6E6E6E", "#D0D0D0"
MARKERS = "osD^vP<X>*"
SIZE = (6.4, 4.0)


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones, without the upper and right frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: Any, most: int = 32) -> str:
    """A user's label, shortened, with nothing that matplotlib would read as mathematics."""
    text = printable(" ".join(str(label).removesuffix(" 00:00:00").split()))
    return (text if len(text) <= most else text[: most - 3] + "...").replace("$", r"\$")


def label_ticks(ax: Axes, labels: Sequence[Any], side: str = "x", most: int = 8) -> None:
    """Label a few of the positions 0, 1, 2, ... Periods need not be numbers or evenly spaced."""
    if side == "x":
        most = min(most, max(2, 50 // max(len(plain(label)) + 1 for label in labels)))
    step = next(s for s in (1, 2, 5, 10, -(-len(labels) // most)) if len(labels) / s <= most)
    at = range(0, len(labels), step)
    (ax.set_xticks if side == "x" else ax.set_yticks)(at, [plain(labels[k]) for k in at])


def legend(ax: Axes, columns: int = 2) -> None:
    """Above the axes, where it covers nothing."""
    if max(map(len, ax.get_legend_handles_labels()[1]), default=0) > 19:
        columns = min(columns, 2)
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1.01), ncols=columns, frameon=False, fontsize=9,
        borderaxespad=0, borderpad=0, columnspacing=1.4,
    )  # fmt: skip


def as_percent(*axis: Any) -> None:
    for each in axis:
        each.set_major_formatter(lambda value, _: f"{100 * value:.3g}%" if value else "0")


def name_points(ax: Axes, points: Sequence[tuple[float, float, str]], most: int = 8) -> None:
    """Label points in order of priority, leaving out labels that would collide."""
    placed: list[np.ndarray] = []
    for x, y, text in points:
        spot = (ax.transScale + ax.transLimits).transform((x, y))
        clear = all(abs(spot[0] - at[0]) > 0.2 or abs(spot[1] - at[1]) > 0.05 for at in placed)
        if clear and len(placed) < most and (spot >= 0).all() and (spot <= 1).all():
            left = spot[0] > 0.8
            ax.annotate(
                text, (x, y), xytext=(-5 if left else 5, 4), textcoords="offset points",
                fontsize=8.5, ha="right" if left else "left",
            )  # fmt: skip
            placed.append(spot)
