"""``compare``: a column for each analysis, fit or peer's result that the user has."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from .._numerics.checks import Seed, checked_seed
from .._utils.display import label_text
from .._utils.keywords import suggesting
from ..analysis import Analysis
from ..effect.fitting import Stated
from ..errors import PanelError, listing
from ..estimators.aggregates import Aggregates
from ..estimators.external.panels import (
    PACKAGES,
    KeptData,
    kept_data,
    of_fitted_rows,
    with_kept_outcome,
)
from ..estimators.external.regressions import estimations, subsample
from ..estimators.external.results import from_result, package_of
from ..estimators.fit import Fit
from ..options import (
    AuditChoice,
    Collapse,
    Engine,
    Layout,
    Population,
    Residual,
    declared,
)
from ..panel.columns import as_list, as_pandas, has_names
from ..panel.core import Panel
from ..panel.naming import Names
from ..panel.sample import check_panel
from ..sensitivity.benchmarks import Benchmarks
from .columns import (
    Attempt,
    ByOutcome,
    Column,
    analyse_columns,
    attempt,
    check_by_outcome,
    layout_for,
    split_keywords,
)
from .result import Comparison

_HINTS = dict.fromkeys(declared(Layout), "Give it to Panel.from_frame, and that as panel=.")
_NEEDS_PANEL = (
    "Another package's result needs a panel. Give panel=, or name the columns of its table with "
    "unit=, time= and treatment= (or cohort=, or treated_units= with start=)."
)


class _Item(NamedTuple):
    name: str | None
    result: Any


def _items(given: object, name: str | None = None) -> Iterator[_Item]:
    """Each single result, with the user's name for it or for the group that it came in."""
    if isinstance(given, Comparison):
        for own, each in given.columns.items():
            yield _Item(own if name is None else f"{name}: {own}", each)
    elif several := list(given.values()) if isinstance(given, Aggregates) else estimations(given):
        yield from (_Item(name, each) for each in several)
    elif isinstance(given, Analysis | Fit) or package_of(given) in PACKAGES:
        yield _Item(name, given)
    elif isinstance(given, Mapping):
        for key, each in given.items():
            yield from _items(each, ": ".join(filter(None, [name, label_text(key)])))
    elif isinstance(given, Iterable) and not isinstance(given, str | bytes | pd.DataFrame):
        for each in given:
            yield from _items(each, name)
    else:
        is_data = isinstance(given, Panel | pd.DataFrame)
        raise TypeError(
            "compare takes analyses, fits, and results of pyfixest, statsmodels, linearmodels, "
            f"diff-diff or pysyncon, not {type(given).__name__}."
            + (" To estimate from data, use analyze_each." if is_data else "")
        )


