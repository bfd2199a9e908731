"""R's serialization format ("R Internals", 1.8). Code and environments are passed over.

No object states its size, so all of a workspace must be parsed to reach a table in it.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Generator
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from ..notes import Note
from .encodings import guess_encoding
from .limits import Allowance, TooLargeError
from .request import Request

#: R's NA among integers and logicals.
NA_INTEGER = -(2**31)
_CUT_SHORT = "it is cut short or damaged"
_MAX_DEPTH = 100_000

#: A step of parsing. It yields each step that it depends on, and is sent that step's result.
#: Plain calls would pass Python's limit on recursion in a formula with a few hundred terms.
_Step: TypeAlias = Generator["_Step", Any, Any]


class _Type(IntEnum):
    """The codes by which the format tells what kind of item follows."""

    SYMBOL = 1
    PAIRLIST = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    CHARACTER = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTECODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    ALTREP = 238
    PAIRLIST_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    BASE_ENVIRONMENT = 241
    EMPTY_ENVIRONMENT = 242
    SHARED_CALL_AGAIN = 243
    SHARED_CALL = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    MISSING_ARGUMENT = 251
    UNBOUND = 252
    GLOBAL_ENVIRONMENT = 253
    NULL = 254
    REFERENCE = 255


_PAIRS = {_Type.PAIRLIST, _Type.CLOSURE, _Type.PROMISE, _Type.CALL, _Type.DOTS}
_WITH_ATTRIBUTES = {_Type.PAIRLIST_WITH_ATTRIBUTES, _Type.CALL_WITH_ATTRIBUTES}
_NAMED_ENVIRONMENTS = {_Type.PERSISTENT, _Type.PACKAGE, _Type.NAMESPACE}
_CONSTANTS = {
    _Type.BASE_ENVIRONMENT,
    _Type.EMPTY_ENVIRONMENT,
    _Type.GLOBAL_ENVIRONMENT,
    _Type.BASE_NAMESPACE,
    _Type.MISSING_ARGUMENT,
    _Type.UNBOUND,
}
# The bits of an item's flags.
_TYPE, _HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 0xFF, 1 << 9, 1 << 10, 1 << 14, 1 << 15


# Numbers and strings, in the three ways in which R writes them


class _BinaryStream:
    """R's default format, whose byte order is ``">"``, or that of ``xdr = FALSE``."""

    def __init__(self, data: bytes, at: int, order: str) -> None:
        self.data, self.at, self.order = data, at, order

    def _advance(self, n_bytes: int) -> int:
        start = self.at
        self.at += n_bytes
        if not start <= self.at <= len(self.data):
            raise ValueError(_CUT_SHORT)
        return start

    def integer(self) -> int:
        return struct.unpack_from(self.order + "i", self.data, self._advance(4))[0]

    def numbers(self, kind: str, count: int) -> np.ndarray:
        """``kind`` is ``"i4"`` or ``"f8"``."""
        stored = np.dtype(self.order + kind)
        return np.frombuffer(self.data, stored, count, self._advance(count * stored.itemsize))

    def raw(self, length: int) -> bytes:
        start = self._advance(length)
        return self.data[start : self.at]

    string = raw

    def is_finished(self) -> bool:
        return self.at == len(self.data)


class _TextStream:
    """The format of ``ascii = TRUE``: an item to a line."""

    def __init__(self, data: bytes, at: int) -> None:
        self.data, self.at = data, at

    def _line(self) -> bytes:
        start, end = self.at, self.data.find(b"\n", self.at)
        if end < 0:
            raise ValueError(_CUT_SHORT)
        self.at = end + 1
        return self.data[start:end].rstrip(b"\r")

    def integer(self) -> int:
        line = self._line()
        return NA_INTEGER if line == b"NA" else int(line)

    def _double(self) -> float:
        line = self._line().decode("ascii")
        if line == "NA":
            return np.nan
        return float.fromhex(line) if "x" in line else float(line)

    def numbers(self, kind: str, count: int) -> np.ndarray:
        read = self.integer if kind == "i4" else self._double
        return np.array([read() for _ in range(count)], dtype=kind)

    def raw(self, length: int) -> bytes:
        return bytes(int(self._line(), 16) for _ in range(length))

    def string(self, length: int) -> bytes:
        # The escapes are C's. Python knows all of them but that of the question mark.
        line = re.sub(rb"(\\\\)|\\(\?)", rb"\1\2", self._line())
        text = line.decode("unicode_escape").encode("latin-1")
        if len(text) != length:
            raise ValueError(_CUT_SHORT)
        return text

    def is_finished(self) -> bool:
        return not self.data[self.at :].strip()


