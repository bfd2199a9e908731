"""Refusing numbers, arrays and seeds that break a rule."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from ..errors import check_count, is_between, listing

Seed: TypeAlias = int | np.random.Generator | None
Rule = Literal["a finite number", "positive", "zero or more", "at least 1", "a share from 0 to 1"]

_RULES: dict[Rule, Callable[[np.ndarray], np.ndarray]] = {
    "a finite number": np.isfinite,
    "positive": lambda x: (x > 0) & np.isfinite(x),
    "zero or more": lambda x: (x >= 0) & np.isfinite(x),
    "at least 1": lambda x: (x >= 1) & np.isfinite(x),
    "a share from 0 to 1": lambda x: (x >= 0) & (x <= 1),
}


def checked_array(name: str, value: object, rule: Rule) -> np.ndarray:
    """The value as an array of floats, each of which must obey the rule."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {rule}, not {value!r:.80}.") from None
    if not (good := _RULES[rule](array)).all():
        shown = listing(array[~good], int((~good).sum())) if value is not None else None
        raise ValueError(f"{name} must be {rule}, not {shown}.")
    return array


def checked_seed(seed: Seed) -> int:
    """The seed. For None or a generator one is drawn, so that a result can say which it used."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    check_count("seed", seed, 0)
    return int(seed)


def checked_count(p_eff: float, count: int) -> float:
    """An effective count, which cannot exceed the real one."""
    if not is_between(p_eff, 0, count * (1 + 1e-9)):
        raise ValueError(
            f"p_eff={p_eff!r} must be above 0 and at most the number of pairs, {count}."
        )
    return min(float(p_eff), float(count))
