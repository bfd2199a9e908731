"""Standard errors, which every estimator gets from a formula or from refits of itself.

**The default.** ``se="auto"`` takes the first method below that suits the design. Counts are of
clusters, which are units by default. The two *sides* are the treated and their comparison group. An
*effective* count is Kish's. It is far below the plain count if a few clusters carry most of the
estimate, as with uneven weights or gaps.

- ``"analytic"``: for ``twfe``, ``imputation`` and ``group_time``, with 20 clusters on each side and
  an effective count of 15. ``imputation`` also needs four treated clusters per cohort on average.
- ``"placebo"``: for one treated cluster, or a few. Each placebo treats that many controls. That
  must leave two controls and, with several treated clusters, add at most 15% to the variance.
- ``"scaled_placebo"``: in place of ``"placebo"``, if the treated are noisier than their donors.
- ``"bootstrap"``: with over 500 clusters, and an effective count of 15 on each side. The jackknife
  errs wide for ``synthetic_control``, so there effective counts of 15 controls and 10 treated are
  enough.
- ``"jackknife"``: with an effective count over 1.5 on each side. Under 5, you are warned.
- Otherwise ``fit.se`` is None and ``fit.notes`` says why. There is still a nullification value.

With one treated unit, every donor is the placebo once. A placebo unit takes over the treated unit's
adoption date, weight and missing cells. ``fit.inference`` has the draws and the left, right and
absolute p-values, which count the real assignment as one more draw.

**The quantile.** An interval from few clusters takes a t quantile, with ``fit.inference.df``
degrees of freedom. So do the significance robustness value, Route B and the backtests. Otherwise
``df`` is None, and the quantile is normal.

- ``"analytic"`` has Welch's degrees of freedom, from the two sides' effective counts, and takes t
  if they are under 30.
- ``"jackknife"`` and ``"bootstrap"`` have the same, and take t if they are under 14.
- ``"placebo"`` has the number of donors less one. If ``"auto"`` chose it, it takes t if they are
  under 14. If you asked for it, it keeps the paper's normal quantile, and you are warned instead.
- ``"scaled_placebo"`` always takes t, with the number of donors less one and at most 10. Its ratios
  have heavy tails and share their donors, and that limit was chosen by simulation.

**A unit unlike its donors.** Placebos assume that the treated are as noisy as their donors, which
the largest market or the smallest state is not. ``"scaled_placebo"`` divides each placebo by its
own pre-treatment noise and multiplies it by that of the treated units, after Ferman and Pinto
(2019). The rank p-values and the event study use the rescaled draws.

*Noise* is the standard deviation of a unit's period-to-period changes, net of the fixed effects. A
level or a steady trend adds nothing to it, so a pre-trend cannot pass for noise. It needs four
pre-treatment periods. With twelve or more, an estimator that learns its weights is refitted without
the later half of them, and noise is measured on the gaps there.

``"auto"`` rescales, and notes why, if that gives a larger standard error and one of these holds:

- The treated are noisier than the donors, by an F test at 5%. With one treated unit and under six
  pre-treatment periods, rescaling widens the interval several times over, so the test must reject
  at 0.5%. If it does not, you are warned that the interval may be too narrow.
- The treated have small weights: if variance were inverse to weight, theirs would be over 1.25
  times the donors' mean.

If you ask for it by name, rescaling can also shrink the standard error. You are warned if it more
than halves it, because a unit that is smooth before adoption may drift as far as any other.

**Units of unequal size.** In sales, cases or counts, both noise and shocks grow with a unit's
level, and no standard error fully allows for that. Where noise clearly grows with the level, the
overall fit warns of two problems, as do its event study and backtests. Log the outcome if the
effect is proportional too, or report the effect's posterior.

- A shock in proportion to size, such as a holiday, biases the estimate if the treated differ in
  size from their comparison group. With six controls or more, the bias is measured from each
  period's slope in the level. The warning gives it if it exceeds 1.5 of the estimate's standard
  errors and 3 of its own.
- Placebos give small treated units the noise of large donors. You are warned that the interval may
  be far too wide if the donors' root mean square level is over three times the treated units'.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from .._numerics.checks import Seed, checked_seed
from .._numerics.quantiles import critical
from .._utils.display import level_text, number, p_text
from .._utils.parallel import check_jobs, run_tasks
from ..errors import PanelError, check_choice, check_count
from ..notes import Code, Note
from ..options import PLACEBOS, SE_METHODS
from .estimands import Estimand
from .own_noise import OwnNoise
from .resampling import SCHEMES, Jackknife, Placebos, Scheme
from .solution import Averages
from .solver import Solver
from .support import Support, t_degrees_of_freedom

_NOISE_UNCHECKED = Note(
    Code.SE_UNDERSTATED,
    "Placebos assume that the treated are no noisier than the donors, and there are too few "
    "periods before adoption to check. If they are, the interval is too narrow.",
    cause="few_pre_periods",
)
_RESCALING_HALVES = Note(
    Code.SE_UNDERSTATED,
    "Rescaling more than halves the standard error. A unit that is smooth before adoption may "
    "drift as far as the others, so the interval may be far too narrow.",
    cause="rescaling",
)


@dataclass(frozen=True)
class Request:
    """How the user asked for the standard error."""

    se: str = "auto"
    replications: int = 200
    seed: int = 0
    n_jobs: int | None = None
    #: A method that needs more refits than this is passed over. Only audits set it.
    most_refits: float = np.inf

    @classmethod
    def checked(cls, se: str, replications: int, seed: Seed, n_jobs: int | None) -> Self:
        se = "analytic" if se in ("cluster", "clustered") else se
        check_choice("se", se, SE_METHODS)
        check_count("replications", replications, 2)
        check_jobs(n_jobs)
        return cls(se, int(replications), checked_seed(seed), n_jobs)


class Rank(NamedTuple):
    """A placebo test's p-value, and the smallest that so many placebos can give."""

    p: float
    least: float

    @property
    def is_least(self) -> bool:
        return bool(np.isclose(self.p, self.least))

    def __str__(self) -> str:
        return p_text(self.p) + (", the smallest possible" if self.is_least else "")


