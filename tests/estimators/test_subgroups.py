"""Effects by subgroup and by unit, and differences of effects."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, ROOT, fit, random_frame, warns

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code

SPLITTING = ["imputation", "group_time", "sdid", "synthetic_control", "matrix_completion"]
CASES = [
    *((name, {}, {}) for name in SPLITTING),
    ("imputation", {"weights": "w", "cluster": "state", "missing": 0.1}, {"adjust": ["x"]}),
    ("group_time", {"weights": "w", "missing": 0.1}, {"control": "not_yet"}),
    ("group_time", {"absorb": "odd^time"}, {}),
    ("group_time", {"weights": "w"}, {"adjust": ["x"]}),
    ("group_time", {}, {"adjust": ["x"], "trim": 0.6}),
    ("sdid", {"anticipation": 1}, {"adjust": ["x"], "folds": 2}),
    ("matrix_completion", {"missing": 0.1}, {"folds": 2}),
]


def frame_with_groups(seed=0, controls=30, starts=(4,) * 7 + (6,) * 6, **design):
    frame = random_frame(seed, controls, starts, **design)
    number = frame.unit.str[1:].astype(int)
    kinds = np.array(["north", "south", "east"])
    return frame.assign(odd=number % 2, kind=kinds[number % 3], y=frame.y + frame.d * (number % 2))


def panel_of(frame, covariates=("x", "odd", "kind"), **layout):
    return bps.Panel.from_frame(frame, **COLUMNS, cohort="g", covariates=covariates, **layout)


def fitted(name, layout, options):
    layout = dict(layout)
    frame = frame_with_groups(missing=layout.pop("missing", 0.0))
    return fit(name, panel_of(frame, **layout), **{"se": "none", **options})


@pytest.mark.parametrize("by", ["odd", "kind", "unit"])
@pytest.mark.parametrize(("name", "layout", "options"), CASES)
def test_the_parts_average_back(name, layout, options, by):
    whole = fitted(name, layout, options)
    parts = bps.aggregate(whole, by)
    table = parts.to_frame()
    assert table.share.sum() == pytest.approx(1)
    assert table.share @ table.effect == pytest.approx(whole.effect)
    for representer in ("fitted", "refit"):
        weights = [part.cell_weights(representer) for part in parts.values()]
        average = np.tensordot(table.share, weights, 1)
        np.testing.assert_allclose(average, whole.cell_weights(representer), atol=1e-7)


@pytest.mark.parametrize(("name", "layout", "options"), CASES)
def test_differences_against_finite_differences(name, layout, options):
    whole = fitted(name, layout, options)
    groups, times = bps.aggregate(whole, "odd"), bps.aggregate(whole, "event_time")
    panel = whole.solver.panel
    direction = np.random.default_rng(1).normal(size=panel.shape)
    for a, b in [(groups[1], groups[0]), (times[1], times[0]), (groups[0], whole)]:
        gap = bps.difference(a, b)
        assert gap.effect == pytest.approx(a.effect - b.effect)
        np.testing.assert_allclose(gap.riesz, a.riesz - b.riesz, atol=1e-8)
        up, down = (
            gap.refit(panel.with_outcome(panel.outcome + step * direction)).effect
            for step in (1e-4, -1e-4)
        )
        slope = np.vdot(gap.cell_weights("refit"), direction)
        assert (up - down) / 2e-4 == pytest.approx(slope, abs=1e-3)


def test_imputed_effects_against_dummies():
    frame = frame_with_groups(missing=0.1)
    design = pd.get_dummies(frame[["unit", "time"]].astype(str), dtype=float).to_numpy()
    untreated = frame.d == 0
    slopes = np.linalg.lstsq(design[untreated], frame.y[untreated], rcond=None)[0]
    effects = (frame.y - design @ slopes)[~untreated]
    whole = bps.imputation(panel_of(frame), se="none")
    for by in ("odd", "kind", "unit"):
        ours = {label: part.effect for label, part in bps.aggregate(whole, by).items()}
        assert ours == pytest.approx(effects.groupby(frame[by]).mean().to_dict())


@pytest.mark.parametrize("adjust", [None, ["x"]])
def test_group_time_scores_against_reweighting(adjust):
    """A unit's influence is the derivative of the effect in its weight."""
    frame = frame_with_groups(controls=20)

    def gap(frame, se):
        whole = bps.group_time(panel_of(frame, weights="w"), adjust=adjust, se=se)
        groups = bps.aggregate(whole, "odd")
        return bps.difference(groups[1], groups[0])

    ours = gap(frame, "analytic")
    scores = [
        gap(frame.assign(w=frame.w * (1 + 1e-6 * (frame.unit == unit))), "none").effect
        for unit in frame.unit.unique()
    ]
    assert ours.se == pytest.approx(np.linalg.norm(np.array(scores) - ours.effect) / 1e-6, rel=1e-3)


