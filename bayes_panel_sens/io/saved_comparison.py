"""Saving and loading a comparison: ``comparison.json``, and a folder of saved analyses.

That folder has a new name in every save, and a numbered part for each column. It is written
first. Renaming the JSON into place then switches from the old save to the new one in one step.
"""

import json
import os
import re
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from .. import __version__
from ..errors import PanelError
from ..results import Compared, Results
from . import saved
from .files import digest, write_whole

FORMAT, VERSION = "bayes_panel_sens.comparison", 1
_STORE = re.compile(r"columns-[0-9a-f]{16}")


def check_target(folder: Path) -> str | None:
    """Refuse a folder whose index is not ours. Returns the name of the earlier save's folder."""
    return saved.earlier_file(folder / saved.COMPARISON_INDEX, _STORE)


def _checksum(version: int, store: str, content: object) -> str:
    return digest(json.dumps([version, store, content]).encode())


def _remove(store: Path) -> None:
    """Delete the saved analyses in it. Anything else stays, with the folders that hold it."""
    if store.is_symlink() or not store.is_dir():
        return
    for part in store.iterdir():
        if part.name.isdigit() and not part.is_symlink():
            with suppress(OSError):
                for file in [*part.glob(saved.INDEX), *part.glob("analysis-*.nc")]:
                    file.unlink()
                part.rmdir()
    with suppress(OSError):
        store.rmdir()


def save(table: Compared, path: str | os.PathLike[str]) -> Path:
    folder = Path(path).expanduser()
    earlier, store = check_target(folder), folder / f"columns-{secrets.token_hex(8)}"
    try:
        store.mkdir(parents=True)
        if earlier and (folder / earlier).is_dir():  # which may be private
            shutil.copymode(folder / earlier, store)
        columns = []
        for at, (name, column) in enumerate(table.columns.items(), start=1):
            if isinstance(column, str):
                columns.append({"name": name, "failure": column})
            else:
                written = saved.save(column, store / str(at)) / saved.INDEX
                columns.append({"name": name, "sha256": digest(written.read_bytes())})
        content = {"title": table.title, "columns": columns}
        index = {
            "format": FORMAT,
            "format_version": VERSION,
            "written_by": __version__,
            "folder": store.name,
            "content_sha256": _checksum(VERSION, store.name, content),
            "content": content,
        }
        write_whole(folder / saved.COMPARISON_INDEX, json.dumps(index, indent=1).encode())
    finally:  # however far the save got, keep only the folder that the index names
        for unused in {earlier, store.name} - {check_target(folder), None}:
            _remove(folder / str(unused))
    return folder


def _read(index: Path) -> Compared:
    found = saved.read_index(index, FORMAT, VERSION)
    store, content = found["folder"], found["content"]
    is_intact = _checksum(found["format_version"], store, content) == found["content_sha256"]
    if not is_intact or not _STORE.fullmatch(store):
        raise ValueError("its format version or its content has changed")
    columns: dict[str, Results | str] = {}
    for at, column in enumerate(content["columns"], start=1):
        part = Path(store, str(at), saved.INDEX)
        if "failure" in column:
            columns[column["name"]] = column["failure"]
        elif not (file := index.parent / part).is_file():
            raise ValueError(f"{part} is missing")
        elif digest(file.read_bytes()) != column["sha256"]:
            raise ValueError(f"{part} has changed")
        else:
            columns[column["name"]] = saved.load(file)
    return Compared(columns, content["title"])


def load(path: Path) -> Compared:
    index = path / saved.COMPARISON_INDEX if path.is_dir() else path
    if not index.is_file():
        raise PanelError(f"There is no saved comparison at {index}. Check the path.")
    with saved.unless_damaged(index, "comparison", "its whole folder"):
        return _read(index)
