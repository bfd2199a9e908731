"""TODO"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._utils.display import number
from ..options import Thresholds

CHAINS = 4
#: The two partial R² of a confounder, as they are named along a dimension.
SIDES = ("outcome", "alpha")


def chain_diagnostics(theta: np.ndarray, groups: Mapping[str, Any]) -> tuple[dict[str, float], Any]:
    """The worst diagnostics of (chain, draw, parameters), and the sampler's statistics."""
    from arviz_stats.base import array_stats

    by_parameter = np.moveaxis(theta, -1, 0)
    with np.errstate(all="ignore"):
        bulk = array_stats.ess(by_parameter)
        tail = array_stats.ess(by_parameter, method="tail", prob=(0.05, 0.95))
        r_hat = array_stats.rhat(by_parameter)
    diagnostics = {"r_hat": float(np.max(r_hat)), "ess": float(np.min([bulk, tail]))}
    if "sample_stats" not in groups:
        return diagnostics, None
    statistics = groups["sample_stats"].drop_attrs()
    if "diverging" in statistics:
        diagnostics["divergences"] = float(statistics["diverging"].sum())
    return diagnostics, statistics[
        [name for name in statistics if statistics[name].dtype != object]
    ]


def dataset(values: Mapping[str, np.ndarray], last: str = "side", labels: Any = SIDES) -> Any:
    """Arrays shaped (chain, draw) or (chain, draw, ``last``) as one group."""
    import xarray as xr

    shape = next(iter(values.values())).shape
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), last: list(labels)}
    return xr.Dataset({k: (tuple(coords)[: v.ndim], v) for k, v in values.items()}, coords)


class Check(NamedTuple):
    """One row of ``RouteB.gates``."""

    gate: str
    check: str
    value: Any
    threshold: str
    passed: bool
    advice: str


def make_check(
    gate: str, check: str, value: Any, threshold: str, passed: Any, advice: str
) -> Check:
    return Check(gate, check, value, threshold, bool(passed), "" if passed else advice)


def at_least(gate: str, check: str, value: float, least: float, advice: str) -> Check:
    return make_check(
        gate, check, float(value), f"at least {number(least)}", value >= least, advice
    )


def at_most(gate: str, check: str, value: float, most: float, advice: str) -> Check:
    return make_check(gate, check, float(value), f"at most {number(most)}", value <= most, advice)


def computation_checks(diagnostics: Mapping[str, float], limits: Thresholds) -> list[Check]:
    longer = "Raise draws=, or try the other engine."
    finer = 'Pass sample={"target_accept": 0.99}, or use engine="direct".'
    rescale = 'The direct engine stops there. Rescale the parameter, or use engine="pymc".'
    other = "The draws seem to come from another model. Give changed priors to route_b."
    table = {
        "r_hat": (at_most, "largest R-hat", limits.r_hat, longer),
        "ess": (at_least, "smallest effective sample size", limits.ess, longer),
        "divergences": (at_most, "divergences", limits.divergences, finer),
        "pareto_k": (at_most, "Pareto k", limits.pareto_k, longer),
        "edge_mass": (at_most, "mass at the grid's edge", 1e-3, 'Use engine="pymc".'),
        "out_of_range": (at_most, "share of draws with a parameter beyond 15", 1e-3, rescale),
        "mismatch": (at_most, "distance of your draws from this model's posterior", 0.3, other),
    }
    return [
        compare("computation", name, diagnostics[key], limit, advice)
        for key, (compare, name, limit, advice) in table.items()
        if key in diagnostics
    ]


def sampling_notes(diagnostics: Mapping[str, float]) -> list[str]:
    """For a model without gates: the checks of its sampler that fail, in words."""
    return [
        f"Sampling fell short ({check.check}: {number(check.value)}). {check.advice}"
        for check in computation_checks(diagnostics, Thresholds())
        if not check.passed
    ]
