"""The checks that undermine the conclusion, in words."""

from ..._utils.display import label_text, number
from ...doubts import Check, Doubt
from ...estimators import find_estimator
from ...panel.naming import Names
from ...sensitivity.scale import room
from ..answer import Answer
from . import Aside, Need, Reporter, covariates_text, joined_by_and
from .robustness import refit_text


def _clause(doubt: Doubt, answer: Answer, names: Names) -> str:
    """What one check found, with no capital and no stop."""
    units = names.noun("unit", 2)
    values = [answer.text(each) for each in doubt.values]
    match doubt.check:
        case Check.SAMPLING:
            return "the sampler failed its diagnostics"
        case Check.UNCENTRED:
            return (
                f"the weights do not remove {names.noun('unit')} and {names.noun('period')} effects"
            )
        case Check.DONOR:
            return f"without one donor, {_donor(doubt, names)}, the estimate is {values[0]}"
        case Check.DONOR_WEIGHT:
            refit = f", and without it the estimate is {values[1]}" if values[1:] else ""
            return f"one donor, {_donor(doubt, names)}, has weight {doubt.values[0]:.2f}{refit}"
        case Check.DONOR_BLOCK:
            return f"without the donors in {names.cut(doubt.names[0])}, the estimate is {values[0]}"
        case Check.COVARIATE:
            return refit_text(answer, doubt.names[0], names)
        case Check.COVARIATE_CHANGES:
            changing = covariates_text(doubt.names, names)
            return f"net of changes in {changing}, the estimate is {values[0]}"
        case Check.COHORT:
            return f"without {_cohort(doubt, names)}, the estimate is {values[0]}"
        case Check.ESTIMATORS:
            titles = [find_estimator(str(name)).title for name in doubt.names]
            titles = [title[0].lower() + title[1:] for title in titles]
            return f"{joined_by_and(titles)} give {joined_by_and(values)}"
        case Check.PLACEBOS | Check.BACKTESTS:
            count, total = doubt.values
            what = (
                "placebo assignments"
                if doubt.check is Check.PLACEBOS
                else "backtests before adoption"
            )
            return f"{count} of {total} {what} err by as much as {room(answer.found.rv)}"
        case Check.REGRESSION_TO_MEAN:
            (moved,) = doubt.values
            by = f"{number(abs(moved), 2)} {'higher' if moved > 0 else 'lower'}"
            return f"if {units} were chosen for their outcomes, the effect is about {by}"
        case Check.NO_AVERAGE:
            return f"the estimate is no average of the effects in treated {names.cells}"
        case Check.OVERLAP:
            return f"few untreated {units} resemble some treated ones"
        case Check.SHORT_PAST:
            return (
                f"{units} with {doubt.values[0]:.0%} of the weight have too short a past to show "
                "their selection"
            )


def _donor(doubt: Doubt, names: Names) -> str:
    """A bare number would read as a figure."""
    name = names.cut(doubt.names[0])
    return f"{names.noun('unit')} {name}" if name.isdigit() else name


def _cohort(doubt: Doubt, names: Names) -> str:
    if not doubt.names:
        return f"the {names.noun('unit', 2)} seen only while treated"
    return f"cohort {label_text(doubt.names[0])}"


def _is_a_turn(answer: Answer) -> bool:
    """Whether the doubts go against what was just said, and do not add to an overturned finding."""
    sides = list(map(answer.found.side_of, answer.found.spans))
    return not any(sides) or bool(sides[-1])


def doubt_sentences(answer: Answer) -> list[str | Aside]:
    """The gravest doubt always stays in the verdict. The others are the last to leave it."""
    if not answer.doubts:
        return []
    first, *others = (_clause(each, answer, answer.brief_names) for each in answer.doubts)
    more = f"Also, {'; '.join(others)}." if others else ""
    return [
        f"{'But' if _is_a_turn(answer) else 'Besides,'} {first}.",
        Aside(more, Need.CAUTION, leaves="The notes give further doubts."),
    ]


class DoubtsReporter(Reporter):
    """In the verdict they follow the conclusion, which ``PosteriorReporter`` gives."""

    @property
    def _clauses(self) -> str:
        return "; ".join(_clause(each, self.answer, self.names) for each in self.answer.doubts)

    def paragraph(self) -> str:
        link = "However" if _is_a_turn(self.answer) else "Moreover"
        return self._clauses and f"{link}, {self._clauses}."

    def latex_rows(self) -> dict[str, str]:
        return {"Caution": self._clauses} if self._clauses else {}

    def summary_rows(self) -> dict[str, str]:
        return {"Undermined by": self._clauses} if self._clauses else {}

    def footnotes(self) -> list[str]:
        return [self._clauses and f"Caution: {self._clauses}."]
