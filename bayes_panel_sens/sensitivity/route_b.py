"""Route B: a power posterior over observed benchmarks, calibrated only if its gates pass."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._bayes import compat
from .._bayes.chains import Check, computation_checks, dataset
from .._numerics.checks import Seed, checked_count, checked_seed
from .._utils.display import Result, cell_text, level_text, number, percent, span_text
from ..errors import PanelError, check_choice, listing
from ..estimators.fit import Fit
from ..options import (
    LINKS,
    CountRule,
    Distribution,
    Engine,
    FamilyName,
    Link,
    RouteBOptions,
    Thresholds,
)
from ..pretrends.backtest import Backtest
from ..pretrends.backtest_errors import BacktestErrors, backtest_errors
from . import gates, links, power_posterior
from .benchmarks import Benchmarks
from .families import QUANTITIES, Family, resolve
from .power_posterior import Posterior, Problem, by_direct, by_pymc, family_medians, from_draws
from .scale import Robustness, against, survival, weights_text

if TYPE_CHECKING:
    import xarray as xr
    from pymc import Model


@dataclass(frozen=True, eq=False, repr=False)
class RouteB(Result):
    """Posterior-predictive probabilities. Unless ``calibrated``, they are exploratory.

    Attributes
    ----------
    robustness : Robustness
    benchmarks : Benchmarks
    link : str
    kappa, p_eff : float
    dominance, m1_waiver : str or None
        What the user wrote.
    thresholds : Thresholds
    engine : str
        The one that ran: degenerate pairs always take ``"direct"``.
    """

    robustness: Robustness
    benchmarks: Benchmarks
    link: Link
    kappa: float
    p_eff: float
    dominance: str | None
    m1_waiver: str | None
    thresholds: Thresholds
    engine: Engine | Literal["user"]
    sample: Posterior
    medians: Mapping[str, Mapping[str, float]]
    backtest_rms: float | None = None

    @property
    def family(self) -> Family:
        """The family, with the priors in use."""
        return self.sample.problem.family

    @property
    def seed(self) -> int:
        """The seed of every draw."""
        return self.sample.problem.seed

    @cached_property
    def checks(self) -> list[Check]:
        """The rows of ``gates``."""
        limits, sample = self.thresholds, self.sample
        margin = self._margin((1 + self.robustness.level) / 2)
        return [
            *gates.data_checks(self.benchmarks, self.robustness, self.p_eff, limits),
            gates.left_in_check(self.benchmarks, self._draws["bound"]),
            gates.backtests_check(self.backtest_rms, self.robustness.se, margin),
            *gates.model_checks(sample.m1, self.m1_waiver, self.medians[self.link], limits),
            *computation_checks(sample.diagnostics, limits),
            gates.dominance_check(self.dominance),
        ]

    @property
    def gates(self) -> pd.DataFrame:
        """Each gate's checks: ``value``, ``threshold``, ``passed``, and ``advice`` on failure."""
        return pd.DataFrame(self.checks)

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the gates that fail."""
        return gates.failed(self.checks)

    @property
    def calibrated(self) -> bool:
        """Whether every gate passes."""
        return not self.failed

    @property
    def status(self) -> Literal["calibrated", "exploratory"]:
        """``"calibrated"`` or ``"exploratory"``."""
        return "calibrated" if self.calibrated else "exploratory"

    def derived(self, value: np.ndarray) -> dict[str, np.ndarray]:
        """The hidden pair and its consequences, from the link's value before kappa."""
        pair = links.hidden_pair(value, self.kappa)
        return {"hidden_r2": pair, **links.consequences(self.robustness, pair)}

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        return self.derived(self.sample.value(self.link))

    @property
    def draws(self) -> pd.DataFrame:
        """Each draw's hidden pair, bound, remaining value and RV_U.

        ``adjusted_estimate`` is a worst case, not a corrected effect: the estimate moved towards
        the null by the whole bound. ``remaining_rv`` is the robustness value that is then left.
        ``rv_u`` is the partial R² that, on both sides, has the same bound as the hidden pair.
        """
        outcome, alpha = self._draws["hidden_r2"].reshape(-1, 2).T
        rest = {name: self._draws[name].ravel() for name in QUANTITIES}
        return pd.DataFrame({"r2_outcome": outcome, "r2_alpha": alpha, **rest})

    def summary(self) -> pd.DataFrame:
        """Their means, medians and central intervals."""
        return links.summarise(self.draws, self.robustness, status=self.status)

    @property
    def prob_robust(self) -> float:
        """The probability that the bias does not reach the null: Pr(bound < |effect - null|)."""
        return float(np.mean(self._draws["rv_u"] < self.robustness.nullification))

    @property
    def prob_significant(self) -> float | None:
        """The probability that significance survives; None without a standard error."""
        limit = self.robustness.significance
        return None if limit is None else float(np.mean(self._draws["rv_u"] < limit))

    def _margin(self, probability: float) -> float | None:
        se, bounds = self.robustness.se, self._draws["bound"]
        if se is None:
            return None
        if se == 0:
            return float(np.quantile(bounds, probability))
        return links.worst_case_margin(bounds, se, probability, self.robustness.df)

    @property
    def interval(self) -> tuple[float, float] | None:
        """The effect's interval with bias and sampling error, each end in its worst direction."""
        effect, margin = self.robustness.effect, self._margin((1 + self.robustness.level) / 2)
        return None if margin is None else (effect - margin, effect + margin)

    @property
    def endpoint(self) -> float | None:
        """Theorem 2's one-sided limit, on the side towards the null, with sampling error."""
        effect, margin = self.robustness.effect, self._margin(self.robustness.level)
        if margin is None:
            return None
        return effect - margin if self.robustness.excess >= 0 else effect + margin

    @cached_property
    def model(self) -> Model:
        """The PyMC model. Sample it as you like, and hand the draws to ``with_draws``.

        It has every variable of ``idata``, including the derived ones. On PyMC 5.28, pass
        ``var_names=`` to ``pm.sample_posterior_predictive``, or the model's next ``pm.sample``
        fails.
        """
        from .pymc import add_consequences, add_hidden_pair

        problem = self.sample.problem
        with problem.model() as model:
            hidden = add_hidden_pair(model, self.family, self.link, self.kappa, problem.largest)
            add_consequences(self.robustness, hidden[0], hidden[1])
        return model

    @cached_property
    def groups(self) -> dict[str, xr.Dataset]:
        """The groups of ``idata``."""
        groups = dict(power_posterior.groups(self.sample))
        worst_case = links.worst_case(self.robustness)
        for group in ("prior", "posterior"):
            if "new_scores" not in groups[group]:
                # Early saves lack the scores, and a user's own family is saved without its CDF.
                with suppress(PanelError):
                    groups[group] = power_posterior.with_new_scores(self.family, groups[group])
            derived = self.derived(self.sample.value(self.link, group))
            groups[group] = groups[group].assign(dataset(derived))
            groups[group]["adjusted_estimate"].attrs["long_name"] = worst_case
        # ArviZ's LOO needs a single log-likelihood variable: the pair's. Its LOO-PIT looks one up
        # under each observed variable's name. Coordinates with those names satisfy both.
        pair = groups["log_likelihood"]["pair"].variable
        sides = dict.fromkeys(groups["observed_data"].data_vars, pair)
        groups["log_likelihood"] = groups["log_likelihood"].assign_coords(sides)
        groups["posterior"].attrs = {"status": self.status, "link": self.link, "kappa": self.kappa}
        return groups

    @cached_property
    def idata(self) -> compat.Container:
        """The draws in the installed ArviZ's own container, with every standard group.

        The log-likelihood is tempered, as power-scaling needs, so ``az.loo`` can compare families
        only at equal ``p_eff``. The direct engine's draws have no order, and are split into four
        "chains" only for ArviZ.

        Where ``analyze`` put off NUTS because the gates on the data fail, reading this runs it. The
        result's own numbers stay those of the direct engine, so ``draws`` then differs from these
        by sampling error.
        """
        if self.sample.deferred_draws:
            return replace(self, engine="pymc", sample=self.sample.by_nuts).idata
        return self.own_idata

    @cached_property
    def own_idata(self) -> compat.Container:
        """The draws behind this result's numbers, which need no more sampling."""
        return compat.native(self.groups, {"engine": self.engine, "seed": self.seed})

    def with_nuts_on_demand(self, draws: int) -> RouteB:
        if gates.degeneracy(self.benchmarks.pairs.to_numpy()):  # these never take NUTS
            return self
        return replace(self, sample=replace(self.sample, deferred_draws=draws))

    def with_link(self, link: Link | None = None, kappa: float | None = None) -> RouteB:
        """The same posterior under another link or kappa. Nothing is refitted."""
        link, kappa = self.link if link is None else link, self.kappa if kappa is None else kappa
        check_choice("link", link, LINKS)
        links.check_kappa(kappa)
        return replace(self, link=link, kappa=float(kappa))

    def with_draws(self, idata: compat.Container) -> RouteB:
        """This result with your own draws of ``model``. The gates are applied to them.

        Draws that do not match this model's posterior make the result exploratory.
        """
        sample = from_draws(self.sample.problem, idata, verify=True)
        return replace(self, engine="user", sample=sample, medians=family_medians(sample))

    def reasons(self) -> str:
        """Why Route B is exploratory, in words; empty if it is calibrated."""
        return "; ".join(
            "no dominance rationale is written"
            if check.gate == "dominance"
            else f"{check.check}: {cell_text(check.value)} (needs {check.threshold})"
            for check in self.checks
            if not check.passed
        )

    def describe(self) -> str:
        """The result in plain sentences, its status first."""
        if self.calibrated:
            unknown = [check.gate for check in self.checks if check.value == gates.NOT_COMPUTED]
            rest = f" that could be computed ({listing(unknown)} could not)" if unknown else ""
            lines = [f"Route B is calibrated: every gate{rest} passes."]
        else:
            lines = [f"Route B is exploratory, a stress test only. What fails: {self.reasons()}."]
        text = (
            f"{'With' if self.calibrated else 'Exploratory figures: with'} the {self.family.name} "
            f"family, the {self.link} link and odds multiplier kappa {self.kappa:g}, and "
            f"{weights_text(self.robustness)}, {survival(self.robustness)} with probability "
            f"{self.share_text(self.prob_robust)}"
        )
        if self.prob_significant is not None:
            exact = "0%" if self.robustness.significance == 0 else None
            share = exact or self.share_text(self.prob_significant)
            null = against(self.robustness)
            text += f" and significance{null}{' survives' if null else ''} with {share}"
        text += "."
        if interval := self.interval:
            text += (
                f" With bias and sampling error the {level_text(self.robustness.level)} interval "
                f"is {span_text(interval)}, and the one-sided endpoint {number(self.endpoint)}."
            )
        lines.append(text)
        if self.dominance:
            lines.append(f"Dominance rationale: {self.dominance}")
        if self.m1_waiver:
            lines.append(f"M1 waiver: {self.m1_waiver}")
        return "\n".join(lines)

    @staticmethod
    def share_text(estimate: float) -> str:
        """Draws cannot show that a probability is exactly 0 or 1."""
        return percent(min(max(estimate, 1e-9), 1 - 1e-9))

    def to_frame(self) -> pd.DataFrame:
        """One row with the settings, the status and the probabilities."""
        low, high = self.interval or (None, None)
        numbers = {
            "median_rv_u": np.median(self._draws["rv_u"]),
            "prob_robust": self.prob_robust,
            "prob_significant": self.prob_significant,
            "low": low,
            "high": high,
            "endpoint": self.endpoint,
        }
        settings = {
            "status": self.status,
            "family": self.family.name,
            "link": self.link,
            "kappa": self.kappa,
            "p_eff": self.p_eff,
        }
        return pd.DataFrame([settings | numbers]).astype(dict.fromkeys(numbers, float))

    def _shown(self) -> pd.DataFrame:
        return self.gates.drop(columns="advice")


