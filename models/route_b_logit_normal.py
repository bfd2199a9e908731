"""Route B's bivariate logit-normal family in plain PyMC. Copy this file and change the model.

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


def tempered(value, mean, sd):
    return omega * pm.logp(pm.Normal.dist(mean, sd), value)


with pm.Model(coords={"side": ["outcome", "alpha"]}) as model:
    centre = pm.Normal("logit_median", -3, 1.5, dims="side")
    sd = pm.math.exp(pm.Normal("log_sd", 0, 0.75, dims="side"))
    correlation = pm.math.tanh(pm.Normal("atanh_correlation", 0, 0.75))
    rest = pm.math.sqrt(1 - correlation**2)

    # The logits are bivariate normal: the outcome side's, and the alpha side's given it.
    outcome, alpha = np.log(pairs / (1 - pairs)).T
    pm.CustomDist("outcome", centre[0], sd[0], logp=tempered, observed=outcome)
    given = centre[1] + sd[1] * correlation * (outcome - centre[0]) / sd[0]
    pm.CustomDist("alpha", given, sd[1] * rest, logp=tempered, observed=alpha)

    normals = pm.Normal("new_scores", dims="side")
    second = correlation * normals[0] + rest * normals[1]
    new_pair = pm.math.invlogit(centre + sd * pm.math.stack([normals[0], second]))
    hidden = pm.math.minimum(kappa * new_pair / (1 - new_pair + kappa * new_pair), 0.99)
    pm.Deterministic("bound", rv.scale * pm.math.sqrt(hidden[0] * hidden[1] / (1 - hidden[1])))
    idata = pm.sample(chains=4, cores=1, target_accept=0.9, random_seed=0)

bounds = idata.posterior["bound"].to_numpy()
print(f"Probability that the sign survives: {(bounds < abs(rv.effect)).mean():.2f}")
