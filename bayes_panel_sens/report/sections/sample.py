"""Who was treated, and which units, periods and cells are not in the estimate."""

import numpy as np

from ..._utils.display import label_text
from ...errors import counted
from ...findings import MANY_LOST, SOME_LOST, Findings, Missing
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
    are_counted = len(names) > 4 or sum(map(len, names)) > 90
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
    text = f"{who} {'was' if len(names) == 1 else 'were'} treated {when}{manner}"
    if 0 < (used := int(found.in_estimate[adopting].any(axis=1).sum())) < len(names):
        text += f"; the estimate rests on {used:,} of the {len(names):,} treated units"
    if always:
        text += f"; {always:,} more {'was' if always == 1 else 'were'} treated throughout"
    if no_past:
        text += f"; {no_past:,} more {'is' if no_past == 1 else 'are'} seen only while treated"
    if others and not are_counted and (never := int((~panel.ever_treated).sum())):
        text += f". The panel has {counted(never, 'untreated unit')}"
    return text


def _dropped(found: Findings, least: float) -> str:
    """Such as ``4 units (1 treated) to balance the panel``."""
    parts = []
    for what, reason, number, treated in found.dropped(least):
        is_plain = reason in (Reason.ALWAYS_TREATED, Reason.NO_PAST) or not treated
        among = "" if is_plain else f" ({treated:,} treated)"
        parts.append(f"{counted(number, what[:-1])}{among} {_DROPPED_BECAUSE[reason]}")
    return joined_by_and(parts)


def _missing(missing: Missing | None) -> str:
    if missing is None:
        return ""
    how = "are missing or unused"
    if lacks := [_LACKS.get(reason) for reason in missing.reasons]:
        how = how if None in lacks else f"have no {' or no '.join(map(str, lacks))}"
    return (
        f"Of the unit-periods, {missing.share:.0%} {how} "
        f"({missing.after_adoption:.0%} of those after adoption)."
    )


def sample_rows(found: Findings) -> dict[str, str]:
    """The last rows of the LaTeX table."""
    units, periods = found.fit.panel.shape
    rows = {"Units, periods": f"{units:,}, {periods:,}"}
    for what, reason, number, _ in found.dropped():
        rows[f"{what.capitalize()} dropped, {_DROPPED_BECAUSE[reason]}"] = f"{number:,}"
    if missing := found.missing():
        rows["Unit-periods missing or unused"] = f"{missing.share:.0%}"
    return rows


class SampleReporter(Reporter):
    topic = "tests"

    def opening(self) -> str:
        return f"{who_and_when(self.found, others=True)}."

    def headline(self) -> list[str | Aside]:
        dropped = _dropped(self.found, MANY_LOST)
        return [
            Aside(dropped and f"The sample lost {dropped}.", Need.CAUTION),
            Aside(_missing(self.found.missing(MANY_LOST)), Need.CAUTION),
        ]

    def notes(self) -> tuple[Note, ...]:
        return self.fit.panel.notes

    def paragraph(self) -> str:
        dropped = _dropped(self.found, SOME_LOST)
        dropped = dropped and f"We dropped {dropped}."
        return f"{who_and_when(self.found)}. {dropped} {_missing(self.found.missing())}"
