"""Draws of the effect's posterior from either engine, and ArviZ's groups for them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .._bayes import compat
from .._bayes.chains import CHAINS, SIDES, chain_diagnostics
from .._bayes.distributions import Prior
from .._utils.display import label_text
from .bias import Bias, Variables
from .mixture import Histogram, Mixture
from .model import ParameterGrid, SelectionModel
from .statistics import SufficientStatistics

if TYPE_CHECKING:
    import xarray as xr

_PARAMETERS = ("size", "persistence", "kappa")
#: The observed variables of a pooled confounder.
BENCHMARKS = ("benchmark_r2_outcome", "benchmark_r2_alpha")
#: The last dimension of each variable that has one, by its name without any prefix.
_DIMENSIONS = {
    "effect_by_time": "event_time",
    "normals": "normal",
    **dict.fromkeys(["surprise", "power"], "contrast"),
    **dict.fromkeys(["logit_mean", "log_shape", "new_pair"], "side"),
    **dict.fromkeys(BENCHMARKS, "benchmark"),
}
#: Each use of random numbers has its own stream, so that none depends on another's count.
_POSTERIOR_STREAM, _PRIOR_STREAM, _REPLICATES_STREAM, _OTHER_STREAM = range(4)
#: Enough for the plots of a prior predictive check.
_PRIOR_DRAWS = 1000
#: Under a prior on the effect, the other variables are chosen from so many candidates for each
#: draw. The draws of the effect share their weights in this many groups of like values.
_CANDIDATES, _GROUPS = 5, 200
#: A user's n draws may have a Kolmogorov-Smirnov distance from exact ones of the first number, for
#: the error in those, plus the second over sqrt(n). Independent draws stay under 1.36 / sqrt(n)
#: 95% of the time, and a sampler's are correlated.
_KS_SLACK, _KS_CRITICAL = 0.03, 2.5

#: Shaped (chain, draw, ...): the ``_PARAMETERS``, ``normals``, each confounder's free variables,
#: and ``effects``, whose last axis has every estimand.
Draws = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class ModelWithPriors:
    """All that either engine needs.

    ``priors`` are those of size, persistence and perhaps the effect. ``finding`` is the side of the
    null on which the effect lies without the confounders.
    """

    selection: SelectionModel
    estimate: float
    priors: Mapping[str, Prior]
    kappa: Prior | float
    seed: int
    biases: tuple[Bias, ...] = ()
    finding: int = 1

    @property
    def statistics(self) -> SufficientStatistics:
        return self.selection.statistics

    @cached_property
    def confounders(self) -> dict[str, Bias]:
        """By the prefix of their variables: none for a single one, else such as ``like_2::``."""
        if len(self.biases) == 1:
            return {"": self.biases[0]}
        seen, result = Counter[str](), {}
        for bias in self.biases:
            seen[kind := bias.confounder.kind] += 1
            result[f"{kind}::" if seen[kind] == 1 else f"{kind}_{seen[kind]}::"] = bias
        return result

    @cached_property
    def coordinates(self) -> dict[str, list[Any]]:
        """Each dimension's labels. A contrast's are its cohort and rank, the smoothest first."""
        table = self.statistics.innovations
        ranks = table.groupby("number").cumcount() + 1
        pooled = [each.pooled for each in self.biases if each.pooled]
        return {
            "contrast": [
                f"{label_text(c)}:{r}" for c, r in zip(table["cohort"], ranks, strict=True)
            ],
            "normal": list(range(self.selection.normal_count)),
            "event_time": self.statistics.times.tolist(),
            "side": list(SIDES),
            "benchmark": list(pooled[0].pairs.index) if pooled else [],
        }

    @property
    def _parameters(self) -> tuple[str, ...]:
        """Without selection they are in no model, and their draws are placeholders."""
        return _PARAMETERS if self.statistics.allows_for_selection else ()

    @property
    def _free_priors(self) -> dict[str, Prior]:
        """Those of the parameters that are not fixed, and the effect's."""
        priors = {**self.priors, "kappa": self.kappa}
        names = (*self._parameters, "effect")
        return {name: each for name in names if isinstance(each := priors.get(name), Prior)}

    def bias_mixtures(self, by_time: bool) -> list[Mixture]:
        """Each confounder's bias in the effect, or at an event time, in the detail that shows."""
        variances = self.statistics.covariance.diagonal()
        blur = np.sqrt(variances[1:].min() if by_time else variances[0])
        return [each.distribution(self.finding, by_time, blur) for each in self.biases]

    def constants(self) -> dict[str, Any]:
        selection = self.selection
        values = {
            "centre": self.statistics.centre[0],
            "variance": self.statistics.covariance[0, 0],
            "contrasts": selection.observed,
            "power": selection.power,
            "unit": selection.unit,
            "lags": selection.lags,
            "lag_products": selection.lag_products,
            "last": selection.last,
            "has_no_data": 1.0 * selection.has_no_data,
            "loadings": selection.loadings[0],
            "inflated": selection.loadings[0] * selection.inflation,
        }
        for bias in self.biases[:1]:
            values |= {"scale": bias.scale, "factor": bias.factor}
            if bias.pooled:
                values |= {"benchmarks": bias.pooled.observed, "omega": bias.pooled.omega}
                for name, sides in bias.pooled.priors.items():  # the means, and then the sds
                    values[f"{name}_prior"] = np.transpose([each.parameters for each in sides])
        return deepcopy(values)

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    # The direct engine. Until the end its draws have one axis in place of chain and draw.

    def _draws_given(
        self,
        size: np.ndarray,
        persistence: np.ndarray,
        rng: np.random.Generator,
        from_prior: bool = False,
    ) -> Draws:
        """One draw of every other free variable for each size and persistence."""
        if isinstance(self.kappa, Prior):
            kappa = self.kappa.ppf(rng.permutation(_even_probabilities(len(size))))
        else:
            kappa = np.full(len(size), self.kappa)
        normals = rng.standard_normal((len(size), self.selection.normal_count))
        draws = {"size": size, "persistence": persistence, "kappa": kappa, "normals": normals}
        for prefix, bias in self.confounders.items():
            own = bias.draw(rng, len(size), from_prior)
            if "effect" in self.priors and "direction_level" in own:  # a Bernoulli one in PyMC
                own["direction_level"] = np.rint(own["direction_level"]).astype(int)
            draws |= _prefixed(prefix, own)
        return draws

    def _confounding(self, draws: Draws) -> tuple[Variables, np.ndarray]:
        """The confounders' derived variables, and their bias in every estimand."""
        variables: Variables = {}
        shape = draws["size"].shape
        total = np.zeros((*shape, len(self.statistics.centre)))
        for prefix, bias in self.confounders.items():
            derived, signed = bias.derived(_unprefixed(prefix, draws), shape, self.finding)
            variables |= _prefixed(prefix, derived)
            total[..., 0] += bias.loadings[0] * signed
            total[..., 1:] += bias.loadings[1] * signed[..., None]
        if self.biases:
            variables["confounder_bias"] = total[..., 0]
        return variables, total

    def _centre_given(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """By (28): the mean of the centre less the effect, and its standard deviation."""
        size, persistence, kappa = (draws[name].ravel() for name in _PARAMETERS)
        mean, unpredicted = (
            each[:, 0] for each in self.selection.moments(size, persistence, slice(1))
        )
        predicted = (self.statistics.centre[0] - mean).reshape(draws["size"].shape)
        sd = np.sqrt(self.statistics.covariance[0, 0] + (kappa * unpredicted) ** 2)
        return predicted + self._confounding(draws)[1][..., 0], sd.reshape(predicted.shape)

    def _effects(self, draws: Draws, normals: np.ndarray) -> np.ndarray:
        """Equations (22) and (26)."""
        size, persistence, kappa = (draws[name] for name in _PARAMETERS)
        return (
            self.selection.effects(size, persistence, kappa, normals) - self._confounding(draws)[1]
        )

    def _given_effect(
        self, candidates: Draws, effect: np.ndarray, rng: np.random.Generator
    ) -> Draws:
        """For each draw of the effect, a flat prior's draw of the rest, chosen by (28)."""
        bias, sd = self._centre_given(candidates)
        chosen = np.zeros(len(effect), dtype=int)
        for group in np.array_split(np.argsort(effect), min(_GROUPS, len(effect))):
            scores = (self.statistics.centre[0] - np.median(effect[group]) - bias) / sd
            weights = special.softmax(-(scores**2) / 2 - np.log(sd))
            chosen[group] = rng.choice(len(weights), len(group), p=weights)
        draws = {name: each[chosen] for name, each in candidates.items()}
        normals = draws["normals"] = rng.standard_normal(draws["normals"].shape)
        return draws | {"effects": self._effects_given(effect, draws, normals)}

    def _effects_given(self, effect: np.ndarray, draws: Draws, normals: np.ndarray) -> np.ndarray:
        """The least change in the normals that gives this effect carries it to the others."""
        loadings = self.selection.effect_loadings(*(draws[name] for name in _PARAMETERS))
        excess = (self._effects(draws, normals)[:, 0] - effect) / np.sum(loadings**2, axis=1)
        effects = self._effects(draws, normals + excess[:, None] * loadings)
        return np.column_stack([effect, effects[:, 1:]])

    def beside(self, draws: Draws) -> np.ndarray:
        """This model's estimands, given each draw of one that differs only in its later ones."""
        shape = draws["size"].shape
        flat = {name: np.concatenate(each) for name, each in draws.items()}
        count = len(flat["size"]), self.selection.normal_count
        normals = self._rng(_OTHER_STREAM).standard_normal(count)
        return self._effects_given(flat["effects"][:, 0], flat, normals).reshape(*shape, -1)

    def draws_from_grid(self, grid: ParameterGrid, count: int, effect: Histogram | None) -> Draws:
        """A stratified sample of the grid's cells in random order, each uniform within its cell.

        ``effect`` is the effect's posterior if it has a prior.
        """
        rng, count = self._rng(_POSTERIOR_STREAM), CHAINS * -(-count // CHAINS)
        drawn = count if effect is None else _CANDIDATES * count
        cells = np.searchsorted(np.cumsum(grid.weights), _even_probabilities(drawn))
        cells = rng.permutation(cells)
        offsets = (rng.random((2, drawn)) - 0.5) * np.array(grid.widths)[:, None]
        size = grid.size[cells] * np.exp(offsets[0])
        draws = self._draws_given(size, grid.persistence[cells] + offsets[1], rng)
        if effect is None:
            draws["effects"] = self._effects(draws, draws["normals"])
        else:
            values = effect.quantiles(rng.permutation(_even_probabilities(count)))
            draws = self._given_effect(draws, values, rng)
        return {name: each.reshape(CHAINS, -1, *each.shape[1:]) for name, each in draws.items()}

    # A sampler's draws

    @property
    def _confounders_free(self) -> list[str]:
        pairs = self.confounders.items()
        return [prefix + name for prefix, bias in pairs for name in bias.free_names]

    def draws_from_sampler(self, idata: Any) -> tuple[Draws, dict[str, float], xr.Dataset | None]:
        """From what ``pm.sample`` returns: its draws, their diagnostics, and its statistics."""
        groups = compat.datasets(idata)
        effects = ["effect", "effect_by_time"] if len(self.statistics.times) else ["effect"]
        names = [*self._parameters, "normals", *self._confounders_free]
        values = compat.posterior_draws(groups, [*names, *effects])
        draws: Draws = dict.fromkeys(_PARAMETERS, np.zeros(values["effect"].shape))
        draws |= {name: values[name] for name in names}
        draws["effects"] = np.dstack([values[name] for name in effects])
        if draws["effects"].shape[-1] != len(self.statistics.centre):
            raise ValueError("The posterior has other event times. Sample this result's .model.")
        if not all(np.isfinite(each).all() for each in draws.values()):
            raise ValueError("The posterior has draws that are not finite.")
        if self.biases:
            given = compat.posterior_draws(groups, ["confounder_bias"])["confounder_bias"]
            if not np.allclose(
                given, self._confounding(draws)[1][..., 0], 1e-4, 1e-6 * abs(given).max()
            ):
                raise ValueError(
                    "These draws have another confounder. Sample this result's .model."
                )
        judged = {*self._free_priors, "effect", *self._confounders_free}
        free = np.dstack([values[name] for name in judged if not name.endswith("direction_level")])
        return draws, *chain_diagnostics(free, groups)

    def mismatched_variables(self, draws: Draws, exact: Draws) -> list[str]:
        """Those whose distribution differs by more than a sampler's error would explain."""
        from scipy.stats import ks_2samp

        given, right = self._variables(draws), self._variables(exact)
        bounds = [name for name in right if name.endswith(("bound", "shock"))]
        allowed = _KS_SLACK + _KS_CRITICAL / np.sqrt(draws["size"].size)
        return [
            name
            for name in ("effect", *self._parameters, *bounds)
            if ks_2samp(given[name].ravel(), right[name].ravel(), method="asymp").statistic
            > allowed
        ]

    # ArviZ's groups

    def _variables(self, draws: Draws) -> Variables:
        """Every variable of the model, but for those that these draws lack."""
        values = {}
        if "effects" in draws:
            values = {"effect": draws["effects"][..., 0]}
            values["bias"] = self.estimate - values["effect"]
        values |= {name: draws[name] for name in self._parameters}
        if "effects" in draws and draws["effects"].shape[-1] > 1:
            values["effect_by_time"] = draws["effects"][..., 1:]
        values |= self._confounding(draws)[0]
        values |= {name: draws[name] for name in ("normals", *self._confounders_free)}
        priors = dict(self._free_priors)
        for prefix, bias in self.confounders.items():
            priors |= {prefix + name: each for name, each in bias.priors.items()}
        for name, prior in priors.items():
            values |= prior.free_draws(name, values[name])
        return values

    def _prior_draws(self, rng: np.random.Generator) -> Draws:
        """One chain. Under a flat prior the effect has no draws."""
        size, persistence = (
            self.priors[name].draw(rng, (_PRIOR_DRAWS,)) for name in _PARAMETERS[:2]
        )
        draws = self._draws_given(size, np.clip(persistence, 0, 1), rng, from_prior=True)
        if "effect" in self.priors:
            draws["effects"] = self.priors["effect"].draw(rng, (_PRIOR_DRAWS, 1))
        return {name: each[None] for name, each in draws.items()}

    def _data(self) -> tuple[Variables, Variables]:
        """The observed variables, and the powers that temper their likelihoods."""
        observed, constant = {}, {}
        if self.statistics.allows_for_selection:
            observed["surprise"], constant["power"] = self.selection.observed, self.selection.power
        for prefix, bias in self.confounders.items():
            if bias.pooled and len(bias.pooled.pairs):
                observed |= _by_side(prefix, bias.pooled.observed)
                constant[f"{prefix}omega"] = np.array(bias.pooled.omega)
        if "effect" in self.priors:
            observed["centre"] = self.statistics.centre[0]
        return observed, constant

    def _pointwise(self, draws: Draws, rng: np.random.Generator) -> tuple[Variables, Variables]:
        """For each observed variable: a replicate and the log-likelihood, at each draw."""
        replicates, likelihood, shape = {}, {}, (*draws["size"].shape, -1)
        if self.statistics.allows_for_selection:
            at = draws["size"].ravel(), draws["persistence"].ravel()
            replicates["surprise"] = self.selection.replicates(*at, rng).reshape(shape)
            likelihood["surprise"] = self.selection.log_likelihood(*at).reshape(shape)
        for prefix, bias in self.confounders.items():
            if bias.pooled and len(bias.pooled.pairs):
                at = draws[f"{prefix}logit_mean"], draws[f"{prefix}log_shape"]
                replicates |= _by_side(prefix, bias.pooled.replicates(*at, rng))
                likelihood |= _by_side(prefix, bias.pooled.pointwise_log_likelihood(*at))
        if "effect" in self.priors:
            offset, sd = self._centre_given(draws)
            mean = draws["effects"][..., 0] + offset
            replicates["centre"] = rng.normal(mean, sd)
            squares = ((self.statistics.centre[0] - mean) / sd) ** 2
            likelihood["centre"] = -(squares + np.log(2 * np.pi * sd**2)) / 2
        return replicates, likelihood

    def _log_prior(self, draws: Draws) -> Variables:
        values = {**draws, "effect": draws["effects"][..., 0]}
        result = {name: each.logpdf(values[name]) for name, each in self._free_priors.items()}
        for prefix, bias in self.confounders.items():
            result |= _prefixed(prefix, bias.log_prior(_unprefixed(prefix, draws)))
        return result

    def _dataset(self, values: Variables, first: tuple[str, ...]) -> xr.Dataset:
        import xarray as xr

        arrays = {}
        for name, each in values.items():
            last = _DIMENSIONS.get(name.rpartition("::")[2])
            arrays[name] = (first if last is None else (*first, last), each)
        group = xr.Dataset(arrays)
        labels = {
            name: self.coordinates.get(str(name), range(n)) for name, n in group.sizes.items()
        }
        return group.assign_coords(labels)

    def groups(self, draws: Draws) -> dict[str, xr.Dataset]:
        """ArviZ's groups for these draws. A model with no data lacks those that need some."""
        rng = self._rng(_PRIOR_STREAM)
        prior = self._prior_draws(rng)
        replicates, likelihood = self._pointwise(draws, self._rng(_REPLICATES_STREAM))
        drawn = {
            "posterior": self._variables(draws),
            "posterior_predictive": replicates,
            "log_likelihood": likelihood,
            "log_prior": self._log_prior(draws),
            "prior": self._variables(prior),
            "prior_predictive": self._pointwise(prior, rng)[0],
        }
        groups = {name: self._dataset(each, ("chain", "draw")) for name, each in drawn.items()}
        for name, each in zip(("observed_data", "constant_data"), self._data(), strict=True):
            groups[name] = self._dataset(each, ())
        return {name: group for name, group in groups.items() if group.data_vars}


def _prefixed(prefix: str, values: Variables) -> Variables:
    return {prefix + name: each for name, each in values.items()}


def _unprefixed(prefix: str, values: Variables) -> Variables:
    return {name.removeprefix(prefix): each for name, each in values.items()}


def _by_side(prefix: str, pairs: np.ndarray) -> Variables:
    return {prefix + name: pairs[..., side] for side, name in enumerate(BENCHMARKS)}


def _even_probabilities(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count
