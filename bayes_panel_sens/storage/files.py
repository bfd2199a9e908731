"""Writing files whole or not at all, and knowing which ones are ours."""

from __future__ import annotations

import hashlib
import os
import secrets
from pathlib import Path

from ..errors import PanelError

_SEAL = "<!-- bayes_panel_sens "


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def write_whole(path: Path, data: bytes) -> None:
    """Write beside ``path`` and rename, so that an interruption leaves the old file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def sealed(page: str) -> str:
    """A page that ends in its own checksum, which shows later that nobody has edited it."""
    return f"{page}{_SEAL}{digest(page.encode())} -->\n"


def refuse(path: Path) -> PanelError:
    return PanelError(
        f"{path} exists and is not as this package wrote it, so it is not overwritten. Move it, "
        "or choose another folder."
    )


def check_folder(folder: Path) -> None:
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not nearest.is_dir():
        raise PanelError(f"{nearest} is a file, and a folder is needed. Choose another path.")


def check_page(path: Path) -> None:
    """Refuse to go on if ``path`` holds anything but an untouched page of ours."""
    check_folder(path.parent)
    if os.path.lexists(path):
        text = path.read_bytes().decode(errors="replace") if path.is_file() else ""
        if path.is_symlink() or text != sealed(text.rpartition(_SEAL)[0]):
            raise refuse(path)
