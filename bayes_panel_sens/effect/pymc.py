"""Equations (15) to (22) of ``__init__`` in PyMC, with the constants of ``SelectionModel``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._bayes.compat import import_pymc
from .._bayes.distributions import Prior
from .._bayes.pymc import own_model, variable
from .sampling import ModelWithPriors

if TYPE_CHECKING:
    from pymc import Model
    from pytensor.tensor import TensorVariable

pm, pt = import_pymc()


def _tempered_logp(
    value: TensorVariable, sd: TensorVariable, power: TensorVariable
) -> TensorVariable:
    """The logarithm of each factor of (18)."""
    return power * pm.logp(pm.Normal.dist(0, sd), value)


def _replicate(
    sd: np.ndarray, power: np.ndarray, rng: np.random.Generator, size: tuple[int, ...] | None = None
) -> np.ndarray:
    return rng.normal(0, sd, size)


def _build(source: ModelWithPriors, model: Model, prefix: str) -> TensorVariable:
    """Add the variables to the open model, and return the effect. ``prefix`` is the dimensions'."""
    selection, statistics = source.selection, source.statistics
    loadings, horizons = selection.loadings, selection.loadings.shape[-1]
    model.add_coord(contrast := f"{prefix}contrast", source.contrast_labels)
    model.add_coord(normal := f"{prefix}normal", np.arange(selection.normal_count))

    # The priors, and (15).
    size = variable("size", source.priors["size"])
    persistence = variable("persistence", source.priors["persistence"])
    if isinstance(source.kappa, Prior):
        kappa = variable("kappa", source.kappa)
    else:
        kappa = pm.Deterministic("kappa", pt.constant(np.float64(source.kappa)))
    tau = size * np.float64(selection.unit)
    decay = persistence ** selection.lags.astype(float)

    # (17) and (18): each contrast of pre-treatment innovations is noise plus selection bias.
    signal = tau**2 * pt.maximum(pt.sum(decay * selection.lag_products, axis=1), 0.0)
    pm.CustomDist(
        "surprise",
        pt.sqrt(1 + signal),
        pm.Data("power", selection.power, dims=contrast),
        logp=_tempered_logp,
        random=_replicate,
        observed=selection.observed,
        dims=contrast,
    )

    # (19) and (20): each cohort's last selection bias, and what is left of it at each horizon.
    gain = signal / (1 + signal)
    last_mean = pt.dot(gain * selection.observed, selection.last)
    last_sd = pt.sqrt(pt.dot(gain, selection.last**2)) + tau * selection.has_no_data.astype(float)
    fading = decay[1 : horizons + 1]
    predicted = pt.sum(last_mean[:, None] * fading * loadings, axis=(1, 2))

    # (21): the predicted part may change, the last bias is uncertain, and new shocks arrive.
    normals = pm.Normal("normals", dims=normal)
    change, error = normals[0], normals[1]
    shocks = normals[2 : 2 + horizons] * tau * pt.sqrt(1 - persistence**2)
    since = np.subtract.outer(np.arange(horizons), np.arange(horizons))
    path = pt.dot(decay[np.abs(since)] * (since >= 0).astype(float), shocks)
    departure = error * last_sd[:, None] * fading + path
    from_departure = pt.sum(departure * selection.inflation * loadings, axis=(1, 2))
    unpredicted = change * predicted + from_departure

    # (22)
    noise = pt.dot(normals[2 + horizons :], selection.sqrt_covariance)
    effects = statistics.centre - (predicted + kappa * unpredicted + noise)
    effect = pm.Deterministic("effect", effects[0])
    pm.Deterministic("bias", np.float64(source.estimate) - effect)
    if len(statistics.times):
        model.add_coord(event_time := f"{prefix}event_time", statistics.times)
        pm.Deterministic("effect_by_time", effects[1:], dims=event_time)
    return effect


def effect_model(source: ModelWithPriors) -> Model:
    with own_model() as model:
        _build(source, model, "")
    return model


def add_to_model(source: ModelWithPriors, name: str, model: Model | None) -> TensorVariable:
    """The same variables inside another model, as ``name::effect`` and so on."""
    parent = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(parent, pm.Model):
        raise TypeError("Call this inside `with pm.Model():`, or pass your model as model=.")
    if f"{parent.name_for(name)}::effect" in parent.named_vars:
        raise ValueError(f"The model already has {name}::effect. Give each result its own name.")
    with pm.Model(name, model=parent) as inner:
        return _build(source, inner, f"{inner.name.replace('::', '_')}_")
