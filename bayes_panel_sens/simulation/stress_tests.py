"""The paper's Monte Carlo studies, with their Monte Carlo errors.

A design is a population of benchmarks and hidden confounders. Most studies run Route B on one, for
its coverage and promotion rates. ``weight_concentration`` needs none.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._bayes.distributions import Prior, named, on_shares
from .._numerics.checks import Seed, checked_array, checked_seed
from .._utils.parallel import run_tasks
from ..errors import check_choice, check_count, check_level
from ..options import LINKS, CountRule, Distribution, FamilyName, Link, Options, Thresholds, option
from ..panel.columns import as_list
from ..sensitivity import formulas, gates, links
from ..sensitivity.families import Family, resolve
from ..sensitivity.partial_r2 import effective_counts
from ..sensitivity.power_posterior import clipped, sample_directly

#: Benchmarks as (replications, p, 2), hidden pairs as (replications, 2), and any further
#: figures with one value for each replication.
Batch = tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]
#: How to count dependent benchmarks: as they are, or by one of Route B's rules.
Count = Literal["nominal", CountRule]
#: The paper's clean population of partial R²: the outcome side, and the alpha side.
_CLEAN = (named("beta", 2, 48), named("beta", 2, 98))
#: So many replications are drawn and fitted together, as one task.
_BATCH = 100
#: Posterior draws for the predictive percentile, and for whatever averages over draws.
_DRAWS, _FEW = 1000, 150


# Designs


@dataclass(frozen=True, eq=False)
class Design:
    """A way to draw benchmarks and a hidden confounder.

    Attributes
    ----------
    name : str
    p : int
        The number of benchmarks.
    draw : callable
        ``draw(rng, n)`` returns benchmarks shaped ``(n, p, 2)``, hidden pairs shaped ``(n, 2)``,
        and a dict of further figures shaped ``(n,)``, whose medians are reported.
    delta : float
        The multiplier on the hidden pair's odds.
    correlation : ndarray or None
        The p x p dependence among benchmarks, which sets the effective counts.
    """

    name: str
    p: int
    draw: Callable[[np.random.Generator, int], Batch]
    delta: float = 1.0
    correlation: np.ndarray | None = None

    def __post_init__(self) -> None:
        check_count("p", self.p, 1)
        checked_array("delta", self.delta, "positive")

    @property
    def counts(self) -> dict[Count, float]:
        """The nominal, mean-score and spectral numbers of benchmarks."""
        matrix = np.eye(self.p) if self.correlation is None else self.correlation
        mean_score, spectral = effective_counts(matrix)
        return {"nominal": float(self.p), "mean_score": mean_score, "spectral": spectral}


def _pairs(sides: tuple[Prior, ...], rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.stack([side.draw(rng, shape) for side in sides], axis=-1)


def _from_population(
    sides: tuple[Prior, ...],
    p: int,
    alpha_multiplier: float,
    cholesky: np.ndarray | None,
    rng: np.random.Generator,
    count: int,
) -> Batch:
    if cholesky is None:
        pairs = _pairs(sides, rng, count, p)
    else:
        levels = special.ndtr(rng.standard_normal((2, count, p)) @ cholesky.T)
        pairs = np.stack([side.ppf(u) for side, u in zip(sides, levels, strict=True)], axis=-1)
    pairs[..., 1] = formulas.odds_multiplier(pairs[..., 1], alpha_multiplier)
    return pairs, _pairs(sides, rng, count), {}


def population(
    outcome: Distribution = _CLEAN[0],
    alpha: Distribution = _CLEAN[1],
    *,
    p: int = 20,
    delta: float = 1.0,
    alpha_multiplier: float = 1.0,
    correlation: ArrayLike | None = None,
    name: str = "your population",
) -> Design:
    """Benchmarks and the hidden confounder from your own two distributions on [0, 1].

    ``delta`` multiplies the hidden pair's odds and ``alpha_multiplier`` the benchmarks' alpha
    odds. ``correlation`` is the p x p matrix of a Gaussian copula across benchmarks.
    """
    check_count("p", p, 1)
    checked_array("alpha_multiplier", alpha_multiplier, "positive")
    matrix = cholesky = None
    if correlation is not None:
        matrix = np.asarray(correlation, dtype=float)
        if not (
            matrix.shape == (p, p)
            and np.allclose(matrix, matrix.T)
            and np.allclose(matrix.diagonal(), 1)
            and np.linalg.eigvalsh(matrix)[0] > 1e-10
        ):
            raise ValueError(
                f"correlation must be a positive definite {p} x {p} correlation matrix."
            )
        cholesky = np.linalg.cholesky(matrix)
    sides = on_shares(outcome), on_shares(alpha)
    draw = partial(_from_population, sides, p, alpha_multiplier, cholesky)
    return Design(name, p, draw, delta, matrix)


def clean(p: int = 20) -> Design:
    """Benchmarks and the hidden pair all from Beta(2, 48) x Beta(2, 98)."""
    return population(p=p, name="clean")


def dominance_failure(p: int = 20, delta: float = 4.0) -> Design:
    """The hidden pair has ``delta`` times the odds of a benchmark."""
    return population(p=p, delta=delta, name="dominance failure")


def coarse_alpha(p: int = 20, multiplier: float = 0.03) -> Design:
    """The benchmarks' alpha odds are shrunk, and the hidden pair's are not."""
    return population(p=p, alpha_multiplier=multiplier, name=f"coarse alpha {multiplier:g}")


def equicorrelated(rho: float, p: int = 40) -> Design:
    """Every two benchmarks have copula correlation ``rho``."""
    return population(p=p, correlation=rho + (1 - rho) * np.eye(p), name=f"equicorrelated {rho:g}")


def blocks(count: int, size: int, rho: float = 0.75) -> Design:
    """``count`` independent blocks, each of ``size`` equicorrelated benchmarks."""
    matrix = np.kron(np.eye(count), rho + (1 - rho) * np.eye(size))
    return population(p=count * size, correlation=matrix, name=f"blocks {count} x {size}, {rho:g}")


def autoregressive(rho: float, p: int = 40) -> Design:
    """The copula correlation of two benchmarks is ``rho`` to the power of their distance."""
    matrix = float(rho) ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return population(p=p, correlation=matrix, name=f"AR(1) {rho:g}")


def _mixture(p: int, shape: float, rng: np.random.Generator, count: int) -> Batch:
    # The last of the p + 1 pairs is the hidden one, which is strong with probability 0.2.
    strong = np.tile(np.arange(p + 1) < round(p / 5), (count, 1))
    strong[:, -1] = rng.random(count) < 0.2
    means = np.where(strong, 0.25, 0.01)[..., None] * [1.0, 0.5]
    pairs = rng.beta(shape, shape * (1 - means) / means)
    return pairs[:, :-1], pairs[:, -1], {}


def selected_mixture(p: int = 20, shape: float = 2.0) -> Design:
    """A fifth of strong covariates (mean 0.25) among weak ones (0.01), halved on the alpha side.

    Each kind is a Beta whose first parameter is ``shape``.
    """
    checked_array("shape", shape, "positive")
    return Design("selected mixture", p, partial(_mixture, p, shape))


def _floored(rng: np.random.Generator, count: int) -> Batch:
    pairs = np.stack([rng.beta(5, 6, (count, 7)), np.full((count, 7), links.CLIP)], axis=-1)
    return pairs, _pairs(_CLEAN, rng, count), {}


def seven_coarse() -> Design:
    """Seven benchmarks like the paper's for California: strong outcome side, no alpha side."""
    return Design("seven coarse benchmarks", 7, _floored)


