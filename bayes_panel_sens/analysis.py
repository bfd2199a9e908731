"""An ``Analysis``: the data that the report and the saved format take.

Its methods are thin doors to those two packages, which import this one and so load on use.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .bayes.backtest import Backtest
from .bayes.effect import EffectPosterior
from .bayes.route_a import RouteA
from .bayes.route_b import RouteB
from .display import Result
from .fitting.fit import KINK, Fit
from .sensitivity.benchmarks import Benchmarks
from .sensitivity.event_study import EventStudy
from .sensitivity.robustness import Robustness


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """A fit with everything that a report says of it. Print it, or call ``to_html``.

    Attributes
    ----------
    fit : Fit
    fitted, refit : Robustness
        From the two representers. ``robustness`` is the more cautious, which the routes use.
    benchmarks : Benchmarks
    route_a : RouteA
    route_b : RouteB or None
        None if no benchmark counts.
    effect_posterior : EffectPosterior or None
    backtest : Backtest or None
    event_study : EventStudy or None
        Where one is None, ``skipped`` says why. Backtests that give no interval leave their errors
        in ``tables["backtest_errors"]``.
    tables : mapping
        Prior studies and audits, by name. An audit with ``refit_`` columns has the fitted
        representer in the others; the rest use the representer of ``robustness``.
    skipped : mapping
        Each audit that did not run, with the reason.
    """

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

    @property
    def robustness(self) -> Robustness:
        """The smaller of the fitted and the refit robustness value."""
        return self.route_a.robustness

    @property
    def route(self) -> str:
        """The route to report: ``"B"`` if Route B is calibrated, else ``"A"``."""
        return "B" if self.route_b is not None and self.route_b.calibrated else "A"

    @property
    def notes(self) -> tuple[str, ...]:
        """Everything that was dropped, assumed or warned of."""
        from .report.text import notes

        return (*notes(self), KINK) if self.fit.on_kink else tuple(notes(self))

    def describe(self) -> str:
        """The verdict, which is a small table and a few sentences, then the notes."""
        from .report.text import describe

        return describe(self)

    def paragraph(self) -> str:
        """The estimate, its sensitivity, the assumptions and the citation, for a paper."""
        from .report.text import paragraph

        return paragraph(self)

    def to_frame(self) -> pd.DataFrame:
        """The paper's reporting set and the other results, one item in each row."""
        from .report.text import reporting_set

        return reporting_set(self)

    def to_dict(self) -> dict[str, Any]:
        """The main numbers as plain values that strict JSON can hold."""
        from .report.text import as_dict

        return as_dict(self)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The self-contained report. With ``path``, it is written there too."""
        from .report.page import render
        from .storage.files import write_whole

        page = render(self)
        if path is not None:
            write_whole(Path(path).expanduser(), page.encode())
        return page

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write ``analysis.json`` and a netCDF file into the folder ``path``, for ``load``.

        An earlier save there is replaced only once the new one is whole.
        """
        from .storage import save

        return save(self, path)

    def _repr_html_(self) -> str:
        from .report.page import for_notebook

        return for_notebook(self)

    def __repr__(self) -> str:
        from .report.text import for_terminal

        return for_terminal(self)
