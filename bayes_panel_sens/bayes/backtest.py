"""A probability from the panel's own past: backtest errors, and the power posterior on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .. import stubs
from ..declaring import takes
from ..display import Result, level_text, number, percent, span_text
from ..errors import PanelError, warn
from ..fitting.fit import Fit
from ..fitting.inference import checked_seed
from ..numerics.quantiles import critical
from ..options import Backtesting
from ..sensitivity.backtesting import Errors, backtest_errors
from ..sensitivity.benchmarks import checked_count
from . import compat, gates
from .distributions import Prior, on_the_line
from .inflation import Inflation

BLIND_SPOT = "Backtests cannot see a confounder that starts with the treatment."
#: Beyond this ``Errors.stretch``, the interval would show the prior and not the past.
_MOST_STRETCH = 4.5


class TooShortAPast(PanelError):
    """The backtests ran, and have these ``errors``, but cannot be carried to the real estimate."""

    errors: Errors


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

    errors: Errors
    effect: float
    se: float
    kappa: float
    prior: Prior
    p_eff: float
    extrapolate: bool
    level: float
    engine: str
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
        from .pymc_models import with_backtest_results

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
            self, kappa=Backtesting(kappa=self.kappa if kappa is None else kappa).kappa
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


def _inflation(errors: Errors, p_eff: float, prior: Prior, seed: int) -> Inflation:
    z, lags = errors.table["z"].to_numpy(), errors.table["lag"].tolist()
    return Inflation(z, errors.correlations, lags, p_eff / len(z), prior, seed)


def _check_stretch(errors: Errors) -> None:
    if errors.stretch <= _MOST_STRETCH:
        return
    declined = TooShortAPast(
        f"{errors.sentences()} The past is too short to carry that to the estimate, so there is no "
        f"interval: the estimate's horizon is {number(errors.real_horizon, 2)} periods, and a "
        f"backtest's is {number(errors.horizon, 2)}, with "
        f"{number(errors.past_noise / errors.noise, 2)} times the noise. Add earlier periods, "
        "keep fewer treated ones with the panel's window=, or give the backtests "
        "extrapolate=False, which assumes that errors do not grow."
    )
    declined.errors = errors
    raise declined


@takes(Backtesting, stub=stubs.backtest)
def backtest(fit: Fit, *, options: Backtesting) -> Backtest:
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
        notes += gates.sampling_notes(diagnostics)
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
