"""The regression on dummies against least squares on its dense design."""

import numpy as np
import pytest

from bayes_panel_sens._numerics.fixed_effects import FixedEffects
from bayes_panel_sens.estimators.twfe import DummyRegression, WithDummies


def independent(columns):
    """The numbers of those that add to the ones before them."""
    ranks = [np.linalg.matrix_rank(columns[:, :end]) for end in range(1, columns.shape[1] + 1)]
    return np.flatnonzero(np.diff(ranks, prepend=0))


@pytest.mark.parametrize("seed", range(12))
def test_against_a_dense_design(seed):
    rng = np.random.default_rng(seed)
    shape = (14, 9) if seed % 2 else (9, 14)
    units, periods = np.indices(shape)
    mask = rng.random(shape) > 0.1
    weights = np.exp(rng.normal(size=shape))
    absorbed = [units % 2 * shape[1] + periods] if seed % 3 == 1 else []
    trend = np.arange(shape[1], dtype=float) if seed % 3 == 2 else None
    # The fourth dummy is a unit's own effect, and so is redundant.
    codes = np.where(units == 0, 3, rng.choice([-1, -1, 0, 1, 2, 4], shape))
    values = np.where(units == 0, 1.0, rng.uniform(0.5, 2, shape))
    y, x = rng.normal(size=(2, *shape))
    covariates = {"repeat": 3 * values * (codes == 1), "x": x}

    dummies = WithDummies(FixedEffects(mask, weights, absorbed, trend), codes, values)
    found = DummyRegression(dummies, covariates)

    effects = [np.eye(each.max() + 1)[each[mask]] for each in (units, periods, *absorbed)]
    if trend is not None:
        effects.append(effects[0] * periods[mask][:, None])
    own = [(values * (codes == code))[mask] for code in (0, 1, 2, 4)]
    design = np.column_stack([*own, x[mask], *effects])
    design, sqrt_weights = design[:, independent(design)], np.sqrt(weights[mask])
    cell_weights = np.linalg.pinv(design * sqrt_weights[:, None]) * sqrt_weights

    assert (list(dummies.kept), found.controls.redundant) == ([0, 1, 2, 4], ["repeat"])
    assert found.controls.df == len(design) - design.shape[1]
    np.testing.assert_allclose(found.coefficients(y), cell_weights[:4] @ y[mask], atol=1e-10)
    np.testing.assert_allclose(found.cell_weights(2)[mask], cell_weights[2], atol=1e-10)
    left = y[mask] - design @ cell_weights @ y[mask]
    np.testing.assert_allclose(found.controls.residual(y)[mask], left, atol=1e-10)
