"""Refits that several steps of one analysis need are made once.

They are kept only inside ``sharing()``, since each is as large as the panel.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")

_KEPT: ContextVar[WeakKeyDictionary[Any, dict[Hashable, Any]] | None]
_KEPT = ContextVar("kept", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    token = _KEPT.set(WeakKeyDictionary())
    try:
        yield
    finally:
        _KEPT.reset(token)


def once(owner: Any, key: Hashable, compute: Callable[[], T]) -> T:
    """What ``compute`` returns, kept under this key while its owner lives and sharing lasts."""
    if (kept := _KEPT.get()) is None:
        return compute()
    known = kept.setdefault(owner, {})
    if key not in known:
        known[key] = compute()
    return known[key]
