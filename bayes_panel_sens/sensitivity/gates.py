"""The checks that Route B must pass before it is called calibrated: section 3's route choice.

The paper names the count, alpha support, M1 and dominance. The other gates are this package's.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from .._bayes.chains import SIDES, Check, at_least, at_most, make_check
from ..errors import check_choice
from ..options import Thresholds, declared
from .benchmarks import Benchmarks
from .links import CLIP
from .scale import MOST_DILUTION, Robustness

#: The value of a check that lacks its inputs. Such a check passes.
NOT_COMPUTED = "not computed"


def as_thresholds(given: Thresholds | Mapping[str, float] | None) -> Thresholds:
    if isinstance(given, Thresholds):
        return given
    for name in given or {}:
        check_choice("threshold", name, declared(Thresholds))
    return Thresholds(**(given or {}))


def degeneracy(pairs: np.ndarray) -> str:
    """Why these pairs cannot describe a population; empty if they can."""
    if len(pairs) < 3:
        return "fewer than three"
    if (np.minimum(pairs, 1 - pairs) < 1e-14).any():
        return "some exactly 0 or 1"
    if (np.ptp(np.clip(pairs, CLIP, 1 - CLIP), axis=0) <= 1e-6 * pairs.max(axis=0)).any():
        return "all equal on one side"
    return ""


def alpha_support(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest alpha side, and the ratio of the two sides' medians."""
    medians = np.median(pairs, axis=-2)
    return pairs[..., 1].max(axis=-1), medians[..., 1] / np.maximum(medians[..., 0], CLIP)


def _anderson_darling(pit: np.ndarray) -> np.ndarray:
    """The Anderson-Darling distance from uniform of PIT values ``(..., pairs, 2)``, for each side.

    SciPy tests one sample at a time against the uniform, which for M1's 16,000 takes half a minute.
    """
    ordered = np.sort(np.clip(np.moveaxis(pit, -2, -1), 1e-12, 1 - 1e-12), axis=-1)
    count = ordered.shape[-1]
    ranks = (2 * np.arange(count) + 1) / count
    return -count - np.log(ordered) @ ranks - np.log1p(-ordered) @ ranks[::-1]


def m1_p_values(observed: np.ndarray, replicated: np.ndarray, omega: float) -> np.ndarray:
    """The M1 check: how often a replicate is further from the population than the benchmarks are.

    Both are PIT values shaped ``(..., draws, pairs, 2)``. A replicate's distance has one
    distribution whatever the draw, so all replicates serve as the reference for each. The
    distance grows with the number of pairs, so the benchmarks' is tempered as their likelihood is.
    """
    reference = np.sort(_anderson_darling(replicated), axis=None)
    below = np.searchsorted(reference, omega * _anderson_darling(observed))
    return 1 - below.mean(axis=-2) / len(reference)


def _not_computed(gate: str, check: str, why: str) -> Check:
    return Check(gate, check, NOT_COMPUTED, "none", True, f"This does not demote: {why}.")


def _signal_check(benchmarks: Benchmarks, p_eff: float, limits: Thresholds) -> Check:
    name = "effective number of benchmarks that beat chance"
    counts = benchmarks.signal_counts()
    if counts is None:
        return _not_computed("signal", name, "there are no covariate paths to shuffle")
    mean_score, spectral = counts
    uses_spectral = p_eff == benchmarks.p_eff_spectral != benchmarks.p_eff
    advice = "Covariates that explain no more than noise say nothing of a confounder. Find others."
    return at_least("signal", name, spectral if uses_spectral else mean_score, limits.count, advice)


