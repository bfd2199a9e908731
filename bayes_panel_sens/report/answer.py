"""The estimate beside its posterior, and the rules by which words follow from their numbers.

docs/reading.md states these rules for users.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from .._numerics.quantiles import critical
from .._utils.display import level_text, number
from ..effect.estimand import negative_weight
from ..effect.result import NEGATIVE_WEIGHTS
from ..effect.statistics import averaged_cells
from ..results import Results
from ..sensitivity.robustness import null_text

#: A side of the null is "probable" from the first posterior probability, and "very" so from this.
_PROBABLE, _VERY_PROBABLE = 0.9, 0.975
#: The median is far from the estimate at this many of the smaller standard deviation.
_FAR = 0.75
#: Beyond this many decimals, numbers take an exponent.
_MOST_DECIMALS = 7

Span = tuple[float, float]


def chance(probability: float) -> str:
    """A whole percentage, with no false certainty."""
    if not 0.01 <= probability <= 0.99:
        return "under 1%" if probability < 0.5 else "over 99%"
    if _PROBABLE - 0.005 <= probability < _PROBABLE:  # which must not round up to probable
        return f"{math.floor(1000 * probability) / 10}%"
    return f"{probability:.0%}"


def may_be_narrow(notes: Sequence[str]) -> bool:
    """Whether a result's notes warn of its interval. They are all that a save keeps of that."""
    return any("too narrow" in note or "on the small side" in note for note in notes)


