"""``analyze``: every step, from a panel or a fit to an ``Analysis``."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from inspect import signature
from typing import Any

from .. import __version__, catalogue, stubs
from ..analysis import Analysis
from ..battery import Battery, exclude_donors
from ..bayes.backtest import Backtest, TooShortAPast
from ..bayes.backtest import backtest as run_backtest
from ..bayes.distributions import on_shares, on_the_line
from ..bayes.effect import EffectPosterior
from ..bayes.effect import effect_posterior as run_posterior
from ..bayes.effect_priors import checked_kappa, checked_priors, is_default_kappa
from ..bayes.route_a import route_a
from ..bayes.route_b import check_options, route_b
from ..declaring import declared, takes
from ..errors import PanelError, check_choice, listing, reason, silenced, warn
from ..fitting.aggregates import aggregate
from ..fitting.fit import Fit
from ..fitting.inference import checked_seed
from ..fitting.sharing import sharing
from ..options import (
    ELSEWHERE,
    NOT_ASKED,
    OPTIONAL,
    Auditing,
    Backtesting,
    Calibrating,
    Fitting,
    Inferring,
    Scale,
    Seed,
    Splitting,
)
from ..panel.core import Panel
from ..report.telling import tellings
from ..sensitivity.backtesting import Errors
from ..sensitivity.benchmarks import Benchmarks, benchmark
from ..sensitivity.robustness import Robustness, on_scale
from . import splitting


def _fit(
    source: Panel | Fit, estimator: str | None, options: dict[str, Any], **running: Any
) -> Fit:
    if isinstance(source, Fit):
        if given := listing(options if estimator is None else [*options, "estimator"]):
            raise ValueError(f"A Fit is already estimated, so analyze cannot apply: {given}.")
        return source
    kind = catalogue.find(catalogue.DEFAULT if estimator is None else estimator)
    for name in options:
        if name not in signature(kind.function).parameters:
            every = catalogue.every()
            owners = listing(k.name for k in every if name in signature(k.function).parameters)
            raise ValueError(f"{kind.name} has no option {name!r}. It belongs to {owners}.")
    return kind.function(source, **running, **options)


def _versions() -> dict[str, str]:
    versions = {"bayes_panel_sens": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "pandas", "pymc", "arviz"):
        versions[name] = metadata.version(name)
    return versions


def _benchmarks(fit: Fit, rv: Robustness, given: Any) -> Benchmarks:
    """The user's own, or new ones on this scale."""
    if isinstance(given, Benchmarks):
        return given
    # Leads and lags take varying effects out of the residual, which one treatment dummy does not.
    cells = "all" if rv.residual == "regression" and "lags" not in fit.details else "auto"
    defaults = {"representer": rv.representer, "outcome_cells": cells, "population": rv.population}
    return benchmark(fit, **{**defaults, **(given or {})})


def _settings(name: str, given: Any, shared: Mapping[str, Any]) -> dict[str, Any] | None:
    """The checked arguments of an ``OPTIONAL`` result, or None to leave it out."""
    if given is False:
        return None
    if given is not True and not isinstance(given, Mapping):
        raise ValueError(f"{name}={given!r} must be True, False or a mapping of its arguments.")
    known, given = declared(OPTIONAL[name]), {} if given is True else given
    for key in given:
        check_choice(name, key, known)
    settings = {key: value for key, value in shared.items() if key in known} | dict(given)
    OPTIONAL[name](**settings)
    return settings


def _backtest(fit: Fit, options: dict[str, Any] | None) -> tuple[Backtest | Errors | None, str]:
    """The backtests, their errors alone or nothing, and why if they are not whole."""
    if options is None:
        return None, NOT_ASKED
    try:
        with silenced():  # the analysis carries its notes
            return run_backtest(fit, **options), ""
    except TooShortAPast as declined:
        return declined.errors, str(declined)
    except (PanelError, MemoryError) as error:
        return None, reason(error)


def _posterior(fit: Fit, options: dict[str, Any] | None) -> tuple[EffectPosterior | None, str]:
    """The effect's posterior, or why there is none."""
    if options is None:
        return None, NOT_ASKED
    try:
        with silenced():
            post = run_posterior(fit, **options)
        post.interval  # noqa: B018  Computed here, where running out of memory loses nothing else.
        return post, ""
    except (PanelError, MemoryError) as error:
        return None, reason(error)


def where_kappa_went(analysis: Analysis) -> list[str]:
    """A reminder for a user who set ``kappa``, if no number to report depends on a kappa."""
    post, test = analysis.effect_posterior, analysis.backtest
    is_set = (post and not is_default_kappa(post.kappa)) or (test and test.kappa != 1)
    if analysis.route == "B" or is_set:
        return []
    return [
        "kappa reaches Route B alone, which gives no probability to publish here. For the "
        "posterior's kappa, use effect_posterior={'kappa': ...} (--effect-posterior-kappa). For "
        "the backtests' kappa, use backtest={'kappa': ...} (--backtest-kappa)."
    ]


