"""Parquet files, and the folders of them that Spark, Arrow and DuckDB write."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import PanelError
from .limits import check_growth
from .partitions import with_partitions
from .provenance import Provenance, recall
from .request import Table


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
    return Table(frame, recall(frame))  # pandas may have saved what read_table once knew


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
    return Table(with_partitions(parts.to_table(), files, n_rows, source.notes), source)
