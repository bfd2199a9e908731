"""Sensitivity of causal panel estimates to hidden confounding.

The method is that of Nakakita and Hoshino, "Bayesian Robustness Values for Modern Causal Panel
Estimators via Riesz Representations". Names load on first use, which keeps start-up short.
"""

from ._utils.exports import export_lazily

__version__ = "0.11.0"

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
