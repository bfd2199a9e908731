"""A balanced window has the same treated units at every event time."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, ESTIMATORS, build, codes, fit, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.cli import main
from bayes_panel_sens.inference.resampling import Bootstrap
from bayes_panel_sens.losses import Losses
from bayes_panel_sens.notes import Code, Reason, exclusions

#: Of these cohorts, those of 2004 and 2006 are seen from event time -3 to 2.
STARTS = [2] * 2 + [4] * 4 + [6] * 3 + [8] * 3


@pytest.fixture
def frame():
    return random_frame(controls=16, starts=STARTS, periods=10)


def balanced(frame, window=(-3, 2), **options):
    return build(frame, window=window, balanced_window=True, **options)


def by_hand(frame, cohorts=(2004, 2006), window=(-3, 2)):
    since = frame.time - frame.g
    return frame[np.where(frame.g.isin(cohorts), since.between(*window), since < 0)]


def in_effect(panel):
    return set(panel.units[panel.treated.any(axis=1)])


def gone(notes):
    """For each note of a balanced window, the cohorts or else the units that it names."""
    notes = [n for n in notes if n.exclusion and n.exclusion.reason is Reason.BALANCED_WINDOW]
    return [set(note.values.get("cohorts", note.exclusion.labels)) for note in notes]


def without(frame, unit, time):
    return frame[(frame.unit != unit) | (frame.time != time)]


@pytest.mark.parametrize("name", ["twfe", "imputation", "group_time", "matrix_completion"])
def test_the_effect_is_that_of_a_table_filtered_by_hand(frame, name):
    options = {"control": "not_yet"} if name == "group_time" else {}
    expected = fit(name, build(by_hand(frame)), **options).effect
    assert fit(name, balanced(frame), **options).effect == pytest.approx(expected)


@pytest.mark.parametrize("name", ["group_time", "sdid", "synthetic_control"])
def test_other_cohorts_are_no_never_treated_controls(name):
    frame = random_frame(controls=8, starts=[2] * 2 + [5] * 3 + [8] * 9, periods=10)
    frame, options = without(frame, "u006", 2003), {"se": "placebo", "replications": 5}
    found = fit(name, balanced(frame, (-5, 2)), **options)
    expected = fit(name, build(frame[frame.g.isin([2005, np.inf])], window=(-5, 2)), **options)
    assert (found.effect, found.se) == pytest.approx((expected.effect, expected.se))
    assert found.interval() == pytest.approx(expected.interval())
    assert found.pre_rmse == pytest.approx(expected.pre_rmse)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_event_time_has_the_same_units(frame, name):
    fitted = fit(name, balanced(without(frame, "u002", 2005)))
    study, posterior = bps.event_study(fitted), bps.effect_posterior(fitted)
    assert set(study.table.units) == set(posterior.by_event_time.units) == {6}
    assert study.table.event_time.between(-3, 2).all()
    assert study.in_sample is None or study.in_sample.index.tolist() == [-3, -2, -1]
    assert Code.COMPOSITION_CHANGES not in codes([*study.notes, *posterior.notes])


def test_effects_before_adoption_are_those_of_the_cohorts_that_stay(frame):
    fitted = fit("group_time", balanced(frame), se="analytic")
    alone = build(frame[frame.g.isin([2004, 2006, np.inf])], window=(-3, 2))
    expected = fit("group_time", alone, se="analytic")
    pd.testing.assert_frame_equal(bps.event_study(fitted).table, bps.event_study(expected).table)
    found, wanted = (bps.aggregate(each, "event_time", pre=True) for each in (fitted, expected))
    pd.testing.assert_frame_equal(found.to_frame(), wanted.to_frame())


def test_the_regression_has_leads_for_the_cohorts_that_stay(frame):
    rows = by_hand(frame)
    since = (rows.time - rows.g).where(rows.g.isin([2004, 2006]))
    leads = [since == time for time in (-3, -2, 0, 1, 2)]
    design = np.column_stack([*leads, pd.get_dummies(rows.unit), pd.get_dummies(rows.time)])
    expected = np.linalg.lstsq(design.astype(float), rows.y, rcond=None)[0][:5]
    np.testing.assert_allclose(bps.event_study(fit("twfe", balanced(frame))).table.effect, expected)


@pytest.mark.parametrize("seed", range(30))
def test_who_stays_in_panels_with_gaps(seed):
    rng = np.random.default_rng(seed)
    frame = random_frame(seed, starts=[5] * 6 + [*rng.integers(0, 10, 9)], periods=10, missing=0.05)
    first, anticipation = int(rng.choice([-3, -2, 0, 1])), int(rng.integers(2))
    times = {time for time in range(first, 3) if not -anticipation <= time < 0}
    seen = (frame.time - frame.g)[frame.g < np.inf].groupby(frame.unit).agg(set)
    expected = {unit for unit, own in seen.items() if times <= own and min(own) < -anticipation}
    panel = balanced(frame, (first, 2), anticipation=anticipation)
    assert in_effect(panel) == expected
    named = [unit for each in exclusions(panel.notes) for unit in each.labels]
    assert sorted([*named, *panel.units[panel.only_compared]]) == sorted(set(seen.index) - expected)
    assert (~panel.ever_treated).sum() == 9


def test_a_bootstrap_keeps_the_numbers_of_treated_and_never_treated_units(frame):
    scheme = Bootstrap(balanced(frame), 20, 0)
    drawn = [scheme.panel(draw) for draw in range(20)]
    assert {(each.studied.sum(), (~each.ever_treated).sum()) for each in drawn} == {(7, 16)}


def test_nothing_goes_in_silence(frame):
    panel = balanced(without(frame, "u002", 2005))
    assert gone(panel.notes) == [{"2002", "2008"}, {"u002"}]
    assert ("cells", 2 * 8 + 3 * 2) in [(each.what, each.count) for each in exclusions(panel.notes)]
    losses = Losses(fit("imputation", panel))
    assert losses.dropped() == [("units", Reason.BALANCED_WINDOW, 1, 1)]
    assert losses.missing(1e-9) is None


def test_with_nothing_to_drop_it_is_the_plain_window(frame):
    panel, plain = balanced(frame, (-2, 1)), build(frame, window=(-2, 1))
    np.testing.assert_array_equal(panel.outcome, plain.outcome)
    assert panel.notes == plain.notes


def test_what_other_options_leave_out_is_not_seen(frame):
    early = {"u002", "u003", "u004", "u005"}
    assert in_effect(balanced(frame, end=2007)) == early
    assert in_effect(balanced(without(frame, "u020", 2008), balance="periods")) == early


def test_always_treated_units_go_for_every_estimator(frame):
    panel = balanced(frame.assign(g=frame.g.mask(frame.unit == "u000", 2000)), (0, 2))
    assert "u000" not in fit("twfe", panel).panel.units
    assert Code.ALWAYS_TREATED not in codes(panel.notes)
    assert exclusions(panel.notes)[0].reason is Reason.ALWAYS_TREATED


@pytest.mark.parametrize("name", ["twfe", "group_time", "sdid"])
def test_a_cohort_needs_a_comparison_at_every_event_time(frame, name):
    fitted = fit(name, balanced(frame[frame.g < np.inf]))
    assert in_effect(fitted.panel) == {"u002", "u003", "u004", "u005"}
    assert set(bps.event_study(fitted).table.units) == {4}
    # Of the cells in 2008 and 2009, the window holds one of each unit of 2006, and two of 2008.
    assert Losses(fitted).dropped() == [("periods", Reason.NO_COMPARISON, 2, 3 + 2 * 3)]


def test_a_period_without_controls_takes_the_cohorts_that_need_it(frame):
    panel = balanced(frame[(frame.g < np.inf) | (frame.time != 2008)])
    assert in_effect(panel) == {"u002", "u003", "u004", "u005"}


@pytest.mark.parametrize("dose", [1, 2])
def test_a_unit_must_stay_treated(frame, dose):
    frame["d"] *= np.where(frame.unit == "u003", dose, 1)
    frame["d"] *= (frame.unit != "u002") | (frame.time < 2006)
    options = {"treatment": "d", "window": (-3, 2), "balanced_window": True}
    panel = bps.Panel.from_frame(frame, **COLUMNS, **options)
    expected = bps.Panel.from_frame(by_hand(frame[frame.unit != "u002"]), **COLUMNS, treatment="d")
    assert gone(panel.notes)[1] == {"u002"}
    assert fit("twfe", panel).effect == pytest.approx(fit("twfe", expected).effect)


def test_a_missing_covariate_is_a_gap_too(frame):
    lacking = frame.unit.isin(["u002", "u006", "u007", "u008"]) & (frame.time == 2006)
    fitted = fit("imputation", balanced(frame.assign(x=frame.x.mask(lacking))), adjust="x")
    assert gone(fitted.notes) == [{"2006"}, {"u002"}]
    assert set(bps.event_study(fitted).table.units) == {3}
    panel = balanced(frame.assign(x=frame.x.mask(frame.time - frame.g == 1)))
    with pytest.raises(bps.PanelError, match="no treated unit is seen at every event time"):
        fit("imputation", panel, adjust="x")


def test_a_lost_period_counts_only_the_treated_cells_in_the_window(frame):
    frame["x"] = frame.x.mask(frame.time == 2008)
    losses = Losses(fit("imputation", balanced(frame), adjust="x"))
    assert losses.dropped() == [("periods", Reason.NO_COVARIATE, 1, 3)]


def test_cells_that_an_estimator_cannot_use_are_noted(frame):
    frame["region"] = frame.unit.isin(["u002", "u020"])
    fitted = fit("imputation", balanced(without(frame, "u020", 2006), absorb="region^time"))
    note = note_with(bps.event_study(fitted).notes, Code.COMPOSITION_CHANGES)
    assert note.values == {"fewest_units": 6, "most_units": 7}


@pytest.mark.parametrize(
    ("window", "options", "widest"),
    [((-9, 5), {}, (-4, 5)), ((0, 12), {}, (0, 7)), ((-5, 4), {"anticipation": 1}, (-4, 4))],
)
def test_no_cohort_is_left(frame, window, options, widest):
    with pytest.raises(bps.PanelError, match=re.escape(f"window={widest}")):
        balanced(frame, window, **options)
    assert in_effect(balanced(frame, widest, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": None}, "Give one, such as window="),
        ({"window": (8, 9)}, "None is seen so at event time 8"),
        ({"window": (-1, 2), "anticipation": 1}, "Start it at -2"),
        ({"window": (0, 2), "balanced_window": "no"}, "must be True or False"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(bps.PanelError, match=message):
        build(frame, **{"balanced_window": True, **options})


def test_a_wide_table(frame):
    wide = frame.pivot_table("y", ["unit", "g"], "time").reset_index()
    panel = bps.Panel.from_wide(wide, unit="unit", cohort="g", window=(-3, 2), balanced_window=True)
    np.testing.assert_array_equal(panel.outcome, balanced(frame).outcome)


def test_the_command_reports_and_saves_it(frame, tmp_path, capsys):
    frame.to_csv(tmp_path / "data.csv", index=False)
    flags = "--unit unit --time time --outcome y --cohort g --window=-3,2 --balanced-window"
    flags += " --estimator group_time --engine direct --json --out"
    assert main(["analyze", str(tmp_path / "data.csv"), *flags.split(), str(tmp_path / "o")]) == 0
    assert "2002, 2008" in " ".join(json.loads(capsys.readouterr().out)["notes"])
    analysis = bps.load(tmp_path / "o")
    for text in (analysis.describe(), analysis.paragraph()):
        assert "2004 and 2006" in text
        assert "7 of the 12 treated units" in text
    assert "balanced window & 2 of 4" in (tmp_path / "o/table.tex").read_text()
    assert set(bps.event_study(analysis.fit).table.units) == {7}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("control", ["never", "not_yet"])
def test_the_effects_and_errors_of_diff_diff(frame, control):
    import diff_diff

    model = diff_diff.CallawaySantAnna(control_group=f"{control}_treated")
    result = model.fit(frame.replace(np.inf, 0), "y", "unit", "time", "g")
    theirs = result.aggregate("event_study", balance_e=3).to_dataframe().set_index("event_time")
    fitted = fit("group_time", balanced(frame, (0, 3)), control=control, se="analytic")
    ours = bps.event_study(fitted).table.set_index("event_time")
    np.testing.assert_allclose(ours.loc[0:3, ["effect", "se"]], theirs.loc[0:3, ["att", "se"]])
