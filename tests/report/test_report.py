import io
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, ESTIMATORS, random_frame, random_panel, warns

import bayes_panel_sens as bps
from bayes_panel_sens import plots, tables
from bayes_panel_sens.findings import Findings
from bayes_panel_sens.notes import Code

NASTY = '=<b>$x^$</b> & 50% _a_ \\ {#} [1] | ~ "é" \x1b[31m'


@pytest.fixture(scope="module")
def nasty():
    frame = random_frame().replace({"unit": {"u007": NASTY}})
    frame = frame.rename(columns={"x": f"x{NASTY}", "y": f"y{NASTY}"})
    names = [f"x{NASTY}", "z", "w"]
    panel = bps.Panel.from_frame(
        frame, **COLUMNS | {"outcome": f"y{NASTY}"}, cohort="g", covariates=names
    )
    return bps.analyze(panel, engine="direct", draws=400, dominance=NASTY, title=NASTY)


def line(ax, start):
    (found,) = [each for each in ax.lines if each.get_label().startswith(start)]
    return np.array(found.get_xydata(), dtype=float)


@pytest.mark.stack
def test_report_has_its_parts_in_order(analysis):
    page = analysis.to_html()
    parts = [
        "Allowing for selection",
        "above the interval of each row",
        "against the counterfactual",
        "For the paper",
        "<h2>Details",
        "281.98 fitted, 325.27 refit",
        "<summary>Route B (exploratory)",
        ">at least 15</td>",
        "Without each donor",
        "Spillovers",
        ">seed<",
        ">numpy<",
    ]
    assert [page.index(part) for part in parts] == sorted(page.index(part) for part in parts)
    assert page.count("<img") >= 15
    assert not re.search(r'(src|href)="(?!data:|#)|<script', page)
    assert not plt.get_fignums()


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("design", [{}, {"controls": 2, "starts": [1]}], ids=["staggered", "tiny"])
def test_every_estimator_has_a_report(name, design):
    analysis = bps.analyze(random_panel(**design), name, engine="direct", draws=200, audits=True)
    assert ">nan<" not in analysis.to_html()


@pytest.mark.stack
def test_labels_stay_text(nasty):
    for page in (nasty.to_html(), nasty._repr_html_(), nasty.benchmarks._repr_html_()):
        assert "<b>" not in page
        assert "&lt;b&gt;" in page
    assert "\x1b" not in repr(nasty) + repr(nasty.benchmarks) + repr(nasty.fit.panel)
    rows = tables.to_markdown(nasty).splitlines()
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {3}
    table = pd.read_csv(io.StringIO(tables.to_csv(nasty.tables["leave_one_out"])))
    assert table.donor[0] == f"'{NASTY}"
    np.testing.assert_allclose(table.change, nasty.tables["leave_one_out"].change, rtol=1e-12)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(nasty, tmp_path):
    foreign = pd.DataFrame({"name": ["Łódź", "Đà Nẵng", "北京", "[x]", "*y", "a`b"], "value": -1.5})
    with warns(Code.LABELS_CHANGED):
        sources = [
            tables.to_latex(each, standalone=True)
            for each in (nasty, nasty.benchmarks, nasty.route_b.gates, foreign)
        ]
    for source in sources:
        (tmp_path / "table.tex").write_text(source)
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, errors="replace"
        )
        assert done.returncode == 0, done.stdout[-1500:]


def test_every_result_shows_itself(analysis):
    fit = analysis.fit
    for result in (
        analysis,
        fit,
        fit.panel,
        analysis.fitted,
        analysis.benchmarks,
        analysis.route_a,
        analysis.route_b,
        bps.aggregate(fit, "event_time"),
    ):
        assert result.describe().split()[0] in repr(result)
        assert result._repr_html_().startswith("<div")
        assert len(result.to_frame()) >= 1


