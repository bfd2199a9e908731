"""A posterior's chains of draws: their layout for ArviZ, and whether they can be trusted.

Every model judges its draws by the same checks. Route B shows them among its gates, and the
other models turn those that fail into notes.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._utils.display import cell_text, number
from ..notes import Code, Note
from ..options import Thresholds

if TYPE_CHECKING:
    import xarray as xr

CHAINS = 4
#: The two partial R² of a confounder, as they are named along a dimension.
SIDES = ("outcome", "alpha")


def dataset(
    values: Mapping[str, np.ndarray], last: str = "side", labels: Iterable[Hashable] = SIDES
) -> xr.Dataset:
    """Arrays shaped (chain, draw) or (chain, draw, ``last``) as one group."""
    import xarray as xr

    shape = next(iter(values.values())).shape
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), last: list(labels)}
    return xr.Dataset({k: (tuple(coords)[: v.ndim], v) for k, v in values.items()}, coords)


def chain_diagnostics(
    theta: np.ndarray, groups: Mapping[str, xr.Dataset]
) -> tuple[dict[str, float], xr.Dataset | None]:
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
    # Python objects, such as PyMC's warnings, cannot be saved as NetCDF.
    savable = [name for name in statistics if statistics[name].dtype != object]
    return diagnostics, statistics[savable]


class Check(NamedTuple):
    """A value held against its threshold, with advice if it fails: one row of ``RouteB.gates``."""

    gate: str
    check: str
    value: float | str
    threshold: str
    passed: bool
    advice: str


def make_check(
    gate: str, check: str, value: float | str, threshold: str, passed: bool, advice: str
) -> Check:
    return Check(gate, check, value, threshold, bool(passed), "" if passed else advice)


def at_least(gate: str, check: str, value: float, least: float, advice: str) -> Check:
    threshold = f"at least {number(least)}"
    return make_check(gate, check, float(value), threshold, value >= least, advice)


def at_most(gate: str, check: str, value: float, most: float, advice: str) -> Check:
    return make_check(gate, check, float(value), f"at most {number(most)}", value <= most, advice)


def computation_checks(diagnostics: Mapping[str, float], limits: Thresholds) -> list[Check]:
    """A check for each diagnostic that the engine gave."""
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


def sampling_notes(diagnostics: Mapping[str, float]) -> list[Note]:
    """For a model without gates: a note for each of those checks that fails."""
    return [
        Note(
            Code.SAMPLING_FAILED,
            f"Sampling fell short ({check.check}: {cell_text(check.value)}). {check.advice}",
            check=check.check,
            value=check.value,
        )
        for check in computation_checks(diagnostics, Thresholds())
        if not check.passed
    ]
