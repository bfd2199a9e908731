"""Other packages' results in a comparison, against those packages' own tables."""

import numpy as np
import pandas as pd
import pytest

import bayes_panel_sens as bps

pytestmark = pytest.mark.slow

KEYS = {"unit": "state", "time": "year", "treatment": "d"}
BARE = {"engine": "direct", "audits": False, "backtest": False, "effect_posterior": False}
OUTCOMES = ["l_homicide", "l_police", "unemployrt", "l_prisoner", "l_income"]


@pytest.fixture(scope="module")
def frame():
    table = pd.read_csv(bps.datasets.path("castle"))
    treated, cohort = (table.year >= table.effyear).astype(int), table.effyear.fillna(0).astype(int)
    return table.assign(d=treated, g=cohort, early=(table.state < "M").astype(int))


def feols(formula, frame, **options):
    options = {"vcov": {"CRV1": "state"}, **options}
    return pytest.importorskip("pyfixest").feols(formula, frame, **options)


def assert_equal_to_its_table(table, several):
    theirs, ours = several.tidy().xs("d", level="Coefficient"), table.to_frame(rounded=False)
    np.testing.assert_allclose(ours["effect"], theirs["Estimate"], rtol=1e-6)
    np.testing.assert_allclose(ours["se"], theirs["Std. Error"], rtol=1e-6)


def test_five_columns_equal_pyfixests_table(frame):
    left = " + ".join(OUTCOMES)
    several = feols(f"{left} ~ d + poverty | state + year", frame)
    table = bps.compare(several, **KEYS, engine="direct")
    assert list(table) == OUTCOMES
    assert_equal_to_its_table(table, several)

    # With two absorbed effects, pyfixest 0.60's small-sample factor changes from run to run, with
    # the order of a set. Period dummies always give fixest's.
    dummies = feols(f"{left} ~ d + poverty + C(year) | state", frame)
    options = {"covariates": ["poverty"], "adjust": ["poverty"], "engine": "direct"}
    assert_equal_to_its_table(bps.analyze_each(frame, OUTCOMES, "twfe", **KEYS, **options), dummies)


def test_stepwise_and_split_estimations_are_told_apart(frame):
    holed = frame.assign(poverty=frame.poverty.mask((frame.year == 2001) & (frame.index < 400)))
    steps = feols("np.log(l_police) ~ d + csw0(poverty, l_income) | state + year", holed)
    split = feols("l_homicide ~ d | state + year", frame, fsplit="early", weights="popwt")
    assert_equal_to_its_table(bps.compare(split, **KEYS, **BARE), split)
    table = bps.compare({"Police": steps, "Homicide": split}, **KEYS, **BARE)
    assert list(table) == [
        "Police: no covariates",
        "Police: with poverty",
        "Police: with poverty and l_income",
        "Homicide: whole sample",
        "Homicide: early = 0",
        "Homicide: early = 1",
    ]
    assert table["Police: no covariates"].fit.panel.logged
    numbers = table.to_frame(rounded=False)
    assert list(numbers["cells"]) == [each._N for each in [*steps.to_list(), *split.to_list()]]
    # Those rows lack a covariate, and have their outcome.
    assert "missing or unused" in numbers["footnotes"].iloc[1]


def test_a_peers_fixed_effects_and_clusters_are_its_own(frame):
    results = {
        "plain": feols("l_police ~ d | state + year", frame, vcov="iid"),
        "two ways": feols("l_police ~ d | state + early^year", frame, vcov={"CRV1": "state+year"}),
    }
    # pyfixest may hold the fixed effects in either order.
    reversed_effects = feols("l_police ~ d | state + early^year", frame)
    reversed_effects._fe = results["two ways"]._fe.iloc[:, ::-1]
    table = bps.compare({**results, "reversed": reversed_effects}, **KEYS, **BARE).to_frame()
    assert list(table.loc["Clusters"]) == ["none", "50 and 11", "50"]
    further = "state, year, early \u00d7 year"
    assert list(table.loc["Fixed effects"]) == ["state, year", further, further]


@pytest.mark.parametrize("way", ["columns", "data", "panel"])
def test_results_of_several_packages_with_their_own_outcomes(frame, way):
    formulas = pytest.importorskip("statsmodels.formula.api")
    linearmodels, dd = pytest.importorskip("linearmodels"), pytest.importorskip("diff_diff")
    indexed = frame.set_index(["state", "year"])
    results = [
        formulas.ols("l_homicide ~ d + poverty + C(state) + C(year)", frame).fit(),
        linearmodels.PanelOLS.from_formula(
            "l_police ~ d + EntityEffects + TimeEffects", indexed
        ).fit(),
        dd.CallawaySantAnna().fit(frame, "l_prisoner", "state", "year", "g"),
    ]
    prisoners = bps.Panel.from_frame(frame, **KEYS, outcome="l_prisoner")
    options = {
        "columns": KEYS,
        "data": {**KEYS, "data": frame, "outcome": ["l_income", "l_prisoner"]},
        "panel": {"panel": [bps.datasets.castle(), prisoners]},
    }[way]
    table = bps.compare(results, **options, **BARE)
    expected = {"l_homicide": results[0].params["d"], "l_police": results[1].params["d"]}
    if way == "columns":
        assert "data= and outcome=" in table.failures["CallawaySantAnnaResults"]
    else:
        expected["l_prisoner"] = results[2].overall_att
    assert {name: each.fit.effect for name, each in table.items()} == pytest.approx(expected)


def test_a_result_without_its_panel_is_refused(frame):
    several = feols("l_homicide + l_police ~ d | state + year", frame)
    with pytest.raises(bps.PanelError, match="needs a panel"):
        bps.compare(several)
    with pytest.raises(bps.PanelError, match="use compare"):
        bps.from_result(bps.datasets.castle(), several)
    other = feols("l_homicide ~ d | state + year", frame.assign(l_homicide=frame.poverty))
    with pytest.raises(bps.PanelError, match="other data"):
        bps.compare([other], panel=bps.datasets.castle(), **BARE)
