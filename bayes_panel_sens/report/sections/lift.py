"""The answer in percent and as a total, and the sentence that a manager reads."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.display import given_number, label_text, level_text
from ...effect.baseline import withheld
from ...effect.lift import with_reasons
from ...effect.result import EffectPosterior
from ...effect.statistics import baseline_of
from ...findings import PROBABLE, Caution
from ...notes import Code, Note, Reason, exclusions, with_code
from ...panel.naming import Names
from .. import plots
from ..answer import Answer, chance_text
from ..html import Section
from . import Aside, Need, Reporter, joined_by_and, short, warning

#: One row of ``tables["lift"]``.
_Row = dict[Hashable, Any]
#: The verdict's rows, as a sentence or a table for a paper names them.
_ROWS = {
    "estimate": "",
    "selection": "allowing for selection",
    "confounders": "with hidden confounders",
}
_MOST_DECIMALS = 6
#: Effects differ much between periods if ``Baseline.shift`` is over this share of the interval.
_LARGE_SHIFT = 0.125


def _decimals(rows: pd.DataFrame) -> int:
    """Three digits of the narrowest margin, and more if an end would round to zero.

    It is negative for large totals, whose last digits mean nothing.
    """
    margins, ends = (rows["high"] - rows["low"]) / 2, rows[["low", "high"]].stack().dropna()
    size = margins.min() if margins.min() > 0 else rows["median"].abs().max() / 10
    decimals = 2 - math.floor(math.log10(size)) if 0 < size < math.inf else 0
    if rows["quantity"].iloc[0] == "percent":  # to which a reader is used with one decimal
        decimals = max(decimals - 1, 1)
    most = min(decimals + 2, _MOST_DECIMALS)
    while decimals < most and ((ends != 0) & (ends.round(decimals) == 0)).any():
        decimals += 1
    return min(decimals, _MOST_DECIMALS)


class LiftText:
    """The numbers of an analysis's ``tables["lift"]``, rounded alike wherever they stand."""

    def __init__(self, table: pd.DataFrame) -> None:
        given = table[table["withheld"] == ""]
        self._decimals = {name: _decimals(rows) for name, rows in given.groupby("quantity")}
        #: Those that some row has.
        self.quantities = [str(name) for name in self._decimals]
        #: By allowance, and then by quantity. One that is withheld is not there.
        self.rows: dict[str, dict[str, _Row]] = {name: {} for name in table["allowance"]}
        for row in given.to_dict("records"):
            self.rows[row["allowance"]][row["quantity"]] = row

    def number(self, quantity: str, value: float, sign: str = "+") -> str:
        decimals, unit = self._decimals[quantity], "%" if quantity == "percent" else ""
        if not abs(value) < 1e15:
            return f"{value:{sign}.2g}{unit}"
        # A median that is small beside its interval keeps one digit, and so its sign.
        if value and not round(value, decimals):
            decimals = min(-math.floor(math.log10(abs(value))), decimals + 2)
        return f"{round(value, decimals) + 0.0:{sign},.{max(decimals, 0)}f}{unit}"

    def median(self, row: _Row) -> str:
        return self.number(row["quantity"], row["median"])

    def size(self, row: _Row) -> str:
        """The median without its sign."""
        return self.number(row["quantity"], abs(row["median"]), "")

    def span(self, row: _Row) -> str:
        if pd.isna(row["low"]):
            return "none"
        return " to ".join(self.number(row["quantity"], row[end]) for end in ("low", "high"))

    def both(self, row: _Row) -> str:
        """Such as ``+6.1% (+2.0% to +10.3%)``."""
        return self.median(row) + ("" if pd.isna(row["low"]) else f" ({self.span(row)})")


def _limit(row: _Row) -> str:
    """Such as ``a lift above 5%``."""
    limit = given_number(row["limit"])
    if row["quantity"] == "percent":
        return f"a change above {limit}%" if row["limit"] < 0 else f"a lift above {limit}%"
    return f"a total above the cost of {limit}"


