"""Nuclear-norm completion with unpenalised two-way effects, by Newton's method.

For a full matrix the fit is closed-form: centre rows and columns, and shrink the singular
values. What remains of the objective is a Huber function of those singular values, convex and
smooth in the unknown cells. Its gradient is the residual, so the solution is the filling whose
residual vanishes in every unknown cell.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..errors import PanelError


def _centred(matrix: np.ndarray) -> np.ndarray:
    matrix = matrix - matrix.sum(axis=0) / matrix.shape[0]
    matrix -= matrix.sum(axis=1, keepdims=True) / matrix.shape[1]
    return matrix


def _divided_differences(points: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The matrix that differentiates a function of a symmetric matrix in its eigenbasis."""
    apart = points[:, None] - points
    distinct = np.abs(apart) > 1e-9 * (points[:, None] + points)
    result = (slopes[:, None] + slopes) / 2
    return np.divide(values[:, None] - values, apart, out=result, where=distinct)


class Surface:
    """The closed-form fit to one filled matrix."""

    def __init__(self, filled: np.ndarray, penalty: float) -> None:
        self.filled, self.penalty = filled, penalty
        self._flipped = filled.shape[1] > filled.shape[0]
        self._tall = _centred(self._turned(filled))
        squares, self._vectors = np.linalg.eigh(self._tall.T @ self._tall)
        self.singular_values = np.sqrt(np.maximum(squares, 0.0))
        clipped = np.minimum(self.singular_values, penalty)
        self.objective = float(clipped @ (self.singular_values - clipped / 2))
        self._kept = penalty / np.maximum(self.singular_values, penalty)
        self._shrink = (self._vectors * self._kept) @ self._vectors.T
        self.residual = self._turned(self._tall @ self._shrink)

    @property
    def rank(self) -> int:
        return int((self.singular_values > self.penalty).sum())

    def on_kink(self) -> bool:
        return bool((np.abs(self.singular_values / self.penalty - 1) < 1e-8).any())

    @cached_property
    def _curvature(self) -> tuple[np.ndarray, np.ndarray]:
        squares = self.singular_values**2
        slopes = np.where(self._kept < 1, -(self._kept**3) / (2 * self.penalty**2), 0.0)
        return self._tall @ self._vectors, _divided_differences(squares, self._kept, slopes)

    def _respond(self, change: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """The residual's derivative in some rows of the tall form, for a change in those rows."""
        rotated, differences = self._curvature
        rotated = rotated[rows]
        change = change - change.sum(axis=1, keepdims=True) / change.shape[1]
        cross = (rotated.T @ change) @ self._vectors
        result = (change - change.sum(axis=0) / len(self._tall)) @ self._shrink
        result += (rotated @ (differences * (cross + cross.T))) @ self._vectors.T
        return result

    def _turned(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.T if self._flipped else matrix

    def invert(self, unknown: np.ndarray, target: np.ndarray, tolerance: float) -> np.ndarray:
        """The change of unknown cells that moves their residual by ``target``.

        Conjugate gradients on the rows that have such cells, stopped at a flat direction: the
        objective may have some.
        """
        rows = np.flatnonzero(self._turned(unknown).any(axis=1))
        unknown = self._turned(unknown)[rows]
        solution, left = np.zeros(unknown.shape), self._turned(target)[rows] * unknown
        direction, size = left.copy(), float(np.vdot(left, left))
        goal = tolerance**2 * size
        for _ in range(2000):
            if size <= goal:
                break
            image = self._respond(direction, rows) * unknown
            curvature = float(np.vdot(direction, image))
            if curvature <= 1e-13 * np.vdot(direction, direction):
                solution = solution if solution.any() else left
                break
            solution += size / curvature * direction
            left -= size / curvature * image
            previous, size = size, float(np.vdot(left, left))
            direction = left + size / previous * direction
        whole = np.zeros(self._tall.shape)
        whole[rows] = solution
        return self._turned(whole)

    def pull_back(self, unknown: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The gradient of ``sum(slope * solution)`` in the known cells: one adjoint solve."""
        adjoint = self._turned(self.invert(unknown, slope, 1e-9))
        return (slope - self._turned(self._respond(adjoint, slice(None)))) * ~unknown

    @cached_property
    def _period_spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        centred = _centred(self.filled)
        squares, vectors = np.linalg.eigh(centred.T @ centred)
        return centred, np.sqrt(np.maximum(squares, 0.0)), vectors

    def kernel(self) -> np.ndarray:
        """Periods x periods, ``(L'L)^(1/2)``: the covariance that the penalty gives a new row."""
        _, values, vectors = self._period_spectrum
        return (vectors * np.maximum(values - self.penalty, 0.0)) @ vectors.T

    def kernel_gradient(self, slope: np.ndarray) -> np.ndarray:
        """The gradient of ``sum(slope * kernel)`` in the filled matrix."""
        centred, values, vectors = self._period_spectrum
        slopes = (values > self.penalty) / (2 * np.maximum(values, self.penalty))
        shrunk = np.maximum(values - self.penalty, 0.0)
        inner = _divided_differences(values**2, shrunk, slopes)
        inner *= vectors.T @ (slope + slope.T) @ vectors
        return _centred(centred @ (vectors @ inner @ vectors.T))


def complete(
    start: np.ndarray, unknown: np.ndarray, penalty: float, tolerance: float = 1e-10
) -> Surface:
    """Solve for the unknown cells of ``start``, whose values there are the first guess."""
    surface = Surface(start, penalty)
    for _ in range(200):
        slope = surface.residual * unknown
        error = float(np.linalg.norm(slope) / (np.linalg.norm(surface.residual) or 1.0))
        if error <= tolerance:
            return surface
        step = surface.invert(unknown, -slope, min(0.1, max(error / 10, tolerance / error / 2)))
        descent, length = float(np.vdot(slope, step)), 1.0
        while True:
            trial = Surface(surface.filled + length * step, penalty)
            allowed = 1e-4 * length * descent + 1e-11 * surface.objective
            if trial.objective <= surface.objective + allowed or length < 1e-8:
                break
            length /= 3
        surface = trial
        if error < 1e-7 and np.linalg.norm(trial.residual * unknown) > np.linalg.norm(slope) / 2:
            return surface  # at the floor that rounding sets
    raise PanelError(
        f"Matrix completion does not converge at penalty={penalty:g}, which is tiny for this "
        "outcome. Raise it, or leave it out to cross-validate."
    )


def descend(start: np.ndarray, unknown: np.ndarray, penalty: float) -> Surface:
    """``complete``, reaching a small penalty through larger ones, where Newton's method is safe."""
    level = float(np.linalg.norm(_centred(start))) / 8
    while level > 2 * penalty:
        start = complete(start, unknown, level, 1e-2).filled
        level /= 4
    return complete(start, unknown, penalty)
