"""Against an independent prototype's rates, which hold within 0.025."""

import numpy as np
import pytest
from scipy import stats

from bayes_panel_sens import simulation as sim


def near(values):
    return pytest.approx(values, abs=0.025)


@pytest.mark.slow
def test_dominance_surface():
    table = sim.run(sim.clean(), 2000, kappa=[1, 2.5, 5], delta=[1, 2, 2.5, 3, 4])
    assert list(table.query("kappa == 2.5").coverage) == near([1.000, 0.987, 0.958, 0.907, 0.772])
    assert table.coverage[0] == near(0.958)
    assert table.m1_gate[0] == near(0.999)
    assert table.coverage_mcse[0] == pytest.approx((0.05 * 0.95 / 2000) ** 0.5, rel=0.2)
    assert list(sim.smallest_kappa(table, 0.93).kappa) == [1, 2.5, 2.5, 5, 5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "options", "column", "expected"),
    [
        (sim.clean(40), {"kappa": 1}, "coverage", 0.954),
        (sim.clean(40), {}, "m1_gate", 0.999),
        (sim.clean(20), {"kappa": 1, "link": "quantile"}, "coverage", 0.990),
        (sim.clean(40), {"kappa": 1, "link": "quantile"}, "coverage", 0.991),
        (sim.selected_mixture(20), {}, "m1_gate", 1 - 0.996),
        (sim.selected_mixture(40), {}, "m1_gate", 0.0),
        (sim.coarse_alpha(multiplier=1), {}, "alpha_gate", 1.000),
        (sim.coarse_alpha(multiplier=0.3), {}, "alpha_gate", 0.917),
        (sim.coarse_alpha(multiplier=0.1), {}, "alpha_gate", 0.007),
        (sim.equicorrelated(0.25), {"kappa": 1, "p_eff": "nominal"}, "coverage", 0.905),
        (sim.equicorrelated(0.5), {"kappa": 1, "p_eff": "nominal"}, "coverage", 0.842),
        (sim.equicorrelated(0.75), {"kappa": 1, "p_eff": "nominal"}, "coverage", 0.746),
        (sim.equicorrelated(0.25), {"kappa": 1}, "coverage", 0.989),
        (sim.equicorrelated(0.5), {"kappa": 1}, "coverage", 0.996),
        (sim.equicorrelated(0.75), {"kappa": 1}, "coverage", 0.998),
    ],
)
def test_reference_rates(design, options, column, expected):
    assert sim.run(design, 2000, **options)[column][0] == near(expected)


def test_effective_counts_match_the_paper():
    designs = [
        sim.equicorrelated(0.5),
        sim.blocks(8, 5),
        sim.blocks(4, 10),
        sim.autoregressive(0.8),
        sim.autoregressive(0.9),
    ]
    assert [round(each.counts["mean_score"], 2) for each in designs] == [1.95, 10, 5.16, 5, 2.75]
    assert [round(each.counts["spectral"], 2) for each in designs] == [3.72, 12.31, 6.6, 9.28, 4.76]
    counts = [sim.equicorrelated(rho).counts["mean_score"] for rho in (0, 0.25, 0.75)]
    assert np.round(counts, 2).tolist() == [40, 3.72, 1.32]


def test_dirichlet_weights():
    shares = sim.weight_concentration([0.1, 1, 10]).support_share
    assert list(shares) == pytest.approx([0.019, 0.283, 0.836], abs=0.003)


def test_designs_that_must_be_demoted():
    assert sim.run(sim.seven_coarse(), 50).promotion[0] == 0
    assert sim.run(sim.selected_mixture(), 100).m1_gate[0] < 0.05
    table = sim.gate_ablation(sim.coarse_alpha(), 100)
    assert (table.promotion[1], table.promotion[3]) == (1, 0)
    assert table.coverage_if_promoted[0] < 0.7


def test_measurement_error_attenuates():
    exact, noisy = (sim.run(sim.measurement_error(r), 100, kappa=1).iloc[0] for r in (1, 0.5))
    assert (exact.median_alpha_attenuation, noisy.median_alpha_attenuation < 0.6) == (1, True)
    assert noisy.coverage < exact.coverage - 0.1


def test_own_population():
    design = sim.population(stats.uniform(0.01, 0.05), "beta(3, 90)", p=30, delta=1)
    assert sim.run(design, 100, family="logit_normal").coverage[0] > 0.97
    with pytest.raises(ValueError, match="outside"):
        sim.population(stats.norm(0, 1))
    with pytest.raises(ValueError, match="positive definite"):
        sim.equicorrelated(1.2)


@pytest.mark.slow
def test_whole_panels():
    table = sim.whole_panels(3, ["imputation"])
    assert (table.promotion[0], table.coverage[0]) == (1, 1)
    assert table.rmse[0] < table.margin[0]
