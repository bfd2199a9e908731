"""Equations (15) to (28) of docs/method.md in PyMC, with the constants of the NumPy layer."""

from __future__ import annotations

from contextlib import nullcontext
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from .._bayes.compat import import_pymc
from .._bayes.distributions import Prior
from .._bayes.pymc import own_model, variable
from ..sensitivity.links import CAP
from ..sensitivity.pooled import Pooled
from .bias import Bias
from .sampling import BENCHMARKS, ModelWithPriors

if TYPE_CHECKING:
    from pymc import Model
    from pytensor.tensor import TensorVariable as Tensor

pm, pt = import_pymc()


def _tempered_normal(value: Tensor, sd: Tensor, power: Tensor) -> Tensor:
    """The logarithm of each factor of (18)."""
    return power * pm.logp(pm.Normal.dist(0, sd), value)


def _normal_replicate(
    sd: np.ndarray, power: np.ndarray, rng: np.random.Generator, size: tuple[int, ...] | None = None
) -> np.ndarray:
    return rng.normal(0, sd, size)


def _tempered_beta(value: Tensor, a: Tensor, b: Tensor, power: Tensor) -> Tensor:
    """The logarithm of each factor of the paper's equation (P11)."""
    return power * pm.logp(pm.Beta.dist(a, b), value)


def _beta_replicate(
    a: np.ndarray,
    b: np.ndarray,
    power: np.ndarray,
    rng: np.random.Generator,
    size: tuple[int, ...] | None = None,
) -> np.ndarray:
    return rng.beta(a, b, size)


def _stated(name: str, value: Prior | float) -> Tensor:
    if isinstance(value, Prior):
        return variable(name, value)
    return pm.Deterministic(name, pt.constant(np.float64(value)))


