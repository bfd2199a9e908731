"""From a ``Fit`` to its Riesz scale, robustness values, benchmarks and audits."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["formulas", "priors"])[0]
