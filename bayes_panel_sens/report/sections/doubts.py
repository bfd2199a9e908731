"""The checks that undermine the conclusion, in words."""

from ..._utils.display import label_text, number
from ...doubts import Check, Doubt
from ...estimators import find_estimator
from ...sensitivity.scale import room
from ..answer import Answer
from . import Aside, Need, Reporter, covariates_text, joined_by_and, short
from .robustness import refit_text


def _clause(doubt: Doubt, answer: Answer) -> str:
    """What one check found, with no capital and no stop."""
    names = [short(each) for each in doubt.names]
    values = [answer.text(each) for each in doubt.values]
    match doubt.check:
        case Check.SAMPLING:
            return "the sampler failed its diagnostics"
        case Check.UNCENTRED:
            return "the weights do not remove unit and period effects"
        case Check.DONOR:
            return f"without one donor, {_donor(doubt)}, the estimate is {values[0]}"
        case Check.DONOR_WEIGHT:
            refit = f", and without it the estimate is {values[1]}" if values[1:] else ""
            return f"one donor, {_donor(doubt)}, has weight {doubt.values[0]:.2f}{refit}"
        case Check.DONOR_BLOCK:
            return f"without the donors in {names[0]}, the estimate is {values[0]}"
        case Check.COVARIATE:
            return refit_text(answer, doubt.names[0])
        case Check.COVARIATE_CHANGES:
            return f"net of changes in {covariates_text(doubt.names)}, the estimate is {values[0]}"
        case Check.COHORT:
            return f"without {_cohort(doubt)}, the estimate is {values[0]}"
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
            return f"if units were chosen for their outcomes, the effect is about {by}"
        case Check.NO_AVERAGE:
            return "the estimate is no average of the treated cells' effects"
        case Check.OVERLAP:
            return "few untreated units resemble some treated ones"
        case Check.SHORT_PAST:
            return (
                f"units with {doubt.values[0]:.0%} of the weight have too short a past to show "
                "their selection"
            )


def _donor(doubt: Doubt) -> str:
    """A bare number would read as a figure."""
    name = short(doubt.names[0])
    return f"unit {name}" if name.isdigit() else name


def _cohort(doubt: Doubt) -> str:
    if not doubt.names:
        return "the units seen only while treated"
    return f"cohort {label_text(doubt.names[0])}"


def _is_a_turn(answer: Answer) -> bool:
    """Whether the doubts go against what was just said, and do not add to an overturned finding."""
    sides = list(map(answer.found.side_of, answer.found.spans))
    return not any(sides) or bool(sides[-1])


def doubt_sentences(answer: Answer) -> list[str | Aside]:
    """The gravest doubt always stays in the verdict. The others are the last to leave it."""
    if not answer.doubts:
        return []
    first, *others = (_clause(each, answer) for each in answer.doubts)
    more = f"Also, {'; '.join(others)}." if others else ""
    return [
        f"{'But' if _is_a_turn(answer) else 'Besides,'} {first}.",
        Aside(more, Need.CAUTION, leaves="The notes give further doubts."),
    ]


class DoubtsReporter(Reporter):
    """In the verdict they follow the conclusion, which ``PosteriorReporter`` gives."""

    @property
    def _clauses(self) -> str:
        return "; ".join(_clause(each, self.answer) for each in self.answer.doubts)

    def paragraph(self) -> str:
        link = "However" if _is_a_turn(self.answer) else "Moreover"
        return self._clauses and f"{link}, {self._clauses}."

    def latex_rows(self) -> dict[str, str]:
        return {"Caution": self._clauses} if self._clauses else {}

    def summary_rows(self) -> dict[str, str]:
        return {"Undermined by": self._clauses} if self._clauses else {}
