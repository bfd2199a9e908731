import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from bayes_panel_sens import tables
from bayes_panel_sens.report.html import Section


def as_html(frame):
    section = Section("")
    section.table(frame)
    return str(section.tables[0]["body"])


WRITERS = [tables.to_latex, tables.to_markdown, tables.to_csv, as_html]


@pytest.mark.parametrize(
    ("index", "shown"),
    [
        (["north", "south"], ["north", "south"]),
        (pd.MultiIndex.from_tuples([("north", 11), ("south", 12)]), ["south", "12"]),
        (pd.MultiIndex.from_tuples([("n", 11), ("south", 12)], names=["v", None]), ["south", "12"]),
        (pd.to_datetime(["2020-03-01", "2021-04-01"]), ["2020", "2021"]),
        (pd.period_range("2020Q1", periods=2, freq="Q"), ["2020Q2"]),
        (range(2001, 2003), ["2001", "2002"]),
        ([2001.25, 2001.75], ["2001.25", "2001.75"]),
        ([-7, 8], ["7", "8"]),
        (pd.CategoricalIndex(["low", "high"]), ["low", "high"]),
    ],
)
def test_row_labels_are_kept(index, shown):
    for write in WRITERS:
        text = write(pd.DataFrame({"v": [0.5, 0.25]}, index))
        assert all(each in text for each in shown), text


def test_row_numbers_are_left_out():
    frame = pd.DataFrame({"v": [0.3, 0.1, 0.2, 0.5]})
    for part in (frame.sort_values("v"), frame.iloc[[1, 3]], pd.concat([frame] * 2), frame[:0]):
        for write in WRITERS:
            assert write(part) == write(part.reset_index(drop=True))
        assert list(pd.read_csv(io.StringIO(tables.to_csv(part)))) == ["v"]


def test_a_series_keeps_its_labels():
    assert tables.to_csv(pd.Series({6: 0.5, 36: 0.25}, name="w")) == ",w\n6,0.5\n36,0.25\n"
    assert tables.to_csv(pd.Series({"=a": 0.5}, name="w")) == ",w\n'=a,0.5\n"
    assert tables.to_csv(pd.Series([0.5], name="w")) == "w\n0.5\n"


def test_headers_of_several_levels_are_joined():
    frame = pd.DataFrame({"g": ["a", "a"], "v": [1.0, 2.0]}).groupby("g").agg(["min", "max"])
    assert tables.to_markdown(frame).splitlines()[::2] == ["| g | v min | v max |", "| a | 1 | 2 |"]


def numbers(rows, columns):
    values = np.random.default_rng(0).normal(size=(rows, columns)) * 1e-5
    return pd.DataFrame(values).add_prefix("a_long_name_")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(
    "frame",
    [
        numbers(2, 9),
        numbers(300, 3),
        numbers(70, 60),
        numbers(0, 2),
        numbers(60, 2).assign(
            note="Several words of a note. " * 12, path="W" * 70, wide="Æ@m" * 15
        ),
    ],
    ids=["wide", "long", "both", "empty", "text"],
)
def test_a_standalone_table_fits_its_pages(frame, tmp_path):
    source = tables.to_latex(frame, standalone=True)
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    assert "Overfull" not in done.stdout


def test_a_table_that_no_page_can_hold_is_refused():
    with pytest.raises(ValueError, match="too wide for any page"):
        tables.to_latex(numbers(1, 300), standalone=True)
