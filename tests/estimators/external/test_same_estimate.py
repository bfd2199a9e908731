"""Specifications that share an estimate, and survey designs, against the real packages."""

import numpy as np
import pandas as pd
import pytest
from helpers import note_with

import bayes_panel_sens as bps
from bayes_panel_sens.findings import Findings
from bayes_panel_sens.notes import Code, with_code

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
STAGGERED = {
    "CallawaySantAnna": bps.group_time,
    "ImputationDiD": bps.imputation,
    "TwoStageDiD": bps.imputation,
}


@pytest.fixture
def frame():
    """Half of each region adopts at once, so nothing that is regional moves the estimate."""
    rng = np.random.default_rng(3)
    unit, time = np.indices((40, 8)).reshape(2, -1)
    group, post, cell = unit // 20, (time >= 5) * 1, unit % 4 * 8 + time
    price = rng.normal(size=32)[cell]
    noise = rng.normal(size=320) + rng.normal(size=40)[unit] + 2 * rng.normal(size=32)[cell]
    columns = {"unit": unit, "time": time, "group": group, "post": post, "cell": cell}
    return (
        pd.DataFrame(columns)
        .assign(
            d=group * post,
            g=5 * group,
            y=group * post + 2 * price + noise,
            price=price,
            region=unit % 4,
            w=1.0 + unit % 4,
            psu=unit // 4,
            stratum=unit // 4 % 2,
            number=unit // 8,
        )
        .sample(frac=1, random_state=0, ignore_index=True)
    )


def plain(frame, **layout):
    return bps.Panel.from_frame(
        frame, unit="unit", time="time", outcome="y", treatment="d", **layout
    )


def value(fit):
    return bps.robustness(fit).nullification


def k_of(formula, frame, weights=None):
    """The scaled effect of a regression, from its classical t statistic."""
    import statsmodels.formula.api as smf

    result = smf.wls(f"y ~ d + {formula}", frame, weights=frame[weights] if weights else 1.0).fit()
    return pytest.approx(abs(result.tvalues["d"]) / result.df_resid**0.5)


def staggered(name, frame, **options):
    import diff_diff

    return getattr(diff_diff, name)().fit(frame, "y", "unit", "time", "g", **options)


def survey(**design):
    import diff_diff

    return diff_diff.SurveyDesign(**design)


@pytest.mark.parametrize("name", STAGGERED)
def test_the_fits_effects_and_weights_replace_the_panels(frame, name):
    ours = STAGGERED[name]
    fit = bps.from_result(plain(frame, absorb="cell", weights="w"), staggered(name, frame))
    assert value(fit) == pytest.approx(value(ours(plain(frame))))
    frame["v"] = frame.w * (frame.unit % 10 > 0)
    fit = bps.from_result(plain(frame), staggered(name, frame, survey_design=survey(weights="v")))
    assert value(fit) == pytest.approx(value(ours(plain(frame[frame.v > 0], weights="v"))))


def test_a_covariate_that_leaves_the_estimate_alone(frame):
    import pyfixest

    panel = plain(frame, covariates=["price"])
    right = bps.imputation(panel, adjust="price")
    assert right.effect == pytest.approx(bps.imputation(panel).effect)
    for result in (
        staggered("ImputationDiD", frame, covariates=["price"]),
        pyfixest.did2s(frame, "y", "~ price | unit + time", "~ d", "d", "unit"),
    ):
        assert value(bps.from_result(panel, result)) == pytest.approx(value(right))
        with pytest.raises(bps.PanelError, match="covariates="):
            bps.from_result(plain(frame), result)
    renamed = staggered("ImputationDiD", frame.assign(cost=frame.price), covariates=["cost"])
    both = plain(frame, covariates=["region", "price"])
    assert bps.from_result(both, renamed).adjusted == ("price",)
    with pytest.raises(bps.PanelError, match="Leave adjust= out"):
        bps.from_result(panel, staggered("ImputationDiD", frame), adjust="price")


