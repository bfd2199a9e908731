"""The backtests: an interval, or their errors alone, or why there are none."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._utils.display import label_text, number, span_text
from ...checks import studies
from ...pretrends.backtest import BLIND_SPOT
from ...results import Results
from .. import plots
from ..html import Section
from ..telling import Telling


def _records(table: pd.DataFrame | None) -> list[Any] | None:
    if table is None:
        return None
    labels = {end: table[end].map(label_text) for end in ("first", "last")}
    return table.assign(**labels).to_dict("records")


class Told(Telling):
    order = 50

    def __init__(self, analysis: Results) -> None:
        super().__init__(analysis)
        self.test, self.errors_alone = analysis.backtest, analysis.tables.get("backtest_errors")

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"backtest_priors": studies.backtest(self.test)} if self.test else {}

    def _sentences(self) -> list[str]:
        if self.test:
            return self.test.describe().splitlines()
        reason = self.analysis.skipped.get("backtest", "")
        return [f"There are no backtests. {reason}" if self.errors_alone is None else reason]

    def notes(self) -> tuple[str, ...]:
        return self.test.notes if self.test else ()

    def summary_rows(self) -> dict[str, str]:
        if (test := self.test) is None:
            reason = self.analysis.skipped.get("backtest", "")
            return {
                "Backtests": f"{'none' if self.errors_alone is None else 'no interval'}. {reason}"
            }
        text = (
            f"interval {span_text(test.interval)}, Pr(|error| < |effect|) "
            f"{number(test.prob_robust, 3)}; {len(test.table)} lags, effective "
            f"{number(test.p_eff, 3)}"
        )
        return {"Backtests": text if test.kappa == 1 else f"{text}; kappa {test.kappa:g}"}

    def json(self) -> dict[str, Any]:
        if (test := self.test) is None:
            return {"backtest": None, "backtest_errors": _records(self.errors_alone)}
        values = {
            **test.to_frame().to_dict("records")[0],
            "interval": test.interval,
            "level": test.level,
            "rms_z": test.errors.rms,
            "predictive_p": test.predictive_p,
            "engine": test.engine,
            "table": _records(test.table),
        }
        return {"backtest": values, "backtest_errors": None}

    def sections(self) -> list[Section]:
        test, caption = self.test, "Each row treats the periods from first to last."
        section = Section("Backtests", self._sentences())
        if test:
            section.table(test.table, caption=caption)
            title = "Other priors, kappas and effective counts"
            section.table(self.analysis.tables["backtest_priors"], title)
            caption = (
                "The estimator in the past, where the true effect is zero, and the real estimate."
            )
            section.figure(caption, plots.backtest, test)
        elif self.errors_alone is not None:
            section.table(self.errors_alone, caption=caption)
        return [section]

    def not_covered(self) -> list[str]:
        return [BLIND_SPOT]
