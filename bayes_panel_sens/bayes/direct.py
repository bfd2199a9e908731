"""The power posterior without MCMC, for many data sets at once.

Two independent sides with two parameters each are integrated on an adaptive grid. Anything
larger starts from a Laplace approximation and is corrected by Pareto-smoothed importance
sampling. Arrays have the data set in their first axis.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from .distributions import Prior
from .families import BetaMargin, Family

#: Log-density of (data sets, points, parameters), as (data sets, points).
Density = Callable[[np.ndarray], np.ndarray]

#: Pairs that are all equal pull a spread parameter to infinity. It is held back from here on,
#: far beyond where any other data leave it.
WALL = 15.0
_PIECE = 400_000  # log-densities evaluated at a time
_TAILS = 5  # degrees of freedom of the importance proposal


@dataclass(frozen=True)
class Sample:
    """Draws as (data sets, draws, parameters), and for each data set how far to trust them."""

    theta: np.ndarray
    diagnostics: dict[str, np.ndarray]


def sample(
    family: Family,
    pairs: np.ndarray,
    omega: float,
    draws: int,
    rng: np.random.Generator,
    rough: bool = False,
) -> Sample:
    """Posterior draws for pairs shaped (data sets, pairs, 2), with likelihood power ``omega``.

    ``rough`` is enough for a median: importance weights are then capped, not smoothed and
    diagnosed, which spares loading ArviZ.
    """
    with np.errstate(all="ignore"):
        if family.correlation is not None or len(family.priors) != 2:
            priors = family._flat_priors()
            density = _posterior(partial(_joint, family, pairs), omega, priors)
            theta, ratios = _propose(
                density, *_laplace(density, priors, len(pairs)), 2 * draws, rng
            )
            return _resample(theta, ratios, draws, rng, rough)
        theta, edge = np.zeros((len(pairs), draws, 4)), np.zeros(len(pairs))
        for side in (0, 1):
            priors = [pair[side] for pair in family.priors.values()]
            density = _posterior(partial(_one_side, family, pairs[..., side]), omega, priors)
            centre, root = _laplace(density, priors, len(pairs))
            theta[..., side::2], outer = _by_grid(density, centre, root, draws, rng)
            edge = np.maximum(edge, outer)
        return Sample(theta, {"edge_mass": edge})


def _in_pieces(evaluate: Density, theta: np.ndarray, pairs: int) -> np.ndarray:
    pieces = min(theta.shape[1], 1 + theta.shape[0] * theta.shape[1] * pairs // _PIECE)
    return np.hstack([evaluate(part) for part in np.array_split(theta, pieces, axis=1)])


def _joint(family: Family, pairs: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return _in_pieces(
        lambda part: family._logpdf(part, pairs[:, None]).sum(axis=-1), theta, pairs.shape[1]
    )


def _one_side(family: Family, values: np.ndarray, theta: np.ndarray) -> np.ndarray:
    if family.margin is BetaMargin:
        means = (each.mean(axis=1)[:, None] for each in (np.log(values), np.log1p(-values)))
        return values.shape[1] * BetaMargin(theta[..., 0], theta[..., 1]).mean_logpdf(*means)

    def evaluate(part: np.ndarray) -> np.ndarray:
        margin = family.margin(**{name: part[..., [at]] for at, name in enumerate(family.priors)})
        return margin.logpdf(values[:, None]).sum(axis=-1)

    return _in_pieces(evaluate, theta, values.shape[1])


def _posterior(likelihood: Density, omega: float, priors: Sequence[Prior]) -> Density:
    def density(theta: np.ndarray) -> np.ndarray:
        total = omega * likelihood(np.clip(theta, -30, 30))
        for at, prior in enumerate(priors):
            value = theta[..., at]
            total += prior.logpdf(value) - 50 * np.maximum(np.abs(value) - WALL, 0) ** 2
        return np.where(np.isfinite(total), total, -1e200)

    return density


def _laplace(
    density: Density, priors: Sequence[Prior], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mode by Newton's method on differences, and a square root of the covariance there."""
    size, step = len(priors), 2e-3
    axes = step * np.eye(size)
    first, second = np.triu_indices(size, 1)
    sums = axes[first] + axes[second]
    stencil = np.vstack([np.zeros(size), axes, -axes, sums, -sums])
    lengths = np.append(0.3 ** np.arange(8), 0.0)[:, None]
    mode = np.tile([prior.centre for prior in priors], (count, 1))
    if (density(mode[:, None]) <= -1e200).any():
        raise ValueError("The family's log-density is not finite at the centre of its priors.")
    for _ in range(80):
        values = density(mode[:, None] + stencil)
        values = np.clip(values - values[:, :1], -1e100, None)
        up, down, both = np.split(values[:, 1:], [size, 2 * size], axis=1)
        bend, both = up + down, both[:, : len(first)] + both[:, len(first) :]
        hessian = bend[:, :, None] * np.eye(size)
        hessian[:, second, first] = (both - bend[:, first] - bend[:, second]) / 2
        curvature, vectors = np.linalg.eigh(-hessian / step**2)
        root = vectors / np.sqrt(np.maximum(np.abs(curvature), 0.02))[:, None]
        move = (root @ (root.mT @ ((up - down) / (2 * step))[..., None]))[..., 0]
        move /= np.maximum(np.abs(move).max(axis=1, keepdims=True) / 2, 1)
        trials = mode[:, None] + lengths * move[:, None]
        reached = density(trials)
        mode = trials[np.arange(count), reached.argmax(axis=1)]
        if (reached.max(axis=1) - reached[:, -1]).max() < 1e-3:
            break
    return mode, root


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _matched(
    standard: np.ndarray, weights: np.ndarray, centre: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and root that match the weighted points' mean and covariance."""
    mean = weights[:, None] @ standard
    apart = standard - mean
    covariance = (apart * weights[..., None]).mT @ apart
    # With few effective points, stay near the present shape.
    doubt = np.minimum(3 * root.shape[1] * (weights**2).sum(axis=1), 0.9)[:, None, None]
    covariance = (1 - doubt) * covariance + doubt * np.eye(root.shape[1])
    return centre + (mean @ root.mT)[:, 0], root @ np.linalg.cholesky(covariance)


def _pick(weights: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling, in random order."""
    count, points = weights.shape
    offsets = np.arange(count)[:, None]
    marks = (np.arange(draws) + rng.random((count, 1))) / draws + offsets
    found = np.searchsorted((np.cumsum(weights, axis=1) + offsets).ravel(), marks)
    return rng.permuted(np.clip(found - offsets * points, 0, points - 1), axis=1)


def _by_grid(
    density: Density, centre: np.ndarray, root: np.ndarray, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A grid that widens like sinh out to twelve standard deviations, placed twice."""
    for points in (21, 41 if len(centre) > 8 else 141):
        line = np.linspace(-2.8, 2.8, points)
        nodes = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        standard = 1.5 * np.sinh(nodes)
        weights = _normalised(
            density(centre[:, None] + standard @ root.mT) + np.log(np.cosh(nodes)).sum(axis=1)
        )
        if points == 21:
            centre, root = _matched(standard, weights, centre, root)
    chosen = nodes[_pick(weights, draws, rng)]
    chosen += (line[1] - line[0]) * (rng.random(chosen.shape) - 0.5)
    edge = weights[:, np.abs(nodes).max(axis=1) > 2.79].sum(axis=1)
    return centre[:, None] + 1.5 * np.sinh(chosen) @ root.mT, edge


def _propose(
    density: Density, centre: np.ndarray, root: np.ndarray, number: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Student t proposals and their log ratios, after two moves to the weighted moments."""
    count, size = centre.shape
    for left, points in ((2, 600), (1, 1000), (0, number)):
        standard = rng.standard_normal((count, points, size))
        standard /= np.sqrt(rng.chisquare(_TAILS, (count, points, 1)) / _TAILS)
        theta = centre[:, None] + standard @ root.mT
        ratios = density(theta) + (_TAILS + size) / 2 * np.log1p((standard**2).sum(-1) / _TAILS)
        if left:
            centre, root = _matched(standard, _normalised(ratios), centre, root)
    return theta, np.maximum(ratios - ratios.max(axis=1, keepdims=True), -600.0)


def _resample(
    theta: np.ndarray, ratios: np.ndarray, draws: int, rng: np.random.Generator, rough: bool
) -> Sample:
    shapes = np.full(len(theta), np.inf)
    if rough:
        ratios = np.log(np.minimum(_normalised(ratios), ratios.shape[1] ** -0.5))
    else:
        from arviz_stats.base import array_stats

        for at in range(len(theta)):
            with suppress(ValueError):  # one draw holds all the weight, so there is no tail to fit
                ratios[at], shapes[at] = array_stats.psislw(-ratios[at])  # it negates its argument
    weights = _normalised(ratios)
    chosen = np.take_along_axis(theta, _pick(weights, draws, rng)[..., None], axis=1)
    effective = np.minimum(1 / (weights**2).sum(axis=1), draws)
    return Sample(chosen, {"pareto_k": shapes, "ess": effective})
