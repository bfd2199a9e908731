"""What the observed covariates can do to the estimate, and what refits with them did."""

from __future__ import annotations

import pandas as pd

from ..analysis import Analysis
from ..display import number
from ..errors import listing
from ..sensitivity.robustness import about_weights

#: A refit is quoted if it moves the estimate by this many standard errors or more.
_MATTERS = 0.25


def bounds(analysis: Analysis) -> pd.Series:
    """Each benchmark's bound."""
    table = analysis.benchmarks.table
    values = analysis.robustness.bound(table["r2_outcome"], table["r2_alpha"])
    return pd.Series(values, table.index, dtype=float)


def refits_beyond_bounds(analysis: Analysis) -> pd.DataFrame:
    """The benchmarks whose refit exceeds its own bound and matters, the largest move first."""
    table, rv = analysis.benchmarks.table, analysis.robustness
    se = rv.se or rv.scale / analysis.fit.panel.n_observed**0.5  # else that of independent noise
    size = table["moved"].abs()
    beyond = (size > 1.01 * table["moved_bound"]) & (size >= _MATTERS * se)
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
    refits = refits_beyond_bounds(analysis)
    if refits.empty:
        return found
    largest, others = refits.iloc[0], refits.index[1:]
    found.append(
        f"In a refit, {refit_words(refits.index[0], largest, 'the estimate')}, more than the bound "
        f"of {number(largest['moved_bound'], 3)} for that step alone."
    )
    if len(others):
        found.append(f"Refits exceed the bound for {listing(others, most=3)} too.")
    return [*found, "So the bound is no limit on what adjustment can do here."]
