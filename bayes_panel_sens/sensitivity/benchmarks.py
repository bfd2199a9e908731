"""Observed covariates as yardsticks for a hidden confounder."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._numerics.checks import checked_array, checked_count
from .._utils.display import Result, number
from .._utils.keywords import suggesting
from ..errors import PanelError, check_choice, counted, listing, nearest, warn
from ..estimators.fit import Fit, check_fit
from ..notes import Code, Note
from ..options import (
    AlphaSide,
    BenchmarkLevel,
    BenchmarkOptions,
    OutcomeCells,
    Population,
    Profile,
    Representer,
)
from ..panel.naming import Names
from . import formulas, partial_r2
from .benchmark_checks import chance_levels, exclusive_indicators, left_in_move, refit_row
from .partial_r2 import Columns, OutcomeSide, Pairs, Variable, effective_counts, latent_factors
from .scale import (
    MOST_DILUTION,
    Robustness,
    as_robustness,
    dilution,
    population_of,
    robustness,
)

#: The table's last columns, as they stand until a refit or a shuffle fills them in.
_UNMEASURED = {"moved": np.nan, "chance": np.nan, "moved_bound": np.nan, "adjusted": 0.0}

#: A covariate's refit exceeds its bound at this multiple: the choice of residual leaves some slack.
REFIT_SLACK = 1.05


@dataclass(frozen=True, eq=False, repr=False)
class Benchmarks(Result):
    """Pairs of partial R², one for each benchmark.

    Attributes
    ----------
    table : DataFrame
        One row for each benchmark, with these columns:

        - ``r2_outcome``, ``r2_alpha``: its two partial R².
        - ``kind``, and the share of cells in which it is ``observed``.
        - ``counted``: whether Route B uses the row. If not, ``note`` says why.
        - ``chance``: the ``r2_outcome`` that it would reach by chance.
        - ``moved``: the estimate adjusted for it, less the estimate without it, on the same rows.
          It is empty if that refit is impossible, as for SDID and a covariate with gaps.
        - ``moved_bound``: the bias bound for that same step. It is on the scale of the fit without
          the covariate, and given only what that fit adjusts for. For TWFE and a single column, it
          equals the size of ``moved``.
        - ``adjusted``: 1 if the fit already adjusts for it, and 0 if not. For a group, it is the
          share of its columns that the fit adjusts for.
    p_eff, p_eff_spectral : float
        The mean-score and spectral effective counts of the counted rows.
    level : {"cell", "unit"}
    representer : str
        The representer behind ``r2_alpha``.
    overlap : ndarray or None
        Squared correlations among the counted benchmarks; None for given pairs.
    outcome_cells : {"all", "untreated"}
        The cells on which ``r2_outcome`` was measured.
    dilution : float
        The outcome's residual variance on those cells over that on untreated cells.
    population : {"weighted", "cells"} or None
        Whose variance the partial R² are shares of; None for given pairs.
    left_in : float or None
        How far the covariates that the fit does not take out, together, move its estimate.
    exclusive : tuple
        Sets of indicator benchmarks that are never on together.
    alpha_side : {"riesz", "paper"} or None
        How ``r2_alpha`` was measured; None for given pairs.
    labels : mapping
        The reader's words for the panel's columns. The table keeps their names.

    Notes
    -----
    The bound holds the estimator's weights fixed, or follows them to first order, so a refit can
    exceed it. The verdict quotes a refit that exceeds ``moved_bound`` by over 5%, provided that it
    moves the estimate by a tenth of its size and by a quarter of its standard error. A refit that
    undermines the finding is quoted even if it is within its bound.
    """

    table: pd.DataFrame
    p_eff: float
    p_eff_spectral: float
    level: BenchmarkLevel = "cell"
    representer: Representer = "fitted"
    overlap: np.ndarray | None = None
    outcome_cells: OutcomeCells = "all"
    dilution: float = 1.0
    population: Population | None = None
    left_in: float | None = None
    exclusive: tuple[tuple[str, ...], ...] = ()
    alpha_side: AlphaSide | None = None
    labels: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_pairs(
        cls,
        r2_outcome: ArrayLike,
        r2_alpha: ArrayLike,
        p_eff: float | None = None,
        *,
        names: Sequence[str] | None = None,
        level: BenchmarkLevel = "cell",
    ) -> Benchmarks:
        """Benchmarks from pairs that you computed. Without ``p_eff`` they count as independent."""
        check_choice("level", level, ("cell", "unit"))
        sides = {
            name: np.atleast_1d(checked_array(name, values, "a share from 0 to 1"))
            for name, values in (("r2_outcome", r2_outcome), ("r2_alpha", r2_alpha))
        }
        shapes = [side.shape for side in sides.values()]
        count = shapes[0][0]
        if shapes != [(count,)] * 2 or not count:
            raise ValueError(
                f"r2_outcome and r2_alpha must be lists of the same length, with at least one "
                f"entry; their shapes are {shapes[0]} and {shapes[1]}."
            )
        labels = [f"pair {at + 1}" for at in range(count)] if names is None else [*map(str, names)]
        if len(labels) != count or len(set(labels)) != count:
            raise ValueError(f"names must hold {count} different names, one for each pair.")
        p_eff = checked_count(count if p_eff is None else p_eff, count)
        table = pd.DataFrame(sides, pd.Index(labels, name="benchmark"))
        table = table.assign(observed=1.0, counted=True, kind="given", note="", **_UNMEASURED)
        return cls(table, p_eff, p_eff, level)

    @property
    def pairs(self) -> pd.DataFrame:
        """The counted rows' ``r2_outcome`` and ``r2_alpha``: Route B's data."""
        return self.table.loc[self.table["counted"], ["r2_outcome", "r2_alpha"]]

    def drop(self, name: str) -> Benchmarks:
        """These benchmarks without one. The other pairs stay as they are."""
        self._check_name(name)
        keep = np.asarray(self.pairs.index != name)
        if self.overlap is None:
            counts = self.p_eff * keep.mean(), self.p_eff_spectral * keep.mean()
            return Benchmarks(self.table.drop(name), *counts, self.level, self.representer)
        overlap = self.overlap[np.ix_(keep, keep)]
        mean_score, spectral = effective_counts(overlap)
        shorter = replace(self, table=self.table.drop(name), overlap=overlap)
        return replace(shorter, p_eff=mean_score, p_eff_spectral=spectral)

    def signal_counts(self) -> tuple[float, float] | None:
        """The two effective counts of the benchmarks that beat chance; None if that is unknown."""
        rows = self.table[self.table["counted"]]
        if self.overlap is None or rows["chance"].isna().any():
            return None
        beats = rows["r2_outcome"] > rows["chance"]
        for names in self.exclusive:  # the levels of one category count once
            beats.loc[[name for name in names if beats.get(name, False)][1:]] = False
        return effective_counts(self.overlap[np.ix_(beats, beats)])

    def strongest(self) -> tuple[float, float]:
        """The largest counted value on each side; of all rows if none is counted."""
        rows = self.pairs if len(self.pairs) else self.table
        if rows.empty:
            raise PanelError("There are no benchmarks. Give the panel covariates, or use factors=.")
        return float(rows["r2_outcome"].max()), float(rows["r2_alpha"].max())

    def multipliers(
        self,
        fit: Fit | Robustness,
        kappas: Sequence[float] = (1, 2, 3, 10),
        name: str | None = None,
    ) -> pd.DataFrame:
        """The bound for a confounder with ``kappa`` times the odds of a benchmark.

        There is a row for each ``kappa``, which multiplies the odds of both partial R². ``name``
        picks the benchmark; the default takes the strongest value on each side. ``low`` and
        ``high`` are the estimate less and plus the bound. ``adjusted_estimate`` is the paper's
        worst case: the estimate moved towards the null by the bound, and stopped there. The report
        has this table for the benchmark with the largest bound.
        """
        rv = self.scale_of(fit)
        if name is None:
            pair = self.strongest()
        else:
            self._check_name(name)
            pair = self.table.at[name, "r2_outcome"], self.table.at[name, "r2_alpha"]
        times = np.atleast_1d(np.asarray(kappas, dtype=float))
        outcome, alpha = (formulas.odds_multiplier(side, times) for side in pair)
        table = pd.DataFrame({"kappa": times, "r2_outcome": outcome, "r2_alpha": alpha})
        table["bound"] = rv.bound(outcome, alpha)
        table["adjusted_estimate"] = rv.adjusted_estimate(outcome, alpha)
        table["low"], table["high"] = rv.identified_set(outcome, alpha)
        return table

    def describe(self) -> str:
        """The benchmarks in plain sentences."""
        text = counted(len(self.table), f"{self.level}-level benchmark")
        if self.outcome_cells == "untreated":
            text += " with the outcome side measured on untreated cells"
        if self.alpha_side == "paper" and self.level == "cell":
            text += " (the paper's alpha side, which can understate a bound)"
        if not len(self.pairs):
            return f"{text}; none counts for Route B."
        return (
            f"{text}, {len(self.pairs)} counted for Route B. Effective count "
            f"{number(self.p_eff, 3)} (spectral {number(self.p_eff_spectral, 3)})."
        )

    def to_frame(self) -> pd.DataFrame:
        """The table, with the benchmark's name as a column."""
        return self.table.reset_index()

    def for_readers(self) -> pd.DataFrame:
        return self.table.rename(index=Names(self.labels).column).reset_index()

    def scale_of(self, fit: Fit | Robustness) -> Robustness:
        """The scale on which these partial R² may be used."""
        if isinstance(fit, Fit):
            return robustness(fit, representer=self.representer, population=self.population)
        rv = as_robustness(fit)
        if None not in (rv.population, self.population) and rv.population != self.population:
            raise ValueError(
                f"The benchmarks use population={self.population!r} and the scale "
                f"{rv.population!r}. Use benchmark(fit, population={rv.population!r})."
            )
        if self.overlap is not None and rv.residual == "differenced":
            raise ValueError(
                "These benchmarks are shares of the panel's variance, so they do not apply on "
                'the differenced sample. Use robustness(fit, sample="panel").'
            )
        if self.overlap is not None and rv.representer not in (None, self.representer):
            raise ValueError(
                f"The benchmarks use the {self.representer} representer and the scale the "
                f"{rv.representer} one. Use benchmark(fit, representer={rv.representer!r})."
            )
        return rv

    def _shown(self) -> pd.DataFrame:
        table = self.table if self.table["note"].any() else self.table.drop(columns="note")
        labels = table.index.map(Names(self.labels).column)
        if labels.equals(table.index):
            return table
        return table.set_index(labels.rename("label"), append=True)

    def _check_name(self, name: str) -> None:
        if name not in self.table.index:
            raise PanelError(f"There is no benchmark {name!r}. {nearest(name, self.table.index)}")


