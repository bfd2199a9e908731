"""TODO"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np

from .._utils.parallel import progress_bar
from .compat import import_pymc
from .distributions import LEVELS, PYMC, Prior

# A PyMC ``.dist()`` as plain numbers. Imported on use.


pm, pt = import_pymc()
#: Values are ``_TINY * sinh(x)`` for x within the reach, which spans tiny and vast ones alike.
_TINY, _REACH = 1e-30, 150.0


class Unnamed:
    """A scalar, continuous PyMC distribution whose parameters are constants.

    ``title`` is its name, and ``values`` are its parameters as PyMC's own class takes them.
    """

    def __init__(self, variable: Any) -> None:
        node = getattr(variable, "owner", None)
        if node is None or not hasattr(node.op, "dist_params") or variable.dtype[:5] != "float":
            raise ValueError(
                "A prior from PyMC must be one continuous distribution, such as "
                f"pm.Beta.dist(1, 20), not {variable!r:.80}."
            )
        if variable.name is not None or variable.ndim:
            raise ValueError(
                "A prior from PyMC must be a single distribution outside any model. Make it with "
                ".dist(), as in pm.Beta.dist(1, 20), without a name or a shape."
            )
        # The other inputs are the generator and the size.
        parameters = [each for each in node.inputs if getattr(each, "ndim", None) == 0]
        if import_module("pymc.pytensorf").rvs_in_graph(parameters):
            raise ValueError("A prior's parameters must be numbers, not other distributions.")
        self._variable = variable
        self.title = getattr(node.op, "_print_name", (type(node.op).__name__,))[0]
        self.values = [float(each.eval(mode="FAST_COMPILE")) for each in parameters]
        # The graph holds a scale where the class takes a rate, and a half-normal's location.
        base = self.title.removeprefix("Truncated")
        if (at := {"Exponential": 0, "Gamma": 1}.get(base)) is not None:
            self.values[at] = 1 / self.values[at]
        elif base == "HalfNormal":
            del self.values[0]

    @property
    def label(self) -> str:
        return f"{self.title}({', '.join(f'{value:.4g}' for value in self.values)})"

    def _compiled(self, method: Any) -> Any:
        at = pt.dvector()
        graph = method(self._variable, _TINY * pt.sinh(at))
        return import_module("pytensor").function([at], graph, mode="FAST_COMPILE")

    def _by_bisection(self, levels: np.ndarray) -> np.ndarray:
        log_cdf = self._compiled(pm.logcdf)
        low, high = np.full((2, len(levels)), [[-_REACH], [_REACH]])
        for _ in range(64):
            middle = (low + high) / 2
            is_below = log_cdf(middle) < np.log(levels)
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return high

    def _by_summing(self, levels: np.ndarray) -> np.ndarray:
        edges = np.linspace(-_REACH, _REACH, 1_000_001)
        middles = (edges[1:] + edges[:-1]) / 2
        totals = np.cumsum(
            np.nan_to_num(np.exp(self._compiled(pm.logp)(middles)) * np.cosh(middles))
        )
        return np.interp(levels, totals / totals[-1], edges[1:])

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                found = self._by_bisection(levels)
            except NotImplementedError:  # PyMC has its density alone
                found = self._by_summing(levels)
        if not np.abs(found).max() < _REACH - 1:
            raise ValueError(f"{self.label} is not a proper distribution. Give one that is.")
        return _TINY * np.sinh(found)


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
