"""Checks that refit an estimator. Each takes any ``Fit`` and returns a tidy data frame.

A refit that is impossible keeps its row, with the reason in ``note``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import catalogue, stubs
from ..declaring import takes
from ..errors import PanelError, check_choice, check_count, listing, silenced
from ..fitting.fit import Fit, check_fit
from ..fitting.inference import Request, checked_seed
from ..fitting.prepare import check_panel
from ..fitting.resampling import Placebos
from ..options import Fitting, Scale, Seed
from ..panel.columns import as_list
from ..panel.core import Panel, locate
from ..parallel import run_tasks
from . import formulas
from .leaving_out import without_each_donor
from .placebo_paths import placebo_paths, placebo_scheme, rmspe_ratios
from .planted import planted
from .representers import concentration, finite_differences
from .robustness import on_scale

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

_NUMBERS = ["effect", "se", "scale", "rv_nullification", "rv_significance"]
_CONVENTIONS = ("representer", "residual", "population")
_REFIT = ["refit_scale", "refit_rv_nullification"]


def _summary(make: Callable[[], Fit], options: Scale, refit: bool = False) -> dict[str, Any]:
    """One row: a fit with its robustness values, or the reason why there is none."""
    row: dict[str, Any] = dict.fromkeys(_NUMBERS + _REFIT if refit else _NUMBERS, np.nan)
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


def _table(name: str, labels: Iterable[Any], rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows).astype(dict.fromkeys(_NUMBERS, float))
    table.insert(0, name, list(labels))
    return table


def _check_refittable(fit: Fit, options: Scale) -> None:
    on_scale(fit, options)  # refuses a scale that the fit cannot have, once
    if not fit.solution.portable:
        raise PanelError("Fixed cell weights cannot be refitted. Use from_function for audits.")


def _without(fit: Fit, se: str, options: Scale, rows: np.ndarray) -> dict[str, Any]:
    kept = np.delete(np.arange(fit.panel.shape[0]), rows)
    return _summary(lambda: fit.quiet_refit(fit.panel.take_units(kept).checked(), se), options)


def _exclusions(
    fit: Fit, name: str, sets: Mapping[Any, np.ndarray], se: str, options: Scale, n_jobs: int | None
) -> pd.DataFrame:
    """A refit without each labelled set of rows."""
    se = Request.checked(se, 2, 0, n_jobs).se
    task = partial(_without, fit, se, options)
    rows = run_tasks(task, list(sets.values()), label=f"without {name}", n_jobs=n_jobs)
    table = _table(name, sets, rows)
    table.insert(2, "change", fit.panel.without_dust(table["effect"] - fit.effect))
    return table.drop(columns=["se", "rv_significance"]) if se == "none" else table


@takes(Scale, "residual", "level", "population", "null", stub=stubs.compare)
def compare(fits: Mapping[Any, Fit] | Sequence[Fit], *, options: Scale) -> pd.DataFrame:
    """Fits side by side, with fitted and refit robustness values. Takes ``aggregate``'s result.

    If some interval takes a t quantile, a column has its ``df``.
    """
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
    if any(freedoms := [fit.inference.df for _, fit in named]):
        table.insert(len(table.columns) - 1, "df", np.array(freedoms, dtype=float))
    return table


def _compared(fit: Fit, options: Scale) -> dict[str, Any]:
    check_fit(fit)
    if not fit.target.is_pseudo(fit.panel):
        return _summary(lambda: fit, options, refit=True)
    empty = dict.fromkeys(_NUMBERS + _REFIT, np.nan)
    return empty | {"effect": fit.effect, "se": fit.se, "note": "before adoption"}


@takes(Fitting, stub=stubs.estimators)
def estimators(
    panel: Panel,
    names: Sequence[str] | None = None,
    *,
    level: float = 0.95,
    population: str | None = None,
    null: float = 0.0,
    **options: Any,
) -> pd.DataFrame:
    """Every built-in estimator, or the named ones, on one panel with the same options."""
    check_panel(panel)
    kinds = [catalogue.find(name) for name in as_list(names)] or catalogue.every()
    scale = Scale(level=level, population=population, null=null)
    rows = [_summary(partial(kind.function, panel, **options), scale, refit=True) for kind in kinds]
    return _table("estimator", [kind.name for kind in kinds], rows)


@takes(Scale, *_CONVENTIONS, "null", stub=stubs.leave_one_out)
def leave_one_out(fit: Fit, *, n_jobs: int | None = None, options: Scale) -> pd.DataFrame:
    """The effect and robustness value without each never-treated unit in turn.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> table = bps.audits.leave_one_out(bps.sdid(bps.datasets.california()))
    >>> table.loc[table.effect.idxmin(), "donor"]
    'Nevada'
    """
    _check_refittable(fit, options)
    donors = np.flatnonzero(fit.panel.adoption == fit.panel.adoption.max())
    effects, scales = without_each_donor(fit, on_scale(fit, options), donors)
    known = np.isfinite(effects + scales)
    columns = {
        "donor": fit.panel.units[donors[known]].tolist(),
        "effect": effects[known],
        "change": fit.panel.without_dust(effects[known] - fit.effect),
        "scale": scales[known],
        "rv_nullification": formulas.nullification(effects[known] - options.null, scales[known]),
        "note": " ".join(fit.solution.notes),
    }
    parts = [pd.DataFrame(columns, np.flatnonzero(known))] if known.any() else []
    if not known.all():
        sets = dict(zip(fit.panel.units[donors[~known]], donors[~known, None], strict=True))
        refits = _exclusions(fit, "donor", sets, "none", options, n_jobs)
        parts.append(refits.set_axis(np.flatnonzero(~known)))
    return pd.concat(parts).sort_index().reset_index(drop=True)


@takes(Scale, *_CONVENTIONS, "null", stub=stubs.exclude_donors)
def exclude_donors(
    fit: Fit,
    blocks: Mapping[str, Sequence[Any]] | Sequence[Any],
    *,
    se: str = "none",
    n_jobs: int | None = None,
    options: Scale,
) -> pd.DataFrame:
    """Refit without a list of donors, or without each named list of a mapping."""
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
    return _exclusions(fit, "excluded", sets, se, options, n_jobs)


@takes(Scale, *_CONVENTIONS, "level", "null", stub=stubs.leave_cohort_out)
def leave_cohort_out(
    fit: Fit, *, se: str = "auto", n_jobs: int | None = None, options: Scale
) -> pd.DataFrame:
    """Refit without each adoption cohort's units in turn, and without the always treated."""
    _check_refittable(fit, options)
    panel = fit.panel
    adopting = np.where(panel.always_treated, -1, panel.adoption)
    sets = {panel.periods[at]: np.flatnonzero(adopting == at) for at in panel.adoption_starts}
    if panel.always_treated.any():
        sets["treated throughout"] = np.flatnonzero(panel.always_treated)
    if len(sets) < 2:
        raise PanelError("The panel has one cohort, so leaving it out leaves no effect.")
    return _exclusions(fit, "cohort", sets, se, options, n_jobs)


