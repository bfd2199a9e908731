"""The effects by subgroup, unit or time that ``by=`` asked for."""

from __future__ import annotations

from typing import Any

from ..._utils.display import level_text, number, span_text
from ...errors import counted, listing
from ...results import Results
from ..html import Section
from ..telling import Telling

#: More effects than this are left to the report and the JSON.
_MOST_ROWS = 12


class Told(Telling):
    order, section_order = 75, 54

    def __init__(self, analysis: Results) -> None:
        super().__init__(analysis)
        self.table = analysis.tables.get("effects_by")

    def notes(self) -> tuple[str, ...]:
        if self.table is None:
            return ()
        targets = self.table[self.table["note"] != ""].groupby("note", sort=False)["target"]
        return tuple(f"For {listing(each)}: {note}" for note, each in targets)

    def summary_rows(self) -> dict[str, str]:
        if self.table is None:
            return {}
        rows = {}
        for row in self.table.head(_MOST_ROWS).to_dict("records"):
            interval = "no standard error"
            if row["se"] > 0:
                interval = f"interval {span_text((row['low'], row['high']))}"
            rv = number(min(row["rv_nullification"], row["refit_rv_nullification"]), 3)
            rows[f"Effect, {row['target']}"] = f"{number(row['effect'])}, {interval}, RV {rv}"
        if (rest := len(self.table) - _MOST_ROWS) > 0:
            rows["..."] = f"{counted(rest, 'more effect')} in the report and the JSON"
        return rows

    def json(self) -> dict[str, Any]:
        return {"effects_by": None if self.table is None else self.table.to_dict("records")}

    def sections(self) -> list[Section]:
        if self.table is None:
            return []
        text = (
            f"Each effect has its own {level_text(self.rv.level)} interval and robustness value. "
            "Whether two of them differ is a question for their difference, which has its own."
        )
        section = Section("The parts of the effect", [text, *self.notes()], closed=False)
        section.table(self.table.drop(columns="note"))
        return [section]
