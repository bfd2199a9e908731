"""A study: the settings of one analysis or of several, from a TOML file or the command line."""

import re
import tomllib
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from .. import datasets
from ..analysis import Analysis, analyze
from ..comparison.columns import analyse_columns, attempt, without
from ..comparison.each import columns_of, outcome_layouts
from ..comparison.result import Comparison
from ..effect import confounders
from ..effect.confounders import Confounder
from ..errors import PanelError, check_choice, listing, name_key, nearest
from ..estimators.external.donors import from_donor_weights
from ..estimators.fit import Fit
from ..io.table import read_table
from ..options import BY_TIME, OPTIONAL, SECTIONS, Source, declared
from ..panel.columns import as_list, has_names, match_name
from ..panel.core import Panel
from .flags import comma_separated

#: For each section, the keywords that it passes on. The section ``""`` is the top of the file.
Study = dict[str, dict[str, Any]]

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
_WEIGHTS = ("donor_weights", "period_weights")
#: The keys whose values are paths.
_FILES = (("data", "file"), *(("estimator", key) for key in _WEIGHTS))
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in brackets",
    dict: "a table",
}
_DATASETS = ("california", "minimum_wage", "castle", "calibrated")
#: The keys of ``[data]`` that go to ``read_table``.
_READING = [*(key for key in declared(Source) if key not in ("dataset", "file", "wide")), "decimal"]


def _check_section(section: str, values: Mapping[str, object], path: Path) -> None:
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
    if content.get("lift") == {}:  # the section's heading alone asks for it
        content["lift"] = {"run": True}
    study: Study = {name: content.pop(name, {}) for name in KEYS if name}
    study[""] = content
    for section, values in study.items():
        are_several = section == "confounder" and isinstance(values, list)
        for each in values if are_several else [values]:
            if not isinstance(each, dict):
                raise PanelError(f"{section!r} in {path.name} must be a section: [{section}].")
            _check_section(section, each, path)
        if are_several:
            study[section] = {"several": values}
    for section, key in _FILES:
        if key in study[section]:
            study[section][key] = path.parent / Path(study[section][key]).expanduser()
    return study


def _named_columns(data: Mapping[str, object], wide: bool) -> list[str]:
    """The columns that the table must have. A wide one may spread the others over its header."""
    in_cells = [] if wide else ["outcome", "treatment"]
    keys = ["unit", "time", *in_cells, "cohort"]
    names = [str(name) for key in keys for name in as_list(data.get(key))]
    # A list of outcomes may have a name in quotes, for the comma in it.
    return [k for name in names for k in (comma_separated(name) if _is_quoted(name) else [name])]


def _is_quoted(text: str) -> bool:
    return bool(re.search(r'(^|,)\s*"', text))


def _outcomes(text: object, frame: pd.DataFrame, wide: bool) -> list[Any]:
    """The names in a text such as ``a,b``, unless it is one name with a comma in it."""
    keys = [name_key(each) for each in (*frame.columns, *frame.index.names)]

    def is_there(name: object) -> bool:
        return (
            any(key.startswith(name_key(name)) for key in keys) if wide else name_key(name) in keys
        )

    if not isinstance(text, str) or is_there(text):
        return [text]
    parts = comma_separated(text)
    # In a wide table of one variable, the outcome's name is only what to call it.
    return parts if any(map(is_there, parts)) else [text]


def _as_spelled(name: str, frame: pd.DataFrame) -> Hashable:
    """The table's spelling of a name. An unknown one is left for the panel to refuse."""
    known = has_names(frame.columns, [name])
    return match_name(name, frame.columns, "covariates") if known else name


def _subgroup_column(study: Study) -> str | None:
    """The column that ``by`` names, unless the panel holds it anyway."""
    data, by = study["data"], study.get("effects", {}).get("by")
    lists = data.get("covariates"), data.get("unit"), study["estimator"].get("adjust"), "unit"
    names = [name for each in lists for name in as_list(each)]
    return None if by in (None, *BY_TIME) or has_names(names, [by]) else by


