"""The whole analysis at county scale, and a regression with many absorbed effects."""

import resource
import warnings
from time import perf_counter

from common import long_frame, seconds

import bayes_panel_sens as bps

COLUMNS = {"unit": "unit", "time": "time", "outcome": "y", "cohort": "cohort"}


def absorbed_effects():
    """First, so that the process's peak memory is this case's."""
    frame = long_frame(3000, 30, {12: 600, 20: 600}).assign(state=lambda f: f.unit % 50)
    design = {"absorb": "state^time", "unit_trends": True, "cluster": "state"}
    for estimator in (bps.twfe, bps.imputation):
        time = seconds(
            lambda e=estimator: bps.robustness(e(bps.Panel.from_frame(frame, **COLUMNS, **design)))
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{estimator.__name__}, state x year effects and trends: {time:.2f} s, {peak:.2f} GB")


def analyses():
    counties = long_frame(30_000, 20, dict.fromkeys([6, 9, 12, 15, 18], 2000))
    cases = [
        (name, "30,000 x 20, 5 cohorts", counties) for name in ("twfe", "imputation", "group_time")
    ]
    cases.append(("sdid", "300 x 50, one treated", long_frame(300, 50, {41: 1})))
    cases.append(("sdid", "300 x 50, 3 cohorts", long_frame(300, 50, {30: 20, 36: 20, 41: 20})))
    print("\n| Estimator | Panel | `analyze` | Skipped |\n|---|---|--:|---|")
    for name, label, frame in cases:
        start = perf_counter()
        analysis = bps.analyze(bps.Panel.from_frame(frame, **COLUMNS), name, engine="direct")
        print(
            f"| {name} | {label} | {perf_counter() - start:.1f} s | {', '.join(analysis.skipped)} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bps.PanelWarning)
    absorbed_effects()
    analyses()
