"""The panels behind placebos, jackknives and bootstraps. Draw ``k`` depends on ``k`` alone."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import PanelError
from ..panel.core import Panel


class Scheme:
    """``size`` numbered variants of a panel, made from whole clusters."""

    def __init__(self, panel: Panel, replications: int, seed: int) -> None:
        self.source, self.seed, self.size = panel, seed, replications
        self.codes = panel.cluster_codes
        self._order = np.argsort(self.codes, kind="stable")
        self._sizes = np.bincount(self.codes)
        self._ends = np.cumsum(self._sizes)
        is_treated = np.bincount(self.codes, panel.adopters) > 0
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

    A stand-in takes over the treatment, the weight and the missing cells, and a cluster is
    cut down to the treated one's size. Otherwise placebos could be less noisy than the estimate.
    """

    def __init__(self, panel: Panel, replications: int, seed: int) -> None:
        super().__init__(panel, replications, seed)
        self._kept = np.sort(self.rows(self.controls))
        # Units that are treated throughout stay as they are, and stand in for nobody.
        is_never_treated = np.bincount(self.codes, panel.ever_treated) == 0
        self.controls = self.controls[is_never_treated[self.controls]]
        if len(self.controls) <= len(self.treated):
            raise PanelError(
                f"placebos need more never-treated than treated units (or clusters), and there "
                f"are {len(self.controls)} and {len(self.treated)}"
            )
        #: With one treated cluster, every control is the placebo once and nothing is random.
        self.exhaustive = len(self.treated) == 1
        self.size = len(self.controls) if self.exhaustive else replications

    @cached_property
    def _base(self) -> Panel:
        return self.source.take_units(self._kept)

    def chosen(self, draw: int) -> np.ndarray:
        """The control clusters that stand in for the treated ones in this draw."""
        if self.exhaustive:
            return self.controls[draw : draw + 1]
        return self.rng(draw).choice(self.controls, len(self.treated), replace=False)

    def places(self) -> np.ndarray:
        """Draws x treated: each stand-in's place among ``controls``."""
        return np.searchsorted(self.controls, [self.chosen(draw) for draw in range(self.size)])

    def panel(self, draw: int) -> Panel:
        source, base = self.source, self._base
        real, stand_ins, spare = self.treated, self.chosen(draw), []
        if source.clusters is not None:
            pairs = []
            for first, second in zip(real[:, None], stand_ins[:, None], strict=True):
                treated, other = self.rows(first), self.rows(second)
                treated = treated[np.argsort(source.adoption[treated])]
                # Evenly spaced treated units keep the cluster's mix of adoption periods.
                size = min(len(treated), len(other))
                pairs.append([treated[np.arange(size) * len(treated) // size], other[:size]])
                spare += np.searchsorted(self._kept, other[size:]).tolist()
            real, stand_ins = np.hstack(pairs)
        at = np.searchsorted(self._kept, stand_ins)
        taken_over = {}
        for name in ("adoption", "doses", "weights"):
            if getattr(source, name) is not None:
                taken_over[name] = getattr(base, name).copy()
                taken_over[name][at] = getattr(source, name)[real]
        played = self._kept.copy()
        played[at] = real
        panel = replace(base, stands_for=source.units[played], **taken_over)
        if source.is_balanced and not spare:
            return panel
        outcome = base.outcome.copy()
        outcome[at] = np.where(source.observed[real], outcome[at], np.nan)
        outcome[spare] = np.nan
        return replace(panel, outcome=outcome).usable()


class Jackknife(Scheme):
    """Each cluster is left out once."""

    def __init__(self, panel: Panel, replications: int, seed: int) -> None:
        super().__init__(panel, replications, seed)
        self.size = len(self.treated) + len(self.controls)

    def panel(self, draw: int) -> Panel:
        return self.source.take_units(np.flatnonzero(self.codes != draw)).checked()


class Bootstrap(Scheme):
    """Treated and never-treated clusters are each drawn with replacement.

    So are those that a balanced window keeps only as comparisons, which replace neither.
    """

    @cached_property
    def _strata(self) -> list[np.ndarray]:
        is_later = np.isin(self.controls, self.codes[self.source.only_compared])
        return [self.treated, self.controls[~is_later], self.controls[is_later]]

    def panel(self, draw: int) -> Panel:
        rng = self.rng(draw)
        drawn = [rng.choice(each, len(each)) for each in self._strata if len(each)]
        return self.source.take_units(self.rows(np.concatenate(drawn))).checked()


SCHEMES: dict[str, type[Scheme]] = {
    "placebo": Placebos,
    "scaled_placebo": Placebos,
    "jackknife": Jackknife,
    "bootstrap": Bootstrap,
}
