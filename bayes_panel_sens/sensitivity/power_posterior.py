"""Route B's posterior from either engine, and the ArviZ groups that follow from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._bayes import compat
from .._bayes.chains import CHAINS, SIDES, chain_diagnostics, dataset
from .._bayes.distributions import Prior
from .._utils.garbage import rare_collections
from .._utils.parallel import announce
from ..options import LINKS, Link
from . import formulas, gates
from .families import TAIL, BetaMargin, Family, rivals
from .links import CLIP, population_value

# The power posterior without MCMC, for many data sets at once.
#
# Two independent sides with two parameters each are integrated on an adaptive grid. Anything
# larger starts from a Laplace approximation and is corrected by Pareto-smoothed importance
# sampling. Arrays have the data set in their first axis.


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


def sample_directly(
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


# Route B's posterior from either engine, and the ArviZ groups that follow from it.


# Each use of random numbers has its own stream, so that none depends on which ran first.
_ENGINE, _NEW_PAIR, _REPLICATES, _PRIOR, _RIVALS = range(5)


@dataclass(frozen=True, eq=False)
class Problem:
    """The model and its data. ``pairs`` are already clipped."""

    family: Family
    pairs: np.ndarray
    names: Sequence[str]
    omega: float
    seed: int

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def model(self) -> Any:
        from .pymc import route_b_model

        return route_b_model(self.family, self.pairs, self.names, self.omega)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws shaped (chain, draw, parameters), with what the gates need to know of them."""

    problem: Problem
    theta: np.ndarray
    new_pair: np.ndarray
    diagnostics: dict[str, float]
    m1: tuple[float, float]
    #: Groups that are already made: the sampler's statistics, or all those of a saved analysis.
    groups: dict[str, Any] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)

    def value(self, link: Link, group: str = "posterior") -> np.ndarray:
        """The link's pair before kappa, for each draw of the posterior or of the prior."""
        key, family = f"{group}_{link}", self.problem.family
        if key not in self.values:
            theta, new_pair = self.theta, self.new_pair
            if group == "prior":
                prior = {name: each.to_numpy() for name, each in groups(self)["prior"].items()}
                theta, new_pair = family.pack(prior), prior["new_pair"]
            largest = self.problem.pairs.max(axis=0)
            self.values[key] = population_value(link, family, theta, new_pair, largest)
        return self.values[key]


def clipped(pairs: np.ndarray) -> np.ndarray:
    return np.clip(pairs, CLIP, 1 - CLIP)


def _replicated_pit(problem: Problem, theta: np.ndarray) -> np.ndarray:
    return problem.family.uniforms(theta, len(problem.pairs), problem.rng(_REPLICATES))


def _finish(
    problem: Problem, theta: np.ndarray, diagnostics: dict[str, float], groups: dict[str, Any]
) -> Posterior:
    """The posterior-predictive group is the quantiles of these same PIT values."""
    family, shape = problem.family, (-1, *problem.pairs.shape)
    observed = family.margins(theta).cdf(problem.pairs).reshape(shape)
    m1 = gates.m1_p_values(observed, _replicated_pit(problem, theta).reshape(shape), problem.omega)
    new_pair = family.new_pair(theta, problem.rng(_NEW_PAIR))
    return Posterior(problem, theta, new_pair, diagnostics, (float(m1[0]), float(m1[1])), groups)


