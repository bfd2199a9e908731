"""Coverage of the percent, the total and the cumulative effect, on markets of unequal size.

Arguments: replications (300) and workers (2). Treatment mostly lifts sales by 10%. A cell is the
share of 95% intervals that hold the truth, in levels and then in logs. The percent and the total
rise with the effect, so they cover alike unless the percent varies. "Halfway" is the cumulative
effect at the middle period. The usual interval is also shown where no note says that it may be too
narrow.
"""

import sys
import warnings

from appendix import publish
from common import np, pd
from effect_designs import adopting, noise, sales
from joblib import Parallel, delayed

import bayes_panel_sens as bps

PERIODS, START, LIFT = 30, 24, 0.1
QUICK = {"audits": False, "backtest": False, "lift": True, "replications": 100}
STAGGERED = [12] * 4 + [18] * 4 + [24] * 4


def markets(starts, units=40, periods=PERIODS, ranked=0, holiday=0.3, estimator="imputation"):
    """With a holiday that starts as the first block of markets does."""

    def draw(rng):
        untreated = sales(rng, units, periods, max(starts), holiday, ranked)[1]
        return untreated, adopting(units, periods, starts), LIFT, estimator

    return draw


def counts(rng):
    """Small markets are the noisier in proportion, as counts are."""
    size = np.exp(rng.normal(6, 0.8, (40, 1)))
    untreated = rng.poisson(size * np.exp(0.03 * noise(rng, 40, PERIODS)))
    return untreated * 1.0, adopting(40, PERIODS, [START] * 8), LIFT, "imputation"


def gaps_and_exits(rng):
    untreated, treatment, lift, estimator = markets(STAGGERED)(rng)
    untreated[rng.random(untreated.shape) < 0.1] = np.nan
    untreated[::5, 26:] = np.nan
    return untreated, treatment, lift, estimator


def growing(rng):
    untreated, treatment, _, estimator = markets(STAGGERED)(rng)
    return untreated, treatment, 0.02 * treatment.cumsum(axis=1), estimator


def launch(rng):
    untreated, treatment, _, estimator = markets([START] * 8)(rng)
    return untreated, treatment, 1.0 * (np.arange(PERIODS) == START), estimator


def less_in_large_markets(rng):
    """One budget in each market, so that the percent falls with size."""
    untreated, treatment, _, estimator = markets([START] * 8)(rng)
    size = untreated.mean(axis=1, keepdims=True)
    return untreated, treatment, LIFT * np.median(size) / size, estimator


DESIGNS = {
    "8 of 40 markets": markets([START] * 8),
    "The same, by SDID": markets([START] * 8, estimator="sdid"),
    "1 market, by SDID": markets([START], estimator="sdid"),
    "3 large markets": markets([START] * 3, ranked=1),
    "20 small markets": markets([START] * 20, ranked=-1),
    "2 of 10 markets": markets([START] * 2, units=10),
    "100 periods before": markets([100] * 8, periods=106),
    "Counts": counts,
    "3 cohorts, by group-time ATT": markets(STAGGERED, estimator="group_time"),
    "3 cohorts, gaps and exits": gaps_and_exits,
    "3 cohorts, a growing effect": growing,
    "A percent that falls with size": less_in_large_markets,
    "Sales double in the launch week": launch,
}


def trial(name, logs, replication):
    warnings.simplefilter("ignore", bps.PanelWarning)
    rng = np.random.default_rng([list(DESIGNS).index(name), replication])
    untreated, treatment, lift, estimator = DESIGNS[name](rng)
    outcome = untreated * (1 + lift * treatment)
    unit, period = np.indices(outcome.shape)
    grids = {"unit": unit, "period": period, "sales": outcome, "treated": treatment}
    frame = pd.DataFrame({key: grid.ravel() for key, grid in grids.items()})
    columns = {"unit": "unit", "time": "period", "outcome": "sales", "treatment": "treated"}
    analysis = bps.analyze(bps.Panel.from_frame(frame, **columns, log=logs), estimator, **QUICK)

    cells, gain = (treatment == 1) & ~np.isnan(outcome), np.nan_to_num(outcome - untreated)
    ratio = outcome[cells].sum() / untreated[cells].sum()
    if logs:
        ratio = np.exp(np.log(outcome[cells] / untreated[cells]).mean())
    truth = {"percent": 100 * (ratio - 1), "total": gain.sum()}
    row = {
        f"{quantity} {allowance}": each["low"] <= truth[quantity] <= each["high"]
        for (quantity, allowance), each in analysis.lift.iterrows()
    }
    cumulative = analysis.effect_posterior.cumulative
    middle = cumulative.iloc[len(cumulative) // 2]
    row["halfway"] = middle["low"] <= gain[:, : int(middle["period"]) + 1].sum() <= middle["high"]
    row["unwarned"] = "se_understated" not in {note.code for note in analysis.fit.notes}
    row["varies"] = "lift_varies" in {note.code for note in analysis.notes}
    return {"design": name, "logs": logs, **row}


def summary(rows):
    def both(share):
        shares = (share(part) for _, part in rows.groupby("logs"))
        return ", ".join("n/a" if np.isnan(each) else f"{each:.1%}" for each in shares)

    def mean(key):
        return both(lambda part: part[key].mean())

    def unwarned(part):
        return part["total estimate"][part["unwarned"]].mean()

    logged = rows[rows["logs"]]
    coverage = {
        "Percent": mean("percent selection"),
        "Total": mean("total selection"),
        "Halfway": mean("halfway"),
        "Total, with confounders": mean("total confounders"),
        "Total, usual interval": mean("total estimate"),
    }
    notes = {
        "Usual interval is warned of": both(lambda part: 1 - part["unwarned"].mean()),
        "Its coverage if not": both(unwarned),
        "Total from logs is warned of": f"{logged['varies'].mean():.1%}",
        "Its coverage otherwise": f"{logged['total selection'][~logged['varies']].mean():.1%}",
    }
    return {"lift": coverage, "lift-warnings": notes}


if __name__ == "__main__":
    replications, workers = map(int, [*sys.argv[1:], *(300, 2)[len(sys.argv) - 1 :]])
    tasks = [
        delayed(trial)(name, logs, at)
        for name in DESIGNS
        for logs in (False, True)
        for at in range(replications)
    ]
    rows = pd.DataFrame(Parallel(workers)(tasks))
    found = {name: summary(part) for name, part in rows.groupby("design", sort=False)}
    for table in ("lift", "lift-warnings"):
        lines = [{"Design": name, **tables[table]} for name, tables in found.items()]
        publish(table, lines, f"Each figure has {replications} trials.")