def data_checks(
    benchmarks: Benchmarks, rv: Robustness, p_eff: float, limits: Thresholds
) -> list[Check]:
    """The checks that need no posterior."""
    pairs, level = benchmarks.pairs.to_numpy(), benchmarks.level
    fewer = "Add covariates that are not near-copies of those you have, or report the backtests."
    checks = [
        at_least("count", "effective number of benchmarks", p_eff, limits.count, fewer),
        _signal_check(benchmarks, p_eff, limits),
    ]

    gate = "usable pairs"
    fault, needed = degeneracy(pairs), "three or more, varied, inside (0, 1)"
    advice = (
        "No population can be fitted to these. Add other covariates, and drop those at 0. Drop one "
        "at 1 only if it copies the outcome or the treatment."
    )
    checks.append(make_check(gate, "benchmark pairs", fault or "varied", needed, not fault, advice))
    if benchmarks.dilution > MOST_DILUTION and rv.residual != "regression":
        name = "residual variance, all cells / untreated"
        advice = 'Effects that vary make the benchmarks look weak. Use outcome_cells="untreated".'
        checks.append(at_most(gate, name, benchmarks.dilution, MOST_DILUTION, advice))

    gate, (largest, ratio) = "alpha support", map(float, alpha_support(pairs))
    absorbed = 'Unit effects absorb unit-level covariates. Use level="cell".'
    finer = "Add covariates that vary over time and differ between treated and control cells."
    return [
        *checks,
        make_check(gate, "level of the benchmarks", level, "cell", level == "cell", absorbed),
        at_least(gate, "largest r2_alpha", largest, limits.alpha_max, finer),
        at_least(gate, "median r2_alpha / median r2_outcome", ratio, limits.alpha_ratio, finer),
    ]


def left_in_check(benchmarks: Benchmarks, bounds: np.ndarray) -> Check:
    gate, name = "left-in confounding", "move from covariates that the fit leaves in"
    if benchmarks.left_in is None:
        return _not_computed(gate, name, "the benchmarks carry no covariates")
    advice = (
        "Route B allows for one hidden confounder, and these do more. Unless the treatment moves "
        "them, adjust for them with an estimator that takes them out of every period, such as "
        "imputation."
    )
    return at_most(gate, name, abs(benchmarks.left_in), float(np.quantile(bounds, 0.95)), advice)


def backtests_check(rms: float | None, se: float | None, margin: float | None) -> Check:
    gate, name = "backtests", "reach of the interval, against the backtests' error"
    if rms is None or se is None or margin is None:
        return _not_computed(gate, name, "it needs backtests and a standard error")
    advice = (
        "The estimator erred by more in pre-treatment periods than Route B allows. Report the "
        "backtests."
    )
    return at_least(gate, name, margin, rms * se, advice)


def model_checks(
    m1: tuple[float, float], waiver: str | None, medians: Mapping[str, float], limits: Thresholds
) -> list[Check]:
    """M1 on each side, and whether the families agree on the median RV_U."""
    checks = []
    for side, value in zip(SIDES, m1, strict=True):
        advice = "The family does not fit. See plots.m1, try another, or justify it in m1_waiver=."
        check = at_least("M1", f"predictive p-value, {side} side", value, limits.m1, advice)
        if waiver and not check.passed:
            check = check._replace(passed=True, advice=f"Failed, and waived: {waiver}")
        checks.append(check)
    spread = max(medians.values()) / max(min(medians.values()), 1e-300)
    advice = "The answer depends on the family. Show studies.route_b, and report the backtests."
    name = "largest / smallest median RV_U"
    return [*checks, at_most("families agree", name, spread, limits.families, advice)]


def dominance_check(rationale: str | None) -> Check:
    advice = (
        "No data can test this. If you can argue that no hidden confounder is stronger than "
        "such a benchmark with its odds multiplied by Route B's kappa, write why in dominance=."
    )
    value = "written" if rationale else "none"
    return make_check("dominance", "rationale", value, "written", bool(rationale), advice)


def failed(checks: Iterable[Check]) -> tuple[str, ...]:
    """The gates that have a failed check, each once."""
    return tuple(dict.fromkeys(check.gate for check in checks if not check.passed))
