"""``analyze``: every step, from a panel or a fit to an ``Analysis``."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from inspect import signature
from typing import Any

import pandas as pd

from .. import __version__, catalogue
from ..analysis import Analysis
from ..bayes import studies
from ..bayes.backtest import Backtest, TooShortAPast
from ..bayes.backtest import backtest as run_backtest
from ..bayes.distributions import on_shares, on_the_line
from ..bayes.route_a import route_a
from ..bayes.route_b import RouteB, check_options, route_b
from ..declaring import declared
from ..errors import PanelError, check_choice, listing, silenced
from ..fitting.fit import Fit
from ..fitting.inference import checked_seed
from ..options import Auditing, Backtesting, Calibrating, Layout, Scale
from ..panel.core import Panel
from ..reading.names import nearest
from ..sensitivity.backtesting import Errors
from ..sensitivity.benchmarks import Benchmarks, benchmark
from ..sensitivity.robustness import Robustness, on_scale
from .battery import Battery


def _fit(
    source: Panel | Fit, estimator: str | None, options: dict[str, Any], **running: Any
) -> Fit:
    if isinstance(source, Fit):
        given = list(options) if estimator is None else [*options, "estimator"]
        if given:
            raise ValueError(
                f"A Fit is already estimated, so analyze cannot apply: {listing(given)}."
            )
        return source
    kind = catalogue.find(catalogue.DEFAULT if estimator is None else estimator)
    known = signature(kind.function).parameters
    for name in options:
        if name not in known:
            raise ValueError(
                f"{kind.name} has no option {name!r}. {_where_it_belongs(name, known)}"
            )
    return kind.function(source, **running, **options)


def _where_it_belongs(name: str, known: Mapping[str, Any]) -> str:
    owners = [
        each.name for each in catalogue.every() if name in signature(each.function).parameters
    ]
    if owners:
        return f"It belongs to {listing(owners)}."
    if name in declared(Layout):
        return "Give it to Panel.from_frame."
    return nearest(name, [*known, *declared(Calibrating)])


def _versions() -> dict[str, str]:
    versions = {"bayes_panel_sens": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "pandas", "pymc", "arviz"):
        versions[name] = metadata.version(name)
    return versions


def _benchmarks(fit: Fit, rv: Robustness, given: Any) -> Benchmarks:
    """The user's own, or new ones on this scale."""
    if isinstance(given, Benchmarks):
        return given
    defaults = {
        "representer": rv.representer,
        "outcome_cells": "all" if rv.residual == "regression" else "auto",
        "population": rv.population,
    }
    return benchmark(fit, **{**defaults, **(given or {})})


def _backtest_options(
    given: bool | Mapping[str, Any], for_route_b: Mapping[str, Any], **running: Any
) -> dict[str, Any] | None:
    if given is False:
        return None
    if given is not True and not isinstance(given, Mapping):
        raise ValueError(f"backtest={given!r} must be True, False or a mapping of its arguments.")
    options = {"engine": for_route_b.get("engine", "direct"), **running}
    if isinstance(given, Mapping):
        for name in given:
            check_choice("backtest", name, declared(Backtesting))
        options.update(given)
    on_the_line("log_phi", Backtesting(**options).prior)
    return options


def _backtest(fit: Fit, options: dict[str, Any] | None) -> tuple[Backtest | Errors | None, str]:
    """The backtests, their errors alone or nothing, and why if they are not whole."""
    if options is None:
        return None, "Not asked for."
    try:
        with silenced():  # the analysis carries its notes
            return run_backtest(fit, **options), ""
    except TooShortAPast as declined:
        return declined.errors, str(declined)
    except PanelError as error:
        return None, str(error)


