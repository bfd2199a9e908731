"""Regressions as their users write them, against the real packages."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, note_with, random_frame

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code
from bayes_panel_sens.panel.naming import Names

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
QUICK = {"engine": "direct", "draws": 100}


def table(starts=(4,) * 14 + (6,) * 10, missing=0.0):
    frame = random_frame(controls=24, starts=starts, missing=missing)
    frame = frame.sample(frac=1, random_state=1).reset_index(drop=True)
    adopts = frame.g < np.inf
    return frame.assign(
        region=frame.state % 6,
        odd=frame.state % 2,
        g=frame.g.where(adopts, 0).astype(int),
        e=(frame.time - frame.g).where(adopts, -1).astype(int),
        group=adopts.astype(int),
        post=(frame.time >= 2004).astype(int),
        y=frame.y + frame.d * (frame.time - 2004),
    )


def plain(frame, **layout):
    return bps.Panel.from_frame(
        frame, **{**COLUMNS, "treatment": "d", "covariates": ["x", "z"], **layout}
    )


def pyfixest(formula, frame, **options):
    import pyfixest

    return pyfixest.feols(formula, frame, **options)


def ols(formula, frame, **options):
    """Without redundant dummies, with which statsmodels' solution depends on the machine."""
    import statsmodels.formula.api as smf

    model = smf.ols(formula, frame)
    ranks = [np.linalg.matrix_rank(model.exog[:, : k + 1]) for k in range(model.exog.shape[1])]
    redundant = np.array(model.exog_names)[np.diff(ranks, prepend=0) == 0]
    return smf.ols(formula, frame, drop_cols=list(redundant) or None).fit(**options)


def partial_r2_value(t, df):
    f2 = t**2 / df
    return (np.sqrt(f2**2 + 4 * f2) - f2) / 2


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "region"}, {"CRV1": "region+time"}])
def test_pyfixest_keeps_its_interval(vcov, tmp_path):
    frame = table()
    result = pyfixest("y ~ d + x | unit + time", frame, vcov=vcov)
    fit = bps.from_result(plain(frame), result)
    assert fit.interval(0.9) == pytest.approx(result.confint(alpha=0.1).loc["d"].tolist())
    assert len(set(fit.panel.cluster_codes)) == (48 if isinstance(vcov, str) else 6)
    assert bool(with_code(fit.notes, Code.SE_UNDERSTATED)) == (not isinstance(vcov, str))
    loaded = bps.load(bps.analyze(fit, audits=False, **QUICK).save(tmp_path))
    assert loaded.fit.interval() == fit.interval()


@pytest.mark.parametrize("use_t", [True, False])
def test_statsmodels_and_linearmodels_keep_their_intervals(use_t):
    from linearmodels import PanelOLS

    frame = table()
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": frame.region}, "use_t": use_t}
    result = ols("y ~ d + C(unit) + C(time)", frame, **clustered)
    assert bps.from_result(plain(frame), result).interval() == pytest.approx(
        result.conf_int().loc["d"].tolist()
    )
    rows = frame.set_index(["unit", "time"])
    model = PanelOLS(rows.y, rows[["d"]], entity_effects=True, time_effects=True)
    result = model.fit(cov_type="clustered", clusters=rows.region, debiased=use_t)
    fit = bps.from_result(plain(frame), result)
    assert fit.interval() == pytest.approx(result.conf_int().loc["d"].tolist())
    assert with_code(fit.notes, Code.SE_UNDERSTATED)


