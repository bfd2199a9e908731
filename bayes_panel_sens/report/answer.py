"""The verdict's table, its rounding, and the words for the effect's sign."""

import math
from functools import cached_property

from .._utils.display import level_text, number
from ..effect.result import NEGATIVE_WEIGHTS
from ..effect.statistics import averaged_cells
from ..findings import PROBABLE, VERY_PROBABLE, Findings, Span
from ..sensitivity.scale import null_text

#: Beyond this many decimals, numbers take an exponent.
_MOST_DECIMALS = 7


def _chance(probability: float) -> str:
    """A whole percentage, with no false certainty."""
    if not 0.01 <= probability <= 0.99:
        return "under 1%" if probability < 0.5 else "over 99%"
    if PROBABLE - 0.005 <= probability < PROBABLE:  # which must not round up to probable
        return f"{math.floor(1000 * probability) / 10}%"
    return f"{probability:.0%}"


class Answer:
    def __init__(self, found: Findings) -> None:
        self.found, self._null = found, found.rv.null
        self.noun = "difference" if found.fit.target.between else "effect"
        self.posterior_noun = "average effect" if found.is_average else self.noun
        self.direction = "above" if found.leaning[0] > 0 else "below"
        #: Such as ``below 0``, and the posterior probability of that.
        self.side = f"{self.direction} {number(self._null)}"
        self.probability = _chance(found.leaning[1])

    @cached_property
    def _decimals(self) -> int | None:
        """Three digits of the wider margin and two of the narrower; more if an end needs them."""
        margins = [(high - low) / 2 for low, high in self.found.spans]
        sizes = [max(margins), 10 * min(margins)] if margins else [abs(self.found.fit.effect)]
        if not 0 < min(sizes) <= max(sizes) < 1e12:
            return None
        least = max(2 - math.floor(math.log10(min(sizes))), 0)
        ends = [end for span in self.found.spans for end in span]
        for decimals in range(least, min(least + 3, _MOST_DECIMALS + 1)):
            if {round(end, decimals) for end in ends}.isdisjoint({0, round(self._null, decimals)}):
                return decimals
        return None

    def text(self, value: float) -> str:
        """A number in the outcome's units, with as many decimals as the table's."""
        if self._decimals is None:
            widths = [high - low for low, high in self.found.spans if high > low]
            in_widths = max(abs(self.found.fit.effect) / min(widths, default=math.inf), 1.0)
            return number(value, 4 + math.floor(math.log10(in_widths)))
        return f"{round(value, self._decimals) + 0.0:,.{self._decimals}f}"

    def span(self, interval: Span) -> str:
        return f"{self.text(interval[0])} to {self.text(interval[1])}"

    @property
    def averaged_cells(self) -> str:
        post = self.found.post
        return averaged_cells(post.evidence.averaged, self.found.fit) if post else ""

    def table(self) -> list[list[str]]:
        """The header, then a row for the estimate and one for the posterior."""
        found, level = self.found, self.found.rv.level
        header = ["", self.noun.capitalize(), f"{level_text(level)} interval"]
        usual = self.span(found.usual) if found.usual else "none"
        estimate = [found.fit.kind.title, self.text(found.fit.effect), usual]
        if (post := found.post) is None:
            return [header, estimate]
        own_level = "" if post.level == level else f" ({level_text(post.level)})"
        label = "Average, allowing for selection" if found.is_average else "Allowing for selection"
        return [
            [*header, f"Pr({self.side})"],
            [*estimate, ""],
            [label, self.text(post.median), self.span(post.interval) + own_level, self.probability],
        ]

    def conclusion(self) -> str:
        """What the table says of the effect's sign, and what negative weights do to that."""
        found = self.found
        if found.is_average:
            return (
                f"{self._on_sign(None)} The first row is no average, as it gives some treated "
                f"cells negative weight. The second averages over {self.averaged_cells}."
            )
        if found.spans and found.negative_weight:
            return f"{self._on_sign(found.usual)} {NEGATIVE_WEIGHTS}"
        return self._on_sign(found.usual)

    def _on_sign(self, span: Span | None) -> str:
        """``span`` is the usual interval, if it is for the same effect as the posterior's."""
        found, null = self.found, null_text(self.found.rv)
        side, probability = found.leaning
        usual, allowing = found.side_of(span), found.side_of(found.allowing)
        if found.allowing is None:
            if found.usual is None:
                return "Without an interval, nothing can be said of the sign."
            holds = "excludes" if usual else "includes"
            return f"The interval {holds} {null}. It makes no allowance for selection."
        if usual == -side and (allowing or probability >= PROBABLE):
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
        return f"{claim}, but {null} is not ruled out." if probability >= PROBABLE else f"{claim}."

    def _claim(self) -> str:
        """What the posterior says of the sign."""
        found, noun = self.found, self.posterior_noun
        side, probability = found.leaning
        way = self.side if self._null else "positive" if side > 0 else "negative"
        if probability >= PROBABLE:
            agree = found.side_of(found.usual) == found.side_of(found.allowing) == side
            very = "very " if agree and probability >= VERY_PROBABLE else ""
            return f"The {noun} is {very}probably {way}"
        if found.side_of(found.allowing):  # at a low level
            return f"The {noun} is more likely {way} than not"
        ways = f"above or below {number(self._null)}" if self._null else "positive or negative"
        return f"The data do not settle whether the {noun} is {ways}"

    def ruled_out(self) -> str:
        """What lies outside every interval, unless they all exclude the null."""
        found = self.found
        spans = found.spans[-1:] if found.is_average else found.spans
        if all(map(found.side_of, spans)):
            return ""
        lows, highs = zip(*spans, strict=True)
        subject = "Both intervals rule" if len(spans) > 1 else "The posterior's interval rules"
        if found.allowing is None:
            subject = "The interval rules"
        low, high = self.text(min(lows)), self.text(max(highs))
        return f"{subject} out {self.posterior_noun}s below {low} or above {high}."
