"""The projection against least squares on dummies."""

import numpy as np
import pytest

from bayes_panel_sens._numerics.fixed_effects import FixedEffects, ManyWay, squares_before


@pytest.mark.parametrize("seed", range(40))
def test_projection_against_dummies(seed):
    rng = np.random.default_rng(seed)
    units, periods = rng.integers(4, 14, size=2)
    unit, period = np.indices((units, periods))
    mask = rng.random(unit.shape) > rng.choice([0, 0.2, 0.6])
    weights = np.exp(2 * rng.normal(size=unit.shape)) if seed % 2 else None
    candidates = [unit % 3 * periods + period, unit // 4 * periods + period, unit // 2]
    candidates.append(rng.integers(4, size=unit.shape))
    absorbed = [each for each in candidates if rng.random() < 0.35]
    trend = np.cumsum(rng.integers(1, 4, periods)) + 2000.0 if seed % 3 == 0 else None
    effects = FixedEffects(mask, weights, absorbed, trend)

    blocks = [np.eye(each.max() + 1)[each.ravel()] for each in (unit, period, *absorbed)]
    if trend is not None:
        blocks.append(blocks[0] * (trend - 2000)[period].reshape(-1, 1))
    design, cells = np.hstack(blocks), mask.ravel()
    sqrt_weights = np.sqrt(effects.weights.ravel()[cells])
    values = rng.normal(size=unit.shape)
    inverse = np.linalg.pinv(design[cells] * sqrt_weights[:, None], rcond=1e-11)
    expected = values.ravel() - design @ inverse @ (sqrt_weights * values.ravel()[cells])
    reproduced = design @ inverse @ (design[cells] * sqrt_weights[:, None])
    settled = np.abs(reproduced - design).max(axis=1) < 1e-7

    assert effects.rank == np.linalg.matrix_rank(design[cells])
    np.testing.assert_array_equal(effects.connected().ravel(), settled)
    np.testing.assert_allclose(
        effects.deviations(values).ravel()[settled], expected[settled], atol=1e-7
    )
    leverage = ManyWay(effects.weights, absorbed, trend).leverage()
    hat = design[cells] * sqrt_weights[:, None] @ inverse
    np.testing.assert_allclose(leverage[mask], np.diag(hat), atol=1e-6)
    assert not leverage[~mask].any()


@pytest.mark.parametrize("seed", range(5))
def test_squares_before_adoption_are_those_of_dummies(seed):
    rng = np.random.default_rng(seed)
    values, ends = rng.normal(size=(12, 7)), rng.integers(1, 7 + seed % 2, size=12)
    rows, columns = np.nonzero(np.arange(7) < ends[:, None])
    design = np.hstack([np.eye(12)[rows], np.eye(7)[columns]])
    slopes, _, rank, _ = np.linalg.lstsq(design, values[rows, columns])
    expected = np.bincount(rows, (values[rows, columns] - design @ slopes) ** 2)
    squares, df = squares_before(values + 1e6 * rng.normal(size=(12, 1)), ends)
    np.testing.assert_allclose(squares, expected, atol=1e-7)
    assert df == len(rows) - rank
