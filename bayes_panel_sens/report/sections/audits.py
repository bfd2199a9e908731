"""The audits' tables, under the titles and captions that ``battery`` declares."""

from ...checks import battery
from ...options import OPTIONAL
from ..html import Section
from . import Reporter

_ON_A_SCALE = ("scale", "rv_nullification", "rv_significance")


def _title(name: str) -> str:
    if name in battery.AUDITS:
        return battery.AUDITS[name].title.lower()
    return "the battery of audits" if name == "all" else name.replace("_", " ")


class AuditsReporter(Reporter):
    def json(self) -> dict[str, object]:
        rank = self.found.rmspe_rank
        return {"rmspe_p": rank.p if rank else None}

    def figures(self, evidence: Section) -> None:
        if (paths := self.results.tables.get(battery.placebo_paths.name)) is None:
            return
        caption = battery.placebo_paths.caption
        if self.fit.kind.weighs_periods:
            caption += (
                " Each gap starts from its plain mean before adoption, not the time-weighted one, "
                "so it does not average to the estimate."
            )
        if rank := self.found.rmspe_rank:
            caption += (
                f" Abadie's RMSPE ratio, of gaps after adoption to those before, gives {rank}."
            )
        from ..plots.over_time import gaps_among_placebos

        evidence.figure(caption, gaps_among_placebos, paths, self.names)

    def sections(self) -> list[Section]:
        results = self.results
        skipped = {name: why for name, why in results.skipped.items() if name not in OPTIONAL}
        section = Section(
            "Audits", points=[f"Not run: {_title(name)}. {why}" for name, why in skipped.items()]
        )
        shown_elsewhere = [battery.placebo_paths]
        if not self.fit.kind.splits:
            shown_elsewhere.append(battery.event_study)
        for name, audit in battery.AUDITS.items():
            if name not in results.tables or audit in shown_elsewhere:
                continue
            table = results.tables[name]
            kind = "fitted" if "refit_scale" in table else self.rv.representer
            if "refit_scale" in table or results.fitted.scale != results.refit.scale:
                table = table.rename(columns={each: f"{kind}_{each}" for each in _ON_A_SCALE})
            if "setting" in table:  # which names each benchmark that Route B goes without
                labels = {
                    each: self.fit.panel.label(each) for each in results.benchmarks.table.index
                }
                table = table.assign(setting=[labels.get(each, each) for each in table["setting"]])
            if audit is battery.leave_one_out:
                table = table.sort_values("change", key=abs, ascending=False)
            if audit is battery.finite_differences and len(table) == 1:
                table = table.melt(var_name="quantity")
            section.table(table, audit.title, audit.caption)
        return [section]
