"""The doubly robust difference-in-differences of two periods (Sant'Anna and Zhao 2020).

The change in outcome is regressed on the covariates among the comparison units. The effect is the
treated units' mean residual, less the comparison units' mean residual weighted by the odds of a
logistic propensity score. It is consistent if either of the two models is right.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._numerics.fixed_effects import is_rounding
from ..errors import PanelError, counted, listing
from ..notes import Code, Exclusion, Note, Reason, excluded
from ..panel.core import Panel
from ..panel.sample import split_treated

#: Propensity scores above these are refused, and warned of.
_NO_OVERLAP, _THIN_OVERLAP = 0.999, 0.95
_FEWER = "Adjusting for fewer covariates biases the effect if a confounder is left out."
_OVERLAP_HINT = (
    "If some treated units have counterparts, drop the others: the effect is then that on those "
    f"that remain. {_FEWER}"
)


class Cell(NamedTuple):
    """One two-period comparison: its treated and comparison rows, and its two periods."""

    treated: np.ndarray
    others: np.ndarray
    base: int
    period: int


class _FirstStage(NamedTuple):
    """What depends on the covariates alone, for one set of treated and comparison units."""

    rows: np.ndarray
    design: np.ndarray
    is_treated: np.ndarray
    weights: np.ndarray
    propensity: np.ndarray
    reweighted: np.ndarray  # comparison weights, which sum to one unless clipped
    contrast: np.ndarray  # the effect is this times the change in outcome


class DoublyRobust:
    """The estimator for any ``Cell`` of one panel. Consecutive cells can share a first stage.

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
        self._panel, self._covariates, self._outcome = panel, covariates, outcome
        self._folds, self._seed, self._trim, self._clip = folds, seed, trim, clip
        self._largest_propensity = 0.0
        self._trimmed = np.zeros(panel.shape[0], dtype=bool)
        self._redundant: dict[str, None] = {}
        self._last: tuple[tuple[int, int, bytes], _FirstStage] | None = None

    def effect(self, cell: Cell) -> float:
        rows, contrast = self.contrast(cell)
        return float(contrast @ self._change(cell, rows))

    def contrast(
        self, cell: Cell, among: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its rows, and their weights on the change. ``among`` reweights the treated units."""
        stage = self._first_stage(cell)
        if among is None:
            return stage.rows, stage.contrast
        shares, comparison = among[stage.rows] * stage.is_treated, stage.weights * ~stage.is_treated
        contrast = shares / shares.sum() - stage.reweighted
        return stage.rows, _on_residuals(contrast, stage.design, comparison)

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

        It includes the unit's influence on the outcome regression, which ``contrast`` carries,
        and on the propensity score, which is the last term.
        """
        stage, contrast = self._first_stage(cell), self.contrast(cell, among)[1]
        design, weights, score = stage.design, stage.weights, stage.propensity
        residual = self._residual(cell, stage)
        centre = stage.reweighted @ residual
        own = centre if self._clip is None else 0.0  # clipped odds are not divided by their sum
        information = weights * score * (1 - score)
        by_score = _least_squares_fit(design, information, stage.reweighted * (residual - own))
        return stage.rows, (
            contrast * residual
            - contrast * stage.is_treated * (centre + average)
            + stage.reweighted * own
            - weights * (stage.is_treated - score) * by_score
        )

    def kept(self, cell: Cell) -> Cell:
        """The cell without its trimmed units."""
        stage = self._first_stage(cell)
        treated, others = stage.rows[stage.is_treated], stage.rows[~stage.is_treated]
        return cell._replace(treated=treated, others=others)

    def details(self) -> dict[str, object]:
        details: dict[str, object] = {"largest_propensity": self._largest_propensity}
        if self._trim is not None:
            details["trimmed"] = self._panel.units[self._trimmed].tolist()
        return details

    def notes(self) -> list[Note]:
        """What to know of the cells that have been computed so far."""
        notes = []
        if self._trim is not None:
            units = tuple(self._panel.units[self._trimmed].tolist())
            treated = int((self._trimmed & self._panel.ever_treated).sum())
            text = (
                f"Trimmed {counted(len(units), 'unit')} ({treated:,} treated) with a "
                f"propensity score above {self._trim:g} from one or more cells"
            )
            text += f": {listing(units)}." if units else "."
            exclusion = Exclusion("units", len(units), Reason.NO_OVERLAP, units)
            notes.append(excluded(text, exclusion, treated=treated, trim=self._trim))
        if self._redundant:
            redundant = listing(map(self._panel.label, self._redundant))
            text = (
                f"In some cells {redundant} is constant or collinear with the "
                "other covariates in the base period, and is left out of those cells."
            )
            notes.append(Note(Code.COVARIATE_UNUSED, text, covariates=tuple(self._redundant)))
        if (largest := self._largest_propensity) > _THIN_OVERLAP:
            text = (
                f"Overlap is thin: a propensity score reaches {largest:.3f}, so few comparison "
                "units resemble some treated ones."
            )
            notes.append(Note(Code.THIN_OVERLAP, text, largest_propensity=largest))
        return notes

    def _change(self, cell: Cell, rows: np.ndarray) -> np.ndarray:
        return self._outcome[rows, cell.period] - self._outcome[rows, cell.base]

    def _residual(self, cell: Cell, stage: _FirstStage) -> np.ndarray:
        change, comparison = self._change(cell, stage.rows), stage.weights * ~stage.is_treated
        return change - _least_squares_fit(stage.design, comparison, comparison * change)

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
        if propensity.max() > _NO_OVERLAP:
            units = self._panel.units[rows[propensity > _NO_OVERLAP]]
            raise PanelError(
                f"no overlap: the propensity score exceeds {_NO_OVERLAP} for {listing(units)}. "
                "Leave such units out with trim= (--trim 0.95): the effect is then that on the "
                f"treated units that remain. {_FEWER}"
            )
        self._largest_propensity = max(self._largest_propensity, float(propensity.max()))
        comparison = weights * ~is_treated
        score = propensity if self._clip is None else propensity.clip(self._clip, 1 - self._clip)
        reweighted = comparison * score / (1 - score)
        reweighted /= reweighted.sum() if self._clip is None else weights[is_treated].sum()
        contrast = weights * is_treated / weights[is_treated].sum() - reweighted
        contrast = _on_residuals(contrast, design, comparison)
        stage = _FirstStage(rows, design, is_treated, weights, propensity, reweighted, contrast)
        self._last = key, stage
        return stage

    def _design(self, rows: np.ndarray, earlier: int, is_treated: np.ndarray) -> np.ndarray:
        """An orthogonal basis of the constant and the covariates."""
        basis = np.ones((len(rows), 1))
        for name, values in self._covariates.items():
            raw = values[rows, earlier]
            left = raw - raw.mean()
            for _ in range(2):  # the second pass removes what rounding left of the first
                left = left - basis @ (left @ basis) / len(rows)
            if is_rounding(float(np.linalg.norm(left)), raw):
                self._redundant[name] = None
            else:
                basis = np.column_stack([basis, left / left.std()])
        if np.linalg.matrix_rank(basis[~is_treated], tol=1e-6) < basis.shape[1]:
            raise PanelError(
                f"the covariates are collinear among the {int((~is_treated).sum())} comparison "
                f"units but not among the treated, so there is no overlap. {_OVERLAP_HINT}"
            )
        return basis

    def _propensity(
        self, design: np.ndarray, is_treated: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """With ``folds``, each unit's score comes from a fit on the other folds."""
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


def _on_residuals(contrast: np.ndarray, design: np.ndarray, comparison: np.ndarray) -> np.ndarray:
    """Weights on the change in outcome that give ``contrast`` times its regression residuals.

    The regression is fitted with the ``comparison`` weights, which are zero for treated units.
    """
    return contrast - comparison * _least_squares_fit(design, comparison, contrast)


def _least_squares_fit(design: np.ndarray, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """``X (X' W X)^-1 X' vector``: the fitted values of ``y``, if the vector is ``W y``."""
    return design @ np.linalg.solve(design.T @ (weights[:, None] * design), vector @ design)


def _logit(design: np.ndarray, is_treated: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The slopes of a weighted logistic regression, by damped Newton steps.

    Failing to converge is how separation shows. ``scipy.optimize.root`` would hide that: at this
    accuracy it also reports failure for many small samples that it has solved.
    """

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
        if loss(slopes) < 1e-8:  # a perfect fit: the slopes would grow without end
            break
    raise PanelError(
        f"no overlap: the covariates separate treated from comparison units. {_OVERLAP_HINT}"
    )
