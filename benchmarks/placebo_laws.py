"""Coverage of the backtests' interval on real panels, under placebo interventions.

Arguments: interventions for each outcome, design and kind (20), and workers (2). The plain model is
max(phi, 1) x se under a Normal(0, 1.25) prior. Both models see the same ones.
"""

import sys
import warnings
from dataclasses import replace
from itertools import product

from appendix import publish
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


def line(name, rows):
    cells = {
        laws: f"{part.covers.mean():.1%}, {part.width.median():.2f}"
        for laws, part in rows.groupby("laws")
    }
    return {"Interval": name, "At random": cells["random"], "By a latent factor": cells["selected"]}


if __name__ == "__main__":
    count, workers = (int(each) for each in [*sys.argv[1:], *(20, 2)[len(sys.argv) - 1 :]])
    groups = {"checking": CHECKING, "held out": HELD_OUT}
    outcomes = [(group, *each) for group, sources in groups.items() for each in panels(sources)]
    tasks = (delayed(one_outcome)(at, *each, count) for at, each in enumerate(outcomes))
    rows = pd.DataFrame([row for part in Parallel(workers)(tasks) for row in part])
    declined = rows.interval == "declined"
    kinds = dict(list(rows[~declined].astype({"covers": float}).groupby("interval")))
    ours, plain = kinds["ours"], kinds["plain"]
    selected = ours[ours.laws == "selected"]
    worst = selected.groupby("outcome").covers.mean().nsmallest(2).index
    parts = [
        ("The usual one", kinds["usual"]),
        ("Backtests, plain model", plain),
        ("... on held-out outcomes", plain[plain.panels == "held out"]),
        ("Backtests", ours),
        ("... on held-out outcomes", ours[ours.panels == "held out"]),
        *((f"... {name} design", part) for name, part in ours.groupby("design", sort=False)),
        *((f"... `{name}`", part) for name, part in ours.groupby("estimator", sort=False)),
        *(
            (f"... staggered, `{name}`", part)
            for name, part in ours[ours.design == "staggered"].groupby("estimator", sort=False)
        ),
        *((f"... a worst outcome: {name}", ours[ours.outcome == name]) for name in worst),
    ]
    caption = f"{len(ours):,} fits have an interval. {declined.sum()} have none, and are left out."
    publish("backtests", [line(*each) for each in parts], caption)
