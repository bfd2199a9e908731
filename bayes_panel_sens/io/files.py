"""Writing files whole or not at all, and knowing which ones are ours."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..errors import PanelError

_SEAL = "<!-- bayes_panel_sens "


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _sync_folder(folder: Path) -> None:
    """Make a rename last. Windows and some network drives cannot, and need not."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _drafted(path: Path, data: bytes, like: Path | None = None) -> Iterator[None]:
    """Write beside ``path`` at once, and rename only if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            model = like or path
            if model.is_file():  # before any data are in it, since the old file may be private
                shutil.copymode(model, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        yield
        os.replace(draft, path)
        _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, data: bytes, like: Path | None = None) -> None:
    """Write beside ``path`` and rename, so that an interruption leaves the old file.

    The new file keeps the permissions of the old one, or of ``like`` if it succeeds another.
    """
    with _drafted(path, data, like):
        pass


def _sealed(page: str) -> str:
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


def check_with_page(page: Path, *companions: Path) -> None:
    """Refuse anything but an untouched page of ours, and the files whose checksums it records."""
    check_folder(page.parent)
    text = page.read_bytes().decode(errors="replace") if page.is_file() else ""
    if os.path.lexists(page) and (page.is_symlink() or text != _sealed(text.rpartition(_SEAL)[0])):
        raise refuse(page)
    for file in filter(os.path.lexists, companions):
        if file.is_symlink() or not file.is_file() or digest(file.read_bytes()) not in text:
            raise refuse(file)


def write_with_page(page: Path, text: str, companions: Mapping[Path, str]) -> None:
    """Write a sealed page and its companions, unless that would overwrite someone's edits.

    None is replaced before all are written, so a full disk leaves the earlier ones together.
    """
    check_with_page(page, *companions)
    with ExitStack() as drafts:
        for file, content in companions.items():
            drafts.enter_context(_drafted(file, content.encode()))
            text += f"<!-- {file.name} {digest(content.encode())} -->\n"
        write_whole(page, _sealed(text).encode())
