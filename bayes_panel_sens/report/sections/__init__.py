"""A ``Reporter`` for each result, which words it for every form of output."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum, auto

from ...findings import Caution
from ...notes import Note
from ...panel.naming import Names
from ..answer import Answer
from ..html import Section

#: The verdict's paragraphs.
TOPICS = ("effect", "lift", "tests", "confounding", "routes")


class Need(IntEnum):
    """How much the verdict needs a sentence. Those of less need move to the notes first."""

    DETAIL = auto()
    CONTEXT = auto()
    #: A figure that the verdict keeps, in fewer words.
    FIGURE = auto()
    #: What a number rests on.
    ASSUMPTION = auto()
    #: It bears on the conclusion.
    CAUTION = auto()


@dataclass(frozen=True)
class Aside:
    """A sentence of the verdict that moves to the notes if the verdict would be too long."""

    text: str
    need: Need = Need.DETAIL
    #: What the verdict must still say once it has moved.
    leaves: str = ""


def short(name: object) -> str:
    """A column's name, cut if it would crowd a sentence."""
    return Names(brief=True).cut(name)


def joined_by_and(parts: Sequence[str]) -> str:
    """Such as ``a, b and c``."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def covariates_text(covariates: Sequence[object], names: Names) -> str:
    """One or two by name, and more by their number."""
    if len(covariates) > 2:
        return f"{len(covariates):,} covariates"
    return joined_by_and([names.column(each) for each in covariates])


def warning(caution: Caution, frame: str) -> str:
    """Such as ``may be too narrow``, put into ``frame``; or nothing if the notes do not warn."""
    ways = ["too narrow"] * caution.too_narrow + ["too wide"] * caution.too_wide
    return frame.format(f"may be {' or '.join(ways)}") if ways else ""


class Reporter:
    """One result of an analysis, in every form. Override the parts in which it appears."""

    #: The paragraph of the verdict that its ``headline`` joins.
    topic = "confounding"

    def __init__(self, answer: Answer) -> None:
        self.answer, self.found, self.results = answer, answer.found, answer.found.results
        self.fit, self.rv = self.results.fit, self.results.robustness
        self.names, self.brief_names = answer.names, answer.brief_names

    def opening(self) -> str:
        """What stands above the verdict's table."""
        return ""

    def verdict_table(self) -> list[list[str]]:
        """A further table for the verdict: a header, and then its rows."""
        return []

    def headline(self) -> list[str | Aside]:
        """Its sentences in the verdict, where words are scarce."""
        return []

    def notes(self) -> tuple[Note, ...]:
        return ()

    def lead(self) -> str:
        """What the paragraph for a paper opens with."""
        return ""

    def paragraph(self) -> str:
        """Its sentences in the paragraph for a paper."""
        return ""

    def latex_rows(self) -> dict[str, str]:
        return {}

    def footnotes(self) -> list[str]:
        """What the reader of its column in a comparison must know. Empty ones are left out."""
        return []

    def summary_rows(self) -> dict[str, str]:
        """Its rows of ``Analysis.to_frame``."""
        return {}

    def json(self) -> dict[str, object]:
        """Its keys of ``Analysis.to_dict``."""
        return {}

    def figures(self, evidence: Section) -> None:
        """Add its figures to the report's first page."""

    def sections(self) -> list[Section]:
        return []

    def not_covered(self) -> list[str]:
        return []

    def settings(self) -> dict[str, object]:
        """Its rows of the report's last table."""
        return {}
