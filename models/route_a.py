"""Route A in plain PyMC. Copy this file and change the priors.

It has no data, so drawing from the priors is all that there is to do.
"""

import pymc as pm

import bayes_panel_sens as bps

rv = bps.robustness(bps.sdid(bps.datasets.california()))

with pm.Model() as model:
    r2_outcome = pm.Beta("r2_outcome", 1, 20)
    r2_alpha = pm.Beta("r2_alpha", 1, 20)
    bound = pm.Deterministic(
        "bound", rv.scale * pm.math.sqrt(r2_outcome * r2_alpha / (1 - r2_alpha))
    )

bounds = pm.draw(bound, draws=20_000, random_seed=0)
print(f"Prior probability that the sign survives: {(bounds < abs(rv.effect)).mean():.2f}")
