"""The observed confounding that a fit leaves in its estimate."""

from __future__ import annotations

import numpy as np

from ..fitting.fit import Fit
from ..numerics.fixed_effects import Regression
from .measuring import unwhitened
from .variables import cell_variables


def left_in_move(fit: Fit) -> float:
    """``sum(c * X @ slopes)`` over the panel's covariates, with slopes from untreated cells.

    A covariate that the fit takes out of every cell adds nothing. One that it adjusts for in a
    base period only adds what its later changes do.
    """
    panel = fit.panel
    removed = fit.adjusted if fit.kind.removes_covariates else ()
    if all(name in removed for name in panel.covariates):
        return 0.0
    effects = panel.fixed_effects(panel.observed)
    # Few cells, or none, have a dose of zero, so there the slopes come from all, given the dose.
    untreated = effects if "doses" in panel.design else panel.fixed_effects(panel.untreated)
    chosen = {name: (name,) for name in panel.covariates}
    columns = {
        each.name: unwhitened(effects, each.columns[0])
        for each in cell_variables(panel, effects, chosen, {})
        if not each.note
    }
    if not columns:
        return 0.0
    dose = {"\0": panel.treatment} if "doses" in panel.design else {}
    regression = Regression(untreated, {**dose, **columns})
    if not regression.names:
        return 0.0
    slopes = dict(zip(regression.names, regression.coefficients(panel.filled_outcome), strict=True))
    confounding = np.zeros(panel.shape)
    for name, slope in slopes.items():
        if name in columns and name not in removed:
            confounding += slope * columns[name]
    # Deviations, because matrix completion's cell weights do not cancel the fixed effects.
    return float(np.vdot(fit.cell_weights("fitted"), untreated.deviations(confounding)))
