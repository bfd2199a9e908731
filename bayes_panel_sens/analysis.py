"""The whole workflow in one call."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from inspect import signature
from pathlib import Path
from typing import Any

import pandas as pd

from . import __version__
from .bayes import studies
from .bayes.distributions import on_shares
from .bayes.route_a import DEFAULT_PRIOR, RouteA, route_a
from .bayes.route_b import RouteB, check_options, route_b
from .display import Result
from .errors import check_choice, check_level, listing
from .estimators.catalogue import ESTIMATORS
from .estimators.fit import Fit
from .estimators.inference import checked_seed
from .panel.columns import nearest
from .panel.core import Panel
from .report import text
from .sensitivity.battery import run_audits
from .sensitivity.benchmarks import Benchmarks, benchmark
from .sensitivity.robustness import Robustness, robustness


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """A fit with everything that a report says of it. Print it, or call ``to_html``.

    Attributes
    ----------
    fit : Fit
    fitted, refit : Robustness
        From the two representers. ``robustness`` is the more cautious, which the routes use.
    benchmarks : Benchmarks
    route_a : RouteA
    route_b : RouteB or None
        None if no benchmark counts.
    tables : mapping
        Prior studies and audits, by name. An audit with ``refit_`` columns has the fitted
        representer in the others; the rest use the representer of ``robustness``.
    skipped : mapping
        Each audit that did not run, with the reason.
    """

    fit: Fit
    fitted: Robustness
    refit: Robustness
    benchmarks: Benchmarks
    route_a: RouteA
    route_b: RouteB | None
    tables: Mapping[str, pd.DataFrame]
    skipped: Mapping[str, str]
    seed: int
    versions: Mapping[str, str]
    title: str

    @property
    def robustness(self) -> Robustness:
        """The smaller of the fitted and the refit robustness value."""
        return self.route_a.robustness

    @property
    def route(self) -> str:
        """The route to report: ``"B"`` if Route B is calibrated, else ``"A"``."""
        return "B" if self.route_b is not None and self.route_b.calibrated else "A"

    @property
    def notes(self) -> tuple[str, ...]:
        """Everything that was dropped, assumed or warned of."""
        return text.notes(self)

    def describe(self) -> str:
        """The verdict in plain sentences, then the notes."""
        return "\n".join([*text.verdict(self), *(f"Note: {note}" for note in self.notes)])

    def to_frame(self) -> pd.DataFrame:
        """The paper's minimal reporting set, one item in each row."""
        return text.reporting_set(self)

    def to_dict(self) -> dict[str, Any]:
        """The main numbers as plain values that strict JSON can hold."""
        return text.as_dict(self)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The self-contained report. With ``path``, it is written there too."""
        from .report.page import render
        from .storage.files import write_whole

        page = render(self)
        if path is not None:
            write_whole(Path(path).expanduser(), page.encode())
        return page

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write ``analysis.json`` and a netCDF file into the folder ``path``, for ``load``.

        An earlier save there is replaced only once the new one is whole.
        """
        from .storage import save

        return save(self, path)

    def _shown(self) -> pd.DataFrame:
        return self.to_frame()

    def __repr__(self) -> str:
        return text.for_terminal(self)


