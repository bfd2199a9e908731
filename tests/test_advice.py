"""Follow a message's advice, and get the true effect. Where it warns of a cost, that is real."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, adopting, fit, note_with

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code

TRUTH = pytest.approx(1.0, abs=0.03)


def study(starts=(4,) * 30, units=60):
    """An effect of 1 with little noise, and a covariate of no consequence."""
    rng, treated = np.random.default_rng(0), adopting(units, 8, starts)
    y = rng.normal(size=(units, 1)) + rng.normal(size=8) + rng.normal(0, 0.01, treated.shape)
    unit, time = np.indices(y.shape).reshape(2, -1)
    columns = {"y": (y + treated).ravel(), "d": treated.ravel(), "x": rng.normal(size=y.size)}
    return pd.DataFrame({"unit": unit, "time": time, **columns})


def built(frame, **layout):
    return bps.Panel.from_frame(frame, **COLUMNS, **{"treatment": "d", "covariates": "x", **layout})


def effect(name, frame, layout=None, **options):
    return fit(name, built(frame, **layout or {}), **options).effect


def refused(advice):
    return pytest.raises(bps.PanelError, match=advice)


def confounded(frame):
    return frame.assign(x=frame.x + frame.d, y=frame.y + frame.x + frame.d)


def test_a_log_of_zero():
    frame = study([4] * 2000, 4000)
    frame["count"] = np.random.default_rng(0).poisson(0.7 * (1 + frame.d))
    with np.errstate(divide="ignore"):
        logged = frame.assign(y=np.log(frame["count"]))
    with refused("without the log, or add up units.*Emptying those cells biases"):
        built(logged)
    assert effect("twfe", frame.assign(y=frame["count"])) == pytest.approx(0.7, abs=0.07)
    pooled = frame.groupby([frame.unit // 50, "time", "d"])[["count", "x"]].sum().reset_index()
    in_logs = effect("twfe", pooled.assign(y=np.log(pooled["count"])))
    assert in_logs == pytest.approx(np.log(2), abs=0.07)
    assert effect("twfe", logged.replace(-np.inf, np.nan)) < 0.35


def test_a_second_policy_among_the_treated():
    frame = study()
    frame["x"] = frame.d * (frame.unit % 2) * (frame.time > 5)
    frame["y"] += 2 * frame.x
    with refused("second policy, adjust for it with twfe"):
        effect("imputation", frame, adjust="x")
    regression = fit("twfe", built(frame), adjust="x")
    assert regression.effect == TRUTH
    assert "second policy, keep it" in note_with(regression.notes, Code.NOT_AN_AVERAGE)
    # Were it an interaction, the average effect would be 1.5.
    assert effect("imputation", frame) == pytest.approx(1.5, abs=0.03)


@pytest.mark.parametrize("design", ["plain", "trends", "reversals"])
def test_negative_weights_point_to_an_estimator_that_keeps_the_specification(design):
    frame = study([2] * 27 + [6] * 27)
    if design == "reversals":
        ended = (frame.unit == 0) & (frame.time > 4)
        frame = frame.assign(y=frame.y - ended, d=frame.d - ended)
    frame = confounded(frame)
    frame["y"] += (design == "trends") * 0.3 * frame.time * (frame.unit < 27)
    panel = built(frame, unit_trends=design == "trends")
    note = note_with(fit("twfe", panel, adjust="x").notes, Code.NEGATIVE_WEIGHTS)
    assert note.endswith("prefer imputation, with the same adjust=.")
    assert fit("imputation", panel, adjust="x").effect == TRUTH


def test_a_confounder_with_gaps():
    frame = confounded(study())
    frame["x"] = frame.x.mask((frame.d == 1) & ((frame.unit + frame.time) % 3 == 0))
    with refused("Use imputation or matrix_completion.*not adjusting for it biases"):
        effect("sdid", frame, adjust="x")
    assert effect("imputation", frame, adjust="x") == TRUTH
    assert effect("matrix_completion", frame, adjust="x") == TRUTH
    assert effect("imputation", frame) > 1.5


def test_trimming_keeps_the_confounder():
    frame = study([4] * 100, 200)
    frame["x"] = frame.groupby("unit").x.transform("first") + 3 * (frame.unit < 100)
    frame["y"] += 0.1 * frame.x * frame.time
    with refused(r"trim= \(--trim 0.95\).*fewer covariates biases"):
        effect("group_time", frame, adjust="x")
    assert effect("group_time", frame, adjust="x", trim=0.95) == TRUTH
    assert effect("group_time", frame) > 1.5


def test_treated_units_with_no_counterpart():
    frame = study().assign(x=lambda f: 1.0 * (f.unit < 10))
    frame["y"] += frame.x * frame.time
    with refused("drop the others"):
        effect("group_time", frame, adjust="x")
    assert effect("group_time", frame[frame.x == 0], adjust="x") == TRUTH


def test_parts_of_a_total():
    frame = study()
    parts = pd.concat([frame.assign(y=frame.y / 2)] * 2)
    with refused("parts of a total, such as sales, add them up"):
        built(parts)
    assert effect("twfe", parts.groupby(["unit", "time", "d"]).sum().reset_index()) == TRUTH


@pytest.mark.parametrize("layout", [{}, {"absent": 0}])
def test_an_unknown_treatment(layout):
    frame = study()
    unknown = (frame.unit + frame.time) % 5 == 0
    frame["d"] = frame.d.mask(unknown)
    with refused("Where it is unknown, empty the outcome too"):
        built(frame, **layout)
    assert effect("imputation", frame.assign(y=frame.y.mask(unknown)), layout) == TRUTH


def arms(labels):
    frame = study()
    number = np.select([frame.unit < 15, frame.unit < 30], [1, 2], 0)
    frame["y"] += 4 * frame.d * (number == 2)
    return frame.assign(arm=np.take(labels, number), now=np.take(labels, number * (frame.d > 0)))


@pytest.mark.parametrize("labels", [["control", "A", "B"], [0, 1, 2]])
@pytest.mark.parametrize("column", ["arm", "now"])
def test_arms_point_to_by(labels, column):
    frame = arms(labels)
    if (column, labels[0]) == ("now", 0):  # these could be doses
        assert "by=" in note_with(built(frame, treatment=column).notes, Code.TREATMENT_TIMING)
    else:
        with refused("one 0/1 treatment.*each unit's arm in all its rows; by="):
            built(frame, treatment=column)
    parts = bps.aggregate(fit("imputation", built(frame, covariates="arm")), by="arm")
    assert [parts[label].effect for label in labels[1:]] == pytest.approx([1, 5], abs=0.03)


def test_doses_that_change_within_a_unit_are_no_arms():
    panel = built(study().assign(d=lambda f: f.d * (f.time - 3)))
    assert "by=" not in note_with(panel.notes, Code.TREATMENT_TIMING)


def test_a_dose_for_each_unit():
    frame = study().assign(dose=lambda f: (f.unit < 30) * (1 + f.unit / 30))
    frame["y"] += frame.d * (frame.dose - 1)
    with refused("set it to 0 before treatment"):
        built(frame, treatment="dose")
    assert effect("twfe", frame.assign(d=frame.dose * frame.d)) == TRUTH


def test_honest_did_after_anticipation():
    frame = study()
    is_early = (frame.unit < 30) & (frame.time == 3)
    frame["y"] += 0.3 * is_early
    with refused("adoption 1 period earlier.*event times from 1 on"):
        bps.event_study(bps.imputation(built(frame, anticipation=1))).honest_did()
    earlier = bps.event_study(bps.imputation(built(frame.assign(d=frame.d + is_early))))
    given = earlier.with_weights(dict.fromkeys(range(1, 5), 0.25)).honest_did()
    assert np.dot(given["betahat"][given["numPrePeriods"] :], given["l_vec"]) == TRUTH


@pytest.mark.slow
def test_regression_to_the_mean():
    rng = np.random.default_rng(1)
    lags = np.abs(np.arange(12)[:, None] - np.arange(12))
    y = 2.3 * rng.normal(size=(2000, 12)) @ np.linalg.cholesky(0.9**lags).T
    before = y[:, :6].mean(axis=1)
    treated = np.outer(before + rng.normal(0, 3, 2000) > 3.5, np.arange(12) >= 6)
    panel = bps.Panel.from_arrays(y + treated, treated, covariates={"before": before})
    plain = bps.imputation(panel)
    (note,) = with_code(bps.effect_posterior(plain, engine="direct").notes, Code.REGRESSION_TO_MEAN)
    assert "mean of those outcomes a covariate" in note
    assert plain.effect < 0.6
    assert bps.group_time(panel, adjust="before").effect == pytest.approx(1, abs=0.2)


def test_changing_units_point_to_a_balanced_window():
    frame = study([3] * 15 + [6] * 15)
    frame["y"] += frame.d * (frame.unit >= 15)  # the late cohort's effect is 2, and neither fades
    mixed = bps.effect_posterior(fit("imputation", built(frame)))
    assert "balanced_window=True" in note_with(mixed.notes, Code.COMPOSITION_CHANGES)
    fitted = fit("imputation", built(frame, window=(0, 3), balanced_window=True))
    assert not with_code(bps.effect_posterior(fitted).notes, Code.COMPOSITION_CHANGES)
    assert bps.event_study(fitted).table.query("event_time >= 0").effect.tolist() == [TRUTH] * 4


@pytest.mark.parametrize("lacking", ["unit < 5 and time < 2", "unit < 15 and time == 3"])
def test_unlike_baselines_point_to_a_balanced_window(lacking):
    frame = study([4] * 15 + [5] * 15).query(f"not ({lacking})")
    notes = bps.event_study(fit("imputation", built(frame))).notes
    assert "balanced_window=True" in note_with(notes, Code.EVENT_TIME_REFERENCE)
    fitted = fit("imputation", built(frame, window=(-3, 2), balanced_window=True))
    assert not with_code(bps.event_study(fitted).notes, Code.EVENT_TIME_REFERENCE)
    assert fitted.effect == TRUTH
