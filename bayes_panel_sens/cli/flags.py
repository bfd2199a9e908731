"""The flags of ``analyze`` and ``run``. A destination ``section.key`` is a study file's key."""

import argparse
import csv
from collections.abc import Callable

from ..options import DEFAULT_ESTIMATOR, ESTIMATORS, OPTIONAL, SECTIONS, Option, declared

#: The keys that ``run`` takes as flags too, to override its file.
_RUNNING = ("route_b.engine", ".seed")
_METAVARS = {str: "VALUE", int: "N", float: "X", list: "A,B"}

#: The ``add_argument`` of a group of flags. argparse keeps the group's own class private.
_AddFlag = Callable[..., argparse.Action]


def comma_separated(text: str) -> list[str]:
    """Comma-separated names; one with a comma in it goes in double quotes."""
    names = [name.strip() for row in csv.reader([text], skipinitialspace=True) for name in row]
    return [name for name in names if name]


def _names_or_all(text: str) -> list[str] | str:
    return text if text == "all" else comma_separated(text)


class _Labels(argparse.Action):
    """Gathers each ``NAME=TEXT`` in one mapping."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        name, has_text, text = str(values).partition("=")
        labels = getattr(namespace, self.dest, None) or {}
        if not has_text:
            raise argparse.ArgumentError(self, f"{values!r} is not NAME=TEXT, as unit=state is")
        if name in labels:
            raise argparse.ArgumentError(self, f"{name!r} has two labels; keep one")
        setattr(namespace, self.dest, labels | {name: text})


def _add_option(add: _AddFlag, destination: str, option: Option, default: object) -> None:
    (section, key), kind = destination.split("."), option.types[0]
    details: dict[str, object] = {"metavar": option.metavar or _METAVARS.get(kind), "type": kind}
    if kind is bool:
        details = {"action": "store_const", "const": not default}
        if default is None:  # there is a difference between saying no and saying nothing
            details = {"action": argparse.BooleanOptionalAction}
    elif option.choices:
        details = {"choices": option.choices}
    elif key == "outcome":  # only the table can tell whether a comma is part of a name
        details["action"] = "append"
    elif key == "adjust":
        details["type"] = _names_or_all
    elif key == "labels":
        details = {"metavar": "NAME=TEXT", "action": _Labels}
    elif kind is list:
        details.update(type=comma_separated, action="extend")
    is_prefixed = section in (*OPTIONAL, "confounder", "lift")
    name = f"{section}_{key}".removesuffix("_run") if is_prefixed else key
    name = f"no_{name}" if default is True else name
    flag = option.flag or f"--{name.replace('_', '-')}"
    add(flag, dest=destination, help=option.help, **details)


def _add_sections(add: _AddFlag, *sections: str, running: bool = False) -> None:
    """A flag for each option that has help: those in ``_RUNNING``, or else all the others."""
    for section in sections:
        for record in SECTIONS[section]:
            for key, option in declared(record).items():
                if option.help and (f"{section}.{key}" in _RUNNING) == running:
                    _add_option(add, f"{section}.{key}", option, getattr(record, key))


def add_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    _add_sections(group.add_argument, "route_b", "", running=True)
    group.add_argument("--audits", choices=("auto", "all", "none"), help="auto runs the quick ones")
    group.add_argument(
        "--event-study",
        action=argparse.BooleanOptionalAction,
        dest="audits.event_study",
        help="with its pre-trend test; by default it follows --audits",
    )
    group.add_argument("--jobs", type=int, metavar="N", help="worker processes; -1 for all cores")
    group.add_argument("--full", action="store_true", help="print the full reporting set too")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument("--out", metavar="DIR", help="write the report and the saved analysis here")


def add_analyze(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s FILE --unit U --time T --outcome Y (--treatment D | --cohort G) [options]"
    )
    parser.add_argument("data.file", metavar="FILE", help="a table: text, workbook, Stata, R, ...")
    _add_sections(parser.add_argument_group("the table").add_argument, "data")
    group = parser.add_argument_group("estimator")
    group.add_argument(
        "--estimator",
        dest="estimator.name",
        action="append",
        metavar="NAME",
        help=f"{', '.join(ESTIMATORS)} (default {DEFAULT_ESTIMATOR}), several, or your own "
        "function as FILE.py:NAME",
    )
    group.add_argument("--cell-weights", metavar="FILE", help="or your weights, as a wide table")
    _add_sections(group.add_argument, "estimator")
    rest = [section for section in SECTIONS if section not in ("data", "estimator")]
    _add_sections(parser.add_argument_group("sensitivity").add_argument, *rest)
    add_running(parser)
