"""Format 1: which parts of an analysis are saved, and how they are put together again.

Names are spelled out here, not read off the classes, so that renaming a field cannot change
the format. A change to what is written needs a new version and a migration.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..analysis import Analysis
from ..bayes.distributions import Prior
from ..bayes.families import FAMILIES, Family, is_built_in
from ..bayes.gates import Check, Thresholds
from ..bayes.links import LINKS
from ..bayes.posterior import Posterior, Problem, clipped
from ..bayes.route_a import RouteA
from ..bayes.route_b import RouteB
from ..errors import PanelError
from ..estimators.catalogue import SOLUTIONS
from ..estimators.custom import Weighted
from ..estimators.fit import Fit
from ..estimators.inference import Inference, Request
from ..estimators.solution import Target
from ..panel.core import Panel
from ..sensitivity.benchmarks import Benchmarks
from ..sensitivity.robustness import Robustness

_FIELDS: dict[type, str] = {
    Panel: "outcome adoption units periods covariates weights clusters outcome_name notes",
    Inference: "method se draws p_left p_right p_absolute note",
    Request: "se replications seed",
    Target: "cohort period event_time",
    Fit: "estimator effect riesz_label adjusted details notes",
    Robustness: "effect scale se level representer label residual second_moment sigma2",
    Benchmarks: "table p_eff p_eff_spectral level representer overlap outcome_cells dilution",
    RouteA: "prob_robust prob_significant seed",
    RouteB: "link kappa p_eff dominance m1_waiver engine",
    Thresholds: "count alpha_max alpha_ratio m1 families r_hat ess divergences pareto_k",
    Analysis: "tables skipped seed versions title",
}


def _take(thing: Any) -> dict[str, Any]:
    return {name: getattr(thing, name) for name in _FIELDS[type(thing)].split()}


def _make(kind: type, saved: Mapping[str, Any], **rest: Any) -> Any:
    return kind(**{name: saved[name] for name in _FIELDS[kind].split()}, **rest)


def _not_saved(what: str, *_: Any, **__: Any) -> NoReturn:
    raise PanelError(
        f"This needs your own {what}, and code is never saved. The saved numbers and draws are "
        "all here; to go further, run the analysis again."
    )


def _fit_out(fit: Fit) -> dict[str, Any]:
    solver = "weights" if fit._method.func is Weighted else fit.estimator
    known = solver == "weights" or solver in SOLUTIONS
    fitted, refit = fit._weights("fitted"), fit._weights("refit")
    _ = fit.path, fit.unit_weights  # fills the memo that is read below
    return _take(fit) | {
        "panel": _take(fit.panel),
        "inference": _take(fit.inference),
        "request": _take(fit._request),
        "target": _take(fit.target),
        "solver": solver if known else None,
        "options": fit._method.keywords if known else {},
        "fitted_weights": fitted,
        "refit_weights": None if np.array_equal(fitted, refit) else refit,
        "on_kink": fit.on_kink,
        "gaps": fit._memo["gaps"],
        "side_weights": fit._memo["sides"],
    }


def _fit_in(saved: Mapping[str, Any]) -> Fit:
    solvers: dict[Any, Any] = {
        **SOLUTIONS,
        "weights": Weighted,
        None: partial(_not_saved, "function"),
    }
    fitted, refit = saved["fitted_weights"], saved["refit_weights"]
    memo = {"fitted": fitted, "refit": fitted if refit is None else refit, "kink": saved["on_kink"]}
    return _make(
        Fit,
        saved,
        panel=_make(Panel, saved["panel"]),
        inference=_make(Inference, saved["inference"]),
        target=_make(Target, saved["target"]),
        _method=partial(solvers[saved["solver"]], **saved["options"]),
        _request=_make(Request, saved["request"]),
        _memo=memo | {"gaps": saved["gaps"], "sides": saved["side_weights"]},
    )


def _route_b_out(result: RouteB) -> dict[str, Any]:
    family, found = result.family, result._posterior
    return _take(result) | {
        "thresholds": _take(result.thresholds),
        "family": {
            "name": family.name,
            "built_in": is_built_in(family),
            "priors": [[k, [each.to_json() for each in v]] for k, v in family.priors.items()],
            "correlation": family.correlation and family.correlation.to_json(),
        },
        "seed": result.seed,
        "diagnostics": found.diagnostics,
        "m1": found.m1,
        "family_medians": result._medians,
        "gates": [check._asdict() for check in result._checks],
        "link_values": {
            f"{group}_{link}": found.value(link, group)
            for group in ("prior", "posterior")
            for link in LINKS
        },
    }


def _route_b_in(
    saved: Mapping[str, Any], rv: Robustness, marks: Benchmarks, groups: dict[str, Any]
) -> RouteB:
    about = saved["family"]
    priors = {name: [Prior.from_json(each) for each in pair] for name, pair in about["priors"]}
    correlation = about["correlation"] and Prior.from_json(about["correlation"])
    missing = partial(_not_saved, "family")
    family = Family(about["name"], priors, missing, missing, correlation)
    if about["built_in"]:
        own = FAMILIES[about["name"]]
        family = Family(own.name, priors, own.margin, own.pymc, correlation, own._concentration)
    pairs = marks.pairs
    problem = Problem(
        family, clipped(pairs.to_numpy()), list(pairs.index), saved["p_eff"] / len(pairs),
        saved["seed"],
    )  # fmt: skip
    draws = {name: each.to_numpy() for name, each in groups["posterior"].items()}
    found = Posterior(
        problem, family._pack(draws), draws["new_pair"], saved["diagnostics"], saved["m1"], groups,
        saved["link_values"],
    )  # fmt: skip
    result = _make(
        RouteB, saved, robustness=rv, benchmarks=marks, _posterior=found,
        thresholds=_make(Thresholds, saved["thresholds"]), _medians=saved["family_medians"],
    )  # fmt: skip
    vars(result)["_checks"] = [Check(**row) for row in saved["gates"]]  # as they were judged then
    return result


def take_apart(analysis: Analysis) -> tuple[dict[str, Any], dict[str, Any]]:
    """The analysis as plain containers, and Route B's ArviZ groups."""
    first, second = analysis.route_a, analysis.route_b
    parts = _take(analysis) | {
        "fit": _fit_out(analysis.fit),
        "fitted": _take(analysis.fitted),
        "refit": _take(analysis.refit),
        "concluded_from": analysis.robustness.representer,
        "benchmarks": _take(analysis.benchmarks),
        "route_a": _take(first) | {"priors": [prior.to_json() for prior in first.priors]},
        "route_b": second and _route_b_out(second),
    }
    return parts, {} if second is None else second._groups


def put_together(saved: Mapping[str, Any], groups: dict[str, Any]) -> Analysis:
    both = {kind: _make(Robustness, saved[kind]) for kind in ("fitted", "refit")}
    rv, first, second = both[saved["concluded_from"]], saved["route_a"], saved["route_b"]
    table = saved["benchmarks"]["table"].astype({"counted": bool})
    marks = _make(Benchmarks, saved["benchmarks"] | {"table": table})
    priors = tuple(map(Prior.from_json, first["priors"]))
    return _make(
        Analysis,
        saved,
        fit=_fit_in(saved["fit"]),
        benchmarks=marks,
        route_a=_make(RouteA, first, robustness=rv, priors=priors),
        route_b=second and _route_b_in(second, rv, marks, groups),
        **both,
    )