def with_table(study: Study) -> Study:
    """The study with its file read, which is done once. Several outcomes become a list."""
    data = dict(study["data"])
    if "dataset" in data or "table" in data:
        return study
    wide = data.get("wide", False)
    needed = ["file"] if wide else ["file", "unit", "time", "outcome"]
    if wide and "time" not in data:
        needed.append("unit")
    if absent := [key for key in needed if key not in data]:
        raise PanelError(f"[data] needs {', '.join(absent)}; or name a bundled dataset.")
    reading = {key: data.pop(key) for key in _READING if key in data}
    data["table"] = frame = read_table(
        data.pop("file"), needs=_named_columns(data, wide), **reading
    )
    if "outcome" in data:
        names = [name for each in as_list(data["outcome"]) for name in _outcomes(each, frame, wide)]
        data["outcome"] = names if isinstance(data["outcome"], list) or names[1:] else names[0]
    return {**study, "data": data}


def is_comparison(study: Study) -> bool:
    """Whether a study whose table is read has a list of outcomes or of estimators."""
    given = study["data"].get("outcome"), study["estimator"].get("name")
    return any(isinstance(each, list) for each in given)


def load_panel(study: Study) -> Panel:
    data = dict(with_table(study)["data"])
    if "dataset" in data:
        check_choice("dataset", name := data.pop("dataset"), _DATASETS)
        if data:
            raise PanelError(
                f"A bundled dataset is already laid out, so [data] cannot take {', '.join(data)}. "
                "Give its file, from datasets.path, and its columns instead."
            )
        return getattr(datasets, name)()
    wide, frame = data.pop("wide", False), data.pop("table")
    adjust = study["estimator"].get("adjust", [])
    if adjust != "all":  # a covariate to adjust for need not be named twice
        names = [*data.get("covariates", []), *as_list(adjust)]
        data["covariates"] = list(dict.fromkeys(_as_spelled(name, frame) for name in names))
    if (by := _subgroup_column(study)) is not None:
        data["covariates"] = [*as_list(data.get("covariates")), match_name(by, frame.columns, "by")]
    return (Panel.from_wide if wide else Panel.from_frame)(frame, **data)


def own_estimator_options(study: Study, *allowed: str) -> dict[str, Any]:
    """The estimator's options that a user's own estimator can take, with ``se`` as a number."""
    given = {key: value for key, value in study["estimator"].items() if key != "name"}
    if extra := [key for key in given if key not in allowed]:
        raise PanelError(f"Your own estimator cannot take {listing(extra)}. Leave it out.")
    with suppress(KeyError, ValueError):
        given["se"] = float(given["se"])
    return given


def _donor_fit(study: Study) -> Fit:
    """The fit that a study's files of donor and period weights describe."""
    given = own_estimator_options(study, *_WEIGHTS, "se")
    if "name" in study["estimator"] or "donor_weights" not in given:
        raise PanelError("Give an estimator or donor weights, and period weights only with those.")
    tables = [read_table(given.pop(key)) for key in _WEIGHTS if key in given]
    return from_donor_weights(load_panel(study), *tables, **given)


def _switched(run: bool = True, **options: object) -> dict[str, object] | Literal[False]:
    """An optional result's section, as the keyword of ``analyze`` takes it."""
    return options if run else False


def _lift(run: bool | None = None, **limits: float) -> Mapping[str, float] | bool | None:
    return limits if limits and run is not False else run


