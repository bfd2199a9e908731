"""Labels, tables and arrays as strict JSON. Anything JSON lacks is ``{"$": kind, ...}``."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import warn


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Arrays go into ``arrays``, for the netCDF file, and leave their names behind."""

    def each(values: Any) -> list[Any]:
        return [encode(item, arrays) for item in values]

    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        name = f"array_{len(arrays)}"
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
    warn([f"Labels of type {type(value).__name__} are saved as text."])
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
