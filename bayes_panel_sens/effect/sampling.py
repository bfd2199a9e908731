"""Draws of the effect's posterior from either engine, and ArviZ's groups for them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._bayes import compat
from .._bayes.chains import CHAINS, chain_diagnostics, dataset
from .._bayes.distributions import Prior
from .._utils.display import label_text
from .model import ParameterGrid, SelectionModel
from .statistics import SufficientStatistics

PARAMETERS = ("size", "persistence", "kappa")
_DRAWS, _PRIOR, _REPLICATES = range(3)

#: The ``PARAMETERS`` shaped (chain, draw); ``effects`` and ``normals`` have a last axis too.
Draws = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Selection:
    """The model with its data. ``priors`` are those of size and persistence."""

    shift: SelectionModel
    estimate: float
    priors: Mapping[str, Prior]
    kappa: Prior | float
    seed: int

    @property
    def evidence(self) -> SufficientStatistics:
        return self.shift.evidence

    @cached_property
    def labels(self) -> list[str]:
        """Each contrast's cohort and rank, the smoothest first."""
        past = self.evidence.past
        ranks = past.groupby("number").cumcount() + 1
        return (past["cohort"].map(label_text).astype(str) + ":" + ranks.astype(str)).tolist()

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def _completed(
        self, size: np.ndarray, persistence: np.ndarray, chains: int, rng: np.random.Generator
    ) -> Draws:
        if isinstance(self.kappa, Prior):
            kappa = self.kappa.ppf(rng.permutation(_evenly(len(size))))
        else:
            kappa = np.full(len(size), self.kappa)
        normals = rng.standard_normal((len(size), self.shift.normal_count))
        values = {"size": size, "persistence": persistence, "kappa": kappa, "normals": normals}
        values["effects"] = self.shift.effects(**values)
        return {name: each.reshape(chains, -1, *each.shape[1:]) for name, each in values.items()}

    def from_grid(self, grid: ParameterGrid, draws: int) -> Draws:
        """Independent draws, spread over their cells."""
        rng, count = self._rng(_DRAWS), CHAINS * -(-draws // CHAINS)
        cells = rng.permutation(np.searchsorted(np.cumsum(grid.weights), _evenly(count)))
        offsets = (rng.random((2, count)) - 0.5) * np.array(grid.widths)[:, None]
        size = grid.size[cells] * np.exp(offsets[0])
        return self._completed(size, grid.persistence[cells] + offsets[1], CHAINS, rng)

    def taken_over(self, idata: Any) -> tuple[Draws, dict[str, float], Any]:
        """A sampler's draws, their diagnostics, and its statistics."""
        groups = compat.datasets(idata)
        effects = ["effect", "effect_by_time"] if len(self.evidence.times) else ["effect"]
        names = [*PARAMETERS, "normals", *effects]
        if absent := [name for name in names if name not in groups.get("posterior", ())]:
            raise ValueError(
                f"The posterior lacks {', '.join(absent)}. Sample this result's .model."
            )
        values = {
            name: groups["posterior"][name].transpose("chain", "draw", ...).to_numpy()
            for name in names
        }
        draws = {name: values[name] for name in names if name not in effects}
        draws["effects"] = np.dstack([values[name] for name in effects])
        if draws["effects"].shape[-1] != len(self.evidence.centre):
            raise ValueError("The posterior has other event times. Sample this result's .model.")
        if not all(np.isfinite(each).all() for each in draws.values()):
            raise ValueError("The posterior has draws that are not finite.")
        free = np.dstack([values[name] for name in (*self.free, "effect")])
        return draws, *chain_diagnostics(free, groups)

    @property
    def free(self) -> dict[str, Prior]:
        """The priors of the parameters that are not fixed."""
        return {**self.priors, **({"kappa": self.kappa} if isinstance(self.kappa, Prior) else {})}

    def groups(self, draws: Draws) -> dict[str, Any]:
        """ArviZ's groups for these draws."""
        import xarray as xr

        shift, rng = self.shift, self._rng(_PRIOR)
        size, persistence = (self.priors[name].draw(rng, (1000,)) for name in PARAMETERS[:2])
        before = self._completed(size, np.clip(persistence, 0, 1), 1, rng)

        def variables(at: Draws) -> Any:
            effect = at["effects"][..., 0]
            values = {"effect": effect, "bias": self.estimate - effect}
            values |= {name: at[name] for name in PARAMETERS}
            values["effect_by_time"] = at["effects"][..., 1:]
            group = dataset(values, "event_time", self.evidence.times)
            group = group if len(self.evidence.times) else group.drop_dims("event_time")
            normals = dataset({"normals": at["normals"]}, "normal", range(shift.normal_count))
            return group.assign(normals)

        def by_contrast(compute: Any, at: Draws, *more: Any) -> Any:
            values = compute(at["size"].ravel(), at["persistence"].ravel(), *more)
            shaped = values.reshape(*at["size"].shape, -1)
            return dataset({"surprise": shaped}, "contrast", self.labels)

        def constant(name: str, values: np.ndarray) -> Any:
            return xr.Dataset({name: ("contrast", values)}, {"contrast": self.labels})

        log_prior = {name: prior.logpdf(draws[name]) for name, prior in self.free.items()}
        return {
            "posterior": variables(draws),
            "posterior_predictive": by_contrast(shift.replicates, draws, self._rng(_REPLICATES)),
            "log_likelihood": by_contrast(shift.log_likelihood, draws),
            "log_prior": dataset(log_prior).drop_vars("side"),
            "prior": variables(before),
            "prior_predictive": by_contrast(shift.replicates, before, rng),
            "observed_data": constant("surprise", shift.observed),
            "constant_data": constant("power", shift.power),
        }


def unlike_variables(draws: Draws, exact: Draws) -> list[str]:
    """Those whose distribution differs by more than a sampler's error would explain."""
    both = [{**each, "effect": each["effects"][..., 0]} for each in (draws, exact)]
    allowed, unlike = 0.03 + 2.5 / np.sqrt(draws["size"].size), []
    for name in ("effect", *PARAMETERS):
        found, wanted = (np.sort(each[name], axis=None) for each in both)
        points = np.append(found, wanted)
        shares = [np.searchsorted(each, points, "right") / len(each) for each in (found, wanted)]
        if np.abs(shares[0] - shares[1]).max() > allowed:
            unlike.append(name)
    return unlike


def _evenly(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count
