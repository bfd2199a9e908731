"""The backtests: an interval, or their errors alone, or why there are none."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ...analysis import Analysis
from ...bayes import studies
from ...bayes.backtest import BLIND_SPOT, probability_text
from ...display import label_text, level_text, number, span_text
from ...errors import counted
from ...sensitivity.backtesting import rms_of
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

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        self.test, self.errors_alone = analysis.backtest, analysis.tables.get("backtest_errors")

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"backtest_priors": studies.backtest(self.test)} if self.test else {}

    def headline(self) -> list[str]:
        if self.test:
            return [" ".join([*self.test.sentences(), "The robustness value speaks to that one."])]
        reason = self.analysis.skipped.get("backtest", "")
        absent = "There are no backtests." if self.errors_alone is None else ""
        return [f"{absent} {reason}".strip()]

    def to_report(self) -> list[str]:
        return ["the backtests' interval"] if self.test else []

    def notes(self) -> tuple[str, ...]:
        return self.test.notes if self.test else ()

    def paragraph(self) -> str:
        if (errors := self.errors_alone) is not None:
            return (
                f"In backtests before adoption the estimator erred by {number(rms_of(errors), 2)} "
                "times what noise explains; that past is too short to give an interval."
            )
        if (test := self.test) is None:
            return ""
        worse = "are like those of" if test.kappa == 1 else f"are {test.kappa:g} times those of"
        part = f" (on {test.errors.share:.0%} of the estimate)" if test.errors.share < 0.995 else ""
        return (
            f"If errors after adoption {worse} backtests before it{part}, the "
            f"{level_text(test.level)} interval is {span_text(test.interval, 3)}, and the error is "
            f"smaller than the estimate with probability {probability_text(test)}; backtests "
            "cannot detect confounding that starts with treatment."
        )

    def latex_rows(self) -> dict[str, str]:
        if (test := self.test) is None:
            return {}
        return {
            f"{level_text(test.level)} interval from backtests": span_text(test.interval, 3),
            "Pr(error smaller than the estimate)": probability_text(test),
        }

    def summary_rows(self) -> dict[str, str]:
        text = "none"
        if (errors := self.errors_alone) is not None:
            rms = number(rms_of(errors), 2)
            text = f"no interval; {counted(len(errors), 'lag')}, with errors {rms} times the noise"
        elif test := self.test:
            text = (
                f"interval {span_text(test.interval)}, Pr(|error| < |effect|) "
                f"{number(test.prob_robust, 3)}; {len(test.table)} lags, effective "
                f"{number(test.p_eff, 3)}"
            )
        return {"Backtests": text}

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

    def figures(self, evidence: Section) -> None:
        caption = "The estimator in the past, where the true effect is zero, and the real estimate."
        if self.test:
            evidence.figure(caption, plots.backtest, self.test)

    def sections(self) -> list[Section]:
        test, caption = self.test, "Each row treats the periods from first to last."
        section = Section("Backtests", test.describe().splitlines() if test else self.headline())
        if test:
            section.table(test.table, caption=caption)
            title = "Other priors, kappas and effective counts"
            section.table(self.analysis.tables["backtest_priors"], title)
        elif self.errors_alone is not None:
            section.table(self.errors_alone, caption=caption)
        return [section]

    def not_covered(self) -> list[str]:
        return [BLIND_SPOT]