def _number_or_text(value: Any) -> Any:
    """A flag gives a number as text."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def _confounder(section: Mapping[str, Any]) -> Confounder:
    """The one that a ``[confounder]`` section describes."""
    given = {key: each if key == "like" else _number_or_text(each) for key, each in section.items()}
    makers: dict[str, Callable[..., Confounder]] = {
        "like": confounders.like,
        "r2_outcome": confounders.prior,
        "shock": confounders.shock,
    }
    if not (kinds := [key for key in makers if key in given]):
        make, first, subject = confounders.pooled, [], "The pooled confounder"
    else:
        make, first, subject = (
            makers[kinds[0]],
            [given.pop(kinds[0])],
            f"A confounder with {kinds[0]}",
        )
    if extra := [key for key in given if key not in signature(make).parameters]:
        raise PanelError(
            f"{subject} cannot take {listing(extra)}. Use like with times, r2_outcome with "
            "r2_alpha, or shock alone. For several, give each its own [[confounder]] in a study "
            "file."
        )
    return make(*first, **given)


def _confounders(
    run: bool = True, several: Sequence[Mapping[str, Any]] = (), **one: Any
) -> list[Confounder] | None:
    """As ``analyze`` takes them. None is its default."""
    sections = [dict(each) for each in (*several, *[one] * bool(one))] if run else []
    if run and not sections:
        return None
    return [_confounder(each) for each in sections if each.pop("run", True)]


def run_study(
    study: Study, source: Panel | Fit | None = None, n_jobs: int | None = None
) -> Analysis:
    """Analyse the study's panel, or ``source``: a fit of the user's own estimator."""
    if source is None and any(key in study["estimator"] for key in _WEIGHTS):
        source = _donor_fit(study)
    estimator = study["estimator"] if source is None else {}
    source = load_panel(study) if source is None else source
    panel = source.panel if isinstance(source, Fit) else source
    keywords = _keywords(study, estimator, panel)
    return analyze(source, estimator.get("name"), n_jobs=n_jobs, **keywords)


def run_comparison(study: Study, n_jobs: int | None = None) -> Comparison:
    """A column for each of the study's outcomes and estimators."""
    study, columns = with_table(study), []
    data, estimator = study["data"], study["estimator"]
    if any(key in estimator for key in _WEIGHTS):
        raise PanelError("Donor weights belong to one outcome, and take no estimator. Give one.")
    has_outcomes = "outcome" in data and "dataset" not in data
    for layout in outcome_layouts(data, data["outcome"]) if has_outcomes else [data]:
        own = dict(estimator)
        if own.get("adjust", "all") != "all":
            own["adjust"] = without(own["adjust"], layout.get("outcome"))
        part = {**study, "": {**study[""], "title": None}, "data": layout, "estimator": own}
        built = attempt(partial(load_panel, part))
        columns += columns_of(built, layout, estimator.get("name"), partial(_keywords, part, own))
    return analyse_columns(columns, study[""].get("title"), n_jobs)


def _keywords(study: Study, options: Mapping[str, Any], panel: Panel) -> dict[str, Any]:
    """Those of ``analyze`` for this panel. ``options`` are the estimator's."""
    estimator = {key: value for key, value in options.items() if key != "name"}
    benchmarks = study["benchmarks"]
    covariates = list(panel.variables)
    # A column that only names subgroups is neither a benchmark nor adjusted for.
    if (by := _subgroup_column(study)) is not None:
        covariates = [name for name in covariates if not has_names([name], [by])]
        benchmarks = {"covariates": covariates, **benchmarks}
    if estimator.get("adjust") == "all":
        estimator["adjust"] = covariates
        if not covariates:
            raise PanelError("adjust is 'all', but no covariates are named. List them.")
    optional: dict[str, Any] = {name: _switched(**study[name]) for name in OPTIONAL}
    return dict(
        benchmarks=benchmarks,
        thresholds=study["gates"],
        audits=study["audits"].get("run", "auto"),
        exclude=study["audits"].get("exclude"),
        event_study=study["audits"].get("event_study"),
        confounder=_confounders(**study["confounder"]),
        lift=_lift(**study["lift"]),
        **optional,
        **study[""],
        **estimator,
        **study["effects"],
        **study["scale"],
        **study["route_a"],
        **study["route_b"],
    )
