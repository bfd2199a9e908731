"""Checks that refit an estimator. Each takes any ``Fit`` and returns a tidy data frame.

A refit that is impossible keeps its row, with the reason in ``note``. Refits of matrix completion
keep the tuned penalty. ``analyze`` runs the audits that are quick at the panel's size, and
``bayes_panel_sens.doubts`` says when one undermines the result.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from .._numerics.checks import Seed, checked_seed
from .._numerics.downdates import without_each_unit
from .._utils.parallel import run_tasks
from ..errors import PanelError, check_choice, check_count, check_type, listing, silenced
from ..estimators import every_estimator, find_estimator
from ..estimators.fit import Fit, check_fit, regression_on
from ..inference.resampling import Placebos
from ..inference.solution import Solution, mean_by_event_time
from ..inference.standard_errors import Request
from ..notes import Reason
from ..options import (
    Control,
    EstimatorName,
    EstimatorOptions,
    Population,
    Representer,
    Residual,
    ScaleOptions,
    SeMethod,
    SimplexSolver,
)
from ..panel.columns import as_list
from ..panel.core import Panel, locate
from ..panel.sample import check_panel, complete_covariates
from ..sensitivity import formulas
from ..sensitivity.scale import Robustness, on_scale
from .representers import concentration, finite_differences, planted

__all__ = [
    "compare",
    "concentration",
    "cross_fit",
    "estimators",
    "exclude_donors",
    "finite_differences",
    "leave_cohort_out",
    "leave_one_out",
    "placebo_paths",
    "placebos",
    "planted",
    "rmspe_ratios",
]

Label = TypeVar("Label", bound=Hashable)
#: One row of a table, by column.
Row = dict[str, float | str | None]

_NUMBERS = ["effect", "se", "scale", "rv_nullification", "rv_significance"]
_REFIT = ["refit_scale", "refit_rv_nullification"]
#: With fewer donors than this, refits are quick enough, and each reports its own notes.
_LEAST_DONORS = 30
#: The closed form solves a system of periods x periods for each donor. A refit is quicker than
#: that once the squared number of periods is so many times the number of units.
_TOO_LONG = 1_000


def _summary(make: Callable[[], Fit], options: ScaleOptions, refit: bool = False) -> Row:
    """One row: a fit with its robustness values, or the reason why there is none."""
    row: Row = dict.fromkeys(_NUMBERS + _REFIT if refit else _NUMBERS, np.nan)
    row["note"] = ""
    try:
        with silenced():
            fit = make()
            row.update(effect=fit.effect, se=fit.se, note=" ".join(fit.notes))
            rv = on_scale(fit, options)
            row.update(scale=rv.scale, rv_nullification=rv.nullification)
            row.update(rv_significance=rv.significance)
            if refit:
                if fit.kind.learns_weights or not fit.kind.is_built_in:
                    rv = on_scale(fit, replace(options, representer="refit"))
                row.update(refit_scale=rv.scale, refit_rv_nullification=rv.nullification)
    except PanelError as error:
        row["note"] = str(error)
    return row


def _table(name: str, labels: Iterable[Hashable], rows: list[Row]) -> pd.DataFrame:
    table = pd.DataFrame(rows).astype(dict.fromkeys(_NUMBERS, float))
    table.insert(0, name, list(labels))
    return table


def _check_refittable(fit: Fit, options: ScaleOptions) -> None:
    on_scale(fit, options)  # a scale that the fit cannot have is an error, not a note in each row
    if not fit.solution.portable:
        raise PanelError("Fixed cell weights cannot be refitted. Use from_function for audits.")


# Fits side by side


def compare(
    fits: Mapping[Label, Fit] | Sequence[Fit],
    *,
    residual: Residual | None = None,
    level: float = 0.95,
    population: Population | None = None,
    null: float = 0.0,
) -> pd.DataFrame:
    """Fits side by side, with fitted and refit robustness values. Takes ``aggregate``'s result.

    If some interval takes a t quantile, a column has its ``df``.
    """
    options = ScaleOptions.of(locals())
    named = fits.items() if isinstance(fits, Mapping) else [(fit.estimator, fit) for fit in fits]
    if not named:
        raise ValueError("There are no fits to compare.")
    rows = [_compared(fit, options) for _, fit in named]
    by = getattr(fits, "by", "fit")
    table = _table(by, [label for label, _ in named], rows)
    if by == "cell":
        cells = pd.DataFrame(table.pop("cell").tolist(), columns=["cohort", "period"])
        table = cells.join(table)
    if by != "fit":  # the parent's notes hold for every row, so each keeps only its own
        own_notes = [fit.inference.note for _, fit in named]
        table["note"] = table["note"].where(table["scale"].isna(), own_notes)
    if any(dfs := [fit.inference.df for _, fit in named]):
        table.insert(len(table.columns) - 1, "df", np.array(dfs, dtype=float))
    return table


def _compared(fit: Fit, options: ScaleOptions) -> Row:
    check_fit(fit)
    if not fit.target.is_pseudo(fit.panel):
        return _summary(lambda: fit, options, refit=True)
    empty = dict.fromkeys(_NUMBERS + _REFIT, np.nan)
    return empty | {"effect": fit.effect, "se": fit.se, "note": "before adoption"}


def estimators(
    panel: Panel,
    names: Sequence[EstimatorName] | None = None,
    *,
    level: float = 0.95,
    population: Population | None = None,
    null: float = 0.0,
    adjust: str | Iterable[str] | None = None,
    se: SeMethod | None = None,
    replications: int | None = None,
    seed: Seed | None = None,
    n_jobs: int | None = None,
    control: Control | None = None,
    penalty: float | None = None,
    intercept: bool | None = None,
    solver: SimplexSolver | None = None,
    folds: int | None = None,
    trim: float | None = None,
) -> pd.DataFrame:
    """Every built-in estimator, or the named ones, on one panel with the same options."""
    options = EstimatorOptions.given(locals())
    check_panel(panel)
    kinds = [find_estimator(name) for name in as_list(names)] or every_estimator()
    scale = ScaleOptions(level=level, population=population, null=null)
    rows = [_summary(partial(kind.function, panel, **options), scale, refit=True) for kind in kinds]
    return _table("estimator", [kind.name for kind in kinds], rows)


def cross_fit(fit: Fit, folds: int = 5, *, seed: Seed = 0) -> pd.DataFrame:
    """A fit beside its cross-fitted version: SDID, synthetic control or matrix completion.

    The first stage is trained without each fold's treated units, so it needs two or more of them.
    """
    check_fit(fit)
    check_count("folds", folds, 2)
    able = [each.name for each in every_estimator() if each.cross_fits]
    check_choice("estimator", fit.estimator, able)
    fits = {
        stage: fit.quiet_refit(fit.panel, folds=count, seed=checked_seed(seed))
        for stage, count in (("fitted-stage", None), ("cross-fitted", folds))
    }
    return compare(fits).rename(columns={"fit": "stage"}).drop(columns=["se", "rv_significance"])


# Refits without some of the units


def _without(fit: Fit, se: str, options: ScaleOptions, rows: np.ndarray) -> Row:
    kept = np.delete(np.arange(fit.panel.shape[0]), rows)
    return _summary(lambda: fit.quiet_refit(fit.panel.take_units(kept).checked(), se), options)


def _without_each_set(
    fit: Fit,
    name: str,
    sets: Mapping[Label, np.ndarray],
    se: str,
    options: ScaleOptions,
    n_jobs: int | None,
) -> pd.DataFrame:
    """A refit without each labelled set of rows."""
    se = Request.checked(se, 2, 0, n_jobs).se
    task = partial(_without, fit, se, options)
    rows = run_tasks(task, list(sets.values()), label=f"without {name}", n_jobs=n_jobs)
    table = _table(name, sets, rows)
    table.insert(2, "change", fit.panel.without_rounding(table["effect"] - fit.effect))
    return table.drop(columns=["se", "rv_significance"]) if se == "none" else table


def has_closed_form(fit: Fit, rv: Robustness, donors: np.ndarray) -> bool:
    """Whether the effect and scale without each donor can be had, more quickly, without refits."""
    panel, kind = fit.panel, fit.kind
    keeps_weights = panel.in_population(rv.population or "weighted") is panel
    is_usual_scale = rv.residual == kind.residual and keeps_weights
    are_many = len(donors) >= _LEAST_DONORS and not panel.ever_treated[donors].any()
    is_plain = not panel.further_effects and (kind.removes_covariates or not fit.adjusted)
    is_short = panel.shape[1] ** 2 <= _TOO_LONG * panel.shape[0]
    return kind.has_downdates and is_usual_scale and are_many and is_plain and is_short


def without_each_donor(
    fit: Fit, rv: Robustness, donors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The effect and the scale without each donor, in closed form; NaN where a refit is needed."""
    panel, changes = fit.panel, None
    if has_closed_form(fit, rv, donors):
        changes = fit.solution.without_each(fit.target, donors)
    if changes is None:
        return np.full(len(donors), np.nan), np.full(len(donors), np.nan)

    cell_weights = fit.cell_weights()
    alpha = panel.per_weight(cell_weights)
    further = [panel.treatment] if rv.residual == "regression" else []
    cells = panel.observed if further else panel.untreated
    regression = regression_on(panel, cells, fit, *further)
    variables = [*complete_covariates(panel, fit.adjusted).values(), *further]
    regressors = [regression.effects.residual(each) for each in variables]
    residual = regression.residual(panel.filled_outcome)
    squares = without_each_unit(regression.effects.weights, regressors, residual, donors).squares
    squares = squares * fit.options.get("residual_ratio", 1.0)
    if not further:  # rescaled to all observed cells; a donor takes its cells and its fixed effect
        lost = np.count_nonzero(panel.observed[donors], axis=1)
        squares = squares * (panel.n_observed - lost) / (regression.df - lost + 1)
    moments = np.vdot(cell_weights, alpha) + changes[1]
    return fit.effect + changes[0], np.sqrt(moments * np.where(squares > 0, squares, np.nan))


