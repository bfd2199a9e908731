"""The rows, weights, clusters and interval of a diff-diff result, from what it records of them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._numerics.fixed_effects import is_nested
from ..._numerics.quantiles import critical, df_of_interval
from ...errors import PanelError
from ...notes import Code, Note
from ...panel.columns import get_column, has_names
from ...panel.core import Panel
from .matching import Match, Rows, positions, with_clusters

REBUILD = "Build the panel from the table, outcome and treatment that it used."
SURVEY = "It has survey weights. Give the same ones to the panel, as weights=."

#: Finds the rows of a table on a panel's grid. It takes ``weights=`` too.
Locate = Callable[..., Rows]


def recorded_input(result: Any) -> dict[str, Any]:
    """What newer versions keep of a fit's input, for aggregating later."""
    return getattr(getattr(result, "_aggregation_kit", None), "bookkeeping", {})


def with_its_interval(match: Match, result: Any) -> Match:
    """Read the degrees of freedom off its interval, since its results name them in several ways."""
    ends = getattr(result, "overall_conf_int", None) or getattr(result, "conf_int", None)
    if ends is None or not match.se > 0:
        return match
    level, low, high = round(1 - result.alpha, 12), float(ends[0]), float(ends[1])
    below, above = (match.effect - low) / match.se, (high - match.effect) / match.se
    is_wild = getattr(result, "inference_method", None) == "wild_bootstrap"
    if np.isfinite(above) and np.isclose(below, above, rtol=1e-8, atol=0) and not is_wild:
        df = df_of_interval(above, level)
        if np.isclose(critical(level, df), above, rtol=1e-3):
            return replace(match, df=df)
    return replace(match, own_interval=(level, low, high))


# Rows and weights


def is_weighted(result: Any) -> bool:
    survey = getattr(result, "survey_metadata", None)
    return survey is not None and survey.weight_range[0] != survey.weight_range[1]


def with_its_weights(panel: Panel, result: Any, locate: Locate) -> Panel:
    """The panel on the fit's rows and with its weights, as far as it records them."""
    recorded = recorded_input(result)
    weights = recorded.get("survey_weights") if is_weighted(result) else None
    if (table := recorded.get("df")) is not None and (weights is not None) == is_weighted(result):
        with suppress(PanelError):
            if (rows := locate(panel, table, weights=weights)).matched.all():
                return rows.usable(rows.sample())
    if not is_weighted(result):
        counts = panel.row_counts
        if counts is None or not np.ptp(counts[panel.observed]):
            return replace(panel, weights=None)
        # Collapsed cells weigh as their rows do, whatever weights= gave those rows.
        by_rows = replace(panel, weights=np.maximum(counts, 1.0)).with_unnamed_weights()
        return by_rows if _has_others(panel) else panel
    units = _recorded_units(panel, recorded)
    if "df" in recorded or weights is None or units is None or not (units >= 0).any():
        return panel
    by_unit = np.bincount(units[units >= 0], weights[units >= 0], panel.shape[0])
    rows = Rows.of_cells(panel, np.broadcast_to(by_unit[:, None], panel.shape))
    return rows.usable(rows.sample())


def _has_others(panel: Panel) -> bool:
    """Whether a collapsed panel's weights are other than its numbers of rows."""
    assert panel.row_counts is not None
    ratios = panel.weight_by_cell[panel.observed] / panel.row_counts[panel.observed]
    return not np.allclose(ratios, ratios[0])


def weights_doubt(panel: Panel, result: Any) -> str:
    """Why the panel's weights are not the survey's; empty if nothing shows that."""
    if not is_weighted(result) or panel.row_counts is not None:
        return ""
    survey = result.survey_metadata
    if result.n_obs != panel.n_observed:  # rows of no weight may be all that it weighed otherwise
        return SURVEY if panel.weights is None and survey.weight_range[0] > 0 else ""
    # It records their design effect, over rows or over units.
    samples = panel.weight_by_cell[panel.observed], panel.weight_by_cell.max(axis=1)
    effects = [np.mean(each**2) / np.mean(each) ** 2 for each in samples]
    return "" if np.isclose(effects, survey.design_effect).any() else SURVEY


