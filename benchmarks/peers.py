"""Our time against each peer's, in one run, from one data frame. Arguments filter the cases.

Ours includes building the panel, the standard error and the robustness value. Both sides run
once to warm up and to check that they agree, then take turns; times are medians.
"""

import sys
import warnings
from functools import partial

from common import THREADS, five_cohorts, long_frame, np, pd, seconds

import bayes_panel_sens as bps


def ours(estimator, frame, **options):
    panel = bps.Panel.from_frame(frame, unit="unit", time="time", outcome="y", cohort="cohort")
    fit = estimator(panel, **options)
    bps.robustness(fit)
    return fit.effect, fit.se


def diff_diff_sdid(frame, draws):
    from diff_diff import SyntheticDiD

    after = sorted(frame.time[frame.treated == 1].unique())
    model = SyntheticDiD(variance_method="placebo", n_bootstrap=draws, seed=0)
    result = model.fit(frame, "y", "group", "unit", "time", post_periods=after)
    return result.att, result.se


def diff_diff_staggered(name, frame):
    import diff_diff

    result = getattr(diff_diff, name)().fit(frame, "y", "unit", "time", "cohort")
    return result.overall_att, result.overall_se


def pyfixest_twfe(frame):
    import pyfixest

    result = pyfixest.feols("y ~ treated | unit + time", frame, vcov={"CRV1": "unit"})
    return result.coef().iloc[0], result.se().iloc[0]


def synthdid_py(frame, draws):
    import synthdid

    panel = synthdid.panel_matrices(frame[["unit", "time", "y", "treated"]])
    result = synthdid.synthdid_estimate(panel.Y, panel.N0, panel.T0)
    return float(result), result.se(method="placebo", replications=draws, random_state=0)


def causaltensor_completion(frame, draws):
    """It has no placebos, so they are looped here at its chosen penalty, as ours are."""
    from causaltensor.cauest.MCNNM import MCNNMPanelSolver

    class Recording(MCNNMPanelSolver):
        def solve_with_regularizer(self, **arguments):
            self.penalty = arguments["l"]
            return super().solve_with_regularizer(**arguments)

    wide = frame.pivot(index="unit", columns="time")
    outcome, treated = wide["y"].to_numpy(), wide["treated"].to_numpy()
    solver = Recording(Z=treated)
    effect = solver.solve_with_cross_validation(outcome, K=5, list_l=[]).tau
    rng, is_treated, placebos = np.random.default_rng(0), treated.any(axis=1), []
    for _ in range(draws):
        pattern = np.zeros_like(treated[~is_treated])
        pattern[rng.choice(len(pattern), is_treated.sum(), replace=False)] = treated[is_treated]
        fit = MCNNMPanelSolver(Z=pattern).solve_with_regularizer(
            outcome[~is_treated], solver.penalty
        )
        placebos.append(fit.tau)
    return effect, np.std(placebos, ddof=1)


def cases():
    """Name, peer, both sides' work, the target ratio, and tolerances for effects and SEs."""
    tobacco = pd.read_csv(bps.datasets.path("california"))
    tobacco = tobacco.rename(columns={"state": "unit", "year": "time", "cigsale": "y"})
    tobacco["cohort"] = 1989 * (tobacco.unit == "California")
    block, small, large = (
        long_frame(1000, 50, {41: 50}),
        long_frame(200, 50, {41: 10}),
        five_cohorts(50_000),
    )
    for frame in (tobacco, block):
        frame["group"] = (frame.cohort > 0).astype(int)
    # Peers stop their SDID solvers early, and placebo draws differ, so those agree less closely.
    exact, early, tuned = (1e-6, 1e-3), (2e-3, 0.35), (2e-2, 0.35)
    for name, frame, draws, target in (
        ("California", tobacco, 38, 15),
        ("1,000 x 50", block, 50, 100),
    ):
        mine = partial(ours, bps.sdid, frame, se="placebo", replications=draws)
        label = f"SDID, {name}, {draws} placebos"
        yield label, "diff-diff", mine, partial(diff_diff_sdid, frame, draws), target, early
        yield label, "synthdid-py", mine, partial(synthdid_py, frame, draws), 1, early
    for label, estimator, theirs, peer, target in (
        (
            "Group-time",
            bps.group_time,
            partial(diff_diff_staggered, "CallawaySantAnna"),
            "diff-diff",
            10,
        ),
        (
            "Imputation",
            bps.imputation,
            partial(diff_diff_staggered, "ImputationDiD"),
            "diff-diff",
            30,
        ),
        ("TWFE", bps.twfe, pyfixest_twfe, "pyfixest", 1),
    ):
        mine = partial(ours, estimator, large, se="analytic")
        yield f"{label}, 50,000 x 20", peer, mine, partial(theirs, large), target, exact
    mine = partial(ours, bps.matrix_completion, small, se="placebo", replications=50)
    label = "Matrix completion, 200 x 50, tuned, 50 placebos"
    yield label, "causaltensor", mine, partial(causaltensor_completion, small, 50), 5, tuned


def main(filters):
    warnings.simplefilter("ignore")
    print(f"{THREADS} thread(s)\n\n| Work | Peer | Peer's time | Ours | Ratio | Target | Effects |")
    print("|---|---|--:|--:|--:|--:|---|")
    for label, peer, mine, theirs, target, tolerances in cases():
        if not all(word.lower() in f"{label} {peer}".lower() for word in filters):
            continue
        found, expected = mine(), theirs()
        for first, second, tolerance in zip(found, expected, tolerances, strict=True):
            if abs(first / second - 1) > tolerance:
                sys.exit(f"{label}: we give {found} and {peer} gives {expected}.")
        turns = []
        while len(turns) < 3 or (len(turns) < 15 and np.sum(turns) < 6):
            turns.append([seconds(mine), seconds(theirs)])
        own, other = np.median(turns, axis=0)
        missed = " (missed)" if other / own < target else ""
        print(
            f"| {label} | {peer} | {other:.3g} s | {own:.3g} s | {other / own:.1f}x | "
            f"{target}x{missed} | {found[0]:.5f}, {expected[0]:.5f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