def leave_one_out(
    fit: Fit,
    *,
    n_jobs: int | None = None,
    representer: Representer = "fitted",
    residual: Residual | None = None,
    population: Population | None = None,
    null: float = 0.0,
) -> pd.DataFrame:
    """The effect and robustness value without each never-treated unit in turn.

    With 30 donors or more, the linear estimators use a closed form in place of refits, where the
    design allows it.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> table = bps.audits.leave_one_out(bps.sdid(bps.datasets.california()))
    >>> table.loc[table.effect.idxmin(), "donor"]
    'Nevada'
    """
    options = ScaleOptions.of(locals())
    _check_refittable(fit, options)
    donors = np.flatnonzero(fit.panel.adoption == fit.panel.adoption.max())
    effects, scales = without_each_donor(fit, on_scale(fit, options), donors)
    known = np.isfinite(effects + scales)
    columns = {
        "donor": fit.panel.units[donors[known]].tolist(),
        "effect": effects[known],
        "change": fit.panel.without_rounding(effects[known] - fit.effect),
        "scale": scales[known],
        "rv_nullification": formulas.nullification(effects[known] - options.null, scales[known]),
        "note": " ".join(fit.solution.notes),
    }
    parts = [pd.DataFrame(columns, np.flatnonzero(known))] if known.any() else []
    if not known.all():
        sets = dict(zip(fit.panel.units[donors[~known]], donors[~known, None], strict=True))
        refits = _without_each_set(fit, "donor", sets, "none", options, n_jobs)
        parts.append(refits.set_axis(np.flatnonzero(~known)))
    return pd.concat(parts).sort_index().reset_index(drop=True)


