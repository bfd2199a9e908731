"""Building and sampling PyMC models. This module loads PyMC, so import it only on use."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.parallel import progress_bar
from .chains import CHAINS
from .compat import import_pymc
from .distributions import KINDS, LEVELS, Prior

if TYPE_CHECKING:
    from pymc import Model
    from pymc.backends.base import IBaseTrace
    from pymc.sampling.parallel import Draw
    from pytensor.tensor import TensorVariable
    from tqdm import tqdm

    from .compat import Container

pm, pt = import_pymc()


def own_model(**options: object) -> Model:
    """A model that is no part of one that the caller may have open."""
    return pm.Model(model=None, **options)


def variable(name: str, *priors: Prior, **options: object) -> TensorVariable:
    """One prior, or one for each side, as a variable of the current model."""
    if priors[0].kind == "table":
        level = pm.Uniform(f"{name}_quantile", 0, 1)
        return pm.Deterministic(name, pt.interp(level, LEVELS, np.array(priors[0].parameters)))
    kind = KINDS[priors[0].kind]
    # PyMC prints a parameter's value only if it is one number.
    by_parameter = zip(*(prior.parameters for prior in priors), strict=True)
    values = [np.array(each if len(set(each)) > 1 else each[0]) for each in by_parameter]
    parameters = dict(zip(kind.parameters, values, strict=True))
    return getattr(pm, kind.title)(name, **parameters, **options)


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        # Overflows while tuning are rejected steps; any after it count as divergences.
        warnings.simplefilter("ignore", RuntimeWarning)
        # None of our models needs a BLAS.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


def draw(model: Model, count: int, seed: int) -> dict[str, np.ndarray]:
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
        self._is_sequential = settings["cores"] == 1
        self._user_callback, self._stack = settings.get("callback"), stack
        self._count = 0
        self._bar: tqdm | None = None

    def __call__(self, trace: IBaseTrace, draw: Draw) -> None:
        # PyMC starts the next chain early only after it has swallowed a Ctrl-C.
        if self._is_sequential and draw.draw_idx != self._count % self._length:
            raise _Interrupted
        if self._user_callback is not None:
            self._user_callback(trace=trace, draw=draw)
        if self._bar is None:  # opened at the first draw, so its time estimate omits compiling
            self._bar = self._stack.enter_context(progress_bar("sampling", self._total))
        self._bar.update()
        self._count += 1

    @property
    def cut_short(self) -> bool:
        return 0 < self._count < self._total


def _settings(draws: int, seed: int, options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of ``pm.sample``: our defaults, under the user's ``options``."""
    chains = options.get("chains") or CHAINS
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


def _compiling_one_function(settings: dict[str, Any]) -> AbstractContextManager[object]:
    """Compile the log-density with its gradient, and leave starting values and checks to Python.

    Those run a few times only, so compiling them would cost more than it saves.
    """
    if settings.keys() & {"compile_kwargs", "backend", "step"}:
        return nullcontext()
    pytensor = import_module("pytensor")
    settings["compile_kwargs"] = {"mode": pytensor.compile.get_mode(None)}
    return pytensor.config.change_flags(mode="FAST_COMPILE")


def sample(model: Model, draws: int, seed: int, options: Mapping[str, Any]) -> Container:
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
            if "Not enough samples" in str(error):  # PyMC's answer to a Ctrl-C while tuning
                raise KeyboardInterrupt from None
            raise
    sizes = idata["posterior"].sizes
    if counter.cut_short or sizes["chain"] * sizes["draw"] < settings["chains"] * settings["draws"]:
        raise KeyboardInterrupt
    return idata
