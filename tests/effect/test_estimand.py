"""What the posterior is for: the average effect, its event times, and its periods."""

import numpy as np
import pandas as pd
import pytest
from helpers import adopting, autoregressive, codes, fit, note_with, warns

import bayes_panel_sens as bps
from bayes_panel_sens.effect.result import NEGATIVE_WEIGHTS
from bayes_panel_sens.notes import Code

QUICK = {"engine": "direct", "audits": False, "draws": 200}
STAGGERED = adopting(62, 20, [4] * 30 + [12] * 30)


def growing(treatment=STAGGERED, **options):
    """Every treated cell gains 0.3 or more, and the regression's coefficient is negative."""
    gains = 0.3 * treatment.cumsum(axis=1) * (treatment != 0)
    noise = 0.1 * autoregressive(np.random.default_rng(0), treatment.shape)
    return bps.Panel.from_arrays(gains + noise, treatment, **options), gains


def test_negative_weights_give_way_to_the_average_effect(tmp_path, snapshot):
    panel, gains = growing()
    analysis = bps.analyze(panel, "twfe", **QUICK)
    post = analysis.effect_posterior
    low, high = post.interval
    assert analysis.fit.effect < 0 < low < gains[panel.treated].mean() < high
    assert post.interval == bps.effect_posterior(fit("imputation", panel)).interval
    values = note_with(post.notes, Code.AVERAGE_EFFECT).values
    assert (values["cells"], values["treated_cells"]) == (720, 720)
    for each in (analysis, bps.load(analysis.save(tmp_path))):
        assert each.to_dict()["effect_posterior"]["target"] == "average"
        snapshot("average_effect", f"{each.describe()}\n\n{each.paragraph()}")


def test_the_average_is_over_the_weighted_cells_that_have_a_comparison():
    weights = np.random.default_rng(1).uniform(0.2, 5, 70)
    panel, gains = growing(adopting(70, 20, [0] * 10 + [4] * 30 + [12] * 30), weights=weights)
    post = bps.effect_posterior(fit("twfe", panel))
    note = post.notes[0]
    assert note.code is Code.AVERAGE_EFFECT
    assert (note.values["cells"], note.values["treated_cells"]) == (240, 920)
    truth = np.average(gains[10:40, 4:12].mean(axis=1), weights=weights[10:40])
    assert post.median == pytest.approx(truth, abs=0.05)


def test_the_fits_own_weights_are_kept_on_request_with_a_warning():
    analysis = bps.analyze(growing()[0], "twfe", effect_posterior={"target": "fit"}, **QUICK)
    post = analysis.effect_posterior
    assert (post.target, post.median) == ("fit", pytest.approx(analysis.fit.effect, abs=0.05))
    assert note_with(post.notes, Code.NEGATIVE_WEIGHTS).values["negative_weight"] <= -0.05
    assert NEGATIVE_WEIGHTS in post.describe().splitlines()[0]
    assert NEGATIVE_WEIGHTS in analysis.to_dict()["verdict"][2]
    with pytest.raises(ValueError, match="target"):
        bps.effect_posterior(analysis.fit, target="fits")


def test_doses_and_a_users_weights_keep_their_estimand_and_the_warning():
    panel, dosed = growing()[0], growing(STAGGERED * np.linspace(1, 2, 62)[:, None])[0]
    for fitted in (fit("twfe", dosed), bps.from_weights(panel, fit("twfe", panel).cell_weights())):
        post = bps.effect_posterior(fitted)
        assert (post.target, post.median) == ("fit", pytest.approx(fitted.effect, abs=0.1))
        assert Code.NEGATIVE_WEIGHTS in codes(post.notes)
        assert NEGATIVE_WEIGHTS in post.describe().splitlines()[0]
    for wanted in (True, False):
        analysis = bps.analyze(dosed, "twfe", effect_posterior=wanted, **QUICK)
        assert NEGATIVE_WEIGHTS in analysis.to_dict()["verdict"][2]


def test_slight_negative_weights_change_nothing():
    fitted = fit("twfe", growing(adopting(62, 20, [4] * 17 + [12] * 17))[0])
    weights = fitted.cell_weights()[fitted.panel.treated]
    assert -0.05 < weights[weights < 0].sum() < 0
    assert bps.effect_posterior(fitted).target == "fit"