@pytest.mark.parametrize("in_panel", [None, "cell"])
@pytest.mark.parametrize("in_fit", [None, "cell"])
def test_the_first_stage_of_did2s(frame, in_panel, in_fit):
    import pyfixest

    result = pyfixest.did2s(frame, "y", f"~ 0 | unit + {in_fit or 'time'}", "~ d", "d", "unit")
    fit = bps.from_result(plain(frame, absorb=in_panel), result)
    assert value(fit) == pytest.approx(value(bps.imputation(plain(frame, absorb=in_fit))))
    assert not with_code(fit.notes, Code.PEER_FIT)


def test_a_first_stage_without_unit_effects_keeps_its_residual(frame):
    import pyfixest

    result = pyfixest.did2s(frame, "y", "~ 0 | group + time", "~ d", "d", "unit")
    fit = bps.from_result(plain(frame), result)
    note = note_with(fit.notes, Code.PEER_FIT)
    theirs, ours = (
        (pyfixest.feols(f"y ~ 1 | {each} + time", frame[frame.d == 0]).resid() ** 2).sum()
        for each in ("group", "unit")
    )
    assert note.values["residual_ratio"] == pytest.approx(theirs / ours, rel=1e-4)
    scales = [bps.robustness(each).scale for each in (fit, bps.imputation(plain(frame)))]
    assert (scales[0] / scales[1]) ** 2 == pytest.approx(theirs / ours, rel=1e-4)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("options", "formula"),
    [
        ({}, "group + post"),
        ({"covariates": ["price"]}, "group + post + price"),
        ({"absorb": ["unit"]}, "C(unit) + post"),
        ({"absorb": ["unit", "time"]}, "C(unit) + C(time)"),
        ({"absorb": ["cell"]}, "group + C(cell)"),
        ({"fixed_effects": ["region"]}, "group + post + C(region)"),
    ],
)
def test_the_residuals_tell_diff_diffs_regressions_apart(frame, weights, options, formula):
    import diff_diff

    design = weights and survey(weights=weights)
    model = diff_diff.DifferenceInDifferences()
    result = model.fit(frame, "y", "group", "post", survey_design=design, **options)
    panel = plain(frame, absorb="cell", covariates=["price"], weights="w")
    data = None
    if weights and "region" in formula:
        with pytest.raises(bps.PanelError, match="data="):
            bps.from_result(panel, result)
        data = frame
    fit = bps.from_result(panel, result, data=data)
    assert bps.robustness(fit).k == k_of(formula, frame, weights)
    if weights:
        with pytest.raises(bps.PanelError, match="weights="):
            bps.from_result(plain(frame, covariates=["price"]), result)


def test_on_persons_the_table_settles_the_effects(frame):
    import diff_diff

    persons = pd.concat([frame.assign(y=frame.y + step) for step in (-1, 1)], ignore_index=True)
    model = diff_diff.DifferenceInDifferences()
    result = model.fit(persons, "y", "group", "post", absorb=["unit", "time"])
    panel = plain(persons, collapse="mean")
    settled, unsettled = (bps.from_result(panel, result, data=data) for data in (persons, None))
    assert bps.robustness(settled).k == k_of("C(unit) + C(time)", frame)
    assert value(unsettled) < value(settled)
    assert any("candidates" in note.values for note in unsettled.notes)


def test_a_regression_with_the_estimate_but_other_residuals(frame):
    import pyfixest

    frame = frame.assign(d=frame.group * (frame.time > 3), square=(frame.time - 3.5) ** 2)
    result = pyfixest.feols(
        "y ~ d + i(unit, square) + i(unit, time) | unit + time", frame, vcov="iid"
    )
    k = bps.robustness(bps.from_result(plain(frame), result)).k
    left = np.linalg.lstsq(result._X[:, 1:], result._X[:, 0])[1][0]
    assert k == pytest.approx(abs(result.coef()["d"]) * (left / (result.resid() ** 2).sum()) ** 0.5)
    net = frame.assign(y=frame.y - frame.groupby("cell").y.transform("mean"))
    with pytest.raises(bps.PanelError, match="comes out again.*outcome differs"):
        bps.from_result(plain(frame), pyfixest.feols("y ~ d | unit + time", net))


