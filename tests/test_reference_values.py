"""Published figures, and those of independent implementations, to the digits they give."""

import numpy as np
import pytest
from helpers import digits
from scipy import stats

import bayes_panel_sens as bps


def same(values, printed):
    assert list(values) == [digits(each) for each in printed.split()]


def test_sdid(tobacco):
    path = tobacco.path
    gaps = path.gap - path.gap[path.event_time < 0].mean()  # the paper levels them so
    after = gaps[path.event_time >= 0].mean()
    before = tobacco.time_weights.to_numpy() @ gaps[path.event_time < 0]
    same([tobacco.effect, tobacco.pre_rmse, after, before], "-15.6054 1.725 -16.115 -0.510")
    same(tobacco.time_weights.loc[1986:1988], "0.366 0.206 0.427")
    rv = bps.robustness(tobacco)
    same([rv.second_moment, rv.sigma2, rv.scale, rv.nullification], "567.82 140.03 281.98 0.0538")
    assert rv.significance == 0
    rv = bps.robustness(tobacco, residual="regression")
    same([rv.scale, rv.nullification], "277.15 0.0547")


def test_sdid_refit(tobacco):
    rv = bps.robustness(tobacco, representer="refit")
    same([rv.second_moment, rv.nullification], "755.59 0.0468")
    # The reference M is the root of the two rounded factors; unrounded it is 325.2748.
    assert (round(rv.second_moment, 2) * round(rv.sigma2, 2)) ** 0.5 == digits("325.28")
    assert rv.scale == pytest.approx((rv.second_moment * rv.sigma2) ** 0.5)


def test_placebos(tobacco):
    inference = tobacco.inference
    assert (inference.method, len(inference.draws), tobacco.se) == ("placebo", 38, digits("9.494"))
    assert (inference.p_left, inference.p_absolute, inference.p_right) == (2 / 39, 2 / 39, 38 / 39)
    same(bps.audits.placebos(tobacco).rv_nullification.agg(["median", "max"]), "0.021 0.086")


def test_without_donors(tobacco):
    effects = bps.audits.leave_one_out(tobacco).set_index("donor").effect
    same([effects.min(), effects.max()], "-17.060 -14.984")
    assert effects.idxmin() == "Nevada"
    west = ["Nevada", "Utah", "New Mexico", "Colorado", "Idaho"]
    table = bps.audits.exclude_donors(tobacco, {count: west[:count] for count in (1, 3, 5)})
    same(table.effect, "-17.060 -16.799 -16.209")
    same(table.scale, "284.67 280.24 280.13")


def test_other_estimators_on_california(california):
    fit = bps.twfe(california, se="iid")
    rv = bps.robustness(fit)
    same([fit.effect, fit.se, rv.nullification, rv.significance], "-27.3491 4.4095 0.1677 0.118")
    fit = bps.imputation(california)
    same([fit.effect, fit.pre_rmse, bps.robustness(fit).second_moment], "-27.35 6.97 168.71")
    fit = bps.synthetic_control(california)
    same([fit.effect, fit.pre_rmse], "-11.109 0.955")


def test_matrix_completion(california):
    fit = bps.matrix_completion(california, penalty=30, se="none")
    fitted, refit = (bps.robustness(fit, representer=kind) for kind in ("fitted", "refit"))
    same([fit.effect, fitted.second_moment], "-20.022 100.75")
    same([refit.second_moment, refit.nullification, fitted.nullification], "297.6 0.093 0.155")
    for seed in (0, 1):
        tuned = bps.matrix_completion(california, se="none", seed=seed)
        assert tuned.effect == pytest.approx(-20.1, abs=0.6)


def test_retprice(california, tobacco):
    same(bps.benchmark(bps.twfe(california), ["retprice"]).pairs.iloc[0], "0.10275 0.06186")
    same(bps.benchmark(tobacco, ["retprice"], alpha_side="paper").pairs.iloc[0], "0.10275 0.01604")


def test_route_a(tobacco):
    cut = stats.truncnorm(-1.5, np.inf, 0.03, 0.02)
    priors = [stats.beta(1, 20), stats.beta(2, 20), stats.uniform(0, 0.1), cut, stats.beta(1, 50)]
    results = [bps.route_a(tobacco, prior=prior) for prior in priors]
    same([each.prob_robust for each in results], "0.669 0.313 0.538 0.875 0.937")
    assert [sum(each.rules.values()) for each in results] == [0, 0, 0, 2, 3]


def test_multipliers(tobacco):
    table = bps.Benchmarks.from_pairs([0.538], [1e-6]).multipliers(tobacco)
    same(table.bound, "0.21 0.33 0.43 0.86")


@pytest.mark.parametrize(
    ("options", "printed"),
    [
        ({}, "-0.039951 0.012034"),
        ({"control": "not_yet"}, "-0.039764 0.012052"),
        ({"adjust": ["lpop"]}, "-0.04175 0.01150"),
    ],
)
def test_group_time(wages, options, printed):
    fit = bps.group_time(wages, **options)
    same([fit.effect, fit.se], printed)


def test_group_time_aggregates(wages):
    fit = bps.group_time(wages)
    for by, printed in {
        "cell": "-0.010503 -0.070423 -0.137259 -0.100811 -0.004595 -0.041224 -0.026054",
        "event_time": "-0.019932 -0.050957 -0.137259 -0.100811",
        "cohort": "-0.079749 -0.022910 -0.026054",
    }.items():
        same(bps.aggregate(fit, by).to_frame().effect, printed)
    assert fit.path.query("event_time < 0").gap.abs().max() == digits("0.034")
    cell = bps.aggregate(fit, "cell")[2004, 2006]
    assert bps.robustness(cell, sample="differenced").nullification == digits("0.1221")


def test_minimum_wage_robustness_is_not_the_papers(wages):
    fit, filled = bps.group_time(wages), bps.imputation(wages)
    rv = bps.robustness(fit)
    same([rv.second_moment, rv.sigma2, rv.scale], "31.590 0.019766 0.7902")
    same([rv.nullification, rv.significance], "0.0493 0.0205")
    norms = [np.sqrt((each.riesz.to_numpy() ** 2).mean()) / 2500 for each in (fit, filled)]
    same(norms, "0.00225 0.00203")
    same(
        [filled.effect, filled.se, bps.robustness(filled).nullification],
        "-0.047710 0.013222 0.0646",
    )
    regression = bps.twfe(wages)
    same([regression.effect, regression.se], "-0.036549 0.013265")
    table = bps.audits.leave_cohort_out(fit)
    same(table.effect, "-0.02486 -0.04641 -0.05133")
    same(table.rv_nullification, "0.0296 0.0495 0.0489")


def test_castle():
    panel = bps.datasets.castle()
    by_cell, filled = bps.group_time(panel), bps.imputation(panel)
    same([by_cell.effect, by_cell.se], "0.110383 0.038724")
    same([filled.effect, filled.se], "0.079802 0.060884")
    assert bps.sdid(panel).effect == digits("0.098197")
