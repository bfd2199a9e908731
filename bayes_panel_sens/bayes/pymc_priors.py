"""A PyMC ``.dist()`` as plain numbers. Imported on use."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from .compat import import_pymc

pm, pt = import_pymc()
#: Values are ``_TINY * sinh(x)`` for x within the reach, which spans tiny and vast ones alike.
_TINY, _REACH = 1e-30, 150.0


class Unnamed:
    """A scalar, continuous PyMC distribution whose parameters are constants.

    ``title`` is its name, and ``values`` are its parameters as PyMC's own class takes them.
    """

    def __init__(self, variable: Any) -> None:
        node = getattr(variable, "owner", None)
        if node is None or not hasattr(node.op, "dist_params") or variable.dtype[:5] != "float":
            raise ValueError(
                "A prior from PyMC must be one continuous distribution, such as "
                f"pm.Beta.dist(1, 20), not {variable!r:.80}."
            )
        if variable.name is not None or variable.ndim:
            raise ValueError(
                "A prior from PyMC must be a single distribution outside any model. Make it with "
                ".dist(), as in pm.Beta.dist(1, 20), without a name or a shape."
            )
        # The other inputs are the generator and the size.
        parameters = [each for each in node.inputs if getattr(each, "ndim", None) == 0]
        if import_module("pymc.pytensorf").rvs_in_graph(parameters):
            raise ValueError("A prior's parameters must be numbers, not other distributions.")
        self._variable = variable
        self.title = getattr(node.op, "_print_name", (type(node.op).__name__,))[0]
        self.values = [float(each.eval(mode="FAST_COMPILE")) for each in parameters]
        # The graph holds a scale where the class takes a rate, and a half-normal's location.
        base = self.title.removeprefix("Truncated")
        if (at := {"Exponential": 0, "Gamma": 1}.get(base)) is not None:
            self.values[at] = 1 / self.values[at]
        elif base == "HalfNormal":
            del self.values[0]

    @property
    def label(self) -> str:
        return f"{self.title}({', '.join(f'{value:.4g}' for value in self.values)})"

    def _compiled(self, method: Any) -> Any:
        at = pt.dvector()
        graph = method(self._variable, _TINY * pt.sinh(at))
        return import_module("pytensor").function([at], graph, mode="FAST_COMPILE")

    def _by_bisection(self, levels: np.ndarray) -> np.ndarray:
        log_cdf = self._compiled(pm.logcdf)
        low, high = np.full((2, len(levels)), [[-_REACH], [_REACH]])
        for _ in range(64):
            middle = (low + high) / 2
            is_below = log_cdf(middle) < np.log(levels)
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return high

    def _by_summing(self, levels: np.ndarray) -> np.ndarray:
        edges = np.linspace(-_REACH, _REACH, 1_000_001)
        middles = (edges[1:] + edges[:-1]) / 2
        totals = np.cumsum(
            np.nan_to_num(np.exp(self._compiled(pm.logp)(middles)) * np.cosh(middles))
        )
        return np.interp(levels, totals / totals[-1], edges[1:])

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                found = self._by_bisection(levels)
            except NotImplementedError:  # PyMC has its density alone
                found = self._by_summing(levels)
        if not np.abs(found).max() < _REACH - 1:
            raise ValueError(f"{self.label} is not a proper distribution. Give one that is.")
        return _TINY * np.sinh(found)
