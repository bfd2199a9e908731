"""Route A: what the user's own prior says about the robustness value."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from .._bayes import compat
from .._bayes.chains import CHAINS, dataset
from .._bayes.distributions import Prior, on_shares
from .._numerics.checks import Seed, checked_seed
from .._utils.display import Result, level_text, percent
from ..estimators.fit import Fit
from ..options import Distribution, Representer
from .families import QUANTITIES
from .links import RULES, summarise, worst_case
from .scale import Robustness, against, as_robustness, room, weights_text

if TYPE_CHECKING:
    from pymc import Model

DEFAULT_PRIOR = "beta(1, 20)"
#: The default, and four more that the paper sets beside it.
PAPER_PRIORS = (
    DEFAULT_PRIOR,
    "beta(2, 20)",
    "uniform(0, 0.1)",
    "truncated_normal(0.03, 0.02, 0, 1)",
    "beta(1, 50)",
)


@dataclass(frozen=True, eq=False, repr=False)
class RouteA(Result):
    """Prior probabilities that a hidden confounder is too weak to matter.

    Attributes
    ----------
    robustness : Robustness
    priors : tuple
        One prior on equal strength, or the outcome side's and the alpha side's.
    prob_robust : float
        Pr(bound < |effect - null|), exact.
    prob_significant : float or None
        The probability that significance survives too.
    illustrative : bool
        Whether the prior is the default, which nobody chose.
    """

    robustness: Robustness
    priors: tuple[Prior, ...]
    prob_robust: float
    prob_significant: float | None
    seed: int
    illustrative: bool = False

    @property
    def label(self) -> str:
        """The prior in words."""
        return " x ".join(prior.label for prior in self.priors)

    @property
    def rules(self) -> dict[float, bool]:
        """Whether ``prob_robust`` reaches 70%, 80% and 90%."""
        return {rule: self.prob_robust >= rule for rule in RULES}

    @cached_property
    def model(self) -> Model:
        """The PyMC model."""
        from .pymc import route_a_model

        return route_a_model(self.robustness, self.priors)

    @cached_property
    def idata(self) -> compat.Container:
        """4,000 draws of the model. It has no data, so its posterior group is its prior."""
        from .._bayes.pymc import draw

        values = draw(self.model, 1000 * CHAINS, self.seed)
        group = dataset({name: each.reshape(CHAINS, -1) for name, each in values.items()})
        group = group.drop_vars("side")
        group["adjusted_estimate"].attrs["long_name"] = worst_case(self.robustness)
        return compat.native({"prior": group, "posterior": group}, {"seed": self.seed})

    @property
    def draws(self) -> pd.DataFrame:
        """Each draw's bound, worst case (``adjusted_estimate``), remaining value and RV_U."""
        prior = compat.datasets(self.idata)["prior"]
        return pd.DataFrame({name: prior[name].to_numpy().ravel() for name in QUANTITIES})

    def summary(self) -> pd.DataFrame:
        """Their means, medians and central intervals."""
        return summarise(self.draws, self.robustness)

    def describe(self) -> str:
        """The probabilities in plain sentences."""
        claim = (
            f"the bias bound, with {weights_text(self.robustness)}, stays below "
            f"{room(self.robustness)} with probability {percent(self.prob_robust)}"
        )
        if self.illustrative:
            return (
                f"Route A, illustrative only: under the default prior {self.label}, {claim}. "
                "Nobody chose that prior, and the figure ignores sampling error and depends on "
                "the panel's size. To report one, give your own prior."
            )
        met = [level_text(rule) for rule, passed in self.rules.items() if passed]
        rule = f"the {met[-1]} rule" if met else "none of the 70%, 80% and 90% rules"
        text = f"Route A: under your prior {self.label}, {claim}. That meets {rule}"
        text += ", and ignores sampling error."
        if self.prob_significant:
            text += (
                f" Significance{against(self.robustness)} survives with probability "
                f"{percent(self.prob_significant)}."
            )
        return f"{text} The data do not update this prior."

    def to_frame(self) -> pd.DataFrame:
        """One row with the probabilities and the rules."""
        row = {
            "prior": self.label,
            "prob_robust": self.prob_robust,
            "prob_significant": np.nan if self.prob_significant is None else self.prob_significant,
        }
        row |= {f"rule_{100 * rule:.0f}": met for rule, met in self.rules.items()}
        return pd.DataFrame([row | {"illustrative": self.illustrative}])


def probability_below(priors: tuple[Prior, ...], strength: float) -> float:
    """Pr(RV_U < strength) under equation (P7), Route A's priors, or under any others on [0, 1].

    For a pair this integrates the outcome side's CDF over the alpha side's quantiles, by
    Gauss-Legendre on pieces that end at quantiles of both. A narrow prior makes a steep step in
    the integrand, which those ends always bracket and which SciPy's ``quad`` can miss.
    """
    if strength <= 0 or strength >= 1:
        return float(strength >= 1)
    if len(priors) == 1:
        return float(priors[0].cdf(strength))
    outcome, alpha = priors
    limit, levels = strength**2 / (1 - strength), special.ndtr(np.linspace(-6, 6, 61))
    outcome_edges = alpha.cdf(limit / (limit + np.append(outcome.ppf(levels), 1.0)))
    edges = np.unique(np.concatenate([[0.0, 1.0], levels, outcome_edges]))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    widths = np.diff(edges)
    shares = np.maximum(alpha.ppf(edges[:-1, None] + widths[:, None] * (nodes + 1) / 2), 1e-200)
    inside = outcome.cdf(np.clip(limit * (1 - shares) / shares, 0, 1))
    return float(np.clip(widths @ inside @ weights / 2, 0, 1))


def route_a(
    fit: Fit | Robustness,
    prior: Distribution = None,
    *,
    representer: Representer | None = None,
    seed: Seed = 0,
) -> RouteA:
    """Turn a robustness value into the prior probability that the sign survives.

    Parameters
    ----------
    fit : Fit or Robustness
        Pass a ``Robustness`` to choose the residual, level or null, or for published numbers.
    prior : distribution, or a pair of them
        On [0, 1], from SciPy, PreliZ or ``priors``, or text such as ``"beta(1, 20)"``. One is a
        prior on equal strength; two are independent, for the outcome and the alpha side.
        Without one, Beta(1, 20) gives an illustration, not a probability to report, and the paper's
        70%, 80% and 90% rules are not cited. The same prior means more confounding in a panel with
        more untreated units, so choose one for the panel at hand.
    representer : {"fitted", "refit"}, optional
        Default ``"fitted"``.
    seed : int
        For the model's draws. The probabilities use none.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> from scipy import stats
    >>> fit = bps.sdid(bps.datasets.california())
    >>> round(bps.route_a(fit, prior=stats.beta(1, 20)).prob_robust, 3)
    0.669
    """
    rv = as_robustness(fit, representer)
    chosen = DEFAULT_PRIOR if prior is None else prior
    given = list(chosen) if isinstance(chosen, tuple | list) else [chosen]
    if isinstance(prior, tuple | list) and len(given) != 2:
        raise ValueError("Give one prior, or a pair: (outcome side, alpha side).")
    priors = tuple(map(on_shares, given))
    significant = None if rv.significance is None else probability_below(priors, rv.significance)
    robust = probability_below(priors, rv.nullification)
    return RouteA(rv, priors, robust, significant, checked_seed(seed), illustrative=prior is None)
