"""Standard errors, written once on top of an estimator's ability to refit itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._numerics.checks import Seed, checked_seed
from .._utils.display import number
from .._utils.parallel import check_jobs, run_tasks
from ..errors import PanelError, check_choice, check_count
from ..options import PLACEBOS, SE_METHODS
from .estimands import Estimand
from .own_noise import OwnNoise
from .resampling import SCHEMES, Jackknife, Placebos, Scheme
from .solution import Averages
from .solver import Solver
from .support import Support, t_degrees_of_freedom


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
    def checked(cls, se: str, replications: int, seed: Seed, n_jobs: int | None) -> Request:
        se = "analytic" if se in ("cluster", "clustered") else se
        check_choice("se", se, SE_METHODS)
        check_count("replications", replications, 2)
        check_jobs(n_jobs)
        return cls(se, int(replications), checked_seed(seed), n_jobs)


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
    note : str
        Why there is no standard error, or what to know about it.
    df : float or None
        The degrees of freedom of the interval's t quantile; None for the normal one.
    """

    method: str
    se: float | None = None
    draws: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    p_left: float | None = None
    p_right: float | None = None
    p_absolute: float | None = None
    note: str = ""
    df: float | None = None

    @property
    def words(self) -> str:
        return self.method.replace("_", " ")

    @property
    def quantile_words(self) -> str:
        return f"t with {number(self.df, 2)} degree{'' if self.df == 1 else 's'} of freedom"


def _refit(solver: Solver, scheme: Scheme, averages: Averages, draw: int) -> np.ndarray:
    """The targets' effects on one resampled panel; NaN where one cannot be computed."""
    try:
        return averages.of(solver.on_draw(scheme, draw).solution)
    except PanelError:
        return np.full(len(averages.targets), np.nan)