@pytest.mark.parametrize("level", [0.9, 0.99])
@pytest.mark.parametrize("effect", [-3.0, 3.0])
def test_plots_agree_with_the_numbers(clean_pairs, effect, level):
    rv = bps.Robustness(effect, 25.0, 0.6, level)
    result = bps.route_b(rv, clean_pairs, engine="direct", draws=400)
    given = plt.subplots()[1]
    assert plots.contour(rv, clean_pairs, result, ax=given) is given
    alpha, outcome = line(given, "Estimate reaches zero")[-50:].T
    np.testing.assert_allclose(rv.bound(outcome, alpha), 3)
    alpha, outcome = line(given, f"Significance at {100 - 100 * level:.0f}%")[-50:].T
    np.testing.assert_allclose(rv.bound(outcome, alpha), rv.bound(rv.significance))
    assert len(line(given, "Route B draws (exploratory)")) == 400

    ax = plots.adjusted_interval(rv)
    strength, worst = line(ax, "Worst-case").T
    assert worst[0] == effect
    assert np.interp(rv.nullification, strength, worst) == pytest.approx(0, abs=1e-4)
    band = ax.collections[0].get_paths()[0].vertices
    ends = band[band[:, 0] == 0, 1]
    assert (ends.min(), ends.max()) == pytest.approx(rv.identified_set(0, sampling=True))

    first = bps.route_a(rv)
    ax = plots.prior_posterior(result, first)
    for label, route in (("Route B posterior", result), ("Route A", first)):
        assert np.interp(rv.nullification, *line(ax, label).T) == pytest.approx(route.prob_robust)
    curve = line(plots.kappa_profile(result), "Sign survives")
    assert np.interp(2.5, *curve.T) == result.prob_robust


def test_the_confounders_plots_agree_with_the_numbers(analysis):
    full = analysis.full_posterior
    bars = [each.get_segments()[0][:, 0] for each in plots.budget(full).collections]
    np.testing.assert_allclose(bars, full.budget[["low", "high"]])
    band = plots.effect_by_strength(full).collections[0].get_paths()[0].vertices
    for times, post in ((0, analysis.effect_posterior), (2.5, full)):
        ends = band[band[:, 0] == times, 1]
        assert (ends.min(), ends.max()) == pytest.approx(post.interval, abs=0.01)
    sales = analysis.fit.panel.outcome[analysis.fit.panel.ever_treated][0]
    np.testing.assert_allclose(line(plots.predicted_path(full), "Observed")[:, 1], sales[1:])


def test_event_study_shows_each_horizons_value(wages):
    fit = bps.group_time(wages)
    ax, parts = plots.event_study(fit, level=0.9), bps.aggregate(fit, "event_time")
    bars = ax.containers[-1].lines[2][0].get_segments()
    np.testing.assert_allclose(
        [bar[:, 1] for bar in bars], [part.interval(0.9) for part in parts.values()]
    )
    labels = [each.get_text() for each in ax.child_axes[0].get_xticklabels()]
    assert labels == [f"{bps.robustness(part).nullification:.1%}" for part in parts.values()]
    assert len(plots.cells(fit).containers) == 6


@pytest.mark.stack
def test_plots_make_their_own_axes_or_say_what_is_missing(tobacco, calibrated, wages):
    for name in (
        "trajectories",
        "counterfactual",
        "unit_weights",
        "time_weights",
        "influence",
        "placebos",
        "representer",
        "concentration",
    ):
        assert getattr(plots, name)(tobacco).has_data()
    for ax in plots.m1(calibrated):
        assert 30 < len(ax.lines) < 50
    with pytest.raises(bps.PanelError, match="no donor weights"):
        plots.unit_weights(bps.twfe(wages))


@pytest.mark.parametrize("name", sorted({*plots.__all__} - {"forest"}))  # which takes a table
def test_plots_name_the_part_of_an_analysis_that_they_take(analysis, name):
    with pytest.raises(TypeError, match="Pass its") as caught:
        getattr(plots, name)(analysis)
    assert getattr(analysis, str(caught.value).split(".")[-2]) is not None


@pytest.mark.stack
def test_audit_columns_name_their_representer(analysis):
    tables = dict.fromkeys(["Other estimators", "Without each donor"])
    page = analysis.to_html()
    for title in tables:
        tables[title] = re.search(f"{title}.*?</thead>", page, re.DOTALL)[0]
    assert "fitted RV nullification" in tables["Other estimators"]
    assert "refit RV nullification" in tables["Without each donor"]
    assert ">RV nullification" not in page


@pytest.mark.parametrize(
    ("name", "skipped", "expected"),
    [
        ("imputation", 0, (None, None)),
        ("imputation", 1, ("x01", None)),
        ("group_time", 0, (None, "x01")),
    ],
)
def test_a_calibrated_verdict_names_confounding_left_in(clean_pairs, name, skipped, expected):
    panel = bps.datasets.calibrated()
    found = bps.analyze(
        panel,
        name,
        adjust=list(panel.covariates)[skipped:],
        benchmarks=clean_pairs,
        dominance="By construction.",
        engine="direct",
        audits=False,
    )
    assert found.route == "B"
    assert tuple(next(iter(names), None) for names in Findings(found).unadjusted) == expected
    for text in (found.describe(), found.paragraph()):
        assert ("comes on top" in text) == any(expected)
    for words, name in zip(("does not adjust for", "changes over time in"), expected, strict=True):
        assert (f"{words} x01" in found.describe()) == bool(name)
