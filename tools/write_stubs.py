"""Write bayes_panel_sens/stubs.pyi from the signatures that ``@takes`` makes: ``make stubs``."""

import inspect
import subprocess
import sys
from pathlib import Path

import bayes_panel_sens as bps

STUBS = Path(bps.__file__).with_name("stubs.pyi")
HEAD = """\
# Written by `make stubs`. Change a keyword where it is declared, not here.
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from .analysis import Analysis
from .bayes.backtest import Backtest
from .bayes.effect import EffectPosterior
from .bayes.families import Family
from .bayes.route_b import RouteB
from .fitting.fit import Fit
from .options import Seed, Thresholds
from .panel.core import Panel
from .sensitivity.backtesting import Errors
from .sensitivity.benchmarks import Benchmarks
from .sensitivity.robustness import Robustness
from .simulation.designs import Design
"""


def public(owner=bps, path="bps"):
    """Every public function, class and method, by the path that a user types."""
    names = vars(owner) if inspect.isclass(owner) else owner.__all__
    for name in sorted(name for name in names if not name.startswith("_")):
        thing = getattr(owner, name)
        if callable(thing):
            yield f"{path}.{name}", thing
        if not inspect.isclass(owner) and (inspect.ismodule(thing) or inspect.isclass(thing)):
            yield from public(thing, f"{path}.{name}")


def is_spelled_out(thing):
    """Whether ``@takes`` shows keywords in the place of this function's ``options``."""
    if not hasattr(thing, "__wrapped__"):
        return False
    inner, outer = (inspect.signature(each).parameters for each in (thing.__wrapped__, thing))
    return "options" in inner and "options" not in outer


def _definition(function):
    """A method's stub is a plain function, whose first parameter is the class."""
    signature, parts = function.__signature__, []
    for each in signature.parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        annotation = "Any" if each.annotation is each.empty else each.annotation
        default = "" if each.default is each.empty else f" = {each.default!r}"
        parts.append(f"{each.name}: {annotation}{default}")
    return f"def {function.__name__}({', '.join(parts)}) -> {signature.return_annotation}: ...\n"


def source():
    functions = [thing for _, thing in public() if is_spelled_out(thing)]
    return HEAD + "".join(map(_definition, functions))


if __name__ == "__main__":
    STUBS.write_text(source())
    subprocess.run([sys.executable, "-m", "ruff", "format", "-q", STUBS], check=True)
