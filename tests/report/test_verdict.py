"""The findings follow from the numbers, and the words, kept as snapshots, from the findings."""

import pickle
import re
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, adopting, autoregressive, random_frame, random_panel, verdict
from scipy import stats

import bayes_panel_sens as bps
from bayes_panel_sens.effect.mixture import Mixture
from bayes_panel_sens.findings import Findings
from bayes_panel_sens.inference.standard_errors import Inference
from bayes_panel_sens.notes import Code, Note, Reason, with_code
from bayes_panel_sens.options import NOT_ASKED
from bayes_panel_sens.report import text as report_text
from bayes_panel_sens.report.answer import Answer
from bayes_panel_sens.report.html import Section
from bayes_panel_sens.report.plots.effect import gaps_before_adoption
from bayes_panel_sens.report.text import latex_table

QUICK = {"engine": "direct", "draws": 100, "audits": False, "backtest": False}


def in_full(analysis):
    """All that a user would publish."""
    return "\n\n".join([analysis.describe(), analysis.paragraph(), latex_table(analysis)])


def with_numbers(analysis, estimate, se, median, sd, null=0.0, full=None):
    """The analysis as if it had this estimate and this normal posterior.

    ``full`` is the median and the standard deviation of a third row.
    """
    inference = Inference("given", se) if se else Inference("none")
    fit = replace(analysis.fit, effect=estimate, inference=inference)
    rv = replace(analysis.robustness, effect=estimate, se=se, null=null)

    def normal(post, median, sd):
        post = replace(post, estimate=estimate)
        vars(post)["mixture"] = Mixture(np.array([[median]]), np.array([[sd]]), np.ones((1, 1)))
        return post

    post = normal(analysis.effect_posterior, median, sd)
    full = full and normal(analysis.full_posterior, *full)
    skipped = {"full_posterior": NOT_ASKED}
    route_a = replace(analysis.route_a, robustness=rv)
    return replace(
        analysis,
        fit=fit,
        route_a=route_a,
        effect_posterior=post,
        full_posterior=full,
        skipped=skipped,
        tables={},  # the audits were of other numbers
        backtest=None,
    )


@pytest.mark.stack
def test_california(analysis, snapshot):
    snapshot(
        "california", "\n\n".join([repr(analysis), analysis.paragraph(), latex_table(analysis)])
    )
    notebook = analysis._repr_html_()
    places = [notebook.index(each) for each in ("and for hidden confounders", "<img", "Note: ")]
    assert places == sorted(places)
    assert "Riesz scale" not in notebook


#: The estimate and its standard error, the posterior's median and standard deviation, and the null.
CONCLUSIONS = [
    (5, 1, 5, 1),
    (-3, 1, -3, 2),
    (3, 1, 0, 2),
    (1, 1, 3, 1),
    (3, 1, -3, 1),
    (3, 1, -3, 2),
    (1, 1, 1.27, 1),
    (1e-3, 2e-9, 1e-3, 2e-9),
    (3, None, 3, 1),
    (0, 1, 0.1, 2),
    (5, 1, 5, 1, 8),
    # With the third row's median and standard deviation.
    (5, 1, 5, 1, 0, (5, 2)),
    (5, 1, 5, 1, 0, (5, 3)),
    (5, 1, 5, 1, 0, (-5, 1)),
    (3, 1, 1, 1, 0, (1, 2)),
    (3, 1, 1, 1, 0, (4, 1)),
    (3, 1, -3, 1, 0, (-3, 2)),
    (1, 1, 3, 1, 0, (3, 2)),
    (1, 1, 3, 1, 0, (3, 1.2)),
    (1, 1, 1, 1, 0, (3, 1)),
    (0, 1, 0.1, 2, 0, (0.1, 3)),
    (3, None, 3, 1, 0, (3, 1.2)),
    (5, 1, 5, 1, 8, (5, 2)),
]


def test_each_conclusion(analysis, snapshot):
    no_refits = analysis.benchmarks.table.assign(moved=np.nan)
    analysis = replace(analysis, benchmarks=replace(analysis.benchmarks, table=no_refits))
    verdicts = [report_text.Report(with_numbers(analysis, *each)).verdict for each in CONCLUSIONS]
    texts = [
        f"{numbers}\n{each.texts()[1]}\n{each.paragraphs[0]}"
        for numbers, each in zip(CONCLUSIONS, verdicts, strict=True)
    ]
    snapshot("conclusions", "\n\n".join(texts))


