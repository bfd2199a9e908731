"""The model of selection on what is not yet seen, in NumPy. ``effect_model`` has it in PyMC.

A cohort's mean surprises differ from the pool's by noise and by a shift, which is AR(1) over time.
Its past is rotated into contrasts that such a shift leaves uncorrelated, and those are the data.
Arrays of ``size`` and ``persistence`` have one axis, and results add theirs after it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..forecast.evidence import Evidence
from .distributions import Prior

#: The contrasts are exactly uncorrelated at this persistence, and very nearly so at any other.
_TYPICAL = 0.6
#: The grid's cells, and the logarithm of the density that is nothing beside the largest.
_SIZES, _PERSISTENCES, _NOTHING = 48, 20, -13.0
_PIECE = 2_000_000  # values computed at a time


class Grid(NamedTuple):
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


def _align(growing: np.ndarray, order: np.ndarray) -> None:
    """Cohorts share their new shocks. Give each the sign with which they add up, not cancel."""
    total = np.zeros(growing.shape[-1])
    for cohort in order:
        if total @ growing[0, cohort] < 0:
            growing[:, cohort] *= -1
        total += growing[0, cohort]


class Shift:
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
    ahead, growing : ndarray
        Targets x cohorts x steps: what a shift does to the targets, and what an unseen one does.
    unit : float
        The shift whose size is one: if it lasted, its bias would match the noise.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.ahead = evidence, evidence.ahead
        past, (_, cohorts, steps) = evidence.past, evidence.ahead.shape
        self.lags = np.arange(max(steps + 1, -past["event_time"].min()))
        cohort = past["number"].to_numpy()
        counts = np.bincount(cohort, minlength=cohorts)
        self.no_past = counts == 0

        # The further ahead, the less like the past: twice the shift, once as far as that is long.
        step = 1 + np.arange(steps)
        self.growing = self.ahead * (1 + np.minimum(2 * step / (step + 1 + counts[:, None]), 1))
        shares = np.maximum(np.linalg.norm(self.growing[0], axis=1), 1e-6 * evidence.noise)
        self.unit = evidence.noise / max(np.abs(self.growing[0]).sum(), shares.sum())
        _align(self.growing, np.argsort(-shares))
        self.power = (shares / np.linalg.norm(shares[~self.no_past]))[cohort]
        self._innovations = _by_lag(self.growing.sum(axis=1), len(self.lags))

        self.observed, self.last = np.zeros(len(past)), np.zeros((len(past), cohorts))
        self.spectrum = np.zeros((len(past), len(self.lags)))
        times, z, sd = (past[name].to_numpy() for name in ("event_time", "z", "sd"))
        for number in np.flatnonzero(counts):
            at = np.flatnonzero(cohort == number)
            kernel = _TYPICAL ** np.abs(times[at, None] - times[at])
            vectors = np.linalg.eigh(kernel / np.outer(sd[at], sd[at]))[1].T[::-1]
            vectors *= np.where(vectors[:, -1:] < 0, -1, 1)
            self.observed[at], self.last[at, number] = vectors @ z[at], vectors[:, -1] * sd[at[-1]]
            over_time = np.zeros((len(at), np.ptp(times[at]) + 1))
            over_time[:, times[at] - times[at[0]]] = vectors / sd[at]
            self.spectrum[at] = _by_lag(over_time, len(self.lags))

    @property
    def normal_count(self) -> int:
        """The standard normals behind one draw: two, one for each step, and one for each target."""
        return 2 + self.ahead.shape[-1] + len(self.ahead)

    @property
    def noise_root(self) -> np.ndarray:
        """The symmetric square root of the targets' noise covariance."""
        values, vectors = np.linalg.eigh(self.evidence.covariance)
        return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T

    def signal(self, size: np.ndarray, persistence: np.ndarray) -> np.ndarray:
        """The variance that the shift adds to each contrast's, which is one."""
        values, inverse = np.unique(persistence, return_inverse=True)
        added = np.maximum(
            np.vander(values, len(self.lags), increasing=True) @ self.spectrum.T, 0.0
        )
        return (self.unit * size[:, None]) ** 2 * added[inverse]

    def log_likelihood(self, size: np.ndarray, persistence: np.ndarray) -> np.ndarray:
        """Each contrast's, tempered."""
        variance = 1 + self.signal(size, persistence)
        return -self.power / 2 * (np.log(2 * np.pi * variance) + self.observed**2 / variance)

    def replicates(
        self, size: np.ndarray, persistence: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.normal(0, np.sqrt(1 + self.signal(size, persistence)))

    def _carried(
        self, size: np.ndarray, persistence: np.ndarray, targets: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the cohorts' last shifts carry into each target: the mean, and its uncertainty."""
        ahead, growing = self.ahead[targets], self.growing[targets]
        mean, doubt = np.zeros((2, len(size), len(ahead)))
        step = max(_PIECE // max(ahead[..., 0].size, len(self.observed)), 1)
        for at in (slice(first, first + step) for first in range(0, len(size), step)):
            signal = self.signal(size[at], persistence[at])
            gain = signal / (1 + signal)
            last_mean = gain * self.observed @ self.last
            last_sd = np.sqrt(gain @ self.last**2) + self.unit * size[at, None] * self.no_past
            decay = persistence[at, None] ** (1 + np.arange(ahead.shape[-1]))
            mean[at] = np.einsum("mkg,mg->mk", np.tensordot(decay, ahead, (1, 2)), last_mean)
            doubt[at] = np.einsum("mkg,mg->mk", np.tensordot(decay, growing, (1, 2)), last_sd)
        return mean, doubt

    def moments(
        self, size: np.ndarray, persistence: np.ndarray, targets: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each target's mean, and the standard deviation of its unseen part at a kappa of one."""
        predicted, doubt = self._carried(size, persistence, targets)
        decay, steps = persistence[:, None] ** self.lags, self.ahead.shape[-1]
        inherited = decay[:, 1 : steps + 1] @ self.growing[targets].sum(axis=1).T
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
        unseen = predicted * turn + doubt * start + (self.growing.sum(axis=1) @ path).T
        return self.evidence.centre - predicted - kappa[:, None] * unseen - noise @ self.noise_root

    def grid(self, priors: Mapping[str, Prior]) -> Grid:
        """The posterior of size and persistence. Each grid covers what the last found likely."""
        of_size, of_persistence, ends = priors["size"], priors["persistence"], [1e-9, 1 - 1e-9]
        limits = [np.log(np.clip(of_size.ppf(ends), 1e-9, 1e9)), of_persistence.ppf(ends)]
        for _ in range(12):
            (least, most), (low, high) = limits[0], np.clip(limits[1], 0, 1)
            logs = np.linspace(least, most, _SIZES + 1)
            edges = np.linspace(low, high, _PERSISTENCES + 1)
            sizes, middles = np.exp((logs[1:] + logs[:-1]) / 2), (edges[1:] + edges[:-1]) / 2
            size, persistence = (each.ravel() for each in np.meshgrid(sizes, middles))
            density = self.log_likelihood(size, persistence).sum(axis=1).reshape(-1, _SIZES)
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
        return Grid(size[kept], persistence[kept], weights / weights.sum(), widths)


def _span(edges: np.ndarray, likely: np.ndarray) -> np.ndarray:
    """The ends of the likely cells, with one more on each side."""
    cells = np.flatnonzero(likely)
    return edges[[max(cells[0] - 1, 0), min(cells[-1] + 2, len(likely))]]
