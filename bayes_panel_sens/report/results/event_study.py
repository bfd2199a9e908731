"""The event study and its test of the pre-trends."""

from __future__ import annotations

from typing import Any

from ...sensitivity.event_study import pretrend_sentence
from .. import plots
from ..html import Section
from ..telling import Telling


class Told(Telling):
    order, section_order = 20, 55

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
