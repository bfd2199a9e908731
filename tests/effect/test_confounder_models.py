"""The PyMC model with confounders, against the direct engine; and the scripts that spell it out."""

import runpy
from importlib import import_module

import numpy as np
import pytest
from helpers import ROOT, adopting
from scipy import stats

import bayes_panel_sens as bps
from bayes_panel_sens import confounders as c
from bayes_panel_sens._bayes import compat

pytestmark = pytest.mark.stack

TABLES = {"size": stats.halfcauchy(0, 1), "effect": stats.triang(0.5, -60, 100)}


def every_kind(calibrated):
    table = c.prior(stats.triang(0.1, 0, 0.1), 0.02)
    return [c.pooled(), c.like("retprice"), table, c.prior("beta(1, 50)"), c.shock(-2), calibrated]


def no_past():
    treatment = adopting(20, 2, [1] * 8)
    outcome = np.random.default_rng(0).normal(size=treatment.shape) + treatment
    return bps.twfe(bps.Panel.from_arrays(outcome, treatment))


@pytest.fixture(params=["pooled", "every kind", "tables", "no past"])
def post(request, tobacco, calibrated):
    fit, options = {
        "pooled": (tobacco, {"confounder": c.pooled()}),
        "every kind": (tobacco, {"confounder": every_kind(calibrated)}),
        "tables": (
            tobacco,
            {"confounder": c.pooled(), "priors": TABLES, "kappa": stats.halfcauchy()},
        ),
        "no past": (no_past(), {"confounder": [c.pooled(), c.shock("normal(0, 1)")]}),
    }[request.param]
    return bps.effect_posterior(fit, draws=100, **options)


def test_the_model_gives_the_direct_engines_draws_and_likelihood(post):
    pm, _ = compat.import_pymc()
    model, groups = post.model, compat.datasets(post.idata)
    draw = groups["posterior"].isel(chain=1, draw=7)
    assert {each.name for each in model.unobserved_RVs} == set(draw.data_vars)
    assert {each.name for each in model.free_RVs} <= set(groups["prior"].data_vars)
    assert {each.name for each in model.observed_RVs} == set(groups.get("observed_data", ()))

    expected = {each: draw[each.name] for each in model.deterministics}
    for each in model.observed_RVs:
        logp = pm.logp(each, groups["observed_data"][each.name].to_numpy())
        expected[logp] = groups["log_likelihood"][each.name].isel(chain=1, draw=7)
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    compute = import_module("pytensor").function(model.free_RVs, list(expected), **options)
    found = compute(*(draw[each.name].to_numpy() for each in model.free_RVs))
    for value, right in zip(found, expected.values(), strict=True):
        np.testing.assert_allclose(value, right, rtol=1e-6, atol=1e-9)


def test_power_scaling_covers_the_confounders_priors(analysis):
    table = bps.studies.power_scaling(analysis.full_posterior).set_index("quantity")
    assert {"effect", "bound", "logit_mean[alpha]"} <= set(table.index)
    assert table.loc["logit_mean[alpha]", ["prior", "likelihood"]].min() > 0.03
    with pytest.raises(bps.PanelError, match="studies.confounder"):
        bps.studies.power_scaling(bps.effect_posterior(no_past(), confounder=c.shock(1)))


def assert_same_distribution(draws, exact, tolerance=0.04):
    assert stats.ks_2samp(np.ravel(draws), np.ravel(exact)).statistic < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("priors", [None, {"effect": "normal(0, 10)"}], ids=["flat", "prior"])
def test_nuts_agrees_with_the_direct_engine(tobacco, priors):
    options = {"confounder": c.pooled(), "priors": priors}
    sampled = bps.effect_posterior(tobacco, engine="pymc", **options)
    exact = bps.effect_posterior(tobacco, draws=20_000, **options)
    assert sampled.interval == pytest.approx(exact.interval, abs=0.3)
    for name in ("effect", "effect_by_time", "size", "bound", "confounder_bias", "logit_mean"):
        assert_same_distribution(*(each.idata["posterior"][name] for each in (sampled, exact)))
    assert exact.with_draws(sampled.idata).engine == "user"
    options["confounder"] = c.pooled(3)
    with pytest.raises(ValueError, match="another confounder"):
        bps.effect_posterior(tobacco, **options).with_draws(sampled.idata)


def script(name):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"), run_name="__main__")


@pytest.mark.slow
def test_the_script_for_route_a():
    names = script("route_a")
    exact = bps.route_a(names["rv"], ("beta(1, 20)", "beta(1, 20)")).prob_robust
    assert np.mean(names["bounds"] < abs(names["rv"].effect)) == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["beta", "logit_normal", "gaussian_copula"])
def test_the_scripts_for_route_b(family):
    names = script(f"route_b_{family}")
    exact = bps.route_b(
        names["rv"], names["benchmarks"], family=family, engine="direct", draws=20_000
    )
    assert_same_distribution(names["bounds"], exact.draws.bound)
    for name in exact.family.priors:
        for side in ("outcome", "alpha"):
            both = (
                each["posterior"][name].sel(side=side) for each in (names["idata"], exact.idata)
            )
            assert_same_distribution(*both, tolerance=0.05)


@pytest.mark.slow
def test_the_script_for_the_full_posterior():
    names = script("full_posterior")
    exact = bps.effect_posterior(names["fit"], confounder=c.pooled(), draws=20_000)
    for name in ("effect", "bound", "size"):
        assert_same_distribution(
            *(each["posterior"][name] for each in (names["idata"], exact.idata))
        )
