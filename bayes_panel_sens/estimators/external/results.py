"""``from_result``: a fit that another package made, checked against the user's panel."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ..._numerics.fixed_effects import is_nested
from ...errors import PanelError, silenced, warn
from ...notes import Code, Note
from ...panel.columns import as_list, as_pandas
from ...panel.core import Panel
from ...panel.sample import check_panel
from ..fit import Fit
from . import regressions
from .diff_diff import match_diff_diff
from .donors import donor_fit
from .matching import OTHER_DATA, Match, Rows
from .regression_fits import match_regression
from .two_stage import match_two_stage

READERS = {
    "pyfixest": regressions.from_pyfixest,
    "statsmodels": regressions.from_statsmodels,
    "linearmodels": regressions.from_linearmodels,
}
#: The packages' names for kinds of standard error, and ours.
_SE_KINDS = {
    "iid|nonrobust|unadjusted|homoskedastic": "iid",
    r"hetero(skedastic)?|hc\d|robust": "heteroskedasticity-robust",
    "crv|cluster(ed)?": "clustered",
}


def package_of(result: object) -> str:
    return type(result).__module__.partition(".")[0]


def from_result(
    panel: Panel,
    result: Any,
    *,
    adjust: str | Iterable[str] | None = None,
    unit: str | None = None,
    time: str | Sequence[str] | None = None,
    data: pd.DataFrame | None = None,
) -> Fit:
    """The fit that you have from pyfixest, statsmodels, linearmodels, diff-diff or pysyncon.

    Its estimate must come out again from the panel's outcome, and its residuals if it keeps them,
    or it is refused with the cause. It keeps its standard error and its interval. A regression's
    effect is the coefficient of the panel's treatment, or with leads and lags the plain mean of
    those from adoption on. It also keeps its rows, weights, clusters, covariates and fixed
    effects, and with unit and period effects it can be refitted for audits and backtests. Donor
    weights, and leads and lags, cannot.

    Parameters
    ----------
    adjust : list of str, optional
        The covariates of a ``did2s`` or diff-diff fit that does not record them.
    unit, time : str, optional
        Those columns of the fit's data, if the panel calls them something else.
    data : DataFrame, optional
        The fit's table, if it kept none: for statsmodels without a formula and ``AbsorbingLS``,
        with the same index, and for diff-diff's clusters and residuals, in the same order.
    """
    check_panel(panel)
    package, clusters = package_of(result), None
    adjust = None if adjust is None else as_list(adjust)
    data = None if data is None else as_pandas(data)
    locate = partial(Rows, unit=unit, time=time)
    with silenced():
        if package in READERS:
            peer = READERS[package](result, data)
            clusters = peer.cluster_counts
            rows = locate(panel, peer.data, weights=peer.weights)
            if peer.is_two_stage:
                match = match_two_stage(peer, rows, adjust)
            else:
                match = match_regression(peer, rows)
            se_kind = _se_kind(peer, rows)
        elif package == "diff_diff":
            match = match_diff_diff(panel, result, adjust, data, locate)
            se_kind = _diff_diff_se_kind(result)
        elif package == "pysyncon":
            match, se_kind = _match_pysyncon(panel, result), ""
        elif isinstance(result, list | tuple | dict):
            raise TypeError(
                f"Give one result at a time, not a {type(result).__name__} of them. For a table "
                "of them all, use compare."
            )
        else:
            raise TypeError(
                f"Expected a result of {', '.join(READERS)}, diff-diff or pysyncon, not "
                f"{type(result).__name__}. For others, use from_donor_weights or from_function."
            )
    fit = match.accepted(package)
    fit = replace(fit, inference=replace(fit.inference, given_as=se_kind, clusters=clusters))
    warn([*fit.panel.notes[len(panel.notes) :], *fit.notes])
    return fit


def _se_kind(peer: regressions.PeerRegression, rows: Rows) -> str:
    """What its standard error is, as ``Inference.given_as`` says it."""
    if peer.is_two_stage:  # which does not say by what
        return "clustered"
    name = peer.covariance_type.lower()
    kinds = (ours for theirs, ours in _SE_KINDS.items() if re.fullmatch(theirs, name))
    kind = next(kinds, "")
    if kind != "clustered" or peer.clusters is None:
        return kind
    if peer.clusters.shape[1] > 1:
        return "multiway clustered"
    codes = pd.factorize(peer.clusters[rows.matched, 0])[0]
    if codes.max() + 1 == len(codes):  # each row is a cluster
        return "heteroskedasticity-robust"
    return "analytic" if is_nested(rows.units, codes) else kind


def _diff_diff_se_kind(result: Any) -> str:
    method = getattr(result, "variance_method", None)
    if method in ("placebo", "bootstrap", "jackknife"):
        return str(method)
    return "clustered" if getattr(result, "cluster_name", None) else ""


def _match_pysyncon(panel: Panel, result: Any) -> Match:
    if getattr(result, "W", None) is None or getattr(result, "dataprep", None) is None:
        raise PanelError("Fit the pysyncon model with a Dataprep, or use from_donor_weights.")
    prepared = result.dataprep
    weights = pd.Series(result.W, list(prepared.controls_identifier))
    fit = donor_fit(panel, weights, None, "pysyncon's synthetic control")
    # Its table may hold as floats the periods that the panel holds as whole numbers.
    after = {str(label) for label in fit.panel.periods[fit.panel.adoption.min() :]}
    labels = prepared.foo[prepared.time_variable].unique()
    periods = [each for each in labels if {str(each), str(each).removesuffix(".0")} & after]
    theirs = result.att(time_period=sorted(periods))
    note = Note(
        Code.SE_UNDERSTATED,
        "pysyncon's standard error is the spread of the gaps after adoption. It leaves out the "
        "error in the weights and serial correlation, so it is usually far too small.",
    )
    cause = (
        f"Its weights are used as they are, so {OTHER_DATA}. Build the panel from the table and "
        "outcome that it used."
    )
    fit = replace(fit, notes=(*fit.notes, note))
    return Match(theirs["att"], theirs["se"], fit, cause=cause, needs_clusters=False)
