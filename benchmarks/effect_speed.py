"""The cost of the effect's posterior with the direct engine, in imputation fits from the frame."""

import tracemalloc
import warnings
from functools import partial

from common import five_cohorts, long_frame, np, seconds

import bayes_panel_sens as bps


def imputed(frame):
    panel = bps.Panel.from_frame(frame, unit="unit", time="time", outcome="y", cohort="cohort")
    return bps.imputation(panel, se="analytic")


def interval(frame):
    return bps.effect_posterior(imputed(frame)).interval


def whole(frame):
    """From the data frame to the interval, the table by event time and ArviZ's groups."""
    post = bps.effect_posterior(imputed(frame))
    return post.interval, post.by_event_time, post.idata


def with_gaps(frame):
    return frame.sample(frac=0.9, random_state=0)


def in_levels(frame):
    """Units of unequal size, whose noise and shocks go with it."""
    size = np.exp(np.random.default_rng(0).normal(size=frame.unit.max() + 1))
    return frame.assign(y=size[frame.unit] * (40 + frame.y))


CASES = {
    "50,000 x 20, 5 cohorts": lambda: five_cohorts(50_000),
    "500,000 x 20, 5 cohorts": lambda: five_cohorts(500_000),
    "50,000 x 20, a tenth missing": lambda: with_gaps(five_cohorts(50_000)),
    "50,000 x 20, of unequal size": lambda: in_levels(five_cohorts(50_000)),
    "40 x 730, 3 treated for 90": lambda: long_frame(40, 730, {641: 3}),
    "40 x 730, 4 cohorts from 366": lambda: long_frame(40, 730, {366: 3, 450: 3, 550: 3, 650: 3}),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bps.PanelWarning)
    whole(five_cohorts(100))  # loads ArviZ
    print("| Panel | Interval | In fits | With event times and idata | In fits | Memory |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, make in CASES.items():
        frame = make()
        runs = [partial(each, frame) for each in (imputed, interval, whole)]
        one_fit, *ours = np.median([[seconds(run) for run in runs] for _ in range(5)], axis=0)
        tracemalloc.start()
        whole(frame)
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        costs = " | ".join(f"{each:.2f} s | {each / one_fit:,.0f}" for each in ours)
        print(f"| {name} | {costs} | {peak:,.0f} MB |", flush=True)
