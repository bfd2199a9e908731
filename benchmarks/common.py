"""Shared by the benchmarks. Import it first: it fixes the thread count for every library."""

import os

THREADS = os.environ.get("THREADS", "1")
for name in ("OMP", "OPENBLAS", "MKL", "RAYON", "NUMBA"):
    os.environ[f"{name}_NUM_THREADS"] = THREADS
os.environ["BAYES_PANEL_SENS_QUIET"] = "1"

import time  # noqa: E402

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402


def long_frame(units, periods, starts, seed=0):
    """Two latent factors, noise and an effect of 1. ``starts`` maps adoption to a unit count."""
    rng = np.random.default_rng(seed)
    cohort = np.zeros(units, dtype=int)
    adopters = np.repeat(list(starts), list(starts.values()))
    cohort[rng.choice(units, len(adopters), replace=False)] = adopters
    time = np.arange(1, periods + 1)
    treated = (cohort[:, None] > 0) & (time >= cohort[:, None])
    outcome = rng.normal(size=(units, 2)) @ rng.normal(size=(2, periods))
    outcome += rng.normal(size=(units, 1)) + rng.normal(size=periods) + treated
    outcome += rng.normal(size=outcome.shape)
    return pd.DataFrame(
        {
            "unit": np.repeat(np.arange(units), periods),
            "time": np.tile(time, units),
            "y": outcome.ravel(),
            "treated": treated.ravel().astype(int),
            "cohort": np.repeat(cohort, periods),
        }
    )


def five_cohorts(units, periods=20):
    return long_frame(units, periods, dict.fromkeys([6, 9, 12, 15, 18], units // 10))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
