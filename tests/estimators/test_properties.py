"""Identities that hold for every estimator, on seeded random panels."""

import numpy as np
import pytest
from helpers import (
    ESTIMATORS,
    REGRESSIONS,
    build,
    central_differences,
    dummies,
    fit,
    partial_r2,
    random_frame,
    random_panel,
    warns,
)

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code

WIDE = {"controls": 22}
CASES = [
    *((name, {}, {}) for name in ESTIMATORS),
    *((name, WIDE, {"adjust": ["x", "z"]}) for name in ESTIMATORS if name != "group_time"),
    *((name, {"weights": "w", "missing": 0.12}, {}) for name in REGRESSIONS),
    *((name, {**WIDE, "weights": "w", "missing": 0.05}, {"adjust": ["x"]}) for name in REGRESSIONS),
    ("group_time", {"missing": 0.12}, {"control": "not_yet"}),
    ("group_time", {"controls": 30, "starts": [4] * 15}, {"adjust": ["x"], "folds": 3}),
    ("matrix_completion", {"missing": 0.12}, {"adjust": ["x"]}),
    ("matrix_completion", {"missing": 0.05}, {"folds": 2}),
    ("matrix_completion", {"controls": 4, "starts": [8, 9], "periods": 12}, {"folds": 2}),
    ("sdid", {}, {"folds": 2}),
    ("sdid", {"controls": 4, "starts": [11], "periods": 14}, {}),
    ("synthetic_control", {}, {"intercept": False}),
    ("synthetic_control", {"controls": 25, "starts": [3], "periods": 5}, {}),
]
each_case = pytest.mark.parametrize(("name", "design", "options"), CASES, ids=str)
seeds = pytest.mark.parametrize("seed", range(3))


def kinds(name, options):
    """The representers that must be orthogonal to the fixed effects."""
    if options.get("intercept") is False:
        return []
    return {"matrix_completion": ["refit"], "sdid": ["fitted"]}.get(name, ["fitted", "refit"])


def alpha_of(result, kind):
    return (result.riesz if kind == "fitted" else result.refit_riesz).to_numpy()


@seeds
@each_case
def test_representer_returns_the_effect(name, design, options, seed):
    result = fit(name, random_panel(seed, **design), **options)
    outcome = result.panel.outcome
    if name == "matrix_completion":  # target-level: it returns a surface's treated-cell mean
        expected = outcome[result.panel.treated].mean()
        assert np.nanmean(result.riesz.to_numpy() * outcome) == pytest.approx(expected)
        return
    parts = [result]
    if name != "twfe":
        parts += [
            *bps.aggregate(result, "cell").values(),
            *bps.aggregate(result, "period").values(),
        ]
    for part in parts:
        assert np.nanmean(part.riesz.to_numpy() * outcome) == pytest.approx(part.effect, abs=1e-9)
    # These estimators are homogeneous of degree one, so their gradient returns the effect too.
    assert np.nanmean(alpha_of(result, "refit") * outcome) == pytest.approx(result.effect, abs=1e-6)


@seeds
@each_case
def test_representer_ignores_unit_and_period_shifts(name, design, options, seed):
    result = fit(name, random_panel(seed, **design), **options)
    for kind in kinds(name, options):
        alpha = alpha_of(result, kind)
        for axis in (0, 1):
            np.testing.assert_allclose(np.nansum(alpha, axis), 0, atol=1e-7 * np.nanmax(alpha))
    if not kinds(name, options):
        assert np.abs(result.riesz.sum(axis=1)).max() > 1


def test_sdid_feels_period_shifts_only_through_its_noise_level(monkeypatch):
    # The published ridge is set from first differences, and those include the period effects.
    panel = random_panel()
    alpha = fit("sdid", panel).refit_riesz
    np.testing.assert_allclose(alpha.sum(axis=1), 0, atol=1e-9)
    assert alpha.sum(axis=0).abs().max() > 1e-3
    monkeypatch.setattr("bayes_panel_sens.estimators.sdid._noise_variance", lambda _: 2.0)
    shifted = panel.with_outcome(panel.outcome + np.arange(8) ** 2)
    assert fit("sdid", shifted).effect == pytest.approx(fit("sdid", panel).effect)