@takes(Fitting, Calibrating, hints=ELSEWHERE, stub=stubs.analyze)
def analyze(
    panel: Panel | Fit,
    estimator: str | None = None,
    *,
    by: str | None = None,
    difference: Sequence[Any] | None = None,
    residual: str | None = None,
    level: float = 0.95,
    population: str | None = None,
    null: float = 0.0,
    benchmarks: Benchmarks | Mapping[str, Any] | None = None,
    prior: Any = None,
    effect_posterior: bool | Mapping[str, Any] = True,
    backtest: bool | Mapping[str, Any] = True,
    audits: bool | str = "auto",
    exclude: Mapping[str, Sequence[Any]] | None = None,
    title: str | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    **options: Any,
) -> Analysis:
    """Estimate, find the effect's posterior and robustness values, run both routes, and audit.

    Parameters
    ----------
    panel : Panel or Fit
        Pass a fit to analyse your own estimator, or one aggregate.
    estimator : str
        ``"sdid"`` (the default), ``"synthetic_control"``, ``"matrix_completion"``,
        ``"imputation"``, ``"group_time"`` or ``"twfe"``.
    by : str, optional
        As for ``aggregate``. Those effects go into ``tables["effects_by"]`` and the report.
    difference : pair of labels, optional
        Analyse the first of those effects less the second, in place of the overall one.
    residual, level, population, null
        As for ``robustness``. ``null`` reaches the contour, both routes and the audits.
    benchmarks : Benchmarks or mapping, optional
        Your own, or arguments for ``benchmark``.
    prior
        As for ``route_a``.
    effect_posterior, backtest : bool or mapping
        Whether to run each, or its arguments. By default their engine is direct.
    audits : {"auto", True, False}
        ``"auto"`` runs those that are quick at the panel's size, and names the rest.
    exclude : mapping, optional
        Named blocks of donors to refit without.
    adjust, se, replications, control, penalty, intercept, solver, folds, trim
        The estimator's. One that it lacks is refused.
    engine : {"pymc", "direct"}
        Route B's. If you name it, it is the effect posterior's and the backtests' too.
    kappa : float
        Route B's alone. The others have their own, as in ``effect_posterior={"kappa": 2}``.
    family, link, dominance, priors, p_eff, m1_waiver, thresholds, draws, sample
        For ``route_b`` alone.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> analysis = bps.analyze(bps.datasets.california(), "sdid", engine="direct")
    >>> analysis.route, round(analysis.robustness.nullification, 3)
    ('A', 0.047)
    """
    # Bad settings are refused before any long step.
    seed = checked_seed(seed)
    for_route_b = {name: options.pop(name) for name in declared(Calibrating) if name in options}
    check_options(Calibrating(**for_route_b))
    if isinstance(benchmarks, Benchmarks):
        population = population or benchmarks.population
    scale = Scale(residual=residual, level=level, population=population, null=null)
    if prior is not None:
        for each in prior if isinstance(prior, list | tuple) else [prior]:
            on_shares(each)
    engine = for_route_b.get("engine", "direct")
    shared = {"engine": engine, "level": level, "seed": seed, "n_jobs": n_jobs}
    if (backtesting := _settings("backtest", backtest, shared)) is not None:
        on_the_line("log_phi", Backtesting(**backtesting).prior)
    if (inferring := _settings("effect_posterior", effect_posterior, shared)) is not None:
        checked_kappa(Inferring(**inferring).kappa)
        checked_priors(Inferring(**inferring).priors)
    auditing = Auditing(run=audits, exclude=exclude)
    Splitting(by, difference)

    with sharing():
        fit = _fit(panel, estimator, options, seed=seed, n_jobs=n_jobs)
        parts = None if by is None else aggregate(fit, by)
        if parts is not None and difference is not None:
            fit = splitting.compared(parts, difference)
        fitted, refit = on_scale(fit, scale), on_scale(fit, replace(scale, representer="refit"))
        cautious = refit if refit.scale > fitted.scale else fitted
        benchmarks = _benchmarks(fit, cautious, benchmarks)
        if fitted.scale == refit.scale and benchmarks.representer == "refit":
            cautious = refit
        from_prior = route_a(benchmarks.scale_of(cautious), prior, seed=seed)
        battery = Battery(fit, cautious, auditing, seed, n_jobs)
        battery.insist(exclude_donors)
        past, why_not = _backtest(fit, backtesting)
        post, why_none = _posterior(fit, inferring)
        calibration = None
        if len(benchmarks.pairs):
            calibration = route_b(
                cautious, benchmarks, backtest=past or False, seed=seed, **for_route_b
            )
        battery.run(calibration)
    tables, skipped = battery.tables, battery.skipped
    if parts is not None:
        tables["effects_by"] = splitting.table_of(parts, scale)
    if post is None:
        skipped["effect_posterior"] = why_none
    if not isinstance(past, Backtest):
        skipped["backtest"] = why_not
    if isinstance(past, Errors):
        tables["backtest_errors"] = past.table
    analysis = Analysis(
        fit=fit,
        fitted=fitted,
        refit=refit,
        benchmarks=benchmarks,
        route_a=from_prior,
        route_b=calibration,
        backtest=past if isinstance(past, Backtest) else None,
        effect_posterior=post,
        event_study=battery.event_study,
        tables=tables,
        skipped=skipped,
        seed=seed,
        versions=_versions(),
        title=title or f"Sensitivity of the effect on {fit.panel.outcome_name}",
    )
    for each in tellings(analysis):
        tables.update(each.tables())
    if "kappa" in for_route_b:
        warn(where_kappa_went(analysis))
    return analysis