@pytest.mark.parametrize("name", ["imputation", "group_time"])
def test_with_one_cohort_a_difference_is_a_two_sample_comparison(name):
    frame = frame_with_groups(starts=(4,) * 12)
    groups = bps.aggregate(fit(name, panel_of(frame), se="analytic"), "odd")
    gap = bps.difference(groups[1], groups[0])
    wide = frame[frame.g < np.inf].pivot(index=["odd", "unit"], columns="time", values="y")
    before = wide.loc[:, :2003] if name == "imputation" else wide[[2003]]
    changes = (wide.loc[:, 2004:].mean(axis=1) - before.mean(axis=1)).groupby("odd")
    assert gap.effect == pytest.approx(changes.mean().diff()[1])
    assert gap.se == pytest.approx((changes.var(ddof=0) / changes.size()).sum() ** 0.5)


@pytest.mark.parametrize("name", ["imputation", "sdid", "matrix_completion"])
def test_a_stand_in_takes_its_units_subgroup(name):
    frame = frame_with_groups(starts=(4, 4, 4))
    whole = fit(name, panel_of(frame), se="placebo", replications=4)
    ours = bps.aggregate(whole, "odd")[1]
    donors = frame[frame.g == np.inf]
    for draw, effect in enumerate(ours.inference.draws):
        chosen = np.random.default_rng([0, draw]).choice(donors.unit.unique(), 3, replace=False)
        placebo = donors.assign(g=np.where(donors.unit.isin(chosen), 2004, np.inf))
        units = bps.aggregate(whole.refit(panel_of(placebo)), "unit")
        assert effect == pytest.approx(units[chosen[1]].effect, abs=1e-4)


def test_a_noisy_unit_gets_its_own_noise():
    frame = frame_with_groups(starts=(20,) * 4, periods=24)
    noise = 12 * np.random.default_rng(0).normal(size=len(frame))
    frame["y"] += noise * (frame.unit == "u001")
    units = bps.aggregate(bps.imputation(panel_of(frame), replications=50), "unit")
    assert units["u001"].inference.method == "scaled_placebo"
    assert units["u001"].se > 3 * units["u000"].se


@pytest.mark.parametrize("name", ["imputation", "group_time"])
def test_leaving_out_each_donor_of_a_difference(name):
    panel = panel_of(frame_with_groups(controls=60))
    groups = bps.aggregate(fit(name, panel, se="none"), "kind")
    gap = bps.difference(groups["north"], groups["east"])
    row = bps.audits.leave_one_out(gap).iloc[5]
    without = gap.refit(panel.drop_units(row.donor))
    assert (row.effect, row.scale) == pytest.approx((without.effect, bps.robustness(without).scale))


