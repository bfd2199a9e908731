"""Random panels, and slow textbook calculations to test against."""

import re
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_panel_sens as bps
from bayes_panel_sens import options
from bayes_panel_sens.notes import with_code

ROOT = Path(__file__).parents[1]
COLUMNS = {"unit": "unit", "time": "time", "outcome": "y"}
REGRESSIONS = ["twfe", "imputation", "group_time"]
ESTIMATORS = [
    *REGRESSIONS,
    *(name for name in options.ESTIMATORS if name not in REGRESSIONS),
]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def digits(text):
    """Equal to a printed number, to the digits shown."""
    return pytest.approx(float(text), abs=0.5001 * 10.0 ** Decimal(text).as_tuple().exponent)


def random_frame(seed=0, controls=9, starts=(4, 4, 4, 6, 6), periods=8, missing=0.0, effect=2.0):
    rng = np.random.default_rng(seed)
    count = controls + len(starts)
    adoption = np.array([*starts, *[np.inf] * controls])
    treated = np.arange(periods) >= adoption[:, None]
    x, z = rng.normal(size=(2, count, periods))
    y = (
        3 * rng.normal(size=(count, 1))
        + rng.normal(size=periods)
        + rng.normal(size=(count, 2)) @ rng.normal(size=(2, periods))
        + 0.8 * x
        + effect * treated
        + rng.normal(size=(count, periods))
    )
    unit, time = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame(
        {
            "unit": [f"u{each:03d}" for each in unit],
            "time": 2000 + time,
            "y": y.ravel(),
            "d": treated.ravel().astype(int),
            "g": 2000 + adoption[unit],
            "x": x.ravel(),
            "z": z.ravel(),
            "w": rng.uniform(0.5, 3, count)[unit],
            "state": unit // 2,
        }
    )
    return frame[(rng.random(len(frame)) >= missing) | (time == 0)].reset_index(drop=True)


def build(frame, **options):
    return bps.Panel.from_frame(frame, **COLUMNS, cohort="g", covariates=["x", "z"], **options)


def random_panel(seed=0, weights=None, cluster=None, **design):
    return build(random_frame(seed, **design), weights=weights, cluster=cluster)


def fit(name, panel, **options):
    if name == "matrix_completion":
        options.setdefault("penalty", 2.0)
    return getattr(bps, name)(panel, **{"se": "none", **options})


def dummies(panel):
    """Observed cells x (units + periods)."""
    rows, columns = np.nonzero(panel.observed)
    return np.hstack([np.eye(panel.shape[0])[rows], np.eye(panel.shape[1])[columns]])


def residual(values, *regressors):
    design = np.column_stack(regressors)
    return values - design @ np.linalg.lstsq(design, values, rcond=1e-10)[0]


def partial_r2(values, added, *given):
    short, long = residual(values, *given), residual(values, added, *given)
    return 1 - (long @ long) / (short @ short)


def central_differences(result, step=1e-5):
    panel, slopes = result.panel, np.zeros(result.panel.shape)
    for cell in zip(*np.nonzero(panel.observed), strict=True):
        move = np.zeros(panel.shape)
        move[cell] = step
        up, down = (
            result.refit(panel.with_outcome(panel.outcome + m)).effect for m in (move, -move)
        )
        slopes[cell] = (up - down) / (2 * step)
    return slopes


def assert_same_panel(found, expected, labels=True):
    np.testing.assert_allclose(found.outcome, expected.outcome, rtol=1e-13)
    np.testing.assert_array_equal(found.adoption, expected.adoption)
    if labels:
        assert list(found.units) == list(expected.units)
        assert list(found.periods) == list(expected.periods)


def random_specification(seed):
    """A table, and a random combination of what a panel can hold, as ``from_frame`` takes it."""
    rng = np.random.default_rng([seed, 1])
    frame = random_frame(seed, controls=24, starts=[4] * 6 + [6] * 6, periods=10, missing=0.03)
    number, since = frame.unit.str[1:].astype(int), frame.time - frame.g
    frame = frame.assign(
        region=number % 3,
        sector=number // 3 % 2,
        party=rng.choice(["left", "right", "other"], len(frame)),
        yearly=frame.w * rng.uniform(0.5, 2, len(frame)),
        x=frame.x.mask(rng.random(len(frame)) < 0.03),
    )
    candidates = {
        "weights": str(rng.choice(["w", "yearly"])),
        "cluster": "state",
        "absorb": ["region^time", "sector^time"][: rng.integers(1, 3)],
        "unit_trends": True,
        "anticipation": 1,
        "window": (0, 2),
        "end": 2008,
        "collapse": "mean",
    }
    design = {name: value for name, value in candidates.items() if rng.random() < 0.4}
    if seed % 3 == 1:
        frame["d"] *= (since < 2) | (number % 2 == 0)
        design["carryover"] = int(rng.integers(2))
    elif seed % 3 == 2:
        frame["d"] *= rng.uniform(0.2, 2, len(frame))
    if "collapse" in design:
        frame = frame.loc[frame.index.repeat(rng.integers(1, 4, len(frame)))]
        frame = frame.assign(y=frame.y + rng.normal(size=len(frame))).reset_index(drop=True)
    return frame, {**COLUMNS, "treatment": "d", "covariates": ["x", "z", "party"], **design}


def rows_used(frame, design):
    """The rows of that table that a regression with this design should use, adjusting for x."""
    cells = frame.drop_duplicates(["unit", "time"])
    on = cells[cells.d != 0].groupby("unit").time
    since = frame.time - frame.unit.map(on.min()).astype(float)
    after = frame.time - frame.unit.map(on.max()).astype(float)
    keep = frame.x.notna() & (frame.time <= design.get("end", np.inf))
    keep &= ~since.between(-design.get("anticipation", 0), -1)
    keep &= ~after.between(1, design.get("carryover", 0))
    return frame[keep & ~(since > design.get("window", (0, np.inf))[1])]


def adopting(units, periods, starts):
    """A treatment in which the first units adopt at these positions."""
    adoption = np.array([*starts, *[periods] * (units - len(starts))])
    return (np.arange(periods) >= adoption[:, None]).astype(float)


def autoregressive(rng, shape, rho=0.5):
    """Stationary noise of variance one."""
    lags = np.abs(np.arange(shape[1])[:, None] - np.arange(shape[1]))
    return rng.normal(size=shape) @ np.linalg.cholesky(rho**lags).T


def rates(count, trial, seed=0):
    """The mean of what a trial returns, over so many generators."""
    return np.mean([trial(np.random.default_rng([seed, at])) for at in range(count)], axis=0)


def codes(notes):
    return [note.code for note in notes]


def note_with(notes, code):
    """The one note of this code."""
    (note,) = with_code(notes, code)
    return note


@contextmanager
def warns(code):
    """Expects a warning of this code. The list that it yields holds those notes afterwards."""
    found = []
    with pytest.warns(bps.PanelWarning) as caught:
        yield found
    notes = [each.message.args[0] for each in caught if each.category is bps.PanelWarning]
    found += with_code(notes, code)
    assert found, f"No {code} among {notes}"


def verdict(analysis):
    return analysis.describe().partition("\nNote: ")[0]
