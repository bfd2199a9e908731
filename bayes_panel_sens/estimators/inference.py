"""Standard errors, written once on top of an estimator's ability to refit itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..errors import PanelError, check_choice, check_count, counted
from ..panel.core import Panel
from ..parallel import check_jobs, run_tasks
from .resampling import SCHEMES, Scheme
from .solution import OVERALL, Solution, Target

Method = Callable[[Panel], Solution]

_METHODS = ("auto", "placebo", "jackknife", "bootstrap", "analytic", "iid", "none")
#: Clusters needed on each side before a clustered formula is the default.
MANY_CLUSTERS = 20
#: Above this many clusters, a bootstrap is the default in place of a jackknife.
MOST_JACKKNIFED = 500


@dataclass(frozen=True)
class Request:
    """How the user asked for the standard error."""

    se: str = "auto"
    replications: int = 200
    seed: int = 0
    n_jobs: int | None = None

    @classmethod
    def checked(cls, se: str, replications: int, seed: int | None, n_jobs: int | None) -> Request:
        se = "analytic" if se in ("cluster", "clustered") else se
        check_choice("se", se, _METHODS)
        check_count("replications", replications, 2)
        check_jobs(n_jobs)
        return cls(se, int(replications), checked_seed(seed), n_jobs)


def checked_seed(seed: int | None) -> int:
    """The seed; for None a fresh one, so that a result can always say which it used."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    check_count("seed", seed, 0)
    return int(seed)


@dataclass(frozen=True, eq=False)
class Inference:
    """A standard error and how it came about.

    Attributes
    ----------
    method : str
        ``"placebo"``, ``"jackknife"``, ``"bootstrap"``, ``"analytic"``, ``"iid"``, ``"given"``
        or ``"none"``.
    se : float or None
    draws : ndarray
        The refitted effects, for the methods that refit.
    p_left, p_right, p_absolute : float or None
        Placebo ranks, counting the real assignment as one more draw.
    note : str
        Why there is no standard error, or what to know about it.
    """

    method: str
    se: float | None = None
    draws: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    p_left: float | None = None
    p_right: float | None = None
    p_absolute: float | None = None
    note: str = ""


@dataclass(frozen=True)
class _Counts:
    """Clusters: with cells in the target, with any treated unit, and with none."""

    target: int
    treated: int
    controls: int
    cohorts: int

    @classmethod
    def of(cls, panel: Panel, target: Target) -> _Counts:
        starts, codes = panel._starts(), panel._cluster_codes()
        chosen = starts[target.selects(panel, starts).any(axis=1)]
        rows = panel.ever_treated if target == OVERALL else np.isin(panel.adoption, chosen)
        inside, treated = (
            int(np.count_nonzero(np.bincount(codes[each]))) for each in (rows, panel.ever_treated)
        )
        return cls(inside, treated, int(codes.max()) + 1 - treated, len(chosen))


def _candidates(solution: Solution, counts: _Counts) -> list[str]:
    """The methods that suit this design, best first."""
    panel, found = solution.panel, []
    codes = panel._cluster_codes()
    comparing = int(np.count_nonzero(np.bincount(codes[panel.adoption == panel.adoption.max()])))
    small_cohorts = solution.centres_cohorts and counts.cohorts > counts.target / 4
    many = min(counts.target, comparing) >= MANY_CLUSTERS
    if "analytic" in solution.formulas and many and not small_cohorts:
        found.append("analytic")
    if not solution.portable:
        return found
    # Placebos use up controls, which inflates their variance when few are spare.
    spare = counts.controls - counts.treated
    inflation = (1 / counts.target + 1 / max(spare, 1)) / (
        1 / counts.target + 1 / max(counts.controls, 1)
    )
    if spare >= 2 and (counts.target == 1 or inflation <= 1.15):
        found.append("placebo")
    if counts.target > 1 and comparing > 1:
        few = counts.treated + counts.controls <= MOST_JACKKNIFED
        found += ["jackknife", "bootstrap"] if few else ["bootstrap"]
    elif counts.target > 1 and len(panel._starts()) > 2:
        found.append("bootstrap")
    return found


