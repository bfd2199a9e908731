"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np

from .. import __version__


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


@cache
def _versions() -> dict[str, str]:
    others = {f"{name}_version": version(name) for name in ("numpy", "scipy", "pymc", "arviz")}
    ours = {"inference_library": "bayes_panel_sens", "inference_library_version": __version__}
    return ours | others


def native(groups: Mapping[str, Any], settings: Mapping[str, Any] | None = None) -> Any:
    """Named datasets as the installed ArviZ's own container.

    The ``settings`` and the versions become attributes of the whole, and of the posterior.
    """
    import xarray as xr

    groups, attributes = dict(groups), {}
    if settings is not None:
        attributes = {**settings, **_versions()}
        groups["posterior"] = groups["posterior"].assign_attrs(attributes)
    if _is_old():
        return _arviz().InferenceData(attrs=attributes, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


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
            idata,
            kind="cumulative",
            var_names=names,
            num_pp_samples=curves,
            random_seed=0,
            ax=axes,
            mean=False,
            legend=False,
            colors=["#7fb8dd", "black", "black"],
            textsize=10,
        )
        return
    import xarray as xr

    groups = datasets(idata)
    first_chain = groups["posterior_predictive"].isel(chain=[0])
    shown = first_chain.thin(draw=max(1, first_chain.sizes["draw"] // curves))
    canvas = {
        "/": xr.Dataset({"figure": _boxed(axes[0].figure)}),
        "plot": xr.Dataset({name: _boxed(ax) for name, ax in zip(names, axes, strict=True)}),
    }
    collection = import_module("arviz_plots").PlotCollection(
        shown.stack(sample=("chain", "draw")),
        xr.DataTree.from_dict(canvas),
        aes={"overlay_ppc": ["sample"]},
        backend="matplotlib",
    )
    az.plot_ppc_dist(
        native({"posterior_predictive": shown, "observed_data": groups["observed_data"]}),
        var_names=names,
        kind="ecdf",
        num_samples=shown.sizes["draw"],
        plot_collection=collection,
        visuals={"predictive_dist": {"color": "#7fb8dd"}, "title": False, "remove_axis": False},
    )


def _boxed(thing: Any) -> Any:
    box = np.empty((), dtype=object)
    box[()] = thing
    return (), box
