"""The present format: which parts of an analysis are saved, and how they are put together again.

Names are spelled out here, not read off the classes, so that renaming a field cannot change
the format. A change to what is written needs a new version and a migration.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from .._bayes.chains import Check
from .._bayes.distributions import Prior
from ..effect.baseline import Baseline
from ..effect.bias import Bias
from ..effect.confounders import Confounder
from ..effect.mixture import Mixture
from ..effect.model import ParameterGrid
from ..effect.result import EffectPosterior
from ..effect.statistics import ByPeriod, SufficientStatistics
from ..errors import PanelError
from ..estimators import find_estimator
from ..estimators.custom import Weighted, users_estimator
from ..estimators.external.donors import DonorWeighted
from ..estimators.external.regression_fits import MeanOfLags, MeanOfRegressionLags, OtherRegression
from ..estimators.fit import Fit, Stored
from ..inference.estimands import Estimand
from ..inference.solver import Estimator, Solver
from ..inference.standard_errors import Inference, Request
from ..options import LINKS, Thresholds
from ..panel.core import Panel
from ..pretrends.backtest import Backtest
from ..pretrends.backtest_errors import BacktestErrors
from ..pretrends.event_study import EventStudy
from ..results import Results
from ..sensitivity.benchmarks import Benchmarks
from ..sensitivity.families import FAMILIES, Family, is_built_in
from ..sensitivity.pooled import Pooled, SidePrior
from ..sensitivity.power_posterior import Posterior, Problem
from ..sensitivity.route_a import RouteA
from ..sensitivity.route_b import RouteB, problem_of
from ..sensitivity.scale import Robustness

if TYPE_CHECKING:
    import xarray as xr

T = TypeVar("T")
_FIXED: dict[str, type[Weighted]] = {
    "weights": Weighted,
    "donor weights": DonorWeighted,
    "regression": OtherRegression,
    "mean of lags": MeanOfLags,
    "mean of regression lags": MeanOfRegressionLags,
}
_FIELDS: dict[type, str] = {
    Panel: "outcome adoption units periods covariates weights clusters outcome_name notes"
    " doses absorbed categories strata trend row_counts anticipation window first_labels logged"
    " labels given_by balanced_window",
    Inference: "method se draws p_left p_right p_absolute notes df own_interval given_as clusters",
    Request: "se replications seed",
    Estimand: "cohort period event_time units column value",
    Fit: "estimator effect riesz_label adjusted details notes panel inference request",
    Robustness: "effect scale se level representer label residual second_moment sigma2"
    " population learned df null",
    Benchmarks: "table p_eff p_eff_spectral level representer overlap outcome_cells dilution"
    " population left_in exclusive alpha_side labels",
    RouteA: "prob_robust prob_significant seed illustrative",
    RouteB: "link kappa p_eff dominance m1_waiver engine backtest_rms thresholds",
    Thresholds: "count alpha_max alpha_ratio m1 families r_hat ess divergences pareto_k",
    BacktestErrors: "table correlations span noise horizon real_horizon share notes",
    Backtest: "effect se kappa p_eff extrapolate level engine seed log_phi notes df errors labels",
    SufficientStatistics: "centre covariance noise loadings innovations times baseline"
    " notes units averaged negative_weight path by_period",
    Baseline: "name logged mean cells no_percent no_total shift",
    ByPeriod: "periods cells sums centre covariance loadings",
    EffectPosterior: "estimate usual_interval outcome_name level engine seed draw_count notes"
    " evidence is_difference null labels",
    Bias: "scale per_cell factor pairs notes yardstick",
    Confounder: "kind direction times name",
    Pooled: "pairs p_eff ratio",
    EventStudy: "table pretrend_p reference method level notes tested labels",
    Results: "tables skipped seed versions title part_notes",
}
#: The numbers that a posterior reported, which are saved as they are.
_REPORTED = "median interval prob_positive breakdown by_event_time cumulative budget"
_POSTERIORS = ("effect_posterior", "full_posterior")
#: Those of ``_FIELDS`` that hold another saved class.
_PARTS: dict[str, type] = {
    "panel": Panel,
    "inference": Inference,
    "request": Request,
    "thresholds": Thresholds,
    "errors": BacktestErrors,
    "evidence": SufficientStatistics,
    "baseline": Baseline,
    "by_period": ByPeriod,
}
#: Fields that the functions below store in a form of their own.
_BY_HAND: dict[type, str] = {
    Fit: "solver stored target",
    Estimand: "between",
    Stored: "weights gradient gaps side_weights",
    RouteA: "robustness priors",
    RouteB: "robustness benchmarks sample medians",
    Posterior: "problem theta new_pair diagnostics m1 groups values deferred_draws",
    Problem: "family pairs names omega seed",
    Family: "name priors correlation",
    Prior: "kind parameters label",
    Backtest: "prior sample_stats",
    EffectPosterior: "kappa priors sampled sample_stats biases",
    Bias: "confounder pooled",
    Confounder: "values",
    Pooled: "prior",
    EventStudy: "covariance rebased rebased_covariance weights in_sample",
    Results: "fit fitted refit benchmarks route_a route_b backtest event_study effect_posterior"
    " full_posterior",
}
#: Fields left out on purpose: the machine's, a placebo's, and code.
#: A test finds any that no table names.
_NOT_SAVED = {
    Request: "n_jobs most_refits",
    Panel: "stands_for",
    Family: "margin pymc _concentration",
    Prior: "source",
}


def _take(thing: object, kind: type | None = None) -> dict[str, Any]:
    values = {name: getattr(thing, name) for name in _FIELDS[kind or type(thing)].split()}
    return values | {name: each and _take(each) for name, each in values.items() if name in _PARTS}


def _make(kind: type[T], saved: Mapping[str, Any], **rest: object) -> T:
    values = {name: saved[name] for name in _FIELDS[kind].split() if name not in rest}
    parts: dict[str, object] = {
        name: each and _make(_PARTS[name], each) for name, each in values.items() if name in _PARTS
    }
    return kind(**values | parts, **rest)


def _not_saved(what: str, *_: object, **__: object) -> NoReturn:
    raise PanelError(
        f"This needs your own {what}, and code is never saved. The saved numbers and draws are "
        "all here; to go further, run the analysis again."
    )


def _solver_name(kind: Estimator) -> str | None:
    """What can solve a loaded fit again; None for a user's function."""
    if kind.is_built_in:
        return kind.name
    return next((name for name, solver in _FIXED.items() if kind.solver is solver), None)


