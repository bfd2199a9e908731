"""``labels=``: how it is read, and that the reader's words reach every form of output."""

import html
import re
import shutil
import subprocess
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from helpers import random_frame, verdict
from matplotlib.text import Text

import bayes_panel_sens as bps
from bayes_panel_sens._utils.display import p_text
from bayes_panel_sens.cli import main
from bayes_panel_sens.panel.naming import Names
from bayes_panel_sens.report import html as pages
from bayes_panel_sens.report.text import latex_table

pytestmark = pytest.mark.filterwarnings("ignore::bayes_panel_sens.PanelWarning")

QUICK = {"engine": "direct", "audits": False, "draws": 100}
#: Every column's name starts with "qq".
LABELS = {
    "qq_unit": "county",
    "qq_time": "year",
    "qq_y": "sales per head",
    "qq_d": "the reform",
    "qq_x": "income",
    "qq_z": "rainfall",
    "qq_w": "population",
    "qq_state": "state",
    "qq_region": "region",
    "qq_party": "ruling party",
}
COLUMNS = {"unit": "qq_unit", "time": "qq_time", "outcome": "qq_y", "treatment": "qq_d"}


def table(seed=0, **design):
    frame = random_frame(
        seed, **{"controls": 16, "starts": [6] * 4 + [8] * 4, "periods": 11} | design
    )
    number = frame.unit.str[1:].astype(int)
    party = np.random.default_rng(seed).choice(["left", "right", "other"], len(frame))
    frame = frame.assign(region=number.mod(2).map({0: "north", 1: "south"}), party=party)
    return frame.assign(y=frame.y + 3 * (party == "left")).add_prefix("qq_")


def panel(frame=None, labels=LABELS, **layout):
    layout = COLUMNS | {"covariates": ["qq_x", "qq_z", "qq_party", "qq_region"]} | layout
    return bps.Panel.from_frame(table() if frame is None else frame, **layout, labels=labels)


def regression(formula, frame, **errors):
    import statsmodels.formula.api as smf

    return smf.ols(f"qq_y ~ {formula} + C(qq_unit) + C(qq_time)", frame).fit(**errors)


def analysed(design, labels=LABELS, **options):
    options, frame = QUICK | options, table()
    match design:
        case "one treated":
            like = bps.confounders.like("qq_x", times=2)
            one = panel(table(starts=[8]), labels)
            return bps.analyze(one, "sdid", confounder=like, **options)
        case "clusters":
            layout = {"cluster": "qq_state", "weights": "qq_w", "absorb": "qq_region^qq_time"}
            gaps = panel(table(missing=0.25), labels, **layout)
            return bps.analyze(gaps, "twfe", adjust=["qq_x", "qq_party"], **options)
        case "subgroups":
            return bps.analyze(panel(frame, labels), "imputation", by="qq_region", **options)
        case "difference":
            parts = {"by": "qq_region", "difference": ["north", "south"]}
            return bps.analyze(panel(frame, labels), "imputation", **parts, **options)
        case "doses":
            doses = panel(frame.assign(qq_d=frame.qq_d * frame.qq_w), labels)
            return bps.analyze(doses, "twfe", **options)
        case "window":
            window = panel(frame, labels, window=(0, 1)).drop_units(["u020", "u021"])
            return bps.analyze(window, "group_time", adjust="qq_x", **options)
    theirs = regression("qq_d + qq_d:qq_x + I(qq_z ** 2)", frame)
    return bps.analyze(bps.from_result(panel(frame, labels), theirs), **options)


DESIGNS = ["one treated", "clusters", "subgroups", "difference", "doses", "window", "peer"]
SOME_SLOW = [DESIGNS[0], *(pytest.param(each, marks=pytest.mark.slow) for each in DESIGNS[1:])]


def assert_fit_for_a_paper(text):
    assert not re.search(r"(^|(?<!\.\.)\. )[^A-Z]", text)
    assert not re.search(r"[_^\[\]]|\w=|--|\w:\w|\.\.\.|original fit|the notes|p > 0|p = 1", text)


# Reading them


@pytest.mark.parametrize(
    "both",
    [
        "county/counties",
        "day/days",
        "DMA/DMAs",
        "person/people",
        "Child/Children",
        "business/businesses",
        "branch/branches",
        "woman/women",
        "German/Germans",
        "half/halves",
        "time series/time series",
        "ZIP code/ZIP codes",
        "country of birth/countries of birth",
        "city (urban)/cities (urban)",
    ],
)
def test_plurals(both):
    one, many = both.split("/")
    found = panel(labels={"unit": one})
    assert (found.unit_noun(1), found.unit_noun(2), found.period_noun(0)) == (one, many, "periods")


