"""The words of a comparison: its rows, and the footnotes of its columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, product
from string import ascii_lowercase
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._utils.display import PAPER, capitalised, given_number, level_text, p_value, percent
from ..effect.assumptions import joined
from ..effect.result import EffectPosterior
from ..estimators.fit import Fit
from ..findings import Findings, Span
from ..inference.estimands import OVERALL
from ..notes import Code, with_code
from ..options import PLACEBOS
from ..results import Compared, Results
from ..sensitivity.scale import Robustness
from .answer import Answer
from .sections import covariates_text, joined_by_and, short
from .sections.lift import LiftText
from .text import SECTIONS, Report

T = TypeVar("T")
#: For what another package's fit does not tell us.
_AS_FITTED = "as fitted"
#: Weights whose sums are under this share of their size add up to zero.
_ROUNDING = 1e-6


# A fit's specification


def _fixed_effects(fit: Fit) -> str:
    """Those that cannot move the estimate, whether it absorbs them or differences them out."""
    has_others = any("residual_ratio" in k.values for k in with_code(fit.notes, Code.PEER_FIT))
    if has_others or not fit.kind.is_built_in:
        return _AS_FITTED
    panel, weights = fit.panel, fit.cell_weights(fit.kind.linear_representer)
    names = [
        panel.labels.get(role) or panel.label(labels.name or role)
        for role, labels, axis in (("unit", panel.units, 1), ("period", panel.periods, 0))
        if np.abs(weights.sum(axis)).sum() < _ROUNDING * np.abs(weights).sum()
    ]
    names += [panel.label(each).replace("^", " \u00d7 ") for each in panel.further_effects]
    return ", ".join(map(short, names)) or "none"


def _adjusted(fit: Fit) -> list[str]:
    """The covariates that it adjusts for. A category is one."""
    homes = {column: name for name, columns in fit.panel.variables.items() for column in columns}
    return list(dict.fromkeys(homes.get(each, each) for each in fit.adjusted))


def _covariates(fit: Fit) -> str:
    if names := _adjusted(fit):
        return covariates_text(names, replace(fit.panel.names, brief=True))
    return "none" if fit.kind.is_built_in else _AS_FITTED


def _clusters(fit: Fit) -> str:
    """Those of the standard error."""
    method, counts = fit.inference.method, fit.inference.clusters
    if counts is not None or method == "iid":
        return " and ".join(f"{each:,}" for each in counts or ()) or "none"
    if method == "given" and fit.inference.given_as != "analytic" and fit.panel.clusters is None:
        return _AS_FITTED
    if fit.se is None or (method in PLACEBOS and fit.panel.clusters is None):
        return ""
    return f"{len(np.unique(fit.panel.cluster_codes)):,}"


def _weights(fit: Fit) -> str:
    if fit.panel.weights is None:
        return "none"
    return fit.panel.label(fit.panel.given_by.get("weights", "yes"))


def _se_type(fit: Fit) -> str:
    return fit.inference.given_as or fit.inference.words


def distinctions(fit: Fit) -> dict[str, str]:
    """What may tell a fit's column from others of its outcome, the most telling first."""
    panel, control = fit.panel, fit.options.get("control", "")
    window = "event times {} to {}".format(*panel.window) if panel.window else ""
    window += ", balanced" * panel.balanced_window
    treatment = panel.labels.get("treatment") or panel.given_by.get("treatment", "")
    return {
        "estimator": fit.kind.title,
        "treatment": treatment,
        "estimand": fit.target.named(panel.names) if fit.target != OVERALL else window or "overall",
        "covariates": f"with {_covariates(fit)}" if fit.adjusted else "no covariates",
        "effects": joined_by_and([short(panel.label(each)) for each in panel.further_effects]),
        "control": control and f"{control.replace('_', ' ')} treated controls",
        "weights": panel.weighting or "unweighted",
        "anticipation": f"anticipation of {panel.anticipation}" if panel.anticipation else "",
        "size": f"{panel.n_observed:,} observations",
        "errors": f"{_se_type(fit)} standard error",
        "clusters": f"clusters: {_clusters(fit) or 'none'}",
    }


# Rows


class Cell(NamedTuple):
    text: str = ""
    #: The unrounded value of each of its row's ``keys``.
    values: tuple[object, ...] = ()


@dataclass(frozen=True)
class Row:
    """One line of the table. It is left out if no column has text for it."""

    #: ``{interval}``, ``{side}``, ``{null}`` and the nouns for units and periods are filled in.
    label: str
    #: Its columns in ``to_frame(rounded=False)``.
    keys: tuple[str, ...]
    cell: Callable[[Column], Cell]
    #: Whether the notes say it in its place, if it is the same in all columns.
    may_be_a_note: bool = False


