"""Every format and every packing, each against the clean table's panel."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlwt
from helpers import COLUMNS, ROOT, assert_same_panel, note_with, random_frame
from rdata.conversion import ConverterFromPythonToR, convert_python_to_r_data

import bayes_panel_sens as bps
from bayes_panel_sens.cli.study import load_panel
from bayes_panel_sens.notes import Code, with_code
from bayes_panel_sens.panel.labels import category_labels
from bayes_panel_sens.panel.provenance import recall


def table(seed=0):
    frame = random_frame(seed, controls=3, starts=[4, 6])[["unit", "time", "y", "d"]].round(4)
    frame.loc[[11, 30], "y"] = np.nan
    return frame.replace({"unit": {"u000": "Zürich", "u002": "NA"}})


def panel_of(frame):
    return bps.Panel.from_frame(frame, **COLUMNS, treatment="d")


def loaded(path, **data):
    return load_panel(
        {"data": {"file": path, **COLUMNS, "treatment": "d", **data}, "estimator": {}}
    )


def old_workbook(frame):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data", cell_overwrite_ok=True)
    for row, cells in enumerate([list(frame), *frame.to_numpy(dtype=object).tolist()]):
        for column, cell in enumerate(cells):
            if pd.notna(cell):
                sheet.write(row, column, cell)
    return book, sheet


def for_r(frame):
    return frame.astype({"unit": object}).reset_index(drop=True)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "ods": lambda frame, path: frame.to_excel(path, index=False, engine="odf"),
    "xls": lambda frame, path: old_workbook(frame)[0].save(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, for_r(frame), compression="xz"),
    "rda": lambda frame, path: rdata.write_rda(path, {"panel": for_r(frame), "n": 3}),
}
CLEAN = panel_of(table())


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return stream.getvalue()


def tarred(files):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return stream.getvalue()


EXTRAS = {"about.csv": b"column,meaning\ny,sales\n", "guide.pdf": b"%PDF", "README": b"Hello"}
PACKINGS = {
    "none": lambda name, data: data,
    "gz": lambda name, data: gzip.compress(data),
    "bz2": lambda name, data: bz2.compress(data),
    "xz": lambda name, data: lzma.compress(data),
    "zip": lambda name, data: zipped({**EXTRAS, f"data/{name}": data}),
    "tar": lambda name, data: tarred({name: data, **EXTRAS}),
    "tar.gz": lambda name, data: gzip.compress(tarred({**EXTRAS, name: data})),
    "tar.xz": lambda name, data: lzma.compress(tarred({name: data})),
}


QUICK = ("none", "gz", "zip", "tar.gz")


@pytest.mark.parametrize(
    "packing",
    [each if each in QUICK else pytest.param(each, marks=pytest.mark.slow) for each in PACKINGS],
)
@pytest.mark.parametrize("suffix", WRITERS)
def test_random_panels_in_each_format_and_packing(tmp_path, suffix, packing):
    seed = list(PACKINGS).index(packing)
    frame, path = table(seed), tmp_path / f"panel.{suffix}"
    order = np.random.default_rng(seed).permutation(4)
    WRITERS[suffix](frame.sample(frac=1, random_state=seed).iloc[:, order], path)
    (tmp_path / "download").write_bytes(PACKINGS[packing](path.name, path.read_bytes()))
    assert_same_panel(loaded(tmp_path / "download"), panel_of(frame))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    path = tmp_path / f"panel.{suffix}"
    WRITERS[suffix](table(), path)
    path.write_bytes(
        path.read_bytes()[: 18 if suffix == "csv" else path.stat().st_size * 3 // 4 + 3]
    )
    with pytest.raises(bps.PanelError):
        loaded(path)


def test_choosing_in_an_archive(tmp_path):
    path, text = tmp_path / "download.zip", table().to_csv(index=False)
    path.write_bytes(zipped({**EXTRAS, "../../panel.csv": text}))
    skipped = note_with(loaded(path).notes, Code.SKIPPED).values
    assert (skipped["count"], skipped["items"]) == (3, tuple(EXTRAS))
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(bps.PanelError, match="No file.*has the columns.*'sales'"):
        loaded(path, outcome="sales")
    path.write_bytes(zipped({"old/a.csv": table(1).to_csv(), "new/b.csv": text}))
    with pytest.raises(bps.PanelError, match="several files.*--sheet"):
        loaded(path)
    for sheet in ("new/b.csv", "b.csv", 1):
        assert_same_panel(loaded(path, sheet=sheet), CLEAN)


def test_choosing_a_sheet_or_an_r_object(tmp_path):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"column": ["y"], "meaning": ["sales"]}).to_excel(book, sheet_name="About")
        table(1).to_excel(book, sheet_name="Cache")
        table().to_excel(book, sheet_name="Data")
        book.sheets["Cache"].sheet_state = "veryHidden"
    assert_same_panel(loaded(path), CLEAN)
    skipped = [note.values for note in with_code(loaded(path).notes, Code.SKIPPED)]
    assert {"what": "hidden sheets", "count": 1, "items": ("Cache",)} in skipped
    rdata.write_rda(path, {"old": for_r(table(1)), "new": for_r(table())})
    with pytest.raises(bps.PanelError, match="several data frames.*--sheet"):
        loaded(path)
    assert_same_panel(loaded(path, sheet="new"), CLEAN)


def test_a_parquet_folder(tmp_path):
    table().to_parquet(tmp_path / "panel", partition_cols=["time"])
    (tmp_path / "panel" / "_SUCCESS").touch()
    assert_same_panel(loaded(tmp_path / "panel"), CLEAN)
    next((tmp_path / "panel").rglob("*.parquet")).write_bytes(b"PAR1")
    with pytest.raises(bps.PanelError, match="damaged"):
        loaded(tmp_path / "panel")


def test_other_data_frames():
    for frame in (pa.Table.from_pandas(table()), pl.from_pandas(table()).lazy()):
        assert_same_panel(panel_of(frame), CLEAN)


def test_errors_and_merges_in_an_old_workbook(tmp_path):
    book, sheet = old_workbook(table())
    sheet.write_merge(1, 8, 0, 0, "Zürich")
    book.save(tmp_path / "panel.xls")
    assert_same_panel(loaded(tmp_path / "panel.xls"), CLEAN)
    sheet.row(3).set_cell_error(2, "#DIV/0!")
    book.save(tmp_path / "panel.xls")
    with pytest.raises(bps.PanelError, match="error #DIV/0!"):
        loaded(tmp_path / "panel.xls")


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ('<table:table-cell table:formula="of:=1+1"/>', "formula"),
        (
            '<table:table-cell table:formula="of:=1/0" office:value-type="string" '
            'office:string-value=""><text:p>#DIV/0!</text:p></table:table-cell>',
            "error #DIV/0!",
        ),
    ],
)
def test_errors_and_merges_in_an_open_document(tmp_path, cell, cause):
    path = tmp_path / "panel.ods"
    table().set_index(["unit", "time"]).to_excel(path, engine="odf", merge_cells=True)
    assert_same_panel(loaded(path), CLEAN)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    content, end = parts["content.xml"].decode(), "</table:table-cell>"
    at = content.index(f'office:value="{table().y[3]}"')
    first, last = content.rindex("<table:table-cell", 0, at), content.index(end, at) + len(end)
    path.write_bytes(zipped({**parts, "content.xml": content[:first] + cell + content[last:]}))
    with pytest.raises(bps.PanelError, match=cause):
        loaded(path)


QUARTERS = pd.period_range("2010Q3", periods=8, freq="Q")


def with_cohorts(codes, never=0.0):
    """The table with these codes for its periods and, as g, for its cohorts."""
    frame = table()
    first = frame.time.where(frame.d == 1).groupby(frame.unit).transform("min")
    by_year = dict(zip(range(2000, 2008), map(float, codes), strict=True))
    return frame.assign(time=frame.time.map(by_year), g=first.map(by_year).fillna(never))


def by_cohort(path):
    panel = loaded(path, treatment=None, cohort="g")
    assert_same_panel(panel, CLEAN, labels=False)
    return panel


def days_since(zero):
    return (QUARTERS.to_timestamp().to_numpy("datetime64[D]") - np.datetime64(zero)).astype(float)


@pytest.mark.parametrize(
    ("write", "codes", "form", "first"),
    [
        (pyreadstat.write_dta, range(202, 210), "%tq", "2010Q3"),
        (pyreadstat.write_dta, range(617, 625), "%tm", "2011-06"),
        (pyreadstat.write_sav, 86400 * days_since("1582-10-14"), "QYR8", "2010Q3"),
        (pyreadstat.write_sav, 86400 * days_since("1582-10-14"), "ADATE10", "2010-07-01 00:00:00"),
        (pyreadstat.write_xport, days_since("1960-01-01"), "YYQ6.", "2010Q3"),
        (pyreadstat.write_xport, days_since("1960-01-01"), "DATE9.", "2010-07-01 00:00:00"),
    ],
)
@pytest.mark.parametrize("formatted", [["time", "g"], ["time"]], ids=str)
def test_date_formats(tmp_path, write, codes, form, first, formatted):
    write(with_cohorts(codes), tmp_path / "panel", variable_format=dict.fromkeys(formatted, form))
    assert str(by_cohort(tmp_path / "panel").periods[0]) == first


def test_spss_labels_and_missing_codes(tmp_path):
    frame = table().fillna({"y": -99}).assign(party=np.arange(40) % 2, age=np.arange(40))
    labels = {"d": {0: "control", 1: "exposed"}, "party": {0: "red", 1: "blue"}, "age": {0: "baby"}}
    path = tmp_path / "panel.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"y": [-99]})
    assert_same_panel(loaded(path), CLEAN)
    read = bps.read_table(path)
    categories = [category_labels(read[name], recall(read)) for name in ("party", "age", "y")]
    assert categories == [["red", "blue"], None, None]


def test_labels_that_say_yes_and_no(tmp_path):
    path, frame = tmp_path / "panel.sav", table()
    labels = {"d": {1: "Yes", 2: "No"}}
    pyreadstat.write_sav(frame.assign(d=2 - frame.d), path, variable_value_labels=labels)
    assert_same_panel(loaded(path), CLEAN)
    pyreadstat.write_sav(frame, path, variable_value_labels={"d": {0: "Yes", 1: "No"}})
    with pytest.raises(bps.PanelError, match="say the opposite"):
        loaded(path)


def test_spss_portable(tmp_path):
    frame = table().replace({"unit": {"Zürich": "Zurich"}})
    pyreadstat.write_por(frame, tmp_path / "panel.por")
    np.testing.assert_allclose(loaded(tmp_path / "panel.por").outcome, panel_of(frame).outcome)


def test_words_are_a_category_and_numbers_with_a_stray_word_are_not():
    frame = pd.DataFrame(
        {"a": ["right", "left ", "NA"], "b": ["1,5", "2", "n.d."], "c": ["$1"] * 3}
    )
    labels = [category_labels(column, recall(frame)) for _, column in frame.items()]
    assert labels == [["left", "right"], None, None]


WORDS = ["comparison", "exposed"]


def write_r(path, frame, **classes):
    """An .rds file whose columns have these attributes, as R would give them."""
    stored = convert_python_to_r_data(for_r(frame))
    converter = ConverterFromPythonToR()
    for name, attributes in classes.items():
        column = stored.object.value[list(frame).index(name)]
        column.attributes = converter.convert_to_r_attributes(attributes)
        if "labels" in attributes:  # the first attribute: a vector of codes, named by their labels
            codes = column.attributes.value[0]
            codes.attributes = converter.convert_to_r_attributes({"names": np.array(WORDS)})
            codes.info.attributes = True
        column.info.attributes = column.info.object = True
    rdata.unparser.unparse_file(path, stored, file_type="rds")


@pytest.mark.parametrize(
    ("codes", "attributes", "first"),
    [
        (days_since("1970-01-01"), {"class": "Date"}, "2010-07-01 00:00:00"),
        (2010.5 + np.arange(8) / 4, {"class": "yearqtr"}, "2010Q3"),
        (2010.5 + np.arange(8) / 12, {"class": "yearmon"}, "2010-07"),
        (
            86400 * days_since("1970-01-01"),
            {"class": np.array(["POSIXct", "POSIXt"]), "tzone": "Asia/Tokyo"},
            "2010-07-01 09:00:00+09:00",
        ),
    ],
)
@pytest.mark.parametrize("never", [0.0, np.nan, np.inf])
def test_r_dates(tmp_path, codes, attributes, first, never):
    write_r(tmp_path / "panel.rds", with_cohorts(codes, never), time=attributes, g=attributes)
    assert str(by_cohort(tmp_path / "panel.rds").periods[0]) == first


def test_r_value_labels(tmp_path):
    labelled = {"labels": np.array([0.0, 1.0]), "class": np.array(["haven_labelled", "double"])}
    write_r(tmp_path / "panel.rds", table().astype({"d": float}), d=labelled)
    assert_same_panel(loaded(tmp_path / "panel.rds"), CLEAN)
    frame = bps.read_table(tmp_path / "panel.rds")
    assert category_labels(frame.d, recall(frame)) == WORDS


def test_r_factors_and_large_integers(tmp_path):
    frame = table().astype({"time": str, "d": bool}).astype({"time": "category"})
    ids = 2**60 + np.arange(40)
    write_r(tmp_path / "panel.rds", frame.assign(id=ids.view(float)), id={"class": "integer64"})
    assert_same_panel(loaded(tmp_path / "panel.rds"), CLEAN)
    assert bps.read_table(tmp_path / "panel.rds").id.tolist() == ids.tolist()


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1252", ["Zürich"]),
        ("cp1252", ["Côte d\u2019Ivoire", "Ávila"]),
        ("cp1252", ["São Tomé", "Curaçao", "Åland"]),
        ("cp1250", ["Łódź", "Gdańsk", "Wrocław"]),
        ("cp1250", ["Děčín", "Plzeň"]),
        ("cp1251", ["Москва", "Казань"]),
        ("cp932", ["東京", "大阪"]),
        ("cp932", ["県0"]),
        ("cp936", ["北京", "上海", "浙江"]),
        ("cp949", ["서울", "부산"]),
        ("cp950", ["台北", "高雄", "新竹"]),
    ],
    ids=str,
)
def test_code_pages_with_few_special_characters(tmp_path, page, names):
    frame = table().replace({"unit": dict(zip(["Zürich", "u001", "u003"], names, strict=False))})
    (tmp_path / "panel.csv").write_bytes(frame.to_csv(index=False).encode(page))
    panel = loaded(tmp_path / "panel.csv")
    assert_same_panel(panel, panel_of(frame))
    assert note_with(panel.notes, Code.READ_AS).values == {"encoding": page, "fits_names": False}
    stored = frame.assign(unit=[each.encode(page).decode("latin-1") for each in frame.unit])
    stored.to_stata(tmp_path / "panel.dta", write_index=False, version=117)
    for encoding in (None, page):
        assert_same_panel(loaded(tmp_path / "panel.dta", encoding=encoding), panel_of(frame))


@pytest.mark.parametrize(
    ("page", "name"),
    [("cp936", "省"), ("cp1250", "Územně"), ("cp850", "Région"), ("cp1255", "עיר")],
)
def test_column_names_are_evidence_of_the_code_page(tmp_path, page, name):
    frame = table().replace({"unit": {"Zürich": "Zurich"}})
    text = frame.rename(columns={"unit": name}).to_csv(index=False)
    (tmp_path / "panel.csv").write_bytes(text.encode(page))
    panel = loaded(tmp_path / "panel.csv", unit=name)
    assert_same_panel(panel, panel_of(frame))
    assert note_with(panel.notes, Code.READ_AS).values["fits_names"]


@pytest.mark.parametrize("suffix", ["sas7bdat", "xpt", "sav", "dta", "rds", "RData"])
def test_files_that_r_wrote(suffix):
    def read(path):
        return bps.Panel.from_frame(bps.read_table(path), **COLUMNS, cohort="g")

    clean = ROOT / "tests/io/from_r/panel.csv"
    panel = read(clean.with_suffix(f".{suffix}"))
    assert_same_panel(panel, read(clean), labels=False)
    assert list(panel.units) == ["Bern", "Genève", "Luzern", "Uri", "Zürich"]
    assert panel.periods.year.tolist() == list(range(2000, 2006))


def test_row_names_from_r_are_refused_with_the_fix(tmp_path):
    path = tmp_path / "panel.txt"
    table().to_csv(path, sep="\t", index_label=False)
    with pytest.raises(bps.PanelError, match=r"row\.names = FALSE"):
        bps.read_table(path)
