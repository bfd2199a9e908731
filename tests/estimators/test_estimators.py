"""Each estimator against a naive version of it."""

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, build, dummies, fit, random_frame, random_panel, residual, warns
from scipy import optimize, special

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code

MESSY = {"controls": 25, "starts": [3] * 8 + [5] * 7, "missing": 0.1}
TALL_AND_WIDE = [MESSY, {"controls": 4, "starts": [6, 9], "periods": 14, "missing": 0.1}]


def columns(panel):
    cells = panel.observed
    weights = np.broadcast_to(panel.weights[:, None], panel.shape)[cells]
    return panel.outcome[cells], panel.treated[cells], panel.covariates["x"][cells], weights


@pytest.mark.parametrize("design", TALL_AND_WIDE)
def test_twfe_is_weighted_least_squares(design):
    panel = random_panel(0, weights="w", cluster="state", **design)
    y, d, x, w = columns(panel)
    design = np.column_stack([d, x, dummies(panel)])
    bread = np.linalg.pinv(design.T @ (w[:, None] * design), rcond=1e-11)
    slopes = bread @ design.T @ (w * y)
    errors, clusters = y - design @ slopes, panel.clusters[np.nonzero(panel.observed)[0]]
    scores = np.bincount(clusters, (design @ bread[0]) * w * errors)
    groups, n = len(scores), len(y)
    variance = scores @ scores * groups / (groups - 1) * (n - 1) / (n - 2 - panel.shape[1])
    found = bps.twfe(panel, adjust=["x"], se="analytic")
    assert (found.effect, found.se) == pytest.approx((slopes[0], variance**0.5))
    classical = bread[0, 0] * (w @ errors**2) / (n - np.linalg.matrix_rank(design))
    assert bps.twfe(panel, adjust=["x"], se="iid").se == pytest.approx(classical**0.5)


def test_twfe_scale_is_cinelli_and_hazletts(california):
    result = bps.twfe(california, adjust=["retprice"], se="iid")
    assert bps.robustness(result).scale == pytest.approx(result.se * (1209 - 69 - 2) ** 0.5)


@pytest.mark.parametrize("design", TALL_AND_WIDE)
def test_imputation_is_a_regression_on_untreated_cells(design):
    panel = random_panel(1, weights="w", **design)
    y, d, x, w = columns(panel)
    design, sqrt_weights = np.column_stack([x, dummies(panel)]), np.sqrt(w[~d])
    slopes = np.linalg.lstsq(design[~d] * sqrt_weights[:, None], y[~d] * sqrt_weights, rcond=1e-11)[
        0
    ]
    found = bps.imputation(panel, adjust=["x"], se="none")
    assert found.effect == pytest.approx(np.average((y - design @ slopes)[d], weights=w[d]))
    assert found.details["slopes"]["x"] == pytest.approx(slopes[0])


def naive_group_time(frame, control, adjust):
    wide, units = frame.pivot(index="unit", columns="time"), frame.groupby("unit").first()
    effects, sizes = [], []
    for g in sorted(set(units.g) - {np.inf}):
        for t in range(int(g), frame.time.max() + 1):
            data = units.assign(change=wide.y[t] - wide.y[g - 1], x=wide.x[g - 1]).dropna()
            data = data[(data.g == g) | (data.g > (t if control == "not_yet" else 9999))]
            d, w, change = (data.g == g).to_numpy(), data.w.to_numpy(), data.change.to_numpy()
            design = np.column_stack([np.ones(len(data)), *[data.x] * adjust])
            logit = optimize.root(
                lambda b, d=d, w=w, x=design: (w * (d - special.expit(x @ b))) @ x,
                np.zeros(design.shape[1]),
            ).x
            sqrt_weights = np.sqrt(w[~d])
            left = (
                change
                - design
                @ np.linalg.lstsq(design[~d] * sqrt_weights[:, None], change[~d] * sqrt_weights)[0]
            )
            odds = np.exp(design @ logit)
            effects.append(
                np.average(left[d], weights=w[d]) - np.average(left[~d], weights=(w * odds)[~d])
            )
            sizes.append(w[d].sum())
    return np.average(effects, weights=sizes)


