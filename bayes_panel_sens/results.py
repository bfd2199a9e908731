"""The results of one analysis or several, as data: all that the report and the saved format take.

``Analysis`` and ``Comparison`` add the methods that call on those two, so neither imports them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from .effect.result import EffectPosterior
from .estimators.fit import Fit
from .notes import Note
from .pretrends.backtest import Backtest
from .pretrends.event_study import EventStudy
from .sensitivity.benchmarks import Benchmarks
from .sensitivity.route_a import RouteA
from .sensitivity.route_b import RouteB
from .sensitivity.scale import Robustness


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The fields of an ``Analysis``, whose docstring explains them."""

    fit: Fit
    fitted: Robustness
    refit: Robustness
    benchmarks: Benchmarks
    route_a: RouteA
    route_b: RouteB | None
    tables: Mapping[str, pd.DataFrame]
    skipped: Mapping[str, str]
    seed: int
    versions: Mapping[str, str]
    title: str
    backtest: Backtest | None = None
    event_study: EventStudy | None = None
    effect_posterior: EffectPosterior | None = None
    part_notes: tuple[Note, ...] = ()
    full_posterior: EffectPosterior | None = None

    @property
    def robustness(self) -> Robustness:
        """The smaller of the fitted and the refit robustness value."""
        return self.route_a.robustness

    @property
    def route(self) -> Literal["A", "B"]:
        """The route to report: ``"B"`` if Route B is calibrated, else ``"A"``."""
        return "B" if self.route_b is not None and self.route_b.calibrated else "A"


@dataclass(frozen=True, eq=False, repr=False)
class Compared:
    """The fields of a ``Comparison``: by each column's name, its results or why it has none."""

    columns: Mapping[str, Results | str]
    title: str
