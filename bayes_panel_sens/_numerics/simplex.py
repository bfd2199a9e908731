"""Minimise ``|B w|^2 + ridge * |w|^2`` over the simplex, exactly, and differentiate the result.

To fit ``A w`` to ``b``, take ``B = A - b 1'``: weights sum to one, so ``A w - b = B w``.
"""

import warnings
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from ..errors import PanelError

#: The relative tolerance of the KKT check.
_TOLERANCE = 1e-8


def solve(matrix: np.ndarray, ridge: float, solver: str = "fast") -> np.ndarray:
    """The optimal weights. The fast answer must pass the KKT check, or CVXPY takes over."""
    return solve_many(matrix[None], np.array([ridge]), solver)[0]


def solve_many(matrices: np.ndarray, ridges: np.ndarray, solver: str = "fast") -> np.ndarray:
    """``solve`` for a stack of problems of one shape."""
    count, rows, columns = matrices.shape
    if columns == 1:
        return np.ones((count, 1))
    if rows > 3 * columns and solver == "fast":
        matrices = np.array([_triangle(matrix) for matrix in matrices])
    norms = np.sqrt(np.einsum("kij,kij->kj", matrices, matrices))
    sizes = norms.sum(axis=1) / columns + np.sqrt(ridges)
    matrices, ridges = matrices / sizes[:, None, None], ridges / sizes**2
    weights = np.full((count, columns), np.nan)
    if solver == "fast":
        fast = _by_dual if columns > max(2 * rows, 80) else _by_nnls
        for at, ridge in enumerate(ridges.tolist()):
            with suppress(RuntimeError, np.linalg.LinAlgError):
                weights[at] = fast(matrices[at], ridge)
    for bad in np.flatnonzero(~_is_optimal(matrices, ridges, norms / sizes[:, None], weights)):
        weights[bad] = _by_cvxpy(matrices[bad], ridges[bad])
    return weights


def _is_optimal(
    matrices: np.ndarray, ridges: np.ndarray, norms: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The KKT check: no column may slope down more than the support does, beyond rounding."""
    slopes = ((matrices @ weights[..., None]).mT @ matrices)[:, 0] + ridges[:, None] * weights
    values = (weights * slopes).sum(axis=1, keepdims=True)
    allowed = _TOLERANCE * values + norms * (_TOLERANCE * np.sqrt(np.abs(values)) + 1e-14)
    return np.asarray((slopes >= values - allowed).all(axis=1))


def _by_nnls(matrix: np.ndarray, ridge: float) -> np.ndarray:
    """Non-negative least squares, with one more row that asks the weights to sum to one.

    The objective is homogeneous, so missing that row only rescales the solution.
    """
    rows, columns = matrix.shape
    if rows > 3 * columns:
        matrix, rows = _triangle(matrix), columns
    system = np.zeros((rows + columns + 1, columns))
    system[:rows], system[-1] = matrix, 1.0
    system[rows:-1].flat[:: columns + 1] = ridge**0.5
    response = np.zeros(len(system))
    response[-1] = 1.0
    weights = nnls(system, response, maxiter=30 * columns)[0]
    return weights / weights.sum()


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """A square matrix with the same Gram matrix: by Cholesky if that is accurate, else by QR."""
    factor, failed = lapack.dpotrf(matrix.T @ matrix)
    if not failed and factor.diagonal().min() > 1e-3 * factor.diagonal().max():
        return factor
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _project(point: np.ndarray) -> np.ndarray:
    """The nearest point of the simplex."""
    ordered = np.sort(point)[::-1]
    threshold = (((ordered - ordered[0]).cumsum() - 1.0) / np.arange(1, len(point) + 1)).max()
    return np.maximum(point - ordered[0] - threshold, 0.0)


def _newton(matrix: np.ndarray, ridge: float, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method on the dual, which is piecewise quadratic with one variable per row."""

    def objective(at: np.ndarray, weights: np.ndarray) -> float:
        return float(ridge * (at @ at) / 2 - weights @ (at @ matrix + weights / 2))

    weights, ridges = _project(-dual @ matrix), ridge * np.eye(len(matrix))
    for _ in range(60):
        support = weights > 0
        active = matrix.compress(support, axis=1)
        active -= active.sum(axis=1, keepdims=True) / active.shape[1]
        slope = ridge * dual - matrix @ weights
        *_, step, failed = lapack.dgesv(active @ active.T + ridges, -slope)
        if failed:
            raise np.linalg.LinAlgError("The Hessian is singular.")
        trial, length = _project(-(dual + step) @ matrix), 1.0
        if ((trial > 0) == support).all():
            return trial, dual + step
        value, descent = objective(dual, weights), 1e-4 * (slope @ step)
        while objective(dual + length * step, trial) > value + length * descent and length >= 1e-6:
            length /= 2
            trial = _project(-(dual + length * step) @ matrix)
        dual, weights = dual + length * step, trial
    return weights, dual


def _by_dual(matrix: np.ndarray, ridge: float) -> np.ndarray:
    """For far more columns than rows. A small ridge is approached in steps from a large one.

    The steps lengthen once the support has settled.
    """
    dual, current = np.zeros(len(matrix)), max(ridge, 0.1)
    support = np.ones(matrix.shape[1], dtype=bool)
    while True:
        weights, dual = _newton(matrix, current, dual)
        if current == ridge:
            return weights
        before, support = support, weights > 0
        if np.count_nonzero(support) <= 2 * len(matrix) + 20:
            return _by_working_set(matrix, ridge, support)
        has_settled = current < 1e-2 and np.array_equal(support, before)
        current = max(ridge, current / (1e4 if has_settled else 10))


def _by_working_set(matrix: np.ndarray, ridge: float, working: np.ndarray) -> np.ndarray:
    """Solve on a few columns, bring in those that would lower the objective, and repeat."""
    for _ in range(100):
        weights = np.zeros(len(working))
        weights[working] = _by_nnls(matrix[:, working], ridge)
        # Near a perfect fit only the ridge tells columns apart, so no tolerance is allowed here.
        gain = np.where(working, 0.0, -Face(matrix, ridge, weights).slack())
        if gain.max() <= 0:
            break
        best = np.argsort(gain)[-len(matrix) - 10 :]
        working[best[gain[best] > 0]] = True
    return weights


def _by_cvxpy(matrix: np.ndarray, ridge: float) -> np.ndarray:
    import cvxpy as cp

    weights = cp.Variable(matrix.shape[1], nonneg=True)

    def minimise(loss: cp.Expression, *constraints: cp.Constraint) -> np.ndarray | None:
        problem = cp.Problem(cp.Minimize(loss), [cp.sum(weights) == 1, *constraints])
        for tolerance in (1e-11, 1e-8):
            with suppress(cp.SolverError), warnings.catch_warnings():
                # "Inaccurate" at the first tolerance is still finer than the second.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(
                    "CLARABEL", tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
                )
                if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                    return np.maximum(weights.value, 0.0)
        return None

    found = minimise(cp.norm(cp.hstack([matrix @ weights, ridge**0.5 * weights])))
    if found is None:
        raise PanelError(
            "The weights could not be computed, even by CVXPY. Look for donors on a very "
            "different scale from the rest."
        )
    if ridge < 1e-8:  # below the solver's tolerance, so a second step breaks the ties
        same_fit = matrix @ weights == matrix @ found / found.sum()
        evenest = minimise(cp.sum_squares(weights), same_fit)
        found = found if evenest is None else evenest
    # An interior-point solver leaves tiny values where the exact weight is zero.
    found = np.where(found > 1e-6 * found.max(), found, 0.0)
    return found / found.sum()


