"""The estimators by name. Each module of ``estimators/`` is one, and holds its ``ESTIMATOR``.

Listing them imports none, so the command line can name them before NumPy has loaded.
"""

from __future__ import annotations

from importlib import import_module
from pathlib import Path
from typing import Any

from .errors import check_choice

DEFAULT = "sdid"
_PACKAGE = f"{__package__}.estimators"


def names(package: str = _PACKAGE) -> list[str]:
    """The public modules of a package: by default, the estimators."""
    folders = import_module(package).__path__
    return sorted(file.stem for folder in folders for file in Path(folder).glob("[a-z]*.py"))


def find(name: str) -> Any:
    """The ``Estimator`` of this name."""
    check_choice("estimator", name, names())
    return import_module(f"{_PACKAGE}.{name}").ESTIMATOR


def every() -> list[Any]:
    """Every ``Estimator``, in the order in which tables show them."""
    return sorted(map(find, names()), key=lambda estimator: estimator.order)