def test_without_a_standard_error_nothing_is_called_insignificant(analysis, snapshot):
    snapshot("no_standard_error", with_numbers(analysis, 1, None, 1, 2).paragraph())


def test_a_lead_is_not_called_an_effect(wages, snapshot):
    lead = bps.aggregate(bps.group_time(wages), "event_time", pre=True)[-2]
    snapshot("lead", bps.analyze(lead, **QUICK).paragraph())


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


def test_the_words_follow_the_last_row_and_name_what_overturns(analysis):
    rng = np.random.default_rng(1)
    for _ in range(80):
        estimate, median = rng.normal(0, 3) + rng.normal(size=2)
        last, sd = median + rng.choice([0, rng.normal(0, 2)]), rng.uniform(1, 2)
        found = with_numbers(analysis, estimate, 1, median, 1, full=(last, sd))
        text = verdict(found)
        first, second, third = (np.sign(z) * (abs(z) > 1.96) for z in (estimate, median, last / sd))
        if "opposite sides" not in text:
            way = "positive" if last > 0 else "negative"
            assert (f"probably {way}" in text) == (abs(last) / sd >= 1.2816)
        by_selection = bool(first and second != first)
        by_confounders = bool(not by_selection and second and third != second)
        assert ("selection overturns" in text) == by_selection
        assert ("confounders overturns" in text) == by_confounders
        is_said = re.search("overturn(s|ing) the finding", found.paragraph())
        assert bool(is_said) == (by_selection or by_confounders)
        if "robustness value" in text:
            assert ("selection already explains" in text) == (median / estimate < 0.5)
        assert len(text.split()) <= 220


def test_what_a_prior_on_the_effect_does_is_not_blamed_on_selection():
    fit = bps.imputation(simulated(1).with_outcome(simulated(1).outcome + simulated(1).treatment))
    sceptical = {"priors": {"effect": "normal(0, 0.02)"}}
    found = Findings(analysis := bps.analyze(fit, effect_posterior=sceptical, **QUICK))
    assert found.sides == (1, 0, 0)
    assert (found.overturned_by, found.selection_explains, found.distance) == ("prior", False, 0)
    assert analysis.full_posterior.budget.index[1] == "selection and prior on the effect"


def test_a_sign_that_only_an_overshoot_gives_is_not_claimed(tobacco):
    analysis = bps.analyze(tobacco, confounder=bps.confounders.like("retprice", 6), **QUICK)
    assert (Findings(analysis).overshoots, analysis.full_posterior.interval[0] > 0) == (True, True)
    assert "probably positive" not in verdict(analysis)


@pytest.mark.parametrize("median", [-10.0, -12.0])
def test_the_strongest_covariate_is_held_against_the_posteriors_interval(analysis, median):
    found = Findings(with_numbers(analysis, median, 1, median, 1, full=(median, 1.2)))
    assert found.yardstick.bound == pytest.approx(9.36, abs=0.01)
    assert found.yardstick_overturns == (median + 1.96 + 9.36 > 0)


def test_a_fit_with_no_past_and_stated_confounders(tobacco, snapshot):
    rng, treatment = np.random.default_rng(0), adopting(40, 2, [1] * 20)
    panel = bps.Panel.from_arrays(rng.normal(size=(40, 2)) + 2 * treatment, treatment)
    snapshot("no_past", in_full(bps.analyze(panel, "twfe", **QUICK)))
    stated = [bps.confounders.like("retprice", 0.5), bps.confounders.shock("normal(-3, 2)")]
    snapshot("stated_confounders", in_full(bps.analyze(tobacco, confounder=stated, **QUICK)))


def test_a_long_name_is_cut_and_not_lost(analysis):
    name = "log_real_median_household_income_" * 3
    table = analysis.benchmarks.table.rename(index={"retprice": name})
    found = replace(analysis, benchmarks=replace(analysis.benchmarks, table=table))
    assert f"For comparison, {name[:60]}..., the" in verdict(found)


def test_an_end_near_zero_keeps_its_sign(analysis):
    found = Findings(with_numbers(analysis, 19.601, 10, 19.5, 10))
    assert Answer(found).span(found.usual) == "0.001 to 39.201"
    assert Answer(found).text(found.allowing[0]) == "-0.100"


