"""Text, tables, plots and the HTML report."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["plots", "tables"])[0]
