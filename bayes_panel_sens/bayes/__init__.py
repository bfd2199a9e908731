"""From robustness values to probabilities: Route A from priors, Route B from benchmarks."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["priors", "studies"])[0]
