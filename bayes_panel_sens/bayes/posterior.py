"""Route B's posterior from either engine, and the ArviZ groups that follow from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ..garbage import rare_collections
from ..options import LINKS
from ..parallel import announce
from ..sensitivity import formulas
from . import compat, direct, gates
from .families import SIDES, TAIL, Family, rivals
from .links import CLIP, population_value

# Each use of random numbers has its own stream, so that none depends on which ran first.
_ENGINE, _NEW_PAIR, _REPLICATES, _PRIOR, _RIVALS = range(5)
CHAINS = 4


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
        from .pymc_models import route_b_model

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

    def value(self, link: str, group: str = "posterior") -> np.ndarray:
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
    found = direct.sample(
        problem.family, problem.pairs[None], problem.omega, draws, problem.rng(_ENGINE)
    )
    diagnostics = {name: float(value[0]) for name, value in found.diagnostics.items()}
    if beyond := float((np.abs(found.theta) > direct.WALL).any(axis=-1).mean()):
        diagnostics["out_of_range"] = beyond
    diagnostics.setdefault("ess", float(draws))  # draws from the grid are independent
    return _finish(problem, found.theta.reshape(CHAINS, draws // CHAINS, -1), diagnostics, {})


def by_pymc(problem: Problem, draws: int, options: Mapping[str, Any]) -> Posterior:
    announce(
        "Route B: compiling and sampling the PyMC model. The first run on a machine takes up to "
        "a minute and later ones seconds; the direct engine needs neither."
    )
    with rare_collections():
        from .pymc_models import sample

        return from_draws(problem, sample(problem.model(), draws, problem.seed, options))


def chain_diagnostics(theta: np.ndarray, groups: Mapping[str, Any]) -> tuple[dict[str, float], Any]:
    """The worst diagnostics of (chain, draw, parameters), and the sampler's statistics."""
    from arviz_stats.base import array_stats

    by_parameter = np.moveaxis(theta, -1, 0)
    with np.errstate(all="ignore"):
        bulk = array_stats.ess(by_parameter)
        tail = array_stats.ess(by_parameter, method="tail", prob=(0.05, 0.95))
        r_hat = array_stats.rhat(by_parameter)
    diagnostics = {"r_hat": float(np.max(r_hat)), "ess": float(np.min([bulk, tail]))}
    if "sample_stats" not in groups:
        return diagnostics, None
    statistics = groups["sample_stats"].drop_attrs()
    if "diverging" in statistics:
        diagnostics["divergences"] = float(statistics["diverging"].sum())
    return diagnostics, statistics[
        [name for name in statistics if statistics[name].dtype != object]
    ]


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
        theta = direct.sample(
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


def dataset(values: Mapping[str, np.ndarray], last: str = "side", labels: Any = SIDES) -> Any:
    """Arrays shaped (chain, draw) or (chain, draw, ``last``) as one group."""
    import xarray as xr

    shape = next(iter(values.values())).shape
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), last: list(labels)}
    return xr.Dataset({k: (tuple(coords)[: v.ndim], v) for k, v in values.items()}, coords)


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
