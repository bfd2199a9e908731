"""The paper's Monte Carlo studies, with their Monte Carlo errors.

Most run Route B on a design, for its coverage and promotion rates. ``weight_concentration`` needs
none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from .._numerics.checks import Seed, checked_array, checked_seed
from .._utils.parallel import run_tasks
from ..errors import check_choice, check_count, check_level
from ..options import LINKS, FamilyName, Link, Options, Thresholds, option
from ..panel.columns import as_list
from ..sensitivity import formulas, gates, links
from ..sensitivity.families import Family, resolve
from ..sensitivity.power_posterior import clipped, sample_directly
from .designs import Count, Design

#: So many replications are drawn and fitted together, as one task.
_BATCH = 100
#: Posterior draws for the predictive percentile, and for whatever averages over draws.
_DRAWS, _FEW = 1000, 150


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
