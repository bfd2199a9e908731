import numpy as np
import pytest
from helpers import ESTIMATORS, codes, fit, random_panel, warns

import bayes_panel_sens as bps
from bayes_panel_sens.inference.estimands import Estimand
from bayes_panel_sens.inference.resampling import Placebos
from bayes_panel_sens.notes import Code


@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_treated_unit_gets_placebos(name):
    panel = random_panel(starts=[5])
    result = fit(name, panel, se="auto")
    outcome, effects = panel.outcome[1:], []
    for donor in range(9):
        treatment = np.outer(np.arange(9) == donor, np.arange(8) >= 5)
        effects.append(fit(name, bps.Panel.from_arrays(outcome, treatment)).effect)
    assert result.inference.method == "placebo"
    np.testing.assert_allclose(result.inference.draws, effects)
    assert result.se == pytest.approx(np.std(effects, ddof=1))
    assert result.inference.p_right == (1 + sum(e >= result.effect for e in effects)) / 10


def test_one_treated_cluster_gets_cluster_placebos():
    result = bps.twfe(random_panel(controls=20, starts=[5, 5], cluster="state"))
    assert (result.inference.method, len(result.inference.draws)) == ("placebo", 10)
    assert bps.audits.placebos(result).treated[0] == "u002, u003"


@pytest.mark.parametrize("se", ["placebo", "bootstrap"])
def test_draws_are_seeded(se):
    panel = random_panel(controls=20)
    first, again, other = (bps.sdid(panel, se=se, replications=20, seed=s) for s in (1, 1, 2))
    assert len(first.inference.draws) == 20
    assert first.se == again.se != other.se


def test_jackknife_leaves_out_clusters():
    panel = random_panel(controls=10, starts=[4] * 6, cluster="state")
    effects = [
        fit("imputation", panel.drop_units(panel.units[panel.clusters == k])).effect
        for k in range(8)
    ]
    assert bps.imputation(panel, se="jackknife").se == pytest.approx(np.std(effects) * 7**0.5)


@pytest.mark.parametrize("name", ESTIMATORS[:3])
def test_resampling_agrees_with_the_formula(name):
    panel = random_panel(controls=120, starts=[4] * 50 + [6] * 50, cluster="state", weights="w")
    formula = fit(name, panel, se="auto")
    assert formula.inference.method == "analytic"
    for se in ("jackknife", "bootstrap"):
        assert fit(name, panel, se=se).se == pytest.approx(formula.se, rel=0.15)


def test_no_feasible_method_says_why():
    panel = random_panel(controls=2, starts=[5])
    with warns(Code.NO_SE) as notes:
        result = bps.sdid(panel)
    assert notes[0].values == {"tried": (), "treated": 1, "never_treated": 2}
    rv = bps.robustness(result)
    assert (result.se, rv.significance) == (None, None)
    assert rv.nullification > 0


def test_explicit_methods_are_refused_or_warned_of(california):
    for se, message in (("jackknife", "one treated unit"), ("analytic", "no such formula")):
        with pytest.raises(bps.PanelError, match=message):
            bps.sdid(california, se=se)
    with pytest.raises(bps.PanelError, match="more never-treated than treated"):
        bps.sdid(random_panel(controls=3), se="placebo")
    with warns(Code.SE_UNDERSTATED) as notes:
        bps.twfe(california, se="analytic")
    assert {"cause": "few_clusters", "effective_clusters": 1, "method": "analytic"} in [
        note.values for note in notes
    ]


def on_noise(name, adoption, missing=None, event_time=None, **options):
    """Default methods, and their standard errors over the exact one, for unit-variance noise."""
    treatment, ratios, methods = np.arange(10) >= np.array(adoption)[:, None], [], set()
    for seed in range(12):
        outcome = np.random.default_rng(seed).normal(size=treatment.shape)
        if missing is not None:
            outcome[missing] = np.nan
        result = getattr(bps, name)(
            bps.Panel.from_arrays(outcome, treatment, **options), replications=40
        )
        if event_time is not None:
            result = bps.aggregate(result, "event_time")[event_time]
        exact = np.sqrt(np.nansum(result.riesz**2)) / result.panel.n_observed
        ratios.append((result.se or np.nan) / exact)
        methods.add(result.inference.method)
    return methods, np.sqrt(np.mean(np.square(ratios)))