def _target_out(target: Estimand) -> dict[str, Any]:
    return _take(target) | {"between": [_target_out(each) for each in target.between or ()]}


def _target_in(saved: Mapping[str, Any]) -> Estimand:
    return _make(Estimand, saved, between=tuple(map(_target_in, saved["between"])) or None)


def _fit_out(fit: Fit) -> dict[str, Any]:
    solver = _solver_name(fit.kind)
    fitted, refit = fit.cell_weights("fitted"), fit.cell_weights("refit")
    return {
        **_take(fit),
        "target": _target_out(fit.target),
        "solver": solver,
        "options": fit.options if solver else {},
        "fitted_weights": fitted,
        "refit_weights": None if np.array_equal(fitted, refit) else refit,
        "on_kink": fit.on_kink,
        "gaps": fit.gaps,
        "side_weights": fit.side_weights,
    }


def _fit_in(saved: Mapping[str, Any]) -> Fit:
    if saved["solver"] is None:
        kind = users_estimator(saved["estimator"], partial(_not_saved, "function"))
    elif saved["solver"] in _FIXED:
        kind = users_estimator(saved["estimator"], _FIXED[saved["solver"]])
    else:
        kind = find_estimator(saved["solver"])
    panel, fitted = _make(Panel, saved["panel"]), saved["fitted_weights"]
    refit = fitted if saved["refit_weights"] is None else saved["refit_weights"]
    stored = Stored(fitted, (refit, saved["on_kink"]), saved["gaps"], saved["side_weights"])
    solver = Solver(kind, saved["options"], panel)
    target = _target_in(saved["target"])
    return _make(Fit, saved, panel=panel, solver=solver, stored=stored, target=target)


