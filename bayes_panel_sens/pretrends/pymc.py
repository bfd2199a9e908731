"""TODO"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._bayes.compat import import_pymc
from .._bayes.pymc import (
    own_model,
    variable,
)

pm, pt = import_pymc()


def with_backtest_results(model: Any, error_sd: Callable[[Any, Any], Any]) -> Any:
    """The backtests' model with phi and the real error's standard deviation."""
    with model:
        phi = pm.Deterministic("phi", pt.exp(model["log_phi"]))
        pm.Deterministic("error_sd", error_sd(phi, pt))
    return model


def backtest_model(inflation: Any) -> Any:
    """Each backtest's error, over its standard deviation, is Normal(0, phi).

    Lags overlap, so their log-density is tempered and their replicates are correlated.
    """

    def logp(value: Any, power: Any, log_phi: Any) -> Any:
        return power * pm.logp(pm.Normal.dist(0, pt.exp(log_phi)), value)

    def random(power: Any, log_phi: Any, rng: Any = None, size: Any = None) -> Any:
        return inflation.replicates(np.broadcast_to(log_phi, size)[..., 0], rng)

    with own_model(coords={"lag": inflation.lags}) as model:
        power = pm.Data("omega", np.float64(inflation.omega))
        log_phi = variable("log_phi", inflation.prior)
        pm.CustomDist(
            "z", power, log_phi, logp=logp, random=random, observed=inflation.z, dims="lag"
        )
    return model
