"""The event study with its pre-trend test, and the backtests."""

import pandas as pd

from ..._utils.display import label_text, number, p_text, p_value, span_text
from ...notes import Code, Note, with_code
from ...pretrends.backtest import BLIND_SPOT
from ...pretrends.event_study import named_times, pretrend_sentence
from .. import plots
from ..answer import Answer
from ..html import Section
from . import Aside, Need, Reporter, warning


class EventStudyReporter(Reporter):
    topic = "tests"

    def _finding(self, p: float) -> str:
        if p >= 1 - self.rv.level:
            was_shortened = bool(self.notes())
            return f"gives {p_text(p)}{', but has little power with so few draws' * was_shortened}"
        caution = ", but its standard errors may be too small" * self.found.pretrend_may_overreject
        return f"rejects parallel trends, with {p_text(p)}{caution}"

    def headline(self) -> list[str | Aside]:
        if (study := self.results.event_study) is None or study.pretrend_p is None:
            return []
        text = f"The pre-trend test {self._finding(study.pretrend_p)}."
        return [text if study.pretrend_p < 1 - self.rv.level else Aside(text, Need.CONTEXT)]

    def notes(self) -> tuple[Note, ...]:
        """Only that it was shortened: the others are about single effects, and stand by them."""
        study = self.results.event_study
        return tuple(with_code(study.notes, Code.AUDIT_SHORTENED)) if study else ()

    def paragraph(self) -> str:
        if (study := self.results.event_study) is None:
            return ""
        if study.pretrend_p is None:
            return "No joint test of pre-trends is available."
        times = f" on {named_times(study.tested)}" if study.tested else ""
        return f"A joint pre-trend test{times} {self._finding(study.pretrend_p)}."

    def latex_rows(self) -> dict[str, str]:
        study = self.results.event_study
        if study is None or study.pretrend_p is None:
            return {}
        return {"Pre-trend test p-value": p_value(study.pretrend_p)}

    def json(self) -> dict[str, object]:
        if (study := self.results.event_study) is None:
            return {"event_study": None}
        values = {
            "pretrend_p": study.pretrend_p,
            "tested": study.tested,
            "breakdown": study.breakdown,
            "se_method": study.method,
            "table": study.table.to_dict("records"),
            "notes": study.notes,
        }
        return {"event_study": values}

    def footnotes(self) -> list[str]:
        if (study := self.results.event_study) is None or study.pretrend_p is None:
            return []
        if study.pretrend_p >= 1 - self.rv.level:
            return ["The pre-trend test has little power, with so few draws."] * bool(self.notes())
        caution = ", but its standard errors may be too small" * self.found.pretrend_may_overreject
        return [f"The pre-trend test rejects parallel trends{caution}."]

    def figures(self, evidence: Section) -> None:
        if (study := self.results.event_study) is not None:
            caption = f"Effects by time since adoption. {pretrend_sentence(study)}"
            if study.in_sample is not None:
                caption += " The refit has a baseline of its own: compare its points with zero."
            evidence.figure(caption, plots.event_study, study)

    def sections(self) -> list[Section]:
        if (study := self.results.event_study) is None:
            return []
        section = Section("Event study", study.describe().splitlines())
        table = study.table.drop(columns="df") if study.table["df"].isna().all() else study.table
        section.table(table, caption=f"Standard errors: {study.method.replace('_', ' ')}.")
        return [section]


def _records(table: pd.DataFrame | None) -> list[dict] | None:
    if table is None:
        return None
    labels = {end: table[end].map(label_text) for end in ("first", "last")}
    return table.assign(**labels).to_dict("records")


class BacktestReporter(Reporter):
    def __init__(self, answer: Answer) -> None:
        super().__init__(answer)
        self.test = self.results.backtest
        self.errors_alone = self.results.tables.get("backtest_errors")

    def _sentences(self) -> list[str]:
        if self.test:
            return self.test.describe().splitlines()
        reason = self.results.skipped.get("backtest", "")
        return [f"There are no backtests. {reason}" if self.errors_alone is None else reason]

    def notes(self) -> tuple[Note, ...]:
        return self.test.notes if self.test else ()

    def summary_rows(self) -> dict[str, str]:
        if (test := self.test) is None:
            reason = self.results.skipped.get("backtest", "")
            return {
                "Backtests": f"{'none' if self.errors_alone is None else 'no interval'}. {reason}"
            }
        text = (
            f"interval {span_text(test.interval)}, Pr(|error| < |effect|) "
            f"{number(test.prob_robust, 3)}; {len(test.table)} lags, effective "
            f"{number(test.p_eff, 3)}"
        )
        if test.kappa != 1:
            text += f"; backtests' kappa {test.kappa:g}"
        return {"Backtests": text + warning(self.found.caution_on(test.notes), "; the interval {}")}

    def json(self) -> dict[str, object]:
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
        test = self.test
        caption = f"Each row treats the {self.names.noun('period', 2)} from first to last."
        section = Section("Backtests", self._sentences())
        if test:
            section.table(test.table, caption=caption)
            title = "Other priors, backtests' kappas and effective counts"
            section.table(self.results.tables["backtest_priors"], title)
            caption = (
                "The estimator before adoption, where the true effect is zero, "
                "and the real estimate."
            )
            section.figure(caption, plots.backtest, test)
        elif self.errors_alone is not None:
            section.table(self.errors_alone, caption=caption)
        return [section]

    def not_covered(self) -> list[str]:
        return [BLIND_SPOT]
