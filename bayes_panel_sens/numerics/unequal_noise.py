"""Units whose noise differs: the part that goes with their level, and their own part."""

from __future__ import annotations

import numpy as np
from scipy import special

#: The line needs so many units, and a unit's own noise counts from so many changes on.
LEAST_UNITS, LEAST_CHANGES = 5, 4
#: Noise goes with the level if the line's slope is this many times its standard error.
_CLEAR_SLOPE = 3.0
#: Neighbouring changes are correlated, so each is worth this many degrees of freedom.
_FREEDOM_OF_A_CHANGE = 2 / 3
#: A quiet past does not promise a quiet future, so each variance gains this share of the median.
FLOOR = 0.5


def level_line(
    log_variance: np.ndarray, levels: np.ndarray | None, measured: np.ndarray
) -> np.ndarray:
    """The log variance that each level implies, less that of a typical level.

    A unit whose level is zero takes the typical one.
    """
    flat = np.zeros(len(log_variance))
    if levels is None or np.count_nonzero(used := measured & (levels > 0)) < LEAST_UNITS:
        return flat
    logs = np.log(levels, out=np.zeros(len(levels)), where=levels > 0)
    logs = (logs - logs[used].mean()) * (levels > 0)
    x, y = logs[used], log_variance[used] - log_variance[used].mean()
    if np.ptp(x) < 1e-9:
        return flat
    slope = x @ y / (x @ x)
    error = np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x))
    if slope <= _CLEAR_SLOPE * error:
        return flat
    return (1 - (error / slope) ** 2) * slope * logs


def shrunk(apart: np.ndarray, count: np.ndarray) -> np.ndarray:
    """By empirical Bayes, the logarithm of each unit's expected variance over the line's.

    ``apart`` is what its ``count`` changes show of that.
    """
    if not (counts := count >= LEAST_CHANGES).any():
        return np.zeros(len(count))
    distinct, places = np.unique(np.maximum(count, 1), return_inverse=True)
    error = special.polygamma(1, _FREEDOM_OF_A_CHANGE * distinct / 2)[places]
    between = max(apart[counts].var() - error[counts].mean(), 0.0)
    gain = counts * between / (between + error)
    return gain * apart + (1 - gain) * between / 2
