"""Against the real packages, which CI installs."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, random_frame, random_specification, rows_used

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
QUICK = {"engine": "direct", "draws": 100}


@pytest.fixture
def frame():
    table = random_frame(controls=25, starts=[4] * 8 + [6] * 7)
    return table.assign(region=table.state % 3, g=table.g.replace(np.inf, 0).astype(int))


def plain(frame):
    return bps.Panel.from_frame(frame, **COLUMNS, treatment="d", covariates=["x"])


def shuffled(frame):
    return frame.sample(frac=1, random_state=1).reset_index(drop=True)


def by_pyfixest(rows, design):
    import pyfixest

    trends = " + i(unit, time)" if design.get("unit_trends") else ""
    effects = " + ".join(["unit", *design.get("absorb", ["time"])])
    return pyfixest.feols(
        f"y ~ d + x + C(party){trends} | {effects}",
        rows.assign(time=rows.time - 2004),
        weights=design.get("weights"),
        vcov={"CRV1": design.get("cluster", "unit")},
        fixef_rm="none",
        demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12),
    )


@pytest.mark.parametrize("seed", range(24))
def test_specifications_against_pyfixest(seed):
    table, design = random_specification(seed)
    theirs = by_pyfixest(rows_used(table, design), design)
    ours = bps.twfe(bps.Panel.from_frame(table, **design), adjust=["x", "party"], se="analytic")
    assert ours.effect == pytest.approx(theirs.coef()["d"], abs=1e-6)
    assert ours.se == pytest.approx(theirs.se()["d"], rel=0.02)


def pyfixest_fit(rows):
    import pyfixest

    formula = "y ~ d + x + z + i(unit, time) | unit + region^time"
    result = pyfixest.feols(formula, rows, weights="w", vcov={"CRV1": "state"})
    return result, result.se()["d"]


def with_dummies(rows, **options):
    import statsmodels.formula.api as smf

    formula = "y ~ d + x + z + C(unit) + C(region):C(time) + C(unit):I(time - 2000)"
    return smf.wls(formula, rows, weights=rows.w, **options)


def statsmodels_fit(rows):
    """Without the redundant dummies, with which its estimate can depend on the order of rows."""
    model = with_dummies(rows)
    ranks = [np.linalg.matrix_rank(model.exog[:, : k + 1]) for k in range(model.exog.shape[1])]
    redundant = np.array(model.exog_names)[np.diff(ranks, prepend=0) == 0]
    result = with_dummies(rows, drop_cols=list(redundant)).fit(
        cov_type="cluster", cov_kwds={"groups": rows.dropna().state}
    )
    return result, result.bse["d"]


def linearmodels_fit(rows):
    from linearmodels import PanelOLS

    rows = (
        rows.dropna().assign(cell=lambda f: f.region * 10_000 + f.time).set_index(["unit", "time"])
    )
    model = PanelOLS(
        rows.y, rows[["d", "x", "z"]], entity_effects=True, other_effects=rows.cell, weights=rows.w
    )
    result = model.fit(cov_type="clustered", clusters=rows.state)
    return result, result.std_errors["d"]


@pytest.mark.parametrize("peer", [pyfixest_fit, statsmodels_fit, linearmodels_fit])
def test_a_regression_keeps_its_specification(frame, peer):
    frame.loc[[5, 77], "z"] = np.nan
    result, se = peer(shuffled(frame))
    theirs = bps.from_result(plain(frame), result)
    design = {"weights": "w", "cluster": "state", "absorb": "region^time"}
    design["unit_trends"] = peer is not linearmodels_fit
    panel = bps.Panel.from_frame(frame, **COLUMNS, treatment="d", covariates=["x", "z"], **design)
    ours = bps.twfe(panel, adjust=["x", "z"], se="none")
    assert (theirs.se, theirs.adjusted) == (se, ("x", "z"))
    np.testing.assert_allclose(theirs.riesz, ours.riesz, atol=1e-7)
    np.testing.assert_array_equal(np.bincount(theirs.panel.clusters), np.bincount(panel.clusters))
    analysis = bps.analyze(theirs, **QUICK)
    assert analysis.skipped == {}
    assert analysis.effect_posterior.interval == pytest.approx(bps.effect_posterior(ours).interval)
    assert analysis.robustness.scale == pytest.approx(bps.robustness(ours).scale)
    np.testing.assert_allclose(
        analysis.backtest.table.z, bps.backtest(ours, engine="direct").table.z
    )

    other, _ = peer(frame.assign(y=frame.y + frame.d))
    both = f"estimate is {ours.effect + 1:.5f}.*gives {ours.effect:.5f}"
    with pytest.raises(bps.PanelError, match=both):
        bps.from_result(plain(frame), other)


def test_collinear_dummies_are_taken_only_if_statsmodels_solved_them(frame):
    right = pyfixest_fit(frame)[0].coef()["d"]
    model = with_dummies(frame)
    result = model.fit()
    _, singular, directions = np.linalg.svd(model.wexog, full_matrices=False)
    assert singular[-1] < 1e-13 * singular[0]

    # Whether its own solver goes wrong depends on the machine, so set both outcomes.
    slopes = result._results.params
    slopes[:] = np.linalg.lstsq(model.wexog, model.wendog, rcond=1e-10)[0]
    assert bps.from_result(plain(frame), result).effect == pytest.approx(right, abs=1e-5)
    slopes += 1e13 * directions[-1]
    with pytest.raises(bps.PanelError, match="collinear columns.*Drop the redundant dummies"):
        bps.from_result(plain(frame), result)


def test_a_regression_without_period_effects_has_fixed_weights(frame, tmp_path):
    import pyfixest

    result = pyfixest.feols("y ~ d + x | unit", shuffled(frame), vcov="iid")
    theirs = bps.from_result(plain(frame), result)
    assert theirs.effect == pytest.approx(result.coef()["d"])
    analysis = bps.analyze(theirs, **QUICK)
    assert "cannot be refitted" in analysis.skipped["backtest"]
    assert analysis.robustness.k == pytest.approx(result.tstat()["d"] / (320 - 42) ** 0.5)
    loaded = bps.load(analysis.save(tmp_path))
    assert bps.robustness(loaded.fit).scale == analysis.robustness.scale


def test_person_rows_and_other_treatments(frame):
    import pyfixest
    import statsmodels.api as sm

    persons = frame.sample(900, replace=True, random_state=0).reset_index(drop=True)
    persons["y"] += np.random.default_rng(0).normal(size=900)
    panel = bps.Panel.from_frame(persons, **COLUMNS, treatment="d", collapse="mean")
    result = pyfixest.feols("y ~ d | unit + time", persons)
    assert bps.from_result(panel, result).effect == pytest.approx(result.coef()["d"])

    late = pyfixest.feols("y ~ d | unit + time", frame.assign(d=frame.d * (frame.time > 2004)))
    with pytest.raises(bps.PanelError, match="is not the panel's treatment"):
        bps.from_result(plain(frame), late)
    with pytest.raises(bps.PanelError, match="least squares"):
        bps.from_result(plain(frame), pyfixest.fepois("w ~ d | unit", frame))
    bare = sm.OLS(frame.y, pd.get_dummies(frame[["d", "unit"]], dtype=float)).fit()
    with pytest.raises(bps.PanelError, match="data="):
        bps.from_result(plain(frame), bare)
    assert bps.from_result(plain(frame), bare, data=frame).effect == pytest.approx(bare.params["d"])


@pytest.mark.parametrize(
    ("name", "options", "covariates"),
    [
        ("CallawaySantAnna", {}, None),
        ("CallawaySantAnna", {"control_group": "not_yet_treated"}, None),
        ("ImputationDiD", {}, ["x"]),
        ("TwoStageDiD", {}, None),
    ],
)
def test_diff_diff_staggered(frame, name, options, covariates):
    import diff_diff

    model = getattr(diff_diff, name)(**options)
    result = model.fit(shuffled(frame), "y", "unit", "time", "g", covariates=covariates)
    theirs = bps.from_result(plain(frame), result)
    assert (theirs.effect, theirs.se) == pytest.approx((result.overall_att, result.overall_se))
    assert bps.analyze(theirs, **QUICK).skipped == {}
    with pytest.raises(bps.PanelError, match="made on other data"):
        bps.from_result(plain(frame.assign(y=2 * frame.y)), result)


def test_donor_weights_of_diff_diff_and_pysyncon(california):
    import diff_diff
    import pysyncon

    table = shuffled(pd.read_csv(bps.datasets.path("california")))
    table["group"], years = (table.state == "California").astype(int), range(1989, 2001)
    synthetic = diff_diff.SyntheticDiD(n_bootstrap=10, seed=0)
    result = synthetic.fit(table, "cigsale", "group", "state", "year", post_periods=list(years))
    theirs = bps.from_result(california, result)
    assert (theirs.effect, theirs.se) == pytest.approx((result.att, result.se))

    prepared = pysyncon.Dataprep(
        foo=table,
        predictors=["retprice", "cigsale"],
        predictors_op="mean",
        dependent="cigsale",
        unit_variable="state",
        time_variable="year",
        treatment_identifier="California",
        controls_identifier=list(table.state[table.group == 0].unique()),
        time_predictors_prior=range(1970, 1989),
        time_optimize_ssr=range(1970, 1989),
    )
    for model in (pysyncon.Synth(), pysyncon.AugSynth()):
        model.fit(prepared, **{"custom_V": np.ones(2)} if type(model) is pysyncon.Synth else {})
        theirs = bps.from_result(california, model)
        assert theirs.effect == pytest.approx(model.att(years)["att"])
        assert with_code(theirs.notes, Code.SE_UNDERSTATED)
        with pytest.raises(bps.PanelError, match="made on other data"):
            bps.from_result(california.with_outcome(2 * california.outcome), model)