def _accepted(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    known = signature(function).parameters
    return {name: value for name, value in options.items() if name in known}


def _fit(
    source: Panel | Fit,
    estimator: str | None,
    options: dict[str, Any],
    seed: int,
    n_jobs: int | None,
) -> Fit:
    if isinstance(source, Fit):
        if estimator is not None or options:
            given = listing([*options, *["estimator"] * (estimator is not None)])
            raise ValueError(f"A Fit is already estimated, so analyze cannot apply: {given}.")
        return source
    estimator = "sdid" if estimator is None else estimator
    check_choice("estimator", estimator, ESTIMATORS)
    known = signature(ESTIMATORS[estimator]).parameters
    for name in options:
        if name not in known:
            owners = [each for each, run in ESTIMATORS.items() if name in signature(run).parameters]
            hint = nearest(name, [*known, *signature(route_b).parameters])
            if name in signature(Panel.from_frame).parameters:
                hint = "Give it to Panel.from_frame."
            raise ValueError(
                f"{estimator} has no option {name!r}. "
                + (f"It belongs to {listing(owners)}." if owners else hint)
            )
    return ESTIMATORS[estimator](source, seed=seed, n_jobs=n_jobs, **options)


def _versions() -> dict[str, str]:
    versions = {"bayes_panel_sens": __version__, "python": platform.python_version()}
    return versions | {
        n: metadata.version(n) for n in ("numpy", "scipy", "pandas", "pymc", "arviz")
    }


def analyze(
    panel: Panel | Fit,
    estimator: str | None = None,
    *,
    residual: str | None = None,
    level: float = 0.95,
    benchmarks: Benchmarks | Mapping[str, Any] | None = None,
    prior: Any = DEFAULT_PRIOR,
    audits: bool | str = "auto",
    exclude: Mapping[str, Sequence[Any]] | None = None,
    title: str | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    **options: Any,
) -> Analysis:
    """Estimate, find the robustness values, benchmark, run both routes and audit.

    Parameters
    ----------
    panel : Panel or Fit
        Pass a fit to analyse your own estimator, or one aggregate.
    estimator : str
        ``"sdid"`` (the default), ``"synthetic_control"``, ``"matrix_completion"``,
        ``"imputation"``, ``"group_time"`` or ``"twfe"``.
    residual, level
        As for ``robustness``.
    benchmarks : Benchmarks or mapping, optional
        Your own, or arguments for ``benchmark``.
    prior
        As for ``route_a``.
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
    seed = checked_seed(seed)
    for_route_b = _accepted(check_options, options)
    check_options(**for_route_b)  # bad settings are refused before any long step
    check_level(level)
    for each in prior if isinstance(prior, list | tuple) else [prior]:
        on_shares(each)
    if audits not in (True, False, "auto"):
        raise ValueError(f"audits={audits!r} must be True, False or 'auto'.")
    rest = {name: value for name, value in options.items() if name not in for_route_b}
    fit = _fit(panel, estimator, rest, seed, n_jobs)

    fitted, refit = (
        robustness(fit, representer=kind, residual=residual, level=level)
        for kind in ("fitted", "refit")
    )
    cautious = refit if refit.scale > fitted.scale else fitted
    if not isinstance(benchmarks, Benchmarks):
        cells = "all" if cautious.residual == "regression" else "auto"
        settings: dict[str, Any] = {"representer": cautious.representer, "outcome_cells": cells}
        benchmarks = benchmark(fit, **settings | dict(benchmarks or {}))
    if fitted.scale == refit.scale and benchmarks.representer == "refit":
        cautious = refit
    first = route_a(benchmarks._scale_of(cautious), prior, seed=seed)
    tables, skipped = run_audits(fit, cautious, audits, exclude, seed, n_jobs)

    second = None
    has_alpha_side = len(benchmarks.pairs) > 0 and benchmarks.strongest()[1] > 0
    tables["priors"] = studies.route_a(
        cautious, benchmarks=benchmarks if has_alpha_side else None,
        kappas=[for_route_b.get("kappa", 2.5)],
    )  # fmt: skip
    if len(benchmarks.table):
        tables["multipliers"] = benchmarks.multipliers(cautious)
    if len(benchmarks.pairs):
        second = route_b(cautious, benchmarks, seed=seed, **for_route_b)
        tables["kappa_profile"] = studies.kappa_profile(second)
        tables["tipping_kappa"] = studies.tipping_kappa(second)
        if audits is True:
            tables["route_stability"] = studies.route_stability(second, n_jobs=n_jobs)
    title = title or f"Sensitivity of the effect on {fit.panel.outcome_name}"
    return Analysis(
        fit, fitted, refit, benchmarks, first, second, tables, skipped, seed, _versions(), title
    )
