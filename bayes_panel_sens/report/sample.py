"""Who was treated, what the estimate averages, and who was left out, in words."""

from __future__ import annotations

import re

import numpy as np

from .._utils.display import label_text, number
from ..effect.estimand import negative_weight
from ..errors import counted
from ..estimators.fit import Fit
from ..panel.core import Panel

#: Dropped units are named from this share of the whole on.
_MATTERS = 0.05
_MOST_WORDS, _MOST_CHARACTERS = 8, 60
#: Notes are all that a saved analysis keeps of its dropped units.
_DROPPED = re.compile(r"(To balance the panel, d|D)ropped ([\d,]+) units?( that| with no)?")
_WHY = {" that": "treated throughout", " with no": "with no usable rows"}


def short(name: object) -> str:
    """A column's name, cut if it would crowd a sentence."""
    text = " ".join(label_text(name).split()[:_MOST_WORDS])[:_MOST_CHARACTERS]
    return text if text.split() == label_text(name).split() else f"{text}..."


def who_and_when(panel: Panel, others: bool = False) -> str:
    """Such as ``California was treated from 1989``. Many units are counted, not named.

    With ``others``, named units are followed by the number of untreated ones.
    """
    always = int(panel.always_treated.sum())
    adopting = panel.ever_treated & ~panel.always_treated
    manner = ""
    if panel.doses is not None:
        manner = ", in varying doses" if "doses" in panel.design else ", not always to the end"
    if not adopting.any():
        return f"{always:,} of {panel.shape[0]:,} units were treated throughout{manner}"
    treated, starts = panel.units[adopting], panel.adoption_starts
    names = [label_text(each) for each in treated]
    are_counted = len(names) > 4 or sum(map(len, names)) > 90
    if are_counted:
        who = f"{len(names):,} of {panel.shape[0]:,} units"
    else:
        who = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
        if treated.dtype.kind in "iuf":
            who = f"Unit {who}" if len(names) == 1 else f"Units {who}"
    first, last = (label_text(each) for each in panel.periods[starts[[0, -1]]])
    if first.isdigit() and len(first) < 4:
        first = f"period {first}"
    when = (
        f"from {first}" if len(starts) == 1 else f"in {len(starts)} cohorts, from {first} to {last}"
    )
    text = f"{who} {'was' if len(names) == 1 else 'were'} treated {when}{manner}"
    if always:
        text += f"; {always:,} more {'was' if always == 1 else 'were'} treated throughout"
    if others and not are_counted and (never := int((~panel.ever_treated).sum())):
        text += f". The panel has {counted(never, 'untreated unit')}"
    return text


def effect_words(fit: Fit, outcome: str) -> str:
    """Such as ``the effect on cigsale``."""
    of = " of one unit of dose" if "doses" in fit.panel.design else ""
    scope = fit.scope
    if fit.panel.window and not scope:
        units, periods = np.nonzero(fit.panel.treated)
        times = periods - fit.panel.adoption[units]
        scope = f" over event times {times.min()} to {times.max()}"
    if trimmed := fit.details.get("trimmed"):
        scope += f", with {counted(len(trimmed), 'unit')} trimmed,"
    noun = "pseudo-effect before adoption" if fit.target.is_pseudo(fit.panel) else fit.target.noun
    return f"the {noun}{of} on {outcome}{scope}"


def adjusted_for(fit: Fit) -> str:
    """The fit's covariates as the user named them, or their number."""
    variables = fit.panel.variables.items()
    names = [name for name, columns in variables if set(columns) & set(fit.adjusted)]
    return (
        " and ".join(map(str, names))
        if 0 < len(names) < 3
        else counted(len(names) or len(fit.adjusted), "covariate")
    )


def dropped(fit: Fit) -> dict[str, int]:
    """The number of units dropped for each reason, if they are many or were treated throughout."""
    counts: dict[str, int] = {}
    for note in dict.fromkeys([*fit.panel.notes, *fit.notes]):
        if found := _DROPPED.match(note):
            start, count, rest = found.groups()
            why = _WHY.get(rest, "by choice") if start == "D" else "to balance the panel"
            counts[why] = counts.get(why, 0) + int(count.replace(",", ""))
    total = sum(counts.values())
    are_many = total >= _MATTERS * (total + fit.panel.shape[0])
    return counts if are_many or _WHY[" that"] in counts else {}


def dropped_units(fit: Fit) -> str:
    parts = [f"{counted(count, 'unit')} {why}" for why, count in dropped(fit).items()]
    return f"We dropped {' and '.join(parts)}." if parts else ""


def negative_weights(fit: Fit) -> str:
    if (found := negative_weight(fit)) is None:
        return ""
    return (
        f"Of the {int(fit.panel.treated.sum()):,} treated cells, {found[0]:,} get negative weight "
        f"({number(found[1], 2)} in all), so if effects vary, the estimate is not their average."
    )
