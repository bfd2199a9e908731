"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .. import __version__

if TYPE_CHECKING:
    import xarray as xr
    from arviz import InferenceData
    from matplotlib.axes import Axes

    #: What ``pm.sample`` returns: ArviZ 0's container, or ArviZ 1's.
    Container: TypeAlias = InferenceData | xr.DataTree


def _is_arviz_0() -> bool:
    return version("arviz").startswith("0.")


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return import_module("arviz")


def import_pymc() -> tuple[ModuleType, ModuleType]:
    """``pymc`` and ``pytensor.tensor``, without ArviZ 0's notice of its next version."""
    _arviz()
    return import_module("pymc"), import_module("pytensor.tensor")


@cache
def _versions() -> dict[str, str]:
    others = {f"{name}_version": version(name) for name in ("numpy", "scipy", "pymc", "arviz")}
    ours = {"inference_library": "bayes_panel_sens", "inference_library_version": __version__}
    return ours | others


def native(
    groups: Mapping[str, xr.Dataset], settings: Mapping[str, object] | None = None
) -> Container:
    """Named datasets as the installed ArviZ's own container.

    The ``settings`` and the versions become attributes of the whole, and of the posterior.
    """
    import xarray as xr

    groups, attributes = dict(groups), {}
    if settings is not None:
        attributes = {**settings, **_versions()}
        groups["posterior"] = groups["posterior"].assign_attrs(attributes)
    if _is_arviz_0():
        return _arviz().InferenceData(attrs=attributes, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def posterior_draws(
    groups: Mapping[str, xr.Dataset], names: Sequence[str]
) -> dict[str, np.ndarray]:
    """These variables of a sampler's posterior, each shaped (chain, draw, ...)."""
    if absent := [name for name in names if name not in groups.get("posterior", ())]:
        raise ValueError(f"The posterior lacks {', '.join(absent)}. Sample this result's .model.")
    return {
        name: groups["posterior"][name].transpose("chain", "draw", ...).to_numpy() for name in names
    }


def datasets(idata: Container) -> dict[str, xr.Dataset]:
    """The groups of either container."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if hasattr(idata, "to_datatree"):
        return {name: getattr(idata, name) for name in idata.groups()}
    raise TypeError(f"Expected what pm.sample returns, not {type(idata).__name__}.")


def tree(idata: Container) -> xr.DataTree:
    """Either container as a DataTree, which ``arviz_stats`` takes on both versions."""
    import xarray as xr

    return xr.DataTree.from_dict(datasets(idata))


def plot_predictive(
    idata: Container, names: list[str], axes: Sequence[Axes] | np.ndarray, curves: int
) -> None:
    """ArviZ's predictive check as cumulative curves, drawn on these axes."""
    az = _arviz()
    if _is_arviz_0():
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
    figure = xr.Dataset({"figure": _as_scalar_variable(axes[0].figure)})
    plot = xr.Dataset({name: _as_scalar_variable(ax) for name, ax in zip(names, axes, strict=True)})
    collection = import_module("arviz_plots").PlotCollection(
        shown.stack(sample=("chain", "draw")),
        xr.DataTree.from_dict({"/": figure, "plot": plot}),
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


def _as_scalar_variable(thing: object) -> tuple[tuple[()], np.ndarray]:
    """Any object as an xarray variable without dimensions, as ArviZ 1 stores figures and axes."""
    box = np.empty((), dtype=object)
    box[()] = thing
    return (), box
