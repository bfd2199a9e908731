"""Each gets the right answer or a named cause."""

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, build, dummies, fit, note_with, random_frame, random_panel, warns

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, Exclusion, Reason, exclusions

every = pytest.mark.parametrize("name", ESTIMATORS)


def check_usable(result):
    for kind in ("fitted", "refit"):
        assert 0 < bps.robustness(result, representer=kind).nullification < 1


@every
def test_always_treated_units_stay_in_twfe_alone(name):
    frame = random_frame()
    extra = frame[frame.unit == "u000"].assign(unit="always", g=1990, y=lambda f: f.y + 50)
    with warns(Code.ALWAYS_TREATED) as notes:
        panel = build(pd.concat([frame, extra]))
    assert (notes[0].values["count"], notes[0].values["rows"]) == (1, 8)
    result = fit(name, panel)
    if name == "twfe":
        design = np.column_stack([panel.treated.ravel(), dummies(panel)])
        assert result.effect == pytest.approx(np.linalg.lstsq(design, panel.outcome.ravel())[0][0])
        assert result.panel.shape == panel.shape
        assert exclusions(result.notes) == []
    else:
        assert result.effect == fit(name, build(frame)).effect
        assert exclusions(result.notes) == [
            Exclusion("units", 1, Reason.ALWAYS_TREATED, ("always",))
        ]
        assert result.notes[0].values == {"rows": 8, "treated_units": 1}
    assert bps.analyze(result, engine="direct", draws=100).fit.effect == result.effect


@pytest.mark.parametrize("name", ESTIMATORS[1:])
def test_no_never_treated_group(name):
    frame = random_frame(controls=0, starts=[3] * 4 + [6] * 6)
    with warns(Code.EXCLUDED) as notes:
        result = fit(name, build(frame))
    assert exclusions(notes) == [Exclusion("periods", 2, Reason.NO_COMPARISON, (2006, 2007))]
    assert notes[0].values == {"rows": 20, "treated_lost": 20, "cohort": "2006"}
    assert result.effect == pytest.approx(fit(name, build(frame[frame.time < 2006])).effect)
    check_usable(result)


@every
@pytest.mark.parametrize(
    "design",
    [{"starts": [4, 4, 4, 6]}, {"controls": 3, "starts": [5] * 8}, {"starts": [1, 1]}],
    ids=["cohort of one", "few controls", "one pre-period"],
)
def test_small_designs_recover_a_large_effect(name, design):
    result = fit(name, random_panel(effect=100, **design), se="auto")
    assert result.effect == pytest.approx(100, abs=4)
    assert result.se > 0
    check_usable(result)


def test_one_pre_period_is_difference_in_differences():
    panel = random_panel(starts=[1, 1])
    with warns(Code.EQUAL_DONOR_WEIGHTS):
        assert fit("sdid", panel).effect == pytest.approx(fit("twfe", panel).effect)
    with pytest.raises(bps.PanelError, match="two untreated cells"):
        bps.robustness(fit("twfe", panel), residual="unit")


def test_adoption_between_waves_and_after_the_end():
    frame = random_frame().assign(time=lambda f: 2000 + 2 * (f.time - 2000))
    exact = frame.assign(g=frame.g.map({2004: 2008, 2006: 2012, np.inf: np.inf}))
    loose = frame.assign(g=frame.g.map({2004: 2007, 2006: 2012, np.inf: 2020}))
    with warns(Code.TREATMENT_TIMING) as notes:
        result = bps.group_time(build(loose), se="none")
    moved, late = (note.values for note in notes)
    assert [*map(int, moved["cohorts"] + moved["periods"])] == [2007, 2008]
    assert [*map(int, late["as_never"])] == [2020]
    assert result.effect == bps.group_time(build(exact), se="none").effect


def test_group_time_base_is_the_cohorts_last_observed_period():
    frame = random_frame(starts=[4, 4])
    gap = frame[(frame.g > 2004) | (frame.time != 2003)]
    expected = fit("group_time", build(frame[frame.time != 2003])).effect
    assert fit("group_time", build(gap)).effect == pytest.approx(expected)


