"""Tables laid out as portals and spreadsheets give them, each against the clean panel."""

import calendar

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, assert_same_panel, codes, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.cli.study import load_panel
from bayes_panel_sens.notes import Code

FRAME = random_frame(controls=4, starts=[4, 4])[["unit", "time", "y", "d", "g", "x"]]
FRAME = FRAME.assign(y=(1000 * FRAME.y).round(2), g=FRAME.g.replace(np.inf, 0).astype(int))
CLEAN = bps.Panel.from_frame(FRAME, **COLUMNS, treatment="d", covariates="x")
WIDE = FRAME.pivot(index="unit", columns="time", values="y")
TREATED = {"treated_units": ["u000", "u001"], "start": "2004"}
LONG = {**COLUMNS, "treatment": "d"}


@pytest.fixture(params=["csv", "xlsx"])
def load(request, tmp_path):
    def through_a_file(frame, **data):
        path = tmp_path / f"panel.{request.param}"
        (frame.to_csv if request.param == "csv" else frame.to_excel)(path, index=False)
        return load_panel({"data": {"file": path, **data}, "estimator": {}})

    return through_a_file


MONTHS = pd.period_range("2019-08", periods=8, freq="M")
QUARTERS = pd.period_range("2010Q3", periods=8, freq="Q")
DAYS = pd.date_range("2019-12-28", periods=8)
SPLITS = {
    "month": ({"year": MONTHS.year, "month": MONTHS.month}, "2019-12"),
    "month first": ({"mo": MONTHS.strftime("%m"), "yr": MONTHS.year}, 201912),
    "names": ({"a": MONTHS.year, "b": [calendar.month_abbr[m] for m in MONTHS.month]}, "Dec 2019"),
    "letters": ({"year": MONTHS.year, "period": MONTHS.strftime("M%m")}, "2019-12-15"),
    "quarter": ({"year": QUARTERS.year, "qtr": QUARTERS.quarter}, "2011Q3"),
    "week": ({"year": [2020] * 4 + [2021] * 4, "week": [50, 51, 52, 53, 1, 2, 3, 4]}, 202101),
    "day": ({"day": DAYS.day, "month": DAYS.month, "year": DAYS.year}, 20200101),
    "unnamed": ({"year": MONTHS.year, "wave": MONTHS.month}, 201912),
}


@pytest.mark.parametrize("name", SPLITS)
def test_a_period_in_several_columns(load, name):
    parts, cohort = SPLITS[name]
    columns = {key: np.asarray(values)[FRAME.time - 2000] for key, values in parts.items()}
    frame = FRAME.assign(**columns, g=[cohort if g else None for g in FRAME.g])
    frame = frame.sample(frac=1, random_state=0)
    panel = load(frame, unit="unit", time=",".join(parts), outcome="y", cohort="g")
    assert_same_panel(panel, CLEAN, labels=False)
    panel = bps.Panel.from_frame(frame, **{**LONG, "time": list(parts)})
    assert_same_panel(panel, CLEAN, labels=False)


def test_a_comma_in_the_name_of_the_period_and_a_month_that_is_none():
    frame = FRAME.assign(year=2019, month=FRAME.time - 1994)
    with pytest.raises(bps.PanelError, match="2019, 13 in the columns year, month"):
        bps.Panel.from_frame(frame, **{**LONG, "time": "year,month"})
    frame = frame.rename(columns={"time": "year,month"})
    assert_same_panel(bps.Panel.from_frame(frame, **{**LONG, "time": "year,month"}), CLEAN)


@pytest.mark.parametrize("header", ["{0} [YR{0}]", "X{}", "YR{}", "sales_{}", "{}"])
def test_a_databank_export(load, header):
    frame = WIDE.rename(columns=header.format).reset_index()
    frame = frame.assign(Code=frame.unit.str.upper(), Series="Sales", Total=WIDE.sum(axis=1).values)
    panel = load(frame, wide=True, unit="unit", **TREATED)
    assert_same_panel(panel, CLEAN)
    assert note_with(panel.notes, Code.SKIPPED).values["names"] == ("Code", "Series", "Total")
    both = pd.concat([frame.assign(Series="Costs", **{frame.columns[1]: 0}), frame])
    assert_same_panel(load(both, wide=True, unit="unit", outcome="sales", **TREATED), CLEAN)
    with pytest.raises(bps.PanelError, match="'Costs', 'Sales'.*--outcome"):
        load(both, wide=True, unit="unit", **TREATED)


