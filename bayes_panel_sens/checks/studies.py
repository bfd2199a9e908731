"""How much each choice matters. Every study returns a tidy data frame.

Route B's studies refit with the direct engine, and label each row calibrated or exploratory.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._bayes import compat
from .._numerics.checks import Seed, checked_array
from .._utils.parallel import run_tasks
from ..effect.bias import Bias
from ..effect.confounders import checked_times
from ..effect.result import EffectPosterior
from ..errors import PanelError, check_type, silenced
from ..estimators.fit import Fit, check_fit
from ..inference.resampling import Placebos
from ..options import (
    LINKS,
    CountRule,
    Distribution,
    Engine,
    FamilyName,
    Link,
    RouteBOptions,
    Thresholds,
)
from ..panel.columns import as_list
from ..pretrends.backtest import Backtest
from ..sensitivity import gates, links
from ..sensitivity.benchmarks import Benchmarks, benchmark
from ..sensitivity.families import (
    FAMILIES,
    Family,
    other_families,
    parameter_names,
    resolve,
    with_concentration,
)
from ..sensitivity.power_posterior import by_direct, family_medians
from ..sensitivity.priors import from_benchmarks
from ..sensitivity.route_a import PAPER_PRIORS, RouteA
from ..sensitivity.route_a import route_a as _route_a
from ..sensitivity.route_b import RouteB, check_options, effective_count, failed_on_data, problem_of
from ..sensitivity.route_b import route_b as _route_b
from ..sensitivity.scale import Robustness, as_robustness, robustness
from .audits import placebo_scheme

if TYPE_CHECKING:
    import xarray as xr

__all__ = [
    "backtest",
    "confounder",
    "effect_posterior",
    "kappa_profile",
    "placebo_routes",
    "power_scaling",
    "route_a",
    "route_b",
    "route_stability",
    "tipping_kappa",
]

_KAPPAS = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10)
_OTHER_PRIORS: tuple[dict[str, str], ...] = (
    {},
    {"size": "log_normal(-2, 1)"},
    {"size": "log_normal(1, 1)"},
    {"persistence": "uniform(0.8, 1)"},
)
_OTHER_THRESHOLDS = {
    "count": (5, 7, 10, 15, 20),
    "alpha_max": (0.001, 0.003, 0.005, 0.01),
    "alpha_ratio": (0.05, 0.1, 0.2),
    "m1": (0.05, 0.1, 0.2),
    "families": (1.25, 1.5, 2),
}


def _table(results: Iterable[RouteA | RouteB | Backtest | EffectPosterior]) -> pd.DataFrame:
    return pd.concat([each.to_frame() for each in results], ignore_index=True)


def route_a(
    fit: Fit | Robustness,
    priors: Sequence[Distribution] = PAPER_PRIORS,
    *,
    benchmarks: Benchmarks | None = None,
    kappas: Sequence[float] = (2.5,),
    concentrations: Sequence[float] = (10, 20, 50, 100),
) -> pd.DataFrame:
    """Route A under each prior; with ``benchmarks``, also under priors calibrated from them.

    ``priors.elicit`` turns a statement of belief into a prior for this list.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> bps.studies.route_a(bps.sdid(bps.datasets.california())).prob_robust.round(2).tolist()
    [0.67, 0.31, 0.54, 0.87, 0.94]
    """
    rv = as_robustness(fit) if benchmarks is None else benchmarks.scale_of(fit)
    cases = [(prior, np.nan, np.nan) for prior in as_list(priors)]
    if benchmarks is not None:
        for kappa, concentration in product(as_list(kappas), as_list(concentrations)):
            cases.append((from_benchmarks(benchmarks, kappa, concentration), kappa, concentration))
    if not cases:
        raise ValueError("Give at least one prior, or benchmarks=.")
    table = _table(_route_a(rv, case[0]) for case in cases)
    if priors is PAPER_PRIORS:  # the defaults, which are not the user's beliefs
        table.loc[: len(priors) - 1, "illustrative"] = True
    if benchmarks is not None:
        table.insert(1, "kappa", [case[1] for case in cases])
        table.insert(2, "concentration", [case[2] for case in cases])
    return table


def _refitted(result: RouteB, family: Family, p_eff: float, draws: int) -> RouteB:
    sample = by_direct(problem_of(result.benchmarks, family, p_eff, result.seed), draws)
    medians = family_medians(sample)
    return replace(result, p_eff=p_eff, engine="direct", sample=sample, medians=medians)


def _without_cached_draws(result: RouteB) -> RouteB:
    """A copy that is cheap to send to workers."""
    return replace(result, sample=replace(result.sample, groups={}, values={}))


def _variant(
    result: RouteB,
    settings: list[tuple[Link, float]],
    draws: int,
    case: tuple[Family, float | None, float],
) -> pd.DataFrame:
    family, concentration, p_eff = case
    refitted = _refitted(result, family, p_eff, draws)
    table = _table(refitted.with_link(*setting) for setting in settings)
    table.insert(4, "concentration", np.nan if concentration is None else float(concentration))
    return table


def route_b(
    result: RouteB,
    *,
    families: Sequence[str | Family] | None = None,
    links: Sequence[Link] = LINKS,
    kappas: Sequence[float] = (1, 2.5, 5),
    concentrations: Sequence[float] | None = None,
    p_effs: Sequence[CountRule | float] | None = None,
    draws: int = 4000,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Route B over family x link x kappa x prior concentration x effective count.

    ``families`` defaults to the result's and the built-in ones. ``concentrations`` recentres
    the prior on the population's concentration (20 by default), and ``p_effs`` replaces the
    effective count; left out, each stays as in ``result``. The dominance rationale was written
    for one link and kappa: it is yours to judge whether it covers the others.
    """
    check_type(result, RouteB)
    known = {each.name: each for each in [result.family, *other_families(result.family)]}
    chosen = [
        known[each] if isinstance(each, str) and each in known else resolve(each)
        for each in as_list(families) or dict.fromkeys([*FAMILIES, *known])
    ]
    counts = [effective_count(result.benchmarks, each) for each in as_list(p_effs)]
    if concentrations is not None:
        checked_array("concentrations", concentrations, "positive")
    settings = list(product(as_list(links), as_list(kappas)))
    for setting in settings:
        result.with_link(*setting)  # refuses a bad one before any work
    cases = [
        (family if centre is None else with_concentration(family, centre), centre, count)
        for family, centre, count in product(
            chosen, as_list(concentrations) or [None], counts or [result.p_eff]
        )
    ]
    task = partial(_variant, _without_cached_draws(result), settings, draws)
    table = pd.concat(run_tasks(task, cases, label="Route B", n_jobs=n_jobs), ignore_index=True)
    return table if concentrations is not None else table.drop(columns="concentration")


