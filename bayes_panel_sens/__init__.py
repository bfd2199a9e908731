"""Sensitivity of causal panel estimates to hidden confounding.

The method is that of Nakakita and Hoshino, "Bayesian Robustness Values for Modern Causal Panel
Estimators via Riesz Representations". Names load on first use, which keeps start-up short.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
