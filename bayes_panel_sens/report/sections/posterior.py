"""The two posteriors for the effect, or why one is missing."""

from collections.abc import Iterable, Sequence

from ..._utils.display import level_text, number_in, span_text
from ...effect.assumptions import BLIND_SPOT, joined
from ...effect.model import kappa_text
from ...effect.result import EffectPosterior, sign_text
from ...findings import Findings
from ...notes import Code, Note, with_code
from ...options import NOT_ASKED
from ...sensitivity.links import CAP
from ...sensitivity.scale import null_text
from .. import plots
from ..answer import Answer
from ..html import Section
from . import Aside, Need, Reporter, warning
from .doubts import doubt_sentences

#: What the verdict and the paragraph say of a note that undermines the last row.
_UNDERMINING = {
    Code.BENCHMARKS_MISFIT: "The confounder's model fits the covariates badly.",
    Code.CONFOUNDER_CAPPED: f"The confounder's partial R² can reach its cap of {CAP}.",
}
#: The same for a stated confounder's caveats, by their cause.
_CAVEATS = {
    "yardstick": "The confounder is like a covariate that is a doubtful yardstick.",
    "refit": "Adjusting for the covariate moves the estimate more than a confounder like it may.",
    "illustrative": "The confounder's prior is only illustrative.",
    "exploratory": "The confounder comes from a calibration that fails its checks.",
    "cancels": "The stated shock cancels in this estimate.",
}


def _undermining(full: EffectPosterior, notes: Iterable[Note]) -> str:
    """``notes`` are those of the row above."""
    sentences = [text for code, text in _UNDERMINING.items() if with_code(full.notes, code)]
    causes = [note.values.get("cause") for note in with_code(full.notes, Code.CONFOUNDER_CAVEAT)]
    sentences += [text for cause, text in _CAVEATS.items() if cause in causes]
    for note in with_code([*notes, *full.notes], Code.PRIOR_CONFLICT):
        is_pooled = "side" in note.values
        sentences.append(
            "The covariates conflict with the confounder's prior."
            if is_pooled
            else "The data conflict with the effect's prior."
        )
    if full.evidence.allows_for_selection and any(each.may_overshoot for each in full.biases):
        sentences.append("The two allowances may overlap, and so overshoot.")
    return " ".join(dict.fromkeys(sentences))


def _assumptions(
    found: Findings, full: EffectPosterior, notes: Sequence[Note]
) -> list[str | Aside]:
    """What the verdict says of the rows below the first."""
    caution = warning(found.caution_on([*notes, *full.notes]), ", and {} (see the notes)")
    if not full.evidence.allows_for_selection:
        start = "The second row is a posterior that allows for no selection. It assumes that"
        text, subject = f"{start} {full.assumptions.together}.", "It"
        shorter = "The second row allows for no selection, and the notes give its assumptions."
    else:
        both = joined(full.assumptions.selection, full.assumptions.prior)
        text = f"Both posteriors assume that {both}; the last, that {full.assumptions.confounders}."
        shorter, subject = "Both posteriors rest on assumptions (see the notes).", "They"
    return [
        Aside(text, Need.ASSUMPTION, leaves=shorter),
        f"{subject} cannot see any other shock that starts with the treatment{caution}.",
        Aside(_undermining(full, notes), Need.CAUTION),
    ]


def _chance(answer: Answer, post: EffectPosterior) -> str:
    side = f"{answer.direction} {null_text(answer.found.rv)}"
    return f"{side} with probability {answer.probability(post)}"


def _as_json(post: EffectPosterior) -> dict[str, object]:
    by_time = post.by_event_time
    return {
        **post.to_frame().to_dict("records")[0],
        "interval": post.interval,
        "level": post.level,
        "engine": post.engine,
        "target": post.target,
        "by_event_time": None if by_time is None else by_time.to_dict("records"),
    }


