"""The periods that a regular calendar has and a table lacks."""

from __future__ import annotations

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from .periods import Timeline
from .spans import DAY

#: A calendar with more holes than this, such as weekends, may be meant that way.
_MOST_SKIPPED = 0.1
#: Larger numbers are codes such as 201912, which jump.
_LARGEST_COUNT = 10_000


def _holes(counts: np.ndarray) -> list[int]:
    """The numbers that evenly spaced ones skip; none if they are not, or if they skip many."""
    steps = np.diff(counts)
    if not len(steps) or (counts % 1).any() or (steps % steps.min()).any():
        return []
    if 1 - len(counts) / (steps.sum() / steps.min() + 1) > _MOST_SKIPPED:
        return []
    return np.setdiff1d(np.arange(counts[0], counts[-1], steps.min()), counts).astype(int).tolist()


def _is_a_clock(timeline: Timeline) -> bool:
    if timeline.spans is None or timeline.is_packed:
        return False
    return timeline.dated or abs(timeline.spans[-1].first) < _LARGEST_COUNT


def skipped_periods(timeline: Timeline) -> list[Any]:
    """The few whole numbers, days or pandas Periods that it skips, of its own labels' type."""
    labels = timeline.labels
    if isinstance(labels, pd.PeriodIndex):
        ordinals = np.array([each.ordinal for each in labels])
        return [pd.Period(ordinal=each, freq=labels.freq) for each in _holes(ordinals)]
    if not _is_a_clock(timeline):
        return []
    starts = np.array([span.first for span in timeline.spans or ()])
    if not timeline.dated:
        return _holes(starts)
    if np.diff(starts).min(initial=np.inf) >= 28 * DAY:  # months are not evenly spaced in days
        return []
    days = [dt.date(1970, 1, 1) + dt.timedelta(each) for each in _holes(starts / DAY)]
    if isinstance(labels, pd.DatetimeIndex):
        return [pd.Timestamp(each).tz_localize(labels.tz) for each in days]
    if isinstance(labels[0], str):
        return [each.strftime(timeline.time_format or "%Y-%m-%d") for each in days]
    return days


def before_gaps(timeline: Timeline) -> list[Any]:
    """The periods after which the next comes unusually late."""
    if not _is_a_clock(timeline) or len(timeline.labels) < 3:
        return []
    steps = np.diff([span.first for span in timeline.spans or ()])
    return timeline.labels[:-1][steps > 1.5 * np.median(steps)].tolist()