@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("control", ["never", "not_yet"])
def test_group_time_and_its_influence_function(control, adjust):
    frame, options = random_frame(2, **MESSY), {"control": control, "adjust": ["x"] * adjust}
    found = bps.group_time(build(frame, weights="w"), se="analytic", **options)
    assert found.effect == pytest.approx(naive_group_time(frame, control, adjust))
    # A unit's influence is the derivative of the estimate in the log of its weight.
    scores = []
    for unit in found.panel.units:
        up, down = (
            found.refit(
                build(frame.assign(w=frame.w * (1 + h * (frame.unit == unit))), weights="w")
            )
            for h in (1e-5, -1e-5)
        )
        scores.append((up.effect - down.effect) / 2e-5)
    assert found.se == pytest.approx(np.linalg.norm(scores), rel=1e-5)


@pytest.mark.parametrize("name", ESTIMATORS[1:])
def test_aggregates_average_to_the_overall_effect(name):
    result = fit(name, random_panel(4))
    panel = result.panel
    assert list(bps.aggregate(result, "event_time")) == [0, 1, 2, 3]
    for by, sizes in {
        "cohort": [12, 4],
        "period": [3, 3, 5, 5],
        "event_time": [5, 5, 3, 3],
    }.items():
        effects = bps.aggregate(result, by).to_frame().effect
        assert np.average(effects, weights=sizes) == pytest.approx(result.effect)
    if name != "matrix_completion":
        alone = fit(name, panel.drop_units(["u003", "u004"]))
        same = bps.aggregate(result, "cohort")[2004].effect == pytest.approx(alone.effect)
        assert same == (name != "imputation")  # only imputation learns from later cohorts


def test_aggregates_keep_no_dense_representer(wages):
    cells = bps.aggregate(bps.group_time(wages), "cell")
    bps.audits.compare(cells)
    assert not any(
        isinstance(kept, np.ndarray) for c in cells.values() for kept in vars(c).values()
    )
    with pytest.raises(bps.PanelError, match="one number"):
        bps.aggregate(bps.twfe(wages), "cohort")


def test_residual_conventions():
    panel = random_panel(3, missing=0.05)
    result, cells = bps.imputation(panel, adjust=["x"], se="none"), panel.untreated
    design = np.column_stack([dummies(panel)[cells[panel.observed]], panel.covariates["x"][cells]])
    errors = residual(panel.outcome[cells], design)
    df, alpha = len(errors) - np.linalg.matrix_rank(design), result.riesz.to_numpy()
    assert bps.robustness(result).sigma2 == pytest.approx(errors @ errors / df)
    spare = cells.sum(axis=1) - 1
    variances = np.bincount(np.nonzero(cells)[0], errors**2) / (spare * df / spare.sum())
    expected = np.nanmean(alpha**2 * variances[:, None]) ** 0.5
    assert bps.robustness(result, residual="unit").scale == pytest.approx(expected)


def test_twfe_warns_of_negative_weights():
    panel = random_panel(controls=1, starts=[1, 1, 1, 6, 6, 6])
    with warns(Code.NEGATIVE_WEIGHTS) as notes:
        bps.twfe(panel, se="none")
    treated = panel.treated.ravel()
    left = residual(treated.astype(float), dummies(panel))
    weights = left[treated] / (left @ left)
    negative = weights[weights < -1e-12]
    assert notes[0].values == pytest.approx(
        {"count": len(negative), "total": negative.sum(), "treated_cells": 27}
    )


