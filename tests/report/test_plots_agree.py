"""What a plot draws is what the result reports."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import COLUMNS, ESTIMATORS, ROOT, build, fit, random_frame, random_panel

import bayes_panel_sens as bps
from bayes_panel_sens import plots


def mean_gap(result):
    """Over the target's treated cells, by their weight."""
    panel = result.panel
    members = panel.cohort_starts[:, None] == panel.adoption
    mass = (members @ (result.target.cells(panel) * panel.weight_by_cell)).ravel()
    return np.average(result.path.gap[mass > 0], weights=mass[mass > 0])


def drawn_gap(ax):
    observed, counterfactual, adoption = ax.lines
    gaps = observed.get_ydata() - counterfactual.get_ydata()
    return gaps[int(adoption.get_xdata()[0] + 0.5) :].mean()


def remark(ax):
    return " ".join(ax.get_legend().get_title().get_text().split())


def labels(ax):
    return [each.get_text() for each in ax.get_legend().get_texts()]


def halves(**options):
    frame = random_frame(starts=[4] * 4 + [6] * 4, controls=14)
    frame["half"] = frame.unit.str[1:].astype(int) % 2
    return bps.Panel.from_frame(frame, **COLUMNS, cohort="g", covariates=["x", "half"], **options)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_gaps_average_to_the_effect(name):
    designs = [halves(), halves(anticipation=1, window=(0, 1))]
    if name in ("twfe", "imputation", "group_time"):
        designs.append(halves(weights="w"))
    for panel in designs:
        whole = fit(name, panel, adjust="x")
        results = [whole]
        if whole.kind.splits:
            results += [
                each for by in ("half", "cohort") for each in bps.aggregate(whole, by).values()
            ]
        assert [*map(mean_gap, results)] == pytest.approx([each.effect for each in results])


def test_the_drawn_gap_is_the_effect(tobacco):
    panel, units, times = tobacco.panel, tobacco.unit_weights, tobacco.time_weights
    rounded = bps.from_donor_weights(panel, units, 0.99 * times)
    folded = fit("sdid", random_panel(starts=[5] * 4), folds=2)
    for result in (tobacco, rounded, bps.from_donor_weights(panel, units), folded):
        ax = plots.counterfactual(result)
        assert (drawn_gap(ax), remark(ax)) == (pytest.approx(result.effect), "")


@pytest.mark.parametrize("name", ["sdid", "group_time"])
def test_a_part_is_drawn_with_its_own_units(name):
    whole = fit(name, halves())
    unit, cohort = bps.aggregate(whole, "unit")["u006"], bps.aggregate(whole, "cohort")[2006]
    for part in (cohort, unit):
        ax = plots.counterfactual(part)
        assert (drawn_gap(ax), remark(ax)) == (pytest.approx(part.effect), "")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), whole.panel.outcome[6])
    with pytest.raises(bps.PanelError, match="none of the units"):
        plots.counterfactual(unit, 2004)


def test_a_gap_that_is_not_the_estimate_says_why(tobacco):
    whole, frame = fit("imputation", halves()), random_frame(starts=[4] * 5)
    cohorts = bps.aggregate(whole, "cohort")
    doses = bps.Panel.from_frame(frame.assign(d=frame.d * frame.w), **COLUMNS, treatment="d")
    for result, why in (
        (whole, "pools this cohort with others"),
        (bps.aggregate(whole, "event_time")[1], "is for event time 1"),
        (bps.difference(*cohorts.values()), "is a difference"),
        (fit("twfe", doses), "one unit of the dose"),
        (fit("imputation", build(frame.drop([6, 7, 15]))), "weights the periods unequally"),
    ):
        ax = plots.counterfactual(result)
        assert all(
            each in remark(ax) for each in (f"{drawn_gap(ax):.4g}", f"{result.effect:.4g}", why)
        )
    assert "is for cohort 2004" in remark(plots.counterfactual(cohorts[2004], 2006))
    assert "-16.12. The estimate, -15.61, starts from" in remark(plots.placebo_paths(tobacco))


@pytest.mark.slow
@pytest.mark.stack
def test_an_earlier_save_draws_its_effect_and_keeps_its_numbers():
    loaded = bps.load(ROOT / "tests" / "saved" / "format_1_pymc5").fit
    assert drawn_gap(plots.counterfactual(loaded)) == pytest.approx(loaded.effect)
    assert loaded.pre_rmse == pytest.approx(1.725, abs=5e-4)


def test_the_controls_are_weighted_as_the_cohorts_are():
    panel = random_panel(weights="w")
    controls = ~panel.ever_treated
    mean = np.average(panel.outcome[controls], axis=0, weights=panel.weights[controls])
    np.testing.assert_allclose(plots.trajectories(panel).lines[0].get_ydata(), mean)


@pytest.mark.parametrize(
    ("effect", "null"), [(100.4, 100.1), (1234.5, 1234.55), (-0.31, 0), (3, 5)]
)
def test_a_contour_is_labelled_with_its_estimate(effect, null):
    rv = bps.Robustness(effect, 9 * abs(effect - null), null=null)
    ax = plots.contour(rv)
    ends = {round(line.get_ydata()[-1] / ax.get_ylim()[1], 9): line for line in ax.lines}
    assert len(ax.texts) > 2
    for text in ax.texts:
        alpha, outcome = ends[round(text.get_position()[1], 9)].get_xydata()[-1]
        worst = effect - np.sign(effect - null) * rv.bound(outcome, alpha)
        assert float(text.get_text().replace(",", "")) == pytest.approx(worst, abs=1e-8)


def test_a_posterior_far_from_zero_keeps_its_digits_and_names_its_null():
    result = fit("imputation", random_panel(effect=5000.0, starts=[5] * 5), se="auto")
    post = replace(bps.effect_posterior(result), null=5000.25)
    ax = plots.budget(post)
    for text, (_, row) in zip(ax.texts, post.budget.iterrows(), strict=True):
        ends = [float(each) for each in text.get_text().split(": ")[1].split(" to ")]
        assert ends == pytest.approx([row.low, row.high], abs=(row.high - row.low) / 20)
    for plot in (plots.budget, plots.effect_posterior, plots.effect_by_time, plots.effect_by_kappa):
        assert "Null, 5,000.25" in labels(plot(post))


def test_the_band_reaches_zero_at_the_breakdown():
    post = bps.effect_posterior(fit("imputation", random_panel(effect=20.0)))
    band = plots.effect_by_kappa(post).collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == post.breakdown, 1].min() == pytest.approx(0, abs=1e-6)


def test_the_event_study_of_one_event_time_is_drawn():
    part = bps.aggregate(fit("imputation", random_panel(), se="auto"), "event_time")[1]
    points = plots.event_study(part).containers[-1].lines[0].get_xydata()
    assert dict(points.tolist())[1] == pytest.approx(part.effect)
