"""The fast solvers against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import random_panel

import bayes_panel_sens as bps
from bayes_panel_sens._numerics import simplex


def objective(matrix, ridge, weights):
    return np.sum((matrix @ weights) ** 2) + ridge * weights @ weights


@pytest.mark.parametrize("ridge", [10, 1e-2, 1e-11])
@pytest.mark.parametrize("offset", [0, 2])
@pytest.mark.parametrize("shape", [(5, 8), (30, 4), (200, 12), (6, 300), (25, 600)])
def test_simplex_agrees_with_cvxpy(shape, offset, ridge, monkeypatch):
    rng = np.random.default_rng(shape)
    matrix = rng.normal(size=shape) + offset * rng.normal(size=(shape[0], 1))
    matrix[:, 1] = matrix[:, 0]  # a duplicate donor
    reference = simplex.solve(matrix, ridge, "cvxpy")
    monkeypatch.delattr(simplex, "_by_cvxpy")
    weights = simplex.solve(matrix, ridge)
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert objective(matrix, ridge, weights) <= objective(matrix, ridge, reference) * (1 + 1e-8)
    if ridge > 1e-6:
        np.testing.assert_allclose(weights, reference, atol=1e-4)


@pytest.mark.parametrize("offset", [0, 0.6, 2])
def test_dual_and_nnls_agree_with_a_tiny_ridge(offset):
    matrix = np.random.default_rng(0).normal(size=(8, 200)) / 3 + offset / 3
    expected = simplex._by_nnls(matrix, 1e-12)
    np.testing.assert_allclose(simplex._by_dual(matrix, 1e-12), expected, atol=1e-7)


def test_failed_kkt_check_falls_back(monkeypatch, california, tobacco):
    monkeypatch.setattr(simplex, "_by_nnls", lambda m, _: np.full(m.shape[1], 1 / m.shape[1]))
    assert bps.sdid(california, se="none").effect == pytest.approx(tobacco.effect, abs=1e-4)


def sdid_as_published(outcome, treated, start):
    controls, before = outcome[~treated], outcome[~treated, :start]
    noise = np.diff(before).std(ddof=1)

    def weights(matrix, target, zeta):
        w, intercept = cp.Variable(matrix.shape[1], nonneg=True), cp.Variable()
        loss = cp.sum_squares(intercept + matrix @ w - target)
        cp.Problem(
            cp.Minimize(loss + zeta**2 * len(matrix) * cp.sum_squares(w)), [cp.sum(w) == 1]
        ).solve("CLARABEL")
        if zeta < 1e-4:  # a ridge below the solver's tolerance: take the evenest of the best
            centred = matrix - matrix.mean(axis=0)
            same_fit = [centred @ w == centred @ w.value, cp.sum(w) == 1]
            cp.Problem(cp.Minimize(cp.sum_squares(w)), same_fit).solve("CLARABEL")
        return w.value

    zeta = (treated.sum() * (outcome.shape[1] - start)) ** 0.25 * noise
    units = weights(before.T, outcome[treated, :start].mean(axis=0), zeta)
    times = weights(before, controls[:, start:].mean(axis=1), 1e-6 * noise)
    gap = outcome[treated].mean(axis=0) - units @ controls
    return gap[start:].mean() - times @ gap[:start]


@pytest.mark.parametrize(
    "design",
    [
        {"controls": 12, "starts": [5] * 3},
        {"controls": 120, "starts": [5] * 10},
        {"controls": 6, "starts": [10] * 9, "periods": 13},
    ],
)
def test_sdid_is_the_published_estimator(design):
    panel = random_panel(1, **design)
    outcome = panel.outcome.copy()
    outcome[-1] = outcome[-2]  # a duplicate donor
    panel = panel.with_outcome(outcome)
    expected = sdid_as_published(outcome, panel.ever_treated, design["starts"][0])
    for solver in ("fast", "cvxpy"):
        assert bps.sdid(panel, se="none", solver=solver).effect == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("penalty", [0.05, 1.0, 4.0, 100.0])
@pytest.mark.parametrize(
    "design", [{"missing": 0.1}, {"controls": 4, "starts": [7], "periods": 10}]
)
def test_matrix_completion_agrees_with_cvxpy(design, penalty):
    panel = random_panel(2, **design)
    rows, columns = panel.shape
    low_rank = cp.Variable(panel.shape)
    units, periods = cp.Variable((rows, 1)), cp.Variable((1, columns))
    surface = low_rank + units @ np.ones((1, columns)) + np.ones((rows, 1)) @ periods
    loss = cp.sum_squares(cp.multiply(panel.untreated, np.nan_to_num(panel.outcome) - surface)) / 2
    cp.Problem(cp.Minimize(loss + penalty * cp.normNuc(low_rank))).solve("CLARABEL")
    expected = (panel.outcome - surface.value)[panel.treated].mean()
    found = bps.matrix_completion(panel, penalty=penalty, se="none")
    assert found.effect == pytest.approx(expected, abs=1e-3)


def test_cross_validation_is_seeded_and_refits_keep_its_penalty():
    panel = random_panel(0, controls=30)
    first, second = (bps.matrix_completion(panel, se="none", seed=3) for _ in range(2))
    assert first.effect == second.effect
    assert first.details["rank"] >= 2  # the panel has two factors
    assert first.refit(panel.drop_units("u020")).options["penalty"] == first.options["penalty"]


def test_an_unfinished_cvxpy_solve_is_refused(monkeypatch):
    solve = cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda *given, **_: solve(*given, max_iter=1))
    with pytest.raises(bps.PanelError, match="could not be computed"):
        simplex.solve(np.random.default_rng(0).normal(size=(8, 12)), 0.1, "cvxpy")


@pytest.mark.parametrize("seed", range(6))
def test_the_rough_pass_chooses_the_penalty_of_the_careful_one(seed, monkeypatch):
    panel = random_panel(seed, controls=40, periods=12, missing=0.05 * (seed % 2))
    chosen = bps.matrix_completion(panel, se="none").options["penalty"]
    monkeypatch.setattr("bayes_panel_sens.estimators.matrix_completion._FIRST_PASS_TOLERANCE", 1e-3)
    assert bps.matrix_completion(panel, se="none").options["penalty"] == chosen


@pytest.mark.parametrize("seed", range(3))
def test_folds_solved_one_by_one_choose_the_same_penalty(seed, monkeypatch):
    panel = random_panel(seed, controls=40, periods=12, missing=0.05 * (seed % 2))
    chosen = bps.matrix_completion(panel, se="none").options["penalty"]
    monkeypatch.setattr("bayes_panel_sens.estimators.matrix_completion._SMALL", 0)
    assert bps.matrix_completion(panel, se="none").options["penalty"] == chosen
