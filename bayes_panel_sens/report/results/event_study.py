"""The event study and its test of the pre-trends."""

from __future__ import annotations

from typing import Any

from ..._utils.display import p_text, p_value
from ...pretrends.event_study import named_times, pretrend_sentence
from .. import plots
from ..html import Section
from ..telling import Telling


class Told(Telling):
    order, section_order, topic = 20, 55, "tests"

    def _finding(self, p: float) -> str:
        verb = "rejects parallel trends, with" if p < 1 - self.rv.level else "gives"
        return f"{verb} {p_text(p)}"

    def headline(self) -> list[str]:
        if (study := self.analysis.event_study) is None or study.pretrend_p is None:
            return []
        return [f"The pre-trend test {self._finding(study.pretrend_p)}."]

    def notes(self) -> tuple[str, ...]:
        """Only what was spared: the others are about single effects, and stand beside them."""
        study = self.analysis.event_study
        return tuple(note for note in study.notes if "audits=True" in note) if study else ()

    def paragraph(self) -> str:
        if (study := self.analysis.event_study) is None:
            return ""
        if study.pretrend_p is None:
            return "No joint test of pre-trends is available."
        times = f" on {named_times(study.tested)}" if study.tested else ""
        return f"A joint pre-trend test{times} {self._finding(study.pretrend_p)}."

    def latex_rows(self) -> dict[str, str]:
        study = self.analysis.event_study
        if study is None or study.pretrend_p is None:
            return {}
        return {"Pre-trend test p-value": p_value(study.pretrend_p)}

    def json(self) -> dict[str, Any]:
        if (study := self.analysis.event_study) is None:
            return {"event_study": None}
        values = {
            "pretrend_p": study.pretrend_p,
            "tested": study.tested,
            "breakdown": study.breakdown,
            "se_method": study.method,
            "table": study.table.to_dict("records"),
            "notes": study.notes,
        }
        return {"event_study": values}

    def figures(self, evidence: Section) -> None:
        if (study := self.analysis.event_study) is not None:
            caption = f"Effects by time since adoption. {pretrend_sentence(study)}"
            if study.in_sample is not None:
                caption += " The refit has a baseline of its own: compare its points with zero."
            evidence.figure(caption, plots.event_study, study)

    def sections(self) -> list[Section]:
        if (study := self.analysis.event_study) is None:
            return []
        section = Section("Event study", study.describe().splitlines())
        table = study.table.drop(columns="df") if study.table["df"].isna().all() else study.table
        section.table(table, caption=f"Standard errors: {study.method.replace('_', ' ')}.")
        return [section]
