"""The posterior over event time: the mean effects, and the treated path that it predicts."""

from functools import reduce

import numpy as np
import pandas as pd

from ..errors import PanelError
from .mixture import Mixture
from .model import ParameterGrid, SelectionModel, posterior_mixture
from .sampling import ModelWithPriors


def by_quadrature(model: ModelWithPriors, grid: ParameterGrid, level: float) -> list[list[float]]:
    """For each event time: the median, the interval's ends and the probability above zero."""
    variances = model.statistics.covariance.diagonal()
    means, sds = model.selection.moments(grid.size, grid.persistence, slice(None))
    rows, biases = [], model.bias_mixtures(by_time=True)
    for at in range(1, len(variances)):
        moments = means[:, [at]], sds[:, [at]]
        mixture = posterior_mixture(*moments, variances[at], grid.weights, model.kappa)
        if biases:
            mixture = reduce(Mixture.less, biases, mixture.merged())
        rows.append([mixture.quantile(0.5), *mixture.interval(level), mixture.above(0.0)])
    return rows


def from_draws(draws: np.ndarray, level: float) -> list[list[float]]:
    """The same, where a prior on the effect leaves them no closed form."""
    levels = [0.5, (1 - level) / 2, (1 + level) / 2]
    effects = np.concatenate(draws)[:, 1:]
    return [[*np.quantile(each, levels), np.mean(each > 0)] for each in effects.T]


def predicted_path(
    selection: SelectionModel, grid: ParameterGrid, effects: pd.DataFrame | None, level: float
) -> pd.DataFrame:
    """The treated units' mean outcome at each event time, and its band had they stayed untreated.

    Before adoption that is the posterior predictive of the next period. From adoption on it is the
    outcome less the ``effects``.
    """
    if (path := selection.statistics.path) is None or effects is None:
        raise PanelError(
            "The predicted path needs pre-treatment periods to learn from, and effects by event "
            "time. Use plots.effect_posterior; or for a save from before release 0.9, fit the "
            "posterior again."
        )
    before, tau = path[path["event_time"] < 0], selection.unit * grid.size
    margins = [
        Mixture(np.zeros(1), np.hypot(noise, tau * on_bias), grid.weights).quantile((1 + level) / 2)
        for noise, on_bias in zip(before["noise"], before["on_bias"], strict=True)
    ]
    errors = before[["error"]].to_numpy() + np.outer(margins, [0, 1, -1])
    gaps = np.vstack([errors, effects[["median", "high", "low"]]])
    band = pd.DataFrame(path[["observed"]].to_numpy() - gaps, columns=["predicted", "low", "high"])
    return path[["event_time", "observed"]].join(band)