@pytest.mark.parametrize("name", ["imputation", "group_time"])
@pytest.mark.parametrize(
    ("adoption", "options"),
    [
        ([5] * 25 + [10] * 60, {"weights": [50] + [1] * 84}),
        ([5] * 25 + [10] * 60, {"missing": np.s_[1:25, 9], "event_time": 4}),
        ([5] + [10] * 30, {"missing": np.s_[0, [0, 1, 2, 6, 7, 8, 9]]}),
        ([5] + [10] * 200, {"cluster": [-1, *np.arange(200) // 10]}),
    ],
    ids=["one heavy unit", "one unit left", "treated unit with gaps", "small treated cluster"],
)
@pytest.mark.slow
def test_uneven_designs_get_an_honest_default(name, adoption, options):
    methods, ratio = on_noise(name, adoption, **options)
    assert methods == {"placebo"}
    assert 0.85 < ratio < 1.25


def test_one_comparison_unit_gets_no_default():
    assert on_noise("group_time", [3] * 10 + [5] * 10 + [7] * 10 + [10])[0] == {"none"}
    assert bps.imputation(bps.datasets.castle(weighted=True)).inference.method == "jackknife"


def test_synthetic_control_takes_the_jackknife_last_and_says_why():
    few, many = (
        bps.synthetic_control(random_panel(controls=count, starts=[5] * 14), replications=20)
        for count in (12, 15)
    )
    assert (few.inference.method, many.inference.method) == ("jackknife", "bootstrap")
    assert codes(few.inference.notes) == [Code.SE_OVERSTATED]


def coverage(name, controls, starts, replications):
    """Parallel trends, serially correlated noise and a constant effect of 1."""
    treatment = np.arange(8) >= np.array([*starts, *[99] * controls])[:, None]
    covered, methods = [], set()
    for seed in range(replications):
        rng = np.random.default_rng([seed, controls])
        noise = rng.normal(size=treatment.shape)
        outcome = noise + 0.4 * np.roll(noise, 1, axis=1) + treatment + rng.normal(size=8)
        panel = bps.Panel.from_arrays(outcome + rng.normal(size=(len(outcome), 1)), treatment)
        options = {"penalty": 6.0} if name == "matrix_completion" else {}
        result = getattr(bps, name)(panel, seed=seed, replications=100, **options)
        low, high = result.interval()
        covered.append(low <= 1 <= high)
        methods.add(result.inference.method)
    return np.mean(covered), methods


@pytest.mark.parametrize("name", ESTIMATORS[:3])
@pytest.mark.slow
def test_clustered_intervals_cover(name):
    share, methods = coverage(name, 60, [4] * 25 + [6] * 25, 500)
    print(name, "analytic", share)
    assert methods == {"analytic"}
    assert 0.92 <= share <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    ("controls", "starts", "method"),
    [
        (40, [5], "placebo"),
        (40, [4] * 3 + [6] * 3, "placebo"),
        (20, [4] * 8 + [6] * 7, "jackknife"),
    ],
)
def test_resampled_intervals_cover(name, controls, starts, method):
    share, methods = coverage(name, controls, starts, 400)
    if (name, method) == ("synthetic_control", "jackknife"):
        method = "bootstrap"  # a jackknife would cover 99% here
    print(name, method, len(starts), share)
    assert methods - {"scaled_placebo"} == {method}  # chance can make the treated look noisy
    assert 0.92 <= share <= 0.98


@pytest.mark.slow
def test_bootstrap_intervals_cover():
    share, methods = coverage("sdid", 300, [5] * 220, 400)
    print("sdid bootstrap", share)
    assert methods == {"bootstrap"}
    assert 0.92 <= share <= 0.98


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "starts", "options"),
    [
        ("sdid", [5] * 4, {}),
        ("sdid", [2] * 30, {}),
        ("matrix_completion", [3, 3, 5, 7], {"penalty": 0.05}),
        ("matrix_completion", [3, 3, 5, 7], {"penalty": 8.0}),
        ("matrix_completion", [6], {"penalty": 1e4}),
    ],
)
def test_placebos_solved_together_equal_plain_refits(name, starts, options, seed):
    panel = random_panel(seed, controls=(20, 40, 120)[seed] + len(starts), starts=starts)
    result = fit(name, panel, **options)
    scheme = Placebos(panel, 8, seed)
    estimands = [Estimand(), Estimand(event_time=1)]
    together = result.solution.placebo_effects(scheme, estimands)
    for draw in range(8):
        refit = fit(name, scheme.panel(draw), **options).solution
        np.testing.assert_allclose(together[draw], [refit.effect(t) for t in estimands], atol=1e-7)
