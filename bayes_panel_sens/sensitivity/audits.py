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

from ..errors import PanelError, check_choice, check_count, listing, silenced
from ..estimators.catalogue import ESTIMATORS
from ..estimators.fit import Fit, check_fit
from ..estimators.inference import checked_seed
from ..estimators.prepare import check_panel
from ..estimators.resampling import Placebos
from ..panel.columns import as_list
from ..panel.core import Panel, locate
from ..parallel import run_tasks
from . import formulas
from .robustness import robustness

__all__ = [
    "compare",
    "concentration",
    "cross_fit",
    "estimators",
    "exclude_donors",
    "finite_differences",
    "leave_cohort_out",
    "leave_one_out",
    "placebos",
]

_NUMBERS = ["effect", "se", "scale", "rv_nullification", "rv_significance"]
_REFIT = ["refit_scale", "refit_rv_nullification"]


def _summary(make: Callable[[], Fit], refit: bool = False, **options: Any) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(_NUMBERS + _REFIT * refit, np.nan) | {"note": ""}
    try:
        with silenced():
            fit = make()
            row.update(effect=fit.effect, se=fit.se, note=" ".join(fit.notes))
            rv = robustness(fit, **options)
            row.update(scale=rv.scale, rv_nullification=rv.nullification)
            row.update(rv_significance=rv.significance)
            if refit:
                rv = robustness(fit, representer="refit", **options)
                row.update(refit_scale=rv.scale, refit_rv_nullification=rv.nullification)
    except PanelError as error:
        row["note"] = str(error)
    return row


def _table(name: str, labels: Iterable[Any], rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows).astype(dict.fromkeys(_NUMBERS, float))
    table.insert(0, name, list(labels))
    return table


def _options(fit: Fit, representer: str, residual: str | None) -> dict[str, Any]:
    check_fit(fit)
    robustness(fit, representer=representer, residual=residual)  # refuses bad options once
    if not fit._solution().portable:
        raise PanelError("Fixed cell weights cannot be refitted. Use from_function for audits.")
    return {"representer": representer, "residual": residual}


def _without(fit: Fit, se: str, options: dict[str, Any], rows: np.ndarray) -> dict[str, Any]:
    kept = np.delete(np.arange(fit.panel.shape[0]), rows)
    return _summary(lambda: fit._quiet_refit(fit.panel._take(kept)._checked(), se), **options)


def _exclusions(
    fit: Fit, name: str, labels: Iterable[Any], sets: Sequence[np.ndarray], se: str,
    options: dict[str, Any], n_jobs: int | None,
) -> pd.DataFrame:  # fmt: skip
    se = fit._request.checked(se, 2, 0, n_jobs).se
    task = partial(_without, fit._light(), se, options)
    table = _table(name, labels, run_tasks(task, sets, label=f"without {name}", n_jobs=n_jobs))
    table.insert(2, "change", table["effect"] - fit.effect)
    return table.drop(columns=["se", "rv_significance"]) if se == "none" else table


