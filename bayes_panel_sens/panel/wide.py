"""A wide table, with a column for each period or for each unit, as a long one."""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing, name_key, warn
from ..notes import Code, Note
from ..options import Layout
from . import numbers
from .columns import as_list, as_pandas, get_column, has_names, match_name
from .dates import as_number, read_span
from .labels import first_few, is_total, tidy
from .naming import without_columns
from .periods import period_columns
from .provenance import Provenance, has_marks, recall, remember

_ROLES = ("treatment", "cohort", "weights", "cluster", "covariates")
_CODED = re.compile(r"(.*?)\s*\[[^\]]*\]")  # 2001 [YR2001]
_PREFIXED = re.compile(r"(\D*?[^\W\d_]\)?)(?:[\s._]*|-(?=\d{4}))(\d.*)")  # gdp_2001, X2001
#: Headers of columns that describe a row, though they may hold numbers.
_DESCRIBING = re.compile(r"(.*(code|fips)|id|index|mean|average|(column|unnamed:)\d+)")

#: One variable's columns: the position of each period's.
_Columns = dict[object, int]


def _is_period(label: object, time_format: str | None) -> bool:
    try:
        span = read_span(label, time_format)
    except PanelError:  # a date, though an unclear one
        return True
    digits = str(label).strip().isdecimal()
    return span is not None or (not time_format and (digits or as_number(label) is not None))


def _split_header(
    header: object, stated: set[str], time_format: str | None
) -> tuple[str, object] | None:
    """The variable and the period that a header names, if it names a period."""
    if str(tidy(header)) in stated or _is_period(header, time_format):
        return "", header
    text = str(header).strip()
    if (coded := _CODED.fullmatch(text)) and _is_period(coded[1], time_format):
        return "", coded[1]
    prefixed = _PREFIXED.fullmatch(text)
    if prefixed and _is_period(prefixed[2], time_format):
        return prefixed[1], prefixed[2]
    return None


def _holds_numbers(column: pd.Series, layout: Layout) -> bool:
    if column.dtype.kind in "iuf":
        return bool(column.notna().any())
    text, _ = numbers.without_sign(numbers.present(column.astype(object)))
    words = numbers.as_words(layout.missing)
    return numbers.any_number(text) or bool(words and numbers.is_missing_word(column, words).any())


def _describes_rows(column: pd.Series, layout: Layout) -> bool:
    """Whether a column whose header is no period surely describes the rows instead."""
    if is_total(column.name) or _DESCRIBING.fullmatch(name_key(column.name)):
        return True
    stated = layout.period_order is not None and not re.search(r"\d", str(column.name))
    return stated or not _holds_numbers(column, layout) or column.nunique() == 1


def _series_of(
    frame: pd.DataFrame, positions: list[int], layout: Layout
) -> tuple[dict[str, _Columns], list[int]]:
    """The columns of each variable that the headers name, and the columns of no period."""
    series: dict[str, _Columns] = defaultdict(dict)
    others = []
    is_ordered = getattr(frame.columns.dtype, "ordered", False)
    order = frame.columns if is_ordered else as_list(layout.period_order)
    stated = {str(tidy(label)) for label in order}
    for at in positions:
        header = frame.columns[at]
        split = _split_header(header, stated, layout.time_format)
        if split is None:
            others.append(at)
        elif split[1] in series[split[0]]:
            raise PanelError(f"Duplicate columns for the period {header!r}. Keep one of them.")
        else:
            series[split[0]][split[1]] = at
    if sum(map(len, series.values())) < 2:
        # The periods may be words. Take each column of numbers, and ask for their order later.
        periods = [at for at in positions if _holds_numbers(frame.iloc[:, at], layout)]
        others = sorted(set(positions) - set(periods))
        return {"": {frame.columns[at]: at for at in periods}}, others
    unclear = [at for at in others if not _describes_rows(frame.iloc[:, at], layout)]
    if unclear:
        raise PanelError(
            f"Column {listing(repr(frame.columns[at]) for at in unclear)} holds numbers, but its "
            "header is no known period. Name it in covariates= (--covariates) if it describes the "
            "unit, or list the periods, earliest first, with period_order=[...] (--period-order)."
        )
    return dict(series), others


