"""Users' SciPy, PreliZ and PyMC distributions, in a form that can be checked, saved and sampled."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..options import Distribution
from .compat import import_pymc

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable
    from scipy.stats.distributions import rv_frozen


class Kind(NamedTuple):
    """A distribution's name in SciPy, and its name and parameters in both PyMC and PreliZ."""

    scipy: str
    title: str
    parameters: tuple[str, ...]


KINDS = {
    "beta": Kind("beta", "Beta", ("alpha", "beta")),
    "uniform": Kind("uniform", "Uniform", ("lower", "upper")),
    "truncated_normal": Kind("truncnorm", "TruncatedNormal", ("mu", "sigma", "lower", "upper")),
    "normal": Kind("norm", "Normal", ("mu", "sigma")),
    "student_t": Kind("t", "StudentT", ("nu", "mu", "sigma")),
    "laplace": Kind("laplace", "Laplace", ("mu", "b")),
    "logistic": Kind("logistic", "Logistic", ("mu", "s")),
    "cauchy": Kind("cauchy", "Cauchy", ("alpha", "beta")),
    "log_normal": Kind("lognorm", "LogNormal", ("mu", "sigma")),
    "half_normal": Kind("halfnorm", "HalfNormal", ("sigma",)),
    "gamma": Kind("gamma", "Gamma", ("alpha", "beta")),
    "exponential": Kind("expon", "Exponential", ("lam",)),
}
_BY_TITLE = {kind.title.lower(): name for name, kind in KINDS.items()}
_FROM_ZERO = ("log_normal", "half_normal", "gamma", "exponential")
_ON_THE_LINE = ("normal", "student_t", "laplace", "logistic", "cauchy")

#: Probabilities at which a prior of any other kind is tabulated, dense towards both ends.
LEVELS = special.ndtr(np.linspace(-6, 6, 1201))
#: Equal quantiles that span less probability than this are taken for rounding.
_LEAST_POINT_MASS = 1e-3
#: A PyMC distribution's quantiles are sought as ``_TINY * sinh(x)`` with ``|x| < _REACH``. That
#: scale is logarithmic on both sides of zero, so one search finds tiny and vast values alike.
_TINY, _REACH = 1e-30, 150.0


