"""Every interval and test of an analysis, on simulated units of unequal size and no effect.

Arguments: replications (200), workers (2), and the estimator (imputation). A cell is the share of
95% intervals that cover zero, then their median width over the posterior's. The pre-trend test's
is how often it rejects at 5%, and the last is how often the fit warns of unequal sizes.
"""

import sys
import warnings

from appendix import publish
from common import np, pd
from effect_designs import adopting, noise, sales
from joblib import Parallel, delayed

import bayes_panel_sens as bps

UNITS, PERIODS, START = 40, 30, 24


def markets(treated, ranked, lift):
    """The treated are drawn at random, or tend to be the largest or the smallest."""
    return lambda rng: (sales(rng, UNITS, PERIODS, START, lift, ranked)[1], treated)


def unequal_noise(treated):
    return lambda rng: (
        np.exp(rng.normal(0, 1.5, (UNITS, 1))) * noise(rng, UNITS, PERIODS),
        treated,
    )


DESIGNS = {
    "A holiday, 20 markets at random": markets(20, 0, 0.3),
    "A holiday, 3 markets at random": markets(3, 0, 0.3),
    "A holiday, 20 large markets": markets(20, 1, 0.3),
    "A holiday, 3 large markets": markets(3, 1, 0.3),
    "A holiday, 20 small markets": markets(20, -1, 0.3),
    "No holiday, 3 large markets": markets(3, 1, 0.0),
    "No holiday, 2 small markets": markets(2, -1, 0.0),
    "Unequal noise, 20 at random": unequal_noise(20),
    "Unequal noise, 3 at random": unequal_noise(3),
    "Unequal noise, 1 at random": unequal_noise(1),
}


def trial(name, estimator, replication):
    warnings.simplefilter("ignore", bps.PanelWarning)
    outcome, treated = DESIGNS[name](
        np.random.default_rng([list(DESIGNS).index(name), replication])
    )
    panel = bps.Panel.from_arrays(outcome, adopting(UNITS, PERIODS, [START] * treated))
    fit = getattr(bps, estimator)(panel, replications=50)
    study = bps.event_study(fit)
    intervals = {
        "Posterior": bps.effect_posterior(fit).interval,
        "Usual": fit.interval(),
        "Event time 2": study.table.set_index("event_time").loc[2, ["low", "high"]].to_numpy(),
        "Backtests": bps.backtest(fit, engine="direct").interval,
    }
    row = {"design": name, "rejects": study.pretrend_p < 0.05, "warns": bool(fit.size_caution)}
    for key, (low, high) in intervals.items():
        row |= {
            key: low <= 0 <= high,
            f"{key} width": (high - low) / np.ptp(intervals["Posterior"]),
        }
    return row


def summary(rows):
    cells = {
        key: f"{rows[key].mean():.0%}, {rows[f'{key} width'].median():.1f}"
        for key in ("Posterior", "Usual", "Event time 2", "Backtests")
    }
    return cells | {
        "Pre-trend test rejects": f"{rows.rejects.mean():.0%}",
        "Warned": f"{rows.warns.mean():.0%}",
    }


if __name__ == "__main__":
    replications, workers, estimator = [*sys.argv[1:], *(200, 2, "imputation")[len(sys.argv) - 1 :]]
    tasks = [
        delayed(trial)(name, estimator, at) for name in DESIGNS for at in range(int(replications))
    ]
    rows = pd.DataFrame(Parallel(int(workers))(tasks))
    table = [{"Design": name, **summary(part)} for name, part in rows.groupby("design", sort=False)]
    publish("unequal-sizes", table, f"Each row has {replications} panels.")
