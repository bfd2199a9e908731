"""What a posterior assumes, in words. Each clause can follow "if"."""

from collections.abc import Mapping
from typing import NamedTuple

from .._bayes.distributions import Prior
from .._utils.display import number
from ..errors import counted
from .bias import Bias
from .confounders import value_text
from .model import is_default_kappa, kappa_text

BLIND_SPOT = "The posterior cannot see a shock that starts with the treatment."
_OVERLAP = (
    "The allowances for selection and for a confounder overlap if it shows before adoption. That "
    "errs on the wide side, and overshoots if the confounder has a set direction."
)
_DIRECTIONS = {(-1, 1): "either way", (1,): "the estimate up", (-1,): "the estimate down"}
#: More confounders than this are counted in a sentence, and not described.
_MOST_DESCRIBED = 2


def _clause(bias: Bias, finding: int) -> str:
    confounder, times = bias.confounder, bias.confounder.times
    values, way = " and ".join(map(value_text, confounder.values)), _DIRECTIONS[bias.signs(finding)]
    if confounder.direction == "against":
        way += " (against the posterior's sign)"
    if bias.is_shock:
        return f"another shock added {values} to each treated observation"
    if bias.pooled is not None:
        like = "measured covariates" if len(bias.pooled.pairs) else "published studies' covariates"
        strength = "" if times == 1 else f", at {times:g} times the strength"
        pushing = "" if confounder.direction == "either" else f", and push {way}"
        return f"hidden confounders resemble {like}{strength}{pushing}"
    if confounder.kind == "like":
        multiple = "" if times == 1 else "twice " if times == 2 else f"{times:g} times "
        what = f"is {multiple}as strong as {bias.yardstick}"
    else:
        what = f"has partial R² of {values}" if values else "is as strong as the covariates predict"
    return f"a hidden confounder {what} and pushes {way}"


def joined(*clauses: str) -> str:
    return ", and ".join(filter(None, clauses))


class Assumptions(NamedTuple):
    """A clause is empty if the posterior lacks that part."""

    allows_for_selection: bool
    kappa: Prior | float
    priors: Mapping[str, Prior]
    biases: tuple[Bias, ...]
    #: The side of the null on which the effect lies without the confounders.
    finding: int

    @property
    def selection(self) -> str:
        if not self.allows_for_selection:
            return ""
        if self.kappa == 0:
            return "the pre-treatment periods predict all selection"
        text = "selection after adoption resembles that before it"
        if is_default_kappa(self.kappa):
            return text
        return f"{text}, with a selection multiplier (kappa) of {kappa_text(self.kappa)}"

    @property
    def confounders(self) -> str:
        if len(self.biases) > _MOST_DESCRIBED:
            return f"the {len(self.biases)} stated confounders act together"
        return joined(*(_clause(each, self.finding) for each in self.biases))

    @property
    def prior(self) -> str:
        prior = self.priors.get("effect")
        return "" if prior is None else f"the effect's prior is {prior.label}"

    @property
    def together(self) -> str:
        return joined(self.selection, self.confounders, self.prior)

    @property
    def blind_spot(self) -> str:
        return BLIND_SPOT.replace(" a shock", " any other shock") if self.biases else BLIND_SPOT

    @property
    def details(self) -> str:
        """Sentences on where the confounders' strengths come from."""
        sentences = []
        for bias in self.biases:
            if bias.pooled is not None:
                count = len(bias.pooled.pairs)
                own = (
                    f", and updated by this study's {counted(count, 'covariate')}" if count else ""
                )
                sentences.append(
                    f"The confounder's prior is learned from published studies{own}. No data can "
                    "test that hidden confounders resemble measured ones."
                )
            if bias.factor < 1:
                sentences.append(
                    f"Its bound is multiplied by {number(bias.factor, 2)}, as the pre-treatment "
                    "periods predict part of such a confounder."
                )
        if self.biases and self.allows_for_selection:
            sentences.append(_OVERLAP)
        return " ".join(dict.fromkeys(sentences))
