"""Both routes as PyMC models. This module loads PyMC, so import it only on use.

Route B's own sampler takes ``route_b_model`` alone, and NumPy derives the rest from the draws.
The model that a user gets has ``add_hidden_pair`` and ``add_consequences`` too.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._bayes.chains import SIDES
from .._bayes.compat import import_pymc
from .._bayes.distributions import Prior
from .._bayes.pymc import own_model, variable
from ..options import Link
from .families import (
    CORRELATION,
    PROBABILITY_RANGE,
    BetaMargin,
    Family,
    LogitNormalMargin,
    Margin,
    copula_logpdf,
    is_built_in,
    normal_score,
)
from .links import CAP, LINK_QUANTILES, normal_quadrature
from .scale import Robustness

if TYPE_CHECKING:
    from pymc import Model
    from pytensor.tensor import TensorVariable as Tensor

pm, pt = import_pymc()


def _robustness_value(k: Tensor) -> Tensor:
    """Equation (P6), the robustness value, in a form that is finite at zero."""
    return 2 * k / (k + pt.sqrt(k**2 + 4))


def route_a_model(rv: Robustness, priors: Sequence[Prior]) -> Model:
    """Equation (P7), Route A's priors, or one prior on equal strength, with their consequences."""
    with own_model() as model:
        if len(priors) == 1:
            outcome = alpha = variable("r2", priors[0])
        else:
            outcome, alpha = variable("r2_outcome", priors[0]), variable("r2_alpha", priors[1])
        add_consequences(rv, outcome, alpha)
    return model


def _odds_multiplier(r2: Tensor, kappa: float) -> Tensor:
    """Equation (P8), the odds multiplier."""
    return kappa * r2 / (1 - r2 + kappa * r2)


def _numpy_margin(family: Family, parameters: Sequence[np.ndarray]) -> Margin:
    return family.margin(**dict(zip(family.priors, parameters, strict=True)))


def _quantiles(family: Family, parameters: list[Tensor], scores: Tensor) -> Tensor:
    """Both sides' values at these normal scores, which are points x sides."""
    if family.margin is LogitNormalMargin:
        return pm.math.invlogit(parameters[0] + pt.exp(parameters[1]) * scores)
    levels = pt.erfc(-scores / np.sqrt(2)) / 2
    if family.margin is BetaMargin:
        mean, concentration = pm.math.invlogit(parameters[0]), pt.exp(parameters[1])
        return pt.betaincinv(mean * concentration, (1 - mean) * concentration, levels)

    def by_numpy(at: np.ndarray, *values: np.ndarray) -> np.ndarray:
        return _numpy_margin(family, values).ppf(at)

    # A user's family has quantiles in NumPy only. PyTensor has renamed as_op to wrap_py.
    ops = import_module("pytensor.compile.ops")
    wrap = getattr(ops, "wrap_py", None) or ops.as_op
    quantile = wrap([pt.dmatrix, *[pt.dvector] * len(parameters)], [pt.dmatrix])(by_numpy)
    return quantile(levels, *parameters)


def add_hidden_pair(
    model: Model, family: Family, link: Link, kappa: float, largest: np.ndarray
) -> Tensor:
    """Equation (P10), the link, as variables of the open model: a new pair, and the hidden one."""
    parameters = [model[name] for name in family.priors]

    def at(scores: Tensor) -> Tensor:
        return _quantiles(family, parameters, pt.as_tensor(scores))

    scores = pm.Normal("new_scores", dims="side", shape=2)
    first, second = scores[0], scores[1]
    if family.correlation is not None:
        second = pt.tanh(model[CORRELATION]) * first + second / pt.cosh(model[CORRELATION])
    value = pm.Deterministic("new_pair", at(pt.stack([first, second])[None])[0], dims="side")
    if link in LINK_QUANTILES:
        value = at(np.full((1, 2), special.ndtri(LINK_QUANTILES[link])))[0]
        if link == "max":
            value = pt.maximum(value, largest)
    elif link == "mean" and family.margin is BetaMargin:
        value = pm.math.invlogit(parameters[0])
    elif link == "mean":
        nodes, weights = normal_quadrature()
        value = pt.dot(weights / weights.sum(), at(np.column_stack([nodes, nodes])))
    hidden = pt.minimum(_odds_multiplier(value, kappa), CAP)
    return pm.Deterministic("hidden_r2", hidden, dims="side")


