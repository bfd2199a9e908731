"""Draws of the effect's posterior from either engine, and ArviZ's groups for them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._bayes import compat
from .._bayes.chains import CHAINS, chain_diagnostics, dataset
from .._bayes.distributions import Prior
from .._utils.display import label_text
from .model import ParameterGrid, SelectionModel
from .statistics import SufficientStatistics

if TYPE_CHECKING:
    import xarray as xr

_PARAMETERS = ("size", "persistence", "kappa")
#: Each use of random numbers has its own stream, so that none depends on another's count.
_POSTERIOR_STREAM, _PRIOR_STREAM, _REPLICATES_STREAM = range(3)
#: Enough for the plots of a prior predictive check.
_PRIOR_DRAWS = 1000
#: A user's n draws may have a Kolmogorov-Smirnov distance from exact ones of the first number, for
#: the error in those, plus the second over sqrt(n). Independent draws stay under 1.36 / sqrt(n)
#: 95% of the time, and a sampler's are correlated.
_KS_SLACK, _KS_CRITICAL = 0.03, 2.5

#: The ``_PARAMETERS`` shaped (chain, draw); ``effects`` and ``normals`` have a last axis too.
Draws = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class ModelWithPriors:
    """All that either engine needs. ``priors`` are those of size and persistence."""

    selection: SelectionModel
    estimate: float
    priors: Mapping[str, Prior]
    kappa: Prior | float
    seed: int

    @property
    def statistics(self) -> SufficientStatistics:
        return self.selection.statistics

    @cached_property
    def contrast_labels(self) -> list[str]:
        """Each contrast's cohort and rank, the smoothest first."""
        table = self.statistics.innovations
        ranks = table.groupby("number").cumcount() + 1
        return (table["cohort"].map(label_text).astype(str) + ":" + ranks.astype(str)).tolist()

    @property
    def _free_priors(self) -> dict[str, Prior]:
        """Those of the parameters that are not fixed."""
        return {**self.priors, **({"kappa": self.kappa} if isinstance(self.kappa, Prior) else {})}

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def _draws_given(
        self, size: np.ndarray, persistence: np.ndarray, chains: int, rng: np.random.Generator
    ) -> Draws:
        """One draw of everything else for each size and persistence."""
        if isinstance(self.kappa, Prior):
            kappa = self.kappa.ppf(rng.permutation(_even_probabilities(len(size))))
        else:
            kappa = np.full(len(size), self.kappa)
        normals = rng.standard_normal((len(size), self.selection.normal_count))
        values = {"size": size, "persistence": persistence, "kappa": kappa, "normals": normals}
        values["effects"] = self.selection.effects(**values)
        return {name: each.reshape(chains, -1, *each.shape[1:]) for name, each in values.items()}

    def draws_from_grid(self, grid: ParameterGrid, draws: int) -> Draws:
        """A stratified sample of the grid's cells in random order, each uniform within its cell."""
        rng, count = self._rng(_POSTERIOR_STREAM), CHAINS * -(-draws // CHAINS)
        cells = np.searchsorted(np.cumsum(grid.weights), _even_probabilities(count))
        cells = rng.permutation(cells)
        offsets = (rng.random((2, count)) - 0.5) * np.array(grid.widths)[:, None]
        size = grid.size[cells] * np.exp(offsets[0])
        return self._draws_given(size, grid.persistence[cells] + offsets[1], CHAINS, rng)

    def draws_from_sampler(self, idata: Any) -> tuple[Draws, dict[str, float], xr.Dataset | None]:
        """From what ``pm.sample`` returns: its draws, their diagnostics, and its statistics."""
        groups = compat.datasets(idata)
        effects = ["effect", "effect_by_time"] if len(self.statistics.times) else ["effect"]
        names = [*_PARAMETERS, "normals", *effects]
        values = compat.posterior_draws(groups, names)
        draws = {name: values[name] for name in names if name not in effects}
        draws["effects"] = np.dstack([values[name] for name in effects])
        if draws["effects"].shape[-1] != len(self.statistics.centre):
            raise ValueError("The posterior has other event times. Sample this result's .model.")
        if not all(np.isfinite(each).all() for each in draws.values()):
            raise ValueError("The posterior has draws that are not finite.")
        free = np.dstack([values[name] for name in (*self._free_priors, "effect")])
        return draws, *chain_diagnostics(free, groups)

    def groups(self, draws: Draws) -> dict[str, xr.Dataset]:
        """ArviZ's groups for these draws."""
        import xarray as xr

        selection, rng = self.selection, self._rng(_PRIOR_STREAM)
        size, persistence = (
            self.priors[name].draw(rng, (_PRIOR_DRAWS,)) for name in ("size", "persistence")
        )
        prior = self._draws_given(size, np.clip(persistence, 0, 1), 1, rng)
        replicates = partial(selection.replicates, rng=self._rng(_REPLICATES_STREAM))
        log_prior = {name: each.logpdf(draws[name]) for name, each in self._free_priors.items()}
        contrasts = {"contrast": self.contrast_labels}
        return {
            "posterior": self._variables(draws),
            "posterior_predictive": self._by_contrast(replicates, draws),
            "log_likelihood": self._by_contrast(selection.log_likelihood, draws),
            "log_prior": dataset(log_prior).drop_vars("side"),
            "prior": self._variables(prior),
            "prior_predictive": self._by_contrast(partial(selection.replicates, rng=rng), prior),
            "observed_data": xr.Dataset({"surprise": ("contrast", selection.observed)}, contrasts),
            "constant_data": xr.Dataset({"power": ("contrast", selection.power)}, contrasts),
        }

    def _variables(self, draws: Draws) -> xr.Dataset:
        effect, times = draws["effects"][..., 0], self.statistics.times
        values = {"effect": effect, "bias": self.estimate - effect}
        values |= {name: draws[name] for name in _PARAMETERS}
        values["effect_by_time"] = draws["effects"][..., 1:]
        group = dataset(values, "event_time", times)
        group = group if len(times) else group.drop_dims("event_time")
        labels = range(self.selection.normal_count)
        return group.assign(dataset({"normals": draws["normals"]}, "normal", labels))

    def _by_contrast(
        self, compute: Callable[[np.ndarray, np.ndarray], np.ndarray], draws: Draws
    ) -> xr.Dataset:
        values = compute(draws["size"].ravel(), draws["persistence"].ravel())
        shaped = values.reshape(*draws["size"].shape, -1)
        return dataset({"surprise": shaped}, "contrast", self.contrast_labels)


def mismatched_variables(draws: Draws, exact: Draws) -> list[str]:
    """Those whose distribution differs by more than a sampler's error would explain."""
    from scipy.stats import ks_2samp

    both = [{**each, "effect": each["effects"][..., 0]} for each in (draws, exact)]
    allowed = _KS_SLACK + _KS_CRITICAL / np.sqrt(draws["size"].size)
    return [
        name
        for name in ("effect", *_PARAMETERS)
        if ks_2samp(*(each[name].ravel() for each in both), method="asymp").statistic > allowed
    ]


def _even_probabilities(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count
