"""Coverage and width of the effect's posterior on simulated panels.

Arguments: replications (400), workers (2), and then names of designs (all). Width is the median
over the width that the estimate's true spread gives: 3.92 of its root mean squared errors.
"""

import sys
import warnings

from appendix import LEAST_COVERAGE, percent, publish
from common import np, pd
from joblib import Parallel, delayed

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code

EFFECT = 1.0


def noise(rng, units, periods, persistence=0.5):
    values = rng.normal(size=(units, periods))
    for t in range(1, periods):
        values[:, t] = persistence * values[:, t - 1] + np.sqrt(1 - persistence**2) * values[:, t]
    return values


def adopting(units, periods, starts):
    first = np.r_[starts, [periods] * (units - len(starts))]
    return (np.arange(periods) >= first[:, None]).astype(float)


def panel(rng, treatment, errors=None, columns=None, **options):
    """Unit and period effects, the effect, and AR(0.5) errors unless others are given."""
    units, periods = treatment.shape
    errors = noise(rng, units, periods) if errors is None else errors
    outcome = errors + rng.normal(size=(units, 1)) + rng.normal(size=periods) + EFFECT * treatment
    unit, period = np.indices(outcome.shape)
    grids = {"unit": unit, "period": period, "y": outcome, "d": treatment, **(columns or {})}
    frame = pd.DataFrame({k: np.broadcast_to(v, unit.shape).ravel() for k, v in grids.items()})
    names = {"unit": "unit", "time": "period", "outcome": "y", "treatment": "d"}
    return bps.Panel.from_frame(frame.dropna(), **names, **options)


BLOCK = adopting(40, 16, [10] * 8)
STAGGERED = adopting(40, 16, [6] * 5 + [9] * 5 + [12] * 5)


def fitted(estimator, treatment):
    return lambda rng: getattr(bps, estimator)(panel(rng, treatment), se="none")


def imputed(*arguments, adjust=None, **options):
    return bps.imputation(panel(*arguments, **options), adjust=adjust, se="none")


def aggregated(by, label):
    return lambda rng: bps.aggregate(imputed(rng, STAGGERED), by)[label]


def fixed_weights(rng):
    data = panel(rng, BLOCK)
    return bps.from_weights(data, bps.twfe(data, se="none").cell_weights())


def donor_weights(rng):
    donors, periods = dict.fromkeys(range(1, 6), 0.2), dict.fromkeys(range(7, 12), 0.2)
    return bps.from_donor_weights(panel(rng, adopting(20, 18, [12])), donors, periods)


def gaps(rng):
    errors = noise(rng, 40, 16)
    errors[rng.random(errors.shape) < 0.2] = np.nan
    errors[np.arange(16) < rng.integers(-6, 4, (40, 1))] = np.nan  # some enter late
    return imputed(rng, STAGGERED, errors)


def weighted(noisier_if_small):
    def design(rng):
        size = np.exp(1.2 * np.random.default_rng(0).normal(size=(40, 1)))
        errors = noise(rng, 40, 16) / (np.sqrt(size) if noisier_if_small else 1)
        return imputed(rng, BLOCK, errors, {"size": size}, weights="size")

    return design


def clustered(clusters, treated, within=False):
    def design(rng):
        cluster = np.repeat(np.arange(clusters), 6)
        errors = noise(rng, 6 * clusters, 14, 0.2) + 0.7 * noise(rng, clusters, 14, 0.8)[cluster]
        treatment = adopting(6 * clusters, 14, [9] * 6 * treated)
        cluster = cluster[:, None]
        if within:
            order = rng.permutation(6 * clusters)
            cluster, errors = cluster[order], errors[order]
        return imputed(rng, treatment, errors, {"cluster": cluster}, cluster="cluster")

    return design


def covariate(rng):
    x = noise(rng, 40, 16) * 0.3 + BLOCK  # it jumps with the treatment
    errors = noise(rng, 40, 16) + 2 * x
    return imputed(rng, BLOCK, errors, {"x": x}, covariates=["x"], adjust="x")


def trait(rng):
    treatment = adopting(200, 8, [4] * 30 + [6] * 30)
    x = rng.normal(size=(200, 1)) + treatment[:, -1:]
    errors = noise(rng, 200, 8) + 0.3 * x * np.arange(8)
    data = panel(rng, treatment, errors, {"x": x}, covariates=["x"])
    return bps.group_time(data, adjust="x", se="none")


