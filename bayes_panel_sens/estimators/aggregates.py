"""Effects by cohort, time, subgroup or unit, and their differences, each a ``Fit`` of its own."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from .._utils.display import Result
from ..errors import PanelError, counted, did_you_mean, listing, warn
from ..inference.estimands import OVERALL, Estimand, subgroups
from ..inference.solution import CellSolution
from ..inference.standard_errors import Estimation, Request
from ..notes import Code, Note
from ..options import BY_TIME, SeMethod
from ..panel.columns import has_names, match_name
from ..panel.core import Panel
from . import every_estimator
from .fit import Fit, check_fit

_MEANINGS = {
    "cohort": "the period of adoption",
    "event_time": "the periods since adoption",
    "period": "the panel's periods",
    "cell": "the period of adoption and the period",
}


@dataclass(frozen=True, eq=False, repr=False)
class Aggregates(Result, Mapping[Hashable, Fit]):
    """A mapping from labels to fits. ``audits.compare`` adds their robustness values."""

    by: str
    _fits: dict[Hashable, Fit]
    #: For units and subgroups: the number of treated units, and the share of the overall effect.
    _sizes: dict[Hashable, tuple[int, float]] | None = None
    notes: tuple[Note, ...] = ()

    def __getitem__(self, label: Hashable) -> Fit:
        if label not in self._fits:
            raise KeyError(f"No {self.by} {label!r}. There are: {listing(self._fits, most=12)}.")
        return self._fits[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def _by_label(self) -> str:
        fit = next(iter(self.values()))
        if fit.target.column is None:
            return fit.panel.labels.get(self.by, self.by)
        return fit.panel.label(self.by)

    def describe(self) -> str:
        """What the table holds."""
        title = next(iter(self.values())).kind.title
        lines = [f"{title}: {counted(len(self), 'effect')} by {self._by_label}."]
        sharing: dict[tuple[Note, ...], list[str]] = {}
        for fit in self.values():
            sharing.setdefault(fit.inference.notes, []).append(fit.target.named(fit.panel.names))
        lines += [f"{listing(each)}: {' '.join(notes)}" for notes, each in sharing.items() if notes]
        return "\n".join([*lines, *self.notes])

    def to_frame(self) -> pd.DataFrame:
        """One row for each effect."""
        names = ["cohort", "period"] if self.by == "cell" else [self.by]
        rows = pd.concat([fit.to_frame() for fit in self.values()], ignore_index=True)
        rows = rows.drop(columns=["estimator", "target"])
        if self._sizes is None:
            return pd.DataFrame(list(self), columns=names).join(rows)
        labels = pd.Series(list(self), name=self.by, dtype=object if None in self else None)
        sizes = pd.DataFrame(list(self._sizes.values()), columns=["units", "share"])
        return pd.concat([labels, rows, sizes], axis=1)

    def for_readers(self) -> pd.DataFrame:
        return self.to_frame().rename(columns={self.by: self._by_label})

    def _shown(self) -> pd.DataFrame:
        return self.to_frame()


def aggregate(fit: Fit, by: str, *, pre: bool = False, se: SeMethod | None = None) -> Aggregates:
    """Split a fit into effects that each have their own representer and standard error.

    Cohorts are weighted by their treated cells. ``analyze(by=...)`` adds the table of these effects
    to a report.

    Parameters
    ----------
    fit : Fit
        From any built-in estimator but ``twfe``.
    by : {"cohort", "event_time", "period", "cell", "unit"} or a covariate
        Event time counts the panel's periods from adoption, which is 0, however far apart they are.
        A cell's label is ``(cohort, period)``. A covariate must be constant within each treated
        unit, and gives a subgroup for each of its values. Units without a value form a subgroup
        under ``None``. Labels that are the same number, such as 1.1 and 1.10, stay apart only if
        they are read as text. For a covariate that is itself called cohort, say, write
        ``"Cohort"``.
    pre : bool
        Include ``group_time``'s pseudo-effects before adoption, by event time or cell.
        ``event_study`` has earlier periods for every estimator.
    se : str, optional
        Default: as asked of the fit. ``"auto"`` chooses for each effect by its own units.

    Notes
    -----
    - Units and subgroups keep the fit's counterfactuals, so they average back to its effect, with
      the table's ``share`` as weights.
    - All subgroups therefore share the same controls. If the groups trend apart among the controls
      too, absorb group-by-period effects, as in ``absorb="large^year"``.
    - Donor weights and propensity scores stay those of whole cohorts, and a note says so. Synthetic
      control without an intercept refuses to split a cohort.
    - A single unit's standard error needs placebos, so it has none unless the never-treated units
      outnumber the treated ones by two or more.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> cells = bps.aggregate(bps.group_time(bps.datasets.minimum_wage()), "cell")
    >>> round(cells[2004, 2006].effect, 4)
    -0.1373
    """
    check_fit(fit)
    column = None if by in BY_TIME else _column(fit.panel, by)
    if fit.target != OVERALL:
        raise ValueError(
            f"This fit is already an aggregate ({fit.target}). Split the overall fit, by 'cell' "
            "for each cohort and period."
        )
    solution = _splittable(fit, f"effects by {by}")
    if pre and (not fit.kind.pseudo_effects or by not in ("event_time", "cell")):
        raise ValueError("pre=True needs a group_time fit, and by='event_time' or 'cell'.")
    if by not in BY_TIME:
        return _by_units(fit, solution, column, se)
    estimands = _by_time(solution, by, pre)
    fits = _fits(fit, solution, list(estimands.values()), se)
    if notes := _namesake_notes(fit.panel, by):
        fits = [replace(each, notes=(*each.notes, *notes)) for each in fits]
        warn(notes)
    return Aggregates(by, dict(zip(estimands, fits, strict=True)), notes=notes)


def difference(a: Fit, b: Fit, *, se: SeMethod | None = None) -> Fit:
    """The effect ``a`` less the effect ``b``, as a fit of its own.

    Its standard error allows for the controls and units that they share. It has a robustness value,
    and a posterior that learns from the gap between the two sides' pre-treatment paths. It has no
    backtests or event study. ``analyze(by=..., difference=[a, b])`` analyses a difference in place
    of the overall effect.

    Parameters
    ----------
    a, b : Fit
        Two of one fit's ``aggregate`` effects, or one of them and the fit itself.
    se : str, optional
        Default: as asked of ``a``. ``"auto"`` chooses by the effect that has fewer units.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> cohorts = bps.aggregate(bps.group_time(bps.datasets.minimum_wage()), "cohort")
    >>> gap = bps.difference(cohorts[2004], cohorts[2007])
    >>> round(gap.effect, 4), round(gap.se, 4)
    (-0.0537, 0.0312)
    """
    for each in (a, b):
        if isinstance(each, Aggregates):
            raise TypeError(f"Give two of the effects by {each.by}, by label: {listing(each)}.")
        check_fit(each)
        if each.target.is_pseudo(each.panel):
            raise PanelError(f"{each.target} lies before adoption, so it is no effect to compare.")
    solution = _splittable(a, "effects to compare")
    if not _is_one_fit(a, b):
        raise PanelError(
            "These effects come from different fits, so how their errors move together is unknown. "
            "Fit one panel with all the units, and take both from aggregate(fit, ...). "
            "audits.compare sets different fits side by side."
        )
    estimand = Estimand(between=(a.target, b.target))
    if np.abs(solution.cell_shares(estimand)).sum() < 1e-9:
        raise PanelError(f"{a.target} and {b.target} are one effect. Give two different ones.")
    (fit,) = _fits(a, solution, [estimand], se)
    # The solution's own notes were issued when the fit was made.
    warn([*_split_notes(solution, estimand), *fit.inference.notes])
    return fit


def _splittable(fit: Fit, what: str) -> CellSolution:
    if not isinstance(fit.solution, CellSolution):
        able = [k.name for k in every_estimator() if k.splits and not k.cannot_take(fit.panel)]
        fix = f"Use one of {listing(able)}." if able else "Fit a panel of each part instead."
        raise PanelError(f"{fit.estimator} gives one number, with no {what} inside it. {fix}")
    return fit.solution


def _column(panel: Panel, by: object) -> str | None:
    """The covariate that ``by`` names, or None if it asks for each unit."""
    if isinstance(by, str) and has_names(panel.variables, [by]):
        return match_name(by, panel.variables, "by=")
    if isinstance(by, str) and has_names(["unit", panel.units.name], [by]):
        return None
    choices = [*BY_TIME, "unit", *panel.variables]
    hint = f"{did_you_mean(by, choices)} Choose from: {listing(choices, most=12)}.".strip()
    raise PanelError(
        f"by={by!r} is not known. {hint} For subgroups, give the panel that column in covariates=."
    )


def _namesake_notes(panel: Panel, by: str) -> tuple[Note, ...]:
    """What to know if a covariate has the name of this split by time."""
    if not has_names(panel.variables, [by]):
        return ()
    text = (
        f"by={by!r} splits the effect by {_MEANINGS[by]}, not by the covariate of that name. For "
        f"the covariate's subgroups, write by={by.capitalize()!r}."
    )
    return (Note(Code.SUBGROUPS, text, by=by),)


def _by_time(solution: CellSolution, by: str, pre: bool) -> dict[Hashable, Estimand]:
    labels = solution.panel.periods.tolist()
    cohorts, periods = np.nonzero(solution.mass > 0)
    starts = solution.starts[cohorts]
    if not pre:
        starts, periods = starts[periods >= starts], periods[periods >= starts]
    if by == "event_time":
        return {time: Estimand(event_time=time) for time in np.unique(periods - starts).tolist()}
    if by == "cohort":
        return {labels[at]: Estimand(cohort=labels[at]) for at in np.unique(starts)}
    if by == "period":
        return {labels[at]: Estimand(period=labels[at]) for at in np.unique(periods)}
    cells = [(labels[start], labels[period]) for start, period in zip(starts, periods, strict=True)]
    return {cell: Estimand(*cell) for cell in cells}


def _split_notes(solution: CellSolution, *estimands: Estimand) -> list[Note]:
    """What to know if an estimand holds some units of a cohort and not the others."""
    panel = solution.panel
    for term in (term for estimand in estimands for _, term in estimand.terms()):
        members = term.members(panel)
        if np.isin(panel.adoption[~members], panel.adoption[members]).any():
            note = solution.check_split()
            return [note] if note else []
    return []


def _fits(
    fit: Fit, solution: CellSolution, estimands: list[Estimand], se: SeMethod | None
) -> list[Fit]:
    """These parts of a fit, whose standard errors share their refits."""
    request = fit.request
    if se is not None:
        request = Request.checked(se, request.replications, request.seed, request.n_jobs)
    estimation = Estimation(fit.solver, estimands, request)
    fits = []
    for at, estimand in enumerate(estimands):
        notes = (*solution.notes, *_split_notes(solution, estimand))
        part = replace(fit, target=estimand, request=request, stored=None)
        part = replace(part, effect=solution.effect(estimand), notes=notes)
        fits.append(part.with_inference(estimation.infer(at, part.cell_weights, strict=False)))
    return fits


def _by_units(
    fit: Fit, solution: CellSolution, column: str | None, se: SeMethod | None
) -> Aggregates:
    panel, shares = solution.panel, solution.cell_shares(OVERALL).sum(axis=1)
    if column is None:
        treated = panel.units[panel.studied].tolist()
        estimands = {unit: Estimand(units=(unit,)) for unit in treated}
    else:
        estimands = subgroups(panel, column)
    sizes = {}
    for label, estimand in estimands.items():
        if (own := shares[estimand.members(panel)]).any():
            sizes[label] = int(np.count_nonzero(own)), float(own.sum())
    notes = []
    if unused := [estimand for label, estimand in estimands.items() if label not in sizes]:
        empty = listing(each.named(panel.names) for each in unused)
        text = f"No treated cell with a comparison is left for {empty}."
        notes.append(Note(Code.SUBGROUPS, text, empty=tuple(map(str, unused))))
    fits = _fits(fit, solution, [estimands[label] for label in sizes], se)
    if None in sizes:
        count = sizes[None][0]
        lacking = panel.names.counted(count, "unit", "treated")
        text = f"{panel.label(column)} is missing for {lacking}: key None."
        notes.append(Note(Code.SUBGROUPS, text, column=column, units=count))
    notes += _split_notes(solution, *(each.target for each in fits))
    warn(notes)
    name = column or "unit"
    name = name.capitalize() if name in BY_TIME else name  # as ``by`` spells such a covariate
    return Aggregates(name, dict(zip(sizes, fits, strict=True)), sizes, tuple(notes))


def _is_one_fit(a: Fit, b: Fit) -> bool:
    """Whether both come from one estimator with the same options, on the same panel."""
    if a.solver is b.solver:
        return True
    if a.kind != b.kind or not a.panel.units.equals(b.panel.units):
        return False
    is_same = partial(np.array_equal, equal_nan=True)
    return bool(
        is_same(a.panel.outcome, b.panel.outcome)
        and is_same(a.panel.cluster_codes, b.panel.cluster_codes)
        and np.allclose(a.solver.overall_weights, b.solver.overall_weights, rtol=1e-9, atol=1e-14)
        and np.isclose(a.solution.effect(b.target), b.effect, rtol=1e-9, atol=0)
    )
