"""The effect's posterior, which allows for selection and hidden confounders. It extends the paper.

Unit i has the outcome Y_it, or Y_it(0) if never treated, the weight w_i, and pre-treatment periods
t < T_i. A cohort g is the units that adopt together. The equations are for a complete panel. Gaps,
clusters, weights that vary over time and very long panels add steps that each function describes.

The estimand (``estimand.Estimands``). c_it are the fit's cell weights from i's first treatment on,
or imputation's if a regression's are too negative (``statistics.sufficient_statistics``). The fit's
estimate and its weights on other cells are not used. d_i is -1 if sum_t c_it < 0, and otherwise 1.
 (1) effect = sum_it c_it (Y_it - Y_it(0))
Residuals (``comparison.Residuals``), by least squares on untreated cells with weights w_i / l_i.
alpha_i is a unit effect, and X_it are covariates with one slope, beta. x_i has the slopes delta_t
in each period: a constant or strata, any such covariates, and, if k > 0 and controls suffice, the
level m_i, which is i's mean Y before the first adoption.
 (2) r_it = Y_it - alpha_i - x_i' delta_t - X_it' beta - (other absorbed effects)
Unit scales (``innovations.ScaledResiduals``, with ``inference.sizes``). o_i = a_0 + a_1 / w_i is a
regression for r^2. q_i is the mean square of i's changes in r before the first adoption, over o_i,
plus half the median of those. Treated units that are jointly and clearly noisier have v_i raised.
 (3) l_i = (m_i / geometric mean of m)^k. Regress log q on log m: k = slope (1 - (se / slope)^2) if
     slope > 3 se, with five units or more and positive levels; otherwise 0.  ``level_line``
 (4) log v_i = log o_i + log l_i + (log(q_i / l_i) less its mean, shrunk by empirical Bayes) + const
The first pass has l = 1, and settles whether k > 0. If it is, (2) to (4) are repeated up to five
times, until no two units' ratio of l changes tenfold.
Innovations (``innovations.Innovations``). L is the Cholesky factor of the covariance of the
untreated paths r_i / sqrt(v_i), centred in their cohorts. That is a posterior mean under a prior of
smooth kernels (``_numerics.path_covariance``), plus a vast variance for a path's level, so a unit's
first e takes up its level and is not data. n_t counts the paths behind row t, and the prior's
weight. That is the largest allowed if paths are very few, and (12) is then near zero.
 (5) r_it - (i's pre-treatment mean) = sum_{u <= t} L_tu e_iu, with e independent and Var e_it = v_i
The comparison group (``comparison.ComparisonGroup``) is the units not yet treated in period t.
 (6) gamma_t = its regression of e_it on x_i, with weights w_i / l_i;  e*_it = e_it - x_i' gamma_t

Sufficient statistics (``forecast.Forecast``). C_it = sum_u c_iu L_ut is the loading on a later
innovation, t >= T_i, and is 0 before. W_it is the weight of a comparison unit's e_it in (7).
 (7) centre = sum_it c_it (r_it - its forecast by (5) from t < T_i) - sum_it C_it x_i' gamma_t
 (8) s^2 = F J sum_it (C_it^2 + W_it^2) v_i                                  ``noise_covariance``
 (9) z_gt = (sum_{i in g} d_i sum_u |c_iu| e*_it) / its se, for t < T_i      ``cohort_innovations``
     sd_gt = that se, over how far the sum moves if each e_it of g moves by d_i. If k > 0, (6) is
     fitted without g for this. A period in which g has no comparison has no z.
(10) A_gh = sum_{i in g} d_i C_i(T_i + h - 1), h = 1, 2, ...                 ``cohort_loadings``
Allowances for what is estimated once and then held fixed. J >= 1 is the factor by which absorbed
effects outside x_i raise imputation's variance (``_absorbed_effects_ratio``). V_beta is what the
error in beta adds (``slope_covariance``). E_gu is g's mean e*_iu, weighted as in (9), and C_gt its
sum of d_i C_it. df counts up to 4 for each path, and at most 4 for each control that varies.
(11) F = max(sum_it (W_it e*_it)^2 / its expectation, 1/4)                   ``_later_noise_ratio``
     if a chi-squared test rejects F = 1, and otherwise 1. F >= 1 if k > 0, or given X_it or
     absorbed effects outside x_i.
(12) V_L = sum_ut (sum_g E_gu C_gt)^2 / n_t, for the error in L              ``cholesky_covariance``
(13) V = (s^2 + V_beta + V_L) (97.5% quantile of t(df) / that of N(0, 1))^2  ``_statistics_of``

Selection (``model.SelectionModel``). A latent selection bias b_gt moves cohort g's innovations.
p_g is one more than g's number of z, and R_g = sqrt(sum_h G_gh^2) is its importance in the effect.
(14) G_gh = A_gh (1 + min(2 h / (h + p_g), 1))                               ``horizon_inflation``
(15) tau = size s / sum_gh |G_gh|                                            ``bias_unit``
(16) z_gt = b_gt / sd_gt + N(0, 1), with b stationary AR(1): sd tau, correlation rho (persistence).
     By default size ~ LogNormal(-0.5, 1.25), rho ~ Uniform(0, 0.95), kappa ~ LogNormal(0, 0.5).
The data are the contrasts y_gj = sum_t Q_gjt z_gt. Q_g is orthogonal, and makes them independent at
rho = 0.6. They are taken to be so at every rho. The norm in (18) is over cohorts that have a z.
(17) S_gj = tau^2 sum_tu Q_gjt Q_gju rho^|t - u| / (sd_gt sd_gu)         ``_signal_at_size_one``
(18) likelihood = prod_gj N(y_gj; 0, 1 + S_gj)^(R_g / ||R||)             ``_log_likelihood_on_grid``
In g's last period with a z, t = f, b has the mean M_g and the sd D_g; with no z, 0 and tau.
(19) M_g = sd_gf sum_j Q_gjf y_gj S_gj / (1 + S_gj)                          ``_last_bias``
     D_g^2 = sd_gf^2 sum_j Q_gjf^2 S_gj / (1 + S_gj)
The centre's bias has a predicted part B, and an unpredicted part U that is normal about zero. U has
three terms: B may vanish or double; the error in M; and new shocks to b. Cohorts share the last
two. In (21) each G_g in turn, the largest R first, takes the sign that adds to those before it.
H_h = sum_g G_gh. Both equations treat f as the last period before adoption, even if it is earlier.
(20) B = sum_gh A_gh rho^h M_g                                               ``_carried_forward``
(21) Var U = B^2 + (sum_gh G_gh rho^h D_g)^2                                 ``moments``
             + tau^2 sum_hh' H_h H_h' (rho^|h - h'| - rho^(h + h'))

The posterior. kappa, the selection multiplier, is not in the likelihood and so keeps its prior.
(22) effect = centre - B - kappa U - N(0, V)                                 ``effects``
(23) p(effect | data) = the mean of N(centre - B, V + kappa^2 Var U) over kappa's prior and the
     posterior of size and rho, from a grid or from NUTS                     ``posterior_mixture``
This is no posterior of one joint model, and its coverage is shown by simulation. The effect's prior
is flat, and tau's is scaled by the data's s. (18) is tempered and (19) is not. Cohorts are
independent in (18), and perfectly correlated in (21).

The mean effect at each event time is a further estimand, with its own c. It takes F, J, z, tau, R
and all signs from the effect. If the panel cannot support all this, a posterior with a confounder
takes the estimate for the centre, its usual interval for V, and no B or U.

A hidden confounder (``bias.Bias``). Its two partial R^2, q, are stated or drawn from the population
of ``sensitivity.pooled``. M is the Riesz scale, and d = 1 or -1 the direction.
(24) r = min(times q / (1 - q + times q), 0.99), on each side                ``_strength``
(25) bias = d f M sqrt(r_outcome r_alpha / (1 - r_alpha)). f = 1, but if pooled and with selection
     f = min(sqrt(V) / the estimate's noise, 1). A shock's bias is its size times C in (27).
(26) effect = (22) - the sum of the biases, which are independent            ``Mixture.less``
(27) Each event time loses bias / C, where C is the sum of c_it over treated cells.

A prior on the effect replaces the flat one, and reads (22) and (26) as a likelihood.
(28) centre ~ N(effect + B + the biases, V + kappa^2 Var U)                  ``Mixture.times_prior``
     The event times' errors are then drawn given the effect's.

The lift (``baseline.Baseline``), where c is a mean of n treated cells, whose mean outcome in the
original units is m. The total needs equal c. From logarithms it takes a period's cells to have one
effect, whose centre is e_t. They sum to S_t, and would have summed to U_t = S_t exp(-e_t).
(29) percent = 100 effect / (m - effect); from logarithms, 100 (exp(effect) - 1)
(30) total = n effect; from logarithms, n m (1 - exp(-effect - h)). h is taken as known: it is
     log(sum S / sum U), less the centre, less half the expected variance of the errors in e when
     weighted by U. It is 0 if there is no e.                    ``statistics.ByPeriod.shifts``
(31) The cumulative effect is (30) of the cells up to each period, whose mean effect is a further
     estimand. Its draws are taken given the effect's.                    ``cumulative.Cumulative``

``sampling`` draws from these, ``pymc`` states (15) to (28) in PyMC, ``fitting`` is the entry point,
and ``result`` is what the user gets. Its ``surprises`` are z, and PyMC's ``surprise`` is y.
"""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["confounders"])[0]
