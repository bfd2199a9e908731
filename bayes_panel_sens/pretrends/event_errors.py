"""An event study's sampling error: covariances, degrees of freedom and the joint pre-trend test.

The covariances come from the estimator's formula, or from refits on resampled panels.
"""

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
from ..notes import Note
from ..options import PLACEBOS, SeMethod
from ..panel.core import Panel
from .event_times import EventTimes

#: These give no covariance between effects, so the design chooses another method.
_CHOSEN_ANEW = ("auto", "given", "iid")
#: Noise is unequal if the units' effective number, by their variances, is under this share of them.
_UNEQUAL = 0.5
#: So many donors support a test of one effect, however unequal their noise.
_LEAST_DONORS = 3
#: An effect has no standard error unless this share of the random draws could estimate it.
_LEAST_FITTED = 0.8
#: The limit on the iterations of ``_VarianceShares.joint_df``.
_MOST_ROUNDS = 100


class EventErrors:
    """A fit's effects by event time, with their sampling error.

    Attributes
    ----------
    own, rebased : Estimates
        The estimator's own effects, and those measured from the last period before adoption.
    factors : ndarray
        A row for each effect of ``own`` and then of ``rebased``, such that ``factors @ factors.T``
        is their covariance. A row is NaN if too many refits fail.
    method : str
        That of the standard errors.
    """

    def __init__(self, fit: Fit, panel: Panel, se: SeMethod | None) -> None:
        self._fit, self._panel = fit, panel
        self._support = Support.of(fit.solution, OVERALL)
        self._request, self._takes_t = _request(fit, self._support, se)
        self.method = self._request.se
        splitting = EventTimes(fit)
        whole = splitting.on(fit.solver, detailed=True, scored=self.method == "analytic")
        self.own, self.rebased = whole
        self._with_later = splitting.with_later
        self._shares = _VarianceShares.of(panel, self.own, self._with_later)
        factors = np.full((len(self.own.times) + len(self.rebased.times), 1), np.nan)
        if self.method == "analytic":
            scores = [row for each in whole if each.scores is not None for row in each.scores]
            codes = panel.cluster_codes
            factors = np.array([np.bincount(codes, row) for row in scores])
        elif self.method != "none":
            factors = _resampled(fit, splitting, whole, self._request)
        has_noise = panel.without_rounding(np.linalg.norm(factors, axis=1)) != 0
        self.factors = factors * has_noise[:, None]

    @property
    def units(self) -> np.ndarray:
        """The number of treated units behind each of ``own``."""
        assert self.own.shares is not None
        return np.count_nonzero(self.own.shares, axis=1)

    @property
    def notes(self) -> list[Note]:
        """What to know before trusting the method on this design."""
        caution = self._support.caution(self.method, self._fit.solution)
        return [caution] if caution else []

    @property
    def df(self) -> np.ndarray:
        """The degrees of freedom of each interval of ``own``; NaN for the normal quantile."""
        df = self._shares.df
        if self.method in PLACEBOS:
            df[:] = self._support.degrees_of_freedom(self.method, self._request.replications)
        chosen = [t_degrees_of_freedom(self.method, each) if self._takes_t else None for each in df]
        return np.array(chosen, dtype=float)

    def joint_test(self, wanted: np.ndarray) -> tuple[float | None, tuple[int, ...]]:
        """Hotelling's test on the latest of these effects, as many as the clusters can support.

        Returns its p-value and their event times. The limits are in docs/backtests.md.
        """
        factors, draws_df = self.factors[: len(wanted)], self._request.replications - 1
        latest_first = np.flatnonzero(wanted & (np.linalg.norm(factors, axis=1) > 0))[::-1]
        shares, donors_df = self._allowing_for_unequal_noise()
        is_placebo = self.method in PLACEBOS
        is_random = self.method == "bootstrap" or (is_placebo and self._support.adopters > 1)
        if is_placebo:
            most = np.full(len(latest_first), donors_df / 2)
        else:
            by_noise = np.maximum(shares.most_tested(latest_first), 1)
            most = np.minimum(self._shares.most_tested(latest_first), by_noise)
        if is_random:
            most = np.minimum(most, draws_df / 2)
        rows = np.sort(latest_first[np.arange(1, len(latest_first) + 1) <= most + 1e-9])
        if not len(rows):
            return None, ()
        df = donors_df if is_placebo else shares.joint_df(rows)
        if is_random:  # a finite number of draws adds its own error to the covariance
            df = max(1 / (1 / df + 1 / draws_df), len(rows))
        factors = factors[rows]
        if self.method in ("analytic", "bootstrap"):
            factors = factors / np.sqrt(self._shares.retained[rows, None])
        p = _hotelling_p(self.own.effects[rows], factors @ factors.T, df)
        return p, tuple(self.own.times[rows].tolist())

    def _allowing_for_unequal_noise(self) -> tuple[_VarianceShares, float]:
        """The clusters' shares of the variances, and the degrees of freedom of the donors.

        If a few noisy units dominate the covariance, the others show little of how effects move
        together, and a test that counted them in full would reject far too often.
        """
        fit, panel, donors = self._fit, self._panel, self._support.donors
        noise = unit_noise(panel, fit.adjusted if fit.kind.removes_covariates else ())
        everyone = Side.of(noise, None)
        if everyone.effective >= _UNEQUAL * everyone.count:
            return self._shares, donors - 1
        shares = _VarianceShares.of(panel, self.own, self._with_later, noise)
        of_donors = Side.of(noise * ~panel.ever_treated, None)
        effective = donors * of_donors.effective / max(of_donors.count, 1)
        return shares, max(effective, min(donors, _LEAST_DONORS)) - 1


