"""R's classes and containers. from_r/write_classes.R shows what each file holds."""

import gzip

import numpy as np
import pandas as pd
import pytest
import rdata
from helpers import ROOT
from rdata.conversion import ConverterFromPythonToR, convert_python_to_r_data

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code

FROM_R = ROOT / "tests/io/from_r"
DAYS = [pd.Timestamp("2010-01-01"), pd.Timestamp("2010-07-01"), None]
MONTHS = [pd.Period("2010-01"), pd.Period("2010-07"), None]
COLUMNS = {
    "sequence": [1, 2, 3],
    "factor": ["20", "5", None],
    "ordered": ["low", "high", None],
    "na_level": ["a", "b", None],
    "date": DAYS,
    "idate": DAYS,
    "posixct": [pd.Timestamp("2010-01-01 01:00Z"), pd.Timestamp("2010-07-01 02:00Z"), None],
    "posixlt": [pd.Timestamp("2010-01-01 15:00Z"), pd.Timestamp("2010-07-01 15:00Z"), None],
    "yearmon": MONTHS,
    "yearmonth": MONTHS,
    "yearquarter": [pd.Period("2010Q1"), pd.Period("2010Q3"), None],
    "fiscal": [pd.Timestamp("2009-11-01"), pd.Timestamp("2010-05-01"), None],
    "yearweek": [pd.Timestamp("2009-12-27"), pd.Timestamp("2010-06-27"), None],
    "integer64": [2**53 + 1, 2, None],
    "labelled64": ["one", 2, None],
    "logical": [1, 0, None],
    "difftime": [1, 2, None],
    "hms": [60, 120, None],
    "units": [1, 2, None],
    "unknown": [1, 2, None],
    "from_integers": ["100000", "2", None],
    "from_doubles": ["1e+05", "0.333333333333333", None],
    "text": ["Zürich \\?", "Genève", None],
    "sorted": [1, 2, 3],
    "scaled": [-1, 0, 1],
    "answer": ["yes", None, None],
    "code": ["a", None, "b"],
}
PANEL = {"id": ["a", "a", "b"], "year": [2001, 2002, 2001], "y": [1.5, 2.5, 3.5]}


def cells(frame):
    return {
        name: [None if pd.isna(cell) else cell for cell in column.tolist()]
        for name, column in frame.items()
    }


def facts(frame, code):
    """The values of each of the table's notes with this code."""
    return [note.values for note in with_code(frame.attrs["notes"], code)]


@pytest.mark.parametrize("form", ["", "_ascii", "_version2", "_native"])
def test_every_class_of_a_column_counts(form):
    frame = bps.read_table(FROM_R / f"classes{form}.rds")
    assert cells(frame) == COLUMNS
    assert frame.ordered.cat.categories.tolist() == ["low", "high"]
    assert (frame.ordered.cat.ordered, frame.factor.cat.ordered) == (True, False)
    assert facts(frame, Code.SKIPPED) == [
        {"what": "nested columns", "count": 2, "items": ("matrix", "list")}
    ]
    assert {"column": "na_level", "count": 1} in facts(frame, Code.READ_AS_MISSING)
    read_as = facts(frame, Code.READ_AS)
    assert {"column": "fiscal", "first_month": 2} in read_as
    assert {"column": "difftime", "unit": "weeks"} in read_as
    assert {"column": "units", "unit": "kg/m^2"} in read_as
    assert [each["classes"] for each in read_as if "classes" in each] == [("score",)]


@pytest.mark.parametrize("name", ["classes.rds", "missing.sav"])
def test_declared_missing_values_are_counted(name):
    frame = bps.read_table(FROM_R / name)
    assert cells(frame[["answer", "code"]]) == {key: COLUMNS[key] for key in ("answer", "code")}
    missing = facts(frame, Code.READ_AS_MISSING)
    assert {"column": "answer", "count": 2, "codes": (-99, 98)} in missing
    assert {"column": "code", "count": 1, "codes": ("X",)} in missing


def test_plms_index_gives_columns():
    assert cells(bps.read_table(FROM_R / "plm.rds")) == {**PANEL, "year": ["2001", "2002", "2001"]}


@pytest.mark.parametrize("sheet", ["keyed", "grouped", "panel"])
def test_data_frames_among_code_and_models(sheet):
    assert cells(bps.read_table(FROM_R / "workspace.RData", sheet=sheet)) == PANEL


def test_a_repeated_name_keeps_both_columns():
    frame = bps.read_table(FROM_R / "workspace.RData", needs="column 3")
    assert list(frame) == ["x", "x", "column 3"]
    assert frame.to_numpy().T.tolist() == list(PANEL.values())
    (objects,) = (each for each in facts(frame, Code.SKIPPED) if each["what"] == "R objects")
    assert (objects["count"], objects["items"][0]) == (6, "compiled")
    with pytest.raises(bps.PanelError, match="matches 2 columns"):
        bps.Panel.from_frame(frame, unit="x", time="x", outcome="column 3", treatment="x")


