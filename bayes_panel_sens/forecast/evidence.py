"""All that the effect's posterior needs of a fit, in a few small arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..display import number
from ..errors import PanelError
from ..fitting.fit import Fit
from ..numerics.groups import adding_by
from ..numerics.path_covariance import MOST_STEPS
from ..numerics.quantiles import critical
from .declining import NO_NOISE, NO_PAST, check_past, varying_controls
from .pool import Pool
from .residuals import Residuals
from .surprises import Surprises
from .targets import DUST, Targets

#: With fewer steps behind the paths' covariance, simulations cover less than 90%.
_FEW_STEPS = 8
#: They cannot show that the noise is below this share of what independent cells would have.
_LEAST_NOISE = 0.05
#: Regression to the mean gets a note from this many of its standard deviations on.
_CLEAR = 2.0
#: A surprise of this many standard deviations says that the noise was rounding error.
_ONLY_ROUNDING = 1e9


@dataclass(frozen=True, eq=False)
class Evidence:
    """The first target is the fit's effect, and the others are the event ``times``.

    Attributes
    ----------
    centre : ndarray
        Each target's outcome less what the units' own pasts and the untreated units predict.
    covariance : ndarray
        Of the noise in that.
    noise : float
        The effect's standard deviation from surprises alone. A shift's size is measured by it.
    ahead : ndarray
        Targets x cohorts x steps: how much a cohort's shift, so many periods after its past, moves
        each target.
    past : DataFrame
        For each cohort, by its ``number``, and each period before it adopts: its mean surprise
        against the other untreated units', over its noise ``sd``, as ``z``.
    treated_mean, cells : float or None
        The treated outcome that the effect is a part of, and the number of cells if it is their
        plain mean. None where they mean nothing.
    """

    centre: np.ndarray
    covariance: np.ndarray
    noise: float
    ahead: np.ndarray
    past: pd.DataFrame
    times: np.ndarray
    treated_mean: float | None
    cells: int | None
    notes: tuple[str, ...]


class _Forecast:
    """Each target's untreated value, from its units' own pasts and each period's pool."""

    def __init__(self, fit: Fit, targets: Targets) -> None:
        self.panel, self.targets = fit.panel, targets
        self.residuals = Residuals(fit, targets)
        varying = varying_controls(targets, self.residuals.values)
        self.model = Surprises(targets, self.residuals.paths)
        #: The degrees of freedom behind the noise.
        self.steps = min(self.model.steps, MOST_STEPS * varying)
        self.pool = Pool(self.model.usable, self.panel.weight_by_unit, self.residuals.design)
        self._on_pool = targets.exposures(self.model.root, self.pool.design.T)
        self.surprises, self.centre = self._unexplained(self.residuals.values)
        self.model.split_by_cluster(self.surprises)

        self.starts = np.unique(self.panel.adoption[targets.rows])
        cohorts = np.searchsorted(self.starts[:-1], self.panel.adoption)  # others have no part
        self._signed = adding_by(cohorts, np.sign(targets.parts))
        self._weighted = adding_by(cohorts, targets.parts)

    def _unexplained(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A grid's surprises, and each target's part of it that nothing predicts."""
        surprises, later = self.model.of(values)
        common = self.pool.solved(self.pool.design.T @ (self.pool.weights * surprises))
        return surprises, self.targets.applied(later) - np.tensordot(self._on_pool, common)

    def from_surprises(self) -> np.ndarray:
        """The targets' covariance from their units' later surprises, and from the pool's."""
        model, pool, totals = self.model, self.pool, self._on_pool
        solved = pool.solved(totals)
        products = pool.products((pool.weights * model.scales[:, None]) ** 2)
        result = model.own_covariance()
        result += np.tensordot(
            np.einsum("kqt,tqr->krt", solved, products), solved, ((1, 2), (1, 2))
        )
        # Where the pool is empty, what its units would have in common counts as one unit's noise.
        result += (np.mean(model.scales**2) + model.shared) * _gram(totals * pool.empty.T)
        if model.shared:
            adding = adding_by(self.panel.cluster_codes)
            loadings = self.targets.exposures(model.root, adding)
            for column, each in zip(pool.design.T, solved.transpose(1, 0, 2), strict=True):
                loadings -= adding @ (pool.weights * column[:, None]) * each[:, None]
            result += model.shared * _gram(loadings)
        if both := self.residuals.imputation_weights(self.targets.weights):
            full, plain = (np.sum(model.loadings(each) ** 2) for each in both)
            result *= max(full / plain, 1.0)
        return result

    def from_slopes(self) -> np.ndarray | float:
        """What the error in the covariates' slopes adds."""
        if not (covariates := self.residuals.covariates):
            return 0.0
        imbalance = np.array([self._unexplained(each)[1] for each in covariates])
        loadings = np.array([self.model.loadings(each) for each in self.residuals.slope_weights()])
        return imbalance.T @ _gram(loadings) @ imbalance

    def from_predicting(self) -> np.ndarray:
        """What the error in the paths' covariance adds: more, the stranger a cohort's past."""
        apart = self.model.usable * (self.surprises - self.pool.fitted(self.surprises))
        means = self._weighted @ apart / abs(self._weighted).sum(axis=1)[:, None]
        totals = self.targets.exposures(self.model.root, self._signed)
        totals /= np.sqrt(self.model.freedom)
        return np.tensordot(means @ means.T @ totals, totals, ((1, 2), (1, 2)))

    def from_levels(self) -> tuple[float, float]:
        """How far the effect would move if the pool were matched on its outcomes before the first
        adoption, and the standard deviation of that.
        """
        targets, pool = self.targets, self.pool
        start = self.starts[self.starts > 1][0]
        early = targets.past[:, :start]
        outcome = self.panel.filled_outcome[:, :start] * early
        outcome -= early * outcome.sum(axis=0) / np.maximum(early.sum(axis=0), 1)
        levels = (outcome.sum(axis=1) / np.maximum(early.sum(axis=1), 1))[:, None]
        apart = levels - pool.fitted(levels)
        later = np.arange(len(self.model.root)) >= targets.ends[targets.rows, None]
        exposures = targets.weights[targets.rows] @ self.model.root * later
        imbalance = np.einsum("it,it->t", exposures, apart[targets.rows])
        weights = pool.weights * apart
        squares = np.einsum("it,it->t", weights, apart)
        # Where the design already holds the levels, only rounding error is left of them.
        weights *= imbalance / np.where(squares > DUST * np.sum(levels**2), squares, np.inf)
        return -np.vdot(weights, self.surprises), np.sqrt(self.model.variances(weights).sum())

    def ahead(self) -> np.ndarray:
        return self.targets.exposures(self.model.root, self._signed, from_end=True)

    def past(self) -> pd.DataFrame:
        """Each cohort's surprises against the pool's, with its units weighted as in the effect."""
        tables, usable = [], self.model.usable
        for cohort, start in enumerate(self.starts):
            parts = self.targets.parts * (self.panel.adoption == start)
            weights = self.pool.contrast(usable[:, :start] * parts[:, None])
            # The cohort is in the pool too, so only this much of a shift shows.
            shown = np.sign(parts) @ weights
            at = np.flatnonzero(shown > DUST * np.abs(parts).sum())
            sd = np.sqrt(self.model.variances(weights)[at])
            z = np.einsum("it,it->t", weights, self.surprises[:, :start])[at] / sd
            labels = {"cohort": self.panel.periods[[start] * len(at)], "event_time": at - start}
            values = {"number": cohort, "z": z, "sd": sd / shown[at]}
            tables.append(pd.DataFrame({**labels, "period": self.panel.periods[at], **values}))
        return pd.concat(tables, ignore_index=True)


def _gram(loadings: np.ndarray) -> np.ndarray:
    flat = loadings.reshape(len(loadings), -1)
    return flat @ flat.T


def _scope(targets: Targets) -> tuple[float | None, int | None]:
    """``treated_mean`` and ``cells``."""
    panel, used = targets.panel, targets.weights != 0
    weights = targets.weights[used]
    if (panel.treatment[used] != 1).any() or weights.min() < 0 or abs(weights.sum() - 1) > DUST:
        return None, None
    is_plain = np.ptp(weights) < DUST * weights.max() and panel.row_counts is None
    mean = float(weights @ panel.outcome[used]) if np.nanmin(panel.outcome) >= 0 else None
    return mean, len(weights) if is_plain else None


def _notes_on_average(targets: Targets) -> list[str]:
    notes, panel = [], targets.panel
    if abs((total := np.vdot(targets.weights, panel.treatment)) - 1) > 0.01:
        notes.append(
            f"The fit's weights on treated cells sum to {total:.3g}, so the posterior is for that "
            "weighted sum of their effects, and not for an average."
        )
    if panel.doses is None and not len(targets.times):
        notes.append(
            "The panel is too large for a posterior by event time. Take that of a single effect "
            "from aggregate(fit, 'event_time')."
        )
    return notes


def _notes(targets: Targets, forecast: _Forecast, past: pd.DataFrame, noise: float) -> list[str]:
    notes, panel = [], targets.panel
    if forecast.steps < _FEW_STEPS:
        notes.append(
            "The posterior measures the noise on very few untreated paths. If it is persistent, or "
            "the past is short, the interval may be too narrow."
        )
    moved, sd = forecast.from_levels()
    if abs(moved) > max(_CLEAR * sd, noise):
        notes.append(
            "The treated units' level was unusual, and among untreated units the level predicts "
            "later changes. The posterior ignores levels. If units were chosen "
            f"for their outcomes, the effect is about {number(abs(moved), 2)} "
            f"{'higher' if moved > 0 else 'lower'}: adjust for those outcomes with group_time."
        )
    parts = np.abs(targets.parts)
    unseen = ~np.isin(panel.adoption, forecast.starts[past["number"]]) | (targets.ends < 2)
    if (share := parts @ unseen / parts.sum()) >= 1 / 3:
        notes.append(
            f"Units with {share:.0%} of the effect's weight have under two periods before their "
            "first treatment. The posterior takes their selection to be as strong as the others'."
        )
    return notes


def evidence_of(fit: Fit) -> Evidence:
    """Raises ``PanelError`` with the reason if the fit's past gives none."""
    targets = Targets.of(fit)
    check_past(targets)
    forecast = _Forecast(fit, targets)
    if (past := forecast.past()).empty:
        raise PanelError(NO_PAST)
    if not past["z"].abs().max() < _ONLY_ROUNDING:
        raise PanelError(NO_NOISE)
    # Noise that was measured on few values is raised as a t quantile would raise it.
    doubt = (critical(0.95, max(forecast.steps, 1.0)) / critical(0.95)) ** 2
    covariance = forecast.from_surprises()
    noise = float(np.sqrt(covariance[0, 0]))
    if forecast.steps < _FEW_STEPS:  # so few values can lie on a smooth curve by chance
        plain = np.nanstd(forecast.residuals.paths.shapes) * np.linalg.norm(targets.weights)
        if noise < _LEAST_NOISE * plain:
            raise PanelError(NO_NOISE)
    treated_mean, cells = _scope(targets)
    notes = [] if fit.target.between else _notes_on_average(targets)
    return Evidence(
        centre=forecast.centre,
        covariance=doubt * (covariance + forecast.from_slopes() + forecast.from_predicting()),
        noise=noise,
        ahead=forecast.ahead(),
        past=past,
        times=targets.times,
        treated_mean=treated_mean,
        cells=cells,
        notes=(*notes, *_notes(targets, forecast, past, noise)),
    )