def test_roles_and_forgiving_names():
    words = {"QQ X": "income", "time": "week", "unit": "Land", "units": "Länder", "qq_g": "start"}
    found = panel(labels=words | {"qq_unit": "code", "outcome": "sales", "qq_region": "area"})
    assert [found.label(each) for each in ("qq_x", "qq_z", "qq_y")] == ["income", "qq_z", "sales"]
    assert (found.unit_noun(3), found.period_noun(3)) == ("Länder", "weeks")
    assert found.label("qq_region=south") == "area (south)"
    assert found.treatment_label == "the treatment"
    assert panel(treatment=None, cohort="qq_g", labels={"qq_g": "Act"}).treatment_label == "Act"
    absorbing = panel(absorb="QQ_Region^qq_time")
    assert "Further fixed effects: region by year." in absorbing.describe()


def test_a_column_with_the_name_of_a_role():
    frame = table().rename(columns={"qq_x": "treatment", "qq_z": "units", "qq_w": "period"})
    words = {"treatment": "therapy", "units": "units sold", "unit": "store", "period": "week"}
    found = panel(frame, words, covariates=["treatment"])
    assert (found.label("treatment"), found.treatment_label) == ("therapy", "the treatment")
    assert (found.unit_noun(2), found.period_noun(2)) == ("stores", "weeks")
    found = panel(frame, {"qq_d": "the reform"}, covariates=["treatment"])
    assert (found.label("treatment"), found.treatment_label) == ("treatment", "the reform")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"qq_regoin": "region"}, "Did you mean 'qq_region'"),
        ({"treatmnt": "the reform"}, "Did you mean 'treatment'"),
        ({"qq_x": 3}, "label of 'qq_x' is 3"),
        ({"qq_x": " "}, "Give some text"),
        (["income"], "must map"),
        ({"time": "year", "period": "week"}, "both 'year' and 'week'"),
        ({"qq_y": "sales", "outcome": "profit"}, "Keep one"),
        ({"unit": "states"}, "looks like a plural"),
        ({"units": "states"}, "singular too"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(bps.PanelError, match=message):
        panel(labels=labels)


def test_wide_tables():
    wide = table().pivot(index="qq_unit", columns="qq_time", values="qq_y")
    layout = {"treated_units": ["u000"], "start": 2006}
    words = {"unit": "county", "period": "year", "gdp": "output", "pop": "population"}
    prefixed = wide.add_prefix("gdp_").join(wide.add_prefix("pop_"))
    rows = pd.concat([wide.assign(series="gdp"), wide.assign(series="pop")])
    for found in (
        bps.Panel.from_wide(wide.add_prefix("gdp_").assign(pop="x"), **layout, labels=words),
        bps.Panel.from_wide(prefixed, outcome="gdp", **layout, labels=words),
        bps.Panel.from_wide(rows, outcome="gdp", **layout, labels=words),
        bps.Panel.from_wide(
            wide.T.assign(pop="x"), time="qq_time", outcome="gdp", **layout, labels=words
        ),
    ):
        assert found.describe().startswith("Panel of output: 24 counties x 11 years")
    with pytest.raises(bps.PanelError, match="neither a column nor a role"):
        bps.Panel.from_wide(wide, **layout, labels={"gdp": "output"})


def test_study_files_and_flags(tmp_path, capsys):
    file, quick = bps.datasets.path("california"), ["--engine", "direct", "--audits", "none"]
    columns = {"unit": "state", "time": "year", "outcome": "cigsale", "treatment": "treated"}
    lines = [f"{key} = {value!r}" for key, value in {"file": str(file), **columns}.items()]
    lines.append('labels = { cigsale = "packs, a=b", unit = "state" }')
    (tmp_path / "study.toml").write_text("\n".join(["[data]", *lines]))
    flags = [f"--{key}={value}" for key, value in columns.items()]
    flags += ["--label", "cigsale=packs, a=b", "--label", "unit=state"]
    for command in (["run", str(tmp_path / "study.toml")], ["analyze", str(file), *flags]):
        assert main([*command, *quick]) == 0
        assert "38 untreated states. Outcome: packs, a=b." in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["analyze", str(file), *flags, "--label", "beer"])
    assert "NAME=TEXT" in capsys.readouterr().err


# Using them


def texts_of(ax):
    return [each.get_text() for each in np.ravel(ax)[0].figure.findobj(Text)]


