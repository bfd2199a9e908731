"""Route B's gates, links and studies, on the direct engine."""

import numpy as np
import pytest
from scipy import stats

import bayes_panel_sens as bps
from bayes_panel_sens.sensitivity import power_posterior
from bayes_panel_sens.sensitivity.families import FAMILIES

RV = bps.Robustness(effect=-2.0, scale=20.0, se=0.4)


def direct(outcome, alpha, p_eff=None, **options):
    marks = bps.Benchmarks.from_pairs(outcome, alpha, p_eff)
    return bps.route_b(RV, marks, **{"engine": "direct", "dominance": "So.", **options})


def test_clean_pairs_need_a_rationale(tobacco, clean_pairs, calibrated):
    assert calibrated.calibrated
    assert calibrated.gates.passed.all()
    for dominance in (None, "  "):
        without = bps.route_b(tobacco, clean_pairs, engine="direct", dominance=dominance)
        assert without.failed == ("dominance",)
    tables = bps.studies.kappa_profile(without), bps.studies.tipping_kappa(without)
    forms = repr(without), without._repr_html_(), without.to_frame(), without.summary()
    for shown in (*forms, *tables):
        assert "exploratory" in (shown if isinstance(shown, str) else shown.to_csv())
    with pytest.raises(ValueError, match="in words"):
        bps.route_b(tobacco, clean_pairs, dominance=True)


def test_the_papers_seven_benchmarks_are_demoted():
    panel = bps.datasets.california("paper")
    analysis = bps.analyze(panel, benchmarks={"level": "unit"}, dominance="So.", audits=False)
    assert (analysis.route, len(analysis.benchmarks.pairs)) == ("A", 7)
    assert (analysis.benchmarks.pairs.r2_alpha == 0).all()
    assert {"count", "alpha support"} <= set(analysis.route_b.failed)
    level = analysis.route_b.gates.set_index("check").loc["level of the benchmarks"]
    assert (level.value, level.passed) == ("unit", False)
    assert analysis.route_b.reasons() in analysis.to_frame().set_index("item").value["Route B"]
    assert set(bps.studies.route_stability(analysis.route_b).route) == {"A"}
    routes = bps.studies.placebo_routes(analysis.fit, benchmark={"level": "unit"}, dominance="So.")
    assert (len(routes), set(routes.route)) == (38, {"A"})


def test_each_gate_can_fail_alone(clean_pairs):
    outcome, alpha = clean_pairs.pairs.to_numpy().T
    assert direct(outcome, alpha, p_eff=10).failed == ("count",)
    assert direct(outcome, alpha, p_eff=10, thresholds={"count": 10}).calibrated
    assert direct(outcome, alpha / 8).failed == ("alpha support",)
    assert direct(outcome / 20, alpha / 20).failed == ("alpha support",)
    assert direct(outcome, alpha, thresholds={"families": 1.0}).failed == ("families agree",)
    assert direct(outcome, alpha, draws=200).failed == ("computation",)


def test_m1_and_its_waiver(clean_pairs):
    outcome, alpha = clean_pairs.pairs.to_numpy().T
    humps = 0.02 + outcome / 20 + 0.05 * (np.arange(40) % 2)
    failing = direct(humps, alpha)
    assert failing.failed == ("M1",)
    assert failing.gates.query("not passed").advice.str.contains("m1_waiver").all()
    assert not failing.with_link(kappa=50).calibrated
    reason = "Two kinds of covariate, by design."
    waived = direct(humps, alpha, m1_waiver=reason)
    assert waived.calibrated
    assert waived.m1_waiver == reason
    assert reason in waived.describe()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("outcome", "alpha"),
    [
        ([0.1], [0.1]),
        ([0.1, 0.2], [0.02, 0.05]),
        ([0.05] * 30, [0.02] * 30),
        ([0.0] * 20, [1.0] * 20),
        ([0.0, *np.linspace(0.01, 0.1, 29)], [*np.linspace(0.05, 0.01, 29), 1.0]),
    ],
)
def test_degenerate_pairs_are_demoted(family, outcome, alpha):
    result = direct(outcome, alpha, family=family, engine="pymc", draws=400)
    assert "usable pairs" in result.failed
    assert np.isfinite(result.draws.to_numpy()).all()


def test_links(calibrated):
    draws = calibrated.idata["posterior"]
    mean, size = (
        1 / (1 + np.exp(-draws["logit_mean"].values)),
        np.exp(draws["log_concentration"].values),
    )
    population = stats.beta(mean * size, (1 - mean) * size)
    largest = calibrated.benchmarks.pairs.max().to_numpy()
    expected = {
        "mean": mean,
        "quantile": population.ppf(0.95),
        "max": np.maximum(population.ppf(0.99), largest),
    }
    for link, value in expected.items():
        pairs = calibrated.with_link(link, kappa=3).draws[["r2_outcome", "r2_alpha"]]
        np.testing.assert_allclose(pairs, (3 * value / (1 + 2 * value)).reshape(-1, 2))
    new = calibrated.with_link(kappa=1).draws[["r2_outcome", "r2_alpha"]].to_numpy()
    assert stats.kstest(population.cdf(new.reshape(mean.shape)).ravel(), "uniform").pvalue > 0.01
    assert calibrated.with_link(kappa=1e9).draws.r2_alpha.max() == 0.99
    with pytest.raises(ValueError, match="at least 1"):
        calibrated.with_link(kappa=0.9)


