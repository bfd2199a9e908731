"""Equations (14) to (23) of docs/method.md: the latent selection bias and the posterior.

This is the NumPy form, and ``pymc.py`` has the same model in PyMC. Arrays of ``size`` and
``persistence`` have one axis, and results add theirs after it.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, SupportsFloat

import numpy as np
from scipy import fft, linalg, sparse, special

from .._bayes.distributions import Prior, above_zero, convert, on_shares, with_a_density
from ..errors import check_choice, is_between
from ..options import Distribution, PosteriorOptions
from .mixture import Mixture
from .statistics import SufficientStatistics

#: Of (16). That of ``size`` was chosen for its coverage on real panels: see
#: docs/validation.md. That of ``persistence`` is flat, and stops short of a unit root.
_DEFAULT_PRIORS = {"size": "log_normal(-0.5, 1.25)", "persistence": "uniform(0, 0.95)"}
#: The persistence at which the contrasts are exactly independent. It lies well inside the prior,
#: which keeps small the correlations that (18) ignores at any other.
_BASIS_PERSISTENCE = 0.6
#: A floor on a cohort's importance ``R``, as a share of ``s``. It keeps (15) and (18) defined where
#: a cohort's loadings cancel.
_LEAST_IMPORTANCE = 1e-6
#: Gauss-Hermite nodes for kappa's prior. They reach 5.2 standard deviations on the normal scale.
_KAPPA_NODES = 11

#: The grid's cells in log(size) and in persistence. With these, the quantiles are within 0.1% of
#: the interval's width of those in ``tests/naive_posterior.py``.
_SIZES, _PERSISTENCES = 48, 20
#: The first grid leaves out this much of each prior's tails.
_PRIOR_TAIL = 1e-9
#: A cell is dropped if its log density is so far from the largest: a ratio of two in a million.
_NEGLIGIBLE_LOG_DENSITY = -13.0
#: The grid is laid again over its likely cells, until they fill this share of both its sides and a
#: new one would be little finer. ``_MOST_GRIDS`` is only a guard.
_FILLED, _MOST_GRIDS = 0.7, 12

#: With more cohorts than this, a contrasts x cohorts matrix is under 5% full, and is kept sparse.
_MANY_COHORTS = 20
#: Values computed at a time, which holds a temporary array to 16 MB.
_CHUNK = 2_000_000


# Priors


def checked_kappa(kappa: float | Distribution) -> Prior | float:
    if isinstance(kappa, str):
        with suppress(ValueError):  # a number from the command line
            kappa = float(kappa)
    if isinstance(kappa, SupportsFloat) and is_between(kappa, 0, closed=True):
        return float(kappa)
    if kappa is None or (np.isscalar(kappa) and not isinstance(kappa, str)):
        raise ValueError(
            f"kappa={kappa!r}, the effect posterior's selection multiplier, must be a number, zero "
            "or more, or a prior such as 'log_normal(0, 0.5)'."
        )
    return above_zero("kappa", kappa)


def checked_priors(
    priors: Mapping[str, Distribution] | None, others: Mapping[str, Distribution] = _DEFAULT_PRIORS
) -> dict[str, Prior]:
    """These priors, and the ``others`` where they name none."""
    if priors is not None and not isinstance(priors, Mapping):
        raise ValueError(f"priors= must be a mapping, such as {_DEFAULT_PRIORS}.")
    for name in priors or ():
        if name == "kappa":
            raise ValueError("Give the selection multiplier's prior as kappa=, not in priors=.")
        check_choice("priors", name, [*_DEFAULT_PRIORS, "effect"])
    chosen = {**others, **(priors or {})}
    checked = {
        "size": with_a_density("size", above_zero("size", chosen["size"])),
        "persistence": on_shares(chosen["persistence"], "persistence"),
    }
    if chosen.get("effect") is not None:  # otherwise the effect's prior is flat
        checked["effect"] = with_a_density("the effect", convert(chosen["effect"]))
    return checked


def kappa_text(kappa: Prior | float) -> str:
    return kappa.label if isinstance(kappa, Prior) else f"{kappa:g}"


def is_default_kappa(kappa: Prior | float) -> bool:
    return kappa_text(kappa) == convert(PosteriorOptions.kappa).label


# The latent selection bias


def horizon_inflation(h: np.ndarray, n_pre: np.ndarray) -> np.ndarray:
    """The factor in (14), at ``h`` periods after ``n_pre`` pre-treatment ones.

    The further ahead, the less those periods say. It rises from one, and stays at two from
    ``h = n_pre`` on.
    """
    return 1 + np.minimum(2 * h / (h + n_pre), 1)


def bias_unit(noise: float, inflated: np.ndarray, importance: np.ndarray) -> float:
    """``tau`` of (15) at a size of one: a selection bias that, if it lasted, would move the effect
    by its ``noise``. ``inflated`` is ``G``. ``importance`` is ``R``, which matters only
    where its floor keeps the divisor above zero.
    """
    return noise / max(np.abs(inflated).sum(), importance.sum())


def likelihood_powers(importance: np.ndarray, cohort: np.ndarray) -> np.ndarray:
    """Each contrast's power in (18), from the number of its ``cohort``.

    One cohort has 1, and each of n like ones has ``1 / sqrt(n)``.
    """
    return importance[cohort] / np.linalg.norm(importance[np.unique(cohort)])


def _contrast_basis(times: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """``Q``, the smoothest row first: the eigenvectors of the covariance of ``b / sd``.

    They are those of its inverse too, which for an AR(1) is tridiagonal, even across gaps.
    """
    correlations = _BASIS_PERSISTENCE ** np.diff(times)
    odds = correlations**2 / (1 - correlations**2)
    diagonal = sd**2 * (1 + np.append(odds, 0) + np.append(0, odds))
    beside = -sd[1:] * sd[:-1] * correlations / (1 - correlations**2)
    vectors = linalg.eigh_tridiagonal(diagonal, beside)[1].T
    return vectors * np.where(vectors[:, -1:] < 0, -1, 1)


def _lag_products(rows: np.ndarray, lags: int) -> np.ndarray:
    """For each row ``x`` and each lag, the sum of ``x_t x_u`` over ``|t - u| = lag``.

    Its product with ``rho ** lag`` is the variance of ``x' b``, for an AR(1) of variance one.
    """
    length = fft.next_fast_len(2 * max(rows.shape[-1], lags), real=True)
    products = fft.irfft(np.abs(fft.rfft(rows, length)) ** 2, length)[..., :lags]
    return products * np.where(np.arange(lags), 2, 1)


def _aligning_signs(inflated: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """The signs in (21), chosen from the most important cohort down.

    Cohorts share their new shocks, so without these their loadings could cancel, and hide the bias.
    """
    total, signs = np.zeros(inflated.shape[-1]), np.ones(len(inflated))
    for cohort in np.argsort(-importance):
        if total @ inflated[cohort] < 0:
            signs[cohort] = -1
        total += signs[cohort] * inflated[cohort]
    return signs


class ParameterGrid(NamedTuple):
    """Cells of the posterior, with their widths in log(size) and in persistence."""

    size: np.ndarray
    persistence: np.ndarray
    weights: np.ndarray
    widths: tuple[float, float]


class SelectionModel:
    """The model's constants, and what follows from its parameters.

    Attributes
    ----------
    observed, power : ndarray
        Each contrast ``y``, and the power to which (18) raises its likelihood.
    lag_products : ndarray
        Contrasts x ``lags``. Its product with ``rho ** lags`` is the double sum in (17).
    last : ndarray
        Contrasts x cohorts: ``sd_gf Q_gjf`` in (19), and zero for other cohorts' contrasts.
    has_no_data : ndarray
        For each cohort, whether it has no contrast.
    loadings : ndarray
        Estimands x cohorts x horizons: ``A`` in (10).
    inflation : ndarray
        Cohorts x horizons: the factor in (14), with the cohort's sign in (21).
    unit : float
        ``tau`` at a size of one.
    """

    def __init__(self, statistics: SufficientStatistics) -> None:
        self.statistics, self.loadings = statistics, statistics.loadings
        table, (_, cohorts, horizons) = statistics.innovations, statistics.loadings.shape
        self.lags = np.arange(max(horizons + 1, -table["event_time"].to_numpy(int).min(initial=0)))
        cohort = table["number"].to_numpy(int)
        counts = np.bincount(cohort, minlength=cohorts)
        self.has_no_data = counts == 0

        inflation = horizon_inflation(1 + np.arange(horizons), n_pre=counts[:, None] + 1)
        inflated = self.loadings[0] * inflation
        floor = _LEAST_IMPORTANCE * statistics.noise
        importance = np.maximum(np.linalg.norm(inflated, axis=1), floor)
        self.unit = bias_unit(statistics.noise, inflated, importance)
        self.inflation = inflation * _aligning_signs(inflated, importance)[:, None]
        self.power = likelihood_powers(importance, cohort)
        #: Estimands x horizons: ``H`` in (21).
        self.on_shocks = np.einsum("kgs,gs->ks", self.loadings, self.inflation)
        self._shock_products = _lag_products(self.on_shocks, len(self.lags))

        self.observed, self.last = np.zeros(len(table)), np.zeros((len(table), cohorts))
        self.lag_products = np.zeros((len(table), len(self.lags)))
        times, z, sd = (table[name].to_numpy() for name in ("event_time", "z", "sd"))
        for number in np.flatnonzero(counts):
            at = np.flatnonzero(cohort == number)
            basis = _contrast_basis(times[at], sd[at])
            self.observed[at], self.last[at, number] = basis @ z[at], basis[:, -1] * sd[at[-1]]
            by_period = np.zeros((len(at), np.ptp(times[at]) + 1))  # with zeros in the gaps
            by_period[:, times[at] - times[at[0]]] = basis / sd[at]
            self.lag_products[at] = _lag_products(by_period, len(self.lags))
        stored = sparse.csc_array if cohorts > _MANY_COHORTS else np.asarray
        self._last_times_observed = stored(self.observed[:, None] * self.last)
        self._last_squared = stored(self.last**2)

    @property
    def normal_count(self) -> int:
        """The standard normals behind one draw of (22).

        In order: one for each of the first two terms of (21), one for each horizon's new shock, and
        one for each estimand's noise.
        """
        return 2 + self.loadings.shape[-1] + len(self.loadings)

    @property
    def sqrt_covariance(self) -> np.ndarray:
        """The symmetric square root of ``V``, which may be singular and so lack a Cholesky one."""
        values, vectors = np.linalg.eigh(self.statistics.covariance)
        return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T

    def _signal_at_size_one(self, persistence: np.ndarray) -> np.ndarray:
        decay = np.vander(persistence, len(self.lags), increasing=True)
        return self.unit**2 * np.maximum(decay @ self.lag_products.T, 0.0)

    def signal(self, size: np.ndarray, persistence: np.ndarray) -> np.ndarray:
        """``S`` in (17): the variance that the selection bias adds to each contrast's."""
        values, inverse = np.unique(persistence, return_inverse=True)
        return size[:, None] ** 2 * self._signal_at_size_one(values)[inverse]

    def log_likelihood(self, size: np.ndarray, persistence: np.ndarray) -> np.ndarray:
        """The logarithm of each factor of (18). ``scipy.stats.norm`` takes four times as long."""
        variance = 1 + self.signal(size, persistence)
        return -self.power / 2 * (np.log(2 * np.pi * variance) + self.observed**2 / variance)

    def _log_likelihood_on_grid(self, sizes: np.ndarray, persistences: np.ndarray) -> np.ndarray:
        """Persistences x sizes: the logarithm of (18), up to a constant."""
        totals, squares = [], self.power * self.observed**2
        for signal in self._signal_at_size_one(persistences):
            variance = 1 + np.outer(sizes**2, signal)
            totals.append(np.log(variance) @ self.power + (1 / variance) @ squares)
        return -np.array(totals) / 2

    def replicates(
        self, size: np.ndarray, persistence: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """New contrasts for predictive checks, from the normals of (18) without their powers."""
        return rng.normal(0, np.sqrt(1 + self.signal(size, persistence)))

    def _last_bias(
        self, size: np.ndarray, at_size_one: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``M`` and ``D`` of (19), as sizes x cohorts, given one persistence's signal."""
        signal = np.outer(size**2, at_size_one)
        gain = signal / (1 + signal)
        sd = np.sqrt(gain @ self._last_squared) + self.unit * size[:, None] * self.has_no_data
        return gain @ self._last_times_observed, sd

    def _carried_forward(
        self, size: np.ndarray, persistence: np.ndarray, estimands: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the cohorts' last selection biases carry into each estimand.

        That is ``B`` of (20), and its standard deviation, whose square is the second term of (21).
        """
        loadings = self.loadings[estimands]
        by_cohort, horizons = loadings.transpose(1, 0, 2), 1 + np.arange(loadings.shape[-1])
        predicted, predicted_sd = np.zeros((2, len(size), len(loadings)))
        # The sums over horizons are taken once for each value of persistence: a grid has few.
        values, inverse = np.unique(persistence, return_inverse=True)
        step = max(_CHUNK // max(loadings[..., 0].size, len(self.observed)), 1)
        for first in range(0, len(values), step):
            chosen = values[first : first + step]
            decay = chosen ** horizons[:, None]
            on_mean, on_sd = by_cohort @ decay, by_cohort @ (self.inflation[..., None] * decay)
            for place, signal in enumerate(self._signal_at_size_one(chosen)):
                at = np.flatnonzero(inverse == first + place)
                mean, sd = self._last_bias(size[at], signal)
                predicted[at], predicted_sd[at] = mean @ on_mean[..., place], sd @ on_sd[..., place]
        return predicted, predicted_sd

    def _new_shocks_variance(self, persistence: np.ndarray, estimands: slice) -> np.ndarray:
        """The double sum in (21): a stationary AR(1)'s variance, less what its start explains."""
        decay, horizons = persistence[:, None] ** self.lags, self.loadings.shape[-1]
        from_start = decay[:, 1 : horizons + 1] @ self.on_shocks[estimands].T
        return np.maximum(decay @ self._shock_products[estimands].T - from_start**2, 0.0)

    def moments(
        self, size: np.ndarray, persistence: np.ndarray, estimands: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each estimand, ``centre - B``, and the standard deviation of ``U`` by (21)."""
        predicted, predicted_sd = self._carried_forward(size, persistence, estimands)
        tau = self.unit * size[:, None]
        from_shocks = tau**2 * self._new_shocks_variance(persistence, estimands)
        unpredicted_sd = np.sqrt(predicted**2 + predicted_sd**2 + from_shocks)
        return self.statistics.centre[estimands] - predicted, unpredicted_sd

    def effects(
        self, size: np.ndarray, persistence: np.ndarray, kappa: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Equation (22), for each set of parameters and its row of ``normal_count`` normals."""
        predicted, predicted_sd = self._carried_forward(size, persistence, slice(None))
        change, error, shocks, noise = np.hsplit(normals, [1, 2, 2 + self.loadings.shape[-1]])
        path = shocks.T * (self.unit * size * np.sqrt(1 - persistence**2))
        for horizon in range(1, len(path)):
            path[horizon] += persistence * path[horizon - 1]
        unpredicted = predicted * change + predicted_sd * error + (self.on_shocks @ path).T
        means = self.statistics.centre - predicted
        return means - kappa[:, None] * unpredicted - noise @ self.sqrt_covariance

    def effect_loadings(
        self, size: np.ndarray, persistence: np.ndarray, kappa: np.ndarray
    ) -> np.ndarray:
        """How far each of those normals lowers the effect itself, for each set of parameters."""
        predicted, predicted_sd = self._carried_forward(size, persistence, slice(1))
        on_shocks = np.outer(self.on_shocks[0], np.ones(len(size)))
        for horizon in reversed(range(len(on_shocks) - 1)):  # a shock lasts into later horizons
            on_shocks[horizon] += persistence * on_shocks[horizon + 1]
        on_shocks *= self.unit * size * np.sqrt(1 - persistence**2)
        unpredicted = kappa[:, None] * np.hstack([predicted, predicted_sd, on_shocks.T])
        return np.hstack([unpredicted, np.tile(self.sqrt_covariance[0], (len(size), 1))])

    def grid(self, priors: Mapping[str, Prior]) -> ParameterGrid:
        """The posterior of size and persistence: their priors times (18), by the midpoint rule.

        The first grid covers the priors, and each further one what the last found likely.
        """
        if not self.statistics.allows_for_selection:
            return ParameterGrid(np.zeros(1), np.zeros(1), np.ones(1), (0.0, 0.0))
        of_size, of_persistence = priors["size"], priors["persistence"]
        ends = [_PRIOR_TAIL, 1 - _PRIOR_TAIL]
        limits = [np.log(np.clip(of_size.ppf(ends), 1e-9, 1e9)), of_persistence.ppf(ends)]
        for _ in range(_MOST_GRIDS):
            (least, most), (low, high) = limits[0], np.clip(limits[1], 0, 1)
            logs = np.linspace(least, most, _SIZES + 1)
            edges = np.linspace(low, high, _PERSISTENCES + 1)
            sizes, middles = np.exp((logs[1:] + logs[:-1]) / 2), (edges[1:] + edges[:-1]) / 2
            log_density = self._log_likelihood_on_grid(sizes, middles)
            log_density += of_size.logpdf(sizes) + np.log(sizes)  # the density of log(size)
            log_density += np.log(np.maximum(np.diff(of_persistence.cdf(edges)), 1e-300))[:, None]
            likely = log_density > log_density.max() + _NEGLIGIBLE_LOG_DENSITY
            spans = [_span(logs, likely.any(axis=0)), _span(edges, likely.any(axis=1))]
            if likely[:, -1].any() and np.isfinite(of_size.logpdf(2 * sizes[-1:])).all():
                # The data ask for larger sizes than the grid has, and the prior allows them.
                spans[0][1] += max(np.ptp(logs) / 2, 0.01)
            elif (np.ptp(spans, axis=1) > _FILLED * np.ptp(limits, axis=1)).all():
                break
            limits = spans
        size, persistence = (each[likely] for each in np.meshgrid(sizes, middles))
        weights = np.exp(log_density[likely] - log_density.max())
        widths = logs[1] - logs[0], edges[1] - edges[0]
        return ParameterGrid(size, persistence, weights / weights.sum(), widths)


def _span(edges: np.ndarray, likely: np.ndarray) -> np.ndarray:
    """The ends of the likely cells, with one more on each side."""
    cells = np.flatnonzero(likely)
    return edges[[max(cells[0] - 1, 0), min(cells[-1] + 2, len(likely))]]


def posterior_mixture(
    means: np.ndarray,
    unpredicted_sd: np.ndarray,
    variance: float,
    weights: np.ndarray,
    kappa: Prior | float,
) -> Mixture:
    """Equation (23), from a column of each of ``moments``, ``V``, and the grid's ``weights``."""
    kappas, masses = np.array([kappa]), np.ones(1)
    if isinstance(kappa, Prior):
        nodes, masses = np.polynomial.hermite_e.hermegauss(_KAPPA_NODES)
        kappas = kappa.ppf(special.ndtr(nodes))
    sds = np.hypot(np.sqrt(variance), unpredicted_sd * kappas)
    return Mixture(means, sds, np.outer(weights, masses / masses.sum()))