class _Builder:
    """Adds the variables to the open model. ``prefix`` is that of their dimensions."""

    def __init__(self, source: ModelWithPriors, prefix: str) -> None:
        self.source, self.selection, self._prefix = source, source.selection, prefix

    def _dimension(self, name: str) -> str:
        pm.modelcontext(None).add_coord(self._prefix + name, self.source.coordinates[name])
        return self._prefix + name

    def _selection_bias(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        """For each estimand: ``B`` of (20), and ``kappa U``, which is linear in the normals."""
        source, selection = self.source, self.selection
        loadings, horizons = selection.loadings, selection.loadings.shape[-1]
        if not source.statistics.allows_for_selection:
            return pt.zeros(1), pt.zeros(1)

        # The priors, and (15).
        size = variable("size", source.priors["size"])
        persistence = variable("persistence", source.priors["persistence"])
        kappa = _stated("kappa", source.kappa)
        tau = size * np.float64(selection.unit)
        decay = persistence ** selection.lags.astype(float)

        # (17) and (18): each contrast of pre-treatment innovations is noise plus selection bias.
        signal = tau**2 * pt.maximum(pt.sum(decay * selection.lag_products, axis=1), 0.0)
        contrast = self._dimension("contrast")
        pm.CustomDist(
            "surprise",
            pt.sqrt(1 + signal),
            pm.Data("power", selection.power, dims=contrast),
            logp=_tempered_normal,
            random=_normal_replicate,
            observed=selection.observed,
            dims=contrast,
        )

        # (19) and (20): each cohort's last selection bias, and what is left of it at each horizon.
        gain = signal / (1 + signal)
        last_mean = pt.dot(gain * selection.observed, selection.last)
        last_sd = pt.sqrt(pt.dot(gain, selection.last**2)) + tau * (1.0 * selection.has_no_data)
        fading = decay[1 : horizons + 1]
        predicted = pt.sum(last_mean[:, None] * fading * loadings, axis=(1, 2))

        # (21): the predicted part may change, the last bias is uncertain, and new shocks arrive.
        change, error = normals[0], normals[1]
        shocks = normals[2 : 2 + horizons] * tau * pt.sqrt(1 - persistence**2)
        since = np.subtract.outer(np.arange(horizons), np.arange(horizons))
        path = pt.dot(decay[np.abs(since)] * (since >= 0).astype(float), shocks)
        departure = error * last_sd[:, None] * fading + path
        from_departure = pt.sum(departure * selection.inflation * loadings, axis=(1, 2))
        return predicted, kappa * (change * predicted + from_departure)

    def _new_covariate(self, pooled: Pooled) -> Tensor:
        """The pair of one more covariate from the population that the benchmarks come from."""
        side = self._dimension("side")
        logit_mean, log_shape = (
            variable(name, *priors, dims=side) for name, priors in pooled.priors.items()
        )
        a, b = pt.exp(log_shape), pt.exp(log_shape - logit_mean)
        if len(pooled.pairs):
            omega = pm.Data("omega", np.float64(pooled.omega))
            for at, name in enumerate(BENCHMARKS):
                pm.CustomDist(
                    name,
                    a[at],
                    b[at],
                    omega,
                    logp=_tempered_beta,
                    random=_beta_replicate,
                    observed=pooled.observed[:, at],
                    dims=self._dimension("benchmark"),
                )
        return pm.Beta("new_pair", a, b, dims=side)

    def _direction(self, bias: Bias) -> Tensor | float:
        if len(signs := bias.signs(self.source.finding)) == 1:
            return float(signs[0])
        # Under a prior on the effect the likelihood jumps with the direction, which NUTS cannot
        # follow. PyMC gives a Bernoulli variable a step of its own.
        if "effect" in self.source.priors:
            return 2.0 * pm.Bernoulli("direction_level", 0.5) - 1
        return pt.switch(pm.Uniform("direction_level", 0, 1) > 0.5, 1.0, -1.0)

    def _magnitude(self, bias: Bias) -> Tensor:
        """Equations (24) and (25): the bound with its direction, or the shock."""
        times = np.float64(bias.confounder.times)
        if bias.is_shock:
            return times * _stated("shock", bias.stated["shock"])
        if bias.pooled is not None:
            pair = self._new_covariate(bias.pooled)
        elif bias.pairs is not None:
            row = pt.cast(pm.Uniform("route_b_level", 0, 1) * len(bias.pairs), "int64")
            pair = pt.as_tensor(bias.pairs)[pt.minimum(row, len(bias.pairs) - 1)]
        else:
            pair = [
                variable(name, each) if isinstance(each, Prior) else pt.constant(np.float64(each))
                for name, each in bias.stated.items()
            ]
        outcome, alpha = (
            pm.Deterministic(name, pt.minimum(times * r2 / (1 - r2 + times * r2), np.float64(CAP)))
            for name, r2 in (("r2_outcome", pair[0]), ("r2_alpha", pair[-1]))
        )
        bound = np.float64(bias.scale) * pt.sqrt(outcome * alpha / (1 - alpha))
        return self._direction(bias) * pm.Deterministic("bound", bound)

    def _confounder_bias(self) -> Tensor:
        """Equations (26) and (27), for each estimand."""
        is_by_time = np.arange(len(self.source.statistics.centre)) > 0
        total = pt.zeros(len(is_by_time))
        for prefix, bias in self.source.confounders.items():
            with pm.Model(prefix.removesuffix("::")) if prefix else nullcontext():
                own = self._magnitude(bias) * np.where(is_by_time, *bias.loadings[::-1])
                pm.Deterministic("confounder_bias", own[0])
            total += own
        if len(self.source.biases) > 1:
            pm.Deterministic("confounder_bias", total[0])
        return total

    def effect(self) -> Tensor:
        source, statistics = self.source, self.source.statistics
        normals = pm.Normal("normals", dims=self._dimension("normal"))
        predicted, unpredicted = self._selection_bias(normals)
        bias = predicted + self._confounder_bias()
        noise = pt.dot(normals[-len(statistics.centre) :], self.selection.sqrt_covariance)
        errors = unpredicted + noise
        effects = statistics.centre - bias - errors  # (22) and (26)

        if "effect" in source.priors:  # (28)
            # The errors are linear in the normals. So at the first one's loadings, in place of the
            # normals, each error equals its covariance with the first.
            loadings = pt.grad(errors[0], normals)
            covariance = import_module("pytensor.graph").graph_replace(errors, {normals: loadings})
            effect, sd = variable("effect", source.priors["effect"]), pt.sqrt(pt.sum(loadings**2))
            pm.Normal("centre", effect + bias[0], sd, observed=statistics.centre[0])
            effects += covariance / sd**2 * (effect - effects[0])
        else:
            effect = pm.Deterministic("effect", effects[0])
        pm.Deterministic("bias", np.float64(source.estimate) - effect)
        if len(statistics.times):
            pm.Deterministic("effect_by_time", effects[1:], dims=self._dimension("event_time"))
        return effect


def effect_model(source: ModelWithPriors) -> Model:
    with own_model() as model:
        _Builder(source, "").effect()
    return model


def add_to_model(source: ModelWithPriors, name: str, model: Model | None) -> Tensor:
    """The same variables inside another model, as ``name::effect`` and so on."""
    parent = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(parent, pm.Model):
        raise TypeError("Call this inside `with pm.Model():`, or pass your model as model=.")
    if f"{parent.name_for(name)}::effect" in parent.named_vars:
        raise ValueError(f"The model already has {name}::effect. Give each result its own name.")
    with pm.Model(name, model=parent) as inner:
        return _Builder(source, f"{inner.name.replace('::', '_')}_").effect()
