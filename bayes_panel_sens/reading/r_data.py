"""R's .rds and .rda files: the data frames in them. No R code is run."""

from __future__ import annotations

from collections import Counter
from functools import partial

import pandas as pd

from ..errors import PanelError, counted, listing
from .provenance import Provenance
from .r_columns import as_frame, is_readable
from .r_objects import RObject
from .r_parser import parse
from .r_stream import NA_INTEGER
from .request import Request, Table, by_name, choose


def _is_frame(stored: RObject) -> bool:
    return stored.kind == "list" and "data.frame" in stored.classes


def _count_rows(stored: RObject) -> int:
    """Rows that are only numbered are stored as NA and their count, of either sign."""
    rows = stored.attribute("row.names")
    if rows.kind == "integer" and len(rows.values) == 2 and rows.values[0] == NA_INTEGER:
        return abs(int(rows.values[1]))
    # A list that was only given the class has no row names.
    return len(rows.values) or max((len(column.values) for column in stored.values), default=0)


def _columns(stored: RObject) -> list[tuple[str, RObject]]:
    columns = [(name or f"column {at + 1}", each) for at, (name, each) in enumerate(stored.items())]
    if "pdata.frame" not in stored.classes:
        return columns
    # With drop.index = TRUE, plm keeps the unit and the period in an attribute alone.
    names = {name for name, _ in columns}
    index = stored.attribute("index").items()
    return [(name, each) for name, each in index if name and name not in names] + columns


def _table(stored: RObject, notes: list[str]) -> Table:
    source = Provenance(notes=list(notes), program="R")
    n_rows, columns = _count_rows(stored), _columns(stored)
    if nested := [name for name, column in columns if not is_readable(column, n_rows)]:
        count = counted(len(nested), "column")
        source.notes.append(
            f"Skipped {count} of lists, matrices or other objects: {listing(nested)}."
        )
    frame = as_frame([each for each in columns if is_readable(each[1], n_rows)], n_rows, source)
    row_names = stored.attribute("row.names")
    if row_names.kind == "character" and len(row_names.values) == len(frame):
        frame.index = pd.Index(row_names.values, name="row names")
    return Table(frame, source)


def _objects(content: RObject) -> dict[str, RObject]:
    """What a file holds, by name. Where names fail, R's notation for a position is added."""
    if _is_frame(content):
        return {"data": content}
    items = content.items()
    counts = Counter(name for name, _ in items)
    return {
        name if name and counts[name] == 1 else f"{name or ''}[[{at + 1}]]": stored
        for at, (name, stored) in enumerate(items)
    }


def read_r(data: bytes, request: Request) -> Table:
    """A data frame, or the one that is wanted among those of a workspace or a list."""
    notes: list[str] = []
    objects = _objects(parse(data, request, notes))
    readers = {
        name: partial(_table, each, notes) for name, each in objects.items() if _is_frame(each)
    }
    if not readers:
        raise PanelError("The R file holds no data frame. Save as.data.frame() of your table.")
    if request.sheet is not None:
        return readers[by_name(list(readers), request.sheet, "R file", "data frame")]()
    if others := [repr(name) for name in objects if name not in readers]:
        count = counted(len(others), "R object")
        notes.append(f"Skipped {count} other than data frames: {listing(others)}.")
    return choose(readers, request, "R file", "data frame")
