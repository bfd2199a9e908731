"""Refusing arrays that break a rule, with the values that do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import listing

_RULES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "a finite number": np.isfinite,
    "positive": lambda x: (x > 0) & np.isfinite(x),
    "zero or more": lambda x: (x >= 0) & np.isfinite(x),
    "at least 1": lambda x: (x >= 1) & np.isfinite(x),
    "a share from 0 to 1": lambda x: (x >= 0) & (x <= 1),
}


def checked_array(name: str, value: Any, rule: str) -> np.ndarray:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {rule}, not {value!r:.80}.") from None
    if not (good := _RULES[rule](array)).all():
        shown = listing(array[~good], int((~good).sum())) if value is not None else None
        raise ValueError(f"{name} must be {rule}, not {shown}.")
    return array
