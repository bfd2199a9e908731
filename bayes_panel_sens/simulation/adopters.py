"""A real law's own cohorts, said to adopt before they did: do intervals cover zero?"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import stubs
from ..declaring import takes
from ..errors import PanelError
from ..fitting.inference import checked_seed
from ..fitting.past import Past
from ..fitting.prepare import check_panel
from ..options import Fitting, Seed
from ..panel.core import Panel
from ..parallel import run_tasks
from .trials import Trial, summarised

#: How early a cohort is moved, as shares of its past.
_LEADS = (0.15, 0.3, 0.5)
_LEAST_PAST, _LEAST_OTHERS = 3, 5


def _cases(panel: Panel) -> list[tuple[int, int]]:
    """Each cohort's adoption, with each number of periods by which it can be moved."""
    cases = []
    for start in panel.adoption_starts.tolist():
        length = Past(panel, start).length
        others = panel.cluster_codes[panel.adoption > start]
        leads = sorted({max(round(share * length), 1) for share in _LEADS})
        if len(np.unique(others)) >= _LEAST_OTHERS:
            cases += [(start, lead) for lead in leads if length - lead >= _LEAST_PAST]
    return cases


def moved_early(panel: Panel, start: int, lead: int) -> Panel:
    """A cohort and the units that were untreated when it adopted, up to the period before."""
    length, rows = start - panel.anticipation, np.flatnonzero(panel.adoption >= start)
    part = panel.take_units(rows).take_periods(np.arange(panel.shape[1]) < length)
    adoption = np.where(panel.adoption[rows] == start, length - lead, length)
    plain = replace(part, adoption=adoption, doses=None, anticipation=0, window=None, notes=())
    return plain.usable()


def _one_move(panel: Panel, trial: Trial, case: tuple[int, int]) -> dict[str, Any]:
    start, lead = case
    labels = {"cohort": panel.periods[start], "units": int(np.sum(panel.adoption == start))}
    return labels | trial.on(partial(moved_early, panel, start, lead))


def each_move(panel: Panel, trial: Trial, n_jobs: int | None) -> pd.DataFrame:
    """``Trial.on`` for each cohort and lead."""
    if not (cases := _cases(panel)):
        raise PanelError(
            "No cohort can be moved early. That takes four periods before it adopts, and five "
            "units or clusters that adopt later or never. Try simulation.placebo_laws."
        )
    rows = run_tasks(partial(_one_move, panel, trial), cases, label="cohorts", n_jobs=n_jobs)
    return trial.table(rows, "moved cohort")


@takes(Fitting, stub=stubs.real_adopters)
def real_adopters(
    panel: Panel,
    estimator: str = "imputation",
    *,
    backtest: bool | Mapping[str, Any] = True,
    effect_posterior: Mapping[str, Any] | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """How often each interval covers zero when your own cohorts are said to adopt early.

    Each cohort is moved back by 15%, 30% and 50% of its past, and compared with the units that were
    untreated until it really adopted. The panel stops there, so the true effect is zero unless
    units anticipated the treatment. The first row has all trials, and then each cohort has one. The
    columns and the arguments are those of ``placebo_laws``. A cohort's trials overlap, so the Monte
    Carlo errors are too small.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> table = bps.simulation.real_adopters(bps.datasets.castle(), backtest=False)
    >>> int(table["replications"][0])
    14
    """
    check_panel(panel)
    options["seed"] = checked_seed(seed)
    rows = each_move(panel, Trial.checked(estimator, options, backtest, effect_posterior), n_jobs)
    parts = [("all", rows), *rows.groupby("cohort", sort=False)]
    return pd.DataFrame(
        {"cohort": name, "units": part.drop_duplicates("cohort")["units"].sum(), **summarised(part)}
        for name, part in parts
    )
