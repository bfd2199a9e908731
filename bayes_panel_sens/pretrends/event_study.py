"""Effects before and after adoption, a pre-trend test, and the relative-magnitudes breakdown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.quantiles import critical
from .._utils.display import Result, number, p_text
from ..errors import PanelError, check_level, counted, listing
from ..estimators.fit import Fit, check_fit
from ..inference.solution import CellSolution, Estimates, mean_by_event_time
from ..inference.support import FEW_EFFECTIVE
from ..notes import Code, Note
from ..options import SeMethod
from ..panel.comparisons import with_comparison
from ..panel.core import Panel
from ..panel.naming import Names
from .event_effects import ONE_BASELINE, EventErrors, are_thin, reference_periods


@dataclass(frozen=True, eq=False, repr=False)
class EventStudy(Result):
    """Effects by periods since adoption, which is event time 0.

    Attributes
    ----------
    table : DataFrame
        ``event_time``, ``effect``, ``se``, the pointwise interval's ``low`` and ``high``, the
        number of treated ``units`` behind the effect, and the ``df`` of the interval's t quantile,
        which is empty for the normal one.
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
        The estimand of ``breakdown``: a weight for each event time from 0 on.
    method : str
        That of the standard errors.
    tested : tuple of int or None
        The event times in the joint test; None in an analysis that was saved without them.
    in_sample : Series or None
        Where the table's effects before adoption come from refits, the fit's own gaps there.
    labels : mapping
        The reader's words, from the panel.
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
    notes: tuple[Note, ...]
    tested: tuple[int, ...] | None = None
    in_sample: pd.Series | None = None
    labels: Mapping[str, str] = field(default_factory=dict)

    @property
    def thin_times(self) -> list[int]:
        """The event times that have under ten treated units, where others have more.

        Their standard errors may be far too small, so the plot greys them and the pre-trend test
        leaves them out. Placebo standard errors come from the controls, so with those no event time
        is thin.
        """
        is_thin = are_thin(self.table["units"].to_numpy(), self.method)
        return self.table["event_time"][is_thin].tolist()

    @property
    def breakdown(self) -> float | None:
        """Rambachan and Roth's relative magnitude at which the identified set includes zero.

        It is how far trends must diverge in each period after adoption to explain the effect, as a
        multiple of the largest step before adoption. None if there is no such step. Effects are
        measured from the last pre-treatment period. The estimand is their plain mean from event
        time 0 on, and ``with_weights(0)`` takes the first period alone.

        It ignores sampling error. For confidence sets, export the study with ``honest_did``.
        """
        before = self.rebased[self.rebased.index < self.reference]
        if not before.any():
            return None
        steps = np.diff([*before, 0.0]) / np.diff([*before.index, self.reference])
        distances = self.weights.index.to_numpy() - self.reference
        # A step in one period shifts every later effect, so it counts with all of their weights.
        shifts = [abs(self.weights[distances > at].sum()) for at in range(distances.max())]
        estimate = abs(float(self.weights @ self.rebased[self.weights.index]))
        return float(estimate / (np.abs(steps).max() * sum(shifts)))

    def with_weights(self, weights: int | Sequence[float] | Mapping[int, float]) -> EventStudy:
        """The same study with another estimand: one event time, or weights from time 0 on."""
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
            early = -1 - self.reference
            raise PanelError(
                "HonestDiD needs the reference at event time -1, and anticipation or a gap puts "
                f"it at {self.reference}. For anticipation, build the panel without it and with "
                f"adoption {counted(early, 'period')} earlier, and use with_weights to count only "
                f"the event times from {early} on. Across a gap, use this study's own breakdown."
            )
        times = self.rebased.index[np.isfinite(np.diag(self.rebased_covariance))]
        before, after = int((times < 0).sum()), int((times >= 0).sum())
        needed = self.weights.index[self.weights != 0]
        expected = [*range(-before - 1, -1), *range(after)]
        if not before or list(times) != expected or not needed.isin(times).all():
            raise PanelError(
                "HonestDiD needs an effect and a standard error for consecutive event times on "
                f"both sides of -1, the estimand's among them. This study has both for: "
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
        """The pre-trend test and the relative-magnitudes breakdown in plain sentences."""
        lines = [pretrend_sentence(self)]
        if self.breakdown is not None:
            used = self.weights[self.weights != 0]
            estimand = f"the effect at event time {used.index[0]}"
            if len(used) > 1:
                mean = "mean" if used.nunique() == 1 else "weighted"
                estimand = f"the {mean} effect over event times {used.index[0]} to {used.index[-1]}"
            period = Names(self.labels).noun("period")
            lines.append(
                f"Measured from the last {period} before adoption, {estimand} vanishes if trends "
                f"then diverge in each {period} by {number(self.breakdown, 2)} times the largest "
                "earlier step. That ratio ignores sampling error."
            )
        return "\n".join([" ".join(lines), *self.notes])

    def to_frame(self) -> pd.DataFrame:
        """The table."""
        return self.table.copy()

    def _shown(self) -> pd.DataFrame:
        return self.table


def named_times(times: Sequence[int]) -> str:
    """Such as ``event times -9 to -5, -2``."""
    runs = np.split(np.array(times), np.flatnonzero(np.diff(times) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return f"event time{'s' if len(times) > 1 else ''} {listing(words)}"


def pretrend_sentence(study: EventStudy) -> str:
    """The joint test, with the effects that it takes and those that it leaves out."""
    before = study.table[study.table["event_time"] < 0]
    if len(before) and not before["effect"].any():
        return "The effects before adoption are all exactly zero, so they are no test of anything."
    if study.pretrend_p is None:
        return "There is no joint test of the effects before adoption."
    if study.tested is None:
        return f"The joint test of no effect before adoption gives {p_text(study.pretrend_p)}."
    text = f"The joint test of no effect at {named_times(study.tested)} gives "
    text += p_text(study.pretrend_p)
    if rest := [time for time in before["event_time"] if time not in study.tested]:
        text += f"; it leaves out {named_times(rest)}, whose errors cannot be estimated well enough"
    return f"{text}."


def event_study(fit: Fit, *, se: SeMethod | None = None, level: float = 0.95) -> EventStudy:
    """Effects before and after adoption, from any built-in estimator.

    From adoption on they are the estimator's own. Before adoption they should be zero.

    Parameters
    ----------
    se : str, optional
        One method for all effects. Default: the fit's.

    Notes
    -----
    **Effects before adoption** depend on the estimator:

    - ``group_time`` compares each earlier period with the last one before adoption.
    - ``twfe`` runs a regression on leads and lags, with the last pre-treatment period as its
      reference. With unit trends, the earlier half of the leads are references too. With a dose,
      each dummy is multiplied by the dose. Cells after a treatment ends are left out.
    - ``imputation`` is refitted as if each treated unit had adopted in its second period, or with
      unit trends halfway through its pre-treatment periods.
    - ``sdid``, ``synthetic_control`` and ``matrix_completion`` are refitted as if adoption had come
      halfway through the pre-treatment periods. Their own gaps would be no test, since they are
      fitted to make those gaps small.

    A refit compares a cohort with the never-treated units. If fewer than 20 clusters are never
    treated, it adds the later cohorts, provided that the estimator uses them. If you adjust for a
    dummy that marks some leads, the refit leaves it out, and a note says so.

    A refit has its own baseline, so compare its effects with zero, and not with the effects after
    adoption. The result's ``rebased`` puts both on one baseline.

    **The pre-trend test** is Hotelling's joint test. Few clusters cannot support a test of many
    effects, so it takes the latest ones, lists them in ``tested``, and names those it leaves out.

    - With placebos, it takes at most half as many effects as there are donors.
    - Otherwise it takes at most two thirds of the degrees of freedom of the least supported effect.
      Those depend on how evenly the clusters share that effect's variance. For two equal groups,
      this is the exact two-sample test.
    - A few noisy units can dominate the covariance. If the effective number of units, weighted by
      their variances, is under half of their count, both limits use those variances. The test then
      takes fewer effects, but at least one, and has less power.
    - Exactly flat pre-treatment periods give no test and no breakdown value.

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
    if fit.target.cohort is not None or fit.target.period is not None or not fit.target.is_plain:
        raise ValueError(f"This fit is one aggregate ({fit.target}). Give the overall fit.")
    panel, notes = with_comparison(fit.panel)
    errors = EventErrors(fit, panel, se)
    own, rebased = errors.own, errors.rebased

    def labelled(estimates: Estimates, rows: np.ndarray) -> tuple[pd.Series, pd.DataFrame]:
        times = pd.Index(estimates.times, name="event_time")
        effects = pd.Series(panel.without_rounding(estimates.effects), times)
        return effects, pd.DataFrame(rows @ rows.T, times, times)

    effects, covariance = labelled(own, errors.factors[: len(own.times)])
    from_reference, its_covariance = labelled(rebased, errors.factors[len(own.times) :])
    table = _table(effects, covariance, errors, level)
    notes += errors.notes
    if caution := fit.size_caution:
        notes.append(caution)
    is_thin = are_thin(errors.units, errors.method)
    if thin := own.times[is_thin].tolist():
        text = (
            f"Fewer than {FEW_EFFECTIVE} treated units stand behind {named_times(thin)}, so those "
            "standard errors may be far too small."
        )
        notes.append(Note(Code.SE_UNDERSTATED, text, event_times=tuple(thin)))
    pretrend_p, tested = errors.joint_test((own.times < 0) & ~is_thin)
    after = from_reference.index[from_reference.index >= 0]
    if after.empty:
        raise PanelError("No cohort is observed both just before adoption and after it.")
    reference, about_reference = _reference(panel)
    study = EventStudy(
        table=table,
        covariance=covariance,
        pretrend_p=pretrend_p,
        reference=reference,
        rebased=from_reference,
        rebased_covariance=its_covariance,
        weights=pd.Series(1 / len(after), after),
        method=errors.method,
        level=level,
        notes=(*notes, *about_reference, *_composition_notes(panel, table)),
        tested=tested,
        in_sample=_in_sample(fit),
        labels=panel.names.labels,
    )
    time = fit.target.event_time
    return study if time is None or time < 0 else study.with_weights(time)


def _reference(panel: Panel) -> tuple[int, list[Note]]:
    """The last event time before adoption; if the cohorts differ in it, the earliest."""
    starts = panel.studied_starts[panel.studied_starts > 0]
    last_seen = reference_periods(panel, starts) - starts
    reference = int(last_seen.min(initial=-1))
    if (last_seen == reference).all():
        return reference, []
    text = (
        "Cohorts differ in their last period before adoption. The relative-magnitudes breakdown "
        f"takes {reference}, the earliest. {ONE_BASELINE}"
    )
    return reference, [Note(Code.EVENT_TIME_REFERENCE, text, reference=reference)]


def _composition_notes(panel: Panel, table: pd.DataFrame) -> list[Note]:
    """Says so if the estimator could not use all of a balanced window's cells."""
    if not panel.balanced_window or panel.window is None:
        return []
    units = table["units"][table["event_time"].between(*panel.window)]
    if units.nunique() < 2:
        return []
    text = (
        f"The window is balanced, but this estimator leaves out some of its cells, so "
        f"{units.min():,} to {units.max():,} treated units stand behind its event times."
    )
    return [Note(Code.COMPOSITION_CHANGES, text, fewest_units=units.min(), most_units=units.max())]


def _in_sample(fit: Fit) -> pd.Series | None:
    """The fit's own gaps before adoption, if the table has those of refits instead."""
    solution = fit.solution
    if not isinstance(solution, CellSolution) or fit.kind.pseudo_effects:
        return None
    gaps = mean_by_event_time(solution.panel, solution.table).rename_axis("event_time")
    return gaps[gaps.index < 0]


def _table(
    effects: pd.Series, covariance: pd.DataFrame, errors: EventErrors, level: float
) -> pd.DataFrame:
    se, df = np.sqrt(np.diag(covariance)), errors.df
    margin = critical(level, df) * se
    table = effects.to_frame("effect").assign(se=se, low=effects - margin, high=effects + margin)
    return table.assign(units=errors.units, df=df).reset_index()
