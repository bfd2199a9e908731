"""The covariance of a path over time, from few or incomplete paths.

A smooth covariance is fitted first. It is then the mean of an inverse-Wishart prior, whose weight
is the one that makes the paths most likely: many paths outweigh it, and few lean on it.
Equation numbers are those of docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .groups import rows_by_pattern

#: The weights that the prior may have, in paths.
_PRIOR_WEIGHTS = (2, 4, 8, 16, 32, 64, 128, 256, 1024)
#: The iterations of the smooth fit.
_ROUNDS = 40
#: The smooth fit uses the largest groups of paths with the same missing periods. Each costs
#: ``periods**3``, so it takes as many as ``_WORK`` pays for, within these limits.
_MOST_GROUPS, _LEAST_GROUPS, _WORK = 200, 6, 3e7
#: Levels are scaled down to so many times the spread within paths. Larger ones only lose precision.
_LARGEST_LEVELS = 1e3
#: Free levels are given this many times the spread within paths, which acts as a flat prior.
_FREE_LEVELS = 1e2
#: However long, one path says little of slow movements. It counts for this many steps at most.
MOST_STEPS = 4

#: For each length: the number of paths that are at least so long, and their cross-products.
_Totals = dict[int, tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False)
class PathCovariance:
    """A covariance over periods, held as the inverse of its Cholesky factor.

    ``whitening`` is that inverse, and turns a path into independent innovations of variance one.
    ``path_counts`` has each row's degrees of freedom: the paths behind it, the prior's included.
    ``steps`` counts the paths' changes from period to period, but only a few for each path.
    """

    whitening: np.ndarray
    path_counts: np.ndarray
    steps: float

    @cached_property
    def cholesky(self) -> np.ndarray:
        """The covariance's Cholesky factor."""
        return _inverse(self.whitening)


class _Group(NamedTuple):
    """Paths that are known in the same periods. Their cross-products are ``rows.T @ rows``."""

    periods: np.ndarray
    df: float
    rows: np.ndarray


def path_covariance(
    paths: np.ndarray, counts: np.ndarray, free_levels: bool = False, smooth_only: bool = False
) -> PathCovariance:
    """From paths of mean zero, with NaN where unknown. Each counts as ``counts`` independent ones.

    Some path must vary over time. With ``free_levels`` the paths' levels are removed, and given a
    very large variance that is independent of the rest. Only changes then predict changes.
    With ``smooth_only`` the prior gets its largest weight.
    """
    levels = np.nanmean(paths, axis=1, keepdims=True)
    spread = np.sqrt(np.nanmean((paths - levels) ** 2))
    if free_levels:
        groups = [_with_free_levels(each) for each in _grouped((paths - levels) / spread, counts)]
    else:
        excess = max(np.sqrt(np.mean(levels**2)) / (_LARGEST_LEVELS * spread), 1.0)
        groups = _grouped((paths - levels + levels / excess) / spread, counts)
    smooth = _smooth(groups, paths.shape[1])
    totals = _totals_by_end(groups, smooth)
    weights = _PRIOR_WEIGHTS[-1:] if smooth_only else _PRIOR_WEIGHTS
    weight = max(weights, key=lambda each: _log_marginal_likelihood(totals, smooth, each))
    whitening, df = np.zeros(smooth.shape), np.zeros(len(smooth))
    for rows, count, cholesky in _updates(totals, smooth, weight):
        df[rows] = weight + count
        whitening[rows, : rows.stop] = _inverse(cholesky)[rows] * np.sqrt(weight + count)
    steps = sum(each.df * min(len(each.periods) - 1, MOST_STEPS) for each in groups)
    return PathCovariance(whitening / spread, df, steps)


