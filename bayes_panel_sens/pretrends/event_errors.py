"""An event study's effects with their covariance, by a formula or from refits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._utils.parallel import run_tasks
from ..errors import PanelError
from ..estimators.fit import Fit
from ..inference.estimands import OVERALL, Estimand
from ..inference.own_noise import OwnNoise
from ..inference.resampling import SCHEMES, Placebos, Scheme
from ..inference.sizes import unit_noise
from ..inference.solution import Estimates
from ..inference.standard_errors import Estimation, Request
from ..inference.support import FEW_EFFECTIVE, Side, Support, t_degrees_of_freedom
from ..options import PLACEBOS
from ..panel.core import Panel
from .event_times import EventTimes

# The joint test of effects before adoption, and the degrees of freedom of an event study.


_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Carriers:
    """How the clusters share each effect's variance, under a few models of the noise.

    Both arrays are models x effects x clusters. ``raised`` allows for the freedom that centring
    takes from each side of the comparison. Counts are those of the least favourable model.
    """

    parts: np.ndarray
    raised: np.ndarray

    @classmethod
    def of(
        cls, panel: Panel, estimates: Estimates, with_later: bool, noise: np.ndarray | None = None
    ) -> Carriers:
        """A unit's variance is inverse to its weight. Given ``noise``, it may be that instead."""
        shares, loads = estimates.shares, estimates.loads
        assert shares is not None
        if loads is None:
            others = _comparison_squares(panel, estimates.times, shares, with_later)
            sides = np.array([[shares**2, each] for each in others]) / panel.weight_by_unit
        else:
            sides = np.array([[loads * (shares > 0), loads * (shares == 0)]])
        if noise is not None:
            sides = np.concatenate([sides, sides * noise * panel.weight_by_unit])
        if panel.clusters is not None:
            sides = np.apply_along_axis(partial(np.bincount, panel.cluster_codes), -1, sides)
        sides /= sides.sum(axis=(1, 3), keepdims=True)
        leverage = sides / np.maximum(sides.sum(axis=3, keepdims=True), 1e-300)
        return cls(sides.sum(axis=1), np.sum(sides / np.maximum(1 - leverage, 0.01), axis=1))

    @property
    def freedom(self) -> np.ndarray:
        """Satterthwaite's degrees of freedom of each effect. For two plain groups, Welch's."""
        return 1 / np.sum(self.parts * self.raised, axis=2).max(axis=0)

    @property
    def kept(self) -> np.ndarray:
        """The share of each variance that a clustered formula keeps after centring."""
        return np.sum(self.parts**2 / np.maximum(self.raised, 1e-300), axis=2).min(axis=0)

    def joint_freedom(self, rows: np.ndarray) -> float:
        """That of the Wishart matrix whose inverse has the mean of these effects' covariance's.

        The mean solves a fixed point from random-matrix theory, which is exact for a Wishart.
        """
        parts, raised = self.parts[:, rows], self.raised[:, rows]
        inverse = np.ones((*parts.shape[:2], 1))
        for _ in range(_MOST_ROUNDS):
            own, before = raised * inverse, inverse
            leverage = own + own.sum(axis=1, keepdims=True)
            inverse = 1 / np.sum(parts / (1 + leverage), axis=2, keepdims=True)
            if np.allclose(inverse, before, rtol=1e-10, atol=0):
                break
        mean = float(inverse.mean(axis=1).max())
        return (len(rows) + 1) * mean / (mean - 1)


def _comparison_squares(
    panel: Panel, times: np.ndarray, shares: np.ndarray, with_later: bool
) -> list[np.ndarray]:
    """Times x units: the squared shares of the comparison units.

    A unit serves several cohorts, each in another period. The first array takes its noise in those
    as one, and the second as independent.
    """
    sums, squares = np.zeros((2, *shares.shape))
    weights = (panel.observed & ~panel.since_adoption).T * panel.weight_by_cell.T
    for start in panel.cohort_starts.tolist():
        of_cohort = shares[:, panel.adoption == start].sum(axis=1)
        rows = np.flatnonzero(of_cohort)
        eligible = panel.adoption > start if with_later else ~panel.ever_treated
        pool = weights[start + times[rows]] * eligible
        pool *= (of_cohort[rows] / np.maximum(pool.sum(axis=1), 1e-300))[:, None]
        sums[rows] += pool
        squares[rows] += pool**2
    return [sums**2, squares]


