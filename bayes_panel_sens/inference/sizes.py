"""Units of unequal size: their levels, their noise, and what those do to a fit's own interval."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from scipy import special

from .._utils.display import number
from ..errors import counted
from ..notes import Code, Note
from ..panel.core import Panel
from ..panel.logs import may_be_logged
from .own_noise import residuals_before, step_noise
from .solution import clustered
from .standard_errors import Inference

#: The regression of log variance on log level needs so many units, and a unit's own variance
#: counts once it has so many changes.
LEAST_UNITS, LEAST_CHANGES = 5, 4
#: Noise grows with the level if that regression's slope is this many times its standard error.
_CLEAR_SLOPE = 3.0
#: Neighbouring changes are correlated, so each is worth this many degrees of freedom.
_DF_PER_CHANGE = 2 / 3
#: A unit that was quiet before adoption may not stay so. Each variance therefore gains this share
#: of the median one.
FLOOR = 0.5
#: This smaller share only keeps a unit that never changes from counting as noiseless.
_SLIGHT_FLOOR = 0.02
#: Levels are measured only if this share of them is positive.
_LEAST_POSITIVE = 0.7
#: So large a share of units may have a level of zero, as a market does that has not yet opened.
_MOST_DORMANT = 0.05
#: The rounds of proportional fitting that estimate levels despite missing cells.
_ROUNDS = 12
#: Measuring a period's shock in proportion to size takes so many controls.
_LEAST_CONTROLS = 6
#: The bias from such shocks gets a warning if it is over so many of the estimate's standard errors,
#: and over so many of its own.
_LARGE_BIAS, _CLEAR_BIAS = 1.5, 3.0
#: Placebos get a warning if the donors are so many times as large as the treated.
_LARGER_DONORS = 3.0


def first_adoption(panel: Panel) -> int:
    """The position of the earliest adoption that has two periods before it."""
    return int(panel.adoption[panel.adoption > 1].min(initial=panel.shape[1]))


def levels_of(panel: Panel) -> np.ndarray | None:
    """Each unit's mean outcome before the first adoption; None unless most of those are positive.

    Gaps are filled in proportion to the other units. A unit that is not seen then gives its own
    pre-treatment periods, or failing those all of its periods.
    """
    first = first_adoption(panel)
    cells = before = panel.observed[:, :first] & (np.arange(first) < panel.adoption[:, None])
    if not cells.any(axis=1).all():
        before = panel.observed & ~panel.since_adoption
        cells = before & (np.arange(panel.shape[1]) < first)
        for later in (before, panel.observed & before.any(axis=0)):
            no_earlier = ~cells.any(axis=1)
            cells[no_earlier] = later[no_earlier]
    outcome = panel.filled_outcome[:, : cells.shape[1]]
    totals = np.einsum("it,it->i", outcome, cells)
    if np.mean(totals > 0) < _LEAST_POSITIVE:
        return None
    # Gaps are filled by proportions, which negative outcomes do not have.
    if cells.all() or np.any(outcome < 0, where=before):
        return _ratio(totals, cells.sum(axis=1))
    # Each pre-treatment outcome is taken as its unit's level times its period's factor.
    values, before, profile = outcome * before, before.astype(float), np.ones(cells.shape[1])
    for _ in range(_ROUNDS):
        profile = _ratio(values.sum(axis=0), _ratio(values.sum(axis=1), before @ profile) @ before)
    return _ratio(totals, cells @ profile) * (profile[:first].mean() or 1.0)


def _ratio(totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.divide(totals, sizes, out=np.zeros(len(totals)), where=sizes > 0)


def are_sizes(levels: np.ndarray) -> bool:
    """Whether all are positive, but for a few that are zero."""
    return bool(levels.min() >= 0 and np.sum(levels == 0) <= np.ceil(_MOST_DORMANT * len(levels)))


def level_line(
    log_variance: np.ndarray, levels: np.ndarray | None, measured: np.ndarray
) -> np.ndarray:
    """The log variance that each level implies, less that of a typical level.

    It is the regression of log variance on log level, and zero unless the slope is clearly
    positive. A unit whose level is zero takes the typical one.
    """
    flat = np.zeros(len(log_variance))
    if levels is None or np.count_nonzero(used := measured & (levels > 0)) < LEAST_UNITS:
        return flat
    logs = np.log(levels, out=np.zeros(len(levels)), where=levels > 0)
    logs = (logs - logs[used].mean()) * (levels > 0)
    x, y = logs[used], log_variance[used] - log_variance[used].mean()
    if np.ptp(x) < 1e-9:
        return flat
    # scipy.stats.linregress gives these two, but is slow to import and to call.
    slope = x @ y / (x @ x)
    error = np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x))
    if slope <= _CLEAR_SLOPE * error:
        return flat
    return _shrunk_slope(slope, error) * logs


def _shrunk_slope(slope: float, error: float) -> float:
    """The empirical Bayes estimate under a normal prior about zero: ``(1 - 1 / t^2) * slope``."""
    return (1 - (error / slope) ** 2) * slope


def shrunk(deviations: np.ndarray, count: np.ndarray) -> np.ndarray:
    """By empirical Bayes, the logarithm of each unit's expected variance over ``level_line``'s.

    ``deviations`` are the observed log ratios, each from ``count`` changes. The true ones are taken
    as normal, so the result is the log of a lognormal posterior's mean.
    """
    if not (is_measured := count >= LEAST_CHANGES).any():
        return np.zeros(len(count))
    distinct, places = np.unique(np.maximum(count, 1), return_inverse=True)
    # The log of a chi-squared variable has the variance trigamma(df / 2).
    error = special.polygamma(1, _DF_PER_CHANGE * distinct / 2)[places]
    between = max(deviations[is_measured].var() - error[is_measured].mean(), 0.0)
    gain = is_measured * between / (between + error)
    return gain * deviations + (1 - gain) * between / 2


def _log_noise(
    panel: Panel, adjusted: Sequence[str], floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The log variance of each unit's changes before adoption, and its degrees of freedom.

    Each variance gains ``floor`` times the median one.
    """
    variances, df = step_noise(residuals_before(panel, adjusted))
    if not (moves := panel.without_rounding(np.sqrt(variances)) > 0).any():
        return np.zeros(len(df)), 0 * df
    return np.log(variances + floor * np.median(variances[moves])), df