def absorbed(moving):
    def design(rng):
        region = np.repeat(np.r_[[0] * 6, 1, 1, np.arange(32) % 4][:, None], 16, axis=1)
        if moving:
            region[-8:, 8:] = (region[-8:, 8:] + 1) % 4
        errors = noise(rng, 40, 16) + 2 * noise(rng, 4, 16, 0.9)[region, np.arange(16)]
        return imputed(rng, BLOCK, errors, {"region": region}, absorb="region^period")

    return design


def unit_trends(rng):
    errors = noise(rng, 40, 16) + 0.3 * (rng.normal(size=(40, 1)) + BLOCK[:, -1:]) * np.arange(16)
    return imputed(rng, BLOCK, errors, unit_trends=True)


def anticipation(rng):
    early = np.roll(STAGGERED, -2, axis=1) * (1 - STAGGERED)
    early[:, -2:] = 0
    return imputed(rng, STAGGERED, noise(rng, 40, 16) + 3 * early, anticipation=2)


def doses(controls):
    def design(rng):
        dose = np.r_[np.linspace(0.5, 3, 40 - controls), np.zeros(controls)]
        return bps.twfe(panel(rng, np.outer(dose, np.arange(16) >= 10)), se="none")

    return design


def switchbacks(rng):
    treatment = np.repeat(rng.random((30, 12)) < 0.5, 2, axis=1) * (np.arange(24) >= 4)
    return bps.twfe(panel(rng, treatment.astype(float)), se="none")


def largest_market(rng):
    size = np.sort(np.exp(np.random.default_rng(0).normal(size=30)))[::-1, None]
    data = panel(rng, adopting(30, 40, [32]), size * noise(rng, 30, 40))
    return bps.sdid(data, se="none")


def chosen_for_level(adjusted):
    """The top quarter by their mean outcome so far, which is mostly noise."""

    def design(rng):
        errors = noise(rng, 200, 10)
        level = errors[:, :7].mean(axis=1) + 0.7 * rng.normal(size=200)
        order = np.argsort(-level)
        treatment = adopting(200, 10, [7] * 50)
        outcome = errors[order] + EFFECT * treatment
        data = bps.Panel.from_arrays(
            outcome, treatment, covariates={"past": outcome[:, :7].mean(axis=1)}
        )
        return bps.group_time(data, adjust="past" if adjusted else None, se="none")

    return design


def blocked_clusters(rng):
    cluster = np.arange(120) % 12
    errors = noise(rng, 120, 12, 0) + 3 * rng.normal(size=(12, 12)).cumsum(axis=1)[cluster]
    treatment = adopting(120, 12, [8] * 48)
    return imputed(rng, treatment, errors, {"cluster": cluster[:, None]}, cluster="cluster")


def sales(rng, units=40, periods=24, start=18, lift=0.3, ranked=0, spread=0.8):
    """Each market's size, and its sales: 5% noise, and a holiday from ``start`` on."""
    size = np.exp(rng.normal(7, spread, units))
    size = size[np.argsort(-ranked * np.log(size) + 0.5 * rng.normal(size=units)), None]
    season = 1 + lift * (np.arange(periods) >= start)
    return size, size * season * np.exp(0.05 * noise(rng, units, periods))


HALF = adopting(40, 24, [18] * 20)


def holiday(treatment=HALF, **market):
    return lambda rng: imputed(rng, treatment, sales(rng, len(treatment), **market)[1])


def holiday_with_everything(rng):
    size, errors = sales(rng)
    x, region = noise(rng, 40, 24), np.arange(40) % 4
    errors += 30 * x + 50 * noise(rng, 4, 24)[region]
    errors[rng.random(errors.shape) < 0.1] = np.nan
    columns = {"size": size, "x": x, "region": region[:, None]}
    options = {"weights": "size", "covariates": ["x"], "absorb": "region^period"}
    return imputed(rng, HALF, errors, columns, adjust="x", **options)


def holiday_in_clusters(rng):
    cluster = np.arange(96) // 4
    shared = np.exp(rng.normal(0, 0.7, (24, 1)) + 0.04 * noise(rng, 24, 24))
    errors, treatment = sales(rng, 96)[1] * shared[cluster], adopting(96, 24, [18] * 48)
    return imputed(rng, treatment, errors, {"cluster": cluster[:, None]}, cluster="cluster")


