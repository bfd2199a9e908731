"""Observed covariates as yardsticks for a hidden confounder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..display import Result, number
from ..errors import PanelError, check_choice, check_count, counted, is_between, listing
from ..estimators.fit import Fit, check_fit
from ..estimators.fixed_effects import TwoWay
from ..estimators.prepare import complete_covariates
from ..panel.columns import nearest
from . import formulas
from .partial_r2 import Gram, effective_counts
from .robustness import Robustness, as_robustness
from .variables import Variable, cell_variables, latent_factors, select, unit_variables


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
        Squared correlations among the counted benchmarks.
    """

    table: pd.DataFrame
    p_eff: float
    p_eff_spectral: float
    level: str = "cell"
    representer: str = "fitted"
    overlap: np.ndarray | None = None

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
        rv = as_robustness(fit, self.representer)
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
        if not len(self.pairs):
            return f"{text}; none counts for Route B."
        return (
            f"{text}, {len(self.pairs)} counted for Route B. Effective count "
            f"{number(self.p_eff, 3)} (spectral {number(self.p_eff_spectral, 3)})."
        )

    def to_frame(self) -> pd.DataFrame:
        """The table, with the benchmark's name as a column."""
        return self.table.reset_index()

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
    if factors is not None:
        check_count("factors", factors, 0)
    chosen = select(fit.panel, covariates, groups)
    if level == "unit":
        if factors or profiles:
            raise ValueError('factors= and profiles= vary over time, so they need level="cell".')
        if not chosen:
            raise PanelError('level="unit" needs covariates, and the panel has none.')
        variables, outcome, treatment = unit_variables(fit.panel, chosen)
        rows, overlap = _measure(variables, outcome, treatment, [], None)
    else:
        panel, effects = fit.panel, TwoWay(fit.panel.observed)
        variables = cell_variables(panel, effects, chosen, profiles or {})
        wanted = 2 * (not chosen) if factors is None else factors
        variables += latent_factors(fit, effects, wanted, strict=factors is not None)
        benchmarked = {name for members in chosen.values() for name in members}
        others = complete_covariates(panel, [n for n in fit.adjusted if n not in benchmarked])
        rows, overlap = _measure(
            variables,
            effects.residual(panel._filled()),
            effects.residual(panel.treated.astype(float)),
            [effects.residual(values) for values in others.values()],
            _Representers(fit, effects, representer),
        )
    columns = ["benchmark", "r2_outcome", "r2_alpha", "observed", "counted", "kind", "note"]
    table = pd.DataFrame(rows, columns=columns).astype({"counted": bool}).set_index("benchmark")
    if table.index.has_duplicates:
        twice = listing(table.index[table.index.duplicated()])
        raise PanelError(f"Two benchmarks are called {twice}. Rename the group or the covariate.")
    return Benchmarks(table, *effective_counts(overlap), level, representer, overlap)


class _Representers:
    """The fit's representer net of fixed effects, refitted without a benchmark that it used."""

    def __init__(self, fit: Fit, effects: TwoWay, kind: str) -> None:
        self._fit, self._effects, self._kind = fit, effects, kind
        self._own = effects.residual(fit._weights(kind))

    def without(self, members: Sequence[str]) -> np.ndarray:
        fit = self._fit
        rest = tuple(name for name in fit.adjusted if name not in members)
        if rest == fit.adjusted:
            return self._own
        shorter = replace(fit, _method=partial(fit._method, adjust=rest))._quiet_refit(fit.panel)
        return self._effects.residual(shorter._weights(self._kind))


def _measure(
    variables: list[Variable],
    outcome: np.ndarray,
    treatment: np.ndarray,
    adjusted: list[np.ndarray],
    representers: _Representers | None,
) -> tuple[list[list[Any]], np.ndarray]:
    """The table's rows, and the squared correlations of the counted ones."""
    gram = Gram([treatment, *adjusted, *(c for each in variables for c in each.columns)])
    always = list(range(1, 1 + len(adjusted)))
    blocks: list[list[int]] = []
    kept, at = gram.independent(always, []), 1 + len(adjusted)
    always = list(kept)
    for each in variables:
        blocks.append(gram.independent(range(at, at + len(each.columns)), kept))
        kept, at = kept + blocks[-1], at + len(each.columns)

    rows, counted_blocks = [], []
    with_outcome = gram.correlations(outcome)
    for each, block in zip(variables, blocks, strict=True):
        # Factors are built from the outcome, so covariates are not measured net of them.
        given = always + [
            column
            for other, columns in zip(variables, blocks, strict=True)
            if other is not each and (each.is_factor or not other.is_factor)
            for column in columns
        ]
        r2_outcome = gram.partial_r2(with_outcome, block, given + gram.independent([0], given))
        r2_alpha = 0.0
        if representers is not None and block:
            alpha = gram.correlations(representers.without(each.members))
            r2_alpha = gram.partial_r2(alpha, block, given)
        note = each.note
        if not block and not note:
            note = "collinear with the benchmarks before it"
        rows.append([each.name, r2_outcome, r2_alpha, each.observed, not note, each.kind, note])
        if not note:
            counted_blocks.append(block)
    return rows, gram.overlap(counted_blocks)
