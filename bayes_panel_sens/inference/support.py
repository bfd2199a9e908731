"""Which standard error suits a design, judged by how many clusters really carry the estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._utils.display import number
from ..errors import counted
from ..notes import Code, Note
from ..options import PLACEBOS
from .estimands import Estimand
from .solution import Solution

#: A clustered formula needs this many clusters on each side, and this many in effect.
MANY, _MANY_EFFECTIVE = 20, 15
#: Above this many clusters, a bootstrap comes before a jackknife.
_MOST_JACKKNIFED = 500
#: With fewer clusters in effect on a side, a formula or a bootstrap gets a warning.
FEW_EFFECTIVE = 10
_WARNED_BELOW = dict.fromkeys(["analytic", "bootstrap", "given"], FEW_EFFECTIVE) | {"jackknife": 5}
#: Below so many degrees of freedom, a method's interval takes a t quantile.
_T_BELOW = {"analytic": 30, "jackknife": 14, "bootstrap": 14, "placebo": 14}
#: Scaled placebos are ratios of noisy numbers and share their donors, so their t quantile has at
#: most so many degrees of freedom.
_MOST_SCALED_DF = 10.0
#: Placebos are passed over if using up controls multiplies their variance by more than this.
_MOST_PLACEBO_INFLATION = 1.15


def t_degrees_of_freedom(method: str, df: float) -> float | None:
    """Those of this method's interval, given its variance's; None for the normal quantile."""
    if method == "scaled_placebo":
        return min(max(float(df), 1.0), _MOST_SCALED_DF)
    if df < _T_BELOW.get(method, 0):
        return round(max(float(df), 1.0), 6)
    return None


def _welch_df(sizes: np.ndarray) -> float:
    """Welch's (1947) degrees of freedom for a difference of means, with equal unit variances."""
    return np.sum(1 / sizes) ** 2 / np.sum(1 / (sizes**2 * (sizes - 1)))


@dataclass(frozen=True)
class Side:
    """The clusters with weight on one side of the comparison, and Kish's effective count."""

    count: int
    effective: float

    @classmethod
    def of(cls, mass: np.ndarray, clusters: np.ndarray | None) -> Side:
        mass = mass if clusters is None else np.bincount(clusters, mass)
        squares = float(mass @ mass)
        return cls(int(np.count_nonzero(mass)), float(mass.sum()) ** 2 / squares if squares else 0)

    def weaker(self, other: Side) -> Side:
        return Side(min(self.count, other.count), min(self.effective, other.effective))


