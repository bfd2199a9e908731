"""Route B's calibration: the cost of one design, then the stress tests."""

import resource

from common import pd, seconds

from bayes_panel_sens import simulation as sim
from bayes_panel_sens import tables

STRESS_TESTS = [
    (sim.clean(), {"delta": [1, 2, 2.5, 3, 4]}),
    (sim.clean(), {"kappa": 1}),
    (sim.selected_mixture(), {}),
    (sim.coarse_alpha(multiplier=0.3), {}),
    (sim.coarse_alpha(multiplier=0.1), {}),
    (sim.seven_coarse(), {}),
    (sim.equicorrelated(0.5), {"kappa": 1}),
    (sim.equicorrelated(0.5), {"kappa": 1, "p_eff": "nominal"}),
    (sim.measurement_error(0.5), {"kappa": [1, 2.5]}),
    (sim.measurement_error(0.25), {}),
]

if __name__ == "__main__":
    for p in (20, 40):
        time = seconds(lambda p=p: sim.run(sim.clean(p), 12_000, n_jobs=2))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"12,000 replications, p = {p}, 2 workers: {time:.0f} s, {peak:.2f} GB", flush=True)
    rates = pd.concat(sim.run(each, 2000, n_jobs=2, **options) for each, options in STRESS_TESTS)
    shown = ["design", "p_eff", "kappa", "delta", "promotion", "coverage"]
    print("\n" + tables.to_markdown(rates[shown].reset_index(drop=True)), flush=True)
