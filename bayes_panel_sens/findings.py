"""What an analysis found: the facts that follow from its numbers, for ``report`` to put in words.

The docstring of ``Analysis.describe`` states these rules for users.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ._numerics.quantiles import critical
from .checks import battery
from .effect.estimand import negative_weight
from .effect.result import EffectPosterior
from .estimators.fit import Fit
from .inference.estimands import OVERALL
from .inference.standard_errors import Rank
from .losses import Losses
from .notes import Code, with_code
from .results import Results
from .sensitivity import formulas
from .sensitivity.benchmarks import REFIT_SLACK

#: A side of the null is "probable" from the first posterior probability, and "very" so from this.
PROBABLE, VERY_PROBABLE = 0.9, 0.975
#: The posterior's median is far from the estimate at this many of the smaller standard deviation.
_FAR = 0.75
#: A drift before adoption explains that distance if it is this share of it, or more.
_EXPLAINS = 1 / 3
#: A refit matters if it moves the estimate by this many standard errors, and this share of it.
_MOVE_IN_SES, _MOVE_AS_SHARE = 0.25, 0.1


Span = tuple[float, float]


class Caution(NamedTuple):
    """What a result's notes say of its interval."""

    too_narrow: bool
    too_wide: bool

    @classmethod
    def of(cls, notes: Iterable[str]) -> Caution:
        notes = list(notes)
        narrow = with_code(notes, Code.SE_UNDERSTATED, Code.POSTERIOR_TOO_NARROW)
        return cls(bool(narrow), bool(with_code(notes, Code.SE_OVERSTATED)))


class Yardstick(NamedTuple):
    """The counted benchmark with the largest bias bound."""

    name: Hashable
    bound: float
    #: The partial R² that, on both sides, has the same bound. It compares with a robustness value.
    equal_strength: float


def drift_before_adoption(fit: Fit) -> float:
    """The last gap before adoption less the mean of the earlier ones; zero if that means nothing.

    Cohorts count by their treated cells.
    """
    panel, gaps = fit.panel, fit.gaps
    if gaps is None or fit.target != OVERALL or "doses" in panel.design:
        return 0.0
    drifts, sizes = [], []
    for start, path in zip(panel.cohort_starts, gaps, strict=True):
        if len(before := path[:start][np.isfinite(path[:start])]) > 1:
            drifts.append(before[-1] - before[:-1].mean())
            cells = panel.treated & (panel.adoption == start)[:, None]
            sizes.append(panel.weight_by_cell[cells].sum())
    return float(np.average(drifts, weights=sizes)) if any(sizes) else 0.0


def _varies_over_time(values: np.ndarray) -> bool:
    return bool((np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)).any())