def effective_count(benchmarks: Benchmarks, p_eff: CountRule | float) -> float:
    """The number that ``p_eff=`` asks for."""
    if not isinstance(p_eff, str):
        return checked_count(p_eff, len(benchmarks.pairs))
    counts = {"mean_score": benchmarks.p_eff, "spectral": benchmarks.p_eff_spectral}
    check_choice("p_eff", p_eff, counts)
    return counts[p_eff]


def check_options(options: RouteBOptions) -> None:
    """Refuse a bad family, kappa, count rule or threshold early, before any work is done."""
    resolve(options.family, options.priors)
    links.check_kappa(options.kappa)
    if isinstance(options.p_eff, str):
        check_choice("p_eff", options.p_eff, ("mean_score", "spectral"))
    gates.as_thresholds(options.thresholds)


def failed_on_data(
    rv: Robustness, benchmarks: Benchmarks, options: RouteBOptions
) -> tuple[str, ...]:
    """The gates that fail whatever the posterior and the dominance rationale."""
    count, limits = (
        effective_count(benchmarks, options.p_eff),
        gates.as_thresholds(options.thresholds),
    )
    return gates.failed(gates.data_checks(benchmarks, rv, count, limits))


def problem_of(benchmarks: Benchmarks, family: Family, p_eff: float, seed: int) -> Problem:
    pairs = benchmarks.pairs
    clipped = power_posterior.clipped(pairs.to_numpy())
    omega = power_posterior.likelihood_power(p_eff, len(pairs))
    return Problem(family, clipped, list(pairs.index), omega, seed)


