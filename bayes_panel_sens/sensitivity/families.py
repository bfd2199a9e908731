"""Families for the population of benchmark pairs: the density ``f`` of equation (P11).

Both engines use them. The last axis of ``theta`` holds each margin parameter's two sides, and then
the copula's parameter if there is one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from scipy import special

from .._bayes.distributions import Prior, named, on_the_line
from ..errors import check_choice
from ..options import Distribution

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

CORRELATION = "atanh_correlation"
#: What is derived from each hidden pair: the names of ``links.consequences``.
QUANTITIES = ("bound", "adjusted_estimate", "remaining_rv", "rv_u")
_DIMENSIONS = ("side", "benchmark", "chain", "draw")
_VARIABLES = ("omega", "r2_outcome", "r2_alpha", "new_pair", "hidden_r2", CORRELATION)
#: The model's own names, which no parameter may take.
_RESERVED = {*QUANTITIES, *_DIMENSIONS, *_VARIABLES}
#: Probabilities are kept within these, so that their normal scores stay finite.
PROBABILITY_RANGE = (1e-300, 1 - 1e-16)
#: The concentration on which the built-in families' priors are centred.
_CONCENTRATION = 20


def normal_score(probability: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(probability, *PROBABILITY_RANGE))


def bounded(theta: np.ndarray) -> np.ndarray:
    """Parameters clipped so that neither ``exp`` nor ``cosh`` overflows."""
    return np.clip(theta, -30, 30)


class Margin(Protocol):
    """One side's distribution, as a frozen SciPy distribution has it."""

    def logpdf(self, x: np.ndarray, /) -> np.ndarray: ...
    def cdf(self, x: np.ndarray, /) -> np.ndarray: ...
    def ppf(self, q: float | np.ndarray, /) -> np.ndarray: ...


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
    margin: Callable[..., Margin]
    pymc: Callable[..., TensorVariable] | None = None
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

    def with_priors(self, priors: Mapping[str, Distribution]) -> Family:
        """This family with some priors replaced; ``atanh_correlation`` names the copula's."""
        for name in priors:
            check_choice("priors", name, parameter_names(self))
        margins = {name: priors.get(name, old) for name, old in self.priors.items()}
        return replace(self, priors=margins, correlation=priors.get(CORRELATION, self.correlation))

    def _flat_priors(self) -> list[Prior]:
        margins = [prior for pair in self.priors.values() for prior in pair]
        return margins if self.correlation is None else [*margins, self.correlation]

    def _unpack(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        values = {name: theta[..., 2 * at : 2 * at + 2] for at, name in enumerate(self.priors)}
        return values if self.correlation is None else values | {CORRELATION: theta[..., -1]}

    def pack(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Named draws of the parameters as one array, with the parameters in its last axis."""
        parts = [values[name] for name in self.priors]
        if self.correlation is not None:
            parts.append(values[CORRELATION][..., None])
        return np.concatenate(parts, axis=-1)

    def margins(self, theta: np.ndarray) -> Margin:
        """Both sides' distributions, shaped to meet ``(..., pairs, 2)``."""
        values = self._unpack(bounded(theta)[..., None, :])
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
            scores = normal_score(margins.cdf(pairs))
        return density + copula_logpdf(scores[..., 0], scores[..., 1], theta[..., -1:], np)

    def uniforms(self, theta: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """The PIT values of ``count`` new pairs for each parameter vector."""
        shape = (*theta.shape[:-1], count, 2)
        if self.correlation is None:
            return rng.random(shape)
        scores, angle = rng.standard_normal(shape), bounded(theta[..., -1:])
        scores[..., 1] = np.tanh(angle) * scores[..., 0] + scores[..., 1] / np.cosh(angle)
        return special.ndtr(scores)

    def new_pair(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One new pair from the population, for each parameter vector."""
        margins = self.margins(theta)
        if self.correlation is None and isinstance(margins, BetaMargin):
            return rng.beta(margins.a, margins.b)[..., 0, :]  # far quicker than the quantile
        return margins.ppf(self.uniforms(theta, 1, rng))[..., 0, :]


def copula_logpdf(
    first: np.ndarray, second: np.ndarray, angle: np.ndarray, math: ModuleType
) -> np.ndarray:
    """The Gaussian copula at two normal scores, with correlation ``tanh(angle)``.

    ``math`` is NumPy, or ``pytensor.tensor`` for the same formula on its variables.
    """
    innovation = second * math.cosh(angle) - first * math.sinh(angle)
    return math.log(math.cosh(angle)) + (second**2 - innovation**2) / 2


# The two margins are written out because scipy.stats takes half a second to import, and its
# densities three to six times as long to evaluate.


class BetaMargin:
    def __init__(self, logit_mean: np.ndarray, log_concentration: np.ndarray) -> None:
        concentration = np.exp(log_concentration)
        self.a = concentration * special.expit(logit_mean)
        self.b = concentration * special.expit(-logit_mean)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return self.mean_logpdf(np.log(x), np.log1p(-x))

    def mean_logpdf(self, log_x: np.ndarray, log_rest: np.ndarray) -> np.ndarray:
        """A sample's mean log-density, from its means of ``log(x)`` and ``log(1 - x)``."""
        return (self.a - 1) * log_x + (self.b - 1) * log_rest - special.betaln(self.a, self.b)

    def cdf(self, x: float | np.ndarray) -> np.ndarray:
        return special.betainc(self.a, self.b, x)

    def ppf(self, q: float | np.ndarray) -> np.ndarray:
        return special.betaincinv(self.a, self.b, q)

    def mean(self) -> np.ndarray:
        return self.a / (self.a + self.b)

    def normal_score(self, x: np.ndarray) -> np.ndarray:
        """From the nearer tail, since a CDF close to 1 has lost its digits."""
        low = x < self.mean()
        near, far = np.where(low, self.a, self.b), np.where(low, self.b, self.a)
        tail = special.betainc(near, far, np.where(low, x, 1 - x))
        return np.where(low, 1, -1) * normal_score(tail)


class LogitNormalMargin:
    def __init__(self, logit_median: np.ndarray, log_sd: np.ndarray) -> None:
        self.centre, self.log_sd = logit_median, log_sd

    def normal_score(self, x: np.ndarray) -> np.ndarray:
        return (special.logit(x) - self.centre) * np.exp(-self.log_sd)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        log_normaliser = np.log(np.sqrt(2 * np.pi) * x * (1 - x))
        return -(self.normal_score(x) ** 2) / 2 - self.log_sd - log_normaliser

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(self.normal_score(x))

    def ppf(self, q: float | np.ndarray) -> np.ndarray:
        return special.expit(self.centre + np.exp(self.log_sd) * special.ndtri(q))


def _pymc_beta(logit_mean: TensorVariable, log_concentration: TensorVariable) -> TensorVariable:
    import pymc as pm

    mean, concentration = pm.math.invlogit(logit_mean), pm.math.exp(log_concentration)
    return pm.Beta.dist(alpha=mean * concentration, beta=(1 - mean) * concentration)


def _pymc_logit_normal(logit_median: TensorVariable, log_sd: TensorVariable) -> TensorVariable:
    import pymc as pm

    return pm.LogitNormal.dist(mu=logit_median, sigma=pm.math.exp(log_sd))


_BETA = Family(
    "beta",
    {
        "logit_mean": named("normal", -3, 1.5),
        "log_concentration": named("normal", np.log(_CONCENTRATION), 1.5),
    },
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


def parameter_names(family: Family) -> list[str]:
    return [*family.priors] if family.correlation is None else [*family.priors, CORRELATION]


def is_built_in(family: Family) -> bool:
    return family.name in FAMILIES and family.margin is FAMILIES[family.name].margin


def resolve(family: str | Family, priors: Mapping[str, Distribution] | None = None) -> Family:
    """The family that ``family=`` and ``priors=`` ask for."""
    if not isinstance(family, Family):
        check_choice("family", family, FAMILIES)
        family = FAMILIES[family]
    if family.name in FAMILIES and not is_built_in(family):
        raise ValueError(f"{family.name!r} is a built-in family. Give yours another name.")
    return family.with_priors(priors) if priors else family


def other_families(family: Family) -> list[Family]:
    """The other built-in families, with this one's priors wherever they share a parameter."""
    own = dict(family.priors) if is_built_in(family) else {}
    if own and family.correlation is not None:
        own[CORRELATION] = family.correlation
    return [
        other.with_priors({name: own[name] for name in parameter_names(other) if name in own})
        for other in FAMILIES.values()
        if other.name != family.name
    ]


def with_concentration(family: Family, concentration: float) -> Family:
    """The family with its prior centred on another concentration."""
    if family._concentration is None:
        raise ValueError(
            f"The family {family.name!r} has no concentration. Vary its priors by passing "
            "several families, each from with_priors."
        )
    name, slope = family._concentration
    default = FAMILIES[family.name].priors[name][0].centre
    centre = default + slope * np.log(concentration / _CONCENTRATION)
    return family.with_priors({name: [each.centred_at(centre) for each in family.priors[name]]})