def _placebo(fit: Fit, scheme: Placebos, options: Scale, draw: int) -> dict[str, Any]:
    return _summary(lambda: fit.on_draw(scheme, draw), options)


@takes(Scale, *_CONVENTIONS, stub=stubs.placebos)
def placebos(fit: Fit, *, n_jobs: int | None = None, options: Scale) -> pd.DataFrame:
    """The robustness value of every placebo assignment: what no true effect looks like.

    ``studies.placebo_routes`` adds the route that each would get.
    """
    _check_refittable(fit, options)
    scheme, labels = placebo_scheme(fit)
    task = partial(_placebo, fit, scheme, options)
    rows = run_tasks(task, range(scheme.size), label="placebos", n_jobs=n_jobs)
    return _table("treated", labels, rows).drop(columns=["se", "rv_significance"])


def cross_fit(fit: Fit, folds: int = 5, *, seed: Seed = 0) -> pd.DataFrame:
    """A fit beside its cross-fitted version: SDID, synthetic control or matrix completion."""
    check_fit(fit)
    check_count("folds", folds, 2)
    check_choice(
        "estimator", fit.estimator, [each.name for each in catalogue.every() if each.cross_fits]
    )
    fits = {
        stage: fit.quiet_refit(fit.panel, folds=count, seed=checked_seed(seed))
        for stage, count in (("fitted-stage", None), ("cross-fitted", folds))
    }
    return compare(fits).rename(columns={"fit": "stage"}).drop(columns=["se", "rv_significance"])