def test_one_treated_cluster_and_clusters_that_split_units():
    frame = table(starts=(4, 4))
    result = pyfixest("y ~ d | unit + time", frame, vcov={"CRV1": "state"})
    note = note_with(bps.from_result(plain(frame), result).notes, Code.SE_UNDERSTATED)
    assert note.values["effective_clusters"] == pytest.approx(1)
    result = pyfixest("y ~ d | unit + time", frame, vcov={"CRV1": "time"})
    note = note_with(bps.from_result(plain(frame), result).panel.notes, Code.SE_UNDERSTATED)
    assert note.values["cause"] == "split_units"


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("y ~ d + d:odd | unit + time", "d:odd"),
        ("y ~ d * x | unit + time", "d:x"),
        ("y ~ d + i(region, d, ref=0) | unit + time", "region::1:d"),
        ("y ~ d + d:x | unit", "d:x"),
    ],
)
def test_an_interaction_is_named_beside_the_coefficient(formula, named):
    frame = table()
    result = pyfixest(formula, frame)
    fit = bps.from_result(plain(frame), result)
    assert fit.effect == pytest.approx(result.coef()["d"])
    assert note_with(fit.notes, Code.NOT_AN_AVERAGE).values["interactions"][0] == named
    assert named in fit.scope
    analysis = bps.analyze(fit, **QUICK)
    for text in (fit.describe(), analysis.describe()):
        assert fit.scope in text
    assert fit.scope_in(Names(prose=True)) in analysis.paragraph()


def test_an_interaction_with_a_dose_that_is_never_zero():
    frame = table().assign(d=lambda f: 1 + f.z**2)
    fit = bps.from_result(plain(frame), pyfixest("y ~ d * x + w:time | unit + time", frame))
    assert fit.details["interactions"] == ["d:x"]
    assert note_with(fit.notes, Code.NOT_AN_AVERAGE).values == {"interactions": ("d:x",)}


@pytest.mark.parametrize(
    ("formula", "starts", "options"),
    [
        ("y ~ i(e, ref=-1) | unit + time", (4,) * 20, {}),
        ("y ~ i(time, group, ref=2003) + x | unit + time", (4,) * 20, {"weights": "w"}),
        ("y ~ i(e, ref=-1) + x | unit + region^time", (4,) * 14 + (6,) * 10, {}),
        ("y ~ i(binned, ref=-1) | unit + time", (4,) * 14 + (6,) * 10, {}),
    ],
)
def test_leads_and_lags(formula, starts, options, tmp_path):
    frame = table(starts, missing=0.05).assign(binned=lambda f: f.e.clip(-2, 2))
    result = pyfixest(formula, frame, vcov={"CRV1": "state"}, **options)
    levels = pd.to_numeric(result.coef().index.str.extract(r"::(-?\d+)")[0])
    after = (levels >= (2004 if "group" in formula else 0)).to_numpy()
    mean = after / after.sum()
    fit = bps.from_result(plain(frame), result)
    assert fit.effect == pytest.approx(mean @ result.coef())
    assert fit.se == pytest.approx((mean @ result._vcov @ mean) ** 0.5)
    assert fit.adjusted == (("x",) if "+ x" in formula else ())
    dated = bps.from_result(plain(frame, treatment=None, cohort="g"), result)
    assert bool(with_code(dated.notes, Code.NOT_AN_AVERAGE)) == (len(set(starts)) > 1)
    assert note_with(fit.notes, Code.PEER_FIT).values == {"lags": after.sum()}

    classical = pyfixest(formula, frame, vcov="iid", **options)
    t = fit.effect / (mean @ classical._vcov @ mean) ** 0.5
    assert bps.robustness(fit).nullification == pytest.approx(
        partial_r2_value(t, classical._df_t), rel=0.02
    )
    analysis = bps.analyze(fit, **QUICK)
    assert fit.details == {"lags": after.sum()}
    assert str(after.sum()) in fit.scope
    assert fit.scope in analysis.paragraph()
    assert (
        analysis.effect_posterior.interval[0] < fit.effect < analysis.effect_posterior.interval[1]
    )
    loaded = bps.load(analysis.save(tmp_path))
    assert bps.robustness(loaded.fit).scale == analysis.robustness.scale


def test_leads_and_lags_in_statsmodels_are_the_group_time_effect():
    frame = table((4,) * 20)
    result = ols("y ~ C(e, Treatment(-1)) + C(unit) + C(time)", frame)
    fit = bps.from_result(plain(frame), result)
    np.testing.assert_allclose(fit.riesz, bps.group_time(plain(frame)).riesz, atol=1e-6)


