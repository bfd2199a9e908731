"""Telling a file's format, and unpacking it: in memory only, and within the limits."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath

from ..errors import PanelError
from .limits import Allowance, Stream

#: Enough of a file to tell its format by.
_HEAD_BYTES = 1024
#: How a file of each format begins.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb".{257}ustar(\x00|  \x00)",
    "unsupported archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
    "old Excel": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{0,500}SPSS PORT FILE",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R workspace": rb"RD[XAB][23]\r?\n",
    "R": rb"X\n\x00\x00\x00[\x02\x03]|B\n[\x02\x03]\x00\x00\x00|A\r?\n[23]\r?\n\d+\r?\n",
}
COMPRESSIONS: dict[str, Callable[..., io.BufferedIOBase]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
#: A longer stream is read twice, first only to measure it, so that one that is over the limit
#: is refused without filling the memory.
_KEPT_UNMEASURED = 128 << 20
_NOT_TABLES = {".pdf", ".doc", ".docx", ".htm", ".html", ".md", ".json", ".xml", ".png", ".jpg"}

#: For each member of an archive, a function that unpacks it.
Members = dict[str, Callable[[], bytes]]


def format_of(head: bytes, name: str) -> str:
    """A key of ``_SIGNATURES``, or ``"text"``."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head[:_HEAD_BYTES], re.DOTALL):
            return kind
    return "Stata" if re.search(r"\.dta(\.(gz|bz2|xz))?$", name.lower()) else "text"


def peek(stream: Stream, name: str) -> str:
    """The format of a stream, which is left at its start."""
    kind = format_of(stream.read(_HEAD_BYTES), name)
    stream.seek(0)
    return kind


def unpack(stream: Stream, name: str, allowance: Allowance) -> bytes:
    line_ends = b"\n\r" if peek(stream, name) == "text" else b""
    kept, size = [], 0
    for piece in allowance.pieces(stream, line_ends):
        size += len(piece)
        if size <= _KEPT_UNMEASURED:
            kept.append(piece)
    if size <= _KEPT_UNMEASURED:
        return b"".join(kept)
    kept.clear()
    stream.seek(0)
    return stream.read(size)


def open_zip(data: bytes, allowance: Allowance) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    allowance.take_members(len(archive.infolist()))
    for member in archive.infolist():
        # Python unpacks the other methods without a bound on the output.
        plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not plain or member.flag_bits & 1:
            raise PanelError(
                f"{member.filename!r} in the archive is encrypted, or packed by another method "
                "than deflate. Unpack it, and give the file that holds the table."
            )
    return archive


def check_parts(archive: zipfile.ZipFile, allowance: Allowance) -> None:
    """Hold a workbook's XML to the limits, before a library that has none reads it."""
    allowance.check_room(sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        is_xml = member.filename.lower().endswith((".xml", ".rels"))
        with archive.open(member) as stream:
            for _ in allowance.pieces(stream, b"<" if is_xml else b""):
                pass


def _add(members: Members, name: str, read: Callable[[], bytes]) -> None:
    if name in members:
        raise PanelError(f"The archive holds {name!r} twice. Unpack it, and give the right one.")
    path = PurePosixPath(name)
    if path.name.startswith(("._", ".DS_Store", "~$")):  # left by macOS and Office
        return
    members[name] = _refuse_document if path.suffix.lower() in _NOT_TABLES else read


def _refuse_document() -> bytes:
    raise PanelError("It is a document, not a table.")


def zip_members(archive: zipfile.ZipFile, allowance: Allowance) -> Members:
    def read(member: zipfile.ZipInfo) -> bytes:
        allowance.check_room(member.file_size)
        with archive.open(member) as stream:
            return unpack(stream, member.filename, allowance)

    members: Members = {}
    for member in archive.infolist():
        if not member.is_dir():
            _add(members, member.filename, partial(read, member))
    return members


class _BoundedReads(io.BufferedReader):
    """tarfile reads a member's extended header in one piece, of whatever size it declares."""

    #: Whether the members are still being listed, when every read is of a header.
    listing = True

    def read(self, size: int | None = -1, /) -> bytes:
        if self.listing and (size is None or not 0 <= size <= 1 << 20):
            raise tarfile.ReadError("a header is too long")
        return super().read(size)


def tar_members(stream: io.BufferedIOBase, allowance: Allowance) -> Members:
    """Only regular files count: links and devices are not followed."""
    bounded = _BoundedReads(stream)
    archive = tarfile.TarFile(fileobj=bounded)

    def read(member: tarfile.TarInfo) -> bytes:
        content = archive.extractfile(member)
        assert content is not None
        return unpack(content, member.name, allowance)

    members: Members = {}
    declared = 0
    for member in archive:
        declared += member.size
        allowance.take_members(1)
        allowance.check_room(declared)
        if member.isfile():
            _add(members, member.name.removeprefix("./"), partial(read, member))
    bounded.listing = False
    return members
