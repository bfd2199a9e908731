"""The verdict's words follow from its numbers, and the paragraph's table follows the paragraph."""

import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import COLUMNS, adopting, autoregressive, random_frame, random_panel
from scipy import stats

import bayes_panel_sens as bps
from bayes_panel_sens.effect.model import Mixture
from bayes_panel_sens.inference.standard_errors import Inference
from bayes_panel_sens.report.answer import Answer
from bayes_panel_sens.report.plots.effect import past_gaps
from bayes_panel_sens.report.text import latex_table

QUICK = {"engine": "direct", "draws": 100, "audits": False, "backtest": False}


def verdict(analysis):
    return analysis.describe().partition("\nNote: ")[0]


def with_numbers(analysis, estimate, se, median, sd, null=0.0):
    """The analysis as if it had this estimate and this normal posterior."""
    inference = Inference("given", se) if se else Inference("none")
    fit = replace(analysis.fit, effect=estimate, inference=inference)
    rv = replace(analysis.robustness, effect=estimate, se=se, null=null)
    post = replace(analysis.effect_posterior, estimate=estimate)
    vars(post)["mixture"] = Mixture(np.array([[median]]), np.array([[sd]]), np.ones((1, 1)))
    route_a = replace(analysis.route_a, robustness=rv)
    return replace(analysis, fit=fit, route_a=route_a, effect_posterior=post)


def test_california_opens_with_the_table(analysis):
    opening, table, *paragraphs = repr(analysis).split("\n\n")
    assert opening.endswith("The panel has 38 untreated units. Outcome: cigsale.")
    assert [re.split(r"\s{2,}", line.strip()) for line in table.splitlines()] == [
        ["Effect", "95% interval", "Pr(below 0)"],
        ["Synthetic difference-in-differences", "-15.6", "-34.2 to 3.0"],
        ["Allowing for selection", "-17.1", "-32.3 to -1.6", "98%"],
    ]
    assert paragraphs[0].startswith("The effect is probably negative. The posterior's interval")
    assert not re.search("Route|acktest", verdict(analysis) + analysis.paragraph())
    rows = analysis.to_frame().set_index("item").value
    assert rows["Route A"].startswith("illustrative only")
    assert rows["Route B"].startswith("exploratory")
    assert rows["Backtests"].startswith("interval -49.97 to 18.76")
    notebook = analysis._repr_html_()
    places = [notebook.index(each) for each in ("Allowing for selection", "<img", "Riesz scale")]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        ((5, 1, 5, 1), "very probably positive: both intervals exclude zero."),
        (
            (-3, 1, -3, 2),
            "probably negative. The usual interval excludes zero, but the posterior's",
        ),
        ((3, 1, 0, 2), "do not settle whether the effect is positive or negative. The usual"),
        ((1, 1, 3, 1), "probably positive. The posterior's interval excludes zero, but the usual"),
        ((3, 1, -3, 1), "opposite sides of zero"),
        ((3, 1, -3, 2), "opposite sides of zero"),
        ((1, 1, 1.27, 1), "89.7%\nThe data do not settle"),
        ((1e-3, 2e-9, 1e-3, 2e-9), "0.00099999608 to 0.00100000392"),
        ((3, None, 3, 1), "probably positive: the posterior's interval excludes zero."),
        ((0, 1, 0.1, 2), "treatment. Both intervals rule out effects below -3.82 or above 4.02."),
        ((5, 1, 5, 1, 8), "very probably below 8: both intervals exclude 8."),
    ],
)
def test_the_conclusion(analysis, numbers, words):
    assert words in verdict(with_numbers(analysis, *numbers))


def test_no_sentence_contradicts_its_numbers(analysis):
    rng = np.random.default_rng(0)
    for _ in range(80):
        unit = 10.0 ** rng.integers(-5, 6)
        estimate, gap = unit * rng.normal(size=2) * [2.5, 1]
        se, sd = unit * rng.uniform(0.5, 2, 2)
        found = with_numbers(analysis, estimate, se, estimate + gap, sd)
        text, median = " ".join([found.describe(), found.paragraph()]), estimate + gap
        chance = stats.norm.cdf(abs(median) / sd)
        if "opposite sides" not in text:
            way = "positive" if median > 0 else "negative"
            assert (f"probably {way}" in text) == (chance >= 0.9)
        both = abs(estimate) > 1.96 * se and abs(median) > 1.96 * sd
        assert ("rule out effects" in text) == (not both)
        assert ("lies far" in text) == (abs(gap) >= 0.75 * min(se, sd))
        if abs(estimate) < 1.28 * se:
            assert "could account for" not in text
        if "robustness value" in verdict(found):
            assert "For comparison" in verdict(found)
        assert not re.search(r"\brobust\b|\bprove|-0\.0+\b|100%", text)
        assert len(verdict(found).split()) <= 220


def test_without_a_standard_error_nothing_is_called_insignificant(analysis):
    text = with_numbers(analysis, 1, None, 1, 2).paragraph()
    assert "The posterior's interval rules out effects below -2.92 or above 4.92" in text
    assert "significant" not in text


def test_a_long_name_is_cut_and_not_lost(analysis):
    name = "log_real_median_household_income_" * 3
    table = analysis.benchmarks.table.rename(index={"retprice": name})
    found = replace(analysis, benchmarks=replace(analysis.benchmarks, table=table))
    assert f"For comparison, {name[:60]}..., the" in verdict(found)


def test_a_lead_is_not_called_an_effect(wages):
    lead = bps.aggregate(bps.group_time(wages), "event_time", pre=True)[-2]
    assert "the pseudo-effect before adoption on lemp" in bps.analyze(lead, **QUICK).paragraph()


