"""Plots. Each takes matplotlib axes as ``ax``, or makes its own, and returns them.

Each draws a part of an analysis, such as its ``fit`` or ``full_posterior``:

- A posterior: ``effect_posterior``, ``effect_by_time``, ``cumulative``, ``effect_by_kappa``,
  ``predicted_path`` and ``surprises``. With a confounder, also ``budget`` and
  ``effect_by_strength``.
- Robustness values and benchmarks: ``contour``, ``adjusted_interval`` and ``benchmark_support``.
- The routes: ``prior_posterior``, ``kappa_profile``, ``m1`` and ``power_scaling``.
- The fit: ``trajectories``, ``counterfactual``, ``unit_weights``, ``time_weights``, ``influence``,
  ``placebos`` and ``placebo_paths``.
- The representer: ``representer`` and ``concentration``.
- Effects and errors over time: ``event_study``, ``cells`` and ``backtest``.
- A comparison: ``forest``.

For another confidence level, give ``level=`` to ``event_study`` and ``cells``. To the plots of
robustness values, pass ``robustness(fit, level=0.9)`` in place of the fit. Plots that you draw
follow your matplotlib style, whereas the report always uses the default one.
"""

from ..._utils.exports import export_lazily

__getattr__, __dir__, __all__ = export_lazily(__name__, __file__)
