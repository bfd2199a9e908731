"""diff-diff's fits with their options, against the real package."""

import numpy as np
import pytest
from helpers import COLUMNS, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
STAGGERED = ["CallawaySantAnna", "ImputationDiD", "TwoStageDiD"]


def table(starts=(4,) * 14 + (6,) * 10, **design):
    frame = random_frame(controls=24, starts=starts, **design).sample(frac=1, random_state=1)
    adopts = frame.g < np.inf
    return frame.assign(
        region=frame.state % 6,
        g=frame.g.where(adopts, 0).astype(int),
        group=adopts.astype(int),
        post=(frame.time >= 2004).astype(int),
    )


def plain(frame, **layout):
    return bps.Panel.from_frame(
        frame, **COLUMNS, **{"treatment": "d", "covariates": ["x", "z"], **layout}
    )


def staggered(name, frame, covariates=None, **options):
    import diff_diff

    model = getattr(diff_diff, name)(**options)
    return model.fit(frame, "y", "unit", "time", "g", covariates=covariates)


@pytest.mark.parametrize("name", STAGGERED)
def test_clusters_and_the_interval(name):
    frame = table()
    result = staggered(name, frame, cluster="region")
    fit = bps.from_result(plain(frame), result, data=frame)
    assert fit.interval() == pytest.approx(result.overall_conf_int)
    assert with_code(fit.notes, Code.SE_UNDERSTATED)
    ours = fit.refit(plain(frame, cluster="region"), se="auto")
    np.testing.assert_allclose(bps.event_study(fit).table.se, bps.event_study(ours).table.se)
    bare = bps.from_result(plain(frame), result).panel
    lacking = [note.values["cluster"] for note in with_code(bare.notes, Code.PEER_FIT)]
    assert lacking == (["region"] if bare.clusters is None else [])


@pytest.mark.parametrize("control", ["never_treated", "not_yet_treated"])
@pytest.mark.parametrize("covariates", [["z"], ["x", "z"]])
def test_doubly_robust_weights(control, covariates):
    frame = table()
    result = staggered("CallawaySantAnna", frame, covariates, control_group=control)
    fit = bps.from_result(plain(frame), result)
    assert (fit.effect, list(fit.adjusted)) == (pytest.approx(result.overall_att), covariates)
    assert fit.refit(fit.panel, se="analytic").se == pytest.approx(result.overall_se, rel=0.01)


@pytest.mark.parametrize("name", STAGGERED)
@pytest.mark.parametrize("step", [1, 2])
def test_anticipation_is_part_of_the_effect(name, step):
    frame = table().assign(time=lambda f: step * f.time, g=lambda f: step * f.g)
    result = staggered(name, frame, anticipation=2)
    fit = bps.from_result(plain(frame), result)
    assert fit.effect == pytest.approx(result.overall_att)
    assert note_with(fit.panel.notes, Code.TREATMENT_TIMING).values == {"anticipation": 2}
    with pytest.raises(bps.PanelError, match="without anticipation="):
        bps.from_result(plain(frame, anticipation=2), result)


@pytest.mark.parametrize(("missing", "covariates"), [(0, None), (0.1, None), (0, ["x"])])
def test_the_pooled_two_by_two_has_its_own_residual(missing, covariates):
    import diff_diff
    import statsmodels.formula.api as smf

    frame = table((4,) * 20, missing=missing)
    model = diff_diff.DifferenceInDifferences(cluster="region")
    result = model.fit(frame, "y", "group", "post", covariates=covariates)
    fit = bps.from_result(plain(frame), result, data=frame)
    assert fit.interval() == pytest.approx(result.conf_int)
    assert len(set(fit.panel.cluster_codes)) == 6
    ols = smf.ols("y ~ group * post" + " + x" * bool(covariates), frame).fit()
    assert bps.robustness(fit).k == pytest.approx(ols.tvalues["group:post"] / ols.df_resid**0.5)


def test_each_refusal_has_its_own_cause():
    frame, gaps = table(), table(missing=0.1)
    reweighted = staggered("CallawaySantAnna", frame, ["x"], estimation_method="ipw")
    for panel, result, cause in [
        (plain(frame), staggered("CallawaySantAnna", frame, ["x"], anticipation=2), "base_period="),
        (plain(frame), reweighted, "estimation_method='dr'"),
        (
            plain(frame),
            staggered("ImputationDiD", frame.assign(v=frame.x**2), ["v"]),
            "adjusts for v",
        ),
        (plain(gaps), staggered("CallawaySantAnna", gaps, allow_unbalanced_panel=True), "gaps"),
    ]:
        with pytest.raises(bps.PanelError, match=cause) as refusal:
            bps.from_result(panel, result)
        assert "other data" not in str(refusal.value)


@pytest.mark.parametrize(("missing", "covariates"), [(0.1, None), (0, ["x"])])
def test_unit_effects_with_one_dummy_for_the_later_periods(missing, covariates):
    import diff_diff

    frame = table((4,) * 20, missing=missing)
    model = diff_diff.TwoWayFixedEffects()
    result = model.fit(frame, "y", "group", "post", "unit", covariates=covariates)
    fit = bps.from_result(plain(frame, treatment=None, cohort="g"), result)
    assert fit.interval() == pytest.approx(result.conf_int)


def test_the_pooled_two_by_two_on_persons():
    import diff_diff

    persons = table((4,) * 20).sample(1500, replace=True, random_state=0).reset_index(drop=True)
    persons["y"] += np.random.default_rng(0).normal(size=len(persons))
    result = diff_diff.DifferenceInDifferences().fit(persons, "y", "group", "post")
    panel = plain(persons, treatment=None, cohort="g", collapse="mean")
    assert bps.from_result(panel, result).effect == pytest.approx(result.att)


def test_covariates_that_the_panel_calls_otherwise():
    frame = table()
    result = staggered("ImputationDiD", frame.assign(price=frame.x), ["price"])
    assert bps.from_result(plain(frame), result).adjusted == ("x",)
