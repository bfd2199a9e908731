"""The verdict: who was treated, the answer's table, and a few sentences on what it means."""

from __future__ import annotations

from dataclasses import dataclass

from ..analysis import Analysis
from .answer import Answer
from .telling import TOPICS, Aside, LastAside, tellings

MOST_WORDS = 220


@dataclass(frozen=True)
class Verdict:
    opening: str
    table: list[list[str]]
    paragraphs: list[str]
    #: The asides for which there was no room. They lead the notes.
    overflow: list[str]

    @classmethod
    def of(cls, analysis: Analysis) -> Verdict:
        told, table = tellings(analysis), Answer(analysis).table()
        opening = " ".join(filter(None, (each.opening() for each in told)))
        sentences = [
            (each.topic, sentence)
            for each in sorted(told, key=lambda each: TOPICS.index(each.topic))
            for sentence in each.headline()
            if sentence
        ]
        texts = [opening, *(cell for row in table for cell in row), *(s for _, s in sentences)]
        excess = sum(len(text.split()) for text in texts) - MOST_WORDS
        overflow: list[str] = []
        asides = [each for each in sentences if isinstance(each[1], Aside)]
        for aside in sorted(asides, key=lambda each: isinstance(each[1], LastAside)):
            if excess > 0:
                sentences.remove(aside)
                overflow.append(str(aside[1]))
                excess -= len(aside[1].split())
        paragraphs = [" ".join(text for of, text in sentences if of == topic) for topic in TOPICS]
        return cls(opening, table, list(filter(None, paragraphs)), overflow)

    def table_text(self) -> str:
        """In columns, with the first to the left and the others to the right."""
        first, *others = (max(map(len, column)) for column in zip(*self.table, strict=True))
        lines = [
            "   ".join([label.ljust(first), *map(str.rjust, cells, others)]).rstrip()
            for label, *cells in self.table
        ]
        return "\n".join(lines)

    def texts(self) -> list[str]:
        return [self.opening, self.table_text(), *self.paragraphs]
