"""Stress tests of Route B, and the coverage of intervals under placebo interventions.

A stress test draws benchmarks and a hidden confounder from a known population, and ``run`` applies
Route B to each replication with the direct engine. A replication is *promoted* if it passes the
count, alpha-support and M1 gates. It is *covered* if Route B's bound is at least the hidden
confounder's. Every rate comes with its Monte Carlo error. The designs are:

- ``clean``: the benchmarks and the hidden pair come from the same population.
- ``dominance_failure``: the hidden pair is stronger than the benchmarks.
- ``selected_mixture``: a few covariates are strong, and the rest weak.
- ``coarse_alpha`` and ``seven_coarse``: the benchmarks understate the alpha side, or have none.
- ``equicorrelated``, ``blocks`` and ``autoregressive``: a Gaussian copula ties the benchmarks.
- ``measurement_error``: the benchmarks come from noisy covariates, and the hidden pair is exact.
- ``population``: your own.

>>> from bayes_panel_sens.simulation import dominance_failure, run
>>> table = run(dominance_failure(), replications=200)
>>> bool(table.coverage[0] < 0.9 < table.promotion[0])
True
"""

from .._utils.exports import export_lazily

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
