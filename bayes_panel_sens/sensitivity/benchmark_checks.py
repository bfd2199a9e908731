"""Tests of benchmarks: how far covariates really move the estimate, and which beat chance."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._numerics.fixed_effects import FixedEffects, Regression
from ..errors import PanelError, silenced
from ..estimators.fit import Fit
from ..inference.solver import once
from ..options import BenchmarkOptions
from ..panel.core import Panel
from .partial_r2 import OutcomeSide, Pairs, Term, Variable, cell_variables, unwhitened
from .scale import population_of, robustness

_SHUFFLES = 199
#: Past so many values, the shuffles take a sample of the units, of at least this size. A chance
#: R² is inversely proportional to the number of units, so it can be scaled to the whole panel.
_MOST_VALUES, _LEAST_UNITS = 300_000, 300


def left_in_move(fit: Fit) -> float:
    """How far the covariates that a fit does not take out move its estimate, together.

    It is the sum of cell weights times covariates times slopes, with slopes from untreated cells.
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
    dose = {"\0": panel.treatment} if "doses" in panel.design else {}  # no covariate's name
    regression = Regression(untreated, {**dose, **columns})
    if not regression.names:
        return 0.0
    slopes = dict(zip(regression.names, regression.coefficients(panel.filled_outcome), strict=True))
    confounding = np.zeros(panel.shape)
    for name, slope in slopes.items():
        if name in columns and name not in removed:
            confounding += slope * columns[name]
    # The fixed effects are taken out, because matrix completion's cell weights do not cancel them.
    return float(np.vdot(fit.cell_weights("fitted"), untreated.deviations(confounding)))


def _adjusting_for(fit: Fit, names: tuple[str, ...]) -> Fit:
    """A refit, which an analysis keeps in case it measures benchmarks on a second representer."""
    refit = partial(fit.quiet_refit, fit.panel, adjust=names)
    if not (fit.kind.learns_weights and fit.solver.shares(len(fit.panel.covariates))):
        return refit()
    return once(fit.solver, ("adjusting for", names, fit.target), refit)


def refit_row(
    fit: Fit, variable: Variable, options: BenchmarkOptions, with_bound: bool = True
) -> tuple[Fit, dict[str, float]]:
    """The fit without a benchmark's covariates, and the table's columns about refits: what
    adjusting for them does to the estimate, beside the bound for that same step.
    """
    members = variable.members
    if not members or "adjust" not in fit.options:
        return fit, {}
    asked = fit.options["adjust"]
    row = {"adjusted": float(np.mean([name in asked for name in members]))}
    shorter, longer = fit, fit
    if row["adjusted"] > 0:
        rest = tuple(name for name in asked if name not in members)
        shorter = _adjusting_for(fit, rest)
    if row["adjusted"] < 1:
        try:
            longer = _adjusting_for(fit, tuple(dict.fromkeys([*asked, *members])))
        except PanelError:
            return shorter, row
    without = shorter
    if longer.panel.n_observed != shorter.panel.n_observed:  # gaps: compare on the same rows
        without = shorter.quiet_refit(longer.panel)
    row["moved"] = float(fit.panel.without_rounding(longer.effect - without.effect))
    if with_bound:
        row["moved_bound"] = _own_bound(without, variable, options)
    return shorter, row


def _own_bound(without: Fit, variable: Variable, options: BenchmarkOptions) -> float:
    """The benchmark's bound for this fit, given what it adjusts for and no other benchmark."""
    try:
        with silenced():
            rv = robustness(without, representer=options.representer, population=options.population)
    except PanelError:
        return np.nan
    if rv.residual == "regression":
        options = replace(options, outcome_cells="all")
    panel = without.panel.in_population(population_of(without, options.population))
    effects = panel.fixed_effects(panel.observed)
    alone = cell_variables(panel, effects, {variable.name: variable.members}, variable.profiles)
    pairs = Pairs(without, panel, effects, alone, options)
    (term,) = pairs.columns.terms
    return rv.bound(pairs.r2_outcome(term), pairs.r2_alpha(term, without))


