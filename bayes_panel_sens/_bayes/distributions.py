"""Users' SciPy, PreliZ and PyMC distributions, in a form that can be checked, saved and sampled."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

#: Probabilities at which a prior of unknown form is tabulated, dense towards both ends.
LEVELS = special.ndtr(np.linspace(-6, 6, 1201))

#: Our name, then SciPy's, then PreliZ's with its parameters.
_KNOWN = (
    ("beta", "beta", "Beta", ("alpha", "beta")),
    ("uniform", "uniform", "Uniform", ("lower", "upper")),
    ("truncated_normal", "truncnorm", "TruncatedNormal", ("mu", "sigma", "lower", "upper")),
    ("normal", "norm", "Normal", ("mu", "sigma")),
    ("student_t", "t", "StudentT", ("nu", "mu", "sigma")),
    ("laplace", "laplace", "Laplace", ("mu", "b")),
    ("logistic", "logistic", "Logistic", ("mu", "s")),
    ("cauchy", "cauchy", "Cauchy", ("alpha", "beta")),
    ("log_normal", "lognorm", "LogNormal", ("mu", "sigma")),
    ("half_normal", "halfnorm", "HalfNormal", ("sigma",)),
    ("gamma", "gamma", "Gamma", ("alpha", "beta")),
    ("exponential", "expon", "Exponential", ("lam",)),
)
PYMC = {name: (title, parameters) for name, _, title, parameters in _KNOWN}
_FROM_ZERO = ("log_normal", "half_normal", "gamma", "exponential")
_ON_THE_LINE = ("normal", "student_t", "laplace", "logistic", "cauchy")


@dataclass(frozen=True, eq=False)
class Prior:
    """A named distribution with PyMC's parameters, or a ``"table"`` of quantiles at ``LEVELS``."""

    kind: str
    parameters: tuple[float, ...]
    label: str
    source: Any = field(default=None, repr=False)

    def __repr__(self) -> str:
        return self.label

    def _frozen(self) -> Any:
        from scipy import stats

        values = self.parameters
        if self.kind == "uniform":
            return stats.uniform(values[0], values[1] - values[0])
        if self.kind == "truncated_normal":
            mean, sd, *ends = values
            return stats.truncnorm(*((end - mean) / sd for end in ends), mean, sd)
        if self.kind == "half_normal":
            return stats.halfnorm(0, values[0])
        if self.kind in ("gamma", "exponential"):
            return stats.gamma(values[0] if self.kind == "gamma" else 1, 0, 1 / values[-1])
        return getattr(stats, next(row[1] for row in _KNOWN if row[0] == self.kind))(*values)

    def cdf(self, x: Any) -> Any:
        if self.kind == "beta":
            return special.betainc(*self.parameters, np.clip(x, 0, 1))
        if self.kind == "uniform":
            return np.interp(x, self.parameters, (0.0, 1.0))
        if self.kind == "log_normal":
            return special.ndtr((_logarithm(x) - self.parameters[0]) / self.parameters[1])
        if (
            self.kind == "truncated_normal"
            and self.parameters[2] < self.parameters[0] < self.parameters[3]
        ):
            mean, sd, *ends = self.parameters  # by hand, as scipy.stats is slow to import
            low, high = special.ndtr((np.array(ends) - mean) / sd)
            return np.clip((special.ndtr((x - mean) / sd) - low) / (high - low), 0, 1)
        if self.kind != "table":
            return self._frozen().cdf(x)
        if self.source is None:
            return np.interp(x, self.parameters, LEVELS, 0.0, 1.0)
        return self.source.cdf(x)

    def ppf(self, q: Any) -> Any:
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
        if self.kind == "student_t":  # every analysis tries one, and scipy.stats is slow to import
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

    @property
    def centre(self) -> float:
        """The location of a prior on the real line."""
        return self.parameters[-2]

    def centred_at(self, centre: float) -> Prior:
        return named(self.kind, *self.parameters[:-2], centre, self.parameters[-1])

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, "parameters": list(self.parameters), "label": self.label}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Prior:
        return cls(saved["kind"], tuple(saved["parameters"]), saved["label"])


def _logarithm(x: Any) -> Any:
    return np.log(np.maximum(x, 1e-300))


