"""Who was treated, and which units, periods and cells are not in the estimate."""

import numpy as np

from ..._utils.display import label_text
from ...errors import counted, listing
from ...findings import Findings
from ...losses import MANY_LOST, SOME_LOST, Dropped, Losses, Missing
from ...notes import Note, Reason
from . import Aside, Need, Reporter, joined_by_and

_DROPPED_BECAUSE = {
    Reason.REQUESTED: "by choice",
    Reason.BALANCE: "to balance the panel",
    Reason.NO_OUTCOME: "with no usable rows",
    Reason.NO_WEIGHT: "with no weight",
    Reason.NO_COVARIATE: "with missing covariates",
    Reason.ALWAYS_TREATED: "treated throughout",
    Reason.NO_PAST: "with no outcome before treatment",
    Reason.ANTICIPATION: "for anticipation",
    Reason.CARRYOVER: "for carryover",
    Reason.WINDOW: "for the event window",
    Reason.BALANCED_WINDOW: "to balance the event window",
    Reason.NO_COMPARISON: "with no comparison",
    Reason.UNUSED_BY_PEER: "that the original fit did not use",
}
_LACKS = {
    Reason.NO_OUTCOME: "outcome",
    Reason.NO_COVARIATE: "covariate",
    Reason.NO_WEIGHT: "weight",
    Reason.NO_COMPARISON: "comparison",
}


def who_and_when(found: Findings, others: bool = False) -> str:
    """Such as ``California was treated from 1989``. Many units are counted, not named.

    With ``others``, named units are followed by the number of untreated ones.
    """
    panel = found.fit.panel
    always = int(np.sum(panel.without_untreated.get(Reason.ALWAYS_TREATED, 0)))
    no_past = int(panel.always_treated.sum()) - always
    adopting = panel.ever_treated & ~panel.always_treated
    manner = ""
    if panel.doses is not None:
        manner = ", in varying doses" if "doses" in panel.design else ", not always to the end"
    if not adopting.any():
        when = "whenever observed" if no_past else "throughout"
        return f"{always + no_past:,} of {panel.shape[0]:,} units were treated {when}{manner}"
    treated, starts = panel.units[adopting], panel.adoption_starts
    names = [label_text(each) for each in treated]
    are_counted = len(names) > 4 or len(" ".join(names).split()) > 12 or sum(map(len, names)) > 90
    if are_counted:
        who = f"{len(names):,} of {panel.shape[0]:,} units"
    else:
        who = joined_by_and(names)
        if treated.dtype.kind in "iuf":
            who = f"Unit {who}" if len(names) == 1 else f"Units {who}"
    first, last = (label_text(each) for each in panel.periods[starts[[0, -1]]])
    if first.isdigit() and len(first) < 4:
        first = f"period {first}"
    when = (
        f"from {first}" if len(starts) == 1 else f"in {len(starts)} cohorts, from {first} to {last}"
    )
    lost = [each for each in found.losses.every_drop if each.what == "periods"]
    # The first treated period may be one that was dropped.
    is_late = any(each.treated and each.reason is not Reason.NO_COMPARISON for each in lost)
    verb = "seen treated" if is_late else "treated"
    parts = [f"{who} {'was' if len(names) == 1 else 'were'} {verb} {when}{manner}"]
    if always:
        parts.append(f"{always:,} more {'was' if always == 1 else 'were'} treated throughout")
    if no_past:
        parts.append(f"{no_past:,} more {'is' if no_past == 1 else 'are'} seen only while treated")
    total, never = int(panel.ever_treated.sum()), int((~panel.ever_treated).sum())
    if 0 < (used := int(found.losses.in_estimate.any(axis=1).sum())) < total:
        parts.append(f"the estimate rests on {used:,} of the {total:,} treated units")
    if panel.only_compared.any():
        kept = listing([label_text(each) for each in panel.periods[panel.studied_starts]])
        parts.append(f"a balanced window keeps those first treated in {kept}")
    if any(each.reason is Reason.NO_COMPARISON for each in lost):
        parts.append(
            f"{never:,} more, treated later, {'is a control' if never == 1 else 'are controls'}"
        )
    elif others and not are_counted and never:
        return f"{'; '.join(parts)}. The panel has {counted(never, 'untreated unit')}"
    return "; ".join(parts)


def _because(dropped: Dropped) -> str:
    if dropped.what == "rows" and dropped.reason is Reason.NO_OUTCOME:
        return "with no outcome"
    return _DROPPED_BECAUSE[dropped.reason]


def _dropped(losses: Losses, least: float) -> str:
    """Such as ``4 units (1 treated) to balance the panel``."""
    every, parts = losses.dropped(least), []
    for each in every:
        same = [other for other in every if other.what == each.what]
        kept, kept_treated = losses.kept(each.what)
        among = ""
        if each.what == "rows":
            among = f" ({each.number / (kept + sum(other.number for other in same)):.0%})"
        elif each.what == "periods" and each.treated:
            share = each.treated / (kept_treated + sum(other.treated for other in same))
            among = f" ({share:.0%} of the treated cells)"
        elif each.treated and each.reason not in (Reason.ALWAYS_TREATED, Reason.NO_PAST):
            among = f" ({each.treated:,} treated)"
        parts.append(f"{counted(each.number, each.what[:-1])}{among} {_because(each)}")
    return joined_by_and(parts)


def _missing(missing: Missing | None) -> str:
    if missing is None:
        return ""
    how = "are missing or unused"
    if lacks := [_LACKS.get(reason) for reason in missing.reasons]:
        how = how if None in lacks else f"have no {' or no '.join(map(str, lacks))}"
    return (
        f"Of the unit-periods, {missing.share:.0%} {how} "
        f"({missing.after_adoption:.0%} for treated units after adoption)."
    )


def sample_rows(found: Findings) -> dict[str, str]:
    """The last rows of the LaTeX table."""
    units, periods = found.fit.panel.shape
    rows = {"Units, periods": f"{units:,}, {periods:,}"}
    for each in found.losses.dropped():
        rows[f"{each.what.capitalize()} dropped, {_because(each)}"] = f"{each.number:,}"
    if (panel := found.fit.panel).only_compared.any():
        cohorts = f"{len(panel.studied_starts):,} of {len(panel.cohort_starts):,}"
        rows["Cohorts in the balanced window"] = cohorts
        rows["Treated units in it"] = f"{panel.studied.sum():,} of {panel.ever_treated.sum():,}"
    if missing := found.losses.missing():
        rows["Unit-periods missing or unused"] = f"{missing.share:.0%}"
    return rows


class SampleReporter(Reporter):
    topic = "tests"

    def opening(self) -> str:
        return f"{who_and_when(self.found, others=True)}."

    def headline(self) -> list[str | Aside]:
        losses = self.found.losses
        dropped = _dropped(losses, MANY_LOST)
        sentences = [
            dropped and f"The sample leaves out {dropped}.",
            _missing(losses.missing(MANY_LOST)),
        ]
        text = " ".join(filter(None, sentences))
        return [Aside(text, Need.CAUTION, leaves="Many data are unused (see the notes).")]

    def notes(self) -> tuple[Note, ...]:
        return self.fit.panel.notes

    def paragraph(self) -> str:
        dropped = _dropped(self.found.losses, SOME_LOST)
        dropped = dropped and f"We dropped {dropped}."
        return f"{who_and_when(self.found)}. {dropped} {_missing(self.found.losses.missing())}"