def hotelling(effects: np.ndarray, covariance: np.ndarray, freedom: float) -> float | None:
    """The p-value that all effects are zero; None if they have no variance."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    rank = int(kept.sum())
    if not rank:
        return None
    wald = float(np.sum((effects @ vectors[:, kept]) ** 2 / values[kept]))
    spare = freedom - rank + 1
    return float(special.fdtrc(rank, spare, wald * spare / (rank * freedom)))


# An event study's effects with their covariance, by a formula or from refits.


#: These give no covariance between effects, so the design chooses another method.
_CHOSEN_ANEW = ("auto", "given", "iid")
#: Noise is unequal if, counted by their variances, the units are worth under this share of them.
_UNEQUAL = 0.5
#: So many donors support a test of one effect, however unequal they are.
_LEAST_DONORS = 3


class EventErrors:
    """``own`` and ``rebased`` effects, and ``factors``: a row for each effect of one and then the
    other, whose inner products are their covariances. A row is NaN if too many refits fail.
    """

    def __init__(self, fit: Fit, panel: Panel, se: str | None) -> None:
        self._fit, self._panel = fit, panel
        self._support = Support.of(fit.solution, OVERALL)
        self._request, self._takes_t = _request(fit, self._support, se)
        self.method = self._request.se
        splitting = EventTimes(fit)
        whole = splitting.on(fit.solver, detailed=True, scored=self.method == "analytic")
        self.own, self.rebased = whole
        self._with_later = splitting.with_later
        self._carriers = Carriers.of(panel, self.own, self._with_later)
        factors = np.full((len(self.own.times) + len(self.rebased.times), 1), np.nan)
        if self.method == "analytic":
            scores = [row for each in whole if each.scores is not None for row in each.scores]
            codes = panel.cluster_codes
            factors = np.array([np.bincount(codes, row) for row in scores])
        elif self.method != "none":
            factors = _resampled(fit, splitting, whole, self._request)
        has_noise = panel.without_dust(np.linalg.norm(factors, axis=1)) != 0
        self.factors = factors * has_noise[:, None]

    @property
    def units(self) -> np.ndarray:
        """The number of treated units behind each of ``own``."""
        assert self.own.shares is not None
        return np.count_nonzero(self.own.shares, axis=1)

    @property
    def notes(self) -> list[str]:
        caution = self._support.caution(self.method, self._fit.solution)
        return [caution] if caution else []

    @property
    def freedom(self) -> np.ndarray:
        """The degrees of freedom of each interval of ``own``; NaN for the normal quantile."""
        counts = self._carriers.freedom
        if self.method in PLACEBOS:
            counts[:] = self._support.freedom(self.method, self._request.replications)
        chosen = [
            t_degrees_of_freedom(self.method, each) if self._takes_t else None for each in counts
        ]
        return np.array(chosen, dtype=float)

    def joint_test(self, wanted: np.ndarray) -> tuple[float | None, tuple[int, ...]]:
        """Hotelling's test on the latest of these effects, as many as the clusters can support.

        Returns its p-value and their event times.
        """
        factors, draws = self.factors[: len(wanted)], self._request.replications - 1
        rows = np.flatnonzero(wanted & (np.linalg.norm(factors, axis=1) > 0))[::-1]
        is_placebo, (carriers, donors) = self.method in PLACEBOS, self._behind_the_test()
        is_random = self.method == "bootstrap" or (is_placebo and self._support.adopters > 1)
        # The clusters behind the thinnest effect must show how it moves with all the others.
        most = 2 / 3 * np.minimum.accumulate(self._carriers.freedom[rows])
        by_noise = 2 / 3 * np.minimum.accumulate(carriers.freedom[rows])
        most = np.minimum(most, np.maximum(by_noise, 1))
        most = np.minimum(donors / 2 if is_placebo else most, draws / 2 if is_random else np.inf)
        rows = np.sort(rows[np.arange(1, len(rows) + 1) <= most + 1e-9])
        if not len(rows):
            return None, ()
        freedom = donors if is_placebo else carriers.joint_freedom(rows)
        if is_random:
            freedom = max(1 / (1 / freedom + 1 / draws), len(rows))
        factors = factors[rows]
        if self.method in ("analytic", "bootstrap"):
            factors = factors / np.sqrt(self._carriers.kept[rows, None])
        p = hotelling(self.own.effects[rows], factors @ factors.T, freedom)
        return p, tuple(self.own.times[rows].tolist())

    def _behind_the_test(self) -> tuple[Carriers, float]:
        """The clusters that carry the effects, and the degrees of freedom of the donors.

        If a few noisy units rule the covariance, the others show little of how effects move
        together, and a test that counted them in full would reject far too often.
        """
        fit, panel, donors = self._fit, self._panel, self._support.donors
        noise = unit_noise(panel, fit.adjusted if fit.kind.removes_covariates else ())
        everyone = Side.of(noise, None)
        if everyone.effective >= _UNEQUAL * everyone.count:
            return self._carriers, donors - 1
        carriers = Carriers.of(panel, self.own, self._with_later, noise)
        of_donors = Side.of(noise * ~panel.ever_treated, None)
        in_effect = donors * of_donors.effective / max(of_donors.count, 1)
        return carriers, max(in_effect, min(donors, _LEAST_DONORS)) - 1


def _best_method(fit: Fit, support: Support) -> str:
    return next(iter(support.candidates(fit.solution)), "none")


def default_method(fit: Fit) -> str:
    """That of the standard errors of a fit's event study. Placebos may yet be rescaled."""
    if fit.inference.method not in _CHOSEN_ANEW:
        return fit.inference.method
    return _best_method(fit, Support.of(fit.solution, OVERALL))


