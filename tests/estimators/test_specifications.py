"""Users' own specifications, against least squares on the table's rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    COLUMNS,
    ESTIMATORS,
    assert_same_panel,
    build,
    central_differences,
    digits,
    fit,
    random_frame,
    random_panel,
    random_specification,
    rows_used,
)

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Exclusion, Reason, exclusions

ADJUST = ["x", "party"]


def controls(rows, design):
    units = pd.get_dummies(rows.unit).to_numpy(float)
    blocks = [units, rows[["x"]], pd.get_dummies(rows.time), pd.get_dummies(rows.party)]
    for term in design.get("absorb", []):
        blocks.append(pd.get_dummies(rows.groupby(term.split("^")).ngroup()))
    if design.get("unit_trends"):
        blocks.append(units * (rows[["time"]].to_numpy() - 2004))
    return np.hstack(blocks).astype(float)


def specified(seed):
    frame, design = random_specification(seed)
    rows = rows_used(frame, design)
    weights = rows[design["weights"]].to_numpy() if "weights" in design else np.ones(len(rows))
    return bps.Panel.from_frame(frame, **design), design, rows, weights


@pytest.mark.parametrize("seed", range(30))
def test_twfe_is_the_regression_on_the_rows(seed):
    panel, design, rows, weights = specified(seed)
    sqrt_weights, result = np.sqrt(weights), bps.twfe(panel, adjust=ADJUST, se="iid")
    matrix = np.column_stack([rows.d, controls(rows, design)]) * sqrt_weights[:, None]
    inverse = np.linalg.pinv(matrix, rcond=1e-10)
    slopes = inverse @ (sqrt_weights * rows.y)
    assert result.effect == pytest.approx(slopes[0], abs=1e-8)
    if "collapse" not in design:
        # sensemakr's value from t and the degrees of df, in which the latter cancel.
        residual = sqrt_weights * rows.y - matrix @ slopes
        f = abs(slopes[0]) / np.linalg.norm(inverse[0]) / np.linalg.norm(residual)
        assert bps.robustness(result).nullification == pytest.approx(
            (np.sqrt(f**4 + 4 * f**2) - f**2) / 2
        )
        df = len(rows) - np.linalg.matrix_rank(matrix)
        assert abs(result.effect) / result.se == pytest.approx(f * df**0.5)


@pytest.mark.parametrize("seed", [seed for seed in range(30) if seed % 3 != 2])
def test_imputation_is_the_regression_on_untreated_rows(seed):
    panel, design, rows, weights = specified(seed)
    matrix, on = controls(rows, design), (rows.d == 1).to_numpy()
    sqrt_weights = np.sqrt(weights) * ~on
    inverse = np.linalg.pinv(matrix * sqrt_weights[:, None], rcond=1e-10)
    on = on & (
        np.abs(matrix @ inverse @ (matrix * sqrt_weights[:, None]) - matrix).max(axis=1) < 1e-6
    )
    gaps = rows.y - matrix @ inverse @ (sqrt_weights * rows.y)
    expected = np.average(gaps[on], weights=weights[on])
    assert fit("imputation", panel, adjust=ADJUST).effect == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_identities_and_invariance(seed):
    frame, design = random_specification(seed)
    for name in ["twfe"] if seed % 3 == 2 else ["twfe", "imputation"]:
        result = fit(name, bps.Panel.from_frame(frame, **design), adjust=ADJUST)
        panel, cells = result.panel, result.cell_weights()
        assert np.vdot(cells, panel.filled_outcome) == pytest.approx(result.effect)
        assert np.vdot(cells, panel.treatment) == pytest.approx(1)
        noise = np.random.default_rng(9).normal(size=panel.shape)
        surface = noise - panel.fixed_effects(panel.observed).deviations(noise)
        assert np.vdot(cells, surface) == pytest.approx(0, abs=1e-9)
        table = bps.audits.planted(result, draws=1)
        np.testing.assert_allclose(table.refitted, table.predicted, atol=1e-8)

        changed = frame.assign(y=5 - 1e4 * frame.y).sample(frac=1, random_state=0)
        other = fit(name, bps.Panel.from_frame(changed, **design), adjust=ADJUST)
        for residual in (None, "serial"):
            first, second = (bps.robustness(each, residual=residual) for each in (result, other))
            assert first.nullification == pytest.approx(second.nullification)


@pytest.mark.stack
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 15))]
)
def test_specifications_reach_everything_downstream(seed, tmp_path):
    frame, design = random_specification(seed)
    name = "twfe" if seed % 3 == 2 else "imputation"
    options = {
        "adjust": ADJUST,
        "engine": "direct",
        "draws": 100,
        "replications": 8,
        "se": "analytic",
    }
    analysis = bps.analyze(bps.Panel.from_frame(frame, **design), name, **options)
    if seed in (3, 9, 11, 14):  # anticipation leaves these too few pre-treatment periods
        assert list(analysis.skipped) == ["backtest"]
        assert "is too short" in analysis.skipped["backtest"]
        plain = bps.backtest(analysis.fit, engine="direct", draws=100, extrapolate=False)
        np.testing.assert_allclose(analysis.tables["backtest_errors"].z, plain.table.z)
    else:
        assert analysis.skipped == {}
    assert analysis.benchmarks.table.kind["party"] == "category"
    assert analysis.benchmarks.table.moved.notna().all()
    loaded = bps.load(analysis.save(tmp_path))
    assert loaded.to_dict() == analysis.to_dict()
    assert loaded.fit.refit(loaded.fit.panel).effect == pytest.approx(analysis.fit.effect)
    assert ">nan<" not in loaded.to_html()


def test_weighted_castle_with_state_trends():
    frame = pd.read_csv(bps.datasets.path("castle"))
    columns = {"unit": "state", "time": "year", "outcome": "l_homicide", "cohort": "effyear"}
    panel = bps.Panel.from_frame(frame, **columns, weights="popwt", unit_trends=True)
    result = bps.twfe(panel, se="analytic")
    assert (result.effect, result.se) == (digits("0.0612001"), digits("0.032369"))


@pytest.mark.parametrize("options", [{}, {"control": "not_yet"}, {"adjust": ["x"]}])
def test_group_time_compares_within_absorbed_groups(options):
    frame = random_frame(controls=60, starts=[4] * 15 + [6] * 15, missing=0.03)
    frame["region"] = frame.unit.str[1:].astype(int) % 2
    result = bps.group_time(build(frame, absorb="region^time"), se="analytic", **options)
    parts = [fit("group_time", build(part), **options) for _, part in frame.groupby("region")]
    masses = [(part.cell_weights() > 0)[part.panel.treated].sum() for part in parts]
    assert result.effect == pytest.approx(np.average([p.effect for p in parts], weights=masses))
    assert result.se == pytest.approx(result.refit(result.panel, se="jackknife").se, rel=0.15)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_anticipation_window_and_end_leave_periods_out(name):
    frame = random_frame(starts=[5, 5], periods=10)
    result = fit(name, build(frame, anticipation=1, window=(0, 2), end=2008))
    if name != "matrix_completion":  # which learns from the controls in the other periods too
        cut = frame[(frame.time != 2004) & (frame.time <= 2007)]
        assert result.effect == pytest.approx(fit(name, build(cut)).effect)
    assert result.panel.treated.sum() == 6
    assert bps.event_study(result).reference == -2
    exact = np.nan_to_num(result.refit_riesz.to_numpy()) / result.panel.n_observed
    np.testing.assert_allclose(exact, central_differences(result), rtol=1e-4, atol=1e-6)


def test_an_end_in_another_spelling():
    frame = random_frame(starts=[2, 2], periods=12)
    frame["time"] = pd.period_range("2020-01", periods=12, freq="M")[frame.time - 2000]
    for end, last in (("2020Q2", "2020-06"), ("2020-07-15", "2020-07"), ("2021-01", "2020-12")):
        panel = bps.Panel.from_frame(frame, **COLUMNS, treatment="d", end=end)
        assert str(panel.periods[-1]) == last


@pytest.mark.parametrize(
    ("name", "change", "design", "message"),
    [
        ("imputation", {"d": lambda f: f.d * f.w}, {}, "dose.*Use twfe"),
        (
            "sdid",
            {"d": lambda f: f.d * (f.time < 2007)},
            {},
            r"reverses.*imputation or twfe.*--end",
        ),
        ("group_time", {"w": lambda f: f.w * f.time}, {"weights": "w"}, "change over time"),
        ("group_time", {}, {"unit_trends": True}, "unit_trends=.*imputation or twfe"),
        ("sdid", {}, {"absorb": "state^time"}, "absorb=.*imputation or group_time or twfe"),
    ],
)
def test_a_refusal_names_an_estimator_that_can(name, change, design, message):
    panel = bps.Panel.from_frame(
        random_frame().assign(**change), **COLUMNS, treatment="d", **design
    )
    with pytest.raises(bps.PanelError, match=message):
        fit(name, panel)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"window": (2, 0)}, "two whole event times"),
        ({"window": 3}, "two whole event times"),
        ({"end": 2002}, "leaves no treated period"),
        ({"absorb": "regoin^time"}, "no column 'regoin'"),
    ],
)
def test_bad_specifications(design, message):
    with pytest.raises(bps.PanelError, match=message):
        build(random_frame(), **design)


def test_person_rows_need_collapse_and_one_treatment():
    frame = pd.concat([random_frame()] * 2, ignore_index=True)
    with pytest.raises(bps.PanelError, match="--collapse mean"):
        build(frame)
    assert build(frame, collapse="mean").weights is None
    frame.loc[0, "d"] = 1
    with pytest.raises(bps.PanelError, match=r"differs between the rows of 1 cell: \(u000, 2000"):
        bps.Panel.from_frame(frame, **COLUMNS, treatment="d", collapse="mean")


def test_sdid_resamples_whole_clusters():
    panel = random_panel(controls=10, starts=[5] * 6, cluster="state")
    refits = [
        fit("sdid", panel.drop_units(panel.units[panel.clusters == each])).effect
        for each in range(8)
    ]
    assert bps.sdid(panel, se="jackknife").se == pytest.approx(np.std(refits) * 7**0.5)


def test_trimming_is_the_fit_without_the_trimmed_units():
    frame = random_frame(controls=40, starts=[4] * 20)
    frame["x"] = frame.groupby("unit").x.transform("first") + 2 * (frame.g < 3000)
    frame.loc[frame.unit == "u000", "x"] = 12
    with pytest.raises(bps.PanelError, match="--trim"):
        fit("group_time", build(frame), adjust=["x"])
    result = bps.group_time(build(frame), adjust=["x"], trim=0.97, se="analytic")
    trimmed = result.details["trimmed"]
    assert "u000" in trimmed
    assert exclusions(result.notes) == [
        Exclusion("units", len(trimmed), Reason.NO_OVERLAP, tuple(trimmed))
    ]
    plain = bps.group_time(build(frame[~frame.unit.isin(trimmed)]), adjust=["x"], se="analytic")
    assert (result.effect, result.se) == pytest.approx((plain.effect, plain.se))


def test_anticipation_of_a_cohort_that_adopts_after_the_last_period():
    frame = random_frame(starts=[4, 4, 8, 8, 9], periods=10)
    short = build(frame[frame.time < 2008], anticipation=2)
    assert_same_panel(short, build(frame, anticipation=2, end=2007))
    assert (~short.observed).sum() == 4 + 4 + 1


def test_always_treated_units_do_not_count_as_adopters():
    panel = random_panel(controls=30, starts=[4, *[0] * 30])
    inference = bps.twfe(panel).inference
    assert (inference.method, len(inference.draws)) == ("placebo", 30)
    frame = random_frame(controls=60).assign(d=lambda f: 5 + f.z)
    assert (
        bps.twfe(bps.Panel.from_frame(frame, **COLUMNS, treatment="d")).inference.method
        == "analytic"
    )


def test_moved_compares_the_same_rows():
    frame = random_frame().assign(z=lambda f: f.z.mask(f.time == 2007))
    known = build(frame.dropna())
    expected = fit("imputation", known, adjust=["z"]).effect - fit("imputation", known).effect
    assert bps.benchmark(fit("imputation", build(frame))).table.moved["z"] == pytest.approx(
        expected
    )
