"""Stress tests of Route B, and the coverage of intervals under placebo interventions.

>>> from bayes_panel_sens.simulation import dominance_failure, run
>>> table = run(dominance_failure(), replications=200)
>>> bool(table.coverage[0] < 0.9 < table.promotion[0])
True
"""

from .._utils.exports import export_lazily

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