def kappa_profile(result: RouteB, kappas: Sequence[float] = _KAPPAS) -> pd.DataFrame:
    """Route B at each value of its odds multiplier kappa, from its own draws."""
    check_type(result, RouteB)
    return _table(result.with_link(kappa=kappa) for kappa in as_list(kappas))


def tipping_kappa(result: RouteB, rules: Sequence[float] = links.RULES) -> pd.DataFrame:
    """The odds multiplier kappa at which Route B's ``prob_robust`` falls below each rule.

    It is NaN if the rule fails already at 1, and infinite if no kappa makes it fail.
    """
    check_type(result, RouteB)
    rows = []
    for rule in checked_array("rules", as_list(rules), "a share from 0 to 1"):
        low, high = 1.0, 1e12
        if result.with_link(kappa=low).prob_robust < rule:
            rows.append([rule, np.nan, "fails already at odds multiplier 1"])
        elif result.with_link(kappa=high).prob_robust >= rule:
            rows.append([rule, np.inf, "holds at every odds multiplier"])
        else:
            # The probability falls in steps, and SciPy's bisection may stop on either side of one.
            # This keeps the side on which the rule holds.
            while high > low * (1 + 1e-6):
                middle = (low * high) ** 0.5
                holds = result.with_link(kappa=middle).prob_robust >= rule
                low, high = (middle, high) if holds else (low, middle)
            rows.append([rule, low, ""])
    return pd.DataFrame(rows, columns=["rule", "kappa", "note"]).assign(status=result.status)


def backtest(
    result: Backtest,
    priors: Sequence[Distribution] | None = None,
    *,
    kappas: Sequence[float] | None = None,
    p_effs: Sequence[float] | None = None,
) -> pd.DataFrame:
    """The backtests' interval and probability over prior x kappa x effective count.

    By default the result's prior stands beside a tight, a pessimistic and a heavy-tailed one, its
    kappa beside twice that, and its count beside a single backtest's.
    """
    check_type(result, Backtest)
    others = ["normal(0, 0.5)", "normal(1, 1)", "student_t(3, 0, 1)"]
    priors = as_list(priors) or [result.prior, *others]
    counts = as_list(p_effs) or dict.fromkeys([result.p_eff, 1.0])
    refits = [result.with_model(prior, p_eff=count) for prior, count in product(priors, counts)]
    cases = product(refits, as_list(kappas) or [result.kappa, 2 * result.kappa])
    return _table(each.with_model(kappa=kappa) for each, kappa in cases)