class Column:
    """One analysis in the table. Probabilities are for the side of the null with this ``sign``."""

    def __init__(self, found: Findings, sign: int) -> None:
        self.found, self.answer, self.sign = found, Answer(found), sign
        self.fit: Fit = found.results.fit
        self.rv: Robustness = found.results.robustness

    def number(self, value: float | None, frame: str = "{}") -> Cell:
        """In the outcome's units."""
        return Cell() if value is None else Cell(frame.format(self.answer.text(value)), (value,))

    def interval(self, span: Span | None) -> Cell:
        return Cell() if span is None else Cell(f"[{', '.join(map(self.answer.text, span))}]", span)

    def probability(self, post: EffectPosterior) -> Cell:
        return Cell(self.answer.probability(post, self.sign), (post.mixture.above(self.rv.null),))

    def percent(self, allowance: str) -> Cell:
        """That of one row of the lift, if the analysis has it."""
        table = self.found.results.tables.get("lift")
        text = None if table is None else LiftText(table)
        if text is None or (row := text.rows.get(allowance, {}).get("percent")) is None:
            return Cell()
        return Cell(text.median(row), (row["median"], row["low"], row["high"]))

    @property
    def pretrend(self) -> Cell:
        study = self.found.results.event_study
        if study is None or study.pretrend_p is None:
            return Cell()
        return Cell(p_value(study.pretrend_p), (study.pretrend_p,))

    @property
    def strongest(self) -> Cell:
        yardstick = self.found.yardstick
        return Cell() if yardstick is None else _name(self.fit.panel.label(yardstick.name))

    @property
    def covariates(self) -> Cell:
        return _words(
            _covariates(self.fit), ", ".join(map(self.fit.panel.label, _adjusted(self.fit)))
        )

    @property
    def treated_units(self) -> int:
        """Those on which the estimate rests."""
        return int(self.found.losses.in_estimate.any(axis=1).sum())

    @property
    def assumptions(self) -> tuple[str, ...]:
        """Its posteriors' clauses on selection, on confounders and on the effect's prior."""
        if (last := self.found.last) is None:
            return ()
        return last.assumptions.selection, last.assumptions.confounders, last.assumptions.prior


def _words(text: str, in_full: str = "") -> Cell:
    return Cell(text, (in_full or text,)) if text else Cell()


def _name(text: str) -> Cell:
    return _words(short(text), text)


def _share(share: float | None) -> Cell:
    return Cell() if share is None else Cell(percent(share), (share,))


def _count(number: int | None) -> Cell:
    return Cell() if number is None else Cell(f"{number:,}", (int(number),))


def _percent_row(prefix: str, allowance: str) -> Row:
    keys = tuple(f"{prefix}percent{each}" for each in ("", "_low", "_high"))
    return Row("In percent", keys, lambda c: c.percent(allowance))


def _posterior_rows(
    key: str, allowance: str, of: Callable[[Results], EffectPosterior | None]
) -> list[Row]:
    def row(label: str, keys: str, cell: Callable[[Column, EffectPosterior], Cell]) -> Row:
        names = tuple(f"{key}_{each}" for each in keys.split())
        return Row(
            label, names, lambda c: cell(c, post) if (post := of(c.found.results)) else Cell()
        )

    return [
        row("Median", "median", lambda c, post: c.number(post.median)),
        row("{interval}", "low high", lambda c, post: c.interval(post.interval)),
        row("Pr({side} {null})", "prob_above", Column.probability),
        _percent_row(f"{key}_", allowance),
    ]


def _rows_averaged(fit: Fit) -> int | None:
    counts = fit.panel.row_counts
    return None if counts is None else int(counts[fit.panel.observed].sum())


