"""The model of selection on what is not yet seen, in NumPy. ``effect_model`` has it in PyMC.

A cohort's mean surprises differ from the pool's by noise and by a shift, which is AR(1) over time.
Its past is rotated into contrasts that such a shift leaves uncorrelated, and those are the data.
Arrays of ``size`` and ``persistence`` have one axis, and results add theirs after it.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg, sparse, special

from .._bayes.distributions import Prior, above_zero, convert, on_shares
from ..errors import check_choice, is_between
from ..options import PosteriorOptions
from .statistics import SufficientStatistics

# The priors of the effect's posterior: their defaults, and the checks on a user's own.


PRIORS = {"size": "log_normal(-0.5, 1.25)", "persistence": "uniform(0, 0.95)"}


def checked_kappa(kappa: Any) -> Prior | float:
    if isinstance(kappa, str):
        with suppress(ValueError):  # a number from the command line
            kappa = float(kappa)
    if is_between(kappa, 0, closed=True):
        return float(kappa)
    if kappa is None or (np.isscalar(kappa) and not isinstance(kappa, str)):
        raise ValueError(
            f"kappa={kappa!r} must be a number, zero or more, or a prior such as "
            "'log_normal(0, 0.5)'."
        )
    return above_zero("kappa", kappa)


def checked_priors(priors: Any, others: Mapping[str, Any] = PRIORS) -> dict[str, Prior]:
    """These priors, and the ``others`` where they name none."""
    if priors is not None and not isinstance(priors, Mapping):
        raise ValueError(f"priors= must be a mapping, such as {PRIORS}.")
    for name in priors or ():
        if name == "kappa":
            raise ValueError("Give kappa's prior as kappa=, not in priors=.")
        check_choice("priors", name, PRIORS)
    chosen = {**others, **(priors or {})}
    return {
        "size": above_zero("size", chosen["size"]),
        "persistence": on_shares(chosen["persistence"], "persistence"),
    }


def kappa_text(kappa: Prior | float) -> str:
    return kappa.label if isinstance(kappa, Prior) else f"{kappa:g}"


def is_default_kappa(kappa: Prior | float) -> bool:
    return kappa_text(kappa) == convert(PosteriorOptions.kappa).label


# A mixture of normals, with exact probabilities and quantiles.


class Mixture(NamedTuple):
    """The three arrays broadcast against each other, and the weights sum to one."""

    means: np.ndarray
    sds: np.ndarray
    weights: np.ndarray

    @property
    def mean(self) -> float:
        return float(np.sum(self.weights * self.means))

    def below(self, value: float) -> float:
        return min(float(np.sum(self.weights * special.ndtr((value - self.means) / self.sds))), 1.0)

    def above(self, value: float) -> float:
        """Not one less ``below``, which would round a small probability to zero."""
        return Mixture(-self.means, self.sds, self.weights).below(-value)

    def quantile(self, probability: float) -> float:
        from scipy.optimize import brentq

        goal = special.ndtri(probability)
        own = self.means + goal * self.sds  # it lies among the components' own quantiles
        least = float(np.min(self.sds))

        def excess(value: float) -> float:  # on this scale the function is nearly straight
            return float(special.ndtri(np.clip(self.below(value), 1e-300, 1 - 1e-16)) - goal)

        return float(brentq(excess, own.min() - least, own.max() + least, xtol=1e-10 * least))

    def interval(self, level: float) -> tuple[float, float]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def density(self, values: np.ndarray) -> np.ndarray:
        heights = self.weights / (self.sds * np.sqrt(2 * np.pi))
        scores = ((value - self.means) / self.sds for value in values)
        return np.array([np.sum(heights * np.exp(-(each**2) / 2)) for each in scores])


# The model of selection on what is not yet seen, in NumPy. ``effect_model`` has it in PyMC.


#: The contrasts are exactly uncorrelated at this persistence, and very nearly so at any other.
_TYPICAL = 0.6
#: The grid's cells, and the logarithm of the density that is nothing beside the largest.
_SIZES, _PERSISTENCES, _NOTHING = 48, 20, -13.0
_MANY_COHORTS = 20
_PIECE = 2_000_000  # values computed at a time


class ParameterGrid(NamedTuple):
    """Cells of the posterior, with their widths in log(size) and in persistence."""

    size: np.ndarray
    persistence: np.ndarray
    weights: np.ndarray
    widths: tuple[float, float]


def _by_lag(rows: np.ndarray, lags: int) -> np.ndarray:
    """Times ``persistence ** lag``, the variance of each row's weighted sum of an AR(1)."""
    length = fft.next_fast_len(2 * max(rows.shape[-1], lags), real=True)
    products = fft.irfft(np.abs(fft.rfft(rows, length)) ** 2, length)[..., :lags]
    return products * np.where(np.arange(lags), 2, 1)


