"""Observed covariates as yardsticks for a hidden confounder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..display import Result, number
from ..errors import PanelError, check_choice, check_count, counted, is_between, listing, warn
from ..estimators.fit import Fit, check_fit
from ..estimators.fixed_effects import TwoWay
from ..estimators.prepare import complete_covariates
from ..panel.columns import nearest
from . import formulas
from .measuring import Representers, measure, net_of
from .partial_r2 import effective_counts
from .robustness import Robustness, as_robustness
from .scale import MOST_DILUTION, dilution
from .variables import cell_variables, latent_factors, select, unit_variables


@dataclass(frozen=True, eq=False, repr=False)
class Benchmarks(Result):
    """Pairs of partial R², one for each benchmark.

    Attributes
    ----------
    table : DataFrame
        ``r2_outcome`` and ``r2_alpha``; the share of cells ``observed``; whether Route B
        ``counted`` the row; its ``kind``; and a ``note`` that says why not.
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
    """

    table: pd.DataFrame
    p_eff: float
    p_eff_spectral: float
    level: str = "cell"
    representer: str = "fitted"
    overlap: np.ndarray | None = None
    outcome_cells: str = "all"
    dilution: float = 1.0

    @classmethod
    def from_pairs(
        cls,
        r2_outcome: ArrayLike,
        r2_alpha: ArrayLike,
        p_eff: float | None = None,
        *,
        names: Sequence[str] | None = None,
        level: str = "cell",
    ) -> Benchmarks:
        """Benchmarks from pairs that you computed. Without ``p_eff`` they count as independent."""
        check_choice("level", level, ("cell", "unit"))
        sides = {
            name: np.atleast_1d(formulas._checked(name, values, "a share from 0 to 1"))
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
        table = table.assign(observed=1.0, counted=True, kind="given", note="")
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
        return replace(
            self, table=self.table.drop(name), p_eff=mean_score, p_eff_spectral=spectral,
            overlap=overlap,
        )  # fmt: skip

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

        ``name`` picks the benchmark; the default takes the strongest value on each side.
        """
        rv = self._scale_of(fit)
        if name is None:
            pair = self.strongest()
        else:
            self._check_name(name)
            pair = self.table.at[name, "r2_outcome"], self.table.at[name, "r2_alpha"]
        times = np.atleast_1d(np.asarray(kappas, dtype=float))
        outcome, alpha = (formulas.odds_multiplier(side, times) for side in pair)
        return pd.DataFrame(
            {
                "kappa": times,
                "r2_outcome": outcome,
                "r2_alpha": alpha,
                "bound": rv.bound(outcome, alpha),
                "adjusted_estimate": rv.adjusted_estimate(outcome, alpha),
            }
        )

    def describe(self) -> str:
        """The benchmarks in plain sentences."""
        text = f"{counted(len(self.table), f'{self.level}-level benchmark')}"
        if self.outcome_cells == "untreated":
            text += " with the outcome side measured on untreated cells"
        if not len(self.pairs):
            return f"{text}; none counts for Route B."
        return (
            f"{text}, {len(self.pairs)} counted for Route B. Effective count "
            f"{number(self.p_eff, 3)} (spectral {number(self.p_eff_spectral, 3)})."
        )

    def to_frame(self) -> pd.DataFrame:
        """The table, with the benchmark's name as a column."""
        return self.table.reset_index()

    def _scale_of(self, fit: Fit | Robustness) -> Robustness:
        """The scale on which these partial R² may be used."""
        rv = as_robustness(fit, self.representer if isinstance(fit, Fit) else None)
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
        return self.table if self.table["note"].any() else self.table.drop(columns="note")

    def _check_name(self, name: str) -> None:
        if name not in self.table.index:
            raise PanelError(f"There is no benchmark {name!r}. {nearest(name, self.table.index)}")


def checked_count(p_eff: Any, count: int) -> float:
    if not is_between(p_eff, 0, count * (1 + 1e-9)):
        raise ValueError(
            f"p_eff={p_eff!r} must be above 0 and at most the number of pairs, {count}."
        )
    return min(float(p_eff), float(count))


def benchmark(
    fit: Fit,
    covariates: Sequence[str] | str | None = None,
    *,
    groups: Mapping[str, Sequence[str]] | None = None,
    profiles: Mapping[str, Any] | None = None,
    factors: int | None = None,
    level: str = "cell",
    representer: str = "fitted",
    outcome_cells: str = "all",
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

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> marks = bps.benchmark(bps.sdid(bps.datasets.california()), "retprice")
    >>> marks.pairs.round(3).to_numpy().tolist()
    [[0.103, 0.016]]
    """
    check_fit(fit)
    check_choice("level", level, ("cell", "unit"))
    check_choice("representer", representer, ("fitted", "refit"))
    check_choice("outcome_cells", outcome_cells, ("all", "untreated", "auto"))
    diluted = dilution(fit) if level == "cell" and outcome_cells != "untreated" else 1.0
    if outcome_cells == "auto":
        outcome_cells = "untreated" if diluted > MOST_DILUTION else "all"
    if outcome_cells == "untreated":
        diluted = 1.0
    elif diluted > MOST_DILUTION and fit.estimator != "twfe":
        warn([f"The residual variance of all cells is {number(diluted, 3)} times that of untreated "
              "ones, as when effects vary, so r2_outcome is too small for the Riesz scale. Pass "
              'outcome_cells="untreated".'])  # fmt: skip
    if factors is not None:
        check_count("factors", factors, 0)
    chosen = select(fit.panel, covariates, groups)
    if level == "unit":
        if factors or profiles or outcome_cells == "untreated":
            raise ValueError('factors=, profiles= and outcome_cells= need level="cell".')
        if not chosen:
            raise PanelError('level="unit" needs covariates, and the panel has none.')
        variables, outcome, treatment = unit_variables(fit.panel, chosen)
        rows, overlap = measure(variables, outcome, treatment)
    else:
        panel, effects = fit.panel, TwoWay(fit.panel.observed)
        variables = cell_variables(panel, effects, chosen, profiles or {})
        wanted = 2 * (not chosen) if factors is None else factors
        variables += latent_factors(fit, effects, wanted, strict=factors is not None)
        benchmarked = {name for members in chosen.values() for name in members}
        others = complete_covariates(panel, [n for n in fit.adjusted if n not in benchmarked])
        rows, overlap = measure(
            variables,
            effects.residual(panel._filled()),
            effects.residual(panel.treated.astype(float)),
            [net_of(effects, values) for values in others.values()],
            Representers(fit, effects, representer),
            TwoWay(panel.untreated) if outcome_cells == "untreated" else None,
        )
    columns = ["benchmark", "r2_outcome", "r2_alpha", "observed", "counted", "kind", "note"]
    table = pd.DataFrame(rows, columns=columns).astype({"counted": bool}).set_index("benchmark")
    if table.index.has_duplicates:
        twice = listing(table.index[table.index.duplicated()])
        raise PanelError(f"Two benchmarks are called {twice}. Rename the group or the covariate.")
    return Benchmarks(
        table, *effective_counts(overlap), level, representer, overlap, outcome_cells, diluted
    )