def simulated(seed, drift=0.0):
    rng, treatment = np.random.default_rng(seed), adopting(80, 14, [10] * 30)
    outcome = autoregressive(rng, treatment.shape)
    outcome[:30] += drift * np.arange(14)
    return bps.Panel.from_arrays(outcome, treatment)


def test_a_null_result_says_what_it_rules_out(snapshot):
    analysis = bps.analyze(simulated(1), "imputation", **QUICK)
    found = Findings(analysis)
    assert (found.has_a_finding, found.yardstick) == (False, None)
    low = min(analysis.fit.interval()[0], analysis.full_posterior.interval[0])
    assert f"below {low:.3f} " in Answer(found).ruled_out()
    snapshot("null_result", in_full(analysis))


def test_a_pre_trend_moves_the_posterior_and_is_shown(snapshot):
    analysis = bps.analyze(simulated(0, drift=0.3), "twfe", **QUICK | {"audits": "auto"})
    found, post, outcome = Findings(analysis), analysis.effect_posterior, analysis.fit.panel.outcome
    gaps = outcome[:30, :10].mean(axis=0) - outcome[30:, :10].mean(axis=0)
    gaps *= 50 / 80  # a period's effect takes the rest
    assert found.distance == post.median - post.estimate < 0
    assert found.drift == pytest.approx(gaps[-1] - gaps[:-1].mean())
    assert analysis.event_study.pretrend_p < 0.05
    snapshot("pre_trend", in_full(analysis))

    ax = gaps_before_adoption(analysis.fit, post)
    np.testing.assert_allclose(np.diff(ax.lines[0].get_ydata()), np.diff(gaps))
    (bar,) = ax.containers[0].lines[2][0].get_segments()
    assert bar[::-1, 1] == pytest.approx(post.estimate - np.array(post.interval))


def test_synthetic_control_names_both_p_values(california, snapshot):
    analysis = bps.analyze(california, "synthetic_control", **QUICK | {"audits": "auto"})
    assert Findings(analysis).rmspe_rank.p == analysis.tables["rmspe_ratios"].p[0]
    snapshot("synthetic_control", in_full(analysis))


def test_the_latex_table_has_the_paragraphs_numbers(analysis):
    rows = [row.split(" & ") for row in latex_table(analysis).splitlines() if " & " in row]
    paragraph = analysis.paragraph()
    values = [value.replace("$-$", "-") for _, value in rows[1:-1]]
    numbers = [each for value in values for each in re.findall(r"-?\d+\.?\d*", value)]
    assert len(numbers) >= 12
    assert [each for each in numbers if each not in paragraph] == []


def test_dropped_units_and_negative_weights_are_named_where_they_matter(tmp_path, snapshot):
    panel = random_panel(starts=[0, 0, 0, *[1] * 8, *[6] * 8], controls=2)
    dropping, keeping = (bps.analyze(panel, name, **QUICK) for name in ("imputation", "twfe"))
    for each in (dropping, bps.load(dropping.save(tmp_path))):
        assert Findings(each).losses.dropped() == [("units", Reason.ALWAYS_TREATED, 3, 3)]
        assert Findings(each).negative_weight is None
        snapshot("dropped_units", in_full(each))
    weights = keeping.fit.cell_weights()[panel.treated]
    assert Findings(keeping).negative_weight[0] == np.sum(weights < 0)
    assert Findings(keeping).losses.dropped() == []
    snapshot("negative_weights", in_full(keeping))


@pytest.mark.parametrize(("gone", "named"), [(1, []), (4, [("units", Reason.BALANCE, 4, 0)])])
def test_units_dropped_for_balance_are_named_if_they_are_many(gone, named):
    holes = random_frame(controls=35).drop(8 * np.arange(10, 10 + gone))
    balanced = bps.Panel.from_frame(holes, **COLUMNS, cohort="g", balance="units")
    analysis = bps.analyze(balanced, "twfe", **QUICK)
    assert Findings(analysis).losses.dropped() == named
    assert ("4 units to balance the panel" in analysis.paragraph()) == bool(named)


def crowded(analysis, calibrated):
    """With more to say than the verdict has room for."""
    route_a = bps.route_a(analysis.robustness, "beta(1, 9)")
    return with_numbers(replace(analysis, route_a=route_a, route_b=calibrated), -30, 9, -10, 9)