def default_scheme(fit: Fit) -> Scheme | None:
    """The panels behind them; None if they need none."""
    if (method := default_method(fit)) not in SCHEMES:
        return None
    return SCHEMES[method](fit.panel, fit.request.replications, fit.request.seed)


def are_thin(units: np.ndarray, method: str) -> np.ndarray:
    """Which of some effects have few treated units behind them, where others have more."""
    borrows_noise = method in (*PLACEBOS, "none")  # placebos take that of the controls
    return (units < min(FEW_EFFECTIVE, units.max())) & (not borrows_noise)


def _request(fit: Fit, support: Support, se: str | None) -> tuple[Request, bool]:
    """One method for every effect, the fit's unless one is asked for; and whether t may be used."""
    method = Request.checked(se, 2, 0, None).se if se else fit.inference.method
    is_papers = method == "placebo" and (se is not None or fit.inference.df is None)
    if method in _CHOSEN_ANEW:
        method = _best_method(fit, support)
        if method == "placebo":  # the default may rescale them
            estimation = Estimation(fit.solver, [OVERALL], replace(fit.request, se="auto"))
            method = estimation.infer(0, fit.cell_weights, False).method
    if method == "analytic" and method not in fit.solution.formulas:
        raise PanelError(f"se='analytic' is not possible: {fit.estimator} has no such formula.")
    return replace(fit.request, se=method), not is_papers


def _one_draw(
    splitting: EventTimes, scheme: Scheme, times: Sequence[list[int]], draw: int
) -> np.ndarray:
    """Both sets of effects on one resampled panel, with NaN where there is none."""
    try:
        drawn = splitting.on_draw(scheme, draw)
    except PanelError:
        return np.full(sum(map(len, times)), np.nan)
    effects = []
    for wanted, got in zip(times, drawn, strict=True):
        by_time = dict(zip(got.times.tolist(), got.effects.tolist(), strict=True))
        effects += [by_time.get(time, np.nan) for time in wanted]
    return np.array(effects)


def _resampled(
    fit: Fit, splitting: EventTimes, whole: Sequence[Estimates], request: Request
) -> np.ndarray:
    scheme = SCHEMES[request.se](fit.panel, request.replications, request.seed)
    times = [each.times.tolist() for each in whole]
    task = partial(_one_draw, splitting, scheme, times)
    draws = np.array(
        run_tasks(task, range(scheme.size), label="event study", n_jobs=request.n_jobs)
    )
    if request.se == "scaled_placebo":
        assert isinstance(scheme, Placebos)
        targets = [Estimand(event_time=time) for each in times for time in each]
        try:
            draws *= OwnNoise(fit.solver).factors(scheme, targets, request.n_jobs)
        except PanelError as error:
            raise PanelError(f"se='scaled_placebo' is not possible: {error}.") from None
    masked = np.ma.masked_invalid(draws.T)
    counts, centred = masked.count(axis=1), (masked - masked.mean(axis=1)[:, None]).filled(0.0)
    if request.se == "jackknife":
        factors = np.where(counts == len(draws), (len(draws) - 1) / len(draws), np.nan)
    else:
        factors = np.where(
            counts >= max(0.8 * len(draws), 2), 1 / np.maximum(counts - 1, 1), np.nan
        )
    return centred * np.sqrt(factors)[:, None]