class _Peers:
    """Makes fits of peers' results. Those with the same outcome and table share a panel."""

    def __init__(
        self, results: Sequence[object], panel: object, data: object, layout: dict[str, Any]
    ) -> None:
        self.panels, self.outcomes = as_list(panel), as_list(layout.pop("outcome", None))
        self.layout, self.data = layout, None if data is None else as_pandas(data)
        self.keys = {key: layout.get(key) for key in ("unit", "time")}
        for each in self.panels:
            check_panel(each)
        if self.panels and (
            extra := [*layout.keys() - self.keys, *["outcome"][: len(self.outcomes)]]
        ):
            raise ValueError(f"panel= is already laid out, so it cannot take {listing(extra)}.")
        if not self.panels and layout.keys().isdisjoint({"treatment", "cohort", "treated_units"}):
            raise PanelError(_NEEDS_PANEL)
        self.kept = {id(each): attempt(partial(kept_data, each, self.data)) for each in results}
        known = [each.result for each in self.kept.values() if not isinstance(each.result, str)]
        names = [each.logarithm_of or each.outcome for each in known if each.outcome]
        self.every_outcome = list(dict.fromkeys([*self.outcomes, *names]))
        if len(known) == len(results):
            check_by_outcome(layout, self.every_outcome)
        #: The columns of all their tables. Each table may lack some.
        self.columns = [name for each in known if each.table is not None for name in each.table]
        self._built: list[tuple[pd.DataFrame, dict[str, Any], Attempt[Panel]]] = []

    def _panel(self, table: pd.DataFrame, outcome: Hashable, log: bool = False) -> Attempt[Panel]:
        held = [*table.columns, *table.index.names]
        lacking = [name for name in self.columns if name not in held]
        own = layout_for(self.layout, outcome, [*self.every_outcome, *lacking])
        if log:
            own |= {"log": True, "logged": None}
        Layout(**own)  # keywords that contradict each other are refused, and fail no column
        for rows, layout, built in self._built:
            if (layout["outcome"], "log" in layout) == (outcome, log) and rows.equals(table):
                return built
        built = attempt(partial(Panel.from_frame, table, **own))
        if table is not self.data and isinstance(built.result, Panel):
            built = Attempt(panel := of_fitted_rows(built.result), panel.notes)
        named = [k for key in ("treatment", "cohort", "covariates") for k in as_list(own.get(key))]
        if table is not self.data and not has_names(held, named):
            hint = "If the result kept only a part of its table, give the whole as data=."
            built = Attempt(f"{built.result} {hint}") if isinstance(built.result, str) else built
        self._built.append((table, own, built))
        return built

    def _candidates(self, kept: KeptData) -> list[Attempt[Panel]]:
        """The panels on which a result may have been made, the likeliest first."""
        if self.panels:
            # The one with the fit's outcome, if there is one, and else each with that put in.
            named = [each for each in self.panels if each.outcome_name == kept.outcome]
            tried = [
                attempt(partial(with_kept_outcome, each, kept, *self.keys.values()))
                for each in named or self.panels
            ]
            return sorted(tried, key=lambda each: all(each.result is not k for k in self.panels))
        in_data = [] if self.data is None else self.outcomes
        if kept.table is not None:
            outcome = kept.logarithm_of or kept.outcome
            is_in_data = self.data is not None and has_names(self.data.columns, [outcome])
            table = self.data if is_in_data else kept.table
            # A fit on arrays has only a stock name for its outcome.
            named = [] if is_in_data else [self._panel(self.data, each) for each in in_data]
            return [*named, self._panel(table, outcome, log=kept.logarithm_of is not None)]
        if not in_data:
            why = (
                "This result keeps neither its table nor its outcome's name. Give them as data= "
                "and outcome=, or give panel=. Either may be a list, for results that differ."
            )
            return [Attempt(why)]
        return [self._panel(self.data, each) for each in in_data]

    def column(self, item: _Item, keywords: Mapping[str, Any]) -> Column:
        """On the first panel that gives the peer's estimate again."""
        kept, result = self.kept[id(item.result)].result, item.result
        make = partial(Column, name=item.name, sample=subsample(result, Names()), keywords=keywords)
        if isinstance(kept, str):
            return make(kept, type(result).__name__)
        failed = []
        for panel, notes in self._candidates(kept):
            if isinstance(panel, str):
                failed.append(make(panel, kept.outcome or type(result).__name__))
                continue
            fit, more = attempt(partial(from_result, panel, result, data=self.data, **self.keys))
            sample = subsample(result, panel.names)
            if not isinstance(fit, str):
                return make(fit, panel.outcome_label, sample=sample, notes=[*notes, *more])
            failed.append(make(fit, panel.outcome_label, sample=sample))
        if kept.outcome is None and len({each.outcome for each in failed}) > 1:
            return replace(failed[0], outcome=type(result).__name__)  # none is known to be its own
        return failed[0]


