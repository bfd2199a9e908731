"""Event studies with late entry, exits, doses, small cohorts and long panels."""

import numpy as np
import pytest
from helpers import (
    REGRESSIONS,
    adopting,
    autoregressive,
    codes,
    fit,
    note_with,
    random_panel,
    rates,
)
from scipy import stats

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code


def test_a_late_entrant_is_anchored_on_its_own_first_period():
    outcome = np.random.default_rng(0).normal(size=(9, 8))
    outcome[:2, :2] = np.nan
    panel = bps.Panel.from_arrays(outcome, adopting(9, 8, [6] * 3))
    study = bps.event_study(fit("imputation", panel))
    assert Code.EVENT_TIME_REFERENCE in codes(study.notes)
    table = study.table.set_index("event_time")
    gaps = outcome[:3] - outcome[3:].mean(axis=0)
    assert table.effect[-1] == pytest.approx(np.mean(gaps[:, 5] - gaps[[0, 1, 2], [2, 2, 0]]))
    assert list(table.units) == [1, 1, 3, 3, 3, 3, 3]


@pytest.mark.parametrize("name", ["twfe", "imputation"])
def test_units_that_left_treatment_are_not_counted(name):
    treatment = adopting(12, 9, [4] * 5)
    treatment[:3, 6:] = 0
    outcome = np.random.default_rng(0).normal(size=treatment.shape)
    table = bps.event_study(fit(name, bps.Panel.from_arrays(outcome, treatment))).table
    assert list(table.units[table.event_time >= 0]) == [5, 5, 2, 2, 2]


def test_units_without_their_base_period_are_not_counted():
    outcome = np.random.default_rng(0).normal(size=(12, 7))
    outcome[0, 3] = np.nan
    result = fit("group_time", bps.Panel.from_arrays(outcome, adopting(12, 7, [4] * 5)))
    assert set(bps.event_study(result).table.units) == {4}


@pytest.mark.parametrize("name", ["twfe", "imputation", "sdid"])
@pytest.mark.parametrize("lead", [1, 2])
def test_a_lead_dummy_leaves_the_reference_alone(name, lead):
    plain = random_panel(starts=[5, 5, 6, 6])
    dummy = (np.arange(8) == plain.adoption[:, None] - lead) & plain.ever_treated[:, None]
    panel = bps.Panel.from_arrays(plain.outcome, plain.treated, covariates={"lead": 1.0 * dummy})
    adjusted, without = (bps.event_study(fit(name, panel, adjust=x)) for x in (["lead"], None))
    np.testing.assert_allclose(adjusted.rebased, without.rebased)
    assert note_with(adjusted.notes, Code.COVARIATE_UNUSED).values["covariates"] == ("lead",)


def test_a_dose_for_every_unit_at_once():
    rng = np.random.default_rng(0)
    doses = rng.uniform(0.5, 2, 30)
    treatment = np.outer(doses, np.arange(9) >= 6)
    outcome = treatment + rng.normal(size=treatment.shape)
    result = bps.twfe(bps.Panel.from_arrays(outcome, treatment))
    study = bps.event_study(result)
    slopes = np.polyfit(doses, np.delete(outcome, 5, axis=1) - outcome[:, [5]], 1)[0]
    np.testing.assert_allclose(study.table.effect, slopes)
    assert 0 < study.pretrend_p < 1
    first = bps.backtest(result, engine="direct").table.error[0]
    change = outcome[:, 3:6].mean(axis=1) - outcome[:, :3].mean(axis=1)
    assert first == pytest.approx(np.polyfit(doses, change, 1)[0])


def test_one_dose_at_once_gets_its_true_reason():
    treatment = adopting(10, 8, [3] * 10)
    treatment[:5, 5:] = 0
    panel = bps.Panel.from_arrays(np.random.default_rng(0).normal(size=(10, 8)), treatment)
    with pytest.raises(bps.PanelError, match="Every unit adopts in 3, at one dose"):
        bps.event_study(fit("twfe", panel))


