"""From the benchmarks' population to the hidden confounder, and from there to the estimate.

A pair is a last axis of two partial R²: the outcome side, then the alpha side.
"""

import numpy as np
import pandas as pd
from scipy import special

from .._numerics.quantiles import below, critical
from ..errors import is_between
from ..options import Link
from . import formulas
from .families import Family
from .scale import Robustness, null_text

#: Benchmarks are kept this far from 0 and 1, where a family's density can be infinite.
CLIP = 1e-6
#: The largest partial R² of a hidden confounder: ``1 - eta_cap`` in equation (P10).
CAP = 0.99
#: The quantile of the population that each of the tail links takes.
LINK_QUANTILES = {"quantile": 0.95, "max": 0.99}
#: Probabilities that a reader might require before calling an estimate robust.
RULES = (0.7, 0.8, 0.9)


def check_kappa(kappa: object) -> None:
    if not is_between(kappa, 1, closed=True):
        raise ValueError(
            f"kappa={kappa!r} must be a number of at least 1: it makes the hidden confounder "
            "stronger than the benchmarks, never weaker."
        )


def normal_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and weights, for the mean of a population that has no formula for it."""
    return np.polynomial.hermite_e.hermegauss(21)


def population_value(
    link: Link, family: Family, theta: np.ndarray, new_pair: np.ndarray, largest: np.ndarray
) -> np.ndarray:
    """``T0`` of equation (P10): for each draw, the pair that a link takes from the population."""
    if link == "predictive":  # a new draw, where (P10) names only functionals of the population
        return new_pair
    margins = family.margins(theta)
    if link in LINK_QUANTILES:
        quantile = margins.ppf(LINK_QUANTILES[link])[..., 0, :]
        return np.maximum(quantile, largest) if link == "max" else quantile
    if hasattr(margins, "mean"):
        return margins.mean()[..., 0, :]
    nodes, weights = normal_quadrature()
    return weights @ margins.ppf(special.ndtr(nodes)[:, None]) / weights.sum()


def hidden_pair(value: np.ndarray, kappa: float) -> np.ndarray:
    """Equation (P10), the link: the population's value with its odds multiplied, then capped."""
    return np.minimum(formulas.odds_multiplier(value, kappa), CAP)


def consequences(rv: Robustness, pair: np.ndarray) -> dict[str, np.ndarray]:
    """What confounders with these pairs can do to the estimate.

    For each draw: equation (P12), the bound; equation (P13), the worst-direction adjusted estimate;
    the robustness value that this estimate has left; and the pair's equal strength.
    """
    outcome, alpha = pair[..., 0], pair[..., 1]
    adjusted = rv.adjusted_estimate(outcome, alpha)
    return {
        "bound": rv.bound(outcome, alpha),
        "adjusted_estimate": adjusted,
        "remaining_rv": formulas.nullification(adjusted - rv.null, rv.scale),
        "rv_u": formulas.equal_strength(outcome, alpha),
    }


def worst_case_margin(
    bounds: np.ndarray, se: float, probability: float, df: float | None = None
) -> float:
    """How far Theorem 2's endpoint lies from the estimate.

    That is a quantile of the bound plus normal or t sampling error, found from their mixture's CDF.
    """
    from scipy.optimize import brentq

    def excess(margin: float) -> float:
        return float(below((margin - bounds) / se, df).mean() - probability)

    far = se * (1 + critical(abs(2 * probability - 1), df))
    return float(brentq(excess, bounds.min() - far, bounds.max() + far, xtol=1e-10 * se))


def worst_case(rv: Robustness) -> str:
    """The label of ``adjusted_estimate``, so that nobody reads it as a corrected effect."""
    return f"worst case: the estimate moved towards {null_text(rv)} by the whole bound"


def summarise(draws: pd.DataFrame, rv: Robustness, **labels: str) -> pd.DataFrame:
    """The mean, median and central interval of each column, then the labels and a note."""
    low, median, high = np.quantile(draws, [(1 - rv.level) / 2, 0.5, (1 + rv.level) / 2], axis=0)
    columns = {"mean": draws.mean().to_numpy(), "median": median, "low": low, "high": high}
    table = pd.DataFrame(columns, pd.Index(draws.columns, name="quantity"))
    note = np.where(table.index == "adjusted_estimate", worst_case(rv), "")
    return table.assign(**labels, note=note)