def test_a_subgroups_backtest_sees_its_own_pre_treatment_periods():
    frame = frame_with_groups(starts=(12,) * 12, periods=15)
    frame["y"] += 3.0 * frame.time * (frame.odd == 1) * (frame.g < np.inf)
    groups = bps.aggregate(bps.group_time(panel_of(frame)), "odd")
    calm, drifting = (bps.backtest(groups[k], engine="direct").table.error for k in (0, 1))
    assert (drifting - calm).mean() == pytest.approx(6.0, abs=0.5)


def test_a_difference_is_analysed_and_saved(tmp_path, snapshot):
    frame = frame_with_groups(starts=(6,) * 12, periods=9)
    options = {"engine": "direct", "draws": 100, "replications": 20}
    analysis = bps.analyze(
        panel_of(frame), "imputation", by="kind", difference=["east", "north"], **options
    )
    assert str(analysis.fit.target) == "kind = east less kind = north"
    assert analysis.effect_posterior.is_difference
    assert not with_code([*analysis.notes, *analysis.effect_posterior.notes], Code.NOT_AN_AVERAGE)
    snapshot("difference", f"{analysis.describe()}\n\n{analysis.paragraph()}")
    assert analysis.effect_posterior.by_event_time is None
    rows = analysis.to_dict()["effects_by"]
    assert analysis.fit.effect == pytest.approx(rows[0]["effect"] - rows[1]["effect"])
    loaded = bps.load(analysis.save(tmp_path))
    assert (repr(loaded), loaded.fit.target) == (repr(analysis), analysis.fit.target)
    assert loaded.fit.refit(loaded.fit.panel).effect == pytest.approx(analysis.fit.effect)
    assert list(bps.aggregate(bps.imputation(loaded.fit.panel), "kind")) == [
        "east",
        "north",
        "south",
    ]


def test_a_refit_reads_the_subgroups_again():
    frame = frame_with_groups()
    groups = bps.aggregate(bps.imputation(panel_of(frame), se="none"), "odd")
    swapped = panel_of(frame.assign(odd=1 - frame.odd))
    assert groups[1].refit(swapped).effect == pytest.approx(groups[0].effect)
    with pytest.raises(bps.PanelError, match="Give the panel that covariate"):
        groups[1].refit(panel_of(frame, covariates=[]))


def test_units_without_a_value_are_a_subgroup():
    frame = frame_with_groups()
    frame["odd"] = frame.odd.mask((frame.unit == "u002") | (frame.time == 2001))
    whole = bps.imputation(panel_of(frame), se="none")
    with warns(Code.SUBGROUPS) as notes:
        groups = bps.aggregate(whole, "odd")
    assert [note.values for note in notes] == [{"column": "odd", "units": 1}]
    assert list(groups) == [0, 1, None]
    assert groups[None].effect == pytest.approx(bps.aggregate(whole, "unit")["u002"].effect)


