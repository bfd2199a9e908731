"""A probability from the panel's own past: backtest errors, and the power posterior on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._bayes import compat
from .._bayes.chains import CHAINS, chain_diagnostics, dataset, sampling_notes
from .._bayes.distributions import Prior, on_the_line
from .._numerics.checks import Seed, checked_count, checked_seed
from .._numerics.quantiles import critical
from .._utils.display import Result, level_text, number, percent, span_text
from .._utils.garbage import rare_collections
from .._utils.parallel import announce
from ..errors import PanelError, warn
from ..estimators.fit import Fit
from ..options import BacktestOptions, Distribution, Engine
from .backtest_errors import BacktestErrors, backtest_errors

# The backtests' power posterior: by how much do errors exceed what noise explains?


_LIMIT = 40.0  # of log(phi), far beyond any data
_ORDER, _PRIOR, _REPLICATES, _AHEAD = range(4)


@dataclass(frozen=True, eq=False)
class Inflation:
    """``z ~ Normal(0, phi)``, with the likelihood raised to ``omega``, and a prior on log(phi)."""

    z: np.ndarray
    correlations: np.ndarray
    lags: list[int]
    omega: float
    prior: Prior
    seed: int

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def log_likelihood(self, log_phi: np.ndarray) -> np.ndarray:
        """Each lag's, tempered, in a last axis."""
        log_phi = log_phi[..., None]
        return self.omega * (-log_phi - (self.z**2 * np.exp(-2 * log_phi) + np.log(2 * np.pi)) / 2)

    def replicates(self, log_phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New backtests for each draw. They overlap as the real ones do."""
        values, vectors = np.linalg.eigh(self.correlations)
        root = vectors * np.sqrt(np.maximum(values, 0.0))
        return np.exp(log_phi)[..., None] * (
            rng.standard_normal((*log_phi.shape, len(root))) @ root.T
        )

    def by_quadrature(self, draws: int) -> np.ndarray:
        """Evenly spaced quantiles of log(phi), shuffled into (chain, draw)."""
        grid = np.linspace(-_LIMIT, _LIMIT, 801)
        for _ in range(3):  # each grid covers what the one before found likely
            density = self.log_likelihood(grid).sum(axis=-1) + self.prior.logpdf(grid)
            likely = np.flatnonzero(density > density.max() - 25)
            edges, density = grid, np.exp(density - density.max())
            grid = np.linspace(grid[max(likely[0] - 1, 0)], grid[min(likely[-1] + 1, 800)], 801)
        cumulative = np.append(0.0, np.cumsum(density[1:] + density[:-1]))
        count = CHAINS * -(-draws // CHAINS)
        quantiles = np.interp((np.arange(count) + 0.5) / count, cumulative / cumulative[-1], edges)
        return self._rng(_ORDER).permutation(quantiles).reshape(CHAINS, -1)

    def model(self) -> Any:
        from .pymc import backtest_model

        return backtest_model(self)

    def by_pymc(
        self, draws: int, options: Mapping[str, Any]
    ) -> tuple[np.ndarray, dict[str, float], Any]:
        """Draws of log(phi), their diagnostics, and the sampler's statistics."""
        announce("Backtests: compiling and sampling the PyMC model.")
        with rare_collections():
            from .._bayes.pymc import sample

            groups = compat.datasets(sample(self.model(), draws, self.seed, options))
        log_phi = groups["posterior"]["log_phi"].to_numpy()
        if not np.isfinite(log_phi).all():
            raise PanelError('The sampler failed on these backtests. Use engine="direct".')
        return log_phi, *chain_diagnostics(log_phi[..., None], groups)

    def predictive(self, log_phi: np.ndarray) -> np.ndarray:
        """The posterior-predictive backtests of these draws."""
        return self.replicates(log_phi, self._rng(_REPLICATES))

    def one_step_ahead(self, log_phi: np.ndarray) -> np.ndarray:
        """Each backtest drawn given the observed ones that end earlier, so that their PIT values
        are independent.
        """
        # The lags rise, so the earliest comes last.
        root = np.linalg.cholesky(self.correlations[::-1, ::-1] + 1e-9 * np.eye(len(self.z)))
        spread = root.diagonal()[::-1]
        expected = self.z - spread * np.linalg.solve(root, self.z[::-1])[::-1]
        normals = self._rng(_AHEAD).standard_normal((*log_phi.shape, len(root)))
        return expected + np.exp(log_phi)[..., None] * spread * normals

    def groups(self, log_phi: np.ndarray) -> dict[str, Any]:
        """ArviZ's groups for these draws."""
        import xarray as xr

        rng = self._rng(_PRIOR)
        before = np.clip(self.prior.draw(rng, (1, 1000)), -_LIMIT, _LIMIT)

        def by_lag(values: np.ndarray) -> Any:
            return dataset({"z": values}, "lag", self.lags)

        def by_draw(**values: np.ndarray) -> Any:
            return dataset(values).drop_vars("side")

        return {
            "posterior": by_draw(log_phi=log_phi, phi=np.exp(log_phi)),
            "posterior_predictive": by_lag(self.one_step_ahead(log_phi)),
            "log_likelihood": by_lag(self.log_likelihood(log_phi)),
            "log_prior": by_draw(log_phi=self.prior.logpdf(log_phi)),
            "prior": by_draw(log_phi=before, phi=np.exp(before)),
            "prior_predictive": by_lag(self.replicates(before, rng)),
            "observed_data": xr.Dataset({"z": ("lag", self.z)}, {"lag": self.lags}),
            "constant_data": xr.Dataset({"omega": self.omega}),
        }


# A probability from the panel's own past: backtest errors, and the power posterior on them.


BLIND_SPOT = "Backtests cannot see a confounder that starts with the treatment."
#: Beyond this ``Errors.stretch``, the interval would show the prior and not the past.
_MOST_STRETCH = 4.5


class TooFewPrePeriods(PanelError):
    """The backtests ran, and have these ``errors``, but cannot be carried to the real estimate."""

    errors: BacktestErrors


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """What the estimator's errors in the past say of its error now.

    Attributes
    ----------
    effect, se : float
        The real estimate. Noise alone stands in for a missing standard error, and for an iid or a
        given one that is smaller, or one from ``se="placebo"`` that is far smaller.
    kappa : float
        How much worse than the past the treated periods may be.
    prior : distribution
        On the logarithm of ``phi``, the ratio of backtest errors to what noise explains.
    p_eff : float
        The effective number of backtests. It is often near 2, so the prior matters.
    extrapolate : bool
        Whether error beyond noise grows from the backtests' horizon to the real one.
    notes : tuple of str
    df : float or None
        The degrees of freedom behind ``se``, if its interval takes a t quantile.
    """

    errors: BacktestErrors
    effect: float
    se: float
    kappa: float
    prior: Prior
    p_eff: float
    extrapolate: bool
    level: float
    engine: Engine
    seed: int
    log_phi: np.ndarray
    notes: tuple[str, ...]
    sample_stats: Any = None
    df: float | None = None

    @property
    def table(self) -> pd.DataFrame:
        """Each ``lag``, its ``first`` and ``last`` treated period, ``error``, ``sd`` and ``z``.

        ``units`` are the treated ones behind it, and ``thin`` says if an event study would call
        those too few.
        """
        return self.errors.table

    @property
    def inflation(self) -> Inflation:
        """The model with its data."""
        return _inflation(self.errors, self.p_eff, self.prior, self.seed)

    def _error_sd(self, phi: Any, math: Any = np) -> Any:
        """The real error's standard deviation for each ``phi``, in NumPy or in PyTensor."""
        se = np.float64(self.se * critical(self.level, self.df) / critical(self.level))
        if not self.extrapolate:
            return self.kappa * se * math.maximum(phi, 1)
        errors = self.errors
        # A past error may persist in the outcome's units, or move with the noise: go halfway.
        unit = np.sqrt(errors.past_noise * errors.noise)
        carried = unit * errors.real_horizon / errors.horizon
        return self.kappa * math.sqrt(se**2 + math.maximum(phi**2 - 1, 0) * carried**2)

    @cached_property
    def _sds(self) -> np.ndarray:
        return self._error_sd(np.exp(self.log_phi))

    def _prob_within(self, size: float) -> float:
        return float(np.mean(special.erf(size / self._sds / np.sqrt(2))))

    @cached_property
    def half_width(self) -> float:
        """The size that the error stays below, with probability ``level``."""
        quantile = critical(self.level)
        low, high = quantile * self._sds.min(), quantile * self._sds.max()
        while high > low * (1 + 1e-10):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if self._prob_within(middle) < self.level else (low, middle)
        return float(high)

    @property
    def interval(self) -> tuple[float, float]:
        """The effect's interval, for noise and inflation together."""
        return self.effect - self.half_width, self.effect + self.half_width

    @property
    def prob_robust(self) -> float:
        """Pr(|error| < |effect|)."""
        return self._prob_within(abs(self.effect))

    @property
    def breakdown(self) -> float:
        """The kappa at which the interval reaches zero. Below ``kappa``, it already has."""
        return self.kappa * abs(self.effect) / self.half_width

    @cached_property
    def predictive_p(self) -> float:
        """The posterior-predictive check: how often a replicate's largest ``|z|`` is as large."""
        largest = np.abs(self.inflation.predictive(self.log_phi)).max(axis=-1)
        return float(np.mean(largest >= self.table["z"].abs().max()))

    @cached_property
    def model(self) -> Any:
        """The PyMC model."""
        from .pymc import with_backtest_results

        return with_backtest_results(self.inflation.model(), self._error_sd)

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container, with every standard group.

        Backtests overlap, so each posterior-predictive one is drawn given the real ones before it.
        That makes ArviZ's PIT checks valid.
        """
        groups = self.inflation.groups(self.log_phi)
        for name in ("prior", "posterior"):
            phi = groups[name]["phi"]
            groups[name]["error_sd"] = phi.dims, self._error_sd(phi.to_numpy())
        if self.sample_stats is not None:
            groups["sample_stats"] = self.sample_stats
        settings = {name: getattr(self, name) for name in ("kappa", "level", "engine", "seed")}
        return compat.native(groups, settings | {"prior": self.prior.label})

    def with_model(
        self, prior: Any = None, kappa: float | None = None, p_eff: float | None = None
    ) -> Backtest:
        """The same errors under other choices. A new prior or count takes the direct engine."""
        changed = replace(
            self, kappa=BacktestOptions(kappa=self.kappa if kappa is None else kappa).kappa
        )
        if prior is None and p_eff is None:
            return changed
        changed = replace(
            changed,
            prior=self.prior if prior is None else on_the_line("log_phi", prior),
            p_eff=self.p_eff if p_eff is None else checked_count(p_eff, len(self.table)),
            engine="direct",
            sample_stats=None,
        )
        return replace(changed, log_phi=changed.inflation.by_quadrature(self.log_phi.size))

    def sentences(self) -> list[str]:
        """What the past shows, what follows, and what it cannot show."""
        allowing = "Allowing for such errors"
        if self.kappa != 1:
            allowing = f"Allowing for errors {self.kappa:g} times as bad"
        return [
            self.errors.sentences(),
            f"{allowing}, the {level_text(self.level)} interval is {span_text(self.interval)}, "
            "and the probability that the error is smaller than the estimate is "
            f"{probability_text(self)}.",
            BLIND_SPOT,
        ]

    def describe(self) -> str:
        """The result in plain sentences."""
        model = (
            f"The backtests amount to {number(self.p_eff, 2)} independent ones, so the prior, "
            f"{self.prior.label} on log(phi), matters: see studies.backtest. The interval reaches "
            f"zero at kappa {number(self.breakdown, 2)}. Posterior-predictive p = "
            f"{number(self.predictive_p, 2)}."
        )
        return "\n".join([" ".join(self.sentences()), model, *self.notes])

    def to_frame(self) -> pd.DataFrame:
        """One row with the settings, the interval and the probability."""
        row = {
            "prior": self.prior.label,
            "kappa": self.kappa,
            "p_eff": self.p_eff,
            "low": self.interval[0],
            "high": self.interval[1],
            "prob_robust": self.prob_robust,
            "breakdown": self.breakdown,
        }
        return pd.DataFrame([row])

    def _shown(self) -> pd.DataFrame:
        return self.table


def probability_text(test: Backtest) -> str:
    return percent(min(test.prob_robust, 1 - 1e-9))


def _inflation(errors: BacktestErrors, p_eff: float, prior: Prior, seed: int) -> Inflation:
    z, lags = errors.table["z"].to_numpy(), errors.table["lag"].tolist()
    return Inflation(z, errors.correlations, lags, p_eff / len(z), prior, seed)


def _check_stretch(errors: BacktestErrors) -> None:
    if errors.stretch <= _MOST_STRETCH:
        return
    declined = TooFewPrePeriods(
        f"{errors.sentences()} The past is too short to carry that to the estimate, so there is no "
        f"interval: the estimate's horizon is {number(errors.real_horizon, 2)} periods, and a "
        f"backtest's is {number(errors.horizon, 2)}, with "
        f"{number(errors.past_noise / errors.noise, 2)} times the noise. Add earlier periods, "
        "keep fewer treated ones with the panel's window=, or give the backtests "
        "extrapolate=False, which assumes that errors do not grow."
    )
    declined.errors = errors
    raise declined


def backtest(
    fit: Fit,
    *,
    kappa: float = 1.0,
    prior: Distribution = "normal(0, 1)",
    extrapolate: bool = True,
    level: float = 0.95,
    engine: Engine = "pymc",
    draws: int = 4000,
    sample: Mapping[str, Any] | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> Backtest:
    """Run a fit's estimator in the past, where the effect is zero, and learn from its errors.

    This goes beyond the paper: it is Route B's power posterior, on in-time placebos.

    Parameters
    ----------
    kappa : float
        How much worse than the past the treated periods may be.
    prior : distribution
        On log(phi): a normal, Student t, Laplace, logistic or Cauchy one, or such text.
    extrapolate : bool
        A backtest can treat half of the past at most. If the real horizon is longer, let error
        beyond noise grow in proportion, as a trend's would. Without this, the real error's
        standard deviation is ``max(phi, 1) * kappa * se``.
    engine : {"pymc", "direct"}
        NUTS, or the same posterior by quadrature.
    draws, sample
        As for ``route_b``.

    Raises
    ------
    PanelError
        If the fit cannot be refitted, or the past is too short. Where it is long enough for
        backtests but not to carry them to the real horizon, the exception's ``errors.table`` has
        them, and ``analyze`` reports them without an interval.

    References
    ----------
    Abadie, Diamond and Hainmueller (2015), American Journal of Political Science 59(2).

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> test = bps.backtest(bps.sdid(bps.datasets.california()), engine="direct")
    >>> len(test.table), round(test.p_eff, 2)
    (9, 1.84)
    """
    options = BacktestOptions.of(locals())
    prior, seed = on_the_line("log_phi", options.prior), checked_seed(options.seed)
    errors = backtest_errors(fit, options.n_jobs)
    if options.extrapolate:
        _check_stretch(errors)
    inflation, notes = _inflation(errors, errors.p_eff, prior, seed), list(errors.notes)
    statistics = None
    if options.engine == "direct":
        log_phi = inflation.by_quadrature(options.draws)
    else:
        log_phi, diagnostics, statistics = inflation.by_pymc(options.draws, options.sample or {})
        notes += sampling_notes(diagnostics)
    se, df = fit.se, fit.inference.df
    floor = errors.noise if fit.inference.method in ("iid", "given") else 0.0
    if fit.request.se == "placebo":  # chosen by the user, perhaps for a unit unlike its donors
        floor = errors.noise / 1.5
    if se is None or se < floor:
        se, df = errors.noise, None
        notes.append(
            f"The backtests use {number(se)}, from the untreated units' paths, as the standard "
            "error."
        )
    notes += filter(None, [fit.size_caution])
    warn(notes)
    return Backtest(
        errors=errors,
        effect=fit.effect,
        se=se,
        kappa=float(options.kappa),
        prior=prior,
        p_eff=errors.p_eff,
        extrapolate=bool(options.extrapolate),
        level=options.level,
        engine=options.engine,
        seed=seed,
        log_phi=log_phi,
        notes=tuple(notes),
        sample_stats=statistics,
        df=df,
    )