def _prior_studies(
    rv: Robustness, benchmarks: Benchmarks, calibration: RouteB | None
) -> dict[str, pd.DataFrame]:
    if calibration is not None and benchmarks.strongest()[1] > 0:
        tables = {"priors": studies.route_a(rv, benchmarks=benchmarks, kappas=[calibration.kappa])}
    else:
        tables = {"priors": studies.route_a(rv)}
    if len(benchmarks.table):
        tables["multipliers"] = benchmarks.multipliers(rv)
    if calibration is not None:
        tables["kappa_profile"] = studies.kappa_profile(calibration)
        tables["tipping_kappa"] = studies.tipping_kappa(calibration)
    return tables


def analyze(
    panel: Panel | Fit,
    estimator: str | None = None,
    *,
    residual: str | None = None,
    level: float = 0.95,
    population: str | None = None,
    benchmarks: Benchmarks | Mapping[str, Any] | None = None,
    prior: Any = None,
    backtest: bool | Mapping[str, Any] = True,
    audits: bool | str = "auto",
    exclude: Mapping[str, Sequence[Any]] | None = None,
    title: str | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    **options: Any,
) -> Analysis:
    """Estimate, find the robustness values, benchmark, backtest, run both routes and audit.

    Parameters
    ----------
    panel : Panel or Fit
        Pass a fit to analyse your own estimator, or one aggregate.
    estimator : str
        ``"sdid"`` (the default), ``"synthetic_control"``, ``"matrix_completion"``,
        ``"imputation"``, ``"group_time"`` or ``"twfe"``.
    residual, level, population
        As for ``robustness``.
    benchmarks : Benchmarks or mapping, optional
        Your own, or arguments for ``benchmark``.
    prior
        As for ``route_a``.
    backtest : bool or mapping
        Whether to backtest, or arguments for ``backtest``. Its one-dimensional posterior comes
        from the direct engine unless you name an engine.
    audits : {"auto", True, False}
        ``"auto"`` runs those that are quick at the panel's size, and names the rest.
    exclude : mapping, optional
        Named blocks of donors to refit without.
    **options
        The estimator's (``adjust``, ``se``, ``control``, ...) and ``route_b``'s (``dominance``,
        ``engine``, ``family``, ``kappa``, ...).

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
    scale = Scale(residual=residual, level=level, population=population)
    if prior is not None:
        for each in prior if isinstance(prior, list | tuple) else [prior]:
            on_shares(each)
    backtesting = _backtest_options(backtest, for_route_b, level=level, seed=seed, n_jobs=n_jobs)
    auditing = Auditing(run=audits, exclude=exclude)

    fit = _fit(panel, estimator, options, seed=seed, n_jobs=n_jobs)
    fitted, refit = on_scale(fit, scale), on_scale(fit, replace(scale, representer="refit"))
    cautious = refit if refit.scale > fitted.scale else fitted
    benchmarks = _benchmarks(fit, cautious, benchmarks)
    if fitted.scale == refit.scale and benchmarks.representer == "refit":
        cautious = refit
    from_prior = route_a(benchmarks.scale_of(cautious), prior, seed=seed)
    battery = Battery(fit, cautious, seed, n_jobs)
    tables, skipped = battery.run(auditing)
    past, why_not = _backtest(fit, backtesting)
    if isinstance(past, Backtest):
        tables["backtest_priors"] = studies.backtest(past)
    else:
        skipped["backtest"] = why_not
        if past is not None:
            tables["backtest_errors"] = past.table

    calibration = None
    if len(benchmarks.pairs):
        calibration = route_b(
            cautious, benchmarks, backtest=past or False, seed=seed, **for_route_b
        )
    tables |= _prior_studies(cautious, benchmarks, calibration)
    if calibration is not None and audits is True:
        tables["route_stability"] = studies.route_stability(calibration, n_jobs=n_jobs)
    return Analysis(
        fit=fit,
        fitted=fitted,
        refit=refit,
        benchmarks=benchmarks,
        route_a=from_prior,
        route_b=calibration,
        backtest=past if isinstance(past, Backtest) else None,
        event_study=battery.event_study,
        tables=tables,
        skipped=skipped,
        seed=seed,
        versions=_versions(),
        title=title or f"Sensitivity of the effect on {fit.panel.outcome_name}",
    )
