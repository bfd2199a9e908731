"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from importlib import import_module
from importlib.metadata import version
from typing import Any


def _is_old() -> bool:
    return version("arviz").startswith("0.")


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return import_module("arviz")


def import_pymc() -> tuple[Any, Any]:
    """``pymc`` and ``pytensor.tensor``, without ArviZ 0's notice of its next version."""
    _arviz()
    return import_module("pymc"), import_module("pytensor.tensor")


def native(groups: Mapping[str, Any]) -> Any:
    """Named datasets as the installed ArviZ's own container."""
    import xarray as xr

    return _arviz().InferenceData(**groups) if _is_old() else xr.DataTree.from_dict(groups)


def datasets(idata: Any) -> dict[str, Any]:
    """The groups of either container."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if hasattr(idata, "to_datatree"):
        return {name: idata[name] for name in idata.groups()}
    raise TypeError(f"Expected what pm.sample returns, not {type(idata).__name__}.")


def tree(idata: Any) -> Any:
    """Either container as a DataTree, which ``arviz_stats`` takes on both versions."""
    import xarray as xr

    return xr.DataTree.from_dict(datasets(idata))


def plot_predictive(idata: Any, names: list[str], axes: Any, curves: int) -> None:
    """ArviZ's predictive check as cumulative curves, drawn on these axes."""
    az = _arviz()
    if _is_old():
        az.plot_ppc(
            idata, kind="cumulative", var_names=names, num_pp_samples=curves, random_seed=0,
            ax=axes, mean=False, legend=False, colors=["#7fb8dd", "black", "black"], textsize=10,
        )  # fmt: skip
        return
    import xarray as xr

    figure = xr.Dataset({"figure": xr.DataArray(_boxed(axes[0].figure))})
    plots = xr.Dataset(
        {name: xr.DataArray(_boxed(ax)) for name, ax in zip(names, axes, strict=True)}
    )
    collection = import_module("arviz_plots").PlotCollection(
        idata["posterior_predictive"].to_dataset(),
        xr.DataTree.from_dict({"/": figure, "plot": plots}),
        backend="matplotlib",
    )
    az.plot_ppc_dist(
        idata, var_names=names, kind="ecdf", num_samples=curves, plot_collection=collection,
        visuals={"predictive_dist": {"color": "#7fb8dd"}, "title": False, "remove_axis": False},
    )  # fmt: skip


def _boxed(thing: Any) -> Any:
    import numpy as np

    box = np.empty((), dtype=object)
    box[()] = thing
    return box
