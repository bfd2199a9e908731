"""What each command does. Each returns the text for stdout."""

import json
import runpy
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from .._utils.display import printable
from .._utils.parallel import announce
from ..analysis import where_kappa_went
from ..errors import PanelError, silenced
from ..estimators.custom import from_function, from_weights
from ..estimators.fit import Fit
from ..io.files import check_with_page, write_with_page
from ..io.saved import check_target
from ..io.table import read_table
from ..panel.core import Panel
from ..panel.numbers import to_numbers
from ..report.text import Report, latex_table
from .study import KEYS, Study, load_panel, own_estimator_options, read_study, run_study


def _with_flags(study: Study, options: Namespace) -> Study:
    """The study, with each flag that was given in the place of its key."""
    for name, value in vars(options).items():
        section, dot, key = name.partition(".")
        if dot and value is not None:
            study[section][key] = value
    if options.audits is not None:
        study["audits"]["run"] = {"all": True, "none": False, "auto": "auto"}[options.audits]
    return study


def _run_and_report(
    study: Study, options: Namespace, own_fit: Callable[[Study], Fit] | None = None
) -> str:
    folder = None if options.out is None else Path(options.out).expanduser()
    if folder is not None:  # a folder that cannot be used is refused before the long work
        check_target(folder)
        check_with_page(folder / "report.html", folder / "paragraph.txt", folder / "table.tex")
    with silenced():  # the analysis prints its notes, so warnings would repeat them
        analysis = run_study(study, own_fit(study) if own_fit else None, options.jobs)
        if folder is not None:
            announce("Drawing the report.")
            texts = {
                folder / "paragraph.txt": f"{analysis.paragraph()}\n",
                folder / "table.tex": latex_table(analysis),
            }
            write_with_page(folder / "report.html", analysis.to_html(), texts)
            analysis.save(folder)
            wrote = f"Wrote the report, a paragraph, a table and the analysis to {folder}."
            announce(printable(wrote))
    if vars(options).get("route_b.kappa") is not None:
        for note in where_kappa_went(analysis):
            print(f"note: {note}", file=sys.stderr)
    if not options.json:
        return Report(analysis).for_terminal(options.full)
    for note in analysis.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    return json.dumps(analysis.to_dict(), allow_nan=False, indent=2)


def _guarded(function: Callable[[Panel], float], panel: Panel) -> float:
    """A fault in the user's function ends the command with a message, not a traceback."""
    try:
        return function(panel)
    except Exception as error:
        raise PanelError(f"Your function raised {type(error).__name__}: {error}") from None


def _fit_from_function(study: Study) -> Fit:
    file, _, name = study["estimator"]["name"].rpartition(":")
    try:
        function = runpy.run_path(file).get(name)
    except Exception as error:
        raise PanelError(f"{file} cannot be run ({type(error).__name__}: {error}).") from None
    if not callable(function):
        raise PanelError(f"{file} defines no function {name!r}.")
    given = own_estimator_options(study, "se", "replications")
    guarded, seed = partial(_guarded, function), study[""].get("seed", 0)
    return from_function(load_panel(study), guarded, name=name, seed=seed, **given)


def _fit_from_weights(file: str, study: Study) -> Fit:
    if "name" in study["estimator"]:
        raise PanelError("Give --estimator or --cell-weights, not both.")
    given, table = own_estimator_options(study, "se"), read_table(file)
    decimal = table.attrs.get("decimal")
    columns = [to_numbers(each, decimal) for _, each in table.iloc[:, 1:].items()]
    weights = pd.DataFrame(np.transpose(columns), table.iloc[:, 0], table.columns[1:])
    return from_weights(load_panel(study), weights, **given)


def analyze(options: Namespace) -> str:
    study = _with_flags({section: {} for section in KEYS}, options)
    data = study["data"]
    needed = [] if data.get("wide") else ["unit", "time", "outcome"]
    if absent := [f"--{key}" for key in needed if key not in data]:
        raise PanelError(f"Name the columns with {' and '.join(absent)}.")
    if sum(key in data for key in ("treatment", "cohort", "treated_units")) != 1:
        raise PanelError(
            "Give exactly one of --treatment, --cohort, or --treated-units with --start."
        )
    if options.cell_weights is not None:
        return _run_and_report(study, options, partial(_fit_from_weights, options.cell_weights))
    if ":" in study["estimator"].get("name", ""):
        return _run_and_report(study, options, _fit_from_function)
    return _run_and_report(study, options)


def run(options: Namespace) -> str:
    study = read_study(Path(options.study).expanduser())
    return _run_and_report(_with_flags(study, options), options)


def replicate(options: Namespace) -> str:
    from ..replication import write

    replications = 1000 if options.replications is None else options.replications
    with silenced():
        folder = Path(options.out or "out/replication").expanduser()
        return write(folder, replications, -1 if options.jobs is None else options.jobs)
