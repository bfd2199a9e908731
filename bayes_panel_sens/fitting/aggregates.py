"""Effects by cohort, event time, period or single cell, each a ``Fit`` of its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..display import Result
from ..errors import PanelError, check_choice, counted, listing
from .fit import Fit, check_fit
from .inference import Estimation, Request
from .solution import OVERALL, CellSolution, Target


@dataclass(frozen=True, eq=False, repr=False)
class Aggregates(Result, Mapping[Any, Fit]):
    """A mapping from labels to fits. ``audits.compare`` adds their robustness values."""

    by: str
    _fits: dict[Any, Fit]

    def __getitem__(self, label: Any) -> Fit:
        if label not in self._fits:
            raise KeyError(f"No {self.by} {label!r}. There are: {listing(self._fits, most=12)}.")
        return self._fits[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def describe(self) -> str:
        """What the table holds."""
        title = next(iter(self.values())).kind.title
        lines = [f"{title}: {counted(len(self), 'effect')} by {self.by}."]
        lines += [f"{f.target}: {f.inference.note}" for f in self.values() if f.inference.note]
        return "\n".join(lines)

    def to_frame(self) -> pd.DataFrame:
        """One row for each effect."""
        names = ["cohort", "period"] if self.by == "cell" else [self.by]
        rows = pd.concat([fit.to_frame() for fit in self.values()], ignore_index=True)
        labels = pd.DataFrame(list(self), columns=names)
        return labels.join(rows.drop(columns=["estimator", "target"]))

    def _shown(self) -> pd.DataFrame:
        return self.to_frame()


def aggregate(fit: Fit, by: str, *, pre: bool = False, se: str | None = None) -> Aggregates:
    """Split a fit into effects that each have their own representer and standard error.

    Parameters
    ----------
    fit : Fit
        From any built-in estimator but ``twfe``.
    by : {"cohort", "event_time", "period", "cell"}
        Event time counts the panel's periods from adoption, which is 0. A cell's label is
        ``(cohort, period)``.
    pre : bool
        Include ``group_time``'s pseudo-effects before adoption, by event time or cell.
    se : str, optional
        Default: as asked of the fit. ``"auto"`` chooses for each effect by its own units.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> cells = bps.aggregate(bps.group_time(bps.datasets.minimum_wage()), "cell")
    >>> round(cells[2004, 2006].effect, 4)
    -0.1373
    """
    check_fit(fit)
    check_choice("by", by, ("cohort", "event_time", "period", "cell"))
    if fit.target != OVERALL:
        raise ValueError(
            f"This fit is already an aggregate ({fit.target}). Split the overall fit, by 'cell' "
            "for each cohort and period."
        )
    solution = fit.solution
    if not isinstance(solution, CellSolution):
        raise PanelError(
            f"{fit.estimator} gives one number, with no effects by {by} inside it. Use "
            "imputation, group_time, sdid or matrix_completion."
        )
    if pre and (not fit.kind.pseudo_effects or by not in ("event_time", "cell")):
        raise ValueError("pre=True needs a group_time fit, and by='event_time' or 'cell'.")
    request = fit.request
    if se is not None:
        request = Request.checked(se, request.replications, request.seed, request.n_jobs)

    labels, targets = fit.panel.periods.tolist(), {}
    cells = [(int(solution.starts[g]), int(t)) for g, t in np.argwhere(solution.mass > 0)]
    order = {"event_time": lambda cell: cell[1] - cell[0], "period": lambda cell: cell[1]}
    for start, period in sorted(cells, key=order.get(by, lambda cell: cell[0])):
        if period >= start or pre:
            label, target = {
                "cohort": (labels[start], Target(cohort=labels[start])),
                "period": (labels[period], Target(period=labels[period])),
                "event_time": (period - start, Target(event_time=period - start)),
                "cell": ((labels[start], labels[period]), Target(labels[start], labels[period])),
            }[by]
            targets[label] = target

    estimation = Estimation(
        solution, fit.solver.method, list(targets.values()), request, fit.kind.learns_weights
    )
    fits = {}
    for at, (label, target) in enumerate(targets.items()):
        part = replace(fit, target=target, request=request, stored=None)
        part = replace(part, effect=solution.effect(target), notes=tuple(solution.notes))
        fits[label] = part.with_inference(estimation.infer(at, part.cell_weights, False))
    return Aggregates(by, fits)
