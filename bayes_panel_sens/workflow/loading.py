"""From a study's ``[data]`` section to its panel, and to weights made elsewhere."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from .. import datasets
from ..declaring import declared
from ..errors import PanelError, check_choice, listing
from ..fitting.fit import Fit
from ..options import BY_TIME, Source
from ..panel.columns import as_list
from ..panel.core import Panel
from ..peers.donors import from_donor_weights
from ..reading.names import has_names, match_name
from ..reading.table import read_table

_DATASETS = ("california", "minimum_wage", "castle", "calibrated")
_READING = [*(key for key in declared(Source) if key not in ("dataset", "file", "wide")), "decimal"]


def _named_columns(data: Mapping[str, Any], wide: bool) -> list[str]:
    """The columns that the table must have. A wide one may spread the others over its header."""
    keys = (
        ["unit", "time", "cohort"] if wide else ["unit", "time", "outcome", "treatment", "cohort"]
    )
    return [name for key in keys for name in as_list(data.get(key))]


def _as_spelled(name: str, frame: pd.DataFrame) -> Any:
    known = has_names(frame.columns, [name])
    return match_name(name, frame.columns, "covariates") if known else name


def column_for_subgroups(study: Mapping[str, Any]) -> str | None:
    """The column that ``by`` names, if the panel is to hold it for that alone."""
    data, by = study["data"], study.get("effects", {}).get("by")
    lists = data.get("covariates"), data.get("unit"), study["estimator"].get("adjust"), "unit"
    names = [name for each in lists for name in as_list(each)]
    return None if by in (None, *BY_TIME) or has_names(names, [by]) else by


def load_panel(study: Mapping[str, Any]) -> Panel:
    data = dict(study["data"])
    if "dataset" in data:
        check_choice("dataset", name := data.pop("dataset"), _DATASETS)
        if data:
            raise PanelError(
                f"A bundled dataset is already laid out, so [data] cannot take {', '.join(data)}. "
                "Give its file, from datasets.path, and its columns instead."
            )
        return getattr(datasets, name)()
    wide = data.pop("wide", False)
    needed = ["file"] if wide else ["file", "unit", "time", "outcome"]
    if wide and "time" not in data:
        needed.append("unit")
    if absent := [key for key in needed if key not in data]:
        raise PanelError(f"[data] needs {', '.join(absent)}; or name a bundled dataset.")
    reading = {key: data.pop(key) for key in _READING if key in data}
    frame = read_table(data.pop("file"), needs=_named_columns(data, wide), **reading)
    adjust = study["estimator"].get("adjust", [])
    if adjust != "all":  # a covariate to adjust for need not be named twice
        names = [*data.get("covariates", []), *as_list(adjust)]
        data["covariates"] = list(dict.fromkeys(_as_spelled(name, frame) for name in names))
    if (by := column_for_subgroups(study)) is not None:
        data["covariates"] = [*as_list(data.get("covariates")), match_name(by, frame.columns, "by")]
    return (Panel.from_wide if wide else Panel.from_frame)(frame, **data)


def users_options(study: Mapping[str, Any], *allowed: str) -> dict[str, Any]:
    """The estimator's options that a user's own estimator can take, with ``se`` as a number."""
    given = {key: value for key, value in study["estimator"].items() if key != "name"}
    if extra := [key for key in given if key not in allowed]:
        raise PanelError(f"Your own estimator cannot take {listing(extra)}. Leave it out.")
    with suppress(KeyError, ValueError):
        given["se"] = float(given["se"])
    return given


def donor_fit(study: Mapping[str, Any]) -> Fit:
    """The fit that a study's files of donor and period weights describe."""
    given = users_options(study, "donor_weights", "period_weights", "se")
    if "name" in study["estimator"] or "donor_weights" not in given:
        raise PanelError("Give an estimator or donor weights, and period weights only with those.")
    tables = [
        read_table(given.pop(key)) for key in ("donor_weights", "period_weights") if key in given
    ]
    return from_donor_weights(load_panel(study), *tables, **given)
