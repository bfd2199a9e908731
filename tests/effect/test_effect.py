"""The effect's posterior: its numbers, both engines, and the Bayesian workflow around it."""

import html
import pickle
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from helpers import ROOT, fit, random_panel
from scipy import special, stats

import bayes_panel_sens as bps
from bayes_panel_sens._bayes import compat
from bayes_panel_sens.effect.estimand import NO_PRE_PERIODS
from bayes_panel_sens.effect.model import horizon_inflation

pm, pt = compat.import_pymc()
NAMES = {"effect", "bias", "size", "persistence", "kappa", "effect_by_time"}


@pytest.fixture(scope="module")
def post(tobacco):
    return bps.effect_posterior(tobacco)


@pytest.fixture(scope="module")
def staggered(wages):
    return bps.effect_posterior(bps.group_time(wages))


@pytest.mark.stack
@pytest.mark.parametrize("kappa", ["log_normal(0, 0.5)", 0, 3, stats.weibull_min(2)])
@pytest.mark.slow
def test_the_numbers_are_those_of_the_draws(wages, kappa):
    post = bps.effect_posterior(bps.group_time(wages), kappa=kappa, draws=40_000, level=0.8)
    posterior, table = post.idata["posterior"], post.by_event_time
    effect, by_time = posterior["effect"].to_numpy(), posterior["effect_by_time"].to_numpy()
    shares = [np.mean(effect < each) for each in (post.median, *post.interval, 0)]
    assert shares == pytest.approx([0.5, 0.1, 0.9, 1 - post.prob_positive], abs=0.008)
    between = np.mean(abs(effect + 0.035) < 0.015)
    assert post.prob_between(-0.05, -0.02) == pytest.approx(between, abs=0.008)
    for column, share in (("median", 0.5), ("low", 0.1), ("high", 0.9)):
        below = np.mean(by_time < table[column].to_numpy(), axis=(0, 1))
        np.testing.assert_allclose(below, share, atol=0.008)
    counts = np.bincount((np.arange(5) - wages.adoption[:, None])[wages.treated])
    np.testing.assert_allclose(by_time @ counts / counts.sum(), effect, atol=1e-7)
    np.testing.assert_allclose(posterior["bias"], post.estimate - effect)


def test_the_interval_reaches_zero_at_the_breakdown(post, staggered):
    assert staggered.with_model(kappa=staggered.breakdown).interval[1] == pytest.approx(0, abs=1e-9)
    strict = replace(post, level=0.999)
    assert strict.breakdown == 0 < strict.with_model(kappa=0).interval[1]
    assert post.prob_between(-np.inf, np.inf) == pytest.approx(1)
    assert post.prob_between(0, np.inf) == post.prob_positive


@pytest.mark.stack
def test_a_total_and_a_percent_only_where_they_mean_something(post, california):
    table, observed = post.summary(), california.outcome[california.treated].mean()
    assert table["median"]["total"] == pytest.approx(12 * post.median)
    ratio = observed / (observed - post.interval[0])
    assert table["low"]["percent"] == pytest.approx(100 * (ratio - 1))
    for name, rows in (("logins", 3), ("lemp", 1), ("Sales (log)", 1), ("l_homicide", 1)):
        named = fit("imputation", replace(california, outcome_name=name))
        assert len(bps.effect_posterior(named).summary()) == rows
    signed = random_panel(weights="w")
    dosed = bps.Panel.from_arrays(california.outcome, 2 * california.treatment)
    for fitted in (fit("imputation", signed), fit("twfe", dosed)):
        assert list(bps.effect_posterior(fitted).summary().index) == ["effect"]
    without = bps.effect_posterior(fit("twfe", dosed))
    assert without.by_event_time is None
    assert "effect_by_time" not in {*without.idata["posterior"], *without.model.named_vars}
    with pytest.raises(bps.PanelError, match="binary and stays on"):
        bps.plots.effect_by_time(without)


def test_a_steep_pretrend_is_covered_and_the_grid_follows_a_vast_one():
    def trending(slope, start):
        panel = random_panel(controls=20, starts=[start] * 5, periods=9, effect=0)
        trend = slope * np.outer(panel.ever_treated, np.arange(9))
        return bps.effect_posterior(fit("imputation", panel.with_outcome(panel.outcome + trend)))

    for steep in (trending(100, 6), trending(1e6, 6)):
        assert steep.interval[0] < 0 < steep.interval[1] < 3 * steep.estimate
    vast = trending(1e6, 4)  # too few periods for the trend to pass as the units' own noise
    assert vast.draw_arrays["size"].min() > vast.priors["size"].ppf(1 - 1e-9)
    assert np.ptp(vast.interval) > vast.estimate


