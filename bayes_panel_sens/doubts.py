"""The rules by which an audit or a note undermines the conclusion that the verdict's table gives.

The table can look firm while an audit shows that it rests on one donor. When a rule below is met,
the verdict says so straight after its conclusion, and never says "very probably". The paragraph,
the LaTeX table and ``to_frame()`` say so too.

These checks change no number, and whether a doubt stands is for you to argue. For example, the
verdict cannot know that a covariate is itself a result of the treatment. An audit that did not run
cannot raise a doubt, and ``analysis.skipped`` names those.

**Refits.** The *finding* is the first row whose interval excludes the null, or else the last row if
it makes one sign probable. A refit undermines the finding if it moves the estimate towards the null
by more than half of that row's distance from the null, and by more than half of that row's margin
of error. If there is no finding, a refit undermines the result if it moves the estimate by more
than the first interval's margin of error. The rule applies to these refits:

- ``leave_one_out``: without one donor. A donor with a weight of 0.75 or more undermines a finding
  whatever the refit gives, since its own shocks look like an effect.
- ``exclude_donors``: without a block of donors that you named.
- ``leave_cohort_out``: without one cohort. The change must also exceed 2.5 standard deviations of
  the noise that losing the cohort adds.
- ``estimators``: by the other estimators that learn weights, which must all undermine the finding.
  If fewer than two of those can take the panel, all the other estimators count.
- The benchmarks' ``moved``: adjusted for a covariate that the fit leaves out.
- ``group_time`` with a time-varying covariate: net of the covariate's changes, at their slope in
  the untreated cells. The fit itself adjusts for the base period only, and always says so.

**Other audits.**

- ``placebos`` undermines the result if every interval excludes the null, yet over a quarter of the
  placebo estimates, and at least two, are as far from zero as the estimate is from the null. A fit
  with a placebo standard error quotes its placebo rank instead.
- The backtests have the same rule, with a half in place of a quarter.
- ``placebo_paths`` and ``rmspe_ratios`` give Abadie's test, which the verdict quotes for synthetic
  control. The other estimators do not aim at a close pre-treatment fit, so for them it appears only
  in the report.
- ``event_study`` gives the pre-trend test. It is quoted, and if it rejects it is never moved to the
  notes. The posterior already allows for the pre-trends that it detects.
- ``planted``: if a planted confounder is weaker than the robustness value and takes the estimate
  past the null, it is quoted beside that value.
- ``cells``, ``concentration``, ``finite_differences``, ``route_stability`` and the studies of
  priors have no rule. They describe the estimate, or vary an assumption that the verdict states.

**Notes that can undermine the result**, by their code:

- ``sampling_failed``, ``weights_not_centred``, ``not_an_average`` and ``thin_overlap`` always do.
- ``regression_to_mean`` does if its correction is towards the null, or meets the rule for refits.
- ``few_pre_periods`` does if the units with too few pre-treatment periods have over half of the
  weight, and the second row makes a sign probable.

**Notes that the verdict repeats:**

- Beside the interval, row or test concerned: ``no_se``, ``se_understated``, ``se_overstated``,
  ``posterior_too_narrow``, ``no_selection``, ``negative_weights``, ``average_effect`` and
  ``audit_shortened``.
- Beside the last row: ``prior_conflict``, ``benchmarks_misfit``, ``confounder_capped`` and
  ``confounder_caveat``.
- Beside the percent and the total: ``lift_withheld`` and ``lift_varies``.
- ``peer_fit``, if the clusters of another package's fit are lost. The posteriors may then be too
  narrow, and a pre-trend test that rejects carries a caution.
- As losses from the sample, described below: ``excluded``, ``outcome_missing``, ``always_treated``
  and ``no_past``.

**Notes that have no rule:**

- On how a number was computed: ``covariate_unused``, ``equal_donor_weights``, ``se_method``,
  ``refits_failed``, ``kink``, ``benchmarks_diluted``, ``proportional_shocks``, ``periods_limited``
  and ``fixed_effects``.
- On parts of the effect: ``subgroups``, ``no_robustness_value``, ``event_time_reference``,
  ``event_times_omitted`` and ``composition_changes``.
- On how your data were read, which only you can judge: ``skipped``, ``read_as``,
  ``read_as_missing``, ``unit_labels``, ``treatment_timing``, ``outcome_filled`` and
  ``rows_averaged``.
- On the output: ``verdict_aside``, ``option_unused``, ``column_failed``, ``labels_changed`` and
  ``legacy``.

**Losses from the sample.** If some treated units have no weight in the estimate, the verdict and
the paragraph say how many it rests on. A unit is called *treated throughout* only if the data show
it treated in the first period. One that merely lacks earlier outcomes is *seen only while treated*.
These losses are reported in the paragraph from 5%, and in the verdict from 20%:

- dropped units, as a share of all units or of the treated ones, with the reason;
- dropped periods, as a share of all periods or of the treated cells;
- rows that ``collapse=`` could not use;
- cells that lack an outcome, a covariate, a weight or a comparison, as a share of all cells or of
  those after adoption.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from enum import Enum, auto
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from .checks import battery
from .errors import PanelError
from .estimators import every_estimator
from .findings import PROBABLE, Findings
from .notes import Code, with_code
from .panel.sample import Adjustment

#: With this weight, a donor's own shocks pass for the effect, whatever a refit without it gives.
_DOMINANT = 0.75
#: Leaving out a cohort adds noise. Its change must pass this many standard deviations of that.
_BEYOND_NOISE = 2.5


class Check(Enum):
    """What can undermine a conclusion, in the order in which it is told."""

    SAMPLING = auto()
    UNCENTRED = auto()
    DONOR = auto()
    DONOR_WEIGHT = auto()
    DONOR_BLOCK = auto()
    COVARIATE = auto()
    COVARIATE_CHANGES = auto()
    COHORT = auto()
    ESTIMATORS = auto()
    PLACEBOS = auto()
    BACKTESTS = auto()
    REGRESSION_TO_MEAN = auto()
    NO_AVERAGE = auto()
    OVERLAP = auto()
    SHORT_PAST = auto()


#: Estimates where there is no effect undermine the real one if over this share are as large.
_AS_LARGE = {Check.PLACEBOS: 0.25, Check.BACKTESTS: 0.5}


class Doubt(NamedTuple):
    """A check that undermines the conclusion, what it names, and the numbers that it found."""

    check: Check
    names: tuple[Hashable, ...] = ()
    values: tuple[float, ...] = ()


class Stake:
    """What the table claims, as a test for changes in the estimate.

    The claim is a side of the null, from the first row whose interval excludes it, or else from a
    last row that makes it probable. With neither, it is the first interval.
    """

    def __init__(self, found: Findings) -> None:
        null = found.rv.null
        rows = [(found.fit.effect, found.usual)]
        rows += [(each.median, each.interval) for each in (found.post, found.full) if each]
        claims = [row for row in rows if found.side_of(row[1])]
        if found.leaning[1] >= PROBABLE or not found.spans:
            claims.append(rows[-1])
        centre, interval = claims[0] if claims else (null, found.spans[0])
        #: The claim's distance from the null; zero if no side is claimed.
        self.distance = centre - null
        self._margin = (interval[1] - interval[0]) / 2 if interval else 0.0

    def is_lost_by(self, change: float) -> bool:
        """Whether it takes over half of the distance, and over half of the interval's margin.

        With no side claimed, whether it is over the whole margin, either way.
        """
        if not self.distance:
            return abs(change) > self._margin
        return -change * np.sign(self.distance) > max(abs(self.distance), self._margin) / 2

    def worst(self, changes: pd.Series) -> Hashable | None:
        """The label of the largest change by which the claim is lost."""
        losing = changes.loc[[self.is_lost_by(each) for each in changes]]
        return None if losing.empty else losing.abs().idxmax()


# Refits


def _without(check: Check, table: pd.DataFrame | None, stake: Stake) -> Iterator[Doubt]:
    """From an audit whose first column names what each refit left out."""
    if table is not None and (at := stake.worst(table["change"])) is not None:
        yield Doubt(check, (table.at[at, table.columns[0]],), (table.at[at, "effect"],))


def _donors(found: Findings, stake: Stake) -> Iterator[Doubt]:
    tables = found.results.tables
    each = tables.get(battery.leave_one_out.name)
    yield from (decisive := list(_without(Check.DONOR, each, stake)))
    yield from _without(Check.DONOR_BLOCK, tables.get(battery.exclude_donors.name), stake)
    weights = found.fit.unit_weights if stake.distance and not decisive else None
    if weights is not None and len(weights) > 1 and weights.max() >= _DOMINANT:
        name = weights.idxmax()
        refits = [] if each is None else each["effect"][each["donor"].isin([name])].dropna()
        yield Doubt(Check.DONOR_WEIGHT, (name,), (weights.max(), *refits))


def _cohorts(found: Findings, stake: Stake) -> Iterator[Doubt]:
    if (table := found.results.tables.get(battery.leave_cohort_out.name)) is None:
        return
    panel, rv = found.fit.panel, found.rv
    # Under independent noise, a variance is the squared Riesz scale over the number of cells.
    starts = panel.periods.get_indexer(table["cohort"])  # -1 for the always treated
    adoption = np.where(panel.always_treated, -1, panel.adoption)
    cells = np.array([panel.observed[adoption != start].sum() for start in starts])
    ratio = (table["scale"] / rv.scale) ** 2 * panel.n_observed / cells
    added = found.noise * np.sqrt(np.maximum(ratio - 1, 0))
    beyond = table["change"].where(table["change"].abs() > _BEYOND_NOISE * added)
    if (at := stake.worst(beyond)) is not None:
        names = () if starts[at] < 0 else (table.at[at, "cohort"],)
        yield Doubt(Check.COHORT, names, (table.at[at, "effect"],))


def _covariates(found: Findings, stake: Stake) -> Iterator[Doubt]:
    table, fit = found.results.benchmarks.table, found.fit
    left_out = table[table["adjusted"] == 0]
    if (name := stake.worst(left_out["moved"])) is not None:
        yield Doubt(Check.COVARIATE, (name,))
    if changing := found.unadjusted[1]:
        try:
            taken_out = fit.panel.filled_outcome - Adjustment(fit.panel, changing).outcome
        except PanelError:  # they change in treated cells alone, and have no slope
            return
        if stake.is_lost_by(change := -float(np.vdot(fit.cell_weights(), taken_out))):
            yield Doubt(Check.COVARIATE_CHANGES, tuple(changing), (fit.effect + change,))


def _estimators(found: Findings, stake: Stake) -> Iterator[Doubt]:
    """The rivals are those that learn weights, as the rest all assume parallel trends."""
    if (table := found.results.tables.get(battery.estimators.name)) is None:
        return
    others = table.iloc[1:].set_index("estimator")["effect"].dropna()
    rivals = others[others.index.isin([k.name for k in every_estimator() if k.learns_weights])]
    rivals = rivals if len(rivals) > 1 else others
    if len(rivals) > 1 and all(stake.is_lost_by(each - found.fit.effect) for each in rivals):
        yield Doubt(Check.ESTIMATORS, tuple(rivals.index), tuple(rivals))


# Other measures of the error


def _errors(found: Findings) -> Iterator[Doubt]:
    """These matter where every interval excludes the null. Otherwise the table has the doubt."""
    if not found.spans or not all(map(found.side_of, found.spans)):
        return
    results, errors = found.results, {}
    placebos = results.tables.get(battery.placebos.name)
    if placebos is not None and found.fit.inference.rank is None:
        errors[Check.PLACEBOS] = placebos["effect"].dropna()
    backtests = (
        results.backtest.table if results.backtest else results.tables.get("backtest_errors")
    )
    if backtests is not None:
        errors[Check.BACKTESTS] = backtests["error"].dropna()
    for check, values in errors.items():
        count = int((values.abs() >= abs(found.rv.excess)).sum())
        if count > max(_AS_LARGE[check] * len(values), 1):
            yield Doubt(check, values=(count, len(values)))


# Notes


def _notes(found: Findings, stake: Stake) -> Iterator[Doubt]:
    notes = [*found.fit.notes]
    for post in filter(None, (found.post, found.full)):
        notes += post.notes
    for code, check in (
        (Code.SAMPLING_FAILED, Check.SAMPLING),
        (Code.WEIGHTS_NOT_CENTRED, Check.UNCENTRED),
        (Code.NOT_AN_AVERAGE, Check.NO_AVERAGE),
        (Code.THIN_OVERLAP, Check.OVERLAP),
    ):
        if with_code(notes, code):
            yield Doubt(check)
    # Notes that were saved before they had values give no doubt.
    for note in with_code(notes, Code.REGRESSION_TO_MEAN)[:1]:
        moved = cast(float, note.values.get("moved", 0.0))
        if moved * stake.distance < 0 or stake.is_lost_by(moved):
            yield Doubt(Check.REGRESSION_TO_MEAN, values=(moved,))
    for note in with_code(notes, Code.FEW_PRE_PERIODS)[:1]:
        share = cast(float, note.values.get("share", 0.0))
        if share > 0.5 and found.leaning_of(found.post)[1] >= PROBABLE:
            yield Doubt(Check.SHORT_PAST, values=(share,))


def doubts(found: Findings) -> list[Doubt]:
    """Every check that undermines the conclusion, the gravest first."""
    stake = Stake(found)
    rules = (_donors, _cohorts, _covariates, _estimators, _notes)
    every = [*(doubt for rule in rules for doubt in rule(found, stake)), *_errors(found)]
    return sorted(every, key=lambda each: each.check.value)
