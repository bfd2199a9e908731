"""Coverage of the backtests' interval on real panels, under laws that never happened.

Arguments: laws for each outcome, design and kind (20), and workers (2). The plain model is
max(phi, 1) x se under a Normal(0, 1.25) prior. Both models see the same laws.
"""

import sys
import warnings
from dataclasses import replace
from itertools import product

from common import np, pd
from joblib import Parallel, delayed
from real_panels import CHECKING, HELD_OUT, panels

import bayes_panel_sens as bps
from bayes_panel_sens.simulation.placebo_interventions import untreated_part, with_intervention

DESIGNS, LAWS = ("block", "staggered", "single", "short"), ("random", "selected")
ESTIMATORS = ("imputation", "group_time", "sdid")


def one_outcome(number, group, name, panel, count):
    warnings.simplefilter("ignore", bps.PanelWarning)
    panel, rows = untreated_part(panel), []
    for at, (design, laws, _) in enumerate(product(DESIGNS, LAWS, range(count))):
        law = with_intervention(panel, design, laws, np.random.default_rng([number, at, 1]))
        for estimator in ESTIMATORS:
            fit = getattr(bps, estimator)(law, replications=100)
            try:
                test = bps.backtest(fit, engine="direct")
            except bps.PanelError:
                rows.append({"laws": laws, "interval": "declined"})
                continue
            usual = (fit.interval() or test.interval)[1] - fit.effect
            plain = replace(test.with_model("normal(0, 1.25)"), extrapolate=False)
            widths = {"usual": usual, "plain": plain.half_width, "ours": test.half_width}
            labels = {"panels": group, "outcome": name, "design": design, "estimator": estimator}
            rows += [
                labels
                | {"laws": laws, "interval": interval}
                | {"covers": abs(fit.effect) <= width, "width": width / widths["usual"]}
                for interval, width in widths.items()
            ]
    return rows


def show(rows, *by):
    table = rows.groupby([*by, "laws"], sort=False).agg({"covers": "mean", "width": "median"})
    cells = table.covers.map("{:.1%}".format) + ", " + table.width.map("{:.2f}".format)
    print(bps.tables.to_markdown(cells.unstack("laws", sort=False).rename_axis(columns=None)))


if __name__ == "__main__":
    count, workers = (int(each) for each in [*sys.argv[1:], *(20, 2)[len(sys.argv) - 1 :]])
    groups = {"checking": CHECKING, "held out": HELD_OUT}
    outcomes = [(group, *each) for group, sources in groups.items() for each in panels(sources)]
    tasks = (delayed(one_outcome)(at, *each, count) for at, each in enumerate(outcomes))
    rows = pd.DataFrame([row for part in Parallel(workers)(tasks) for row in part])
    declined, ours = rows.interval == "declined", rows[rows.interval == "ours"]
    print(f"{len(ours):,} fits have an interval; {declined.sum()} have none, and are left out.\n")
    rows = rows[~declined].astype({"covers": float})
    ours = ours.astype({"covers": float})
    show(rows, "interval")
    show(rows, "panels", "interval")
    for by in ("design", "estimator", "outcome"):
        show(ours, by)
    show(ours, "design", "estimator")
