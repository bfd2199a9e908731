"""Telling a file's format from its first bytes."""

from __future__ import annotations

import re

#: Enough of a file to tell its format by.
HEAD_BYTES = 1024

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


def format_of(head: bytes, name: str) -> str:
    """One of the keys above, or ``"text"``."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head[:HEAD_BYTES], re.DOTALL):
            return kind
    return "Stata" if re.search(r"\.dta(\.(gz|bz2|xz))?$", name.lower()) else "text"