class PosteriorReporter(Reporter):
    topic = "effect"

    def __init__(self, answer: Answer) -> None:
        super().__init__(answer)
        self.post = self.results.effect_posterior
        self.reason = self.results.skipped.get("effect_posterior", "")
        self.caution = self.found.caution_on(self.notes())

    def headline(self) -> list[str | Aside]:
        answer, ruled_out = self.answer, self.answer.ruled_out()
        doubts = doubt_sentences(answer)
        weights = Aside(answer.on_weights(), Need.CAUTION, "The first row has negative weights.")
        conclusion = [answer.conclusion(), *doubts, weights]
        if ruled_out:  # which the doubts are then about, and must follow
            limits = ruled_out if doubts or self.found.full is None else Aside(ruled_out)
            conclusion = [answer.conclusion(), weights, limits, *doubts]
        if self.found.full is not None:
            return [
                *conclusion,
                *_assumptions(self.found, self.found.full, self.notes()),
                Aside(self._far("The second row"), Need.CONTEXT),
                Aside(self._drift()),
            ]
        if (post := self.post) is None:
            absent = Aside(self._absence) if self.reason != NOT_ASKED else ""
            return [*conclusion, absent]
        caution = warning(self.caution, ", and {} (see the notes)")
        assumed = (
            f"The second row is a posterior, which assumes that {post.assumptions.together}. "
            f"It cannot see a shock that starts with the treatment{caution}."
        )
        return [*conclusion, assumed, Aside(self._far(), Need.CONTEXT), Aside(self._drift())]

    @property
    def _absence(self) -> str:
        return f"There is no posterior for the effect. {self.reason}"

    def _far(self, subject: str = "The posterior") -> str:
        if not (distance := self.found.distance):
            return ""
        side = "above" if distance > 0 else "below"
        why = "as it forecasts the treated from their earlier outcomes"
        return f"{subject} lies far {side} the estimate, {why}."

    def _drift(self) -> str:
        """What moves the posterior, so far as a sentence can say it."""
        if not (drift := self.found.drift):
            return (
                "The report and plots.surprises show what moves the posterior."
                if self.found.distance
                else ""
            )
        units = self.brief_names.noun("unit", 2)
        whose = f"{units}'" if units.endswith("s") else f"{units}'s"
        return (
            f"Just before adoption, the treated {whose} gap to the counterfactual was already "
            f"{self.answer.text(abs(drift))} {'above' if drift > 0 else 'below'} its earlier mean."
        )

    def notes(self) -> tuple[Note, ...]:
        return self.post.notes if self.post else ()

    def paragraph(self) -> str:
        answer = self.answer
        ruled_out = "" if self.found.full else answer.ruled_out()
        if (post := self.post) is None:
            return ruled_out
        caution = warning(self.caution, ", which {}")
        over = f" over {answer.averaged_cells(self.names)}" if self.found.is_average else ""
        subject = f"{answer.posterior_noun}{over} has a posterior median of"
        if self.found.full and not over:
            subject = "posterior median is"
        # With a confounder, the probability that is quoted is the last row's.
        chance = "" if self.found.full else f" and is {_chance(answer, post)}"
        text = (
            f"If {post.assumptions.together}, and no other shock starts with the treatment, the "
            f"{subject} {answer.text(post.median)} "
            f"({level_text(post.level)} interval {answer.span(post.interval)}{caution}){chance}."
        )
        if self.found.negative_weight and not self.found.is_average:
            text += " That posterior keeps the negative weights."
        return f"{text} {self._far()} {ruled_out}"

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
            f"Pr({self.answer.side})": self.answer.probability(post),
        }

    def summary_rows(self) -> dict[str, str]:
        text = f"none. {self.reason}"
        if post := self.post:
            text = (
                f"median {number_in(post.median, post.interval)}, "
                f"interval {span_text(post.interval)}, "
                f"{sign_text(post)}; selection multiplier kappa {kappa_text(post.kappa)}"
            )
            text += warning(self.caution, "; its interval {}")
            if self.found.is_average:
                text = f"for the average effect: {text}"
        return {"Effect's posterior": text}

    def json(self) -> dict[str, object]:
        return {"effect_posterior": self.post and _as_json(self.post)}

    def footnotes(self) -> list[str]:
        found = self.found
        sentences = ["" if self.post or self.reason == NOT_ASKED else self._absence]
        if found.last is None:
            return sentences
        if not found.last.evidence.allows_for_selection:
            sentences = ["The posterior allows for no selection."]
        if found.is_average:
            cells = self.answer.averaged_cells(self.names)
            sentences.append(f"The posterior is for the average effect over {cells}.")
        elif found.negative_weight:
            sentences.append("The posterior keeps the negative weights.")
        caution = found.caution_on([*self.notes(), *found.last.notes])
        return [*sentences, warning(caution, "The posterior's interval {}.")]

    def figures(self, evidence: Section) -> None:
        if self.found.last is not None:
            caption = "The last row's posterior, above the interval of each row."
            evidence.figure(caption, plots.effect_posterior, self.found.last)
        if (post := self.post) is None:
            return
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
        if post.evidence.path is not None:
            caption = (
                f"The treated {self.names.noun('unit', 2)} against what the posterior predicts for "
                f"them untreated: one {self.names.noun('period')} ahead before adoption, and from "
                "adoption on after it."
            )
            section.figure(caption, plots.predicted_path, post)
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
        return [BLIND_SPOT] if self.post and not self.found.full else []