def _recorded_units(panel: Panel, recorded: dict[str, Any]) -> np.ndarray | None:
    """For each of its recorded rows or units, the position among the panel's units, or -1."""
    if "df" in recorded:
        return positions(recorded["df"][recorded["unit"]], panel.units)
    if (cohorts := recorded.get("unit_cohorts")) is None:
        return None
    # Its group-time estimator keeps no labels, and has its units in sorted order. That is the
    # panel's order for numbers, but text may have been a category with an order of its own.
    used, weights = np.ones(len(cohorts), dtype=bool), recorded.get("survey_weights")
    if len(cohorts) != panel.shape[0] and weights is not None:
        used = weights > 0
    if panel.units.dtype.kind not in "iuf" or used.sum() != panel.shape[0]:
        return None
    if not is_nested(pd.factorize(cohorts[used])[0], panel.adoption):
        return None
    return np.where(used, used.cumsum() - 1, -1)


# Clusters


def with_its_clusters(
    panel: Panel, result: Any, data: pd.DataFrame | None, locate: Locate
) -> Panel:
    """The panel with the fit's clusters, or with a note that it lacks them."""
    if getattr(result, "survey_metadata", None) is not None:
        return _with_psus(panel, result, data, locate)
    if (name := getattr(result, "cluster_name", None)) is None:
        return panel
    count = getattr(result, "n_clusters", None)
    if has_names([panel.units.name], [name]):
        return replace(panel, clusters=None)
    if found := _with_recorded_psus(panel, result) or _with_named(panel, result, data, locate):
        return found
    if count == panel.shape[0]:
        return replace(panel, clusters=None)
    if panel.clusters is not None and count in (None, panel.cluster_codes.max() + 1):
        return panel
    text = (
        f"The fit is clustered by {name}, which the panel lacks, so the standard errors computed "
        f"here, such as the event study's, are not. Give its table as data=, or the panel "
        f"cluster={name!r}."
    )
    return panel.with_notes(Note(Code.PEER_FIT, text, cluster=str(name), clusters_lost=True))


def _with_psus(panel: Panel, result: Any, data: pd.DataFrame | None, locate: Locate) -> Panel:
    """A survey design's PSUs are its clusters. Some results record only their number."""
    count = result.survey_metadata.n_psu
    if count is None and panel.clusters is None:
        text = (
            "The fit's standard error comes from replicate weights, which hide its clusters. Those "
            "computed here, such as the event study's, take units as independent. If units share "
            "PSUs, give the panel their column as cluster=."
        )
        return panel.with_notes(Note(Code.PEER_FIT, text, clusters_lost=True))
    if count in (None, result.n_obs, panel.shape[0]):  # each row or unit may be its own
        return panel
    if found := _with_recorded_psus(panel, result) or _with_named(
        panel, result, data, locate, count
    ):
        return found
    if count == panel.cluster_codes.max() + 1:
        return panel
    if data is not None:
        with suppress(PanelError):
            rows = locate(panel, data)
            if rows.matched.any() and len(groupings := rows.groupings(data, count)) == 1:
                name, codes = groupings.popitem()
                text = (
                    f"The fit does not name its {count} PSUs. They are taken to be {name}, its "
                    "table's one grouping of so many. If not, give the panel theirs as cluster=."
                )
                note = Note(Code.PEER_FIT, text, cluster=str(name), clusters=count)
                return rows.clustered(panel, codes[:, None]).with_notes(note)
    text = (
        f"The fit is clustered by {count} PSUs that it does not name, so the standard errors "
        "computed here, such as the event study's, are not, and may be far too small. Give the "
        "panel their column as cluster=."
    )
    return panel.with_notes(Note(Code.PEER_FIT, text, clusters=count, clusters_lost=True))


def _with_recorded_psus(panel: Panel, result: Any) -> Panel | None:
    """Its group-time estimator records plain clusters in this way too."""
    recorded = recorded_input(result)
    design = recorded.get("resolved_survey") or recorded.get("resolved_survey_unit")
    psus, units = getattr(design, "psu", None), _recorded_units(panel, recorded)
    if psus is None or units is None or len(psus) != len(units):
        return None
    if not np.isin(np.arange(panel.shape[0]), units).all():
        return None
    return with_clusters(panel, units[units >= 0], psus[units >= 0, None])


def _with_named(
    panel: Panel, result: Any, data: pd.DataFrame | None, locate: Locate, count: int | None = None
) -> Panel | None:
    """From the first table that has the column it names, if that has ``count`` groups.

    PSUs override cluster=, whose name it records all the same.
    """
    name = getattr(result, "cluster_name", None)
    for table in (data, recorded_input(result).get("df"), panel.to_frame()):
        if name is not None and table is not None and has_names(table.columns, [name]):
            with suppress(PanelError):
                clusters, rows = get_column(table, name, "cluster"), locate(panel, table)
                if rows.matched.any() and count in (None, clusters.nunique()):
                    return rows.clustered(panel, clusters.to_numpy()[:, None])
    return None