def test_an_end_near_zero_keeps_its_sign(analysis):
    answer = Answer(with_numbers(analysis, 19.601, 10, 19.5, 10))
    assert (answer.span(answer.usual), answer.text(answer.allowing[0])) == (
        "0.001 to 39.201",
        "-0.100",
    )


def simulated(seed, drift=0.0):
    rng, treatment = np.random.default_rng(seed), adopting(80, 14, [10] * 30)
    outcome = autoregressive(rng, treatment.shape)
    outcome[:30] += drift * np.arange(14)
    return bps.Panel.from_arrays(outcome, treatment)


def test_a_null_result_is_told_what_it_rules_out():
    found = bps.analyze(simulated(1), "imputation", **QUICK)
    low = min(found.fit.interval()[0], found.effect_posterior.interval[0])
    for text in (verdict(found), found.paragraph()):
        assert f"Both intervals rule out effects below {low:.3f}" in text
        assert "could account for" not in text
    assert "robustness value" not in verdict(found)
    assert "no covariate offers a yardstick" in found.paragraph()


def test_a_pre_trend_moves_the_posterior_and_is_shown():
    found = bps.analyze(simulated(0, drift=0.3), "twfe", **QUICK | {"audits": "auto"})
    outcome = found.fit.panel.outcome
    gaps = outcome[:30, :10].mean(axis=0) - outcome[30:, :10].mean(axis=0)
    drift = (gaps[-1] - gaps[:-1].mean()) * 50 / 80  # a period's effect takes the rest
    text = verdict(found)
    assert "The posterior lies far below the estimate" in text
    assert f"already {Answer(found).text(drift)} above its earlier mean" in text
    assert "The pre-trend test rejects parallel trends" in text
    post, ax = found.effect_posterior, past_gaps(found.fit, found.effect_posterior)
    np.testing.assert_allclose(np.diff(ax.lines[0].get_ydata()), np.diff(gaps) * 50 / 80)
    (bar,) = ax.containers[0].lines[2][0].get_segments()
    assert bar[::-1, 1] == pytest.approx(post.estimate - np.array(post.interval))


def test_synthetic_control_names_both_p_values(california):
    found = bps.analyze(california, "synthetic_control", **QUICK | {"audits": "auto"})
    rank, ratio = found.fit.inference.p_absolute, found.tables["rmspe_ratios"].p[0]
    words = f"placebo rank gives p = {rank:.2g}, and Abadie's RMSPE ratio gives p = {ratio:.2g}"
    assert words in verdict(found)
    assert words in found.paragraph()
    assert f"RMSPE ratio p-{{}}value & {ratio:.2g}" in latex_table(found)


def test_the_latex_table_has_the_paragraphs_numbers(analysis):
    rows = [row.split(" & ") for row in latex_table(analysis).splitlines() if " & " in row]
    paragraph = analysis.paragraph()
    values = [value.replace("$-$", "-") for _, value in rows[1:-1]]
    numbers = [each for value in values for each in re.findall(r"-?\d+\.?\d*", value)]
    assert len(numbers) >= 12
    assert [each for each in numbers if each not in paragraph] == []


def test_dropped_units_and_negative_weights_are_named_where_they_matter(tmp_path):
    panel = random_panel(starts=[0, 0, 0, *[1] * 8, *[6] * 8], controls=2)
    dropping, keeping = (bps.analyze(panel, name, **QUICK) for name in ("imputation", "twfe"))
    assert "We dropped 3 units treated throughout." in dropping.paragraph()
    assert "negative weight" not in dropping.paragraph()
    assert bps.load(dropping.save(tmp_path)).paragraph() == dropping.paragraph()
    weights = keeping.fit.cell_weights()[panel.treated]
    assert f"{np.sum(weights < 0)} get negative weight" in keeping.paragraph()
    assert "dropped" not in keeping.paragraph()

    frame = random_frame(controls=35)
    for gone, words in ((1, ""), (4, "We dropped 4 units to balance the panel.")):
        holes = frame.drop(8 * np.arange(10, 10 + gone))
        balanced = bps.Panel.from_frame(holes, **COLUMNS, cohort="g", balance="units")
        found = re.search("We dropped.*?[.]|$", bps.analyze(balanced, "twfe", **QUICK).paragraph())
        assert found[0] == words


def test_a_warning_about_the_interval_reaches_the_paragraph():
    found = bps.analyze(random_panel(), "twfe", se="analytic", **QUICK)
    assert "which may be too narrow" in found.paragraph()
    assert "may be too narrow (see the notes)" in verdict(found)


def test_a_refit_that_is_trivial_beside_the_estimate_is_left_out(analysis):
    assert "Adjusting for retprice" in with_numbers(analysis, 120, 9, 120, 9).paragraph()
    assert "Adjusting for retprice" not in with_numbers(analysis, 150, 9, 150, 9).paragraph()


def test_what_does_not_fit_in_the_verdict_leads_the_notes(analysis, calibrated):
    route_a = bps.route_a(analysis.robustness, "beta(1, 9)")
    crowded = replace(analysis, route_a=route_a, route_b=calibrated)
    crowded = with_numbers(crowded, -30, 9, -10, 9)
    text = verdict(crowded)
    assert len(text.split()) <= 220
    for kept in (
        "Route A: under your",
        "Route B is calibrated",
        "lies far above",
        "For comparison",
    ):
        assert kept in text
    assert [note for note in crowded.notes if note.startswith("In a refit")]