def exclude_donors(
    fit: Fit,
    blocks: Mapping[str, Sequence[Hashable]] | Sequence[Hashable],
    *,
    se: SeMethod = "none",
    n_jobs: int | None = None,
    representer: Representer = "fitted",
    residual: Residual | None = None,
    population: Population | None = None,
    null: float = 0.0,
) -> pd.DataFrame:
    """Refit without a list of donors, or without each named list of a mapping."""
    options = ScaleOptions.of(locals())
    _check_refittable(fit, options)
    named = blocks if isinstance(blocks, Mapping) else {listing(as_list(blocks)): blocks}
    sets = {label: locate(fit.panel.units, units, "unit") for label, units in named.items()}
    if not sets:
        raise ValueError("blocks is empty. Name the donors to exclude.")
    for rows in sets.values():
        if len(treated := rows[fit.panel.ever_treated[rows]]):
            raise PanelError(
                f"{listing(fit.panel.units[treated])} is treated, so it is no donor. To change "
                "the treated units, use fit.refit(panel.drop_units(...))."
            )
    return _without_each_set(fit, "excluded", sets, se, options, n_jobs)


def leave_cohort_out(
    fit: Fit,
    *,
    se: SeMethod = "auto",
    n_jobs: int | None = None,
    representer: Representer = "fitted",
    residual: Residual | None = None,
    level: float = 0.95,
    population: Population | None = None,
    null: float = 0.0,
) -> pd.DataFrame:
    """Refit without each adoption cohort's units in turn, and without the always treated."""
    options = ScaleOptions.of(locals())
    _check_refittable(fit, options)
    panel = fit.panel
    adopting = np.where(panel.always_treated, -1, panel.adoption)
    starts = np.intersect1d(panel.adoption_starts, panel.studied_starts)
    sets = {panel.periods[at]: np.flatnonzero(adopting == at) for at in starts}
    if panel.always_treated.any():
        is_known = panel.without_untreated.keys() == {Reason.ALWAYS_TREATED}
        label = "treated throughout" if is_known else "seen only while treated"
        sets[label] = np.flatnonzero(panel.always_treated)
    if len(sets) < 2:
        raise PanelError("The panel has one cohort, so leaving it out leaves no effect.")
    return _without_each_set(fit, "cohort", sets, se, options, n_jobs)


