"""Any estimator's effects by event time, before adoption too, and their sampling error.

``EventErrors`` has both. Its parts follow in the order of its steps: the method, the effects, their
covariance from the estimator's formula or from refits, and the joint pre-trend test.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from .._utils.parallel import run_tasks
from ..errors import PanelError, counted
from ..estimators.fit import Fit
from ..inference.estimands import OVERALL, Estimand
from ..inference.own_noise import OwnNoise
from ..inference.resampling import SCHEMES, Placebos, Scheme
from ..inference.sizes import unit_noise
from ..inference.solution import CellSolution, Estimates, Solution
from ..inference.solver import Solver
from ..inference.standard_errors import Estimation, Request
from ..inference.support import FEW_EFFECTIVE, MANY, Side, Support, t_degrees_of_freedom
from ..notes import Code, Note
from ..options import PLACEBOS, SeMethod
from ..panel.comparisons import with_comparison
from ..panel.core import Panel
from ..panel.sample import PreTreatment, event_time_note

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

ONE_BASELINE = (
    "A window= that starts before adoption, with balanced_window=True, gives them one baseline."
)


class EventErrors:
    """A fit's effects by event time, with their sampling error.

    ``own`` are the estimator's own effects, and ``rebased`` those measured from the last period
    before adoption. ``factors`` has a row for each of both in turn, NaN if too many refits fail,
    and ``factors @ factors.T`` is their covariance by ``method``.
    """

    def __init__(self, fit: Fit, panel: Panel, se: SeMethod | None) -> None:
        self._fit, self._panel = fit, panel
        self._support = Support.of(fit.solution, OVERALL)
        self._request, self._takes_t = _request(fit, self._support, se)
        self.method = self._request.se
        splitting = _EventTimes(fit)
        whole = splitting.on(fit.solver, detailed=True, scored=self.method == "analytic")
        self.own, self.rebased = whole
        self._with_later = splitting.with_later
        self._shares = _VarianceShares(panel, self.own, self._with_later)
        factors = np.full((len(self.own.times) + len(self.rebased.times), 1), np.nan)
        if self.method == "analytic":
            scores = [row for each in whole if each.scores is not None for row in each.scores]
            factors = np.array([np.bincount(panel.cluster_codes, row) for row in scores])
        elif self.method != "none":
            factors = _resampled(fit, splitting, whole, self._request)
        has_noise = panel.without_rounding(np.linalg.norm(factors, axis=1)) != 0
        self.factors = factors * has_noise[:, None]
        assert self.own.shares is not None
        #: The number of treated units behind each of ``own``.
        self.units = np.count_nonzero(self.own.shares, axis=1)
        caution = self._support.caution(self.method, fit.solution)
        self.notes = (*self.own.notes, caution) if caution else self.own.notes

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

        Returns its p-value and their event times. The docstring of ``event_study`` has the limits.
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
        shares = _VarianceShares(panel, self.own, self._with_later, noise)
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


# The effects


class _EventTimes:
    """How one fit is split by event time, on its own panel or on a resampled one."""

    def __init__(self, fit: Fit) -> None:
        self._fit, panel = fit, with_comparison(fit.panel)[0]
        is_refitted = fit.kind.splits and not fit.kind.pseudo_effects
        never = len(np.unique(panel.cluster_codes[~panel.ever_treated]))
        #: Whether later cohorts are comparisons. Refits need them only if few are never treated.
        self.with_later = fit.solution.compares_not_yet and (never < MANY or not is_refitted)
        names = fit.adjusted if is_refitted else ()
        self._dummies = [name for name in names if _marks_leads(panel, name)]

    def on(
        self, solver: Solver, detailed: bool = False, scored: bool = False
    ) -> tuple[Estimates, Estimates]:
        """The effects, and the same measured from each cohort's last period before adoption.

        ``detailed`` adds the treated units' shares of each effect, and ``scored`` their scores.
        """
        fit = self._fit
        given = fit.panel if solver is fit.solver else solver.panel
        panel = with_comparison(given)[0]
        solution = solver.solution if panel is given else solver.method(panel)
        if not isinstance(solution, CellSolution):
            estimates = solution.leads_and_lags(detailed)
            if estimates is None:
                raise PanelError(
                    f"{fit.estimator} gives one number, with no effects by event time inside it. "
                    "Use a built-in estimator."
                )
            return estimates, estimates
        sums, rebased = _Sums(panel, detailed, scored), _Sums(panel, detailed, scored)
        sums.add(solution)
        if fit.kind.pseudo_effects:
            estimates = sums.means()
            return estimates, estimates

        method = fit.solver.method
        if self._dummies:
            method = partial(method, adjust=[x for x in fit.adjusted if x not in self._dummies])
            solution = method(panel)
            assert isinstance(solution, CellSolution)
        if solution.gaps_are_contrasts:
            rebased.add(solution, bases=reference_periods(panel, solution.starts))
        # All pre-treatment periods but the first are held out, or only their later half if the
        # estimator needs the rest to learn weights or trends from.
        half = fit.kind.learns_weights or panel.trend is not None
        failures: list[str] = []
        has_late_entry = False
        for start in solution.panel.studied_starts.tolist():
            pre = PreTreatment(panel, start, self.with_later)
            # An imputed gap is too small in a period that the model was fitted on, so a refit
            # holds out the reference period before effects are measured from it.
            if not solution.gaps_are_contrasts and (anchored := _solved(method, pre.anchored, [])):
                rebased.add(anchored, start, pre.reference)
            if pre.reference <= pre.first:  # there is no period to hold out
                continue
            if held_out := _solved(method, partial(pre.held_out, half), failures):
                sums.add(held_out, start)
                rebased.add(held_out, start, pre.reference)
                has_late_entry |= len(held_out.starts) > 1
        notes = (*event_time_note(panel, self._dummies), *_refit_notes(failures, has_late_entry))
        return replace(sums.means(), notes=notes), rebased.means()

    def on_draw(self, scheme: Scheme, times: Sequence[list[int]], draw: int) -> np.ndarray:
        """Both sets of effects at their ``times`` on one resampled panel; NaN where it has none."""
        try:
            drawn = self.on(self._fit.solver.on_draw(scheme, draw))
        except PanelError:
            return np.full(sum(map(len, times)), np.nan)
        effects = []
        for wanted, got in zip(times, drawn, strict=True):
            by_time = dict(zip(got.times.tolist(), got.effects.tolist(), strict=True))
            effects += [by_time.get(time, np.nan) for time in wanted]
        return np.array(effects)


def reference_periods(panel: Panel, starts: np.ndarray) -> np.ndarray:
    """The position of each of these cohorts' last observed period before adoption."""
    return np.array([PreTreatment(panel, start).reference for start in starts.tolist()])


