"""A study: the settings of one analysis, from a TOML file or from the command line."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..analysis import Analysis
from ..declaring import declared
from ..errors import PanelError, nearest
from ..options import OPTIONAL, SECTIONS
from ..reading.names import has_names
from .analyzing import analyze
from .loading import column_for_subgroups, donor_fit, load_panel

Study = dict[str, Any]

#: Every section, its keys and their types.
KEYS = {
    section: {
        key: option.types
        for record in records
        for key, option in declared(record).items()
        if option.types
    }
    for section, records in SECTIONS.items()
}
_FILES = (("data", "file"), ("estimator", "donor_weights"), ("estimator", "period_weights"))
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in brackets",
    dict: "a table",
}


def _check_section(section: str, values: Mapping[str, Any], path: Path) -> None:
    where = f"[{section}] of {path.name}" if section else f"the top of {path.name}"
    for key, value in values.items():
        if key not in KEYS[section]:
            homes = [name for name, keys in KEYS.items() if key in keys]
            hint = nearest(key, [*KEYS[section], *(name for name in KEYS if name and not section)])
            if homes:
                places = (f"in [{home}]" if home else "at the top" for home in homes)
                hint = f"It belongs {' or '.join(places)}."
            raise PanelError(f"Unknown key {key!r} in {where}. {hint}")
        kinds = KEYS[section][key]
        is_number = type(value) is int and float in kinds
        if not (object in kinds or type(value) in kinds or is_number):
            wanted = " or ".join(_KINDS[kind] for kind in kinds)
            raise PanelError(f"{key!r} in {where} must be {wanted}, not {value!r}.")


def read_study(path: Path) -> Study:
    """A checked study. A file's path is taken from the study file's folder."""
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
    for section, key in _FILES:
        if key in study[section]:
            study[section][key] = path.parent / Path(study[section][key]).expanduser()
    return study


def _switched(run: bool = True, **options: Any) -> Any:
    return options if run else False


def run_study(study: Study, source: Any = None, n_jobs: int | None = None) -> Analysis:
    """Analyse the study's panel, or ``source``: a fit of the user's own estimator."""
    if source is None and {"donor_weights", "period_weights"} & study["estimator"].keys():
        source = donor_fit(study)
    estimator = dict(study["estimator"]) if source is None else {}
    source = load_panel(study) if source is None else source
    panel, benchmarks = getattr(source, "panel", source), study["benchmarks"]
    covariates = list(panel.variables)
    if (by := column_for_subgroups(study)) is not None:  # which must not change the rest
        covariates = [name for name in covariates if not has_names([name], [by])]
        benchmarks = {"covariates": covariates, **benchmarks}
    if estimator.get("adjust") == "all":
        estimator["adjust"] = covariates
        if not covariates:
            raise PanelError("adjust is 'all', but no covariates are named. List them.")
    return analyze(
        source,
        estimator.pop("name", None),
        benchmarks=benchmarks,
        thresholds=study["gates"],
        audits=study["audits"].get("run", "auto"),
        exclude=study["audits"].get("exclude"),
        n_jobs=n_jobs,
        **{name: _switched(**study[name]) for name in OPTIONAL},
        **study[""],
        **estimator,
        **study["effects"],
        **study["scale"],
        **study["route_a"],
        **study["route_b"],
    )
