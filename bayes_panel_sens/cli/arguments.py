"""The command line's arguments. A destination ``section.key`` is that key of a study file."""

from __future__ import annotations

import argparse
import csv
from typing import Any

from .. import __version__


def _names(text: str) -> list[str]:
    """Comma-separated names; one with a comma in it goes in double quotes."""
    return [
        name.strip()
        for row in csv.reader([text], skipinitialspace=True)
        for name in row
        if name.strip()
    ]


def _adjust(text: str) -> list[str] | str:
    return text if text == "all" else _names(text)


def _flags(parser: argparse.ArgumentParser, title: str, *rows: tuple[Any, ...]) -> None:
    group = parser.add_argument_group(title)
    for flag, dest, kind, metavar, text in rows:
        if isinstance(kind, bool):
            group.add_argument(flag, dest=dest, action="store_const", const=kind, help=text)
        elif isinstance(kind, tuple):
            group.add_argument(flag, dest=dest, choices=kind, help=text)
        else:
            action = "extend" if kind is _names else "store"
            group.add_argument(
                flag, dest=dest, type=kind, metavar=metavar, help=text, action=action
            )


# fmt: off
_COLUMNS = (
    ("--unit", "data.unit", str, "COLUMN", "unit ids"),
    ("--time", "data.time", str, "COLUMN", "periods"),
    ("--outcome", "data.outcome", str, "COLUMN", "the outcome"),
    ("--treatment", "data.treatment", str, "COLUMN", "1, true or yes in treated cells"),
    ("--cohort", "data.cohort", str, "COLUMN", "or each unit's first treated period"),
    ("--treated-units", "data.treated_units", _names, "A,B", "or the treated units, with --start"),
    ("--start", "data.start", str, "PERIOD", "the first treated period"),
    ("--covariates", "data.covariates", _names, "A,B", "columns to benchmark against"),
    ("--weights", "data.weights", str, "COLUMN", "population weights"),
    ("--cluster", "data.cluster", str, "COLUMN", "clusters above the unit"),
)
_READING = (
    ("--wide", "data.wide", True, None, "the table has one column for each period"),
    ("--sheet", "data.sheet", str, "NAME", "the worksheet"),
    ("--delimiter", "data.delimiter", str, "CHAR", "one character, or tab"),
    ("--decimal", "data.decimal", str, "MARK", "the decimal mark: . or ,"),
    ("--encoding", "data.encoding", str, "NAME", "such as cp1250"),
    ("--header", "data.header", int, "ROW", "the row of column names, from 1"),
    ("--time-format", "data.time_format", str, "FORMAT", "such as %%d/%%m/%%Y"),
    ("--period-order", "data.period_order", _names, "A,B", "every period, earliest first"),
    ("--never", "data.never", str, "VALUE", "the cohort that means never treated"),
    ("--balance", "data.balance", ("units", "periods"), None, "drop those with missing outcomes"),
)
_ESTIMATOR = (
    ("--estimator", "estimator.name", str, "NAME",
     "sdid (default), synthetic_control, matrix_completion, imputation, group_time, twfe, or "
     "your own function as FILE.py:NAME"),
    ("--cell-weights", "cell_weights", str, "FILE", "or your own weights, as a wide table"),
    ("--adjust", "estimator.adjust", _adjust, "A,B", "covariates to adjust for, or all"),
    ("--se", "estimator.se", str, "METHOD",
     "auto (default), placebo, jackknife, bootstrap, analytic, iid or none; a number for your own "
     "estimator"),
    ("--replications", "estimator.replications", int, "N", "placebo or bootstrap draws (200)"),
    ("--control", "estimator.control", ("never", "not_yet"), None, "group_time's comparison"),
    ("--penalty", "estimator.penalty", float, "X", "matrix_completion's; default cross-validated"),
    ("--no-intercept", "estimator.intercept", False, None, "synthetic_control matches levels"),
    ("--folds", "estimator.folds", int, "N", "cross-fit the first stage"),
)
_SENSITIVITY = (
    ("--residual", "scale.residual", ("untreated", "regression", "unit"), None, "for the scale"),
    ("--level", "scale.level", float, "X", "the confidence level (0.95)"),
    ("--benchmark-level", "benchmarks.level", ("cell", "unit"), None, "default cell"),
    ("--prior", "route_a.prior", str, "PRIOR", "Route A's, such as 'beta(1, 20)'"),
    ("--family", "route_b.family", ("beta", "logit_normal", "gaussian_copula"), None, "Route B's"),
    ("--link", "route_b.link", ("predictive", "mean", "quantile", "max"), None, "Route B's"),
    ("--kappa", "route_b.kappa", float, "X", "the odds multiplier (2.5)"),
    ("--dominance", "route_b.dominance", str, "TEXT", "why no hidden confounder is stronger"),
    ("--m1-waiver", "route_b.m1_waiver", str, "TEXT", "why a failed M1 check should not demote"),
)
_RUNNING = (
    ("--engine", "route_b.engine", ("pymc", "direct"), None, "direct needs no compiler"),
    ("--audits", "audits", ("auto", "all", "none"), None, "auto runs the quick ones"),
    ("--seed", ".seed", int, "N", "default 0"),
    ("--jobs", "jobs", int, "N", "worker processes for long steps; -1 for all cores"),
    ("--json", "json", True, None, "print one JSON object"),
    ("--out", "out", str, "DIR", "write report.html and the saved analysis here"),
)
_REPLICATING = (
    ("--out", "out", str, "DIR", "where to write replication.html and .csv (out/replication)"),
    ("--replications", "replications", int, "N", "for each simulation (1000)"),
    ("--jobs", "jobs", int, "N", "worker processes (default all cores)"),
)
# fmt: on


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayes-panel-sens",
        description="How strong would a hidden confounder have to be to overturn a panel estimate?",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    # Abbreviated flags are off: a later flag could make a script's abbreviation ambiguous.
    analyze = commands.add_parser(
        "analyze", help="analyse a table", allow_abbrev=False,
        usage="%(prog)s FILE --unit U --time T --outcome Y (--treatment D | --cohort G) [options]",
    )  # fmt: skip
    analyze.add_argument("data.file", metavar="FILE", help="CSV, TSV, .xlsx, .dta or Parquet")
    _flags(analyze, "columns", *_COLUMNS)
    _flags(analyze, "reading the file", *_READING)
    _flags(analyze, "estimator", *_ESTIMATOR)
    _flags(analyze, "sensitivity", *_SENSITIVITY)
    _flags(analyze, "running", *_RUNNING)

    run = commands.add_parser("run", help="run a TOML study file", allow_abbrev=False)
    run.add_argument("study", metavar="STUDY", help="such as models/california.toml")
    _flags(run, "running", *_RUNNING)

    replicate = commands.add_parser(
        "replicate", help="compute the paper's tables and figures", allow_abbrev=False
    )
    _flags(replicate, "running", *_REPLICATING)
    return parser
