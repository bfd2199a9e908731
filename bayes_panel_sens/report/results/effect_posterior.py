"""The effect's posterior, or why there is none."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ...analysis import Analysis
from ...bayes import studies
from ...bayes.effect import BLIND_SPOT, sentence, sign_text
from ...bayes.effect_priors import kappa_text
from ...display import level_text, number, span_text
from .. import plots
from ..html import Section
from ..telling import Telling


class Told(Telling):
    order = 15

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        self.post = analysis.effect_posterior
        self.reason = analysis.skipped.get("effect_posterior", "")

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"effect_posterior_priors": studies.effect_posterior(self.post)} if self.post else {}

    def headline(self) -> list[str]:
        if self.post is None:
            return [f"There is no posterior for the effect. {self.reason}"]
        text = sentence(self.post)
        if self.rv.null:
            text += f" It is {sign_text(self.post, self.rv.null)}."
        return [f"{text} {BLIND_SPOT}"]

    def to_report(self) -> list[str]:
        return ["the posterior"] if self.post else []

    def notes(self) -> tuple[str, ...]:
        return self.post.notes if self.post else ()

    def paragraph(self) -> str:
        return sentence(self.post, 3) if self.post else ""

    def latex_rows(self) -> dict[str, str]:
        if (post := self.post) is None:
            return {}
        return {
            "Posterior median": number(post.median),
            f"{level_text(post.level)} posterior interval": span_text(post.interval, 3),
        }

    def summary_rows(self) -> dict[str, str]:
        text = "none"
        if post := self.post:
            text = (
                f"median {number(post.median)}, interval {span_text(post.interval)}, "
                f"{sign_text(post)}; kappa {kappa_text(post.kappa)}"
            )
        return {"Effect's posterior": text}

    def json(self) -> dict[str, Any]:
        if (post := self.post) is None:
            return {"effect_posterior": None}
        by_time = post.by_event_time
        values = {
            **post.to_frame().to_dict("records")[0],
            "interval": post.interval,
            "level": post.level,
            "engine": post.engine,
            "by_event_time": None if by_time is None else by_time.to_dict("records"),
        }
        return {"effect_posterior": values}

    def sections(self) -> list[Section]:
        if (post := self.post) is None:
            return [Section("The effect's posterior", self.headline())]
        section = Section("The effect's posterior", post.describe().splitlines())
        section.figure("The posterior beside the usual interval.", plots.effect_posterior, post)
        if post.by_event_time is not None:
            section.figure("The effect at each event time.", plots.effect_by_time, post)
        section.figure("The past that the posterior learns from.", plots.surprises, post)
        section.figure("The interval at each fixed kappa.", plots.effect_by_kappa, post)
        section.table(post.summary())
        section.table(self.analysis.tables["effect_posterior_priors"], "Other priors and kappas")
        return [section]

    def not_covered(self) -> list[str]:
        return [BLIND_SPOT] if self.post else []
