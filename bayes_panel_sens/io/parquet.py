"""Parquet files, and the folders of them that Spark, Arrow and DuckDB write."""

import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import PanelError, counted, listing
from ..notes import Code, Note
from ..panel.labels import first_few
from ..panel.provenance import Provenance, recall
from .cells import typed
from .limits import check_growth
from .request import Table

#: How the name of a subfolder spells a missing value.
_EMPTY = ("", "__HIVE_DEFAULT_PARTITION__")


def _partition_values(file: PurePath) -> dict[str, str | None]:
    """The columns that a file's folders stand for, such as ``year=2001``."""
    values: dict[str, str | None] = {}
    for folder in file.parent.parts:
        name, equals, text = folder.partition("=")
        value = None if text in _EMPTY else unquote(text, errors="backslashreplace")
        if equals and values.setdefault(unquote(name), value) != value:
            raise PanelError(
                f"The folders of {str(file)!r} give {name!r} two values. Rename one of them."
            )
    return values


def _check_stored(name: str, stored: pa.ChunkedArray, text: pd.Series, notes: list[Note]) -> None:
    """For a column that both files and folders give. The files' is kept, and they must agree."""
    kind = stored.type.value_type if pa.types.is_dictionary(stored.type) else stored.type
    try:
        named = pa.array(text, pa.string(), from_pandas=True).cast(kind).to_pandas()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        message = f"Read {name!r} from the files. The folders give it in another form."
        notes.append(Note(Code.READ_AS, message, column=name))
        return
    inside = stored.cast(kind).to_pandas()
    differs = named.notna() & (named != inside)
    if differs.any():
        at = differs.idxmax()
        raise PanelError(
            f"In the folder {name}={text[at]}, a file's own column {name!r} has {inside[at]}. "
            "Correct one of them, or rename the folders to keep both."
        )


def _with_partitions(
    table: pa.Table, files: Sequence[PurePath], n_rows: Sequence[int], notes: list[Note]
) -> pd.DataFrame:
    """The Arrow table of these files, with the folders' columns typed as those of a CSV file."""
    values = [_partition_values(file) for file in files]
    if plain := sorted({part for file in files for part in file.parent.parts if "=" not in part}):
        message = f"Subfolders not named like year=2001 give no column: {listing(plain)}."
        count, items = len(plain), first_few(plain)
        notes.append(Note(Code.SKIPPED, message, what="folder names", count=count, items=items))
    frame, rows = table.to_pandas(), np.repeat(np.arange(len(files)), n_rows)
    for name in dict.fromkeys(name for each in values for name in each):
        text = pd.Series([each.get(name) for each in values], name=name)
        if name in table.column_names:
            _check_stored(name, table[name], text.iloc[rows].reset_index(drop=True), notes)
            continue
        if n_outside := sum(name not in each for each in values):
            outside = counted(n_outside, "file")
            message = f"{name!r} is missing for {outside} outside the folders {name}=."
            notes.append(Note(Code.READ_AS_MISSING, message, column=name, n_files=n_outside))
        column, _ = typed(text.to_frame(), None, ",", notes)
        frame[name] = column[name].array[rows]
    return frame


def _check_size(footers: Iterable[Any], n_stored: int) -> None:
    n_unpacked = 0
    for footer in footers:
        groups = (footer.row_group(at) for at in range(footer.num_row_groups))
        declared = sum(group.total_byte_size for group in groups)
        n_unpacked += max(declared, 8 * footer.num_rows * footer.num_columns)
    check_growth(n_unpacked, n_stored)


def read_parquet(data: bytes) -> Table:
    from pyarrow import parquet

    _check_size([parquet.read_metadata(io.BytesIO(data))], len(data))
    frame = pd.read_parquet(io.BytesIO(data))
    # If the frame once came from read_table, pandas saved its provenance in the file's attrs.
    return Table(frame, recall(frame))


def read_parquet_folder(folder: Path) -> Table:
    """All parts as one table. Subfolders such as ``year=2001`` give a column."""
    from pyarrow import dataset

    parts = dataset.dataset(folder, format="parquet", exclude_invalid_files=True)
    if not parts.files:
        raise PanelError(f"{str(folder)!r} is a folder with no Parquet files. Name a file in it.")
    known = {Path(name).resolve() for name in parts.files}
    for file in folder.rglob("*.parquet"):
        hidden = any(part.startswith(("_", ".")) for part in file.relative_to(folder).parts)
        if file.is_file() and not hidden and file.resolve() not in known:
            raise PanelError(f"{str(file)!r} is damaged, so rows would be missing. Write it again.")
    fragments = list(parts.get_fragments())
    if len({frozenset(each.physical_schema.names) for each in fragments}) > 1:
        raise PanelError(f"The files in {str(folder)!r} have different columns. Name one of them.")
    _check_size((each.metadata for each in fragments), sum(file.stat().st_size for file in known))
    files = [Path(os.path.relpath(each.path, folder)) for each in fragments]
    n_rows, source = [each.metadata.num_rows for each in fragments], Provenance()
    return Table(_with_partitions(parts.to_table(), files, n_rows, source.notes), source)