def effect_posterior(
    result: EffectPosterior,
    priors: Sequence[Mapping[str, Distribution]] | None = None,
    *,
    kappas: Sequence[float | Distribution] | None = None,
) -> pd.DataFrame:
    """The effect's posterior over priors x kappa, by the direct engine.

    Each of ``priors`` is a mapping, as for ``effect_posterior``. By default the result's own stand
    beside a small latent selection bias, a large one and a persistent one, and its selection
    multiplier kappa beside 0, 1 and 2.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> post = bps.effect_posterior(bps.group_time(bps.datasets.minimum_wage()))
    >>> table = bps.studies.effect_posterior(post, [{}], kappas=[0, 2])
    >>> (table["high"] < 0).tolist()
    [True, False]
    """
    check_type(result, EffectPosterior)
    if not result.evidence.allows_for_selection and priors is None:
        raise PanelError("This posterior allows for no selection. Use studies.confounder.")
    chosen = [priors] if isinstance(priors, Mapping) else as_list(priors)
    refits = [result.with_model(each) for each in chosen or _OTHER_PRIORS]
    cases = product(refits, as_list(kappas) or dict.fromkeys([result.kappa, 0.0, 1.0, 2.0]))
    return _table(each.with_model(kappa=kappa) for each, kappa in cases)


def _other_confounders(bias: Bias, times: Sequence[float]) -> Iterator[tuple[str, Bias]]:
    """One confounder with each choice changed in turn, and that change in words."""
    for each in times:
        if each != bias.confounder.times:
            yield f"times {each:g}", bias.changed(times=checked_times(each))
    if not bias.is_shock:
        direction = "against" if bias.confounder.direction == "either" else "either"
        yield f"direction {direction}", bias.changed(direction=direction)
    if (pooled := bias.pooled) is None:
        return
    stronger = [each._replace(offset=each.offset + np.log(3)) for each in pooled.prior]
    wider = [each._replace(spread=2 * each.spread) for each in pooled.prior]
    for change, prior in (("prior mean x 3", stronger), ("prior spread x 2", wider)):
        yield change, replace(bias, pooled=replace(pooled, prior=tuple(prior)))
    if len(pooled.pairs):
        yield "prior alone", replace(bias, pooled=pooled.without_benchmarks())
    if bias.factor < 1:
        yield "whole bound", replace(bias, factor=1.0)


def confounder(result: EffectPosterior, times: Sequence[float] = (1, 5, 10)) -> pd.DataFrame:
    """A posterior with each choice about its hidden confounders changed in turn.

    Each confounder takes these ``times``, which multiply its odds or a shock's size, and then the
    other direction. A pooled one also takes a prior with three times the mean odds, one with twice
    the spread, its prior without the study's covariates, and its whole bound.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> fit = bps.sdid(bps.datasets.california())
    >>> post = bps.effect_posterior(fit, confounder=bps.confounders.like("retprice"))
    >>> bps.studies.confounder(post, times=[2]).change.tolist()
    ['none', 'times 2', 'direction either']
    """
    check_type(result, EffectPosterior)
    biases = result.confounding()
    cases = [("", "none", result)]
    for at, bias in enumerate(biases):
        for change, other in _other_confounders(bias, as_list(times)):
            changed = result.with_biases([*biases[:at], other, *biases[at + 1 :]])
            cases.append((bias.label, change, changed))
    rows = [
        [label, change, post.median, *post.interval, post.prob_positive]
        for label, change, post in cases
    ]
    columns = ["confounder", "change", "median", "low", "high", "prob_positive"]
    return pd.DataFrame(rows, columns=columns)


def _scaled_quantities(posterior: xr.Dataset) -> list[str]:
    """The effect, the selection bias's parameters, and each confounder's that are not fixed."""
    own = ("r2_outcome", "r2_alpha", "bound", "shock", "logit_mean")
    names = ["effect", "size", "persistence", *(str(n) for n in posterior if str(n).endswith(own))]
    return [
        name
        for name in names
        if name in posterior and "stated_" not in name and np.ptp(posterior[name].to_numpy())
    ]


def power_scaling(result: RouteB | Backtest | EffectPosterior) -> pd.DataFrame:
    """ArviZ's power-scaling sensitivity to prior and likelihood, of parameters and consequences."""
    from arviz_stats import psense_summary

    check_type(result, RouteB, Backtest, EffectPosterior)
    tree = compat.tree(result.own_idata if isinstance(result, RouteB) else result.idata)
    if not {"log_prior", "log_likelihood"} <= set(tree.children):
        raise PanelError(
            "Power-scaling weighs a prior against a likelihood, and this posterior has no data "
            "that update a prior. Use studies.confounder."
        )
    if isinstance(result, RouteB):
        names = [*parameter_names(result.family), "rv_u"]
    elif isinstance(result, Backtest):
        names = ["log_phi", "error_sd"]
    else:
        names = _scaled_quantities(tree["posterior"].to_dataset())
    log = logging.getLogger(psense_summary.__module__)
    disabled, log.disabled = log.disabled, True  # it would log what its table already says
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # ArviZ's own use of it
            table = psense_summary(tree, var_names=names)
    finally:
        log.disabled = disabled
    table = table.rename_axis("quantity").reset_index()
    return table.assign(status=result.status) if isinstance(result, RouteB) else table


