"""Route B's power posterior, equation (P11): its draws from either engine, and their ArviZ groups.

The direct engine needs no MCMC, and takes many data sets at once, in its arrays' first axis. Two
independent sides with two parameters each are integrated on an adaptive grid. Anything larger
starts from a Laplace approximation and is corrected by Pareto-smoothed importance sampling.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from .._bayes import compat
from .._bayes.chains import CHAINS, SIDES, chain_diagnostics, dataset
from .._bayes.distributions import Prior
from .._utils.garbage import rare_collections
from .._utils.parallel import announce
from ..options import LINKS, Link
from . import formulas, gates
from .families import BetaMargin, Family, bounded, normal_score, other_families, parameter_names
from .links import CLIP, population_value

if TYPE_CHECKING:
    import xarray as xr
    from pymc import Model

#: Log-density of (data sets, points, parameters), as (data sets, points).
Density = Callable[[np.ndarray], np.ndarray]

#: Pairs that are all equal pull a spread parameter to infinity, so the direct engine penalises
#: any parameter past this size. Other data leave the parameters far inside it.
_PARAMETER_LIMIT = 15.0
_BATCH = 400_000  # log-densities evaluated at a time, to limit memory
_PROPOSAL_DF = 5  # degrees of freedom of the importance sampler's Student t
#: Each use of random numbers has its own stream, so that none depends on which ran first.
_ENGINE, _NEW_PAIR, _REPLICATES, _PRIOR, _OTHER_FAMILIES = range(5)


def likelihood_power(p_eff: float, count: int) -> float:
    """``omega`` of equation (P11): the effective count over the number of pairs."""
    return p_eff / count


def log_posterior(log_likelihood: Density, omega: float, priors: Sequence[Prior]) -> Density:
    """Equation (P11), the tempered likelihood, times the priors; all as logarithms.

    A steep penalty beyond ``_PARAMETER_LIMIT`` keeps the search where densities are finite.
    """

    def density(theta: np.ndarray) -> np.ndarray:
        total = omega * log_likelihood(bounded(theta))
        for at, prior in enumerate(priors):
            value = theta[..., at]
            total += prior.logpdf(value) - 50 * np.maximum(np.abs(value) - _PARAMETER_LIMIT, 0) ** 2
        return np.where(np.isfinite(total), total, -1e200)

    return density


# The direct engine.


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
            density = log_posterior(partial(_joint_log_likelihood, family, pairs), omega, priors)
            centre, factor = _laplace(density, priors, len(pairs))
            theta, ratios = _propose(density, centre, factor, 2 * draws, rng)
            return _resample(theta, ratios, draws, rng, rough)
        theta, edge = np.zeros((len(pairs), draws, 4)), np.zeros(len(pairs))
        for side in (0, 1):
            priors = [pair[side] for pair in family.priors.values()]
            likelihood = partial(_side_log_likelihood, family, pairs[..., side])
            density = log_posterior(likelihood, omega, priors)
            centre, factor = _laplace(density, priors, len(pairs))
            theta[..., side::2], outer = _by_grid(density, centre, factor, draws, rng)
            edge = np.maximum(edge, outer)
        return Sample(theta, {"edge_mass": edge})


def _in_batches(evaluate: Density, theta: np.ndarray, pairs: int) -> np.ndarray:
    batches = min(theta.shape[1], 1 + theta.shape[0] * theta.shape[1] * pairs // _BATCH)
    return np.hstack([evaluate(part) for part in np.array_split(theta, batches, axis=1)])


def _joint_log_likelihood(family: Family, pairs: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return _in_batches(
        lambda part: family._logpdf(part, pairs[:, None]).sum(axis=-1), theta, pairs.shape[1]
    )


def _side_log_likelihood(family: Family, values: np.ndarray, theta: np.ndarray) -> np.ndarray:
    if family.margin is BetaMargin:
        means = (each.mean(axis=1)[:, None] for each in (np.log(values), np.log1p(-values)))
        return values.shape[1] * BetaMargin(theta[..., 0], theta[..., 1]).mean_logpdf(*means)

    def evaluate(part: np.ndarray) -> np.ndarray:
        margin = family.margin(**{name: part[..., [at]] for at, name in enumerate(family.priors)})
        return margin.logpdf(values[:, None]).sum(axis=-1)

    return _in_batches(evaluate, theta, values.shape[1])


def _laplace(
    density: Density, priors: Sequence[Prior], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and a factor ``F`` of the covariance ``F F'`` there.

    It is Newton's method on finite differences, with a line search. SciPy's optimisers would take
    the data sets one at a time, and a simulation has thousands.
    """
    size, step = len(priors), 2e-3
    axes = step * np.eye(size)
    first, second = np.triu_indices(size, 1)
    sums = axes[first] + axes[second]
    stencil = np.vstack([np.zeros(size), axes, -axes, sums, -sums])
    step_lengths = np.append(0.3 ** np.arange(8), 0.0)[:, None]
    mode = np.tile([prior.centre for prior in priors], (count, 1))
    if (density(mode[:, None]) <= -1e200).any():
        raise ValueError("The family's log-density is not finite at the centre of its priors.")
    for _ in range(80):
        values = density(mode[:, None] + stencil)
        values = np.clip(values - values[:, :1], -1e100, None)
        up, down, both = np.split(values[:, 1:], [size, 2 * size], axis=1)
        diagonal, both = up + down, both[:, : len(first)] + both[:, len(first) :]
        hessian = diagonal[:, :, None] * np.eye(size)
        hessian[:, second, first] = (both - diagonal[:, first] - diagonal[:, second]) / 2
        curvature, vectors = np.linalg.eigh(-hessian / step**2)
        # Where the density is not concave, a positive curvature keeps the step uphill and finite.
        factor = vectors / np.sqrt(np.maximum(np.abs(curvature), 0.02))[:, None]
        move = (factor @ (factor.mT @ ((up - down) / (2 * step))[..., None]))[..., 0]
        move /= np.maximum(np.abs(move).max(axis=1, keepdims=True) / 2, 1)
        trials = mode[:, None] + step_lengths * move[:, None]
        reached = density(trials)
        mode = trials[np.arange(count), reached.argmax(axis=1)]
        if (reached.max(axis=1) - reached[:, -1]).max() < 1e-3:
            break
    return mode, factor


