"""The designs of Route B's stress tests: populations of benchmarks and hidden confounders."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._bayes.distributions import Prior, named, on_shares
from .._numerics.checks import checked_array
from ..errors import check_count
from ..options import CountRule, Distribution
from ..sensitivity import formulas
from ..sensitivity.links import CLIP
from ..sensitivity.partial_r2 import effective_counts

#: Benchmarks as (replications, p, 2), hidden pairs as (replications, 2), and any further
#: figures with one value for each replication.
Batch = tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]
#: How to count dependent benchmarks: as they are, or by one of Route B's rules.
Count = Literal["nominal", CountRule]
#: The paper's clean population of partial R²: the outcome side, and the alpha side.
_CLEAN = (named("beta", 2, 48), named("beta", 2, 98))


@dataclass(frozen=True, eq=False)
class Design:
    """A way to draw benchmarks and a hidden confounder.

    Attributes
    ----------
    name : str
    p : int
        The number of benchmarks.
    draw : callable
        ``draw(rng, n)`` returns benchmarks shaped ``(n, p, 2)``, hidden pairs shaped ``(n, 2)``,
        and a dict of further figures shaped ``(n,)``, whose medians are reported.
    delta : float
        The multiplier on the hidden pair's odds.
    correlation : ndarray or None
        The p x p dependence among benchmarks, which sets the effective counts.
    """

    name: str
    p: int
    draw: Callable[[np.random.Generator, int], Batch]
    delta: float = 1.0
    correlation: np.ndarray | None = None

    def __post_init__(self) -> None:
        check_count("p", self.p, 1)
        checked_array("delta", self.delta, "positive")

    @property
    def counts(self) -> dict[Count, float]:
        """The nominal, mean-score and spectral numbers of benchmarks."""
        matrix = np.eye(self.p) if self.correlation is None else self.correlation
        mean_score, spectral = effective_counts(matrix)
        return {"nominal": float(self.p), "mean_score": mean_score, "spectral": spectral}


def _pairs(sides: tuple[Prior, ...], rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.stack([side.draw(rng, shape) for side in sides], axis=-1)


def _from_population(
    sides: tuple[Prior, ...],
    p: int,
    alpha_multiplier: float,
    cholesky: np.ndarray | None,
    rng: np.random.Generator,
    count: int,
) -> Batch:
    if cholesky is None:
        pairs = _pairs(sides, rng, count, p)
    else:
        levels = special.ndtr(rng.standard_normal((2, count, p)) @ cholesky.T)
        pairs = np.stack([side.ppf(u) for side, u in zip(sides, levels, strict=True)], axis=-1)
    pairs[..., 1] = formulas.odds_multiplier(pairs[..., 1], alpha_multiplier)
    return pairs, _pairs(sides, rng, count), {}


def population(
    outcome: Distribution = _CLEAN[0],
    alpha: Distribution = _CLEAN[1],
    *,
    p: int = 20,
    delta: float = 1.0,
    alpha_multiplier: float = 1.0,
    correlation: ArrayLike | None = None,
    name: str = "your population",
) -> Design:
    """Benchmarks and the hidden confounder from your own two distributions on [0, 1].

    ``delta`` multiplies the hidden pair's odds and ``alpha_multiplier`` the benchmarks' alpha
    odds. ``correlation`` is the p x p matrix of a Gaussian copula across benchmarks.
    """
    check_count("p", p, 1)
    checked_array("alpha_multiplier", alpha_multiplier, "positive")
    matrix = cholesky = None
    if correlation is not None:
        matrix = np.asarray(correlation, dtype=float)
        if not (
            matrix.shape == (p, p)
            and np.allclose(matrix, matrix.T)
            and np.allclose(matrix.diagonal(), 1)
            and np.linalg.eigvalsh(matrix)[0] > 1e-10
        ):
            raise ValueError(
                f"correlation must be a positive definite {p} x {p} correlation matrix."
            )
        cholesky = np.linalg.cholesky(matrix)
    sides = on_shares(outcome), on_shares(alpha)
    draw = partial(_from_population, sides, p, alpha_multiplier, cholesky)
    return Design(name, p, draw, delta, matrix)


def clean(p: int = 20) -> Design:
    """Benchmarks and the hidden pair all from Beta(2, 48) x Beta(2, 98)."""
    return population(p=p, name="clean")


def dominance_failure(p: int = 20, delta: float = 4.0) -> Design:
    """The hidden pair has ``delta`` times the odds of a benchmark."""
    return population(p=p, delta=delta, name="dominance failure")


def coarse_alpha(p: int = 20, multiplier: float = 0.03) -> Design:
    """The benchmarks' alpha odds are shrunk, and the hidden pair's are not."""
    return population(p=p, alpha_multiplier=multiplier, name=f"coarse alpha {multiplier:g}")


def equicorrelated(rho: float, p: int = 40) -> Design:
    """Every two benchmarks have copula correlation ``rho``."""
    return population(p=p, correlation=rho + (1 - rho) * np.eye(p), name=f"equicorrelated {rho:g}")


def blocks(count: int, size: int, rho: float = 0.75) -> Design:
    """``count`` independent blocks, each of ``size`` equicorrelated benchmarks."""
    matrix = np.kron(np.eye(count), rho + (1 - rho) * np.eye(size))
    return population(p=count * size, correlation=matrix, name=f"blocks {count} x {size}, {rho:g}")


def autoregressive(rho: float, p: int = 40) -> Design:
    """The copula correlation of two benchmarks is ``rho`` to the power of their distance."""
    matrix = float(rho) ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return population(p=p, correlation=matrix, name=f"AR(1) {rho:g}")


def _mixture(p: int, shape: float, rng: np.random.Generator, count: int) -> Batch:
    # The last of the p + 1 pairs is the hidden one, which is strong with probability 0.2.
    strong = np.tile(np.arange(p + 1) < round(p / 5), (count, 1))
    strong[:, -1] = rng.random(count) < 0.2
    means = np.where(strong, 0.25, 0.01)[..., None] * [1.0, 0.5]
    pairs = rng.beta(shape, shape * (1 - means) / means)
    return pairs[:, :-1], pairs[:, -1], {}


def selected_mixture(p: int = 20, shape: float = 2.0) -> Design:
    """A fifth of strong covariates (mean 0.25) among weak ones (0.01), halved on the alpha side.

    Each kind is a Beta whose first parameter is ``shape``.
    """
    checked_array("shape", shape, "positive")
    return Design("selected mixture", p, partial(_mixture, p, shape))


def _floored(rng: np.random.Generator, count: int) -> Batch:
    pairs = np.stack([rng.beta(5, 6, (count, 7)), np.full((count, 7), CLIP)], axis=-1)
    return pairs, _pairs(_CLEAN, rng, count), {}


def seven_coarse() -> Design:
    """Seven benchmarks like the paper's for California: strong outcome side, no alpha side."""
    return Design("seven coarse benchmarks", 7, _floored)