def _outcome_series(series: Mapping[str, _Columns], outcome: Hashable, claimed: list[str]) -> str:
    if has_names(series, [outcome]):
        return str(match_name(outcome, series, "outcome"))
    free = {name: len(columns) for name, columns in series.items() if name not in claimed}
    over_time = [name for name in free if free[name] > 1]
    if "" in over_time or len(over_time) == 1:
        chosen = "" if "" in over_time else over_time[0]
        # Monthly headers such as 'Jan 19' and 'Jan 20' also look like a variable 'Jan', so the
        # outcome must have at least half of the columns.
        if 2 * free[chosen] >= sum(free.values()):
            return chosen
    raise PanelError(
        f"The headers name no single variable over time ({listing(map(repr, series))}). Say which "
        "is the outcome with outcome= (--outcome), or list the periods with period_order=[...]."
    )


def _one_series(
    frame: pd.DataFrame, ids: pd.Series, others: list[int], outcome: Hashable, notes: list[Note]
) -> tuple[np.ndarray, list[Hashable]]:
    """The rows to keep, and the other series, of an export with a row for each unit and series."""
    everything: tuple[np.ndarray, list[Hashable]] = np.arange(len(frame)), []
    if not ids.dropna().duplicated().any():
        return everything
    splitting = []
    for at in others:
        column = frame.iloc[:, at].reset_index(drop=True)
        pairs = pd.DataFrame({"id": ids.to_numpy(), "series": column})
        if pairs.dropna(subset="id").duplicated().any():
            continue
        splitting.append(column)
        rows = np.flatnonzero(column.map(name_key) == name_key(outcome))
        if len(rows):
            count = len(frame) - len(rows)
            text = (
                f"Kept the rows whose {column.name!r} is {outcome!r}, and skipped "
                f"{counted(count, 'other')}."
            )
            notes.append(Note(Code.SKIPPED, text, what="other series", count=count))
            return rows, list(column.drop(rows).unique())
    if splitting:
        raise PanelError(
            f"Duplicate rows for each unit, one for each {splitting[0].name!r}: "
            f"{listing(map(repr, splitting[0].dropna().unique()))}. Name one of them as "
            "outcome= (--outcome)."
        )
    return everything


def _cells(frame: pd.DataFrame, positions: list[int], source: Provenance) -> np.ndarray:
    """These columns, row after row. Labelled ones give their codes."""
    block = frame.iloc[:, positions]
    if any(name in source.value_labels for name in block.columns):
        block = block.apply(source.decoded)
    return block.to_numpy().ravel()


def _note_skipped(frame: pd.DataFrame, positions: list[int], kind: str, notes: list[Note]) -> None:
    if positions:
        names = [frame.columns[at] for at in sorted(positions)]
        text = f"Skipped {counted(len(names), 'column')} of no {kind}: {listing(map(repr, names))}."
        notes.append(
            Note(Code.SKIPPED, text, what="columns", count=len(names), names=first_few(names))
        )


