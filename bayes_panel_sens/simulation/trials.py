"""Panels in which the true effect is zero: does each interval cover it, and how wide is it?"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import catalogue
from ..bayes.backtest import backtest
from ..bayes.effect import effect_posterior
from ..errors import PanelError, silenced
from ..numerics.quantiles import critical
from ..panel.core import Panel
from .runner import rate


@dataclass(frozen=True)
class Trial:
    """An estimator with its options, and the arguments of the backtests (or None) and posterior."""

    estimator: str
    options: Mapping[str, Any]
    backtesting: Mapping[str, Any] | None
    inferring: Mapping[str, Any]

    @classmethod
    def checked(
        cls, estimator: str, options: Mapping[str, Any], backtesting: Any, inferring: Any
    ) -> Trial:
        catalogue.find(estimator)
        given = {} if backtesting is True else backtesting or {}
        # The intervals are compared, so one level serves all three.
        levels = {each["level"] for each in (given, inferring or {}) if "level" in each}
        if len(levels) > 1:
            raise ValueError("The backtests and the posterior must have one level.")
        level = {"level": levels.pop() if levels else 0.95}
        with_level = None if backtesting is False else {**given, **level}
        return cls(estimator, options, with_level, {**(inferring or {}), **level})

    def on(self, make: Callable[[], Panel]) -> dict[str, Any]:
        """The estimate's ``error``, each half-width, and the posterior's ``centre``.

        What cannot be computed is left out, and ``failure`` says why.
        """
        row: dict[str, Any] = {}
        with silenced():
            try:
                fit = catalogue.find(self.estimator).function(make(), n_jobs=1, **self.options)
            except PanelError as error:
                return {"failure": str(error)}
            se = fit.se
            try:
                low, high = effect_posterior(fit, **self.inferring).interval
                row |= {"centre": (low + high) / 2, "posterior": (high - low) / 2}
            except PanelError as error:
                row["failure"] = str(error)
            try:
                if self.backtesting is not None:
                    test = backtest(fit, engine="direct", n_jobs=1, **self.backtesting)
                    row["backtests"], se = test.half_width, se or test.se
            except PanelError as error:
                row["failure"] = str(error)
        usual = critical(self.inferring["level"], fit.inference.df) * (se or np.nan)
        return row | {"error": abs(fit.effect), "usual": usual}

    def table(self, rows: list[dict[str, Any]], what: str) -> pd.DataFrame:
        table = pd.DataFrame(rows)
        if not {"posterior", "backtests"} & set(table):
            raise PanelError(f"No {what} could be fitted. The first failure: {table['failure'][0]}")
        wanted = ["centre", "posterior", *(() if self.backtesting is None else ["backtests"])]
        return table.assign(**{name: np.nan for name in wanted if name not in table})


def _rate(name: str, errors: pd.Series, half_widths: pd.Series) -> dict[str, float]:
    covered = (errors.abs() <= half_widths)[half_widths.notna()].to_numpy()
    return rate(name, covered)


def summarised(rows: pd.DataFrame) -> dict[str, Any]:
    """The coverage and median width of each interval, over some trials."""
    fitted = rows.dropna(subset="backtests" if "backtests" in rows else "error")
    result: dict[str, Any] = _rate("coverage_usual", fitted["error"], fitted["usual"])
    if "backtests" in rows:
        result |= _rate("coverage", fitted["error"], fitted["backtests"])
    result["width_usual"] = 2 * fitted["usual"].median()
    if "backtests" in rows:
        result["width"] = 2 * fitted["backtests"].median()
        result["width_ratio"] = (fitted["backtests"] / fitted["usual"]).median()
    return result | {
        "replications": len(fitted),
        "failed": len(rows) - len(fitted),
        **_rate("coverage_posterior", rows["centre"], rows["posterior"]),
        "width_posterior": 2 * rows["posterior"].median(),
        "width_ratio_posterior": (rows["posterior"] / rows["usual"]).median(),
        "failed_posterior": int(rows["posterior"].isna().sum()),
    }
