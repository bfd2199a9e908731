"""The paper's two applications: California's tobacco programme and minimum wages."""

import numpy as np

from .. import datasets
from ..checks import audits, studies
from ..estimators.fit import Fit
from ..estimators.group_time import group_time
from ..estimators.imputation import imputation
from ..estimators.matrix_completion import matrix_completion
from ..estimators.synthetic_control import synthetic_control
from ..estimators.twfe import twfe
from ..sensitivity import formulas
from ..sensitivity.benchmarks import Benchmarks, benchmark
from ..sensitivity.route_b import route_b
from ..sensitivity.scale import robustness
from .ledger import UNSTATED, Ledger

#: Two reasons why a figure differs from the paper's.
_RANDOM = "This depends on the random directions, which the paper does not give."
_SCALE = "The paper's value uses another scale; see the arithmetic above."
#: The donors that Table B.12 leaves out, in its order.
_WEST = ["Nevada", "Utah", "New Mexico", "Colorado", "Idaho"]


def _estimates(book: Ledger, fit: Fit) -> None:
    panel, path = fit.panel, fit.path
    assert path is not None
    filled, completed = imputation(panel, se="none"), matrix_completion(panel, se="none")
    book.table = "Table 1: second moments of the representers"
    moments = [robustness(each).second_moment or 0.0 for each in (completed, filled, fit)]
    why = "The paper's solver stops just short of the exact weights."
    book.each(["Matrix completion", "Imputation", "SDID"], "100.75 168.71 567.83", moments, why)
    book.add("SDID / matrix completion", "5.64", moments[2] / moments[0])
    for name, each in (("Imputation", filled), ("SDID", fit)):
        error = abs((each.riesz * panel.outcome).to_numpy().mean() - each.effect)
        book.add(f"{name}: error of mean(alpha * Y)", "<1e-11", error)
    why = "The paper does not describe its synthetic panel."
    book.add("Synthetic check, imputation", "16.00", None, why)
    book.add("Synthetic check, SDID", "281.45", None, why)

    book.table = "Table 6 and text: estimators on California"
    regression, control = twfe(panel, se="iid"), synthetic_control(panel, se="none")
    book.add("DiD effect", "-27.35", regression.effect)
    for name, paper, each in (
        ("Imputation", "-27.35 6.97", filled),
        ("Synthetic control", "-11.11 0.96", control),
        ("SDID", "-15.60 1.72", fit),
        ("Matrix completion", "-20.12 5.08", completed),
    ):
        why = "Ours is cross-validated. No one penalty gives both of the paper's figures."
        names = [f"{name} effect", f"{name} pre-period RMSE"]
        book.each(names, paper, [each.effect, each.pre_rmse], why)
    before, after = path.groupby(path["event_time"] >= 0)["gap"].mean()
    after -= before  # the paper levels the gaps on their plain mean before adoption
    book.add("SDID post-period gap", "-16.11", after)
    book.add("Time-weighted pre-period gap", "-0.51", after - fit.effect)
    without = audits.leave_one_out(fit)["effect"]
    book.add("Without one donor, lowest", "-17.06", without.min())
    book.add("highest", "-14.98", without.max())

    book.table = "Table B.13: the least-squares special case"
    rv, se = robustness(regression), regression.se or np.nan
    book.add("Effect", "-27.35", rv.effect)
    book.add("Standard error", "4.41", se)
    book.add("t", "-6.20", rv.effect / se)
    book.add("Nullification RV", "0.168", rv.nullification)
    book.add("5% RV", "0.118", rv.significance)


