"""A plot as an image for a page, drawn apart from pyplot so that no window or notebook shows it.

Margins come from counting characters. A layout engine measures every label twice over, which
takes longer than all the drawing.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_WIDTH, _HEIGHT, _DPI = 5.6, 3.8, 130
# In inches.
_BOTTOM, _RIGHT, _LEGEND_ROW, _LABEL = 0.52, 0.42, 0.2, 0.24


def _tick_width(ax: Axes) -> float:
    """Of the widest label on the vertical axis."""
    labels = ax.yaxis.get_major_formatter().format_ticks(ax.yaxis.get_majorticklocs().tolist())
    # A power of ten is spelled out as a formula, and is about four characters wide.
    characters = max((4 if text.startswith("$") else len(text) for text in labels), default=0)
    return 0.2 + 0.078 * characters


def _place(figure: Figure, axes: list[Axes]) -> None:
    first, legend = axes[0], axes[0].get_legend()
    ticks = _tick_width(first)
    left = ticks + (_LABEL if first.get_ylabel() else 0.0) + 0.04
    rows = 0 if legend is None else max(-(-len(legend.get_texts()) // 2), 2)
    top = 0.12 + _LEGEND_ROW * (rows + bool(first.get_title()))
    right = _RIGHT if len(figure.axes) == len(axes) else 2 * _RIGHT  # or a colour bar's labels
    figure.subplots_adjust(left / _WIDTH, _BOTTOM / _HEIGHT, 1 - right / _WIDTH, 1 - top / _HEIGHT)
    for ax in axes:
        box = ax.get_position()
        ax.xaxis.set_label_coords(0.5, -0.28 / (box.height * _HEIGHT))
        ax.yaxis.set_label_coords(-ticks / (box.width * _WIDTH), 0.5)
        ax.set_title(ax.get_title(), y=1.0, fontsize=10)  # a given height is not searched for


def as_png(plot: Callable[..., Any], panels: int) -> bytes:
    figure, image = Figure(figsize=(_WIDTH, _HEIGHT), dpi=_DPI), io.BytesIO()
    figure.set_layout_engine("none")  # whatever the user's settings say
    canvas, ax = FigureCanvasAgg(figure), figure.subplots(1, panels)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such labels
        for each in figure.axes:  # making ticks is most of the work
            each.locator_params(nbins=5)
        plot(ax=ax)
        _place(figure, [ax] if panels == 1 else list(ax))
        canvas.print_png(image, metadata={"Software": None}, pil_kwargs={"compress_level": 2})
    return image.getvalue()
