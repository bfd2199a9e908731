"""Periods, cohorts and codes for 'never': the clean panel, or a refusal that names the cause."""

import datetime as dt
from itertools import product

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import COLUMNS, assert_same_panel, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code

FRAME = random_frame(controls=3, starts=[3, 3, 5], periods=8)[["unit", "time", "y", "g"]]
CLEAN = bps.Panel.from_frame(FRAME, **COLUMNS, cohort="g")
MONTHS = pd.period_range("2019-07", periods=8, freq="M")
WEEKS = [*((2019, week) for week in (49, 50, 51, 52)), *((2020, week) for week in (1, 2, 3, 4))]
FRACTIONS = 2015 + np.arange(2, 10) / 12
HOURS = pd.date_range("2021-10-30 22:00", periods=8, freq="h", tz="UTC")  # Paris turns back here
DAYS = pd.date_range("2021-06-10", periods=8)
BY_MONTH = {
    "unpadded": [int(f"{each.year}{each.month}") for each in MONTHS],
    "unpadded floats": [float(f"{each.year}{each.month}") for each in MONTHS],
    "padded": [100 * each.year + each.month for each in MONTHS],
    "dotted text": [f"{each.year}.{each.month}" for each in MONTHS],
    "dotted floats": [float(f"{each.year}.{each.month}") for each in MONTHS],
    "dotted and padded": [float(f"{each.year}.{each.month:02}") for each in MONTHS],
    "fractions": [each.year + (each.month - 1) / 12 for each in MONTHS],
    "iso": list(MONTHS.strftime("%Y-%m")),
    "words": list(MONTHS.strftime("%b %Y")),
    "stata": [f"{each.year}m{each.month}" for each in MONTHS],
    "first days": list(MONTHS.to_timestamp()),
    "days as digits": [int(each) for each in MONTHS.to_timestamp().strftime("%Y%m%d")],
}


def spelled(periods, cohorts=None, never=None):
    cohorts = periods if cohorts is None else cohorts
    return FRAME.assign(
        time=[periods[year - 2000] for year in FRAME.time],
        g=[cohorts[int(year) - 2000] if year < np.inf else never for year in FRAME.g],
    )


def check(frame, **options):
    panel = bps.Panel.from_frame(frame, **COLUMNS, cohort="g", **options)
    assert_same_panel(panel, CLEAN, labels=False)
    return panel


def stata(tmp_path, frame, labels=None, **formats):
    path = tmp_path / "panel.dta"
    pyreadstat.write_dta(frame, path, variable_format=formats, variable_value_labels=labels)
    return bps.read_table(path)


