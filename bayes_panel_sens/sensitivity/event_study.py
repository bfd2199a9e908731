"""Effects before and after adoption, a pre-trend test, and the relative-magnitudes breakdown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..display import Result, number, p_text
from ..errors import PanelError, check_level, listing
from ..fitting.defaults import FEW_EFFECTIVE, Support
from ..fitting.event_times import by_event_time, references
from ..fitting.fit import Fit, check_fit
from ..fitting.inference import Request
from ..fitting.prepare import with_comparison
from ..fitting.resampling import SCHEMES, Scheme
from ..fitting.solution import OVERALL, Estimates
from ..panel.core import Panel
from ..parallel import run_tasks


@dataclass(frozen=True, eq=False, repr=False)
class EventStudy(Result):
    """Effects by periods since adoption, which is event time 0.

    Attributes
    ----------
    table : DataFrame
        ``event_time``, ``effect``, ``se``, the pointwise interval's ``low`` and ``high``, and the
        number of treated ``units`` seen at that time.
    covariance : DataFrame
        Of the effects, labelled by event time.
    pretrend_p : float or None
        The joint test that the effects before adoption are zero.
    reference : int
        The last observed event time before adoption.
    rebased, rebased_covariance : Series, DataFrame
        The effects measured from the reference, as ``breakdown`` and ``honest_did`` need them.
        For ``twfe`` and ``group_time`` they are the table's.
    weights : Series
        The target of ``breakdown``: a weight for each event time from 0 on.
    method : str
        That of the standard errors.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame
    pretrend_p: float | None
    reference: int
    rebased: pd.Series
    rebased_covariance: pd.DataFrame
    weights: pd.Series
    method: str
    level: float
    notes: tuple[str, ...]

    @property
    def thin_times(self) -> list[int]:
        """The event times that have few treated units, where others have more."""
        return _thin_times(self.table, self.method)

    @property
    def breakdown(self) -> float | None:
        """Rambachan and Roth's relative magnitude at which the target's identified set has zero.

        That is how many times the largest step before adoption each later step would have to be.
        It ignores sampling error. None if there is no step before adoption.
        """
        before = self.rebased[self.rebased.index < self.reference]
        if before.empty:
            return None
        steps = np.diff([*before, 0.0]) / np.diff([*before.index, self.reference])
        distances = self.weights.index.to_numpy() - self.reference
        # A step in one period stays in every later one.
        reach = sum(abs(self.weights[distances > at].sum()) for at in range(distances.max()))
        target = abs(float(self.weights @ self.rebased[self.weights.index]))
        return float(target / (np.abs(steps).max() * reach)) if steps.any() else np.inf

    def with_weights(self, weights: int | Sequence[float] | Mapping[int, float]) -> EventStudy:
        """The same study with another target: one event time, or weights from time 0 on."""
        after = self.rebased.index[self.rebased.index >= 0]
        if isinstance(weights, int | np.integer):
            weights = {int(weights): 1.0}
        chosen = pd.Series(weights, dtype=float)
        if not (chosen.index.isin(after).all() and np.isfinite(chosen).all() and chosen.any()):
            raise ValueError(f"Give finite weights to some of the event times {listing(after)}.")
        return replace(self, weights=chosen.reindex(after, fill_value=0.0))

    def honest_did(self) -> dict[str, Any]:
        """The arguments of R's HonestDiD, as plain lists that ``json.dump`` can write."""
        if self.reference != -1:
            raise PanelError(
                "HonestDiD needs the reference at event time -1, and anticipation or a gap puts "
                f"it at {self.reference}. Give the adoption as event time {self.reference + 1} "
                "instead."
            )
        times = self.rebased.index[np.isfinite(np.diag(self.rebased_covariance))]
        before, after = int((times < 0).sum()), int((times >= 0).sum())
        needed = self.weights.index[self.weights != 0]
        expected = [*range(-before - 1, -1), *range(after)]
        if not before or list(times) != expected or not needed.isin(times).all():
            raise PanelError(
                "HonestDiD needs an effect and a standard error for consecutive event times on "
                f"both sides of -1, the target's among them. This study has both for: "
                f"{listing(times, most=40) or 'none'}. Choose another se=, or with_weights."
            )
        return {
            "betahat": self.rebased[times].tolist(),
            "sigma": self.rebased_covariance.loc[times, times].to_numpy().tolist(),
            "numPrePeriods": before,
            "numPostPeriods": after,
            "l_vec": self.weights[times[times >= 0]].tolist(),
        }

    def describe(self) -> str:
        """The test and the breakdown in plain sentences."""
        lines = ["There is no joint test of the effects before adoption."]
        if self.pretrend_p is not None:
            p = p_text(self.pretrend_p)
            lines = [f"The joint test of no effect before adoption gives {p}."]
        if self.breakdown is not None:
            used = self.weights[self.weights != 0]
            target = f"the effect at event time {used.index[0]}"
            if len(used) > 1:
                mean = "mean" if used.nunique() == 1 else "weighted"
                target = f"the {mean} effect over event times {used.index[0]} to {used.index[-1]}"
            lines.append(
                f"Measured from the last period before adoption, {target} vanishes if trends then "
                f"diverge in each period by {number(self.breakdown, 2)} times the largest earlier "
                "step. That ratio ignores sampling error."
            )
        return "\n".join([" ".join(lines), *self.notes])

    def to_frame(self) -> pd.DataFrame:
        """The table."""
        return self.table.copy()

    def _shown(self) -> pd.DataFrame:
        return self.table