def growth_and_late_entry(rng):
    errors = sales(rng)[1] * np.exp(0.03 * np.arange(24))
    errors[5:10, :10] = np.nan
    return imputed(rng, adopting(40, 24, [6] * 5 + [18] * 5), errors)


def vast_range_with_gaps(rng):
    errors = sales(rng, 20, spread=3)[1]
    errors[:, :18][rng.random((20, 18)) < 0.1] = np.nan
    return imputed(rng, adopting(20, 24, [18] * 6), errors)


def holiday_with_doses(rng):
    return bps.twfe(panel(rng, HALF * rng.uniform(0.5, 2, (40, 1)), sales(rng)[1]), se="none")


def unequal_noise(treatment, size=1):
    """The noise of each unit, or of each cluster of this size, has a log-normal scale."""

    def design(rng):
        units, periods = treatment.shape
        cluster = np.arange(units) // size
        errors = noise(rng, units, periods) + noise(rng, units // size, periods)[cluster]
        errors *= np.exp(rng.normal(0, 1.5, (units // size, 1)))[cluster]
        return imputed(rng, treatment, errors, {"cluster": cluster[:, None]}, cluster="cluster")

    return design


def noisier_treated(rng):
    treatment = adopting(40, 7, [4] * 10)
    return imputed(rng, treatment, noise(rng, 40, 7) * (1 + 2 * treatment[:, -1:]))


def rare_events(rng):
    counts = rng.poisson(np.exp(rng.normal(-2, 1.5, (100, 1))), (100, 16))
    treatment = adopting(100, 16, [10] * 30)
    return bps.imputation(bps.Panel.from_arrays(counts + EFFECT * treatment, treatment), se="none")


def triple_differences(size):
    """Twenty states, each with ``size`` eligible units and as many others."""

    def design(rng):
        group = np.arange(40 * size) // size
        state, eligible = np.divmod(group, 2)
        law = adopting(20, 12, [7] * 10)[state]
        errors = 3 * noise(rng, 20, 12, 0.9)[state] + noise(rng, 2, 12, 0.9)[eligible] + 3 * law
        errors += noise(rng, 40 * size, 12) + noise(rng, 40, 12)[group]
        columns = {"state": state[:, None], "eligible": eligible[:, None]}
        options = {"absorb": ["state^period", "eligible^period"], "cluster": "state"}
        return bps.twfe(panel(rng, law * eligible[:, None], errors, columns, **options), se="none")

    return design


DESIGNS = {
    "SDID": fitted("sdid", BLOCK),
    "Synthetic control": fitted("synthetic_control", adopting(20, 24, [18])),
    "Matrix completion": fitted("matrix_completion", STAGGERED),
    "Imputation": fitted("imputation", STAGGERED),
    "Group-time": fitted("group_time", STAGGERED),
    "TWFE": fitted("twfe", STAGGERED),
    "One cohort's effect": aggregated("cohort", 9),
    "One event time's effect": aggregated("event_time", 3),
    "Fixed weights": fixed_weights,
    "Donor weights": donor_weights,
    "Gaps and late entry": gaps,
    "Weights, equal noise": weighted(False),
    "Weights, small units noisier": weighted(True),
    "Clusters, 6 of 24 treated": clustered(24, 6),
    "Clusters, 1 of 8 treated": clustered(8, 1),
    "Clusters, treated within": clustered(20, 5, within=True),
    "An adjusted covariate": covariate,
    "Trends by an adjusted fixed covariate": trait,
    "Region-by-period effects": absorbed(False),
    "The same, with movers": absorbed(True),
    "Unit trends": unit_trends,
    "Anticipation": anticipation,
    "A window": lambda rng: imputed(rng, STAGGERED, window=(2, 4)),
    "Doses": doses(15),
    "Doses for all at once": doses(0),
    "Switchbacks": switchbacks,
    "One control": fitted("imputation", adopting(2, 30, [22])),
    "One control, eight periods before": fitted("imputation", adopting(2, 12, [8])),
    "One control for ten treated": fitted("imputation", adopting(11, 16, [10] * 10)),
    "Four donors, 150 periods": fitted("sdid", adopting(5, 150, [130])),
    "The largest market treated": largest_market,
    "None never treated": fitted("group_time", adopting(30, 16, [5, 8, 11] * 10)),
    "None never treated, TWFE": fitted("twfe", adopting(30, 16, [5, 8, 11] * 10)),
    "Two periods before": fitted("imputation", adopting(60, 5, [2] * 20)),
}
#: Designs on which the posterior is known to fall short, and a remedy.
WEAK = {
    "One control, three periods before": fitted("imputation", adopting(2, 5, [3])),
    "One control, AR(0.9) noise": lambda rng: imputed(
        rng, adopting(2, 18, [12]), noise(rng, 2, 18, 0.9)
    ),
    "Chosen for a passing high level": chosen_for_level(False),
    "The same, adjusted for that level": chosen_for_level(True),
    "Vast cluster shocks that cancel": blocked_clusters,
    "A faint trend in the treated alone": lambda rng: imputed(
        rng, BLOCK, noise(rng, 40, 16) + 0.1 * BLOCK[:, -1:] * np.arange(16)
    ),
}
UNEQUAL = {
    "A holiday, half the markets at random": holiday(),
    "A holiday, the larger markets": holiday(adopting(40, 24, [18] * 10), ranked=1),
    "A holiday, two small markets": holiday(adopting(40, 24, [18] * 2), ranked=-1),
    "A holiday, staggered": holiday(adopting(40, 24, [12, 15, 18] * 7)),
    "A holiday, with gaps, weights, a covariate and regions": holiday_with_everything,
    "A holiday, with clusters": holiday_in_clusters,
    "A holiday, with four controls": holiday(adopting(10, 24, [18] * 6)),
    "A holiday, in a rollout to nearly all": holiday(adopting(40, 24, [*range(5, 24)] * 2)),
    "A holiday, with growth and late entry": growth_and_late_entry,
    "A holiday, with doses": holiday_with_doses,
    "Unequal noise": unequal_noise(adopting(80, 24, [16] * 40)),
    "Unequal noise, staggered from early on": unequal_noise(adopting(80, 24, [5, 10, 16] * 13)),
    "Unequal noise, four periods before": unequal_noise(adopting(80, 7, [4] * 40)),
    "Unequal noise of clusters": unequal_noise(adopting(160, 16, [10] * 80), 4),
    "Noisier treated units, four periods before": noisier_treated,
    "Rare events": rare_events,
    "Triple differences": triple_differences(1),
    "Triple differences, five units a group": triple_differences(5),
    "A holiday, sizes over five powers of ten": holiday(adopting(20, 24, [18] * 6), spread=3),
    "A holiday, such sizes and gaps": vast_range_with_gaps,
}
WEAK_UNEQUAL = {
    "A holiday that doubles sales": holiday(lift=1.0),
    "A holiday, with two controls": holiday(adopting(10, 24, [18] * 8)),
}
EVERY = DESIGNS | WEAK | UNEQUAL | WEAK_UNEQUAL
WARNINGS = (Code.POSTERIOR_TOO_NARROW, Code.REGRESSION_TO_MEAN)


def measured(name, replications):
    """The coverage, the width, and how often a note warns of the posterior."""
    warnings.simplefilter("ignore", bps.PanelWarning)
    rows, warned = [], []
    for replication in range(replications):
        fit = EVERY[name](np.random.default_rng([list(EVERY).index(name), replication]))
        post = bps.effect_posterior(fit)
        # The width is judged by an estimate of the same target.
        estimate = fit if post.target == "fit" else bps.imputation(fit.panel, se="none")
        rows.append([estimate.effect, *post.interval])
        warned.append(bool(with_code(post.notes, *WARNINGS)))
    error, low, high = (np.array(rows) - EFFECT).T
    coverage = np.mean((low <= 0) & (high >= 0))
    width = np.median(high - low) / (3.92 * np.sqrt(np.mean(error**2)))
    return coverage, width, np.mean(warned)


if __name__ == "__main__":
    replications, workers = map(int, [*sys.argv[1:3], *(400, 2)[len(sys.argv) - 1 :]])
    names = sys.argv[3:] or list(EVERY)
    found = Parallel(workers)(delayed(measured)(name, replications) for name in names)
    rows = [
        {
            "Design": name,
            "Coverage": percent(coverage, weak=coverage < LEAST_COVERAGE),
            "Width": f"{width:.2f}",
            "Warned": f"{warned:.0%}",
        }
        for name, (coverage, width, warned) in zip(names, found, strict=True)
    ]
    for table, designs in (("hard", WEAK | WEAK_UNEQUAL), ("ordinary", DESIGNS | UNEQUAL)):
        if shown := [row for row in rows if row["Design"] in designs]:
            publish(f"{table}-designs", shown, f"Each row has {replications} panels.")