def test_a_column_of_numbers_that_is_no_period(load):
    frame = WIDE.reset_index().assign(baseline=np.arange(6.0))
    with pytest.raises(bps.PanelError, match="'baseline' holds numbers.*--period-order"):
        load(frame, wide=True, unit="unit", **TREATED)
    for way in ({"covariates": ["baseline"]}, {"period_order": list(map(str, WIDE))}):
        assert_same_panel(load(frame, wide=True, unit="unit", **way, **TREATED), CLEAN)


def test_months_in_the_header_are_no_variables():
    months = pd.period_range("2019-01", periods=13, freq="M").strftime("%b %y")
    wide = pd.DataFrame(np.arange(26.0).reshape(2, 13) ** 2, columns=months)
    with pytest.raises(bps.PanelError, match="no single variable"):
        bps.Panel.from_wide(wide, treated_units=[0], start="20")
    panel = bps.Panel.from_wide(wide, treated_units=[0], start="Jun 19", time_format="%b %y")
    assert panel.adoption.tolist() == [5, 13]


def test_treatments_of_a_wide_table(load):
    frame = FRAME.pivot(index=["unit", "g"], columns="time", values=["y", "d", "x"])
    frame.columns = [f"{name}{year}" for name, year in frame.columns]
    frame = frame.reset_index().assign(group=[1, 1, 0, 0, 0, 0])
    ways = [{"treatment": "d"}, {"cohort": "g"}, {"treatment": "group", "start": "2004"}]
    for way in ways:
        unused = {"g", "group"} - set(way.values())
        table = frame.drop(columns=list(unused))
        panel = load(table, wide=True, unit="unit", outcome="y", covariates=["x"], **way)
        assert_same_panel(panel, CLEAN)
        np.testing.assert_allclose(panel.covariates["x"], CLEAN.covariates["x"])


def test_one_column_for_each_unit(load):
    frame = WIDE.T.assign(Total=WIDE.sum(), Remark="provisional").reset_index()
    panel = load(frame, wide=True, time="time", outcome="y", **TREATED)
    assert_same_panel(panel, CLEAN)
    assert note_with(panel.notes, Code.SKIPPED).values["names"] == ("Total", "Remark")
    with pytest.raises(bps.PanelError, match="not both"):
        load(frame, wide=True, time="time", unit="Remark", **TREATED)


@pytest.mark.parametrize(
    "spell",
    [
        lambda y: f"${y:,.2f}",
        lambda y: f"-£{-y:,.2f}" if y < 0 else f"£{y:,.2f}",
        lambda y: f"(${-y:,.2f})" if y < 0 else f"$ {y:,.2f}",
        lambda y: f"{y:,.2f}\u00a0€".translate(str.maketrans(".,", ",.")),
        lambda y: f"CHF {y:,.2f}".replace(",", "'"),
        lambda y: f"{y}%",
    ],
)
def test_one_sign_throughout(load, spell):
    panel = load(FRAME.assign(y=FRAME.y.map(spell)), **LONG)
    assert_same_panel(panel, CLEAN)
    signed = note_with(panel.notes, Code.READ_AS).values
    assert signed["column"] == "y"
    assert signed["sign"] in spell(1.0)


@pytest.mark.parametrize("stray", ["€12.50", "0.125", 0.125])
def test_mixed_signs_are_refused(load, stray):
    frame = FRAME.assign(y=[stray, *(f"{y}%" for y in FRAME.y[1:])])
    with pytest.raises(bps.PanelError, match="sign must be the same"):
        load(frame, **LONG)


def test_rows_of_units_and_totals(load):
    units = pd.DataFrame([{"unit": "name", "time": "year", "y": "per 1000", "d": "(0/1)"}])
    subtotals = pd.DataFrame({"unit": ["u000", "u001 Total"], "time": ["Total", None], "y": 1.0})
    total = pd.DataFrame([{"unit": "Grand total", "y": FRAME.y.sum()}])
    panel = load(pd.concat([units, FRAME[:16], subtotals, FRAME[16:], total]), **LONG)
    assert_same_panel(panel, CLEAN)
    # The row of units, the grand total, and the two subtotals.
    assert codes(panel.notes) == [Code.SKIPPED] * 3
    assert [note.values["count"] for note in panel.notes] == [1, 1, 2]
    wide = pd.concat([WIDE, WIDE.sum().to_frame("Total").T]).reset_index(names="unit")
    assert_same_panel(load(wide, wide=True, unit="unit", **TREATED), CLEAN)


