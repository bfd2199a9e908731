"""Route B with a family of your own, the Kumaraswamy. Copy this file and change the family."""

import numpy as np
import pymc as pm
from scipy import stats

import bayes_panel_sens as bps


class Kumaraswamy:
    """The NumPy side, for the gates and the direct engine. A SciPy distribution works too."""

    def __init__(self, log_a, log_b):
        self.a, self.b = np.exp(log_a), np.exp(log_b)

    def logpdf(self, x):
        return (
            np.log(self.a * self.b)
            + (self.a - 1) * np.log(x)
            + (self.b - 1) * np.log1p(-(x**self.a))
        )

    def cdf(self, x):
        return -np.expm1(self.b * np.log1p(-(x**self.a)))

    def ppf(self, q):
        return (-np.expm1(np.log1p(-q) / self.b)) ** (1 / self.a)


kumaraswamy = bps.Family(
    "kumaraswamy",
    priors={"log_a": stats.norm(0, 1), "log_b": stats.norm(4, 2)},  # each on the real line
    margin=Kumaraswamy,
    pymc=lambda log_a, log_b: pm.Kumaraswamy.dist(pm.math.exp(log_a), pm.math.exp(log_b)),
)

panel = bps.datasets.calibrated()
fit = bps.imputation(panel, adjust=list(panel.covariates))
result = bps.route_b(
    fit,
    bps.benchmark(fit),
    family=kumaraswamy,
    dominance="The hidden covariate was drawn like the observed ones.",
)
print(result)