def _thin_times(table: pd.DataFrame, method: str) -> list[int]:
    if method in ("placebo", "none"):  # placebos borrow the controls' noise
        return []
    return table["event_time"][table["units"] < min(FEW_EFFECTIVE, table["units"].max())].tolist()


def _one_draw(fit: Fit, scheme: Scheme, whole: Sequence[Estimates], draw: int) -> np.ndarray:
    """Both sets of effects on one resampled panel, with NaN where there is none."""
    try:
        drawn = by_event_time(fit, scheme.panel(draw))
    except PanelError:
        return np.full(sum(len(each.times) for each in whole), np.nan)
    effects = []
    for wanted, got in zip(whole, drawn, strict=True):
        by_time = dict(zip(got.times.tolist(), got.effects.tolist(), strict=True))
        effects += [by_time.get(time, np.nan) for time in wanted.times.tolist()]
    return np.array(effects)


def _resampled(fit: Fit, whole: Sequence[Estimates], request: Request) -> np.ndarray:
    """Rows whose inner products are the effects' covariances; NaN where too many refits fail."""
    scheme = SCHEMES[request.se](fit.panel, request.replications, request.seed)
    task = partial(_one_draw, fit, scheme, whole)
    draws = np.array(
        run_tasks(task, range(scheme.size), label="event study", n_jobs=request.n_jobs)
    )
    masked = np.ma.masked_invalid(draws.T)
    counts, centred = masked.count(axis=1), (masked - masked.mean(axis=1)[:, None]).filled(0.0)
    if request.se == "jackknife":
        factors = np.where(counts == len(draws), (len(draws) - 1) / len(draws), np.nan)
    else:
        factors = np.where(
            counts >= max(0.8 * len(draws), 2), 1 / np.maximum(counts - 1, 1), np.nan
        )
    return centred * np.sqrt(factors)[:, None]


def _by_formula(panel: Panel, whole: Sequence[Estimates]) -> np.ndarray:
    scores = [row for each in whole if each.scores is not None for row in each.scores]
    return np.array([np.bincount(panel.cluster_codes, row) for row in scores])


