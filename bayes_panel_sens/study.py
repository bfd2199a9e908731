"""A study: the settings of one analysis, from a TOML file or from the command line."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from . import datasets
from .analysis import Analysis, analyze
from .bayes.gates import Thresholds
from .errors import PanelError, check_choice
from .panel.columns import match_name, nearest
from .panel.core import Panel
from .panel.reading import read_table

Study = dict[str, Any]

_NUMBER, _LABEL = (int, float), (str, int, float)
_READING = {"sheet": (str, int), "delimiter": str, "decimal": str, "encoding": str, "header": int}
_LAYOUT = {
    **dict.fromkeys(["unit", "time", "outcome", "treatment", "cohort", "weights", "cluster"], str),
    **dict.fromkeys(["time_format", "balance"], str),
    **dict.fromkeys(["treated_units", "covariates", "period_order"], list),
    "start": object,  # TOML has dates
    "never": _LABEL,
}
#: Every section, its keys and their types. The first is the file's top level.
KEYS: dict[str, dict[str, Any]] = {
    "": {"title": str, "seed": int},
    "data": {"dataset": str, "file": str, "wide": bool, **_READING, **_LAYOUT},
    "estimator": {
        "name": str, "adjust": (list, str), "se": str, "replications": int, "control": str,
        "penalty": _NUMBER, "intercept": bool, "solver": str, "folds": int,
    },
    "scale": {"residual": str, "level": _NUMBER},
    "benchmarks": {
        "covariates": list, "groups": dict, "profiles": dict, "factors": int, "level": str,
        "outcome_cells": str,
    },
    "route_a": {"prior": (str, list)},
    "route_b": {
        "family": str, "link": str, "kappa": _NUMBER, "dominance": str, "engine": str,
        "priors": dict, "p_eff": _LABEL, "m1_waiver": str, "draws": int,
    },
    "gates": dict.fromkeys([each.name for each in fields(Thresholds)], _NUMBER),
    "audits": {"run": (bool, str), "exclude": dict},
}  # fmt: skip
_KINDS = {
    str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false",
    list: "a list in brackets", dict: "a table",
}  # fmt: skip
_DATASETS = ("california", "minimum_wage", "castle", "calibrated")


def _check_section(section: str, values: Mapping[str, Any], path: Path) -> None:
    where = f"[{section}] of {path.name}" if section else f"the top of {path.name}"
    for key, value in values.items():
        if key not in KEYS[section]:
            homes = [name for name, keys in KEYS.items() if key in keys]
            hint = nearest(key, [*KEYS[section], *(name for name in KEYS if name and not section)])
            if homes:
                hint = f"It belongs in [{homes[0]}]." if homes[0] else "It belongs at the top."
            raise PanelError(f"Unknown key {key!r} in {where}. {hint}")
        kinds = KEYS[section][key]
        kinds = kinds if isinstance(kinds, tuple) else (kinds,)
        if object not in kinds and type(value) not in kinds:
            wanted = " or ".join(_KINDS[k] for k in kinds if k is not int or float not in kinds)
            raise PanelError(f"{key!r} in {where} must be {wanted}, not {value!r}.")


def read_study(path: Path) -> Study:
    """A checked study. A data file's path is taken from the study file's folder."""
    try:
        content = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except FileNotFoundError:
        raise PanelError(f"There is no study file {str(path)!r}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise PanelError(f"{path.name} is not valid TOML in UTF-8: {error}.") from None
    study: Study = {name: content.pop(name, {}) for name in KEYS if name}
    study[""] = content
    for section, values in study.items():
        if not isinstance(values, dict):
            raise PanelError(f"{section!r} in {path.name} must be a section: [{section}].")
        _check_section(section, values, path)
    if "file" in study["data"]:
        study["data"]["file"] = path.parent / Path(study["data"]["file"]).expanduser()
    return study


def load_panel(study: Study) -> Panel:
    data = dict(study["data"])
    if "dataset" in data:
        check_choice("dataset", name := data.pop("dataset"), _DATASETS)
        if data:
            raise PanelError(
                f"A bundled dataset is already laid out, so [data] cannot take {', '.join(data)}."
            )
        return getattr(datasets, name)()
    wide = data.pop("wide", False)
    needed = ["file", "unit", *([] if wide else ["time", "outcome"])]
    if absent := [key for key in needed if key not in data]:
        raise PanelError(f"[data] needs {', '.join(absent)}; or name a bundled dataset.")
    if wide and "time" in data:
        raise PanelError("A wide table has its periods in the header. Leave time out.")
    reading = {key: data.pop(key) for key in _READING if key in data}
    frame = read_table(data.pop("file"), **reading)
    adjust = study["estimator"].get("adjust", [])
    if adjust != "all":  # a covariate to adjust for need not be named twice
        names = [*data.get("covariates", []), *([adjust] if isinstance(adjust, str) else adjust)]
        data["covariates"] = list(
            dict.fromkeys(match_name(n, frame.columns, "covariates") for n in names)
        )
    return (Panel.from_wide if wide else Panel.from_frame)(frame, **data)


def run_study(study: Study, source: Any = None, n_jobs: int | None = None) -> Analysis:
    """Analyse the study's panel, or ``source``: a fit of the user's own estimator."""
    estimator = dict(study["estimator"]) if source is None else {}
    source = load_panel(study) if source is None else source
    if estimator.get("adjust") == "all":
        estimator["adjust"] = list(source.covariates)
        if not source.covariates:
            raise PanelError("adjust is 'all', but no covariates are named. List them.")
    return analyze(
        source, estimator.pop("name", None), benchmarks=study["benchmarks"],
        thresholds=study["gates"], audits=study["audits"].get("run", "auto"),
        exclude=study["audits"].get("exclude"), n_jobs=n_jobs,
        **study[""], **estimator, **study["scale"], **study["route_a"], **study["route_b"],
    )  # fmt: skip
