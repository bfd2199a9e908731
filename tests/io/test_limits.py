"""Small files that describe vast ones."""

import bz2
import gzip
import io
import lzma
import os
import re
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import ROOT

import bayes_panel_sens as bps
from bayes_panel_sens.io import archives, limits, stata_spss_sas

TABLE = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]})


def zipped(data, count=1, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        for at in range(count):
            archive.writestr(f"{at}.csv", data)
    return stream.getvalue()


def tarred(data, count=1):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        for at in range(count):
            member = tarfile.TarInfo(f"{at}.csv")
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


def read(tmp_path, data):
    (tmp_path / "download").write_bytes(data)
    return bps.read_table(tmp_path / "download")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, tarred])
def test_each_packing_is_held_to_the_limits(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 50_000)
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 5_000)
    monkeypatch.setattr(limits, "_PIECE", 1_000)
    monkeypatch.setattr(archives, "_KEPT_UNMEASURED", 10_000)
    assert len(read(tmp_path, pack(b"a,b\n" + b"1,2\n" * 10_000))) == 10_000
    with pytest.raises(bps.PanelError, match="unpacks to over"):
        read(tmp_path, pack(b"1,2\n" * 20_000))
    with pytest.raises(bps.PanelError, match="a line of over"):
        read(tmp_path, pack(b"a,b\n" + b"1" * 6_000 + b"\n"))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_too_many_members(tmp_path, pack):
    with pytest.raises(bps.PanelError, match="over 1,000 members"):
        read(tmp_path, pack(b"", count=1001))


def test_packing_that_cannot_be_bounded(tmp_path):
    with pytest.raises(bps.PanelError, match="packed over 3 times"):
        read(tmp_path, zipped(gzip.compress(zipped(gzip.compress(b"a,b\n1,2\n")))))
    with pytest.raises(bps.PanelError, match="another method"):
        read(tmp_path, zipped(b"a,b\n1,2\n", method=zipfile.ZIP_BZIP2))


def test_workbooks_and_parquet_are_held_to_the_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 5_000)
    TABLE.to_excel(tmp_path / "table.xlsx")
    pd.DataFrame({"a": [0] * 100_000}).to_parquet(tmp_path / "table.parquet")
    for name in ("table.xlsx", "table.parquet"):
        with pytest.raises(bps.PanelError, match="unpacks to over"):
            bps.read_table(tmp_path / name)


def far_cell(path, value):
    TABLE.to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.active["XFD1048576"] = value
    book.save(path)


def repeated_cell(path):
    TABLE.to_excel(path, index=False, engine="odf")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    row = (
        b'<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
        b'table:number-columns-repeated="16000" office:value-type="float" office:value="1"/>'
        b"</table:table-row></table:table>"
    )
    parts["content.xml"] = parts["content.xml"].replace(b"</table:table>", row)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, data)


def short_and_wide(n_columns):
    values = np.random.default_rng(0).integers(1, 100, size=(5, n_columns))
    return pd.DataFrame(values, columns=[f"V{at:04}" for at in range(n_columns)], dtype=float)


@pytest.mark.parametrize("write", [pyreadstat.write_xport, pyreadstat.write_por])
def test_a_file_without_a_row_count_reads_the_same_in_batches(tmp_path, monkeypatch, write):
    frame = short_and_wide(7).assign(NAME=list("abcde"), DAY=pd.Timestamp("2001-02-03"))
    write(frame, tmp_path / "wide")
    whole = bps.read_table(tmp_path / "wide")
    assert whole.shape == frame.shape
    monkeypatch.setattr(stata_spss_sas, "_COLUMNS_AT_ONCE", 2)
    pd.testing.assert_frame_equal(bps.read_table(tmp_path / "wide"), whole)


@pytest.mark.filterwarnings("ignore:column .* is duplicated")
def test_a_repeated_name_in_another_batch_keeps_its_column(tmp_path, monkeypatch):
    frame, path = short_and_wide(7), tmp_path / "wide.xpt"
    pyreadstat.write_xport(frame, path)
    path.write_bytes(path.read_bytes().replace(b"V0005", b"V0000"))
    monkeypatch.setattr(stata_spss_sas, "_COLUMNS_AT_ONCE", 2)
    np.testing.assert_array_equal(bps.read_table(path), frame)


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
import bayes_panel_sens as bps
for path in sys.argv[1:]:
    try:
        print(bps.read_table(path).shape)
    except bps.PanelError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
@pytest.mark.slow
def test_hostile_sizes_within_two_gigabytes(tmp_path):
    far_cell(tmp_path / "styled.xlsx", None)
    far_cell(tmp_path / "stray.xlsx", 1)
    repeated_cell(tmp_path / "repeated.ods")
    (tmp_path / "line.gz").write_bytes(gzip.compress(b"x" * (1 << 20)) * 3072)
    (tmp_path / "lines.gz").write_bytes(gzip.compress(b"1,2\n" * (1 << 18)) * 3072)
    pyreadstat.write_xport(short_and_wide(3000), tmp_path / "wide.xpt")
    # 250 names, all in the first batch, 12 times each. With a single name, pyreadstat would
    # take a minute to number the repeats.
    wide = (tmp_path / "wide.xpt").read_bytes()
    few_names = re.sub(rb"V(\d{4})", lambda name: b"V%04d" % (int(name[1]) % 250), wide)
    (tmp_path / "few_names.xpt").write_bytes(few_names)
    expected = {
        "wide.xpt": "(5, 3000)",
        "few_names.xpt": "unpacks to over 2,048 MiB",
        "styled.xlsx": "(3, 2)",
        "stray.xlsx": "1,048,576 rows and 16,384 columns",
        "repeated.ods": "past the limit",
        "line.gz": "a line of over 16 MiB",
        "lines.gz": "unpacks to over 2,048 MiB",
    }
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *(tmp_path / name for name in expected)],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    for line, words in zip(done.stdout.splitlines(), expected.values(), strict=True):
        assert words in line
