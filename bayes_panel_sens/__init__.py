"""Sensitivity of causal panel estimates to hidden confounding.

The method is that of Nakakita and Hoshino, "Bayesian Robustness Values for Modern Causal Panel
Estimators via Riesz Representations". Names load on first use, which keeps start-up short.

These conventions hold throughout:

- A *cell* is one unit-period of the panel.
- Every result prints as sentences and has ``to_frame()``.
- Data that cannot support a request raise ``PanelError``, which is a ``ValueError``. Whatever is
  dropped or assumed is issued as a ``PanelWarning`` and kept in the result's ``notes``.
- A prior is text such as ``"beta(1, 20)"``, or a distribution from SciPy, PreliZ or PyMC's
  ``.dist()``.
- A ``seed`` is a whole number or a NumPy ``Generator``. From a generator, one number is drawn and
  recorded.
- Progress goes to stderr. Set the environment variable ``BAYES_PANEL_SENS_QUIET=1`` to hide it.
"""

from ._utils.exports import export_lazily

__version__ = "0.11.1"

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
