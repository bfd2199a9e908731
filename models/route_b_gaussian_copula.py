"""Route B's Beta margins under a Gaussian copula, in plain PyMC. Copy this file and change it.

It applies none of the gates, so its probability is exploratory. ``bps.route_b`` applies them.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_panel_sens as bps

panel = bps.datasets.calibrated()
fit = bps.imputation(panel, adjust=list(panel.covariates))
rv, benchmarks = bps.robustness(fit), bps.benchmark(fit)
pairs = benchmarks.pairs.to_numpy().clip(1e-6, 1 - 1e-6)  # benchmarks x (outcome, alpha)
omega = benchmarks.p_eff / len(pairs)  # the power that tempers the likelihood
kappa = 2.5  # the multiplier on the hidden confounder's odds


def tempered(value, a, b, correlation):
    """Both Beta densities, times the copula's at their normal scores."""
    levels = pt.clip(pt.betainc(a, b, value), 1e-12, 1 - 1e-12)
    scores = np.sqrt(2) * pt.erfinv(2 * levels - 1)
    given = pm.Normal.dist(correlation * scores[:, 0], pt.sqrt(1 - correlation**2))
    copula = pm.logp(given, scores[:, 1]) - pm.logp(pm.Normal.dist(), scores[:, 1])
    return omega * (pm.logp(pm.Beta.dist(a, b), value).sum(axis=1) + copula)


with pm.Model(coords={"side": ["outcome", "alpha"]}) as model:
    mean = pm.math.invlogit(pm.Normal("logit_mean", -3, 1.5, dims="side"))
    concentration = pt.exp(pm.Normal("log_concentration", np.log(20), 1.5, dims="side"))
    correlation = pt.tanh(pm.Normal("atanh_correlation", 0, 0.75))
    a, b = mean * concentration, (1 - mean) * concentration
    pm.CustomDist(
        "pairs", a, b, correlation, logp=tempered, observed=pairs, signature="(s),(s),()->(s)"
    )

    normals = pm.Normal("new_scores", dims="side")
    second = correlation * normals[0] + pt.sqrt(1 - correlation**2) * normals[1]
    new_pair = pt.betaincinv(a, b, pm.math.invprobit(pt.stack([normals[0], second])))
    hidden = pm.math.minimum(kappa * new_pair / (1 - new_pair + kappa * new_pair), 0.99)
    pm.Deterministic("bound", rv.scale * pm.math.sqrt(hidden[0] * hidden[1] / (1 - hidden[1])))
    idata = pm.sample(chains=4, cores=1, target_accept=0.9, random_seed=0)

bounds = idata.posterior["bound"].to_numpy()
print(f"Probability that the sign survives: {(bounds < abs(rv.effect)).mean():.2f}")
