"""Saving and loading an analysis: a folder with ``analysis.json`` and one netCDF file.

The netCDF file is named after its content and written first. Renaming the JSON into place then
switches from the old save to the new one in a single step.
"""

from __future__ import annotations

import datetime as dt
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import __version__
from ..errors import PanelError, warn
from ..notes import Code, Exclusion, Note, Reason
from ..results import Results
from . import schema
from .files import check_folder, digest, refuse, write_whole
from .migrations import migrate, possible_versions

if TYPE_CHECKING:
    import xarray as xr

FORMAT, VERSION = "bayes_panel_sens.analysis", 10
INDEX, COMPARISON_INDEX = "analysis.json", "comparison.json"
_ARRAYS = re.compile(r"analysis-[0-9a-f]{16}\.nc")


def encode(value: object, arrays: dict[str, np.ndarray]) -> object:
    """As strict JSON, in which anything that JSON lacks is ``{"$": kind, ...}``.

    Arrays go into ``arrays``, for the netCDF file, and leave their names behind.
    """

    def each(values: Iterable[object]) -> list[object]:
        return [encode(item, arrays) for item in values]

    if isinstance(value, Note):
        left_out = value.exclusion and encode(vars(value.exclusion), arrays)
        facts = {"code": value.code, "values": encode(value.values, arrays), "exclusion": left_out}
        return {"$": "note", "text": str(value), **facts}
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        known = (name for name, array in arrays.items() if array is value)
        name = next(known, f"array_{len(arrays)}")  # the two posteriors share theirs
        arrays[name] = value
        return {"$": "array", "name": name}
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"$": "tuple", "values": each(value)}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != "$" for key in value):
            return dict(zip(value, each(value.values()), strict=True))
        return {"$": "mapping", "keys": each(value), "values": each(value.values())}
    if isinstance(value, pd.Index):
        return {"$": "index", "name": encode(value.name, arrays), "values": each(value)}
    if isinstance(value, pd.DataFrame):
        return {
            "$": "table",
            "index": None if value.index.name is None else encode(value.index, arrays),
            "columns": {name: each(column) for name, column in value.items()},
        }
    if isinstance(value, pd.Period):
        return {"$": "period", "ordinal": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, dt.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        zone = getattr(stamp.tzinfo, "key", None) or getattr(stamp.tzinfo, "zone", None)
        return {"$": "timestamp", "value": stamp.isoformat(), "zone": zone}
    if isinstance(value, dt.date):
        return {"$": "date", "value": value.isoformat()}
    if isinstance(value, dt.timedelta):
        return {"$": "duration", "value": pd.Timedelta(value).isoformat()}
    kind = type(value).__name__
    warn([Note(Code.LABELS_CHANGED, f"Labels of type {kind} are saved as text.", type=kind)])
    return str(value)


def decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("$") == "table":  # its columns may have any name, "$" too
        columns = {name: decode(cells, arrays) for name, cells in value["columns"].items()}
        return pd.DataFrame(columns, decode(value["index"], arrays))
    item = {key: decode(each, arrays) for key, each in value.items()}
    match item.get("$"):
        case None:
            return item
        case "note":
            if left_out := item["exclusion"]:
                left_out = Exclusion(**left_out | {"reason": Reason(left_out["reason"])})
            return Note(Code(item["code"]), item["text"], left_out, **item["values"])
        case "float":
            return float(item["value"])
        case "array":
            return arrays[item["name"]]
        case "tuple":
            return tuple(item["values"])
        case "mapping":
            return dict(zip(item["keys"], item["values"], strict=True))
        case "index":
            return pd.Index(item["values"], name=item["name"], tupleize_cols=False)
        case "period":
            return pd.Period(ordinal=item["ordinal"], freq=item["frequency"])
        case "timestamp":
            stamp = pd.Timestamp(item["value"])
            return stamp.tz_convert(item["zone"]) if item["zone"] else stamp
        case "date":
            return dt.date.fromisoformat(item["value"])
        case "duration":
            return pd.Timedelta(item["value"])
    raise ValueError(f"unknown kind {item['$']!r}")


def _checksum(content: object, version: int) -> str:
    """From format 9 on it covers the version, which decides how the content is read."""
    covered = [version, content] if version >= 9 else content
    return digest(json.dumps(covered, allow_nan=False).encode())


def _head(index: Path) -> str:
    if not index.is_file() or index.is_symlink():
        return ""
    with index.open(errors="replace") as file:
        return file.read(1000)


def _has_format(index: Path) -> bool:
    """Whether it is our index of an analysis, or of a comparison, as its name says."""
    return bool(re.match(rf'\s*\{{\s*"format":\s*"bayes_panel_sens\.{index.stem}"', _head(index)))


def earlier_file(index: Path, pattern: re.Pattern[str]) -> str | None:
    """The name like ``pattern`` in an earlier save's index. Refuses a folder that is not free."""
    check_folder(index.parent)
    other = index.with_name(COMPARISON_INDEX if index.name == INDEX else INDEX)
    if _has_format(other):
        raise PanelError(
            f"{index.parent} holds a saved {other.stem}, and a folder takes only one kind of "
            "save. Choose another folder."
        )
    if os.path.lexists(index) and not _has_format(index):
        raise refuse(index)
    return found[0] if (found := pattern.search(_head(index))) else None


def check_target(folder: Path) -> str | None:
    """Refuse a folder whose index is not ours. Returns the earlier save's netCDF file name."""
    return earlier_file(folder / INDEX, _ARRAYS)


def is_comparison(path: Path) -> bool:
    """Whether this folder or index is that of a comparison, whole or damaged."""
    if not path.is_dir():
        return path.name == COMPARISON_INDEX
    return (path / COMPARISON_INDEX).is_file() and not (path / INDEX).is_file()


def _netcdf(arrays: dict[str, np.ndarray], groups: Mapping[str, xr.Dataset]) -> bytes:
    import h5netcdf
    import xarray as xr
    from xarray.backends import H5NetCDFStore

    own = {
        name: ([f"{name}_axis_{axis}" for axis in range(array.ndim)], array)
        for name, array in arrays.items()
    }
    # In memory, because HDF5 can crash the interpreter after a write to a disk has failed.
    file = io.BytesIO()
    with h5netcdf.File(file, "w") as root:  # xarray 2024 cannot write a tree to memory itself
        for name, group in {**groups, "arrays": xr.Dataset(own)}.items():
            group.dump_to_store(H5NetCDFStore(root.create_group(name), mode="w"))
    return file.getvalue()


def save(analysis: Results, path: str | os.PathLike[str]) -> Path:
    folder = Path(path).expanduser()
    earlier = check_target(folder)
    arrays: dict[str, np.ndarray] = {}
    parts, groups = schema.take_apart(analysis)
    content = encode(parts, arrays)
    data = _netcdf(arrays, groups)
    name = f"analysis-{digest(data)[:16]}.nc"
    index = {
        "format": FORMAT,
        "format_version": VERSION,
        "written_by": __version__,
        "netcdf": name,
        "netcdf_sha256": digest(data),
        "content_sha256": _checksum(content, VERSION),
        "content": content,
    }
    try:
        write_whole(folder / name, data, like=folder / earlier if earlier else None)
        write_whole(folder / INDEX, json.dumps(index, allow_nan=False, indent=1).encode())
    finally:  # however far the save got, keep only the netCDF file that the index names
        for unused in {earlier, name} - {check_target(folder), None}:
            (folder / str(unused)).unlink(missing_ok=True)
    return folder


def read_index(index: Path, name: str, newest: int) -> dict[str, Any]:
    """An index in the format of this name, if this release can read its version."""
    saved = json.loads(index.read_bytes())
    if not isinstance(saved, dict) or saved.get("format") != name:
        kind = name.rpartition(".")[2]
        raise PanelError(f"{index} is not a saved {kind}. Give the folder that save wrote.")
    if (version := saved["format_version"]) > newest:
        raise PanelError(
            f"{index} has format version {version}, from a newer release "
            f"({saved.get('written_by')}); this one reads up to {newest}. Upgrade "
            "bayes_panel_sens."
        )
    return saved


def _read(index: Path) -> Results:
    import xarray as xr

    saved = read_index(index, FORMAT, VERSION)
    version = saved["format_version"]
    if _checksum(saved["content"], version) != saved["content_sha256"]:
        raise ValueError("its format version or its content has changed")
    if version < 9 and version not in possible_versions(saved["content"]):
        raise ValueError(f"its content is not of format version {version}")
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
    content = migrate(decode(saved["content"], arrays), version)
    return schema.put_together(content, groups)


@contextmanager
def unless_damaged(index: Path, kind: str, parts: str) -> Iterator[None]:
    """Whatever goes wrong in reading a save means that it is damaged."""
    try:
        yield
    except PanelError:
        raise
    except (ValueError, KeyError, TypeError, OSError) as error:
        why = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise PanelError(
            f"The saved {kind} {index} is damaged ({why}). Restore {parts} from a copy, or run "
            "the analysis again."
        ) from None


def load(path: str | os.PathLike[str]) -> Results:
    index = Path(path).expanduser()
    index = index / INDEX if index.is_dir() else index
    if not index.is_file():
        raise PanelError(f"There is no saved analysis at {index}. Check the path.")
    if index.suffix != ".json":
        raise PanelError(f"{index} is not a saved analysis. Give the folder that save wrote.")
    with unless_damaged(index, "analysis", "both of its files"):
        return _read(index)