# Placebo assignments


def placebo_scheme(fit: Fit) -> tuple[Placebos, list[str]]:
    """The fit's placebo assignments, and the units that each treats."""
    try:
        scheme = Placebos(fit.panel, fit.request.replications, fit.request.seed)
    except PanelError as error:
        raise PanelError(f"There are no placebo assignments: {error}.") from None
    units = fit.panel.units
    return scheme, [listing(units[scheme.rows(scheme.chosen(at))]) for at in range(scheme.size)]


def _by_event_time(solution: Solution) -> pd.Series:
    """The gaps, averaged over cohorts by their weight."""
    panel, gaps = solution.panel, solution.gaps()
    if gaps is None:
        raise PanelError("This estimator has no counterfactual path. Use a built-in one.")
    return mean_by_event_time(panel, gaps)


def _one_path(fit: Fit, scheme: Placebos, draw: int) -> pd.Series | None:
    try:
        return _by_event_time(fit.solver.on_draw(scheme, draw).solution)
    except PanelError:
        return None


def placebo_paths(fit: Fit, *, n_jobs: int | None = None) -> pd.DataFrame:
    """The ``gap`` to the counterfactual by ``event_time``, for the treated and for each placebo.

    ``assignment`` is 0 for the real one. A placebo that cannot be fitted has no rows.

    SDID's gaps here and in ``rmspe_ratios`` are taken around their plain pre-treatment mean, as in
    ``Fit.pre_rmse``. Those of ``Fit.path`` use the time weights instead.
    """
    check_type(fit, Fit)
    if not fit.solution.portable:
        raise PanelError("Fixed cell weights cannot be refitted, so they have no placebos.")
    if not fit.target.is_plain:
        raise PanelError(
            f"Paths are those of whole cohorts, not of {fit.target}. Give the whole fit."
        )
    real = _by_event_time(fit.solution)
    scheme, labels = placebo_scheme(fit)
    task = partial(_one_path, fit, scheme)
    paths = [real, *run_tasks(task, range(scheme.size), label="placebo paths", n_jobs=n_jobs)]
    labels = [listing(fit.panel.units[fit.panel.studied]), *labels]
    fitted = {(at, labels[at]): path for at, path in enumerate(paths) if path is not None}
    names = ["assignment", "treated", "event_time"]
    return pd.concat(fitted, names=names).rename("gap").reset_index()


def rmspe_ratios(source: Fit | pd.DataFrame, *, n_jobs: int | None = None) -> pd.DataFrame:
    """Abadie's test: the root mean square gap after adoption over that before, for each assignment.

    The first row is the real one. Its ``p`` is the share of all assignments, itself included, with
    a ratio at least as large. ``source`` is a fit, or its ``placebo_paths``.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> table = bps.audits.rmspe_ratios(bps.synthetic_control(bps.datasets.california()))
    >>> table.treated[0], len(table)
    ('California', 39)
    """
    check_type(source, Fit, pd.DataFrame)
    paths = placebo_paths(source, n_jobs=n_jobs) if isinstance(source, Fit) else source
    squares = paths.assign(gap=paths["gap"] ** 2, after=paths["event_time"] >= 0)
    sizes = squares.groupby(["assignment", "treated", "after"])["gap"].mean().unstack() ** 0.5
    table = sizes.reindex(columns=[False, True]).set_axis(["pre_rmspe", "post_rmspe"], axis=1)
    table["ratio"] = table["post_rmspe"] / table["pre_rmspe"]
    table["p"] = table["ratio"].rank(method="max", ascending=False) / table["ratio"].count()
    if table["pre_rmspe"].iloc[0] <= 1e-6 * table["post_rmspe"].iloc[0]:
        table["p"] = np.nan  # a perfect fit before adoption leaves a ratio of rounding errors
    return table.reset_index().drop(columns="assignment")


def _placebo(fit: Fit, scheme: Placebos, options: ScaleOptions, draw: int) -> Row:
    return _summary(lambda: fit.on_draw(scheme, draw), options)


def placebos(
    fit: Fit,
    *,
    n_jobs: int | None = None,
    representer: Representer = "fitted",
    residual: Residual | None = None,
    population: Population | None = None,
) -> pd.DataFrame:
    """The robustness value of every placebo assignment: what no true effect looks like.

    ``studies.placebo_routes`` adds the route that each would get.
    """
    options = ScaleOptions.of(locals())
    _check_refittable(fit, options)
    scheme, labels = placebo_scheme(fit)
    task = partial(_placebo, fit, scheme, options)
    rows = run_tasks(task, range(scheme.size), label="placebos", n_jobs=n_jobs)
    return _table("treated", labels, rows).drop(columns=["se", "rv_significance"])
