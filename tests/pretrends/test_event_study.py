"""Event studies, for every estimator."""

import json

import numpy as np
import pytest
from helpers import ESTIMATORS, build, digits, dummies, fit, note_with, random_frame, random_panel

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code
from bayes_panel_sens.pretrends.event_study import named_times, pretrend_sentence


def test_reference_values(wages):
    study = bps.event_study(bps.group_time(wages))
    before = study.table[:3]
    assert list(before.event_time) == [-4, -3, -2]
    assert list(before.effect) == [*map(digits, ["0.003306", "0.025022", "0.024459"])]
    assert list(before.se) == [*map(digits, ["0.024452", "0.018119", "0.014236"])]
    assert study.breakdown == digits("1.2632")
    assert study.with_weights(0).breakdown == digits("0.8149")
    export = json.loads(json.dumps(study.honest_did()))
    assert (export["numPrePeriods"], export["numPostPeriods"]) == (3, 4)
    assert export["betahat"] == list(study.table.effect)
    np.testing.assert_array_equal(export["sigma"], study.covariance)


@pytest.mark.parametrize("name", [each for each in ESTIMATORS if each != "twfe"])
def test_effects_after_adoption_are_the_estimators_own(name):
    result = fit(name, random_panel(controls=20), se="placebo", replications=12)
    study = bps.event_study(result)
    after = study.table[study.table.event_time >= 0].reset_index(drop=True)
    own = bps.aggregate(result, "event_time").to_frame()
    np.testing.assert_allclose(after[["effect", "se"]], own[["effect", "se"]], rtol=1e-6)
    assert np.linalg.eigvalsh(study.covariance).min() > -1e-9
    assert 0 < study.pretrend_p < 1


def test_twfe_is_the_regression_on_leads_and_lags():
    panel = random_panel(missing=0.05, weights="w")
    study = bps.event_study(fit("twfe", panel, adjust=["x"]))
    cells, elapsed = panel.observed, np.arange(8) - panel.adoption[:, None]
    leads = [((elapsed == t) & panel.ever_treated[:, None])[cells] for t in study.table.event_time]
    design = np.column_stack([*leads, panel.covariates["x"][cells], dummies(panel)])
    sqrt_weights = np.sqrt(panel.weight_by_cell[cells])
    slopes = np.linalg.lstsq(design * sqrt_weights[:, None], panel.outcome[cells] * sqrt_weights)[0]
    np.testing.assert_allclose(study.table.effect, slopes[: len(leads)])
    assert -1 not in study.covariance.index


def test_effects_before_adoption_are_out_of_sample():
    frame = random_frame(controls=30, starts=[6], periods=9)
    result = fit("synthetic_control", build(frame))
    earlier = fit("synthetic_control", build(frame[frame.time < 2006].assign(g=lambda f: f.g - 3)))
    held_out = bps.aggregate(earlier, "event_time").to_frame().effect
    np.testing.assert_allclose(bps.event_study(result).table.effect[:3], held_out)
    assert np.sqrt(np.mean(held_out**2)) > result.pre_rmse


def test_the_breakdown_starts_from_the_last_period_before_adoption():
    # Imputation measures from the mean before adoption. Under a linear trend and no effect, its
    # own effects would take several times the earlier steps to explain; they take exactly one.
    treatment = np.outer(np.arange(10) < 3, np.arange(9) >= 6)
    panel = bps.Panel.from_arrays(np.outer(np.arange(10) < 3, np.arange(9.0)), treatment)
    for name in ("imputation", "group_time", "twfe"):
        assert bps.event_study(fit(name, panel)).breakdown == pytest.approx(1)
    assert bps.event_study(fit("imputation", panel)).table.effect.iloc[-3] == pytest.approx(3.5)


@pytest.mark.parametrize("name", ["imputation", "group_time", "twfe"])
def test_the_formula_agrees_with_the_jackknife(name):
    result = fit(name, random_panel(controls=60, starts=[4] * 30 + [6] * 30))
    formula, jackknife = (bps.event_study(result, se=each) for each in ("analytic", "jackknife"))
    for part in ("covariance", "rebased_covariance"):
        first, second = getattr(formula, part).to_numpy(), getattr(jackknife, part).to_numpy()
        assert np.abs(first - second).max() < 0.12 * second.max()


@pytest.mark.parametrize("name", ["imputation", "group_time", "twfe"])
@pytest.mark.slow
def test_the_pretrend_tests_size_and_power(name):
    rng, group = np.random.default_rng(0), np.arange(70) < 30
    treatment = np.outer(group, np.arange(9) >= 6)

    def rejects(slope):
        outcome = rng.normal(size=(70, 9)).cumsum(axis=1) + slope * np.outer(group, np.arange(9))
        result = fit(name, bps.Panel.from_arrays(outcome, treatment), se="analytic")
        return bps.event_study(result).pretrend_p < 0.05

    assert np.mean([rejects(0) for _ in range(150)]) < 0.1
    assert np.mean([rejects(0.6) for _ in range(20)]) > 0.8


def test_what_is_missing_is_named(tobacco):
    with pytest.raises(bps.PanelError, match="one number"):
        bps.event_study(bps.from_weights(tobacco.panel, tobacco.riesz / 1209))
    study = bps.event_study(fit("imputation", random_panel(starts=[1, 1])))
    assert study.pretrend_p is study.breakdown is None
    with pytest.raises(bps.PanelError, match="consecutive event times"):
        study.honest_did()
    castle = bps.event_study(bps.imputation(bps.datasets.castle()))
    # A cohort's first period is its anchor, so the 13 states of 2006 have no effect at -6.
    assert list(castle.table.units[:3]) == [1, 3, 7]
    assert (castle.thin_times, castle.tested) == ([-8, -7, -6, 5], (-5, -4, -3, -2, -1))
    cautions = [note.values for note in with_code(castle.notes, Code.SE_UNDERSTATED)]
    assert {"event_times": (-8, -7, -6, 5)} in cautions
    tested, left_out = named_times(castle.tested), named_times([-8, -7, -6])
    assert (tested, left_out) == ("event times -5 to -1", "event times -8 to -6")
    assert pretrend_sentence(castle).index(tested) < pretrend_sentence(castle).index(left_out)
    assert pretrend_sentence(castle) in castle.describe()


def test_cohorts_that_differ_in_their_reference_take_the_earliest():
    frame = random_frame(starts=[5, 5, 6, 6])
    study = bps.event_study(fit("imputation", build(frame.query("g != 2006 or time != 2005"))))
    assert study.reference == -2
    assert note_with(study.notes, Code.EVENT_TIME_REFERENCE).values == {"reference": -2}


@pytest.mark.parametrize("name", ["imputation", "group_time", "twfe"])
def test_a_missing_reference_period_is_like_anticipation(name):
    frame = random_frame(starts=[5, 5, 6, 6])
    gap = bps.event_study(fit(name, build(frame[frame.time != frame.g - 1])))
    assert gap.reference == -2
    planned = bps.event_study(fit(name, build(frame, anticipation=1)))
    assert gap.breakdown == pytest.approx(planned.breakdown)


def test_switched_off_cells_are_no_reference():
    adopted = np.outer(np.arange(10) < 3, np.arange(12) >= 4)
    panel = bps.Panel.from_arrays(2.0 * adopted, adopted & (np.arange(12) < 6))
    effects = bps.event_study(fit("twfe", panel)).table.effect
    np.testing.assert_allclose(effects, [0, 0, 0, 2, 2], atol=1e-9)
