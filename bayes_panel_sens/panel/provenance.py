"""What ``read_table`` knows beyond the cells, and whether it still holds after edits.

pandas carries ``frame.attrs`` through almost every operation, so each fact is stored with a way
to check it. All of it is plain data, which pandas can compare and write to Parquet. Notes come
back from a Parquet file as text, without their codes.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from ..notes import Note, as_note

_CHECKS = "read_table"


@dataclass
class Provenance:
    """Facts about a table that its cells do not show."""

    notes: list[Note] = field(default_factory=list)
    #: The decimal mark of numbers that are still text, and the columns that it is known for.
    decimal: str | None = None
    decimal_columns: frozenset[str] = frozenset()
    #: For each labelled column, the code of each label, in the order of the codes.
    value_labels: dict[Hashable, dict[Hashable, float]] = field(default_factory=dict)
    #: The program whose dates these are, and what the dates of each column count.
    program: str | None = None
    date_units: dict[Hashable, str] = field(default_factory=dict)

    def decimal_of(self, name: Hashable) -> str | None:
        return self.decimal if str(name) in self.decimal_columns else None

    def decoded(self, column: pd.Series) -> pd.Series:
        """The numbers behind a column's value labels; any other column as it is."""
        if column.name not in self.value_labels:
            return column
        return column.astype(object).map(self.value_labels[column.name]).astype(float)


def _fingerprint(cells: pd.DataFrame | pd.Series) -> str:
    """Changes with any cell or row, but not with the order of the rows."""
    try:
        hashes = pd.util.hash_pandas_object(cells, index=False)
    except (TypeError, ValueError):  # cells that hold lists
        hashes = pd.util.hash_pandas_object(cells.astype(str), index=False)
    return f"{len(cells)}:{int(hashes.to_numpy().sum()):x}"


def has_marks(column: pd.Series) -> bool:
    """Whether a column has text to which the decimal mark could matter."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return False
    text = column.astype("string")
    return any(text.str.contains(mark, regex=False).any() for mark in ".,")


def remember(frame: pd.DataFrame, source: Provenance) -> None:
    """Write the facts to ``frame.attrs``, with what ``recall`` checks them by."""
    frame.attrs = {}  # or pandas copies the old ones for each column
    attrs: dict[str, object] = {}
    checks: dict[str, object] = {}
    if source.notes:
        attrs["notes"] = list(source.notes)
        checks.update(columns=[str(name) for name in frame.columns], cells=_fingerprint(frame))
    if source.decimal:
        attrs["decimal"] = source.decimal
        checks["text"] = {
            str(name): _fingerprint(column) for name, column in frame.items() if has_marks(column)
        }
    if source.value_labels:
        attrs["value_labels"] = source.value_labels
    if source.program:
        checks.update(program=source.program, date_units=source.date_units)
    frame.attrs = {**attrs, _CHECKS: checks} if attrs or checks else {}


def _still_labelled(column: pd.Series, codes: Mapping[Hashable, float]) -> bool:
    """Whether the categories are still the labels that were read, in the order of their codes."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    categories = column.dtype.categories.tolist()
    remaining = set(categories)
    return categories == [label for label in codes if label in remaining]


def recall(frame: pd.DataFrame) -> Provenance:
    """Those facts in ``frame.attrs`` that are still true of the frame."""
    attrs = frame.attrs
    checks = attrs.get(_CHECKS)
    if not isinstance(checks, dict):
        return Provenance()
    bare = frame.copy(deep=False)
    bare.attrs = {}  # or pandas copies them for each column
    source = Provenance(decimal=attrs.get("decimal"), program=checks.get("program"))
    if "cells" in checks:
        names = set(checks["columns"])
        as_read = bare.loc[:, [str(name) in names for name in bare.columns]]
        if as_read.shape[1] and _fingerprint(as_read) == checks["cells"]:
            source.notes = [as_note(each) for each in attrs.get("notes", ())]
    text, units = checks.get("text", {}), checks.get("date_units", {})
    labels = attrs.get("value_labels", {})
    levels = [(name, bare.index.get_level_values(name)) for name in bare.index.names if name]
    for name, column in [*bare.items(), *levels]:
        if str(name) in text and _fingerprint(column) == text[str(name)]:
            source.decimal_columns |= {str(name)}
        if name in labels and _still_labelled(column, labels[name]):
            source.value_labels[name] = labels[name]
        if name in units and (column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)):
            source.date_units[name] = units[name]
    return source