def named(kind: str, *parameters: float) -> Prior:
    title, names = PYMC[kind]
    values = tuple(map(float, parameters))
    label = f"{title}({', '.join(f'{value:.4g}' for value in values)})"
    if len(values) != len(names):
        raise ValueError(f"{label} needs {len(names)} numbers: {', '.join(names)}.")
    positive = {
        "beta": values,
        "gamma": values,
        "uniform": (values[-1] - values[0],),
        "truncated_normal": (*values[1:2], *np.diff(values[2:])),
        "student_t": (values[0], values[-1]),
    }.get(kind, values[-1:])
    ends_may_be_infinite = values[:2] if kind == "truncated_normal" else values
    if not (all(value > 0 for value in positive) and np.isfinite(ends_may_be_infinite).all()):
        raise ValueError(f"{label} is not a distribution. Check its {', '.join(names)}.")
    return Prior(kind, values, label)


def _parse(text: str) -> Prior:
    match = re.fullmatch(r"\s*([A-Za-z_]+)\s*\((.*)\)\s*", text)
    kinds = {name.replace("_", ""): name for name in PYMC}
    try:
        kind = kinds[match[1].lower().replace("_", "")] if match else ""
        values = [float(part) for part in match[2].split(",")] if match else []
    except (KeyError, ValueError):
        kind = ""
    if not kind:
        raise ValueError(
            f"The prior {text!r} cannot be read. Write it like 'beta(1, 20)', with one of: "
            f"{', '.join(PYMC)}."
        )
    return named(kind, *values)


def _quantiles(distribution: Any, q: Any) -> Any:
    inverse = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    return np.reshape(inverse(np.ravel(q)), np.shape(q)) if np.ndim(q) > 1 else inverse(q)


def _from_scipy(frozen: Any) -> Prior | None:
    kind = next((row[0] for row in _KNOWN if row[1] == frozen.dist.name), None)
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


def _from_pymc(variable: Any) -> Prior:
    from .pymc import Unnamed

    found = Unnamed(variable)
    for kind, _, title, _ in _KNOWN:
        if title.lower() == found.title.lower():
            return named(kind, *found.values)
    return Prior("table", tuple(found.quantiles(LEVELS).tolist()), found.label)


def convert(distribution: Any) -> Prior:
    """Text such as ``"beta(1, 20)"``, or a SciPy, PreliZ or PyMC distribution."""
    if isinstance(distribution, Prior):
        return distribution
    if isinstance(distribution, str):
        return _parse(distribution)
    if type(distribution).__module__.startswith("pytensor"):
        return _from_pymc(distribution)
    try:
        quartiles = np.array([_quantiles(distribution, q) for q in (0.25, 0.75)], dtype=float)
        usable = quartiles.shape == (2,) and np.allclose(
            distribution.cdf(quartiles), [0.25, 0.75], atol=1e-6
        )
    except (AttributeError, TypeError, ValueError):
        usable = False
    if not usable:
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
        for kind, _, title, names in _KNOWN:
            if title == label:
                return named(kind, *(getattr(distribution, name) for name in names))
        label += f"({', '.join(f'{float(value):.4g}' for value in distribution.params)})"
    elif str(distribution).startswith(f"{label}("):  # SciPy's newer classes print their numbers
        label = str(distribution)
    return Prior("table", tuple(_quantiles(distribution, LEVELS).tolist()), label, distribution)


def on_shares(distribution: Any, name: str = "partial R²") -> Prior:
    """A prior for something that lies between 0 and 1."""
    prior = convert(distribution)
    outside = float(prior.cdf(0.0) + 1 - prior.cdf(1.0))
    if outside > 1e-9:
        raise ValueError(
            f"The prior {prior.label} puts {outside:.2g} of its mass outside [0, 1], where no "
            f"{name} lies. Truncate it, or use a Beta."
        )
    return prior


def above_zero(name: str, distribution: Any) -> Prior:
    """A prior for something positive."""
    prior = convert(distribution)
    if (outside := float(prior.cdf(0.0))) > 1e-9:
        raise ValueError(
            f"The prior {prior.label} puts {outside:.2g} of its mass below 0, and {name} cannot be "
            f"negative. Truncate it, or choose from: {', '.join(_FROM_ZERO)}."
        )
    return prior


def on_the_line(name: str, distribution: Any) -> Prior:
    """A prior for one of a family's parameters."""
    prior = convert(distribution)
    if prior.kind not in _ON_THE_LINE:
        raise ValueError(
            f"{name} ranges over the whole real line, and its prior cannot be {prior.label}. "
            f"Choose from: {', '.join(_ON_THE_LINE)}."
        )
    return prior
