"""Backtests: the power posterior on an estimator's in-time placebos, and the interval it gives.

``backtest_errors`` runs the placebos. The model is set out in docs/method.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING, Any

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
from ..inference.noise import matrix_sqrt
from ..notes import Code, Note
from ..options import BacktestOptions, Distribution, Engine
from ..panel.naming import Names
from .backtest_errors import BacktestErrors, backtest_errors

if TYPE_CHECKING:
    import xarray as xr
    from arviz import InferenceData
    from pymc import Model
    from pytensor.tensor import TensorVariable

BLIND_SPOT = "Backtests cannot see a confounder that starts with the treatment."
#: Beyond this ``BacktestErrors.stretch``, the interval would reflect the prior and not the data.
_MOST_STRETCH = 4.5
#: A standard error from ``se="placebo"`` is replaced if noise alone gives so many times as much.
_PLACEBO_SHORTFALL = 1.5
#: The bound on log(phi), far beyond any data, and the number of points in its grid.
_LOG_PHI_LIMIT, _GRID_POINTS = 40.0, 801
#: Each use of random numbers has its own stream, so that none depends on which ran before it.
_SHUFFLE, _PRIOR, _REPLICATES, _ONE_STEP = range(4)


class TooFewPrePeriods(PanelError):
    """The backtests ran, and have these ``errors``, but cannot be carried to the real estimate."""

    errors: BacktestErrors


@dataclass(frozen=True, eq=False)
class Inflation:
    """The model of ``phi``, the factor by which backtest errors exceed what noise explains.

    By (32), each standardised error is ``z ~ Normal(0, phi)``, and ``prior`` is on log(phi).
    Backtests overlap, with these ``correlations``, so the likelihood has the power ``omega``.
    """

    z: np.ndarray
    correlations: np.ndarray
    lags: list[int]
    omega: float
    prior: Prior
    seed: int

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def log_likelihood(self, log_phi: np.ndarray) -> np.ndarray:
        """The tempered log-density of each lag, along a new last axis."""
        # Written out because scipy.stats takes 0.35 s to import, and three times as long to call.
        log_phi = log_phi[..., None]
        return self.omega * (-log_phi - (self.z**2 * np.exp(-2 * log_phi) + np.log(2 * np.pi)) / 2)

    def replicates(self, log_phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New backtests for each draw. They overlap as the real ones do."""
        factor = matrix_sqrt(self.correlations)
        normals = rng.standard_normal((*log_phi.shape, len(factor)))
        return np.exp(log_phi)[..., None] * (normals @ factor.T)

    def by_quadrature(self, draws: int) -> np.ndarray:
        """Evenly spaced quantiles of log(phi), shuffled into (chain, draw)."""
        low, high = -_LOG_PHI_LIMIT, _LOG_PHI_LIMIT
        for _ in range(3):  # each grid zooms in on where the one before found the mass
            grid = np.linspace(low, high, _GRID_POINTS)
            log_density = self.log_likelihood(grid).sum(axis=-1) + self.prior.logpdf(grid)
            likely = np.flatnonzero(log_density > log_density.max() - 25)
            low, high = grid[max(likely[0] - 1, 0)], grid[min(likely[-1] + 1, _GRID_POINTS - 1)]
        density = np.exp(log_density - log_density.max())
        cumulative = np.append(0.0, np.cumsum(density[1:] + density[:-1]))  # the trapezoid rule
        count = CHAINS * -(-draws // CHAINS)
        quantiles = np.interp((np.arange(count) + 0.5) / count, cumulative / cumulative[-1], grid)
        return self._rng(_SHUFFLE).permutation(quantiles).reshape(CHAINS, -1)

    def model(self) -> Model:
        """The PyMC model, whose replicates are correlated as the real backtests are."""
        from .._bayes.pymc import own_model, variable

        pm, pt = compat.import_pymc()

        def logp(
            value: TensorVariable, power: TensorVariable, log_phi: TensorVariable
        ) -> TensorVariable:
            return power * pm.logp(pm.Normal.dist(0, pt.exp(log_phi)), value)

        def random(
            power: np.ndarray, log_phi: np.ndarray, rng: np.random.Generator, size: tuple[int, ...]
        ) -> np.ndarray:
            return self.replicates(np.broadcast_to(log_phi, size)[..., 0], rng)

        with own_model(coords={"lag": self.lags}) as model:
            power = pm.Data("omega", np.float64(self.omega))
            log_phi = variable("log_phi", self.prior)
            pm.CustomDist(
                "z", power, log_phi, logp=logp, random=random, observed=self.z, dims="lag"
            )
        return model

    def by_pymc(
        self, draws: int, options: Mapping[str, Any]
    ) -> tuple[np.ndarray, dict[str, float], xr.Dataset | None]:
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
        """Each backtest drawn given the observed ones that end earlier.

        That makes their probability integral transforms (PIT values) independent.
        """
        # A larger lag ends earlier, so the order is reversed to condition forward in time.
        cholesky = np.linalg.cholesky(self.correlations[::-1, ::-1] + 1e-9 * np.eye(len(self.z)))
        conditional_sd = cholesky.diagonal()[::-1]
        expected = self.z - conditional_sd * np.linalg.solve(cholesky, self.z[::-1])[::-1]
        normals = self._rng(_ONE_STEP).standard_normal((*log_phi.shape, len(cholesky)))
        return expected + np.exp(log_phi)[..., None] * conditional_sd * normals

    def groups(self, log_phi: np.ndarray) -> dict[str, xr.Dataset]:
        """ArviZ's groups for these draws."""
        import xarray as xr

        rng = self._rng(_PRIOR)
        from_prior = np.clip(self.prior.draw(rng, (1, 1000)), -_LOG_PHI_LIMIT, _LOG_PHI_LIMIT)

        def by_lag(values: np.ndarray) -> xr.Dataset:
            return dataset({"z": values}, "lag", self.lags)

        def by_draw(**values: np.ndarray) -> xr.Dataset:
            return dataset(values).drop_vars("side")

        return {
            "posterior": by_draw(log_phi=log_phi, phi=np.exp(log_phi)),
            "posterior_predictive": by_lag(self.one_step_ahead(log_phi)),
            "log_likelihood": by_lag(self.log_likelihood(log_phi)),
            "log_prior": by_draw(log_phi=self.prior.logpdf(log_phi)),
            "prior": by_draw(log_phi=from_prior, phi=np.exp(from_prior)),
            "prior_predictive": by_lag(self.replicates(from_prior, rng)),
            "observed_data": xr.Dataset({"z": ("lag", self.z)}, {"lag": self.lags}),
            "constant_data": xr.Dataset({"omega": self.omega}),
        }


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """What the estimator's errors before adoption say of its error after it.

    Attributes
    ----------
    effect, se : float
        The real estimate. Noise alone stands in for a missing standard error, and for an iid or a
        given one that is smaller, or one from ``se="placebo"`` that is far smaller.
    kappa : float
        The backtests' multiplier: how many times as bad errors may be after adoption as before.
    prior : distribution
        On the logarithm of ``phi``, the ratio of backtest errors to what noise explains.
    p_eff : float
        The effective number of independent backtests. It is often near 2, so the prior matters.
        ``studies.backtest`` and ``studies.power_scaling`` show how much.
    extrapolate : bool
        Whether error beyond noise grows from the backtests' horizon to the real one.
    notes : tuple of Note
    df : float or None
        The degrees of freedom behind ``se``, if its interval takes a t quantile.
    labels : mapping
        The reader's words, from the panel.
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
    notes: tuple[Note, ...]
    sample_stats: xr.Dataset | None = None
    df: float | None = None
    labels: Mapping[str, str] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """Each ``lag``, its ``first`` and ``last`` treated period, ``error``, ``sd`` and ``z``.

        ``sd`` is the standard deviation that noise explains, and ``z`` is the error over it.
        ``units`` are the treated ones behind it, and ``thin`` says if an event study would call
        those too few. The plot greys thin backtests, but they stay in the model.
        """
        return self.errors.table

    @property
    def inflation(self) -> Inflation:
        """The model with its data."""
        return _inflation(self.errors, self.p_eff, self.prior, self.seed)

    def _error_sd(
        self, phi: np.ndarray | TensorVariable, math: ModuleType = np
    ) -> np.ndarray | TensorVariable:
        """The real error's standard deviation for each ``phi``, in NumPy or in PyTensor.

        This is (33) of docs/method.md, or the plain model's formula below it.
        """
        # The error is taken to be normal, so se is raised to keep the width of any t interval.
        se = np.float64(self.se * critical(self.level, self.df) / critical(self.level))
        if not self.extrapolate:
            return self.kappa * se * math.maximum(phi, 1)
        errors = self.errors
        # An error beyond noise may keep its size in the outcome's units, or change in proportion
        # to the noise. The geometric mean of the two noises lies halfway between those cases.
        noise = np.sqrt(errors.past_noise * errors.noise)
        at_real_horizon = noise * errors.real_horizon / errors.horizon
        return self.kappa * math.sqrt(se**2 + math.maximum(phi**2 - 1, 0) * at_real_horizon**2)

    @cached_property
    def _sds(self) -> np.ndarray:
        return self._error_sd(np.exp(self.log_phi))

    def _prob_within(self, size: float) -> float:
        return float(np.mean(special.erf(size / self._sds / np.sqrt(2))))

    @cached_property
    def half_width(self) -> float:
        """The size that the error stays below, with probability ``level``."""
        quantile = critical(self.level)
        # The error is a mixture of normals, so its quantile lies between theirs.
        low, high = quantile * self._sds.min(), quantile * self._sds.max()
        while high > low * (1 + 1e-10):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if self._prob_within(middle) < self.level else (low, middle)
        return float(high)

    @property
    def interval(self) -> tuple[float, float]:
        """The effect's interval, if errors after adoption are like those before it."""
        return self.effect - self.half_width, self.effect + self.half_width

    @property
    def prob_robust(self) -> float:
        """The probability that the error is smaller in size than the estimate."""
        return self._prob_within(abs(self.effect))

    @property
    def breakdown(self) -> float:
        """The backtests' multiplier, ``kappa``, at which their interval reaches zero.

        If it is below the ``kappa`` in use, the interval includes zero already.
        """
        return self.kappa * abs(self.effect) / self.half_width

    @cached_property
    def predictive_p(self) -> float:
        """The posterior-predictive check: how often a replicate's largest ``|z|`` is as large."""
        largest = np.abs(self.inflation.predictive(self.log_phi)).max(axis=-1)
        return float(np.mean(largest >= self.table["z"].abs().max()))

    @cached_property
    def model(self) -> Model:
        """The PyMC model, with ``phi`` and the real error's standard deviation, ``error_sd``."""
        pm, pt = compat.import_pymc()
        with self.inflation.model() as model:
            phi = pm.Deterministic("phi", pt.exp(model["log_phi"]))
            pm.Deterministic("error_sd", self._error_sd(phi, pt))
        return model

    @cached_property
    def idata(self) -> xr.DataTree | InferenceData:
        """The draws in the installed ArviZ's own container, with every standard group.

        Backtests overlap, so each posterior-predictive one is drawn given the real ones before it.
        That makes ArviZ's PIT checks valid. ``predictive_p``, the prior predictive and draws from
        ``model`` replicate all backtests jointly.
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
        self, prior: Distribution = None, kappa: float | None = None, p_eff: float | None = None
    ) -> Backtest:
        """The same errors under other choices. A new prior or count takes the direct engine."""
        checked = BacktestOptions(kappa=self.kappa if kappa is None else kappa)
        changed = replace(self, kappa=checked.kappa)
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
        """What the backtests show, what follows, and what they cannot show."""
        allowing = "Allowing for such errors"
        if self.kappa != 1:
            allowing = f"Allowing for errors {self.kappa:g} times as bad"
        probability = percent(min(self.prob_robust, 1 - 1e-9))  # exactly 1 can only be rounding
        return [
            self.errors.sentences(Names(self.labels).noun("period", 2)),
            f"{allowing}, the {level_text(self.level)} interval is {span_text(self.interval)}, "
            f"and the probability that the error is smaller than the estimate is {probability}.",
            BLIND_SPOT,
        ]

    def describe(self) -> str:
        """The result in plain sentences."""
        model = (
            f"The backtests amount to {number(self.p_eff, 2)} independent ones, so the prior, "
            f"{self.prior.label} on log(phi), matters: see studies.backtest. The interval reaches "
            "zero if the backtests' kappa, the multiplier on their errors, is "
            f"{number(self.breakdown, 2)}. Posterior-predictive p = {number(self.predictive_p, 2)}."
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


def _inflation(errors: BacktestErrors, p_eff: float, prior: Prior, seed: int) -> Inflation:
    z, lags = errors.table["z"].to_numpy(), errors.table["lag"].tolist()
    return Inflation(z, errors.correlations, lags, p_eff / len(z), prior, seed)


def _check_stretch(errors: BacktestErrors) -> None:
    if errors.stretch <= _MOST_STRETCH:
        return
    declined = TooFewPrePeriods(
        f"{errors.sentences()} The pre-treatment period is too short to carry that to the "
        "estimate, so there is no interval: the estimate's horizon is "
        f"{number(errors.real_horizon, 2)} periods, and a backtest's is "
        f"{number(errors.horizon, 2)}, with "
        f"{number(errors.past_noise / errors.noise, 2)} times the noise. Add earlier periods, "
        "keep fewer treated ones with the panel's window=, or give the backtests "
        "extrapolate=False, which assumes that errors do not grow."
    )
    declined.errors = errors
    raise declined


def _least_se(fit: Fit, noise: float) -> float:
    """The standard error below which the estimate's ``noise`` takes the place of the fit's own."""
    if fit.request.se == "placebo":  # chosen by the user, perhaps for a unit unlike its donors
        return noise / _PLACEBO_SHORTFALL
    # These two may ignore serial correlation, which the noise allows for.
    return noise if fit.inference.method in ("iid", "given") else 0.0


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
    """Run a fit's estimator before adoption, where the effect is zero, and learn from its errors.

    Errors larger than noise explains mean that the treated units differ from their comparison group
    in a way that the estimator does not remove. Backtests cannot detect a confounder that starts
    with the treatment. This goes beyond the paper: it is Route B's power posterior, on in-time
    placebos.

    Parameters
    ----------
    kappa : float
        The backtests' multiplier: how many times as bad errors may be after adoption as before.
    prior : distribution
        On log(phi): a normal, Student t, Laplace, logistic or Cauchy one, or such text.
    extrapolate : bool
        A backtest can treat half of the pre-treatment periods at most. If the real horizon is
        longer, let error beyond noise grow in proportion, as a trend's would. Without this, the
        real error's standard deviation is ``max(phi, 1) * kappa * se``.
    engine : {"pymc", "direct"}
        NUTS, or the same posterior by quadrature.
    draws, sample
        As for ``route_b``.

    Raises
    ------
    PanelError
        If the fit cannot be refitted, or there are too few pre-treatment periods. Where there are
        enough for backtests but not to carry them to the real horizon, the exception's
        ``errors.table`` has them, and ``analyze`` reports them in ``tables["backtest_errors"]``,
        with the reason and no interval.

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
    if se is None or se < _least_se(fit, errors.noise):
        se, df = errors.noise, None
        text = (
            f"The backtests use {number(se)}, from the untreated units' paths, as the standard "
            "error."
        )
        notes.append(Note(Code.SE_METHOD, text, se=se))
    if caution := fit.size_caution:
        notes.append(caution)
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
        labels=fit.panel.names.labels,
    )
