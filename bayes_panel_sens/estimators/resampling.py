"""The panels behind placebos, jackknives and bootstraps. Draw ``k`` depends on ``k`` alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import PanelError
from ..panel.core import Panel


class Scheme:
    """Numbered variants of a panel, made from whole clusters."""

    size: int

    def __init__(self, panel: Panel, replications: int, seed: int) -> None:
        self.source, self.seed, self.size = panel, seed, replications
        self.codes = panel._cluster_codes()
        self._order = np.argsort(self.codes, kind="stable")
        self._sizes = np.bincount(self.codes)
        self._ends = np.cumsum(self._sizes)
        is_treated = np.bincount(self.codes, panel.ever_treated) > 0
        self.treated, self.controls = np.flatnonzero(is_treated), np.flatnonzero(~is_treated)

    def rows(self, clusters: np.ndarray) -> np.ndarray:
        """The rows of these clusters, one cluster after another."""
        if self.source.clusters is None:
            return clusters
        sizes = self._sizes[clusters]
        offsets = np.repeat(self._ends[clusters] - np.cumsum(sizes), sizes)
        return self._order[offsets + np.arange(sizes.sum())]

    def rng(self, draw: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, draw])

    def panel(self, draw: int) -> Panel:
        raise NotImplementedError


class Placebos(Scheme):
    """Treated clusters are removed, and controls stand in for them.

    A stand-in takes over the adoption period, the weight and the missing cells, and a cluster is
    cut down to the treated one's size. Otherwise placebos could be less noisy than the estimate.
    """

    def __init__(self, panel: Panel, replications: int, seed: int) -> None:
        super().__init__(panel, replications, seed)
        if len(self.controls) <= len(self.treated):
            raise PanelError(
                f"placebos need more never-treated than treated units (or clusters), and there "
                f"are {len(self.controls)} and {len(self.treated)}"
            )
        self.exhaustive = len(self.treated) == 1
        self.size = len(self.controls) if self.exhaustive else replications
        self._kept = np.sort(self.rows(self.controls))
        self._base = panel._take(self._kept)

    def chosen(self, draw: int) -> np.ndarray:
        if self.exhaustive:
            return self.controls[draw : draw + 1]
        return self.rng(draw).choice(self.controls, len(self.treated), replace=False)

    def panel(self, draw: int) -> Panel:
        source, base = self.source, self._base
        real, stand_ins, spare = self.treated, self.chosen(draw), []
        if source.clusters is not None:
            pairs = []
            for first, second in zip(real[:, None], stand_ins[:, None], strict=True):
                own, other = self.rows(first), self.rows(second)
                own, size = own[np.argsort(source.adoption[own])], min(len(own), len(other))
                pairs.append([own[np.arange(size) * len(own) // size], other[:size]])
                spare += np.searchsorted(self._kept, other[size:]).tolist()
            real, stand_ins = np.hstack(pairs)
        at = np.searchsorted(self._kept, stand_ins)
        adoption, weights = base.adoption.copy(), base.weights
        adoption[at] = source.adoption[real]
        if weights is not None:
            weights = weights.copy()
            weights[at] = source._unit_weights()[real]
        panel = replace(base, adoption=adoption, weights=weights)
        if source.is_balanced and not spare:
            return panel
        outcome = base.outcome.copy()
        outcome[at] = np.where(source.observed[real], outcome[at], np.nan)
        outcome[spare] = np.nan
        return replace(panel, outcome=outcome)._usable()


class Jackknife(Scheme):
    """Each cluster is left out once."""

    def __init__(self, panel: Panel, replications: int, seed: int) -> None:
        super().__init__(panel, replications, seed)
        self.size = len(self.treated) + len(self.controls)

    def panel(self, draw: int) -> Panel:
        return self.source._take(np.flatnonzero(self.codes != draw))._checked()


class Bootstrap(Scheme):
    """Treated and never-treated clusters are each drawn with replacement."""

    def panel(self, draw: int) -> Panel:
        rng = self.rng(draw)
        drawn = [rng.choice(each, len(each)) for each in (self.treated, self.controls) if len(each)]
        return self.source._take(self.rows(np.concatenate(drawn)))._checked()


SCHEMES: dict[str, type[Scheme]] = {
    "placebo": Placebos,
    "jackknife": Jackknife,
    "bootstrap": Bootstrap,
}