class ConfounderReporter(Reporter):
    """The posterior that allows for hidden confounders too."""

    topic = "effect"

    def __init__(self, answer: Answer) -> None:
        super().__init__(answer)
        self.full = self.results.full_posterior
        self.reason = self.results.skipped.get("full_posterior", NOT_ASKED)
        self.caution = self.found.caution_on(self.notes())

    def headline(self) -> list[str | Aside]:
        if self.full is not None or self.reason == NOT_ASKED:
            return []
        return [Aside(f"There is no posterior with hidden confounders. {self.reason}")]

    def notes(self) -> tuple[Note, ...]:
        return self.full.notes if self.full else ()

    def paragraph(self) -> str:
        if (full := self.full) is None:
            return ""
        answer, caution = self.answer, warning(self.caution, ", which {}")
        assumed, median = full.assumptions, answer.text(full.median)
        interval = f"{answer.span(full.interval)}{caution}"
        if self.found.post is None:
            text = (
                f"If {assumed.together}, and there is no selection or other shock, the "
                f"{answer.noun} has a posterior median of {median} "
                f"({level_text(full.level)} interval {interval})"
            )
        else:
            text = f"If {assumed.confounders}, adding that allowance gives {median} ({interval})"
        text += f", {_chance(answer, full)}{answer.fate()}."
        if self.found.negative_weight and self.found.post is None:
            text += " That posterior keeps the negative weights."
        return f"{text} {_undermining(full, self.found.post.notes if self.found.post else ())}"

    def latex_rows(self) -> dict[str, str]:
        if (full := self.full) is None:
            return {}
        answer, caution = self.answer, warning(self.caution, " ({})")
        return {
            "Median with hidden confounders": answer.text(full.median),
            f"{level_text(full.level)} interval with them{caution}": answer.span(full.interval),
            f"Pr({answer.side}) with them": answer.probability(full),
        }

    def summary_rows(self) -> dict[str, str]:
        if (full := self.full) is None:
            return {"Full posterior": f"none. {self.reason}"}
        stated = f"confounder {full.to_frame().at[0, 'confounder']}"
        if any(each.title != each.label for each in full.biases):
            stated = full.assumptions.confounders
        text = (
            f"median {number_in(full.median, full.interval)}, interval {span_text(full.interval)}, "
            f"{sign_text(full)}; {stated}"
        )
        return {"Full posterior": text + warning(self.caution, "; its interval {}")}

    def json(self) -> dict[str, object]:
        if (full := self.full) is None:
            return {"full_posterior": None}
        budget = full.budget.reset_index().to_dict("records")
        return {"full_posterior": _as_json(full) | {"budget": budget}}

    def footnotes(self) -> list[str]:
        if (full := self.full) is None:
            return [each.text for each in self.headline() if isinstance(each, Aside)]
        return [
            _undermining(full, self.found.post.notes if self.found.post else ()),
            "The last sign rests on the confounder's direction." if self.found.overshoots else "",
        ]

    def sections(self) -> list[Section]:
        if (full := self.full) is None:
            return []
        section = Section("Hidden confounders in the posterior", full.describe().splitlines())
        section.figure("The interval as each allowance is added.", plots.budget, full)
        caption = "The interval at each strength of the confounder."
        section.figure(caption, plots.effect_by_strength, full)
        section.table(full.summary())
        title = "Other choices about the confounder, one at a time"
        titles = {each.label: each.title for each in full.biases}
        section.table(self.results.tables["confounder_priors"].replace(titles), title)
        return [section]

    def not_covered(self) -> list[str]:
        return [self.full.assumptions.blind_spot] if self.full else []