def test_horizon_inflation_reaches_two_as_far_ahead_as_the_data_go_back():
    found = horizon_inflation(np.array([1, 3, 9, 50]), n_pre=9)
    assert found == pytest.approx([1.2, 1.5, 2, 2])


def simulated(post, rng):
    """A result whose data come from the model's priors, and its true effect."""
    statistics = post.evidence
    total, sd = statistics.loadings[0, 0], statistics.innovations["sd"].to_numpy()
    step = 1 + np.arange(len(total))
    inflated = total * (1 + np.minimum(2 * step / (step + len(sd) + 1), 1))
    size, persistence = rng.lognormal(-0.5, 1.25), rng.uniform(0, 0.95)
    scale = size * statistics.noise / np.abs(inflated).sum()
    path = scale * rng.normal(size=len(sd) + len(total))
    for t in range(1, len(path)):
        path[t] = persistence * path[t - 1] + np.sqrt(1 - persistence**2) * path[t]
    gaps = path[: len(sd)] + sd * rng.normal(size=len(sd))
    kernel = scale**2 * persistence ** np.abs(np.subtract.outer(*[np.arange(len(path))] * 2))
    seen = slice(len(sd))
    expected = kernel[len(sd) :, seen] @ np.linalg.solve(kernel[seen, seen] + np.diag(sd**2), gaps)
    unpredicted = inflated @ (path[len(sd) :] - expected) + total @ expected * rng.normal()
    error = total @ expected + rng.lognormal(0, 0.5) * unpredicted
    truth = statistics.centre[0] - error - np.sqrt(statistics.covariance[0, 0]) * rng.normal()
    innovations = statistics.innovations.assign(z=gaps / sd)
    changed = replace(post, evidence=replace(statistics, innovations=innovations), draw_count=200)
    return changed, {"effect": truth, "size": size, "persistence": persistence}


@pytest.mark.slow
def test_simulation_based_calibration(post):
    """Truths from an AR(1) have uniform ranks, and the contrasts unrelated, uniform PITs."""
    rng, ranks, pits = np.random.default_rng(0), [], []
    for _ in range(400):
        result, truth = simulated(post, rng)
        draws = result.draw_arrays | {"effect": result.draw_arrays["effects"][..., 0]}
        ranks.append([np.mean(draws[name] < value) for name, value in truth.items()])
        signal = result._selection.signal(draws["size"].ravel(), draws["persistence"].ravel())
        pits.append(special.ndtr(result._selection.observed / np.sqrt(1 + signal)).mean(axis=0))
    for each in np.transpose(ranks):
        assert stats.kstest(each, "uniform").pvalue > 0.01
    assert 0.92 < np.mean(np.abs(np.array(ranks)[:, 0] - 0.5) < 0.475) < 0.98
    assert np.mean([stats.kstest(each, "uniform").pvalue < 0.05 for each in pits]) < 0.07
    assert np.abs(np.corrcoef(np.transpose(pits)) - np.eye(18)).max() < 0.2


@pytest.mark.stack
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_every_group(post, tmp_path):
    import arviz as az

    groups = compat.datasets(post.idata)
    assert set(groups) == {
        *("posterior", "posterior_predictive", "log_likelihood", "log_prior"),
        *("prior", "prior_predictive", "observed_data", "constant_data"),
    }
    assert NAMES <= set(groups["posterior"]) <= set(post.model.named_vars)
    assert set(groups["prior"]) == set(groups["posterior"]) - {"effect", "bias", "effect_by_time"}
    for attributes in (post.idata.attrs, groups["posterior"].attrs):
        assert attributes["inference_library_version"] == bps.__version__
        assert (attributes["kappa"], attributes["engine"]) == ("LogNormal(0, 0.5)", "direct")
    post.idata.to_netcdf(tmp_path / "effect.nc", engine="h5netcdf")

    # Leaving a contrast out exactly: the posterior mean of its inverse density, on the grid.
    grid = post._grid
    inverse_density = np.exp(-post._selection.log_likelihood(grid.size, grid.persistence))
    loo = az.loo(post.idata, pointwise=True)
    found = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    np.testing.assert_allclose(found, -np.log(grid.weights @ inverse_density), atol=0.01)


