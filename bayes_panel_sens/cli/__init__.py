"""The ``bayes-panel-sens`` command. Nothing heavy is imported before the arguments are read."""

import argparse
import atexit
import contextlib
import gc
import os
import re
import sys
from collections.abc import Sequence
from functools import partial

from .. import __version__
from .._utils.garbage import rare_collections


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The command and its options. ``flags`` is imported only for a command that needs it."""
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 2 after printing what was wrong with the input."""
    words = sys.argv[1:] if arguments is None else arguments
    options = parse(words)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with rare_collections():
            from .._utils.display import printable
            from . import commands
        # Run as a program, the modules live until it ends, so the collector need not scan them.
        if arguments is None:
            gc.freeze()
            atexit.register(gc.freeze)

        try:
            # Only the result may reach stdout, whatever a library or the user's estimator prints.
            with contextlib.redirect_stdout(sys.stderr):
                result = getattr(commands, options.command)(options)
            print(result, flush=True)
        except BrokenPipeError:  # as after `| head`; Python's last flush would fail again
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, MemoryError) as error:
            text = str(error)
            if isinstance(error, MemoryError):
                text = (
                    "Out of memory. Sample the units at random, or leave out covariates that you "
                    "do not adjust for."
                )
            print(f"error: {printable(text)}", file=sys.stderr)
            return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0