def _route_b_out(result: RouteB) -> dict[str, Any]:
    family, sample = result.family, result.sample
    return _take(result) | {
        "family": {
            "name": family.name,
            "built_in": is_built_in(family),
            "priors": [[k, [each.to_json() for each in v]] for k, v in family.priors.items()],
            "correlation": family.correlation and family.correlation.to_json(),
        },
        "seed": result.seed,
        "diagnostics": sample.diagnostics,
        "m1": sample.m1,
        "deferred_draws": sample.deferred_draws if is_built_in(family) else 0,
        "family_medians": result.medians,
        "gates": [check._asdict() for check in result.checks],
        "link_values": {
            f"{group}_{link}": sample.value(link, group)
            for group in ("prior", "posterior")
            for link in LINKS
        },
    }


def _route_b_in(
    saved: Mapping[str, Any], rv: Robustness, benchmarks: Benchmarks, groups: dict[str, xr.Dataset]
) -> RouteB:
    about = saved["family"]
    priors = {name: [Prior.from_json(each) for each in pair] for name, pair in about["priors"]}
    correlation = about["correlation"] and Prior.from_json(about["correlation"])
    missing = partial(_not_saved, "family")
    family = Family(about["name"], priors, missing, missing, correlation)
    if about["built_in"]:
        family = replace(FAMILIES[about["name"]], priors=priors, correlation=correlation)
    draws = {str(name): each.to_numpy() for name, each in groups["posterior"].items()}
    sample = Posterior(
        problem=problem_of(benchmarks, family, saved["p_eff"], saved["seed"]),
        theta=family.pack(draws),
        new_pair=draws["new_pair"],
        diagnostics=saved["diagnostics"],
        m1=saved["m1"],
        groups=groups,
        values=saved["link_values"],
        deferred_draws=saved["deferred_draws"],
    )
    medians = saved["family_medians"]
    result = _make(
        RouteB, saved, robustness=rv, benchmarks=benchmarks, sample=sample, medians=medians
    )
    vars(result)["checks"] = [Check(**row) for row in saved["gates"]]  # as they were judged then
    return result


def _backtest_in(saved: Mapping[str, Any], statistics: xr.Dataset | None) -> Backtest:
    return _make(Backtest, saved, prior=Prior.from_json(saved["prior"]), sample_stats=statistics)


def _reported_out(numbers: Mapping[str, Any]) -> dict[str, Any]:
    grid, mixture, (means, unseen) = numbers["grid"], numbers["flat"], numbers["moments"]
    return {
        **{name: numbers[name] for name in _REPORTED.split()},
        "mixture": {"means": mixture.means, "sds": mixture.sds, "weights": mixture.weights},
        "grid": {
            name: getattr(grid, name) for name in ("size", "persistence", "weights", "widths")
        },
        "moments": {"means": means, "unseen": unseen},
    }


def _reported_in(saved: Mapping[str, Any]) -> dict[str, Any]:
    return {
        **saved,
        "flat": Mixture(**saved["mixture"]),
        "grid": ParameterGrid(**saved["grid"]),
        "moments": (saved["moments"]["means"], saved["moments"]["unseen"]),
    }


def _value_out(value: Prior | float) -> object:
    return value.to_json() if isinstance(value, Prior) else value


def _value_in(saved: Any) -> Prior | float:
    return Prior.from_json(saved) if isinstance(saved, dict) else saved


def _bias_out(bias: Bias) -> dict[str, Any]:
    confounder, pooled = bias.confounder, bias.pooled
    return _take(bias) | {
        "confounder": _take(confounder) | {"values": list(map(_value_out, confounder.values))},
        "pooled": pooled and _take(pooled) | {"prior": [each._asdict() for each in pooled.prior]},
    }


def _bias_in(saved: Mapping[str, Any]) -> Bias:
    values, pooled = tuple(map(_value_in, saved["confounder"]["values"])), saved["pooled"]
    if pooled is not None:
        pooled = _make(Pooled, pooled, prior=tuple(SidePrior(**each) for each in pooled["prior"]))
    confounder = _make(Confounder, saved["confounder"], values=values)
    return _make(Bias, saved, confounder=confounder, pooled=pooled)


def _posterior_out(post: EffectPosterior) -> dict[str, Any]:
    return _take(post) | {
        "kappa": _value_out(post.kappa),
        "biases": list(map(_bias_out, post.biases)),
        "priors": {name: prior.to_json() for name, prior in post.priors.items()},
        "sampled": post.draw_arrays,
        "reported": _reported_out(post.reported()),
    }