def test_what_does_not_fit_in_the_verdict_leads_the_notes(analysis, calibrated, snapshot):
    full = crowded(analysis, calibrated)
    assert len(verdict(full).split()) <= 220
    asides = with_code(full.notes, Code.VERDICT_ASIDE)
    assert asides
    assert list(full.notes[: len(asides)]) == asides
    snapshot("crowded", in_full(full))


@pytest.mark.parametrize(
    ("part", "code", "words"),
    [
        ("fit", Code.SE_UNDERSTATED, "may be too narrow"),
        ("fit", Code.SE_OVERSTATED, "may be too wide"),
        ("effect_posterior", Code.POSTERIOR_TOO_NARROW, "may be too narrow"),
    ],
)
@pytest.mark.parametrize("is_crowded", [False, True])
def test_a_caution_reaches_every_form_whatever_its_words(
    analysis, calibrated, part, code, words, is_crowded
):
    def forms(each):
        return verdict(each), each.paragraph(), latex_table(each), each.to_frame().to_csv()

    def noted(note):
        result = copy(getattr(plain, part))
        vars(result)["notes"] = (note,)
        return replace(plain, **{part: result})

    plain = crowded(analysis, calibrated) if is_crowded else analysis
    assert all(words in text for text in forms(noted(Note(code, "Beware."))))
    assert len(verdict(noted(Note(code, "Beware."))).split()) <= 220
    assert not any(words in text for text in forms(noted(Note(Code.PEER_FIT, f"It {words}."))))


def test_a_formula_on_few_clusters_is_cautioned_against(snapshot):
    analysis = bps.analyze(random_panel(), "twfe", se="analytic", **QUICK)
    assert Findings(analysis).caution.too_narrow
    snapshot("few_clusters", in_full(analysis))


@pytest.mark.slow
def test_pysyncons_standard_error_is_cautioned_against(california):
    import pysyncon

    table, before = pd.read_csv(bps.datasets.path("california")), range(1970, 1989)
    donors = [state for state in california.units if state != "California"]
    model = pysyncon.Synth()
    columns = "cigsale", "state", "year"
    prepared = pysyncon.Dataprep(
        table, ["cigsale"], "mean", *columns, "California", donors, before, before
    )
    model.fit(prepared, custom_V=np.ones(1))
    analysis = bps.analyze(bps.from_result(california, model), **QUICK)
    interval = Answer(Findings(analysis)).span(analysis.fit.interval())
    assert f"{interval}, which may be too narrow" in analysis.paragraph()
    assert "may be too narrow" in verdict(analysis)


def test_a_caution_on_the_panel_or_on_a_rejecting_pre_trend_test_is_passed_on(analysis):
    caution = Note(Code.SE_UNDERSTATED, "Beware.")
    fit = replace(analysis.fit, panel=analysis.fit.panel.with_notes(caution))
    assert Findings(replace(analysis, fit=fit)).caution.too_narrow

    on_single_times = Note(Code.SE_UNDERSTATED, "Beware.", event_times=(-9,))
    for note, p, is_said in ((caution, 0.01, 1), (caution, 0.5, 0), (on_single_times, 0.01, 0)):
        study = replace(analysis.event_study, pretrend_p=p, notes=(note,))
        found = replace(analysis, event_study=study)
        for text in (verdict(found), found.paragraph()):
            assert text.count("its standard errors may be too small") == is_said


def test_a_refit_that_is_trivial_beside_the_estimate_is_left_out(analysis):
    for estimate, quoted in ((120, ["retprice"]), (150, [])):
        found = with_numbers(analysis, estimate, 9, estimate, 9)
        assert list(Findings(found).large_refits.index) == quoted
        assert ("Adjusting for retprice" in found.paragraph()) == bool(quoted)


@pytest.mark.parametrize("form", ["describe", "to_dict", "to_html", "__repr__", "_repr_html_"])
def test_each_form_words_the_verdict_once_and_changes_nothing(analysis, form, monkeypatch):
    calls, build = [], report_text.Verdict.of
    monkeypatch.setattr(report_text.Verdict, "of", lambda *args: calls.append(0) or build(*args))
    monkeypatch.setattr(Section, "figure", lambda *args, **options: None)
    fields, tables = dict(vars(analysis)), pickle.dumps(analysis.tables)
    getattr(analysis, form)()
    assert len(calls) == 1
    assert vars(analysis) == fields
    assert pickle.dumps(analysis.tables) == tables