def unit_noise(panel: Panel, adjusted: Sequence[str]) -> np.ndarray:
    """The units' relative variances, shrunk so that chance alone leaves them nearly equal."""
    logs, df = _log_noise(panel, adjusted, _SLIGHT_FLOOR)
    if not df.any():
        return np.ones(len(logs))
    return np.exp(shrunk(logs - logs[df > 0].mean(), df))


def noise_grows(panel: Panel, adjusted: Sequence[str], levels: np.ndarray) -> bool:
    """Whether noise clearly grows with the level, among the units whose level is positive."""
    logs, df = _log_noise(panel, adjusted, FLOOR)
    return bool(level_line(logs, levels, df > 0).any())


def proportional_shock_bias(
    panel: Panel, levels: np.ndarray, weights: np.ndarray, least: float
) -> float:
    """What shocks in proportion to size add to an estimate with these cell weights; zero unless
    that is over ``least``, and clearly beyond its own standard error.

    A period's shock is the slope of its untreated outcomes in the levels, in which small units
    count for more. A period with too few of them keeps the last slope.
    """
    cells, sizes = panel.untreated.astype(float), levels / np.median(levels)
    precision = 1 / (sizes**2 + 0.1)
    total, first, second = np.array([precision * sizes**power for power in range(3)]) @ cells
    is_known = (cells.sum(axis=0) >= _LEAST_CONTROLS) & (total * second > (1 + 1e-9) * first**2)
    if not is_known.any():
        return 0.0
    total = np.where(is_known, total, np.inf)
    centres, spread = first / total, np.where(is_known, second - first**2 / total, np.inf)
    plain, crossed = np.array([precision, precision * sizes]) @ (panel.filled_outcome * cells)
    slopes = (crossed - centres * plain) / spread
    # For each period, the one whose slope it takes.
    source = np.maximum.accumulate(np.where(is_known, np.arange(len(total)), is_known.argmax()))
    imbalance = np.bincount(source, sizes @ weights, len(total))
    moved = float(imbalance @ (slopes - np.median(levels)))
    if abs(moved) <= least:
        return 0.0
    apart = sizes[:, None] - centres
    residuals = (panel.filled_outcome - plain / total - apart * slopes) * cells
    scores = precision * ((apart * residuals) @ (imbalance / spread))
    return moved if moved**2 > _CLEAR_BIAS**2 * clustered(panel, scores) else 0.0


def size_caution(
    panel: Panel, adjusted: Sequence[str], weights: Callable[[], np.ndarray], inference: Inference
) -> Note | Literal[""]:
    """A warning if noise grows with the level, and the treated units' size then misleads a standard
    error. Event studies and backtests share those faults. ``weights`` gives the cell weights.
    """
    if inference.se is None or (levels := levels_of(panel)) is None:
        return ""
    of_donors, of_treated = levels[~panel.ever_treated], levels[panel.studied]
    if bias := proportional_shock_bias(panel, levels, weights(), _LARGE_BIAS * inference.se):
        text = (
            "The treated units differ in size from their comparisons, and untreated outcomes moved "
            f"in proportion to size. That alone moves the estimate by about {number(bias, 2)}, so "
            "its interval may be far too narrow, as may those of its event study and backtests."
        )
        note = Note(Code.SE_UNDERSTATED, text, cause="proportional_shocks", bias=bias)
    elif inference.method == "placebo" and _rms(of_donors) > _LARGER_DONORS * _rms(of_treated):
        text = (
            "The treated units are much smaller than their donors, and small units are less noisy. "
            "Placebos lend them the donors' noise, so the interval may be far too wide, as may "
            "those of the event study and backtests. effect_posterior gives them their own."
        )
        note = Note(Code.SE_OVERSTATED, text, cause="larger_donors")
    else:
        return ""
    if not noise_grows(panel, adjusted, levels):
        return ""
    return note.reworded(f"{note} {log_advice(panel)}".strip())


def _rms(values: np.ndarray) -> float:
    return np.sqrt(np.mean(values**2))


def log_advice(panel: Panel) -> str:
    """For an outcome whose noise grows with its level; empty if it is a logarithm already."""
    if panel.logged or may_be_logged(panel):
        return ""
    if zeros := int(np.sum(panel.outcome <= 0)):
        return f"A logged outcome is no remedy, with {counted(zeros, 'cell')} at zero or less."
    return "If the effect is in proportion to size too, try a logged outcome (log=True)."
