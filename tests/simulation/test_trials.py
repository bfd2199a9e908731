"""Placebo interventions, invented or from real cohorts moved early."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import build, random_frame, random_panel

import bayes_panel_sens as bps
from bayes_panel_sens.simulation.placebo_interventions import (
    moved_early,
    untreated_part,
    with_intervention,
)

QUICK = {"backtest": False, "se": "analytic"}


def test_each_intervention_selects_on_what_it_names():
    panel = untreated_part(random_panel(controls=200, periods=12))
    gaps = panel.outcome - panel.outcome.mean(axis=0)
    scores = {
        "trait": panel.covariates["x"][:, 0],
        "level": gaps[:, :8].mean(axis=1),
        "trend": np.polyfit(np.arange(8), gaps[:, :8].T, 1)[0],
        "dip": gaps[:, 7] - gaps[:, 4:7].mean(axis=1),
        "foresight": gaps[:, 8:].mean(axis=1) - gaps[:, 7],
    }
    panel = replace(panel, covariates={"x": panel.covariates["x"]})

    def chosen(design, selection):
        return with_intervention(panel, design, selection, np.random.default_rng(0)).ever_treated

    for laws, score in scores.items():
        selected, at_random = chosen("block", laws), chosen("block", "random")
        assert abs(np.corrcoef(selected, score)[0, 1]) > 0.3
        assert abs(np.corrcoef(at_random, score)[0, 1]) < 0.3
    assert chosen("few", "factor").sum() == 3


@pytest.mark.slow
def test_the_posterior_covers_under_selection_but_not_foresight(california):
    laws = ["trend", "dip", "foresight"]
    table = bps.simulation.placebo_laws(
        california, "imputation", 30, designs=["block"], laws=laws, **QUICK
    ).set_index("laws")
    assert table.coverage_usual["trend"] < 0.5
    assert table.coverage_posterior["foresight"] < 0.85 < table.coverage_posterior[laws[:2]].min()
    assert "coverage" not in table
    plain = bps.Panel.from_arrays(california.outcome, california.treatment)
    with pytest.raises(bps.PanelError, match="needs a covariate"):
        bps.simulation.placebo_laws(plain, laws=["trait"])


def test_a_moved_cohort_sees_no_real_effect():
    frame = random_frame(starts=(6, 6, 9, 9, 9), periods=12)
    early = frame.assign(y=frame.y + 100 * (frame.time >= frame.g - 1))
    tables = [
        bps.simulation.real_adopters(build(each, anticipation=1), **QUICK)
        for each in (frame, early)
    ]
    assert tables[0].equals(tables[1])
    counts = tables[0][["cohort", "units", "replications"]].to_numpy().tolist()
    assert counts == [["all", 5, 5], [2006, 2, 2], [2009, 3, 3]]
    windowed = bps.simulation.real_adopters(build(frame, window=(-4, 1)), **QUICK)
    assert windowed.loc[0, ["replications", "failed_posterior"]].tolist() == [2, 0]
    moved = moved_early(build(frame), 6, 2)
    assert (moved.shape, moved.adoption[:3].tolist()) == ((14, 6), [4, 4, 6])


def test_real_adopters_report_all_three_intervals(california):
    row = bps.simulation.real_adopters(california, effect_posterior={"level": 0.5}).iloc[0]
    fits = [bps.imputation(moved_early(california, 19, lead)) for lead in (3, 6, 10)]
    for column, interval in (
        ("width_usual", lambda fit: fit.interval(0.5)),
        ("width", lambda fit: bps.backtest(fit, level=0.5, engine="direct").interval),
        ("width_posterior", lambda fit: bps.effect_posterior(fit, level=0.5).interval),
    ):
        assert row[column] == pytest.approx(np.median([np.ptp(interval(fit)) for fit in fits]))
    with pytest.raises(bps.PanelError, match="No cohort can be moved"):
        bps.simulation.real_adopters(random_panel(starts=(3, 3)))
