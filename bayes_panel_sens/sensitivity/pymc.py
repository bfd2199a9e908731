"""Both routes and the backtests as PyMC models, and the sampler call. Imported on use."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy import special

from .._bayes.chains import SIDES
from .._bayes.compat import import_pymc
from .._bayes.distributions import Prior
from .._bayes.pymc import (
    own_model,
    variable,
)
from ..options import Link
from .families import (
    CORRELATION,
    TAIL,
    BetaMargin,
    Family,
    LogitNormalMargin,
    copula_logpdf,
    is_built_in,
)
from .links import CAP
from .robustness import Robustness

# What follows from a route's parameters, as variables of the open PyMC model. Imported on use.
#
# Our own sampler leaves these out, and computes them from the draws afterwards.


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


def add_hidden_pair(model: Any, family: Family, link: Link, kappa: float, largest: Any) -> Any:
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


# Both routes and the backtests as PyMC models, and the sampler call. Imported on use.


def route_a_model(rv: Robustness, priors: Sequence[Prior]) -> Any:
    with own_model() as model:
        if len(priors) == 1:
            outcome = alpha = variable("r2", priors[0])
        else:
            outcome, alpha = variable("r2_outcome", priors[0]), variable("r2_alpha", priors[1])
        add_consequences(rv, outcome, alpha)
    return model


def _normal_score(family: Family, value: Any, parameters: Sequence[Any]) -> Any:
    """The standard normal quantile of a value's PIT, from its smaller tail."""
    if family.margin is LogitNormalMargin:
        return (pm.math.logit(value) - parameters[0]) * pt.exp(-parameters[1])
    if family.margin is BetaMargin:
        mean, concentration = pm.math.invlogit(parameters[0]), pt.exp(parameters[1])
        low = value < mean
        near = concentration * pt.switch(low, mean, 1 - mean)
        tail = pt.betainc(near, concentration - near, pt.switch(low, value, 1 - value))
    else:
        log_cdf = pm.logcdf(_margin(family, parameters, value), value)
        low = log_cdf < np.log(0.5)
        tail = pt.switch(low, pt.exp(log_cdf), -pt.expm1(log_cdf))
    return pt.switch(low, -1, 1) * np.sqrt(2) * pt.erfcinv(2 * pt.clip(tail, TAIL, 1 - 1e-16))


def _margin(family: Family, parameters: Sequence[Any], value: Any) -> Any:
    assert family.pymc is not None
    if not is_built_in(family):  # some of PyMC's distributions do not broadcast to their value
        parameters = [each + pt.zeros_like(value) for each in parameters]
    return family.pymc(**dict(zip(family.priors, parameters, strict=True)))


def _log_density(family: Family, parameters: Sequence[Any], value: Any) -> Any:
    if family.margin is not BetaMargin:
        return pm.logp(_margin(family, parameters, value), value)
    # PyMC's own Beta checks its support and parameters. Here they cannot fail, and each check
    # would have to be compiled.
    mean, concentration = pm.math.invlogit(parameters[0]), pt.exp(parameters[1])
    a, b = mean * concentration, (1 - mean) * concentration
    constant = pt.gammaln(concentration) - pt.gammaln(a) - pt.gammaln(b)
    return (a - 1) * pt.log(value) + (b - 1) * pt.log1p(-value) + constant


def route_b_model(family: Family, pairs: np.ndarray, names: Sequence[str], omega: float) -> Any:
    """Each side is a distribution whose log-density is tempered and whose draws are not.

    A ``Potential`` could temper too, but would hide the power from likelihood power-scaling.
    Under a copula the alpha side is conditional on the outcome side.
    """
    if family.pymc is None:
        raise ValueError(
            f"The family {family.name!r} has no PyMC form. Give it pymc=, or use engine='direct'."
        )
    size = len(family.priors)

    def numpy_margin(parameters: Sequence[Any]) -> Any:
        return family.margin(**dict(zip(family.priors, parameters, strict=True)))

    def logp(value: Any, power: Any, *own: Any) -> Any:
        return power * _log_density(family, own, value)

    def random(power: Any, *own: Any, rng: Any = None, size: Any = None) -> Any:
        return numpy_margin(own).ppf(rng.random(size))

    def logp_given(value: Any, power: Any, first: Any, angle: Any, *both: Any) -> Any:
        scores = (
            _normal_score(family, first, both[:size]),
            _normal_score(family, value, both[size:]),
        )
        return logp(value, power, *both[size:]) + power * copula_logpdf(*scores, angle, pt)

    def random_given(
        power: Any, first: Any, angle: Any, *both: Any, rng: Any = None, size: Any = None
    ) -> Any:
        half = len(both) // 2
        score = special.ndtri(np.clip(numpy_margin(both[:half]).cdf(first), TAIL, 1 - 1e-16))
        score = np.tanh(angle) * score + rng.standard_normal(size) / np.cosh(angle)
        return numpy_margin(both[half:]).ppf(special.ndtr(score))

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


def with_route_b_results(model: Any, result: Any) -> Any:
    """Route B's model with the hidden pair and what it can do."""
    largest = result.sample.problem.pairs.max(axis=0)
    with model:
        hidden = add_hidden_pair(model, result.family, result.link, result.kappa, largest)
        add_consequences(result.robustness, hidden[0], hidden[1])
    return model