@pytest.mark.parametrize("sign", [1, -1])
def test_probabilities_and_intervals(clean_pairs, sign):
    rv = bps.Robustness(2.0 * sign, 20.0, 0.4, level=0.9)
    result = bps.route_b(rv, clean_pairs, engine="direct")
    bound = result.draws.bound.to_numpy()
    assert result.prob_robust == np.mean(bound < 2)
    assert result.prob_significant == pytest.approx(np.mean(bound < 2 - 1.644854 * 0.4))
    reach = np.tile(bound, 100) + 0.4 * np.random.default_rng(0).normal(size=400_000)
    wide, narrow = np.quantile(reach, [0.95, 0.9])
    assert result.interval == pytest.approx((rv.effect - wide, rv.effect + wide), abs=0.01)
    assert result.endpoint == pytest.approx(sign * (2 - narrow), abs=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_listing_every_pair_twice_changes_nothing(clean_pairs, family):
    pairs = clean_pairs.pairs.to_numpy().T
    once, twice = (direct(*np.tile(pairs, k), p_eff=20, family=family, draws=1000) for k in (1, 2))
    np.testing.assert_allclose(twice.draws, once.draws, rtol=1e-4, atol=1e-6)
    assert twice.sample.m1 == pytest.approx(once.sample.m1, abs=0.03)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_spread_shrinks_as_the_root_of_the_effective_count(family):
    # The rate is asymptotic: at a count of 20 the terms of order 1 / p_eff still show.
    rng, counts, spreads = np.random.default_rng(0), [80, 200, 500], []
    pairs = np.column_stack([rng.beta(2, 48, 500), rng.beta(2, 98, 500)])
    for count in counts:
        problem = power_posterior.Problem(FAMILIES[family], pairs, [], count / 500, seed=0)
        spreads.append(RV.bound(*power_posterior.by_direct(problem, 1000).value("mean").T).std())
    assert np.polyfit(np.log(counts), np.log(spreads), 1)[0] == pytest.approx(-0.5, abs=0.06)


@pytest.mark.stack
def test_priors_can_be_replaced(clean_pairs):
    pairs = clean_pairs.pairs.to_numpy().T
    tight = (stats.Normal(mu=-1, sigma=0.01), "normal(-2, 0.01)")
    draws = direct(*pairs, priors={"logit_mean": tight}).idata["posterior"]
    assert draws["logit_mean"].mean(["chain", "draw"]).values == pytest.approx([-1, -2], abs=0.02)
    for priors, message in (
        ({"mean": "normal(0, 1)"}, "logit_mean"),
        ({"logit_mean": "beta(1, 2)"}, "real line"),
    ):
        with pytest.raises(ValueError, match=message):
            direct(*pairs, priors=priors)


def test_own_family_from_scipy(clean_pairs):
    family = bps.Family(
        "beta by shapes",
        {"log_a": "normal(0.5, 1)", "log_b": "student_t(5, 4, 1)"},
        lambda log_a, log_b: stats.beta(np.exp(log_a), np.exp(log_b)),
    )
    pairs = clean_pairs.pairs.to_numpy().T
    own = direct(*pairs, family=family)
    assert own.calibrated
    assert own.prob_robust == pytest.approx(direct(*pairs).prob_robust, abs=0.03)
    with pytest.raises(ValueError, match="no PyMC form"):
        direct(*pairs, family=family, engine="pymc")


@pytest.mark.slow
def test_sweep(calibrated):
    table = bps.studies.route_b(
        calibrated,
        links=["mean", "max"],
        kappas=[1, 3],
        concentrations=[2, 500],
        p_effs=[5, 40],
        draws=600,
    )
    assert len(table) == 3 * 2 * 2 * 2 * 2
    assert set(table.query("p_eff == 5").status) == {"exploratory"}
    wide = table.query("link == 'max'").groupby(["concentration", "kappa"]).median_rv_u.mean()
    assert wide[2, 3] > wide[2, 1] > wide[500, 1]


def test_tipping_kappa(calibrated):
    table = bps.studies.tipping_kappa(calibrated, [0.0, 0.8, 1.0])
    assert table.kappa[0] == np.inf
    assert np.isnan(table.kappa[2])
    assert list(table.note.astype(bool)) == [True, False, True]
    kappa = table.kappa[1]
    assert calibrated.with_link(kappa=kappa).prob_robust >= 0.8
    assert calibrated.with_link(kappa=kappa * 1.001).prob_robust < 0.8


@pytest.mark.slow
def test_route_stability_finds_a_marginal_count(clean_pairs):
    result = direct(*clean_pairs.pairs.to_numpy()[:15].T)
    table = bps.studies.route_stability(result, {"count": [10, 20]})
    assert list(table.route) == ["B", "B", "A", *["A"] * 15]


def test_the_calibrated_dataset():
    panel = bps.datasets.calibrated()
    options = {"adjust": list(panel.covariates), "engine": "direct", "audits": False}
    analysis = bps.analyze(panel, "imputation", dominance="By construction.", **options)
    assert analysis.route == "B"
    assert 0 < analysis.route_b.endpoint < 1