def multiples_of_strongest(benchmarks: Benchmarks, rv: Robustness) -> pd.DataFrame:
    """``multipliers`` for the counted benchmark with the largest bound, which a column names."""
    rows = benchmarks.pairs if len(benchmarks.pairs) else benchmarks.table
    name = rows.index[np.argmax(rv.bound(rows["r2_outcome"], rows["r2_alpha"]))]
    return benchmarks.multipliers(rv, name=name).assign(benchmark=name)


@suggesting()
def benchmark(
    fit: Fit,
    covariates: str | Iterable[str] | None = None,
    *,
    groups: Mapping[str, Sequence[str]] | None = None,
    profiles: Mapping[str, Profile] | None = None,
    factors: int | None = None,
    level: BenchmarkLevel = "cell",
    representer: Representer = "fitted",
    outcome_cells: OutcomeCells = "all",
    population: Population | None = None,
    alpha_side: AlphaSide = "riesz",
) -> Benchmarks:
    """Each covariate's partial R² with the outcome and with the fit's representer.

    Both are given the fixed effects and the other benchmarks, and the first is given treatment
    too. A covariate that the fit adjusted for is measured against the fit without it.

    Parameters
    ----------
    covariates : list of str, optional
        Default: all of the panel's.
    groups : mapping, optional
        A name for each set of covariates that should act as one benchmark.
    profiles : mapping, optional
        Covariate to ``"post"``, ``"trend"`` or one number for each period, by which it is
        multiplied. A covariate that is constant within units gets ``"post"`` in a block design
        and ``"trend"`` in a staggered one.
    factors : int, optional
        Latent factors of the untreated residuals to show; Route B never counts them. Default:
        two if there are no covariates.
    level : {"cell", "unit"}
        ``"unit"`` compares unit means, as the paper does. Its alpha side is zero, so it always
        demotes Route B.
    representer : {"fitted", "refit"}
    outcome_cells : {"all", "untreated", "auto"}
        Where ``r2_outcome`` is measured. Effects that differ between treated cells add to the
        residual variance of all cells and make every benchmark look weaker. ``"auto"``, which
        ``analyze`` uses, takes the untreated cells if that adds over a fifth.
    population : {"weighted", "cells"}, optional
        As for ``robustness``.
    alpha_side : {"riesz", "paper"}
        By default the odds of ``r2_alpha`` are the squared change that the representer needs to
        balance the covariate and still return the effect, over its own square. ``"paper"`` is the
        plain partial R². It is the same for ``twfe``, and can understate the others' bias.

    References
    ----------
    Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short: Omitted Variable Bias
    in Causal Machine Learning".

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> marks = bps.benchmark(bps.sdid(bps.datasets.california()), "retprice")
    >>> marks.pairs.round(3).to_numpy().tolist()
    [[0.103, 0.017]]
    """
    options = BenchmarkOptions.of(locals())
    check_fit(fit)
    return measure(fit, options)


