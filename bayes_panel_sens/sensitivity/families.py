"""Families for the population of benchmark pairs, as a table apart from any engine."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from .._bayes.distributions import Prior, named, on_the_line
from ..errors import check_choice

CORRELATION = "atanh_correlation"
_RESERVED = {
    "side",
    "benchmark",
    "chain",
    "draw",
    "omega",
    "r2_outcome",
    "r2_alpha",
    "new_pair",
    "hidden_r2",
    "bound",
    "adjusted_estimate",
    "remaining_rv",
    "rv_u",
    CORRELATION,
}
#: Tail probabilities stop here, so that normal scores stay finite.
TAIL = 1e-300


@dataclass(frozen=True, eq=False)
class Family:
    """A distribution on (0, 1) for each side of a pair, and a prior for its parameters.

    Parameters
    ----------
    name : str
    priors : mapping
        Each parameter, which must range over the real line, to its prior: a normal, Student t,
        Laplace, logistic or Cauchy distribution from SciPy or PreliZ, or text such as
        ``"normal(-3, 1.5)"``. Each side has its own value of a parameter; a tuple of two priors
        gives each its own prior too. The direct engine keeps parameters within -15 and 15.
    margin : callable
        Takes the parameters by name, as arrays, and returns an object with ``logpdf``, ``cdf``
        and ``ppf``: a frozen SciPy distribution will do.
    pymc : callable, optional
        The same as a PyMC ``.dist()``. Only ``engine="pymc"`` and ``model`` need it.
    correlation : distribution, optional
        Join the sides with a Gaussian copula, with this prior on atanh of its correlation.
    """

    name: str
    priors: Mapping[str, Any]
    margin: Callable[..., Any]
    pymc: Callable[..., Any] | None = None
    correlation: Any = None
    #: The parameter that a change in log concentration moves, and by how much.
    _concentration: tuple[str, float] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not self.priors or _RESERVED & set(self.priors):
            raise ValueError(
                f"A family needs parameters, with names other than: {', '.join(sorted(_RESERVED))}."
            )
        pairs = {}
        for name, prior in self.priors.items():
            both = tuple(prior) if isinstance(prior, tuple | list) else (prior, prior)
            pairs[name] = tuple(on_the_line(name, each) for each in both)
            if len(both) != 2 or len({each.kind for each in pairs[name]}) > 1:
                raise ValueError(f"{name} takes one prior, or two of one kind: outcome, alpha.")
        object.__setattr__(self, "priors", pairs)
        if self.correlation is not None:
            object.__setattr__(self, "correlation", on_the_line(CORRELATION, self.correlation))

    def with_priors(self, priors: Mapping[str, Any]) -> Family:
        """This family with some priors replaced; ``atanh_correlation`` names the copula's."""
        for name in priors:
            check_choice("priors", name, self._names())
        margins = {name: priors.get(name, old) for name, old in self.priors.items()}
        return replace(self, priors=margins, correlation=priors.get(CORRELATION, self.correlation))

    # Engines keep parameters in one last axis: each margin parameter's two sides, then the copula.

    def _names(self) -> list[str]:
        return list(self.priors) if self.correlation is None else [*self.priors, CORRELATION]

    def _flat_priors(self) -> list[Prior]:
        margins = [prior for pair in self.priors.values() for prior in pair]
        return margins if self.correlation is None else [*margins, self.correlation]

    def _unpack(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        values = {name: theta[..., 2 * at : 2 * at + 2] for at, name in enumerate(self.priors)}
        return values if self.correlation is None else values | {CORRELATION: theta[..., -1]}

    def pack(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        parts = [values[name] for name in self.priors]
        if self.correlation is not None:
            parts.append(values[CORRELATION][..., None])
        return np.concatenate(parts, axis=-1)

    def margins(self, theta: np.ndarray) -> Any:
        """Both sides' distributions, shaped to meet ``(..., pairs, 2)``."""
        values = self._unpack(np.clip(theta, -30, 30)[..., None, :])
        return self.margin(**{name: values[name] for name in self.priors})

    def _logpdf(self, theta: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """The untempered log-density of each pair."""
        margins = self.margins(theta)
        sides = margins.logpdf(pairs)
        density = sides[..., 0] + sides[..., 1]
        if self.correlation is None:
            return density
        if hasattr(margins, "normal_score"):
            scores = margins.normal_score(pairs)
        else:
            scores = special.ndtri(np.clip(margins.cdf(pairs), TAIL, 1 - 1e-16))
        return density + copula_logpdf(scores[..., 0], scores[..., 1], theta[..., -1:], np)

    def uniforms(self, theta: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """The PIT values of ``count`` new pairs for each parameter vector."""
        shape = (*theta.shape[:-1], count, 2)
        if self.correlation is None:
            return rng.random(shape)
        scores, angle = rng.standard_normal(shape), np.clip(theta[..., -1:], -30, 30)
        scores[..., 1] = np.tanh(angle) * scores[..., 0] + scores[..., 1] / np.cosh(angle)
        return special.ndtr(scores)

    def new_pair(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        margins = self.margins(theta)
        if self.correlation is None and isinstance(margins, BetaMargin):
            return rng.beta(margins.a, margins.b)[..., 0, :]  # far quicker than the quantile
        return margins.ppf(self.uniforms(theta, 1, rng))[..., 0, :]

    def _concentrated(self, concentration: float) -> Family:
        """This family with its prior centred on another concentration."""
        if self._concentration is None:
            raise ValueError(
                f"The family {self.name!r} has no concentration. Vary its priors by passing "
                "several families, each from with_priors."
            )
        name, slope = self._concentration
        centre = FAMILIES[self.name].priors[name][0].centre + slope * np.log(concentration / 20)
        return self.with_priors({name: [each.centred_at(centre) for each in self.priors[name]]})


def copula_logpdf(first: Any, second: Any, angle: Any, math: Any) -> Any:
    """The Gaussian copula at two normal scores, with correlation ``tanh(angle)``."""
    surprise = second * math.cosh(angle) - first * math.sinh(angle)
    return math.log(math.cosh(angle)) + (second**2 - surprise**2) / 2


class BetaMargin:
    def __init__(self, logit_mean: np.ndarray, log_concentration: np.ndarray) -> None:
        concentration = np.exp(log_concentration)
        self.a = concentration * special.expit(logit_mean)
        self.b = concentration * special.expit(-logit_mean)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self.mean_logpdf(np.log(x), np.log1p(-x))

    def mean_logpdf(self, log_x: np.ndarray, log_rest: np.ndarray) -> np.ndarray:
        """Linear in these two, so their means give a whole sample's mean log-density."""
        return (self.a - 1) * log_x + (self.b - 1) * log_rest - special.betaln(self.a, self.b)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.betainc(self.a, self.b, x)

    def ppf(self, q: Any) -> np.ndarray:
        return special.betaincinv(self.a, self.b, q)

    def mean(self) -> np.ndarray:
        return self.a / (self.a + self.b)

    def normal_score(self, x: np.ndarray) -> np.ndarray:
        low = x < self.mean()
        near, far = np.where(low, self.a, self.b), np.where(low, self.b, self.a)
        tail = special.betainc(near, far, np.where(low, x, 1 - x))
        return np.where(low, 1, -1) * special.ndtri(np.clip(tail, TAIL, 1 - 1e-16))


class LogitNormalMargin:
    def __init__(self, logit_median: np.ndarray, log_sd: np.ndarray) -> None:
        self.centre, self.log_sd = logit_median, log_sd

    def normal_score(self, x: np.ndarray) -> np.ndarray:
        return (special.logit(x) - self.centre) * np.exp(-self.log_sd)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        stretch = np.log(np.sqrt(2 * np.pi) * x * (1 - x))
        return -(self.normal_score(x) ** 2) / 2 - self.log_sd - stretch

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(self.normal_score(x))

    def ppf(self, q: Any) -> np.ndarray:
        return special.expit(self.centre + np.exp(self.log_sd) * special.ndtri(q))


def _pymc_beta(logit_mean: Any, log_concentration: Any) -> Any:
    import pymc as pm

    mean, concentration = pm.math.invlogit(logit_mean), pm.math.exp(log_concentration)
    return pm.Beta.dist(alpha=mean * concentration, beta=(1 - mean) * concentration)


def _pymc_logit_normal(logit_median: Any, log_sd: Any) -> Any:
    import pymc as pm

    return pm.LogitNormal.dist(mu=logit_median, sigma=pm.math.exp(log_sd))


_BETA = Family(
    "beta",
    {"logit_mean": named("normal", -3, 1.5), "log_concentration": named("normal", np.log(20), 1.5)},
    BetaMargin,
    _pymc_beta,
    _concentration=("log_concentration", 1.0),
)
#: Close to uniform on the correlation itself.
_ANY_CORRELATION = named("normal", 0, 0.75)
FAMILIES = {
    "beta": _BETA,
    # Logit-normal margins under a Gaussian copula are the bivariate logit-normal.
    "logit_normal": Family(
        "logit_normal",
        {"logit_median": named("normal", -3, 1.5), "log_sd": named("normal", 0, 0.75)},
        LogitNormalMargin,
        _pymc_logit_normal,
        _ANY_CORRELATION,
        ("log_sd", -0.5),
    ),
    "gaussian_copula": replace(_BETA, name="gaussian_copula", correlation=_ANY_CORRELATION),
}


def is_built_in(family: Family) -> bool:
    return family.name in FAMILIES and family.margin is FAMILIES[family.name].margin


def resolve(family: str | Family, priors: Mapping[str, Any] | None = None) -> Family:
    if not isinstance(family, Family):
        check_choice("family", family, FAMILIES)
        family = FAMILIES[family]
    if family.name in FAMILIES and not is_built_in(family):
        raise ValueError(f"{family.name!r} is a built-in family. Give yours another name.")
    return family.with_priors(priors) if priors else family


def rivals(family: Family) -> list[Family]:
    """The other built-in families, with this one's priors wherever they share a parameter."""
    own = dict(family.priors) if is_built_in(family) else {}
    if own and family.correlation is not None:
        own[CORRELATION] = family.correlation
    return [
        other.with_priors({name: own[name] for name in other._names() if name in own})
        for other in FAMILIES.values()
        if other.name != family.name
    ]