@dataclass(frozen=True)
class Answer:
    analysis: Results

    @cached_property
    def usual(self) -> Span | None:
        return self.analysis.fit.interval(self.analysis.robustness.level)

    @cached_property
    def allowing(self) -> Span | None:
        """The posterior's interval."""
        post = self.analysis.effect_posterior
        return post.interval if post else None

    @property
    def is_average(self) -> bool:
        """Whether the posterior is for the average effect, which the estimate is not."""
        post = self.analysis.effect_posterior
        return post is not None and post.evidence.is_average

    @property
    def averaged_cells(self) -> str:
        post = self.analysis.effect_posterior
        return averaged_cells(post.evidence.averaged, self.analysis.fit) if post else ""

    @property
    def _spans(self) -> list[Span]:
        return [each for each in (self.usual, self.allowing) if each]

    @property
    def _null(self) -> float:
        return self.analysis.robustness.null

    # Numbers

    @cached_property
    def _decimals(self) -> int | None:
        """Three digits of the wider margin and two of the narrower; more if an end needs them."""
        margins = [(high - low) / 2 for low, high in self._spans]
        sizes = [max(margins), 10 * min(margins)] if margins else [abs(self.analysis.fit.effect)]
        if not 0 < min(sizes) <= max(sizes) < 1e12:
            return None
        least = max(2 - math.floor(math.log10(min(sizes))), 0)
        ends = [end for span in self._spans for end in span]
        for decimals in range(least, min(least + 3, _MOST_DECIMALS + 1)):
            if {round(end, decimals) for end in ends}.isdisjoint({0, round(self._null, decimals)}):
                return decimals
        return None

    def text(self, value: float) -> str:
        """A number in the outcome's units, with as many decimals as the table's."""
        if self._decimals is None:
            widths = [high - low for low, high in self._spans if high > low]
            in_widths = max(abs(self.analysis.fit.effect) / min(widths, default=math.inf), 1.0)
            return number(value, 4 + math.floor(math.log10(in_widths)))
        return f"{round(value, self._decimals) + 0.0:,.{self._decimals}f}"

    def span(self, interval: Span) -> str:
        return f"{self.text(interval[0])} to {self.text(interval[1])}"

    @cached_property
    def _leaning(self) -> tuple[int, float]:
        """The side of the null that the posterior favours, and that side's probability."""
        if (post := self.analysis.effect_posterior) is None:
            return 0, 0.0
        above = post.mixture.above(self._null)
        return (1, above) if above > 0.5 else (-1, 1 - above)

    @property
    def direction(self) -> str:
        return "above" if self._leaning[0] > 0 else "below"

    @property
    def side(self) -> str:
        """Such as ``below 0``."""
        return f"{self.direction} {number(self._null)}"

    @property
    def probability(self) -> str:
        return chance(self._leaning[1])

    def table(self) -> list[list[str]]:
        """The header, then a row for the estimate and one for the posterior."""
        fit, post = self.analysis.fit, self.analysis.effect_posterior
        level = self.analysis.robustness.level
        rows = [
            ["", self.noun.capitalize(), f"{level_text(level)} interval"],
            [
                fit.kind.title,
                self.text(fit.effect),
                self.span(self.usual) if self.usual else "none",
            ],
        ]
        if post is None:
            return rows
        own_level = "" if post.level == level else f" ({level_text(post.level)})"
        interval = self.span(post.interval) + own_level
        label = "Average, allowing for selection" if self.is_average else "Allowing for selection"
        return [
            [*rows[0], f"Pr({self.side})"],
            [*rows[1], ""],
            [label, self.text(post.median), interval, self.probability],
        ]

    # Rules

    def _excludes(self, interval: Span | None) -> int:
        """The side of the null on which an interval lies; zero if it holds it, or is none."""
        return (
            0 if interval is None else int(interval[0] > self._null) - int(interval[1] < self._null)
        )

    @property
    def is_significant(self) -> bool:
        return bool(self._excludes(self.usual))

    @property
    def has_a_finding(self) -> bool:
        """Whether there is an effect to explain away, and so a robustness value worth quoting.

        Short of significance, the estimate and the posterior must each make its sign probable.
        """
        rv, (side, probability) = self.analysis.robustness, self._leaning
        if self.is_significant or not self._spans:
            return True
        is_near = rv.se is None or abs(rv.excess) >= rv.se * critical(2 * _PROBABLE - 1, rv.df)
        return is_near and probability >= _PROBABLE and side * rv.excess > 0

    @property
    def distance(self) -> float:
        """The median less the estimate, if that is far and they share a target; otherwise zero."""
        if (post := self.analysis.effect_posterior) is None or self.is_average:
            return 0.0
        sd = (post.interval[1] - post.interval[0]) / 2 / critical(post.level)
        gap = post.median - post.estimate
        return gap if abs(gap) >= _FAR * min(sd, self.analysis.fit.se or sd) else 0.0

    # Words

    @property
    def noun(self) -> str:
        return "difference" if self.analysis.fit.target.between else "effect"

    @property
    def posterior_noun(self) -> str:
        return "average effect" if self.is_average else self.noun

    def _claim(self) -> str:
        """What the posterior says of the sign."""
        (side, probability), noun = self._leaning, self.posterior_noun
        way = self.side if self._null else "positive" if side > 0 else "negative"
        if probability >= _PROBABLE:
            agree = self._excludes(self.usual) == self._excludes(self.allowing) == side
            very = "very " if agree and probability >= _VERY_PROBABLE else ""
            return f"The {noun} is {very}probably {way}"
        if self._excludes(self.allowing):  # at a low level
            return f"The {noun} is more likely {way} than not"
        ways = f"above or below {number(self._null)}" if self._null else "positive or negative"
        return f"The data do not settle whether the {noun} is {ways}"

    def conclusion(self) -> str:
        """What the table says of the effect's sign, and what negative weights do to that."""
        if self.is_average:
            return (
                f"{self._on_sign(None)} The first row is no average, as it gives some treated "
                f"cells negative weight. The second averages over {self.averaged_cells}."
            )
        if self._spans and negative_weight(self.analysis.fit):
            return f"{self._on_sign(self.usual)} {NEGATIVE_WEIGHTS}"
        return self._on_sign(self.usual)

    def _on_sign(self, span: Span | None) -> str:
        """``span`` is the usual interval, if it is for the same effect as the posterior's."""
        null, (side, probability) = null_text(self.analysis.robustness), self._leaning
        usual, allowing = self._excludes(span), self._excludes(self.allowing)
        if self.allowing is None:
            if self.usual is None:
                return "Without an interval, nothing can be said of the sign."
            holds = "excludes" if usual else "includes"
            return f"The interval {holds} {null}. It makes no allowance for selection."
        if usual == -side and (allowing or probability >= _PROBABLE):
            return (
                f"The usual interval and the posterior favour opposite sides of {null}, so the "
                "sign depends on whether you allow for selection."
            )
        claim = self._claim()
        if usual and allowing:
            return f"{claim}: both intervals exclude {null}."
        if usual:
            return f"{claim}. The usual interval excludes {null}, but the posterior's does not."
        if allowing and span:
            return f"{claim}. The posterior's interval excludes {null}, but the usual one does not."
        if allowing:
            return f"{claim}: the posterior's interval excludes {null}."
        return f"{claim}, but {null} is not ruled out." if probability >= _PROBABLE else f"{claim}."

    def ruled_out(self) -> str:
        """What lies outside every interval, unless they all exclude the null."""
        spans = self._spans[-1:] if self.is_average else self._spans
        if all(map(self._excludes, spans)):
            return ""
        lows, highs = zip(*spans, strict=True)
        subject = "Both intervals rule" if len(spans) > 1 else "The posterior's interval rules"
        if self.allowing is None:
            subject = "The interval rules"
        low, high = self.text(min(lows)), self.text(max(highs))
        return f"{subject} out {self.posterior_noun}s below {low} or above {high}."
