"""The audits' tables, under the titles and captions that ``battery`` declares."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._utils.display import p_text
from ...checks import battery
from ...options import OPTIONAL
from ...results import Results
from .. import plots
from ..html import Section
from ..telling import Telling

_ON_A_SCALE = ("scale", "rv_nullification", "rv_significance")


def _title(name: str) -> str:
    if name in battery.AUDITS:
        return battery.AUDITS[name].title.lower()
    return "any audit" if name == "all" else name.replace("_", " ")


def rmspe_p(analysis: Results) -> float | None:
    ratios = analysis.tables.get(battery.rmspe_ratios.name)
    if ratios is None or pd.isna(p := ratios["p"].iloc[0]):
        return None
    return p


class Told(Telling):
    order = 80

    def json(self) -> dict[str, Any]:
        return {"rmspe_p": rmspe_p(self.analysis)}

    def figures(self, evidence: Section) -> None:
        if (paths := self.analysis.tables.get(battery.placebo_paths.name)) is None:
            return
        caption = battery.placebo_paths.caption
        if (p := rmspe_p(self.analysis)) is not None:
            caption += (
                f" Abadie's RMSPE ratio, of gaps after adoption to those before, gives {p_text(p)}."
            )
        evidence.figure(caption, plots.placebo_paths, paths)

    def sections(self) -> list[Section]:
        analysis = self.analysis
        skipped = {name: why for name, why in analysis.skipped.items() if name not in OPTIONAL}
        section = Section(
            "Audits", points=[f"Not run: {_title(name)}. {why}" for name, why in skipped.items()]
        )
        shown_elsewhere = [battery.placebo_paths]
        if not self.fit.kind.splits:
            shown_elsewhere.append(battery.event_study)
        for name, audit in battery.AUDITS.items():
            if name not in analysis.tables or audit in shown_elsewhere:
                continue
            table = analysis.tables[name]
            kind = "fitted" if "refit_scale" in table else self.rv.representer
            if "refit_scale" in table or analysis.fitted.scale != analysis.refit.scale:
                table = table.rename(columns={each: f"{kind}_{each}" for each in _ON_A_SCALE})
            if audit is battery.leave_one_out:
                table = table.sort_values("change", key=abs, ascending=False)
            if audit is battery.finite_differences and len(table) == 1:
                table = table.melt(var_name="quantity")
            section.table(table, audit.title, audit.caption)
        return [section]