@dataclass(frozen=True)
class Support:
    """The clusters on each side of one estimand's comparison, and the cohorts that it averages.

    ``adopters`` and ``donors`` count the treated and the other clusters of the whole panel.
    """

    treated: Side
    comparison: Side
    cohorts: int
    adopters: int
    donors: int

    @classmethod
    def of(cls, solution: Solution, estimand: Estimand) -> Support:
        if estimand.between:
            first, second = (cls.of(solution, each) for each in estimand.between)
            return first._weaker(second)
        panel, weights = solution.panel, solution.panel.weight_by_unit
        own = weights * estimand.members(panel)
        chosen = estimand.selects(panel, panel.cohort_starts)
        by_cohort = np.vstack([chosen, np.zeros(panel.shape[1])])
        # Each period's share of the estimand is spread over the units that it is compared with.
        if panel.is_balanced and panel.doses is None:
            treated = own * by_cohort.sum(axis=1)[panel.cohort_of_unit]
            by_period = np.bincount(panel.cohort_of_unit, own, len(by_cohort)) @ by_cohort
        else:
            cells = by_cohort[panel.cohort_of_unit] * panel.followed
            treated, by_period = own * cells.sum(axis=1), own @ cells
        can_compare = ~panel.ever_treated | solution.compares_not_yet
        if panel.is_balanced and (len(chosen) == 1 or not solution.compares_not_yet):
            others = weights * ~panel.ever_treated
        else:
            untreated, eligible = panel.untreated.astype(float), weights * can_compare
            others = eligible * (untreated @ (by_period / np.maximum(eligible @ untreated, 1e-100)))
        if "doses" in panel.design or panel.always_treated.any():
            # Units are compared by dose, so cell weights show who matters and cell counts do not.
            sizes = np.linalg.norm(solution.weights(estimand), axis=1)
            treated, others = sizes * panel.adopters, sizes * (can_compare | ~panel.adopters)
        adopters = Side.of(panel.adopters.astype(float), panel.clusters).count
        everyone = Side.of(weights * ~panel.only_compared, panel.clusters).count
        sides = Side.of(treated, panel.clusters), Side.of(others, panel.clusters)
        return cls(*sides, int(chosen.any(axis=1).sum()), adopters, everyone - adopters)

    def _weaker(self, other: Support) -> Support:
        """A difference is as well supported as the worse of its two effects, in each respect."""
        treated = self.treated.weaker(other.treated)
        comparison = self.comparison.weaker(other.comparison)
        per_cluster = max(each.cohorts / max(each.treated.count, 1) for each in (self, other))
        cohorts = round(per_cluster * treated.count)
        return replace(self, treated=treated, comparison=comparison, cohorts=cohorts)

    @property
    def effective(self) -> float:
        """The effective number of clusters on the weaker side."""
        return min(self.treated.effective, self.comparison.effective)

    def degrees_of_freedom(self, method: str, replications: int) -> float:
        """The degrees of freedom of a variance: the donors' for placebos, and else Welch's."""
        if method in PLACEBOS:
            return (self.donors if self.adopters == 1 else min(self.donors, replications)) - 1
        sizes = np.maximum([self.treated.effective, self.comparison.effective], 1 + 1e-9)
        # With doses or staggered adoption, one cluster can stand on both sides.
        return float(min(_welch_df(sizes), self.adopters + self.donors - 1))

    def candidates(self, solution: Solution) -> list[str]:
        """The methods that suit this design, best first."""
        methods, count = [], self.treated.count
        many = min(count, self.comparison.count) >= MANY and self.effective >= _MANY_EFFECTIVE
        small_cohorts = solution.centres_cohorts and self.cohorts > count / 4
        if "analytic" in solution.formulas and many and not small_cohorts:
            methods.append("analytic")
        if not solution.portable:
            return methods
        # Placebos use up controls, which inflates their variance when few are spare.
        spare, of_treated = self.donors - self.adopters, 1 / self.treated.effective
        if spare >= 2 and (
            count == 1
            or of_treated + 1 / spare <= _MOST_PLACEBO_INFLATION * (of_treated + 1 / self.donors)
        ):
            methods.append("placebo")
        can_bootstrap = self.effective >= _MANY_EFFECTIVE
        if can_bootstrap and self.adopters + self.donors > _MOST_JACKKNIFED:
            methods.append("bootstrap")
        elif (
            not solution.smooth
            and self.comparison.effective >= _MANY_EFFECTIVE
            and self.treated.effective >= FEW_EFFECTIVE
        ):
            methods += ["bootstrap", "jackknife"]
        elif self.effective > 1.5:
            methods += ["jackknife", "bootstrap"] if can_bootstrap else ["jackknife"]
        return methods

    def shortage(self, kind: str) -> str:
        """Why no method suits this design. ``kind`` is "unit" or "cluster"."""
        treated = counted(self.treated.count, f"treated {kind}")
        if self.treated.count < self.adopters and self.donors < self.adopters + 2:
            return (
                f"It rests on {treated}, and too few carry the weight on one side to resample. "
                f"Placebos need stand-ins for all {self.adopters:,} treated {kind}s and two to "
                f"spare, and {self.donors:,} are never treated. Try effect_posterior."
            )
        return (
            f"With {treated} and {counted(self.donors, 'never-treated ' + kind)}, there are too "
            "few controls for placebos, and too few carry the weight on one side to resample."
        )

    def caution(self, method: str, solution: Solution) -> Note | None:
        """What to know before trusting this method here, if anything."""
        effective, cohorts, treated = self.effective, self.cohorts, self.treated.count
        if effective < _WARNED_BELOW.get(method, 0) - 1e-9:
            return Note(
                Code.SE_UNDERSTATED,
                "The effective number of clusters on one side of the comparison is only "
                f"{number(effective, 2)}, so the {method} interval may be far too narrow.",
                cause="few_clusters",
                effective_clusters=effective,
                method=method,
            )
        if method == "jackknife" and not solution.smooth:
            text = (
                "Without a ridge, leaving out one donor can reshuffle the weights, so the "
                "jackknife standard error tends to be too large."
            )
            return Note(Code.SE_OVERSTATED, text, cause="unstable_weights")
        if method == "analytic" and solution.centres_cohorts and cohorts > treated / 5:
            text = (
                f"The analytic formula centres each cohort on itself, and {cohorts} cohorts share "
                f"{treated} treated clusters, so it is on the small side. Compare se='jackknife'."
            )
            return Note(
                Code.SE_UNDERSTATED, text, cause="small_cohorts", cohorts=cohorts, treated=treated
            )
        return None
