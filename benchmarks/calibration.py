"""Route B's calibration: one design at full size, then whole panels from table to verdict."""

import resource
import sys

from common import seconds

from bayes_panel_sens import simulation, tables

if __name__ == "__main__":
    for p in (20, 40):
        time = seconds(lambda p=p: simulation.run(simulation.clean(p), 12_000, n_jobs=2))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"12,000 replications, p = {p}, 2 workers: {time:.0f} s, {peak:.2f} GB", flush=True)
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    print(tables.to_markdown(simulation.whole_panels(count, n_jobs=2)))
