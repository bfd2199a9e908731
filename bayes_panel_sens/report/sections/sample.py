"""Who was treated, and which units, periods and cells are not in the estimate."""

import numpy as np
import pandas as pd

from ..._utils.display import capitalised, label_text
from ...findings import Findings
from ...losses import MANY_LOST, SOME_LOST, Dropped, Losses, Missing
from ...notes import Note, Reason
from ...panel.naming import Names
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
    Reason.UNUSED_BY_PEER: "that the estimator did not use",
}
_LACKS = {
    Reason.NO_OUTCOME: "outcome",
    Reason.NO_COVARIATE: "covariate",
    Reason.NO_WEIGHT: "weight",
    Reason.NO_COMPARISON: "comparison",
}


def _by_name(treated: pd.Index, names: Names) -> str:
    """The units, to start a sentence. Their noun leads if the first has no capital to do so."""
    who = joined_by_and([label_text(each) for each in treated])
    if _can_start(who):
        return who
    noun = names.noun("unit", len(treated))
    return f"{capitalised(noun)} {who}" if _can_start(capitalised(noun)) else f"The {noun} {who}"


def _can_start(text: str) -> bool:
    return text[:1].isalpha() and not text[0].islower()


def who_and_when(found: Findings, names: Names, others: bool = False) -> str:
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
    every = names.counted(panel.shape[0], "unit")

    def so_many(count: int) -> str:
        return f"All {every}" if count == panel.shape[0] else f"Of {every}, {count:,}"

    if not adopting.any():
        when = "whenever observed" if no_past else "throughout"
        verb = "was" if always + no_past == 1 else "were"
        return f"{so_many(always + no_past)} {verb} treated {when}{manner}"
    treated, starts = panel.units[adopting], panel.adoption_starts
    ids = [label_text(each) for each in treated]
    are_counted = len(ids) > 4 or len(" ".join(ids).split()) > 12 or sum(map(len, ids)) > 90
    who = so_many(len(ids)) if are_counted else _by_name(treated, names)
    first, last = (label_text(each) for each in panel.periods[starts[[0, -1]]])
    if first.isdigit() and len(first) < 4:
        first = f"{names.noun('period')} {first}"
    when = (
        f"from {first}" if len(starts) == 1 else f"in {len(starts)} cohorts, from {first} to {last}"
    )
    lost = [each for each in found.losses.every_drop if each.what == "periods"]
    # The first treated period may be one that was dropped.
    is_late = any(each.treated and each.reason is not Reason.NO_COMPARISON for each in lost)
    verb = "seen treated" if is_late else "treated"
    parts = [f"{who} {'was' if len(ids) == 1 else 'were'} {verb} {when}{manner}"]
    if always:
        parts.append(f"{always:,} more {'was' if always == 1 else 'were'} treated throughout")
    if no_past:
        parts.append(f"{no_past:,} more {'is' if no_past == 1 else 'are'} seen only while treated")
    total, never = int(panel.ever_treated.sum()), int((~panel.ever_treated).sum())
    if 0 < (used := int(found.losses.in_estimate.any(axis=1).sum())) < total:
        among = names.counted(total, "unit", "treated")
        parts.append(f"the estimate rests on {used:,} of the {among}")
    if panel.only_compared.any():
        kept = [label_text(each) for each in panel.periods[panel.studied_starts]]
        which = f"those first treated in {joined_by_and(kept)}"
        if len(kept) > 4:
            which = f"{len(kept)} cohorts, from {kept[0]} to {kept[-1]}"
        parts.append(f"a balanced window keeps {which}")
    if any(each.reason is Reason.NO_COMPARISON for each in lost):
        parts.append(
            f"{never:,} more, treated later, {'is a control' if never == 1 else 'are controls'}"
        )
    elif others and not are_counted and never:
        return f"{'; '.join(parts)}. The panel has {names.counted(never, 'unit', 'untreated')}"
    return "; ".join(parts)


