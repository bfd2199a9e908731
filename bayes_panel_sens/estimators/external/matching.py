"""Matching another package's fit (a peer's) to ours: its rows, its estimate, and its residuals.

Several specifications can give one estimate, and their robustness values differ. A fit that matches
takes over the peer's standard error and interval.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from ..._numerics.fixed_effects import is_nested
from ..._numerics.quantiles import df_of_interval
from ..._utils.display import label_text, level_text, number
from ...errors import PanelError, counted, listing
from ...inference.estimands import OVERALL
from ...inference.standard_errors import Inference
from ...inference.support import Support
from ...notes import Code, Exclusion, Note, Reason, excluded
from ...panel.columns import get_column
from ...panel.core import Panel
from ...panel.periods import joined_period, period_columns
from ..fit import Fit, checked_variance, regression_on, squares_by_unit

OTHER_DATA = "it was made on other data"
#: For a fit that does not list its covariates, every choice among so many is tried.
_MOST_GUESSED = 4


def _keys(
    data: pd.DataFrame, labels: pd.Index, level: int, name: Hashable | Sequence[Hashable]
) -> pd.Series:
    """The column of units (``level`` 0) or of periods (1). A period may be in several columns."""
    role = ("unit", "time")[level]
    given = next(each for each in (name, labels.name, role) if each is not None)
    try:
        if level and len(names := period_columns(data, given)) > 1:
            return joined_period(data, names)
        return get_column(data, names[0] if level else given, role)
    except PanelError as error:
        if name is not None or data.index.nlevels != 2:
            raise PanelError(
                f"{error} Name that column of the fit's data with {role}=, or give the fit's whole "
                "table as data=."
            ) from None
        return pd.Series(data.index.get_level_values(level))


def positions(column: pd.Series, labels: pd.Index) -> np.ndarray:
    """Each row's position among the panel's units or periods; -1 if it is not there."""
    known = {str(label): at for at, label in enumerate(labels)}
    known.update((label, at) for at, label in enumerate(labels))
    codes, values = pd.factorize(column)
    if isinstance(labels, pd.PeriodIndex) and isinstance(values, pd.DatetimeIndex):
        values = values.tz_localize(None).to_period(labels.freq)  # linearmodels needs dates
    found = [known.get(each, known.get(str(each).strip(), -1)) for each in values]
    return np.array([*found, -1])[codes]


class Rows:
    """A peer's rows of data, placed on the panel's grid.

    ``matched`` marks those in the panel's observed cells. ``units``, ``periods``, ``cells``,
    ``treatment`` and ``weights`` have an entry for each of these.
    """

    def __init__(
        self,
        panel: Panel,
        data: pd.DataFrame,
        unit: str | None,
        time: str | Sequence[str] | None,
        weights: np.ndarray | None = None,
    ) -> None:
        self.source = panel
        self._keys = _keys(data, panel.units, 0, unit), _keys(data, panel.periods, 1, time)
        units, periods = map(positions, self._keys, (panel.units, panel.periods))
        self.matched = (units >= 0) & (periods >= 0) & panel.observed[units, periods]
        self.units, self.periods = units[self.matched], periods[self.matched]
        self.treatment = panel.treatment[self.units, self.periods]
        self.cells = self.units * panel.shape[1] + self.periods
        self.weights = np.ones(len(self.units)) if weights is None else weights[self.matched]
        self._totals = self.sums(self.weights)

    @classmethod
    def of_cells(cls, panel: Panel, weights: np.ndarray) -> Self:
        """A row for each observed cell, with its weight from this grid."""
        units, periods = np.nonzero(panel.observed)
        keys = pd.DataFrame({"unit": panel.units[units], "time": panel.periods[periods]})
        return cls(panel, keys, "unit", "time", weights[units, periods])

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells, values, self.source.outcome.size).reshape(self.source.shape)

    def means(self, values: np.ndarray) -> np.ndarray:
        return self.sums(self.weights * values) / np.where(self._totals > 0, self._totals, np.nan)

    def mean_square(self, values: np.ndarray) -> float:
        """The weighted mean square of the cells' means, from a value for each of the fit's rows."""
        used = self._totals > 0
        means = self.means(values[self.matched])[used]
        return float(np.average(means**2, weights=self._totals[used]))

    def follows_event_time(self, values: np.ndarray) -> bool:
        """Whether adopters' values depend on event time alone, counted in periods or by labels.

        A unit with a gap before its first treated row may have adopted in it, so it is left out.
        """
        panel, adoption = self.source, self.source.adoption[self.units]
        sure = panel.ever_treated[self.units] & panel.observed[self.units, adoption - 1]
        clocks = [np.arange(panel.shape[1])]
        if panel.periods.dtype.kind in "iuf":
            clocks.append(panel.periods.to_numpy())
        times = [clock[self.periods[sure]] - clock[adoption[sure]] for clock in clocks]
        return not sure.any() or any(is_nested(pd.factorize(t)[0], values[sure]) for t in times)

    def sample(self) -> Panel:
        """The panel on these rows, with their weights."""
        source, used = self.source, self._totals > 0
        panel = replace(source.without_cells(~used), weights=None)
        if unused := int((source.observed & ~used).sum()):
            text = f"The fit did not use {counted(unused, 'cell')} of the panel."
            exclusion = Exclusion("cells", unused, Reason.UNUSED_BY_PEER)
            panel = panel.with_notes(excluded(text, exclusion))
        if np.ptp(self._totals[used]):
            # An unused cell takes its unit's largest weight, so weights that are constant within
            # units stay one for each unit.
            largest = np.maximum(self._totals.max(axis=1), self._totals[used].min())
            weights = np.where(used, self._totals, largest[:, None])
            panel = replace(panel, weights=weights if np.ptp(weights, axis=1).any() else largest)
        ratios = panel.weight_by_cell[used] / source.weight_by_cell[used]
        return panel if np.allclose(ratios, ratios[0], atol=0) else panel.with_unnamed_weights()

    def usable(self, sample: Panel) -> Panel:
        """A ``sample`` without the units and periods that the fit did not use."""
        return sample.usable({Reason.UNUSED_BY_PEER: self.source.observed & ~sample.observed})

    def clustered(self, panel: Panel, clusters: np.ndarray | None) -> Panel:
        """The panel with the coarsest of these columns of clusters that holds whole units."""
        if clusters is None:
            return panel
        return with_clusters(panel, self.units, clusters[self.matched])

    def groupings(self, data: pd.DataFrame, count: int) -> dict[Hashable, np.ndarray]:
        """The columns that put whole units in so many groups; one for each way of doing it."""
        found: dict[Hashable, np.ndarray] = {}
        for name, codes in factors_of(data).items():
            is_new = not any(np.array_equal(codes, each) for each in found.values())
            if codes.max() + 1 == count and is_new and is_nested(self.units, codes[self.matched]):
                found[name] = codes
        return found

    def why_unmatched(self) -> str:
        """Why the fit has rows that the panel lacks; empty if it has none."""
        if self.matched.all():
            return ""
        at = np.flatnonzero(~self.matched)
        units, periods = (column.to_numpy(object)[at[:3]] for column in self._keys)
        cells = [f"({label_text(a)}, {label_text(b)})" for a, b in zip(units, periods, strict=True)]
        if not self.matched.any():
            ours = f"({self.source.units[0]}, {label_text(self.source.periods[0])})"
            return (
                f"None of its rows is in the panel: it has {cells[0]}, and the panel {ours}. Name "
                "the columns that hold the panel's labels with unit= and time=."
            )
        verb = "is" if len(at) == 1 else "are"
        found = f"{counted(len(at), 'row')} of the fit {verb} not in the panel"
        found += f": {listing(cells, len(at), most=3)}"
        if self.source.anticipation or self.source.window:
            return f"{found}. Build the panel without anticipation= and window=, which drop cells."
        return f"{found}. So {OTHER_DATA}. Build the panel from the table that it used."

    def other_outcome(self, outcome: np.ndarray) -> str:
        """How the fit's outcome differs from the panel's; empty if it does not."""
        panel, theirs = self.source, self.means(outcome[self.matched])
        differs = np.abs(theirs - panel.outcome) > 1e-6 * np.nanstd(panel.outcome)
        if not differs.any():
            return ""
        with np.errstate(over="ignore"):
            if not (np.abs(np.exp(theirs) - panel.outcome) > 1e-6 * np.abs(panel.outcome)).any():
                return "Its outcome is the logarithm of the panel's. Give the panel log=True."
        return (
            f"Its outcome differs from the panel's {panel.outcome_name} in "
            f"{counted(int(differs.sum()), 'cell')}, so {OTHER_DATA}. Build the panel from the "
            "table, outcome and weights that it used."
        )


def with_clusters(panel: Panel, units: np.ndarray, clusters: np.ndarray) -> Panel:
    """``Rows.clustered``, for rows of clusters that belong to these positions among the units."""
    ways = [pd.factorize(each)[0] for each in clusters.T]
    whole = [codes for codes in ways if is_nested(units, codes)]
    if not whole:
        text = (
            "The fit's clusters split units, so its standard error ignores some of a unit's "
            "correlation over time. The standard errors computed here keep units whole."
        )
        return panel.with_notes(Note(Code.SE_UNDERSTATED, text, cause="split_units"))
    codes = min(whole, key=np.max)
    by_unit = np.zeros(panel.shape[0], dtype=int)
    by_unit[units] = codes
    seen = panel.cluster_codes[units]
    if not (is_nested(seen, codes) and is_nested(codes, seen)):  # its word is for other clusters
        kept = panel.labels.keys() - {"cluster", "clusters"}
        panel = replace(panel, labels={key: panel.labels[key] for key in sorted(kept)})
    return replace(panel, clusters=None if is_nested(codes, units) else by_unit)


def factors_of(data: pd.DataFrame) -> dict[Hashable, np.ndarray]:
    """Each column as level numbers."""
    found = {}
    for name, column in data.items():
        with suppress(TypeError):  # cells that hold lists
            found[name] = pd.factorize(column, use_na_sentinel=False)[0]
    return found


@dataclass(frozen=True)
class Match:
    """A peer's numbers, and our fit that should be the same.

    ``cause`` says why they differ, if they do. ``needs_clusters`` is whether the peer's standard
    error relies on many clusters, as formulas and bootstraps do and placebos do not. ``doubt``
    says why ours is another fit even if it has the same estimate. ``own_interval`` is as in
    ``Inference``, but its ends need not be finite.
    """

    effect: float
    se: float
    fit: Fit
    df: float | None = None
    cause: str = ""
    tolerance: float = 1e-6
    needs_clusters: bool = True
    doubt: str = ""
    own_interval: tuple[float, float, float] | None = None

    @property
    def agrees(self) -> bool:
        return self.is_near(self.fit.effect)

    def is_near(self, estimate: float) -> bool:
        rounding = 1e-9 * float(np.nanstd(self.fit.panel.outcome))
        allowed = self.tolerance * (abs(self.effect) + np.nan_to_num(self.se)) + rounding
        return bool(abs(estimate - self.effect) <= allowed)

    def accepted(self, package: str) -> Fit:
        """Our fit, with the peer's standard error and quantile. Raises if they do not match."""
        if np.isnan(self.effect):
            raise PanelError(
                f"The {package} fit has no estimate: it is NaN. If its table has missing values, "
                "drop those rows and fit it again."
            )
        if not self.agrees:
            raise PanelError(
                f"The {package} estimate is {self.effect:.6g}, and the same fit on this panel "
                f"gives {self.fit.effect:.6g}. {self.cause}"
            )
        if self.doubt:
            raise PanelError(
                f"The {package} estimate, {self.effect:.6g}, comes out again here, but from "
                f"another fit, whose robustness values would differ. {self.doubt}"
            )
        fit = replace(self.fit, request=replace(self.fit.request, se="auto"))
        return fit.with_inference(self._inference(package))

    def _inference(self, package: str) -> Inference:
        if not self.se > 0:
            return _no_se(f"the {package} fit has none", package)
        notes = _cluster_cautions(self.fit) if self.needs_clusters else ()
        if self.own_interval is None:
            df = None if self.df is None else float(self.df)
            return Inference("given", float(self.se), notes=notes, df=df)
        level, low, high = self.own_interval
        if not -np.inf < low < self.effect < high < np.inf:
            why = f"the {package} fit has no finite interval around its estimate"
            return _no_se(f"{why}, so one from its standard error would claim too much", package)
        text = (
            f"The {level_text(level)} interval is {package}'s own, and no multiple of its standard "
            "error. Significance goes by its margin on the side of the null. At other levels its "
            "margins are scaled, which is only approximate."
        )
        notes = (*notes, Note(Code.SE_METHOD, text, level=level, low=low, high=high))
        margin = self.effect - low if self.effect >= 0 else high - self.effect
        df = df_of_interval(margin / self.se, level)
        return Inference(
            "given", float(self.se), notes=notes, df=df, own_interval=(level, low, high)
        )


