"""Delimited text: finding the delimiter and the header, then the cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice

import pandas as pd
import pyarrow as pa

from ..errors import PanelError
from ..notes import Note
from ..panel.labels import is_total
from ..panel.provenance import Provenance
from .cells import SAMPLE_ROWS, count_filled, find_header, trimmed, typed, without_missing
from .encodings import decode
from .request import Request, Table, skipped_note


def _sample(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the number of the line on which each ends."""
    reader = csv.reader(io.StringIO(text[:2_000_000]), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in islice(reader, SAMPLE_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        line = reader.line_num
        raise PanelError(f"Line {line} cannot be read ({error}). Check quotes.") from None
    return rows, ends


def _delimiter(text: str) -> str:
    """The delimiter that splits most lines alike. The comma loses ties: it may be decimal."""

    def agreeing(delimiter: str) -> int:
        widths = Counter(len(row) for row in _sample(text, delimiter)[0] if len(row) > 1)
        return max(widths.values(), default=0)

    scores = {delimiter: agreeing(delimiter) for delimiter in "\t;|,"}
    if not any(scores.values()):
        raise PanelError(
            "No comma, semicolon or tab separates the columns. Name the delimiter with "
            "delimiter= (--delimiter)."
        )
    return next(each for each, score in scores.items() if score >= 0.8 * max(scores.values()))


def _split(
    text: str, delimiter: str | None, header: int | None, notes: list[Note]
) -> tuple[list[str], pd.DataFrame, str]:
    """The header, the cells below it as text, and the delimiter."""
    from pyarrow import csv as arrow_csv

    if not text.strip():
        raise PanelError("The file is empty.")
    # Excel names the delimiter in a first line. It is left empty, so that line numbers stay right.
    if hint := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or hint[1], text[hint.end() - 1 :]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _delimiter(text)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise PanelError(f"delimiter={delimiter!r} must be one character, or 'tab'.")
    rows, ends = _sample(text, delimiter)
    at = find_header(rows, header, notes)
    names = rows[at]
    widths = Counter(len(row) for row in rows[at + 1 :] if count_filled(row) > 1)
    if not widths:
        raise PanelError("The table has a header and no rows.")
    width = widths.most_common(1)[0][0]
    if width > len(names) and not any(count_filled(row[len(names) :]) for row in rows[at + 1 :]):
        names = names + [""] * (width - len(names))  # rows end in a delimiter
    elif width < len(names) and not count_filled(names[width:]):
        names = names[:width]

    remarks: list[str] = []
    ragged: list[arrow_csv.InvalidRow] = []

    def on_ragged(row: arrow_csv.InvalidRow) -> str:
        cells = next(csv.reader([row.text.replace("\n", " ")], delimiter=delimiter), [])
        if count_filled(cells) == 1 or row.text.startswith("#") or any(map(is_total, cells[:1])):
            remarks.append(row.text.strip())
        elif count_filled(cells):
            ragged.append(row)
            return "error"
        return "skip"

    body = text.split("\n", ends[at])[-1]
    if f'{delimiter} "' in body:  # a space before a quoted cell would make the quote literal
        body = re.sub(f'(?<={re.escape(delimiter)}) +(?=")', "", body)
    keys = [str(i) for i in range(len(names))]
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(body.encode()),
            arrow_csv.ReadOptions(column_names=keys, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            raise PanelError(f"The file cannot be read as a table: {error}") from None
        if set(widths) == {len(names) + 1}:
            raise PanelError(
                f"Every row has {width} cells where the header has {len(names)}. Add the missing "
                "name to the header. If R wrote the file, write it with row.names = FALSE. If a "
                f"column's cells contain {delimiter!r}, quote them."
            ) from None
        row = ragged[0]
        line = ends[at] + ("\n" + body).count("\n", 0, f"\n{body}\n".find(f"\n{row.text}\n") + 1)
        raise PanelError(
            f"Line {line} has {row.actual_columns} cells where the header has {len(names)}: "
            f"{row.text[:80]!r}. Mend the line and quote cells that contain {delimiter!r}, or "
            "give the header's row with header= (--header)."
        ) from None
    if swallowed := [remark for remark in remarks if "\n" in remark]:
        start = repr(swallowed[0])[:80]
        raise PanelError(f"A quote is never closed, from {start}. Close or remove it.")
    if remarks:
        notes.append(skipped_note("remarks", len(remarks), "line", "of remarks", remarks))
    return names, table.to_pandas(use_threads=False), delimiter


def read_text(data: bytes, request: Request) -> Table:
    notes: list[Note] = []
    text = decode(data, request.encoding, request.needs, notes)
    names, cells, delimiter = _split(text, request.delimiter, request.header, notes)
    del text  # frees as much memory as the table takes
    frame = without_missing(trimmed(names, cells, notes), request.missing, notes)
    frame, decimal = typed(frame, request.decimal, delimiter, notes)
    return Table(frame, Provenance(notes=notes, decimal=decimal))
