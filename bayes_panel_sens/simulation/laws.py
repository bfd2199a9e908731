"""Laws that never happened, laid on a panel's untreated data: do intervals cover zero?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .. import catalogue, stubs
from ..bayes.backtest import backtest
from ..declaring import takes
from ..errors import PanelError, check_choice, check_count, silenced
from ..fitting.inference import checked_seed
from ..fitting.prepare import check_panel
from ..numerics.quantiles import critical
from ..options import Fitting
from ..panel.columns import as_list
from ..panel.core import Panel
from ..parallel import run_tasks
from .runner import rate

#: When each design's cohorts adopt, as shares of the periods.
DESIGNS = {"block": (0.7,), "staggered": (0.5, 0.65, 0.8), "single": (0.7,), "short": (0.7,)}
LAWS = ("random", "selected")
_SHORT, _SELECTION, _FACTORS = 8, 2.5, 3


def untreated_part(panel: Panel) -> Panel:
    """The never-treated units, or all units before the first adoption: whichever is larger."""
    never = panel.take_units(np.flatnonzero(~panel.ever_treated))
    early = panel.take_periods(
        np.arange(panel.shape[1]) < panel.adoption.min() - panel.anticipation
    )
    usable = [each for each in (never, early) if each.shape[0] >= 8 and each.shape[1] >= 4]
    if not usable:
        raise PanelError("Placebo laws need eight or more untreated units over four periods.")
    return replace(
        max(usable, key=lambda each: each.n_observed),
        doses=None,
        anticipation=0,
        window=None,
        notes=(),
    )


def _ranking(panel: Panel, laws: str, rng: np.random.Generator) -> np.ndarray:
    """The clusters, those that adopt first at the front."""
    codes = panel.cluster_codes
    score = rng.gumbel(size=codes.max() + 1)
    if laws == "selected":
        effects = panel.in_population("cells").fixed_effects(panel.observed)
        paths = effects.residual(panel.filled_outcome)
        factors = np.linalg.svd(paths, full_matrices=False)[0]
        loading = np.bincount(codes, factors[:, rng.integers(_FACTORS)]) / np.bincount(codes)
        score += rng.choice([-1, 1]) * _SELECTION * (loading - loading.mean()) / loading.std()
    return np.argsort(-score)


def with_law(panel: Panel, design: str, laws: str, rng: np.random.Generator) -> Panel:
    """An untreated panel in which some units are said to adopt."""
    if design == "short" and panel.shape[1] > _SHORT:
        offset = np.arange(panel.shape[1]) - rng.integers(panel.shape[1] - _SHORT + 1)
        panel = panel.take_periods((offset >= 0) & (offset < _SHORT))
    ranking, periods = _ranking(panel, laws, rng), panel.shape[1]
    count = 1 if design == "single" else max(round(len(ranking) / 4), len(DESIGNS[design]))
    adoption = np.full(len(ranking), periods)
    cohorts = np.array_split(ranking[:count], len(DESIGNS[design]))
    for members, share in zip(cohorts, DESIGNS[design], strict=True):
        adoption[members] = min(round(share * periods), periods - 1)
    return replace(panel, adoption=adoption[panel.cluster_codes]).usable()


def _one_law(
    panel: Panel,
    estimator: str,
    options: Mapping[str, Any],
    backtesting: Mapping[str, Any],
    case: tuple[str, str, list[int]],
) -> dict[str, Any]:
    design, laws, seed = case
    row: dict[str, Any] = {"design": design, "laws": laws}
    try:
        with silenced():
            law = with_law(panel, design, laws, np.random.default_rng(seed))
            fit = catalogue.find(estimator).function(law, n_jobs=1, **options)
            test = backtest(fit, engine="direct", n_jobs=1, **backtesting)
    except PanelError as error:
        return row | {"failure": str(error)}
    usual = critical(test.level, fit.inference.df) * (fit.se or test.se)
    return row | {"error": abs(fit.effect), "usual": usual, "backtests": test.half_width}


def each_law(
    panel: Panel,
    estimator: str,
    cases: Sequence[tuple[str, str, list[int]]],
    options: Mapping[str, Any],
    backtesting: Mapping[str, Any],
    n_jobs: int | None,
) -> pd.DataFrame:
    """For each design, kind of law and seed: the estimate's error, and both half-widths."""
    task = partial(_one_law, untreated_part(panel), estimator, options, backtesting)
    rows = pd.DataFrame(run_tasks(task, cases, label="placebo laws", n_jobs=n_jobs))
    if "error" not in rows:
        raise PanelError(f"No placebo law could be fitted. The first failure: {rows['failure'][0]}")
    return rows


def summarised(rows: pd.DataFrame) -> dict[str, Any]:
    """The coverage and median width of both intervals, over some laws."""
    fitted = rows.dropna(subset="error")
    return {
        **rate("coverage_usual", (fitted["error"] <= fitted["usual"]).to_numpy()),
        **rate("coverage", (fitted["error"] <= fitted["backtests"]).to_numpy()),
        "width_usual": 2 * fitted["usual"].median(),
        "width": 2 * fitted["backtests"].median(),
        "width_ratio": (fitted["backtests"] / fitted["usual"]).median(),
        "replications": len(fitted),
        "failed": len(rows) - len(fitted),
    }


@takes(Fitting, stub=stubs.placebo_laws)
def placebo_laws(
    panel: Panel,
    estimator: str = "sdid",
    replications: int = 100,
    *,
    designs: Sequence[str] = tuple(DESIGNS),
    laws: Sequence[str] = LAWS,
    backtest: Mapping[str, Any] | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """How often the usual interval and the backtests' cover zero, on laws that never happened.

    The laws are laid on the never-treated units, or on all units before the first adoption if
    that is more data. There is a row for each design and kind of law. ``coverage`` and the median
    ``width`` are the backtests', and ``width_ratio`` is their median ratio to the usual interval.
    The laws share one panel, so the Monte Carlo errors say nothing of other panels.

    Parameters
    ----------
    designs : list of {"block", "staggered", "single", "short"}
        A quarter of the units adopt at 70% of the periods; or at 50%, 65% and 80%; or one unit
        does; or a quarter do in a random stretch of eight periods.
    laws : list of {"random", "selected"}
        Units adopt by lot, or by their loading on one of the three leading factors of the outcome.
    backtest : mapping, optional
        Arguments for ``backtest``. The keywords from ``adjust`` on are the estimator's.
    """
    check_panel(panel)
    catalogue.find(estimator)
    check_count("replications", replications, 2)
    for name, given, known in (("designs", designs, DESIGNS), ("laws", laws, LAWS)):
        for each in as_list(given) or [None]:
            check_choice(name, each, known)
    seed = checked_seed(seed)
    cases = [
        (design, kind, [seed, list(DESIGNS).index(design), LAWS.index(kind), number + 1])
        for design, kind, number in product(as_list(designs), as_list(laws), range(replications))
    ]
    rows = each_law(panel, estimator, cases, options, backtest or {}, n_jobs)
    groups = rows.groupby(["design", "laws"], sort=False)
    return pd.DataFrame(
        [{"design": key[0], "laws": key[1], **summarised(part)} for key, part in groups]
    )
