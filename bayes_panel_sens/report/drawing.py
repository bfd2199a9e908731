"""A plot as an image for a page, drawn apart from pyplot so that no window or notebook shows it.

Margins come from counting characters. A layout engine measures every label twice over, which
takes longer than all the drawing.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_DPI = 130
# In inches.
_WIDTH, _PLOT, _BOTTOM, _RIGHT = 5.6, 2.8, 0.52, 0.42
_TWO_ROWS, _TITLE, _LABEL = 0.36, 0.2, 0.24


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


def _place(figure: Figure, axes: list[Axes]) -> None:
    first = axes[0]
    ticks = _tick_width(first)
    left = ticks + (_LABEL if first.get_ylabel() else 0.0) + 0.04
    right = _RIGHT if len(figure.axes) == len(axes) else 2 * _RIGHT  # or a colour bar's labels
    # A tall legend makes the image taller, and not the plot smaller.
    top = 0.12 + max(_legend_height(first), _TWO_ROWS) + _TITLE * bool(first.get_title())
    height = _BOTTOM + _PLOT + top
    figure.set_size_inches(_WIDTH, height)
    figure.subplots_adjust(left / _WIDTH, _BOTTOM / height, 1 - right / _WIDTH, 1 - top / height)
    if legend := first.get_legend():  # which starts over the axes, unless that would cut it
        beyond = max(legend.get_window_extent().x1 - (_WIDTH - 0.05) * _DPI, 0.0)
        legend.set_bbox_to_anchor((-beyond / first.bbox.width, 1.01))
    for ax in axes:
        ax.xaxis.set_label_coords(0.5, -0.28 / _PLOT)
        ax.yaxis.set_label_coords(-ticks / (ax.get_position().width * _WIDTH), 0.5)
        ax.set_title(ax.get_title(), y=1.0, fontsize=10)  # a given height is not searched for


@style.context("default")
def as_png(plot: Callable[..., Any], panels: int) -> bytes:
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