def measure(fit: Fit, options: BenchmarkOptions, checked: bool = True) -> Benchmarks:
    """``benchmark``. Unless ``checked``, it omits ``chance``, ``moved_bound`` and ``left_in``."""
    level, factors, profiles = options.level, options.factors, options.profiles
    population = population_of(fit, options.population)
    outcome_cells, diluted = _outcome_cells(fit, options, population)
    options = replace(options, outcome_cells=outcome_cells)
    panel = fit.panel.in_population(population)
    chosen = partial_r2.select(panel, options.covariates, options.groups)
    if level == "unit":
        if factors or profiles or outcome_cells == "untreated":
            raise ValueError('factors=, profiles= and outcome_cells= need level="cell".')
        if not chosen:
            raise PanelError('level="unit" needs covariates, and the panel has none.')
        variables, outcome, treatment = partial_r2.unit_variables(panel, chosen)
        columns = Columns(variables, treatment)
        side, table = OutcomeSide(columns, outcome), _table(variables, columns)
        for each, term in zip(variables, columns.terms, strict=True):
            row = {"r2_outcome": side.r2(term), **refit_row(fit, each, options)[1]}
            table.loc[each.name, list(row)] = list(row.values())
    else:
        effects = panel.fixed_effects(panel.observed)
        variables = partial_r2.cell_variables(panel, effects, chosen, profiles or {})
        by_default = 0 if chosen else 2
        wanted = by_default if factors is None else factors
        variables += latent_factors(fit, panel, effects, wanted, strict=factors is not None)
        pairs = Pairs(fit, panel, effects, variables, options)
        columns, table = pairs.columns, _table(variables, pairs.columns)
        for each, term in zip(variables, columns.terms, strict=True):
            shorter, row = refit_row(fit, each, options, checked)
            row.update(r2_outcome=pairs.r2_outcome(term), r2_alpha=pairs.r2_alpha(term, shorter))
            table.loc[each.name, list(row)] = list(row.values())
        if checked:
            terms = [term for term in columns.terms if not term.note]
            chance = chance_levels(panel, pairs.outcome_effects, pairs.side, terms)
            table.loc[table["counted"], "chance"] = chance
    overlap = columns.overlap()
    return Benchmarks(
        table,
        *effective_counts(overlap),
        level=level,
        representer=options.representer,
        overlap=overlap,
        outcome_cells=outcome_cells,
        dilution=diluted,
        population=population,
        left_in=float(panel.without_rounding(left_in_move(fit))) if checked else None,
        exclusive=exclusive_indicators(panel, variables),
        alpha_side=options.alpha_side,
        labels=panel.labels,
    )