@pytest.mark.stack
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_results_go_into_one_forest(post, california):
    import arviz as az

    results = [post, post.with_model(kappa=2), bps.effect_posterior(fit("twfe", california))]
    named = dict(zip(["SDID", "kappa 2", "TWFE"], [each.idata for each in results], strict=True))
    if az.__version__.startswith("0."):
        (ax,) = az.plot_forest([*named.values()], model_names=[*named], var_names="effect")
        labels = " ".join(each.get_text() for each in ax.get_legend().get_texts())
    else:
        labels = str(az.plot_forest(named, var_names=["effect"]).data["model"].to_numpy())
    assert all(name in labels for name in named)


@pytest.mark.stack
@pytest.mark.parametrize("kappa", [None, 2])
def test_the_pymc_model_computes_the_same_draws(staggered, kappa):
    result = staggered.with_model(kappa=kappa)
    model, groups = result.model, compat.datasets(result.idata)
    terms = [pm.logp(model[name], model[name]) for name in groups["log_prior"]]
    outputs = [model["effect"], model["bias"], model["effect_by_time"], *terms]
    outputs.append(pm.logp(model["surprise"], groups["observed_data"]["surprise"].to_numpy()))
    function = import_module("pytensor").function(model.free_RVs, outputs, mode="FAST_COMPILE")
    drawn = {name: each for name, each in groups.items() if "draw" in each}
    for draw in range(5):
        at = {name: each.isel(chain=0, draw=draw) for name, each in drawn.items()}
        found = function(*(at["posterior"][each.name].to_numpy() for each in model.free_RVs))
        expected = [at["posterior"][name] for name in ("effect", "bias", "effect_by_time")]
        expected += [*at["log_prior"].values(), at["log_likelihood"]["surprise"]]
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-6)


@pytest.mark.stack
@pytest.mark.slow
def test_nuts_agrees_with_the_direct_engine(wages, staggered, tmp_path):
    analysis = bps.analyze(
        wages, "group_time", audits=False, engine="direct", effect_posterior={"engine": "pymc"}
    )
    sampled = analysis.effect_posterior
    assert (sampled.engine, sampled.notes) == ("pymc", staggered.notes)
    found, expected = ([each.median, *each.interval] for each in (sampled, staggered))
    assert found == pytest.approx(expected, abs=0.02 * np.ptp(staggered.interval))
    for name in ("effect", "size", "persistence", "kappa"):
        both = [each.idata["posterior"][name].to_numpy().ravel() for each in (sampled, staggered)]
        assert stats.ks_2samp(*both).statistic < 0.05
    loaded = bps.load(analysis.save(tmp_path)).effect_posterior
    assert loaded.interval == sampled.interval
    assert loaded.idata["sample_stats"]["diverging"].sum() == 0


def sampled(model):
    options = {"chains": 2, "cores": 1, "nuts_sampler": "pymc", "progressbar": False}
    return pm.sample(1000, tune=500, model=model, random_seed=0, **options)


@pytest.mark.stack
@pytest.mark.slow
def test_own_draws_are_taken_back_and_checked(post):
    idata = sampled(post.model)
    own = post.with_draws(idata)
    assert own.engine == "user"
    assert own.interval == pytest.approx(post.interval, abs=1)
    np.testing.assert_array_equal(own.idata["posterior"]["effect"], idata["posterior"]["effect"])
    with pytest.raises(ValueError, match="do not follow"):
        post.with_model({"size": "log_normal(2, 0.1)"}, kappa=5).with_draws(idata)


@pytest.mark.stack
@pytest.mark.slow
def test_inside_the_users_model(post, staggered):
    with pm.Model() as model:
        price = pm.Normal("price", 2, 0.01)
        pm.Deterministic("revenue", price * post.add_to_model("tobacco"))
    staggered.add_to_model("wages", model)
    posterior = sampled(model)["posterior"]
    assert float(posterior["revenue"].median()) == pytest.approx(2 * post.median, abs=2)
    assert float(posterior["wages::effect"].median()) == pytest.approx(staggered.median, abs=0.003)
    assert posterior["wages::effect_by_time"].dims[-1] == "wages_event_time"


@pytest.mark.stack
def test_placing_the_model_is_deliberate(tobacco):
    post = bps.effect_posterior(tobacco)
    with pm.Model() as model:
        assert "effect" in post.model.named_vars
        assert not model.named_vars
        assert post.add_to_model("law") is model["law::effect"]
        assert {f"law::{name}" for name in NAMES} <= set(model.named_vars)
        with pytest.raises(ValueError, match="already has"):
            post.add_to_model("law")
    with pytest.raises(TypeError, match="model="):
        post.add_to_model("law")


