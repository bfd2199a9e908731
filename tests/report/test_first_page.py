"""What a referee sees first, and what goes into the paper."""

import csv
import io
import re
import shutil
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, random_frame, random_panel
from matplotlib.backends.backend_agg import FigureCanvasAgg

import bayes_panel_sens as bps

JARGON = re.compile(r"Riesz|alpha|M1|p_eff")


def example(kind, lift=None):
    if kind == "one treated unit":
        return bps.analyze(bps.datasets.california(), engine="direct", lift=lift)
    if kind == "staggered":
        return bps.analyze(bps.datasets.castle(), "group_time", engine="direct", lift=lift)
    if kind == "dose":
        frame = random_frame(missing=0.05).assign(d=lambda f: f.d * f.w)
        panel = bps.Panel.from_frame(frame, **COLUMNS, treatment="d", covariates=["x", "z"])
        return bps.analyze(panel, "twfe", engine="direct", lift=lift)
    panel = bps.datasets.calibrated()
    options = {
        "adjust": list(panel.covariates),
        "dominance": "Because. " * 300,
        "prior": "beta(1, 9)",
    }
    return bps.analyze(panel, "imputation", engine="direct", lift=lift, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["one treated unit", "staggered", "dose", "calibrated"])
def test_in_a_browser(kind, tmp_path):
    from playwright.sync_api import sync_playwright

    analysis = example(kind)
    analysis.to_html(tmp_path / "report.html")
    plain = example(kind, lift=False).paragraph()
    assert 40 <= len(plain.split()) <= 220
    # A lift puts its opening before that, and changes nothing else.
    assert len(analysis.paragraph().removesuffix(plain).split()) <= 60
    assert shutil.which("chromium"), "Install Chromium for this test."
    shown = "[...document.images].filter(each => each.checkVisibility()).length"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for width in (390, 1366):
            page = browser.new_page(viewport={"width": width, "height": 768})
            page.goto((tmp_path / "report.html").as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            tables = page.locator(".verdict .scroll").all()
            assert len(tables) == 1 + (analysis.lift is not None)
            for table in tables:
                assert table.evaluate("each => each.scrollWidth <= each.clientWidth")
        first = page.locator(".verdict")
        assert first.bounding_box()["y"] + first.bounding_box()["height"] < 768
        assert not JARGON.search(first.inner_text())
        assert len(first.inner_text().split()) <= 220
        assert len(page.inner_text("body").split()) <= 900
        assert 4 <= page.evaluate(shown) <= 6
        assert page.get_by_text("a probability from the covariates").count() == (
            kind == "calibrated"
        )

        page.emulate_media(media="print")
        assert page.evaluate(shown) == page.locator("img").count() > 12
        page.emulate_media(media="screen")
        assert page.get_by_text("Audits", exact=True).count() == 1
        page.get_by_text("Audits", exact=True).click()
        assert page.get_by_text("Without each donor").is_visible()


def test_the_paragraph_is_short(analysis):
    assert 40 <= len(analysis.paragraph().split()) <= 200


def test_a_long_paragraph_keeps_every_sentence(california):
    wordy = replace(california, outcome_name="packs sold " * 40)
    options = {"prior": "beta(1, 9)", "audits": False, "engine": "direct"}
    text = bps.analyze(wordy, "twfe", **options).paragraph()
    assert len(text.split()) > 200
    assert "Under our Beta(1, 9) prior" in text


def test_always_treated_units_are_no_cohort(snapshot):
    panel = random_panel(starts=[0, 0, 0, 0, 4, 4, 4, 6, 6])
    found = bps.analyze(panel, "twfe", engine="direct", draws=100)
    snapshot("always_treated", f"{found.describe().splitlines()[0]}\n\n{panel.describe()}")
    assert list(found.tables["leave_cohort_out"].cohort) == [2004, 2006, "treated throughout"]
    assert bps.plots.counterfactual(found.fit).lines[0].get_label() == "Treated from 2004"
    labels = [each.get_label() for each in bps.plots.trajectories(panel).lines]
    assert labels[1:] == ["Treated throughout", "Treated from 2004", "Treated from 2006"]


@pytest.mark.stack
def test_every_form_starts_alike(analysis):
    first = "California was treated from 1989."
    assert repr(analysis).startswith(first)
    for page in (analysis._repr_html_(), analysis.to_html()):
        assert re.search("<p>(.*?)</p>", page)[1].startswith(first)
    assert not re.search(r"\de-1\d", analysis.tables["planted"].to_csv())


def test_labels_do_not_collide():
    rng = np.random.default_rng(0)
    names = [f"a rather long name of covariate {at}" for at in range(25)]
    marks = bps.Benchmarks.from_pairs(rng.beta(2, 48, 25), rng.beta(2, 98, 25), names=names)
    contour = bps.plots.contour(bps.Robustness(2, 20, 0.4), marks)
    for ax in (contour, bps.plots.benchmark_support(marks)):
        ax.figure.canvas.draw()
        boxes = [each.get_window_extent() for each in ax.texts]
        assert len(boxes) >= 3
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    # The curves fill the frame, so nothing is written inside it.
    assert all(each.get_window_extent().x0 >= contour.bbox.x1 for each in contour.texts)
    assert "22 other benchmarks" in [each.get_text() for each in contour.get_legend().get_texts()]


@pytest.fixture(scope="module")
def castle():
    return bps.analyze(
        bps.group_time(bps.datasets.castle()), engine="direct", audits=False, draws=200
    )


@pytest.mark.stack
def test_no_legend_of_a_report_is_cut(castle, monkeypatch):
    fits = []

    def measure(canvas, *args, **options):
        figure = canvas.figure
        for legend in filter(None, (ax.get_legend() for ax in figure.axes)):
            fits.append(
                all(figure.bbox.contains(*at) for at in legend.get_window_extent().corners())
            )

    monkeypatch.setattr(FigureCanvasAgg, "print_png", measure)
    castle.to_html()
    assert len(fits) > 12
    assert all(fits)


def test_backtests_are_grey_where_the_event_study_is(castle):
    table, study = castle.backtest.table, bps.event_study(castle.fit)
    assert set(table.units[table.thin]) == set(study.table.units[study.table.event_time < -6])
    assert study.thin_times[:3] == [-9, -8, -7]
    lines = {
        each.get_label(): each.get_ydata() for each in bps.plots.backtest(castle.backtest).lines
    }
    assert sorted(lines["Too few units to trust"]) == sorted(table.error[table.thin])
    assert sorted(lines["Backtest error"]) == sorted(table.error[~table.thin])


def test_a_users_style_stays_out_of_the_report_and_shows_their_plots(analysis):
    plain = analysis._repr_html_()
    with plt.style.context(["dark_background", {"font.size": 30, "savefig.transparent": True}]):
        assert analysis._repr_html_() == plain
        assert plt.rcParams["font.size"] == 30
        assert bps.plots.counterfactual(analysis.fit).lines[1].get_color() == "white"


@pytest.mark.parametrize(
    "label", ["a;=1+1", "a\r=1+1", "a\n@SUM(1)", 'a; "=1', "=1", "a,=1", "\t=1"]
)
@pytest.mark.parametrize("separator", ",;")
def test_exported_labels_stay_text(label, separator):
    text = bps.tables.to_csv(pd.DataFrame({"n": [1], label: [label], "x": [0.5]}))
    rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))
    assert not [cell for row in rows for cell in row if re.match(r'[\s"]*[=+@]', cell)]
    if separator == ",":
        assert rows[1][1].replace("'", "") == label
