"""The PyMC models and the direct engine, against SciPy and against each other."""

from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import bayes_panel_sens as bps
from bayes_panel_sens._bayes import compat
from bayes_panel_sens._bayes.chains import dataset, sampling_notes
from bayes_panel_sens.notes import Code
from bayes_panel_sens.sensitivity import power_posterior
from bayes_panel_sens.sensitivity.families import FAMILIES

RV = bps.Robustness(effect=-2.0, scale=20.0, se=0.4)
# Each family costs a compilation, so the quick run takes one.
compiled = pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * (name != "beta")) for name in FAMILIES]
)


def scipy_logpdf(family, theta, pairs):
    rho = np.tanh(theta[4]) if len(theta) > 4 else 0.0
    correlation = np.array([[1, rho], [rho, 1]])
    if family == "logit_normal":
        covariance = correlation * np.outer(np.exp(theta[2:4]), np.exp(theta[2:4]))
        density = stats.multivariate_normal(theta[:2], covariance).logpdf(special.logit(pairs))
        return density - np.log(pairs * (1 - pairs)).sum(axis=1)
    mean, size = special.expit(theta[:2]), np.exp(theta[2:4])
    margins = stats.beta(mean * size, (1 - mean) * size)
    lower, upper = margins.cdf(pairs), margins.sf(pairs)
    scores = np.where(lower < 0.5, stats.norm.ppf(lower), stats.norm.isf(upper))
    copula = stats.multivariate_normal([0, 0], correlation).logpdf(scores)
    return copula + (margins.logpdf(pairs) - stats.norm.logpdf(scores)).sum(axis=1)


def point(family):
    return np.array([-3.0, -4.0, *([-0.3, 0.2] if family == "logit_normal" else [4.0, 5.0]), 0.6])[
        : 4 + (family != "beta")
    ]


EXTREME = np.array([[0.04, 0.02], [1e-6, 0.3], [0.6, 1e-5], [0.01, 0.001]])


@pytest.mark.parametrize("family", FAMILIES)
def test_numpy_log_density(family):
    theta = point(family)
    np.testing.assert_allclose(
        FAMILIES[family]._logpdf(theta, EXTREME), scipy_logpdf(family, theta, EXTREME)
    )


@pytest.mark.stack
@compiled
def test_pymc_log_density_is_tempered(family):
    marks, theta = bps.Benchmarks.from_pairs(*EXTREME.T, p_eff=1), point(family)
    model = bps.route_b(RV, marks, family=family, engine="direct", draws=100).model
    at = model.initial_point() | FAMILIES[family]._unpack(theta)
    found = model.compile_logp(model.observed_RVs)(at)
    assert found == pytest.approx(scipy_logpdf(family, theta, EXTREME).sum() / 4)
    assert np.isfinite(model.compile_dlogp()(at)).all()


@pytest.mark.stack
@compiled
@pytest.mark.parametrize("p_eff", [40, pytest.param(6, marks=pytest.mark.slow)])
def test_engines_agree(clean_pairs, family, p_eff):
    options = {"family": family, "p_eff": p_eff, "dominance": "By construction."}
    sampled, exact = (bps.route_b(RV, clean_pairs, engine=e, **options) for e in ("pymc", "direct"))
    assert (sampled.engine, sampled.calibrated) == ("pymc", p_eff == 40)
    first, second = (each.sample.theta.reshape(4000, -1) for each in (sampled, exact))
    error = np.sqrt(sum(1 / each.sample.diagnostics["ess"] for each in (sampled, exact)))
    assert (np.abs(first.mean(axis=0) - second.mean(axis=0)) < 4 * error * second.std(axis=0)).all()
    np.testing.assert_allclose(first.std(axis=0), second.std(axis=0), rtol=4 * error)
    assert sampled.prob_robust == pytest.approx(exact.prob_robust, abs=2 * error)
    assert "sample_stats" in compat.datasets(sampled.idata)