def compare(
    fits: Mapping[Any, Fit] | Sequence[Fit], *, residual: str | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Fits side by side, with fitted and refit robustness values. Takes ``aggregate``'s result."""
    named = fits.items() if isinstance(fits, Mapping) else [(fit.estimator, fit) for fit in fits]
    if not named:
        raise ValueError("There are no fits to compare.")
    rows = [
        _summary(partial(_itself, fit), True, residual=residual, level=level) for _, fit in named
    ]
    by = getattr(fits, "by", "fit")
    table = _table(by, [label for label, _ in named], rows)
    if by == "cell":
        cells = pd.DataFrame(table.pop("cell").tolist(), columns=["cohort", "period"])
        table = cells.join(table)
    if by != "fit":  # the parent's notes hold for every row, so each keeps only its own
        own = [fit.inference.note for _, fit in named]
        table["note"] = table["note"].where(table["scale"].isna(), own)
    if before := [at for at, (_, fit) in enumerate(named) if fit.target.is_pseudo(fit.panel)]:
        table.loc[before, [*_NUMBERS[2:], *_REFIT]] = np.nan
        table.loc[before, "note"] = "before adoption"
    return table


def _itself(fit: Fit) -> Fit:
    check_fit(fit)
    return fit


def estimators(
    panel: Panel, names: Sequence[str] | None = None, *, level: float = 0.95, **options: Any
) -> pd.DataFrame:
    """Every built-in estimator, or the named ones, on one panel. ``options`` go to each."""
    check_panel(panel)
    names = as_list(names) or list(ESTIMATORS)
    for name in names:
        check_choice("estimator", name, ESTIMATORS)
    makers = [partial(ESTIMATORS[name], panel, **options) for name in names]
    return _table("estimator", names, [_summary(make, True, level=level) for make in makers])


def leave_one_out(
    fit: Fit,
    *,
    representer: str = "fitted",
    residual: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """The effect and robustness value without each never-treated unit in turn.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> table = bps.audits.leave_one_out(bps.sdid(bps.datasets.california()))
    >>> table.loc[table.effect.idxmin(), "donor"]
    'Nevada'
    """
    options = _options(fit, representer, residual)
    donors = np.flatnonzero(fit.panel.adoption == fit.panel.adoption.max())
    sets = list(donors[:, None])
    return _exclusions(fit, "donor", fit.panel.units[donors], sets, "none", options, n_jobs)


def exclude_donors(
    fit: Fit,
    blocks: Mapping[str, Sequence[Any]] | Sequence[Any],
    *,
    se: str = "none",
    representer: str = "fitted",
    residual: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Refit without a list of donors, or without each named list of a mapping."""
    options = _options(fit, representer, residual)
    named = blocks if isinstance(blocks, Mapping) else {listing(as_list(blocks)): blocks}
    sets = [locate(fit.panel.units, units, "unit") for units in named.values()]
    if not sets:
        raise ValueError("blocks is empty. Name the donors to exclude.")
    for rows in sets:
        if len(treated := rows[fit.panel.ever_treated[rows]]):
            raise PanelError(
                f"{listing(fit.panel.units[treated])} is treated, so it is no donor. To change "
                "the treated units, use fit.refit(panel.drop_units(...))."
            )
    return _exclusions(fit, "excluded", named, sets, se, options, n_jobs)


def leave_cohort_out(
    fit: Fit,
    *,
    se: str = "auto",
    level: float = 0.95,
    representer: str = "fitted",
    residual: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Refit without each adoption cohort's units in turn."""
    options = _options(fit, representer, residual) | {"level": level}
    starts = fit.panel._starts()
    if len(starts) < 2:
        raise PanelError("The panel has one cohort, so leaving it out leaves no effect.")
    sets = [np.flatnonzero(fit.panel.adoption == start) for start in starts]
    return _exclusions(fit, "cohort", fit.panel.periods[starts], sets, se, options, n_jobs)


def placebo_scheme(fit: Fit) -> tuple[Placebos, list[str]]:
    """The fit's placebo assignments, and the units that each treats."""
    try:
        scheme = Placebos(fit.panel, fit._request.replications, fit._request.seed)
    except PanelError as error:
        raise PanelError(f"There are no placebo assignments: {error}.") from None
    units = fit.panel.units
    return scheme, [listing(units[scheme.rows(scheme.chosen(at))]) for at in range(scheme.size)]


def _placebo(fit: Fit, scheme: Placebos, options: dict[str, Any], draw: int) -> dict[str, Any]:
    return _summary(lambda: fit._quiet_refit(scheme.panel(draw)), **options)


def placebos(
    fit: Fit,
    *,
    representer: str = "fitted",
    residual: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """The robustness value of every placebo assignment: what no true effect looks like.

    ``studies.placebo_routes`` adds the route that each would get.
    """
    options = _options(fit, representer, residual)
    scheme, labels = placebo_scheme(fit)
    task = partial(_placebo, fit._light(), scheme, options)
    rows = run_tasks(task, range(scheme.size), label="placebos", n_jobs=n_jobs)
    return _table("treated", labels, rows).drop(columns=["se", "rv_significance"])


def cross_fit(fit: Fit, folds: int = 5, *, seed: int | None = 0) -> pd.DataFrame:
    """A fit beside its cross-fitted version: SDID, synthetic control or matrix completion."""
    check_fit(fit)
    check_count("folds", folds, 2)
    check_choice("estimator", fit.estimator, ("sdid", "synthetic_control", "matrix_completion"))
    fits = {
        stage: replace(
            fit, _method=partial(fit._method, folds=count, seed=checked_seed(seed))
        )._quiet_refit(fit.panel)
        for stage, count in (("fitted-stage", None), ("cross-fitted", folds))
    }
    return compare(fits).rename(columns={"fit": "stage"}).drop(columns=["se", "rv_significance"])


def concentration(fit: Fit) -> pd.DataFrame:
    """How few cells carry each representer.

    ``inflation`` is its second moment over that of even weights on the target's treated cells
    alone, and ``support_share`` the inverse. ``half_mass_share`` is the share of all cells
    that holds half of its absolute mass.
    """
    check_fit(fit)
    panel, starts = fit.panel, fit.panel._starts()
    chosen = np.vstack([fit.target.selects(panel, starts), np.zeros(panel.shape[1], dtype=bool)])
    cells = int((chosen[np.searchsorted(starts, panel.adoption)] & panel.observed).sum())
    rows = []
    for representer in ("fitted", "refit"):
        size = np.sort(np.abs(fit._weights(representer)[panel.observed]))[::-1]
        inflation = cells * float(size @ size)
        half = np.searchsorted(np.cumsum(size), size.sum() / 2 * (1 - 1e-12)) + 1
        rows.append(
            [representer, inflation * len(size) / cells, inflation, 1 / inflation, half / len(size)]
        )
    columns = ["representer", "second_moment", "inflation", "support_share", "half_mass_share"]
    return pd.DataFrame(rows, columns=columns)


def _direction(shape: tuple[int, int], seed: int, draw: int) -> np.ndarray:
    return np.random.default_rng([seed, draw]).standard_normal(shape)


def _slopes(fit: Fit, steps: Sequence[float], seed: int, draw: int) -> list[float]:
    panel, direction = fit.panel, _direction(fit.panel.shape, seed, draw)

    def effect(step: float) -> float:
        moved = replace(panel, outcome=panel.outcome + step * direction)
        return fit._method(moved).effect(fit.target)

    return [(effect(step) - effect(-step)) / (2 * step) for step in steps]


def finite_differences(
    fit: Fit,
    *,
    directions: int | Sequence[int] = 80,
    steps: float | Sequence[float] | None = None,
    residual: str | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Move the outcome in random directions, refit, and compare with both representers.

    There is one row for each step and number of directions. Steps are in the outcome's units;
    the default is 1e-4 residual standard deviations. ``correlation`` and the differences
    compare refitted slopes with the fitted representer's. ``fitted_scale`` and ``refit_scale``
    are estimated from the same directions, so they are noisy. ``exact_error`` checks
    ``refit_riesz``: its largest error over the typical slope.
    """
    check_fit(fit)
    rv, seed, counts = robustness(fit, residual=residual), checked_seed(seed), as_list(directions)
    sigma = (rv.sigma2 or 1.0) ** 0.5
    for count in counts:
        check_count("directions", count, 3)
    sizes = formulas._checked("steps", as_list(steps) or [1e-4 * sigma], "positive").tolist()
    task = partial(_slopes, fit._light(), sizes, seed)
    found = np.array(run_tasks(task, range(max(counts)), label="directions", n_jobs=n_jobs))
    both = np.array([fit._weights(kind).ravel() for kind in ("fitted", "refit")])
    predicted = np.array(
        [both @ _direction(fit.panel.shape, seed, at).ravel() for at in range(max(counts))]
    )
    rows = []
    for at, step in enumerate(sizes):
        for count in counts:
            refit, (fitted, exact) = found[:count, at], predicted[:count].T
            gap = np.abs(refit - fitted)
            relative = 2 * gap / (np.abs(refit) + np.abs(fitted))
            row = {
                "step": step,
                "directions": count,
                "correlation": np.corrcoef(refit, fitted)[0, 1],
                "median_difference": np.median(gap),
                "p90_difference": np.quantile(gap, 0.9),
                "median_relative_difference": np.median(relative),
                "p90_relative_difference": np.quantile(relative, 0.9),
            }
            for name, slopes in (("fitted", fitted), ("refit", refit)):
                row[f"{name}_scale"] = sigma * np.sqrt(fit.panel.n_observed * np.mean(slopes**2))
                row[f"{name}_rv"] = formulas.nullification(fit.effect, row[f"{name}_scale"])
            row["exact_error"] = np.abs(refit - exact).max() / np.sqrt(np.mean(refit**2))
            rows.append(row)
    return pd.DataFrame(rows)
