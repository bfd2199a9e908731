"""Coverage of the effect's posterior on real panels, where the true effect is zero.

Arguments: placebo interventions for each outcome, design and kind (6), and workers (2). Real
cohorts are fitted by imputation, and placebo ones by imputation, group-time and SDID in turn. A
cell is the coverage, then the median width over the usual interval's. Some kinds are tried with
the pooled confounder too.
"""

import sys
import warnings
from functools import partial
from itertools import product

import real_laws
import real_panels
from appendix import publish
from common import np, pd
from joblib import Parallel, delayed

import bayes_panel_sens as bps
from bayes_panel_sens.simulation.placebo_interventions import (
    DESIGNS,
    Trial,
    each_move,
    summarised,
    untreated_part,
    with_intervention,
)

ESTIMATORS = ("imputation", "group_time", "sdid")
POOLED = ("trait", "level", "trend", "dip")
KINDS = ("random", *POOLED, "factor", "foresight")
WITH_CONFOUNDER = ("random", "factor", "foresight")


def trial(estimator):
    return Trial.checked(estimator, {"replications": 100}, False, None)


def with_confounder(estimator, law):
    """The full posterior's centre and half-width."""
    confounder = {"confounder": bps.confounders.pooled()}
    row = Trial.checked(estimator, {"se": "none"}, False, confounder).on(law)
    return {"full_centre": row.get("centre"), "full": row.get("posterior")}


def moved(panel):
    return each_move(panel, trial("imputation"), 1).assign(laws="real")


def placebo(panel, design, laws, seed):
    return with_intervention(panel, design, laws, np.random.default_rng(seed))


def invented(number, count, panel):
    panel, rows = untreated_part(panel), []
    for at, (design, laws, turn) in enumerate(product(DESIGNS, KINDS, range(count))):
        if laws != "trait" or panel.covariates:
            law, estimator = (
                partial(placebo, panel, design, laws, [number, at, 2]),
                ESTIMATORS[turn % 3],
            )
            rows.append({"design": design, "laws": laws, **trial(estimator).on(law)})
            if laws in WITH_CONFOUNDER:
                rows[-1] |= with_confounder(estimator, law)
    return pd.DataFrame(rows)


def labelled(run, held_out, name, panel):
    warnings.simplefilter("ignore", bps.PanelWarning)
    return run(panel).assign(held_out=held_out, source=name.split(",")[0])


def cell(rows):
    found = summarised(rows)
    return f"{found['coverage_posterior']:.1%}, {found['width_ratio_posterior']:.2f}"


def table(heading, parts):
    lines = [
        {
            heading: name,
            "Trials": f"{len(rows):,}",
            "Usual interval": f"{summarised(rows)['coverage_usual']:.1%}",
            "Allowing for selection": cell(rows),
            "... on held-out data": cell(rows[rows.held_out]) if rows.held_out.any() else "",
            "... and for hidden confounders": (
                cell(rows.assign(centre=rows.full_centre, posterior=rows.full))
                if rows.full.notna().any()
                else ""
            ),
        }
        for name, rows in parts
    ]
    filled = [key for key in lines[0] if any(line[key] for line in lines)]
    return [{key: line[key] for key in filled} for line in lines]


if __name__ == "__main__":
    count, workers = (int(each) for each in [*sys.argv[1:], *(6, 2)[len(sys.argv) - 1 :]])
    warnings.simplefilter("ignore", bps.PanelWarning)
    tasks = [
        delayed(labelled)(moved, sources is real_laws.HELD_OUT, *each)
        for sources in (real_laws.CHOOSING, real_laws.HELD_OUT)
        for each in real_laws.panels(sources)
    ]
    for sources in (real_panels.CHOOSING, real_panels.CHECKING, real_panels.HELD_OUT):
        for each in real_panels.panels(sources):
            run = partial(invented, len(tasks), count)
            tasks.append(delayed(labelled)(run, sources is real_panels.HELD_OUT, *each))
    rows = pd.concat(Parallel(workers)(tasks), ignore_index=True)
    real, of_kind = rows[rows.laws == "real"], dict(list(rows.groupby("laws")))
    parts = [
        ("Real adopters, moved early", real),
        ("... six or more of them", real[real.units >= 6]),
        ("At random", of_kind["random"]),
        ("By something observed", rows[rows.laws.isin(POOLED)]),
        ("... a covariate", of_kind["trait"]),
        ("... their earlier level", of_kind["level"]),
        ("... their earlier trend", of_kind["trend"]),
        ("... a recent dip", of_kind["dip"]),
        ("By a latent factor", of_kind["factor"]),
        ("With foresight", of_kind["foresight"]),
    ]
    caption = f"Of {len(rows):,} trials, {rows.posterior.isna().sum()} have no posterior."
    publish("real-panels", table("Treated units", parts), caption)
    publish("real-policies", table("Data", real.groupby("source", sort=False)))
    publish("latent-factor", table("Design", of_kind["factor"].groupby("design", sort=False)))