@pytest.mark.parametrize("name", STAGGERED)
def test_recorded_psus_reach_the_event_study(frame, name):
    design = survey(weights="w", strata="stratum", psu="number", nest=True)
    result = staggered(name, frame, survey_design=design)
    fit = bps.from_result(plain(frame), result)
    assert fit.interval() == pytest.approx(result.overall_conf_int)
    ours = STAGGERED[name](plain(frame, weights="w", cluster="psu"))
    np.testing.assert_allclose(bps.event_study(fit).table.se, bps.event_study(ours).table.se)


def test_psus_that_are_only_counted(frame):
    import diff_diff

    design = survey(weights="one", psu="psu", strata="stratum")
    frame["one"], synthetic = 1.0, diff_diff.SyntheticDiD(variance_method="jackknife")
    for result in (
        diff_diff.TwoWayFixedEffects().fit(
            frame, "y", "group", "post", "unit", survey_design=design
        ),
        synthetic.fit(frame, "y", "group", "unit", "time", [5, 6, 7], survey_design=design),
    ):
        lacking = bps.from_result(plain(frame), result)
        assert note_with(lacking.panel.notes, Code.PEER_FIT).values["clusters"] == 10
        found = Findings(bps.analyze(lacking, engine="direct", audits=False, backtest=False))
        assert (found.caution_on([]).too_narrow, found.pretrend_may_overreject) == (True, True)
        for panel, data in [(plain(frame), frame), (plain(frame, cluster="psu"), None)]:
            fit = bps.from_result(panel, result, data=data)
            assert np.bincount(fit.panel.cluster_codes).tolist() == [4] * 10
            assert fit.interval() == pytest.approx(result.conf_int)


def test_replicate_weights_hide_the_clusters(frame):
    replicates = {f"r{j}": frame.w * (frame.psu != j) / 0.9 for j in range(10)}
    design = survey(weights="w", replicate_weights=list(replicates), replicate_method="JK1")
    result = staggered("ImputationDiD", frame.assign(**replicates), survey_design=design)
    assert with_code(bps.from_result(plain(frame), result).panel.notes, Code.PEER_FIT)
    fit = bps.from_result(plain(frame, cluster="psu"), result)
    assert (fit.panel.cluster_codes.max(), fit.panel.notes) == (9, ())


def test_a_bootstraps_interval_is_kept(frame, tmp_path):
    import diff_diff

    wild = diff_diff.TwoWayFixedEffects(
        cluster="number", inference="wild_bootstrap", bootstrap_weights="webb", seed=0
    )
    result = wild.fit(frame, "y", "group", "post", "unit")
    fit = bps.from_result(plain(frame), result, data=frame)
    assert fit.interval() == result.conf_int
    assert bps.robustness(fit, null=result.conf_int[0] + 1e-6).significance == 0
    assert bps.robustness(fit, null=result.conf_int[0] - 1e-6).significance > 0
    analysis = bps.analyze(fit, engine="direct", draws=100, audits=False)
    assert "degrees of freedom" not in analysis.paragraph()
    assert bps.load(analysis.save(tmp_path)).fit.interval() == result.conf_int
    model = diff_diff.CallawaySantAnna(n_bootstrap=99, alpha=0.1, seed=0)
    result = model.fit(frame, "y", "unit", "time", "g")
    assert bps.from_result(plain(frame), result).interval(0.9) == result.overall_conf_int