def _contrasts(times: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """As rows, the smoothest first: the eigenvectors of the covariance of a typical shift, in units
    of the noise ``sd``. They are those of its inverse, which for an AR(1) is tridiagonal.
    """
    links = _TYPICAL ** np.diff(times)
    odds = links**2 / (1 - links**2)
    diagonal = sd**2 * (1 + np.append(odds, 0) + np.append(0, odds))
    beside = -sd[1:] * sd[:-1] * links / (1 - links**2)
    vectors = linalg.eigh_tridiagonal(diagonal, beside)[1].T
    return vectors * np.where(vectors[:, -1:] < 0, -1, 1)


def _aligning_signs(paths: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Cohorts share their new shocks. These are the signs with which they add up, not cancel."""
    total, signs = np.zeros(paths.shape[-1]), np.ones(len(paths))
    for cohort in order:
        if total @ paths[cohort] < 0:
            signs[cohort] = -1
        total += signs[cohort] * paths[cohort]
    return signs


class SelectionModel:
    """The model's constants, and what follows from its parameters.

    Attributes
    ----------
    observed, power : ndarray
        Each contrast, in units of its noise, and the power to which its likelihood is raised.
    spectrum : ndarray
        Contrasts x lags. Times ``persistence ** lag``, the variance that a shift of one adds.
    last : ndarray
        Contrasts x cohorts: the part of each in its cohort's last shift before adoption.
    no_past : ndarray
        For each cohort, whether it has no contrast.
    ahead : ndarray
        Targets x cohorts x steps: what a shift does to the targets.
    growth : ndarray
        Cohorts x steps: how many times as much an unseen one does.
    unit : float
        The shift whose size is one: if it lasted, its bias would match the noise.
    """

    def __init__(self, evidence: SufficientStatistics) -> None:
        self.evidence, self.ahead = evidence, evidence.ahead
        past, (_, cohorts, steps) = evidence.past, evidence.ahead.shape
        self.lags = np.arange(max(steps + 1, -past["event_time"].min()))
        cohort = past["number"].to_numpy()
        counts = np.bincount(cohort, minlength=cohorts)
        self.no_past = counts == 0

        # The further ahead, the less like the past: twice the shift, once as far as that is long.
        step = 1 + np.arange(steps)
        growth = 1 + np.minimum(2 * step / (step + 1 + counts[:, None]), 1)
        growing = self.ahead[0] * growth
        shares = np.maximum(np.linalg.norm(growing, axis=1), 1e-6 * evidence.noise)
        self.unit = evidence.noise / max(np.abs(growing).sum(), shares.sum())
        self.growth = growth * _aligning_signs(growing, np.argsort(-shares))[:, None]
        self.power = (shares / np.linalg.norm(shares[~self.no_past]))[cohort]
        #: Targets x steps: what an unseen shift does that all cohorts share.
        self._shared = np.einsum("kgs,gs->ks", self.ahead, self.growth)
        self._innovations = _by_lag(self._shared, len(self.lags))

        self.observed, self.last = np.zeros(len(past)), np.zeros((len(past), cohorts))
        self.spectrum = np.zeros((len(past), len(self.lags)))
        times, z, sd = (past[name].to_numpy() for name in ("event_time", "z", "sd"))
        for number in np.flatnonzero(counts):
            at = np.flatnonzero(cohort == number)
            vectors = _contrasts(times[at], sd[at])
            self.observed[at], self.last[at, number] = vectors @ z[at], vectors[:, -1] * sd[at[-1]]
            over_time = np.zeros((len(at), np.ptp(times[at]) + 1))
            over_time[:, times[at] - times[at[0]]] = vectors / sd[at]
            self.spectrum[at] = _by_lag(over_time, len(self.lags))
        # A contrast belongs to one cohort, so with many of those these are mostly zero.
        stored = sparse.csc_array if cohorts > _MANY_COHORTS else np.asarray
        self._seen_last = stored(self.observed[:, None] * self.last)
        self._last_squared = stored(self.last**2)

    @property
    def normal_count(self) -> int:
        """The standard normals behind one draw: two, one for each step, and one for each target."""
        return 2 + self.ahead.shape[-1] + len(self.ahead)

    @property
    def noise_root(self) -> np.ndarray:
        """The symmetric square root of the targets' noise covariance."""
        values, vectors = np.linalg.eigh(self.evidence.covariance)
        return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T

    def _added(self, persistence: np.ndarray) -> np.ndarray:
        """The variance that a shift of size one adds to each contrast's, which is one."""
        decay = np.vander(persistence, len(self.lags), increasing=True)
        return self.unit**2 * np.maximum(decay @ self.spectrum.T, 0.0)

    def signal(self, size: np.ndarray, persistence: np.ndarray) -> np.ndarray:
        """The variance that the shift adds to each contrast's."""
        values, inverse = np.unique(persistence, return_inverse=True)
        return size[:, None] ** 2 * self._added(values)[inverse]

    def log_likelihood(self, size: np.ndarray, persistence: np.ndarray) -> np.ndarray:
        """Each contrast's, tempered."""
        variance = 1 + self.signal(size, persistence)
        return -self.power / 2 * (np.log(2 * np.pi * variance) + self.observed**2 / variance)

    def _on_grid(self, sizes: np.ndarray, persistences: np.ndarray) -> np.ndarray:
        """Persistences x sizes: the sum of those, up to a constant."""
        totals, squares = [], self.power * self.observed**2
        for added in self._added(persistences):
            variance = 1 + np.outer(sizes**2, added)
            totals.append(np.log(variance) @ self.power + (1 / variance) @ squares)
        return -np.array(totals) / 2

    def replicates(
        self, size: np.ndarray, persistence: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.normal(0, np.sqrt(1 + self.signal(size, persistence)))

    def _carried(
        self, size: np.ndarray, persistence: np.ndarray, targets: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the cohorts' last shifts carry into each target: the mean, and its uncertainty."""
        ahead = self.ahead[targets]
        mean, doubt = np.zeros((2, len(size), len(ahead)))
        values, inverse = np.unique(persistence, return_inverse=True)
        step = max(_PIECE // max(ahead[..., 0].size, len(self.observed)), 1)
        for first in range(0, len(values), step):  # a grid has few values of persistence
            chosen = values[first : first + step]
            decay = chosen ** (1 + np.arange(ahead.shape[-1]))[:, None]
            by_cohort = ahead.transpose(1, 0, 2)
            fading, growing = by_cohort @ decay, by_cohort @ (self.growth[..., None] * decay)
            for place, added in enumerate(self._added(chosen)):
                at = np.flatnonzero(inverse == first + place)
                signal = np.outer(size[at] ** 2, added)
                gain = signal / (1 + signal)
                last_mean = gain @ self._seen_last
                last_sd = np.sqrt(gain @ self._last_squared)
                last_sd += self.unit * size[at, None] * self.no_past
                mean[at], doubt[at] = last_mean @ fading[..., place], last_sd @ growing[..., place]
        return mean, doubt

    def moments(
        self, size: np.ndarray, persistence: np.ndarray, targets: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each target's mean, and the standard deviation of its unseen part at a kappa of one."""
        predicted, doubt = self._carried(size, persistence, targets)
        decay, steps = persistence[:, None] ** self.lags, self.ahead.shape[-1]
        inherited = decay[:, 1 : steps + 1] @ self._shared[targets].T
        fresh = np.maximum(decay @ self._innovations[targets].T - inherited**2, 0.0)
        unseen = np.sqrt(predicted**2 + doubt**2 + (self.unit * size[:, None]) ** 2 * fresh)
        return self.evidence.centre[targets] - predicted, unseen

    def effects(
        self, size: np.ndarray, persistence: np.ndarray, kappa: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """The targets for each set of parameters, and each row of ``normal_count`` normals."""
        predicted, doubt = self._carried(size, persistence, slice(None))
        turn, start, shocks, noise = np.hsplit(normals, [1, 2, 2 + self.ahead.shape[-1]])
        path = shocks.T * (self.unit * size * np.sqrt(1 - persistence**2))
        for step in range(1, len(path)):
            path[step] += persistence * path[step - 1]
        unseen = predicted * turn + doubt * start + (self._shared @ path).T
        return self.evidence.centre - predicted - kappa[:, None] * unseen - noise @ self.noise_root

    def grid(self, priors: Mapping[str, Prior]) -> ParameterGrid:
        """The posterior of size and persistence. Each grid covers what the last found likely."""
        of_size, of_persistence, ends = priors["size"], priors["persistence"], [1e-9, 1 - 1e-9]
        limits = [np.log(np.clip(of_size.ppf(ends), 1e-9, 1e9)), of_persistence.ppf(ends)]
        for _ in range(12):
            (least, most), (low, high) = limits[0], np.clip(limits[1], 0, 1)
            logs = np.linspace(least, most, _SIZES + 1)
            edges = np.linspace(low, high, _PERSISTENCES + 1)
            sizes, middles = np.exp((logs[1:] + logs[:-1]) / 2), (edges[1:] + edges[:-1]) / 2
            size, persistence = (each.ravel() for each in np.meshgrid(sizes, middles))
            density = self._on_grid(sizes, middles)
            density += of_size.logpdf(sizes) + np.log(sizes)
            density += np.log(np.maximum(np.diff(of_persistence.cdf(edges)), 1e-300))[:, None]
            likely = density > density.max() + _NOTHING
            spans = [_span(logs, likely.any(axis=0)), _span(edges, likely.any(axis=1))]
            if likely[:, -1].any() and np.isfinite(of_size.logpdf(2 * sizes[-1:])).all():
                spans[0][1] += max(np.ptp(logs) / 2, 0.01)  # the data lie beyond the prior's reach
            elif (np.ptp(spans, axis=1) > 0.7 * np.ptp(limits, axis=1)).all():
                break
            limits = spans
        weights = np.exp(density[likely] - density.max())
        widths = logs[1] - logs[0], edges[1] - edges[0]
        kept = likely.ravel()
        return ParameterGrid(size[kept], persistence[kept], weights / weights.sum(), widths)


def _span(edges: np.ndarray, likely: np.ndarray) -> np.ndarray:
    """The ends of the likely cells, with one more on each side."""
    cells = np.flatnonzero(likely)
    return edges[[max(cells[0] - 1, 0), min(cells[-1] + 2, len(likely))]]