@pytest.mark.parametrize(
    "first", ["~ 0 | unit + time", "~ z | unit + time", "~ x + z | unit + time"]
)
@pytest.mark.parametrize("second", ["~ d", "~ i(d, ref=False)", "~ i(e, ref=-1)"])
def test_did2s(first, second):
    import pyfixest

    frame = table(missing=0.05)
    result = pyfixest.did2s(frame, "y", first, second, "d", "region", weights="w")
    fit = bps.from_result(plain(frame), result)
    count = 4 if "(e" in second else 1
    assert fit.effect == pytest.approx(result.coef().iloc[-count:].mean(), rel=1e-4)
    assert fit.adjusted == tuple(name for name in "xz" if name in first[:8])
    assert len(set(fit.panel.cluster_codes)) == 6
    if count == 1:
        assert fit.interval() == pytest.approx(result.tidy().iloc[-1, -2:].tolist(), rel=1e-4)
    assert bps.analyze(fit, audits=False, **QUICK).effect_posterior is not None


@pytest.mark.parametrize("estimator", ["twfe", "did2s"])
def test_pyfixests_event_study(estimator):
    import pyfixest

    frame = table()
    result = pyfixest.event_study(frame, "y", "unit", "time", "g", estimator=estimator)
    fit = bps.from_result(plain(frame), result)
    assert fit.estimator == estimator.replace("did2s", "imputation")
    assert fit.interval() == pytest.approx(result.tidy().iloc[-1, -2:].tolist(), rel=1e-4)


@pytest.mark.parametrize("with_trends", [False, True])
def test_absorbing_least_squares(with_trends):
    from linearmodels.iv import AbsorbingLS
    from linearmodels.iv.absorbing import Interaction

    frame = table()
    frame.loc[[5, 77], "z"] = np.nan
    effects = frame[["unit", "time"]].astype("category")
    trends = Interaction(effects[["unit"]], frame[["time"]] - 2000.0) if with_trends else None
    model = AbsorbingLS(
        frame.y, frame[["d", "z"]], absorb=effects, interactions=trends, weights=frame.w
    )
    clusters = frame.region[frame.z.notna()]
    result = model.fit(
        cov_type="clustered", clusters=clusters, absorb_options={"atol": 1e-12, "btol": 1e-12}
    )
    ours = bps.twfe(plain(frame, weights="w", unit_trends=with_trends), adjust="z")
    for data in (None, frame):
        fit = bps.from_result(plain(frame), result, data=data)
        assert fit.interval() == pytest.approx(result.conf_int().loc["d"].tolist())
        assert (fit.adjusted, len(set(fit.panel.cluster_codes))) == (("z",), 6)
        assert bps.robustness(fit).scale == pytest.approx(bps.robustness(ours).scale)


def test_a_period_in_two_columns():
    from linearmodels import PanelOLS

    frame = table().assign(
        year=lambda f: 2000 + f.time % 100 // 4, quarter=lambda f: f.time % 4 + 1
    )
    panel = plain(frame, time=["year", "quarter"])
    result = pyfixest("y ~ d | unit + year^quarter", frame.drop(columns="time"))
    assert bps.from_result(panel, result).effect == pytest.approx(result.coef()["d"])
    renamed = pyfixest("y ~ d | unit + time", frame.rename(columns={"year": "yr"}))
    assert bps.from_result(panel, renamed, time=["yr", "quarter"]).effect == pytest.approx(
        result.coef()["d"]
    )
    dates = pd.to_datetime({"year": frame.year, "month": 3 * frame.quarter, "day": 1})
    rows = frame.set_index(["unit", dates])
    dated = PanelOLS(rows.y, rows[["d"]], entity_effects=True, time_effects=True).fit()
    assert bps.from_result(panel, dated).effect == pytest.approx(result.coef()["d"])


