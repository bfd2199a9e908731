"""Route A with a prior that only PyMC can state. Copy this file and change the model.

Here the alpha side is believed to be a fraction of the outcome side, so the two are dependent.
For independent sides, ``bps.route_a(fit, prior=(outcome, alpha))`` is exact and needs no model.
"""

import pymc as pm

import bayes_panel_sens as bps

fit = bps.sdid(bps.datasets.california())
rv = bps.robustness(fit, representer="refit")

with pm.Model():
    r2_outcome = pm.Beta("r2_outcome", mu=0.08, nu=20)
    r2_alpha = pm.Deterministic("r2_alpha", r2_outcome * pm.Beta("fraction", 2, 4))

bounds = rv.bound(*pm.draw([r2_outcome, r2_alpha], draws=20_000, random_seed=0))
print(f"Prior probability that the sign survives: {(bounds < abs(rv.effect)).mean():.2f}")