def through(tmp_path, frame, suffix):
    path = tmp_path / f"panel.{suffix}"
    if suffix == "dta":
        frame.to_stata(path, write_index=False, version=118)
    else:
        {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[suffix](
            path, index=False
        )
    return bps.read_table(path)


@pytest.mark.parametrize("name", BY_MONTH)
@pytest.mark.parametrize("never", [None, 0, 9999])
def test_months_in_any_spelling(tmp_path, name, never):
    frame = spelled(BY_MONTH[name], never=never)
    check(frame)
    check(through(tmp_path, frame, "csv"))


@pytest.mark.parametrize("seed", range(150))
def test_any_mixture_is_clean_or_refused(tmp_path, seed):
    rng = np.random.default_rng(seed)
    time, cohort = rng.choice(list(BY_MONTH), 2)
    cohort = time if seed % 2 else cohort
    never = rng.choice(np.array([None, 0, -1, -99, 999, 9999, 99999], dtype=object))
    given = rng.choice(np.array([None, never, -9], dtype=object))
    frame = spelled(BY_MONTH[time], BY_MONTH[cohort], never).sample(frac=1, random_state=seed)
    suffix = rng.choice(["csv", "xlsx", "parquet", "dta"])
    if frame.g.dtype.kind == "O" and suffix in ("parquet", "dta"):
        frame["g"] = [("" if pd.isna(each) else str(each)) for each in frame.g]
    try:
        check(through(tmp_path, frame, suffix), never=given)
    except bps.PanelError as error:
        refusal = str(error)
    else:
        return
    causes = ["never=", "way the periods are written", "Store it as text"]
    assert any(cause in refusal for cause in causes), refusal
    assert time != cohort or given != never, refusal


@pytest.mark.parametrize("form", ["{}{}", "{}.{}"])
@pytest.mark.parametrize("kind", [str, float])
def test_unpadded_weeks(form, kind):
    check(spelled([kind(form.format(*each)) for each in WEEKS]))


def test_a_format_with_no_day_gives_whole_months():
    laws = MONTHS.to_timestamp() + pd.Timedelta(days=14)
    check(spelled(BY_MONTH["padded"], laws), time_format="%Y%m")


def test_unpadded_days_of_the_year():
    days = pd.date_range("2019-12-28", periods=8)
    check(spelled([int(f"{each.year}{each.day_of_year}") for each in days]))


@pytest.mark.parametrize(
    "periods",
    [
        [int(f"{d.year}{d.month}{d.day}") for d in pd.date_range("2019-09-27", periods=8)],
        [int(each) for each in pd.date_range("2019-09-27", periods=8).strftime("%d%m%Y")],
        [96, 97, 98, 99, 0, 1, 2, 3],
        [9909, 9910, 9911, 9912, 1, 2, 3, 4],
        [float(f"2019.{month}") for month in range(3, 11)],
    ],
    ids=str,
)
def test_codes_of_unclear_order_are_refused(periods):
    with pytest.raises(bps.PanelError, match="size is not their order"):
        check(spelled(periods))


def test_a_float_cohort_among_dotted_months():
    months = [f"2019.{month}" for month in (1, 2, 3, 10, 11, 12)] + ["2020.1", "2020.2"]
    with pytest.raises(bps.PanelError, match="2019.1 or 2019.10"):
        check(spelled(months, [float(each) for each in months]))


@pytest.mark.parametrize(
    "rounded",
    [FRACTIONS.astype("float32"), FRACTIONS.round(2), [f"{each:.4f}" for each in FRACTIONS]],
    ids=["single", "two places", "text"],
)
def test_precision_on_either_side(rounded):
    check(spelled(FRACTIONS, rounded))
    check(spelled(rounded, FRACTIONS))


def test_single_precision_that_has_lost_the_day():
    frame = spelled(range(20190610, 20190618)).astype({"g": "float32"})
    with pytest.raises(bps.PanelError, match="single precision"):
        check(frame)


def test_clock_times_in_single_precision(tmp_path):
    codes = 1.9e12 + 3.6e6 * np.arange(8)
    single = codes.astype("float32").astype(float)
    check(stata(tmp_path, spelled(codes, single), time="%tc", g="%tc"))
    check(stata(tmp_path, spelled(single, codes), time="%tc", g="%tc"))


@pytest.mark.parametrize(
    "zones", list(product(["UTC", "Europe/Paris", "America/Denver"], repeat=2))
)
def test_time_zones(zones):
    periods, cohorts = (HOURS.tz_convert(zone) for zone in zones)
    check(spelled(periods, cohorts))
    check(spelled([each.isoformat() for each in periods], [str(each) for each in cohorts]))
    check(spelled(DAYS.tz_localize(zones[0]), DAYS.tz_localize(zones[1])))
    check(spelled(DAYS.tz_localize(zones[0]), DAYS))


def test_a_zone_on_one_side_only():
    naive = HOURS.tz_localize(None)
    for frame in (spelled(HOURS, naive), spelled(naive, HOURS)):
        with pytest.raises(bps.PanelError, match="only one has a time zone"):
            check(frame)


FIRST_CODES = {"%td": 18800, "%tw": 2650, "%tm": 610, "%tq": 200, "%th": 100, "%ty": 2005}
FIRST_CODES["%tc"] = 1.6e12


@pytest.mark.parametrize("form", FIRST_CODES)
@pytest.mark.parametrize("never", [0, -1, 9999, 99999])
def test_never_codes_behind_stata_formats(tmp_path, form, never):
    codes = FIRST_CODES[form] + np.arange(8.0) * (3.6e6 if form == "%tc" else 1)
    for formats in ({"time": form, "g": form}, {"time": form}, {"g": form}):
        frame = stata(tmp_path, spelled(codes, never=never), **formats)
        check(frame, never=never)
        if never == -1 or (never > 0 and "g" in formats and form in ("%td", "%tc")):
            if "time" not in formats and never > 0:
                continue
            if (form, never) != ("%td", 99999):
                with pytest.raises(bps.PanelError, match=f"never={never}"):
                    check(frame)
                continue
        check(frame)


@pytest.mark.parametrize(("form", "days"), [("%tw", 7), ("%tm", 30.5), ("%tq", 91), ("%th", 182)])
def test_a_law_counts_from_its_own_period(tmp_path, form, days):
    per_year = {"%tw": 52, "%tm": 12, "%tq": 4, "%th": 2}[form]
    laws = 18628 + np.floor(days * (np.arange(8) + 0.5))  # from 1 January 2011
    check(stata(tmp_path, spelled(51 * per_year + np.arange(8.0), laws), time=form, g="%td"))


@pytest.mark.parametrize(
    "zero", ["1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01", "1960-01-01", "1970-01-01"]
)
def test_zero_dates(zero):
    panel = check(spelled(DAYS, never=pd.Timestamp(zero)))
    assert note_with(panel.notes, Code.TREATMENT_TIMING).values["as_never"] == (f"{zero} 00:00:00",)
    check(spelled(DAYS.strftime("%Y-%m-%d"), never=zero), never=0)
    check(spelled(DAYS, never=pd.Timestamp(zero)), never=zero)


def test_a_zero_date_that_could_be_real_is_refused():
    years = pd.date_range("1972", periods=8, freq="YS")
    with pytest.raises(bps.PanelError, match="0 in a date format.*never=0"):
        check(spelled(years, never=pd.Timestamp("1970")))


@pytest.mark.parametrize("never", [0, -1])
def test_a_code_in_an_excel_date_format(tmp_path, never):
    book = openpyxl.Workbook()
    book.active.append(list(FRAME))
    for row in spelled(list(DAYS.date), never=never).itertuples(index=False):
        book.active.append(row)
        book.active.cell(book.active.max_row, 4).number_format = "yyyy-mm-dd"
    book.save(tmp_path / "panel.xlsx")
    check(bps.read_table(tmp_path / "panel.xlsx"))


def test_excel_serial_numbers_among_dates(tmp_path):
    serials = [(each - dt.date(1899, 12, 30)).days for each in DAYS.date]
    panel = check(through(tmp_path, spelled(DAYS, serials), "xlsx"))
    assert note_with(panel.notes, Code.READ_AS).values == {"program": "Excel", "unit": "day"}


@pytest.mark.parametrize(("code", "given"), [(-1, -9), (0, -1), (999, 9999), (1900, 0)])
def test_a_never_code_that_is_not_there(code, given):
    with pytest.raises(bps.PanelError, match=f"never={given} is not a value.*{code}"):
        check(spelled(range(2000, 2008), never=code), never=given)
    panel = check(spelled(range(2000, 2008)), never=given)
    assert note_with(panel.notes, Code.TREATMENT_TIMING).values["unused_never"] == str(given)


def test_labels_that_were_numbered_alphabetically(tmp_path):
    frame = spelled(BY_MONTH["words"], never="never")
    labels = {}
    for name in ("time", "g"):
        codes, words = pd.factorize(frame[name], sort=True)
        frame[name], labels[name] = codes + 1, dict(enumerate(words, start=1))
    assert list(check(stata(tmp_path, frame, labels)).periods) == BY_MONTH["words"]


def test_cohorts_that_are_the_codes_of_labelled_waves(tmp_path):
    waves = dict(enumerate("hgfedcba", start=1))
    frame = spelled(range(1, 9), never=0)
    check(stata(tmp_path, frame, {"time": waves}))
    check(stata(tmp_path, frame, {"time": waves, "g": {0: "comparison", **waves}}))
    check(stata(tmp_path, frame, {"g": {0: "comparison", 4: "early", 6: "late"}}))