def _match_moments(
    standard: np.ndarray, weights: np.ndarray, centre: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and covariance factor that match the weighted points' mean and covariance."""
    mean = weights[:, None] @ standard
    apart = standard - mean
    covariance = (apart * weights[..., None]).mT @ apart
    # Few effective points give a noisy covariance, so it is shrunk towards the present one.
    shrinkage = np.minimum(3 * factor.shape[1] * (weights**2).sum(axis=1), 0.9)[:, None, None]
    covariance = (1 - shrinkage) * covariance + shrinkage * np.eye(factor.shape[1])
    return centre + (mean @ factor.mT)[:, 0], factor @ np.linalg.cholesky(covariance)


def _systematic_resample(weights: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The positions of ``draws`` points for each data set, in random order."""
    count, points = weights.shape
    offsets = np.arange(count)[:, None]
    marks = (np.arange(draws) + rng.random((count, 1))) / draws + offsets
    found = np.searchsorted((np.cumsum(weights, axis=1) + offsets).ravel(), marks)
    return rng.permuted(np.clip(found - offsets * points, 0, points - 1), axis=1)


def _by_grid(
    density: Density, centre: np.ndarray, factor: np.ndarray, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of two parameters from a grid, and the posterior's mass on that grid's edge.

    The grid's steps widen like sinh, out to twelve standard deviations. A coarse one first finds
    the posterior's mean and covariance, on which the fine one is then placed. For many data sets
    at once, as in a simulation, that one has fewer points.
    """
    for points in (21, 41 if len(centre) > 8 else 141):
        line = np.linspace(-2.8, 2.8, points)
        nodes = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        standard = 1.5 * np.sinh(nodes)
        log_areas = np.log(np.cosh(nodes)).sum(axis=1)
        weights = softmax(density(centre[:, None] + standard @ factor.mT) + log_areas, axis=1)
        if points == 21:
            centre, factor = _match_moments(standard, weights, centre, factor)
    chosen = nodes[_systematic_resample(weights, draws, rng)]
    # Each draw is spread evenly over its cell of the grid.
    chosen += (line[1] - line[0]) * (rng.random(chosen.shape) - 0.5)
    edge = weights[:, np.abs(nodes).max(axis=1) > 2.79].sum(axis=1)
    return centre[:, None] + 1.5 * np.sinh(chosen) @ factor.mT, edge


def _propose(
    density: Density, centre: np.ndarray, factor: np.ndarray, number: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Student t proposals and their log ratios, after two moves to the weighted moments."""
    count, size = centre.shape
    for left, points in ((2, 600), (1, 1000), (0, number)):
        standard = rng.standard_normal((count, points, size))
        standard /= np.sqrt(rng.chisquare(_PROPOSAL_DF, (count, points, 1)) / _PROPOSAL_DF)
        theta = centre[:, None] + standard @ factor.mT
        squares = (standard**2).sum(-1)
        ratios = density(theta) + (_PROPOSAL_DF + size) / 2 * np.log1p(squares / _PROPOSAL_DF)
        if left:
            centre, factor = _match_moments(standard, softmax(ratios, axis=1), centre, factor)
    return theta, np.maximum(ratios - ratios.max(axis=1, keepdims=True), -600.0)


def _resample(
    theta: np.ndarray, ratios: np.ndarray, draws: int, rng: np.random.Generator, rough: bool
) -> Sample:
    """Equally weighted draws from proposals and their log importance ratios."""
    pareto_k = np.full(len(theta), np.inf)
    if rough:
        ratios = np.log(np.minimum(softmax(ratios, axis=1), ratios.shape[1] ** -0.5))
    else:
        from arviz_stats.base import array_stats

        for at in range(len(theta)):
            with suppress(ValueError):  # no tail to fit, if one draw holds all the weight
                # psislw is written for leave-one-out, and so negates its argument.
                ratios[at], pareto_k[at] = array_stats.psislw(-ratios[at])
    weights = softmax(ratios, axis=1)
    chosen = np.take_along_axis(theta, _systematic_resample(weights, draws, rng)[..., None], axis=1)
    effective = np.minimum(1 / (weights**2).sum(axis=1), draws)
    return Sample(chosen, {"pareto_k": pareto_k, "ess": effective})


# The posterior of one study, from either engine.


@dataclass(frozen=True, eq=False)
class Problem:
    """The model and its data. ``pairs`` are already clipped."""

    family: Family
    pairs: np.ndarray
    names: Sequence[str]
    omega: float
    seed: int

    @property
    def largest(self) -> np.ndarray:
        return self.pairs.max(axis=0)

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def model(self) -> Model:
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
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    #: For direct draws that stand in for those of NUTS, how many it would take; otherwise zero.
    deferred_draws: int = 0

    @cached_property
    def by_nuts(self) -> Posterior:
        """The draws that were deferred."""
        return by_pymc(self.problem, self.deferred_draws, {})

    def value(self, link: Link, group: str = "posterior") -> np.ndarray:
        """The link's pair before kappa, for each draw of the posterior or of the prior."""
        key, family = f"{group}_{link}", self.problem.family
        if key not in self.values:
            theta, new_pair = self.theta, self.new_pair
            if group == "prior":
                prior = _arrays(groups(self)["prior"])
                theta, new_pair = family.pack(prior), prior["new_pair"]
            self.values[key] = population_value(link, family, theta, new_pair, self.problem.largest)
        return self.values[key]


def _arrays(group: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): each.to_numpy() for name, each in group.items()}


def clipped(pairs: np.ndarray) -> np.ndarray:
    return np.clip(pairs, CLIP, 1 - CLIP)


def _replicated_pit(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The same on every call, so that M1 and the posterior-predictive group share replicates."""
    return problem.family.uniforms(theta, len(problem.pairs), problem.rng(_REPLICATES))


def _with_m1_and_new_pair(
    problem: Problem, theta: np.ndarray, diagnostics: dict[str, float], **groups: xr.Dataset
) -> Posterior:
    family, shape = problem.family, (-1, *problem.pairs.shape)
    observed = family.margins(theta).cdf(problem.pairs).reshape(shape)
    m1 = gates.m1_p_values(observed, _replicated_pit(problem, theta).reshape(shape), problem.omega)
    new_pair = family.new_pair(theta, problem.rng(_NEW_PAIR))
    return Posterior(problem, theta, new_pair, diagnostics, (float(m1[0]), float(m1[1])), groups)


def by_direct(problem: Problem, draws: int) -> Posterior:
    draws = CHAINS * -(-draws // CHAINS)
    rng = problem.rng(_ENGINE)
    found = sample_directly(problem.family, problem.pairs[None], problem.omega, draws, rng)
    diagnostics = {name: float(value[0]) for name, value in found.diagnostics.items()}
    if beyond := float((np.abs(found.theta) > _PARAMETER_LIMIT).any(axis=-1).mean()):
        diagnostics["out_of_range"] = beyond
    diagnostics.setdefault("ess", float(draws))  # draws from the grid are independent
    theta = found.theta.reshape(CHAINS, draws // CHAINS, -1)
    return _with_m1_and_new_pair(problem, theta, diagnostics)


def by_pymc(problem: Problem, draws: int, options: Mapping[str, Any]) -> Posterior:
    announce(
        "Route B: compiling and sampling the PyMC model. The first run on a machine takes up to "
        "a minute and later ones seconds; the direct engine needs neither."
    )
    with rare_collections():
        from .._bayes.pymc import sample

        return from_draws(problem, sample(problem.model(), draws, problem.seed, options))


def from_draws(problem: Problem, idata: compat.Container, verify: bool = False) -> Posterior:
    """Take over MCMC draws. With ``verify``, hold them against the direct engine's."""
    family, groups = problem.family, compat.datasets(idata)
    values = compat.posterior_draws(groups, parameter_names(family))
    if any(values[name].shape[2:] != (2,) for name in family.priors):
        raise ValueError("Each of the family's parameters needs one value for each side.")
    theta = family.pack(values)
    if not np.isfinite(theta).all():
        raise ValueError("The posterior has draws that are not finite.")
    diagnostics, statistics = chain_diagnostics(theta, groups)
    kept = {} if statistics is None else {"sample_stats": statistics}
    if verify:
        exact = by_direct(problem, 4000).theta
        sd = exact.std(axis=(0, 1))
        mean_gap = np.abs(theta.mean(axis=(0, 1)) - exact.mean(axis=(0, 1))) / sd
        sd_gap = np.abs(theta.std(axis=(0, 1)) / sd - 1)
        diagnostics["mismatch"] = float(np.max([mean_gap, 2 * sd_gap]))
    return _with_m1_and_new_pair(problem, theta, diagnostics, **kept)


def family_medians(posterior: Posterior) -> dict[str, dict[str, float]]:
    """For each link, each family's median RV_U.

    They are taken before kappa, so that raising it cannot make the families agree.
    """

    def median(pair: np.ndarray) -> float:
        return float(np.median(formulas.equal_strength(pair[..., 0], pair[..., 1])))

    problem, rng = posterior.problem, posterior.problem.rng(_OTHER_FAMILIES)
    thinned = posterior.theta.reshape(-1, posterior.theta.shape[-1])
    fits = [(problem.family, thinned[:: max(1, len(thinned) // 1000)], posterior.new_pair)]
    for family in other_families(problem.family):
        found = sample_directly(family, problem.pairs[None], problem.omega, 1500, rng, rough=True)
        theta = found.theta[0]
        fits.append((family, theta, family.new_pair(np.tile(theta, (3, 1)), rng)))
    return {
        link: {
            family.name: median(population_value(link, family, theta, new_pair, problem.largest))
            for family, theta, new_pair in fits
        }
        for link in LINKS
    }


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """Every group, without the quantities that depend on the link."""
    made, problem, theta = posterior.groups, posterior.problem, posterior.theta
    if "posterior" in made:
        return made
    import xarray as xr

    family, rng = problem.family, problem.rng(_PRIOR)
    priors = family._flat_priors()
    at_prior = np.stack([prior.draw(rng, (1, 1000)) for prior in priors], axis=-1)

    def by_pair(values: Mapping[str, np.ndarray]) -> xr.Dataset:
        return dataset(values, "benchmark", problem.names)

    def predictive(at: np.ndarray, pit: np.ndarray) -> xr.Dataset:
        pairs = family.margins(at).ppf(pit)
        return by_pair({f"r2_{side}": pairs[..., k] for k, side in enumerate(SIDES)})

    log_prior = np.stack([prior.logpdf(theta[..., k]) for k, prior in enumerate(priors)], axis=-1)
    observed = {f"r2_{side}": ("benchmark", problem.pairs[:, k]) for k, side in enumerate(SIDES)}
    made.update(
        posterior_predictive=predictive(theta, _replicated_pit(problem, theta)),
        log_likelihood=by_pair({"pair": problem.omega * family._logpdf(theta, problem.pairs)}),
        log_prior=dataset(family._unpack(log_prior)),
        prior=dataset(family._unpack(at_prior) | {"new_pair": family.new_pair(at_prior, rng)}),
        prior_predictive=predictive(at_prior, family.uniforms(at_prior, len(problem.pairs), rng)),
        observed_data=xr.Dataset(observed, {"benchmark": list(problem.names)}),
        constant_data=xr.Dataset({"omega": problem.omega}),
        posterior=dataset(family._unpack(theta) | {"new_pair": posterior.new_pair}),
    )
    return made


def with_new_scores(family: Family, group: xr.Dataset) -> xr.Dataset:
    """A group with the independent normals from which the PyMC model makes its ``new_pair``."""
    theta = family.pack(_arrays(group))
    levels = family.margins(theta).cdf(group["new_pair"].to_numpy()[..., None, :])[..., 0, :]
    scores = normal_score(levels)
    if family.correlation is not None:
        angle = bounded(theta[..., -1])
        scores[..., 1] = scores[..., 1] * np.cosh(angle) - scores[..., 0] * np.sinh(angle)
    return group.assign(dataset({"new_scores": scores}))