def _by_period(
    frame: pd.DataFrame, layout: Layout, source: Provenance
) -> tuple[pd.DataFrame, Layout]:
    """From a table with a row for each unit and a column for each period."""
    outcome = layout.outcome
    if layout.unit is None:
        ids = pd.Series(frame.index, name=frame.index.name or "unit")
    else:
        ids = get_column(frame, layout.unit, "unit")
    named = [(name, role) for role in _ROLES for name in as_list(getattr(layout, role))]
    for term in as_list(layout.absorb):
        parts = [part.strip() for part in str(term).split("^")]
        named += [(part, "absorb") for part in parts if has_names(frame.columns, [part])]
    as_columns = [(name, role) for name, role in named if has_names(frame.columns, [name])]
    fixed = list(dict.fromkeys(match_name(name, frame.columns, role) for name, role in as_columns))
    positions = [at for at, name in enumerate(frame.columns) if name not in (ids.name, *fixed)]
    series, others = _series_of(frame, positions, layout)
    varying = [
        match_name(name, [*frame.columns, *filter(None, series)], role)
        for name, role in named
        if (name, role) not in as_columns
    ]
    chosen = _outcome_series(series, outcome, varying)
    periods = list(series[chosen])
    kept, other_rows = _one_series(frame, ids, others, outcome, source.notes)
    unused = [name for name in series if name not in (chosen, *varying)]
    skipped = [*others, *(at for name in unused for at in series[name].values())]
    _note_skipped(frame, skipped, "period of the outcome", source.notes)

    frame, ids = frame.iloc[kept], ids.iloc[kept]
    rows = np.repeat(np.arange(len(frame)), len(periods))
    time = "period" if "period" not in (ids.name, outcome, *fixed) else "time period"
    headers = frame.columns[list(series[chosen].values())]
    labels = headers if headers.tolist() == periods else pd.Index(periods)
    long = frame[fixed].iloc[rows].reset_index(drop=True)
    long[ids.name] = ids.iloc[rows].reset_index(drop=True)
    long[time] = labels[np.tile(np.arange(len(periods)), len(frame))]
    for title, name in [(outcome, chosen), *((name, name) for name in varying)]:
        if absent := [period for period in periods if period not in series[name]]:
            raise PanelError(f"{name!r} has no column for {listing(absent)}. Add one for each.")
        long[title] = _cells(frame, [series[name][period] for period in periods], source)
    words = without_columns(layout.labels, [*unused, *frame.columns[positions], *other_rows])
    if words and chosen:  # the headers' name for the outcome
        words = {outcome if has_names([chosen], [key]) else key: words[key] for key in words}
    return long, replace(layout, unit=ids.name, time=time, labels=words)


def _by_unit(
    frame: pd.DataFrame, layout: Layout, source: Provenance
) -> tuple[pd.DataFrame, Layout]:
    """From a table with a row for each period and a column for each unit."""
    if given := [role for role in _ROLES if as_list(getattr(layout, role))]:
        raise PanelError(
            f"A table with one column for each unit has no place for {given[0]}=. Give "
            "treated_units= and start= (--treated-units, --start), or use a long table."
        )
    times = [get_column(frame, name, "time") for name in period_columns(frame, layout.time)]
    names = [column.name for column in times]
    candidates = [at for at, name in enumerate(frame.columns) if name not in names]
    for _, column in frame.iloc[:, candidates].select_dtypes(exclude="number").items():
        if not is_total(column.name) and not _holds_numbers(column, layout):
            numbers.check_readable(column.unique(), column.name)  # or it would pass for remarks
    units = [
        at
        for at in candidates
        if not is_total(frame.columns[at])
        and not re.fullmatch(r"(column|unnamed:)\d+", name_key(frame.columns[at]))
        and _holds_numbers(frame.iloc[:, at], layout)
    ]
    _note_skipped(frame, list(set(candidates) - set(units)), "unit", source.notes)
    rows = np.repeat(np.arange(len(frame)), len(units))
    long = pd.concat([column.iloc[rows].reset_index(drop=True) for column in times], axis=1)
    unit = "unit label" if has_names([*names, layout.outcome], ["unit"]) else "unit"
    long[unit] = frame.columns[units][np.tile(np.arange(len(units)), len(frame))]
    long[layout.outcome] = _cells(frame, units, source)
    words = without_columns(layout.labels, list(frame.columns[candidates]))
    return long, replace(layout, unit=unit, time=names, labels=words)


def wide_to_long(wide: object, layout: Layout) -> tuple[pd.DataFrame, Layout]:
    """The long table, and the layout with the names of its unit and period columns."""
    frame = as_pandas(wide)
    source = recall(frame)
    n_read = len(source.notes)
    text_columns = [name for name, column in frame.items() if has_marks(column)]
    if not all(source.decimal_of(name) for name in text_columns):
        source.decimal = None
    frame = frame.copy(deep=False)
    frame.attrs = {}
    if layout.time is None:
        long, layout = _by_period(frame, layout, source)
    elif layout.unit is None:
        long, layout = _by_unit(frame, layout, source)
    else:
        raise PanelError(
            "A wide table has either its periods or its units in the header. Give unit= (--unit) "
            "if each row is a unit, or time= (--time) if each row is a period, but not both."
        )
    remember(long, source)
    warn(source.notes[n_read:])
    return long, layout