def _which_rows(allowances: list[str], count: int) -> str:
    """Such as `` for the estimate``; nothing if they are all that there are."""
    if len(allowances) == count:
        return ""
    if allowances == ["selection", "confounders"]:
        return " for the posteriors"
    return " " + " or ".join(_ROWS[each] or "for the estimate" for each in allowances)


def _why_withheld(table: pd.DataFrame) -> list[Note]:
    notes = []
    for cause, rows in table[table["withheld"] != ""].groupby("withheld", sort=False):
        where = _which_rows(list(rows["allowance"].unique()), table["allowance"].nunique())
        notes.append(withheld(str(cause), *rows["quantity"].unique(), where=where))
    return notes


class LiftReporter(Reporter):
    topic = "lift"

    def __init__(self, answer: Answer) -> None:
        super().__init__(answer)
        self.frame = self.results.tables.get("lift")
        self.text = None if self.frame is None else LiftText(self.frame)
        #: The last row's quantities, which the words follow.
        self.last = list(self.text.rows.values())[-1] if self.text else {}
        post = self.found.last
        self.varies = bool(
            "total" in self.last and post and with_code(post.notes, Code.LIFT_VARIES)
        )

    def _posterior(self, allowance: str) -> EffectPosterior | None:
        return {"selection": self.found.post, "confounders": self.found.full}.get(allowance)

    def _caution(self, allowance: str) -> Caution:
        post = self._posterior(allowance)
        return self.found.caution_on(post.notes) if post else self.found.caution

    def _level(self, allowance: str) -> str:
        return level_text((self._posterior(allowance) or self.rv).level)

    # The verdict

    def verdict_table(self) -> list[list[str]]:
        if not (text := self.text) or not text.quantities:
            return []
        level, table = self._level("estimate"), [[""]]
        for quantity in text.quantities:
            table[0] += [quantity.capitalize(), f"{level} interval"]
        labels = [row[0] for row in self.answer.table()[1:]]
        for label, (allowance, rows) in zip(labels, text.rows.items(), strict=True):
            own_level = "" if self._level(allowance) == level else f" ({self._level(allowance)})"
            table.append([label])
            for row in map(rows.get, text.quantities):
                table[-1] += [text.median(row), text.span(row) + own_level] if row else ["none", ""]
        return table

    def headline(self) -> list[str | Aside]:
        sentences: list[str | Aside] = []
        if chances := self._chances():
            sentences.append(f"By the last row, {chances}.")
        if "total" in self.last:
            sentences.append(Aside(self._what_the_total_is(), Need.CONTEXT))
        if self.varies:
            units = self.brief_names.noun("unit", 2)
            sentences.append(f"The percent differs between {units}, so the totals mislead.")
        if self.text and self.frame is not None and _why_withheld(self.frame):
            given = "some figures" if self.text.quantities else "the percent and the total"
            if len(self.text.quantities) == 1:
                given = "the total" if "percent" in self.text.quantities else "the percent"
            sentences.append(f"The notes say why {given} cannot be given.")
        return sentences

    @property
    def _sound(self) -> list[_Row]:
        """The last row's quantities, less a total that is known to mislead."""
        return [row for name, row in self.last.items() if not (name == "total" and self.varies)]

    def _chances(self) -> str:
        rows = [row for row in self._sound if pd.notna(row.get("prob_exceeds"))]
        parts = [
            f"{_limit(row)} has probability {chance_text(row['prob_exceeds'])}" for row in rows
        ]
        return ", and ".join(parts)

    @property
    def _left_out(self) -> set[Reason]:
        return {each.reason for each in exclusions(self.found.losses.notes)}

    def _cells(self, names: Names) -> str:
        """Such as ``the 60 treated market-weeks``. It says so if they may not be all."""
        post, panel = self.found.last, self.fit.panel
        count = (post.baseline if post else baseline_of(self.fit)).cells
        every = panel.since_adoption if panel.doses is None else panel.treated
        some = " that the estimate covers" * bool(self._left_out or count < every.sum())
        if count == 1:
            return f"the one treated {names.noun('unit')}-{names.noun('period')}{some}"
        return f"the {count:,} treated {names.unit_periods}{some}"

    @property
    def _is_checked(self) -> bool:
        """Whether a total from logarithms allows for periods, and was tested for unlike units."""
        post = self.found.last
        return post is not None and post.evidence.by_period is not None

    def _what_the_total_is(self) -> str:
        panel, names = self.fit.panel, self.brief_names
        who = names.noun("unit", 2) if self._is_checked else "of them"
        same = f", if all {who} have the same percent" if panel.logged else ""
        return f"A total adds up {short(panel.unlogged_label)} over {self._cells(names)}{same}."

    def _caveats_of_total(self) -> list[str]:
        """For the paragraph."""
        if self.varies:
            units = self.names.noun("unit", 2)
            return [f"The percent differs between {units}, so no total follows from it."]
        sentences = []
        if self.fit.panel.logged and not self._is_checked:
            sentences.append("The total assumes the same percent in all of them.")
        reasons = Reason.ANTICIPATION, Reason.CARRYOVER
        if omitted := [each.value for each in reasons if each in self._left_out]:
            sentences.append(f"The total leaves out any {' or '.join(omitted)}.")
        return sentences

    def notes(self) -> tuple[Note, ...]:
        if self.frame is None:
            return ()
        notes = _why_withheld(self.frame)
        if "total" in self.last and self.found.last and not self._is_checked:
            notes.append(withheld("no periods", "cumulative effect"))
        if "limit" in self.frame and self.found.last is None:
            text = "The chance of exceeding a threshold or a cost needs the effect's posterior."
            notes.append(Note(Code.OPTION_UNUSED, text, option="lift"))
        return tuple(notes)

    # The paragraph

    def lead(self) -> str:
        if not (text := self.text) or not (rows := self._sound):
            return ""
        level, caution = self._level(last := rows[0]["allowance"]), self._caution(last)
        sentences = [self._claim(text, rows)]
        if pd.notna(rows[0]["low"]):
            subject = "intervals are" if len(rows) > 1 else "interval is"
            spans = " and ".join(map(text.span, rows))
            sentences.append(f"The {level} {subject} {spans}{warning(caution, ', and {}')}.")
        if chances := self._chances():
            sentences.append(f"{chances[0].upper()}{chances[1:]}.")
        if "total" in self.last:
            sentences += self._caveats_of_total()
        if self.found.overshoots:
            sentences.append("That sign rests on the stated confounder.")
        is_no_average = self.found.negative_weight and not self.found.is_average
        conflict = self.found.last and with_code(self.found.last.notes, Code.PRIOR_CONFLICT)
        if self.answer.doubts or self.found.yardstick_overturns or is_no_average or conflict:
            sentences.append("A check reported below casts doubt on this.")
        return " ".join(sentences)

    def _is_of_typical_cell(self, rows: list[_Row]) -> bool:
        """Whether a percent from logarithms is unlike that of all the cells together."""
        if self.varies or (post := self.found.last) is None:
            return self.varies
        are_opposed = rows[0]["median"] * rows[-1]["median"] < 0
        return are_opposed or abs(post.baseline.shift) > _LARGE_SHIFT * np.ptp(post.interval)

    def _claim(self, text: LiftText, rows: list[_Row]) -> str:
        """No firmer than the last row allows."""
        first, panel, names = rows[0], self.fit.panel, self.names
        cause, outcome = panel.treatment_label, panel.unlogged_label + self.fit.scope_in(names)
        moved = "raised" if first["median"] > 0 else "lowered"
        is_clear = first["low"] > 0 or first["high"] < 0 or pd.isna(first["low"])
        is_probable = max(first["prob_positive"], 1 - first["prob_positive"]) >= PROBABLE
        sizes = list(map(text.size if is_clear or is_probable else text.median, rows))
        size, across = ", or ".join(sizes), f"in all across {self._cells(names)}"
        if self._is_of_typical_cell(rows):
            size = f"{sizes[0]} in the typical {names.noun('unit')}-{names.noun('period')}"
            size += f". The change comes to {text.median(rows[-1])} {across}" * (len(rows) > 1)
        elif rows[-1]["quantity"] == "total":
            size += f" {across}"
        if is_clear:
            claim = f"we estimate that {cause} {moved} {outcome} by {size}"
        elif is_probable:
            claim = f"{cause} probably {moved} {outcome}, by an estimated {size}"
        else:
            claim = (
                f"it remains open whether {cause} raised or lowered {outcome}: the best estimate "
                f"is {size}"
            )
        if pd.isna(first["low"]):
            return f"With no measure of the uncertainty, {claim}."
        allowances = ["selection"] * bool(self.found.post)
        allowances += ["hidden confounders"] * bool(self.found.full)
        prior = ", and under the stated prior for the effect" * bool(self.found.flat)
        return f"Allowing for {joined_by_and(allowances) or 'sampling error only'}{prior}, {claim}."

    # Tables and the page

    def latex_rows(self) -> dict[str, str]:
        if not (text := self.text):
            return {}
        rows = {}
        for quantity in text.quantities:
            for allowance, given in text.rows.items():
                if row := given.get(quantity):
                    label = f"{quantity.capitalize()} {_ROWS[allowance]}".strip()
                    if pd.notna(row["low"]):
                        caution = warning(self._caution(allowance), ", which {}")
                        label += f" ({self._level(allowance)} interval{caution})"
                    rows[label] = text.both(row)
        if self.varies:
            rows["Caution on the totals"] = (
                f"the percent differs between {self.names.noun('unit', 2)}"
            )
        for row in self._sound:
            if pd.notna(row.get("prob_exceeds")):
                rows[f"Pr({_limit(row)})"] = chance_text(row["prob_exceeds"])
        return rows

    def footnotes(self) -> list[str]:
        """A comparison has the percent alone."""
        if (table := self.frame) is None:
            return []
        return list(_why_withheld(table[table["quantity"] == "percent"]))

    def summary_rows(self) -> dict[str, str]:
        if not (text := self.text):
            return {}
        rows = {}
        for quantity in ("percent", "total"):
            parts = [
                f"{_ROWS[allowance] or 'estimate'} {text.both(given[quantity])}"
                for allowance, given in text.rows.items()
                if quantity in given
            ]
            parts += ["misleading (see the notes)"] * (quantity == "total" and self.varies)
            rows[quantity.capitalize()] = "; ".join(parts) or "none (see the notes)"
        return rows

    def json(self) -> dict[str, object]:
        post = self.found.last
        cumulative = post.cumulative if post and self.frame is not None else None
        if cumulative is not None:
            cumulative = cumulative.assign(period=cumulative["period"].map(label_text))
        return {
            "lift": None
            if self.frame is None
            else with_reasons(self.frame).reset_index().to_dict("records"),
            "cumulative": None if cumulative is None else cumulative.to_dict("records"),
        }

    def figures(self, evidence: Section) -> None:
        if self.text and (post := self.found.last) and post.cumulative is not None:
            caption = "The last row's total, period by period." + " See the notes." * self.varies
            evidence.figure(caption, plots.cumulative, post)

    def sections(self) -> list[Section]:
        if not self.text or not (post := self.found.last) or post.cumulative is None:
            return []
        section = Section(
            "The cumulative effect",
            [self._what_the_total_is(), *with_code(post.notes, Code.LIFT_VARIES)],
        )
        section.table(post.cumulative)
        return [section]
