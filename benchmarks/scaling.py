"""Growth of time and memory with the number of units, and the largest panels."""

import resource
import subprocess
import sys
import tracemalloc
import warnings

from common import five_cohorts, long_frame, np, seconds

import bayes_panel_sens as bps

LINEAR = ("twfe", "imputation", "group_time")


def work(name, frame):
    """From the frame to the robustness value; SDID and completion take the refit representer."""
    panel = bps.Panel.from_frame(frame, unit="unit", time="time", outcome="y", cohort="cohort")
    fit = getattr(bps, name)(panel, se="analytic" if name in LINEAR else "none")
    bps.robustness(fit, representer="refit")
    return fit


def frame_for(name, units, periods=None):
    if name in LINEAR:
        return five_cohorts(units)
    periods = periods or 50
    return long_frame(units, periods, {periods * 4 // 5 + 1: units // 20})


def growth():
    print("| Estimator | Units | Time | Memory |\n|---|---|--:|--:|")
    for name in (*LINEAR, "sdid"):
        sizes, costs = (50_000, 500_000) if name in LINEAR else (1000, 10_000), []
        for units in sizes:
            frame = frame_for(name, units)
            time = np.median([seconds(lambda f=frame, n=name: work(n, f)) for _ in range(7)])
            tracemalloc.start()
            work(name, frame)
            costs.append([time, tracemalloc.get_traced_memory()[1]])
            tracemalloc.stop()
        time, memory = np.divide(costs[1], costs[0])
        print(
            f"| {name} | {sizes[0]:,} to {sizes[1]:,} | {time:.1f}x | {memory:.1f}x |", flush=True
        )


def one(name, units, periods):
    """In a process of its own, so that the peak is this case's, data frame included."""
    frame, split = frame_for(name.removesuffix(" cells"), units, periods), name.endswith(" cells")
    if split:
        time = seconds(lambda: bps.audits.compare(bps.aggregate(work("group_time", frame), "cell")))
    else:
        time = seconds(lambda: work(name, frame))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"| {name} | {units:,} x {periods:,} | {time:.1f} s | {peak:.2f} GB |")


def large(limits):
    print("\n| Estimator | Panel | Time | Peak memory |\n|---|---|--:|--:|", flush=True)
    cases = [(name, 500_000, 20) for name in (*LINEAR, "group_time cells")]
    if limits:
        cases += [(name, 5_000_000, 20) for name in LINEAR]
        cases += [("sdid", 400_000, 50), ("sdid", 10_000, 2000), ("matrix_completion", 20_000, 100)]
    for case in cases:
        subprocess.run([sys.executable, __file__, *map(str, case)], check=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bps.PanelWarning)
    if len(sys.argv) == 4:
        one(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        growth()
        large(limits="--limits" in sys.argv)