class Face:
    """The problem on the solution's support, where it is an equality-constrained ridge fit.

    Everything goes through an SVD, because with a ridge near zero the residual and the
    adjoint are a tiny and a huge number whose product matters.
    """

    def __init__(self, matrix: np.ndarray, ridge: float, weights: np.ndarray) -> None:
        self.matrix, self.ridge, self.weights = matrix, ridge, weights
        self.support = weights > 0
        active = matrix[:, self.support]
        centre, size = active.mean(axis=1), float(np.linalg.norm(active))
        self.left, self.values, self.right = _svd(active - centre[:, None], size)
        self.inverse = 1 / (self.values**2 + ridge)
        inside = centre @ self.left
        outside = _beyond_rounding(centre - self.left @ inside, float(np.abs(active).max()))
        self.residual = self.left @ (ridge * self.inverse * inside) + outside

    def slack(self) -> np.ndarray:
        """How much worse than the support each column is: its KKT multiplier."""
        slope = self.residual @ self.matrix + self.ridge * self.weights
        return slope - self.weights @ slope

    @cached_property
    def on_kink(self) -> bool:
        """Whether some column is about to enter or leave the support."""
        size = np.linalg.norm(self.residual) * np.linalg.norm(self.matrix, axis=0)
        size += self.ridge * (self.weights @ self.weights)
        entering = ~self.support & (self.slack() < 1e-10 * size)
        leaving = self.support & (self.weights < 1e-10 * self.weights.max())
        return bool(entering.any() or leaving.any())

    def pull_back(self, slope: np.ndarray) -> tuple[np.ndarray, float]:
        """The gradient of ``slope @ weights`` in the matrix and in the ridge."""
        active = slope[self.support]
        centred = active - active.mean()
        inside = self.right @ centred
        outside = _beyond_rounding(centred - inside @ self.right, float(np.abs(active).max()))
        along = (self.inverse * inside) @ self.right
        adjoint = np.zeros(len(slope))
        adjoint[self.support] = along + outside / self.ridge
        image = self.left @ (self.values * self.inverse * inside)
        by_matrix = np.column_stack([self.residual, image]) @ -np.vstack([adjoint, self.weights])
        return by_matrix, -float(along @ self.weights[self.support])


def _svd(matrix: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The SVD without singular values that are rounding of a matrix of this size.

    A wide matrix goes through its Gram matrix if every value is plainly large or plainly zero.
    """
    if matrix.shape[1] > 4 * len(matrix):
        left = np.linalg.eigh(matrix @ matrix.T)[1]
        right = left.T @ matrix
        values = np.linalg.norm(right, axis=1)
        kept = values > 1e-11 * size
        if (values[kept] > 1e-3 * values.max()).all():
            return left[:, kept], values[kept], right[kept] / values[kept, None]
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 1e-11 * size
    return left[:, kept], values[kept], right[kept]


def _beyond_rounding(vector: np.ndarray, size: float) -> np.ndarray:
    return vector if np.abs(vector).max() > 1e-10 * size else np.zeros_like(vector)