def _no_se(why: str, package: str) -> Inference:
    return Inference(
        "none", notes=(Note(Code.NO_SE, f"No standard error: {why}.", package=package),)
    )


def _cluster_cautions(fit: Fit) -> tuple[Note, ...]:
    """A warning if the peer's standard error rests on too few clusters."""
    support = Support.of(fit.solution, OVERALL)
    if (caution := support.caution("given", fit.solution)) is None:
        return ()
    if support.treated.count == 1:
        kind = "unit" if fit.panel.clusters is None else "cluster"
        caution = caution.reworded(
            f"Only one {kind} is treated. A clustered or robust standard error cannot measure its "
            "noise, so the given interval may be far too narrow."
        )
    can_refit = fit.solution.portable
    instead = "fit.refit(fit.panel, se='auto')" if can_refit else "the effect's posterior"
    return (caution.reworded(f"{caution} Compare {instead}."),)


def nearest_fit(
    effect: float,
    attempts: Iterable[Callable[[], Fit]],
    is_same: Callable[[Fit], bool] = lambda _: True,
) -> Fit:
    """The fit that comes nearest to a peer's estimate. If none can be made, the first error.

    One that ``is_same`` by some other record of the peer's goes before one that is not.
    """
    fits, errors = [], []
    for attempt in attempts:
        try:
            fits.append(attempt())
        except PanelError as error:
            errors.append(error)
        if fits and abs(fits[-1].effect - effect) <= 1e-9 * abs(effect) and is_same(fits[-1]):
            break
    if not fits:
        raise errors[0]
    return min(fits, key=lambda fit: (not is_same(fit), abs(fit.effect - effect)))


