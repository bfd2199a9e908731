"""What a regression's columns are: the effect, its leads and lags, or dummies of a factor."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import PanelError, counted, listing
from ..fitting.prepare import shows_interactions
from ..numerics.many_way import is_nested
from .regressions import PeerRegression
from .rows import Rows

#: Fewer dummies than this stay covariates.
_LEAST_DUMMIES = 3
#: So many dummies in a row are a fixed effect, and not leads beside an interaction.
_MANY_DUMMIES = 10


@dataclass(frozen=True)
class Effect:
    """The plain mean of these coefficients: the treatment's alone, or its lags'."""

    names: list[str]
    value: float
    se: float

    @classmethod
    def of(cls, peer: PeerRegression, names: list[str]) -> Effect:
        at = peer.slopes.index.get_indexer(names)
        variance = max(float(peer.covariance[np.ix_(at, at)].mean()), 0.0)
        return cls(names, float(peer.slopes.iloc[at].mean()), variance**0.5)


def _term_of(name: str) -> str:
    """A regressor's name without its levels."""
    return re.sub(r"\[.*?\]|::[^:]*", "", name)


def _only_when_treated(design: pd.DataFrame, rows: Rows) -> list[str]:
    """The regressors that are zero in every untreated row, but no unit's or period's dummy."""
    nonzero = design != 0
    return [
        name
        for name in design.columns[nonzero.any() & ~nonzero[rows.treatment == 0].any()]
        if not any(is_nested(at, design[name].to_numpy()) for at in (rows.units, rows.periods))
    ]


def interactions(design: pd.DataFrame, rows: Rows, term: str) -> list[str]:
    """The regressors that let the effect vary. Its coefficient holds where they are zero."""
    names = _only_when_treated(design, rows)
    if not shows_interactions(rows.treatment):
        return [name for name in names if term in re.split(r"[:*\s]+", name)]
    # One level of a fixed effect or of trends may be treated throughout.
    for family, members in families(design).items():
        is_term = family == _term_of(members[0]) or len(members) >= _MANY_DUMMIES
        if is_term and (design.loc[rows.treatment == 0, members] != 0).any(axis=None):
            names = [name for name in names if name not in members]
    return names


def _lags(design: pd.DataFrame, rows: Rows) -> list[str]:
    """Those that share out the treated rows by event time. Raises if they share them otherwise."""
    treatment, panel = rows.treatment, rows.source
    dummies = [
        name
        for name in _only_when_treated(design, rows)
        if np.allclose(design[name], treatment * (design[name] != 0))
    ]
    by_term = [
        [name for name in members if name in dummies] for members in families(design).values()
    ]
    disjoint = [
        names
        for names in (dummies, *by_term)
        if len(names) > 1 and (design[names] != 0).sum(axis=1).max() == 1
    ]
    if not disjoint:
        return []
    names = max(disjoint, key=lambda each: np.count_nonzero(design[each]))
    inside = design[names].to_numpy() != 0
    if not rows.follows_event_time(inside @ np.arange(1, len(names) + 1)):
        raise PanelError(
            f"This fit splits the effect among {len(names)} coefficients "
            f"({listing(names, most=2)}), and not by the panel's event time alone, so none of them "
            "is the effect. For effects by cohort or subgroup, fit group_time or imputation and "
            "use aggregate."
        )
    if (lacking := (treatment != 0) & ~inside.any(axis=1)).any():
        times = np.unique((rows.periods - panel.adoption[rows.units])[lacking])
        raise PanelError(
            f"These leads and lags have no coefficient for event time {listing(times)}, so treated "
            "periods serve as a reference. Take the reference before adoption, and give every "
            "later period a coefficient or a bin."
        )
    return names


def find_effect(peer: PeerRegression, rows: Rows) -> tuple[Effect, str]:
    """The treatment's coefficient or its lags; or else the nearest, and why that will not do."""
    design, treatment = peer.design[rows.matched].filter(list(peer.slopes.index)), rows.treatment
    nearest = str(design.sub(treatment, axis=0).abs().sum().idxmin())
    if np.allclose(design[nearest], treatment):
        return Effect.of(peer, [nearest]), ""
    if lags := _lags(design, rows):
        return Effect.of(peer, lags), ""
    centred = design - design.mean()
    likeness = (treatment @ centred).abs() / np.maximum((centred**2).sum() ** 0.5, 1e-100)
    nearest = str(likeness.idxmax())
    count = counted(int((~np.isclose(design[nearest], treatment)).sum()), "row")
    return Effect.of(peer, [nearest]), (
        f"Its nearest regressor, {nearest!r}, is not the panel's treatment: they differ in "
        f"{count}. Give both the same treatment, which is 0 in untreated rows."
    )


def as_factor(block: pd.DataFrame) -> np.ndarray | None:
    """Level numbers, if these regressors are the dummies of one factor, in any coding."""
    if block.shape[1] < _LEAST_DUMMIES:
        return None
    levels = pd.factorize(pd.util.hash_pandas_object(block + 0.0, index=False))[0]
    if levels.max() > block.shape[1]:
        return None
    distinct = block.to_numpy(float)[np.unique(levels, return_index=True)[1]]
    return levels if np.linalg.matrix_rank(distinct - distinct[0]) == levels.max() else None


def _runs(design: pd.DataFrame) -> list[list[str]]:
    """Neighbouring columns in sets, such that a set's dummies are never 1 in the same row."""
    runs: list[list[str]] = []
    taken = base = None
    for name, column in design.items():
        ones, negative = column.to_numpy() == 1, column.to_numpy() == -1
        is_dummy = (ones | negative | (column == 0)).all()
        if is_dummy and taken is not None and not (taken & ones).any() and (base == negative).all():
            runs[-1].append(str(name))
            taken |= ones
        else:
            runs.append([str(name)])
            taken, base = (ones if is_dummy else None), negative
    return runs


def families(design: pd.DataFrame) -> dict[str, list[str]]:
    """The regressors, with those of one formula term or of one run of dummies kept together."""
    named: dict[str, list[str]] = {}
    for name in design.columns:
        named.setdefault(_term_of(name), []).append(name)
    found = {family: names for family, names in named.items() if len(names) > 1}
    for run in _runs(design[[names[0] for names in named.values() if len(names) == 1]]):
        if len(run) >= _LEAST_DUMMIES:
            found[f"{run[0]} to {run[-1]}"] = run
        else:
            found |= {name: [name] for name in run}
    return dict(sorted(found.items(), key=lambda each: design.columns.get_loc(each[1][0])))