def test_event_times_count_their_units_and_note_a_change():
    def posterior(starts, leaving=0):
        treatment = adopting(90, 12, starts)
        outcome = autoregressive(np.random.default_rng(0), treatment.shape)
        outcome[:leaving, 7:] = np.nan
        return bps.effect_posterior(fit("imputation", bps.Panel.from_arrays(outcome, treatment)))

    for post, units, time in (
        (posterior([4] * 58 + [10] * 2), [60] * 2 + [58] * 6, 2),
        (posterior([4] * 60, leaving=20), [60] * 3 + [40] * 5, 3),
    ):
        assert post.by_event_time["units"].tolist() == units
        expected = {"event_time": time, "fewest_units": min(units), "most_units": max(units)}
        assert note_with(post.notes, Code.COMPOSITION_CHANGES).values == expected
        labels = [each.get_text() for each in bps.plots.effect_by_time(post).get_xticklabels()]
        assert labels == [f"{at} ({units[at]})" for at in (0, 2, 4, 6)]
    unchanged = codes(posterior([4] * 60).notes)
    assert {Code.COMPOSITION_CHANGES, Code.EVENT_TIMES_OMITTED}.isdisjoint(unchanged)


def triple_differences(states=30):
    rng, (state, eligible) = np.random.default_rng(0), np.divmod(np.arange(2 * states), 2)
    law = adopting(states, 12, [7] * (states // 2))[state]
    outcome = 3 * rng.normal(size=(states, 12)).cumsum(axis=1)[state] + 3 * law
    outcome += rng.normal(size=(2, 12)).cumsum(axis=1)[eligible] + law * eligible[:, None]
    outcome += 0.5 * autoregressive(rng, outcome.shape)
    unit, time = np.indices(outcome.shape).reshape(2, -1)
    columns = {"y": outcome.ravel(), "d": (law * eligible[:, None]).ravel()}
    frame = pd.DataFrame({"unit": unit, "time": time, **columns})
    frame = frame.assign(state=state[unit], eligible=eligible[unit])
    names = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "d", "cluster": "state"}
    return frame, names


@pytest.mark.parametrize("states", [30, 120])
def test_triple_differences_have_pre_treatment_periods(states):
    frame, names = triple_differences(states)
    panel = bps.Panel.from_frame(frame, **names, absorb=["state^time", "eligible^time"])
    fitted = bps.twfe(panel, se="analytic")
    post = bps.effect_posterior(fitted)
    assert post.interval[0] < 1 < post.interval[1]
    assert 0.8 < np.ptp(post.interval) / np.ptp(fitted.interval()) < 2


@pytest.mark.slow
def test_a_peers_regression_gets_the_posterior_of_ours():
    pyfixest = pytest.importorskip("pyfixest")
    frame, names = triple_differences()
    staggered = growing()[0].to_frame().set_axis(["unit", "time", "y", "d"], axis=1)
    for data, absorb, target in (
        (frame, ["state^time", "eligible^time"], "fit"),
        (staggered.assign(state=staggered["unit"]), [], "average"),
    ):
        formula = "y ~ d | " + " + ".join(["unit", *(absorb or ["time"])])
        result = pyfixest.feols(formula, data, vcov={"CRV1": "state"})
        theirs = bps.effect_posterior(bps.from_result(bps.Panel.from_frame(data, **names), result))
        ours = bps.effect_posterior(fit("twfe", bps.Panel.from_frame(data, **names, absorb=absorb)))
        assert (theirs.target, theirs.interval) == (target, pytest.approx(ours.interval))


def long_panel(periods, start):
    treatment = adopting(12, periods, [start] * 3)
    outcome = np.random.default_rng(0).normal(size=treatment.shape) + treatment
    return bps.Panel.from_arrays(outcome, treatment)


@pytest.mark.parametrize(("start", "first"), [(190, 140), (120, 100)])
def test_a_long_panel_looks_back_a_stated_way(start, first, monkeypatch):
    panel = long_panel(200, start)
    cut = bps.effect_posterior(fit("imputation", panel.take_periods(np.arange(200) >= first)))
    monkeypatch.setattr("bayes_panel_sens.effect.estimand._MOST_PERIODS", 60)
    monkeypatch.setattr("bayes_panel_sens.effect.estimand._LEAST_LOOK_BACK", 20)
    with warns(Code.PERIODS_LIMITED) as notes:
        post = bps.effect_posterior(fit("imputation", panel))
    assert (notes[0].values["used"], notes[0].values["periods"]) == (200 - first, 200)
    assert post.interval == pytest.approx(cut.interval)


def test_a_very_long_panel_keeps_its_estimate_and_names_each_limit():
    analysis = bps.analyze(long_panel(9000, 4000), "twfe", engine="direct", replications=10)
    assert analysis.fit.effect == pytest.approx(1, abs=0.1)
    limits = {"effect_posterior": "1,250", "backtest": "1,500", "event_study": "1,500"}
    assert all(limit in analysis.skipped[name] for name, limit in limits.items())


def test_running_out_of_memory_loses_only_that_part(monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr("bayes_panel_sens.inference.noise.path_covariance", exhausted)
    monkeypatch.setattr("bayes_panel_sens.pretrends.event_study.EventErrors", exhausted)
    analysis = bps.analyze(long_panel(20, 14), "imputation", engine="direct", replications=10)
    for name in ("effect_posterior", "backtest", "event_study"):
        assert "out of memory" in analysis.skipped[name]
