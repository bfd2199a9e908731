"""Equation (31) of docs/method.md: the running total of the effect, period by period."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._utils.display import label_text
from .baseline import total
from .model import SelectionModel
from .sampling import Draws, ModelWithPriors
from .statistics import ByPeriod

if TYPE_CHECKING:
    import xarray as xr


def _running_means(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Along the first axis: the effect's row, and then the mean of the periods up to each."""
    cells = cells.reshape(-1, *[1] * (values.ndim - 1))
    return np.concatenate(
        [values[:1], np.cumsum(cells * values[1:], axis=0) / cells.cumsum(axis=0)]
    )


class Cumulative:
    """The model of the effect, whose further estimands are ``effect + h`` up to each period."""

    def __init__(self, model: ModelWithPriors, by_period: ByPeriod) -> None:
        cells = by_period.cells
        centre = _running_means(by_period.centre, cells)
        if model.statistics.baseline.logged:
            centre[1:] += by_period.shifts()
        statistics = replace(
            model.statistics,
            centre=centre,
            covariance=_running_means(_running_means(by_period.covariance, cells).T, cells),
            loadings=_running_means(by_period.loadings, cells),
        )
        self.model = replace(model, selection=SelectionModel(statistics))
        self._by_period, self._logged = by_period, statistics.baseline.logged

    def _totals(self, effects: np.ndarray) -> np.ndarray:
        cells = self._by_period.cells.cumsum()
        return total(effects, cells, self._by_period.sums.cumsum() / cells, self._logged)

    def table(self, rows: list[list[float]]) -> pd.DataFrame:
        """From each mean effect's median, interval and probability above zero."""
        *effects, prob_positive = np.transpose(rows)
        median, low, high = self._totals(np.array(effects))
        totals = {"median": median, "low": low, "high": high, "prob_positive": prob_positive}
        return pd.DataFrame({"period": self._by_period.periods, **totals})

    def draws(self, of_effect: Draws) -> xr.DataArray:
        """Each belongs to that draw of the effect, and so ends at its total."""
        import xarray as xr

        periods = self._by_period.periods
        # netCDF holds numbers and text, and not every kind of date.
        labels = periods.to_numpy() if periods.dtype.kind in "iuf" else [*map(label_text, periods)]
        totals = self._totals(self.model.beside(of_effect)[..., 1:])
        return xr.DataArray(totals, {"period": labels}, ("chain", "draw", "period"))
