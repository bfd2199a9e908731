"""A default analysis of awkward designs, as a multiple of California's in the same run.

To time panels of your own, give a folder. Its ``studies.json`` maps each name to the ``panel``'s
keywords, the ``estimator`` and its ``options``; ``NAME.csv.gz`` has unit, time, y and d.
"""

import json
import sys
import warnings
from pathlib import Path
from time import perf_counter

from common import long_frame, np

import bayes_panel_sens as bps
from bayes_panel_sens.notes import Code, with_code
from bayes_panel_sens.options import ESTIMATORS

LONG = {
    "one treated": {341: 1},
    "5 treated at once": {301: 5},
    "3 cohorts of 4": {201: 4, 261: 4, 331: 4},
    "20 cohorts of 1": dict.fromkeys(range(150, 390, 12), 1),
}


def simulated(units, periods, starts):
    frame = long_frame(units, periods, starts)
    return bps.Panel.from_frame(frame, unit="unit", time="time", outcome="y", cohort="cohort")


def designs():
    for label, starts in LONG.items():
        for name in ESTIMATORS:
            yield f"45 x 400, {label}", simulated(45, 400, starts), name, {}
    yield "120 x 26, 7 cohorts", simulated(120, 26, dict.fromkeys(range(11, 25, 2), 1)), "sdid", {}
    roll_out = simulated(7800, 72, {13: 17, **dict.fromkeys(range(17, 63), 168), 72: 55})
    yield "7,800 x 72, 48 cohorts", roll_out, "group_time", {"control": "not_yet"}
    daily = simulated(100, 730, dict.fromkeys(range(130, 730, 12), 1))
    yield "100 x 730, 50 cohorts", daily, "group_time", {}
    yield "50 x 3,000", simulated(50, 3000, {2501: 5}), "imputation", {}
    yield "20 x 9,000", simulated(20, 9000, {8001: 3}), "imputation", {}


def studies(folder):
    for label, study in json.loads((folder / "studies.json").read_text()).items():
        frame = bps.read_table(folder / f"{label}.csv.gz")
        columns = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "d"}
        panel = bps.Panel.from_frame(frame, **columns, **study["panel"])
        yield label, panel, study["estimator"], study["options"]


def timed(panel, name="sdid", **options):
    start = perf_counter()
    analysis = bps.analyze(panel, name, engine="direct", **options)
    return perf_counter() - start, analysis


def spared(analysis):
    """The steps that were slow, and so were skipped or cut short."""
    steps = [name for name, why in analysis.skipped.items() if why.startswith("Slow")]
    if analysis.event_study and with_code(analysis.event_study.notes, Code.AUDIT_SHORTENED):
        steps.insert(0, "event study's draws")
    return ", ".join(steps)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bps.PanelWarning)
    california = [timed(bps.datasets.california())[0] for _ in range(4)][1:]
    print("| Panel | Estimator | Time | In Californias | Posterior and event study | Spared |")
    print("|---|---|--:|--:|---|---|")
    for label, panel, name, options in studies(Path(sys.argv[1])) if sys.argv[1:] else designs():
        time, analysis = timed(panel, name, **options)
        # The machine's speed drifts, so California runs again beside each design.
        california.append(timed(bps.datasets.california())[0])
        ratio = time / np.median(california[-3:])
        has_both = "yes" if analysis.effect_posterior and analysis.event_study else "NO"
        row = [label, name, f"{time:.1f} s", f"{ratio:.1f}", has_both, spared(analysis)]
        print(f"| {' | '.join(row)} |", flush=True)
    print(f"\nCalifornia: {np.median(california):.2f} s")
