"""The audits that a report carries, chosen by the panel's size so that runs repeat exactly."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from ..errors import PanelError
from ..estimators.aggregates import aggregate
from ..estimators.fit import TITLES, Fit
from ..estimators.solution import OVERALL
from . import audits
from .robustness import Robustness

#: An audit is quick if its refits pass over at most this many cells in all.
_QUICK_CELLS = 2_000_000
#: A refit counts as at least this many cells, and one of matrix completion this many times.
_LEAST_CELLS, _COMPLETION_COST = 10_000, 4


def run_audits(
    fit: Fit,
    rv: Robustness,
    wanted: bool | str,
    exclude: Mapping[str, Sequence[Any]] | None,
    seed: int,
    n_jobs: int | None,
) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """The audits' tables, and the reason for each that applies and did not run."""
    panel, tables, skipped = fit.panel, {}, {}
    refits: dict[str, Any] = {
        "representer": rv.representer,
        "residual": rv.residual,
        "n_jobs": n_jobs,
    }
    if exclude:
        tables["exclude_donors"] = audits.exclude_donors(fit, exclude, **refits)
    if wanted is False:
        return tables, {"all": "Not asked for."}

    def effects_by(by: str) -> pd.DataFrame:
        parts = aggregate(fit, by, pre=fit.estimator == "group_time")
        return audits.compare(parts, residual=rv.residual, level=rv.level)

    def other_estimators() -> pd.DataFrame:
        own = audits.compare([fit], residual=rv.residual).rename(columns={"fit": "estimator"})
        names = [name for name in TITLES if name != fit.estimator]
        rest = audits.estimators(panel, names, se="none", adjust=fit.options["adjust"], seed=seed)
        table = pd.concat([own.assign(note="this fit"), rest], ignore_index=True)
        return table.drop(columns=["se", "rv_significance"])

    starts, built_in = panel._starts(), fit.estimator in TITLES
    donors = int((panel.adoption == panel.adoption.max()).sum())
    cohort_se = "auto" if fit.inference.method == "analytic" else "none"
    horizons = panel.shape[1] + int(starts[-1] - starts[0])
    splits = built_in and fit.estimator != "twfe" and fit.target == OVERALL
    plan: list[tuple[str, bool, float, Callable[[], pd.DataFrame]]] = [
        ("concentration", True, 0, lambda: audits.concentration(fit)),
        ("event_study", splits, horizons, lambda: effects_by("event_time")),
        (
            "cells", splits and fit.estimator == "group_time", len(starts) * panel.shape[1],
            lambda: effects_by("cell"),
        ),
        ("leave_one_out", donors > 1, donors, lambda: audits.leave_one_out(fit, **refits)),
        (
            "leave_cohort_out", len(starts) > 1, len(starts),
            lambda: audits.leave_cohort_out(fit, se=cohort_se, level=rv.level, **refits),
        ),
        (
            "placebos", fit.inference.method == "placebo", len(fit.inference.draws),
            lambda: audits.placebos(fit, **refits),
        ),
        (
            "finite_differences", fit.riesz_label in ("fixed-weight", "target-level"), 40,
            lambda: audits.finite_differences(
                fit, directions=40, residual=rv.residual, seed=seed, n_jobs=n_jobs
            ),
        ),
        ("estimators", built_in and fit.target == OVERALL, 40, other_estimators),
    ]  # fmt: skip
    cost = panel.outcome.size * (_COMPLETION_COST if fit.estimator == "matrix_completion" else 1)
    # Each refit of a user's function needs a new representer, at two calls for each cell.
    cost = max(cost, _LEAST_CELLS) * (1 if built_in else 2 * panel.n_observed)
    for name, applies, count, run in plan:
        if not applies:
            continue
        if wanted == "auto" and count * cost > _QUICK_CELLS and fit._solution().portable:
            skipped[name] = "Slow at this size. Ask for it with audits=True (--audits all)."
            continue
        try:
            tables[name] = run()
        except PanelError as error:
            skipped[name] = str(error)
    return tables, skipped
