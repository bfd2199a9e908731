"""Files as people save them, each against the clean table's panel."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, assert_same_panel, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, exclusions, with_code

NAMES = {"u000": "Zürich", "u001": "São Tomé", "u002": "NA", "u003": "Washington, D.C."}


def table(seed=0):
    frame = random_frame(seed, starts=[4, 4]).replace({"unit": NAMES})
    frame = frame.assign(y=(400 * frame.y).round(2), x=frame.x.round(4))
    frame.loc[[11, 40], "y"] = np.nan
    return frame[["unit", "time", "y", "d", "x"]]


def panel_of(frame, **options):
    return bps.Panel.from_frame(frame, **COLUMNS, treatment="d", covariates=["x"], **options)


def check(path, frame=None, **options):
    panel, clean = (
        panel_of(bps.read_table(path, **options)),
        panel_of(table() if frame is None else frame),
    )
    assert_same_panel(panel, clean)
    np.testing.assert_array_equal(panel.covariates["x"], clean.covariates["x"])
    return panel


DIALECTS = {
    "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"],
    "delimiter": [",", ";", "\t"],
    "marks": [(".", ""), (",", ""), (".", ","), (",", "."), (",", "\u00a0"), (".", "'")],
    "end": ["\n", "\r\n", "\r"],
    "missing": ["", "NA", "."],
    "title": ["", "Sales by region", "Table 1: sales, by region"],
    "pad": ["", " "],
    "blanks": [False, True],
    "quoting": [csv.QUOTE_MINIMAL, csv.QUOTE_ALL],
    "zipped": [False, True],
}


def write(path, frame, **given):
    form = {name: values[0] for name, values in DIALECTS.items()} | given

    def cell(value):
        if isinstance(value, float):
            marks = str.maketrans(dict(zip(".,", form["marks"], strict=True)))
            value = form["missing"] if np.isnan(value) else f"{value:,}".translate(marks)
        return f"{form['pad']}{value}{form['pad']}"

    rows = [[cell(value) for value in row] for row in [frame.columns, *frame.itertuples(False)]]
    if form["blanks"]:
        rows = [["", *row[:2], "", *row[2:], ""] for row in rows]
        rows[5:5] = [[], [""] * len(rows[0])]
    if form["title"]:
        rows[:0] = [[form["title"]], []]
    text = io.StringIO()
    csv.writer(
        text, delimiter=form["delimiter"], lineterminator=form["end"], quoting=form["quoting"]
    ).writerows(rows)
    data = text.getvalue().encode(form["encoding"])
    path.write_bytes(gzip.compress(data) if form["zipped"] else data)
    return path


@pytest.mark.parametrize(
    ("name", "value"), [(k, v) for k, vs in DIALECTS.items() for v in vs], ids=repr
)
def test_one_change_of_dialect(tmp_path, name, value):
    check(write(tmp_path / "panel.csv", table(), **{name: value}))


@pytest.mark.parametrize("seed", range(60))
def test_random_panels_in_random_dialects(tmp_path, seed):
    rng, frame = np.random.default_rng(seed), table(seed)
    form = {name: values[rng.integers(len(values))] for name, values in DIALECTS.items()}
    shuffled = frame.sample(frac=1, random_state=seed).iloc[:, rng.permutation(5)]
    check(write(tmp_path / "panel.txt", shuffled, **form), frame)


def test_other_code_pages(tmp_path):
    frame = table().replace({"unit": {"Zürich": "Москва", "São Tomé": "Нижний Новгород"}})
    path = write(tmp_path / "panel.csv", frame, encoding="cp1251")
    assert note_with(check(path, frame).notes, Code.READ_AS).values["encoding"] == "cp1251"
    check(path, frame, encoding="cp1251")


def test_skipped_lines_are_counted(tmp_path):
    path = write(tmp_path / "panel.csv", table(), title="Sales")
    path.write_text(path.read_text() + "Source: our survey\n")
    assert [note.values for note in with_code(check(path).notes, Code.SKIPPED)] == [
        {"what": "titles", "count": 1, "items": ("Sales",)},
        {"what": "remarks", "count": 1, "items": ("Source: our survey",)},
    ]


def test_rows_without_data_are_skipped_and_are_no_exclusions(tmp_path):
    rows = ["id,y", ",(kg)", "a,1", ",", "b,2", "id,y", "c,3", "d,4", "Total,10"]
    footer = [f"Remark {at}," for at in range(8)]
    (tmp_path / "a.csv").write_text("\n".join([*rows, *footer]))
    frame = bps.read_table(tmp_path / "a.csv")
    notes = frame.attrs["notes"]
    assert frame.y.tolist() == [1, 2, 3, 4]
    assert {
        each.values["what"]: each.values["count"] for each in with_code(notes, Code.SKIPPED)
    } == {
        "empty rows": 1,
        "footer": 8,
        "headers": 1,
        "measurement units": 1,
        "totals": 1,
    }
    assert exclusions(notes) == []


def test_a_backslash_in_a_remark_is_no_open_quote(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,2\n3,4\nSource: C:\\new\n")
    note = note_with(bps.read_table(tmp_path / "a.csv").attrs["notes"], Code.SKIPPED)
    assert note.values["items"] == ("Source: C:\\new",)


def test_ids_stay_text(tmp_path):
    ids = ["01", "1", "001", "2", "3", "4", "5", "6", "7", "8", "10"]
    frame = table().assign(unit=np.repeat(ids, 8))
    assert sorted(check(write(tmp_path / "panel.csv", frame), frame).units) == sorted(ids)


def test_ambiguous_numbers_are_refused_until_stated(tmp_path):
    frame = table().assign(y=np.arange(88) * 13 + 1001.0, x=1.0)
    text = frame.assign(y=[f"{each:,.0f}".replace(",", ".") for each in frame.y], x=1)
    path = write(tmp_path / "panel.csv", text, delimiter=";")
    with pytest.raises(bps.PanelError, match="'1.001' could have.*--decimal"):
        check(path, frame)
    check(path, frame, decimal=",")


def test_parquet(tmp_path):
    table().to_parquet(tmp_path / "panel.parquet")
    check(tmp_path / "panel.parquet")


def test_excel(tmp_path):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["these data"]}).to_excel(book, sheet_name="Notes")
        table().to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Sales by region"
    with pytest.raises(bps.PanelError, match="several sheets.*--sheet"):
        bps.read_table(path)
    with pytest.raises(bps.PanelError, match="Did you mean 'Data'"):
        bps.read_table(path, sheet="Dta")
    check(path, sheet="Data")
    check(path, sheet=1)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_with_value_labels(tmp_path, version):
    frame, path = table(), tmp_path / "panel.dta"
    codes, names = pd.factorize(frame.unit)
    labels = {"unit": dict(enumerate(names)), "d": {0: "Comparison", 1: "Programme"}}
    frame.assign(unit=codes).to_stata(path, write_index=False, value_labels=labels, version=version)
    check(path)


def test_stata_dates_and_labelled_waves(tmp_path):
    frame, path = table(), tmp_path / "panel.dta"
    dated = frame.assign(time=pd.to_datetime(frame.time.astype(str), format="%Y"))
    dated.to_stata(path, write_index=False, convert_dates={"time": "tq"}, version=118)
    assert_same_panel(panel_of(bps.read_table(path)), panel_of(frame), labels=False)
    waves = dict(zip(range(2000, 2008), "hgfedcba", strict=True))
    frame.to_stata(path, write_index=False, value_labels={"time": waves}, version=118)
    panel = panel_of(bps.read_table(path))
    assert_same_panel(panel, panel_of(frame), labels=False)
    assert "".join(panel.periods) == "hgfedcba"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"a,b,c\n", "header and no rows"),
        (b"a,b,c\n1,2,3\n4,5,6\n7,8\n", "Line 4 has 2 cells"),
        (b'a,b\n1,2\n3,4\n"5,6\n7,8\n', "quote is never closed"),
        (b"one two\nthree four\n", "--delimiter"),
        (b"a,b\n1,\x002\n", "Line 2 has a null byte"),
        ("a,b\nü,1\né,2\nö,3\n".encode() + b"\xfc,4\n", "first on line 5"),
        (b"PK\x03\x04 damaged", "cannot be read as Excel"),
        (b"PAR1 damaged", "cannot be read as Parquet"),
        (b"<stata_dta> damaged", "cannot be read as Stata"),
        (gzip.compress(b"a,b\n1,2\n" * 50, mtime=0)[:-12], "cannot be read"),
    ],
)
def test_bad_files(tmp_path, data, message):
    (tmp_path / "panel").write_bytes(data)
    with pytest.raises(bps.PanelError, match=message):
        bps.read_table(tmp_path / "panel")
