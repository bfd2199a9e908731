"""The effect's posterior, which allows for selection and hidden confounders. It extends the paper.

Sections 6 to 10 of docs/method.md state the model. These compute its equations:

    (1)           the estimand                 ``estimand.Estimands``
    (2)           residuals                    ``comparison.Residuals``
    (3), (4)      each unit's noise            ``innovations.ScaledResiduals``, ``inference.sizes``
    (5a) to (5d)  the covariance over time     ``_numerics.path_covariance``
    (5)           innovations                  ``innovations.Innovations``
    (6)           the comparison group         ``comparison.ComparisonGroup``
    (7) to (12)   the forecast and its errors  ``forecast.Forecast``
    (13)          the centre's variance        ``statistics.sufficient_statistics``
    (14) to (22)  the latent selection bias    ``model.SelectionModel``
    (23)          the posterior                ``model.posterior_mixture``
    (24) to (27)  a hidden confounder          ``bias.Bias``, ``mixture.Mixture.less``
    (27a)         the pooled one's prior       ``sensitivity.pooled``
    (28)          a prior on the effect        ``mixture.Mixture.times_prior``
    (29), (30)    percent and total            ``baseline.Baseline``
    (31)          the cumulative effect        ``cumulative.Cumulative``

``sampling`` draws from these, ``pymc`` states (15) to (28) in PyMC, ``fitting`` is the entry point,
and ``result`` is what the user gets. Its ``surprises`` are z in (9), and PyMC's ``surprise`` is y
in (18).
"""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["confounders"])[0]
