"""A covariate's bias lies within the bound of its pair, and sentences say which bound it is."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    ESTIMATORS,
    REGRESSIONS,
    adopting,
    dummies,
    fit,
    partial_r2,
    random_panel,
    random_specification,
    residual,
)

import bayes_panel_sens as bps
from bayes_panel_sens._bayes import compat
from bayes_panel_sens.findings import Findings

QUICK = {"engine": "direct", "audits": False, "draws": 200}


def random_covariate(rng, panel):
    """Noise, with any of: a phase-in around adoption, a drift of the treated, a factor."""
    elapsed = np.arange(panel.shape[1]) - panel.adoption[:, None]
    treated = panel.ever_treated[:, None]
    parts = [
        treated / (1 + np.exp(-rng.uniform(0.5, 3) * (elapsed + rng.uniform(-1, 2)))),
        treated * elapsed / 5,
        np.outer(rng.normal(size=panel.shape[0]), rng.normal(size=panel.shape[1])) / 5,
    ]
    noise = 10 ** rng.uniform(-2, 0) * rng.normal(size=panel.shape)
    return noise + sum(part for part in parts if rng.random() < 0.6)


def random_fit(name, seed):
    rng = np.random.default_rng([seed, 18])
    if name == "twfe" or (name == "imputation" and seed % 3 < 2):
        frame, design = random_specification(seed)
        panel = bps.Panel.from_frame(frame, **design)
    else:
        starts = rng.integers(3, 9, size=rng.integers(1, 3)).repeat(rng.integers(1, 7))
        uneven = {"missing": 0.05, "weights": "w"} if name in REGRESSIONS and seed % 2 else {}
        panel = random_panel(
            seed, controls=rng.integers(6, 20), starts=starts, periods=10, **uneven
        )
    x = random_covariate(rng, panel)
    panel = replace(panel, covariates={"x": x}, categories={})
    return fit(name, panel.with_outcome(panel.outcome + rng.normal(0, 5) * x))


def all_dummies(panel):
    rows, columns = np.nonzero(panel.observed)
    parts = [np.eye(each.max() + 1)[each[rows, columns]] for each in panel.absorbed.values()]
    if panel.trend is not None:
        parts.append(np.eye(panel.shape[0])[rows] * columns[:, None])
    return np.hstack([dummies(panel), *parts])


def by_least_squares(result, cells):
    """The covariate's fixed-weight bias with its slope from these cells, and the squares left
    without it.
    """
    panel, seen = result.panel, result.panel.observed
    root = np.sqrt(panel.weight_by_cell[seen] / panel.weight_by_cell[seen].mean())
    effects = all_dummies(panel) * root[:, None]
    x, y, d = (
        each[seen] * root for each in (panel.covariates["x"], panel.outcome, panel.treatment)
    )
    used = cells[seen]
    net_x, net_y = (residual(each[used], effects[used], d[used]) for each in (x, y))
    imbalance = result.cell_weights()[seen] / root @ residual(x, effects)
    return abs(imbalance * (net_x @ net_y) / (net_x @ net_x)), net_y @ net_y


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_bias_lies_within_the_bound(name, seed):
    result = random_fit(name, seed)
    panel, rv = result.panel, bps.robustness(result)
    bias, squares = by_least_squares(result, panel.observed)
    bound = rv.bound(*bps.benchmark(result).pairs.loc["x"])
    # All the slack is in the scale's residual variance against the outcome side's.
    slack = np.sqrt(rv.sigma2 * panel.n_observed / squares)
    if name == "matrix_completion":  # its fitted weights hold some fixed effects too
        assert bound >= slack * bias
    else:
        assert bound == pytest.approx(slack * bias, rel=1e-6)
    if name == "twfe":
        assert slack == pytest.approx(1)
        return

    bias = by_least_squares(result, panel.untreated)[0]
    assert rv.bound(*bps.benchmark(result, outcome_cells="untreated").pairs.loc["x"]) >= bias
    reported = bps.benchmark(result, outcome_cells="auto")
    cells = panel.observed if reported.outcome_cells == "all" else panel.untreated
    bias = by_least_squares(result, cells)[0]
    assert rv.bound(*reported.pairs.loc["x"]) >= bias / np.sqrt(1.2)


@pytest.mark.parametrize(
    ("name", "starts"), [("group_time", [12] * 10), ("imputation", np.repeat([4, 9, 14], 8))]
)
def test_the_papers_alpha_side_misses_a_covariate_that_phases_in(name, starts):
    treatment = adopting(28, 20, starts)
    x = np.minimum((np.roll(treatment, -1, axis=1) + treatment).cumsum(axis=1) / 4, 1)
    outcome = 2 * x + np.random.default_rng(0).normal(size=x.shape)
    result = fit(name, bps.Panel.from_arrays(outcome, treatment, covariates={"x": x}))
    ours, papers = (bps.benchmark(result, alpha_side=each) for each in ("riesz", "paper"))
    plain = partial_r2(result.riesz.to_numpy().ravel(), x.ravel(), dummies(result.panel))
    assert papers.pairs.r2_alpha["x"] == pytest.approx(plain)
    bias, rv = by_least_squares(result, result.panel.observed)[0], bps.robustness(result)
    assert (
        rv.bound(*papers.pairs.loc["x"]) < 0.7 * bias < 0.9 * bias < rv.bound(*ours.pairs.loc["x"])
    )


@pytest.mark.parametrize("cells", ["all", "untreated"])
def test_twfe_has_one_alpha_side(cells):
    result = fit("twfe", random_panel(missing=0.05, weights="w"), adjust=["z"])
    for groups in (None, {"both": ["x", "z"]}):
        ours, papers = (
            bps.benchmark(result, groups=groups, outcome_cells=cells, alpha_side=each).pairs
            for each in ("riesz", "paper")
        )
        np.testing.assert_allclose(ours, papers)


def test_a_covariate_of_treated_cells_alone_is_measured_on_all():
    panel = random_panel()
    panel = replace(panel, covariates={"x": panel.covariates["x"] * panel.treated})
    result = fit("imputation", panel)
    untreated, whole = (bps.benchmark(result, outcome_cells=each) for each in ("untreated", "all"))
    assert list(untreated.table.loc["x"][:2]) == pytest.approx(list(whole.pairs.loc["x"]))
    assert untreated.pairs.empty
    assert "treated cells only" in untreated.table.note["x"]


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.slow
def test_a_regressions_refit_meets_its_own_bound(seed):
    frame, design = random_specification(seed)
    adjust = [[], ["x"], ["z", "party"]][seed // 3]
    found = bps.analyze(bps.Panel.from_frame(frame, **design), "twfe", adjust=adjust, **QUICK)
    table = found.benchmarks.table
    np.testing.assert_allclose(table.moved_bound[["x", "z"]], table.moved[["x", "z"]].abs(), 1e-6)
    assert table.moved_bound["party"] >= abs(table.moved["party"])
    assert Findings(found).large_refits.empty


def test_a_refit_is_quoted_only_if_it_matters(analysis):
    def quoted(moved):
        table = analysis.benchmarks.table.assign(moved=moved, moved_bound=0.1)
        changed = replace(analysis, benchmarks=replace(analysis.benchmarks, table=table))
        return len(Findings(changed).large_refits)

    assert not quoted(0.24 * analysis.fit.se)
    assert quoted(0.26 * analysis.fit.se)


def test_an_adjusted_covariate_is_left_out_not_added(california, snapshot):
    found = bps.analyze(california, "sdid", adjust=["retprice"], **QUICK)
    row = found.benchmarks.table.loc["retprice"]
    assert (row.adjusted, row.moved) == (1, pytest.approx(13.3, abs=0.05))
    # The sentence is about the opposite step, so its sign turns.
    assert Findings(found).refitted_estimate("retprice") == pytest.approx(
        found.fit.effect - row.moved
    )
    snapshot("adjusted", f"{found.describe()}\n\n{found.paragraph()}")


def test_only_the_fitted_bound_is_said_to_hold_the_weights_fixed(analysis, california):
    assert analysis.robustness.representer == "refit"
    for text in (analysis.describe(), analysis.paragraph(), analysis.route_b.describe()):
        assert "weights refitted to first order" in text
        assert "fixed" not in text
    assert "weights held fixed" in bps.analyze(california, "twfe", **QUICK).paragraph()


@pytest.mark.stack
def test_the_adjusted_estimate_is_called_a_worst_case(analysis):
    assert "worst case" in analysis.route_b.summary().note["adjusted_estimate"]
    posterior = compat.datasets(analysis.route_b.idata)["posterior"]
    assert "worst case" in posterior["adjusted_estimate"].attrs["long_name"]
    page = analysis.to_html()
    assert "worst case estimate" in page
    assert "adjusted estimate" not in page.replace("_", " ")
