"""The numbers and strings of an R file, in the three ways in which R writes them."""

from __future__ import annotations

import re
import struct

import numpy as np

#: R's NA among integers and logicals.
NA_INTEGER = -(2**31)
_CUT_SHORT = "it is cut short or damaged"


class BinaryStream:
    """R's default, whose byte order is ``">"``, or that of ``xdr = FALSE``."""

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


class TextStream:
    """That of ``ascii = TRUE``: an item to a line."""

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


def open_stream(data: bytes) -> BinaryStream | TextStream:
    """The stream that follows the line or two that name the format."""
    head = re.match(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n", data)
    if head is None:
        raise ValueError(_CUT_SHORT)
    if head[1] == b"A":
        return TextStream(data, head.end())
    return BinaryStream(data, head.end(), ">" if head[1] == b"X" else "<")
