"""An analysis makes each refit once, and says what it spares. No test here looks at a clock."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, adopting, autoregressive, fit, note_with, random_panel, rates

import bayes_panel_sens as bps
from bayes_panel_sens.checks import battery
from bayes_panel_sens.estimators import group_time
from bayes_panel_sens.inference import resampling, solver
from bayes_panel_sens.inference.solution import Averages
from bayes_panel_sens.notes import Code

LEAN = {
    "backtest": False,
    "effect_posterior": False,
    "benchmarks": {"covariates": [], "factors": 0},
}
MANY_DONORS = {"controls": 24, "starts": (4, 6)}


@pytest.fixture
def panels_made(monkeypatch):
    made = Counter()
    for scheme in (resampling.Placebos, resampling.Jackknife, resampling.Bootstrap):

        def panel(self, draw, make=scheme.panel):
            made[type(self).__name__] += 1
            return make(self, draw)

        monkeypatch.setattr(scheme, "panel", panel)
    return made


@pytest.mark.parametrize("name", ["sdid", "group_time", "twfe"])
def test_shared_refits_are_made_once_and_change_nothing(name, panels_made, monkeypatch):
    def analysis():
        return bps.analyze(random_panel(**MANY_DONORS), name, replications=12, **LEAN)

    shared = analysis()
    assert panels_made == {"Placebos": 12}
    monkeypatch.setattr(solver, "_MOST_SHARED", 0)
    apart = analysis()
    assert panels_made["Placebos"] >= 12 + 4 * 12
    assert list(shared.tables) == list(apart.tables)
    for key, table in shared.tables.items():
        pd.testing.assert_frame_equal(table, apart.tables[key])
    pd.testing.assert_frame_equal(shared.event_study.covariance, apart.event_study.covariance)


@pytest.mark.parametrize("name", [each for each in ESTIMATORS if each != "twfe"])
@pytest.mark.parametrize("by", ["event_time", "cell", "cohort"])
def test_many_effects_at_once_equal_each_alone(name, by):
    whole = fit(name, random_panel(starts=(3, 5, 5, 6)))
    parts = bps.aggregate(whole, by)
    averages = Averages([each.target for each in parts.values()])
    for dropped in ([], ["u000"], ["u001", "u007"]):
        solution = whole.refit(whole.panel.drop_units(dropped)).solution
        for target, effect in zip(averages.estimands, averages.of(solution), strict=True):
            if np.isnan(effect):
                with pytest.raises(bps.PanelError):
                    solution.effect(target)
            else:
                assert effect == pytest.approx(solution.effect(target), rel=1e-12)


@pytest.mark.parametrize("cluster", [None, "state"])
def test_a_jackknife_refits_only_the_clusters_behind_an_effect(cluster, panels_made):
    panel = random_panel(controls=4, starts=[2] * 4 + [4] * 20, cluster=cluster)
    whole = fit("group_time", panel, control="not_yet")
    found = bps.difference(whole, bps.aggregate(whole, "cohort")[2002], se="none").target
    last = bps.aggregate(whole, "event_time")[5]
    last = last.refit(panel, se="jackknife")
    codes = panel.cluster_codes
    assert panels_made["Jackknife"] == (4 if cluster else 8)
    assert len(whole.solution.clusters_behind(found)) == codes.max() + 1
    naive = [last.refit(panel.drop_units(panel.units[codes == at])).effect for at in set(codes)]
    np.testing.assert_allclose(last.inference.draws, naive)


def test_sparse_products_equal_dense_ones(monkeypatch):
    def table():
        panel = random_panel(controls=20, starts=[3, 4, 5, 6] * 5, missing=0.05)
        whole = fit("group_time", panel, control="not_yet")
        return bps.audits.compare(bps.aggregate(whole, "event_time", se="analytic"))

    dense = table()
    monkeypatch.setattr(group_time, "_MANY_GROUPS", 0)
    monkeypatch.setattr(group_time, "_MANY_UNITS", 0)
    pd.testing.assert_frame_equal(table(), dense)


def spared(monkeypatch, quick_refits, **options):
    """An analysis on a machine where so many of its refits are quick."""
    result = bps.imputation(random_panel(**MANY_DONORS), replications=100)
    monkeypatch.setattr(battery, "QUICK", quick_refits * battery.refit_cost(result))
    return bps.analyze(result, **LEAN, **options)


def test_a_slow_event_study_takes_fewer_draws_and_says_so(monkeypatch):
    found = spared(monkeypatch, 100)
    note = note_with(found.event_study.notes, Code.AUDIT_SHORTENED)
    assert note.values == {"draws": 50, "replications": 100}
    assert note in found.event_study.describe()
    expected = bps.event_study(bps.imputation(found.fit.panel, replications=50))
    pd.testing.assert_frame_equal(found.event_study.table, expected.table)
    asked = spared(monkeypatch, 100, audits=True)
    pd.testing.assert_frame_equal(asked.event_study.table, bps.event_study(found.fit).table)


@pytest.mark.slow
def test_an_event_study_from_few_placebos_keeps_its_size():
    treatment = adopting(45, 60, [45, 45, 45, 50, 50])

    def trial(rng):
        panel = bps.Panel.from_arrays(autoregressive(rng, treatment.shape), treatment)
        study = bps.event_study(fit("imputation", panel, replications=50), se="placebo")
        after = study.table[study.table.event_time >= 0]
        return study.pretrend_p < 0.05, np.mean((after.low < 0) & (after.high > 0))

    rejected, covered = rates(60, trial)
    assert rejected <= 0.1
    assert covered >= 0.91


def test_a_slower_one_keeps_its_effects(monkeypatch):
    found = spared(monkeypatch, 20)
    study = found.event_study
    assert "draws" not in note_with(study.notes, Code.AUDIT_SHORTENED).values
    assert study.table.se.isna().all()
    np.testing.assert_allclose(study.table.effect, bps.event_study(found.fit).table.effect)
    assert battery.HOW_TO_ASK in found.skipped["placebos"]


def test_one_thin_event_time_starts_no_vast_jackknife(panels_made):
    rng, treatment = np.random.default_rng(0), adopting(3000, 8, [2] * 3 + [5] * 2000)
    panel = bps.Panel.from_arrays(rng.normal(size=treatment.shape), treatment)
    table = bps.analyze(panel, "imputation", **LEAN).tables["event_study"]
    assert panels_made["Jackknife"] == 0
    assert table.se.notna().tolist() == [True] * 3 + [False] * 3
    assert "3,000 refits are slow at this size, and need audits=True" in table.note.iloc[-1]


@pytest.mark.parametrize(
    ("audits", "event_study", "expected"),
    [
        (np.False_, None, set()),
        (0, None, set()),
        (False, np.True_, {"event_study"}),
        ("auto", False, {"leave_one_out"}),
        (np.True_, None, {"event_study", "leave_one_out"}),
    ],
)
def test_the_event_study_follows_the_audits_unless_it_is_switched(audits, event_study, expected):
    panel = random_panel(controls=3, starts=[4] * 3)
    off = LEAN | {"backtest": np.False_}
    found = bps.analyze(
        panel, "imputation", se="analytic", audits=audits, event_study=event_study, **off
    )
    assert {"event_study", "leave_one_out"} & set(found.tables) == expected
    assert (found.event_study is not None) == ("event_study" in expected)
