"""What follows from a route's parameters, as variables of the open PyMC model. Imported on use.

Our own sampler leaves these out, and computes them from the draws afterwards.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np
from scipy import special

from ..sensitivity.robustness import Robustness
from .compat import import_pymc
from .families import CORRELATION, BetaMargin, Family, LogitNormalMargin
from .links import CAP

pm, pt = import_pymc()


def _strength(k: Any) -> Any:
    return 2 * k / (k + pt.sqrt(k**2 + 4))


def add_consequences(rv: Robustness, outcome: Any, alpha: Any) -> None:
    """What a confounder with this pair can do to the estimate."""
    # A Beta draw can round to 1, where the bound is infinite.
    scaled = pt.sqrt(outcome * alpha / pt.maximum(1 - alpha, 1e-16))
    bound = pm.Deterministic("bound", np.float64(rv.scale) * scaled)
    left = pt.maximum(np.float64(abs(rv.excess)) - bound, 0.0)
    pm.Deterministic("adjusted_estimate", np.float64(rv.null) + np.sign(rv.excess) * left)
    pm.Deterministic("remaining_rv", _strength(left / np.float64(rv.scale)))
    pm.Deterministic("rv_u", _strength(scaled))


def _quantiles(family: Family, parameters: list[Any], scores: Any) -> Any:
    """Both sides' values at these normal scores, which are points x sides."""
    if family.margin is LogitNormalMargin:
        return pm.math.invlogit(parameters[0] + pt.exp(parameters[1]) * scores)
    levels = pt.erfc(-scores / np.sqrt(2)) / 2
    if family.margin is BetaMargin:
        mean, concentration = pm.math.invlogit(parameters[0]), pt.exp(parameters[1])
        return pt.betaincinv(mean * concentration, (1 - mean) * concentration, levels)

    def by_numpy(at: np.ndarray, *values: np.ndarray) -> np.ndarray:
        return family.margin(**dict(zip(family.priors, values, strict=True))).ppf(at)

    ops = import_module("pytensor.compile.ops")
    wrap = getattr(ops, "wrap_py", None) or ops.as_op
    quantile = wrap([pt.dmatrix, *[pt.dvector] * len(parameters)], [pt.dmatrix])(by_numpy)
    return quantile(levels, *parameters)


def add_hidden_pair(model: Any, family: Family, link: str, kappa: float, largest: Any) -> Any:
    """A new pair from the population, and the hidden one that the link and kappa make."""
    parameters = [model[name] for name in family.priors]

    def at(scores: Any) -> Any:
        return _quantiles(family, parameters, pt.as_tensor(scores))

    scores = pm.Normal("new_scores", dims="side", shape=2)
    first, second = scores[0], scores[1]
    if family.correlation is not None:
        second = pt.tanh(model[CORRELATION]) * first + second / pt.cosh(model[CORRELATION])
    value = pm.Deterministic("new_pair", at(pt.stack([first, second])[None])[0], dims="side")
    if link == "quantile":
        value = at(np.full((1, 2), special.ndtri(0.95)))[0]
    elif link == "max":
        value = pt.maximum(at(np.full((1, 2), special.ndtri(0.99)))[0], largest)
    elif link == "mean" and family.margin is BetaMargin:
        value = pm.math.invlogit(parameters[0])
    elif link == "mean":
        nodes, weights = np.polynomial.hermite_e.hermegauss(21)
        value = pt.dot(weights / weights.sum(), at(np.column_stack([nodes, nodes])))
    stronger = kappa * value / (1 - value + kappa * value)
    return pm.Deterministic("hidden_r2", pt.minimum(stronger, CAP), dims="side")