def _partial_r2(covariates: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Covariates x sides: each covariate's partial R² with each side, given the others."""
    inverse = np.linalg.inv(covariates.T @ covariates)
    slopes = inverse @ (covariates.T @ sides)
    explained = slopes**2 / inverse.diagonal()[:, None]
    return explained / (explained + ((sides - covariates @ slopes) ** 2).sum(axis=0))


def _measured(p: int, reliability: float, rows: int, rng: np.random.Generator, count: int) -> Batch:
    strengths = _pairs(_CLEAN, rng, count, p)
    observed, latent = np.zeros((2, count, p, 2))
    for at, r2 in enumerate(strengths):
        true, error = rng.standard_normal((2, rows, p))
        sides = true @ np.sqrt(r2 / (1 - r2)) + rng.standard_normal((rows, 2))
        noisy = reliability**0.5 * true + (1 - reliability) ** 0.5 * error
        observed[at], latent[at] = _partial_r2(noisy, sides), _partial_r2(true, sides)
    ratio = np.median(observed[..., 1], axis=1) / np.median(latent[..., 1], axis=1)
    return observed, _pairs(_CLEAN, rng, count), {"alpha_attenuation": ratio}


def measurement_error(reliability: float, p: int = 20, rows: int = 1200) -> Design:
    """Pairs recomputed from ``rows`` observations of covariates measured with noise."""
    checked_array("reliability", reliability, "a share from 0 to 1")
    check_count("rows", rows, p + 2)
    return Design(f"reliability {reliability:g}", p, partial(_measured, p, reliability, rows))


# Studies


@dataclass(frozen=True)
class _Plan(Options):
    """The keywords that ``run`` and ``gate_ablation`` share."""

    link: Link = option("predictive")
    p_eff: Count = option("mean_score")
    family: FamilyName | Family = option("beta")
    thresholds: Thresholds | Mapping[str, float] | None = option(None)
    level: float = option(0.95)
    seed: Seed = option(0)
    n_jobs: int | None = option(None)


def _batch(
    design: Design, replications: int, kappas: list[float], plan: _Plan, seed: int, number: int
) -> dict[str, np.ndarray]:
    """One batch's gates, hidden pairs, and bound at each of Route B's kappas, in units of M."""
    rng, family = np.random.default_rng([seed, number]), resolve(plan.family)
    limits, p_eff = gates.as_thresholds(plan.thresholds), design.counts[plan.p_eff]
    count = min(_BATCH, replications - number * _BATCH)
    raw, hidden, further = design.draw(rng, count)
    if np.shape(raw) != (count, design.p, 2) or np.shape(hidden) != (count, 2):
        raise ValueError(f"draw(rng, n) must return shapes (n, {design.p}, 2) and (n, 2).")
    pairs = clipped(checked_array("Each benchmark", raw, "a share from 0 to 1"))
    omega = p_eff / design.p
    theta = sample_directly(family, pairs, omega, _DRAWS, rng).theta
    few = theta[:, :_FEW]
    m1 = gates.m1_p_values(
        family.margins(few).cdf(pairs[:, None]), family.uniforms(few, design.p, rng), omega
    )
    if plan.link == "predictive":
        value, percentile = family.new_pair(theta, rng), plan.level
    else:
        largest = pairs.max(axis=1, keepdims=True)
        value, percentile = links.population_value(plan.link, family, few, few, largest), 0.5
    strengths = [np.moveaxis(links.hidden_pair(value, kappa), -1, 0) for kappa in kappas]
    bounds = [formulas.bound(1.0, outcome, alpha) for outcome, alpha in strengths]
    # Weibull's plotting position gives a new draw exactly the stated chance to fall below.
    reported = np.quantile(bounds, percentile, axis=-1, method="weibull")
    strongest, ratio = gates.alpha_support(raw)
    usable = np.array([not gates.degeneracy(each) for each in raw])
    return {
        "hidden": hidden,
        "reported": np.transpose(reported),
        "count": usable & (p_eff >= limits.count),
        "alpha_max": strongest >= limits.alpha_max,
        "alpha_ratio": ratio >= limits.alpha_ratio,
        "m1": (m1 >= limits.m1).all(axis=-1),
        "median_alpha_ratio": ratio,
        **{f"median_{name}": values for name, values in further.items()},
    }


def _simulate(
    design: Design, replications: int, kappas: float | Sequence[float], plan: _Plan
) -> dict[str, np.ndarray]:
    """What ``_batch`` returns, for all replications."""
    if not isinstance(design, Design):
        raise TypeError(f"Expected a design, such as simulation.clean(), not {design!r:.60}.")
    check_count("replications", replications, 2)
    check_choice("link", plan.link, LINKS)
    check_choice("p_eff", plan.p_eff, design.counts)
    check_level(plan.level)
    for kappa in as_list(kappas) or [None]:
        links.check_kappa(kappa)
    task = partial(_batch, design, replications, as_list(kappas), plan, checked_seed(plan.seed))
    numbers = range(-(-replications // _BATCH))
    parts = run_tasks(task, numbers, label=design.name, n_jobs=plan.n_jobs)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def rate(name: str, events: np.ndarray) -> dict[str, float]:
    """A share and its Monte Carlo standard error; NaN for a share of nothing."""
    share = float(np.mean(events)) if len(events) else np.nan
    return {name: share, f"{name}_mcse": (share * (1 - share) / max(len(events), 1)) ** 0.5}


def _covered(outcomes: dict[str, np.ndarray], at: int, delta: float) -> np.ndarray:
    """Whether the bound reported at the ``at``-th kappa reaches each hidden confounder's."""
    hidden = formulas.odds_multiplier(outcomes["hidden"], delta)
    return formulas.bound(1.0, hidden[:, 0], hidden[:, 1]) <= outcomes["reported"][:, at]


def run(
    design: Design,
    replications: int = 1000,
    *,
    kappa: float | Sequence[float] = 2.5,
    delta: float | Sequence[float] | None = None,
    link: Link = "predictive",
    p_eff: Count = "mean_score",
    family: FamilyName | Family = "beta",
    thresholds: Thresholds | Mapping[str, float] | None = None,
    level: float = 0.95,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """How often Route B's bound covers the hidden confounder's, and how often it is promoted.

    There is one row for each ``kappa``, Route B's odds multiplier, and each ``delta`` (default: the
    design's), all from the same replications. The reported bound is the ``level`` percentile under
    the predictive link and the posterior median under the others; ``width`` is its median in units
    of M. Promotion takes the count, alpha-support and M1 gates. ``p_eff="nominal"`` turns tempering
    off.
    """
    options = _Plan.of(locals())
    outcomes = _simulate(design, replications, kappa, options)
    alpha = outcomes["alpha_max"] & outcomes["alpha_ratio"]
    promoted = outcomes["count"] & alpha & outcomes["m1"]
    shared = {
        **rate("count_gate", outcomes["count"]),
        **rate("alpha_max_gate", outcomes["alpha_max"]),
        **rate("alpha_gate", alpha),
        **rate("m1_gate", outcomes["m1"]),
        **{name: np.median(outcomes[name]) for name in outcomes if name.startswith("median_")},
        "replications": replications,
    }
    deltas, rows = as_list(delta) or [design.delta], []
    for (at, times), stronger in product(enumerate(as_list(kappa)), deltas):
        covered = _covered(outcomes, at, stronger)
        rows.append(
            {"design": design.name, "p": design.p, "p_eff": design.counts[options.p_eff]}
            | {"kappa": float(times), "delta": float(stronger)}
            | rate("coverage", covered)
            | rate("promotion", promoted)
            | rate("coverage_if_promoted", covered[promoted])
            | {"width": np.median(outcomes["reported"][:, at])}
            | shared
        )
    return pd.DataFrame(rows)


def smallest_kappa(table: pd.DataFrame, coverage: float = 0.95) -> pd.DataFrame:
    """From ``run``'s table: for each delta, the smallest kappa tried that reaches a coverage."""
    check_level(coverage)
    enough = table.assign(kappa=table["kappa"].where(table["coverage"] >= coverage))
    return enough.groupby(["design", "p", "delta"], as_index=False)[["kappa"]].min()


def gate_ablation(
    design: Design,
    replications: int = 1000,
    *,
    kappa: float = 2.5,
    link: Link = "predictive",
    p_eff: Count = "mean_score",
    family: FamilyName | Family = "beta",
    thresholds: Thresholds | Mapping[str, float] | None = None,
    level: float = 0.95,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Promotion and coverage as the gates are added one by one. The keywords are ``run``'s."""
    options = _Plan.of(locals())
    links.check_kappa(kappa)
    outcomes = _simulate(design, replications, kappa, options)
    covered, promoted = _covered(outcomes, 0, design.delta), np.ones(replications, dtype=bool)
    steps = {
        "no gate": True,
        "+ count": outcomes["count"],
        "+ largest alpha": outcomes["alpha_max"],
        "+ alpha ratio": outcomes["alpha_ratio"],
        "+ M1": outcomes["m1"],
    }
    rows = []
    for name, passed in steps.items():
        promoted = promoted & passed
        shares = rate("promotion", promoted) | rate("coverage_if_promoted", covered[promoted])
        rows.append({"gates": name, **shares})
    return pd.DataFrame(rows)


def weight_concentration(
    concentrations: Sequence[float] = (0.1, 0.3, 1, 3, 10, 20),
    replications: int = 10_000,
    *,
    donors: int = 38,
    periods: int = 19,
    seed: Seed = 0,
) -> pd.DataFrame:
    """The effective share of donor x period cells under Dirichlet unit and time weights."""
    for name, value in (("replications", replications), ("donors", donors), ("periods", periods)):
        check_count(name, value, 2)
    rng, rows = np.random.default_rng(checked_seed(seed)), []
    for each in checked_array("concentrations", as_list(concentrations), "positive"):
        share = np.ones(replications)
        for size in (donors, periods):
            share /= size * (rng.dirichlet(np.full(size, each), replications) ** 2).sum(axis=1)
        spread = 0.5 / replications**0.5  # one binomial standard error in the median's rank
        p10, median, p90 = np.quantile(share, [0.1, 0.5, 0.9])
        below, above = np.quantile(share, [0.5 - spread, 0.5 + spread])
        rows.append([each, median, (above - below) / 2, p10, p90, 1 / median])
    columns = ["concentration", "support_share", "support_share_mcse", "p10", "p90", "inflation"]
    return pd.DataFrame(rows, columns=columns)
