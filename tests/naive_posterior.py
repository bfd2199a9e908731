"""The effect's posterior for a plain design: dense, slow and unit by unit.

It takes cohorts, gaps and unit weights. It lacks covariates, absorbed effects, clusters, negative
weights and the test of noisier treated units. It uses nothing of the package. The numbers in
brackets are those of the equations in docs/method.md.
"""

import numpy as np
from scipy import linalg, optimize, special, stats


def least_squares(columns, values, weights):
    """The fitted values, in rows of zero weight too."""
    sqrt_weights = np.sqrt(weights / weights.max())
    weighted = columns * sqrt_weights[:, None]
    return columns @ np.linalg.lstsq(weighted, values * sqrt_weights, rcond=1e-11)[0]


def net_of_effects(y, cells, weights, design):
    """(2): each cell less a unit effect, and each period's slope in each column of the design."""
    units, periods = y.shape
    columns = np.hstack([np.repeat(np.eye(units), periods, 0), np.kron(design, np.eye(periods))])
    fitted = least_squares(columns, np.nan_to_num(y).ravel(), (cells * weights[:, None]).ravel())
    return y - fitted.reshape(y.shape)


def hat(design, weights):
    """(6), as units x units: from one period's values to their regression's fitted ones."""
    weighted = design.T * weights
    return design @ np.linalg.pinv(weighted @ design) @ weighted


# Each unit's noise


def levels(y, first):
    seen, values = ~np.isnan(y[:, :first]), np.nan_to_num(y[:, :first])
    level = np.ones(len(y))
    for _ in range(100):
        profile = values.sum(axis=0) / (level @ seen)
        level = values.sum(axis=1) / (seen @ (profile / profile.mean()))
    return level


def variance_by_weight(residuals, weights):
    """``a + b / weight``."""
    if np.ptp(weights) == 0:
        return np.ones(len(weights))
    rows, periods = np.nonzero(~np.isnan(residuals))
    terms, variance = np.column_stack([weights**0, 1 / weights]), np.ones(len(weights))
    squares = residuals[rows, periods] ** 2
    for _ in range(3):
        slopes = optimize.nnls((terms / variance[:, None])[rows], squares / variance[rows])[0]
        variance = terms @ slopes
    return variance


def unit_variances(residuals, first, weights, design, level, guess):
    """(4) and (3): each unit's variance, and the line's part in it."""
    start, steps = variance_by_weight(residuals, weights), np.full(residuals.shape, np.nan)
    for step, path in zip(steps, residuals, strict=True):
        known = np.flatnonzero(~np.isnan(path))
        step[known[1:]] = np.diff(path[known])
    counted = ~np.isnan(steps)
    counted[counted[:, :first].sum(axis=1) >= 4, first:] = False
    count = counted.sum(axis=1)
    error, variance, line = special.polygamma(1, count / 3), start * guess, np.log(guess)
    for _ in range(30):
        left = [
            each - hat(design, ~np.isnan(each) / variance) @ np.nan_to_num(each) for each in steps.T
        ]
        own = np.mean(np.transpose(left) ** 2, axis=1, where=counted) / start
        own /= 1 - np.minimum(np.diag(hat(design, 1 / variance)), 0.5)
        own = np.log(own + 0.5 * np.median(own / np.exp(line)) * np.exp(line))
        line = np.zeros(len(own))
        if level.min() > 0:
            found = stats.linregress(np.log(level), own)
            if (t := found.slope / found.stderr) > 3:
                line = (1 - 1 / t**2) * found.slope * np.log(level / stats.gmean(level))
        apart, counts = own - line - np.mean(own - line), count >= 4
        between = max(apart[counts].var() - error[counts].mean(), 0)
        gain = counts * between / (between + error)
        factor = np.exp(line + gain * apart + (1 - gain) * between / 2)
        last, variance = variance, start * factor / stats.gmean(factor)
        if np.abs(np.log(variance / last)).max() < 0.05:
            break
    return variance, np.exp(line)


# The covariance over time