def by_direct(problem: Problem, draws: int) -> Posterior:
    draws = CHAINS * -(-draws // CHAINS)
    found = sample_directly(
        problem.family, problem.pairs[None], problem.omega, draws, problem.rng(_ENGINE)
    )
    diagnostics = {name: float(value[0]) for name, value in found.diagnostics.items()}
    if beyond := float((np.abs(found.theta) > WALL).any(axis=-1).mean()):
        diagnostics["out_of_range"] = beyond
    diagnostics.setdefault("ess", float(draws))  # draws from the grid are independent
    return _finish(problem, found.theta.reshape(CHAINS, draws // CHAINS, -1), diagnostics, {})


def by_pymc(problem: Problem, draws: int, options: Mapping[str, Any]) -> Posterior:
    announce(
        "Route B: compiling and sampling the PyMC model. The first run on a machine takes up to "
        "a minute and later ones seconds; the direct engine needs neither."
    )
    with rare_collections():
        from .._bayes.pymc import sample

        return from_draws(problem, sample(problem.model(), draws, problem.seed, options))


def from_draws(problem: Problem, idata: Any, verify: bool = False) -> Posterior:
    """Take over MCMC draws. With ``verify``, hold them against the direct engine's."""
    family, groups = problem.family, compat.datasets(idata)
    if absent := [name for name in family._names() if name not in groups.get("posterior", ())]:
        raise ValueError(f"The posterior lacks {', '.join(absent)}. Sample this result's .model.")
    values = {
        name: groups["posterior"][name].transpose("chain", "draw", ...) for name in family._names()
    }
    if any(values[name].shape[2:] != (2,) for name in family.priors):
        raise ValueError("Each of the family's parameters needs one value for each side.")
    theta = family.pack({name: each.to_numpy() for name, each in values.items()})
    if not np.isfinite(theta).all():
        raise ValueError("The posterior has draws that are not finite.")
    diagnostics, statistics = chain_diagnostics(theta, groups)
    kept = {} if statistics is None else {"sample_stats": statistics}
    if verify:
        exact = by_direct(problem, 4000).theta
        shift = np.abs(theta.mean(axis=(0, 1)) - exact.mean(axis=(0, 1))) / exact.std(axis=(0, 1))
        stretch = np.abs(theta.std(axis=(0, 1)) / exact.std(axis=(0, 1)) - 1)
        diagnostics["mismatch"] = float(np.max([shift, 2 * stretch]))
    return _finish(problem, theta, diagnostics, kept)


def family_medians(posterior: Posterior) -> dict[str, dict[str, float]]:
    """For each link, each family's median RV_U before kappa, which therefore cannot promote."""

    def median(pair: np.ndarray) -> float:
        return float(np.median(formulas.equal_strength(pair[..., 0], pair[..., 1])))

    problem, rng = posterior.problem, posterior.problem.rng(_RIVALS)
    thinned = posterior.theta.reshape(-1, posterior.theta.shape[-1])
    fits = [(problem.family, thinned[:: max(1, len(thinned) // 1000)], posterior.new_pair)]
    for family in rivals(problem.family):
        theta = sample_directly(
            family, problem.pairs[None], problem.omega, 1500, rng, rough=True
        ).theta[0]
        fits.append((family, theta, family.new_pair(np.tile(theta, (3, 1)), rng)))
    largest = problem.pairs.max(axis=0)
    return {
        link: {
            family.name: median(population_value(link, family, theta, new_pair, largest))
            for family, theta, new_pair in fits
        }
        for link in LINKS
    }


def groups(posterior: Posterior) -> dict[str, Any]:
    """Every group, without the quantities that depend on the link."""
    made, problem, theta = posterior.groups, posterior.problem, posterior.theta
    if "posterior" in made:
        return made
    import xarray as xr

    family, rng = problem.family, problem.rng(_PRIOR)
    priors = family._flat_priors()
    before = np.stack([prior.draw(rng, (1, 1000)) for prior in priors], axis=-1)

    def by_pair(values: Mapping[str, np.ndarray]) -> Any:
        return dataset(values, "benchmark", problem.names)

    def predictive(at: np.ndarray, pit: np.ndarray) -> Any:
        pairs = family.margins(at).ppf(pit)
        return by_pair({f"r2_{side}": pairs[..., k] for k, side in enumerate(SIDES)})

    log_prior = np.stack([prior.logpdf(theta[..., k]) for k, prior in enumerate(priors)], axis=-1)
    observed = {f"r2_{side}": ("benchmark", problem.pairs[:, k]) for k, side in enumerate(SIDES)}
    made.update(
        posterior_predictive=predictive(theta, _replicated_pit(problem, theta)),
        log_likelihood=by_pair({"pair": problem.omega * family._logpdf(theta, problem.pairs)}),
        log_prior=dataset(family._unpack(log_prior)),
        prior=dataset(family._unpack(before) | {"new_pair": family.new_pair(before, rng)}),
        prior_predictive=predictive(before, family.uniforms(before, len(problem.pairs), rng)),
        observed_data=xr.Dataset(observed, {"benchmark": list(problem.names)}),
        constant_data=xr.Dataset({"omega": problem.omega}),
        posterior=dataset(family._unpack(theta) | {"new_pair": posterior.new_pair}),
    )
    return made


def with_new_scores(family: Family, group: Any) -> Any:
    """A group with the independent normals from which the PyMC model makes its ``new_pair``."""
    theta = family.pack({name: each.to_numpy() for name, each in group.items()})
    levels = family.margins(theta).cdf(group["new_pair"].to_numpy()[..., None, :])[..., 0, :]
    scores = special.ndtri(np.clip(levels, TAIL, 1 - 1e-16))
    if family.correlation is not None:
        angle = np.clip(theta[..., -1], -30, 30)
        scores[..., 1] = scores[..., 1] * np.cosh(angle) - scores[..., 0] * np.sinh(angle)
    return group.assign(dataset({"new_scores": scores}))