class Findings:
    """Each fact is worked out when it is first asked for."""

    def __init__(self, results: Results) -> None:
        self.results, self.fit, self.rv = results, results.fit, results.robustness
        self.losses = Losses(self.fit)
        self.post, self.full = results.effect_posterior, results.full_posterior
        #: The posterior in the answer's last row, which the words follow.
        self.last = self.full or self.post
        #: The estimator's interval, and the posterior's, which allows for selection.
        self.usual: Span | None = self.fit.interval(self.rv.level)
        self.allowing: Span | None = self.post.interval if self.post else None
        #: The interval that allows for hidden confounders too.
        self.confounded: Span | None = self.full.interval if self.full else None
        self.spans = [each for each in (self.usual, self.allowing, self.confounded) if each]
        #: Whether the posterior is for the average effect, which the estimate is not.
        self.is_average = self.post is not None and self.post.evidence.is_average

    # The estimate

    @property
    def caution(self) -> Caution:
        """On the usual interval, and so on the standard error."""
        return Caution.of(self.losses.notes)

    @property
    def noise(self) -> float:
        """The standard error; if there is none, that of independent noise."""
        return self.rv.se or self.rv.scale / self.fit.panel.n_observed**0.5

    @property
    def lacks_clusters(self) -> bool:
        """Whether a peer's fit has clusters that all which is computed here goes without."""
        return any("clusters_lost" in note.values for note in self.losses.notes)

    def caution_on(self, notes: Iterable[str]) -> Caution:
        """On a posterior or the backtests, which have these notes."""
        caution = Caution.of(notes)
        return caution._replace(too_narrow=caution.too_narrow or self.lacks_clusters)

    @cached_property
    def negative_weight(self) -> tuple[int, float] | None:
        """The number of treated cells with negative weight, and their total, if that is large."""
        return negative_weight(self.fit)

    @property
    def rmspe_rank(self) -> Rank | None:
        ratios = self.results.tables.get(battery.rmspe_ratios.name)
        if ratios is None or pd.isna(p := ratios["p"].iloc[0]):
            return None
        return Rank(p, 1 / ratios["ratio"].count())

    @property
    def ranks(self) -> dict[str, Rank]:
        """The tests of no effect that rank the estimate among placebos, and are quoted."""
        ranks = {"Placebo rank": self.fit.inference.rank}
        if self.fit.kind.ranks_by_rmspe:
            ranks["Abadie's RMSPE ratio"] = self.rmspe_rank
        return {name: rank for name, rank in ranks.items() if rank}

    @property
    def ranks_disagree(self) -> bool:
        """Whether an interval excludes zero, and one of those tests does not."""
        has_finding = not self.rv.null and any(map(self.side_of, self.spans))
        return has_finding and any(rank.p > 1 - self.rv.level for rank in self.ranks.values())

    @property
    def pretrend_may_overreject(self) -> bool:
        """Whether the test's standard errors may be too small, so that it rejects too often."""
        study = self.results.event_study
        cautions = with_code(study.notes if study else (), Code.SE_UNDERSTATED)
        # A caution on single event times does not count, as the test leaves those out.
        return self.lacks_clusters or any("event_times" not in note.values for note in cautions)

    # The sign

    def side_of(self, interval: Span | None) -> int:
        """The side of the null on which an interval lies; zero if it holds it, or is none."""
        if interval is None:
            return 0
        return int(interval[0] > self.rv.null) - int(interval[1] < self.rv.null)

    @cached_property
    def flat(self) -> EffectPosterior | None:
        """The second row's posterior without its prior on the effect; None if it has no prior."""
        second = self.post or self.full
        if second is None or "effect" not in second.priors:
            return None
        return second.with_model({"effect": None})

    @property
    def overshoots(self) -> bool:
        """Whether a confounder "against" the finding alone makes the other sign probable."""
        if self.full is None or self.leaning[1] < PROBABLE:
            return False
        is_against = any(each.confounder.direction == "against" for each in self.full.biases)
        before = self.post.median if self.post else self.fit.effect
        return is_against and self.leaning[0] * (before - self.rv.null) < 0

    @property
    def sides(self) -> tuple[int | None, int | None, int]:
        """That of each row's interval. None for a row that is missing, or for another estimand."""
        usual = None if self.is_average or not self.usual else self.side_of(self.usual)
        selection = self.side_of(self.allowing) if self.post else None
        return usual, selection, self.side_of(self.confounded)

    @property
    def overturned_by(self) -> Literal["prior", "selection", "confounders"] | None:
        """The first allowance that ends a finding, which is an interval that excludes the null.

        It is the prior on the effect if the second row would keep the finding without that.
        """
        usual, selection, last = self.sides
        second = last if selection is None else selection
        if usual and second != usual and self.flat and self.side_of(self.flat.interval) == usual:
            return "prior"
        if usual and selection is not None and selection != usual:
            return "selection"
        before = usual if selection is None else selection
        return "confounders" if self.full and before and last != before else None

    def leaning_of(self, post: EffectPosterior | None) -> tuple[int, float]:
        """The side of the null that a posterior favours, and that side's probability."""
        if post is None:
            return 0, 0.0
        above = post.mixture.above(self.rv.null)
        return (1, above) if above > 0.5 else (-1, 1 - above)

    @cached_property
    def leaning(self) -> tuple[int, float]:
        """That of the last row."""
        return self.leaning_of(self.last)

    @cached_property
    def has_a_finding(self) -> bool:
        """Whether there is an effect to explain away, and so a robustness value worth quoting.

        Short of significance, the estimate and the posterior must each make its sign probable.
        """
        rv, (side, probability) = self.rv, self.leaning_of(self.post)
        if self.side_of(self.usual) or not (self.usual or self.allowing):
            return True
        is_near = rv.se is None or abs(rv.excess) >= rv.se * critical(2 * PROBABLE - 1, rv.df)
        return is_near and probability >= PROBABLE and side * rv.excess > 0

    @cached_property
    def distance(self) -> float:
        """The median less the estimate, if that is far and selection is the cause; else zero."""
        if (post := self.post) is None or self.is_average or self.flat:
            return 0.0
        sd = (post.interval[1] - post.interval[0]) / 2 / critical(post.level)
        gap = post.median - post.estimate
        return gap if abs(gap) >= _FAR * min(sd, self.fit.se or sd) else 0.0

    @cached_property
    def drift(self) -> float:
        """The drift before adoption, if it explains a good part of the ``distance``; else zero."""
        drift = drift_before_adoption(self.fit) if self.distance else 0.0
        return drift if drift and -drift / self.distance >= _EXPLAINS else 0.0

    @property
    def selection_explains(self) -> bool:
        """Whether selection takes over half of the estimate's distance from the null."""
        if self.post is None or self.is_average or not self.rv.excess:
            return False
        return ((self.flat or self.post).median - self.rv.null) / self.rv.excess < 0.5

    # Confounding

    @cached_property
    def bounds(self) -> pd.Series:
        """Each benchmark's bias bound."""
        table = self.results.benchmarks.table
        values = self.rv.bound(table["r2_outcome"], table["r2_alpha"])
        return pd.Series(values, table.index, dtype=float)

    @cached_property
    def yardstick(self) -> Yardstick | None:
        benchmarks = self.results.benchmarks
        counted = self.bounds[benchmarks.table["counted"]]
        if counted.empty or benchmarks.level != "cell":
            return None
        bound = float(counted.max())
        return Yardstick(counted.idxmax(), bound, formulas.nullification(bound, self.rv.scale))

    @property
    def yardstick_overturns(self) -> bool:
        """Whether a finding survives the pooled confounder, but not that bound in its place."""
        full, before = self.full, self.allowing or self.usual
        if full is None or before is None or self.yardstick is None or self.is_average:
            return False
        if not self.side_of(self.confounded) or not all(each.pooled for each in full.biases):
            return False
        return self.yardstick.bound >= min(abs(end - self.rv.null) for end in before)

    @cached_property
    def large_refits(self) -> pd.DataFrame:
        """The benchmarks whose refit exceeds its own bound and matters, the largest move first.

        Where that bound is unknown, the benchmark's stands in, and no sentence compares the two.
        """
        table, rv = self.results.benchmarks.table, self.rv
        size, limit = table["moved"].abs(), table["moved_bound"].fillna(self.bounds)
        matters = size >= max(_MOVE_IN_SES * self.noise, _MOVE_AS_SHARE * abs(rv.excess))
        return table[matters & (size > REFIT_SLACK * limit)].sort_values(
            "moved", key=abs, ascending=False
        )

    def refitted_estimate(self, benchmark: Hashable) -> float | None:
        """That of a benchmark's refit, if it is one step away from this fit."""
        row = self.results.benchmarks.table.loc[benchmark]
        if row["adjusted"] == 1:
            return self.fit.effect - row["moved"]
        is_one_step = row["adjusted"] == 0 and row["observed"] == 1
        return self.fit.effect + row["moved"] if is_one_step else None

    @property
    def weakest_planted(self) -> float | None:
        """The strength of a planted confounder that crossed the null, if it is under the RV."""
        if (table := self.results.tables.get(battery.planted.name)) is None:
            return None
        rv = self.rv
        nearest = table["low"] - rv.null if rv.excess > 0 else rv.null - table["high"]
        weakest = table["strength"][nearest <= 0].min()
        return weakest if weakest < 0.99 * rv.nullification else None

    @cached_property
    def unadjusted(self) -> tuple[list[str], list[str]]:
        """The covariates that a built-in fit leaves out, and those whose changes it leaves out."""
        if not self.fit.kind.is_built_in:
            return [], []
        covariates, adjusted = self.fit.panel.covariates, self.fit.options["adjust"] or ()
        in_base_period_only = () if self.fit.kind.removes_covariates else adjusted
        return (
            [name for name in covariates if name not in adjusted],
            [name for name in in_base_period_only if _varies_over_time(covariates[name])],
        )
