"""Formulas, benchmarks and audits."""

import numpy as np
import pytest
from helpers import COLUMNS, dummies, fit, partial_r2, random_frame, random_panel, residual, warns

import bayes_panel_sens as bps
from bayes_panel_sens import formulas
from bayes_panel_sens.notes import Code


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
@pytest.mark.parametrize("effect", [-30.0, 1e-9, 4.0, 300.0])
def test_values_are_where_zero_enters(effect, level):
    rv = bps.Robustness(effect, scale=20.0, se=abs(effect) / 5, level=level)
    assert rv.bound(rv.nullification) == pytest.approx(abs(effect))
    assert min(map(abs, rv.identified_set(rv.significance, sampling=True))) < 1e-9 * abs(effect)
    assert rv.adjusted_estimate(min(1, 2 * rv.nullification)) == 0
    assert 0 < rv.adjusted_estimate(rv.nullification / 2) / effect < 1
    assert rv.c / rv.k == pytest.approx(
        {0.8: 1.2816, 0.95: 1.96, 0.99: 2.5758}[level] / 5, rel=1e-4
    )


def test_formulas_on_arrays_and_bad_numbers():
    outcome, alpha = np.random.default_rng(0).random((2, 50))
    np.testing.assert_allclose(
        formulas.bound(3, formulas.equal_strength(outcome, alpha)),
        formulas.bound(3, outcome, alpha),
    )
    assert formulas.odds_multiplier(0.2, 4) == pytest.approx(0.5)
    assert (formulas.bound(1, 0.5, 1), formulas.bound(1, 0, 1)) == (np.inf, 0)
    for call, message in (
        (lambda: formulas.bound(1, 5), "r2_outcome must be a share"),
        (lambda: formulas.nullification(1, 0), "scale must be positive"),
        (lambda: formulas.nullification(np.nan, 1), "effect must be a finite"),
        (lambda: formulas.significance(1, None, 1), "se must be"),
        (lambda: formulas.significance(1, 1, 1, level=95), "between 0 and 1"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def with_covariates(frame, names):
    return bps.Panel.from_frame(frame, **COLUMNS, cohort="g", covariates=names)


def naive_pair(result, block, others, alpha=None):
    panel, cells = result.panel, result.panel.observed
    given = np.column_stack([dummies(panel), *(each[cells] for each in others)])
    block = np.column_stack([each[cells] for each in block])
    alpha = (result.riesz if alpha is None else alpha).to_numpy()[cells]
    outcome = partial_r2(panel.outcome[cells], block, given, panel.treated[cells])
    # The shortest change to alpha that balances the block, and moves nothing else.
    alpha, kept = residual(alpha, given), np.column_stack([given, panel.treated[cells]])
    wanted = np.append(-alpha @ block, np.zeros(kept.shape[1]))
    change = np.linalg.lstsq(np.column_stack([block, kept]).T, wanted, rcond=1e-10)[0]
    odds = change @ change / (alpha @ alpha)
    return pytest.approx([outcome, odds / (1 + odds)])


def test_groups_profiles_and_time_invariant_covariates():
    frame = random_frame(missing=0.05).assign(v=lambda f: np.sin(f.x * f.z))
    result = fit("imputation", with_covariates(frame, ["x", "z", "v", "w"]))
    x, z, v, w = (np.nan_to_num(each) for each in result.panel.covariates.values())
    trend, table = w * np.arange(8), bps.benchmark(result, groups={"both": ["x", "z"]}).table
    assert list(table.loc["both"][:2]) == naive_pair(result, [x, z], [v, trend])
    assert list(table.loc["w"][:2]) == naive_pair(result, [trend], [x, z, v])
    assert table.kind["w"] == "covariate x trend"
    shape = np.arange(8) ** 2
    table = bps.benchmark(result, ["w", "x"], profiles={"w": shape, "x": "post"}).table
    assert list(table.loc["w"][:2]) == naive_pair(result, [w * shape], [x * (np.arange(8) >= 4)])
    block = fit("sdid", with_covariates(random_frame(starts=[4]), ["w"]))
    assert bps.benchmark(block).table.kind["w"] == "covariate x post"


@pytest.mark.parametrize("representer", ["fitted", "refit"])
def test_adjusted_covariate_uses_the_fit_without_it(representer):
    panel = random_panel()
    result, shorter = fit("sdid", panel, adjust=["x", "z"]), fit("sdid", panel, adjust=["z"])
    alpha = shorter.riesz if representer == "fitted" else shorter.refit_riesz
    expected = naive_pair(result, [panel.covariates["x"]], [panel.covariates["z"]], alpha)
    for names in (None, ["x"]):
        assert (
            list(bps.benchmark(result, names, representer=representer).pairs.loc["x"]) == expected
        )


def test_gaps(tobacco):
    table = bps.benchmark(tobacco).table
    assert table.observed["beer"] == pytest.approx(546 / 1209)
    assert list(table.counted) == [True, False, True, True]
    values = tobacco.panel.covariates["beer"]
    known, filled = ~np.isnan(values), np.zeros(values.shape)
    filled[known] = residual(values[known], dummies(tobacco.panel)[known.ravel()])
    assert list(bps.benchmark(tobacco, "beer").table.iloc[0, :2]) == naive_pair(
        tobacco, [filled], []
    )


def test_effective_counts_ignore_sign_and_unit():
    frame = random_frame().assign(v=lambda f: f.x + 0.3 * f.z + 0.2 * np.sin(f.y))
    result = fit("twfe", with_covariates(frame, ["x", "z", "v"]))
    columns = [
        residual(each.ravel(), dummies(result.panel)) for each in result.panel.covariates.values()
    ]
    squared, marks = np.corrcoef(columns) ** 2, bps.benchmark(result)
    assert marks.p_eff == pytest.approx(9 / squared.sum())
    assert marks.p_eff_spectral == pytest.approx(9 / np.trace(squared @ squared))
    changed = fit("twfe", with_covariates(frame.assign(v=-1e6 * frame.v), ["x", "z", "v"]))
    assert bps.benchmark(changed).p_eff == pytest.approx(marks.p_eff)
    assert marks.drop("v").p_eff == pytest.approx(4 / squared[:2, :2].sum())


def test_useless_covariates_are_shown_and_not_counted():
    frame = random_frame().assign(copy=lambda f: 2 * f.x, year=lambda f: f.time**2, empty=np.nan)
    result = fit("twfe", with_covariates(frame, ["x", "copy", "year", "empty"]))
    table = bps.benchmark(result).table
    assert list(table.counted) == [True, False, False, False]
    assert [note.split()[0] for note in table.note[1:]] == ["collinear", "absorbed", "observed"]
    assert table.r2_outcome["x"] == pytest.approx(bps.benchmark(result, "x").table.r2_outcome["x"])


def test_latent_factors_are_a_yardstick_only():
    result = fit(
        "imputation", with_covariates(random_frame(controls=40, periods=20, starts=[15]), [])
    )
    marks = bps.benchmark(result)
    assert (marks.table.r2_outcome > 0.2).all()  # the panel has two real factors
    assert (len(marks.table), marks.p_eff) == (2, 0)
    with pytest.raises(bps.PanelError, match="No benchmark counts"):
        bps.route_b(result, marks)
    assert bps.analyze(result, audits=False).route_b is None
    other = fit("twfe", random_panel())
    np.testing.assert_allclose(bps.benchmark(other, factors=2).pairs, bps.benchmark(other).pairs)


@pytest.mark.slow
def test_varying_effects_do_not_shrink_the_benchmarks():
    panel = bps.datasets.simulate_panel(seed=3).panel
    varying = panel.with_outcome(panel.outcome + 4 * (np.arange(10) - 7.5) * panel.treated)
    steady, moving = (fit("imputation", p, adjust=list(p.covariates)) for p in (panel, varying))
    assert bps.robustness(moving).scale == pytest.approx(bps.robustness(steady).scale)
    with warns(Code.BENCHMARKS_DILUTED) as notes:
        diluted = bps.benchmark(moving)
    assert notes[0].values == {"dilution": diluted.dilution}
    assert diluted.pairs.r2_outcome.sum() < 0.5 * bps.benchmark(steady).pairs.r2_outcome.sum()
    assert bps.route_b(moving, diluted, dominance="So.", engine="direct").failed == (
        "usable pairs",
    )

    marks = bps.analyze(moving, engine="direct", audits=False).benchmarks
    np.testing.assert_allclose(marks.pairs, bps.benchmark(steady, outcome_cells="untreated").pairs)
    cells = panel.untreated
    first, *others = (each[cells] for each in panel.covariates.values())
    expected = partial_r2(panel.outcome[cells], first, dummies(panel)[cells.ravel()], *others)
    assert marks.pairs.r2_outcome["x01"] == pytest.approx(expected)


def test_benchmarks_refuse_another_scale(wages, tobacco):
    cell = bps.aggregate(bps.group_time(wages), "cell")[2004, 2006]
    with pytest.raises(ValueError, match="differenced sample"):
        bps.benchmark(cell).multipliers(bps.robustness(cell, sample="differenced"))
    with pytest.raises(ValueError, match="representer='refit'"):
        bps.analyze(tobacco, benchmarks=bps.benchmark(tobacco))
    with pytest.raises(ValueError, match="already an aggregate"):
        bps.aggregate(cell, "cohort")


def test_finite_differences_check_the_exact_representer(tobacco):
    table = bps.audits.finite_differences(tobacco, steps=[1e-4, 1e-3], directions=[40, 320])
    assert len(table) == 4
    assert table.exact_error.max() < 1e-4
    fitted, exact = tobacco.riesz.to_numpy().ravel(), tobacco.refit_riesz.to_numpy().ravel()
    assert table.correlation.iloc[-1] == pytest.approx(np.corrcoef(fitted, exact)[0, 1], abs=0.04)
    assert table.refit_scale.iloc[-1] == pytest.approx(325.27, rel=0.1)


def test_side_by_side_and_concentration(tobacco):
    table = bps.audits.estimators(random_panel(missing=0.05), se="none").set_index("estimator")
    assert "balanced panel" in table.note["sdid"]
    assert table.rv_nullification.notna().sum() == 4
    assert bps.audits.concentration(tobacco).support_share[0] == pytest.approx(0.177, abs=5e-4)
    with pytest.raises(bps.PanelError, match="California is treated"):
        bps.audits.exclude_donors(tobacco, ["California"])
    with pytest.raises(bps.PanelError, match="Did you mean 'Nevada'"):
        bps.audits.exclude_donors(tobacco, ["Nevda"])


@pytest.mark.parametrize("name", ["twfe", "sdid"])
@pytest.mark.parametrize("copy", ["d", "group"])
def test_a_covariate_that_is_the_treatment_leaves_other_benchmarks_alone(name, copy):
    frame = random_frame(starts=[4, 4, 4]).assign(group=lambda f: (f.g < 3000).astype(int))
    clean, spoilt = (
        bps.benchmark(
            getattr(bps, name)(bps.Panel.from_frame(frame, **COLUMNS, cohort="g", covariates=names))
        )
        for names in (["x", "z"], ["x", copy, "z"])
    )
    np.testing.assert_allclose(spoilt.pairs, clean.pairs, rtol=1e-9)
    assert spoilt.table.note[copy] == "collinear with treatment"
