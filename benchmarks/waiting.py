"""Time to a first answer, and the cost of reports, backtests and representers."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from common import long_frame, np, seconds

import bayes_panel_sens as bps

COMMAND = Path(sys.executable).with_name("bayes-panel-sens")
STUDY = Path(__file__).parents[1] / "models" / "california.toml"
#: The gates on its data pass, so Route B takes NUTS.
SAMPLED = STUDY.with_name("calibrated.toml")


def cached_in(folder):
    return os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}


def process(command, cache):
    environment = cached_in(cache)
    return seconds(
        lambda: subprocess.run(command, env=environment, capture_output=True, check=True)
    )


def processes(cache):
    """The medians leave out the one run that fills the compile cache."""
    print("| Command | Time |\n|---|--:|")
    for label, arguments, repeats in (
        ("`--help`", ["--help"], 5),
        ("California", ["run", STUDY], 5),
        ("Route B by PyMC, warm", ["run", SAMPLED], 5),
    ):
        times = [process([COMMAND, *arguments], cache) for _ in range(repeats)]
        print(f"| {label} | {np.median(times):.2f} s |", flush=True)


def representers():
    print("\n| Estimator | Panel | `refit_riesz`, in fits |\n|---|---|--:|")
    frame = long_frame(1000, 50, {41: 50})
    block = bps.Panel.from_frame(frame, unit="unit", time="time", outcome="y", cohort="cohort")
    for name in ("sdid", "synthetic_control", "matrix_completion"):
        for label, panel in (("California", bps.datasets.california()), ("1,000 x 50", block)):
            first = getattr(bps, name)(panel, se="none")
            fits = [first.refit(panel) for _ in range(7)]
            fitting = np.median([seconds(lambda f=fit: f.refit(f.panel)) for fit in fits])
            exact = np.median([seconds(lambda f=fit: f.refit_riesz) for fit in fits])
            print(f"| {name} | {label} | {exact / fitting:.1f} |")


BARE = """
import numpy as np, pymc as pm
with pm.Model():
    shapes = pm.HalfNormal("a", 10), pm.HalfNormal("b", 100)
    pm.Beta("x", *shapes, observed=np.random.default_rng(0).beta(2, 48, 20))
    pm.sample(1000, tune=500, chains=4, cores=1, nuts_sampler="pymc", random_seed=0,
              progressbar=False, compute_convergence_checks=False)
"""


def first_runs():
    """Ours in turns with the smallest PyMC model of this kind, which takes as many draws."""

    def cold(*command):
        with tempfile.TemporaryDirectory() as cache:
            return process(command, cache)

    turns = [(cold(COMMAND, "run", SAMPLED), cold(sys.executable, "-c", BARE)) for _ in range(3)]
    ours, bare = np.median(turns, axis=0)
    print(f"| Route B by PyMC, cold compile cache | {ours:.2f} s, {ours / bare:.2f}x the next |")
    print(f"| One bare Beta model, cold compile cache | {bare:.2f} s |")


def report_and_backtests():
    analysis = bps.analyze(bps.datasets.california(), engine="direct")
    print(
        "| Drawing the report again | "
        f"{np.median([seconds(analysis.to_html) for _ in range(5)]):.2f} s |"
    )
    print("\n| Estimator | Panel | A backtest, in fits for each cohort |\n|---|---|--:|")
    for label, panel in (
        ("California", bps.datasets.california()),
        ("Castle", bps.datasets.castle()),
    ):
        for name in ("sdid", "matrix_completion", "imputation", "group_time"):
            fit = getattr(bps, name)(panel, se="none")
            fitting = np.median([seconds(lambda f=fit: f.refit(f.panel)) for _ in range(9)])
            testing = np.median(
                [seconds(lambda f=fit: bps.backtest(f, engine="direct")) for _ in range(5)]
            )
            print(f"| {name} | {label} | {testing / fitting / len(panel.cohort_starts):.1f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        processes(folder)
    first_runs()
    warnings.simplefilter("ignore", bps.PanelWarning)
    report_and_backtests()
    representers()