def scaled_paths(residuals, adoption, variance):
    """Each path about its cohort's and over its noise, with its degrees of freedom."""
    paths, counts = [], []
    for start in np.unique(adoption):
        own, precision = residuals[adoption == start], 1 / variance[adoption == start]
        seen = ~np.isnan(own) & (np.sum(~np.isnan(own), axis=0) > 1)
        apart = net_of_effects(own, seen, precision, np.ones((len(own), 1)))
        for row in np.flatnonzero(seen.any(axis=1)):
            kept = 1 - precision[row] / (precision @ seen)[seen[row]]
            path = np.full(own.shape[1], np.nan)
            path[seen[row]] = apart[row, seen[row]] * np.sqrt(precision[row] / kept)
            paths.append(path - np.nanmean(path))
            counts.append(kept.mean())
    return np.array(paths), np.array(counts)


def smooth_covariance(scatters, counts, periods):
    time, walk = np.arange(periods), np.tri(periods)
    sources = [each - each.mean(axis=0) for each in (walk, time[:, None], walk @ walk)]
    kernels = [np.ones((periods, periods)), np.eye(periods), linalg.toeplitz(0.6**time)]
    kernels = np.array(kernels + [each @ each.T for each in sources])
    kernels /= np.einsum("kii->k", kernels)[:, None, None] / periods
    within = sum(np.trace(each) - each.sum() / len(at) for at, each in scatters)
    within /= counts @ [len(at) - 1 for at, _ in scatters]
    mix, floor = np.r_[1e4, [within / 5] * 5], 1e-9 * within * np.eye(periods)
    for _ in range(40):
        covariance, (up, down) = np.tensordot(mix, kernels, 1) + floor, np.zeros((2, 6))
        for (at, scatter), count in zip(scatters, counts, strict=True):
            precision, own = np.linalg.inv(covariance[at][:, at]), kernels[:, at][:, :, at]
            up += np.tensordot(own, precision @ scatter @ precision)
            down += count * np.tensordot(own, precision)
        mix *= np.sqrt(up / down)
    return np.tensordot(mix, kernels, 1) + floor


def path_covariance(paths, counts):
    """The covariance, and the number of paths behind each period's regression on the earlier."""
    periods, spread = paths.shape[1], np.sqrt(np.nanmean(paths**2))
    scatters, filled = [], []
    for path, count in zip(paths / spread, counts, strict=True):
        at = np.flatnonzero(~np.isnan(path))
        scatters.append((at, count * (np.outer(path[at], path[at]) + 1e4)))  # with a vast level
    smooth = smooth_covariance(scatters, counts, periods)
    for (at, scatter), count in zip(scatters, counts, strict=True):
        own = smooth[: at[-1] + 1, : at[-1] + 1]
        gain = own[:, at] @ np.linalg.inv(own[at][:, at])
        filled.append(gain @ scatter @ gain.T + count * (own - gain @ own[at]))

    def shrunk(weight):
        log_marginal, whitening, path_counts = 0.0, np.zeros(smooth.shape), np.zeros(periods)
        for t in range(periods):
            prior, reach = weight * smooth[: t + 1, : t + 1], [len(each) > t for each in filled]
            total = prior + sum(each[: t + 1, : t + 1] for each in filled if len(each) > t)
            count, shape = counts @ reach, (weight + 2 + t) / 2
            slopes = np.linalg.solve(total[:t, :t], total[:t, t])
            before, after = (1 / np.linalg.inv(each)[t, t] for each in (prior, total))
            log_marginal += special.gammaln(shape + count / 2) - special.gammaln(shape)
            log_marginal += shape * np.log(before) - (shape + count / 2) * np.log(after)
            log_marginal += (
                np.linalg.slogdet(prior[:t, :t])[1] - np.linalg.slogdet(total[:t, :t])[1]
            ) / 2
            path_counts[t] = weight + count
            whitening[t, : t + 1] = np.r_[-slopes, 1] * np.sqrt(path_counts[t] / after)
        return log_marginal, np.linalg.inv(whitening.T @ whitening) * spread**2, path_counts

    weights = (2, 4, 8, 16, 32, 64, 128, 256, 1024)
    return max(map(shrunk, weights), key=lambda each: each[0])[1:]