@suggesting(_HINTS)
def compare(
    results: object,
    *,
    panel: Panel | Sequence[Panel] | None = None,
    data: object = None,
    unit: Hashable | None = None,
    time: Hashable | Sequence[Hashable] | None = None,
    outcome: Hashable | Sequence[Hashable] = None,
    treatment: Hashable | None = None,
    cohort: Hashable | None = None,
    treated_units: Iterable[Hashable] | Hashable | None = None,
    start: Hashable | None = None,
    covariates: Iterable[Hashable] | None = None,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    absorb: str | Iterable[str] | None = None,
    unit_trends: bool = False,
    collapse: Collapse | None = None,
    never: Hashable | None = None,
    time_format: str | None = None,
    logged: ByOutcome | None = None,
    labels: Mapping[Hashable, str] | None = None,
    residual: Residual | None = None,
    level: float = 0.95,
    population: Population | None = None,
    null: float = 0.0,
    benchmarks: Benchmarks | Mapping[str, Any] | None = None,
    confounder: Stated | Sequence[Stated] | bool | None = None,
    lift: bool | Mapping[str, float] | None = None,
    effect_posterior: bool | Mapping[str, Any] = True,
    backtest: bool | Mapping[str, Any] = True,
    audits: AuditChoice = "auto",
    event_study: AuditChoice | None = None,
    engine: Engine | None = None,
    draws: int | None = None,
    title: str | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> Comparison:
    """One table, with a column for each analysis, fit or result of another package.

    Fits and results are analysed first, with the keywords from ``residual`` on, which are
    ``analyze``'s. A column that the data do not support shows the reason, and the others still
    come. For the robustness values of many fits alone, there is ``audits.compare``.

    Parameters
    ----------
    results : mapping or list
        Analyses, fits, or anything that ``from_result`` takes. A mapping names the columns. A list
        takes the outcomes' labels. Where those repeat, it adds what differs: the estimator,
        treatment, subgroup, covariates, fixed effects, weights, anticipation or sample, or else the
        column's number. One of pyfixest's multiple estimations gives a column for each of its fits,
        as ``aggregate``'s effects and another comparison do. Another package's result keeps its own
        estimate and standard error.
    panel : Panel or list of Panel, optional
        For other packages' results, as in ``from_result``. Use it if you need a keyword of
        ``Panel.from_frame`` that ``compare`` lacks. A result of another outcome keeps its own. Of
        several panels, each result takes the one that gives its estimate.
    unit, time, treatment, cohort, treated_units, start
        In place of ``panel``: as for ``Panel.from_frame``, on the rows that each result kept.
    covariates, weights, cluster, absorb, unit_trends, collapse, never, time_format
        The same. A regression brings its own regressors, weights, clusters and fixed effects.
    data : DataFrame, optional
        The table, for results that keep none, as most of diff-diff's, or that lack a column which
        you name, as ``PanelOLS`` may.
    outcome : str or list of str, optional
        The outcomes in ``data``, for results that do not name theirs, as most of diff-diff's. From
        a list, each result takes the one that gives its estimate.
    logged, labels, title, n_jobs
        As for ``analyze_each``. An outcome ``log(y)`` in a formula is known to be logged.

    Raises
    ------
    PanelError
        If every column fails.

    Notes
    -----
    Give ``covariates=`` for benchmarks beyond a regression's own regressors, and for a ``did2s``
    fit that has covariates.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> panel = bps.datasets.minimum_wage()
    >>> fits = [bps.twfe(panel), bps.group_time(panel)]
    >>> list(bps.compare(fits, audits=False, effect_posterior=False))
    ['Two-way fixed effects', 'Group-time ATT']
    """
    layout, keywords = split_keywords(locals())
    if not (items := list(_items(results))):
        raise ValueError("There is nothing to compare. Give analyses, fits or results.")
    unfinished = [each.result for each in items if not isinstance(each.result, Analysis | str)]
    foreign = [each for each in unfinished if not isinstance(each, Fit)]
    tables = [name for name, each in (("panel", panel), ("data", data)) if each is not None]
    if not foreign and (unused := listing([*tables, *layout])):
        raise ValueError(
            f"Analyses and fits have their panels already, so compare cannot apply: {unused}. "
            "Give such keywords to Panel.from_frame."
        )
    if not unfinished and keywords:
        raise ValueError(
            f"These are analyses already, so compare cannot apply: {listing(keywords)}. Give "
            "such keywords to analyze, or give compare their fits."
        )
    keywords["seed"] = checked_seed(seed)
    peers = _Peers(foreign, panel, data, layout) if foreign else None
    columns = []
    for item in items:
        fit = item.result.fit if isinstance(item.result, Analysis) else item.result
        if isinstance(fit, Fit | str):
            label = fit.panel.outcome_label if isinstance(fit, Fit) else str(item.name)
            columns.append(Column(item.result, label, item.name, keywords=keywords))
        elif peers is not None:
            columns.append(peers.column(item, keywords))
    return analyse_columns(columns, title, n_jobs)
