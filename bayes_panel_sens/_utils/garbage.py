"""Keeping Python's cycle collector out of work that makes millions of long-lived objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def rare_collections() -> Iterator[None]:
    """For imports and PyTensor's graphs, where collecting takes a fifth of the time for nothing.

    Not for refits: a few objects in a cycle can hold large arrays.
    """
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], 200_000), *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
