"""How much a small file may unpack to. Each limit is checked before the memory is taken."""

import io
from collections.abc import Iterator
from typing import IO

from ..errors import PanelError

MAX_UNPACKED_BYTES = 2 << 30
MAX_LINE_BYTES = 16 << 20
MAX_MEMBERS = 1_000
MAX_NESTING = 3
MAX_SHEET_CELLS = 50_000_000
#: A sheet that spans more cells than this must be ``MIN_SHEET_FILL`` full.
SPARSE_SHEET_CELLS = 2_000_000
MIN_SHEET_FILL = 0.02
#: Parquet, SPSS and SAS files may pass ``MAX_UNPACKED_BYTES`` if they grow no more than this.
MAX_GROWTH = 100

#: Streams are read so many bytes at a time.
_PIECE = 1 << 20

#: The standard library's unpackers return one or the other.
Stream = IO[bytes] | io.BufferedIOBase


class TooLargeError(PanelError):
    """A limit was passed. Unlike other faults, it ends the search for a table in an archive."""


class Allowance:
    """What is left of the limits while one file, and all within it, is unpacked."""

    def __init__(self) -> None:
        self.n_bytes = self.n_members = 0

    def take_members(self, count: int) -> None:
        self.n_members += count
        if self.n_members > MAX_MEMBERS:
            raise TooLargeError(
                f"The archive has over {MAX_MEMBERS:,} members, the limit. Unpack it, and give "
                "the file that holds the table."
            )

    def check_room(self, n_bytes: int) -> None:
        if self.n_bytes + n_bytes > MAX_UNPACKED_BYTES:
            raise TooLargeError(
                f"The file unpacks to over {MAX_UNPACKED_BYTES >> 20:,} MiB, the limit. If you "
                "trust it, unpack it yourself or save it as CSV, and give that file."
            )

    def take_bytes(self, count: int) -> None:
        self.check_room(count)
        self.n_bytes += count

    def pieces(self, stream: Stream, line_ends: bytes) -> Iterator[bytes]:
        """The stream's content. If it has ``line_ends``, the length of its lines is limited too."""
        line = 0  # the length of the line that the last piece left unfinished
        while piece := stream.read(_PIECE):
            self.take_bytes(len(piece))
            ends = [at for end in line_ends if (at := piece.find(end)) >= 0]
            if line_ends and line + min(ends, default=len(piece)) > MAX_LINE_BYTES:
                raise TooLargeError(
                    f"The file unpacks to a line of over {MAX_LINE_BYTES >> 20} MiB, the limit, "
                    "so it is not a table. Check that it is the right file."
                )
            line = len(piece) - 1 - max(map(piece.rfind, line_ends)) if ends else line + len(piece)
            yield piece


def check_growth(n_unpacked: int, n_stored: int) -> None:
    """Refuse a format with its own compression, by the size that its header declares."""
    if n_unpacked > MAX_GROWTH * n_stored:
        Allowance().check_room(n_unpacked)


def check_sheet(name: str, height: int, width: int, n_filled: int) -> None:
    n_cells = height * width
    sparse = n_cells > SPARSE_SHEET_CELLS and n_filled < MIN_SHEET_FILL * n_cells
    if sparse or n_cells > MAX_SHEET_CELLS:
        raise TooLargeError(
            f"Sheet {name!r} spans {height:,} rows and {width:,} columns, past the limit. Delete "
            "any stray cell far from the table, or save the table as CSV."
        )
