"""Nuclear-norm matrix completion with unpenalised two-way effects, and its gradients.

For a full matrix the fit is closed-form: centre rows and columns, and shrink the singular values.
What remains of the objective is a Huber function of those singular values, convex and smooth in
the unknown cells. Its gradient is the residual, so Newton's method looks for the filling whose
residual vanishes in every unknown cell.

``complete`` solves one matrix. The Newton solver under it takes a stack of problems of one shape,
as arrays of problems x rows x columns. It carries only the rows that have unknown cells; the rest
enter through their Gram matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import PanelError

#: A Newton step this long, beside the residual's typical singular value, is the last one needed.
_LAST_STEP = 1e-4


def _centred_rows(values: np.ndarray) -> np.ndarray:
    return values - values @ np.full((values.shape[-1], 1), 1 / values.shape[-1])


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each problem's inner product, shaped to multiply its matrix."""
    return left.reshape(len(left), 1, -1) @ right.reshape(len(right), -1, 1)


def _divided_differences(points: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The matrix that differentiates a function of a symmetric matrix in its eigenbasis.

    The arguments are rows, of shape (..., 1, n).
    """
    apart = points.mT - points
    tied = np.abs(apart) <= 2e-9 * points
    np.copyto(apart, 1.0, where=tied)
    result = values.mT - values
    result /= apart
    np.copyto(result, slopes, where=tied)
    return result


@dataclass(frozen=True)
class Spectrum:
    """Filled matrices, centred both ways, with their right singular vectors."""

    rows: np.ndarray
    #: The Gram matrix of the rows that are not carried, and their sum.
    other_gram: np.ndarray
    other_sum: np.ndarray
    #: Problems that are one matrix share these two.
    squares: np.ndarray
    vectors: np.ndarray
    #: The centred rows, in the basis of those vectors.
    rotated: np.ndarray
    #: The number of rows, carried or not.
    height: int

    @classmethod
    def of(
        cls, rows: np.ndarray, other_gram: np.ndarray, other_sum: np.ndarray, height: int
    ) -> Spectrum:
        centred = _centred_rows(rows)
        mean = (np.ones((1, rows.shape[1])) @ centred + other_sum) / height
        gram = centred.mT @ centred
        gram += other_gram
        gram -= height * mean.mT * mean
        squares, vectors = np.linalg.eigh(gram)
        centred -= mean
        squares = np.maximum(squares, 0.0)[:, None]
        return cls(rows, other_gram, other_sum, squares, vectors, centred @ vectors, height)

    @classmethod
    def of_whole(cls, matrices: np.ndarray) -> Spectrum:
        """Matrices that carry all of their rows."""
        nothing = np.zeros((len(matrices), 1, 1))
        return cls.of(matrices, nothing, nothing, matrices.shape[1])

    def carrying(self, chosen: np.ndarray) -> Spectrum:
        """One whole matrix as several problems, each carrying the rows in a row of ``chosen``."""
        centred = _centred_rows(self.rows[0])
        carried = centred[chosen]
        return Spectrum(
            self.rows[0, chosen],
            centred.T @ centred - carried.mT @ carried,
            centred.sum(axis=0) - carried.sum(axis=1, keepdims=True),
            self.squares,
            self.vectors,
            self.rotated[0, chosen],
            self.height,
        )

    def moved(self, step: np.ndarray) -> Spectrum:
        return Spectrum.of(self.rows + step, self.other_gram, self.other_sum, self.height)

    def take(self, problems: np.ndarray) -> Spectrum:
        own = self.rows, self.other_gram, self.other_sum, self.squares, self.vectors, self.rotated
        taken = [each[problems] if len(each) > 1 else each for each in own]
        rows, gram, total, squares, vectors, rotated = taken
        return Spectrum(rows, gram, total, squares, vectors, rotated, self.height)


class _Shrinkage:
    """The closed-form fit at one penalty for each problem, and its derivative."""

    def __init__(self, spectrum: Spectrum, penalties: np.ndarray) -> None:
        self.spectrum, self.penalties = spectrum, penalties
        values = np.sqrt(spectrum.squares)
        clipped = np.minimum(values, penalties)
        self.objective = _inner(clipped, values - clipped / 2)
        norms = np.sqrt(_inner(clipped, clipped))
        #: The norm of the residual in all rows; one if there is none.
        self.size = np.where(norms > 0, norms, 1.0)
        self._kept = penalties / np.maximum(values, penalties)

    @cached_property
    def residual(self) -> np.ndarray:
        return (self.spectrum.rotated * self._kept) @ self.spectrum.vectors.mT

    def derivative(self, dtype: type = np.float64) -> _Derivative:
        spectrum = self.spectrum
        slopes = np.where(self._kept < 1, -(self._kept**3) / 2, 0.0)
        squares = spectrum.squares / self.penalties**2
        parts = (
            spectrum.vectors - spectrum.vectors.mean(axis=1, keepdims=True),
            spectrum.rotated / self.penalties,
            self._kept,
            _divided_differences(squares, self._kept, slopes),
            np.full((1, spectrum.rows.shape[1]), 1 / spectrum.height),
        )
        return _Derivative(*(each.astype(dtype, copy=False) for each in parts))

    def newton_step(
        self, unknown: np.ndarray, slope: np.ndarray, tolerance: np.ndarray
    ) -> np.ndarray:
        """A rough step needs only single precision, which takes half the time."""
        dtype = np.float32 if tolerance.min() >= 1e-4 else np.float64
        wanted = (slope / -self.size).astype(dtype)
        return self.derivative(dtype).invert(unknown, wanted, tolerance) * self.size


class _Derivative(NamedTuple):
    """How the residual of the carried rows responds to a change in them. It has no units."""

    vectors: np.ndarray
    rotated: np.ndarray
    kept: np.ndarray
    differences: np.ndarray
    averaging: np.ndarray

    def respond(self, change: np.ndarray) -> np.ndarray:
        turned = change @ self.vectors
        cross = self.rotated.mT @ turned
        turned -= self.averaging @ turned
        turned *= self.kept
        turned += self.rotated @ (self.differences * (cross + cross.mT))
        return turned @ self.vectors.mT

    def invert(self, unknown: np.ndarray, wanted: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        """The change of unknown cells that moves their residual by ``wanted``.

        Conjugate gradients on all problems at once. Unlike SciPy's ``cg``, each stops at a
        direction without curvature, which this objective can have.
        """
        solution, left = np.zeros_like(wanted), wanted * unknown
        direction, size = left.copy(), _inner(left, left)
        goal = tolerance**2 * size
        active = size > goal
        for done in range(2000):
            if not active.any():
                break
            image = self.respond(direction)
            image *= unknown
            curvature = _inner(direction, image)
            flat = active & (curvature <= 1e-13 * _inner(direction, direction))
            if done == 0 and flat.any():
                solution += flat * left
            active &= ~flat
            length = np.divide(size, curvature, out=np.zeros_like(size), where=active)
            solution += length * direction
            left -= length * image
            previous, size = size, _inner(left, left)
            active &= size > goal
            direction *= np.divide(size, previous, out=np.zeros_like(size), where=active)
            direction += left
        return solution


def _line_search(fit: _Shrinkage, slope: np.ndarray, step: np.ndarray) -> _Shrinkage:
    """Shorten each problem's step until it meets Armijo's condition."""
    descent, lengths = _inner(slope, step), np.ones((len(step), 1, 1))
    while True:
        trial = _Shrinkage(fit.spectrum.moved(lengths * step), fit.penalties)
        allowed = 1e-4 * lengths * descent + 1e-11 * fit.objective
        too_long = (trial.objective > fit.objective + allowed) & (lengths >= 1e-8)
        if not too_long.any():
            return trial
        lengths[too_long] /= 3


def improved(
    spectrum: Spectrum, unknown: np.ndarray, penalties: np.ndarray, tolerance: float
) -> Spectrum:
    """Iterate until every problem's residual in its unknown cells is within the tolerance."""
    fit, previous = _Shrinkage(spectrum, penalties), np.array(np.inf)
    for _ in range(200):
        slope = fit.residual * unknown
        errors = np.sqrt(_inner(slope, slope)) / fit.size
        # A tiny error that no longer halves is as small as rounding allows.
        at_floor = (previous < 1e-7) & (errors > previous / 2)
        is_solved = (errors <= tolerance) | at_floor
        if is_solved.all():
            return fit.spectrum
        slope[is_solved.ravel()] = 0.0
        previous = errors
        wanted = np.maximum(errors / 10, tolerance / np.maximum(errors, tolerance) / 2)
        step = fit.newton_step(unknown, slope, np.minimum(wanted, 0.1))
        fit = _line_search(fit, slope, step)
    raise PanelError(
        f"Matrix completion does not converge at penalty={penalties.max():g}, which is tiny "
        "for this outcome. Raise it, or leave it out to cross-validate."
    )


def polished(spectrum: Spectrum, unknown: np.ndarray, penalty: float) -> np.ndarray | None:
    """The solved rows of many problems that start near their solutions; None if they do not.

    A problem ends on a step so short that the next would be negligible. That step is taken
    unchecked, which spares a third of the eigendecompositions.
    """
    solved, left = np.empty(spectrum.rows.shape), np.arange(len(spectrum.rows))
    fit = _Shrinkage(spectrum, np.array(penalty))
    for _ in range(30):
        slope = fit.residual * unknown
        scales = fit.size / spectrum.squares.shape[-1] ** 0.5
        distances = np.sqrt(_inner(slope, slope)) / scales
        step = fit.newton_step(unknown, slope, np.clip(distances / 100, 1e-4, 0.1))
        is_last = (_inner(step, step) <= (_LAST_STEP * scales) ** 2).ravel()
        if is_last.any():
            solved[left[is_last]] = fit.spectrum.rows[is_last] + step[is_last]
            if is_last.all():
                return solved
            fit = _Shrinkage(fit.spectrum.take(~is_last), fit.penalties)
            left, slope, step = left[~is_last], slope[~is_last], step[~is_last]
        fit = _line_search(fit, slope, step)
    return None


# One matrix


def _centred(matrix: np.ndarray) -> np.ndarray:
    return _centred_rows(matrix - matrix.mean(axis=0))


def as_tall(values: np.ndarray) -> np.ndarray:
    """The problem is the same for the transpose, and cheaper with the fewer columns."""
    return values.mT if values.shape[-1] > values.shape[-2] else values


def _carrying(tall: np.ndarray, unknown: np.ndarray) -> tuple[Spectrum, np.ndarray]:
    """A stack of one problem that carries the rows with unknown cells, and those rows."""
    is_carried = np.asarray(unknown.any(axis=1))
    others = _centred_rows(tall[~is_carried])[None]
    sums = others.sum(axis=1, keepdims=True)
    return Spectrum.of(tall[None, is_carried], others.mT @ others, sums, len(tall)), is_carried


class Surface:
    """The closed-form fit to one filled matrix."""

    def __init__(self, filled: np.ndarray, penalty: float) -> None:
        self.filled, self.penalty = filled, penalty
        self._flipped = filled.shape[1] > filled.shape[0]
        self._tall = _centred(self._turned(filled))
        self._whole = _Shrinkage(Spectrum.of_whole(self._tall[None]), np.array(penalty))
        self.singular_values = np.sqrt(self._whole.spectrum.squares.ravel())
        self.residual = self._turned(self._whole.residual[0])

    @property
    def rank(self) -> int:
        return int((self.singular_values > self.penalty).sum())

    def on_kink(self) -> bool:
        return bool((np.abs(self.singular_values / self.penalty - 1) < 1e-8).any())

    def _turned(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.T if self._flipped else matrix

    def pull_back(self, unknown: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The gradient of ``sum(slope * solution)`` in the known cells: one adjoint solve."""
        tall_unknown, tall_slope = self._turned(unknown), self._turned(slope)
        spectrum, rows = _carrying(self._tall, tall_unknown)
        derivative = _Shrinkage(spectrum, np.array(self.penalty)).derivative()
        adjoint, tolerance = np.zeros((1, *self._tall.shape)), np.array(1e-9)
        adjoint[:, rows] = derivative.invert(tall_unknown[rows], tall_slope[None, rows], tolerance)
        return (slope - self._turned(self._whole.derivative().respond(adjoint)[0])) * ~unknown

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
        inner = _divided_differences(values[None] ** 2, shrunk[None], slopes[None])
        inner *= vectors.T @ (slope + slope.T) @ vectors
        return _centred(centred @ (vectors @ inner @ vectors.T))


def complete(start: np.ndarray, unknown: np.ndarray, penalty: float) -> Surface:
    """Solve for the unknown cells of ``start``, whose values there are the first guess.

    A small penalty is reached through larger ones, where Newton's method is safe.
    """
    filled, unknown = start.copy(), as_tall(unknown)
    tall = as_tall(filled)
    if unknown.any():
        levels = tall.mean(axis=0)
        spectrum, rows = _carrying(tall - levels, unknown)
        unknown, larger = unknown[rows], float(spectrum.squares.sum()) ** 0.5 / 8
        while larger > 2 * penalty:
            spectrum = improved(spectrum, unknown, np.array(larger), 1e-2)
            larger /= 4
        spectrum = improved(spectrum, unknown, np.array(penalty), 1e-10)
        tall[rows] = np.where(unknown, spectrum.rows[0] + levels, tall[rows])
    return Surface(filled, penalty)