@pytest.mark.stack
@pytest.mark.slow
def test_own_draws_are_taken_back_and_checked(clean_pairs):
    result = bps.route_b(RV, clean_pairs, engine="direct", dominance="By construction.")
    draws = pm.sample(
        600,
        tune=400,
        chains=4,
        cores=1,
        model=result.model,
        nuts_sampler="pymc",
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
    )
    own = result.with_draws(draws)
    assert own.calibrated
    assert own.prob_robust == pytest.approx(result.prob_robust, abs=0.04)
    tempered = bps.route_b(RV, clean_pairs, engine="direct", dominance="So.", p_eff=16)
    assert tempered.with_draws(draws).failed == ("computation",)


@pytest.mark.stack
@compiled
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_model_draws_are_not_tempered(family):
    pairs = np.random.default_rng(0).beta(2, 60, (30, 1)) * np.random.default_rng(1).uniform(
        0.5, 1, (30, 2)
    )
    result = bps.route_b(
        RV, bps.Benchmarks.from_pairs(*pairs.T, 10), family=family, engine="direct", draws=800
    )
    names = ["r2_outcome", "r2_alpha"]
    theirs = pm.sample_posterior_predictive(
        result.idata, result.model, var_names=names, progressbar=False, random_seed=0
    )
    both = [
        [each["posterior_predictive"][n].values.ravel() for n in names]
        for each in (theirs, result.idata)
    ]
    np.testing.assert_allclose(
        *(np.quantile(each, [0.1, 0.5, 0.9], axis=1) for each in both), rtol=0.08
    )
    assert stats.spearmanr(*both[0])[0] == pytest.approx(stats.spearmanr(*both[1])[0], abs=0.03)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_simulation_based_calibration(family):
    """Truths drawn from the prior have uniform ranks among the posterior draws."""
    # Narrower than the defaults, whose draws often fall below the clip at 1e-6.
    priors = {"logit_median": "normal(-3, 0.7)", "log_sd": "normal(-0.3, 0.4)"}
    if family != "logit_normal":
        priors = {"logit_mean": "normal(-2.5, 0.5)", "log_concentration": "normal(4, 0.5)"}
    chosen, rng = FAMILIES[family].with_priors(priors), np.random.default_rng(0)
    truth = np.stack([prior.draw(rng, (250,)) for prior in chosen._flat_priors()], axis=-1)
    pairs = chosen.margins(truth).ppf(chosen.uniforms(truth, 12, rng))
    ranks = (
        power_posterior.sample_directly(chosen, pairs, 1.0, 400, rng).theta < truth[:, None]
    ).mean(axis=1)
    for column in ranks.T:
        assert stats.kstest(column, "uniform").pvalue > 0.002
        assert column.std() == pytest.approx(12**-0.5, rel=0.1)


@pytest.mark.stack
def test_arviz_works_on_the_result(clean_pairs):
    result = bps.route_b(RV, clean_pairs, engine="direct", p_eff=20)
    idata = result.idata
    assert set(compat.datasets(idata)) >= {
        "prior",
        "prior_predictive",
        "posterior",
        "posterior_predictive",
        "log_likelihood",
        "log_prior",
        "observed_data",
    }
    assert "logit_mean[alpha]" in az.summary(idata).index
    assert az.loo(idata) is not None
    assert az.plot_trace(idata, var_names=["logit_mean"]) is not None
    plot = getattr(az, "plot_ppc_dist", None) or az.plot_ppc
    few = (
        {"num_samples": 5} if hasattr(az, "plot_ppc_dist") else {"num_pp_samples": 5, "mean": False}
    )
    assert plot(idata, **few) is not None
    scaling = bps.studies.power_scaling(result).set_index("quantity")
    assert scaling.likelihood["logit_mean[alpha]"] > 2 * scaling.prior["logit_mean[alpha]"]
    theta = result.sample.theta[0, 0]
    expected = scipy_logpdf("beta", theta, clean_pairs.pairs.to_numpy()) / 2
    np.testing.assert_allclose(idata["log_likelihood"]["pair"][0, 0], expected)
    np.testing.assert_allclose(
        idata["log_prior"]["logit_mean"][0, 0], stats.norm(-3, 1.5).logpdf(theta[:2])
    )


