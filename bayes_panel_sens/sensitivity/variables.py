"""Turning covariates, groups, time profiles and latent factors into benchmark variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import PanelError, check_choice
from ..fitting.fit import Fit
from ..fitting.prepare import covariate_names
from ..numerics.fixed_effects import FixedEffects, is_rounding
from ..panel.core import Panel
from .scale import regression_on


@dataclass(frozen=True)
class Variable:
    """One benchmark: whitened columns, net of fixed effects. A ``note`` keeps it from Route B."""

    name: str
    members: Sequence[str]
    columns: list[np.ndarray]
    observed: float
    kind: str
    note: str = ""
    #: The time profiles that the user gave for its members.
    profiles: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_factor(self) -> bool:
        return self.kind == "latent factor"


def select(
    panel: Panel, covariates: Any, groups: Mapping[str, Sequence[str]] | None
) -> dict[str, tuple[str, ...]]:
    """Each benchmark's name and the covariates in it."""
    singles = covariate_names(panel, covariates, "covariates=")
    if covariates is None:
        singles = tuple(panel.covariates)
    grouped = {
        str(name): covariate_names(panel, members, f"group {name!r}")
        for name, members in (groups or {}).items()
    }
    inside = [member for members in grouped.values() for member in members]
    if len(set(inside)) < len(inside) or not all(grouped.values()):
        raise PanelError("Each group needs a covariate, and each covariate can be in one group.")
    homes = {column: name for name, columns in panel.variables.items() for column in columns}
    chosen: dict[str, tuple[str, ...]] = {}
    for column in singles:
        if column not in inside:
            chosen[homes[column]] = (*chosen.get(homes[column], ()), column)
    if clash := set(chosen) & set(grouped):
        raise PanelError(f"Group {clash.pop()!r} has the name of another covariate. Rename it.")
    return chosen | grouped


