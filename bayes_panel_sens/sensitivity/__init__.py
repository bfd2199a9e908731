"""How strong a hidden confounder must be, after Nakakita and Hoshino, "Bayesian Robustness Values
for Modern Causal Panel Estimators via Riesz Representations". Equation numbers are those of
docs/method.md, where (P3) is that paper's equation 3. Sections are the paper's.

Section 2, the bound
          long and short regressions      definitions, with no code; a ``Fit`` is the short one
    (P3)  omitted-variable-bias bound     ``formulas.bound``
    (P4)  Riesz scale M, scaled effect K  ``scale.riesz_scale``, ``formulas.scaled_effect``
    (P5)  scaled critical value c         ``formulas.scaled_critical``
    (P6)  robustness value                ``formulas.nullification``, ``formulas.significance``
          all of these for a fit          ``scale.Robustness``

Section 3, Routes A and B
    (P7)  Route A's Beta priors           ``priors.beta``; ``route_a.probability_below`` uses them
          benchmark pairs                 ``partial_r2.Pairs``, behind ``benchmarks.benchmark``
    (P8)  odds multiplier                 ``formulas.odds_multiplier``
    (P9)  Route A's calibration           ``priors.from_benchmarks``
    (P10) Route B's link                  ``links.population_value``, ``links.hidden_pair``
          the benchmarks' population      ``families``
    (P11) tempered likelihood             ``power_posterior.likelihood_power``, ``log_posterior``
          effective count                 ``partial_r2.effective_counts``
    (P12) each draw's bound               ``links.consequences``
    (P13) worst-direction estimate        ``formulas.adjusted_estimate``
          route choice and the M1 check   ``gates``, applied by ``route_b.RouteB``
    ``pymc`` has (P6) to (P8) and (P10) to (P13) again, for the PyMC models.

Section 4, the representers, is in ``estimators/``: each is n times its solution's ``weights``
    (P14) synthetic DiD                   ``sdid``
    (P15) matrix completion               ``matrix_completion``
    (P16) group-time effects              ``group_time``, ``doubly_robust``; as printed it does not
                                          return the estimate, so these differ (docs/method.md)
    (P17) imputation                      ``imputation``
    (P18) its second moment               ``robustness``, here, as for any representer
          finite-difference refits        ``checks.representers``
          cross-fitting (appendix B)      the estimators' ``folds=``

Section 5 and after
          Theorem 2's endpoint            ``links.worst_case_margin``
          simulations and applications    ``simulation/``, ``replication/``

Not implemented: a residual variance that differs from cell to cell, as (P3) allows. M takes one
for the whole panel, or one for each unit. Theorem 1 and the lemmas need no code.

Beyond the paper: ``benchmark_checks``, every gate but the count, alpha support, M1 and dominance,
``priors.elicit``, and the default alpha side (B1) in ``partial_r2.Pairs.r2_alpha``.
"""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["formulas", "priors"])[0]
