"""Stress tests of Route B: how often it is called calibrated, and how often its bound covers.

Argument: replications (2000).
"""

import sys

import common  # noqa: F401  (it fixes the thread count)
from appendix import LEAST_COVERAGE, percent, publish

from bayes_panel_sens import simulation as sim

STRESS_TESTS = [
    ("Clean", sim.clean(), {"kappa": [1, 2.5]}),
    ("A stronger hidden confounder", sim.clean(), {"delta": [2, 2.5, 3, 4]}),
    ("A few strong benchmarks among weak ones", sim.selected_mixture(), {}),
    ("Benchmarks' alpha odds x 0.3", sim.coarse_alpha(multiplier=0.3), {}),
    ("Benchmarks' alpha odds x 0.1", sim.coarse_alpha(multiplier=0.1), {}),
    ("Seven benchmarks with no alpha side", sim.seven_coarse(), {}),
    ("40 benchmarks correlated at 0.5", sim.equicorrelated(0.5), {"kappa": 1}),
    ("The same, counted as 40", sim.equicorrelated(0.5), {"kappa": 1, "p_eff": "nominal"}),
    ("Covariates with reliability 0.5", sim.measurement_error(0.5), {"kappa": [1, 2.5]}),
    ("Covariates with reliability 0.25", sim.measurement_error(0.25), {}),
]

if __name__ == "__main__":
    replications = int(sys.argv[1]) if sys.argv[1:] else 2000
    rows = [
        {
            "Design": name,
            "Hidden odds, as a multiple": f"{row.delta:g}",
            "`kappa`": f"{row.kappa:g}",
            "Called calibrated": percent(row.promotion),
            "Covered": percent(
                row.coverage, weak=row.promotion > 0.5 and row.coverage < LEAST_COVERAGE
            ),
        }
        for name, design, options in STRESS_TESTS
        for row in sim.run(design, replications, n_jobs=2, **options).itertuples()
    ]
    publish("route-b", rows, f"Each row has {replications:,} replications.")
