"""One doubly robust two-period comparison: a logistic propensity and a linear regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from .._numerics.fixed_effects import is_rounding
from ..errors import PanelError, counted, listing
from ..panel.core import Panel
from ..panel.sample import split_treated

# Weighted logistic regression.


def logit(design: np.ndarray, is_treated: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Maximum likelihood by damped Newton steps; None if the groups are separable."""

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
    return None


# One doubly robust two-period comparison: a logistic propensity and a linear regression.


#: Propensity scores above these are refused, and warned of.
NO_OVERLAP, THIN_OVERLAP = 0.999, 0.95
_FIX = "Adjust for fewer covariates, or drop the units that have no counterpart."


class Cell(NamedTuple):
    """One two-period comparison: its treated and comparison rows, and its two periods."""

    treated: np.ndarray
    others: np.ndarray
    base: int
    period: int


@dataclass(frozen=True)
class _FirstStage:
    """What depends on the covariates alone, for one set of treated and comparison units."""

    rows: np.ndarray
    design: np.ndarray
    is_treated: np.ndarray
    weights: np.ndarray
    propensity: np.ndarray
    reweighted: np.ndarray  # comparison weights, which sum to one unless clipped
    contrast: np.ndarray  # the effect is this times the change in outcome


class DoublyRobust:
    """Cells of one panel. Consecutive cells on the same units share a first stage.

    With ``clip`` the weights are diff-diff's: propensity scores stay that far from 0 and 1, and
    their odds are divided by the treated units' weight and not by their own sum.
    """

    def __init__(
        self,
        panel: Panel,
        covariates: Mapping[str, np.ndarray],
        outcome: np.ndarray,
        folds: int | None,
        seed: int,
        trim: float | None,
        clip: float | None = None,
    ) -> None:
        self.names = list(covariates)
        self.largest_propensity = 0.0
        self._panel, self._covariates, self._outcome = panel, covariates, outcome
        self._folds, self._seed, self._trim, self._clip = folds, seed, trim, clip
        self._trimmed = np.zeros(panel.shape[0], dtype=bool)
        self._redundant: dict[str, None] = {}
        self._last: tuple[tuple[int, int, bytes], _FirstStage] | None = None

    def details(self) -> dict[str, Any]:
        details: dict[str, Any] = {"largest_propensity": self.largest_propensity}
        if self._trim is not None:
            details["trimmed"] = self._panel.units[self._trimmed].tolist()
        return details

    def notes(self) -> list[str]:
        notes = []
        if self._trim is not None:
            panel, trimmed = self._panel, self._trimmed
            treated = int((trimmed & panel.ever_treated).sum())
            notes.append(
                f"Trimmed {counted(int(trimmed.sum()), 'unit')} ({treated:,} treated) with a "
                f"propensity score above {self._trim:g} from one or more cells"
                + (f": {listing(panel.units[trimmed])}." if trimmed.any() else ".")
            )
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

    def _design(self, rows: np.ndarray, earlier: int, is_treated: np.ndarray) -> np.ndarray:
        """An orthogonal basis of the constant and the covariates."""
        basis = np.ones((len(rows), 1))
        for name, values in self._covariates.items():
            raw = values[rows, earlier]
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

    def _first_stage(self, cell: Cell) -> _FirstStage:
        """Covariates come from the earlier of a cell's two periods, as in R's did."""
        rows, earlier = np.concatenate([cell.treated, cell.others]), min(cell.base, cell.period)
        key = (earlier, len(cell.treated), rows.tobytes())
        if self._last is not None and self._last[0] == key:
            return self._last[1]

        def fitted(rows: np.ndarray, is_treated: np.ndarray) -> tuple[np.ndarray, ...]:
            weights = self._panel.weight_by_unit[rows]
            weights = weights / weights.mean()
            design = self._design(rows, earlier, is_treated)
            return weights, design, self._propensity(design, is_treated, weights)

        is_treated = np.arange(len(rows)) < len(cell.treated)
        weights, design, propensity = fitted(rows, is_treated)
        if self._trim is not None and not (kept := propensity <= self._trim).all():
            self._trimmed[rows[~kept]] = True
            rows, is_treated = rows[kept], is_treated[kept]
            if is_treated.all() or not is_treated.any():
                raise PanelError(f"trim={self._trim:g} leaves no unit on one side. Raise it.")
            weights, design, propensity = fitted(rows, is_treated)
        if propensity.max() > NO_OVERLAP:
            units = self._panel.units[rows[propensity > NO_OVERLAP]]
            raise PanelError(
                f"no overlap: the propensity score exceeds {NO_OVERLAP} for {listing(units)}. "
                "Adjust for fewer covariates, or leave such units out with trim= (--trim 0.95)."
            )
        self.largest_propensity = max(self.largest_propensity, float(propensity.max()))
        comparison = weights * ~is_treated
        score = propensity if self._clip is None else propensity.clip(self._clip, 1 - self._clip)
        reweighted = comparison * score / (1 - score)
        reweighted /= reweighted.sum() if self._clip is None else weights[is_treated].sum()
        contrast = weights * is_treated / weights[is_treated].sum() - reweighted
        contrast -= comparison * _through(design, comparison, contrast)
        stage = _FirstStage(rows, design, is_treated, weights, propensity, reweighted, contrast)
        self._last = key, stage
        return stage

    def kept(self, cell: Cell) -> Cell:
        """The cell without its trimmed units."""
        stage = self._first_stage(cell)
        return cell._replace(
            treated=stage.rows[stage.is_treated], others=stage.rows[~stage.is_treated]
        )

    def contrast(
        self, cell: Cell, among: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its rows, and their weights on the change. ``among`` reweights the treated units."""
        stage = self._first_stage(cell)
        if among is None:
            return stage.rows, stage.contrast
        shares, comparison = among[stage.rows] * stage.is_treated, stage.weights * ~stage.is_treated
        contrast = shares / shares.sum() - stage.reweighted
        return stage.rows, contrast - comparison * _through(stage.design, comparison, contrast)

    def _change(self, cell: Cell, rows: np.ndarray) -> np.ndarray:
        return self._outcome[rows, cell.period] - self._outcome[rows, cell.base]

    def _residual(self, cell: Cell, stage: _FirstStage) -> np.ndarray:
        change, comparison = self._change(cell, stage.rows), stage.weights * ~stage.is_treated
        return change - _through(stage.design, comparison, comparison * change)

    def effect(self, cell: Cell) -> float:
        rows, contrast = self.contrast(cell)
        return float(contrast @ self._change(cell, rows))

    def unit_effects(self, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        """The treated rows, and the terms of which ``effect`` is the mean."""
        stage = self._first_stage(cell)
        residual = self._residual(cell, stage)
        effects = residual - stage.reweighted @ residual
        return stage.rows[stage.is_treated], effects[stage.is_treated]

    def influence(
        self, cell: Cell, average: float, among: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's influence, through this cell, on an ``average`` of cells' effects.

        That runs through both first-stage fits too.
        """
        stage, contrast = self._first_stage(cell), self.contrast(cell, among)[1]
        design, weights, score = stage.design, stage.weights, stage.propensity
        residual = self._residual(cell, stage)
        centre = stage.reweighted @ residual
        own = centre if self._clip is None else 0.0  # what normalising the odds takes out
        tilt = _through(design, weights * score * (1 - score), stage.reweighted * (residual - own))
        return stage.rows, (
            contrast * residual
            - contrast * stage.is_treated * (centre + average)
            + stage.reweighted * own
            - weights * (stage.is_treated - score) * tilt
        )


def _through(design: np.ndarray, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """``X (X' W X)^-1 X' vector``."""
    return design @ np.linalg.solve(design.T @ (weights[:, None] * design), vector @ design)


def _logit(design: np.ndarray, is_treated: np.ndarray, weights: np.ndarray) -> np.ndarray:
    slopes = logit(design, is_treated, weights)
    if slopes is None:
        raise PanelError(
            f"no overlap: the covariates separate treated from comparison units. {_FIX}"
        )
    return slopes
