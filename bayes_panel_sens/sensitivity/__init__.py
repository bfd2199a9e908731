"""How strong a hidden confounder must be, after Nakakita and Hoshino, "Bayesian Robustness Values
for Modern Causal Panel Estimators via Riesz Representations". Equation numbers are that paper's.

Section 2, the bound
    (1), (2)  long and short regressions  definitions, with no code; a ``Fit`` is the short one
    (3)   omitted-variable-bias bound     ``formulas.bound``
    (4)   Riesz scale M, scaled effect K  ``scale.riesz_scale``, ``formulas.scaled_effect``
    (5)   scaled critical value c         ``formulas.scaled_critical``
    (6)   robustness value                ``formulas.nullification``, ``formulas.significance``
          all of these for a fit          ``scale.Robustness``

Section 3, Routes A and B
    (7)   Route A's Beta priors           ``priors.beta``; ``route_a.probability_below`` uses them
          benchmark pairs                 ``partial_r2.Pairs``, behind ``benchmarks.benchmark``
    (8)   odds multiplier                 ``formulas.odds_multiplier``
    (9)   Route A's calibration           ``priors.from_benchmarks``
    (10)  Route B's link                  ``links.population_value``, ``links.hidden_pair``
          the benchmarks' population      ``families``
    (11)  tempered likelihood             ``power_posterior.likelihood_power``, ``log_posterior``
          effective count                 ``partial_r2.effective_counts``
    (12)  each draw's bound               ``links.consequences``
    (13)  worst-direction estimate        ``formulas.adjusted_estimate``
          route choice and the M1 check   ``gates``, applied by ``route_b.RouteB``
    ``pymc`` has (6) to (8) and (10) to (13) again, for the PyMC models.

Section 4, the representers, is in ``estimators/``: each is n times its solution's ``weights``
    (14)  synthetic DiD                   ``sdid``
    (15)  matrix completion               ``matrix_completion``
    (16)  group-time effects              ``group_time``, ``doubly_robust``; as printed it does not
                                          return the estimate, so these differ (docs/paper.md)
    (17)  imputation                      ``imputation``
    (18)  its second moment               ``robustness``, here, as for any representer
          finite-difference refits        ``checks.representers``
          cross-fitting (appendix B)      the estimators' ``folds=``

Section 5 and after
          Theorem 2's endpoint            ``links.worst_case_margin``
          simulations and applications    ``simulation/``, ``replication/``

Not implemented: a residual variance that differs from cell to cell, as (3) allows. M takes one
for the whole panel, or one for each unit. Theorem 1 and the lemmas need no code.

Beyond the paper: ``benchmark_checks``, every gate but the count, alpha support, M1 and dominance,
``priors.elicit``, and the default alpha side in ``partial_r2.Pairs.r2_alpha``.
"""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["formulas", "priors"])[0]
