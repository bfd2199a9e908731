"""The verdict's table, its rounding, and the words for the effect's sign."""

import math
from dataclasses import replace
from functools import cached_property

from .._utils.display import given_number, level_text, number_in
from ..doubts import doubts
from ..effect.result import NEGATIVE_WEIGHTS, EffectPosterior
from ..effect.statistics import averaged_cells
from ..findings import PROBABLE, VERY_PROBABLE, Findings, Span
from ..panel.naming import Names
from ..sensitivity.scale import null_text

#: Beyond this many decimals, numbers take an exponent.
_MOST_DECIMALS = 7


def chance_text(probability: float) -> str:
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
        #: What things are called in the verdict, where words are scarce, and in a paper.
        self.brief_names = replace(found.fit.panel.names, brief=True)
        self.names = replace(found.fit.panel.names, prose=True)
        self.doubts = doubts(found)
        self.direction = "above" if found.leaning[0] > 0 else "below"
        #: Such as ``below 0``: the side that the last row favours.
        self.side = f"{self.direction} {given_number(self._null)}"

    def probability(self, post: EffectPosterior, sign: int = 0) -> str:
        """That of ``side`` under this posterior, or that of the side with this ``sign``."""
        side, probability = self.found.leaning_of(post)
        return chance_text(
            probability if side == (sign or self.found.leaning[0]) else 1 - probability
        )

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
            spans = [each for each in self.found.spans if each[1] > each[0]]
            return number_in(value, min(spans, key=lambda each: each[1] - each[0], default=None))
        return f"{round(value, self._decimals) + 0.0:,.{self._decimals}f}"

    def span(self, interval: Span) -> str:
        return f"{self.text(interval[0])} to {self.text(interval[1])}"

    def averaged_cells(self, names: Names) -> str:
        post = self.found.post
        text = averaged_cells(post.evidence.averaged, self.found.fit) if post else ""
        return text.replace("cells", names.cells)

    def table(self) -> list[list[str]]:
        """The header, then a row for the estimate and one for each posterior."""
        found, level = self.found, self.found.rv.level
        header = ["", self.noun.capitalize(), f"{level_text(level)} interval"]
        usual = self.span(found.usual) if found.usual else "none"
        estimate = [found.fit.kind.title, self.text(found.fit.effect), usual]
        if found.last is None:
            return [header, estimate]
        labels = (
            "Average, allowing for selection" if found.is_average else "Allowing for selection",
            "... and for hidden confounders" if found.post else "Allowing for hidden confounders",
        )
        rows = [[*header, f"Pr({self.side})"], [*estimate, ""]]
        for label, post in zip(labels, (found.post, found.full), strict=True):
            if post is not None:
                own_level = "" if post.level == level else f" ({level_text(post.level)})"
                interval = self.span(post.interval) + own_level
                rows.append([label, self.text(post.median), interval, self.probability(post)])
        return rows

    def conclusion(self) -> str:
        """What the table says of the effect's sign."""
        found = self.found
        usual = None if found.is_average else found.usual
        return self._on_sign(usual) if found.full is None else self._after_allowances(usual)

    def on_weights(self) -> str:
        """What negative weights do to the conclusion."""
        found = self.found
        if found.is_average:
            rest = "The second averages" if found.full is None else "The others average"
            return (
                f"The first row is no average, as it gives some treated {self.brief_names.cells} "
                f"negative weight. {rest} over {self.averaged_cells(self.brief_names)}."
            )
        return NEGATIVE_WEIGHTS if found.spans and found.negative_weight else ""

    def _after_allowances(self, span: Span | None) -> str:
        """The last row's claim, and what each allowance does to the finding."""
        found, null = self.found, null_text(self.found.rv)
        side, probability = found.leaning_of(found.post)
        is_clear = found.side_of(found.allowing) or probability >= PROBABLE
        if is_clear and found.side_of(span) == -side and not found.flat:
            return f"Allowing for selection overturns the finding. {self._opposite()}"
        claim = self._claim()
        if found.leaning[1] >= PROBABLE and not found.side_of(found.confounded):
            claim += f", but {null} is not ruled out"
        assert found.full is not None
        if found.overshoots:
            claim = f"The confounder carries the effect past {null}, so the last sign rests on it"
        elif not all(each.pooled for each in found.full.biases):
            claim = f"With the stated confounding, {claim[0].lower()}{claim[1:]}"
        return f"{claim}. {self._findings()}".strip()

    def _findings(self) -> str:
        """Which rows have a finding, and which allowance overturns it."""
        found, null = self.found, null_text(self.found.rv)
        usual, selection, last = found.sides
        if found.overturned_by == "prior":
            return "The prior on the effect overturns the finding."
        if found.overturned_by == "selection":
            is_restored = last == usual and not found.overshoots
            restored = ", and adding hidden confounders restores it" if is_restored else ""
            return f"Allowing for selection overturns the finding{restored}."
        if found.overturned_by == "confounders":
            if last or selection is None:
                reverses = ", and reverses its sign" if last else ""
                return f"Allowing for hidden confounders overturns the finding{reverses}."
            if usual:
                return "The finding survives selection, but adding hidden confounders overturns it."
            return (
                f"Allowing for selection excludes {null}; adding hidden confounders overturns that."
            )
        if not last:
            return ""
        if not (usual or selection):
            return f"Only the interval with hidden confounders excludes {null}."
        if selection is None:
            return f"That allowance does not overturn the finding: both intervals exclude {null}."
        if usual:
            return f"No allowance overturns the finding: every interval excludes {null}."
        but = ", but the usual one does not" if usual == 0 else ""
        return f"Both posteriors' intervals exclude {null}{but}."

    def fate(self) -> str:
        """The same in a few words, to end a sentence on the last row."""
        usual, selection, last = self.found.sides
        if self.found.overturned_by == "confounders":
            return ", overturning the finding"
        if self.found.overturned_by == "prior":
            return "; the prior on the effect overturns the finding"
        if self.found.overturned_by == "selection":
            return "; allowing for selection alone overturns the finding"
        whose = "the finding" if usual else "the posterior's finding"
        return f", so {whose} survives" if last and (usual or selection) else ""

    def _opposite(self) -> str:
        return (
            "The usual interval and the posterior favour opposite sides of "
            f"{null_text(self.found.rv)}, so the sign depends on whether you allow for selection."
        )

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
        if usual == -side and (allowing or probability >= PROBABLE) and not found.flat:
            return self._opposite()
        claim = self._claim()
        if usual and usual == allowing:
            return f"{claim}: both intervals exclude {null}."
        if usual and allowing:
            return f"{claim}. The two intervals lie on opposite sides of {null}."
        if usual:
            return f"{claim}. The usual interval excludes {null}, but the posterior's does not."
        if allowing and span:
            return f"{claim}. The posterior's interval excludes {null}, but the usual one does not."
        if allowing:
            return f"{claim}: the posterior's interval excludes {null}."
        return f"{claim}, but {null} is not ruled out." if probability >= PROBABLE else f"{claim}."

    def _claim(self) -> str:
        """What the last row says of the sign."""
        found, noun = self.found, self.posterior_noun
        side, probability = found.leaning
        way = self.side if self._null else "positive" if side > 0 else "negative"
        if probability >= PROBABLE:
            agree = found.usual and all(found.side_of(each) == side for each in found.spans)
            is_sound = agree and not self.doubts and not found.yardstick_overturns
            very = "very " if is_sound and probability >= VERY_PROBABLE else ""
            start = (
                "By the table alone, the"
                if self.doubts and found.side_of(found.spans[-1])
                else "The"
            )
            return f"{start} {noun} is {very}probably {way}"
        if found.side_of(found.spans[-1]):  # at a low level
            return f"The {noun} is more likely {way} than not"
        ways = (
            f"above or below {given_number(self._null)}" if self._null else "positive or negative"
        )
        return f"The data do not settle whether the {noun} is {ways}"

    def ruled_out(self) -> str:
        """What lies outside every interval, unless they all exclude the null."""
        found = self.found
        spans = found.spans[bool(found.usual) :] if found.is_average else found.spans
        # With a confounder the words go to the finding, if any row has one.
        if (any if found.full else all)(map(found.side_of, spans)):
            return ""
        lows, highs = zip(*spans, strict=True)
        subject = "Both intervals rule" if len(spans) > 1 else "The posterior's interval rules"
        if found.full and len(found.spans) > 2:
            subject = (
                "Both posteriors' intervals rule"
                if found.is_average
                else "All three intervals rule"
            )
        if found.last is None:
            subject = "The interval rules"
        low, high = self.text(min(lows)), self.text(max(highs))
        return f"{subject} out {self.posterior_noun}s below {low} or above {high}."
