"""What the package says must survive a refit."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    COLUMNS,
    ESTIMATORS,
    build,
    digits,
    dummies,
    fit,
    partial_r2,
    random_frame,
    random_panel,
    residual,
)
from scipy import optimize, special, stats

import bayes_panel_sens as bps
from bayes_panel_sens.findings import Findings

GATED = {"engine": "direct", "audits": False, "dominance": "So.", "draws": 1000}


@pytest.mark.parametrize(
    ("name", "expected"),
    [("sdid", "13.2678"), ("imputation", "12.5857"), ("synthetic_control", "10.7448")],
)
def test_retail_price_moves_california(california, name, expected):
    assert bps.benchmark(fit(name, california)).table.moved["retprice"] == digits(expected)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("adjust", [[], ["z"], ["x", "z"]])
def test_moved_is_the_difference_of_two_fits(name, adjust):
    panel = random_panel(controls=30, starts=[4] * 6 + [6] * 6)
    result = fit(name, panel, adjust=adjust)

    def effect(names):
        return fit(name, panel, adjust=names).effect

    rest = [each for each in adjust if each != "x"]
    moved = bps.benchmark(result).table.moved
    assert moved["x"] == pytest.approx(effect([*rest, "x"]) - effect(rest), abs=1e-7)
    together = bps.benchmark(result, groups={"both": ["x", "z"]}).table.moved["both"]
    assert together == pytest.approx(effect(["x", "z"]) - effect([]), abs=1e-7)


def test_moved_is_empty_without_a_refit(tobacco):
    assert np.isnan(bps.benchmark(tobacco).table.moved["beer"])
    fixed = bps.from_weights(tobacco.panel, tobacco.riesz / 1209)
    assert bps.benchmark(fixed, factors=1).table.moved.isna().all()


def test_the_verdict_quotes_a_refit_beyond_the_bound(analysis, snapshot):
    alone = bps.benchmark(analysis.fit, "retprice", representer="refit").pairs.iloc[0]
    bound = analysis.robustness.bound(*alone)
    row = analysis.benchmarks.table.loc["retprice"]
    assert (row.moved, row.moved_bound) == (digits("13.3"), pytest.approx(bound))
    assert list(Findings(analysis).large_refits.index) == ["retprice"]
    castle = bps.analyze(bps.datasets.castle(), "group_time", se="none", **GATED)
    moves = castle.benchmarks.table.moved
    assert moves.abs().max() > 0.07
    assert Findings(castle).large_refits.index[0] == moves.abs().idxmax()
    snapshot("castle", castle.describe())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_only_fixed_weights_rule_a_weaker_confounder_out(name):
    rv = bps.robustness(fit(name, random_panel()))
    learns, text = name in ("sdid", "synthetic_control", "matrix_completion"), rv.describe()
    assert rv.learned == learns
    assert ("a weaker one could not" in text) == ("weights held fixed" in text) == (not learns)


@pytest.mark.parametrize("name", ["twfe", "imputation", "group_time"])
@pytest.mark.parametrize("design", [{}, {"weights": "w", "missing": 0.1}])
@pytest.mark.parametrize("effect", [-5, 5])
def test_planted_confounders_meet_the_bound_of_a_linear_estimator(name, design, effect):
    adjust = [] if name == "group_time" else ["x"]
    result = fit(name, random_panel(effect=effect, **design), adjust=adjust)
    table = bps.audits.planted(result, draws=3)
    assert list(table) == ["strength", "predicted", "refitted", "low", "high"]
    for column in ("refitted", "low", "high"):
        np.testing.assert_allclose(table[column], table.predicted, atol=1e-9)
    assert table.predicted.iloc[-1] == pytest.approx(0, abs=1e-9)


def test_planted_confounders_beat_the_fitted_bound_of_matrix_completion(california):
    table = bps.audits.planted(fit("matrix_completion", california, penalty=30), draws=5)
    assert (table.low < table.high).all()
    assert table.refitted.iloc[-1] > 1
    with pytest.raises(ValueError, match="from 0 to below 1"):
        bps.audits.planted(fit("twfe", california), [1.0])


def test_weighted_castle():
    result = bps.twfe(bps.datasets.castle(weighted=True), se="analytic")
    rv = bps.robustness(result)
    assert (result.effect, result.se) == (digits("0.0594442"), digits("0.02757"))
    assert (rv.scale, rv.nullification) == (digits("0.419177"), digits("0.132112"))
    assert bps.robustness(result, population="cells").nullification == digits("0.057374")
    t_over_root_df = result.effect / bps.twfe(result.panel, se="iid").se / (550 - 61) ** 0.5
    assert rv.k == pytest.approx(t_over_root_df)


@pytest.mark.parametrize("name", ["twfe", "imputation", "group_time"])
def test_a_weight_counts_like_copies_of_the_unit(name):
    frame = random_frame(missing=0.05).assign(w=lambda f: np.ceil(f.w))
    copies = frame.loc[frame.index.repeat(frame.w.astype(int))]
    copies = copies.assign(unit=copies.unit + copies.groupby(level=0).cumcount().astype(str))
    weighted, copied = fit(name, build(frame, weights="w")), fit(name, build(copies))
    first, second = (bps.robustness(each, residual="regression") for each in (weighted, copied))
    assert first.scale == pytest.approx(second.scale)
    for cells in ("all", "untreated"):
        first, second = (bps.benchmark(each, outcome_cells=cells) for each in (weighted, copied))
        np.testing.assert_allclose(first.pairs, second.pairs)
    with pytest.raises(ValueError, match="population='cells'"):
        first.multipliers(bps.robustness(weighted, population="cells"))


def castle_with(columns):
    frame = pd.read_csv(bps.datasets.path("castle")).sort_values(["state", "year"])
    extra = {f"c{at}": each.ravel() for at, each in enumerate(columns)}
    return bps.Panel.from_frame(
        frame.assign(**extra),
        unit="state",
        time="year",
        outcome="l_homicide",
        cohort="effyear",
        covariates=list(extra),
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("walks", [False, True])
def test_noise_never_calibrates(seed, walks):
    noise = np.random.default_rng(seed).normal(size=(20, 50, 11))
    panel = castle_with(noise.cumsum(axis=2) if walks else noise)
    found = bps.analyze(panel, "imputation", se="none", **GATED)
    table = found.benchmarks.table
    assert "signal" in found.route_b.failed
    assert (table.r2_outcome > table.chance).sum() <= 4


def test_chance_against_shuffling_by_hand():
    result = fit("twfe", random_panel(controls=25))
    panel, rng = result.panel, np.random.default_rng(1)
    x, z = panel.covariates.values()
    given = np.column_stack([dummies(panel), panel.treated.ravel(), z.ravel()])
    shuffled = [
        partial_r2(panel.outcome.ravel(), rng.permutation(x).ravel(), given) for _ in range(400)
    ]
    share_below = np.mean(np.array(shuffled) < bps.benchmark(result).table.chance["x"])
    assert share_below == pytest.approx(0.95, abs=0.04)


def test_chance_on_a_sample_of_the_units(monkeypatch):
    result = fit("twfe", random_panel(controls=900, starts=[4] * 300))
    whole = bps.benchmark(result).table.chance
    monkeypatch.setattr("bayes_panel_sens.sensitivity.benchmark_checks._MOST_VALUES", 1)
    np.testing.assert_allclose(bps.benchmark(result).table.chance, whole, rtol=0.5)


def test_levels_of_one_category_are_one_signal():
    rng = np.random.default_rng(0)
    frame = random_frame(controls=60, starts=[4] * 30)
    level = rng.integers(21, size=len(frame))
    names = [f"is_{each}" for each in range(1, 21)]
    frame[names] = (level[:, None] == np.arange(1, 21)).astype(int)
    frame["y"] += 10 * (level > 0)
    panel = bps.Panel.from_frame(frame, **COLUMNS, cohort="g", covariates=names)
    found = bps.analyze(panel, "twfe", adjust=names, se="none", **GATED)
    assert (found.benchmarks.table.r2_outcome > found.benchmarks.table.chance).all()
    assert found.route_b.gates.set_index("gate").value["signal"] == 1


def test_simulated_covariates_beat_chance():
    table = bps.benchmark(fit("imputation", bps.datasets.calibrated())).table
    assert (table.r2_outcome > table.chance).sum() >= 23


def test_left_in_confounding_demotes():
    panel = bps.datasets.calibrated()
    result = fit("group_time", panel)
    cells = panel.untreated.ravel()
    x = np.column_stack([each.ravel() for each in panel.covariates.values()])
    fixed = dummies(panel)[cells]
    slopes = np.linalg.lstsq(residual(x[cells], fixed), panel.outcome.ravel()[cells])[0]
    move = result.riesz.to_numpy().ravel() @ x @ slopes / panel.n_observed
    marks = bps.benchmark(result)
    assert marks.left_in == pytest.approx(move)

    route = bps.route_b(result, marks, engine="direct", kappa=1, dominance="So.")
    assert abs(move) > route.draws.bound.quantile(0.95)
    assert "left-in confounding" in route.failed
    assert "left-in confounding" not in route.with_link(kappa=1000).failed


def test_gates_that_cannot_be_computed_say_so(calibrated):
    values = calibrated.gates.set_index("gate").value
    assert values["signal"] == values["left-in confounding"] == "not computed"
    assert "every gate that could be computed" in calibrated.describe()


def test_the_default_prior_is_illustrative(tobacco):
    default, given = bps.route_a(tobacco), bps.route_a(tobacco, "beta(1, 20)")
    assert (default.prob_robust, default.rules) == (given.prob_robust, given.rules)
    assert (default.illustrative, given.illustrative) == (True, False)
    assert "illustrative" in default.describe()
    assert "rule" not in default.describe()
    assert "illustrative" not in given.describe()
    assert "70%" in given.describe()


def test_the_default_prior_depends_on_the_panels_size(california):
    def probability(copies):
        rows = np.repeat(np.arange(39), np.where(california.ever_treated, 1, copies))
        panel = bps.Panel.from_arrays(california.outcome[rows], california.treated[rows])
        return bps.route_a(fit("twfe", panel)).prob_robust

    assert (probability(1), probability(30)) == (digits("0.975"), digits("0.495"))


@pytest.mark.parametrize("below", [1e-4, 0.01, 0.2, 0.9])
@pytest.mark.parametrize("probability", [0.05, 0.5, 0.9, 0.999])
@pytest.mark.parametrize("lower_share", [0, 0.5])
def test_elicited_priors_have_the_largest_entropy(below, probability, lower_share):
    above = lower_share * below
    found = stats.beta(*bps.priors.elicit(below, probability, above=above).parameters)
    assert found.cdf(below) - found.cdf(above) == pytest.approx(probability, abs=1e-6)

    def excess(log_b, a):
        return (
            np.diff(special.betainc(a, np.exp(log_b), [[above], [below]]), axis=0)[0] - probability
        )

    line, rivals = np.linspace(-9, 19, 300), []
    for a in np.geomspace(1e-3, 1e3, 60):
        for at in np.flatnonzero(np.diff(excess(line, a) > 0)):
            root = optimize.brentq(lambda x, a=a: excess(x, a)[0], line[at], line[at + 1])
            rivals.append((a, np.exp(root)))
    a, b = np.transpose([found.args, *rivals])  # SciPy's own entropy is 0 for a very large shape
    mean_logs = special.psi([a, b]) - special.psi(a + b)
    entropies = special.betaln(a, b) - (a - 1) * mean_logs[0] - (b - 1) * mean_logs[1]
    assert entropies[1:].max() <= entropies[0] + 1e-6


def test_the_elicited_reference_prior():
    assert bps.priors.elicit(0.01, 0.9).parameters == (digits("1.678"), digits("338.2"))
