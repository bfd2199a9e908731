"""The shrunk covariance of paths."""

import numpy as np
import pytest
from helpers import autoregressive
from scipy import special

from bayes_panel_sens._numerics import path_covariance as module
from bayes_panel_sens._numerics.path_covariance import path_covariance


def covariance(paths):
    cholesky = path_covariance(paths, np.ones(len(paths))).cholesky
    return cholesky @ cholesky.T


def test_complete_paths_get_the_inverse_wishart_posterior():
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(15, 2)) @ rng.normal(size=(2, 6)) + rng.normal(size=(15, 6)) / 3
    groups = module._grouped(paths, np.ones(15))
    smooth, products = module._smooth(groups, 6), paths.T @ paths

    def log_likelihood(weight):
        before, after = weight + 7, weight + 22
        return (
            special.multigammaln(after / 2, 6)
            - special.multigammaln(before / 2, 6)
            + before / 2 * np.linalg.slogdet(weight * smooth)[1]
            - after / 2 * np.linalg.slogdet(weight * smooth + products)[1]
        )

    totals = module._totals_by_end(groups, smooth)
    for weight in (2, 16, 256):
        assert module._log_marginal_likelihood(totals, smooth, weight) == pytest.approx(
            log_likelihood(weight)
        )
    weight = max(module._PRIOR_WEIGHTS, key=log_likelihood)
    np.testing.assert_allclose(covariance(paths), (weight * smooth + products) / (weight + 15))


@pytest.mark.parametrize("missing", ["none", "ends", "starts", "anywhere"])
def test_many_paths_give_their_true_covariance(missing):
    rng, time = np.random.default_rng(1), np.arange(8)
    paths = autoregressive(rng, (3000, 8), 0.7) + 2 * rng.normal(size=(3000, 1))
    cuts = rng.integers(2, 9, size=(3000, 1))
    unknown = {
        "none": time < 0,
        "ends": time >= cuts,
        "starts": time < 8 - cuts,
        "anywhere": (rng.random(paths.shape) < 0.25) & (time != 3),
    }[missing]
    steps = np.diff(np.eye(8), axis=0)
    true = 4 + 0.7 ** np.abs(time[:, None] - time)
    found = covariance(np.where(unknown, np.nan, paths))
    np.testing.assert_allclose(found, true, rtol=0.1)
    np.testing.assert_allclose(steps @ found @ steps.T, steps @ true @ steps.T, atol=0.06)


def test_few_long_paths_leave_no_direction_without_noise():
    values = np.linalg.eigvalsh(covariance(np.random.default_rng(2).normal(size=(3, 80))))
    assert 0.7 < values[0] < np.median(values) < 1.3


@pytest.mark.parametrize("factor", [-1, 1e-8, 1e9])
def test_the_unit_does_not_matter(factor):
    paths = autoregressive(np.random.default_rng(3), (5, 12))
    np.testing.assert_allclose(covariance(factor * paths), factor**2 * covariance(paths), 1e-6)


def test_vast_levels_cost_no_digits():
    rng, steps = np.random.default_rng(4), np.diff(np.eye(10), axis=0)
    shapes, levels = rng.normal(size=(6, 10)), rng.normal(size=(6, 1))
    near, far = (steps @ covariance(shapes + each * levels) @ steps.T for each in (1e4, 1e9))
    np.testing.assert_allclose(far, near, atol=0.01)
