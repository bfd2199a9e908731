"""Equations (29) and (30) of docs/method.md: an effect in percent, and as a total."""

from dataclasses import dataclass, replace
from typing import Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..estimators.fit import Fit
from ..notes import Code, Note
from ..options import Quantity
from ..panel.core import Panel
from ..panel.logs import looks_unnatural, may_be_logged
from .estimand import RELATIVE_TOLERANCE, negative_weight

QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)

#: Why a quantity is withheld. A key is saved, so none may be renamed.
_BECAUSE = {
    "undeclared": (
        "the outcome's name looks like a logarithm's. Give the panel logged=True (--logged) if it "
        "is a natural logarithm, or logged=False (--no-logged) if it is not"
    ),
    "other base": (
        "the outcome's name suggests a logarithm in another base, or with a constant added. Give "
        "it in levels, with log=True; or rename it, if it is a natural logarithm"
    ),
    "difference": "a difference of two effects has no one counterfactual. Analyse each effect",
    "doses": "the effect is that of one unit of dose, and not of what the treated received",
    "no mean": (
        "the estimate is no mean of the treated cells' effects. Use an estimator that gives one, "
        "such as imputation"
    ),
    "uneven": (
        "the estimate weights the treated cells unequally. Use an estimator that counts each once, "
        "such as imputation"
    ),
    "weights": "the panel has weights, so the effect is no plain mean of the treated cells",
    "collapsed": "each cell is a mean of rows. For a total, add up each cell's rows",
    "negative": "the outcome is negative in places, so a percent of it may mean nothing",
    "counterfactual": (
        "the effect may be as large as the whole outcome, which leaves no counterfactual to divide "
        "by"
    ),
    "no periods": (
        "that needs pre-treatment periods to learn from, a panel that is not too large, and a "
        "treatment that stays on. After a campaign, give its last period as the panel's end="
    ),
    "not saved": "the release that saved this analysis gave none. Run the analysis again",
}


def withheld(cause: str, *quantities: str, where: str = "") -> Note:
    text = f"There is no {' or '.join(quantities)}{where}: {_BECAUSE[cause]}."
    return Note(Code.LIFT_WITHHELD, text, cause=cause, quantities=quantities)


@dataclass(frozen=True)
class Baseline:
    """The treated cells' outcome, of which the effect is a part.

    Attributes
    ----------
    name : str
        What a percent or a total is of.
    logged : bool
    mean : float
        Their mean outcome, in the original units.
    cells : int
    no_percent, no_total : str
        The cause for which each is withheld, or nothing.
    shift : float
        ``h`` in (30), which allows a total from logarithms for effects that differ between periods.
    """

    name: str
    logged: bool
    mean: float
    cells: int
    no_percent: str
    no_total: str
    shift: float = 0.0

    @classmethod
    def of(cls, fit: Fit, panel: Panel, weights: np.ndarray) -> Self:
        """For a fit's cell ``weights`` from adoption on. The ``panel`` may lack early periods."""
        used = panel.treated & (weights != 0)
        levels = np.exp(panel.outcome[used]) if panel.logged else panel.outcome[used]
        no_percent, no_total = _causes(fit, panel, weights[used])
        name, mean = panel.unlogged_label, float(weights[used] @ levels)
        return cls(name, bool(panel.logged), mean, int(used.sum()), no_percent, no_total)

    def cause(self, quantity: Quantity) -> str:
        return self.no_percent if quantity == "percent" else self.no_total

    def up_to(self, effect: float) -> Self:
        """Without a percent if an effect so large would leave no positive counterfactual."""
        if self.no_percent or self.logged or effect < self.mean:
            return self
        return replace(self, no_percent="counterfactual")

    def notes(self) -> list[Note]:
        """Why a quantity is withheld."""
        by_cause: dict[str, list[str]] = {}
        for quantity in filter(self.cause, QUANTITIES):
            by_cause.setdefault(self.cause(quantity), []).append(quantity)
        return [withheld(cause, *quantities) for cause, quantities in by_cause.items()]

    def as_quantity(self, quantity: Quantity, effect: ArrayLike) -> np.ndarray:
        """Either rises with the effect, so the effect's quantiles give its own."""
        effect = np.asarray(effect, dtype=float)
        if quantity == "total":
            return total(effect + self.shift, self.cells, self.mean, self.logged)
        with np.errstate(over="ignore", divide="ignore"):
            ratio = np.expm1(effect) if self.logged else effect / np.maximum(self.mean - effect, 0)
        return 100 * ratio  # (29)

    def effect_at(self, quantity: Quantity, value: float) -> float:
        """The inverse of ``as_quantity``. It is infinite for a value that no effect gives."""
        if quantity == "percent":
            if value <= -100:
                return -np.inf
            return float(
                np.log1p(value / 100) if self.logged else self.mean * value / (100 + value)
            )
        if not self.logged:
            return value / self.cells
        share = value / (self.cells * self.mean)
        return float(-np.log1p(-share)) - self.shift if share < 1 else np.inf


def total(effect: np.ndarray, cells: ArrayLike, mean: ArrayLike, logged: bool) -> np.ndarray:
    """Equation (30), for so many cells with this mean outcome in the original units."""
    with np.errstate(over="ignore"):
        return np.multiply(cells, -np.expm1(-effect) * mean if logged else effect)


def _causes(fit: Fit, panel: Panel, weights: np.ndarray) -> tuple[str, str]:
    """Why an estimand with these weights on treated cells has no percent, and why no total."""
    if may_be_logged(panel):
        return "undeclared", "undeclared"
    if panel.logged and looks_unnatural(panel.outcome_name):
        return "other base", "other base"
    if fit.target.between:
        return "difference", "difference"
    if "doses" in panel.design:
        return "doses", "doses"
    if abs(weights.sum() - 1) > RELATIVE_TOLERANCE:
        return "no mean", "no mean"
    if negative_weight(fit):  # a regression of a logarithm still estimates a constant percent
        return "" if panel.logged else "no mean", "no mean"
    no_percent = "" if panel.logged or np.nanmin(panel.outcome) >= 0 else "negative"
    if panel.row_counts is not None:
        return no_percent, "collapsed"
    if np.ptp(weights) >= RELATIVE_TOLERANCE * weights.max():
        return no_percent, "uneven" if panel.weights is None else "weights"
    return no_percent, ""