def _open_stream(data: bytes) -> _BinaryStream | _TextStream:
    """The stream that follows the line or two that name the format."""
    head = re.match(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n", data)
    if head is None:
        raise ValueError(_CUT_SHORT)
    if head[1] == b"A":
        return _TextStream(data, head.end())
    return _BinaryStream(data, head.end(), ">" if head[1] == b"X" else "<")


# Vectors and their attributes as they are stored, before any class is applied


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

    def words(self, name: str) -> list[str | None]:
        """The values of an attribute, as text."""
        return as_strings(self.attribute(name))

    @property
    def classes(self) -> list[str]:
        """An S4 object names the plain classes that it extends in an attribute of their own."""
        names = [*self.words("class"), *self.words(".S3Class")]
        return [name for name in names if name is not None]

    def items(self) -> list[tuple[str | None, RObject]]:
        """The names and elements of a list. A name may be repeated, or absent."""
        if self.kind != "list":
            return []
        names = self.words("names") or [None] * len(self.values)
        return list(zip(names, self.values, strict=True))


NULL = RObject("NULL")


def as_floats(vector: RObject) -> np.ndarray:
    """R's NA is a signalling NaN, on which NumPy would warn. It becomes an ordinary NaN."""
    values = vector.values
    is_na = np.isnan(values) if vector.kind == "double" else values == NA_INTEGER
    return np.where(is_na, np.nan, values)


def _number_text(number: float, scipen: int) -> str | None:
    """As R writes a double: to 15 digits, in the shorter notation."""
    if not np.isfinite(number):
        return {np.inf: "Inf", -np.inf: "-Inf"}.get(number)  # NaN gives None, for NA
    rounded = float(f"{number:.15g}") or 0.0
    is_huge = abs(number) >= 1e15
    fixed = f"{number:.0f}" if is_huge else np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + scipen else scientific


def as_strings(vector: RObject, scipen: int = 0) -> list[str | None]:
    """R's ``as.character``. ``scipen`` is R's option that penalises scientific notation."""
    if vector.kind == "integer":
        return [None if each == NA_INTEGER else str(each) for each in vector.values.tolist()]
    if vector.kind == "double":
        return [_number_text(each, scipen) for each in vector.values.tolist()]
    return vector.values if vector.kind == "character" else []


def _sequence(state: RObject, dtype: type, allowance: Allowance) -> np.ndarray:
    length, start, step = state.values.tolist()
    allowance.take_bytes(8 * int(length))
    return (start + step * np.arange(int(length))).astype(dtype)


def _from_altrep(form: str, package: str, state: RObject, allowance: Allowance) -> RObject:
    """The vector that one of R's compact forms (ALTREP) stands for, such as ``1:1000``."""
    if form == "compact_intseq":
        return RObject("integer", partial(_sequence, state, np.int32, allowance))
    if form == "compact_realseq":
        return RObject("double", partial(_sequence, state, float, allowance))
    if form == "deferred_string":
        numbers, scipen = state.values
        return RObject("character", partial(as_strings, numbers, int(scipen.values[0])))
    if form.startswith("wrap_"):
        return RObject(state.values[0].kind, state.values[0].content)
    if package == "arrow":  # its state is the ordinary vector
        return RObject(state.kind, state.content)
    return RObject("other")


# The parser


def _run(first: _Step) -> Any:
    """The result of a step, with a list of steps in the place of Python's stack."""
    steps, result = [first], None
    while steps:
        try:
            steps.append(steps[-1].send(result))
            result = None
        except StopIteration as finished:
            steps.pop()
            result = finished.value
        if len(steps) > _MAX_DEPTH:
            raise TooLargeError(
                "An R object is nested too deeply. Save the table alone, with saveRDS()."
            )
    return result


class _Parser:
    def __init__(self, data: bytes, encoding: str | None) -> None:
        self.stream = _open_stream(data)
        version, _, _ = (self.stream.integer() for _ in range(3))
        native = self.stream.string(self.stream.integer()).decode() if version == 3 else "utf-8"
        self.encoding = encoding or native
        self.references: list[RObject] = []
        self.allowance = Allowance()
        #: The lists of strings in which some are still bytes, not being in the encoding they claim.
        self.undecoded: list[list[str | bytes | None]] = []

    def _length(self) -> int:
        length = self.stream.integer()
        if length < 0:
            raise ValueError("a vector is damaged, or has over two billion values")
        return length

    def _string(self, flags: int) -> str | bytes | None:
        if flags & _TYPE != _Type.STRING:
            raise ValueError("a string is damaged")
        length = self.stream.integer()
        if length == -1:
            return None
        stored = self.stream.string(length)
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        try:
            return stored.decode("ascii" if stored.isascii() else encoding)
        except (UnicodeError, LookupError):
            return stored

    def _strings(self, count: int) -> list[str | bytes | None]:
        strings = [self._string(self.stream.integer()) for _ in range(count)]
        if bytes in map(type, strings):
            self.undecoded.append(strings)
        return strings

    def _remembered(self, stored: RObject) -> RObject:
        """Later items may refer to this one by its position."""
        self.references.append(stored)
        return stored

    def _items(self, count: int) -> _Step:
        items = []
        for _ in range(count):
            items.append((yield self.item()))
        return items

    def _attributes(self) -> _Step:
        return dict((yield self.item()).items())

    def item(self, flags: int | None = None) -> _Step:
        flags = self.stream.integer() if flags is None else flags
        kind = _Type(flags & _TYPE)
        if kind == _Type.NULL:
            return NULL
        if kind in _CONSTANTS:
            return RObject("other")
        if kind == _Type.REFERENCE:
            return self.references[(flags >> 8 or self.stream.integer()) - 1]
        if kind == _Type.SYMBOL:
            return self._remembered(RObject("symbol", self._strings(1)))
        if kind in _PAIRS:
            return (yield self._pairs(flags))
        if kind == _Type.ALTREP:
            about, state = yield self._items(2)
            form, package = (symbol.values[0] for symbol in about.values[:2])
            vector = _from_altrep(form, package, state, self.allowance)
            vector.attributes = yield self._attributes()
            return vector
        if kind in _NAMED_ENVIRONMENTS:
            self.stream.integer()
            self._strings(self._length())
            return self._remembered(RObject("other"))
        if kind == _Type.ENVIRONMENT:
            self.stream.integer()  # whether it is locked
            environment = self._remembered(RObject("other"))
            yield self._items(4)  # its parent, frame, hash table and attributes
            return environment
        stored = yield self._body(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            stored.attributes = yield self._attributes()
        return stored

    def _pairs(self, flags: int) -> _Step:
        """A pairlist as a named list. Calls and functions are chains of pairs too."""
        is_data = flags & _TYPE == _Type.PAIRLIST
        tags, values = [], []
        while flags & _TYPE in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tags.append((yield self.item()) if flags & _HAS_TAG else NULL)
            values.append((yield self.item()))
            flags = self.stream.integer()
        if (last := (yield self.item(flags))) is not NULL:
            tags.append(NULL)
            values.append(last)

        def names() -> list[str | None]:  # late, since a name may yet have to be decoded
            return [tag.values[0] if tag.kind == "symbol" else None for tag in tags]

        if not is_data:
            return RObject("other")
        return RObject("list", values, {"names": RObject("character", names)})

    def _body(self, kind: _Type, flags: int) -> _Step:
        """An object whose attributes follow it."""
        stream = self.stream
        if kind in (_Type.LOGICAL, _Type.INTEGER):
            return RObject(kind.name.lower(), stream.numbers("i4", self._length()))
        if kind == _Type.DOUBLE:
            return RObject("double", stream.numbers("f8", self._length()))
        if kind == _Type.COMPLEX:
            parts = stream.numbers("f8", 2 * self._length())
            return RObject("complex", parts.astype(float).view(complex))
        if kind == _Type.CHARACTER:
            return RObject("character", self._strings(self._length()))
        if kind in (_Type.LIST, _Type.EXPRESSION):
            return RObject("list", (yield self._items(self._length())))
        other = RObject("other")
        if kind == _Type.RAW:
            stream.raw(self._length())
        elif kind == _Type.STRING:
            self._string(flags)
        elif kind in (_Type.SPECIAL, _Type.BUILTIN):
            stream.string(self._length())
        elif kind == _Type.BYTECODE:
            stream.integer()  # how many calls are shared
            yield self._bytecode()
        elif kind in (_Type.POINTER, _Type.WEAK_REFERENCE):
            self._remembered(other)
            yield self._items(2 if kind == _Type.POINTER else 0)
        elif kind != _Type.S4:
            raise ValueError("an object is damaged")
        return other

    def _bytecode(self) -> _Step:
        yield self.item()  # the instructions, which are followed by their constants
        for _ in range(self._length()):
            kind = self.stream.integer()
            yield self._bytecode() if kind == _Type.BYTECODE else self._constant(kind)

    def _constant(self, kind: int) -> _Step:
        """Within bytecode, calls have a layout of their own."""
        if kind == _Type.SHARED_CALL_AGAIN:
            self.stream.integer()
            return
        if kind == _Type.SHARED_CALL:
            _, kind = self.stream.integer(), self.stream.integer()
        if kind in _WITH_ATTRIBUTES:
            yield self.item()
        yield self.item()  # a call's tag, or all of any other constant
        if kind in (_Type.PAIRLIST, _Type.CALL, *_WITH_ATTRIBUTES):
            yield self._constant(self.stream.integer())
            yield self._constant(self.stream.integer())


def parse(data: bytes, request: Request, notes: list[Note]) -> RObject:
    """The object of an .rds file, or the objects of a workspace as a named list."""
    parser = _Parser(data, request.encoding)
    content = _run(parser.item())
    if not parser.stream.is_finished():
        raise ValueError("something follows its last object")
    if parser.undecoded:
        stored = (each for strings in parser.undecoded for each in strings if type(each) is bytes)
        sample = b"\n".join(dict.fromkeys(stored))
        encoding = request.encoding or guess_encoding(sample, request.needs, notes)
        for strings in parser.undecoded:
            for at, each in enumerate(strings):
                if isinstance(each, bytes):
                    strings[at] = each.decode(encoding, "backslashreplace")
    return content