def _partial_r2(covariates: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Covariates x sides: each covariate's partial R² with each side, given the others."""
    inverse = np.linalg.inv(covariates.T @ covariates)
    slopes = inverse @ (covariates.T @ sides)
    explained = slopes**2 / inverse.diagonal()[:, None]
    return explained / (explained + ((sides - covariates @ slopes) ** 2).sum(axis=0))


def _measured(p: int, reliability: float, rows: int, rng: np.random.Generator, count: int) -> Batch:
    strengths = _pairs(_CLEAN, rng, count, p)
    observed, latent = np.zeros((2, count, p, 2))
    for at, r2 in enumerate(strengths):
        true, error = rng.standard_normal((2, rows, p))
        sides = true @ np.sqrt(r2 / (1 - r2)) + rng.standard_normal((rows, 2))
        noisy = reliability**0.5 * true + (1 - reliability) ** 0.5 * error
        observed[at], latent[at] = _partial_r2(noisy, sides), _partial_r2(true, sides)
    ratio = np.median(observed[..., 1], axis=1) / np.median(latent[..., 1], axis=1)
    return observed, _pairs(_CLEAN, rng, count), {"alpha_attenuation": ratio}


def measurement_error(reliability: float, p: int = 20, rows: int = 1200) -> Design:
    """Pairs recomputed from ``rows`` observations of covariates measured with noise."""
    checked_array("reliability", reliability, "a share from 0 to 1")
    check_count("rows", rows, p + 2)
    return Design(f"reliability {reliability:g}", p, partial(_measured, p, reliability, rows))
