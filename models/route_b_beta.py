"""Route B's Beta family in plain PyMC. Copy this file and change the model.

It applies none of the gates, so its probability is exploratory. ``bps.route_b`` applies them.
"""

import numpy as np
import pymc as pm

import bayes_panel_sens as bps

panel = bps.datasets.calibrated()
fit = bps.imputation(panel, adjust=list(panel.covariates))
rv, benchmarks = bps.robustness(fit), bps.benchmark(fit)
pairs = benchmarks.pairs.to_numpy().clip(1e-6, 1 - 1e-6)  # benchmarks x (outcome, alpha)
omega = benchmarks.p_eff / len(pairs)  # the power that tempers the likelihood
kappa = 2.5  # the multiplier on the hidden confounder's odds


def tempered(value, mean, concentration):
    return omega * pm.logp(pm.Beta.dist(mu=mean, nu=concentration), value)


with pm.Model(coords={"side": ["outcome", "alpha"]}) as model:
    mean = pm.math.invlogit(pm.Normal("logit_mean", -3, 1.5, dims="side"))
    concentration = pm.math.exp(pm.Normal("log_concentration", np.log(20), 1.5, dims="side"))
    pm.CustomDist("pairs", mean, concentration, logp=tempered, observed=pairs)

    new_pair = pm.Beta("new_pair", mu=mean, nu=concentration, dims="side")
    hidden = pm.math.minimum(kappa * new_pair / (1 - new_pair + kappa * new_pair), 0.99)
    pm.Deterministic("bound", rv.scale * pm.math.sqrt(hidden[0] * hidden[1] / (1 - hidden[1])))
    idata = pm.sample(chains=4, cores=1, target_accept=0.9, random_seed=0)

bounds = idata.posterior["bound"].to_numpy()
print(f"Probability that the sign survives: {(bounds < abs(rv.effect)).mean():.2f}")