@dataclass(frozen=True, eq=False)
class Inference:
    """A standard error and how it came about.

    Attributes
    ----------
    method : str
        ``"placebo"``, ``"scaled_placebo"``, ``"jackknife"``, ``"bootstrap"``, ``"analytic"``,
        ``"iid"``, ``"given"`` or ``"none"``.
    se : float or None
    draws : ndarray
        The refitted effects, for the methods that refit. Scaled placebos are rescaled.
    p_left, p_right, p_absolute : float or None
        Placebo ranks, counting the real assignment as one more draw.
    notes : tuple of Note
        Why there is no standard error, or what to know about it. ``note`` joins their texts.
    df : float or None
        The degrees of freedom of the interval's t quantile; None for the normal one.
    own_interval : tuple or None
        The level and the two ends of another package's interval that no quantile of ``se``
        gives, such as a wild bootstrap's. Then ``df`` only stands in for it: it is the one whose
        t margin is that interval's on the side of zero, or None if the normal one is wider.
    given_as : str
        What another package's standard error is, if its result says: ``"analytic"`` for one that
        is clustered as the panel is, ``"iid"``, or words such as ``"multiway clustered"``.
    clusters : tuple of int, or None
        For another package's regression, the number of clusters in each way that it clustered:
        empty if it did not. None for every other fit.
    """

    method: str
    se: float | None = None
    draws: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    p_left: float | None = None
    p_right: float | None = None
    p_absolute: float | None = None
    notes: tuple[Note, ...] = ()
    df: float | None = None
    own_interval: tuple[float, float, float] | None = None
    given_as: str = ""
    clusters: tuple[int, ...] | None = None

    @property
    def note(self) -> str:
        """All of ``notes`` as one text; empty if there are none."""
        return " ".join(self.notes)

    @property
    def rank(self) -> Rank | None:
        """The two-sided placebo test."""
        return None if self.p_absolute is None else Rank(self.p_absolute, 1 / (1 + len(self.draws)))

    @property
    def words(self) -> str:
        return self.method.replace("_", " ")

    @property
    def quantile_words(self) -> str:
        if self.own_interval:
            return f"the margins of the original fit's {level_text(self.own_interval[0])} interval"
        return f"t with {number(self.df, 2)} degree{'' if self.df == 1 else 's'} of freedom"

    def interval(self, effect: float, level: float) -> tuple[float, float] | None:
        """The interval around the effect to which this standard error belongs."""
        if self.se is None:
            return None
        if self.own_interval is None:
            margin = critical(level, self.df) * self.se
            return effect - margin, effect + margin
        own, low, high = self.own_interval
        if level == own:
            return low, high
        ratio = max(critical(level, df) / critical(own, df) for df in (None, self.df))
        return effect + ratio * (low - effect), effect + ratio * (high - effect)


