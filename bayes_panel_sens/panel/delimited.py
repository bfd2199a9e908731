"""Delimited text: finding the encoding, the delimiter and the header, then the cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

import pandas as pd

from ..errors import PanelError, counted, listing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]
_SAMPLE_ROWS = 200


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, with Unix line ends."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2000].count(0) > len(data[:2000]) / 4:
        big = data[0:2000:2].count(0) > data[1:2000:2].count(0)
        encoding = "utf-16-be" if big else "utf-16-le"
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            _refuse_mixed(data)
            encoding = _code_page(data)
            text = data.decode(encoding)
            notes.append(
                f"The file is not UTF-8 and was read as {encoding}. Numbers are not affected; "
                "if labels look wrong, name the code page with encoding= (--encoding)."
            )
    except (UnicodeDecodeError, LookupError) as error:
        raise PanelError(
            f"The file cannot be read as {encoding} ({error}). Name its encoding with encoding= "
            "(--encoding), or save it as UTF-8."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise PanelError(
            f"Line {line} has a null byte, so the file is damaged or is not text. Supported: CSV, "
            "TSV, .xlsx, .dta and Parquet."
        )
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def _refuse_mixed(data: bytes) -> None:
    """Read under a code page, UTF-8 with a few stray bytes would split one label into two."""
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) - broken > 2 * broken:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise PanelError(
            f"The file is UTF-8 except in a few places, first on line {line}. Retype those "
            "characters, or name its encoding with encoding= (--encoding)."
        )


def _code_page(data: bytes) -> str:
    """The likeliest Windows code page; Western European unless another reads clearly better."""
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", data)))
    matches = list(from_bytes(words[:100_000], cp_isolation=_CODE_PAGES))
    western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    if not matches or (western and western[0].chaos <= matches[0].chaos + 0.1):
        return "cp1252"
    return matches[0].encoding


def _filled(row: Sequence[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in row if cell is not None)


def find_header(rows: Sequence[Sequence[Any]], header: int | None, notes: list[str]) -> int:
    """The position of the header among the first rows; titles above it are noted."""
    counts = [_filled(row) for row in rows]
    if not any(counts):
        raise PanelError("The table is empty.")
    if header is not None:
        if not 1 <= header <= len(rows):
            raise PanelError(f"header={header} must be a row from 1 to {len(rows)}.")
        at = header - 1
    else:
        # A header is as full as a typical row, but for one unnamed index column.
        body = sorted(count for count in counts if count > 1) or [1]
        typical = body[len(body) // 2]
        at = next(i for i, n in enumerate(counts) if n >= max(min(2, typical), typical - 1))
        for later in range(at + 1, min(at + 4, len(rows))):
            wordy = not any(re.fullmatch(r"[\d\s.,+-]*\d", str(c).strip()) for c in rows[later])
            short = len(rows[at]) < len(rows[later])
            if wordy and (counts[later] > counts[at] or (short and counts[later] == counts[at])):
                at = later
    above = [" ".join(str(c) for c in row if c not in (None, "")) for row in rows[:at]]
    if titles := [repr(line.strip()) for line in above if line.strip()]:
        notes.append(f"Skipped {counted(len(titles), 'line')} above the header: {listing(titles)}.")
    return at


def _sample(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the number of the line on which each ends."""
    reader = csv.reader(io.StringIO(text[:2_000_000]), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in islice(reader, _SAMPLE_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise PanelError(
            f"Line {reader.line_num} cannot be read ({error}). Check quotes."
        ) from None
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


def read_delimited(
    text: str, delimiter: str | None, header: int | None, notes: list[str]
) -> tuple[list[str], pd.DataFrame, str]:
    """The header, the cells below it as text, and the delimiter."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    if not text.strip():
        raise PanelError("The file is empty.")
    if hint := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint; the line count stays
        delimiter, text = delimiter or hint[1], text[hint.end() - 1 :]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _delimiter(text)
    if len(delimiter) != 1:
        raise PanelError(f"delimiter={delimiter!r} must be one character, or 'tab'.")
    rows, ends = _sample(text, delimiter)
    at = find_header(rows, header, notes)
    names = rows[at]
    widths = Counter(len(row) for row in rows[at + 1 :] if _filled(row) > 1)
    if not widths:
        raise PanelError("The table has a header and no rows.")
    width = widths.most_common(1)[0][0]
    if width > len(names) and not any(_filled(row[len(names) :]) for row in rows[at + 1 :]):
        names = names + [""] * (width - len(names))  # rows end in a delimiter
    elif width < len(names) and not _filled(names[width:]):
        names = names[:width]

    remarks: list[str] = []
    ragged: list[Any] = []

    def on_ragged(row: Any) -> str:
        cells = next(csv.reader([row.text.replace("\n", " ")], delimiter=delimiter), [])
        if _filled(cells) == 1 or row.text.startswith("#"):
            remarks.append(repr(row.text.strip()))
        elif _filled(cells):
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
        row = ragged[0]
        line = ends[at] + ("\n" + body).count("\n", 0, f"\n{body}\n".find(f"\n{row.text}\n") + 1)
        raise PanelError(
            f"Line {line} has {row.actual_columns} cells where the header has {len(names)}: "
            f"{row.text[:80]!r}. Mend the line and quote cells that contain {delimiter!r}, or "
            "give the header's row with header= (--header)."
        ) from None
    if swallowed := [remark for remark in remarks if "\\n" in remark]:
        raise PanelError(f"A quote is never closed, from {swallowed[0][:80]}. Close or remove it.")
    if remarks:
        notes.append(f"Skipped {counted(len(remarks), 'line')} of remarks: {listing(remarks)}.")
    return names, table.to_pandas(use_threads=False), delimiter