@pytest.mark.parametrize(
    ("name", "option"),
    [
        *((name, {"weights": "w"}) for name in ESTIMATORS[3:]),
        ("matrix_completion", {"cluster": "state"}),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(name, option):
    with pytest.raises(bps.PanelError, match=f"cannot honour {next(iter(option))}"):
        fit(name, random_panel(**option))


def test_cross_fitting():
    panel = bps.datasets.simulate_panel(seed=1, covariates=2).panel
    for name in ("sdid", "matrix_completion"):
        table = bps.audits.cross_fit(getattr(bps, name)(panel, se="none"))
        assert list(table.stage) == ["fitted-stage", "cross-fitted"]
        assert table.effect[0] != table.effect[1]
        assert table.rv_nullification[1] == pytest.approx(table.rv_nullification[0], rel=0.05)
        with pytest.raises(bps.PanelError, match="two or more treated units"):
            getattr(bps, name)(bps.datasets.california(), folds=2)


def test_cross_fitted_sdid_takes_each_units_weights_from_the_other():
    panel = random_panel(starts=[5, 5])
    effects = []
    for held, other in ((0, "u001"), (1, "u000")):
        trained = bps.sdid(panel.drop_units(panel.units[held]), se="none")
        assert other in trained.panel.units
        gap = panel.outcome[held] - trained.unit_weights.to_numpy() @ panel.outcome[2:]
        effects.append(gap[5:].mean() - trained.time_weights.to_numpy() @ gap[:5])
    assert bps.sdid(panel, se="none", folds=2).effect == pytest.approx(np.mean(effects))


def test_own_weights(tobacco, california):
    weights = (tobacco.riesz / 1209).iloc[::-1, ::-1]  # labels decide, not positions
    own = bps.from_weights(california, weights, se=tobacco.se)
    assert own.effect == pytest.approx(tobacco.effect)
    assert bps.robustness(own).scale == pytest.approx(bps.robustness(tobacco).scale)
    assert (
        "Fixed cell weights"
        in bps.analyze(own, engine="direct", draws=200).skipped["leave_one_out"]
    )
    with pytest.raises(bps.PanelError, match="shape"):
        bps.from_weights(california, weights.iloc[1:])
    with pytest.raises(bps.PanelError, match="no unit 'Utha'"):
        bps.from_weights(california, weights.rename(index={"Utah": "Utha"}))
    with warns(Code.WEIGHTS_NOT_CENTRED):
        bps.from_weights(california, california.treated / 12)


def test_own_function():
    panel = random_panel(starts=[5])
    built_in, own = bps.sdid(panel), bps.from_function(panel, lambda p: bps.sdid(p, se="none"))
    pd.testing.assert_frame_equal(own.riesz, built_in.refit_riesz, atol=1e-4)
    assert own.se == pytest.approx(built_in.se)
    rng = np.random.default_rng(0)
    for function, message in (
        (lambda p: rng.random(), "random seed"),
        (lambda p: np.nan, "finite"),
    ):
        with pytest.raises(bps.PanelError, match=message):
            bps.from_function(panel, function)
    with pytest.raises(bps.PanelError, match="does not respond"):
        bps.robustness(bps.from_function(panel, lambda p: 1.0))


def test_pseudo_effects_are_differences_from_the_base_period():
    frame = random_frame(controls=25, starts=[4] * 20 + [6] * 20)
    means = frame.groupby(["g", "time"]).y.mean().unstack()
    cells = bps.aggregate(bps.group_time(build(frame), se="none"), "cell", pre=True)
    for cohort in (2004, 2006):
        gap = means.loc[cohort] - means.loc[np.inf]
        for period in range(2000, cohort - 1):
            assert cells[cohort, period].effect == pytest.approx(gap[period] - gap[cohort - 1])


def test_pseudo_effects_take_covariates_from_the_earlier_period():
    frame = random_frame(controls=40, starts=[5] * 25)
    cells = bps.aggregate(fit("group_time", build(frame), adjust=["x"]), "cell", pre=True)
    two = frame[frame.time.isin([2001, 2004])].assign(g=lambda f: f.g - 1)
    forwards = fit("group_time", build(two), adjust=["x"])
    assert cells[2005, 2001].effect == pytest.approx(-forwards.effect)


@pytest.mark.parametrize("weights", [None, "w"])
def test_imputation_centres_effects_by_cluster(weights):
    frame = random_frame(starts=[4] * 7 + [6] * 4, missing=0.1)
    frame["state"] = np.sqrt(3 * frame.unit.str[1:].astype(int)).astype(int)
    result = bps.imputation(build(frame, cluster="state", weights=weights), se="analytic")
    panel, cells = result.panel, result.panel.observed
    rows = frame.sort_values(["unit", "time"]).assign(v=result.riesz.to_numpy()[cells] / len(frame))
    sqrt_weights = np.sqrt(rows.w.to_numpy() if weights else 1) * (rows.d == 0).to_numpy()
    slopes = np.linalg.lstsq(dummies(panel) * sqrt_weights[:, None], rows.y * sqrt_weights)[0]
    rows["e"] = rows.y - dummies(panel) @ slopes
    for _, cell in rows[rows.d == 1].groupby(["g", "time"]):
        sums = cell.assign(ve=cell.v * cell.e).groupby("state")[["v", "ve"]].sum()
        rows.loc[cell.index, "e"] -= sums.v @ sums.ve / (sums.v @ sums.v)
    assert result.se == pytest.approx(np.linalg.norm((rows.v * rows.e).groupby(rows.state).sum()))