def test_refusals():
    frame = frame_with_groups()
    panel = panel_of(frame, covariates=["x", "odd", "w"])
    whole = bps.group_time(panel, se="none")
    groups, times = bps.aggregate(whole, "odd"), bps.aggregate(whole, "event_time", pre=True)
    other = bps.aggregate(bps.group_time(panel, control="not_yet", se="none"), "odd")
    levels = bps.synthetic_control(panel, intercept=False, se="none")
    for call, message in [
        (lambda: bps.aggregate(whole, "x"), "changes within unit"),
        (lambda: bps.aggregate(whole, "w"), "is a measurement"),
        (lambda: bps.aggregate(whole, "kind"), "in covariates="),
        (lambda: bps.aggregate(bps.twfe(panel), "odd"), "gives one number"),
        (lambda: bps.aggregate(levels, "odd"), "Without an intercept"),
        (lambda: bps.difference(groups[1], other[0]), "different fits"),
        (lambda: bps.difference(groups[1], groups[1]), "are one effect"),
        (lambda: bps.difference(times[0], times[-2]), "before adoption"),
        (lambda: bps.event_study(groups[1]), "one aggregate"),
        (lambda: bps.backtest(bps.difference(groups[1], groups[0])), "Backtest each"),
        (lambda: bps.analyze(whole, difference=[1, 0]), "Add by="),
        (lambda: bps.analyze(whole, by="odd", difference=[1, 2]), "no odd 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    again = bps.aggregate(bps.group_time(panel, se="none"), "odd")
    assert bps.difference(groups[1], again[0]).effect == pytest.approx(
        groups[1].effect - groups[0].effect
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["30 and 30, varying effects", "8 and 8, gaps", "2 noisy and 2", "Two cohorts of 8"]
)
def test_coverage(name, monkeypatch):
    """Some of the benchmark's designs, with room for the error of 150 replications."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from subgroup_coverage import measured

    assert min(measured(name, 150)[1][:3]) > 0.9


def test_labels_are_as_the_user_wrote_them():
    frame = frame_with_groups()
    frame = frame.assign(size=pd.cut(frame.w, [0, 1.5, 3]), rate=(frame.odd / 10).astype("float32"))
    whole = bps.imputation(panel_of(frame, covariates=["size", "rate"]), se="none")
    assert list(bps.aggregate(whole, "size")) == ["(0.0, 1.5]", "(1.5, 3.0]"]
    assert list(bps.aggregate(whole, "rate")) == [0, 0.1]
    accented = np.where(frame.time < 2003, "Qu\u00e9bec", "Que\u0301bec")
    whole = bps.imputation(panel_of(frame.assign(kind=np.where(frame.odd, accented, "Ohio"))))
    assert list(bps.aggregate(whole, "kind", se="none")) == ["Ohio", "Qu\u00e9bec"]


def labelled(labels, name="code", **options):
    """Units take these labels in turn."""
    frame = frame_with_groups()
    frame[name] = pd.Series(labels).take(frame.unit.str[1:].astype(int) % len(labels)).array
    return bps.Panel.from_frame(frame, **COLUMNS, cohort="g", covariates=[name], **options)


@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10", "2"],
        pd.Categorical(["1.1", "1.10", "2"]),
        ["01", "1", "2"],
        ["1000", "1e3", "2"],
        [2**53, 2**53 + 1, 2],
    ],
)
def test_labels_that_are_one_number_stay_apart(labels):
    with warns(Code.READ_AS):
        groups = bps.aggregate(fit("imputation", labelled(labels)), "code")
    words = bps.aggregate(fit("imputation", labelled(["a", "b", "c"])), "code")
    found = [groups[str(each)].effect for each in labels]
    assert found == pytest.approx([each.effect for each in words.values()])


def test_numbers_that_differ_little_stay_apart():
    for labels, options in (
        ([1.1, float(np.float32(1.1))], {}),
        ([10**13 + 1, 10**13 + 2], {"collapse": "mean"}),
    ):
        assert list(bps.aggregate(fit("imputation", labelled(labels, **options)), "code")) == labels


def test_two_spellings_of_a_whole_number_are_joined_with_a_note():
    with warns(Code.READ_AS):
        panel = labelled(["0", "1", "1.0"])
    assert list(bps.aggregate(fit("imputation", panel), "code")) == [0, 1]


@pytest.mark.parametrize("name", ["cohort", "period", "event_time", "cell"])
def test_a_covariate_named_as_a_split_by_time(name):
    whole, other = (fit("imputation", labelled(["a", "b"], each)) for each in (name, "code"))
    with warns(Code.SUBGROUPS) as notes:
        by_time = bps.aggregate(whole, name)
    assert by_time.to_frame().equals(bps.aggregate(other, name).to_frame())
    assert all(notes[0] in each.notes for each in (by_time, *by_time.values()))
    assert repr(name.capitalize()) in notes[0]
    table = bps.audits.compare(bps.aggregate(whole, name.capitalize()))
    assert table.iloc[:, 0].tolist() == ["a", "b"]
    assert table.effect.tolist() == [each.effect for each in bps.aggregate(other, "code").values()]