def _refit(method: Method, scheme: Scheme, targets: Sequence[Target], draw: int) -> list[float]:
    """The targets' effects on one resampled panel; NaN where one cannot be computed."""
    effects = [np.nan] * len(targets)
    try:
        solution = method(scheme.panel(draw))
    except PanelError:
        return effects
    for at, target in enumerate(targets):
        try:
            effects[at] = solution.effect(target)
        except PanelError:
            continue
    return effects


class Estimation:
    """Standard errors for several targets of one solution, which share their refits."""

    def __init__(
        self, solution: Solution, method: Method, targets: Sequence[Target], request: Request
    ) -> None:
        self.solution, self.method, self.targets, self.request = solution, method, targets, request
        self._draws: dict[str, np.ndarray] = {}

    def infer(self, at: int, weights: Callable[[], np.ndarray], strict: bool) -> Inference:
        """Inference for one target. With ``strict``, an infeasible explicit method is an error."""
        asked = self.request.se
        if asked == "none":
            return Inference("none")
        counts = _Counts.of(self.solution.panel, self.targets[at])
        reasons = []
        for name in _candidates(self.solution, counts) if asked == "auto" else [asked]:
            try:
                return self._by(name, at, counts, weights)
            except PanelError as error:
                reasons.append(f"se={name!r} is not possible: {error}.")
        if asked != "auto" and strict:
            raise PanelError(f"{reasons[0]} Choose another method, or se='auto' or 'none'.")
        kind = "unit" if self.solution.panel.clusters is None else "cluster"
        why = " ".join(reasons) or (
            f"With {counted(counts.target, 'treated ' + kind)} and "
            f"{counted(counts.controls, 'never-treated ' + kind)}, there are too few controls "
            "for placebos and too few on one side to resample."
        )
        return Inference("none", note=f"No standard error. {why}")

    def _by(
        self, name: str, at: int, counts: _Counts, weights: Callable[[], np.ndarray]
    ) -> Inference:
        target = self.targets[at]
        if name in SCHEMES:
            if name == "jackknife" and counts.target == 1:
                raise PanelError("leaving out the one treated unit or cluster leaves no effect")
            result = self._resampled(name, at)
        elif name in self.solution.formulas:
            if counts.treated + counts.controls < 2:
                raise PanelError("there is only one cluster")
            result = Inference(name, self.solution.variance(target, name, weights()) ** 0.5)
        else:
            raise PanelError("this estimator has no such formula")
        outcome = self.solution.panel.outcome
        size = abs(outcome.flat[self.solution.panel.observed.argmax()])
        if not (result.se or 0.0) > 1e-14 * (size + abs(self.solution.effect(target))):
            raise PanelError("the outcome has no noise that it can measure")
        if name in ("analytic", "bootstrap") and counts.target < 5:
            caution = (
                f"With treatment in only {counted(counts.target, 'cluster')}, the {name} "
                "standard error is likely far too small. Prefer se='placebo'."
            )
            return replace(result, note=f"{result.note} {caution}".strip())
        return result

    def _resampled(self, name: str, at: int) -> Inference:
        request = self.request
        if name not in self._draws:
            scheme = SCHEMES[name](self.solution.panel, request.replications, request.seed)
            task = partial(_refit, self.method, scheme, self.targets)
            found = run_tasks(task, range(scheme.size), label=name, n_jobs=request.n_jobs)
            self._draws[name] = np.array(found)
        every = self._draws[name][:, at]
        draws = every[~np.isnan(every)]
        failed = len(every) - len(draws)
        note = f"{failed} of {len(every)} {name} refits failed" if failed else ""
        if len(draws) < 2 or failed > (0 if name == "jackknife" else len(every) / 5):
            raise PanelError(note or "it has fewer than two draws")
        note = note and f"{note} and are left out."
        if name == "jackknife":
            return Inference(name, float(draws.std() * (len(draws) - 1) ** 0.5), draws)
        result = Inference(name, float(draws.std(ddof=1)), draws, note=note)
        if name == "bootstrap":
            return result
        effect = self.solution.effect(self.targets[at])
        tie = 1e-12 * float(np.abs(draws).max())
        left, right, absolute = (
            (1 + int(beyond.sum())) / (1 + len(draws))
            for beyond in (
                draws <= effect + tie, draws >= effect - tie, np.abs(draws) >= abs(effect) - tie
            )
        )  # fmt: skip
        return replace(result, p_left=left, p_right=right, p_absolute=absolute)
