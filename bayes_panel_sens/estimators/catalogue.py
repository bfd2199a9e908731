"""The built-in estimators by name."""

from __future__ import annotations

from collections.abc import Callable

from .fit import Fit
from .group_time import GroupTime, group_time
from .imputation import Imputation, imputation
from .matrix_completion import Completion, matrix_completion
from .solution import Solution
from .synthetic import Synthetic, sdid, synthetic_control
from .twfe import TwoWayRegression, twfe

ESTIMATORS: dict[str, Callable[..., Fit]] = {
    "sdid": sdid,
    "synthetic_control": synthetic_control,
    "matrix_completion": matrix_completion,
    "imputation": imputation,
    "group_time": group_time,
    "twfe": twfe,
}
#: What solves each, so that a saved fit can refit itself.
SOLUTIONS: dict[str, type[Solution]] = {
    "sdid": Synthetic,
    "synthetic_control": Synthetic,
    "matrix_completion": Completion,
    "imputation": Imputation,
    "group_time": GroupTime,
    "twfe": TwoWayRegression,
}