@every
def test_disconnected_panel(name):
    frame = random_frame(starts=[4, 4])
    early = frame.unit.isin(["u002", "u003", "u004"]) & (frame.time < 2004)
    late = (frame.unit > "u004") & (frame.time >= 2004)
    with pytest.raises(bps.PanelError, match="disconnected|balanced panel"):
        fit(name, build(frame[(frame.g == 2004) | early | late]))


@pytest.mark.parametrize("name", ["imputation", "matrix_completion", "group_time"])
def test_treated_cells_without_comparison_are_named(name):
    frame = random_frame(starts=[4, 4])
    with warns(Code.EXCLUDED) as notes:
        result = fit(name, build(frame[(frame.g == 2004) | (frame.time < 2007)]))
    assert exclusions(notes) == [Exclusion("cells", 2, Reason.NO_COMPARISON)]
    assert notes[0].values["cells"] == ("(u000, 2007)", "(u001, 2007)")
    assert result.effect == pytest.approx(
        fit(name, build(frame[frame.time < 2007])).effect, rel=1e-4
    )
    check_usable(result)


@every
def test_collinear_covariates(name):
    frame = random_frame(controls=25).assign(z=lambda f: 3 * f.x + 1)
    with warns(Code.COVARIATE_UNUSED) as notes:
        result = fit(name, build(frame), adjust=["x", "z"])
    assert [note.values for note in notes] == [{"covariates": ("z",)}]
    assert result.effect == pytest.approx(fit(name, build(frame), adjust=["x"]).effect)
    check_usable(result)


@pytest.mark.parametrize("name", [each for each in ESTIMATORS if each != "group_time"])
def test_covariate_that_copies_the_treatment(name):
    with pytest.raises(bps.PanelError, match="collinear"):
        fit(name, build(random_frame().assign(z=lambda f: f.d)), adjust=["z"])


def test_missing_covariate_and_no_overlap(california):
    with pytest.raises(bps.PanelError, match=r"'beer'.*663 cells: \(Alabama, 1970\)"):
        bps.sdid(california, adjust=["beer"])
    frame = random_frame().assign(x=lambda f: f.x + 20 * (f.g < np.inf))
    with pytest.raises(bps.PanelError, match=r"ATT\(2004, 2004\): no overlap"):
        bps.group_time(build(frame), adjust=["x"])


@pytest.mark.parametrize("name", ["twfe", "imputation", "matrix_completion", "group_time"])
def test_cells_without_a_covariate_are_excluded(name):
    frame = random_frame(controls=25)
    frame.loc[[7, 50, 51], "x"] = np.nan
    note = note_with(fit(name, build(frame), adjust=["x"]).notes, Code.EXCLUDED)
    assert note.exclusion == Exclusion("cells", 3, Reason.NO_COVARIATE)
    assert note.values == {"covariates": ("x",), "treated": 1}


def test_pseudo_effects_without_overlap_are_excluded():
    frame = random_frame(controls=25, starts=[4] * 10)
    frame["x"] += 20 * ((frame.g == 2004) & (frame.time < 2002))
    note = note_with(fit("group_time", build(frame), adjust=["x"]).notes, Code.EXCLUDED)
    assert note.exclusion == Exclusion("cells", 20, Reason.NO_OVERLAP)
    assert note.values == {"pseudo_effects": 2}


@every
def test_outcome_without_noise(name):
    frame = random_frame()
    with pytest.raises(bps.PanelError, match="constant"):
        build(frame.assign(y=3.0))
    exact = frame.assign(y=frame.w + 0.3 * frame.time + 2 * frame.d)
    result = getattr(bps, name)(build(exact))
    assert result.effect == pytest.approx(2)
    with pytest.raises(bps.PanelError, match="explain the outcome exactly"):
        bps.robustness(result)


def test_sdid_names_missing_cells():
    frame = random_frame().drop(index=[50])
    with pytest.raises(bps.PanelError, match=r"\(u006, 2002\).*balance="):
        bps.sdid(build(frame))
    balanced = build(frame, balance="units")
    assert balanced.notes[-1].exclusion == Exclusion("units", 1, Reason.BALANCE, ("u006",))
    assert balanced.notes[-1].values["rows"] == 7
    assert bps.sdid(balanced).effect == bps.sdid(build(frame[frame.unit != "u006"])).effect
