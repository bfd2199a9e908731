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
from ..analysis import Analysis, where_kappa_went
from ..comparison.result import Comparison
from ..errors import PanelError, silenced
from ..estimators.custom import from_function, from_weights
from ..estimators.fit import Fit
from ..io import saved, saved_comparison
from ..io.files import check_with_page, write_with_page
from ..io.table import read_table
from ..notes import Code, as_note
from ..panel.columns import as_list
from ..panel.core import Panel
from ..panel.numbers import to_numbers
from ..report.text import Report, latex_table
from .flags import comma_separated
from .study import (
    KEYS,
    Study,
    is_comparison,
    load_panel,
    own_estimator_options,
    read_study,
    run_comparison,
    run_study,
    with_table,
)


def _with_flags(study: Study, options: Namespace) -> Study:
    """The study, with each flag that was given in the place of its key."""
    for name, value in vars(options).items():
        section, dot, key = name.partition(".")
        if dot and value is not None:
            study[section][key] = value
    if names := vars(options).get("estimator.name"):  # a function's file may have a comma
        names = [k for each in names for k in ([each] if ":" in each else comma_separated(each))]
        study["estimator"]["name"] = names if names[1:] else "".join(names)
    if (outcomes := vars(options).get("data.outcome")) and not outcomes[1:]:
        study["data"]["outcome"] = outcomes[0]
    if options.audits is not None:
        study["audits"]["run"] = {"all": True, "none": False, "auto": "auto"}[options.audits]
    return study


def _write(result: Analysis | Comparison, folder: Path) -> None:
    announce("Drawing the report.")
    if isinstance(result, Analysis):
        what = "a paragraph, a table and the analysis"
        texts = {"paragraph.txt": f"{result.paragraph()}\n", "table.tex": latex_table(result)}
    else:
        what = "the paragraphs, the table and the analyses"
        texts = {
            "paragraph.txt": "\n".join(f"{k}\n{each.paragraph()}\n" for k, each in result.items()),
            "table.tex": result.to_latex(),
            "table.csv": result.to_csv(),
        }
    files = {folder / name: text for name, text in texts.items()}
    write_with_page(folder / "report.html", result.to_html(), files)
    result.save(folder)
    announce(printable(f"Wrote the report, {what} to {folder}."))


def _printed(result: Analysis | Comparison, options: Namespace) -> str:
    """The text for stdout. The notes that it leaves out go to stderr."""
    notes: list[str] = []
    if vars(options).get("route_b.kappa") is not None:
        analyses = [result] if isinstance(result, Analysis) else result.values()
        notes += [note for each in analyses for note in where_kappa_went(each)]
    if isinstance(result, Analysis):
        notes += result.notes if options.json else ()
        text = "" if options.json else Report(result).for_terminal(options.full)
    elif options.full and not options.json:
        wholes = [f"{name}\n\n{Report(each).for_terminal(True)}" for name, each in result.items()]
        text = printable("\n\n\n".join([result.describe(), *wholes]))
    else:
        text = result.describe()
    for note in dict.fromkeys(notes):
        print(f"note: {printable(note)}", file=sys.stderr)
    return json.dumps(result.to_dict(), allow_nan=False, indent=2) if options.json else text


def _run_and_report(
    study: Study, options: Namespace, own_fit: Callable[[Study], Fit] | None = None
) -> str:
    with silenced() as on_reading:  # an analysis prints its notes, so warnings would repeat them
        study = with_table(study)
    if (is_table := is_comparison(study)) and own_fit:
        raise PanelError(
            "Your own estimator takes one outcome at a time, and no other estimator. For a table "
            "of such fits, use compare in Python."
        )
    folder = None if options.out is None else Path(options.out).expanduser()
    if folder is not None:  # a folder that cannot be used is refused before the long work
        (saved_comparison if is_table else saved).check_target(folder)
        names = ["report.html", "paragraph.txt", "table.tex", *["table.csv"] * is_table]
        check_with_page(*(folder / name for name in names))
    result: Analysis | Comparison
    with silenced() as held_back:
        if is_table:
            result = run_comparison(study, options.jobs)
            for note in (*on_reading, *held_back):  # footnotes do not give them all
                if as_note(note).code is not Code.OPTION_UNUSED:
                    print(f"note: {printable(note)}", file=sys.stderr)
        else:
            result = run_study(study, own_fit(study) if own_fit else None, options.jobs)
        if folder is not None:
            _write(result, folder)
    return _printed(result, options)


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
    if any(":" in name for name in as_list(study["estimator"].get("name"))):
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