@pytest.mark.parametrize("coding", ["numbers", "prefixes", "shuffled", "strata", "Sum", "Helmert"])
def test_dummies_in_any_coding(coding):
    import statsmodels.api as sm

    frame = table().assign(id=lambda f: f.unit.str[1:].astype(int), t=lambda f: f.time - 2000)
    if coding in ("Sum", "Helmert"):
        result = ols(f"y ~ d + x + C(unit, {coding}) + C(time, {coding})", frame)
    else:
        second = frame.t + 100 * frame.odd * (frame.t > 0) if coding == "strata" else frame.t
        dummies = [
            pd.get_dummies(
                ids, prefix=None if coding == "numbers" else name, drop_first=True, dtype=float
            )
            for name, ids in (("u", frame.id), ("t", second))
        ]
        design = sm.add_constant(pd.concat([frame[["d", "x"]], *dummies], axis=1))
        if coding == "shuffled":
            design = design.sample(frac=1, axis=1, random_state=0)
        result = sm.OLS(frame.y, design).fit()
    fit = bps.from_result(plain(frame), result, data=frame)
    assert (fit.adjusted, list(fit.panel.covariates)) == (("x",), ["x", "z"])
    assert not with_code(fit.notes, Code.PEER_FIT)
    right = partial_r2_value(result.tvalues["d"], result.df_resid)
    assert bps.robustness(fit).nullification == pytest.approx(right)


def test_a_pooled_regression_keeps_its_own_residual():
    frame = table((4,) * 20)
    result = ols("y ~ group * post", frame)
    analysis = bps.analyze(bps.from_result(plain(frame), result), **QUICK)
    right = partial_r2_value(result.tvalues["group:post"], result.df_resid)
    assert analysis.robustness.nullification == pytest.approx(right)
    assert analysis.tables["leave_one_out"].rv_nullification.median() == pytest.approx(
        right, rel=0.05
    )


def test_each_refusal_has_its_own_cause():
    import pyfixest as pf

    frame, rng = table(), np.random.default_rng(0)
    stripped = ols("y ~ d + C(unit) + C(time)", frame)
    stripped.remove_data()
    persons = pd.concat([frame] * 3, ignore_index=True).assign(
        age=lambda f: rng.normal(size=len(f))
    )
    persons["y"] += persons.age
    two_stage = pf.did2s(frame.assign(v=frame.x**2), "y", "~ v | unit + time", "~ d", "d", "unit")
    for panel, result, cause in [
        (plain(frame), pyfixest("y ~ d + sw(x, z) | unit + time", frame), "fetch_model"),
        (plain(frame), stripped, "remove_data"),
        (
            plain(persons, collapse="mean"),
            pyfixest("y ~ d + age | unit + time", persons),
            "age, which differs",
        ),
        (
            plain(frame),
            pf.event_study(frame, "y", "unit", "time", "g", estimator="saturated"),
            "group_time",
        ),
        (plain(frame), pyfixest("y ~ i(e, ref=0) | unit + time", frame), "event time 0"),
        (plain(frame), pyfixest("y ~ d:C(odd) | unit + time", frame), "use aggregate"),
        (plain(frame), two_stage, "first stage"),
        (plain(frame, window=(0, 1)), pyfixest("y ~ d | unit + time", frame), "window="),
        (
            plain(frame),
            pyfixest("y ~ d | unit + time", frame.assign(time=frame.time - 2000)),
            "unit= and time=",
        ),
    ]:
        with pytest.raises(bps.PanelError, match=cause) as refusal:
            bps.from_result(panel, result)
        assert "other data" not in str(refusal.value)
    result = pyfixest("y ~ d | unit + time", frame)
    for other in (frame.assign(y=2 * frame.y), frame[frame.unit != "u030"]):
        with pytest.raises(bps.PanelError, match="made on other data"):
            bps.from_result(plain(other), result)


