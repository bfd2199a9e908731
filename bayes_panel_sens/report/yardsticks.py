"""What the observed covariates can do to the estimate, and what refits with them did."""

from __future__ import annotations

import pandas as pd

from ..analysis import Analysis
from ..display import number
from ..errors import listing
from ..sensitivity.robustness import about_weights

#: A refit is quoted if it moves the estimate by this many standard errors or more.
_MATTERS = 0.25
#: And if it is this many times its bound, since the choice of residual leaves a little slack.
_SLACK = 1.05


def bounds(analysis: Analysis) -> pd.Series:
    """Each benchmark's bound."""
    table = analysis.benchmarks.table
    values = analysis.robustness.bound(table["r2_outcome"], table["r2_alpha"])
    return pd.Series(values, table.index, dtype=float)


def refits_to_quote(analysis: Analysis) -> pd.DataFrame:
    """The benchmarks whose refit exceeds its own bound and matters, the largest move first.

    Where that bound is unknown, the benchmark's stands in, and no sentence compares the two.
    """
    table, rv = analysis.benchmarks.table, analysis.robustness
    se = rv.se or rv.scale / analysis.fit.panel.n_observed**0.5  # else that of independent noise
    size, limit = table["moved"].abs(), table["moved_bound"].fillna(bounds(analysis))
    beyond = (size > _SLACK * limit) & (size >= _MATTERS * se)
    return table[beyond].sort_values("moved", key=abs, ascending=False)


def refit_words(name: str, row: pd.Series, estimate: str) -> str:
    """Such as ``adjusting for price moves the estimate by 13.3``."""
    if row["adjusted"] == 1:
        step, move = f"leaving out {name}, which the fit adjusts for,", -row["moved"]
    elif row["adjusted"] > 0:
        step, move = f"adjusting for all of {name} in place of none", row["moved"]
    else:
        rows = ", on the rows that have it," if row["observed"] < 1 else ""
        step, move = f"adjusting for {name}{rows}", row["moved"]
    return f"{step} moves {estimate} by {number(move, 3)}"


def sentences(analysis: Analysis) -> list[str]:
    """The most threatening benchmark's bound, and every refit that goes beyond its own."""
    table, found = analysis.benchmarks.table, []
    if table["counted"].any() and analysis.benchmarks.level == "cell":
        counted = bounds(analysis)[table["counted"]]
        found.append(
            f"With {about_weights(analysis.robustness)}, a confounder as strong as the most "
            f"threatening covariate, {counted.idxmax()}, has a bias bound of "
            f"{number(counted.max(), 3)}."
        )
        if analysis.benchmarks.alpha_side == "paper":
            found.append("That takes the paper's alpha side, which can understate it.")
    refits = refits_to_quote(analysis)
    if refits.empty:
        return found
    largest = refits.iloc[0]
    refit = f"In a refit, {refit_words(refits.index[0], largest, 'the estimate')}"
    if pd.isna(bound := largest["moved_bound"]):
        return [*found, f"{refit}."]
    found.append(f"{refit}, more than its bound of {number(bound, 3)} for that step alone.")
    if len(others := refits["moved_bound"].dropna().index[1:]):
        found.append(f"Refits exceed the bound for {listing(others, most=3)} too.")
    return [*found, "So the bound is no limit on what adjustment can do here."]