def _routes(book: Ledger, fit: Fit, benchmarks: Benchmarks) -> None:
    rv, inference = robustness(fit), fit.inference
    book.table = "Table 4: Route A priors"
    table = studies.route_a(rv)
    book.each(table["prior"], "0.669 0.313 0.538 0.875 0.937", table["prob_robust"])

    book.table = "Table 7 and text: California's sensitivity"
    book.add("Effect", "-15.60", rv.effect)
    book.add("Placebo SE", "9.49", rv.se)
    book.add("Left p", "0.051", inference.p_left)
    book.add("Absolute p", "0.051", inference.p_absolute)
    book.add("M", "281.98", rv.scale)
    book.add("K", "0.055", rv.k)
    book.add("Nullification RV", "0.054", rv.nullification)
    book.add("5% RV", "<0.001", rv.significance)
    book.add("Strongest outcome-side benchmark", "0.538", benchmarks.strongest()[0], UNSTATED)
    table = Benchmarks.from_pairs([0.538], [1e-6]).multipliers(rv)
    for label, paper, values in (
        ("outcome side", "0.538 0.700 0.778 0.921", table["r2_outcome"]),
        ("bound", "0.21 0.33 0.43 0.86", table["bound"]),
        ("remainder", "15.40 15.27 15.17 14.75", table["adjusted_estimate"].abs()),
    ):
        book.each([f"The paper's pair at {k:g}x: {label}" for k in table["kappa"]], paper, values)
    result = route_b(rv, benchmarks, engine="direct")
    why = "The paper counts seven as independent; they are correlated."
    book.add("Effective count", "7", result.p_eff, why)
    label, (low, high) = "Exploratory Route B", result.interval or (None, None)
    remainder = result.draws["adjusted_estimate"].median()
    book.add(f"{label}: median remainder", "-6.37", remainder, UNSTATED)
    book.add(f"{label}: share with the sign kept", "0.698", result.prob_robust, UNSTATED)
    book.add(f"{label}: interval, low", "-27.73", low, UNSTATED)
    book.add(f"{label}: interval, high", "33.72", high, UNSTATED)

    book.table = "Table B.8: stability of the route"
    for count, paper in zip((5, 7, 10, 20), "1100", strict=True):
        name = f"Seven benchmarks reach a count of {count}"
        book.add(name, paper, len(benchmarks.pairs) >= count)
    for change, rows in studies.route_stability(result).groupby("change", sort=False):
        if change in ("threshold count", "threshold alpha_max", "without"):
            name = "each benchmark dropped" if change == "without" else f"{change} varied"
            book.add(f"Promotions with {name}", "0", (rows["route"] == "B").sum())
    book.add("Largest alpha side (the paper's floor is 1e-6)", "<1.1e-6", benchmarks.strongest()[1])

    book.table = "Table B.11: placebo assignments"
    as_in_the_paper = {"level": "unit", "alpha_side": "paper"}
    table = studies.placebo_routes(fit, benchmark=as_in_the_paper, dominance="Granted.")
    book.each(["Assignments", "Calibrated"], "38 0", [len(table), (table["route"] == "B").sum()])
    names = ["Median nullification RV", "90th percentile", "Maximum"]
    ours = table["rv_nullification"].quantile([0.5, 0.9, 1.0])
    book.each(names, "0.021 0.061 0.086", ours, UNSTATED)

    book.table = "Table B.12: without western donors"
    table = audits.exclude_donors(fit, {str(n): _WEST[:n] for n in (0, 1, 3, 5)})
    for label, column, paper in (
        ("effect", "effect", "-15.60 -17.06 -16.80 -16.21"),
        ("M", "scale", "281.98 284.67 280.24 280.13"),
        ("RV", "rv_nullification", "0.054 0.058 0.058 0.056"),
    ):
        book.each([f"Without {n}: {label}" for n in table["excluded"]], paper, table[column])


def _refits(book: Ledger, fit: Fit) -> None:
    book.table = "Table B.10: finite differences"
    row = audits.finite_differences(fit, steps=1e-3).iloc[0]
    names = [name.replace("_", " ") for name in row.index[2:7]]
    book.each(names, "0.941 0.167 0.498 0.250 0.976", row.iloc[2:7], _RANDOM)
    book.add("Fixed-weight projection RV", "0.054", row["fitted_rv"], _RANDOM)
    exact = robustness(fit, representer="refit")
    why = "The paper's is an estimate from 80 directions; ours is exact."
    book.add("Refit second moment", "823.98", exact.second_moment, why)
    book.add("Refit M", "339.68", exact.scale, why)
    book.add("Refit RV", "0.045", exact.nullification, why)

    book.table = "Table B.6: steps and direction counts"
    paper = {
        1e-4: "0.941 0.942 0.392 0.399 338.0 342.8 0.0455 0.0461",
        3e-4: "0.942 0.942 0.385 0.399 340.6 342.7 0.0455 0.0458",
        1e-3: "0.942 0.943 0.393 0.397 339.9 341.8 0.0456 0.0459",
        3e-3: "0.941 0.942 0.392 0.403 338.7 342.1 0.0456 0.0461",
        1e-2: "0.939 0.941 0.399 0.404 338.4 343.5 0.0454 0.0461",
    }
    grid = audits.finite_differences(fit, steps=list(paper), directions=[40, 80, 160, 320])
    columns = ["correlation", "median_relative_difference", "refit_scale", "refit_rv"]
    for step, rows in grid.groupby("step"):
        labels = [f"Step {step:g}: {column.replace('_', ' ')}" for column in columns]
        names = [f"{label}, {end}" for label in labels for end in ("low", "high")]
        ends = rows[columns].agg(["min", "max"]).T.to_numpy().ravel()
        book.each(names, paper[step], ends, _RANDOM)


def california(book: Ledger, fit: Fit) -> Benchmarks:
    """``fit`` is SDID with the paper's seven covariates. Returns their unit-level benchmarks."""
    benchmarks = benchmark(fit, level="unit", alpha_side="paper")
    _estimates(book, fit)
    _routes(book, fit, benchmarks)
    _refits(book, fit)
    return benchmarks