# Choosing the method


def _best_method(fit: Fit, support: Support) -> str:
    return next(iter(support.candidates(fit.solution)), "none")


def default_method(fit: Fit) -> str:
    """The method that a fit's event study takes, short of deciding whether to rescale placebos."""
    if fit.inference.method not in _CHOSEN_ANEW:
        return fit.inference.method
    return _best_method(fit, Support.of(fit.solution, OVERALL))


def default_scheme(fit: Fit) -> Scheme | None:
    """The resampled panels of that method; None if it needs no refits."""
    if (method := default_method(fit)) not in SCHEMES:
        return None
    return SCHEMES[method](fit.panel, fit.request.replications, fit.request.seed)


def are_thin(units: np.ndarray, method: str) -> np.ndarray:
    """Which of some effects have few treated units behind them, where others have more."""
    # Placebos measure the noise on the controls, so few treated units do them no harm.
    uses_treated_noise = method not in (*PLACEBOS, "none")
    return (units < min(FEW_EFFECTIVE, units.max())) & uses_treated_noise


def _request(fit: Fit, support: Support, se: SeMethod | None) -> tuple[Request, bool]:
    """One method for every effect, the fit's unless one is asked for; and whether t may be used."""
    method = Request.checked(se, 2, 0, None).se if se else fit.inference.method
    # Placebos that the user chose are the paper's, whose interval takes the normal quantile.
    takes_normal = method == "placebo" and (se is not None or fit.inference.df is None)
    if method in _CHOSEN_ANEW:
        method = _best_method(fit, support)
        if method == "placebo":  # the default may rescale them
            estimation = Estimation(fit.solver, [OVERALL], replace(fit.request, se="auto"))
            method = estimation.infer(0, fit.cell_weights, False).method
    if method == "analytic" and method not in fit.solution.formulas:
        raise PanelError(f"se='analytic' is not possible: {fit.estimator} has no such formula.")
    return replace(fit.request, se=method), not takes_normal


# Covariances from refits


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
    """``EventErrors.factors``: each effect's draws, centred and scaled."""
    scheme = SCHEMES[request.se](fit.panel, request.replications, request.seed)
    times = [each.times.tolist() for each in whole]
    task = partial(_one_draw, splitting, scheme, times)
    draws = np.array(
        run_tasks(task, range(scheme.size), label="event study", n_jobs=request.n_jobs)
    )
    if request.se == "scaled_placebo":
        assert isinstance(scheme, Placebos)
        estimands = [Estimand(event_time=time) for each in times for time in each]
        try:
            draws *= OwnNoise(fit.solver).factors(scheme, estimands, request.n_jobs)
        except PanelError as error:
            raise PanelError(f"se='scaled_placebo' is not possible: {error}.") from None
    masked = np.ma.masked_invalid(draws.T)
    counts, centred = masked.count(axis=1), (masked - masked.mean(axis=1)[:, None]).filled(0.0)
    if request.se == "jackknife":
        scales = np.where(counts == len(draws), (len(draws) - 1) / len(draws), np.nan)
    else:
        are_enough = counts >= max(_LEAST_FITTED * len(draws), 2)
        scales = np.where(are_enough, 1 / np.maximum(counts - 1, 1), np.nan)
    return centred * np.sqrt(scales)[:, None]


# Degrees of freedom and the joint test


