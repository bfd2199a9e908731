"""R's vectors and their attributes, as they are stored and before any class is applied."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from .limits import Allowance
from .r_stream import NA_INTEGER


@dataclass(eq=False)
class RObject:
    """``kind`` is R's ``typeof`` for vectors, ``"NULL"``, ``"symbol"``, or else ``"other"``.

    Numbers are arrays, with ``NA_INTEGER`` or NaN for NA. Strings are a list, with None for NA.
    """

    kind: str
    #: The values, or a function that makes them: what is not a table is never expanded.
    content: Any = ()
    attributes: dict[str, RObject] = field(default_factory=dict)

    @cached_property
    def values(self) -> Any:
        return self.content() if callable(self.content) else self.content

    def attribute(self, name: str) -> RObject:
        return self.attributes.get(name, NULL)

    def words(self, name: str) -> list[Any]:
        """The values of an attribute, as text."""
        return as_strings(self.attribute(name))

    @property
    def classes(self) -> list[str]:
        """An S4 object names the plain classes that it extends in an attribute of their own."""
        return [*self.words("class"), *self.words(".S3Class")]

    def items(self) -> list[tuple[str | None, RObject]]:
        """The names and elements of a list. A name may be repeated, or absent."""
        if self.kind != "list":
            return []
        names = self.words("names") or [None] * len(self.values)
        return list(zip(names, self.values, strict=True))


NULL = RObject("NULL")


def as_floats(vector: RObject) -> np.ndarray:
    """With a quiet NaN for R's NA, which is a signalling one."""
    values = vector.values
    return np.where(
        np.isnan(values) if vector.kind == "double" else values == NA_INTEGER, np.nan, values
    )


def _number_text(number: float, penalty: int) -> str | None:
    """As R writes a double: to 15 digits, in the shorter notation."""
    if not np.isfinite(number):
        return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}") or 0.0
    fixed = (
        f"{number:.0f}" if abs(number) >= 1e15 else np.format_float_positional(rounded, trim="-")
    )
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + penalty else scientific


def as_strings(vector: RObject, penalty: int = 0) -> list[Any]:
    """R's ``as.character``, with ``penalty`` for its option ``scipen``."""
    if vector.kind == "integer":
        return [None if each == NA_INTEGER else str(each) for each in vector.values.tolist()]
    if vector.kind == "double":
        return [_number_text(each, penalty) for each in vector.values.tolist()]
    return vector.values if vector.kind == "character" else []


def _sequence(state: RObject, dtype: type, allowance: Allowance) -> np.ndarray:
    length, start, step = state.values.tolist()
    allowance.check_room(8 * int(length))
    allowance.n_bytes += 8 * int(length)
    return (start + step * np.arange(int(length))).astype(dtype)


def expanded(form: str, package: str, state: RObject, allowance: Allowance) -> RObject:
    """The vector that one of R's short forms (ALTREP) stands for, such as ``1:1000``."""
    make: Callable[[], Any]
    if form in ("compact_intseq", "compact_realseq"):
        kind, dtype = ("integer", np.int32) if form == "compact_intseq" else ("double", float)
        make = partial(_sequence, state, dtype, allowance)
    elif form == "deferred_string":
        numbers, penalty = state.values
        kind, make = "character", partial(as_strings, numbers, int(penalty.values[0]))
    elif form.startswith("wrap_"):
        return RObject(state.values[0].kind, state.values[0].content)
    elif package == "arrow":  # it saves the ordinary vector
        return RObject(state.kind, state.content)
    else:
        return RObject("other")
    return RObject(kind, make)