class Estimation:
    """Standard errors for several estimands of one solution, which share their refits."""

    def __init__(self, solver: Solver, estimands: Sequence[Estimand], request: Request) -> None:
        self.solver, self.solution = solver, solver.solution
        self.estimands, self.request = estimands, request
        self._draws: dict[str, np.ndarray] = {}
        self._averages = Averages(estimands)
        #: For each cluster that has been left out, the estimands' effects without it.
        self._without: dict[int, np.ndarray] = {}

    @cached_property
    def _own_noise(self) -> OwnNoise:
        return OwnNoise(self.solver)

    def infer(self, at: int, weights: Callable[[], np.ndarray], strict: bool) -> Inference:
        """Inference for one estimand. With ``strict``, an infeasible explicit method raises."""
        asked = self.request.se
        if asked == "none":
            return Inference("none")
        support = Support.of(self.solution, self.estimands[at])
        by = partial(self._by, at, support, weights)
        methods = support.candidates(self.solution) if asked == "auto" else [asked]
        reasons = []
        for name in methods:
            try:
                return self._by_placebos(self.estimands[at], by) if name == "placebo" else by(name)
            except PanelError as error:
                reasons.append(f"se={name!r} is not possible: {error}.")
        if asked != "auto" and strict:
            raise PanelError(f"{reasons[0]} Choose another method, or se='auto' or 'none'.")
        kind = "unit" if self.solution.panel.clusters is None else "cluster"
        text = f"No standard error. {' '.join(reasons) or support.shortage(kind)}"
        treated, donors = support.treated.count, support.donors
        note = Note(Code.NO_SE, text, tried=tuple(methods), treated=treated, never_treated=donors)
        return Inference("none", notes=(note,))

    def _by_placebos(self, estimand: Estimand, by: Callable[[str], Inference]) -> Inference:
        """The paper's placebos. The default rescales them, or takes a t quantile, if it must."""
        plain, is_default = by("placebo"), self.request.se == "auto"
        notes = list(plain.notes)
        mismatch = self._own_noise.why_unlike(estimand)
        too_narrow = "the placebos' interval may be far too narrow."
        if mismatch.cause is None:
            if not self._own_noise.is_measurable(estimand):
                notes.append(_NOISE_UNCHECKED)
        elif is_default and mismatch.is_clear:
            try:
                scaled = by("scaled_placebo")
            except PanelError as error:
                text = f"{too_narrow} They cannot be rescaled: {error}."
                notes.append(mismatch.note(Code.SE_UNDERSTATED, text, rescaling_failed=True))
            else:
                # Rescaling measures the treated units' noise more closely than the test did. If
                # it gives no larger a standard error, they were not noisier after all.
                if (scaled.se or 0.0) > (plain.se or 0.0):
                    note = mismatch.note(Code.SE_METHOD, "each placebo is rescaled to their noise.")
                    return replace(scaled, notes=(note, *scaled.notes))
        else:
            text = f"{too_narrow} Compare se='scaled_placebo'."
            notes.append(mismatch.note(Code.SE_UNDERSTATED, text, rescaling_failed=False))
        if plain.df is not None and not is_default:
            donors = round(plain.df + 1)
            text = (
                f"With {donors} placebo donors the normal interval is too narrow. "
                "se='auto' takes a t quantile."
            )
            notes.append(Note(Code.SE_UNDERSTATED, text, cause="few_donors", donors=donors))
            plain = replace(plain, df=None)
        return replace(plain, notes=tuple(notes))

    def _by(
        self, at: int, support: Support, weights: Callable[[], np.ndarray], name: str
    ) -> Inference:
        """Inference by one method. A ``PanelError`` says why the method is not possible."""
        estimand, panel = self.estimands[at], self.solution.panel
        if name in SCHEMES:
            if name == "jackknife" and support.treated.count == 1:
                raise PanelError("leaving out the one treated unit or cluster leaves no effect")
            result = self._resampled(name, at)
        elif name in self.solution.formulas:
            if support.adopters + support.donors < 2:
                raise PanelError("there is only one cluster")
            result = Inference(name, self.solution.variance(estimand, name, weights()) ** 0.5)
        else:
            raise PanelError("this estimator has no such formula")
        size = abs(panel.outcome.flat[panel.observed.argmax()])
        if not (result.se or 0.0) > 1e-14 * (size + abs(self.solution.effect(estimand))):
            raise PanelError("the outcome has no noise that it can measure")
        caution = support.caution(name, self.solution)
        df = t_degrees_of_freedom(name, support.degrees_of_freedom(name, self.request.replications))
        return replace(result, notes=(*result.notes, caution) if caution else result.notes, df=df)

    def _refitted(self, name: str) -> np.ndarray:
        """Draws x estimands."""
        request = self.request
        scheme = SCHEMES[name](self.solution.panel, request.replications, request.seed)
        if isinstance(scheme, Placebos):
            if name == "scaled_placebo":
                factors = self._own_noise.factors(scheme, self.estimands, request.n_jobs)
                return factors * self._drawn("placebo")
            quick = self.solution.placebo_effects(scheme, self.estimands)
            if quick is not None:
                return quick
        return np.array(self._refits(name, scheme, range(scheme.size)))

    def _refits(self, name: str, scheme: Scheme, draws: Sequence[int]) -> list[np.ndarray]:
        if len(draws) > self.request.most_refits:
            raise PanelError(
                f"its {len(draws):,} refits are slow at this size, and need audits=True"
            )
        task = partial(_refit, self.solver, scheme, self._averages)
        return run_tasks(task, draws, label=name, n_jobs=self.request.n_jobs)

    def _jackknifed(self, at: int) -> np.ndarray:
        """One estimand's effect without each cluster. Those that cannot move it need no refit."""
        estimand, request = self.estimands[at], self.request
        scheme = Jackknife(self.solution.panel, request.replications, request.seed)
        moving = self.solution.clusters_behind(estimand).tolist()
        new = [each for each in moving if each not in self._without]
        self._without.update(zip(new, self._refits("jackknife", scheme, new), strict=True))
        effects = np.full(scheme.size, self.solution.effect(estimand))
        effects[moving] = [self._without[each][at] for each in moving]
        return effects

    def _drawn(self, name: str) -> np.ndarray:
        if name not in self._draws:
            self._draws[name] = self._refitted(name)
        return self._draws[name]

    def _resampled(self, name: str, at: int) -> Inference:
        every = self._jackknifed(at) if name == "jackknife" else self._drawn(name)[:, at]
        draws = every[~np.isnan(every)]
        failed = len(every) - len(draws)
        failure = f"{failed} of {len(every)} {name} refits failed"
        if len(draws) < 2 or failed > (0 if name == "jackknife" else len(every) / 5):
            raise PanelError(failure if failed else "it has fewer than two draws")
        if name == "jackknife":
            return Inference(name, _jackknife_se(draws), draws)
        notes = []
        if failed:
            text = f"{failure} and are left out."
            notes.append(Note(Code.REFITS_FAILED, text, failed=failed, refits=len(every)))
        if name == "scaled_placebo" and draws.std() < np.nanstd(self._drawn("placebo")[:, at]) / 2:
            notes.append(_RESCALING_HALVES)
        result = Inference(name, float(draws.std(ddof=1)), draws, notes=tuple(notes))
        if name not in PLACEBOS:
            return result
        effect = self.solution.effect(self.estimands[at])
        tie = 1e-12 * float(np.abs(draws).max())
        return replace(
            result,
            p_left=_rank_p_value(draws <= effect + tie),
            p_right=_rank_p_value(draws >= effect - tie),
            p_absolute=_rank_p_value(np.abs(draws) >= abs(effect) - tie),
        )


def _refit(solver: Solver, scheme: Scheme, averages: Averages, draw: int) -> np.ndarray:
    """The estimands' effects on one resampled panel; NaN where one cannot be computed."""
    try:
        return averages.of(solver.on_draw(scheme, draw).solution)
    except PanelError:
        return np.full(len(averages.estimands), np.nan)


def _jackknife_se(effects: np.ndarray) -> float:
    """Tukey's ``sqrt((n - 1) / n * sum((effects - mean)^2))``, for ``n`` leave-one-out effects."""
    return float(effects.std() * (len(effects) - 1) ** 0.5)


def _rank_p_value(is_as_extreme: np.ndarray) -> float:
    """A permutation test's p-value, in which the real assignment counts as one more draw."""
    return (1 + int(is_as_extreme.sum())) / (1 + len(is_as_extreme))
