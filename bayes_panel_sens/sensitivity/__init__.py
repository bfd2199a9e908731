"""From a ``Fit`` to its Riesz scale, robustness values, benchmarks and audits."""