#: The table from top to bottom: groups of rows, some with a heading.
ROWS: list[tuple[str, list[Row]]] = [
    ("", [
        Row("Estimate", ("effect",), lambda c: c.number(c.fit.effect)),
        Row("Standard error", ("se",), lambda c: c.number(c.fit.se, "({})")),
        Row("{interval}", ("low", "high"), lambda c: c.interval(c.found.usual)),
        _percent_row("", "estimate"),
    ]),
    ("Allowing for selection",
        _posterior_rows("selection", "selection", lambda r: r.effect_posterior)),
    ("Adding hidden confounders",
        _posterior_rows("full", "confounders", lambda r: r.full_posterior)),
    ("Robustness value", [
        Row("To {null}", ("rv_nullification",), lambda c: _share(c.rv.nullification)),
        Row("To insignificance", ("rv_significance",), lambda c: _share(c.rv.significance)),
        Row("Strongest covariate", ("strongest_covariate",), lambda c: c.strongest),
        Row("Its equal strength", ("equal_strength",),
            lambda c: _share(c.found.yardstick.equal_strength if c.found.yardstick else None)),
    ]),
    ("", [
        Row("Pre-trend test, p", ("pretrend_p",), lambda c: c.pretrend),
        Row("Outcome", ("outcome",), lambda c: _name(c.fit.panel.outcome_label), True),
        Row("Estimator", ("estimator",), lambda c: _name(c.fit.kind.title), True),
        Row("Fixed effects", ("fixed_effects",), lambda c: _words(_fixed_effects(c.fit))),
        Row("Covariates", ("covariates",), lambda c: c.covariates),
        Row("Weights", ("weights",), lambda c: _name(_weights(c.fit)), True),
        Row("Standard error type", ("se_method",), lambda c: _words(_se_type(c.fit)), True),
        Row("Clusters", ("clusters",), lambda c: _words(_clusters(c.fit))),
        Row("{Units}", ("units",), lambda c: _count(c.fit.panel.shape[0])),
        Row("Treated {units}", ("treated_units",), lambda c: _count(c.treated_units)),
        Row("{Periods}", ("periods",), lambda c: _count(c.fit.panel.shape[1])),
        Row("Observations", ("cells",), lambda c: _count(c.fit.panel.n_observed)),
        Row("Rows averaged", ("rows",), lambda c: _count(_rows_averaged(c.fit))),
    ]),
]  # fmt: skip


# The table


class Line(NamedTuple):
    label: str
    cells: list[str]


class Group(NamedTuple):
    heading: str
    lines: list[Line]


def _marks() -> Iterator[str]:
    """a to z, then aa and so on."""
    for length in count(1):
        yield from map("".join, product(ascii_lowercase, repeat=length))


def _commonest(values: Sequence[T]) -> T:
    return Counter(values).most_common(1)[0][0]


