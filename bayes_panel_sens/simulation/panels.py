"""Route B's coverage on whole simulated panels, from which a real confounder is left out."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._numerics.checks import Seed, checked_seed
from .._utils.parallel import run_tasks
from ..analysis import analyze
from ..datasets import simulate_panel
from ..errors import check_count, silenced
from ..estimators import find_estimator
from ..options import (
    Control,
    CountRule,
    Distribution,
    Engine,
    EstimatorName,
    FamilyName,
    Link,
    Population,
    Residual,
    SeMethod,
    SimplexSolver,
    Thresholds,
)
from ..panel.columns import as_list
from ..sensitivity.benchmarks import Benchmarks
from ..sensitivity.families import Family
from .stress_tests import rate

_RATIONALE = "By construction, the hidden covariate comes from the benchmarks' population."
#: The arguments that ``whole_panels`` uses itself. It passes every other one on to ``analyze``.
_OWN_ARGUMENTS = ("replications", "estimators", "design", "seed", "n_jobs")


def _one_panel(
    estimators: Sequence[EstimatorName],
    design: Mapping[str, Any],
    options: Mapping[str, Any],
    seed: int,
) -> list[dict[str, object]]:
    """A row for each estimator's analysis of one simulated panel."""
    truth = simulate_panel(seed=seed, **design)
    rows: list[dict[str, object]] = []
    settings: dict[str, Any] = {**options, "confounder": False}  # the study is of Route B
    if isinstance(settings["adjust"], str) and settings["adjust"] == "all":
        settings["adjust"] = list(truth.panel.covariates)
    for name in estimators:
        with silenced():
            analysis = analyze(truth.panel, name, seed=seed, audits=False, n_jobs=1, **settings)
        result, rv = analysis.route_b, analysis.robustness
        if result is None or result.endpoint is None:
            raise ValueError("This study needs benchmarks and a standard error for every panel.")
        sign = 1 if rv.effect >= 0 else -1
        unadjusted = rv.effect - sign * (rv.se or 0.0) * ndtri(rv.level)
        rows.append(
            {
                "estimator": name,
                "promoted": result.calibrated,
                "covered": sign * (truth.effect - result.endpoint) >= 0,
                "covered_unadjusted": sign * (truth.effect - unadjusted) >= 0,
                "margin": abs(rv.effect - result.endpoint),
                "error": rv.effect - truth.effect,
                "failed": result.failed,
            }
        )
    return rows


def whole_panels(
    replications: int = 100,
    estimators: Sequence[EstimatorName] = ("sdid", "matrix_completion", "imputation", "group_time"),
    *,
    design: Mapping[str, Any] | None = None,
    adjust: str | Iterable[str] | None = "all",
    dominance: str | None = _RATIONALE,
    engine: Engine = "direct",
    seed: Seed = 0,
    n_jobs: int | None = None,
    by: str | None = None,
    difference: Sequence[Hashable] | None = None,
    residual: Residual | None = None,
    level: float = 0.95,
    population: Population | None = None,
    null: float = 0.0,
    benchmarks: Benchmarks | Mapping[str, Any] | None = None,
    prior: Distribution = None,
    effect_posterior: bool | Mapping[str, Any] = True,
    backtest: bool | Mapping[str, Any] = True,
    exclude: Mapping[str, Sequence[Hashable]] | None = None,
    title: str | None = None,
    se: SeMethod | None = None,
    control: Control | None = None,
    penalty: float | None = None,
    intercept: bool | None = None,
    solver: SimplexSolver | None = None,
    folds: int | None = None,
    trim: float | None = None,
    family: FamilyName | Family | None = None,
    link: Link | None = None,
    kappa: float | None = None,
    priors: Mapping[str, Distribution] | None = None,
    p_eff: CountRule | float | None = None,
    m1_waiver: str | None = None,
    thresholds: Thresholds | Mapping[str, float] | None = None,
    draws: int | None = None,
    sample: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Run ``analyze`` on panels from ``datasets.simulate_panel``, adjusting for what is observed.

    By default each panel has 200 units, of which 80 are treated for the last 4 of 10 periods, and
    an effect of 1. Its 25 time-varying covariates all confound, and one of them is hidden. Each
    analysis runs to its verdict, with the direct engine and a dominance rationale.

    ``coverage`` is how often Route B's one-sided endpoint is on the right side of the true effect,
    and ``coverage_unadjusted`` the same for sampling error alone. ``margin`` is the endpoint's
    median distance from the estimate. ``design`` goes to the generator and the other keywords to
    ``analyze``. ``adjust=None`` leaves all the covariates in the estimate.
    """
    options = {name: value for name, value in locals().items() if name not in _OWN_ARGUMENTS}
    check_count("replications", replications, 2)
    names = as_list(estimators)
    for name in names:
        find_estimator(name)
    seeds = np.random.default_rng(checked_seed(seed)).integers(2**31, size=replications).tolist()
    task = partial(_one_panel, names, dict(design or {}), options)
    found = run_tasks(task, seeds, label="panels", n_jobs=n_jobs)
    analyses, rows = pd.DataFrame([row for rows in found for row in rows]), []
    for name, each in analyses.groupby("estimator", sort=False):
        failures = each["failed"].explode().dropna().value_counts() / replications
        rows.append(
            {"estimator": name}
            | rate("promotion", each["promoted"].to_numpy())
            | rate("coverage", each["covered"].to_numpy())
            | rate("coverage_if_promoted", each["covered"][each["promoted"]].to_numpy())
            | rate("coverage_unadjusted", each["covered_unadjusted"].to_numpy())
            | {"margin": each["margin"].median(), "rmse": (each["error"] ** 2).mean() ** 0.5}
            | {"failed": ", ".join(f"{gate} {share:.0%}" for gate, share in failures.items())}
        )
    return pd.DataFrame(rows)
