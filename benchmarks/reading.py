"""Seconds to read each format, and at ten times the rows or the columns. Needs the test extra.

python benchmarks/reading.py
"""

import gzip
import tempfile
import warnings
import zipfile
from pathlib import Path

import common
import numpy as np
import pandas as pd
import pyreadstat
import rdata
import xlwt

import bayes_panel_sens as bps

ROWS, COLUMNS = 2_000, 10


def write_xls(frame, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for row, cells in enumerate([list(frame), *frame.to_numpy(dtype=object).tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path)


def write_ods(frame, path):
    """By hand, since odfpy takes minutes over a table of this size."""

    def cell(value):
        if isinstance(value, str):
            content = f'office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
            return f"<table:table-cell {content}"
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    frame[:1].to_excel(path, index=False, engine="odf")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    rows = ("".join(map(cell, row)) for row in frame[1:].itertuples(index=False))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    parts["content.xml"] = parts["content.xml"].replace("</table:table>", f"{body}</table:table>")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def write_labelled_stata(frame, path):
    labels = {name: {0: "no", 1: "yes"} for name in frame.columns[2::2]}
    frame.to_stata(path, write_index=False, value_labels=labels, version=118)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv.gz": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv().encode(), 1)),
    "zip": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "xls": write_xls,
    "ods": write_ods,
    "dta": write_labelled_stata,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


def table(rows, columns):
    """An id, then measurements and indicators in turn."""
    rng = np.random.default_rng(0)
    cells = {"unit": pd.Series([f"u{at // 20}" for at in range(rows)], dtype=object)}
    for at in range(1, columns):
        cells[f"v{at}"] = rng.normal(size=rows).round(4) if at % 2 else rng.integers(2, size=rows)
    return pd.DataFrame(cells)


def best_of(count, work):
    return min(common.seconds(work) for _ in range(count))


def reading_time(suffix, rows, columns, folder):
    path = Path(folder) / f"table.{suffix}"
    WRITERS[suffix](table(rows, columns), path)
    assert len(bps.read_table(path)) == rows
    return best_of(2, lambda: bps.read_table(path))


def print_formats():
    print(
        f"| Format | {ROWS:,} x {COLUMNS} | 10 x the rows | 10 x the columns |\n|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        for suffix in WRITERS:
            base = reading_time(suffix, ROWS, COLUMNS, folder)
            longer = reading_time(suffix, 10 * ROWS, COLUMNS, folder)
            wider = reading_time(suffix, ROWS, 10 * COLUMNS, folder)
            grown = " | ".join(f"{each:.3f} ({each / base:.1f} x)" for each in (longer, wider))
            print(f"| `.{suffix}` | {base:.3f} | {grown} |", flush=True)


def building_time(frame):
    columns = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "treated"}
    return best_of(7, lambda: bps.Panel.from_frame(frame, **columns))


def print_building():
    print("\n| `from_frame`, 50,000 x 20 | Sorted rows | Shuffled |\n|---|---|---|")
    frame = common.five_cohorts(50_000)
    named = frame.assign(unit="u" + frame.unit.astype(str).str.zfill(5))
    for ids, rows in (("Integer", frame), ("Text", named)):
        times = (building_time(each) for each in (rows, rows.sample(frac=1, random_state=0)))
        print(f"| {ids} ids |", " | ".join(f"{each:.3f}" for each in times), "|")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bps.PanelWarning)
    print_formats()
    print_building()
