"""Fit the pooled confounder's prior on published studies, and test it by hiding covariates.

Argument: workers (2). The first table has the constants of ``sensitivity/pooled.py``. In the second
a fit sees 0, 2, 4 or 8 of a study's covariates, under a prior that was fitted without that data
set. A cell is the share of real refits that moved by less than that quantile of the bound. Each
data set counts once.
"""

import sys
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from appendix import publish
from common import np, pd
from joblib import Parallel, delayed
from published_studies import SOURCES, specifications
from scipy import optimize, special, stats

import bayes_panel_sens as bps
from bayes_panel_sens.options import ESTIMATORS
from bayes_panel_sens.sensitivity.pooled import PUBLISHED, SidePrior, log_likelihood
from bayes_panel_sens.sensitivity.yardsticks import Yardsticks

SEEN, ORDERS, MOST_HIDDEN = (0, 2, 4, 8), 2, 5
#: The studies say little of how much the shape varies, so the logarithm of that has a prior.
SHAPE_SPREAD = stats.norm(np.log(0.3), 0.5)
LOGIT_MEANS, LOG_SHAPES = np.linspace(-16, 3, 115), np.linspace(-3, 2, 51)


def fitted(frame, seen, estimator="twfe"):
    columns = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "d"}
    panel = bps.Panel.from_frame(frame, covariates=seen, **columns)
    return getattr(bps, estimator)(panel, adjust=seen, se="none")


def fit_side(studies, side):
    """By maximum marginal likelihood. ``studies`` pairs a data set's name with a ``Pooled``."""
    count = Counter(name for name, _ in studies)
    weights = np.array([1 / count[name] for name, _ in studies])
    centres = np.log([[each.ratio] for _, each in studies])
    grid = np.meshgrid(LOGIT_MEANS, LOG_SHAPES, indexing="ij")
    logs = [log_likelihood(each.observed[:, side], each.omega, *grid) for _, each in studies]
    likelihoods = special.softmax(logs, axis=(1, 2))

    def loss(values):
        offset, (spread, shape, shape_spread) = values[0], np.exp(values[1:])
        of_mean = special.softmax(stats.norm.logpdf(LOGIT_MEANS, centres + offset, spread), axis=1)
        of_shape = special.softmax(stats.norm.logpdf(LOG_SHAPES, np.log(shape), shape_spread))
        evidence = np.sum(of_mean * (likelihoods @ of_shape), axis=1)
        return -weights @ np.log(evidence) - SHAPE_SPREAD.logpdf(values[3])

    best = optimize.minimize(loss, [-1.0, 0.0, -1.0, -1.0]).x
    return SidePrior(*np.round([best[0], *np.exp(best[1:])], 2).tolist())


def fit_prior(studies):
    return tuple(fit_side(studies, side) for side in (0, 1))


def posterior(fit, prior):
    post = bps.effect_posterior(fit, confounder=bps.confounders.pooled(times=1), target="fit")
    (bias,) = post.biases
    return post, replace(bias, pooled=replace(bias.pooled, prior=prior))


def bound_quantiles(bias, levels):
    bounds, _, weights = bias.magnitude
    return np.quantile(bounds, levels, weights=weights, method="inverted_cdf")


def trial(frame, estimator, prior, seen, hidden):
    fit = fitted(frame, seen, estimator)
    post, bias = posterior(fit, prior)
    refits = [fitted(frame, [*seen, name], estimator) for name in hidden[:MOST_HIDDEN]]
    moves = np.abs([each.effect - fit.effect for each in refits])
    together = abs(fitted(frame, [*seen, *hidden], estimator).effect - fit.effect)
    median, most = bound_quantiles(bias, [0.5, 0.95])
    row = {
        "One, 50%": np.mean(moves <= median),
        "One, 95%": np.mean(moves <= most),
        "All, 95%": float(together <= bound_quantiles(bias.changed(times=2.5), 0.95)),
        "Width": most / (bias.pooled.ratio * bias.scale),
    }
    with suppress(bps.PanelError):  # too few pre-treatment periods
        medians = [bps.effect_posterior(each, target="fit").median for each in refits]
        shifts = np.abs(np.array(medians) - post.budget.at["selection", "median"])
        row["Posterior, 95%"] = np.mean(shifts <= bias.factor * most)
    return row


def trials(frame, estimator, prior):
    rng, names = np.random.default_rng(0), list(frame.columns[4:])
    for count in (each for each in SEEN if each < len(names)):
        for _ in range(ORDERS if count else 1):
            order = rng.permutation(names).tolist()
            yield {"Seen": count, **trial(frame, estimator, prior, order[:count], order[count:])}


def left_out(source, studies):
    """The trials on one data set, by every estimator that can take its design."""
    warnings.simplefilter("ignore", bps.PanelWarning)
    prior, rows = fit_prior([each for each in studies if each[0] != source.name]), []
    for frame in specifications(source):
        adopting = frame[frame.groupby("unit")["d"].transform("first") == 0]
        for estimator in ESTIMATORS:
            with suppress(bps.PanelError):
                found = list(trials(frame if estimator == "twfe" else adopting, estimator, prior))
                rows += [{"Estimator": estimator, "source": source.name, **row} for row in found]
    return rows


def line(name, rows):
    sets = rows.drop(columns="Seen").groupby("source").mean(numeric_only=True)
    cells = {key: f"{share:.0%}" for key, share in sets.drop(columns="Width").mean().items()}
    return {"Fits": name, "Data sets": len(sets), **cells, "Width": f"{sets.Width.median():.2f}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bps.PanelWarning)
    studies = [
        (source.name, Yardsticks(fitted(frame, list(frame.columns[4:]))).pooled)
        for source in SOURCES
        for frame in specifications(source)
    ]
    prior = fit_prior(studies)
    print("; ".join(f"{each.package}'s {each.name}, from {each.credit}" for each in SOURCES))
    print(f"The package's constants {'are' if prior == PUBLISHED else 'are NOT'} these.")
    headings = ("Offset", "Spread", "Typical shape", "Shape's spread")
    constants = [
        {"Side": side, **{key: f"{value:.2f}" for key, value in zip(headings, each, strict=True)}}
        for side, each in zip(("Outcome", "Alpha"), prior, strict=True)
    ]
    caption = f"Fitted on {len(studies)} regressions from {len(SOURCES)} data sets."
    publish("pooled-prior", constants, caption)
    workers = Parallel(int(sys.argv[1]) if sys.argv[1:] else 2)
    found = workers(delayed(left_out)(source, studies) for source in SOURCES)
    rows = pd.DataFrame([row for part in found for row in part])
    parts = [
        ("All", rows),
        *((f"`{name}`", part) for name, part in rows.groupby("Estimator")),
        *((f"{count} covariates seen", part) for count, part in rows.groupby("Seen")),
    ]
    publish("hidden-covariates", [line(*each) for each in parts])
