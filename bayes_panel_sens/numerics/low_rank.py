"""Nuclear-norm completion of one matrix, with unpenalised two-way effects, and its gradients."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..errors import PanelError
from .shrinkage import Shrinkage, Spectrum, centred_rows, divided_differences, improve


def _centred(matrix: np.ndarray) -> np.ndarray:
    return centred_rows(matrix - matrix.mean(axis=0))


def as_tall(values: np.ndarray) -> np.ndarray:
    """The problem is the same for the transpose, and cheaper with the fewer columns."""
    return values.mT if values.shape[-1] > values.shape[-2] else values


def _carrying(tall: np.ndarray, unknown: np.ndarray) -> tuple[Spectrum, np.ndarray]:
    """A stack of one problem that carries the rows with unknown cells, and those rows."""
    is_carried = np.asarray(unknown.any(axis=1))
    others = centred_rows(tall[~is_carried])[None]
    sums = others.sum(axis=1, keepdims=True)
    return Spectrum.of(tall[None, is_carried], others.mT @ others, sums, len(tall)), is_carried


class Surface:
    """The closed-form fit to one filled matrix."""

    def __init__(self, filled: np.ndarray, penalty: float) -> None:
        self.filled, self.penalty = filled, penalty
        self._flipped = filled.shape[1] > filled.shape[0]
        self._tall = _centred(self._turned(filled))
        self._whole = Shrinkage(Spectrum.of_whole(self._tall[None]), np.array(penalty))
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
        spectrum, rows = _carrying(self._tall, self._turned(unknown))
        adjoint = np.zeros((1, *self._tall.shape))
        adjoint[:, rows] = (
            Shrinkage(spectrum, np.array(self.penalty))
            .derivative()
            .invert(self._turned(unknown)[rows], self._turned(slope)[None, rows], np.array(1e-9))
        )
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
        inner = divided_differences(values[None] ** 2, shrunk[None], slopes[None])
        inner *= vectors.T @ (slope + slope.T) @ vectors
        return _centred(centred @ (vectors @ inner @ vectors.T))


def improved(
    spectrum: Spectrum, unknown: np.ndarray, penalties: np.ndarray, tolerance: float
) -> Spectrum:
    """The solved stack, or an error that says what to do."""
    solved = improve(spectrum, unknown, penalties, tolerance)
    if solved is None:
        raise PanelError(
            f"Matrix completion does not converge at penalty={penalties.max():g}, which is tiny "
            "for this outcome. Raise it, or leave it out to cross-validate."
        )
    return solved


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