def _posterior_in(saved: Mapping[str, Any], statistics: xr.Dataset | None) -> EffectPosterior:
    post = _make(
        EffectPosterior,
        saved,
        kappa=_value_in(saved["kappa"]),
        biases=tuple(map(_bias_in, saved["biases"])),
        priors={name: Prior.from_json(each) for name, each in saved["priors"].items()},
        sampled=saved["sampled"],
        sample_stats=statistics,
    )
    return post if saved["reported"] is None else post.reporting(_reported_in(saved["reported"]))


def _event_study_out(study: EventStudy) -> dict[str, Any]:
    return {
        **_take(study),
        "covariance": study.covariance.to_numpy().tolist(),
        "rebased": study.rebased.to_dict(),
        "rebased_covariance": study.rebased_covariance.to_numpy().tolist(),
        "weights": study.weights.to_dict(),
        "in_sample": None if study.in_sample is None else study.in_sample.to_dict(),
    }


def _by_event_time(values: Mapping[int, float]) -> pd.Series:
    return pd.Series(values, dtype=float).rename_axis("event_time")


def _event_study_in(saved: Mapping[str, Any]) -> EventStudy:
    times = pd.Index(saved["table"]["event_time"])
    rebased = _by_event_time(saved["rebased"])
    return _make(
        EventStudy,
        saved,
        covariance=pd.DataFrame(saved["covariance"], times, times),
        rebased=rebased,
        rebased_covariance=pd.DataFrame(saved["rebased_covariance"], rebased.index, rebased.index),
        weights=_by_event_time(saved["weights"]),
        in_sample=None if saved["in_sample"] is None else _by_event_time(saved["in_sample"]),
    )


def take_apart(analysis: Results) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """The analysis as plain containers, and Route B's ArviZ groups."""
    route_a, route_b, test = analysis.route_a, analysis.route_b, analysis.backtest
    posteriors = {name: getattr(analysis, name) for name in _POSTERIORS}
    parts = _take(analysis, Results) | {
        "fit": _fit_out(analysis.fit),
        "fitted": _take(analysis.fitted),
        "refit": _take(analysis.refit),
        "concluded_from": analysis.robustness.representer,
        "benchmarks": _take(analysis.benchmarks),
        "route_a": _take(route_a) | {"priors": [prior.to_json() for prior in route_a.priors]},
        "route_b": route_b and _route_b_out(route_b),
        "backtest": test and _take(test) | {"prior": test.prior.to_json()},
        **{name: post and _posterior_out(post) for name, post in posteriors.items()},
        "event_study": analysis.event_study and _event_study_out(analysis.event_study),
    }
    groups = {} if route_b is None else dict(route_b.groups)
    for name, result in {"backtest": test, **posteriors}.items():
        if result is not None and result.sample_stats is not None:
            groups[f"{name}_sample_stats"] = result.sample_stats
    return parts, groups


def put_together(saved: Mapping[str, Any], groups: dict[str, xr.Dataset]) -> Results:
    both = {kind: _make(Robustness, saved[kind]) for kind in ("fitted", "refit")}
    rv, route_a, route_b = both[saved["concluded_from"]], saved["route_a"], saved["route_b"]
    table = saved["benchmarks"]["table"].astype({"counted": bool})
    benchmarks = _make(Benchmarks, saved["benchmarks"] | {"table": table})
    statistics = groups.pop("backtest_sample_stats", None)
    posteriors = {
        name: saved[name] and _posterior_in(saved[name], groups.pop(f"{name}_sample_stats", None))
        for name in _POSTERIORS
    }
    priors = tuple(map(Prior.from_json, route_a["priors"]))
    return _make(
        Results,
        saved,
        fit=_fit_in(saved["fit"]),
        benchmarks=benchmarks,
        route_a=_make(RouteA, route_a, robustness=rv, priors=priors),
        route_b=route_b and _route_b_in(route_b, rv, benchmarks, groups),
        backtest=saved["backtest"] and _backtest_in(saved["backtest"], statistics),
        event_study=saved["event_study"] and _event_study_in(saved["event_study"]),
        **both,
        **posteriors,
    )
