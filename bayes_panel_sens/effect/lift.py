"""``Analysis.lift``: each row of the answer in percent, and as a total."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..estimators.fit import Fit
from ..options import LiftOptions, Quantity
from .baseline import QUANTITIES, Baseline, withheld
from .result import EffectPosterior
from .statistics import baseline_of


def _rows(
    baseline: Baseline, effects: list[float], post: EffectPosterior | None, options: LiftOptions
) -> Iterator[dict[str, object]]:
    """``effects`` are the median and the interval's ends. The estimate has no ``post``."""
    for quantity in QUANTITIES:
        row: dict[str, object] = {"quantity": quantity, "withheld": baseline.cause(quantity)}
        if not row["withheld"]:
            row |= zip(
                ("median", "low", "high"), baseline.as_quantity(quantity, effects), strict=True
            )
            row |= _chances(post, quantity, options.limits) if post else {}
        yield row


def _chances(
    post: EffectPosterior, quantity: Quantity, limits: Mapping[Quantity, float]
) -> dict[str, float]:
    values = {"prob_positive": 0.0}
    if quantity in limits:
        values["prob_exceeds"] = limits[quantity]
    effects = {name: post.baseline.effect_at(quantity, each) for name, each in values.items()}
    return {name: post.mixture.above(each) for name, each in effects.items()}


def lift_table(
    fit: Fit, level: float, posteriors: Mapping[str, EffectPosterior | None], options: LiftOptions
) -> pd.DataFrame:
    """The estimate's rows, and then those of each posterior, under the name of its allowance."""
    effects = [fit.effect, *(fit.interval(level) or (np.nan, np.nan))]
    baseline = baseline_of(fit).up_to(np.nanmax(effects))
    if (first := next(filter(None, posteriors.values()), None)) is not None:
        # Where the estimate has a total, it is for the same cells as the posterior's.
        baseline = replace(baseline, shift=first.baseline.shift)
    own = _rows(baseline, effects, None, options)
    rows = [{"allowance": "estimate", **row} for row in own]
    for name, post in posteriors.items():
        if post is not None:
            parts = _rows(post.baseline, [post.median, *post.interval], post, options)
            rows += [{"allowance": name, **row} for row in parts]
    columns = ["quantity", "allowance", "median", "low", "high", "prob_positive"]
    table = pd.DataFrame(rows, columns=[*columns, "limit", "prob_exceeds", "withheld"])
    table["limit"] = table["quantity"].map(options.limits)
    if not options.limits:
        table = table.drop(columns=["limit", "prob_exceeds"])
    return table.sort_values("quantity", kind="stable", ignore_index=True)


def with_reasons(table: pd.DataFrame) -> pd.DataFrame:
    """For a reader: indexed by quantity and allowance, with each ``withheld`` cause in words."""
    pairs = zip(table["withheld"], table["quantity"], strict=True)
    reasons = [cause and str(withheld(cause, quantity)) for cause, quantity in pairs]
    return table.assign(withheld=reasons).set_index(["quantity", "allowance"])
