"""Route B on whole simulated panels, with the covariates adjusted for and left in.

Arguments: the number of panels (100), the number of workers (2), then any estimators.
"""

import sys

import common  # noqa: F401  (it fixes the thread count)
from appendix import publish

from bayes_panel_sens import simulation
from bayes_panel_sens.options import ESTIMATORS

RATES = {
    "promotion": "Called calibrated",
    "coverage_if_promoted": "Covered if so",
    "coverage": "Covered",
    "coverage_unadjusted": "By sampling error alone",
}

if __name__ == "__main__":
    count, workers = (int(each) for each in [*sys.argv[1:3], *(100, 2)[len(sys.argv) - 1 :]])
    names = sys.argv[3:] or ESTIMATORS
    rows = []
    for adjusted, options in (("All 24", {}), ("None", {"adjust": []})):
        # Route B does not depend on the effect's posterior.
        table = simulation.whole_panels(
            count, names, n_jobs=workers, effect_posterior=False, **options
        )
        print(table[["estimator", "failed"]].to_string(), flush=True)
        rows += [
            {"Adjusted for": adjusted, "Estimator": f"`{row['estimator']}`"}
            | {heading: f"{row[key]:.0%}" for key, heading in RATES.items()}
            | {"Margin": f"{row['margin']:.2f}", "RMSE": f"{row['rmse']:.2f}"}
            for _, row in table.iterrows()
        ]
    publish("whole-panels", rows, f"Each row has {count} panels.")