# The forecast


def innovations_of(path, known, covariance):
    """(5): each known period but the first, less what the earlier ones predict, over its noise."""
    result = np.zeros(len(path))
    for t in known[1:]:
        earlier = known[known < t]
        slopes = np.linalg.solve(covariance[earlier][:, earlier], covariance[earlier, t])
        sd = np.sqrt(covariance[t, t] - slopes @ covariance[earlier, t])
        result[t] = (path[t] - slopes @ path[earlier]) / sd
    return result


def later_noise(on_controls, apart, leverage, variance, path_counts, may_fall):
    """(11)."""
    earlier = np.array([np.sum(apart[:, :t] ** 2, axis=1) for t in range(len(path_counts))]).T
    left = (1 - leverage) * np.maximum(1 - earlier / variance[:, None] / path_counts, 0.1)
    expected = on_controls**2 * left * variance[:, None]
    ratio = np.sum((on_controls * apart) ** 2) / expected.sum()
    count = expected.sum() ** 2 / np.sum(expected**2)
    p_noisier = stats.chi2.sf(ratio * count, count)
    return max(ratio, 0.25) if p_noisier < 0.05 or (may_fall and p_noisier > 0.95) else 1.0


def forecast(y, adoption, weights, estimand):
    """(7) to (13). ``estimand`` has the effect's weights on treated cells."""
    units, periods = y.shape
    pre, first = ~np.isnan(y) & (np.arange(periods) < adoption[:, None]), adoption.min()
    level, design = levels(y, first), np.ones((units, 1))

    def measured(line):
        values = net_of_effects(y, pre, weights / line, design)
        untreated = np.where(pre, values, np.nan)
        return values, *unit_variances(untreated, first, weights, design, level, line)

    values, variance, line = measured(np.ones(units))
    if grows := np.ptp(line) > 0:
        design = np.column_stack([design, level / level.mean()])
        for _ in range(5):
            last, (values, variance, line) = line, measured(line)
            if max(line / last) < 10 * min(line / last):
                break
    own = np.where(pre, net_of_effects(values, pre, 1 / variance, design), np.nan)
    paths, counts = scaled_paths(own, adoption, variance)
    covariance, path_counts = path_covariance(paths, counts)
    df = counts @ np.minimum(np.sum(~np.isnan(paths), axis=1) - 1, 4)

    innovations, unit_loadings = np.zeros((2, units, periods))
    usable, ends, centre, noise = pre.copy(), np.zeros(units, int), 0.0, 0.0
    for unit in range(units):
        known = np.flatnonzero(pre[unit])
        path, ends[unit] = np.nan_to_num(values[unit] - values[unit, known].mean()), known[-1] + 1
        usable[unit, known[0]] = False
        innovations[unit] = innovations_of(path, known, covariance)
        gain = covariance[:, known] @ np.linalg.inv(covariance[known][:, known])
        centre += estimand[unit] @ (path - gain @ path[known])
        unknown = covariance - gain @ covariance[known]
        noise += variance[unit] * estimand[unit] @ unknown @ estimand[unit]
        unit_loadings[unit, ends[unit] :] = (
            estimand[unit] @ np.linalg.cholesky(covariance)[:, ends[unit] :]
        )

    hats = np.array([hat(design, each * weights / line) for each in usable.T])
    on_controls = np.einsum("it,tij->jt", unit_loadings, hats)
    apart = usable * (innovations - np.einsum("tij,jt->it", hats, innovations))
    centre -= np.vdot(on_controls, innovations)
    noise += np.sum(variance @ on_controls**2)
    noise *= later_noise(
        on_controls, apart, np.einsum("tii->it", hats), variance, path_counts, not grows
    )

    cohorts, crossed = [], 0.0
    for start in np.unique(adoption[estimand.any(axis=1)]):
        parts = estimand.sum(axis=1) * (adoption == start)
        crossed += np.outer(parts @ apart / parts.sum(), unit_loadings[parts > 0].sum(axis=0))
        rows = []
        for t in np.flatnonzero(parts @ usable):
            # The cohort is left out of its comparison group only if that is weighted by size.
            others = hat(design, usable[:, t] * weights / line * (parts == 0)) if grows else hats[t]
            contrast = parts * usable[:, t] - (parts * usable[:, t]) @ others
            response = contrast[parts > 0].sum()
            gap, se = contrast @ innovations[:, t], (variance @ contrast**2) ** 0.5
            rows.append([t, gap / response, se / response])
        loadings = np.zeros(periods - ends[estimand.any(axis=1)].min())
        for unit in np.flatnonzero(parts):
            loadings[: periods - ends[unit]] += unit_loadings[unit, ends[unit] :]
        cohorts.append((*np.transpose(rows), loadings))
    t_inflation = (stats.t.ppf(0.975, df) / stats.norm.ppf(0.975)) ** 2
    total = t_inflation * (noise + np.sum(crossed**2 / path_counts))
    return {"centre": centre, "noise": noise**0.5, "variance": total, "cohorts": cohorts}