def minimum_wage(book: Ledger) -> Fit:
    """Tables 8 and B.14. Returns the group-time fit."""
    panel = datasets.minimum_wage()
    fit, filled = group_time(panel, se="bootstrap", replications=2000), imputation(panel)
    rv, path = robustness(fit), fit.path
    assert path is not None
    book.table = "Table 8: minimum wages"
    book.add("Group-time effect", "-0.040", fit.effect)
    book.add("Imputation effect", "-0.048", filled.effect)
    book.add("Bootstrap SE", "0.012", fit.se)
    why = "Bootstrap draws differ."
    book.each(["95% interval, low", "high"], "-0.065 -0.016", fit.interval() or (), why)
    book.add("RMS of c, group-time", "0.00225", _rms_weight(fit))
    book.add("imputation", "0.00203", _rms_weight(filled))
    book.add("their ratio", "0.90", _rms_weight(filled) / _rms_weight(fit))
    book.add("Largest pseudo-ATT", "0.034", path["gap"][path["event_time"] < 0].abs().max())
    book.add("Nullification RV", "0.993", rv.nullification, _SCALE)
    book.add("5% RV", "0.958", rv.significance, _SCALE)

    book.table = "Table B.14: without each cohort"
    table = audits.leave_cohort_out(fit)
    other = "We could not obtain this from the estimator as the paper states it."
    for label, column, paper, why in (
        ("effect", "effect", "-0.033 -0.052 -0.041", other),
        ("SE", "se", "0.014 0.017 0.013", other),
        ("nullification RV", "rv_nullification", "0.984 0.996 0.991", _SCALE),
        ("5% RV", "rv_significance", "0.921 0.970 0.949", _SCALE),
    ):
        names = [f"Without {year}: {label}" for year in table["cohort"]]
        book.each(names, paper, table[column], why)
    return fit


def _rms_weight(fit: Fit) -> float:
    """The root mean square of the cell weights, which the paper calls c."""
    return float(np.sqrt(np.mean(fit.cell_weights("fitted") ** 2)))


def arithmetic(tobacco: Fit, wages: Fit) -> list[str]:
    """The differences that have a cause we can show, each with its numbers."""
    rv, n, spread = robustness(wages), wages.panel.n_observed, wages.panel.outcome.std(ddof=1)
    papers_scale = _rms_weight(wages) * spread
    planted = rv.bound(rv.nullification) / rv.scale * robustness(wages, residual="regression").scale
    panel = wages.panel
    change = panel.outcome[:, 3] - panel.outcome[:, 0]
    cohort, never = change[panel.adoption == 1].mean(), change[~panel.ever_treated].mean()
    exact = robustness(tobacco, representer="refit")
    moment = exact.second_moment or np.nan
    penalties = (30, 40, 120, 140)
    fits = [matrix_completion(tobacco.panel, penalty=each, se="none") for each in penalties]
    cells = panel.treated.sum(axis=1)
    counts = ", ".join(str(cells[panel.adoption == start].sum()) for start in panel.cohort_starts)
    return [
        f"Minimum-wage robustness value. The RMS of the weights c is {_rms_weight(wages):.5f} and "
        f"the outcome's standard deviation {spread:.3f}. Their product, {papers_scale:.5f}, taken "
        f"as M gives {formulas.nullification(rv.effect, papers_scale):.3f}, the paper's figure. "
        f"The paper defines M from alpha = {n:,} c and the residual variance: "
        f"sqrt({rv.second_moment:.2f} x {rv.sigma2:.6f}) = {rv.scale:.3f}, which gives "
        f"{rv.nullification:.3f}. A confounder of that strength can remove "
        f"{planted / abs(rv.effect):.0%} of the estimate in this sample; the rest is the "
        "correction for degrees of freedom.",
        f"The ATT(g, t) representer. ATT(2004, 2006) is {cohort:.4f} - ({never:.4f}) = "
        f"{cohort - never:.4f}. With the printed factor NT, mean(alpha * Y) is {panel.shape[0]} "
        "times too large; the factor is T. The comparison weights must also sum to one. We derive "
        "alpha from the identity mean(alpha * Y) = effect.",
        f"Leaving a cohort out. Against never-treated counties, the other cohorts' effects cannot "
        f"change, so each result is their average weighted by treated cells ({counts}). That gives "
        + ", ".join(f"{each:.4f}" for each in audits.leave_cohort_out(wages, se="none")["effect"])
        + " where the paper has -0.033, -0.052, -0.041.",
        f"Refit second moment. The exact value is {moment:.2f}. An estimate from 80 directions has "
        f"a standard error of {moment * (2 / 80) ** 0.5:.0f}, so the paper's 823.98 is consistent "
        f"with it. Its 'RV range' column appears to hold K: at M = 340, K is "
        f"{formulas.scaled_effect(exact.effect, 340):.4f} and the RV "
        f"{formulas.nullification(exact.effect, 340):.4f}.",
        "Matrix completion. The paper has -20.12 with a pre-period RMSE of 5.08. We find "
        + "; ".join(
            f"{f.effect:.2f} and {f.pre_rmse:.2f} at penalty {f.options['penalty']:g}" for f in fits
        )
        + ".",
    ]