def _profile(panel: Panel, profile: Any, name: str) -> tuple[str, np.ndarray]:
    positions = np.arange(panel.shape[1], dtype=float)
    if isinstance(profile, str):
        check_choice(f"profiles[{name!r}]", profile, ("post", "trend"))
        return profile, positions >= panel.cohort_starts[0] if profile == "post" else positions
    if hasattr(profile, "reindex"):
        profile = profile.reindex(panel.periods)
    try:
        values = np.asarray(profile, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != positions.shape or not np.isfinite(values).all():
        raise PanelError(
            f"The profile of {name!r} needs a number for each of {len(positions)} periods."
        )
    return "profile", values


def _variable(
    name: str, members: Sequence[str], parts: list[tuple[np.ndarray | None, float]], kind: str
) -> Variable:
    columns = [column for column, _ in parts if column is not None]
    observed, note = min(share for _, share in parts), ""
    if observed < 0.5:
        note = "observed in under half of the cells"
    elif not columns:
        note = "absorbed by the fixed effects"
    if len(members) > 1 and not kind.startswith("category"):
        kind = "group"
    return Variable(name, members, columns, observed, kind, note)


def _unless_rounding(residual: np.ndarray, raw: np.ndarray) -> np.ndarray | None:
    return None if is_rounding(float(np.linalg.norm(residual)), raw) else residual


def cell_variables(
    panel: Panel,
    effects: FixedEffects,
    chosen: Mapping[str, Sequence[str]],
    profiles: Mapping[str, Any],
) -> list[Variable]:
    asked = {
        column: profile
        for name, profile in profiles.items()
        for column in covariate_names(panel, name, "profiles=")
    }
    if unused := set(asked) - {name for members in chosen.values() for name in members}:
        raise PanelError(f"profiles= names {unused.pop()!r}, which is not among the benchmarks.")
    default = "post" if len(panel.cohort_starts) == 1 and panel.cohort_starts[0] else "trend"
    variables = []
    for name, members in chosen.items():
        parts: list[tuple[np.ndarray | None, float]] = []
        kind = noun = "category" if name in panel.categories else "covariate"
        for member in members:
            values = np.where(panel.observed, panel.covariates[member], np.nan)
            known = ~np.isnan(values)
            if not known.any():
                parts.append((None, 0.0))
                continue
            spread = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
            fixed = not (spread > 1e-12 * np.nanmax(np.abs(values))).any()
            if member in asked or fixed:
                label, profile = _profile(panel, asked.get(member, default), member)
                values, kind = values * profile, f"{noun} x {label}"
            own = effects if np.array_equal(known, panel.observed) else panel.fixed_effects(known)
            residual = own.whitened(np.where(known, values, 0.0))
            parts.append(
                (_unless_rounding(residual, values[known]), known.sum() / panel.n_observed)
            )
        given = {member: asked[member] for member in members if member in asked}
        variables.append(replace(_variable(name, members, parts, kind), profiles=given))
    return variables


def unit_variables(
    panel: Panel, chosen: Mapping[str, Sequence[str]]
) -> tuple[list[Variable], np.ndarray, np.ndarray]:
    """Covariates as means over each unit's untreated cells; the mean outcome; the treated share."""

    weights = panel.weight_by_unit / panel.weight_by_unit.mean()

    def centred(means: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return (means - np.average(means, weights=weights * seen)) * seen * np.sqrt(weights)

    def centred_means(values: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray | None, float]:
        known = cells & ~np.isnan(values)
        seen = known.any(axis=1)
        if not seen.any():
            return None, 0.0
        means = np.where(known, values, 0.0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        return _unless_rounding(centred(means, seen), means[seen]), seen.mean()

    variables = []
    for name, members in chosen.items():
        means = [centred_means(panel.covariates[m], panel.untreated) for m in members]
        variables.append(_variable(name, members, means, "unit mean"))
    outcome, treatment = (
        np.nansum(values, axis=1) / panel.observed.sum(axis=1)
        for values in (panel.outcome, panel.treated)
    )
    everyone = np.ones(panel.shape[0], dtype=bool)
    return variables, centred(outcome, everyone), centred(treatment, everyone)


def latent_factors(
    fit: Fit, panel: Panel, effects: FixedEffects, count: int, strict: bool
) -> list[Variable]:
    """Leading period factors of the untreated residuals, times each unit's fitted loadings."""
    if not count or not panel.untreated.any():
        return []
    cells = panel.untreated.astype(float)
    residual = regression_on(panel, panel.untreated, fit).residual(panel.filled_outcome)
    filled = residual / np.maximum(cells.mean(axis=0), 1 / len(cells))
    if panel.shape[1] <= panel.shape[0]:
        squares, vectors = np.linalg.eigh(filled.T @ filled)
    else:
        squares, vectors = np.linalg.eigh(filled @ filled.T)
        vectors = filled.T @ vectors
    available = int((squares > 1e-12 * squares[-1]).sum())
    if strict and count > available:
        raise PanelError(f"factors={count} is more than the {available} that the residuals have.")
    factors = vectors[:, ::-1][:, : min(count, available)]
    factors = factors / np.linalg.norm(factors, axis=0)
    sums = cells @ factors
    normal = np.einsum("it,tj,tk->ijk", cells, factors, factors, optimize=True)
    normal -= sums[:, :, None] * sums[:, None] / np.maximum(cells.sum(axis=1), 1)[:, None, None]
    normal += 1e-8 * np.eye(factors.shape[1])  # a unit with one untreated cell gets no loading
    loadings = np.linalg.solve(normal, (residual @ factors)[..., None])[..., 0]
    paths = [effects.whitened(np.outer(a, b)) for a, b in zip(loadings.T, factors.T, strict=True)]
    return [
        Variable(f"factor {at}", (), [path], 1.0, "latent factor", "estimated from the outcome")
        for at, path in enumerate(paths, start=1)
    ]
