"""Both routes and the backtests as PyMC models, and the sampler call. Imported on use."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy import special

from ..parallel import progress_bar
from ..sensitivity.robustness import Robustness
from .compat import import_pymc
from .distributions import LEVELS, PYMC, Prior
from .families import (
    CORRELATION,
    SIDES,
    TAIL,
    BetaMargin,
    Family,
    LogitNormalMargin,
    copula_logpdf,
    is_built_in,
)
from .pymc_derived import add_consequences, add_hidden_pair

pm, pt = import_pymc()


def own_model(**options: Any) -> Any:
    """A model that is no part of one that the caller may have open."""
    return pm.Model(model=None, **options)


def variable(name: str, *priors: Prior, **options: Any) -> Any:
    """One prior, or one for each side, as a variable of the current model."""
    if priors[0].kind == "table":
        level = pm.Uniform(f"{name}_quantile", 0, 1)
        return pm.Deterministic(name, pt.interp(level, LEVELS, np.array(priors[0].parameters)))
    title, names = PYMC[priors[0].kind]
    # PyMC prints a parameter's value only if it is one number.
    by_parameter = zip(*(prior.parameters for prior in priors), strict=True)
    values = [np.array(each if len(set(each)) > 1 else each[0]) for each in by_parameter]
    return getattr(pm, title)(name, **dict(zip(names, values, strict=True)), **options)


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


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        # Overflows while tuning are rejected steps; any after it count as divergences.
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")  # none is used
        yield


def draw(model: Any, count: int, seed: int) -> dict[str, np.ndarray]:
    """Independent draws of every variable of a model without data."""
    variables = [*model.free_RVs, *model.deterministics]
    with _quietly():
        values = pm.draw(variables, count, random_seed=seed)
    return {each.name: value for each, value in zip(variables, values, strict=True)}


class _Interrupted(BaseException):
    """Carries a Ctrl-C past ``pm.sample``, which would swallow it and go on to the next chain."""


class _DrawCounter:
    """A sampler callback that shows progress, and notices a chain that was cut short."""

    def __init__(self, settings: Mapping[str, Any], stack: ExitStack) -> None:
        self._length = settings["draws"] + settings["tune"]
        self._total = settings["chains"] * self._length
        self._in_turn = settings["cores"] == 1
        self._users, self._stack = settings.get("callback"), stack
        self._count = 0
        self._bar: Any = None

    def __call__(self, trace: Any, draw: Any) -> None:
        if self._in_turn and draw.draw_idx != self._count % self._length:
            raise _Interrupted
        if self._users is not None:
            self._users(trace=trace, draw=draw)
        if self._bar is None:  # not before, so that compiling does not enter its estimate
            self._bar = self._stack.enter_context(progress_bar("sampling", self._total))
        self._bar.update()
        self._count += 1

    @property
    def cut_short(self) -> bool:
        return 0 < self._count < self._total


def _settings(draws: int, seed: int, options: Mapping[str, Any]) -> dict[str, Any]:
    chains = options.get("chains") or 4
    settings = {
        "draws": -(-draws // chains),
        "tune": 500,
        "cores": 1,
        "nuts_sampler": "pymc",
        "random_seed": seed,
        "progressbar": False,
        "quiet": True,
        "compute_convergence_checks": False,
        **options,
        "chains": chains,
    }
    if "nuts" in options:
        settings["nuts"] = dict(options["nuts"])  # PyMC writes into it
    step_options = {**options.get("nuts_sampler_kwargs", {}), **options.get("nuts", {})}
    if "target_accept" not in step_options and "step" not in options:
        settings.setdefault("target_accept", 0.9)
    return settings


def _compiling_one_function(settings: dict[str, Any]) -> Any:
    """Compile the log-density with its gradient, and leave starting values and checks to Python.

    Those run a few times only, so compiling them would cost more than it saves.
    """
    if settings.keys() & {"compile_kwargs", "backend", "step"}:
        return nullcontext()
    pytensor = import_module("pytensor")
    settings["compile_kwargs"] = {"mode": pytensor.compile.get_mode(None)}
    return pytensor.config.change_flags(mode="FAST_COMPILE")


def sample(model: Any, draws: int, seed: int, options: Mapping[str, Any]) -> Any:
    """NUTS with ``draws`` in all chains together. An interrupted run raises, and returns none."""
    settings = _settings(draws, seed, options)
    with _quietly(), ExitStack() as stack:
        counter = _DrawCounter(settings, stack)
        if settings["nuts_sampler"] == "pymc":
            settings["callback"] = counter
            stack.enter_context(_compiling_one_function(settings))
        try:
            idata = pm.sample(model=model, **settings)
        except _Interrupted:
            raise KeyboardInterrupt from None
        except ValueError as error:
            if "Not enough samples" in str(error):
                raise KeyboardInterrupt from None
            raise
    sizes = idata["posterior"].sizes
    if counter.cut_short or sizes["chain"] * sizes["draw"] < settings["chains"] * settings["draws"]:
        raise KeyboardInterrupt
    return idata