class Estimation:
    """Standard errors for several targets of one solution, which share their refits."""

    def __init__(self, solver: Solver, targets: Sequence[Estimand], request: Request) -> None:
        self.solver, self.solution = solver, solver.solution
        self.targets, self.request = targets, request
        self._draws: dict[str, np.ndarray] = {}
        self._averages = Averages(targets)
        #: For each cluster that has been left out, the targets' effects without it.
        self._without: dict[int, np.ndarray] = {}

    @cached_property
    def _own_noise(self) -> OwnNoise:
        return OwnNoise(self.solver)

    def infer(self, at: int, weights: Callable[[], np.ndarray], strict: bool) -> Inference:
        """Inference for one target. With ``strict``, an infeasible explicit method is an error."""
        asked = self.request.se
        if asked == "none":
            return Inference("none")
        support = Support.of(self.solution, self.targets[at])
        reasons = []
        for name in support.candidates(self.solution) if asked == "auto" else [asked]:
            try:
                if name == "placebo":
                    return self._by_placebos(at, support, weights)
                return self._by(name, at, support, weights)
            except PanelError as error:
                reasons.append(f"se={name!r} is not possible: {error}.")
        if asked != "auto" and strict:
            raise PanelError(f"{reasons[0]} Choose another method, or se='auto' or 'none'.")
        kind = "unit" if self.solution.panel.clusters is None else "cluster"
        why = " ".join(reasons) or support.shortage(kind)
        return Inference("none", note=f"No standard error. {why}")

    def _by_placebos(
        self, at: int, support: Support, weights: Callable[[], np.ndarray]
    ) -> Inference:
        """The paper's placebos. The default rescales them, or takes a t quantile, if it must."""
        plain, is_default = self._by("placebo", at, support, weights), self.request.se == "auto"
        cautions = [plain.note]
        unlike, is_clear = self._own_noise.why_unlike(self.targets[at])
        if unlike:
            warning = f"{unlike}, so the placebos' interval may be far too narrow."
            if not (is_default and is_clear):
                cautions.append(f"{warning} Compare se='scaled_placebo'.")
            else:
                try:
                    scaled = self._by("scaled_placebo", at, support, weights)
                except PanelError as error:
                    cautions.append(f"{warning} They cannot be rescaled: {error}.")
                else:
                    # If it is smaller, the closer measure of their noise did not bear that out.
                    if (scaled.se or 0.0) > (plain.se or 0.0):
                        note = f"{unlike}, so each placebo is rescaled to their noise."
                        return replace(scaled, note=f"{note} {scaled.note}".strip())
        elif not self._own_noise.is_measurable(self.targets[at]):
            cautions.append(
                "Placebos assume that the treated are no noisier than the donors, and there are "
                "too few periods before adoption to check. If they are, the interval is too narrow."
            )
        if plain.df is not None and not is_default:
            cautions.append(
                f"With {plain.df + 1:.0f} placebo donors the normal interval is too narrow. "
                "se='auto' takes a t quantile."
            )
            plain = replace(plain, df=None)
        return replace(plain, note=" ".join(filter(None, cautions)))

    def _by(
        self, name: str, at: int, support: Support, weights: Callable[[], np.ndarray]
    ) -> Inference:
        target = self.targets[at]
        if name in SCHEMES:
            if name == "jackknife" and support.treated.count == 1:
                raise PanelError("leaving out the one treated unit or cluster leaves no effect")
            result = self._resampled(name, at)
        elif name in self.solution.formulas:
            if support.adopters + support.donors < 2:
                raise PanelError("there is only one cluster")
            result = Inference(name, self.solution.variance(target, name, weights()) ** 0.5)
        else:
            raise PanelError("this estimator has no such formula")
        outcome = self.solution.panel.outcome
        size = abs(outcome.flat[self.solution.panel.observed.argmax()])
        if not (result.se or 0.0) > 1e-14 * (size + abs(self.solution.effect(target))):
            raise PanelError("the outcome has no noise that it can measure")
        caution = support.caution(name, self.solution)
        df = t_degrees_of_freedom(name, support.freedom(name, self.request.replications))
        return replace(result, note=f"{result.note} {caution}".strip(), df=df)

    def _refitted(self, name: str) -> np.ndarray:
        """Draws x targets."""
        request = self.request
        scheme = SCHEMES[name](self.solution.panel, request.replications, request.seed)
        if isinstance(scheme, Placebos):
            if name == "scaled_placebo":
                factors = self._own_noise.factors(scheme, self.targets, request.n_jobs)
                return factors * self._drawn("placebo")
            quick = self.solution.placebo_effects(scheme, self.targets)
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
        """One target's effect without each cluster. Those that cannot move it need no refit."""
        target, request = self.targets[at], self.request
        scheme = Jackknife(self.solution.panel, request.replications, request.seed)
        moving = self.solution.clusters_behind(target).tolist()
        new = [each for each in moving if each not in self._without]
        self._without.update(zip(new, self._refits("jackknife", scheme, new), strict=True))
        effects = np.full(scheme.size, self.solution.effect(target))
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
        note = f"{failed} of {len(every)} {name} refits failed" if failed else ""
        if len(draws) < 2 or failed > (0 if name == "jackknife" else len(every) / 5):
            raise PanelError(note or "it has fewer than two draws")
        note = note and f"{note} and are left out."
        if name == "jackknife":
            return Inference(name, float(draws.std() * (len(draws) - 1) ** 0.5), draws)
        result = Inference(name, float(draws.std(ddof=1)), draws, note=note)
        if name not in PLACEBOS:
            return result
        is_scaled = name == "scaled_placebo"
        if is_scaled and draws.std() < np.nanstd(self._drawn("placebo")[:, at]) / 2:
            caution = (
                "Rescaling more than halves the standard error. A unit with a smooth past may "
                "drift as far as the others, so the interval may be far too narrow."
            )
            result = replace(result, note=f"{note} {caution}".strip())
        effect = self.solution.effect(self.targets[at])
        tie = 1e-12 * float(np.abs(draws).max())

        def rank(beyond: np.ndarray) -> float:
            return (1 + int(beyond.sum())) / (1 + len(draws))

        return replace(
            result,
            p_left=rank(draws <= effect + tie),
            p_right=rank(draws >= effect - tie),
            p_absolute=rank(np.abs(draws) >= abs(effect) - tie),
        )
