"""What adjusting for a benchmark does to the estimate, beside the bound for that same step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import PanelError, silenced
from ..fitting.fit import Fit
from ..options import Benchmarking
from .measuring import Pairs
from .robustness import robustness
from .variables import Variable, cell_variables


def refit_row(fit: Fit, variable: Variable, options: Benchmarking) -> tuple[Fit, dict[str, float]]:
    """The fit without a benchmark's covariates, and the table's columns about refits."""
    members = variable.members
    row = {"moved": np.nan, "moved_bound": np.nan, "adjusted": 0.0}
    if not members or "adjust" not in fit.options:
        return fit, row
    asked = fit.options["adjust"]
    row["adjusted"] = float(np.mean([name in asked for name in members]))
    shorter, longer = fit, fit
    if row["adjusted"] > 0:
        rest = tuple(name for name in asked if name not in members)
        shorter = fit.quiet_refit(fit.panel, adjust=rest)
    if row["adjusted"] < 1:
        try:
            longer = fit.quiet_refit(fit.panel, adjust=tuple(dict.fromkeys([*asked, *members])))
        except PanelError:
            return shorter, row
    without = shorter
    if longer.panel.n_observed != shorter.panel.n_observed:  # gaps: compare on the same rows
        without = shorter.quiet_refit(longer.panel)
    row["moved"] = float(fit.panel.without_dust(longer.effect - without.effect))
    row["moved_bound"] = _own_bound(without, variable, options)
    return shorter, row


def _own_bound(without: Fit, variable: Variable, options: Benchmarking) -> float:
    """The benchmark's bound for this fit, given what it adjusts for and no other benchmark."""
    try:
        with silenced():
            rv = robustness(without, representer=options.representer, population=options.population)
    except PanelError:
        return np.nan
    if rv.residual == "regression":
        options = replace(options, outcome_cells="all")
    panel = without.panel.in_population(str(rv.population))
    effects = panel.fixed_effects(panel.observed)
    alone = cell_variables(panel, effects, {variable.name: variable.members}, variable.profiles)
    pairs = Pairs(without, panel, effects, alone, options)
    (place,) = pairs.columns.places
    return rv.bound(pairs.r2_outcome(place), pairs.r2_alpha(place, without))
