"""What undermines a conclusion reaches the verdict and the paragraph, and seldom without cause."""

import inspect
import re
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import adopting, autoregressive, rates, verdict

import bayes_panel_sens as bps
from bayes_panel_sens.checks.battery import AUDITS
from bayes_panel_sens.doubts import Check, Doubt, Stake, doubts
from bayes_panel_sens.findings import Findings
from bayes_panel_sens.notes import Code, Note
from bayes_panel_sens.report import answer
from bayes_panel_sens.report.text import latex_table

QUICK = {"engine": "direct", "draws": 100, "audits": False, "backtest": False}
AUDITED = QUICK | {"audits": True, "event_study": False, "replications": 30}
TREATMENT = adopting(50, 12, [8] * 15)


def noise(seed=0, shape=TREATMENT.shape):
    return autoregressive(np.random.default_rng(seed), shape)


def found_by(analysis):
    return {each.check: each for each in doubts(Findings(analysis))}


def assert_told(analysis, words):
    for text in (verdict(analysis), analysis.paragraph(), analysis.to_frame().to_csv()):
        assert words in text
    assert "Caution" in latex_table(analysis)
    assert "very probably" not in verdict(analysis)
    assert len(verdict(analysis).split()) <= 220


@pytest.fixture(scope="module")
def sound():
    panel = bps.Panel.from_arrays(noise() + 3 * TREATMENT, TREATMENT)
    return bps.analyze(panel, "imputation", **QUICK)


def with_twin(shock, effect=0.0):
    """Only unit 1 moves like the treated unit 0, and it has a shock of its own at adoption."""
    rng, treatment = np.random.default_rng(3), adopting(12, 40, [32])
    loadings = np.vstack([[3, -3], [3, -3], 0.5 * rng.normal(size=(10, 2))])
    factors = rng.normal(size=(2, 40)) * (np.arange(40) < 32)
    outcome = loadings @ factors + 0.2 * rng.normal(size=treatment.shape) + effect * treatment
    outcome[1, 32:] += shock
    return bps.Panel.from_arrays(outcome, treatment)


def test_a_sound_finding_is_left_alone(sound):
    assert found_by(sound) == {}
    assert "The effect is very probably positive." in verdict(sound)


@pytest.mark.parametrize(("shock", "effect"), [(-12, 0), (12, 12)], ids=["makes", "masks"])
def test_a_donor_that_makes_or_masks_the_effect_is_named(shock, effect, tmp_path):
    panel = with_twin(shock, effect)
    analysis = bps.analyze(panel, "synthetic_control", exclude={"twins": [1]}, **AUDITED)
    without = bps.synthetic_control(panel.drop_units(1), se="none").effect
    assert without == pytest.approx(effect, abs=0.5)
    found = found_by(analysis)
    assert found[Check.DONOR][1:] == ((1,), (pytest.approx(without),))
    assert found[Check.DONOR_BLOCK].names == ("twins",)
    assert_told(analysis, "without one donor, unit 1, the estimate is")
    assert verdict(bps.load(analysis.save(tmp_path))) == verdict(analysis)


def test_a_dominant_donor_is_named_whatever_the_audit_found():
    analysis = bps.analyze(with_twin(-12), "synthetic_control", **QUICK)
    words = f"one donor, unit 1, has weight {analysis.fit.unit_weights[1]:.2f}"
    assert_told(analysis, words)
    audited = with_table(analysis, "leave_one_out", donor=[2, 1], effect=[12, 15], change=[0, 3])
    assert_told(audited, f"{words}, and without it the estimate is 15.0")


def test_a_cohort_that_makes_the_finding_is_named():
    treatment = adopting(60, 12, [6] * 15 + [8] * 15)
    outcome = noise(shape=treatment.shape) + 6 * treatment * (np.arange(60) < 15)[:, None]
    panel = bps.Panel.from_arrays(outcome, treatment)
    analysis = bps.analyze(panel, "imputation", **AUDITED | {"audits": "auto"})
    (name,), (effect,) = found_by(analysis)[Check.COHORT][1:]
    assert effect == pytest.approx(bps.imputation(panel.drop_units(range(15))).effect)
    assert_told(analysis, f"without cohort {name}, the estimate is")


def confounded():
    cause = TREATMENT + 0.3 * noise(1)
    return bps.Panel.from_arrays(0.3 * noise() + 2 * cause, TREATMENT, covariates={"x": cause})


def test_a_covariate_that_explains_the_finding_is_named():
    analysis = bps.analyze(confounded(), "twfe", **QUICK)
    moved = bps.twfe(confounded(), adjust="x").effect - analysis.fit.effect
    assert found_by(analysis)[Check.COVARIATE].names == ("x",)
    assert_told(analysis, f"adjusting for x moves the estimate by {moved:.3g}, and gives")
    assert found_by(bps.analyze(confounded(), "twfe", adjust="x", **QUICK)) == {}


def test_group_time_says_that_it_leaves_a_covariates_changes_in():
    analysis = bps.analyze(confounded(), "group_time", adjust="x", **QUICK)
    assert analysis.fit.effect > 1.5
    assert found_by(analysis)[Check.COVARIATE_CHANGES].values[0] == pytest.approx(0, abs=0.3)
    assert_told(analysis, "net of changes in x, the estimate is")
    assert "adjusted for x in the base period only" in analysis.paragraph()
    assert "not for later changes" in analysis.describe()