def _refit_notes(failures: list[str], has_late_entry: bool) -> list[Note]:
    notes = []
    if failures:
        text = (
            f"There are no effects before adoption for {counted(len(failures), 'cohort')}: the "
            f"refit without those periods failed. The first failure: {failures[0]}"
        )
        note = Note(Code.EVENT_TIMES_OMITTED, text, cohorts=len(failures), reason=failures[0])
        notes.append(note)
    if has_late_entry:
        text = (
            "Units that enter late have a later baseline, so a steady trend can show a break "
            "before adoption. study.rebased measures all units from the last period before it. "
            f"{ONE_BASELINE}"
        )
        notes.append(Note(Code.EVENT_TIME_REFERENCE, text))
    return notes


def _marks_leads(panel: Panel, name: str) -> bool:
    """Whether a covariate is a dummy for some event times before adoption."""
    leads = np.maximum(panel.adoption[:, None] - np.arange(panel.shape[1]), 0)
    leads = (leads * panel.ever_treated[:, None])[panel.observed]
    values, by_lead = panel.covariates[name][panel.observed], np.zeros(panel.shape[1])
    by_lead[leads] = values
    return np.array_equal(by_lead[leads], values) and len(np.unique(values)) == 2


def _solved(
    method: Callable[[Panel], Solution], make: Callable[[], Panel], failures: list[str]
) -> CellSolution | None:
    """None if there is no such panel or it cannot be fitted, with the reason in ``failures``."""
    try:
        solution = method(make())
    except PanelError as error:
        failures.append(str(error))
        return None
    assert isinstance(solution, CellSolution)
    return solution