def effect_choices(panel: Panel) -> list[Panel]:
    """The panel with each choice of its further effects, from none to all."""
    names = list(panel.absorbed)
    subsets = [each for size in range(len(names) + 1) for each in combinations(names, size)]
    trends = [None] if panel.trend is None else [None, panel.trend]
    return [
        replace(
            panel,
            absorbed={name: panel.absorbed[name] for name in subset},
            strata=panel.strata if len(subset) == len(names) else None,
            trend=trend,
        )
        for trend in trends
        for subset in subsets
    ]


def adjustments(panel: Panel, adjust: str | Iterable[str] | None) -> list[str | Iterable[str]]:
    """The covariates that a fit may have had: those named, or else choices of the panel's."""
    if adjust is not None:
        return [adjust]
    names = list(panel.variables)
    sizes = range(len(names) + 1) if len(names) <= _MOST_GUESSED else (0, len(names))
    return [list(each) for size in sizes for each in combinations(names, size)]


def two_way_variance(fit: Fit) -> float:
    """The weighted mean square of a two-way fit's residuals."""
    panel = fit.panel
    regression = regression_on(panel, panel.observed, fit, panel.treatment)
    return float(squares_by_unit(regression, panel).sum()) / panel.n_observed


def with_own_residual(fit: Fit, variance: float) -> Fit:
    """A two-way fit, on the Riesz scale of a peer's regression with the same cell weights.

    ``variance`` is that regression's mean squared residual.
    """
    ratio = variance / checked_variance(fit, two_way_variance(fit))
    if abs(ratio - 1) < 1e-6:
        return fit
    text = (
        "The regression lacks unit or period effects, yet has the estimate of the one with them. "
        f"Robustness values are shares of its own residual variance, {number(ratio, 3)} times that "
        "one's. Audits keep this ratio, and benchmarks are net of both effects, so their bounds "
        "are too large. twfe(panel) gives the values net of both."
    )
    if ratio < 1:
        text = (
            "The regression has effects or covariates that the panel lacks, yet has the estimate "
            "of the one without them. Robustness values are shares of its own residual variance, "
            f"{number(ratio, 3)} times that one's, but nothing else here is net of those terms. "
            "Give them to the panel, as absorb= or covariates=."
        )
    note = Note(Code.PEER_FIT, text, residual_ratio=ratio)
    fit = fit.quiet_refit(fit.panel, residual_ratio=ratio)
    return replace(fit, notes=(*fit.notes, note))
