"""The estimators, each in a module of its name that holds its ``ESTIMATOR`` record."""

from importlib import import_module

from ..errors import check_choice
from ..inference.solver import Estimator
from ..options import ESTIMATORS


def find_estimator(name: str) -> Estimator:
    check_choice("estimator", name, ESTIMATORS)
    return import_module(f"{__name__}.{name}").ESTIMATOR


def every_estimator() -> list[Estimator]:
    return [find_estimator(name) for name in ESTIMATORS]
