"""Rows that belong together: finding them, and adding them up."""

import numpy as np
import pandas as pd
from scipy import sparse


def rows_by_group(groups: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def rows_by_pattern(known: np.ndarray) -> list[np.ndarray]:
    """The sets of equal rows of a mask, in the order in which they first appear."""
    codes = np.zeros(len(known), dtype=np.int64)
    # Each 24 columns are read as the bits of a number, and joined to the code of those before.
    for first in range(0, known.shape[1], 24):
        part = known[:, first : first + 24]
        codes = pd.factorize(codes * 2**24 + part @ 2 ** np.arange(part.shape[1]))[0]
    return rows_by_group(codes)


def adding_by(codes: np.ndarray, factors: np.ndarray | None = None) -> sparse.csc_array:
    """The sparse matrix that adds up the units of each code, each times its factor."""
    factors = np.ones(len(codes)) if factors is None else factors
    return sparse.csc_array((factors, codes, np.arange(len(codes) + 1)))
