"""Saving and loading an analysis: a folder with ``analysis.json`` and one netCDF file.

The netCDF file is named after its content and written first. Renaming the JSON into place then
switches from the old save to the new one in a single step.
"""

from __future__ import annotations

import io
import json
import os
import re
import tempfile
from pathlib import Path
from typing import Any

from .. import __version__
from ..analysis import Analysis
from ..errors import PanelError
from . import codec, schema
from .files import check_folder, digest, refuse, write_whole
from .migrations import migrate

FORMAT, VERSION = "bayes_panel_sens.analysis", 6
INDEX = "analysis.json"
_ARRAYS = re.compile(r"analysis-[0-9a-f]{16}\.nc")


def _checksum(content: Any) -> str:
    return digest(json.dumps(content, allow_nan=False).encode())


def check_target(folder: Path) -> str | None:
    """Refuse a folder whose index is not ours. Returns the earlier save's netCDF file name."""
    check_folder(folder)
    index = folder / INDEX
    if not os.path.lexists(index):
        return None
    head = ""
    if index.is_file() and not index.is_symlink():
        with index.open(errors="replace") as file:
            head = file.read(1000)
    if not re.match(rf'\s*\{{\s*"format":\s*"{FORMAT}"', head):
        raise refuse(index)
    return found[0] if (found := _ARRAYS.search(head)) else None


def _netcdf(arrays: dict[str, Any], groups: dict[str, Any]) -> bytes:
    import xarray as xr

    own = {
        name: ([f"{name}_axis_{axis}" for axis in range(array.ndim)], array)
        for name, array in arrays.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "arrays.nc")
        xr.DataTree.from_dict({**groups, "arrays": xr.Dataset(own)}).to_netcdf(
            path, engine="h5netcdf"
        )
        return path.read_bytes()


def save(analysis: Analysis, path: str | os.PathLike[str]) -> Path:
    folder = Path(path).expanduser()
    earlier = check_target(folder)
    arrays: dict[str, Any] = {}
    parts, groups = schema.take_apart(analysis)
    content = codec.encode(parts, arrays)
    data = _netcdf(arrays, groups)
    name = f"analysis-{digest(data)[:16]}.nc"
    index = {
        "format": FORMAT,
        "format_version": VERSION,
        "written_by": __version__,
        "netcdf": name,
        "netcdf_sha256": digest(data),
        "content_sha256": _checksum(content),
        "content": content,
    }
    try:
        write_whole(folder / name, data, like=folder / earlier if earlier else None)
        write_whole(folder / INDEX, json.dumps(index, allow_nan=False, indent=1).encode())
    finally:  # however far the save got, keep only the netCDF file that the index names
        for unused in {earlier, name} - {check_target(folder), None}:
            (folder / str(unused)).unlink(missing_ok=True)
    return folder


def _read(index: Path) -> Analysis:
    import xarray as xr

    saved = json.loads(index.read_bytes())
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise PanelError(f"{index} is not a saved analysis. Give the folder that save wrote.")
    if saved["format_version"] > VERSION:
        raise PanelError(
            f"{index} has format version {saved['format_version']}, from a newer release "
            f"({saved.get('written_by')}); this one reads up to {VERSION}. Upgrade "
            "bayes_panel_sens."
        )
    if saved["format_version"] < 1 or _checksum(saved["content"]) != saved["content_sha256"]:
        raise ValueError("its content has changed")
    if (
        not _ARRAYS.fullmatch(saved["netcdf"])
        or not (file := index.with_name(saved["netcdf"])).is_file()
    ):
        raise ValueError(f"{saved['netcdf']} is missing from its folder")
    if digest(data := file.read_bytes()) != saved["netcdf_sha256"]:
        raise ValueError(f"{file.name} has changed")
    with xr.open_datatree(io.BytesIO(data), engine="h5netcdf") as tree:
        groups = {
            name: node.to_dataset().load().drop_encoding() for name, node in tree.children.items()
        }
    arrays = {str(name): each.to_numpy() for name, each in groups.pop("arrays").items()}
    content = migrate(codec.decode(saved["content"], arrays), saved["format_version"])
    return schema.put_together(content, groups)


def load(path: str | os.PathLike[str]) -> Analysis:
    """Open an analysis from the folder that ``Analysis.save`` or ``--out`` wrote.

    Nothing is recomputed and no code is run from the files.

    Raises
    ------
    PanelError
        If the save is missing, damaged, or in a newer format than this release reads.
    """
    index = Path(path).expanduser()
    index = index / INDEX if index.is_dir() else index
    if not index.is_file():
        raise PanelError(f"There is no saved analysis at {index}. Check the path.")
    if index.suffix != ".json":
        raise PanelError(f"{index} is not a saved analysis. Give the folder that save wrote.")
    try:
        return _read(index)
    except PanelError:
        raise
    except (ValueError, KeyError, TypeError, OSError) as error:
        why = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise PanelError(
            f"The saved analysis {index} is damaged ({why}). Restore both of its files from a "
            "copy, or run the analysis again."
        ) from None