def _backtest_rms(
    fit: Fit | Robustness, backtest: Backtest | BacktestErrors | bool
) -> float | None:
    if isinstance(backtest, Backtest):
        return backtest.errors.rms
    if isinstance(backtest, BacktestErrors):
        return backtest.rms
    if backtest and isinstance(fit, Fit):
        with suppress(PanelError):
            return backtest_errors(fit).rms
    return None


def route_b(
    fit: Fit | Robustness,
    benchmarks: Benchmarks,
    *,
    backtest: Backtest | BacktestErrors | bool = True,
    family: FamilyName | Family = "beta",
    link: Link = "predictive",
    kappa: float = 2.5,
    dominance: str | None = None,
    engine: Engine = "pymc",
    seed: Seed = 0,
    priors: Mapping[str, Distribution] | None = None,
    p_eff: CountRule | float = "mean_score",
    m1_waiver: str | None = None,
    thresholds: Thresholds | Mapping[str, float] | None = None,
    draws: int = 4000,
    sample: Mapping[str, Any] | None = None,
) -> RouteB:
    """Fit a population to the benchmarks, and ask what a hidden member of it could do.

    Parameters
    ----------
    fit : Fit or Robustness
        A fit is put on the scale of the representer that the benchmarks used. Pass a
        ``Robustness`` to choose the residual, level or null.
    backtest : Backtest or bool
        For the ``backtests`` gate. By default a ``Fit`` is backtested here, if it can be.
    family : {"beta", "logit_normal", "gaussian_copula"} or Family
        For one of your own, copy ``models/custom_route_b_family.py``. That folder also has Route A
        and each built-in family as a short script in plain PyMC.
    link : {"predictive", "mean", "quantile", "max"}
        The hidden pair is a new draw from the population, its mean, its 0.95 quantile, or the
        larger of its 0.99 quantile and the largest benchmark.
    kappa : float
        The multiplier on that pair's odds, at least 1.
    dominance : str, optional
        Why no hidden confounder is stronger than that. Without it Route B is exploratory.
    engine : {"pymc", "direct"}
        NUTS in four chains, or the same posterior on an adaptive grid. Where the family has a
        correlation, the direct engine uses Pareto-smoothed importance sampling. Studies, the other
        families in the agreement gate, and degenerate pairs always use the direct engine. One seed
        can give different NUTS draws on different machines.
    priors : mapping, optional
        Replacements for the family's priors, by parameter, as in
        ``{"logit_mean": "normal(-2, 1)"}``.
    p_eff : {"mean_score", "spectral"} or float
        The effective count. The likelihood is raised to it over the number of pairs.
    m1_waiver : str, optional
        Why a failed M1 check should not demote. It is printed with the result.
    thresholds : Thresholds or mapping, optional
    draws : int
        In all chains together.
    sample : mapping, optional
        Further arguments for ``pm.sample``.

    Examples
    --------
    >>> import bayes_panel_sens as bps
    >>> fit = bps.sdid(bps.datasets.california())
    >>> b = bps.route_b(fit, bps.benchmark(fit), engine="direct")
    >>> b.calibrated, b.failed[0]
    (False, 'count')
    """
    options = RouteBOptions.of(locals())
    if not isinstance(benchmarks, Benchmarks):
        raise TypeError("benchmarks must come from benchmark(fit) or Benchmarks.from_pairs.")
    check_options(options)
    if benchmarks.pairs.empty:
        raise PanelError(
            "No benchmark counts for Route B (latent factors and mostly missing covariates do "
            "not). Give the panel covariates, or report the backtests."
        )
    rv, count = benchmarks.scale_of(fit), effective_count(benchmarks, options.p_eff)
    family = resolve(options.family, options.priors)
    problem = problem_of(benchmarks, family, count, checked_seed(options.seed))
    # Degenerate pairs fail a gate whatever the draws, so they are not worth compiling a model.
    if options.engine == "direct" or gates.degeneracy(benchmarks.pairs.to_numpy()):
        engine, drawn = "direct", by_direct(problem, options.draws)
    else:
        engine, drawn = "pymc", by_pymc(problem, options.draws, options.sample or {})
    return RouteB(
        robustness=rv,
        benchmarks=benchmarks,
        link=options.link,
        kappa=float(options.kappa),
        p_eff=count,
        dominance=options.dominance,
        m1_waiver=options.m1_waiver,
        thresholds=gates.as_thresholds(options.thresholds),
        engine=engine,
        sample=drawn,
        medians=family_medians(drawn),
        backtest_rms=_backtest_rms(fit, backtest),
    )