def with_table(analysis, name, **columns):
    return replace(analysis, tables={**analysis.tables, name: pd.DataFrame(columns)})


def test_other_estimators_undermine_a_finding_only_together(sound):
    names = ["imputation", "sdid", "synthetic_control", "matrix_completion", "twfe"]
    all_three = with_table(sound, "estimators", estimator=names, effect=[3, 0.1, 0.2, 0.3, 3])
    assert_told(all_three, "synthetic control and matrix completion give 0.100, 0.200 and 0.300")
    assert not found_by(with_table(sound, "estimators", estimator=names, effect=[3, 0, 0, 3, 3]))


@pytest.mark.parametrize(
    ("table", "column", "enough", "words"),
    [
        ("placebos", "effect", 3, "3 of 8 placebo assignments err by as much as the estimate"),
        ("backtest_errors", "error", 5, "5 of 8 backtests before adoption err"),
    ],
)
def test_estimates_as_large_where_there_is_no_effect(sound, table, column, enough, words):
    def with_large(count):
        return with_table(sound, table, **{column: [-4.0] * count + [0.1] * (8 - count)})

    assert_told(with_large(enough), words)
    assert found_by(with_large(enough - 1)) == {}


@pytest.mark.parametrize(
    ("part", "code", "values", "words"),
    [
        ("fit", Code.WEIGHTS_NOT_CENTRED, {}, "do not remove unit and period effects"),
        ("fit", Code.NOT_AN_AVERAGE, {}, "no average"),
        ("fit", Code.THIN_OVERLAP, {}, "few untreated units resemble"),
        ("full_posterior", Code.SAMPLING_FAILED, {}, "sampler failed"),
        ("effect_posterior", Code.REGRESSION_TO_MEAN, {"moved": -0.8}, "about 0.8 lower"),
        ("effect_posterior", Code.REGRESSION_TO_MEAN, {"moved": 0.8}, None),
        ("effect_posterior", Code.FEW_PRE_PERIODS, {"share": 0.7}, "70% of the weight"),
        ("effect_posterior", Code.FEW_PRE_PERIODS, {"share": 0.3}, None),
        ("effect_posterior", Code.REGRESSION_TO_MEAN, {}, None),
    ],
)
def test_a_note_undermines_by_its_code_and_values(sound, part, code, values, words):
    result = copy(getattr(sound, part))
    vars(result)["notes"] = (Note(code, "Beware.", None, **values),)
    noted = replace(sound, **{part: result})
    if words:
        assert_told(noted, words)
    else:
        assert found_by(noted) == {}


def test_a_change_is_judged_against_the_null(sound):
    against = bps.analyze(sound.fit, null=5, **QUICK)
    stake, distance = Stake(Findings(against)), 5 - sound.fit.effect
    assert [stake.is_lost_by(share * distance) for share in (-2, 0.45, 0.55)] == [0, 0, 1]


def test_doubts_displace_other_sentences_and_none_is_lost(
    analysis, calibrated, monkeypatch, snapshot
):
    name = "a name that runs to as many words as are ever shown"
    every = [Doubt(check, (name,), (1.0,)) for check in (Check.DONOR, Check.COVARIATE_CHANGES)]
    every += [Doubt(Check.SHORT_PAST, (), (0.6,)), Doubt(Check.PLACEBOS, (), (20, 38))]
    every += [Doubt(Check.ESTIMATORS, ("twfe", "imputation"), (1, 2)), Doubt(Check.OVERLAP)]
    crowded = replace(analysis, route_b=calibrated)
    for count in range(1, len(every) + 1):
        monkeypatch.setattr(answer, "doubts", lambda found, count=count: every[:count])
        text = verdict(crowded)
        assert len(text.split()) <= 220
        assert "without one donor" in text
        assert "robustness value" in text
        assert ("few untreated units" in crowded.describe()) == (count == len(every))
    snapshot("doubts", f"{crowded.describe()}\n\n{crowded.paragraph()}")


def test_the_manual_gives_a_decision_for_every_audit_and_note():
    named = set(re.findall(r"`(\w+)`", inspect.getmodule(doubts).__doc__))
    assert {*AUDITS, *map(str, Code)} - named == set()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "treatment", "spread"),
    [
        ("synthetic_control", adopting(9, 20, [16]), 1),
        ("imputation", adopting(50, 14, [6] * 18 + [11] * 2), 1),
        ("group_time", adopting(50, 12, [6, 9] * 8), 30),
    ],
    ids=["few donors", "one large cohort", "unequal noise"],
)
def test_sound_findings_are_seldom_doubted(estimator, treatment, spread):
    def trial(rng):
        sds = rng.permutation(np.geomspace(1, spread, len(treatment)))[:, None]
        outcome = sds * autoregressive(rng, treatment.shape)
        covariates = {"x": rng.normal(size=treatment.shape)}
        se = getattr(bps, estimator)(bps.Panel.from_arrays(outcome, treatment)).se
        panel = bps.Panel.from_arrays(
            outcome + 4 * se * treatment, treatment, covariates=covariates
        )
        options = AUDITED | {"audits": "auto", "backtest": True}
        return bool(found_by(bps.analyze(panel, estimator, **options)))

    assert rates(30, trial) <= 0.1
