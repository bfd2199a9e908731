"""Sensitivity of causal panel estimates to hidden confounding.

The method is that of Nakakita and Hoshino, "Bayesian Robustness Values for Modern Causal Panel
Estimators via Riesz Representations". Names load on first use, which keeps start-up short.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import datasets, simulation
    from .analysis import Analysis, analyze
    from .bayes import priors, studies
    from .bayes.families import Family
    from .bayes.gates import Thresholds
    from .bayes.route_a import RouteA, route_a
    from .bayes.route_b import RouteB, route_b
    from .errors import PanelError, PanelWarning
    from .estimators.aggregates import aggregate
    from .estimators.custom import from_function, from_weights
    from .estimators.fit import Fit
    from .estimators.group_time import group_time
    from .estimators.imputation import imputation
    from .estimators.matrix_completion import matrix_completion
    from .estimators.synthetic import sdid, synthetic_control
    from .estimators.twfe import twfe
    from .panel.core import Panel
    from .panel.reading import read_table
    from .report import plots, tables
    from .sensitivity import audits, formulas
    from .sensitivity.benchmarks import Benchmarks, benchmark
    from .sensitivity.robustness import Robustness, robustness
    from .storage import load

_MODULES = {
    "audits": "sensitivity.audits",
    "datasets": "datasets",
    "formulas": "sensitivity.formulas",
    "plots": "report.plots",
    "priors": "bayes.priors",
    "simulation": "simulation",
    "studies": "bayes.studies",
    "tables": "report.tables",
}
_HOMES = {
    "Analysis": "analysis",
    "Benchmarks": "sensitivity.benchmarks",
    "Family": "bayes.families",
    "Fit": "estimators.fit",
    "Panel": "panel.core",
    "PanelError": "errors",
    "PanelWarning": "errors",
    "Robustness": "sensitivity.robustness",
    "RouteA": "bayes.route_a",
    "RouteB": "bayes.route_b",
    "Thresholds": "bayes.gates",
    "aggregate": "estimators.aggregates",
    "analyze": "analysis",
    "benchmark": "sensitivity.benchmarks",
    "from_function": "estimators.custom",
    "from_weights": "estimators.custom",
    "group_time": "estimators.group_time",
    "imputation": "estimators.imputation",
    "load": "storage",
    "matrix_completion": "estimators.matrix_completion",
    "read_table": "panel.reading",
    "robustness": "sensitivity.robustness",
    "route_a": "bayes.route_a",
    "route_b": "bayes.route_b",
    "sdid": "estimators.synthetic",
    "synthetic_control": "estimators.synthetic",
    "twfe": "estimators.twfe",
}

__all__ = [
    "Analysis", "Benchmarks", "Family", "Fit", "Panel", "PanelError", "PanelWarning",
    "Robustness", "RouteA", "RouteB", "Thresholds", "aggregate", "analyze", "audits", "benchmark",
    "datasets", "formulas", "from_function", "from_weights", "group_time", "imputation", "load",
    "matrix_completion", "plots", "priors", "read_table", "robustness", "route_a", "route_b",
    "sdid", "simulation", "studies", "synthetic_control", "tables", "twfe",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = import_module(f".{_MODULES[name]}", __name__)
    elif name in _HOMES:
        value = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
