"""One doubly robust two-period comparison: a logistic propensity and a linear regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..errors import PanelError, listing
from ..panel.core import Panel
from .fixed_effects import is_rounding
from .prepare import split_treated

#: Propensity scores above these are refused, and warned of.
NO_OVERLAP, THIN_OVERLAP = 0.999, 0.95
_FIX = "Adjust for fewer covariates, or drop the units that have no counterpart."


@dataclass(frozen=True)
class _FirstStage:
    """What depends on the covariates alone, for one set of treated and comparison units."""

    rows: np.ndarray
    design: np.ndarray
    is_treated: np.ndarray
    weights: np.ndarray
    propensity: np.ndarray
    reweighted: np.ndarray  # comparison weights that sum to one
    contrast: np.ndarray  # the effect is this times the change in outcome


class DoublyRobust:
    """Cells of one panel. Consecutive cells on the same units share a first stage."""

    def __init__(
        self,
        panel: Panel,
        covariates: Mapping[str, np.ndarray],
        outcome: np.ndarray,
        folds: int | None,
        seed: int,
    ) -> None:
        self.names = list(covariates)
        self.largest_propensity = 0.0
        self._panel, self._covariates, self._outcome = panel, covariates, outcome
        self._folds, self._seed = folds, seed
        self._redundant: dict[str, None] = {}
        self._last: tuple[tuple[int, int, bytes], _FirstStage] | None = None

    def notes(self) -> list[str]:
        notes = []
        if self._redundant:
            notes.append(
                f"In some cells {listing(self._redundant)} is constant or collinear with the "
                "other covariates in the base period, and is left out of those cells."
            )
        if self.largest_propensity > THIN_OVERLAP:
            notes.append(
                f"Overlap is thin: a propensity score reaches {self.largest_propensity:.3f}, so "
                "few comparison units resemble some treated ones."
            )
        return notes

    def _design(self, rows: np.ndarray, base: int, is_treated: np.ndarray) -> np.ndarray:
        """An orthogonal basis of the constant and the covariates."""
        basis = np.ones((len(rows), 1))
        for name, values in self._covariates.items():
            raw = values[rows, base]
            left = raw - raw.mean()
            for _ in range(2):
                left = left - basis @ (left @ basis) / len(rows)
            if is_rounding(float(np.linalg.norm(left)), raw):
                self._redundant[name] = None
            else:
                basis = np.column_stack([basis, left / left.std()])
        if np.linalg.matrix_rank(basis[~is_treated], tol=1e-6) < basis.shape[1]:
            raise PanelError(
                f"the covariates are collinear among the {int((~is_treated).sum())} comparison "
                f"units but not among the treated, so there is no overlap. {_FIX}"
            )
        return basis

    def _propensity(
        self, design: np.ndarray, is_treated: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        if self._folds is None:
            return expit(design @ _logit(design, is_treated, weights))
        treated = split_treated(np.flatnonzero(is_treated), self._folds, self._seed, "its cohort")
        others = np.random.default_rng(self._seed).permutation(np.flatnonzero(~is_treated))
        propensity = np.zeros(len(design))
        for parts in zip(treated, np.array_split(others, len(treated)), strict=True):
            held = np.zeros(len(design), dtype=bool)
            held[np.concatenate(parts)] = True
            slopes = _logit(design[~held], is_treated[~held], weights[~held])
            propensity[held] = expit(design[held] @ slopes)
        return propensity

    def _first_stage(self, treated: np.ndarray, others: np.ndarray, base: int) -> _FirstStage:
        rows = np.concatenate([treated, others])
        key = (base, len(treated), rows.tobytes())
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        is_treated = np.arange(len(rows)) < len(treated)
        weights = self._panel._unit_weights()[rows]
        weights = weights / weights.mean()
        design = self._design(rows, base, is_treated)
        propensity = self._propensity(design, is_treated, weights)
        if propensity.max() > NO_OVERLAP:
            units = self._panel.units[rows[propensity > NO_OVERLAP]]
            raise PanelError(
                f"no overlap: the propensity score exceeds {NO_OVERLAP} for {listing(units)}. "
                f"{_FIX}"
            )
        self.largest_propensity = max(self.largest_propensity, float(propensity.max()))
        comparison = weights * ~is_treated
        reweighted = comparison * propensity / (1 - propensity)
        reweighted /= reweighted.sum()
        contrast = weights * is_treated / weights[is_treated].sum() - reweighted
        contrast -= comparison * _through(design, comparison, contrast)
        stage = _FirstStage(rows, design, is_treated, weights, propensity, reweighted, contrast)
        self._last = key, stage
        return stage

    def contrast(
        self, treated: np.ndarray, others: np.ndarray, base: int
    ) -> tuple[np.ndarray, np.ndarray]:
        stage = self._first_stage(treated, others, base)
        return stage.rows, stage.contrast

    def effect(self, treated: np.ndarray, others: np.ndarray, base: int, period: int) -> float:
        rows, contrast = self.contrast(treated, others, base)
        return float(contrast @ (self._outcome[rows, period] - self._outcome[rows, base]))

    def influence(
        self, treated: np.ndarray, others: np.ndarray, base: int, period: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's influence on the cell, through both first-stage fits too."""
        stage = self._first_stage(treated, others, base)
        design, weights, score = stage.design, stage.weights, stage.propensity
        change = self._outcome[stage.rows, period] - self._outcome[stage.rows, base]
        comparison = weights * ~stage.is_treated
        residual = change - _through(design, comparison, comparison * change)
        own = stage.contrast * stage.is_treated
        centre = stage.reweighted @ residual
        tilt = _through(
            design, weights * score * (1 - score), stage.reweighted * (residual - centre)
        )
        return stage.rows, (
            stage.contrast * residual
            - own * (own @ residual)
            + stage.reweighted * centre
            - weights * (stage.is_treated - score) * tilt
        )


def _through(design: np.ndarray, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """``X (X' W X)^-1 X' vector``."""
    return design @ np.linalg.solve(design.T @ (weights[:, None] * design), vector @ design)


def _logit(design: np.ndarray, is_treated: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Maximum likelihood by damped Newton steps, which never end if the groups are separable."""

    def loss(slopes: np.ndarray) -> float:
        index = design @ slopes
        return float(weights @ (np.logaddexp(0, index) - is_treated * index))

    slopes = np.zeros(design.shape[1])
    for _ in range(60):
        fitted = expit(design @ slopes)
        curvature = design.T @ ((weights * fitted * (1 - fitted))[:, None] * design)
        step = np.linalg.lstsq(curvature, (weights * (is_treated - fitted)) @ design)[0]
        if np.abs(step).max() < 1e-9:
            return slopes + step
        ceiling = loss(slopes) * (1 + 1e-12)
        while loss(slopes + step) > ceiling:
            step /= 2
        slopes = slopes + step
        if loss(slopes) < 1e-8:
            break
    raise PanelError(f"no overlap: the covariates separate treated from comparison units. {_FIX}")
