"""Coverage of the default intervals of a subgroup's effect and of a difference, by simulation.

Arguments: replications (1000), workers (2), and then names of designs (all). The effect is 1 in
group 0 and 2 in group 1. Each row is for group 1 less group 0, unless it names another difference.
"""

import sys
import warnings

from appendix import publish
from common import np
from effect_designs import adopting, noise, panel
from joblib import Parallel, delayed

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code


def design(estimator, units, periods, starts, ones, spoil=None, between=None, **options):
    """``ones`` picks the units of group 1. ``spoil`` changes the errors or the treatment."""

    def drawn(rng):
        treatment, group = adopting(units, periods, starts), np.zeros((units, 1))
        group[ones] = 1
        errors, layout = noise(rng, units, periods), {"covariates": ["group"]}
        columns = {"group": group}
        if spoil is not None:
            spoil(rng, errors=errors, treatment=treatment, columns=columns, layout=layout)
        extra = group * treatment * (between is None)
        data = panel(rng, treatment, errors + extra, columns, **layout)
        fit = getattr(bps, estimator)(data, se="none", replications=100, **options)
        by, first, second = between or ("group", 1, 0)
        parts = bps.aggregate(fit, by)
        own = bps.aggregate(fit, by, se="auto")[first]
        gap = bps.difference(parts[first], parts[second], se="auto")
        return (own, 1.0 + (between is None)), (gap, float(between is None))

    return drawn


def noisier(rng, errors, columns, **_):
    errors *= 1 + 2 * columns["group"]


def gaps(rng, errors, **_):
    errors[rng.random(errors.shape) < 0.2] = np.nan


def exits(rng, treatment, **_):
    treatment *= np.cumsum(treatment, axis=1) <= rng.integers(2, 6, (len(treatment), 1))


def varied(rng, errors, treatment, columns, **_):
    """Effects vary between units, about their group's mean."""
    errors += treatment * rng.normal(size=(len(errors), 1))


def clustered(rng, errors, columns, layout, **_):
    cluster = np.arange(len(errors)) // 4
    errors += noise(rng, cluster.max() + 1, errors.shape[1], 0.8)[cluster]
    columns["cluster"], layout["cluster"] = cluster[:, None], "cluster"


def weighted(rng, errors, columns, layout, **_):
    columns["size"], layout["weights"] = np.exp(rng.normal(size=(len(errors), 1))), "size"


def trait(rng, errors, treatment, columns, layout):
    columns["x"] = rng.normal(size=(len(errors), 1)) + 0.5 * treatment[:, -1:] * columns["group"]
    errors += 0.3 * columns["x"] * np.arange(errors.shape[1])
    layout["covariates"].append("x")


EVEN, MANY, SOME = np.s_[::2], [4] * 30 + [6] * 30, [6] * 8 + [9] * 8
DESIGNS = {
    "30 and 30, imputation": design("imputation", 120, 8, MANY, EVEN),
    "30 and 30, group-time": design("group_time", 120, 8, MANY, EVEN),
    "30 and 30, adjusted for a covariate": design(
        "group_time", 160, 8, MANY, EVEN, trait, adjust="x"
    ),
    "30 and 30, varying effects": design("imputation", 120, 8, MANY, EVEN, varied),
    "30 and 30, uneven weights": design("group_time", 120, 8, MANY, EVEN, weighted),
    "8 and 8": design("imputation", 36, 12, SOME, EVEN),
    "8 and 8, SDID": design("sdid", 36, 12, [8] * 16, EVEN),
    "8 and 8, three controls": design("imputation", 19, 12, SOME, EVEN),
    "8 and 8, gaps": design("imputation", 36, 12, SOME, EVEN, gaps),
    "8 and 8, exits": design("imputation", 36, 12, SOME, EVEN, exits),
    "8 and 8, 100 periods before": design("group_time", 36, 110, [100] * 16, EVEN),
    "6 and 6 clusters": design("imputation", 96, 10, [6] * 48, np.s_[:24], clustered),
    "3 noisy and 13": design("imputation", 36, 12, SOME, np.s_[:3], noisier),
    "2 and 2, SDID": design("sdid", 40, 16, [12] * 4, np.s_[:2]),
    "2 and 2, matrix completion": design("matrix_completion", 40, 16, [12] * 4, np.s_[:2]),
    "2 noisy and 2": design("imputation", 40, 16, [12] * 4, np.s_[:2], noisier),
    "1 and 5": design("imputation", 40, 16, [12] * 6, 0),
    "1 noisy and 5": design("imputation", 40, 16, [12] * 6, 0, noisier),
    "Two cohorts of 8": design("group_time", 36, 12, SOME, EVEN, between=("cohort", 6, 9)),
    "Two event times": design("imputation", 36, 12, SOME, EVEN, between=("event_time", 4, 0)),
}


def measured(name, replications):
    """The usual method, and the shares covered: subgroup, difference, its posterior; and warned."""
    warnings.simplefilter("ignore", bps.PanelWarning)
    rows, methods = [], []
    for replication in range(replications):
        own, (gap, truth) = DESIGNS[name](np.random.default_rng([21, replication]))
        intervals = own[0].interval(), gap.interval(), bps.effect_posterior(gap).interval
        covered = [
            np.nan if ends is None else ends[0] <= value <= ends[1]
            for ends, value in zip(intervals, (own[1], truth, truth), strict=True)
        ]
        warned = with_code(gap.inference.notes, Code.SE_UNDERSTATED, Code.NO_SE)
        rows.append([*covered, bool(warned)])
        methods.append(gap.inference.words)
    return max(sorted(set(methods)), key=methods.count), np.nanmean(rows, axis=0)


if __name__ == "__main__":
    replications, workers = map(int, [*sys.argv[1:3], *(1000, 2)[len(sys.argv) - 1 :]])
    names = sys.argv[3:] or list(DESIGNS)
    found = Parallel(workers)(delayed(measured)(name, replications) for name in names)
    headings = ("Subgroup", "Difference", "Its posterior", "Warned")
    rows = [
        {"Treated units": name, "Method": method}
        | {heading: f"{share:.1%}" for heading, share in zip(headings, shares, strict=True)}
        for name, (method, shares) in zip(names, found, strict=True)
    ]
    publish("subgroups", rows, f"Each row has {replications:,} panels.")