def test_units_in_figures_and_a_short_total(tmp_path):
    header, *rows = FRAME.to_csv(index=False).splitlines()
    lines = [header, ",,(1000),(0-1),,", *rows, "Total,,12.5"]
    (tmp_path / "panel.csv").write_text("\n".join(lines))
    panel = bps.Panel.from_frame(bps.read_table(tmp_path / "panel.csv"), **LONG)
    assert_same_panel(panel, CLEAN)
    assert codes(panel.notes) == [Code.SKIPPED] * 2
    assert "Total,,12.5" in panel.notes[0]  # the note quotes the file's own line


def test_a_unit_whose_column_is_all_errors():
    frame = WIDE.T.assign(u009="#REF!").reset_index()
    with pytest.raises(bps.PanelError, match="'u009' has the spreadsheet error"):
        bps.Panel.from_wide(frame, time="time", **TREATED)


def test_words_for_missing_values(load, tmp_path):
    frame = FRAME.astype({"y": object})
    frame.loc[[0, 9, 20], "y"] = ["Suppressed", "unreliable", -999]
    clean = bps.Panel.from_frame(FRAME.drop([0, 9, 20]), **LONG)
    with pytest.raises(bps.PanelError, match="'Suppressed', 'unreliable'.*--missing"):
        load(frame, **LONG)
    words = ["Suppressed", "Unreliable", "-999"]
    panel = load(frame, **LONG, missing=words)
    assert_same_panel(panel, clean)
    emptied = note_with(panel.notes, Code.READ_AS_MISSING).values
    assert (emptied["count"], emptied["column"]) == (3, "y")
    read = bps.read_table(next(tmp_path.iterdir()), missing=words)
    assert read.y.dtype == float
    assert_same_panel(bps.Panel.from_frame(read, **LONG), clean)


@pytest.mark.parametrize("before", [0, np.nan])
def test_a_cohort_that_is_never_until_adoption(before):
    frame = FRAME.assign(g=FRAME.g.where(FRAME.d == 1, before))
    assert_same_panel(bps.Panel.from_frame(frame, **COLUMNS, cohort="g"), CLEAN)
    frame.loc[7, "g"] = before
    with pytest.raises(bps.PanelError, match="changes within unit u000"):
        bps.Panel.from_frame(frame, **COLUMNS, cohort="g")


def test_hints_name_only_close_columns():
    frame = FRAME.rename(columns={"d": "treated"})
    with pytest.raises(bps.PanelError, match="Choose from"):
        bps.Panel.from_frame(frame, **{**LONG, "unit": "state"})
    with pytest.raises(bps.PanelError, match="Did you mean 'treated'"):
        bps.Panel.from_frame(frame, **COLUMNS, treatment="traeted")


@pytest.mark.parametrize("missing", [0.0, 0.1])
@pytest.mark.parametrize("by", [["unit", "time"], ["time", "unit"]])
def test_sorted_rows_give_the_panel_of_shuffled_ones(by, missing):
    frame = random_frame(controls=1500, missing=missing).sort_values(by)
    options = {**COLUMNS, "cohort": "g", "cluster": "state"}
    panel = bps.Panel.from_frame(frame, **options)
    shuffled = bps.Panel.from_frame(frame.sample(frac=1, random_state=0), **options)
    assert_same_panel(panel, shuffled)
    np.testing.assert_array_equal(panel.clusters, shuffled.clusters)
    assert not np.shares_memory(panel.outcome, frame.y.to_numpy())


@pytest.mark.parametrize(
    "edit",
    [
        lambda f: f,
        lambda f: f.assign(unit=f.unit.str[1:].astype(int)),
        lambda f: f.assign(unit=-f.unit.str[1:].astype(int), g=f.g.replace(np.inf, np.nan)),
        lambda f: f.sort_values(["unit", "time"], ascending=[True, False]),
        lambda f: f.assign(g=f.g.where(f.d == 1, 0)),
        lambda f: f.assign(unit=f.unit.replace("u020", "u030")),
        lambda f: f.assign(unit=f.unit.mask(f.unit == "u020")),
        lambda f: f.assign(time=f.time.replace(2001, 2002)),
        lambda f: f.assign(time=f.time.astype(str).replace("2007", "Total")),
        lambda f: f.assign(g=f.g.mask(f.index == 1, 2006)),
    ],
)
def test_a_block_of_rows_for_each_unit_reads_as_shuffled_rows_do(edit):
    def read(frame):
        try:
            return bps.Panel.from_frame(frame, **COLUMNS, cohort="g", anticipation=1)
        except bps.PanelError as error:
            return str(error)[:30]

    frame = edit(random_frame(controls=1100))
    in_blocks, shuffled = read(frame), read(frame.sample(frac=1, random_state=0))
    if isinstance(shuffled, str):
        assert in_blocks == shuffled
    else:
        assert_same_panel(in_blocks, shuffled)
