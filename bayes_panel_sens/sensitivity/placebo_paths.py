"""The gaps of placebo assignments over time, and Abadie's test on their size."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..errors import PanelError, check_type, listing
from ..fitting.fit import Fit
from ..fitting.resampling import Placebos
from ..fitting.solution import Solution, mean_by_event_time
from ..parallel import run_tasks


def placebo_scheme(fit: Fit) -> tuple[Placebos, list[str]]:
    """The fit's placebo assignments, and the units that each treats."""
    try:
        scheme = Placebos(fit.panel, fit.request.replications, fit.request.seed)
    except PanelError as error:
        raise PanelError(f"There are no placebo assignments: {error}.") from None
    units = fit.panel.units
    return scheme, [listing(units[scheme.rows(scheme.chosen(at))]) for at in range(scheme.size)]


def _by_event_time(solution: Solution) -> pd.Series:
    """The gaps, averaged over cohorts by their weight."""
    panel, gaps = solution.panel, solution.gaps()
    if gaps is None:
        raise PanelError("This estimator has no counterfactual path. Use a built-in one.")
    return mean_by_event_time(panel, gaps)


def _one_path(fit: Fit, scheme: Placebos, draw: int) -> pd.Series | None:
    try:
        return _by_event_time(fit.solver.on_draw(scheme, draw).solution)
    except PanelError:
        return None


def placebo_paths(fit: Fit, *, n_jobs: int | None = None) -> pd.DataFrame:
    """The ``gap`` to the counterfactual by ``event_time``, for the treated and for each placebo.

    ``assignment`` is 0 for the real one. A placebo that cannot be fitted has no rows.
    """
    check_type(fit, Fit)
    if not fit.solution.portable:
        raise PanelError("Fixed cell weights cannot be refitted, so they have no placebos.")
    if not fit.target.is_plain:
        raise PanelError(
            f"Paths are those of whole cohorts, not of {fit.target}. Give the whole fit."
        )
    real = _by_event_time(fit.solution)
    scheme, labels = placebo_scheme(fit)
    task = partial(_one_path, fit, scheme)
    paths = [real, *run_tasks(task, range(scheme.size), label="placebo paths", n_jobs=n_jobs)]
    labels = [listing(fit.panel.units[fit.panel.ever_treated]), *labels]
    fitted = {(at, labels[at]): path for at, path in enumerate(paths) if path is not None}
    names = ["assignment", "treated", "event_time"]
    return pd.concat(fitted, names=names).rename("gap").reset_index()


def rmspe_ratios(source: Fit | pd.DataFrame, *, n_jobs: int | None = None) -> pd.DataFrame:
    """Abadie's test: the root mean square gap after adoption over that before, for each assignment.

    The first row is the real one. Its ``p`` is the share of all assignments, itself included, with
    a ratio at least as large. ``source`` is a fit, or its ``placebo_paths``.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> table = bps.audits.rmspe_ratios(bps.synthetic_control(bps.datasets.california()))
    >>> table.treated[0], len(table)
    ('California', 39)
    """
    check_type(source, Fit, pd.DataFrame)
    paths = placebo_paths(source, n_jobs=n_jobs) if isinstance(source, Fit) else source
    squares = paths.assign(gap=paths["gap"] ** 2, after=paths["event_time"] >= 0)
    sizes = squares.groupby(["assignment", "treated", "after"])["gap"].mean().unstack() ** 0.5
    table = sizes.reindex(columns=[False, True]).set_axis(["pre_rmspe", "post_rmspe"], axis=1)
    table["ratio"] = table["post_rmspe"] / table["pre_rmspe"]
    table["p"] = table["ratio"].rank(method="max", ascending=False) / table["ratio"].count()
    if table["pre_rmspe"].iloc[0] <= 1e-6 * table["post_rmspe"].iloc[0]:
        table["p"] = np.nan  # after a perfect fit, the ratio ranks rounding errors
    return table.reset_index().drop(columns="assignment")