def _pretrend_p(
    before: pd.Series, covariance: pd.DataFrame, freedom: int
) -> tuple[float | None, int]:
    """Hotelling's test, on as many of the latest effects as the clusters can support."""
    known = before.index[np.isfinite(np.diag(covariance.loc[before.index, before.index]))]
    tested = known[max(len(known) - freedom // 2, 0) :]
    if tested.empty:
        return None, 0
    matrix, effects = covariance.loc[tested, tested].to_numpy(), before[tested].to_numpy()
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10 * values[-1]
    rank = int(kept.sum())
    if not rank:
        return None, 0
    wald = float(np.sum((effects @ vectors[:, kept]) ** 2 / values[kept]))
    spare = freedom - rank + 1
    return float(special.fdtrc(rank, spare, wald * spare / (rank * freedom))), len(tested)


def _request(fit: Fit, support: Support, se: str | None) -> Request:
    """One method for every effect: the one asked for, or else the fit's."""
    request = fit.request
    method = Request.checked(se, 2, 0, None).se if se else fit.inference.method
    if method in ("auto", "given", "iid"):
        method = next(iter(support.candidates(fit.solution)), "none")
    if method == "analytic" and method not in fit.solution.formulas:
        raise PanelError(f"se='analytic' is not possible: {fit.estimator} has no such formula.")
    return replace(request, se=method)


def _freedom(support: Support, request: Request) -> int:
    """The degrees of freedom behind the covariance."""
    if request.se == "placebo":
        draws = support.donors if support.adopters == 1 else request.replications
        return min(draws, support.donors) - 1
    clusters = round(support.effective)
    return (min(clusters, request.replications) if request.se == "bootstrap" else clusters) - 1


def event_study(fit: Fit, *, se: str | None = None, level: float = 0.95) -> EventStudy:
    """Effects before and after adoption, from any built-in estimator.

    From adoption on they are the estimator's own. Before it, ``group_time`` gives its
    pseudo-effects and ``twfe`` its regression on leads and lags. The others would flatter
    themselves in sample, so they are refitted with those periods held out.

    The breakdown's target is the mean effect from event time 0 on; see ``with_weights``.

    Parameters
    ----------
    se : str, optional
        One method for all effects. Default: the fit's.

    References
    ----------
    Rambachan and Roth (2023), Review of Economic Studies 90(5).

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> study = bps.event_study(bps.group_time(bps.datasets.minimum_wage()))
    >>> round(study.breakdown, 2), round(study.with_weights(0).breakdown, 2)
    (1.26, 0.81)
    """
    check_fit(fit)
    check_level(level)
    if fit.target.cohort is not None or fit.target.period is not None:
        raise ValueError(f"This fit is one aggregate ({fit.target}). Give the overall fit.")
    panel, notes = with_comparison(fit.panel)
    support = Support.of(fit.solution, OVERALL)
    request = _request(fit, support, se)
    own, rebased = whole = by_event_time(fit, panel, scored=request.se == "analytic")
    factors = np.full((len(own.times) + len(rebased.times), 1), np.nan)
    if request.se == "analytic":
        factors = _by_formula(panel, whole)
    elif request.se != "none":
        factors = _resampled(fit, whole, request)

    def labelled(estimates: Estimates, rows: np.ndarray) -> tuple[pd.Series, pd.DataFrame]:
        times = pd.Index(estimates.times, name="event_time")
        return pd.Series(estimates.effects, times), pd.DataFrame(rows @ rows.T, times, times)

    effects, covariance = labelled(own, factors[: len(own.times)])
    from_reference, its_covariance = labelled(rebased, factors[len(own.times) :])
    table = _table(panel, effects, covariance, level)
    if thin := _thin_times(table, request.se):
        notes.append(
            f"Fewer than {FEW_EFFECTIVE} treated units stand behind event time "
            f"{listing(thin, most=12)}, so those standard errors may be far too small."
        )
    before = effects[effects.index < 0]
    sound = before.drop(thin, errors="ignore")
    pretrend_p, tested = _pretrend_p(sound, covariance, _freedom(support, request))
    if 0 < tested < len(before):
        notes.append(
            f"The test takes the latest {tested} of {len(before)} effects before adoption: there "
            "are too few treated units or clusters for more."
        )
    after = from_reference.index[from_reference.index >= 0]
    if after.empty:
        raise PanelError("No cohort is observed both just before adoption and after it.")
    starts = panel.cohort_starts[panel.cohort_starts > 0]
    last_seen = references(panel, starts) - starts
    reference = int(last_seen.min(initial=-1))
    if (last_seen != reference).any():
        notes.append(
            "Cohorts differ in their last period before adoption. The breakdown takes "
            f"{reference}, the earliest."
        )
    study = EventStudy(
        table=table,
        covariance=covariance,
        pretrend_p=pretrend_p,
        reference=reference,
        rebased=from_reference,
        rebased_covariance=its_covariance,
        weights=pd.Series(1 / len(after), after),
        method=request.se,
        level=level,
        notes=tuple(notes),
    )
    is_one_time = fit.target.event_time is not None and fit.target.event_time >= 0
    return study.with_weights(fit.target.event_time or 0) if is_one_time else study


def _table(
    panel: Panel, effects: pd.Series, covariance: pd.DataFrame, level: float
) -> pd.DataFrame:
    se = np.sqrt(np.diag(covariance))
    margin = NormalDist().inv_cdf((1 + level) / 2) * se
    elapsed = np.arange(panel.shape[1]) - panel.adoption[panel.ever_treated, None]
    seen = pd.Series(elapsed[panel.observed[panel.ever_treated]]).value_counts()
    columns = {
        "se": se,
        "low": effects - margin,
        "high": effects + margin,
        "units": seen[effects.index],
    }
    return effects.to_frame("effect").assign(**columns).reset_index()
