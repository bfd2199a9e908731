"""The effect's posterior, or why there is none."""

from ..._utils.display import level_text, number, span_text
from ...effect.model import kappa_text
from ...effect.result import BLIND_SPOT, assumption, sign_text
from ...findings import Caution
from ...notes import Note
from ...options import NOT_ASKED
from ...sensitivity.scale import null_text
from .. import plots
from ..answer import Answer
from ..html import Section
from . import Aside, Reporter, warning


class PosteriorReporter(Reporter):
    topic = "effect"

    def __init__(self, answer: Answer) -> None:
        super().__init__(answer)
        self.post = self.results.effect_posterior
        self.reason = self.results.skipped.get("effect_posterior", "")
        self.caution = Caution.of(self.notes())

    def headline(self) -> list[str | Aside]:
        answer = self.answer
        if (post := self.post) is None:
            absent = Aside(self._absence) if self.reason != NOT_ASKED else ""
            return [answer.conclusion(), answer.ruled_out(), absent]
        caution = warning(self.caution, ", and {} (see the notes)")
        assumed = (
            f"The second row is a posterior, which assumes that {assumption(post)}. It cannot see "
            f"a shock that starts with the treatment{caution}."
        )
        return [answer.conclusion(), assumed, answer.ruled_out(), self._far(), Aside(self._drift())]

    @property
    def _absence(self) -> str:
        return f"There is no posterior for the effect. {self.reason}"

    def _far(self) -> str:
        if not (distance := self.found.distance):
            return ""
        side = "above" if distance > 0 else "below"
        why = "as it forecasts the treated from their earlier outcomes"
        return f"The posterior lies far {side} the estimate, {why}."

    def _drift(self) -> str:
        """What moves the posterior, so far as a sentence can say it."""
        if not (drift := self.found.drift):
            return (
                "The report and plots.surprises show what moves the posterior."
                if self.found.distance
                else ""
            )
        return (
            "Just before adoption, the treated units' gap to the counterfactual was already "
            f"{self.answer.text(abs(drift))} {'above' if drift > 0 else 'below'} its earlier mean."
        )

    def notes(self) -> tuple[Note, ...]:
        return self.post.notes if self.post else ()

    def paragraph(self) -> str:
        answer = self.answer
        if (post := self.post) is None:
            return answer.ruled_out()
        caution = warning(self.caution, ", which {}")
        over = f" over {answer.averaged_cells}" if self.found.is_average else ""
        side = f"{answer.direction} {null_text(self.rv)}"
        text = (
            f"If {assumption(post)}, and no other shock starts with the treatment, the "
            f"{answer.posterior_noun}{over} has a posterior median of "
            f"{answer.text(post.median)} ({level_text(post.level)} interval "
            f"{answer.span(post.interval)}{caution}) and is {side} with probability "
            f"{answer.probability}."
        )
        if self.found.negative_weight and not self.found.is_average:
            text += " That posterior keeps the negative weights."
        return f"{text} {self._far()} {answer.ruled_out()}"

    def latex_rows(self) -> dict[str, str]:
        if (post := self.post) is None:
            return {}
        caution = warning(self.caution, " ({})")
        of = " of the average effect" if self.found.is_average else ""
        return {
            f"Posterior median{of}": self.answer.text(post.median),
            f"{level_text(post.level)} posterior interval{caution}": self.answer.span(
                post.interval
            ),
            f"Pr({self.answer.side})": self.answer.probability,
        }

    def summary_rows(self) -> dict[str, str]:
        text = f"none. {self.reason}"
        if post := self.post:
            text = (
                f"median {number(post.median)}, interval {span_text(post.interval)}, "
                f"{sign_text(post)}; selection multiplier kappa {kappa_text(post.kappa)}"
            )
            text += warning(self.caution, "; its interval {}")
            if self.found.is_average:
                text = f"for the average effect: {text}"
        return {"Effect's posterior": text}

    def json(self) -> dict[str, object]:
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
        if self.found.drift:
            from ..plots.effect import gaps_before_adoption

            caption = "The gaps before adoption, and the bias that the posterior expects after it."
            evidence.figure(caption, gaps_before_adoption, self.fit, post)
        elif self.found.distance:
            caption = (
                "What moves the posterior. An innovation is the part of a period's outcome that "
                "the unit's earlier ones do not predict, here for the treated less the untreated."
            )
            evidence.figure(caption, plots.surprises, post)

    def sections(self) -> list[Section]:
        if (post := self.post) is None:
            return [Section("The effect's posterior", [self._absence])]
        section = Section("The effect's posterior", post.describe().splitlines())
        if post.by_event_time is not None:
            section.figure("The effect at each event time.", plots.effect_by_time, post)
        if self.found.drift or not self.found.distance:
            section.figure("The innovations that the posterior learns from.", plots.surprises, post)
        section.figure(
            "The interval at each selection multiplier, kappa.", plots.effect_by_kappa, post
        )
        section.table(post.summary())
        section.table(
            self.results.tables["effect_posterior_priors"],
            "Other priors and selection multipliers (kappa)",
        )
        return [section]

    def not_covered(self) -> list[str]:
        return [BLIND_SPOT] if self.post else []
