"""Plots. Each takes matplotlib axes as ``ax``, or makes its own, and returns them."""

from ..._utils.exports import export_lazily

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