def _inverse(lower: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """The inverse of its Cholesky factor."""
    # The transpose is the same matrix, in the order that LAPACK takes without a copy.
    cholesky = linalg.cholesky(covariance.T, lower=True, check_finite=False)
    return linalg.lapack.dtrtri(cholesky, lower=True, overwrite_c=True)[0]


def _squared(lower: np.ndarray) -> np.ndarray:
    """``lower.T @ lower``, in a third of the time."""
    half = linalg.lapack.dlauum(lower, lower=True)[0]
    full = half + half.T
    np.fill_diagonal(full, half.diagonal())
    return full


def _block(periods: np.ndarray) -> tuple[slice | np.ndarray, ...]:
    """The index of these rows and columns; slices, which copy nothing, if they have no gap."""
    if periods[-1] - periods[0] < len(periods):
        return (slice(periods[0], periods[-1] + 1),) * 2
    return np.ix_(periods, periods)


def _grouped(paths: np.ndarray, counts: np.ndarray) -> list[_Group]:
    known = ~np.isnan(paths)
    groups = []
    for at in rows_by_pattern(known):
        periods = np.flatnonzero(known[at[0]])
        rows = paths[np.ix_(at, periods)] * np.sqrt(counts[at, None])
        if len(rows) > len(periods):
            rows = np.linalg.qr(rows, mode="r")
        groups.append(_Group(periods, float(counts[at].sum()), rows))
    return groups


def _with_free_levels(group: _Group) -> _Group:
    """With the second term of (5a)."""
    level = np.full(len(group.periods), _FREE_LEVELS * np.sqrt(group.df))
    return group._replace(rows=np.vstack([group.rows, level]))


def _kernels(periods: int) -> np.ndarray:
    """Covariances of mean variance one: a level, white noise, AR(0.6), a random walk, a trend,
    and a trend whose slope walks. The last three are centred in time.
    """
    time = np.arange(periods)
    walk = np.tri(periods)
    sources = [each - each.mean(axis=0) for each in (walk, time[:, None], walk.cumsum(axis=0))]
    kernels = [np.ones((periods, periods)), np.eye(periods), linalg.toeplitz(0.6**time)]
    kernels += [each @ each.T for each in sources]
    return np.array([each / each.diagonal().mean() for each in kernels])


def _stacked(groups: list[_Group], periods: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their rows, padded with zeros; the periods that each reaches; the paths in each period."""
    lengths = np.array([len(each.periods) for each in groups for _ in each.rows])
    reached = np.arange(periods) < lengths[:, None]
    rows, counts = np.zeros(reached.shape), np.zeros(periods)
    rows[reached] = np.concatenate([[], *(each.rows.ravel() for each in groups)])
    for each in groups:
        counts[each.periods] += each.df
    return rows, reached, counts


def _smooth(groups: list[_Group], periods: int) -> np.ndarray:
    """The mixture of kernels, by the steps of (5b), which each raise its likelihood."""
    most = int(np.clip(_WORK / periods**3, _LEAST_GROUPS, _MOST_GROUPS))
    varying = sorted(groups, key=lambda each: -each.df * (len(each.periods) - 1))
    groups, kernels = varying[:most], _kernels(periods)
    within = sum(each.rows.var(axis=1).sum() * len(each.periods) for each in varying)
    within /= sum(each.df * (len(each.periods) - 1) for each in varying)
    between = sum(np.sum(each.rows.mean(axis=1) ** 2) for each in groups)
    mix = np.full(len(kernels), within / 5)
    mix[0] = between / sum(each.df for each in groups) + 1e-9 * within
    floor = 1e-9 * within * np.eye(periods)
    flat = kernels.reshape(len(mix), -1)
    # Paths that run without a gap from the first period share one factor, whatever their lengths.
    unbroken = [each for each in groups if each.periods[-1] < len(each.periods)]
    broken = [each for each in groups if each.periods[-1] >= len(each.periods)]
    blocks = [_block(each.periods) for each in broken]
    rows, reached, counts = _stacked(unbroken, periods)
    for _ in range(_ROUNDS):
        covariance = (mix @ flat).reshape(floor.shape) + floor
        whitening = _whitening(covariance)
        scores = (rows @ whitening.T * reached) @ whitening
        found, expected = scores.T @ scores, _squared(whitening * np.sqrt(counts)[:, None])
        for group, block in zip(broken, blocks, strict=True):
            precision = _squared(_whitening(covariance[block]))
            scores = group.rows @ precision
            found[block] += scores.T @ scores
            expected[block] += group.df * precision
        mix *= np.sqrt(np.maximum(flat @ found.ravel(), 0.0) / (flat @ expected.ravel()))
    return (mix @ flat).reshape(floor.shape) + floor


def _totals_by_end(groups: list[_Group], smooth: np.ndarray) -> _Totals:
    by_end: dict[int, list[_Group]] = {len(smooth): []}
    for group in groups:
        by_end.setdefault(int(group.periods[-1]) + 1, []).append(group)
    totals, count, products = {}, 0.0, np.zeros(smooth.shape)
    for end in sorted(by_end, reverse=True):
        products = products[:end, :end].copy()
        precision = None
        for group in by_end[end]:
            count += group.df
            if len(group.periods) == end:
                products += group.rows.T @ group.rows
                continue
            precision = np.linalg.inv(smooth[:end, :end]) if precision is None else precision
            products += _expected_products(group, precision)
        totals[end] = count, products
    return totals


def _expected_products(group: _Group, precision: np.ndarray) -> np.ndarray:
    """The cross-products of paths with gaps, given what is known of them."""
    gaps = np.setdiff1d(np.arange(len(precision)), group.periods, assume_unique=True)
    unknown = np.linalg.inv(precision[np.ix_(gaps, gaps)])
    rows = np.zeros((len(group.rows), len(precision)))
    rows[:, group.periods] = group.rows
    rows[:, gaps] = -rows @ precision[:, gaps] @ unknown
    products = rows.T @ rows
    products[np.ix_(gaps, gaps)] += group.df * unknown
    return products


def _updates(
    totals: _Totals, smooth: np.ndarray, weight: float
) -> Iterator[tuple[slice, float, np.ndarray]]:
    """Periods that the same paths reach, their count, and the Cholesky factor of (5c)."""
    first = 0
    for end in sorted(totals):
        count, products = totals[end]
        yield slice(first, end), count, np.linalg.cholesky(weight * smooth[:end, :end] + products)
        first = end


def _log_marginal_likelihood(totals: _Totals, smooth: np.ndarray, weight: float) -> float:
    """Equation (5d): a sum over the regressions of each period on the earlier ones."""
    before = np.log(weight * np.linalg.cholesky(smooth).diagonal() ** 2)
    total = 0.0
    for rows, count, cholesky in _updates(totals, smooth, weight):
        after = 2 * np.log(cholesky.diagonal())
        growth = after - before[: rows.stop]
        shape = (weight + 2 + np.arange(rows.stop)) / 2
        terms = special.gammaln(shape + count / 2) - special.gammaln(shape)
        terms -= shape * growth + count / 2 * after + (np.cumsum(growth) - growth) / 2
        total += terms[rows].sum()
    return total
