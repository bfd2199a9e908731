"""The normal or t distribution of an estimate's error. ``df=None`` is the normal one.

``scipy.stats`` wraps these same functions of ``scipy.special``, and is slow to import and to call.
"""

from typing import overload

import numpy as np
from scipy import special


@overload
def critical(level: float, df: float | None = None) -> float: ...
@overload
def critical(level: float, df: np.ndarray) -> np.ndarray: ...
def critical(level: float, df: float | np.ndarray | None = None) -> float | np.ndarray:
    """The half-width of a central interval, in standard errors. NaN in ``df`` means normal."""
    normal = float(special.ndtri((1 + level) / 2))
    if df is None:
        return normal
    student = np.where(np.isnan(df), normal, special.stdtrit(df, (1 + level) / 2))
    return student if student.ndim else float(student)


def below(value: np.ndarray, df: float | None = None) -> np.ndarray:
    """The probability of an error below so many standard errors."""
    return special.ndtr(value) if df is None else special.stdtr(df, value)


def df_of_interval(quantile: float, level: float) -> float | None:
    """The degrees of freedom for which ``critical`` is this quantile; None if it is the normal."""
    if not quantile > critical(level, 1e7):
        return None
    return round(float(special.stdtridf((1 + level) / 2, quantile)), 3)