# The latent selection bias


def given_parameters(found, size, persistence):
    """(14) to (21): the log-likelihood, the effect's mean, and the sd of the unpredicted bias."""
    step = 1 + np.arange(len(found["cohorts"][0][3]))
    inflated = np.array(
        [
            loadings * (1 + np.minimum(2 * step / (step + len(times) + 1), 1))
            for times, _, _, loadings in found["cohorts"]
        ]
    )
    importance, fading = np.linalg.norm(inflated, axis=1), persistence**step
    tau = size * found["noise"] / np.abs(inflated).sum()
    log_p = predicted = predicted_sd = 0.0
    for (times, gaps, sd, loadings), own_inflated, share in zip(
        found["cohorts"], inflated, importance, strict=True
    ):
        lags, scale = np.abs(times[:, None] - times), np.outer(sd, sd)
        contrasts = np.linalg.eigh(0.6**lags / scale)[1]
        signal = np.diag(contrasts.T @ (tau**2 * persistence**lags / scale) @ contrasts)
        scores = contrasts.T @ (gaps / sd)
        power = share / np.linalg.norm(importance)
        log_p -= power * np.sum(np.log1p(signal) + scores**2 / (1 + signal)) / 2
        smoother = contrasts * signal / (1 + signal) @ contrasts.T
        predicted += sd[-1] * smoother[-1] @ (gaps / sd) * (loadings @ fading)
        predicted_sd += sd[-1] * np.sqrt(smoother[-1, -1]) * (own_inflated @ fading)
    fresh = tau**2 * (linalg.toeplitz(persistence ** (step - 1)) - np.outer(fading, fading))
    unpredicted = (
        predicted**2 + predicted_sd**2 + inflated.sum(axis=0) @ fresh @ inflated.sum(axis=0)
    )
    return log_p, found["centre"] - predicted, np.sqrt(unpredicted)


def quantiles(rows, variance):
    """(23): the median and the 95% interval, from rows of those three with the priors added."""
    log_p, means, spreads = np.array(rows).T
    scores, masses = np.polynomial.hermite_e.hermegauss(21)
    weights = np.outer(masses, np.exp(log_p - log_p.max()))
    sds = np.sqrt(variance + np.outer(np.exp(scores / 2), spreads) ** 2)

    def beyond(value, share):
        return np.average(stats.norm.cdf(value, means, sds), weights=weights) - share

    reach = np.abs(means).max() + 9 * sds.max()
    return [optimize.brentq(beyond, -reach, reach, (share,)) for share in (0.5, 0.025, 0.975)]


def posterior(found):
    rows = []
    for log_size in np.linspace(-7, 7, 57):
        for persistence in 0.95 * (np.arange(20) + 0.5) / 20:
            log_p, *moments = given_parameters(found, np.exp(log_size), persistence)
            rows.append([log_p + stats.norm.logpdf(log_size, -0.5, 1.25), *moments])
    return quantiles(rows, found["variance"])