def chance_levels(
    panel: Panel, effects: FixedEffects, side: OutcomeSide, terms: Sequence[Term]
) -> np.ndarray:
    """For each term, the 95th percentile of ``r2_outcome`` when its paths go to other units.

    Whole paths are shuffled, so a covariate keeps its serial correlation. The shuffles are the
    same in every run, because they define the level.
    """
    if not terms:
        return np.empty(0)
    rng = np.random.default_rng(0)
    raw = np.stack([unwhitened(effects, each) for each in (*side.columns, side.outcome)])
    units = panel.shape[0]
    sampled = min(units, max(_LEAST_UNITS, units * _MOST_VALUES // raw.size))
    if sampled < units:
        rows = np.sort(rng.choice(units, sampled, replace=False))
        raw, effects = raw[:, rows], panel.take_units(rows).fixed_effects(effects.mask[rows])
    basis = np.reshape([effects.whitened(each) for each in raw], (len(raw), -1))
    basis /= np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)

    moving = [column for term in terms for column in term.block]
    paths = raw[moving] / np.maximum(np.abs(raw[moving]).max(axis=(1, 2), keepdims=True), 1e-300)
    with_basis = np.empty((_SHUFFLES, len(moving), len(basis)))
    with_each_other = np.empty((_SHUFFLES, len(moving), len(moving)))
    # With plain two-way effects on a full grid, shuffled residuals are still residuals.
    stays_residual = (
        effects.mask.all() and effects.is_two_way and not effects.is_weighted and sampled == units
    )
    for draw in range(_SHUFFLES):
        shuffled = paths[:, rng.permutation(sampled)]
        if not stays_residual:
            shuffled = [effects.whitened(each) for each in shuffled]
        columns = np.reshape(shuffled, (len(moving), -1))
        with_basis[draw], with_each_other[draw] = columns @ basis.T, columns @ columns.T

    gram, levels, at = basis @ basis.T, [], 0
    for term in terms:
        block = slice(at, at + len(term.block))
        shares = _partial_r2(
            gram, side.given(term), with_basis[:, block], with_each_other[:, block, block]
        )
        levels.append(np.quantile(shares, 0.95, method="weibull") * sampled / units)
        at = block.stop
    return np.array(levels)


def _partial_r2(
    gram: np.ndarray, given: list[int], with_basis: np.ndarray, with_itself: np.ndarray
) -> np.ndarray:
    """Each shuffle's partial R² with the basis's last column, from inner products alone."""
    inverse = np.linalg.pinv(gram[np.ix_(given, given)], rcond=1e-10, hermitian=True)
    slopes = inverse @ gram[given, -1]
    unexplained = max(gram[-1, -1] - gram[-1, given] @ slopes, 1e-300)
    with_given = with_basis[..., given]
    with_outcome = (with_basis[..., -1] - with_given @ slopes)[..., None]
    spread = with_itself - with_given @ inverse @ with_given.mT
    gain = with_outcome.mT @ np.linalg.pinv(spread, rcond=1e-10, hermitian=True) @ with_outcome
    return np.clip(gain[:, 0, 0] / unexplained, 0.0, 1.0)


def exclusive_indicators(
    panel: Panel, variables: Sequence[Variable]
) -> tuple[tuple[str, ...], ...]:
    """Sets of two-valued benchmarks that are never on together: the levels of one category."""
    sets: list[tuple[list[str], np.ndarray]] = []
    for each in variables:
        if len(each.members) != 1:
            continue
        values = panel.covariates[each.members[0]]
        on = panel.observed & (values == np.fmax.reduce(values, axis=None))
        off = values == np.fmin.reduce(values, axis=None)
        if not (on | off | np.isnan(values) | ~panel.observed).all():
            continue
        for names, taken in sets:
            if not (taken & on).any():
                names.append(each.name)
                taken |= on
                break
        else:
            sets.append(([each.name], on))
    return tuple(tuple(names) for names, _ in sets if len(names) > 1)