@dataclass(frozen=True, eq=False)
class Prior:
    """A named distribution with PyMC's parameters, or a ``"table"`` of quantiles at ``LEVELS``."""

    # The methods below give a float for a number and an array for an array. They write out the
    # kinds that a default analysis uses, because scipy.stats takes half a second to import, and
    # a frozen distribution 20 to 90 times as long to evaluate. SciPy does all other kinds.

    kind: str
    parameters: tuple[float, ...]
    label: str
    #: The user's own object behind a table. It is exact, but it is not saved.
    source: Any = field(default=None, repr=False)

    def __repr__(self) -> str:
        return self.label

    def _frozen(self) -> rv_frozen:
        from scipy import stats

        values = self.parameters
        if self.kind == "truncated_normal":
            mean, sd, *ends = values
            return stats.truncnorm(*((end - mean) / sd for end in ends), mean, sd)
        if self.kind == "half_normal":
            return stats.halfnorm(0, values[0])
        if self.kind in ("gamma", "exponential"):
            return stats.gamma(values[0] if self.kind == "gamma" else 1, 0, 1 / values[-1])
        return getattr(stats, KINDS[self.kind].scipy)(*values)

    def cdf(self, x: ArrayLike) -> Any:
        x = np.asarray(x, dtype=float)
        if self.kind == "beta":
            return special.betainc(*self.parameters, np.clip(x, 0, 1))
        if self.kind == "uniform":
            return np.interp(x, self.parameters, (0.0, 1.0))
        if self.kind == "log_normal":
            mean, sd = self.parameters
            return special.ndtr((np.log(np.maximum(x, 1e-300)) - mean) / sd)
        if self.kind == "truncated_normal":
            mean, sd, lower, upper = self.parameters
            if lower < mean < upper:  # within one tail, these differences would lose their digits
                low, high = special.ndtr((np.array([lower, upper]) - mean) / sd)
                return np.clip((special.ndtr((x - mean) / sd) - low) / (high - low), 0, 1)
        if self.kind != "table":
            return self._frozen().cdf(x)
        if self.source is None:
            return np.interp(x, self.parameters, LEVELS, 0.0, 1.0)
        return self.source.cdf(x)

    def ppf(self, q: ArrayLike) -> Any:
        q = np.asarray(q, dtype=float)
        if self.kind == "beta":
            return special.betaincinv(*self.parameters, q)
        if self.kind == "uniform":
            return np.interp(q, (0.0, 1.0), self.parameters)
        if self.kind == "log_normal":
            return np.exp(self.parameters[0] + self.parameters[1] * special.ndtri(q))
        if self.kind != "table":
            return self._frozen().ppf(q)
        if self.source is None:
            return np.interp(q, LEVELS, self.parameters)
        return _quantiles(self.source, q)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        if self.kind == "normal":
            mean, sd = self.parameters
            return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
        if self.kind == "student_t":
            nu, mean, sd = self.parameters
            constant = special.betaln(0.5, nu / 2) + np.log(sd * np.sqrt(nu))
            return -(nu + 1) / 2 * np.log1p(((x - mean) / sd) ** 2 / nu) - constant
        if self.kind == "log_normal":
            return named("normal", *self.parameters).logpdf(np.log(x)) - np.log(x)
        if self.kind == "uniform":
            low, high = self.parameters
            return np.where((low <= x) & (x <= high), -np.log(high - low), -np.inf)
        if self.kind == "table":
            slopes = np.diff(LEVELS) / np.maximum(np.diff(self.parameters), 1e-300)
            return np.r_[-np.inf, np.log(slopes), -np.inf][np.searchsorted(self.parameters, x)]
        return self._frozen().logpdf(x)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        if self.kind in ("beta", "normal"):
            return getattr(rng, self.kind)(*self.parameters, shape)
        return self.ppf(rng.random(shape))

    def free_draws(self, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
        """These draws, and for a table those of the uniform variable that PyMC makes them from."""
        if self.kind != "table":
            return {name: values}
        return {name: values, f"{name}_quantile": np.interp(values, self.parameters, LEVELS)}

    @property
    def centre(self) -> float:
        """The location of a prior on the real line."""
        return self.parameters[-2]

    def centred_at(self, centre: float) -> Prior:
        return named(self.kind, *self.parameters[:-2], centre, self.parameters[-1])

    def to_json(self) -> dict[str, object]:
        return {"kind": self.kind, "parameters": list(self.parameters), "label": self.label}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Prior:
        return cls(saved["kind"], tuple(saved["parameters"]), saved["label"])


def _label(title: str, values: Iterable[float]) -> str:
    return f"{title}({', '.join(f'{float(value):.4g}' for value in values)})"


def named(kind: str, *parameters: float) -> Prior:
    """One of ``KINDS``, with its parameters checked."""
    names, values = KINDS[kind].parameters, tuple(map(float, parameters))
    label = _label(KINDS[kind].title, values)
    if len(values) != len(names):
        raise ValueError(f"{label} needs {len(names)} numbers: {', '.join(names)}.")
    positive = {
        "beta": values,
        "gamma": values,
        "uniform": (values[-1] - values[0],),
        "truncated_normal": (*values[1:2], *np.diff(values[2:])),
        "student_t": (values[0], values[-1]),
    }.get(kind, values[-1:])
    finite = values[:2] if kind == "truncated_normal" else values  # its ends may be infinite
    if not (all(value > 0 for value in positive) and np.isfinite(finite).all()):
        raise ValueError(f"{label} is not a distribution. Check its {', '.join(names)}.")
    return Prior(kind, values, label)


def _parse(text: str) -> Prior:
    match = re.fullmatch(r"\s*([A-Za-z_]+)\s*\((.*)\)\s*", text)
    title, numbers = match.groups() if match else ("", "")
    try:
        kind = _BY_TITLE[title.lower().replace("_", "")]
        values = [float(part) for part in numbers.split(",")]
    except (KeyError, ValueError):
        raise ValueError(
            f"The prior {text!r} cannot be read. Write it like 'beta(1, 20)', with one of: "
            f"{', '.join(KINDS)}."
        ) from None
    return named(kind, *values)


def _quantiles(distribution: Any, q: float | np.ndarray) -> np.ndarray:
    """SciPy's newer classes call ``ppf`` ``icdf``, and not every class takes a matrix."""
    inverse = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    return np.reshape(inverse(np.ravel(q)), np.shape(q)) if np.ndim(q) > 1 else inverse(q)


def _from_scipy(frozen: rv_frozen) -> Prior | None:
    """None if it is not one of ``KINDS``, or is shifted or scaled in a way that PyMC's is not."""
    kind = next((name for name, each in KINDS.items() if each.scipy == frozen.dist.name), None)
    if kind is None:
        return None
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    *shapes, loc, scale = (given[name] for name in names)
    if kind == "beta":
        return named(kind, *shapes) if (loc, scale) == (0, 1) else None
    if kind in _FROM_ZERO:
        of_scale = {"log_normal": np.log(scale), "half_normal": scale}.get(kind, 1 / scale)
        values = [of_scale, *shapes] if kind == "log_normal" else [*shapes, of_scale]
        return named(kind, *values) if loc == 0 else None
    if kind == "truncated_normal":
        ends = (round(loc + scale * end, 15) for end in shapes)
        return named(kind, loc, scale, *ends)
    return named(kind, *shapes, loc, loc + scale if kind == "uniform" else scale)


def _pymc_parameters(variable: TensorVariable) -> tuple[str, list[float]]:
    """The name of a PyMC ``.dist()``, and its parameters as PyMC's own class takes them."""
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
    pm, _ = import_pymc()
    if pm.pytensorf.rvs_in_graph(parameters):
        raise ValueError("A prior's parameters must be numbers, not other distributions.")
    title = getattr(node.op, "_print_name", (type(node.op).__name__,))[0]
    values = [float(each.eval(mode="FAST_COMPILE")) for each in parameters]
    # The graph holds a scale where the class takes a rate, and a half-normal's location too.
    base = title.removeprefix("Truncated")
    if (at := {"Exponential": 0, "Gamma": 1}.get(base)) is not None:
        values[at] = 1 / values[at]
    elif base == "HalfNormal":
        del values[0]
    return title, values


def _pymc_quantiles(variable: TensorVariable, label: str) -> np.ndarray:
    """Its quantiles at ``LEVELS``. PyMC has an inverse CDF for few distributions."""
    pm, pt = import_pymc()

    def compiled(method: Callable[..., TensorVariable]) -> Callable[[np.ndarray], np.ndarray]:
        x = pt.dvector()
        graph = method(variable, _TINY * pt.sinh(x))
        return import_module("pytensor").function([x], graph, mode="FAST_COMPILE")

    with np.errstate(all="ignore"):
        try:
            log_cdf = compiled(pm.logcdf)
        except NotImplementedError:  # PyMC has only its density, so that is summed
            edges = np.linspace(-_REACH, _REACH, 1_000_001)
            middles = (edges[1:] + edges[:-1]) / 2
            totals = np.cumsum(np.nan_to_num(np.exp(compiled(pm.logp)(middles)) * np.cosh(middles)))
            found = np.interp(LEVELS, totals / totals[-1], edges[1:])
        else:
            low, found = np.full((2, len(LEVELS)), [[-_REACH], [_REACH]])
            for _ in range(64):  # bisection, down to the last digit
                middle = (low + found) / 2
                is_below = log_cdf(middle) < np.log(LEVELS)
                low, found = np.where(is_below, middle, low), np.where(is_below, found, middle)
    if not np.abs(found).max() < _REACH - 1:
        raise ValueError(f"{label} is not a proper distribution. Give one that is.")
    return _TINY * np.sinh(found)


def _from_pymc(variable: TensorVariable) -> Prior:
    title, values = _pymc_parameters(variable)
    if kind := _BY_TITLE.get(title.lower()):
        return named(kind, *values)
    label = _label(title, values)
    return Prior("table", tuple(_pymc_quantiles(variable, label).tolist()), label)


def _preliz_label(distribution: Any) -> str:
    """A mixture, or a wrapper such as ``Truncated``, names the distributions inside it."""
    title, inner = type(distribution).__name__, getattr(distribution, "dist", None)
    if inner is None:
        return _label(title, distribution.params)
    if title == "Mixture":
        parts = zip(distribution.weights, map(_preliz_label, inner), strict=True)
        return f"{title}({' + '.join(f'{weight:.4g} {label}' for weight, label in parts)})"
    own = (f"{float(value):.4g}" for value in distribution.params[len(inner.params) :])
    return f"{title}({', '.join([_preliz_label(inner), *own])})"


def _from_object(distribution: Any) -> Prior:
    """Anything with a CDF and its inverse, as SciPy's and PreliZ's distributions have."""
    try:
        quartiles = np.array([_quantiles(distribution, q) for q in (0.25, 0.75)], dtype=float)
        usable = quartiles.shape == (2,) and np.allclose(
            distribution.cdf(quartiles), [0.25, 0.75], atol=1e-6
        )
    except (AttributeError, TypeError, ValueError):
        usable = False
    # PreliZ interpolates some discrete CDFs, so a mixture of those passes that test.
    if not usable or getattr(distribution, "kind", None) == "discrete":
        raise ValueError(
            "A prior must be one continuous distribution with all its parameters set, such as "
            f"scipy.stats.beta(1, 20) or 'beta(1, 20)', not {distribution!r:.80}."
        )
    label = type(distribution).__name__
    if hasattr(distribution, "dist") and hasattr(distribution, "kwds"):
        if prior := _from_scipy(distribution):
            return prior
        given = [*map(str, distribution.args), *(f"{k}={v}" for k, v in distribution.kwds.items())]
        label = f"{distribution.dist.name}({', '.join(given)})"
    elif label == "Normal" or type(distribution).__module__.startswith("preliz"):
        if kind := _BY_TITLE.get(label.lower()):
            return named(kind, *(getattr(distribution, each) for each in KINDS[kind].parameters))
        if label == "Mixture":
            # It searches for each quantile in turn, too slowly for draws. The search stops short,
            # so near an end of the support it gives the end itself, which has no mass.
            low, high = map(float, distribution.support)
            table = np.maximum.accumulate(_quantiles(distribution, LEVELS))
            table = np.clip(table, np.nextafter(low, high), np.nextafter(high, low))
            return Prior("table", tuple(table.tolist()), _preliz_label(distribution))
        label = _preliz_label(distribution)
    elif str(distribution).startswith(f"{label}("):  # SciPy's newer classes print their numbers
        label = " ".join(str(distribution).split())
    return Prior("table", tuple(_quantiles(distribution, LEVELS).tolist()), label, distribution)


def convert(distribution: Distribution) -> Prior:
    """Text such as ``"beta(1, 20)"``, or a SciPy, PreliZ or PyMC distribution."""
    if isinstance(distribution, Prior):
        return distribution
    if isinstance(distribution, str):
        return _parse(distribution)
    if type(distribution).__module__.startswith("pytensor"):
        return _from_pymc(distribution)
    return _from_object(distribution)


def with_a_density(name: str, prior: Prior) -> Prior:
    """For a posterior that weighs by the prior's density, and so would lose a point mass."""
    if prior.kind == "table":
        masses = np.diff(LEVELS) * (np.diff(prior.parameters) == 0)
        if masses.sum() > _LEAST_POINT_MASS:
            at = prior.parameters[masses.argmax()]
            raise ValueError(
                f"The prior {prior.label} has a point mass at {at:g}, but one for {name} must be "
                "continuous. To bound a distribution, truncate it rather than censor it."
            )
    return prior


def on_shares(distribution: Distribution, name: str = "partial R²") -> Prior:
    """A prior for something that lies between 0 and 1."""
    prior = convert(distribution)
    outside = float(prior.cdf(0.0) + 1 - prior.cdf(1.0))
    if outside > 1e-9:
        raise ValueError(
            f"The prior {prior.label} puts {outside:.2g} of its mass outside [0, 1], where no "
            f"{name} lies. Truncate it, or use a Beta."
        )
    return prior


def above_zero(name: str, distribution: Distribution) -> Prior:
    """A prior for something positive."""
    prior = convert(distribution)
    if (outside := float(prior.cdf(0.0))) > 1e-9:
        raise ValueError(
            f"The prior {prior.label} puts {outside:.2g} of its mass below 0, and {name} cannot be "
            f"negative. Truncate it, or choose from: {', '.join(_FROM_ZERO)}."
        )
    return prior


def on_the_line(name: str, distribution: Distribution) -> Prior:
    """A prior for something that may be any real number."""
    prior = convert(distribution)
    if prior.kind not in _ON_THE_LINE:
        raise ValueError(
            f"{name} ranges over the whole real line, and its prior cannot be {prior.label}. "
            f"Choose from: {', '.join(_ON_THE_LINE)}."
        )
    return prior