@pytest.mark.parametrize("design", SOME_SLOW)
def test_no_raw_name_reaches_the_reader(design, tmp_path):
    made = analysed(design, event_study=True)
    found = bps.load(made.save(tmp_path))
    results = [found.fit.panel, found.fit, found.full_posterior, found.event_study, found.backtest]
    texts = [verdict(found), found.paragraph(), latex_table(found), found.title]
    texts += [
        found.to_frame().to_csv(),
        bps.tables.to_latex(found.benchmarks),
        bps.tables.to_markdown(found.fit),
    ]
    texts += [each.describe().splitlines()[0] for each in results if each]
    assert [text for text in texts if "qq" in text] == []
    assert found.paragraph() == made.paragraph()
    assert re.search("of (one unit of )?the reform on sales per head", found.paragraph())
    assert not re.search(r"\b(units|periods|cells)\b", found.paragraph())
    assert_fit_for_a_paper(found.paragraph())
    assert "qq_x" in found.benchmarks.table.index
    assert found.to_dict()["benchmarks"][0]["benchmark"].startswith("qq_")


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_no_raw_name_is_in_a_plot_or_the_report(design, monkeypatch):
    import matplotlib.pyplot as plt

    texts = []

    def draw(section, caption, plot, *arguments, panels=1, **options):
        texts.extend([caption, *texts_of(plot(*arguments, **options))])
        plt.close("all")

    monkeypatch.setattr(pages.Section, "figure", draw)
    found = analysed(design, audits=True)
    page = found.to_html()
    for name in ("counterfactual", "event_study", "placebo_paths", "cells"):
        with suppress(ValueError):
            draw(None, "", getattr(bps.plots, name), found.fit)
    assert [text for text in texts if "qq" in text] == []
    assert {"Year", "Sales per head", "income"} <= set(texts)
    page = re.sub("The slope of [^<]*", "", page)  # a refusal names what to leave out of adjust=
    assert re.findall(".{0,40}qq.{0,40}", page) == []


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_the_paragraph_without_labels_and_with_long_ones(design):
    assert_fit_for_a_paper(analysed(design, None).paragraph())
    long = {key: f"{'very ' * 30}long {text}" for key, text in LABELS.items()}
    found = analysed(design, long)
    assert len(verdict(found).split()) <= 220
    assert_fit_for_a_paper(found.paragraph())
    assert long["qq_y"] in found.paragraph()


@pytest.mark.parametrize(
    ("ids", "labels", "start"),
    [
        ("chicago", {}, "Unit chicago was"),
        ("3M", {"unit": "firm"}, "Firm 3M was"),
        ("new_york", {"unit": "eBay market"}, "The eBay market new york was"),
    ],
)
def test_the_paragraph_starts_with_a_capital(ids, labels, start):
    one = panel(table(starts=[8]).replace({"u000": ids}), labels, covariates=None)
    found = bps.analyze(one, "twfe", effect_posterior=False, backtest=False, **QUICK)
    assert found.paragraph().startswith(start)


def test_a_large_p_value_is_no_inequality():
    assert [p_text(p) for p in (0.99, 0.9967)] == ["p = 0.99", "p = 0.997"]
    assert not re.search(r"[\d>]", p_text(0.9999) + p_text(1.0))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("C(region)[T.2]", "area (2)"),
        ("region::south", "area (south)"),
        ("d:np.log(x)", "the interaction of d with log income"),
        ("region^state^year", "area by state by year"),
        ("x (in the fit)", "income"),
        ("GDP (US$): real", "GDP (US$): real"),
        ("age>=65", "age>=65"),
    ],
)
def test_the_terms_of_a_formula(name, words):
    assert Names({"region": "area", "x": "income"}, prose=True).column(name) == words


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "groups", "words"),
    [
        ("nonrobust", [], r"; standard error of \S+ for independent errors"),
        ("HC1", [], "; heteroskedasticity-robust standard error"),
        ("cluster", ["qq_unit"], "clustered by county"),
        ("cluster", ["qq_state"], "clustered by state, with 12 clusters"),
        ("cluster", ["qq_region"], r"of \S+ with 2 clusters"),
        ("cluster", ["qq_time"], "; clustered standard error"),
        ("cluster", ["qq_state", "qq_time"], "; multiway clustered standard error"),
    ],
)
def test_a_peers_standard_error_is_called_what_it_is(kind, groups, words):
    frame = table()
    codes = frame[groups].apply(lambda column: pd.factorize(column)[0]).to_numpy().squeeze()
    theirs = regression("qq_d", frame, cov_type=kind, cov_kwds={"groups": codes} if groups else {})
    fit = bps.from_result(panel(frame, cluster="qq_state", covariates=None), theirs)
    found = bps.analyze(fit, effect_posterior=False, backtest=False, **QUICK)
    assert re.search(words, found.paragraph())


@pytest.mark.slow
def test_each_format_escapes_them(tmp_path):
    nasty = r"$x^$ & 5% <b>_{a}|#~\end"
    keys = ("qq_y", "qq_x", "qq_d", "qq_unit", "qq_time")
    found = analysed("one treated", {key: f"{nasty} {key[-1]}" for key in keys}, event_study=True)
    assert f"{nasty} y" in found.paragraph()
    page = found.to_html()  # matplotlib would fail on the formula
    assert "<b>" not in page
    assert f"{nasty} x" in html.unescape(page)
    rows = bps.tables.to_markdown(found.benchmarks).splitlines()
    assert len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1
    assert shutil.which("pdflatex"), "Install pdfLaTeX for this test."
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(start + latex_table(found) + r"\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True)