def _normal_score(family: Family, value: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """The standard normal quantile of a value's PIT, from its smaller tail."""
    if family.margin is LogitNormalMargin:
        return (pm.math.logit(value) - parameters[0]) * pt.exp(-parameters[1])
    if family.margin is BetaMargin:
        mean, concentration = pm.math.invlogit(parameters[0]), pt.exp(parameters[1])
        low = value < mean
        near = concentration * pt.switch(low, mean, 1 - mean)
        tail = pt.betainc(near, concentration - near, pt.switch(low, value, 1 - value))
    else:
        log_cdf = pm.logcdf(_pymc_margin(family, parameters, value), value)
        low = log_cdf < np.log(0.5)
        tail = pt.switch(low, pt.exp(log_cdf), -pt.expm1(log_cdf))
    return pt.switch(low, -1, 1) * np.sqrt(2) * pt.erfcinv(2 * pt.clip(tail, *PROBABILITY_RANGE))


def _pymc_margin(family: Family, parameters: Sequence[Tensor], value: Tensor) -> Tensor:
    assert family.pymc is not None
    if not is_built_in(family):  # some of PyMC's distributions do not broadcast to their value
        parameters = [each + pt.zeros_like(value) for each in parameters]
    return family.pymc(**dict(zip(family.priors, parameters, strict=True)))


def _log_density(family: Family, parameters: Sequence[Tensor], value: Tensor) -> Tensor:
    if family.margin is not BetaMargin:
        return pm.logp(_pymc_margin(family, parameters, value), value)
    # PyMC's own Beta checks its support and parameters. Here they cannot fail, and each check
    # would have to be compiled.
    mean, concentration = pm.math.invlogit(parameters[0]), pt.exp(parameters[1])
    a, b = mean * concentration, (1 - mean) * concentration
    constant = pt.gammaln(concentration) - pt.gammaln(a) - pt.gammaln(b)
    return (a - 1) * pt.log(value) + (b - 1) * pt.log1p(-value) + constant


def route_b_model(family: Family, pairs: np.ndarray, names: Sequence[str], omega: float) -> Model:
    """Equation (P11), the tempered likelihood, under the family's priors.

    Each side is a distribution whose log-density is tempered and whose draws are not. A
    ``Potential`` could temper too, but would hide the power from likelihood power-scaling.
    Under a copula the alpha side is conditional on the outcome side.
    """
    if family.pymc is None:
        raise ValueError(
            f"The family {family.name!r} has no PyMC form. Give it pymc=, or use engine='direct'."
        )
    count = len(family.priors)

    def logp(value: Tensor, power: Tensor, *own: Tensor) -> Tensor:
        return power * _log_density(family, own, value)

    def random(
        power: float, *own: np.ndarray, rng: np.random.Generator, size: tuple[int, ...] | None
    ) -> np.ndarray:
        return _numpy_margin(family, own).ppf(rng.random(size))

    def logp_given(
        value: Tensor, power: Tensor, first: Tensor, angle: Tensor, *both: Tensor
    ) -> Tensor:
        outcome, alpha = both[:count], both[count:]
        scores = _normal_score(family, first, outcome), _normal_score(family, value, alpha)
        return logp(value, power, *alpha) + power * copula_logpdf(*scores, angle, pt)

    def random_given(
        power: float,
        first: np.ndarray,
        angle: np.ndarray,
        *both: np.ndarray,
        rng: np.random.Generator,
        size: tuple[int, ...] | None,
    ) -> np.ndarray:
        score = normal_score(_numpy_margin(family, both[:count]).cdf(first))
        score = np.tanh(angle) * score + rng.standard_normal(size) / np.cosh(angle)
        return _numpy_margin(family, both[count:]).ppf(special.ndtr(score))

    with own_model(coords={"side": SIDES, "benchmark": list(names)}) as model:
        power = pm.Data("omega", np.float64(omega))
        # With a fixed shape, PyTensor has fewer operations to compile.
        parameters = [
            variable(name, *pair, dims="side", shape=2) for name, pair in family.priors.items()
        ]
        outcome, alpha = ([each[at] for each in parameters] for at in (0, 1))
        side = partial(pm.CustomDist, logp=logp, random=random, dims="benchmark")
        first = side("r2_outcome", power, *outcome, observed=pairs[:, 0])
        if family.correlation is None:
            side("r2_alpha", power, *alpha, observed=pairs[:, 1])
        else:
            angle = variable(CORRELATION, family.correlation)
            given = partial(side, logp=logp_given, random=random_given)
            given("r2_alpha", power, first, angle, *outcome, *alpha, observed=pairs[:, 1])
    return model


def add_consequences(rv: Robustness, outcome: Tensor, alpha: Tensor) -> None:
    """Equations (P12) and (P13), the bound and the adjusted estimate, as ``links.consequences``."""
    # A Beta draw can round to 1, where the bound is infinite.
    scaled = pt.sqrt(outcome * alpha / pt.maximum(1 - alpha, 1e-16))
    bound = pm.Deterministic("bound", np.float64(rv.scale) * scaled)
    left = pt.maximum(np.float64(abs(rv.excess)) - bound, 0.0)
    pm.Deterministic("adjusted_estimate", np.float64(rv.null) + np.sign(rv.excess) * left)
    pm.Deterministic("remaining_rv", _robustness_value(left / np.float64(rv.scale)))
    pm.Deterministic("rv_u", _robustness_value(scaled))