def _outcome_cells(
    fit: Fit, options: BenchmarkOptions, population: Population
) -> tuple[OutcomeCells, float]:
    """Where the outcome side is measured, and how much varying effects dilute it there."""
    if options.outcome_cells == "untreated":
        if not fit.panel.untreated.any():
            raise PanelError('No cell is untreated. Use outcome_cells="all".')
        return "untreated", 1.0
    diluted = dilution(fit, population) if options.level == "cell" else 1.0
    if diluted > MOST_DILUTION and options.outcome_cells == "auto":
        return "untreated", 1.0
    if diluted > MOST_DILUTION and fit.kind.residual != "regression":
        text = (
            f"The residual variance of all cells is {number(diluted, 3)} times that of untreated "
            "ones, as when effects vary, so r2_outcome is too small for the Riesz scale. Pass "
            'outcome_cells="untreated".'
        )
        warn([Note(Code.BENCHMARKS_DILUTED, text, dilution=diluted)])
    return "all", diluted


def _table(variables: list[Variable], columns: Columns) -> pd.DataFrame:
    """The table, before anything is measured."""
    names = pd.Index([each.name for each in variables], name="benchmark")
    if names.has_duplicates:
        twice = listing(names[names.duplicated()])
        raise PanelError(f"Two benchmarks are called {twice}. Rename the group or the covariate.")
    values = {
        "r2_outcome": 0.0,
        "r2_alpha": 0.0,
        "observed": [each.observed for each in variables],
        "counted": np.array([not term.note for term in columns.terms], dtype=bool),
        "kind": [each.kind for each in variables],
        "note": [term.note for term in columns.terms],
    }
    return pd.DataFrame(values | _UNMEASURED, names)