def _because(dropped: Dropped) -> str:
    if dropped.what == "rows" and dropped.reason is Reason.NO_OUTCOME:
        return "with no outcome"
    return _DROPPED_BECAUSE[dropped.reason]


def _dropped(losses: Losses, least: float, names: Names) -> str:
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
            among = f" ({share:.0%} of the treated {names.cells})"
        elif each.treated and each.reason not in (Reason.ALWAYS_TREATED, Reason.NO_PAST):
            among = f" ({each.treated:,} treated)"
        parts.append(f"{names.counted(each.number, each.what[:-1])}{among} {_because(each)}")
    return joined_by_and(parts)


def _missing(missing: Missing | None, names: Names) -> str:
    if missing is None:
        return ""
    how = "are missing or unused"
    if lacks := [_LACKS.get(reason) for reason in missing.reasons]:
        how = how if None in lacks else f"have no {' or no '.join(map(str, lacks))}"
    return (
        f"Of the {names.unit_periods}, {missing.share:.0%} {how} "
        f"({missing.after_adoption:.0%} for treated {names.noun('unit', 2)} after adoption)."
    )


def sample_rows(found: Findings) -> dict[str, str]:
    """The last rows of the LaTeX table."""
    units, periods = found.fit.panel.shape
    names = found.fit.panel.names
    both = f"{names.noun('unit', 2)}, {names.noun('period', 2)}"
    rows = {capitalised(both): f"{units:,}, {periods:,}"}
    for each in found.losses.dropped():
        what = capitalised(names.noun(each.what[:-1], 2))
        rows[f"{what} dropped, {_because(each)}"] = f"{each.number:,}"
    if (panel := found.fit.panel).only_compared.any():
        cohorts = f"{len(panel.studied_starts):,} of {len(panel.cohort_starts):,}"
        rows["Cohorts in the balanced window"] = cohorts
        treated = f"{panel.studied.sum():,} of {panel.ever_treated.sum():,}"
        rows[f"Treated {names.noun('unit', 2)} in it"] = treated
    if missing := found.losses.missing():
        rows[f"{capitalised(names.unit_periods)} missing or unused"] = f"{missing.share:.0%}"
    return rows


class SampleReporter(Reporter):
    topic = "tests"

    def opening(self) -> str:
        return f"{who_and_when(self.found, self.brief_names, others=True)}."

    def headline(self) -> list[str | Aside]:
        losses = self.found.losses
        dropped = _dropped(losses, MANY_LOST, self.brief_names)
        sentences = [
            dropped and f"The sample leaves out {dropped}.",
            _missing(losses.missing(MANY_LOST), self.brief_names),
        ]
        text = " ".join(filter(None, sentences))
        return [Aside(text, Need.CAUTION, leaves="Many data are unused (see the notes).")]

    def notes(self) -> tuple[Note, ...]:
        return self.fit.panel.notes

    def paragraph(self) -> str:
        dropped = _dropped(self.found.losses, SOME_LOST, self.names)
        dropped = dropped and f"We dropped {dropped}."
        missing = _missing(self.found.losses.missing(), self.names)
        return f"{who_and_when(self.found, self.names)}. {self._anticipation()} {dropped} {missing}"

    def _anticipation(self) -> str:
        if not (periods := self.fit.panel.anticipation):
            return ""
        return f"We allow for {self.names.counted(periods, 'period')} of anticipation."

    def footnotes(self) -> list[str]:
        dropped = _dropped(self.found.losses, SOME_LOST, self.names)
        panel, balanced = self.fit.panel, ""
        if panel.only_compared.any():
            among = self.names.counted(int(panel.ever_treated.sum()), "unit", "treated")
            balanced = f"A balanced window keeps {panel.studied.sum():,} of the {among}."
        return [
            balanced,
            self._anticipation(),
            dropped and f"The sample leaves out {dropped}.",
            _missing(self.found.losses.missing(), self.names),
        ]
