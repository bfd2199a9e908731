"""The backtests' posterior, by both engines."""

import numpy as np
import pytest
from helpers import fit, note_with, random_panel
from scipy import integrate, special, stats

import bayes_panel_sens as bps
from bayes_panel_sens._bayes import compat
from bayes_panel_sens._bayes.distributions import convert
from bayes_panel_sens.notes import Code


@pytest.fixture(scope="module")
def direct(tobacco):
    return bps.backtest(tobacco, engine="direct")


def test_probabilities_against_plain_integration(direct):
    z, omega = direct.table.z.to_numpy(), direct.p_eff / len(direct.table)

    def integral(function):
        def integrand(x):
            density = stats.norm.logpdf(x) + omega * stats.norm.logpdf(z, 0, np.exp(x)).sum()
            return np.exp(density) * function(np.exp(x))

        return integrate.quad(integrand, -6, 8, points=[0])[0]

    def within(size):
        def chance(phi):
            then = np.sqrt(stats.hmean(direct.table.sd**2))
            variance = (
                direct.se**2 + max(phi**2 - 1, 0) * then * direct.errors.noise * (12 / 9) ** 2
            )
            return special.erf(size / np.sqrt(2 * variance))

        return integral(chance) / integral(lambda _: 1)

    assert direct.prob_robust == pytest.approx(within(abs(direct.effect)), abs=1e-4)
    assert within(direct.interval[1] - direct.effect) == pytest.approx(0.95, abs=1e-4)
    assert direct.with_model(kappa=direct.breakdown).interval[1] == pytest.approx(0, abs=1e-6)


def test_a_lag_that_one_state_reaches_alone_does_not_set_the_scale():
    errors = bps.backtest(bps.group_time(bps.datasets.castle()), engine="direct").errors
    assert errors.table.sd.iloc[-1] > 4 * errors.noise
    assert errors.past_noise < 2 * errors.noise
    bias = 0.3
    assert np.mean((bias / errors.table.sd) ** 2) == pytest.approx((bias / errors.past_noise) ** 2)


@pytest.mark.stack
@pytest.mark.slow
def test_pymc_agrees_with_the_direct_engine(tobacco, direct, tmp_path):
    analysis = bps.analyze(
        tobacco, engine="direct", audits=False, draws=100, backtest={"engine": "pymc"}
    )
    sampled = analysis.backtest
    assert sampled.prob_robust == pytest.approx(direct.prob_robust, abs=0.015)
    assert sampled.half_width == pytest.approx(direct.half_width, rel=0.1)
    assert sampled.log_phi.std() == pytest.approx(direct.log_phi.std(), rel=0.1)
    loaded = bps.load(analysis.save(tmp_path)).backtest
    assert loaded.interval == sampled.interval
    assert loaded.idata["sample_stats"]["diverging"].shape == (4, 1000)


@pytest.mark.stack
@pytest.mark.slow
def test_the_model_is_the_one_that_is_integrated(direct):
    import pymc as pm

    point = {"log_phi": 0.4}
    expected = direct.inflation.log_likelihood(np.array(0.4)).sum() + direct.prior.logpdf(0.4)
    assert direct.model.compile_logp()(point) == pytest.approx(expected)
    drawn = pm.sample_prior_predictive(500, direct.model, random_seed=0)
    standard = drawn["prior_predictive"]["z"] / np.exp(drawn["prior"]["log_phi"])
    np.testing.assert_allclose(np.cov(standard[0].T), direct.errors.correlations, atol=0.2)


@pytest.mark.stack
def test_arviz_groups_and_studies(direct):
    import arviz as az

    groups = {"posterior", "prior", "posterior_predictive", "prior_predictive", "observed_data"}
    assert groups | {"log_likelihood", "log_prior"} <= set(compat.datasets(direct.idata))
    mean = az.summary(direct.idata, var_names=["log_phi"])["mean"].astype(float).iloc[0]
    assert mean == pytest.approx(direct.log_phi.mean(), abs=0.01)
    assert 0.1 < direct.predictive_p < 0.9
    assert list(bps.studies.power_scaling(direct).quantity) == ["log_phi", "error_sd"]
    table = bps.studies.backtest(
        direct, ["normal(0, 0.1)", "normal(2, 0.1)"], kappas=[1, 3], p_effs=[2]
    )
    widths = (table.high - table.low).to_numpy()
    assert widths[1] == pytest.approx(3 * widths[0])
    assert widths[2] > 5 * widths[0]


def test_the_backtests_gate():
    panel = bps.datasets.calibrated()
    drift = 3 * np.outer(panel.ever_treated, [0, 0, 1, 0, 1, -2, 0, 0, 0, 0])
    options = {"adjust": list(panel.covariates), "se": "analytic"}
    drifting = bps.imputation(panel.with_outcome(panel.outcome + drift), **options)
    marks = bps.benchmark(bps.imputation(panel, **options))
    arguments = {"engine": "direct", "dominance": "So.", "kappa": 1}
    assert "backtests" in bps.route_b(drifting, marks, **arguments).failed
    without = bps.route_b(drifting, marks, backtest=False, **arguments)
    assert "backtests" not in without.failed
    assert without.gates.set_index("gate").value["backtests"] == "not computed"


def test_bad_options(tobacco):
    for options, message in (({"kappa": 0}, "positive"), ({"prior": "beta(1, 2)"}, "real line")):
        with pytest.raises(ValueError, match=message):
            bps.analyze(tobacco, backtest=options)
    with pytest.raises(ValueError, match="kapa"):
        bps.analyze(tobacco, backtest={"kapa": 2})


def test_an_iid_standard_error_is_replaced():
    test = bps.backtest(fit("twfe", bps.datasets.california(), se="iid"), engine="direct")
    assert test.se == test.errors.noise
    assert note_with(test.notes, Code.SE_METHOD).values == {"se": test.se}


@pytest.mark.slow
def test_placebo_laws(california):
    table = bps.simulation.placebo_laws(
        california, "imputation", 30, designs=["block"], se="analytic"
    )
    random, selected = table.to_dict("records")
    assert random["coverage"] >= random["coverage_usual"] > 0.75
    assert selected["coverage_usual"] < 0.75 < selected["coverage"]
    assert 1 < random["width_ratio"] < selected["width_ratio"]
    with pytest.raises(bps.PanelError, match="eight or more"):
        bps.simulation.placebo_laws(random_panel(controls=3, starts=[2]))


def test_the_heavy_tailed_prior_has_scipys_density():
    points = np.linspace(-8, 8, 33)
    prior = convert("student_t(3, 0.5, 1.25)")
    np.testing.assert_allclose(prior.logpdf(points), stats.t(3, 0.5, 1.25).logpdf(points))


@pytest.mark.stack
def test_our_models_stay_out_of_an_open_one(tobacco, calibrated):
    pm = compat.import_pymc()[0]
    with pm.Model() as theirs:
        pm.Normal("mine")
        ours = [
            bps.route_a(tobacco).model,
            calibrated.sample.problem.model(),
            bps.backtest(tobacco, engine="direct").model,
        ]
        pm.Normal("mine_too")
    assert list(theirs.named_vars) == ["mine", "mine_too"]
    assert all(each.free_RVs and "mine" not in each.named_vars for each in ours)
