"""The effect's posterior as a PyMC model. Imported on use. ``Shift`` explains its constants."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._bayes.compat import import_pymc
from .._bayes.distributions import Prior
from .._bayes.pymc import own_model, variable
from .sampling import Selection

pm, pt = import_pymc()


def _tempered_logp(value: Any, sd: Any, power: Any) -> Any:
    return power * pm.logp(pm.Normal.dist(0, sd), value)


def _replicate(sd: Any, power: Any, rng: Any = None, size: Any = None) -> Any:
    return rng.normal(0, sd, size)


def _build(selection: Selection, model: Any, prefix: str) -> Any:
    """Add the variables to the open model, and return the effect. ``prefix`` is the dimensions'."""
    shift, evidence = selection.shift, selection.evidence
    steps = shift.ahead.shape[-1]
    model.add_coord(contrast := f"{prefix}contrast", selection.labels)
    model.add_coord(normal := f"{prefix}normal", np.arange(shift.normal_count))

    size = variable("size", selection.priors["size"])
    persistence = variable("persistence", selection.priors["persistence"])
    if isinstance(selection.kappa, Prior):
        kappa = variable("kappa", selection.kappa)
    else:
        kappa = pm.Deterministic("kappa", pt.constant(np.float64(selection.kappa)))
    shift_sd = size * np.float64(shift.unit)
    decay = persistence ** shift.lags.astype(float)

    # The past: each contrast of surprises is noise of variance one, and the shift.
    signal = shift_sd**2 * pt.maximum(pt.sum(decay * shift.spectrum, axis=1), 0.0)
    pm.CustomDist(
        "surprise",
        pt.sqrt(1 + signal),
        pm.Data("power", shift.power, dims=contrast),
        logp=_tempered_logp,
        random=_replicate,
        observed=shift.observed,
        dims=contrast,
    )

    # What that past says of each cohort's last shift, which fades after adoption.
    gain = signal / (1 + signal)
    last_mean = pt.dot(gain * shift.observed, shift.last)
    last_sd = pt.sqrt(pt.dot(gain, shift.last**2)) + shift_sd * shift.no_past.astype(float)
    fading = decay[1 : steps + 1]
    predicted = pt.sum(last_mean[:, None] * fading * shift.ahead, axis=(1, 2))

    # What it does not predict: that shift may turn, start from elsewhere, and get new shocks.
    normals = pm.Normal("normals", dims=normal)
    turn, start = normals[0], normals[1]
    shocks = normals[2 : 2 + steps] * shift_sd * pt.sqrt(1 - persistence**2)
    since = np.subtract.outer(np.arange(steps), np.arange(steps))
    path = pt.dot(decay[np.abs(since)] * (since >= 0).astype(float), shocks)
    new_shift = start * last_sd[:, None] * fading + path
    unseen = turn * predicted + pt.sum(new_shift * shift.growth * shift.ahead, axis=(1, 2))

    noise = pt.dot(normals[2 + steps :], shift.noise_root)
    effects = evidence.centre - (predicted + kappa * unseen + noise)
    effect = pm.Deterministic("effect", effects[0])
    pm.Deterministic("bias", np.float64(selection.estimate) - effect)
    if len(evidence.times):
        model.add_coord(event_time := f"{prefix}event_time", evidence.times)
        pm.Deterministic("effect_by_time", effects[1:], dims=event_time)
    return effect


def effect_model(selection: Selection) -> Any:
    with own_model() as model:
        _build(selection, model, "")
    return model


def add_to_model(selection: Selection, name: str, model: Any) -> Any:
    """The same variables inside another model, as ``name::effect`` and so on."""
    parent = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(parent, pm.Model):
        raise TypeError("Call this inside `with pm.Model():`, or pass your model as model=.")
    if f"{parent.name_for(name)}::effect" in parent.named_vars:
        raise ValueError(f"The model already has {name}::effect. Give each result its own name.")
    with pm.Model(name, model=parent) as inner:
        return _build(selection, inner, f"{inner.name.replace('::', '_')}_")
