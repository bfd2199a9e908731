"""Route B on whole simulated panels, with the covariates adjusted for and left in.

Arguments: the number of panels (100), the number of workers (2), then any estimators.
"""

import sys

import common  # noqa: F401  (it fixes the thread count)

from bayes_panel_sens import simulation, tables
from bayes_panel_sens.options import ESTIMATORS

if __name__ == "__main__":
    count, workers = (int(each) for each in [*sys.argv[1:3], *(100, 2)[len(sys.argv) - 1 :]])
    names = sys.argv[3:] or ESTIMATORS
    shown = ["estimator", "promotion", "coverage_if_promoted", "coverage", "coverage_unadjusted"]
    for title, options in (("Adjusted for all", {}), ("Adjusted for none", {"adjust": []})):
        table = simulation.whole_panels(count, names, n_jobs=workers, **options)
        print(
            f"{title}\n\n{tables.to_markdown(table[[*shown, 'margin', 'rmse', 'failed']])}",
            flush=True,
        )