@pytest.mark.parametrize("relabel", [lambda u: u + 1, lambda u: 1000 - 3 * u])
def test_group_time_units_are_found_by_their_order(frame, relabel):
    frame = frame.assign(unit=relabel(frame.unit))
    result = staggered("CallawaySantAnna", frame, survey_design=survey(weights="w", psu="psu"))
    fit = bps.from_result(plain(frame), result)
    ours = bps.group_time(plain(frame, weights="w", cluster="psu"))
    assert value(fit) == pytest.approx(value(ours))
    np.testing.assert_allclose(bps.event_study(fit).table.se, bps.event_study(ours).table.se)


def test_group_time_positions_are_not_taken_for_labels(frame):
    import diff_diff

    frame = frame.assign(unit=frame.unit.astype(str))
    result = diff_diff.CallawaySantAnna(cluster="psu").fit(frame, "y", "unit", "time", "g")
    lacking = bps.from_result(plain(frame), result).panel
    assert note_with(lacking.notes, Code.PEER_FIT).values["clusters_lost"]
    found = bps.from_result(plain(frame), result, data=frame).panel.cluster_codes
    assert len(set(zip(found, plain(frame, cluster="psu").cluster_codes, strict=True))) == 10


def test_the_number_of_clusters_does_not_settle_which_they_are(frame):
    import diff_diff
    import pyfixest

    eight = frame.assign(state=frame.unit // 5)
    result = pyfixest.did2s(eight, "y", "~ 0 | unit + time", "~ d", "d", "time")
    note = note_with(bps.from_result(plain(eight), result).panel.notes, Code.PEER_FIT)
    assert (note.values["cluster"], "time" in note) == ("state", True)
    square = frame[frame.unit % 5 == 0]
    result = pyfixest.did2s(square, "y", "~ 0 | unit + time", "~ d", "d", "time")
    note = note_with(bps.from_result(plain(square), result).panel.notes, Code.PEER_FIT)
    assert (note.values["cluster"], "time" in note) == ("the units", True)
    result = diff_diff.ImputationDiD(cluster="time").fit(square, "y", "unit", "time", "g")
    assert with_code(bps.from_result(plain(square), result).panel.notes, Code.SE_UNDERSTATED)


def test_tables_that_are_not_pandas(frame):
    import diff_diff
    import polars
    import statsmodels.formula.api as smf

    columns, formula = frame.to_dict("list"), "C(unit) + C(time)"
    table = polars.DataFrame(columns)
    for data in (table, columns | {"others": [np.ones((2, 2)), np.ones((2, 3))]}):
        fit = bps.from_result(plain(frame), smf.ols(f"y ~ d + {formula}", data).fit())
        assert bps.robustness(fit).k == k_of(formula, frame)
    result = diff_diff.DifferenceInDifferences(cluster="psu").fit(frame, "y", "group", "post")
    assert bps.from_result(plain(frame), result, data=table).panel.cluster_codes.max() == 9
    with pytest.raises(bps.PanelError, match="Expected a data frame"):
        bps.from_result(plain(frame), result, data=columns)


def test_refusals_that_are_not_for_other_data(frame):
    import pyfixest

    gaps = frame.assign(x=frame.price.where(frame.time > 1))
    result = pyfixest.feols("y ~ I(group * (time > time.mean() + 1)) + x | unit + time", gaps)
    with pytest.raises(bps.PanelError, match="make that term a column"):
        bps.from_result(plain(frame), result)
    missing = frame.assign(y=frame.y.where(frame.index % 37 > 0))
    with pytest.raises(bps.PanelError, match="has no estimate"):
        bps.from_result(plain(missing), staggered("ImputationDiD", missing))
    late = staggered("CallawaySantAnna", frame.assign(g=frame.g.where(frame.unit > 3, 12)))
    untreated = frame.assign(d=frame.d * (frame.unit > 3))
    with pytest.raises(bps.PanelError, match="after the last period"):
        bps.from_result(plain(untreated), late)
    assert bps.from_result(plain(frame[frame.unit > 3]), late).se == late.overall_se