@pytest.mark.stack
def test_prior_studies(post):
    priors = [{"size": "log_normal(-3, 0.1)"}, {"size": stats.halfnorm(scale=10)}]
    table = bps.studies.effect_posterior(post, priors, kappas=[0, 1, "exponential(0.2)"])
    widths = (table.high - table.low).to_numpy().reshape(2, 3)
    assert (np.diff(widths) > 0).all()
    assert widths[1, 2] > 2 * widths[0, 2]
    assert table.size_prior[5] == "HalfNormal(10)"
    assert bps.studies.effect_posterior(post).loc[0, "median"] == post.median
    scaled = bps.studies.power_scaling(post).set_index("quantity")
    assert 0 < scaled.prior["effect"] < scaled.prior["size"]


def test_a_prior_of_unknown_form_gives_what_its_named_twin_does(post):
    twins = [
        {"size": "exponential(0.5)", "persistence": "uniform(0, 1)"},
        {"size": stats.weibull_min(1, scale=2), "persistence": stats.powerlaw(1)},
    ]
    named, tabled = (post.with_model(each) for each in twins)
    assert tabled.interval == pytest.approx(named.interval, abs=3e-4 * np.ptp(named.interval))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kappa": -1}, "zero or more"),
        ({"kappa": True}, "zero or more"),
        ({"kappa": "nan"}, "zero or more"),
        ({"kappa": "normal(1, 1)"}, "below 0"),
        ({"priors": {"sise": "gamma(1, 1)"}}, "size"),
        ({"priors": {"kappa": 1}}, "as kappa="),
        ({"priors": {"persistence": "gamma(1, 1)"}}, "no persistence lies"),
        ({"priors": "gamma(1, 1)"}, "must be a mapping"),
        ({"sample": {"chains": 2}}, "needs engine"),
    ],
)
def test_bad_options_are_refused_before_any_work(tobacco, options, message):
    with pytest.raises(ValueError, match=message):
        bps.effect_posterior(tobacco, **options)
    with pytest.raises(ValueError, match=message):
        bps.analyze(None, effect_posterior=options)


def test_the_analysis_carries_it_or_the_reason(analysis, post):
    assert analysis.effect_posterior.interval == post.interval
    row = analysis.to_dict()["effect_posterior"]
    assert (row["interval"], len(row["by_event_time"])) == ([*post.interval], 12)
    assert "{:.1f} to {:.1f}".format(*post.interval) in analysis.describe()
    short = bps.analyze(random_panel(starts=(1, 1, 1)), "twfe", engine="direct", audits=False)
    assert short.effect_posterior is short.to_dict()["effect_posterior"] is None
    assert short.skipped["effect_posterior"] in short.describe()
    assert short.skipped["effect_posterior"] == NO_PRE_PERIODS
    assert NO_PRE_PERIODS in html.unescape(short.to_html())


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_coverage_and_width_on_awkward_designs(part, monkeypatch):
    """The benchmark's designs. Of 160 intervals that cover 95%, over 13 miss once in 30 times."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from effect_designs import DESIGNS, UNEQUAL, measured

    found = {name: measured(name, 160) for name in [*DESIGNS, *UNEQUAL][part::4]}
    assert {name: each for name, each in found.items() if each[0] < 0.918 or each[1] > 1.9} == {}
    assert np.mean([coverage for coverage, *_ in found.values()]) > 0.97


def test_the_sentence_states_its_assumption(post):
    for kappa, words in (
        (None, "before it, the"),
        (0, "predict all selection"),
        (3, "selection multiplier (kappa) of 3,"),
    ):
        assert words in post.with_model(kappa=kappa).describe().splitlines()[0]


@pytest.mark.stack
def test_draws_under_other_priors_are_refused(post):
    assert post.with_draws(post.idata).median == pytest.approx(post.median, abs=0.05)
    for other, name in (({"kappa": 1}, "kappa"), ({"priors": {"size": "gamma(1, 50)"}}, "size")):
        with pytest.raises(ValueError, match=f"{name} do not follow"):
            post.with_draws(post.with_model(**other).idata)


def test_a_result_pickles_after_its_model_is_built(post):
    assert "effect" in post.model.named_vars
    assert pickle.loads(pickle.dumps(post)).interval == post.interval
