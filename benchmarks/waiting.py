"""Time to a first answer, as whole processes, and the cost of the exact representer."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import long_frame, np, seconds

import bayes_panel_sens as bps

COMMAND = Path(sys.executable).with_name("bayes-panel-sens")
STUDY = Path(__file__).parents[1] / "models" / "california.toml"


def processes(cache):
    environment = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        "NUMBA_CACHE_DIR": cache,
    }
    print("| Command | Time |\n|---|--:|")
    for label, arguments, repeats in (
        ("`--help`", ["--help"], 5),
        ("California, `--engine direct`", ["run", STUDY, "--engine", "direct"], 5),
        ("California, PyMC, cold compile cache", ["run", STUDY], 1),
        ("California, PyMC, warm", ["run", STUDY], 3),
    ):

        def run(arguments=arguments):
            subprocess.run([COMMAND, *arguments], env=environment, capture_output=True, check=True)

        print(
            f"| {label} | {np.median([seconds(run) for _ in range(repeats)]):.2f} s |", flush=True
        )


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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        processes(folder)
    representers()