@pytest.mark.parametrize("effects", ["C(time)", "C(cell)", "C(time) + C(unit):I(time - 2004)"])
def test_dummies_that_are_treated_throughout_are_no_interactions(effects):
    frame = table((0,) * 3 + (3,) * 8 + (5,) * 8 + (6,) * 8).query("g > 0")
    frame = frame.assign(cell=frame.odd * 10_000 + frame.time, binned=frame.e.clip(-2, 1))
    result = ols(f"y ~ d + C(unit) + {effects}", frame)
    assert "interactions" not in bps.from_result(plain(frame), result).details
    result = ols(f"y ~ C(binned, Treatment(-1)) + C(unit) + {effects}", frame)
    fit = bps.from_result(plain(frame), result)
    assert fit.effect == pytest.approx(result.params.filter(regex=r"binned.*T\.[01]").mean())
    assert "interactions" not in fit.details


def test_leads_and_lags_beside_an_interaction():
    frame = table()
    result = pyfixest("y ~ i(e, ref=-1) + d:odd | unit + time", frame)
    fit = bps.from_result(plain(frame), result)
    assert fit.effect == pytest.approx(result.coef().filter(regex=r"e::\d").mean())
    assert fit.details == {"lags": 4, "interactions": ["d:odd"]}
    assert all(fact in fit.scope for fact in ("4", "d:odd"))


@pytest.mark.parametrize(
    ("term", "interacts"),
    [
        ("d:center(z)", True),
        ("bs(z, df=4)", False),
        ("I((z - z.mean()) ** 2)", False),
        ("d:I(z > z.median())", True),
        ("d:C(kind)", True),
        ("lag(z)", False),
    ],
)
def test_terms_that_learn_from_rows_that_pyfixest_drops(term, interacts):
    frame = table()
    frame.loc[frame.z > frame.z.quantile(0.9), "x"] = np.nan
    frame["kind"] = np.where(frame.x.isna(), "a", np.where(frame.index % 2, "b", "c"))
    result = pyfixest(f"y ~ d + x + {term} | unit + time", frame, vcov="iid", weights="w")
    fit = bps.from_result(plain(frame), result)
    assert (fit.estimator, fit.effect) == ("twfe", pytest.approx(result.coef()["d"]))
    assert ("interactions" in fit.details) == interacts
    right = partial_r2_value(result.tstat()["d"], result._df_t)
    assert bps.robustness(fit).nullification == pytest.approx(right)


def test_a_term_from_outside_the_table_is_named_as_the_cause():
    frame = table()
    frame.loc[:9, "x"] = np.nan
    result = pyfixest("y ~ d + x + v | unit + time", frame, context={"v": frame.z.to_numpy()})
    with pytest.raises(bps.PanelError, match="in a column of the table"):
        bps.from_result(plain(frame), result)


@pytest.mark.parametrize(
    "columns", [dict, lambda f: {"k": 3, **f.to_dict("list")}, pd.DataFrame.to_records]
)
def test_a_statsmodels_formula_on_other_than_a_data_frame(columns):
    import statsmodels.formula.api as smf

    frame = table().rename(lambda at: 2 * at)
    frame.loc[[4, 50], "x"] = np.nan
    result = smf.ols("y ~ d + x + group + post", columns(frame)).fit()
    fit = bps.from_result(plain(frame), result)
    assert fit.interval() == pytest.approx(result.conf_int().loc["d"].tolist())


def test_data_gives_the_labels_that_a_fit_lacks():
    import statsmodels.api as sm

    frame = table((4,) * 20).rename(lambda at: 2 * at).assign(one=1.0)
    frame.loc[[4, 50], "x"] = np.nan
    few, formula = frame[["y", "d", "x", "group", "post", "one"]], "y ~ d + x + group + post"
    arrays = sm.OLS(few.y.to_numpy(), few.to_numpy()[:, 1:], missing="drop").fit()
    for result in (pyfixest(formula, few), ols(formula, few), arrays):
        with pytest.raises(bps.PanelError, match="data="):
            bps.from_result(plain(frame), result)
        fit = bps.from_result(plain(frame), result, data=frame)
        assert fit.effect == pytest.approx(arrays.params[0])
