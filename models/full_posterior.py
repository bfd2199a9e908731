"""The effect's posterior, with selection and the pooled confounder, in plain PyMC.

Copy this file and change the model. The numbers in brackets are the equations in the docstring of
``bayes_panel_sens.effect``. Effects by event time are left out.
"""

import numpy as np
import pymc as pm

import bayes_panel_sens as bps

fit = bps.sdid(bps.datasets.california())
post = bps.effect_posterior(fit, confounder=bps.confounders.pooled())
data = post.model_data()
times = 2.5  # the multiplier on the hidden confounder's odds


def tempered_normal(value, sd):
    return data["power"] * pm.logp(pm.Normal.dist(0, sd), value)


def tempered_beta(value, a, b):
    return data["omega"] * pm.logp(pm.Beta.dist(a, b), value)


with pm.Model(coords={"side": ["outcome", "alpha"]}) as model:
    # Selection: a latent AR(1) bias, which the pre-treatment contrasts show (15) to (18).
    tau = pm.LogNormal("size", -0.5, 1.25) * data["unit"]
    rho = pm.Uniform("persistence", 0, 0.95)
    kappa = pm.LogNormal("kappa", 0, 0.5)
    signal = tau**2 * (data["lag_products"] * rho ** data["lags"]).sum(axis=1)
    pm.CustomDist(
        "surprise", pm.math.sqrt(1 + signal), logp=tempered_normal, observed=data["contrasts"]
    )

    # Each cohort's last bias (19), what it predicts (20), and what it does not (21).
    gain = signal / (1 + signal)
    last_mean = pm.math.dot(gain * data["contrasts"], data["last"])
    last_sd = pm.math.sqrt(pm.math.dot(gain, data["last"] ** 2)) + tau * data["has_no_data"]
    horizon = 1 + np.arange(data["loadings"].shape[1])
    predicted = (last_mean[:, None] * rho**horizon * data["loadings"]).sum()
    from_last = (last_sd[:, None] * rho**horizon * data["inflated"]).sum()
    shared = np.outer(data["inflated"].sum(axis=0), data["inflated"].sum(axis=0))
    covariance = rho ** abs(horizon[:, None] - horizon) - rho ** (horizon[:, None] + horizon)
    unpredicted = predicted**2 + from_last**2 + tau**2 * (shared * covariance).sum()
    error = pm.Normal("error") * pm.math.sqrt(data["variance"] + kappa**2 * unpredicted)

    # The confounder: one more covariate from the benchmarks' population (24), and its bias (25).
    logit_mean = pm.Normal("logit_mean", *data["logit_mean_prior"], dims="side")
    log_shape = pm.Normal("log_shape", *data["log_shape_prior"], dims="side")
    a, b = pm.math.exp(log_shape), pm.math.exp(log_shape - logit_mean)
    pm.CustomDist("benchmarks", a, b, logp=tempered_beta, observed=data["benchmarks"])
    new_pair = pm.Beta("new_pair", a, b, dims="side")
    r2 = pm.math.minimum(times * new_pair / (1 - new_pair + times * new_pair), 0.99)
    bound = pm.Deterministic("bound", data["scale"] * pm.math.sqrt(r2[0] * r2[1] / (1 - r2[1])))
    direction = pm.math.switch(pm.Normal("direction_score") > 0, 1, -1)

    # (22) and (26)
    confounder_bias = direction * data["factor"] * bound
    pm.Deterministic("effect", data["centre"] - predicted - error - confounder_bias)
    idata = pm.sample(chains=4, cores=1, target_accept=0.9, random_seed=0)

low, median, high = np.quantile(idata.posterior["effect"], [0.025, 0.5, 0.975])
print(f"The effect's median is {median:.1f}, and its 95% interval {low:.1f} to {high:.1f}.")
