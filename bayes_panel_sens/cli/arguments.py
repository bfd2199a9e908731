"""The command line's commands."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from functools import partial

from .. import __version__


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The command and its options. Those load only for a command that takes them."""
    parser = argparse.ArgumentParser(
        prog="bayes-panel-sens",
        description="How strong would a hidden confounder have to be to overturn a panel estimate?",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    # Abbreviated flags are off: a later flag could make a script's abbreviation ambiguous.
    command = partial(commands.add_parser, allow_abbrev=False)
    analyze = command("analyze", help="analyse a table")
    run = command("run", help="run a TOML study file")
    run.add_argument("study", metavar="STUDY", help="such as models/california.toml")
    if {"analyze", "run"} & set(words):
        from . import flags

        flags.add_analyze(analyze)
        flags.add_running(run)

    replicate = command("replicate", help="compute the paper's tables and figures")
    replicate.add_argument("--out", metavar="DIR", help="where to write (out/replication)")
    replicate.add_argument(
        "--replications", type=int, metavar="N", help="of each simulation (1000)"
    )
    replicate.add_argument("--jobs", type=int, metavar="N", help="worker processes (all cores)")
    options, unknown = parser.parse_known_args(words)
    if unknown:
        from ..errors import did_you_mean

        known = re.findall(r"--[\w-]+", commands.choices[options.command].format_help())
        hints = [did_you_mean(each.partition("=")[0], known) for each in unknown if each[:1] == "-"]
        refusal = f"unrecognized arguments: {' '.join(unknown)}."
        parser.error(" ".join([refusal, *filter(None, hints)]))
    return options
