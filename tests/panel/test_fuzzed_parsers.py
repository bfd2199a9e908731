"""Our own parsers give a result or a PanelError, whatever the text."""

import random

import pandas as pd
import pytest

import bayes_panel_sens as bps
from bayes_panel_sens.panel.numbers import to_numbers
from bayes_panel_sens.panel.periods import order_periods

PIECES = [
    *"0129.,-+/: _qQmwhe$€%()[]'\"#;\t²٣",
    *["", "2019", "2020", "1999", "0000", "9999", "00", "10", "12", "13", "31", "53", "1e400"],
    *["jan", "ma", "Sept", "inf", "nan", "NaT", "T10:30", "25:61", "+02:00", "Z", "Total", "YR"],
]
SHAPES = ["{}", "2019{}", "2020.{}", "2019-{}", "{} 2020", "2019-03-{}", "1{}", "y{}", "${}"]
FORMATS = [None, None, None, "%Y%m", "%d/%m/%y", "%Y%Y", "%"]


def texts(rng, count):
    shape = rng.choice(SHAPES)
    pieces = PIECES if rng.random() < 0.5 else list("0123456789")
    return [shape.format("".join(rng.choices(pieces, k=rng.randint(1, 3)))) for _ in range(count)]


def periods(rng, folder):
    timeline, _ = order_periods(texts(rng, 3), "time", time_format=rng.choice(FORMATS))
    timeline.place(texts(rng, 1)[0], "cohort")


def cohorts(rng, folder):
    times = rng.choice(
        [
            [2018, 2019, 2020],
            [20199, 201910, 20201],
            pd.period_range("2019-02", periods=3, freq="M"),
        ]
    )
    odd = rng.choice([texts(rng, 1)[0], rng.choice([-1, 1]) * 10.0 ** rng.randint(-3, 300)])
    frame = pd.DataFrame(
        {"u": list("aaabbbccc"), "t": [*times] * 3, "y": range(9), "g": [times[1]] * 3 + [odd] * 6}
    )
    never = rng.choice([None, odd, *texts(rng, 1)])
    bps.Panel.from_frame(frame, unit="u", time="t", outcome="y", cohort="g", never=never)


def numbers(rng, folder):
    to_numbers(pd.Series(texts(rng, 2)), rng.choice([None, ".", ","]))


def headers(rng, folder):
    frame = pd.DataFrame([[1, 2, 4], [2, 5, 3]], columns=texts(rng, 3))
    bps.Panel.from_wide(frame, treated_units=[0], start=frame.columns[1])


def split_periods(rng, folder):
    frame = pd.DataFrame({"u": list("aabb"), "year": 2019, "y": range(4), "d": [0, 1, 0, 0]})
    name = rng.choice(["month", "quarter", "week", "day", "half", "part"])
    frame[name] = [str(rng.randint(0, 5)), rng.choice(PIECES)] * 2
    bps.Panel.from_frame(frame, unit="u", time=["year", name], outcome="y", treatment="d")


def files(rng, folder):
    lines = [",".join(texts(rng, rng.choice([1, *[3] * 9]))) for _ in range(rng.randint(1, 7))]
    encoding = rng.choice(["utf-8", "utf-8", "cp1252"])
    (folder / "table.csv").write_bytes("\n".join(lines).encode(encoding, "replace"))
    bps.read_table(folder / "table.csv", missing=rng.choice([None, "9", "Z"]))


@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("parser", [periods, cohorts, numbers, headers, split_periods, files])
def test_a_result_or_a_panel_error(tmp_path, parser, count):
    n_refused = 0
    for seed in range(count):
        try:
            parser(random.Random(seed), tmp_path)
        except bps.PanelError:
            n_refused += 1
    assert 0 < n_refused < count