@pytest.mark.parametrize("name", [*REGRESSIONS, "sdid"])
def test_a_constant_outcome_before_adoption_is_no_evidence(name):
    rng = np.random.default_rng(0)
    outcome = rng.normal(size=(44, 1)) + rng.normal(size=(44, 8)) * (np.arange(8) >= 5)
    result = fit(name, bps.Panel.from_arrays(outcome, adopting(44, 8, [5] * 22)), se="auto")
    study = bps.event_study(result)
    assert study.breakdown is study.pretrend_p is None
    assert (study.table.effect[study.table.event_time < 0] == 0).all()
    assert "all exactly zero" in study.describe()
    with pytest.raises(bps.PanelError, match="no noise before adoption"):
        bps.backtest(result, engine="direct")


def test_two_equal_groups_get_hotellings_test():
    outcome = autoregressive(np.random.default_rng(0), (50, 32))
    study = bps.event_study(
        bps.group_time(bps.Panel.from_arrays(outcome, adopting(50, 32, [30] * 25)))
    )
    treated, others = np.split(outcome[:, :29] - outcome[:, [29]], 2)
    gap = treated.mean(axis=0) - others.mean(axis=0)
    t2 = gap @ np.linalg.solve((np.cov(treated.T) + np.cov(others.T)) / 25, gap)
    assert study.pretrend_p == pytest.approx(stats.f.sf(t2 * 20 / (29 * 48), 29, 20))
    assert len(study.tested) == 29


def test_the_plot_keeps_two_fits_apart(tobacco, analysis):
    study = analysis.event_study
    ax = bps.plots.event_study(study)
    (own,) = [each for each in ax.lines if each.get_label() == "The fit's own gaps"]
    gaps = tobacco.path.gap.to_numpy()
    np.testing.assert_allclose(own.get_ydata(), gaps - gaps[:19] @ tobacco.time_weights)
    refit, effects = ax.containers
    assert "held out" in refit.get_label()
    assert refit[0].get_color() != effects[0].get_color() == own.get_color()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape", "starts", "late"),
    [
        ("imputation", (70, 11), [7] * 35, 33),
        ("imputation", (160, 18), np.repeat(range(8, 16), 4), 0),
        ("group_time", (130, 34), range(4, 32), 0),
        ("group_time", (200, 22), [19] * 20, 0),
    ],
    ids=["late entry", "cohorts of four", "cohorts of one", "many leads"],
)
def test_the_pretrend_test_keeps_its_size(name, shape, starts, late):
    def rejects(rng):
        outcome = autoregressive(rng, shape)
        outcome[:late, 0] = np.nan
        panel = bps.Panel.from_arrays(outcome, adopting(*shape, starts))
        return bps.event_study(fit(name, panel, se="analytic")).pretrend_p < 0.05

    assert 0.015 <= rates(300, rejects) <= 0.09


@pytest.mark.parametrize("name", ["sdid", "imputation"])
def test_a_covariate_of_the_treated_alone_is_still_adjusted_for(name):
    treatment = adopting(20, 12, [8] * 6)
    trend = np.outer(treatment[:, -1], np.arange(12.0))
    outcome = trend + 2 * treatment + np.random.default_rng(0).normal(size=trend.shape) / 100
    panel = bps.Panel.from_arrays(outcome, treatment, covariates={"trend": trend})
    study = bps.event_study(fit(name, panel, adjust=["trend"]))
    np.testing.assert_allclose(study.rebased, 2 * (study.rebased.index >= 0), atol=0.1)
    # Imputation holds out all but one period, which leaves none to learn the slope from.
    assert (Code.EVENT_TIMES_OMITTED in codes(study.notes)) == (name == "imputation")


def test_one_late_dose_does_not_cut_the_study_short():
    rng = np.random.default_rng(0)
    treatment = adopting(30, 9, [6] + [5] * 29) * rng.uniform(0.5, 2, (30, 1))
    result = fit("twfe", bps.Panel.from_arrays(rng.normal(size=(30, 9)), treatment))
    assert bps.event_study(result).table.event_time.max() == 3


def test_one_cluster_gives_effects_without_errors():
    outcome = np.random.default_rng(0).normal(size=(10, 8))
    panel = bps.Panel.from_arrays(outcome, adopting(10, 8, [4] * 5), cluster=[0] * 10)
    table = bps.event_study(bps.twfe(panel)).table
    assert table.effect.notna().all()
    assert table.se.isna().all()