@pytest.mark.parametrize("name", ["classes.rds", "classes_ascii.rds"])
def test_a_damaged_file_is_refused(tmp_path, name):
    data = (FROM_R / name).read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    for damaged in (data + data, *(data[:end] for end in range(40, len(data), 197))):
        (tmp_path / name).write_bytes(damaged)
        with pytest.raises(bps.PanelError, match="Save it again"):
            bps.read_table(tmp_path / name)


def test_text_that_is_not_in_the_encoding_that_it_claims(tmp_path):
    data = gzip.decompress((FROM_R / "classes.rds").read_bytes())
    (tmp_path / "a.rds").write_bytes(data.replace("Zürich".encode(), b"Z\xfcrichs"))
    frame = bps.read_table(tmp_path / "a.rds")
    assert frame.text[0] == "Zürichs \\?"
    assert {"encoding": "cp1252", "fits_names": False} in facts(frame, Code.READ_AS)


def seconds(days, zone):
    stamps = pd.DatetimeIndex(days).tz_localize(zone, nonexistent="shift_forward")
    return stamps.as_unit("s").asi8.astype(float)


def read_times(tmp_path, frame, *timed, **attributes):
    """The table after a round trip in which these columns are POSIXct."""
    stored = convert_python_to_r_data(frame)
    for name in timed:
        column = stored.object.value[list(frame).index(name)]
        column.attributes = ConverterFromPythonToR().convert_to_r_attributes(
            {"class": np.array(["POSIXct", "POSIXt"]), **attributes}
        )
        column.info.attributes = column.info.object = True
    rdata.unparser.unparse_file(tmp_path / "times.rds", stored, file_type="rds")
    return bps.read_table(tmp_path / "times.rds")


FIRSTS = pd.date_range("2010-01-01", periods=12, freq="MS")
DAILY = pd.date_range("2017-09-20", periods=60)


@pytest.mark.parametrize(
    ("zone", "days"),
    [
        ("Europe/Berlin", FIRSTS),
        ("Europe/London", DAILY),
        ("America/Sao_Paulo", DAILY),  # 15 October has no midnight
        ("America/St_Johns", FIRSTS),
        ("Asia/Kathmandu", DAILY),
        ("Pacific/Auckland", DAILY),
        ("Pacific/Tarawa", FIRSTS),
        ("Pacific/Tongatapu", FIRSTS),
        ("Pacific/Pago_Pago", FIRSTS),
        ("Pacific/Honolulu", FIRSTS - pd.Timedelta(days=1)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_local_midnights_keep_their_days(tmp_path, zone, days):
    frame = read_times(tmp_path, pd.DataFrame({"t": seconds(days, zone)}), "t", tzone="")
    assert frame.t.dt.date.tolist() == days.date.tolist()
    assert [each["first"] for each in facts(frame, Code.READ_AS)] == [str(days[0].date())]


@pytest.mark.parametrize(
    "moments",
    [
        pd.date_range("2010-10-30 22:00", periods=30, freq="h"),
        FIRSTS + pd.Timedelta(hours=16),
        DAILY + pd.Timedelta(hours=12),
        DAILY,
    ],
    ids=["hourly", "afternoons", "noons", "midnights"],
)
def test_other_times_stay_in_utc(tmp_path, moments):
    frame = read_times(tmp_path, pd.DataFrame({"t": seconds(moments, "UTC")}), "t")
    assert frame.t.dt.tz_localize(None).tolist() == moments.tolist()
    assert facts(frame, Code.READ_AS) == [{"columns": ("t",), "zone": "UTC"}]


@pytest.mark.parametrize("timed", [["t", "g"], ["t"]], ids=str)
@pytest.mark.parametrize(
    "times",
    [
        seconds(FIRSTS, "Pacific/Auckland"),
        seconds(FIRSTS, "America/Denver"),
        seconds(pd.date_range("2010-01-01 10:00", periods=12, freq="h"), "UTC"),
    ],
    ids=["east", "west", "hourly"],
)
def test_adoption_meets_its_period_without_a_zone(tmp_path, times, timed):
    columns = {"u": np.repeat([1.0, 2.0], 12), "t": np.tile(times, 2), "y": np.arange(24.0)}
    frame = read_times(
        tmp_path, pd.DataFrame({**columns, "g": np.repeat([times[5], 0], 12)}), *timed
    )
    panel = bps.Panel.from_frame(frame, unit="u", time="t", outcome="y", cohort="g")
    assert panel.treatment.sum(axis=1).tolist() == [7, 0]
