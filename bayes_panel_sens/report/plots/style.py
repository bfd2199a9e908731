"""How plots look, on screen and in the report. Series differ in line or marker, and in colour."""

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib import rcParams, style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox
from matplotlib.typing import ColorType

from ..._utils.display import capitalised, label_text, printable
from ...panel.naming import Names

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, SKY, GREEN = "#0072B2", "#D55E00", "#7FB8DD", "#009E73"
GREY, PALE = "#6E6E6E", "#D0D0D0"
MARKERS = "osD^vP<X>*"
_CORNERS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
SIZE = (6.4, 4.0)
_LEGEND_SIZE = 9
_MOST_NAMES = 8


def ink() -> ColorType:
    """The colour of text, which shows on the background of the user's style."""
    return rcParams["text.color"]


def paper() -> ColorType:
    return rcParams["axes.facecolor"]


def colour(at: int) -> ColorType:
    """That of one among several series."""
    return (BLUE, ORANGE, GREEN, ink(), GREY)[at % 5]


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones, without the upper and right frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: object, most: int = 32) -> str:
    """A user's label, shortened, with nothing that matplotlib would read as mathematics."""
    text = printable(" ".join(label_text(label).split()))
    return (text if len(text) <= most else text[: most - 3] + "...").replace("$", r"\$")


def axis_text(text: str, side: str = "y") -> str:
    """A label for an axis of the usual size, in three lines at most."""
    width = 38 if side == "y" else 64
    lines = textwrap.wrap(printable(text), width, max_lines=3, placeholder="...")
    return "\n".join(lines).replace("$", r"\$")


def effect_text(names: Names, noun: str = "effect", side: str = "y") -> str:
    """Such as ``Effect of Proposition 99 on packs per head``."""
    return axis_text(capitalised(names.effect(noun)), side)


def since_adoption(names: Names) -> str:
    return axis_text(f"{capitalised(names.noun('period', 2))} since adoption", "x")


def label_ticks(
    ax: Axes, labels: Sequence[object] | pd.Index, side: str = "x", most: int = 8
) -> None:
    """Label a few of the positions 0, 1, 2, ... Periods need not be numbers or evenly spaced."""
    if side == "x":
        most = min(most, max(2, 42 // max(len(plain(label)) + 1 for label in labels)))
    step = next(s for s in (1, 2, 5, 10, -(-len(labels) // most)) if len(labels) / s <= most)
    at = range(0, len(labels), step)
    (ax.set_xticks if side == "x" else ax.set_yticks)(at, [plain(labels[k]) for k in at])


def over_periods(ax: Axes, periods: pd.Index, label: str, names: Names | None = None) -> None:
    label_ticks(ax, periods)
    noun = capitalised(names.labels.get("period", "")) if names else ""
    ax.set(xlabel=axis_text(noun or str(periods.name or "period"), "x"), ylabel=label)


def _legend_width(labels: Sequence[str], columns: int) -> float:
    """In points. Matplotlib fills one column after another."""
    font = FontProperties(size=_LEGEND_SIZE)
    widths = [
        text_to_path.get_text_width_height_descent(label, font, ismath=False)[0] for label in labels
    ]
    parts = np.array_split(widths, min(columns, len(widths)))
    return sum(part.max() + 4.2 * _LEGEND_SIZE for part in parts) - 1.4 * _LEGEND_SIZE


def with_legend(ax: Axes, columns: int = 2, remark: str = "") -> Axes:
    """The axes with a legend above them, where it covers nothing, in as many columns as fit.

    A remark stands above the legend.
    """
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
        title=textwrap.fill(remark, max(20, int(room / (0.6 * _LEGEND_SIZE)))) or None,
        title_fontsize=_LEGEND_SIZE,
        alignment="left",
    )
    return ax


def as_percent(*axis: Axis) -> None:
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


# A plot as an image for a page. It is drawn apart from pyplot, so no window or notebook shows it.
# Margins come from counting characters: a layout engine measures every label twice over, which
# takes longer than all the drawing.


_DPI = 130
# In inches.
_WIDTH, _PLOT, _BOTTOM, _RIGHT = 5.6, 2.8, 0.52, 0.42
_TWO_ROWS, _TITLE, _LABEL, _LINE = 0.36, 0.2, 0.24, 0.17


def _tick_width(ax: Axes) -> float:
    """Of the widest label on the vertical axis."""
    labels = ax.yaxis.get_major_formatter().format_ticks(ax.yaxis.get_majorticklocs().tolist())
    # A power of ten is spelled out as a formula, and is about four characters wide.
    characters = max((4 if text.startswith("$") else len(text) for text in labels), default=0)
    return 0.2 + 0.078 * characters


def _legend_height(ax: Axes) -> float:
    if (legend := ax.get_legend()) is None:
        return 0.0
    return legend.get_window_extent().height / _DPI


def _further_lines(label: str) -> float:
    return _LINE * label.count("\n")


def _place(figure: Figure, axes: list[Axes]) -> None:
    first = axes[0]
    ticks = _tick_width(first)
    left = ticks + (_LABEL + _further_lines(first.get_ylabel()) if first.get_ylabel() else 0) + 0.04
    bottom = _BOTTOM + _further_lines(first.get_xlabel())
    right = _RIGHT if len(figure.axes) == len(axes) else 2 * _RIGHT  # or a colour bar's labels
    # A tall legend makes the image taller, and not the plot smaller.
    top = 0.12 + max(_legend_height(first), _TWO_ROWS) + _TITLE * bool(first.get_title())
    height = bottom + _PLOT + top
    figure.set_size_inches(_WIDTH, height)
    figure.subplots_adjust(left / _WIDTH, bottom / height, 1 - right / _WIDTH, 1 - top / height)
    if legend := first.get_legend():  # which starts over the axes, unless that would cut it
        beyond = max(legend.get_window_extent().x1 - (_WIDTH - 0.05) * _DPI, 0.0)
        legend.set_bbox_to_anchor((-beyond / first.bbox.width, 1.01))
    for ax in axes:
        ax.xaxis.set_label_coords(0.5, -0.28 / _PLOT)
        ax.yaxis.set_label_coords(-ticks / (ax.get_position().width * _WIDTH), 0.5)
        ax.set_title(ax.get_title(), y=1.0, fontsize=10)  # a given height is not searched for


@style.context("default")
def as_png(plot: Callable[..., object], panels: int) -> bytes:
    """In matplotlib's own style, whatever the user's is: the page is white and of fixed width."""
    figure, image = Figure(figsize=(_WIDTH, _BOTTOM + _PLOT + _TWO_ROWS), dpi=_DPI), io.BytesIO()
    canvas, ax = FigureCanvasAgg(figure), figure.subplots(1, panels)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such labels
        for each in figure.axes:  # making ticks is most of the work
            each.locator_params(nbins=5)
        plot(ax=ax)
        _place(figure, [ax] if panels == 1 else list(ax))
        canvas.print_png(image, metadata={"Software": None}, pil_kwargs={"compress_level": 2})
    return image.getvalue()