class _Sums:
    """Cohort and period effects, gathered by event time and weighted by their units."""

    def __init__(self, panel: Panel, detailed: bool, scored: bool) -> None:
        # Event times can be negative, so the arrays hold event time t at position t + offset.
        self._panel, self._offset = panel, panel.shape[1]
        self._mass, self._effects = np.zeros((2, 2 * panel.shape[1]))
        shape = 2 * panel.shape[1], panel.shape[0]
        self._unit_weights = np.zeros(shape) if detailed else None
        self._scores = np.zeros(shape) if scored else None
        #: The times whose scores are not centred yet, which ``means`` does across cohorts.
        self._is_raw = np.zeros(len(self._mass), dtype=bool)

    def add(
        self,
        solution: CellSolution,
        start: int | None = None,
        bases: np.ndarray | int | None = None,
    ) -> None:
        """A solution on the panel, or a refit for the one cohort that really adopts at ``start``.

        With ``bases``, each cohort's gap in that period of the panel is taken off.
        """
        part, mass, effects = solution.panel, solution.mass.copy(), solution.table
        cohorts, columns = np.arange(len(mass)), self._panel.columns_of(part)
        starts = columns[solution.starts] if start is None else np.full(len(mass), start)
        if bases is not None:
            places = np.minimum(np.searchsorted(columns, bases), len(columns) - 1)
            # A cohort with no gap in its base period drops out, and so does that period itself.
            mass[(columns[places] != bases) | np.isnan(effects[cohorts, places])] = 0.0
            mass[cohorts, places] = 0.0
            effects = effects - effects[cohorts, places][:, None]
        at = columns - starts[:, None] + self._offset
        used, size = mass > 0, len(self._mass)
        self._mass += np.bincount(at[used], mass[used], size)
        self._effects += np.bincount(at[used], mass[used] * effects[used], size)
        if self._unit_weights is None:
            return
        rows = self._panel.rows_of(part)
        units, periods = np.nonzero(solution.cells_used())
        cells = part.cohort_of_unit[units], periods
        weights = part.weight_by_cell[units, periods] * used[cells]
        self._unit_weights[at[cells], rows[units]] += weights
        if self._scores is None:
            return
        # A cohort of a few units, centred on itself, would lose much of its variance.
        is_raw = start is not None and solution.centres_cohorts
        scores = solution.raw_scores if is_raw else solution.scores
        for time in np.unique(at[used]).tolist():
            shares = mass * (at == time)
            total = shares.sum()
            shares /= total
            if bases is not None:
                shares[cohorts, places] -= shares.sum(axis=1)
            self._scores[time, rows] += total * scores(shares)
            self._is_raw[time] = is_raw

    def means(self) -> Estimates:
        """The mean effect at each event time that has any."""
        seen = np.flatnonzero(self._mass)
        mass, shares, scores = self._mass[seen], None, None
        effects = self._effects[seen] / mass
        if self._unit_weights is not None:
            shares = self._unit_weights[seen] / self._unit_weights[seen].sum(axis=1, keepdims=True)
            if self._scores is not None:
                scores = self._scores[seen] / mass[:, None]
                scores -= shares * (effects * self._is_raw[seen])[:, None]
        return Estimates(seen - self._offset, effects, shares, scores)


# Covariances from refits


def _resampled(
    fit: Fit, splitting: _EventTimes, whole: Sequence[Estimates], request: Request
) -> np.ndarray:
    """``EventErrors.factors``: each effect's draws, centred and scaled."""
    scheme = SCHEMES[request.se](fit.panel, request.replications, request.seed)
    times = [each.times.tolist() for each in whole]
    task = partial(splitting.on_draw, scheme, times)
    results = run_tasks(task, range(scheme.size), label="event study", n_jobs=request.n_jobs)
    draws = np.array(results)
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


class _VarianceShares:
    """Each cluster's share of each effect's variance, under a few working models of the noise.

    Both arrays are models x effects x clusters. ``inflated`` has each share over one minus the
    cluster's leverage, to allow for centring each side of the comparison on its own mean. Every
    result is that of the least favourable model.
    """

    def __init__(
        self, panel: Panel, estimates: Estimates, with_later: bool, noise: np.ndarray | None = None
    ) -> None:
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
        self.shares = sides.sum(axis=1)
        self.inflated = np.sum(sides / np.maximum(1 - leverage, 0.01), axis=1)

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