@seeds
@each_case
def test_planted_confounder_meets_the_bound(name, design, options, seed):
    result = fit(name, random_panel(seed, **design), **options)
    panel, cells = result.panel, result.panel.observed
    given = np.column_stack(
        [dummies(panel), *(panel.covariates[x][cells] for x in result.adjusted)]
    )
    if name == "group_time" and result.adjusted:
        given = dummies(panel)  # its alpha balances base-period covariates, not each cell's own
        result = bps.from_weights(panel, result.riesz / panel.n_observed)
    for kind in kinds(name, options):
        alpha, y = alpha_of(result, kind)[cells], panel.outcome[cells]
        hidden = np.random.default_rng(seed).normal(size=len(y)) + 0.1 * y + 0.05 * alpha
        gamma = np.linalg.lstsq(np.column_stack([hidden, alpha, given]), y, rcond=1e-10)[0][0]
        pair = partial_r2(y, hidden, alpha, given), partial_r2(alpha, hidden, given)
        rv = bps.robustness(result, representer=kind, residual="regression", population="cells")
        assert abs(gamma * np.mean(alpha * hidden)) == pytest.approx(rv.bound(*pair), rel=1e-6)


@each_case
def test_robustness_values_are_invariant(name, design, options):
    design, options = dict(design), dict(options)
    weights, frame = design.pop("weights", None), random_frame(5, **design)
    if name == "matrix_completion":
        options["penalty"] = None

    def values(changed):
        result = fit(name, build(changed, weights=weights), **options)
        return [
            bps.robustness(result, representer=kind, residual=residual).nullification
            for kind in ("fitted", "refit")
            for residual in ("untreated", "regression")
        ]

    expected = values(frame)
    assert values(frame.sample(frac=1, random_state=0)) == expected
    for outcome in (-frame.y, frame.y * 1e-6, frame.y * 1e6, frame.y + 1e6):
        assert values(frame.assign(y=outcome)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_significance_value_is_invariant(name):
    frame = random_frame(2, effect=8)

    def value(outcome):
        result = getattr(bps, name)(build(frame.assign(y=outcome)), se="jackknife")
        return bps.robustness(result).significance

    assert value(frame.y) > 0
    for outcome in (-frame.y, frame.y * 1e-6, frame.y * 1e6, frame.y + 1e6):
        assert value(outcome) == pytest.approx(value(frame.y), rel=1e-5)


@each_case
def test_refit_representer_is_the_gradient(name, design, options):
    result = fit(name, random_panel(7, **design), **options)
    exact = np.nan_to_num(alpha_of(result, "refit")) / result.panel.n_observed
    assert not result.on_kink
    np.testing.assert_allclose(exact, central_differences(result), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["sdid", "matrix_completion"])
def test_refit_representer_of_an_aggregate(name):
    part = bps.aggregate(fit(name, random_panel(3)), "event_time")[1]
    exact = alpha_of(part, "refit") / part.panel.n_observed
    np.testing.assert_allclose(exact, central_differences(part), rtol=1e-4, atol=1e-6)


def test_a_kink_is_announced():
    # The treated path is one donor's exactly, so every other donor is about to enter.
    outcome = np.random.default_rng(0).normal(size=(6, 12))
    outcome[0, :10] = outcome[1, :10]
    treatment = np.outer(np.arange(6) == 0, np.arange(12) >= 10)
    result = bps.synthetic_control(bps.Panel.from_arrays(outcome, treatment), se="none")
    with warns(Code.KINK):
        bps.robustness(result, representer="refit")