@dataclass(frozen=True, eq=False)
class _VarianceShares:
    """Each cluster's share of each effect's variance, under a few working models of the noise.

    Both arrays are models x effects x clusters. ``inflated`` has each share over one minus the
    cluster's leverage, to allow for centring each side of the comparison on its own mean. Every
    result is that of the least favourable model.
    """

    shares: np.ndarray
    inflated: np.ndarray

    @classmethod
    def of(
        cls,
        panel: Panel,
        estimates: Estimates,
        with_later: bool,
        noise: np.ndarray | None = None,
    ) -> _VarianceShares:
        """A unit's variance is inverse to its weight, or in further models is its ``noise``."""
        treated, variance_parts = estimates.shares, estimates.variance_parts
        assert treated is not None
        # ``sides`` is models x (treated, comparison) x effects x units.
        if variance_parts is None:
            others = _comparison_squares(panel, estimates.times, treated, with_later)
            sides = np.array([[treated**2, each] for each in others]) / panel.weight_by_unit
        else:
            sides = np.array([[variance_parts * (treated > 0), variance_parts * (treated == 0)]])
        if noise is not None:
            sides = np.concatenate([sides, sides * noise * panel.weight_by_unit])
        if panel.clusters is not None:
            sides = np.apply_along_axis(partial(np.bincount, panel.cluster_codes), -1, sides)
        sides /= sides.sum(axis=(1, 3), keepdims=True)
        leverage = sides / np.maximum(sides.sum(axis=3, keepdims=True), 1e-300)
        return cls(sides.sum(axis=1), np.sum(sides / np.maximum(1 - leverage, 0.01), axis=1))

    @property
    def df(self) -> np.ndarray:
        """Satterthwaite's degrees of freedom of each effect. For two plain groups, Welch's."""
        return 1 / np.sum(self.shares * self.inflated, axis=2).max(axis=0)

    @property
    def retained(self) -> np.ndarray:
        """The share of each variance that a clustered formula retains after centring."""
        return np.sum(self.shares**2 / np.maximum(self.inflated, 1e-300), axis=2).min(axis=0)

    def most_tested(self, rows: np.ndarray) -> np.ndarray:
        """The limit on a test's effects if it takes the first of these, the first two, and so on.

        The least supported effect sets the limit, since its clusters must show how it covaries
        with all the others.
        """
        return 2 / 3 * np.minimum.accumulate(self.df[rows])

    def joint_df(self, rows: np.ndarray) -> float:
        """The degrees of freedom of these effects' estimated covariance matrix.

        They are those of the Wishart matrix whose inverse has the same mean, which for ``p``
        effects is ``df / (df - p - 1)`` times the true inverse. That mean solves a fixed point from
        random-matrix theory, which is exact for a Wishart.
        """
        shares, inflated = self.shares[:, rows], self.inflated[:, rows]
        inverse = np.ones((*shares.shape[:2], 1))
        for _ in range(_MOST_ROUNDS):
            own, previous = inflated * inverse, inverse
            leverage = own + own.sum(axis=1, keepdims=True)
            inverse = 1 / np.sum(shares / (1 + leverage), axis=2, keepdims=True)
            if np.allclose(inverse, previous, rtol=1e-10, atol=0):
                break
        mean = float(inverse.mean(axis=1).max())
        return (len(rows) + 1) * mean / (mean - 1)


def _comparison_squares(
    panel: Panel, times: np.ndarray, treated_shares: np.ndarray, with_later: bool
) -> list[np.ndarray]:
    """Times x units: the squared weights of the comparison units, under two models.

    At one event time a unit serves several cohorts, each in another period. The first array takes
    its noise in those periods as perfectly correlated, and the second as independent.
    """
    sums, squares = np.zeros((2, *treated_shares.shape))
    weights = (panel.observed & ~panel.since_adoption).T * panel.weight_by_cell.T
    for start in panel.cohort_starts.tolist():
        of_cohort = treated_shares[:, panel.adoption == start].sum(axis=1)
        rows = np.flatnonzero(of_cohort)
        eligible = panel.adoption > start if with_later else ~panel.ever_treated
        comparison = weights[start + times[rows]] * eligible
        comparison *= (of_cohort[rows] / np.maximum(comparison.sum(axis=1), 1e-300))[:, None]
        sums[rows] += comparison
        squares[rows] += comparison**2
    return [sums**2, squares]


def _hotelling_p(effects: np.ndarray, covariance: np.ndarray, df: float) -> float | None:
    """The p-value of Hotelling's T² test that all effects are zero; None without any variance.

    For a covariance of rank ``p``, ``T² (df - p + 1) / (p df)`` is ``F(p, df - p + 1)``.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    rank = int(kept.sum())
    if not rank:
        return None
    t_squared = float(np.sum((effects @ vectors[:, kept]) ** 2 / values[kept]))
    denominator_df = df - rank + 1
    return float(special.fdtrc(rank, denominator_df, t_squared * denominator_df / (rank * df)))
