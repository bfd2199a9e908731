"""The effect's posterior, or why there is none."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.display import level_text, number, span_text
from ...checks import studies
from ...effect.estimand import negative_weight
from ...effect.model import kappa_text
from ...effect.result import BLIND_SPOT, assumption, sign_text
from ...estimators.fit import Fit
from ...inference.estimands import OVERALL
from ...options import NOT_ASKED
from ...results import Results
from ...sensitivity.robustness import null_text
from .. import plots
from ..answer import may_be_narrow
from ..html import Section
from ..telling import Aside, Telling

#: The drift before adoption is quoted if it is this share of the posterior's move, or more.
_EXPLAINS = 1 / 3


def _drift(fit: Fit) -> float:
    """The last gap before adoption less the mean of the earlier ones; zero if that means nothing.

    Cohorts count by their treated cells.
    """
    panel, gaps = fit.panel, fit.gaps
    if gaps is None or fit.target != OVERALL or "doses" in panel.design:
        return 0.0
    drifts, sizes = [], []
    for start, path in zip(panel.cohort_starts, gaps, strict=True):
        if len(before := path[:start][np.isfinite(path[:start])]) > 1:
            drifts.append(before[-1] - before[:-1].mean())
            sizes.append(
                panel.weight_by_cell[panel.treated & (panel.adoption == start)[:, None]].sum()
            )
    return float(np.average(drifts, weights=sizes)) if any(sizes) else 0.0


class Told(Telling):
    order, figure_order, topic = 22, 5, "effect"
    section_order = 15

    def __init__(self, analysis: Results) -> None:
        super().__init__(analysis)
        self.post = analysis.effect_posterior
        self.reason = analysis.skipped.get("effect_posterior", "")

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"effect_posterior_priors": studies.effect_posterior(self.post)} if self.post else {}

    def headline(self) -> list[str]:
        answer = self.answer
        if (post := self.post) is None:
            absent = Aside(self._absence) if self.reason != NOT_ASKED else ""
            return [answer.conclusion(), answer.ruled_out(), absent]
        caution = ", and may be too narrow (see the notes)" if may_be_narrow(post.notes) else ""
        assumed = (
            f"The second row is a posterior, which assumes that {assumption(post)}. It cannot see "
            f"a shock that starts with the treatment{caution}."
        )
        return [answer.conclusion(), assumed, answer.ruled_out(), self._far(), Aside(self._past())]

    @property
    def _absence(self) -> str:
        return f"There is no posterior for the effect. {self.reason}"

    def _far(self) -> str:
        if not (distance := self.answer.distance):
            return ""
        side = "above" if distance > 0 else "below"
        why = "as it forecasts the treated from their own past"
        return f"The posterior lies far {side} the estimate, {why}."

    @cached_property
    def _telling_drift(self) -> float:
        """The drift before adoption, if the posterior is far and that explains a good part."""
        drift = _drift(self.fit) if (distance := self.answer.distance) else 0.0
        return drift if drift and -drift / distance >= _EXPLAINS else 0.0

    def _past(self) -> str:
        """What of that past can be said in a sentence."""
        if not (drift := self._telling_drift):
            return "The report and plots.surprises show that past." if self.answer.distance else ""
        return (
            "Just before adoption, the treated units' gap to the counterfactual was already "
            f"{self.answer.text(abs(drift))} {'above' if drift > 0 else 'below'} its earlier mean."
        )

    def notes(self) -> tuple[str, ...]:
        return self.post.notes if self.post else ()

    def paragraph(self) -> str:
        answer = self.answer
        if (post := self.post) is None:
            return answer.ruled_out()
        caution = ", which may be too narrow" if may_be_narrow(post.notes) else ""
        over = f" over {answer.averaged_cells}" if answer.is_average else ""
        side = f"{answer.direction} {null_text(self.rv)}"
        text = (
            f"If {assumption(post)}, and no other shock starts with the treatment, the "
            f"{answer.posterior_noun}{over} has a posterior median of "
            f"{answer.text(post.median)} ({level_text(post.level)} interval "
            f"{answer.span(post.interval)}{caution}) and is {side} with probability "
            f"{answer.probability}."
        )
        if negative_weight(self.fit) and not answer.is_average:
            text += " That posterior keeps the negative weights."
        return f"{text} {self._far()} {answer.ruled_out()}"

    def latex_rows(self) -> dict[str, str]:
        if (post := self.post) is None:
            return {}
        of = " of the average effect" if self.answer.is_average else ""
        return {
            f"Posterior median{of}": self.answer.text(post.median),
            f"{level_text(post.level)} posterior interval": self.answer.span(post.interval),
            f"Pr({self.answer.side})": self.answer.probability,
        }

    def summary_rows(self) -> dict[str, str]:
        text = f"none. {self.reason}"
        if post := self.post:
            text = (
                f"median {number(post.median)}, interval {span_text(post.interval)}, "
                f"{sign_text(post)}; kappa {kappa_text(post.kappa)}"
            )
            if self.answer.is_average:
                text = f"for the average effect: {text}"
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
            "target": post.target,
            "by_event_time": None if by_time is None else by_time.to_dict("records"),
        }
        return {"effect_posterior": values}

    def figures(self, evidence: Section) -> None:
        if (post := self.post) is None:
            return
        caption = "The effect's posterior, above its interval and the usual one."
        evidence.figure(caption, plots.effect_posterior, post)
        if self._telling_drift:
            from ..plots.effect import past_gaps

            caption = (
                "The past that moves the posterior, and the bias that it expects in the estimate."
            )
            evidence.figure(caption, past_gaps, self.fit, post)
        elif self.answer.distance:
            caption = (
                "The past that moves the posterior. A surprise is what a period adds to what a "
                "unit's earlier ones predict, for the treated less the untreated."
            )
            evidence.figure(caption, plots.surprises, post)

    def sections(self) -> list[Section]:
        if (post := self.post) is None:
            return [Section("The effect's posterior", [self._absence])]
        section = Section("The effect's posterior", post.describe().splitlines())
        if post.by_event_time is not None:
            section.figure("The effect at each event time.", plots.effect_by_time, post)
        if self._telling_drift or not self.answer.distance:
            section.figure("The past that the posterior learns from.", plots.surprises, post)
        section.figure("The interval at each fixed kappa.", plots.effect_by_kappa, post)
        section.table(post.summary())
        section.table(self.analysis.tables["effect_posterior_priors"], "Other priors and kappas")
        return [section]

    def not_covered(self) -> list[str]:
        return [BLIND_SPOT] if self.post else []