@pytest.mark.stack
def test_m1_follows_from_the_arviz_groups(calibrated):
    groups = compat.datasets(calibrated.idata)
    mean = special.expit(groups["posterior"]["logit_mean"].values)
    size = np.exp(groups["posterior"]["log_concentration"].values)
    population = stats.beta((mean * size)[..., None], ((1 - mean) * size)[..., None])

    def distance(group):
        values = np.stack([groups[group][name].values for name in ("r2_outcome", "r2_alpha")], -2)
        pit = np.sort(population.cdf(values))
        terms = (2 * np.arange(1, 41) - 1) * np.log(pit * (1 - pit[..., ::-1]))
        return (-40 - terms.mean(axis=-1)).reshape(-1, 2)

    reference = distance("posterior_predictive").ravel()
    expected = [np.mean(reference >= side[:, None]) for side in distance("observed_data").T]
    assert list(calibrated.gates.query("gate == 'M1'").value) == pytest.approx(expected, abs=1e-6)


@pytest.mark.stack
@pytest.mark.parametrize("at", [3, 40, 130, 199])
@pytest.mark.slow
def test_an_interrupted_run_gives_no_result(tobacco, clean_pairs, at):
    calls = []

    def interrupt(**_):
        calls.append(1)
        if len(calls) == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bps.route_b(tobacco, clean_pairs, draws=100, sample={"tune": 25, "callback": interrupt})
    assert len(calls) == at


@pytest.mark.stack
def test_sampler_options_keep_the_draws(tobacco, clean_pairs):
    options = {"chains": 2, "tune": 30, "nuts": {"target_accept": 0.8}}
    result = bps.route_b(tobacco, clean_pairs, draws=100, sample=options)
    assert result.idata["posterior"]["rv_u"].shape == (2, 50)
    assert options["nuts"] == {"target_accept": 0.8}


def test_a_failed_computation_check_is_a_note():
    (note,) = sampling_notes({"r_hat": 1.2, "ess": 1000.0, "divergences": 0.0})
    assert note.code is Code.SAMPLING_FAILED
    assert note.values == {"check": "largest R-hat", "value": 1.2}


def test_loo_pit(calibrated):
    import arviz as az

    if az.__version__.startswith("0."):
        values = az.loo_pit(calibrated.idata, y="r2_outcome")
    else:
        values = az.loo_pit(calibrated.idata)["r2_outcome"]
    assert stats.kstest(np.asarray(values), "uniform").pvalue > 0.05


def test_analyze_puts_off_nuts_where_the_gates_on_the_data_fail(
    tobacco, clean_pairs, tmp_path, monkeypatch
):
    runs = []

    def instead_of_nuts(problem, draws, options):
        runs.append(draws)
        drawn = power_posterior.by_direct(problem, draws)
        return replace(drawn, groups={"sample_stats": dataset({"diverging": np.zeros((4, 25))})})

    monkeypatch.setattr(power_posterior, "by_pymc", instead_of_nuts)
    monkeypatch.setattr("bayes_panel_sens.sensitivity.route_b.by_pymc", instead_of_nuts)
    quick = {"audits": False, "backtest": False, "effect_posterior": False, "draws": 100}
    analysis = bps.analyze(tobacco, **quick)
    said, loaded = analysis.to_dict(), bps.load(analysis.save(tmp_path))
    bps.studies.power_scaling(analysis.route_b)
    bps.plots.m1(analysis.route_b)
    assert (runs, analysis.route_b.engine) == ([], "direct")

    for route in (analysis.route_b, analysis.route_b.with_link("max"), loaded.route_b):
        assert route.idata.sample_stats["diverging"].shape == (4, 25)
    assert (runs, analysis.to_dict()) == ([100, 100], said)

    for asking in ({"engine": "pymc"}, {"sample": {"tune": 9}}, {"benchmarks": clean_pairs}):
        assert bps.analyze(tobacco, **quick, **asking).route_b.engine == "pymc"
