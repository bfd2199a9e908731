"""Least squares on a peer's own rows and columns, which need not hold unit or period effects."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ..._numerics.groups import adding_by

#: A residual that is at most this share of a column's norm is rounding error.
_ROUNDING = 1e-8
#: So many other columns are tried as factors of one.
_MOST_FACTORS = 10


class Span:
    """What some regressors and the dummies of some factors can fit, on weighted rows."""

    def __init__(
        self, columns: np.ndarray, factors: Iterable[np.ndarray], weights: np.ndarray
    ) -> None:
        blocks = [sparse.csr_array(columns), *(adding_by(pd.factorize(f)[0]).T for f in factors)]
        self._columns, self._weights = sparse.hstack(blocks, format="csr"), weights
        weighted = sparse.diags_array(np.sqrt(weights)) @ self._columns
        lengths = np.sqrt(weighted.multiply(weighted).sum(axis=0))
        self._scales = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        self._scaled = weighted @ sparse.diags_array(self._scales)

    def residual(self, values: np.ndarray) -> np.ndarray:
        """For every row, even one with no weight."""
        from scipy.sparse.linalg import lsmr  # few fits need it, and every save loads this module

        if not self._scales.size:
            return values
        weighted = np.sqrt(self._weights) * values
        slopes = lsmr(self._scaled, weighted, atol=1e-14, btol=1e-14, maxiter=10_000)[0]
        return values - self._columns @ (self._scales * slopes)

    def holds(self, values: np.ndarray, slack: float) -> bool:
        """Whether it fits these values, but for a residual whose norm is at most ``slack``."""
        return bool(np.linalg.norm(self.residual(values)[self._weights > 0]) <= slack)

    def regress(self, outcome: np.ndarray, treatment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the treatment added: each row's weight in its coefficient, and the residuals."""
        left, errors = self.residual(treatment), self.residual(outcome)
        weights = self._weights * left / (self._weights @ left**2)
        return weights, errors - left * (weights @ errors)


def mended(design: np.ndarray, net: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """The design, changed where it differs from ``net`` by more than the factors' effects."""
    effects = _effects_on(np.ones(len(design), dtype=bool), factors)
    sizes = np.linalg.norm(design, axis=0) + np.linalg.norm(net, axis=0)
    mix = np.random.default_rng(0).uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1)
    result, suspects = design.copy(), [np.arange(len(sizes))]
    while suspects:  # a mix of sound columns is sound, so few need a test of their own
        some = suspects.pop()
        if effects.holds((net[:, some] - design[:, some]) @ mix[some], _ROUNDING):
            continue
        if len(some) > 1:
            suspects += np.array_split(some, 2)
            continue
        at = some[0]
        gap = net[:, at] - design[:, at]
        for zeros in _likely_zeros(design, at):
            if (on_zeros := _effects_on(zeros, factors)).holds(gap, _ROUNDING * sizes[at]):
                result[:, at] += np.where(zeros, 0.0, on_zeros.residual(gap))
                break
        else:
            result[:, at] += effects.residual(gap)
    return result


def _effects_on(rows: np.ndarray, factors: Sequence[np.ndarray]) -> Span:
    return Span(np.empty((len(rows), 0)), factors, rows.astype(float))


def _likely_zeros(design: np.ndarray, at: int) -> list[np.ndarray]:
    """Rows in which a column may be zero: where it is now, or where a factor of it is.

    A mended column keeps them if it can, since they tell an interaction with the treatment.
    """
    zeros = design == 0
    within = np.flatnonzero(zeros.any(axis=0) & ~zeros[~zeros[:, at]].any(axis=0))
    others = within[within != at][:_MOST_FACTORS]  # a formula's simplest terms come first
    return [zeros[:, each] for each in (at, *others) if each in within]
