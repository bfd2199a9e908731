"""The ``bayes-panel-sens`` command. Nothing heavy is imported before the arguments are read."""

from __future__ import annotations

import atexit
import contextlib
import gc
import os
import sys
from collections.abc import Sequence

from ..garbage import rare_collections
from .arguments import parse


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 2 after printing what was wrong with the input."""
    words = sys.argv[1:] if arguments is None else arguments
    options = parse(words)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with rare_collections():
            from ..display import printable
            from . import commands
        if arguments is None:  # the process is ours, so what lasts until its end needs no scanning
            gc.freeze()
            atexit.register(gc.freeze)

        try:
            # Only the result may reach stdout, whatever a library or the user's estimator prints.
            with contextlib.redirect_stdout(sys.stderr):
                result = getattr(commands, options.command)(options)
            print(result, flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, MemoryError) as error:
            text = str(error)
            if isinstance(error, MemoryError):
                text = "Out of memory. Aggregate or sample the panel, or keep fewer covariates."
            print(f"error: {printable(text)}", file=sys.stderr)
            return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0
