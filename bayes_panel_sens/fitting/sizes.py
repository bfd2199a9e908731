"""Units of unequal size: their levels, their noise, and what those do to a fit's own interval."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..display import number
from ..errors import counted
from ..numerics.unequal_noise import FLOOR, level_line, shrunk
from ..panel.core import Panel
from .inference import Inference
from .own_noise import residuals_before, step_noise

#: A slope in the level for each period needs so many controls.
LEAST_CONTROLS = 6
#: So large a share of units may have a level of zero, as a market does that has not yet opened.
_MOST_DORMANT = 0.05
_ROUNDS = 8
#: Shocks in proportion to size get a warning if they move an estimate by so many standard errors,
#: and placebos get one if the donors are the second number of times as large as the treated.
_MOVES_TOO_FAR, _SMALL = 1.5, 3.0
#: Names that say that an outcome is a logarithm: log_sales, ln(y), l_homicide, lwage.
_LOGGED = re.compile(
    r"(^|[^a-z])(log|ln)([^a-z]|$)|^l_|^(l|ln|log)(earn|emp|gdp|income|pop|price|sales|wage)"
)


def first_adoption(panel: Panel) -> int:
    """The earliest one that has two periods before it."""
    return int(panel.adoption[panel.adoption > 1].min(initial=panel.shape[1]))


def levels_of(panel: Panel) -> np.ndarray | None:
    """Each unit's mean outcome before the first adoption; None unless those can be sizes.

    A unit that is not seen then gives its own pre-treatment periods, or failing those all of its
    periods. Gaps are filled in proportion to the other units.
    """
    first = first_adoption(panel)
    cells = panel.observed[:, :first] & (np.arange(first) < panel.adoption[:, None])
    if not cells.any(axis=1).all():
        cells = np.pad(cells, ((0, 0), (0, panel.shape[1] - first)))
        for later in (panel.observed & ~panel.since_adoption, panel.observed):
            unseen = ~cells.any(axis=1)
            cells[unseen] = later[unseen]
    values = np.where(cells, panel.outcome[:, : cells.shape[1]], 0.0)
    totals = values @ np.ones(cells.shape[1])
    if totals.min() < 0 or np.sum(totals == 0) > np.ceil(_MOST_DORMANT * len(totals)):
        return None
    profile, by_period, cells = np.ones(cells.shape[1]), values.sum(axis=0), cells.astype(float)
    for _ in range(1 if cells.all() else _ROUNDS):  # a level times a profile over periods
        levels = _ratio(totals, cells @ profile)
        profile = _ratio(by_period, levels @ cells)
    return levels


def _ratio(totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.divide(totals, sizes, out=np.zeros(len(totals)), where=sizes > 0)


def _log_noise(panel: Panel, adjusted: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the variance of each unit's changes before adoption, and their freedom."""
    variances, freedom = step_noise(residuals_before(panel, adjusted))
    if not (moves := panel.without_dust(np.sqrt(variances)) > 0).any():
        return np.zeros(len(freedom)), 0 * freedom
    return np.log(variances + FLOOR * np.median(variances[moves])), freedom


def unit_noise(panel: Panel, adjusted: Sequence[str]) -> np.ndarray:
    """The units' relative variances, shrunk so that chance alone leaves them nearly equal."""
    logs, freedom = _log_noise(panel, adjusted)
    if not freedom.any():
        return np.ones(len(logs))
    return np.exp(shrunk(logs - logs[freedom > 0].mean(), freedom))


def _proportional_shocks(panel: Panel, levels: np.ndarray) -> np.ndarray:
    """Each period's slope of the untreated outcomes in the levels. Small units count for more, and
    a period with too few untreated units keeps the last slope.
    """
    cells = panel.untreated.astype(float)
    typical = np.median(levels)
    weights = 1 / (levels**2 + 0.1 * typical**2)
    apart = levels - np.average(levels, weights=weights)
    total, first, second = np.array([weights, weights * apart, weights * apart**2]) @ cells
    changes = (panel.filled_outcome - levels[:, None]) * cells
    plain, crossed = np.array([weights, weights * apart]) @ changes
    spread = total * second - first**2
    is_known = (np.ones(len(cells)) @ cells >= LEAST_CONTROLS) & (spread > 1e-9 * total * second)
    slopes = (total * crossed - first * plain) / np.where(is_known, spread, np.nan)
    return pd.Series(slopes).ffill().bfill().fillna(0.0).to_numpy()


def size_caution(
    panel: Panel, adjusted: Sequence[str], weights: Callable[[], np.ndarray], inference: Inference
) -> str:
    """A warning if noise grows with the level, and the treated units' size then misleads a standard
    error. Event studies and backtests share those faults. ``weights`` gives the cell weights.
    """
    if inference.se is None or (levels := levels_of(panel)) is None or not np.median(levels) > 0:
        return ""
    moved = float(levels @ weights() @ _proportional_shocks(panel, levels))
    treated = panel.ever_treated
    if abs(moved) > _MOVES_TOO_FAR * inference.se:
        text = (
            "The treated units differ in size from their comparisons, and untreated outcomes moved "
            f"in proportion to size. That alone moves the estimate by about {number(moved, 2)}, so "
            "its interval may be far too narrow, as may those of its event study and backtests."
        )
    elif inference.method == "placebo" and _size(levels[~treated]) > _SMALL * _size(
        levels[treated]
    ):
        text = (
            "The treated units are much smaller than their donors, and small units are less noisy. "
            "Placebos lend them the donors' noise, so the interval may be far too wide, as may "
            "those of the event study and backtests. effect_posterior gives them their own."
        )
    else:
        return ""
    logs, freedom = _log_noise(panel, adjusted)
    grows = level_line(logs, levels, freedom > 0).any()
    return f"{text} {log_advice(panel)}".strip() if grows else ""


def _size(levels: np.ndarray) -> float:
    return float(np.sqrt(np.mean(levels**2)))


def looks_logged(outcome_name: object) -> bool:
    return bool(_LOGGED.search(str(outcome_name).lower()))


def log_advice(panel: Panel) -> str:
    """For an outcome whose noise grows with its level; empty if it is a logarithm already."""
    if looks_logged(panel.outcome_name):
        return ""
    if zeros := int(np.sum(panel.outcome <= 0)):
        return f"A logged outcome is no remedy, with {counted(zeros, 'cell')} at zero or less."
    return "If the effect is in proportion to size too, try a logged outcome."