class Table:
    """The words for a comparison, which every form of it lays out in its own way."""

    def __init__(self, compared: Compared) -> None:
        self.compared, self.names = compared, list(compared.columns)
        found = {k: Findings(v) for k, v in compared.columns.items() if isinstance(v, Results)}
        # Every probability is for the same side, so that a row can be read across.
        sign = -1 if all(each.leaning[0] <= 0 for each in found.values()) else 1
        self.columns = {name: Column(each, sign) for name, each in found.items()}
        #: The level and the null that the rows' labels give. A footnote gives any other.
        self.level = _commonest([each.rv.level for each in found.values()])
        self.null = _commonest([each.rv.null for each in found.values()])
        self._words = {
            "interval": f"{level_text(self.level)} interval",
            "side": "above" if sign > 0 else "below",
            "null": given_number(self.null),
        }
        for role in ("unit", "period"):  # the reader's noun, if the columns agree on it
            nouns = {each.answer.brief_names.noun(role, 2) for each in self.columns.values()}
            noun = nouns.pop() if len(nouns) == 1 else f"{role}s"
            self._words |= {f"{role}s": noun, f"{role.capitalize()}s": capitalised(noun)}

    def _cells(self, row: Row) -> list[Cell]:
        return [row.cell(self.columns[k]) if k in self.columns else Cell() for k in self.names]

    def _line(self, row: Row) -> Line:
        cells = [each.text for each in self._cells(row)]
        if row is ROWS[0][1][0]:
            cells = [text or "failed" for text in cells]
        return Line(row.label.format(**self._words), cells)

    def _common(self, row: Row) -> str:
        """The row's one text, if the notes give it."""
        texts = {row.cell(each).text for each in self.columns.values()} if row.may_be_a_note else ()
        return next(iter(texts)) if len(texts) == 1 else ""

    def _is_in_names(self, row: Row) -> bool:
        """Whether it would only repeat the columns' names."""
        return row.keys in (("outcome",), ("estimator",)) and all(
            row.cell(each).text in [name, *re.split("[:,] ", name)]
            for name, each in self.columns.items()
        )

    @cached_property
    def groups(self) -> list[Group]:
        """The printed rows. The last one has the marks of each column's footnotes."""
        groups = []
        for heading, rows in ROWS:
            shown = [row for row in rows if not self._common(row) and not self._is_in_names(row)]
            if lines := [line for line in map(self._line, shown) if any(line.cells)]:
                groups.append(Group(heading, lines))
        if self.marks:
            cells = [", ".join(self.marks_of(name)) for name in self.names]
            groups[-1].lines.append(Line("Footnotes", cells))
        return groups

    # Footnotes and notes

    def _own_settings(self, column: Column) -> list[str]:
        found, sentences = column.found, []
        if (level := found.rv.level) != self.level:
            sentences.append(f"Intervals and significance are at the {level_text(level)} level.")
        for post in filter(None, (found.post, found.full)):
            if post.level != level:
                sentences.append(f"The posterior's interval is a {level_text(post.level)} one.")
        if found.rv.null != self.null:
            null = f"{given_number(found.rv.null)}, not {given_number(self.null)}"
            sentences.append(f"Probabilities and robustness values are against {null}.")
        return sentences

    @cached_property
    def _assumptions(self) -> list[str]:
        """What the posteriors mostly assume. A footnote says where one assumes otherwise."""
        every = filter(None, (each.assumptions for each in self.columns.values()))
        selection, confounders, prior = list(zip(*every, strict=True)) or [()] * 3
        # A column without one of the first two clauses lacks that row, too.
        usual = [[each for each in clauses if each] for clauses in (selection, confounders)]
        return [_commonest(each) for each in (*usual, prior if all(prior) else ()) if each]

    @cached_property
    def footnotes(self) -> dict[str, list[str]]:
        """Those of each column."""
        found = {}
        for name, result in self.compared.columns.items():
            if isinstance(result, str):
                found[name] = [f"No analysis. {result}"]
                continue
            column = self.columns[name]
            texts = self._own_settings(column)
            texts += [text for each in SECTIONS for text in each(column.answer).footnotes()]
            if own := joined(*(k for k in column.assumptions if k not in self._assumptions)):
                texts.append(f"Here the posterior assumes that {own}.")
            found[name] = list(dict.fromkeys(str(each) for each in texts if each))
        return found

    @cached_property
    def marks(self) -> dict[str, str]:
        """The letter of each footnote. Columns with the same one share it."""
        texts = dict.fromkeys(text for each in self.footnotes.values() for text in each)
        return dict(zip(texts, _marks(), strict=False))

    def marks_of(self, name: str) -> list[str]:
        return [mark for text, mark in self.marks.items() if text in self.footnotes[name]]

    @cached_property
    def note(self) -> str:
        """What holds for the whole table."""
        rows = [row for _, each in ROWS for row in each if not self._is_in_names(row)]
        sentences = [f"{row.label}: {text}." for row in rows if (text := self._common(row))]
        if self._assumptions:
            sentences.append(
                f"Posteriors assume that {joined(*self._assumptions)}. They cannot see any other "
                "shock that starts with the treatment."
            )
        sentences.append(
            "A hidden confounder that explains a robustness value's share of the residual "
            "variance, of both the outcome and the estimator's weights, could take the estimate "
            f"that far ({PAPER})."
        )
        if any(each.found.yardstick for each in self.columns.values()):
            sentences.append("A covariate's equal strength is on the same scale.")
        return " ".join(sentences)

    # As data

    def _joined_footnotes(self) -> list[str]:
        return [" ".join(self.footnotes[name]) for name in self.names]

    def as_text(self) -> pd.DataFrame:
        """Every row under a label of its own, then the footnotes in full."""
        rows = {}
        for heading, group in ROWS:
            for label, cells in map(self._line, group):
                if any(cells):
                    lowered = label if label.startswith("Pr(") else label[0].lower() + label[1:]
                    rows[f"{heading}: {lowered}" if heading else label] = cells
        rows["Footnotes"] = self._joined_footnotes()
        return pd.DataFrame.from_dict(rows, "index", columns=self.names)

    def as_numbers(self) -> pd.DataFrame:
        values: dict[str, Sequence[object]] = {}
        for row in (row for _, group in ROWS for row in group):
            cells = self._cells(row)
            for at, key in enumerate(row.keys):
                values[key] = [each.values[at] if each.values else np.nan for each in cells]
        for key in ("level", "null"):
            values[key] = [
                getattr(self.columns[name].rv, key) if name in self.columns else np.nan
                for name in self.names
            ]
        values["footnotes"] = self._joined_footnotes()
        return pd.DataFrame(values, pd.Index(self.names, name="column"))

    def as_dict(self) -> dict[str, Any]:
        columns = [
            {
                "name": name,
                "failure": each if isinstance(each, str) else None,
                "footnotes": self.footnotes[name],
                "analysis": None if isinstance(each, str) else Report(each).as_dict(),
            }
            for name, each in self.compared.columns.items()
        ]
        return {"title": self.compared.title, "note": self.note, "columns": columns}