def _row(change: str, setting: str | float, result: RouteB) -> list[object]:
    route = "B" if result.calibrated else "A"
    return [change, setting, result.p_eff, route, ", ".join(result.failed), result.prob_robust]


def _dropped(result: RouteB, name: str) -> list[object]:
    """The row without one benchmark. The effective count follows the rule that the result used."""
    whole, rest = result.benchmarks, result.benchmarks.drop(name)
    if rest.pairs.empty:
        return ["without", name, 0.0, "A", "count", np.nan]
    count = min(result.p_eff * rest.p_eff / whole.p_eff, len(rest.pairs))
    if result.p_eff == whole.p_eff_spectral:
        count = rest.p_eff_spectral
    shorter = replace(result, benchmarks=rest)
    return _row("without", name, _refitted(shorter, result.family, count, 2000))


def route_stability(
    result: RouteB,
    thresholds: Mapping[str, Sequence[float]] | None = None,
    *,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """The route with each threshold varied, and with each benchmark dropped in turn.

    ``prob_robust`` is Route B's, so it is exploratory wherever the route is A.
    """
    check_type(result, RouteB)
    rows = [_row("none", "", result)]
    for name, values in (_OTHER_THRESHOLDS if thresholds is None else thresholds).items():
        for value in as_list(values):
            limits = gates.as_thresholds(vars(result.thresholds) | {name: value})
            rows.append(_row(f"threshold {name}", value, replace(result, thresholds=limits)))
    names = list(result.benchmarks.pairs.index)
    task = partial(_dropped, _without_cached_draws(result))
    rows += run_tasks(task, names, label="benchmarks", n_jobs=n_jobs)
    columns = ["change", "setting", "p_eff", "route", "failed", "prob_robust"]
    return pd.DataFrame(rows, columns=columns)


def _placebo_route(
    fit: Fit, scheme: Placebos, measuring: dict[str, Any], options: dict[str, Any], draw: int
) -> list[object]:
    try:
        with silenced():
            placebo = fit.quiet_refit(scheme.panel(draw))
            benchmarks = benchmark(placebo, **{"outcome_cells": "auto", **measuring})
            rv = robustness(
                placebo, representer=benchmarks.representer, population=benchmarks.population
            )
    except PanelError as error:
        return [np.nan, np.nan, np.nan, "A", str(error)]
    row = [placebo.effect, rv.nullification, benchmarks.pairs["r2_alpha"].max()]
    if benchmarks.pairs.empty:
        return [*row, "A", "count"]
    settings = RouteBOptions(**options)
    failed = failed_on_data(rv, benchmarks, settings)
    failed += gates.failed([gates.dominance_check(settings.dominance)])
    failed = failed or _route_b(placebo, benchmarks, **options).failed
    return [*row, "A" if failed else "B", ", ".join(failed)]


def placebo_routes(
    fit: Fit,
    *,
    benchmark: Mapping[str, Any] | None = None,
    engine: Engine = "direct",
    draws: int = 2000,
    n_jobs: int | None = None,
    family: FamilyName | Family = "beta",
    link: Link = "predictive",
    kappa: float = 2.5,
    dominance: str | None = None,
    seed: Seed = 0,
    priors: Mapping[str, Distribution] | None = None,
    p_eff: CountRule | float = "mean_score",
    m1_waiver: str | None = None,
    thresholds: Thresholds | Mapping[str, float] | None = None,
    sample: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The robustness value and the route of every placebo assignment.

    ``benchmark`` holds arguments of ``benchmark``, and the other keywords are ``route_b``'s. A
    posterior is fitted only where the gates that need none pass, and always by the direct engine.
    """
    settings = RouteBOptions.of(locals())
    check_fit(fit)
    check_options(settings)
    options = vars(settings) | {"engine": "direct"}
    scheme, labels = placebo_scheme(fit)
    task = partial(_placebo_route, fit, scheme, dict(benchmark or {}), options)
    rows = run_tasks(task, range(scheme.size), label="placebos", n_jobs=n_jobs)
    columns = ["effect", "rv_nullification", "largest_r2_alpha", "route", "failed"]
    return pd.DataFrame(rows, pd.Index(labels, name="treated"), columns).reset_index()
