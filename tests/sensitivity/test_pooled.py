"""The pooled prior's posterior, its checks, and what it measures of a fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import adopting, codes, random_panel, rates
from scipy import signal, special, stats

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code
from bayes_panel_sens.sensitivity.pooled import PUBLISHED, Pooled
from bayes_panel_sens.sensitivity.yardsticks import Yardsticks

RATIO = 0.05


def pooled(pairs, p_eff=None):
    frame = pd.DataFrame(np.reshape(pairs, (-1, 2)), columns=["r2_outcome", "r2_alpha"])
    return Pooled(frame, len(frame) if p_eff is None else p_eff, RATIO)


def populations(rng, side, count):
    """The two shapes of Betas from the prior, by way of their mean."""
    prior = PUBLISHED[side]
    mean = special.expit(rng.normal(np.log(RATIO) + prior.offset, prior.spread, count))
    shape = rng.lognormal(np.log(prior.shape), prior.shape_spread, count)
    return shape, shape * (1 - mean) / mean


@pytest.mark.parametrize(("count", "p_eff"), [(0, 0), (3, 2.5), (30, 12)])
def test_quadrature_and_draws_match_importance_sampling(count, p_eff):
    rng, levels = np.random.default_rng(count), [0.25, 0.5, 0.8, 0.95]
    model = pooled(rng.beta(0.4, [20, 60], (count, 2)), p_eff)
    drawn = model.draw(rng, 100_000)["new_pair"]
    for side in (0, 1):
        a, b = populations(rng, side, 100_000)
        logs = stats.beta.logpdf(model.observed[:, [side]], a, b).sum(axis=0)
        weights = special.softmax(logs * p_eff / max(count, 1))
        new = rng.beta(a, b)
        for level, quantile in zip(levels, model.quantiles(side, np.array(levels)), strict=True):
            assert weights @ (new <= quantile) == pytest.approx(level, abs=0.012)
            assert np.mean(drawn[:, side] <= quantile) == pytest.approx(level, abs=0.007)


def test_studies_from_the_prior_are_covered_and_seldom_get_a_note():
    def trial(rng):
        pairs = np.column_stack([rng.beta(*populations(rng, side, 1), 9) for side in (0, 1)])
        model = pooled(pairs[1:])
        return [pairs[0, 1] <= model.quantiles(1, np.array(0.8)), bool(list(model.notes()))]

    covered, noted = rates(200, trial)
    assert covered == pytest.approx(0.8, abs=0.07)
    assert noted < 0.1


def test_misfit_and_conflict_get_notes():
    rng = np.random.default_rng(0)
    two_kinds = np.r_[np.full((15, 2), 1e-8), rng.uniform(0.02, 0.021, (15, 2))]
    assert Code.BENCHMARKS_MISFIT in codes(pooled(two_kinds).notes())
    weak = [*pooled(rng.beta(0.36, [30_000, 30], (20, 2))).notes()]
    (note,) = (each for each in weak if each.code is Code.PRIOR_CONFLICT)
    assert (note.values["side"], note.values["z"] < -3) == ("outcome", True)


def test_a_refit_that_exceeds_its_bound_speaks_for_its_benchmark(tobacco):
    marks, rv = bps.benchmark(tobacco), bps.robustness(tobacco)
    pairs = Yardsticks(tobacco).pooled.pairs
    own, moved = rv.bound(*marks.pairs.to_numpy().T), marks.table.moved[pairs.index].abs()
    assert moved["retprice"] > own[pairs.index.get_loc("retprice")]
    np.testing.assert_allclose(rv.bound(*pairs.to_numpy().T), np.fmax(own, moved))
    factors = np.exp(special.logit(pairs) - special.logit(marks.pairs))
    np.testing.assert_allclose(factors.r2_outcome, factors.r2_alpha)


@pytest.mark.parametrize(
    ("name", "representer"), [("twfe", "fitted"), ("matrix_completion", "refit")]
)
def test_the_scale_noise_and_pairs_share_a_representer(name, representer):
    fit = getattr(bps, name)(random_panel(), se="none")
    found = Yardsticks(fit)
    serial = bps.robustness(fit, representer=representer, residual="serial")
    assert found.noise == pytest.approx(serial.scale / np.sqrt(fit.panel.n_observed))
    assert found.pooled_scale == bps.robustness(fit, representer=representer).scale
    if name == "twfe":
        pd.testing.assert_frame_equal(found.pooled.pairs, bps.benchmark(fit).pairs)


@pytest.mark.parametrize(
    "settings",
    [{}, {"residual": "serial"}, {"benchmarks": {"level": "unit"}}, {"population": "cells"}],
)
def test_an_analysis_conventions_do_not_reach_it(settings):
    fit = bps.imputation(random_panel(weights="w"))
    alone = bps.effect_posterior(fit, confounder=bps.confounders.pooled())
    analysis = bps.analyze(
        fit, audits=False, backtest=False, engine="direct", draws=100, **settings
    )
    assert analysis.full_posterior.interval == pytest.approx(alone.interval)


def test_it_takes_the_covariates_that_the_user_chose():
    chosen = Yardsticks(bps.twfe(random_panel()), given={"covariates": ["z"]})
    assert list(chosen.pooled.pairs.index) == ["z"]


def test_a_very_long_panel_has_a_noise_too():
    def trial(rng):
        paths = signal.lfilter([1], [1, -0.9], rng.normal(size=(12, 2500)))
        fit = bps.twfe(bps.Panel.from_arrays(paths, adopting(12, 2500, [2000] * 2)), se="none")
        return Yardsticks(fit).noise

    # The long-run variance of that AR(1) is 100.
    assert rates(10, trial) == pytest.approx(np.sqrt(100 * 0.6 * (1 / 500 + 1 / 2000)), rel=0.2)
